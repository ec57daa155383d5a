"""What the pilot fixes: how samples become statistics."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.components import Components
from ntsdr_scale.features.feature_map import FeatureMap
from ntsdr_scale.features.response import ResponseMap, indicators
from ntsdr_scale.model.statistics import KeptSamples, Statistics
from ntsdr_scale.solvers.paper import SlotSums
from ntsdr_scale.solvers.refined.moments import Moments


@dataclass(frozen=True, eq=False)
class Recipe:
    feature_map: FeatureMap
    response_map: ResponseMap | None  # None for classes
    solver: str
    shifts: tuple[Array, ...]  # the pilot's mean core (D,), or for the paper solver each mode's slot means (rank, m)
    capacity: int  # how many samples the statistics keep for a head

    @property
    def centred(self) -> list[bool]:
        """The paper solver centres every mode but one that does not vary, which would then vanish."""
        return [not basis.kernel.is_constant for basis in self.feature_map.bases]

    def response_features(self, y: Array, classes: Array | None) -> Array:
        if self.response_map is not None:
            return self.response_map.features(y)
        assert classes is not None
        return indicators(y, classes)

    def summarise(
        self, samples: Array, y: Array, weights: Array | None, rows: Array, classes: Array | None
    ) -> Statistics:
        """Return the statistics of one batch, whose place among all the rows seen is ``rows``."""
        components, response = self.feature_map.components(samples), self.response_features(y, classes)
        sums: Moments | SlotSums
        if self.solver == "refined":
            core = self.feature_map.core(components)
            core -= self.shifts[0]
            sums = Moments.of(core, response, weights)
        else:
            features = slot_features(self.feature_map, components)
            for each, shift in zip(features, self.shifts, strict=True):
                each -= shift
            copies = np.arange(len(features[0])) % len(y)
            sums = SlotSums.of(
                features, response[copies], None if weights is None else weights[copies], centred=self.centred
            )
        kept = KeptSamples.of(components, y, weights, rows, self.capacity) if self.capacity else None
        return Statistics(len(y), classes, sums, kept)


def slot_features(feature_map: FeatureMap, components: Components) -> list[Array]:
    """Return the paper solver's input: one (n, rank, m) array a mode.

    With symmetric signs, all n samples stand once for each of ``sign_flips``, even and odd features side by side.
    """
    steps = [blocks for _, blocks in feature_map.in_steps(components)]
    even, *odd = ([np.concatenate(mode) for mode in zip(*block, strict=True)] for block in zip(*steps, strict=True))
    if not odd:
        return even
    return [
        np.concatenate([np.concatenate([even[mode], sign * odd[0][mode]], axis=2) for sign in signs])
        for mode, signs in enumerate(zip(*sign_flips(feature_map), strict=True))
    ]


def sign_flips(feature_map: FeatureMap) -> list[tuple[Any, ...]]:
    """Return the signs, one a mode, that the sign rule leaves open: those that keep the component itself."""
    choices = (1, -1) if feature_map.sign == "symmetric" else (1,)
    return [signs for signs in product(choices, repeat=len(feature_map.bases)) if np.prod(signs) == 1]
