"""A real `dask scheduler` with two `dask worker` processes, which run in another directory."""

import os
import pickle
import platform
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from functools import partial
from itertools import count

import dask
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import psutil
import pytest
import zarr
from distributed import Client, wait

import ntsdr_scale
from ntsdr_scale import NTSDRClassifier, evaluate, write_samples
from ntsdr_scale._runtime import cluster as waiting
from ntsdr_scale.engine import passes, scheduling
from ntsdr_scale.model.statistics import Recipe
from ntsdr_scale.sources.collection import as_collection
from ntsdr_scale.sources.scan import reduce_locally, scan_response
from ntsdr_scale.storage import locations
from ntsdr_scale.tuning import memory as layout
from ntsdr_scale.tuning.memory import TooLargeError
from tests.engine import rigs
from tests.engine.rigs import N, X, assert_same, small, wait_until, watched, y
from tests.engine.server import serving
from tests.estimators.test_decompositions import every_decomposition, reducer, samples


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, expected):
    folder = tmp_path_factory.mktemp("elsewhere")
    common = ["--scheduler-file", "cluster.json", "--host", "127.0.0.1", "--no-dashboard"]
    common += ["--dashboard-address", "127.0.0.1:0"]
    roles = ["scheduler", "--port", "0"], ["worker", "--nworkers", "2", "--nthreads", "1", "--memory-limit", "2GB"]
    with open(folder / "log", "w") as log:
        options = {"cwd": folder, "env": rigs.environment(), "stderr": log, "start_new_session": True}
        started = [subprocess.Popen([sys.executable, "-m", "dask", *role, *common], **options) for role in roles]
    try:
        wait_until((folder / "cluster.json").exists)
        with Client(scheduler_file=folder / "cluster.json", set_as_default=False, timeout=rigs.PATIENCE) as client:
            yield client, started, folder / "log"
    finally:
        for process in started:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


@pytest.fixture
def client(cluster):
    cluster[0].wait_for_workers(2, timeout=rigs.PATIENCE)
    with dask.config.set(scheduler=cluster[0]), cluster[0].as_current():
        yield cluster[0]


@pytest.fixture
def two_waves(monkeypatch):
    """Fewer tasks, for the tests that make many passes."""
    monkeypatch.setattr(layout, "BATCH_ROWS", 256)
    monkeypatch.setattr(layout, "TASKS_PER_THREAD", 3)


def held_tasks(client):
    return client.run_on_scheduler(lambda dask_scheduler: set(map(str, dask_scheduler.tasks)))


def test_the_cluster_listens_on_loopback_alone(client, cluster):
    family = [psutil.Process(each.pid) for each in cluster[1]]
    family += [child for parent in family for child in parent.children(recursive=True)]
    sockets = [each for process in family for each in process.net_connections() if each.status == "LISTEN"]
    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}


def test_relative_paths_resolve_on_the_client(client, two_waves, store, expected, monkeypatch):
    monkeypatch.chdir(store.parent)
    model = small().fit(store.name)
    model.transform_to(store.name, "predictors.zarr")
    assert_same(zarr.open_array("predictors.zarr", mode="r")[:], expected)
    opened = zarr.open_array(f"{store.name}/X", mode="r")
    for lazy in (store.name, opened, da.from_zarr(opened), da.from_zarr(opened) * 1):
        assert_same(model.transform(lazy).compute(), expected)


def test_the_workers_read_the_store_and_the_client_only_the_pilot(client, store, expected, tmp_path):
    of_earlier_tests = held_tasks(client)
    model = small().fit(watched(store, partial(rigs.log_reader, tmp_path / "log")), y)
    readers, chunks = np.loadtxt(tmp_path / "log", int).T
    assert np.count_nonzero(readers == os.getpid()) <= 10
    assert set(chunks[readers != os.getpid()]) == set(range(47))
    assert_same(model.transform(X), expected)
    wait_until(lambda: held_tasks(client) <= of_earlier_tests)


@pytest.mark.parametrize("kind", ["memory", "memory map", "h5py", "memory store", "zip", "dask", "persisted"])
def test_every_kind_of_array_gives_the_same_model(client, cluster, two_waves, expected, tmp_path, kind):
    if kind == "memory map":
        np.save(tmp_path / "X.npy", X)
        values = np.load(tmp_path / "X.npy", mmap_mode="r")
    elif kind == "h5py":
        values = h5py.File(tmp_path / "X.h5", "w").create_dataset("X", data=X, chunks=(700, 3, 5), compression="lzf")
    elif kind in ("memory store", "zip"):
        target = zarr.storage.ZipStore(tmp_path / "X.zip", mode="w") if kind == "zip" else {}
        values = zarr.create_array(target, data=X, chunks=(100, 6, 5))
    else:
        values = X if kind == "memory" else da.from_array(X / 2, chunks=(333, 4, 5)) * 2
    labels = da.from_array(y, chunks=450) if kind in ("dask", "persisted") else y
    if kind == "persisted":
        values, labels = client.persist([values, labels])
        wait([values, labels])
    model = small().fit(values, labels)
    assert_same(model.transform(values, lazy=True).compute(), expected)
    assert_same(model.transform(values, lazy=False), expected)
    assert "run_spec" not in cluster[2].read_text()


@every_decomposition
def test_every_decomposition_gives_on_a_cluster_what_it_gives_on_threads(client, name, tmp_path):
    values, labels = samples(name)
    store = write_samples(tmp_path / "samples", values, labels)
    model = reducer(name, dtype="float64", eta=1e-3).fit(store)
    found = model.transform(store).compute(), model.explain(store).compute()
    with dask.config.set(scheduler="synchronous"):
        here = reducer(name, dtype="float64", eta=1e-3).fit(values, labels)
        np.testing.assert_allclose(found[0], here.transform(values), atol=1e-6)
        np.testing.assert_allclose(found[1], here.explain(values), atol=1e-6)


def test_an_evaluation_in_small_batches_gives_what_it_gives_in_one(client, tmp_path, monkeypatch):
    values, labels, groups = X[:60], y[:60], np.arange(60) // 5
    with dask.config.set(scheduler="synchronous"):
        here = evaluate(small(), values, labels, groups=groups, permutations=19)
    monkeypatch.setattr(layout, "BATCH_ROWS", 16)
    monkeypatch.setattr("ntsdr_scale.evaluation.validation.KEPT_VALUES", 0)
    monkeypatch.setattr("ntsdr_scale.evaluation.permutations.MAX_IN_A_ROUND", 8)
    found = evaluate(small(), write_samples(tmp_path / "s.zarr", values, labels, groups=groups), permutations=19)
    np.testing.assert_allclose(*(each.predictions.filter(like="probability") for each in (found, here)), atol=1e-7)
    pd.testing.assert_frame_equal(found.scores, here.scores)
    pd.testing.assert_frame_equal(found.null_scores, here.null_scores)


def test_workers_read_a_url_with_the_storage_options(client, two_waves, store, expected):
    with serving(store.parent, token="sesame") as server:
        model = small(storage_options={"headers": {"X-Token": "sesame"}}).fit(f"{server.url}/{store.name}")
        assert_same(model.transform(f"{server.url}/{store.name}").compute(), expected)


def page_faults():
    import resource

    from ntsdr_scale import StretchedNTSDR

    values = np.tile(X, (3, 1, 1))
    with dask.config.set(scheduler="sync"):
        model = StretchedNTSDR(tuning=None, core_shape=12, n_landmarks=64, random_state=0).fit(X[:300], y[:300])
        model.transform(values, lazy=True).compute()
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        model.transform(values, lazy=True).compute()
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has this setting")
def test_a_worker_reuses_its_working_arrays(client):
    """As dask sets up a worker's allocator, each batch would take thousands of fresh pages."""
    assert client.submit(page_faults, pure=False).result() < 4000


def test_a_classifier_predicts_text_lazily(client, two_waves, store):
    labels = np.array(["low", "middle", "high"])[y]
    model = NTSDRClassifier(small()).fit(store, labels)
    np.testing.assert_array_equal(model.predict(store, lazy=True).compute(), model.predict(X))


def shorten_retries():
    locations.RETRY_PAUSES = (0.001,)


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("through_dask", [True, False])
def test_a_worker_that_cannot_see_the_store_is_an_error(client, fitted, tmp_path, monkeypatch, whole, through_dask):
    monkeypatch.chdir(tmp_path)
    client.run(shorten_retries)  # a wrapped store counts as remote
    path = rigs.write_store("here.zarr", X[:200], y[:200], whole=whole)
    hidden = watched(path)  # the wrapper keeps the path relative
    with pytest.raises(FileNotFoundError, match="cannot see .*here.zarr.*every worker"):
        fitted.transform(da.from_zarr(hidden) + 0 if through_dask else hidden, lazy=False)


def remove_drafts(folder, chunk):
    for draft in folder.glob(".*.partial"):
        shutil.rmtree(draft, ignore_errors=True)


def test_a_worker_that_cannot_see_the_output_is_an_error(client, fitted, store, tmp_path):
    with pytest.raises(FileNotFoundError, match="worker cannot see.*all workers share"):
        fitted.transform_to(watched(store, partial(remove_drafts, tmp_path)), tmp_path / "out.zarr")
    assert not (tmp_path / "out.zarr").exists()


def test_a_bad_sample_on_a_worker_is_named(client, fitted):
    spoiled = X.copy()
    spoiled[2222, 1, 1] = np.nan
    with pytest.raises(ValueError, match="Sample 2222 of X holds NaN"):
        fitted.blank().partial_fit(da.from_array(spoiled, chunks=500), y)


def test_progress_and_checkpoints_work_on_a_cluster(client, store, expected, tmp_path, capsys):
    model = small(verbose=True).fit(store, checkpoint=tmp_path / "checkpoint")
    assert "3,000/3,000 samples" in capsys.readouterr().err
    assert_same(model.transform(X), expected)


def set_release(release):
    ntsdr_scale.__version__ = release


def test_a_worker_of_another_release_is_named_before_any_work_and_by_its_tasks(client, fitted, store):
    worker, reads = min(client.nthreads()), []
    lazy = fitted.transform(store)
    client.run(set_release, "0.0.1", workers=[worker])
    try:
        waiting._checked_workers.clear()
        message = f"worker {worker} has ntsdr_scale 0.0.1, but this client has {ntsdr_scale.__version__}"
        with pytest.raises(OSError, match=message):
            small().fit(watched(store, reads.append), y)
        assert not reads
        with pytest.raises(OSError, match=message):
            client.compute(lazy, workers=[worker]).result()
    finally:
        client.run(set_release, ntsdr_scale.__version__)


def test_the_model_is_sent_once_for_all_the_waves(client, fitted, store, monkeypatch):
    sent, submit = [], scheduling.Scheduler.submit
    monkeypatch.setattr(
        scheduling.Scheduler, "submit", lambda *given: sent.append(pickle.dumps(given[1])) or submit(*given)
    )
    fitted.blank().partial_fit(store)
    assert len(sent) > 3 and sum(b"Recipe" in graph for graph in sent) == 1


def test_a_job_beyond_a_workers_memory_is_refused(client, tmp_path):
    huge = zarr.create_array(tmp_path / "X", shape=(10**7, 6, 5), chunks=(10**7, 6, 5), dtype="f8")
    with pytest.raises(TooLargeError, match="a worker has 2GB. Write the data with smaller chunks"):
        small().plan(huge)


def test_waves_grow_with_workers_that_arrive_late(client, fitted, store, monkeypatch):
    counts, make_wave, looks, nthreads = [], passes.Pass._wave, count(), client.nthreads
    monkeypatch.setattr(client, "nthreads", lambda: dict(list(nthreads().items())[: 1 if next(looks) < 3 else 2]))
    monkeypatch.setattr(passes.Pass, "_wave", lambda *given: counts.append(len(given[2]) - 1) or make_wave(*given))
    fitted.blank().partial_fit(store)
    assert counts[:2] == [layout.TASKS_PER_THREAD, 2 * layout.TASKS_PER_THREAD]


@pytest.mark.parametrize("response", ["labels", "numbers"])
def test_the_workers_scan_y_and_find_what_the_client_would(client, tmp_path, monkeypatch, response):
    monkeypatch.setattr(scheduling, "MIN_SCAN_ROWS", 100)
    monkeypatch.setattr(scheduling, "TASK_BYTES", 4000)
    values = np.where(np.isin(np.arange(N), [1499, 2900]), 7, 0 if response == "numbers" else y)
    stored = zarr.create_array(tmp_path, name="X", data=values, chunks=(100,))
    reader = watched(tmp_path, partial(rigs.log_reader, tmp_path / "log"))
    scans = [
        scan_response(as_collection(X, column, weights=stored), response == "labels", fold)
        for column, fold in ((values, reduce_locally), (reader, scheduling.reduce_on_cluster))
    ]
    assert scans[1].first_rows[7 if response == "labels" else 0] == [1499, 2900]
    np.testing.assert_equal(*map(vars, scans))
    assert (tmp_path / "log").read_text().count(f"{os.getpid()} ") <= 1


def test_long_tasks_of_a_wide_cluster_read_in_pieces(client, store, expected, monkeypatch):
    monkeypatch.setattr(layout, "THREADS_AT_SHORTEST_TASKS", 1)
    model = small()
    assert model.plan(store).task_rows > 10 * rigs.BATCH
    assert_same(model.fit(store).transform(X), expected)


def fit_and_transform(path):
    with pytest.MonkeyPatch.context() as patch:
        rigs.shorten_tasks(patch.setattr)
        return small().fit(path).transform(X)


def test_fits_inside_tasks_do_not_wait_for_their_own_threads(client, store, expected):
    futures = [client.submit(fit_and_transform, store, workers=[each], pure=False) for each in client.nthreads()]
    for future in futures:
        assert_same(future.result(timeout=rigs.PATIENCE), expected)


def slow_down(log):
    """On a worker: log each batch and make it last, so that a task would take minutes."""
    plain = Recipe.summarise

    def summarise(*arguments):
        rigs.log_reader(log, 0)
        time.sleep(0.1)
        return plain(*arguments)

    summarise.plain = plain
    Recipe.summarise = summarise


def speed_up():
    Recipe.summarise = Recipe.summarise.plain


def test_ctrl_c_stops_long_tasks_on_the_workers(client, fitted, store, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "BATCH_ROWS", 1)
    monkeypatch.setattr(layout, "TASK_BYTES", 2**25)
    log, model, of_earlier_tests = tmp_path / "log", fitted.blank(), held_tasks(client)
    client.run(slow_down, log)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a run in the background starts with it ignored
    threading.Thread(target=lambda: (wait_until(log.exists), os.kill(os.getpid(), signal.SIGINT))).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            model.partial_fit(store)
        wait_until(lambda: not any(client.run(lambda dask_worker: dask_worker.state.executing_count).values()))
    finally:
        client.run(speed_up)
    assert len(log.read_text().splitlines()) < N / 4 and model.n_samples_seen_ == 0
    wait_until(lambda: held_tasks(client) <= of_earlier_tests)


def pause(dask_worker, paused):
    """As if its process were always, or never, too large."""
    dask_worker.memory_manager.memory_pause_fraction = 1e-6 if paused else 0.8


@pytest.mark.parametrize("lazy", [False, True])
def test_paused_workers_are_worked_around_and_never_waited_for(client, fitted, expected, monkeypatch, lazy):
    def count_paused():
        return sum(worker["status"] == "paused" for worker in waiting.workers_of(client).values())

    monkeypatch.setattr(waiting, "POLL_SECONDS", 0.1)
    values = da.from_array(X, chunks=1500) if lazy else X
    try:
        client.run(pause, paused=True, workers=list(client.nthreads())[:1])
        wait_until(lambda: count_paused() == 1)
        assert_same(fitted.blank().partial_fit(values, y).transform(X), expected)
        client.run(pause, paused=True)
        wait_until(lambda: count_paused() == 2)
        monkeypatch.setattr(waiting, "PAUSED_SECONDS", 0.2)
        with pytest.raises(MemoryError, match="paused 2 of 2 workers"):
            small().fit(values, y)
    finally:
        client.run(pause, paused=False)
        wait_until(lambda: not count_paused())


def test_a_worker_still_tells_that_a_task_was_cancelled(client):
    """Worker.state.tasks is private to distributed. Without it, Ctrl-C waits for the tasks under way."""

    def state():
        worker, key = waiting.running_task()
        return worker.state.tasks[key].state

    assert client.submit(state).result() == "executing"


def test_a_worker_killed_in_a_fit_changes_nothing(client, store, expected, tmp_path):
    model = small().fit(watched(store, partial(rigs.die_once, tmp_path / "killed", os.getpid(), 25)), y)
    assert (tmp_path / "killed").exists() and model.n_samples_seen_ == N
    assert_same(model.transform(X), expected)


def test_a_worker_killed_in_a_write_changes_nothing(client, fitted, store, expected, tmp_path):
    source = watched(store, partial(rigs.die_once, tmp_path / "killed", os.getpid(), 25))
    fitted.transform_to(source, tmp_path / "out.zarr")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["killed", "out.zarr"]
    assert_same(zarr.open_array(tmp_path / "out.zarr", mode="r")[:], expected)
