"""What a mode's fitted functions respond to, in the samples' own entries."""

import math

import numpy as np

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.estimators.base import StreamingEstimator

MAX_SAMPLES, MAX_TERMS = 1000, 20_000
MADE_VALUES, KEPT_VALUES, BATCH_VALUES = 2**23, 2**21, 2**21  # of the terms' vectors
MAX_PLACES = 64  # a side


def mode_patterns(model: StreamingEstimator, samples: Array, mode: int, n_functions: int) -> tuple[Array, list[str]]:
    """Return correlations (n_functions, n_entries), and for each function whether they are with "value" or "size".

    Over the samples' terms, each weighted by its strength, a function is correlated with every entry of the term's
    unit vector, and with that entry's absolute value. An even function shows in the sizes alone and an odd one in the
    values alone, so the stronger of the two is returned.
    """
    vectors, weights = _some_terms(model, samples, mode)
    if model.params_["sign"] == "symmetric":
        vectors, weights = np.concatenate([vectors, -vectors]), np.tile(weights, 2)
    values = model.mode_functions(mode, vectors)[:, :n_functions]
    vectors = model.feature_map_.as_patterns(mode, vectors)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    vectors = vectors / np.where(lengths > 0, lengths, 1)
    shares = weights / (weights.sum() or 1)
    functions = _standardised(values, shares, 1e-9 * np.abs(values).max(axis=0))
    by_value, by_size = (functions.T @ _standardised(each, shares, 1e-5) for each in (vectors, np.abs(vectors)))
    sizes_win = (by_size**2).sum(axis=1) > (by_value**2).sum(axis=1)
    return np.where(sizes_win[:, None], by_size, by_value), ["size" if wins else "value" for wins in sizes_win]


def extreme_terms(model: StreamingEstimator, samples: Array, mode: int, n_functions: int, count: int) -> Array:
    """Return the terms at which each function is lowest and highest: (n_functions, 2 * count, *the mode's shape)."""
    vectors, _ = _some_terms(model, samples, mode)
    order = np.argsort(model.mode_functions(mode, vectors)[:, :n_functions], axis=0).T
    ranks = np.linspace(0, 0.01 * (len(vectors) - 1), count).astype(int)  # not neighbours, which look alike
    picked, feature_map = order[:, np.concatenate([ranks, -1 - ranks[::-1]])], model.feature_map_
    return feature_map.as_patterns(mode, vectors[picked.ravel()]).reshape(*picked.shape, *feature_map.modes[mode].shape)


def values_at_places(model: StreamingEstimator, mode: int, n_functions: int) -> Array:
    """Return the functions of a mode whose vectors are coordinates: (n_functions, *sides), each at most 1 in size."""
    shape = model.feature_map_.modes[mode].shape
    lines = [np.linspace(0, side - 1, min(side, MAX_PLACES) if len(shape) > 1 else side) for side in shape]
    places = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    return _at_most_one(np.moveaxis(model.mode_functions(mode, places)[..., :n_functions], -1, 0))


def values_at_indicators(model: StreamingEstimator, mode: int, n_functions: int) -> Array:
    """Return the functions of a mode whose vectors say which entry is meant: (n_functions, n_entries)."""
    return _at_most_one(model.mode_functions(mode, np.eye(model.feature_map_.n_entries(mode))).T[:n_functions])


def random_rows(samples: Array, count: int) -> Array:
    """Return at most so many. Every k-th would not do, since classes often take turns."""
    if len(samples) <= count:
        return samples
    return samples[np.sort(np.random.default_rng(0).choice(len(samples), count, replace=False))]


def _at_most_one(values: Array) -> Array:
    peaks = np.abs(values).max(axis=tuple(range(1, values.ndim)), keepdims=True)
    return values / np.where(peaks > 0, peaks, 1)


def _some_terms(model: StreamingEstimator, samples: Array, mode: int) -> tuple[Array, Array]:
    """Return a bounded number of a mode's vectors, (k, n_entries), with the strengths of their terms."""
    first, _ = model.mode_vectors(samples[:1])
    size, (_, n_terms, n_entries) = sum(each.size for each in first), first[mode].shape
    samples = random_rows(samples, int(np.clip(MADE_VALUES // size, 4, MAX_SAMPLES)))
    width = max(n_entries, math.prod(model.feature_map_.modes[mode].shape))
    kept = min(1, min(MAX_TERMS, max(1000, KEPT_VALUES // width)) / (len(samples) * n_terms))
    random, vectors, strengths = np.random.default_rng(0), [], []
    for rows in row_slices(len(samples), size, values=BATCH_VALUES):
        modes, weights = model.mode_vectors(samples[rows])
        picked = random.random(weights.shape) < kept
        vectors.append(modes[mode][picked].astype(np.float64))
        strengths.append(np.abs(weights[picked]) * np.prod([np.linalg.norm(v[picked], axis=1) for v in modes], axis=0))
    return np.concatenate(vectors), np.concatenate(strengths)


def _standardised(columns: Array, shares: Array, round_off: Array | float) -> Array:
    """Return weighted columns whose inner products are correlations. One that varies by round-off becomes zero."""
    centred = (columns - shares @ columns) * np.sqrt(shares)[:, None]
    spread = np.linalg.norm(centred, axis=0)
    return centred / np.where(spread > round_off, spread, np.inf)
