"""The sizes of a job, and how it is cut into batches, tasks and waves."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Protocol

import numpy as np
import psutil

from ntsdr_scale._runtime.allocator import LARGEST_KEPT_BLOCK
from ntsdr_scale.features.protocol import Cost
from ntsdr_scale.solvers.protocol import Needs, SumCost
from ntsdr_scale.sources.base import Source

BATCH_ROWS = 2048
BATCH_VALUES = 2**23
SLOW_SAMPLE_WORK = 1e9  # beyond this, as with a network, time limits a batch too
SLOW_BATCH_WORK = 2e11
MIN_SLOW_BATCH_ROWS = 16
TASK_WORK = 3e10  # some tenths of a second
TASK_BYTES = 2**25  # of the samples that a task holds
TASKS_PER_THREAD = 8  # in one wave
MAX_TASKS_PER_THREAD = 64
THREADS_AT_SHORTEST_TASKS = 16  # with more, tasks grow so that the scheduler keeps up
SENT_BYTES = 2**27  # of one wave, where the client sends the samples
SMALL_CHUNK_BYTES = 2**21  # of a column such as y: each task decodes such a chunk for itself
QUEUED_BYTES = 2**26  # of samples and outputs, beyond which no more than two waves are queued on a cluster
WORK_PER_STATISTICS_BYTE = 150  # of merging and moving a task's result
WORK_PER_WAVE = 3e9
WORK_PER_BYTE_READ = 200
MIN_TASK_WORK_PER_STATISTICS_BYTE = 20 * WORK_PER_STATISTICS_BYTE

PROCESS_BYTES = 310 * 10**6  # Python with the libraries and the compiled code loaded
WORKER_BYTES = 30 * 10**6  # more for dask's own worker
SMALLER_CHUNKS = "Write the data with smaller chunks"
SMALLER_NETWORK = "Use a smaller network"
FEWER_GROUP_SUMS = "Use center_groups with fewer groups or a lower capacity"


class Workers(Protocol):
    """What planning needs to know of the threads or the cluster that will do the work."""

    threads: int
    threads_per_process: int
    worker_memory: int | None

    @property
    def is_cluster(self) -> bool: ...


@dataclass(frozen=True)
class TaskLayout:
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

    def edges(self, start: int, stop: int) -> list[int]:
        """Cut the next wave from ``start`` into tasks of nearly equal length, as many for each thread."""
        batches = math.ceil((stop - start) / self.batch_rows)
        per_task = self.task_rows // self.batch_rows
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
    columns: Mapping[str, Source] = field(default_factory=dict)  # read beside X; see ``Collection.columns``
    n_groups: int = 0  # for which the statistics have a row each
    group_bytes: int = 0  # of such a row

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
    def column_bytes(self) -> int:
        """Of one row of all the columns."""
        return sum(column.row_bytes for column in self.columns.values())

    @property
    def batch_rows(self) -> int:
        """A power of two. It depends on neither the workers nor the memory limit, so the result does not either."""
        rows = min(BATCH_ROWS, BATCH_VALUES // self.feature_values)
        if self.sums:
            rows = max(rows, min(2 * BATCH_ROWS, self.sums.least_batch_rows))
        rows = min(rows, BATCH_VALUES // max(math.prod(self.X.shape[1:]), self.output_bytes // 4))
        if self.cost.decomposing_work > SLOW_SAMPLE_WORK:
            rows = min(rows, max(MIN_SLOW_BATCH_ROWS, int(SLOW_BATCH_WORK / self.cost.decomposing_work)))
        return 2 ** int(math.log2(max(1, rows)))

    def elapsed_work(self, layout: TaskLayout) -> float:
        """Return the work of the pass on the thread that has most of it."""
        n = len(self.X)
        threads = min(layout.threads, math.ceil(n / layout.batch_rows))
        merging = math.ceil(n / layout.task_rows) * self.statistics_bytes * WORK_PER_STATISTICS_BYTE
        readers: float = threads
        if self.X.chunk_rows > layout.task_rows:  # every wave decodes the chunks that it touches, one to a thread
            readers = min(threads, min(n, layout.wave_rows) / self.X.chunk_rows)
        waves = math.ceil(n / layout.wave_rows)
        return (n * self.computing_work + merging) / threads + n * self.reading_work / readers + waves * WORK_PER_WAVE


def layouts(job: Workload, workers: Workers) -> Iterator[TaskLayout]:
    """Yield the layout for ample memory, then those with shorter tasks, shorter waves and fewer local threads."""
    X = job.X
    batch_rows = job.batch_rows
    task_work = TASK_WORK * max(1, workers.threads / THREADS_AT_SHORTEST_TASKS)
    task_work = max(task_work, MIN_TASK_WORK_PER_STATISTICS_BYTE * job.statistics_bytes)
    wanted_batches = task_work / (job.computing_work + job.reading_work) / batch_rows
    held_batches = TASK_BYTES / max(X.row_bytes, job.column_bytes, job.output_bytes) / batch_rows
    batches = max(1, round(min(wanted_batches, held_batches)))
    round_rows = batches * batch_rows * workers.threads
    # A wave that spans a long chunk saves decoding it again.
    tasks = min(max(TASKS_PER_THREAD, math.ceil(X.chunk_rows / round_rows)), MAX_TASKS_PER_THREAD)
    sent_bytes = sum(each.row_bytes for each in (X, *job.columns.values()) if not each.on_workers)
    if workers.is_cluster and sent_bytes:
        tasks = max(1, min(tasks, SENT_BYTES // (round_rows * sent_bytes)))
    # Columns that a task cannot read itself come whole, and so limit a long task.
    whole_bytes = sum(each.row_bytes for each in job.columns.values() if not each.is_read_by_tasks)
    for threads in [workers.threads] if workers.is_cluster else _halves(workers.threads):
        for task_batches in _halves(batches):
            rows = task_batches * batch_rows
            pieces = 1
            if job.sums and X.is_read_by_tasks and X.chunk_rows <= rows and threads > THREADS_AT_SHORTEST_TASKS:
                pieces = max(1, round(wanted_batches / task_batches))
                if whole_bytes:
                    pieces = max(1, min(pieces, TASK_BYTES // (rows * whole_bytes)))
            for tasks_per_thread in _halves(tasks):
                yield TaskLayout(batch_rows, pieces * rows, threads, tasks_per_thread, pieces)


def _halves(count: int) -> list[int]:
    return [count >> shift for shift in range(count.bit_length())]


class TooLargeError(MemoryError, ValueError):
    """A job that would not fit in memory, refused before it starts."""


@dataclass(frozen=True)
class MemoryLimit:
    """The bytes that a process may use, with the words in which a refusal names the limit and how to raise it."""

    size: int
    owner: str
    remedy: str

    def check(self, needs: Needs) -> int:
        """Return the bytes of a process with these needs, or refuse them."""
        if (needed := total_bytes(needs)) <= self.size:
            return needed
        binary = self.size % 2**20 == 0 and self.size % 10**6 != 0
        largest = max(needs, key=needs.__getitem__)
        remedy = f"{largest}, or {self.remedy}" if self.size > PROCESS_BYTES else self.remedy.capitalize()
        raise TooLargeError(
            f"This job needs about {format_size(needed, binary)} of memory, {format_size(PROCESS_BYTES, binary)} of it "
            f"for Python and its libraries, but {self.owner} {format_size(self.size, binary)}. {remedy}."
        )


def format_size(size: float, binary: bool = False) -> str:
    """Write bytes as ``memory_limit`` takes them, rounded up."""
    base, units = (1024, ("B", "KiB", "MiB", "GiB", "TiB")) if binary else (1000, ("B", "kB", "MB", "GB", "TB"))
    power = min(len(units) - 1, sum(size >= base**each for each in range(1, len(units))))
    digits = 2 if power > 2 else 0
    number = f"{math.ceil(size * 10**digits / base**power) / 10**digits:.{digits}f}"
    return (number.rstrip("0").rstrip(".") if "." in number else number) + units[power]


def choose_layout(job: Workload, workers: Workers, memory_limit: int | None) -> TaskLayout:
    """Return the fastest layout that fits."""
    limit = memory_limit_of(memory_limit, workers.worker_memory)
    needs = {layout: pass_needs(job, layout, workers) for layout in layouts(job, workers)}
    limit.check(min(needs.values(), key=total_bytes))
    fitting = [layout for layout in needs if total_bytes(needs[layout]) <= limit.size]
    return fitting[0] if fitting[0] == next(iter(needs)) else min(fitting, key=job.elapsed_work)


def total_bytes(needs: Needs) -> int:
    """Return the peak of a process with these needs."""
    return PROCESS_BYTES + sum(needs.values())


def joined_needs(*parts: Needs) -> Needs:
    """Add up needs that arise at the same time."""
    return {remedy: sum(part.get(remedy, 0) for part in parts) for each in parts for remedy in each}


def pass_needs(job: Workload, layout: TaskLayout, workers: Workers) -> Needs:
    """Return the needs of the streamed pass in one process."""
    X = job.X
    n = len(X)
    batch_rows = min(n, layout.batch_rows)
    threads = workers.threads_per_process if workers.is_cluster else layout.threads
    threads = min(threads, math.ceil(n / layout.batch_rows))
    tasks = min(threads * layout.tasks_per_thread, max(threads, math.ceil(n / layout.task_rows)))
    reading = 0
    for source in (X, *job.columns.values()):
        own = replace(layout, task_rows=layout.read_rows) if source.is_read_by_tasks else layout
        reading += _reading_bytes(source, own, threads, in_waves=job.sums is not None)
        if workers.is_cluster and not source.on_workers:  # two waves are under way, and one is being packed
            reading += min(2 * n, 3 * layout.wave_rows) * source.row_bytes
    features = batch_rows * job.feature_values * np.dtype(job.dtype).itemsize
    converted_samples = 12 * min(2**21, batch_rows * math.prod(X.shape[1:]))
    working = threads * (features + converted_samples + job.cost.scratch_bytes)
    # Each thread holds a total, a batch's sums and their merger; the tree holds one total a level.
    totals = int((3.5 * threads + math.ceil(math.log2(tasks)) + 1) * job.statistics_bytes)
    if workers.is_cluster:  # a worker also holds what others send it, and the totals of a second wave
        totals += WORKER_BYTES + 4 * job.statistics_bytes
    # A result has a row for each of its own groups only. The last total is merged with all the earlier ones.
    group_rows = 3.5 * threads * min(job.n_groups, layout.task_rows) + 3 * min(job.n_groups, layout.wave_rows)
    return {
        FEWER_GROUP_SUMS: int(group_rows + 2 * job.n_groups) * job.group_bytes,
        SMALLER_CHUNKS: reading,
        SMALLER_NETWORK: job.cost.process_bytes,
        "Lower n_components": 2 * min(n, layout.wave_rows) * job.output_bytes,
        job.cost.remedy: totals + working,
    }


def _reading_bytes(source: Source, layout: TaskLayout, threads: int, in_waves: bool) -> int:
    if source.in_memory:
        return 0
    n = len(source)
    rows = min(n, layout.task_rows)
    if source.chunk_rows <= layout.task_rows:
        # A batch's arrays may settle in the block that the last task freed, and the next task then takes a new one.
        stranded = max(0, rows - layout.batch_rows)
        return threads * ((rows + stranded) * source.row_bytes + source.decoding_bytes(rows))
    shared = min(source.chunk_rows, layout.wave_rows)
    # A wave of the fit touches few chunks. A lazy result has no waves, so every thread may be decoding.
    reads = min(math.ceil(n / source.chunk_rows), math.ceil(layout.wave_rows / source.chunk_rows) + 1)
    reads = min(threads, reads if in_waves else math.ceil(n / shared))
    decoders = threads if source.chunk_bytes <= LARGEST_KEPT_BLOCK else reads
    held = min(n, layout.wave_rows if in_waves else n, (reads + 1) * shared)
    return (held + threads * rows) * source.row_bytes + decoders * source.decoding_bytes(shared)


def memory_limit_of(memory_limit: int | None, worker_memory: int | None = None) -> MemoryLimit:
    """Return the limit that binds: a worker's, the user's, or the machine's."""
    if worker_memory and worker_memory < (memory_limit or math.inf):
        return MemoryLimit(worker_memory, "a worker has", "give the workers more memory or fewer threads")
    if memory_limit:
        return MemoryLimit(memory_limit, "memory_limit is", "raise memory_limit")
    return MemoryLimit(machine_memory(), "this machine has", "use a machine with more memory")


@cache
def machine_memory() -> int:
    """Return the least of the physical memory and the limits of this process's control groups, in bytes."""
    return min([int(psutil.virtual_memory().total), *control_group_limits(Path("/"))])


def control_group_limits(root: Path) -> Iterator[int]:
    """Yield the memory limits, of cgroup version 1 or 2, on this process's group and on each group above it."""
    groups = {"": "/", "memory": "/"}  # by controller; version 2 names none
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups.update(dict.fromkeys(controllers.split(","), group))
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = PurePosixPath(groups[controller].lstrip("/"))
        # A container sees its own group at the top, whatever the host calls it.
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int((root / "sys/fs/cgroup" / controller / folder / name).read_text())
