"""Running small dask graphs one after another, on the active client or else on threads."""

import math
import sys
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar
from uuid import uuid4

from ntsdr_scale._runtime.cluster import active_client, check_releases, reporting_lost_scheduler, wait_for, workers_of
from ntsdr_scale._runtime.progress import Advance
from ntsdr_scale._runtime.threads import StoppablePool, local_threads, one_blas_thread
from ntsdr_scale.arrays import Array
from ntsdr_scale.sources.base import Graph, Source
from ntsdr_scale.sources.scan import reduce_locally
from ntsdr_scale.tuning.memory import QUEUED_BYTES, TASK_BYTES

if TYPE_CHECKING:
    from dask.typing import Key
    from distributed import Client, Future


T = TypeVar("T")
Outputs = Generator[list[Any], None, None]

# An adaptive cluster asks for enough workers to finish the queued tasks in five seconds. This many tasks a thread
# take some twenty seconds, so the cluster keeps growing for as long as that much work remains.
QUEUED_TASKS_PER_THREAD = 128
MAX_QUEUED_TASKS = 4096
MIN_SCAN_ROWS = 2**19  # the client scans fewer than these in the time that a task takes to come back


@dataclass(frozen=True)
class Wave:
    """A bounded piece of the work. The graph of a whole large job would itself grow with n.

    A ``DataNode`` under a text key is a constant, such as the model. While consecutive waves hold the same key, it is
    sent to a cluster only once.
    """

    graph: Graph
    outputs: Sequence["Key"]
    rows: Mapping[Any, int]  # the samples that each leaf task handles
    # The data that the wave occupies while it is queued: samples in its graph, and outputs that wait to be fetched.
    # If this is unknown, only one more wave is queued behind the running one.
    queued_bytes: float = math.inf

    def merged(self, merge: Callable[[Any, Any], Any], width: int = 2) -> "Wave":
        """Return the wave with one output, to which its outputs are merged in order, ``width`` at a time."""
        from dask.task_spec import Task, TaskRef

        name = f"merge-{uuid4().hex}"
        graph = dict(self.graph)
        keys = list(self.outputs)
        while len(keys) > 1:
            groups = [keys[start : start + width] for start in range(0, len(keys), width)]
            keys = []
            for group in groups:
                key = group[0] if len(group) == 1 else (name, len(graph))
                graph.setdefault(key, Task(key, _merge_parts, merge, *map(TaskRef, group)))
                keys.append(key)
        return replace(self, graph=graph, outputs=keys)

    def chained(self, merge: Callable[[Any, Any], Any]) -> "Wave":
        """As ``merged``, but into one running total, where a tree would hold a total for each of its levels."""
        from dask.task_spec import Task, TaskRef

        name = f"merge-{uuid4().hex}"
        graph = dict(self.graph)
        total, *later = self.outputs
        for index, output in enumerate(later):
            graph[name, index] = Task((name, index), merge, TaskRef(total), TaskRef(output))
            total = name, index
        return replace(self, graph=graph, outputs=[total])


def _merge_parts(merge: Callable[[Any, Any], Any], *parts: object) -> object:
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
        self._worker_threads: dict[str, int] = {}
        self.threads = self.threads_per_process = local_threads() if self.client is None else 1
        self.refresh()

    @property
    def is_cluster(self) -> bool:
        return self.client is not None

    def limit_threads(self, max_threads: int) -> None:
        """Use fewer local threads. A cluster's workers keep theirs."""
        if self.client is None:
            self.threads = self.threads_per_process = min(self.threads, max_threads)

    def refresh(self) -> bool:
        """Look at a cluster's workers again, and say whether they have changed. With none, one thread is assumed."""
        if self.client is None:
            return False
        with reporting_lost_scheduler(self.client):
            threads = self.client.nthreads()
            if threads == self._worker_threads:
                return False
            check_releases(self.client, threads)
            limits = [worker.get("memory_limit") for worker in workers_of(self.client).values()]
        self._worker_threads = threads
        self.threads = sum(threads.values()) or 1
        self.threads_per_process = max(threads.values(), default=1)
        self.worker_memory = min(filter(None, limits), default=None)
        return True

    def threads_now(self) -> int:
        """Return the present number of threads. Under a batch queue most workers arrive after the job has begun."""
        self.refresh()
        return self.threads

    def run(self, waves: Iterable[Wave], advance: Advance) -> Outputs:
        """Yield each wave's outputs, in order. Closing the generator stops the tasks under way."""
        if self.client is None:
            return self._run_here(waves, advance)
        return self._run_on_cluster(self.client, waves, advance)

    def submit(self, graph: Graph, keys: Sequence["Key"]) -> "list[Future]":
        """Send a graph to the cluster, to run after all that was sent before."""
        from dask.highlevelgraph import HighLevelGraph

        assert self.client is not None
        # dask would hash a plain dict, with every array in it, and refuse what it cannot hash.
        layers = HighLevelGraph.from_collections(uuid4().hex, graph)
        with warnings.catch_warnings():
            # Samples in the client's memory travel in the graph: scattered data would die with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return list(self.client.get(layers, list(keys), sync=False, fifo_timeout="0ms"))

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """Return ``function(*arguments)``, computed by a worker if there is a cluster."""
        if self.client is None:
            return function(*arguments)
        from dask.task_spec import DataNode, Task

        key = f"call-{uuid4().hex}"
        wave = Wave({key: Task(key, function, *(DataNode(None, each) for each in arguments))}, [key], {})
        with closing(self.run([wave], lambda _: None)) as outputs:
            return next(outputs)[0]

    def reduce_column(self, column: Source, examine: Callable[[range, Array], T], merge: Callable[[T, T], T]) -> T:
        """Return what ``reduce_locally`` does. On a cluster, each thread scans a part of a long stored column."""
        n = len(column)
        if n <= MIN_SCAN_ROWS or not column.on_workers or self.client is None:
            return reduce_locally(column, examine, merge)
        from dask.task_spec import Task

        step = scanned_rows(column, self.threads)
        wave_rows = step * self.threads

        def waves() -> Iterator[Wave]:
            for first in range(0, n, wave_rows):
                name = f"scan-{uuid4().hex}"
                last = min(n, first + wave_rows)
                edges = [*range(first, last, step), last]
                graph, blocks = column.blocks(edges, wave_rows)
                for start, block in zip(edges, blocks, strict=False):
                    graph[name, start] = Task((name, start), _reduce_block, block, start, examine, merge)
                rows = {(name, start): stop - start for start, stop in pairwise(edges)}
                yield Wave(graph, list(rows), rows, queued_bytes=0)

        with closing(self.run(waves(), lambda _: None)) as outputs:
            return reduce(merge, chain.from_iterable(outputs))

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

    def _run_on_cluster(self, client: "Client", waves: Iterable[Wave], advance: Advance) -> Outputs:
        """Keep later waves queued, so that no worker waits for a straggler and an adaptive cluster sees the work."""
        from dask.task_spec import DataNode

        queue: deque[_QueuedWave] = deque()
        constants: dict[Key, Future] = {}

        def enqueue(wave: Wave) -> None:
            needed = {key for key, node in wave.graph.items() if isinstance(key, str) and isinstance(node, DataNode)}
            new: Graph = {key: wave.graph[key] for key in needed if key not in constants}
            if new:
                constants.update(zip(new, self.submit(new, list(new)), strict=True))
            futures = self.submit({key: node for key, node in wave.graph.items() if key not in needed}, wave.outputs)
            queue.append(_QueuedWave(futures, len(wave.rows), sum(wave.rows.values()), wave.queued_bytes))
            _release(constants.pop(key) for key in constants.keys() - needed)

        def collect() -> list[Any]:
            wait_for(client, queue[0].futures)
            try:
                outputs = client.gather(queue[0].futures)
            except Exception:
                if client.status == "running":
                    self.refresh()  # a worker that has just joined may have failed because of its release
                raise
            finished = queue.popleft()
            _release(finished.futures)
            advance(finished.rows)
            return outputs

        try:
            with reporting_lost_scheduler(client):
                for wave in waves:
                    enqueue(wave)
                    while self._is_full(queue):
                        yield collect()
                while queue:
                    yield collect()
        finally:
            _release(chain(constants.values(), *(each.futures for each in queue)))

    def _is_full(self, queue: "deque[_QueuedWave]") -> bool:
        if len(queue) < 2:
            return False
        wanted_tasks = min(QUEUED_TASKS_PER_THREAD * self.threads, MAX_QUEUED_TASKS)
        return sum(each.tasks for each in queue) >= wanted_tasks or sum(each.bytes for each in queue) >= QUEUED_BYTES


class _QueuedWave(NamedTuple):
    futures: "list[Future]"
    tasks: int
    rows: int
    bytes: float


def _release(futures: "Iterable[Future]") -> None:
    """Free results now, not at the next garbage collection. This needs no answer from a scheduler that may be gone."""
    for future in futures:
        future.release()


def reduce_on_cluster(column: Source, examine: Callable[[range, Array], T], merge: Callable[[T, T], T]) -> T:
    """Call ``Scheduler.reduce_column`` on the active scheduler. Without a cluster this imports no dask."""
    if len(column) <= MIN_SCAN_ROWS or active_client() is None:
        return reduce_locally(column, examine, merge)
    return Scheduler().reduce_column(column, examine, merge)


def scanned_rows(column: Source, threads: int) -> int:
    """Return the length of a task: whole chunks, and a thread's share of the column if that is not too much to hold."""
    rows = min(max(MIN_SCAN_ROWS, len(column) / threads), TASK_BYTES / column.row_bytes)
    return math.ceil(rows / column.chunk_rows) * column.chunk_rows


def _reduce_block(block: Array, start: int, examine: Callable[[range, Array], T], merge: Callable[[T, T], T]) -> T:
    return reduce_locally(Source(block, ""), examine, merge, start)
