"""What a fit will need in memory and time, estimated before any sample is read."""

import math
import time
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from ntsdr_scale._runtime.threads import one_blas_thread
from ntsdr_scale.features.protocol import Decomposition, PilotCost
from ntsdr_scale.model.fitted import check_components
from ntsdr_scale.solvers.protocol import Dimensions, Needs, SolveCost
from ntsdr_scale.sources.base import READ_BYTES
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.tuning.memory import (
    SMALLER_CHUNKS,
    TaskLayout,
    Workers,
    Workload,
    choose_layout,
    format_size,
    layouts,
    memory_limit_of,
    pass_needs,
    total_bytes,
)
from ntsdr_scale.tuning.options import Options
from ntsdr_scale.tuning.pilot import pilot_size
from ntsdr_scale.tuning.scoring import scoring_work
from ntsdr_scale.tuning.search import search_budget

FIT_COLUMNS = "y", "weights", "covariates"  # that the pass of a fit reads beside X
STARTING_WORK = 4e10  # loading the compiled code, and opening the store
SPENT_SHARE = 0.7  # of the search's budget
WORK_PER_CHUNK = 3e7  # zarr's own, which one thread of each process does
TYPICAL_RESPONSE_FEATURES = 16
UNRETURNED_BYTES = 30 * 10**6  # freed by an earlier step, but not given back to the system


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


def affordable(data: Collection, options: Options, n_classes: int | None, workers: Workers) -> Options:
    """Return the options with only the decompositions that are possible here, or refuse the fit."""
    return replace(options, decompositions=tuple(fit.decomposition for fit in _fits(data, options, n_classes, workers)))


def estimate(data: Collection, options: Options, n_classes: int | None, workers: Workers) -> Plan:
    """Where "auto" has yet to choose, reckon with the slowest decomposition and with the largest."""
    fits, n = _fits(data, options, n_classes, workers), len(data)
    layout, work = max((fit.layout_and_work(workers) for fit in fits), key=lambda found: found[1])
    memory = max(fit.peak_bytes(workers) for fit in fits)
    work += STARTING_WORK + (len(fits) > 1) * sum(fit.opening_work() for fit in fits)
    threads = min(layout.threads, math.ceil(n / layout.batch_rows))
    return Plan(n, options.sample_shape, memory, work / matrix_product_rate(), threads, min(n, layout.task_rows))


def _fits(data: Collection, options: Options, n_classes: int | None, workers: Workers) -> list["_Fit"]:
    fits, refusals = [], []
    for decomposition in options.decompositions:
        try:
            fit = _Fit.of(data, options, decomposition, n_classes)
            fit.peak_bytes(workers)
            fits.append(fit)
        except ValueError as refusal:
            refusals.append(refusal)
    if not fits:
        raise refusals[0]
    return fits


@dataclass(frozen=True, eq=False)
class _Fit:
    """A fit with one decomposition's defaults."""

    decomposition: Decomposition[Any]
    options: Options
    job: Workload
    rows: int  # of the pilot
    pilot: PilotCost
    solve: SolveCost

    @staticmethod
    def of(data: Collection, options: Options, decomposition: Decomposition[Any], n_classes: int | None) -> "_Fit":
        settings, solver = decomposition.defaults(), options.solver
        cost, rows = settings.cost(options.sample_shape), pilot_size(options.n, options.sample_shape, options.exact)
        check_components(solver.settings.n_components, solver.settings.form, cost.mode_widths)
        sizes = Dimensions(settings, cost, n_classes or TYPICAL_RESPONSE_FEATURES, n_classes is not None, options.dtype)
        job = Workload(data.X, cost, options.dtype, solver.sum_cost(sizes), columns=data.columns(*FIT_COLUMNS))
        pilot = decomposition.pilot_cost(rows, options.dtype)
        return _Fit(decomposition, options, job, rows, pilot, solver.solve_cost(sizes, rows))

    def peak_bytes(self, workers: Workers) -> int:
        """Refuse with the largest need of any phase, so that one change of the limit is enough."""
        job, given = self.job, self.options.memory_limit
        limit, phases = memory_limit_of(given), self._pilot_needs()
        if self.options.solver.keeps_all:
            return limit.check(max(phases, key=total_bytes))
        phases.append(self.solve.solving_needs)
        if given or not workers.is_cluster:
            phases.append(min((pass_needs(job, each, workers) for each in layouts(job, workers)), key=total_bytes))
        peak = limit.check(max(phases, key=total_bytes))
        return max(peak, total_bytes(pass_needs(job, choose_layout(job, workers, given), workers)))

    def opening_work(self) -> float:
        return self.pilot.work + scoring_work(self.pilot.proxy_settings or self.job.cost, self.rows)

    def layout_and_work(self, workers: Workers) -> tuple[TaskLayout, float]:
        job, options, X = self.job, self.options, self.job.X
        work = self.rows * job.reading_work + self.pilot.work + self.solve.work
        if options.tuning and options.scores_settings:
            work += SPENT_SHARE * search_budget(self.decomposition, options, self.rows)
        if options.solver.keeps_all:
            return TaskLayout(options.n, options.n, 1, 1), work
        layout = choose_layout(job, workers, options.memory_limit)
        processes = max(1, layout.threads / workers.threads_per_process)
        chunks = options.n * X.row_bytes / X.chunk_bytes if X.chunk_bytes else 0
        return layout, work + job.elapsed_work(layout) + chunks * WORK_PER_CHUNK / processes

    def _pilot_needs(self) -> list[Needs]:
        """Return the needs of reading the pilot, and of designing the model on it. The client does both."""
        job, pilot, rows = self.job, self.pilot, self.rows
        samples = {"Use smaller samples, or store them in a smaller dtype": rows * job.X.row_bytes}
        reading = 0
        for source in (each for each in (job.X, *job.columns.values()) if not each.in_memory):
            at_once = min(len(source), max(1, READ_BYTES // source.row_bytes))
            reading = max(reading, 3 * at_once * source.row_bytes + source.decoding_bytes(at_once))
        design = {pilot.remedy: pilot.bytes}
        for remedy, size in self.solve.pilot_needs.items():
            design[remedy] = design.get(remedy, 0) + size
        if self.options.scores_settings:
            size = (pilot.proxy_settings or job.cost).core_size
            searching = pilot.searching_bytes + size * (3 * np.dtype(job.dtype).itemsize * rows + 112 * min(rows, size))
            remedy = f"Use tuning=None, or {job.cost.remedy[0].lower()}{job.cost.remedy[1:]}"
            design[remedy] = max(0, searching - pilot.bytes - UNRETURNED_BYTES)
        return [samples | {SMALLER_CHUNKS: reading}, samples | design | {SMALLER_CHUNKS: UNRETURNED_BYTES}]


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
