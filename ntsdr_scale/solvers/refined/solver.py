"""The refined solver behind the protocol: its parameters, its costs, its sums and its solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import scipy.linalg

from ntsdr_scale._runtime.threads import one_blas_thread
from ntsdr_scale.arrays import Array, spread_slice
from ntsdr_scale.features.basis import ROUND_OFF
from ntsdr_scale.features.protocol import FeatureMap, Terms
from ntsdr_scale.features.readout import ModeFunctions, Readout
from ntsdr_scale.features.response import ResponseMap, fit_response_map
from ntsdr_scale.parameters import COUNT, NON_NEGATIVE, POSITIVE
from ntsdr_scale.solvers.moments import MANY_RESPONSES, Covariances, Moments, explained_axes, moments_work
from ntsdr_scale.solvers.nuisance import GroupSums, Nuisance, NuisanceSums, check_response_remains
from ntsdr_scale.solvers.protocol import (
    Accumulator,
    ChooseSizes,
    Dimensions,
    MappedPilot,
    SolveCost,
    Solver,
    SolverInputs,
    SolverRequest,
    SumCost,
)
from ntsdr_scale.solvers.refined.forms import factor_problem, in_sample_sizes, largest_sizes, solve_form
from ntsdr_scale.solvers.ridge import fit_ridge, largest_eigenvalue, ridge_work, shifted_cholesky
from ntsdr_scale.solvers.solution import (
    MAX_LEVERAGE,
    SHIFT_ROWS,
    Regression,
    Sizes,
    Solution,
    SolveSettings,
)
from ntsdr_scale.stored import Stored

MAX_ITER = 25
TOL = 1e-4  # on the objective
TRIAL_ROUNDS = 6  # of a size that is only compared with others
TRIAL_TOL = 3e-3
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

    def solve_choosing(
        self, inputs: SolverInputs, settings: SolveSettings, choose: ChooseSizes
    ) -> tuple[Solution, Regression]:
        shapes = inputs.feature_map.block_shapes
        with one_blas_thread(inputs.feature_map.core_size <= LARGE_CORE):
            problem = _RidgeProblem(inputs, settings, self.shift)

            def in_sample() -> Sizes:
                factors = factor_problem(problem.found, problem.ridge.penalty, shapes, settings.form)
                return in_sample_sizes(factors, problem.ridge.coefficients, settings.form, settings.tol)

            largest = in_sample() if settings.form == "stretched" else largest_sizes(shapes, settings.form)
            return problem.solve(choose(replace(settings, eta=(problem.ridge.eta,)), largest, in_sample))

    def trial_predictors(
        self, inputs: SolverInputs, settings: SolveSettings, terms: Terms, largest: Sizes
    ) -> Callable[[Sizes], Array]:
        """The ridge is given, so one Cholesky factor serves. Tucker and CP are not nested, so each size is solved."""
        assert isinstance(inputs.sums, Moments) and settings.eta is not None
        found = _adjusted(inputs.sums, inputs.sums.covariances(inputs.count))[0]
        penalty = settings.eta[0] * largest_eigenvalue(found.ff)
        operator = scipy.linalg.cho_solve((shifted_cholesky(found.ff, penalty), True), found.fy, check_finite=False)
        core = inputs.feature_map.core(terms)
        if settings.form == "stretched":
            predictors = core @ (operator @ explained_axes(operator, found.fy)[1][:, : np.max(largest)])
            return lambda size: predictors[:, : np.max(size)]
        problem = factor_problem(found, penalty, inputs.feature_map.block_shapes, settings.form)

        def trial(sizes: Sizes) -> Array:
            start = problem.start(operator, sizes if isinstance(sizes, tuple) else (sizes,) * problem.order)
            return core @ problem.design(problem.improve(start, TRIAL_ROUNDS, TRIAL_TOL)[0])

        return trial


def _adjusted(sums: Moments, found: Covariances) -> tuple[Covariances, Array]:
    """Return the covariances less the nuisance, and the factor of the covariates' part of that."""
    if sums.nuisance is None:
        return found, np.empty((0, sum(found.fy.shape)))
    between, of_covariates = (each / np.sqrt(sums.count) for each in sums.nuisance.explained())
    removed = np.vstack([between, of_covariates])
    adjusted = replace(found.plus(removed, -1), n=max(found.n - len(removed) + 1, 2))
    check_response_remains(np.trace(adjusted.yy) / (np.trace(found.yy) or 1), len(between) > 1)
    return adjusted, of_covariates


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
        found, self.covariate_factor = _adjusted(self.sums, found)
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
        form = self.settings.form
        cost = sizes.cost
        squares = 4
        if form != "stretched":  # "auto" also holds the covariance of each of three folds
            squares += len(cost.mode_widths) + 3 * (self.settings.n_components is None)
        responses = sizes.n_responses
        n_predictors = min(responses, cost.core_size)
        # Their covariance and one more such square, and matrices with a column for each response.
        response_values = responses * (2.2 * responses + 4 * cost.core_size + 9 * n_predictors)
        needs = {cost.remedy: int(8 * (squares * cost.core_size**2 + response_values)) + UNRETURNED_BYTES}
        return SolveCost(ridge_work(cost.core_size) * SOLVE_FACTORS[form], {}, needs)

    def design(self, pilot: MappedPilot) -> tuple[CoreAccumulator, SolveSettings, list[dict[str, Any]]]:
        feature_map = pilot.feature_map
        core = feature_map.core(pilot.terms.take(spread_slice(len(pilot.terms), SHIFT_ROWS)))
        return CoreAccumulator(core.mean(axis=0, dtype=np.float64).astype(feature_map.dtype)), self.settings, []


def _sum_cost(sizes: Dimensions) -> SumCost:
    size = sizes.cost.core_size
    responses = sizes.n_responses
    # Each batch makes a D x D matrix, which about D rows outweigh at no more memory.
    held = 4 * size**2 + 8 * responses * (size + min(responses, MANY_RESPONSES))
    return SumCost(moments_work(size, responses), size + 4 * responses, held, least_batch_rows=size)
