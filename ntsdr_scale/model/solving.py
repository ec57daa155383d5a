"""From the statistics to predictors and a head."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ntsdr_scale._runtime.threads import one_blas_thread
from ntsdr_scale.arrays import Array
from ntsdr_scale.features.readout import Readout
from ntsdr_scale.features.response import response_features
from ntsdr_scale.model.dimension import MIN_ROWS, estimate_dimension, held_out_folds
from ntsdr_scale.model.statistics import Recipe, Statistics
from ntsdr_scale.solvers.heads import (
    Calibration,
    KernelRidgeHead,
    Scores,
    find_scores,
    fit_kernel_ridge,
    fit_lda,
    fit_trends,
)
from ntsdr_scale.solvers.held_out import MIN_HELD_OUT_GAIN
from ntsdr_scale.solvers.moments import MANY_RESPONSES, Moments
from ntsdr_scale.solvers.nuisance import GroupSums, center_by_group
from ntsdr_scale.solvers.protocol import FOLDS, SolverInputs
from ntsdr_scale.solvers.reservoir import Reservoir
from ntsdr_scale.solvers.ridge import fit_ridge
from ntsdr_scale.solvers.solution import MAX_LEVERAGE, Regression, Sizes, Solution, SolveSettings

MAX_CROSS_VALIDATED_ROWS = 300
MIN_CROSS_VALIDATED_LEVERAGE = 0.1
MAX_LEAKING_GAIN = 0.9  # held-out groups that keep less of the held-out rows' fit show that a group gives its rows away
MIN_REFERENCE_SHARE = 0.2  # of the samples; a solve on fewer says too little about the whole model


@dataclass(frozen=True, eq=False)
class HeldOutFit:
    """Pilot rows, each with the centred class indicators that were fitted to it without its group."""

    classes: Array  # (c,) of the pilot
    fitted: Array  # (n, c)
    y: Array  # (n,)
    weights: Array  # (n,)


@dataclass(frozen=True, eq=False)
class HeadInputs:
    """What the pilot gives a classifier or a regressor. It is fixed, so merging leaves a classifier exact."""

    calibration: Reservoir | None
    held_out_ratios: tuple[float, float]  # see ``HeldOut.ratios``
    by_groups: HeldOutFit | None = None  # where there are groups, it calibrates in place of the reservoir


def solver_inputs(recipe: Recipe, statistics: Statistics) -> SolverInputs:
    count = statistics.n_distinct
    if count is None and isinstance(statistics.sums, Moments) and not recipe.first_format:
        count = statistics.sums.count**2 / statistics.sums.squared_weights  # Kish's
    return SolverInputs(recipe.feature_map, recipe.response_map, statistics.sums, statistics.reservoir, count)


def solve(
    recipe: Recipe,
    statistics: Statistics,
    settings: SolveSettings,
    head: HeadInputs | None,
    reference: Reservoir | None = None,
    reference_summed: bool = False,
) -> Solution:
    """Return the predictors, and with ``head`` a classifier or a regressor on them.

    Where the size is "auto", the ``reference`` samples choose it. Without them it keeps 95% of the in-sample fit.
    """
    if settings.form == "stretched" and settings.n_components is None and statistics.classes is not None:
        # Predictors beyond the number of features are zero, and with very many classes they would fill the memory.
        size = min(len(statistics.classes) - 1, max(recipe.feature_map.core_size, MANY_RESPONSES))
        settings = replace(settings, n_components=size)
    inputs = solver_inputs(recipe, statistics)
    if settings.n_components is not None or reference is None:
        solution, regression = recipe.accumulator.solve(inputs, settings)
    else:
        solution, regression = _solve_for_auto(recipe, statistics, settings, reference, reference_summed)
    if head is None:
        return solution
    # The ridge's leave-one-out formula is exact for the whole operator. Tucker and CP keep only a share of its fit.
    is_constrained = regression is not None and settings.form != "stretched" and reference is not None
    with one_blas_thread():
        kept = statistics.reservoir and statistics.reservoir.distinct()
        if regression is None:
            assert kept is not None
            regression = _regress_reservoir(recipe, statistics, kept, solution.readout)
        leverage = regression.leverage * (min(1.0, float(solution.spectrum.sum())) if is_constrained else 1)
        scores = find_scores(regression.adjusted or regression.covariances, regression.coefficients, leverage)
        if statistics.classes is None:
            assert kept is not None
            regressor = _fit_regressor(recipe, kept, solution.readout, regression, scores)
            if reference is not None and _groups_leak(reference, head, inputs.count):
                regressor = _calibrated_for_groups(regressor, recipe, settings, reference, solution)
            return replace(solution, head=regressor)
        calibration, ratios = _calibration(statistics.classes, head, solution.readout, regression, scores)
        if is_constrained and reference and _are_few(reference, statistics.classes, regression.covariances.n, leverage):
            calibration, ratios = _cross_validated(recipe, statistics.classes, settings, reference, solution, scores)
        lda = fit_lda(regression.covariances, scores, calibration, ratios, shrinkage=not recipe.first_format)
        return replace(solution, head=lda)


def _solve_for_auto(
    recipe: Recipe, statistics: Statistics, settings: SolveSettings, reference: Reservoir, reference_summed: bool
) -> tuple[Solution, Regression | None]:
    estimate = None

    def choose(settled: SolveSettings, largest: Sizes, in_sample: Callable[[], Sizes]) -> Sizes:
        nonlocal estimate
        with one_blas_thread():
            folds = held_out_folds(recipe, statistics, settled, reference, reference_summed, largest)
            estimate = estimate_dimension(folds, largest, in_sample) if folds else None
        return in_sample() if estimate is None else estimate.sizes

    solution, regression = recipe.accumulator.solve_choosing(solver_inputs(recipe, statistics), settings, choose)
    if estimate is None:
        return solution, regression
    return replace(solution, dimensions=estimate.table, has_signal=estimate.has_signal), regression


def _fit_regressor(
    recipe: Recipe, kept: Reservoir, readout: Readout, regression: Regression, scores: Scores
) -> KernelRidgeHead:
    assert recipe.response_map is not None
    rows = regression.center(readout(kept.terms), kept.groups)
    response = recipe.response_map.features(kept.y)
    y = recipe.response_map.standardise(kept.y)
    head = fit_kernel_ridge(regression.covariances, scores, rows, response, y, kept.weights, kept.count)
    if recipe.adjustment is not None or recipe.first_format:  # a trend would bring back what was adjusted for
        return head
    sketches = recipe.feature_map.linear_sketch(kept.terms)
    return head if sketches is None else replace(head, trends=fit_trends(sketches, y, kept.weights))


def _groups_leak(reference: Reservoir, head: HeadInputs, n: float | None) -> bool:
    """Say whether the model fits new groups clearly worse than new rows, and the reference rows can tell how much."""
    has_groups = reference.groups is not None and len(np.unique(reference.groups)) > 1
    is_large = n is not None and len(reference.y) >= max(MIN_ROWS, MIN_REFERENCE_SHARE * n)
    return has_groups and is_large and head.held_out_ratios[0] < MAX_LEAKING_GAIN


def _calibrated_for_groups(
    head: KernelRidgeHead, recipe: Recipe, settings: SolveSettings, reference: Reservoir, solution: Solution
) -> KernelRidgeHead:
    """Shrink the estimates towards the mean, by the slope of y on the estimates of held-out groups.

    The head has learned from rows whose groups were in the training set, and so trusts the predictors too much.
    """
    assert recipe.response_map is not None and reference.groups is not None
    predictors = solution.readout(reference.terms)
    mean = np.average(predictors, axis=0, weights=reference.weights)
    try:
        held_out = mean + _out_of_fold(predictors - mean, recipe, None, settings, reference, solution)
    except ValueError:  # within some folds the covariates determine the response
        return head
    if recipe.centers_groups:
        held_out = center_by_group(held_out, reference.groups)
    y = recipe.response_map.standardise(reference.y)
    found = Moments.of(head(held_out), y, reference.weights).covariances()
    variances = np.diag(found.ff)
    slopes = np.divide(np.diag(found.fy), variances, out=np.ones_like(variances), where=variances > 1e-12)
    return head.shrunk(np.clip(slopes, MIN_HELD_OUT_GAIN, 1), found.response_mean)


def _calibration(
    classes: Array, head: HeadInputs, readout: Readout, regression: Regression, scores: Scores
) -> tuple[Calibration, tuple[float, float]]:
    """Return the rows that set a classifier's temperature, and the held-out ratios, both from the pilot."""
    covariances = regression.covariances
    source = head.by_groups or head.calibration
    assert source is not None
    known = np.flatnonzero(np.isin(source.y, classes))
    codes = np.searchsorted(classes, source.y[known])
    weights = match_priors(source.weights[known], codes, covariances.response_mean)
    if isinstance(source, HeldOutFit):
        shared = np.isin(source.classes, classes)
        held_out = source.fitted[np.ix_(known, shared)] @ scores.axes[np.searchsorted(classes, source.classes[shared])]
    else:
        rows = source.take(known)
        predictors = regression.center(readout(rows.terms), rows.groups) - covariances.feature_mean
        held_out = scores.left_out_of_classes(predictors, codes, covariances.response_mean)
    return Calibration(held_out, codes, weights, is_held_out=head.by_groups is not None), head.held_out_ratios


def _are_few(reference: Reservoir, classes: Array, n: float, leverage: float) -> bool:
    """Say whether the reference rows are about all the samples, and so few that the optimism decides the threshold."""
    is_whole = reference.nuisance is None and np.array_equal(np.unique(reference.y), classes)
    return (
        is_whole
        and len(reference.y) >= MIN_ROWS
        and n <= min(1.25 * len(reference.y), MAX_CROSS_VALIDATED_ROWS)
        and leverage > MIN_CROSS_VALIDATED_LEVERAGE
    )


def _cross_validated(
    recipe: Recipe, classes: Array, settings: SolveSettings, reference: Reservoir, solution: Solution, scores: Scores
) -> tuple[Calibration, tuple[float, float]]:
    """Return what ``_calibration`` does, from scores that are out of fold."""
    predictors = solution.readout(reference.terms)
    predictors -= np.average(predictors, axis=0, weights=reference.weights)
    held_out = _out_of_fold(predictors @ scores.projection, recipe, classes, settings, reference, solution)
    codes = np.searchsorted(classes, reference.y)
    corrected = scores.left_out_of_classes(
        predictors, codes, np.bincount(codes, reference.weights) / reference.weights.sum()
    )
    means = GroupSums.of(corrected, codes, reference.weights).means(codes)
    gain = max(float(np.vdot(held_out, means) / (np.vdot(means, means) or 1)), MIN_HELD_OUT_GAIN)
    spread = float(np.sum((held_out - gain * means) ** 2) / (np.sum((corrected - means) ** 2) or 1)) or 1.0
    return Calibration(held_out, codes, reference.weights, is_held_out=True), (gain, spread)


def _out_of_fold(
    in_sample: Array,
    recipe: Recipe,
    classes: Array | None,
    settings: SolveSettings,
    reference: Reservoir,
    solution: Solution,
) -> Array:
    """Return centered linear functions of the predictors, ``in_sample`` (n, k), from solves without each fold.

    Each fold's predictors are mapped onto them by least squares on its training rows.
    """
    assert solution.eta is not None
    settings = replace(settings, eta=(solution.eta,))
    sizes = solution.n_components
    held_out = np.empty_like(in_sample)
    folds = reference.folds(FOLDS)
    for out in (folds == fold for fold in np.unique(folds)):
        sums = recipe.sum_reservoir(reference.take(np.flatnonzero(~out)), classes)
        inputs = SolverInputs(recipe.feature_map, recipe.response_map, sums, None, float(np.sum(~out)))
        trial = recipe.accumulator.trial_predictors(inputs, settings, reference.terms, sizes)(sizes)
        trial = trial - trial[~out].mean(axis=0)
        held_out[out] = trial[out] @ np.linalg.lstsq(trial[~out], in_sample[~out], rcond=1e-8)[0]
    return held_out


def _regress_reservoir(recipe: Recipe, statistics: Statistics, kept: Reservoir, readout: Readout) -> Regression:
    """The paper solver's sums lack the predictors' covariance, so it comes from the reservoir."""
    response = response_features(recipe.response_map, kept.y, statistics.classes)
    weights = kept.weights
    if statistics.classes is not None and statistics.sums is not None:
        weights = match_priors(weights, np.searchsorted(statistics.classes, kept.y), statistics.priors)
    predictors = readout(kept.terms)
    center = predictors.mean(axis=0)
    spread = predictors.std(axis=0)
    round_off = 100 * np.finfo(recipe.feature_map.dtype).eps * np.abs(center)
    gain = (spread > np.maximum(1e-9 * spread.max(), round_off)) / np.where(spread > 0, spread, 1)
    found = Moments.of((predictors - center) * gain, response, weights).covariances(kept.count)
    ridge = fit_ridge(found.ff, found.fy, float(np.trace(found.yy)), found.n, None)
    unscaled = replace(
        found,
        feature_mean=center + found.feature_mean * spread,
        ff=found.ff * np.outer(spread, spread),
        fy=found.fy * spread[:, None],
    )
    leverage = min(ridge.degrees_of_freedom / found.n, MAX_LEVERAGE)
    return Regression(unscaled, ridge.coefficients * gain[:, None], leverage)


def match_priors(weights: Array, codes: Array, priors: Array) -> Array:
    """Reweight rows of the classes ``codes``, so that each class has its share of the whole collection."""
    totals = np.bincount(codes, weights, len(priors))
    return weights * (priors * totals.sum() / np.where(totals > 0, totals, math.inf))[codes]
