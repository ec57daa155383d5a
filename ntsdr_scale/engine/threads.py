"""One BLAS thread a task while dask supplies the parallelism, and the caller's limits back afterwards."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController


class _SharedLimit:
    """OpenBLAS limits are process-wide and obey only the thread that set them.

    So overlapping users share one limit: the first in sets it and the last out lifts it, both through one thread.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit = ExitStack()
        self._owner: ThreadPoolExecutor

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._owner = ThreadPoolExecutor(1, "ntsdr-blas-limit")
                self._owner.submit(lambda: self._limit.enter_context(_blas().limit(limits=1))).result()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._owner.submit(self._limit.close).result()
                self._owner.shutdown()


_shared_limit = _SharedLimit()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """Safe in any thread, inside a task too."""
    if not wanted:
        yield
        return
    with _shared_limit, ExitStack() as own:
        if any(library.num_threads > 1 for library in _blas().lib_controllers):  # the caller's thread owns the limits
            own.enter_context(_blas().limit(limits=1))
        yield
