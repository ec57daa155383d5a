"""Reading an estimator's parameters: each is checked and brought to one form. None stands for "auto"."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Generic, TypeVar

import numpy as np

T = TypeVar("T")


@dataclass(frozen=True)
class Domain(Generic[T]):
    """The values that a parameter may take."""

    description: str
    convert: Callable[[object], T | None]  # None for a value outside

    def checked(self, name: str, value: object) -> T:
        """Return the converted value, or raise a ValueError that names the parameter."""
        converted = self.convert(value)
        if converted is None:
            raise ValueError(f"{name} cannot be {value!r}. Give {self.description}.")
        return converted


def _count(value: object) -> int | None:
    return int(value) if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1 else None


def _number(within: Callable[[float], bool]) -> Callable[[object], float | None]:
    return lambda value: float(value) if isinstance(value, Real) and within(float(value)) else None


COUNT = Domain("a whole number of at least 1", _count)
POSITIVE = Domain("a finite number above 0", _number(lambda value: 0 < value < math.inf))
POSITIVE_OR_INFINITE = Domain("a number above 0, or inf", _number(lambda value: value > 0))
NON_NEGATIVE = Domain("a number of at least 0", _number(lambda value: value >= 0))
FLAG: Domain[bool] = Domain("True or False", lambda value: bool(value) if isinstance(value, bool | np.bool_) else None)


def is_auto(value: object) -> bool:
    """Return whether a parameter is left to the package."""
    return value is None or (isinstance(value, str) and value == "auto")


def same_value(first: object, second: object) -> bool:
    """Compare two values of a parameter. Lists, tuples and arrays with equal entries are the same."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(same_value(first[key], second[key]) for key in first)
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        first, second = (each.tolist() if isinstance(each, np.ndarray) else each for each in (first, second))
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(same_value, first, second))
    return bool(np.all(first == second))


@dataclass(frozen=True)
class Parameters:
    """The parameters as the user gave them, for samples with ``order`` modes. One that is absent is "auto"."""

    given: Mapping[str, object]
    order: int

    def one(self, name: str, domain: Domain[T]) -> T | None:
        """Read a single value."""
        value = self.given.get(name)
        return None if is_auto(value) else domain.checked(name, value)

    def each(self, name: str, domain: Domain[T]) -> tuple[T, ...] | None:
        """Read one value per mode. A single value stands for every mode."""
        value = self.given.get(name)
        if is_auto(value):
            return None
        values = list(value) if np.iterable(value) and not isinstance(value, str) else [value] * self.order
        if len(values) != self.order:
            raise ValueError(
                f"{name}={value!r} has {len(values)} entries, but the decomposition has {self.order} modes. "
                "Give one value per mode, or one for all."
            )
        return tuple(domain.checked(name, each) for each in values)

    def choice(self, name: str, choices: tuple[str | None, ...]) -> str | None:
        """Read one of ``choices``, or "auto"."""
        return None if is_auto(self.given.get(name)) else self.required(name, ("auto", *choices))

    def required(self, name: str, choices: tuple[str | None, ...]) -> str:
        """Read one of ``choices``, for a parameter that has no "auto"."""
        value = self.given.get(name)
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"{name}={value!r} is not known. Choose one of: {', '.join(map(repr, choices))}.")
        return value
