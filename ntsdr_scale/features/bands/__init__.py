"""Bands: a sample's terms are the eigenvectors of its channel covariance in each frequency band."""

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.bands.feature_map import BandMap, channel_units, fit_band_map
from ntsdr_scale.features.bands.settings import (
    MAX_CORE_SIZE,
    Bands,
    BandSettings,
    Span,
    Spectrum,
    equal_bands,
    motor_band,
    narrow_bands,
    standard_bands,
    subdivided,
)
from ntsdr_scale.features.bands.signals import Bins
from ntsdr_scale.features.protocol import Builder, Cores, Decomposition, PilotCost, Request, Shape, Stage
from ntsdr_scale.features.streaming import subsample_rows
from ntsdr_scale.parameters import POSITIVE, Domain, is_auto
from ntsdr_scale.stored import Stored

MAX_SUBSAMPLE_ROWS, MAX_SUBSAMPLE_VALUES, MIN_SUBSAMPLE_ROWS = 1024, 2**23, 64
MAX_FEATURES_PER_SAMPLE = 2  # several bands are the default only while they give no more than this
MIN_EEG_RATE, MIN_EEG_SECONDS = 60.0, 0.25
MAX_BANDS, MAX_BANDS_TRIED_ALONE = 64, 8
MIN_TIMES = 3  # a straight line takes two
MIN_AUTO_TIMES, MAX_AUTO_CHANNELS = 32, 1024


def _bands(value: object) -> Bands | str | None:
    if isinstance(value, str) or not np.iterable(value):
        return "all" if isinstance(value, str) and value == "all" else None
    entries: list[Any] = list(value)
    pairs = list(map(list, entries)) if all(map(np.iterable, entries)) else [entries]  # (8, 30) is one band
    if pairs and all(len(pair) == 2 and all(isinstance(edge, Real) for edge in pair) for pair in pairs):
        bands = tuple((float(low), float(high)) for low, high in pairs)
        return bands if all(0 <= low < high < math.inf for low, high in bands) else None
    return None


BANDS = Domain("'all', or a list of (low, high) in Hz with 0 <= low < high, such as [(8, 13), (13, 30)]", _bands)


def subsample_size(rows: int, sample_shape: Shape) -> int:
    """Return how many of the pilot's rows estimate the mean covariances and the spectrum."""
    channels, times = sample_shape
    return min(rows, MAX_SUBSAMPLE_ROWS, max(MIN_SUBSAMPLE_ROWS, MAX_SUBSAMPLE_VALUES // (channels * times)))


class BandBuilder(Builder[BandSettings]):
    """``simplest`` is the user's bands if ``fixed``, and else the fewest that give ``min_widths`` features."""

    def __init__(
        self, samples: Array, dtype: str, seed: int, *, simplest: BandSettings, fixed: bool, n: int, min_widths: Shape
    ):
        self._samples = samples
        self._dtype = dtype
        self._simplest = simplest
        self._fixed = fixed
        self._n = n
        self._min_widths = min_widths
        self._shape = samples.shape[1:]
        rows = subsample_rows(len(samples), subsample_size(len(samples), self._shape), seed)
        self._subsample = samples if len(rows) == len(samples) else samples[rows]
        self._units = channel_units(self._subsample)
        self._maps: dict[BandSettings, BandMap] = {}
        self._terms: dict[BandSettings, Cores] = {}  # of the defaults, and of the latest other bands

    @cached_property
    def defaults(self) -> BandSettings:
        """One band for filtered data or few samples; else the standard bands, with the spectrum's peaks if they fit."""
        if self._fixed:
            return self._simplest
        several_needed = self._simplest.bands is not None
        with_peaks = self._allowed(tuple(sorted({*self._standard, *self._spectrum.peaks()})))
        for settings in [*filter(self._keeps_channels, with_peaks), *self._allowed(self._standard)]:
            size = settings.with_capacity(1).cost(self._shape).core_size
            small = self._keeps_channels(settings) and size <= MAX_FEATURES_PER_SAMPLE * self._n
            if several_needed or (small and self._spectrum.passband is None):
                return self._subdivided(settings)
        return self._subdivided(self._simplest)

    def initial_candidates(self) -> Sequence[BandSettings]:
        """Return sets of bands that suit different kinds of signal."""
        if self._fixed:
            return [self.defaults]
        sets = self._allowed(self._standard, self._spectrum.peaks(), motor_band(self._span, self._duration))
        narrow = filter(self._keeps_channels, self._allowed(narrow_bands(self._span, self._duration)))
        return list(dict.fromkeys([self.defaults, *map(self._subdivided, [*sets, self._simplest, *narrow])]))

    def stages(self) -> Sequence[Stage[BandSettings]]:
        return [] if self._fixed else [self._narrower, self._each_alone]

    def shared_work(self, settings: BandSettings) -> dict[Hashable, float]:
        means = len(self._subsample) * settings.covariance_work(self._shape)
        is_new = self._kept_superset(settings) is None
        return {settings: means + is_new * len(self._samples) * settings.cost(self._shape).decomposing_work}

    def build(self, settings: BandSettings) -> tuple[BandMap, Cores]:
        feature_map = self._map(settings)
        kept = self._kept_superset(settings)
        if kept is None:
            self._terms = {key: terms for key, terms in self._terms.items() if key == self.defaults}
            self._terms[settings] = feature_map.terms(self._samples)
        if kept is None or kept == settings:
            return feature_map, self._terms[settings]
        bins = kept.bins(self._shape[1]) or ()
        by_band = self._terms[kept].values.reshape(len(self._samples), -1, len(bins))
        chosen = by_band.take([bins.index(band) for band in settings.bins(self._shape[1]) or ()], axis=2)
        return feature_map, Cores(chosen.reshape(len(chosen), -1))

    def _kept_superset(self, settings: BandSettings) -> BandSettings | None:
        """Return settings whose kept terms include these. Unless channels are projected, each band stands alone."""
        if settings in self._terms:
            return settings
        channels, times = self._shape
        bins = set(settings.bins(times) or [None])
        unprojected = (kept for kept in self._terms if kept.kept_channels(channels) == channels)
        return next((kept for kept in unprojected if bins <= set(kept.bins(times) or ())), None)

    def _narrower(self, best: BandSettings) -> Iterator[list[BandSettings]]:
        if bins := best.bins(self._shape[1]):
            halves = subdivided(bins, 2)
            yield list(filter(self._keeps_channels, self._allowed(halves, subdivided(halves, 2))))

    def _each_alone(self, best: BandSettings) -> Iterator[list[BandSettings]]:
        if 1 < best.n_bands <= MAX_BANDS_TRIED_ALONE:
            for band in best.bins(self._shape[1]) or ():
                yield self._allowed((band,))

    def _allowed(self, *sets: Bins) -> list[BandSettings]:
        """Return the settings of those sets that have the features asked for, and not too many bands."""
        rate, times = self._simplest.sampling_rate, self._shape[1]
        found = (
            BandSettings.of_bins(bins, times, rate, self._simplest.capacity)
            for bins in sets
            if 0 < len(bins) <= MAX_BANDS
        )
        return [each for each in found if all(np.greater_equal(each.cost(self._shape).mode_widths, self._min_widths))]

    def _keeps_channels(self, settings: BandSettings) -> bool:
        """Say whether these bands need no projection of the channels at the default capacity."""
        return settings.with_capacity(1).kept_channels(self._shape[0]) == self._shape[0]

    def _subdivided(self, settings: BandSettings) -> BandSettings:
        """Return the settings with ``capacity`` times as many bands, where that is above 1."""
        bins = subdivided(settings.bins(self._shape[1]) or (self._span,), settings.capacity)
        return next(iter(self._allowed(bins)), settings) if len(bins) > settings.n_bands else settings

    def _map(self, settings: BandSettings) -> BandMap:
        if settings not in self._maps:
            bins, kept = settings.bins(self._shape[1]), settings.kept_channels(self._shape[0])
            self._maps[settings] = fit_band_map(self._subsample, self._units, bins, kept, self._dtype)
        return self._maps[settings]

    @cached_property
    def _spectrum(self) -> Spectrum:
        return Spectrum.of(self._subsample, self._map(BandSettings(None, self._simplest.sampling_rate)))

    @property
    def _span(self) -> Span:
        return self._spectrum.passband or (1, len(self._spectrum.power))

    @property
    def _duration(self) -> float | None:
        """A sample's length in seconds, if the rhythms of the EEG could be told apart in it."""
        rate = self._simplest.sampling_rate
        duration = self._shape[1] / rate
        return duration if rate >= MIN_EEG_RATE and duration >= MIN_EEG_SECONDS else None

    @property
    def _standard(self) -> Bins:
        return standard_bands(self._span, self._duration)


class BandDecomposition(Decomposition[BandSettings]):
    name = "bands"
    parameters = ("bands", "sampling_rate")
    stored = (
        Stored("band_settings", BandSettings, "bands sampling_rate capacity"),
        Stored("band_map", BandMap, "n_times dtype units bins axes whiteners powers"),
    )

    def __init__(self, request: Request) -> None:
        if problem := _shape_problem(request):
            raise ValueError(f"decomposition='bands' takes samples of (channels, times), but {problem}.")
        self._request = request
        self._bands = request.parameters.one("bands", BANDS)
        self._given_rate = request.parameters.one("sampling_rate", POSITIVE)
        self._known_rate = request.spec.sampling_rate
        if self._bands is not None:
            self._check_bands(self.defaults())

    @classmethod
    def suits(cls, request: Request) -> bool:
        """Without a word on what the axes are, any long rows may be series, unless they make a square."""
        if _shape_problem(request):
            return False
        channels, times = request.sample_shape
        if channels > MAX_AUTO_CHANNELS or times < MIN_AUTO_TIMES:
            return False
        if request.tucker_sizes and np.greater(request.tucker_sizes, (math.comb(channels + 1, 2), times // 4)).any():
            return False
        if request.spec.names[1] in ("time", "column"):
            return request.spec.time_axis == 1
        return times != channels or not is_auto(request.parameters.given.get("sampling_rate"))

    def prior(self) -> float:
        """A rhythm that is too weak to lower the loss on few trials still ranks new ones."""
        return 5.0

    def given(self) -> dict[str, object]:
        return {"bands": self._bands, "sampling_rate": self._given_rate}

    def defaults(self) -> BandSettings:
        rate, times = self._known_rate or 1.0, self._request.sample_shape[1]
        min_bands = self._min_widths[1]
        if self._bands is None and min_bands > 1:
            return BandSettings.of_bins(
                equal_bands((1, (times + 1) // 2), min_bands), times, rate, self._request.capacity
            )
        return BandSettings(self._bands if isinstance(self._bands, tuple) else None, rate, self._request.capacity)

    def pilot_cost(self, rows: int, dtype: str) -> PilotCost:
        shape, settings, itemsize = self._request.sample_shape, self.defaults(), np.dtype(dtype).itemsize
        cost, subsample = settings.cost(shape), subsample_size(rows, shape)
        work = 3 * subsample * settings.covariance_work(shape) + rows * cost.decomposing_work
        estimating = 8 * subsample * math.prod(shape) + 24 * settings.n_bands * shape[0] ** 2 + cost.scratch_bytes
        largest = cost.core_size if self._bands else max(cost.core_size, min(MAX_CORE_SIZE, 32 * cost.core_size))
        remedy = "Give fewer bands or channels, or shorter samples"
        held = estimating + rows * cost.core_size * itemsize
        return PilotCost(work, held, remedy, held + rows * largest * itemsize)

    def builder(self, samples: Array, dtype: str, seed: int) -> BandBuilder:
        simplest, fixed, n = self.defaults(), self._bands is not None, self._request.n
        return BandBuilder(samples, dtype, seed, simplest=simplest, fixed=fixed, n=n, min_widths=self._min_widths)

    @property
    def _min_widths(self) -> tuple[int, ...]:
        return self._request.tucker_sizes or (1, 1)

    def _check_bands(self, settings: BandSettings) -> None:
        rate, times = settings.sampling_rate, self._request.sample_shape[1]
        if settings.n_bands < self._min_widths[1]:
            raise ValueError(
                f"n_components={self._min_widths} is impossible: its second entry counts functions of the band, and "
                f"bands gives only {settings.n_bands}. Lower it, or give more bands."
            )
        for (low, high), (start, stop) in zip(settings.bands or (), settings.bins(times) or (), strict=True):
            band = f"The band ({low:g}, {high:g}) in bands"
            if high > rate / 2 * (1 + 1e-6):
                if self._known_rate is None:
                    raise ValueError(
                        f"{band} needs the sampling rate, which X does not give. Pass sampling_rate in Hz, or give the "
                        "bands in cycles a time step, up to 0.5."
                    )
                raise ValueError(
                    f"{band} goes above {rate / 2:g} Hz, the highest (Nyquist) frequency at a sampling rate of "
                    f"{rate:g} Hz. Lower the band, or correct sampling_rate."
                )
            if start == stop:
                raise ValueError(
                    f"{band} holds no frequency: {times} times at a sampling rate of {rate:g} Hz give one every "
                    f"{rate / times:.3g} Hz. Widen the band, or use longer samples."
                )


def _shape_problem(request: Request) -> str | None:
    shape = request.sample_shape
    if len(shape) != 2:
        return f"these have shape {shape}. Reshape them, or choose another decomposition"
    if request.spec.time_axis == 0:
        return "these have their times first. Swap the two axes"
    if shape[1] < MIN_TIMES:
        return (
            f"these have shape {shape}, with fewer than {MIN_TIMES} times. If each row of X is one series, "
            f"pass sample_shape=(1, {math.prod(shape)})"
        )
    return None
