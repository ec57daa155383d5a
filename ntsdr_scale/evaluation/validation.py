"""Cross-validation of an estimator on a collection of any size."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from ntsdr_scale.arrays import Array
from ntsdr_scale.decompositions import plain_params
from ntsdr_scale.engine import folds as engine_folds
from ntsdr_scale.engine.fitting import check_enough
from ntsdr_scale.engine.folds import CrossFit, CrossFitted, FoldModel, Predicting, SharedMaps, by_fold
from ntsdr_scale.engine.passes import Parts, Pass
from ntsdr_scale.engine.scheduling import Scheduler
from ntsdr_scale.engine.splits import Splitter, Targets, Timeline, is_constant_within
from ntsdr_scale.estimators.base import Column, Samples, StreamingEstimator
from ntsdr_scale.estimators.diagnostics import warn_about_small_groups
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.estimators.reducers import Seed, StretchedNTSDR
from ntsdr_scale.evaluation.permutations import NullScores, PermutationTest
from ntsdr_scale.evaluation.result import Evaluation, OutOfFold
from ntsdr_scale.evaluation.scores import BatchScorer, MetricAccumulator, metric_accumulator
from ntsdr_scale.evaluation.wording import listed
from ntsdr_scale.exceptions import EvaluationWarning
from ntsdr_scale.features.reuse import reusing_features
from ntsdr_scale.model.batch import Batch
from ntsdr_scale.model.fitted import Model, check_two_classes
from ntsdr_scale.model.prediction import class_weights
from ntsdr_scale.sources.base import Source
from ntsdr_scale.sources.collection import Collection, take_rows
from ntsdr_scale.sources.scan import has_classes, scan_response
from ntsdr_scale.tuning.options import Options, draw_seed, parse_options
from ntsdr_scale.tuning.plan import affordable

KEPT_VALUES = 2**22  # more predictions than this are not kept, but computed again when asked for
PROBE_PARAMETERS = "decomposition rank kernel rho sign scaling center whiten project sample_shape memory_limit verbose"


def evaluate(
    model: StreamingEstimator,
    X: Samples,
    y: Column = None,
    *,
    groups: Column = None,
    folds: int | str | ArrayLike = 5,
    permutations: int = 200,
    random_state: Seed = 0,
    sample_weight: Column = None,
    covariates: Any = None,
    within_groups: bool = False,
    prevent_leaks: bool = True,
) -> Evaluation:
    """Cross-validate a model's parameters, with chance levels, 95% intervals and permutation p-values.

    Parameters
    ----------
    model : NTSDRClassifier, NTSDRRegressor or reducer
        It is not changed, and what it has learned is not used. A reducer gets the head that suits y.
    X : array-like, path or Collection
        Samples, as for ``fit``.
    y : array-like, default=None
        Response, as for ``fit``. A store brings its own.
    groups : array-like of shape (n_samples,) or False, default=None
        Group labels, such as subjects. Whole groups are held out. False ignores those of a store.
    folds : int, str or array-like of shape (n_samples,), default=5
        Number of folds, each sample's fold, or the name of the store's column that holds it. A column is a covariate,
        "groups" or "recordings". With fewer groups than folds, each group is a fold.
    permutations : int, default=200
        Number of permutations for the p-values. The smallest is ``1 / (permutations + 1)``; with 0 they are NaN.
    random_state : int, Generator or None, default=0
        Seed for the folds and the permutations, and for a model that has no seed of its own.
    sample_weight : array-like of shape (n_samples,), default=None
        Weights for both the fits and the scores. Samples of zero weight are left out.
    covariates : DataFrame, array-like or list of str, default=None
        Variables to adjust for in each fold, as for ``fit``.
    within_groups : bool, default=False
        Fit a model for each group, and cross-validate it on that group's samples alone.
    prevent_leaks : bool, default=True
        Keep copies of a sample in one fold, and split recordings by blocks of time. If False, samples or groups are
        dealt to the folds at random.

    Returns
    -------
    result : Evaluation
        Tables of scores, and the out-of-fold predictions. Its ``notes`` say what was done to prevent leaks.

    See Also
    --------
    score_model : The same scores for a fitted model on new samples.

    References
    ----------
    .. [1] Ojala and Garriga, "Permutation Tests for Studying Classifier Performance", Journal of Machine Learning
       Research 11, 2010.
    .. [2] Wilson, "Probable inference, the law of succession, and statistical inference", Journal of the American
       Statistical Association 22, 1927.

    Examples
    --------
    >>> import numpy as np
    >>> from ntsdr_scale import StretchedNTSDR, evaluate
    >>> y = np.arange(60) % 2
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 4)) + 2 * y[:, None, None]
    >>> result = evaluate(StretchedNTSDR(core_shape=4, tuning=None), X, y, permutations=19)
    >>> result.summary()["better_than_chance"]
    True
    """
    if not isinstance(model, StreamingEstimator):
        raise TypeError(f"evaluate takes an NTSDR estimator, not {type(model).__name__}. For a path, use load.")
    if not isinstance(permutations, Integral) or permutations < 0:
        raise ValueError(f"permutations cannot be {permutations!r}. Give a whole number, or 0 for no p-values.")
    data = clone(model).training_samples(X, y, None if groups is False else groups, sample_weight, covariates)
    own_folds = _fold_column(data, folds) if isinstance(folds, str) else folds
    data = replace(data, groups=None) if groups is False else data
    validation = CrossValidation(model, draw_seed(random_state), int(permutations), prevent_leaks)
    with reusing_features():
        return validation.within_groups(data, own_folds) if within_groups else validation.run(data, own_folds)


def cross_fit(model: StreamingEstimator, data: Collection, folds: int | ArrayLike = 5) -> CrossFitted:
    """Solve a fitted estimator again without each fold of its training samples, with no search."""
    return engine_folds.cross_fit(model._fitted, data, folds, *model._run_options(), predictor=predictor_of(model))


def predictor_of(model: StreamingEstimator) -> Predicting:
    """Return the function that gives a solved model the options of this estimator's head."""
    return model._prediction_of if isinstance(model, Predictor) else Model.predictor


def chosen_params(model: Model) -> dict[str, Any]:
    """Return the decomposition and the settings that a model's search chose, as plain values."""
    return plain_params({"decomposition": model.decomposition, **model.map_settings.params()})


def centered_models(cross: CrossFit, models: dict[int, FoldModel]) -> dict[int, FoldModel]:
    """Return ``cross.centered(models)``, and warn of groups that are too small for that."""
    models = cross.centered(models)
    if sums := [model.group_sums for model in models.values() if model.group_sums is not None]:
        warn_about_small_groups(
            np.concatenate([each.groups for each in sums]), np.concatenate([each.weights for each in sums])
        )
    return models


def _fold_column(data: Collection, name: str) -> Array:
    columns = data.columns("groups", "recordings") | data.stored_covariates
    if name not in columns:
        raise ValueError(
            f"folds={name!r} names no column of these samples, which have {', '.join(columns) or 'none'}. "
            "Store the column with covariate_columns (--covariate-columns), or give a number of folds."
        )
    return columns[name].read(0, len(data))


@dataclass(frozen=True, eq=False)
class PreparedFolds:
    """A collection with its folds and its pilot, before any fold is fitted."""

    cross: CrossFit
    options: Options
    maps: SharedMaps
    splitter: Splitter


@dataclass(frozen=True, eq=False)
class _FoldResults:
    """What the cross-validation of a collection, or of one group, adds to an ``Evaluation``."""

    folds: Array
    blocks: Callable[[], Iterable[tuple[slice, Array]]]
    params: pd.DataFrame
    null: NullScores
    notes: tuple[str, ...]
    n_copies: int


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The steps of ``evaluate``, for an estimator's parameters."""

    model: StreamingEstimator
    seed: int
    permutations: int = 0
    prevent_leaks: bool = True

    def run(self, data: Collection, folds: int | ArrayLike, max_folds: int | None = None) -> Evaluation:
        """Cross-validate on ``data``. With ``max_folds``, only the first so many folds are held out and scored."""
        prepared = self.prepare(data, folds)
        cross, splitter = prepared.cross, prepared.splitter
        split = cross.split
        groups = splitter.targets.groups
        accumulator = metric_accumulator(data, cross.classes, splitter.targets, split.units)
        found = self._score(prepared, folds, accumulator, accumulator.units, max_folds)
        notes = list(split.notes)
        if not self.prevent_leaks and groups is None and (timeline := Timeline.read(data)) and timeline.overlaps:
            notes.append("Epochs that overlap were not kept together, so the scores may be far too high.")
        return Evaluation(
            accumulator,
            OutOfFold(data, found.folds, cross.classes, found.blocks),
            found.params,
            found.null,
            notes,
            splitter.n_copies if self.prevent_leaks else None,
            groups_held_out=groups is None or bool(is_constant_within(groups.codes, split.folds).all()),
        )

    def within_groups(self, data: Collection, folds: int | ArrayLike) -> Evaluation:
        """Cross-validate each group by itself, with one group's samples in memory at a time."""
        targets = Targets.read(data, has_classes(data, self.options(data).response))
        groups = targets.groups
        if groups is None:
            if targets.is_one_group:
                return self.run(replace(data, groups=None), folds)
            raise ValueError("within_groups needs groups, but these samples have none. Pass groups=, or leave it out.")
        if targets.share_in_mixed_groups() == 0:
            raise ValueError(
                "The response belongs to the group, so nothing can be learned within one. Leave out within_groups."
            )
        is_count = isinstance(folds, Integral) and int(folds) >= 2
        own_folds = None if is_count else Splitter(targets).split(folds, self.seed).folds
        accumulator = metric_accumulator(data, targets.labels, targets)
        predictions = np.full((len(data), accumulator.width), np.nan)
        assigned = np.full(len(data), -1)
        results: dict[Any, _FoldResults] = {}
        failures: dict[Any, ValueError] = {}
        members = np.split(np.argsort(groups.codes, kind="stable"), np.cumsum(np.bincount(groups.codes))[:-1])
        for name, rows in zip(groups.names.tolist(), members, strict=True):
            part = replace(take_rows(data, rows), groups=None)
            part_folds = folds if own_folds is None else own_folds[rows]
            try:
                prepared = self.prepare(part, part_folds, targets.labels, center_groups=False)
                found = self._score(prepared, part_folds, accumulator, groups.codes[rows])
            except ValueError as error:
                failures[name] = error
                continue
            assigned[rows] = found.folds if own_folds is None else part_folds
            predictions[rows] = np.concatenate([block for _, block in found.blocks()])
            results[name] = replace(found, blocks=list)  # lets go of the group's samples
        notes = _notes_within_groups(results, failures)
        return Evaluation(
            accumulator,
            OutOfFold(data, assigned, targets.labels, [(slice(0, len(data)), predictions)].copy),
            pd.concat({name: each.params for name, each in results.items()}, names=["group"]),
            NullScores(_mean_over_groups(results.values()), {}),
            notes,
            sum(each.n_copies for each in results.values()) if self.prevent_leaks else None,
            groups_held_out=False,
        )

    def prepare(
        self, data: Collection, folds: int | ArrayLike, classes: Array | None = None, **overrides: Any
    ) -> PreparedFolds:
        """Check the responses, read the pilot and assign the folds. ``classes`` may name more than ``data`` has."""
        options = self.options(data, **overrides)
        check_enough(data, options)
        scheduler = Scheduler()
        scan = scan_response(data, has_classes(data, options.response), scheduler.reduce_column)
        if scan.classes is not None:
            check_two_classes(scan.classes)
            classes = scan.classes if classes is None else classes
            class_weights(getattr(self.model, "class_weight", None), classes, np.ones(len(classes)))  # fail early
        options = affordable(data, options, None if classes is None else len(classes), scheduler)
        own_seed = self.model.reducer_params()["random_state"]
        maps = SharedMaps(data, options, scan, self.seed if own_seed is None else draw_seed(own_seed))
        splitter = Splitter(Targets.read(data, classes is not None))
        if self.prevent_leaks:
            splitter = Splitter.of(data, splitter.targets, maps.pilot, options.memory_limit, options.verbose)
        split = splitter.split(folds, self.seed)
        cross = CrossFit(data, split, classes, options.memory_limit, options.verbose, scheduler)
        return PreparedFolds(cross, options, maps, splitter)

    def options(self, data: Collection, **overrides: Any) -> Options:
        """Return the estimator's checked parameters for ``data``, with some replaced."""
        return parse_options(self.model.reducer_params() | overrides, self.model.form, data.shape, data.modes)

    def _score(
        self,
        prepared: PreparedFolds,
        folds: int | ArrayLike,
        accumulator: MetricAccumulator,
        units: Array | None,
        max_folds: int | None = None,
    ) -> _FoldResults:
        """Fit the folds, test by permutation, and add the out-of-fold predictions to the ``accumulator``."""
        cross, options = prepared.cross, prepared.options
        cross.split.warn_of_leaks()
        blanks = cross.design(range(cross.split.n_folds)[:max_folds], options, prepared.maps)
        params = [chosen_params(each) for each in blanks.values()]
        table = pd.DataFrame(params, pd.Index(list(blanks), name="fold"))
        predictor = predictor_of(self.model)
        models = centered_models(cross, {fold: FoldModel.of(fold, each, predictor) for fold, each in cross.fit(blanks)})
        width = accumulator.width
        predict = partial(by_fold, {fold: model.predict for fold, model in models.items()}, width)
        keep_predictions = len(cross.data) * width <= KEPT_VALUES
        scoring = scoring_pass(cross, models, accumulator, units)
        sums = scoring.reduce(partial(_predict_and_score, predict, accumulator.scorer, keep_predictions))
        blocks = sums.pop("predictions").copy if keep_predictions else cross.map(models, predict, width).stream

        null = NullScores({}, {})
        if self.permutations:
            # The probe's folds must not depend on the labels, or the true ones would be treated unlike the others.
            probing = replace(cross, split=prepared.splitter.split(folds, self.seed, spread_rare=False))
            options = options if options.solver.forms_core else self._probe_options(cross.data)
            test = PermutationTest(probing, options, prepared.maps, prepared.splitter, accumulator.scorer.pools)
            null = test.null_scores(self.permutations, self.seed)
        accumulator.add(sums)
        return _FoldResults(cross.split.folds, blocks, table, null, cross.split.notes, prepared.splitter.n_copies)

    def _probe_options(self, data: Collection) -> Options:
        """Return options for the permutation test of a solver that forms no core: the default solver's."""
        params = self.model.reducer_params()
        untuned = StretchedNTSDR(tuning=None, **{name: params[name] for name in PROBE_PARAMETERS.split()})
        return parse_options(untuned.reducer_params(), untuned.form, data.shape, data.modes)


def scoring_pass(
    cross: CrossFit, models: dict[int, FoldModel], accumulator: MetricAccumulator, units: Array | None
) -> Pass:
    """Return the pass whose batches have all that the accumulator's scorer needs, with the units in ``extra``."""
    extra = cross.data.columns("y") | ({} if units is None else {"units": Source(units, "groups")})
    return cross.applying_pass("Predicting", models, accumulator.cost, **extra)


def score_batch(scorer: BatchScorer, batch: Batch, predictions: Array) -> Parts:
    """Return the sums of the scores, for a batch of ``scoring_pass``."""
    assert batch.y is not None
    return scorer(batch.rows, batch.y, predictions, batch.extra.get("units"), batch.weights)


def _predict_and_score(
    predict: Callable[[Batch], Array], scorer: BatchScorer, keep_predictions: bool, batch: Batch
) -> Parts:
    predictions = predict(batch)
    sums = score_batch(scorer, batch, predictions)
    if keep_predictions:
        sums["predictions"] = [(slice(int(batch.rows[0]), int(batch.rows[-1]) + 1), predictions)]
    return sums


def _notes_within_groups(results: dict[Any, _FoldResults], failures: dict[Any, ValueError]) -> list[str]:
    """Return the notes of the group that has most, and warn of the groups that could not be cross-validated."""
    reason = next(iter(failures.values()), None)
    if not results:
        raise ValueError(f"No group can be cross-validated by itself: {reason}")
    by_group = {name: [*each.notes, *filter(None, [each.null.note])] for name, each in results.items()}
    example = max(by_group, key=lambda name: len(by_group[name]))
    notes = ["Each group has its own models, fitted on its own samples."]
    notes += [f"In group {example}, for example: {note}" for note in by_group[example]]
    if failures:
        notes.append(f"These groups were left out: {listed(failures, 5)}. {reason}")
        warnings.warn(notes[-1], EvaluationWarning, stacklevel=4)
    return notes


def _mean_over_groups(results: Iterable[_FoldResults]) -> dict[str, Array]:
    """Average the groups' scores of each labelling, by their sizes."""
    by_name: dict[str, list[tuple[Array, int]]] = {}
    for each in results:
        for name, scores in each.null.samples.items():
            by_name.setdefault(name, []).append((scores, len(each.folds)))
    found = {}
    for name, pairs in by_name.items():
        n_probes = min(len(scores) for scores, _ in pairs)
        stacked = np.ma.masked_invalid([scores[:n_probes] for scores, _ in pairs])
        found[name] = np.ma.filled(np.ma.average(stacked, axis=0, weights=[size for _, size in pairs]), np.nan)
    return found | {f"{name}_within_groups": found[name] for name in ("auc", "pearson") if name in found}
