"""What a mode's fitted functions respond to, in the samples' own entries."""

from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array


def mode_patterns(model: Any, X: Any, mode: int, n_functions: int) -> tuple[Array, list[str]]:
    """Return correlations (n_functions, n_entries), and for each function whether they are with "value" or "size".

    Over the components of X, each weighted by its strength, a function is correlated with every entry of the
    component's unit vector, and with that entry's absolute value. An even function shows in the sizes alone and an odd
    one in the values alone, so the stronger of the two is returned.
    """
    feature_map = model.feature_map_
    modes, weights = model.mode_vectors(X)
    for each in modes:
        weights = weights * np.linalg.norm(each, axis=2)
    vectors, weights = modes[mode].reshape(weights.size, -1).astype(np.float64), weights.ravel()
    if model.params_["sign"] == "symmetric":
        vectors, weights = np.concatenate([vectors, -vectors]), np.tile(weights, 2)
    values = model.mode_functions(mode, vectors)[:, :n_functions]
    vectors = feature_map.as_patterns(mode, vectors)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    vectors = vectors / np.where(lengths > 0, lengths, 1)
    shares = weights / (weights.sum() or 1)
    functions = _standardised(values, shares, 1e-9 * np.abs(values).max(axis=0))
    by_value, by_size = (functions.T @ _standardised(each, shares, 1e-5) for each in (vectors, np.abs(vectors)))
    sizes_win = (by_size**2).sum(axis=1) > (by_value**2).sum(axis=1)
    return np.where(sizes_win[:, None], by_size, by_value), ["size" if wins else "value" for wins in sizes_win]


def _standardised(columns: Array, shares: Array, round_off: Any) -> Array:
    """Return weighted columns whose inner products are correlations. One that varies by round-off becomes zero."""
    centred = (columns - shares @ columns) * np.sqrt(shares)[:, None]
    spread = np.linalg.norm(centred, axis=0)
    return centred / np.where(spread > round_off, spread, np.inf)
