"""``write_samples``: a sample store from arrays that are open already."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.writer import SampleWriter, Sliceable, as_column, describe_modes, row_blocks
from ntsdr_scale.storage.output import StrPath, local_path, staged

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
