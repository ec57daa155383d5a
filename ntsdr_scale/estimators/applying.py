"""The passes that apply a fitted model to new samples."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.passes import MappedRows, Pass
from ntsdr_scale.estimators.diagnostics import warn_about_small_groups
from ntsdr_scale.features.protocol import FeatureMap, Terms
from ntsdr_scale.model.batch import Batch
from ntsdr_scale.model.embedding import Embedding
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.solvers.nuisance import GroupSums
from ntsdr_scale.sources.collection import Collection

T = TypeVar("T")
Finish = Callable[[Array, Terms], Array]  # from the predictors and the terms of some samples to their results


@dataclass(frozen=True, eq=False)
class BatchFunction:
    """``linear`` of a batch's terms, less each group's mean of that, and then ``finish``."""

    feature_map: FeatureMap[Any] | None  # None if ``linear`` takes the samples themselves
    linear: Callable[[Any], Array]
    group_sums: GroupSums | None = None
    finish: Finish | None = None

    @property
    def columns(self) -> list[str]:
        """What the pass has to read beside the samples."""
        return [] if self.group_sums is None else ["groups"]

    def __call__(self, batch: Batch) -> Array:
        terms: Any = batch.X if self.feature_map is None else self.feature_map.terms(batch.X)
        values = self.linear(terms)
        if self.group_sums is not None:
            assert batch.groups is not None
            values = values - self.group_sums.means(batch.groups).reshape(values.shape)
        return values if self.finish is None else self.finish(values, terms)


@dataclass(frozen=True, eq=False)
class AppliedModel:
    """A model with new samples. If it centers groups, a first pass finds their means when a result is set up."""

    model: Model
    data: Collection
    memory_limit: int | None
    verbose: bool

    def predictors(self) -> MappedRows[Array]:
        return self._map(self._of_predictors(None), np.empty((0, len(self.model.solution.spectrum))))

    def results(self, finish: Finish, template: Array) -> MappedRows[Array]:
        """Return ``finish`` of the predictors. Its rows have the dtype and the shape of the ``template``'s."""
        return self._map(self._of_predictors(finish), template)

    def coordinates(self, embedding: Embedding) -> MappedRows[Array]:
        function = self._centered(BatchFunction(embedding.readout.feature_map, embedding))
        return self._map(function, np.empty((0, embedding.n_components)))

    def novelty(self) -> MappedRows[Array]:
        scorer = self.model.novelty
        return self._map(BatchFunction(scorer.feature_map, scorer), np.empty(0))

    def evidence(self, loadings: Array | None) -> MappedRows[Array]:
        """Return the parts of the predictors, or of ``predictors @ loadings``."""
        evidence = partial(self.model.solution.readout.evidence, loadings=loadings)
        function = BatchFunction(None, evidence)
        if self.data.groups is not None:  # evidence holds up to a constant, so it can do without them
            function = self._centered(function)
        return self._map(function, evidence(np.zeros((1, *self.model.recipe.feature_map.sample_shape))))

    def group_sums(self, finish: Finish) -> GroupSums:
        """Return each group's sum of ``finish`` of the predictors."""
        return self._pass(["groups"]).reduce(partial(_sum_by_group, self._of_predictors(finish)))

    def blocks(
        self,
        function: Callable[[Batch, Array], T],
        finish: Finish | None,
        columns: Sequence[str],
        row_bytes: int,
        join: Callable[[list[T]], T],
    ) -> Iterator[tuple[slice, T]]:
        """Yield ``function`` of each batch and of ``finish`` of its predictors."""
        inner = self._of_predictors(finish)
        applying = self._pass(list(dict.fromkeys([*inner.columns, *columns])))
        applying = replace(applying, job=replace(applying.job, output_bytes=row_bytes))
        return applying.map(partial(_composed, function, inner), join=join).stream()

    def _of_predictors(self, finish: Finish | None) -> BatchFunction:
        readout = self.model.solution.readout
        return replace(self._centered(BatchFunction(readout.feature_map, readout)), finish=finish)

    def _centered(self, function: BatchFunction) -> BatchFunction:
        if not self.model.recipe.centers_groups:
            return function
        if self.data.groups is None:
            raise ValueError(
                f"This model was fitted with center_groups=True, so it needs the groups of {self.data.X.name}. Pass "
                "groups=, or ingest the files with their subjects. For one subject, give all samples one label."
            )
        sums = self._pass(["groups"], "Centering").reduce(partial(_sum_by_group, function))
        warn_about_small_groups(sums.groups, sums.weights)
        return replace(function, group_sums=sums)

    def _map(self, function: BatchFunction, template: Array) -> MappedRows[Array]:
        return self._pass(function.columns).map(function, template)

    def _pass(self, columns: Sequence[str], title: str = "Applying") -> Pass:
        return Pass.of_model(self.model, self.data, columns, self.memory_limit, self.verbose, title=title)


def with_novelty(finish: Finish | None, model: Model) -> Finish:
    """Return ``finish`` with each sample's novelty as a last column."""
    return partial(_append_column, finish, model.novelty)


def _append_column(finish: Finish | None, column: Callable[[Terms], Array], predictors: Array, terms: Terms) -> Array:
    return np.column_stack([predictors if finish is None else finish(predictors, terms), column(terms)])


def _composed(outer: Callable[[Batch, Array], T], inner: BatchFunction, batch: Batch) -> T:
    return outer(batch, inner(batch))


def _sum_by_group(function: BatchFunction, batch: Batch) -> GroupSums:
    assert batch.groups is not None
    return GroupSums.of(function(batch).reshape(len(batch), -1), batch.groups)
