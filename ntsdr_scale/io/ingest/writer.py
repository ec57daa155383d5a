"""Writing a sample store: X a chunk at a time, then the labels and the description of the modes."""

import math
import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.io.output import ALL_CHUNKS_WRITTEN, MARK, StrPath, local_path, staged

CHUNK_BYTES = 2 << 20
READ_BYTES = 16 << 20
COLUMN_CHUNK_ROWS = 1 << 16
TEXT = np.dtypes.StringDType()

Mode = dict[str, Any]


def write_samples(
    store: StrPath,
    X: Any,
    y: Any = None,
    *,
    groups: Any = None,
    ids: Any = None,
    modes: Sequence[Mapping[str, Any] | str] | None = None,
    overwrite: bool = False,
) -> Path:
    """Stream arrays into a sample store, as they are, and return its absolute path.

    Parameters
    ----------
    X : array of shape (n, ...)
        numpy, a memory map, dask, zarr or h5py. It is read a block at a time.
    y : array of shape (n,) or (n, k), optional
        Integers, text and booleans are classes. Floats are continuous.
    groups, ids : arrays of shape (n,), optional
    modes : one entry for each axis of a sample, optional
        A name, ``{"name": "channel", "labels": [...]}`` or ``{"name": "time", "values": [...], "unit": "s"}``.
    """
    X = X if hasattr(X, "dtype") else np.asarray(X)
    if any(math.isnan(size) for size in X.shape):
        X = X.copy().compute_chunk_sizes()
    if len(X.shape) < 2 or 0 in X.shape:
        raise ValueError(f"X has shape {X.shape}. It needs at least one sample, and the shape (n, p, ...).")
    given = {"y": y, "groups": groups, "ids": ids}
    columns = {name: as_column(values, name, X.shape[0]) for name, values in given.items() if values is not None}
    described = describe_modes(modes, X.shape[1:])
    with staged(store, kind="samples", overwrite=overwrite) as draft:
        writer = SampleWriter(draft)
        for block in row_blocks(X):
            writer.add(block)
        writer.finish(columns, described)
    return local_path(store)


class SampleWriter:
    """Collects samples of one shape into whole chunks. The dtype widens when later samples need it."""

    def __init__(self, draft: Path) -> None:
        import zarr

        self.draft = draft
        self.group = zarr.open_group(draft, mode="w-", zarr_format=3)
        self.count = 0
        self._array: Any = None
        self._chunk: Array = np.empty(0)
        self._flushed = 0

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return self._chunk.shape[1:]

    @property
    def dtype(self) -> np.dtype[Any]:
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
        self._array, self.count, self._flushed = None, 0, 0
        for block in row_blocks(zarr.open_array(aside, mode="r"), flushed):
            self.add(convert(block))
        self.add(convert(pending))
        shutil.rmtree(aside)

    def adopt(self, earlier: Any, folder: Path) -> None:
        """Begin with the samples of the zarr array ``earlier`` in ``folder``, sharing its full chunks if possible."""
        self._start(earlier.shape[1:], stored_dtype(earlier.dtype))
        ours, theirs = self._array.metadata.to_dict(), earlier.metadata.to_dict()
        if all(ours[key] == theirs.get(key) for key in ("data_type", "chunk_grid", "chunk_key_encoding", "codecs")):
            full = earlier.shape[0] // len(self._chunk)
            for index in range(full):
                key = earlier.metadata.encode_chunk_key((index, *(0 for _ in self.sample_shape)))
                _link(folder / key, self.draft / "X" / key)
            self.count = self._flushed = full * len(self._chunk)
            self._array.resize((self.count, *self.sample_shape))
        for start in range(self.count, earlier.shape[0], len(self._chunk)):
            self.add(earlier[start : start + len(self._chunk)])

    def finish(self, columns: Mapping[str, Array], modes: list[Mode]) -> None:
        """Write the last chunk, the arrays with one row a sample, and the attributes."""
        self._flush()
        self._array.resize((self.count, *self.sample_shape))
        for name, values in columns.items():
            chunks = (min(len(values), COLUMN_CHUNK_ROWS), *values.shape[1:])
            self._create(name, values.shape, chunks, values.dtype)[:] = values
        from ntsdr_scale.io.opening import SAMPLES_VERSION

        self.group.attrs.update({MARK: {"kind": "samples", "version": SAMPLES_VERSION}, "modes": modes})

    def _start(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self._chunk = np.empty((max(1, CHUNK_BYTES // (math.prod(shape) * dtype.itemsize)), *shape), dtype)
        self._array = self._create("X", (0, *shape), self._chunk.shape, dtype)

    def _flush(self) -> None:
        if self.count > self._array.shape[0]:  # by doubling, as each resize lists every chunk
            self._array.resize((2 * self.count, *self.sample_shape))
        if self.count > self._flushed:
            self._array[self._flushed : self.count] = self._chunk[: self.count - self._flushed]
        self._flushed = self.count

    def _create(self, name: str, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
        from zarr.codecs import BloscCodec

        return self.group.create_array(
            name,
            shape=shape,
            chunks=chunks,
            dtype=str if dtype.kind == "T" else dtype,
            compressors=BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
            attributes={ALL_CHUNKS_WRITTEN: True},
            config={"write_empty_chunks": True},
        )


def stored_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the dtype in which real numbers of this ``dtype`` are kept."""
    if dtype.kind not in "biuf":
        remedy = "Take their magnitude or real part first" if dtype.kind == "c" else "Convert them to numbers first"
        raise ValueError(f"The samples have dtype {dtype}, and must be real numbers. {remedy}.")
    return np.dtype(np.float64) if dtype.itemsize > 8 else dtype.newbyteorder("=")


def rows_per_read(shape: Sequence[int], itemsize: int, chunk_rows: int = 1) -> int:
    """Return how many samples of this ``shape`` to read at once: whole chunks of the source, where they fit."""
    rows = max(1, READ_BYTES // max(1, math.prod(shape) * itemsize))
    return max(chunk_rows, rows - rows % chunk_rows) if chunk_rows <= 16 * rows else 16 * rows


def row_blocks(X: Any, stop: int | None = None) -> Iterator[Array]:
    """Yield ``X[:stop]`` as numpy blocks of bounded size."""
    stop = X.shape[0] if stop is None else stop
    chunk_rows = int(np.max((getattr(X, "chunks", None) or (1,))[0]))
    step = rows_per_read(X.shape[1:], X.dtype.itemsize, chunk_rows)
    for start in range(0, stop, step):
        yield np.asarray(X[start : min(start + step, stop)])


def as_column(values: Any, name: str, count: int) -> Array:
    """Return labels, groups or ids as numbers or variable-length text, with ``count`` rows."""
    column = np.asarray(values)
    if column.ndim == 2 and column.shape[1] == 1:
        column = column[:, 0]
    if column.ndim not in ((1, 2) if name == "y" else (1,)) or len(column) != count:
        raise ValueError(f"{name} has shape {column.shape}, but there are {count} samples. Give one entry a sample.")
    if column.dtype.kind == "O":
        missing = [row for row, value in enumerate(column.flat) if value is None or str(value) == "<NA>"]
        if missing := missing or np.flatnonzero(column != column).tolist():
            raise ValueError(f"Entry {missing[0]} of {name} is missing. Fill it in, or drop that sample.")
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
