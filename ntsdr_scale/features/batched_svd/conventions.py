"""The choices that define a decomposition, shared by the fast paths and their reference."""

import math
from functools import lru_cache

import numpy as np

from ntsdr_scale.arrays import Array

# A strength at or below this share of the first is rounding noise of the dtype.
NEGLIGIBLE = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-10}

# One rank-one term takes power steps on the first mode's Gram matrix, sweeps over the other modes, then full sweeps.
GRAM_STEPS = 16
START_SWEEPS = 4
SWEEPS = 6


def mode_order(shape: tuple[int, ...]) -> list[int]:
    """Return the order in which a tensor's modes are visited: the second longest first and the longest last."""
    *shorter, second, longest = sorted(range(len(shape)), key=lambda mode: shape[mode])
    return [second, *shorter, longest]


@lru_cache(maxsize=32)
def start_vectors(count: int, length: int, dtype: np.dtype) -> Array:
    """Return fixed, read-only vectors (count, length) from which iterations start; row i does not depend on count.

    They are chirps, which share no symmetry with real data: exact ties are settled by them, not by rounding.
    Each component has its own, because what a tie leaves over is orthogonal to the start that settled it.
    """
    component, entry = np.ogrid[1 : count + 1, 1 : length + 1]
    starts = np.sin(np.sqrt(component + 0.5) * (entry + 0.3) ** 2).astype(dtype)
    starts.flags.writeable = False
    return starts


def empty_result(samples: Array, rank: int) -> tuple[Array, list[Array]]:
    """Allocate strengths (n_samples, rank) and one array (n_samples, rank, p_j) a mode."""
    count, *shape = samples.shape
    return np.empty((count, rank), samples.dtype), [np.empty((count, rank, side), samples.dtype) for side in shape]


def drop_negligible(strengths: Array, vectors: list[Array]) -> None:
    """Zero, in place, the components that are negligible beside their sample's first."""
    dropped = strengths <= NEGLIGIBLE[strengths.dtype] * strengths[:, :1]
    if dropped.any():
        for array in (strengths, *vectors):
            array[dropped] = 0


def require_finite(values: Array, rows: Array) -> None:
    """Refuse NaN and infinity, on which LAPACK can hang. ``rows`` are the samples that ``values`` belong to."""
    finite = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    if not finite.all():
        raise ValueError(
            f"Sample {rows[finite.argmin()]} of the batch holds NaN, infinity or values too large for {values.dtype}, "
            "and cannot be decomposed. Drop that sample or correct those entries."
        )


def batch_size(samples: Array) -> int:
    """Return how many samples to work on at once: about 2 MB in whole groups of 16, or 16 MB of large ones."""
    size = samples.itemsize * math.prod(samples.shape[1:])
    return max(2**21 // size // 16 * 16, min(16, 2**24 // size), 1)
