"""How well ridge regression on some features predicts samples that it has not seen."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ntsdr_scale.arrays import Array
from ntsdr_scale.solvers.refined.ridge import fit_ridge


@dataclass(frozen=True, eq=False)
class HeldOut:
    losses: Array  # (n,) squared errors, as a share of the response's variance
    # How a class's mean score and the scores' spread around it change from a new sample to one of a new group.
    transfer: tuple[float, float]


def held_out_losses(
    features: Array, response: Array, weights: Array, folds: Array | None, eta: float | None
) -> HeldOut:
    """Score ``features`` (n, D) for ``response`` (n, c), with the ridge that the final solve would take.

    Without ``folds`` (n,), the residuals are those of generalised cross-validation, ``r / (1 - (df + 1) / n)``.
    The smaller of the primal and dual systems is solved.
    """
    n, shares = len(features), weights / weights.sum()
    roots = np.sqrt(shares)[:, None]
    features = (features - shares.astype(features.dtype) @ features) * roots.astype(features.dtype)
    response = (response - shares @ response) * roots
    variance, dual = float(np.vdot(response, response)) or 1.0, n < features.shape[1]
    if dual:
        features = features.astype(np.float64, copy=False)
    gram = (features @ features.T if dual else features.T @ features).astype(np.float64, copy=False)
    right = response if dual else _product(features.T, response)
    ridge = fit_ridge(gram, right, variance, n, eta, dual=dual)
    residuals = ridge.penalty * ridge.coefficients if dual else response - _product(features, ridge.coefficients)
    residuals /= max(1 - (ridge.degrees_of_freedom + 1) / n, 1e-3)
    transfer = 1.0, 1.0
    if folds is not None:
        gram.flat[:: len(gram) + 1] += ridge.penalty
        fitted = np.empty_like(response)
        for fold in np.unique(folds):
            out = folds == fold
            if dual:
                fitted[out] = gram[np.ix_(out, ~out)] @ _solve(gram[np.ix_(~out, ~out)], response[~out])
            else:
                rows = features[out]
                fitted[out] = _product(rows, _solve(gram - rows.T @ rows, right - _product(rows.T, response[out])))
        (slope, spread), (own_slope, own_spread) = _line(fitted, response), _line(response - residuals, response)
        if own_slope > 0 and own_spread > 0:
            transfer = float(np.clip(slope / own_slope, 0.05, 1)), max(spread / own_spread, 1.0)
        residuals = response - fitted
    return HeldOut(n * np.sum(residuals**2, axis=1) / variance, transfer)


def _product(features: Array, other: Array) -> Array:
    return (features @ other.astype(features.dtype)).astype(np.float64)


def _solve(matrix: Array, right: Array) -> Array:
    try:
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix.T, check_finite=False), right, check_finite=False)
    except np.linalg.LinAlgError:  # float32 products can leave the matrix a little indefinite
        return scipy.linalg.lstsq(matrix, right, cond=1e-7, lapack_driver="gelsy")[0]


def _line(fitted: Array, response: Array) -> tuple[float, float]:
    """Return the slope of ``fitted`` on ``response`` and the sum of squares around that line."""
    slope = float(np.vdot(fitted, response) / (np.vdot(response, response) or 1))
    return slope, float(np.sum((fitted - slope * response) ** 2))
