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
        """Return (n, n_predictors) for ``samples`` (n, ...)."""
        return self(self.feature_map.terms(samples))

    def evidence(self, samples: Array, loadings: Array | None = None) -> Array:
        """Return (n, n_predictors, ...). Summed over its last axes it is the predictors plus ``offset * gain``.

        With ``loadings`` (n_predictors, k) it is that of ``predictors @ loadings``.
        """
        weights = self._weights(loadings).astype(self.feature_map.dtype)
        return self.feature_map.evidence(samples, weights).astype(np.float64)

    def part_shares(self, covariance: Array, loadings: Array | None = None) -> dict[str, float]:
        r"""Return each joined decomposition's share of the variance of the predictors, or of ``predictors @ loadings``.

        With z the sum of the parts' contributions z_p, that is :math:`\sum_k cov(z_{pk}, z_k) / \sum_k var(z_k)`,
        given the ``covariance`` (core_size, core_size) of the cores. The shares sum to 1.
        """
        weights = self._weights(loadings)
        by_feature = np.einsum("ik,ik->i", weights, covariance @ weights)
        total = by_feature.sum() or 1.0
        return {label: float(by_feature[at].sum() / total) for label, (_, at) in self.feature_map.parts.items()}

    def _weights(self, loadings: Array | None) -> Array:
        weights = np.diag(self.gain) if self.mixing is None else self.mixing * self.gain
        return weights if loadings is None else weights @ loadings


@dataclass(frozen=True, eq=False)
class ModeFunctions:
    """Mode j has the functions ``phi_j @ factors[j]``."""

    feature_map: FeatureMap[Any]
    factors: tuple[Array, ...]  # one per mode: (n_features, n_functions)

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
