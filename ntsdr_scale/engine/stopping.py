"""Tasks that stop when their run is given up, so that Ctrl-C is prompt and leaves nothing running."""

import contextvars
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import ParamSpec, TypeVar

from ntsdr_scale.cluster import running_task
from ntsdr_scale.internals.dask import is_cancelled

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
