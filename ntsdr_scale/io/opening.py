"""Opening zarr stores for reading, so that a failed read is never taken for zeros."""

import asyncio
import math
import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname
from zipfile import BadZipFile

import zarr
from zarr.abc.store import ByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.buffer.cpu import NDBuffer
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.core.sync import sync
from zarr.errors import NodeNotFoundError
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore, ZipStore

from ntsdr_scale.extras import require
from ntsdr_scale.io.output import ALL_CHUNKS_WRITTEN, MARK, StrPath

SAMPLES_VERSION = 1
RETRY_SECONDS = (0.1, 0.3, 1.0, 2.0)
SIZEABLE_CHUNK_BYTES = 2**19
METADATA_FILES = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


class CheckedStore(WrapperStore):
    """Retries a failed read. With ``whole``, a missing chunk is an error, where zarr would give fill values.

    ``witness`` is the key of an array's metadata. A process that cannot see it would find every chunk missing.
    """

    # Later releases of zarr have ways to read that would go straight to the wrapped store. These lead through get.
    _supports_sync_io = False
    get_ranges = getattr(Store, "get_ranges", None)

    def __init__(self, store: Store, whole: bool = False, witness: str | None = None):
        super().__init__(store)
        self.whole, self.witness = whole, witness

    def _with_store(self, store: Store) -> "CheckedStore":
        return CheckedStore(store, self.whole, self.witness)

    def __str__(self) -> str:
        store = self._store
        return (
            _url(store) if isinstance(store, FsspecStore) else str(store).removeprefix("file://").removeprefix("zip://")
        )

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        is_chunk, is_local = not key.endswith(METADATA_FILES), _is_local(self._store)
        value = await self._retried(key, prototype, byte_range, expected=is_chunk and self.whole and not is_local)
        if not is_chunk:
            return value
        if value is None and self.witness and await self._retried(self.witness, prototype, None, not is_local) is None:
            raise FileNotFoundError(
                f"This process cannot see {self}. Put the store on a file system or at a URL that every worker reaches."
            )
        if value is None and not self.whole:
            return None
        # zarr reads an empty shard, or an empty part of one, as fill values.
        least = byte_range.end - byte_range.start if isinstance(byte_range, RangeByteRequest) else 1
        if value is None or len(value) < least:
            raise LostChunkError(
                f"The chunk {key} of {self} is {'missing' if value is None else 'damaged: it is cut short'}. "
                "Restore it from a copy, or write the store again."
            )
        return _asked_part(value, byte_range)

    async def _retried(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None, expected: bool
    ) -> Buffer | None:
        """Try again after any failure, and after "not found" if the key is ``expected``."""
        for pause in (*RETRY_SECONDS, None):
            try:
                value = await self._store.get(key, prototype, byte_range)
                # To read the end of a shard fsspec first asks for its size, and calls any failure "not found".
                if value is None and isinstance(byte_range, SuffixByteRequest):
                    value = await self._store.get(key, prototype)
            except MemoryError:
                raise
            except Exception as error:  # each file system has its own error types
                if pause is None:
                    raise OSError(
                        f"Could not read {key} of {self} in {len(RETRY_SECONDS) + 1} tries: {_cause(error)}. "
                        "Check the connection and your access, then run again."
                    ) from None
            else:
                if value is not None or not expected or pause is None:
                    break
            await asyncio.sleep(pause)
        return value


class LostChunkError(OSError, ValueError):
    """A store that had every chunk written lacks one."""


def open_node(location: StrPath, storage_options: dict[str, Any] | None = None) -> zarr.Array | zarr.Group:
    """Open the array or group at a path or fsspec URL, read-only."""
    text = os.fspath(location)
    store: Store
    if "://" in text and not text.startswith("file://"):
        if text.startswith(("http://", "https://")):
            require("aiohttp", "http")
        store = FsspecStore.from_url(text, storage_options=storage_options, read_only=True)
    else:
        path = Path(text.removeprefix("file://")).expanduser().resolve()
        if text.startswith("file://") and not path.exists():
            path = Path(url2pathname(urlparse(text).path)).resolve()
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
    except (ValueError, TypeError, KeyError, AttributeError, BadZipFile) as error:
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
    store = _inner_store(array)
    if type(store) is LocalStore:
        store = LocalStore(store.root.resolve(), read_only=True)
    elif type(store) is ZipStore and store.read_only and not store.path.is_absolute():
        store = ZipStore(store.path.resolve(), mode="r")
    witness = (array.store_path / ("zarr.json" if array.metadata.zarr_format == 3 else ".zarray")).path
    path = zarr.storage.StorePath(CheckedStore(store, bool(array.attrs.get(ALL_CHUNKS_WRITTEN)), witness), array.path)
    return zarr.Array(zarr.AsyncArray(array.metadata, path))


def select(array: zarr.Array, selection: tuple[Any, ...], out: Any = None) -> Any:
    """Return ``array.oindex[selection]``, or write it to the numpy array ``out``.

    Sizeable chunks of a local store are decoded in this thread. Each of zarr's own would keep a chunk's worth of
    freed memory, and there may be 32 of them.
    """
    reading = array.async_array.get_orthogonal_selection(selection, out=None if out is None else NDBuffer(out))
    sizeable = math.prod(array.chunks) * array.dtype.itemsize >= SIZEABLE_CHUNK_BYTES
    if not sizeable or local_folder(array) is None or _has_running_loop():
        return sync(reading)
    with asyncio.Runner(loop_factory=_InlineLoop) as runner:
        return runner.get_loop().run_until_complete(reading)


class _InlineLoop(asyncio.SelectorEventLoop):
    def run_in_executor(self, executor: Any, func: Any, *args: Any) -> Any:  # type: ignore[override]
        future = self.create_future()
        future.set_result(func(*args))
        return future


def _has_running_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def is_shared(array: zarr.Array) -> bool:
    """Say whether another process can open the array's store. Reopening a zip file for writing would empty it."""
    store = _inner_store(array)
    if isinstance(store, FsspecStore):
        return not _url(store).startswith("memory:")
    return store.read_only if isinstance(store, ZipStore) else not isinstance(store, MemoryStore)


def local_folder(array: zarr.Array) -> Path | None:
    """Return the folder of a ``checked`` array that lies on a local file system."""
    store = _inner_store(array)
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


def _inner_store(array: zarr.Array) -> Store:
    return array.store._store if isinstance(array.store, CheckedStore) else array.store


def _is_local(store: Store) -> bool:
    """Here "not found" is final. A remote store may find the key a moment later."""
    if isinstance(store, WrapperStore):
        return _is_local(store._store)
    return isinstance(store, LocalStore | ZipStore | MemoryStore)


def _url(store: FsspecStore) -> str:
    """Return the store's address, without a password or a query that may hold a token."""
    url = store.path if "://" in store.path else getattr(store.fs, "sync_fs", store.fs).unstrip_protocol(store.path)
    return _without_secrets(url).removeprefix("file://")


def _without_secrets(text: str) -> str:
    return re.sub(r"(?<=://)[^/@\s]*:[^/@\s]*@|\?[^\s'\"]*", "", text)


def _cause(error: Exception) -> str:
    return _without_secrets(str(error)) or type(error).__name__


def _asked_part(value: Buffer, byte_range: ByteRequest | None) -> Buffer:
    """A plain web server answers a request for a range with the whole file."""
    if isinstance(byte_range, RangeByteRequest) and len(value) > byte_range.end - byte_range.start:
        return value[byte_range.start : byte_range.end]
    return value[-byte_range.suffix :] if isinstance(byte_range, SuffixByteRequest) else value
