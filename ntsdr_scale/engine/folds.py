"""A model for each fold, from one pass that the folds share, and each sample's result from the model of its fold."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ntsdr_scale._runtime.allocator import release_freed_memory
from ntsdr_scale._runtime.progress import progress_bar
from ntsdr_scale._runtime.threads import one_blas_thread
from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.fitting import check_response_shape, fitting_pass
from ntsdr_scale.engine.passes import MappedRows, Parts, Pass
from ntsdr_scale.engine.scheduling import Scheduler
from ntsdr_scale.engine.splits import Split, Splitter, Targets, trains_on
from ntsdr_scale.features.protocol import Builder, Cost, FeatureMap, Settings
from ntsdr_scale.features.readout import Readout
from ntsdr_scale.features.response import response_features
from ntsdr_scale.features.reuse import reusing_features
from ntsdr_scale.features.streaming import make_builder
from ntsdr_scale.model.batch import Batch
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.model.metadata import TrainingMetadata
from ntsdr_scale.model.prediction import Prediction
from ntsdr_scale.model.statistics import Recipe, Statistics
from ntsdr_scale.robust.duplicates import sketch_samples
from ntsdr_scale.robust.stage import Screened
from ntsdr_scale.solvers.nuisance import GroupSums
from ntsdr_scale.solvers.protocol import Dimensions, SumCost
from ntsdr_scale.solvers.table import SOLVERS
from ntsdr_scale.sources.base import Source
from ntsdr_scale.sources.collection import Collection, take_rows
from ntsdr_scale.sources.scan import ResponseScan, scan_response
from ntsdr_scale.tuning.design import design_model
from ntsdr_scale.tuning.memory import TooLargeError, Workload, choose_layout
from ntsdr_scale.tuning.options import Options
from ntsdr_scale.tuning.pilot import (
    Pilot,
    among_weighted,
    drop_outliers_and_duplicates,
    pilot_size,
    read_pilot,
    read_search_pilot,
)

MIN_ROWS_FOR_PROGRESS = 20_000  # the many short passes over fewer samples show none
MAX_SHARED_BYTES = 2**28  # of the sums of the folds in one pass
MAX_SHARED_FOLDS = 10  # each brings its own response columns and reservoir
OTHER_FOLDS = -1
ALIGNMENT_CUTOFF = 1e-6  # of the singular values, when a fold's predictors are mapped onto the whole model's

Predicting = Callable[[Model], Prediction]  # applies the options of an estimator's head, such as class weights


@dataclass(frozen=True, eq=False)
class FoldSums:
    """Sums each batch for several ``recipes``, by fold, that have one feature map and one accumulator.

    A row is summed once, into the part of its own fold, and a fold's model gets the other parts. Response maps and
    outlier filters are made from labels, so each fold has its own: a part holds the response columns of all folds side
    by side, and a row that the folds treat differently is summed for each of them.
    """

    recipes: dict[int, Recipe]
    classes: Array | None
    purged: dict[int, Array]
    shared: bool  # if not, each fold sums all its rows by itself

    @property
    def has_one_response(self) -> bool:
        """Whether all folds have the same response features."""
        return len({id(recipe.response_map) for recipe in self.recipes.values()}) == 1

    def __call__(self, batch: Batch) -> Parts:
        assert batch.y is not None and batch.folds is not None
        first = next(iter(self.recipes.values()))
        terms = first.feature_map.terms(batch.X)
        sketches = None if first.robust_filter is None else sketch_samples(batch.X)
        columns = replace(batch, X=batch.X[:, :0])  # all else is made from the terms, so no sample is copied

        parts: Parts = {}
        weights = {}
        is_common = np.full(len(batch), self.shared)
        for fold, recipe in self.recipes.items():
            is_training = trains_on(self.purged, fold, batch.rows, batch.folds)
            is_common &= is_training | (batch.folds == fold)
            if not len(rows := np.flatnonzero(is_training)):
                continue
            training = columns.take(rows)
            screened = Screened(training.weights)
            if recipe.robust_filter is not None and sketches is not None:
                screened = recipe.robust_filter.screen(sketches[rows], batch.y[rows], training.weights)
                is_common[rows[screened.outliers]] = False
            weights[fold] = rows, screened.weights
            kept = terms.take(rows) if recipe.reservoir_size else terms
            parts["statistics", fold] = recipe.statistics(training, kept, self.classes, screened, None)

        for fold, (rows, own_weights) in weights.items():
            if len(own := np.flatnonzero(~is_common[rows])):
                response = response_features(self.recipes[fold].response_map, batch.y[rows[own]], self.classes)
                own_weights = None if own_weights is None else own_weights[own]
                parts["own", fold] = first.sum(columns.take(rows[own]), terms.take(rows[own]), response, own_weights)
        part_ids = np.where(np.isin(batch.folds, list(self.recipes)), batch.folds.astype(int), OTHER_FOLDS)
        recipes = [first] if self.has_one_response else self.recipes.values()
        for part_id in np.unique(part_ids[is_common]).tolist():
            rows = np.flatnonzero(is_common & (part_ids == part_id))
            response = np.hstack(
                [response_features(each.response_map, batch.y[rows], self.classes) for each in recipes]
            )
            part = columns.take(rows)
            parts["part", part_id] = first.sum(part, terms.take(rows), response, part.weights)
        return parts

    def training(self, parts: Parts, fold: int) -> Statistics:
        """Return the statistics of the samples that ``fold`` learns from."""
        keys = [("part", other) for other in (*self.recipes, OTHER_FOLDS) if other != fold]
        sums = [parts[key] for key in keys if key in parts]
        if not self.has_one_response:
            edges = np.cumsum([0] + [recipe.n_responses(None) for recipe in self.recipes.values()])
            place = list(self.recipes).index(fold)
            sums = [each.select_responses(slice(edges[place], edges[place + 1])) for each in sums]
        sums += [parts["own", fold]] if ("own", fold) in parts else []
        return replace(parts["statistics", fold], sums=reduce(lambda first, second: first.merge(second), sums))


class SharedMaps:
    """The pilot, and the feature maps that are built from it with no use of its labels."""

    def __init__(self, data: Collection, options: Options, scan: ResponseScan, seed: int):
        self.pilot = read_search_pilot(data, _without_rows(scan), options, seed)
        self.seed = seed
        self._built: dict[Settings, FeatureMap[Any]] = {}

    def builder(self, options: Options, decomposition: str) -> Builder[Any]:
        """Return the named decomposition's builder."""
        unlabeled = replace(self.pilot, y=np.zeros(len(self.pilot.y), int))
        pilot = drop_outliers_and_duplicates(unlabeled, robust=options.robust)[0]
        chosen = next(each for each in options.decompositions if each.name == decomposition)
        return make_builder(chosen, pilot.samples.reshape(-1, *options.sample_shape), options.dtype, self.seed)

    def get(self, options: Options, decomposition: str, settings: Settings) -> FeatureMap[Any]:
        """Return the map of these settings, which is built once."""
        if settings not in self._built:
            self._built[settings] = self.builder(options, decomposition).build(settings)[0]
        return self._built[settings]


def _without_rows(scan: ResponseScan) -> ResponseScan:
    """Keep the labels from adding rows to a pilot."""
    return replace(scan, first_rows=defaultdict(list))


@dataclass(frozen=True, eq=False)
class FoldModel:
    """What is kept of a fold's model: enough to transform and to predict."""

    readout: Readout
    prediction: Prediction | None  # None for a reducer
    cost: Cost
    centers_groups: bool
    group_sums: GroupSums | None = None  # of the predictors of the fold's own samples, if their groups are centred

    @staticmethod
    def of(fold: int, model: Model, predictor: Predicting = Model.predictor) -> "FoldModel":
        """Solve the model of a fold. An error names the fold."""
        try:
            solution = model.solution
        except ValueError as error:
            raise ValueError(f"The samples outside fold {fold} cannot be fitted alone: {error}") from None
        prediction = None if solution.head is None else predictor(model)
        return FoldModel(solution.readout, prediction, model.cost, model.recipe.centers_groups)

    def transform(self, batch: Batch) -> Array:
        """Return the predictors."""
        return self.centered(self.readout.predictors(batch.X), batch)

    def predict(self, batch: Batch) -> Array:
        """Return the classes' log probabilities, or the targets' estimates."""
        assert self.prediction is not None
        terms = self.readout.feature_map.terms(batch.X)
        return self.prediction.from_predictors(self.centered(self.readout(terms), batch), terms)

    def centered(self, predictors: Array, batch: Batch) -> Array:
        """Subtract the means of the batch's groups, if this model centres them."""
        if self.group_sums is None or batch.groups is None:
            return predictors
        return predictors - self.group_sums.means(batch.groups)


def by_fold(functions: dict[int, Callable[[Batch], Array]], width: int, batch: Batch) -> Array:
    """Return (n, width) results, each from the function of its row's fold; NaN where there is none, or no weight."""
    found = np.full((len(batch), width), np.nan)
    for fold, rows in fold_rows(batch):
        if fold in functions:
            found[rows] = functions[fold](batch.take(rows))
    return found


def fold_rows(batch: Batch) -> Iterator[tuple[int, Array]]:
    """Yield each fold of a batch, with the positions of its rows that have a weight."""
    assert batch.folds is not None
    has_weight = True if batch.weights is None else batch.weights > 0
    for fold in np.unique(batch.folds).tolist():
        if len(rows := np.flatnonzero((batch.folds == fold) & has_weight)):
            yield fold, rows


@dataclass(frozen=True, eq=False)
class CrossFit:
    """The passes of a cross-validation over a collection."""

    data: Collection
    split: Split
    classes: Array | None
    memory_limit: int | None
    verbose: bool
    scheduler: Scheduler = field(default_factory=Scheduler)

    def design(self, tested: Sequence[int], options: Options, maps: SharedMaps) -> dict[int, Model]:
        """Return for each of the ``tested`` folds a blank model that none of its labels has touched."""
        blanks = {}
        with progress_bar("Preparing folds", len(tested), shown=self.verbose, unit="folds") as advance:
            for fold in tested:
                blanks[fold] = self._design(fold, options, maps)
                advance(1)
        return blanks

    def fit(self, blanks: dict[int, Model]) -> Iterator[tuple[int, Model]]:
        """Yield each fold's model with its statistics. Folds that share a feature map share a pass."""
        by_map: dict[int, dict[int, Model]] = defaultdict(dict)
        for fold in list(blanks):
            blank = blanks.pop(fold)  # so that a solved model is freed
            if blank.statistics is not None:  # its solver keeps all the samples
                yield fold, blank
            else:
                by_map[id(blank.recipe.feature_map)][fold] = blank
        for sharing in by_map.values():
            yield from self._sum(sharing)

    def centered(self, models: dict[int, FoldModel]) -> dict[int, FoldModel]:
        """Return the models with the means of their test groups, if they centre groups. That takes a pass."""
        if not any(model.centers_groups for model in models.values()):
            return models
        sums = self.applying_pass("Centering", models).reduce(partial(_group_sums, models))
        return {fold: replace(model, group_sums=sums.get(fold)) for fold, model in models.items()}

    def applying_pass(
        self, title: str, models: dict[int, FoldModel], sums: SumCost | None = None, **extra: Source
    ) -> Pass:
        """Return the pass in which each row meets the model of its fold."""
        costliest = max(models.values(), key=lambda model: model.cost.term_values + model.cost.core_size)
        columns = self.data.columns("weights", *["groups"] * costliest.centers_groups) | extra
        job = Workload(self.data.X, costliest.cost, costliest.readout.feature_map.dtype, sums, columns=columns)
        return self.pass_with_folds(title, job, [model.readout.feature_map for model in models.values()])

    def map(self, models: dict[int, FoldModel], function: Callable[[Batch], Array], width: int) -> MappedRows[Array]:
        """Return (n, width) results, which are computed when asked for, and wherever dask then would."""
        return replace(self.applying_pass("Applying", models), scheduler=None).map(function, np.empty((0, width)))

    def pass_with_folds(self, title: str, job: Workload, feature_maps: Sequence[FeatureMap[Any]]) -> Pass:
        """Return a pass whose batches also have their folds."""
        job = replace(job, columns={**job.columns, "folds": Source(self.split.folds, "folds")})
        verbose = self.verbose and len(self.data) > MIN_ROWS_FOR_PROGRESS
        has_classes = self.classes is not None
        return Pass(title, job, feature_maps, self.memory_limit, verbose, has_classes, scheduler=self.scheduler)

    def summing_pass(self, model: Model, n_sums: int, n_reservoirs: int, n_responses: int = 1) -> Pass:
        """Return the fit's own pass, with room for so many sums, reservoirs and copies of the response features."""
        recipe = model.recipe
        job = fitting_pass(model, self.data, self.classes).job
        width = recipe.n_responses(self.classes) * n_responses
        one = recipe.accumulator.cost(
            Dimensions(model.map_settings, model.cost, width, self.classes is not None, job.dtype)
        )
        kept = n_reservoirs * recipe.reservoir_size * model.cost.term_values * np.dtype(job.dtype).itemsize
        cost = replace(one, bytes=n_sums * one.bytes + kept, least_batch_rows=n_sums * one.least_batch_rows)
        return self.pass_with_folds("Fitting", replace(job, sums=cost), [recipe.feature_map])

    def has_room_for(self, job: Workload) -> bool:
        """Say whether a pass with several sums fits in memory."""
        try:
            choose_layout(job, self.scheduler, self.memory_limit)
        except TooLargeError:
            return False
        return job.statistics_bytes <= MAX_SHARED_BYTES

    def training_rows(self, fold: int, rows: Array) -> Array:
        """Return the positions among the sorted ``rows`` of those that ``fold`` learns from."""
        return np.flatnonzero(trains_on(self.split.purged, fold, rows, self.split.folds[rows]))

    def _design(self, fold: int, options: Options, maps: SharedMaps) -> Model:
        """Return the blank model of one fold.

        A search on a small collection costs more than its pass, so there, and in exact mode, no map is shared.
        """
        assert self.data.y is not None
        pilot = maps.pilot.take(self.training_rows(fold, maps.pilot.rows))
        if len(pilot.rows) < 2:
            raise ValueError(f"Too few samples lie outside fold {fold} to be fitted alone. Give more samples or folds.")
        if self.split.by_time and self.split.units is not None:  # the search and the ridge hold out blocks too
            blocks = np.unique(self.split.units[pilot.rows], return_inverse=True)[1]
            pilot = replace(pilot, groups=blocks)
        is_small = options.scores_settings and len(maps.pilot.rows) == maps.pilot.population
        with one_blas_thread(not options.exact):
            return design_model(
                pilot,
                self.classes,
                options,
                TrainingMetadata(self.data.y.shape[1:]),
                maps.seed,
                head=True,
                scores={},
                on_score=release_freed_memory if options.memory_limit else lambda: None,
                shared_map=None if options.exact or is_small else partial(maps.get, options),
            )

    def _sum(self, blanks: dict[int, Model]) -> Iterator[tuple[int, Model]]:
        """Make one pass for these folds, or one for each half of them if their sums are too large together."""
        first = next(iter(blanks.values()))
        count = len(blanks)
        recipes = {
            fold: replace(blank.recipe, accumulator=first.recipe.accumulator, adjustment=first.recipe.adjustment)
            for fold, blank in blanks.items()
        }
        sums = FoldSums(recipes, self.classes, self.split.purged, shared=False)
        n_sums = count
        n_responses = 1
        if count > 1 and (sums.has_one_response or forms_core(first)):
            sums = replace(sums, shared=True)
            n_sums += (count < self.split.n_folds) + count * bool(self.split.purged)
            n_responses = 1 if sums.has_one_response else count
        summing = self.summing_pass(first, n_sums, count, n_responses)
        if count > 1 and (count > MAX_SHARED_FOLDS or not self.has_room_for(summing.job)):
            for half in np.array_split(list(blanks), 2):
                yield from self._sum({fold: blanks[fold] for fold in half.tolist()})
            return
        parts = summing.reduce(sums)
        for fold, blank in blanks.items():
            if ("statistics", fold) not in parts:
                raise ValueError(f"No sample is left to train fold {fold} on. Give more samples or folds.")
            yield fold, replace(blank, recipe=recipes[fold], statistics=sums.training(parts, fold), solved=None)


def forms_core(model: Model) -> bool:
    """Say whether the model's solver sums the moments of a core."""
    return next(solver for solver in SOLVERS if solver.name == model.recipe.accumulator.solver).forms_core


def _group_sums(models: dict[int, FoldModel], batch: Batch) -> Parts:
    assert batch.groups is not None
    rows_by_fold = ((fold, rows) for fold, rows in fold_rows(batch) if fold in models)
    return {
        fold: GroupSums.of(models[fold].transform(batch.take(rows)), batch.groups[rows]) for fold, rows in rows_by_fold
    }


def split_for(
    model: Model, data: Collection, folds: int | ArrayLike, seed: int, memory_limit: int | None, verbose: bool
) -> tuple[CrossFit, Pilot]:
    """Return the folds for solving a fitted model again on ``data``, and some rows of it in memory."""
    if data.y is None:
        raise ValueError("Solving the model again needs the training responses. Pass y, or a store that has them.")
    check_response_shape(model, data)
    if model.recipe.centers_groups and data.groups is None:
        raise ValueError("This model centres each group, so it needs them. Pass groups=.")
    scheduler = Scheduler()
    scan = _without_rows(scan_response(data, model.recipe.response_map is None, scheduler.reduce_column))
    classes = None if model.statistics is None else model.statistics.classes
    if classes is not None and scan.classes is not None:
        unknown = scan.classes[~np.isin(scan.classes, classes)].tolist()
        if unknown:
            raise ValueError(f"y has the class {unknown[0]!r}, which the model lacks. Pass its training samples.")
    size = pilot_size(len(data), data.shape[1:])
    pilot = among_weighted(read_pilot(data, scan, size, seed), data, scan, size, seed)
    splitter = Splitter.of(data, Targets.read(data, classes is not None), pilot, memory_limit, verbose)
    split = splitter.split(folds, seed)
    split.warn_of_leaks()
    return CrossFit(data, split, classes, memory_limit, verbose, scheduler), pilot


def without_samples(model: Model, n_rows: int, kept_rows: Callable[[Array], Array]) -> Model:
    """Return a fitted model, with its size fixed, ready to be solved on a part of its ``n_rows`` samples.

    It has no statistics, unless its solver keeps all the samples. Then ``kept_rows`` picks among their row numbers.
    """
    statistics = model.statistics
    fixed = replace(model, solve_settings=replace(model.solve_settings, n_components=model.solution.n_components))
    if statistics is None or statistics.sums is not None or statistics.reservoir is None:
        return fixed.with_statistics(None)
    if statistics.n_rows != n_rows:
        raise ValueError(
            f"This model keeps its {statistics.n_rows:,} training samples, but X has {n_rows:,}. Pass those."
        )
    kept = statistics.reservoir.take(kept_rows(statistics.reservoir.priorities))
    return fixed.with_statistics(replace(statistics, n_rows=len(kept.y), reservoir=kept))


@dataclass(frozen=True, eq=False)
class CrossFitted:
    """A fitted model, solved again without each fold of its training samples. See ``cross_fit``."""

    cross: CrossFit
    models: dict[int, FoldModel]
    alignments: dict[int, Array]  # (1 + n_predictors, n_predictors): onto the whole model's axes, intercept first

    def transform(self, rows: Array | None = None) -> Array:
        """Return the predictors of the sorted ``rows``, or of all, in the axes of the whole model."""
        functions = {fold: partial(_aligned, self.models[fold], each) for fold, each in self.alignments.items()}
        return self._map(functions, next(iter(self.alignments.values())).shape[1], rows).compute()

    def predict(self, rows: Array | None = None) -> Array:
        """Return the log probabilities or the estimates of the sorted ``rows``, or of all."""
        return self._predictions(rows).compute()

    def predict_blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield the rows in order, a block at a time, with their log probabilities or estimates."""
        return self._predictions(None).stream()

    def _predictions(self, rows: Array | None) -> MappedRows[Array]:
        prediction = next(iter(self.models.values())).prediction
        if prediction is None:
            raise ValueError("A reducer predicts nothing. Use a classifier or a regressor.")
        return self._map({fold: model.predict for fold, model in self.models.items()}, prediction.width, rows)

    def _map(self, functions: dict[int, Any], width: int, rows: Array | None) -> MappedRows[Array]:
        cross = self.cross
        if rows is not None:
            cross = replace(cross, data=take_rows(cross.data, rows), split=Split(cross.split.folds[rows]))
        return cross.map(self.models, partial(by_fold, functions, width), width)


def cross_fit(
    model: Model,
    data: Collection,
    folds: int | ArrayLike = 5,
    memory_limit: int | None = None,
    verbose: bool = False,
    *,
    predictor: Predicting = Model.predictor,
) -> CrossFitted:
    """Solve a fitted model again without each fold of ``data``, with its own feature map and settings.

    Each solve has axes of its own. A linear map, fitted on that fold's training samples, carries them onto the model's.
    """
    cross, pilot = split_for(model, data, folds, 0, memory_limit, verbose)
    all_folds = range(cross.split.n_folds)
    blanks = {fold: without_samples(model, len(data), partial(cross.training_rows, fold)) for fold in all_folds}
    models = {fold: FoldModel.of(fold, each, predictor) for fold, each in cross.fit(blanks)}
    whole = pilot_predictors(model, [model.solution.readout, *(each.readout for each in models.values())], pilot)
    alignments = {}
    for fold, own in zip(models, whole[1:], strict=True):
        rows = cross.training_rows(fold, pilot.rows)
        design = np.column_stack([np.ones(len(rows)), own[rows]])
        alignments[fold] = np.linalg.lstsq(design, whole[0][rows], ALIGNMENT_CUTOFF)[0]
    return CrossFitted(cross, cross.centered(models), alignments)


def cross_transform(
    model: Model, data: Collection, folds: int | ArrayLike = 5, memory_limit: int | None = None, verbose: bool = False
) -> Array:
    """Return the predictors (n, n_predictors) of a model's training samples, each from a solve without its fold."""
    with reusing_features(model.recipe.feature_map):
        reducer = replace(model, head_inputs=None, solved=model.solution)
        return cross_fit(reducer, data, folds, memory_limit, verbose).transform()


def pilot_predictors(model: Model, readouts: Sequence[Readout], pilot: Pilot) -> list[Array]:
    """Return the pilot's predictors under each of some solves of ``model``, with its groups centred if it does so."""
    with one_blas_thread():
        terms = model.recipe.feature_map.terms(pilot.samples[:])
        found = [readout(terms) for readout in readouts]
    if not model.recipe.centers_groups or pilot.groups is None:
        return found
    return [each - GroupSums.of(each, pilot.groups).means(pilot.groups) for each in found]


def _aligned(model: FoldModel, alignment: Array, batch: Batch) -> Array:
    return model.transform(batch) @ alignment[1:] + alignment[0]
