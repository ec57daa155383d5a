"""The steps of ingest that change a recording's values, and leave no trace on its axes."""

from collections.abc import Mapping

FILTERS = "bandpass", "notch", "reference", "baseline"


def differing_filters(first: Mapping[str, object], second: Mapping[str, object]) -> list[str]:
    """Compare two records of how files were read."""
    return [name for name in FILTERS if first.get(name) != second.get(name)]
