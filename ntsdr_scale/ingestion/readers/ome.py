"""OME-Zarr images at full resolution, through zarr."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import zarr

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.pixels import AXIS_NAMES, labels_fact, spacing_fact, stack_part
from ntsdr_scale.storage.opening import checked, open_node


def read(path: str, options: ReadOptions) -> Part:
    """Read an image as one sample, without its axes of size 1, and with its pixel sizes and the names of its stains."""
    attributes: dict[str, Any] = open_node(path).attrs.asdict()
    attributes = attributes.get("ome", attributes)
    pyramid = attributes["multiscales"][0]
    level = pyramid["datasets"][0]  # the levels go from fine to coarse
    if ".." in level["path"] or not isinstance(array := open_node(f"{path}/{level['path']}"), zarr.Array):
        raise ValueError(f"its first level, {level['path']}, is not an array inside it")
    array = checked(array)
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in pyramid.get("axes", "tczyx"[-array.ndim :])]
    names = [AXIS_NAMES.get(axis["name"].upper(), axis["name"]) for axis in axes[:-2]] + ["row", "column"]
    lead = [(name, size) for name, size in zip(names, array.shape[:-2], strict=False) if size > 1]

    scale = np.ones(len(axes))
    for step in (*level.get("coordinateTransformations", ()), *pyramid.get("coordinateTransformations", ())):
        if len(step.get("scale", ())) == len(axes):
            scale *= step["scale"]
    stains = [channel.get("label") for channel in (attributes.get("omero") or {}).get("channels", ())]
    facts: dict[str, Any] = {}
    for name, axis, step in zip(names, axes, scale, strict=True):
        is_channel = name == "channel" or axis.get("type") == "channel"
        facts[name] = labels_fact(stains) if is_channel else spacing_fact(step, axis.get("unit"))

    def frames() -> Iterator[Array]:
        """Read the planes that share a chunk at once."""
        if array.ndim == 2:
            yield np.asarray(array[...])
            return
        step = array.chunks[-3]
        for outer in np.ndindex(array.shape[:-3]):
            for start in range(0, array.shape[-3], step):
                yield from np.asarray(array[*outer, start : start + step])

    rows, columns = array.shape[-2:]
    return stack_part(lead, (rows, columns), frames(), options, [], facts)
