"""Model stores. The names and fields of the classes listed here are the format: a change needs a new version."""

from dataclasses import dataclass
from typing import Any

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.basis import Basis
from ntsdr_scale.features.components import Components
from ntsdr_scale.features.feature_map import FeatureMap
from ntsdr_scale.features.kernels import Kernel
from ntsdr_scale.features.preparation import Preparation
from ntsdr_scale.features.response import ResponseMap
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.model.readout import Readout
from ntsdr_scale.model.recipe import Recipe
from ntsdr_scale.model.solution import Goal, HeadInputs, Solution
from ntsdr_scale.model.statistics import KeptSamples, Statistics
from ntsdr_scale.solvers.heads import Discriminant, Link
from ntsdr_scale.solvers.paper import SlotSums
from ntsdr_scale.solvers.refined.moments import Moments


@dataclass(frozen=True, eq=False)
class SavedEstimator:
    name: str  # its class
    params: dict[str, Any]  # a reducer among them is a SavedEstimator without a model
    model: Model | None
    input_shape: tuple[int, ...] | None  # of one sample in the training X
    feature_names: Array | None
    output: dict[str, str]  # what set_output chose


MODEL_TYPES = (
    *(Preparation, Kernel, Basis, FeatureMap, ResponseMap, Components),
    *(Moments, SlotSums, KeptSamples, Statistics),
    *(Recipe, Goal, HeadInputs, Readout, Discriminant, Link, Solution, Model, SavedEstimator),
)
