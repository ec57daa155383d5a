"""MNE's default filters and resampling, on many channels at once.

MNE designs each filter, but would apply it a channel at a time, holding the interpreter's lock for much of that.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Literal

import mne
import numpy as np
from scipy import signal

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.recordings.recording import quiet_mne

BATCH_VALUES = 1 << 18  # which stay in the cache through a transform and its inverse
VECTOR_ROWS = 4  # SciPy transforms this many rows in one go
NOTCH_WIDTH, NOTCH_TRANSITION = 1 / 200, 0.5  # of its frequency, and in Hz on each side: MNE's defaults

Padding = Literal["reflect", "edge"]  # MNE's for continuous recordings, and for epochs


@lru_cache(16)
def bandpass_taps(rate: float, low: float | None, high: float | None) -> Array:
    _check_below_nyquist("--bandpass", max(low or 0, high or 0), rate)
    with quiet_mne():
        return mne.filter.create_filter(None, rate, low, high)


@lru_cache(16)
def notch_taps(rate: float, *frequencies: float) -> Array:
    centres = np.unique(frequencies)
    reach = centres * NOTCH_WIDTH / 2 + NOTCH_TRANSITION
    _check_below_nyquist("--notch", (centres + reach).max() + NOTCH_TRANSITION, rate)
    with quiet_mne():
        return mne.filter.create_filter(
            None, rate, centres + reach, centres - reach, "auto", NOTCH_TRANSITION, NOTCH_TRANSITION
        )


def convolve(data: Array, taps: Array, padding: Padding) -> None:
    """Filter each row of ``data`` (rows, times) in place, with no delay. ``taps`` is symmetric and of odd length."""
    half, length = len(taps) // 2, data.shape[1]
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
