"""Local threads: how many to use, one BLAS thread in each, and a pool whose tasks can be stopped."""

import contextvars
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from queue import SimpleQueue
from typing import ParamSpec, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from ntsdr_scale._runtime.cluster import running_task
from ntsdr_scale._runtime.internals import is_cancelled


def local_threads() -> int:
    """Return how many threads the user's dask settings allow in this process."""
    import dask  # slow to import
    from dask.system import CPU_COUNT

    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded", dask.get):
        return 1
    share = os.environ.get("NUMBA_NUM_THREADS", "")  # joblib gives each of its processes a share of the cores
    cores = min(CPU_COUNT, int(share)) if share.isdigit() and int(share) else CPU_COUNT
    return int(dask.config.get("num_workers", None) or cores)


class _SharedLimit:
    """OpenBLAS limits are process-wide and obey only the thread that set them.

    So overlapping users share one limit: the first in sets it and the last out lifts it, both through one thread.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._stack = ExitStack()
        self._owner: ThreadPoolExecutor | None = None
        self.limiter: AbstractContextManager[object] | None = None

    def __enter__(self) -> None:
        with self._lock:
            if self.limiter is None and not _is_limited():
                self._owner = self._owner or ThreadPoolExecutor(1, "ntsdr-blas-limit")
                self.limiter = self._owner.submit(_try_to_limit, self._stack).result()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._owner is not None:
                owner = self._owner
                self._owner = self.limiter = None
                owner.submit(self._stack.close)
                owner.shutdown()


_shared_limit = _SharedLimit()


@contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """Limit BLAS to one thread within the block. This is safe in any thread, inside a task too."""
    if not wanted:
        yield
        return
    with _shared_limit, ExitStack() as own:
        if not _is_limited():  # this thread owns the limits, or the library has one for each thread
            _try_to_limit(own)
        yield


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _is_limited() -> bool:
    return all((library.num_threads or 1) == 1 for library in _blas().lib_controllers)


def _try_to_limit(stack: ExitStack) -> AbstractContextManager[object] | None:
    """Limit BLAS until ``stack`` closes. An attempt that is ignored must not "restore" stale limits later."""
    with ExitStack() as attempt:
        limiter = attempt.enter_context(_blas().limit(limits=1))
        if not _is_limited():
            return None
        stack.push(attempt.pop_all())
        return limiter


def _reset_after_fork() -> None:
    """A forked child has none of the threads that would lift the limit or free the lock."""
    global _shared_limit
    limiter = _shared_limit.limiter
    _shared_limit = _SharedLimit()
    if limiter is not None:
        with limiter:
            pass


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)


Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
Job = tuple[Future, Callable[[], object]]

GRACE_SECONDS = 1.0
_here = threading.local()


class StoppablePool(ThreadPoolExecutor):
    """Threads for one run. They are daemons, so a task that hangs in a read cannot keep the process alive."""

    def __init__(self, threads: int):
        super().__init__(threads)  # dask learns their number from the base class, which starts none
        self._queue: SimpleQueue[Job | None] = SimpleQueue()
        self._stopped = threading.Event()
        self._daemons = [threading.Thread(target=self._work, name="ntsdr-task", daemon=True) for _ in range(threads)]
        for thread in self._daemons:
            thread.start()

    def submit(
        self, function: Callable[Parameters, Result], /, *arguments: Parameters.args, **options: Parameters.kwargs
    ) -> Future[Result]:
        future: Future[Result] = Future()
        context = contextvars.copy_context()
        self._queue.put((future, lambda: context.run(function, *arguments, **options)))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._stopped.set()
        for _ in self._daemons:
            self._queue.put(None)
        deadline = time.monotonic() + GRACE_SECONDS * wait
        for thread in self._daemons:
            thread.join(max(0.0, deadline - time.monotonic()))

    def _work(self) -> None:
        _here.stopped = self._stopped
        while job := self._queue.get():
            try:
                stop_if_abandoned()
                job[0].set_result(job[1]())
            except BaseException as error:
                job[0].set_exception(error)
            del job  # or an idle thread would hold a block of samples


def stop_if_abandoned() -> None:
    """End the calling task if nobody waits for it any more. dask itself lets a running task finish."""
    if hasattr(_here, "stopped") and _here.stopped.is_set():
        raise CancelledError
    if (task := running_task()) and is_cancelled(*task):
        from distributed import Reschedule

        raise Reschedule  # not an error, should the scheduler want the task again after all
