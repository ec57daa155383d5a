"""The training statistics of several folds from one pass. A sample is summed once, into the part of its own fold."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.passes import Parts
from ntsdr_scale.features.response import response_features
from ntsdr_scale.model.recipe import Recipe
from ntsdr_scale.model.statistics import Statistics
from ntsdr_scale.solvers.kept import KeptSamples
from ntsdr_scale.solvers.regression.moments import Moments
from ntsdr_scale.solvers.twins import Census, sign_samples
from ntsdr_scale.sources.values import responses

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
        terms, signatures = first.feature_map.terms(samples), sign_samples(samples)
        parts: Parts = {}
        trusts, columns = {}, {}
        for fold, recipe in self.recipes.items():
            assert recipe.screen is not None
            placed, train = recipe.screen.placed(signatures), np.flatnonzero(folds != fold)
            trust = trusts[fold] = np.where(folds == fold, 1, recipe.screen.trust(placed, y))
            columns[fold] = response_features(recipe.response_map, y, self.classes)
            if len(train):
                parts["census", fold] = Census.of(placed[train], y[train], trust[train])
            if len(train) and recipe.capacity:
                kept = terms.take(train), y[train], trust[train], rows.start + train
                parts["kept", fold] = KeptSamples.of(*kept, recipe.capacity, placed[train])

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


def _response_columns(sums: Moments, columns: slice) -> Moments:
    return replace(sums, response_sum=sums.response_sum[columns], fy=sums.fy[:, columns], yy=sums.yy[columns, columns])
