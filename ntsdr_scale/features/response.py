"""From a response to its features."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ntsdr_scale.arrays import Array, root_mean_square
from ntsdr_scale.features.basis import Basis, nystrom_basis
from ntsdr_scale.features.kernels import fit_kernel
from ntsdr_scale.features.landmarks import choose_landmarks

N_KNOTS = 256
MAX_SPREAD_RATIO = 4.0  # of the standard deviation to the one that the quartiles imply


@dataclass(frozen=True, eq=False)
class ResponseMap:
    """Gaussian Nystrom features of a continuous response."""

    mean: Array  # (n_targets,)
    scale: Array  # (n_targets,)
    basis: Basis
    knots: Array | None = None  # see ``rank_knots``; None if the kernel takes the standardised y as it is

    def standardise(self, y: Array) -> Array:
        return (y.reshape(len(y), -1).astype(np.float64) - self.mean) / self.scale

    def kernel_inputs(self, y: Array) -> Array:
        """Return (n, n_targets): the standardized y, or its normal scores."""
        values = self.standardise(y)
        return values if self.knots is None else normal_scores(values, self.knots)

    def features(self, y: Array) -> Array:
        """Return chi(y), (n, n_response_features), for y (n,) or (n, n_targets)."""
        return self.basis.features(self.kernel_inputs(y))[0]


def fit_response_map(
    y: Array, n_landmarks: int, rho: float, *, each_column: bool, round_off: float, seed: int
) -> ResponseMap:
    """Fit the map on the pilot's y. With ``each_column``, each target has its own scale, so units drop out."""
    columns = y.reshape(len(y), -1).astype(np.float64)
    mean = columns.mean(axis=0)
    centred = np.where(np.ptp(columns, axis=0) > 0, columns - mean, 0.0)
    scale = np.array([root_mean_square(column if each_column else centred) or 1.0 for column in centred.T])
    pool = centred / scale
    kernel = fit_kernel("rbf", pool, rho)
    # Pivoting reaches the tails of a skewed response, which a uniform draw would miss.
    landmarks = choose_landmarks(pool, n_landmarks, "rpcholesky", kernel, seed)
    landmarks = landmarks[np.argsort(-landmarks[:, 0], kind="stable")]
    return ResponseMap(mean, scale, nystrom_basis(kernel, landmarks, round_off))


def skewed_targets(y: Array) -> Array:
    """Say for each column of ``y`` (n, n_targets) whether a few extreme values make most of its spread.

    A kernel with that spread as its bandwidth could not tell the other values apart.
    """
    lower, upper = np.quantile(y, [0.25, 0.75], axis=0)
    spreads = np.array([root_mean_square(column - column.mean()) for column in y.T])
    return (upper > lower) & (spreads > MAX_SPREAD_RATIO * (upper - lower) / (2 * ndtri(0.75)))


def rank_knots(y: Array) -> Array:
    """Return (2, k, n_targets): quantiles of each column of ``y`` (n, n_targets), and their normal scores."""
    ascending = np.sort(y, axis=0)
    reach = -ndtri(0.5 / len(y))
    scores = np.linspace(-reach, reach, min(N_KNOTS, len(y)))
    values = ascending[np.minimum((ndtr(scores) * len(y)).astype(int), len(y) - 1)]
    # Tied values share the middle of their ranks.
    ranks = [
        np.searchsorted(column, own, "left") + np.searchsorted(column, own, "right")
        for column, own in zip(ascending.T, values.T, strict=True)
    ]
    return np.stack([values, ndtri(np.transpose(ranks) / (2 * len(y)))])


def normal_scores(y: Array, knots: Array) -> Array:
    """Return ``y`` (n, n_targets) on the scale of the ``rank_knots``, constant beyond their range."""
    return np.column_stack([np.interp(column, *knots[..., target]) for target, column in enumerate(y.T)])


def indicators(labels: Array, classes: Array) -> Array:
    """Return the (n, n_classes) indicator columns of ``labels``, all of which are in the sorted ``classes``."""
    columns = np.zeros((len(labels), len(classes)))
    columns[np.arange(len(labels)), np.searchsorted(classes, labels)] = 1
    return columns


def response_features(response_map: ResponseMap | None, y: Array, classes: Array | None) -> Array:
    """Return (n, c): the kernel features of a continuous y, or else the indicators of its ``classes``."""
    if response_map is not None:
        return response_map.features(y)
    assert classes is not None
    return indicators(y, classes)
