"""Writing a sample store: X a chunk at a time, then the labels and the description of the modes."""

import copy
import math
import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike

from ntsdr_scale.arrays import Array
from ntsdr_scale.storage.output import ALL_CHUNKS_WRITTEN, MARK, StrPath, local_path, staged

if TYPE_CHECKING:
    import zarr


CHUNK_BYTES = 2 << 20
READ_BYTES = 16 << 20
COLUMN_CHUNK_ROWS = 1 << 16
TEXT = np.dtypes.StringDType()

Mode = dict[str, Any]  # JSON: a "name", and perhaps "labels", "values" with a "unit", or where it runs "towards"


class Sliceable(Protocol):
    """An array of numpy, dask, zarr, h5py or xarray."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, rows: slice, /) -> ArrayLike: ...


class SampleWriter:
    """Collects samples of one shape into whole chunks. The dtype widens when later samples need it."""

    def __init__(self, draft: Path) -> None:
        from ntsdr_scale.storage.format.records import create_group

        self.draft = draft
        self.group = create_group(draft)
        self.count = 0
        self._array: zarr.Array | None = None
        self._chunk: Array = np.empty(0)
        self._flushed = 0

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return self._chunk.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self._chunk.dtype

    def add(self, block: Array) -> None:
        """Append ``block`` of shape (k, ...)."""
        if self._array is None:
            self._start(block.shape[1:], stored_dtype(block.dtype))
        elif block.dtype != self.dtype:
            wider = np.promote_types(stored_dtype(block.dtype), self.dtype)
            if wider != self.dtype:
                self.rewrite(lambda earlier: earlier.astype(wider))
        while len(block):
            used = self.count - self._flushed
            taken, block = block[: len(self._chunk) - used], block[len(self._chunk) - used :]
            self._chunk[used : used + len(taken)] = taken
            self.count += len(taken)
            if used + len(taken) == len(self._chunk):
                self._flush()

    def rewrite(self, convert: Callable[[Array], Array]) -> None:
        """Pass all samples so far through ``convert``, which may change their shape or dtype."""
        import zarr

        flushed, pending = self._flushed, self._chunk[: self.count - self._flushed]
        aside = (self.draft / "X").rename(self.draft / "earlier")
        self.clear()
        for block in row_blocks(zarr.open_array(aside, mode="r"), flushed):
            self.add(convert(block))
        self.add(convert(pending))
        shutil.rmtree(aside)

    def keep_only(self, kept: Array) -> None:
        """Take out the samples for which the booleans ``kept`` (count,) are False."""
        seen = 0

        def select(block: Array) -> Array:
            nonlocal seen
            seen += len(block)
            return block[kept[seen - len(block) : seen]]

        self.rewrite(select)

    def clear(self) -> None:
        """Forget all samples, with their shape and dtype."""
        shutil.rmtree(self.draft / "X", ignore_errors=True)
        self._array, self.count, self._flushed = None, 0, 0

    def adopt(self, earlier: "zarr.Array", folder: Path) -> None:
        """Begin with the samples of the zarr array ``earlier`` in ``folder``, sharing its full chunks if possible."""
        array = self._start(earlier.shape[1:], stored_dtype(earlier.dtype))
        ours, theirs = array.metadata.to_dict(), earlier.metadata.to_dict()
        if all(ours[key] == theirs.get(key) for key in ("data_type", "chunk_grid", "chunk_key_encoding", "codecs")):
            full = earlier.shape[0] // len(self._chunk)
            for index in range(full):
                key = earlier.metadata.encode_chunk_key((index, *(0 for _ in self.sample_shape)))
                _link(folder / key, self.draft / "X" / key)
            self.count = self._flushed = full * len(self._chunk)
            array.resize((self.count, *self.sample_shape))
        for start in range(self.count, earlier.shape[0], len(self._chunk)):
            self.add(np.asarray(earlier[start : start + len(self._chunk)]))

    def finish(self, columns: Mapping[str, Array], modes: list[Mode], attributes: Mapping[str, Any]) -> None:
        """Write the last chunk, the arrays with one row a sample, and the root's ``attributes`` beside our own."""
        from ntsdr_scale.storage.opening import SAMPLES_VERSION

        self._flush()
        (self.draft / "X/zarr.json").unlink()  # the names of the axes can only be given to a new array
        self._create("X", (self.count, *self.sample_shape), self._chunk.shape, self.dtype, _dimension_names(modes))
        for name, values in columns.items():
            chunks = (min(len(values), COLUMN_CHUNK_ROWS), *values.shape[1:])
            self._create(name, values.shape, chunks, values.dtype, ["sample", "target"][: values.ndim])[:] = values
        self.group.attrs.update({**attributes, MARK: {"kind": "samples", "version": SAMPLES_VERSION}, "modes": modes})

    def _start(self, shape: tuple[int, ...], dtype: np.dtype) -> "zarr.Array":
        self._chunk = np.empty((max(1, CHUNK_BYTES // (math.prod(shape) * dtype.itemsize)), *shape), dtype)
        self._array = self._create("X", (0, *shape), self._chunk.shape, dtype)
        return self._array

    def _flush(self) -> None:
        if self._array is None or self.count == self._flushed:
            return
        if self.count > self._array.shape[0]:  # by doubling, as each resize lists every chunk
            self._array.resize((2 * self.count, *self.sample_shape))
        self._array[self._flushed : self.count] = self._chunk[: self.count - self._flushed]
        self._flushed = self.count

    def _create(
        self, name: str, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: np.dtype, axes: list[str] | None = None
    ) -> "zarr.Array":
        from zarr.codecs import BloscCodec

        return self.group.create_array(
            name,
            shape=shape,
            chunks=chunks,
            dtype=str if dtype.kind == "T" else dtype,
            compressors=BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
            dimension_names=axes,
            attributes={ALL_CHUNKS_WRITTEN: True},
            config={"write_empty_chunks": True},
        )


def _dimension_names(modes: list[Mode]) -> list[str]:
    """Name the axes of X for xarray, which wants each name once, and none that an array has."""
    names = ["sample"]
    for mode in modes:
        name = str(mode["name"])
        while name in (*names, "target", "X", "y", "groups", "ids"):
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


def _link(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:  # FAT and some network file systems have no hard links
        shutil.copyfile(source, target)


Values = Sliceable | ArrayLike


def write_samples(
    store: StrPath,
    X: Values,
    y: Values | None = None,
    *,
    groups: Values | None = None,
    ids: Values | None = None,
    modes: Sequence[Mapping[str, object] | str] | None = None,
    overwrite: bool = False,
) -> Path:
    """Stream arrays into a sample store, as they are, and return its absolute path.

    Parameters
    ----------
    X : array of shape (n, ...)
        numpy, a memory map, dask, zarr or h5py. It is read a block at a time. A masked entry is an error.
    y : array of shape (n,) or (n, k), optional
        Integers, text and booleans are classes. Floats are continuous.
    groups, ids : arrays of shape (n,), optional
    modes : one entry for each axis of a sample, optional
        A name, ``{"name": "channel", "labels": [...]}`` or ``{"name": "time", "values": [...], "unit": "s"}``.
    """
    samples = _opened(X)
    if len(samples.shape) < 2 or 0 in samples.shape:
        raise ValueError(f"X has shape {samples.shape}. It needs at least one sample, and the shape (n, p, ...).")
    given = {"y": y, "groups": groups, "ids": ids}
    columns = {
        name: as_column(_loaded(each), name, samples.shape[0]) for name, each in given.items() if each is not None
    }
    described = describe_modes(modes, samples.shape[1:])
    with staged(store, kind="samples", overwrite=overwrite) as draft:
        writer = SampleWriter(draft)
        for block in _blocks(samples):
            if np.ma.is_masked(block):
                row = writer.count + np.argwhere(np.ma.getmaskarray(block))[0, 0]
                raise ValueError(f"Sample {row} of X has a masked entry. Fill it in, or drop that sample.")
            writer.add(np.asarray(block))
        writer.finish(columns, described, {})
    return local_path(store)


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


def _loaded(values: Values) -> ArrayLike:
    """Return a column in memory, with its mask."""
    array = _opened(values)
    if isinstance(array, np.ndarray) or not hasattr(array, "chunks") or not array.shape or not array.shape[0]:
        return np.asanyarray(array)
    blocks = list(_blocks(array))
    return np.ma.concatenate(blocks) if any(map(np.ma.is_masked, blocks)) else np.concatenate(blocks)
