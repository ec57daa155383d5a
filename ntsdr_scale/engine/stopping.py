"""Tasks that stop when their run is given up, so that Ctrl-C is prompt and leaves nothing running."""

import contextvars
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future
from queue import SimpleQueue
from typing import Any

GRACE_SECONDS = 1.0
_here = threading.local()


class StoppablePool(Executor):
    """Threads for one run. They are daemons, so a task that hangs in a read cannot keep the process alive."""

    def __init__(self, threads: int):
        self._max_workers = threads  # dask reads this name
        self._queue: SimpleQueue = SimpleQueue()
        self._stopped = threading.Event()
        self._threads = [threading.Thread(target=self._work, name="ntsdr-task", daemon=True) for _ in range(threads)]
        for thread in self._threads:
            thread.start()

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future:
        future: Future = Future()
        context = contextvars.copy_context()
        self._queue.put((future, lambda: context.run(function, *arguments, **options)))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._stopped.set()
        for _ in self._threads:
            self._queue.put(None)
        deadline = time.monotonic() + GRACE_SECONDS * wait
        for thread in self._threads:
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
    if (key := worker_task()) is not None:
        from distributed import Reschedule, get_worker

        if getattr(get_worker().state.tasks.get(key), "state", None) == "cancelled":
            raise Reschedule  # not an error, should the scheduler want the task again after all


def worker_task() -> Any:
    """Return the key of the task that a dask worker runs in this thread, or None."""
    return getattr(getattr(sys.modules.get("distributed.worker"), "thread_state", None), "key", None)
