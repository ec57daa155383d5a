"""Builds band maps from the pilot, and says which bands to try."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.bands import candidates
from ntsdr_scale.features.bands.feature_map import BandMap
from ntsdr_scale.features.bands.settings import BandSettings
from ntsdr_scale.features.bands.signals import Bins
from ntsdr_scale.features.bands.spectrum import Spectrum
from ntsdr_scale.features.bands.whitening import channel_units, fit_band_map
from ntsdr_scale.features.protocol import Builder, Cores, Shape, Stage

SURVEYED_ROWS, SURVEYED_VALUES, MIN_SURVEYED_ROWS = 1024, 2**23, 64
FEATURES_A_SAMPLE = 2  # several bands are the default only while they give no more than this
SLOWEST_EEG_RATE, SHORTEST_EEG_EPOCH = 60.0, 0.25
MAX_BANDS, MAX_BANDS_TRIED_ALONE = 64, 8


def surveyed_rows(rows: int, sample_shape: Shape) -> int:
    """Return how many of the pilot's rows give the means, which need far fewer than a search does."""
    channels, times = sample_shape
    return min(rows, SURVEYED_ROWS, max(MIN_SURVEYED_ROWS, SURVEYED_VALUES // (channels * times)))


class BandBuilder(Builder[BandSettings]):
    """``simplest`` is the user's bands if ``fixed``, and else the fewest that give ``least_widths`` features."""

    def __init__(
        self, samples: Array, dtype: str, seed: int, *, simplest: BandSettings, fixed: bool, n: int, least_widths: Shape
    ):
        self._samples, self._dtype, self._shape = samples, dtype, samples.shape[1:]
        self._simplest, self._fixed, self._n, self._least_widths = simplest, fixed, n, least_widths
        # At random, since every k-th row may all be of one class.
        rows = np.random.default_rng(seed).permutation(len(samples))[: surveyed_rows(len(samples), self._shape)]
        self._surveyed = samples if len(rows) == len(samples) else samples[np.sort(rows)]
        self._units = channel_units(self._surveyed)
        self._maps: dict[BandSettings, BandMap] = {}

    @cached_property
    def defaults(self) -> BandSettings:
        """One band for filtered data or few samples; else the usual bands, and one for each peak of the spectrum."""
        if self._fixed:
            return self._simplest
        several_needed = self._simplest.bands is not None
        for usual in self._allowed(self._usual):
            small = self._keeps_channels(usual) and usual.cost(self._shape).core_size <= FEATURES_A_SAMPLE * self._n
            if several_needed or (small and self._spectrum.passband is None):
                return usual
        return self._simplest

    def initial_candidates(self) -> Sequence[BandSettings]:
        """Each of these sees something to which the others can be blind."""
        if self._fixed:
            return [self.defaults]
        sets = self._allowed(self._usual, self._spectrum.peaks(), candidates.motor_band(self._span, self._duration))
        narrow = filter(self._keeps_channels, self._allowed(candidates.narrow_bands(self._span, self._duration)))
        return list(dict.fromkeys([self.defaults, self._simplest, *sets, *narrow]))

    def stages(self) -> Sequence[Stage[BandSettings]]:
        return [] if self._fixed else [self._narrower, self._each_alone]

    def shared_work(self, settings: BandSettings) -> dict[Hashable, float]:
        means = len(self._surveyed) * settings.covariance_work(self._shape)
        return {settings: means + len(self._samples) * settings.cost(self._shape).decomposing_work}

    def build(self, settings: BandSettings) -> tuple[BandMap, Cores]:
        feature_map = self._map(settings)
        return feature_map, self._default_terms if settings == self.defaults else feature_map.terms(self._samples)

    def _narrower(self, best: BandSettings) -> Iterator[list[BandSettings]]:
        if bins := best.bins(self._shape[1]):
            halves = candidates.halved(bins)
            yield list(filter(self._keeps_channels, self._allowed(halves, candidates.halved(halves))))

    def _each_alone(self, best: BandSettings) -> Iterator[list[BandSettings]]:
        if 1 < best.n_bands <= MAX_BANDS_TRIED_ALONE:
            for band in best.bins(self._shape[1]) or ():
                yield self._allowed((band,))

    def _allowed(self, *sets: Bins) -> list[BandSettings]:
        """Return the settings of those sets that have the features asked for, and not too many bands."""
        rate, times = self._simplest.sampling_rate, self._shape[1]
        found = (BandSettings.of_bins(bins, times, rate) for bins in sets if 0 < len(bins) <= MAX_BANDS)
        return [each for each in found if all(np.greater_equal(each.cost(self._shape).mode_widths, self._least_widths))]

    def _keeps_channels(self, settings: BandSettings) -> bool:
        return settings.kept_channels(self._shape[0]) == self._shape[0]

    def _map(self, settings: BandSettings) -> BandMap:
        if settings not in self._maps:
            bins, kept = settings.bins(self._shape[1]), settings.kept_channels(self._shape[0])
            self._maps[settings] = fit_band_map(self._surveyed, self._units, bins, kept, self._dtype)
        return self._maps[settings]

    @cached_property
    def _default_terms(self) -> Cores:
        """Kept, since the search mostly ends where it began."""
        return self._map(self.defaults).terms(self._samples)

    @cached_property
    def _spectrum(self) -> Spectrum:
        return Spectrum.of(self._surveyed, self._map(BandSettings(None, self._simplest.sampling_rate)))

    @property
    def _span(self) -> candidates.Span:
        return self._spectrum.passband or (1, len(self._spectrum.power))

    @property
    def _duration(self) -> float | None:
        """A sample's length in seconds, if the rhythms of the EEG could be told apart in it."""
        rate = self._simplest.sampling_rate
        duration = self._shape[1] / rate
        return duration if rate >= SLOWEST_EEG_RATE and duration >= SHORTEST_EEG_EPOCH else None

    @property
    def _usual(self) -> Bins:
        """The usual bands, with the peaks as well if no channel has to make room for them."""
        usual = candidates.usual_bands(self._span, self._duration)
        both = tuple(sorted({*usual, *self._spectrum.peaks()}))
        return both if any(map(self._keeps_channels, self._allowed(both))) else usual
