"""Scores of a fitted model: on a test collection, and the held-out score that a saved model keeps."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.base import is_classifier

from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.folds import CrossFit, FoldModel, by_fold
from ntsdr_scale.engine.passes import Parts
from ntsdr_scale.engine.splits import TIME_BLOCKS, CodedColumn, Split, Targets, Timeline
from ntsdr_scale.estimators.base import Column, Samples
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.evaluation.result import ScoreReport
from ntsdr_scale.evaluation.scores import BatchScorer, check_response_width, metric_accumulator
from ntsdr_scale.evaluation.validation import CrossValidation, centered_models, predictor_of, score_batch, scoring_pass
from ntsdr_scale.evaluation.wording import SCORE_NAMES, counted, label_texts, listed, score_text
from ntsdr_scale.features.reuse import reusing_features
from ntsdr_scale.model.batch import Batch
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.robust.duplicates import MIN_DISTINCT, NEAR_RATIO, distinct_rows, sketch_samples
from ntsdr_scale.robust.stage import RobustFilter
from ntsdr_scale.sources.collection import SPREAD_RUNS, Collection, as_collection, spread_rows, take_rows
from ntsdr_scale.sources.scan import count_classes
from ntsdr_scale.tuning.options import draw_seed

FOLDS = 5
MAX_SCORED_ROWS = 12_500
MAX_SCORED_BYTES = 2**27
MIN_TEST_SAMPLES = 200  # fewer give a rough score
MIN_TEST_GROUPS = 20
RARELY_PREDICTED = 0.5  # of a class's true share
SAME_SKETCH = 1e-5  # a distance that rounding to single precision explains


def score_model(
    model: Predictor, X: Samples, y: Column = None, *, groups: Column = None, sample_weight: Column = None
) -> ScoreReport:
    """Score a fitted model on new samples, with chance levels and 95% intervals, by class and by group.

    Parameters
    ----------
    model : NTSDRClassifier or NTSDRRegressor
        A fitted model.
    X : array-like, path or Collection
        Test samples: arrays, a store, or files in one folder per class.
    y : array-like, default=None
        The true responses. A store or a folder brings its own. A label that the model lacks counts as wrong.
    groups : array-like of shape (n_samples,) or False, default=None
        Group labels, which are the independent units of the intervals. False ignores those of a store.
    sample_weight : array-like of shape (n_samples,), default=None
        Weights for the scores.

    Returns
    -------
    report : ScoreReport
        Tables of scores. Its ``n_duplicates`` and ``notes`` say how many samples are copies of training samples.

    See Also
    --------
    evaluate : The same scores by cross-validation, with p-values.

    Examples
    --------
    >>> import numpy as np
    >>> from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, score_model
    >>> y = np.arange(80) % 2
    >>> X = np.random.default_rng(0).normal(size=(80, 4, 4)) + 2 * y[:, None, None]
    >>> model = NTSDRClassifier(StretchedNTSDR(core_shape=4, tuning=None)).fit(X[:50], y[:50])
    >>> score_model(model, X[45:], y[45:]).n_duplicates
    5
    """
    if not isinstance(model, Predictor):
        raise TypeError(f"A {type(model).__name__} predicts nothing. Score an NTSDRClassifier or an NTSDRRegressor.")
    fitted = model._fitted
    data = as_collection(model.new_samples(X, y, groups=None if groups is False else groups), weights=sample_weight)
    data = replace(data, groups=None) if groups is False else data
    if data.y is None:
        raise ValueError(
            f"{data.location or 'X'} has no labels to score against. Pass y, a store with labels, "
            "or a folder with one sub-folder per class."
        )
    if fitted.recipe.centers_groups and data.groups is None:
        raise ValueError("This model centres each group, so it needs the groups of new samples too. Pass groups=.")
    check_response_width(model, data)
    classes = getattr(model, "classes_", None)
    targets = Targets.read(data, classes is not None)
    notes = [] if classes is None else _unknown_labels(targets, classes)
    timeline = Timeline.read(data) if targets.groups is None else None
    units = None if timeline is None else timeline.blocks(TIME_BLOCKS)
    everything, originals = (metric_accumulator(data, classes, targets, units) for _ in range(2))

    one_fold = Split(np.zeros(len(data), np.uint8))
    cross = CrossFit(data, one_fold, classes, *model._run_options())
    training = TrainingSketches.of(fitted)
    with reusing_features(fitted.recipe.feature_map):
        models = centered_models(cross, {0: FoldModel.of(0, fitted, predictor_of(model))})
        predict = partial(by_fold, {0: models[0].predict}, everything.width)
        scoring = scoring_pass(cross, models, everything, everything.units)
        scoring = replace(scoring, value_range=fitted.metadata.value_range)
        sums = scoring.reduce(partial(_score_new, predict, everything.scorer, training))
    everything.add(sums["all"])
    if training is None:
        return ScoreReport(everything, notes)
    n_copies = min(round(sums["n_copies"] / training.coverage), everything.n_samples)
    if n_copies:
        about = "" if training.coverage == 1 else "About "
        notes.append(f"{about}{n_copies:,} of these {everything.n_samples:,} samples are copies of training samples.")
        originals.add(sums["originals"])
        if originals.n_samples:
            name, value = next(iter(originals.table()["value"].items()))
            notes[-1] += f" Without them the {SCORE_NAMES[name]} is {score_text(name, value)}."
    return ScoreReport(everything, notes, n_copies)


def _unknown_labels(targets: Targets, classes: Array) -> list[str]:
    assert targets.labels is not None
    labels, known = np.array(label_texts(targets.labels)), label_texts(classes)
    is_unknown = ~np.isin(labels, known)
    if is_unknown.all():
        raise ValueError(
            f"None of these labels ({listed(labels, 5)}) is a class of the model ({listed(known, 5)}). "
            "Label the test samples as the training samples were."
        )
    is_unknown &= targets.class_counts > 0
    if not is_unknown.any():
        return []
    count = counted(int(targets.class_counts[is_unknown].sum()), "sample")
    return [f"Labels that the model lacks count as wrong, in {count}: {listed(labels[is_unknown], 5)}."]


@dataclass(frozen=True, eq=False)
class TrainingSketches:
    """The sketches that a model keeps of its training samples: all of a few thousand, or else a random part."""

    robust_filter: RobustFilter
    tree: KDTree
    radius: float  # of a near copy
    coverage: float  # the share of the training samples that are here

    @staticmethod
    def of(model: Model) -> "TrainingSketches | None":
        """Return None for a model that has not looked for duplicates."""
        robust_filter = model.recipe.robust_filter
        statistics = model.statistics
        if robust_filter is None or statistics is None:
            return None
        kept = statistics.distinct or statistics.reservoir
        if kept is None or kept.sketches is None:
            return None
        coverage = 1.0
        if statistics.distinct is not None and not math.isclose(kept.weights.sum(), statistics.distinct.total):
            coverage = float(kept.weights.sum() / statistics.distinct.total)
        distinct = kept.sketches[distinct_rows(kept.sketches, kept.y)[0]]
        radius = 0.0
        if len(distinct) > MIN_DISTINCT:  # all the training samples lie closer together than this part of them
            radius = NEAR_RATIO * float(np.median(KDTree(distinct).query(distinct, [2])[0])) * math.sqrt(coverage)
        return TrainingSketches(robust_filter, KDTree(kept.sketches), radius, coverage)

    def matches(self, samples: Array) -> Array:
        """Say for each sample whether it is an exact or near copy of one of these."""
        sketches = self.robust_filter.standardise(sketch_samples(samples))
        distances = self.tree.query(sketches, distance_upper_bound=self.radius + SAME_SKETCH)[0]
        return distances <= np.minimum(self.radius, NEAR_RATIO * np.linalg.norm(sketches, axis=1)) + SAME_SKETCH


def _score_new(
    predict: Callable[[Batch], Array], scorer: BatchScorer, training: TrainingSketches | None, batch: Batch
) -> Parts:
    predictions = predict(batch)
    sums: Parts = {"all": score_batch(scorer, batch, predictions), "originals": {}}
    if training is not None:
        is_copy = training.matches(batch.X) & ~np.isnan(predictions[:, 0])
        sums["n_copies"] = int(is_copy.sum())
        if training.coverage == 1:
            others = np.where(is_copy[:, None], np.nan, predictions)
            sums["originals"] = score_batch(scorer, batch, others) if is_copy.any() else sums["all"]
    return sums


def scored_rows(model: Predictor, data: Collection) -> Array:
    """Return the sorted rows for ``held_out_score``: a bounded part from all over ``data``."""
    limit, _ = model._run_options()
    max_bytes = min(MAX_SCORED_BYTES, limit // 16) if limit else MAX_SCORED_BYTES
    # A store may be sorted by class, and a part that lacked most classes would be too easy.
    runs = max(SPREAD_RUNS, 4 * count_classes(data) if is_classifier(model) else 0)
    return spread_rows(data, MAX_SCORED_ROWS, max_bytes, draw_seed(model.reducer_params()["random_state"]), runs)


def held_out_score(model: Predictor, data: Collection, rows: Array, folds: int | None) -> dict[str, Any]:
    """Score new fits with a fitted model's parameters, on some folds of these ``rows`` of its training samples.

    Returns ``Evaluation.summary``, and how it was measured.
    """
    seed = draw_seed(model.reducer_params()["random_state"])
    part = take_rows(data, rows)
    n_groups = 0 if part.groups is None else len(CodedColumn.read(part, part.groups))
    if n_groups == 1 and part.onsets is None:
        note = "All samples are of one group, so no group can be held out. Try `ntsdr evaluate --no-groups`."
        return {"scores": {}, "note": note}
    n_units = n_groups if n_groups > 1 or part.onsets is None else 1  # blocks of time are few, like groups
    needed = math.ceil(FOLDS * max(MIN_TEST_SAMPLES / len(part), MIN_TEST_GROUPS / n_units if n_units else 0))
    try:
        with warnings.catch_warnings(), reusing_features():
            warnings.simplefilter("ignore")  # the first fit has given them all
            result = CrossValidation(model, seed).run(part, FOLDS, max_folds=folds or needed)
    except ValueError as error:
        return {"scores": {}, "note": str(error)}
    folds = result.n_folds
    tested = result.n_samples
    n_tested_groups = len(result.by_group)
    found: dict[str, Any] = {"folds": folds, "n_train": len(part) - tested // folds, "n_test": tested}
    if len(by_class := result.by_class):
        shares = pd.DataFrame({"true": by_class["n_samples"] / tested, "predicted": by_class["chance"]})
        rare = shares[shares["predicted"] < RARELY_PREDICTED * shares["true"]]
        found["rarely_predicted"] = dict(zip(rare.index, rare.to_numpy().tolist(), strict=True))
    fits = "a second fit" if folds == 1 else f"{folds} more fits"
    unseen = counted(tested, "sample") + (f" in {counted(n_tested_groups, 'whole group')}" if n_tested_groups else "")
    note = (
        f"From {fits} with the same options on {found['n_train']:,} samples, scored on {unseen} "
        f"that {'it' if folds == 1 else 'the scoring fit'} never saw. The saved model has seen all {len(data):,}."
    )
    return result.summary() | found | {"n_test_groups": n_tested_groups or None, "note": note}
