"""Samples with their evidence, and where the evidence lies on the whole."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.estimators.base import Column, Samples, StreamingEstimator
from ntsdr_scale.report.drawing import (
    BLUE,
    GREY,
    SIGNED_COLOURS,
    draw_rows,
    draw_tiles,
    label_entries,
    say,
    styled,
    thinned,
)
from ntsdr_scale.report.findings.appearance import Axis
from ntsdr_scale.report.findings.examples import Row, mistake_examples, predictor_rows, typical_rows
from ntsdr_scale.report.findings.signals import band_axis
from ntsdr_scale.report.findings.survey import ReportData
from ntsdr_scale.report.tiles import Painter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MISTAKES_A_ROW, MAX_CHANNELS = 6, 20


def plot_typical(
    model: StreamingEstimator,
    X: Samples,
    y: Column = None,
    *,
    n_samples: int = 6,
    n_classes: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """Draw the most typical samples of the largest classes, with the evidence for that class: red for, blue against.

    A continuous response is cut into thirds. Without labels, the model's predictions stand in for them.
    """
    survey = ReportData.of(model, X, y)
    return _draw_gallery(ax, survey, typical_rows(survey, n_classes, n_samples))


def plot_along_predictors(
    model: StreamingEstimator,
    X: Samples,
    y: Column = None,
    *,
    which: int | Sequence[int] | None = None,
    n_samples: int = 7,
    ax: Axes | None = None,
) -> Axes:
    """Draw samples from a predictor's lowest values to its highest. Red raises the predictor, and blue lowers it.

    ``which`` holds columns of ``transform``; by default the three that explain most. The rows' names count from 1.
    """
    survey, count = ReportData.of(model, X, y), len(model.spectrum_)
    columns = survey.leading[:3] if which is None else np.ravel(which)
    if not len(columns) or not np.isin(columns, range(count)).all():
        raise ValueError(f"which={which!r} is impossible. Give columns from 0 to {count - 1}.")
    return _draw_gallery(ax, survey, predictor_rows(survey, columns.astype(int).tolist(), n_samples))


def plot_mistakes(
    model: StreamingEstimator, X: Samples, y: Column = None, *, n_samples: int = 12, ax: Axes | None = None
) -> Axes:
    """Draw the most confident mistakes in all of X, with their ids. Red speaks for the prediction, blue for the label.

    For a regressor they are the largest errors, and red raises the prediction.
    """
    survey = ReportData.of(model, X, y)
    examples = mistake_examples(survey, n_samples)
    if not examples:
        return say(styled(ax), "The model makes no mistake on these samples.")
    starts = range(0, len(examples), MISTAKES_A_ROW)
    return _draw_gallery(ax, survey, [Row("", examples[start : start + MISTAKES_A_ROW]) for start in starts])


def plot_evidence(model: StreamingEstimator, X: Samples, *, ax: Axes | None = None) -> Axes:
    """Draw each pixel's, time's or channel's share of the variation in the model's scores. The shares sum to 100%.

    A volume is summed along each of its axes in turn, and of many channels the first twenty are shown.
    For a bare reducer the scores are its predictors.
    """
    survey, ax = ReportData.of(model, X), styled(ax)
    appearance, shares, meaning = survey.appearance, 100 * survey.evidence.shares, "share of the evidence (%)"
    if survey.evidence.by_band:
        _draw_channels(ax, survey, shares, meaning)
    elif appearance.kind == "series":
        times, heights = thinned(appearance.time.places, shares)
        ax.fill_between(times, heights, color=BLUE, alpha=0.7, linewidth=0)
        ax.axhline(100 / len(shares), color=GREY, linestyle="--", label="if all counted alike")
        ax.set(ylabel=meaning, xmargin=0)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0, fontsize="small")
        label_entries(ax, appearance.time)
    else:
        shown = shares if appearance.kind == "picture" else _views(shares)
        limit = np.nanmax(np.abs(shown)) or 1
        image = ax.imshow(shown, cmap=SIGNED_COLOURS, vmin=-limit, vmax=limit, interpolation="nearest")
        bar = ax.figure.colorbar(image, ax=ax, label=meaning, location="right" if shares.ndim == 2 else "bottom")
        bar.ax.set(**{"ylim" if shares.ndim == 2 else "xlim": (min(0, np.nanmin(shown)), limit)})
        ax.set_axis_off()
    return ax


def _draw_channels(ax: Axes, survey: ReportData, shares: Array, meaning: str) -> None:
    """Draw ``shares`` (channels, bands) for the channels that have most."""
    channels = survey.appearance.channels
    shown = np.argsort(-shares.sum(axis=1), kind="stable")[:MAX_CHANNELS]
    some = f", the first {len(shown)} of {channels.length}" if len(shown) < channels.length else ""
    names = [channels.labels[index] if channels.labels else str(index) for index in shown]
    axis = Axis(len(shown), channels.name + some, names)
    if shares.shape[1] > 1:
        draw_rows(ax, shares[shown].T, axis, band_axis(survey).labels or [], meaning)
    else:
        ax.bar(axis.places, shares[shown, 0], color=BLUE)
        ax.set(ylabel=meaning, xmargin=0.01)
        label_entries(ax, axis)


def _views(volume: Array) -> Array:
    views, height = [volume.sum(axis=axis) for axis in range(3)], max(volume.shape[:2])
    return np.hstack([np.pad(view, [(0, height - len(view)), (0, 1)], constant_values=np.nan) for view in views])


def _draw_gallery(ax: Axes | None, survey: ReportData, rows: list[Row]) -> Axes:
    painter, drawn = Painter.suiting(survey.appearance.kind, survey.samples), []
    for row in rows:
        captions = [[*each.caption, each.id] for each in row.examples]
        drawn.append(list(zip(painter.tiles(row.examples), captions, strict=True)))
    height, width = np.divide(drawn[0][0][0].shape[:2], min(drawn[0][0][0].shape[:2]))
    ax = styled(ax, (1.2 + 0.9 * width * max(map(len, drawn)), 0.3 + 0.9 * (height + 0.6) * len(drawn)))
    draw_tiles(ax, [row.title for row in rows], drawn)
    return ax
