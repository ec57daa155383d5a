"""What is fitted on a feature map: the predictors, and each mode's functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.features.protocol import FeatureMap, Terms


@dataclass(frozen=True, eq=False)
class Readout:
    """The predictors are ``(core @ mixing - offset) * gain``."""

    feature_map: FeatureMap[Any]
    mixing: Array | None  # (core_size, n_predictors); None where the core is the predictors
    offset: Array  # (n_predictors,)
    gain: Array  # (n_predictors,)

    def __call__(self, terms: Terms) -> Array:
        """Return (n, n_predictors) in float64."""
        if self.mixing is None:
            return (self.feature_map.core(terms) - self.offset) * self.gain
        mixing = self.mixing.astype(self.feature_map.dtype, copy=False)
        return (self.feature_map.project(terms, mixing) - self.offset) * self.gain

    def predictors(self, samples: Array) -> Array:
        return self(self.feature_map.terms(samples))

    def evidence(self, samples: Array, loadings: Array | None = None) -> Array:
        """Return (n, n_predictors, ...). Summed over its last axes it is the predictors plus ``offset * gain``.

        With ``loadings`` (n_predictors, k) it is that of ``predictors @ loadings``.
        """
        weights = np.diag(self.gain) if self.mixing is None else self.mixing * self.gain
        weights = weights if loadings is None else weights @ loadings
        return self.feature_map.evidence(samples, weights.astype(self.feature_map.dtype)).astype(np.float64)


@dataclass(frozen=True, eq=False)
class ModeFunctions:
    """Mode j has the functions ``phi_j @ factors[j]``."""

    feature_map: FeatureMap[Any]
    factors: tuple[Array, ...]  # a mode each: (n_features, n_functions)

    @staticmethod
    def summing_blocks(feature_map: FeatureMap[Any]) -> "ModeFunctions":
        """Return the functions of a map whose features are already their parts, one in each block."""
        return ModeFunctions(feature_map, stacked_identities(feature_map.block_shapes))

    def __call__(self, mode: int, vectors: Array) -> Array:
        """Return (k, n_functions) for ``vectors`` (k, n_entries)."""
        factor = self.factors[mode]
        values = np.empty((len(vectors), factor.shape[1]))
        for rows in row_slices(len(vectors), max(len(factor), 1024)):
            values[rows] = self.feature_map.mode_features(mode, vectors[rows]) @ factor
        return values


def stacked_identities(block_shapes: Sequence[tuple[int, ...]]) -> tuple[Array, ...]:
    """Return for each mode the factor that adds up its blocks."""
    return tuple(np.vstack([np.eye(width) for width in widths]) for widths in zip(*block_shapes, strict=True))
