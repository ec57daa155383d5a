"""What the pilot fixes: how samples become statistics."""

from dataclasses import dataclass
from typing import Any

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import FeatureMap
from ntsdr_scale.features.response import ResponseMap, response_features
from ntsdr_scale.model.screening import Screen
from ntsdr_scale.model.statistics import Statistics
from ntsdr_scale.solvers.kept import KeptSamples
from ntsdr_scale.solvers.protocol import Summation
from ntsdr_scale.solvers.twins import Census


@dataclass(frozen=True, eq=False)
class Recipe:
    feature_map: FeatureMap[Any]
    response_map: ResponseMap | None  # None for classes
    summation: Summation
    capacity: int  # how many samples the statistics keep for a head
    screen: Screen | None = None  # without one, twins and artefacts go unnoticed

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
            census = Census.of(signatures, y, weights)
        terms, response = self.feature_map.terms(samples), response_features(self.response_map, y, classes)
        sums = self.summation.sum(self.feature_map, terms, response, weights)
        kept = KeptSamples.of(terms, y, weights, rows, self.capacity, signatures) if self.capacity else None
        return Statistics(len(y), classes, sums, kept, census)
