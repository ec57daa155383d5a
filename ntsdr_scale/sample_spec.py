"""What a store's attribute "modes" says of an axis: its name, with its labels or values."""

from typing import Any

Axis = dict[str, Any]
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}


def is_time(axis: Axis) -> bool:
    return str(axis.get("name")).lower() in ("time", "times") or axis.get("unit") in SECONDS
