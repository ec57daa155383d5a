"""The paper solver behind the protocol: its parameters, its sums, the choice of its ridges and its solve."""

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
from ntsdr_scale.parameters import COUNT, NON_NEGATIVE, POSITIVE, POSITIVE_OR_INFINITE, is_auto
from ntsdr_scale.solvers.paper import costs
from ntsdr_scale.solvers.paper.dense import dense_grams, dense_products
from ntsdr_scale.solvers.paper.exact import solve_exact
from ntsdr_scale.solvers.paper.landmark import solve_paper
from ntsdr_scale.solvers.paper.slots import sign_flips, slot_features, slot_gains
from ntsdr_scale.solvers.paper.sums import SlotSums
from ntsdr_scale.solvers.paper.tuning import DEFAULT_RIDGE, PaperTuning, default_epsilon, tune_exact, tune_paper
from ntsdr_scale.solvers.protocol import (
    FOLDS,
    Accumulator,
    Dimensions,
    Gathered,
    MappedPilot,
    SolveCost,
    Solver,
    SolverRequest,
    SumCost,
)
from ntsdr_scale.solvers.solution import Solution, SolveSettings
from ntsdr_scale.stored import Stored

MAX_ITER, TOL = 2000, 1e-10  # on its vectors
SHIFT_ROWS = 256  # a rough mean is enough to keep the sums' digits
TENSOR_RANK = 8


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
        return costs.sum_cost(sizes)

    def sum(self, feature_map: FeatureMap[Any], terms: Terms, response: Array, weights: Array | None) -> SlotSums:
        assert isinstance(feature_map, SvdMap) and isinstance(terms, Components)
        features = self.features(feature_map, terms)
        copies = np.arange(len(features[0])) % len(response)
        weights = None if weights is None else weights[copies]
        gains = self.whole_gains(feature_map, terms)
        return SlotSums.of(features, response[copies], weights, centred=self.centred(feature_map), gains=gains)

    def solve(self, gathered: Gathered, settings: SolveSettings) -> tuple[Solution, None]:
        feature_map, sums, kept = gathered.feature_map, gathered.sums, gathered.kept
        assert isinstance(feature_map, SvdMap) and settings.eta is not None and settings.epsilon is not None
        problem = settings.form, settings.n_components
        if isinstance(sums, SlotSums):
            with one_blas_thread():
                directions = solve_paper(sums, *problem, whole=self.whole, **_ridges_and_rounds(settings))
            means = list(map(np.add, sums.slot_means(), self.shifts))
            products = feature_map.folded(directions.factors, directions.paired, means)
        else:
            assert kept is not None and isinstance(kept.terms, Components)
            grams, response_gram = dense_grams(feature_map, kept.terms, gathered.response_map, kept.y)
            how = self.dense_options(feature_map, kept.terms) | _ridges_and_rounds(settings)
            directions, means = solve_exact(grams, response_gram, feature_map.rank, *problem, **how)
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
        ridges, tol = (
            (read.each("eta", POSITIVE), read.each("epsilon", POSITIVE_OR_INFINITE)),
            read.one("tol", NON_NEGATIVE),
        )
        iteration = read.one("max_iter", COUNT) or MAX_ITER, TOL if tol is None else tol
        self.settings = SolveSettings(request.form, request.n_components, *ridges, *iteration)
        self.keeps_all, self.tuning = request.exact, request.tuning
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
        return costs.sum_cost(sizes)

    def solve_cost(self, sizes: Dimensions, pilot_rows: int) -> SolveCost:
        searched = self.tuning is not None and not (self.settings.eta and self.settings.epsilon)
        if self.keeps_all:
            folds = FOLDS if searched and self.tuning == "auto" else 0
            return costs.dense_cost(sizes, pilot_rows, searched=searched, folds=folds)
        return costs.landmark_cost(sizes, pilot_rows, searched=searched)

    def design(self, pilot: MappedPilot) -> tuple[SlotAccumulator, SolveSettings, list[dict[str, Any]]]:
        """Settle eta and epsilon: by cross-validation, by the paper's GCV, or at their defaults."""
        feature_map, components, settings = pilot.feature_map, pilot.terms, self.settings
        assert isinstance(feature_map, SvdMap) and isinstance(components, Components)
        summation, order = SlotAccumulator((), self.whole), len(feature_map.bases)
        if not self.keeps_all:
            features = slot_features(feature_map, components.take(spread_slice(len(components), SHIFT_ROWS)))
            modes = zip(features, summation.centred(feature_map), strict=True)
            summation = replace(summation, shifts=tuple(each.mean(axis=0) * centred for each, centred in modes))
        searched = self.whole or settings.form == "tucker" or (settings.form, self.tuning) == ("cp", "gcv")
        if not (self.tuning and searched):
            settings = replace(
                settings, epsilon=settings.epsilon or (default_epsilon(settings.form, self.whole),) * order
            )
        if not self.tuning or (settings.eta and settings.epsilon):
            return summation, replace(settings, eta=settings.eta or (DEFAULT_RIDGE,) * order), []
        tuned = self._tune(summation, settings, pilot, feature_map, components)
        return summation, replace(settings, eta=tuned.eta, epsilon=tuned.epsilon), tuned.candidates

    def _tune(
        self,
        summation: SlotAccumulator,
        settings: SolveSettings,
        pilot: MappedPilot,
        feature_map: SvdMap,
        components: Components,
    ) -> PaperTuning:
        shuffled, copies = np.random.default_rng(pilot.seed).permutation(len(components)), len(sign_flips(feature_map))
        folds = np.argsort(shuffled) % FOLDS if pilot.folds is None else pilot.folds
        problem = settings.form, settings.n_components
        how = _ridges_and_rounds(settings)
        how["method"] = "gcv" if self.tuning == "gcv" else "cv"
        if self.keeps_all:
            how |= summation.dense_options(feature_map, components)
            grams = dense_grams(feature_map, components, pilot.response_map, pilot.y)
            return tune_exact(*grams, feature_map.rank, np.tile(folds, copies), *problem, **how)
        values = copies * sum(shift.size for shift in summation.shifts)
        rows = np.sort(shuffled[row_slices(len(shuffled), values, values=costs.TUNING_VALUES)[0]])
        some, rows = components.take(rows), np.tile(rows, copies)
        features = summation.features(feature_map, some)
        how |= {"centred": summation.centred(feature_map), "whole_gains": summation.whole_gains(feature_map, some)}
        weights = None if pilot.weights is None else pilot.weights[rows]
        return tune_paper(features, pilot.response[rows], weights, folds[rows], *problem, **how)


def _ridges_and_rounds(settings: SolveSettings) -> dict[str, Any]:
    return {"eta": settings.eta, "epsilon": settings.epsilon, "max_iter": settings.max_iter, "tol": settings.tol}
