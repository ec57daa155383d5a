"""One read of all of y and the weights, before any long work starts."""

import hashlib
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ntsdr_scale.arrays import Array
from ntsdr_scale.model.statistics import join_classes
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.values import HEAVIEST_WEIGHT, holds_floats, real_numbers, responses, sample_weights

ROWS_OF_EACH_CLASS = 4
MOST_CLASSES = 4096


@dataclass(frozen=True, eq=False)
class ResponseScan:
    """What one read of y and the weights finds."""

    classes: Array | None  # None for a continuous response
    first_rows: dict  # a few rows of each class; or for each target, the first rows that differ from row 0
    digest: str


def has_classes(data: Collection, response: str | None) -> bool:
    if data.y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. Pass y, or use a store with an array y."
        )
    classes = response == "classes" if response else not holds_floats(data.y.read(0, min(len(data), 1024)))
    if classes and math.prod(data.y.shape[1:]) > 1:
        raise ValueError(
            f"{data.y.name} has shape {data.y.shape}, but class labels are one a sample. "
            "Give one column, or for several numeric targets use floats or response='continuous'."
        )
    return classes


def has_fractions(data: Collection) -> bool:
    """Say whether y holds numbers that are not whole, and so are hardly meant as labels."""
    if data.y is None or data.y.dtype.kind not in "fO":
        return False
    return any(
        holds_floats(block) and (real_numbers(block, rows, data.y.name) % 1).any() for rows, block in data.scan(data.y)
    )


def scan_response(data: Collection, classes: bool) -> ResponseScan:
    """Check all of y and the weights, in blocks, before any long work starts."""
    assert data.y is not None
    found, first, digest = None, None, hashlib.sha256()
    first_rows: dict = {}

    def note(key: object, rows: range, matches: Array) -> None:
        chosen = first_rows.setdefault(key, [])
        chosen += (rows.start + np.flatnonzero(matches)[: ROWS_OF_EACH_CLASS - len(chosen)]).tolist()

    for rows, block in data.scan(data.y):
        values = responses(block, rows, data.y.name, classes)
        digest.update(pd.util.hash_array(values.ravel()).data)
        if not classes:
            first = values[0] if first is None else first
            for target, differs in enumerate((values != first).T):
                note(target, rows, differs)
            continue
        present = np.unique(pd.unique(values) if values.dtype.kind == "O" else values)
        found = present if found is None else join_classes(found, present)
        if len(found) > MOST_CLASSES:
            raise ValueError(
                f"{data.y.name} has more than {MOST_CLASSES} different labels. If they are scores and not classes, "
                "use response='continuous' or NTSDRRegressor."
            )
        for label, key in zip(present, present.tolist(), strict=True):
            if len(first_rows.get(key, ())) < ROWS_OF_EACH_CLASS:
                note(key, rows, values == label)
    if data.weights is not None:
        heaviest = 0.0
        for rows, block in data.scan(data.weights):
            weights = sample_weights(block, rows, data.weights.name)
            heaviest = max(heaviest, weights.max())
            digest.update(weights.tobytes())
        if 0 < heaviest < 1 / HEAVIEST_WEIGHT:
            raise ValueError(f"The largest sample_weight is only {heaviest:.3g}. Divide the weights by their mean.")
    return ResponseScan(found, first_rows, digest.hexdigest())
