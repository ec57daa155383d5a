"""Where patches stand along one axis, and the windows that sum over them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ntsdr_scale.arrays import Array

WINDOW_WIDTH = 0.45  # sigma, in cells of the grid
WINDOW_REACH = 3.0  # in sigmas; beyond it a window is zero, so a place feeds three cells at most


@dataclass(frozen=True)
class Cut:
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
    def first_centre(self) -> float:
        return self._last % self.stride // 2 + (0 if self.padded else (self.size - 1) * self.dilation / 2)

    def taps(self) -> Array:
        """Return the entries of each patch, (n_places, size). Past an edge, the edge repeats."""
        return np.clip(self._reach(), 0, self.length - 1)

    def windows(self, places: Array | None = None) -> Array:
        """Return ``psi``, (n, cells), at ``places`` (n,) counted in strides. Over all places each window sums to 1."""
        whole = self._bells(np.arange(self.n_places))
        return (whole if places is None else self._bells(places)) / whole.sum(axis=0)

    def footprints(self) -> csr_array:
        """Return (n_places, length): each patch's equal shares in those of its entries that are not past an edge."""
        inside = self._reach() == self.taps()
        shares = inside / inside.sum(axis=1, keepdims=True)
        return csr_array((shares[inside], (inside.nonzero()[0], self.taps()[inside])), (self.n_places, self.length))

    def _reach(self) -> Array:
        starts = np.arange(self._last % self.stride // 2, self._last + 1, self.stride)
        return starts[:, None] + self.dilation * (np.arange(self.size) - self.padded * ((self.size - 1) // 2))

    def _bells(self, places: Array) -> Array:
        in_cells = (places[:, None] + 0.5) * self.cells / self.n_places
        distances = np.abs(in_cells - np.arange(self.cells) - 0.5) / WINDOW_WIDTH
        return np.where(distances < WINDOW_REACH, np.exp(-0.5 * distances**2), 0)
