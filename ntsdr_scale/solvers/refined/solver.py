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
from ntsdr_scale.solvers.nuisance import GroupSums, Nuisance, NuisanceSums, check_response_remains
from ntsdr_scale.solvers.protocol import (
    Accumulator,
    Dimensions,
    MappedPilot,
    SolveCost,
    Solver,
    SolverInputs,
    SolverRequest,
    SumCost,
)
from ntsdr_scale.solvers.refined.factors import FactorProblem
from ntsdr_scale.solvers.ridge import Ridge, fit_ridge, ridge_work
from ntsdr_scale.solvers.solution import (
    KEPT_SHARE,
    MAX_LEVERAGE,
    Directions,
    Form,
    Regression,
    Solution,
    SolveSettings,
    fewest_keeping,
)
from ntsdr_scale.stored import Stored

MAX_ITER = 25
TOL = 1e-4  # on the objective
SHIFT_ROWS = 256  # a rough mean is enough to keep the sums' digits
LARGE_CORE = 2500  # features, from which BLAS threads pay
ROUGH_PATH_CORE = 4000  # and from which the ridge path is found in float32
UNRETURNED_BYTES = 60 * 10**6  # freed by the pass, but not given back to the system
SOLVE_FACTORS = {"stretched": 1.2, "tucker": 8, "cp": 8}  # over the ridge path's work


@dataclass(frozen=True, eq=False)
class CoreAccumulator(Accumulator):
    solver: ClassVar[str] = "refined"

    shift: Array  # (core_size,): the pilot's mean core

    def cost(self, sizes: Dimensions) -> SumCost:
        return _sum_cost(sizes)

    def sum(
        self,
        feature_map: FeatureMap[Any],
        terms: Terms,
        response: Array,
        weights: Array | None,
        nuisance: Nuisance | None = None,
    ) -> Moments:
        return Moments.of(feature_map.core(terms) - self.shift, response, weights, nuisance)

    def solve(self, inputs: SolverInputs, settings: SolveSettings) -> tuple[Solution, Regression]:
        # numpy and SciPy each bring a pool of threads, and on small matrices those only get in each other's way.
        with one_blas_thread(inputs.feature_map.core_size <= LARGE_CORE):
            return _RidgeProblem(inputs, settings, self.shift).solve(settings.n_components)


class _RidgeProblem:
    """The covariances, less any nuisance, and the regression operator on them."""

    def __init__(self, inputs: SolverInputs, settings: SolveSettings, shift: Array):
        assert isinstance(inputs.sums, Moments)
        if not inputs.feature_map.core_size:
            raise ValueError("The feature map is empty: the landmarks are all zero. Give other landmarks.")
        self.feature_map = inputs.feature_map
        self.settings = settings
        self.sums = inputs.sums
        found = self.sums.covariances(inputs.count)
        self.mean = found.feature_mean + shift
        self.response_covariance = found.yy
        n = found.n
        self.covariate_factor = np.empty((0, sum(found.fy.shape)))
        if self.sums.nuisance is not None:
            between, self.covariate_factor = (
                each / np.sqrt(self.sums.count) for each in self.sums.nuisance.explained()
            )
            removed = np.vstack([between, self.covariate_factor])
            found = replace(found.plus(removed, -1), n=max(n - len(removed) + 1, 2))
            check_response_remains(np.trace(found.yy) / (np.trace(self.response_covariance) or 1), len(between) > 1)
        self.found = found
        self.ridge = fit_ridge(
            found.ff,
            found.fy,
            float(np.trace(found.yy)),
            found.n,
            settings.eta[0] if settings.eta else None,
            least_eta=settings.least_penalty / n,
            min_eta=settings.group_penalty / np.sqrt(n),
            rough_path=self.feature_map.dtype == "float32" and self.feature_map.core_size > ROUGH_PATH_CORE,
            summed_in=self.feature_map.dtype,
        )

    def solve(self, sizes: int | tuple[int, ...] | None) -> tuple[Solution, Regression]:
        feature_map, found, ridge, settings = self.feature_map, self.found, self.ridge, self.settings
        fit = solve_form(
            found, ridge, feature_map.block_shapes, settings.form, sizes, max_iter=settings.max_iter, tol=settings.tol
        )
        directions = fit.directions
        design = fit.design
        covariate_features, covariate_response = np.split(self.covariate_factor, [len(design)], axis=1)
        covariance = design.T @ found.ff @ design
        variances = np.diag(covariance) + np.sum((covariate_features @ design) ** 2, axis=0)
        # A predictor that varies by round-off alone is set to zero, not blown up to unit variance.
        noise = (10 * np.finfo(feature_map.dtype).eps) ** 2 * (self.mean**2 @ design**2)
        gain = (variances > noise) / np.sqrt(np.where(variances > noise, variances, 1))
        readout = Readout(feature_map, design, self.mean @ design, gain)
        n_parameters = float(found.fy.size)
        if settings.form != "stretched":
            n_parameters = sum(factor.size for factor in directions.factors) + len(gain) * (len(found.yy) - 1)
            if folded := feature_map.folded(directions.factors, directions.paired):
                readout = replace(readout, feature_map=folded, mixing=None)
        functions = ModeFunctions(feature_map, directions.factors)
        solution = Solution.of(readout, functions, settings.form, directions, ridge.path)

        design = design * gain
        covariance = covariance * np.outer(gain, gain)
        predictors = replace(found, feature_mean=np.zeros(len(gain)), ff=covariance, fy=design.T @ found.fy)
        coefficients = scipy.linalg.pinvh(covariance + ridge.penalty * design.T @ design, rtol=1e-10) @ predictors.fy
        # Tucker and CP use up fewer degrees of freedom than the whole operator: at most one a parameter.
        freedom = min(ridge.degrees_of_freedom, n_parameters / max(1, len(found.yy) - 1))
        leverage = min(freedom / found.n, MAX_LEVERAGE)
        if self.sums.nuisance is None:
            return solution, Regression(predictors, coefficients, leverage)

        # A new sample comes without covariates, so the head learns from predictors that still have their effect.
        unadjusted = predictors.plus(np.hstack([covariate_features @ design, covariate_response]))
        unadjusted = replace(unadjusted, yy=self.response_covariance)
        by_group = self.sums.nuisance.by_group
        sums = by_group.sums[:, : len(design)] @ design - np.outer(by_group.weights, found.feature_mean @ design)
        group_sums = replace(by_group, sums=sums) if len(sums) > 1 else None
        return solution, Regression(unadjusted, coefficients, leverage, predictors, group_sums)


class RefinedSolver(Solver):
    name = CoreAccumulator.solver
    parameters = ()
    stored = (
        Stored("core_summation", CoreAccumulator, "shift"),
        Stored("moments", Moments, "count squared_weights feature_sum response_sum ff fy yy nuisance"),
        Stored("nuisance_sums", NuisanceSums, "by_group columns cross"),
        Stored("group_sums", GroupSums, "groups weights sums"),
    )

    def __init__(self, request: SolverRequest) -> None:
        read = request.parameters
        eta = read.each("eta", POSITIVE)
        tol = read.one("tol", NON_NEGATIVE)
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
