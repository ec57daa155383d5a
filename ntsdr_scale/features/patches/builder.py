"""Building maps of patches, windows or cubes from the pilot's samples."""

from collections.abc import Hashable, Sequence

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.patches.bundles import pooler, to_bundles
from ntsdr_scale.features.patches.learning import learn_level
from ntsdr_scale.features.patches.level import Level
from ntsdr_scale.features.patches.preparation import ImageLayout, Preparation, fit_preparation
from ntsdr_scale.features.patches.rules import Rules
from ntsdr_scale.features.patches.settings import LevelSettings, PatchSettings
from ntsdr_scale.features.protocol import Builder, Cores, FeatureMap, Stage

KEPT_BYTES = 2**25  # of the last levels' sums, which candidates share
MAX_THREADS = 4

Chain = tuple[LevelSettings, ...]  # levels, each on the sums of the one before


class PatchBuilder(Builder[PatchSettings]):
    """Candidates share the prepared pictures, the first level, and each copy's sums."""

    def __init__(self, rules: Rules, samples: Array, dtype: str, seed: int):
        self.rules, self.samples, self.dtype, self.seed = rules, samples, dtype, seed
        self._preparations: dict[ImageLayout, Preparation] = {}
        self._levels: dict[tuple[ImageLayout, Chain], Level] = {}
        self._inputs: dict[tuple[ImageLayout, Chain], Array] = {}
        self._results: dict[tuple[ImageLayout, Chain, int], Array] = {}

    @property
    def defaults(self) -> PatchSettings:
        return self.rules.defaults()

    def initial_candidates(self) -> Sequence[PatchSettings]:
        return self.rules.initial_candidates()

    def stages(self) -> Sequence[Stage[PatchSettings]]:
        return [] if self.rules.request.exact else self.rules.stages()

    def proxy_settings(self, settings: PatchSettings) -> PatchSettings:
        return self.rules.proxy_settings(settings, len(self.samples))

    def shared_work(self, settings: PatchSettings) -> dict[Hashable, float]:
        return work_in_parts(settings, len(self.samples))

    def build(self, settings: PatchSettings) -> tuple[FeatureMap[Cores], Cores]:
        layout, beneath = settings.layout, (settings.first,) if settings.first else ()
        chains = [(*beneath, last) for last in settings.lasts]
        first = self._level(layout, beneath) if beneath else None
        lasts = tuple(self._level(layout, chain) for chain in chains)
        feature_map = self.rules.map_type(self._preparation(layout), len(settings.turns), first, lasts)
        copies = ([self._sums(layout, chain, turn) for chain in chains] for turn in settings.turns)
        return feature_map, Cores(feature_map.joined(copies, len(self.samples)))

    def _preparation(self, layout: ImageLayout) -> Preparation:
        if layout not in self._preparations:
            self._preparations[layout] = fit_preparation(layout, self.samples)
        return self._preparations[layout]

    def _level(self, layout: ImageLayout, chain: Chain) -> Level:
        if (layout, chain) not in self._levels:
            pictures = self._pictures(layout, chain[:-1])
            self._levels[layout, chain] = learn_level(chain[-1], pictures, len(self.samples), self.seed)
        return self._levels[layout, chain]

    def _pictures(self, layout: ImageLayout, chain: Chain) -> Array:
        """Return the pilot's bundles after these levels. They are large, so only the latest of each depth are kept."""
        if (layout, chain) not in self._inputs:
            self._inputs = {key: kept for key, kept in self._inputs.items() if len(key[1]) != len(chain)}
            self._inputs[layout, chain] = (
                self._pooled(layout, chain, 0)
                if chain
                else to_bundles(self._preparation(layout), self.samples, self.dtype)
            )
        return self._inputs[layout, chain]

    def _pooled(self, layout: ImageLayout, chain: Chain, turn: int) -> Array:
        from dask.system import CPU_COUNT  # slow to import

        pool = pooler(self._level(layout, chain), turn if len(chain) == 1 else 0, min(CPU_COUNT, MAX_THREADS))
        return pool(
            self._pooled(layout, chain[:-1], turn) if turn and chain[:-1] else self._pictures(layout, chain[:-1])
        )

    def _sums(self, layout: ImageLayout, chain: Chain, turn: int) -> Array:
        key = layout, chain, turn
        sums = self._results[key] = self._results.pop(key) if key in self._results else self._pooled(*key)
        while sum(each.nbytes for each in self._results.values()) > KEPT_BYTES:
            del self._results[next(iter(self._results))]  # the longest unused
        return sums


def work_in_parts(settings: PatchSettings, rows: int) -> dict[Hashable, float]:
    """Return the work of a build, by the things that a builder keeps."""
    parts: dict[Hashable, float] = {settings.layout: rows * settings.preparing_work}
    for level in settings.levels:
        key = settings.layout, settings.first, level
        parts[key] = level.learning_work
        parts |= {(key, turn): rows * level.work for turn in settings.turns}
    return parts
