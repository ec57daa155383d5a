"""A bounded, mergeable sample of the rows, for what sums cannot give."""

from dataclasses import dataclass, replace

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import Terms
from ntsdr_scale.robust.duplicates import distinct_rows, splitmix64
from ntsdr_scale.robust.weights import clip_weights, effective_count
from ntsdr_scale.solvers.nuisance import Nuisance


@dataclass(frozen=True, eq=False)
class Reservoir:
    """Decomposed samples with their responses: the ``capacity`` rows whose hashed row numbers are smallest."""

    terms: Terms
    y: Array  # labels (n,), or numbers (n, n_targets)
    weights: Array  # (n,)
    priorities: Array  # (n,) the hashed row numbers
    capacity: int
    sketches: Array | None = None  # by which duplicates are found
    groups: Array | None = None
    nuisance: Nuisance | None = None  # only of the pilot's rows, which are never merged

    @staticmethod
    def of(
        terms: Terms,
        y: Array,
        weights: Array | None,
        rows: Array,
        capacity: int,
        sketches: Array | None = None,
        groups: Array | None = None,
        nuisance: Nuisance | None = None,
    ) -> "Reservoir":
        weights = np.ones(len(y)) if weights is None else weights
        return Reservoir(terms, y, weights, splitmix64(rows), capacity, sketches, groups, nuisance)._truncated()

    def merge(self, other: "Reservoir") -> "Reservoir":
        def joined(name: str) -> Array | None:
            parts = getattr(self, name), getattr(other, name)
            return None if parts[0] is None or parts[1] is None else np.concatenate(parts)

        terms = type(self.terms).join([self.terms, other.terms])
        columns = {name: joined(name) for name in _COLUMNS}
        return replace(self, terms=terms, **columns)._truncated()  # type: ignore[arg-type]

    def take(self, rows: Array) -> "Reservoir":
        columns = {name: getattr(self, name)[rows] for name in _COLUMNS if getattr(self, name) is not None}
        return replace(
            self, terms=self.terms.take(rows), nuisance=self.nuisance and self.nuisance.take(rows), **columns
        )

    def folds(self, count: int) -> Array:
        """Return each row's fold, (n,). The rows are shuffled, so they, or their groups, are simply dealt in turn."""
        codes = None if self.groups is None else np.unique(self.groups, return_inverse=True)[1]
        return (codes if codes is not None and codes.any() else np.arange(len(self.y))) % count

    @property
    def count(self) -> float | None:
        """The effective number of samples, once they are ``distinct``; None where duplicates cannot be found."""
        return None if self.sketches is None else effective_count(self.weights)

    def distinct(self) -> "Reservoir":
        """Return one of each set of duplicates, with the weight of the set, unless that is negligible."""
        if self.sketches is None:
            return self
        rows, sets = distinct_rows(self.sketches, self.y)
        weights = clip_weights(np.bincount(sets, self.weights))
        return replace(self.take(rows), weights=weights).take(np.flatnonzero(weights))

    def _truncated(self) -> "Reservoir":
        """Classes take turns, so that a rare one is kept whole."""
        rows = np.flatnonzero(self.weights > 0)
        rows = rows[np.argsort(self.priorities[rows], kind="stable")]
        if self.y.ndim == 1 and len(rows) > self.capacity:
            codes = np.unique(self.y[rows], return_inverse=True)[1]
            by_class = np.argsort(codes, kind="stable")
            turns = np.arange(len(rows)) - np.searchsorted(codes[by_class], codes[by_class])
            rows = rows[np.sort(by_class[np.argsort(turns, kind="stable")[: max(self.capacity, codes.max() + 1)]])]
        elif len(rows) > self.capacity:
            rows = rows[: self.capacity]
        return self.take(rows)


_COLUMNS = "y", "weights", "priorities", "sketches", "groups"
