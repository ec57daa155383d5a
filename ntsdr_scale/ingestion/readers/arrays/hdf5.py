"""HDF5 files, through h5py."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.containers import Variable, container_part, slabs, unpacked
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.storage.packing import Packing

if TYPE_CHECKING:
    import h5py
else:
    h5py = require("h5py", "files")


def read(path: str, options: ReadOptions) -> Part:
    """Read the samples of one dataset, with labels from others in the same file."""
    return container_part(variables(path), options)


def variables(path: str) -> dict[str, Variable]:
    """Describe every dataset, by its path in the file."""
    found = {}

    def visit(name: str, node: h5py.HLObject) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            found[name] = dataset_variable(path, node)

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return found


def dataset_variable(path: str, dataset: h5py.Dataset) -> Variable:
    """Describe a dataset so that it can be read after its file has been closed."""
    name, shape, dtype, chunks = dataset.name, dataset.shape, dataset.dtype, dataset.chunks

    def along(axis: int) -> Iterator[Array]:
        with h5py.File(path, "r") as file:
            stored = file[name]
            packing = Packing.of(stored.attrs, name) if dtype.kind in "iuf" else None
            for at in slabs(shape, dtype.itemsize, axis, chunks[axis] if chunks else 1) if shape else [()]:
                yield unpacked(np.atleast_1d(stored[at]), packing)

    return Variable(shape or (1,), dtype, along, is_coordinate=dataset.is_scale)
