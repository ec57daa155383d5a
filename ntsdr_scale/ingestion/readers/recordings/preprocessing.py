"""The steps before and after the cut, in their order: band-pass, notch, resampling; baseline."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import ReadOptions
from ntsdr_scale.ingestion.readers.recordings import filters

SAME_RATE = 1e-6  # relative, as in MNE


@dataclass(frozen=True)
class Filtering:
    """What is done along time to whole signals."""

    passes: list[tuple[Array, filters.Padding]]
    rate: float  # of the result
    ratio: float  # of that to the file's
    padding: filters.Padding

    @classmethod
    def plan(cls, options: ReadOptions, rate: float, padding: filters.Padding, doubts: list[str]) -> "Filtering":
        passes: list[tuple[Array, filters.Padding]] = []
        if options.bandpass:
            passes.append((filters.bandpass_taps(rate, *options.bandpass), padding))
        if options.notch:
            passes.append((filters.notch_taps(rate, *options.notch), "reflect"))
        wanted, times = options.resample or rate, earlier_times(options)
        if not options.resample and times is not None and len(times) > 1:
            wanted = round((len(times) - 1) / float(times[-1] - times[0]), 8)
        if math.isclose(wanted, rate, rel_tol=SAME_RATE):
            wanted = rate
        elif not options.resample:
            doubts.append(f"A file at {rate:g} Hz was resampled to the {wanted:g} Hz of the earlier samples.")
        return cls(passes, wanted, wanted / rate, padding)

    @property
    def is_needed(self) -> bool:
        return bool(self.passes) or self.ratio != 1

    def length(self, length: int) -> int:
        return filters.resampled_length(length, self.ratio)

    def length_notes(self, length: int) -> list[str]:
        """Return a note if signals of this length are too short for a filter."""
        if (longest := max((len(taps) for taps, _ in self.passes), default=0)) <= length:
            return []
        seconds = longest * self.ratio / self.rate
        return [f"A filter spans {seconds:.2g} s, more than the signals of a file, which it may distort."]

    def apply(self, data: Array, stretches: Sequence[slice] = (slice(None),)) -> Array:
        """Filter each stretch of ``data`` (rows, times) by itself and in place, then resample the whole."""
        for taps, padding in self.passes:
            for stretch in stretches:
                filters.convolve(data[:, stretch], taps, padding)
        return data if self.ratio == 1 else filters.resample(data, self.ratio, self.padding)


def earlier_times(options: ReadOptions) -> Array | None:
    """Return the times of the samples that these must match, if there are any."""
    values = options.like_modes and options.like_modes[-1].get("values")
    return np.array(values) if values else None


def baseline_span(times: Array, rate: float, options: ReadOptions) -> slice | None:
    """Return the times over which each channel's mean is taken, both ends included."""
    if not options.baseline:
        return None
    start, end = (own if given is None else given for given, own in zip(options.baseline, times[[0, -1]], strict=True))
    inside = np.flatnonzero((times >= start) & (times <= end))
    if not inside.size or start < times[0] - 1 / rate or end > times[-1] + 1 / rate:
        raise ValueError(
            f"its epochs run from {times[0]:g} s to {times[-1]:g} s; keep --baseline within that, or change --tmin"
        )
    return slice(inside[0], inside[-1] + 1)


def subtract_baseline(epochs: Array, span: slice | None) -> Array:
    return epochs if span is None else epochs - epochs[..., span].mean(axis=-1, keepdims=True)
