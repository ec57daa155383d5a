"""The pilot: the rows from which a fit chooses its settings and its feature map."""

import hashlib
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ntsdr_scale.arrays import Array
from ntsdr_scale.model.statistics import join_classes
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.values import (
    HEAVIEST_WEIGHT,
    class_labels,
    holds_floats,
    real_numbers,
    responses,
    sample_weights,
    warn_of_outlier,
)

PILOT_ROWS, PILOT_VALUES, FEWEST_PILOT_ROWS = 4096, 2**25, 16
RUNS = 64  # the pilot reads about this many places, however large the store
ROWS_OF_EACH_CLASS = 4
MOST_CLASSES = 4096
FOLDS = 5


@dataclass(frozen=True, eq=False)
class ResponseScan:
    """What one read of y and the weights finds."""

    classes: Array | None  # None for a continuous response
    first_rows: dict  # a few rows of each class; or for each target, the first rows that differ from row 0
    digest: str


@dataclass(frozen=True, eq=False)
class Pilot:
    rows: Array
    samples: Array  # as stored
    y: Array
    weights: Array | None
    groups: Array | None  # numbered from 0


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


def pilot_size(n: int, sample_shape: tuple[int, ...]) -> int:
    return min(n, PILOT_ROWS, max(FEWEST_PILOT_ROWS, PILOT_VALUES // math.prod(sample_shape)))


def read_pilot(data: Collection, scan: ResponseScan, size: int, seed: int) -> Pilot:
    """Read ``size`` rows in short runs spread over the collection, and a few with responses that those runs lack."""
    assert data.y is not None
    rows = _seeded_runs(len(data), size, seed)
    if size < len(data):
        y = responses(data.y.take(rows), rows, data.y.name, scan.classes is not None)
        rows = np.union1d(rows, np.array(_lacking_rows(y, scan), dtype=rows.dtype))
    samples = real_numbers(data.X.take(rows), rows, data.X.name)
    warn_of_outlier(samples, rows, data.X.name)
    return Pilot(
        rows,
        samples,
        responses(data.y.take(rows), rows, data.y.name, scan.classes is not None),
        None if data.weights is None else sample_weights(data.weights.take(rows), rows, data.weights.name),
        None if data.groups is None else pd.factorize(class_labels(data.groups.take(rows), rows, data.groups.name))[0],
    )


def group_folds(groups: Array | None) -> Array | None:
    """Return each row's fold, with whole groups dealt to the smallest fold; None without two groups."""
    if groups is None or not groups.any():
        return None
    sizes, totals = np.bincount(groups), np.zeros(FOLDS, int)
    folds = np.empty(len(sizes), int)
    for group in np.argsort(-sizes, kind="stable"):
        folds[group] = totals.argmin()
        totals[folds[group]] += sizes[group]
    return folds[groups]


def _lacking_rows(y: Array, scan: ResponseScan) -> list[int]:
    """Return rows of each class that is rare in ``y``, or rows that vary a target which is constant in it."""
    if scan.classes is None:
        constant = np.flatnonzero((y == y[0]).all(axis=0)).tolist()
        return [row for target in constant if scan.first_rows[target] for row in (0, *scan.first_rows[target])]
    present, counts = np.unique(y, return_counts=True)
    enough = set(present[counts >= ROWS_OF_EACH_CLASS].tolist())
    return [row for label, first in scan.first_rows.items() if label not in enough for row in first]


def _seeded_runs(n: int, size: int, seed: int) -> Array:
    """Place one run at random in each of ``RUNS`` equal stretches."""
    count = min(RUNS, size)
    lengths = np.diff(np.arange(count + 1) * size // count)
    gaps = np.arange(count + 1) * (n - size) // count
    starts = np.cumsum(lengths) - lengths + np.random.default_rng(seed).integers(gaps[:-1], gaps[1:] + 1)
    return np.concatenate([np.arange(start, start + length) for start, length in zip(starts, lengths, strict=True)])
