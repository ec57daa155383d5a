"""A classifier's or a regressor's scores, summed a block at a time."""

from typing import Any

import numpy as np

from ntsdr_scale.analysis.wording import label_texts
from ntsdr_scale.arrays import Array
from ntsdr_scale.estimators.predictors import NTSDRClassifier
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.values import responses

ODDS_BINS, WIDEST_ODDS = 2**16, 8.0  # on the scale arcsinh(log odds)


class Tally:
    """Sums from which scores follow. Several models may add to one tally, each for its own samples."""

    def add(self, model: Any, data: Collection) -> None:
        assert data.y is not None
        classes = isinstance(model, NTSDRClassifier)
        wanted, found = int(np.prod(model.response_shape_)), int(np.prod(data.y.shape[1:]))
        if wanted != found:
            raise ValueError(
                f"{data.y.name} has {found} values a sample, but the model predicts {wanted}. "
                "Give a store with the model's kind of labels, or with none."
            )
        for rows, block in model.predict_blocks(data):
            y = data.y.read(rows.start, rows.stop)
            self._add(model, responses(y, range(rows.start, rows.stop), data.y.name, classes), block)

    def _add(self, model: Any, y: Array, block: Array) -> None:
        raise NotImplementedError

    def scores(self) -> dict[str, float]:
        raise NotImplementedError


class ClassTally(Tally):
    """``confusion[true, predicted]``. Its last row counts the labels outside ``classes``, which are all wrong."""

    def __init__(self, classes: Array):
        self.names = label_texts(classes)
        self.confusion = np.zeros((len(classes) + 1, len(classes)), np.int64)
        self._places = {name: place for place, name in enumerate(self.names)}
        self._odds = np.zeros((3, ODDS_BINS))

    def _add(self, model: Any, y: Array, block: Array) -> None:
        truth = self._find(y)
        np.add.at(self.confusion, (truth, self._find(model.classes_)[block.argmax(axis=1)]), 1)
        if len(self.names) == 2:
            scaled = np.arcsinh(block[:, 1] - block[:, 0]) / WIDEST_ODDS
            np.add.at(self._odds, (truth, np.clip((scaled + 1) / 2 * ODDS_BINS, 0, ODDS_BINS - 1).astype(int)), 1)

    def _find(self, labels: Array) -> Array:
        return np.array([self._places.get(text, len(self.names)) for text in label_texts(labels)])

    def scores(self) -> dict[str, float]:
        right, totals = np.append(self.confusion.diagonal(), 0), self.confusion.sum(axis=1)
        found = {
            "accuracy": float(right.sum() / totals.sum()),
            "balanced_accuracy": float(np.mean(right[totals > 0] / totals[totals > 0])),
        }
        first, second = self._odds[:2]
        if first.any() and second.any():
            found["auc"] = float(second @ (np.cumsum(first) - first / 2) / (first.sum() * second.sum()))
        return found


class NumberTally(Tally):
    """With several targets, each score is the mean of the targets' own."""

    def __init__(self) -> None:
        self._count = 0
        self._shift: Any = None  # sums around one of the responses keep their digits
        self._sums: Any = 0.0

    def _add(self, model: Any, y: Array, block: Array) -> None:
        self._shift = y[0] if self._shift is None else self._shift
        shifted, errors = y - self._shift, y - block
        self._count += len(y)
        self._sums = self._sums + np.sum([shifted, shifted**2, errors**2, np.abs(errors)], axis=1)

    def scores(self) -> dict[str, float]:
        mean, square, squared_error, absolute_error = self._sums / self._count
        variance = square - mean**2
        found = {"r2": float(np.mean(1 - squared_error / variance))} if (variance > 0).all() else {}
        return found | {"rmse": float(np.sqrt(squared_error).mean()), "mae": float(absolute_error.mean())}


def tally_for(model: Any) -> Tally:
    return ClassTally(model.classes_) if isinstance(model, NTSDRClassifier) else NumberTally()


def score_text(name: str, value: float) -> str:
    return f"{value:.4g}" if name in ("rmse", "mae") else f"{value:.3f}"
