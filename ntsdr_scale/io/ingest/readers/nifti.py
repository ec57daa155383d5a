"""NIfTI volumes, through nibabel."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.extras import require
from ntsdr_scale.io.ingest.readers.containers import Variable, container_part, slabs
from ntsdr_scale.io.ingest.readers.part import Part, ReadOptions
from ntsdr_scale.io.ingest.writer import Mode

nibabel = require("nibabel", "files")

DIRECTIONS = {code: name for codes, name in {"LR": "x", "PA": "y", "IS": "z"}.items() for code in codes}


def read(path: str, options: ReadOptions) -> Part:
    """Read a volume as one sample, scaled as its header says. A lone 4-D file is a series of samples."""
    image = nibabel.load(path, mmap=False, keep_file_open=True)  # or each slab of a .gz would unpack all before it
    shape = image.shape
    while len(shape) > 3 and shape[-1] == 1:
        shape = shape[:-1]
    data = image.dataobj.reshape(shape)

    def along(axis: int) -> Iterator[Array]:
        return (data[at] for at in slabs(shape, 8, axis))

    def whole(axis: int) -> Iterator[Array]:
        yield np.asarray(data)

    series = options.sample_axis is not None or (options.alone and len(shape) > 3)
    volume = Variable(shape, image.get_data_dtype(), along if series else whole)
    part = container_part({"data": volume}, options, -1 if series else None)
    if len(part.shape) < 3 or (part.rows is not None and part.shape[2:] != shape[2:-1]):
        return part
    codes = nibabel.aff2axcodes(image.affine)
    if None in codes:
        return part
    modes: list[Mode] = [{"name": DIRECTIONS[code], "towards": code} for code in codes]
    return replace(part, modes=modes + [{"name": "volume"} for _ in part.shape[3:]])
