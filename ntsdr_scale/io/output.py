"""Writing a file or a store so that a crash leaves the old one or the new one, never a part."""

import ctypes
import json
import os
import shutil
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

StrPath = str | os.PathLike[str]

# Every store of ours has the root attribute {MARK: {"kind": ..., "version": ...}}.
MARK = "ntsdr"
# On an array, this attribute promises that every chunk was written, so a missing one is a loss and not a fill value.
ALL_CHUNKS_WRITTEN = "ntsdr_all_chunks_written"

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
    if not target.exists() or (kind and target.is_dir() and not any(target.iterdir())):
        return target
    if not (store_kind(target) == kind if kind else target.is_file()):
        expected = f"a {kind} store written by ntsdr" if kind else "a plain file"
        raise FileExistsError(f"{path} exists and is not {expected}, so it is never replaced. Choose another path.")
    if not overwrite:
        raise FileExistsError(f"{path} exists. Choose another path, or pass overwrite=True (--overwrite).")
    if kind and (strangers := _strangers(target)):
        raise FileExistsError(
            f"{path} also holds {strangers[0]}, which ntsdr did not write. Move that out, or choose another path."
        )
    return target


@contextmanager
def staged(path: StrPath, *, kind: str | None, overwrite: bool, inputs: Iterable[StrPath] = ()) -> Iterator[Path]:
    """Yield a fresh path beside ``path`` to write to. It takes the place of ``path`` only if the block succeeds."""
    target = check_target(path, kind=kind, overwrite=overwrite, inputs=inputs)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield draft
        check_target(path, kind=kind, overwrite=overwrite)  # the work may have taken hours
        _put_in_place(draft, target)
    finally:
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        else:
            draft.unlink(missing_ok=True)


def _strangers(store: Path) -> list[str]:
    """Name what lies at the top of a store and is no part of it."""
    return sorted(
        entry.name
        for entry in store.iterdir()
        if entry.name not in ("zarr.json", "c", ".DS_Store", "Thumbs.db") and not (entry / "zarr.json").exists()
    )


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
