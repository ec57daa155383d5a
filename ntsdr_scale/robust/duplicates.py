"""Finding exact and near duplicates, and counting the distinct samples in a stream.

Samples are compared by their *sketches*: 16 fixed random projections, which roughly preserve distances.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.robust.weights import effective_count

SKETCH_WIDTH = 16
NEAR_RATIO = 0.15  # of the typical distance from a distinct sample to its nearest neighbour
MIN_DISTINCT = 12  # fewer tight clusters are structure in the data, not duplicates
MAX_RESPONSE_VARIANCE = 0.5  # within a set of duplicates, as a share of the response's total variance
MAX_SET_SHARE = 0.5  # of its class, or of all rows; a larger set is a tight class
MAX_COUNTED = 4096  # distinct samples that a DistinctCountSketch holds


def splitmix64(numbers: Array) -> Array:
    """Hash integers with the SplitMix64 finaliser, which unlike a generator is the same in every numpy."""
    mixed = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))


@lru_cache(maxsize=8)
def fixed_gains(size: int) -> Array:
    """Return (size,) pseudo-random numbers of either sign, between 1/2 and 3/2 in magnitude, the same everywhere."""
    uniform = splitmix64(np.arange(size)) / 2.0**63 - 1
    return uniform + np.copysign(0.5, uniform)


def sketch_samples(samples: Array) -> Array:
    """Return the sketches (n, 16) of ``samples`` (n, ...): entry j, times a fixed gain, adds to column j mod 16.

    A matrix product would round a row differently from one batch to the next, and exact duplicates would then differ.
    """
    size = samples[0].size
    gains = fixed_gains(size)
    whole = size // SKETCH_WIDTH * SKETCH_WIDTH
    sketches = np.empty((len(samples), SKETCH_WIDTH))
    for rows in row_slices(len(samples), size, values=2**16):
        flat = np.ascontiguousarray(samples[rows], np.float64).reshape(-1, size)
        folded = flat[:, :whole].reshape(len(flat), -1, SKETCH_WIDTH)
        np.einsum("nkj,kj->nj", folded, gains[:whole].reshape(-1, SKETCH_WIDTH), out=sketches[rows])
        sketches[rows, : size - whole] += flat[:, whole:] * gains[whole:]
    return sketches


def distinct_rows(sketches: Array, y: Array) -> tuple[Array, Array]:
    """Return the first row of each set of duplicates, in order, and for every row the index of its set.

    ``sketches`` (n, 16) are centred on the collection. ``y`` is labels (n,) or numbers (n, n_targets).
    """
    first, entries = _exact_duplicates(sketches, y)
    sets = near_duplicate_sets(sketches[first])
    if (sets != np.arange(len(sets))).any():
        sets = np.where(are_duplicates(sets, y[first]), sets, np.arange(len(sets)))
    sets = sets[entries]
    _, rows, sets = np.unique(sets, return_index=True, return_inverse=True)
    return np.sort(rows), np.argsort(np.argsort(rows))[sets]


def embed_response(y: Array) -> Array:
    """Return (n, k) numbers of mean 0 and total variance 1, or 0 if y is constant, that are close where y is."""
    values = y
    if y.ndim == 1:
        classes, codes = np.unique(y, return_inverse=True)
        values = fixed_gains(len(classes) * SKETCH_WIDTH).reshape(-1, SKETCH_WIDTH)[codes]
    values = (values - values[0]) / np.maximum(np.ptp(values, axis=0), np.finfo(float).tiny)
    return (values - values.mean(axis=0)) / (np.sqrt(values.var(axis=0).sum()) or 1)


@dataclass(frozen=True, eq=False)
class DistinctCountSketch:
    """A mergeable sample of the distinct rows: those nearest to one fixed hyperplane, each with its total weight.

    The selection does not depend on the order of the rows, and duplicates are selected or left out together.
    """

    sketches: Array  # (k, 16), centred on the collection
    y: Array
    weights: Array  # (k,)
    total: float  # of all the weights seen

    @staticmethod
    def of(sketches: Array, y: Array, weights: Array | None) -> "DistinctCountSketch":
        weights = np.ones(len(y)) if weights is None else weights
        rows = np.flatnonzero(weights)
        return DistinctCountSketch(sketches[rows], y[rows], weights[rows], float(weights.sum()))._truncated()

    def merge(self, other: "DistinctCountSketch") -> "DistinctCountSketch":
        return DistinctCountSketch(
            np.concatenate([self.sketches, other.sketches]),
            np.concatenate([self.y, other.y]),
            np.concatenate([self.weights, other.weights]),
            self.total + other.total,
        )._truncated()

    def count(self) -> float:
        """Return the effective number of distinct samples: an estimate, once there are more than the sketch holds."""
        weights = np.bincount(distinct_rows(self.sketches, self.y)[1], self.weights)
        return effective_count(weights) * self.total / float(weights.sum())

    def _truncated(self) -> "DistinctCountSketch":
        first, entries = _exact_duplicates(self.sketches, self.y)
        first = first[:MAX_COUNTED]
        weights = np.bincount(entries, self.weights)[:MAX_COUNTED]
        return DistinctCountSketch(self.sketches[first], self.y[first], weights, self.total)


def _exact_duplicates(sketches: Array, y: Array) -> tuple[Array, Array]:
    """Return one row of each different (sample, response), nearest to the hyperplane first, and each row's index."""
    heights = np.einsum("nj,j->n", sketches, fixed_gains(2 * SKETCH_WIDTH)[SKETCH_WIDTH:])
    order = np.argsort(np.abs(heights), kind="stable")
    is_new = np.ones(len(y), bool)
    if not np.diff(np.abs(heights[order])).all():
        responses = y.T if y.ndim == 2 else [np.unique(y, return_inverse=True)[1]]
        keys = np.array([*responses, heights, np.abs(heights)])
        order = np.lexsort(keys)
        is_new[1:] = (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0)
    entries = np.empty(len(y), int)
    entries[order] = np.cumsum(is_new) - 1
    return order[is_new], entries


def near_duplicate_sets(sketches: Array) -> Array:
    """Return for each row the row that represents its set of near duplicates.

    The rows are shuffled, and each is linked to the nearest one before it. The first of a set then has a long link, and
    the others have short ones. Short is below ``NEAR_RATIO`` times both the median of the longer links and the row's
    own distance from the centre: small samples beside large ones are not duplicates of each other.
    """
    n = len(sketches)
    if n <= MIN_DISTINCT:
        return np.arange(n)
    order = np.argsort(splitmix64(np.arange(n)))
    parents, lengths = _nearest_earlier(sketches[order])
    ascending = np.sort(lengths)
    cuts = np.arange(n - MIN_DISTINCT + 1)
    short = ascending[cuts][ascending[cuts] < NEAR_RATIO * ascending[(cuts + n - 1) // 2]]
    linked = lengths <= np.minimum(short.max(initial=-1), NEAR_RATIO * np.linalg.norm(sketches[order], axis=1))
    if not linked.any():
        return np.arange(n)
    roots = np.where(linked, parents, np.arange(n))
    while (roots != roots[roots]).any():
        roots = roots[roots]
    sets = np.empty(n, int)
    sets[order] = order[roots]
    return sets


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


def are_duplicates(sets: Array, y: Array) -> Array:
    """Say for each row whether its set shares one response, and is not simply the bulk of a class.

    Where most sets disagree they are something else, such as the trials of a subject with a large offset.
    """
    response = embed_response(y)
    sizes = np.bincount(sets, minlength=len(y))
    sums = np.zeros_like(response)
    np.add.at(sums, sets, response)
    squares = np.sum((response - sums[sets] / sizes[sets, None]) ** 2, axis=1)
    variances = np.bincount(sets, squares, len(y)) / np.maximum(sizes - 1, 1)
    codes = np.unique(y, return_inverse=True)[1] if y.ndim == 1 else np.zeros(len(y), int)
    small = sizes[sets] <= MAX_SET_SHARE * np.bincount(codes)[codes[sets]]
    return small & (variances[sets] < MAX_RESPONSE_VARIANCE) & (variances[sizes > 1].mean() < MAX_RESPONSE_VARIANCE)
