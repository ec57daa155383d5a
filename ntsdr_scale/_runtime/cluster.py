"""The active dask cluster, its faults, and waiting for it. Without a cluster nothing here imports distributed."""

import sys
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

if TYPE_CHECKING:
    from distributed import Client, Future, Worker

POLL_SECONDS = 2.0
PAUSED_SECONDS = 20.0  # for which nothing may run while a worker is paused

_checked_workers: "WeakKeyDictionary[Client, set[str]]" = WeakKeyDictionary()


class PausedWorkerError(MemoryError, OSError):
    """The work is held up by workers that have no memory to spare."""


class LostSchedulerError(ConnectionError):
    """The client can no longer reach its scheduler."""


class ReleaseMismatchError(OSError):
    """A worker has another release of this package than the client, or none."""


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


def release() -> str:
    """Return the release of this package that runs in this process."""
    return str(sys.modules["ntsdr_scale"].__version__)


def check_releases(client: "Client", addresses: Iterable[str]) -> None:
    """Refuse workers with another release, whose results could differ in silence. Each is asked only once."""

    def installed_release() -> str:  # nested, so that it travels by value and needs nothing of ours on the worker
        try:
            return str(__import__("ntsdr_scale").__version__)
        except ImportError:
            return ""

    checked = _checked_workers.setdefault(client, set())
    if unchecked := sorted(set(addresses) - checked):
        answers = client.run(installed_release, workers=unchecked, on_error="ignore")  # a worker may just have left
        for address, found in answers.items():
            require_same_release(address, found, release())
        checked.update(answers)


def require_same_release(worker: str, found: str, expected: str) -> None:
    """Raise ``ReleaseMismatchError`` unless the release ``found`` on a worker is the client's."""
    if found != expected:
        has = f"has ntsdr_scale {found}" if found else "cannot import ntsdr_scale"
        raise ReleaseMismatchError(
            f"The worker {worker} {has}, but this client has {expected}. "
            "Install the same release on the client, the scheduler and every worker."
        )


@contextmanager
def reporting_lost_scheduler(client: "Client") -> Iterator[None]:
    """Turn the many errors that dask gives once its scheduler is gone into one."""
    from distributed.comm import CommClosedError

    try:
        yield
    except LostSchedulerError:
        raise
    except Exception as error:
        if client.status == "running" and not isinstance(error, CommClosedError):
            raise
        raise LostSchedulerError(
            "The connection to the dask scheduler was lost. Start the cluster again and repeat the call: "
            "a fit with a checkpoint (checkpoint=, --checkpoint) goes on from its last save."
        ) from None


def wait_for(client: "Client", futures: "list[Future]") -> None:
    """Return when all are done or one has failed. dask would wait for ever on a worker that stays paused."""
    from distributed import wait

    busy_at = time.monotonic()
    with reporting_lost_scheduler(client), _worker_thread_freed():
        while not any(future.status in ("error", "cancelled") for future in futures):
            with suppress(TimeoutError, CancelledError), _as_current(client):
                wait(futures, timeout=POLL_SECONDS)
                return
            if client.status != "running":
                raise CancelledError
            workers = workers_of(client)
            paused = [address for address, worker in workers.items() if worker["status"] == "paused"]
            counts = [worker["metrics"].get("task_counts", {}) for worker in workers.values()]
            if not paused or any(each.get("executing") for each in counts):
                busy_at = time.monotonic()
            elif time.monotonic() - busy_at > PAUSED_SECONDS:
                memory = workers[paused[0]]["metrics"]["memory"]
                limit = workers[paused[0]]["memory_limit"] or 0
                raise PausedWorkerError(
                    f"Nothing has run for {PAUSED_SECONDS:.0f} seconds, because dask has paused {len(paused)} of "
                    f"{len(workers)} workers for lack of memory: {paused[0]} holds {memory / 1e6:.0f}MB of its "
                    f"{limit / 1e6:.0f}MB. Give the workers a higher memory limit, or restart them."
                )


def _as_current(client: "Client") -> AbstractContextManager[object]:
    """A default client that closes itself resets dask's setting "scheduler", and ``as_current`` would undo that."""
    with suppress(ValueError):
        if client.current() is client:
            return nullcontext()
    return client.as_current()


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
