"""Scoring settings on the pilot, and telling a gain from noise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from ntsdr_scale.arrays import Array
from ntsdr_scale.decompositions import plain_params
from ntsdr_scale.features.protocol import Builder, Cost, Settings
from ntsdr_scale.features.response import ResponseMap, response_features
from ntsdr_scale.robust.weights import effective_count
from ntsdr_scale.solvers.held_out import HeldOut, held_out_losses
from ntsdr_scale.solvers.protocol import FOLDS
from ntsdr_scale.solvers.ridge import ridge_work
from ntsdr_scale.tuning.pilot import Pilot, group_folds

NO_GAIN = 1e-4  # of the response's variance
MIN_ROWS = 20
MAX_SCORED_RESPONSES = 128


@dataclass(frozen=True, eq=False)
class Trial:
    decomposition: str
    settings: Settings
    shown: dict[str, Any]  # its row in ``candidates_``
    held_out: HeldOut

    @property
    def score(self) -> float:
        return float(self.held_out.losses.mean())


@dataclass(frozen=True)
class Gain:
    """How much the loss falls, and the standard error of that."""

    size: float
    error: float

    def beyond(self, errors: float) -> bool:
        return self.size > errors * self.error + NO_GAIN


class CandidateScorer:
    """``scores`` holds what is already known, by settings, and ``on_score`` is called when it has grown."""

    def __init__(
        self,
        pilot: Pilot,
        response: Array,
        eta: float | None,
        scores: dict[str, HeldOut],
        on_score: Callable[[], None],
        nuisance: Any = None,
    ):
        wide = response.shape[1] > MAX_SCORED_RESPONSES
        self.response = response @ response_sketch(response.shape[1]) if wide else response
        self.eta = eta
        self.scores = scores
        self.on_score = on_score
        self.nuisance = nuisance
        self.weights = np.ones(len(response)) if pilot.weights is None else pilot.weights
        self.count = effective_count(self.weights)
        self.folds = group_folds(pilot.groups)
        # Errors are independent between groups, or else between rows.
        self.units = np.arange(len(response)) if self.folds is None or pilot.groups is None else pilot.groups
        self.trials: dict[Settings, Trial] = {}  # by their proxy settings

    @property
    def has_enough(self) -> bool:
        return bool(len(self.weights) >= MIN_ROWS and np.ptp(self.response, axis=0).any())

    def trial(self, decomposition: str, builder: Builder[Any], settings: Settings) -> Trial:
        proxy_settings = builder.proxy_settings(settings)
        if proxy_settings not in self.trials:
            known = self.scores.get(repr(proxy_settings))
            if known is None or len(known.losses) != len(self.response):  # a checkpoint's may be of other rows
                feature_map, terms = builder.build(proxy_settings)
                core = feature_map.core(terms)
                self.scores[repr(proxy_settings)] = held_out_losses(
                    core, self.response, self.weights, self.folds, self.eta, self.count, self.nuisance
                )
                self.on_score()
            params = plain_params(settings.params())
            shown = {name: params[name] for name in builder.shown or params}
            self.trials[proxy_settings] = Trial(decomposition, settings, shown, self.scores[repr(proxy_settings)])
        return self.trials[proxy_settings]

    def gain(self, before: Trial, after: Trial) -> Gain:
        """Compare two trials by their paired differences."""
        return self._gain(before, after, self.units)

    def is_significant(self, before: Trial, after: Trial, errors: float) -> bool:
        """Few groups give a noisy standard error, so Student's t widens the margin, sevenfold with two of them.

        That guards against groups that agree by chance. So does a gain that stands far out among the rows, where
        each row's response is its own and not its group's.
        """
        gain = self.gain(before, after)
        if gain.beyond(float(stdtrit(self.units.max(), ndtr(errors)))):
            return True
        if not (self.varies_within_groups and gain.beyond(errors)):
            return False
        return self._gain(before, after, np.arange(len(self.units))).beyond(1.5 * errors)

    @cached_property
    def varies_within_groups(self) -> bool:
        """Whether most of the response's variance lies within the groups."""
        centred, sizes = self.response - self.response.mean(axis=0), np.maximum(np.bincount(self.units), 1)
        between = sum(np.sum(np.bincount(self.units, column) ** 2 / sizes) for column in centred.T)
        return bool(between < 0.5 * np.sum(centred**2))

    def _gain(self, before: Trial, after: Trial, units: Array) -> Gain:
        gains = before.held_out.losses - after.held_out.losses
        totals = np.bincount(units, gains - gains.mean())
        variance = totals @ totals * len(totals) / (len(totals) - 1) / len(gains) ** 2
        if self.folds is not None:  # the folds share most of their training groups, so their errors go together
            variance *= 1 + FOLDS / (FOLDS - 1)
        # Where there is no signal, two fits differ by about two samples' loss, which the spread above does not show.
        variance += (2 * before.score / len(gains)) ** 2
        return Gain(float(gains.mean()), float(np.sqrt(variance)))


def scoring_work(cost: Cost, rows: int) -> float:
    smaller = min(rows, cost.core_size)
    return rows * (cost.core_work + 4 * cost.core_size * smaller) + 1.5 * ridge_work(smaller)


def scoring_bytes(cost: Cost, rows: int, n_responses: int, dtype: str) -> int:
    """Return the peak memory of scoring one candidate, beside what its builder holds."""
    size = cost.core_size
    features = size * (3 * np.dtype(dtype).itemsize * rows + 112 * min(rows, size))
    return features + 96 * rows * min(n_responses, MAX_SCORED_RESPONSES)


def response_sketch(n_responses: int) -> Array:
    """Return a fixed random projection, (n_responses, MAX_SCORED_RESPONSES), which nearly keeps squared errors.

    Row k is the image of the indicator of class k.
    """
    signs = np.random.RandomState(0).randint(2, size=(n_responses, MAX_SCORED_RESPONSES))
    return (2 * signs - 1) / np.sqrt(MAX_SCORED_RESPONSES)


def pilot_response(response_map: ResponseMap | None, y: Array, classes: Array | None) -> Array:
    """Return the response features that candidates are scored on. Very many classes never become indicators."""
    if classes is None or len(classes) <= MAX_SCORED_RESPONSES:
        return response_features(response_map, y, classes)
    return response_sketch(len(classes))[np.searchsorted(classes, y)]
