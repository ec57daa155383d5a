"""From a sample to the logarithm of its whitened covariance in each band."""

import math
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np

from ntsdr_scale.arrays import Array, descending_eigh, leading_signs, row_slices
from ntsdr_scale.features.bands.signals import SHIFT, Bins, band_signals, detrended, shifted_logarithms
from ntsdr_scale.features.protocol import Cores, EvidenceLayout, FeatureMap, Mode, Shape

LOADING = 0.02  # of a covariance's mean diagonal, added to its diagonal
MIN_POWER = 1e-24  # of the usual power: what is left of a constant or a straight line is rounding
OTHER_UNIT_RATIO = 10.0  # a channel so many times larger or smaller than the median one is taken to be in another unit
OTHER_UNIT_SIZE = 2.0  # and is brought this near to it


@dataclass(frozen=True, eq=False)
class BandMap(FeatureMap[Cores]):
    r""":math:`F_b = \sum_i \log(\lambda_i + 0.1 \bar\lambda) u_i u_i^\top` over the eigenpairs of ``W_b^T C_b W_b``.

    The core is (k (k + 1) / 2, n_bands): each band's upper triangle. A band with no power has no terms, so F_b = 0.
    """

    evidence_axes: ClassVar[tuple[str, ...]] = ("channel", "band")

    n_times: int
    dtype: str
    units: Array  # (channels,): each channel is divided by its own
    bins: Bins | None  # None for one band of everything
    axes: Array  # (channels, k), orthonormal: the identity unless the channels are projected
    whiteners: Array  # (n_bands, channels, k): W_b, which is ``axes`` times a symmetric matrix
    powers: Array  # (n_bands,): the usual mean diagonal of C_b, by which it is divided

    @property
    def sample_shape(self) -> Shape:
        return len(self.units), self.n_times

    @property
    def scale(self) -> float:
        return float(self.units.max())

    @property
    def evidence_layout(self) -> EvidenceLayout:
        text = "how strongly the channels oscillate, alone and together"
        return EvidenceLayout("table", text, (0, None), of_power=True)

    @property
    def modes(self) -> tuple[Mode, ...]:
        return Mode("channel pattern", (len(self.units),), 0), Mode("band", (len(self.powers),), kind="indicators")

    @property
    def block_shapes(self) -> list[Shape]:
        return [(math.comb(self.n_entries(0) + 1, 2), len(self.powers))]

    def n_entries(self, mode: int) -> int:
        return (self.axes.shape[1], len(self.powers))[mode]

    def terms(self, samples: Array) -> Cores:
        places, factors = _triangle(self.n_entries(0))
        cores = np.empty((len(samples), *self.block_shapes[0]), self.dtype)
        for rows in self._steps(len(samples)):
            logarithms = self._logarithms(samples[rows])
            triangles = logarithms.reshape(*logarithms.shape[:2], -1).take(places, axis=2)
            np.multiply(triangles.mT, factors[:, None].astype(self.dtype), out=cores[rows])
        return Cores(cores.reshape(len(samples), self.core_size))

    def core(self, terms: Cores) -> Array:
        return terms.values

    def evidence(self, samples: Array, weights: Array) -> Array:
        """Return (n, n_predictors, channels, bands): the diagonal of ``A_b F_b``, whose trace a predictor sums.

        A_b is the symmetric matrix that ``weights`` stand for. Symmetric whitening keeps each row tied to its channel.
        """
        kept, (places, factors) = self.n_entries(0), _triangle(self.n_entries(0))
        flat = np.zeros((len(self.powers), weights.shape[1], kept * kept))
        flat[..., places] = weights.reshape(len(places), len(self.powers), -1).transpose(1, 2, 0) * factors
        upper = flat.reshape(*flat.shape[:2], kept, kept)
        forms = (self.axes @ (upper + upper.mT) / 2).transpose(0, 2, 3, 1)  # (bands, channels, k, n_predictors)
        evidence = np.empty((len(samples), weights.shape[1], len(self.units), len(self.powers)), self.dtype)
        for rows in self._steps(len(samples)):
            logarithms = self.axes @ self._logarithms(samples[rows])
            evidence[rows] = (logarithms.transpose(1, 2, 0, 3) @ forms).transpose(2, 3, 1, 0)
        return evidence

    def mode_vectors(self, samples: Array) -> tuple[list[Array], Array]:
        """The terms come band by band, the strongest first. A band's vector is its indicator."""
        n, kept, n_bands = len(samples), self.n_entries(0), len(self.powers)
        vectors, weights = np.empty((n, n_bands, kept, kept)), np.empty((n, n_bands, kept))
        for rows in self._steps(n):
            matrices, levels, has_power = self._whitened(samples[rows])
            values, columns = np.linalg.eigh(matrices.astype(np.float64))
            vectors[rows] = columns.mT[..., ::-1, :]
            weights[rows] = (np.log(values[..., ::-1] + SHIFT) + levels[..., None]) * has_power[..., None]
        flat = vectors.reshape(-1, kept)
        flat *= leading_signs(flat.T)[:, None]
        bands = np.tile(np.repeat(np.eye(n_bands), kept, axis=0), (n, 1, 1))
        return [flat.reshape(n, n_bands * kept, kept), bands], weights.reshape(n, n_bands * kept)

    def mode_features(self, mode: int, vectors: Array) -> Array:
        if mode == 1:
            return vectors
        places, factors = _triangle(self.n_entries(0))
        first, second = np.divmod(places, self.n_entries(0))
        return vectors[:, first] * vectors[:, second] * factors

    def as_patterns(self, mode: int, vectors: Array) -> Array:
        """Return how the source behind each u shows on the channels: ``C W u``, where ``W u`` is its filter.

        A vector does not say which band it is from, so the bands' mean ``C W`` serves for all. A channel that was
        rescaled for being in another unit stays so, or it would be all that a map shows.
        """
        if mode == 1:
            return vectors
        return vectors @ np.linalg.inv(self.axes.T @ self.whiteners).mean(axis=0) @ self.axes.T

    def _steps(self, n: int) -> list[slice]:
        return row_slices(n, len(self.units) * self.n_times + self.whiteners.size)

    def _logarithms(self, samples: Array) -> Array:
        """Return F, (n, n_bands, k, k)."""
        matrices, levels, has_power = self._whitened(samples)
        logarithms = shifted_logarithms(matrices)
        np.einsum("nbii->nbi", logarithms)[...] += levels[..., None]
        logarithms[~has_power] = 0
        return logarithms

    def _whitened(self, samples: Array) -> tuple[Array, Array, Array]:
        """Return each ``W^T C W`` over its mean eigenvalue, the logarithm of that, and whether it has any power."""
        signals, sizes = band_signals(samples.reshape(-1, *self.sample_shape), self.units, self.bins, self.dtype)
        kept = self.n_entries(0)
        matrices = np.empty((len(sizes), len(signals), kept, kept), self.dtype)
        for band, (signal, whitener) in enumerate(zip(signals, self.whiteners.astype(self.dtype), strict=True)):
            matrices[:, band] = _whitened_covariances(signal, whitener)
        means = np.einsum("nbii->nb", matrices, dtype=np.float64) / kept
        has_power = means > 1e3 * np.finfo(self.dtype).tiny
        means[~has_power] = 1
        matrices *= (1 / means).astype(self.dtype)[..., None, None]
        levels = np.log(means / self.powers) + 2 * np.log(sizes)[:, None]
        return matrices, levels, has_power & (levels > math.log(MIN_POWER))


def _whitened_covariances(signals: Array, whitener: Array) -> Array:
    """Return ``W^T (Z Z^T + loading I) W``, (n, k, k), for Z (n, channels, width), in the cheaper order."""
    channels, kept = whitener.shape
    if kept == channels < signals.shape[2]:
        covariances = signals @ signals.mT
        diagonals = np.einsum("nii->ni", covariances)
        diagonals += LOADING * diagonals.mean(axis=1, keepdims=True)
        return whitener.T @ covariances @ whitener
    loadings = LOADING / channels * np.vecdot(signals, signals).sum(axis=1)
    whitened = whitener.T @ signals
    return whitened @ whitened.mT + loadings[:, None, None] * (whitener.T @ whitener)


@cache
def _triangle(size: int) -> tuple[Array, Array]:
    """Return the flat places of a matrix's upper triangle, and the factors with which it keeps the matrix's norm."""
    rows, columns = np.triu_indices(size)
    return rows * size + columns, np.where(rows == columns, 1, math.sqrt(2))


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
    small, large = (usual > 0) & (usual < common / OTHER_UNIT_RATIO), usual > common * OTHER_UNIT_RATIO
    return np.select([small, large], [usual * OTHER_UNIT_SIZE, usual / OTHER_UNIT_SIZE], common)


def fit_band_map(samples: Array, units: Array, bins: Bins | None, kept: int, dtype: str) -> BandMap:
    """Whiten each band by its mean covariance over ``samples``, within the ``kept`` leading axes of all the bands."""
    covariances, powers = _mean_covariances(samples, units, bins, dtype)
    axes = np.eye(len(units)) if kept == len(units) else descending_eigh(covariances.mean(axis=0))[1][:, :kept].copy()
    values, vectors = np.linalg.eigh(axes.T @ covariances @ axes)
    whiteners = axes @ (vectors / np.sqrt(values + LOADING)[:, None, :]) @ vectors.mT
    return BandMap(samples.shape[2], dtype, units, bins, axes, whiteners, powers)


def _mean_covariances(samples: Array, units: Array, bins: Bins | None, dtype: str) -> tuple[Array, Array]:
    """Return each band's mean of C over its mean diagonal, so that no outlier dominates, and that diagonal's median."""
    channels, n_bands = len(units), len(bins) if bins else 1
    totals, powers = np.zeros((n_bands, channels, channels)), np.empty((n_bands, len(samples)))
    for rows in row_slices(len(samples), samples[0].size):
        signals, sizes = band_signals(samples[rows], units, bins, dtype)
        for band, signal in enumerate(signals):
            power = np.vecdot(signal, signal).mean(axis=1, dtype=np.float64)
            has_power = (power * sizes**2 > MIN_POWER) & (power > 1e3 * np.finfo(dtype).tiny)
            powers[band, rows] = power * sizes**2 * has_power
            gains = (has_power / np.sqrt(np.where(has_power, power, 1))).astype(dtype)
            columns = np.multiply(signal.transpose(1, 0, 2), gains[:, None], order="C").reshape(channels, -1)
            totals[band] += columns @ columns.T
    counts = np.count_nonzero(powers, axis=1)
    usual = np.array([_median_of_positive(each) or 1.0 for each in powers])
    return totals / np.maximum(counts, 1)[:, None, None], usual


def _median_of_positive(values: Array) -> float:
    """Return one of the values, never the mean of two in different units; 0 if none is positive."""
    positive = np.sort(values[values > 0])
    return float(positive[len(positive) // 2]) if len(positive) else 0.0
