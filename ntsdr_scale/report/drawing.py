"""What the plots share: axes, colors, scalp maps, and users' text drawn literally."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, cast

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.report.appearance import LabeledAxis, resized
from ntsdr_scale.sources.electrodes import match_names

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection
    from matplotlib.figure import Figure
    from mne import Info


Color = tuple[float, float, float]

BLUE = "#2b6cb0"
ORANGE = "#dd6b20"
GRAY = "#a0a7b1"
DIVERGING_CMAP = "RdBu_r"
MAX_LABEL_LENGTH = 32
MAX_TICKS = 64
MAX_POINTS = 400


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


def draw_message(ax: Axes, text: str) -> Axes:
    """Put a sentence in place of a plot."""
    ax.text(0.5, 0.5, text, ha="center", transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def shortened(text: object, max_length: int = MAX_LABEL_LENGTH) -> str:
    """Return printable text, with an ellipsis inside if it is too long."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text))
    tail = max_length // 3
    return shown if len(shown) <= max_length else f"{shown[: max_length - tail - 1]}…{shown[-tail:]}"


def axis_title(axis: LabeledAxis) -> str:
    return shortened(axis.name) + (f" ({shortened(axis.unit)})" if axis.unit else "")


def label_entries(ax: Axes, axis: LabeledAxis) -> None:
    """Name the x axis, on which the entries stand at ``axis.positions``."""
    if axis.labels:
        step = -(-axis.length // MAX_TICKS)
        size = "xx-small" if axis.length > 40 else "x-small" if axis.length > 24 else "small"
        texts = [shortened(label, 20) for label in axis.labels[::step]]
        upright = len(texts) * max(map(len, texts)) > 40  # each label has the same room
        ax.set_xticks(axis.positions[::step], texts, parse_math=False, rotation=90 * upright, fontsize=size)
    elif axis.values is None:
        ax.locator_params("x", integer=True)
    ax.set_xlabel(axis_title(axis), parse_math=False)


def draw_heatmap(
    ax: Axes, values: Array, axis: LabeledAxis, names: Sequence[str], meaning: str, min_limit: float = 0
) -> None:
    """Draw signed ``values`` (len(names), axis.length) as rows of color."""
    positions = axis.positions
    limit = max(min_limit, np.abs(values).max(initial=0)) or 1
    middles = (positions[1:] + positions[:-1]) / 2
    ends = 2 * positions[[0, -1]] - middles[[0, -1]] if axis.length > 1 else positions + [-0.5, 0.5]
    edges = np.concatenate([ends[:1], middles, ends[1:]]), np.arange(len(names) + 1) - 0.5
    mesh = ax.pcolormesh(*edges, values, cmap=DIVERGING_CMAP, vmin=-limit, vmax=limit, rasterized=True)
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


def colors(count: int) -> list[Color]:
    """Return up to twenty colors that can be told apart, the strong ones first."""
    pairs = require("matplotlib", "plot").colormaps["tab20"].colors
    return [*pairs[::2], *pairs[1::2]][:count]


def tile_aspect(tile: Array) -> Array:
    """Return a tile's height and width in units of its shorter side."""
    return np.divide(tile.shape[:2], min(tile.shape[:2]))


def draw_tiles(ax: Axes, titles: Sequence[str], rows: Sequence[Sequence[tuple[Array, Sequence[str]]]]) -> None:
    """Draw rows of equal RGB tiles, each with lines of text below it."""
    height, width = tile_aspect(rows[0][0][0])
    lines = max(len(caption) for row in rows for _, caption in row)
    across = width + 0.12
    down = height + 0.12 + 0.2 * lines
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


MONTAGES = "colin27_1005", "standard_1005"  # one montage, as newer and older releases of MNE name it
MIN_ELECTRODES = 4


@dataclass(frozen=True, eq=False)
class Scalp:
    """The electrodes of the 10-05 system among some channels."""

    info: Info
    channels: list[int]  # those that have a position, in the order of ``info``


def find_scalp(labels: list[str] | None) -> Scalp | None:
    """Return None without MNE, or unless at least half of the channels are known electrodes."""
    if not labels or not find_spec("mne"):
        return None
    mne = require("mne", "files")
    available = mne.channels.get_builtin_montages()
    montage = mne.channels.make_standard_montage(next(name for name in MONTAGES if name in available))
    # T3 and T7 are one position, and MNE refuses two channels there.
    by_position = {tuple(xyz.round(4)): name for name, xyz in reversed(montage.get_positions()["ch_pos"].items())}
    names = list(by_position.values())
    matches = zip(match_names(names, labels), names, strict=True)
    found = {channel: name for channel, name in matches if channel is not None}
    if len(found) < max(MIN_ELECTRODES, len(labels) / 2):
        return None
    return Scalp(mne.create_info(list(found.values()), 1.0, "eeg").set_montage(montage, verbose="error"), list(found))


def draw_scalp(ax: Axes, scalp: Scalp, values: Array) -> None:
    shown = values[scalp.channels]
    limit = np.abs(shown).max() or 1
    style = {"cmap": DIVERGING_CMAP, "vlim": (-limit, limit), "contours": 0, "res": 48}
    require("mne.viz", "files").plot_topomap(shown, scalp.info, axes=ax, show=False, **style)
