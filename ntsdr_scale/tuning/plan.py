"""What a fit will need in memory and time, estimated before any sample is read."""

import math
import time
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from ntsdr_scale._runtime.threads import one_blas_thread
from ntsdr_scale.features.protocol import Decomposition, PilotCost
from ntsdr_scale.features.streaming import max_held_rows
from ntsdr_scale.model.fitted import check_components
from ntsdr_scale.solvers.protocol import Dimensions, Needs, SolveCost, SumCost
from ntsdr_scale.sources.base import READ_BYTES
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.scan import ROWS_OF_EACH_CLASS, count_groups
from ntsdr_scale.tuning.design import N_LANDMARKS_Y
from ntsdr_scale.tuning.memory import (
    FEWER_GROUP_SUMS,
    SMALLER_CHUNKS,
    SMALLER_NETWORK,
    TaskLayout,
    Workers,
    Workload,
    choose_layout,
    format_size,
    joined_needs,
    layouts,
    memory_limit_of,
    pass_needs,
    total_bytes,
)
from ntsdr_scale.tuning.options import Options
from ntsdr_scale.tuning.pilot import search_pilot_size
from ntsdr_scale.tuning.scoring import scoring_bytes, scoring_work
from ntsdr_scale.tuning.search import search_budget

STARTING_WORK = 4e10  # loading the compiled code, and opening the store
SPENT_SHARE = 0.7  # of the search's budget
WORK_PER_CHUNK = 3e7  # zarr's own, which one thread of each process does
RESPONSE_FEATURES_PER_TARGET = 16  # typically, up to the number of landmarks
KEPT_RESPONSE_ROWS = 6144  # by the sketch of duplicates and the reservoir together
GROUP_SUM_COPIES = 4.25  # in the solve
RESPONSE_COPIES = 6  # of the pilot's y, while its map is fitted and its duplicates are found
UNRETURNED_BYTES = 30 * 10**6  # freed by an earlier step, but not given back to the system


@dataclass(frozen=True)
class Plan:
    """What a fit will need, estimated before any sample is read. An estimator's ``plan`` returns it.

    Attributes
    ----------
    n_samples : int
    sample_shape : tuple of int
        The shape in which samples are decomposed.
    memory : int
        The peak of each process, in bytes. Data that is already in memory comes on top.
    seconds : float
        The time of the fit, from counts of work and this machine's speed.
    threads : int
        The threads that the pass will use.
    task_rows : int
        The largest number of samples in one task.
    """

    n_samples: int
    sample_shape: tuple[int, ...]
    memory: int
    seconds: float
    threads: int
    task_rows: int

    def __str__(self) -> str:
        return (
            f"{self.n_samples:,} samples of {' x '.join(map(str, self.sample_shape))}: about {self.seconds:,.1f} s and "
            f"{format_size(self.memory)} a process, "
            f"on {self.threads} thread{'s' * (self.threads > 1)} in tasks of up to {self.task_rows:,} samples"
        )


def fit_workload(data: Collection, sizes: Dimensions, sums: SumCost, n_groups: int = 0) -> Workload:
    """Return the sizes of a fit's pass. ``n_groups`` is the number of groups to center, if any."""
    kept_bytes = min(len(data), KEPT_RESPONSE_ROWS) * 8 * _n_targets(data)
    return Workload(
        X=data.X,
        cost=sizes.cost,
        dtype=sizes.dtype,
        sums=replace(sums, bytes=sums.bytes + kept_bytes),
        columns=data.columns("y", "weights", "covariates", *(["groups"] if n_groups else [])),
        n_groups=n_groups,
        group_bytes=8 * (sizes.cost.core_size + sizes.n_responses),
    )


def _n_targets(data: Collection) -> int:
    return 1 if data.y is None else math.prod(data.y.shape[1:])


def affordable(data: Collection, options: Options, n_classes: int | None, workers: Workers) -> Options:
    """Return the options with only the decompositions that are possible here, or refuse the fit."""
    return replace(options, decompositions=tuple(fit.decomposition for fit in _fits(data, options, n_classes, workers)))


def estimate(data: Collection, options: Options, n_classes: int | None, workers: Workers) -> Plan:
    """Where "auto" has yet to choose, assume the slowest decomposition for the time and the largest for the memory."""
    fits = _fits(data, options, n_classes, workers)
    n = len(data)
    layout, work = max((fit.layout_and_work(workers) for fit in fits), key=lambda found: found[1])
    memory = max(fit.peak_bytes(workers) for fit in fits)
    work += STARTING_WORK + (len(fits) > 1) * sum(fit.opening_work() for fit in fits)
    threads = min(layout.threads, math.ceil(n / layout.batch_rows))
    return Plan(n, options.sample_shape, memory, work / matrix_product_rate(), threads, min(n, layout.task_rows))


def _fits(data: Collection, options: Options, n_classes: int | None, workers: Workers) -> list["_FitCost"]:
    fits = []
    refusals = []
    n_groups = count_groups(data) if options.center_groups else 0
    for decomposition in options.decompositions:
        try:
            fit = _FitCost.of(data, options, decomposition, n_classes, n_groups)
            fit.peak_bytes(workers)
            fits.append(fit)
        except ValueError as refusal:
            refusals.append(refusal)
    if not fits:
        raise refusals[0]
    return fits


@dataclass(frozen=True, eq=False)
class _FitCost:
    """The costs of a fit with one decomposition's default settings."""

    decomposition: Decomposition[Any]
    options: Options
    job: Workload
    n_responses: int
    rows: int  # of the pilot
    held_rows: int  # of those, in memory together
    pilot: PilotCost
    solve: SolveCost

    @staticmethod
    def of(
        data: Collection, options: Options, decomposition: Decomposition[Any], n_classes: int | None, n_groups: int
    ) -> "_FitCost":
        solver = options.solver
        settings = decomposition.defaults()
        cost = settings.cost(options.sample_shape)
        check_components(solver.settings.n_components, solver.settings.form, cost.mode_widths)
        n_responses = n_classes or min(
            RESPONSE_FEATURES_PER_TARGET * _n_targets(data), options.n_landmarks_y or N_LANDMARKS_Y
        )
        sizes = Dimensions(settings, cost, n_responses, n_classes is not None, options.dtype)
        drawn_rows = search_pilot_size(options, n_classes or 1)
        rows = min(options.n, drawn_rows + ROWS_OF_EACH_CLASS * (n_classes or 0))  # rows of rare classes are added
        max_rows = max_held_rows(options.sample_shape)
        return _FitCost(
            decomposition=decomposition,
            options=options,
            job=fit_workload(data, sizes, solver.sum_cost(sizes), n_groups),
            n_responses=n_responses,
            rows=rows,
            held_rows=rows if options.exact or drawn_rows <= max_rows else max_rows,
            pilot=decomposition.pilot_cost(rows, options.dtype),
            solve=solver.solve_cost(sizes, rows),
        )

    def peak_bytes(self, workers: Workers) -> int:
        """Refuse with the largest need of any phase, so that one change of the limit is enough."""
        job = self.job
        given = self.options.memory_limit
        limit = memory_limit_of(given)
        phases = self._pilot_needs()
        if self.options.solver.keeps_all:
            return limit.check(max(phases, key=total_bytes))
        group_sums = int(GROUP_SUM_COPIES * job.n_groups * job.group_bytes)
        phases.append(
            self.solve.solving_needs | {SMALLER_NETWORK: job.cost.process_bytes, FEWER_GROUP_SUMS: group_sums}
        )
        if given or not workers.is_cluster:
            phases.append(min((pass_needs(job, each, workers) for each in layouts(job, workers)), key=total_bytes))
        peak = limit.check(max(phases, key=total_bytes))
        return max(peak, total_bytes(pass_needs(job, choose_layout(job, workers, given), workers)))

    def opening_work(self) -> float:
        return self.pilot.work + scoring_work(self.pilot.proxy_settings or self.job.cost, self.rows)

    def layout_and_work(self, workers: Workers) -> tuple[TaskLayout, float]:
        job = self.job
        options = self.options
        X = job.X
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
        job = self.job
        pilot = self.pilot
        held = {
            "Use smaller samples, or store them in a smaller dtype": self.held_rows * job.X.row_bytes,
            "Use fewer targets": RESPONSE_COPIES * self.rows * job.column_bytes,
            SMALLER_NETWORK: job.cost.process_bytes,
        }
        reading = 0
        for source in (each for each in (job.X, *job.columns.values()) if not each.in_memory):
            at_once = min(len(source), max(1, READ_BYTES // source.row_bytes))
            reading = max(reading, 3 * at_once * source.row_bytes + source.decoding_bytes(at_once))
        design = joined_needs({pilot.remedy: pilot.bytes}, self.solve.pilot_needs)
        if self.options.scores_settings:
            scoring = scoring_bytes(pilot.proxy_settings or job.cost, self.rows, self.n_responses, job.dtype)
            searching = pilot.searching_bytes + scoring
            remedy = f"Use tuning=None, or {job.cost.remedy[0].lower()}{job.cost.remedy[1:]}"
            design[remedy] = max(0, searching - pilot.bytes - UNRETURNED_BYTES)
        return [held | {SMALLER_CHUNKS: reading}, joined_needs(held, design, {SMALLER_CHUNKS: UNRETURNED_BYTES})]


@cache
def matrix_product_rate() -> float:
    """Measure this machine's float32 operations a second on one thread."""
    matrix = np.ones((512, 512), np.float32)
    times = []
    with one_blas_thread():
        for _ in range(8):
            started = time.perf_counter()
            matrix @ matrix
            times.append(time.perf_counter() - started)
    return 2 * len(matrix) ** 3 / min(times)
