"""The refined solver behind the protocol: its parameters, its costs, its sums and its solve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import scipy.linalg

from ntsdr_scale._runtime.threads import one_blas_thread
from ntsdr_scale.arrays import Array, descending_eigh, spread_slice
from ntsdr_scale.features.basis import ROUND_OFF
from ntsdr_scale.features.protocol import FeatureMap, Terms
from ntsdr_scale.features.readout import ModeFunctions, Readout
from ntsdr_scale.features.response import ResponseMap, fit_response_map
from ntsdr_scale.parameters import COUNT, NON_NEGATIVE, POSITIVE
from ntsdr_scale.solvers.moments import Covariances, Moments, moments_work
from ntsdr_scale.solvers.protocol import (
    Accumulator,
    Dimensions,
    Gathered,
    MappedPilot,
    SolveCost,
    Solver,
    SolverRequest,
    SumCost,
)
from ntsdr_scale.solvers.refined.factors import FactorProblem
from ntsdr_scale.solvers.ridge import Ridge, fit_ridge, ridge_work
from ntsdr_scale.solvers.solution import (
    KEPT_SHARE,
    Directions,
    Form,
    Regression,
    Solution,
    SolveSettings,
    fewest_keeping,
)
from ntsdr_scale.stored import Stored

MAX_ITER, TOL = 25, 1e-4  # on its objective
SHIFT_ROWS = 256  # a rough mean is enough to keep the sums' digits
LARGE_CORE, ROUGH_PATH_CORE = 2500, 4000
UNRETURNED_BYTES = 60 * 10**6  # freed by the pass, but not given back to the system
SOLVE_FACTORS = {"stretched": 1.2, "tucker": 8, "cp": 8}  # over the ridge path's work


@dataclass(frozen=True, eq=False)
class CoreAccumulator(Accumulator):
    solver: ClassVar[str] = "refined"

    shift: Array  # (core_size,): the pilot's mean core

    def cost(self, sizes: Dimensions) -> SumCost:
        return _sum_cost(sizes)

    def sum(self, feature_map: FeatureMap[Any], terms: Terms, response: Array, weights: Array | None) -> Moments:
        return Moments.of(feature_map.core(terms) - self.shift, response, weights)

    def solve(self, gathered: Gathered, settings: SolveSettings) -> tuple[Solution, Regression]:
        assert isinstance(gathered.sums, Moments)
        if not gathered.feature_map.core_size:
            raise ValueError("The feature map is empty: the landmarks are all zero. Give other landmarks.")
        # numpy and SciPy each bring a pool of threads, and on small matrices those only get in each other's way.
        with one_blas_thread(gathered.feature_map.core_size <= LARGE_CORE):
            return self._solve(gathered.feature_map, gathered.sums.covariances(gathered.count), settings)

    def _solve(
        self, feature_map: FeatureMap[Any], found: Covariances, settings: SolveSettings
    ) -> tuple[Solution, Regression]:
        form = settings.form
        rough = feature_map.dtype == "float32" and feature_map.core_size > ROUGH_PATH_CORE
        eta, least_eta = settings.eta[0] if settings.eta else None, settings.least_penalty / found.n
        problem = found.ff, found.fy, float(np.trace(found.yy)), found.n, eta
        ridge = fit_ridge(*problem, least_eta=least_eta, rough_path=rough, summed_in=feature_map.dtype)
        shapes, sizes = feature_map.block_shapes, settings.n_components
        fit = solve_form(found, ridge, shapes, form, sizes, max_iter=settings.max_iter, tol=settings.tol)
        directions, design = fit.directions, fit.design
        covariance = design.T @ found.ff @ design
        variances, mean = np.diag(covariance), found.feature_mean + self.shift
        # A predictor that varies by round-off alone is set to zero, not blown up to unit variance.
        noise = (10 * np.finfo(feature_map.dtype).eps) ** 2 * (mean**2 @ design**2)
        gain = (variances > noise) / np.sqrt(np.where(variances > noise, variances, 1))
        readout, free = Readout(feature_map, design, mean @ design, gain), float(found.fy.size)
        if form != "stretched":
            free = sum(factor.size for factor in directions.factors) + len(gain) * (len(found.yy) - 1)
            if folded := feature_map.folded(directions.factors, directions.paired):
                readout = replace(readout, feature_map=folded, mixing=None)
        design, covariance = design * gain, covariance * np.outer(gain, gain)
        predictors = replace(found, feature_mean=np.zeros(len(gain)), ff=covariance, fy=design.T @ found.fy)
        coefficients = scipy.linalg.pinvh(covariance + ridge.penalty * design.T @ design, rtol=1e-10) @ predictors.fy
        # Tucker and CP use up fewer degrees of freedom than the whole operator: at most one a parameter.
        freedom = min(ridge.degrees_of_freedom, free / max(1, len(found.yy) - 1))
        solution = Solution.of(readout, ModeFunctions(feature_map, directions.factors), form, directions, ridge.path)
        return solution, Regression(predictors, coefficients, min(freedom / found.n, 0.9))


class RefinedSolver(Solver):
    name = CoreAccumulator.solver
    parameters = ()
    stored = (
        Stored("core_summation", CoreAccumulator, "shift"),
        Stored("moments", Moments, "count squared_weights feature_sum response_sum ff fy yy"),
    )

    def __init__(self, request: SolverRequest) -> None:
        read = request.parameters
        eta, tol = read.each("eta", POSITIVE), read.one("tol", NON_NEGATIVE)
        if request.tuning == "gcv":
            raise ValueError("tuning='gcv' means the paper solver's criteria. Use solver='paper', or tuning='auto'.")
        if eta is not None and len(set(eta)) > 1:
            raise ValueError(f"eta={eta}: the refined solver has one ridge for all modes. Give one number.")
        iteration = read.one("max_iter", COUNT) or MAX_ITER, TOL if tol is None else tol
        self.settings = SolveSettings(request.form, request.n_components, eta, None, *iteration)

    def response_map(self, y: Array, n_landmarks: int, rho: float, seed: int) -> ResponseMap:
        return fit_response_map(y, n_landmarks, rho, each_column=True, round_off=ROUND_OFF["float32"], seed=seed)

    def sum_cost(self, sizes: Dimensions) -> SumCost:
        return _sum_cost(sizes)

    def solve_cost(self, sizes: Dimensions, pilot_rows: int) -> SolveCost:
        form, cost = self.settings.form, sizes.cost
        squares = 4 if form == "stretched" else 4 + len(cost.mode_widths)
        needs = {cost.remedy: squares * 8 * cost.core_size**2 + UNRETURNED_BYTES}
        return SolveCost(ridge_work(cost.core_size) * SOLVE_FACTORS[form], {}, needs)

    def design(self, pilot: MappedPilot) -> tuple[CoreAccumulator, SolveSettings, list[dict[str, Any]]]:
        feature_map = pilot.feature_map
        core = feature_map.core(pilot.terms.take(spread_slice(len(pilot.terms), SHIFT_ROWS)))
        return CoreAccumulator(core.mean(axis=0, dtype=np.float64).astype(feature_map.dtype)), self.settings, []


def _sum_cost(sizes: Dimensions) -> SumCost:
    size, responses = sizes.cost.core_size, sizes.n_responses
    # Each batch makes a D x D matrix, which about D rows outweigh at no more memory.
    held = 4 * size**2 + 8 * responses * (size + responses)
    return SumCost(moments_work(size, responses), size + 4 * responses, held, least_batch_rows=size)


SIZES_TRIED = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
MAX_AUTO_TERMS = 400
ROUNDS_PER_TRIAL = 4
STRETCHED_FUNCTIONS = 8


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
    sigma = covariances.ff.copy()
    sigma.flat[:: len(sigma) + 1] += ridge.penalty
    problem = FactorProblem(sigma, covariances.fy, shapes, paired=form == "cp")
    operator = ridge.coefficients
    whole = float(np.vdot(operator, covariances.fy))
    if form == "stretched":
        assert not isinstance(sizes, tuple)
        return _stretched(problem, operator, sizes, whole)
    if sizes is None:
        sizes = tuple(factor.shape[1] for factor in _smallest_factors(problem, operator, KEPT_SHARE * whole, tol))
    start = problem.start(operator, sizes if isinstance(sizes, tuple) else (sizes,) * problem.order)
    factors, rounds = problem.improve(start, max_iter, tol)
    factors = problem.in_order(factors)
    design = problem.design(factors)
    spectrum = problem.explained_by_each(design) / (whole or 1)
    return RefinedFit(Directions(tuple(factors), problem.paired, None, spectrum, rounds), design)


def _stretched(problem: FactorProblem, operator: Array, size: int | None, whole: float) -> RefinedFit:
    """Map the leading eigenvectors of ``R^T Sigma_FY`` through R. Directions past its rank are zero."""
    values, vectors = descending_eigh(operator.T @ problem.cross)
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
        factors, _ = problem.improve(problem.start(operator, sizes), ROUNDS_PER_TRIAL, tol)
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
