"""Labels, settings and scores as text, and results as plain JSON values."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

SCORE_NAMES = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "auc": "AUC",
    "r2": "R squared",
    "rmse": "root mean squared error",
    "mae": "mean absolute error",
}


def label_text(label: object) -> str:
    """Write a label or an id. 3, 3.0 and "3" read alike, so they match between a model and a store."""
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label)


def label_texts(labels: ArrayLike) -> list[str]:
    return [label_text(label) for label in np.ravel(labels).tolist()]


def setting_text(value: object) -> str:
    """Write a setting as its flag takes it: 8x8, 0.5,2 or yes."""
    if isinstance(value, list | tuple):
        return ("x" if all(type(each) is int for each in value) else ",").join(map(setting_text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def score_text(name: str, value: float) -> str:
    return f"{value:.4g}" if name in ("rmse", "mae") else f"{value:.3f}"


def estimate_text(name: str, summary: dict[str, Any]) -> str:
    """Write one score of a summary, such as a model's ``held_out_``, with its interval, chance level and p-value."""
    bounds, details = summary["intervals"][name], [f"chance {score_text(name, summary['chance'][name])}"]
    if all(isinstance(bound, float) for bound in bounds):
        details.insert(0, "95% interval " + " to ".join(score_text(name, bound) for bound in bounds))
    if (p_value := summary.get("p_values", {}).get(name)) is not None:
        details.append(f"p = {p_value:.2g}")
    return f"{score_text(name, summary['scores'][name])} ({'; '.join(details)})"


def score_lines(summary: dict[str, Any]) -> list[str]:
    """Write a summary as a line a score, and its verdict."""
    return [*(f"{SCORE_NAMES[name]} {estimate_text(name, summary)}" for name in summary["scores"]), summary["verdict"]]


def numbered(name: str, count: int) -> list[str]:
    """Return the names of so many columns: ``name`` for one, or else name_1, name_2 and so on."""
    return [name] if count == 1 else [f"{name}_{index + 1}" for index in range(count)]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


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
