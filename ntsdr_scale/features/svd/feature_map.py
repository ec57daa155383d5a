"""The feature map of the SVD: kernel features of a sample's rank-one components, summed into a core."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

import numpy as np

from ntsdr_scale.arrays import Array, row_products, row_slices
from ntsdr_scale.features.basis import Basis
from ntsdr_scale.features.batched_svd import decompose
from ntsdr_scale.features.protocol import EvidenceLayout, FeatureMap, Mode, Shape
from ntsdr_scale.features.svd.components import Components, Preparation

SKETCH_WIDTH = 16
Blocks = list[tuple[Array, ...]]  # for each block of the core, one (n, rank, n_features) array per mode


@dataclass(frozen=True, eq=False)
class SvdMap(FeatureMap[Components]):
    evidence_axes: ClassVar[tuple[str, ...]] = ("component",)

    preparation: Preparation
    rank: int
    sign: str
    scaling: str
    dtype: str
    bases: tuple[Basis, ...]  # one per mode

    @property
    def sample_shape(self) -> Shape:
        return self.preparation.sample_shape

    @property
    def scale(self) -> float:
        return self.preparation.scale

    @property
    def centre(self) -> float:
        return 0.0 if self.preparation.mean is None else float(np.abs(self.preparation.mean).max())

    @property
    def evidence_layout(self) -> EvidenceLayout:
        return EvidenceLayout("components", "each sample's strongest rank-one components")

    @property
    def modes(self) -> tuple[Mode, ...]:
        return tuple(Mode(None, (side,), axis) for axis, side in enumerate(self.sample_shape))

    @property
    def block_shapes(self) -> list[Shape]:
        """One block, or even and odd with symmetric signs."""
        return list(zip(*(basis.widths for basis in self.bases), strict=True))

    def terms(self, samples: Array) -> Components:
        return find_components(samples, self.preparation, self.rank, self.dtype)

    def term_features(self, components: Components) -> Blocks:
        """Return ``phi_j(u_i)`` for each component."""
        vectors, gains = components.mode_vectors(self.sign, self.scaling)
        modes = [basis.features(each) for basis, each in zip(self.bases, vectors, strict=True)]
        if gains is not None:
            modes = [[block * gains[..., None] for block in blocks] for blocks in modes]
        return list(zip(*modes, strict=True))

    def in_steps(self, components: Components) -> Iterator[tuple[slice, Blocks]]:
        """Yield rows with their ``term_features``, so few at a time that the kernel values stay in cache."""
        max_landmarks = max(len(basis.landmarks) for basis in self.bases)
        for rows in row_slices(len(components), self.rank * max_landmarks):
            yield rows, self.term_features(components.take(rows))

    def core(self, terms: Components) -> Array:
        core = np.empty((len(terms), self.core_size), self.dtype)
        for rows, blocks in self.in_steps(terms):
            np.concatenate(self._summed(blocks), axis=1, out=core[rows])
        return core

    def project(self, terms: Components, weights: Array) -> Array:
        steps = (np.concatenate(self._summed(blocks), axis=1) @ weights for _, blocks in self.in_steps(terms))
        return np.concatenate(list(steps))

    def nested_cores(self, samples: Array, shares: Sequence[float]) -> list[tuple[Array, float]]:
        """A smaller core has each mode's leading features. Its error is the mean over the modes and the terms."""
        vectors, weights = self.mode_vectors(samples)
        weights = weights.ravel()
        captured = []  # per mode and block: the share of k(u, u) in each feature
        for basis, each in zip(self.bases, vectors, strict=True):
            each = each.reshape(len(weights), -1).astype(np.float64)
            total = weights @ np.sum(each**2, axis=1) if basis.kernel.name == "linear" else weights.sum()
            captured.append([weights @ block**2 / (total or 1) for block in basis.features(each)])
        shapes = self.block_shapes
        blocks = np.split(np.arange(self.core_size), np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        nested = []
        for share in shares:
            corners = [tuple(map(slice, _shrunk_shape(shape, share))) for shape in shapes]
            parts = zip(blocks, shapes, corners, strict=True)
            positions = np.concatenate([block.reshape(shape)[corner].ravel() for block, shape, corner in parts])
            kept = sum(
                own[corner[mode]].sum()
                for mode, by_block in enumerate(captured)
                for own, corner in zip(by_block, corners, strict=True)
            )
            nested.append((positions, max(0.0, 1 - float(kept) / len(captured))))
        return nested

    def folded(self, factors: Sequence[Array], paired: bool, slot_means: Sequence[Array] | None = None) -> "ProductMap":
        bases = tuple(basis.combined(each) for basis, each in zip(self.bases, factors, strict=True))
        return self.products_of(
            bases, paired, None if slot_means is None else list(map(np.matmul, slot_means, factors))
        )

    def products_of(self, functions: tuple[Basis, ...], paired: bool, means: Sequence[Array] | None) -> "ProductMap":
        steps = self.preparation, self.rank, self.sign, self.scaling, self.dtype
        return ProductMap(*steps, functions, paired, None if means is None else tuple(means))

    def evidence(self, samples: Array, weights: Array) -> Array:
        evidence = np.empty((len(samples), weights.shape[1], self.rank), self.dtype)
        for rows, blocks in self.in_steps(self.terms(samples)):
            for index in range(self.rank):
                alone = [tuple(mode[:, index : index + 1] for mode in block) for block in blocks]
                evidence[rows, :, index] = np.concatenate(self._summed(alone), axis=1) @ weights
        return evidence

    def linear_sketch(self, terms: Components) -> Array:
        """Contract each sample's components with fixed rank-one tensors."""
        products = terms.strengths[:, :, None].astype(np.float64)
        for mode, directions in enumerate(terms.directions):
            random = np.random.RandomState(mode)  # its stream is the same in every release of numpy
            products = products * (directions @ random.standard_normal((directions.shape[-1], SKETCH_WIDTH)))
        return products.sum(axis=1)

    def mode_vectors(self, samples: Array) -> tuple[list[Array], Array]:
        components = self.terms(samples)
        vectors, gains = components.mode_vectors("first", self.scaling)
        return vectors, np.ones(components.strengths.shape) if gains is None else gains ** len(vectors)

    def mode_features(self, mode: int, vectors: Array) -> Array:
        return np.hstack(self.bases[mode].features(vectors))

    def n_entries(self, mode: int) -> int:
        return int(self.bases[mode].landmarks.shape[1])

    def as_patterns(self, mode: int, vectors: Array) -> Array:
        mode_map = self.preparation.mode_maps[mode]
        return vectors if mode_map is None else vectors @ np.linalg.pinv(mode_map)

    def _summed(self, blocks: Blocks) -> list[Array]:
        """Return the core's blocks, each flattened."""
        return [sum_of_outer_products(block) for block in blocks]


@dataclass(frozen=True, eq=False)
class ProductMap(SvdMap):
    """A map whose bases are fitted functions. Its core is their products with the blocks added up, which is small."""

    paired: bool  # True: function k of each mode. False: every combination, the last mode fastest.
    slot_means: tuple[Array, ...] | None  # per mode: (rank, n_functions), taken from the first block

    @property
    def core_size(self) -> int:
        return self.block_shapes[0][0] if self.paired else math.prod(self.block_shapes[0])

    def term_features(self, components: Components) -> Blocks:
        blocks = super().term_features(components)
        for values, means in zip(blocks[0], self.slot_means or (), strict=False):
            values -= means
        return blocks

    def _summed(self, blocks: Blocks) -> list[Array]:
        if self.paired:
            return [reduce(np.add, (reduce(np.multiply, block).sum(axis=1) for block in blocks))]
        return [reduce(np.add, map(sum_of_outer_products, blocks))]


def _shrunk_shape(shape: Shape, share: float) -> Shape:
    """Shrink the sides alike, to about a ``share`` of the entries. None falls below 2."""
    sides = list(shape)
    for done, mode in enumerate(np.argsort(shape)):  # the short sides first, so that the long ones make up for them
        sides[mode] = min(shape[mode], max(2, round(shape[mode] * share ** (1 / (len(shape) - done)))))
        share *= shape[mode] / max(sides[mode], 1)
    return tuple(sides)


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
