"""A command's result on standard output: as JSON, or in words."""

import json
import math
import os
import shlex
import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ntsdr_scale._runtime.redaction import hide_secrets
from ntsdr_scale.cli.messages import printable
from ntsdr_scale.evaluation.wording import (
    SCORE_NAMES,
    UNUSUAL_NOVELTY,
    counted,
    has_many_unusual,
    json_values,
    label_text,
    listed,
    score_lines,
    score_text,
    setting_text,
)

Result = dict[str, Any]

KINDS = {"samples": "a sample store", "array": "a bare array, with no labels", "predictors": "stored predictors"}
MAX_ROWS_SHOWN = 30


def show(result: Result, lines: Callable[[Result], Iterable[str]], as_json: bool) -> None:
    """Print a result, as JSON or as the text that ``lines`` makes of it."""
    result = {key: hide_secrets(value) if isinstance(value, str) else value for key, value in result.items()}
    if as_json:
        print(json.dumps(json_values(result), indent=2, allow_nan=False), flush=True)
    else:
        print(printable("\n".join(lines(result))), flush=True)


def written_lines(result: Result) -> Iterator[str]:
    line = f"Wrote {_short_path(result['path'])}: {counted(result['n_samples'], 'sample')}"
    if "n_groups" in result:
        line += f" in {counted(result['n_groups'], 'group')}"
    if "n_predictors" in result:
        line += f" of {counted(result['n_predictors'], 'predictor')}"
    for name in result.get("shown", ()):
        line += f", {SCORE_NAMES[name]} {score_text(name, result['scores'][name])}"
    if result.get("scores") and result.get("fitted_on_these"):
        line += " (not held out: the model was fitted on these)"
    yield line
    if "n_unusual" in result:
        yield _unusual_line(result["n_unusual"], result["n_checked"], result["n_samples"])
    yield from (_wrapped(note) for note in result.get("notes", ()))
    if result.get("targets"):
        yield ", ".join(f"{column} is {name}" for column, name in result["targets"].items())
    if result.get("wrong_labels"):
        yield f"Wrote {_short_path(result['wrong_labels'])}: the samples whose labels are most likely wrong"


def info_lines(about: Result) -> Iterator[str]:
    path = _short_path(about["path"])
    if about["kind"] == "model":
        yield from _model_lines(about)
        yield from _held_out_lines(about["held_out"])
    elif about["kind"] == "checkpoint":
        done = f"{counted(about['n_candidates'], 'candidate')} scored, {about['n_samples_done']:,} samples summed"
        yield f"{path}: a checkpoint in the {about['stage']}, with {done}"
        yield "To resume, run the same `ntsdr fit` again."
    else:
        yield f"{path}: {KINDS[about['kind']]}"
        yield (
            f"{counted(about['n_samples'], 'sample')} of {setting_text(about['sample_shape']) or 'one value'}, "
            f"{about['dtype']}, {about['bytes'] / 1e6:,.1f} MB, in chunks of {setting_text(about['chunks'])}"
        )
        if about["kind"] == "samples":
            yield from _mode_lines(about)
            yield from _label_lines(about)


def fit_lines(about: Result) -> Iterator[str]:
    yield from _model_lines(about)
    yield f"The fit took {about['seconds']:,.1f} s."
    yield from _held_out_lines(about["held_out"])
    yield from (_wrapped(f"Hint: {hint}", later="  ") for hint in about["hints"])


def evaluation_lines(result: Result) -> Iterator[str]:
    line = f"{counted(result['n_samples'], 'sample')} in {result['folds']} folds"
    if result["within_groups"] and result["n_groups"]:
        line += f" within each of {counted(result['n_groups'], 'group')}"
    elif result["n_groups"]:
        line += f", from {counted(result['n_groups'], 'group')}"
    yield line + (f", {counted(result['permutations'], 'permutation')}" if result["permutations"] else "")
    chosen = Counter(params["decomposition"] for params in result["fold_params"])
    yield "Decomposition: " + ", ".join(f"{name} in {counted(count, 'fold')}" for name, count in chosen.most_common())
    yield from (_wrapped(line, later="  ") for line in score_lines(result))
    if rows := result["by_group"]:
        name = "accuracy" if "accuracy" in result["scores"] else "rmse"
        scores = (f"{row['group']}\N{NO-BREAK SPACE}{score_text(name, row[name])}" for row in rows)
        text = _wrapped(f"By group, {SCORE_NAMES[name]}: {listed(scores, MAX_ROWS_SHOWN)}", later="  ")
        yield text.replace("\N{NO-BREAK SPACE}", ": ")
    if result["predictions"]:
        yield f"Wrote {_short_path(result['predictions'])}"


def scoring_lines(result: Result) -> Iterator[str]:
    groups = f" in {counted(result['n_groups'], 'group')}" if result["n_groups"] else ""
    yield counted(result["n_samples"], "sample") + groups
    if result["fitted_on_these"]:
        yield "Not held out: the model was fitted on these samples, so do not quote these scores."
    yield from (_wrapped(line, later="  ") for line in score_lines(result))
    classes = [row for row in result["by_class"] if row["n_samples"]]
    yield from _score_table(classes, "class", "recall", ("precision", "f1"))
    if "accuracy" in result["scores"]:
        yield from _score_table(result["by_group"], "group", "accuracy", ("chance",))
    else:
        yield from _score_table(result["by_group"], "group", "rmse", ("mae", "chance"))


def comparison_lines(result: Result) -> Iterator[str]:
    yield "landmarks  canonical corr.  distance corr.   score  seconds  memory (MB)"
    exact = {"n_landmarks": "exact", "canonical_correlation": 1.0, "distance_correlation": 1.0} | result["exact"]
    for row in (*result["rows"], exact):
        yield (
            f"{setting_text(row['n_landmarks']):>9}  {row['canonical_correlation']:15.4f}  "
            f"{row['distance_correlation']:14.4f}  {row['score']:6.3f}  {row['seconds']:7.2f}  "
            f"{row['memory'] / 1e6:11,.1f}"
        )
    yield f"Fitted on {result['n_train']:,} samples and compared on {result['n_test']:,} held-out ones."
    if result["plot"]:
        yield f"Wrote {_short_path(result['plot'])}"


def convergence_lines(result: Result) -> Iterator[str]:
    def number(value: float, spec: str = ".3f") -> str:
        return "-" if math.isnan(value) else format(value, spec)

    header = "capacity", "features", SCORE_NAMES[result["metric"]], "95% interval", "vs largest", "agreement"
    cells = [[*header, "kernel error", "seconds", "MB"]]
    for row in result["rows"]:
        margin = row["difference_high"] - row["difference"]
        cells.append(
            [
                f"{row['capacity']:g}",
                f"{row['n_features']:,.0f}",
                number(row["score"]),
                f"{number(row['low'])} to {number(row['high'])}",
                f"{number(row['difference'], '+z.3f')} +/- {number(margin)}" if row is not result["rows"][-1] else "-",
                number(row["canonical_correlation"]),
                number(row["kernel_error"]),
                number(row["seconds"], ",.1f"),
                number(row["megabytes"], ",.0f"),
            ]
        )
    yield from _aligned(cells)
    yield from (_wrapped(result[name]) for name in ("note", "advice"))
    if result["plot"]:
        yield f"Wrote {_short_path(result['plot'])}"


def demo_lines(result: Result) -> Iterator[str]:
    yield (
        f"Fitted on {result['n_train']:,} of scikit-learn's 8x8 digits, read from a zarr store. "
        f"Each image becomes {result['n_predictors']} predictors."
    )
    yield f"Held-out accuracy: {result['accuracy']:.3f} on {result['n_test']:,} other digits"
    yield (
        f"Agreement with exact mode: {result['canonical_correlation']:.3f} "
        f"(smallest canonical correlation; both fitted on {result['n_exact']} digits)"
    )
    model = _short_path(result["model"])
    test = _short_path(result["test_store"])
    yield f"Model: {model}"
    yield "Plot: " + (_short_path(result["picture"] or "") or "none; the plot extra (matplotlib) draws it")
    if result["explorer"]:
        yield f"Map to explore in a browser: {_short_path(result['explorer'])}"
    yield "Try next: " + shlex.join(["ntsdr", "predict", model, test, os.path.join(os.path.dirname(model), "out.csv")])


def _score_table(rows: list[Result], unit: str, score: str, others: tuple[str, ...]) -> Iterator[str]:
    """Yield a line per class or group; of too many, for the worst."""
    if not rows:
        return
    shown = rows
    if len(rows) > MAX_ROWS_SHOWN:
        shown = sorted(rows, key=lambda row: row[score] or 0, reverse=score == "rmse")[:MAX_ROWS_SHOWN]
    has_intervals = "low" in rows[0]
    cells = [[unit, "samples", score, *["95% interval"] * has_intervals, *others]]
    for row in shown:
        bounds = [row.get("low"), row.get("high")]
        interval = "-" if None in bounds else " to ".join(score_text(score, bound) for bound in bounds)
        value, *values = ("-" if row[name] is None else score_text(score, row[name]) for name in (score, *others))
        cells.append([label_text(row[unit]), f"{row['n_samples']:,}", value, *[interval] * has_intervals, *values])
    yield ""
    yield from _aligned(cells)
    if len(shown) < len(rows):
        yield f"These are the worst {len(shown)} of {len(rows):,}; --json gives all."


def _aligned(cells: list[list[str]]) -> Iterator[str]:
    """Yield the rows of a table, with the first column flush left and the others flush right."""
    cells = [[printable(cell).replace("\n", " ") for cell in row] for row in cells]
    first_width, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    for first, *others in cells:
        yield "  ".join([first.ljust(first_width), *map(str.rjust, others, widths)])


def _unusual_line(n_unusual: int, n_checked: int, n_samples: int) -> str:
    checked = counted(n_checked, "sample") + (" drawn at random" if n_checked < n_samples else "")
    line = f"Unusual: {n_unusual:,} of {checked} (novelty above {UNUSUAL_NOVELTY}, as for 1% of ordinary samples)."
    if has_many_unusual(n_unusual, n_checked):
        line += " Predictions for those may be wrong, however confident."
    return line


def _model_lines(about: Result) -> Iterator[str]:
    solver = f"{about['solver']} solver" + (", exact" if about["exact"] else "")
    kind = f"{about['estimator']}, {about['decomposition']} decomposition, {about['form']} form, {solver}"
    yield f"{_short_path(about['path'])}: {kind}"
    reduced = f", each reduced to {counted(about['n_predictors'], 'predictor')}" if "settings" in about else ""
    yield f"Fitted on {counted(about['n_samples'], 'sample')} of {setting_text(about['sample_shape'])}{reduced}"
    yield from _mode_lines(about)
    if about["classes"]:
        yield f"Classes: {listed(about['classes'], 20)}"
    if shares := about.get("evidence_shares"):
        yield "Share of the evidence: " + ", ".join(f"{part} {share:z.0%}" for part, share in shares.items())
    if about.get("n_outliers"):
        yield f"Outliers: {counted(about['n_outliers'], 'sample')} down-weighted (--no-robust switches that off)"
    if about.get("center_groups"):
        yield "Each group is centered, so new samples need their groups."
    if about.get("covariates"):
        yield f"Adjusted for: {listed(about['covariates'], 20)}"
    if "settings" in about:
        settings = about["settings"] | {"seed": about["seed"]}
        unused = ("decomposition", "max_iter", "tol") if about["form"] == "stretched" else ("decomposition",)
        pairs = (
            f"{name.replace('_', '-')}={setting_text(value)}" for name, value in settings.items() if name not in unused
        )
        yield _wrapped("Settings: " + " ".join(pairs), later="  ")


def _held_out_lines(held_out: Result | None) -> Iterator[str]:
    if held_out is None:
        return
    first, *others = score_lines(held_out) if held_out["scores"] else ["none"]
    yield f"Held-out score: {first}"
    yield from (_wrapped(line, "  ") for line in (*others, held_out["note"]))


def _mode_lines(about: Result) -> Iterator[str]:
    described = []
    for mode in about["modes"] or ():
        detail = listed(mode.get("labels") or (), 4)
        if values := mode.get("values"):
            detail = f"{setting_text(values[0])} to {setting_text(values[-1])} {mode.get('unit', '')}".strip()
        described.append(f"{mode.get('name', 'unnamed')}" + (f" ({detail})" if detail else ""))
    if described:
        yield f"Modes: {', '.join(described)}"


def _label_lines(about: Result) -> Iterator[str]:
    if about["response"] == "classes":
        counts = about["class_counts"] or {}
        yield f"Classes: {listed((f'{name} ({count:,})' for name, count in counts.items()), 20) or 'too many to count'}"
    elif about["response"]:
        low, high = map(setting_text, about["range"])
        yield f"Response: continuous, {counted(about['n_targets'], 'column')}, from {low} to {high}"
    else:
        yield "No labels"
    if "n_groups" in about:
        yield f"Groups: {about['n_groups']}"
    if about["covariates"]:
        yield f"Covariates: {listed(about['covariates'], 20)}"


def _wrapped(text: str, first: str = "", later: str | None = None) -> str:
    return textwrap.fill(text, 100, initial_indent=first, subsequent_indent=later or first, break_on_hyphens=False)


def _short_path(path: str) -> str:
    """Shorten a path inside the working directory."""
    return path.removeprefix(os.path.join(os.getcwd(), ""))
