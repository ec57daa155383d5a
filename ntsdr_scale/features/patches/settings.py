"""The settings of a map of patches, windows or cubes, and what they cost."""

import math
from dataclasses import dataclass
from typing import Any

from ntsdr_scale.features.patches.places import Cut
from ntsdr_scale.features.patches.preparation import ImageLayout
from ntsdr_scale.features.protocol import Cost, Shape

COPIES = {"none": 1, "mirror": 2, "flips": 4, "square": 8}  # each symmetry's turns are the first so many
MAX_AXES = 72  # of a whitened patch
ROUNDS = 6  # of k-means
POOL_PER_LANDMARK, SMALLEST_POOL, LARGEST_POOL = 60, 5000, 20_000
WORK_PER_KERNEL, WORK_PER_ENTRY, WORK_PER_VALUE = 56, 12, 120  # fitted to ``benchmarks.pictures stages``
BUNDLE_BYTES = 64  # of one value of all the pictures in a bundle: that of ``lanes.Lanes``
PANEL = 6  # columns that ``fused.py`` multiplies at a time: with AVX2 their sums fill 12 of the 16 registers
TILE = 32  # places of a line that it takes at a time


@dataclass(frozen=True)
class LevelSettings:
    cuts: tuple[Cut, ...]
    n_channels: int
    n_landmarks: int
    n_odd: int  # the odd part is nearly linear, so its leading features hold most of it
    alpha: float
    ridge: float  # of the whitening, as a share of the mean eigenvalue
    every_patch: bool = False  # is a landmark
    shape_only: bool = False  # each channel's own mean is taken off a patch, and small ripples count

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
        wanted = min(max(POOL_PER_LANDMARK * self.n_landmarks, SMALLEST_POOL), LARGEST_POOL)
        return self.n_landmarks if self.every_patch else wanted

    @property
    def work(self) -> float:
        """For one picture."""
        axes, count = min(self.n_entries, MAX_AXES), self.n_landmarks
        patch = self.n_entries * (WORK_PER_ENTRY + 2 * axes) - axes**2 + count * (2 * axes + WORK_PER_KERNEL)
        return self.n_places * patch + math.prod(self.grid) * count * (self.width + self.n_odd)

    @property
    def learning_work(self) -> float:
        entries, count = self.n_entries, self.n_landmarks
        patch = entries * (600 + 4 * entries) + ROUNDS * (count * (2 * min(entries, MAX_AXES) + 100) + 5000)
        return self.pool_size * patch + 100.0 * (entries**3 + count**3) + 3e8

    @property
    def learning_bytes(self) -> int:
        return 8 * (self.pool_size * (4 * self.n_entries + self.n_landmarks) + 12 * self.n_landmarks**2)


@dataclass(frozen=True)
class PatchSettings:
    layout: ImageLayout
    symmetry: str
    first: LevelSettings | None  # with two levels, the one whose sums are the picture that the last cuts
    lasts: tuple[LevelSettings, ...]  # side by side: one for a picture, and two for each dilation of a series

    @property
    def turns(self) -> range:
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
        return self.preparing_work + len(self.turns) * sum(level.work for level in self.levels)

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
        values = math.prod(layout.lengths) * layout.n_channels + 3 * sum(level.size for level in self.levels)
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
