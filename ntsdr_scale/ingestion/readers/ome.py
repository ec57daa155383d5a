"""OME-Zarr images at full resolution, through zarr."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import zarr

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.pixels import AXIS_NAMES, stack_part
from ntsdr_scale.storage.opening import checked, open_node


def read(path: str, options: ReadOptions) -> Part:
    """Read an image as one sample, without its axes of size 1."""
    attributes: dict[str, Any] = open_node(path).attrs.asdict()
    pyramid = attributes.get("ome", attributes)["multiscales"][0]
    level = pyramid["datasets"][0]["path"]  # the levels go from fine to coarse
    if ".." in level or not isinstance(array := open_node(f"{path}/{level}"), zarr.Array):
        raise ValueError(f"its first level, {level}, is not an array inside it")
    array = checked(array)
    letters = [axis if isinstance(axis, str) else axis["name"] for axis in pyramid.get("axes", "tczyx"[-array.ndim :])]
    axes = zip(letters, array.shape[:-2], strict=False)
    lead = [(AXIS_NAMES.get(letter.upper(), letter), size) for letter, size in axes if size > 1]
    rows, columns = array.shape[-2:]

    def frames() -> Iterator[Array]:
        """Read the planes that share a chunk at once."""
        if array.ndim == 2:
            yield np.asarray(array[...])
            return
        for outer in np.ndindex(array.shape[:-3]):
            for start in range(0, array.shape[-3], step := array.chunks[-3]):
                yield from np.asarray(array[*outer, start : start + step])

    return stack_part(lead, (rows, columns), frames(), options, [], many=False)
