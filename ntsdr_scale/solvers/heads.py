"""Small models on top of the predictors: linear discriminant analysis for classes, kernel ridge for numbers."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.optimize import brentq
from scipy.special import softmax

from ntsdr_scale.arrays import Array, descending_eigh, row_slices
from ntsdr_scale.features.basis import Basis, nystrom_basis
from ntsdr_scale.features.kernels import fit_kernel
from ntsdr_scale.features.landmarks import choose_landmarks
from ntsdr_scale.robust.weights import effective_count, own_leverages
from ntsdr_scale.solvers.held_out import held_out_losses
from ntsdr_scale.solvers.moments import Covariances, Moments, explained_axes
from ntsdr_scale.solvers.ridge import fit_ridge

MAX_OPTIMISM = 0.95  # some signal is always left, so that samples are still ranked
MIN_INVERSE_TEMPERATURE = 0.02
SHRINKAGE_SAMPLES = 4.0  # at full leverage, the scaled identity counts as so many samples for each score

HEAD_LANDMARKS = 128
HEAD_ROUND_OFF = 1e-4  # fainter kernel features would oscillate between the training points
SUPPORT_MARGIN = 0.05  # of the scores' training range, on each side
HEAD_RHOS = (0.25, 1.0, 4.0)

MIN_TREND_SAMPLES = 20
MAX_TREND_LOSS = 0.3  # of a target's variance; a looser index does not tell which samples lie beyond the range
TREND_END_SHARE = 0.2  # of the samples give the line at each end
TREND_BLEND = 0.1  # of the index's range: so far beyond it, the line has taken over


@dataclass(frozen=True, eq=False)
class Scores:
    """``T = Z @ projection``: the part of the predictors that fits the response features, on its principal axes.

    In-sample predictors are optimistically biased, so both heads apply ridge's leave-one-out correction: with leverage
    h, leaving a sample out gives ``(T - h chi) / (1 - h)``.
    """

    projection: Array  # (n_predictors, n_scores)
    axes: Array  # (n_responses, n_scores): T from the fitted response features
    optimism: Array  # (n_responses, n_scores): h chi, as a map from the centred response features
    leverage: float

    def left_out(self, predictors: Array, response: Array, leverages: Array | None = None) -> Array:
        """Return T for centred ``predictors`` and ``response`` features as if each row had not been trained on.

        ``leverages`` (n,) are the rows' own, where their weights differ.
        """
        if leverages is None:
            return (predictors @ self.projection - response @ self.optimism) / (1 - self.leverage)
        own = np.minimum(leverages, MAX_OPTIMISM)[:, None]
        return (predictors @ self.projection - response @ self.optimism * (own / self.leverage)) / (1 - own)

    def left_out_of_classes(self, predictors: Array, codes: Array, priors: Array) -> Array:
        """As ``left_out`` for the centred indicators of the classes ``codes`` (n,), which are never formed."""
        optimism = self.optimism - priors @ self.optimism
        return (predictors @ self.projection - optimism[codes]) / (1 - self.leverage)


def find_scores(predictors: Covariances, coefficients: Array, leverage: float) -> Scores:
    """Reduce the fit ``chi ~ Z @ coefficients`` (n_predictors, n_responses), whose mean leverage is given."""
    values, axes = explained_axes(coefficients, predictors.fy)
    axes = axes[:, : max(1, int(np.sum(values > 1e-8 * values[0])))]
    projection = coefficients @ axes
    if len(values) < len(axes):
        shares, canonical = _canonical_axes_of_factor(axes * np.sqrt(np.abs(values[: axes.shape[1]])), predictors.yy)
    else:
        shares, canonical = _canonical_axes(coefficients.T @ predictors.fy, predictors.yy)
    own_share = leverage / np.maximum(shares, leverage / MAX_OPTIMISM + 1e-300)
    return Scores(projection, axes, canonical * own_share @ (canonical.T @ predictors.fy.T @ projection), leverage)


def _canonical_axes(explained: Array, yy: Array) -> tuple[Array, Array]:
    """Solve ``explained v = share yy v`` with ``v.T yy v = 1``. Return the shares (k,) and the axes (c, k)."""
    variances, basis = descending_eigh(yy)
    varying = variances > 1e-10 * variances[0]
    whitener = basis[:, varying] / np.sqrt(variances[varying])
    shares, rotation = descending_eigh(whitener.T @ (explained + explained.T) / 2 @ whitener)
    return shares, whitener @ rotation


def _canonical_axes_of_factor(factor: Array, yy: Array) -> tuple[Array, Array]:
    """As ``_canonical_axes`` of ``factor @ factor.T``, for the positive shares, with one more array of c x c."""
    shifted = yy.copy()  # class indicators add up to one, so their covariance is singular
    shifted.flat[:: len(yy) + 1] += 1e-7 * np.diag(yy) + 1e-14 * np.diag(yy).max()
    solved = scipy.linalg.cho_solve(scipy.linalg.cho_factor(shifted.T, overwrite_a=True), factor, check_finite=False)
    del shifted
    shares, rotation = descending_eigh(factor.T @ solved)
    shares = np.maximum(shares, 1e-300)
    return shares, solved @ (rotation / np.sqrt(shares))


@dataclass(frozen=True, eq=False)
class LDAHead:
    weights: Array  # (n_predictors, n_classes)
    intercepts: Array  # (n_classes,)
    inverse_temperature: float = 1.0  # by which both have been multiplied

    def __call__(self, predictors: Array) -> Array:
        """Return each class's log probability, up to a constant a sample."""
        logits = predictors @ self.weights
        logits += self.intercepts
        return logits

    def reweighted(self, class_weights: Array) -> "LDAHead":
        """Return the head whose priors are multiplied by ``class_weights`` (n_classes,)."""
        shift = self.inverse_temperature * np.log(np.maximum(class_weights, 1e-300))
        return replace(self, intercepts=self.intercepts + shift)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Rows that set a classifier's temperature."""

    scores: Array  # (n, n_scores): T, as if the rows had not been trained on
    codes: Array  # (n,) each row's class, by its index
    weights: Array  # (n,)
    is_held_out: bool = False  # whether the rows were really held out, and not only corrected by the formula


def fit_lda(
    predictors: Covariances,
    scores: Scores,
    calibration: Calibration,
    held_out_ratios: tuple[float, float],
    shrinkage: bool = True,
) -> LDAHead:
    """Fit LDA from the covariances of the predictors and the class indicators.

    ``calibration`` sets one temperature, which never changes the likeliest class. ``held_out_ratios`` multiply the
    class means and the within-class covariance.
    """
    priors = np.maximum(predictors.response_mean, 1e-300)
    projection = scores.projection
    class_means = (predictors.fy / priors).T
    total = projection.T @ predictors.ff @ projection
    means = class_means @ projection
    within = (total - means.T * priors @ means + 1e-6 * np.diag(np.diag(total))) / (1 - scores.leverage) ** 2
    if shrinkage:
        within = _shrunk(within, predictors.n, scores.leverage)
    precision = scipy.linalg.pinvh(within, rtol=1e-14)
    means = scores.left_out_of_classes(class_means, np.arange(len(priors)), priors)

    def linear_rule(gain: float, spread: float) -> tuple[Array, Array]:
        weights = gain / spread * precision @ means.T
        return weights, np.log(priors) - gain * np.sum(means.T * weights, axis=0) / 2

    # The ratios describe held-out samples, so they do not apply to training rows that were only corrected.
    weights, intercepts = linear_rule(*held_out_ratios) if calibration.is_held_out else linear_rule(1, 1)
    factor = _inverse_temperature(LDAHead(weights, intercepts)(calibration.scores), calibration)
    weights, intercepts = linear_rule(*held_out_ratios)
    weights = projection @ weights
    return LDAHead(factor * weights, factor * (intercepts - predictors.feature_mean @ weights), factor)


def _shrunk(within: Array, n: float, leverage: float) -> Array:
    """Shrink the within-class covariance towards a scaled identity, where the ridge has left few residuals.

    Near interpolation it is singular, and its inverse would blow up the directions that happen to have no residual.
    """
    size = len(within)
    prior_count = SHRINKAGE_SAMPLES * size * leverage
    share = prior_count / (prior_count + max(n * (1 - leverage) - size, 1e-9))
    return (1 - share) * within + share * np.trace(within) / size * np.eye(size)


def _inverse_temperature(logits: Array, calibration: Calibration) -> float:
    """Return the factor of at most 1 on ``logits`` with the least log loss: real classes have heavy tails."""

    own = logits[np.arange(len(logits)), calibration.codes]
    steps = row_slices(*logits.shape)

    def slope(factor: float) -> float:
        expected = [np.sum(softmax(factor * logits[rows], axis=1) * logits[rows], axis=1) for rows in steps]
        return float(calibration.weights @ (np.concatenate([own[:0], *expected]) - own))

    if slope(1.0) <= 0:
        return 1.0
    if slope(MIN_INVERSE_TEMPERATURE) >= 0:
        return MIN_INVERSE_TEMPERATURE
    return float(brentq(slope, MIN_INVERSE_TEMPERATURE, 1.0))


@dataclass(frozen=True, eq=False)
class Trend:
    """A linear index of one target, and the line that the target follows at each end of the index's range.

    Kernel features fade beyond the training range, so the predictors turn back there. The index does not. It is a
    function of ``FeatureMap.linear_sketch``, and so has every invariance of the decomposition.
    """

    target: int
    center: Array  # (k,) of the training sketches
    coefficients: Array  # (k + 1,) on a centred sketch and its norm
    ends: Array  # (2,): the lowest and the highest index in training
    levels: Array  # (2,): the target there
    slopes: Array  # (2,)

    def extrapolate(self, estimates: Array, sketches: Array) -> Array:
        """Return the target's ``estimates`` (n,), which within the training range stay as they are."""
        index = _trend_features(sketches, self.center) @ self.coefficients
        beyond = index - np.clip(index, *self.ends)
        side = (beyond > 0).astype(int)
        share = np.minimum(np.abs(beyond) / (TREND_BLEND * np.ptp(self.ends)), 1)
        return estimates + share * (self.levels[side] + self.slopes[side] * beyond - estimates)


@dataclass(frozen=True, eq=False)
class KernelRidgeHead:
    """Kernel ridge regression on the scores, with a linear part.

    Beyond the scores' training range the kernel part may swing either way. So the fit is taken at the edge of that
    ``support``, and continued along the least-squares plane.
    """

    projection: Array  # (n_predictors, n_scores)
    offset: Array  # (n_scores,)
    basis: Basis
    coefficients: Array  # (n_scores + n_kernel_features, n_targets)
    intercepts: Array  # (n_targets,)
    bounds: Array  # (2, n_targets): the training range, and as much again on each side
    trends: tuple[Trend, ...] = ()
    support: Array | None = None  # (2, n_scores); None in a model of format 1 or 2
    slopes: Array | None = None  # (n_scores, n_targets)

    def __call__(self, predictors: Array, sketches: Array | None = None) -> Array:
        """With the samples' linear ``sketches``, the trends take over beyond the training range."""
        scores = predictors @ self.projection - self.offset
        inside = scores if self.support is None else np.clip(scores, *self.support)
        estimates = _head_features(self.basis, inside) @ self.coefficients + self.intercepts
        if self.slopes is not None:
            estimates += (scores - inside) @ self.slopes
        estimates = np.clip(estimates, *self.bounds)
        if sketches is not None:
            for trend in self.trends:
                estimates[:, trend.target] = trend.extrapolate(estimates[:, trend.target], sketches)
        return np.clip(estimates, *self.bounds)

    def shrunk(self, factors: Array, means: Array) -> "KernelRidgeHead":
        """Return the head whose estimates lie only ``factors`` (n_targets,) times as far from the targets' ``means``.

        A target that is shrunk loses its trend, which would undo that beyond the training range.
        """
        return replace(
            self,
            coefficients=self.coefficients * factors,
            slopes=None if self.slopes is None else self.slopes * factors,
            intercepts=means + factors * (self.intercepts - means),
            trends=tuple(trend for trend in self.trends if factors[trend.target] == 1),
        )


def fit_kernel_ridge(
    predictors: Covariances,
    scores: Scores,
    rows: Array,
    response: Array,
    y: Array,
    weights: Array,
    count: float | None = None,
) -> KernelRidgeHead:
    """Regress ``y`` (n, n_targets) on the scores of ``rows`` (n, n_predictors) with features ``response``.

    ``count`` is the rows' effective number, if they are known to be distinct.
    """
    uneven = np.ptp(weights) > 0 and scores.leverage > 1e-9
    leverages = own_leverages(weights, scores.leverage * count) if count and uneven else None
    inputs = scores.left_out(rows - predictors.feature_mean, response - predictors.response_mean, leverages)
    scale = float(np.sqrt(inputs.var(axis=0).sum())) or 1.0
    inputs = inputs / scale
    projection = scores.projection / scale
    trials = []
    for rho in HEAD_RHOS:
        kernel = fit_kernel("rbf", inputs, rho)
        landmarks = choose_landmarks(inputs, HEAD_LANDMARKS, "uniform", kernel, 0)
        basis = nystrom_basis(kernel, landmarks, HEAD_ROUND_OFF)
        trials.append((held_out_losses(_head_features(basis, inputs), y, weights, None, None, count), basis))
    held_out, basis = min(trials, key=lambda trial: trial[0].losses.mean())
    found = Moments.of(_head_features(basis, inputs), y, weights).covariances(count)
    ridge = fit_ridge(found.ff, found.fy, float(np.trace(found.yy)), found.n, held_out.least_eta or None)
    intercepts = found.response_mean - found.feature_mean @ ridge.coefficients
    bounds = np.stack([y.min(axis=0) - np.ptp(y, axis=0), y.max(axis=0) + np.ptp(y, axis=0)])
    offset = predictors.feature_mean @ projection
    seen = np.vstack([inputs, rows @ projection - offset])
    margin = SUPPORT_MARGIN * np.ptp(seen, axis=0)
    support = np.stack([seen.min(axis=0) - margin, seen.max(axis=0) + margin])
    linear = slice(inputs.shape[1])
    slopes = np.linalg.lstsq(found.ff[linear, linear], found.fy[linear], rcond=1e-6)[0]
    return KernelRidgeHead(projection, offset, basis, ridge.coefficients, intercepts, bounds, (), support, slopes)


def fit_trends(sketches: Array, y: Array, weights: Array) -> tuple[Trend, ...]:
    """Return a trend for each column of ``y`` (n, n_targets) that a linear index of ``sketches`` predicts well."""
    count = effective_count(weights)
    if count < MIN_TREND_SAMPLES:
        return ()
    center = np.median(sketches, axis=0)
    features = _trend_features(sketches, center)
    end_size = int(TREND_END_SHARE * len(y))
    trends = []
    for target, values in enumerate(y.T):
        column = values[:, None]
        if not np.ptp(values):
            continue
        if held_out_losses(features, column, weights, None, None, count).losses.mean() > MAX_TREND_LOSS:
            continue
        found = Moments.of(features, column, weights).covariances(count)
        coefficients = fit_ridge(found.ff, found.fy, float(found.yy[0, 0]), count, None).coefficients[:, 0]
        index = features @ coefficients
        order = np.argsort(index, kind="stable")
        lines = [_end_line(index[rows], values[rows]) for rows in (order[:end_size], order[::-1][:end_size])]
        trends.append(Trend(target, center, coefficients, index[order[[0, -1]]], *np.array(lines).T))
    return tuple(trends)


def _head_features(basis: Basis, inputs: Array) -> Array:
    return np.hstack([inputs, basis.features(inputs)[0]])


def _trend_features(sketches: Array, center: Array) -> Array:
    return np.column_stack([sketches - center, np.linalg.norm(sketches - center, axis=1)])


def _end_line(index: Array, values: Array) -> tuple[float, float]:
    """Return the level at ``index[0]``, and the slope, of the least-squares line that does not fall."""
    centered = index - index.mean()
    slope = max(float(centered @ values / (centered @ centered or 1)), 0.0)
    return float(values.mean() + slope * centered[0]), slope


# Pickles of release 0.1.0 use these names.
Discriminant = LDAHead
Link = KernelRidgeHead
