"""What pictures, series and volumes share: the user's values, the size of the core, and the choice of a grid."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ntsdr_scale.features.patches.feature_map import PatchMap
from ntsdr_scale.features.patches.places import Cut
from ntsdr_scale.features.patches.settings import PANEL, LevelSettings, PatchSettings
from ntsdr_scale.features.protocol import Request, Stage
from ntsdr_scale.parameters import COUNT

SHORTEST = 3  # side of a picture, or length of a series
MAX_ODD = 72
LARGEST_SEARCHED_CORE = 4608  # where the user's n_landmarks sets the size
STAND_IN_CORE = 576


class Rules(ABC):
    """The value of every "auto", as rules in the number of samples and their shape, and the candidates to try."""

    parameters: ClassVar[tuple[str, ...]]
    map_type: ClassVar[type[PatchMap]]
    grids: ClassVar[tuple[int, ...]]
    choices: ClassVar[dict[str, tuple[str, ...]]] = {}  # of the parameters that are words; the others are counts

    def __init__(self, request: Request):
        self.request, read = request, request.parameters
        self.given: dict[str, Any] = {  # None stands for "auto"
            name: read.choice(name, self.choices[name]) if name in self.choices else read.one(name, COUNT)
            for name in self.parameters
        }

    @classmethod
    @abstractmethod
    def suits(cls, request: Request) -> bool: ...

    @abstractmethod
    def settings(self, **chosen: Any) -> PatchSettings:
        """Return the settings with these parameters. The user's come first, and the rules give the rest."""

    @abstractmethod
    def stages(self) -> Sequence[Stage[PatchSettings]]: ...

    @property
    @abstractmethod
    def core_size(self) -> int:
        """The size of the core that the grid and the landmarks share."""

    @property
    @abstractmethod
    def plain_grid(self) -> int: ...

    @property
    @abstractmethod
    def entry_errors(self) -> float:
        """By how many standard errors it has to beat the SVD under "auto"."""

    def defaults(self) -> PatchSettings:
        """Take the plain grid, or the nearest that is possible."""
        nearest = sorted(self.grids, key=lambda grid: abs(grid - self.plain_grid))
        finer = range(self.grids[-1] + 1, max(self.request.tucker_sizes or (0,)) + 1)
        options = [self.settings(grid=grid) for grid in (*nearest, *finer)]
        return next((each for each in options if self.allows(each)), min(options, key=self._misfit))

    def initial_candidates(self) -> list[PatchSettings]:
        """What moves about shows best where the place is left out."""
        defaults, anywhere = self.defaults(), self.settings(grid=1)
        return [defaults, anywhere] if anywhere != defaults and self.allows(anywhere) else [defaults]

    def allows(self, settings: PatchSettings) -> bool:
        return self._misfit(settings) == (0, 0) and settings.params()["patch_size"] <= min(settings.layout.lengths)

    def line(self, best: PatchSettings, *changes: dict[str, Any]) -> list[PatchSettings]:
        """Return ``best`` with each of these changes, where that is something new. None leaves a value to the rules."""
        kept = best.params() | {"n_landmarks": None}
        candidates = dict.fromkeys(self.settings(**kept | change) for change in changes)
        return [each for each in candidates if each != best and self.allows(each)]

    def other_grids(self, best: PatchSettings) -> Iterator[list[PatchSettings]]:
        present = best.params()["grid"]
        yield self.line(best, *({"grid": grid} for grid in self.grids[::-1] if grid < present))
        yield self.line(best, *({"grid": grid} for grid in self.grids if grid > present))

    def proxy_settings(self, settings: PatchSettings, rows: int) -> PatchSettings:
        """Score with fewer features where the pilot is a part of the data, or the user has made the core large."""
        size = self.core_size
        if self.given["n_landmarks"]:  # every candidate is cut by the same share
            others = (self.settings(grid=grid) for grid in self.grids)
            size = max(each.core_size for each in (self.defaults(), *filter(self.allows, others)))
        share = (STAND_IN_CORE if rows < self.request.n else 2 * STAND_IN_CORE) / size
        if share >= 1 or self.request.exact:
            return settings
        count, odd = (math.ceil(share * each) for each in (settings.lasts[0].n_landmarks, settings.lasts[0].n_odd))
        return replace(settings, lasts=tuple(replace(level, n_landmarks=count, n_odd=odd) for level in settings.lasts))

    def chosen(self, chosen: dict[str, Any]) -> dict[str, Any]:
        return {name: self.given[name] or chosen.get(name) for name in self.parameters}

    def last_levels(
        self, cuts: Sequence[tuple[Cut, ...]], n_channels: int, most: int, alpha: float, ridge: float
    ) -> tuple[LevelSettings, ...]:
        """Return a level for each of ``cuts``, with as many landmarks as the core has room for, up to ``most``."""
        request = self.request
        if request.exact:
            count = request.n * math.prod(cut.n_places for cut in cuts[0])
            return tuple(LevelSettings(each, n_channels, count, count, alpha, ridge, True) for each in cuts)
        width = self.core_size / len(cuts) / math.prod(cut.cells for cut in cuts[0])
        room = min(most, max(width / 2, width - MAX_ODD))
        count = self.given["n_landmarks"] or PANEL * max(1, round(room / PANEL))
        return tuple(LevelSettings(each, n_channels, count, min(count, MAX_ODD), alpha, ridge) for each in cuts)

    @property
    def _largest_core(self) -> int:
        return min(4 * self.core_size, LARGEST_SEARCHED_CORE) if self.given["n_landmarks"] else 3 * self.core_size // 2

    def _misfit(self, settings: PatchSettings) -> tuple[int, int]:
        """Return by how much the modes are too narrow for the Tucker form, and by how much the core is too large."""
        widths = settings.cost(self.request.sample_shape).mode_widths
        lacking = np.maximum(np.subtract(self.request.tucker_sizes or 0, widths), 0)
        return int(lacking.sum()), 0 if self.given["grid"] else max(0, settings.core_size - self._largest_core)


def cut(length: int, size: int, stride: int, cells: int, dilation: int = 1, padded: bool = True) -> Cut:
    """Return a cut with no more cells than places."""
    whole = Cut(length, size, stride, cells, dilation, padded)
    return replace(whole, cells=min(cells, whole.n_places))


def axis_names(request: Request) -> list[object]:
    """Return each axis's name in the store, or None."""
    names = [axis.get("name") for axis in request.axes or []]
    return names if len(names) == len(request.sample_shape) else [None] * len(request.sample_shape)
