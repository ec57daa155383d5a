"""What the size of the core costs: held-out scores over a ladder of capacities, on the whole collection."""

import math
import time
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from ntsdr_scale.arrays import Array, spread_slice
from ntsdr_scale.engine.folds import FoldModel, fold_rows, forms_core
from ntsdr_scale.engine.passes import Parts
from ntsdr_scale.estimators.base import Column, Samples, StreamingEstimator
from ntsdr_scale.estimators.reducers import Seed
from ntsdr_scale.evaluation.metrics import half_width
from ntsdr_scale.evaluation.nested import nested_model, with_cores_as_terms
from ntsdr_scale.evaluation.scores import BatchScorer, MetricAccumulator, metric_accumulator
from ntsdr_scale.evaluation.validation import (
    CrossValidation,
    PreparedFolds,
    centered_models,
    chosen_params,
    predictor_of,
    score_batch,
    scoring_pass,
)
from ntsdr_scale.evaluation.wording import SCORE_NAMES
from ntsdr_scale.exceptions import EvaluationWarning
from ntsdr_scale.features.protocol import Shape
from ntsdr_scale.features.reuse import reusing_features
from ntsdr_scale.model.batch import Batch
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.robust.duplicates import splitmix64
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.study.metrics import smallest_canonical_correlation
from ntsdr_scale.tuning.memory import TooLargeError
from ntsdr_scale.tuning.options import Options, draw_seed
from ntsdr_scale.tuning.plan import estimate

FOLDS = 5  # of which the first is held out
KERNEL_SAMPLES = 32
AGREEMENT_ROWS = 8192  # of the held-out samples
NEGLIGIBLE = 0.003  # a difference in score


def convergence(
    estimator: StreamingEstimator,
    X: Samples,
    y: Column = None,
    *,
    groups: Column = None,
    capacities: Iterable[float] = (0.25, 0.5, 1, 2, 4),
    sample_weight: Column = None,
    covariates: Any = None,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Score a ladder of capacities on held-out samples, to see whether a larger model would do better.

    A fifth of the samples is held out, and the largest capacity is fitted on the rest. A smaller core is a part of the
    largest, so it is solved from the same sums. Where it is not, as for bands, each capacity is fitted by itself.

    Parameters
    ----------
    estimator : reducer, NTSDRClassifier or NTSDRRegressor
        Only its parameters are used, with ``capacity`` replaced. A reducer gets the head that suits y.
    X : array-like, path or Collection
        Samples, as for ``fit``.
    y : array-like, default=None
        Response, as for ``fit``. A store brings its own.
    groups : array-like of shape (n_samples,) or False, default=None
        Group labels. Whole groups are held out. False ignores those of a store.
    capacities : sequence of float, default=(0.25, 0.5, 1, 2, 4)
        The values of ``capacity`` to compare. One that does not fit in memory is left out, with a warning.
    sample_weight : array-like of shape (n_samples,), default=None
        Weights for both the fits and the scores.
    covariates : DataFrame, array-like or list of str, default=None
        Variables to adjust for, as for ``fit``.
    random_state : int, Generator or None, default=0
        Seed for the held-out part, and for an estimator that has no seed of its own.

    Returns
    -------
    table : DataFrame
        A row per ``capacity``, with the columns:

        - ``n_features``: the size of the core.
        - ``score``, ``low``, ``high``: held-out accuracy or R squared, with its 95% interval.
        - ``canonical_correlation``: the smallest between its held-out predictors and the largest model's.
        - ``kernel_error``: the Nystrom error ``1 - |phi(u)|^2 / k(u, u)``; NaN where there is none.
        - ``seconds``, ``megabytes``: of a fit. Memory is the plan's figure. A smaller core's time is the measured time
          of the largest, scaled by the plans.
        - ``difference``, ``difference_low``, ``difference_high``: the score less the largest model's, with a paired
          95% interval.

        ``attrs`` has "advice" (one line), "note", "metric", "params" (the largest model's), "n_train" and "n_test".

    See Also
    --------
    compare : Landmarks against exact mode, on a subsample.

    Examples
    --------
    >>> from ntsdr_scale import StretchedNTSDR, convergence
    >>> from ntsdr_scale.analysis import simulate
    >>> X, y = simulate("classification", n_samples=200, random_state=0)
    >>> table = convergence(StretchedNTSDR(tuning=None), X, y, capacities=(0.1, 0.2))
    >>> table["n_features"].is_monotonic_increasing
    True
    """
    if not isinstance(estimator, StreamingEstimator):
        raise TypeError(f"convergence takes an NTSDR estimator, not {type(estimator).__name__}. For a path, use load.")
    ladder = _checked_capacities(capacities)
    data = clone(estimator).training_samples(X, y, groups, sample_weight, covariates)
    validation = CrossValidation(estimator, draw_seed(random_state))
    with reusing_features():
        started = time.perf_counter()
        prepared, ladder = _prepare_largest(validation, data, ladder)
        largest = _fit(prepared, prepared.options)
        options = [_options_at(validation, prepared, largest, capacity) for capacity in ladder]
        results = _score_capacities(prepared, validation, largest, options, started)

    table = pd.DataFrame([result.row(results[-1]) for result in results])
    table.insert(0, "capacity", ladder)
    metric = results[-1].accumulator.main_metric
    n_test = results[-1].accumulator.n_samples
    n_train = len(prepared.cross.training_rows(0, np.arange(len(data))))
    others = " of other groups" if prepared.splitter.targets.groups is not None else ""
    note = f"Fitted on {n_train:,} samples and scored on {n_test:,}{others}."
    table.attrs = {
        "advice": _advice(table, results, SCORE_NAMES[metric]),
        "note": " ".join([note, *prepared.cross.split.notes]),
        "metric": metric,
        "params": chosen_params(largest),
        "n_train": n_train,
        "n_test": n_test,
    }
    return table


def _checked_capacities(capacities: Any) -> list[float]:
    ladder = list(capacities) if isinstance(capacities, Iterable) else []
    if not ladder or not all(isinstance(each, Real) and 0 < float(each) < math.inf for each in ladder):
        raise ValueError(f"capacities cannot be {capacities!r}. Give positive numbers, as in (0.5, 1, 2).")
    return sorted(set(map(float, ladder)))


def _prepare_largest(
    validation: CrossValidation, data: Collection, ladder: list[float]
) -> tuple[PreparedFolds, list[float]]:
    """Return the folds for the largest capacity that fits in memory, and the ladder up to it."""
    try:
        return validation.prepare(data, FOLDS, capacity=ladder[-1]), ladder
    except TooLargeError as error:
        if len(ladder) == 1:
            raise
        warnings.warn(f"capacity={ladder[-1]:g} is left out. {error}", EvaluationWarning, stacklevel=3)
        return _prepare_largest(validation, data, ladder[:-1])


def _options_at(validation: CrossValidation, prepared: PreparedFolds, largest: Model, capacity: float) -> Options:
    """Return the options at another capacity, with the decomposition that the largest model chose."""
    options = validation.options(prepared.cross.data, capacity=capacity)
    chosen = tuple(each for each in options.decompositions if each.name == largest.decomposition)
    return replace(options, decompositions=chosen)


def _fit(prepared: PreparedFolds, options: Options) -> Model:
    return next(prepared.cross.fit(prepared.cross.design([0], options, prepared.maps)))[1]


@dataclass(frozen=True, eq=False)
class _CapacityResult:
    """One capacity's results on the held-out samples."""

    accumulator: MetricAccumulator
    predictors: Array
    n_features: int
    kernel_error: float
    seconds: float
    megabytes: float

    def row(self, largest: "_CapacityResult") -> dict[str, float]:
        score = self.accumulator.main_score()[0]
        difference, half = self.difference(largest)
        return {
            "n_features": self.n_features,
            "score": score.value,
            "low": score.low,
            "high": score.high,
            "canonical_correlation": smallest_canonical_correlation(self.predictors, largest.predictors),
            "kernel_error": self.kernel_error,
            "seconds": self.seconds,
            "megabytes": self.megabytes,
            "difference": difference,
            "difference_low": difference - half,
            "difference_high": difference + half,
        }

    def difference(self, other: "_CapacityResult") -> tuple[float, float]:
        """Return the difference of the scores, and half the width of its paired interval."""
        (own, own_influences), (others, other_influences) = (each.accumulator.main_score() for each in (self, other))
        return own.value - others.value, half_width(own_influences - other_influences)


def _score_capacities(
    prepared: PreparedFolds, validation: CrossValidation, largest: Model, options: list[Options], started: float
) -> list[_CapacityResult]:
    """Solve and score each capacity, given the largest one's statistics."""
    cross, feature_map = prepared.cross, largest.recipe.feature_map
    n_classes = None if cross.classes is None else len(cross.classes)
    plans = [estimate(cross.data, each, n_classes, cross.scheduler) for each in options]
    planned = np.array([each.decompositions[0].defaults().cost(each.sample_shape).core_size for each in options])
    # A core that round-off or the data has cut short leaves the smaller ones as they would be.
    shares = np.minimum(planned / planned[-1] * max(1, largest.cost.core_size / feature_map.core_size), 1)
    samples = prepared.maps.pilot.samples[spread_slice(len(prepared.maps.pilot.rows), KERNEL_SAMPLES)]
    nested = feature_map.nested_cores(samples, shares.tolist()) if forms_core(largest) else None
    if nested is not None:
        largest = with_cores_as_terms(largest)
    solve = partial(FoldModel.of, 0, predictor=predictor_of(validation.model))
    top = solve(largest)
    seconds = [(time.perf_counter() - started) * plan.seconds / plans[-1].seconds for plan in plans]
    sizes = largest.solution.n_components

    models, n_features = [], []
    for index, each in enumerate(options[:-1]):
        started = time.perf_counter()
        model = _fit(prepared, each) if nested is None else nested_model(largest, nested[index][0])
        models.append(solve(_with_at_most(model, sizes)))
        n_features.append(model.recipe.feature_map.core_size)
        if nested is None:
            seconds[index] = time.perf_counter() - started
    models.append(top)
    n_features.append(feature_map.core_size)
    by_pass = [[model] for model in models] if nested is None else [models]
    scored = [pair for sharing in by_pass for pair in _score_together(prepared, sharing)]
    errors = [math.nan] * len(options) if nested is None else [error for _, error in nested]
    columns = zip(scored, n_features, errors, seconds, plans, strict=True)
    return [
        _CapacityResult(*pair, size, error, elapsed, plan.memory / 1e6) for pair, size, error, elapsed, plan in columns
    ]


def _with_at_most(model: Model, sizes: int | Shape) -> Model:
    """Give a model the largest one's number of predictors, as far as its modes allow."""
    shapes = model.recipe.feature_map.block_shapes
    widths = tuple(np.max(shapes, axis=0).tolist())
    if isinstance(sizes, tuple):
        sizes = tuple(map(min, sizes, widths))
    elif model.solve_settings.form == "stretched" and model.statistics is not None:
        sizes = min(sizes, model.recipe.n_responses(model.statistics.classes))
    return replace(model, solve_settings=replace(model.solve_settings, n_components=sizes), solved=None)


def _score_together(prepared: PreparedFolds, models: list[FoldModel]) -> Iterator[tuple[MetricAccumulator, Array]]:
    """Score models that share their terms in one pass, and yield each one's sums and some of its predictors."""
    cross = prepared.cross
    models = [centered_models(cross, {0: model})[0] for model in models]
    targets = prepared.splitter.targets
    accumulators = [metric_accumulator(cross.data, cross.classes, targets, cross.split.units) for _ in models]
    first = accumulators[0]
    share = min(1.0, AGREEMENT_ROWS / np.count_nonzero(cross.split.folds == 0))
    sums = scoring_pass(cross, {0: models[-1]}, first, first.units).reduce(partial(_score, models, first.scorer, share))
    for index, accumulator in enumerate(accumulators):
        accumulator.add(sums.get(("scores", index), {}))
        yield accumulator, np.concatenate(sums["predictors", index])


def _score(models: list[FoldModel], scorer: BatchScorer, share: float, batch: Batch) -> Parts:
    rows = dict(fold_rows(batch)).get(0)
    if rows is None:
        return {}
    batch = batch.take(rows)
    terms = models[-1].readout.feature_map.terms(batch.X)
    is_kept = splitmix64(batch.rows) <= share * 2.0**64
    sums: Parts = {}
    for index, model in enumerate(models):
        assert model.prediction is not None
        predictors = model.centered(model.readout(terms), batch)
        sums["scores", index] = score_batch(scorer, batch, model.prediction.from_predictors(predictors, terms))
        sums["predictors", index] = [predictors[is_kept]]
    return sums


def _advice(table: pd.DataFrame, results: list[_CapacityResult], metric: str) -> str:
    """Name the smallest capacity that is not clearly worse than the best."""
    capacities, scores = table["capacity"].tolist(), table["score"].to_numpy()
    if len(results) == 1:
        return "Give at least two capacities to compare."
    if table["n_features"].nunique() == 1:
        return "Capacity changes nothing here: the size of the core was given, or the samples allow no other."
    best = int(np.nanargmax(scores)) if not np.isnan(scores).all() else len(results) - 1
    margins = [result.difference(results[best]) for result in results]
    index = next(at for at, (gain, half) in enumerate(margins) if at == best or -gain <= np.fmax(half, NEGLIGIBLE))
    if table["low"].isna().all():
        return (
            f"capacity={capacities[index]:g} does best here ({metric} {scores[index]:.3f}), but that may be chance: "
            "only one group or block of time was held out, so the scores have no intervals."
        )
    if index == len(results) - 1:
        gain = scores[-1] - scores[-2]
        return (
            f"The {metric} still rises, by {gain:.3f} in the last step: use capacity={capacities[-1]:g}, "
            f"and try {2 * capacities[-1]:g} if time and memory allow."
        )
    gains = [result.difference(results[index]) for result in results[index + 1 :]]
    # Classifiers that agree on all n test samples may still differ on 3 in n (the rule of three).
    accumulator = results[index].accumulator
    unseen = 3 / accumulator.n_samples if accumulator.names else 0.0
    bound = max(unseen, *(gain + half for gain, half in gains))
    return (
        f"capacity={capacities[index]:g} is enough on this evidence: no larger one is clearly better "
        f"({metric} {scores[index]:.3f}; a gain of more than {bound:.3f} is unlikely)."
    )
