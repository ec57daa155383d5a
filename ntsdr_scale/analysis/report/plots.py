"""Pictures of a fitted model. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from typing import Any

import numpy as np
import pandas as pd

from ntsdr_scale.analysis.report.drawing import BLUE, GREY, ORANGE, add_legend, colours, shortened, styled
from ntsdr_scale.analysis.report.patterns import mode_patterns
from ntsdr_scale.analysis.wording import label_text, setting_text
from ntsdr_scale.arrays import Array
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.sampling import spread_rows, take_rows
from ntsdr_scale.sources.values import responses

PLOTTED_ROWS, PLOTTED_BYTES = 4000, 2**26
PATTERN_ROWS, PATTERN_BYTES = 1000, 2**24
MOST_COLOURS, MOST_BARS, MOST_TICKS = 20, 40, 64


def plot_predictors(model: Any, X: Any, y: Any = None, *, which: Any = None, ax: Any = None) -> Any:
    """Draw the predictors of some thousands of samples, coloured by the response, or by the first of several.

    ``which`` holds one or two columns of ``transform``; by default the two that explain most. The axes count from 1.
    A single predictor gives a histogram for each class, or is drawn against a continuous response.
    """
    spectrum = model.spectrum_
    columns = np.argsort(-spectrum, kind="stable")[:2] if which is None else np.ravel(which)
    if len(columns) not in (1, 2) or not np.isin(columns, range(len(spectrum))).all():
        raise ValueError(f"which={which!r} is impossible. Give one or two columns from 0 to {len(spectrum) - 1}.")
    part = plotted_part(model, X, y)
    points, classes, ax = model.transform(part, lazy=False)[:, columns], hasattr(model, "classes_"), styled(ax)
    y = None if part.y is None else responses(part.y.array, range(len(part)), "y", classes)
    if y is not None and not classes:
        name = "response" if y.shape[1] == 1 else "first response"
        if len(columns) == 1:
            ax.scatter(points[:, 0], y[:, 0], color=BLUE, **_dots(len(y)))
            ax.set_ylabel(name)
        else:
            ax.figure.colorbar(ax.scatter(*points.T, c=y[:, 0], **_dots(len(y))), ax=ax, label=name)
    else:
        _draw_classes(ax, points, y)
    for label, column in zip((ax.set_xlabel, ax.set_ylabel), columns, strict=False):
        label(f"predictor {column + 1}")
    return ax


def plot_spectrum(model: Any, *, ax: Any = None) -> Any:
    """Draw the share of the signal that each predictor explains by itself, largest first."""
    spectrum, ax = model.spectrum_, styled(ax)
    order = np.argsort(-spectrum, kind="stable")[:MOST_BARS]
    ax.bar(range(len(order)), 100 * spectrum[order], color=BLUE)
    ax.set_xticks(range(len(order)), order + 1, fontsize="x-small" if len(order) > 16 else None)
    ax.tick_params("x", labelrotation=90 if len(order) > 24 else 0)
    margin = max(0.7, (6 - len(order)) / 2)
    name = "predictor" if len(order) == len(spectrum) else f"predictor (the largest {len(order)} of {len(spectrum)})"
    ax.set(xlabel=name, ylabel="share of the signal (%)", xlim=(-margin, len(order) - 1 + margin))
    return ax


def plot_mode(model: Any, X: Any, mode: int, *, n_functions: int = 6, ax: Any = None) -> Any:
    """Draw what a mode's first functions respond to: a row a function, a column an entry such as a channel or a time.

    The colour is the correlation, over the components of X, of the function with the entry's value or with its size
    (absolute value), whichever is the stronger for that function. Whitening and projection are undone.
    """
    about = mode_descriptions(model)
    if not 0 <= mode < len(about):
        raise ValueError(f"mode={mode!r} does not exist. The samples have modes 0 to {len(about) - 1}.")
    part = plotted_part(model, X, None, PATTERN_ROWS, PATTERN_BYTES)
    (patterns, kinds), ax = mode_patterns(model, part, mode, n_functions), styled(ax)
    count, length = patterns.shape
    name, labels, values, unit = (about[mode].get(key) for key in ("name", "labels", "values", "unit"))
    limit, places = max(0.1, np.abs(patterns).max(initial=0)), np.arange(length)
    if values is not None and not labels:
        steps = np.diff(values) if np.asarray(values).dtype.kind in "iuf" else np.zeros(1)
        places, labels = (np.array(values), None) if (steps > 0).all() else (places, list(map(setting_text, values)))
    middles = (places[1:] + places[:-1]) / 2
    ends = 2 * places[[0, -1]] - middles[[0, -1]] if length > 1 else places + [-0.5, 0.5]
    edges = np.concatenate([ends[:1], middles, ends[1:]]), np.arange(count + 1) - 0.5
    mesh = ax.pcolormesh(*edges, patterns, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True)
    ax.set_ylim(count - 0.5, -0.5)
    ax.set_yticks(range(count), [f"f{index + 1} ({kind})" for index, kind in enumerate(kinds)])
    if labels:
        ticks = places[:: -(-length // MOST_TICKS)]
        style = {"rotation": 90, "fontsize": "x-small" if len(ticks) > 24 else "small"} if length > 6 else {}
        ax.set_xticks(ticks, [shortened(labels[tick]) for tick in ticks], parse_math=False, **style)
    elif values is None:
        ax.locator_params("x", integer=True)
    ax.set_xlabel(shortened(name) + (f" ({shortened(unit)})" if unit else ""), parse_math=False)
    ax.figure.colorbar(mesh, ax=ax, label="correlation", pad=0.02, aspect=12)
    return ax


def plot_tuning(model: Any, stage: str | None = None, *, ax: Any = None) -> Any:
    """Draw the scores of what a stage of the tuning tried, and mark its choice.

    ``stage`` is "search" (the refined solver's settings), "eta" or "epsilon"; by default the first that took place.
    """
    if stage not in (None, "search", "eta", "epsilon"):
        raise ValueError(f"stage={stage!r} is not known. Choose 'search', 'eta' or 'epsilon'.")
    stages, ax = tuning_stages(model), styled(ax)
    stage = stage or next(iter(stages), None)
    if stage not in stages:
        ax.text(0.5, 0.5, "Nothing was tuned here.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax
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


def plot_comparison(table: pd.DataFrame, *, ax: Any = None) -> Any:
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


def plot_residuals(model: Any, X: Any, y: Any = None, *, target: int = 0, ax: Any = None) -> Any:
    """Draw a regressor's errors against its predictions, for some thousands of samples."""
    part = plotted_part(model, X, y)
    if part.y is None:
        raise ValueError("Residuals need the true responses. Pass y, or use a store with an array y.")
    truth = responses(part.y.array, range(len(part)), "y", False)[:, target]
    predicted, ax = model.predict(part).reshape(len(part), -1)[:, target], styled(ax)
    ax.axhline(0, color=GREY)
    ax.scatter(predicted, truth - predicted, color=BLUE, **_dots(len(truth)))
    ax.set(xlabel="prediction", ylabel="response minus prediction")
    return ax


def plotted_part(model: Any, X: Any, y: Any, rows: int = PLOTTED_ROWS, size: int = PLOTTED_BYTES) -> Collection:
    data = model.new_samples(X, y)
    return take_rows(data, spread_rows(data, rows, size, 0))


def mode_descriptions(model: Any) -> list[dict[str, Any]]:
    """Return each mode's name and length, with the labels or values that the training store had."""
    shape = model.feature_map_.sample_shape
    stored = model.modes_ or []
    stored = stored if shape[: len(stored)] == tuple(model.sample_shape_) else []  # not so for reshaped rows
    names = ("row", "column") if len(shape) == 2 else [f"entry of mode {mode}" for mode in range(len(shape))]
    return [
        {"name": names[mode]} | (stored[mode] if mode < len(stored) else {}) | {"length": length}
        for mode, length in enumerate(shape)
    ]


def tuning_stages(model: Any) -> dict[str, pd.DataFrame]:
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


def _draw_classes(ax: Any, points: Array, labels: Array | None) -> None:
    """Give each class a colour; of very many, only the most frequent."""
    found, codes = np.unique(np.zeros(len(points)) if labels is None else labels, return_inverse=True)
    named = np.arange(len(found))
    if len(found) > MOST_COLOURS:
        named = np.sort(np.argsort(-np.bincount(codes), kind="stable")[: MOST_COLOURS // 2])
    names, palette = [label_text(label) for label in found[named].tolist()], colours(len(named))
    if len(named) < len(found):
        names, palette = [*names, f"{len(found) - len(named):,} other classes"], [*palette, (0.85, 0.86, 0.88)]
        codes = np.where(np.isin(codes, named), np.searchsorted(named, codes), len(named))
    if points.shape[1] == 1:
        edges = np.histogram_bin_edges(points, 40)
        for code, colour in enumerate(palette):
            ax.hist(points[codes == code, 0], edges, histtype="stepfilled", color=colour, alpha=0.55)
        ax.set_ylabel("samples")
    else:
        # Shuffled, so that no class covers another; the grey ones lie below.
        order = np.argsort(np.random.default_rng(0).random(len(codes)) + (codes < len(named)))
        ax.scatter(*points[order].T, c=np.array(palette)[codes[order]], **_dots(len(codes)))
    if labels is not None:
        add_legend(ax, [ax.plot([], [], "o", color=colour, markersize=4)[0] for colour in palette], names)


def _dots(count: int) -> dict[str, Any]:
    return {"s": float(np.clip(30_000 / count, 8, 30)), "alpha": 0.75, "linewidths": 0, "rasterized": True}


def _changes(tried: pd.DataFrame) -> list[str]:
    """Name each candidate by where it differs from the first, which has the plain settings."""
    plain, *others = tried.loc[:, :"score"].drop(columns="score").to_dict("records")
    return ["plain settings"] + [
        ", ".join(
            f"{name.replace('_shape', '')} {setting_text(value)}" for name, value in row.items() if value != plain[name]
        )
        for row in others
    ]
