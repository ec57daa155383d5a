"""From predictors to what a classifier or a regressor says: of a sample, and of a group."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import log_softmax

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import Terms
from ntsdr_scale.features.readout import Readout
from ntsdr_scale.features.response import ResponseMap
from ntsdr_scale.solvers.heads import KernelRidgeHead, LDAHead

ClassWeight = str | Mapping[Any, float] | None


@dataclass(frozen=True, eq=False)
class Prediction:
    """All that a task needs to predict. With centred groups, their means are subtracted between the two steps."""

    readout: Readout
    head: LDAHead | KernelRidgeHead
    response_map: ResponseMap | None  # None for classes

    @property
    def width(self) -> int:
        """The number of classes or targets."""
        return len(self.head.intercepts)

    def from_predictors(self, predictors: Array, terms: Terms | None = None) -> Array:
        """Return (n, width) log probabilities or estimates. Without ``terms``, a regressor does not extrapolate."""
        if isinstance(self.head, LDAHead):
            return log_softmax(self.head(predictors), axis=1)
        assert self.response_map is not None
        sketches = self.readout.feature_map.linear_sketch(terms) if terms is not None and self.head.trends else None
        return self.head(predictors, sketches) * self.response_map.scale + self.response_map.mean


def check_class_weight(class_weight: object) -> None:
    if isinstance(class_weight, Mapping):
        for label, weight in class_weight.items():
            if not isinstance(weight, Real) or not 0 <= float(weight) < np.inf:
                raise ValueError(f"class_weight gives {weight!r} for {label!r}. Give a finite number of at least 0.")
    elif class_weight is not None and not (isinstance(class_weight, str) and class_weight == "balanced"):
        raise ValueError(f"class_weight cannot be {class_weight!r}. Give 'balanced', None, or a dict by class.")


def class_weights(class_weight: ClassWeight, classes: Array, priors: Array) -> Array:
    """Return the factor (n_classes,) on each class's prior. A class that a dict leaves out has weight 1."""
    check_class_weight(class_weight)
    if class_weight is None:
        return np.ones(len(classes))
    if isinstance(class_weight, str):
        return np.where(priors > 0, 1 / (len(classes) * np.where(priors > 0, priors, 1)), 1)
    # A key is a class or, as a flag gives it, its text. True and 1 are one key, as they are in a dict.
    texts = {label: label_text(label) for label in classes.tolist()}
    weights = {texts.get(key, label_text(key)): weight for key, weight in class_weight.items()}
    labels = list(texts.values())
    # As in scikit-learn, further keys are allowed once every class has one: a fold may lack a class.
    if (unknown := weights.keys() - set(labels)) and not weights.keys() >= set(labels):
        raise ValueError(f"class_weight names {min(unknown)!r}, which is no class. The classes are {labels[:20]}.")
    if not any(weights.get(label, 1) for label in labels):
        raise ValueError("class_weight is zero for every class. Give some class a positive weight.")
    return np.array([weights.get(label, 1) for label in labels], np.float64)


def label_text(label: object) -> str:
    """Return a label as a table shows it: 3.0 reads 3, and bytes read as text."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def comparable_labels(truth: Array, classes: Array, *, from_files: bool) -> tuple[Array, Array]:
    """Return true labels and a model's classes in one type, or refuse labels of another type.

    ``ingest`` stores labels as integers when all look so. Labels ``from_files`` are therefore compared as text.
    """
    given, known = truth[:1].tolist()[0], classes[:1].tolist()[0]
    if all(isinstance(given, kind) == isinstance(known, kind) for kind in (str, bytes)):
        return truth, classes
    if from_files and {type(given), type(known)} == {int, str}:
        return truth.astype(str), classes.astype(str)
    raise ValueError(f"y has labels such as {given!r}, but the classes are like {known!r}. Give that type.")


def pool_groups(means: Array, classes: bool) -> Array:
    """Return a prediction for each group from the ``means`` (n_groups, width) of its samples' predictions.

    Log probabilities are renormalised. They are averaged and not summed, since a group's samples are not independent.
    """
    return log_softmax(means, axis=1) if classes else means
