"""The numerical steps of the band decomposition: detrending, band-limited signals, and matrix logarithms."""

import math
from functools import cache

import numpy as np
import scipy.fft

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.compiled import compiled, compiled_inner

TAPERED_SHARE = 0.1  # of a sample's length; a heavier taper costs accuracy
COMPILED_DTYPES = (np.dtype("int16"), np.dtype("float32"), np.dtype("float64"))
SHIFT = 0.1  # of the mean eigenvalue: the weakest directions are mostly noise, which a plain logarithm would stretch
SERIES_ERROR = 2e-5  # about what float32 leaves of the smallest eigenvalues anyway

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


def shifted_logarithms(matrices: Array) -> Array:
    r"""Return :math:`\log(M + 0.1 I)` for each M of (..., k, k): positive semidefinite, with a trace of at most k.

    The eigenvalues of M lie in [0, k], so one polynomial serves for all, and in float32 its few matrix products take
    less time than an eigendecomposition. In float64 they do not.
    """
    if matrices.dtype != np.float32:
        return logarithms_by_eigenvalues(matrices)
    size = matrices.shape[-1]
    flat = np.ascontiguousarray(matrices).reshape(-1, size, size)
    result = np.empty_like(flat)
    _sum_series(flat, _series(size), result)
    return result.reshape(matrices.shape)


def logarithms_by_eigenvalues(matrices: Array) -> Array:
    """Return ``shifted_logarithms`` by its definition."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.log(values + SHIFT)[..., None, :]) @ vectors.mT


def series_products(size: int) -> int:
    """Return how many matrix products the logarithm of a float32 matrix takes."""
    return sum(_series(size).shape) - 2


@cache
def _series(size: int) -> Array:
    r"""Return c, (m, s), with :math:`\log(\lambda + 0.1) = \sum_{ji} c_{ji} T_i(x) T_j(T_s(x))` on [0, size].

    Here :math:`x = 2 \lambda / size - 1`, and T are Chebyshev's polynomials. The plain series has the coefficients
    :math:`-2 (-r)^d / d`. Regrouped as by Paterson and Stockmeyer, its m s terms take m + s - 2 products.
    """
    pole = 1 + 2 * SHIFT / size
    ratio = pole - math.sqrt(pole**2 - 1)
    count = 9
    while 2 * ratio**count / (count * (1 - ratio)) > SERIES_ERROR:
        count += 1
    inner = math.isqrt(count - 1) + 1
    degrees = np.arange(1, inner * -(-count // inner))
    table = np.append(math.log(size / (4 * ratio)), -2 * (-ratio) ** degrees / degrees).reshape(-1, inner)
    for row in range(len(table) - 1, 0, -1):  # T_(js + i) = 2 T_i T_js - T_(js - i)
        table[row - 1, 1:] -= table[row, :0:-1]
        table[row, 1:] *= 2
    return table.astype(np.float32)


@compiled
def _sum_series(matrices: Array, table: Array, result: Array) -> None:
    count, size, _ = matrices.shape
    outer, inner = table.shape
    powers = np.zeros((inner + 1, size, size), np.float32)  # T_0(x) to T_s(x)
    sums = np.zeros((outer + 1, size, size), np.float32)
    product = np.empty((size, size), np.float32)
    flat_powers, flat_sums = powers.reshape(inner + 1, -1), sums.reshape(outer + 1, -1)
    flat_product, flat_result = product.reshape(-1), result.reshape(count, size * size)
    flat_matrices = matrices.reshape(count, size * size)
    for entry in range(size):
        powers[0, entry, entry] = 1
    for each in range(count):
        _combine(2 / size, flat_matrices[each], flat_powers[0], flat_powers[1])
        for degree in range(2, inner + 1):  # T_(a + b) = 2 T_a T_b - T_(a - b); halving keeps rounding errors small
            np.dot(powers[degree // 2], powers[degree - degree // 2], product)
            _combine(2.0, flat_product, flat_powers[degree % 2], flat_powers[degree])
        np.dot(table, flat_powers[:inner], flat_sums[:outer])
        for row in range(outer - 2, -1, -1):  # Clenshaw's recurrence in T_s(x)
            np.dot(powers[inner], sums[row + 1], product)
            factor = np.float32(2 if row else 1)
            target, later = flat_sums[row], flat_sums[row + 2]
            for entry in range(size * size):
                target[entry] += factor * flat_product[entry] - later[entry]
        for entry in range(size * size):
            flat_result[each, entry] = flat_sums[0, entry]


@compiled_inner
def _combine(factor: float, first: Array, second: Array, target: Array) -> None:
    for entry in range(len(target)):
        target[entry] = np.float32(factor) * first[entry] - second[entry]
