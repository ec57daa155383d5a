"""MATLAB files: v7.3 through h5py, a slab at a time, and older ones through scipy, whole."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import scipy.io

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.containers import Variable, container_part, in_memory
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions

if TYPE_CHECKING:
    import h5py

NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")


def read(path: str, options: ReadOptions) -> Part:
    """Read the samples of one variable. Labels show which axis counts them; else the last does for square pictures."""
    found = variables(path)
    shape = max((each.shape for each in found.values()), key=np.prod, default=())
    return container_part(found, options, -1 if len(shape) > 2 and shape[0] == shape[1] else 0)


def variables(path: str) -> dict[str, Variable]:
    """Describe the arrays in a file. A struct's are named ``struct.field``."""
    if scipy.io.matlab.matfile_version(path)[0] == 2:
        with require("h5py", "files").File(path, "r") as file:
            return dict(_new_variables(path, file, ""))
    with warnings.catch_warnings():
        # mat_dtype undoes MATLAB's packing of doubles into small integers, but would drop imaginary parts.
        warnings.simplefilter("error", np.exceptions.ComplexWarning)
        try:
            contents = scipy.io.loadmat(path, mat_dtype=True)
        except np.exceptions.ComplexWarning:
            contents = scipy.io.loadmat(path)
    return dict(_old_variables({name: value for name, value in contents.items() if not name.startswith("__")}, ""))


def _old_variables(contents: dict[str, object], prefix: str) -> Iterator[tuple[str, Variable]]:
    for name, value in contents.items():
        if type(value) is not np.ndarray:  # sparse matrices and objects
            continue
        if value.dtype.names:
            if value.size == 1:
                yield from _old_variables({key: value[key].item() for key in value.dtype.names}, f"{prefix}{name}.")
        elif value.dtype.kind == "O":
            yield from _cell_variable(prefix + name, list(value.ravel(order="F")))
        else:
            yield prefix + name, in_memory(np.char.rstrip(value) if value.dtype.kind == "U" else value, untyped=True)


def _new_variables(path: str, group: "h5py.Group", prefix: str) -> Iterator[tuple[str, Variable]]:
    for name, node in group.items():
        kind = _matlab_class(node)
        if kind == "struct" and hasattr(node, "items"):
            yield from _new_variables(path, node, f"{prefix}{name}.")
        elif not hasattr(node, "dtype") or "MATLAB_empty" in node.attrs:
            continue
        elif kind == "cell":
            yield from _cell_variable(prefix + name, [_load(node.file[each]) for each in node[()].ravel()])
        elif kind == "char":
            yield prefix + name, in_memory(_load(node))
        elif kind.startswith(NUMERIC_CLASSES):
            yield prefix + name, _transposed(path, node)


def _matlab_class(node: "h5py.Dataset") -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else kind


def _transposed(path: str, node: "h5py.Dataset") -> Variable:
    """HDF5 lists MATLAB's axes backwards."""
    from ntsdr_scale.ingestion.readers.arrays.hdf5 import dataset_variable

    stored = dataset_variable(path, node)
    dtype = np.dtype(complex if node.dtype.names else bool if _matlab_class(node) == "logical" else node.dtype)

    def along(axis: int) -> Iterator[Array]:
        return (slab.T.astype(dtype, copy=False) for slab in stored.along(len(stored.shape) - 1 - axis))

    return Variable(stored.shape[::-1], dtype, along, untyped=True)


def _load(node: "h5py.Dataset") -> Array:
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
