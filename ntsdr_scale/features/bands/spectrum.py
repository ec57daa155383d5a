"""What the pilot's mean spectrum says about where bands should lie."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.features.bands.feature_map import BandMap
from ntsdr_scale.features.bands.signals import Bins, fourier_coefficients

OUTER_SHARE = 0.01  # of the power may lie on each side of a passband
PASSBAND_RATIO = 6.0  # of a filtered signal's highest frequency to its lowest: 8 to 30 Hz is filtered, 1 to 30 is not
NEIGHBOURS = 7  # on each side of a frequency give its background
DENTED = 3  # removing the trend lowers the first frequencies, and the next would pass for a peak
PEAK_ERRORS, PEAK_RISE, MAX_PEAKS = 5.0, 0.03, 12


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The mean power at each Fourier frequency below Nyquist's. Each sample counts alike, whatever its size."""

    power: Array
    whitened: Array  # after whitening the channels, so that a weak source counts as much as a strong one
    noise: float  # the relative standard error of ``whitened``

    @staticmethod
    def of(samples: Array, broad: BandMap) -> "Spectrum":
        """``broad`` is the map with one band of everything."""
        n, _, times = samples.shape
        totals = np.zeros((2, (times + 1) // 2))
        whitener = broad.whiteners[0].T.astype(broad.dtype)
        for rows in row_slices(n, samples[0].size):
            parts = fourier_coefficients(samples[rows], broad.units, broad.dtype)[0].view(broad.dtype)
            for total, signals in zip(totals, (parts, whitener @ parts), strict=True):
                squares = np.einsum("nct,nct->nt", signals, signals).astype(np.float64)
                power = (squares[:, ::2] + squares[:, 1::2])[:, : len(total)]
                sums = power.sum(axis=1, keepdims=True)
                total += (power / np.where(sums > 0, sums, 1)).sum(axis=0)
        return Spectrum(totals[0] / n, totals[1] / n, (n * len(whitener)) ** -0.5)

    @property
    def passband(self) -> tuple[int, int] | None:
        """The frequencies with nearly all the power, if they span little more than two octaves. Peaks do not count."""
        total = np.cumsum(median_filter(self.power, 2 * NEIGHBOURS + 1, mode="nearest"))
        low, high = np.searchsorted(total, total[-1] * np.array([OUTER_SHARE, 1 - OUTER_SHARE])).tolist()
        return (low, high + 1) if 0 < low < high <= PASSBAND_RATIO * low else None

    def peaks(self) -> Bins:
        """Return a band for each frequency that stands out from its neighbours, as a steady-state response does."""
        power = self.whitened.copy()
        power[:DENTED] = power[:DENTED].max()
        # A running median follows a slope or a filter's edge exactly, and passes under a peak.
        background = median_filter(power, 2 * NEIGHBOURS + 1, mode="nearest")
        rises = power / np.where(background > 0, background, np.inf) - 1
        start, stop = self.passband or (1, len(power))
        found = start + np.flatnonzero(rises[start:stop] > max(PEAK_ERRORS * self.noise, PEAK_RISE))
        strongest = found[np.argsort(-rises[found], kind="stable")[:MAX_PEAKS]]
        return tuple((index, index + 1) for index in sorted(strongest.tolist()))
