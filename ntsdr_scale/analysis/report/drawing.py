"""What the plots share: axes, colours, and users' text drawn as it is."""

from collections.abc import Sequence
from typing import Any

from ntsdr_scale.extras import require
from ntsdr_scale.io.output import StrPath, staged

BLUE, ORANGE, GREY = "#2b6cb0", "#dd6b20", "#a0a7b1"
LONGEST_LABEL = 32
PICTURE_SUFFIXES = ".png", ".svg", ".pdf"


def new_axes(width: float, height: float) -> Any:
    """Return the axes of a figure that needs no display and that pyplot does not keep."""
    return require("matplotlib.figure", "plot").Figure((width, height), layout="constrained").add_subplot()


def styled(ax: Any) -> Any:
    """Return ``ax``, or the axes of a new pyplot figure, without its box."""
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").figure(layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def save_picture(ax: Any, path: StrPath, *, overwrite: bool) -> None:
    with staged(path, kind=None, overwrite=overwrite) as draft:
        ax.figure.savefig(draft, format=str(path).rpartition(".")[2].lower(), dpi=120)


def shortened(text: object) -> str:
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return shown if len(shown) <= LONGEST_LABEL else f"{shown[: LONGEST_LABEL - 11]}…{shown[-10:]}"


def add_legend(ax: Any, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Set the texts afterwards, since matplotlib drops a label that starts with _ and reads $ as mathematics."""
    legend = ax.legend(
        handles, ["-"] * len(labels), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, markerscale=2
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=shortened(label), parse_math=False, fontsize="small" if len(labels) > 12 else "medium")
    for handle in legend.legend_handles:
        handle.set_alpha(1)


def colours(count: int) -> list[Any]:
    """Return up to twenty colours that can be told apart, the strong ones first."""
    pairs = require("matplotlib", "plot").colormaps["tab20"].colors
    return [*pairs[::2], *pairs[1::2]][:count]
