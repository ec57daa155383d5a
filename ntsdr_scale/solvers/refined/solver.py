"""The refined solver behind the protocol: its parameters, its costs, its sums and its solve."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import scipy.linalg

from ntsdr_scale.arrays import Array, spread_slice
from ntsdr_scale.features.basis import ROUND_OFF
from ntsdr_scale.features.protocol import FeatureMap, Terms
from ntsdr_scale.features.readout import ModeFunctions, Readout
from ntsdr_scale.features.response import ResponseMap, fit_response_map
from ntsdr_scale.parameters import COUNT, NON_NEGATIVE, POSITIVE
from ntsdr_scale.solvers.protocol import (
    Dimensions,
    Gathered,
    MappedPilot,
    SolveCost,
    Solver,
    SolverRequest,
    SumCost,
    Summation,
)
from ntsdr_scale.solvers.refined.forms import solve_form
from ntsdr_scale.solvers.regression.moments import Covariances, Moments, moments_work
from ntsdr_scale.solvers.regression.ridge import fit_ridge, ridge_work
from ntsdr_scale.solvers.solution import Regression, Solution, SolveSettings
from ntsdr_scale.stored import Stored
from ntsdr_scale.threads import one_blas_thread

MAX_ITER, TOL = 25, 1e-4  # on its objective
SHIFT_ROWS = 256  # a rough mean is enough to keep the sums' digits
LARGE_CORE, ROUGH_PATH_CORE = 2500, 4000
UNRETURNED_BYTES = 60 * 10**6  # freed by the pass, but not given back to the system
SOLVE_FACTORS = {"stretched": 1.2, "tucker": 8, "cp": 8}  # over the ridge path's work


@dataclass(frozen=True, eq=False)
class CoreSummation(Summation):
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
    name = CoreSummation.solver
    parameters = ()
    stored = (
        Stored("core_summation", CoreSummation, "shift"),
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

    def design(self, pilot: MappedPilot) -> tuple[CoreSummation, SolveSettings, list[dict[str, Any]]]:
        feature_map = pilot.feature_map
        core = feature_map.core(pilot.terms.take(spread_slice(len(pilot.terms), SHIFT_ROWS)))
        return CoreSummation(core.mean(axis=0, dtype=np.float64).astype(feature_map.dtype)), self.settings, []


def _sum_cost(sizes: Dimensions) -> SumCost:
    size, responses = sizes.cost.core_size, sizes.n_responses
    # Each batch makes a D x D matrix, which about D rows outweigh at no more memory.
    held = 4 * size**2 + 8 * responses * (size + responses)
    return SumCost(moments_work(size, responses), size + 4 * responses, held, least_batch_rows=size)
