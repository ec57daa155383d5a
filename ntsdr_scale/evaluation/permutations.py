"""The response and its permutations, as a column of the collection that is made as it is read."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ntsdr_scale._runtime.threads import one_blas_thread
from ntsdr_scale.arrays import Array, descending_eigh, row_slices, spread_slice
from ntsdr_scale.engine.folds import CrossFit, SharedMaps
from ntsdr_scale.engine.passes import Parts
from ntsdr_scale.engine.scheduling import Scheduler
from ntsdr_scale.evaluation.folds import Groups, centres_and_units
from ntsdr_scale.evaluation.metrics import ERRORS, area_under_curve, class_scores, error_terms, number_scores
from ntsdr_scale.features.protocol import Cost, FeatureMap, Terms
from ntsdr_scale.solvers.protocol import SumCost
from ntsdr_scale.solvers.ridge import ETA_GRID, MAX_DEGREES_OF_FREEDOM
from ntsdr_scale.sources.base import Source
from ntsdr_scale.sources.values import responses
from ntsdr_scale.tuning.memory import Workload
from ntsdr_scale.tuning.plan import affordable

MAX_LISTED = 2**15  # samples or groups whose permutations are written out
SHIFTS = 1024


class Shuffler:
    """Where the response belongs to the group, whole groups swap theirs. Otherwise it moves within each group.

    ``y`` is (n,) class numbers or (n, n_targets).
    """

    def __init__(self, y: Array, groups: Groups | None, random: np.random.Generator):
        self._random, self._units, self._values = random, None, y
        strata = np.zeros(len(y), np.uint8) if groups is None else groups.codes
        if groups is not None:
            by_group = np.empty((len(groups), *y.shape[1:]), y.dtype)
            by_group[groups.codes] = y
            if np.array_equal(by_group[groups.codes], y):
                self._units, self._values, strata = groups.codes, by_group, np.zeros(len(groups), np.uint8)
        self._strata, self._sizes, self._n = strata, np.bincount(strata), len(y)
        self._members = self._new_order()
        self._places = np.empty_like(self._members)
        self._places[self._members] = np.arange(len(strata), dtype=self._members.dtype)

    def draw(self, count: int, *, observed_first: bool) -> "Shuffles":
        """Return so many permutations. The first may be none at all."""
        listed = shifts = None
        if len(self._strata) <= MAX_LISTED:
            listed = np.stack([self._new_order()[self._places] for _ in range(count)], axis=1)
            listed[:, :observed_first] = np.arange(len(listed))[:, None]
        else:
            shifts = self._random.integers(2**62, size=(count, SHIFTS)).T.copy()
            shifts[:, :observed_first] = 0
        return Shuffles(self, listed, shifts, (self._n, count, *self._values.shape[1:]), self._values.dtype)

    def responses(self, rows: range, listed: Array | None, shifts: Array | None) -> Array:
        """Many units each move on along one random circle a group. Such turns are a subgroup, which is as valid."""
        units = np.arange(rows.start, rows.stop) if self._units is None else self._units[rows.start : rows.stop]
        if listed is not None:
            return self._values[listed[units]]
        assert shifts is not None
        strata = self._strata[units].astype(int)
        starts, sizes = (np.cumsum(self._sizes) - self._sizes)[strata, None], self._sizes[strata, None]
        turned = (self._places[units, None] - starts + shifts[strata % SHIFTS]) % sizes
        return self._values[self._members[starts + turned]]

    def _new_order(self) -> Array:
        """Return the units group by group, each group in a random order."""
        order = np.arange(len(self._strata), dtype=np.min_scalar_type(-len(self._strata) - 1))
        self._random.shuffle(order)
        return order if len(self._sizes) == 1 else order[np.argsort(self._strata[order], kind="stable")]


@dataclass(frozen=True, eq=False)
class Shuffles:
    """Slices like an array (n, n_permutations) of class numbers, or (n, n_permutations, n_targets)."""

    shuffler: Shuffler
    listed: Array | None  # (n_units, n_permutations): whose response each unit takes
    shifts: Array | None
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, rows: slice) -> Array:
        wanted = range(self.shape[0])[rows]
        steps = (wanted[step] for step in row_slices(len(wanted), self.shape[1]))
        return np.concatenate([self.shuffler.responses(step, self.listed, self.shifts) for step in steps])


MAX_AXES = 384
AXES_ROWS = 1024
RANKS, FINEST_MARGIN, WIDEST_MARGIN = 1024, 1e-3, 8.0  # the last on the scale arcsinh(margin / finest)


@dataclass(frozen=True, eq=False)
class Probe:
    """A feature map's leading principal axes, after a constant. Nothing in it comes from a label."""

    feature_map: FeatureMap[Any]
    axes: Array  # (core_size, n_axes)
    centre: Array  # (n_axes,)
    n_classes: int | None

    @staticmethod
    def of(feature_map: FeatureMap[Any], terms: Terms, n_classes: int | None) -> "Probe":
        core = feature_map.core(terms.take(spread_slice(len(terms), AXES_ROWS * 3 // 4))).astype(np.float64)
        mean = core.mean(axis=0)
        core -= mean
        dual = len(core) < core.shape[1]
        values, vectors = descending_eigh(core @ core.T if dual else core.T @ core)
        kept = int(np.clip(np.sum(values > 1e-9 * values[0]), 1, MAX_AXES))
        axes = core.T @ vectors[:, :kept] / np.sqrt(np.maximum(values[:kept], 1e-300)) if dual else vectors[:, :kept]
        axes = axes.astype(feature_map.dtype)
        return Probe(feature_map, axes, (mean @ axes).astype(axes.dtype), n_classes)

    def features(self, samples: Array) -> Array:
        found = self.feature_map.project(self.feature_map.terms(samples), self.axes) - self.centre
        return np.column_stack([np.ones(len(found), found.dtype), found])

    def sums(self, rows: range, samples: Array, shuffles: Array, folds: Array) -> Parts:
        """Return for each fold ``F^T F``, ``F^T Y`` and the squares of Y, with every permutation's columns in Y."""
        features, parts = self.features(samples), Parts()
        for fold in np.unique(folds).tolist():
            own, y = features[folds == fold], shuffles[folds == fold]
            if self.n_classes is None:
                columns, squares = y.astype(own.dtype), np.sum(y**2, axis=(0, 2))
            else:
                columns, squares = np.eye(self.n_classes, dtype=own.dtype)[y], np.full(y.shape[1], float(len(y)))
            parts["ff", fold] = (own.T @ own).astype(np.float64)
            parts["fy", fold] = (own.T @ columns.reshape(len(y), -1)).reshape(-1, *columns.shape[1:])
            parts["yy", fold] = squares
        return parts

    def solve(self, parts: Parts, folds: list[int]) -> dict[int, Array]:
        """Return each fold's coefficients, (1 + n_axes, n_permutations, n_columns), from the other folds' sums."""
        totals = {name: sum(parts[name, fold].astype(np.float64) for fold in folds) for name in ("ff", "fy", "yy")}
        trained = ((total - parts[name, fold] for name, total in totals.items()) for fold in folds)
        return {fold: fit_ridges(*sums).astype(self.axes.dtype) for fold, sums in zip(folds, trained, strict=True)}

    def tallies(self, fits: dict[int, Array], rows: range, samples: Array, shuffles: Array, folds: Array) -> Parts:
        """Return the sums from which each permutation's scores follow."""
        features, some = self.features(samples), next(iter(fits.values()))
        fitted = np.empty((len(rows), *some.shape[1:]), some.dtype)
        for fold in np.unique(folds).tolist():
            found = features[folds == fold] @ fits[fold].reshape(len(some), -1)
            fitted[folds == fold] = found.reshape(-1, *some.shape[1:])
        if self.n_classes is None:
            steps = row_slices(len(rows), fitted[0].size)
            return {"errors": sum(error_terms(shuffles[step], fitted[step]).sum(axis=0) for step in steps)}
        cells, shape = np.arange(fitted.shape[1]) * self.n_classes + shuffles, fitted.shape[1:]
        parts: Parts = {
            "counts": _counted(cells, shape),
            "right": _counted(cells[fitted.argmax(axis=2) == shuffles], shape),
        }
        if self.n_classes == 2:
            # A strong ridge leaves all margins close to the intercept, so the ranks are finest there
            fitted -= np.mean([each[0] for each in fits.values()], axis=0)
            scaled = np.arcsinh((fitted[..., 1] - fitted[..., 0]) / FINEST_MARGIN) / WIDEST_MARGIN
            ranks = np.clip((scaled + 1) / 2 * RANKS, 0, RANKS - 1).astype(int)
            parts["ranks"] = _counted(cells * RANKS + ranks, (*shape, RANKS))
        return parts


def tallied_scores(parts: Parts, units: Array) -> dict[str, Array]:
    """Return each metric's (n_permutations,) scores from the sum of ``Probe.tallies``."""
    if "errors" in parts:
        return number_scores(parts["errors"], units)
    areas = {"auc": area_under_curve(parts["ranks"][:, 0], parts["ranks"][:, 1])} if "ranks" in parts else {}
    return class_scores(parts["right"], parts["counts"]) | areas


def fit_ridges(ff: Array, fy: Array, yy: Array) -> Array:
    """Return what ``fit_ridge`` gives for each of many responses, each at the ridge that its own GCV chooses.

    The arguments are sums over n samples of features whose first is 1: ``ff`` (1 + D, 1 + D), ``fy`` (1 + D, P, c) and
    the squares ``yy`` (P,). With ``Sigma_FF = V diag(w) V^T`` and ``r = V^T Sigma_FY``, the error at the penalty a is
    ``tr Sigma_YY - sum_i |r_i|^2 (w_i + 2 a) / (w_i + a)^2``. The result has the shape of ``fy``, intercepts first.
    """
    n, shape = ff[0, 0], fy[1:].shape
    feature_mean, response_mean = ff[0, 1:] / n, fy[0] / n
    values, vectors = np.linalg.eigh(ff[1:, 1:] / n - np.outer(feature_mean, feature_mean))
    cross = fy[1:].reshape(len(values), -1) / n - np.outer(feature_mean, response_mean)
    rotated, variances = (vectors.T @ cross).reshape(shape), yy / n - np.sum(response_mean**2, axis=1)
    penalties = np.maximum(ETA_GRID * (values[-1] if values[-1] > 0 else 1.0), -4 * values[0])[:, None]
    freedoms = np.sum(np.maximum(values, 0) / (np.maximum(values, 0) + penalties), axis=1)
    errors = variances - (values + 2 * penalties) / (values + penalties) ** 2 @ np.sum(rotated**2, axis=2)
    criteria = np.maximum(errors, 1e-12 * variances) / np.maximum(1 - (freedoms[:, None] + 1) / n, 1e-6) ** 2
    allowed = max(1, np.count_nonzero(freedoms + 1 <= MAX_DEGREES_OF_FREEDOM * n))
    rotated /= (values[:, None] + penalties[criteria[:allowed].argmin(axis=0), 0])[..., None]
    slopes = (vectors @ rotated.reshape(len(values), -1)).reshape(shape)
    return np.concatenate([(response_mean - np.tensordot(feature_mean, slopes, 1))[None], slopes])


def _counted(cells: Array, shape: tuple[int, ...]) -> Array:
    return np.bincount(cells.ravel(), minlength=int(np.prod(shape))).reshape(shape)


# Permutation p-values that stay valid although a search, a response map and GCV all look at the labels.
#
# A model that was shaped by the true labels cannot be set against refits that keep that shape. So the test has its own
# statistic, which treats the true labels as one permutation among the others: see ``Probe``.


ROUND_BYTES = 2**25  # of the sums of one round of permutations, and at most a share of the memory limit
ROUND_SHARE = 1 / 100
MAX_IN_A_ROUND = 512
TIE = 1e-9


class PermutationTest:
    """``cross.options`` name the decompositions to probe with. Their solver must form a core."""

    def __init__(self, cross: CrossFit, maps: SharedMaps, groups: Groups | None):
        self._cross, self._maps, self._groups = cross, maps, groups
        self._y, self._units = _plain_responses(cross)

    def null_scores(self, count: int, seed: int) -> dict[str, Array]:
        """Return each metric's scores, (n_probes, 1 + count). The first column has the true labels."""
        found: dict[str, list[Array]] = {}
        for probe, cost in self._probes():
            shuffler = Shuffler(self._y, self._groups, np.random.default_rng([seed, 1]))  # the same for every probe
            step = self._round_size(probe)
            draws = (
                shuffler.draw(min(step, count + 1 - at), observed_first=not at) for at in range(0, count + 1, step)
            )
            rounds = [self._scores(probe, cost, shuffles) for shuffles in draws]
            for name in rounds[0]:
                found.setdefault(name, []).append(np.concatenate([each[name] for each in rounds]))
        return {name: np.array(each) for name, each in found.items()}

    def _probes(self) -> Iterator[tuple[Probe, Cost]]:
        """Yield one for each of the settings with which a search opens. A large collection needs only the first."""
        data, classes = self._cross.data, self._cross.classes
        n_classes = None if classes is None else len(classes)
        options = affordable(data, self._cross.options, n_classes, Scheduler())
        searched = options.scores_settings and len(self._maps.pilot.rows) == len(data)
        for decomposition in options.decompositions:
            builder = self._maps.builder(options, decomposition.name)
            for settings in builder.initial_candidates() if searched else [builder.defaults]:
                with one_blas_thread():
                    probe = Probe.of(*builder.build(settings), n_classes)
                yield probe, settings.cost(options.sample_shape)

    def _round_size(self, probe: Probe) -> int:

        limit = self._cross.options.memory_limit
        budget = min(ROUND_BYTES, ROUND_SHARE * limit) if limit else ROUND_BYTES
        return int(np.clip(budget // self._sum_bytes(probe, 1), 1, MAX_IN_A_ROUND))

    def _sum_bytes(self, probe: Probe, count: int) -> int:
        columns = count * (probe.n_classes or len(self._units))
        return (int(self._cross.folds.max()) + 1) * (len(probe.centre) + 1) * columns * probe.axes.itemsize

    def _scores(self, probe: Probe, cost: Cost, shuffles: Shuffles) -> dict[str, Array]:
        cross, size, count = self._cross, len(probe.centre) + 1, shuffles.shape[1]
        folds, columns = list(range(int(cross.folds.max()) + 1)), count * (probe.n_classes or len(self._units))
        held = self._sum_bytes(probe, count) + 8 * len(folds) * size**2
        sums = SumCost(2 * size * (cost.core_size + size + columns), size + columns + 4 * count, held)
        beside = Source(shuffles, "y"), Source(cross.folds, "folds")
        job = Workload(cross.data.X, cost, cross.options.dtype, sums, columns=beside)
        parts = cross.passing("Permuting", job, [probe.feature_map]).total(probe.sums)
        with one_blas_thread():
            fits = probe.solve(parts, folds)
        del parts
        tallies = cross.passing("Scoring permutations", job, [probe.feature_map]).total(partial(probe.tallies, fits))
        return tallied_scores(tallies, self._units)


def best_of_probes(name: str, scores: Array) -> Array:
    return scores.min(axis=0) if name in ERRORS else scores.max(axis=0)


def p_value(name: str, value: float, scores: Array) -> float:
    """Return the share of the labellings in ``scores`` (n_probes, 1 + n_permutations) that do as well as the true one.

    Each labelling counts with its best probe, which is an exact test. The model's own ``value`` can only raise the
    result: a poor model gets no credit for a signal that the probes found.
    """
    sign = -1 if name in ERRORS else 1
    best, scores, value = sign * best_of_probes(name, scores), sign * scores, sign * value
    exact = np.count_nonzero(~(best[1:] < best[0] - TIE * abs(best[0])))  # NaN counts against the model
    own = np.count_nonzero(scores[:, 1:] >= value - TIE * abs(value)) // len(scores)
    return (1 + max(exact, own)) / len(best)


def _plain_responses(cross: CrossFit) -> tuple[Array, Array]:
    """Return class numbers (n,), or centred targets (n, n_targets) of unit spread, with those spreads."""
    data, classes = cross.data, cross.classes
    assert data.y is not None
    name = data.y.name
    blocks = (responses(block, rows, name, classes is not None) for rows, block in data.scan(data.y))
    if classes is not None:
        dtype = np.min_scalar_type(len(classes))
        return np.concatenate([np.searchsorted(classes, block).astype(dtype) for block in blocks]), np.ones(1)
    centres, units = centres_and_units(data)
    y = np.concatenate([(block - centres) / units for block in blocks])
    spreads = np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), 1)
    y /= spreads
    return y, units * spreads
