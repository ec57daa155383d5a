"""Scores from sums over samples. Leading axes, such as one for groups or for permutations, are kept."""

import numpy as np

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
