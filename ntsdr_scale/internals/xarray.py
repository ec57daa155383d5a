"""What xarray has no public name for: whether values are loaded, and the stored array behind those that are not."""

from collections.abc import Callable
from copy import copy
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from xarray import Variable

Lazy = TypeVar("Lazy")


def is_loaded(variable: "Variable") -> bool:
    """If xarray does not tell, the values are read in blocks as if from a file."""
    return bool(getattr(variable, "_in_memory", False))


def map_stored_array(lazy: Lazy, change: Callable[[object], object]) -> Lazy:
    """Return a copy of a variable, or of one of xarray's nested lazy arrays, with the innermost array changed."""
    for name in ("_data", "array", "_array"):
        if (inner := getattr(lazy, name, None)) is not None:
            new = map_stored_array(inner, change) if is_xarray(inner) else change(inner)
            if new is not inner:
                setattr(lazy := copy(lazy), name, new)
            break
    return lazy


def is_xarray(value: object) -> bool:
    return type(value).__module__.startswith("xarray.")
