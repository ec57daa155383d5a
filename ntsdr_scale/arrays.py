"""The array type and the sign convention that the whole package shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def leading_signs(columns: Array) -> Array:
    """Return the sign of each column's first large entry: ``columns * leading_signs(columns)`` has fixed signs.

    The largest entry would not do: symmetric problems tie it with its negative, and rounding would then decide.
    """
    if columns.size == 0:
        return np.ones(columns.shape[1])
    size = np.abs(columns)
    first = np.argmax(size >= 0.618 * size.max(axis=0), axis=0)
    return np.where(columns[first, np.arange(columns.shape[1])] < 0, -1.0, 1.0)


def descending_eigh(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues (k,) of a symmetric matrix, largest first, and eigenvectors (k, k) with fixed signs."""
    values, vectors = np.linalg.eigh(matrix)
    vectors = vectors[:, ::-1]
    return values[::-1], vectors * leading_signs(vectors)
