"""A sample's terms are a picture's small patches, a series' short windows or a volume's small cubes, with their places.

This is the convolutional kernel network of Mairal, Koniusz, Harchaoui and Schmid (2014) and Mairal (2016), with the
whitening of Coates, Lee and Ng (2011).
"""

import math
from typing import ClassVar

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.patches.builder import KEPT_BYTES, PatchBuilder, work_in_parts
from ntsdr_scale.features.patches.feature_map import CubeMap, PatchMap, WindowMap
from ntsdr_scale.features.patches.level import Level
from ntsdr_scale.features.patches.pictures import PictureRules
from ntsdr_scale.features.patches.places import Cut
from ntsdr_scale.features.patches.preparation import ImageLayout, Preparation
from ntsdr_scale.features.patches.rules import Rules
from ntsdr_scale.features.patches.series import SeriesRules
from ntsdr_scale.features.patches.settings import LevelSettings, PatchSettings
from ntsdr_scale.features.patches.volumes import VolumeRules
from ntsdr_scale.features.protocol import Decomposition, PilotCost, Request
from ntsdr_scale.stored import Stored


class _Cutting(Decomposition[PatchSettings]):
    rules_type: ClassVar[type[Rules]]

    def __init__(self, request: Request) -> None:
        self.rules = self.rules_type(request)

    @classmethod
    def suits(cls, request: Request) -> bool:
        return cls.rules_type.suits(request)

    def entry_errors(self) -> float:
        return self.rules.entry_errors

    def given(self) -> dict[str, object]:
        return dict(self.rules.given)

    def defaults(self) -> PatchSettings:
        return self.rules.defaults()

    def builder(self, samples: Array, dtype: str, seed: int) -> PatchBuilder:
        return PatchBuilder(self.rules, samples, dtype, seed)

    def pilot_cost(self, rows: int, dtype: str) -> PilotCost:
        settings, item = self.defaults(), np.dtype(dtype).itemsize
        layout, scored = settings.layout, self.rules.proxy_settings(settings, rows)
        cost, sums = settings.cost(layout.sample_shape), sum(level.size for level in settings.levels)
        values = math.prod(layout.lengths) * layout.n_channels + 2 * sums + 2 * settings.core_size
        held = rows * item * values + max(level.learning_bytes for level in settings.levels) + cost.scratch_bytes
        work, candidate = (sum(work_in_parts(each, rows).values()) for each in (settings, scored))
        searching = held + min(KEPT_BYTES, 16 * rows * item * scored.core_size)
        return PilotCost(
            work,
            held,
            cost.remedy,
            searching,
            proxy_settings=scored.cost(layout.sample_shape),
            candidate_work=candidate,
        )


class PatchDecomposition(_Cutting):
    name = "patches"
    rules_type, parameters = PictureRules, PictureRules.parameters
    stored = (
        Stored("patch_layout", ImageLayout, "sample_shape channel_axis shrink"),
        Stored("patch_cut", Cut, "length size stride cells dilation padded"),
        Stored(
            "patch_level_settings",
            LevelSettings,
            "cuts n_channels n_landmarks n_odd alpha ridge every_patch shape_only",
        ),
        Stored("patch_settings", PatchSettings, "layout symmetry first lasts"),
        Stored("patch_preparation", Preparation, "layout centres scales projection"),
        Stored("patch_level", Level, "cuts mean whitener landmarks alpha basis offset"),
        Stored("patch_map", PatchMap, "preparation n_copies first lasts"),
    )


class WindowDecomposition(_Cutting):
    name = "windows"
    rules_type, parameters = SeriesRules, SeriesRules.parameters
    stored = (Stored("window_map", WindowMap, "preparation n_copies first lasts"),)  # the rest is that of patches


class CubeDecomposition(_Cutting):
    name = "cubes"
    rules_type, parameters = VolumeRules, VolumeRules.parameters
    stored = (Stored("cube_map", CubeMap, "preparation n_copies first lasts"),)
