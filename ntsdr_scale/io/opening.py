"""Opening zarr stores for reading, so that a failed read is never taken for zeros."""

import asyncio
import os
from pathlib import Path
from typing import Any

import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.errors import NodeNotFoundError
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

from ntsdr_scale.io.output import ALL_CHUNKS_WRITTEN, MARK, StrPath

SAMPLES_VERSION = 1
RETRY_SECONDS = (0.1, 0.3, 1.0, 2.0)
METADATA_FILES = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


class CheckedStore(WrapperStore):
    """Retries a failed read. With ``whole``, a missing chunk is an error, where zarr would give fill values."""

    def __init__(self, store: Store, whole: bool = False):
        super().__init__(store)
        self.whole = whole

    def _with_store(self, store: Store) -> "CheckedStore":
        return CheckedStore(store, self.whole)

    def __str__(self) -> str:
        return str(self._store).removeprefix("file://")

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        required = self.whole and not key.endswith(METADATA_FILES)
        for pause in (*RETRY_SECONDS, None):
            try:
                value = await self._store.get(key, prototype, byte_range)
            except Exception as error:  # each file system has its own error types
                if pause is None:
                    raise OSError(
                        f"Could not read {key} of {self} in {len(RETRY_SECONDS) + 1} tries: {error}. "
                        "Check the connection and your access, then run again."
                    ) from None
            else:
                if value is not None or not required:
                    return value
                if pause is None or isinstance(self._store, LocalStore):
                    break
            await asyncio.sleep(pause)
        raise LostChunkError(f"The chunk {key} of {self} is missing. Restore it from a copy, or write the store again.")


class LostChunkError(OSError, ValueError):
    """A store that had every chunk written lacks one."""


def open_node(location: StrPath, storage_options: dict[str, Any] | None = None) -> zarr.Array | zarr.Group:
    """Open the array or group at a path or fsspec URL, read-only."""
    text = os.fspath(location)
    store: Store
    if "://" in text and not text.startswith("file://"):
        store = FsspecStore.from_url(text, storage_options=storage_options, read_only=True)
    else:
        path = Path(text.removeprefix("file://")).expanduser().resolve()
        if not path.exists():
            raise FileNotFoundError(f"There is no store at {path}. Check the path.")
        if path.is_file() and path.suffix != ".zip":
            raise ValueError(f"{path} is a file, not a zarr store. Make a store of it with `ntsdr ingest`.")
        store = ZipStore(path, mode="r") if path.is_file() else LocalStore(path, read_only=True)
    try:
        return zarr.open(CheckedStore(store), mode="r")
    except (NodeNotFoundError, FileNotFoundError):
        raise FileNotFoundError(
            f"{text} is not a zarr store: it has no zarr.json, .zgroup or .zarray. "
            "Check the path, or make a store of your files with `ntsdr ingest`."
        ) from None
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise ValueError(f"The metadata of {text} is damaged ({error}). Restore the store from a copy.") from None


def sample_arrays(node: zarr.Array | zarr.Group) -> dict[str, zarr.Array]:
    """Return a collection's arrays by role: "X" and, where present, "y", "groups" and "ids"."""
    if isinstance(node, zarr.Array):
        return {"X": node}
    mark = node.attrs.get(MARK)
    if isinstance(mark, dict):
        check_mark(mark, "samples", SAMPLES_VERSION, describe(node))
    found = {role: each for role in ("X", "y", "groups", "ids") if isinstance(each := _member(node, role), zarr.Array)}
    if isinstance(mark, dict) and "X" not in found:
        raise ValueError(f"{describe(node)} has lost its array X. Restore the store from a copy.")
    if "X" not in found:
        arrays = {name: each for name, each in node.members(max_depth=None) if isinstance(each, zarr.Array)}
        choices = [each for name, each in arrays.items() if each.ndim >= 2 and name not in found]
        if len(choices) != 1:
            listing = ", ".join(f"{name} {each.shape}" for name, each in sorted(arrays.items())) or "none"
            raise ValueError(
                f"{describe(node)} has no array named X, and its arrays are: {listing}. "
                f"Name the one with the samples, as in {describe(node)}/NAME."
            )
        found["X"] = choices[0]
    return found


def check_mark(mark: Any, kind: str, newest: int, place: str) -> None:
    """Refuse a store of ours that is of another kind, or of a format newer than this release reads."""
    found = mark.get("kind") if isinstance(mark, dict) else None
    if found != kind:
        what = f"a {found} store" if found else "a store that ntsdr did not write"
        raise ValueError(f"{place} is {what}, where a {kind} store is needed. Check the path and the argument order.")
    version = mark.get("version")
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{place} is damaged: its format version is {version!r}. Restore it from a copy.")
    if version > newest:
        raise ValueError(
            f"{place} has {kind} format version {version}, which is newer than version {newest} that this release "
            "reads. Upgrade ntsdr_scale."
        )


def checked(array: zarr.Array) -> zarr.Array:
    """Return the same array, read through a ``CheckedStore`` that a worker in any directory can find."""
    store = array.store._store if isinstance(array.store, CheckedStore) else array.store
    if type(store) is LocalStore:
        store = LocalStore(store.root.resolve(), read_only=True)
    path = zarr.storage.StorePath(CheckedStore(store, bool(array.attrs.get(ALL_CHUNKS_WRITTEN))), array.path)
    return zarr.Array(zarr.AsyncArray(array.metadata, path))


def is_visible(array: zarr.Array) -> bool:
    """Say whether this process sees the array's metadata. If not, it would read every chunk as a fill value."""
    from zarr.core.sync import sync

    return sync((array.store_path / ("zarr.json" if array.metadata.zarr_format == 3 else ".zarray")).get()) is not None


def local_folder(array: zarr.Array) -> Path | None:
    """Return the folder of a ``checked`` array that lies on a local file system."""
    store = array.store._store if isinstance(array.store, CheckedStore) else array.store
    return store.root / array.path if isinstance(store, LocalStore) else None


def describe(node: zarr.Array | zarr.Group) -> str:
    return f"{node.store}/{node.path}".removeprefix("file://").rstrip("/")


def _member(group: zarr.Group, name: str) -> Any:
    try:
        return group.get(name)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The metadata of {describe(group)}/{name} is damaged ({error}). Restore it from a copy."
        ) from None
