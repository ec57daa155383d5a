"""What the pilot fixes: how samples become statistics."""

from dataclasses import dataclass
from typing import Any

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import FeatureMap
from ntsdr_scale.features.response import ResponseMap, response_features
from ntsdr_scale.model.statistics import Statistics
from ntsdr_scale.solvers.kept import KeptSamples
from ntsdr_scale.solvers.protocol import Summation


@dataclass(frozen=True, eq=False)
class Recipe:
    feature_map: FeatureMap[Any]
    response_map: ResponseMap | None  # None for classes
    summation: Summation
    capacity: int  # how many samples the statistics keep for a head

    def n_responses(self, classes: Array | None) -> int:
        if self.response_map is not None:
            return self.response_map.basis.widths[0]
        assert classes is not None
        return len(classes)

    def summarise(
        self, samples: Array, y: Array, weights: Array | None, rows: Array, classes: Array | None
    ) -> Statistics:
        """Return the statistics of one batch, whose place among all the rows seen is ``rows``."""
        terms, response = self.feature_map.terms(samples), response_features(self.response_map, y, classes)
        sums = self.summation.sum(self.feature_map, terms, response, weights)
        kept = KeptSamples.of(terms, y, weights, rows, self.capacity) if self.capacity else None
        return Statistics(len(y), classes, sums, kept)
