"""Formats that are a header and then raw numbers: .npy, .npz and IDX, plain or gzipped."""

import gzip
import math
import os
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from io import BufferedReader
from pathlib import Path
from typing import IO, Literal, cast

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.formats import idx_labels_name
from ntsdr_scale.ingestion.readers.containers import Variable, container_part, slabs
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions

IDX_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


def read(path: str, options: ReadOptions) -> Part:
    """Read the samples of one file. IDX images find the label file that is named like them."""
    found = variables(path)
    if path.lower().endswith((".npy", ".npz")):
        return container_part(found, options)
    name = idx_labels_name(Path(path).name)
    if options.wants_labels and name != Path(path).name and (labels := Path(path).with_name(name)).exists():
        part = container_part(found | {"labels": variables(str(labels))["data"]}, replace(options, alone=True))
        return replace(part, label_source="the IDX labels beside the images", notes=[])
    return container_part(found, replace(options, alone=True))


def variables(path: str) -> dict[str, Variable]:
    """Describe the arrays in a file from their headers."""
    if not path.lower().endswith(".npz"):
        return {"data": _variable(partial(_open_file, path))}
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name.removesuffix(".npy"): _variable(partial(_open_member, path, name)) for name in names}


def _open_file(path: str) -> IO[bytes]:
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"  # browsers unpack a download and keep its name
    return cast(IO[bytes], gzip.open(path)) if zipped else open(path, "rb")


@contextmanager
def _open_member(path: str, name: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as member:
        yield member


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return the shape, whether the order is Fortran's, and the dtype."""
    start = stream.read(4)
    if start == b"\x93NUM":
        stream.seek(0)
        old = np.lib.format.read_magic(stream) == (1, 0)
        return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
    if len(start) < 4 or start[:2] != b"\0\0" or start[2] not in IDX_DTYPES:
        raise ValueError("it does not start like a .npy or IDX file")
    return struct.unpack(f">{start[3]}I", stream.read(4 * start[3])), False, np.dtype(IDX_DTYPES[start[2]])


def _variable(opener: Opener) -> Variable:
    with opener() as stream:
        shape, fortran, dtype = _header(stream)
        shape, offset = shape or (1,), stream.tell()
    order: Literal["C", "F"] = "F" if fortran else "C"
    cut_short = f"it is cut short: its header promises an array of shape {shape}"

    def along(axis: int) -> Iterator[Array]:
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, which are never loaded; save numbers, or text with astype(str)")
        with opener() as stream, ExitStack() as stack:
            if axis == (len(shape) - 1 if fortran else 0):
                stream.seek(offset)
                for at in slabs(shape, dtype.itemsize, axis):
                    slab = (*shape[:axis], at[-1].stop - at[-1].start, *shape[axis + 1 :])
                    if len(data := stream.read(size := math.prod(slab) * dtype.itemsize)) < size:
                        raise ValueError(cut_short)
                    yield np.frombuffer(data, dtype).reshape(slab, order=order)
                stream.read(1)  # a compressed stream checks its sum on reaching the end
                return
            if not isinstance(stream, BufferedReader):  # any other axis needs random access
                packed, stream = stream, stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(packed, stream)
            if stream.seek(0, os.SEEK_END) < offset + math.prod(shape) * dtype.itemsize:
                raise ValueError(cut_short)
            for at in slabs(shape, dtype.itemsize, axis):
                yield np.array(np.memmap(stream, dtype, "r", offset, shape, order)[at])

    return Variable(shape, dtype, along)
