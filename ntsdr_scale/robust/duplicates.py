"""Finding the samples that are copies of each other, exact or near, and counting the distinct ones in a stream.

A sample is known here by its *signature*: a few random sums of its entries, which keep distances roughly.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.robust.weights import effective_count

WIDTH = 16  # of a signature
NEAR = 0.15  # of the usual distance from a distinct sample to its neighbour
MIN_DISTINCT = 12  # fewer tight clusters are the shape of the data, not copies
AGREEMENT = 0.5  # copies share their response: it varies among them by less than this share of its variance
LARGEST_SET = 0.5  # of its class, or of all rows; more is a tight class
CENSUS_SIZE = 4096


def splitmix64(numbers: Array) -> Array:
    """Hash whole numbers with the SplitMix64 finaliser, which unlike a generator is the same in every numpy."""
    mixed = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))


def sketch_samples(samples: Array) -> Array:
    """Return the signatures (n, WIDTH) of ``samples`` (n, ...): entry j, times a fixed gain, adds to sum j mod WIDTH.

    A matrix product would round a row differently from one batch to the next, and exact copies would then differ.
    """
    n, size = len(samples), samples[0].size
    gains, whole = _gains(size), size // WIDTH * WIDTH
    signatures = np.empty((n, WIDTH))
    for rows in row_slices(n, size, values=2**16):
        flat = np.ascontiguousarray(samples[rows], np.float64).reshape(-1, size)
        folded = flat[:, :whole].reshape(len(flat), -1, WIDTH)
        np.einsum("nkj,kj->nj", folded, gains[:whole].reshape(-1, WIDTH), out=signatures[rows])
        signatures[rows, : size - whole] += flat[:, whole:] * gains[whole:]
    return signatures


def distinct_rows(signatures: Array, y: Array) -> tuple[Array, Array]:
    """Return the first row of each set of twins, in order, and for every row the index of its set.

    The signatures are taken around the collection's centre. ``y`` is labels (n,) or numbers (n, n_targets).
    """
    first, entries = _exact_copies(signatures, y)
    sets = _near_copies(signatures[first], y[first])[entries]
    _, rows, sets = np.unique(sets, return_index=True, return_inverse=True)
    return np.sort(rows), np.argsort(np.argsort(rows))[sets]


def response_marks(y: Array) -> Array:
    """Return (n, k) numbers of mean 0 and total variance 1, or 0 if y is constant, that are close where y is."""
    if y.ndim == 1:
        classes, codes = np.unique(y, return_inverse=True)
        marks = _gains(len(classes) * WIDTH).reshape(-1, WIDTH)[codes]
    else:
        marks = y
    marks = (marks - marks[0]) / np.maximum(np.ptp(marks, axis=0), np.finfo(float).tiny)
    return (marks - marks.mean(axis=0)) / (np.sqrt(marks.var(axis=0).sum()) or 1)


@dataclass(frozen=True, eq=False)
class DistinctCountSketch:
    """The distinct samples that lie nearest to one plane through the collection, with all the weight of each.

    Which they are does not depend on the order of the rows, and twins are in it or out of it together.
    """

    signatures: Array  # (k, WIDTH), around the collection's centre
    y: Array
    weights: Array  # (k,)
    total: float  # of all the weights seen

    @staticmethod
    def of(signatures: Array, y: Array, weights: Array | None) -> "DistinctCountSketch":
        weights = np.ones(len(y)) if weights is None else weights
        rows = np.flatnonzero(weights)
        return DistinctCountSketch(signatures[rows], y[rows], weights[rows], float(weights.sum()))._thinned()

    def merge(self, other: "DistinctCountSketch") -> "DistinctCountSketch":
        return DistinctCountSketch(
            np.concatenate([self.signatures, other.signatures]),
            np.concatenate([self.y, other.y]),
            np.concatenate([self.weights, other.weights]),
            self.total + other.total,
        )._thinned()

    def count(self) -> float:
        """Return the effective number of distinct samples: an estimate, once there are more than the census holds."""
        weights = np.bincount(distinct_rows(self.signatures, self.y)[1], self.weights)
        return effective_count(weights) * self.total / float(weights.sum())

    def _thinned(self) -> "DistinctCountSketch":
        first, entries = _exact_copies(self.signatures, self.y)
        first, weights = first[:CENSUS_SIZE], np.bincount(entries, self.weights)[:CENSUS_SIZE]
        return DistinctCountSketch(self.signatures[first], self.y[first], weights, self.total)


@lru_cache(maxsize=8)
def _gains(size: int) -> Array:
    """Return fixed numbers of either sign, between 1/2 and 3/2 in size."""
    uniform = splitmix64(np.arange(size)) / 2.0**63 - 1
    return uniform + np.copysign(0.5, uniform)


def _exact_copies(signatures: Array, y: Array) -> tuple[Array, Array]:
    """Return one row of each different (sample, response), nearest to the plane first, and each row's index in that."""
    heights = np.einsum("nj,j->n", signatures, _gains(2 * WIDTH)[WIDTH:])
    order, new = np.argsort(np.abs(heights), kind="stable"), np.ones(len(y), bool)
    if not np.diff(np.abs(heights[order])).all():
        responses = y.T if y.ndim == 2 else [np.unique(y, return_inverse=True)[1]]
        keys = np.array([*responses, heights, np.abs(heights)])
        order = np.lexsort(keys)
        new[1:] = (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0)
    entries = np.empty(len(y), int)
    entries[order] = np.cumsum(new) - 1
    return order[new], entries


def _near_copies(signatures: Array, y: Array) -> Array:
    """Return for each row the row that stands for its set of near copies.

    In a shuffle, every row is linked to the nearest one before it. The first of a set then has a long link, and the
    others have short ones. Short is below ``NEAR`` times the median of the longer links, and ``NEAR`` times the row's
    own distance from the centre: weak samples beside strong ones are not copies of each other.
    """
    n = len(y)
    if n <= MIN_DISTINCT:
        return np.arange(n)
    order = np.argsort(splitmix64(np.arange(n)))
    parents, lengths = _nearest_earlier(signatures[order])
    ladder, cuts = np.sort(lengths), np.arange(n - MIN_DISTINCT + 1)
    short = ladder[cuts][ladder[cuts] < NEAR * ladder[(cuts + n - 1) // 2]]
    linked = lengths <= np.minimum(short.max(initial=-1), NEAR * np.linalg.norm(signatures[order], axis=1))
    if not linked.any():
        return np.arange(n)
    roots = np.where(linked, parents, np.arange(n))
    while (roots != roots[roots]).any():
        roots = roots[roots]
    sets = np.empty(n, int)
    sets[order] = order[roots]
    return np.where(_are_copies(sets, y), sets, np.arange(n))


def _nearest_earlier(points: Array) -> tuple[Array, Array]:
    """Return for each point the nearest one before it, and the distance to that; infinite for the first."""
    left = np.column_stack([-2 * points, np.ones(len(points))])
    right = np.column_stack([points, np.einsum("ij,ij->i", points, points)])
    parents = np.empty(len(points), int)
    for rows in row_slices(len(points), 1, values=64):
        distances = left[rows] @ right[: rows.stop].T  # squared, up to a constant a row
        distances[:, rows][~np.tri(len(distances), k=-1, dtype=bool)] = np.inf
        parents[rows] = distances.argmin(axis=1)
    lengths = np.linalg.norm(points - points[parents], axis=1)
    lengths[0] = np.inf
    return parents, lengths


def _are_copies(sets: Array, y: Array) -> Array:
    """Say for each row whether its set shares one response, and is not simply the bulk of a class.

    Where most sets disagree they are something else, such as the trials of a subject with a large offset.
    """
    marks = response_marks(y)
    sizes, sums = np.bincount(sets, minlength=len(y)), np.zeros_like(marks)
    np.add.at(sums, sets, marks)
    squares = np.sum((marks - sums[sets] / sizes[sets, None]) ** 2, axis=1)
    variances = np.bincount(sets, squares, len(y)) / np.maximum(sizes - 1, 1)
    codes = np.unique(y, return_inverse=True)[1] if y.ndim == 1 else np.zeros(len(y), int)
    small = sizes[sets] <= LARGEST_SET * np.bincount(codes)[codes[sets]]
    return small & (variances[sets] < AGREEMENT) & (variances[sizes > 1].mean() < AGREEMENT)
