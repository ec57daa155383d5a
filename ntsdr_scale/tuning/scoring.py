"""The held-out loss of a candidate on the pilot, and the standard error of the difference between two."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import orth

from ntsdr_scale.arrays import Array, descending_eigh
from ntsdr_scale.decompositions import plain_params
from ntsdr_scale.features.protocol import Builder, Cost, Settings
from ntsdr_scale.features.response import ResponseMap, response_features
from ntsdr_scale.robust.weights import effective_count
from ntsdr_scale.solvers.held_out import HeldOut, held_out_losses
from ntsdr_scale.solvers.nuisance import Nuisance
from ntsdr_scale.solvers.protocol import FOLDS
from ntsdr_scale.solvers.ridge import ridge_work
from ntsdr_scale.tuning.pilot import Pilot, group_folds

MIN_GAIN = 1e-4  # of the response's variance
TOLERATED_LOSS = 0.03  # for a much cheaper candidate, as a share of the loss or of the gain, whichever is smaller
MIN_ROWS = 20
MAX_SCORED_RESPONSES = 128
MIN_LINK_ROWS = 500  # from here on a continuous response is scored through a link
LINK_KNOTS, LINK_DIRECTIONS = 8, 4


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate that has been scored."""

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


class CandidateScorer:
    """Scores candidates by ridge regression on the pilot, holding out single rows or folds of whole groups.

    ``scores`` caches the results by settings, for a checkpoint, and ``on_score`` is called after each new one.
    """

    def __init__(
        self,
        pilot: Pilot,
        response: Array,
        eta: float | None,
        scores: dict[str, HeldOut],
        on_score: Callable[[], None],
        nuisance: Nuisance | None = None,
    ):
        wide = response.shape[1] > MAX_SCORED_RESPONSES
        self.response = response @ response_sketch(response.shape[1]) if wide else response
        self.eta = eta
        self.scores = scores
        self.on_score = on_score
        self.nuisance = nuisance
        self.weights = np.ones(len(response)) if pilot.weights is None else pilot.weights
        self._shares = self.weights / self.weights.sum()
        self.count = effective_count(self.weights)
        self.folds = group_folds(pilot.groups)
        self.groups = None if self.folds is None else pilot.groups
        self.uses_link = pilot.y.ndim == 2 and nuisance is None and self.count >= MIN_LINK_ROWS
        self.one_predictor = False  # whether the model will keep only the leading predictor
        self.trials: dict[Settings, Trial] = {}  # by their proxy settings

    @property
    def has_enough(self) -> bool:
        return bool(len(self.weights) >= MIN_ROWS and np.ptp(self.response, axis=0).any())

    def trial(self, decomposition: str, builder: Builder[Any], settings: Settings) -> Trial:
        """Return the trial of these settings. Each proxy is scored once."""
        proxy = builder.proxy_settings(settings)
        if proxy not in self.trials:
            key = f"{proxy!r} with a link" if self.uses_link else repr(proxy)
            known = self.scores.get(key)
            if known is None or len(known.losses) != len(self.response):  # a checkpoint's may be of other rows
                self.scores[key] = self.held_out(builder, proxy)
                self.on_score()
            params = plain_params(settings.params())
            shown = {name: params[name] for name in builder.shown or params}
            self.trials[proxy] = Trial(decomposition, settings, shown, self.scores[key])
        return self.trials[proxy]

    def held_out(self, builder: Builder[Any], settings: Settings) -> HeldOut:
        """Build the settings' map, and return each row's held-out loss."""
        feature_map, terms = builder.build(settings)
        return self.score_core(feature_map.core(terms))

    def score_core(self, core: Array) -> HeldOut:
        """Return each row's held-out loss for these features, (n, core_size)."""
        held_out = self._ridge(core, self.response, keep_fitted=self.uses_link or self.folds is not None)
        if not self.uses_link:
            return held_out
        fitted = self._fit_for_link(held_out, self.response)
        losses = self._link_losses(fitted, self.response, self.response)
        return replace(held_out, losses=losses, fitted=None)

    def response_gain(self, core: Array, other: Array, y: Array) -> Gain:
        """Return how much better ``y`` (n, n_targets) is predicted if the response features are ``other`` (n, c)."""
        both = np.hstack([self.response, other])
        fitted = self._fit_for_link(self._ridge(core, both, keep_fitted=True), both)
        present, challenger = np.split(fitted, [self.response.shape[1]], axis=1)
        return self._gain(self._link_losses(present, self.response, y), self._link_losses(challenger, other, y))

    def group_fit(self, core: Array, settings: Settings | None = None) -> HeldOut:
        """Return the held-out fit of a core by folds of groups. That of ``settings`` is reused, if they were scored."""
        known = self.trials[settings].held_out if settings in self.trials else None
        if known is not None and known.fitted is not None:
            return known
        return self._ridge(core, self.response, keep_fitted=True)

    def beats(self, challenger: Trial, incumbent: Trial, margin: float, prior: float = 0.0) -> bool:
        """Say whether the challenger lowers the loss by more than ``margin`` standard errors.

        It is first credited with the incumbent's loss on ``prior`` samples, so a prior fades as the pilot grows.
        """
        gain = self.gain(incumbent, challenger)
        return gain.size + prior * incumbent.score / self.count > margin * gain.error + MIN_GAIN

    def is_as_good(self, challenger: Trial, incumbent: Trial) -> bool:
        """Say whether the challenger loses next to nothing, even with one standard error counted against it."""
        gain = self.gain(incumbent, challenger)
        return gain.error - gain.size < TOLERATED_LOSS * min(incumbent.score, 1 - incumbent.score)

    def gain(self, before: Trial, after: Trial) -> Gain:
        """Compare two trials by their paired differences."""
        return self._gain(before.held_out.losses, after.held_out.losses)

    def _ridge(self, core: Array, response: Array, keep_fitted: bool) -> HeldOut:
        problem = self.weights, self.folds, self.eta, self.count, self.nuisance
        return held_out_losses(core, response, *problem, keep_fitted=keep_fitted)

    def _fit_for_link(self, held_out: HeldOut, response: Array) -> Array:
        """Leaving a row out of the mean moves its fit away from its own response, which a link could exploit."""
        assert held_out.fitted is not None
        if self.folds is not None:
            return held_out.fitted
        return held_out.fitted + (self._shares / (1 - self._shares))[:, None] * self._centered(response)

    def _link_losses(self, fitted: Array, response: Array, target: Array) -> Array:
        return spline_losses(fitted, self._centered(response), self._centered(target), self._shares, self.one_predictor)

    def _centered(self, columns: Array) -> Array:
        return columns - self._shares @ columns

    def _gain(self, before: Array, after: Array) -> Gain:
        gains = before - after
        n = len(gains)
        variance = gains.var(ddof=1) / n
        if self.groups is not None:
            totals = np.bincount(self.groups, gains - gains.mean())
            # The folds share most of their training groups, so their errors are correlated (Nadeau and Bengio, 2003).
            between = totals.var(ddof=1) * len(totals) / n**2 * (1 + FOLDS / (FOLDS - 1))
            variance = max(variance, between)  # a few groups may agree by chance
        # Where there is no signal, two fits differ by about two samples' loss, which the spread above does not show.
        variance += (2 * before.mean() / n) ** 2
        return Gain(float(gains.mean()), float(np.sqrt(variance)))


def spline_losses(fitted: Array, response: Array, target: Array, shares: Array, one_predictor: bool) -> Array:
    """Return each row's loss when the target is a smooth function of the leading held-out predictors.

    The features of a continuous response are nonlinear in it, so a plain ridge loss rewards maps that can imitate that
    nonlinearity. A reduction only has to find the index. So the leading direction of ``fitted`` enters through a cubic
    spline, once alone and once beside the next directions, and the two leave-one-out losses are averaged.

    Parameters
    ----------
    fitted, response : ndarray of shape (n, n_responses)
        The held-out fit and the response features, both centered. They give the predictors.
    target : ndarray of shape (n, n_targets)
        What is to be predicted, centered: usually the response features again.
    shares : ndarray of shape (n,)
        Weights that sum to 1.
    one_predictor : bool
        Take only the first of the two losses.

    Returns
    -------
    losses : ndarray of shape (n,)
        Their mean is the weighted loss as a share of the target's variance.
    """
    from scipy.interpolate import BSpline  # slow to import

    roots = np.sqrt(shares)[:, None]
    target = target * roots
    cross = (fitted * roots).T @ (response * roots)
    predictors = fitted @ descending_eigh(cross + cross.T)[1][:, :LINK_DIRECTIONS]
    ranks = np.searchsorted(np.sort(predictors[:, 0]), predictors[:, 0]) / len(shares)
    knots = np.pad(np.linspace(0, 1, LINK_KNOTS), 3, mode="edge")
    spline = BSpline.design_matrix(ranks, knots, 3).toarray()
    others = predictors / np.maximum(predictors.std(axis=0), 1e-6 * predictors.std() or 1.0)
    losses = np.zeros(len(shares))
    designs = [spline] if one_predictor else [spline, np.hstack([spline, others])]
    for design in designs:
        basis = orth(design * roots, rcond=1e-6)
        residuals = target - basis @ (basis.T @ target)
        losses += np.sum(residuals**2, axis=1) / np.maximum(1 - np.sum(basis**2, axis=1), 0.1) ** 2
    return losses * len(shares) / (len(designs) * np.vdot(target, target))


def scoring_work(cost: Cost, rows: int) -> float:
    """Return the work of scoring one candidate, once its terms are known."""
    smaller = min(rows, cost.core_size)
    return rows * (cost.core_work + 4 * cost.core_size * smaller) + 1.5 * ridge_work(smaller)


def scoring_bytes(cost: Cost, rows: int, n_responses: int, dtype: str) -> int:
    """Return the peak memory of scoring one candidate, beside what its builder holds."""
    size = cost.core_size
    features = 3 * np.dtype(dtype).itemsize * rows * size + 112 * min(rows, size) ** 2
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
