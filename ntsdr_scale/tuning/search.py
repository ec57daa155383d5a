"""The search on the pilot: first the decomposition, then one setting after another, starting from its defaults.

One rule, ``CandidateScorer.beats``, decides which is better: a challenger replaces the incumbent if it lowers the
held-out loss by more than a margin, in standard errors of the paired difference. Between decompositions, the difference
of their priors is added first. ``benchmarks/regret.py`` judges the margins and the priors.

Last, settings that save much work, such as fewer layers of a network, are taken if they prove as good.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ntsdr_scale.features.protocol import Builder, Decomposition, Settings
from ntsdr_scale.features.streaming import Samples, make_builder
from ntsdr_scale.solvers.moments import moments_work
from ntsdr_scale.tuning.memory import PROCESS_BYTES, SLOW_SAMPLE_WORK, memory_limit_of
from ntsdr_scale.tuning.options import Options
from ntsdr_scale.tuning.pilot import PILOT_ROWS
from ntsdr_scale.tuning.scoring import CandidateScorer, Trial, scoring_bytes, scoring_work

DECOMPOSITION_ERRORS = 0.5  # the margin for another decomposition
SETTINGS_ERRORS = 2.0  # and for other settings: the best of many candidates is partly lucky

MIN_WORK, MAX_WORK = 6e10, 1.5e12
SMALL_DATA, CANDIDATES_FOR_SMALL_DATA, CANDIDATES_FOR_LARGE_DATA = 20_000, 14, 5
PLANNED_SLACK = 1.5  # a candidate up to this much larger than the defaults is covered by the plan
SOLVE_BYTES_PER_ENTRY = 64  # of the core's covariance


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The chosen settings, with the builder that makes their map and the rows of ``candidates_``."""

    decomposition: str
    builder: Builder[Any]
    settings: Settings
    candidates: list[dict[str, Any]] = field(default_factory=list)
    held_out_ratios: tuple[float, float] = (1.0, 1.0)
    least_penalty: float = 0.0


def search_budget(decomposition: Decomposition[Any], options: Options, rows: int) -> float:
    """Return the work that the search may take: that of the pass, or of some candidates where the pass is short."""
    cost = decomposition.defaults().cost(options.sample_shape)
    pilot = decomposition.pilot_cost(rows, options.dtype)
    if pilot.search_work is not None:
        return pilot.search_work
    # The pass has two cores or more, and the search has one and runs further below the machine's peak.
    one_pass = options.n * (cost.decomposing_work + cost.core_work + moments_work(cost.core_size, 1)) / 2.5
    candidate = scoring_work(pilot.proxy_settings or cost, rows) + (pilot.candidate_work or pilot.work)
    count = CANDIDATES_FOR_SMALL_DATA if options.n < SMALL_DATA else CANDIDATES_FOR_LARGE_DATA
    return float(np.clip(max(one_pass, count * candidate), MIN_WORK, MAX_WORK))


def search(samples: Samples, scorer: CandidateScorer, options: Options, seed: int) -> SearchResult:
    """Return the decomposition and the settings for the pilot's ``samples`` (rows, *sample_shape).

    Decompositions are compared before their settings are searched, since a searched one looks better than it is.
    """
    first, *others = options.decompositions
    if not options.scores_settings or not scorer.has_enough:
        builder = make_builder(first, samples, options.dtype, seed)
        return SearchResult(first.name, builder, builder.defaults)
    scorer.one_predictor = bool(np.prod(options.solver.settings.n_components or 0) == 1)
    leader = _SettingsSearch(first, samples, scorer, options, seed)
    for decomposition in others:
        challenger = _SettingsSearch(decomposition, samples, scorer, options, seed)
        if scorer.beats(challenger.best, leader.best, DECOMPOSITION_ERRORS, challenger.prior - leader.prior):
            leader = challenger
        del challenger  # frees the loser's memory before the next one is built
    if options.tuning:
        if not leader.has_idle_parts():
            leader.run()
        leader.economize()
    winner = leader.best
    # The leverages of a part of the data do not carry over to the whole.
    ratios = winner.held_out.ratios if scorer.folds is not None or len(samples) == options.n else (1.0, 1.0)
    least_penalty = winner.held_out.least_eta * len(samples)
    return SearchResult(winner.decomposition, leader.builder, winner.settings, leader.table(), ratios, least_penalty)


class _SettingsSearch:
    """A coordinate search over one decomposition's settings. It scores the initial candidates at once."""

    def __init__(
        self, decomposition: Decomposition[Any], samples: Samples, scorer: CandidateScorer, options: Options, seed: int
    ):
        self.name = decomposition.name
        self.prior = decomposition.prior()
        self.builder = make_builder(decomposition, samples, options.dtype, seed)
        self.scorer = scorer
        self.options = options
        self.n_rows = len(samples)
        self.margin = SETTINGS_ERRORS * min(1, PILOT_ROWS / len(samples))  # on a large pilot, luck costs little
        self.work_left = search_budget(decomposition, options, len(samples))
        self._paid: set[Hashable] = set()
        self._cheaper: dict[Trial, bool] = {}  # whether each proved as good
        defaults, *others = self.builder.initial_candidates()
        self._pay(defaults, force=True)
        self.default = self.best = scorer.trial(self.name, self.builder, defaults)
        for settings in filter(self._fits_in_memory, others):
            self._pay(settings, force=True)
            self._try(settings, self.margin)

    def run(self) -> None:
        """Follow each stage's lines of candidates, from the best settings so far."""
        for stage in self.builder.stages():
            for line in list(stage(self.best.settings)):
                self._follow(line)

    def has_idle_parts(self) -> bool:
        """Say whether a network does better alone than joined, so that the other parts' settings can gain little."""
        if self.best.settings.cost(self.options.sample_shape).decomposing_work < SLOW_SAMPLE_WORK:
            return False
        feature_map, terms = self.builder.build(self.builder.proxy_settings(self.best.settings))
        columns = [at for part, at in feature_map.parts.values() if part.expensive]
        if not columns:
            return False
        return bool(self.scorer.score_core(feature_map.core(terms)[:, np.r_[*columns]]).losses.mean() < self.best.score)

    def economize(self) -> None:
        """Step to ever cheaper settings, for as long as they are as good as the best ones."""
        reference = self.best
        while (settings := self.builder.cheaper(self.best.settings)) is not None:
            trial = self.scorer.trial(self.name, self.builder, settings)
            self._cheaper[trial] = self.scorer.is_as_good(trial, reference)
            if not self._cheaper[trial]:
                break
            self.best = trial

    def table(self) -> list[dict[str, Any]]:
        """Return the rows of ``candidates_``: every trial, compared with this decomposition's defaults."""
        winner = self.best
        trials = sorted(self.scorer.trials.values(), key=lambda trial: trial.decomposition != self.name)
        blank = dict.fromkeys(name for trial in trials for name in trial.shown)
        rows = []
        for trial in trials:
            gain = self.scorer.gain(self.default, trial)
            if trial.decomposition != self.name:
                reason = "another decomposition was chosen"
            elif trial in self._cheaper:
                reason = "quicker, and as good" if self._cheaper[trial] else "quicker, but not shown to be as good"
            elif trial is self.default:
                reason = "default settings" + (": nothing was significantly better" if trial is winner else "")
            elif self.scorer.beats(trial, self.default, self.margin):
                reason = "a significant gain" if trial is winner else "no clear gain over the chosen settings"
            else:
                reason = "the gain is not significant" if gain.size > 0 else "no gain"
            outcome = {"gain": gain.size, "standard_error": gain.error, "chosen": trial is winner, "reason": reason}
            rows.append(blank | trial.shown | {"decomposition": trial.decomposition, "score": trial.score} | outcome)
        return rows

    def _follow(self, line: Sequence[Settings]) -> None:
        """Go on for as long as the loss stays below that of the line's start, and the budget lasts."""
        start = self.best
        for settings in line:
            if not (self._fits_in_memory(settings) and self._pay(settings)):
                return
            margin = self.margin if self.best is start else 0.0  # a line that has won gives its lowest loss
            if self._try(settings, margin).score >= start.score:
                return

    def _try(self, settings: Settings, margin: float) -> Trial:
        """Score the settings, and step to them if they win."""
        trial = self.scorer.trial(self.name, self.builder, settings)
        if self.scorer.beats(trial, self.best, margin):
            self.best = trial
        return trial

    def _pay(self, settings: Settings, force: bool = False) -> bool:
        """Take a candidate's work from the budget. Return False, and take nothing, if too little is left."""
        proxy = self.builder.proxy_settings(settings)
        if proxy in self.scorer.trials:
            return True
        shared = self.builder.shared_work(proxy)
        work = scoring_work(proxy.cost(self.options.sample_shape), self.n_rows)
        work += sum(cost for key, cost in shared.items() if key not in self._paid)
        if work > self.work_left and not force:
            return False
        self.work_left -= work
        self._paid.update(shared)
        return True

    def _fits_in_memory(self, settings: Settings) -> bool:
        """The plan has checked the defaults. Much larger settings must fit too, in the search and in the fit."""
        options = self.options
        cost = settings.cost(options.sample_shape)
        planned = self.default.settings.cost(options.sample_shape)
        if max(cost.core_size / planned.core_size, cost.scratch_bytes / (planned.scratch_bytes or 1)) <= PLANNED_SLACK:
            return True
        scored = self.builder.proxy_settings(settings).cost(options.sample_shape)
        scoring = scoring_bytes(scored, self.n_rows, self.scorer.response.shape[1], options.dtype)
        needed = max(scoring, SOLVE_BYTES_PER_ENTRY * cost.core_size**2) + cost.scratch_bytes
        return PROCESS_BYTES + PLANNED_SLACK * needed <= memory_limit_of(options.memory_limit).size
