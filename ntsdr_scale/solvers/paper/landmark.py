"""The paper's updates in the landmark basis."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ntsdr_scale.arrays import Array, descending_eigh, leading_signs, mode_product
from ntsdr_scale.solvers.multilinear import leading_of_mode, project, unfold
from ntsdr_scale.solvers.paper.forms import (
    RESPONSE_CUT,
    Fit,
    Ridges,
    check_sizes,
    fit_form,
    inverse_roots,
    warn_unless_converged,
)
from ntsdr_scale.solvers.paper.sums import SlotSums
from ntsdr_scale.solvers.solution import Directions, Form, Sizes


@dataclass(frozen=True, eq=False)
class TensorSignal:
    """A ``Signal`` that is held entry by entry."""

    tensor: Array  # (c, k_1, ..., k_M)

    @property
    def order(self) -> int:
        return self.tensor.ndim - 1

    def leading(self, mode: int, count: int, factors: Sequence[Array] | None) -> tuple[Array, Array]:
        return leading_of_mode(self.tensor, mode, count, factors)

    def core(self, factors: Sequence[Array]) -> Array:
        return project(self.tensor, factors)

    def deflated(self, vectors: Sequence[Array]) -> "TensorSignal":
        tensor = self.tensor.copy()
        for axis, vector in enumerate(vectors, start=1):
            tensor -= mode_product(tensor, vector, axis) * vector.reshape(-1, *(1,) * (self.order - axis))
        return TensorSignal(tensor)

    def response_gram(self) -> Array:
        slices = unfold(self.tensor, 0)
        return slices @ slices.T


class LandmarkProblem:
    """T_k = (1/r) Σ_a z_ak P_aᵀ Q_a with z_a = C_Y^(1/2) χ_a, each mode in the eigenbasis of its scatter C.

    None of this depends on η or ε, so a search builds it once.
    """

    def __init__(self, sums: SlotSums, response_cut: float = RESPONSE_CUT) -> None:
        if not sums.count > 0:
            raise ValueError("No sample has a positive weight, so there is nothing to fit.")
        self.count = sums.count
        self.rank = sums.rank
        self.slot_means = sums.slot_means()
        self.eigenvalues, self.bases = zip(
            *(
                _eigenbasis(scatter, 1e-14, 16 * sums.resolution * np.trace(squares))
                for scatter, squares in zip(sums.mode_scatters(), sums.squares, strict=True)
            ),
            strict=True,
        )
        values, vectors = _eigenbasis(sums.response_scatter(), response_cut, 1e-14 * np.trace(sums.response_squares))
        self.response_root = vectors * np.sqrt(values)
        self.tensor = project(sums.cross_scatter(), [self.response_root / sums.rank, *self.bases])

    def operator(self, eta: Ridges) -> Array:
        """Return the regression operator R: T divided by w + η w_max in each mode."""
        return self.tensor * reduce(np.multiply.outer, self._inverses(eta))

    def operator_norm(self, eta: Ridges) -> float:
        """Return Σ_a ‖s(Y_a)‖², which is ‖R‖²."""
        return float((self.operator(eta) ** 2).sum())

    def signal(self, eta: Ridges, epsilon: Ridges) -> TensorSignal:
        """Return S: T times d = h / (w + η w_max) in each mode."""
        scales = map(np.multiply, self._shrinkages(epsilon), self._inverses(eta))
        return TensorSignal(self.tensor * reduce(np.multiply.outer, scales))

    def function_grams(self, fit: Fit, epsilon: Ridges) -> list[Array]:
        """Return the inner products of each mode's fitted functions in its Hilbert space."""
        return [(factor.T * h**2) @ factor for factor, h in zip(fit.factors, self._shrinkages(epsilon), strict=True)]

    def directions(self, fit: Fit, form: Form, eta: Ridges, epsilon: Ridges) -> Directions:
        """Return the fit as functions of the slot-centred features: f = (diag(h) A)ᵀ φ."""
        signal = self.signal(eta, epsilon)
        maps = [basis * h for basis, h in zip(self.bases, self._shrinkages(epsilon), strict=True)]
        if form != "stretched":
            return fit.directions(list(map(np.matmul, maps, fit.factors)), form, signal)
        singular = mode_product(signal.tensor, fit.slice_weights, 0)
        signs = leading_signs(unfold(project(singular, [each.T for each in maps]), 0).T)
        return Directions(
            tuple(maps), paired=False, mixing=unfold(singular, 0).T * signs, spectrum=fit.spectrum(signal)
        )

    def _inverses(self, eta: Ridges) -> list[Array]:
        return [1 / (w + ridge * w[0]) for w, ridge in zip(self.eigenvalues, eta, strict=True)]

    def _shrinkages(self, epsilon: Ridges) -> list[Array]:
        """Return h = sqrt(w / (w + ε w_max)) a mode; at ε = inf its shape, sqrt(w)."""
        return [
            np.sqrt(w if np.isinf(ridge) else w / (w + ridge * w[0]))
            for w, ridge in zip(self.eigenvalues, epsilon, strict=True)
        ]


class WholeLandmarkProblem(LandmarkProblem):
    """For sums in which no mode is centred: S_k = diag(d_U) T_k diag(d_V) and f = (diag(d_U) A)ᵀ φ. There is no η."""

    def _inverses(self, eta: Ridges) -> list[Array]:
        return [np.ones_like(w) for w in self.eigenvalues]

    def _shrinkages(self, epsilon: Ridges) -> list[Array]:
        return inverse_roots(self.eigenvalues, epsilon)


def solve_paper(
    sums: SlotSums,
    form: Form,
    n_components: Sizes | None,
    *,
    eta: Ridges,
    epsilon: Ridges,
    max_iter: int = 500,
    tol: float = 1e-10,
    whole: bool = False,
) -> Directions:
    """Return the paper's directions, whose factors act on the features minus ``sums.slot_means()``.

    ``eta`` regularises the regression operator and ``epsilon`` the norms of the functions; the printed CP updates have
    ``epsilon=inf``. Directions beyond the numerical rank of the signal are zero.
    """
    check_sizes(form, n_components, [len(squares) for squares in sums.squares], len(sums.response_sum))
    problem = (WholeLandmarkProblem if whole else LandmarkProblem)(sums)
    fit = fit_form(problem.signal(eta, epsilon), form, n_components, max_iter=max_iter, tol=tol)
    warn_unless_converged(fit, max_iter, tol)
    return problem.directions(fit, form, eta, epsilon)


def _eigenbasis(scatter: Array, cut: float, noise: float) -> tuple[Array, Array]:
    """Return the eigenpairs above ``cut`` times the largest; one zero vector if centring left only ``noise``."""
    values, vectors = descending_eigh(scatter)
    if values[0] <= noise:
        return np.ones(1), np.zeros((len(scatter), 1))
    kept = values > cut * values[0]
    return values[kept], vectors[:, kept]
