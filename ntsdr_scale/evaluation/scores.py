"""Scores with intervals and chance levels, from sums that are made a batch at a time and merge.

Counts and errors are summed for each independent unit, sparsely. Metrics of ranks need the predictions themselves, so
those are kept: all of them up to a bound, and beyond it a weighted random sample.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.passes import Parts, merge_results
from ntsdr_scale.engine.splits import Targets
from ntsdr_scale.evaluation import metrics
from ntsdr_scale.evaluation.metrics import KeyedSums, ratio
from ntsdr_scale.evaluation.ranks import ENTRY, RankedClasses, RankedNumbers, RankSampler
from ntsdr_scale.evaluation.verdict import summarize
from ntsdr_scale.evaluation.wording import SCORE_NAMES, label_texts
from ntsdr_scale.model.prediction import pool_groups
from ntsdr_scale.solvers.protocol import SumCost
from ntsdr_scale.sources.collection import Collection, as_collection
from ntsdr_scale.sources.values import responses, sample_weights

if TYPE_CHECKING:
    from ntsdr_scale.estimators.predictors import Predictor

UNITS_WITHOUT_GROUPS = 256  # independent samples are dealt to so many units
MAX_RANKED = 2**20  # predictions that are kept for the metrics of ranks
MAX_POOLED = 2**23  # groups x classes, for one prediction per group
MAX_LOG_LOSS = -math.log(np.finfo(np.float64).eps)  # of one sample, as in scikit-learn


class Estimate(NamedTuple):
    """A row of a table of scores."""

    value: float
    low: float
    high: float
    chance: float


@dataclass(frozen=True, eq=False)
class BatchScorer:
    """Turns a batch's predictions into sums that ``merge_results`` adds. It is small, so that workers can run it."""

    labels: Array | None  # the collection's sorted classes; None for numbers
    columns: Array  # each label's column of the predictions, or their number for a label that the model lacks
    centers: Array
    scales: Array
    sampler: RankSampler
    pools: bool  # whether each group also gets one prediction

    def __call__(self, rows: Array, y: Array, predictions: Array, units: Array | None, weights: Array | None) -> Parts:
        """Sum log probabilities (n, n_classes) or estimates (n, n_targets). A row of NaN was not predicted."""
        weights = np.ones(len(rows)) if weights is None else weights
        units = rows % UNITS_WITHOUT_GROUPS if units is None else units.astype(np.int64)
        scored = ~np.isnan(predictions[:, 0]) & (weights > 0)
        if not scored.any():
            return {}
        rows, y, predictions, units, weights = (each[scored] for each in (rows, y, predictions, units, weights))
        sizes = KeyedSums.of(units, np.column_stack([np.ones(len(rows)), weights, weights**2]))
        add = self._number_sums if self.labels is None else self._class_sums
        return {"sizes": sizes} | add(rows, y, predictions, units, weights)

    def _class_sums(self, rows: Array, y: Array, log_probabilities: Array, units: Array, weights: Array) -> Parts:
        assert self.labels is not None
        n, n_classes = log_probabilities.shape
        truth = self.columns[np.searchsorted(self.labels, y)]
        predicted = log_probabilities.argmax(axis=1)
        known = truth < n_classes
        own = np.where(known, log_probabilities[np.arange(n), truth % n_classes], -np.inf)
        in_top = known & (np.count_nonzero(log_probabilities > own[:, None], axis=1) < metrics.TOP_K)
        cells = np.zeros((2, n, 4))  # count, weight, recognised weight, predicted weight
        cells[0, :, :3] = np.column_stack([np.ones(n), weights, weights * (truth == predicted)])
        cells[1, :, 3] = weights
        cell_keys = units * (n_classes + 1) + np.stack([truth, predicted])
        ranked = truth[:, None], log_probabilities[:, None], np.exp(log_probabilities)[:, None]
        sums = {
            "cells": KeyedSums.of(cell_keys.ravel(), cells.reshape(-1, 4)),
            "confusion": KeyedSums.of(truth * n_classes + predicted, np.ones(n)),
            "losses": KeyedSums.of(units, weights[:, None] * np.column_stack([np.minimum(-own, MAX_LOG_LOSS), in_top])),
            "ranked": [self.sampler.classes(rows, *ranked, units, weights)],
        }
        return sums | ({"pooled": KeyedSums.of(units, weights[:, None] * log_probabilities)} if self.pools else {})

    def _number_sums(self, rows: Array, y: Array, estimates: Array, units: Array, weights: Array) -> Parts:
        y = (y - self.centers) / self.scales
        estimates = (estimates - self.centers) / self.scales
        return {
            "terms": KeyedSums.of(units, weights[:, None, None] * metrics.regression_terms(y, estimates)),
            "deviations": KeyedSums.of(np.zeros_like(units), weights[:, None] * np.abs(y)),
            "ranked": [self.sampler.numbers(rows, y[:, None], estimates[:, None], units, weights)],
        }


class MetricAccumulator:
    """The sums of a collection's predictions, and the tables that follow from them.

    Parameters
    ----------
    data : Collection
        The scored samples. Only their responses and weights are read.
    targets : Targets
        Its responses and groups.
    classes : ndarray or None
        The model's classes.
    units : ndarray of shape (n_samples,), default=None
        The independent units, where there are no groups. By default each sample is independent.
    """

    main_metric: ClassVar[str]

    def __init__(self, data: Collection, targets: Targets, classes: Array | None, units: Array | None = None):
        self._data = data
        self._sums: Parts = {}
        self.groups = targets.groups
        self.units = None if self.groups is None else self.groups.codes
        if self.groups is None and units is not None:
            self.units = units % UNITS_WITHOUT_GROUPS if units.max() >= UNITS_WITHOUT_GROUPS else units
        self.names = [] if classes is None else label_texts(classes)
        mixed = targets.share_in_mixed_groups()
        self.response_belongs_to_groups = mixed == 0
        self.scores_within_groups = mixed > 0.5
        self.width = width = len(self.names) or len(targets.scales)  # of a prediction
        n_groups = len(self.groups or ())
        self.pooling_too_large = self.response_belongs_to_groups and n_groups * width > MAX_POOLED
        pools = self.response_belongs_to_groups and not self.pooling_too_large
        columns = np.zeros(0, int)
        class_counts = None
        if targets.labels is not None:
            columns = _columns_of(label_texts(targets.labels), self.names)
            class_counts = np.bincount(columns, targets.class_counts, width + 1)[:width]
        sampler = RankSampler.of(MAX_RANKED, len(data), width, class_counts)
        self.scorer = BatchScorer(targets.labels, columns, targets.centers, targets.scales, sampler, pools)

    @property
    def cost(self) -> SumCost:
        """What scoring adds to a pass."""
        n = len(self._data)
        width = self.width
        n_units = len(self.groups or ()) or UNITS_WITHOUT_GROUPS
        cells = 40 * min(n_units * width, 2 * n) + 16 * min(width**2, n) if self.names else 72 * n_units * width
        held = cells + 8 * n_units * width * self.scorer.pools + ENTRY.itemsize * min(MAX_RANKED, n * width)
        return SumCost(100 * width, 16 * width, held)

    @property
    def n_samples(self) -> int:
        """The number of samples that were scored."""
        return int(self._sums["sizes"].values[:, 0].sum()) if self._sums else 0

    def add(self, sums: Parts) -> None:
        """Add what ``scorer`` returned."""
        self._sums = merge_results(self._sums, sums)
        vars(self).pop("_ranked", None)

    def add_block(self, rows: slice, block: Array) -> None:
        """Add what ``predict_blocks`` yields."""
        y, weights = self._data.y, self._data.weights
        assert y is not None
        numbers = np.arange(rows.start, rows.stop)
        truth = responses(y.read(rows.start, rows.stop), numbers, y.name, bool(self.names))
        units = None if self.units is None else self.units[rows]
        own = None if weights is None else sample_weights(weights.read(rows.start, rows.stop), numbers, weights.name)
        self.add(self.scorer(numbers, truth, block, units, own))

    def table(self) -> pd.DataFrame:
        """Return a row for each score that these samples allow: its value, low, high and chance."""
        if not self._sums:
            raise ValueError("No sample was scored. Give some samples a positive weight.")
        estimates = self._estimates()
        found = {name: estimates[name] for name in SCORE_NAMES if name in estimates}
        found = {name: each for name, each in found.items() if not math.isnan(each.value)}
        return pd.DataFrame(found.values(), pd.Index(found, name="metric"), Estimate._fields, dtype=float)

    def summary(self) -> dict[str, Any]:
        """Return the table as JSON values, with a verdict."""
        return summarize(self.table())

    def by_group(self) -> pd.DataFrame:
        """Return a row for each group; none without groups."""
        if self.groups is None:
            return pd.DataFrame({"n_samples": []}, pd.Index([], name="group"))
        columns = {"n_samples": self._sums["sizes"].values[:, 0].astype(int), **self._by_unit()}
        return pd.DataFrame(columns, pd.Index(self.groups.names[self._unit_keys], name="group"))

    def main_score(self) -> tuple[Estimate, Array]:
        """Return the ``main_metric``, and the units' influences on it, from which two models are compared."""
        raise NotImplementedError

    def by_class(self) -> pd.DataFrame:
        """Return a row for each class; none for numbers."""
        return pd.DataFrame()

    def pooled(self) -> "MetricAccumulator | None":
        """Return the accumulator of one mean prediction per group, where the response belongs to the group."""
        if not self.scorer.pools:
            return None
        y, predictions = self._group_means()
        classes = np.arange(len(self.names)) if self.names else None
        pooled = metric_accumulator(as_collection(np.zeros((len(y), 1)), y), classes)
        pooled.add_block(slice(0, len(y)), predictions)
        return pooled

    @property
    def _unit_keys(self) -> Array:
        return self._sums["sizes"].keys

    @property
    def _unit_weights(self) -> Array:
        return self._sums["sizes"].values[:, 1]

    def _ranked_entries(self) -> Array:
        """Return the kept predictions, with their units numbered as the rows of the sums."""
        entries = np.concatenate(self._sums["ranked"])
        entries["unit"] = np.searchsorted(self._unit_keys, entries["unit"])
        return entries

    def _estimates(self) -> dict[str, Estimate]:
        raise NotImplementedError

    def _by_unit(self) -> dict[str, Array]:
        raise NotImplementedError

    def _group_means(self) -> tuple[Array, Array]:
        raise NotImplementedError


class _ClassCells(NamedTuple):
    """Sums (m,) for each pair of a unit and a class that has occurred."""

    units: Array
    classes: Array
    n_samples: Array
    true: Array
    right: Array
    predicted: Array


class ClassificationMetrics(MetricAccumulator):
    """A label that the model does not know counts as wrong."""

    main_metric = "accuracy"

    @property
    def confusion(self) -> Array:
        """Counts ``[true, predicted]``. The last row is that of the labels that the model does not know."""
        counts = np.zeros((len(self.names) + 1, len(self.names)), np.int64)
        if self._sums:
            counts.flat[self._sums["confusion"].keys] = self._sums["confusion"].values
        return counts

    def by_class(self) -> pd.DataFrame:
        """Return each class's recall with its interval. Its chance is the share of samples that are given the class."""
        cells = self._cells()
        count, true, right, predicted = self._class_totals(cells)
        recalls = ratio(right, true)
        influences = ratio(cells.right - recalls[cells.classes] * cells.true, true[cells.classes])
        members = np.flatnonzero(cells.n_samples)
        members = members[np.argsort(cells.classes[members], kind="stable")]
        by_class = np.split(members, np.cumsum(np.bincount(cells.classes[members], minlength=len(true)))[:-1])
        bounds = np.array([self._interval(recalls[at], influences[own], count[at]) for at, own in enumerate(by_class)])
        columns = {
            "n_samples": count.astype(int),
            "recall": recalls,
            "low": bounds[:, 0],
            "high": bounds[:, 1],
            "chance": predicted / predicted.sum(),
            "precision": ratio(right, predicted),
            "f1": ratio(2 * right, true + predicted),
        }
        table = pd.DataFrame({name: each[:-1] for name, each in columns.items()}, pd.Index(self.names, name="class"))
        return table.assign(**self._ranked.by_class())

    def main_score(self) -> tuple[Estimate, Array]:
        cells, weights = self._cells(), self._unit_weights
        total = weights.sum()
        accuracy = cells.right.sum() / total
        influences = (np.bincount(cells.units, cells.right, len(weights)) - accuracy * weights) / total
        chance = np.bincount(cells.classes, cells.true).max() / total
        return Estimate(accuracy, *self._interval(accuracy, influences, self._n_effective), chance), influences

    @property
    def _n_effective(self) -> float:
        """Kish's effective number of samples."""
        return float(self._unit_weights.sum() ** 2 / self._sums["sizes"].values[:, 2].sum())

    @cached_property
    def _ranked(self) -> RankedClasses:
        return RankedClasses(self._ranked_entries(), len(self.names))

    def _cells(self) -> _ClassCells:
        units, classes = np.divmod(self._sums["cells"].keys, len(self.names) + 1)
        return _ClassCells(np.asarray(np.searchsorted(self._unit_keys, units)), classes, *self._sums["cells"].values.T)

    def _class_totals(self, cells: _ClassCells) -> Array:
        return np.array([np.bincount(cells.classes, each, len(self.names) + 1) for each in cells[2:]])

    def _estimates(self) -> dict[str, Estimate]:
        cells, weights = self._cells(), self._unit_weights
        count, true, right, predicted = self._class_totals(cells)
        total = true.sum()
        shares = true[true > 0] / total
        values = metrics.class_scores(np.zeros(len(true), int), true, right, predicted, 1)
        accuracy, balanced, macro_f1, kappa = (float(each[0]) for each in values.values())
        n = self._n_effective
        n_balanced = len(shares) / np.mean(1 / count[true > 0])  # equal classes of this total size vary as much

        def by_unit(terms: Array) -> Array:
            return np.bincount(cells.units, np.nan_to_num(terms), len(weights))

        def estimate(value: float, influences: Array, count: float, chance: float) -> Estimate:
            return Estimate(value, *self._interval(value, influences, count), chance)

        def macro_influences(hits: Array, tries: Array) -> Array:
            """Return each unit's influence on the mean over the classes of hits / tries."""
            all_hits, all_tries = (np.bincount(cells.classes, each) for each in (hits, tries))
            rates = ratio(all_hits, all_tries)[cells.classes]
            return by_unit(ratio(hits - rates * tries, all_tries[cells.classes])) / np.count_nonzero(all_tries)

        main, on_accuracy = self.main_score()
        on_f1 = macro_influences(2 * cells.right, cells.true + cells.predicted)
        found = {
            "accuracy": main,
            "balanced_accuracy": estimate(
                balanced, macro_influences(cells.right, cells.true), n_balanced, 1 / len(shares)
            ),
            "macro_f1": estimate(macro_f1, on_f1, n, 1 / len(shares)),
        }
        if (expected := true @ predicted / total**2) < 1:
            agreeing = by_unit(cells.true * predicted[cells.classes] + cells.predicted * true[cells.classes])
            on_expected = agreeing / total**2 - 2 * expected * weights / total
            bounds = self._interval(accuracy, on_accuracy - (1 - kappa) * on_expected, n)
            low, high = np.maximum((np.array(bounds) - expected) / (1 - expected), -1)
            found["kappa"] = Estimate(kappa, low, high, 0.0)
        losses, in_top = self._sums["losses"].values.T
        log_loss = losses.sum() / total
        low, high = np.minimum(metrics.error_interval(log_loss, (losses - log_loss * weights) / total), MAX_LOG_LOSS)
        found["log_loss"] = Estimate(log_loss, low, high, float(-shares @ np.log(shares)))
        if len(self.names) >= metrics.MIN_CLASSES_FOR_TOP_K:
            top = in_top.sum() / total
            chance = np.sort(shares)[-metrics.TOP_K :].sum()
            found["top5_accuracy"] = estimate(top, (in_top - top * weights) / total, n, chance)
        for name, scores in self._ranked.scores(self.scores_within_groups).items():
            if not math.isnan(scores[0]):
                chance = self._ranked.prevalence() if name == "average_precision" else 0.5
                found[name] = estimate(scores[0], self._ranked.influences(name, len(weights)), n_balanced, chance)
        return found

    def _by_unit(self) -> dict[str, Array]:
        cells, weights = self._cells(), self._unit_weights
        scores = metrics.class_scores(cells.units, cells.true, cells.right, cells.predicted, len(weights))
        low, high = metrics.wilson(scores["accuracy"], weights**2 / self._sums["sizes"].values[:, 2])
        chance = np.zeros(len(weights))
        np.maximum.at(chance, cells.units, cells.true / weights[cells.units])
        if self.response_belongs_to_groups:  # a group's own commonest class would always be right
            chance[:] = self._class_totals(cells)[1].max() / weights.sum()
        areas = np.full(len(weights), np.nan)
        if not self.response_belongs_to_groups:
            areas = self._ranked.auc_by_unit(len(weights))
        first = {name: scores.pop(name) for name in ("accuracy", "balanced_accuracy")}
        return first | {"auc": areas, "low": low, "high": high, "chance": chance} | scores

    def _group_means(self) -> tuple[Array, Array]:
        cells = self._cells()
        means = self._sums["pooled"].values / self._unit_weights[:, None]
        return cells.classes[cells.n_samples > 0], pool_groups(means, classes=True)

    def _interval(self, share: float, influences: Array, count: float) -> tuple[float, float]:
        return metrics.share_interval(share, influences, count, whole_units=self.response_belongs_to_groups)


class RegressionMetrics(MetricAccumulator):
    """With several targets, each score is the mean of the targets' own. Chance is always predicting the mean."""

    main_metric = "r2"

    def main_score(self) -> tuple[Estimate, Array]:
        sums = self._sums["terms"].values
        r2 = float(metrics.regression_scores(sums.sum(axis=0), self.scorer.scales)["r2"])
        count, y, yy, squared = np.moveaxis(sums[:, [0, 1, 2, 6]], 1, 0)
        mean = y.sum(axis=0) / count.sum(axis=0)
        spread = yy - 2 * mean * y + mean**2 * count
        total = spread.sum(axis=0)
        by_target = ratio(ratio(squared.sum(axis=0), total) * spread - squared, total)
        influences = metrics.mean_where(by_target, metrics.varying_targets(sums.sum(axis=0)))
        least, most = metrics.error_interval(1 - r2, influences)
        return Estimate(r2, 1 - most, 1 - least, 0.0), influences

    def _estimates(self) -> dict[str, Estimate]:
        sums, scales = self._sums["terms"].values, self.scorer.scales
        totals = sums.sum(axis=0)
        scores = {name: float(value) for name, value in metrics.regression_scores(totals, scales).items()}
        count, y, yy, estimate, estimate_squares, cross, squared, absolute = np.moveaxis(sums / totals[0], 1, 0)
        y_mean, estimate_mean, mse, mae = (each.sum(axis=0) for each in (y, estimate, squared, absolute))
        spread = yy - 2 * y_mean * y + y_mean**2 * count
        variance = spread.sum(axis=0)
        found = {"r2": self.main_score()[0]}

        largest = scales.max()
        guessing = {"rmse": np.sqrt(yy.sum(axis=0)), "mae": self._sums["deviations"].values[0] / totals[0]}
        on_rmse = (squared - mse * count) / (2 * np.sqrt(np.where(mse > 0, mse, 1)))
        for name, influences in (("rmse", on_rmse), ("mae", absolute - mae * count)):
            low, high = metrics.error_interval(scores[name] / largest, np.mean(influences * (scales / largest), axis=1))
            found[name] = Estimate(scores[name], low * largest, high * largest, np.mean(guessing[name] * scales))

        estimate_spread = estimate_squares - 2 * estimate_mean * estimate + estimate_mean**2 * count
        estimate_variance = np.maximum(estimate_spread.sum(axis=0), 0)
        products = cross - y_mean * estimate - estimate_mean * y + y_mean * estimate_mean * count
        products = ratio(products, np.sqrt(np.maximum(variance, 0) * estimate_variance))
        on_spreads = ratio(spread, variance) + ratio(estimate_spread, estimate_variance)
        varying = metrics.varying_targets(totals)
        on_pearson = metrics.mean_where(products - products.sum(axis=0) * on_spreads / 2, varying)
        correlations = {"pearson": (scores["pearson"], on_pearson)}
        ranked = RankedNumbers(self._ranked_entries(), varying, self.scores_within_groups)
        correlations |= {name: (each[0], ranked.influences(name, len(sums))) for name, each in ranked.scores().items()}
        for name, (value, influences) in correlations.items():
            found[name] = Estimate(value, *metrics.correlation_interval(value, influences), 0.0)
        return found

    def _by_unit(self) -> dict[str, Array]:
        sums, scales = self._sums["terms"].values, self.scorer.scales
        scores = metrics.regression_scores(sums, scales)
        pearson = scores.pop("pearson")
        return scores | {"chance": np.mean(np.sqrt(sums[:, 2] / sums[:, 0]) * scales, axis=1), "pearson": pearson}

    def _group_means(self) -> tuple[Array, Array]:
        sums = self._sums["terms"].values
        y, estimates = (sums[:, term] / sums[:, 0] * self.scorer.scales + self.scorer.centers for term in (1, 3))
        return y, estimates


def metric_accumulator(
    data: Collection, classes: Array | None, targets: Targets | None = None, units: Array | None = None
) -> MetricAccumulator:
    """Return an empty accumulator for the responses of ``data``, and a model with these ``classes`` or a regressor."""
    kind = RegressionMetrics if classes is None else ClassificationMetrics
    return kind(data, targets or Targets.read(data, classes is not None), classes, units)


def check_response_width(model: "Predictor", data: Collection) -> None:
    """Refuse responses with another number of columns than the model predicts."""
    assert data.y is not None
    wanted, found = math.prod(model.response_shape_), math.prod(data.y.shape[1:])
    if wanted != found:
        raise ValueError(
            f"{data.y.name} has {found} values per sample, but the model predicts {wanted}. "
            "Give a store with the model's kind of labels, or with none."
        )


def _columns_of(labels: list[str], classes: list[str]) -> Array:
    columns = {name: column for column, name in enumerate(classes)}
    return np.array([columns.get(label, len(classes)) for label in labels], int)
