"""Writing a file or a store so that a crash leaves the old one or the new one, never a part."""

import errno
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import zarr
from zarr.abc.buffer import Buffer
from zarr.storage import LocalStore

from ntsdr_scale._runtime.redaction import hide_secrets
from ntsdr_scale.storage.drafts import BYSTANDERS, draft_of, put_in_place

StrPath = str | os.PathLike[str]

# Every store of ours has the root attribute {MARK: {"kind": ..., "version": ...}}.
MARK = "ntsdr"
# On an array, this attribute promises that every chunk was written, so a missing one is a loss and not a fill value.
ALL_CHUNKS_WRITTEN = "ntsdr_all_chunks_written"

_OUR_NAMES = re.compile(r"zarr\.json|c|\d+")  # metadata, chunks and a record's arrays
_SAMPLE_ARRAYS = ("X", "y", "groups", "ids")
_SYSTEM_FILES = re.compile(r"\.DS_Store|Thumbs\.db|desktop\.ini|\._.*|\.nfs[0-9a-f]+")
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


def is_url(path: StrPath) -> bool:
    """A ``Path`` made of a URL has lost one slash."""
    return bool(re.search(r"://|^(https?|s?ftp|s3|gs|gcs|az|abfs):[/\\]", os.fspath(path)))


def local_path(path: StrPath) -> Path:
    """Return the absolute path behind any links, as a worker in another directory needs it."""
    if is_url(path):
        raise ValueError(
            f"Cannot write to {hide_secrets(path)}: outputs need a local or mounted path. Write there, then upload."
        )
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
    for source in (local_path(each) for each in inputs if not is_url(each)):
        inside_store = target.is_relative_to(source) and any((source / n).exists() for n in ("zarr.json", ".zgroup"))
        if source.is_relative_to(target) or inside_store:
            raise FileExistsError(f"The output {path} overlaps the input {source}. Choose another output path.")
    if not (folder := next(each for each in (*target.parents, target) if each.exists())).is_dir():
        raise NotADirectoryError(f"Cannot write {path}: {folder} is a file, not a folder. Choose another path.")
    if not target.exists() or (kind and target.is_dir() and all(map(BYSTANDERS.fullmatch, os.listdir(target)))):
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
    """Yield a hidden path to write to, new or empty. It takes the place of ``path`` only if the block succeeds."""
    target = check_target(path, kind=kind, overwrite=overwrite, inputs=inputs)
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with draft_of(target) as draft:
            yield draft
            check_target(target, kind=kind, overwrite=overwrite)  # the work may have taken hours
            put_in_place(draft, target)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        message = (
            f"There is no room to write {path} ({error.strerror}). Nothing was replaced: free space and try again."
        )
        raise OSError(error.errno, message) from None


def _first_stranger(store: Path, kind: str) -> str | None:
    """Name something inside a store that is no part of it, such as notes or an array that was added later."""
    for parent, folders, files in os.walk(store):
        folders[:], files = ([name for name in names if not BYSTANDERS.fullmatch(name)] for names in (folders, files))
        members = _SAMPLE_ARRAYS if kind == "samples" and parent == str(store) else ()
        for name in sorted(folders + files):
            if not (name in members or _OUR_NAMES.fullmatch(name) or _SYSTEM_FILES.fullmatch(name)):
                return os.path.relpath(os.path.join(parent, name), store)
    return None


class _DraftStore(LocalStore):
    """zarr claims a new key with a hard link, which FAT and many network disks lack. A draft has only one writer."""

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)


def create_group(draft: Path, attributes: Mapping[str, Any] | None = None) -> zarr.Group:
    """Create a group of zarr format 3 at a path from ``staged``."""
    return zarr.create_group(_DraftStore(draft), attributes=dict(attributes or {}), zarr_format=3)
