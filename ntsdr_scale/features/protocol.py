"""What the rest of the package may ask of a decomposition. ``features/table.py`` lists those that there are.

A ``Decomposition`` reads the user's parameters. Given the pilot it makes a ``Builder``, which turns ``Settings`` into a
``FeatureMap``. That cuts samples into ``Terms`` and sums their features into a core.

Work is counted in floating-point operations at the rate of a large float32 matrix product; a slower step counts for
more. Nothing reads a clock, so a budget in these units gives one result on every machine.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol, Self, TypeVar

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.parameters import POSITIVE, Parameters
from ntsdr_scale.sample_spec import SampleSpec
from ntsdr_scale.stored import Stored

Shape = tuple[int, ...]
AxisNames = list[dict[str, Any]]  # a store's attribute "modes": each axis's name, with its labels or values


@dataclass(frozen=True, eq=False)
class Request:
    """What a decomposition is asked for, before any sample is read."""

    n: int
    sample_shape: Shape  # of order 2 or more
    parameters: Parameters
    axes: AxisNames | None = None
    exact: bool = False
    searched: bool = False
    tucker_sizes: Shape | None = None  # each mode needs at least so many features
    forms_core: bool = True  # if not, the solver works on each mode's features, and all of them are kept
    defaults: Mapping[str, object] = field(default_factory=dict)  # the solver's, in place of the decomposition's own
    capacity: float = 1.0  # multiplies the default number of features
    memory_limit: int | None = None  # in bytes
    joined: bool = False  # other decompositions add their features, so the default number does not grow as far

    @cached_property
    def spec(self) -> SampleSpec:
        """What a sample is."""
        return SampleSpec.infer(
            self.sample_shape,
            self.axes,
            channel_axis=self.parameters.choice("channel_axis", ("first", "last")),
            sampling_rate=self.parameters.one("sampling_rate", POSITIVE),
        )


@dataclass(frozen=True)
class Cost:
    """The sizes and the work of one sample's features."""

    mode_widths: Shape  # the most functions that the Tucker form can take of each mode
    core_size: int
    decomposing_work: float  # from the sample to its terms
    core_work: float  # from its terms to its core
    term_values: int
    remedy: str  # what makes the core smaller, as in "Lower core_shape"
    scratch_bytes: int = 0  # of each thread, whatever the number of samples
    process_bytes: int = 0  # of each process, such as a network and its library


@dataclass(frozen=True)
class PilotCost:
    """The work and the memory of making a feature map, and the pilot's terms under it."""

    work: float
    bytes: int
    remedy: str
    searching_bytes: int  # what the builder holds during a search
    search_work: float | None = None  # the search's budget; None leaves it to the general rule
    proxy_settings: Cost | None = None  # of the defaults' ``Builder.proxy_settings``, where that is cheaper
    candidate_work: float | None = None  # of building one more candidate, where that is less than ``work``


@dataclass(frozen=True)
class Mode:
    """What the vectors of a mode stand for.

    By ``kind``, a vector holds the entries along one axis of the sample ("entries"), a patch, window or cube with the
    sample's own axes ("pieces"), a place ("coordinates"), which band or layer is meant ("indicators"), or something
    that cannot be drawn ("opaque").
    """

    name: str | None  # such as "patch" or "band"; None where the mode is just an axis of the sample
    shape: Shape  # of one vector, as it is drawn
    axis: int | None = None  # the sample's axis over which a vector's entries run, if there is one
    kind: Literal["entries", "pieces", "coordinates", "indicators", "opaque"] = "entries"


@dataclass(frozen=True)
class EvidenceLayout:
    """How the last axes of ``FeatureMap.evidence`` are drawn.

    By ``kind``, they run over the sample's ``axes`` at full size ("places"), or there is one for the rank-one terms,
    which their own vectors spread over the sample ("components"), or they are anything else ("table"). For a table,
    ``axes`` may give the sample's axis over which each of them runs, or None.
    """

    kind: Literal["places", "components", "table"]
    description: str = "each sample"  # completes "The model looks at ..."
    axes: tuple[int | None, ...] = ()
    of_power: bool = False  # the first mode holds channel patterns of oscillations, and the second their bands


def _missing(owner: object, method: str) -> NotImplementedError:
    name = owner.__name__ if isinstance(owner, type) else type(owner).__name__
    return NotImplementedError(f"{name} has no method {method!r}, which this step needs. Add it to the class.")


class Settings(Hashable, Protocol):
    """All that shapes a feature map, as a frozen dataclass. Its ``repr`` names it in a checkpoint."""

    def params(self) -> dict[str, Any]:
        """Return the estimator's parameters that ask for just these settings."""

    def cost(self, sample_shape: Shape) -> Cost:
        """Return the cost of one sample."""


class Terms(Protocol):
    """What is kept of some samples: enough to give their core."""

    def __len__(self) -> int: ...

    def take(self, rows: Array | slice) -> Self:
        """Return the terms of these samples."""

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the terms of all the parts' samples, in order."""


@dataclass(frozen=True, eq=False)
class Cores:
    """The ``Terms`` of a decomposition that has too many to keep: their sums."""

    values: Array  # (n, core_size)

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Array | slice) -> "Cores":
        return Cores(self.values[rows])

    @classmethod
    def join(cls, parts: Sequence["Cores"]) -> "Cores":
        return Cores(np.concatenate([part.values for part in parts]))


T = TypeVar("T", bound=Terms)
S = TypeVar("S", bound=Settings)


class FeatureMap(Protocol[T]):
    """``F(X) = sum_i phi_1(u_i) x ... x phi_M(v_i)``, as a frozen dataclass that the pilot fixes.

    A sample's features depend on that sample alone. Samples come finite, in any real dtype, as (n, ...) that reshapes
    to ``sample_shape``, and are never written to.
    """

    evidence_axes: ClassVar[tuple[str, ...]]  # the names of the last axes of ``evidence``
    expensive: ClassVar[bool] = False  # computing a sample's terms costs far more than storing them

    if TYPE_CHECKING:  # at run time a property here would keep a dataclass from having a field of that name

        @property
        def sample_shape(self) -> Shape: ...

        @property
        def dtype(self) -> str: ...

        @property
        def scale(self) -> float:
            """The size by which values are divided."""

    @property
    def centre(self) -> float:
        """The largest value that is subtracted before that."""
        return 0.0

    @property
    def modes(self) -> tuple[Mode, ...]:
        """One for each axis of a block of the core."""
        raise _missing(self, "modes")

    @property
    def evidence_layout(self) -> EvidenceLayout:
        """How ``evidence`` is drawn."""
        return EvidenceLayout("table")

    @property
    def parts(self) -> "dict[str, tuple[FeatureMap[Any], slice]]":
        """Each joined decomposition's map, with its columns of the core. Empty for a single decomposition."""
        return {}

    def interpret(self, spec: SampleSpec) -> SampleSpec:
        """Return what this map takes a sample to be, given what its shape and axes suggest."""
        layout = self.evidence_layout
        if layout.of_power:
            return spec.with_place_axes((1,))
        places = tuple(axis for axis in layout.axes if axis is not None)
        return spec.with_place_axes(places) if layout.kind == "places" else spec

    @property
    def block_shapes(self) -> list[Shape]:
        """The core is these tensors, flattened and side by side. A mode's features stack its part of each block."""
        raise _missing(self, "block_shapes")

    @property
    def core_size(self) -> int:
        """The number of features of a sample."""
        return sum(map(math.prod, self.block_shapes))

    def terms(self, samples: Array) -> T:
        """Cut samples (n, ...) into terms."""
        raise _missing(self, "terms")

    def core(self, terms: T) -> Array:
        """Return (n, core_size) in ``dtype``. The caller must not write to it."""
        raise _missing(self, "core")

    def project(self, terms: T, weights: Array) -> Array:
        """Return ``core(terms) @ weights``, (n, k), for ``weights`` (core_size, k) in ``dtype``."""
        return self.core(terms) @ weights

    def linear_sketch(self, terms: T) -> Array | None:
        """Return (n, k) linear functions of the samples, computed from their terms; None if the terms keep none.

        A regressor extrapolates along them, where kernel features fade.
        """
        return None

    def nested_cores(self, samples: Array, shares: Sequence[float]) -> list[tuple[Array, float]] | None:
        """Return for each share of the capacity the positions of a smaller core within this one, and its Nystrom error.

        The error is that on ``samples``, or NaN. None if a smaller model is no part of this one: ``convergence`` then
        fits each capacity by itself.
        """
        return None

    def folded(self, factors: Sequence[Array], paired: bool) -> "FeatureMap[T] | None":
        """Return a map whose core is the products of the functions ``phi_j @ factors[j]``, where that is quicker."""
        return None

    def evidence(self, samples: Array, weights: Array) -> Array:
        """Return what each part of a sample adds to ``project``: (n, k, ...), which sums to it over the last axes."""
        raise _missing(self, "evidence")

    def mode_vectors(self, samples: Array) -> tuple[list[Array], Array]:
        """Return each term's vectors, one (n, n_terms, n_entries) array per mode, and its weight (n, n_terms)."""
        raise _missing(self, "mode_vectors")

    def mode_features(self, mode: int, vectors: Array) -> Array:
        """Return ``phi(vectors)``, (k, n_features), for (k, n_entries) in float64, with the blocks side by side."""
        raise _missing(self, "mode_features")

    def n_entries(self, mode: int) -> int:
        """Return the length of a mode's vectors as they enter ``mode_features``."""
        return math.prod(self.modes[mode].shape)

    def as_patterns(self, mode: int, vectors: Array) -> Array:
        """Undo whitening and projection: return (k, prod(modes[mode].shape)) in the samples' own entries."""
        return vectors


Stage = Callable[[S], Iterable[Sequence[S]]]


class Builder(Protocol[S]):
    """Builds the map of any settings from the pilot's samples, and says which settings to try. It sees no response."""

    shown: ClassVar[tuple[str, ...]] = ()  # the parameters that ``candidates_`` lists; all if empty

    @property
    def defaults(self) -> S:
        """The user's values, and for the rest what suits this pilot."""
        raise _missing(self, "defaults")

    def initial_candidates(self) -> Sequence[S]:
        """Return the settings by which "auto" judges this decomposition, the defaults first."""
        return [self.defaults]

    def stages(self) -> Sequence[Stage[S]]:
        """Return the search's steps in order. Each gives, from the best settings so far, lines of candidates.

        A line goes ever further one way, and ends where it is no better than its start.
        No candidate changes a value of the user's.
        """
        raise _missing(self, "stages")

    def cheaper(self, settings: S) -> S | None:
        """Return settings that save much of the pass's work. The search takes them if they prove as good."""
        return None

    def proxy_settings(self, settings: S) -> S:
        """Return the settings that are scored in place of these: cheaper ones that rank as they do."""
        return settings

    def shared_work(self, settings: S) -> dict[Hashable, float]:
        """Return the work of ``build``, in parts. A part that an earlier candidate had is not paid for again."""
        raise _missing(self, "shared_work")

    def build(self, settings: S) -> tuple[FeatureMap[Any], Terms]:
        """Return the map and the pilot's terms. The result does not depend on what was built before."""
        raise _missing(self, "build")


class Decomposition(Protocol[S]):
    """A way of cutting samples into terms, with its parameters read and checked for one request."""

    name: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]]  # the estimator's parameters that it reads
    stored: ClassVar[tuple[Stored, ...]]  # its settings, its feature map, and what those hold
    streams_pilot: ClassVar[bool] = False  # its builder takes a pilot that is read on demand, by slicing
    joined_weight: ClassVar[float] = 1.0  # its share of the variance in a join, relative to the other parts

    def __init__(self, request: Request) -> None:
        """Read its parameters. Raise ValueError where they, or the samples' shape, do not suit it."""

    @classmethod
    def suits(cls, request: Request) -> bool:
        """Say whether "auto" should try it on these samples."""
        raise _missing(cls, "suits")

    @classmethod
    def n_modes(cls, parameters: Parameters, sample_shape: Shape) -> int:
        """Return the number of modes of its feature map, which is the length of the Tucker form's ``n_components``."""
        return len(sample_shape)

    def for_request(self, request: Request) -> Self:
        """Return the same decomposition for another number of samples."""
        return type(self)(request)

    def prior(self) -> float:
        """Return how much "auto" favors it: it is credited with the loss of so many samples of the pilot."""
        return 0.0

    def given(self) -> dict[str, object]:
        """Return its parameters as they were read, with None for "auto"."""
        raise _missing(self, "given")

    def defaults(self) -> S:
        """Return the settings as far as they are known before the pilot, for planning."""
        raise _missing(self, "defaults")

    def pilot_cost(self, rows: int, dtype: str) -> PilotCost:
        """Return the cost of making a feature map from so many rows."""
        raise _missing(self, "pilot_cost")

    def builder(self, samples: Array, dtype: str, seed: int) -> Builder[S]:
        """``samples`` (rows, *sample_shape) are the pilot's, in the order of the collection."""
        raise _missing(self, "builder")
