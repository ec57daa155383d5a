"""What one pass over labeled samples gathers, in memory that does not grow with their number."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logit, logsumexp

from ntsdr_scale.arrays import Array
from ntsdr_scale.evaluation.scores import MetricAccumulator, metric_accumulator
from ntsdr_scale.evaluation.wording import label_texts
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.values import responses

MAX_MISTAKES = 10_000
N_ODDS_BINS = 1024
MAX_SCALED_ODDS = 4.4  # on the scale arcsinh(log odds), where float64 probabilities end
N_CALIBRATION_BINS = 10
MIN_BIN_COUNT = 20


class ProbabilityHistograms:
    """Histograms that give the ROC and precision-recall curves of each class against the rest, and the calibration."""

    def __init__(self, n_classes: int):
        self._odds = np.zeros((n_classes, 2, N_ODDS_BINS), np.int64)
        self._calibration = np.zeros((3, N_CALIBRATION_BINS))

    def add(self, truth: Array, probabilities: Array) -> None:
        """``truth`` (n,) holds columns of ``probabilities`` (n, n_classes), or n_classes for any other label."""
        classes = np.arange(probabilities.shape[1])
        scaled = np.arcsinh(logit(probabilities)) / MAX_SCALED_ODDS
        bins = np.clip((scaled + 1) / 2 * N_ODDS_BINS, 0, N_ODDS_BINS - 1).astype(int)
        np.add.at(self._odds, (classes, (truth[:, None] == classes).astype(int), bins), 1)

        column = np.ones(len(truth), int) if len(classes) == 2 else probabilities.argmax(axis=1)
        predicted = probabilities[np.arange(len(truth)), column]
        bins = np.minimum(predicted * N_CALIBRATION_BINS, N_CALIBRATION_BINS - 1).astype(int)
        for row, weights in enumerate((None, predicted, truth == column)):
            self._calibration[row] += np.bincount(bins, weights, N_CALIBRATION_BINS)

    def roc(self, column: int) -> tuple[Array, Array] | None:
        """Return the false and the true positive rates, unless the class or the rest has no samples."""
        if (counts := self._positives(column)) is None:
            return None
        false, true = np.pad(counts, ((0, 0), (1, 0)))
        return false / false[-1], true / true[-1]

    def precision_recall(self, column: int) -> tuple[Array, Array] | None:
        """Return the recall, rising from 0, and the precision, unless the class or the rest has no samples."""
        if (counts := self._positives(column)) is None:
            return None
        false, true = counts
        return np.pad(true / true[-1], (1, 0)), np.pad(true / (false + true), (1, 0), "edge")

    def calibration(self) -> tuple[Array, Array, Array]:
        """Return each bin's count, mean probability and observed frequency. Small bins are joined.

        The probability is that of the second of two classes, or else of the predicted class.
        """
        starts = [0]
        for index in range(N_CALIBRATION_BINS):
            before, after = np.split(self._calibration[0, starts[-1] :], [index - starts[-1]])
            if min(before.sum(), after.sum()) >= MIN_BIN_COUNT:
                starts.append(index)
        counts, predicted, observed = np.add.reduceat(self._calibration, starts, axis=1)
        return counts, predicted / counts, observed / counts

    def _positives(self, column: int) -> Array | None:
        """Return the numbers of false and of true positives, (2, n_thresholds), as the threshold falls."""
        counts = self._odds[column, :, ::-1]
        return counts[:, counts.any(axis=0)].cumsum(axis=1) if counts.any(axis=1).all() else None


class WorstMistakes:
    """The most severe mistakes so far. A ``severity`` is the log odds of the predicted class, or an absolute error."""

    def __init__(self) -> None:
        self.count = 0
        self._tables: list[pd.DataFrame] = []

    def add(self, table: pd.DataFrame) -> None:
        self.count += len(table)
        self._tables.append(table)
        if len(self._tables) > 64 or sum(map(len, self._tables)) > 2 * MAX_MISTAKES:
            self._tables = [self.table()]

    def table(self) -> pd.DataFrame:
        tables = [table for table in self._tables if len(table)] or self._tables[:1]
        ranked = pd.concat(tables).sort_values(["severity", "row"], ascending=[False, True])
        return ranked.head(MAX_MISTAKES).reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class Outcomes:
    """How the predictions for a whole collection compare with its labels."""

    metrics: MetricAccumulator
    mistakes: WorstMistakes
    histograms: ProbabilityHistograms | None  # None for a regressor


def gather_outcomes(blocks: Iterable[tuple[slice, Array]], data: Collection, classes: Array | None) -> Outcomes:
    """Compare what ``predict_blocks`` yields with the labels of ``data``. ``classes`` is None for a regressor."""
    assert data.y is not None
    names = [] if classes is None else label_texts(classes)
    outcomes = Outcomes(
        metric_accumulator(data, classes), WorstMistakes(), ProbabilityHistograms(len(names)) if names else None
    )
    for rows, block in blocks:
        outcomes.metrics.add_block(rows, block)
        numbers = np.arange(rows.start, rows.stop)
        y = responses(data.y.read(rows.start, rows.stop), numbers, data.y.name, bool(names))
        if outcomes.histograms is None:
            outcomes.mistakes.add(_errors(numbers, y, block))
        else:
            truth = class_columns(y, names)
            outcomes.histograms.add(truth, np.exp(block))
            outcomes.mistakes.add(_misclassified(numbers, truth, block, np.array(names, object)))
    return outcomes


def class_columns(labels: Array, names: list[str]) -> Array:
    """Return each label's index among the classes' ``names``, or ``len(names)`` for a label that is not among them."""
    return pd.Index(names).get_indexer(label_texts(labels)) % (len(names) + 1)


def _misclassified(rows: Array, truth: Array, log_probabilities: Array, names: Array) -> pd.DataFrame:
    """A label that is new to the model is left out: the model cannot judge it."""
    predicted = log_probabilities.argmax(axis=1)
    wrong = np.flatnonzero((predicted != truth) & (truth < len(names)))
    of_prediction = log_probabilities[wrong, predicted[wrong]]
    of_others = np.where(np.arange(len(names)) == predicted[wrong, None], -np.inf, log_probabilities[wrong])
    return pd.DataFrame(
        {
            "row": rows[wrong],
            "label": names[truth[wrong]],
            "prediction": names[predicted[wrong]],
            "probability_of_label": np.exp(log_probabilities[wrong, truth[wrong]]),
            "probability_of_prediction": np.exp(of_prediction),
            "severity": of_prediction - logsumexp(of_others, axis=1),
        }
    )


def _errors(rows: Array, y: Array, estimates: Array) -> pd.DataFrame:
    """Of several targets the first is taken, since their units may differ."""
    errors = np.abs(y[:, 0] - estimates[:, 0])
    return pd.DataFrame({"row": rows, "label": y[:, 0], "prediction": estimates[:, 0], "severity": errors})
