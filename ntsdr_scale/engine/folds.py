"""A model for each fold that no label of that fold has touched, and each sample's prediction by its fold's model."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.special import log_softmax

from ntsdr_scale._runtime.allocator import release_freed_memory
from ntsdr_scale._runtime.progress import progress_bar
from ntsdr_scale._runtime.threads import one_blas_thread
from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.passes import Parts, Pass
from ntsdr_scale.engine.scheduling import Scheduler
from ntsdr_scale.features.protocol import Builder, Cost, FeatureMap, Settings
from ntsdr_scale.features.readout import Readout
from ntsdr_scale.features.response import response_features
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.model.metadata import TrainingMetadata
from ntsdr_scale.model.statistics import Recipe, Statistics
from ntsdr_scale.robust.duplicates import DistinctCountSketch, sketch_samples
from ntsdr_scale.solvers.heads import KernelRidgeHead, LDAHead
from ntsdr_scale.solvers.moments import Moments
from ntsdr_scale.solvers.protocol import Dimensions
from ntsdr_scale.solvers.reservoir import Reservoir
from ntsdr_scale.sources.base import Source
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.scan import ResponseScan
from ntsdr_scale.sources.values import responses
from ntsdr_scale.tuning.design import design_model
from ntsdr_scale.tuning.memory import TooLargeError, Workload, choose_layout
from ntsdr_scale.tuning.options import Options
from ntsdr_scale.tuning.pilot import drop_outliers_and_duplicates, pilot_size, read_pilot
from ntsdr_scale.tuning.plan import affordable

SHOWN_ROWS = 20_000  # the many short passes over fewer samples show no progress
MAX_SHARED_BYTES = 2**28  # of the sums of the folds in one pass
MAX_SHARED_FOLDS = 10  # each brings its own response columns and kept samples


OTHER_FOLDS = -1


@dataclass(frozen=True, eq=False)
class FoldSums:
    """``recipes``, by fold, have one feature map and one summation.

    Each has its own response map and its own screen, since those are made of labels. So a part holds the response
    columns of every fold side by side, and a sample that some fold takes for an artefact is summed for each by itself.
    """

    recipes: dict[int, Recipe]
    classes: Array | None
    shared: bool  # if not, each fold sums all its samples by itself

    def __call__(self, rows: range, samples: Array, y: Array, folds: Array) -> Parts:
        first, y = next(iter(self.recipes.values())), responses(y, rows, "y", self.classes is not None)
        terms, signatures = first.feature_map.terms(samples), sketch_samples(samples)
        parts: Parts = {}
        trusts, columns = {}, {}
        for fold, recipe in self.recipes.items():
            assert recipe.screen is not None
            placed, train = recipe.screen.placed(signatures), np.flatnonzero(folds != fold)
            trust = trusts[fold] = np.where(folds == fold, 1, recipe.screen.trust(placed, y))
            columns[fold] = response_features(recipe.response_map, y, self.classes)
            if len(train):
                parts["census", fold] = DistinctCountSketch.of(placed[train], y[train], trust[train])
            if len(train) and recipe.capacity:
                kept = terms.take(train), y[train], trust[train], rows.start + train
                parts["kept", fold] = Reservoir.of(*kept, recipe.capacity, placed[train])

        def add(key: tuple[str, int], chosen: Array, response: Array, weights: Array | None) -> None:
            if len(at := np.flatnonzero(chosen)):
                weights = None if weights is None or weights[at].min() == 1 else weights[at]
                parts[key] = first.summation.sum(first.feature_map, terms.take(at), response[at], weights)

        common = self.shared & (np.min(list(trusts.values()), axis=0) == 1)
        homes = np.where(np.isin(folds, list(self.recipes)), folds.astype(int), OTHER_FOLDS)
        side_by_side = np.hstack(list(columns.values())[: None if self.classes is None else 1])
        for home in np.unique(homes).tolist():
            add(("part", home), common & (homes == home), side_by_side, None)
        for fold in self.recipes:
            add(("own", fold), ~common & (folds != fold), columns[fold], trusts[fold])
        return parts

    def training(self, parts: Parts, fold: int, n_rows: int) -> Statistics:
        """Return the statistics of the ``n_rows`` samples outside ``fold``."""
        homes = (home for home in (*self.recipes, OTHER_FOLDS) if home != fold and ("part", home) in parts)
        sums = [parts["part", home] for home in homes]
        if self.classes is None:
            widths = [recipe.n_responses(None) for recipe in self.recipes.values()]
            place = list(self.recipes).index(fold)
            sums = [_response_columns(each, slice(sum(widths[:place]), sum(widths[: place + 1]))) for each in sums]
        sums += [parts["own", fold]] if ("own", fold) in parts else []
        total = reduce(lambda first, second: first.merge(second), sums)
        return Statistics(n_rows, self.classes, total, parts.get(("kept", fold)), parts["census", fold])


class SharedMaps:
    """Feature maps from a pilot that no label has chosen, sifted or seen."""

    def __init__(self, data: Collection, options: Options, scan: ResponseScan, seed: int):
        size = pilot_size(len(data), options.sample_shape, options.exact)
        self.pilot = read_pilot(data, replace(scan, first_rows=defaultdict(list)), size, seed)
        self.seed = seed
        self._built: dict[Settings, FeatureMap[Any]] = {}

    def builder(self, options: Options, decomposition: str) -> Builder[Any]:
        pilot = drop_outliers_and_duplicates(replace(self.pilot, y=np.zeros(len(self.pilot.y), int)))[0]
        chosen = next(each for each in options.decompositions if each.name == decomposition)
        return chosen.builder(pilot.samples.reshape(-1, *options.sample_shape), options.dtype, self.seed)

    def get(self, options: Options, decomposition: str, settings: Settings) -> FeatureMap[Any]:
        if settings not in self._built:
            self._built[settings] = self.builder(options, decomposition).build(settings)[0]
        return self._built[settings]


@dataclass(frozen=True, eq=False)
class FoldModel:
    """What is kept of a fold's model: enough to predict."""

    readout: Readout
    head: LDAHead | KernelRidgeHead
    recipe: Recipe
    cost: Cost
    params: dict[str, Any]  # what its search chose

    @staticmethod
    def of(fold: int, model: Model) -> "FoldModel":
        try:
            solution = model.solution
        except ValueError as error:
            raise ValueError(f"The samples outside fold {fold} cannot be fitted alone: {error}") from None
        params = {"decomposition": model.decomposition, **model.map_settings.params()}
        assert solution.head is not None
        return FoldModel(solution.readout, solution.head, model.recipe, model.cost, params)

    def predict(self, samples: Array) -> Array:
        """Return the classes' log probabilities, or the targets' estimates."""
        predictors, response, screen = self.readout.predictors(samples), self.recipe.response_map, self.recipe.screen
        if isinstance(self.head, LDAHead):
            return log_softmax(self.head(predictors), axis=1)
        assert response is not None and screen is not None
        return self.head(predictors) * response.scale + response.mean


@dataclass(frozen=True, eq=False)
class CrossFit:
    data: Collection
    folds: Array  # (n,) each sample's
    classes: Array | None
    options: Options

    def fit(self, tested: Sequence[int], maps: SharedMaps) -> dict[int, FoldModel]:
        """Return the model of the samples outside each of the ``tested`` folds."""
        n_classes = None if self.classes is None else len(self.classes)
        options, blanks = affordable(self.data, self.options, n_classes, Scheduler()), {}
        with progress_bar("Preparing folds", len(tested), shown=options.verbose, unit="folds") as advance:
            for fold in tested:
                blanks[fold] = self._design(fold, options, maps)
                advance(1)
        if options.solver.keeps_all:
            return {fold: FoldModel.of(fold, blanks.pop(fold)) for fold in tested}
        by_map: dict[int, dict[int, Model]] = defaultdict(dict)
        for fold, blank in blanks.items():
            by_map[id(blank.recipe.feature_map)][fold] = blank
        return dict(sorted(pair for sharing in by_map.values() for pair in self._sum_and_solve(sharing)))

    def predict(self, models: dict[int, FoldModel]) -> Iterator[tuple[slice, Array]]:
        """Yield the rows in order, with their predictions. Those of a fold that has no model are NaN."""
        dearest = max(models.values(), key=lambda model: model.cost.term_values + model.cost.core_size)
        width = len(dearest.head.intercepts)
        job = Workload(self.data.X, dearest.cost, self.options.dtype, None, 8 * width, (Source(self.folds, "folds"),))
        feature_maps = [model.readout.feature_map for model in models.values()]
        return self.passing("Predicting", job, feature_maps).stream(partial(_out_of_fold, models, width))

    def passing(self, title: str, job: Workload, feature_maps: list[FeatureMap[Any]]) -> Pass:
        return Pass(
            title, job, feature_maps, self.options.memory_limit, self.options.verbose and len(self.data) > SHOWN_ROWS
        )

    def _design(self, fold: int, options: Options, maps: SharedMaps) -> Model:
        """A search on a small collection costs more than its pass, so there, and in exact mode, no map is shared."""
        assert self.data.y is not None
        pilot = maps.pilot.take(np.flatnonzero(self.folds[maps.pilot.rows] != fold))
        if len(pilot.rows) < 2:
            raise ValueError(f"Too few samples lie outside fold {fold} to be fitted alone. Give more samples or folds.")
        alone = options.exact or (options.scores_settings and len(maps.pilot.rows) == len(self.data))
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
                shared_map=None if alone else partial(maps.get, options),
            )

    def _sum_and_solve(self, blanks: dict[int, Model]) -> Iterator[tuple[int, FoldModel]]:
        """Make one pass for these folds, or one for each half of them if their sums are too large together."""
        first = next(iter(blanks.values()))
        recipes = {fold: replace(each.recipe, summation=first.recipe.summation) for fold, each in blanks.items()}
        sums = FoldSums(
            recipes, self.classes, len(blanks) > 1 and (self.classes is not None or self.options.solver.forms_core)
        )
        job = self._workload(first, sums)
        if len(blanks) > 1 and (len(blanks) > MAX_SHARED_FOLDS or not self._fits(job)):
            for half in np.array_split(list(blanks), 2):
                yield from self._sum_and_solve({fold: blanks[fold] for fold in half.tolist()})
            return
        parts = self.passing("Fitting", job, [first.recipe.feature_map]).total(sums)
        for fold, blank in blanks.items():
            statistics = sums.training(parts, fold, int(np.count_nonzero(self.folds != fold)))
            yield fold, FoldModel.of(fold, replace(blank, recipe=recipes[fold], statistics=statistics))

    def _workload(self, model: Model, sums: FoldSums) -> Workload:
        assert self.data.y is not None
        count, recipe, dtype = len(sums.recipes), model.recipe, model.recipe.feature_map.dtype
        width = recipe.n_responses(self.classes) * (count if self.classes is None and sums.shared else 1)
        one = recipe.summation.cost(Dimensions(model.map_settings, model.cost, width, self.classes is not None, dtype))
        parts = count + (sums.shared and count <= self.folds.max())
        kept = count * recipe.capacity * model.cost.term_values * np.dtype(dtype).itemsize
        cost = replace(one, bytes=parts * one.bytes + kept, least_batch_rows=parts * one.least_batch_rows)
        return Workload(self.data.X, model.cost, dtype, cost, columns=(self.data.y, Source(self.folds, "folds")))

    def _fits(self, job: Workload) -> bool:
        try:
            choose_layout(job, Scheduler(), self.options.memory_limit)
        except TooLargeError:
            return False
        return job.statistics_bytes <= MAX_SHARED_BYTES


def _out_of_fold(models: dict[int, FoldModel], width: int, rows: range, samples: Array, folds: Array) -> Array:
    found = np.full((len(rows), width), np.nan)
    for fold in models.keys() & set(np.unique(folds).tolist()):
        found[folds == fold] = models[fold].predict(samples[folds == fold])
    return found


def _response_columns(sums: Moments, columns: slice) -> Moments:
    return replace(sums, response_sum=sums.response_sum[columns], fy=sums.fy[:, columns], yy=sums.yy[columns, columns])
