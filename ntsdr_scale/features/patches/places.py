"""Where patches stand along one axis, and the windows that sum over them."""

from dataclasses import dataclass

import numpy as np

from ntsdr_scale.arrays import Array

WINDOW_WIDTH = 0.45  # sigma, in cells of the grid
WINDOW_REACH = 3.0  # in sigmas; beyond it a window is zero, so a place feeds three cells at most


@dataclass(frozen=True)
class Cut:
    """Patches of ``size`` entries, ``dilation`` apart, at every ``stride``-th entry of an axis, summed in ``cells``."""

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

    def taps(self) -> Array:
        """Return the entries of each patch, (n_places, size). Past an edge, the edge repeats."""
        starts = np.arange(self._last % self.stride // 2, self._last + 1, self.stride)
        steps = self.dilation * np.arange(self.size)
        return np.clip(starts[:, None] + steps - (steps[-1] // 2 if self.padded else 0), 0, self.length - 1)

    def windows(self, places: Array | None = None) -> Array:
        """Return ``psi``, (n, cells), at ``places`` (n,) counted in strides. Over all places each window sums to 1."""
        whole = self._bells(np.arange(self.n_places))
        return (whole if places is None else self._bells(places)) / whole.sum(axis=0)

    def footprints(self) -> Array:
        """Return (n_places, length): each patch's equal shares in its entries."""
        shares = np.zeros((self.n_places, self.length))
        np.add.at(shares, (np.arange(self.n_places)[:, None], self.taps()), 1 / self.size)
        return shares

    def _bells(self, places: Array) -> Array:
        in_cells = (places[:, None] + 0.5) * self.cells / self.n_places
        distances = np.abs(in_cells - np.arange(self.cells) - 0.5) / WINDOW_WIDTH
        return np.where(distances < WINDOW_REACH, np.exp(-0.5 * distances**2), 0)
