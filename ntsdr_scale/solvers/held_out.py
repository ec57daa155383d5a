"""How well ridge regression on some features predicts samples that it has not seen."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, cho_solve, get_lapack_funcs

from ntsdr_scale.arrays import Array
from ntsdr_scale.solvers.ridge import ETA_GRID, fit_ridge, shifted_cholesky

RIDGE_STEP = 10**0.5
RIDGE_GAIN = 1e-3  # a stronger ridge has to lower the loss by this share
SINGLE_ROWS = 256  # below, float32 saves nothing
SINGLE_ETA = 3e-5  # from here up, a float32 factor gives the leverages to about three digits


@dataclass(frozen=True, eq=False)
class HeldOut:
    losses: Array  # (n,) squared errors, as a share of the response's variance
    least_eta: float  # below it GCV is not to be trusted on these features; 0 if it is
    # The held-out fit beside the one that GCV expects: the ratios of its slope on the response and of its spread.
    ratios: tuple[float, float]
    row_loss: float = 1.0  # the mean loss with single rows left out, whatever the folds


def held_out_losses(
    features: Array, response: Array, weights: Array, folds: Array | None, eta: float | None, count: float | None = None
) -> HeldOut:
    """Score ``features`` (n, D) for ``response`` (n, c), leaving out each row, or each of the ``folds`` (n,).

    Without ``eta`` the ridge is GCV's, raised for as long as the exact leave-one-out loss falls. GCV gives all rows one
    leverage, and so is fooled where a few rows, such as those of a rare class, can be fitted one by one.
    ``count`` is the effective number of rows, if that is less than n.
    """
    system = _System(features, response, weights)
    n = len(features)
    ridge = fit_ridge(system.gram, system.right, system.variance, count or n, eta, dual=system.dual)
    system.largest = ridge.penalty / ridge.eta
    penalty, fit = ridge.penalty, system.leave_one_out(ridge.penalty)
    while eta is None and penalty / ridge.penalty * ridge.eta < ETA_GRID[0]:
        stronger = system.leave_one_out(penalty * RIDGE_STEP)
        if stronger.loss > (1 - RIDGE_GAIN) * fit.loss and fit.loss < 1.1 * system.variance:
            break
        penalty, fit = penalty * RIDGE_STEP, stronger
    residuals = fit.left_out if folds is None else system.leave_folds_out(penalty, fit, folds)
    slope, spread = _line(system.response - residuals, system.response)
    expected_slope, expected_spread = _line(system.response - fit.generalised, system.response)
    ratios = 1.0, 1.0
    if expected_slope > 0 and expected_spread > 0:
        ratios = float(np.clip(slope / expected_slope, 0.05, 1)), max(spread / expected_spread, 1.0)
    least_eta = ridge.eta * penalty / ridge.penalty if penalty > ridge.penalty else 0.0
    return HeldOut(n * np.sum(residuals**2, axis=1) / system.variance, least_eta, ratios, fit.loss / system.variance)


@dataclass(frozen=True, eq=False)
class _Residuals:
    left_out: Array  # (n, c): r / (1 - h), with each row's own leverage
    generalised: Array  # with the mean leverage
    in_sample: Array  # r
    inverse: Array  # L^-1

    @property
    def loss(self) -> float:
        return float(np.vdot(self.left_out, self.left_out))


class _System:
    """The smaller of the primal and dual normal equations. Rows are centred and carry the roots of their weights."""

    def __init__(self, features: Array, response: Array, weights: Array):
        self.shares = weights / weights.sum()
        self.dual, roots = len(features) < features.shape[1], np.sqrt(self.shares)[:, None]
        dtype = np.float64 if self.dual and len(features) < SINGLE_ROWS else features.dtype
        rows = self.features = np.subtract(features, self.shares.astype(features.dtype) @ features, dtype=dtype)
        rows *= roots.astype(dtype)
        self.response = (response - self.shares @ response) * roots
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
            residuals, free = penalty * solution, penalty * np.einsum("ij,ij->j", inverse, inverse).astype(np.float64)
        else:
            multiply = blas.get_blas_funcs("trmm", (self.features,))
            whitened = multiply(1.0, inverse, self.features.T, lower=1)
            residuals = self.response - _product(self.features, solution)
            free = 1 - np.einsum("ij,ij->j", whitened, whitened).astype(np.float64)
        free = np.maximum(free - self.shares, 1e-9)
        return _Residuals(residuals / free[:, None], residuals / free.mean(), residuals, inverse)

    def leave_folds_out(self, penalty: float, fit: _Residuals, folds: Array) -> Array:
        """In the dual form a fold's residuals are ``(penalty A_ff)^-1 r_f``, with ``A = (gram + penalty I)^-1``."""
        residuals = self.response.copy()
        for fold in np.unique(folds):
            out = folds == fold
            if self.dual:
                columns = fit.inverse[:, out].astype(np.float64, copy=False)
                residuals[out] = _solve(shifted_cholesky(penalty * (columns.T @ columns), 1e-15), fit.in_sample[out])
            else:
                rows = self.features[out]
                gram, right = self.gram - rows.T @ rows, self.right - _product(rows.T, self.response[out])
                residuals[out] -= _product(rows, _solve(self._factor(gram, penalty), right))
        return residuals

    def _factor(self, gram: Array, penalty: float) -> Array:
        """Return L, in float32 where the gram has no more digits than that and the ridge is strong enough."""
        if gram.dtype == np.float32 and penalty >= SINGLE_ETA * self.largest:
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
