"""Files of arrays: .npy, .npz, IDX, HDF5, MATLAB and netCDF. Each format's library is imported on first use."""

import gzip
import math
import os
import shutil
import struct
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from io import BufferedReader
from pathlib import Path
from typing import IO, TYPE_CHECKING, Literal, cast

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.formats import extension, idx_labels_name, reader_of
from ntsdr_scale.ingestion.readers.containers import Variable, container_part, in_memory, slabs, unpacked
from ntsdr_scale.ingestion.readers.part import READING_VERSION, Part, ReadOptions
from ntsdr_scale.ingestion.writer import Mode
from ntsdr_scale.sources.coordinates import coordinate_axis
from ntsdr_scale.storage.packing import Packing

if TYPE_CHECKING:
    import h5py
    import netCDF4

IDX_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")  # of MATLAB

MISSING_MARKS = {"_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"}  # CF attributes

StreamOpener = Callable[[], AbstractContextManager[IO[bytes]]]


def read(path: str, options: ReadOptions) -> Part:
    """Read the samples of one variable, with labels from others in the same file."""
    found = variables(path, options.reading_version)
    reader = reader_of(path)
    if reader == "arrays.matlab":  # square images are usually stacked along the last axis
        shape = max((each.shape for each in found.values()), key=math.prod, default=())
        return container_part(found, options, -1 if len(shape) > 2 and shape[0] == shape[1] else 0)
    if reader not in ("arrays.binary", "") or extension(path) in (".npy", ".npz"):
        return container_part(found, options)
    return _idx_part(Path(path), found, replace(options, alone=True))


def variables(path: str, reading_version: int = READING_VERSION) -> dict[str, Variable]:
    """Describe the arrays in a file, by name, without reading their values where the format allows."""
    match reader_of(path):
        case "arrays.hdf5":
            return _hdf5_variables(path, reading_version)
        case "arrays.matlab":
            return _matlab_variables(path)
        case "arrays.netcdf":
            return _netcdf_variables(path, reading_version)
    if extension(path) != ".npz":
        return {"data": _binary_variable(partial(open_unzipped, path))}
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name.removesuffix(".npy"): _binary_variable(partial(_open_member, path, name)) for name in names}


# A header followed by raw numbers: .npy and IDX, plain or gzipped


def _idx_part(path: Path, found: dict[str, Variable], options: ReadOptions) -> Part:
    """Read IDX images, with the label file that is named like them."""
    labels = path.with_name(idx_labels_name(path.name))
    if not (options.wants_labels and labels != path and labels.exists()):
        return container_part(found, options)
    part = container_part(found | {"labels": variables(str(labels))["data"]}, options)
    return replace(part, label_source="the IDX labels beside the images", notes=[])


def open_unzipped(path: str | Path) -> IO[bytes]:
    """Open a file that may be gzipped."""
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"  # browsers unpack a download and keep its name
    return cast(IO[bytes], gzip.open(path)) if zipped else open(path, "rb")


@contextmanager
def _open_member(path: str, name: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as member:
        yield member


def _binary_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return the shape, whether the order is Fortran's, and the dtype."""
    start = stream.read(4)
    if start == b"\x93NUM":
        stream.seek(0)
        old = np.lib.format.read_magic(stream) == (1, 0)
        return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
    if len(start) < 4 or start[:2] != b"\0\0" or start[2] not in IDX_DTYPES:
        raise ValueError("it does not start like a .npy or IDX file")
    return struct.unpack(f">{start[3]}I", stream.read(4 * start[3])), False, np.dtype(IDX_DTYPES[start[2]])


def _binary_variable(opener: StreamOpener) -> Variable:
    with opener() as stream:
        shape, fortran, dtype = _binary_header(stream)
        offset = stream.tell()
    shape = shape or (1,)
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
                inflated = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(stream, inflated)
                stream = inflated
            if stream.seek(0, os.SEEK_END) < offset + math.prod(shape) * dtype.itemsize:
                raise ValueError(cut_short)
            for at in slabs(shape, dtype.itemsize, axis):
                yield np.array(np.memmap(stream, dtype, "r", offset, shape, order)[at])

    return Variable(shape, dtype, along)


# HDF5


def _hdf5_variables(path: str, reading_version: int) -> dict[str, Variable]:
    """Describe every dataset, by its path in the file."""
    library = require("h5py", "files")
    found = {}

    def visit(name: str, node: "h5py.Group | h5py.Dataset") -> None:
        if isinstance(node, library.Dataset) and node.shape is not None:
            found[name] = _hdf5_variable(path, node, reading_version)

    with library.File(path, "r") as file:
        file.visititems(visit)
    return found


def _hdf5_variable(path: str, dataset: "h5py.Dataset", reading_version: int = READING_VERSION) -> Variable:
    """Describe a dataset so that it can be read after its file has been closed."""
    name = dataset.name
    shape = dataset.shape
    dtype = dataset.dtype
    chunks = dataset.chunks

    def along(axis: int) -> Iterator[Array]:
        with require("h5py", "files").File(path, "r") as file:
            stored = file[name]
            packing = Packing.of(stored.attrs, name, valid_range=reading_version > 1) if dtype.kind in "iuf" else None
            for at in slabs(shape, dtype.itemsize, axis, chunks[axis] if chunks else 1) if shape else [()]:
                yield unpacked(np.atleast_1d(stored[at]), packing)

    return Variable(shape or (1,), dtype, along, is_coordinate=dataset.is_scale)


# MATLAB: v7.3 through h5py, a slab at a time, and older versions through scipy, whole


def _matlab_variables(path: str) -> dict[str, Variable]:
    """Describe the arrays in a file. A struct's are named ``struct.field``."""
    import scipy.io

    if scipy.io.matlab.matfile_version(path)[0] == 2:
        with require("h5py", "files").File(path, "r") as file:
            return dict(_mat73_variables(path, file, ""))
    with warnings.catch_warnings():
        # mat_dtype undoes MATLAB's packing of doubles into small integers, but would drop imaginary parts.
        warnings.simplefilter("error", np.exceptions.ComplexWarning)
        try:
            contents = scipy.io.loadmat(path, mat_dtype=True)
        except np.exceptions.ComplexWarning:
            contents = scipy.io.loadmat(path)
    return dict(_mat5_variables({name: value for name, value in contents.items() if not name.startswith("__")}, ""))


def _mat5_variables(contents: dict[str, object], prefix: str) -> Iterator[tuple[str, Variable]]:
    for name, value in contents.items():
        if type(value) is not np.ndarray:  # sparse matrices and objects
            continue
        if value.dtype.names:
            if value.size == 1:
                yield from _mat5_variables({key: value[key].item() for key in value.dtype.names}, f"{prefix}{name}.")
        elif value.dtype.kind == "O":
            yield from _cell_variable(prefix + name, list(value.ravel(order="F")))
        else:
            yield prefix + name, in_memory(np.char.rstrip(value) if value.dtype.kind == "U" else value, untyped=True)


def _mat73_variables(path: str, group: "h5py.Group", prefix: str) -> Iterator[tuple[str, Variable]]:
    for name, node in group.items():
        kind = _matlab_class(node)
        if kind == "struct" and hasattr(node, "items"):
            yield from _mat73_variables(path, node, f"{prefix}{name}.")
        elif not hasattr(node, "dtype") or "MATLAB_empty" in node.attrs:
            continue
        elif kind == "cell":
            yield from _cell_variable(prefix + name, [_mat73_load(node.file[each]) for each in node[()].ravel()])
        elif kind == "char":
            yield prefix + name, in_memory(_mat73_load(node))
        elif kind.startswith(NUMERIC_CLASSES):
            yield prefix + name, _mat73_array(path, node)


def _matlab_class(node: "h5py.Dataset") -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else kind


def _mat73_array(path: str, node: "h5py.Dataset") -> Variable:
    """HDF5 lists MATLAB's axes backwards."""
    stored = _hdf5_variable(path, node)
    dtype = np.dtype(complex if node.dtype.names else bool if _matlab_class(node) == "logical" else node.dtype)

    def along(axis: int) -> Iterator[Array]:
        return (slab.T.astype(dtype, copy=False) for slab in stored.along(len(stored.shape) - 1 - axis))

    return Variable(stored.shape[::-1], dtype, along, untyped=True)


def _mat73_load(node: "h5py.Dataset") -> Array:
    if not hasattr(node, "dtype") or "MATLAB_empty" in node.attrs:
        return np.empty(0)
    values = node[()].T
    if _matlab_class(node) != "char":
        return values
    codec = "utf-32-le" if values.itemsize == 4 else "utf-16-le"
    return np.array([row.tobytes().decode(codec).rstrip("\0 ") for row in values.reshape(-1, values.shape[-1])])


def _cell_variable(name: str, cells: list[Array]) -> Iterator[tuple[str, Variable]]:
    """A cell array of texts is a column, and one of equal matrices is a set of samples."""
    if not cells or not all(isinstance(cell, np.ndarray) and cell.dtype.kind in "biufU" for cell in cells):
        return
    if all(cell.size <= 1 for cell in cells) and any(cell.dtype.kind == "U" for cell in cells):
        yield name, in_memory(np.array([str(cell.item()) if cell.size else "" for cell in cells]))
    elif len({cell.shape for cell in cells}) == 1:
        yield name, in_memory(np.stack(cells), untyped=True)


# netCDF


def _netcdf_variables(path: str, reading_version: int) -> dict[str, Variable]:
    """Describe every variable, by its path in the file."""
    with require("netCDF4", "files").Dataset(path) as file:
        found = dict(_netcdf_members(file, ""))
        if file.data_model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"):
            _check_netcdf_length(path)
        keys = ("coordinates", "bounds")
        places = {word for each in found.values() for key in keys for word in str(getattr(each, key, "")).split()}
        return {name: _netcdf_variable(path, name, each, places, reading_version) for name, each in found.items()}


def _netcdf_members(group: "netCDF4.Dataset", prefix: str) -> Iterator[tuple[str, "netCDF4.Variable"]]:
    yield from ((prefix + name, each) for name, each in group.variables.items())
    for name, inner in group.groups.items():
        yield from _netcdf_members(inner, f"{prefix}{name}/")


def _check_netcdf_length(path: str) -> None:
    """netCDF4 gives zeros for the end that a classic file has lost. scipy maps every variable, and so notices."""
    import scipy.io

    with warnings.catch_warnings(action="ignore"), suppress(ValueError, IndexError):  # it warns as it gives up
        scipy.io.netcdf_file(path, mmap=True).close()
        return
    raise ValueError("it is cut short: its header promises more values than it holds")


def _netcdf_variable(
    path: str, name: str, variable: "netCDF4.Variable", places: set[str], reading_version: int
) -> Variable:
    netCDF4 = require("netCDF4", "files")
    is_text = variable.dtype in (str, "S1")
    dtype = np.dtype(str if is_text else variable.dtype)
    shape = variable.shape[:-1] if variable.dtype == "S1" else variable.shape  # the last axis runs along the letters
    chunks = variable.chunking()

    def along(axis: int) -> Iterator[Array]:
        with netCDF4.Dataset(path) as file:
            stored = file[name]
            stored.set_auto_chartostring(False)
            packing = None
            if is_text or not shape:
                stored.set_auto_maskandscale(False)
                values = netCDF4.chartostring(stored[...]) if stored.dtype == "S1" else stored[...]
                yield np.atleast_1d(np.asarray(values, dtype))
                return
            if reading_version == 1:
                stored.set_auto_maskandscale(False)
                unwritten = {"_FillValue": netCDF4.default_fillvals[dtype.str[1:]]} if dtype.kind == "f" else {}
                packing = Packing.of(unwritten | stored.__dict__, name)
            elif dtype.itemsize == 1 and not MISSING_MARKS & set(stored.ncattrs()):
                stored.set_auto_mask(False)  # the format gives bytes no default mark, but the library takes 255 as one
            for at in slabs(shape, dtype.itemsize, axis, chunks[axis] if isinstance(chunks, list) else 1):
                yield unpacked(stored[at], packing)

    modes = [_netcdf_mode(dimension) for dimension in variable.get_dims()[: len(shape)]]
    is_coordinate = variable.name in {*variable.dimensions, *places}
    return Variable(shape or (1,), dtype, along, modes=modes or None, is_coordinate=is_coordinate)


def _netcdf_mode(dimension: "netCDF4.Dimension") -> Mode:
    """Describe an axis by its coordinate variable, which lies in the group that defines the dimension."""
    coordinate = dimension.group().variables.get(dimension.name)
    if coordinate is None:
        return {"name": dimension.name}
    return coordinate_axis(dimension.name, np.asarray(coordinate[:]), coordinate.__dict__)
