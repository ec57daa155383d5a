"""The pilot: the rows from which a fit chooses its settings and its feature map."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ntsdr_scale.arrays import Array
from ntsdr_scale.robust.duplicates import distinct_rows, sketch_samples
from ntsdr_scale.robust.outliers import OutlierFilter, fit_outlier_filter
from ntsdr_scale.robust.weights import LIGHTEST, full_weight, moderated
from ntsdr_scale.solvers.protocol import FOLDS
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.scan import ROWS_OF_EACH_CLASS, ResponseScan
from ntsdr_scale.sources.values import (
    class_labels,
    real_numbers,
    responses,
    sample_weights,
    warn_of_outlier,
)

PILOT_ROWS, PILOT_VALUES, MIN_PILOT_ROWS = 4096, 2**25, 16
RUNS = 64  # the pilot reads about this many places, however large the store


@dataclass(frozen=True, eq=False)
class Pilot:
    rows: Array
    samples: Array  # as stored
    y: Array
    weights: Array | None
    groups: Array | None  # numbered from 0
    population: int  # how many rows of the collection it stands for

    def take(self, rows: Array) -> "Pilot":
        """Return the pilot of these sorted rows, which stands for as large a part of the collection."""
        if len(rows) == len(self.rows):
            return self
        weights = None if self.weights is None else self.weights[rows]
        groups = None if self.groups is None else pd.factorize(self.groups[rows])[0]
        population = self.population * len(rows) // len(self.rows)
        return Pilot(self.rows[rows], self.samples[rows], self.y[rows], weights, groups, population)


def pilot_size(n: int, sample_shape: tuple[int, ...], exact: bool = False) -> int:
    return n if exact else min(n, PILOT_ROWS, max(MIN_PILOT_ROWS, PILOT_VALUES // math.prod(sample_shape)))


def read_pilot(data: Collection, scan: ResponseScan, size: int, seed: int) -> Pilot:
    """Read ``size`` rows in short runs spread over the collection, and a few with responses that those runs lack."""
    return _read(data, scan, _seeded_runs(len(data), size, seed), len(data))


def among_weighted(pilot: Pilot, data: Collection, scan: ResponseScan, size: int, seed: int) -> Pilot:
    """Where the pilot met rows without weight, return one drawn from the other rows of the collection."""
    source = data.weights
    if source is None or pilot.weights is None or moderated(pilot.weights).all():
        return pilot
    if size == len(data) and pilot.weights.any():
        return pilot.take(np.flatnonzero(moderated(pilot.weights)))
    least = LIGHTEST * full_weight(pilot.weights)

    def weighted_rows() -> Iterator[Array]:
        for rows, block in data.scan(source):
            yield rows.start + np.flatnonzero(sample_weights(block, rows, source.name) > least)

    population = sum(map(len, weighted_rows()))
    if not population:
        return pilot
    places, chosen = _seeded_runs(population, min(size, population), seed), []
    for rows in weighted_rows():
        chosen.append(rows[places[places < len(rows)]])
        places = places[places >= len(rows)] - len(rows)
    return _read(data, scan, np.concatenate(chosen), population)


def drop_outliers_and_duplicates(pilot: Pilot) -> tuple[Pilot, OutlierFilter]:
    """Leave out rows without weight and artefacts, and let one row stand for each set of twins, with their mean weight.

    Leaving out a row of what remains, or a fold, then leaves out all that is known of those samples.
    """
    weights = np.ones(len(pilot.y)) if pilot.weights is None or not pilot.weights.any() else pilot.weights
    rows, signatures = np.flatnonzero(moderated(weights)), sketch_samples(pilot.samples)
    screen = fit_outlier_filter(signatures[rows], pilot.y[rows])
    signatures = screen.placed(signatures)
    rows = rows[screen.trust(signatures[rows], pilot.y[rows]) == 1]
    firsts, sets = distinct_rows(signatures[rows], pilot.y[rows])
    sifted = pilot.take(rows[firsts])
    if pilot.weights is None:
        return sifted, screen
    return replace(sifted, weights=moderated(np.bincount(sets, weights[rows]) / np.bincount(sets))), screen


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


def _read(data: Collection, scan: ResponseScan, rows: Array, population: int) -> Pilot:
    assert data.y is not None
    if len(rows) < population:
        y = responses(data.y.take(rows), rows, data.y.name, scan.classes is not None)
        rows = np.union1d(rows, np.array(_lacking_rows(y, scan), dtype=rows.dtype))
    samples = real_numbers(data.X.take(rows), rows, data.X.name)
    weights = None if data.weights is None else sample_weights(data.weights.take(rows), rows, data.weights.name)
    counted = slice(None) if weights is None or weights.all() or not weights.any() else weights > 0
    warn_of_outlier(samples[counted], rows[counted], data.X.name)
    return Pilot(
        rows,
        samples,
        responses(data.y.take(rows), rows, data.y.name, scan.classes is not None),
        weights,
        None if data.groups is None else pd.factorize(class_labels(data.groups.take(rows), rows, data.groups.name))[0],
        max(population, len(rows)),
    )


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
