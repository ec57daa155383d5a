"""What a fit will need in memory and time, estimated before any sample is read."""

import math
import time
from dataclasses import dataclass
from functools import cache

import numpy as np

from ntsdr_scale.engine.scheduling import Scheduler
from ntsdr_scale.planning.layout import Job
from ntsdr_scale.planning.memory import TooLargeError, fit_memory, format_size
from ntsdr_scale.threads import one_blas_thread
from ntsdr_scale.tuning import costs
from ntsdr_scale.tuning.options import Options
from ntsdr_scale.tuning.pilot import FOLDS, pilot_size
from ntsdr_scale.tuning.search import search_budget

__all__ = ["Plan", "TooLargeError", "estimate"]

STARTING_WORK = 4e10  # loading the compiled code, and opening the store
SOLVE_FACTORS = {"stretched": 1.2, "tucker": 8, "cp": 8}  # over the ridge path's work
SPENT_SHARE = 0.7  # of the search's budget
WORK_PER_CHUNK = 3e7  # zarr's own, which one thread of each process does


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
            f"{format_size(self.memory)} a process, "
            f"on {self.threads} thread{'s' * (self.threads > 1)} in tasks of up to {self.task_rows:,} samples"
        )


def estimate(job: Job, options: Options, scheduler: Scheduler) -> Plan:
    layout, memory = fit_memory(job, options, scheduler)
    n, X = len(job.X), job.X
    work = STARTING_WORK + _client_work(job, options)
    if not (options.exact and options.solver == "paper"):
        processes = layout.threads / scheduler.threads_per_process
        chunks = n * X.row_bytes / X.chunk_bytes if X.chunk_bytes else 0
        work += job.elapsed_work(layout) + chunks * WORK_PER_CHUNK / processes
    threads = min(layout.threads, math.ceil(n / layout.batch_rows))
    return Plan(n, options.sample_shape, memory, work / matrix_product_rate(), threads, min(n, layout.task_rows))


def _client_work(job: Job, options: Options) -> float:
    """Return the work before and after the pass: the pilot, the search and the solve."""
    n, settings, order = len(job.X), job.settings, len(options.sample_shape)
    rows = n if options.exact else pilot_size(n, options.sample_shape)
    double = np.dtype(job.dtype).itemsize / 4
    work = rows * (double * costs.decomposition_work(settings, options.sample_shape) + job.reading_work)
    work += rows * 1000 * math.prod(options.sample_shape)  # the mean, the spread and the principal axes, in float64
    if options.solver == "refined":
        work += costs.basis_work(settings, rows) * (0.5 if options.exact else 1)  # no landmarks are chosen
        work += costs.ridge_work(costs.core_size(settings)) * SOLVE_FACTORS[options.form]
        return work + (SPENT_SHARE * search_budget(settings, options, n, rows) if options.tuning else 0)
    searched = options.tuning is not None and (options.eta is None or options.epsilon is None)
    if options.exact:
        size = n * settings.rank * (2 ** (order - 1) if settings.sign == "symmetric" else 1)
        return work + order * (30 * size**3 + 5e3 * size**2) * (3 * FOLDS if searched else 1)
    solving = 2e3 * job.n_responses * costs.core_size(settings)
    tuning = min(rows, 2**23 / (settings.rank * sum(settings.n_landmarks))) * 4 * job.computing_work + 100 * solving
    return work + costs.basis_work(settings, rows) + solving + (tuning if searched else 0)


@cache
def matrix_product_rate() -> float:
    """Measure this machine's float32 operations a second on one thread."""
    matrix, times = np.ones((512, 512), np.float32), []
    with one_blas_thread():
        for _ in range(8):
            started = time.perf_counter()
            matrix @ matrix
            times.append(time.perf_counter() - started)
    return 2 * len(matrix) ** 3 / min(times)
