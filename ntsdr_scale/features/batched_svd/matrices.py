r"""The leading singular triplets of many matrices, through the Gram matrix of the shorter side.

With u an eigenvector of :math:`X X^\top`, :math:`\lambda v = X^\top u`. The Gram matrix squares the condition number,
so each result is checked, and a sample that fails moves on: from float32 to float64, and from there to LAPACK's SVD.

The compiled eigensolver works on one matrix per SIMD lane.
The steps are LAPACK's: Householder reduction to a tridiagonal T, bisection, inverse iteration, and the reflections
undone. No step branches on the data, so lanes cannot affect each other and every loop ends. A matrix is held as its
lower triangle, row after row; T as ``diagonal`` and ``coupling``, where ``coupling[i]`` joins i - 1 and i and is zero
at 0 and at ``size``.
"""

from contextlib import suppress

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.batched_svd.lanes import (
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
from ntsdr_scale.features.batched_svd.reference import (
    NEGLIGIBLE,
    batch_size,
    decompose_reference,
    drop_negligible,
    empty_result,
    require_finite,
    start_vectors,
)
from ntsdr_scale.features.compiled import compiled, compiled_inner

# A Gram matrix in the samples' own dtype resolves strengths down to this share of the first.
RESOLVED = 5e-3
# Outside this range of the first strength, the squares that matter underflow or overflow.
SQUARABLE = {np.dtype(np.float32): (1e-14, 1e17), np.dtype(np.float64): (1e-135, 1e150)}
# An eigenvector is accepted up to this residual, in units of the dtype's epsilon.
RESIDUAL_LIMIT = 16
# Beyond this side, the lanes' matrices are far out of cache and LAPACK's blocked code is the better choice.
LONGEST_LANE_SIDE = 512
INVERSE_STEPS = 2
BLOCK_COLUMNS = 32  # of the matrices, in the lanes at once
# For the Gram matrix of a larger one, BLAS's blocking is worth more than its packing costs.
LARGEST_BYTES = 2**18


def decompose_matrices(samples: Array, rank: int) -> tuple[Array, list[Array]]:
    """Return strengths (n_samples, rank) and vectors [(n_samples, rank, p), (n_samples, rank, q)]."""
    with np.errstate(all="ignore"):  # overflow and 0 / 0 only make a sample fail its check
        strengths, vectors = _decompose(samples, rank, samples.dtype)
    drop_negligible(strengths, vectors)
    return strengths, vectors


def _decompose(samples: Array, rank: int, wanted: np.dtype) -> tuple[Array, list[Array]]:
    """Decompose in the dtype of ``samples``, and redo what is then not accurate enough for the dtype ``wanted``."""
    strengths, vectors = empty_result(samples, rank)
    converged = np.empty(strengths.shape, bool)
    is_wide = samples.shape[1] <= samples.shape[2]
    wide, (short, long) = (samples, vectors) if is_wide else (samples.mT, vectors[::-1])
    step = batch_size(samples)
    for first in range(0, len(samples), step):
        rows = slice(first, first + step)
        converged[rows] = _left_vectors(wide[rows], short[rows])
        images = np.matmul(short[rows], wide[rows], out=long[rows])
        strengths[rows] = lengths = np.sqrt(np.einsum("nrq,nrq->nr", images, images))
        images *= (1 / lengths)[:, :, None]

    failed = np.flatnonzero(~(converged & _resolved(strengths, wanted)).all(axis=1))
    np.minimum.accumulate(strengths, axis=1, out=strengths)  # rounding may have swapped a tie
    step = max(step // 4, min(step, 16))  # a redo holds float64 copies of samples and of results
    for first in range(0, len(failed), step):
        chosen = failed[first : first + step]
        strengths[chosen] = 0
        chosen = chosen[samples[chosen].any(axis=(1, 2))]
        again = samples[chosen].astype(np.float64, copy=False)
        require_finite(again, chosen)
        redone = _decompose(again, rank, wanted) if samples.dtype == np.float32 else decompose_reference(again, rank)
        strengths[chosen], (vectors[0][chosen], vectors[1][chosen]) = redone
    return strengths, vectors


def _resolved(strengths: Array, wanted: np.dtype) -> Array:
    """Return which of ``strengths`` (n_samples, rank) kept enough digits when squared, or are surely nil."""
    first, (lowest, highest) = strengths[:, :1], SQUARABLE[strengths.dtype]
    in_range = (first > lowest) & (first < highest)
    if strengths.dtype != wanted:  # float64 resolves all that float32 does not call negligible
        return in_range
    # Nil means well below the threshold, since a drowned component shows only a part of its strength.
    return in_range & ((strengths >= RESOLVED * first) | (strengths <= 0.01 * NEGLIGIBLE[wanted] * first))


def _left_vectors(wide: Array, vectors: Array) -> Array:
    """Fill ``vectors`` (n_samples, rank, p) for ``wide`` (n_samples, p, q); return which of them converged."""
    if wide.shape[1] <= LONGEST_LANE_SIDE:
        return leading_left_vectors(wide, vectors) <= RESIDUAL_LIMIT * np.finfo(wide.dtype).eps
    converged = np.zeros(vectors.shape[:2], bool)
    for index, gram in enumerate(wide @ wide.mT):
        if np.isfinite(gram).all():
            with suppress(np.linalg.LinAlgError):
                vectors[index] = np.linalg.eigh(gram)[1].T[::-1][: vectors.shape[1]]
                converged[index] = True
    return converged


def leading_left_vectors(matrices: Array, vectors: Array) -> Array:
    r"""Fill ``vectors`` (n_samples, rank, p) with leading eigenvectors of :math:`G = X X^\top`, X in (n_samples, p, q).

    Returns :math:`\|G u - \lambda u\| / \|G\|` (n_samples, rank), for the caller to check: it is large or NaN where
    the iteration failed. ``vectors`` is C-contiguous.
    """
    (count, rank, size), dtype = vectors.shape, matrices.dtype
    squared = matrices[0].nbytes > LARGEST_BYTES
    matrices = matrices @ matrices.mT if squared else matrices
    turned = matrices.mT.flags.c_contiguous
    entries = np.ascontiguousarray(matrices.mT if turned else matrices).reshape(count, -1)
    entries.flags.writeable = False  # numba would compile once for each state of this flag
    row_step, column_step = (1, size) if turned else (matrices.shape[2], 1)
    length = (size + 1) * (size + 2) // 2 + (rank + 4 + BLOCK_COLUMNS) * (size + 2)
    scratch, residuals = aligned_zeros((length, lane_count(dtype)), dtype), np.empty((count, rank), dtype)
    starts, eps, bits = start_vectors(rank, size, dtype), float(np.finfo(dtype).eps), np.finfo(dtype).nmant + 2
    _solve_groups(entries, row_step, column_step, squared, starts, eps, bits, scratch, vectors, residuals)
    return residuals


@compiled
def _solve_groups(
    entries: Array,
    row_step: int,
    column_step: int,
    squared: bool,
    starts: Array,
    eps: float,
    bits: int,
    scratch: Array,
    vectors: Array,
    residuals: Array,
) -> None:
    """A row of ``entries`` is a matrix X, or if ``squared`` its Gram matrix, with these steps along its two axes."""
    count, rank, size = vectors.shape
    width, length = scratch.shape[1], entries.shape[1]
    matrix = lanes_of(scratch)
    found = matrix + (size + 1) * (size + 2) // 2  # with a spare row
    values = found + rank * size
    errors = values + rank
    diagonal = errors + rank
    coupling = diagonal + (size + 2)
    work = coupling + (size + 2)
    for first in range(0, count, width):
        # Lanes past the last sample keep what they had, and are not read.
        source, lanes = numbers_of(entries) + first * length, width if first + width < count else count - first
        if squared:
            for row in range(size):
                _to_lanes(
                    source + row * row_step, length, column_step, row + 1, lanes, width, matrix + row * (row + 1) // 2
                )
        else:
            _form_grams(source, size, length // size, row_step, column_step, lanes, width, matrix, work)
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
        _from_lanes(found, rank * size, lanes, width, numbers_of(vectors) + first * rank * size)
        _from_lanes(errors, rank, lanes, width, numbers_of(residuals) + first * rank)


@compiled_inner
def _to_lanes(source: Pointer, apart: int, step: int, count: int, lanes: int, width: int, target: Pointer) -> None:
    """Copy ``count`` numbers, ``step`` from one to the next, of each of several samples that start so far ``apart``."""
    for entry in range(count):
        for lane in range(lanes):
            numbers_of(target)[entry * width + lane] = source[lane * apart + entry * step]


@compiled_inner
def _from_lanes(source: Pointer, count: int, lanes: int, width: int, target: Pointer) -> None:
    for lane in range(lanes):
        for entry in range(count):
            target[lane * count + entry] = numbers_of(source)[entry * width + lane]


@compiled_inner
def _form_grams(
    source: Pointer,
    rows: int,
    columns: int,
    row_step: int,
    column_step: int,
    lanes: int,
    width: int,
    matrix: Pointer,
    block: Pointer,
) -> None:
    """Set ``matrix`` to X Xᵀ, from a block of columns at a time and in tiles of 2 x 2, which may reach a spare row."""
    zero = filled(matrix, 0.0)
    for start in range(0, columns, BLOCK_COLUMNS):
        count = BLOCK_COLUMNS if start + BLOCK_COLUMNS < columns else columns - start
        for row in range(rows):
            numbers = source + (row * row_step + start * column_step)
            _to_lanes(numbers, rows * columns, column_step, count, lanes, width, block + row * count)
        for top in range(0, rows, 2):
            upper, sums = block + top * count, matrix + top * (top + 1) // 2
            below = sums + (top + 1)
            for left in range(0, top + 1, 2):
                lower, a, b, c, d = block + left * count, zero, zero, zero, zero
                if start:
                    a, b, c, d = sums[left], sums[left + 1], below[left], below[left + 1]
                for entry in range(count):
                    one, two, three, four = upper[entry], upper[count + entry], lower[entry], lower[count + entry]
                    a, b, c, d = a + one * three, b + one * four, c + two * three, d + two * four
                sums[left], below[left], below[left + 1] = a, c, d
                if left < top:
                    sums[left + 1] = b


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
