"""Plots of samples: their predictors, galleries with their evidence, and where the evidence lies on the whole."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.estimators.base import Column, Samples, StreamingEstimator
from ntsdr_scale.evaluation.wording import label_texts
from ntsdr_scale.report.appearance import LabeledAxis, side_by_side
from ntsdr_scale.report.data import GalleryRow, ReportData, mistake_examples, predictor_rows, typical_rows
from ntsdr_scale.report.drawing import (
    BLUE,
    DIVERGING_CMAP,
    GRAY,
    add_legend,
    colors,
    draw_dots,
    draw_heatmap,
    draw_message,
    draw_tiles,
    label_entries,
    styled,
    thinned,
    tile_aspect,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_COLORS = 20
MAX_TABLE_SIDE = 20
MISTAKES_PER_ROW = 6
SHARE_LABEL = "share of the evidence (%)"


def plot_predictors(
    model: StreamingEstimator,
    X: Samples,
    y: Column = None,
    *,
    which: int | Sequence[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the predictors of up to 4,000 samples, colored by the response, or by the first of several.

    A single predictor gives a histogram for each class, or is plotted against a continuous response.

    Parameters
    ----------
    model : fitted estimator
        A reducer, a classifier or a regressor.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
        The responses. A store brings its own.
    which : int or sequence of int, default=None
        One or two columns of ``transform``; by default the two that explain most. The axis labels count from 1.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from sklearn.datasets import load_digits
    >>> from ntsdr_scale import StretchedNTSDR
    >>> from ntsdr_scale.analysis import plot_predictors
    >>> digits = load_digits(n_class=3)
    >>> model = StretchedNTSDR(tuning=None, n_landmarks=16, random_state=0).fit(digits.images[:99], digits.target[:99])
    >>> ax = plot_predictors(model, digits.images[99:], digits.target[99:], ax=Figure().add_subplot())
    >>> ax.get_xlabel()
    'predictor 1'
    """
    data = ReportData.of(model, X, y)
    n_predictors = len(model.spectrum_)
    columns = data.predictor_order[:2] if which is None else np.ravel(which)
    if len(columns) not in (1, 2) or not np.isin(columns, range(n_predictors)).all():
        raise ValueError(f"which={which!r} is impossible. Give one or two columns from 0 to {n_predictors - 1}.")
    ax = styled(ax)
    points = data.predictors[:, columns]
    if data.y is None or data.has_classes:
        _draw_classes(ax, points, data.y)
    else:
        name = "response" if data.y.shape[1] == 1 else "first response"
        if len(columns) == 1:
            draw_dots(ax, points[:, 0], data.y[:, 0])
            ax.set_ylabel(name)
        else:
            ax.figure.colorbar(draw_dots(ax, points[:, 0], points[:, 1], data.y[:, 0]), ax=ax, label=name)
    for axis, column in zip((ax.xaxis, ax.yaxis), columns, strict=False):
        axis.set_label_text(f"predictor {column + 1}")
    return ax


def plot_typical(
    model: StreamingEstimator,
    X: Samples,
    y: Column = None,
    *,
    n_samples: int = 6,
    n_classes: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """Show typical samples of the largest classes, with the evidence for that class: red for, blue against.

    A continuous response is cut into thirds. Without labels, the model's predictions take their place.

    Parameters
    ----------
    model : fitted estimator
        A reducer, a classifier or a regressor.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
        The responses. A store brings its own.
    n_samples : int, default=6
        Number of samples per class.
    n_classes : int, default=10
        Maximum number of classes.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    data = ReportData.of(model, X, y)
    return _draw_gallery(ax, data, typical_rows(data, n_classes, n_samples))


def plot_along_predictors(
    model: StreamingEstimator,
    X: Samples,
    y: Column = None,
    *,
    which: int | Sequence[int] | None = None,
    n_samples: int = 7,
    ax: Axes | None = None,
) -> Axes:
    """Show samples from a predictor's lowest values to its highest. Red raises the predictor, and blue lowers it.

    Parameters
    ----------
    model : fitted estimator
        A reducer, a classifier or a regressor.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
        The responses. A store brings its own.
    which : int or sequence of int, default=None
        Columns of ``transform``; by default the three that explain most. The rows' names count from 1.
    n_samples : int, default=7
        Number of samples per predictor.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    data = ReportData.of(model, X, y)
    n_predictors = len(model.spectrum_)
    columns = data.predictor_order[:3] if which is None else np.ravel(which)
    if not len(columns) or not np.isin(columns, range(n_predictors)).all():
        raise ValueError(f"which={which!r} is impossible. Give columns from 0 to {n_predictors - 1}.")
    return _draw_gallery(ax, data, predictor_rows(data, columns.astype(int).tolist(), n_samples))


def plot_mistakes(
    model: StreamingEstimator, X: Samples, y: Column = None, *, n_samples: int = 12, ax: Axes | None = None
) -> Axes:
    """Show the most confident mistakes in all of X, with their ids. Red speaks for the prediction, blue for the label.

    For a regressor they are the largest errors, and red raises the prediction.

    Parameters
    ----------
    model : NTSDRClassifier or NTSDRRegressor
        A fitted model.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
        The responses. A store brings its own.
    n_samples : int, default=12
        Maximum number of mistakes.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    data = ReportData.of(model, X, y)
    examples = mistake_examples(data, n_samples)
    if not examples:
        return draw_message(styled(ax), "The model makes no mistake on these samples.")
    starts = range(0, len(examples), MISTAKES_PER_ROW)
    return _draw_gallery(ax, data, [GalleryRow("", examples[start : start + MISTAKES_PER_ROW]) for start in starts])


def plot_evidence(model: StreamingEstimator, X: Samples, *, ax: Axes | None = None) -> Axes:
    """Plot each pixel's, time's or channel's share of the variance of the model's scores. The shares sum to 100%.

    A volume is summed along each of its axes in turn. Of many channels, the twenty with the most evidence are shown.
    For a bare reducer the scores are its predictors.

    Parameters
    ----------
    model : fitted estimator
        A reducer, a classifier or a regressor.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    data = ReportData.of(model, X)
    ax = styled(ax)
    shares = 100 * data.evidence.shares
    if not data.evidence.on_sample:
        _draw_table(ax, shares.reshape(len(np.atleast_1d(shares)), -1), *data.table_axes(shares))
    elif data.appearance.kind == "series":
        times, heights = thinned(data.appearance.time.positions, shares)
        ax.fill_between(times, heights, color=BLUE, alpha=0.7, linewidth=0)
        ax.axhline(100 / len(shares), color=GRAY, linestyle="--", label="if all counted alike")
        ax.set(ylabel=SHARE_LABEL, xmargin=0)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0, fontsize="small")
        label_entries(ax, data.appearance.time)
    else:
        is_image = shares.ndim == 2
        shown = shares if is_image else side_by_side([shares.sum(axis=axis) for axis in range(3)], np.nan)
        limit = np.nanmax(np.abs(shown)) or 1
        image = ax.imshow(shown, cmap=DIVERGING_CMAP, vmin=-limit, vmax=limit, interpolation="nearest")
        bar = ax.figure.colorbar(image, ax=ax, label=SHARE_LABEL, location="right" if is_image else "bottom")
        (bar.ax.set_ylim if is_image else bar.ax.set_xlim)(min(0, np.nanmin(shown)), limit)
        ax.set_axis_off()
    return ax


def _draw_table(ax: Axes, shares: Array, first: LabeledAxis, second: LabeledAxis) -> None:
    """Draw ``shares`` (first.length, second.length), for the entries of each axis that have most."""
    columns = np.argsort(-shares.sum(axis=1), kind="stable")[:MAX_TABLE_SIDE]
    rows = np.sort(np.argsort(-shares.sum(axis=0), kind="stable")[:MAX_TABLE_SIDE])
    name = first.name + (f", the top {len(columns)} of {first.length}" if len(columns) < first.length else "")
    axis = LabeledAxis(len(columns), name, [first.labels[index] if first.labels else str(index) for index in columns])
    if second.length > 1:
        draw_heatmap(ax, shares[columns][:, rows].T, axis, [second.label(row) for row in rows], SHARE_LABEL)
    else:
        ax.bar(axis.positions, shares[columns, 0], color=BLUE)
        ax.set(ylabel=SHARE_LABEL, xmargin=0.01)
        label_entries(ax, axis)


def _draw_gallery(ax: Axes | None, data: ReportData, rows: list[GalleryRow]) -> Axes:
    tiles = []
    for row in rows:
        captions = [[*example.caption, example.id] for example in row.examples]
        tiles.append(list(zip(data.renderer.tiles(row.examples), captions, strict=True)))
    height, width = tile_aspect(tiles[0][0][0])
    ax = styled(ax, (1.2 + 0.9 * width * max(map(len, tiles)), 0.3 + 0.9 * (height + 0.6) * len(tiles)))
    draw_tiles(ax, [row.title for row in rows], tiles)
    return ax


def _draw_classes(ax: Axes, points: Array, labels: Array | None) -> None:
    """Give each class a color; of very many, only the most frequent."""
    classes, codes = np.unique(np.zeros(len(points)) if labels is None else labels, return_inverse=True)
    colored = np.arange(len(classes))
    if len(classes) > MAX_COLORS:
        colored = np.sort(np.argsort(-np.bincount(codes), kind="stable")[: MAX_COLORS // 2])
    names = label_texts(classes[colored])
    palette = colors(len(colored))
    if len(colored) < len(classes):
        names.append(f"{len(classes) - len(colored):,} other classes")
        palette.append((0.85, 0.86, 0.88))
        codes = np.where(np.isin(codes, colored), np.searchsorted(colored, codes), len(colored))
    if points.shape[1] == 1:
        edges = np.histogram_bin_edges(points, int(np.clip(np.sqrt(len(points)), 10, 40))).tolist()
        for code, color in enumerate(palette):
            values = points[codes == code, 0]
            weights = np.full(len(values), 100 / len(values))
            ax.hist(values, edges, weights=weights, histtype="stepfilled", color=color, alpha=0.55)
        ax.set_ylabel("share of the samples (%)" if labels is None else "share of the class (%)")
    else:
        # Shuffled, so that no class covers another; the gray ones lie below.
        order = np.argsort(np.random.default_rng(0).random(len(codes)) + (codes < len(colored)))
        draw_dots(ax, points[order, 0], points[order, 1], np.array(palette)[codes[order]])
    if labels is not None:
        add_legend(ax, [ax.plot([], [], "o", color=color, markersize=7)[0] for color in palette], names)
