"""NIfTI volumes, through nibabel."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, cast

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.containers import Variable, container_part, in_memory, slabs
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.pixels import oriented_modes, spacing_fact
from ntsdr_scale.ingestion.writer import READ_BYTES, Mode

if TYPE_CHECKING:
    import nibabel
else:
    nibabel = require("nibabel", "files")


def read(path: str, options: ReadOptions) -> Part:
    """Read a volume as one sample, scaled as its header says. A lone 4-D file is a series of samples."""
    image = nibabel.load(path, mmap=False)
    if not isinstance(image, nibabel.Nifti1Image):
        raise ValueError("it holds no volume; save its values as an array, such as .npy")
    shape = image.shape
    packed = path.lower().endswith(".gz")
    while len(shape) > 3 and shape[-1] == 1:
        shape = shape[:-1]

    @contextmanager
    def opened() -> Iterator["nibabel.arrayproxy.ArrayProxy"]:
        """Read through one stream, or each slab of a .gz would unpack all before it."""
        with gzip.open(path) if packed else open(path, "rb") as stream:
            yield cast(nibabel.arrayproxy.ArrayProxy, type(image).from_stream(stream).dataobj).reshape(shape)
            while packed and stream.read(READ_BYTES):  # the checksum is at the very end
                pass

    def whole() -> Array:
        with opened() as data:
            return np.array(np.asarray(data))  # not a map of the file

    def along(axis: int) -> Iterator[Array]:
        if packed and axis != len(shape) - 1:  # only the last axis follows the stream
            yield from in_memory(whole()).along(axis)
            return
        with opened() as data:
            yield from (np.array(data[at]) for at in slabs(shape, 8, axis))

    modes = _modes(image, len(shape))
    volume = Variable(shape, image.get_data_dtype(), along, modes=modes, whole=whole)
    return container_part({"data": volume}, options, -1 if options.alone and len(shape) > 3 else None)


def _modes(image: nibabel.Nifti1Image, order: int) -> list[Mode] | None:
    """Describe the axes by the affine. Lengths without a unit are in mm, by convention."""
    codes = nibabel.aff2axcodes(image.affine)
    if order < 3 or None in codes:
        return None
    unit = {1: "m", 3: "um"}.get(int(image.header["xyzt_units"]) % 8, "mm")
    steps = nibabel.affines.voxel_sizes(image.affine)
    spatial = [mode | spacing_fact(step, unit) for mode, step in zip(oriented_modes(codes), steps, strict=True)]
    return spatial + [{"name": "volume"} for _ in range(3, order)]
