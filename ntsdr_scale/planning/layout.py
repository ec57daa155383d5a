"""The sizes of a job, and how it is cut into batches, tasks and waves."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ntsdr_scale.features.protocol import Cost
from ntsdr_scale.solvers.protocol import SumCost
from ntsdr_scale.sources.base import Source

BATCH_ROWS, BATCH_VALUES = 2048, 2**22
TASK_WORK, TASK_BYTES = 3e10, 2**25  # a task takes some tenths of a second, and holds so many bytes of samples
TASKS_PER_THREAD, MOST_TASKS_PER_THREAD = 8, 64  # in one wave
THREADS_AT_SHORTEST_TASKS = 16  # with more, tasks grow so that the scheduler keeps up
SENT_BYTES = 2**27  # of one wave, where the client sends the samples
WORK_PER_STATISTICS_BYTE = 150  # of merging and moving a task's result
WORK_PER_WAVE = 3e9
WORK_PER_BYTE_READ = 200


class Workers(Protocol):
    """What planning needs to know of the threads or the cluster that will do the work."""

    threads: int
    threads_per_process: int
    worker_memory: int | None

    @property
    def is_cluster(self) -> bool: ...

    def threads_now(self) -> int: ...


@dataclass(frozen=True)
class Layout:
    """Batches start at fixed row numbers, so their rounding is the same however the tasks are cut."""

    batch_rows: int
    task_rows: int  # at most; a multiple of batch_rows
    threads: int
    tasks_per_thread: int
    pieces: int = 1  # in which a task reads its samples

    @property
    def read_rows(self) -> int:
        return self.task_rows // self.pieces

    @property
    def wave_rows(self) -> int:
        return self.task_rows * self.threads * self.tasks_per_thread

    def now(self, workers: Workers) -> "Layout":
        """Return the layout for the workers that a cluster has at this moment."""
        return replace(self, threads=workers.threads_now())

    def edges(self, start: int, stop: int) -> list[int]:
        """Cut the next wave from ``start`` into tasks of nearly equal length, as many for each thread."""
        batches, per_task = math.ceil((stop - start) / self.batch_rows), self.task_rows // self.batch_rows
        rounds = min(math.ceil(batches / per_task / self.threads), self.tasks_per_thread)
        batches = min(batches, rounds * self.threads * per_task)
        tasks = min(batches, rounds * self.threads)
        return [min(stop, start + index * batches // tasks * self.batch_rows) for index in range(tasks + 1)]


@dataclass(frozen=True, eq=False)
class Workload:
    """The sizes that decide memory and time. Without ``sums`` it is a transform."""

    X: Source
    cost: Cost
    dtype: str
    sums: SumCost | None = None
    output_bytes: int = 0  # a sample
    columns: tuple[Source, ...] = ()  # y and the weights

    @property
    def computing_work(self) -> float:
        """For one sample."""
        work = self.cost.decomposing_work + self.cost.core_work + (self.sums.work if self.sums else 0)
        return work * np.dtype(self.dtype).itemsize / 4

    @property
    def reading_work(self) -> float:
        """For one sample."""
        return 0 if self.X.in_memory else WORK_PER_BYTE_READ * self.X.row_bytes

    @property
    def statistics_bytes(self) -> int:
        return self.sums.bytes if self.sums else 0

    @property
    def feature_values(self) -> int:
        """A sample's share of a batch's working arrays."""
        return 2 * self.cost.term_values + (self.sums.working_values if self.sums else 0)

    @property
    def batch_rows(self) -> int:
        rows = min(BATCH_ROWS, 2 * BATCH_VALUES // self.feature_values)
        if self.sums:
            rows = max(rows, min(2 * BATCH_ROWS, self.sums.least_batch_rows))
        return 2 ** int(
            math.log2(max(1, min(rows, 2 * BATCH_VALUES // max(math.prod(self.X.shape[1:]), self.output_bytes // 4))))
        )

    def elapsed_work(self, layout: Layout) -> float:
        """Return the work of the pass on the thread that has most of it."""
        n, X = len(self.X), self.X
        threads = min(layout.threads, math.ceil(n / layout.batch_rows))
        work = (
            n * self.computing_work + math.ceil(n / layout.task_rows) * self.statistics_bytes * WORK_PER_STATISTICS_BYTE
        )
        reading = n * self.reading_work / threads
        if X.chunk_rows > layout.task_rows:  # every wave decodes the chunks that it touches, one to a thread
            chunks = min(n, layout.wave_rows) / X.chunk_rows
            reading = n * self.reading_work / min(chunks, threads)
        return work / threads + reading + math.ceil(n / layout.wave_rows) * WORK_PER_WAVE


def layouts(job: Workload, workers: Workers) -> Iterator[Layout]:
    """Yield the layout for ample memory, then those with shorter tasks, shorter waves and fewer local threads."""
    X, batch, local = job.X, job.batch_rows, not workers.is_cluster
    # A task has to outweigh the merging and the moving of its statistics.
    work = max(TASK_WORK * max(1, workers.threads / THREADS_AT_SHORTEST_TASKS), 3e3 * job.statistics_bytes)
    wanted = work / (job.computing_work + job.reading_work) / batch
    batches = max(1, round(min(wanted, TASK_BYTES / max(X.row_bytes, job.output_bytes) / batch)))
    round_rows = batches * batch * workers.threads
    # A wave that spans a long chunk saves decoding it again.
    tasks = min(max(TASKS_PER_THREAD, math.ceil(X.chunk_rows / round_rows)), MOST_TASKS_PER_THREAD)
    if not local and not X.on_workers:
        tasks = max(1, min(tasks, SENT_BYTES // (round_rows * X.row_bytes)))
    for threads in _halves(workers.threads) if local else [workers.threads]:
        for task_batches in _halves(batches):
            for tasks_per_thread in _halves(tasks):
                rows = task_batches * batch
                long = job.sums and X.read_in_pieces and X.chunk_rows <= rows and threads > THREADS_AT_SHORTEST_TASKS
                pieces = max(1, round(wanted / task_batches)) if long else 1
                yield Layout(batch, pieces * rows, threads, tasks_per_thread, pieces)


def _halves(count: int) -> list[int]:
    return [count >> shift for shift in range(count.bit_length())]
