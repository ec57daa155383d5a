"""Synthetic samples, stores that act when a chunk is read, and child processes, for the tests of the engine."""

import asyncio
import multiprocessing.forkserver
import os
import signal
import time
from pathlib import Path

import dask
import numpy as np
import zarr
from zarr.storage import LocalStore, WrapperStore

from ntsdr_scale import StretchedNTSDR
from ntsdr_scale.storage.output import ALL_CHUNKS_WRITTEN
from ntsdr_scale.tuning import memory as layout
from ntsdr_scale.tuning import pilot

N, BATCH, PILOT = 3000, 64, 256
PATIENCE = 120  # seconds, after which a test that hangs fails


def samples(n=N, shape=(6, 5)):
    X = np.random.default_rng(0).normal(size=(n, *shape))
    flat = X.reshape(n, -1)
    return X, np.digitize(flat[:, 0] + flat[:, -1] ** 2, [0.2, 1.4])


X, y = samples()


def small(reducer=StretchedNTSDR, **changes):
    core = {} if changes.get("solver") == "paper" else {"core_shape": 4}
    return reducer(**{"n_components": 2, "n_landmarks": 12, "tuning": None, "random_state": 0} | core | changes)


def shorten_tasks(assign=setattr):
    """Make a few thousand samples many tasks in several waves, with a pilot that is a small part of them."""
    assign(layout, "BATCH_ROWS", BATCH)
    assign(layout, "TASK_BYTES", 1)
    assign(pilot, "PILOT_ROWS", PILOT)
    assign(pilot, "RUNS", 4)


def assert_same(found, expected, tolerance=1e-7):
    assert expected.std() > 0.1
    np.testing.assert_allclose(np.asarray(found), expected, rtol=0, atol=tolerance)


def write_store(path, values=X, labels=y, *, chunks=(BATCH, 6, 5), whole=True, **layout):
    """``whole`` promises every chunk, as the stores of this package do."""
    group = zarr.create_group(path, zarr_format=layout.pop("zarr_format", 3))
    promise = {"attributes": {ALL_CHUNKS_WRITTEN: whole}, "config": {"write_empty_chunks": whole}}
    group.create_array("X", data=values, chunks=chunks, **promise, **layout)
    group.create_array("y", data=labels)
    return path


class Watched(WrapperStore):
    """Calls ``action(index)`` before it reads a chunk, with the chunk's place along the samples."""

    def __init__(self, store, action=None):
        super().__init__(store)
        self.action = action

    def _with_store(self, store):
        return Watched(store, self.action)

    async def get(self, key, prototype, byte_range=None):
        if key.startswith("X/c/") and self.action:
            await asyncio.to_thread(self.action, int(key.split("/")[2]))
        return await self._store.get(key, prototype, byte_range)


def watched(path, action=None):
    return zarr.open_array(Watched(LocalStore(path, read_only=True), action), path="X", mode="r")


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def die_once(marker, client_process, fatal_chunk, chunk):
    """Kill the first worker that reads this chunk."""
    if chunk == fatal_chunk and os.getpid() != client_process and not marker.exists():
        marker.touch()
        die()


def log_reader(log, chunk):
    with open(log, "a") as file:
        file.write(f"{os.getpid()} {chunk}\n")


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def fork_server():
    """Return a multiprocessing context whose processes share the cost of the imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["pytest", "distributed", "ntsdr_scale.estimators.predictors", "tests.engine.warm_up"]
    )
    multiprocessing.forkserver.ensure_running()  # now, or dask would start it with its own list
    return context


def forked_workers():
    """Within this block, dask's local clusters and process pools start from the fork server."""
    fork_server()
    methods = "distributed.worker.multiprocessing-method", "multiprocessing.context"
    return dask.config.set(dict.fromkeys(methods, "forkserver"))


def in_child(function, *arguments):
    """Run a function in a process of its own, and return its exit code."""
    child = fork_server().Process(target=function, args=arguments)
    child.start()
    child.join(PATIENCE)
    child.kill()
    return child.exitcode


def environment(**more):
    """For a new interpreter in any directory that imports these rigs."""
    return os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])} | more
