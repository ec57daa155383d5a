"""The paper solver's work and memory."""

import numpy as np

from ntsdr_scale.features.svd.settings import FEWER_LANDMARKS, SvdSettings
from ntsdr_scale.solvers.paper.exact import exact_bytes
from ntsdr_scale.solvers.protocol import FOLDS, Dimensions, SolveCost, SumCost

TUNING_VALUES = 2**23  # the most features of the pilot that the search for the ridges holds


def sum_cost(sizes: Dimensions) -> SumCost:
    settings, size = _settings(sizes), sizes.cost.core_size
    copies, counts = settings.blocks ** (len(settings.project) - 1), settings.n_landmarks
    products = settings.rank * (size + sum(count**2 for count in counts))
    work = copies * 4 * (products + (0 if sizes.classes else sizes.n_responses * size))
    held = 8 * (sizes.n_responses + 1) * (size + settings.rank * sum(size // count for count in counts))
    return SumCost(work, 3 * copies * settings.blocks * settings.rank * sum(counts), held)


def landmark_cost(sizes: Dimensions, rows: int, *, searched: bool) -> SolveCost:
    settings, sums, item = _settings(sizes), sum_cost(sizes), np.dtype(sizes.dtype).itemsize
    solving, needs = 2e3 * sizes.n_responses * sizes.cost.core_size, {FEWER_LANDMARKS: 4 * sums.bytes}
    if not searched:
        return SolveCost(solving, {}, needs)
    values = settings.rank * sum(settings.n_landmarks)
    rows = min(rows, TUNING_VALUES // values)
    work = rows * item * (sizes.cost.decomposing_work + sizes.cost.core_work + sums.work) + 101 * solving
    tuning = {"Use tuning=None, or lower n_landmarks": 3 * item * rows * values + 3 * FOLDS * sums.bytes}
    return SolveCost(work, tuning, needs)


def dense_cost(sizes: Dimensions, n: int, *, searched: bool, folds: int) -> SolveCost:
    settings = _settings(sizes)
    order = len(settings.project)
    rows = n * settings.blocks ** (order - 1)
    size, most = rows * settings.rank, n * settings.rank
    remedy = f"Exact mode works on {most:,} x {most:,} matrices. Use exact=False, fewer samples or a lower rank"
    work = order * (30 * size**3 + 5e3 * size**2) * (3 * FOLDS if searched else 1)
    return SolveCost(work, {remedy: exact_bytes(rows, settings.rank, order, folds)}, {})


def _settings(sizes: Dimensions) -> SvdSettings:
    assert isinstance(sizes.settings, SvdSettings)
    return sizes.settings
