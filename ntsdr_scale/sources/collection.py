"""Samples with their responses, groups, weights and covariates, paired by position."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import zarr

from ntsdr_scale._runtime.internals import is_loaded
from ntsdr_scale.arrays import Array
from ntsdr_scale.exceptions import DataMismatchWarning
from ntsdr_scale.features.protocol import AxisNames
from ntsdr_scale.sources.axes import in_order, warn_of_proportions, with_axis_names
from ntsdr_scale.sources.base import Source, ZarrSource
from ntsdr_scale.sources.values import as_objects_if_mixed
from ntsdr_scale.storage.opening import describe, guarded, open_node, sample_arrays
from ntsdr_scale.storage.output import StrPath

COVARIATE_PREFIX = "covariates/"  # of a covariate's name, in a store and among the columns of a pass
FILTERS = "bandpass", "notch", "reference", "baseline"
MIN_SPREAD_ROWS = 50
SPREAD_RUNS = 256


@dataclass(frozen=True, eq=False)
class Collection:
    """Samples and the columns that belong to them, none of them read yet.

    Every estimator takes one as X. Make one with ``open_store``.

    Attributes
    ----------
    X : Source of shape (n_samples, ...)
        The samples. ``X.read(start, stop)`` returns rows as numpy, and so it does for each column below.
    y : Source of shape (n_samples,) or (n_samples, n_targets), or None
        The responses.
    groups : Source of shape (n_samples,), or None
        Each sample's group, such as its subject.
    weights : Source of shape (n_samples,), or None
        The sample weights.
    ids : Source of shape (n_samples,), or None
        Each sample's name.
    modes : list of dict, or None
        Each mode's name, with its labels or values.
    location : str or None
        The path or URL of the store.
    reading : dict or None
        How ``ingest`` read the files.
    recordings : Source of shape (n_samples,), or None
        The recording from which each epoch was cut.
    onsets : Source of shape (n_samples,), or None
        The start of each epoch in its recording, in seconds.
    epoch_duration : float or None
        The length of an epoch, in seconds.
    stored_covariates : dict of str to Source
        The covariates that the store has.
    covariates : dict of str to Source
        The covariates that were chosen for this fit.
    """

    X: Source
    y: Source | None = None
    groups: Source | None = None
    weights: Source | None = None
    ids: Source | None = None
    modes: AxisNames | None = None
    location: str | None = None
    reading: dict[str, Any] | None = None
    recordings: Source | None = None
    onsets: Source | None = None
    epoch_duration: float | None = None
    stored_covariates: dict[str, Source] = field(default_factory=dict)
    covariates: dict[str, Source] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.X)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of X, with the samples on its first axis."""
        return self.X.shape

    def columns(self, *names: str) -> dict[str, Source]:
        """Return some columns in the form that a pass takes.

        Parameters
        ----------
        *names : str
            Attributes such as "y", "weights", "groups" or "ids". "covariates" stands for all chosen covariates.

        Returns
        -------
        columns : dict of str to Source
            Those of the named columns that the collection has.
        """
        found = {name: getattr(self, name) for name in names if name != "covariates"}
        if "covariates" in names:
            found |= {COVARIATE_PREFIX + name: source for name, source in self.covariates.items()}
        return {name: source for name, source in found.items() if source is not None}

    def map_sources(self, function: Callable[[Source], Source]) -> "Collection":
        """Apply a function to X and to every column.

        Parameters
        ----------
        function : callable
            Takes a ``Source`` and returns the one to use in its place.

        Returns
        -------
        collection : Collection
        """
        changes: dict[str, Any] = {
            name: function(value) for name, value in vars(self).items() if isinstance(value, Source)
        }
        for name in ("stored_covariates", "covariates"):
            changes[name] = {key: function(source) for key, source in getattr(self, name).items()}
        return replace(self, **changes)

    def in_order_of(self, modes: AxisNames | None) -> "Collection":
        """Put the axes, and the entries along them, in the order of a model's training samples.

        Parameters
        ----------
        modes : list of dict, or None
            The wanted modes. Nothing is moved unless both they and the collection name the axes.

        Returns
        -------
        collection : Collection
        """
        if not modes or not self.modes or len(modes) != len(self.modes):
            return self
        return replace(self, X=in_order(self.X, self.modes, modes), modes=modes)

    def read_like(self, reading: dict[str, Any] | None) -> "Collection":
        """Warn if this store was filtered or resized differently from a model's training samples.

        Parameters
        ----------
        reading : dict or None
            How the training files were read.

        Returns
        -------
        collection : Collection
            The same samples, marked so that the warning is given only once.
        """
        if not reading or not self.reading:
            return self
        if differing := differing_filters(reading, self.reading):
            name = differing[0]
            warnings.warn(
                f"{self.X.name} was ingested with {name}={self.reading.get(name)}, but the training samples with "
                f"{name}={reading.get(name)}, so the results may be wrong. Ingest it with like=MODEL (--like MODEL).",
                DataMismatchWarning,
                stacklevel=2,
            )
        warn_of_proportions(self.reading, reading, self.X.name)
        return replace(self, reading=reading)

    def scan(self, source: Source, rows: int = 2**17) -> Iterator[tuple[range, Any]]:
        """Read a column in blocks.

        Parameters
        ----------
        source : Source
            A column of this collection, such as ``y``.
        rows : int, default=131072
            The length of a block of one value a row. Wider rows make it shorter.

        Yields
        ------
        rows : range
            The positions of the block's rows.
        block : ndarray
        """
        return source.scan(rows)


def open_store(location: StrPath, storage_options: Mapping[str, object] | None = None) -> Collection:
    """Open a sample store, or a bare zarr array, without reading its samples.

    Parameters
    ----------
    location : str or path-like
        A path or an fsspec URL.
    storage_options : dict, default=None
        Passed to the fsspec file system of a URL.

    Returns
    -------
    collection : Collection
        Pass it to an estimator as X.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from ntsdr_scale import open_store, write_samples
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = write_samples(f"{folder}/samples.zarr", np.zeros((6, 4, 3)), np.arange(6) % 2)
    ...     data = open_store(path)
    ...     data.shape, data.y.read(0, 3).tolist()
    ((6, 4, 3), [0, 1, 0])
    """
    return _from_node(open_node(location, storage_options))


def as_collection(
    X: Any,
    y: Any = None,
    groups: Any = None,
    weights: Any = None,
    storage_options: Mapping[str, object] | None = None,
    *,
    covariates: Any = None,
) -> Collection:
    """Pair the arguments of ``fit``. What the user passes takes the place of what a store holds.

    ``groups=False`` drops a store's groups. ``covariates`` is a data frame, an array or a dict of columns, or names
    among a store's covariates.
    """
    data = _open_samples(X, storage_options)
    _check_shape(data.X)
    if groups is False:
        data, groups = replace(data, groups=None), None
    if np.isscalar(weights) and not isinstance(weights, str):
        weights = np.broadcast_to(weights, len(data))
    columns = {"y": data.y, "groups": data.groups, "sample_weight": data.weights}
    for name, value in zip(columns, (y, groups, weights), strict=True):
        if isinstance(value, str | os.PathLike):
            value = open_store(value, storage_options).X
        if value is not None:
            columns[name] = as_source(_as_given(value), name)
        if (column := columns[name]) is not None:
            is_table = name == "y" or (name == "groups" and column.shape[1:] == (1,))
            _check_column(column, len(data), max_axes=2 if is_table else 1)
    chosen = data.covariates if covariates is None else _choose_covariates(covariates, data)
    for column in chosen.values():
        _check_column(column, len(data), max_axes=1)
    return replace(data, y=columns["y"], groups=columns["groups"], weights=columns["sample_weight"], covariates=chosen)


def _open_samples(X: Any, storage_options: Mapping[str, object] | None) -> Collection:
    if isinstance(X, Collection):
        return X
    if isinstance(X, str | os.PathLike):
        return open_store(X, storage_options)
    if isinstance(X, zarr.Group | zarr.Array):
        return _from_node(X)
    if isinstance(X, Mapping):
        raise TypeError(
            f"X is a {type(X).__name__} with the entries {', '.join(map(str, X)) or 'none'}. "
            "Pass the one that holds the samples, as in X[NAME]."
        )
    samples, modes = with_axis_names(X)
    return Collection(as_source(_as_given(samples), "X"), modes=modes)


def _choose_covariates(given: Any, data: Collection) -> dict[str, Source]:
    stored = data.stored_covariates
    given = [given] if isinstance(given, str) else given
    if isinstance(given, list | tuple) and all(isinstance(item, str) for item in given):
        unknown = [name for name in given if name not in stored]
        if not unknown:
            return {name: stored[name] for name in given}
        if len(given) != len(data):  # otherwise it is one column of labels
            raise ValueError(
                f"{data.location or 'X'} has no covariate {unknown[0]!r}. Its covariates are: "
                f"{', '.join(stored) or 'none'}. Ingest with covariate_columns=, or pass a table with a row a sample."
            )
    columns = _split_table(given)
    if len({name for name, _ in columns}) < len(columns):
        raise ValueError(f"The covariates repeat a name: {[name for name, _ in columns]}. Give each its own.")
    return {name: _as_covariate(values, f"the covariate {name!r}") for name, values in columns}


def _split_table(table: Any) -> list[tuple[str, Any]]:
    """Return a table's columns with their names. Those of an array are called x0, x1 and so on."""
    if isinstance(table, Mapping):
        return [(str(name), values) for name, values in table.items()]
    names = getattr(table, "columns", None)
    if names is None:
        names = getattr(getattr(table, "dtype", None), "names", None)
    if names is not None:
        return [(str(name), table[name]) for name in names]
    if isinstance(table, list | tuple):
        table = np.array(table, dtype=object)  # rows may mix numbers and text
    if np.ndim(table) == 1:
        is_named_series = hasattr(table, "iloc") and table.name is not None
        return [(str(table.name) if is_named_series else "x0", table)]
    if np.ndim(table) != 2:
        raise ValueError(f"covariates has shape {np.shape(table)}. It must have shape (n,) or (n, n_covariates).")
    return [(f"x{index}", table[:, index]) for index in range(table.shape[1])]


def _as_covariate(values: Any, name: str) -> Source:
    if str(getattr(values, "dtype", "")) == "category":  # categories that are numbers must stay categories
        import pandas as pd

        values = values if hasattr(values, "to_dask_array") else pd.Series(values)
        values = values.astype(str).where(values.notnull(), None)
    return as_source(_as_given(values), name)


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
    is_named = isinstance(modes, list) and all(isinstance(mode, dict) for mode in modes)
    reading = node.attrs.get("reading")
    duration = node.attrs.get("epoch_duration")
    return Collection(
        X=sources["X"],
        y=sources.get("y"),
        groups=sources.get("groups"),
        ids=sources.get("ids"),
        modes=modes if is_named and len(modes) == len(sources["X"].shape) - 1 else None,
        location=describe(node),
        reading=reading if isinstance(reading, dict) else None,
        recordings=sources.get("recordings"),
        onsets=sources.get("onsets"),
        epoch_duration=float(duration) if isinstance(duration, int | float) else None,
        stored_covariates={
            role.removeprefix(COVARIATE_PREFIX): source
            for role, source in sources.items()
            if role.startswith(COVARIATE_PREFIX)
        },
    )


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


def _check_column(column: Source, n: int, max_axes: int) -> None:
    if not 1 <= len(column.shape) <= max_axes or not all(column.shape[1:]):
        wanted = "(n,) or (n, n_targets)" if max_axes == 2 else "(n,)"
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


def spread_rows(data: Collection, max_rows: int, max_bytes: int, seed: int, runs: int = SPREAD_RUNS) -> Array:
    """Return sorted rows from all over ``data``. In a store of many chunks they come in so many ``runs``."""
    n = len(data)
    size = min(n, max_rows, max(MIN_SPREAD_ROWS, max_bytes // data.X.row_bytes))
    random = np.random.default_rng(seed)
    if size <= runs or n <= runs * data.X.chunk_rows or data.X.in_memory:
        return np.sort(random.choice(n, size, replace=False))
    length = size // runs
    edges = np.arange(runs + 1) * n // runs
    return (random.integers(edges[:-1], edges[1:] - length + 1)[:, None] + np.arange(length)).ravel()


def take_rows(data: Collection, rows: Array) -> Collection:
    """Read the sorted ``rows`` into memory, with all their columns but the ids."""
    unnamed = replace(data, ids=None, location=None)
    return unnamed.map_sources(lambda source: Source(source.take(rows), f"the rows drawn from {source.name}"))


def differing_filters(first: Mapping[str, object], second: Mapping[str, object]) -> list[str]:
    """Compare two records of how files were read."""
    return [name for name in FILTERS if first.get(name) != second.get(name)]
