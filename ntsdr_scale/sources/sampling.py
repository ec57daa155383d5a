"""A bounded part of a collection, read into memory."""

from dataclasses import replace

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.sources.collection import Collection, as_collection

FEWEST_ROWS = 50
PLACES = 256


def spread_rows(data: Collection, most_rows: int, most_bytes: int, seed: int, places: int = PLACES) -> Array:
    """Return sorted rows from all over ``data``. In a store of many chunks they come in runs, at so many ``places``."""
    n = len(data)
    size = min(n, most_rows, max(FEWEST_ROWS, most_bytes // data.X.row_bytes))
    random = np.random.default_rng(seed)
    if size <= places or n <= places * data.X.chunk_rows or data.X.in_memory:
        return np.sort(random.choice(n, size, replace=False))
    length, edges = size // places, np.arange(places + 1) * n // places
    return (random.integers(edges[:-1], edges[1:] - length + 1)[:, None] + np.arange(length)).ravel()


def take_rows(data: Collection, rows: Array) -> Collection:
    """Read the sorted ``rows`` into memory, with their responses, groups and mode names."""
    X, y, groups = (None if each is None else each.take(rows) for each in (data.X, data.y, data.groups))
    return replace(as_collection(X, y, groups), modes=data.modes, reading=data.reading)
