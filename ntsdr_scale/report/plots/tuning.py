"""How the settings were chosen, and what the landmarks cost."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from ntsdr_scale.estimators.base import StreamingEstimator
from ntsdr_scale.evaluation.wording import setting_text
from ntsdr_scale.report.drawing import BLUE, GREY, ORANGE, say, shortened, styled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LONGEST_CHANGE = 60


def plot_tuning(model: StreamingEstimator, stage: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the scores of what a stage of the tuning tried, and mark its choice.

    ``stage`` is "search" (the refined solver's settings), "eta" or "epsilon"; by default the first that took place.
    """
    if stage not in (None, "search", "eta", "epsilon"):
        raise ValueError(f"stage={stage!r} is not known. Choose 'search', 'eta' or 'epsilon'.")
    stages, ax = tuning_stages(model), styled(ax)
    stage = stage or next(iter(stages), None)
    if stage is None or stage not in stages:
        return say(ax, "Nothing was tuned here.")
    tried = stages[stage]
    chosen = tried[tried["chosen"]]
    if stage == "search":
        ax.axvline(tried["score"].iloc[0], color=GREY, linestyle="--", linewidth=1)
        ax.errorbar(tried["score"], tried.index, xerr=2 * tried["standard_error"], fmt="o", color=BLUE, ecolor=GREY)
        marks = chosen["score"], chosen.index
        ax.set_yticks(tried.index, _changes(tried), fontsize="small" if len(tried) < 20 else "x-small")
        ax.set(xlabel="held-out loss (lower is better)", ylim=(len(tried) - 0.5, -0.5))
        ax.grid(axis="y", alpha=0.25)
    else:
        best = tried.groupby("ridge")["score"].min()
        ax.plot(tried["ridge"], tried["score"], ".", color=GREY)
        ax.plot(best.index, best, "o-", color=BLUE, markersize=4)
        marks = chosen["ridge"], chosen["score"]
        several = " of the first mode" if len(best) < len(tried) else ""
        ax.set(xscale="log", xlabel=f"ridge {stage}{several}", ylabel="estimated loss")
    ax.plot(*marks, "o", color=ORANGE, markersize=9, label="chosen", zorder=3)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    return ax


def plot_comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the table of ``compare``: the agreement with exact mode, and the score, against the landmarks."""
    ax, counts = styled(ax), table["n_landmarks"]
    places = range(len(counts))
    ax.plot(places, table["canonical_correlation"], "o-", color=BLUE, label="smallest canonical correlation")
    ax.plot(places, table["distance_correlation"], "s-", color=GREY, label="distance correlation")
    ax.plot(places, table["score"], "^-", color=ORANGE, label="held-out score")
    if "exact" in table.attrs:
        ax.axhline(table.attrs["exact"]["score"], color=ORANGE, linestyle="--", label="score of exact mode")
    ax.set_xticks(places, list(map(setting_text, counts)))
    ax.set(xlabel="landmarks a mode", ylabel="correlation, or score")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def tuning_stages(model: StreamingEstimator) -> dict[str, pd.DataFrame]:
    """Return what each stage tried, with the columns score and chosen, and for a ridge its value."""
    candidates, path, stages = model.candidates_, model.ridge_path_, {}
    if "stage" in candidates:
        for stage, tried in candidates.groupby("stage", sort=False):
            stages[stage] = tried.assign(ridge=[ridges[0] for ridges in tried[stage]])
    elif len(candidates):
        stages["search"] = candidates
    if len(path):
        stages["eta"] = path.assign(ridge=path["eta"], chosen=path.index == path["score"].idxmin())
    return {stage: tried for stage, tried in stages.items() if len(tried) > 1}


def _changes(tried: pd.DataFrame) -> list[str]:
    """Name each candidate by where it differs from the first of its decomposition, which has the plain settings."""
    settings = tried.loc[:, :"score"].drop(columns="score")
    mixed = "decomposition" in settings and settings["decomposition"].nunique() > 1
    firsts: dict[object, dict[object, str]] = {}
    names = []
    for row in settings.to_dict("records"):
        texts = {name: _text(value) for name, value in row.items() if value is not None and value == value}
        first = firsts.setdefault(row.get("decomposition"), texts)
        changed = [
            f"{str(name).removesuffix('_shape')} {text}" for name, text in texts.items() if text != first.get(name)
        ]
        start = f"{row['decomposition']}: " if mixed else ""
        names.append(shortened(start + (", ".join(changed) or "plain settings"), LONGEST_CHANGE))
    return names


def _text(value: object) -> str:
    if isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple):
        return f"{len(value)} from {value[0][0]:g} to {value[-1][-1]:g}"
    return setting_text(value)
