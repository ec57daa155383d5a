r"""How unusual a sample is, by the Mahalanobis distance of its features from the training ones.

.. math:: d(X) = (F - \mu)^\top (\Sigma_{FF} + 0.1 \bar w I)^{-1} (F - \mu),

where :math:`\bar w` is the mean eigenvalue of the covariance. The pass has already summed all that this needs.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, lapack

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import FeatureMap, Terms
from ntsdr_scale.solvers.reservoir import Reservoir
from ntsdr_scale.solvers.ridge import shifted_cholesky

SHRINKAGE = 0.1  # of the mean eigenvalue
TAIL_SHARE = 0.1  # of the reference distances set the scale of the tail beyond the largest
MAX_LEVERAGE = 0.999


@dataclass(frozen=True, eq=False)
class NoveltyScorer:
    feature_map: FeatureMap[Any]
    mean: Array  # (D,)
    whitener: Array  # (D, D) lower triangular, in Fortran order: d is the squared norm of whitener @ (F - mean)
    distances: Array  # (m,) ascending: of ordinary samples, each as if held out
    shares: Array  # (m,) the share of ordinary samples below each

    def __call__(self, terms: Terms) -> Array:
        """Return (n,) the share of ordinary held-out samples that are less unusual than each of these."""
        distances = np.sum(self.whiten(terms) ** 2, axis=1)
        largest = self.distances[-1]
        tail = self.distances[-max(2, int(TAIL_SHARE * len(self.distances))) :]
        tail_scale = max(float(np.mean(tail - tail[0])), 1e-9 * largest, np.finfo(float).tiny)
        # Beyond the largest reference distance the share still rises, so that the most unusual samples can be ranked.
        with np.errstate(over="ignore"):
            beyond = 1 - (1 - self.shares[-1]) / (1 + np.maximum(distances - largest, 0) / tail_scale) ** 2
        within = np.interp(distances, np.r_[0, self.distances], np.r_[0, self.shares])
        return np.where(distances > largest, beyond, within)

    def whiten(self, terms: Terms) -> Array:
        centered = np.subtract(self.feature_map.core(terms), self.mean, dtype=self.whitener.dtype)
        multiply = get_blas_funcs("trmm", (self.whitener,))
        return multiply(1.0, self.whitener, centered.T, lower=1, overwrite_b=1).T.astype(np.float64)


def fit_novelty(
    feature_map: FeatureMap[Any], mean: Array, covariance: Array, reference: Reservoir, shares_of_sums: Array
) -> NoveltyScorer:
    """Return the scorer for features with this ``mean`` (D,) and ``covariance`` (D, D).

    ``reference`` holds ordinary samples, weighted to stand for the collection. ``shares_of_sums`` (m,) is each one's
    share of the covariance, which is removed again, with that of its whole group: 0 for a sample that was not summed.
    """
    ridge = SHRINKAGE * float(np.trace(covariance)) / len(covariance) or 1.0
    whitener = lapack.dtrtri(shifted_cholesky(covariance, ridge), lower=1, overwrite_c=1)[0]
    whitener = np.asfortranarray(whitener, feature_map.dtype)
    scorer = NoveltyScorer(feature_map, mean.astype(feature_map.dtype), whitener, np.empty(0), np.empty(0))
    distances = held_out_distances(scorer.whiten(reference.terms), shares_of_sums, reference.groups)
    order = np.argsort(distances, kind="stable")
    cumulative = np.cumsum(reference.weights[order])
    return replace(scorer, distances=distances[order], shares=cumulative / (cumulative[-1] + reference.weights.mean()))


def held_out_distances(whitened: Array, shares: Array, groups: Array | None) -> Array:
    """Return d (m,) for ``whitened`` rows (m, D) as if each row, or each of the ``groups``, had not been summed.

    With ``M = 1 + W W^T``, where the 1 stands for the mean, and S the diagonal of the ``shares``' roots, Woodbury's
    identity gives ``1 + d = diag(M + M S (I - S M S)^-1 S M)``. For one row of share s that is ``M / (1 - s M)``.
    """
    own = 1 + np.sum(whitened**2, axis=1)
    distances = own / (1 - np.minimum(shares * own, MAX_LEVERAGE)) - 1
    if groups is None or not shares.any():
        return distances
    labels, codes = np.unique(groups, return_inverse=True)
    for code in np.flatnonzero(np.bincount(codes) > 1) if len(labels) > 1 else ():
        rows = codes == code
        weighted = (1 + whitened[rows] @ whitened[rows].T) * np.sqrt(shares[rows])
        leverages, vectors = np.linalg.eigh(np.sqrt(shares[rows])[:, None] * weighted)
        distances[rows] = own[rows] - 1 + (weighted @ vectors) ** 2 @ (1 / (1 - np.minimum(leverages, MAX_LEVERAGE)))
    return distances
