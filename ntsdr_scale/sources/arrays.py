"""Arrays with samples on their first axis, wherever they are kept."""

import hashlib
import math
import os
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise, product
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import zarr
from dask.blockwise import optimize_blockwise
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef

from ntsdr_scale.arrays import Array
from ntsdr_scale.io.opening import checked, describe, is_shared, local_folder, select

Graph = dict[Any, Any]
READ_BYTES = 2**23  # the most that the pilot reads at once, unless one chunk is larger
LARGE_CHUNK_BYTES = 2**22  # larger chunks are decoded one at a time
CHUNKS_AT_ONCE = 10  # zarr's default concurrency
MOST_MARKED_BYTES = 2**30  # up to here a checkpoint knows every value


class Source:
    """Anything with a shape that slices like numpy: an array, a memory map, an h5py data set."""

    chunk_rows = 1  # reading one row decodes this many
    chunk_bytes = 0  # of one decoded chunk, which may hold only a part of each of its rows
    on_workers = False  # if not, the client reads the rows and sends them

    def __init__(self, array: Any, name: str):
        self.array, self.name = array, name
        self.shape: tuple[int, ...] = tuple(int(side) for side in array.shape)
        self.in_memory = isinstance(array, np.ndarray)
        chunks = getattr(array, "chunks", None)
        if isinstance(chunks, tuple) and chunks and all(isinstance(side, int) for side in chunks):
            self.chunk_rows = max(1, min(chunks[0], len(self)))
            self.chunk_bytes = math.prod(chunks) * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.array.dtype)

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    def decoding_bytes(self, rows: int) -> int:
        """Return what reading so many rows needs beside the rows themselves: chunks, both stored and decoded."""
        if self.chunk_bytes > LARGE_CHUNK_BYTES:
            return 2 * self.chunk_bytes
        return 2 * min(CHUNKS_AT_ONCE * self.chunk_bytes, (rows + self.chunk_rows) * self.row_bytes)

    def read(self, start: int, stop: int) -> Array:
        return np.asanyarray(self.array[start:stop])

    def take(self, rows: Array) -> Array:
        """Return the sorted ``rows``. Neighbours, and rows of one chunk, are read together."""
        if self.in_memory:
            return self.array[rows]
        longest = max(1, READ_BYTES // self.row_bytes // self.chunk_rows) * self.chunk_rows
        breaks = (np.diff(rows // self.chunk_rows) > 1) | (np.diff(rows // longest) > 0)
        return _stacked(map(self._take_run, np.split(rows, np.flatnonzero(breaks) + 1)), len(rows), self.dtype)

    def blocks(self, edges: Sequence[int], read_rows: int, sent: bool = False) -> tuple[Graph, list[Any]]:
        """Return a graph and, for each range between ``edges``, a task argument that evaluates to those rows.

        A chunk that is longer than a task is decoded once for every ``read_rows``, and the tasks share those.
        If the graph is to be ``sent`` to a cluster now, rows that the workers cannot reach are read here.
        """
        if self.in_memory:
            return {}, [DataNode(None, self.array[start:stop]) for start, stop in pairwise(edges)]
        if sent and not self.on_workers:
            rows = self.read(edges[0], edges[-1])
            return {}, [DataNode(None, rows[start - edges[0] : stop - edges[0]]) for start, stop in pairwise(edges)]
        me = f"store-{uuid4().hex}"
        graph: Graph = {me: DataNode(me, self)} if self.on_workers else {}

        def reading(start: int, stop: int, key: Any = None) -> Task:
            if self.on_workers:
                return Task(key, type(self).read, TaskRef(me), start, stop)
            return Task(key, np.asanyarray, DataNode(None, _Rows(self, start, stop)))

        if min(self.chunk_rows, read_rows) <= max(np.diff(edges)):
            return graph, [reading(*pair) for pair in pairwise(edges)]
        cuts = [edges[0]]
        while cuts[-1] < edges[-1]:
            cuts.append(min((cuts[-1] // self.chunk_rows + 1) * self.chunk_rows, cuts[-1] + read_rows, edges[-1]))
        keys = [(f"read-{me}", index) for index in range(len(cuts) - 1)]
        graph.update({key: reading(*pair, key) for key, pair in zip(keys, pairwise(cuts), strict=True)})
        arguments = []
        for start, stop in pairwise(edges):
            pieces = [
                Task(None, _cut, TaskRef(keys[index]), max(start - cuts[index], 0), stop - cuts[index])
                for index in range(bisect_right(cuts, start) - 1, bisect_left(cuts, stop))
            ]
            arguments.append(pieces[0] if len(pieces) == 1 else Task(None, _join, *pieces))
        return graph, arguments

    def content_mark(self) -> str:
        """Return what can be learned cheaply about all the values, to tell this collection from an edited one."""
        digest = hashlib.sha256()
        if type(self.array) is np.ndarray or len(self) * self.row_bytes <= MOST_MARKED_BYTES:
            step = max(1, READ_BYTES // self.row_bytes)
            for start in range(0, len(self), step):
                block = self.read(start, start + step)
                digest.update(np.ascontiguousarray(block, None if block.dtype.kind in "biuf" else "U32").tobytes())
        return digest.hexdigest()

    def _take_run(self, rows: Array) -> Array:
        step = max(1, max(READ_BYTES, self.chunk_bytes) // self.row_bytes)
        runs = np.split(rows, np.flatnonzero(np.diff((rows - rows[0]) // step)) + 1)
        return _join(*(self.read(run[0], run[-1] + 1)[run - run[0]] for run in runs))


@dataclass(frozen=True)
class _Rows:
    """Rows that are read when a task asks for them or, since open files do not travel, when they are pickled."""

    source: Source
    start: int
    stop: int

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.source.read(self.start, self.stop)

    def __dask_tokenize__(self) -> str:
        """Or dask would pickle the source to name it."""
        return f"{id(self.source)} {self.start} {self.stop}"

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asanyarray, (self.__array__(),)


class ZarrSource(Source):
    """Each worker reads the store itself."""

    def __init__(self, array: zarr.Array):
        array = checked(array)
        super().__init__(array, describe(array))
        self.on_workers = is_shared(array)

    def read(self, start: int, stop: int) -> Array:
        stop = min(stop, len(self))
        if self.chunk_bytes <= LARGE_CHUNK_BYTES or stop <= start:
            return self._decoded(slice(start, stop))
        block, length = np.empty((stop - start, *self.shape[1:]), self.dtype), self.chunk_rows
        for first, last in pairwise([start, *range((start // length + 1) * length, stop, length), stop]):
            for cell in self._cells():
                self._decoded(slice(first, last), cell, block[first - start : last - start, *cell])
        return block

    def content_mark(self) -> str:
        """Sum over the chunk files of a local store: their contents, or in a large store their sizes and heads."""
        folder, total = local_folder(self.array), 0
        if folder is None:
            return "" if self.on_workers else super().content_mark()
        most = -1 if len(self) * self.row_bytes <= MOST_MARKED_BYTES else 512
        for parent, _, names in os.walk(folder):
            for name in (name for name in names if name[0] != "." and name != "zarr.json"):
                path = os.path.join(parent, name)
                digest = hashlib.sha256(f"{os.path.relpath(path, folder)} {os.path.getsize(path)}".encode())
                with open(path, "rb") as file:
                    digest.update(file.read(most))
                total += int.from_bytes(digest.digest())
        return hex(total)

    def _take_run(self, rows: Array) -> Array:
        if self.chunk_rows * self.row_bytes <= READ_BYTES:
            return self.read(rows[0], rows[-1] + 1)[rows - rows[0]]
        block = np.empty((len(rows), *self.shape[1:]), self.dtype)
        for cell in self._cells() if self.chunk_bytes > LARGE_CHUNK_BYTES else [()]:
            block[:, *cell] = self._decoded(rows, cell)
        return block

    def _cells(self) -> Iterable[tuple[slice, ...]]:
        """The parts into which the chunks cut a sample."""
        sides = zip(self.shape[1:], self.array.chunks[1:], strict=True)
        return product(*([slice(at, at + step) for at in range(0, side, step)] for side, step in sides))

    def _decoded(self, rows: slice | Array, cell: tuple[slice, ...] = (), out: Array | None = None) -> Array:
        try:
            return select(self.array, (rows, *cell), out)
        except (OSError, MemoryError):
            raise
        except Exception as error:  # each codec has its own error types
            first, last = (rows.start, rows.stop - 1) if isinstance(rows, slice) else (rows[0], rows[-1])
            raise ValueError(
                f"A chunk of {self.name} within samples {first} to {last} is damaged ({error}). "
                "Restore it from a copy, or write the store again."
            ) from None


class DaskSource(Source):
    """The user's own graph, joined to ours."""

    on_workers = True

    def __init__(self, array: da.Array, name: str):
        if stores := _stores_in(array):
            layers: Graph = {key: {key: checked(store)} for key, store in stores.items()}
            layers = {**array.dask.layers, **layers}
            array = da.Array(HighLevelGraph(layers, array.dask.dependencies), array.name, array.chunks, meta=array)
        if any(math.isnan(side) for side in array.shape):
            array = array.copy().compute_chunk_sizes()
        super().__init__(array, name)
        self.chunk_rows = max(1, *array.chunks[0]) if array.ndim else 1
        self.chunk_bytes = int(math.prod(array.chunksize)) * self.dtype.itemsize

    def decoding_bytes(self, rows: int) -> int:
        return 2 * self.chunk_bytes

    def read(self, start: int, stop: int) -> Array:
        return np.asanyarray(self.array[start:stop].compute())

    def take(self, rows: Array) -> Array:
        """Compute only the chunks that hold these rows, and of large chunks one at a time."""
        edges = np.cumsum([0, *self.array.chunks[0]])
        homes, firsts = np.unique(np.searchsorted(edges, rows, side="right") - 1, return_index=True)
        picks = [each - edges[home] for home, each in zip(homes, np.split(rows, firsts[1:]), strict=True)]
        step = max(1, 4 * READ_BYTES // (self.chunk_rows * self.row_bytes))

        def group(at: int) -> Array:
            chosen, blocks = picks[at : at + step], self.array.blocks[homes[at : at + step].tolist()]
            chunks = tuple(map(len, chosen)), *blocks.chunks[1:]
            picked = blocks.map_blocks(partial(_pick, picks=chosen), chunks=chunks, meta=blocks._meta)
            return np.asanyarray(picked.compute())

        return _stacked(map(group, range(0, len(homes), step)), len(rows), self.dtype)

    def blocks(self, edges: Sequence[int], read_rows: int, sent: bool = False) -> tuple[Graph, list[Any]]:
        chunks = tuple(np.diff(edges).tolist()), *((side,) for side in self.shape[1:])
        window = self._fused[edges[0] : edges[-1]].rechunk(chunks, method="tasks")
        keys = list(flatten(window.__dask_keys__()))
        return dict(window.dask.cull(set(keys))), [TaskRef(key) for key in keys]

    def content_mark(self) -> str:
        """Computing the array could cost as much as the fit, and its name may change from run to run."""
        return ""

    @cached_property
    def _fused(self) -> da.Array:
        """Optimised once, since a cluster must find the same task under a key in every wave."""
        graph = optimize_blockwise(self.array.dask, keys=list(flatten(self.array.__dask_keys__())))
        return da.Array(graph, self.array.name, self.array.chunks, meta=self.array)


class ReorderedSource(Source):
    """Another source with the entries of one axis in a new order."""

    def __init__(self, source: Source, axis: int, order: list[int]):
        super().__init__(source, source.name)
        self.shape = (*source.shape[:axis], len(order), *source.shape[axis + 1 :])
        self.chunk_rows, self.chunk_bytes, self.on_workers = source.chunk_rows, source.chunk_bytes, source.on_workers
        self._reorder = partial(np.take, indices=order, axis=axis)

    def read(self, start: int, stop: int) -> Array:
        return self._reorder(self.array.read(start, stop))

    def take(self, rows: Array) -> Array:
        return self._reorder(self.array.take(rows))

    def blocks(self, edges: Sequence[int], read_rows: int, sent: bool = False) -> tuple[Graph, list[Any]]:
        graph, arguments = self.array.blocks(edges, read_rows, sent)
        return graph, [Task(None, self._reorder, each) for each in arguments]


def as_source(value: Any, name: str) -> Source:
    """Wrap any array-like without reading it."""
    module = type(value).__module__.partition(".")[0]
    if isinstance(value, Source):
        return value
    if isinstance(value, zarr.Array):
        return ZarrSource(value)
    if module == "xarray" and hasattr(value, "variable"):
        value = value.data if value.chunks is not None or value.variable._in_memory else value.variable
    elif module == "scipy" and hasattr(value, "toarray"):
        raise TypeError(f"Sparse data was passed for {name}, but dense data is required. Convert it with .toarray().")
    elif hasattr(value, "to_dask_array"):
        value = value.to_dask_array(lengths=True)
    if isinstance(value, da.Array):
        stored = _plain_view_of(value)
        return DaskSource(value, name) if stored is None else ZarrSource(stored)
    if isinstance(value, np.matrix) or module == "pandas" or not isinstance(getattr(value, "dtype", None), np.dtype):
        try:
            value = np.asarray(value)
        except ValueError:
            raise ValueError(_ragged_message(value, name)) from None
    return Source(value, name)


def _ragged_message(items: Any, name: str) -> str:
    shapes = [np.asarray(item, dtype=object).shape for item in items]
    odd = next((row for row, shape in enumerate(shapes) if shape != shapes[0]), 0)
    return (
        f"The samples of {name} differ in shape: sample 0 is {shapes[0]} and sample {odd} is {shapes[odd]}. "
        "Crop, pad or resize them to one shape."
    )


def _stores_in(array: da.Array) -> dict[str, zarr.Array]:
    """Find the zarr arrays that ``from_zarr`` and ``from_array`` put in a graph. Unchecked, a loss reads as zeros."""
    found = {}
    for key, layer in array.dask.layers.items():
        if str(key).startswith("original-") and isinstance(layer, MaterializedLayer):
            value = layer.get(key)
            if isinstance(value := value.value if isinstance(value, DataNode) else value, zarr.Array):
                found[key] = value
    return found


def _plain_view_of(array: da.Array) -> zarr.Array | None:
    """Return the store behind an untouched ``from_zarr``, which is read faster without a task for each chunk."""
    stored = _stores_in(array).get(f"original-{array.name}") if array.name.startswith("from-zarr-") else None
    return stored if stored is not None and stored.shape == array.shape else None


def _stacked(parts: Iterable[Array], length: int, dtype: np.dtype) -> Array:
    """Concatenate without holding every row twice."""
    if dtype.kind not in "biuf":  # text may differ in width from part to part
        return _join(*parts)
    whole, filled = None, 0
    for part in parts:
        if whole is None:
            whole = np.empty((length, *part.shape[1:]), part.dtype)
        if np.ma.isMaskedArray(part):
            whole = np.ma.asarray(whole)
        whole = whole.astype(np.promote_types(whole.dtype, part.dtype), copy=False)  # dask's dtype is only a claim
        whole[filled : filled + len(part)] = part
        filled += len(part)
    assert whole is not None
    return whole


def _pick(block: Array, *, picks: list[Array], block_id: tuple[int, ...] = (0,)) -> Array:
    return block[picks[block_id[0]]]


def _cut(block: Array, start: int, stop: int) -> Array:
    return block[start:stop]


def _join(*blocks: Array) -> Array:
    if len(blocks) == 1:
        return blocks[0]
    return np.ma.concatenate(blocks) if any(map(np.ma.isMaskedArray, blocks)) else np.concatenate(blocks)
