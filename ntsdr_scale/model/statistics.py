"""What a pass keeps of the samples. Its size does not depend on their number, and it merges."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.components import Components
from ntsdr_scale.solvers.paper import SlotSums
from ntsdr_scale.solvers.refined.moments import Moments


@dataclass(frozen=True, eq=False)
class KeptSamples:
    """Decomposed samples with their responses: the ``capacity`` that come first in a fixed shuffle of the rows."""

    components: Components
    y: Array  # labels (n,), or numbers (n, n_targets)
    weights: Array  # (n,)
    tickets: Array  # (n,) the place in the shuffle
    capacity: int

    @staticmethod
    def of(components: Components, y: Array, weights: Array | None, rows: Array, capacity: int) -> "KeptSamples":
        weights = np.ones(len(y)) if weights is None else weights
        return KeptSamples(components, y, weights, _shuffle(rows), capacity)._thinned()

    def merge(self, other: "KeptSamples") -> "KeptSamples":
        return KeptSamples(
            Components.join([self.components, other.components]),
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
        return KeptSamples(
            self.components.take(rows), self.y[rows], self.weights[rows], self.tickets[rows], self.capacity
        )


@dataclass(frozen=True, eq=False)
class Statistics:
    n_rows: int
    classes: Array | None  # sorted, one a response column; None for a continuous response
    sums: Moments | SlotSums | None  # None in the paper's exact mode, which keeps every sample
    kept: KeptSamples | None

    def merge(self, other: "Statistics") -> "Statistics":
        if self.classes is not None and other.classes is not None and not np.array_equal(self.classes, other.classes):
            classes = join_classes(self.classes, other.classes)
            return self.with_classes(classes).merge(other.with_classes(classes))
        sums: Any = self.sums
        kept = self.kept.merge(other.kept) if self.kept and other.kept else None
        return Statistics(self.n_rows + other.n_rows, self.classes, sums.merge(other.sums), kept)

    def with_classes(self, classes: Array) -> "Statistics":
        """Return the statistics with a response column for each of ``classes``, which include the present ones."""
        assert self.sums is not None and self.classes is not None
        sums = self.sums.with_response_columns(np.searchsorted(classes, self.classes), len(classes))
        return replace(self, classes=classes, sums=sums)


def join_classes(first: Array, second: Array) -> Array:
    """Return the sorted union. numpy would quietly turn numbers into text, so labels of two kinds are refused."""
    if len(first) and len(second) and isinstance(first[0], str | bytes) != isinstance(second[0], str | bytes):
        raise ValueError(
            f"The labels mix text and numbers, such as {first.tolist()[0]!r} and {second.tolist()[0]!r}. "
            "Give every batch labels of one type."
        )
    return np.union1d(first, second)


def _shuffle(rows: Array) -> Array:
    """Hash row numbers with the SplitMix64 finaliser."""
    mixed = (rows.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))
