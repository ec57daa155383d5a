"""The refined solver's search on the pilot: one setting after another, from the plain values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.builder import MapBuilder, MapSettings
from ntsdr_scale.solvers.refined.held_out import HeldOut, held_out_losses
from ntsdr_scale.tuning import costs
from ntsdr_scale.tuning.options import Options
from ntsdr_scale.tuning.pilot import FOLDS, Pilot, group_folds
from ntsdr_scale.tuning.plain import most_rank, plain_settings, with_core

STEP_ERRORS = 1.0  # the search moves on for a gain of so many standard errors
CHOICE_ERRORS = 2.0  # and takes new settings for so many: luck alone gives the best of twenty more than one
NO_GAIN = 1e-4  # of the response's variance
FEWEST_ROWS = 20
LEAST_WORK, MOST_WORK = 6e10, 1.5e12
SMALL_DATA, CANDIDATES_FOR_SMALL_DATA, CANDIDATES_FOR_LARGE_DATA = 20_000, 14, 5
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
    transfer: tuple[float, float] = (1.0, 1.0)
    least_penalty: float = 0.0


@dataclass(frozen=True, eq=False)
class _Trial:
    candidate: Candidate
    held_out: HeldOut


def search_budget(plain: MapSettings, options: Options, n: int, n_pilot: int) -> float:
    """Return the work that the search may take: that of the pass, or of some candidates where the pass is short."""
    decomposition = costs.decomposition_work(plain, options.sample_shape)
    # The pass has two cores or more, and the search has one and runs further below the machine's peak.
    one_pass = n * (decomposition + costs.feature_work(plain) + costs.update_work(plain, 1, True)) / 2.5
    scored = with_core(plain, replace(options, exact=False), n, size=_core_share(n, n_pilot))
    candidate = _scoring_work(scored, n_pilot) + costs.basis_work(scored, n_pilot) + n_pilot * decomposition / 4
    count = CANDIDATES_FOR_SMALL_DATA if n < SMALL_DATA else CANDIDATES_FOR_LARGE_DATA
    return float(np.clip(max(one_pass, count * candidate), LEAST_WORK, MOST_WORK))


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
        self.tried: dict[MapSettings, _Trial] = {}
        # Errors are independent between groups, or else between rows.
        self.units = np.arange(len(response)) if self.folds is None or pilot.groups is None else pilot.groups
        self.work_left = search_budget(self.plain.settings, self.options, n, len(response))
        self._paid: set[Any] = set()

    def run(self) -> Choice:
        if np.count_nonzero(self.weights) < FEWEST_ROWS or not np.ptp(self.response, axis=0).any():
            return Choice(self._final(self.plain), [])
        steps = [self._try(self.plain, force=True)]
        # What matters most comes first, since a large pilot may leave room for a few candidates only.
        stages = self._opposite_signs, self._ranks, self._cores, self._preparations, self._signs, self._bandwidths
        for stage in stages * SWEEPS:
            for line in list(stage(steps[-1].candidate)):
                # A line goes ever further one way, and ends where it stops helping.
                for candidate in line:
                    trial = self._try(candidate)
                    gain, error = self._gain(steps[-1], trial) if trial else (0.0, 0.0)
                    if gain <= 0:
                        break
                    if gain > STEP_ERRORS * error + NO_GAIN:
                        steps.append(trial)
        return self._choose(steps)

    def _opposite_signs(self, best: Candidate) -> Iterator[list[Candidate]]:
        yield [_changed(best, sign=self.options.sign or "first", scaling=self.options.scaling or "unit")]

    def _signs(self, best: Candidate) -> Iterator[list[Candidate]]:
        for sign in [self.options.sign] if self.options.sign else ["symmetric", "first"]:
            for scaling in (
                [self.options.scaling] if self.options.scaling else ["root", "unit", self.plain.settings.scaling]
            ):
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

    def _try(self, candidate: Candidate, force: bool = False) -> Any:
        """Return the candidate's ``_Trial``, or None if the budget cannot pay for it."""
        size = candidate.size * _core_share(self.n, len(self.response))
        settings = with_core(candidate.settings, self.options, self.n, candidate.leaning, size)
        if settings not in self.tried:
            if not self._pay(settings, force):
                return None
            if repr(settings) not in self.scores:
                feature_map, components = self.builder.build(settings)
                eta = self.options.eta[0] if self.options.eta else None
                core = feature_map.core(components)
                self.scores[repr(settings)] = held_out_losses(core, self.response, self.weights, self.folds, eta)
                self.on_score()
            self.tried[settings] = _Trial(candidate, self.scores[repr(settings)])
        return self.tried[settings]

    def _pay(self, settings: MapSettings, force: bool) -> bool:
        rows = len(self.response)
        work = _scoring_work(settings, rows)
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

    def _gain(self, before: _Trial, after: _Trial) -> tuple[float, float]:
        """Return how much the loss falls, and the standard error of that, from paired differences."""
        gains = before.held_out.losses - after.held_out.losses
        totals = np.bincount(self.units, gains - gains.mean())
        variance = totals @ totals * len(totals) / (len(totals) - 1) / len(gains) ** 2
        if self.folds is not None:  # the folds share most of their training groups, so their errors go together
            variance *= 1 + FOLDS / (FOLDS - 1)
        # Where there is no signal, two fits differ by about two samples' loss, which the spread above does not show.
        variance += (2 * before.held_out.losses.mean() / len(gains)) ** 2
        return float(gains.mean()), float(np.sqrt(variance))

    def _choose(self, steps: list[_Trial]) -> Choice:
        """Follow the steps, and leave the settings in hand only for a step that beats them beyond its own noise."""
        threshold = stdtrit(self.units.max(), ndtr(CHOICE_ERRORS))  # few groups give a noisy standard error
        gains = {trial: self._gain(steps[0], trial) for trial in self.tried.values()}
        clear = {trial for trial, (gain, error) in gains.items() if gain > threshold * error + NO_GAIN}
        winner = steps[0]
        for step in steps[1:]:
            gain, error = self._gain(winner, step)
            if step in clear and gain > threshold * error + NO_GAIN:
                winner = step
        rows = []
        for trial, (gain, error) in gains.items():
            if trial is steps[0]:
                reason = "plain settings" + (": nothing beat them beyond its noise" if trial is winner else "")
            elif trial in clear:
                reason = "a gain beyond its noise" if trial is winner else "no clear gain over the chosen settings"
            else:
                reason = "a gain within its noise" if gain > 0 else "no gain"
            settings, score = vars(self._final(trial.candidate)), float(trial.held_out.losses.mean())
            rows.append(
                {name: settings[name] for name in ("sign", "scaling", "rank", "core_shape", "rho", "whiten", "center")}
                | {"score": score, "gain": gain, "standard_error": error, "chosen": trial is winner, "reason": reason}
            )
        # What a part of the data shows of its own leverages does not carry over to the whole.
        carries_over = self.folds is not None or len(self.response) == self.n
        transfer = winner.held_out.transfer if carries_over else (1.0, 1.0)
        return Choice(self._final(winner.candidate), rows, transfer, winner.held_out.least_eta * len(self.response))


def _core_share(n: int, n_pilot: int) -> float:
    return 1.0 if n_pilot == n else PILOT_CORE_SHARE


def _scoring_work(settings: MapSettings, rows: int) -> float:
    size = costs.core_size(settings)
    smaller = min(rows, size)
    return rows * (costs.feature_work(settings) + 4 * size * smaller) + 1.5 * costs.ridge_work(smaller)


def _changed(candidate: Candidate, **changes: Any) -> Candidate:
    return replace(candidate, settings=replace(candidate.settings, **changes))
