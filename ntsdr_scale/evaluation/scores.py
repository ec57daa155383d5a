"""A classifier's or a regressor's scores, with intervals and chance levels, summed a block at a time."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ntsdr_scale.arrays import Array
from ntsdr_scale.evaluation.folds import centres_and_units, read_groups
from ntsdr_scale.evaluation.metrics import (
    class_scores,
    error_interval,
    error_terms,
    number_scores,
    ranked_below,
    ratio,
    share_interval,
    wilson,
)
from ntsdr_scale.evaluation.wording import SCORE_NAMES, json_values, label_texts
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.values import responses

if TYPE_CHECKING:
    from ntsdr_scale.estimators.predictors import Predictor


UNITS_WITHOUT_GROUPS = 256  # independent samples are dealt to so many units
EXACT_ODDS = 2**19  # the log odds of more samples than this are rounded
ODDS_STEP = 2.0**-7  # on the scale arcsinh(log odds)


class Estimate(NamedTuple):
    value: float
    low: float
    high: float
    chance: float


class MetricAccumulator:
    """Sums for each independent unit: a group where there are several, or else a share of the samples."""

    def __init__(self, data: Collection):
        assert data.y is not None
        groups = read_groups(data)
        self.groups = groups if groups is not None and len(groups) > 1 else None
        self._y, self._sizes = data.y, np.zeros(UNITS_WITHOUT_GROUPS if self.groups is None else len(self.groups), int)

    @property
    def n_samples(self) -> int:
        return int(self._sizes.sum())

    @property
    def n_groups(self) -> int | None:
        return None if self.groups is None else int(np.count_nonzero(self._sizes))

    def add_block(self, rows: slice, block: Array) -> None:
        """Add what ``predict_blocks`` yields. A row of NaN stands for a sample that was not predicted."""
        chosen = np.flatnonzero(~np.isnan(block[:, 0]))
        if self.groups is None:
            units = (self.n_samples + np.arange(len(chosen))) % len(self._sizes)
        else:
            units = self.groups.codes[rows][chosen]
        y = responses(self._y.read(rows.start, rows.stop), range(rows.start, rows.stop), self._y.name, self._classes)
        np.add.at(self._sizes, units, 1)
        self._add(y[chosen], block[chosen], units)

    def table(self) -> pd.DataFrame:
        """Return a row for each score that these samples allow: its value, low, high and chance."""
        found = {name: each for name, each in self._estimates().items() if not math.isnan(each.value)}
        return pd.DataFrame(found.values(), pd.Index(found, name="metric"), Estimate._fields, dtype=float)

    def summary(self) -> dict[str, Any]:
        """Return the table as JSON values, with a verdict."""
        return summarise(self.table())

    def by_group(self) -> pd.DataFrame:
        """Return a row for each group; none without groups."""
        table = pd.DataFrame({"n_samples": self._sizes, **self._by_unit()})
        if self.groups is None:
            return table.iloc[:0].rename_axis("group")
        return table.set_axis(pd.Index(self.groups.names, name="group"))[self._sizes > 0]

    _classes: bool

    def _add(self, y: Array, block: Array, units: Array) -> None:
        raise NotImplementedError

    def _estimates(self) -> dict[str, Estimate]:
        raise NotImplementedError

    def _by_unit(self) -> dict[str, Array]:
        raise NotImplementedError


class ClassificationMetrics(MetricAccumulator):
    """``confusion[true, predicted]``. Its last row counts the labels outside ``classes``, which are all wrong."""

    _classes = True

    def __init__(self, data: Collection, classes: Array):
        super().__init__(data)
        self.names = label_texts(classes)
        self.confusion = np.zeros((len(classes) + 1, len(classes)), np.int64)
        self._places = {name: place for place, name in enumerate(self.names)}
        self._right, self._counts = np.zeros((2, len(self._sizes), len(classes) + 1), np.int64)
        self._ranking = _Ranking() if len(classes) == 2 else None

    def by_class(self) -> pd.DataFrame:
        """Return each class's recall with its interval. Its chance is the share of samples that are given the class."""
        counts, said, rows = self.confusion.sum(axis=1), self.confusion.sum(axis=0), []
        for place, precision in enumerate(ratio(self.confusion.diagonal(), said)):
            recall, members = ratio(self.confusion[place, place], counts[place]), self._counts[:, place]
            influences = (self._right[:, place] - recall * members)[members > 0] / counts[place]
            bounds = self._interval(float(recall), influences, counts[place])
            rows.append((counts[place], float(recall), *bounds, said[place] / said.sum(), precision))
        columns = "n_samples", "recall", "low", "high", "chance", "precision"
        return pd.DataFrame(rows, pd.Index(self.names, name="class"), columns)

    def _add(self, y: Array, block: Array, units: Array) -> None:
        codes, labels = pd.factorize(y)
        truth = np.array([self._places.get(text, len(self.names)) for text in label_texts(labels)], int)[codes]
        said = block.argmax(axis=1)
        np.add.at(self.confusion, (truth, said), 1)
        np.add.at(self._counts, (units, truth), 1)
        np.add.at(self._right, (units, truth), truth == said)
        if self._ranking is not None:
            known = truth < 2
            self._ranking.add(units[known], truth[known], (block[:, 1] - block[:, 0])[known])

    def _estimates(self) -> dict[str, Estimate]:
        used, totals = self._sizes > 0, self._counts.sum(axis=0)
        present, n = totals > 0, totals.sum()
        right, counts, totals = self._right[used][:, present], self._counts[used][:, present], totals[present]
        scores, recalls = class_scores(right.sum(axis=0), totals), right.sum(axis=0) / totals

        def estimate(value: Array | float, influences: Array, count: float, chance: float) -> Estimate:
            return Estimate(float(value), *self._interval(float(value), influences, count), chance)

        surplus = right.sum(axis=1) - scores["accuracy"] * counts.sum(axis=1)
        balanced = np.mean((right - recalls * counts) / totals, axis=1)
        evenly = len(totals) / np.mean(1 / totals)  # equal classes of this total size give the same variance
        found = {
            "accuracy": estimate(scores["accuracy"], surplus / n, n, totals.max() / n),
            "balanced_accuracy": estimate(scores["balanced_accuracy"], balanced, evenly, 1 / len(totals)),
        }
        if self._ranking is not None and present[:2].all():
            area, influences = self._ranking.area(len(used))
            found["auc"] = estimate(area, influences[used], evenly, 0.5)
        return found

    def _by_unit(self) -> dict[str, Array]:
        scores = class_scores(self._right, self._counts)
        if self._ranking is not None:
            scores["auc"] = self._ranking.areas(len(self._sizes))
        low, high = wilson(scores["accuracy"], np.maximum(self._sizes, 1))
        chance = ratio(self._counts.max(axis=1), self._sizes)
        if self._labels_belong_to_groups:  # a group's own commonest class would always be right
            chance = np.full(len(chance), self.confusion.sum(axis=1).max() / self.n_samples)
        return scores | {"low": low, "high": high, "chance": chance}

    @property
    def _labels_belong_to_groups(self) -> bool:
        return self.groups is not None and np.count_nonzero(self._counts, axis=1).max() == 1

    def _interval(self, share: float, influences: Array, count: float) -> tuple[float, float]:
        return share_interval(share, influences, count, whole_units=self._labels_belong_to_groups)


class _Ranking:
    """How many samples of each of two classes have each log odds in each unit."""

    def __init__(self) -> None:
        self._parts: list[pd.DataFrame] = []
        self._room = EXACT_ODDS

    def add(self, units: Array, truth: Array, odds: Array) -> None:
        self._parts.append(pd.DataFrame({"unit": units, "odds": odds, "first": 1.0 - truth, "second": 1.0 * truth}))
        self._room -= len(units)
        if self._room < 0:
            table = pd.concat(self._parts)
            table["odds"] = np.sinh(np.round(np.arcsinh(table["odds"]) / ODDS_STEP) * ODDS_STEP)
            self._parts, self._room = [table.groupby(["unit", "odds"], as_index=False).sum()], EXACT_ODDS

    def area(self, n_units: int) -> tuple[float, Array]:
        """Return the AUC, and each unit's influence on it through its samples' places in the other class."""
        units, odds, first, second = self._columns()
        ranks = np.unique(odds, return_inverse=True)[1]
        area = float(second @ ranked_below(np.bincount(ranks, first))[ranks] / (first.sum() * second.sum()))
        first, second = first / first.sum(), second / second.sum()
        beats, beaten = ranked_below(np.bincount(ranks, first)), 1 - ranked_below(np.bincount(ranks, second))
        return area, np.bincount(units, second * (beats[ranks] - area) + first * (beaten[ranks] - area), n_units)

    def areas(self, n_units: int) -> Array:
        """Return the AUC within each unit."""
        self._parts = [pd.concat(self._parts).groupby(["unit", "odds"], as_index=False).sum()]
        units, _, first, second = self._columns()
        firsts, seconds = np.bincount(units, first, n_units), np.bincount(units, second, n_units)
        beats = ranked_below(first) - (np.cumsum(firsts) - firsts)[units]
        return ratio(np.bincount(units, second * beats, n_units), firsts * seconds)

    def _columns(self) -> list[Array]:
        return [column.to_numpy() for _, column in pd.concat(self._parts).items()]


class RegressionMetrics(MetricAccumulator):
    """With several targets, each score is the mean of the targets' own. Chance is always saying the mean."""

    _classes = False

    def __init__(self, data: Collection):
        super().__init__(data)
        self._centres, self._units = centres_and_units(data)
        self._sums, self._guesses = np.zeros((2, len(self._sizes), 5, len(self._units)))

    def _add(self, y: Array, block: Array, units: Array) -> None:
        y, estimates = (y - self._centres) / self._units, (block - self._centres) / self._units
        np.add.at(self._sums, units, error_terms(y, estimates))
        np.add.at(self._guesses, units, error_terms(y, np.zeros_like(y)))

    def _estimates(self) -> dict[str, Estimate]:
        sums, n = self._sums[self._sizes > 0], self.n_samples
        scores, chance = (number_scores(each.sum(axis=0), self._units) for each in (sums, self._guesses))
        count, total, squares, squared, absolute = np.moveaxis(sums, 1, 0)
        mean, mse, mae = total.sum(axis=0) / n, squared.sum(axis=0) / n, absolute.sum(axis=0) / n
        spread = squares - 2 * mean * total + mean**2 * count
        unexplained = ratio(squared - ratio(n * mse, spread.sum(axis=0)) * spread, spread.sum(axis=0))
        least, most = error_interval(1 - float(scores["r2"]), unexplained.mean(axis=1))
        found = {"r2": Estimate(float(scores["r2"]), 1 - most, 1 - least, 0.0)}
        scale, rmse_slope = self._units.max(), 1 / (2 * np.sqrt(np.where(mse > 0, mse, 1)))
        for name, surplus in (("rmse", (squared - mse * count) * rmse_slope), ("mae", absolute - mae * count)):
            low, high = error_interval(scores[name] / scale, np.mean(surplus * (self._units / scale), axis=1) / n)
            found[name] = Estimate(float(scores[name]), low * scale, high * scale, float(chance[name]))
        return found

    def _by_unit(self) -> dict[str, Array]:
        return number_scores(self._sums, self._units) | {"chance": number_scores(self._guesses, self._units)["rmse"]}


def metric_accumulator(data: Collection, classes: Array | None) -> MetricAccumulator:
    """Return an empty tally for the labels of ``data``, and a model with these ``classes`` or else a regressor."""
    return RegressionMetrics(data) if classes is None else ClassificationMetrics(data, classes)


def check_response_width(model: "Predictor", data: Collection) -> None:
    assert data.y is not None
    wanted, found = math.prod(model.response_shape_), math.prod(data.y.shape[1:])
    if wanted != found:
        raise ValueError(
            f"{data.y.name} has {found} values a sample, but the model predicts {wanted}. "
            "Give a store with the model's kind of labels, or with none."
        )


LEVEL = 0.05
JUDGED = ("auc", "balanced_accuracy", "r2")  # the first that there is decides; accuracy would reward a common class


def summarise(scores: pd.DataFrame, permutations: int = 0) -> dict[str, Any]:
    """``scores`` has a row a metric. Its p-values decide where so many ``permutations`` can reach the level."""
    found = {
        "scores": scores["value"].to_dict(),
        "intervals": dict(zip(scores.index, scores[["low", "high"]].to_numpy(), strict=True)),
        "chance": scores["chance"].to_dict(),
    }
    if permutations:
        found["p_values"] = scores["p_value"].to_dict()
    better, verdict = _judge(scores, by_p_value=1 / (permutations + 1) <= LEVEL)
    return json_values(found | {"better_than_chance": better, "verdict": verdict})


def _judge(scores: pd.DataFrame, *, by_p_value: bool) -> tuple[bool | None, str]:
    name = next((each for each in JUDGED if each in scores.index), None)
    if name is None or scores.at[name, "chance"] == 1:
        return None, "The scored samples all have one response, so the model cannot be set against chance."
    score, words = scores.loc[name], SCORE_NAMES[name]
    if score["value"] <= score["chance"]:
        better, reason = False, f"its {words} is not above that of guessing"
    elif by_p_value:
        better, reason = bool(score["p_value"] <= LEVEL), f"its {words} has p = {score['p_value']:.2g}"
    elif np.isnan(score["low"]):
        return None, "Too few samples or groups were scored to tell the model from chance."
    else:
        better = bool(score["low"] > score["chance"])
        reason = f"the interval of its {words} " + ("lies above that of guessing" if better else "includes guessing")
    return (
        better,
        f"The model is {'better than chance' if better else 'no better than chance on this evidence'}: {reason}.",
    )
