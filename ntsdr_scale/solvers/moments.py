"""Mergeable sums of features and responses, and their covariances."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import get_lapack_funcs, lapack

from ntsdr_scale.arrays import Array, row_slices

MIRRORED_ROWS = 64


@dataclass(frozen=True, eq=False)
class Covariances:
    """Of the core features F and the response features Y."""

    n: float  # the effective number of samples
    feature_mean: Array  # (n_features,)
    response_mean: Array  # (n_responses,)
    ff: Array  # (n_features, n_features)
    fy: Array  # (n_features, n_responses)
    yy: Array  # (n_responses, n_responses)


@dataclass(frozen=True, eq=False)
class Moments:
    """Weighted sums in float64. The features come shifted by the pilot's mean, so the sums keep their digits."""

    count: float  # the sum of the weights
    squared_weights: float
    feature_sum: Array  # (n_features,)
    response_sum: Array  # (n_responses,)
    ff: Array  # one triangle of sum F F^T, packed row by row up to the diagonal
    fy: Array  # (n_features, n_responses)
    yy: Array  # (n_responses, n_responses)

    @staticmethod
    def of(features: Array, response: Array, weights: Array | None = None) -> "Moments":
        """Sum a batch: ``features`` (n, n_features) in either float dtype and ``response`` (n, n_responses)."""
        targets = np.column_stack([np.ones(len(response)), response])
        if weights is not None:
            roots = np.sqrt(weights)[:, None]
            features, targets = features * roots.astype(features.dtype), targets * roots
        cross = (targets.T.astype(features.dtype) @ features).astype(np.float64)
        own = targets.T @ targets
        square = features.T @ features  # numpy sees the symmetry and calls syrk
        packed, _ = get_lapack_funcs("trttp", (square,))(square.T)
        squared_weights = len(response) if weights is None else weights @ weights
        return Moments(
            float(own[0, 0]),
            float(squared_weights),
            cross[0],
            own[0, 1:],
            packed.astype(np.float64),
            cross[1:].T,
            own[1:, 1:],
        )

    def merge(self, other: "Moments") -> "Moments":
        return Moments(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    def with_response_columns(self, positions: Array, width: int) -> "Moments":
        """Return the sums with the present response columns at ``positions`` among ``width``, the others zero."""
        place = np.eye(width)[positions]
        return replace(self, response_sum=self.response_sum @ place, fy=self.fy @ place, yy=place.T @ self.yy @ place)

    def covariances(self, n: float | None = None) -> Covariances:
        """Without ``n``, whole weights count as so many samples, and fractions of one by Kish's formula."""
        feature_mean, response_mean = self.feature_sum / self.count, self.response_sum / self.count
        ff = _unpacked(self.ff, len(feature_mean))
        for rows in row_slices(len(ff), 1, values=MIRRORED_ROWS):  # in place, and in cache
            before, own = ff[rows, : rows.stop], ff[rows, rows]
            own += np.tril(own, -1).T
            before /= self.count
            before -= np.outer(feature_mean[rows], feature_mean[: rows.stop])
            ff[: rows.start, rows] = before[:, : rows.start].T
        fy = self.fy / self.count - np.outer(feature_mean, response_mean)
        yy = self.yy / self.count - np.outer(response_mean, response_mean)
        n = n or max(self.count, self.count**2 / self.squared_weights)
        return Covariances(n, feature_mean, response_mean, ff, fy, yy)


def _unpacked(packed: Array, size: int) -> Array:
    """Return the lower triangle, (size, size), with zeros above it."""
    return lapack.dtpttr(size, packed)[0].T if size else np.empty((0, 0))


def moments_work(n_features: int, n_responses: int) -> float:
    """For adding one sample."""
    return n_features * (1.3 * n_features + 4 * n_responses)
