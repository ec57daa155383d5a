"""From a sample to its predictors."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.components import Components
from ntsdr_scale.features.feature_map import FeatureMap, sum_of_outer_products
from ntsdr_scale.solvers.directions import Directions


@dataclass(frozen=True, eq=False)
class Readout:
    """The predictors are ``(terms @ mixing - offset) * gain``."""

    feature_map: FeatureMap
    # "core": the blocks' entries side by side. "all" or "paired": products of the modes' functions, blocks added up.
    terms: str
    slot_means: tuple[Array, ...] | None  # a mode each: (rank, n_functions), taken from the first block
    mixing: Array | None
    offset: Array  # (n_predictors,)
    gain: Array  # (n_predictors,)

    @staticmethod
    def of(functions: FeatureMap, directions: Directions, slot_means: list[Array] | None = None) -> "Readout":
        """Read out products of ``functions``, a map with the factors folded in, so that the core is never formed."""
        means = None if slot_means is None else tuple(map(np.matmul, slot_means, directions.factors))
        size = len(directions.spectrum)
        return Readout(
            functions, "paired" if directions.paired else "all", means, directions.mixing, np.zeros(size), np.ones(size)
        )

    def __call__(self, components: Components) -> Array:
        """Return (n, n_predictors) in float64."""
        predictors = np.empty((len(components), len(self.offset)))
        mixing = None if self.mixing is None else self.mixing.astype(self.feature_map.dtype, copy=False)
        for rows, blocks in self.feature_map.in_steps(components):
            terms = self._terms(blocks)
            predictors[rows] = terms if mixing is None else terms @ mixing
        return (predictors - self.offset) * self.gain

    def _terms(self, blocks: list[tuple[Array, ...]]) -> Array:
        if self.terms == "core":
            return np.concatenate([sum_of_outer_products(block) for block in blocks], axis=1)
        for values, means in zip(blocks[0], self.slot_means or (), strict=False):
            values -= means
        if self.terms == "paired":
            return reduce(np.add, (reduce(np.multiply, block).sum(axis=1) for block in blocks))
        return reduce(np.add, map(sum_of_outer_products, blocks))
