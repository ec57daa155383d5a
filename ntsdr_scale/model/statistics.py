"""What a pass keeps of the samples. Its size does not depend on their number, and it merges."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import FeatureMap
from ntsdr_scale.features.response import ResponseMap, response_features
from ntsdr_scale.robust.duplicates import DistinctCountSketch
from ntsdr_scale.robust.outliers import OutlierFilter
from ntsdr_scale.solvers.protocol import Accumulator, Sums
from ntsdr_scale.solvers.reservoir import Reservoir


@dataclass(frozen=True, eq=False)
class Statistics:
    n_rows: int
    classes: Array | None  # sorted, one a response column; None for a continuous response
    sums: Sums | None  # None for a solver that keeps every sample
    kept: Reservoir | None
    census: DistinctCountSketch | None = None  # without one, every row counts as a sample of its own

    def merge(self, other: "Statistics") -> "Statistics":
        if self.classes is not None and other.classes is not None and not np.array_equal(self.classes, other.classes):
            classes = join_classes(self.classes, other.classes)
            return self.with_classes(classes).merge(other.with_classes(classes))
        assert self.sums is not None and other.sums is not None
        kept = self.kept.merge(other.kept) if self.kept and other.kept else None
        census = self.census.merge(other.census) if self.census and other.census else None
        return Statistics(self.n_rows + other.n_rows, self.classes, self.sums.merge(other.sums), kept, census)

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


@dataclass(frozen=True, eq=False)
class Recipe:
    feature_map: FeatureMap[Any]
    response_map: ResponseMap | None  # None for classes
    summation: Accumulator
    capacity: int  # how many samples the statistics keep for a head
    screen: OutlierFilter | None = None  # without one, twins and artefacts go unnoticed

    def n_responses(self, classes: Array | None) -> int:
        if self.response_map is not None:
            return self.response_map.basis.widths[0]
        assert classes is not None
        return len(classes)

    def summarise(
        self, samples: Array, y: Array, weights: Array | None, rows: Array, classes: Array | None
    ) -> Statistics:
        """Return the statistics of one batch, whose place among all the rows seen is ``rows``."""
        signatures = census = None
        if self.screen is not None:
            signatures = self.screen.signatures(samples)
            if (trust := self.screen.trust(signatures, y)).min() < 1:
                weights = trust if weights is None else trust * weights
            census = DistinctCountSketch.of(signatures, y, weights)
        terms, response = self.feature_map.terms(samples), response_features(self.response_map, y, classes)
        sums = self.summation.sum(self.feature_map, terms, response, weights)
        kept = Reservoir.of(terms, y, weights, rows, self.capacity, signatures) if self.capacity else None
        return Statistics(len(y), classes, sums, kept, census)


# Pickles of release 0.1.0 use these names.
KeptSamples = Reservoir
