"""The pilot: the rows from which a fit chooses its settings and its feature map."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.features.streaming import Samples, StreamedSamples, max_held_rows
from ntsdr_scale.robust.duplicates import sketch_samples
from ntsdr_scale.robust.stage import RobustFilter, select_distinct_inliers
from ntsdr_scale.robust.weights import MIN_WEIGHT_RATIO, clip_weights, full_weight
from ntsdr_scale.solvers.protocol import FOLDS
from ntsdr_scale.sources.base import Source
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.scan import ROWS_OF_EACH_CLASS, ResponseScan
from ntsdr_scale.sources.values import (
    class_labels,
    covariate_values,
    real_numbers,
    responses,
    sample_weights,
    warn_of_outlier,
)
from ntsdr_scale.tuning.options import Options

PILOT_ROWS = 4096
MAX_PILOT_ROWS = 16_384  # with a search, the pilot grows with the collection up to here
PILOT_SHARE = 8  # to one row in so many
CHEAP_PILOT_VALUES = 2**19  # or, for tiny samples, to so many values
STREAMED_ROWS, MIN_STREAMED_ROWS, MAX_STREAMED_VALUES = 1024, 256, 2**30  # what a search sees of large samples
SEARCH_BYTES_PER_ROW = 2**15  # a few copies of a candidate's core
RUNS = 64  # the pilot reads about this many places, however large the store


@dataclass(frozen=True, eq=False)
class Pilot:
    """Rows from all over a collection, in its order."""

    rows: Array  # (n,) positions in the collection
    samples: Samples  # in their stored shape and dtype
    y: Array
    weights: Array | None
    groups: Array | None  # numbered from 0
    population: int  # how many rows of the collection it stands for
    group_labels: Array | None = None  # as the user gave them
    covariates: dict[str, Array] = field(default_factory=dict)
    sketches: Array | None = None  # ``sketch_samples`` of streamed samples, which saves reading them again

    def take(self, index: Array) -> "Pilot":
        """Return the pilot of these sorted positions, which stands for the same share of the collection."""
        if len(index) == len(self.rows):
            return self

        def select(column: Array | None) -> Array | None:
            return None if column is None else column[index]

        return Pilot(
            rows=self.rows[index],
            samples=self.samples.take(index) if isinstance(self.samples, StreamedSamples) else self.samples[index],
            y=self.y[index],
            weights=select(self.weights),
            groups=None if self.groups is None else pd.factorize(self.groups[index])[0],
            population=self.population * len(index) // len(self.rows),
            group_labels=select(self.group_labels),
            covariates={name: column[index] for name, column in self.covariates.items()},
            sketches=select(self.sketches),
        )


def pilot_size(n: int, sample_shape: tuple[int, ...], exact: bool = False) -> int:
    """Return the rows of a pilot for which no candidates are scored. It is held in memory."""
    return n if exact else min(n, PILOT_ROWS, max_held_rows(sample_shape))


def search_pilot_size(options: Options, n_responses: int = 1) -> int:
    """Return the rows of a fit's pilot: more than ``pilot_size`` for a search on large or on very many samples."""
    size = pilot_size(options.n, options.sample_shape, options.exact)
    if options.exact or not options.scores_settings:
        return size
    values = math.prod(options.sample_shape)
    streamed = min(options.n, PILOT_ROWS, STREAMED_ROWS, max(MIN_STREAMED_ROWS, MAX_STREAMED_VALUES // values))
    if options.tuning is None:
        return max(size, streamed)
    room = min(options.memory_limit or math.inf, 2**32) / 4  # so that growth never causes a refusal
    affordable = int(room // (SEARCH_BYTES_PER_ROW + 16 * values + 64 * n_responses))
    wanted = min(options.n, max(options.n // PILOT_SHARE, CHEAP_PILOT_VALUES // values))
    grown = min(wanted, MAX_PILOT_ROWS, max_held_rows(options.sample_shape), affordable)
    return max(size, streamed, grown)


def read_pilot(data: Collection, scan: ResponseScan, size: int, seed: int, *, stream: bool = False) -> Pilot:
    """Read ``size`` rows in short runs spread over the collection, and a few with responses that those runs lack.

    With ``stream``, samples that are too many to hold in memory are read again whenever they are needed.
    """
    stream = stream and size > max_held_rows(data.X.shape[1:])
    return _read(data, scan, _seeded_runs(len(data), size, seed), len(data), stream)


def read_search_pilot(
    data: Collection, scan: ResponseScan, options: Options, seed: int, smaller: Pilot | None = None
) -> Pilot:
    """Return the pilot on which a fit is designed. ``smaller`` is that of ``pilot_size``, if it has been read."""
    size = search_pilot_size(options, 1 if scan.classes is None else len(scan.classes))
    if smaller is None or size > pilot_size(options.n, options.sample_shape, options.exact):
        smaller = read_pilot(data, scan, size, seed, stream=not options.exact)
    return among_weighted(smaller, data, scan, size, seed)


def among_weighted(pilot: Pilot, data: Collection, scan: ResponseScan, size: int, seed: int) -> Pilot:
    """If the pilot has rows of zero weight, return one drawn from the rows of the collection that have a weight."""
    source = data.weights
    if source is None or pilot.weights is None or clip_weights(pilot.weights).all():
        return pilot
    if size == len(data) and pilot.weights.any():
        return pilot.take(np.flatnonzero(clip_weights(pilot.weights)))
    least = MIN_WEIGHT_RATIO * full_weight(pilot.weights)

    def weighted_rows() -> Iterator[Array]:
        for rows, block in data.scan(source):
            yield rows.start + np.flatnonzero(sample_weights(block, rows, source.name) > least)

    population = sum(map(len, weighted_rows()))
    if not population:
        return pilot
    places = _seeded_runs(population, min(size, population), seed)
    chosen = []
    for rows in weighted_rows():
        chosen.append(rows[places[places < len(rows)]])
        places = places[places >= len(rows)] - len(rows)
    return _read(data, scan, np.concatenate(chosen), population, isinstance(pilot.samples, StreamedSamples))


def drop_outliers_and_duplicates(pilot: Pilot, robust: bool = True) -> tuple[Pilot, RobustFilter | None]:
    """Return the pilot after ``select_distinct_inliers``, and the filter for the pass."""
    sketches = sketch_samples(pilot.samples[:]) if pilot.sketches is None else pilot.sketches
    rows, weights, robust_filter = select_distinct_inliers(sketches, pilot.y, pilot.weights, robust=robust)
    return replace(pilot.take(rows), weights=weights, sketches=sketches[rows]), robust_filter


def group_folds(groups: Array | None) -> Array | None:
    """Return each row's fold, with whole groups dealt to the smallest fold; None without two groups."""
    if groups is None or not groups.any():
        return None
    sizes = np.bincount(groups)
    totals = np.zeros(FOLDS, int)
    folds = np.empty(len(sizes), int)
    for group in np.argsort(-sizes, kind="stable"):
        folds[group] = totals.argmin()
        totals[folds[group]] += sizes[group]
    return folds[groups]


def _read(data: Collection, scan: ResponseScan, rows: Array, population: int, stream: bool) -> Pilot:
    assert data.y is not None
    has_classes = scan.classes is not None
    if len(rows) < population:
        y = responses(data.y.take(rows), rows, data.y.name, has_classes)
        rows = np.union1d(rows, np.array(_lacking_rows(y, scan), dtype=rows.dtype))
    samples, extremes, sketches = _read_samples(data.X, rows, stream)
    weights = None if data.weights is None else sample_weights(data.weights.take(rows), rows, data.weights.name)
    counted = slice(None) if weights is None or weights.all() or not weights.any() else weights > 0
    warn_of_outlier(extremes[counted], rows[counted], data.X.name)
    labels = None if data.groups is None else class_labels(data.groups.take(rows), rows, data.groups.name)
    return Pilot(
        rows=rows,
        samples=samples,
        y=responses(data.y.take(rows), rows, data.y.name, has_classes),
        weights=weights,
        groups=None if labels is None else pd.factorize(labels)[0],
        population=max(population, len(rows)),
        group_labels=labels,
        covariates={
            name: covariate_values(source.take(rows), rows, source.name) for name, source in data.covariates.items()
        },
        sketches=sketches,
    )


def _read_samples(X: Source, rows: Array, stream: bool) -> tuple[Samples, Array, Array | None]:
    """Return the checked samples, each one's least and greatest value (n, 2), and the sketches of streamed samples."""

    def read(some: Array) -> Array:
        return real_numbers(X.take(some), some, X.name)

    def extremes(block: Array) -> Array:
        axes = tuple(range(1, block.ndim))
        return np.column_stack([block.min(axis=axes), block.max(axis=axes)])

    if not stream:
        held = read(rows)
        return held, extremes(held), None
    samples = StreamedSamples(read, rows, X.shape[1:], X.chunk_rows * len(rows) // len(X) + 1)
    blocks = (samples[part] for part in row_slices(len(rows), 1, values=samples.block_rows))
    ranges, sketches = zip(*((extremes(block), sketch_samples(block)) for block in blocks), strict=True)
    return samples, np.concatenate(ranges), np.concatenate(sketches)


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
