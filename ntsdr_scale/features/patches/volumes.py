"""The rules for volumes."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from ntsdr_scale.features.patches.feature_map import CubeMap
from ntsdr_scale.features.patches.preparation import ImageLayout
from ntsdr_scale.features.patches.rules import SHORTEST, Rules, axis_names, cut
from ntsdr_scale.features.patches.settings import PatchSettings
from ntsdr_scale.features.protocol import Request, Stage

SHORTEST_TRIED, LONGEST_ASPECT = 8, 4  # "auto" takes other tensors for something else than volumes
SIDE = 14  # larger volumes are averaged down, or strided, to about this many places a side
MAX_LANDMARKS = 252
QUICK_WORK = 1.5e12  # of a pass: some seconds
ALPHA, RIDGE = 2.0, 0.05


class VolumeRules(Rules):
    parameters = "patch_size", "stride", "grid", "n_landmarks", "shrink", "symmetry"
    choices = {"symmetry": ("none", "flips")}
    map_type = CubeMap
    grids = 1, 2, 3, 4

    def __init__(self, request: Request):
        super().__init__(request)
        shape = request.sample_shape
        if len(shape) != 3:
            raise ValueError(
                f"decomposition='cubes' takes volumes of three axes, but the samples are {shape}. "
                "Use decomposition='patches' or 'svd'."
            )
        size, shrink = self.given["patch_size"] or SHORTEST, self.given["shrink"] or 1
        if min(shape) // shrink < size:
            remedy = "Lower shrink" if shrink > 1 else "Lower patch_size" if size > SHORTEST else "Check the shape"
            raise ValueError(
                f"The volumes are {tuple(side // shrink for side in shape)}, which is smaller than a cube of "
                f"patch_size={size}. {remedy}, or use decomposition='patches' or 'svd'."
            )

    @classmethod
    def suits(cls, request: Request) -> bool:
        shape, given = request.sample_shape, request.parameters.given
        if len(shape) != 3 or {"time", "channel"} & set(axis_names(request)):
            return False
        if given.get("channel_axis") in ("first", "last") or given.get("symmetry") in ("mirror", "square"):
            return False
        return min(shape) >= SHORTEST_TRIED and max(shape) <= LONGEST_ASPECT * min(shape)

    @property
    def core_size(self) -> int:
        return 1152

    @property
    def plain_grid(self) -> int:
        return 2

    @property
    def entry_errors(self) -> float:
        return 0.0

    def settings(self, **chosen: Any) -> PatchSettings:
        values = self.chosen(chosen)
        layout = ImageLayout(self.request.sample_shape, None, values["shrink"] or self._shrink())
        size = values["patch_size"] or next((size for size in (7, 5) if 2 * size <= min(layout.lengths)), SHORTEST)
        stride = values["stride"] or min(size, max(1, int(_mean_side(layout) / SIDE)))
        cuts = tuple(cut(length, size, stride, values["grid"]) for length in layout.lengths)
        most = min(MAX_LANDMARKS, max(48, self.request.n // 4))
        return PatchSettings(
            layout, values["symmetry"] or "none", None, self.last_levels([cuts], 1, most, ALPHA, RIDGE)
        )

    def stages(self) -> Sequence[Stage[PatchSettings]]:
        return self._scales, self.other_grids, self._symmetries

    def _scales(self, best: PatchSettings) -> Iterator[list[PatchSettings]]:
        shrink, free = best.layout.shrink, {"stride": None, "patch_size": None}
        yield self.line(best, free | {"shrink": max(1, shrink // 2)})
        if min(best.layout.lengths) >= 3 * SHORTEST_TRIED // 2:
            yield self.line(best, free | {"shrink": math.ceil(1.5 * shrink)})

    def _symmetries(self, best: PatchSettings) -> Iterator[list[PatchSettings]]:
        yield [each for each in self.line(best, {"symmetry": "flips"}) if self.request.n * each.work <= QUICK_WORK]

    def _shrink(self) -> int:
        """The user's ``patch_size`` and ``stride`` count the volume's own voxels, unless ``shrink`` is given too."""
        whole = ImageLayout(self.request.sample_shape, None)
        if self.given["patch_size"] or self.given["stride"]:
            return 1
        return max(1, min(int(_mean_side(whole) / SIDE), min(whole.lengths) // SHORTEST_TRIED))


def _mean_side(layout: ImageLayout) -> int:
    return round(math.prod(layout.lengths) ** (1 / 3))
