"""From samples as they are stored to pictures: channels last, averaged down, and in units of their own spread."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from ntsdr_scale.arrays import Array, descending_eigh, row_slices
from ntsdr_scale.features.protocol import Shape

MAX_CHANNELS = 32  # more are projected on their principal axes
SPREAD_VALUES = 2**21  # of the pilot, for the channels' mean and spread
FARTHEST = 1e8  # in spreads; values are clipped there, so that no square overflows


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
class Preparation:
    layout: ImageLayout
    centres: Array  # (full_channels,)
    scales: Array  # (full_channels,)
    projection: Array | None  # (full_channels, n_channels)

    def pictures(self, samples: Array, dtype: str) -> Iterator[Array]:
        """Yield each sample as (*lengths, n_channels). The work is in float64, so an offset costs no digits."""
        # numpy is slow to broadcast along a short last axis, so whole lines are worked on.
        centres, gains = (np.tile(each, self.layout.lengths[-1]) for each in (self.centres, 1 / self.scales))
        for rows in row_slices(len(samples), math.prod(self.layout.sample_shape), values=2**16):
            values = self.layout.averaged(samples[rows])
            lines = values.reshape(-1, len(centres))
            lines -= centres
            lines *= gains
            np.clip(lines, -FARTHEST, FARTHEST, out=lines)
            yield from (values if self.projection is None else values @ self.projection).astype(dtype, copy=False)

    def restored(self, values: Array) -> Array:
        """Turn (..., n_channels) back into (..., full_channels), in the samples' units."""
        return (values if self.projection is None else values @ self.projection.T) * self.scales + self.centres


def along_lengths(picture: Array, matrices: Sequence[csr_array]) -> Array:
    """Multiply each length of (*lengths, n_channels) by its matrix, (new_length, length)."""
    for axis, matrix in enumerate(matrices):
        moved = picture.swapaxes(0, axis)
        picture = (matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]).swapaxes(0, axis)
    return np.ascontiguousarray(picture)


@lru_cache(16)
def _averaging(full: int, kept: int) -> csr_array:
    edges = np.arange(kept + 1) * full // kept
    return csr_array((np.repeat(1 / np.diff(edges), np.diff(edges)), np.arange(full), edges))


def fit_preparation(layout: ImageLayout, samples: Array) -> Preparation:
    some = samples[:: math.ceil(samples.size / SPREAD_VALUES)]
    values = np.ascontiguousarray(layout.averaged(some).reshape(-1, layout.full_channels).T)
    peaks = np.maximum(np.abs(values).max(axis=1), np.finfo(float).tiny)
    values /= peaks[:, None]  # squares neither overflow nor vanish
    centres, spreads = values.mean(axis=1), values.std(axis=1)
    varying = spreads > 1e-13
    # A constant channel takes the others' scale.
    scales = np.where(varying, spreads * peaks, (spreads * peaks)[varying].max(initial=0) or np.abs(some[0]).max() or 1)
    preparation = Preparation(layout, centres * peaks, scales, None)
    if layout.n_channels == layout.full_channels:
        return preparation
    values = (values - centres[:, None]) * (peaks / scales)[:, None]
    return replace(preparation, projection=descending_eigh(values @ values.T)[1][:, : layout.n_channels].copy())
