"""What one pass over labelled samples gathers, in memory that does not grow with their number."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logit, logsumexp

from ntsdr_scale.arrays import Array
from ntsdr_scale.estimators.predictors import NTSDRClassifier, Predictor
from ntsdr_scale.evaluation.scores import MetricAccumulator, check_response_width, metric_accumulator
from ntsdr_scale.evaluation.wording import label_texts
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.values import responses

MAX_MISTAKES = 10_000
ODDS_BINS, WIDEST_ODDS = 1024, 4.4  # on the scale arcsinh(log odds), where float64 probabilities end
CONFIDENCE_BINS, SMALLEST_BIN = 10, 20


class Curves:
    """Histograms from which the ROC of each class against the rest, and the calibration, follow."""

    def __init__(self, n_classes: int):
        self._odds = np.zeros((n_classes, 2, ODDS_BINS), np.int64)
        self._confidence = np.zeros((3, CONFIDENCE_BINS))

    def add(self, truth: Array, probabilities: Array) -> None:
        """``truth`` (n,) holds columns of ``probabilities`` (n, n_classes), or n_classes for any other label."""
        classes = np.arange(probabilities.shape[1])
        scaled = np.arcsinh(logit(probabilities)) / WIDEST_ODDS
        bins = np.clip((scaled + 1) / 2 * ODDS_BINS, 0, ODDS_BINS - 1).astype(int)
        np.add.at(self._odds, (classes, (truth[:, None] == classes).astype(int), bins), 1)
        named = np.ones(len(truth), int) if len(classes) == 2 else probabilities.argmax(axis=1)
        said = probabilities[np.arange(len(truth)), named]
        bins = np.minimum(said * CONFIDENCE_BINS, CONFIDENCE_BINS - 1).astype(int)
        self._confidence += [np.bincount(bins, each, CONFIDENCE_BINS) for each in (None, said, truth == named)]

    def roc(self, column: int) -> tuple[Array, Array] | None:
        """Return the false and the true positive rates, unless the class or the rest has no samples."""
        counts = self._odds[column, :, ::-1]
        if not counts.any(axis=1).all():
            return None
        found = np.pad(counts[:, counts.any(axis=0)].cumsum(axis=1), ((0, 0), (1, 0)))
        return found[0] / found[0, -1], found[1] / found[1, -1]

    def calibration(self) -> tuple[Array, Array, Array]:
        """Return each bin's count, mean probability and share that came true. Small bins are joined.

        The probability is that of the second of two classes, or else of the predicted class.
        """
        starts, gathered = [0], 0
        for index, count in enumerate(self._confidence[0]):
            if gathered >= SMALLEST_BIN and self._confidence[0, index:].sum() >= SMALLEST_BIN:
                starts, gathered = [*starts, index], 0
            gathered += count
        counts, said, true = np.add.reduceat(self._confidence, starts, axis=1)
        return counts, said / counts, true / counts


class Mistakes:
    """The worst so far. A ``doubt`` is the log odds of the predicted class, or the size of an error."""

    def __init__(self) -> None:
        self.count = 0
        self._tables: list[pd.DataFrame] = []

    def add(self, table: pd.DataFrame) -> None:
        self.count += len(table)
        self._tables.append(table)
        if len(self._tables) > 64 or sum(map(len, self._tables)) > 2 * MAX_MISTAKES:
            self._tables = [self.worst()]

    def worst(self) -> pd.DataFrame:
        tables = [table for table in self._tables if len(table)] or self._tables[:1]
        joined = pd.concat(tables).sort_values(["doubt", "row"], ascending=[False, True])
        return joined.head(MAX_MISTAKES).reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class Outcomes:
    tally: MetricAccumulator
    mistakes: Mistakes
    curves: Curves | None  # None for a regressor


def gather_outcomes(model: Predictor, data: Collection) -> Outcomes:
    assert data.y is not None
    names = label_texts(model.classes_) if isinstance(model, NTSDRClassifier) else []
    check_response_width(model, data)
    tally = metric_accumulator(data, model.classes_ if names else None)
    mistakes, curves = Mistakes(), Curves(len(names)) if names else None
    for rows, block in model.predict_blocks(data):
        tally.add_block(rows, block)
        numbers = np.arange(rows.start, rows.stop)
        y = responses(data.y.read(rows.start, rows.stop), numbers, data.y.name, bool(names))
        if curves is None:
            mistakes.add(_errors(numbers, y, block))
            continue
        truth = pd.Index(names).get_indexer(label_texts(y)) % (len(names) + 1)
        curves.add(truth, np.exp(block))
        mistakes.add(_wrong_classes(numbers, truth, block, np.array(names, object)))
    return Outcomes(tally, mistakes, curves)


def _wrong_classes(rows: Array, truth: Array, log_probabilities: Array, names: Array) -> pd.DataFrame:
    """A label that is new to the model is left out: the model cannot judge it."""
    said = log_probabilities.argmax(axis=1)
    wrong = np.flatnonzero((said != truth) & (truth < len(names)))
    of_label, of_prediction = (log_probabilities[wrong, each[wrong]] for each in (truth, said))
    columns = {"row": rows[wrong], "label": names[truth[wrong]], "prediction": names[said[wrong]]}
    columns |= {"probability_of_label": np.exp(of_label), "probability_of_prediction": np.exp(of_prediction)}
    others = np.where(np.arange(len(names)) == said[wrong, None], -np.inf, log_probabilities[wrong])
    return pd.DataFrame(columns | {"doubt": of_prediction - logsumexp(others, axis=1)})


def _errors(rows: Array, y: Array, estimates: Array) -> pd.DataFrame:
    """Of several responses the first is taken, since their units may differ."""
    label, prediction = y[:, 0], estimates[:, 0]
    return pd.DataFrame({"row": rows, "label": label, "prediction": prediction, "doubt": np.abs(label - prediction)})
