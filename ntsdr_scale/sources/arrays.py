"""From any array that a user may pass to its ``Source``."""

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
import zarr

from ntsdr_scale.internals.xarray import is_loaded
from ntsdr_scale.io.guarding import guarded
from ntsdr_scale.sources.base import READ_BYTES, Graph, Source
from ntsdr_scale.sources.stores import ZarrSource

__all__ = ["READ_BYTES", "Graph", "Source", "as_source"]


def as_source(value: Any, name: str) -> Source:
    """Wrap any array-like without reading it."""
    module = type(value).__module__.partition(".")[0]
    if isinstance(value, Source):
        return value
    if isinstance(value, zarr.Array):
        return ZarrSource(value)
    if module == "xarray" and hasattr(value, "variable"):
        value = value.data if value.chunks is not None or is_loaded(value.variable) else guarded(value.variable)
    elif module == "scipy" and hasattr(value, "toarray"):
        raise TypeError(f"Sparse data was passed for {name}, but dense data is required. Convert it with .toarray().")
    elif hasattr(value, "to_dask_array"):
        value = value.to_dask_array(lengths=True)
    if "dask.array" in sys.modules and isinstance(value, sys.modules["dask.array"].Array):
        from ntsdr_scale.sources.graphs import dask_source

        return dask_source(value, name)
    if isinstance(value, np.matrix) or module == "pandas" or not isinstance(getattr(value, "dtype", None), np.dtype):
        try:
            value = np.asarray(value)
        except ValueError:
            raise ValueError(_ragged_message(value, name)) from None
    return Source(value, name)


def _ragged_message(items: Iterable[object], name: str) -> str:
    shapes = [np.asarray(item, dtype=object).shape for item in items]
    odd = next((row for row, shape in enumerate(shapes) if shape != shapes[0]), 0)
    return (
        f"The samples of {name} differ in shape: sample 0 is {shapes[0]} and sample {odd} is {shapes[odd]}. "
        "Crop, pad or resize them to one shape."
    )
