"""Several decompositions side by side, each scaled to a fixed share of the total variance on the pilot."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from ntsdr_scale.arrays import Array, row_products
from ntsdr_scale.decompositions import BUILT_IN, part_labels
from ntsdr_scale.features.protocol import (
    Builder,
    Cores,
    Cost,
    Decomposition,
    EvidenceLayout,
    FeatureMap,
    Mode,
    PilotCost,
    Request,
    Settings,
    Shape,
    Stage,
)
from ntsdr_scale.features.streaming import Samples, make_builder
from ntsdr_scale.parameters import Parameters
from ntsdr_scale.stored import Stored

MAX_SEARCHED_CORE = 3200  # a pass on two threads holds about 80 bytes times its square, beside a network

Part = tuple[type[Decomposition[Any]], Parameters]  # a decomposition, and the parameters that it reads


def common_order(orders: Sequence[int]) -> int:
    """Return the number of modes of a join. Parts that differ in it are all taken as (term, place)."""
    return orders[0] if len(set(orders)) == 1 else 2


@dataclass(frozen=True)
class JoinedSettings:
    """The name and the settings of each part."""

    names: tuple[str, ...]
    parts: tuple[Settings, ...]

    def params(self) -> dict[str, Any]:
        classes = {each.name: each for each in BUILT_IN}
        objects = []
        flat: dict[str, Any] = {}
        for name, settings in zip(self.names, self.parts, strict=True):
            params = settings.params()
            if "decomposition" in params:
                objects.append(params.pop("decomposition"))
                flat |= params
            elif name in classes:
                objects.append(classes[name](**params))
            else:  # a decomposition in the table that has no class of parameters
                objects.append(name)
                flat |= params
        return flat | {"decomposition": tuple(objects)}

    def cost(self, sample_shape: Shape) -> Cost:
        return _joined_cost([settings.cost(sample_shape) for settings in self.parts])

    def with_part(self, index: int, settings: Settings) -> "JoinedSettings":
        return replace(self, parts=(*self.parts[:index], settings, *self.parts[index + 1 :]))


def _joined_cost(costs: Sequence[Cost]) -> Cost:
    order = common_order([len(cost.mode_widths) for cost in costs])
    widths = [
        cost.mode_widths
        if len(cost.mode_widths) == order
        else (max(cost.mode_widths), math.prod(cost.mode_widths) // max(cost.mode_widths))
        for cost in costs
    ]
    core_size = sum(cost.core_size for cost in costs)
    return Cost(
        mode_widths=tuple(map(max, zip(*widths, strict=True))),
        core_size=core_size,
        decomposing_work=sum(cost.decomposing_work + cost.core_work for cost in costs),
        core_work=0.0,
        term_values=core_size,
        remedy=max(costs, key=lambda cost: cost.core_size).remedy,
        scratch_bytes=max(cost.scratch_bytes for cost in costs),
        process_bytes=max(cost.process_bytes for cost in costs),
    )


@dataclass(frozen=True, eq=False)
class PartMap(FeatureMap[Cores]):
    """One part's map times ``gain``, with its modes regrouped to those of the join."""

    inner: FeatureMap[Any]
    gain: float
    groups: tuple[tuple[int, ...], ...]  # for each mode of the join, the inner modes that it stands for
    both_signs: bool  # each inner term stands for itself and its negative

    @staticmethod
    def of(inner: FeatureMap[Any], gain: float, order: int, both_signs: bool) -> "PartMap":
        modes = range(len(inner.modes))
        if len(modes) == order:
            return PartMap(inner, gain, tuple((mode,) for mode in modes), both_signs)
        first = next((mode for mode in modes if inner.modes[mode].kind == "pieces"), 0)
        return PartMap(inner, gain, ((first,), tuple(mode for mode in modes if mode != first)), both_signs)

    @property
    def sample_shape(self) -> Shape:
        return self.inner.sample_shape

    @property
    def dtype(self) -> str:
        return self.inner.dtype

    @property
    def scale(self) -> float:
        return self.inner.scale

    @property
    def expensive(self) -> bool:  # type: ignore[override]
        return self.inner.expensive

    @property
    def evidence_axes(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.inner.evidence_axes

    @property
    def evidence_layout(self) -> EvidenceLayout:
        return self.inner.evidence_layout

    @property
    def modes(self) -> tuple[Mode, ...]:
        lengths = (sum(map(self.inner.n_entries, group)) for group in self.groups)
        return tuple(Mode(None, (length,), kind="opaque") for length in lengths)

    @property
    def block_shapes(self) -> list[Shape]:
        return [
            tuple(math.prod(shape[mode] for mode in group) for group in self.groups)
            for shape in self.inner.block_shapes
        ]

    @cached_property
    def _columns(self) -> Array:
        """The column of the inner core that each column of this one comes from."""
        axes = [mode for group in self.groups for mode in group]
        columns, start = [], 0
        for shape in self.inner.block_shapes:
            columns.append(start + np.arange(math.prod(shape)).reshape(shape).transpose(axes).ravel())
            start += math.prod(shape)
        return np.concatenate(columns)

    def from_inner(self, cores: Array) -> Array:
        """Return this map's cores, (n, core_size), given the inner map's."""
        return cores[:, self._columns] * cores.dtype.type(self.gain)

    def terms(self, samples: Array) -> Cores:
        return Cores(self.from_inner(self.inner.core(self.inner.terms(samples))))

    def core(self, terms: Cores) -> Array:
        return terms.values

    def nested_cores(self, samples: Array, shares: Sequence[float]) -> list[tuple[Array, float]]:
        """A part that has no smaller cores stays whole."""
        nested = self.inner.nested_cores(samples, shares) or [(self._columns, math.nan)] * len(shares)
        return [(np.flatnonzero(np.isin(self._columns, positions)), error) for positions, error in nested]

    def evidence(self, samples: Array, weights: Array) -> Array:
        inner_weights = np.empty_like(weights)
        inner_weights[self._columns] = weights * self.gain
        return self.inner.evidence(samples, inner_weights)

    def mode_vectors(self, samples: Array) -> tuple[list[Array], Array]:
        vectors, weights = self.inner.mode_vectors(samples)
        if self.both_signs:
            vectors = [np.concatenate([each, -each], axis=1) for each in vectors]
            weights = np.tile(weights / 2, 2)
        grouped = [np.concatenate([vectors[mode] for mode in group], axis=-1) for group in self.groups]
        return grouped, weights * self.gain

    def mode_features(self, mode: int, vectors: Array) -> Array:
        group, shapes = self.groups[mode], self.inner.block_shapes
        pieces = np.split(vectors, np.cumsum([self.inner.n_entries(each) for each in group])[:-1], axis=1)
        by_block = []
        for each, piece in zip(group, pieces, strict=True):
            edges = np.cumsum([shape[each] for shape in shapes])[:-1]
            by_block.append(np.split(self.inner.mode_features(each, piece), edges, axis=1))
        return np.hstack([row_products(factors) for factors in zip(*by_block, strict=True)])


@dataclass(frozen=True, eq=False)
class JoinedMap(FeatureMap[Cores]):
    """The parts' cores side by side.

    The terms are those of all parts. A term's vector in each mode is the indicator of its part, followed by the part's
    own vector and padded with zeros. It has features in that part's blocks alone.
    """

    labels: tuple[str, ...]
    maps: tuple[PartMap, ...]

    @property
    def sample_shape(self) -> Shape:
        return self.maps[0].sample_shape

    @property
    def dtype(self) -> str:
        return self.maps[0].dtype

    @property
    def scale(self) -> float:
        return min(part.scale for part in self.maps)

    @property
    def centre(self) -> float:
        return max(part.inner.centre for part in self.maps)

    @property
    def expensive(self) -> bool:  # type: ignore[override]
        return any(part.expensive for part in self.maps)

    @property
    def parts(self) -> dict[str, tuple[FeatureMap[Any], slice]]:
        edges = np.cumsum([0, *(part.core_size for part in self.maps)]).tolist()
        return {
            label: (part, slice(start, stop))
            for label, part, start, stop in zip(self.labels, self.maps, edges, edges[1:], strict=False)
        }

    @property
    def modes(self) -> tuple[Mode, ...]:
        order = len(self.maps[0].groups)
        lengths = [len(self.maps) + max(part.n_entries(mode) for part in self.maps) for mode in range(order)]
        return tuple(Mode(None, (length,), kind="opaque") for length in lengths)

    @property
    def block_shapes(self) -> list[Shape]:
        return [shape for part in self.maps for shape in part.block_shapes]

    @property
    def evidence_layout(self) -> EvidenceLayout:
        """Evidence at the same places adds up to one map. Other evidence is given as each part's total."""
        layouts = [part.evidence_layout for part in self.maps]
        description = "; and at ".join(dict.fromkeys(layout.description for layout in layouts))
        if all(layout.kind == "places" and layout.axes == layouts[0].axes for layout in layouts):
            return EvidenceLayout("places", description, layouts[0].axes)
        return EvidenceLayout("table", description, (None,))

    @property
    def evidence_axes(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.maps[0].evidence_axes if self.evidence_layout.kind == "places" else ("decomposition",)

    def terms(self, samples: Array) -> Cores:
        return Cores(np.hstack([part.terms(samples).values for part in self.maps]))

    def core(self, terms: Cores) -> Array:
        return terms.values

    def nested_cores(self, samples: Array, shares: Sequence[float]) -> list[tuple[Array, float]]:
        """The error is the largest of the parts' errors."""
        starts = [columns.start for _, columns in self.parts.values()]
        nested = []
        for parts in zip(*(part.nested_cores(samples, shares) for part in self.maps), strict=True):
            positions, errors = zip(*parts, strict=True)
            columns = [start + own for start, own in zip(starts, positions, strict=True)]
            nested.append((np.concatenate(columns), float(np.fmax.reduce(errors))))
        return nested

    def evidence(self, samples: Array, weights: Array) -> Array:
        parts = self.parts.values()
        if self.evidence_layout.kind == "places":
            return np.asarray(sum(part.evidence(samples, weights[columns]) for part, columns in parts))
        return np.stack([part.project(part.terms(samples), weights[columns]) for part, columns in parts], axis=-1)

    def mode_vectors(self, samples: Array) -> tuple[list[Array], Array]:
        found = [part.mode_vectors(samples) for part in self.maps]
        weights = np.hstack([own for _, own in found])
        vectors = [np.zeros((*weights.shape, mode.shape[0])) for mode in self.modes]
        start, n_parts = 0, len(self.maps)
        for index, (own_vectors, own_weights) in enumerate(found):
            terms = slice(start, start + own_weights.shape[1])
            for joined, own in zip(vectors, own_vectors, strict=True):
                joined[:, terms, index] = 1
                joined[:, terms, n_parts : n_parts + own.shape[-1]] = own
            start = terms.stop
        return vectors, weights

    def mode_features(self, mode: int, vectors: Array) -> Array:
        n_parts, blocks = len(self.maps), []
        for index, part in enumerate(self.maps):
            block = np.zeros((len(vectors), sum(shape[mode] for shape in part.block_shapes)))
            if (own := vectors[:, index] != 0).any():
                block[own] = part.mode_features(mode, vectors[own, n_parts : n_parts + part.n_entries(mode)])
            blocks.append(block)
        return np.hstack(blocks)


class JoinedBuilder(Builder[JoinedSettings]):
    """The search varies one part at a time, and scores the joined features."""

    def __init__(self, decompositions: Sequence[Decomposition[Any]], samples: Samples, dtype: str, seed: int):
        self._names = tuple(each.name for each in decompositions)
        self._sample_shape = samples.shape[1:]
        self._builders = [make_builder(each, samples, dtype, seed) for each in decompositions]
        total = sum(each.joined_weight for each in decompositions)
        self._shares = [each.joined_weight / total for each in decompositions]

    @property
    def defaults(self) -> JoinedSettings:
        return JoinedSettings(self._names, tuple(builder.defaults for builder in self._builders))

    def initial_candidates(self) -> Sequence[JoinedSettings]:
        others = (
            self.defaults.with_part(index, settings)
            for index, builder in enumerate(self._builders)
            for settings in builder.initial_candidates()[1:]
        )
        return [self.defaults, *filter(self._is_small_enough, others)]

    def stages(self) -> Sequence[Stage[JoinedSettings]]:
        return [
            partial(self._lines_of_part, index, stage)
            for index, builder in enumerate(self._builders)
            for stage in builder.stages()
        ]

    def cheaper(self, settings: JoinedSettings) -> JoinedSettings | None:
        for index, (builder, part) in enumerate(zip(self._builders, settings.parts, strict=True)):
            if (cheaper := builder.cheaper(part)) is not None:
                return settings.with_part(index, cheaper)
        return None

    def proxy_settings(self, settings: JoinedSettings) -> JoinedSettings:
        pairs = zip(self._builders, settings.parts, strict=True)
        return replace(settings, parts=tuple(builder.proxy_settings(part) for builder, part in pairs))

    def shared_work(self, settings: JoinedSettings) -> dict[Hashable, float]:
        return {
            (index, key): work
            for index, (builder, part) in enumerate(zip(self._builders, settings.parts, strict=True))
            for key, work in builder.shared_work(part).items()
        }

    def build(self, settings: JoinedSettings) -> tuple[JoinedMap, Cores]:
        built = [builder.build(part) for builder, part in zip(self._builders, settings.parts, strict=True)]
        order = common_order([len(inner.modes) for inner, _ in built])
        maps, cores = [], []
        for (inner, terms), part, share in zip(built, settings.parts, self._shares, strict=True):
            core = inner.core(terms)
            variance = float(core.var(axis=0, dtype=np.float64).sum())
            round_off = (100 * np.finfo(core.dtype).eps) ** 2 * float(np.vdot(core[0], core[0]))
            gain = math.sqrt(share / variance) if variance > round_off else 1.0
            maps.append(PartMap.of(inner, gain, order, part.params().get("sign") == "symmetric"))
            cores.append(maps[-1].from_inner(core))
        return JoinedMap(tuple(part_labels(self._names)), tuple(maps)), Cores(np.hstack(cores))

    def _lines_of_part(self, index: int, stage: Stage[Any], best: JoinedSettings) -> Iterator[list[JoinedSettings]]:
        for line in stage(best.parts[index]):
            yield list(filter(self._is_small_enough, (best.with_part(index, settings) for settings in line)))

    def _is_small_enough(self, settings: JoinedSettings) -> bool:
        largest = max(MAX_SEARCHED_CORE, 1.1 * self.defaults.cost(self._sample_shape).core_size)
        return settings.cost(self._sample_shape).core_size <= largest


class JoinedDecomposition(Decomposition[JoinedSettings]):
    """It is not in the table, since a list of decompositions asks for it."""

    parameters = ()
    streams_pilot = True
    stored: ClassVar[tuple[Stored, ...]] = (
        Stored("joined_settings", JoinedSettings, "names parts"),
        Stored("joined_part", PartMap, "inner gain groups both_signs"),
        Stored("joined_map", JoinedMap, "labels maps"),
    )

    def __init__(self, request: Request, parts: Sequence[Part] = ()) -> None:
        self._request, self._parts = request, parts
        # One part that is wide enough for the Tucker form will do, so the sizes bind none of them.
        shared = replace(request, tucker_sizes=None, joined=True)
        self._decompositions = [kind(replace(shared, parameters=own)) for kind, own in parts]
        self._names = tuple(each.name for each in self._decompositions)

    @property
    def name(self) -> str:  # type: ignore[override]
        return "+".join(self._names)

    @classmethod
    def suits(cls, request: Request) -> bool:
        return False

    def for_request(self, request: Request) -> "JoinedDecomposition":
        return JoinedDecomposition(request, self._parts)

    def given(self) -> dict[str, object]:
        return {
            f"{label}__{name}": value
            for label, part in zip(part_labels(self._names), self._decompositions, strict=True)
            for name, value in part.given().items()
        }

    def defaults(self) -> JoinedSettings:
        return JoinedSettings(self._names, tuple(part.defaults() for part in self._decompositions))

    def pilot_cost(self, rows: int, dtype: str) -> PilotCost:
        shape = self._request.sample_shape
        pilots = [part.pilot_cost(rows, dtype) for part in self._decompositions]
        costs = [settings.cost(shape) for settings in self.defaults().parts]
        cores = 2 * rows * sum(cost.core_size for cost in costs) * np.dtype(dtype).itemsize
        return PilotCost(
            work=sum(pilot.work for pilot in pilots),
            bytes=cores + sum(pilot.bytes for pilot in pilots),
            remedy=max(pilots, key=lambda pilot: pilot.bytes).remedy,
            searching_bytes=cores + sum(pilot.searching_bytes for pilot in pilots),
            search_work=min((pilot.search_work for pilot in pilots if pilot.search_work is not None), default=None),
            proxy_settings=_joined_cost([p.proxy_settings or cost for p, cost in zip(pilots, costs, strict=True)]),
            candidate_work=max(pilot.candidate_work or pilot.work for pilot in pilots),
        )

    def builder(self, samples: Samples, dtype: str, seed: int) -> JoinedBuilder:
        return JoinedBuilder(self._decompositions, samples, dtype, seed)
