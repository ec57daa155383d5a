"""The terms one by one, for those who look into a model: each mode's vectors, features and patterns.

A place is its coordinates in the sample. A patch is its prepared entries, in the order (*sizes, n_channels), and a
window has its dilation after them. A patch of the second level is followed by the pixels around it, only so that it can
be drawn.
"""

import math
from dataclasses import dataclass

import numpy as np

from ntsdr_scale.arrays import Array, row_products
from ntsdr_scale.features.patches.level import Level, cut_patches, pick_patches, turned
from ntsdr_scale.features.patches.places import Cut
from ntsdr_scale.features.patches.preparation import Preparation
from ntsdr_scale.features.protocol import Mode, Shape


@dataclass(frozen=True, eq=False)
class Vectors:
    preparation: Preparation
    first: Level | None
    lasts: tuple[Level, ...]

    @property
    def patch_mode(self) -> int:
        layout = self.preparation.layout
        return (layout.channel_axis or 0) if len(layout.sample_shape) == 3 else 0

    @property
    def modes(self) -> tuple[Mode, ...]:
        layout, drawn = self.preparation.layout, list(self._drawn_sizes)
        if self._is_series:
            return Mode("window", (layout.full_channels, *drawn)), Mode("time", layout.full_lengths, *layout.place_axes)
        if layout.is_volume:
            lengths = layout.full_lengths
            return Mode("cube", tuple(drawn)), Mode("slice", lengths[:1], 0), Mode("place", lengths[1:])
        if layout.channel_axis is None:
            return Mode("patch", tuple(drawn)), Mode("place", layout.full_lengths)
        axes = zip(("row", "column"), layout.full_lengths, layout.place_axes, strict=True)
        modes = [Mode(name, (length,), axis) for name, length, axis in axes]
        drawn.insert(self.patch_mode, layout.full_channels)
        modes.insert(self.patch_mode, Mode("patch", tuple(drawn)))
        return tuple(modes)

    def n_entries(self, mode: int) -> int:
        if mode != self.patch_mode:
            return len(self._axes(mode))
        return len(self.lasts[0].mean) + self._is_series + (self._n_drawn if self.first else 0)

    def of(self, samples: Array, n_copies: int) -> tuple[list[Array], Array]:
        """Return the vectors, one (n, n_terms, n_entries) a mode, and the weights. A copy has its own places."""
        places = np.stack(np.meshgrid(*self._centres(), indexing="ij"), axis=-1).reshape(-1, len(self.lasts[0].cuts))
        places = np.tile(places, (len(samples), n_copies * len(self._cuttings), 1))
        patches = np.empty((*places.shape[:2], self.n_entries(self.patch_mode)))
        for row, picture in enumerate(self.preparation.pictures(samples, "float64")):
            patches[row] = np.vstack([self._patches(turned(picture, turn)) for turn in range(n_copies)])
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
    def _cuttings(self) -> list[tuple[Cut, ...]]:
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
        """Return which of the picture's lengths a mode of places stands for."""
        layout = self.preparation.layout
        if layout.is_volume:
            return [0] if mode == 1 else [1, 2]
        return [layout.place_axes.index(mode)] if len(layout.sample_shape) == 3 else list(range(len(layout.lengths)))

    def _lines(self) -> list[tuple[float, float]]:
        """Return for each length the first place and the step to the next, in the sample's own entries."""
        layout, lines = self.preparation.layout, []
        for axis, cut in enumerate(self.lasts[0].cuts):
            places = cut.first_centre + np.array([0.0, cut.stride])
            if self.first:
                below = self.first.cuts[axis]
                places = below.first_centre + below.stride * ((places + 0.5) * below.n_places / below.cells - 0.5)
            start, second = (places + 0.5) * layout.full_lengths[axis] / layout.lengths[axis] - 0.5
            lines.append((start, second - start))
        return lines

    def _centres(self) -> list[Array]:
        pairs = zip(self._lines(), self.lasts[0].cuts, strict=True)
        return [start + step * np.arange(cut.n_places) for (start, step), cut in pairs]

    def _patches(self, picture: Array) -> Array:
        """Return (n_terms, n_entries) for one copy."""
        source = self.first.pooled(picture) if self.first else picture
        rows = []
        for cuts in self._cuttings:
            parts = [cut_patches(source, cuts)]
            if self._is_series:
                parts.append(np.full((len(parts[0]), 1), cuts[0].dilation))
            if self.first:
                parts.append(pick_patches(picture, self._drawn_taps()))
            rows.append(np.concatenate(parts, axis=-1).reshape(-1, sum(part.shape[-1] for part in parts)))
        return np.vstack(rows)

    def _drawn_taps(self) -> list[Array]:
        layout, taps = self.preparation.layout, []
        for axis, (centres, size) in enumerate(zip(self._centres(), self._drawn_sizes, strict=True)):
            length = layout.lengths[axis]
            starts = np.round((centres + 0.5) * length / layout.full_lengths[axis] - size / 2).astype(int)
            taps.append(np.clip(starts[:, None] + np.arange(size), 0, length - 1))
        return taps
