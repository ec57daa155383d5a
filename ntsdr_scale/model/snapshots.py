"""What is stored of an estimator, and of a fit under way."""

from dataclasses import dataclass
from typing import Any

from ntsdr_scale.arrays import Array
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.solvers.regression.held_out import HeldOut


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
