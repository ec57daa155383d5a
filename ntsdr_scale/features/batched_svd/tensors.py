"""Greedy rank-one deflation of tensors of order three and more.

The SIMD lanes of the compiled loop run along a tensor's last mode.
That mode is padded with zeros to whole values of ``lanes``, in which all lengths here are counted. Each mode j has

- its vector u_j;
- a partial T_j, the residual contracted with the vectors of the modes before j, as a matrix of p_j rows;
- a product K_j, the Kronecker product of the vectors of the modes after j.

A power step is then u_j ∝ T_j K_j, followed by T_(j+1) = u_jᵀ T_j, so only the first mode reads the whole residual.
"""

import math
from typing import cast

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
    total,
    totals,
)
from ntsdr_scale.features.batched_svd.reference import (
    GRAM_STEPS,
    START_SWEEPS,
    SWEEPS,
    batch_size,
    drop_negligible,
    empty_result,
    mode_order,
    require_finite,
    start_vectors,
)
from ntsdr_scale.features.compiled import compiled, compiled_inner

# Where the first term leaves less than this share of the squared norm, as under a large offset, float32 would lose
# the rest in that term's rounding. The test ignores the rank, so a lower rank stays a prefix of a higher one.
DROWNED = 1e-6
# Padded copies are made this much at a time, so that they are still in cache when they are used.
BATCH_BYTES = 2**19
# The columns of a plan: a mode's side, the lengths of its vector and of a row of its partial, and three offsets.
SIDE, LENGTH, ROW, VECTOR, PARTIAL, PRODUCT = range(6)

# For a plain 0, numba would compile the function that receives it a second time.
FIRST_ROW = cast(int, np.int64(0))

# The Gram matrix is updated by subtraction, and formed anew once its trace has fallen to this share.
STALE = 3e-3


def decompose_tensors(samples: Array, rank: int) -> tuple[Array, list[Array]]:
    """Return strengths (n_samples, rank) and one array of vectors (n_samples, rank, p_j) per mode."""
    strengths, vectors, left_over = _deflate_all(samples, rank)
    require_finite(strengths, np.arange(len(samples)))
    if samples.dtype == np.float32:
        drowned, step = np.flatnonzero(left_over < DROWNED), batch_size(samples)
        for first in range(0, len(drowned), step):
            chosen = drowned[first : first + step]
            strengths[chosen], redone, _ = _deflate_all(samples[chosen].astype(np.float64), rank)
            for target, source in zip(vectors, redone, strict=True):
                target[chosen] = source
    drop_negligible(strengths, vectors)
    return strengths, vectors


def _deflate_all(samples: Array, rank: int) -> tuple[Array, list[Array], Array]:
    """Return strengths, vectors, and the share (n_samples,) of each squared norm that the first term leaves."""
    order, dtype, width = mode_order(samples.shape[1:]), samples.dtype, lane_count(samples.dtype)
    ordered = samples.transpose(0, *(mode + 1 for mode in order))
    count, *sides = ordered.shape
    edges = np.cumsum([0, *sides])
    starts = start_vectors(rank, sum(sides), dtype)
    plan, length = plan_memory(sides, width)
    scratch = aligned_zeros((length, width), dtype)
    shape = (*sides[:-1], -(-sides[-1] // width) * width)
    step = max(1, min(count, BATCH_BYTES // (math.prod(shape) * dtype.itemsize)))
    padded = aligned_zeros((step, *shape), dtype)
    terms = np.empty((step, rank, sum(sides)), dtype)

    strengths, vectors = empty_result(samples, rank)
    left_over = np.empty(count)
    for first in range(0, count, step):
        rows = slice(first, first + step)
        batch = ordered[rows]
        residuals = padded[: len(batch)]
        residuals[..., : sides[-1]] = batch
        deflate(residuals.reshape(len(batch), -1), plan, starts, scratch, strengths[rows], terms, left_over[rows])
        for place, mode in enumerate(order):
            vectors[mode][rows] = terms[: len(batch), :, edges[place] : edges[place + 1]]
    return strengths, vectors, left_over


def plan_memory(sides: list[int], width: int) -> tuple[Array, int]:
    """Return a plan (n_modes, 6) and the length of the scratch memory, which begins with the Gram matrix."""
    lengths = [-(-side // width) for side in sides]
    plan = np.zeros((len(sides), 6), np.int64)
    end = (sides[0] + 1) * lengths[0]
    for mode, (side, length) in enumerate(zip(sides, lengths, strict=True)):
        row = math.prod(sides[mode + 1 : -1]) * lengths[-1]
        plan[mode] = side, length, row, end, end + length + row, end + length
        end += length + row + (side * row if 0 < mode < len(sides) - 1 else 0)
    # The first partial is the residual itself. The last mode has no product, and its vector is the one before's.
    plan[-1, PARTIAL], plan[-2, PRODUCT] = plan[-1, PRODUCT], plan[-1, VECTOR]
    return plan, end


@compiled
def deflate(
    residuals: Array, plan: Array, starts: Array, scratch: Array, strengths: Array, terms: Array, left_over: Array
) -> None:
    """Subtract one term after another from ``residuals`` (n_samples, padded size), which is overwritten.

    Fills ``strengths`` (n_samples, rank), ``terms`` (n_samples, rank, sum of sides) with the modes' vectors end to
    end, and ``left_over`` (n_samples,) with the share of the squared norm that the first term leaves.
    """
    memory, width = lanes_of(scratch), scratch.shape[1]
    side, length, row = plan[0, SIDE], plan[0, LENGTH], plan[0, ROW]
    gram, spare = memory, memory + side * length
    vector, product = memory + plan[0, VECTOR], memory + plan[0, PRODUCT]
    partial, last = memory + plan[1, PARTIAL], plan.shape[0] - 1
    for sample in range(residuals.shape[0]):
        residual = lanes_of(residuals) + sample * side * row
        scale = _rescale(residual, side * row, width)
        whole = formed = energy = _form_gram(residual, side, row, gram, length * width)
        for component in range(strengths.shape[1]):
            place = 0
            for mode in range(plan.shape[0]):
                entries = numbers_of(memory + plan[mode, VECTOR])
                for entry in range(plan[mode, SIDE]):
                    entries[entry] = starts[component, place + entry]
                place += plan[mode, SIDE]
            for _ in range(GRAM_STEPS // 2):
                _combine_rows(gram, side, length, vector, spare)
                _normalise(spare, length)
                _combine_rows(gram, side, length, spare, vector)
                _normalise(vector, length)
            _form_products(memory, plan)
            _combine_rows(residual, side, row, vector, partial)
            for sweep in range(START_SWEEPS + SWEEPS):
                for mode in range(0 if sweep > START_SWEEPS else 1, last):
                    source = memory + plan[mode, PARTIAL] if mode else residual
                    _power_step(source, memory, plan, mode)
                for entry in range(plan[last, LENGTH]):
                    memory[plan[last, VECTOR] + entry] = memory[plan[last, PARTIAL] + entry]
                _normalise(memory + plan[last, VECTOR], plan[last, LENGTH])
                _form_products(memory, plan)
            _dot_rows(residual, FIRST_ROW, side, row, product, vector)
            strength = _normalise(vector, length)

            strengths[sample, component] = strength * scale
            place = 0
            for mode in range(plan.shape[0]):
                entries = numbers_of(memory + plan[mode, VECTOR])
                for entry in range(plan[mode, SIDE]):
                    terms[sample, component, place + entry] = entries[entry]
                place += plan[mode, SIDE]
            _subtract_outer(residual, side, row, strength, vector, product)
            energy -= strength * strength
            if energy < STALE * formed:
                formed = energy = _form_gram(residual, side, row, gram, length * width)
            else:  # exact, because the first mode was updated last
                _subtract_outer(gram, side, length, strength * strength, vector, vector)
            if component == 0:
                left_over[sample] = energy / whole


@compiled_inner
def _power_step(partial: Pointer, memory: Pointer, plan: Array, mode: int) -> None:
    """Update u_j and T_(j+1), a few rows of T_j at a time so that their second reading comes from the nearest cache."""
    rows, length = plan[mode, SIDE], plan[mode, ROW]
    vector, following = memory + plan[mode, VECTOR], memory + plan[mode + 1, PARTIAL]
    for entry in range(length):
        following[entry] = filled(following, 0.0)
    step = 4 if length > 16 else rows
    for first in range(0, rows, step):
        stop = first + step if first + step < rows else rows
        _dot_rows(partial, first, stop, length, memory + plan[mode, PRODUCT], vector)
        _add_rows(partial, first, stop, length, vector, following)
    norm = _normalise(vector, plan[mode, LENGTH])
    scale = 1.0 / norm if norm > 0 else 0.0
    for entry in range(length):
        following[entry] *= scale


@compiled_inner
def _form_products(memory: Pointer, plan: Array) -> None:
    for mode in range(plan.shape[0] - 2, 0, -1):
        weights, row = numbers_of(memory + plan[mode, VECTOR]), plan[mode, ROW]
        source, target = memory + plan[mode, PRODUCT], memory + plan[mode - 1, PRODUCT]
        for index in range(plan[mode, SIDE]):
            weight = weights[index]
            for entry in range(row):
                target[index * row + entry] = weight * source[entry]


@compiled_inner
def _rescale(values: Pointer, length: int, width: int) -> float:
    """Divide by a power of two near the largest entry, which rounds nothing, and return that divisor."""
    peaks = filled(values, 0.0)
    for entry in range(length):
        size = magnitude(values[entry])
        peaks = if_less(size, peaks, peaks, size)
    exponent = math.frexp(total(peaks / width))[1]
    # In two factors, since one could overflow.
    first, second = math.ldexp(1.0, -(exponent // 2)), math.ldexp(1.0, exponent // 2 - exponent)
    for entry in range(length):
        values[entry] = values[entry] * first * second
    return math.ldexp(1.0, exponent)


@compiled_inner
def _form_gram(matrix: Pointer, rows: int, length: int, gram: Pointer, stride: int) -> float:
    """Set ``gram``, whose rows are ``stride`` numbers apart, to M Mᵀ and return its trace."""
    entries, trace = numbers_of(gram), 0.0
    lower_gram(matrix, rows, length, entries, stride)
    for row in range(rows):
        for column in range(row):
            entries[column * stride + row] = entries[row * stride + column]
        trace += entries[row * stride + row]
    return trace


@compiled_inner
def _normalise(vector: Pointer, length: int) -> float:
    """Scale to unit length, or to zero if there is no length to divide by, and return the length."""
    squares = filled(vector, 0.0)
    for entry in range(length):
        squares += vector[entry] * vector[entry]
    norm = math.sqrt(total(squares))
    scale = 1.0 / norm if norm > 0 else 0.0
    for entry in range(length):
        vector[entry] *= scale
    return norm


@compiled_inner
def _dot_rows(matrix: Pointer, start: int, stop: int, length: int, vector: Pointer, result: Pointer) -> None:
    """Set entries ``start`` to ``stop`` of ``result`` to those of M v, four rows at a time so that sums overlap."""
    numbers, blocked = numbers_of(result), stop - (stop - start) % 4
    for row in range(start, blocked, 4):
        block = matrix + row * length
        first = second = third = fourth = filled(matrix, 0.0)
        for entry in range(length):
            weight = vector[entry]
            first += block[entry] * weight
            second += block[length + entry] * weight
            third += block[2 * length + entry] * weight
            fourth += block[3 * length + entry] * weight
        numbers[row], numbers[row + 1], numbers[row + 2], numbers[row + 3] = totals((first, second, third, fourth))
    for row in range(blocked, stop):
        first = filled(matrix, 0.0)
        for entry in range(length):
            first += matrix[row * length + entry] * vector[entry]
        numbers[row] = total(first)


@compiled_inner
def _combine_rows(matrix: Pointer, rows: int, length: int, vector: Pointer, result: Pointer) -> None:
    """Set ``result`` to vᵀ M."""
    for entry in range(length):
        result[entry] = filled(matrix, 0.0)
    _add_rows(matrix, FIRST_ROW, rows, length, vector, result)


@compiled_inner
def _add_rows(matrix: Pointer, start: int, stop: int, length: int, vector: Pointer, result: Pointer) -> None:
    """Add rows ``start`` to ``stop``, weighted by v, to ``result``: four at a time so that it is seldom stored."""
    weights, blocked = numbers_of(vector), stop - (stop - start) % 4
    for row in range(start, blocked, 4):
        block = matrix + row * length
        first, second, third, fourth = weights[row], weights[row + 1], weights[row + 2], weights[row + 3]
        for entry in range(length):
            pair = first * block[entry] + second * block[length + entry]
            result[entry] += pair + third * block[2 * length + entry] + fourth * block[3 * length + entry]
    for row in range(blocked, stop):
        first = weights[row]
        for entry in range(length):
            result[entry] += first * matrix[row * length + entry]


@compiled_inner
def _subtract_outer(matrix: Pointer, rows: int, length: int, scale: float, left: Pointer, right: Pointer) -> None:
    for row in range(rows):
        weight = scale * numbers_of(left)[row]
        for entry in range(length):
            matrix[row * length + entry] -= weight * right[entry]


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
