"""Labels and settings as text, and results as plain JSON values."""

import math
from typing import Any

import numpy as np


def label_text(label: Any) -> str:
    """Write a label or an id. 3, 3.0 and "3" read alike, so they match between a model and a store."""
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label)


def label_texts(labels: Any) -> list[str]:
    return [label_text(label) for label in np.ravel(labels).tolist()]


def setting_text(value: Any) -> str:
    """Write a setting as its flag takes it: 8x8, 0.5,2 or yes."""
    if isinstance(value, list | tuple):
        return ("x" if all(type(each) is int for each in value) else ",").join(map(setting_text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def json_values(value: Any) -> Any:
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
