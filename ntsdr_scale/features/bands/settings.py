"""The settings of the band decomposition, and the sets of bands that the pilot's spectrum suggests."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.features.bands.feature_map import BandMap
from ntsdr_scale.features.bands.signals import Bins, fourier_coefficients, series_products
from ntsdr_scale.features.protocol import Cost, Shape

MAX_CORE_SIZE = 4160  # two bands of 64 channels
PROJECTED_CORE_SIZE = 2080  # channels that have to be projected anyway get half of that
OUTER_SHARE = 0.01  # of the power may lie on each side of a passband
PASSBAND_RATIO = 6.0  # of a filtered signal's highest frequency to its lowest: 8 to 30 Hz is filtered, 1 to 30 is not
STOP_BAND_RATIO = 0.01  # 20 dB
NEIGHBORS = 7  # on each side of a frequency give its background
DETRENDED_BINS = 3  # removing the trend lowers the first frequencies, and the next would pass for a peak
PEAK_ERRORS, PEAK_RISE, MAX_PEAKS = 5.0, 0.03, 12
RHYTHM_EDGES = (4, 8, 13, 30, 45)  # in Hz, between delta, theta, alpha, beta, gamma and the rest
MOTOR_BAND = (8, 30)
NARROW_EDGES = range(2, 47, 2)
MAX_OCTAVES, MAX_NARROW_BANDS = 7, 32

Span = tuple[int, int]  # the range of Fourier frequencies that the bands may cover
Bands = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class BandSettings:
    bands: Bands | None  # each from low up to, but without, high; None for one band of everything
    sampling_rate: float
    capacity: float = 1.0

    @staticmethod
    def of_bins(bins: Bins, n_times: int, sampling_rate: float, capacity: float = 1.0) -> "BandSettings":
        """Return the settings with just these ``bins``. Their edges are rounded down, to read well."""
        step = sampling_rate / n_times
        digits = 1 - math.floor(math.log10(step))

        def edge(index: int) -> float:
            return min(math.floor(index * step * 10**digits + 1e-9) / 10**digits, sampling_rate / 2)

        return BandSettings(tuple((edge(start), edge(stop)) for start, stop in bins), sampling_rate, capacity)

    @property
    def n_bands(self) -> int:
        return 1 if self.bands is None else len(self.bands)

    def with_capacity(self, capacity: float) -> "BandSettings":
        return replace(self, capacity=capacity)

    def params(self) -> dict[str, Any]:
        return {"bands": "all" if self.bands is None else list(self.bands), "sampling_rate": self.sampling_rate}

    def bins(self, n_times: int) -> Bins | None:
        """Return the Fourier frequencies in each band. One that lies on an edge, up to rounding, counts as on it."""
        if self.bands is None:
            return None
        starts, stops = (
            [math.ceil(edge * n_times / self.sampling_rate - 1e-3) for edge in edges]
            for edges in zip(*self.bands, strict=True)
        )
        return tuple(zip(starts, stops, strict=True))

    def kept_channels(self, channels: int) -> int:
        """Return k, the size of each band's covariance: all the channels, unless the core would be too large."""
        size: float = self.n_bands * math.comb(channels + 1, 2)
        if size > MAX_CORE_SIZE * max(1, self.capacity):
            size = PROJECTED_CORE_SIZE * self.capacity
        elif self.capacity < 1:
            size *= self.capacity
        return max(1, (math.isqrt(int(8 * size // self.n_bands) + 1) - 1) // 2)

    def cost(self, sample_shape: Shape) -> Cost:
        channels, times = sample_shape
        kept = self.kept_channels(channels)
        width = math.comb(kept + 1, 2)
        logarithm = series_products(kept) * (3 * kept**3 + 60 * kept**2 + 8000)
        work = self.covariance_work(sample_shape) + self.n_bands * logarithm
        scratch = 24 * max(2**18, channels * (times + self.n_bands * kept))
        size = width * self.n_bands
        return Cost((width, self.n_bands), size, work, 0.0, size, "Give fewer bands or channels", scratch)

    def covariance_work(self, sample_shape: Shape) -> float:
        """Return the work from one sample to its covariances."""
        channels, times = sample_shape
        bins = self.bins(times)
        columns = times if bins is None else 2 * sum(stop - start for start, stop in bins)
        return channels * (times * (80 if bins is None else 200) + 3 * columns * self.kept_channels(channels))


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
        total = np.cumsum(median_filter(self.power, 2 * NEIGHBORS + 1, mode="nearest"))
        low, high = np.searchsorted(total, total[-1] * np.array([OUTER_SHARE, 1 - OUTER_SHARE])).tolist()
        return (low, high + 1) if 0 < low < high <= PASSBAND_RATIO * low else None

    @property
    def stop_band(self) -> Array:
        """Which frequencies a low-pass or a high-pass filter has removed. What is left there is leakage and rounding.

        A natural spectrum falls about as 1 / f or 1 / f^2. Beyond a low-pass it lies far below even the latter.
        """
        background = median_filter(self.power, 2 * NEIGHBORS + 1, mode="nearest")
        bins = np.arange(len(background))
        flattened = background * bins**2
        above = (bins > flattened.argmax()) & (self.power * bins**2 < STOP_BAND_RATIO * flattened.max())
        below = (bins < background.argmax()) & (self.power < STOP_BAND_RATIO * background.max())
        return above | below

    def peaks(self) -> Bins:
        """Return a band for each frequency that stands out from its neighbours, as a steady-state response does."""
        power = self.whitened.copy()
        power[:DETRENDED_BINS] = power[:DETRENDED_BINS].max()
        # A running median follows a slope or a filter's edge exactly, and passes under a peak.
        background = median_filter(power, 2 * NEIGHBORS + 1, mode="nearest")
        rises = power / np.where(background > 0, background, np.inf) - 1
        rises[self.stop_band] = 0
        start, stop = self.passband or (1, len(power))
        found = start + np.flatnonzero(rises[start:stop] > max(PEAK_ERRORS * self.noise, PEAK_RISE))
        strongest = found[np.argsort(-rises[found], kind="stable")[:MAX_PEAKS]]
        return tuple((index, index + 1) for index in sorted(strongest.tolist()))


def standard_bands(span: Span, duration: float | None) -> Bins:
    """Return the rhythms of the EEG for samples of ``duration`` seconds; without one, about an octave each."""
    if duration is not None:
        return _cut(span, (edge * duration for edge in RHYTHM_EDGES))
    start, stop = span
    lowest = max(start, 2, stop / 2**MAX_OCTAVES)
    count = max(2, round(math.log2(stop / lowest)))
    return _cut(span, np.geomspace(lowest, stop, count + 1)[1:-1])


def narrow_bands(span: Span, duration: float | None) -> Bins:
    """Return bands of 2 Hz up to 46 Hz, and one of the rest; without a ``duration``, equal bands."""
    if duration is not None:
        return _cut(span, (edge * duration for edge in NARROW_EDGES))
    return equal_bands(span, min(MAX_NARROW_BANDS, (span[1] - span[0]) // 2))


def motor_band(span: Span, duration: float | None) -> Bins:
    """Return the mu and beta rhythms as one band, or none."""
    if duration is None:
        return ()
    start, stop = (math.ceil(edge * duration - 1e-3) for edge in MOTOR_BAND)
    return ((start, stop),) if span[0] < start and stop < span[1] else ()


def equal_bands(span: Span, count: int) -> Bins:
    """Return so many bands, or one a frequency if that is fewer."""
    return tuple(pairwise(np.unique(np.linspace(*span, max(count, 1) + 1).round().astype(int)).tolist()))


def subdivided(bins: Bins, factor: float) -> Bins:
    """Return about ``factor`` times as many bands, by cutting each into equal parts. None is dropped."""
    counts = np.diff(np.floor(factor * np.arange(len(bins) + 1) + 0.5)).astype(int).tolist()
    return tuple(part for band, count in zip(bins, counts, strict=True) for part in equal_bands(band, count))


def _cut(span: Span, places: Iterable[float]) -> Bins:
    """Cut ``span`` at ``places``. A cut that would leave a sliver at either end is not made."""
    start, stop = span
    cuts = {math.ceil(place - 1e-3) for place in places}
    return tuple(pairwise([start, *sorted(cut for cut in cuts if 1.15 * start < cut < stop / 1.15), stop]))
