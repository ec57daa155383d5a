"""The array type, the sign convention and the products that the whole package shares."""

from collections.abc import Sequence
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


def row_slices(n_rows: int, values_per_row: int, *, values: int = 2**18) -> list[slice]:
    """Cut ``n_rows`` into slices of about so many ``values``, so that temporaries stay small and in cache."""
    step = max(1, values // max(1, values_per_row))
    return [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]


def spread_slice(n_rows: int, count: int) -> slice:
    """Return at least ``count`` evenly spaced rows of ``n_rows``, or all of them."""
    return slice(None, None, max(1, n_rows // count))


def mode_product(tensor: Array, matrix: Array, axis: int) -> Array:
    """Contract ``axis`` of ``tensor`` (..., k, ...) with the rows of ``matrix`` (k, s), giving (..., s, ...)."""
    before, after = tensor.shape[:axis], tensor.shape[axis:][1:]
    if after:
        product = matrix.T @ tensor.reshape(int(np.prod(before)), len(matrix), int(np.prod(after)))
    else:
        product = tensor.reshape(int(np.prod(before)), len(matrix)) @ matrix
    return product.reshape(*before, matrix.shape[1], *after)


def row_products(blocks: Sequence[Array]) -> Array:
    """Return the Kronecker products along the last axis: (..., m_j) each gives (..., prod m_j), the last fastest."""
    product = blocks[0]
    for block in blocks[1:]:
        outer = product[..., :, None] * block[..., None, :]
        product = outer.reshape(*outer.shape[:-2], outer.shape[-2] * outer.shape[-1])
    return product


def root_mean_square(values: Array) -> float:
    """Return ``sqrt(mean(values ** 2))``, without overflow or underflow in the squares."""
    largest = float(max(values.max(), -values.min()))
    return largest * float(np.linalg.norm(values.ravel() / largest) / np.sqrt(values.size)) if largest else 0.0
