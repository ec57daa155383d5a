"""The sizes of a job, and how it is cut into batches, tasks and waves."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ntsdr_scale.engine.scheduling import Scheduler
from ntsdr_scale.features.builder import MapSettings
from ntsdr_scale.sources.arrays import Source
from ntsdr_scale.tuning import costs

BATCH_ROWS, BATCH_VALUES = 2048, 2**22
TASK_WORK, TASK_BYTES = 3e10, 2**25  # a task takes some tenths of a second
TASKS_PER_THREAD, MOST_TASKS_PER_THREAD = 8, 64  # in one wave
THREADS_AT_SHORTEST_TASKS = 32  # with more, tasks grow so that the scheduler keeps up
SENT_BYTES = 2**27  # of one wave, where the client sends the samples
WORK_PER_STATISTICS_BYTE = 150  # of merging and moving a task's result
WORK_PER_WAVE = 3e9


@dataclass(frozen=True)
class Layout:
    """Batches start at fixed row numbers, so their rounding is the same however the tasks are cut."""

    batch_rows: int
    task_rows: int  # at most; a multiple of batch_rows
    threads: int
    tasks_per_thread: int

    @property
    def wave_rows(self) -> int:
        return self.task_rows * self.threads * self.tasks_per_thread

    def now(self, scheduler: Scheduler) -> "Layout":
        """Return the layout for the workers that a cluster has at this moment."""
        return replace(self, threads=scheduler.threads_now())

    def edges(self, start: int, stop: int) -> list[int]:
        """Cut the next wave from ``start`` into tasks of nearly equal length, as many for each thread."""
        batches, per_task = math.ceil((stop - start) / self.batch_rows), self.task_rows // self.batch_rows
        rounds = min(math.ceil(batches / per_task / self.threads), self.tasks_per_thread)
        batches = min(batches, rounds * self.threads * per_task)
        tasks = min(batches, rounds * self.threads)
        return [min(stop, start + index * batches // tasks * self.batch_rows) for index in range(tasks + 1)]


@dataclass(frozen=True, eq=False)
class Job:
    """The sizes that decide memory and time. Without ``n_responses`` it is a transform."""

    X: Source
    settings: MapSettings
    dtype: str
    n_responses: int = 0
    classes: bool = True
    output_bytes: int = 0  # a sample
    columns: tuple[Source, ...] = ()  # y and the weights

    @property
    def computing_work(self) -> float:
        """For one sample."""
        work = costs.decomposition_work(self.settings, self.sample_shape) + costs.feature_work(self.settings)
        if self.n_responses:
            work += costs.update_work(self.settings, self.n_responses, self.classes)
        return work * np.dtype(self.dtype).itemsize / 4

    @property
    def reading_work(self) -> float:
        """For one sample."""
        return 0 if self.X.in_memory else costs.WORK_PER_BYTE_READ * self.X.row_bytes

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return self.X.shape[1:] if len(self.X.shape) - 1 == len(self.settings.project) else self.settings.project

    @property
    def statistics_bytes(self) -> int:
        size = costs.core_size(self.settings)
        if not self.n_responses:
            return 0
        if self.settings.core_shape is None:
            partial = self.settings.rank * sum(size // count for count in self.settings.n_landmarks)
            return 8 * (self.n_responses + 1) * (size + partial)
        return 4 * size**2 + 8 * self.n_responses * (size + self.n_responses)

    @property
    def feature_values(self) -> int:
        """A sample's share of a batch's working arrays."""
        settings, blocks = self.settings, 2 if self.settings.sign == "symmetric" else 1
        components = 2 * settings.rank * sum(settings.project)
        if not self.n_responses:
            return components
        if settings.core_shape is None:
            return components + 3 * blocks ** len(settings.project) * settings.rank * sum(settings.n_landmarks)
        return components + costs.core_size(settings) + 4 * self.n_responses

    @property
    def batch_rows(self) -> int:
        rows = min(BATCH_ROWS, 2 * BATCH_VALUES // self.feature_values)
        if self.n_responses and self.settings.core_shape is not None:
            # Each batch makes a D x D matrix, which about D rows outweigh at no more memory.
            rows = max(rows, min(2 * BATCH_ROWS, costs.core_size(self.settings)))
        return 2 ** int(math.log2(max(1, min(rows, 2 * BATCH_VALUES // math.prod(self.X.shape[1:])))))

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


def layouts(job: Job, scheduler: Scheduler) -> Iterator[Layout]:
    """Yield the layout for ample memory, then those with shorter tasks, shorter waves and fewer local threads."""
    X, batch, local = job.X, job.batch_rows, scheduler.client is None
    # A task has to outweigh the merging and the moving of its statistics.
    work = max(TASK_WORK * max(1, scheduler.threads / THREADS_AT_SHORTEST_TASKS), 3e3 * job.statistics_bytes)
    batches = max(1, round(min(work / (job.computing_work + job.reading_work), TASK_BYTES / X.row_bytes) / batch))
    round_rows = batches * batch * scheduler.threads
    # A wave that spans a long chunk saves decoding it again.
    tasks = min(max(TASKS_PER_THREAD, math.ceil(X.chunk_rows / round_rows)), MOST_TASKS_PER_THREAD)
    if not local and not X.on_workers:
        tasks = max(1, min(tasks, SENT_BYTES // (round_rows * X.row_bytes)))
    for threads in _halves(scheduler.threads) if local else [scheduler.threads]:
        for task_batches in _halves(batches):
            for tasks_per_thread in _halves(tasks):
                yield Layout(batch, task_batches * batch, threads, tasks_per_thread)


def _halves(count: int) -> list[int]:
    return [count >> shift for shift in range(count.bit_length())]
