"""dask's local schedulers, the graph, progress, Ctrl-C and BLAS threads."""

import os
import pickle
import re
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import dask
import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback
from threadpoolctl import threadpool_info, threadpool_limits

from examples import cluster
from ntsdr_scale._runtime import progress
from ntsdr_scale._runtime.threads import one_blas_thread
from ntsdr_scale.engine import passes
from ntsdr_scale.model.statistics import Recipe
from ntsdr_scale.tuning import memory as layout
from tests.engine import rigs
from tests.engine.rigs import N, X, assert_same, in_child, small, watched, y

pytestmark = pytest.mark.usefixtures("short_tasks")


@pytest.mark.parametrize("scheduler", ["sync", "threads", "executor", "pool", "own function"])
def test_every_local_scheduler_gives_the_same_model(store, expected, scheduler, capsys):
    with ThreadPoolExecutor(3) as executor:
        settings = {
            "executor": {"scheduler": executor},
            "pool": {"pool": executor},
            "own function": {"scheduler": lambda graph, keys, **_: dask.get(graph, keys)},
        }.get(scheduler, {"scheduler": scheduler, "num_workers": 5})
        with dask.config.set(settings):
            assert_same(small(verbose=True).fit(store).transform(store).compute(), expected)
    assert "3,000/3,000 samples" in capsys.readouterr().err


def test_processes_give_the_same_model(store, expected):
    with rigs.forked_workers(), dask.config.set(scheduler="processes", num_workers=2):
        assert_same(small().fit(store).transform(store).compute(), expected)


def test_the_example_runs_on_a_local_cluster(capsys, monkeypatch):
    monkeypatch.setattr(layout, "BATCH_ROWS", 512)
    with rigs.forked_workers():
        assert cluster.main(["--samples", "1100"]) > 0.9
    printed = capsys.readouterr().out
    assert "synthetic" in printed and "2 workers" in printed and "(1100, 1)" in printed


def test_it_runs_on_numbas_workqueue_layer():
    code = "from tests.engine.rigs import *; shorten_tasks(); print(small().fit(X, y).n_samples_seen_)"
    env = rigs.environment(NUMBA_THREADING_LAYER="workqueue", DASK_NUM_WORKERS="4")
    assert subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True).stdout == f"{N}\n"


@pytest.mark.parametrize("through_dask", [False, True])
def test_transform_is_lazy(fitted, store, expected, through_dask):
    scheduler, reads = Mock(wraps=dask.get), []
    source = watched(store, reads.append)
    with dask.config.set(scheduler=scheduler):
        lazy = fitted.transform(da.from_zarr(source) + 0 if through_dask else source)
        assert (scheduler.call_count, reads) == (0, [])
        assert_same(lazy[130:140].compute(), expected[130:140])
    assert (scheduler.call_count, reads) == (1, [2])


@pytest.mark.parametrize("use", [lambda Z: Z, lambda Z: Z[100:2000:3, :1], lambda Z: (Z - Z.mean(0)).rechunk(500)])
@pytest.mark.parametrize("through_dask", [False, True])
def test_the_lazy_graph_holds_the_model_once(fitted, store, use, through_dask):
    lazy = use(fitted.transform(da.from_array(X, chunks=50) if through_dask else store))
    for graph in (lazy.dask, dask.optimize(lazy)[0].dask):
        assert len(graph) > 25
        assert sum(b"Readout" in cloudpickled(task) for task in dict(graph).values()) == 1


def cloudpickled(task):
    return dask.multiprocessing._dumps(task)


def test_a_fits_graphs_are_bounded_and_hold_the_model_once(store):
    graphs = []
    with dask.config.set(num_workers=2), Callback(start=graphs.append):
        small().fit(store)
    assert len(graphs) == 3 and max(map(len, graphs)) <= 40
    assert all(sum(b"Recipe" in pickle.dumps(task) for task in graph.values()) == 1 for graph in graphs)


def test_a_log_gets_the_rate_and_the_time_left(monkeypatch, capsys):
    clock = Mock(monotonic=Mock(return_value=0.0))
    monkeypatch.setattr(progress, "time", clock)
    with progress.progress_bar("Fitting", 10_000, shown=True, done=2000) as advance:
        clock.monotonic.return_value = 20.0
        advance(2000)
        assert capsys.readouterr() == ("", "Fitting: 4,000/10,000 samples, 100/s, 0:01:00 left\n")


def test_a_terminal_gets_a_live_bar_and_silence_is_the_default(fitted, store, monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    small().fit(store)
    assert capsys.readouterr() == ("", "")
    small(verbose=True).fit(store).transform(store, lazy=False)
    printed = capsys.readouterr()
    assert re.search(r"Fitting.*3,000/3,000 samples, [\d,]+/s, 0:00:00 left", printed.err)
    assert "Applying" in printed.err and "\x1b[" in printed.err and not printed.out


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def allow_three_blas_threads():
    """From a thread that then ends, so that nobody owns the limits."""
    setter = threading.Thread(target=threadpool_limits, args=(3, "blas"))
    setter.start()
    setter.join()
    assert blas_threads() == {3}


def interrupt_long_tasks(model, store, folder, writing):
    layout.BATCH_ROWS = 1
    signal.signal(signal.SIGINT, signal.default_int_handler)
    allow_three_blas_threads()
    batches = []
    plain = passes.real_numbers

    def slow(*arguments):
        batches.append(me := object())
        if batches[0] is me:
            time.sleep(0.2)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.05)
        return plain(*arguments)

    passes.real_numbers = slow
    with pytest.raises(KeyboardInterrupt):
        model.transform_to(store, folder / "out.zarr") if writing else model.partial_fit(store)
    rigs.wait_until(lambda: not any(each.name.startswith("ntsdr") for each in threading.enumerate()))
    assert len(batches) < N / 10 and model.n_samples_seen_ == N
    assert blas_threads() == {3} and not os.listdir(folder)


@pytest.mark.parametrize("writing", [False, True])
def test_ctrl_c_stops_long_tasks_and_leaves_nothing(fitted, store, tmp_path, writing):
    assert in_child(interrupt_long_tasks, fitted, store, tmp_path, writing) == 0


def interrupt_a_task_that_hangs(model):
    def hang(block):
        while not interrupted.is_set():  # Python misses a signal that comes just as a thread begins to wait
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.1)
        threading.Event().wait()

    def interrupt_once(*_):
        if not interrupted.is_set():
            interrupted.set()
            raise KeyboardInterrupt

    interrupted = threading.Event()
    signal.signal(signal.SIGINT, interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        model.partial_fit(da.from_array(X, chunks=-1).map_blocks(hang, meta=X[:0]), y)


def test_ctrl_c_does_not_wait_for_a_task_that_hangs(fitted):
    assert in_child(interrupt_a_task_that_hangs, fitted) == 0


def plain_fit():
    small().fit(X[:600], y[:600])


def fit_inside_own_limits():
    with threadpool_limits(2, "blas"):
        plain_fit()
        assert blas_threads() == {2}


def concurrent_fits():
    with ThreadPoolExecutor(3) as users:
        for fit in [users.submit(plain_fit) for _ in range(6)]:
            fit.result()


def failing_fit():
    with pytest.raises(ValueError, match="NaN"):
        small().fit(X, y).partial_fit(X * np.nan, y)


def fit_after_fork():
    plain_fit()
    entered, done = threading.Event(), threading.Event()

    def hold_the_limit():
        with one_blas_thread():
            entered.set()
            done.wait()

    holder = threading.Thread(target=hold_the_limit)
    holder.start()
    entered.wait()
    if not (child := os.fork()):
        try:
            before = blas_threads()
            plain_fit()
            os._exit(0 if before == blas_threads() == {3} else 1)
        finally:
            os._exit(2)
    done.set()
    holder.join()
    assert os.waitpid(child, 0)[1] == 0


def check_blas_limits(scenario):
    rigs.shorten_tasks()
    allow_three_blas_threads()
    plain = Recipe.summarise

    def summarise(*arguments):
        assert all(each.num_threads == 1 for each in libraries)
        seen.append(None)
        return plain(*arguments)

    from threadpoolctl import ThreadpoolController

    seen, libraries = [], ThreadpoolController().select(user_api="blas").lib_controllers
    Recipe.summarise = summarise
    scenario()
    assert seen and blas_threads() == {3}


@pytest.mark.parametrize("scenario", [plain_fit, fit_inside_own_limits, concurrent_fits, failing_fit, fit_after_fork])
def test_tasks_have_one_blas_thread_and_the_limits_come_back(scenario):
    assert in_child(check_blas_limits, scenario) == 0


def outlast_anothers_limits():
    allow_three_blas_threads()
    limit = one_blas_thread()
    with ThreadPoolExecutor(1) as other:
        with threadpool_limits(2, "blas"):
            other.submit(limit.__enter__).result()
        other.submit(limit.__exit__, None, None, None).result()
    assert blas_threads() == {3}


def test_another_threads_passing_limit_is_not_restored():
    assert in_child(outlast_anothers_limits) == 0


def test_lazy_tasks_have_one_blas_thread(fitted, store):
    assert in_child(compute_lazily, fitted, store) == 0


def compute_lazily(model, store):
    allow_three_blas_threads()
    seen, plain = set(), passes.real_numbers
    passes.real_numbers = lambda *given: seen.update(blas_threads()) or plain(*given)
    model.transform(store).compute()
    assert seen == {1} and blas_threads() == {3}
