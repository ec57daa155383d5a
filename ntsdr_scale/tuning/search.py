"""The search on the pilot: a decomposition first, then one setting after another from its defaults."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ntsdr_scale.features.protocol import Builder, Decomposition, Settings
from ntsdr_scale.features.streaming import Samples, make_builder
from ntsdr_scale.solvers.moments import moments_work
from ntsdr_scale.tuning.options import Options
from ntsdr_scale.tuning.scoring import CandidateScorer, Trial, scoring_work

LEAST_WORK, MAX_WORK = 6e10, 1.5e12
SMALL_DATA, CANDIDATES_FOR_SMALL_DATA, CANDIDATES_FOR_LARGE_DATA = 20_000, 14, 5
NO_SIGNAL = 0.9  # a loss above this share of the response's variance leaves the choice in doubt
TOLERATED_ROWS = 3  # the favoured decomposition may then be worse by the loss of so many rows
NOTHING_LEARNED = 0.99  # a loss that the mean response would have too: beating a worse one is no merit


@dataclass(frozen=True, eq=False)
class SearchResult:
    decomposition: str
    builder: Builder[Any]
    settings: Settings
    candidates: list[dict[str, Any]] = field(default_factory=list)
    held_out_ratios: tuple[float, float] = (1.0, 1.0)
    least_penalty: float = 0.0


def search_budget(decomposition: Decomposition[Any], options: Options, rows: int) -> float:
    """Return the work that the search may take: that of the pass, or of some candidates where the pass is short."""
    cost, pilot = decomposition.defaults().cost(options.sample_shape), decomposition.pilot_cost(rows, options.dtype)
    if pilot.search_work is not None:
        return pilot.search_work
    # The pass has two cores or more, and the search has one and runs further below the machine's peak.
    one_pass = options.n * (cost.decomposing_work + cost.core_work + moments_work(cost.core_size, 1)) / 2.5
    candidate = scoring_work(pilot.proxy_settings or cost, rows) + (pilot.candidate_work or pilot.work)
    count = CANDIDATES_FOR_SMALL_DATA if options.n < SMALL_DATA else CANDIDATES_FOR_LARGE_DATA
    return float(np.clip(max(one_pass, count * candidate), LEAST_WORK, MAX_WORK))


def search(samples: Samples, judge: CandidateScorer, options: Options, seed: int) -> SearchResult:
    """Return the settings for the pilot's ``samples`` (rows, *sample_shape)."""
    if not options.scores_settings or not judge.has_enough:
        builder = make_builder(options.decompositions[0], samples, options.dtype, seed)
        return SearchResult(options.decompositions[0].name, builder, builder.defaults)
    leader: _SettingsSearch | None = None
    for decomposition in options.decompositions:  # one at a time, so that a loser's memory is freed
        entrant = _SettingsSearch(decomposition, samples, judge, options, seed)
        if leader is None or _displaces(decomposition, entrant.winner(), leader.winner(), judge):
            leader = entrant
        del entrant
    assert leader is not None
    if options.tuning:
        leader.run()
    winner = leader.winner()
    # What a part of the data shows of its own leverages does not carry over to the whole.
    ratios = winner.held_out.ratios if judge.folds is not None or len(samples) == options.n else (1.0, 1.0)
    rows, floor = leader.rows(winner), winner.held_out.least_eta * len(samples)
    return SearchResult(winner.decomposition, leader.builder, winner.settings, rows, ratios, floor)


def _displaces(decomposition: Decomposition[Any], entrant: Trial, leader: Trial, judge: CandidateScorer) -> bool:
    """Settings are not searched first: with few samples, a searched decomposition looks better than it is."""
    if decomposition.favoured_in_doubt and leader.score > NO_SIGNAL:
        # A new group's own offset can drown a weak signal, which leaving out single rows still shows. But where the
        # response belongs to the group, that would only reward knowing the group.
        by_rows = leader.held_out.row_loss - entrant.held_out.row_loss
        gain = by_rows if judge.varies_within_groups else judge.gain(leader, entrant).size
        if gain > -TOLERATED_ROWS / len(judge.response):
            return True
    return entrant.score < NOTHING_LEARNED and judge.is_significant(leader, entrant, decomposition.entry_errors())


class _SettingsSearch:
    """It begins with the decomposition's openings. ``steps`` are the trials that were each the best so far."""

    def __init__(
        self, decomposition: Decomposition[Any], samples: Samples, judge: CandidateScorer, options: Options, seed: int
    ):
        self.name, self.builder, self.judge = (
            decomposition.name,
            make_builder(decomposition, samples, options.dtype, seed),
            judge,
        )
        self.shape, self.n_rows = options.sample_shape, len(samples)
        self.work_left = search_budget(decomposition, options, len(samples))
        self._paid: set[Hashable] = set()
        self.steps: list[Trial] = []
        for settings in self.builder.initial_candidates():
            self._pay(settings, force=True)
            self._step_to(self.judge.trial(self.name, self.builder, settings))

    def run(self) -> None:
        for stage in self.builder.stages():
            for line in list(stage(self.steps[-1].settings)):
                for settings in line:
                    if not (self._pay(settings) and self._step_to(self.judge.trial(self.name, self.builder, settings))):
                        break

    def winner(self) -> Trial:
        """Follow the steps, and leave the settings in hand only for a step that beats them beyond its own noise."""
        winner = self.steps[0]
        for step in self.steps[1:]:
            if self._clearly_beats(step, self.steps[0]) and self._clearly_beats(step, winner):
                winner = step
        return winner

    def rows(self, winner: Trial) -> list[dict[str, Any]]:
        """Describe every trial against this decomposition's defaults."""
        first, trials, rows = self.steps[0], list(self.judge.trials.values()), []
        trials.sort(key=lambda trial: trial.decomposition != self.name)
        blank = dict.fromkeys(name for trial in trials for name in trial.shown)
        for trial in trials:
            gain = self.judge.gain(first, trial)
            if trial.decomposition != self.name:
                reason = "another decomposition was chosen"
            elif trial is first:
                reason = "plain settings" + (": nothing beat them beyond its noise" if trial is winner else "")
            elif self._clearly_beats(trial, first):
                reason = "a gain beyond its noise" if trial is winner else "no clear gain over the chosen settings"
            else:
                reason = "a gain within its noise" if gain.size > 0 else "no gain"
            outcome = {"gain": gain.size, "standard_error": gain.error, "chosen": trial is winner, "reason": reason}
            rows.append(blank | trial.shown | {"decomposition": trial.decomposition, "score": trial.score} | outcome)
        return rows

    def _clearly_beats(self, trial: Trial, other: Trial) -> bool:
        return self.judge.is_significant(other, trial, self.builder.choice_errors)

    def _step_to(self, trial: Trial) -> bool:
        """Take the step if its gain is large enough, and say whether it has any."""
        gain = self.judge.gain(self.steps[-1], trial) if self.steps else None
        if gain is None or gain.beyond(self.builder.step_errors):
            self.steps.append(trial)
        return gain is None or gain.size > 0

    def _pay(self, settings: Settings, force: bool = False) -> bool:
        proxy_settings = self.builder.proxy_settings(settings)
        if proxy_settings in self.judge.trials:
            return True
        shared = self.builder.shared_work(proxy_settings)
        work = scoring_work(proxy_settings.cost(self.shape), self.n_rows)
        work += sum(cost for key, cost in shared.items() if key not in self._paid)
        if work > self.work_left and not force:
            return False
        self.work_left -= work
        self._paid.update(shared)
        return True
