"""Labels, settings and scores as text, and results as plain JSON values."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ntsdr_scale.decompositions import plain_params

UNUSUAL_NOVELTY = 0.99  # a sample with a higher novelty is called unusual
SCORE_NAMES = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "auc": "AUC",
    "auc_within_groups": "AUC within groups",
    "average_precision": "average precision",
    "macro_f1": "macro F1",
    "kappa": "Cohen's kappa",
    "log_loss": "log loss",
    "top5_accuracy": "top-5 accuracy",
    "r2": "R squared",
    "rmse": "root mean squared error",
    "mae": "mean absolute error",
    "pearson": "Pearson correlation",
    "spearman": "Spearman correlation",
    "pearson_within_groups": "correlation within groups",
}


def label_text(label: object) -> str:
    """Write a label or an id. 3, 3.0 and "3" read alike, so they match between a model and a store."""
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label)


def label_texts(labels: ArrayLike) -> list[str]:
    """Write each label or id."""
    return [label_text(label) for label in np.ravel(labels).tolist()]


def setting_text(value: object) -> str:
    """Write a setting as its flag takes it: 8x8, 0.5,2, 8-13,13-30 or yes."""
    if isinstance(value, list | tuple):
        if value and all(isinstance(each, list | tuple) and len(each) == 2 for each in value):
            return ",".join(f"{low:g}-{high:g}" for low, high in value)  # frequency bands
        return ("x" if all(type(each) is int for each in value) else ",").join(map(setting_text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def fitted_settings(params: dict[str, Any]) -> dict[str, Any]:
    """Return the entries of a model's ``params_`` that apply to it, as plain values."""
    settings = {name: value for name, value in plain_params(params).items() if value is not None}
    for name in settings:
        if name.rpartition("__")[2] == "landmarks" and not isinstance(settings[name], str):
            settings[name] = "given"
    return {"n_components": settings.pop("n_components"), **settings}


def score_text(name: str, value: float | str | None) -> str:
    """Write a score. In JSON values, NaN is None and infinity is text."""
    if value is None or isinstance(value, str):
        return value or "unknown"
    return f"{value:.4g}" if name in ("rmse", "mae") else f"{value:.3f}"


def shown_scores(summary: dict[str, Any]) -> list[str]:
    """Return the names of a summary's scores that suit the task. One stored by release 0.2.0 shows them all."""
    return list(summary.get("shown", summary["scores"]))


def estimate_text(name: str, summary: dict[str, Any]) -> str:
    """Write one score of a summary, such as a model's ``held_out_``, with its interval, chance level and p-value."""
    details = []
    bounds = summary["intervals"][name]
    if all(isinstance(bound, float) for bound in bounds):
        details.append("95% interval " + " to ".join(score_text(name, bound) for bound in bounds))
    if (chance := summary["chance"].get(name)) is not None:
        details.append(f"chance {score_text(name, chance)}")
    if (p_value := summary.get("p_values", {}).get(name)) is not None:
        details.append(f"p = {p_value:.2g}")
    return score_text(name, summary["scores"][name]) + (f" ({'; '.join(details)})" if details else "")


def score_lines(summary: dict[str, Any]) -> list[str]:
    """Write a summary: a line per score, the verdict, the scores with one prediction per group, and the notes."""
    lines = [f"{SCORE_NAMES[name]} {estimate_text(name, summary)}" for name in shown_scores(summary)]
    lines.append(summary["verdict"])
    if pooled := summary.get("group_scores"):
        lines += [f"by group: {SCORE_NAMES[name]} {estimate_text(name, pooled)}" for name in shown_scores(pooled)]
    return lines + list(summary.get("notes", ()))


def has_many_unusual(n_unusual: int, n_samples: int) -> bool:
    """Say whether clearly more samples are unusual than the 1% of any ordinary collection."""
    expected = (1 - UNUSUAL_NOVELTY) * n_samples
    return n_unusual > 2 * expected + 3 * math.sqrt(expected)


def numbered(name: str, count: int) -> list[str]:
    """Return the names of so many columns: ``name`` for one, or else name_1, name_2 and so on."""
    return [name] if count == 1 else [f"{name}_{index + 1}" for index in range(count)]


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, as in "1 class" and "1,200 samples"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def listed(names: Iterable[object], limit: int) -> str:
    """Write the first few names, and count the rest."""
    texts = [str(name) for name in names]
    return ", ".join(texts[:limit]) + (f" and {len(texts) - limit:,} more" if len(texts) > limit else "")


def json_values(value: object) -> Any:
    """Return ``value`` in the types of strict JSON, where NaN is null and infinity is the text "inf"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): json_values(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [json_values(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if value is None or isinstance(value, int | float | str) else label_text(value)
