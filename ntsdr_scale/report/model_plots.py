"""Plots of the model itself: its modes, its spectrum, its tuning, and what its approximations cost."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.estimators.base import Samples, StreamingEstimator
from ntsdr_scale.evaluation.wording import SCORE_NAMES, setting_text
from ntsdr_scale.features.protocol import Mode
from ntsdr_scale.report.appearance import LabeledAxis, TileRenderer
from ntsdr_scale.report.data import ReportData
from ntsdr_scale.report.drawing import (
    BLUE,
    DIVERGING_CMAP,
    GRAY,
    ORANGE,
    draw_heatmap,
    draw_message,
    draw_tiles,
    shortened,
    styled,
)
from ntsdr_scale.report.evidence import extreme_terms, mode_patterns, values_at_coordinates, values_at_indicators

if TYPE_CHECKING:
    from matplotlib.axes import Axes

N_EXTREME_TERMS = 4
MAX_BARS = 40
MAX_CANDIDATE_NAME = 60


def plot_mode(
    model: StreamingEstimator, X: Samples, mode: int, *, n_functions: int = 6, ax: Axes | None = None
) -> Axes:
    """Plot what a mode's first functions respond to.

    For an axis of the sample or a channel pattern, a row is a function and a column an entry. The color is the
    correlation, over the terms of X, of the function with the entry's value or with its size (absolute value),
    whichever is the stronger for that function. Whitening and projection are undone. For patches and windows, a row
    holds those of X at which the function is lowest and highest. For places and bands, the color is its value.

    Parameters
    ----------
    model : fitted estimator
        A reducer, a classifier or a regressor.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    mode : int
        The index of the mode in ``model.feature_map_.modes``.
    n_functions : int, default=6
        Maximum number of functions.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    modes = model.feature_map_.modes
    if not 0 <= mode < len(modes):
        raise ValueError(f"mode={mode!r} does not exist. The samples have modes 0 to {len(modes) - 1}.")
    data = ReportData.of(model, X)
    ax = styled(ax)
    kind = modes[mode].kind
    if kind == "opaque":
        return draw_message(ax, "This mode's vectors cannot be drawn.")
    if kind == "pieces":
        _draw_extremes(ax, data, extreme_terms(model, data.samples, mode, n_functions, N_EXTREME_TERMS))
    elif kind == "entries":
        patterns, kinds = mode_patterns(model, data.samples, mode, n_functions)
        names = [f"{name} ({kind})" for name, kind in zip(_function_names(patterns), kinds, strict=True)]
        draw_heatmap(ax, patterns, mode_axis(data, modes[mode]), names, "correlation", 0.1)
    else:
        values = (values_at_indicators if kind == "indicators" else values_at_coordinates)(model, mode, n_functions)
        if values.ndim == 2:
            draw_heatmap(ax, values, mode_axis(data, modes[mode]), _function_names(values), "value")
        else:
            images = require("matplotlib", "plot").colormaps[DIVERGING_CMAP]((values + 1) / 2)
            tiles = [(image, [name]) for image, name in zip(images, _function_names(values), strict=True)]
            rows = [tiles[start : start + 3] for start in range(0, len(tiles), 3)]
            draw_tiles(ax, [""] * len(rows), rows)
    return ax


def plot_spectrum(model: StreamingEstimator, *, ax: Axes | None = None) -> Axes:
    """Plot the share of the signal that each predictor explains by itself, largest first.

    Parameters
    ----------
    model : fitted estimator
        A reducer, a classifier or a regressor.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    spectrum = model.spectrum_
    order = np.argsort(-spectrum, kind="stable")[:MAX_BARS]
    ax = styled(ax)
    ax.bar(range(len(order)), 100 * spectrum[order], color=BLUE)
    ax.set_xticks(range(len(order)), order + 1, fontsize="x-small" if len(order) > 16 else None)
    ax.tick_params("x", labelrotation=90 if len(order) > 24 else 0)
    margin = max(0.7, (6 - len(order)) / 2)
    name = "predictor" if len(order) == len(spectrum) else f"predictor (the largest {len(order)} of {len(spectrum)})"
    ax.set(xlabel=name, ylabel="share of the signal (%)", xlim=(-margin, len(order) - 1 + margin))
    return ax


def plot_tuning(model: StreamingEstimator, stage: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the scores of what a stage of the tuning tried, and mark its choice.

    Parameters
    ----------
    model : fitted estimator
        A reducer, a classifier or a regressor.
    stage : {"search", "eta", "epsilon"}, default=None
        The search over the feature map's settings, or a ridge. By default the first stage that took place.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    stages = tuning_stages(model)
    if stage not in (None, "search", "eta", "epsilon", *stages):
        raise ValueError(f"stage={stage!r} is not known. Choose 'search', 'eta' or 'epsilon'.")
    ax = styled(ax)
    stage = stage or next(iter(stages), None)
    if stage is None or stage not in stages:
        return draw_message(ax, "Nothing was tuned here.")
    tried = stages[stage]
    chosen = tried[tried["chosen"]]
    if stage == "search":
        ax.axvline(tried["score"].iloc[0], color=GRAY, linestyle="--", linewidth=1)
        ax.errorbar(tried["score"], tried.index, xerr=2 * tried["standard_error"], fmt="o", color=BLUE, ecolor=GRAY)
        ax.set_yticks(tried.index, _candidate_names(tried), fontsize="small" if len(tried) < 20 else "x-small")
        ax.set(xlabel="held-out loss (lower is better)", ylim=(len(tried) - 0.5, -0.5))
        ax.grid(axis="y", alpha=0.25)
        marks = chosen["score"], chosen.index
    else:
        best = tried.groupby("ridge")["score"].min()
        ax.plot(tried["ridge"], tried["score"], ".", color=GRAY)
        ax.plot(best.index, best, "o-", color=BLUE, markersize=4)
        which = " of the first mode" if len(best) < len(tried) else ""
        ax.set(xscale="log", xlabel=f"ridge {stage}{which}", ylabel="estimated loss")
        marks = chosen["ridge"], chosen["score"]
    ax.plot(*marks, "o", color=ORANGE, markersize=9, label="chosen", zorder=3)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    return ax


def plot_comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot the agreement with exact mode, and the score, against the number of landmarks.

    Parameters
    ----------
    table : DataFrame
        The result of ``compare``.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    ax = styled(ax)
    positions = range(len(table))
    ax.plot(positions, table["canonical_correlation"], "o-", color=BLUE, label="smallest canonical correlation")
    ax.plot(positions, table["distance_correlation"], "s-", color=GRAY, label="distance correlation")
    ax.plot(positions, table["score"], "^-", color=ORANGE, label="held-out score")
    if "exact" in table.attrs:
        ax.axhline(table.attrs["exact"]["score"], color=ORANGE, linestyle="--", label="score of exact mode")
    ax.set_xticks(positions, list(map(setting_text, table["n_landmarks"])))
    ax.set(xlabel="landmarks per mode", ylabel="correlation, or score")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def plot_convergence(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot the held-out score against the time of a fit, with a point and a 95% interval for each capacity.

    Parameters
    ----------
    table : DataFrame
        The result of ``convergence``.
    ax : matplotlib Axes, default=None
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ax : matplotlib Axes
    """
    ax = styled(ax)
    ax.axhline(table["score"].iloc[-1], color=GRAY, linestyle="--", linewidth=1)
    ax.vlines(table["seconds"], table["low"], table["high"], color=BLUE, alpha=0.3, linewidth=4)
    ax.plot(table["seconds"], table["score"], "o-", color=BLUE)
    for index, row in enumerate(table.itertuples()):
        text = f"{row.capacity:g}" if index else f"capacity {row.capacity:g}"
        ax.annotate(text, (row.seconds, row.score), (6, -13), textcoords="offset points", fontsize="small")
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(require("matplotlib.ticker", "plot").LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params("x", which="minor", labelbottom=False)
    metric = SCORE_NAMES.get(table.attrs.get("metric"), "score")
    ax.set(xlabel="time of a fit (s)", ylabel=f"held-out {metric}", xmargin=0.1)
    ax.set_title(textwrap.fill(table.attrs.get("advice", ""), 90), fontsize="small", loc="left")
    return ax


def tuning_stages(model: StreamingEstimator) -> dict[str, pd.DataFrame]:
    """Return what each stage tried, with the columns score and chosen, and for a ridge its value."""
    candidates = model.candidates_
    path = model.ridge_path_
    stages = {}
    if "stage" in candidates:
        for stage, tried in candidates.groupby("stage", sort=False):
            stages[stage] = tried.assign(ridge=[np.ravel(ridges)[0] for ridges in tried[stage]])
    elif len(candidates):
        stages["search"] = candidates
    if len(path):
        stages["eta"] = path.assign(ridge=path["eta"], chosen=path.index == path["score"].idxmin())
    return {stage: tried for stage, tried in stages.items() if len(tried) > 1}


def mode_axis(data: ReportData, mode: Mode) -> LabeledAxis:
    """Return the axis along which a mode's entries are drawn."""
    if mode.axis is not None:
        return data.appearance.axes[mode.axis]
    if mode.kind == "indicators" and data.model.feature_map_.evidence_layout.of_power:
        return data.bands
    return LabeledAxis(int(np.prod(mode.shape)), mode.name or "entry")


def _function_names(functions: Array) -> list[str]:
    return [f"f{index + 1}" for index in range(len(functions))]


def _draw_extremes(ax: Axes, data: ReportData, terms: Array) -> None:
    """``terms`` (n_functions, count, ...) have the axes of a sample."""
    n_functions, count, *shape = terms.shape
    pieces = data.appearance.channels_last(terms.reshape(-1, *shape), tuple(shape))
    if data.appearance.kind == "series":
        pieces = pieces - pieces.mean(axis=1, keepdims=True)
    renderer = TileRenderer.fit(data.appearance.kind, pieces)
    rows = [[(renderer.tile(piece), ()) for piece in row] for row in np.split(pieces, n_functions)]
    draw_tiles(ax, _function_names(terms), rows)
    ax.set_xticks(np.array([0.25, 0.75]) * ax.get_xlim()[1], ["← lowest", "highest →"])


def _candidate_names(tried: pd.DataFrame) -> list[str]:
    """Name each candidate by where it differs from the first of its decomposition, which has the default settings."""
    settings = tried.loc[:, :"score"].drop(columns="score")
    is_mixed = "decomposition" in settings and settings["decomposition"].nunique() > 1
    defaults: dict[object, dict[object, str]] = {}
    names = []
    for row in settings.to_dict("records"):
        texts = {name: _brief_text(value) for name, value in row.items() if value is not None and value == value}
        default = defaults.setdefault(row.get("decomposition"), texts)
        changes = [
            f"{str(name).removesuffix('_shape')} {text}" for name, text in texts.items() if text != default.get(name)
        ]
        prefix = f"{row['decomposition']}: " if is_mixed else ""
        names.append(shortened(prefix + (", ".join(changes) or "defaults"), MAX_CANDIDATE_NAME))
    return names


def _brief_text(value: object) -> str:
    if isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple):
        return f"{len(value)} from {value[0][0]:g} to {value[-1][-1]:g}"
    return setting_text(value)
