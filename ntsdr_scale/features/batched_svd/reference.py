"""The batched decomposition in plain numpy and float64, and the conventions that the fast paths share with it."""

import math
from functools import lru_cache, reduce

import numpy as np

from ntsdr_scale.arrays import Array

# A strength at or below this share of the first is rounding noise of the dtype.
NEGLIGIBLE = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-10}

# One rank-one term takes power steps on the first mode's Gram matrix, sweeps over the other modes, then full sweeps.
GRAM_STEPS = 16
START_SWEEPS = 4
SWEEPS = 6


def decompose_reference(samples: Array, rank: int) -> tuple[Array, list[Array]]:
    """Return what ``decompose`` returns, up to signs and rounding."""
    strengths, vectors = empty_result(samples, rank)
    if samples.ndim == 3:
        left, values, right = _svd(samples.astype(np.float64))
        strengths[:], vectors[0][:], vectors[1][:] = values[:, :rank], left.mT[:, :rank], right[:, :rank]
    else:
        for index, sample in enumerate(samples):
            strengths[index], found = _deflate(sample.astype(np.float64), rank)
            for target, source in zip(vectors, found, strict=True):
                target[index] = source
    drop_negligible(strengths, vectors)
    return strengths, vectors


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
    """Allocate strengths (n_samples, rank) and one array (n_samples, rank, p_j) per mode."""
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


def _svd(matrices: Array) -> tuple[Array, ...]:
    try:
        return np.linalg.svd(matrices, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails on rare finite matrices, where QR iteration does not
        from scipy.linalg import svd

        each = [svd(matrix, full_matrices=False, lapack_driver="gesvd") for matrix in matrices]
        return tuple(np.stack(parts) for parts in zip(*each, strict=True))


def _deflate(tensor: Array, rank: int) -> tuple[Array, list[Array]]:
    order = mode_order(tensor.shape)
    scale = np.abs(tensor).max() or 1.0
    residual = tensor.transpose(order) / scale
    strengths, terms = [], []
    for start in start_vectors(rank, sum(tensor.shape), tensor.dtype):
        strength, term = _rank_one(residual, np.split(start, np.cumsum(residual.shape)[:-1]))
        residual = residual - strength * reduce(np.multiply.outer, term)
        strengths.append(strength * scale)
        terms.append(term)
    return np.array(strengths), [np.array([term[place] for term in terms]) for place in np.argsort(order)]


def _rank_one(tensor: Array, vectors: list[Array]) -> tuple[float, list[Array]]:
    """Fit one term by alternating power steps, starting near the first unfolding's leading singular vector."""
    unfolding = tensor.reshape(len(tensor), -1)
    gram = unfolding @ unfolding.T
    for _ in range(GRAM_STEPS):
        _, vectors[0] = _length_and_direction(gram @ vectors[0])
    others = list(range(1, tensor.ndim))
    for mode in others * START_SWEEPS + [*others, 0] * SWEEPS:
        image = np.moveaxis(tensor, mode, 0)
        for vector in reversed(vectors[:mode] + vectors[mode + 1 :]):
            image = image @ vector
        strength, vectors[mode] = _length_and_direction(image)
    return strength, vectors


def _length_and_direction(vector: Array) -> tuple[float, Array]:
    length = float(np.linalg.norm(vector))
    return length, vector / (length or 1.0)
