"""``n_components="auto"``: the fewest predictors that held-out samples cannot tell from the best.

Functions of one index span many directions of the response's kernel space, so the rank of the regression operator
overstates the dimension. The question here is instead whether a smooth link on fewer predictors does as well.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy.spatial.distance import cdist

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.response import indicators
from ntsdr_scale.model.statistics import Recipe, Statistics
from ntsdr_scale.solvers.moments import Moments
from ntsdr_scale.solvers.protocol import SolverInputs, Sums
from ntsdr_scale.solvers.reservoir import Reservoir
from ntsdr_scale.solvers.solution import SIZES_TRIED, Sizes, SolveSettings

DIMENSION_FOLDS = 3
MIN_ROWS = 30
MAX_ERRORS = 2.0  # a size is as good as the best within so many standard errors
MAX_LOST_GAIN = 0.05  # or within this share of what the best gains over no predictor
MIN_STEP_GAIN = 0.01  # larger sizes are tried until a step adds less than this share

LINK_LANDMARKS = 40
LINK_PENALTIES = np.logspace(-2, 4, 7)
RANK_FREQUENCIES = np.arange(1, 4)


@dataclass(frozen=True, eq=False)
class DimensionEstimate:
    sizes: Sizes
    table: list[dict[str, Any]]  # the rows of ``dimensions_``
    has_signal: bool


def estimate_dimension(folds: list["HeldOutFold"], largest: Sizes, in_sample: Callable[[], Sizes]) -> DimensionEstimate:
    """Compare ever larger sizes, and choose none above ``in_sample()``, which is only called if that matters."""
    comparison = _Comparison(folds)
    none = _with_sides(largest, 0)
    comparison.add(none)
    for step in _ladder(largest):
        before = comparison.least
        for sizes in step:
            comparison.add(sizes)
        has_gained = before - comparison.least > MIN_STEP_GAIN * (comparison.baseline - comparison.least)
        if np.max(step) > 1 and not has_gained:
            break

    def smallest_good() -> Sizes:
        good = [sizes for sizes in comparison.losses if comparison.is_as_good(sizes)]
        return min(good, key=lambda sizes: (np.prod(sizes), comparison.losses[sizes].mean()))

    chosen = smallest_good()
    while untried := [sizes for sizes in _one_smaller(chosen) if sizes not in comparison.losses]:
        for sizes in untried:
            comparison.add(sizes)
        chosen = smallest_good()
    kept = _with_sides(largest, 1) if chosen == none else chosen
    if np.prod(kept) > 1:
        cap = in_sample()
        kept = tuple(map(min, kept, cap)) if isinstance(kept, tuple) and isinstance(cap, tuple) else min(kept, cap)
        if kept not in comparison.losses:
            comparison.add(kept)
    return DimensionEstimate(kept, comparison.table(kept), has_signal=chosen != none)


@dataclass(frozen=True, eq=False)
class HeldOutFold:
    predictors: Callable[[Sizes], Array]  # of the held-out samples, from a solve without them
    samples: Reservoir  # the held-out ones
    targets: Array

    def losses(self, sizes: Sizes) -> Array:
        samples = self.samples
        predictors = self.predictors(sizes) if np.prod(sizes) else np.empty((len(samples.y), 0))
        targets = self.targets
        if samples.nuisance is not None:
            predictors, targets = (
                samples.nuisance.residuals(each, samples.weights)[0] for each in (predictors, targets)
            )
        return link_losses(predictors, targets, samples.weights, samples.groups)


class _Comparison:
    """Each size's held-out loss, a number a sample."""

    def __init__(self, folds: list[HeldOutFold]):
        self.folds = folds
        self.losses: dict[Sizes, Array] = {}
        self.units = np.arange(sum(len(fold.targets) for fold in folds))  # between which the errors are independent
        if folds[0].samples.groups is not None:
            self.units = np.unique(np.concatenate([fold.samples.groups for fold in folds]), return_inverse=True)[1]

    def add(self, sizes: Sizes) -> None:
        self.losses[sizes] = np.concatenate([fold.losses(sizes) for fold in self.folds])

    @property
    def best(self) -> Sizes:
        return min(self.losses, key=lambda sizes: self.losses[sizes].mean())

    @property
    def least(self) -> float:
        return float(self.losses[self.best].mean())

    @property
    def baseline(self) -> float:
        """The loss with no predictor, which is added first."""
        return float(next(iter(self.losses.values())).mean())

    def standard_error(self, sizes: Sizes) -> float:
        """Return that of the difference from the best size's loss."""
        differences = self.losses[sizes] - self.losses[self.best]
        totals = np.bincount(self.units, differences - differences.mean())
        return math.sqrt(totals @ totals * len(totals) / (len(totals) - 1)) / len(differences)

    def is_as_good(self, sizes: Sizes) -> bool:
        least = self.least
        margin = max(MAX_ERRORS * self.standard_error(sizes), MAX_LOST_GAIN * (self.baseline - least))
        return bool(self.losses[sizes].mean() - least <= margin)

    def table(self, chosen: Sizes) -> list[dict[str, Any]]:
        unit = self.baseline or 1.0
        return [
            {
                "n_components": sizes,
                "loss": float(self.losses[sizes].mean()) / unit,
                "standard_error": self.standard_error(sizes) / unit,
                "chosen": sizes == chosen,
            }
            for sizes in sorted(self.losses, key=lambda sizes: (np.prod(sizes), sizes))
        ]


def link_losses(predictors: Array, targets: Array, weights: Array, groups: Array | None = None) -> Array:
    """Return each row's held-out squared error (n,) under a small kernel ridge regression of ``targets`` (n, c).

    Its inputs are the ``predictors`` (n, k) and their Gaussian kernel with the first rows. With the hat matrix H and
    the residuals r, leaving out a row, or one of the ``groups``, gives ``(I - H_gg)^-1 r_g``.
    """
    roots = np.sqrt(weights / weights.mean())[:, None]
    spread = predictors.std(axis=0)
    inputs = (predictors - predictors.mean(axis=0))[:, spread > 0] / spread[spread > 0]
    if inputs.shape[1]:
        kernel = np.exp(-cdist(inputs, inputs[:LINK_LANDMARKS], "sqeuclidean") / (2 * inputs.shape[1]))
        inputs = np.hstack([inputs, kernel])
    inputs = (inputs - np.average(inputs, axis=0, weights=weights)) * roots
    variances, axes = np.linalg.eigh(inputs.T @ inputs)
    basis = np.hstack([roots / math.sqrt(len(roots)), inputs @ axes])
    targets = targets * roots
    projections = basis.T @ targets
    codes = np.arange(len(targets)) if groups is None else np.unique(groups, return_inverse=True)[1]
    blocks = [np.flatnonzero(codes == code) for code in np.flatnonzero(np.bincount(codes) > 1)] if codes.any() else []

    def losses(penalty: float) -> Array:
        shrinkage = np.r_[1, 1 / (np.maximum(variances, 0) + penalty)]
        residuals = targets - basis @ (shrinkage[:, None] * projections)
        held_out = residuals / np.maximum(1 - basis**2 @ shrinkage, 1e-9)[:, None]
        for rows in blocks:
            hat = (basis[rows] * shrinkage) @ basis[rows].T
            held_out[rows] = np.linalg.solve((1 + 1e-9) * np.eye(len(rows)) - hat, residuals[rows])
        return np.sum(held_out**2, axis=1)

    return min(map(losses, LINK_PENALTIES if len(variances) else LINK_PENALTIES[:1]), key=np.mean)


def link_targets(y: Array) -> Array:
    """Return the indicators of labels (n,), or cosines of the ranks of numbers (n, n_targets), which ignore skew."""
    if y.ndim == 1:
        return indicators(y, np.unique(y))
    from scipy.stats import rankdata  # slow to import

    ranks = rankdata(y, axis=0) / len(y)
    return (np.cos(np.pi * ranks[:, :, None] * RANK_FREQUENCIES) / RANK_FREQUENCIES).reshape(len(y), -1)


def held_out_folds(
    recipe: Recipe, statistics: Statistics, settings: SolveSettings, reference: Reservoir, summed: bool, largest: Sizes
) -> list[HeldOutFold]:
    """Split the ``reference`` samples into folds, and solve without each. Return none if the samples are too few.

    ``summed`` says that the statistics include them, so that the other samples' sums can be had by subtraction.
    """
    if statistics.classes is not None:
        reference = reference.take(np.flatnonzero(np.isin(reference.y, statistics.classes)))
    if len(reference.y) < MIN_ROWS:
        return []
    try:
        return list(_solve_folds(recipe, statistics, settings, reference, summed, largest))
    except ValueError:  # the other folds have one class, or too few vectors for this size
        return []


def _solve_folds(
    recipe: Recipe, statistics: Statistics, settings: SolveSettings, reference: Reservoir, summed: bool, largest: Sizes
) -> Iterator[HeldOutFold]:
    n = len(reference.y)
    if reference.groups is not None and len(np.unique(reference.groups)) < 2:
        reference = replace(reference, groups=None)
    count = statistics.n_distinct or statistics.n_rows
    total = statistics.sums
    # The other samples can join in only if none of them repeats a held-out one, or is of its group.
    uses_rest = (
        summed
        and isinstance(total, Moments)
        and reference.groups is None
        and reference.nuisance is None
        and count > max(1.25 * n, 0.95 * statistics.n_rows)
        and math.isclose(total.count + statistics.n_outliers, statistics.n_rows, rel_tol=1e-3)
    )
    folds = np.zeros(n, int) if uses_rest and count > DIMENSION_FOLDS * n else reference.folds(DIMENSION_FOLDS)
    targets = link_targets(reference.y)

    def solve_without(out: Array, held_out: Reservoir) -> Callable[[Sizes], Array]:
        others = reference.take(np.flatnonzero(~out))
        sums: Sums | None = None
        if uses_rest and isinstance(total, Moments):
            sums = total.without(cast(Moments, recipe.sum_reservoir(held_out, statistics.classes)))
        elif total is not None:
            sums = recipe.sum_reservoir(others, statistics.classes)
        inputs = SolverInputs(
            recipe.feature_map, recipe.response_map, sums, others, (count if uses_rest else n) - out.sum()
        )
        return recipe.accumulator.trial_predictors(inputs, settings, held_out.terms, largest)

    for fold in np.unique(folds):
        held_out = reference.take(np.flatnonzero(folds == fold))
        yield HeldOutFold(solve_without(folds == fold, held_out), held_out, targets[folds == fold])


def _with_sides(largest: Sizes, side: int) -> Sizes:
    return tuple(min(side, each) for each in largest) if isinstance(largest, tuple) else min(side, largest)


def _ladder(largest: Sizes) -> Iterator[list[Sizes]]:
    """Yield ever larger sizes, the same in all modes. The second step also has those that grow one mode alone."""
    rungs = list(dict.fromkeys([*(_with_sides(largest, side) for side in SIZES_TRIED), largest]))
    for index, sizes in enumerate(rungs):
        uneven = _one_smaller(sizes) if index == 1 else []
        yield [*(each for each in uneven if each != rungs[0]), sizes]


def _one_smaller(sizes: Sizes) -> list[Sizes]:
    if not isinstance(sizes, tuple):
        return [sizes - 1] if sizes > 1 else []
    return [(*sizes[:mode], side - 1, *sizes[mode + 1 :]) for mode, side in enumerate(sizes) if side > 1]
