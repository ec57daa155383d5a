"""How closely two sets of columns on the same samples agree."""

import numpy as np
from numpy.typing import ArrayLike

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.compiled import compiled

_TILE = 512  # rows of a block of pairs: its distances stay in cache


def distance_correlation(a: ArrayLike, b: ArrayLike) -> float:
    """Return the sample distance correlation of Székely, Rizzo and Bakirov (2007), in [0, 1].

    With A and B the doubly centred matrices of Euclidean distances between rows, it is the square root of
    ⟨A, B⟩ / (‖A‖ ‖B‖), and 0 if either input is constant. Memory is O(n). Time is O(n log n) for one column each,
    and O(n²) otherwise.

    Parameters
    ----------
    a, b : array-like of shape (n_samples,) or (n_samples, ...)
        Two sets of variables on the same samples.

    Returns
    -------
    correlation : float

    Examples
    --------
    >>> from ntsdr_scale.analysis import distance_correlation
    >>> round(distance_correlation([1, 2, 4], [2, 4, 8]), 6)
    1.0
    """
    first, second = _centered_pair(a, b)
    if not (first.any() and second.any()):
        return 0.0
    n = len(first)
    if first.shape[1] == second.shape[1] == 1:
        cross, sums = _sorted_sums(first[:, 0], second[:, 0])
    else:
        cross = 0.0
        sums = np.zeros((2, n))
        columns = np.ascontiguousarray(first.T), np.ascontiguousarray(second.T)
        for start in range(0, n, _TILE):  # in Python, so that a long run can be interrupted
            cross += _add_pairs(*columns, start, min(start + _TILE, n), sums)
    # For centred rows, the squared distances sum to 2n times the squared norms.
    products = np.array([[2 * n * (first**2).sum(), 2 * cross], [2 * cross, 2 * n * (second**2).sum()]])
    totals = sums.sum(axis=1)
    covariance = products - 2 * (sums @ sums.T) / n + np.outer(totals, totals) / n**2
    return float(np.sqrt(np.clip(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]), 0, 1)))


def canonical_correlations(a: ArrayLike, b: ArrayLike) -> Array:
    """Return the cosines of the angles between the spans of the centred columns of ``a`` and ``b``, largest first.

    There are as many as the lower of the two ranks, so constant or repeated columns add none; if either input is
    wholly constant, the one value is 0.

    Parameters
    ----------
    a, b : array-like of shape (n_samples,) or (n_samples, ...)
        Two sets of variables on the same samples.

    Returns
    -------
    correlations : ndarray of shape (n_pairs,)

    Examples
    --------
    >>> from ntsdr_scale.analysis import canonical_correlations
    >>> canonical_correlations([1, 2, 3], [1, 3, 2]).round(6)
    array([0.5])
    """
    first, second = (_column_basis(columns) for columns in _centered_pair(a, b))
    if not (first.size and second.size):
        return np.zeros(1)
    return np.minimum(np.linalg.svd(first.T @ second, compute_uv=False), 1.0)


def smallest_canonical_correlation(predictors: Array, reference: Array) -> float:
    """Return how well ``predictors`` (n, k) span the ``reference`` (n, d); NaN if n is too small to tell.

    A direction that they lack altogether has no canonical pair, and gives 0.
    """
    if len(reference) <= reference.shape[1] + 1:
        return np.nan
    cosines = canonical_correlations(predictors, reference)
    return float(cosines[-1]) if len(cosines) == len(canonical_correlations(reference, reference)) else 0.0


def _centered_pair(a: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
    first = _centered(a, "a")
    second = _centered(b, "b")
    if len(first) != len(second):
        raise ValueError(f"a has {len(first)} rows and b has {len(second)}. Give both one row for each sample.")
    return first, second


def _centered(values: ArrayLike, name: str) -> Array:
    """Return float64 columns with mean 0 and largest size 1, so that neither unit nor offset costs digits."""
    if np.iscomplexobj(values):
        raise TypeError(f"{name} is complex. Give its real and imaginary parts as separate columns.")
    columns = np.asarray(values, dtype=np.float64)
    if columns.ndim == 0 or columns.size == 0:
        raise ValueError(f"{name} has shape {columns.shape}. Give it one row for each sample, and at least one.")
    columns = columns.reshape(len(columns), -1)
    bad = np.flatnonzero(~np.isfinite(columns).all(axis=1))
    if bad.size:
        raise ValueError(f"Row {bad[0]} of {name} holds NaN or infinity. Drop that row from both inputs.")
    columns = columns - columns[0]  # makes a constant column exactly zero
    columns -= columns.mean(axis=0)
    return columns / (np.abs(columns).max() or 1.0)


def _column_basis(columns: Array) -> Array:
    sizes = np.abs(columns).max(axis=0)
    vectors, singular, _ = np.linalg.svd(columns / np.where(sizes > 0, sizes, 1.0), full_matrices=False)
    return vectors[:, singular > max(columns.shape) * np.finfo(np.float64).eps * singular[0]]


def _sorted_sums(x: Array, y: Array) -> tuple[float, Array]:
    """Return Σ_{i<j} |x_i − x_j| |y_i − y_j|, and the row sums (2, n) of both distance matrices, by sorting."""
    n = len(x)
    orders = np.argsort(x), np.argsort(y)
    sums = np.empty((2, n))
    for row_sums, values, order in zip(sums, (x, y), orders, strict=True):
        running = np.cumsum(values[order])
        row_sums[order] = (2 * np.arange(1, n + 1) - n) * values[order] + running[-1] - 2 * running
    by_x = orders[0]
    y_ranks = np.argsort(orders[1])
    # Concordant pairs count with a plus and the others with a minus; all pairs with a plus sum to n Σ xy.
    return 2 * _concordant_sum(x[by_x], y[by_x], y_ranks[by_x]) - n * float(x @ y), sums


@compiled
def _concordant_sum(x: Array, y: Array, y_ranks: Array) -> float:
    """Sum (x_j − x_i)(y_j − y_i) over i < j with y_i below y_j, for ascending x, with a Fenwick tree over y's ranks."""
    tree = np.zeros((len(x) + 1, 4))
    total = 0.0
    for j in range(len(x)):
        terms = (1.0, x[j], y[j], x[j] * y[j])
        node = y_ranks[j]
        while node > 0:
            total += tree[node, 0] * terms[3] - tree[node, 1] * y[j] - tree[node, 2] * x[j] + tree[node, 3]
            node -= node & -node
        node = y_ranks[j] + 1
        while node <= len(x):
            for k in range(4):
                tree[node, k] += terms[k]
            node += node & -node
    return total


@compiled
def _distances(columns: Array, row: int, start: int, out: Array) -> None:
    out[:] = 0.0
    for k in range(len(columns)):
        value, others = columns[k, row], columns[k, start : start + len(out)]
        for j in range(len(out)):
            out[j] += (others[j] - value) ** 2
    for j in range(len(out)):
        out[j] = np.sqrt(out[j])


@compiled
def _add_pairs(a: Array, b: Array, start: int, stop: int, sums: Array) -> float:
    """Add the pairs i < j with start <= i < stop to the row ``sums`` (2, n); return the sum of their products."""
    buffers = np.empty((2, _TILE))
    total = 0.0
    for tile in range(start, a.shape[1], _TILE):
        end = min(tile + _TILE, a.shape[1])
        for i in range(start, min(stop, end - 1)):
            first = max(tile, i + 1)
            in_a, in_b = buffers[0, : end - first], buffers[1, : end - first]
            _distances(a, i, first, in_a)
            _distances(b, i, first, in_b)
            sums_a, sums_b = sums[0, first:end], sums[1, first:end]
            cross = row_a = row_b = 0.0
            for j in range(end - first):
                cross += in_a[j] * in_b[j]
                row_a += in_a[j]
                row_b += in_b[j]
                sums_a[j] += in_a[j]
                sums_b[j] += in_b[j]
            total += cross
            sums[0, i] += row_a
            sums[1, i] += row_b
    return total
