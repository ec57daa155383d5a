"""The regression operator ``R = (Sigma_FF + eta lambda_max I)^-1 Sigma_FY``, and the choice of eta."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve, get_lapack_funcs, lapack, qr

from ntsdr_scale.arrays import Array

POWER_STEPS = 12
ETA_GRID = np.logspace(1, -10, 45)
MAX_DEGREES_OF_FREEDOM = 0.9  # as a share of n; nearer to interpolation the criterion is noise
SAFE_DEGREES_OF_FREEDOM = 0.05  # with so few, unequal leverages hardly matter
MAX_SPAN_SHARE = 0.45  # samples as a share of the features: up to here it pays to solve within their span


@dataclass(frozen=True, eq=False)
class Ridge:
    eta: float
    penalty: float  # eta * lambda_max
    degrees_of_freedom: float
    coefficients: Array  # (n_features, n_responses), or (n, n_responses) in the dual form
    path: Array  # (n_tried, 2): eta and its criterion


def fit_ridge(
    gram: Array,
    right: Array,
    variance: float,
    n: float,
    eta: float | None,
    *,
    dual: bool = False,
    least_eta: float = 0.0,
    min_eta: float = 0.0,
    rough_path: bool = False,
    summed_in: str | None = None,
) -> Ridge:
    """Solve ``(gram + eta lambda_max I) x = right``. Without ``eta``, take the best by GCV.

    The criterion is ``error / (1 - (df + 1) / n)^2``. Below ``least_eta`` it counts only while df is small,
    and below ``min_eta`` not at all.
    In the primal form ``gram`` is Sigma_FF and ``right`` is Sigma_FY. In the dual form they are ``F F^T / n`` and
    ``Y / sqrt(n)``, both centred. ``variance`` is the trace of Sigma_YY.

    One reduction ``gram = Q T Q^T`` to tridiagonal form serves the whole path, at a third of the cost of ``eigh``.
    On a large matrix that waits for memory. ``rough_path`` then reduces it in float32, and solves for x in float64.
    Given the dtype that Sigma_FF was ``summed_in``, few samples are solved for within their own span.
    """
    if summed_in and n <= MAX_SPAN_SHARE * len(gram) and (span := _span(gram, n, summed_in)):
        basis, reduced = span
        ridge = fit_ridge(reduced, basis.T @ right, variance, n, eta, least_eta=least_eta, min_eta=min_eta)
        return replace(ridge, coefficients=basis @ ridge.coefficients)
    reduction = _Tridiagonal(gram.astype(np.float32) if rough_path else gram)
    values = reduction.eigenvalues()
    largest = float(values[-1]) if values[-1] > 0 else 1.0
    rotated = reduction.rotate(right, "T")
    tried: list[tuple[float, float, float, float]] = []
    candidates = ETA_GRID[0.99 * min(min_eta, ETA_GRID[0]) <= ETA_GRID] if eta is None else np.array([eta])
    positive = np.maximum(values, 0)
    # Rounding can leave eigenvalues below zero, and a smaller penalty than that means nothing.
    penalties = np.maximum(candidates * largest, -4 * float(values[0]))
    freedoms = np.sum(positive / (positive + penalties[:, None]), axis=1)
    for candidate, penalty, freedom in zip(candidates.tolist(), penalties.tolist(), freedoms.tolist(), strict=True):
        allowed = MAX_DEGREES_OF_FREEDOM if candidate >= 0.99 * least_eta else SAFE_DEGREES_OF_FREEDOM
        if tried and freedom + 1 > allowed * n:
            break
        x = reduction.solve(penalty, rotated)
        error = penalty**2 * np.vdot(x, x) if dual else variance - np.vdot(rotated, x) - penalty * np.vdot(x, x)
        criterion = max(error, 1e-12 * variance) / max(1 - (freedom + 1) / n, 1e-6) ** 2
        tried.append((criterion, candidate, penalty, freedom))
    _, best, penalty, freedom = min(tried, key=lambda each: each[0])
    if rough_path:
        del reduction
        coefficients = cho_solve((shifted_cholesky(gram, penalty), True), right, check_finite=False)
    else:
        coefficients = reduction.rotate(reduction.solve(penalty, rotated), "N")
    return Ridge(float(best), penalty, freedom, coefficients, np.array(tried)[:, [1, 0]])


def largest_eigenvalue(gram: Array) -> float:
    """Return about the largest eigenvalue of a covariance, by power steps from its largest column; 1 if it is zero."""
    vector = gram[np.argmax(gram.diagonal())]
    value = 0.0
    for _ in range(POWER_STEPS if vector.any() else 0):
        vector = gram @ (vector / np.linalg.norm(vector))
        value = float(np.linalg.norm(vector))
    return value or 1.0


def ridge_work(size: int) -> float:
    """For the path of a system with ``size`` unknowns."""
    return 8.0 * size**3 + 3e3 * size**2 + 2e8


def shifted_cholesky(gram: Array, penalty: float) -> Array:
    """Return the lower factor of ``gram + penalty I``, with more where rounding has left that indefinite."""
    while True:
        shifted = gram.copy()
        shifted.flat[:: len(gram) + 1] += penalty
        lower, failed = lapack.dpotrf(shifted.T, lower=1, overwrite_a=1)
        if not failed or not np.isfinite(penalty):
            return lower
        penalty *= 10


def _span(gram: Array, n: float, dtype: str) -> tuple[Array, Array] | None:
    """Return an orthonormal Q, (D, r), and ``Q^T gram Q``, where the r columns span the n centred samples.

    A pivoted Cholesky factor ends where only rounding is left. If that is before the rank n - 1, faint directions may
    be hidden in the rounding, and the result is None.
    """
    round_off = 100 * float(np.finfo(dtype).eps) * gram.diagonal().max()
    factor, pivots, rank, _ = lapack.dpstrf(gram.T, tol=round_off, lower=1)
    if not max(1, n - 1.5) <= rank <= MAX_SPAN_SHARE * len(gram):
        return None
    basis, triangle = qr(np.tril(factor[:, :rank])[np.argsort(pivots)], mode="economic", check_finite=False)
    return basis, triangle @ triangle.T


class _Tridiagonal:
    """``matrix = Q T Q^T`` by Householder reflections, in the matrix's dtype. T is kept in float64."""

    def __init__(self, matrix: Array):
        size = len(matrix)
        reduce, self._apply = get_lapack_funcs(("sytrd", "ormqr"), (matrix,))
        packed, diagonal, beside, self._tau, _ = reduce(matrix.T, lower=1, lwork=64 * size)
        self._reflectors = np.asfortranarray(packed[1:, :-1])
        self._diagonal, self._beside = diagonal.astype(np.float64), beside.astype(np.float64)

    def eigenvalues(self) -> Array:
        """Return them in ascending order."""
        return lapack.dsterf(self._diagonal, self._beside)[0] if len(self._beside) else self._diagonal

    def rotate(self, columns: Array, transpose: str) -> Array:
        """Return ``Q @ columns`` for "N" and ``Q.T @ columns`` for "T"."""
        rotated = np.array(columns, np.float64)
        if len(self._beside):
            rotated[1:] = self._apply(
                "L", transpose, self._reflectors, self._tau, columns[1:], 4160 + 64 * columns.shape[1]
            )[0]
        return rotated

    def solve(self, shift: float, columns: Array) -> Array:
        """Return ``(T + shift I)^-1 columns``."""
        if not len(self._beside):
            return columns / (self._diagonal + shift)
        return lapack.dptsv(self._diagonal + shift, self._beside, columns)[2]
