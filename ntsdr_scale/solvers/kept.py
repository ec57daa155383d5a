"""A bounded number of samples, kept for what sums cannot give."""

from dataclasses import dataclass

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import Terms


@dataclass(frozen=True, eq=False)
class KeptSamples:
    """Decomposed samples with their responses: the ``capacity`` that come first in a fixed shuffle of the rows."""

    terms: Terms
    y: Array  # labels (n,), or numbers (n, n_targets)
    weights: Array  # (n,)
    tickets: Array  # (n,) the place in the shuffle
    capacity: int

    @staticmethod
    def of(terms: Terms, y: Array, weights: Array | None, rows: Array, capacity: int) -> "KeptSamples":
        weights = np.ones(len(y)) if weights is None else weights
        return KeptSamples(terms, y, weights, _shuffle(rows), capacity)._thinned()

    def merge(self, other: "KeptSamples") -> "KeptSamples":
        return KeptSamples(
            type(self.terms).join([self.terms, other.terms]),
            np.concatenate([self.y, other.y]),
            np.concatenate([self.weights, other.weights]),
            np.concatenate([self.tickets, other.tickets]),
            self.capacity,
        )._thinned()

    def _thinned(self) -> "KeptSamples":
        """Classes take turns, so that a rare one is kept whole."""
        rows = np.flatnonzero(self.weights > 0)
        rows = rows[np.argsort(self.tickets[rows], kind="stable")]
        if self.y.ndim == 1 and len(rows) > self.capacity:
            codes = np.unique(self.y[rows], return_inverse=True)[1]
            by_class = np.argsort(codes, kind="stable")
            turns = np.arange(len(rows)) - np.searchsorted(codes[by_class], codes[by_class])
            rows = rows[np.sort(by_class[np.argsort(turns, kind="stable")[: max(self.capacity, codes.max() + 1)]])]
        elif len(rows) > self.capacity:
            rows = rows[: self.capacity]
        return KeptSamples(self.terms.take(rows), self.y[rows], self.weights[rows], self.tickets[rows], self.capacity)


def _shuffle(rows: Array) -> Array:
    """Hash row numbers with the SplitMix64 finaliser."""
    mixed = (rows.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))
