"""How well a model predicts. But for the residuals, each plot streams through all of X."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.stats import binomtest

from ntsdr_scale.estimators.base import Column, Samples, StreamingEstimator
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.evaluation.scores import ClassificationMetrics
from ntsdr_scale.evaluation.wording import label_texts
from ntsdr_scale.report.drawing import (
    BLUE,
    GREY,
    ORANGE,
    add_legend,
    colours,
    draw_dots,
    say,
    shortened,
    styled,
)
from ntsdr_scale.report.findings.outcomes import Curves
from ntsdr_scale.report.findings.survey import ReportData
from ntsdr_scale.sources.collection import as_collection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_ROWS, MAX_CURVES = 30, 10


def plot_class_scores(model: Predictor, X: Samples, y: Column = None, *, ax: Axes | None = None) -> Axes:
    """Draw the share of each class that is recognised, with its 95% interval, against what guessing would give."""
    table = _classified(model, X, y)[0].by_class()
    return _draw_scores(styled(ax), table[table["n_samples"] > 0], "recall", "share recognised", "classes")


def plot_group_scores(
    model: Predictor, X: Samples, y: Column = None, *, groups: Column = None, ax: Axes | None = None
) -> Axes:
    """Draw each group's accuracy with its 95% interval, or its root mean squared error, against chance."""
    survey = ReportData.of(model, X, y)
    survey = survey if groups is None else ReportData(model, as_collection(survey.data, groups=groups))
    if survey.data.groups is None:
        raise ValueError("This needs each sample's group. Pass groups, or use a store with an array groups.")
    score, meaning = ("accuracy", "accuracy") if survey.has_classes else ("rmse", "root mean squared error")
    return _draw_scores(styled(ax), survey.outcomes.tally.by_group(), score, meaning, "groups")


def plot_roc(model: Predictor, X: Samples, y: Column = None, *, ax: Axes | None = None) -> Axes:
    """Draw the ROC curve: of the rarer of two classes, or of each against the rest. Of many, the ten worst."""
    (tally, curves), ax = _classified(model, X, y), styled(ax)
    columns = [_rarer(tally)] if len(tally.names) == 2 else range(len(tally.names))
    found = {column: rates for column in columns if (rates := curves.roc(column))}
    if not found:
        return say(ax, "A ROC curve needs samples of two classes.")
    areas = {column: np.trapezoid(true, false) for column, (false, true) in found.items()}
    shown, lines = sorted(sorted(found, key=areas.__getitem__)[:MAX_CURVES]), []
    ax.plot([0, 1], [0, 1], "--", color=GREY, linewidth=1)
    for column, colour in zip(shown, colours(len(shown)), strict=True):
        lines += ax.plot(*found[column], color=colour, linewidth=1.4, clip_on=False)
    names = [f"{shortened(tally.names[column], 16)}: {areas[column]:.3f}" for column in shown]
    add_legend(ax, lines, names, "AUC" if len(shown) == len(found) else f"AUC, the {len(shown)} worst")
    ax.set(xlabel="false positive rate", ylabel="true positive rate", xlim=(0, 1), ylim=(0, 1))
    return ax


def plot_calibration(model: Predictor, X: Samples, y: Column = None, *, ax: Axes | None = None) -> Axes:
    """Draw how often a class is the true one, against the probability that the model gave it.

    The class is the rarer of two, or else the predicted one. The 95% intervals take the samples as independent.
    """
    (tally, curves), ax = _classified(model, X, y), styled(ax)
    counts, said, true = curves.calibration()
    named = "the predicted class"
    if len(tally.names) == 2:
        named = f"“{shortened(tally.names[_rarer(tally)], 20)}”"
        said, true = (said, true) if _rarer(tally) else (1 - said, 1 - true)
    tests = (binomtest(round(share * count), int(count)) for share, count in zip(true, counts, strict=True))
    low, high = np.transpose([test.proportion_ci(method="wilson") for test in tests])
    ax.plot([0, 1], [0, 1], "--", color=GREY, linewidth=1)
    ax.vlines(said, low, high, color=BLUE, alpha=0.4)
    ax.plot(said, true, "o-", color=BLUE, markersize=4, clip_on=False)
    ax.set_xlabel(f"probability given to {named}", parse_math=False)
    ax.set(ylabel="how often it is true", xlim=(0, 1), ylim=(0, 1))
    return ax


def plot_residuals(model: Predictor, X: Samples, y: Column = None, *, target: int = 0, ax: Axes | None = None) -> Axes:
    """Draw a regressor's errors against its predictions, for some thousands of samples."""
    survey = ReportData.of(model, X, y)
    if survey.y is None:
        raise ValueError("Residuals need the true responses. Pass y, or use a store with an array y.")
    if survey.has_classes or not isinstance(model, Predictor):
        raise TypeError(f"Residuals are a regressor's, and the model is a {type(model).__name__}. Give a regressor.")
    predicted, ax = survey.scores[0][:, target], styled(ax)
    ax.axhline(0, color=GREY)
    draw_dots(ax, predicted, survey.y[:, target] - predicted)
    ax.set(xlabel="prediction", ylabel="response minus prediction")
    return ax


def _classified(model: StreamingEstimator, X: Samples, y: Column) -> tuple[ClassificationMetrics, Curves]:
    outcomes = ReportData.of(model, X, y).outcomes
    if outcomes.curves is None or not isinstance(outcomes.tally, ClassificationMetrics):
        raise TypeError("This plot is for a classifier. For a regressor, use plot_residuals.")
    return outcomes.tally, outcomes.curves


def _rarer(tally: ClassificationMetrics) -> int:
    return int(tally.confusion[1].sum() <= tally.confusion[0].sum())


def _draw_scores(ax: Axes, table: pd.DataFrame, score: str, meaning: str, things: str) -> Axes:
    """Draw a row each. Of too many, those that are evenly spaced from the lowest score to the highest."""
    if table.empty:
        return say(ax, f"These samples have no {things} to compare.")
    if len(table) > MAX_ROWS:
        meaning += f"\n({MAX_ROWS} of {len(table):,} {things}, lowest to highest)"
        table = table.sort_values(score).iloc[np.linspace(0, len(table) - 1, MAX_ROWS).round().astype(int)]
    places = np.arange(len(table))
    if "low" in table:
        ax.hlines(places, table["low"], table["high"], color=BLUE, alpha=0.35, linewidth=4)
    lines = ax.plot(table[score], places, "o", color=BLUE, markersize=5, clip_on=False)
    lines += ax.plot(table["chance"], places, "|", color=ORANGE, markersize=9, markeredgewidth=2, clip_on=False)
    rows = zip(label_texts(table.index), table["n_samples"], strict=True)
    names = [f"{shortened(name, 18)} ({count:,})" for name, count in rows]
    ax.set_yticks(places, names, parse_math=False, fontsize="small")
    ax.set(xlabel=meaning, ylim=(len(table) - 0.5, -0.5), xlim=(0, None if score == "rmse" else 1))
    ax.grid(axis="y", alpha=0.25)
    add_legend(ax, lines, ["the model", "chance"])
    return ax
