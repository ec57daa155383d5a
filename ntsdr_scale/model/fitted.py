"""A model: a recipe, the statistics gathered with it, and their solution."""

import dataclasses
import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.exceptions import FitWarning
from ntsdr_scale.features.protocol import Cost, Settings, Shape
from ntsdr_scale.model.metadata import TrainingMetadata
from ntsdr_scale.model.novelty import NoveltyScorer, fit_novelty
from ntsdr_scale.model.prediction import ClassWeight, Prediction, class_weights
from ntsdr_scale.model.solving import HeadInputs, match_priors, solve, solver_inputs
from ntsdr_scale.model.statistics import Recipe, Statistics
from ntsdr_scale.solvers.heads import KernelRidgeHead, LDAHead
from ntsdr_scale.solvers.held_out import HeldOut
from ntsdr_scale.solvers.moments import Moments
from ntsdr_scale.solvers.nuisance import join_labels
from ntsdr_scale.solvers.reservoir import Reservoir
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
    metadata: TrainingMetadata
    statistics: Statistics | None = None
    solved: Solution | None = None
    reference: Reservoir | None = None  # some pilot rows, as examples of ordinary samples
    reference_summed: bool = True  # whether the statistics are known to include them

    @property
    def solution(self) -> Solution:
        """Solved when first used, since ``partial_fit`` may yet bring more classes."""
        if self.solved is None:
            self.solved = solve(
                self.recipe,
                self._solvable_statistics(),
                self.solve_settings,
                self.head_inputs,
                self.reference,
                self.reference_summed,
            )
        return self.solved

    @property
    def cost(self) -> Cost:
        return self.map_settings.cost(self.recipe.feature_map.sample_shape)

    def predictor(self, class_weight: ClassWeight = None, extrapolate: bool = True) -> Prediction:
        """Return the function from terms to predictions. A ``class_weight`` changes the priors and nothing else."""
        head = self.solution.head
        assert head is not None and self.statistics is not None
        if class_weight is not None and isinstance(head, LDAHead):
            assert self.statistics.classes is not None
            head = head.reweighted(class_weights(class_weight, self.statistics.classes, self.statistics.priors))
        if not extrapolate and isinstance(head, KernelRidgeHead):
            head = replace(head, trends=())
        return Prediction(self.solution.readout, head, self.recipe.response_map)

    @property
    def examples(self) -> Reservoir | None:
        """Some ordinary samples. A reducer of format version 1 or 2 has none."""
        calibration = self.head_inputs and self.head_inputs.calibration
        return self.reference or calibration or (self.statistics.reservoir if self.statistics else None)

    @property
    def can_score_novelty(self) -> bool:
        return self.examples is not None and self.statistics is not None and isinstance(self.statistics.sums, Moments)

    @cached_property
    def novelty(self) -> NoveltyScorer:
        """Computed when first used, since it takes a factor of the whole covariance."""
        statistics = self._solvable_statistics()
        examples = self.examples
        if not isinstance(statistics.sums, Moments):
            raise ValueError("Novelty needs the features' covariance, which only solver='refined' sums. Fit with that.")
        if examples is None:
            raise ValueError("This reducer was saved by a release that kept no samples to compare with. Fit it again.")
        count = solver_inputs(self.recipe, statistics).count
        found = statistics.sums.covariances(count)
        shares = examples.weights / examples.weights.mean() / found.n * self._were_summed(examples)
        if statistics.classes is not None and np.isin(examples.y, statistics.classes).all():
            weights = match_priors(examples.weights, np.searchsorted(statistics.classes, examples.y), statistics.priors)
            examples = replace(examples, weights=weights)
        mean = found.feature_mean + self.recipe.accumulator.shift  # type: ignore[attr-defined]
        return fit_novelty(self.recipe.feature_map, mean, found.ff, examples, shares)

    def with_components(self, sizes: int | Shape | None) -> "Model":
        """Return the unsolved model with another ``n_components``; None is "auto"."""
        check_components(sizes, self.solve_settings.form, self.cost.mode_widths)
        settings = replace(self.solve_settings, n_components=sizes)
        return replace(self, solve_settings=settings).with_statistics(self.statistics)

    def expecting(self, classes: Array) -> "Model":
        """Return the model with a response column for each of these classes too, even those without samples."""
        if self.statistics is None or self.statistics.classes is None:
            return self
        return self.with_statistics(self.statistics.with_classes(join_labels(self.statistics.classes, classes)))

    def with_statistics(self, statistics: Statistics | None) -> "Model":
        return replace(self, statistics=statistics, solved=None, metadata=replace(self.metadata, held_out=None))

    def adding(self, statistics: Statistics | None) -> "Model":
        """Return the model of its own samples and those behind ``statistics``."""
        if self.statistics is None or statistics is None:
            return self.with_statistics(self.statistics or statistics)
        return self.with_statistics(self.statistics.merge(statistics))

    def blank(self) -> "Model":
        """Return the model with the same recipe and no samples."""
        return replace(self.with_statistics(None), reference_summed=False)

    def merge(self, other: "Model") -> "Model":
        """Return the model of both models' samples."""
        return replace(self.adding(other.statistics), reference_summed=self.reference_summed or other.reference_summed)

    def has_map_of(self, other: "Model") -> bool:
        return _equal(self.recipe, other.recipe)

    def _were_summed(self, examples: Reservoir) -> bool:
        """Say whether the statistics hold these samples. A blank model may have been given the first data again."""
        counted = self.statistics.distinct if self.statistics else None
        if self.reference_summed or examples.sketches is None or counted is None:
            return self.reference_summed
        return bool(np.isin(examples.sketches[:, 0], counted.sketches[:, 0]).any())

    def _solvable_statistics(self) -> Statistics:
        statistics = self.statistics
        if statistics is None:
            from sklearn.exceptions import NotFittedError

            raise NotFittedError(
                "This model has a feature map but has seen no samples. Call partial_fit or merge first."
            )
        if statistics.sums is not None and not statistics.sums.count > 0:
            raise ValueError("All sample weights are zero. Give some samples a positive weight.")
        classes = statistics.classes
        settings = self.solve_settings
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
            FitWarning,
            stacklevel=2,
        )


def _equal(first: Any, second: Any) -> bool:
    """Compare dataclasses, containers and arrays by their contents."""
    if dataclasses.is_dataclass(first) and type(first) is type(second):
        names = [field.name for field in dataclasses.fields(first) if field.compare]
        return all(_equal(getattr(first, name), getattr(second, name)) for name in names)
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_equal(first[key], second[key]) for key in first)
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
