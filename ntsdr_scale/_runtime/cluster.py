"""The active dask cluster, and waiting for it in a way that ends. Without a cluster nothing here imports it."""

import sys
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client, Future, Worker

POLL_SECONDS, PAUSED_SECONDS = 2.0, 20.0


class PausedWorkerError(MemoryError, OSError):
    """The work is held up by workers that have no memory to spare."""


def active_client() -> "Client | None":
    """Return the client that dask would use for ``compute`` here and now."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, distributed.Client) else None


def workers_of(client: "Client") -> dict[str, dict[str, Any]]:
    """Return what the scheduler knows of each worker, by its address."""
    return client.scheduler_info(n_workers=-1)["workers"]


def wait_for(client: "Client", futures: "list[Future]") -> None:
    """Return when all are done or one has failed. dask would wait for ever on a worker that stays paused."""
    from distributed import wait

    busy_at = time.monotonic()
    with _worker_thread_freed():
        while not any(future.status in ("error", "cancelled") for future in futures):
            with suppress(TimeoutError, CancelledError), client.as_current():
                wait(futures, timeout=POLL_SECONDS)
                return
            workers = workers_of(client)
            paused = [address for address, worker in workers.items() if worker["status"] == "paused"]
            counts = [worker["metrics"].get("task_counts", {}) for worker in workers.values()]
            if not paused or any(each.get("executing") for each in counts):
                busy_at = time.monotonic()
            elif time.monotonic() - busy_at > PAUSED_SECONDS:
                memory, limit = workers[paused[0]]["metrics"]["memory"], workers[paused[0]]["memory_limit"] or 0
                raise PausedWorkerError(
                    f"Nothing has run for {PAUSED_SECONDS:.0f} seconds, because dask has paused {len(paused)} of "
                    f"{len(workers)} workers for lack of memory: {paused[0]} holds {memory / 1e6:.0f}MB of its "
                    f"{limit / 1e6:.0f}MB. Give the workers a higher memory limit, or restart them."
                )


def running_task() -> "tuple[Worker, object] | None":
    """Return the dask worker that runs a task in this thread, and the task's key."""
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker

    try:
        return (worker := get_worker()), worker.get_current_task()
    except (ValueError, KeyError):
        return None


@contextmanager
def _worker_thread_freed() -> Iterator[None]:
    """A fit that is itself a task, as under joblib's dask backend, would wait for the thread that it occupies."""
    from distributed import rejoin, secede

    seceded = False
    if running_task() is not None:
        with suppress(KeyError):  # the task has left the pool already
            secede()
            seceded = True
    try:
        yield
    finally:
        if seceded:
            rejoin()
