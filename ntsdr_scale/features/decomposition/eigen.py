"""Leading eigenvectors of many small Gram matrices, one matrix a lane.

The steps are LAPACK's: Householder reduction to a tridiagonal T, bisection, inverse iteration, and the reflections
undone. No step branches on the data, so lanes cannot affect each other and every loop ends. A matrix is held as its
lower triangle, row after row; T as ``diagonal`` and ``coupling``, where ``coupling[i]`` joins i - 1 and i and is zero
at 0 and at ``size``.
"""

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.compiled import compiled, compiled_inner
from ntsdr_scale.features.decomposition.conventions import start_vectors
from ntsdr_scale.features.decomposition.lanes import (
    Pointer,
    Value,
    aligned_zeros,
    filled,
    if_less,
    lane_count,
    lanes_of,
    magnitude,
    numbers_of,
    root,
)

INVERSE_STEPS = 2


def leading_eigenvectors(grams: Array, vectors: Array) -> Array:
    r"""Fill ``vectors`` (n_samples, rank, size) with leading eigenvectors of ``grams`` (n_samples, size, size).

    Returns :math:`\|G u - \lambda u\| / \|G\|` (n_samples, rank), for the caller to check: it is large or NaN where
    the iteration failed. The matrices are positive semi-definite and only their lower triangles are read. Both
    arrays are C-contiguous.
    """
    count, rank, size = vectors.shape
    residuals = np.empty((count, rank), grams.dtype)
    length = size * (size + 1) // 2 + rank * (size + 2) + 4 * (size + 2)
    scratch = aligned_zeros((length, lane_count(grams.dtype)), grams.dtype)
    precision = np.finfo(grams.dtype)
    starts = start_vectors(rank, size, grams.dtype)
    _solve_groups(grams, starts, float(precision.eps), precision.nmant + 2, scratch, vectors, residuals)
    return residuals


@compiled
def _solve_groups(
    grams: Array, starts: Array, eps: float, bits: int, scratch: Array, vectors: Array, residuals: Array
) -> None:
    count, rank, size = vectors.shape
    width = scratch.shape[1]
    matrix = lanes_of(scratch)
    found = matrix + size * (size + 1) // 2
    values = found + rank * size
    errors = values + rank
    diagonal = errors + rank
    coupling = diagonal + (size + 2)
    work = coupling + (size + 2)
    for first in range(0, count, width):
        for row in range(size):
            target = numbers_of(matrix + row * (row + 1) // 2)
            for lane in range(width):
                sample = first + lane if first + lane < count else first
                for column in range(row + 1):
                    target[column * width + lane] = grams[sample, row, column]
        _tridiagonalise(matrix, size, eps, diagonal, coupling, work)
        _bisect(diagonal, coupling, size, rank, eps, bits, values, work)
        for component in range(rank):
            vector = found + component * size
            for entry in range(size):
                vector[entry] = filled(vector, starts[component, entry])
            for _ in range(INVERSE_STEPS):
                _solve_shifted(diagonal, coupling, size, values[component], eps, vector, work)
                _orthonormalise(found, component, size)
            errors[component] = _residual(diagonal, coupling, size, values[component], vector)
        _reflect_back(matrix, size, found, rank)
        for component in range(rank):
            source = numbers_of(found + component * size)
            for lane in range(width if first + width <= count else count - first):
                residuals[first + lane, component] = numbers_of(errors)[component * width + lane]
                for entry in range(size):
                    vectors[first + lane, component, entry] = source[entry * width + lane]


@compiled_inner
def _dot(left: Pointer, right: Pointer, size: int) -> Value:
    even = odd = filled(left, 0.0)  # two sums, so that neither waits for the other
    for entry in range(0, size - 1, 2):
        even += left[entry] * right[entry]
        odd += left[entry + 1] * right[entry + 1]
    if size % 2:
        even += left[size - 1] * right[size - 1]
    return even + odd


@compiled_inner
def _tridiagonalise(
    matrix: Pointer, size: int, eps: float, diagonal: Pointer, coupling: Pointer, image: Pointer
) -> None:
    """Find T, scaled to eigenvalues in [0, 1]. Row i of ``matrix`` is left holding v, of the reflection I - v vᵀ."""
    zero = filled(matrix, 0.0)
    trace = zero
    for row in range(size):
        trace += matrix[row * (row + 3) // 2]
    scale = 1.0 / trace
    for entry in range(size * (size + 1) // 2):
        matrix[entry] *= scale

    for last in range(size - 1, 0, -1):
        mirror = matrix + last * (last + 1) // 2
        square, pivot = _dot(mirror, mirror, last), mirror[last - 1]
        length = if_less(pivot, 0.0, zero - root(square), root(square))
        diagonal[last], coupling[last] = mirror[last], zero - length
        mirror[last - 1] = pivot + length
        scale = if_less(square, eps * eps * eps, 0.0, 1.0 / root(square + pivot * length))
        for row in range(last):
            mirror[row] *= scale
        # A <- A - v wᵀ - w vᵀ, where w = A v - (vᵀ A v / 2) v.
        for row in range(last):
            entries, weight = matrix + row * (row + 1) // 2, mirror[row]
            across = entries[row] * weight
            for column in range(row):
                element = entries[column]
                across += element * mirror[column]
                image[column] += element * weight
            image[row] = across
        half = 0.5 * _dot(image, mirror, last)
        for row in range(last):
            entries, weight = matrix + row * (row + 1) // 2, mirror[row]
            image[row] = other = image[row] - half * weight
            for column in range(row + 1):
                entries[column] = entries[column] - weight * image[column] - other * mirror[column]
    diagonal[0], coupling[0], coupling[size] = matrix[0], zero, zero

    bound = zero
    for row in range(size):
        disc = diagonal[row] + magnitude(coupling[row]) + magnitude(coupling[row + 1])
        bound = if_less(disc, bound, bound, disc)
    scale = 1.0 / bound
    for row in range(size):
        diagonal[row] *= scale
        coupling[row] *= scale


@compiled_inner
def _bisect(
    diagonal: Pointer, coupling: Pointer, size: int, rank: int, eps: float, bits: int, values: Pointer, work: Pointer
) -> None:
    """Find the leading eigenvalues, a bit a round: T - x I has one negative pivot for each eigenvalue below x."""
    pivots, below = work, work + rank
    for component in range(rank):
        values[component] = filled(values, 0.5)
    step = 0.25
    for _ in range(bits):
        for component in range(rank):
            pivots[component], below[component] = filled(values, 1.0), filled(values, 0.0)
        for row in range(size):
            # The floor turns a zero pivot into an infinite next one, which counts correctly, and not into NaN.
            entry, square = diagonal[row], coupling[row] * coupling[row] + eps * eps * eps
            for component in range(rank):
                pivots[component] = pivot = entry - values[component] - square / pivots[component]
                below[component] += if_less(pivot, 0.0, 1.0, 0.0)
        for component in range(rank):
            values[component] += if_less(below[component], size - component, step, -step)
        step *= 0.5


@compiled_inner
def _solve_shifted(
    diagonal: Pointer, coupling: Pointer, size: int, shift: Value, eps: float, vector: Pointer, work: Pointer
) -> None:
    """Overwrite ``vector`` with eps (T - shift I)⁻¹ vector, by elimination with row exchanges and floored pivots."""
    next_to, beyond = work, work + size
    floor = 0.5 * eps
    lead, trail, right = diagonal[0] - shift, coupling[1], vector[0] * eps
    for row in range(size - 1):
        new_lead, new_trail, new_far = coupling[row + 1], diagonal[row + 1] - shift, coupling[row + 2]
        new_right = vector[row + 1] * eps
        lead = if_less(magnitude(lead), floor, floor, lead)
        old, new = magnitude(lead), magnitude(new_lead)
        inverse = 1.0 / if_less(old, new, new_lead, lead)
        next_to[row] = near = if_less(old, new, new_trail, trail) * inverse
        beyond[row] = far = if_less(old, new, new_far, 0.0) * inverse
        vector[row] = solved = if_less(old, new, new_right, right) * inverse
        factor = if_less(old, new, lead, new_lead)
        lead = if_less(old, new, trail, new_trail) - factor * near
        trail = if_less(old, new, 0.0, new_far) - factor * far
        right = if_less(old, new, right, new_right) - factor * solved
    vector[size - 1] = near = right / if_less(magnitude(lead), floor, floor, lead)
    far = filled(vector, 0.0)
    for row in range(size - 2, -1, -1):
        near, far = vector[row] - beyond[row] * far - next_to[row] * near, near
        vector[row] = near


@compiled_inner
def _orthonormalise(found: Pointer, component: int, size: int) -> None:
    """Make one vector a unit vector orthogonal to those before it, which is what separates tied eigenvalues."""
    vector = found + component * size
    for earlier in range(component):
        other = found + earlier * size
        overlap = _dot(vector, other, size)
        for entry in range(size):
            vector[entry] -= overlap * other[entry]
    scale = 1.0 / root(_dot(vector, vector, size))
    for entry in range(size):
        vector[entry] *= scale


@compiled_inner
def _residual(diagonal: Pointer, coupling: Pointer, size: int, value: Value, vector: Pointer) -> Value:
    square = before = filled(vector, 0.0)
    for row in range(size):
        error = (diagonal[row] - value) * vector[row] + coupling[row] * before
        if row + 1 < size:
            error += coupling[row + 1] * vector[row + 1]
        square += error * error
        before = vector[row]
    return root(square)


@compiled_inner
def _reflect_back(matrix: Pointer, size: int, found: Pointer, rank: int) -> None:
    """Turn eigenvectors of T into those of the matrix it came from."""
    for last in range(1, size):
        mirror = matrix + last * (last + 1) // 2
        for component in range(rank):
            vector = found + component * size
            overlap = _dot(vector, mirror, last)
            for entry in range(last):
                vector[entry] -= overlap * mirror[entry]
