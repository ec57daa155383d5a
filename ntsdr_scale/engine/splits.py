"""Assigning samples to folds so that nothing leaks: whole groups, sets of duplicates, and blocks of time."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.passes import Pass
from ntsdr_scale.engine.scheduling import Scheduler
from ntsdr_scale.exceptions import EvaluationWarning
from ntsdr_scale.features.protocol import Cost
from ntsdr_scale.model.batch import Batch
from ntsdr_scale.robust.duplicates import (
    MAX_RESPONSE_VARIANCE,
    MAX_SET_SHARE,
    MIN_DISTINCT,
    SKETCH_WIDTH,
    fixed_gains,
    near_duplicate_sets,
    sketch_samples,
    splitmix64,
)
from ntsdr_scale.robust.stage import RobustFilter, fit_robust_filter
from ntsdr_scale.solvers.nuisance import join_labels
from ntsdr_scale.sources.base import Source
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.values import class_labels, responses, sample_weights
from ntsdr_scale.tuning.memory import Workload
from ntsdr_scale.tuning.pilot import Pilot

LEAF_ROWS = 2048  # near duplicates are looked for within the leaves of random projection trees
N_TREES = 3
MAX_SINGLE_PRECISION_ROWS = 2**21  # more sketches are held in half precision
RARE_UNITS_PER_FOLD = 3  # a class with fewer is spread over the folds
MIN_OVERLAP = 0.02  # of an epoch: neighbours often share their end points
MIN_BLOCK_EPOCHS = 8  # the length of a block of time, where recordings are many
TIME_BLOCKS = 10  # of a recording that no fold cuts, as the independent units of an interval


@dataclass(frozen=True, eq=False)
class CodedColumn:
    """A column of labels, such as the groups or the classes, as small integers."""

    names: Array  # (n_labels,) sorted
    codes: Array  # (n,) each sample's position in ``names``

    def __len__(self) -> int:
        return len(self.names)

    @staticmethod
    def read(data: Collection, source: Source) -> "CodedColumn":
        blocks = []
        for rows, block in data.scan(source):
            labels = class_labels(block, rows, source.name)
            codes = pd.factorize(labels)[0]
            blocks.append((codes.astype(np.min_scalar_type(codes.max())), labels[_first_rows(codes)]))
        names = blocks[0][1][:0]
        for _, labels in blocks:
            names = join_labels(names, labels, source.name)
        dtype = np.min_scalar_type(len(names))
        codes = np.concatenate([np.searchsorted(names, labels).astype(dtype)[codes] for codes, labels in blocks])
        return CodedColumn(names, codes)


@dataclass(frozen=True, eq=False)
class Targets:
    """A collection's responses and groups, in a few bytes per sample.

    A sample of zero weight may hold any fill value, so it has the key of a neighbour in its group.
    """

    keys: Array  # (n,) equal where the responses are: class codes, or one fixed mixture of the numeric targets
    labels: Array | None  # the sorted classes; None for numbers
    centers: Array  # (n_targets,) the weighted means
    scales: Array  # (n_targets,) powers of two near the targets' sizes, so that squares keep their digits
    groups: CodedColumn | None  # None unless there are at least two
    is_one_group: bool = False

    @staticmethod
    def read(data: Collection, classes: bool) -> "Targets":
        assert data.y is not None
        groups = None if data.groups is None else CodedColumn.read(data, data.groups)
        is_one_group = groups is not None and len(groups) == 1
        groups = None if is_one_group else groups
        if classes:
            coded = CodedColumn.read(data, data.y)
            keys, labels = coded.codes, coded.names
            centers, scales = np.zeros(1), np.ones(1)
        else:
            centers, scales = _centers_and_scales(data)
            gains = fixed_gains(len(scales))
            blocks = (responses(block, rows, data.y.name, False) for rows, block in data.scan(data.y))
            keys = np.concatenate([np.einsum("nt,t->n", (y - centers) / scales, gains) for y in blocks])
            labels = None
        if (used := has_weight(data)) is not None and used.any():
            keys = keys[_nearest_used_rows(used, groups)]
        return Targets(keys, labels, centers, scales, groups, is_one_group)

    @property
    def class_counts(self) -> Array:
        """The number of samples of each class, (n_classes,)."""
        assert self.labels is not None
        return np.bincount(self.keys, minlength=len(self.labels))

    def share_in_mixed_groups(self) -> float:
        """Return the share of the samples whose group holds more than one response; NaN without groups."""
        if self.groups is None:
            return np.nan
        return float(np.mean(~is_constant_within(self.groups.codes, self.keys)[self.groups.codes]))


def has_weight(data: Collection) -> Array | None:
    """Say for each sample whether its weight is positive; None if all are."""
    if data.weights is None:
        return None
    name = data.weights.name
    used = np.concatenate([sample_weights(block, rows, name) > 0 for rows, block in data.scan(data.weights)])
    return None if used.all() else used


def _nearest_used_rows(used: Array, groups: CodedColumn | None) -> Array:
    """Return for each row the last ``used`` one of its group up to it, or else the next, or else the first of all."""
    rows = pd.Series(np.where(used, np.arange(len(used)), np.nan))
    by_group = rows.groupby(np.zeros(len(used), np.uint8) if groups is None else groups.codes)
    return by_group.ffill().fillna(by_group.bfill()).fillna(int(used.argmax())).to_numpy(int)


def is_constant_within(sets: Array, values: Array) -> Array:
    """Say for each set, numbered from 0 in ``sets`` (n,), whether its ``values`` (n,) are all equal."""
    example = np.zeros(int(sets.max()) + 1, values.dtype)
    example[sets] = values
    constant = np.ones(len(example), bool)
    constant[sets[example[sets] != values]] = False
    return constant


def _centers_and_scales(data: Collection) -> tuple[Array, Array]:
    assert data.y is not None
    centers = largest = np.zeros(1)
    total = 0.0
    for rows, block in data.scan(data.y):
        y = responses(block, rows, data.y.name, False)
        weights = np.ones(len(y))
        if data.weights is not None:
            weights = sample_weights(data.weights.read(rows.start, rows.stop), rows, data.weights.name)
        if weights.any():
            total += weights.sum()
            centers = centers * (1 - weights.sum() / total) + weights / total @ y
            largest = np.maximum(largest, np.abs(y[weights > 0]).max(axis=0))
    if not total:
        raise ValueError("All sample weights are zero. Give some samples a positive weight.")
    return centers, np.ldexp(1.0, np.frexp(largest)[1] - 1)


def _first_rows(codes: Array) -> Array:
    """Return the first row of each code, for codes that are numbered in order of appearance."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def find_duplicates(
    data: Collection, targets: Targets, pilot: Pilot, memory_limit: int | None, verbose: bool
) -> Array | None:
    """Return each sample's set of exact or near duplicates, numbered in order of appearance; None if there are none.

    Unless the pilot holds all the samples, this makes one pass that sketches them.
    """
    sketches = sketch_samples(pilot.samples[:]) if pilot.sketches is None else pilot.sketches
    robust_filter = fit_robust_filter(sketches, np.zeros(len(sketches), int))
    precision = np.float32 if len(data) <= MAX_SINGLE_PRECISION_ROWS else np.float16
    record = np.dtype([("digest", np.uint64), ("sketch", precision, SKETCH_WIDTH)])
    if len(pilot.rows) == len(data):
        records = _sketch_records(robust_filter, record, sketches, pilot.rows, pilot.weights)
    else:
        work = 40 * data.X.row_bytes / data.X.dtype.itemsize
        cost = Cost((), 0, work, 0, SKETCH_WIDTH, "Use smaller samples")
        job = Workload(data.X, cost, "float32", columns=data.columns("weights"))
        sketching = Pass("Finding duplicates", job, [], memory_limit, verbose)
        records = sketching.map(partial(_sketch_batch, robust_filter, record), np.empty(0, record)).compute()
    arguments = records["digest"], records["sketch"], targets.keys, targets.labels is not None
    return duplicate_sets(*arguments) if len(pilot.rows) == len(data) else Scheduler().call(duplicate_sets, *arguments)


def _sketch_batch(robust_filter: RobustFilter, record: np.dtype, batch: Batch) -> Array:
    return _sketch_records(robust_filter, record, sketch_samples(batch.X), batch.rows, batch.weights)


def _sketch_records(
    robust_filter: RobustFilter, record: np.dtype, sketches: Array, rows: Array, weights: Array | None
) -> Array:
    """Return each row's digest, which finds exact copies, and its standardised sketch, which finds near ones."""
    sketches = sketches + 0.0  # -0.0 has other bits
    records = np.empty(len(rows), record)
    records["digest"] = splitmix64(sketches.view(np.uint64) + splitmix64(np.arange(SKETCH_WIDTH))).sum(axis=1)
    largest = np.finfo(record["sketch"].base).max
    records["sketch"] = np.clip(robust_filter.standardise(sketches), -largest, largest)
    if weights is not None:  # a row without weight may hold any fill value, and is a duplicate of none
        unused = weights == 0
        records["digest"][unused] = splitmix64(rows[unused])
        records["sketch"][unused] = np.nan
    return records


def duplicate_sets(digests: Array, sketches: Array, keys: Array, classes: bool) -> Array | None:
    """Return the sets of ``find_duplicates`` from each sample's digest (n,), sketch (n, 16) and response key (n,).

    A tight cluster is structure in the data, and no set of duplicates, if it is most of its class or if its responses
    disagree, as in the trials of a subject with a large offset.
    """
    n = len(digests)
    class_sizes = np.bincount(keys)[keys] if classes else n
    exact = pd.factorize(digests)[0]
    firsts = _first_rows(exact)
    near = _link_near(sketches if len(firsts) == n else sketches[firsts])
    if near is None and len(firsts) == n:
        return None
    sizes = np.bincount(exact)[exact]
    sets = np.where((sizes >= MIN_DISTINCT) & (sizes > MAX_SET_SHARE * class_sizes), n + np.arange(n), exact)
    if near is not None:
        agrees = _responses_agree(near, keys[firsts], classes)
        near = near[exact]
        is_small = np.bincount(near)[near] <= MAX_SET_SHARE * class_sizes
        sets = np.where(agrees[near] & is_small, -1 - near, sets)
    sets, distinct = pd.factorize(sets)
    return sets.astype(np.min_scalar_type(len(distinct))) if len(distinct) < n else None


def _link_near(sketches: Array) -> Array | None:
    """Return each row's set of near duplicates, or None. A pair that one tree separates is found in another."""
    random = np.random.default_rng(0)
    rows = np.flatnonzero(~np.isnan(sketches[:, 0]))
    links = []
    for _ in range(N_TREES if len(rows) > LEAF_ROWS else 1):
        for leaf in _leaves(sketches, rows, random):
            partners = leaf[near_duplicate_sets(sketches[leaf].astype(np.float64))]
            if (linked := partners != leaf).any():
                links.append(np.stack([leaf[linked], partners[linked]]))
        if not links:
            return None
    first, second = np.concatenate(links, axis=1)
    return _components(first, second, len(sketches))


def _leaves(points: Array, rows: Array, random: np.random.Generator) -> Iterator[Array]:
    """Halve the ``rows`` along random directions until they are few."""
    if len(rows) <= LEAF_ROWS:
        yield rows
        return
    direction = random.standard_normal(SKETCH_WIDTH)
    heights = np.concatenate([points[rows[at : at + 2**16]] @ direction for at in range(0, len(rows), 2**16)])
    for half in np.split(rows[np.argpartition(heights, len(rows) // 2)], [len(rows) // 2]):
        yield from _leaves(points, np.sort(half), random)


def _components(first: Array, second: Array, size: int) -> Array:
    graph = coo_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def _responses_agree(sets: Array, keys: Array, classes: bool) -> Array:
    """Say for each set whether its members share a response. Where most sets do not, none counts."""
    sizes = np.bincount(sets)
    agrees = is_constant_within(sets, keys)
    if not classes:
        deviations = keys - (np.bincount(sets, keys) / sizes)[sets]
        agrees |= np.bincount(sets, deviations**2) < MAX_RESPONSE_VARIANCE * keys.var() * (sizes - 1)
    return agrees & (agrees[sizes > 1].mean() >= 0.5)


@dataclass(frozen=True, eq=False)
class Timeline:
    """Where each epoch lies in its recording."""

    order: Array  # (n,) the rows, by recording and then by onset
    recordings: Array  # (n,) in that order, numbered from 0
    times: Array  # (n,) in that order: seconds, with the recordings laid end to end and far apart
    duration: float  # epochs whose times differ by less overlap

    @staticmethod
    def read(data: Collection) -> "Timeline | None":
        if data.onsets is None:
            return None
        onsets = np.asarray(data.onsets.read(0, len(data)), np.float64)
        if not np.isfinite(onsets).all():
            return None
        recordings = np.zeros(len(data), int)
        if data.recordings is not None:
            recordings = CodedColumn.read(data, data.recordings).codes.astype(int)
        order = np.lexsort((onsets, recordings))
        duration = (1 - MIN_OVERLAP) * (data.epoch_duration or 0.0)
        times = onsets[order] + recordings[order] * (np.ptp(onsets) + 2 * duration + 1)
        return Timeline(order, recordings[order], times, duration)

    @property
    def overlaps(self) -> bool:
        """Whether any two epochs overlap."""
        return bool((np.diff(self.times) < self.duration).any())

    def blocks(self, count: int) -> Array:
        """Return each row's block (n,). A recording is cut into ``count``, or fewer if it is one of many short ones."""
        sizes = np.bincount(self.recordings)
        ends = np.cumsum(sizes)
        counts = np.minimum(sizes, count)
        if self.overlaps and len(sizes) >= count:
            epochs = (self.times[ends - 1] - self.times[ends - sizes]) / self.duration
            counts = np.clip(epochs // MIN_BLOCK_EPOCHS, 1, counts).astype(int)
        own = self.recordings
        places = np.arange(len(own)) - (ends - sizes)[own]
        blocks = np.empty(len(own), int)
        blocks[self.order] = (np.cumsum(counts) - counts)[own] + places * counts[own] // sizes[own]
        return blocks

    def overlapping(self, chosen: Array) -> Array:
        """Say for each row whether it overlaps any of the ``chosen`` (n,) ones."""
        times = self.times[chosen[self.order]]
        after = np.searchsorted(times, self.times - self.duration, side="right")
        found = np.empty(len(chosen), bool)
        found[self.order] = after < np.searchsorted(times, self.times + self.duration)
        return found


@dataclass(frozen=True, eq=False)
class Split:
    """The folds of a cross-validation."""

    folds: Array  # (n,) the fold in which each sample is tested, numbered from 0
    units: Array | None = None  # (n,) the independent units, such as groups or blocks of time; None for single samples
    purged: dict[int, Array] = field(default_factory=dict)  # sorted rows of other folds that a fold does not train on
    notes: tuple[str, ...] = ()  # what was done about leaks, for the user
    n_leaks: int = 0  # samples that do leak, in a user's own folds
    by_time: bool = False  # the units are blocks of time

    @property
    def n_folds(self) -> int:
        return int(self.folds.max()) + 1

    def warn_of_leaks(self) -> None:
        """Warn if copies or overlapping epochs cross a user's own folds."""
        if self.n_leaks:
            warnings.warn(self.notes[0], EvaluationWarning, stacklevel=5)


def trains_on(purged: dict[int, Array], fold: int, rows: Array, folds: Array) -> Array:
    """Say for each of some ``rows``, which lie in ``folds``, whether the model of ``fold`` learns from it."""
    training = folds != fold
    if fold in purged:
        training &= purged[fold].take(np.searchsorted(purged[fold], rows), mode="clip") != rows
    return training


@dataclass(frozen=True, eq=False)
class Splitter:
    """All that is known of how the samples depend on each other."""

    targets: Targets
    duplicates: Array | None = None  # see ``find_duplicates``
    timeline: Timeline | None = None

    @staticmethod
    def of(data: Collection, targets: Targets, pilot: Pilot, memory_limit: int | None, verbose: bool) -> "Splitter":
        """Look for duplicates, and read the epochs' onsets."""
        return Splitter(targets, find_duplicates(data, targets, pilot, memory_limit, verbose), Timeline.read(data))

    @property
    def n_copies(self) -> int:
        """The number of samples that repeat an earlier one."""
        return 0 if self.duplicates is None else len(self.duplicates) - int(self.duplicates.max()) - 1

    def split(self, folds: int | ArrayLike, seed: int, *, spread_rare: bool = True) -> Split:
        """Deal the samples to so many ``folds``, or take the user's own. Only ``spread_rare`` looks at the classes."""
        if not isinstance(folds, Integral) or int(folds) < 2:
            return self._given(folds)
        if self.targets.is_one_group and self.timeline is None:
            raise ValueError(
                "All samples are of one group, so no group can be held out. Use groups=False to hold out samples."
            )
        units, notes = self._units(int(folds))
        n_units = len(self.targets.keys) if units is None else int(units.max()) + 1
        if n_units < 2:
            raise ValueError("All samples are copies of one another, so none can be held out. Check the data.")
        count = min(int(folds), n_units)
        random = np.random.default_rng(seed)
        dealt = _deal(n_units, count, random)
        if spread_rare and self.targets.labels is not None:
            notes += _spread_rare_classes(dealt, count, units, self.targets, random)
        split = Split(dealt if units is None else dealt[units], units)
        purged, n_leaks = self._leaks(split)
        if purged:
            notes.append(f"{n_leaks:,} samples {self._leak_verb} a fold's test samples, and were not used to train it.")
        by_time = self.targets.groups is None and self.timeline is not None
        return replace(split, purged=purged, notes=tuple(notes), by_time=by_time)

    def _given(self, folds: ArrayLike) -> Split:
        n = len(self.targets.keys)
        if np.shape(folds) != (n,):
            raise ValueError(
                f"folds cannot be {'of shape ' + str(np.shape(folds)) if np.ndim(folds) else repr(folds)}. "
                f"Give a whole number of at least 2, or the fold of each of the {n:,} samples."
            )
        names, codes = np.unique(class_labels(np.asarray(folds), range(n), "folds"), return_inverse=True)
        if len(names) < 2:
            raise ValueError("All samples are in one fold, so none is left to learn from. Give at least two folds.")
        units = self.duplicates if self.timeline is None else self.timeline.blocks(TIME_BLOCKS)
        split = Split(codes.astype(np.min_scalar_type(len(names))), units)
        if n_leaks := self._leaks(split)[1]:
            note = (
                f"In the given folds, {n_leaks:,} samples {self._leak_verb} samples of another fold, so the scores "
                "may be too high. Give a number of folds to prevent that."
            )
            return replace(split, notes=(note,), n_leaks=n_leaks)
        return split

    def _units(self, count: int) -> tuple[Array | None, list[str]]:
        """Return what is held out whole, numbered in order of appearance, and notes on it."""
        groups = self.targets.groups
        units = duplicates = self.duplicates
        notes = []
        if groups is not None:
            units = pd.factorize(groups.codes)[0]
            if duplicates is not None and (joined := _joined_groups(units, duplicates, count)) is not None:
                notes.append("Groups that have copies of a sample in common share a fold.")
                units = joined
        elif self.timeline is not None:
            units = self.timeline.blocks(count)
            reason = "overlap" if self.timeline.overlaps else "are close in time"
            notes.append(f"Neighbouring epochs {reason}, so the folds are made of {units.max() + 1:,} blocks of time.")
        if duplicates is not None:
            copies = (
                "1 sample is a copy or a near copy"
                if self.n_copies == 1
                else f"{self.n_copies:,} samples are copies or near copies"
            )
            notes.insert(0, f"{copies}. No model was tested on one that it saw.")
        return None if units is None else units.astype(np.min_scalar_type(units.max())), notes

    def _leaks(self, split: Split) -> tuple[dict[int, Array], int]:
        """Return the rows of other folds that repeat or overlap each fold's samples, and how many rows those are."""
        duplicates, timeline = self.duplicates, self.timeline
        if duplicates is not None and is_constant_within(duplicates, split.folds).all():
            duplicates = None
        if timeline is not None:
            borders = np.flatnonzero(np.diff(split.folds[timeline.order]))
            timeline = timeline if (np.diff(timeline.times)[borders] < timeline.duration).any() else None
        if duplicates is None and timeline is None:
            return {}, 0
        leaks = {}
        for fold in range(split.n_folds):
            tested = split.folds == fold
            linked = np.zeros_like(tested) if timeline is None else timeline.overlapping(tested)
            if duplicates is not None:
                linked |= np.isin(duplicates, duplicates[tested])
            if len(rows := np.flatnonzero(linked & ~tested)):
                leaks[fold] = rows
        return leaks, len(np.unique(np.concatenate(list(leaks.values()))))

    @property
    def _leak_verb(self) -> str:
        overlaps = self.timeline is not None and self.timeline.overlaps
        return " or ".join(["overlap"] * overlaps + ["are copies of"] * (self.duplicates is not None))


def _deal(n_units: int, count: int, random: np.random.Generator) -> Array:
    """Deal each run of ``count`` neighbours to the folds in a random order.

    Collections tend to be sorted by class, and every fold then has its share of each.
    """
    runs = np.tile(np.arange(count, dtype=np.min_scalar_type(count)), (-(-n_units // count), 1))
    return random.permuted(runs, axis=1, out=runs).ravel()[:n_units]


def _joined_groups(groups: Array, duplicates: Array, count: int) -> Array | None:
    """Join the groups that share a duplicate. Return None if none do, or if the folds would be too uneven."""
    sizes = np.bincount(groups)
    partners = groups[_first_rows(duplicates.astype(int))][duplicates]
    crossing = partners != groups
    if not crossing.any():
        return None
    joined = pd.factorize(_components(groups[crossing], partners[crossing], len(sizes)))[0]
    largest = np.bincount(joined, sizes).max()
    is_even = joined.max() + 1 >= count and largest <= max(sizes.max(), 2 * len(groups) / count)
    return joined[groups] if is_even else None


def _spread_rare_classes(
    folds: Array, count: int, units: Array | None, targets: Targets, random: np.random.Generator
) -> list[str]:
    """Move each unit that holds a rare class to the fold with least of it, in place. Return notes on lost classes."""
    assert targets.labels is not None
    n_classes = len(targets.labels)
    classes = targets.keys
    holders = None  # the unit of each entry of ``classes``; None while those are the samples'
    if units is not None:
        holders, classes = np.divmod(pd.unique(units.astype(np.int64) * n_classes + classes), n_classes)
    n_holders = np.bincount(classes, minlength=n_classes)
    pairs = np.flatnonzero((n_holders < min(RARE_UNITS_PER_FOLD * count, len(folds)))[classes])
    rare_classes: dict[int, list[int]] = {}
    pairs = random.permutation(pairs)
    for pair in pairs[np.lexsort((classes[pairs], n_holders[classes[pairs]]))]:  # the rarest class first
        rare_classes.setdefault(pair if holders is None else holders[pair], []).append(classes[pair])
    loads = np.bincount(folds, minlength=count) - np.bincount(folds[list(rare_classes)], minlength=count)
    shares = np.zeros((n_classes, count))
    for unit, held in rare_classes.items():
        fold = np.lexsort((loads, shares[held].sum(axis=0)))[0]
        folds[unit] = fold
        loads[fold] += 1
        shares[held, fold] += 1 / n_holders[held]
    lost = targets.labels[n_holders == 1].tolist()
    if not lost:
        return []
    names = ", ".join(map(str, lost[:5])) + (f" and {len(lost) - 5:,} more" if len(lost) > 5 else "")
    return [f"Some classes lie wholly in one fold, whose model never saw them and so misses them: {names}."]
