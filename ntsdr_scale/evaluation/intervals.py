"""95% intervals from independent units, such as whole groups.

A unit's influence is what it adds to a score's error, to first order. The influences sum to zero, and the sum of their
squares estimates the score's variance however alike the samples within a unit are.
"""

import numpy as np
from scipy.special import ndtri, stdtrit

from ntsdr_scale.arrays import Array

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
