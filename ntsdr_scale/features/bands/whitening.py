"""What the map takes from the pilot: each channel's unit, and each band's mean covariance."""

import numpy as np

from ntsdr_scale.arrays import Array, descending_eigh, row_slices
from ntsdr_scale.features.bands.feature_map import LOADING, SILENCE, BandMap
from ntsdr_scale.features.bands.signals import Bins, band_signals, detrended

OTHER_UNIT = 10.0  # a channel so many times larger or smaller than the median one is taken to be in another unit
OTHER_UNIT_SIZE = 2.0  # and is brought this near to it


def channel_units(samples: Array) -> Array:
    """Return what to divide each channel of ``samples`` (n, channels, times) by, so that it is of the order of 1.

    Channels of one kind share a value: their sizes tell which of them hold the most signal.
    """
    _, channels, times = samples.shape
    spreads = np.empty(samples.shape[:2])
    for rows in row_slices(len(samples), channels * times):
        signals, sizes = detrended(samples[rows], np.ones(channels), np.ones(times), "float64")
        spread = np.sqrt(np.vecdot(signals, signals) / times) * sizes[:, None]
        ends = np.abs(samples[rows][..., [0, -1]], dtype=np.float64).max(axis=2)
        spreads[rows] = np.where(spread > 1e-13 * ends, spread, 0)  # less is the rounding of a straight line
    usual = np.array([_median_of_positive(each) for each in spreads.T])
    common = _median_of_positive(usual) or float(np.abs(samples[0], dtype=np.float64).max()) or 1.0
    small, large = (usual > 0) & (usual < common / OTHER_UNIT), usual > common * OTHER_UNIT
    return np.select([small, large], [usual * OTHER_UNIT_SIZE, usual / OTHER_UNIT_SIZE], common)


def fit_band_map(samples: Array, units: Array, bins: Bins | None, kept: int, dtype: str) -> BandMap:
    """Whiten each band by its mean covariance over ``samples``, within the ``kept`` leading axes of all the bands."""
    covariances, powers = _mean_covariances(samples, units, bins, dtype)
    axes = np.eye(len(units)) if kept == len(units) else descending_eigh(covariances.mean(axis=0))[1][:, :kept].copy()
    values, vectors = np.linalg.eigh(axes.T @ covariances @ axes)
    whiteners = axes @ (vectors / np.sqrt(values + LOADING)[:, None, :]) @ vectors.mT
    return BandMap(samples.shape[2], dtype, units, bins, axes, whiteners, powers)


def _mean_covariances(samples: Array, units: Array, bins: Bins | None, dtype: str) -> tuple[Array, Array]:
    """Return each band's mean of C over its mean diagonal, so that no artefact rules, and that diagonal's median."""
    channels, n_bands = len(units), len(bins) if bins else 1
    totals, powers = np.zeros((n_bands, channels, channels)), np.empty((n_bands, len(samples)))
    for rows in row_slices(len(samples), samples[0].size):
        signals, sizes = band_signals(samples[rows], units, bins, dtype)
        for band, signal in enumerate(signals):
            power = np.vecdot(signal, signal).mean(axis=1, dtype=np.float64)
            heard = (power * sizes**2 > SILENCE) & (power > 1e3 * np.finfo(dtype).tiny)
            powers[band, rows] = power * sizes**2 * heard
            gains = (heard / np.sqrt(np.where(heard, power, 1))).astype(dtype)
            columns = np.multiply(signal.transpose(1, 0, 2), gains[:, None], order="C").reshape(channels, -1)
            totals[band] += columns @ columns.T
    counts = np.count_nonzero(powers, axis=1)
    usual = np.array([_median_of_positive(each) or 1.0 for each in powers])
    return totals / np.maximum(counts, 1)[:, None, None], usual


def _median_of_positive(values: Array) -> float:
    """Return one of the values, never the mean of two in different units; 0 if none is positive."""
    positive = np.sort(values[values > 0])
    return float(positive[len(positive) // 2]) if len(positive) else 0.0
