"""Tucker and CP factors of the regression operator, by alternating least squares in the metric of Sigma_FF.

The criterion is ``tr (R - K H)^T Sigma (R - K H)``, where Sigma carries the ridge and ``Sigma R = Sigma_FY``. K is the
Kronecker (Tucker) or Khatri-Rao (CP) product of the factors. The core may have several blocks, such as the even
and the odd features. A factor then stacks its rows for each block, and K stacks the blocks' products.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import combinations_with_replacement, pairwise, product

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, cg

from ntsdr_scale.arrays import Array, descending_eigh, leading_signs, mode_product
from ntsdr_scale.solvers.multilinear import khatri_rao, unfold, zero_padded
from ntsdr_scale.solvers.ridge import shifted_cholesky

ALIGNING_ROUNDS = 5
DAMPING = 1e-9  # pulls an update towards the last one, so that directions the data leave free stay where they are
WIDE_MODE = 512  # features; a matrix that is square in so many, times the functions, is not formed
MAX_PARTNER_PRODUCTS = 2**22  # values of one temporary array in an update
GRADIENT_STEPS = 20  # of one update of a wide mode; the next round goes on from there
GRADIENT_TOL = 1e-7


class FactorProblem:
    """``sigma`` (D, D) and ``cross`` (D, c) over a core made of blocks with the given shapes."""

    def __init__(self, sigma: Array, cross: Array, shapes: Sequence[tuple[int, ...]], *, paired: bool):
        self.sigma = sigma
        self.cross = cross
        self.shapes = shapes
        self.paired = paired
        self.order = len(shapes[0])
        edges = np.cumsum([0, *map(math.prod, shapes)])
        self._rows = [slice(*pair) for pair in pairwise(edges)]
        self._filled = [block for block, shape in enumerate(shapes) if all(shape)]
        self._choleskys: dict[tuple[int, int], tuple[Array, bool]] = {}  # by mode and block

    def design(self, factors: Sequence[Array]) -> Array:
        """Return K, (D, n_terms)."""
        return np.concatenate([self._product(self._parts(factors, block)) for block in range(len(self.shapes))])

    def coefficients(self, factors: Sequence[Array]) -> tuple[Array, float]:
        """Return ``H = (K^T Sigma K)^-1 K^T Sigma_FY``, (n_terms, c), and the variance that it explains."""
        design = self.design(factors)
        gram, cross = design.T @ self.sigma @ design, design.T @ self.cross
        coefficients = _damped_solve(gram, cross, np.zeros_like(cross))
        return coefficients, float(np.vdot(coefficients, cross))

    def start(self, operator: Array, sizes: Sequence[int]) -> list[Array]:
        """Return factors from the higher-order SVD of each block of ``operator`` (D, c), the k-th with the k-th."""
        axes, cores = [], []
        for rows, shape in zip(self._rows, self.shapes, strict=True):
            tensor = operator[rows].reshape(*shape, operator.shape[1])
            # Features count by their spread, and the faint identity breaks ties in favour of the leading ones.
            spreads = [np.sqrt(np.diag(self._metric(rows, shape, mode))) for mode in range(self.order)]
            for mode, spread in enumerate(spreads):
                tensor = tensor * np.expand_dims(spread, tuple(range(1, tensor.ndim - mode)))
            bases = [_mode_axes(tensor, mode, size) for mode, size in enumerate(sizes)]
            for mode, basis in enumerate(bases):
                tensor = mode_product(tensor, basis, mode)
            axes.append([basis / spread[:, None] for basis, spread in zip(bases, spreads, strict=True)])
            cores.append(tensor)
        factors = [[np.zeros((width, size)) for width, size in zip(shape, sizes, strict=True)] for shape in self.shapes]
        for block in self._filled:
            if self.paired:
                strongest = np.argsort(-np.sum(cores[block] ** 2, axis=-1), axis=None, kind="stable")[: sizes[0]]
                columns = list(np.unravel_index(strongest, cores[block].shape[:-1]))
            else:
                columns = [np.arange(min(pair)) for pair in zip(self.shapes[block], sizes, strict=True)]
            for factor, basis, chosen in zip(factors[block], axes[block], columns, strict=True):
                factor[:, : len(chosen)] = basis[:, chosen]
        if not self.paired and len(self._filled) == 2:
            corners = [zero_padded(core[tuple(map(slice, sizes))], (*sizes, core.shape[-1])) for core in cores]
            factors[1] = list(map(np.matmul, factors[1], _aligning_rotations(*corners)))
        if len(self._filled) > 2:
            self._align_blocks(factors, operator)
        return [_unit_columns(np.concatenate(parts)) for parts in zip(*factors, strict=True)]

    def _align_blocks(self, factors: list[list[Array]], operator: Array) -> None:
        """Make the k-th function of the widest mode follow the k-th stretched direction in every block, in place.

        A block with fewer features than functions repeats its first, with a weight that differs between the blocks.
        """
        vectors, values, _ = np.linalg.svd(operator.T @ self.cross, full_matrices=False)
        directions = operator @ (vectors * leading_signs(vectors))[:, values > 1e-9 * values[0]]
        widest = int(np.argmax(np.sum(self.shapes, axis=0)))
        for block in self._filled:
            for factor in factors[block]:
                empty = np.flatnonzero(~factor.any(axis=0))
                factor[:, empty] = factor[:, :1] * np.cos(np.pi * empty * (block + 0.5) / len(self.shapes))
            own = factors[block][widest]
            others = [factor for mode, factor in enumerate(factors[block]) if mode != widest]
            for column in range(min(own.shape[1], directions.shape[1])):
                partner = reduce(np.kron, [factor[:, column if self.paired else 0] for factor in others])
                target = unfold(directions[self._rows[block], column].reshape(self.shapes[block]), widest)
                own[:, column] = target @ partner / (partner @ partner)

    def improve(self, factors: Sequence[Array], max_iter: int, tol: float) -> tuple[list[Array], int]:
        """Update each factor in turn until a round adds less than the share ``tol``. Return them and the rounds run."""
        factors = list(factors)
        explained = 0.0
        rounds = 0
        updates = [self._updater(mode) for mode in range(self.order)]
        while rounds < max_iter:
            before = explained
            for mode in range(self.order):
                coefficients, explained = self.coefficients(factors)
                factors[mode] = _unit_columns(updates[mode](factors, coefficients))
            rounds += 1
            if explained - before <= tol * explained:
                break
        return factors, rounds

    def in_order(self, factors: Sequence[Array]) -> list[Array]:
        """Return factors of the same fit whose columns come in order of importance, with fixed signs."""
        if self.paired:
            order = np.argsort(-self.explained_by_each(self.design(factors)), kind="stable")
            factors = [factor[:, order] for factor in factors]
        else:
            factors = [self._orthonormal(factor, mode) for mode, factor in enumerate(factors)]
            core = self._decorrelated(self.design(factors)).reshape(*(factor.shape[1] for factor in factors), -1)
            factors = [_unit_columns(each @ _mode_axes(core, mode, each.shape[1])) for mode, each in enumerate(factors)]
        return [factor * leading_signs(factor) for factor in factors]

    def explained_by_each(self, design: Array) -> Array:
        """Share the variance that ``design`` (D, n_terms) explains among its columns, however they correlate."""
        spreads = np.sqrt(np.maximum(np.einsum("ij,ij->j", design, self.sigma @ design), 0))
        return np.sum(self._decorrelated(design / np.where(spreads > 0, spreads, 1)) ** 2, axis=1)

    def _decorrelated(self, design: Array) -> Array:
        """Return ``(K^T Sigma K)^(-1/2) K^T Sigma_FY``: the covariances of the nearest uncorrelated predictors."""
        values, vectors = descending_eigh(design.T @ self.sigma @ design)
        kept = values > 1e-10 * values[0]
        return vectors[:, kept] / np.sqrt(values[kept]) @ (vectors[:, kept].T @ (design.T @ self.cross))

    def _updater(self, mode: int) -> Callable[[Sequence[Array], Array], Array]:
        widths = [shape[mode] for shape in self.shapes]
        if (max(widths) if len(widths) == 2 else sum(widths)) > WIDE_MODE:
            return partial(self._update_wide, mode)
        return partial(self._update, mode, self._regroup(mode))

    def _update(self, mode: int, regrouped: dict, factors: Sequence[Array], coefficients: Array) -> Array:
        """Solve for one factor. With ``K H = sum_s A[i, s] W[s, J, k]`` and J the other modes' index, the system is

        ``N[(i, s), (i', s')] = sum_JJ' Sigma[(i, J), (i', J')] sum_k W[s, J, k] W[s', J', k]``.
        """
        size = factors[mode].shape[1]
        edges = size * np.cumsum([0, *(shape[mode] for shape in self.shapes)])
        places = [slice(*pair) for pair in pairwise(edges)]
        normal, right = np.zeros((edges[-1], edges[-1])), np.zeros(edges[-1])
        partners = {block: self._partner(factors, coefficients, block, mode) for block in self._filled}
        for block, partner in partners.items():
            cross = unfold(self.cross[self._rows[block]].reshape(*self.shapes[block], -1), mode)
            right[places[block]] = (cross @ partner.reshape(size, -1).T).ravel()
        for (one, two), sigma in regrouped.items():
            piece = _between_partners(sigma, partners[one], partners[two]).reshape(len(sigma) * size, -1)
            normal[places[one], places[two]], normal[places[two], places[one]] = piece, piece.T
        return _damped_solve(normal, right[:, None], factors[mode].reshape(-1, 1)).reshape(-1, size)

    def _update_wide(self, mode: int, factors: Sequence[Array], coefficients: Array) -> Array:
        """Approach ``_update`` by conjugate gradients from the last factor, without forming N.

        In each block the preconditioner is the mode's metric times ``W W^T``, which is N where Sigma is the same for
        every J and the blocks are uncorrelated.
        """
        last = factors[mode]
        edges = np.cumsum([0, *(shape[mode] for shape in self.shapes)])
        places = {block: slice(edges[block], edges[block + 1]) for block in self._filled}
        partners, inverses = {}, {}
        for block in self._filled:
            partner = partners[block] = self._partner(factors, coefficients, block, mode).reshape(last.shape[1], -1)
            inverses[block] = scipy.linalg.pinvh(partner @ partner.T, rtol=DAMPING)
            if (mode, block) not in self._choleskys:
                metric = self._metric(self._rows[block], self.shapes[block], mode)
                self._choleskys[mode, block] = shifted_cholesky(metric, DAMPING * metric.diagonal().max()), True

        def gathered(columns: Array) -> Array:
            result = np.zeros(last.shape)
            for block, partner in partners.items():
                tensor = columns[self._rows[block]].reshape(*self.shapes[block], -1)
                result[places[block]] = unfold(tensor, mode) @ partner.T
            return result.ravel()

        def normal(factor: Array) -> Array:
            fit = np.zeros(self.cross.shape)
            for block, partner in partners.items():
                others = [size for axis, size in enumerate(self.shapes[block]) if axis != mode]
                part = factor.reshape(last.shape)[places[block]] @ partner
                part = part.reshape(len(part), *others, -1)
                fit[self._rows[block]] = np.moveaxis(part, 0, mode).reshape(-1, self.cross.shape[1])
            return gathered(self.sigma @ fit)

        def preconditioned(residual: Array) -> Array:
            result = np.zeros(last.shape)
            for block, place in places.items():
                right = residual.reshape(last.shape)[place] @ inverses[block]
                result[place] = scipy.linalg.cho_solve(self._choleskys[mode, block], right, check_finite=False)
            return result.ravel()

        if not any(partner.any() for partner in partners.values()):
            return last
        system, preconditioner = (
            LinearOperator((last.size,) * 2, each, dtype=float) for each in (normal, preconditioned)
        )
        right = gathered(self.cross)
        solution, _ = cg(system, right, last.ravel(), rtol=GRADIENT_TOL, maxiter=GRADIENT_STEPS, M=preconditioner)
        return solution.reshape(last.shape)

    def _partner(self, factors: Sequence[Array], coefficients: Array, block: int, mode: int) -> Array:
        """Return W, (n_functions, n_other_features, c)."""
        parts = self._parts(factors, block)
        others = self._product(parts[:mode] + parts[mode + 1 :])
        if self.paired:
            return others.T[:, :, None] * coefficients[:, None, :]
        core = np.moveaxis(coefficients.reshape(*(part.shape[1] for part in parts), -1), mode, 0)
        return others @ core.reshape(len(core), others.shape[1], -1)

    def _regroup(self, mode: int) -> dict[tuple[int, int], Array]:
        """Return Sigma for each pair of blocks, indexed [i, i', J, J'], so that an update is one matrix product."""
        regrouped = {}
        for one, two in combinations_with_replacement(self._filled, 2):
            first, second = self.shapes[one], self.shapes[two]
            tensor = self.sigma[self._rows[one], self._rows[two]].reshape(*first, *second)
            tensor = np.moveaxis(tensor, (mode, self.order + mode), (0, 1))
            shape = first[mode], second[mode], math.prod(first) // first[mode], -1
            regrouped[one, two] = np.ascontiguousarray(tensor).reshape(shape)
        return regrouped

    def _metric(self, rows: slice, shape: tuple[int, ...], mode: int) -> Array:
        """Return the covariance of one mode's features within a block: Sigma traced over the other modes."""
        if not all(shape):
            return np.eye(shape[mode])
        split = math.prod(shape[:mode]), shape[mode], math.prod(shape[mode + 1 :])
        return np.einsum("aibajb->ij", self.sigma[rows, rows].reshape(*split, *split))

    def _orthonormal(self, factor: Array, mode: int) -> Array:
        metrics = (self._metric(rows, shape, mode) for rows, shape in zip(self._rows, self.shapes, strict=True))
        values, vectors = descending_eigh(factor.T @ scipy.linalg.block_diag(*metrics) @ factor)
        kept = values > 1e-12 * values[0]
        return factor @ vectors * (kept / np.sqrt(np.where(kept, values, 1)))

    def _parts(self, factors: Sequence[Array], block: int) -> list[Array]:
        starts = [sum(shape[mode] for shape in self.shapes[:block]) for mode in range(self.order)]
        return [f[start : start + width] for f, start, width in zip(factors, starts, self.shapes[block], strict=True)]

    def _product(self, parts: list[Array]) -> Array:
        return khatri_rao(parts) if self.paired else reduce(np.kron, parts)


def _between_partners(sigma: Array, first: Array, second: Array) -> Array:
    """Return ``sum_JJ'k sigma[i, i', J, J'] first[s, J, k] second[s', J', k]``, indexed [i, s, i', s']."""
    if first.shape[1] <= WIDE_MODE and first[..., 0].size * second[..., 0].size <= MAX_PARTNER_PRODUCTS:
        return np.tensordot(sigma, np.tensordot(first, second, (2, 2)), ((2, 3), (1, 3))).transpose(0, 2, 1, 3)
    return np.tensordot(np.tensordot(sigma, second, (3, 1)), first, ((2, 4), (1, 2))).transpose(0, 3, 1, 2)


def _mode_axes(tensor: Array, mode: int, count: int) -> Array:
    """Return the left singular vectors of an unfolding, ``count`` at least.

    Where they are not determined, earlier axes come first.
    """
    length = tensor.shape[mode]
    if not tensor.size:
        return np.eye(length)
    unfolded = unfold(tensor, mode)
    faint = np.linspace(1e-6, 0, length) * (np.vdot(unfolded, unfolded) or 1)
    if length <= max(WIDE_MODE, 2 * (unfolded.shape[1] + count)):
        return descending_eigh(unfolded @ unfolded.T + np.diag(faint))[1]
    # The leading ones lie among its few columns and the first axes.
    left, values, _ = np.linalg.svd(np.hstack([unfolded, np.eye(length, count) * np.sqrt(faint[:count])]), False)
    left = left[:, : np.count_nonzero(values > 1e-6 * values[0])]
    return left * leading_signs(left)


def _aligning_rotations(even: Array, odd: Array) -> list[Array]:
    """Return a rotation for each mode that takes the ``odd`` block's Tucker core near the ``even`` one's.

    The blocks will share H. Alternating Procrustes steps have local optima, so they start from each sign of each
    mode's second axis.
    """
    best: list[Array] = []
    closest = -np.inf
    for signs in product((1, -1), repeat=min(even.ndim - 1, 3)):
        rotations, turned = [np.eye(size) for size in even.shape[:-1]], odd
        for mode, sign in enumerate(signs):
            rotations[mode][1:2] *= sign
            turned = mode_product(turned, rotations[mode], mode)
        for _ in range(ALIGNING_ROUNDS):
            for mode, rotation in enumerate(rotations):
                products = unfold(turned, mode) @ unfold(even, mode).T
                faint = 1e-6 * (np.linalg.norm(products) or 1) * np.eye(len(products))
                left, _, right = np.linalg.svd(products + faint)
                rotations[mode], turned = rotation @ left @ right, mode_product(turned, left @ right, mode)
        # A later start has to be clearly better, so that rounding never decides.
        if (closeness := float(np.vdot(turned, even))) > closest * 1.001:
            best, closest = rotations, closeness
    return best


def _damped_solve(normal: Array, right: Array, last: Array) -> Array:
    """Return ``(N + d)^-1 (right + d last)``, where the diagonal d is a faint share of N's."""
    diagonal = np.diag(normal)
    damping = DAMPING * np.maximum(diagonal, 1e-9 * diagonal.max() or 1)
    damped = normal + np.diag(damping)
    try:
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(damped.T), right + damping[:, None] * last)
    except np.linalg.LinAlgError:  # float32 sums can leave Sigma a little indefinite
        return np.linalg.solve(damped, right + damping[:, None] * last)


def _unit_columns(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(norms > 0, norms, 1)
