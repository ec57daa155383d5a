"""One level of the patch map in plain numpy: cut patches, take their kernel features, and pool those in windows.

An image is (*lengths, n_channels). A series is an image with one length, and a volume one with three.
``fused.py`` is the compiled version of ``Level.pooled``.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, qr
from scipy.sparse import csr_array

from ntsdr_scale.arrays import Array, descending_eigh, mode_product

WINDOW_WIDTH = 0.45  # sigma, in cells of the grid
WINDOW_REACH = 3.0  # in sigmas; beyond it a window is zero, so a place feeds three cells at most
FLAT = 0.05  # a whitened patch with this squared length counts half, in square; the mean is 1
KERNEL_RIDGE = 5e-4  # of the mean eigenvalue 1, in each of the kernel's two parts
PANEL = 6  # columns that ``fused.py`` multiplies at a time: with AVX2 their sums fill 12 of the 16 registers
TILE = 32  # places of a line that it takes at a time


@dataclass(frozen=True)
class PatchAxis:
    """Patches of ``size`` entries, ``dilation`` apart, at every ``stride``-th entry of an axis, summed in ``cells``.

    A padded axis has a patch around each such entry. Otherwise it has only those that fit.
    """

    length: int
    size: int
    stride: int
    cells: int
    dilation: int = 1
    padded: bool = True

    @property
    def n_places(self) -> int:
        return (self._last // self.stride) + 1

    @property
    def _last(self) -> int:
        return self.length - 1 - (0 if self.padded else (self.size - 1) * self.dilation)

    @property
    def first_center(self) -> float:
        return self._last % self.stride // 2 + (0 if self.padded else (self.size - 1) * self.dilation / 2)

    def taps(self) -> Array:
        """Return the entries of each patch, (n_places, size). Past an edge, the edge repeats."""
        return np.clip(self._reach(), 0, self.length - 1)

    def windows(self, places: Array | None = None) -> Array:
        """Return ``psi``, (n, cells), at ``places`` (n,) counted in strides. Over all places each window sums to 1."""
        whole = self._gaussians(np.arange(self.n_places))
        return (whole if places is None else self._gaussians(places)) / whole.sum(axis=0)

    def footprints(self) -> csr_array:
        """Return (n_places, length): each patch's equal shares in those of its entries that are not past an edge."""
        inside = self._reach() == self.taps()
        shares = inside / inside.sum(axis=1, keepdims=True)
        return csr_array((shares[inside], (inside.nonzero()[0], self.taps()[inside])), (self.n_places, self.length))

    def _reach(self) -> Array:
        starts = np.arange(self._last % self.stride // 2, self._last + 1, self.stride)
        return starts[:, None] + self.dilation * (np.arange(self.size) - self.padded * ((self.size - 1) // 2))

    def _gaussians(self, places: Array) -> Array:
        in_cells = (places[:, None] + 0.5) * self.cells / self.n_places
        distances = np.abs(in_cells - np.arange(self.cells) - 0.5) / WINDOW_WIDTH
        return np.where(distances < WINDOW_REACH, np.exp(-0.5 * distances**2), 0)


@dataclass(frozen=True, eq=False)
class Level:
    """``phi(u) = gain(u) [cosh(alpha t), sinh(alpha t)] exp(-alpha) @ basis - offset``, with t the landmarks' cosines.

    The sum and the difference of the two halves are the kernel ``exp(alpha (t - 1))`` at a landmark and its negative.
    """

    cuts: tuple[PatchAxis, ...]
    mean: Array  # (n_entries,)
    whitener: Array  # (n_entries, n_axes)
    landmarks: Array  # (n_landmarks, n_axes), of unit length
    alpha: float
    basis: Array  # (2 n_landmarks, n_features)
    offset: Array  # (n_features,)

    @property
    def width(self) -> int:
        return len(self.offset)

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(cut.cells for cut in self.cuts)

    def whitened(self, patches: Array) -> Array:
        return (patches - self.mean) @ self.whitener

    def features(self, whitened: Array) -> Array:
        """Return ``phi``, (..., n_features), for (..., n_axes)."""
        return kernel_values(whitened, self.landmarks, self.alpha) @ self.basis - self.offset

    def smaller(self, share: float, patches: Array) -> tuple[Array, float]:
        """Return the features that belong to a ``share`` of the landmarks, and their Nystrom error on ``patches``.

        The basis is triangular, so the last features of the even part depend on the last landmarks alone.
        """
        n_even = len(self.landmarks)
        n_odd = self.width - n_even
        width = max(2, round(share * self.width))
        odd = min(n_odd, width // 2)
        even = min(n_even, width - odd)
        whitened = self.whitened(patches).astype(np.float64)
        landmarks = self.landmarks[-even:].astype(np.float64)
        features = kernel_values(whitened, landmarks, self.alpha) @ kernel_basis(landmarks, self.alpha, odd)
        squares = directions(whitened)[1] ** 2
        total = float(np.sum(squares * np.exp(self.alpha * (squares - 1))))
        error = max(0.0, 1 - float(np.sum(features**2)) / total) if total else 0.0
        return np.r_[n_even - even : n_even, self.width - odd : self.width], error

    def pooled(self, image: Array) -> Array:
        """Return ``sum_i psi(v_i) x phi(u_i)``, (*grid, n_features), which is an image again."""
        sums = self.features(self.whitened(cut_patches(image, self.cuts)))
        for axis, cut in enumerate(self.cuts):
            sums = mode_product(sums, cut.windows().astype(sums.dtype), axis)
        return sums


def oriented(image: Array, orientation: int) -> Array:
    """Return a view of one of an image's eight copies: 1 reverses the columns, 2 the rows, and 4 swaps the two.

    In a volume, 4 reverses the third length instead.
    """
    flipped = np.flip(image, tuple(axis for bit, axis in ((1, 1), (2, 0)) if orientation & bit))
    if not orientation & 4:
        return flipped
    return np.flip(flipped, 2) if image.ndim == 4 else flipped.swapaxes(0, 1)


def unoriented(image: Array, orientation: int) -> Array:
    """Undo ``oriented``."""
    return oriented(oriented(image, orientation & 4), orientation & 3)


def cut_patches(image: Array, cuts: Sequence[PatchAxis]) -> Array:
    """Return (*n_places, n_entries). A patch's entries run over (*sizes, n_channels)."""
    return pick_patches(image, [cut.taps() for cut in cuts])


def pick_patches(image: Array, taps: Sequence[Array]) -> Array:
    """Return the patches that have the entries ``taps``, (n_places, size) for each length."""
    order = len(taps)
    indices = (
        np.expand_dims(each, [at for at in range(2 * order) if at % order != axis]) for axis, each in enumerate(taps)
    )
    return image[tuple(indices)].reshape(*map(len, taps), -1)


def directions(whitened: Array) -> tuple[Array, Array]:
    """Return ``u / s`` and the gain ``|u| / s``, (..., 1), with ``s = sqrt(|u|^2 + FLAT)``."""
    squares = np.einsum("...i,...i->...", whitened, whitened)[..., None]
    return whitened / np.sqrt(squares + FLAT), np.sqrt(squares / (squares + FLAT))


def kernel_values(whitened: Array, landmarks: Array, alpha: float) -> Array:
    """Return the even and the odd part of the kernel side by side, (..., 2 n_landmarks)."""
    units, gains = directions(whitened)
    cosines = alpha * units @ landmarks.T
    return np.concatenate([np.cosh(cosines), np.sinh(cosines)], axis=-1) * (gains / float(np.exp(alpha)))


def kernel_basis(landmarks: Array, alpha: float, n_odd: int) -> Array:
    """Return ``K^(-1/2)``, (2 m, m + n_odd), for the even and the odd part, the latter on its leading axes."""
    cosines, roots = alpha * landmarks @ landmarks.T, []
    for part, kept in ((np.cosh, len(landmarks)), (np.sinh, n_odd)):
        values, axes = descending_eigh(part(cosines) / np.exp(alpha))
        roots.append(triangular(axes[:, :kept] / np.sqrt(np.maximum(values[:kept], 0) + KERNEL_RIDGE)))
    return block_diag(*roots)


def triangular(matrix: Array) -> Array:
    """Rotate the columns so that all above the diagonal is zero. No length changes, and the product costs less."""
    upper = qr(matrix.T, mode="r")[0]
    return upper.T * np.where(np.diag(upper) < 0, -1, 1)
