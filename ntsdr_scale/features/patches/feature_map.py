"""The feature map of patches, windows and cubes, with its evidence maps and its mode vectors.

The compiled loop takes images in bundles, (n_bundles, *lengths, n_channels, n_lanes), with one image per SIMD lane.
numba is slow to import, so it is imported when the first bundle is made.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.sparse import csr_array

from ntsdr_scale.arrays import Array, row_products, row_slices
from ntsdr_scale.features.patches.level import Level, PatchAxis, cut_patches, oriented, pick_patches, unoriented
from ntsdr_scale.features.patches.settings import BUNDLE_BYTES, ImageLayout, ImagePreparation, along_lengths, core_shape
from ntsdr_scale.features.protocol import Cores, EvidenceLayout, FeatureMap, Mode, Shape
from ntsdr_scale.features.streaming import Samples

BATCH_VALUES = 2**19  # of the images that go through the levels together
Pooler = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class PatchMap(FeatureMap[Cores]):
    """``F(X) = mean over oriented copies of sum_i phi(u_i) x psi(v_i)``, with patches u_i at the places v_i."""

    preparation: ImagePreparation
    n_copies: int
    first: Level | None
    lasts: tuple[Level, ...]  # their features stand side by side in phi

    evidence_axes: ClassVar[tuple[str, ...]] = ("row", "column")
    evidence_text: ClassVar[str] = "small patches of each image, and where they lie"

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
        return float(np.abs(self.preparation.centers).max())

    @property
    def evidence_layout(self) -> EvidenceLayout:
        return EvidenceLayout("places", self.evidence_text, tuple(self.preparation.layout.place_axes))

    @property
    def modes(self) -> tuple[Mode, ...]:
        return self._vectors.modes

    @property
    def block_shapes(self) -> list[Shape]:
        return [core_shape(self.preparation.layout, self.lasts[0].grid, sum(level.width for level in self.lasts))]

    def terms(self, samples: Array) -> Cores:
        layout, lanes = self.preparation.layout, bundle_size(self.dtype)
        chains = [self._chains(orientation) for orientation in range(self.n_copies)]
        cores = np.empty((len(samples), self.core_size), self.dtype)
        step = lanes * max(1, BATCH_VALUES // (lanes * layout.size))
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

    def nested_cores(self, samples: Array, shares: Sequence[float]) -> list[tuple[Array, float]]:
        """A smaller core has the features of fewer landmarks in each last level, at all the places."""
        images = [
            self.first.pooled(each) if self.first else each for each in self.preparation.images(samples, self.dtype)
        ]
        patches = []
        for level in self.lasts:
            by_image = (cut_patches(image, level.cuts).reshape(-1, len(level.mean)) for image in images)
            patches.append(np.concatenate([each[np.linspace(0, len(each) - 1, 64).astype(int)] for each in by_image]))
        starts = np.cumsum([0, *(level.width for level in self.lasts)])
        entries = np.arange(self.core_size).reshape(self.block_shapes[0])
        nested = []
        for share in shares:
            kept, errors = zip(*map(Level.smaller, self.lasts, [share] * len(patches), patches), strict=True)
            features = np.concatenate([start + own for start, own in zip(starts, kept, strict=False)])
            nested.append((entries.take(features, self._vectors.patch_mode).ravel(), float(np.mean(errors))))
        return nested

    def evidence(self, samples: Array, weights: Array) -> Array:
        k, layout = weights.shape[1], self.preparation.layout
        by_feature = np.moveaxis(weights.reshape(*self.block_shapes[0], k), self._vectors.patch_mode, 0)
        parts = np.split(by_feature, np.cumsum([level.width for level in self.lasts])[:-1])
        out = np.empty((len(samples), k, *layout.full_lengths))
        explain = PixelEvidence(layout, self.first, self.lasts, parts, self.n_copies)
        for row, image in enumerate(self.preparation.images(samples, self.dtype)):
            out[row] = np.moveaxis(explain(image), -1, 0)
        return out

    def mode_vectors(self, samples: Array) -> tuple[list[Array], Array]:
        return self._vectors.of(samples, self.n_copies)

    def mode_features(self, mode: int, vectors: Array) -> Array:
        return self._vectors.features(mode, vectors)

    def n_entries(self, mode: int) -> int:
        return self._vectors.n_entries(mode)

    def as_patterns(self, mode: int, vectors: Array) -> Array:
        return self._vectors.patterns(mode, vectors)

    def _chains(self, orientation: int) -> list[Pooler]:
        """Return for each last level the function from bundled images to its sums."""
        if self.first is None:
            return [pooler(level, orientation) for level in self.lasts]
        first, last = pooler(self.first, orientation), pooler(self.lasts[0])
        return [lambda bundles: last(first(bundles))]

    @property
    def _vectors(self) -> "ModeVectors":
        return ModeVectors(self.preparation, self.first, self.lasts)


@dataclass(frozen=True, eq=False)
class WindowMap(PatchMap):
    evidence_axes: ClassVar[tuple[str, ...]] = ("time",)
    evidence_text: ClassVar[str] = "short stretches of each series, and when they come"


@dataclass(frozen=True, eq=False)
class CubeMap(PatchMap):
    evidence_axes: ClassVar[tuple[str, ...]] = ("slice", "row", "column")
    evidence_text: ClassVar[str] = "small cubes of each volume, and where they lie"


def bundle_size(dtype: str) -> int:
    return BUNDLE_BYTES // np.dtype(dtype).itemsize


def empty_bundles(shape: Shape, dtype: str) -> Array:
    """Return zeros that are aligned as the compiled loop needs them."""
    from ntsdr_scale.features.batched_svd.lanes import aligned_zeros
    from ntsdr_scale.features.compiled import compiler_is_off

    return np.zeros(shape, dtype) if compiler_is_off() else aligned_zeros(shape, np.dtype(dtype))


def to_bundles(preparation: ImagePreparation, samples: Samples, dtype: str) -> Array:
    """Prepare ``samples``. Zeros fill up the last bundle."""
    layout = preparation.layout
    lanes = bundle_size(dtype)
    bundles = empty_bundles((math.ceil(len(samples) / lanes), *layout.lengths, layout.n_channels, lanes), dtype)
    for row, image in enumerate(preparation.images(samples, dtype)):
        bundles[row // lanes, ..., row % lanes] = image
    return bundles


def from_bundles(bundles: Array, n: int) -> Array:
    """Return the first ``n`` images, (n, ...)."""
    return np.moveaxis(bundles, -1, 1).reshape(-1, *bundles.shape[1:-1])[:n]


def pooler(level: Level, orientation: int = 0, threads: int = 1) -> Pooler:
    """Return ``level.pooled(oriented(image, orientation))`` as a function from bundles to bundles."""
    from ntsdr_scale.features.compiled import compiler_is_off
    from ntsdr_scale.features.patches.fused import FusedLevel

    def plain(bundle: Array) -> Array:
        return np.stack([level.pooled(oriented(image, orientation)) for image in np.moveaxis(bundle, -1, 0)], axis=-1)

    if compiler_is_off():
        return lambda bundles: np.stack([plain(bundle) for bundle in bundles])
    return FusedLevel(level, orientation, threads)


class PixelEvidence:
    """A term adds ``phi(u)^T W psi(v)``. That is shared out among the entries from which its patch was made.

    ``weights`` holds W for each last level, (n_features, *grid, k).
    """

    def __init__(
        self, layout: ImageLayout, first: Level | None, lasts: Sequence[Level], weights: Sequence[Array], n_copies: int
    ):
        self._first = first
        self._lasts = lasts
        self._weights = weights
        self._n_copies = n_copies
        self._windows = [cut.windows().astype(weights[0].dtype) for cut in lasts[0].cuts]
        self._shares = [[cut.footprints().T for cut in level.cuts] for level in lasts]
        if first:
            beneath = [cut.footprints().T @ csr_array(cut.windows()) for cut in first.cuts]
            self._shares = [[below @ above for below, above in zip(beneath, self._shares[0], strict=True)]]
        self._blocks = [each.T for each in layout.blocks()]

    def __call__(self, image: Array) -> Array:
        """Return (*full_lengths, k) for one prepared image."""
        parts = []
        for orientation in range(self._n_copies):
            copy = self._first.pooled(oriented(image, orientation)) if self._first else oriented(image, orientation)
            for level, weights, shares in zip(self._lasts, self._weights, self._shares, strict=True):
                parts.append(unoriented(along_lengths(self._of_terms(level, copy, weights), shares), orientation))
        return along_lengths(np.sum(parts, axis=0) / self._n_copies, self._blocks)

    def _of_terms(self, level: Level, image: Array, weights: Array) -> Array:
        """Return (*n_places, k)."""
        patches, k = cut_patches(image, level.cuts), weights.shape[-1]
        flat, weights = patches.reshape(-1, patches.shape[-1]), weights.reshape(level.width, -1)
        values = np.empty((len(flat), k))
        for rows in row_slices(len(flat), max(weights.shape)):
            places = np.unravel_index(np.arange(rows.start, rows.stop), patches.shape[:-1])
            psi = row_products([windows[place] for windows, place in zip(self._windows, places, strict=True)])
            by_cell = (level.features(level.whitened(flat[rows])) @ weights).reshape(len(psi), -1, k)
            values[rows] = (psi[:, None] @ by_cell)[:, 0]
        return values.reshape(*patches.shape[:-1], k)


@dataclass(frozen=True, eq=False)
class ModeVectors:
    """The terms one by one, for inspecting a model: each mode's vectors, features and patterns.

    A place is its coordinates in the sample. A patch is its prepared entries, in the order (*sizes, n_channels), and a
    window has its dilation after them. A patch of the second level is followed by the pixels around it, for drawing.
    """

    preparation: ImagePreparation
    first: Level | None
    lasts: tuple[Level, ...]

    @property
    def patch_mode(self) -> int:
        layout = self.preparation.layout
        return (layout.channel_axis or 0) if len(layout.sample_shape) == 3 else 0

    @property
    def modes(self) -> tuple[Mode, ...]:
        layout = self.preparation.layout
        lengths = layout.full_lengths
        drawn = list(self._drawn_sizes)
        piece = partial(Mode, kind="pieces")
        place = partial(Mode, kind="coordinates")
        if self._is_series:
            return piece("window", (layout.full_channels, *drawn)), place("time", lengths, *layout.place_axes)
        if layout.is_volume:
            return piece("cube", tuple(drawn)), place("slice", lengths[:1], 0), place("place", lengths[1:])
        if layout.channel_axis is None:
            return piece("patch", tuple(drawn)), place("place", lengths)
        axes = zip(("row", "column"), lengths, layout.place_axes, strict=True)
        modes = [place(name, (length,), axis) for name, length, axis in axes]
        drawn.insert(self.patch_mode, layout.full_channels)
        modes.insert(self.patch_mode, piece("patch", tuple(drawn)))
        return tuple(modes)

    def n_entries(self, mode: int) -> int:
        if mode != self.patch_mode:
            return len(self._axes(mode))
        return len(self.lasts[0].mean) + self._is_series + (self._n_drawn if self.first else 0)

    def of(self, samples: Array, n_copies: int) -> tuple[list[Array], Array]:
        """Return the vectors, one (n, n_terms, n_entries) per mode, and the weights. A copy has its own places."""
        places = np.stack(np.meshgrid(*self._centers(), indexing="ij"), axis=-1).reshape(-1, len(self.lasts[0].cuts))
        places = np.tile(places, (len(samples), n_copies * len(self._distinct_axes), 1))
        patches = np.empty((*places.shape[:2], self.n_entries(self.patch_mode)))
        for row, image in enumerate(self.preparation.images(samples, "float64")):
            patches[row] = np.vstack([self._patches(oriented(image, orientation)) for orientation in range(n_copies)])
        order = len(self.preparation.layout.sample_shape)
        vectors = [patches if mode == self.patch_mode else places[..., self._axes(mode)] for mode in range(order)]
        return vectors, np.full(places.shape[:2], 1 / n_copies)

    def features(self, mode: int, vectors: Array) -> Array:
        if mode != self.patch_mode:
            cuts, lines = self.lasts[0].cuts, self._lines()
            pairs = zip(self._axes(mode), vectors.T, strict=True)
            return row_products([cuts[axis].windows((at - lines[axis][0]) / lines[axis][1]) for axis, at in pairs])
        parts = [level.features(level.whitened(vectors[:, : len(level.mean)])) for level in self.lasts]
        if self._is_series:  # a window has features at its own dilation alone
            misses = np.abs(vectors[:, -1:] - [level.cuts[0].dilation for level in self.lasts])
            parts = [part * own[:, None] for part, own in zip(parts, misses.min(axis=1) == misses.T, strict=True)]
        return np.hstack(parts)

    def patterns(self, mode: int, vectors: Array) -> Array:
        """Return a patch in the samples' own values, and a place as a bump."""
        layout = self.preparation.layout
        if mode != self.patch_mode:
            distances = [
                (np.arange(layout.full_lengths[axis]) - at[:, None]) / self._lines()[axis][1]
                for axis, at in zip(self._axes(mode), vectors.T, strict=True)
            ]
            return row_products([np.exp(-0.5 * each**2) for each in distances])
        entries = vectors[:, -self._n_drawn :] if self.first else vectors[:, : self._n_drawn]
        values = self.preparation.restored(entries.reshape(len(vectors), -1, layout.n_channels))
        return (values if self.patch_mode else values.swapaxes(1, 2)).reshape(len(vectors), -1)

    @property
    def _is_series(self) -> bool:
        return len(self.lasts[0].cuts) == 1

    @property
    def _distinct_axes(self) -> list[tuple[PatchAxis, ...]]:
        """Levels that cut alike share their terms."""
        return list(dict.fromkeys(level.cuts for level in self.lasts))

    @property
    def _drawn_sizes(self) -> Shape:
        if self.first is None:
            return tuple(cut.size for cut in self.lasts[0].cuts)
        pairs = zip(self.lasts[0].cuts, self.first.cuts, strict=True)
        return tuple(round(last.size * first.length / first.cells) + first.size - 1 for last, first in pairs)

    @property
    def _n_drawn(self) -> int:
        return math.prod(self._drawn_sizes) * self.preparation.layout.n_channels

    def _axes(self, mode: int) -> list[int]:
        """Return which of the image's lengths a mode of places stands for."""
        layout = self.preparation.layout
        if layout.is_volume:
            return [0] if mode == 1 else [1, 2]
        return [layout.place_axes.index(mode)] if len(layout.sample_shape) == 3 else list(range(len(layout.lengths)))

    def _lines(self) -> list[tuple[float, float]]:
        """Return for each length the first place and the step to the next, in the sample's own entries."""
        layout, lines = self.preparation.layout, []
        for axis, cut in enumerate(self.lasts[0].cuts):
            places = cut.first_center + np.array([0.0, cut.stride])
            if self.first:
                below = self.first.cuts[axis]
                places = below.first_center + below.stride * ((places + 0.5) * below.n_places / below.cells - 0.5)
            start, second = (places + 0.5) * layout.full_lengths[axis] / layout.lengths[axis] - 0.5
            lines.append((start, second - start))
        return lines

    def _centers(self) -> list[Array]:
        pairs = zip(self._lines(), self.lasts[0].cuts, strict=True)
        return [start + step * np.arange(cut.n_places) for (start, step), cut in pairs]

    def _patches(self, image: Array) -> Array:
        """Return (n_terms, n_entries) for one copy."""
        source = self.first.pooled(image) if self.first else image
        rows = []
        for cuts in self._distinct_axes:
            parts = [cut_patches(source, cuts)]
            if self._is_series:
                parts.append(np.full((len(parts[0]), 1), cuts[0].dilation))
            if self.first:
                parts.append(pick_patches(image, self._drawn_taps()))
            rows.append(np.concatenate(parts, axis=-1).reshape(-1, sum(part.shape[-1] for part in parts)))
        return np.vstack(rows)

    def _drawn_taps(self) -> list[Array]:
        layout, taps = self.preparation.layout, []
        for axis, (centers, size) in enumerate(zip(self._centers(), self._drawn_sizes, strict=True)):
            length = layout.lengths[axis]
            starts = np.round((centers + 0.5) * length / layout.full_lengths[axis] - size / 2).astype(int)
            taps.append(np.clip(starts[:, None] + np.arange(size), 0, length - 1))
        return taps
