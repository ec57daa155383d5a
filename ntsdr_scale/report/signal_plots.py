"""Plots for series such as EEG: class averages, spectra and spatial patterns.

Arrays of series are (n, n_times, n_channels).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.signal import welch

from ntsdr_scale.arrays import Array, descending_eigh, leading_signs, row_slices
from ntsdr_scale.estimators.base import Column, Samples, StreamingEstimator
from ntsdr_scale.report.data import ReportData
from ntsdr_scale.report.drawing import (
    add_legend,
    axis_title,
    colors,
    draw_heatmap,
    draw_scalp,
    find_scalp,
    shortened,
    styled,
    thinned,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_LINES = 10
MAX_SEGMENT_LENGTH = 512
SHOWN_DECIBELS = 12  # below a spectrum's strong frequencies; its fainter ends have mostly been filtered out
MIN_RELATIVE_POWER = 1e-12
MIN_RELATIVE_SOURCE = 0.25  # a source that is weaker than this, against the strongest, is mostly noise


@dataclass(frozen=True, eq=False)
class SpatialPattern:
    values: Array  # (n_channels,)
    title: str
    rising: bool | None = None  # whether the source's power rises with the score


def plot_class_averages(
    model: StreamingEstimator, X: Samples, y: Column = None, *, channel: int | str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each class's mean series at one channel, with two standard errors.

    Parameters
    ----------
    model : fitted estimator
        A reducer, a classifier or a regressor.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
        The responses. A store brings its own.
    channel : int or str, default=None
        The channel's index or name. By default the one in which the classes differ most.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    data = ReportData.of(model, X, y)
    series = _series(data)
    index = _channel_index(data, channel, series)
    ax = styled(ax)
    _draw_means(ax, data, data.appearance.time.positions, series[:, :, index], "mean", index)
    ax.set_xlabel(axis_title(data.appearance.time), parse_math=False)
    return ax


def plot_power_spectra(
    model: StreamingEstimator, X: Samples, y: Column = None, *, channel: int | str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each class's mean power spectrum at one channel, with two standard errors.

    Parameters
    ----------
    model : fitted estimator
        A reducer, a classifier or a regressor.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
        The responses. A store brings its own.
    channel : int or str, default=None
        The channel's index or name. By default the one in which the classes differ most.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    data = ReportData.of(model, X, y)
    rate = data.appearance.spec.sampling_rate
    frequencies, power = power_spectra(_series(data), rate)
    mean_power = power.mean(axis=(0, 2))
    passband = np.flatnonzero(mean_power >= np.quantile(mean_power, 0.8) - SHOWN_DECIBELS)
    shown = slice(passband[0], passband[-1] + 1)
    index = _channel_index(data, channel, power[:, shown])
    ax = styled(ax)
    _draw_means(ax, data, frequencies[shown], power[:, shown, index], "power (dB)", index)
    ax.set_xlabel("frequency (Hz)" if rate else "frequency (cycles per step)")
    return ax


def plot_patterns(
    model: StreamingEstimator, X: Samples, *, score: int = 0, n_patterns: int = 4, ax: Axes | None = None
) -> Axes:
    """Plot the spatial patterns of a score: on the scalp where the channels' names give positions, else as rows.

    These are patterns (the score's covariance with the data), not filters [1]_. A model of band power gets the sources
    whose power falls and rises most with the score; any other, the times at which the signal follows it most.

    Parameters
    ----------
    model : fitted estimator
        A reducer, a classifier or a regressor.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    score : int, default=0
        The class, of more than two; the target, of several; or a bare reducer's predictor, by its rank.
    n_patterns : int, default=4
        Maximum number of patterns.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes

    References
    ----------
    .. [1] Haufe et al., "On the interpretation of weight vectors of linear models in multivariate neuroimaging",
       NeuroImage, 2014.
    """
    data = ReportData.of(model, X)
    _series(data)
    _, score_names = data.scores
    if not 0 <= score < len(score_names):
        raise ValueError(f"score={score!r} does not exist. This model has scores 0 to {len(score_names) - 1}.")
    patterns = spatial_patterns(data, score, n_patterns)
    channels = data.appearance.channels
    change = {True: "stronger", False: "weaker", None: ""}
    titles = [", ".join(filter(None, [change[pattern.rising], pattern.title])) for pattern in patterns]
    values = np.reshape([pattern.values for pattern in patterns], (len(patterns), channels.length))
    ax = styled(ax)
    if scalp := find_scalp(channels.labels):
        ax.set_axis_off()
        for index, (title, pattern) in enumerate(zip(titles, values, strict=True)):
            head = ax.inset_axes((index / len(titles), 0.12, 0.97 / len(titles), 0.88))
            draw_scalp(head, scalp, pattern)
            peak = shortened(channels.label(int(np.abs(pattern).argmax())), 8)
            text = f"{shortened(title)}\npeak at {peak}"
            head.text(0.5, 0, text, ha="center", va="top", size="small", transform=head.transAxes, parse_math=False)
    else:
        draw_heatmap(ax, values, channels, titles, "pattern")
    ax.set_title(f"as {shortened(score_names[score], 40)} rises", size="medium", parse_math=False)
    return ax


def power_spectra(series: Array, rate: float | None) -> tuple[Array, Array]:
    """Return the frequencies and Welch's spectra in dB, (n, n_frequencies, n_channels), from segments of a second."""
    segment = min(series.shape[1], int(np.clip(rate or 128, 32, MAX_SEGMENT_LENGTH)))
    blocks = []
    for rows in row_slices(len(series), series[0].size):
        frequencies, power = welch(series[rows].astype(np.float64), rate or 1, nperseg=segment, axis=1)
        floor = MIN_RELATIVE_POWER * power.max() or 1
        blocks.append((10 * np.log10(np.maximum(power, floor))).astype(np.float32))
    return frequencies, np.concatenate(blocks)


def most_discriminative_channel(values: Array, codes: Array) -> int:
    """Return the channel of ``values`` (n, n_points, n_channels) in which the strata's means lie furthest apart."""
    mean, error = _mean_and_error(values)
    between = np.zeros_like(mean)
    for code, count in zip(*np.unique(codes, return_counts=True), strict=True):
        between += count * (values[codes == code].mean(axis=0, dtype=np.float64) - mean) ** 2
    return int((between / np.where(error > 0, error, np.inf) ** 2).sum(axis=0).argmax())


def spatial_patterns(data: ReportData, score: int, count: int) -> list[SpatialPattern]:
    """Return a score's covariance with the channels.

    The model's weights would not do. They are filters, and are large too on a channel that only cancels noise.
    """
    values = data.scores[0][:, score]
    centered = values - values.mean()
    if data.model.feature_map_.evidence_layout.of_power:
        return _source_patterns(data, centered, count)
    series = data.appearance.channels_last(data.samples)
    time = data.appearance.time
    covariance = sum(np.tensordot(centered[rows], series[rows], 1) for rows in row_slices(len(series), series[0].size))
    covariance = np.asarray(covariance) / (np.abs(covariance).max() or 1)
    strength = np.sum(covariance**2, axis=1)
    peaks: list[int] = []
    while len(peaks) < count and strength.max() > 0:
        peaks.append(int(strength.argmax()))
        strength[np.abs(np.arange(time.length) - peaks[-1]) <= time.length // (3 * count)] = 0
    unit = time.unit or ""
    return [SpatialPattern(covariance[peak], f"at {time.positions[peak]:.3g} {unit}") for peak in sorted(peaks)]


def _source_patterns(data: ReportData, score: Array, count: int) -> list[SpatialPattern]:
    r"""The leading eigenvectors of each band's :math:`\sum_a z_a \sum_i w_{ai} u_{ai} u_{ai}^\top`, unwhitened."""
    feature_map = data.model.feature_map_
    n_bands = data.bands.length
    size = feature_map.n_entries(0)
    change = np.zeros((n_bands, size, size))
    for rows in row_slices(len(score), n_bands * size * (size + n_bands), values=2**20):
        (vectors, indicators), weights = data.model.mode_vectors(data.samples[rows])
        for band in range(n_bands):
            in_band = indicators[..., band] > 0
            change[band] += vectors[in_band].T * (weights * score[rows, None])[in_band] @ vectors[in_band]

    sources = []
    for band, (values, columns) in enumerate(map(descending_eigh, change)):
        sources += [(value, band, column) for value, column in zip(values, columns.T, strict=True)]
    sources.sort(key=lambda source: source[0])
    threshold = MIN_RELATIVE_SOURCE * max(-sources[0][0], sources[-1][0])
    falling = [source for source in sources[: count // 2] if source[0] < -threshold]
    rising = [source for source in sources[::-1][: count - len(falling)] if source[0] > threshold]

    patterns = []
    for value, band, column in falling + rising:
        values = feature_map.as_patterns(0, column[None])[0]
        values = values * leading_signs(values[:, None]) / np.abs(values).max()
        patterns.append(SpatialPattern(values, data.bands.label(band) if n_bands > 1 else "", bool(value > 0)))
    return patterns


def _mean_and_error(values: Array) -> tuple[Array, Array]:
    """Return the mean over the first axis and its standard error, with no copy of all the values."""
    mean = values.mean(axis=0, dtype=np.float64)
    squares = sum(np.sum((values[rows] - mean) ** 2, axis=0) for rows in row_slices(len(values), mean.size))
    return mean, np.sqrt(squares / max(1, len(values) - 1) / len(values))


def _series(data: ReportData) -> Array:
    spec = data.appearance.spec
    if spec.kind != "series":
        raise ValueError(
            f"This plot is for series, but samples of shape {spec.shape} look like {spec.kind}s. "
            "Fit on a store whose modes name an axis 'time', or use plot_typical."
        )
    return data.appearance.channels_last(data.samples)


def _channel_index(data: ReportData, channel: int | str | None, values: Array) -> int:
    channels = data.appearance.channels
    labels = channels.labels or []
    if channel is None:
        return most_discriminative_channel(values, data.strata.codes)
    if channel in labels:
        return labels.index(str(channel))
    if isinstance(channel, str) or not 0 <= channel < channels.length:
        names = f", or a name such as {labels[0]!r}" if labels else ""
        raise ValueError(f"channel={channel!r} does not exist. Give a number from 0 to {channels.length - 1}{names}.")
    return channel


def _draw_means(ax: Axes, data: ReportData, positions: Array, values: Array, label: str, channel: int) -> None:
    strata = data.strata
    channels = data.appearance.channels
    codes = strata.largest(MAX_LINES)
    lines = []
    for code, color in zip(codes, colors(len(codes)), strict=True):
        x, mean, error = thinned(positions, *_mean_and_error(values[strata.codes == code]))
        ax.fill_between(x, mean - 2 * error, mean + 2 * error, color=color, alpha=0.2, linewidth=0)
        lines += ax.plot(x, mean, color=color, linewidth=1.3)
    where = f" at {shortened(channels.label(channel), 16)}" if channels.length > 1 else ""
    ax.set_ylabel(label + where, parse_math=False)
    ax.margins(x=0)
    add_legend(ax, lines, [strata.names[code] for code in codes], None if strata.title == "class" else strata.title)
