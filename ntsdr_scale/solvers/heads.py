"""Small models on top of the predictors: a linear discriminant for classes, a nonlinear link for numbers."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.optimize import brentq
from scipy.special import softmax

from ntsdr_scale.arrays import Array, descending_eigh
from ntsdr_scale.features.basis import Basis, nystrom_basis
from ntsdr_scale.features.kernels import fit_kernel
from ntsdr_scale.features.landmarks import choose_landmarks
from ntsdr_scale.robust.weights import own_leverages
from ntsdr_scale.solvers.held_out import held_out_losses
from ntsdr_scale.solvers.moments import Covariances, Moments
from ntsdr_scale.solvers.ridge import fit_ridge
from ntsdr_scale.solvers.trend import Trend

MAX_OPTIMISM = 0.95  # some signal is always left, so that samples are still ranked
MIN_INVERSE_TEMPERATURE = 0.02
SPHERE = 4.0  # at full leverage, a sphere counts as so many samples for each score
LINK_LANDMARKS = 128
LINK_ROUND_OFF = 1e-4  # fainter kernel features would swing between the training points
LINK_RHOS = (0.25, 1.0, 4.0)


@dataclass(frozen=True, eq=False)
class Scores:
    """``T = Z @ projection``: the part of the predictors that fits the response features, on its principal axes.

    A training sample's T leans towards its own response. For ridge regression with leverage h, leaving the sample out
    gives ``(T - h chi) / (1 - h)``. The heads learn from that, or they would be too sure of themselves on small data.
    """

    projection: Array  # (n_predictors, n_scores)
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


@dataclass(frozen=True, eq=False)
class LDAHead:
    weights: Array  # (n_predictors, n_classes)
    intercepts: Array  # (n_classes,)

    def __call__(self, predictors: Array) -> Array:
        """Return each class's log probability, up to a constant a sample."""
        return predictors @ self.weights + self.intercepts


@dataclass(frozen=True, eq=False)
class KernelRidgeHead:
    """Kernel ridge regression on the scores, with a linear part."""

    projection: Array  # (n_predictors, n_scores)
    offset: Array  # (n_scores,)
    basis: Basis
    coefficients: Array  # (n_scores + n_kernel_features, n_targets)
    intercepts: Array  # (n_targets,)
    bounds: Array  # (2, n_targets): the training range, and as much again on each side
    trends: tuple[Trend, ...] = ()

    def __call__(self, predictors: Array, signatures: Array | None = None) -> Array:
        """With the samples' ``signatures``, the trends take over beyond the training range."""
        features = _link_features(self.basis, predictors @ self.projection - self.offset)
        estimates = np.clip(features @ self.coefficients + self.intercepts, *self.bounds)
        if signatures is not None:
            for trend in self.trends:
                estimates[:, trend.target] = trend.continued(estimates[:, trend.target], signatures)
        return np.clip(estimates, *self.bounds)


def find_scores(predictors: Covariances, coefficients: Array, leverage: float) -> Scores:
    """Reduce the fit ``chi ~ Z @ coefficients`` (n_predictors, n_responses), whose mean leverage is given."""
    explained = coefficients.T @ predictors.fy
    explained = (explained + explained.T) / 2
    values, axes = descending_eigh(explained)
    projection = coefficients @ axes[:, : max(1, int(np.sum(values > 1e-8 * values[0])))]
    variances, basis = descending_eigh(predictors.yy)
    varying = variances > 1e-10 * variances[0]
    whitener = basis[:, varying] / np.sqrt(variances[varying])
    shares, rotation = descending_eigh(whitener.T @ explained @ whitener)
    canonical = whitener @ rotation
    own_share = leverage / np.maximum(shares, leverage / MAX_OPTIMISM + 1e-300)
    return Scores(projection, canonical * own_share @ canonical.T @ predictors.fy.T @ projection, leverage)


def fit_discriminant(
    predictors: Covariances,
    scores: Scores,
    calibration: tuple[Array, Array, Array],
    held_out_ratios: tuple[float, float],
    bounded: bool = True,
) -> LDAHead:
    """Fit LDA from the covariances of the predictors and the class indicators.

    ``calibration`` holds some training rows: predictors, indicators and weights. They set one temperature, which never
    changes the likeliest class. ``held_out_ratios`` multiply the class means and the within-class covariance.
    Models stored in version 1 are not ``bounded``: see ``_shrunk``.
    """
    priors = np.maximum(predictors.response_mean, 1e-300)
    projection, kept = scores.projection, 1 - scores.leverage
    class_means = (predictors.fy / priors).T
    total, means = projection.T @ predictors.ff @ projection, class_means @ projection
    within = (total - means.T * priors @ means + 1e-6 * np.diag(np.diag(total))) / kept**2
    if bounded:
        within = _shrunk(within, predictors.n, scores.leverage)
    precision = scipy.linalg.pinvh(within, rtol=1e-14)
    means = scores.left_out(class_means, np.eye(len(priors)) - priors)

    def linear_rule(gain: float, spread: float) -> tuple[Array, Array]:
        weights = gain / spread * precision @ means.T
        return weights, np.log(priors) - gain * np.sum(means.T * weights, axis=0) / 2

    rows, indicators, row_weights = calibration
    weights, intercepts = linear_rule(1, 1)
    logits = scores.left_out(rows - predictors.feature_mean, indicators - priors) @ weights + intercepts
    sharpness = _sharpness(logits, indicators, row_weights)
    weights, intercepts = linear_rule(*held_out_ratios)
    weights = projection @ weights
    return LDAHead(sharpness * weights, sharpness * (intercepts - predictors.feature_mean @ weights))


def fit_link(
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
    inputs, projection = inputs / scale, scores.projection / scale
    trials = []
    for rho in LINK_RHOS:
        kernel = fit_kernel("rbf", inputs, rho)
        landmarks = choose_landmarks(inputs, LINK_LANDMARKS, "uniform", kernel, 0)
        basis = nystrom_basis(kernel, landmarks, LINK_ROUND_OFF)
        trials.append((held_out_losses(_link_features(basis, inputs), y, weights, None, None, count), basis))
    held_out, basis = min(trials, key=lambda trial: trial[0].losses.mean())
    found = Moments.of(_link_features(basis, inputs), y, weights).covariances(count)
    ridge = fit_ridge(found.ff, found.fy, float(np.trace(found.yy)), found.n, held_out.least_eta or None)
    intercepts = found.response_mean - found.feature_mean @ ridge.coefficients
    bounds = np.stack([y.min(axis=0) - np.ptp(y, axis=0), y.max(axis=0) + np.ptp(y, axis=0)])
    return KernelRidgeHead(
        projection, predictors.feature_mean @ projection, basis, ridge.coefficients, intercepts, bounds
    )


def _shrunk(within: Array, n: float, leverage: float) -> Array:
    """Pull the scores' covariance within classes towards a sphere, where the ridge has left few residuals to tell it.

    Near interpolation it is singular, and its inverse would blow up the directions that happen to have no residual.
    """
    size = len(within)
    doubt = SPHERE * size * leverage
    share = doubt / (doubt + max(n * (1 - leverage) - size, 1e-9))
    return (1 - share) * within + share * np.trace(within) / size * np.eye(size)


def _link_features(basis: Basis, inputs: Array) -> Array:
    return np.hstack([inputs, basis.features(inputs)[0]])


def _sharpness(logits: Array, indicators: Array, weights: Array) -> float:
    """Return the factor of at most 1 on ``logits`` with the least log loss: real classes have heavy tails."""

    def slope(factor: float) -> float:
        return float(weights @ np.sum((softmax(factor * logits, axis=1) - indicators) * logits, axis=1))

    if slope(1.0) <= 0:
        return 1.0
    return (
        MIN_INVERSE_TEMPERATURE
        if slope(MIN_INVERSE_TEMPERATURE) >= 0
        else float(brentq(slope, MIN_INVERSE_TEMPERATURE, 1.0))
    )


# Pickles of release 0.1.0 use these names.
Discriminant = LDAHead
Link = KernelRidgeHead
