"""How a job is cut into tasks so that it fits in memory, and how long it will take."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import psutil
from dask.utils import format_bytes

from ntsdr_scale.engine import costs
from ntsdr_scale.engine.options import Options
from ntsdr_scale.engine.pilot import pilot_size
from ntsdr_scale.engine.scheduling import Scheduler
from ntsdr_scale.engine.search import search_budget
from ntsdr_scale.engine.sources import READ_BYTES, Source
from ntsdr_scale.engine.threads import one_blas_thread
from ntsdr_scale.features.builder import MapSettings
from ntsdr_scale.solvers.paper import exact_bytes

PROCESS_BYTES = 300 * 10**6  # Python with the libraries and the compiled code loaded
BATCH_ROWS, BATCH_VALUES = 2048, 2**22
TASK_WORK, TASK_BYTES = 3e10, 2**25  # a task takes some tenths of a second
TASKS_PER_THREAD = 8  # in one wave


@dataclass(frozen=True)
class Layout:
    """Batches start at fixed row numbers, so their rounding is the same however the tasks are cut."""

    batch_rows: int
    task_rows: int  # at most; a multiple of batch_rows
    threads: int
    tasks_per_thread: int

    def edges(self, start: int, stop: int, tasks_per_thread: int | None = None) -> list[int]:
        """Cut the next wave from ``start`` into tasks of nearly equal length, as many for each thread."""
        batches, per_task = math.ceil((stop - start) / self.batch_rows), self.task_rows // self.batch_rows
        rounds = min(math.ceil(batches / per_task / self.threads), tasks_per_thread or self.tasks_per_thread)
        batches = min(batches, rounds * self.threads * per_task)
        tasks = min(batches, rounds * self.threads)
        return [min(stop, start + index * batches // tasks * self.batch_rows) for index in range(tasks + 1)]

    def waves(self, n: int) -> Iterator[list[int]]:
        start = 0
        while start < n:
            edges = self.edges(start, n)
            yield edges
            start = edges[-1]


@dataclass(frozen=True)
class Plan:
    """What a fit will need, estimated before any sample is read."""

    n_samples: int
    sample_shape: tuple[int, ...]
    memory: int  # bytes at the peak, in each process; data that you already hold in memory comes on top
    seconds: float
    threads: int
    task_rows: int

    def __str__(self) -> str:
        return (
            f"{self.n_samples:,} samples of {' x '.join(map(str, self.sample_shape))}: about {self.seconds:,.1f} s and "
            f"{self.memory / 1e6:,.0f} MB a process, "
            f"on {self.threads} threads in tasks of up to {self.task_rows:,} samples"
        )


class TooLargeError(MemoryError, ValueError):
    """A job that would not fit in memory, refused before it starts."""


@dataclass(frozen=True, eq=False)
class Job:
    """The sizes that decide memory and time. Without ``n_responses`` it is a transform."""

    X: Source
    settings: MapSettings
    dtype: str
    n_responses: int = 0
    classes: bool = True
    output_bytes: int = 0  # a sample

    @property
    def sample_work(self) -> float:
        work = costs.decomposition_work(self.settings, self.sample_shape) + costs.feature_work(self.settings)
        if self.n_responses:
            work += costs.update_work(self.settings, self.n_responses, self.classes)
        reading = 0 if self.X.in_memory else costs.WORK_PER_BYTE_READ * self.X.row_bytes
        return work * np.dtype(self.dtype).itemsize / 4 + reading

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
        widest = max(math.prod(self.X.shape[1:]) // 2, self.feature_values // 2, 1)
        return max(1, min(BATCH_ROWS, 2 ** int(math.log2(max(1, BATCH_VALUES // widest)))))

    def pass_memory(self, layout: Layout, threads: int) -> dict[str, int]:
        """Return the bytes of the streamed pass in one process, by the setting that lowers them."""
        n, X = len(self.X), self.X
        threads = min(threads, math.ceil(n / layout.batch_rows))
        tasks = min(threads * layout.tasks_per_thread, math.ceil(n / layout.batch_rows))
        rows, batch = min(n, layout.task_rows), min(n, layout.batch_rows)
        if X.in_memory:
            reading = 0
        elif X.chunk_rows > layout.task_rows:  # two chunks may be open, each stored and decoded
            reading = (3 * min(n, X.chunk_rows) + min(n, tasks * rows)) * X.row_bytes
        else:
            reading = threads * (2 * rows + 2 * X.chunk_rows) * X.row_bytes
        working = batch * self.feature_values * np.dtype(self.dtype).itemsize + 12 * min(
            2**21, batch * math.prod(X.shape[1:])
        )
        # Each thread holds a total, a batch's sums and their merger; the tree holds one total a level.
        totals = (4 * threads + math.ceil(math.log2(tasks)) + 1) * self.statistics_bytes
        return {
            _CHUNKS: reading,
            self.size_setting: totals + threads * working + 2 * tasks * rows * self.output_bytes,
        }

    @property
    def size_setting(self) -> str:
        return "Lower n_landmarks or rank" if self.settings.core_shape is None else "Lower core_shape"


_CHUNKS = "Write the store with smaller chunks"


def choose_layout(job: Job, scheduler: Scheduler, memory_limit: int | None) -> Layout:
    """Return the fastest layout that fits: first tasks shrink, then waves, then the number of local threads."""
    batch = job.batch_rows
    # A task has to outweigh the merging and the moving of its statistics.
    wanted = max(TASK_WORK, 3e3 * job.statistics_bytes) / job.sample_work
    per_task = max(1, int(min(wanted, TASK_BYTES / job.X.row_bytes) / batch + 0.5))
    layout = Layout(batch, per_task * batch, scheduler.threads, TASKS_PER_THREAD)
    while True:
        local = layout.threads if scheduler.client is None else scheduler.threads_per_process
        parts = job.pass_memory(layout, local)
        if PROCESS_BYTES + sum(parts.values()) <= (memory_limit or _machine_memory()):
            scheduler.limit_threads(layout.threads)
            return layout
        if layout.task_rows > batch:
            layout = Layout(
                batch, max(1, layout.task_rows // batch // 2) * batch, layout.threads, layout.tasks_per_thread
            )
        elif layout.tasks_per_thread > 1:
            layout = Layout(batch, batch, layout.threads, layout.tasks_per_thread // 2)
        elif scheduler.client is None and layout.threads > 1:
            layout = Layout(batch, batch, layout.threads - 1, 1)
        else:
            _check_fits(parts, memory_limit)


def plan_fit(job: Job, options: Options, scheduler: Scheduler) -> tuple[Layout, int]:
    """Return the layout and the peak memory of a fit, or refuse it."""
    X, settings, n = job.X, job.settings, len(job.X)
    rows = n if options.exact else pilot_size(n, options.sample_shape)
    item, most = np.dtype(job.dtype).itemsize, max(min(count, rows * settings.rank) for count in settings.n_landmarks)
    blocks, size = 2 if settings.sign == "symmetric" else 1, costs.core_size(settings)
    held = rows * (2 * X.row_bytes + 3 * item * settings.rank * sum(settings.project))
    reading = 0 if X.in_memory else 2 * max(X.chunk_rows * X.row_bytes, min(READ_BYTES, n * X.row_bytes))
    if options.exact:
        copies = blocks ** (len(settings.project) - 1)
        folds = 5 if options.tuning == "auto" and (options.eta is None or options.epsilon is None) else 0
        dense = 8 * most**2 * (4 + blocks * (2 + len(settings.project)))
        dense = (
            exact_bytes(n * copies, settings.rank, len(settings.project), folds) if options.solver == "paper" else dense
        )
        remedy = f"Exact mode works on {most:,} x {most:,} matrices. Use exact=False, fewer samples or a lower rank"
        start = {remedy: dense + held, _CHUNKS: reading}
    else:
        bases = 8 * most * (blocks * 6 * most + 3 * min(rows * settings.rank, 24 * most))
        features = rows * item * job.feature_values * (2 if options.tuning and options.solver == "refined" else 1)
        start = {"Lower n_landmarks or rank": bases + features, "Use smaller samples": held, _CHUNKS: reading}
    peak = _check_fits(start, options.memory_limit)
    if options.exact and options.solver == "paper":
        return Layout(n, n, 1, 1), peak
    squares = (3.5 if options.form == "stretched" else 3.5 + len(settings.project)) * 8 * size**2
    solving = 4 * job.statistics_bytes if options.solver == "paper" else int(squares)
    peak = max(peak, _check_fits({job.size_setting: solving}, options.memory_limit))
    layout = choose_layout(job, scheduler, options.memory_limit)
    return layout, max(peak, PROCESS_BYTES + sum(job.pass_memory(layout, scheduler.threads_per_process).values()))


def estimate(job: Job, options: Options, scheduler: Scheduler) -> Plan:
    layout, memory = plan_fit(job, options, scheduler)
    n, settings = len(job.X), job.settings
    rows = n if options.exact else pilot_size(n, options.sample_shape)
    serial = rows * job.sample_work + costs.basis_work(settings, rows)
    if options.solver == "refined":
        serial += costs.ridge_work(costs.core_size(settings)) * (1 if options.form == "stretched" else 3)
        serial += search_budget(settings, options, n, rows) if options.tuning else 0
    elif options.tuning:
        serial *= 8
    threads = min(layout.threads, math.ceil(n / layout.batch_rows))
    work = serial + n * job.sample_work / threads
    return Plan(n, options.sample_shape, memory, work / matrix_product_rate(), threads, min(n, layout.task_rows))


@cache
def matrix_product_rate() -> float:
    """Measure this machine's float32 operations a second on one thread."""
    matrix, times = np.ones((512, 512), np.float32), []
    with one_blas_thread():
        for _ in range(6):
            started = time.perf_counter()
            matrix @ matrix
            times.append(time.perf_counter() - started)
    return 2 * len(matrix) ** 3 / min(times)


def _check_fits(parts: dict[str, int], memory_limit: int | None) -> int:
    needed, limit = PROCESS_BYTES + sum(parts.values()), memory_limit or _machine_memory()
    if needed > limit:
        where = "memory_limit is" if memory_limit else "this machine has"
        remedy = max(parts, key=parts.__getitem__) + (", or raise memory_limit" if memory_limit else "")
        raise TooLargeError(
            f"This job needs about {format_bytes(needed)} of memory, {format_bytes(PROCESS_BYTES)} of it for Python "
            f"and its libraries, but {where} {format_bytes(limit)}. {remedy}."
        )
    return needed


@cache
def _machine_memory() -> int:
    """Return the physical memory, or the container's share of it."""
    try:
        with open("/sys/fs/cgroup/memory.max") as file:
            return min(int(file.read()), psutil.virtual_memory().total)
    except (OSError, ValueError):
        return int(psutil.virtual_memory().total)
