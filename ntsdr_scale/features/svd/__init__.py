"""A sample's terms are its singular pairs, or a tensor's greedy rank-one components."""

import math
from dataclasses import fields

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import Decomposition, PilotCost, Request
from ntsdr_scale.features.svd.builder import SvdBuilder
from ntsdr_scale.features.svd.components import Components
from ntsdr_scale.features.svd.defaults import Rules
from ntsdr_scale.features.svd.feature_map import ProductMap, SvdMap
from ntsdr_scale.features.svd.given import Given
from ntsdr_scale.features.svd.preparation import Preparation
from ntsdr_scale.features.svd.settings import FEWER_LANDMARKS, SvdSettings, most_searched_rank
from ntsdr_scale.stored import Stored


class SvdDecomposition(Decomposition[SvdSettings]):
    name = "svd"
    parameters = tuple(field.name for field in fields(Given))
    stored = (
        Stored(
            "svd_settings",
            SvdSettings,
            "center whiten project rank sign scaling kernel rho landmarks n_landmarks core_shape given_landmarks",
        ),
        Stored("svd_preparation", Preparation, "sample_shape mean scale mode_maps"),
        Stored("svd_components", Components, "strengths directions"),
        Stored("svd_map", SvdMap, "preparation rank sign scaling dtype bases"),
        Stored("svd_products", ProductMap, "preparation rank sign scaling dtype bases paired slot_means"),
    )

    def __init__(self, request: Request) -> None:
        self.request = request
        self.rules = Rules(request, Given.read(request.parameters, request.sample_shape))

    @classmethod
    def suits(cls, request: Request) -> bool:
        return True

    def given(self) -> dict[str, object]:
        return vars(self.rules.given)

    def defaults(self) -> SvdSettings:
        return self.rules.defaults()

    def builder(self, samples: Array, dtype: str, seed: int) -> SvdBuilder:
        return SvdBuilder(self.rules, samples, dtype, seed)

    def pilot_cost(self, rows: int, dtype: str) -> PilotCost:
        request, settings, item = self.request, self.defaults(), np.dtype(dtype).itemsize
        shape, cost = request.sample_shape, settings.cost(request.sample_shape)
        values, most = rows * math.prod(shape), min(max(settings.n_landmarks), rows * settings.rank)
        preparing = 16 * min(2**21, values)
        if settings.project != shape or any(settings.whiten):
            preparing += 16 * min(2**14 * min(max(shape), 2048), values)
        # The mean, the spread and the principal axes are found in float64.
        work = rows * cost.decomposing_work * item / 4 + 1000 * values
        if not request.exact:
            bases = 8 * most * (settings.blocks * 6 * most + 3 * min(rows * settings.rank, 24 * most))
            work, held, remedy = work + settings.basis_work(rows), max(bases, preparing), FEWER_LANDMARKS
        else:
            remedy = f"Exact mode works on {most:,} x {most:,} matrices. Use exact=False, fewer samples or a lower rank"
            held = preparing + request.forms_core * 8 * most**2 * (4 + settings.blocks * (2 + len(shape)))
            work += request.forms_core * settings.basis_work(rows) / 2  # no landmarks are chosen
        held += 3 * rows * item * cost.term_values + request.searched * preparing // 2
        # The search keeps two decompositions while it makes a third.
        searching = rows * item * 4 * (self.rules.given.rank or most_searched_rank(settings)) * sum(settings.project)
        scored = self.rules.proxy_settings(settings, rows)
        candidate = scored.basis_work(rows) + rows * cost.decomposing_work / 4
        return PilotCost(work, held, remedy, searching, proxy_settings=scored.cost(shape), candidate_work=candidate)
