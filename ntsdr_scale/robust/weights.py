"""The effective number of samples in a weighted collection."""

import numpy as np
from scipy.optimize import brentq

from ntsdr_scale.arrays import Array

MAX_HEAVY_SAMPLES = 10  # so few heavy samples do not make all the others negligible
MAX_WEIGHT_RATIO = 4.0  # to the full weight
MIN_WEIGHT_RATIO = 1e-4


def full_weight(weights: Array) -> float:
    """Return the largest weight that more than a few samples reach; 0 if none is positive."""
    positive = np.sort(weights[weights > 0])
    return float(positive[-min(MAX_HEAVY_SAMPLES, 1 + len(positive) // MAX_HEAVY_SAMPLES)]) if len(positive) else 0.0


def clip_weights(weights: Array) -> Array:
    """Cap the largest weights, so that no few samples decide a score, and set the negligible ones to zero."""
    full = full_weight(weights)
    return np.where(weights > MIN_WEIGHT_RATIO * full, np.minimum(weights, MAX_WEIGHT_RATIO * full), 0.0)


def effective_count(weights: Array) -> float:
    """Return how many equally weighted samples act on a ridge as these distinct ones do.

    A ridge gives a sample of weight w about the leverage ``h = w / (w + t)``. The count is ``(sum h)^2 / sum h^2``, at
    the t where the typical leverage ``sum h^2 / sum h`` is one half. Kish's count is the limit for a large t, and
    falls to 1 beside a single heavy sample.
    """
    weights = clip_weights(weights)
    weights = weights[weights > 0] / (weights.max() or 1)
    if (weights > 1 - 1e-9).all():
        return float(len(weights))

    def excess(t: float) -> float:
        leverages = weights / (weights + t)
        return float(leverages @ leverages / leverages.sum()) - 0.5

    t = 0.5
    while excess(t) < 0:
        t /= 2
    return 2 * float(np.sum(weights / (weights + brentq(excess, t, 2 * t, xtol=1e-15))))


def own_leverages(weights: Array, total: float) -> Array:
    """Share a ``total`` leverage, less than their number, among samples with these positive weights."""
    relative = weights / weights.max()
    t = brentq(lambda t: np.sum(relative / (relative + t)) - total, 0, len(weights) / total, xtol=1e-15)
    return relative / (relative + t)
