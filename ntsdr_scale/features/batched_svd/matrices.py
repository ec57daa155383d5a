r"""The leading singular triplets of many matrices, through the Gram matrix of the shorter side.

With u an eigenvector of :math:`X X^\top`, :math:`\lambda v = X^\top u`. The Gram matrix squares the condition number,
so each result is checked, and a sample that fails moves on: from float32 to float64, and from there to LAPACK's SVD.
"""

from contextlib import suppress

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.batched_svd.conventions import (
    NEGLIGIBLE,
    batch_size,
    drop_negligible,
    empty_result,
    require_finite,
)
from ntsdr_scale.features.batched_svd.eigen import leading_left_vectors
from ntsdr_scale.features.batched_svd.reference import decompose_reference

# A Gram matrix in the samples' own dtype resolves strengths down to this share of the first.
RESOLVED = 5e-3
# Outside this range of the first strength, the squares that matter underflow or overflow.
SQUARABLE = {np.dtype(np.float32): (1e-14, 1e17), np.dtype(np.float64): (1e-135, 1e150)}
# An eigenvector is accepted up to this residual, in units of the dtype's epsilon.
RESIDUAL_LIMIT = 16
# Beyond this side, the lanes' matrices are far out of cache and LAPACK's blocked code is the better choice.
LONGEST_LANE_SIDE = 512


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
