"""Scores from sums over samples. Leading axes, such as one for groups or for permutations, are kept."""

import numpy as np
from scipy.special import ndtri, stdtrit

from ntsdr_scale.arrays import Array

ERRORS = ("rmse", "mae")  # the scores of which less is better


def ratio(above: Array, below: Array) -> Array:
    """Divide, with NaN where there is nothing to divide by."""
    return above / np.where(below > 0, below, np.nan)


def class_scores(right: Array, counts: Array) -> dict[str, Array]:
    """``counts`` (..., n_classes) samples have each true class, and ``right`` of them were given it."""
    return {
        "accuracy": ratio(right.sum(axis=-1), counts.sum(axis=-1)),
        "balanced_accuracy": ratio(np.sum(right / np.maximum(counts, 1), axis=-1), np.sum(counts > 0, axis=-1)),
    }


def ranked_below(counts: Array) -> Array:
    """For ``counts`` (..., n_ranks) of samples in rising order, return how many lie below each. Ties count half."""
    return np.cumsum(counts, axis=-1) - counts / 2


def area_under_curve(first: Array, second: Array) -> Array:
    """Return the chance that a sample of the ``second`` class outranks one of the ``first``; both (..., n_ranks)."""
    return ratio(np.sum(second * ranked_below(first), axis=-1), first.sum(axis=-1) * second.sum(axis=-1))


def error_terms(y: Array, estimates: Array) -> Array:
    """Return what ``number_scores`` needs the sums of: (..., 5, n_targets) for two arrays (..., n_targets)."""
    errors = y - estimates
    return np.stack([np.ones_like(y), y, y**2, errors**2, np.abs(errors)], axis=-2)


def number_scores(sums: Array, units: Array) -> dict[str, Array]:
    """Return the mean of the targets' own scores, from summed ``error_terms`` of y in ``units`` (n_targets,)."""
    count, total, squares, squared_error, absolute_error = np.moveaxis(sums, -2, 0)
    spread = squares - ratio(total**2, count)
    return {
        "r2": np.mean(1 - ratio(squared_error, spread * (spread > 1e-12 * squares)), axis=-1),
        "rmse": np.mean(np.sqrt(ratio(squared_error, count)) * units, axis=-1),
        "mae": np.mean(ratio(absolute_error, count) * units, axis=-1),
    }


# 95% intervals from independent units, such as whole groups.
#
# The influence of a unit is what it adds to the error of a score. The influences sum to zero, and the sum of their
# squares estimates the score's variance however alike the samples within a unit are.


UPPER_TAIL = 0.975
NORMAL_QUANTILE = float(ndtri(UPPER_TAIL))


def wilson(share: Array | float, count: Array | float, quantile: float = NORMAL_QUANTILE) -> tuple[Array, Array]:
    """Return Wilson's interval for a ``share`` of ``count`` independent trials."""
    pull = quantile**2 / count
    centre, half = share + pull / 2, np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return np.clip((centre - half) / (1 + pull), 0, share), np.clip((centre + half) / (1 + pull), share, 1)


def share_interval(share: float, influences: Array, count: float, *, whole_units: bool) -> tuple[float, float]:
    """Return Wilson's interval at the number of independent trials, at most ``count``, that has this variance.

    With ``whole_units``, a unit can be wrong as a whole, and a few units that are all right do not rule that out.
    """
    if len(influences) < 2:
        return np.nan, np.nan
    variance, quantile = _variance_and_quantile(influences)
    if variance * count > share * (1 - share) > 0:
        count = share * (1 - share) / variance
    low, high = wilson(share, count, quantile)
    usual = wilson(1.0, len(influences))[0] if whole_units else 1.0
    return float(min(low, share * usual)), float(max(high, 1 - (1 - share) * usual))


def error_interval(error: float, influences: Array) -> tuple[float, float]:
    """Return an interval that is even on the logarithmic scale, since an error is positive and skewed."""
    if len(influences) < 2:
        return np.nan, np.nan
    variance, quantile = _variance_and_quantile(influences)
    factor = float(np.exp(quantile * np.sqrt(variance) / (error or 1)))
    return error / factor, error * factor


def _variance_and_quantile(influences: Array) -> tuple[float, float]:
    count = len(influences)
    return float(influences @ influences) * count / (count - 1), float(stdtrit(count - 1, UPPER_TAIL))
