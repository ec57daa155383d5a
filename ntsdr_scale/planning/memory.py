"""The memory that a pass needs, the layout that fits, and the refusal of a job that cannot."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ntsdr_scale.planning.layout import Layout, Workers, Workload, layouts
from ntsdr_scale.planning.machine import machine_memory
from ntsdr_scale.solvers.protocol import Needs
from ntsdr_scale.sources.base import Source

PROCESS_BYTES = 310 * 10**6  # Python with the libraries and the compiled code loaded
WORKER_BYTES = 30 * 10**6  # more for dask's own worker
LARGEST_KEPT_BLOCK = 2**25  # left alone, glibc keeps a freed block up to this size for the thread that used it

SMALLER_CHUNKS = "Write the data with smaller chunks"


class TooLargeError(MemoryError, ValueError):
    """A job that would not fit in memory, refused before it starts."""


@dataclass(frozen=True)
class MemoryLimit:
    size: int
    owner: str
    remedy: str

    def check(self, needs: Needs) -> int:
        """Return the bytes of a process with these needs, or refuse them."""
        if (needed := total_bytes(needs)) <= self.size:
            return needed
        binary = self.size % 2**20 == 0 and self.size % 10**6 != 0
        lower = max(needs, key=needs.__getitem__)
        remedy = f"{lower}, or {self.remedy}" if self.size > PROCESS_BYTES else self.remedy.capitalize()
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


def choose_layout(job: Workload, workers: Workers, memory_limit: int | None) -> Layout:
    """Return the fastest layout that fits."""
    limit = memory_limit_of(memory_limit, workers.worker_memory)
    needs = {layout: pass_needs(job, layout, workers) for layout in layouts(job, workers)}
    limit.check(min(needs.values(), key=total_bytes))
    fitting = [layout for layout in needs if total_bytes(needs[layout]) <= limit.size]
    return fitting[0] if fitting[0] == next(iter(needs)) else min(fitting, key=job.elapsed_work)


def total_bytes(needs: Needs) -> int:
    return PROCESS_BYTES + sum(needs.values())


def pass_needs(job: Workload, layout: Layout, workers: Workers) -> Needs:
    """Return the needs of the streamed pass in one process."""
    n, X = len(job.X), job.X
    batches, batch = math.ceil(n / layout.batch_rows), min(n, layout.batch_rows)
    threads = min(batches, layout.threads if not workers.is_cluster else workers.threads_per_process)
    tasks = min(threads * layout.tasks_per_thread, max(threads, math.ceil(n / layout.task_rows)))
    reading = _reading_bytes(X, replace(layout, task_rows=layout.read_rows), threads, job.sums is not None)
    reading += sum(_reading_bytes(each, layout, threads, job.sums is not None) for each in job.columns)
    if workers.is_cluster and not X.on_workers:  # two waves are under way, and one is being packed
        reading += min(2 * n, 3 * layout.wave_rows) * X.row_bytes
    values = batch * math.prod(X.shape[1:])
    working = (
        batch * job.feature_values * np.dtype(job.dtype).itemsize + 12 * min(2**21, values) + job.cost.scratch_bytes
    )
    # Each thread holds a total, a batch's sums and their merger; the tree holds one total a level.
    totals = (3.5 * threads + math.ceil(math.log2(tasks)) + 1) * job.statistics_bytes
    outputs = 2 * min(n, layout.wave_rows) * job.output_bytes
    needs = {SMALLER_CHUNKS: reading, job.cost.remedy: int(totals) + threads * working}
    if workers.is_cluster:  # a worker also holds what others send it, and the totals of a second wave
        needs[job.cost.remedy] += WORKER_BYTES + 4 * job.statistics_bytes
    return needs | {"Lower n_components": outputs}


def _reading_bytes(source: Source, layout: Layout, threads: int, in_waves: bool) -> int:
    n, rows = len(source), min(len(source), layout.task_rows)
    if source.in_memory:
        return 0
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
    if worker_memory and worker_memory < (memory_limit or math.inf):
        return MemoryLimit(worker_memory, "a worker has", "give the workers more memory or fewer threads")
    if memory_limit:
        return MemoryLimit(memory_limit, "memory_limit is", "raise memory_limit")
    return MemoryLimit(machine_memory(), "this machine has", "use a machine with more memory")
