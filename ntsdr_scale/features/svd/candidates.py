"""The settings that the search tries for the SVD."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ntsdr_scale.features.protocol import Stage
from ntsdr_scale.features.svd.defaults import Rules
from ntsdr_scale.features.svd.settings import SvdSettings, most_searched_rank

SWEEPS = 2
Lines = Iterator[list[SvdSettings]]


@dataclass(frozen=True, eq=False)
class Candidates:
    rules: Rules
    defaults: SvdSettings
    rows: int  # of the pilot

    def stages(self) -> Sequence[Stage[SvdSettings]]:
        """What matters most comes first, since a large pilot may leave room for a few candidates only."""
        return (self._opposite_signs, self._ranks, self._cores, self._preparations, self._signs, self._widths) * SWEEPS

    def _opposite_signs(self, best: SvdSettings) -> Lines:
        given = self.rules.given
        yield [self._changed(best, sign=given.sign or "first", scaling=given.scaling or "unit")]

    def _signs(self, best: SvdSettings) -> Lines:
        given = self.rules.given
        for sign in [given.sign] if given.sign else ["symmetric", "first"]:
            for scaling in [given.scaling] if given.scaling else ["root", "unit", self.defaults.scaling]:
                yield [self._changed(best, sign=sign, scaling=scaling)]

    def _ranks(self, best: SvdSettings) -> Lines:
        if self.rules.given.rank is None:
            rank, most = best.rank, most_searched_rank(best)
            # One component stands alone: a middling rank can lose to both ends.
            yield [self._changed(best, rank=lower) for lower in (rank // 2, rank // 4) if lower > 1]
            yield [self._changed(best, rank=1)]
            yield [self._changed(best, rank=min(most, factor * rank)) for factor in (2, 4)]

    def _cores(self, best: SvdSettings) -> Lines:
        if self.rules.given.core_shape is None:
            order = len(best.project)
            real = [mode for mode, side in enumerate(best.project) if side > 1]
            for mode in real if len(real) > 1 else []:
                tilts = [np.where(np.arange(order) == mode, by, 1) * (best.core_tilt or 1.0) for by in (4, 16, 64)]
                yield [self._changed(best, core_tilt=tuple(each.tolist())) for each in tilts]
            if self.rows == self.rules.request.n:
                yield [self._changed(best, core_share=best.core_share / by) for by in (4, 16)]

    def _widths(self, best: SvdSettings) -> Lines:
        if self.rules.given.rho is None and best.kernel != "linear":
            for factors in ((0.4, 0.15), (2.5, 6.0)):
                rhos = [tuple(round(rho * factor, 4) for rho in best.rho) for factor in factors]
                yield [self._changed(best, rho=rho) for rho in rhos if 0.05 <= rho[0] <= 16]

    def _preparations(self, best: SvdSettings) -> Lines:
        if best.given_landmarks is not None:  # they live in the space of the defaults
            return
        if self.rules.given.whiten is None:
            yield [self._changed(best, whiten=(best.whiten[0] is not True, *best.whiten[1:]))]
        if self.rules.given.center is None and not self.defaults.center:
            yield [self._changed(best, center=not best.center)]

    def _changed(self, settings: SvdSettings, **changes: Any) -> SvdSettings:
        return self.rules.completed(replace(settings, **changes), self.rows)
