"""Samples with their responses, groups and weights, paired by position."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr

from ntsdr_scale._runtime.internals import is_loaded
from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import AxisNames
from ntsdr_scale.sources.axes import in_order, with_axis_names
from ntsdr_scale.sources.base import Source, ZarrSource
from ntsdr_scale.sources.values import as_objects_if_mixed
from ntsdr_scale.storage.opening import describe, guarded, open_node, sample_arrays
from ntsdr_scale.storage.output import StrPath


@dataclass(frozen=True, eq=False)
class Collection:
    """A collection of samples, none of them read yet. Every estimator takes one as X."""

    X: Source
    y: Source | None = None
    groups: Source | None = None
    weights: Source | None = None
    ids: Source | None = None
    modes: AxisNames | None = None  # each mode's name, with its labels or values
    location: str | None = None
    reading: dict[str, Any] | None = None  # how ``ingest`` read the files

    def __len__(self) -> int:
        return len(self.X)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.X.shape

    @property
    def summed_columns(self) -> tuple[Source, ...]:
        return tuple(each for each in (self.y, self.weights) if each is not None)

    def in_order_of(self, modes: AxisNames | None) -> "Collection":
        """Return the collection with its axes and their entries in the order of ``modes``, where both name them."""
        if not modes or not self.modes or len(modes) != len(self.modes):
            return self
        X = in_order(self.X, self.modes, modes)
        return self if X is self.X else replace(self, X=X, modes=modes)

    def read_like(self, reading: dict[str, Any] | None) -> "Collection":
        """Warn, once, if both this store and the training one say how they were filtered, and they differ."""
        if not reading or not self.reading:
            return self
        for name in differing_filters(reading, self.reading):
            warnings.warn(
                f"{self.X.name} was ingested with {name}={self.reading.get(name)}, but the training samples with "
                f"{name}={reading.get(name)}, so the results may be wrong. Ingest it with like=MODEL (--like MODEL).",
                stacklevel=2,
            )
            break
        return replace(self, reading=reading)

    def scan(self, source: Source, rows: int = 2**17) -> Iterator[tuple[range, Any]]:
        """Yield a column such as y in blocks, each with its row numbers."""
        step = max(1, rows // source.chunk_rows) * source.chunk_rows
        for start in range(0, len(self), step):
            stop = min(start + step, len(self))
            yield range(start, stop), source.read(start, stop)


def open_store(location: StrPath, storage_options: Mapping[str, object] | None = None) -> Collection:
    """Open a sample store, or a bare zarr array, by its path or fsspec URL. Pass the result as X."""
    return _from_node(open_node(location, storage_options))


def as_collection(
    X: Any, y: Any = None, groups: Any = None, weights: Any = None, storage_options: dict[str, Any] | None = None
) -> Collection:
    """Pair the arguments of ``fit``. What the user passes takes the place of what a store holds."""
    if isinstance(X, str | os.PathLike):
        X = open_store(X, storage_options)
    elif isinstance(X, zarr.Group | zarr.Array):
        X = _from_node(X)
    elif isinstance(X, Mapping):
        raise TypeError(
            f"X is a {type(X).__name__} with the entries {', '.join(map(str, X)) or 'none'}. "
            "Pass the one that holds the samples, as in X[NAME]."
        )
    elif not isinstance(X, Collection):
        samples, modes = with_axis_names(X)
        X = Collection(as_source(_as_given(samples), "X"), modes=modes)
    _check_shape(X.X)
    if np.isscalar(weights):
        weights = np.broadcast_to(weights, len(X))
    columns = {"y": X.y, "groups": X.groups, "sample_weight": X.weights}
    for name, value in zip(columns, (y, groups, weights), strict=True):
        if isinstance(value, str | os.PathLike):
            value = open_store(value, storage_options).X
        column = columns[name] = columns[name] if value is None else as_source(_as_given(value), name)
        if column is not None:
            table = name == "y" or (name == "groups" and column.shape[1:] == (1,))
            _check_column(column, len(X), most_axes=2 if table else 1)
    return replace(X, y=columns["y"], groups=columns["groups"], weights=columns["sample_weight"])


def _as_given(value: Any) -> Any:
    """Treat a column of arrays as a list, and keep the masks of a list's items, which numpy would drop."""
    column = isinstance(value, np.ndarray) or type(value).__module__.startswith("pandas")
    if column and getattr(value, "ndim", 0) == 1 and value.dtype == object and len(value):
        value = list(value) if isinstance(next(iter(value)), np.ndarray | list) else value
    if not isinstance(value, list | tuple):
        return value
    if any(isinstance(item, np.ma.MaskedArray) for item in value) and len(set(map(np.shape, value))) == 1:
        return np.ma.stack(value)
    return as_objects_if_mixed(value)


def _from_node(node: zarr.Array | zarr.Group) -> Collection:
    sources = {role: as_source(array, role) for role, array in sample_arrays(node).items()}
    modes: Any = node.attrs.get("modes")
    named = isinstance(modes, list) and all(isinstance(mode, dict) for mode in modes)
    modes = modes if named and len(modes) == len(sources["X"].shape) - 1 else None
    reading = node.attrs.get("reading")
    columns = sources.get("y"), sources.get("groups"), None, sources.get("ids")
    return Collection(sources["X"], *columns, modes, describe(node), reading if isinstance(reading, dict) else None)


def _check_shape(X: Source) -> None:
    if len(X.shape) < 2:
        raise ValueError(
            f"{X.name} has shape {X.shape}, but needs samples on its first axis and at least one more axis. "
            "Reshape your data to (n, p, q, ...), or to (n, p) for vectors."
        )
    if not len(X):
        raise ValueError(
            f"{X.name} has 0 samples (shape={X.shape}) while a minimum of 1 is required. Check the selection."
        )
    if not all(X.shape):
        raise ValueError(f"{X.name} has 0 feature(s) (shape={X.shape}) while a minimum of 1 is required.")


def _check_column(column: Source, n: int, most_axes: int) -> None:
    if not 1 <= len(column.shape) <= most_axes or not all(column.shape[1:]):
        wanted = "(n,) or (n, n_targets)" if most_axes == 2 else "(n,)"
        raise ValueError(f"{column.name} has shape {column.shape}. It must have shape {wanted}, with n = {n}.")
    if len(column) != n:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n} and {column.name} has {len(column)}. "
            "Rows pair by position, so give them the same length."
        )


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


MIN_ROWS = 50
PLACES = 256


def spread_rows(data: Collection, most_rows: int, most_bytes: int, seed: int, places: int = PLACES) -> Array:
    """Return sorted rows from all over ``data``. In a store of many chunks they come in runs, at so many ``places``."""
    n = len(data)
    size = min(n, most_rows, max(MIN_ROWS, most_bytes // data.X.row_bytes))
    random = np.random.default_rng(seed)
    if size <= places or n <= places * data.X.chunk_rows or data.X.in_memory:
        return np.sort(random.choice(n, size, replace=False))
    length, edges = size // places, np.arange(places + 1) * n // places
    return (random.integers(edges[:-1], edges[1:] - length + 1)[:, None] + np.arange(length)).ravel()


def take_rows(data: Collection, rows: Array) -> Collection:
    """Read the sorted ``rows`` into memory, with their responses, groups and mode names."""
    X, y, groups = (None if each is None else each.take(rows) for each in (data.X, data.y, data.groups))
    return replace(as_collection(X, y, groups), modes=data.modes, reading=data.reading)


FILTERS = "bandpass", "notch", "reference", "baseline"


def differing_filters(first: Mapping[str, object], second: Mapping[str, object]) -> list[str]:
    """Compare two records of how files were read."""
    return [name for name in FILTERS if first.get(name) != second.get(name)]
