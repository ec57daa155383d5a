"""The rules for pictures."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from ntsdr_scale.features.patches.feature_map import PatchMap
from ntsdr_scale.features.patches.preparation import ImageLayout
from ntsdr_scale.features.patches.rules import SHORTEST, Rules, axis_names, cut
from ntsdr_scale.features.patches.settings import COPIES, LevelSettings, PatchSettings
from ntsdr_scale.features.protocol import Request, Shape, Stage

FEW_CHANNELS = 4
SHORTEST_TRIED, LONGEST_ASPECT = 8, 3  # "auto" takes other matrices for something else than pictures
SIDE = 64  # larger pictures are averaged down, or strided, to about this many places a side
SMALL_SIDE, TWO_LEVEL_SIDE = 16, 24
TWO_LEVEL_SAMPLES, MANY_SAMPLES = 1000, 20_000
MAX_LANDMARKS = 252
QUICK_WORK = 2.5e11  # of a pass: some seconds
ALPHA, RIDGE, SECOND_RIDGE = 2.0, 0.05, 0.01
FIRST_LANDMARKS, FIRST_ODD = 18, 6
FIRST_CELL, MIN_FIRST_CELLS, MAX_FIRST_CELLS = 4, 8, 16


class PictureRules(Rules):
    parameters = "patch_size", "stride", "grid", "depth", "n_landmarks", "shrink", "symmetry", "channel_axis"
    choices = {"symmetry": tuple(COPIES), "channel_axis": ("first", "last")}
    map_type = PatchMap
    grids = 1, 2, 3, 4, 6

    def __init__(self, request: Request):
        super().__init__(request)
        shape = request.sample_shape
        if len(shape) > 3 or (len(shape) == 2 and self.given["channel_axis"]):
            raise ValueError(
                f"decomposition='patches' takes (rows, columns), or those with channels first or last, but the samples "
                f"are {shape}. " + ("Use decomposition='svd'." if len(shape) > 3 else "Leave channel_axis out.")
            )
        side = self.given["channel_axis"]
        self.layout = ImageLayout(shape, {"first": 0, "last": 2}[side] if side else _channel_axis(request))
        self._check()

    @classmethod
    def suits(cls, request: Request) -> bool:
        if len(request.sample_shape) > 3 or "time" in axis_names(request):
            return False
        lengths = ImageLayout(request.sample_shape, _channel_axis(request)).full_lengths
        return min(lengths) >= SHORTEST_TRIED and max(lengths) <= LONGEST_ASPECT * min(lengths)

    @property
    def core_size(self) -> int:
        n = self.request.n
        return 1728 if n >= MANY_SAMPLES else 1152 if n >= TWO_LEVEL_SAMPLES else 576

    @property
    def plain_grid(self) -> int:
        return 3

    @property
    def entry_errors(self) -> float:
        """Patches gain more than the SVD from samples beyond the pilot. A small matrix may be no picture at all."""
        return -1.0 if self.request.n >= MANY_SAMPLES and min(self.layout.lengths) >= SMALL_SIDE else 0.0

    def settings(self, **chosen: Any) -> PatchSettings:
        values, n = self.chosen(chosen), self.request.n
        layout = ImageLayout(self.layout.sample_shape, self.layout.channel_axis, values["shrink"] or self._shrink())
        lengths, grid, side = layout.lengths, values["grid"], min(layout.lengths)
        stride = values["stride"] or max(1, round(_mean_side(lengths) / SIDE))
        deep = n >= TWO_LEVEL_SAMPLES and side >= TWO_LEVEL_SIDE * stride and grid < MIN_FIRST_CELLS
        depth = values["depth"] or 1 + deep
        small = depth == 2 or side < SMALL_SIDE or layout.n_channels > FEW_CHANNELS
        size, symmetry = values["patch_size"] or (3 if small else 5), values["symmetry"] or "none"
        most = min(MAX_LANDMARKS, max(48, n // 4))
        if depth == 1:
            cuts = tuple(cut(length, size, stride, grid) for length in lengths)
            return PatchSettings(
                layout, symmetry, None, self.last_levels([cuts], layout.n_channels, most, ALPHA, RIDGE)
            )
        cells = [min(max(length // stride // FIRST_CELL, MIN_FIRST_CELLS), MAX_FIRST_CELLS) for length in lengths]
        fine = tuple(
            cut(length, size, stride, max(count, grid + 1)) for length, count in zip(lengths, cells, strict=True)
        )
        first = LevelSettings(fine, layout.n_channels, FIRST_LANDMARKS, FIRST_ODD, ALPHA, RIDGE)
        cuts = tuple(cut(length, min(2, length), 1, grid, padded=False) for length in first.grid)
        return PatchSettings(layout, symmetry, first, self.last_levels([cuts], first.width, most, ALPHA, SECOND_RIDGE))

    def stages(self) -> Sequence[Stage[PatchSettings]]:
        if self.request.n >= MANY_SAMPLES:  # two levels have won on all such collections that were tried
            return self._scales, self.other_grids, self._symmetries
        return self._scales, self.other_grids, self._depths, self._symmetries

    def _scales(self, best: PatchSettings) -> Iterator[list[PatchSettings]]:
        """A large picture may differ in its fine grain, which averaging removes, or in its broad shapes."""
        if (shrink := best.layout.shrink) > 1:
            yield self.line(best, {"shrink": 1, "stride": None})
            yield self.line(best, {"shrink": math.isqrt(shrink), "stride": None})
            yield self.line(best, {"shrink": 2 * shrink, "stride": None})

    def _depths(self, best: PatchSettings) -> Iterator[list[PatchSettings]]:
        if min(best.layout.lengths) >= SMALL_SIDE:
            yield self.line(best, {"depth": 1 if best.first else 2, "patch_size": None})

    def _symmetries(self, best: PatchSettings) -> Iterator[list[PatchSettings]]:
        """Each copy costs as much as the picture. The defaults take more than two only where the pass stays short."""
        square = len(set(best.layout.full_lengths)) == 1
        line = self.line(best, *({"symmetry": name} for name in ("mirror", "flips", "square")[: 2 + square]))
        most = math.inf if self.given["n_landmarks"] else max(QUICK_WORK / self.request.n, 2 * best.work)
        yield [each for each in line if each.work <= most]

    def _shrink(self) -> int:
        """The user's ``patch_size`` and ``stride`` count the picture's own pixels, unless ``shrink`` is given too."""
        lengths = self.layout.full_lengths
        if self.given["patch_size"] or self.given["stride"]:
            return 1
        return max(1, min(int(_mean_side(lengths)) // SIDE, min(lengths) // SMALL_SIDE))

    def _check(self) -> None:
        given, lengths = self.given, self.layout.full_lengths
        size, shrink = given["patch_size"] or SHORTEST, given["shrink"] or 1
        if min(lengths) // shrink < size:
            remedy = "Lower shrink" if shrink > 1 else "Lower patch_size" if size > SHORTEST else "Check the shape"
            raise ValueError(
                f"The pictures have {lengths[0] // shrink} x {lengths[1] // shrink} pixels, which is smaller than a "
                f"patch of patch_size={size}. {remedy}, or use decomposition='windows' or 'svd'."
            )
        if (given["depth"] or 1) > 2:
            raise ValueError(f"depth cannot be {given['depth']}. Give 1 or 2.")
        if given["symmetry"] == "square" and lengths[0] != lengths[1]:
            raise ValueError(
                f"symmetry='square' needs square pictures, but these are {lengths[0]} x {lengths[1]}. Use 'flips'."
            )


def _mean_side(lengths: Shape) -> float:
    return math.sqrt(math.prod(lengths))


def _channel_axis(request: Request) -> int | None:
    """Go by the store's names; then by an end with few entries; then by the end that is least like the middle."""
    shape, names = request.sample_shape, axis_names(request)
    if len(shape) == 2:
        return None
    if names[1] in ("row", "column"):
        return 2 if names[1] == "column" else 0
    first, middle, last = shape
    if min(first, last) <= FEW_CHANNELS:
        return 0 if first < last else 2
    return 0 if abs(math.log(first / middle)) > abs(math.log(last / middle)) else 2
