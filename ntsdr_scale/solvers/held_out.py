"""How well ridge regression on some features predicts held-out rows, or held-out groups."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import blas, cho_solve, get_lapack_funcs

from ntsdr_scale.arrays import Array
from ntsdr_scale.solvers.nuisance import Nuisance
from ntsdr_scale.solvers.ridge import ETA_GRID, fit_ridge, shifted_cholesky

RIDGE_STEP = 10**0.5
MIN_RIDGE_GAIN = 1e-3  # a stronger ridge has to lower the loss by this share
MAX_GROUP_ETA = 1.0  # beyond, the fit only shrinks, and a head would have nothing left to rank by
MIN_HELD_OUT_GAIN = 0.05  # some signal is always left, so that samples are still ranked
MIN_FLOAT32_ROWS = 256  # below, float32 saves nothing
MIN_FLOAT32_ETA = 3e-5  # from here up, a float32 factor gives the leverages to about three digits


@dataclass(frozen=True, eq=False)
class HeldOut:
    losses: Array  # (n,) squared errors, as a share of the response's variance
    least_eta: float  # below it GCV is not to be trusted on these features; 0 if it is
    # The held-out fit beside the one that GCV expects: the ratios of its slope on the response and of its spread.
    ratios: tuple[float, float]
    row_loss: float = 1.0  # the mean loss with single rows left out, whatever the folds
    group_eta: float = 0.0  # the ridge that folds of whole groups ask for; 0 if it is no stronger than single rows'
    fitted: Array | None = field(default=None, compare=False)  # (n, c) the centred held-out fit, if it was asked for


def held_out_losses(
    features: Array,
    response: Array,
    weights: Array,
    folds: Array | None,
    eta: float | None,
    count: float | None = None,
    nuisance: Nuisance | None = None,
    *,
    keep_fitted: bool = False,
) -> HeldOut:
    """Score ``features`` (n, D) for ``response`` (n, c), leaving out each row, or each of the ``folds`` (n,).

    Without ``eta`` the ridge is GCV's, raised for as long as the exact leave-one-out loss falls. GCV gives all rows one
    leverage, and so is fooled where a few rows, such as those of a rare class, can be fitted one by one. With ``folds``
    it is then raised for as long as their loss falls: the rows of one group are not independent.

    ``count`` is the effective number of rows, if that is less than n. ``nuisance`` is first removed from both sides.
    """
    system = _System(features, response, weights, nuisance)
    n = len(features)
    degrees_of_freedom = max((count or n) - system.fixed_leverages.sum() + 1, 2) if nuisance else count or n
    ridge = fit_ridge(system.gram, system.right, system.variance, degrees_of_freedom, eta, dual=system.dual)
    system.largest = ridge.penalty / ridge.eta
    penalty = ridge.penalty
    fit = system.leave_one_out(penalty)
    while eta is None and penalty / ridge.penalty * ridge.eta < ETA_GRID[0]:
        stronger = system.leave_one_out(penalty * RIDGE_STEP)
        if stronger.loss > (1 - MIN_RIDGE_GAIN) * fit.loss and fit.loss < 1.1 * system.variance:
            break
        penalty *= RIDGE_STEP
        fit = stronger
    least_eta = ridge.eta * penalty / ridge.penalty if penalty > ridge.penalty else 0.0
    row_loss = fit.loss / system.variance

    residuals = fit.left_out
    group_eta = 0.0
    if folds is not None:
        group_penalty, residuals = system.best_for_folds(penalty, folds, search=eta is None)
        if group_penalty > penalty:
            group_eta = group_penalty / system.largest
            fit = system.leave_one_out(group_penalty)

    slope, spread = _line(system.response - residuals, system.response)
    expected_slope, expected_spread = _line(system.response - fit.generalised, system.response)
    ratios = 1.0, 1.0
    if expected_slope > 0 and expected_spread > 0:
        ratios = float(np.clip(slope / expected_slope, MIN_HELD_OUT_GAIN, 1)), max(spread / expected_spread, 1.0)
    losses = n * np.sum(residuals**2, axis=1) / system.variance
    fitted = (system.response - residuals) / np.maximum(system.roots, 1e-150)[:, None] if keep_fitted else None
    return HeldOut(losses, least_eta, ratios, row_loss, group_eta, fitted)


@dataclass(frozen=True, eq=False)
class _Residuals:
    left_out: Array  # (n, c): r / (1 - h), with each row's own leverage
    generalised: Array  # with the mean leverage

    @property
    def loss(self) -> float:
        return float(np.vdot(self.left_out, self.left_out))


class _System:
    """The smaller of the primal and dual normal equations. Rows are centred and carry the roots of their weights."""

    def __init__(self, features: Array, response: Array, weights: Array, nuisance: Nuisance | None):
        shares = weights / weights.sum()
        self.roots = np.sqrt(shares)
        self.fixed_leverages = shares  # of the intercept, or of the nuisance
        if nuisance is not None:
            features, self.fixed_leverages = nuisance.residuals(features, shares)
            response, _ = nuisance.residuals(response, shares)
        self.dual = len(features) < features.shape[1]
        dtype = np.float64 if self.dual and len(features) < MIN_FLOAT32_ROWS else features.dtype
        rows = np.subtract(features, shares.astype(features.dtype) @ features, dtype=dtype)
        rows *= self.roots[:, None].astype(dtype)
        self.features = rows
        self.response = (response - shares @ response) * self.roots[:, None]
        self.variance = float(np.vdot(self.response, self.response)) or 1.0
        self.gram = rows @ rows.T if self.dual else rows.T @ rows
        self.largest = np.inf  # the gram's largest eigenvalue, once it is known
        self.right = self.response if self.dual else _product(rows.T, self.response)

    def leave_one_out(self, penalty: float) -> _Residuals:
        """With ``gram + penalty I = L L^T``, the leverages come from the rows of ``F L^-T``, or from ``L^-1``."""
        lower = self._factor(self.gram, penalty)
        solution = _solve(lower, self.right)
        inverse = get_lapack_funcs("trtri", (lower,))(lower, lower=1, overwrite_c=1)[0]
        if self.dual:
            residuals = penalty * solution
            free = penalty * np.einsum("ij,ij->j", inverse, inverse).astype(np.float64)
        else:
            multiply = blas.get_blas_funcs("trmm", (self.features,))
            whitened = multiply(1.0, inverse, self.features.T, lower=1)
            residuals = self.response - _product(self.features, solution)
            free = 1 - np.einsum("ij,ij->j", whitened, whitened).astype(np.float64)
        free = np.maximum(free - self.fixed_leverages, 1e-9)
        return _Residuals(residuals / free[:, None], residuals / free.mean())

    def best_for_folds(self, penalty: float, folds: Array, *, search: bool) -> tuple[float, Array]:
        """Return the penalty, from this one up, with the least loss on held-out folds, and its residuals (n, c)."""
        masks = [folds == fold for fold in np.unique(folds)]
        residuals = self._leave_folds_out(penalty, masks)
        for step in (RIDGE_STEP**2, RIDGE_STEP) if search else ():
            while penalty * step <= 1.01 * MAX_GROUP_ETA * self.largest:
                loss = np.vdot(residuals, residuals)
                stronger = self._leave_folds_out(penalty * step, masks)
                # Near interpolation the loss is flat, and far above that of predicting the mean.
                if np.vdot(stronger, stronger) > (1 - MIN_RIDGE_GAIN) * loss and loss < 1.1 * self.variance:
                    break
                penalty *= step
                residuals = stronger
                if step == RIDGE_STEP:
                    break
        return penalty, residuals

    def _leave_folds_out(self, penalty: float, masks: list[Array]) -> Array:
        """Fit the slopes on the other folds, centred by themselves, and keep the overall mean as the intercept.

        The other folds' own mean response would be anticorrelated with the held-out one.
        """
        residuals = self.response.copy()
        for out in masks:
            roots = self.roots[~out]
            weight = roots @ roots
            if self.dual:
                lower = self._factor(self.gram[np.ix_(~out, ~out)], penalty)
                solved = _solve(lower, np.column_stack([self.response[~out], roots]))
                intercept = roots @ solved[:, :-1] / (roots @ solved[:, -1])
                residuals[out] -= _product(self.gram[np.ix_(out, ~out)], solved[:, :-1] - solved[:, -1:] * intercept)
                residuals[out] -= np.outer(self.roots[out], intercept - roots @ self.response[~out] / weight)
            else:
                # The rows sum to zero, so the other folds' mean follows from this one's.
                rows = self.features[out]
                mean = -(self.roots[out] @ rows) / weight
                removed = np.vstack([rows, np.sqrt(weight) * mean], dtype=rows.dtype)
                right = self.right - _product(rows.T, self.response[out]) - np.outer(mean, roots @ self.response[~out])
                slopes = _solve(self._factor(self.gram - removed.T @ removed, penalty), right)
                residuals[out] -= _product(rows, slopes) - np.outer(self.roots[out], mean @ slopes)
        return residuals

    def _factor(self, gram: Array, penalty: float) -> Array:
        """Return L, in float32 where the gram has no more digits than that and the ridge is strong enough."""
        if gram.dtype == np.float32 and penalty >= MIN_FLOAT32_ETA * self.largest:
            shifted = gram.copy()
            shifted.flat[:: len(gram) + 1] += penalty
            lower, failed = get_lapack_funcs("potrf", (gram,))(shifted.T, lower=1, overwrite_a=1)
            if not failed:
                return lower
        return shifted_cholesky(gram.astype(np.float64, copy=False), penalty)


def _solve(lower: Array, right: Array) -> Array:
    return cho_solve((lower, True), right.astype(lower.dtype), check_finite=False).astype(np.float64, copy=False)


def _product(features: Array, other: Array) -> Array:
    return (features @ other.astype(features.dtype)).astype(np.float64)


def _line(fitted: Array, response: Array) -> tuple[float, float]:
    """Return the slope of ``fitted`` on ``response`` and the sum of squares around that line."""
    slope = float(np.vdot(fitted, response) / (np.vdot(response, response) or 1))
    return slope, float(np.sum((fitted - slope * response) ** 2))
