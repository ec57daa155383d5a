"""Greedy rank-one deflation of tensors of order three and more: layout and precision around the compiled loop."""

import math

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.batched_svd.conventions import (
    batch_size,
    drop_negligible,
    empty_result,
    mode_order,
    require_finite,
    start_vectors,
)
from ntsdr_scale.features.batched_svd.deflation import deflate, plan_memory
from ntsdr_scale.features.batched_svd.lanes import aligned_zeros, lane_count

# Where the first term leaves less than this share of the squared norm, as under a large offset, float32 would lose
# the rest in that term's rounding. The test ignores the rank, so a lower rank stays a prefix of a higher one.
DROWNED = 1e-6
# Padded copies are made this much at a time, so that they are still in cache when they are used.
BATCH_BYTES = 2**19


def decompose_tensors(samples: Array, rank: int) -> tuple[Array, list[Array]]:
    """Return strengths (n_samples, rank) and one array of vectors (n_samples, rank, p_j) a mode."""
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
