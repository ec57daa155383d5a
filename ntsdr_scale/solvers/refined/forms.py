"""The Tucker, CP and stretched forms of the regression operator, and the sizes that keep most of its fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.solvers.moments import Covariances, explained_axes
from ntsdr_scale.solvers.refined.factors import FactorProblem
from ntsdr_scale.solvers.ridge import Ridge
from ntsdr_scale.solvers.solution import KEPT_SHARE, SIZES_TRIED, Directions, Form, Sizes, fewest_keeping

MAX_AUTO_TERMS = 400  # Tucker predictors
IN_SAMPLE_ROUNDS = 4  # of the updates, for each size that is tried in sample
STRETCHED_FUNCTIONS = 8  # per mode, which describe a stretched model


@dataclass(frozen=True, eq=False)
class RefinedFit:
    directions: Directions
    design: Array  # K, (D, n_predictors): the predictors are K^T (F - mean F), before their scaling


def solve_form(
    covariances: Covariances,
    ridge: Ridge,
    shapes: Sequence[tuple[int, ...]],
    form: Form,
    sizes: int | tuple[int, ...] | None,
    *,
    max_iter: int,
    tol: float,
) -> RefinedFit:
    """Fit one form. Without ``sizes``, take the fewest directions that keep 95% of what the stretched form explains."""
    problem = factor_problem(covariances, ridge.penalty, shapes, form)
    operator = ridge.coefficients
    whole = float(np.vdot(operator, covariances.fy))
    if form == "stretched":
        assert not isinstance(sizes, tuple)
        return _stretched(problem, operator, sizes, whole)
    if sizes is None:
        sizes = in_sample_sizes(problem, operator, form, tol)
    start = problem.start(operator, sizes if isinstance(sizes, tuple) else (sizes,) * problem.order)
    factors, rounds = problem.improve(start, max_iter, tol)
    factors = problem.in_order(factors)
    design = problem.design(factors)
    spectrum = problem.explained_by_each(design) / (whole or 1)
    return RefinedFit(Directions(tuple(factors), problem.paired, None, spectrum, rounds), design)


def factor_problem(found: Covariances, penalty: float, shapes: Sequence[tuple[int, ...]], form: Form) -> FactorProblem:
    sigma = found.ff.copy()
    sigma.flat[:: len(sigma) + 1] += penalty
    return FactorProblem(sigma, found.fy, shapes, paired=form == "cp")


def largest_sizes(shapes: Sequence[tuple[int, ...]], form: Form) -> Sizes:
    """Return the largest Tucker or CP size that "auto" tries."""
    widths = [max(each) for each in zip(*shapes, strict=True)]
    if form == "cp":
        return min(SIZES_TRIED[-1], math.prod(widths))
    rungs = [tuple(min(side, width) for width in widths) for side in SIZES_TRIED]
    return max(rung for rung in rungs if math.prod(rung) <= MAX_AUTO_TERMS)


def in_sample_sizes(problem: FactorProblem, operator: Array, form: Form, tol: float) -> Sizes:
    """Return the fewest directions that keep 95% of what the whole operator explains of the training samples."""
    if form == "stretched":
        return fewest_keeping(np.maximum(explained_axes(operator, problem.cross)[0], 0))
    factors = _smallest_factors(problem, operator, KEPT_SHARE * float(np.vdot(operator, problem.cross)), tol)
    return factors[0].shape[1] if form == "cp" else tuple(factor.shape[1] for factor in factors)


def _stretched(problem: FactorProblem, operator: Array, size: int | None, whole: float) -> RefinedFit:
    """Map the leading eigenvectors of ``R^T Sigma_FY`` through R. Directions past its rank are zero."""
    values, vectors = explained_axes(operator, problem.cross)
    found = int(np.sum(values > 1e-9 * whole))
    size = size or fewest_keeping(np.maximum(values, 0))
    design, spectrum = np.zeros((len(operator), size)), np.zeros(size)
    kept = min(found, size)
    design[:, :kept], spectrum[:kept] = operator @ vectors[:, :kept], values[:kept] / (whole or 1)
    # This form has no factors of its own. These describe it: the functions that its predictors draw on most.
    widths = [min(max(each), STRETCHED_FUNCTIONS) for each in zip(*problem.shapes, strict=True)]
    return RefinedFit(Directions(tuple(problem.start(design, widths)), False, None, spectrum), design)


def _smallest_factors(problem: FactorProblem, operator: Array, wanted: float, tol: float) -> list[Array]:
    """Grow the factors until they explain ``wanted``, then drop last columns while they still do."""
    widths = [max(each) for each in zip(*problem.shapes, strict=True)]
    previous = None
    for size in SIZES_TRIED:
        sizes = [min(size, len(operator) if problem.paired else width) for width in widths]
        if sizes == previous or (not problem.paired and np.prod(sizes) > MAX_AUTO_TERMS):
            break
        previous = sizes
        factors, _ = problem.improve(problem.start(operator, sizes), IN_SAMPLE_ROUNDS, tol)
        if problem.coefficients(factors)[1] >= wanted:
            break
    factors = problem.in_order(factors)
    cuts = [range(problem.order)] if problem.paired else [range(mode, mode + 1) for mode in range(problem.order)]
    while True:
        trials = [
            [factor[:, :-1] if mode in cut else factor for mode, factor in enumerate(factors)]
            for cut in cuts
            if factors[cut[0]].shape[1] > 1
        ]
        explained = [problem.coefficients(trial)[1] for trial in trials]
        if not trials or max(explained) < wanted:
            return factors
        factors = trials[int(np.argmax(explained))]
