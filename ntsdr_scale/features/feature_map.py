"""The whole way from a sample to its features."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ntsdr_scale.arrays import Array, row_products, row_slices
from ntsdr_scale.features.basis import Basis
from ntsdr_scale.features.components import Components
from ntsdr_scale.features.decomposition import decompose
from ntsdr_scale.features.preparation import Preparation


@dataclass(frozen=True, eq=False)
class FeatureMap:
    """Fixed by the pilot. A sample's features depend on that sample alone."""

    preparation: Preparation
    rank: int
    sign: str
    scaling: str
    dtype: str
    bases: tuple[Basis, ...]  # a mode each

    @property
    def block_shapes(self) -> list[tuple[int, ...]]:
        """The shape of each block of the core: one block, or even and odd with symmetric signs."""
        return list(zip(*(basis.widths for basis in self.bases), strict=True))

    @property
    def core_size(self) -> int:
        return sum(map(math.prod, self.block_shapes))

    def combined(self, factors: Sequence[Array]) -> "FeatureMap":
        """Return the map whose mode j has the features ``phi_j @ factors[j]``."""
        return replace(self, bases=tuple(basis.combined(each) for basis, each in zip(self.bases, factors, strict=True)))

    def components(self, samples: Array) -> Components:
        return find_components(samples, self.preparation, self.rank, self.dtype)

    def mode_features(self, components: Components) -> list[tuple[Array, ...]]:
        """Return ``phi_j(u_i)`` for each block: a tuple with one (n, rank, n_features) array a mode."""
        vectors, gains = components.mode_vectors(self.sign, self.scaling)
        modes = [basis.features(each) for basis, each in zip(self.bases, vectors, strict=True)]
        if gains is not None:
            modes = [[block * gains[..., None] for block in blocks] for blocks in modes]
        return list(zip(*modes, strict=True))

    def in_steps(self, components: Components) -> Iterator[tuple[slice, list[tuple[Array, ...]]]]:
        """Yield rows with their ``mode_features``, so few at a time that the kernel values stay in cache."""
        most_landmarks = max(len(basis.landmarks) for basis in self.bases)
        for rows in row_slices(len(components), self.rank * most_landmarks):
            yield rows, self.mode_features(components.take(rows))

    def core(self, components: Components) -> Array:
        """Return ``F = sum_i phi_1(u_i) x ... x phi_M(v_i)``, (n, core_size), with the blocks side by side."""
        core = np.empty((len(components), self.core_size), self.dtype)
        for rows, blocks in self.in_steps(components):
            np.concatenate([sum_of_outer_products(block) for block in blocks], axis=1, out=core[rows])
        return core


def find_components(samples: Array, preparation: Preparation, rank: int, dtype: str) -> Components:
    """Prepare and decompose ``samples`` (n, ...), n >= 1."""
    size = math.prod(preparation.sample_shape)
    parts = []
    # A multiple of 32 samples fills the decomposition's vector lanes.
    for rows in row_slices(len(samples), 1, values=max(1, min(2**21 // size, max(32, 2**18 // size // 32 * 32)))):
        strengths, directions = decompose(preparation.apply(samples[rows], dtype), rank)
        parts.append(Components(strengths, tuple(directions)))
    return parts[0] if len(parts) == 1 else Components.join(parts)


def sum_of_outer_products(features: Sequence[Array]) -> Array:
    """Return ``sum_i outer(features[0][a, i], features[1][a, i], ...)`` flattened, (n, k_1 * ... * k_M)."""
    leading, last = row_products(features[:-1]), features[-1]
    return (leading.transpose(0, 2, 1) @ last).reshape(len(last), leading.shape[2] * last.shape[2])
