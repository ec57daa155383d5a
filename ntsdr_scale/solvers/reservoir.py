"""A bounded number of samples, kept for what sums cannot give."""

from dataclasses import dataclass, replace

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import Terms
from ntsdr_scale.robust.duplicates import distinct_rows, splitmix64
from ntsdr_scale.robust.weights import effective_count, moderated


@dataclass(frozen=True, eq=False)
class Reservoir:
    """Decomposed samples with their responses: the ``capacity`` that come first in a fixed shuffle of the rows."""

    terms: Terms
    y: Array  # labels (n,), or numbers (n, n_targets)
    weights: Array  # (n,)
    tickets: Array  # (n,) the place in the shuffle
    capacity: int
    signatures: Array | None = None  # by which twins are known

    @staticmethod
    def of(
        terms: Terms, y: Array, weights: Array | None, rows: Array, capacity: int, signatures: Array | None = None
    ) -> "Reservoir":
        weights = np.ones(len(y)) if weights is None else weights
        return Reservoir(terms, y, weights, splitmix64(rows), capacity, signatures)._thinned()

    def merge(self, other: "Reservoir") -> "Reservoir":
        mine, theirs = self.signatures, other.signatures
        return Reservoir(
            type(self.terms).join([self.terms, other.terms]),
            np.concatenate([self.y, other.y]),
            np.concatenate([self.weights, other.weights]),
            np.concatenate([self.tickets, other.tickets]),
            self.capacity,
            None if mine is None or theirs is None else np.concatenate([mine, theirs]),
        )._thinned()

    @property
    def count(self) -> float | None:
        """The effective number of samples, once they are ``distinct``; None where twins cannot be known."""
        return None if self.signatures is None else effective_count(self.weights)

    def distinct(self) -> "Reservoir":
        """Return one of each set of twins, with the weight of the set, unless that is negligible."""
        if self.signatures is None:
            return self
        rows, sets = distinct_rows(self.signatures, self.y)
        weights = moderated(np.bincount(sets, self.weights))
        return replace(self._take(rows), weights=weights)._take(np.flatnonzero(weights))

    def _thinned(self) -> "Reservoir":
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
        return self._take(rows)

    def _take(self, rows: Array) -> "Reservoir":
        signatures = None if self.signatures is None else self.signatures[rows]
        columns = self.y[rows], self.weights[rows], self.tickets[rows]
        return Reservoir(self.terms.take(rows), *columns, self.capacity, signatures)
