"""A model with the samples that it is shown on. Each thing is worked out once, when a plot first asks for it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.estimators.base import Column, Samples, StreamingEstimator
from ntsdr_scale.estimators.predictors import NTSDRClassifier, NTSDRRegressor, Predictor
from ntsdr_scale.evaluation.wording import label_texts
from ntsdr_scale.report.findings.appearance import Appearance, appearance_of
from ntsdr_scale.report.findings.evidence import Evidence
from ntsdr_scale.report.findings.outcomes import Outcomes, gather_outcomes
from ntsdr_scale.sources.collection import Collection, spread_rows, take_rows
from ntsdr_scale.sources.values import real_numbers, responses
from ntsdr_scale.tuning.options import parse_memory

MAX_ROWS, MIN_ROWS, MAX_BYTES = 4000, 4, 2**26
MEMORY_SHARE = 8  # the part takes at most this fraction of a memory limit


@dataclass(frozen=True, eq=False)
class Strata:
    """The samples in sets that can be compared: their classes, or the thirds of a number."""

    codes: Array  # (n,)
    names: list[str]
    title: str

    def largest(self, count: int) -> list[int]:
        """Return the codes of at most so many, in their own order."""
        return sorted(np.argsort(-np.bincount(self.codes), kind="stable")[:count].tolist())


class ReportData:
    """``data`` is the whole collection, which is only streamed. ``part`` is some of it, from all over, in memory."""

    def __init__(self, model: StreamingEstimator, data: Collection, streaming: StreamingEstimator | None = None):
        """``streaming`` is the same model with the settings for the pass over ``data``, such as showing progress."""
        self.model, self.data, self._streaming = model, data, streaming or model

    @staticmethod
    def of(model: StreamingEstimator, X: Samples, y: Column = None) -> "ReportData":
        """X may be a survey already, so that the plots of a page share their work."""
        return X if isinstance(X, ReportData) else ReportData(model, model.new_samples(X, y))

    @cached_property
    def rows(self) -> Array:
        limit = parse_memory(self.model.reducer_params()["memory_limit"])
        size = min(MAX_BYTES, limit // MEMORY_SHARE) if limit else MAX_BYTES
        return spread_rows(self.data, int(np.clip(size // self.data.X.row_bytes, MIN_ROWS, MAX_ROWS)), size, 0)

    @cached_property
    def part(self) -> Collection:
        return take_rows(self.data, self.rows)

    @cached_property
    def samples(self) -> Array:
        return real_numbers(self.part.X.array, self.rows, self.data.X.name)

    @cached_property
    def appearance(self) -> Appearance:
        return appearance_of(self.model, self.samples.dtype)

    @cached_property
    def predictors(self) -> Array:
        return np.asarray(self.model.transform(self.samples, lazy=False))

    @cached_property
    def leading(self) -> Array:
        """The columns of ``predictors``, the one that explains most first."""
        return np.argsort(-self.model.spectrum_, kind="stable")

    @cached_property
    def y(self) -> Array | None:
        """Labels (n,), or numbers (n, n_targets)."""
        y = self.part.y
        return None if y is None else responses(y.array, self.rows, y.name, self.has_classes)

    @property
    def has_classes(self) -> bool:
        return hasattr(self.model, "classes_")

    @cached_property
    def scores(self) -> tuple[Array, list[str]]:
        """What the model decides by, (n, k), and a name for each column."""
        model = self.model
        if isinstance(model, NTSDRClassifier):
            scores = np.asarray(model.decision_function(self.samples))
            names = [f"the score for “{name}”" for name in label_texts(model.classes_)]
            return (scores[:, None], names[1:]) if scores.ndim == 1 else (scores - scores.mean(1)[:, None], names)
        if isinstance(model, NTSDRRegressor):
            estimates = np.asarray(model.predict(self.samples)).reshape(len(self.rows), -1)
            return estimates, [f"prediction {index + 1}" for index in range(estimates.shape[1])]
        return self.predictors[:, self.leading], [f"predictor {index + 1}" for index in self.leading]

    @cached_property
    def strata(self) -> Strata:
        """Without labels, the model's own verdicts stand in for them."""
        if self.y is not None:
            return _classes(self.y, "class") if self.has_classes else _thirds(self.y[:, 0], "response")
        if isinstance(self.model, NTSDRClassifier):
            return _classes(np.asarray(self.model.predict(self.samples)), "predicted class")
        return _thirds(self.scores[0][:, 0], "prediction" if isinstance(self.model, Predictor) else self.scores[1][0])

    @cached_property
    def predictor_evidence(self) -> Evidence:
        return Evidence(self.model, self.appearance, self.samples, of_scores=False)

    @cached_property
    def evidence(self) -> Evidence:
        """Of what the model decides by: its scores or, for a bare reducer, its predictors."""
        if isinstance(self.model, Predictor):
            return Evidence(self.model, self.appearance, self.samples, of_scores=True)
        return self.predictor_evidence

    @cached_property
    def outcomes(self) -> Outcomes:
        """From one pass over all the samples."""
        if not isinstance(self._streaming, Predictor):
            raise TypeError(
                f"The model is a {type(self.model).__name__}, which transforms but does not predict. "
                "Give an NTSDRClassifier or an NTSDRRegressor."
            )
        if self.data.y is None:
            raise ValueError("This needs the true labels. Pass y, or use a store with an array y.")
        return gather_outcomes(self._streaming, self.data)

    def ids(self, rows: Array) -> list[str]:
        """Return the ids of these rows of ``data``, or else their numbers."""
        if self.data.ids is None or not len(rows):
            return label_texts(rows)
        found, order = np.unique(rows, return_inverse=True)
        return label_texts(self.data.ids.take(found)[order])

    def samples_at(self, rows: Array) -> Array:
        found, order = np.unique(rows, return_inverse=True)
        return real_numbers(self.data.X.take(found), found, self.data.X.name)[order]


def _classes(labels: Array, title: str) -> Strata:
    found, codes = np.unique(labels, return_inverse=True)
    return Strata(codes, label_texts(found), title)


def _thirds(values: Array, name: str) -> Strata:
    low, high = np.quantile(values, [1 / 3, 2 / 3])
    found, codes = np.unique((values > low).astype(int) + (values > high), return_inverse=True)
    return Strata(codes, [("low", "middle", "high")[index] for index in found], f"third of the {name}")
