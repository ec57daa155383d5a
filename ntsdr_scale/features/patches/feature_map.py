"""The feature map of patches, of windows and of cubes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.features.patches.bundles import Pooler, bundle_size, from_bundles, pooler, to_bundles
from ntsdr_scale.features.patches.evidence import Evidence
from ntsdr_scale.features.patches.level import Level
from ntsdr_scale.features.patches.modes import Vectors
from ntsdr_scale.features.patches.preparation import Preparation
from ntsdr_scale.features.patches.settings import core_shape
from ntsdr_scale.features.protocol import Cores, FeatureMap, Mode, Shape

BATCH_VALUES = 2**19  # of the pictures that go through the levels together


@dataclass(frozen=True, eq=False)
class PatchMap(FeatureMap[Cores]):
    """``F(X) = mean over turned copies of sum_i phi(u_i) x psi(v_i)``, with patches u_i at the places v_i."""

    preparation: Preparation
    n_copies: int
    first: Level | None
    lasts: tuple[Level, ...]  # their features stand side by side in phi

    evidence_axes: ClassVar[tuple[str, ...]] = ("row", "column")

    @property
    def sample_shape(self) -> Shape:
        return self.preparation.layout.sample_shape

    @property
    def dtype(self) -> str:
        return self.lasts[0].mean.dtype.name

    @property
    def scale(self) -> float:
        return float(self.preparation.scales.max())

    @property
    def centre(self) -> float:
        return float(np.abs(self.preparation.centres).max())

    @property
    def modes(self) -> tuple[Mode, ...]:
        return self._vectors.modes

    @property
    def block_shapes(self) -> list[Shape]:
        return [core_shape(self.preparation.layout, self.lasts[0].grid, sum(level.width for level in self.lasts))]

    def terms(self, samples: Array) -> Cores:
        layout, lanes = self.preparation.layout, bundle_size(self.dtype)
        chains = [self._chains(turn) for turn in range(self.n_copies)]
        cores = np.empty((len(samples), self.core_size), self.dtype)
        step = lanes * max(1, BATCH_VALUES // (lanes * math.prod(layout.lengths) * layout.n_channels))
        for rows in row_slices(len(samples), 1, values=step):
            bundles = to_bundles(self.preparation, samples[rows], self.dtype)
            copies = ([chain(bundles) for chain in copy] for copy in chains)
            cores[rows] = self.joined(copies, rows.stop - rows.start)
        return Cores(cores)

    def joined(self, copies: Iterable[Sequence[Array]], n: int) -> Array:
        """Return the cores, (n, core_size), from each copy's bundled sums of each last level."""
        sums = sum(np.concatenate(parts, axis=-2) for parts in copies) / np.dtype(self.dtype).type(self.n_copies)
        return from_bundles(np.moveaxis(sums, -2, 1) if self._vectors.patch_mode == 0 else sums, n).reshape(n, -1)

    def core(self, terms: Cores) -> Array:
        return terms.values

    def evidence(self, samples: Array, weights: Array) -> Array:
        k, layout = weights.shape[1], self.preparation.layout
        by_feature = np.moveaxis(weights.reshape(*self.block_shapes[0], k), self._vectors.patch_mode, 0)
        parts = np.split(by_feature, np.cumsum([level.width for level in self.lasts])[:-1])
        out = np.empty((len(samples), k, *layout.full_lengths))
        explain = Evidence(layout, self.first, self.lasts, parts, self.n_copies)
        for row, picture in enumerate(self.preparation.pictures(samples, self.dtype)):
            out[row] = np.moveaxis(explain(picture), -1, 0)
        return out

    def mode_vectors(self, samples: Array) -> tuple[list[Array], Array]:
        return self._vectors.of(samples, self.n_copies)

    def mode_features(self, mode: int, vectors: Array) -> Array:
        return self._vectors.features(mode, vectors)

    def n_entries(self, mode: int) -> int:
        return self._vectors.n_entries(mode)

    def as_patterns(self, mode: int, vectors: Array) -> Array:
        return self._vectors.patterns(mode, vectors)

    def _chains(self, turn: int) -> list[Pooler]:
        """Return for each last level the function from bundled pictures to its sums."""
        if self.first is None:
            return [pooler(level, turn) for level in self.lasts]
        first, last = pooler(self.first, turn), pooler(self.lasts[0])
        return [lambda bundles: last(first(bundles))]

    @property
    def _vectors(self) -> Vectors:
        return Vectors(self.preparation, self.first, self.lasts)


@dataclass(frozen=True, eq=False)
class WindowMap(PatchMap):
    evidence_axes: ClassVar[tuple[str, ...]] = ("time",)


@dataclass(frozen=True, eq=False)
class CubeMap(PatchMap):
    evidence_axes: ClassVar[tuple[str, ...]] = ("slice", "row", "column")
