"""Public names that are imported when first used: scikit-learn, dask and numba take seconds to load."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_names(package: str, homes: dict[str, tuple[str, ...]]) -> Callable[[str], Any]:
    """Return a package's ``__getattr__``, given the names that each module, named from the top, provides."""

    def find(name: str) -> Any:
        for module, names in homes.items():
            if name in names:
                return getattr(import_module(f"{__package__}.{module}"), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
