"""From the statistics to predictors and a head."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ntsdr_scale._runtime.threads import one_blas_thread
from ntsdr_scale.arrays import Array
from ntsdr_scale.features.readout import Readout
from ntsdr_scale.features.response import indicators, response_features
from ntsdr_scale.model.statistics import Recipe, Statistics
from ntsdr_scale.solvers.heads import KernelRidgeHead, LDAHead, find_scores, fit_discriminant, fit_link
from ntsdr_scale.solvers.moments import Moments
from ntsdr_scale.solvers.protocol import Gathered
from ntsdr_scale.solvers.reservoir import Reservoir
from ntsdr_scale.solvers.ridge import fit_ridge
from ntsdr_scale.solvers.solution import Regression, Solution, SolveSettings
from ntsdr_scale.solvers.trend import fit_trends


@dataclass(frozen=True, eq=False)
class HeadInputs:
    """What the pilot gives a classifier or a regressor. It is fixed, so merging leaves a classifier exact."""

    calibration: Reservoir | None
    held_out_ratios: tuple[float, float]  # see ``HeldOut.ratios``


def solve(recipe: Recipe, statistics: Statistics, settings: SolveSettings, head: HeadInputs | None) -> Solution:
    if settings.form == "stretched" and settings.n_components is None and statistics.classes is not None:
        settings = replace(settings, n_components=len(statistics.classes) - 1)
    with one_blas_thread():
        count = statistics.census.count() if statistics.census else None
    gathered = Gathered(recipe.feature_map, recipe.response_map, statistics.sums, statistics.kept, count)
    solution, regression = recipe.summation.solve(gathered, settings)
    if head is None:
        return solution
    with one_blas_thread():
        statistics = replace(statistics, kept=statistics.kept and statistics.kept.distinct())
        regression = regression or _regress_kept(recipe, statistics, solution.readout)
        return replace(solution, head=_fit_head(recipe, statistics, solution.readout, regression, head))


def _fit_head(
    recipe: Recipe, statistics: Statistics, readout: Readout, regression: Regression, head: HeadInputs
) -> LDAHead | KernelRidgeHead:
    scores = find_scores(regression.covariances, regression.coefficients, regression.leverage)
    if recipe.response_map is not None:
        kept = statistics.kept
        assert kept is not None
        rows, response = readout(kept.terms), recipe.response_map.features(kept.y)
        y = recipe.response_map.standardise(kept.y)
        link = fit_link(regression.covariances, scores, rows, response, y, kept.weights, kept.count)
        return link if kept.signatures is None else replace(link, trends=fit_trends(kept.signatures, y, kept.weights))
    assert head.calibration is not None and statistics.classes is not None
    known = np.flatnonzero(np.isin(head.calibration.y, statistics.classes))
    columns = indicators(head.calibration.y[known], statistics.classes)
    weights = _to_priors(head.calibration.weights[known], columns, regression.covariances.response_mean)
    calibration = readout(head.calibration.terms.take(known)), columns, weights
    return fit_discriminant(
        regression.covariances, scores, calibration, head.held_out_ratios, recipe.screen is not None
    )


def _regress_kept(recipe: Recipe, statistics: Statistics, readout: Readout) -> Regression:
    """The paper solver's sums lack the predictors' covariance, so it comes from the kept samples."""
    kept = statistics.kept
    assert kept is not None
    response, weights = response_features(recipe.response_map, kept.y, statistics.classes), kept.weights
    if statistics.classes is not None and statistics.sums is not None:
        weights = _to_priors(weights, response, statistics.sums.response_sum / statistics.sums.count)
    predictors = readout(kept.terms)
    centre, spread = predictors.mean(axis=0), predictors.std(axis=0)
    round_off = 100 * np.finfo(recipe.feature_map.dtype).eps * np.abs(centre)
    gain = (spread > np.maximum(1e-9 * spread.max(), round_off)) / np.where(spread > 0, spread, 1)
    found = Moments.of((predictors - centre) * gain, response, weights).covariances(kept.count)
    ridge = fit_ridge(found.ff, found.fy, float(np.trace(found.yy)), found.n, None)
    unscaled = replace(
        found,
        feature_mean=centre + found.feature_mean * spread,
        ff=found.ff * np.outer(spread, spread),
        fy=found.fy * spread[:, None],
    )
    return Regression(unscaled, ridge.coefficients * gain[:, None], min(ridge.degrees_of_freedom / found.n, 0.9))


def _to_priors(weights: Array, columns: Array, priors: Array) -> Array:
    """Reweight rows with these class indicators, so that each class has its share of the whole collection."""
    totals = weights @ columns
    return weights * (columns @ (priors * totals.sum() / np.where(totals > 0, totals, math.inf)))
