"""What the rest of the package may ask of a solver. ``solvers/table.py`` lists those that there are.

A ``Solver`` reads the user's parameters. Given the pilot it makes an ``Accumulator``, which turns batches into ``Sums``
that merge, and those into a ``Solution``.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import Cost, Decomposition, FeatureMap, Settings, Shape, Terms
from ntsdr_scale.features.response import ResponseMap
from ntsdr_scale.parameters import Parameters
from ntsdr_scale.solvers.nuisance import Nuisance
from ntsdr_scale.solvers.reservoir import Reservoir
from ntsdr_scale.solvers.solution import Form, Regression, Sizes, Solution, SolveSettings
from ntsdr_scale.stored import Stored

FOLDS = 5  # of every cross-validation on the pilot
Needs = dict[str, int]  # bytes, by the remedy that lowers them
# Given the settings with their ridges settled, the largest size to try, and a way to the size that keeps 95% in sample.
ChooseSizes = Callable[[SolveSettings, Sizes, Callable[[], Sizes]], Sizes]


@dataclass(frozen=True, eq=False)
class SolverRequest:
    form: Form
    n_components: int | Shape | None
    parameters: Parameters
    exact: bool
    tuning: str | None


@dataclass(frozen=True)
class Dimensions:
    """What a solver's costs depend on."""

    settings: Settings
    cost: Cost
    n_responses: int
    classes: bool
    dtype: str


@dataclass(frozen=True)
class SumCost:
    work: float  # for one sample
    working_values: int  # a sample's share of a batch's arrays
    bytes: int  # of the sums
    least_batch_rows: int = 1  # fewer would not outweigh making the sums


@dataclass(frozen=True)
class SolveCost:
    """Of what the client does before and after the pass."""

    work: float
    pilot_needs: Needs
    solving_needs: Needs


@dataclass(frozen=True, eq=False)
class MappedPilot:
    feature_map: FeatureMap[Any]
    terms: Terms
    response_map: ResponseMap | None
    y: Array
    response: Array  # (n, c), its features
    weights: Array | None
    folds: Array | None  # of whole groups
    seed: int


class Sums(Protocol):
    @property
    def count(self) -> float:
        """The sum of the weights."""

    @property
    def response_sum(self) -> Array: ...

    def merge(self, other: Self) -> Self: ...

    def with_response_columns(self, positions: Array, width: int) -> Self:
        """Return the sums with the present response columns at ``positions`` among ``width``, the others zero."""


@dataclass(frozen=True, eq=False)
class SolverInputs:
    """All that a solve is given."""

    feature_map: FeatureMap[Any]
    response_map: ResponseMap | None
    sums: Sums | None
    reservoir: Reservoir | None
    count: float | None = None  # the effective number of samples, where the weights alone do not tell it


class Accumulator(Protocol):
    """A frozen dataclass that the pilot fixes."""

    solver: ClassVar[str]

    def params(self) -> dict[str, object]:
        """Return what it fixes of the estimator's parameters."""
        return {}

    def cost(self, sizes: Dimensions) -> SumCost: ...

    def sum(
        self,
        feature_map: FeatureMap[Any],
        terms: Terms,
        response: Array,
        weights: Array | None,
        nuisance: Nuisance | None = None,
    ) -> Sums:
        """``nuisance`` comes only if the solver ``forms_core``."""

    def solve(self, inputs: SolverInputs, settings: SolveSettings) -> tuple[Solution, Regression | None]:
        """Without the regression, a head is fitted on the kept samples."""

    def solve_choosing(
        self, inputs: SolverInputs, settings: SolveSettings, choose: ChooseSizes
    ) -> tuple[Solution, Regression | None]:
        """Solve for the size that ``choose`` returns."""
        solved = self.solve(inputs, replace(settings, n_components=None))
        in_sample = solved[0].n_components
        sizes = choose(settings, in_sample, lambda: in_sample)
        return solved if sizes == in_sample else self.solve(inputs, replace(settings, n_components=sizes))

    def trial_predictors(
        self, inputs: SolverInputs, settings: SolveSettings, terms: Terms, largest: Sizes
    ) -> Callable[[Sizes], Array]:
        """Return a function that gives the predictors of ``terms`` at any size up to ``largest``, for comparing sizes.

        By default they are the leading ones of one solve.
        """
        predictors = self.solve(inputs, replace(settings, n_components=largest))[0].readout(terms)
        blocks = predictors.reshape(len(terms), *np.ravel(largest))
        return lambda sizes: blocks[:, *map(slice, np.ravel(sizes))].reshape(len(terms), -1)


class Solver(Protocol):
    name: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]]  # the estimator's parameters that it alone takes
    stored: ClassVar[tuple[Stored, ...]]
    decompositions: ClassVar[tuple[type[Decomposition[Any]], ...] | None] = None  # those that it works with; None: all
    forms_core: ClassVar[bool] = True  # then the search can score settings, and a head needs no kept samples
    dtype: ClassVar[str | None] = None  # its default, if it has one of its own

    settings: SolveSettings
    keeps_all: bool = False  # it makes no sums, and solves on the samples themselves

    def __init__(self, request: SolverRequest) -> None:
        """Read its parameters. Raise ValueError where they do not suit it."""

    def given(self) -> dict[str, object]:
        """Return its parameters as they were read, with None for "auto"."""
        return {name: getattr(self.settings, name) for name in ("eta", "epsilon", "max_iter", "tol")}

    def map_defaults(self, sample_shape: Shape) -> Mapping[str, object]:
        """Return the defaults that it puts in place of the decomposition's."""
        return {}

    def response_map(self, y: Array, n_landmarks: int, rho: float, seed: int) -> ResponseMap: ...

    def sum_cost(self, sizes: Dimensions) -> SumCost: ...

    def solve_cost(self, sizes: Dimensions, pilot_rows: int) -> SolveCost: ...

    def design(self, pilot: MappedPilot) -> tuple[Accumulator, SolveSettings, list[dict[str, Any]]]:
        """Return what the pilot fixes, and the candidates that it tried for its own settings."""
