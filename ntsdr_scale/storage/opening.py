"""Opening zarr groups and arrays for reading, and finding the samples in them."""

import asyncio
import math
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath
from typing import TypeVar, TypeVarTuple, cast
from zipfile import BadZipFile, ZipFile

import numpy as np
import zarr
from zarr.abc.buffer import NDArrayLike
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.buffer.cpu import NDBuffer
from zarr.errors import NodeNotFoundError
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

from ntsdr_scale._runtime.internals import is_xarray, map_constants, map_stored_array, run_on_zarr_loop
from ntsdr_scale._runtime.redaction import hide_secrets
from ntsdr_scale.arrays import Array
from ntsdr_scale.storage.checked import CheckedStore, address
from ntsdr_scale.storage.locations import RetryPolicy, StorageOptions, StrPath, absolute_path, is_url, open_file_system
from ntsdr_scale.storage.output import ALL_CHUNKS_WRITTEN, MARK, NODE_FILES, UNFINISHED

SAMPLES_VERSION = 2
LARGE_CHUNK_BYTES = 2**19
ROLES = ("X", "y", "groups", "ids")
EPOCH_ROLES = ("recordings", "onsets")

Node = zarr.Array | zarr.Group
Result = TypeVar("Result")
Values = TypeVar("Values")
Arguments = TypeVarTuple("Arguments")


def open_node(location: StrPath, storage_options: StorageOptions | None = None) -> Node:
    """Open the array or group at a path, at an fsspec URL or in a zip file, read-only."""
    inner, path = locate(location, storage_options)
    store = CheckedStore(inner, policy=RetryPolicy.of(os.fspath(location), storage_options))
    shown = hide_secrets(os.fspath(location))
    if (node := _node_at(store, path, shown)) is not None:
        if isinstance(mark := node.attrs.get(MARK), dict) and mark.get("kind") == UNFINISHED:
            raise ValueError(
                f"{shown} is unfinished: the run that writes this {mark.get('of')} store was stopped, or is still "
                "going. Wait for it, or run it again."
            )
        return node
    if store.refused:
        raise PermissionError(
            f"The server refuses {shown} (403), or has no store there. Check the URL and your access."
        )
    remedy = "Check the path, or make a store of your files with `ntsdr ingest`"
    if "://" in shown and shown.lower().endswith(".zip"):
        remedy = "Download the zip file, and give its path"
    raise FileNotFoundError(f"{shown} is not a zarr store: it has no zarr.json, .zgroup or .zarray. {remedy}.")


def read_key(node: Node, key: str) -> bytes | None:
    """Return the bytes of the file ``key`` below an opened node, such as "0/c/3", or None if there is none."""
    value = run_on_zarr_loop(node.store.get((node.store_path / key).path, default_buffer_prototype()))
    return None if value is None else value.to_bytes()


def sample_arrays(node: Node) -> dict[str, zarr.Array]:
    """Return a collection's arrays by role: "X" and, where present, "y", "groups" and "ids".

    A store of ours may also have "recordings", "onsets" and "covariates/NAME".
    """
    if isinstance(node, zarr.Array):
        return {"X": node}
    mark = node.attrs.get(MARK)
    store = CheckedStore(node.store)
    if isinstance(mark, dict):
        check_mark(mark, "samples", SAMPLES_VERSION, describe(node))

    def members(names: Iterable[str]) -> dict[str, zarr.Array]:
        nodes = {name: _node_at(store, (node.store_path / name).path, f"{describe(node)}/{name}") for name in names}
        return {name: each for name, each in nodes.items() if isinstance(each, zarr.Array)}

    found = members(ROLES)
    if isinstance(mark, dict) and "X" not in found:
        raise ValueError(f"{describe(node)} has lost its array X. Restore the store from a copy.")
    if isinstance(mark, dict):
        found |= _listed_arrays(node, members)
    if "X" in found and _dimensions(found["X"]) == ("X",):  # a coordinate
        del found["X"]
    if "X" not in found:
        arrays = members(_member_names(store, node.path))
        choices = [each for name, each in arrays.items() if each.ndim >= 2 and name not in found]
        if len(choices) != 1:
            listing = ", ".join(f"{name} {each.shape}" for name, each in sorted(arrays.items())) or "none"
            raise ValueError(
                f"{describe(node)} has no array named X, and its arrays are: {listing}. "
                f"Name the one with the samples, as in {describe(node)}/NAME."
            )
        found["X"] = choices[0]
    return {role: each for role, each in found.items() if role == "X" or not _is_coordinate(role, each, found["X"])}


def _listed_arrays(node: Node, members: Callable[[Iterable[str]], dict[str, zarr.Array]]) -> dict[str, zarr.Array]:
    """Open the arrays that the root's attributes announce, since a server need not list a group's members."""
    paths = {role: role for role in EPOCH_ROLES} if "epoch_duration" in node.attrs else {}
    if isinstance(covariates := node.attrs.get("covariates"), dict):
        paths |= {f"covariates/{name}": f"covariates/{key}" for name, key in covariates.items()}
    arrays = members(paths.values())
    if lost := [path for path in paths.values() if path not in arrays]:
        raise ValueError(f"{describe(node)} has lost its array {lost[0]}. Restore the store from a copy.")
    return {role: arrays[path] for role, path in paths.items()}


def check_mark(mark: object, kind: str, newest: int, place: str) -> None:
    """Refuse a store of ours that is of another kind, or of a format newer than this release reads."""
    found = mark.get("kind") if isinstance(mark, dict) else None
    if found != kind:
        what = f"a {found} store" if found else "a store that ntsdr did not write"
        raise ValueError(f"{place} is {what}, where a {kind} store is needed. Check the path and the argument order.")
    version = mark.get("version") if isinstance(mark, dict) else None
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
        store = open_zip(store.path.resolve())
    witness = (array.store_path / ("zarr.json" if array.metadata.zarr_format == 3 else ".zarray")).path
    policy = array.store.policy if isinstance(array.store, CheckedStore) else None
    path = StorePath(CheckedStore(store, bool(array.attrs.get(ALL_CHUNKS_WRITTEN)), witness, policy), array.path)
    return zarr.Array(zarr.AsyncArray(array.metadata, path))


def select(array: zarr.Array, selection: tuple[slice | Array, ...], out: Array | None = None) -> Array:
    """Return ``array.oindex[selection]``, or write it to ``out``.

    Large chunks of a local store are decoded in this thread. Each of zarr's own would keep a chunk's worth of
    freed memory, and there may be 32 of them.
    """
    buffer = None if out is None else NDBuffer(cast(NDArrayLike, out))
    is_large = math.prod(array.chunks) * array.dtype.itemsize >= LARGE_CHUNK_BYTES
    if not is_large or local_folder(array) is None or _has_running_loop():
        return np.asarray(array.get_orthogonal_selection(selection, out=buffer))
    with asyncio.Runner(loop_factory=_InlineLoop) as runner:
        reading = array.async_array.get_orthogonal_selection(selection, out=buffer)
        return np.asarray(runner.get_loop().run_until_complete(reading))


def is_shared(array: zarr.Array) -> bool:
    """Say whether another process can open the array's store. Reopening a zip file for writing would empty it."""
    store = _inner_store(array)
    if isinstance(store, ZipStore):
        return store.read_only
    return not isinstance(store, MemoryStore) and not address(store).startswith("memory:")


def local_folder(array: zarr.Array) -> Path | None:
    """Return the folder of a ``checked`` array that lies on a local file system."""
    store = _inner_store(array)
    return store.root / array.path if isinstance(store, LocalStore) else None


def describe(node: Node) -> str:
    """Return a node's path or URL, fit to be shown."""
    return f"{address(_inner_store(node))}/{node.path}".rstrip("/")


def _node_at(store: CheckedStore, path: str, shown: str) -> Node | None:
    """Open a node by its own metadata. A consolidated copy may be older than the last samples."""
    try:
        return zarr.open(store, path=path, mode="r", use_consolidated=False)
    except (NodeNotFoundError, FileNotFoundError):
        return None
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        cause = hide_secrets(error)
        raise ValueError(f"The metadata of {shown} is damaged ({cause}). Restore the store from a copy.") from None


def _member_names(store: CheckedStore, path: str) -> set[str]:
    """Name all below a group. A web server may list nothing, and then only consolidated metadata knows."""
    names: set[str] = set()
    for consolidated in (False, True):
        try:
            group = zarr.open_group(store, path=path, mode="r", use_consolidated=consolidated)
            names.update(name for name, _ in group.members(max_depth=None))
        except Exception:  # each file system fails to list in its own way
            if not consolidated and not store.remote:
                raise
    return names


def _dimensions(array: zarr.Array) -> tuple[object, ...]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if isinstance(names, list | tuple) else ()


def _is_coordinate(name: str, array: zarr.Array, X: zarr.Array) -> bool:
    """Say whether an array labels an axis of X, as the latitudes of maps do under the name y."""
    own = _dimensions(array)[:1]
    axes = _dimensions(X)
    if not own or own[0] is None or own[0] not in axes:
        return False
    return own != axes[:1] or own[0] == name == "y"


def _inner_store(node: Node) -> Store:
    return node.store.inner if isinstance(node.store, CheckedStore) else node.store


class _InlineLoop(asyncio.SelectorEventLoop):
    def run_in_executor(
        self, executor: object, func: Callable[[*Arguments], Result], *args: *Arguments
    ) -> asyncio.Future[Result]:
        future = self.create_future()
        future.set_result(func(*args))
        return future


def _has_running_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def locate(location: StrPath, storage_options: StorageOptions | None = None) -> tuple[Store, str]:
    """Return a read-only store, and the path in it that ``location`` names."""
    if is_url(location):
        return _remote_store(os.fspath(location), storage_options), ""
    path = absolute_path(location).resolve()
    if archive := _archive_around(path):
        inner = _path_in_archive(archive, PurePosixPath(*path.relative_to(archive).parts))
        return open_zip(archive), "/".join(inner.parts)
    if not path.exists():
        raise FileNotFoundError(f"There is no store at {hide_secrets(path)}. Check the path.")
    if path.is_file():
        raise ValueError(f"{path} is a file, not a zarr store. Make a store of it with `ntsdr ingest`.")
    return LocalStore(path, read_only=True), ""


def is_store(location: StrPath) -> bool:
    """Say whether ``location`` is a URL, a zarr group or array on disk, or a zip file of one."""
    if is_url(location):
        return True
    if archive := _archive_around(path := absolute_path(location).resolve()):
        return bool(_nodes_in(archive))
    return any((path / name).is_file() for name in NODE_FILES)


def open_zip(archive: Path) -> ZipStore:
    return run_on_zarr_loop(ZipStore.open(archive, mode="r"))


def _remote_store(url: str, storage_options: StorageOptions | None) -> FsspecStore:
    file_system, path = open_file_system(url, storage_options, asynchronous=True)
    if not file_system.async_impl:
        from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

        file_system = AsyncFileSystemWrapper(file_system, asynchronous=True)
    return FsspecStore(file_system, read_only=True, path=path)


def _archive_around(path: Path) -> Path | None:
    return next((each for each in (path, *path.parents) if each.suffix.lower() == ".zip" and each.is_file()), None)


def _nodes_in(archive: Path) -> set[PurePosixPath]:
    """Return the folders of a zip file that are zarr groups or arrays."""
    try:
        with ZipFile(archive) as file:
            return {PurePosixPath(name).parent for name in file.namelist() if name.rpartition("/")[2] in NODE_FILES}
    except BadZipFile as error:
        raise ValueError(f"The zip file {archive} is damaged ({error}). Restore it from a copy.") from None


def _path_in_archive(archive: Path, named: PurePosixPath) -> PurePosixPath:
    """Find the node that was ``named``. A zip file of a store's folder has that folder around everything."""
    nodes = _nodes_in(archive)
    if named in nodes or not nodes:
        return named
    tops = sorted(node for node in nodes if nodes.isdisjoint(node.parents))
    if len(tops) == 1 and tops[0] / named in nodes:
        return tops[0] / named
    listing = ", ".join(sorted(str(node) for node in nodes if node.parts)) or "one array"
    raise FileNotFoundError(
        f"There is no single store at {archive / named}. The zip file holds: {listing}. Name one, as in {archive}/NAME."
    )


def guarded(values: Values) -> Values:
    """Make a zarr array, dask array or xarray variable read through a ``CheckedStore``. Others stay as they are."""
    da = sys.modules.get("dask.array")  # slow to import, and loaded if the user has such an array
    if isinstance(values, zarr.Array):
        return cast(Values, checked(values))
    if da and isinstance(values, da.Array):
        return cast(Values, map_constants(values, guarded))
    if is_xarray(values):
        return cast(Values, map_stored_array(values, guarded))
    return values
