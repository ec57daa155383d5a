"""Kernels between mode vectors and landmarks, whole or split into even and odd parts."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.compiled import compiled, compiled_inner

KERNELS = ("rbf", "laplacian", "linear")


@dataclass(frozen=True)
class Kernel:
    """``exp(-gamma |u - l|^2)`` ("rbf"), ``exp(-gamma |u - l|)`` ("laplacian") or ``u . l`` ("linear")."""

    name: str
    gamma: float
    symmetric: bool = False  # two blocks, (k(u, l) + k(-u, l)) / 2 and (k(u, l) - k(-u, l)) / 2, in place of one

    @property
    def is_constant(self) -> bool:
        """Whether the kernel is 1 everywhere, as it is for vectors that do not vary."""
        return self.gamma == 0

    def blocks(self, vectors: Array, landmarks: Array) -> list[Array]:
        """Return one (n_vectors, n_landmarks) matrix per block, in the dtype of ``vectors``."""
        if self.name == "rbf":
            return self._gaussian_blocks(vectors, landmarks)
        return [block.astype(vectors.dtype, copy=False) for block in self.reference_blocks(vectors, landmarks)]

    def reference_blocks(self, vectors: Array, landmarks: Array) -> list[Array]:
        """Return ``blocks`` straight from the definition, in float64."""
        vectors = vectors.astype(np.float64, copy=False)
        landmarks = landmarks.astype(np.float64, copy=False)

        def one_sign(points: Array) -> Array:
            if self.name == "linear":
                return points @ landmarks.T
            return np.exp(-self.gamma * cdist(points, landmarks, "sqeuclidean" if self.name == "rbf" else "euclidean"))

        if not self.symmetric:
            return [one_sign(vectors)]
        same, flipped = one_sign(vectors), one_sign(-vectors)
        return [(same + flipped) / 2, (same - flipped) / 2]

    def _gaussian_blocks(self, vectors: Array, landmarks: Array) -> list[Array]:
        """Get every block from one matrix product: ``-|u -+ l|^2 = +-2 u . l - |u|^2 - |l|^2``."""
        dtype = vectors.dtype
        landmarks = landmarks.astype(dtype, copy=False)
        if not self.symmetric:  # distances keep their digits when taken near the origin
            center = landmarks.mean(axis=0)
            vectors, landmarks = vectors - center, landmarks - center
        gamma = dtype.type(self.gamma)
        products = vectors @ (2 * gamma * landmarks).T
        rows, columns = (gamma * np.einsum("ij,ij->i", each, each) for each in (vectors, landmarks))
        if self.symmetric and dtype == np.float32:
            odd = np.empty_like(products)
            _even_and_odd(products, odd, rows, columns)
            return [products, odd]
        if not self.symmetric:
            products -= rows[:, None]
            products -= columns
            return [_bounded_exp(products)]
        norms = np.add.outer(-rows, -columns)
        same = _bounded_exp(norms + products)
        flipped = _bounded_exp(np.subtract(norms, products, out=norms))
        return [(same + flipped) / 2, (same - flipped) / 2]


def fit_kernel(name: str, pool: Array, rho: float, *, symmetric: bool = False) -> Kernel:
    """Set the bandwidth from ``pool`` (n_vectors, n_entries): ``rho / (2 sigma^2)``, or ``rho / sigma`` (Laplacian).

    ``sigma^2``, the mean squared distance between pairs, is twice the trace of the unbiased covariance. A symmetric
    kernel pools both signs. Where the vectors do not vary, the kernel is the constant 1.
    """
    count = len(pool) * (2 if symmetric else 1)
    power = float(np.einsum("ij,ij->", pool, pool, dtype=np.float64)) / len(pool)
    variance = power if symmetric else float(pool.var(axis=0, dtype=np.float64).sum())
    if variance <= (100 * np.finfo(pool.dtype).eps) ** 2 * power:
        return Kernel("rbf", 0.0, symmetric)
    sigma_squared = 2 * variance * count / (count - 1)
    gammas = {"rbf": rho / (2 * sigma_squared), "laplacian": rho / sigma_squared**0.5, "linear": 1.0}
    return Kernel(name, gammas[name], symmetric)


def _bounded_exp(exponents: Array) -> Array:
    """Exponentiate in place. The floor keeps subnormal numbers, which are slow, out of later products."""
    floor = -30 if exponents.dtype == np.float32 else -150
    return np.exp(np.clip(exponents, floor, 0, out=exponents), out=exponents)


@compiled_inner
def _half_exp(x: np.float32) -> np.float32:
    """Return ``exp(x) / 2`` for x clipped to [-30, 0], to float32 accuracy, in a form that vectorises."""
    x = x if x > np.float32(-30) else np.float32(-30)  # min and max would each be compiled too
    x = x if x < np.float32(0) else np.float32(0)
    twos = np.floor(x * np.float32(1.4426950408889634) + np.float32(0.5))
    rest = x - twos * np.float32(0.693359375) + twos * np.float32(2.1219444005469057e-4)  # ln 2 in two parts
    series = np.float32(1 / 720) + rest * np.float32(1 / 5040)
    for coefficient in (np.float32(1 / 120), np.float32(1 / 24), np.float32(1 / 6), np.float32(1 / 2)):
        series = coefficient + rest * series
    series = np.float32(1) + rest * (np.float32(1) + rest * series)
    return series * np.int32((np.int32(twos) + 126) << 23).view(np.float32)


@compiled
def _even_and_odd(products: Array, odd: Array, rows: Array, columns: Array) -> None:
    """Overwrite ``products`` with the even Gaussian kernel and fill ``odd``, in one sweep."""
    for i in range(products.shape[0]):
        row, even_row, odd_row = rows[i], products[i], odd[i]
        for j in range(len(columns)):
            norms = row + columns[j]
            same, flipped = _half_exp(even_row[j] - norms), _half_exp(-even_row[j] - norms)
            even_row[j] = same + flipped
            odd_row[j] = same - flipped
