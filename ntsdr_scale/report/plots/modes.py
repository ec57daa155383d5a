"""What each mode's functions respond to."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.estimators.base import Samples, StreamingEstimator
from ntsdr_scale.features.protocol import Mode
from ntsdr_scale.report.drawing import SIGNED_COLOURS, draw_rows, draw_tiles, styled
from ntsdr_scale.report.findings import modes
from ntsdr_scale.report.findings.appearance import sample_axes
from ntsdr_scale.report.findings.signals import band_axis
from ntsdr_scale.report.findings.survey import ReportData
from ntsdr_scale.report.tiles import Painter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLACES = "place", "slice", "row", "column", "time"  # the modes whose vectors are coordinates
EXTREMES = 4


def plot_mode(
    model: StreamingEstimator, X: Samples, mode: int, *, n_functions: int = 6, ax: Axes | None = None
) -> Axes:
    """Draw what a mode's first functions respond to.

    For an axis of the sample or a channel pattern, a row is a function and a column an entry. The colour is the
    correlation, over the terms of X, of the function with the entry's value or with its size (absolute value),
    whichever is the stronger for that function. Whitening and projection are undone. For patches and windows, a row
    holds those of X at which the function is lowest and highest. For places and bands, the colour is its value.
    """
    described = model.feature_map_.modes
    if not 0 <= mode < len(described):
        raise ValueError(f"mode={mode!r} does not exist. The samples have modes 0 to {len(described) - 1}.")
    about, survey, ax = described[mode], ReportData.of(model, X), styled(ax)
    style = mode_style(about)
    if style == "examples":
        _draw_extremes(ax, survey, modes.extreme_terms(model, survey.samples, mode, n_functions, EXTREMES))
    elif style == "correlations":
        patterns, kinds = modes.mode_patterns(model, survey.samples, mode, n_functions)
        names = [f"{name} ({kind})" for name, kind in zip(_names(patterns), kinds, strict=True)]
        draw_rows(ax, patterns, sample_axes(model)[about.axis or 0], names, "correlation", 0.1)
    elif about.name not in PLACES:
        values = modes.values_at_indicators(model, mode, n_functions)
        draw_rows(ax, values, band_axis(survey), _names(values), "value")
    elif about.axis is not None:
        values = modes.values_at_places(model, mode, n_functions)
        draw_rows(ax, values, survey.appearance.axes[about.axis], _names(values), "value")
    else:
        values = modes.values_at_places(model, mode, n_functions)
        tiles = require("matplotlib", "plot").colormaps[SIGNED_COLOURS]((values + 1) / 2)
        named = [(tile, [name]) for tile, name in zip(tiles, _names(values), strict=True)]
        rows = [named[start : start + 3] for start in range(0, len(named), 3)]
        draw_tiles(ax, [""] * len(rows), rows)
    return ax


def mode_style(mode: Mode) -> str:
    """Return what ``plot_mode`` shows of this mode: "correlations", "examples" or "values"."""
    if mode.name in PLACES or (mode.axis is None and len(mode.shape) == 1):
        return "values"
    return "examples" if mode.axis is None else "correlations"


def _names(functions: Array) -> list[str]:
    return [f"f{index + 1}" for index in range(len(functions))]


def _draw_extremes(ax: Axes, survey: ReportData, terms: Array) -> None:
    """``terms`` (n_functions, count, ...) have the axes of a sample."""
    appearance, flat = survey.appearance, terms.reshape(-1, *terms.shape[2:])
    places = np.add(appearance.place_axes, 1)
    flat = np.moveaxis(flat, places, np.arange(len(places)) + 1)
    flat = flat.reshape(*flat.shape[: len(places) + 1], -1)
    if appearance.kind == "series":
        flat = flat - flat.mean(axis=1, keepdims=True)
    painter = Painter.suiting(appearance.kind, flat)
    tiles = np.reshape([painter.tile(each) for each in flat], (*terms.shape[:2], *painter.tile(flat[0]).shape))
    draw_tiles(ax, _names(terms), [[(tile, []) for tile in row] for row in tiles])
    ax.set_xticks(np.array([0.25, 0.75]) * ax.get_xlim()[1], ["← lowest", "highest →"])
