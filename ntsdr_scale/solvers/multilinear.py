"""Products and unfoldings of small dense tensors, and the alternating eigenvector iteration."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from ntsdr_scale.arrays import Array, mode_product, row_products

NEGLIGIBLE = 1e-7  # a singular value this far below the first is round-off once it is squared
_CYCLE = 6  # iterates that one extrapolation draws on

# (mode, count, the factors or None) -> leading_left of that mode's unfolding, after projecting the other modes
Leading = Callable[[int, int, Sequence[Array] | None], tuple[Array, Array]]


def project(tensor: Array, factors: Sequence[Array], skip: int | None = None) -> Array:
    """Contract the last M axes of ``tensor`` with M ``factors`` (k_j, s_j), leaving mode ``skip`` as it is."""
    for mode, factor in enumerate(factors):
        if mode != skip:
            tensor = mode_product(tensor, factor, mode - len(factors))
    return tensor


def unfold(tensor: Array, axis: int) -> Array:
    """Return the matrix with ``axis`` as rows and the other axes, the last fastest, as columns."""
    return np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)


def khatri_rao(factors: Sequence[Array]) -> Array:
    """Return the column-wise Kronecker product (prod k_j, d) of ``factors`` (k_j, d), the last fastest."""
    return row_products([factor.T for factor in factors]).T


def leading_eigh(gram: Array, count: int) -> tuple[Array, Array]:
    """Return up to ``count`` leading eigenvectors of ``gram`` (k, k), and the square roots of their eigenvalues."""
    size = len(gram)
    if size <= 4 * count + 16:
        values, vectors = np.linalg.eigh(gram)
    else:
        values, vectors = scipy.linalg.eigh(gram, subset_by_index=(size - count, size - 1), check_finite=False)
    return above_round_off(vectors[:, ::-1][:, :count], np.sqrt(np.maximum(values[::-1][:count], 0)))


def above_round_off(vectors: Array, singular: Array) -> tuple[Array, Array]:
    """Drop the ``vectors`` whose descending ``singular`` values are negligible; a zero matrix keeps one zero vector."""
    if not singular[0] > 0:
        return np.zeros((len(vectors), 1)), np.zeros(1)
    kept = np.count_nonzero(singular > NEGLIGIBLE * singular[0])
    return np.ascontiguousarray(vectors[:, :kept]), singular[:kept]


def leading_left(matrix: Array, count: int) -> tuple[Array, Array]:
    """Return up to ``count`` leading left singular vectors and values: fewer where the numerical rank is lower."""
    tall = matrix.shape[0] > matrix.shape[1]
    vectors, singular = leading_eigh(matrix.T @ matrix if tall else matrix @ matrix.T, count)
    if singular[-1] < 1e-3 * singular[0]:  # the Gram matrix has lost too many digits of the weak directions
        vectors, singular, _ = np.linalg.svd(matrix, full_matrices=False)
        return above_round_off(vectors[:, :count], singular[:count])
    if tall:
        vectors = matrix @ (vectors / np.where(singular > 0, singular, 1.0))
    return vectors, singular


def leading_of_mode(tensor: Array, mode: int, count: int, factors: Sequence[Array] | None) -> tuple[Array, Array]:
    """Return ``leading_left`` of a mode of ``tensor`` (c, k_1, ..., k_M), the others projected on ``factors``."""
    return leading_left(unfold(tensor if factors is None else project(tensor, factors, skip=mode), mode + 1), count)


def alternate(
    leading: Leading, sizes: Sequence[int], start: Sequence[Array], *, max_iter: int, tol: float
) -> tuple[list[Array], float]:
    """Replace each mode's factor in turn by its leading eigenvectors, until the spans move less than ``tol``.

    ``start`` holds the factors of every mode but the first, which is updated first. Returns orthonormal factors, each
    ordered by its eigenvalues, and the last movement. The slow linear tail is cut short by extrapolation.
    """
    point = list(start)
    history: list[list[Array]] = []
    best: list[Array] = []
    energy, movement, jumped = 0.0, np.inf, False
    for _ in range(max(max_iter, 1)):
        factors, moved = [np.empty(0), *point], 0.0
        for mode, size in enumerate(sizes):
            factors[mode], singular = leading(mode, size, factors)
            if mode:
                moved = max(moved, _movement(point[mode - 1], factors[mode], singular))
        if jumped and singular @ singular < energy * (1 - 1e-13):
            point, jumped = best[1:], False
            continue
        best, energy, movement, jumped = factors, float(singular @ singular), moved, False
        if movement <= tol:
            break
        if movement > 0.03 or any(old.shape != new.shape for old, new in zip(point, best[1:], strict=True)):
            point, history = best[1:], []
            continue
        point = [new @ _nearest_orthonormal(new.T @ old) for old, new in zip(point, best[1:], strict=True)]
        history.append(point)
        if len(history) == _CYCLE:
            limit = _extrapolate(history)
            point, history, jumped = limit or point, [], limit is not None
    return best, movement


def zero_padded(array: Array, shape: Sequence[int]) -> Array:
    """Return ``array`` in the leading corner of zeros of ``shape``."""
    padded = np.zeros(shape)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def _movement(old: Array, new: Array, singular: Array) -> float:
    """Return how far a column of ``new`` is from the span of ``old``; weak, noisy columns count less."""
    if singular[0] == 0:
        return 0.0
    outside = new - old @ (old.T @ new)
    return float((np.sqrt((outside * outside).sum(axis=0)) * np.minimum(1, (100 * singular / singular[0]) ** 2)).max())


def _nearest_orthonormal(matrix: Array) -> Array:
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def _extrapolate(history: list[list[Array]]) -> list[Array] | None:
    """Return the limit of the iterates by minimal polynomial extrapolation, or None if they are leaving a saddle."""
    steps = np.diff([np.concatenate([factor.ravel() for factor in point]) for point in history], axis=0)
    polynomial = np.append(np.linalg.lstsq(steps[:-1].T, -steps[-1], rcond=1e-10)[0], 1.0)
    if np.abs(np.roots(polynomial[::-1])).max() >= 1:
        return None
    shares = polynomial / polynomial.sum()
    return [_nearest_orthonormal(np.tensordot(shares, iterates, 1)) for iterates in zip(*history[1:], strict=True)]
