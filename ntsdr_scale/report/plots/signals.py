"""Series such as EEG: each class's average and spectrum, and the model's patterns on the scalp."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.estimators.base import Column, Samples, StreamingEstimator
from ntsdr_scale.report.drawing import add_legend, axis_title, colours, draw_rows, shortened, styled, thinned
from ntsdr_scale.report.findings import signals
from ntsdr_scale.report.findings.survey import ReportData
from ntsdr_scale.report.scalp import draw_scalp, find_scalp

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_LINES = 10
SHOWN_DECIBELS = 12  # below a spectrum's strong frequencies; its fainter ends have mostly been filtered out


def plot_class_averages(
    model: StreamingEstimator, X: Samples, y: Column = None, *, channel: int | str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each class's mean series at one channel, by default where they differ most, with two standard errors."""
    survey, ax = ReportData.of(model, X, y), styled(ax)
    series, time = _series(survey), survey.appearance.time
    index = _channel(survey, channel, series)
    _draw_means(ax, survey, time.places, series[:, :, index], "mean", index)
    ax.set_xlabel(axis_title(time), parse_math=False)
    return ax


def plot_power_spectra(
    model: StreamingEstimator, X: Samples, y: Column = None, *, channel: int | str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each class's mean spectrum at one channel, by default where they differ most, with two standard errors."""
    survey, ax = ReportData.of(model, X, y), styled(ax)
    rate = signals.sampling_rate(survey)
    frequencies, power = signals.decibels(_series(survey), rate)
    usual = power.mean(axis=(0, 2))
    heard = np.flatnonzero(usual >= np.quantile(usual, 0.8) - SHOWN_DECIBELS)
    shown = slice(heard[0], heard[-1] + 1)
    index = _channel(survey, channel, power[:, shown])
    _draw_means(ax, survey, frequencies[shown], power[:, shown, index], "power (dB)", index)
    ax.set_xlabel("frequency (Hz)" if rate else "frequency (cycles a step)")
    return ax


def plot_patterns(
    model: StreamingEstimator, X: Samples, *, score: int = 0, n_patterns: int = 4, ax: Axes | None = None
) -> Axes:
    """Draw how what drives a score shows on the channels: on the scalp where their names give positions, else as rows.

    These are patterns (the score's covariance with the data), not filters. A model of band power gets the sources
    whose power falls and rises most with the score; any other, the moments at which the signal follows it most.
    ``score`` is the class, of more than two; the response, of several; or a bare reducer's predictor, by its rank.
    """
    survey, ax = ReportData.of(model, X), styled(ax)
    _series(survey)
    if not 0 <= score < (count := survey.scores[0].shape[1]):
        raise ValueError(f"score={score!r} does not exist. This model has scores 0 to {count - 1}.")
    patterns, channels = signals.spatial_patterns(survey, score, n_patterns), survey.appearance.channels
    change = {True: "stronger", False: "weaker", None: ""}
    titles = [", ".join(filter(None, [change[each.rising], each.title])) for each in patterns]
    values = np.reshape([each.values for each in patterns], (len(patterns), channels.length))
    if scalp := find_scalp(channels.labels):
        ax.set_axis_off()
        for index, (title, pattern) in enumerate(zip(titles, values, strict=True)):
            head = ax.inset_axes((index / len(titles), 0.12, 0.97 / len(titles), 0.88))
            draw_scalp(head, scalp, pattern)
            peak = shortened(channels.label(int(np.abs(pattern).argmax())), 8)
            words = f"{shortened(title)}\npeak at {peak}"
            head.text(0.5, 0, words, ha="center", va="top", size="small", transform=head.transAxes, parse_math=False)
    else:
        draw_rows(ax, values, channels, titles, "pattern")
    ax.set_title(f"as {shortened(survey.scores[1][score], 40)} rises", size="medium", parse_math=False)
    return ax


def _series(survey: ReportData) -> Array:
    if survey.appearance.kind != "series":
        raise ValueError(
            f"This plot is for series, but samples of shape {survey.appearance.shape} look like a "
            f"{survey.appearance.kind}. Fit on a store whose modes name an axis 'time', or use plot_typical."
        )
    return survey.appearance.arranged(survey.samples)


def _channel(survey: ReportData, channel: int | str | None, values: Array) -> int:
    channels = survey.appearance.channels
    if channel is None:
        return int(signals.telling_channels(values, survey.strata.codes)[0])
    if channel in (channels.labels or ()):
        return (channels.labels or []).index(str(channel))
    if isinstance(channel, str) or not 0 <= channel < channels.length:
        names = f", or a name such as {channels.labels[0]!r}" if channels.labels else ""
        raise ValueError(f"channel={channel!r} does not exist. Give a number from 0 to {channels.length - 1}{names}.")
    return channel


def _draw_means(ax: Axes, survey: ReportData, places: Array, values: Array, meaning: str, channel: int) -> None:
    strata, channels, lines = survey.strata, survey.appearance.channels, []
    codes = strata.largest(MAX_LINES)
    for code, colour in zip(codes, colours(len(codes)), strict=True):
        x, mean, error = thinned(places, *signals.mean_and_error(values[strata.codes == code]))
        ax.fill_between(x, mean - 2 * error, mean + 2 * error, color=colour, alpha=0.2, linewidth=0)
        lines += ax.plot(x, mean, color=colour, linewidth=1.3)
    where = f" at {shortened(channels.label(channel), 16)}" if channels.length > 1 else ""
    ax.set_ylabel(meaning + where, parse_math=False)
    ax.margins(x=0)
    add_legend(ax, lines, [strata.names[code] for code in codes], None if strata.title == "class" else strata.title)
