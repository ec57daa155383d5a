"""An estimator's parameters, checked and in one form. None stands for "auto"."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from dask.utils import parse_bytes

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.kernels import KERNELS
from ntsdr_scale.features.landmarks import LANDMARK_METHODS
from ntsdr_scale.solvers.directions import Form

# Rounds and tolerance where the user gives none. The refined solver stops on its objective, the paper's on its vectors.
ITERATION = {"refined": (25, 1e-4), "paper": (2000, 1e-10)}


@dataclass(frozen=True, eq=False)
class Options:
    form: Form
    sample_shape: tuple[int, ...]  # of order 2 or more
    n_components: int | tuple[int, ...] | None
    solver: str
    exact: bool
    n_landmarks: tuple[int, ...] | None
    n_landmarks_y: int | None
    landmarks: str | tuple[Array, ...] | None
    rank: int | None
    kernel: str
    rho: tuple[float, ...] | None
    rho_y: float | None
    eta: tuple[float, ...] | None
    epsilon: tuple[float, ...] | None
    sign: str | None
    scaling: str | None
    core_shape: tuple[int, ...] | None
    center: bool | None
    whiten: tuple[bool, ...] | None
    project: tuple[int, ...] | None
    response: str | None
    dtype: str | None
    tuning: str | None  # here None means no search
    max_iter: int
    tol: float
    memory_limit: int | None
    verbose: bool


def parse_options(params: dict[str, Any], form: Form, shape: tuple[int, ...]) -> Options:
    """Check ``params`` for samples that are stored with this ``shape``."""
    sample_shape = parse_sample_shape(params["sample_shape"], shape)
    read = _Reader(params, len(sample_shape))
    solver = read.choice("solver", ("refined", "paper"), required=True)
    max_iter, tol = read.one("max_iter", _count), read.one("tol", _non_negative)
    options = Options(
        form=form,
        sample_shape=sample_shape,
        n_components=parse_components(params["n_components"], form, len(sample_shape)),
        solver=solver,
        exact=bool(read.one("exact", _flag)),
        n_landmarks=read.each("n_landmarks", _count),
        n_landmarks_y=read.one("n_landmarks_y", _count),
        landmarks=_landmarks(read),
        rank=read.one("rank", _count),
        kernel=read.choice("kernel", KERNELS) or "rbf",
        rho=read.each("rho", _positive),
        rho_y=read.one("rho_y", _positive),
        eta=read.each("eta", _positive),
        epsilon=read.each("epsilon", _positive_or_infinite),
        sign=read.choice("sign", ("symmetric", "first")),
        scaling=read.choice("scaling", ("root", "unit", "tapered")),
        core_shape=read.each("core_shape", _count),
        center=read.one("center", _flag),
        whiten=_whiten(read),
        project=_project(read, sample_shape),
        response=read.choice("response", ("classes", "continuous")),
        dtype=_dtype(read),
        tuning=params["tuning"] if _is_auto(params["tuning"]) else read.choice("tuning", ("gcv", None)),
        max_iter=max_iter or ITERATION[solver][0],
        tol=ITERATION[solver][1] if tol is None else tol,
        memory_limit=parse_memory(params["memory_limit"]),
        verbose=bool(params["verbose"]),
    )
    _check_together(options)
    return options


def parse_sample_shape(wanted: Any, stored: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape in which samples are decomposed: a vector of p entries is a p x 1 matrix."""
    shape = stored
    if wanted is not None:
        shape = tuple(_checked("sample_shape", side, _count) for side in np.ravel(wanted).tolist())
        if not shape or math.prod(shape) != math.prod(stored) or (len(stored) > 1 and shape != stored):
            raise ValueError(
                f"sample_shape={wanted} does not suit X, whose samples have shape {stored}. "
                "It reshapes flat rows with as many values; correct it or leave it out."
            )
    return shape if len(shape) > 1 else (*shape, 1)


def parse_components(value: Any, form: Form, order: int) -> int | tuple[int, ...] | None:
    read = _Reader({"n_components": value}, order)
    return read.each("n_components", _count) if form == "tucker" else read.one("n_components", _count)


def parse_memory(value: Any) -> int | None:
    if _is_auto(value):
        return None
    try:
        limit = parse_bytes(value) if isinstance(value, str) else int(value)
    except (ValueError, TypeError, OverflowError):
        limit = 0
    if limit <= 0:
        raise ValueError(f"memory_limit={value!r} is not an amount of memory. Give bytes, or text like '2GB'.")
    return limit


class _Reader:
    def __init__(self, params: dict[str, Any], order: int):
        self.params, self.order = params, order

    def one(self, name: str, convert: Callable[[Any], Any]) -> Any:
        value = self.params[name]
        return None if _is_auto(value) else _checked(name, value, convert)

    def each(self, name: str, convert: Callable[[Any], Any]) -> Any:
        """Read one value a mode. A single value stands for every mode."""
        value = self.params[name]
        if _is_auto(value):
            return None
        values = list(value) if np.iterable(value) and not isinstance(value, str) else [value] * self.order
        if len(values) != self.order:
            raise ValueError(
                f"{name}={value!r} has {len(values)} entries, but the samples have {self.order} modes. "
                "Give one value a mode, or one for all."
            )
        return tuple(_checked(name, each, convert) for each in values)

    def choice(self, name: str, choices: tuple[str | None, ...], *, required: bool = False) -> Any:
        value = self.params[name]
        if _is_auto(value) and not required:
            return None
        if not isinstance(value, str) or value not in choices:
            allowed = choices if required else ("auto", *choices)
            raise ValueError(f"{name}={value!r} is not known. Choose one of: {', '.join(map(repr, allowed))}.")
        return value


def _is_auto(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value == "auto")


def _checked(name: str, value: Any, convert: Callable[[Any], Any]) -> Any:
    converted = convert(value)
    if converted is None:
        raise ValueError(f"{name} cannot be {value!r}. Give {_EXPECTED[convert]}.")
    return converted


def _count(value: Any) -> int | None:
    return int(value) if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1 else None


def _positive_or_infinite(value: Any) -> float | None:
    return float(value) if isinstance(value, Real) and float(value) > 0 else None


def _positive(value: Any) -> float | None:
    return float(value) if isinstance(value, Real) and 0 < float(value) < math.inf else None


def _non_negative(value: Any) -> float | None:
    return float(value) if isinstance(value, Real) and float(value) >= 0 else None


def _flag(value: Any) -> bool | None:
    return bool(value) if isinstance(value, bool | np.bool_) else None


_EXPECTED: dict[Callable[[Any], Any], str] = {
    _count: "a whole number of at least 1",
    _positive: "a finite number above 0",
    _positive_or_infinite: "a number above 0, or inf",
    _non_negative: "a number of at least 0",
    _flag: "True or False",
}


def _dtype(read: _Reader) -> Any:
    value = read.params["dtype"]
    if isinstance(value, np.dtype | type):
        read = _Reader({"dtype": np.dtype(value).name}, read.order)
    return read.choice("dtype", ("float32", "float64"))


def _whiten(read: _Reader) -> Any:
    """True whitens the first mode alone: the channels of a recording."""
    if _flag(read.params["whiten"]):
        return (True, *[False] * (read.order - 1))
    return read.each("whiten", _flag)


def _project(read: _Reader, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    value = read.params["project"]
    if value is None or _flag(value) is False:
        return shape
    sizes = read.each("project", _count)
    if sizes and np.iterable(value) and any(np.greater(sizes, shape)):
        raise ValueError(f"project={value} is larger than the samples, which are {shape}. Give smaller sizes.")
    return None if sizes is None else tuple(map(min, sizes, shape))


def _landmarks(read: _Reader) -> Any:
    value = read.params["landmarks"]
    if isinstance(value, str) or not np.iterable(value):
        return read.choice("landmarks", LANDMARK_METHODS)
    try:
        arrays = tuple(np.array(each, dtype=np.float64, order="C") for each in value)
    except (ValueError, TypeError):
        arrays = ()
    if len(arrays) != read.order or not all(
        each.ndim == 2 and each.size and np.isfinite(each).all() for each in arrays
    ):
        raise ValueError(
            f"landmarks must hold one finite (n_landmarks, n_entries) array for each of the {read.order} modes."
        )
    return arrays


def _check_together(options: Options) -> None:
    if options.solver == "paper":
        if options.core_shape is not None:
            raise ValueError("core_shape belongs to the refined solver. Leave it out, or use solver='refined'.")
        return
    if options.epsilon is not None:
        raise ValueError("epsilon belongs to the paper solver. Leave it out, or use solver='paper'.")
    if options.tuning == "gcv":
        raise ValueError("tuning='gcv' means the paper solver's criteria. Use solver='paper', or tuning='auto'.")
    if options.eta is not None and len(set(options.eta)) > 1:
        raise ValueError(f"eta={options.eta}: the refined solver has one ridge for all modes. Give one number.")
