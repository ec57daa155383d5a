"""Synthetic files for the tests of ingest, written into the working folder."""

from pathlib import Path

import numpy as np
import zarr
from PIL import Image

from ntsdr_scale.ingestion import ingest


def noise(*shape, dtype=np.uint8, seed=0):
    return np.random.default_rng(seed).uniform(1, 250, shape).astype(dtype)


def placed(name):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    return str(name)


def save_images(names, values=None):
    values = noise(len(names), 6, 5) if values is None else values
    for name, image in zip(names, values, strict=True):
        Image.fromarray(image).save(placed(name))
    return values


def as_first_version(store, modes=None):
    """Take from a store's attributes what releases 0.1 and 0.2 did not record."""
    attributes = zarr.open_group(store, mode="r+").attrs
    newer = ("reading_version", "jpeg_draft", "aspect_ratios", "spacing", "spacing_range", "axis", "range")
    reading, *modes = (
        {key: value for key, value in each.items() if key not in newer}
        for each in (attributes["reading"], *(modes or attributes["modes"]))
    )
    attributes.update({"reading": reading, "modes": modes})


class Stored:
    """Ingests a source, and holds the summary and the arrays: X as an array, and the others as lists."""

    def __init__(self, source, store="out.zarr", **options):
        self.summary = ingest(source, store, overwrite="append" not in options, **options)
        group = zarr.open_group(store, mode="r")
        self.X, self.modes, self.told = group["X"][:], group.attrs["modes"], str(self.summary)
        self.y, self.groups, self.ids = (group[n][:].tolist() if n in group else None for n in ("y", "groups", "ids"))
