"""An estimator's parameters, checked and in one form. None stands for "auto"."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from ntsdr_scale.decompositions import (
    BUILT_IN,
    BaseDecomposition,
    CustomDecomposition,
    decomposition_name,
    decomposition_parts,
)
from ntsdr_scale.features.custom import CustomAdapter
from ntsdr_scale.features.joined import JoinedDecomposition, Part, common_order
from ntsdr_scale.features.protocol import AxisNames, Decomposition, Request, Shape
from ntsdr_scale.features.table import DECOMPOSITIONS
from ntsdr_scale.parameters import COUNT, FLAG, POSITIVE, Parameters, is_auto, same_value
from ntsdr_scale.solvers.protocol import Solver, SolverRequest
from ntsdr_scale.solvers.solution import Form
from ntsdr_scale.solvers.table import SOLVERS

UNSET = {"kernel": "rbf", "centering": "factors"}  # the defaults that are not "auto"
DESCRIPTIVE = "sampling_rate", "channel_axis"  # facts about the data, which leave "auto" its choice


@dataclass(frozen=True, eq=False)
class Options:
    """All that a fit is asked for."""

    request: Request
    decompositions: tuple[Decomposition[Any], ...]  # one, or those that "auto" chooses among
    solver: Solver
    n_landmarks_y: int | None
    rho_y: float | None
    response: str | None
    given_dtype: str | None
    tuning: str | None  # here None means no search
    memory_limit: int | None
    verbose: bool
    robust: bool = True
    center_groups: bool = False
    response_transform: str | None = None

    @property
    def n(self) -> int:
        return self.request.n

    @property
    def sample_shape(self) -> Shape:
        return self.request.sample_shape

    @property
    def exact(self) -> bool:
        return self.request.exact

    @property
    def dtype(self) -> str:
        small = self.n <= 4096 and self.n * math.prod(self.sample_shape) <= 2**22
        return self.given_dtype or self.solver.dtype or ("float64" if small or self.exact else "float32")

    @property
    def scores_settings(self) -> bool:
        """Whether the pilot is scored, to choose a decomposition or its settings."""
        return self.solver.forms_core and (self.tuning is not None or len(self.decompositions) > 1)

    def for_samples(self, n: int) -> "Options":
        """Return the options for a collection in which only so many samples count."""
        request = replace(self.request, n=n)
        decompositions = tuple(each.for_request(request) for each in self.decompositions)
        return replace(self, given_dtype=self.dtype, request=request, decompositions=decompositions)

    def given(self) -> dict[str, object]:
        """Return every parameter that bears on the result, as it was read."""
        settings = self.solver.settings
        found: dict[str, object] = {"form": settings.form, "n_components": settings.n_components}
        found |= {name: getattr(self, name) for name in ("sample_shape", "exact", "n_landmarks_y", "rho_y", "response")}
        found |= {"dtype": self.given_dtype, "tuning": self.tuning, "solver": self.solver.name, **self.solver.given()}
        found |= {"capacity": self.request.capacity, "robust": self.robust, "center_groups": self.center_groups}
        found["response_transform"] = self.response_transform
        for decomposition in reversed(self.decompositions):
            found |= decomposition.given()
        return found


def parse_options(
    params: Mapping[str, Any], form: Form, shape: tuple[int, ...], axes: AxisNames | None = None
) -> Options:
    """Check ``params`` for a collection of this ``shape``, with the samples on its first axis."""
    sample_shape = parse_sample_shape(params["sample_shape"], shape[1:])
    read = Parameters(params, len(sample_shape))
    parts = _named_parts(read)
    n_modes = common_order([kind.n_modes(own, sample_shape) for kind, own in parts] or [read.order])
    sizes = parse_components(params["n_components"], form, n_modes)
    exact = bool(read.one("exact", FLAG))
    tuning = params["tuning"] if is_auto(params["tuning"]) else read.choice("tuning", ("gcv", None))
    solver = _solver(SolverRequest(form, sizes, read, exact, tuning))
    request = Request(
        n=shape[0],
        sample_shape=sample_shape,
        parameters=parts[0][1] if len(parts) == 1 else read,
        axes=axes if sample_shape == shape[1:] else None,
        exact=exact,
        searched=tuning is not None and solver.forms_core,
        tucker_sizes=sizes if isinstance(sizes, tuple) else None,
        forms_core=solver.forms_core,
        defaults=solver.map_defaults(sample_shape),
        capacity=read.one("capacity", POSITIVE) or 1.0,
        memory_limit=parse_memory(params["memory_limit"]),
    )
    return Options(
        request=request,
        decompositions=_decompositions(request, parts, solver),
        solver=solver,
        n_landmarks_y=read.one("n_landmarks_y", COUNT),
        rho_y=read.one("rho_y", POSITIVE),
        response=read.choice("response", ("classes", "continuous")),
        given_dtype=_dtype(read),
        tuning=tuning,
        memory_limit=request.memory_limit,
        verbose=bool(params["verbose"]),
        robust=read.one("robust", FLAG) is not False,
        center_groups=bool(read.one("center_groups", FLAG)),
        response_transform=read.choice("response_transform", ("ranks", "none")),
    )


def parse_sample_shape(wanted: Any, stored: Shape) -> Shape:
    """Return the shape in which samples are decomposed: a vector of p entries is a p x 1 matrix."""
    shape = stored
    if wanted is not None:
        shape = tuple(COUNT.checked("sample_shape", side) for side in np.ravel(wanted).tolist())
        if not shape or math.prod(shape) != math.prod(stored) or (len(stored) > 1 and shape != stored):
            raise ValueError(
                f"sample_shape={wanted} does not suit X, whose samples have shape {stored}. "
                "It reshapes flat rows with as many values; correct it or leave it out."
            )
    return shape if len(shape) > 1 else (*shape, 1)


def parse_components(value: object, form: Form, order: int) -> int | Shape | None:
    """Read ``n_components``: for the Tucker form, one size for each of the feature map's ``order`` modes."""
    read = Parameters({"n_components": value}, order)
    return read.each("n_components", COUNT) if form == "tucker" else read.one("n_components", COUNT)


def parse_memory(value: int | str | None) -> int | None:
    """Read ``memory_limit`` as bytes."""
    if value is None or is_auto(value):
        return None
    from dask.utils import parse_bytes

    try:
        limit = parse_bytes(value) if isinstance(value, str) else int(value)
    except (ValueError, TypeError, OverflowError):
        limit = 0
    if limit <= 0:
        raise ValueError(f"memory_limit={value!r} is not an amount of memory. Give bytes, or text like '2GB'.")
    return limit


def optional_parameters() -> list[str]:
    """Return the parameters that only some decompositions or solvers take."""
    return _parameters_of([*DECOMPOSITIONS, *SOLVERS])


def _named_parts(read: Parameters) -> list[Part]:
    """Return each decomposition that was asked for, with the parameters that it reads. For "auto" there is none."""
    value = read.given["decomposition"]
    if is_auto(value):
        return []
    parts = [(_decomposition_type(part), _with_own_parameters(read, part)) for part in decomposition_parts(value)]
    if not parts:
        raise ValueError("decomposition is an empty list. Give at least one decomposition, or 'auto'.")
    taken = _parameters_of([kind for kind, _ in parts])
    _refuse_foreign(_set_among(DECOMPOSITIONS, read), taken, decomposition_name(value), DECOMPOSITIONS, "decomposition")
    return parts


def _decomposition_type(part: object) -> type[Decomposition[Any]]:
    if isinstance(part, CustomDecomposition):
        return CustomAdapter
    if isinstance(part, type) and issubclass(part, BaseDecomposition):
        raise TypeError(f"decomposition is the class {part.__name__}. Give an instance of it: {part.__name__}(...).")
    by_name = {each.name: each for each in DECOMPOSITIONS}
    name = part.name if isinstance(part, BaseDecomposition) else part
    if is_auto(name):
        raise ValueError("'auto' cannot be joined with other decompositions. Name each of them, as in 'bands+svd'.")
    if not isinstance(name, str) or name not in by_name:
        raise ValueError(
            f"decomposition={part!r} is not known. Choose one of: {', '.join(map(repr, ['auto', *by_name]))}; "
            "or give an object from ntsdr_scale.decompositions, or a list of them."
        )
    return by_name[name]


def _with_own_parameters(read: Parameters, part: object) -> Parameters:
    """Add a decomposition object's parameters to the estimator's. One that is set in both must have one value."""
    own = part.changed_params() if isinstance(part, BUILT_IN) else {}
    for name in _set_among(DECOMPOSITIONS, read):
        if name in own and not same_value(own[name], read.given[name]):
            raise ValueError(
                f"{name} is given twice: as {name}={read.given[name]!r}, and in {part!r}. Leave one of them out."
            )
    return replace(read, given={**read.given, **own, "decomposition": part})


def _solver(request: SolverRequest) -> Solver:
    solvers = {each.name: each for each in SOLVERS}
    chosen = solvers[request.parameters.required("solver", tuple(solvers))]
    _refuse_foreign(_set_among(SOLVERS, request.parameters), chosen.parameters, chosen.name, SOLVERS, "solver")
    return chosen(request)


def _decompositions(request: Request, parts: list[Part], solver: Solver) -> tuple[Decomposition[Any], ...]:
    """Return the one that was asked for, or for "auto" all that suit the samples and take the settings given."""
    usable = list(solver.decompositions or DECOMPOSITIONS)
    if not parts:
        return tuple(kind(request) for kind in _suitable(request, usable))
    if solver.decompositions and (len(parts) > 1 or parts[0][0] not in usable):
        name = decomposition_name(request.parameters.given["decomposition"])
        raise ValueError(
            f"solver={solver.name!r} does not work with decomposition={name!r}. "
            f"Leave out the solver, or use decomposition={usable[0].name!r}."
        )
    return (JoinedDecomposition(request, parts) if len(parts) > 1 else parts[0][0](request),)


def _suitable(request: Request, usable: list[type[Decomposition[Any]]]) -> list[type[Decomposition[Any]]]:
    given = [name for name in _set_among(DECOMPOSITIONS, request.parameters) if name not in DESCRIPTIVE]
    taking = [each for each in usable if set(given) <= set(each.parameters)]
    if not taking:
        closest = max(usable, key=lambda each: len(set(given) & set(each.parameters)))
        _refuse_foreign(given, closest.parameters, closest.name, DECOMPOSITIONS, "decomposition")
    if taking[0] is DECOMPOSITIONS[0] and (given or request.exact):
        return taking[:1]
    return [each for each in taking if each.suits(request)] or taking[:1]


Owner = type[Decomposition[Any]] | type[Solver]


def _parameters_of(owners: Sequence[Owner]) -> list[str]:
    return list(dict.fromkeys(name for owner in owners for name in owner.parameters))


def _set_among(owners: Sequence[Owner], read: Parameters) -> list[str]:
    values = {name: read.given.get(name) for name in _parameters_of(owners)}
    unset = {name for name, value in values.items() if isinstance(value, str) and value == UNSET.get(name)}
    return [name for name, value in values.items() if not is_auto(value) and name not in unset]


def _refuse_foreign(given: list[str], taken: Sequence[str], chosen: str, owners: Sequence[Owner], kind: str) -> None:
    for name in given:
        if name not in taken:
            owner = next(each.name for each in owners if name in each.parameters)
            raise ValueError(
                f"{name} belongs to the {owner} {kind}, and does not apply to {kind}={chosen!r}. "
                f"Leave it out, or use {kind}={owner!r}."
            )


def _dtype(read: Parameters) -> str | None:
    value = read.given["dtype"]
    if isinstance(value, np.dtype | type):
        read = replace(read, given={"dtype": np.dtype(value).name})
    return read.choice("dtype", ("float32", "float64"))


def is_fixed_seed(random_state: object) -> bool:
    """Return whether ``random_state`` gives the same seed every time."""
    return isinstance(random_state, int | np.integer) and 0 <= int(random_state) < 2**32


def draw_seed(random_state: object) -> int:
    """Return the seed of one fit. A generator advances, as in scikit-learn."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if random_state is None or isinstance(random_state, np.random.RandomState) or is_fixed_seed(random_state):
        return int(check_random_state(random_state).randint(2**31 - 1))
    raise ValueError(
        f"random_state cannot be {random_state!r}. Give None, a numpy generator, or a whole number from 0 to 2**32 - 1."
    )
