"""A model: a recipe, the statistics gathered with it, and their solution."""

import dataclasses
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import Cost, Settings, Shape
from ntsdr_scale.model.metadata import TrainingMetadata
from ntsdr_scale.model.solving import HeadInputs, solve
from ntsdr_scale.model.statistics import Recipe, Statistics, join_classes
from ntsdr_scale.solvers.held_out import HeldOut
from ntsdr_scale.solvers.solution import Solution, SolveSettings


@dataclass(eq=False)
class Model:
    decomposition: str
    map_settings: Settings
    response_settings: dict[str, Any]  # what the parameters response, n_landmarks_y and rho_y became
    solve_settings: SolveSettings
    candidates: list[dict[str, Any]]  # what the search tried
    recipe: Recipe
    head_inputs: HeadInputs | None  # None for a reducer
    origin: TrainingMetadata
    statistics: Statistics | None = None
    solved: Solution | None = None

    @property
    def solution(self) -> Solution:
        """Solved when first used, since ``partial_fit`` may yet bring more classes."""
        if self.solved is None:
            self.solved = solve(self.recipe, self._solvable_statistics(), self.solve_settings, self.head_inputs)
        return self.solved

    @property
    def cost(self) -> Cost:
        return self.map_settings.cost(self.recipe.feature_map.sample_shape)

    def with_components(self, sizes: int | Shape | None) -> "Model":
        check_components(sizes, self.solve_settings.form, self.cost.mode_widths)
        return replace(self, solve_settings=replace(self.solve_settings, n_components=sizes)).with_statistics(
            self.statistics
        )

    def expecting(self, classes: Array) -> "Model":
        """Return the model with a column for each of these classes too, even if no sample of it has come."""
        if self.statistics is None or self.statistics.classes is None:
            return self
        return self.with_statistics(self.statistics.with_classes(join_classes(self.statistics.classes, classes)))

    def with_statistics(self, statistics: Statistics | None) -> "Model":
        return replace(self, statistics=statistics, solved=None, origin=replace(self.origin, held_out=None))

    def adding(self, statistics: Statistics | None) -> "Model":
        """Return the model of its own samples and those behind ``statistics``."""
        if self.statistics is None or statistics is None:
            return self.with_statistics(self.statistics or statistics)
        return self.with_statistics(self.statistics.merge(statistics))

    def has_map_of(self, other: "Model") -> bool:
        return _equal(self.recipe, other.recipe)

    def _solvable_statistics(self) -> Statistics:
        statistics = self.statistics
        if statistics is None:
            from sklearn.exceptions import NotFittedError

            raise NotFittedError(
                "This model has a feature map but has seen no samples. Call partial_fit or merge first."
            )
        if statistics.sums is not None and not statistics.sums.count > 0:
            raise ValueError("All sample weights are zero. Give some samples a positive weight.")
        classes, settings = statistics.classes, self.solve_settings
        if classes is not None:
            check_two_classes(classes if statistics.sums is None else classes[statistics.sums.response_sum > 0])
        if settings.form == "stretched" and isinstance(settings.n_components, int):
            check_stretched_size(settings.n_components, self.recipe.n_responses(classes), classes is not None)
        return statistics


def check_components(sizes: int | Shape | None, form: str, widths: Shape) -> None:
    if sizes is None:
        return
    most = widths if form == "tucker" else math.prod(widths)
    if np.any(np.greater(sizes, most)):
        raise ValueError(
            f"n_components={sizes} is impossible: the modes have {widths} features, which allow at most {most}. "
            "Lower n_components, or give more samples, n_landmarks or core_shape."
        )


def check_two_classes(classes: Array) -> None:
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class, {classes.tolist()[0]!r}, so there is nothing to tell apart. "
            "Give samples of at least two classes."
        )


def check_stretched_size(size: int, n_responses: int, classes: bool) -> None:
    if size > n_responses:
        reason = f"{n_responses} classes give" if classes else "this response's kernel features give"
        raise ValueError(
            f"n_components={size} is impossible: in the stretched form {reason} at most "
            f"{max(1, n_responses - classes)} predictors. Lower n_components, or use the Tucker or CP form."
        )
    if classes and size == n_responses:
        warnings.warn(
            f"With {size} classes only {size - 1} stretched predictors carry anything; the last is zero. "
            f"Use n_components={size - 1}.",
            stacklevel=2,
        )


def _equal(first: Any, second: Any) -> bool:
    if dataclasses.is_dataclass(first) and type(first) is type(second):
        return all(
            _equal(getattr(first, field.name), getattr(second, field.name)) for field in dataclasses.fields(first)
        )
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(map(_equal, first, second))
    return bool(np.array_equal(first, second))


@dataclass(frozen=True, eq=False)
class SavedEstimator:
    name: str  # its class
    params: dict[str, Any]  # a reducer among them is a SavedEstimator without a model
    model: Model | None
    input_shape: tuple[int, ...] | None  # of one sample in the training X
    feature_names: Array | None
    output: dict[str, str]  # what set_output chose


@dataclass(eq=False)
class FitState:
    seed: int
    settings: dict[str, str]
    data: str  # a digest; empty until the pilot is read
    scores: dict[str, HeldOut]  # the search so far
    model: Model | None  # its statistics cover the first rows
    decompositions: list[str]  # that the search chooses among
