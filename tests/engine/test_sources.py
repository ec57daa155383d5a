"""Tiny, huge and sample-cutting chunks: the same result, from few reads and few tasks."""

import threading
import tracemalloc
from collections import Counter
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

from ntsdr_scale.engine.fitting import fitting_pass
from ntsdr_scale.sources import base, graphs, scan
from ntsdr_scale.sources.axes import RearrangedSource, Rearrangement
from ntsdr_scale.sources.collection import as_collection, as_source
from ntsdr_scale.tuning import memory as layout
from ntsdr_scale.tuning import pilot
from tests.engine.rigs import BATCH, N, X, assert_same, small, watched, write_store, y

pytestmark = pytest.mark.usefixtures("short_tasks")
CHUNKS = {"tiny": (11, 6, 5), "huge": (N, 6, 5), "long": (1100, 6, 5), "cutting": (100, 4, 2), "columns": (N, 1, 5)}


def read_little(monkeypatch):
    monkeypatch.setattr(base, "LARGE_CHUNK_BYTES", 10_000)
    for module in (base, graphs):
        monkeypatch.setattr(module, "READ_BYTES", 20_000)


@pytest.mark.parametrize("kind", ["zarr", "dask"])
@pytest.mark.parametrize("chunks", CHUNKS)
def test_any_layout_gives_the_same_model_in_the_same_tasks(expected, tmp_path, monkeypatch, chunks, kind):
    read_little(monkeypatch)
    shape = CHUNKS[chunks]
    values = da.from_array(X, chunks=shape) if kind == "dask" else write_store(tmp_path / "s", chunks=shape)
    lazy = small().fit(values, y).transform(values)
    assert max(lazy.chunks[0]) == BATCH and lazy.numblocks == (47, 1)
    assert_same(lazy.compute(), expected)


def test_a_huge_chunk_is_decoded_once_for_all_its_tasks(fitted, tmp_path):
    reads = []
    source = watched(write_store(tmp_path / "s", chunks=(N, 6, 5)), reads.append)
    fitted.blank().partial_fit(source, y)
    fitted.transform(source).compute()
    assert reads == [0, 0]


@pytest.mark.parametrize("read_rows", [1, 90, 250, N])
@pytest.mark.parametrize("chunks", [(7, 6, 5), (400, 2, 5)])
def test_blocks_and_picked_rows_equal_numpys(tmp_path, monkeypatch, chunks, read_rows):
    read_little(monkeypatch)
    edges, rows = [3, 50, 51, 130, 200, 280, 350, 399, 401, 480], np.array([0, 1, 2, 90, 399, 400, 499])
    stored = zarr.create_array(tmp_path / "s", data=X[:500], chunks=chunks)
    for array in (stored, da.from_array(X[:500], chunks=chunks)):
        source = RearrangedSource(as_source(array, "X"), Rearrangement((0, 1), ([4, 0, 2], None)))
        graph, blocks = source.blocks(edges, read_rows)
        joined = dask.get(graph | {"all": dask.task_spec.Task("all", base._join, *blocks)}, "all")
        np.testing.assert_array_equal(joined, X[3:480, [4, 0, 2]])
        np.testing.assert_array_equal(source.take(rows), X[rows][:, [4, 0, 2]])
        assert source.shape == (500, 3, 5)


def read_pilot(values, n):
    data = as_collection(values, np.arange(n) % 2)
    return pilot.read_pilot(data, scan.scan_response(data, True), 4096, 0)


@pytest.mark.parametrize("n", [10**5, 3 * 10**6])
def test_the_pilot_reads_a_bounded_number_of_a_stores_chunks(tmp_path, monkeypatch, n):
    monkeypatch.setattr(pilot, "RUNS", 64)
    zarr.create_array(tmp_path, name="X", shape=(n, 2, 2), chunks=(200, 2, 2), dtype="f4")
    reads = []
    assert len(read_pilot(watched(tmp_path, reads.append), n).samples) == 4096
    assert 64 <= len(reads) <= 128


def test_the_pilot_computes_few_dask_chunks_and_holds_one_large_one_at_a_time(monkeypatch):
    monkeypatch.setattr(pilot, "RUNS", 16)
    rows, made, lock = 5000, Counter(), threading.Lock()

    def make(block_id=None):
        with lock:
            made[block_id[0]] += 1
        return np.broadcast_to(np.arange(rows)[:, None, None] + block_id[0] * rows, (rows, 20, 20)).astype(float)

    values = da.map_blocks(make, chunks=((rows,) * 200, 20, 20), meta=np.empty((0, 0, 0)))
    monkeypatch.setattr(graphs, "READ_BYTES", 2**20)
    with dask.config.set(num_workers=8):
        found, peak = traced(lambda: read_pilot(values, len(values)))
    np.testing.assert_array_equal(found.samples[:, 3, 3], found.rows)
    assert 16 <= made.total() <= 32
    assert peak < found.samples.nbytes + 2.5 * rows * 400 * 8


def traced(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_does_not_grow_with_a_lazy_x_y_or_weights(monkeypatch):
    monkeypatch.setattr(layout, "BATCH_ROWS", 8192)
    random = da.random.default_rng(0)

    def peaks(n):
        values = random.standard_normal((n, 2, 2), chunks=(2**14, 2, 2))
        target, weights = (random.random(n, chunks=2**14) for _ in range(2))
        model = small(n_components=1, n_landmarks=4, n_landmarks_y=3, core_shape=2, rank=1, dtype="float32")
        fitting = traced(lambda: model.fit(values, target, sample_weight=weights))[1]
        return np.array([fitting, traced(lambda: model.transform(values).sum().compute())[1]])

    with dask.config.set(scheduler="sync"):
        peaks(2**12)  # loads the compiled code
        growth = peaks(2**20) - peaks(2**18)
    assert growth.max() < 4 * (2**20 - 2**18)  # half of what one more float64 a sample would take


def test_a_billion_samples_make_few_tasks_that_hold_little(fitted, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "TASK_BYTES", 2**25)
    stored = zarr.create_array(tmp_path, shape=(10**9, 6, 5), chunks=(5000, 6, 5), dtype="f8")
    cluster = SimpleNamespace(threads=1000, is_cluster=True)
    wide = next(layout.layouts(fitting_pass(fitted._fitted, as_collection(stored), fitted.classes_).job, cluster))
    edges = wide.edges(0, 10**9)
    assert edges[-1] == 10**9 and len(edges) <= 2001
    assert wide.read_rows * X[0].nbytes <= 1.01 * 2**25


@pytest.mark.parametrize("labels", [y, y.astype(str), y / 3], ids=["integers", "text", "numbers"])
def test_a_scan_does_not_depend_on_its_blocks_and_notices_a_swap(labels, monkeypatch):
    def scanned(column):
        return scan.scan_response(as_collection(X, column), column.dtype.kind != "f")

    whole = scanned(labels)
    monkeypatch.setattr(scan, "BLOCK_ROWS", 7 * 11)
    np.testing.assert_equal(vars(scanned(labels)), vars(whole))
    assert scanned(labels[::-1]).digest != whole.digest
    for label in () if whole.classes is None else np.unique(labels).tolist():
        assert whole.first_rows[label] == np.flatnonzero(labels == label)[:4].tolist()
