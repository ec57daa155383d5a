"""A model for each fold that no label of that fold has touched, and each sample's prediction by its fold's model."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import log_softmax

from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.allocator import release_freed_memory
from ntsdr_scale.engine.fold_sums import FoldSums
from ntsdr_scale.engine.passes import Pass
from ntsdr_scale.engine.scheduling import Scheduler
from ntsdr_scale.features.protocol import Builder, Cost, FeatureMap, Settings
from ntsdr_scale.features.readout import Readout
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.model.origin import Origin
from ntsdr_scale.model.recipe import Recipe
from ntsdr_scale.planning.layout import Workload
from ntsdr_scale.planning.memory import TooLargeError, choose_layout
from ntsdr_scale.planning.plan import affordable
from ntsdr_scale.progress import progress_bar
from ntsdr_scale.solvers.heads import Discriminant, Link
from ntsdr_scale.solvers.protocol import Dimensions
from ntsdr_scale.sources.base import Source
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.scan import ResponseScan
from ntsdr_scale.threads import one_blas_thread
from ntsdr_scale.tuning.design import design_model
from ntsdr_scale.tuning.options import Options
from ntsdr_scale.tuning.pilot import pilot_size, read_pilot, sift

SHOWN_ROWS = 20_000  # the many short passes over fewer samples show no progress
MOST_SHARED_BYTES = 2**28  # of the sums of the folds in one pass
MOST_SHARED_FOLDS = 10  # each brings its own response columns and kept samples


class SharedMaps:
    """Feature maps from a pilot that no label has chosen, sifted or seen."""

    def __init__(self, data: Collection, options: Options, scan: ResponseScan, seed: int):
        size = pilot_size(len(data), options.sample_shape, options.exact)
        self.pilot = read_pilot(data, replace(scan, first_rows=defaultdict(list)), size, seed)
        self.seed = seed
        self._built: dict[Settings, FeatureMap[Any]] = {}

    def builder(self, options: Options, decomposition: str) -> Builder[Any]:
        pilot = sift(replace(self.pilot, y=np.zeros(len(self.pilot.y), int)))[0]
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
    head: Discriminant | Link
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
        if isinstance(self.head, Discriminant):
            return log_softmax(self.head(predictors), axis=1)
        assert response is not None and screen is not None
        return self.head(predictors, screen.signatures(samples)) * response.scale + response.mean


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
                Origin(self.data.y.shape[1:]),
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
        if len(blanks) > 1 and (len(blanks) > MOST_SHARED_FOLDS or not self._fits(job)):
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
        return job.statistics_bytes <= MOST_SHARED_BYTES


def _out_of_fold(models: dict[int, FoldModel], width: int, rows: range, samples: Array, folds: Array) -> Array:
    found = np.full((len(rows), width), np.nan)
    for fold in models.keys() & set(np.unique(folds).tolist()):
        found[folds == fold] = models[fold].predict(samples[folds == fold])
    return found
