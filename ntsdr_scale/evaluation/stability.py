"""Which predictors and mode functions a second study would find again."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from ntsdr_scale.arrays import Array, spread_slice
from ntsdr_scale.engine.folds import CrossFit, pilot_predictors, split_for, without_samples
from ntsdr_scale.engine.splits import Split
from ntsdr_scale.estimators.base import Column, Samples, StreamingEstimator
from ntsdr_scale.estimators.reducers import Seed
from ntsdr_scale.features.reuse import reusing_features
from ntsdr_scale.model.batch import Batch
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.model.statistics import Recipe, Statistics
from ntsdr_scale.solvers.solution import Solution
from ntsdr_scale.sources.collection import as_collection
from ntsdr_scale.tuning.options import draw_seed
from ntsdr_scale.tuning.pilot import Pilot

N_PARTS = 8  # summed in one pass; a half is any four of them
MODE_SAMPLES = 64
MODE_VECTORS = 4096  # on which mode functions are compared
COLUMNS = ["agreement", "low", "high"]


def stability(
    model: StreamingEstimator,
    X: Samples,
    y: Column = None,
    *,
    groups: Column = None,
    sample_weight: Column = None,
    covariates: Any = None,
    n_splits: int = 10,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Measure how well each predictor is reproduced by fits on disjoint halves of the samples.

    One pass sums eight parts of the collection with the model's own feature map, and each half is solved from four of
    them. The predictors of a half are matched one to one with the model's, since their order and signs can change.

    Parameters
    ----------
    model : reducer, NTSDRClassifier or NTSDRRegressor
        A fitted model. Its feature map, its settings and its number of predictors are held fixed.
    X : array-like, path or Collection
        Its training samples.
    y : array-like, default=None
        Their response. A store brings its own.
    groups : array-like of shape (n_samples,) or False, default=None
        Group labels. A group, like a set of copies or a block of time, lies wholly in one half. False ignores those of
        a store.
    sample_weight : array-like of shape (n_samples,), default=None
        Sample weights, as given to ``fit``.
    covariates : DataFrame, array-like or list of str, default=None
        Covariates, as given to ``fit``. A store brings those that the model was fitted with.
    n_splits : int, default=10
        Number of ways to halve the samples. There are at most 35.
    random_state : int, Generator or None, default=0
        Seed for the halves.

    Returns
    -------
    table : DataFrame
        A row per predictor. ``agreement`` is the median over the splits of the absolute correlation between the two
        halves' predictors, and ``low`` and ``high`` are its 2.5% and 97.5% quantiles. ``attrs["mode_functions"]`` lists
        the same for each ``mode`` and ``function`` as records, with the cosine in place of the correlation.

    Examples
    --------
    >>> import numpy as np
    >>> from ntsdr_scale import StretchedNTSDR, stability
    >>> y = np.arange(200) % 2
    >>> X = np.random.default_rng(0).normal(size=(200, 4, 4)) + 2 * y[:, None, None]
    >>> model = StretchedNTSDR(core_shape=4, tuning=None, random_state=0).fit(X, y)
    >>> bool(stability(model, X, y).at[0, "agreement"] > 0.9)
    True
    """
    if not isinstance(model, StreamingEstimator):
        raise TypeError(f"stability takes a fitted NTSDR estimator, not {type(model).__name__}. For a path, use load.")
    if not isinstance(n_splits, Integral) or n_splits < 1:
        raise ValueError(f"n_splits cannot be {n_splits!r}. Give a whole number of at least 1.")
    fitted = model._fitted
    seed = draw_seed(random_state)
    data = model.new_samples(X, y, groups=groups)
    if covariates is None and (names := list(model.covariate_names_)) and set(names) <= set(data.stored_covariates):
        covariates = names
    data = as_collection(data, weights=sample_weight, covariates=covariates)
    reducer = replace(fitted, head_inputs=None, solved=fitted.solution)
    with reusing_features(fitted.recipe.feature_map):
        cross, pilot = split_for(reducer, data, N_PARTS, seed, *model._run_options())
        solutions = list(_solve_halves(reducer, cross, n_splits, np.random.default_rng(seed)))
        solutions.insert(0, fitted.solution)
        predictors = pilot_predictors(fitted, [each.readout for each in solutions], pilot)
    table = pd.DataFrame(_agreement([each - each.mean(axis=0) for each in predictors]), columns=COLUMNS)
    table.attrs = {"n_splits": len(solutions) // 2, "mode_functions": list(_mode_agreement(solutions, fitted, pilot))}
    return table.rename_axis("predictor")


def _solve_halves(model: Model, cross: CrossFit, n_splits: int, random: np.random.Generator) -> Iterator[Solution]:
    """Yield the two halves' solutions for each split, leaving out the splits in which a half cannot be solved."""
    n_parts = cross.split.n_folds
    keeps_all = model.statistics is not None and model.statistics.sums is None
    parts: dict[int, Statistics] = {}
    if not keeps_all:
        while n_parts > 3 and not cross.has_room_for(cross.summing_pass(model, n_parts, 0).job):
            n_parts //= 2
        cross = replace(cross, split=Split(cross.split.folds % n_parts))
        recipe = replace(model.recipe, reservoir_size=0)
        parts = cross.summing_pass(model, n_parts, 0).reduce(partial(_by_part, recipe, cross.classes))

    def solve(half: list[int]) -> Solution:
        folds = cross.split.folds
        own = without_samples(model, len(folds), lambda rows: np.flatnonzero(np.isin(folds[rows], half)))
        if not keeps_all:
            own = own.adding(reduce(Statistics.merge, (parts[part] for part in half)))
        return own.solution

    firsts = [half for half in combinations(range(n_parts), n_parts // 2) if n_parts % 2 or 0 in half]
    failure = None
    n_solved = 0
    for first in random.permutation(firsts).tolist():
        try:
            pair = solve(first), solve([part for part in range(n_parts) if part not in first])
        except ValueError as error:
            failure = error
            continue
        yield from pair
        n_solved += 1
        if n_solved == n_splits:
            return
    if not n_solved:
        raise ValueError(f"Half of these samples cannot be fitted alone: {failure}")


def _by_part(recipe: Recipe, classes: Array | None, batch: Batch) -> dict[int, Statistics]:
    assert batch.folds is not None
    parts = np.unique(batch.folds).tolist()
    return {part: recipe.summarise(batch.take(np.flatnonzero(batch.folds == part)), classes) for part in parts}


def _agreement(values: list[Array]) -> Array:
    """Return (k, 3) quantiles of the halves' cosines. ``values`` (n, k) are the model's, then pairs of halves."""
    whole, *halves = (each / np.maximum(np.linalg.norm(each, axis=0), 1e-300) for each in values)
    matched = []
    for half in halves:
        own, others = linear_sum_assignment(np.abs(whole.T @ half), maximize=True)
        matched.append(np.zeros_like(whole))
        matched[-1][:, own] = half[:, others]
    cosines = [
        np.abs(np.sum(first * second, axis=0)) for first, second in zip(matched[::2], matched[1::2], strict=True)
    ]
    return np.quantile(np.minimum(cosines, 1), [0.5, 0.025, 0.975], axis=0).T


def _mode_agreement(solutions: list[Solution], model: Model, pilot: Pilot) -> Iterator[dict[str, float]]:
    feature_map = model.recipe.feature_map
    modes = [index for index, mode in enumerate(feature_map.modes) if mode.kind != "opaque"]
    if not modes:
        return
    count = min(MODE_SAMPLES, max(2, 2**18 // math.prod(feature_map.sample_shape)))
    vectors, weights = feature_map.mode_vectors(pilot.samples[spread_slice(len(pilot.rows), count)])
    terms = np.random.default_rng(0).permutation(weights.size)[:MODE_VECTORS]
    roots = np.sqrt(np.abs(weights.ravel()[terms]))[:, None]
    for mode in modes:
        chosen = vectors[mode].reshape(weights.size, -1)[terms].astype(np.float64)
        found = _agreement([roots * solution.functions(mode, chosen) for solution in solutions])
        for function, row in enumerate(found.tolist()):
            yield {"mode": mode, "function": function, **dict(zip(COLUMNS, row, strict=True))}
