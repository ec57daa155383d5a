"""Choosing landmarks from a pool of mode vectors."""

import numpy as np
from scipy.sparse import csc_array

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.kernels import Kernel

LANDMARK_METHODS = ("uniform", "rpcholesky", "kmeans")
CANDIDATES_PER_LANDMARK = 24  # k-means and pivoting look at no more of the pool than this
LLOYD_ROUNDS = 4


def choose_landmarks(pool: Array, count: int, method: str, kernel: Kernel, seed: int) -> Array:
    """Return at most ``count`` landmarks (n_landmarks, n_entries) for ``pool`` (n_vectors, n_entries), in float64."""
    if count >= len(pool):
        return pool.astype(np.float64)
    random = np.random.default_rng(seed)
    order = random.permutation(len(pool))
    # The zero vectors of rank-deficient samples come last: they would all be one landmark.
    order = order[np.argsort(np.count_nonzero(pool, axis=1)[order] == 0, kind="stable")]
    if method == "uniform":
        return pool[order[:count]].astype(np.float64)
    candidates = pool[order[: CANDIDATES_PER_LANDMARK * count]].astype(np.float64)
    if method == "kmeans":
        return _cluster_centers(candidates, count, kernel.symmetric)
    return candidates[_random_pivots(candidates, count, kernel, random)]


def _cluster_centers(points: Array, count: int, symmetric: bool) -> Array:
    """Run Lloyd's k-means from the first ``count`` points. With ``symmetric``, u and -u are one point."""
    centers = points[:count].copy()
    rows = np.arange(len(points))
    for _ in range(LLOYD_ROUNDS):
        products = points @ centers.T
        closeness = np.abs(products) if symmetric else products
        closeness -= np.einsum("ij,ij->i", centers, centers) / 2
        nearest = closeness.argmax(axis=1)
        signs = np.where(products[rows, nearest] < 0, -1.0, 1.0) if symmetric else np.ones(len(points))
        sums = csc_array((signs, nearest, np.arange(len(points) + 1)), shape=(count, len(points))) @ points
        sizes = np.bincount(nearest, minlength=count)
        centers[sizes > 0] = sums[sizes > 0] / sizes[sizes > 0, None]
    return centers


def _random_pivots(points: Array, count: int, kernel: Kernel, random: np.random.Generator) -> list[int]:
    """Randomly pivoted Cholesky: draw each pivot in proportion to the kernel diagonal that is still unexplained."""
    squares = np.einsum("ij,ij->i", points, points)
    residual = squares.copy() if kernel.name == "linear" else np.ones(len(points))
    floor = 1e-14 * residual.sum()
    factors = np.zeros((2 if kernel.symmetric else 1, count, len(points)))
    pivots: list[int] = []
    while len(pivots) < count and residual.sum() > floor:
        cumulative = np.cumsum(residual)
        pivot = int(np.searchsorted(cumulative, random.random() * cumulative[-1], side="right"))
        for factor, block in zip(factors, kernel.reference_blocks(points, points[[pivot]]), strict=True):
            column = block[:, 0] - factor[: len(pivots), pivot] @ factor[: len(pivots)]
            if column[pivot] > floor / len(points):
                factor[len(pivots)] = column / np.sqrt(column[pivot])
                residual = np.maximum(residual - factor[len(pivots)] ** 2, 0)
        pivots.append(pivot)
    return pivots or [0]
