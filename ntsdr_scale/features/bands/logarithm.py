"""The logarithm of many small covariance matrices."""

import math
from functools import cache

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.compiled import compiled, compiled_inner

SHIFT = 0.1  # of the mean eigenvalue: the weakest directions are mostly noise, which a plain logarithm would stretch
SERIES_ERROR = 2e-5  # about what float32 leaves of the smallest eigenvalues anyway


def shifted_logarithms(matrices: Array) -> Array:
    r"""Return :math:`\log(M + 0.1 I)` for each M of (..., k, k): positive semidefinite, with a trace of at most k.

    The eigenvalues of M lie in [0, k], so one polynomial serves for all, and in float32 its few matrix products take
    less time than an eigendecomposition. In float64 they do not.
    """
    if matrices.dtype != np.float32:
        return logarithms_by_eigenvalues(matrices)
    size = matrices.shape[-1]
    flat = np.ascontiguousarray(matrices).reshape(-1, size, size)
    result = np.empty_like(flat)
    _sum_series(flat, _series(size), result)
    return result.reshape(matrices.shape)


def logarithms_by_eigenvalues(matrices: Array) -> Array:
    """Return ``shifted_logarithms`` by its definition."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.log(values + SHIFT)[..., None, :]) @ vectors.mT


def series_products(size: int) -> int:
    """Return how many matrix products the logarithm of a float32 matrix takes."""
    return sum(_series(size).shape) - 2


@cache
def _series(size: int) -> Array:
    r"""Return c, (m, s), with :math:`\log(\lambda + 0.1) = \sum_{ji} c_{ji} T_i(x) T_j(T_s(x))` on [0, size].

    Here :math:`x = 2 \lambda / size - 1`, and T are Chebyshev's polynomials. The plain series has the coefficients
    :math:`-2 (-r)^d / d`. Regrouped as by Paterson and Stockmeyer, its m s terms take m + s - 2 products.
    """
    pole = 1 + 2 * SHIFT / size
    ratio = pole - math.sqrt(pole**2 - 1)
    count = 9
    while 2 * ratio**count / (count * (1 - ratio)) > SERIES_ERROR:
        count += 1
    inner = math.isqrt(count - 1) + 1
    degrees = np.arange(1, inner * -(-count // inner))
    table = np.append(math.log(size / (4 * ratio)), -2 * (-ratio) ** degrees / degrees).reshape(-1, inner)
    for row in range(len(table) - 1, 0, -1):  # T_(js + i) = 2 T_i T_js - T_(js - i)
        table[row - 1, 1:] -= table[row, :0:-1]
        table[row, 1:] *= 2
    return table.astype(np.float32)


@compiled
def _sum_series(matrices: Array, table: Array, result: Array) -> None:
    count, size, _ = matrices.shape
    outer, inner = table.shape
    powers = np.zeros((inner + 1, size, size), np.float32)  # T_0(x) to T_s(x)
    sums = np.zeros((outer + 1, size, size), np.float32)
    product = np.empty((size, size), np.float32)
    flat_powers, flat_sums = powers.reshape(inner + 1, -1), sums.reshape(outer + 1, -1)
    flat_product, flat_result = product.reshape(-1), result.reshape(count, size * size)
    flat_matrices = matrices.reshape(count, size * size)
    for entry in range(size):
        powers[0, entry, entry] = 1
    for each in range(count):
        _combine(2 / size, flat_matrices[each], flat_powers[0], flat_powers[1])
        for degree in range(2, inner + 1):  # T_(a + b) = 2 T_a T_b - T_(a - b); halving keeps rounding errors small
            np.dot(powers[degree // 2], powers[degree - degree // 2], product)
            _combine(2.0, flat_product, flat_powers[degree % 2], flat_powers[degree])
        np.dot(table, flat_powers[:inner], flat_sums[:outer])
        for row in range(outer - 2, -1, -1):  # Clenshaw's recurrence in T_s(x)
            np.dot(powers[inner], sums[row + 1], product)
            factor = np.float32(2 if row else 1)
            target, later = flat_sums[row], flat_sums[row + 2]
            for entry in range(size * size):
                target[entry] += factor * flat_product[entry] - later[entry]
        for entry in range(size * size):
            flat_result[each, entry] = flat_sums[0, entry]


@compiled_inner
def _combine(factor: float, first: Array, second: Array, target: Array) -> None:
    for entry in range(len(target)):
        target[entry] = np.float32(factor) * first[entry] - second[entry]
