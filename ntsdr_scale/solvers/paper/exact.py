"""The paper's updates on the dense rn x rn Gram matrices. Row a r + i is component i of sample a.

Nothing here uses landmarks, kernel features or their sums. The coordinates of s(Y_a), mat(Δ G_Y e_a), are a diagonal
matrix, so every product with them is a row-wise product and no array is larger than a Gram matrix.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from math import prod

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from ntsdr_scale.arrays import Array, leading_signs, row_products
from ntsdr_scale.features.basis import Basis
from ntsdr_scale.features.response import ResponseMap
from ntsdr_scale.features.svd.components import Components
from ntsdr_scale.features.svd.feature_map import ProductMap, SvdMap
from ntsdr_scale.solvers.multilinear import above_round_off, leading_eigh, leading_left
from ntsdr_scale.solvers.paper.forms import (
    RESPONSE_CUT,
    Fit,
    Ridges,
    check_sizes,
    fit_form,
    inverse_roots,
    warn_unless_converged,
)
from ntsdr_scale.solvers.paper.sums import sign_flips
from ntsdr_scale.solvers.solution import Directions, Form, Sizes

_SMALL = 256  # columns up to which an array is formed whatever the number of samples


@dataclass(frozen=True, eq=False)
class GramSignal:
    """A ``Signal`` that is never formed: S_k = Σ_t response[a, k] ⊗_j root_j[t] over the rows t = a r + i.

    root_j is a function of G_j, ``eigenvectors[j] * gains[j]``, with the columns of ``removed[j]`` projected out.
    """

    response: Array  # (n, c): a square root of G_Y² / r²
    eigenvectors: Sequence[Array]  # a mode each: (rn, k_j)
    gains: Sequence[Array]  # (k_j,)
    removed: Sequence[Array]  # (k_j, n_removed)

    @property
    def order(self) -> int:
        return len(self.gains)

    def leading(self, mode: int, count: int, factors: Sequence[Array] | None) -> tuple[Array, Array]:
        n_rows = len(self.eigenvectors[mode])
        n, width = self.response.shape
        others = [other for other in range(self.order) if other != mode]
        if factors is None:
            inner = _hadamard_gram(self._root(other) for other in others)
        else:
            values = [self._values(other, factors[other]) for other in others]
            if width * prod(value.shape[1] for value in values) <= max(_SMALL, n_rows // 2):
                rows = row_products([np.repeat(self.response, n_rows // n, axis=0), *values])
                return leading_left(self._coordinates(mode, rows), count)
            inner = _hadamard_gram(values)
        inner.reshape(n, n_rows // n, n, -1)[...] *= (self.response @ self.response.T)[:, None, :, None]
        return self._leading_between(mode, inner, count)

    def core(self, factors: Sequence[Array]) -> Array:
        *values, last = (self._values(mode, factor) for mode, factor in enumerate(factors))
        n, width = self.response.shape
        terms = row_products(values).reshape(n, len(last) // n, -1).swapaxes(1, 2) @ last.reshape(n, -1, last.shape[1])
        return (self.response.T @ terms.reshape(n, -1)).reshape(width, *(factor.shape[1] for factor in factors))

    def deflated(self, vectors: Sequence[Array]) -> "GramSignal":
        return replace(self, removed=[np.hstack(pair) for pair in zip(self.removed, vectors, strict=True)])

    def response_gram(self) -> Array:
        return self.response.T @ self.sample_gram() @ self.response

    def sample_gram(self) -> Array:
        """Return Δᵀ (⊗_j root_j root_jᵀ) Δ, (n, n)."""
        inner = _hadamard_gram(self._root(mode) for mode in range(self.order))
        n = len(self.response)
        return inner.reshape(n, len(inner) // n, n, -1).sum(axis=(1, 3))

    def _kept(self, mode: int, coordinates: Array) -> Array:
        return coordinates - self.removed[mode] @ (self.removed[mode].T @ coordinates)

    def _values(self, mode: int, coordinates: Array) -> Array:
        """Return root @ coordinates."""
        return self.eigenvectors[mode] @ (self.gains[mode][:, None] * self._kept(mode, coordinates))

    def _coordinates(self, mode: int, rows: Array) -> Array:
        """Return rootᵀ @ rows."""
        return self._kept(mode, self.gains[mode][:, None] * (self.eigenvectors[mode].T @ rows))

    def _root(self, mode: int) -> Array:
        root = self.eigenvectors[mode] * self.gains[mode]
        if self.removed[mode].size:
            root -= (root @ self.removed[mode]) @ self.removed[mode].T
        return root

    def _leading_between(self, mode: int, inner: Array, count: int) -> tuple[Array, Array]:
        """Return the leading eigenvectors of rootᵀ inner root, and the square roots of their eigenvalues."""
        size = len(self.gains[mode])
        if size <= max(_SMALL, 4 * count) or not inner.any():
            root = self._root(mode)
            return leading_eigh(root.T @ inner @ root, count)

        def apply(vector: Array) -> Array:
            return self._coordinates(mode, inner @ self._values(mode, vector.reshape(size, 1)))

        start = np.random.default_rng(0).standard_normal(size)
        scale = np.linalg.norm(apply(start)) or 1.0  # ARPACK's test is absolute for tiny eigenvalues
        operator = LinearOperator((size, size), matvec=lambda vector: apply(vector) / scale, dtype=np.float64)
        values, vectors = eigsh(operator, count, which="LA", v0=start)
        return above_round_off(vectors[:, ::-1], np.sqrt(scale * np.maximum(values[::-1], 0)))


class ExactProblem:
    """The centred Gram matrices G_j and G_Y, diagonalised so that G(η)⁻¹ and G(ε)⁻¹ are cheap for any η and ε."""

    def __init__(
        self, grams: Iterable[Array], response_gram: Array, rank: int, centred: Iterable[bool] | None = None
    ) -> None:
        self.count = len(response_gram)
        self.rank = rank
        self.eigenvalues: list[Array] = []
        self.eigenvectors: list[Array] = []
        self.slot_means: list[Array] = []
        for gram, is_centred in zip(grams, repeat(True) if centred is None else centred, strict=False):
            values, vectors = centred_eigh(gram, rank if is_centred else None, 1e-14)
            self.eigenvalues.append(values)
            self.eigenvectors.append(vectors)
            self.slot_means.append(gram.reshape(self.count, rank, -1).mean(axis=0, dtype=np.float64) * is_centred)
        values, vectors = centred_eigh(response_gram, 1, RESPONSE_CUT)
        self.response = vectors * values

    def signal(self, eta: Ridges, epsilon: Ridges) -> GramSignal:
        """Return the signal whose roots are G G(η)⁻¹ G(ε)^(-1/2): the printed G G†, whitened by the printed norm."""
        return self._with_gains(list(map(np.multiply, self._projections(eta), self._whiteners(epsilon))))

    def operator_norm(self, eta: Ridges) -> float:
        """Return Σ_a ‖s(Y_a)‖², where s(Y_a) has the coordinates r⁻¹ (⊗ G(η)⁻¹) Δ G_Y e_a."""
        gains = [gain / np.sqrt(w) for gain, w in zip(self._projections(eta), self.eigenvalues, strict=True)]
        return float(np.trace(self._with_gains(gains).response_gram()))

    def regression_error(self, eta: Ridges) -> float:
        """Return Σ_ab (G_Y[a, b] − ⟨s(Y_b), F(X_a)⟩)², in which the inner products are r⁻¹ Δᵀ (⊗ G G(η)⁻¹) Δ G_Y."""
        smoother = self._with_gains([np.sqrt(gain) for gain in self._projections(eta)]).sample_gram() / self.rank
        return float(((self.response - smoother @ self.response) ** 2).sum())

    def function_grams(self, fit: Fit, epsilon: Ridges) -> list[Array]:
        """Return [f] G [f]ᵀ for each mode's fitted functions."""
        return [
            (factor.T * (w * whitener**2)) @ factor
            for factor, w, whitener in zip(fit.factors, self.eigenvalues, self._whiteners(epsilon), strict=True)
        ]

    def directions(self, fit: Fit, form: Form, eta: Ridges, epsilon: Ridges) -> Directions:
        """Return the fit as coefficients of the kernel values at the training vectors."""
        signal = self.signal(eta, epsilon)
        whiteners = self._whiteners(epsilon)
        if form != "stretched":
            functions = [
                vectors @ (whitener[:, None] * factor)
                for vectors, whitener, factor in zip(self.eigenvectors, whiteners, fit.factors, strict=True)
            ]
            return fit.directions(functions, form, signal)
        spectrum = fit.spectrum(signal)
        roots = (
            vectors * np.sqrt(gain * whitener)
            for vectors, gain, whitener in zip(self.eigenvectors, signal.gains, whiteners, strict=True)
        )
        mixing = np.repeat(signal.response @ fit.slice_weights, self.rank, axis=0)
        factors = tuple(_hadamard_gram([root]) for root in roots)
        return Directions(factors, paired=True, mixing=mixing * leading_signs(mixing), spectrum=spectrum)

    def _with_gains(self, gains: Sequence[Array]) -> GramSignal:
        nothing = [np.empty((len(gain), 0)) for gain in gains]
        return GramSignal(self.response / self.rank, self.eigenvectors, gains, nothing)

    def _projections(self, eta: Ridges) -> list[Array]:
        """Return the eigenvalues of G G(η)⁻¹."""
        return [w / (w + ridge * w.max()) for w, ridge in zip(self.eigenvalues, eta, strict=True)]

    def _whiteners(self, epsilon: Ridges) -> list[Array]:
        """Return the eigenvalues of G(ε)^(-1/2); at ε = inf, coordinates have their plain norm."""
        return inverse_roots(self.eigenvalues, epsilon)


class WholeExactProblem(ExactProblem):
    """``WholeLandmarkProblem`` on Gram matrices. With K = V diag(w) Vᵀ, the training vectors have φ = V diag(√w).

    The ``grams`` carry the ``gains`` (rn,) on both sides. They belong in the signal, but not in the spectrum w.
    """

    def __init__(self, grams: Iterable[Array], response_gram: Array, rank: int, gains: Array) -> None:
        self.gains, self.divisors = gains[:, None], np.where(gains > 0, gains, np.inf)[:, None]
        super().__init__((gram / self.divisors / self.divisors.T for gram in grams), response_gram, rank, repeat(False))

    def directions(self, fit: Fit, form: Form, eta: Ridges, epsilon: Ridges) -> Directions:
        found = super().directions(fit, form, eta, epsilon)
        columns = self.gains.T if form == "stretched" else 1.0  # there each function is that of one training vector
        return replace(found, factors=tuple(factor / self.divisors * columns for factor in found.factors))

    def _with_gains(self, gains: Sequence[Array]) -> GramSignal:
        return replace(super()._with_gains(gains), eigenvectors=[self.gains * each for each in self.eigenvectors])

    def _projections(self, eta: Ridges) -> list[Array]:
        return self.eigenvalues

    def _whiteners(self, epsilon: Ridges) -> list[Array]:
        return [d / np.sqrt(w) for d, w in zip(inverse_roots(self.eigenvalues, epsilon), self.eigenvalues, strict=True)]


def exact_problem(
    grams: Iterable[Array], response_gram: Array, rank: int, centred: Sequence[bool] | None, whole_gains: Array | None
) -> ExactProblem:
    """With ``whole_gains`` (rn,), those that the ``grams`` carry, F is centred as a whole."""
    if whole_gains is None:
        return ExactProblem(grams, response_gram, rank, centred)
    return WholeExactProblem(grams, response_gram, rank, whole_gains)


def solve_exact(
    grams: Sequence[Array],
    response_gram: Array,
    rank: int,
    form: Form,
    n_components: Sizes | None,
    *,
    eta: Ridges,
    epsilon: Ridges,
    max_iter: int = 500,
    tol: float = 1e-10,
    centred: Sequence[bool] | None = None,
    whole_gains: Array | None = None,
) -> tuple[Directions, list[Array]]:
    """Return the paper's directions and the slot means, (r, rn) a mode, from uncentred kernel matrices.

    ``grams`` are (rn, rn) and ``response_gram`` is (n, n). The factors act on a vector's kernel values at the rn
    training vectors, minus the mean of its slot.
    """
    check_sizes(form, n_components, [len(gram) for gram in grams], len(response_gram))
    problem = exact_problem(grams, response_gram, rank, centred, whole_gains)
    fit = fit_form(problem.signal(eta, epsilon), form, n_components, max_iter=max_iter, tol=tol)
    warn_unless_converged(fit, max_iter, tol)
    return problem.directions(fit, form, eta, epsilon), problem.slot_means


def exact_bytes(n: int, rank: int, order: int, n_folds: int = 0) -> int:
    """Return the peak memory of ``solve_exact``, its arguments included, or of ``tune_exact`` on ``n_folds``."""
    # A Gram matrix and its eigenvectors a mode, and the larger of the working arrays and the stretched factors.
    matrices = 2 * order + max(3, order + 2)
    if n_folds > 1:  # every fold's eigenvectors are kept for all the candidates
        matrices += order * (n_folds - 1) ** 2 // n_folds + 1
    return 8 * (matrices * (n * rank) ** 2 + 6 * n**2 + 4 * _SMALL * n * rank)


def centred_eigh(gram: Array, slots: int | None, cut: float) -> tuple[Array, Array]:
    """Return the eigenpairs of (Q_n ⊗ I) K (Q_n ⊗ I) above ``cut`` times the largest, smallest first.

    ``slots=None`` leaves K uncentred. If centring leaves only round-off, the one eigenvector is zero.
    """
    matrix = np.array(gram, dtype=np.float64, order="C")
    noise = 1e-14 * np.trace(matrix)
    if slots is not None:
        blocks = matrix.reshape(len(matrix) // slots, slots, -1, slots)
        blocks -= blocks.mean(axis=0, keepdims=True)
        blocks -= blocks.mean(axis=2, keepdims=True)
    values, vectors = scipy.linalg.eigh(matrix.T, overwrite_a=True, driver="evd")
    if values[-1] <= noise:
        return np.ones(1), np.zeros((len(matrix), 1))
    first = np.searchsorted(values, max(cut * values[-1], noise / 100), side="right")
    values, vectors = values[first:], vectors[:, first:]
    if slots is not None:  # round-off leaks the constants into the weakest eigenvectors
        columns = vectors.T.reshape(len(values), -1, slots)
        columns -= columns.mean(axis=1, keepdims=True)
    return values, vectors


def _hadamard_gram(roots: Iterable[Array]) -> Array:
    """Return the entrywise product of root rootᵀ over ``roots`` (rn, k_j), holding one root at a time."""
    product = np.empty(0)
    for root in roots:
        if product.size:
            product *= root @ root.T
        else:
            product = root @ root.T
        del root
    return product


def dense_grams(
    feature_map: SvdMap, components: Components, response_map: ResponseMap | None, y: Array
) -> tuple[list[Array], Array]:
    """Return each mode's (rn, rn) kernel matrix and the response's (n, n). Samples repeat as in ``slot_features``."""
    modes, gains = _training_vectors(feature_map, components)
    grams = []
    for basis, vectors in zip(feature_map.bases, modes, strict=True):
        (gram,) = replace(basis.kernel, symmetric=False).reference_blocks(vectors, vectors)
        gram *= gains
        gram *= gains[:, None]
        grams.append(gram)
    y = np.concatenate([y] * len(sign_flips(feature_map)))
    if response_map is None:
        return grams, (y[:, None] == y).astype(np.float64)
    y = response_map.standardise(y)
    return grams, response_map.basis.kernel.reference_blocks(y, y)[0]


def dense_products(
    feature_map: SvdMap, components: Components, directions: Directions, slot_means: list[Array]
) -> ProductMap:
    """Return the map whose functions are sums of the kernel over all the training vectors."""
    modes, gains = _training_vectors(feature_map, components)
    bases = tuple(
        Basis(basis.kernel, vectors, (gains[:, None] * factor,) * len(basis.maps))
        for basis, vectors, factor in zip(feature_map.bases, modes, directions.factors, strict=True)
    )
    return feature_map.products_of(bases, directions.paired, list(map(np.matmul, slot_means, directions.factors)))


def _training_vectors(feature_map: SvdMap, components: Components) -> tuple[list[Array], Array]:
    vectors, gains = components.mode_vectors("first", feature_map.scaling)
    flips = sign_flips(feature_map)
    modes = [
        np.concatenate([sign * each.reshape(-1, each.shape[2]) for sign in signs], dtype=np.float64)
        for each, signs in zip(vectors, zip(*flips, strict=True), strict=True)
    ]
    return modes, np.ones(len(modes[0])) if gains is None else np.tile(gains.ravel(), len(flips))
