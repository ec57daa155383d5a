"""Samples in a zarr array."""

import hashlib
import os
from collections.abc import Iterable
from itertools import pairwise, product

import numpy as np
import zarr

from ntsdr_scale.arrays import Array
from ntsdr_scale.io.opening import checked, describe, is_shared, local_folder, select
from ntsdr_scale.io.packing import Packing
from ntsdr_scale.sources.base import LARGE_CHUNK_BYTES, MOST_MARKED_BYTES, READ_BYTES, Source


class ZarrSource(Source):
    """Each worker reads the store itself. With ``unpack``, attributes such as scale_factor and _FillValue count."""

    def __init__(self, array: zarr.Array, unpack: bool = True):
        array = checked(array)
        self._packing = Packing.of_zarr(array, describe(array)) if unpack else None
        super().__init__(array, describe(array))
        self.on_workers = self.read_in_pieces = is_shared(array)

    @property
    def dtype(self) -> np.dtype:
        return self._unpacked(np.empty(0, self.array.dtype)).dtype

    def read(self, start: int, stop: int) -> Array:
        return self._unpacked(self._stored(start, stop))

    def _stored(self, start: int, stop: int) -> Array:
        stop = min(stop, len(self))
        if self.chunk_bytes <= LARGE_CHUNK_BYTES or stop <= start:
            return self._decoded(slice(start, stop))
        block, length = np.empty((stop - start, *self.shape[1:]), self.array.dtype), self.chunk_rows
        for first, last in pairwise([start, *range((start // length + 1) * length, stop, length), stop]):
            for cell in self._cells():
                self._decoded(slice(first, last), cell, block[first - start : last - start, *cell])
        return block

    def content_mark(self) -> str:
        """Sum over the chunk files of a local store: their contents, or in a large store their sizes and heads."""
        folder, total = local_folder(self.array), 0
        if folder is None:
            return "" if self.on_workers else super().content_mark()
        most = -1 if len(self) * self.row_bytes <= MOST_MARKED_BYTES else 512
        for parent, _, names in os.walk(folder):
            for name in (name for name in names if name[0] != "." and name != "zarr.json"):
                path = os.path.join(parent, name)
                digest = hashlib.sha256(f"{os.path.relpath(path, folder)} {os.path.getsize(path)}".encode())
                with open(path, "rb") as file:
                    digest.update(file.read(most))
                total += int.from_bytes(digest.digest())
        return hex(total)

    def _take_run(self, rows: Array) -> Array:
        if self.chunk_rows * self.row_bytes <= READ_BYTES:
            return self.read(rows[0], rows[-1] + 1)[rows - rows[0]]
        block = np.empty((len(rows), *self.shape[1:]), self.array.dtype)
        for cell in self._cells() if self.chunk_bytes > LARGE_CHUNK_BYTES else [()]:
            block[:, *cell] = self._decoded(rows, cell)
        return self._unpacked(block)

    def _unpacked(self, stored: Array) -> Array:
        return stored if self._packing is None else self._packing.unpack(stored)

    def _cells(self) -> Iterable[tuple[slice, ...]]:
        """The parts into which the chunks cut a sample."""
        sides = zip(self.shape[1:], self.array.chunks[1:], strict=True)
        return product(*([slice(at, at + step) for at in range(0, side, step)] for side, step in sides))

    def _decoded(self, rows: slice | Array, cell: tuple[slice, ...] = (), out: Array | None = None) -> Array:
        try:
            return select(self.array, (rows, *cell), out)
        except (OSError, MemoryError):
            raise
        except Exception as error:  # each codec has its own error types
            first, last = (rows.start, rows.stop - 1) if isinstance(rows, slice) else (rows[0], rows[-1])
            raise ValueError(
                f"A chunk of {self.name} within samples {first} to {last} is damaged ({error}). "
                "Restore it from a copy, or write the store again."
            ) from None
