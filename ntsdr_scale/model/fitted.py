"""A model: a recipe, the statistics gathered with it, and their solution."""

import dataclasses
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.builder import MapSettings
from ntsdr_scale.model.recipe import Recipe
from ntsdr_scale.model.solution import Goal, HeadInputs, Solution, solve
from ntsdr_scale.model.statistics import Statistics, join_classes
from ntsdr_scale.threads import one_blas_thread

LARGE_CORE = 2500


@dataclass(eq=False)
class Model:
    recipe: Recipe
    goal: Goal
    head_inputs: HeadInputs | None  # None for a reducer
    response_shape: tuple[int, ...]  # of one sample's y
    settings: dict[str, Any]  # what each parameter became
    candidates: list[dict[str, Any]]  # what the search tried
    modes: list[dict[str, Any]] | None  # the names in the training store
    statistics: Statistics | None = None
    solved: Solution | None = None

    @property
    def solution(self) -> Solution:
        """Solved when first used, since ``partial_fit`` may yet bring more classes."""
        if self.solved is None:
            statistics = self._solvable_statistics()
            # numpy and SciPy each bring a pool of threads, and on small matrices those only get in each other's way.
            large = self.recipe.solver == "refined" and self.recipe.feature_map.core_size > LARGE_CORE
            with one_blas_thread(not large and statistics.sums is not None):
                self.solved = solve(self.recipe, statistics, self.goal, self.head_inputs)
        return self.solved

    @property
    def map_settings(self) -> MapSettings:
        return MapSettings(**{field.name: self.settings[field.name] for field in dataclasses.fields(MapSettings)})

    def expecting(self, classes: Array) -> "Model":
        """Return the model with a column for each of these classes too, even if no sample of it has come."""
        if self.statistics is None or self.statistics.classes is None:
            return self
        return self.with_statistics(self.statistics.with_classes(join_classes(self.statistics.classes, classes)))

    def with_statistics(self, statistics: Statistics | None) -> "Model":
        return replace(self, statistics=statistics, solved=None)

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
        if statistics.classes is None:
            assert self.recipe.response_map is not None
            n_responses = self.recipe.response_map.basis.widths[0]
        else:
            seen = (
                statistics.classes if statistics.sums is None else statistics.classes[statistics.sums.response_sum > 0]
            )
            check_two_classes(seen)
            n_responses = len(statistics.classes)
        if self.goal.form == "stretched" and isinstance(self.goal.n_components, int):
            check_stretched_size(self.goal.n_components, n_responses, statistics.classes is not None)
        if self.recipe.solver == "refined" and not math.prod(max(self.recipe.feature_map.block_shapes, key=math.prod)):
            raise ValueError("The feature map is empty: the landmarks are all zero. Give other landmarks.")
        return statistics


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
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_equal, first, second))
    return bool(np.array_equal(first, second))
