"""Smaller models from the sums of a larger one, whose core holds theirs. No sample is read again."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import Cores, FeatureMap, Shape
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.solvers.moments import Moments
from ntsdr_scale.solvers.reservoir import Reservoir


@dataclass(frozen=True, eq=False)
class _PartialCore(FeatureMap[Cores]):
    """Some entries of another map's core. Its terms are that whole core, so all such parts can share them."""

    evidence_axes: ClassVar[tuple[str, ...]] = ()

    whole: FeatureMap[Any]
    positions: Array  # sorted

    @property
    def sample_shape(self) -> Shape:
        return self.whole.sample_shape

    @property
    def dtype(self) -> str:
        return self.whole.dtype

    @property
    def scale(self) -> float:
        return self.whole.scale

    @property
    def centre(self) -> float:
        return self.whole.centre

    @property
    def block_shapes(self) -> list[Shape]:
        shapes = self.whole.block_shapes
        is_kept = np.isin(np.arange(self.whole.core_size), self.positions)
        blocks = zip(np.split(is_kept, np.cumsum([math.prod(each) for each in shapes])[:-1]), shapes, strict=True)
        return [tuple(len(np.unique(axis)) for axis in block.reshape(shape).nonzero()) for block, shape in blocks]

    @property
    def core_size(self) -> int:
        return len(self.positions)

    def terms(self, samples: Array) -> Cores:
        return Cores(self.whole.core(self.whole.terms(samples)))

    def core(self, terms: Cores) -> Array:
        return terms.values if len(self.positions) == terms.values.shape[1] else terms.values[:, self.positions]


def with_cores_as_terms(model: Model) -> Model:
    """Return the same model with whole cores as its terms."""
    whole, statistics, head = model.recipe.feature_map, model.statistics, model.head_inputs
    assert statistics is not None and head is not None

    def as_cores(kept: Reservoir | None) -> Reservoir | None:
        return kept and replace(kept, terms=Cores(whole.core(kept.terms)))

    reference = as_cores(model.reference)
    return replace(
        model,
        recipe=replace(model.recipe, feature_map=_PartialCore(whole, np.arange(whole.core_size))),
        statistics=replace(statistics, reservoir=as_cores(statistics.reservoir)),
        head_inputs=replace(
            head, calibration=reference if head.calibration is model.reference else as_cores(head.calibration)
        ),
        reference=reference,
    )


def nested_model(model: Model, positions: Array) -> Model:
    """Return the model of some entries of the core, for a model from ``with_cores_as_terms``."""
    recipe, statistics = model.recipe, model.statistics
    assert statistics is not None and isinstance(statistics.sums, Moments)
    positions = np.sort(positions)
    accumulator: Any = recipe.accumulator
    recipe = replace(
        recipe,
        feature_map=replace(recipe.feature_map, positions=positions),  # type: ignore[type-var]
        accumulator=replace(accumulator, shift=accumulator.shift[positions]),
    )
    return replace(model, recipe=recipe, statistics=replace(statistics, sums=_select(statistics.sums, positions)))


def _select(sums: Moments, positions: Array) -> Moments:
    """Return the sums of the features at the sorted ``positions``."""
    starts = positions * (positions + 1) // 2  # of their rows in the packed triangle
    ff = np.concatenate([sums.ff[start + positions[: row + 1]] for row, start in enumerate(starts)])
    nuisance = sums.nuisance
    if nuisance is not None:
        columns = np.append(positions, np.arange(len(sums.fy), nuisance.cross.shape[1]))
        by_group = replace(nuisance.by_group, sums=nuisance.by_group.sums[:, columns])
        nuisance = replace(nuisance, by_group=by_group, cross=nuisance.cross[:, columns])
    return replace(sums, feature_sum=sums.feature_sum[positions], ff=ff, fy=sums.fy[positions], nuisance=nuisance)
