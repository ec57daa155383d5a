"""Running small dask graphs one after another, on the active client or else on threads."""

import os
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import dask
import dask.threaded
from dask.base import get_scheduler
from dask.system import CPU_COUNT

from ntsdr_scale.engine.threads import one_blas_thread
from ntsdr_scale.progress import Advance


@dataclass(frozen=True)
class Wave:
    """A bounded piece of the work. The graph of a whole large job would itself grow with n."""

    graph: dict[Any, Any]
    outputs: list[Any]
    rows: dict[Any, int]  # the samples that each leaf task handles


class Scheduler:
    """Whatever dask would use for ``compute`` here and now."""

    def __init__(self) -> None:
        self._get: Callable[..., Any] = get_scheduler() or dask.threaded.get
        owner = getattr(self._get, "__self__", None)
        distributed = sys.modules.get("distributed")
        self.client: Any = owner if distributed and isinstance(owner, distributed.Client) else None
        if self.client is not None:
            per_worker = list(self.client.nthreads().values()) or [1]
        elif self._get is dask.get:
            per_worker = [1]
        else:
            per_worker = [dask.config.get("num_workers", None) or _allowed_cores()]
        self.threads, self.threads_per_process = sum(per_worker), max(per_worker)

    def limit_threads(self, most: int) -> None:
        """Use fewer local threads. A cluster's workers keep theirs."""
        if self.client is None:
            self.threads = self.threads_per_process = min(self.threads, most)

    def run(self, waves: Iterable[Wave], advance: Advance) -> Iterator[list[Any]]:
        """Yield each wave's outputs, in order."""
        if self.client is not None:
            yield from self._run_on_cluster(waves, advance)
            return
        for wave in waves:

            def finished(key: Any, *_: Any, rows: dict[Any, int] = wave.rows) -> None:
                advance(rows.get(key, 0))

            options: dict[str, Any] = {
                "callbacks": [(None, None, None, finished, None), *dask.callbacks.Callback.active]
            }
            if self._get is not dask.get:
                options["num_workers"] = self.threads
            with one_blas_thread():
                outputs = self._get(wave.graph, wave.outputs, **options)
            yield list(outputs)
            del outputs

    def _run_on_cluster(self, waves: Iterable[Wave], advance: Advance) -> Iterator[list[Any]]:
        """Keep a second wave queued, so that no worker waits for the stragglers of the first."""
        queued: deque[tuple[list[Any], int]] = deque()

        def collect() -> list[Any]:
            outputs = self.client.gather(queued[0][0])
            advance(queued.popleft()[1])
            return outputs

        try:
            for wave in waves:
                with warnings.catch_warnings():
                    # Samples in the client's memory travel in the graph: scattered data would die with its worker.
                    warnings.filterwarnings("ignore", "Sending large graph")
                    queued.append((self.client.get(wave.graph, wave.outputs, sync=False), sum(wave.rows.values())))
                if len(queued) > 1:
                    yield collect()
            while queued:
                yield collect()
        finally:
            if queued and self.client.status == "running":
                self.client.cancel([future for futures, _ in queued for future in futures])


def _allowed_cores() -> int:
    """joblib hands each of its worker processes a share of the cores through this variable."""
    share = os.environ.get("NUMBA_NUM_THREADS", "")
    return min(CPU_COUNT, int(share)) if share.isdigit() and int(share) else CPU_COUNT
