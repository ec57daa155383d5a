"""Metrics that need the predictions themselves: AUC, average precision and correlations, from a bounded sample.

An *entry* is one prediction for one class or target. Several labellings of the same samples, such as permutations, are
scored at once: an entry's cell is ``labelling * n_columns + column``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.evaluation.metrics import DetectionCurves, correlations, mean_by, mean_where, rank_correlations, ratio
from ntsdr_scale.robust.duplicates import splitmix64

ENTRY = np.dtype([("cell", np.int32), ("unit", np.int32), ("score", float), ("truth", float), ("weight", float)])


@dataclass(frozen=True, eq=False)
class RankSampler:
    """Keeps each entry with a known probability, and divides its weight by that (Horvitz and Thompson).

    A hash of the row decides, so the sample does not depend on the batches. Every class gets an equal share of the
    positives. A negative is kept in proportion to its predicted probability, since the highest decide the precision.
    """

    rate: float  # entries per row
    class_rates: Array  # (n_classes,) the probability of keeping a sample's entry for its own class

    @staticmethod
    def of(budget: int, n: int, width: int, class_counts: Array | None) -> "RankSampler":
        """Return the sampler of about ``budget`` entries per labelling, which keeps all if there are no more."""
        is_binary = class_counts is not None and width == 2
        rate = np.inf if n * (1 if is_binary else width) <= budget else budget / n
        if class_counts is None:
            return RankSampler(rate, np.zeros(0))
        positives = rate * n * (1 if is_binary else 1 / 3)
        return RankSampler(rate, np.minimum(positives / width / np.maximum(class_counts, 1), 1))

    def classes(
        self, rows: Array, truth: Array, scores: Array, probabilities: Array, units: Array, weights: Array
    ) -> Array:
        """Return entries for ``truth`` (n, n_labellings) and two arrays (n, n_labellings, n_classes).

        Two classes need only one column. A sample whose label is no class is left out.
        """
        n_classes = scores.shape[2]
        if not (known := truth[:, 0] < n_classes).all():
            return self.classes(*(each[known] for each in (rows, truth, scores, probabilities, units, weights)))
        if n_classes == 2:
            inclusion = self.class_rates[truth]
            at = np.nonzero(_uniform(rows)[:, None] < inclusion)
            margins = scores[..., 1][at].astype(float) - scores[..., 0][at]
            return _entries(at[1], units[at[0]], margins, truth[at], weights[at[0]] / inclusion[at])
        draws = _uniform(rows[:, None] * n_classes + np.arange(n_classes))
        row, column = np.nonzero(draws < np.maximum(self.class_rates, self.rate / 3 * (1 + 1 / n_classes)))
        positive = truth[row] == column[:, None]  # (n_candidates, n_labellings)
        inclusion = np.minimum(self.rate / 3 * (np.clip(probabilities[row, :, column], 0, 1) + 1 / n_classes), 1)
        inclusion = np.where(positive, self.class_rates[column, None], inclusion)
        at = np.nonzero(draws[row, column, None] < inclusion)
        row, labelling, column = row[at[0]], at[1], column[at[0]]
        cells = labelling * n_classes + column
        return _entries(cells, units[row], scores[row, labelling, column], positive[at], weights[row] / inclusion[at])

    def numbers(self, rows: Array, y: Array, estimates: Array, units: Array, weights: Array) -> Array:
        """Return entries for two arrays (n, n_labellings, n_targets)."""
        kept = np.flatnonzero(_uniform(rows) < self.rate / y.shape[2])
        width = y.shape[1] * y.shape[2]
        row = np.repeat(kept, width)
        cells = np.tile(np.arange(width), len(kept))
        return _entries(cells, units[row], estimates[kept].ravel(), y[kept].ravel(), weights[row])


def _uniform(numbers: Array) -> Array:
    return (splitmix64(numbers) >> np.uint64(11)) * 2.0**-53


def _entries(*fields: Array) -> Array:
    entries = np.empty(len(fields[0]), ENTRY)
    for name, values in zip(ENTRY.names or (), fields, strict=True):
        entries[name] = values
    return entries


class RankedClasses:
    """AUC and average precision: of the second of two classes, or else the mean of each class against the rest."""

    def __init__(self, entries: Array, n_classes: int, n_labellings: int = 1):
        self._cells = entries["cell"].astype(np.intp)
        self._units = entries["unit"].astype(np.intp)
        self._scores = entries["score"].copy()
        self._positive = entries["truth"] > 0
        self._weights = entries["weight"].copy()
        self._width = 1 if n_classes == 2 else n_classes
        self._size = n_labellings * self._width
        self._curves = DetectionCurves(self._cells, self._scores, self._positive, self._weights, self._size)

    def scores(self, within_units: bool) -> dict[str, Array]:
        """Return each metric, (n_labellings,)."""
        by_cell = {"auc": self._curves.auc, "average_precision": self._average_precision}
        if within_units:
            _, cells, areas, weights = self._by_unit
            by_cell["auc_within_groups"] = mean_by(cells, areas, self._size, weights)
        labellings = np.arange(self._size) // self._width
        return {name: mean_by(labellings, each, self._size // self._width) for name, each in by_cell.items()}

    def influences(self, name: str, n_units: int) -> Array:
        """Return the units' influences on a metric of the one labelling."""
        if name == "auc_within_groups":
            units, cells, areas, weights = (each[self._by_unit[3] > 0] for each in self._by_unit)
            deviations = areas - mean_by(cells, areas, self._size, weights)[cells]
            terms = weights * deviations / np.bincount(cells, weights)[cells]
            return np.bincount(units, terms)[np.unique(units)] / len(np.unique(cells))
        terms = self._curves.auc_influences() if name == "auc" else self._curves.precision_influences()
        return np.bincount(self._units, terms, n_units) / np.count_nonzero(~np.isnan(self._curves.auc))

    def prevalence(self) -> float:
        """Return the average precision of guessing."""
        curves = self._curves
        return float(np.mean(ratio(curves.positives, curves.positives + curves.negatives)[~np.isnan(curves.auc)]))

    def by_class(self) -> dict[str, Array]:
        """Return both metrics of each class against the rest, for the one labelling."""
        areas, precisions = self._curves.auc, self._average_precision
        if self._width == 1:
            first = DetectionCurves(self._cells, -self._scores, ~self._positive, self._weights, 1)
            areas, precisions = np.repeat(areas, 2), np.append(first.average_precision(), precisions)
        return {"auc": areas, "average_precision": precisions}

    def auc_by_unit(self, n_units: int) -> Array:
        """Return the AUC within each unit, for the one labelling."""
        units, _, areas, _ = self._by_unit
        return mean_by(units, areas, n_units)

    @cached_property
    def _average_precision(self) -> Array:
        return self._curves.average_precision()

    @cached_property
    def _by_unit(self) -> tuple[Array, Array, Array, Array]:
        """For each pair of a unit and a cell: the two, the AUC, and van Elteren's weight for it."""
        keys, pairs = np.unique(self._units * self._size + self._cells, return_inverse=True)
        curves = DetectionCurves(pairs, self._scores, self._positive, self._weights, len(keys))
        weights = curves.positives * curves.negatives / (curves.positives + curves.negatives)
        return keys // self._size, keys % self._size, curves.auc, weights


class RankedNumbers:
    """Spearman's correlation, and Pearson's after centring each unit, as means over the ``varying`` targets."""

    def __init__(self, entries: Array, varying: Array, within_units: bool, n_labellings: int = 1):
        self._units = entries["unit"].astype(np.intp)
        self._cells = cells = entries["cell"].astype(np.intp)
        self._varying = varying
        size = n_labellings * len(varying)
        pairs = cells, entries["truth"].copy(), entries["score"].copy(), entries["weight"].copy(), size
        self._found = {"spearman": rank_correlations(*pairs)}
        if within_units:
            strata = np.unique(self._units * size + cells, return_inverse=True)[1]
            self._found["pearson_within_groups"] = correlations(*pairs, strata)[:2]

    def scores(self) -> dict[str, Array]:
        """Return each metric, (n_labellings,)."""
        by_target = {name: values.reshape(-1, len(self._varying)) for name, (values, _) in self._found.items()}
        return {name: mean_where(values, self._varying) for name, values in by_target.items()}

    def influences(self, name: str, n_units: int) -> Array:
        """Return the units' influences on a metric of the one labelling."""
        terms = np.where(self._varying[self._cells], self._found[name][1], 0)
        return ratio(np.bincount(self._units, terms, n_units), self._varying.sum())
