"""Permutation p-values that stay valid although a search, a response map and GCV all look at the labels.

A model that was shaped by the true labels cannot be set against refits that keep that shape. So the test has its own
statistic, which treats the true labels as one permutation among the others: see ``Probe``.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ntsdr_scale._runtime.threads import one_blas_thread
from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.folds import CrossFit, SharedMaps
from ntsdr_scale.engine.scheduling import Scheduler
from ntsdr_scale.evaluation.labels import Groups, centres_and_units
from ntsdr_scale.evaluation.metrics import ERRORS
from ntsdr_scale.evaluation.probe import Probe, tallied_scores
from ntsdr_scale.evaluation.shuffles import Shuffler, Shuffles
from ntsdr_scale.features.protocol import Cost
from ntsdr_scale.solvers.protocol import SumCost
from ntsdr_scale.sources.base import Source
from ntsdr_scale.sources.values import responses
from ntsdr_scale.tuning.memory import Workload
from ntsdr_scale.tuning.plan import affordable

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
