"""A user's ``CustomDecomposition`` behind the protocol: its core, its evidence, its search and its record type."""

import copy
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array, root_mean_square, row_products, row_slices, spread_slice
from ntsdr_scale.decompositions import CustomDecomposition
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
    Shape,
    Stage,
)
from ntsdr_scale.parameters import COUNT, Parameters
from ntsdr_scale.stored import Stored

RECORD_PREFIX = "custom:"
WORK_PER_VALUE = 500  # of a sample or its core: a guess at plain numpy, for planning
BATCH_VALUES = 2**20  # of the terms' vectors and features at a time


def custom_records(base: type[CustomDecomposition] = CustomDecomposition) -> Iterator[Stored]:
    """Yield a record type for each subclass that this process has defined. A store names one, and holds no code."""
    for subclass in base.__subclasses__():
        yield Stored(RECORD_PREFIX + subclass.name, subclass, " ".join(subclass.parameter_defaults()))
        yield from custom_records(subclass)


def _core_shape(decomposition: CustomDecomposition, sample_shape: Shape) -> Shape:
    found, place = decomposition.core_shape(sample_shape), f"{type(decomposition).__name__}.core_shape"
    if not np.iterable(found) or len(found) < 2:
        raise ValueError(f"{place} returned {found!r}. Return the number of features of each of two or more modes.")
    return tuple(COUNT.checked(f"An entry of {place}", width) for width in found)


@dataclass(frozen=True)
class CustomSettings:
    decomposition: CustomDecomposition  # a private copy, never fitted

    def params(self) -> dict[str, Any]:
        return {"decomposition": copy.deepcopy(self.decomposition)}

    def cost(self, sample_shape: Shape) -> Cost:
        widths = _core_shape(self.decomposition, sample_shape)
        size = math.prod(widths)
        work = WORK_PER_VALUE * (math.prod(sample_shape) + size)
        remedy = f"Give {type(self.decomposition).__name__} fewer features"
        return Cost(widths, size, work, 0.0, size, remedy, scratch_bytes=24 * BATCH_VALUES)


@dataclass(frozen=True, eq=False)
class CustomMap(FeatureMap[Cores]):
    """``F(X) = sum_i features(0, u_i) x features(1, v_i) x ...`` over the user's terms."""

    decomposition: CustomDecomposition
    state: tuple[tuple[str, Any], ...]  # the attributes that its ``fit`` set
    sample_shape: Shape
    dtype: str
    scale: float
    evidence_on_places: bool  # the terms run over the rows and columns, the times or the voxels of a sample
    vector_shapes: tuple[Shape, ...] = ()  # each mode's (n_terms, n_entries)

    @cached_property
    def _fitted(self) -> CustomDecomposition:
        fitted = copy.copy(self.decomposition)
        vars(fitted).update(self.state)
        return fitted

    @property
    def modes(self) -> tuple[Mode, ...]:
        return tuple(Mode(None, shape[1:], kind="opaque") for shape in self.vector_shapes)

    @property
    def block_shapes(self) -> list[Shape]:
        return [_core_shape(self.decomposition, self.sample_shape)]

    @property
    def evidence_axes(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"axis {axis}" for axis in self.decomposition.term_axes) or ("term",)

    @property
    def evidence_layout(self) -> EvidenceLayout:
        own = self.decomposition
        return EvidenceLayout("places" if self.evidence_on_places else "table", own.description, own.term_axes)

    def terms(self, samples: Array) -> Cores:
        cores = np.empty((len(samples), self.core_size), self.dtype)
        for rows, (first, others) in self._batches(samples):
            cores[rows] = (first.swapaxes(1, 2) @ others).reshape(len(first), -1)
        if not np.isfinite(cores).all():
            raise ValueError(f"{self._name}.terms or features gave NaN or infinity for finite samples. Check them.")
        return Cores(cores)

    def core(self, terms: Cores) -> Array:
        return terms.values

    def evidence(self, samples: Array, weights: Array) -> Array:
        n_terms, n_outputs = self.vector_shapes[0][0], weights.shape[1]
        evidence = np.empty((len(samples), n_outputs, n_terms))
        by_mode = weights.reshape(self.block_shapes[0][0], -1, n_outputs)
        for rows, (first, others) in self._batches(samples):
            for output in range(n_outputs):
                evidence[rows, output] = np.sum((first @ by_mode[..., output]) * others, axis=-1)
        shape = [self.sample_shape[axis] for axis in self.decomposition.term_axes] or [n_terms]
        return evidence.reshape(len(samples), n_outputs, *shape)

    def mode_vectors(self, samples: Array) -> tuple[list[Array], Array]:
        vectors = self._vectors(samples)
        return vectors, np.ones(vectors[0].shape[:2])

    def mode_features(self, mode: int, vectors: Array) -> Array:
        features = np.asarray(self._fitted.features(mode, vectors), np.float64)
        if features.shape != (expected := (len(vectors), self.block_shapes[0][mode])):
            raise ValueError(
                f"{self._name}.features returned shape {features.shape} for mode {mode}, but core_shape promises "
                f"{expected}. Make the two agree."
            )
        return features

    @property
    def _name(self) -> str:
        return type(self.decomposition).__name__

    def _vectors(self, samples: Array) -> list[Array]:
        own_copy = np.array(samples, np.float64).reshape(len(samples), *self.sample_shape)
        vectors = [np.asarray(each, np.float64) for each in self._fitted.terms(own_copy)]
        shapes, order = [each.shape for each in vectors], len(self.block_shapes[0])
        if len(shapes) != order or any(len(each) != 3 or each[:2] != (len(samples), shapes[0][1]) for each in shapes):
            raise ValueError(
                f"{self._name}.terms returned the shapes {shapes} for {len(samples)} samples. Return one array "
                f"(n_samples, n_terms, n_entries) for each of the {order} modes of core_shape."
            )
        axes = self.decomposition.term_axes
        if axes and (expected := math.prod(self.sample_shape[axis] for axis in axes)) != shapes[0][1]:
            raise ValueError(
                f"{self._name}.terms returned {shapes[0][1]} terms, but term_axes={axes} promises {expected}. "
                "Correct term_axes, or leave it empty."
            )
        return vectors

    def _batches(self, samples: Array) -> Iterator[tuple[slice, tuple[Array, Array]]]:
        """Yield rows with the features of their terms' first mode, and the products of the other modes' features."""
        widths = self.block_shapes[0]
        values = sum(map(math.prod, self.vector_shapes))
        values += self.vector_shapes[0][0] * (widths[0] + math.prod(widths[1:]))
        for rows in row_slices(len(samples), values, values=BATCH_VALUES):
            features = [
                self.mode_features(mode, each.reshape(-1, each.shape[-1])).reshape(*each.shape[:2], -1)
                for mode, each in enumerate(self._vectors(samples[rows]))
            ]
            yield rows, (features[0], row_products(features[1:]))


@dataclass(eq=False)
class CustomBuilder(Builder[CustomSettings]):
    given: CustomSettings
    request: Request
    samples: Array
    dtype: str
    seed: int

    @property
    def defaults(self) -> CustomSettings:
        return self.given

    def stages(self) -> Sequence[Stage[CustomSettings]]:
        own = self.given.decomposition
        return [partial(_other_values, name) for name in own.search_space if name not in own.changed_params()]

    def shared_work(self, settings: CustomSettings) -> dict[Hashable, float]:
        return {settings: len(self.samples) * settings.cost(self.request.sample_shape).decomposing_work}

    def build(self, settings: CustomSettings) -> tuple[CustomMap, Cores]:
        fitted = copy.deepcopy(settings.decomposition)
        fitted.fit(self.samples.astype(np.float64), np.random.default_rng(self.seed))
        parameters = fitted.parameter_defaults()
        feature_map = CustomMap(
            decomposition=settings.decomposition,
            state=tuple((name, value) for name, value in vars(fitted).items() if name not in parameters),
            sample_shape=self.request.sample_shape,
            dtype=self.dtype,
            scale=root_mean_square(self.samples[spread_slice(len(self.samples), 64)].astype(np.float64)) or 1.0,
            evidence_on_places=tuple(fitted.term_axes) == self.request.spec.place_axes,
        )
        vectors, _ = feature_map.mode_vectors(self.samples[:2])
        feature_map = replace(feature_map, vector_shapes=tuple(each.shape[1:] for each in vectors))
        return feature_map, feature_map.terms(self.samples)


def _other_values(name: str, best: CustomSettings) -> list[list[CustomSettings]]:
    values = best.decomposition.search_space[name]
    return [[CustomSettings(copy.deepcopy(best.decomposition).set_params(**{name: value}))] for value in values]


class CustomAdapter(Decomposition[CustomSettings]):
    """It is not in the table, since a ``CustomDecomposition`` asks for it."""

    parameters = ()
    stored = (
        Stored("custom_settings", CustomSettings, "decomposition"),
        Stored(
            "custom_map", CustomMap, "decomposition state sample_shape dtype scale evidence_on_places vector_shapes"
        ),
    )

    def __init__(self, request: Request) -> None:
        given = _given_object(request.parameters)
        if request.exact:
            raise ValueError(f"{type(given).__name__} has no landmarks, so it has no exact mode. Use exact=False.")
        self._request = request
        self._settings = CustomSettings(type(given)(**copy.deepcopy(given.get_params())))

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._settings.decomposition.name

    @classmethod
    def suits(cls, request: Request) -> bool:
        return False

    @classmethod
    def n_modes(cls, parameters: Parameters, sample_shape: Shape) -> int:
        return len(_core_shape(_given_object(parameters), sample_shape))

    def given(self) -> dict[str, object]:
        return {f"{self.name}__{name}": value for name, value in self._settings.decomposition.get_params().items()}

    def defaults(self) -> CustomSettings:
        return self._settings

    def pilot_cost(self, rows: int, dtype: str) -> PilotCost:
        shape = self._request.sample_shape
        cost = self._settings.cost(shape)
        held = rows * (16 * math.prod(shape) + 8 * cost.core_size) + cost.scratch_bytes
        return PilotCost(2 * rows * cost.decomposing_work, held, cost.remedy, searching_bytes=held)

    def builder(self, samples: Array, dtype: str, seed: int) -> CustomBuilder:
        return CustomBuilder(self._settings, self._request, samples, dtype, seed)


def _given_object(parameters: Parameters) -> CustomDecomposition:
    given = parameters.given["decomposition"]
    assert isinstance(given, CustomDecomposition)
    return given
