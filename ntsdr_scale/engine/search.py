"""The refined solver's search on the pilot: one setting after another, from the plain values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from ntsdr_scale.arrays import Array
from ntsdr_scale.engine import costs
from ntsdr_scale.engine.options import Options
from ntsdr_scale.engine.pilot import Pilot, group_folds
from ntsdr_scale.engine.plain import most_rank, plain_settings, with_core
from ntsdr_scale.features.builder import MapBuilder, MapSettings
from ntsdr_scale.solvers.refined.held_out import HeldOut, held_out_losses

STANDARD_ERRORS = 2.0  # the best of some twenty candidates beats the plain one by one standard error through luck alone
FEWEST_ROWS = 20
SMALL_FIT_WORK, MOST_SMALL_FIT_WORK = 6e10, 1.2e12
WORK_PER_PILOT_VALUE = 6e4
PILOT_CORE_SHARE = 0.5  # a pilot that is a part of the data is scored with a core this much smaller
SWEEPS = 2


@dataclass(frozen=True)
class Candidate:
    settings: MapSettings  # its core is set from the next two
    leaning: tuple[float, ...]
    size: float = 1.0


@dataclass(frozen=True, eq=False)
class Choice:
    settings: MapSettings
    candidates: list[dict[str, Any]]
    transfer: tuple[float, float]


def search_budget(plain: MapSettings, options: Options, n: int, n_pilot: int) -> float:
    """Return the work that the search may take: about that of the fit itself, with a floor for small collections."""
    per_sample = costs.decomposition_work(plain, options.sample_shape) + costs.feature_work(plain)
    # The pass has all the cores, at least two, and the search has one.
    fit = min(n, 500_000) * (per_sample + costs.update_work(plain, 1, True)) / 2
    floor = SMALL_FIT_WORK + WORK_PER_PILOT_VALUE * n_pilot * np.prod(plain.project)
    return float(max(fit, min(floor, MOST_SMALL_FIT_WORK) if n < 4 * n_pilot else SMALL_FIT_WORK))


class Search:
    """``scores`` holds what is already known, by candidate, and ``on_score`` is called when it has grown."""

    def __init__(
        self,
        builder: MapBuilder,
        pilot: Pilot,
        response: Array,
        options: Options,
        n: int,
        scores: dict[str, HeldOut],
        on_score: Callable[[], None],
    ):
        self.builder, self.pilot, self.response, self.n = builder, pilot, response, n
        # Exact mode takes the settings that landmarks would choose.
        self.final_options, self.options = options, replace(options, exact=False)
        self.scores, self.on_score = scores, on_score
        self.weights = np.ones(len(response)) if pilot.weights is None else pilot.weights
        self.folds = group_folds(pilot.groups)
        self.plain = Candidate(plain_settings(self.options, n, builder.offset), (1.0,) * len(options.sample_shape))
        self.tried: dict[MapSettings, tuple[Candidate, HeldOut]] = {}
        self.work_left = search_budget(self.plain.settings, options, n, len(response))
        self._paid: set[Any] = set()

    def run(self) -> Choice:
        if np.count_nonzero(self.weights) < FEWEST_ROWS or not np.ptp(self.response, axis=0).any():
            return Choice(self._final(self.plain), [], (1.0, 1.0))
        best, least = self.plain, self._loss(self.plain, force=True)
        stages = self._signs, self._ranks, self._cores, self._bandwidths, self._preparations
        for stage in stages * SWEEPS:
            for line in list(stage(best)):
                # A line goes ever further one way, and ends where it stops helping.
                for candidate in line:
                    loss = self._loss(candidate)
                    if not loss < least * (1 - 1e-6):
                        break
                    best, least = candidate, loss
        return self._choose()

    def _signs(self, best: Candidate) -> Iterator[list[Candidate]]:
        for sign in [self.options.sign] if self.options.sign else ["symmetric", "first"]:
            for scaling in [self.options.scaling] if self.options.scaling else ["root", "unit"]:
                yield [_changed(best, sign=sign, scaling=scaling)]

    def _ranks(self, best: Candidate) -> Iterator[list[Candidate]]:
        if self.options.rank is None:
            rank, most = best.settings.rank, min(32, most_rank(best.settings.project))
            # One component stands alone: a middling rank can lose to both ends.
            yield [_changed(best, rank=lower) for lower in (rank // 2, rank // 4) if lower > 1]
            yield [_changed(best, rank=1)]
            yield [_changed(best, rank=min(most, factor * rank)) for factor in (2, 4)]

    def _cores(self, best: Candidate) -> Iterator[list[Candidate]]:
        if self.options.core_shape is None:
            real = [mode for mode, side in enumerate(best.settings.project) if side > 1]
            for mode in real if len(real) > 1 else []:
                leanings = [np.where(np.arange(len(best.leaning)) == mode, by, 1) * best.leaning for by in (4, 16, 64)]
                yield [replace(best, leaning=tuple(each.tolist())) for each in leanings]
            if len(self.response) == self.n:
                yield [replace(best, size=best.size / by) for by in (4, 16)]

    def _bandwidths(self, best: Candidate) -> Iterator[list[Candidate]]:
        if self.options.rho is None and self.options.kernel != "linear":
            for factors in ((0.4, 0.15), (2.5, 6.0)):
                rhos = [tuple(round(rho * factor, 4) for rho in best.settings.rho) for factor in factors]
                yield [_changed(best, rho=rho) for rho in rhos if 0.05 <= rho[0] <= 16]

    def _preparations(self, best: Candidate) -> Iterator[list[Candidate]]:
        if isinstance(self.options.landmarks, tuple):  # given landmarks live in the plain space
            return
        if self.options.whiten is None:
            yield [_changed(best, whiten=(not best.settings.whiten[0], *best.settings.whiten[1:]))]
        if self.options.center is None and not self.plain.settings.center:
            yield [_changed(best, center=not best.settings.center)]

    def _final(self, candidate: Candidate) -> MapSettings:
        return with_core(candidate.settings, self.final_options, self.n, candidate.leaning, candidate.size)

    def _loss(self, candidate: Candidate, force: bool = False) -> float:
        """Return the candidate's mean held-out loss, or infinity if the budget cannot pay for it."""
        size = candidate.size * (1.0 if len(self.response) == self.n else PILOT_CORE_SHARE)
        settings = with_core(candidate.settings, self.options, self.n, candidate.leaning, size)
        if settings not in self.tried:
            if not self._pay(settings, force):
                return np.inf
            if repr(settings) not in self.scores:
                feature_map, components = self.builder.build(settings)
                eta = self.options.eta[0] if self.options.eta else None
                core = feature_map.core(components)
                self.scores[repr(settings)] = held_out_losses(core, self.response, self.weights, self.folds, eta)
                self.on_score()
            self.tried[settings] = candidate, self.scores[repr(settings)]
        return float(self.tried[settings][1].losses.mean())

    def _pay(self, settings: MapSettings, force: bool) -> bool:
        rows, size = len(self.response), costs.core_size(settings)
        smaller = min(rows, size)
        work = rows * (costs.feature_work(settings) + 2 * size * smaller) + costs.ridge_work(smaller)
        if self.folds is not None:
            work += 8 * smaller**3
        decomposition = settings.center, settings.whiten, max(settings.rank, self.plain.settings.rank)
        shared = {
            decomposition: rows * costs.decomposition_work(settings, self.options.sample_shape),
            replace(settings, core_shape=None): costs.basis_work(settings, rows),
        }
        work += sum(cost for key, cost in shared.items() if key not in self._paid)
        if work > self.work_left and not force:
            return False
        self.work_left -= work
        self._paid.update(shared)
        return True

    def _choose(self) -> Choice:
        """Take the largest gain among those beyond their own noise, and the plain settings if there is none."""
        tried = list(self.tried.values())
        units = self.pilot.groups if self.folds is not None else np.arange(len(self.response))
        assert units is not None
        count = int(units.max()) + 1
        threshold = stdtrit(count - 1, ndtr(STANDARD_ERRORS))  # few groups give a noisy standard error
        rows = []
        for candidate, held_out in tried:
            gains = tried[0][1].losses - held_out.losses
            totals = np.bincount(units, gains - gains.mean())
            error = float(np.sqrt(totals @ totals * count / (count - 1)) / len(gains))
            shown = vars(self._final(candidate))
            rows.append(
                {name: shown[name] for name in ("sign", "scaling", "rank", "core_shape", "rho", "whiten", "center")}
                | {"score": float(held_out.losses.mean()), "gain": float(gains.mean()), "standard_error": error}
            )
        clear = [row["gain"] if row["gain"] > threshold * row["standard_error"] + 1e-6 else 0.0 for row in rows]
        winner = int(np.argmax(clear))
        for index, row in enumerate(rows):
            row["chosen"], row["reason"] = index == winner, _reason(index, winner, row["gain"], clear[index])
        return Choice(self._final(tried[winner][0]), rows, tried[winner][1].transfer)


def _changed(candidate: Candidate, **changes: Any) -> Candidate:
    return replace(candidate, settings=replace(candidate.settings, **changes))


def _reason(index: int, winner: int, gain: float, clear_gain: float) -> str:
    if index == 0:
        return "plain settings" if winner else "plain settings: nothing beat them beyond its noise"
    if clear_gain:
        return "the largest gain beyond its noise" if index == winner else "a smaller gain"
    return "a gain within its noise" if gain > 0 else "no gain"
