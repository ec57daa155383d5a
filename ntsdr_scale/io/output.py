"""Writing a file or a store so that a crash leaves the old one or the new one, never a part."""

import ctypes
import errno
import glob
import json
import os
import platform
import re
import shutil
import sys
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

StrPath = str | os.PathLike[str]

# Every store of ours has the root attribute {MARK: {"kind": ..., "version": ...}}.
MARK = "ntsdr"
# On an array, this attribute promises that every chunk was written, so a missing one is a loss and not a fill value.
ALL_CHUNKS_WRITTEN = "ntsdr_all_chunks_written"

_OUR_NAMES = re.compile(r"zarr\.json|c|\d+")  # metadata, chunks and a record's arrays
_SAMPLE_ARRAYS = ("X", "y", "groups", "ids")
_SYSTEM_FILES = re.compile(r"\.DS_Store|Thumbs\.db|desktop\.ini|\._.*|\.nfs[0-9a-f]+")
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_AT_FDCWD, _RENAME_EXCHANGE, _RENAME_SWAP = -100, 2, 2


def local_path(path: StrPath) -> Path:
    """Return the absolute path behind any links, as a worker in another directory needs it."""
    if "://" in os.fspath(path):
        raise ValueError(f"Cannot write to {path}: outputs need a local or mounted path. Write there, then upload.")
    return Path(path).expanduser().resolve()


def store_kind(path: Path) -> str | None:
    """Return "samples", "model", "predictors" or "checkpoint" for a store of ours, and None for anything else."""
    try:
        return str(json.loads((path / "zarr.json").read_bytes())["attributes"][MARK]["kind"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def check_target(path: StrPath, *, kind: str | None, overwrite: bool, inputs: Iterable[StrPath] = ()) -> Path:
    """Return the absolute ``path`` if a store of this ``kind`` (a plain file for None) may be written there."""
    target = local_path(path)
    for source in (local_path(each) for each in inputs if "://" not in os.fspath(each)):
        inside_store = target.is_relative_to(source) and any((source / n).exists() for n in ("zarr.json", ".zgroup"))
        if source.is_relative_to(target) or inside_store:
            raise FileExistsError(f"The output {path} overlaps the input {source}. Choose another output path.")
    if not (folder := next(each for each in (*target.parents, target) if each.exists())).is_dir():
        raise NotADirectoryError(f"Cannot write {path}: {folder} is a file, not a folder. Choose another path.")
    if not target.exists() or (kind and target.is_dir() and not any(target.iterdir())):
        return target
    if not (store_kind(target) == kind if kind else target.is_file()):
        expected = f"a {kind} store written by ntsdr" if kind else "a plain file"
        raise FileExistsError(f"{path} exists and is not {expected}, so it is never replaced. Choose another path.")
    if not overwrite:
        raise FileExistsError(f"{path} exists. Choose another path, or pass overwrite=True (--overwrite).")
    if kind and (stranger := _first_stranger(target, kind)):
        raise FileExistsError(
            f"{path} also holds {stranger}, which is no part of that store. Move it out, or choose another path."
        )
    return target


@contextmanager
def staged(path: StrPath, *, kind: str | None, overwrite: bool, inputs: Iterable[StrPath] = ()) -> Iterator[Path]:
    """Yield a fresh path beside ``path`` to write to. It takes the place of ``path`` only if the block succeeds."""
    target = check_target(path, kind=kind, overwrite=overwrite, inputs=inputs)
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with _draft_beside(target) as draft:
            yield draft
            if check_target(target, kind=kind, overwrite=overwrite).exists():  # the work may have taken hours
                _flush(draft)
            _put_in_place(draft, target)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        message = (
            f"There is no room to write {path} ({error.strerror}). Nothing was replaced: free space and try again."
        )
        raise OSError(error.errno, message) from None


@contextmanager
def _draft_beside(target: Path) -> Iterator[Path]:
    """Yield a hidden path, and clear it afterwards. Drafts that killed processes left for ``target`` are cleared first.

    A writer holds a lock on a file beside its draft. Locks need not reach other machines, so each clears only its own.
    """
    stem = os.fsencode(target.name)[:200].decode(errors="ignore")  # a name may have 255 bytes
    machine = f".lock-{zlib.crc32(os.fsencode(platform.node())):08x}"
    for left in target.parent.glob(f".{glob.escape(stem)}.{'[0-9a-f]' * 8}{machine}"):
        with suppress(OSError), left.open("r+") as file:
            if _lock(file):
                _remove(left.with_suffix(".partial"))
                left.unlink()
    draft = target.with_name(f".{stem}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with draft.with_suffix(machine).open("x") as file:
            _lock(file)
            yield draft
    finally:
        _remove(draft)
        _remove(draft.with_suffix(machine))


def _lock(file: IO[str]) -> bool:
    """Say whether this process got the lock, which lasts until the file is closed or the process ends."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (ImportError, OSError):
        return False
    return True


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    elif path.exists():
        path.unlink(missing_ok=True)


def _first_stranger(store: Path, kind: str) -> str | None:
    """Name something inside a store that is no part of it, such as notes or an array that was added later."""
    for parent, folders, files in os.walk(store):
        members = _SAMPLE_ARRAYS if kind == "samples" and parent == str(store) else ()
        for name in sorted(folders + files):
            if not (name in members or _OUR_NAMES.fullmatch(name) or _SYSTEM_FILES.fullmatch(name)):
                return os.path.relpath(os.path.join(parent, name), store)
    return None


def _flush(draft: Path) -> None:
    """Put a draft on the disk before it replaces anything, or a power cut could leave neither."""
    for entry in (*draft.rglob("*"), draft):
        if sys.platform != "win32" or entry.is_file():
            descriptor = os.open(entry, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
            try:
                os.fsync(descriptor)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
                    raise
            finally:
                os.close(descriptor)


def _put_in_place(draft: Path, target: Path) -> None:
    """Rename ``draft`` to ``target``. An earlier store there ends up at ``draft``."""
    if not target.is_dir():
        os.replace(draft, target)
    elif not _exchange(draft, target):
        earlier = draft.with_suffix(".earlier")
        target.rename(earlier)
        try:
            draft.rename(target)
        except BaseException:
            earlier.rename(target)
            raise
        earlier.rename(draft)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two directories in one step, where the system and the file system can."""
    if sys.platform == "win32":
        return False
    libc, one, other = ctypes.CDLL(None), os.fsencode(first), os.fsencode(second)
    if hasattr(libc, "renameat2"):
        return bool(libc.renameat2(_AT_FDCWD, one, _AT_FDCWD, other, _RENAME_EXCHANGE) == 0)
    return hasattr(libc, "renamex_np") and libc.renamex_np(one, other, _RENAME_SWAP) == 0
