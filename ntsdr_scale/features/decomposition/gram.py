"""Gram matrices of small samples, for which a BLAS call spends most of its time on packing."""

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.compiled import compiled, compiled_inner
from ntsdr_scale.features.decomposition.lanes import (
    Pointer,
    Value,
    aligned_zeros,
    filled,
    lane_count,
    lanes_of,
    numbers_of,
    totals,
)

# Larger samples leave the cache, and need the blocking that BLAS has.
LARGEST_BYTES = 2**18


def lower_grams(samples: Array) -> Array:
    r"""Return (n_samples, p, p) whose lower triangles are those of :math:`X X^\top`, for X in (n_samples, p, q)."""
    count, rows, columns = samples.shape
    if rows * columns * samples.itemsize > LARGEST_BYTES:
        return samples @ samples.mT
    width = lane_count(samples.dtype)
    padded = aligned_zeros((rows, -(-columns // width), width), samples.dtype)
    grams = np.empty((count, rows, rows), samples.dtype)
    source = np.ascontiguousarray(samples).view()
    source.flags.writeable = False  # numba would compile once for each state of this flag
    _fill_grams(source, padded, grams)
    return grams


@compiled
def _fill_grams(samples: Array, padded: Array, grams: Array) -> None:
    count, rows, columns = samples.shape
    matrix, length = lanes_of(padded), padded.shape[1]
    for sample in range(count):
        for row in range(rows):
            target = numbers_of(matrix + row * length)
            for column in range(columns):
                target[column] = samples[sample, row, column]
        lower_gram(matrix, rows, length, numbers_of(grams[sample]), rows)


@compiled_inner
def lower_gram(matrix: Pointer, rows: int, length: int, gram: Pointer, stride: int) -> None:
    """Set ``gram[i * stride + j]`` to the product of rows i and j, for j <= i at least, in tiles of 4 x 4."""
    zero = filled(matrix, 0.0)
    for top in range(0, rows, 4):
        upper = _four_rows(matrix, top, rows, length)
        for left in range(0, top + 1, 4):
            lower = _four_rows(matrix, left, rows, length)
            first = second = third = fourth = (zero, zero, zero, zero)
            for entry in range(length):
                others = lower[0][entry], lower[1][entry], lower[2][entry], lower[3][entry]
                first = _add_multiple(first, upper[0][entry], others)
                second = _add_multiple(second, upper[1][entry], others)
                third = _add_multiple(third, upper[2][entry], others)
                fourth = _add_multiple(fourth, upper[3][entry], others)
            tile = totals(first + second + third + fourth)
            for row in range(4):
                for column in range(4):
                    if top + row < rows and left + column < rows:
                        gram[(top + row) * stride + left + column] = tile[4 * row + column]


@compiled_inner
def _four_rows(matrix: Pointer, row: int, rows: int, length: int) -> tuple[Pointer, ...]:
    """Point at four rows. Past the end, the first stands in."""
    first = matrix + row * length
    return (
        first,
        first + (length if row + 1 < rows else 0),
        first + (2 * length if row + 2 < rows else 0),
        first + (3 * length if row + 3 < rows else 0),
    )


@compiled_inner
def _add_multiple(sums: tuple[Value, ...], weight: Value, terms: tuple[Value, ...]) -> tuple[Value, ...]:
    return (
        sums[0] + weight * terms[0],
        sums[1] + weight * terms[1],
        sums[2] + weight * terms[2],
        sums[3] + weight * terms[3],
    )
