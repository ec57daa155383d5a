"""What ``benchmarks.scale`` runs in each fresh process."""

import asyncio
import math
import pickle
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import zarr
from PIL import Image
from zarr.storage import LocalStore, WrapperStore

from benchmarks.common import medians, timed
from ntsdr_scale import NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, evaluate, ingest, load, open_store
from ntsdr_scale.engine import fitting, passes, scheduling
from ntsdr_scale.engine.scheduling import Scheduler
from ntsdr_scale.sources.collection import as_collection
from ntsdr_scale.sources.scan import scan_response
from ntsdr_scale.tuning import memory as layout
from ntsdr_scale.workflows.export import write_predictions

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
SLOW_READ_SECONDS = 2.0


def classifier(**settings: Any) -> NTSDRClassifier:
    return NTSDRClassifier(StretchedNTSDR(tuning=None, random_state=0, **settings))


@contextmanager
def running_on(workers: int = 0, threads: int | None = None) -> Iterator[Any]:
    if not workers:
        with dask.config.set(num_workers=threads):
            yield None
        return
    from distributed import Client, LocalCluster

    with LocalCluster(n_workers=workers, **LOOPBACK) as cluster, Client(cluster) as client:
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


def cpu_seconds(client: Any, work: Callable[[], Any]) -> dict[str, float]:
    """Return the CPU time of ``work`` in each role. A local cluster's scheduler is a thread of this process."""

    def clocks() -> np.ndarray:
        scheduler = client.run_on_scheduler(time.thread_time)
        return np.array([time.process_time() - scheduler, scheduler, sum(client.run(time.process_time).values())])

    before = clocks()
    work()
    return dict(zip(("client", "scheduler", "workers"), (clocks() - before).tolist(), strict=True))


@contextmanager
def separate_client() -> Iterator[Any]:
    """As ``running_on`` two workers, with the client's event loop in another thread than the scheduler's."""
    from distributed import Client, LocalCluster

    with LocalCluster(n_workers=2, **LOOPBACK) as cluster, Client(cluster.scheduler_address) as client:
        yield client


def client_share(store: str, small_store: str) -> dict:
    """Run each call on a small store first, so that neither side's imports count."""
    model = classifier().fit(small_store)
    with tempfile.TemporaryDirectory() as folder, separate_client() as client:
        calls = {
            "predict to CSV": lambda X: write_predictions(model, X, f"{folder}/out.csv", overwrite=True),
            "evaluate": lambda X: evaluate(classifier(), X, permutations=0),
        }
        for call in calls.values():
            call(small_store)
        return {name: cpu_seconds(client, partial(call, store)) for name, call in calls.items()}


def ingest_inputs(store: str, n_files: int, samples_per_file: int) -> dict:
    """Return the CPU seconds a sample of ingesting PNG files of one image, or .npz files of many, on two workers."""
    data = open_store(store)
    with tempfile.TemporaryDirectory() as folder, separate_client() as client:
        for name, count in (("first", 4), ("timed", n_files)):
            n = count * samples_per_file
            X, y = (np.resize(each.read(0, n), (n, *each.shape[1:])) for each in (data.X, data.y))
            for index in range(count):
                rows = slice(index * samples_per_file, (index + 1) * samples_per_file)
                path = Path(folder, name, f"class{y[index]}" if samples_per_file == 1 else "", str(index))
                path.parent.mkdir(parents=True, exist_ok=True)
                if samples_per_file == 1:
                    Image.fromarray(X[index]).save(path.with_suffix(".png"))
                else:
                    np.savez(path, X=X[rows], y=y[rows])
            seconds = cpu_seconds(client, partial(ingest, f"{folder}/{name}", f"{folder}/{name}.zarr"))
        assert len(open_store(f"{folder}/timed.zarr")) == len(X)
    return {role: each / len(X) for role, each in seconds.items()}


class SlowStore(WrapperStore):
    """Makes each read of samples wait, so that two cores can keep many workers busy."""

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        await asyncio.sleep(SLOW_READ_SECONDS * key.startswith("X/c/"))
        return await self._store.get(key, *arguments, **options)


def adapt(store: str, maximum: int) -> dict:
    """Return the most workers that an adaptive cluster, which starts with none, asks for in a checkpointed fit."""
    from distributed import Client, LocalCluster

    X = zarr.open_array(SlowStore(LocalStore(store, read_only=True)), path="X", mode="r")
    y = open_store(store).y.array
    with tempfile.TemporaryDirectory() as folder, LocalCluster(n_workers=0, **LOOPBACK) as cluster, Client(cluster):
        adaptive = cluster.adapt(minimum=0, maximum=maximum)
        classifier(core_shape=4, rank=1).fit(X, y, checkpoint=f"{folder}/checkpoint")
        return {"workers": max(change["n"] for _, change in adaptive.log if change["status"] == "up")}


def fit_wide(store: str, memory_limit: str, regression: bool = False, **settings: Any) -> dict:
    model = (NTSDRRegressor if regression else NTSDRClassifier)(memory_limit=memory_limit, **settings)
    with running_on(threads=2):
        plan = model.plan(store)
        model.fit(store)
    return {"planned_memory": plan.memory}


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
