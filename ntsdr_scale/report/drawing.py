"""What the plots share: axes, colours, and users' text drawn as it is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.report.findings.appearance import Axis, resized
from ntsdr_scale.storage.output import StrPath, staged

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection
    from matplotlib.figure import Figure

Colour = tuple[float, float, float]
BLUE, ORANGE, GREY = "#2b6cb0", "#dd6b20", "#a0a7b1"
SIGNED_COLOURS = "RdBu_r"
LONGEST_LABEL, MAX_TICKS, MAX_POINTS = 32, 64, 400
PICTURE_SUFFIXES = ".png", ".svg", ".pdf"


def new_axes(width: float, height: float) -> Axes:
    """Return the axes of a figure that needs no display and that pyplot does not keep."""
    return require("matplotlib.figure", "plot").Figure((width, height), layout="constrained").add_subplot()


def styled(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """Return ``ax``, or the axes of a new pyplot figure, without its box."""
    axes = ax or require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained").add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def figure_of(ax: Axes) -> Figure:
    return cast("Figure", ax.get_figure(root=True))


def save_picture(ax: Axes, path: StrPath, *, overwrite: bool) -> None:
    with staged(path, kind=None, overwrite=overwrite) as draft:
        figure_of(ax).savefig(draft, format=str(path).rpartition(".")[2].lower(), dpi=120)


def say(ax: Axes, text: str) -> Axes:
    """Put a sentence in place of a plot."""
    ax.text(0.5, 0.5, text, ha="center", transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def shortened(text: object, longest: int = LONGEST_LABEL) -> str:
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text))
    tail = longest // 3
    return shown if len(shown) <= longest else f"{shown[: longest - tail - 1]}…{shown[-tail:]}"


def axis_title(axis: Axis) -> str:
    return shortened(axis.name) + (f" ({shortened(axis.unit)})" if axis.unit else "")


def label_entries(ax: Axes, axis: Axis) -> None:
    """Name the x axis, on which the entries stand at ``axis.places``."""
    if axis.labels:
        step = -(-axis.length // MAX_TICKS)
        size = "xx-small" if axis.length > 40 else "x-small" if axis.length > 24 else "small"
        texts = [shortened(label, 20) for label in axis.labels[::step]]
        upright = sum(map(len, texts)) > 40
        ax.set_xticks(axis.places[::step], texts, parse_math=False, rotation=90 * upright, fontsize=size)
    elif axis.values is None:
        ax.locator_params("x", integer=True)
    ax.set_xlabel(axis_title(axis), parse_math=False)


def draw_rows(ax: Axes, values: Array, axis: Axis, names: Sequence[str], meaning: str, least_limit: float = 0) -> None:
    """Draw signed ``values`` (len(names), axis.length) as rows of colour."""
    places, limit = axis.places, max(least_limit, np.abs(values).max(initial=0)) or 1
    middles = (places[1:] + places[:-1]) / 2
    ends = 2 * places[[0, -1]] - middles[[0, -1]] if axis.length > 1 else places + [-0.5, 0.5]
    edges = np.concatenate([ends[:1], middles, ends[1:]]), np.arange(len(names) + 1) - 0.5
    mesh = ax.pcolormesh(*edges, values, cmap=SIGNED_COLOURS, vmin=-limit, vmax=limit, rasterized=True)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_yticks(range(len(names)), list(map(shortened, names)), parse_math=False)
    label_entries(ax, axis)
    ax.figure.colorbar(mesh, ax=ax, label=meaning, pad=0.02, aspect=12)


def thinned(*lines: Array) -> list[Array]:
    """Average long lines down to as many points as can be seen."""
    return [resized(line, (min(len(line), MAX_POINTS),)) for line in lines]


def add_legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str], title: str | None = None) -> None:
    """Set the texts afterwards, since matplotlib drops a label that starts with _ and reads $ as mathematics."""
    short = sum(map(len, labels)) + len(title or "") < 44 and len(labels) <= 4
    legend = ax.legend(
        handles,
        ["-"] * len(labels),
        loc="lower left" if short else "center left",
        bbox_to_anchor=(0, 1) if short else (1.02, 0.5),
        ncols=len(labels) if short else 1,
        title=title,
        title_fontsize="small",
        alignment="left",
        frameon=False,
        handlelength=1,
        borderaxespad=0,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=shortened(label), parse_math=False, fontsize="x-small" if len(labels) > 12 else "small")
    for handle in filter(None, legend.legend_handles):
        handle.set_alpha(1)


def colours(count: int) -> list[Colour]:
    """Return up to twenty colours that can be told apart, the strong ones first."""
    pairs = require("matplotlib", "plot").colormaps["tab20"].colors
    return [*pairs[::2], *pairs[1::2]][:count]


def draw_tiles(ax: Axes, titles: Sequence[str], rows: Sequence[Sequence[tuple[Array, Sequence[str]]]]) -> None:
    """Draw rows of equal RGB tiles, each with lines of text below it."""
    height, width = rows[0][0][0].shape[:2]
    height, width = height / min(height, width), width / min(height, width)
    lines = max(len(caption) for row in rows for _, caption in row)
    across, down = width + 0.12, height + 0.12 + 0.2 * lines
    for index, row in enumerate(rows):
        for column, (tile, caption) in enumerate(row):
            left, top = column * across, index * down
            ax.imshow(tile, extent=(left, left + width, top + height, top), interpolation="nearest")
            text = "\n".join(shortened(line, round(16 * width)) for line in caption)
            ax.text(left + width / 2, top + height + 0.03, text, ha="center", va="top", size=6, parse_math=False)
    ax.set(xlim=(0, max(map(len, rows)) * across), ylim=(len(rows) * down, 0), xticks=[])
    ax.set_yticks(np.arange(len(rows)) * down + height / 2, list(map(shortened, titles)), parse_math=False)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def draw_dots(ax: Axes, x: Array, y: Array, shades: Array | str = BLUE) -> PathCollection:
    size = float(np.clip(20_000 / len(x), 6, 30))
    return ax.scatter(x, y, size, shades, alpha=0.75, linewidths=0, rasterized=True)
