"""The predictors: their values, and how much each explains."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.estimators.base import Column, Samples, StreamingEstimator
from ntsdr_scale.evaluation.wording import label_text
from ntsdr_scale.report.drawing import BLUE, add_legend, colours, draw_dots, styled
from ntsdr_scale.report.findings.survey import ReportData

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_COLOURS, MAX_BARS = 20, 40


def plot_predictors(
    model: StreamingEstimator,
    X: Samples,
    y: Column = None,
    *,
    which: int | Sequence[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the predictors of some thousands of samples, coloured by the response, or by the first of several.

    ``which`` holds one or two columns of ``transform``; by default the two that explain most. The axes count from 1.
    A single predictor gives a histogram for each class, or is drawn against a continuous response.
    """
    spectrum = model.spectrum_
    columns = np.argsort(-spectrum, kind="stable")[:2] if which is None else np.ravel(which)
    if len(columns) not in (1, 2) or not np.isin(columns, range(len(spectrum))).all():
        raise ValueError(f"which={which!r} is impossible. Give one or two columns from 0 to {len(spectrum) - 1}.")
    survey, ax = ReportData.of(model, X, y), styled(ax)
    points, y = survey.predictors[:, columns], survey.y
    if y is not None and not survey.has_classes:
        name = "response" if y.shape[1] == 1 else "first response"
        if len(columns) == 1:
            draw_dots(ax, points[:, 0], y[:, 0])
            ax.set_ylabel(name)
        else:
            ax.figure.colorbar(draw_dots(ax, points[:, 0], points[:, 1], y[:, 0]), ax=ax, label=name)
    else:
        _draw_classes(ax, points, y)
    for axis, column in zip((ax.xaxis, ax.yaxis), columns, strict=False):
        axis.set_label_text(f"predictor {column + 1}")
    return ax


def plot_spectrum(model: StreamingEstimator, *, ax: Axes | None = None) -> Axes:
    """Draw the share of the signal that each predictor explains by itself, largest first."""
    spectrum, ax = model.spectrum_, styled(ax)
    order = np.argsort(-spectrum, kind="stable")[:MAX_BARS]
    ax.bar(range(len(order)), 100 * spectrum[order], color=BLUE)
    ax.set_xticks(range(len(order)), order + 1, fontsize="x-small" if len(order) > 16 else None)
    ax.tick_params("x", labelrotation=90 if len(order) > 24 else 0)
    margin = max(0.7, (6 - len(order)) / 2)
    name = "predictor" if len(order) == len(spectrum) else f"predictor (the largest {len(order)} of {len(spectrum)})"
    ax.set(xlabel=name, ylabel="share of the signal (%)", xlim=(-margin, len(order) - 1 + margin))
    return ax


def _draw_classes(ax: Axes, points: Array, labels: Array | None) -> None:
    """Give each class a colour; of very many, only the most frequent."""
    found, codes = np.unique(np.zeros(len(points)) if labels is None else labels, return_inverse=True)
    named = np.arange(len(found))
    if len(found) > MAX_COLOURS:
        named = np.sort(np.argsort(-np.bincount(codes), kind="stable")[: MAX_COLOURS // 2])
    names, palette = [label_text(label) for label in found[named].tolist()], colours(len(named))
    if len(named) < len(found):
        names, palette = [*names, f"{len(found) - len(named):,} other classes"], [*palette, (0.85, 0.86, 0.88)]
        codes = np.where(np.isin(codes, named), np.searchsorted(named, codes), len(named))
    if points.shape[1] == 1:
        edges = np.histogram_bin_edges(points, int(np.clip(np.sqrt(len(points)), 10, 40))).tolist()
        for code, colour in enumerate(palette):
            own = points[codes == code, 0]
            ax.hist(
                own, edges, weights=np.full(len(own), 100 / len(own)), histtype="stepfilled", color=colour, alpha=0.55
            )
        ax.set_ylabel("share of the samples (%)" if labels is None else "share of the class (%)")
    else:
        # Shuffled, so that no class covers another; the grey ones lie below.
        order = np.argsort(np.random.default_rng(0).random(len(codes)) + (codes < len(named)))
        draw_dots(ax, points[order, 0], points[order, 1], np.array(palette)[codes[order]])
    if labels is not None:
        add_legend(ax, [ax.plot([], [], "o", color=colour, markersize=7)[0] for colour in palette], names)
