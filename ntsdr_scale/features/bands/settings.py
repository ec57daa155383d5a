"""The bands that are asked for, and what they cost."""

import math
from dataclasses import dataclass
from typing import Any

from ntsdr_scale.features.bands.logarithm import series_products
from ntsdr_scale.features.bands.signals import Bins
from ntsdr_scale.features.protocol import Cost, Shape

LARGEST_CORE = 4160  # two bands of 64 channels
PROJECTED_CORE = 2080  # channels that have to be projected anyway get half of that

Bands = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class BandSettings:
    bands: Bands | None  # each from low up to, but without, high; None for one band of everything
    sampling_rate: float

    @staticmethod
    def of_bins(bins: Bins, n_times: int, sampling_rate: float) -> "BandSettings":
        """Return the settings with just these ``bins``. Their edges are rounded down, to read well."""
        step = sampling_rate / n_times
        digits = 1 - math.floor(math.log10(step))

        def edge(index: int) -> float:
            return min(math.floor(index * step * 10**digits + 1e-9) / 10**digits, sampling_rate / 2)

        return BandSettings(tuple((edge(start), edge(stop)) for start, stop in bins), sampling_rate)

    @property
    def n_bands(self) -> int:
        return 1 if self.bands is None else len(self.bands)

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
        if self.n_bands * math.comb(channels + 1, 2) <= LARGEST_CORE:
            return channels
        return max(1, (math.isqrt(8 * PROJECTED_CORE // self.n_bands + 1) - 1) // 2)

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
