"""What ``benchmarks.scale`` runs in each fresh process."""

import math
import pickle
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
import zarr

from benchmarks.common import medians, timed
from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, load, open_store
from ntsdr_scale.engine import fitting, passes, scheduling
from ntsdr_scale.engine.scheduling import Scheduler
from ntsdr_scale.sources.collection import as_collection
from ntsdr_scale.sources.scan import scan_response
from ntsdr_scale.tuning import memory as layout


def classifier(**settings: Any) -> NTSDRClassifier:
    return NTSDRClassifier(StretchedNTSDR(tuning=None, random_state=0, **settings))


@contextmanager
def running_on(workers: int = 0, threads: int | None = None) -> Iterator[Any]:
    if not workers:
        with dask.config.set(num_workers=threads):
            yield None
        return
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        yield client


def warm_up(store: str) -> None:
    """Import the package and load its compiled code in this process."""
    data = open_store(store)
    classifier(core_shape=4).fit(data.X.read(0, 5000), data.y.read(0, 5000))


def warm_up_worker(store: str) -> None:
    with dask.config.set(scheduler="sync"):
        warm_up(store)


def fit(
    store: str, saved: str, workers: int = 0, threads: int | None = None, warm: bool = False, **settings: Any
) -> dict:
    if warm:
        warm_up(store)
    with running_on(workers, threads) as client:
        if client and warm:
            client.gather(
                [client.submit(warm_up_worker, store, workers=[each], pure=False) for each in client.nthreads()]
            )
        model = classifier(**settings)
        plan = model.plan(store)
        seconds, _ = timed(lambda: model.fit(store))
    model.save(saved, overwrite=True)
    return {"seconds": seconds, "planned_seconds": plan.seconds, "planned_memory": plan.memory}


def apply(store: str, saved: str, method: str) -> dict:
    """Reduce the lazy result, since holding it would take memory that grows with n."""
    model = load(saved)
    getattr(model, method)(open_store(store).X.read(0, 64))
    return {"seconds": timed(lambda: getattr(model, method)(store, lazy=True).mean(axis=0).compute())[0]}


def read(store: str) -> dict:
    X = zarr.open_array(f"{store}/X", mode="r")
    return {"seconds": timed(lambda: [len(X[start : start + 8192]) for start in range(0, X.shape[0], 8192)])[0]}


def cost_inputs(store: str, n: int, threads: int) -> dict:
    """Measure the terms of the cost model, and lay out ``n`` samples for so many ``threads``."""
    warm_up(store)
    data = open_store(store)
    with running_on(threads=1):
        whole, model = timed(lambda: classifier().fit(store))
        passing, _ = timed(lambda: model.blank().partial_fit(store))
    statistics = model._fitted.statistics
    (merge, _), (scan, _) = medians([lambda: statistics.merge(statistics), lambda: scan_response(data, True)], 5)

    # Stores of n samples that hold no chunk: only their shapes matter to the layout.
    scheduler, stored = Scheduler(), (data.X.array, data.y.array)
    scheduler.threads = threads
    with tempfile.TemporaryDirectory() as folder:
        X, y = (
            zarr.create_array(folder, name=name, shape=(n, *each.shape[1:]), chunks=each.chunks, dtype=each.dtype)
            for name, each in zip("Xy", stored, strict=True)
        )
        large = as_collection(X, y)
    wide = next(layout.layouts(fitting.fitting_pass(model._fitted, large, model.classes_).job, scheduler))
    edges, tasks = [0], 0
    while edges[-1] < n:
        edges = wide.edges(edges[-1], n)
        tasks += len(edges) - 1
    return {
        "sample": passing / len(data),
        "fixed": max(0.0, whole - passing),
        "merge": merge,
        "label": scan / len(data),
        "statistics": len(pickle.dumps(statistics)),
        "stored": sum(each.stat().st_size for each in Path(store, "X").rglob("*") if each.is_file()) / len(data),
        "summing_tasks": tasks,
        "merging_tasks": math.ceil(tasks / (passes.CLUSTER_MERGE_WIDTH - 1)),
        "scanning_tasks": math.ceil(n / scheduling.scanned_rows(large.y, threads)),
        "task": _scheduler_seconds_a_task(store),
    }


def _scheduler_seconds_a_task(store: str) -> float:
    """Run the pass's own graph in very short tasks, and take the CPU time of the scheduler's thread."""
    data, rows = open_store(store), 64
    model = classifier(core_shape=4).fit(data.X.read(0, 5000), data.y.read(0, 5000)).blank()
    layout.BATCH_ROWS, layout.TASK_BYTES, layout.TASKS_PER_THREAD = rows, 1, 64
    labels = data.y.read(0, len(data))
    with running_on(workers=2) as client:
        model.partial_fit(data.X.read(0, 512), labels[:512])
        before = client.run_on_scheduler(time.thread_time)
        model.partial_fit(replace(data, y=None), labels)
        tasks = len(data) / rows * (1 + 1 / (passes.CLUSTER_MERGE_WIDTH - 1))
        return (client.run_on_scheduler(time.thread_time) - before) / tasks
