"""Running small dask graphs one after another, on the active client or else on threads."""

import math
import os
import sys
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import reduce
from itertools import chain, pairwise
from typing import TYPE_CHECKING, Any
from uuid import uuid4

from ntsdr_scale._runtime.cluster import active_client, wait_for, workers_of
from ntsdr_scale._runtime.progress import Advance
from ntsdr_scale._runtime.threads import StoppablePool, one_blas_thread
from ntsdr_scale.arrays import Array
from ntsdr_scale.sources.base import Graph, Source
from ntsdr_scale.sources.scan import Finding, reduce_locally
from ntsdr_scale.tuning.memory import TASK_BYTES

if TYPE_CHECKING:
    from dask.typing import Key
    from distributed import Client, Future


Outputs = Generator[list[Any], None, None]


@dataclass(frozen=True)
class Wave:
    """A bounded piece of the work. The graph of a whole large job would itself grow with n."""

    graph: Graph
    outputs: Sequence["Key"]
    rows: Mapping[Any, int]  # the samples that each leaf task handles

    def merged(self, merge: Callable[[Any, Any], Any], width: int = 2) -> "Wave":
        """Return the wave with one output, to which its outputs are merged in order, ``width`` at a time."""
        from dask.task_spec import Task, TaskRef

        graph, keys, name = dict(self.graph), list(self.outputs), f"merge-{uuid4().hex}"
        while len(keys) > 1:
            groups, keys = [keys[at : at + width] for at in range(0, len(keys), width)], []
            for group in groups:
                keys.append(key := group[0] if len(group) == 1 else (name, len(graph)))
                graph.setdefault(key, Task(key, _reduced, merge, *map(TaskRef, group)))
        return Wave(graph, keys, self.rows)


def _reduced(merge: Callable[[Any, Any], Any], *parts: object) -> object:
    return reduce(merge, parts)


class Scheduler:
    """Whatever dask would use for ``compute`` here and now."""

    def __init__(self) -> None:
        import dask.threaded  # only here, since a job of one batch needs no dask
        from dask.base import get_scheduler

        # Asking dask would import distributed, which is slow, and without it there is no client.
        may_be_chosen = "distributed" in sys.modules or dask.config.get("scheduler", None)
        self._get: Callable[..., Any] = (may_be_chosen and get_scheduler()) or dask.threaded.get
        self.client = active_client()
        self.worker_memory: int | None = None
        if self.client is not None:
            per_worker = list(self.client.nthreads().values()) or [1]
            limits = [worker.get("memory_limit") for worker in workers_of(self.client).values()]
            self.worker_memory = min(filter(None, limits), default=None)
        elif self._get is dask.get:
            per_worker = [1]
        else:
            per_worker = [dask.config.get("num_workers", None) or _allowed_cores()]
        self.threads, self.threads_per_process = sum(per_worker), max(per_worker)

    @property
    def is_cluster(self) -> bool:
        return self.client is not None

    def limit_threads(self, most: int) -> None:
        """Use fewer local threads. A cluster's workers keep theirs."""
        if self.client is None:
            self.threads = self.threads_per_process = min(self.threads, most)

    def threads_now(self) -> int:
        """Workers come and go: under a batch queue most arrive after the job has begun."""
        return self.threads if self.client is None else max(1, sum(self.client.nthreads().values()))

    def run(self, waves: Iterable[Wave], advance: Advance) -> Outputs:
        """Yield each wave's outputs, in order. Closing the generator stops the tasks under way."""
        if self.client is None:
            return self._run_here(waves, advance)
        return _run_on_cluster(self.client, waves, advance)

    def _run_here(self, waves: Iterable[Wave], advance: Advance) -> Outputs:
        from dask.callbacks import Callback

        unreported: dict[Key, int] = {}
        progress = None, None, None, lambda key, *_: advance(unreported.pop(key, 0)), None
        with self._local_options() as options:
            for wave in waves:
                unreported.update(wave.rows)
                with one_blas_thread():
                    outputs = self._get(
                        wave.graph, list(wave.outputs), callbacks=[progress, *Callback.active], **options
                    )
                advance(sum(unreported.values()))  # a scheduler may fuse tasks, or call nothing back
                unreported.clear()
                yield list(outputs)
                del outputs

    @contextmanager
    def _local_options(self) -> Iterator[dict[str, object]]:
        """Give dask a pool for this run alone: its own would outlive an interrupt, and hang after a fork."""
        import dask.multiprocessing
        import dask.threaded

        if dask.config.get("pool", None) is not None:
            yield {}
        elif self._get is dask.threaded.get:
            with StoppablePool(self.threads) as threads:
                yield {"pool": threads}
        elif self._get is dask.multiprocessing.get:
            start = dask.config.get("multiprocessing.initializer", None)
            with ProcessPoolExecutor(self.threads, dask.multiprocessing.get_context()) as processes:
                yield {"chunksize": 1, "optimize_graph": False} | ({} if start else {"pool": processes})
        else:
            yield {}


def _run_on_cluster(client: "Client", waves: Iterable[Wave], advance: Advance) -> Outputs:
    """Keep a second wave queued, so that no worker waits for the stragglers of the first."""
    from dask.highlevelgraph import HighLevelGraph

    queued: deque[tuple[list[Future], int]] = deque()

    def collect() -> list[Any]:
        wait_for(client, queued[0][0])
        outputs = client.gather(queued[0][0])
        futures, rows = queued.popleft()
        for future in futures:  # a wait that timed out may hold them until the next collection of garbage
            future.release()
        advance(rows)
        return outputs

    try:
        for wave in waves:
            # dask would hash a plain dict, with every array in it, and refuse what it cannot hash.
            graph = HighLevelGraph.from_collections(uuid4().hex, wave.graph)
            with warnings.catch_warnings():
                # Samples in the client's memory travel in the graph: scattered data would die with its worker.
                warnings.filterwarnings("ignore", "Sending large graph")
                queued.append((client.get(graph, list(wave.outputs), sync=False), sum(wave.rows.values())))
            if len(queued) > 1:
                yield collect()
        while queued:
            yield collect()
    finally:
        for futures, _ in queued:  # releasing needs no answer from a scheduler that may be gone
            for future in futures:
                future.release()


def _allowed_cores() -> int:
    """joblib hands each of its worker processes a share of the cores through this variable."""
    from dask.system import CPU_COUNT

    share = os.environ.get("NUMBA_NUM_THREADS", "")
    return min(CPU_COUNT, int(share)) if share.isdigit() and int(share) else CPU_COUNT


MIN_TASK_ROWS = 2**19  # the client scans fewer than these in the time that a task takes to come back


def reduce_on_cluster(
    column: Source, examine: Callable[[range, Array], Finding], merge: Callable[[Finding, Finding], Finding]
) -> Finding:
    """Return what ``reduce_locally`` does, from one task for each of the cluster's threads."""
    n = len(column)
    if n <= MIN_TASK_ROWS or not column.on_workers or active_client() is None:
        return reduce_locally(column, examine, merge)
    from dask.task_spec import Task

    scheduler = Scheduler()
    step = scanned_rows(column, scheduler.threads)

    def waves() -> Iterator[Wave]:
        for first in range(0, n, wave_rows := step * scheduler.threads):
            last, name = min(n, first + wave_rows), f"scan-{uuid4().hex}"
            edges = [*range(first, last, step), last]
            graph, blocks = column.blocks(edges, wave_rows)
            for start, block in zip(edges, blocks, strict=False):
                graph[name, start] = Task((name, start), _fold_block, block, start, examine, merge)
            counts = {(name, start): stop - start for start, stop in pairwise(edges)}
            yield Wave(graph, list(counts), counts)

    with closing(scheduler.run(waves(), lambda _: None)) as outputs:
        return reduce(merge, chain.from_iterable(outputs))


def scanned_rows(column: Source, threads: int) -> int:
    """Return the length of a task: whole chunks, and a thread's share of the column if that is not too much to hold."""
    rows = min(max(MIN_TASK_ROWS, len(column) / threads), TASK_BYTES / column.row_bytes)
    return math.ceil(rows / column.chunk_rows) * column.chunk_rows


def _fold_block(
    block: Array, start: int, examine: Callable[[range, Array], Finding], merge: Callable[[Finding, Finding], Finding]
) -> Finding:
    return reduce_locally(Source(block, ""), examine, merge, start)
