"""From samples to their signal in each band."""

import numpy as np
import scipy.fft

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.compiled import compiled

TAPERED_SHARE = 0.1  # of a sample's length; a heavier taper costs accuracy
COMPILED_DTYPES = (np.dtype("int16"), np.dtype("float32"), np.dtype("float64"))

Bins = tuple[tuple[int, int], ...]  # each band's first Fourier frequency, and the one after its last


def band_signals(samples: Array, units: Array, bins: Bins | None, dtype: str) -> tuple[list[Array], Array]:
    r"""Return Z for each band, (n, channels, width), and each sample's size s, (n,), in float64.

    The band's covariance is :math:`s^2 Z Z^\top`. Z holds the real and imaginary parts of its Fourier coefficients, or
    for ``bins=None`` the detrended sample itself.
    """
    if bins is None:
        signals, sizes = detrended(samples, units, np.ones(samples.shape[2]), dtype)
        return [signals], sizes
    coefficients, sizes = fourier_coefficients(samples, units, dtype)
    parts = coefficients.view(dtype)
    return [parts[..., 2 * start : 2 * stop] for start, stop in bins], sizes


def fourier_coefficients(samples: Array, units: Array, dtype: str) -> tuple[Array, Array]:
    """Return the transform (n, channels, times // 2 + 1) of what ``detrended`` gives under Tukey's taper, and sizes."""
    places = np.linspace(0, 1, samples.shape[2])
    rising = np.minimum(np.minimum(places, 1 - places) / TAPERED_SHARE, 0.5)
    signals, sizes = detrended(samples, units, np.sin(np.pi * rising) ** 2, dtype)
    return scipy.fft.rfft(signals), sizes


def detrended(samples: Array, units: Array, taper: Array, dtype: str) -> tuple[Array, Array]:
    """Return ``taper * (samples - their straight lines) / units / sizes`` in ``dtype``, and those ``sizes`` (n,).

    ``samples`` is (n, channels, times), ``units`` (channels,) and ``taper`` (times,). The lines are removed in float64,
    so an offset costs no digits. A sample's size is its widest swing, so no square of the result overflows.
    """
    source = np.ascontiguousarray(samples, samples.dtype if samples.dtype in COMPILED_DTYPES else np.float64).view()
    source.flags.writeable = False  # numba would compile once for each state of this flag
    signals, sizes = np.empty(samples.shape, dtype), np.empty(len(samples))
    ramp = np.arange(samples.shape[2]) - (samples.shape[2] - 1) / 2
    _detrend(source, 1 / units, ramp, ramp / (ramp @ ramp), taper, signals, sizes)
    return signals, sizes


@compiled
def _detrend(
    samples: Array, gains: Array, ramp: Array, slope_weights: Array, taper: Array, signals: Array, sizes: Array
) -> None:
    count, channels, times = samples.shape
    means, slopes = np.empty(channels), np.empty(channels)
    for sample in range(count):
        size = 0.0
        for channel in range(channels):
            row = samples[sample, channel]
            middle = np.float64(row[times // 2])  # around one of its own values, a flat channel is exactly zero
            total = slope = swing = 0.0
            for time in range(times // 2):  # from both ends at once, which halves the chain of additions
                early, late = row[time] - middle, row[times - 1 - time] - middle
                total += early + late
                slope += slope_weights[time] * (early - late)
                swing = max(swing, abs(early) + abs(late))
            means[channel], slopes[channel] = middle + total / times, slope
            size = max(size, swing * gains[channel])
        sizes[sample] = size = size if size > 1e-150 else 1.0
        for channel in range(channels):
            row, target = samples[sample, channel], signals[sample, channel]
            mean, slope, gain = means[channel], slopes[channel], gains[channel] / size
            for time in range(times):
                target[time] = (row[time] - mean - slope * ramp[time]) * gain * taper[time]
