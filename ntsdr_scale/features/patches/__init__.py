"""A sample's terms are an image's small patches, a series' short windows or a volume's small cubes, with their places.

This is the convolutional kernel network of Mairal, Koniusz, Harchaoui and Schmid (2014) and Mairal (2016), with the
whitening of Coates, Lee and Ng (2011).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from ntsdr_scale.features.patches.builder import MIN_SIDE, LocalDecomposition, patch_axis
from ntsdr_scale.features.patches.feature_map import CubeMap, PatchMap, WindowMap
from ntsdr_scale.features.patches.level import Level, PatchAxis
from ntsdr_scale.features.patches.settings import COPIES, ImageLayout, ImagePreparation, LevelSettings, PatchSettings
from ntsdr_scale.features.protocol import Request, Shape, Stage
from ntsdr_scale.stored import Stored

FEW_CHANNELS = 4
MIN_AUTO_SIDE, MAX_IMAGE_ASPECT, MAX_VOLUME_ASPECT = 8, 3, 4  # "auto" takes other shapes for plain tensors
IMAGE_SIDE, VOLUME_SIDE = 64, 14  # larger samples are averaged down, or strided, to about this many places per side
FULL_RESOLUTION_PLACES = 128  # per side, of an image that is strided and not averaged
SMALL_SIDE, TWO_LEVEL_SIDE = 16, 24
TWO_LEVEL_SAMPLES, MANY_SAMPLES = 1000, 20_000
MAX_LANDMARKS = 252
QUICK_WORK, QUICK_VOLUME_WORK = 2.5e11, 1.5e12  # of a pass that takes some seconds
ALPHA, RIDGE, SECOND_RIDGE = 2.0, 0.05, 0.01
FIRST_LANDMARKS, FIRST_ODD = 18, 6
FIRST_CELL, MIN_FIRST_CELLS, MAX_FIRST_CELLS = 4, 8, 16

MIN_AUTO_TIMES, MAX_AUTO_CHANNELS = 16, 16  # with more channels, a window has too many entries for a few landmarks
WINDOW_SIZE = 9
MAX_PLACES = 2048
MAX_SCORED_DILATIONS = 4
MAX_WINDOW_LANDMARKS = 132
WINDOW_ALPHA, WINDOW_RIDGE = 4.0, 0.02


class PatchDecomposition(LocalDecomposition):
    name = "patches"
    stored = (
        Stored("patch_layout", ImageLayout, "sample_shape channel_axis shrink"),
        Stored("patch_cut", PatchAxis, "length size stride cells dilation padded"),
        Stored(
            "patch_level_settings",
            LevelSettings,
            "cuts n_channels n_landmarks n_odd alpha ridge every_patch shape_only",
        ),
        Stored("patch_settings", PatchSettings, "layout symmetry first lasts"),
        Stored("patch_preparation", ImagePreparation, "layout centres=centers scales projection"),
        Stored("patch_level", Level, "cuts mean whitener landmarks alpha basis offset"),
        Stored("patch_map", PatchMap, "preparation n_copies first lasts"),
    )
    parameters = "patch_size", "stride", "grid", "depth", "n_landmarks", "shrink", "symmetry", "channel_axis"
    choices = {"symmetry": tuple(COPIES), "channel_axis": ("first", "last")}
    map_type = PatchMap
    grids = 1, 2, 3, 4, 6
    default_grid = 3

    def __init__(self, request: Request):
        super().__init__(request)
        shape = request.sample_shape
        if len(shape) > 3 or (len(shape) == 2 and self.values["channel_axis"]):
            raise ValueError(
                f"decomposition='patches' takes (rows, columns), or those with channels first or last, but the samples "
                f"are {shape}. " + ("Use decomposition='svd'." if len(shape) > 3 else "Leave channel_axis out.")
            )
        self.layout = ImageLayout(shape, request.spec.channel_axis)
        self._check()

    @classmethod
    def suits(cls, request: Request) -> bool:
        if not request.spec.may_be("image"):
            return False
        lengths = ImageLayout(request.sample_shape, request.spec.channel_axis).full_lengths
        return min(lengths) >= MIN_AUTO_SIDE and max(lengths) <= MAX_IMAGE_ASPECT * min(lengths)

    @property
    def default_core_size(self) -> int:
        n = self.request.n
        return 1728 if n >= MANY_SAMPLES and not self.request.joined else 1152 if n >= TWO_LEVEL_SAMPLES else 576

    def prior(self) -> float:
        """Patches gain more than the SVD from samples beyond the pilot. A small matrix may be no image at all."""
        if min(self.layout.lengths) < SMALL_SIDE:
            return 0.0
        return 20.0 if self.request.n >= MANY_SAMPLES else 3.0

    def settings(self, **chosen: Any) -> PatchSettings:
        values = self.chosen(chosen)
        n = self.request.n
        layout = ImageLayout(self.layout.sample_shape, self.layout.channel_axis, values["shrink"] or self._shrink())
        lengths = layout.lengths
        side = min(lengths)
        grid = values["grid"]
        stride = values["stride"] or max(1, round(_mean_side(lengths) / IMAGE_SIDE))
        deep = n >= TWO_LEVEL_SAMPLES and side >= TWO_LEVEL_SIDE * stride and grid < MIN_FIRST_CELLS
        depth = values["depth"] or 1 + deep
        small = depth == 2 or side < SMALL_SIDE or layout.n_channels > FEW_CHANNELS
        size = values["patch_size"] or (3 if small else 5)
        symmetry = values["symmetry"] or "none"
        counts = values["n_landmarks"], min(MAX_LANDMARKS, max(48, n // 4))
        if depth == 1:
            cuts = tuple(patch_axis(length, size, stride, grid) for length in lengths)
            lasts = self.last_levels([cuts], layout.n_channels, *counts, ALPHA, RIDGE)
            return PatchSettings(layout, symmetry, None, lasts)
        cells = [min(max(length // stride // FIRST_CELL, MIN_FIRST_CELLS), MAX_FIRST_CELLS) for length in lengths]
        fine = tuple(
            patch_axis(length, size, stride, max(count, grid + 1)) for length, count in zip(lengths, cells, strict=True)
        )
        first = LevelSettings(fine, layout.n_channels, FIRST_LANDMARKS, FIRST_ODD, ALPHA, RIDGE)
        cuts = tuple(patch_axis(length, min(2, length), 1, grid, padded=False) for length in first.grid)
        lasts = self.last_levels([cuts], first.width, *counts, ALPHA, SECOND_RIDGE)
        return PatchSettings(layout, symmetry, first, lasts)

    def initial_candidates(self) -> list[PatchSettings]:
        """Averaging down removes fine detail, such as noise or blur, so a search also tries the full resolution."""
        candidates = super().initial_candidates()
        if self.request.searched and candidates[0].layout.shrink > 1 and not self.values["shrink"]:
            candidates += self.line(candidates[-1], self._own_resolution)
        return candidates

    def stages(self) -> Sequence[Stage[PatchSettings]]:
        if self.request.n >= MANY_SAMPLES:  # two levels have won on all such collections that were tried
            return self._scales, self.other_grids, self._symmetries, self.larger_cores
        return self._scales, self.other_grids, self._depths, self._symmetries

    @property
    def _own_resolution(self) -> dict[str, int]:
        return {"shrink": 1, "stride": max(1, round(_mean_side(self.layout.full_lengths) / FULL_RESOLUTION_PLACES))}

    def _scales(self, best: PatchSettings) -> Iterator[list[PatchSettings]]:
        """Try a finer and a coarser scale of an image that is averaged down."""
        if (shrink := best.layout.shrink) > 1:
            yield self.line(best, {"shrink": max(2, math.isqrt(shrink)), "stride": None})
            yield self.line(best, {"shrink": 2 * shrink, "stride": None})

    def _depths(self, best: PatchSettings) -> Iterator[list[PatchSettings]]:
        if min(best.layout.lengths) >= SMALL_SIDE:
            yield self.line(best, {"depth": 1 if best.first else 2, "patch_size": None})

    def _symmetries(self, best: PatchSettings) -> Iterator[list[PatchSettings]]:
        """Each copy costs as much as the image. The defaults take more than two only where the pass stays short."""
        square = len(set(best.layout.full_lengths)) == 1
        line = self.line(best, *({"symmetry": name} for name in ("mirror", "flips", "square")[: 2 + square]))
        most = math.inf if self.values["n_landmarks"] else max(QUICK_WORK / self.request.n, 2 * best.work)
        yield [each for each in line if each.work - each.preparing_work <= most]

    def _shrink(self) -> int:
        """Bring the side to between one and two ``IMAGE_SIDE``.

        A search averages no more than that needs, and strides instead, so that a larger copy of an image is not seen
        more coarsely. The user's ``patch_size`` and ``stride`` count its own pixels, unless ``shrink`` is given too.
        """
        lengths = self.layout.full_lengths
        if self.values["patch_size"] or self.values["stride"]:
            return 1
        side = int(_mean_side(lengths))
        shrink = side // (2 * IMAGE_SIDE) + 1 if self.request.searched else side // IMAGE_SIDE
        return max(1, min(shrink, min(lengths) // SMALL_SIDE))

    def _check(self) -> None:
        given, lengths = self.values, self.layout.full_lengths
        size, shrink = given["patch_size"] or MIN_SIDE, given["shrink"] or 1
        if min(lengths) // shrink < size:
            remedy = "Lower shrink" if shrink > 1 else "Lower patch_size" if size > MIN_SIDE else "Check the shape"
            raise ValueError(
                f"The images have {lengths[0] // shrink} x {lengths[1] // shrink} pixels, which is smaller than a "
                f"patch of patch_size={size}. {remedy}, or use decomposition='windows' or 'svd'."
            )
        if (given["depth"] or 1) > 2:
            raise ValueError(f"depth cannot be {given['depth']}. Give 1 or 2.")
        if given["symmetry"] == "square" and lengths[0] != lengths[1]:
            raise ValueError(
                f"symmetry='square' needs square images, but these are {lengths[0]} x {lengths[1]}. Use 'flips'."
            )


def _mean_side(lengths: Shape) -> float:
    return math.sqrt(math.prod(lengths))


class WindowDecomposition(LocalDecomposition):
    name = "windows"
    stored = (Stored("window_map", WindowMap, "preparation n_copies first lasts"),)  # the rest is that of patches
    parameters = "patch_size", "stride", "grid", "n_landmarks"
    map_type = WindowMap
    grids = 1, 2, 4, 8
    default_grid = 1

    def __init__(self, request: Request):
        super().__init__(request)
        if len(request.sample_shape) != 2:
            raise ValueError(
                f"decomposition='windows' takes (channels, times), but the samples are {request.sample_shape}. "
                "Reshape them, or use decomposition='patches' or 'svd'."
            )
        self.layout = _series_layout(request)
        (length,) = self.layout.lengths
        size = self.values["patch_size"] or MIN_SIDE
        if length < size:
            raise ValueError(
                f"The series have {length} times, which is shorter than a window of patch_size={size}. "
                "Check that a sample is (channels, times), lower patch_size, or use decomposition='svd'."
            )

    @classmethod
    def suits(cls, request: Request) -> bool:
        if not request.spec.may_be("series"):
            return False
        layout = _series_layout(request)
        channels = layout.full_channels
        (length,) = layout.lengths
        return channels <= MAX_AUTO_CHANNELS and length >= max(MIN_AUTO_TIMES, 3 * channels // 2)

    def prior(self) -> float:
        return 1.0

    def settings(self, **chosen: Any) -> PatchSettings:
        values = self.chosen(chosen)
        (length,) = self.layout.lengths
        size = values["patch_size"] or min(WINDOW_SIZE, length)
        stride = values["stride"] or (length // MAX_PLACES) | 1  # an even one would miss every other time of a dilation
        count = ((length - 1) // (size - 1)).bit_length() if size > 1 else 1
        cuts = [(patch_axis(length, size, stride, values["grid"], 2**power),) for power in range(count)]
        levels = self.last_levels(
            cuts, self.layout.n_channels, values["n_landmarks"], MAX_WINDOW_LANDMARKS, WINDOW_ALPHA, WINDOW_RIDGE
        )
        return PatchSettings(self.layout, "none", None, tuple(half for level in levels for half in _halves(level)))

    def proxy_settings(self, settings: PatchSettings, rows: int) -> PatchSettings:
        """A long series of several channels is scored at every other dilation, as neighboring ones overlap."""
        proxy = super().proxy_settings(settings, rows)
        dilations = sorted({level.cuts[0].dilation for level in proxy.lasts})
        if self.layout.n_channels == 1 or len(dilations) <= MAX_SCORED_DILATIONS or self.request.exact:
            return proxy
        return replace(proxy, lasts=tuple(level for level in proxy.lasts if level.cuts[0].dilation in dilations[::2]))

    def stages(self) -> Sequence[Stage[PatchSettings]]:
        return self.other_grids, self.larger_cores


def _halves(level: LevelSettings) -> list[LevelSettings]:
    """Half of the landmarks see a window as it is, and half see its shape alone, which no drift changes."""
    if level.every_patch or level.n_landmarks == 1 or level.cuts[0].size == 1:
        return [level]
    counts = (level.n_landmarks + 1) // 2, level.n_landmarks // 2
    return [replace(level, n_landmarks=m, n_odd=m, shape_only=bool(second)) for second, m in enumerate(counts)]


def _series_layout(request: Request) -> ImageLayout:
    """A vector comes as (p, 1), and is a series of one channel."""
    times_first = request.sample_shape[1] == 1 or request.spec.time_axis == 0
    return ImageLayout(request.sample_shape, int(times_first))


class CubeDecomposition(LocalDecomposition):
    name = "cubes"
    stored = (Stored("cube_map", CubeMap, "preparation n_copies first lasts"),)
    parameters = "patch_size", "stride", "grid", "n_landmarks", "shrink", "symmetry"
    choices = {"symmetry": ("none", "flips")}
    map_type = CubeMap
    grids = 1, 2, 3, 4
    default_grid = 2

    def __init__(self, request: Request):
        super().__init__(request)
        shape = request.sample_shape
        if len(shape) != 3:
            raise ValueError(
                f"decomposition='cubes' takes volumes of three axes, but the samples are {shape}. "
                "Use decomposition='patches' or 'svd'."
            )
        size, shrink = self.values["patch_size"] or MIN_SIDE, self.values["shrink"] or 1
        if min(shape) // shrink < size:
            remedy = "Lower shrink" if shrink > 1 else "Lower patch_size" if size > MIN_SIDE else "Check the shape"
            raise ValueError(
                f"The volumes are {tuple(side // shrink for side in shape)}, which is smaller than a cube of "
                f"patch_size={size}. {remedy}, or use decomposition='patches' or 'svd'."
            )

    @classmethod
    def suits(cls, request: Request) -> bool:
        shape = request.sample_shape
        if not request.spec.may_be("volume"):
            return False
        if request.parameters.given.get("symmetry") in ("mirror", "square"):
            return False
        return min(shape) >= MIN_AUTO_SIDE and max(shape) <= MAX_VOLUME_ASPECT * min(shape)

    def prior(self) -> float:
        return 3.0

    def settings(self, **chosen: Any) -> PatchSettings:
        values = self.chosen(chosen)
        layout = ImageLayout(self.request.sample_shape, None, values["shrink"] or self._shrink())
        size = values["patch_size"] or next((size for size in (7, 5) if 2 * size <= min(layout.lengths)), MIN_SIDE)
        stride = values["stride"] or min(size, max(1, int(_mean_volume_side(layout) / VOLUME_SIDE)))
        cuts = tuple(patch_axis(length, size, stride, values["grid"]) for length in layout.lengths)
        most = min(MAX_LANDMARKS, max(48, self.request.n // 4))
        return PatchSettings(
            layout,
            values["symmetry"] or "none",
            None,
            self.last_levels([cuts], 1, values["n_landmarks"], most, ALPHA, RIDGE),
        )

    def stages(self) -> Sequence[Stage[PatchSettings]]:
        return self._scales, self.other_grids, self._symmetries, self.larger_cores

    def _scales(self, best: PatchSettings) -> Iterator[list[PatchSettings]]:
        shrink, free = best.layout.shrink, {"stride": None, "patch_size": None}
        yield self.line(best, free | {"shrink": max(1, shrink // 2)})
        if min(best.layout.lengths) >= 3 * MIN_AUTO_SIDE // 2:
            yield self.line(best, free | {"shrink": math.ceil(1.5 * shrink)})

    def _symmetries(self, best: PatchSettings) -> Iterator[list[PatchSettings]]:
        yield [
            each for each in self.line(best, {"symmetry": "flips"}) if self.request.n * each.work <= QUICK_VOLUME_WORK
        ]

    def _shrink(self) -> int:
        """The user's ``patch_size`` and ``stride`` count the volume's own voxels, unless ``shrink`` is given too."""
        whole = ImageLayout(self.request.sample_shape, None)
        if self.values["patch_size"] or self.values["stride"]:
            return 1
        return max(1, min(int(_mean_volume_side(whole) / VOLUME_SIDE), min(whole.lengths) // MIN_AUTO_SIDE))


def _mean_volume_side(layout: ImageLayout) -> int:
    return round(math.prod(layout.lengths) ** (1 / 3))
