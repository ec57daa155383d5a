"""netCDF files, classic and version 4, through netCDF4."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import scipy.io

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.containers import Variable, container_part, slabs, unpacked
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.writer import Mode
from ntsdr_scale.storage.packing import Packing

if TYPE_CHECKING:
    import netCDF4
else:
    netCDF4 = require("netCDF4", "files")


def read(path: str, options: ReadOptions) -> Part:
    """Read the samples of one variable, unpacked, with labels from others in the same file."""
    return container_part(variables(path), options)


def variables(path: str) -> dict[str, Variable]:
    """Describe every variable, by its path in the file."""
    with netCDF4.Dataset(path) as file:
        found = dict(_members(file, ""))
        if file.data_model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"):
            _check_length(path)
        keys = ("coordinates", "bounds")
        places = {word for each in found.values() for key in keys for word in str(getattr(each, key, "")).split()}
        return {name: _described(path, name, each, places) for name, each in found.items()}


def _members(group: netCDF4.Dataset, prefix: str) -> Iterator[tuple[str, netCDF4.Variable]]:
    yield from ((prefix + name, each) for name, each in group.variables.items())
    for name, inner in group.groups.items():
        yield from _members(inner, f"{prefix}{name}/")


def _check_length(path: str) -> None:
    """netCDF4 gives zeros for the end that a classic file has lost. scipy maps every variable, and so notices."""
    with warnings.catch_warnings(action="ignore"), suppress(ValueError, IndexError):  # it warns as it gives up
        scipy.io.netcdf_file(path, mmap=True).close()
        return
    raise ValueError("it is cut short: its header promises more values than it holds")


def _described(path: str, name: str, variable: netCDF4.Variable, places: set[str]) -> Variable:
    is_text = variable.dtype in (str, "S1")
    dtype = np.dtype(str if is_text else variable.dtype)
    shape = variable.shape[:-1] if variable.dtype == "S1" else variable.shape  # the last axis runs along the letters
    attributes = {key: variable.getncattr(key) for key in variable.ncattrs()}
    if dtype.kind == "f":  # what was never written; among whole numbers the library's mark may be a real value
        attributes.setdefault("_FillValue", netCDF4.default_fillvals[dtype.str[1:]])
    chunks = variable.chunking()

    def along(axis: int) -> Iterator[Array]:
        with netCDF4.Dataset(path) as file:
            stored = file[name]
            stored.set_auto_maskandscale(False)
            stored.set_auto_chartostring(False)
            if is_text or not shape:
                values = netCDF4.chartostring(stored[...]) if stored.dtype == "S1" else stored[...]
                yield np.atleast_1d(np.asarray(values, dtype))
                return
            packing = Packing.of(attributes, name)
            for at in slabs(shape, dtype.itemsize, axis, chunks[axis] if isinstance(chunks, list) else 1):
                yield unpacked(np.asarray(stored[at]), packing)

    modes = [_mode(variable.group(), dimension) for dimension in variable.dimensions[: len(shape)]]
    is_coordinate = variable.name in {*variable.dimensions, *places}
    return Variable(shape or (1,), dtype, along, modes=modes or None, is_coordinate=is_coordinate)


def _mode(group: netCDF4.Dataset, dimension: str) -> Mode:
    """Name an axis, and say which way it runs: latitudes go north in some files and south in others."""
    places = np.asarray(group[dimension][:]) if dimension in group.variables else np.empty(0)
    if places.ndim == 1 and places.dtype.kind in "iuf" and len(places) > 1:
        for towards, rising in (("higher", places[1:] > places[:-1]), ("lower", places[1:] < places[:-1])):
            if rising.all():
                return {"name": dimension, "towards": towards}
    return {"name": dimension}
