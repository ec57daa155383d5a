"""The decomposition in plain numpy and float64, which the fast paths are tested against."""

from functools import reduce

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.batched_svd.conventions import (
    GRAM_STEPS,
    START_SWEEPS,
    SWEEPS,
    drop_negligible,
    empty_result,
    mode_order,
    start_vectors,
)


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
