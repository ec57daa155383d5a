"""From the statistics to predictors and a head."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.basis import Basis
from ntsdr_scale.features.response import indicators
from ntsdr_scale.model.dense import dense_grams, dense_readout
from ntsdr_scale.model.readout import Readout
from ntsdr_scale.model.recipe import Recipe
from ntsdr_scale.model.statistics import KeptSamples, Statistics
from ntsdr_scale.solvers.directions import Form
from ntsdr_scale.solvers.heads import Discriminant, Link, find_scores, fit_discriminant, fit_link
from ntsdr_scale.solvers.paper import SlotSums, solve_exact, solve_paper
from ntsdr_scale.solvers.refined.forms import solve_form
from ntsdr_scale.solvers.refined.moments import Covariances, Moments
from ntsdr_scale.solvers.refined.ridge import fit_ridge

ROUGH_PATH_CORE = 4000


@dataclass(frozen=True)
class Goal:
    """What is solved for. It can change with no data read."""

    form: Form
    n_components: int | tuple[int, ...] | None
    eta: tuple[float, ...] | None  # a mode each; the refined solver takes one value, or GCV's for None
    epsilon: tuple[float, ...] | None
    max_iter: int
    tol: float
    least_penalty: float = 0.0  # the search's floor under GCV's eta, times the number of samples


@dataclass(frozen=True, eq=False)
class HeadInputs:
    """What the pilot gives a classifier or a regressor. It is fixed, so merging leaves a classifier exact."""

    calibration: KeptSamples | None
    transfer: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Solution:
    readout: Readout
    functions: tuple[Basis, ...]  # each mode's fitted functions
    n_components: int | tuple[int, ...]
    spectrum: Array
    rounds: int
    ridge_path: Array | None  # (n_tried, 2): the refined solver's eta and its GCV
    head: Discriminant | Link | None


@dataclass(frozen=True, eq=False)
class _Regression:
    """The response features regressed on the predictors."""

    covariances: Covariances
    coefficients: Array
    leverage: float


def solve(recipe: Recipe, statistics: Statistics, goal: Goal, head: HeadInputs | None) -> Solution:
    if goal.form == "stretched" and goal.n_components is None and statistics.classes is not None:
        goal = replace(goal, n_components=len(statistics.classes) - 1)
    if isinstance(statistics.sums, Moments):
        solution, regression = _solve_refined(recipe, statistics.sums, goal)
    else:
        solution, regression = _solve_paper(recipe, statistics, goal), None
    if head is None:
        return solution
    regression = regression or _regress_kept(recipe, statistics, solution.readout)
    scores = find_scores(regression.covariances, regression.coefficients, regression.leverage)
    if recipe.response_map is not None:
        kept = statistics.kept
        assert kept is not None
        rows, response = solution.readout(kept.components), recipe.response_map.features(kept.y)
        y = recipe.response_map.standardise(kept.y)
        return replace(solution, head=fit_link(regression.covariances, scores, rows, response, y, kept.weights))
    assert head.calibration is not None and statistics.classes is not None
    known = np.flatnonzero(np.isin(head.calibration.y, statistics.classes))
    columns = indicators(head.calibration.y[known], statistics.classes)
    weights = _to_priors(head.calibration.weights[known], columns, regression.covariances.response_mean)
    calibration = solution.readout(head.calibration.components.take(known)), columns, weights
    return replace(solution, head=fit_discriminant(regression.covariances, scores, calibration, head.transfer))


def _solve_refined(recipe: Recipe, sums: Moments, goal: Goal) -> tuple[Solution, _Regression]:
    feature_map, found = recipe.feature_map, sums.covariances()
    rough = feature_map.dtype == "float32" and feature_map.core_size > ROUGH_PATH_CORE
    eta, least_eta = goal.eta[0] if goal.eta else None, goal.least_penalty / found.n
    ridge = fit_ridge(
        found.ff, found.fy, float(np.trace(found.yy)), found.n, eta, least_eta=least_eta, rough_path=rough
    )
    fit = solve_form(
        found, ridge, feature_map.block_shapes, goal.form, goal.n_components, max_iter=goal.max_iter, tol=goal.tol
    )
    directions, design = fit.directions, fit.design
    covariance = design.T @ found.ff @ design
    variances, mean = np.diag(covariance), found.feature_mean + recipe.shifts[0]
    # A predictor that varies by round-off alone is set to zero, not blown up to unit variance.
    noise = (10 * np.finfo(feature_map.dtype).eps) ** 2 * (mean**2 @ design**2)
    gain = (variances > noise) / np.sqrt(np.where(variances > noise, variances, 1))
    functions = feature_map.combined(directions.factors)
    if goal.form == "stretched":
        readout = Readout(feature_map, "core", None, design, mean @ design, gain)
        free = float(found.fy.size)
    else:
        readout = replace(Readout.of(functions, directions), offset=mean @ design, gain=gain)
        free = sum(factor.size for factor in directions.factors) + len(gain) * (len(found.yy) - 1)
    design, covariance = design * gain, covariance * np.outer(gain, gain)
    predictors = replace(found, feature_mean=np.zeros(len(gain)), ff=covariance, fy=design.T @ found.fy)
    coefficients = scipy.linalg.pinvh(covariance + ridge.penalty * design.T @ design, rtol=1e-10) @ predictors.fy
    # Tucker and CP use up fewer degrees of freedom than the whole operator: at most one a parameter.
    freedom = min(ridge.degrees_of_freedom, free / max(1, len(found.yy) - 1))
    regression = _Regression(predictors, coefficients, min(freedom / found.n, 0.9))
    sizes = _sizes(goal.form, readout)
    return Solution(
        readout, functions.bases, sizes, directions.spectrum, directions.rounds, ridge.path, None
    ), regression


def _solve_paper(recipe: Recipe, statistics: Statistics, goal: Goal) -> Solution:
    assert goal.eta is not None and goal.epsilon is not None
    feature_map, sums = recipe.feature_map, statistics.sums
    problem = goal.form, goal.n_components
    settings: dict = {"eta": goal.eta, "epsilon": goal.epsilon, "max_iter": goal.max_iter, "tol": goal.tol}
    if isinstance(sums, SlotSums):
        directions = solve_paper(sums, *problem, **settings)
        means = list(map(np.add, sums.slot_means(), recipe.shifts))
        readout = Readout.of(feature_map.combined(directions.factors), directions, means)
    else:
        assert statistics.kept is not None
        grams = dense_grams(recipe, statistics.kept)
        directions, means = solve_exact(*grams, feature_map.rank, *problem, centred=recipe.centred, **settings)
        readout = dense_readout(feature_map, statistics.kept, directions, means)
    sizes = _sizes(goal.form, readout)
    return Solution(readout, readout.feature_map.bases, sizes, directions.spectrum, directions.rounds, None, None)


def _regress_kept(recipe: Recipe, statistics: Statistics, readout: Readout) -> _Regression:
    """The paper solver's sums lack the predictors' covariance, so it comes from the kept samples."""
    kept = statistics.kept
    assert kept is not None
    response, weights = recipe.response_features(kept.y, statistics.classes), kept.weights
    if statistics.classes is not None and statistics.sums is not None:
        weights = _to_priors(weights, response, statistics.sums.response_sum / statistics.sums.count)
    predictors = readout(kept.components)
    centre, spread = predictors.mean(axis=0), predictors.std(axis=0)
    round_off = 100 * np.finfo(recipe.feature_map.dtype).eps * np.abs(centre)
    gain = (spread > np.maximum(1e-9 * spread.max(), round_off)) / np.where(spread > 0, spread, 1)
    found = Moments.of((predictors - centre) * gain, response, weights).covariances()
    ridge = fit_ridge(found.ff, found.fy, float(np.trace(found.yy)), found.n, None)
    unscaled = replace(
        found,
        feature_mean=centre + found.feature_mean * spread,
        ff=found.ff * np.outer(spread, spread),
        fy=found.fy * spread[:, None],
    )
    return _Regression(unscaled, ridge.coefficients * gain[:, None], min(ridge.degrees_of_freedom / found.n, 0.9))


def _to_priors(weights: Array, columns: Array, priors: Array) -> Array:
    """Reweight rows with these class indicators, so that each class has its share of the whole collection."""
    totals = weights @ columns
    return weights * (columns @ (priors * totals.sum() / np.where(totals > 0, totals, math.inf)))


def _sizes(form: Form, readout: Readout) -> int | tuple[int, ...]:
    return tuple(basis.widths[0] for basis in readout.feature_map.bases) if form == "tucker" else len(readout.offset)
