"""One level of the map in plain numpy: cut patches, take their kernel features, and sum those in windows.

A picture is (*lengths, n_channels), a series is a picture with one length, and a volume one with three.
``fused.py`` is the fast twin of ``Level.pooled``.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ntsdr_scale.arrays import Array, mode_product
from ntsdr_scale.features.patches.places import Cut

FLAT = 0.05  # a whitened patch with this squared length counts half, in square; the mean is 1


@dataclass(frozen=True, eq=False)
class Level:
    """``phi(u) = gain(u) [cosh(alpha t), sinh(alpha t)] exp(-alpha) @ basis - offset``, with t the landmarks' cosines.

    The sum and the difference of the two halves are the kernel ``exp(alpha (t - 1))`` at a landmark and its negative.
    """

    cuts: tuple[Cut, ...]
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

    def pooled(self, picture: Array) -> Array:
        """Return ``sum_i psi(v_i) x phi(u_i)``, (*grid, n_features), which is a picture again."""
        sums = self.features(self.whitened(cut_patches(picture, self.cuts)))
        for axis, cut in enumerate(self.cuts):
            sums = mode_product(sums, cut.windows().astype(sums.dtype), axis)
        return sums


def turned(picture: Array, turn: int) -> Array:
    """Return a view of one of a picture's eight copies: 1 reverses the columns, 2 the rows, and 4 swaps the two.

    In a volume, 4 reverses the third length instead.
    """
    flipped = np.flip(picture, tuple(axis for bit, axis in ((1, 1), (2, 0)) if turn & bit))
    if not turn & 4:
        return flipped
    return np.flip(flipped, 2) if picture.ndim == 4 else flipped.swapaxes(0, 1)


def unturned(picture: Array, turn: int) -> Array:
    """Undo ``turned``."""
    return turned(turned(picture, turn & 4), turn & 3)


def cut_patches(picture: Array, cuts: Sequence[Cut]) -> Array:
    """Return (*n_places, n_entries). A patch's entries run over (*sizes, n_channels)."""
    return pick_patches(picture, [cut.taps() for cut in cuts])


def pick_patches(picture: Array, taps: Sequence[Array]) -> Array:
    """Return the patches that have the entries ``taps``, (n_places, size) for each length."""
    order = len(taps)
    indices = (
        np.expand_dims(each, [at for at in range(2 * order) if at % order != axis]) for axis, each in enumerate(taps)
    )
    return picture[tuple(indices)].reshape(*map(len, taps), -1)


def directions(whitened: Array) -> tuple[Array, Array]:
    """Return ``u / s`` and the gain ``|u| / s``, (..., 1), with ``s = sqrt(|u|^2 + FLAT)``."""
    squares = np.einsum("...i,...i->...", whitened, whitened)[..., None]
    return whitened / np.sqrt(squares + FLAT), np.sqrt(squares / (squares + FLAT))


def kernel_values(whitened: Array, landmarks: Array, alpha: float) -> Array:
    """Return the even and the odd part of the kernel side by side, (..., 2 n_landmarks)."""
    units, gains = directions(whitened)
    cosines = alpha * units @ landmarks.T
    return np.concatenate([np.cosh(cosines), np.sinh(cosines)], axis=-1) * (gains / float(np.exp(alpha)))
