"""The arrays of a sample store: cutting samples into chunks, writing those, and describing them to zarr."""

import copy
import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike

from ntsdr_scale.arrays import Array
from ntsdr_scale.storage.locations import Location, StorageOptions, StrPath, is_url
from ntsdr_scale.storage.output import ALL_CHUNKS_WRITTEN, chunk_key, is_reachable, local_path, staged_store
from ntsdr_scale.storage.uploads import MARK, Draft

if TYPE_CHECKING:
    import zarr
    from numcodecs import Blosc

CHUNK_BYTES = 2 << 20
READ_BYTES = 16 << 20
COLUMN_CHUNK_ROWS = 1 << 16
TEXT = np.dtypes.StringDType()
COVARIATES = "covariates/"

Mode = dict[str, Any]  # JSON: a "name", and perhaps "labels", "values" with a "unit", or where it runs "towards"


class Sliceable(Protocol):
    """An array of numpy, dask, zarr, h5py or xarray."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, rows: slice, /) -> ArrayLike: ...


Values = Sliceable | ArrayLike


def write_samples(
    store: StrPath,
    X: Values,
    y: Values | None = None,
    *,
    groups: Values | None = None,
    ids: Values | None = None,
    covariates: Mapping[str, Values] | Any | None = None,
    modes: Sequence[Mapping[str, object] | str] | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
) -> Path | str:
    """Stream arrays into a sample store, with their values unchanged.

    Parameters
    ----------
    store : str or path-like
        The zarr store to write. It may be a URL.
    X : array-like of shape (n_samples, ...)
        A numpy array, a memory map, or an array of dask, zarr, xarray or h5py. It is read a block at a time. A masked
        entry is an error.
    y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
        Integers, text and booleans are classes. Floats are continuous.
    groups : array-like of shape (n_samples,), default=None
        The subject or session of each sample.
    ids : array-like of shape (n_samples,), default=None
        The name of each sample.
    covariates : DataFrame or dict of arrays of shape (n_samples,), default=None
        Columns that a fit can adjust for by name. Text and pandas categoricals are categories.
    modes : list of str or dict, default=None
        One entry for each axis of a sample: a name, ``{"name": "channel", "labels": [...]}`` or
        ``{"name": "time", "values": [...], "unit": "s"}``.
    overwrite : bool, default=False
        Replace the store, if it exists.
    storage_options : dict, default=None
        Options of the fsspec file system, for a store at a URL.

    Returns
    -------
    store : Path or str
        The absolute path of the store, or its URL.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from ntsdr_scale import open_store, write_samples
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     store = write_samples(f"{folder}/data.zarr", np.ones((4, 3, 2)), ["a", "b", "a", "b"])
    ...     open_store(store).shape
    (4, 3, 2)
    """
    samples = _opened(X)
    if len(samples.shape) < 2 or 0 in samples.shape:
        raise ValueError(f"X has shape {samples.shape}. It needs at least one sample, and the shape (n, p, ...).")
    if covariates is not None and not hasattr(covariates, "items"):
        raise TypeError("covariates need names. Give a DataFrame, or a dict of columns.")
    given = {"y": y, "groups": groups, "ids": ids}
    if covariates is not None:
        given |= {f"{COVARIATES}{name}": _categories_as_text(each) for name, each in covariates.items()}
    columns = {
        name: as_column(_loaded(each), name, samples.shape[0]) for name, each in given.items() if each is not None
    }
    described = describe_modes(modes, samples.shape[1:])
    with staged_store(store, kind="samples", overwrite=overwrite, storage_options=storage_options) as draft:
        chunk_numbers = count()

        def write_chunk(chunk: Array) -> None:
            ChunkGrid.of(chunk.shape[1:], chunk.dtype).write(draft.location, next(chunk_numbers), chunk)

        cutter = ChunkCutter(write_chunk)
        dtype = None
        for block in _blocks(samples):
            if np.ma.is_masked(block):
                row = cutter.row + np.argwhere(np.ma.getmaskarray(block))[0, 0]
                raise ValueError(f"Sample {row} of X has a masked entry. Fill it in, or drop that sample.")
            dtype = stored_dtype(block.dtype) if dtype is None else dtype
            if not np.can_cast(stored_dtype(block.dtype), dtype):
                raise ValueError(f"X changes from {dtype} to {block.dtype} at sample {cutter.row}. Give it one dtype.")
            cutter.add(np.asarray(block, dtype))
        cutter.flush()
        finish_store(draft, samples.shape[0], ChunkGrid.of(samples.shape[1:], np.dtype(dtype)), columns, described, {})
    return str(store) if is_url(store) else local_path(store)


class ChunkGrid(NamedTuple):
    """The shape and dtype of the chunks of X."""

    rows: int
    sample_shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, sample_shape: tuple[int, ...], dtype: np.dtype) -> "ChunkGrid":
        return cls(max(1, CHUNK_BYTES // (math.prod(sample_shape) * dtype.itemsize)), tuple(sample_shape), dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows, *self.sample_shape

    def key(self, index: int) -> str:
        return f"X/{chunk_key(index, len(self.shape))}"

    def write(self, store: Location, index: int, samples: Array) -> None:
        """Write a chunk. The last is filled up with zeros, as zarr does."""
        if len(samples) < self.rows:
            samples = np.concatenate([samples, np.zeros((self.rows - len(samples), *self.sample_shape), self.dtype)])
        (store / self.key(index)).write(encode_chunk(samples))

    def create_array(self, group: "zarr.Group", n_samples: int, axes: list[str] | None = None) -> "zarr.Array":
        return _create_array(group, "X", (n_samples, *self.sample_shape), self.shape, self.dtype, axes)


@cache
def _codec() -> "Blosc":
    from numcodecs import blosc

    blosc.use_threads = False  # or all threads would take turns at one global context
    return blosc.Blosc(cname="lz4", clevel=5, shuffle=blosc.Blosc.SHUFFLE)


def encode_chunk(samples: Array) -> bytes:
    """Compress samples as zarr does with the codecs of ``_create_array``."""
    return bytes(_codec().encode(np.ascontiguousarray(samples, samples.dtype.newbyteorder("<"))))


class ChunkCutter:
    """Regroups blocks of samples into pieces that end where chunks do, or where the shape or the dtype changes."""

    def __init__(self, emit: Callable[[Array], None], first_row: int = 0) -> None:
        self.row = first_row
        self._emit = emit
        self._buffer: Array = np.empty(0)
        self._filled = 0
        self._kind: tuple[object, ...] = ()

    def add(self, block: Array) -> None:
        """Append ``block`` of shape (k, ...)."""
        if (kind := (block.shape[1:], block.dtype)) != self._kind:
            self._kind = kind
            grid = ChunkGrid.of(block.shape[1:], stored_dtype(block.dtype))
            if (grid.shape, grid.dtype) != (self._buffer.shape, self._buffer.dtype):
                self.flush()
                self._buffer = np.empty(grid.shape, grid.dtype)
        while len(block):
            room = len(self._buffer) - self.row % len(self._buffer)
            taken, block = block[:room], block[room:]
            self._buffer[self._filled : self._filled + len(taken)] = taken
            self._filled += len(taken)
            self.row += len(taken)
            if len(taken) == room:
                self.flush()

    def flush(self) -> None:
        if self._filled:
            self._emit(self._buffer[: self._filled])
            self._filled = 0


class Piece(NamedTuple):
    """Consecutive samples that wait for their place in a store: a compressed file, or rows of an earlier store."""

    source: "Location | zarr.Array"
    shape: tuple[int, ...]
    dtype: np.dtype
    start: int = 0  # in the earlier store

    def read(self) -> Array:
        if not isinstance(self.source, Location):
            return np.asarray(self.source[self.start : self.start + self.shape[0]])
        return np.frombuffer(_codec().decode(self.source.read()), self.dtype.newbyteorder("<")).reshape(self.shape)


ChunkSources = list[tuple[Piece, slice | Array]]  # pieces, with the rows that a chunk takes of each


def chunk_sources(pieces: Iterable[Piece], kept: Array, rows: int) -> Iterator[ChunkSources]:
    """Yield the sources of each chunk of so many ``rows``, given a boolean for each sample of the pieces."""
    sources: ChunkSources = []
    room = rows
    first = 0
    for piece in pieces:
        chosen = np.flatnonzero(kept[first : first + piece.shape[0]])
        first += piece.shape[0]
        while len(chosen):
            taken, chosen = chosen[:room], chosen[room:]
            is_run = taken[-1] - taken[0] + 1 == len(taken)
            sources.append((piece, slice(int(taken[0]), int(taken[-1]) + 1) if is_run else taken))
            room -= len(taken)
            if not room:
                yield sources
                sources = []
                room = rows
    if sources:
        yield sources


def stop_if_abandoned() -> None:
    """End a dask task that nobody waits for any more. Without dask this spares an import of scipy."""
    if "dask" in sys.modules:
        from ntsdr_scale._runtime import threads

        threads.stop_if_abandoned()


@dataclass
class CommitTask:
    """Makes consecutive chunks of X from pieces. A piece that is a whole chunk is linked, or copied on the server."""

    store: Location
    grid: ChunkGrid
    chunks: list[tuple[int, ChunkSources]]

    def on_worker(self) -> int | None:
        """Return None if this machine cannot see the store, and the client must do it."""
        return self() if is_reachable(self.store) else None

    def __call__(self) -> int:
        last: tuple[Piece, Array] | None = None  # a piece may end one chunk and begin the next
        for index, sources in self.chunks:
            stop_if_abandoned()
            piece, rows = sources[0]
            is_chunk = (piece.shape, piece.dtype) == (self.grid.shape, self.grid.dtype)
            is_whole = isinstance(rows, slice) and rows == slice(0, self.grid.rows)
            if is_chunk and is_whole and isinstance(piece.source, Location):
                piece.source.copy_to(self.store / self.grid.key(index))
                continue
            blocks = []
            for piece, rows in sources:
                if last is None or last[0] is not piece:
                    last = piece, piece.read()
                block = last[1][rows].astype(self.grid.dtype, copy=False)
                is_gray = block.ndim < len(self.grid.shape)  # among color images
                blocks.append(np.repeat(block[..., None], 3, axis=-1) if is_gray else block)
            self.grid.write(self.store, index, np.concatenate(blocks))
        return len(self.chunks)


def finish_store(
    draft: Draft,
    n_samples: int,
    grid: ChunkGrid,
    columns: Mapping[str, Array],
    modes: list[Mode],
    attributes: Mapping[str, Any],
) -> None:
    """Write the arrays with one row a sample, and give the draft its metadata, with ``attributes`` at the root."""
    import zarr

    from ntsdr_scale.storage.opening import SAMPLES_VERSION

    covariates = _covariate_keys(name.removeprefix(COVARIATES) for name in columns if name.startswith(COVARIATES))
    attributes = {**attributes, MARK: {"kind": "samples", "version": SAMPLES_VERSION}, "modes": modes}
    if covariates:
        attributes["covariates"] = covariates
    files: dict[str, Any] = {}  # zarr writes here, and each chunk moves on to the draft at once
    group = zarr.create_group(zarr.storage.MemoryStore(files), attributes=attributes, zarr_format=3)
    grid.create_array(group, n_samples, _dimension_names(modes))
    for name, values in columns.items():
        path = COVARIATES + covariates[name.removeprefix(COVARIATES)] if name.startswith(COVARIATES) else name
        rows = min(len(values), COLUMN_CHUNK_ROWS, ChunkGrid.of(values.shape[1:], values.dtype).rows)
        chunks = (rows, *values.shape[1:])
        array = _create_array(group, path, values.shape, chunks, values.dtype, ["sample", "target"][: values.ndim])
        for index, start in enumerate(range(0, len(values), rows)):
            array[start : start + rows] = values[start : start + rows]
            key = f"{path}/{chunk_key(index, values.ndim)}"
            (draft.location / key).write(files.pop(key).to_bytes())
    draft.take_metadata(files)


def _create_array(
    group: "zarr.Group",
    name: str,
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dtype: np.dtype,
    axes: list[str] | None,
) -> "zarr.Array":
    from zarr.codecs import BloscCodec

    return group.create_array(
        name,
        shape=shape,
        chunks=chunks,
        dtype=str if dtype.kind == "T" else dtype,
        compressors=BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
        dimension_names=axes,
        attributes={ALL_CHUNKS_WRITTEN: True},
        config={"write_empty_chunks": True},
    )


def _covariate_keys(names: Iterable[str]) -> dict[str, str]:
    """Give each covariate a name for its array that is valid, and distinct, on any file system and in any URL."""
    keys: dict[str, str] = {}
    for name in names:
        key = re.sub(r"[^A-Za-z0-9_-]", "_", name).lstrip("_")[:100] or "covariate"
        while key.lower() in map(str.lower, keys.values()):
            key += "_"
        keys[name] = key
    return keys


def _dimension_names(modes: list[Mode]) -> list[str]:
    """Name the axes of X for xarray, which wants each name once, and none that an array has."""
    names = ["sample"]
    for mode in modes:
        name = str(mode["name"])
        while name in (*names, "target", "X", "y", "groups", "ids", "recordings", "onsets"):
            name += "_axis"
        names.append(name)
    return names


def stored_dtype(dtype: np.dtype) -> np.dtype:
    """Return the dtype in which real numbers of this ``dtype`` are kept."""
    if dtype.kind not in "biuf":
        remedy = "Take their magnitude or real part first" if dtype.kind == "c" else "Convert them to numbers first"
        raise ValueError(f"The samples have dtype {dtype}, and must be real numbers. {remedy}.")
    return np.dtype(np.float64) if dtype.itemsize > 8 else dtype.newbyteorder("=")


def rows_per_read(shape: Sequence[int], itemsize: int, chunk_rows: int = 1) -> int:
    """Return how many samples of this ``shape`` to read at once: whole chunks of the source, where they fit."""
    rows = max(1, READ_BYTES // max(1, math.prod(shape) * itemsize))
    return max(chunk_rows, rows - rows % chunk_rows) if chunk_rows <= 16 * rows else 16 * rows


def row_blocks(X: Sliceable, stop: int | None = None) -> Iterator[Array]:
    """Yield ``X[:stop]`` as numpy blocks of bounded size. A mask stays on its block."""
    stop = X.shape[0] if stop is None else stop
    chunk_rows = int(np.max((getattr(X, "chunks", None) or (1,))[0]))
    step = rows_per_read(X.shape[1:], X.dtype.itemsize, chunk_rows)
    for start in range(0, stop, step):
        block = X[start : min(start + step, stop)]
        yield np.asanyarray(block.compute() if hasattr(block, "compute") else block)


def as_column(values: ArrayLike, name: str, count: int) -> Array:
    """Return labels, groups or ids as numbers or variable-length text, with ``count`` rows."""
    column = np.asanyarray(values)
    if column.ndim == 2 and column.shape[1] == 1:
        column = column[:, 0]
    if column.ndim not in ((1, 2) if name == "y" else (1,)) or len(column) != count:
        raise ValueError(f"{name} has shape {column.shape}, but there are {count} samples. Give one entry a sample.")
    missing = np.ma.getmaskarray(column)
    column = np.asarray(column)
    if column.dtype.kind == "O":
        gaps = [value is None or str(value) == "<NA>" or value != value for value in column.flat]
        missing = missing | np.reshape(gaps, column.shape)
    if missing.any():
        raise ValueError(f"Entry {np.argwhere(missing)[0, 0]} of {name} is missing. Fill it in, or drop that sample.")
    if column.dtype.kind == "O":
        column = np.array(column.tolist())
    if column.dtype.kind == "S":
        column = np.char.decode(column, "utf-8")
    if column.dtype.kind in "OUTMm":
        return column if column.dtype.kind == "T" else column.astype(str).astype(TEXT)
    return column.astype(stored_dtype(column.dtype), copy=False)


def describe_modes(modes: Sequence[Mapping[str, Any] | str] | None, shape: Sequence[int]) -> list[Mode]:
    """Return one JSON entry for each axis of a sample of this ``shape``."""
    if modes is None:
        modes = ["row", "column"] if len(shape) == 2 else [f"mode {axis + 1}" for axis in range(len(shape))]
    if len(modes) != len(shape):
        raise ValueError(f"modes has {len(modes)} entries, but a sample has shape {shape}. Give one entry an axis.")
    described: list[Mode] = [{"name": mode} if isinstance(mode, str) else dict(mode) for mode in modes]
    for mode, size in zip(described, shape, strict=True):
        if "name" not in mode:
            raise ValueError(f'Each entry of modes needs a "name", and one has only {sorted(mode)}.')
        for key in {"labels", "values"} & mode.keys():
            mode[key] = np.asarray(mode[key]).tolist()
            if len(mode[key]) != size:
                raise ValueError(f"The mode {mode['name']} has size {size} but {len(mode[key])} {key}. Give {size}.")
    return described


def _opened(values: Values) -> Sliceable:
    """Return an array of known shape that keeps its masks, and raises on a lost chunk."""
    from ntsdr_scale.storage.opening import guarded

    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        return np.ma.stack(values)
    array = guarded(getattr(values, "variable", values)) if hasattr(values, "dtype") else np.asarray(values)
    if hasattr(array, "compute_chunk_sizes") and any(map(math.isnan, cast(Sliceable, array).shape)):
        array = copy.copy(array).compute_chunk_sizes()
    return cast(Sliceable, array)


def _blocks(array: Sliceable) -> Iterator[Array]:
    """Yield the values that an array means: packed ones unpacked, and missing ones masked."""
    import zarr

    from ntsdr_scale.storage.packing import Packing

    packing = Packing.of_zarr(array, array.name) if isinstance(array, zarr.Array) else None
    if type(array).__module__.startswith("h5py.") and array.dtype.kind in "iuf":
        packing = Packing.of(getattr(array, "attrs", {}), "the HDF5 dataset")
    return (packing.unpack(block) if packing else block for block in row_blocks(array))


def _categories_as_text(values: Any) -> Values:
    """Keep a pandas categorical from becoming a number, where its categories are numbers."""
    if str(getattr(values, "dtype", "")) != "category":
        return values
    return np.ma.masked_array(np.asarray(values.astype(str), str), np.asarray(values.isna()))


def _loaded(values: Values) -> ArrayLike:
    """Return a column in memory, with its mask."""
    array = _opened(values)
    if isinstance(array, np.ndarray) or not hasattr(array, "chunks") or not array.shape or not array.shape[0]:
        return np.asanyarray(array)
    blocks = list(_blocks(array))
    return np.ma.concatenate(blocks) if any(map(np.ma.is_masked, blocks)) else np.concatenate(blocks)
