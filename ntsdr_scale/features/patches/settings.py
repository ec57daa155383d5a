"""How samples become standardized images, the settings of a patch map, and what they cost."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ntsdr_scale.arrays import Array, descending_eigh, row_slices
from ntsdr_scale.features.patches.level import PatchAxis
from ntsdr_scale.features.protocol import Cost, Shape
from ntsdr_scale.features.streaming import Samples, StreamedSamples

MAX_CHANNELS = 32  # more are projected on their principal axes
SPREAD_VALUES = 2**21  # of the pilot, for the channels' mean and spread
MIN_SPREAD_ROWS = 16
MAX_STANDARD_SCORE = 1e8  # in spreads; values are clipped there, so that no square overflows
COPIES = {"none": 1, "mirror": 2, "flips": 4, "square": 8}  # how many orientations each symmetry averages over
MAX_AXES = 72  # of a whitened patch
KMEANS_ROUNDS = 6  # of k-means
POOL_PER_LANDMARK, MIN_POOL, MAX_POOL = 60, 5000, 20_000
WORK_PER_KERNEL, WORK_PER_ENTRY, WORK_PER_VALUE = 56, 12, 120  # fitted to ``benchmarks.images stages``
BUNDLE_BYTES = 64  # of one value of all the images in a bundle: that of ``lanes.Lanes``


@dataclass(frozen=True)
class ImageLayout:
    """Which axis of a sample holds the channels, and how many entries a side are averaged into one."""

    sample_shape: Shape
    channel_axis: int | None
    shrink: int = 1

    @property
    def place_axes(self) -> list[int]:
        return [axis for axis in range(len(self.sample_shape)) if axis != self.channel_axis]

    @property
    def is_volume(self) -> bool:
        return len(self.place_axes) == 3

    @property
    def full_lengths(self) -> Shape:
        return tuple(self.sample_shape[axis] for axis in self.place_axes)

    @property
    def lengths(self) -> Shape:
        return tuple(length // self.shrink for length in self.full_lengths)

    @property
    def full_channels(self) -> int:
        return 1 if self.channel_axis is None else self.sample_shape[self.channel_axis]

    @property
    def n_channels(self) -> int:
        return min(self.full_channels, MAX_CHANNELS)

    @property
    def size(self) -> int:
        """The number of values of a prepared image."""
        return math.prod(self.lengths) * self.n_channels

    def blocks(self) -> list[csr_array]:
        """Return for each length the matrix that averages it down, (length, full_length)."""
        return [_averaging(full, kept) for full, kept in zip(self.full_lengths, self.lengths, strict=True)]

    def averaged(self, samples: Array) -> Array:
        """Return a new array (n, *lengths, full_channels) in float64."""
        values = samples.reshape(len(samples), *self.sample_shape)
        values = values[..., None] if self.channel_axis is None else np.moveaxis(values, 1 + self.channel_axis, -1)
        values = values.astype(np.float64, order="C")
        return values if self.shrink == 1 else np.stack([along_lengths(each, self.blocks()) for each in values])


@dataclass(frozen=True, eq=False)
class ImagePreparation:
    layout: ImageLayout
    centers: Array  # (full_channels,)
    scales: Array  # (full_channels,)
    projection: Array | None  # (full_channels, n_channels)

    def images(self, samples: Samples, dtype: str) -> Iterator[Array]:
        """Yield each sample as (*lengths, n_channels). The work is in float64, so an offset costs no digits."""
        # numpy is slow to broadcast along a short last axis, so whole lines are worked on.
        centers, gains = (np.tile(each, self.layout.lengths[-1]) for each in (self.centers, 1 / self.scales))
        for rows in row_slices(len(samples), math.prod(self.layout.sample_shape), values=2**16):
            values = self.layout.averaged(samples[rows])
            lines = values.reshape(-1, len(centers))
            lines -= centers
            lines *= gains
            np.clip(lines, -MAX_STANDARD_SCORE, MAX_STANDARD_SCORE, out=lines)
            yield from (values if self.projection is None else values @ self.projection).astype(dtype, copy=False)

    def restored(self, values: Array) -> Array:
        """Turn (..., n_channels) back into (..., full_channels), in the samples' units."""
        return (values if self.projection is None else values @ self.projection.T) * self.scales + self.centers


def along_lengths(image: Array, matrices: Sequence[csr_array]) -> Array:
    """Multiply each length of (*lengths, n_channels) by its matrix, (new_length, length)."""
    for axis, matrix in enumerate(matrices):
        moved = image.swapaxes(0, axis)
        image = (matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]).swapaxes(0, axis)
    return np.ascontiguousarray(image)


@lru_cache(16)
def _averaging(full: int, kept: int) -> csr_array:
    edges = np.arange(kept + 1) * full // kept
    return csr_array((np.repeat(1 / np.diff(edges), np.diff(edges)), np.arange(full), edges))


def fit_image_preparation(layout: ImageLayout, samples: Samples) -> ImagePreparation:
    """Estimate each channel's mean and spread, and the projection of many channels, from some of the samples."""
    step = math.ceil(math.prod(samples.shape) / SPREAD_VALUES)
    if isinstance(samples, StreamedSamples):  # take some pixels of several samples, not all of one
        some = samples[:: max(1, min(step, len(samples) // MIN_SPREAD_ROWS))]
        thinning = (len(some) * layout.size // SPREAD_VALUES) | 1
    else:
        some = samples[::step]
        thinning = 1
    blocks = (layout.averaged(some[rows]) for rows in row_slices(len(some), some[0].size))
    pixels = np.concatenate([block.reshape(-1, layout.full_channels)[::thinning].copy() for block in blocks])
    values = np.ascontiguousarray(pixels.T)
    peaks = np.maximum(np.abs(values).max(axis=1), np.finfo(float).tiny)
    values /= peaks[:, None]  # squares neither overflow nor vanish
    centers, spreads = values.mean(axis=1), values.std(axis=1)
    varying = spreads > 1e-13
    # A constant channel takes the others' scale.
    scales = np.where(varying, spreads * peaks, (spreads * peaks)[varying].max(initial=0) or np.abs(some[0]).max() or 1)
    preparation = ImagePreparation(layout, centers * peaks, scales, None)
    if layout.n_channels == layout.full_channels:
        return preparation
    values = (values - centers[:, None]) * (peaks / scales)[:, None]
    return replace(preparation, projection=descending_eigh(values @ values.T)[1][:, : layout.n_channels].copy())


@dataclass(frozen=True)
class LevelSettings:
    cuts: tuple[PatchAxis, ...]
    n_channels: int
    n_landmarks: int
    n_odd: int  # the odd part is nearly linear, so its leading features hold most of it
    alpha: float
    ridge: float  # of the whitening, as a share of the mean eigenvalue
    every_patch: bool = False  # exact mode: every patch is a landmark
    shape_only: bool = False  # each channel's mean is removed from a patch

    @property
    def grid(self) -> Shape:
        return tuple(cut.cells for cut in self.cuts)

    @property
    def width(self) -> int:
        return self.n_landmarks + self.n_odd

    @property
    def size(self) -> int:
        return self.width * math.prod(self.grid)

    @property
    def n_places(self) -> int:
        return math.prod(cut.n_places for cut in self.cuts)

    @property
    def n_entries(self) -> int:
        return self.n_channels * math.prod(cut.size for cut in self.cuts)

    @property
    def pool_size(self) -> int:
        """How many of the pilot's patches it learns from."""
        wanted = min(max(POOL_PER_LANDMARK * self.n_landmarks, MIN_POOL), MAX_POOL)
        return self.n_landmarks if self.every_patch else wanted

    @property
    def work(self) -> float:
        """For one image."""
        axes, count = min(self.n_entries, MAX_AXES), self.n_landmarks
        patch = self.n_entries * (WORK_PER_ENTRY + 2 * axes) - axes**2 + count * (2 * axes + WORK_PER_KERNEL)
        return self.n_places * patch + math.prod(self.grid) * count * (self.width + self.n_odd)

    @property
    def learning_work(self) -> float:
        entries, count = self.n_entries, self.n_landmarks
        patch = entries * (600 + 4 * entries) + KMEANS_ROUNDS * (count * (2 * min(entries, MAX_AXES) + 100) + 5000)
        return self.pool_size * patch + 100.0 * (entries**3 + count**3) + 3e8

    @property
    def learning_bytes(self) -> int:
        return 8 * (self.pool_size * (4 * self.n_entries + self.n_landmarks) + 12 * self.n_landmarks**2)


@dataclass(frozen=True)
class PatchSettings:
    layout: ImageLayout
    symmetry: str
    first: LevelSettings | None  # with two levels, the one whose sums are the image that the last cuts
    lasts: tuple[LevelSettings, ...]  # side by side: one for an image, and two for each dilation of a series

    @property
    def orientations(self) -> range:
        return range(8 if self.symmetry == "flips" and self.layout.is_volume else COPIES[self.symmetry])

    @property
    def levels(self) -> tuple[LevelSettings, ...]:
        return (self.first, *self.lasts) if self.first else self.lasts

    @property
    def core_size(self) -> int:
        return sum(level.size for level in self.lasts)

    @property
    def preparing_work(self) -> float:
        layout = self.layout
        projecting = (layout.n_channels < layout.full_channels) * 4 * layout.n_channels
        return math.prod(layout.sample_shape) * (WORK_PER_VALUE + projecting / layout.shrink**2)

    @property
    def work(self) -> float:
        """For one sample."""
        return self.preparing_work + len(self.orientations) * sum(level.work for level in self.levels)

    def params(self) -> dict[str, Any]:
        cut, last, layout = self.levels[0].cuts[0], self.lasts[0], self.layout
        count = sum(level.n_landmarks for level in self.lasts if level.cuts == last.cuts)
        params: dict[str, Any] = {"patch_size": cut.size, "stride": cut.stride}
        params |= {"grid": max(last.grid), "n_landmarks": count}
        if len(layout.lengths) == 1:
            return params
        params |= {"shrink": layout.shrink, "symmetry": self.symmetry}
        if layout.is_volume:
            return params
        side = None if layout.channel_axis is None else "last" if layout.channel_axis else "first"
        return params | {"depth": 2 if self.first else 1, "channel_axis": side}

    def cost(self, sample_shape: Shape) -> Cost:
        last, layout = self.lasts[0], self.layout
        widths = core_shape(layout, last.grid, sum(level.width for level in self.lasts))
        remedy = "Use exact=False, fewer samples or a lower grid" if last.every_patch else "Lower n_landmarks or grid"
        values = layout.size + 3 * sum(level.size for level in self.levels)
        scratch = 2**24 + BUNDLE_BYTES * values + 24 * math.prod(sample_shape) + 48 * last.n_landmarks**2
        return Cost(widths, self.core_size, self.work, 0.0, self.core_size, remedy, scratch)


def core_shape(layout: ImageLayout, grid: Shape, width: int) -> Shape:
    """A sample of two axes has the modes patch and place. With three, the patch stands where the channels do.

    A volume has the cube, the slice and the place in the slice.
    """
    if layout.is_volume:
        return width, grid[0], math.prod(grid[1:])
    if len(layout.sample_shape) == 2:
        return width, math.prod(grid)
    return (*grid, width) if layout.channel_axis else (width, *grid)
