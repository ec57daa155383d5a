"""Permutation p-values that stay valid although a search, a response map and GCV all look at the labels.

A model that was shaped by the true labels cannot be compared with refits that keep that shape. So the test has its own
statistic, which treats the true labels as one permutation among the others: see ``Probe``.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ntsdr_scale._runtime.threads import one_blas_thread
from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.engine.folds import CrossFit, SharedMaps
from ntsdr_scale.engine.passes import Parts, Pass
from ntsdr_scale.engine.splits import Splitter, Targets, Timeline, has_weight, is_constant_within
from ntsdr_scale.evaluation.metrics import LOSSES, KeyedSums
from ntsdr_scale.evaluation.probe import LabellingScorer, Probe, weighted_rows
from ntsdr_scale.evaluation.ranks import ENTRY, RankSampler
from ntsdr_scale.features.protocol import Cost
from ntsdr_scale.model.batch import Batch
from ntsdr_scale.solvers.nuisance import Adjustment
from ntsdr_scale.solvers.protocol import SumCost
from ntsdr_scale.sources.base import Source
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.values import responses
from ntsdr_scale.tuning.memory import Workload, machine_memory
from ntsdr_scale.tuning.options import Options

MAX_LISTED = 2**15  # units whose permutations are written out; more are rotated
SHIFTS = 1024
SERIAL_ERRORS = 3.0  # responses that follow each other by so many standard errors are not shuffled one by one
ROUND_SHARE = 1 / 32  # of the memory, for the sums of one round of permutations
MAX_ROUND_BYTES = 2**30
MAX_IN_A_ROUND = 256
MAX_RANKED = 2**12  # predictions per labelling, for the metrics of ranks
TIE = 1e-9


@dataclass(frozen=True, eq=False)
class Exchangeability:
    """Which samples keep a response together, and which of those units may swap theirs."""

    units: Array | None  # (n,) numbered from 0; None for single samples
    strata: Array  # (n_units,) a response stays within its stratum
    circle: Array | None = None  # the units in order of time, if the responses are rotated along it
    note: str | None = None

    @staticmethod
    def of(splitter: Splitter, used: Array | None = None) -> "Exchangeability":
        """Groups with one response swap it as wholes. In other groups, responses move within the group.

        What moves there is a run of equal responses in time, a set of duplicates, or a single sample. Rows that are
        not ``used`` keep to themselves.
        """
        targets, timeline = splitter.targets, splitter.timeline
        keys = targets.keys
        n = len(keys)
        groups = np.zeros(n, np.uint8) if targets.groups is None else targets.groups.codes
        strata = groups
        sets = circle = note = None
        if timeline is not None and targets.share_in_mixed_groups() != 0:
            sets = _runs(timeline, keys, groups)
            if sets is not None:
                note = f"The response comes in {sets.max() + 1:,} runs in time, which were permuted as wholes."
            elif targets.labels is None and _is_autocorrelated(keys[timeline.order]):
                circle = timeline.order
                note = "The response varies slowly, so it was shifted in time and not shuffled."
        if sets is None and splitter.duplicates is not None:
            sets = pd.factorize(splitter.duplicates.astype(np.int64) * (int(groups.max()) + 1) + groups)[0]
            sets = np.where(is_constant_within(sets, keys)[sets], sets, n + np.arange(n))
        if targets.groups is not None and (is_pure := is_constant_within(groups, keys)[groups]).any():
            strata = np.where(is_pure, 0, groups.astype(int) + 1)
            sets = np.where(is_pure, -strata - groups - 1, np.arange(n) if sets is None else sets)
        if used is not None:
            strata = np.where(used, strata, int(strata.max()) + 1)
            sets = None if sets is None else np.where(used, sets, 2 * n + np.arange(n))
        if sets is None:
            return Exchangeability(None, strata, circle, note)
        units, distinct = pd.factorize(sets)
        unit_strata = np.empty(len(distinct), strata.dtype)
        unit_strata[units] = strata
        circle = None if circle is None else pd.unique(units[circle])
        return Exchangeability(units.astype(np.min_scalar_type(len(distinct))), unit_strata, circle, note)


def _runs(timeline: Timeline, keys: Array, groups: Array) -> Array | None:
    """Return each row's run of equal responses, if the response changes clearly less often than by chance."""
    keys, groups = keys[timeline.order], groups[timeline.order]
    changes = keys[1:] != keys[:-1]
    expected = len(changes) * (1 - np.sum((np.unique(keys, return_counts=True)[1] / len(keys)) ** 2))
    if changes.sum() >= expected - SERIAL_ERRORS * np.sqrt(expected):
        return None
    starts_run = changes | (np.diff(timeline.recordings) != 0) | (np.diff(groups) != 0)
    runs = np.empty(len(keys), int)
    runs[timeline.order] = np.append(0, np.cumsum(starts_run))
    return runs


def _is_autocorrelated(values: Array) -> bool:
    centered = values - values.mean()
    return bool(centered[1:] @ centered[:-1] * np.sqrt(len(values)) > SERIAL_ERRORS * (centered @ centered))


class Shuffler:
    """Draws permutations of ``y``, which is (n,) class codes or (n, n_targets)."""

    def __init__(self, y: Array, exchangeability: Exchangeability, random: np.random.Generator):
        self._random = random
        self._n = len(y)
        self._units = exchangeability.units
        self._strata = exchangeability.strata
        self._values = y
        if self._units is not None:
            self._values = np.empty((len(self._strata), *y.shape[1:]), y.dtype)
            self._values[self._units] = y
        self._sizes = np.bincount(self._strata)
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._rotates = exchangeability.circle is not None or len(self._strata) > MAX_LISTED
        self._members = self._by_stratum(exchangeability.circle)
        self._places = np.empty_like(self._members)
        self._places[self._members] = np.arange(len(self._strata), dtype=self._members.dtype)

    def draw(self, count: int, *, observed_first: bool) -> "Labellings":
        """Return so many permutations. The first may be the identity."""
        listed = shifts = None
        if self._rotates:
            shifts = self._random.integers(2**62, size=(count, SHIFTS)).T.copy()
            shifts[:, :observed_first] = 0
        else:
            listed = np.stack([self._by_stratum()[self._places] for _ in range(count)], axis=1)
            listed[:, :observed_first] = np.arange(len(listed))[:, None]
        return Labellings(self, listed, shifts, (self._n, count, *self._values.shape[1:]), self._values.dtype)

    def responses(self, rows: Array, listed: Array | None, shifts: Array | None) -> Array:
        """Return the permuted responses of ``rows``, from the ``listed`` permutations or else from ``shifts``.

        A shift rotates each stratum in a fixed order. Rotations are a subgroup of the permutations, so the test stays
        exact, and they need no table of all the units.
        """
        units = rows if self._units is None else self._units[rows]
        if listed is not None:
            return self._values[listed[units]]
        assert shifts is not None
        strata, index = np.unique(self._strata[units].astype(int), return_inverse=True)
        starts, sizes = self._starts[strata][index, None], self._sizes[strata][index, None]
        places = (shifts[strata % SHIFTS] % self._sizes[strata, None])[index] + self._places[units, None]
        return self._values[self._members[places - sizes * (places >= starts + sizes)]]

    def _by_stratum(self, order: Array | None = None) -> Array:
        """Return the units stratum by stratum, each stratum in this ``order`` or else in a random one."""
        if order is None:
            order = np.arange(len(self._strata), dtype=np.min_scalar_type(-len(self._strata) - 1))
            self._random.shuffle(order)
        return order if len(self._sizes) == 1 else order[np.argsort(self._strata[order], kind="stable")]


@dataclass(frozen=True, eq=False)
class Labellings:
    """A column that is made as it is read: (n, P) class codes, or (n, P, n_targets)."""

    shuffler: Shuffler
    listed: Array | None  # (n_units, P): whose response each unit takes
    shifts: Array | None
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: slice | Array) -> Array:
        rows = np.arange(*index.indices(self.shape[0])) if isinstance(index, slice) else index
        steps = (rows[step] for step in row_slices(len(rows), self.shape[1]))
        return np.concatenate([self.shuffler.responses(step, self.listed, self.shifts) for step in steps])


class LabellingSource(Source):
    """Workers make the permuted responses themselves, from one copy of the response."""

    on_workers = True
    read_in_pieces = True


@dataclass(frozen=True, eq=False)
class NullScores:
    """Each metric's scores, (n_probes, 1 + n_permutations). The first column has the true labels."""

    samples: dict[str, Array]
    groups: dict[str, Array]  # with one prediction per group
    note: str | None = None


class PermutationTest:
    """Scores permuted responses with a probe for each decomposition of ``options``.

    The solver of ``options`` must form a core, and the folds of ``cross`` must not depend on the labels.
    """

    def __init__(self, cross: CrossFit, options: Options, maps: SharedMaps, splitter: Splitter, pools: bool):
        data, targets = cross.data, splitter.targets
        self._cross = cross
        self._options = options
        self._maps = maps
        self._targets = targets
        used = has_weight(data)
        self._exchangeability = Exchangeability.of(splitter, used)
        self._y, scales = _plain_responses(data, targets, used)
        self._n_classes = None if targets.labels is None else len(targets.labels)
        self._width = self._n_classes or len(scales)
        self._scorer = self._scorer_for(targets.keys, scales, targets.share_in_mixed_groups() > 0.5)
        self._examples = None  # a row of each group, if the groups' predictions are pooled
        if pools and targets.groups is not None:
            rows = np.arange(len(data)) if used is None else np.flatnonzero(used)
            self._examples = np.zeros(len(targets.groups), int)
            self._examples[targets.groups.codes[rows]] = rows

    def null_scores(self, count: int, seed: int) -> NullScores:
        """Score the true labels and ``count`` permutations of them."""
        samples, groups = [], []
        for probe, cost in self._probes():
            shuffler = Shuffler(self._y, self._exchangeability, np.random.default_rng([seed, 1]))  # alike for all
            step = self._round_size(probe)
            starts = range(0, count + 1, step)
            draws = (shuffler.draw(min(step, count + 1 - start), observed_first=not start) for start in starts)
            of_samples, of_groups = zip(*(self._scores(probe, cost, each) for each in draws), strict=True)
            samples.append(_joined(of_samples, np.concatenate))
            groups.append(_joined(of_groups, np.concatenate))
        return NullScores(_joined(samples, np.stack), _joined(groups, np.stack), self._exchangeability.note)

    def _scorer_for(self, keys: Array, scales: Array, within_groups: bool) -> LabellingScorer:
        counts = None if self._n_classes is None else np.bincount(keys, minlength=self._width)
        return LabellingScorer(RankSampler.of(MAX_RANKED, len(keys), self._width, counts), scales, within_groups)

    def _probes(self) -> Iterator[tuple[Probe, Cost]]:
        """Yield one for each of the settings with which a search starts. A large collection needs only the first."""
        options, pilot = self._options, self._maps.pilot
        searched = options.scores_settings and len(pilot.rows) == pilot.population
        adjustment = Adjustment.of(options.center_groups, pilot.covariates)
        for decomposition in options.decompositions:
            builder = self._maps.builder(options, decomposition.name)
            for settings in builder.initial_candidates() if searched else [builder.defaults]:
                with one_blas_thread():
                    probe = Probe.of(*builder.build(settings), self._n_classes)
                cost = settings.cost(options.sample_shape)
                if adjustment is not None:
                    held = 8 * len(probe.center) * (len(self._targets.groups or ()) + len(probe.center))
                    adjusting = self._pass("Adjusting", probe, cost, SumCost(0, 3 * len(probe.center), held), {})
                    probe = probe.adjusted(adjustment, adjusting.reduce(partial(probe.nuisance_sums, adjustment)))
                yield probe, cost

    def _round_size(self, probe: Probe) -> int:
        budget = min(MAX_ROUND_BYTES, ROUND_SHARE * (self._cross.memory_limit or machine_memory()))
        return int(np.clip(budget // self._bytes_per_labelling(probe), 1, MAX_IN_A_ROUND))

    def _bytes_per_labelling(self, probe: Probe) -> int:
        """Return the size of the sums in the pass that fits, or in the pass that scores if that is larger."""
        split = self._cross.split
        column = self._width * probe.axes.itemsize
        fitting = (split.n_folds + len(split.purged)) * (len(probe.center) + 1) * column
        pooled = 0 if self._examples is None else len(self._examples) * column
        return max(fitting, pooled + min(MAX_RANKED, len(self._y) * self._width) * ENTRY.itemsize)

    def _pass(self, title: str, probe: Probe, cost: Cost, sums: SumCost, extra: dict[str, Source]) -> Pass:
        data = self._cross.data
        columns = data.columns("weights", "covariates", *["groups"] * self._options.center_groups) | extra
        job = Workload(data.X, cost, self._options.dtype, sums, columns=columns)
        return self._cross.pass_with_folds(title, job, [probe.feature_map])

    def _scores(self, probe: Probe, cost: Cost, labellings: Labellings) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return each labelling's scores of the samples, and of the groups' pooled predictions. Takes two passes."""
        split = self._cross.split
        groups = self._targets.groups
        size = len(probe.center) + 1
        count = labellings.shape[1]
        columns = count * self._width
        held = count * self._bytes_per_labelling(probe) + 8 * split.n_folds * size**2
        sums = SumCost(2 * size * (cost.core_size + size + columns), size + 2 * columns + 8 * count, held)
        extra: dict[str, Source] = {"labellings": LabellingSource(labellings, "y")}
        parts = self._pass("Permuting", probe, cost, sums, extra).reduce(partial(probe.sums, split.purged))
        with one_blas_thread():
            fits = probe.solve(parts)
        if groups is not None:
            extra["units"] = Source(groups.codes, "groups")
        score = partial(_score_batch, probe, fits, self._scorer, self._examples is not None)
        totals = self._pass("Scoring permutations", probe, cost, sums, extra).reduce(score)
        pooled = {}
        if self._examples is not None:
            rows = self._examples[totals["pooled"].keys]
            scorer = self._scorer_for(self._targets.keys[rows], self._scorer.scales, False)
            means = totals.pop("pooled").values / totals["sizes"].values[:, None, None]
            pooled = scorer.scores(scorer.sums(rows, labellings[rows], means, None))
        return self._cross.scheduler.call(self._scorer.scores, totals), pooled


def _joined(parts: Sequence[dict[str, Array]], join: Callable[[list[Array]], Array]) -> dict[str, Array]:
    return {name: join([each[name] for each in parts]) for name in parts[0]}


def _score_batch(probe: Probe, fits: dict[int, Array], scorer: LabellingScorer, pools: bool, batch: Batch) -> Parts:
    batch = weighted_rows(batch)
    if not len(batch):
        return {}
    fitted, groups = probe.fitted(fits, batch), batch.extra.get("units")
    sums = scorer.sums(batch.rows, batch.extra["labellings"], fitted, groups)
    if pools and groups is not None:
        sums |= {"pooled": KeyedSums.of(groups, fitted), "sizes": KeyedSums.of(groups, np.ones(len(batch)))}
    return sums


def best_of_probes(name: str, scores: Array) -> Array:
    """Return each labelling's best score, for ``scores`` (n_probes, n_labellings)."""
    return (np.fmin if name in LOSSES else np.fmax).reduce(scores, axis=0)


def p_value(name: str, value: float, scores: Array) -> float:
    """Return the share of the labellings in ``scores`` (n_probes, 1 + n_permutations) that do as well as the true one.

    Each labelling counts with its best probe, which is an exact test. The model's own ``value`` can only raise the
    result: a poor model gets no credit for a signal that the probes found.
    """
    sign = -1 if name in LOSSES else 1
    best = sign * best_of_probes(name, scores)
    exact = np.count_nonzero(~(best[1:] < best[0] - TIE * abs(best[0])))  # NaN counts against the model
    own = np.count_nonzero(sign * scores[:, 1:] >= sign * value - TIE * abs(value)) // len(scores)
    return (1 + max(exact, own)) / len(best)


def _plain_responses(data: Collection, targets: Targets, used: Array | None) -> tuple[Array, Array]:
    """Return class codes (n,), or centred targets (n, n_targets) of unit spread, with those spreads."""
    if targets.labels is not None:
        return targets.keys, np.ones(1)
    assert data.y is not None
    blocks = (responses(block, rows, data.y.name, False) for rows, block in data.scan(data.y))
    y = np.concatenate([(block - targets.centers) / targets.scales for block in blocks])
    if used is not None:
        y[~used] = 0
    spreads = np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), 1)
    y /= spreads
    return y, targets.scales * spreads
