"""``decomposition="bands"``: its parameters, and the samples that it suits."""

import math
from numbers import Real
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.bands.builder import BandBuilder, surveyed_rows
from ntsdr_scale.features.bands.candidates import equal_bands
from ntsdr_scale.features.bands.feature_map import BandMap
from ntsdr_scale.features.bands.settings import LARGEST_CORE, Bands, BandSettings
from ntsdr_scale.features.protocol import Decomposition, PilotCost, Request
from ntsdr_scale.parameters import POSITIVE, Domain, is_auto
from ntsdr_scale.sample_spec import SECONDS, is_time
from ntsdr_scale.stored import Stored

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


class BandDecomposition(Decomposition[BandSettings]):
    name = "bands"
    parameters = ("bands", "sampling_rate")
    favoured_in_doubt = True  # a rhythm too weak to show in few trials still ranks new ones
    stored = (
        Stored("band_settings", BandSettings, "bands sampling_rate"),
        Stored("band_map", BandMap, "n_times dtype units bins axes whiteners powers"),
    )

    def __init__(self, request: Request) -> None:
        if objection := _objection(request):
            raise ValueError(f"decomposition='bands' takes samples of (channels, times), but {objection}.")
        self._request = request
        self._bands = request.parameters.one("bands", BANDS)
        self._given_rate = request.parameters.one("sampling_rate", POSITIVE)
        self._known_rate = self._given_rate or _rate_of_times(request)
        if self._bands is not None:
            self._check_bands(self.defaults())

    @classmethod
    def suits(cls, request: Request) -> bool:
        """Without a word on what the axes are, any long rows may be series, unless they make a square."""
        if _objection(request):
            return False
        channels, times = request.sample_shape
        if channels > MAX_AUTO_CHANNELS or times < MIN_AUTO_TIMES:
            return False
        if request.tucker_sizes and np.greater(request.tucker_sizes, (math.comb(channels + 1, 2), times // 4)).any():
            return False
        if request.axes and (is_time(request.axes[1]) or request.axes[1].get("name") == "column"):
            return is_time(request.axes[1])
        return times != channels or not is_auto(request.parameters.given.get("sampling_rate"))

    def given(self) -> dict[str, object]:
        return {"bands": self._bands, "sampling_rate": self._given_rate}

    def defaults(self) -> BandSettings:
        rate, times = self._known_rate or 1.0, self._request.sample_shape[1]
        least_bands = self._least_widths[1]
        if self._bands is None and least_bands > 1:
            return BandSettings.of_bins(equal_bands((1, (times + 1) // 2), least_bands), times, rate)
        return BandSettings(self._bands if isinstance(self._bands, tuple) else None, rate)

    def pilot_cost(self, rows: int, dtype: str) -> PilotCost:
        shape, settings, itemsize = self._request.sample_shape, self.defaults(), np.dtype(dtype).itemsize
        cost, surveyed = settings.cost(shape), surveyed_rows(rows, shape)
        work = 3 * surveyed * settings.covariance_work(shape) + rows * cost.decomposing_work
        survey = 8 * surveyed * math.prod(shape) + 24 * settings.n_bands * shape[0] ** 2 + cost.scratch_bytes
        largest = cost.core_size if self._bands else min(LARGEST_CORE, 32 * cost.core_size)
        remedy = "Give fewer bands or channels, or shorter samples"
        held = survey + rows * cost.core_size * itemsize
        return PilotCost(work, held, remedy, held + rows * largest * itemsize)

    def builder(self, samples: Array, dtype: str, seed: int) -> BandBuilder:
        simplest, fixed, n = self.defaults(), self._bands is not None, self._request.n
        return BandBuilder(samples, dtype, seed, simplest=simplest, fixed=fixed, n=n, least_widths=self._least_widths)

    @property
    def _least_widths(self) -> tuple[int, ...]:
        return self._request.tucker_sizes or (1, 1)

    def _check_bands(self, settings: BandSettings) -> None:
        rate, times = settings.sampling_rate, self._request.sample_shape[1]
        if settings.n_bands < self._least_widths[1]:
            raise ValueError(
                f"n_components={self._least_widths} is impossible: its second entry counts functions of the band, and "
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


def _objection(request: Request) -> str | None:
    shape, axes = request.sample_shape, request.axes
    if len(shape) != 2:
        return f"these have shape {shape}. Reshape them, or choose another decomposition"
    if axes and is_time(axes[0]) and not is_time(axes[1]):
        return "these have their times first. Swap the two axes"
    if shape[1] < MIN_TIMES:
        return (
            f"these have shape {shape}, with fewer than {MIN_TIMES} times. If each row of X is one series, "
            f"pass sample_shape=(1, {math.prod(shape)})"
        )
    return None


def _rate_of_times(request: Request) -> float | None:
    """Return the rate of the second axis's values, if they are evenly spaced times."""
    axis = request.axes[1] if request.axes else {}
    times, unit = np.asarray(axis.get("values", ())), SECONDS.get(axis.get("unit") or "s")
    if times.shape != request.sample_shape[1:] or times.dtype.kind not in "iuf" or unit is None:
        return None
    step = (float(times[-1]) - float(times[0])) / (len(times) - 1)
    if not (step > 0 and np.allclose(np.diff(times), step, rtol=0.5, atol=0)):  # the times may have been rounded
        return None
    return float(f"{1 / (step * unit):.6g}")
