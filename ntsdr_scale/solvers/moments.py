"""Mergeable sums of features and responses, and their covariances."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from scipy.linalg import get_lapack_funcs, lapack

from ntsdr_scale.arrays import Array, descending_eigh, leading_signs, row_slices
from ntsdr_scale.solvers.nuisance import Nuisance, NuisanceSums

MIRRORED_ROWS = 64
MANY_RESPONSES = 256  # beyond so many classes, arrays of classes x classes are avoided


@dataclass(frozen=True, eq=False)
class Covariances:
    """Of the core features F and the response features Y."""

    n: float  # the effective number of samples
    feature_mean: Array  # (n_features,)
    response_mean: Array  # (n_responses,)
    ff: Array  # (n_features, n_features)
    fy: Array  # (n_features, n_responses)
    yy: Array  # (n_responses, n_responses)

    def plus(self, factor: Array, sign: float = 1.0) -> "Covariances":
        """Return the covariances plus ``sign * E.T @ E``, for a ``factor`` E (rank, n_features + n_responses)."""
        features, response = np.split(factor, [len(self.ff)], axis=1)
        ff = features.T @ features
        ff *= sign
        ff += self.ff
        return replace(
            self, ff=ff, fy=self.fy + sign * features.T @ response, yy=self.yy + sign * response.T @ response
        )


@dataclass(frozen=True, eq=False)
class Moments:
    """Weighted sums in float64. The features come shifted by the pilot's mean, so the sums keep their digits."""

    count: float  # the sum of the weights
    squared_weights: float
    feature_sum: Array  # (n_features,)
    response_sum: Array  # (n_responses,)
    ff: Array  # one triangle of sum F F^T, packed row by row up to the diagonal
    fy: Array  # (n_features, n_responses)
    yy: Array  # (n_responses, n_responses); of many class indicators only the diagonal, (n_responses,)
    nuisance: NuisanceSums | None = None

    @staticmethod
    def of(
        features: Array, response: Array, weights: Array | None = None, nuisance: Nuisance | None = None
    ) -> "Moments":
        """Sum a batch: ``features`` (n, n_features) in either float dtype and ``response`` (n, n_responses)."""
        nuisance_sums = None if nuisance is None else NuisanceSums.of(features, response, weights, nuisance)
        roots = np.ones(len(response)) if weights is None else np.sqrt(weights)
        if weights is not None:
            features = features * roots[:, None].astype(features.dtype)
        is_sparse = response.shape[1] > MANY_RESPONSES and np.count_nonzero(response, axis=1).max(initial=0) <= 1
        if is_sparse:
            targets = scipy.sparse.hstack([roots[:, None], scipy.sparse.csr_array(response) * roots[:, None]]).tocsr()
        else:
            targets = np.column_stack([np.ones(len(response)), response])
            targets *= roots[:, None]
        cross = (targets.T.astype(features.dtype) @ features).astype(np.float64)
        own = targets.T @ targets
        totals = own[[0]].toarray()[0] if is_sparse else own[0]
        square = features.T @ features  # numpy sees the symmetry and calls syrk
        packed, _ = get_lapack_funcs("trttp", (square,))(square.T)
        return Moments(
            count=float(totals[0]),
            squared_weights=float(len(response) if weights is None else weights @ weights),
            feature_sum=cross[0],
            response_sum=totals[1:],
            ff=packed.astype(np.float64),
            fy=cross[1:].T,
            yy=own.diagonal()[1:] if is_sparse else own[1:, 1:],
            nuisance=nuisance_sums,
        )

    def merge(self, other: "Moments") -> "Moments":
        if self.yy.ndim != other.yy.ndim:
            return self._with_square_yy().merge(other._with_square_yy())
        sums = {name: value + getattr(other, name) for name, value in vars(self).items() if name != "nuisance"}
        return Moments(**sums, nuisance=self.nuisance and other.nuisance and self.nuisance.merge(other.nuisance))

    def without(self, part: "Moments") -> "Moments":
        """Return the sums of the other samples, given those of a ``part``. Neither has a nuisance."""
        if self.yy.ndim != part.yy.ndim:
            return self._with_square_yy().without(part._with_square_yy())
        return Moments(
            **{name: value - getattr(part, name) for name, value in vars(self).items() if name != "nuisance"}
        )

    def with_response_columns(self, positions: Array, width: int) -> "Moments":
        """Return the sums with the present response columns at ``positions`` among ``width``, the others zero."""
        return self._map_responses(scipy.sparse.eye_array(width, format="csr")[positions])

    def select_responses(self, columns: slice) -> "Moments":
        """Return the sums of some of the response columns."""
        return self._map_responses(scipy.sparse.eye_array(len(self.yy), format="csr")[:, columns])

    def covariances(self, n: float | None = None) -> Covariances:
        """Return the plain covariances, of ``n`` effective samples.

        Without ``n``, whole weights count as so many samples, and fractions of one by Kish's formula.
        """
        feature_mean = self.feature_sum / self.count
        response_mean = self.response_sum / self.count
        ff = _unpacked(self.ff, len(feature_mean))
        for rows in row_slices(len(ff), 1, values=MIRRORED_ROWS):  # in place, and in cache
            diagonal_block = ff[rows, rows]
            diagonal_block += np.tril(diagonal_block, -1).T
            before = ff[rows, : rows.stop]
            before /= self.count
            before -= np.outer(feature_mean[rows], feature_mean[: rows.stop])
            ff[: rows.start, rows] = before[:, : rows.start].T
        fy = self.fy / self.count - np.outer(feature_mean, response_mean)
        yy = np.diag(self.yy / self.count) if self.yy.ndim == 1 else self.yy / self.count
        for rows in row_slices(len(yy), len(yy)):
            yy[rows] -= np.outer(response_mean[rows], response_mean)
        n = n or max(self.count, self.count**2 / self.squared_weights)
        return Covariances(n, feature_mean, response_mean, ff, fy, yy)

    def _with_square_yy(self) -> "Moments":
        return replace(self, yy=np.diag(self.yy)) if self.yy.ndim == 1 else self

    def _map_responses(self, mapping: scipy.sparse.csr_array) -> "Moments":
        """``mapping`` moves each response column to at most one place."""
        return replace(
            self,
            response_sum=self.response_sum @ mapping,
            fy=self.fy @ mapping,
            yy=self.yy @ mapping if self.yy.ndim == 1 else mapping.T @ self.yy @ mapping,
            nuisance=self.nuisance and self.nuisance.map_responses(len(self.fy), mapping),
        )


def _unpacked(packed: Array, size: int) -> Array:
    """Return the lower triangle, (size, size), with zeros above it."""
    return lapack.dtpttr(size, packed)[0].T if size else np.empty((0, 0))


def explained_axes(coefficients: Array, fy: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, largest first, and eigenvectors of the explained covariance ``coefficients.T @ fy``.

    Both arguments are (d, c), with their rows in one space. Many responses are first reduced to those d directions.
    """
    if fy.shape[1] <= max(MANY_RESPONSES, len(fy)):
        explained = coefficients.T @ fy
        return descending_eigh((explained + explained.T) / 2)
    span = np.linalg.qr(fy.T)[0]
    values, vectors = explained_axes(coefficients @ span, fy @ span)
    vectors = span @ vectors
    return values, vectors * leading_signs(vectors)


def moments_work(n_features: int, n_responses: int) -> float:
    """For adding one sample."""
    return n_features * (1.3 * n_features + 4 * min(n_responses, MANY_RESPONSES))
