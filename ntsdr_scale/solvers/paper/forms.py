"""The Tucker, CP and stretched approximations of a signal, however that signal is held."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Protocol

import numpy as np

from ntsdr_scale.arrays import Array, leading_signs
from ntsdr_scale.solvers.multilinear import alternate, leading_eigh, zero_padded
from ntsdr_scale.solvers.solution import KEPT_SHARE, Directions, Form, Sizes, fewest_keeping

Ridges = tuple[float, ...]  # one a mode
RESPONSE_CUT = 1e-9  # eigenvalues of G_Y enter squared, so those below this share of the largest are round-off
_MAX_AUTO_SIZE = 16  # CP terms, or Tucker functions of a matrix's mode; half as many at higher orders


class Signal(Protocol):
    """The regularised regression operator S, (c, k_1, ..., k_M), in coordinates where every norm is Euclidean."""

    @property
    def order(self) -> int:
        """The number of modes, M."""

    def leading(self, mode: int, count: int, factors: Sequence[Array] | None) -> tuple[Array, Array]:
        """Return a mode's leading singular vectors and values, after projecting the other modes on ``factors``."""

    def core(self, factors: Sequence[Array]) -> Array:
        """Return S projected on ``factors`` (k_j, s_j): the paper's h, (c, s_1, ..., s_M)."""

    def deflated(self, vectors: Sequence[Array]) -> "Signal":
        """Return S with one unit vector (k_j, 1) projected out of each mode."""

    def response_gram(self) -> Array:
        """Return the inner products of the c slices of S, (c, c)."""


@dataclass(frozen=True, eq=False)
class Fit:
    """An approximation in the signal's coordinates. Directions beyond the signal's numerical rank are zero."""

    factors: list[Array]  # a mode each, orthonormal: (k_j, s_j); none for the stretched form
    core: Array  # Tucker: h, (c, s_1, ..., s_M). CP: u, (c, d). Stretched: right singular vectors times values, (c, d)
    movement: float  # of the last iteration

    @property
    def energies(self) -> Array:
        """The squared norm that each predictor explains."""
        return (self.core**2).sum(axis=0).ravel()

    @property
    def slice_weights(self) -> Array:
        """For the stretched form, the combinations of the slices of S that are its unit left singular vectors."""
        return self.core / np.where(self.energies > 0, self.energies, 1.0)

    def spectrum(self, signal: Signal) -> Array:
        """Return the share of the whole signal that each predictor explains."""
        return self.energies / (np.trace(signal.response_gram()) or 1.0)

    def directions(self, functions: Sequence[Array], form: Form, signal: Signal) -> Directions:
        """Return the Tucker or CP directions, given the factors as ``functions`` of the features."""
        factors = tuple(function * leading_signs(function) for function in functions)
        return Directions(factors, paired=form == "cp", mixing=None, spectrum=self.spectrum(signal))


def inverse_roots(eigenvalues: Sequence[Array], epsilon: Ridges) -> list[Array]:
    """Return d = (w + ε w_max)^(-1/2) for each mode's eigenvalues w; at ε = inf only its shape is left, 1."""
    return [
        np.ones_like(w) if np.isinf(ridge) else (w + ridge * w.max()) ** -0.5
        for w, ridge in zip(eigenvalues, epsilon, strict=True)
    ]


def check_sizes(form: Form, sizes: Sizes | None, widths: Sequence[int], n_responses: int) -> None:
    """Refuse sizes that modes of ``widths`` features and a response of ``n_responses`` features cannot give."""
    if sizes is None:
        return
    most: Sizes
    if form == "tucker":
        most = tuple(widths)
        reason = "each mode has that many kernel features"
    elif form == "cp":
        most = min(widths)
        reason = "CP functions are orthogonal, and the smallest mode has that many kernel features"
    else:
        most = min(n_responses, prod(widths))
        reason = "the response or the samples have only that many features"
    if np.shape(sizes) != np.shape(most):
        expected = f"one size for each of the {len(widths)} modes" if form == "tucker" else "a single count"
        raise ValueError(f"n_components={sizes} does not suit the {form} form, which takes {expected}.")
    if np.any(np.less(sizes, 1)) or np.any(np.greater(sizes, most)):
        raise ValueError(
            f"n_components={sizes} is impossible: it must be at least 1 and at most {most}, since {reason}. "
            "Choose a size in that range."
        )


def fit_form(signal: Signal, form: Form, sizes: Sizes | None, *, max_iter: int, tol: float) -> Fit:
    """Minimise Σ_k ‖S_k − approximation‖² over the form. ``sizes=None`` takes the fewest that keep ``KEPT_SHARE``."""
    if form == "tucker":
        shape = _tucker_sizes(signal) if sizes is None else tuple(map(int, np.ravel(sizes)))
        return _fit_tucker(signal, shape, max_iter, tol)
    count = None if sizes is None else int(np.ravel(sizes)[0])
    return _fit_cp(signal, count, max_iter, tol) if form == "cp" else _fit_stretched(signal, count)


def warn_unless_converged(fit: Fit, max_iter: int, tol: float) -> None:
    """Warn if the factors were still moving when the iteration stopped."""
    if fit.movement > tol:
        from sklearn.exceptions import ConvergenceWarning

        warnings.warn(
            f"The factors still moved by {fit.movement:.1e} after max_iter={max_iter} rounds, above tol={tol:g}. "
            "Raise max_iter or tol, or choose another n_components: the last direction may tie with the next.",
            ConvergenceWarning,
            stacklevel=3,
        )


def _fit_tucker(signal: Signal, sizes: tuple[int, ...], max_iter: int, tol: float) -> Fit:
    """Run the paper's steps 1 to 3.

    With the other modes held, steps 1 and 3 are a subspace iteration. Each update goes straight to its limit, the
    leading eigenvectors, which also leaves the factors in the order of the core's higher-order SVD.
    """
    start = [signal.leading(mode, sizes[mode], None)[0] for mode in range(1, signal.order)]
    factors, movement = alternate(signal.leading, sizes, start, max_iter=max_iter, tol=tol)
    factors = [zero_padded(factor, (len(factor), size)) for factor, size in zip(factors, sizes, strict=True)]
    return Fit(factors, signal.core(factors), movement)


def _tucker_sizes(signal: Signal) -> tuple[int, ...]:
    """Return the smallest corner of the higher-order SVD that keeps enough, of the largest corner if none does."""
    most = _MAX_AUTO_SIZE if signal.order == 2 else _MAX_AUTO_SIZE // 2
    core = signal.core([signal.leading(mode, most, None)[0] for mode in range(signal.order)])
    kept = reduce(np.cumsum, range(signal.order), (core**2).sum(axis=0))
    target = KEPT_SHARE * np.trace(signal.response_gram())
    if kept.max() < target:
        target = KEPT_SHARE * kept.max()
    corners = np.argwhere(kept >= target)
    smallest = min(corners, key=lambda corner: (prod(corner + 1), -kept[tuple(corner)]))
    return tuple(int(index) + 1 for index in smallest)


def _fit_cp(signal: Signal, count: int | None, max_iter: int, tol: float) -> Fit:
    """Find one term after another by alternating leading eigenvectors, deflating each mode by what was found."""
    target = KEPT_SHARE * np.trace(signal.response_gram()) if count is None else np.inf
    terms: list[list[Array]] = []
    loadings = []
    explained = movement = first = 0.0
    for _ in range(count or _MAX_AUTO_SIZE):
        start, singular = zip(*(signal.leading(mode, 1, None) for mode in range(1, signal.order)), strict=True)
        strength = singular[0][0]
        first = first or strength
        if terms and strength <= 1e-9 * first:
            break
        floor = 1e-14 * first / strength if terms else 0.0  # round-off left by the stronger terms
        vectors, moved = alternate(signal.leading, (1,) * signal.order, start, max_iter=max_iter, tol=max(tol, floor))
        movement = max(movement, moved if moved > floor else 0.0)
        terms.append(vectors)
        loadings.append(signal.core(vectors).ravel())
        explained += loadings[-1] @ loadings[-1]
        if explained >= target or len(terms) == count:
            break
        signal = signal.deflated(vectors)
    core = np.column_stack(loadings)
    energies = (core**2).sum(axis=0)
    ranking = np.argsort(-energies, kind="stable")  # a local optimum can come before a stronger term
    if count is None:
        count = len(terms) if explained >= target else fewest_keeping(energies[ranking])
    factors = [np.hstack(vectors)[:, ranking[:count]] for vectors in zip(*terms, strict=True)]
    factors = [zero_padded(factor, (len(factor), count)) for factor in factors]
    return Fit(factors, zero_padded(core[:, ranking[:count]], (len(core), count)), movement)


def _fit_stretched(signal: Signal, count: int | None) -> Fit:
    gram = signal.response_gram()
    vectors, singular = leading_eigh(gram, len(gram))
    count = count or fewest_keeping(singular**2)
    return Fit([], zero_padded((vectors * singular)[:, :count], (len(gram), count)), 0.0)
