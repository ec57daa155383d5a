"""Plots of how well a model predicts."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.stats import binomtest

from ntsdr_scale.arrays import Array
from ntsdr_scale.estimators.base import Column, Samples
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.evaluation.scores import ClassificationMetrics
from ntsdr_scale.evaluation.wording import SCORE_NAMES, label_texts
from ntsdr_scale.report.data import ReportData
from ntsdr_scale.report.drawing import (
    BLUE,
    GRAY,
    ORANGE,
    add_legend,
    colors,
    draw_dots,
    draw_message,
    shortened,
    styled,
)
from ntsdr_scale.report.outcomes import ProbabilityHistograms, class_columns
from ntsdr_scale.sources.collection import Collection, as_collection

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

MAX_SCORE_ROWS = 30
MAX_CURVES = 10
TIME_UNITS = {"h": 3600, "min": 60}
# A group for each stage, from the top of a hypnogram to its bottom.
SLEEP_STAGE = re.compile(
    r"(?:sleep)?[ _-]?(?:stage)?[ _-]?"
    r"(?:(w|wake|awake)|(r|rem)|([ns]?1|light|nrem)|([ns]?2)|([ns]?3(?:\W[ns]?4)?|deep|sws)|([ns]?4))",
    re.IGNORECASE,
)


def plot_class_scores(model: Predictor, X: Samples, y: Column = None, *, ax: Axes | None = None) -> Axes:
    """Plot each class's recall, with its 95% interval and its chance level.

    Parameters
    ----------
    model : NTSDRClassifier
        A fitted classifier.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    y : array-like of shape (n_samples,), default=None
        The labels. A store brings its own.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    metrics, _ = _classification(model, X, y)
    table = metrics.by_class()
    return _draw_scores(styled(ax), table[table["n_samples"] > 0], "recall", "classes")


def plot_group_scores(
    model: Predictor, X: Samples, y: Column = None, *, groups: Column = None, ax: Axes | None = None
) -> Axes:
    """Plot each group's accuracy with its 95% interval, or its root mean squared error, and its chance level.

    Parameters
    ----------
    model : NTSDRClassifier or NTSDRRegressor
        A fitted model.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
        The responses. A store brings its own.
    groups : array-like of shape (n_samples,), default=None
        Each sample's group. A store brings its own.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    data = ReportData.of(model, X, y)
    if groups is not None:
        data = ReportData(model, as_collection(data.collection, groups=groups))
    if data.collection.groups is None:
        raise ValueError("This needs each sample's group. Pass groups, or use a store with an array groups.")
    score = "accuracy" if data.has_classes else "rmse"
    return _draw_scores(styled(ax), data.outcomes.metrics.by_group(), score, "groups")


def plot_roc(model: Predictor, X: Samples, y: Column = None, *, ax: Axes | None = None) -> Axes:
    """Plot the ROC curve of the rarer of two classes, or of each class against the rest; of many, the ten worst.

    Parameters
    ----------
    model : NTSDRClassifier
        A fitted classifier.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    y : array-like of shape (n_samples,), default=None
        The labels. A store brings its own.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    metrics, histograms = _classification(model, X, y)
    ax = styled(ax)
    if _draw_curves(ax, metrics, histograms.roc, lambda false, true: np.trapezoid(true, false), "AUC"):
        ax.plot([0, 1], [0, 1], "--", color=GRAY, linewidth=1)
        ax.set(xlabel="false positive rate", ylabel="true positive rate")
    return ax


def plot_precision_recall(model: Predictor, X: Samples, y: Column = None, *, ax: Axes | None = None) -> Axes:
    """Plot precision against recall: of the rarer of two classes, or of each against the rest; of many, the ten worst.

    A curve ends at its class's share of the samples, which is the precision of guessing.

    Parameters
    ----------
    model : NTSDRClassifier
        A fitted classifier.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    y : array-like of shape (n_samples,), default=None
        The labels. A store brings its own.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """

    def average_precision(recall: Array, precision: Array) -> float:
        return float(np.diff(recall) @ precision[1:])

    metrics, histograms = _classification(model, X, y)
    ax = styled(ax)
    if _draw_curves(ax, metrics, histograms.precision_recall, average_precision, "average precision", "steps-pre"):
        ax.set(xlabel="recall", ylabel="precision")
    return ax


def plot_calibration(model: Predictor, X: Samples, y: Column = None, *, ax: Axes | None = None) -> Axes:
    """Plot how often a class is the true one against the probability that the model gave it.

    The class is the rarer of two, or else the predicted one. The 95% intervals take the samples as independent.

    Parameters
    ----------
    model : NTSDRClassifier
        A fitted classifier.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    y : array-like of shape (n_samples,), default=None
        The labels. A store brings its own.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    metrics, histograms = _classification(model, X, y)
    counts, predicted, observed = histograms.calibration()
    name = "the predicted class"
    if len(metrics.names) == 2:
        name = f"“{shortened(metrics.names[_rarer_class(metrics)], 20)}”"
        if _rarer_class(metrics) == 0:
            predicted = 1 - predicted
            observed = 1 - observed
    tests = (binomtest(round(share * count), int(count)) for share, count in zip(observed, counts, strict=True))
    low, high = np.transpose([test.proportion_ci(method="wilson") for test in tests])
    ax = styled(ax)
    ax.plot([0, 1], [0, 1], "--", color=GRAY, linewidth=1)
    ax.vlines(predicted, low, high, color=BLUE, alpha=0.4)
    ax.plot(predicted, observed, "o-", color=BLUE, markersize=4, clip_on=False)
    ax.set_xlabel(f"probability given to {name}", parse_math=False)
    ax.set(ylabel="observed frequency", xlim=(0, 1), ylim=(0, 1))
    return ax


def plot_predictions(
    model: Predictor, X: Samples, y: Column = None, *, target: int = 0, ax: Axes | None = None
) -> Axes:
    """Plot a regressor's predictions against the true responses, for up to 4,000 samples.

    Parameters
    ----------
    model : NTSDRRegressor
        A fitted regressor.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
        The responses. A store brings its own.
    target : int, default=0
        The column of a response that has several.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    truth, predicted = _regression(model, X, y, target)
    ax = styled(ax)
    draw_dots(ax, truth, predicted)
    ax.axline((truth.min(), truth.min()), slope=1, color=GRAY, linestyle="--", linewidth=1)
    ax.set(xlabel="true response", ylabel="prediction")
    return ax


def plot_residuals(model: Predictor, X: Samples, y: Column = None, *, target: int = 0, ax: Axes | None = None) -> Axes:
    """Plot a regressor's residuals against its predictions, for up to 4,000 samples.

    Parameters
    ----------
    model : NTSDRRegressor
        A fitted regressor.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
        The responses. A store brings its own.
    target : int, default=0
        The column of a response that has several.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    truth, predicted = _regression(model, X, y, target)
    ax = styled(ax)
    ax.axhline(0, color=GRAY)
    draw_dots(ax, predicted, truth - predicted)
    ax.set(xlabel="prediction", ylabel="response minus prediction")
    return ax


def plot_along_recording(
    model: Predictor, X: Samples, y: Column = None, *, recording: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the predictions for a recording's epochs against time, with the truth where it is known.

    Sleep stages are drawn as a hypnogram. Of two other classes, the rarer one's probability is drawn.

    Parameters
    ----------
    model : NTSDRClassifier or NTSDRRegressor
        A fitted model.
    X : Collection or path
        Recordings, or a store of epochs that ``ingest`` cut from them.
    y : array-like of shape (n_samples,), default=None
        The responses. A store brings its own.
    recording : str, default=None
        The recording's name, as ``ntsdr predict --onsets`` writes it. By default the first.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    data = ReportData.of(model, X, y)
    found = first_recordings(data.collection, 1, recording)
    if data.collection.onsets is None or data.collection.recordings is None:
        raise ValueError("These samples have no onsets. Give recordings, or a store that ingest cut from them.")
    if not found:
        example = next(iter(first_recordings(data.collection, 1)))
        raise ValueError(f"recording={recording!r} does not exist. Give a name such as {example!r}.")
    (rows,) = found.values()
    onsets = data.collection.onsets.take(rows)
    order = np.argsort(onsets, kind="stable")
    predictions = data.predictions_at(rows)[order]
    truth = data.y_at(rows)
    unit, seconds = next((each for each in TIME_UNITS.items() if onsets.max() >= 2 * each[1]), ("s", 1))
    times = onsets[order] / seconds
    duration = (data.collection.epoch_duration or 0) / seconds

    ax = styled(ax, (10, 2.5))
    predicted, true = _timeline_values(ax, data, predictions, truth)
    lines = [] if true is None else [_draw_epochs(ax, times, duration, true[order], ORANGE, 4, alpha=0.45)]
    lines.append(_draw_epochs(ax, times, duration, predicted, BLUE, 1.1))
    add_legend(ax, lines, ["truth", "prediction"][-len(lines) :])
    ax.set(xlabel=f"time ({unit})", xmargin=0.005)
    return ax


def first_recordings(collection: Collection, count: int, name: str | None = None) -> dict[str, Array]:
    """Return the rows of the first ``count`` recordings, or of the one with this ``name``."""
    if collection.recordings is None or collection.onsets is None:
        return {}
    parts: dict[str, list[Array]] = {}
    for rows, block in collection.scan(collection.recordings):
        codes, names = pd.factorize(np.asarray(block, object))
        for code, each in enumerate(label_texts(names)):
            if each in parts or (len(parts) < count and name in (None, each)):
                parts.setdefault(each, []).append(rows.start + np.flatnonzero(codes == code))
    return {each: np.concatenate(rows) for each, rows in parts.items()}


def _timeline_values(ax: Axes, data: ReportData, predictions: Array, y: Array | None) -> tuple[Array, Array | None]:
    """Label the vertical axis, and return the heights of the predictions and of the truth."""
    names = data.class_names
    if not names:
        ax.set_ylabel("response")
        return predictions[:, 0], None if y is None else y[:, 0]
    truth = None if y is None else class_columns(y, names)
    stages = [match.lastindex or 0 if (match := SLEEP_STAGE.fullmatch(name)) else 0 for name in names]
    is_sleep = 1 in stages and len(set(stages) - {0}) > 1  # wake and another stage: 1, 2 and 3 alone may be anything
    if len(names) == 2 and not is_sleep:
        column = int(np.bincount(data.strata.codes).argmin()) if data.strata.names == names else 1
        ax.set_ylabel(f"probability of\n“{shortened(names[column], 20)}”", parse_math=False)
        return np.exp(predictions[:, column]), None if truth is None else (truth == column).astype(float)
    order = np.argsort(stages, kind="stable") if is_sleep else np.arange(len(names))
    heights = np.append(np.argsort(order), np.nan)  # the last is for a label that the model lacks
    if len(names) <= MAX_SCORE_ROWS:
        ax.set_yticks(range(len(names)), [shortened(names[index], 20) for index in order], parse_math=False)
    ax.set_ylim(len(names) - 0.6, -0.4)
    return heights[predictions.argmax(axis=1)], None if truth is None else heights[truth]


def _draw_epochs(
    ax: Axes, times: Array, duration: float, values: Array, color: str, width: float, alpha: float = 1
) -> Artist:
    """Draw consecutive epochs as steps, with breaks at gaps, and epochs around separate events as dots."""
    gaps = np.diff(times, append=np.inf)
    is_continued = gaps <= 1.01 * duration
    if is_continued.mean() < 0.5:
        return ax.plot(times, values, "o", color=color, markersize=2.5 + width, alpha=alpha, markeredgewidth=0)[0]
    ends = times + np.minimum(gaps, duration)
    x = np.column_stack([times, ends, ends])
    y = np.column_stack([values, values, np.where(is_continued, values, np.nan)])
    return ax.plot(x.ravel(), y.ravel(), color=color, linewidth=width, alpha=alpha, solid_capstyle="butt")[0]


def _classification(model: Predictor, X: Samples, y: Column) -> tuple[ClassificationMetrics, ProbabilityHistograms]:
    outcomes = ReportData.of(model, X, y).outcomes
    if outcomes.histograms is None or not isinstance(outcomes.metrics, ClassificationMetrics):
        raise TypeError("This plot is for a classifier. For a regressor, use plot_predictions or plot_residuals.")
    return outcomes.metrics, outcomes.histograms


def _regression(model: Predictor, X: Samples, y: Column, target: int) -> tuple[Array, Array]:
    data = ReportData.of(model, X, y)
    if data.has_classes or not isinstance(model, Predictor):
        raise TypeError(f"This plot is for a regressor, and the model is a {type(model).__name__}. Give a regressor.")
    if data.y is None:
        raise ValueError("This needs the true responses. Pass y, or use a store with an array y.")
    n_targets = data.predictions.shape[1]
    if not -n_targets <= target < n_targets:
        raise ValueError(f"target={target!r} does not exist. Give a number from 0 to {n_targets - 1}.")
    return data.y[:, target], data.predictions[:, target]


def _rarer_class(metrics: ClassificationMetrics) -> int:
    return int(metrics.confusion[1].sum() <= metrics.confusion[0].sum())


def _draw_curves(
    ax: Axes,
    metrics: ClassificationMetrics,
    curve: Callable[[int], tuple[Array, Array] | None],
    area: Callable[[Array, Array], float | Array],
    area_name: str,
    drawstyle: str = "default",
) -> bool:
    """Draw the curves of the classes with the smallest areas, and return whether there are any."""
    columns = [_rarer_class(metrics)] if len(metrics.names) == 2 else range(len(metrics.names))
    curves = {column: points for column in columns if (points := curve(column))}
    if not curves:
        draw_message(ax, "This curve needs samples of two classes.")
        return False
    areas = {column: float(area(*points)) for column, points in curves.items()}
    shown = sorted(sorted(areas, key=areas.__getitem__)[:MAX_CURVES])
    lines = []
    for column, color in zip(shown, colors(len(shown)), strict=True):
        lines += ax.plot(*curves[column], color=color, linewidth=1.4, clip_on=False, drawstyle=drawstyle)
    names = [f"{shortened(metrics.names[column], 16)}: {areas[column]:.3f}" for column in shown]
    add_legend(ax, lines, names, area_name if len(shown) == len(curves) else f"{area_name},\nthe {len(shown)} worst")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    return True


def _draw_scores(ax: Axes, table: pd.DataFrame, score: str, units: str) -> Axes:
    """Draw a row per class or group. Of too many, draw some that are evenly spaced from the lowest to the highest."""
    if table.empty:
        return draw_message(ax, f"These samples have no {units} to compare.")
    label = SCORE_NAMES.get(score, score)
    if len(table) > MAX_SCORE_ROWS:
        label += f"\n({MAX_SCORE_ROWS} of {len(table):,} {units}, lowest to highest)"
        table = table.sort_values(score).iloc[np.linspace(0, len(table) - 1, MAX_SCORE_ROWS).round().astype(int)]
    positions = np.arange(len(table))
    if "low" in table:
        ax.hlines(positions, table["low"], table["high"], color=BLUE, alpha=0.35, linewidth=4)
    lines = ax.plot(table[score], positions, "o", color=BLUE, markersize=5, clip_on=False)
    lines += ax.plot(table["chance"], positions, "|", color=ORANGE, markersize=9, markeredgewidth=2, clip_on=False)
    rows = zip(label_texts(table.index), table["n_samples"], strict=True)
    names = [f"{shortened(name, 18)} ({count:,})" for name, count in rows]
    ax.set_yticks(positions, names, parse_math=False, fontsize="small")
    ax.set(xlabel=label, ylim=(len(table) - 0.5, -0.5), xlim=(0, None if score == "rmse" else 1))
    ax.grid(axis="y", alpha=0.25)
    add_legend(ax, lines, ["the model", "chance"])
    return ax
