"""Arrays with samples on their first axis, wherever they are kept."""

import hashlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
import zarr
from dask.core import flatten
from dask.task_spec import DataNode, Task, TaskRef

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.io.opening import checked, describe, is_visible, local_folder

Graph = dict[Any, Any]
READ_BYTES = 2**24  # the most that the pilot reads at once, unless one chunk is larger


class Source:
    """Anything with a shape that slices like numpy: an array, a memory map, an h5py data set."""

    chunk_rows = 1  # reading one row decodes this many

    def __init__(self, array: Any, name: str):
        self.array, self.name = array, name
        self.shape: tuple[int, ...] = tuple(int(side) for side in array.shape)
        self.in_memory = isinstance(array, np.ndarray)

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.array.dtype)

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    def read(self, start: int, stop: int) -> Array:
        return np.asanyarray(self.array[start:stop])

    def take(self, rows: Array) -> Array:
        """Return the sorted ``rows``. Neighbours, and rows of one chunk, are read together."""
        if self.in_memory:
            return self.array[rows]
        longest = max(1, READ_BYTES // self.row_bytes // self.chunk_rows) * self.chunk_rows
        breaks = (np.diff(rows // self.chunk_rows) > 1) | (np.diff(rows // longest) > 0)
        runs = np.split(rows, np.flatnonzero(breaks) + 1)
        return np.concatenate([self.read(run[0], run[-1] + 1)[run - run[0]] for run in runs])

    def blocks(self, edges: Sequence[int]) -> tuple[Graph, list[Any]]:
        """Return a graph and, for each range between ``edges``, a task argument that evaluates to those rows."""
        if self.in_memory:
            return {}, [DataNode(None, self.array[start:stop]) for start, stop in pairwise(edges)]
        return {}, [Task(None, np.asanyarray, DataNode(None, _Rows(self, *pair))) for pair in pairwise(edges)]

    def content_mark(self) -> str:
        """Return what can be learned cheaply about all the values, to tell this collection from an edited one."""
        digest = hashlib.sha256()
        if self.in_memory and not isinstance(self.array, np.memmap):
            for rows in row_slices(len(self), math.prod(self.shape[1:])):
                digest.update(np.ascontiguousarray(self.array[rows], np.float64).data)
        return digest.hexdigest()


@dataclass(frozen=True)
class _Rows:
    """Rows that are read when a task asks for them or, since open files do not travel, when they are pickled."""

    source: Source
    start: int
    stop: int

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.source.read(self.start, self.stop)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self.__array__(),)


class ZarrSource(Source):
    """Each worker reads the store itself."""

    def __init__(self, array: zarr.Array):
        super().__init__(checked(array), describe(array))
        self.chunk_rows = min(array.chunks[0], max(1, len(self))) if array.ndim else 1

    def read(self, start: int, stop: int) -> Array:
        if not is_visible(self.array):
            raise FileNotFoundError(
                f"This process cannot see {self.name}. "
                "Put the store on a file system or at a URL that every worker reaches."
            )
        try:
            return self.array[start:stop]
        except (OSError, MemoryError):
            raise
        except Exception as error:  # each codec has its own error types
            raise ValueError(
                f"A chunk of {self.name} within samples {start} to {stop - 1} is damaged ({error}). "
                "Restore it from a copy, or write the store again."
            ) from None

    def blocks(self, edges: Sequence[int]) -> tuple[Graph, list[Any]]:
        me = f"store-{uuid4().hex}"
        graph: Graph = {me: DataNode(me, self)}
        if self.chunk_rows <= max(np.diff(edges)):
            return graph, [Task(None, ZarrSource.read, TaskRef(me), *pair) for pair in pairwise(edges)]
        # A chunk that is larger than a task is decoded once, and the tasks share it.
        arguments: list[Any] = []
        for start, stop in pairwise(edges):
            pieces = []
            for chunk in range(start // self.chunk_rows, (stop - 1) // self.chunk_rows + 1):
                first, last = max(chunk * self.chunk_rows, edges[0]), min((chunk + 1) * self.chunk_rows, edges[-1])
                key = f"read-{me}", chunk
                graph[key] = Task(key, ZarrSource.read, TaskRef(me), first, last)
                pieces.append(Task(None, _cut, TaskRef(key), max(start - first, 0), stop - first))
            arguments.append(pieces[0] if len(pieces) == 1 else Task(None, _join, *pieces))
        return graph, arguments

    def content_mark(self) -> str:
        """Sum over the chunk files' names and compressed sizes, which almost any edit changes."""
        folder, total = local_folder(self.array), 0
        for parent, _, names in os.walk(folder) if folder else ():
            for name in (name for name in names if name[0] != "." and name != "zarr.json"):
                path = os.path.join(parent, name)
                entry = f"{os.path.relpath(path, folder)} {os.path.getsize(path)}"
                total += int.from_bytes(hashlib.sha256(entry.encode()).digest())
        return hex(total)


class DaskSource(Source):
    """The user's own graph, joined to ours."""

    def __init__(self, array: da.Array, name: str):
        if any(math.isnan(side) for side in array.shape):
            array = array.copy().compute_chunk_sizes()
        super().__init__(array, name)
        self.chunk_rows = max(1, *array.chunks[0]) if array.ndim else 1

    def read(self, start: int, stop: int) -> Array:
        return np.asanyarray(self.array[start:stop].compute())

    def take(self, rows: Array) -> Array:
        edges = np.cumsum([0, *self.array.chunks[0]])
        homes = np.searchsorted(edges, rows, side="right") - 1
        parts = [self.array.blocks[home][rows[homes == home] - edges[home]] for home in np.unique(homes).tolist()]
        return np.concatenate(dask.compute(*parts))

    def blocks(self, edges: Sequence[int]) -> tuple[Graph, list[Any]]:
        chunks = tuple(np.diff(edges).tolist()), *((side,) for side in self.shape[1:])
        (window,) = dask.optimize(self.array[edges[0] : edges[-1]].rechunk(chunks, method="tasks"))
        return dict(window.__dask_graph__()), [TaskRef(key) for key in flatten(window.__dask_keys__())]


class ReorderedSource(Source):
    """Another source with the entries of one axis in a new order."""

    def __init__(self, source: Source, axis: int, order: list[int]):
        super().__init__(source, source.name)
        self.chunk_rows = source.chunk_rows
        self._reorder = partial(np.take, indices=order, axis=axis)

    def read(self, start: int, stop: int) -> Array:
        return self._reorder(self.array.read(start, stop))

    def blocks(self, edges: Sequence[int]) -> tuple[Graph, list[Any]]:
        graph, arguments = self.array.blocks(edges)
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
        return DaskSource(value, name)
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


def _cut(block: Array, start: int, stop: int) -> Array:
    return block[start:stop]


def _join(*blocks: Array) -> Array:
    return np.concatenate(blocks)
