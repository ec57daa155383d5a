"""The Gram matrix of one small matrix with the lanes along its rows. BLAS would spend most of its time on packing."""

from ntsdr_scale.features.batched_svd.lanes import Pointer, Value, filled, totals
from ntsdr_scale.features.compiled import compiled_inner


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
