"""Band-pass, notch, resampling and baseline correction, equal to MNE's defaults.

MNE designs each filter, but would apply it one channel at a time, mostly with the GIL held.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Literal

import mne
import numpy as np
from scipy import signal

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import ReadOptions
from ntsdr_scale.ingestion.readers.recordings.recording import quiet_mne

BATCH_VALUES = 1 << 18  # which stay in the cache through a transform and its inverse
VECTOR_ROWS = 4  # SciPy transforms this many rows in one go
NOTCH_WIDTH = 1 / 200  # relative to its frequency; MNE's default
NOTCH_TRANSITION = 0.5  # Hz on each side; MNE's default

Padding = Literal["reflect", "edge"]  # MNE's for continuous recordings, and for epochs

SAME_RATE = 1e-6  # relative, as in MNE


@lru_cache(16)
def bandpass_taps(rate: float, low: float | None, high: float | None) -> Array:
    _check_below_nyquist("--bandpass", max(low or 0, high or 0), rate)
    with quiet_mne():
        return mne.filter.create_filter(None, rate, low, high)


@lru_cache(16)
def notch_taps(rate: float, *frequencies: float) -> Array:
    centers = np.unique(frequencies)
    reach = centers * NOTCH_WIDTH / 2 + NOTCH_TRANSITION
    _check_below_nyquist("--notch", (centers + reach).max() + NOTCH_TRANSITION, rate)
    with quiet_mne():
        return mne.filter.create_filter(
            None, rate, centers + reach, centers - reach, "auto", NOTCH_TRANSITION, NOTCH_TRANSITION
        )


def convolve(data: Array, taps: Array, padding: Padding) -> None:
    """Filter each row of ``data`` (rows, times) in place, with no delay. ``taps`` is symmetric and of odd length."""
    half = len(taps) // 2
    length = data.shape[1]
    mirrored = min(half, length - 1)
    for rows in _batches(data):
        padded = _padded(data[rows], mirrored, mirrored, padding)
        data[rows] = signal.oaconvolve(padded, taps[None], axes=1)[:, mirrored + half :][:, :length]


def resampled_length(length: int, ratio: float) -> int:
    return max(round(ratio * length), 1)


def resample(data: Array, ratio: float, padding: Padding) -> Array:
    """Return ``data`` (rows, times) at ``ratio`` times its rate, by a Fourier transform padded to a power of two."""
    length = data.shape[1]
    total = 1 << (length + 2 * min(length // 8, 100) - 1).bit_length()
    before = (total - length) // 2
    result = np.empty((len(data), resampled_length(length, ratio)))
    for rows in _batches(data):
        padded = _padded(data[rows], before, total - length - before, padding)
        whole = signal.resample(padded, resampled_length(total, ratio), axis=1)
        result[rows] = whole[:, round(ratio * before) :][:, : result.shape[1]]
    return result


def _batches(data: Array) -> Iterator[slice]:
    step = VECTOR_ROWS * max(1, BATCH_VALUES // (VECTOR_ROWS * data.shape[1]))
    return (slice(start, start + step) for start in range(0, len(data), step))


def _padded(data: Array, before: int, after: int, padding: Padding) -> Array:
    if padding == "edge":
        return np.pad(data, ((0, 0), (before, after)), "edge")
    return np.pad(data, ((0, 0), (before, after)), "reflect", reflect_type="odd")


def _check_below_nyquist(flag: str, frequency: float, rate: float) -> None:
    if frequency >= rate / 2:
        raise ValueError(f"it is sampled at {rate:g} Hz, so {flag} must stay clear below {rate / 2:g} Hz")


@dataclass(frozen=True)
class Filtering:
    """What is done along time to whole signals."""

    passes: list[tuple[Array, Padding]]
    rate: float  # of the result
    ratio: float  # of that to the file's
    padding: Padding

    @classmethod
    def plan(cls, options: ReadOptions, rate: float, padding: Padding, doubts: list[str]) -> "Filtering":
        passes: list[tuple[Array, Padding]] = []
        if options.bandpass:
            passes.append((bandpass_taps(rate, *options.bandpass), padding))
        if options.notch:
            passes.append((notch_taps(rate, *options.notch), "reflect"))
        wanted = options.resample or rate
        times = earlier_times(options)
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
        return resampled_length(length, self.ratio)

    def length_notes(self, length: int) -> list[str]:
        """Return a note if signals of this length are too short for a filter."""
        if (longest := max((len(taps) for taps, _ in self.passes), default=0)) <= length:
            return []
        seconds = longest * self.ratio / self.rate
        return [f"A filter spans {seconds:.2g} s, more than the signals of a file, which it may distort."]

    def apply(self, data: Array, edges: Sequence[int] = (), skipped: Collection[int] = ()) -> Array:
        """Filter ``data`` (rows, times) in place, and resample it. Nothing passes from one segment to the next.

        ``edges`` are the first samples of all segments but the first. Those that start at one of ``skipped`` are
        not filtered.
        """
        segments = list(pairwise([0, *edges, data.shape[1]]))
        for taps, padding in self.passes:
            for start, stop in segments:
                if start not in skipped:
                    convolve(data[:, start:stop], taps, padding)
        if self.ratio == 1:
            return data
        if len(segments) == 1:
            return resample(data, self.ratio, self.padding)
        result = np.zeros((len(data), self.length(data.shape[1])))
        for start, stop in segments:
            target = result[:, round(start * self.ratio) : round(stop * self.ratio)]
            segment = resample(data[:, start:stop], self.ratio, self.padding)
            target[:] = segment[:, np.minimum(np.arange(target.shape[1]), segment.shape[1] - 1)]  # lengths round apart
        return result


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
