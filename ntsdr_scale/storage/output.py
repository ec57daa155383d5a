"""Writing a file or a store, on a disk or at a URL, so that a crash never leaves a part that reads as finished."""

import errno
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ntsdr_scale._runtime.redaction import hide_secrets
from ntsdr_scale.arrays import Array
from ntsdr_scale.storage.drafts import IGNORED_NAMES, draft_of, put_in_place, work_folder_of
from ntsdr_scale.storage.locations import (
    LocalLocation,
    Location,
    RemoteLocation,
    StorageOptions,
    StrPath,
    absolute_path,
    is_url,
)
from ntsdr_scale.storage.uploads import (
    MARK,
    METADATA,
    PARTS,
    UNFINISHED,
    Draft,
    finish_replacement,
    mark_unfinished,
    read_mark,
    remote_draft,
    remove_marker_if_alone,
    visible_files,
    write_metadata,
)

# On an array, this attribute promises that every chunk was written, so a missing one is a loss and not a fill value.
ALL_CHUNKS_WRITTEN = "ntsdr_all_chunks_written"
NODE_FILES = (METADATA, ".zarray", ".zgroup")  # a folder with one of these is a zarr array or group

_OUR_NAMES = re.compile(r"zarr\.json|c|\d+")  # metadata, chunks and a record's arrays
_SAMPLE_ARRAYS = ("X", "y", "groups", "ids", "recordings", "onsets", "covariates")
_SYSTEM_FILES = re.compile(r"\.DS_Store|Thumbs\.db|desktop\.ini|\._.*|\.nfs[0-9a-f]+")
_LONE_CHUNK = re.compile(r"(X/)?c(/\d+)+")  # a worker may write one after its run has failed


def local_path(path: StrPath) -> Path:
    """Return the absolute path behind any links, as a worker in another directory needs it."""
    if is_url(path):
        raise ValueError(f"Cannot write to {hide_secrets(path)}: this output needs a local or mounted path.")
    return absolute_path(path).resolve()


def store_kind(path: StrPath, storage_options: StorageOptions | None = None) -> str | None:
    """Return "samples", "model", "predictors" or "checkpoint" for a finished store of ours, and else None."""
    kind = read_mark(Location.of(path, storage_options)).get("kind")
    return None if kind in (None, UNFINISHED) else str(kind)


def check_target(
    path: StrPath,
    *,
    kind: str | None,
    overwrite: bool,
    inputs: Iterable[StrPath] = (),
    storage_options: StorageOptions | None = None,
) -> Path | str:
    """Return the absolute path, or the URL, if a store of this ``kind`` (a plain file for None) may be written there.

    A replacement at a URL that was interrupted is finished first.
    """
    if is_url(path):
        _check_url(os.fspath(path), kind, overwrite, inputs, storage_options)
        return os.fspath(path)
    target = local_path(path)
    for source in (local_path(each) for each in inputs if not is_url(each)):
        inside_store = target.is_relative_to(source) and any((source / name).exists() for name in NODE_FILES)
        if source.is_relative_to(target) or inside_store:
            raise FileExistsError(f"The output {path} overlaps the input {source}. Choose another output path.")
    if not (folder := next(each for each in (*target.parents, target) if each.exists())).is_dir():
        raise NotADirectoryError(f"Cannot write {path}: {folder} is a file, not a folder. Choose another path.")
    is_empty = kind and target.is_dir() and all(map(IGNORED_NAMES.fullmatch, os.listdir(target)))
    if target.exists() and not is_empty:
        is_same_kind = store_kind(target) == kind if kind else target.is_file()
        _check_replaceable(path, kind, is_same_kind, overwrite, _paths_below(target))
    if not any(each.is_dir() and os.access(each, os.W_OK | os.X_OK) for each in (folder, target)):
        raise PermissionError(f"Cannot write {path}: you may not write in {folder}. Choose another path.")
    return target


def _check_url(
    url: str, kind: str | None, overwrite: bool, inputs: Iterable[StrPath], storage_options: StorageOptions | None
) -> None:
    target = _remote(url, storage_options)
    if target.is_web:
        raise ValueError(f"Cannot write to {target}: web addresses are read-only. Give a path, or a bucket's URL.")
    for source in (Location.of(each, storage_options) for each in inputs if is_url(each)):
        inside_store = target.relative_to(source) is not None and (source / METADATA).entry() is not None
        if source.relative_to(target) is not None or inside_store:
            raise FileExistsError(f"The output {target} overlaps the input {source}. Choose another output path.")
    if (entry := target.entry()) is None:
        bucket = RemoteLocation(target.file_system, target.path.partition("/")[0], target.policy)
        with suppress(PermissionError):  # access may be granted for a prefix alone
            if target.file_system.async_impl and bucket.entry() is None:
                raise FileNotFoundError(f"Cannot write {target}: there is no bucket {bucket}. Create it first.")
        return
    if not (kind and entry.is_folder):
        _check_replaceable(target, kind, not kind and not entry.is_folder, overwrite, ())
        return
    if read_mark(target).get("replacing"):
        finish_replacement(target)
    mark = read_mark(target)
    files = visible_files(target)
    if not all(map(_LONE_CHUNK.fullmatch, files)):
        is_unfinished = mark.get("kind") == UNFINISHED
        is_same_kind = mark.get("of" if is_unfinished else "kind") == kind
        _check_replaceable(target, kind, is_same_kind, overwrite or is_unfinished, files)


def _check_replaceable(
    shown: object, kind: str | None, is_same_kind: bool, overwrite: bool, contents: Iterable[str]
) -> None:
    if not is_same_kind:
        expected = f"a {kind} store written by ntsdr" if kind else "a plain file"
        raise FileExistsError(f"{shown} exists and is not {expected}, so it is never replaced. Choose another path.")
    if not overwrite:
        raise FileExistsError(f"{shown} exists. Choose another path, or pass overwrite=True (--overwrite).")
    if kind and (foreign := next((key for key in contents if not _belongs_to_store(key, kind)), None)):
        raise FileExistsError(
            f"{shown} also holds {foreign}, which is no part of that store. Move it out, or choose another path."
        )


def _paths_below(store: Path) -> Iterator[str]:
    for parent, folders, files in os.walk(store):
        folders[:] = [name for name in folders if not IGNORED_NAMES.fullmatch(name)]
        for name in sorted(folders + files):
            if not IGNORED_NAMES.fullmatch(name):
                yield Path(parent, name).relative_to(store).as_posix()


def _belongs_to_store(key: str, kind: str) -> bool:
    """Tell whether we may have written this path in a store, unlike notes or an array that was added later."""
    names = key.split("/")
    if kind == "samples" and names[0] in _SAMPLE_ARRAYS:
        names = names[2:] if names[0] == "covariates" else names[1:]
    return all(_OUR_NAMES.fullmatch(name) or _SYSTEM_FILES.fullmatch(name) for name in names)


def _remote(url: StrPath, storage_options: StorageOptions | None) -> RemoteLocation:
    location = Location.of(url, storage_options)
    assert isinstance(location, RemoteLocation)
    return location


@contextmanager
def staged(
    path: StrPath,
    *,
    kind: str | None,
    overwrite: bool,
    inputs: Iterable[StrPath] = (),
    storage_options: StorageOptions | None = None,
) -> Iterator[Path]:
    """Yield a hidden local path to write to, new or empty. It becomes ``path`` only if the block succeeds.

    At a URL this writes a single file. A store there needs ``staged_store``.
    """
    assert not (kind and is_url(path))
    target = check_target(path, kind=kind, overwrite=overwrite, inputs=inputs, storage_options=storage_options)
    with _explaining_full_disk(path), ExitStack() as stack:
        if isinstance(target, Path):
            target.parent.mkdir(parents=True, exist_ok=True)
            draft = stack.enter_context(draft_of(target))
        else:
            draft = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ntsdr-")), "output")
        yield draft
        check_target(target, kind=kind, overwrite=overwrite, storage_options=storage_options)  # hours may have passed
        if isinstance(target, Path):
            put_in_place(draft, target)
        else:
            _remote(target, storage_options).upload(draft)


def is_disk_full(error: BaseException) -> bool:
    """Tell whether an error means that a disk or a quota is exhausted."""
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def _explaining_full_disk(path: StrPath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not is_disk_full(error):
            raise
        cause = f"There is no room to write {hide_secrets(path)} ({os.strerror(error.errno or 0)})"
        raise OSError(error.errno, f"{cause}. Nothing was replaced: free space and try again.") from None


@contextmanager
def staged_store(
    path: StrPath,
    *,
    kind: str,
    overwrite: bool,
    inputs: Iterable[StrPath] = (),
    storage_options: StorageOptions | None = None,
) -> Iterator[Draft]:
    """Yield a draft into which any process can write chunks. It becomes ``path`` only if the block succeeds."""
    if is_url(path):
        check_target(path, kind=kind, overwrite=overwrite, inputs=inputs, storage_options=storage_options)
        with remote_draft(_remote(path, storage_options), kind) as draft:
            yield draft
        return
    with staged(path, kind=kind, overwrite=overwrite, inputs=inputs) as folder:
        folder.mkdir(exist_ok=True)
        draft = Draft(LocalLocation(str(folder)))
        yield draft
        for leftover in folder.rglob("*.partial"):  # of a worker that was killed while it wrote
            leftover.unlink()
        for key in draft.kept:
            LocalLocation(str(local_path(path) / key)).copy_to(LocalLocation(str(folder / key)))
        write_metadata(draft)


@contextmanager
def work_folder(path: StrPath, *, kind: str, storage_options: StorageOptions | None = None) -> Iterator[Location]:
    """Yield a hidden folder for the intermediate results of the output ``path``, which must have been checked.

    After a kill, an interrupt or a failure of the infrastructure, the next run finds the folder as it was left. It is
    deleted after success. An error in the input or a full disk deletes it too, unless it holds an earlier run's work.
    """
    with _explaining_full_disk(path), ExitStack() as stack:
        folder: Location
        if is_url(path):
            target = _remote(path, storage_options)
            if not read_mark(target):
                mark_unfinished(target, kind)
            folder = target / PARTS
            (folder / "lock").write(b"")  # a folder exists only through its files
        else:
            local_path(path).parent.mkdir(parents=True, exist_ok=True)
            folder = LocalLocation(str(stack.enter_context(work_folder_of(local_path(path)))))
        is_resumed = folder.list_files() != ["lock"]
        keep = False
        try:
            yield folder
        except BaseException as error:
            is_bad_input = isinstance(error, ValueError | ImportError | FileNotFoundError | FileExistsError)
            is_empty = not is_url(path) and folder.list_files() == ["lock"]
            keep = is_resumed or not (is_bad_input or is_empty or is_disk_full(error))
            raise
        finally:
            if not keep:
                stack.close()  # Windows deletes no open file
                folder.remove()
                if is_url(path):
                    remove_marker_if_alone(folder.parent)


def is_reachable(folder: Location) -> bool:
    """Tell whether this process sees a folder that the client has made or listed."""
    if isinstance(folder, RemoteLocation) and not folder.is_private:
        return True
    return folder.entry() is not None


@dataclass(frozen=True)
class ArrayWriter:
    """Writes whole chunks of an uncompressed array that is chunked by rows. It can be sent to workers."""

    location: Location
    chunk_shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def shared(self) -> bool:
        """Tell whether other processes can write there at all."""
        return not (isinstance(self.location, RemoteLocation) and self.location.is_private)

    def write(self, start: int, block: Array) -> None:
        """Store ``block`` from row ``start``, which must be the first row of a chunk."""
        rows = self.chunk_shape[0]
        if start % rows:
            raise ValueError(f"Row {start} is not the start of a chunk of {rows} rows.")
        if isinstance(self.location, LocalLocation) and not is_reachable(self.location):
            raise FileNotFoundError(
                f"A worker cannot see {self.location}. Write to a URL, or to a file system that all workers share."
            )
        for offset in range(0, len(block), rows):
            chunk = np.zeros(self.chunk_shape, self.dtype.newbyteorder("<"))
            chunk[: len(block) - offset] = block[offset : offset + rows]
            (self.location / chunk_key((start + offset) // rows, chunk.ndim)).write(chunk.tobytes())


@contextmanager
def staged_array(
    path: StrPath,
    *,
    kind: str,
    version: int,
    shape: Sequence[int],
    chunk_rows: int,
    dtype: DTypeLike,
    dimension_names: Sequence[str],
    overwrite: bool,
    inputs: Iterable[StrPath] = (),
    storage_options: StorageOptions | None = None,
) -> Iterator[ArrayWriter]:
    """Yield the writer of a zarr array, which becomes ``path`` only if the block succeeds and every chunk arrived."""
    import zarr

    files: dict[str, Any] = {}
    array = zarr.create_array(
        zarr.storage.MemoryStore(files),
        shape=tuple(shape),
        chunks=(min(chunk_rows, shape[0]), *shape[1:]),
        dtype=np.dtype(dtype),
        fill_value=np.nan if np.dtype(dtype).kind == "f" else 0,
        dimension_names=dimension_names,
        compressors=None,
        zarr_format=3,
        attributes={MARK: {"kind": kind, "version": version}, ALL_CHUNKS_WRITTEN: True},
    )
    with staged_store(path, kind=kind, overwrite=overwrite, inputs=inputs, storage_options=storage_options) as draft:
        yield ArrayWriter(draft.location, array.chunks, array.dtype)
        expected = {chunk_key(index, array.ndim) for index in range(array.nchunks)}
        if not expected <= set(draft.location.list_files()):
            raise OSError(
                f"Some chunks of {hide_secrets(path)} did not arrive. Write to a URL, or to a file system that all "
                "workers share."
            )
        draft.take_metadata(files)


def chunk_key(index: int, ndim: int) -> str:
    """Return the key of a chunk, in an array of zarr format 3 that is chunked by rows."""
    return f"c/{index}" + "/0" * (ndim - 1)
