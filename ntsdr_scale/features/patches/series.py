"""The rules for series."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ntsdr_scale.features.patches.feature_map import WindowMap
from ntsdr_scale.features.patches.preparation import ImageLayout
from ntsdr_scale.features.patches.rules import SHORTEST, Rules, axis_names, cut
from ntsdr_scale.features.patches.settings import LevelSettings, PatchSettings
from ntsdr_scale.features.protocol import Request, Stage

SHORTEST_TRIED, MAX_CHANNELS_TRIED = 16, 16  # with more channels, a window has too many entries for a few landmarks
WINDOW = 9
MAX_PLACES = 2048
MAX_LANDMARKS = 132
ALPHA, RIDGE = 4.0, 0.02


class SeriesRules(Rules):
    parameters = "patch_size", "stride", "grid", "n_landmarks"
    map_type = WindowMap
    grids = 1, 2, 4, 8

    def __init__(self, request: Request):
        super().__init__(request)
        if len(request.sample_shape) != 2:
            raise ValueError(
                f"decomposition='windows' takes (channels, times), but the samples are {request.sample_shape}. "
                "Reshape them, or use decomposition='patches' or 'svd'."
            )
        self.layout = _layout(request)
        (length,), size = self.layout.lengths, self.given["patch_size"] or SHORTEST
        if length < size:
            raise ValueError(
                f"The series have {length} times, which is shorter than a window of patch_size={size}. "
                "Check that a sample is (channels, times), lower patch_size, or use decomposition='svd'."
            )

    @classmethod
    def suits(cls, request: Request) -> bool:
        if len(request.sample_shape) != 2 or "row" in axis_names(request):
            return False
        layout = _layout(request)
        channels, (length,) = layout.full_channels, layout.lengths
        return channels <= MAX_CHANNELS_TRIED and length >= max(SHORTEST_TRIED, 3 * channels // 2)

    @property
    def core_size(self) -> int:
        return 1152

    @property
    def plain_grid(self) -> int:
        return 1

    @property
    def entry_errors(self) -> float:
        """Several channels may be EEG, where the SVD's own search finds much that its defaults miss."""
        return 0.0 if self.layout.full_channels == 1 else 1.0

    def settings(self, **chosen: Any) -> PatchSettings:
        values, (length,) = self.chosen(chosen), self.layout.lengths
        size = values["patch_size"] or min(WINDOW, length)
        stride = values["stride"] or (length // MAX_PLACES) | 1  # an even one would miss every other time of a dilation
        count = ((length - 1) // (size - 1)).bit_length() if size > 1 else 1
        cuts = [(cut(length, size, stride, values["grid"], 2**power),) for power in range(count)]
        levels = self.last_levels(cuts, self.layout.n_channels, MAX_LANDMARKS, ALPHA, RIDGE)
        return PatchSettings(self.layout, "none", None, tuple(half for level in levels for half in _halves(level)))

    def stages(self) -> Sequence[Stage[PatchSettings]]:
        return (self.other_grids,)


def _halves(level: LevelSettings) -> list[LevelSettings]:
    """Half of the landmarks see a window as it is, and half see its shape alone, which no drift changes."""
    if level.every_patch or level.n_landmarks == 1 or level.cuts[0].size == 1:
        return [level]
    counts = (level.n_landmarks + 1) // 2, level.n_landmarks // 2
    return [replace(level, n_landmarks=m, n_odd=m, shape_only=bool(second)) for second, m in enumerate(counts)]


def _layout(request: Request) -> ImageLayout:
    """A vector comes as (p, 1), and is a series of one channel."""
    times_first = request.sample_shape[1] == 1 or axis_names(request)[0] == "time"
    return ImageLayout(request.sample_shape, int(times_first))
