"""Samples in a dask array. Only a user who has one pays for importing this."""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import dask.array as da
import numpy as np
import zarr
from dask.array.utils import meta_from_array
from dask.blockwise import optimize_blockwise
from dask.core import flatten
from dask.task_spec import TaskRef

from ntsdr_scale._runtime.cluster import active_client, reporting_lost_scheduler, wait_for
from ntsdr_scale._runtime.internals import is_plain_from_zarr, map_constants
from ntsdr_scale.arrays import Array
from ntsdr_scale.sources.base import READ_BYTES, Blocks, Source, ZarrSource, stacked
from ntsdr_scale.storage.opening import guarded


class DaskSource(Source):
    """The user's own graph, joined to ours."""

    on_workers = True

    def __init__(self, array: da.Array, name: str):
        array = guarded(array)
        if any(math.isnan(side) for side in array.shape):
            array = _with_known_chunks(array)
        super().__init__(array, name)
        self.chunk_rows = max(1, *array.chunks[0]) if array.ndim else 1
        self.chunk_bytes = int(math.prod(array.chunksize)) * self.dtype.itemsize

    def decoding_bytes(self, rows: int) -> int:
        return 2 * self.chunk_bytes

    def read(self, start: int, stop: int) -> Array:
        return _computed(self.array[start:stop])

    def take(self, rows: Array) -> Array:
        """Compute only the chunks that hold these rows, and of large chunks one at a time."""
        edges = np.cumsum([0, *self.array.chunks[0]])
        chunk_indices, firsts = np.unique(np.searchsorted(edges, rows, side="right") - 1, return_index=True)
        picks = [each - edges[index] for index, each in zip(chunk_indices, np.split(rows, firsts[1:]), strict=True)]
        step = max(1, 4 * READ_BYTES // (self.chunk_rows * self.row_bytes))

        def group(at: int) -> Array:
            chosen = picks[at : at + step]
            blocks = self.array.blocks[chunk_indices[at : at + step].tolist()]
            chunks = tuple(map(len, chosen)), *blocks.chunks[1:]
            picked = blocks.map_blocks(partial(_pick, picks=chosen), chunks=chunks, meta=meta_from_array(blocks))
            return _computed(picked)

        return stacked(map(group, range(0, len(chunk_indices), step)), len(rows), self.dtype)

    def blocks(self, edges: Sequence[int], read_rows: int, sent: bool = False) -> Blocks:
        chunks = tuple(np.diff(edges).tolist()), *((side,) for side in self.shape[1:])
        window = self._fused[edges[0] : edges[-1]].rechunk(chunks, method="tasks")
        keys = list(flatten(window.__dask_keys__()))
        return dict(window.dask.cull(set(keys))), [TaskRef(key) for key in keys]

    def fingerprint(self) -> str:
        """Computing the array could cost as much as the fit, and its name may change from run to run."""
        return ""

    @cached_property
    def _fused(self) -> da.Array:
        """Optimised once, since a cluster must find the same task under a key in every wave."""
        graph = optimize_blockwise(self.array.dask, keys=list(flatten(self.array.__dask_keys__())))
        return da.Array(graph, self.array.name, self.array.chunks, meta=self.array)


def dask_source(array: da.Array, name: str) -> Source:
    """The store behind an untouched ``from_zarr`` is read faster without a task for each chunk."""
    constants: list[object] = []
    if is_plain_from_zarr(array):
        map_constants(array, lambda each: constants.append(each) or each)  # type: ignore[func-returns-value]
    stores = [each for each in constants if isinstance(each, zarr.Array) and each.shape == array.shape]
    return ZarrSource(stores[0], unpack=False) if len(stores) == 1 else DaskSource(array, name)


def _computed(array: da.Array) -> Array:
    if (client := active_client()) is None:
        return np.asanyarray(array.compute())
    with reporting_lost_scheduler(client):
        future = client.compute(array)
        try:
            wait_for(client, [future])
            return np.asanyarray(future.result())
        finally:
            future.release()


def _with_known_chunks(array: da.Array) -> da.Array:
    """As ``compute_chunk_sizes``, which changes its array and may wait for ever."""
    ones = tuple((1,) * count for count in array.numblocks)
    shapes = _computed(array.map_blocks(_shape, dtype=int, chunks=(*ones, (array.ndim,)), new_axis=array.ndim))
    chunks = [np.moveaxis(shapes[..., axis], axis, -1)[(0,) * (array.ndim - 1)] for axis in range(array.ndim)]
    return da.Array(array.dask, array.name, tuple(tuple(each.tolist()) for each in chunks), meta=array)


def _shape(block: Array) -> Array:
    return np.array(block.shape, ndmin=block.ndim + 1)


def _pick(block: Array, *, picks: list[Array], block_id: tuple[int, ...] = (0,)) -> Array:
    return block[picks[block_id[0]]]
