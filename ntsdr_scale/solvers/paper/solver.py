"""The paper solver behind the solver protocol: its parameters, sums, ridges, solve and costs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ntsdr_scale._runtime.threads import one_blas_thread
from ntsdr_scale.arrays import Array, row_slices, spread_slice
from ntsdr_scale.features.basis import ROUND_OFF
from ntsdr_scale.features.protocol import FeatureMap, Shape, Terms
from ntsdr_scale.features.readout import ModeFunctions, Readout
from ntsdr_scale.features.response import ResponseMap, fit_response_map
from ntsdr_scale.features.svd import Components, SvdDecomposition, SvdMap
from ntsdr_scale.features.svd.settings import FEWER_LANDMARKS, SvdSettings
from ntsdr_scale.parameters import COUNT, NON_NEGATIVE, POSITIVE, POSITIVE_OR_INFINITE, is_auto
from ntsdr_scale.solvers.nuisance import Nuisance
from ntsdr_scale.solvers.paper.exact import dense_grams, dense_products, exact_bytes, solve_exact
from ntsdr_scale.solvers.paper.landmark import solve_paper
from ntsdr_scale.solvers.paper.sums import SlotSums, sign_flips, slot_features, slot_gains
from ntsdr_scale.solvers.paper.tuning import DEFAULT_RIDGE, PaperTuning, default_epsilon, tune_exact, tune_paper
from ntsdr_scale.solvers.protocol import (
    FOLDS,
    Accumulator,
    Dimensions,
    MappedPilot,
    SolveCost,
    Solver,
    SolverInputs,
    SolverRequest,
    SumCost,
)
from ntsdr_scale.solvers.solution import SHIFT_ROWS, Solution, SolveSettings
from ntsdr_scale.stored import Stored

MAX_ITER = 2000
TOL = 1e-10  # on the movement of the factors
TENSOR_RANK = 8
TUNING_VALUES = 2**23  # the most features of the pilot that the search for the ridges holds


@dataclass(frozen=True, eq=False)
class SlotAccumulator(Accumulator):
    solver: ClassVar[str] = "paper"

    shifts: tuple[Array, ...]  # each mode's slot means on the pilot, (rank, m); none in exact mode
    whole: bool = False  # F is centred as a whole, and no mode by itself

    def params(self) -> dict[str, object]:
        return {"centering": "whole", "eta": None} if self.whole else {"centering": "factors"}

    def centred(self, feature_map: SvdMap) -> list[bool]:
        """A mode that does not vary is never centred, since it would vanish."""
        return [not (self.whole or basis.kernel.is_constant) for basis in feature_map.bases]

    def whole_gains(self, feature_map: SvdMap, components: Components) -> Array | None:
        return slot_gains(feature_map, components) if self.whole else None

    def dense_options(self, feature_map: SvdMap, components: Components) -> dict[str, Any]:
        gains = self.whole_gains(feature_map, components)
        return {"centred": self.centred(feature_map), "whole_gains": None if gains is None else gains.ravel()}

    def features(self, feature_map: SvdMap, components: Components) -> list[Array]:
        features = slot_features(feature_map, components)
        for each, shift in zip(features, self.shifts, strict=True):
            each -= shift
        return features

    def cost(self, sizes: Dimensions) -> SumCost:
        return _sum_cost(sizes)

    def sum(
        self,
        feature_map: FeatureMap[Any],
        terms: Terms,
        response: Array,
        weights: Array | None,
        nuisance: Nuisance | None = None,
    ) -> SlotSums:
        assert nuisance is None
        assert isinstance(feature_map, SvdMap) and isinstance(terms, Components)
        features = self.features(feature_map, terms)
        copies = np.arange(len(features[0])) % len(response)
        weights = None if weights is None else weights[copies]
        gains = self.whole_gains(feature_map, terms)
        return SlotSums.of(features, response[copies], weights, centred=self.centred(feature_map), gains=gains)

    def solve(self, inputs: SolverInputs, settings: SolveSettings) -> tuple[Solution, None]:
        feature_map = inputs.feature_map
        sums = inputs.sums
        kept = inputs.reservoir
        assert isinstance(feature_map, SvdMap) and settings.eta is not None and settings.epsilon is not None
        problem = settings.form, settings.n_components
        if isinstance(sums, SlotSums):
            with one_blas_thread():
                directions = solve_paper(sums, *problem, whole=self.whole, **_solver_options(settings))
            means = list(map(np.add, sums.slot_means(), self.shifts))
            products = feature_map.folded(directions.factors, directions.paired, means)
        else:
            assert kept is not None and isinstance(kept.terms, Components)
            grams, response_gram = dense_grams(feature_map, kept.terms, inputs.response_map, kept.y)
            options = self.dense_options(feature_map, kept.terms) | _solver_options(settings)
            directions, means = solve_exact(grams, response_gram, feature_map.rank, *problem, **options)
            products = dense_products(feature_map, kept.terms, directions, means)
        size = len(directions.spectrum)
        readout = Readout(products, directions.mixing, np.zeros(size), np.ones(size))
        return Solution.of(readout, ModeFunctions.summing_blocks(products), settings.form, directions), None


class PaperSolver(Solver):
    name = SlotAccumulator.solver
    parameters = ("epsilon", "centering")
    stored = (
        Stored("slot_summation", SlotAccumulator, "shifts whole"),
        Stored("slot_sums", SlotSums, "products squares response_squares centred resolution"),
    )
    decompositions = (SvdDecomposition,)
    forms_core = False
    dtype = "float64"

    def __init__(self, request: SolverRequest) -> None:
        read = request.parameters
        if not is_auto(read.given.get("core_shape")):
            raise ValueError("core_shape belongs to the refined solver. Leave it out, or use solver='refined'.")
        ridges = (read.each("eta", POSITIVE), read.each("epsilon", POSITIVE_OR_INFINITE))
        tol = read.one("tol", NON_NEGATIVE)
        iteration = read.one("max_iter", COUNT) or MAX_ITER, TOL if tol is None else tol
        self.settings = SolveSettings(request.form, request.n_components, *ridges, *iteration)
        self.keeps_all = request.exact
        self.tuning = request.tuning
        self.whole = read.choice("centering", ("factors", "whole")) == "whole"
        if self.whole:
            if self.settings.eta:
                raise ValueError("centering='whole' has no eta. Leave it out; epsilon is the one ridge there.")
            if self.tuning == "gcv":
                raise ValueError("tuning='gcv' has no criterion for centering='whole'. Use tuning='auto'.")
            self.settings = replace(self.settings, eta=(0.0,) * read.order)

    def given(self) -> dict[str, object]:
        return super().given() | {"centering": "whole" if self.whole else "factors"}

    def map_defaults(self, sample_shape: Shape) -> Mapping[str, object]:
        """The printed values: a matrix keeps all its components."""
        rank = min(sample_shape) if len(sample_shape) == 2 else TENSOR_RANK
        return {"rank": rank, "sign": "first", "scaling": "unit" if self.whole else "root", "rho": 1.0, "center": False}

    def response_map(self, y: Array, n_landmarks: int, rho: float, seed: int) -> ResponseMap:
        return fit_response_map(y, n_landmarks, rho, each_column=False, round_off=ROUND_OFF["float64"], seed=seed)

    def sum_cost(self, sizes: Dimensions) -> SumCost:
        return _sum_cost(sizes)

    def solve_cost(self, sizes: Dimensions, pilot_rows: int) -> SolveCost:
        searched = self.tuning is not None and not (self.settings.eta and self.settings.epsilon)
        if self.keeps_all:
            folds = FOLDS if searched and self.tuning == "auto" else 0
            return _dense_cost(sizes, pilot_rows, searched=searched, folds=folds)
        return _landmark_cost(sizes, pilot_rows, searched=searched)

    def design(self, pilot: MappedPilot) -> tuple[SlotAccumulator, SolveSettings, list[dict[str, Any]]]:
        """Settle eta and epsilon: by cross-validation, by the paper's GCV, or at their defaults."""
        feature_map = pilot.feature_map
        components = pilot.terms
        settings = self.settings
        assert isinstance(feature_map, SvdMap) and isinstance(components, Components)
        accumulator = SlotAccumulator((), self.whole)
        order = len(feature_map.bases)
        if not self.keeps_all:
            features = slot_features(feature_map, components.take(spread_slice(len(components), SHIFT_ROWS)))
            modes = zip(features, accumulator.centred(feature_map), strict=True)
            accumulator = replace(accumulator, shifts=tuple(each.mean(axis=0) * centred for each, centred in modes))
        searched = self.whole or settings.form == "tucker" or (settings.form, self.tuning) == ("cp", "gcv")
        if not (self.tuning and searched):
            settings = replace(
                settings, epsilon=settings.epsilon or (default_epsilon(settings.form, self.whole),) * order
            )
        if not self.tuning or (settings.eta and settings.epsilon):
            return accumulator, replace(settings, eta=settings.eta or (DEFAULT_RIDGE,) * order), []
        tuned = self._tune(accumulator, settings, pilot, feature_map, components)
        return accumulator, replace(settings, eta=tuned.eta, epsilon=tuned.epsilon), tuned.candidates

    def _tune(
        self,
        accumulator: SlotAccumulator,
        settings: SolveSettings,
        pilot: MappedPilot,
        feature_map: SvdMap,
        components: Components,
    ) -> PaperTuning:
        shuffled = np.random.default_rng(pilot.seed).permutation(len(components))
        copies = len(sign_flips(feature_map))
        folds = np.argsort(shuffled) % FOLDS if pilot.folds is None else pilot.folds
        problem = settings.form, settings.n_components
        options = _solver_options(settings)
        options["method"] = "gcv" if self.tuning == "gcv" else "cv"
        if self.keeps_all:
            options |= accumulator.dense_options(feature_map, components)
            grams = dense_grams(feature_map, components, pilot.response_map, pilot.y)
            return tune_exact(*grams, feature_map.rank, np.tile(folds, copies), *problem, **options)
        values = copies * sum(shift.size for shift in accumulator.shifts)
        rows = np.sort(shuffled[row_slices(len(shuffled), values, values=TUNING_VALUES)[0]])
        some = components.take(rows)
        rows = np.tile(rows, copies)
        features = accumulator.features(feature_map, some)
        options |= {
            "centred": accumulator.centred(feature_map),
            "whole_gains": accumulator.whole_gains(feature_map, some),
        }
        weights = None if pilot.weights is None else pilot.weights[rows]
        return tune_paper(features, pilot.response[rows], weights, folds[rows], *problem, **options)


def _solver_options(settings: SolveSettings) -> dict[str, Any]:
    return {"eta": settings.eta, "epsilon": settings.epsilon, "max_iter": settings.max_iter, "tol": settings.tol}


def _sum_cost(sizes: Dimensions) -> SumCost:
    settings = _settings(sizes)
    size = sizes.cost.core_size
    copies = settings.blocks ** (len(settings.project) - 1)
    counts = settings.n_landmarks
    products = settings.rank * (size + sum(count**2 for count in counts))
    work = copies * 4 * (products + (0 if sizes.classes else sizes.n_responses * size))
    held = 8 * (sizes.n_responses + 1) * (size + settings.rank * sum(size // count for count in counts))
    return SumCost(work, 3 * copies * settings.blocks * settings.rank * sum(counts), held)


def _landmark_cost(sizes: Dimensions, rows: int, *, searched: bool) -> SolveCost:
    settings = _settings(sizes)
    sums = _sum_cost(sizes)
    item = np.dtype(sizes.dtype).itemsize
    solving = 2e3 * sizes.n_responses * sizes.cost.core_size
    needs = {FEWER_LANDMARKS: 4 * sums.bytes}
    if not searched:
        return SolveCost(solving, {}, needs)
    values = settings.rank * sum(settings.n_landmarks)
    rows = min(rows, TUNING_VALUES // values)
    work = rows * item * (sizes.cost.decomposing_work + sizes.cost.core_work + sums.work) + 101 * solving
    tuning = {"Use tuning=None, or lower n_landmarks": 3 * item * rows * values + 3 * FOLDS * sums.bytes}
    return SolveCost(work, tuning, needs)


def _dense_cost(sizes: Dimensions, n: int, *, searched: bool, folds: int) -> SolveCost:
    settings = _settings(sizes)
    order = len(settings.project)
    rows = n * settings.blocks ** (order - 1)
    size, most = rows * settings.rank, n * settings.rank
    remedy = f"Exact mode works on {most:,} x {most:,} matrices. Use exact=False, fewer samples or a lower rank"
    work = order * (30 * size**3 + 5e3 * size**2) * (3 * FOLDS if searched else 1)
    return SolveCost(work, {remedy: exact_bytes(rows, settings.rank, order, folds)}, {})


def _settings(sizes: Dimensions) -> SvdSettings:
    assert isinstance(sizes.settings, SvdSettings)
    return sizes.settings
