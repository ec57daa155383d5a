"""Synthetic recordings, and the band features written out from their definition."""

import numpy as np
import scipy.linalg
import scipy.signal

RATE = 128.0


def background(rng, n, channels, times, slope=0.5):
    """Mixed channels whose amplitude falls with the frequency to the power ``slope``."""
    gains = (10 / np.maximum(np.fft.rfftfreq(2 * times, 1 / RATE), 0.5)) ** slope
    sources = np.fft.irfft(np.fft.rfft(rng.normal(size=(n, channels, 2 * times))) * gains)[..., :times]
    return (np.eye(channels) + rng.normal(size=(channels, channels)) / (2 * channels**0.5)) @ sources


def rhythms(n=120, channels=6, times=128, frequencies=(10, 10), amplitudes=(0.3, 1.5), seed=0):
    """Return X, y and the one source's pattern. Each class has its own frequency and amplitude, at a random phase."""
    rng, y = np.random.default_rng(seed), np.arange(n) % 2
    phases = 2 * np.pi * (np.take(frequencies, y)[:, None] * np.arange(times) / RATE + rng.random((n, 1)))
    pattern = np.cos(np.linspace(0, 2.5, channels))
    source = np.take(amplitudes, y)[:, None] * np.sin(phases)
    return background(rng, n, channels, times) + pattern[:, None] * source[:, None], y, pattern


def covariances(X, band):
    """Each sample's loaded covariance in a band in Hz, or over everything for None."""
    signals = scipy.signal.detrend(X)
    if band is not None:
        frequencies = np.arange(X.shape[2] // 2 + 1) * RATE / X.shape[2]
        spectra = np.fft.rfft(signals * scipy.signal.windows.tukey(X.shape[2], 0.1))
        signals = spectra[..., (band[0] <= frequencies) & (frequencies < band[1])]
    found = [(each @ each.conj().T).real for each in signals]
    return np.array([each + 0.02 * np.diag(each).mean() * np.eye(len(each)) for each in found])


def reference_covariance(found):
    traces = np.trace(found, axis1=1, axis2=2)
    return np.mean(found / traces[:, None, None], axis=0) * np.sort(traces)[len(traces) // 2]


def literal_features(X, bands):
    """Return (n, channels * (channels + 1) / 2, n_bands)."""
    rows, columns = np.triu_indices(X.shape[1])
    features = np.zeros((len(X), len(rows), len(bands)))
    for index, band in enumerate(bands):
        found = covariances(X, band)
        whitener = np.linalg.inv(scipy.linalg.sqrtm(reference_covariance(found)))
        for sample, covariance in enumerate(found):
            values, vectors = np.linalg.eigh(whitener @ covariance @ whitener)
            for value, u in zip(values, vectors.T, strict=True):
                features[sample, :, index] += np.log(value + 0.1 * values.mean()) * np.outer(u, u)[rows, columns]
    return features * np.where(rows == columns, 1, np.sqrt(2))[:, None]
