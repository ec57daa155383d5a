"""An array with samples on its first axis, read by rows here or in a task, wherever it is kept."""

import hashlib
import math
import os
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import TYPE_CHECKING, Any, TypeAlias
from uuid import uuid4

import numpy as np
import zarr

from ntsdr_scale.arrays import Array
from ntsdr_scale.storage.opening import checked, describe, is_shared, local_folder, select
from ntsdr_scale.storage.packing import Packing

if TYPE_CHECKING:
    from dask.task_spec import GraphNode, TaskRef
    from dask.typing import Key


Graph: TypeAlias = dict["Key", object]
Blocks: TypeAlias = tuple[Graph, "list[GraphNode | TaskRef]"]

READ_BYTES = 2**23  # the most that the pilot reads at once, unless one chunk is larger
LARGE_CHUNK_BYTES = 2**22  # larger chunks are decoded one at a time
CHUNKS_AT_ONCE = 10  # zarr's default concurrency
MAX_HASHED_BYTES = 2**30  # up to here a checkpoint knows every value


class Source:
    """Anything with a shape that slices like numpy: an array, a memory map, an h5py data set."""

    chunk_rows = 1  # reading one row decodes this many
    chunk_bytes = 0  # of one decoded chunk, which may hold only a part of each of its rows
    on_workers = False  # if not, the client reads the rows and sends them
    read_in_pieces = False  # whether ``read`` is safe inside a task, as it is not for a dask array

    def __init__(self, array: Any, name: str):
        self.array = array
        self.name = name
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

    @property
    def is_read_by_tasks(self) -> bool:
        """Whether a task on any worker can call ``read``. If not, the graph must bring it the rows."""
        return self.on_workers and self.read_in_pieces

    def decoding_bytes(self, rows: int) -> int:
        """Return what reading so many rows needs beside the rows themselves: chunks, both stored and decoded."""
        if self.chunk_bytes > LARGE_CHUNK_BYTES:
            return 2 * self.chunk_bytes
        return 2 * min(CHUNKS_AT_ONCE * self.chunk_bytes, (rows + self.chunk_rows) * self.row_bytes)

    def read(self, start: int, stop: int) -> Array:
        """Return the rows from ``start`` up to ``stop``."""
        return np.asanyarray(self.array[start:stop])

    def scan(self, values: int) -> Iterator[tuple[range, Array]]:
        """Yield all rows in blocks of about so many values, each with its row numbers. A chunk is decoded once."""
        block_rows = max(1, values // math.prod(self.shape[1:]))
        read_rows = max(1, block_rows // self.chunk_rows) * self.chunk_rows
        for start in range(0, len(self), read_rows):
            rows = range(start, min(start + read_rows, len(self)))
            read = self.read(start, rows.stop)
            for first in range(0, len(rows), block_rows):
                yield rows[first : first + block_rows], read[first : first + block_rows]
            del read

    def take(self, rows: Array) -> Array:
        """Return the sorted ``rows``. Neighbours, and rows of one chunk, are read together."""
        if self.in_memory:
            return self.array[rows]
        longest = max(1, READ_BYTES // self.row_bytes // self.chunk_rows) * self.chunk_rows
        breaks = (np.diff(rows // self.chunk_rows) > 1) | (np.diff(rows // longest) > 0)
        return stacked(map(self._take_run, np.split(rows, np.flatnonzero(breaks) + 1)), len(rows), self.dtype)

    def blocks(self, edges: Sequence[int], read_rows: int, sent: bool = False) -> Blocks:
        """Return a graph and, for each range between ``edges``, a task argument that evaluates to those rows.

        A chunk that is longer than a task is decoded once for every ``read_rows``, and the tasks share those.
        If the graph is to be ``sent`` to a cluster now, rows that the workers cannot reach are read here.
        """
        from dask.task_spec import DataNode, Task, TaskRef

        if self.in_memory:
            return {}, [DataNode(None, self.array[start:stop]) for start, stop in pairwise(edges)]
        if sent and not self.on_workers:
            rows = self.read(edges[0], edges[-1])
            return {}, [DataNode(None, rows[start - edges[0] : stop - edges[0]]) for start, stop in pairwise(edges)]
        source_key = f"store-{uuid4().hex}"
        graph: Graph = {source_key: DataNode(source_key, self)} if self.on_workers else {}

        def reading(start: int, stop: int, key: "Key | None" = None) -> Task:
            if self.on_workers:
                return Task(key, type(self).read, TaskRef(source_key), start, stop)
            return Task(key, np.asanyarray, DataNode(None, _Rows(self, start, stop)))

        if min(self.chunk_rows, read_rows) <= max(np.diff(edges)):
            return graph, [reading(*pair) for pair in pairwise(edges)]
        cuts = [edges[0]]
        while cuts[-1] < edges[-1]:
            cuts.append(min((cuts[-1] // self.chunk_rows + 1) * self.chunk_rows, cuts[-1] + read_rows, edges[-1]))
        keys = [(f"read-{source_key}", index) for index in range(len(cuts) - 1)]
        graph.update({key: reading(*pair, key) for key, pair in zip(keys, pairwise(cuts), strict=True)})
        arguments: list[GraphNode | TaskRef] = []
        for start, stop in pairwise(edges):
            pieces = [
                Task(None, _cut, TaskRef(keys[index]), max(start - cuts[index], 0), stop - cuts[index])
                for index in range(bisect_right(cuts, start) - 1, bisect_left(cuts, stop))
            ]
            arguments.append(pieces[0] if len(pieces) == 1 else Task(None, _join, *pieces))
        return graph, arguments

    def fingerprint(self) -> str:
        """Hash what can be learned cheaply about all the values, to tell this collection from an edited one."""
        digest = hashlib.sha256()
        if type(self.array) is np.ndarray or len(self) * self.row_bytes <= MAX_HASHED_BYTES:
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

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> Array:
        return self.source.read(self.start, self.stop)

    def __dask_tokenize__(self) -> str:
        """Without this, dask would pickle the source to name it."""
        return f"{id(self.source)} {self.start} {self.stop}"

    def __reduce__(self) -> tuple[object, ...]:
        return np.asanyarray, (self.__array__(),)


def stacked(parts: Iterable[Array], length: int, dtype: np.dtype) -> Array:
    """Concatenate without holding every row twice."""
    if dtype.kind not in "biuf":  # text may differ in width from part to part
        return _join(*parts)
    whole = None
    filled = 0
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


def _cut(block: Array, start: int, stop: int) -> Array:
    return block[start:stop]


def _join(*blocks: Array) -> Array:
    if len(blocks) == 1:
        return blocks[0]
    return np.ma.concatenate(blocks) if any(map(np.ma.isMaskedArray, blocks)) else np.concatenate(blocks)


class ZarrSource(Source):
    """Each worker reads the store itself. With ``unpack``, attributes such as scale_factor and _FillValue count."""

    def __init__(self, array: zarr.Array, unpack: bool = True):
        array = checked(array)
        self._packing = Packing.of_zarr(array, describe(array)) if unpack else None
        super().__init__(array, describe(array))
        self.on_workers = self.read_in_pieces = is_shared(array)

    @property
    def dtype(self) -> np.dtype:
        return self._unpacked(np.empty(0, self.array.dtype)).dtype

    def read(self, start: int, stop: int) -> Array:
        return self._unpacked(self._stored(start, stop))

    def _stored(self, start: int, stop: int) -> Array:
        stop = min(stop, len(self))
        if self.chunk_bytes <= LARGE_CHUNK_BYTES or stop <= start:
            return self._decoded(slice(start, stop))
        block = np.empty((stop - start, *self.shape[1:]), self.array.dtype)
        length = self.chunk_rows
        for first, last in pairwise([start, *range((start // length + 1) * length, stop, length), stop]):
            for cell in self._cells():
                self._decoded(slice(first, last), cell, block[first - start : last - start, *cell])
        return block

    def fingerprint(self) -> str:
        """Sum over the chunk files of a local store: their contents, or in a large store their sizes and heads."""
        folder = local_folder(self.array)
        if folder is None:
            return "" if self.on_workers else super().fingerprint()
        total = 0
        max_bytes = -1 if len(self) * self.row_bytes <= MAX_HASHED_BYTES else 512
        for parent, _, names in os.walk(folder):
            for name in (name for name in names if name[0] != "." and name != "zarr.json"):
                path = os.path.join(parent, name)
                digest = hashlib.sha256(f"{os.path.relpath(path, folder)} {os.path.getsize(path)}".encode())
                with open(path, "rb") as file:
                    digest.update(file.read(max_bytes))
                total += int.from_bytes(digest.digest())
        return hex(total)

    def _take_run(self, rows: Array) -> Array:
        if self.chunk_rows * self.row_bytes <= READ_BYTES:
            return self.read(rows[0], rows[-1] + 1)[rows - rows[0]]
        block = np.empty((len(rows), *self.shape[1:]), self.array.dtype)
        for cell in self._cells() if self.chunk_bytes > LARGE_CHUNK_BYTES else [()]:
            block[:, *cell] = self._decoded(rows, cell)
        return self._unpacked(block)

    def _unpacked(self, stored: Array) -> Array:
        return stored if self._packing is None else self._packing.unpack(stored)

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
