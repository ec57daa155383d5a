"""Each private name of zarr, dask, xarray and numba that the package uses. A failure here says which has gone."""

import asyncio
import sys

import dask.array as da
import numba
import numpy as np
import pytest
import xarray as xr
import zarr

from ntsdr_scale._runtime.internals import (
    is_loaded,
    is_plain_from_zarr,
    map_constants,
    map_stored_array,
    run_on_zarr_loop,
)
from ntsdr_scale._runtime.numba_internals import keep_on_disk, quick_options


async def running_loop():
    return asyncio.get_running_loop()


def test_zarr_core_sync_exists_and_the_fallback_finds_the_same_loop(monkeypatch):
    from zarr.core.sync import sync

    monkeypatch.setitem(sys.modules, "zarr.core.sync", None)
    assert run_on_zarr_loop(running_loop()) is sync(running_loop())


def test_dask_names_the_result_of_from_zarr():
    stored = da.from_zarr(zarr.ones(4))
    assert is_plain_from_zarr(stored) and not is_plain_from_zarr(stored[::-1])


@pytest.mark.parametrize("inline_array", [False, True])
def test_the_layers_of_a_dask_graph_show_their_constants(inline_array):
    stored = da.from_zarr(zarr.ones(4, chunks=2), inline_array=inline_array) + 1
    changed = map_constants(stored, lambda each: zarr.zeros(4) if isinstance(each, zarr.Array) else each)
    assert (changed.sum().compute(), stored.sum().compute()) == (4, 8)


def test_xarray_has_in_memory_and_nests_its_lazy_arrays(tmp_path):
    ones = xr.Dataset({"X": ("sample", np.ones(4))})
    ones.to_zarr(tmp_path, consolidated=False)
    lazy = xr.open_zarr(tmp_path, consolidated=False, chunks=None)["X"].variable
    assert is_loaded(ones["X"].variable) and not is_loaded(lazy)
    assert (map_stored_array(lazy, lambda _: zarr.zeros(4)).values.sum(), lazy.values.sum()) == (0, 4)


def double(value):
    return 2 * value


def test_numbas_compiler_can_leave_an_inner_function_to_its_caller():
    inner = numba.njit(**quick_options(inner=True))(double)
    assert numba.njit(**quick_options(inner=False))(lambda value: inner(value) + 1)(20) == 41
    assert "br label" in inner.inspect_llvm(inner.signatures[0])  # a needless jump: it was never optimised alone


@pytest.mark.parametrize("gone", [False, True])
def test_numbas_function_cache_keeps_machine_code_and_can_be_done_without(gone, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    if gone:
        monkeypatch.setitem(sys.modules, "numba.core.caching", None)
    dispatchers = [numba.njit(double) for _ in range(2)]
    for dispatcher in dispatchers:
        keep_on_disk(dispatcher, b"stamp", lambda: None)
    assert [dispatcher(21) for dispatcher in dispatchers] == [42, 42]
    assert bool(dispatchers[1].stats.cache_hits) is not gone
