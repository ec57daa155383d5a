"""The memory that each phase of a job needs, the layout that fits, and the refusal of a job that cannot."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import psutil

from ntsdr_scale.engine.allocator import LARGEST_KEPT_BLOCK
from ntsdr_scale.engine.scheduling import Scheduler
from ntsdr_scale.planning.layout import Job, Layout, layouts
from ntsdr_scale.solvers.paper import exact_bytes
from ntsdr_scale.sources.arrays import READ_BYTES, Source
from ntsdr_scale.tuning import costs
from ntsdr_scale.tuning.options import Options
from ntsdr_scale.tuning.pilot import FOLDS, pilot_size
from ntsdr_scale.tuning.plain import most_rank
from ntsdr_scale.tuning.search import PILOT_CORE_SHARE

PROCESS_BYTES = 310 * 10**6  # Python with the libraries and the compiled code loaded
WORKER_BYTES = 30 * 10**6  # more for dask's own worker
_KEPT_BYTES = 30 * 10**6  # freed by an earlier step, but not given back to the system
Needs = dict[str, int]  # bytes, by the remedy that lowers them

_CHUNKS = "Write the data with smaller chunks"
_LANDMARKS = "Lower n_landmarks or rank"


class TooLargeError(MemoryError, ValueError):
    """A job that would not fit in memory, refused before it starts."""


@dataclass(frozen=True)
class _Limit:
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


def choose_layout(job: Job, scheduler: Scheduler, memory_limit: int | None) -> Layout:
    """Return the fastest layout that fits, and give the scheduler its number of threads."""
    limit = _limit(memory_limit, scheduler.worker_memory)
    needs = {layout: pass_needs(job, layout, scheduler) for layout in layouts(job, scheduler)}
    limit.check(min(needs.values(), key=total_bytes))
    fitting = [layout for layout in needs if total_bytes(needs[layout]) <= limit.size]
    chosen = fitting[0] if fitting[0] == next(iter(needs)) else min(fitting, key=job.elapsed_work)
    scheduler.limit_threads(chosen.threads)
    return chosen


def fit_memory(job: Job, options: Options, scheduler: Scheduler) -> tuple[Layout, int]:
    """Return the layout and the peak memory of a fit, or refuse it."""
    limit, n = _limit(options.memory_limit), len(job.X)
    phases = _pilot_needs(job, options)
    if options.exact and options.solver == "paper":
        return Layout(n, n, 1, 1), limit.check(max(phases, key=total_bytes))
    phases.append(_solve_needs(job, options))
    # A refusal gives the largest need of any phase, so that one change of the limit is enough.
    least = min((pass_needs(job, each, scheduler) for each in layouts(job, scheduler)), key=total_bytes)
    if scheduler.client is None or options.memory_limit:
        phases.append(least)
    peak = limit.check(max(phases, key=total_bytes))
    layout = choose_layout(job, scheduler, options.memory_limit)
    return layout, max(peak, total_bytes(pass_needs(job, layout, scheduler)))


def total_bytes(needs: Needs) -> int:
    return PROCESS_BYTES + sum(needs.values())


def pass_needs(job: Job, layout: Layout, scheduler: Scheduler) -> Needs:
    """Return the needs of the streamed pass in one process."""
    n, X = len(job.X), job.X
    batches, batch = math.ceil(n / layout.batch_rows), min(n, layout.batch_rows)
    threads = min(batches, layout.threads if scheduler.client is None else scheduler.threads_per_process)
    tasks = min(threads * layout.tasks_per_thread, max(threads, math.ceil(n / layout.task_rows)))
    reading = sum(_reading_bytes(each, layout, threads, bool(job.n_responses)) for each in (X, *job.columns))
    if scheduler.client is not None and not X.on_workers:  # two waves are under way, and one is being packed
        reading += min(2 * n, 3 * layout.wave_rows) * X.row_bytes
    values = batch * math.prod(X.shape[1:])
    working = batch * job.feature_values * np.dtype(job.dtype).itemsize + 12 * min(2**21, values)
    # Each thread holds a total, a batch's sums and their merger; the tree holds one total a level.
    totals = (3.5 * threads + math.ceil(math.log2(tasks)) + 1) * job.statistics_bytes
    outputs = 2 * min(n, layout.wave_rows) * job.output_bytes
    needs = {_CHUNKS: reading, _size_remedy(job): int(totals) + threads * working}
    if scheduler.client is not None:  # a worker also holds what others send it, and the totals of a second wave
        needs[_size_remedy(job)] += WORKER_BYTES + 4 * job.statistics_bytes
    return needs | {"Lower n_components": outputs}


def _reading_bytes(source: Source, layout: Layout, threads: int, in_waves: bool) -> int:
    n, rows = len(source), min(len(source), layout.task_rows)
    if source.in_memory:
        return 0
    if source.chunk_rows <= layout.task_rows:
        return threads * (rows * source.row_bytes + source.decoding_bytes(rows))
    shared = min(source.chunk_rows, layout.wave_rows)
    # A wave of the fit touches few chunks. A lazy result has no waves, so every thread may be decoding.
    reads = min(math.ceil(n / source.chunk_rows), math.ceil(layout.wave_rows / source.chunk_rows) + 1)
    reads = min(threads, reads if in_waves else math.ceil(n / shared))
    decoders = threads if source.chunk_bytes <= LARGEST_KEPT_BLOCK else reads
    held = min(n, layout.wave_rows if in_waves else n, (reads + 1) * shared)
    return (held + threads * rows) * source.row_bytes + decoders * source.decoding_bytes(shared)


def _pilot_needs(job: Job, options: Options) -> list[Needs]:
    """Return the needs of reading the pilot, and of designing the model on it. The client does both."""
    X, settings, n = job.X, job.settings, len(job.X)
    rows = n if options.exact else pilot_size(n, options.sample_shape)
    item, order = np.dtype(job.dtype).itemsize, len(settings.project)
    most = max(min(count, rows * settings.rank) for count in settings.n_landmarks)
    blocks = 2 if settings.sign == "symmetric" else 1
    samples = {"Use smaller samples, or store them in a smaller dtype": rows * X.row_bytes}
    reading = 0
    for source in (each for each in (X, *job.columns) if not each.in_memory):
        at_once = min(n, max(1, READ_BYTES // source.row_bytes))
        reading = max(reading, 3 * at_once * source.row_bytes + source.decoding_bytes(at_once))
    components = 3 * rows * item * settings.rank * sum(settings.project)
    preparing = 16 * min(2**21, rows * math.prod(options.sample_shape))
    if settings.project != options.sample_shape or any(settings.whiten):
        longest = max(options.sample_shape)
        preparing += 16 * min(2**14 * min(longest, 2048), rows * math.prod(options.sample_shape))
    if options.exact:
        folds = FOLDS if options.tuning == "auto" and (options.eta is None or options.epsilon is None) else 0
        if options.solver == "paper":
            dense = exact_bytes(n * blocks ** (order - 1), settings.rank, order, folds)
        else:
            dense = 8 * most**2 * (4 + blocks * (2 + order))
        remedy = f"Exact mode works on {most:,} x {most:,} matrices. Use exact=False, fewer samples or a lower rank"
        design = {remedy: dense + components + preparing}
    else:
        bases = 8 * most * (blocks * 6 * most + 3 * min(rows * settings.rank, 24 * most))
        design = {_LANDMARKS: components + max(bases, preparing)}
    if options.tuning and options.solver == "refined":
        # The search keeps two decompositions while it makes a third, at up to four times the rank.
        rank = options.rank or min(32, 4 * settings.rank, most_rank(settings.project))
        size = costs.core_size(settings) * (1 if rows == n else PILOT_CORE_SHARE)
        searching = rows * item * 4 * rank * sum(settings.project) + size * (3 * item * rows + 112 * min(rows, size))
        beyond = searching - components - _KEPT_BYTES - (0 if options.exact else max(bases, preparing))
        design["Use tuning=None, or lower rank or core_shape"] = int(max(beyond, preparing / 2))
    elif options.tuning and not options.exact:
        features = min(2**23, rows * settings.rank * sum(settings.n_landmarks))
        design["Use tuning=None, or lower n_landmarks"] = 3 * item * features + 3 * FOLDS * job.statistics_bytes
    return [samples | {_CHUNKS: reading}, samples | design | {_CHUNKS: _KEPT_BYTES}]


def _solve_needs(job: Job, options: Options) -> Needs:
    if options.solver == "paper":
        return {_LANDMARKS: 4 * job.statistics_bytes}
    squares = 4 if options.form == "stretched" else 4 + len(job.settings.project)
    return {_size_remedy(job): squares * 8 * costs.core_size(job.settings) ** 2 + 2 * _KEPT_BYTES}


def _size_remedy(job: Job) -> str:
    return _LANDMARKS if job.settings.core_shape is None else "Lower core_shape"


def _limit(memory_limit: int | None, worker_memory: int | None = None) -> _Limit:
    if worker_memory and worker_memory < (memory_limit or math.inf):
        return _Limit(worker_memory, "a worker has", "give the workers more memory or fewer threads")
    if memory_limit:
        return _Limit(memory_limit, "memory_limit is", "raise memory_limit")
    return _Limit(_machine_memory(), "this machine has", "use a machine with more memory")


@cache
def _machine_memory() -> int:
    """Return the physical memory, or the container's share of it."""
    try:
        with open("/sys/fs/cgroup/memory.max") as file:
            return min(int(file.read()), psutil.virtual_memory().total)
    except (OSError, ValueError):
        return int(psutil.virtual_memory().total)
