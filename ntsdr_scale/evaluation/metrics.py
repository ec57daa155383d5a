"""Metrics from sums and from ranks, and their confidence intervals. Arrays only.

An interval comes from independent units, such as whole groups. The *influence* of a unit is its first-order
contribution to the error of a score. Influences sum to zero, and the sum of their squares estimates the variance of the
score however alike the samples within a unit are.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array
from scipy.special import ndtri, stdtrit

from ntsdr_scale.arrays import Array

LOSSES = ("rmse", "mae", "log_loss")  # the metrics of which less is better
TOP_K = 5
MIN_CLASSES_FOR_TOP_K = 10
UPPER_TAIL = 0.975
NORMAL_QUANTILE = float(ndtri(UPPER_TAIL))
ROUND_OFF = 1e-12  # a variance below this share of the mean square is zero


def ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, with NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def mean_by(keys: Array, values: Array, size: int, weights: Array | float = 1.0) -> Array:
    """Return the weighted mean (size,) of the ``values`` (m,) of each key. NaN values are left out."""
    weights = np.where(np.isnan(values), 0.0, weights)
    return ratio(np.bincount(keys, weights * np.nan_to_num(values), size), np.bincount(keys, weights, size))


def mean_where(values: Array, chosen: Array) -> Array:
    """Return the mean of the ``chosen`` entries along the last axis; NaN where there are none."""
    return ratio(np.sum(values, axis=-1, where=chosen), np.sum(chosen, axis=-1))


@dataclass(frozen=True, eq=False)
class KeyedSums:
    """A sparse table of sums, with a row for each integer key that has occurred."""

    keys: Array  # (m,) sorted
    values: Array  # (m, ...)

    @staticmethod
    def of(keys: Array, values: Array) -> "KeyedSums":
        """Add up the rows of ``values`` (n, ...) that have the same key."""
        distinct, index = np.unique(keys, return_inverse=True)
        n = len(keys)
        indicators = csc_array((np.ones(n, values.dtype), index, np.arange(n + 1)), shape=(len(distinct), n))
        sums = indicators @ values.reshape(n, int(np.prod(values.shape[1:])))
        return KeyedSums(distinct, sums.reshape(len(distinct), *values.shape[1:]))

    def merge(self, other: "KeyedSums") -> "KeyedSums":
        """Return the sums of both tables."""
        keys = np.union1d(self.keys, other.keys)
        values = np.zeros((len(keys), *self.values.shape[1:]), self.values.dtype)
        values[np.searchsorted(keys, self.keys)] = self.values
        values[np.searchsorted(keys, other.keys)] += other.values
        return KeyedSums(keys, values)


def class_scores(keys: Array, true: Array, right: Array, predicted: Array, size: int) -> dict[str, Array]:
    """Return the metrics (size,) of each key, such as a group or a permutation, that follow from counts.

    The arguments (m,) have an entry for each pair of a key and a class: the weight of the samples that belong to the
    class, of those among them that were recognised, and of the samples that were assigned to it.
    """
    total = np.bincount(keys, true, size)
    accuracy = ratio(np.bincount(keys, right, size), total)
    expected = ratio(np.bincount(keys, true * predicted, size), total**2)
    return {
        "accuracy": accuracy,
        "balanced_accuracy": mean_by(keys, ratio(right, true), size),
        "macro_f1": mean_by(keys, ratio(2 * right, true + predicted), size),
        "kappa": ratio(accuracy - expected, 1 - expected),
    }


def regression_terms(y: Array, estimates: Array) -> Array:
    """Return the terms (..., 8, n_targets) whose sums ``regression_scores`` takes, for two arrays (..., n_targets)."""
    errors = y - estimates
    terms = np.ones_like(y), y, y**2, estimates, estimates**2, y * estimates, errors**2, np.abs(errors)
    return np.stack(terms, axis=-2)


def regression_scores(sums: Array, scales: Array) -> dict[str, Array]:
    """Return the mean of the targets' scores, from summed ``regression_terms`` of y divided by ``scales``.

    A constant target has no R squared and no correlation, and is left out of those means.
    """
    count, y, yy, estimate, estimate_squares, cross, squared_error, absolute_error = np.moveaxis(sums, -2, 0)
    spread = _scatter(count, y, yy)
    estimate_spread = _scatter(count, estimate, estimate_squares)
    pearson = ratio(cross - ratio(y * estimate, count), np.sqrt(spread * estimate_spread))
    return {
        "r2": mean_where(1 - ratio(squared_error, spread), spread > 0),
        "rmse": np.mean(np.sqrt(ratio(squared_error, count)) * scales, axis=-1),
        "mae": np.mean(ratio(absolute_error, count) * scales, axis=-1),
        "pearson": mean_where(pearson, spread > 0),
    }


def varying_targets(sums: Array) -> Array:
    """Say for each target whether it varies, from summed ``regression_terms`` (8, n_targets)."""
    return _scatter(*sums[:3]) > 0


def _scatter(count: Array, total: Array, squares: Array) -> Array:
    scatter = squares - ratio(total**2, count)
    return scatter * (scatter > ROUND_OFF * squares)


class Ranking:
    """The order of ``scores`` (m,) within each of their ``cells`` (m,), which are numbered from 0."""

    def __init__(self, cells: Array, scores: Array):
        order = np.argsort(scores)
        small_cells = cells.astype(np.min_scalar_type(cells.max(initial=0)))  # numpy sorts small integers by radix
        order = order[np.argsort(small_cells[order], kind="stable")]
        new_cell = np.diff(cells[order], prepend=-1) != 0
        new_tie = new_cell | (np.diff(scores[order], prepend=np.nan) != 0)
        self._ties = np.empty(len(order), np.intp)
        self._ties[order] = np.cumsum(new_tie) - 1
        starts_cell = new_cell[new_tie]
        self._first_tie = np.flatnonzero(starts_cell)[np.cumsum(starts_cell) - 1]

    def below(self, weights: Array, tied_share: float) -> Array:
        """Return for each entry the weight of those below it in its cell, plus a share of those that tie with it."""
        tied = np.bincount(self._ties, weights)
        before = np.cumsum(tied) - tied
        return (before - before[self._first_tie] + tied_share * tied)[self._ties]


class DetectionCurves:
    """The ROC and precision-recall curves of many binary problems at once, one for each of ``size`` cells.

    ``cells``, ``scores``, ``positive`` and ``weights`` have shape (m,). A cell that lacks either class scores NaN.
    """

    def __init__(self, cells: Array, scores: Array, positive: Array, weights: Array, size: int):
        self._ranking = Ranking(cells, scores)
        self._cells = cells
        self._positive = positive
        self._weights = weights
        self._hits = weights * positive
        self.positives = np.bincount(cells, self._hits, size)
        self.negatives = np.bincount(cells, weights - self._hits, size)
        self._beaten = self._ranking.below(weights - self._hits, 0.5)
        self.auc = ratio(np.bincount(cells, self._hits * self._beaten, size), self.positives * self.negatives)

    def average_precision(self) -> Array:
        """Return (size,) the mean precision at the thresholds of the positives, as scikit-learn defines it."""
        total = np.bincount(self._cells, self._hits * self._precisions()[0], len(self.auc))
        return np.where(self.negatives > 0, ratio(total, self.positives), np.nan)

    def auc_influences(self) -> Array:
        """Return each entry's influence (m,) on its cell's AUC, as in DeLong's variance."""
        positives, negatives = self.positives[self._cells], self.negatives[self._cells]
        beaten_by = positives - self._ranking.below(self._hits, 0.5)
        own_class = np.where(self._positive, positives, negatives)
        placements = ratio(np.where(self._positive, self._beaten, beaten_by) * own_class, positives * negatives)
        return np.nan_to_num(self._weights * ratio(placements - self.auc[self._cells], own_class))

    def precision_influences(self) -> Array:
        """Return each entry's influence (m,) on its cell's average precision."""
        precisions, selected = self._precisions()
        shares = self._hits / selected
        own = self._positive * (precisions - self.average_precision()[self._cells])
        on_lower = self._positive * self._ranking.below(shares, 1) - self._ranking.below(shares * precisions, 1)
        return np.nan_to_num(self._weights * ratio(own + on_lower, self.positives[self._cells]))

    def _precisions(self) -> tuple[Array, Array]:
        """Return the precision at each entry's score, and the weight that this threshold selects."""
        selected = (self.positives + self.negatives)[self._cells] - self._ranking.below(self._weights, 0)
        selected = np.maximum(selected, self._weights)
        return np.clip((self.positives[self._cells] - self._ranking.below(self._hits, 0)) / selected, 0, 1), selected


def correlations(
    cells: Array, a: Array, b: Array, weights: Array, size: int, strata: Array | None = None
) -> tuple[Array, Array, Array, Array]:
    """Return Pearson's correlation (size,) of ``a`` and ``b`` (m,) in each cell, after centring each of the ``strata``.

    Three arrays (m,) follow: each entry's influence on it, and its derivatives by the entry's a and b.
    """
    strata = cells if strata is None else strata
    standardized = []
    for values in (a, b):
        centered = values - mean_by(strata, values, 0, weights)[strata]
        scatter = np.bincount(cells, weights * centered**2, size)
        norms = np.sqrt(scatter * (scatter > ROUND_OFF**2 * np.bincount(cells, weights * values**2, size)))[cells]
        standardized.append((ratio(centered, norms), norms))
    (a, a_norms), (b, b_norms) = standardized
    found = np.where(np.bincount(cells, minlength=size) > 0, np.bincount(cells, weights * a * b, size), np.nan)
    own = found[cells]
    influences = weights * (a * b - own * (a**2 + b**2) / 2)
    return found, influences, weights * ratio(b - own * a, a_norms), weights * ratio(a - own * b, b_norms)


def rank_correlations(cells: Array, a: Array, b: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """Return Spearman's correlation (size,) of ``a`` and ``b`` (m,) in each cell, and each entry's influence (m,)."""
    rankings = Ranking(cells, a), Ranking(cells, b)
    a_ranks, b_ranks = (ranking.below(weights, 0.5) for ranking in rankings)
    found, influences, *slopes = correlations(cells, a_ranks, b_ranks, weights, size)
    for ranking, slope in zip(rankings, slopes, strict=True):  # an entry also raises the ranks of those above it
        influences = influences - weights * ranking.below(np.nan_to_num(slope), 0.5)
    return found, influences


def wilson(share: Array | float, count: Array | float, quantile: float = NORMAL_QUANTILE) -> tuple[Array, Array]:
    """Return Wilson's 95% interval for a ``share`` of ``count`` independent trials."""
    shrinkage = quantile**2 / count
    center = share + shrinkage / 2
    half = np.sqrt(shrinkage * share * (1 - share) + shrinkage**2 / 4)
    return np.clip((center - half) / (1 + shrinkage), 0, share), np.clip((center + half) / (1 + shrinkage), share, 1)


def share_interval(share: float, influences: Array, count: float, *, whole_units: bool) -> tuple[float, float]:
    """Return Wilson's interval at the number of independent trials, at most ``count``, that has this variance.

    With ``whole_units``, a unit can be wrong as a whole, and a few units that are all right do not rule that out.
    """
    if len(influences) < 2:
        return np.nan, np.nan
    share = float(np.clip(share, 0, 1))
    variance, quantile = _variance_and_quantile(influences)
    if variance * count > share * (1 - share) > 0:
        count = share * (1 - share) / variance
    low, high = wilson(share, count, quantile)
    usual = wilson(1.0, len(influences))[0] if whole_units else 1.0
    return float(min(low, share * usual)), float(max(high, 1 - (1 - share) * usual))


def error_interval(error: float, influences: Array) -> tuple[float, float]:
    """Return an interval that is symmetric on the logarithmic scale, since an error is positive and skewed."""
    factor = float(np.exp(np.minimum(half_width(influences) / (error or 1), 700)))
    return error / factor, error * factor


def correlation_interval(correlation: float, influences: Array) -> tuple[float, float]:
    """Return an interval that is symmetric on the scale of Fisher's z."""
    correlation = float(np.clip(correlation, ROUND_OFF - 1, 1 - ROUND_OFF))
    half = half_width(influences) / (1 - correlation**2)
    return float(np.tanh(np.arctanh(correlation) - half)), float(np.tanh(np.arctanh(correlation) + half))


def half_width(influences: Array) -> float:
    """Return half the width of Student's 95% interval; NaN with fewer than two units."""
    if len(influences) < 2:
        return np.nan
    variance, quantile = _variance_and_quantile(influences)
    return quantile * float(np.sqrt(variance))


def _variance_and_quantile(influences: Array) -> tuple[float, float]:
    count = len(influences)
    return float(influences @ influences) * count / (count - 1), float(stdtrit(count - 1, UPPER_TAIL))
