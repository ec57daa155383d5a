"""TIFF images and stacks, through tifffile, which keeps every depth."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.extras import require
from ntsdr_scale.io.ingest.readers import images
from ntsdr_scale.io.ingest.readers.part import Part, ReadOptions
from ntsdr_scale.io.ingest.readers.pixels import PLANE, adjust, check_pixels, flatten, picture_part, upright

tifffile = require("tifffile", "files")

WHITE_IS_ZERO, BLACK_IS_ZERO, RGB = 0, 1, 2
PREMULTIPLIED_ALPHA, STRAIGHT_ALPHA = 1, 2
AXIS_NAMES = {"T": "time", "Z": "depth", "C": "channel"}


def read(path: str, options: ReadOptions) -> Part:
    """Read a stack as one sample. If it is the whole source, or ``sample_axis`` is 0, its first axis counts samples."""
    if options.sample_axis not in (None, 0):
        raise ValueError("the samples of a TIFF stack can only lie on its first axis; use --sample-axis 0")
    with open(path, "rb") as file:
        if file.read(2) not in (b"II", b"MM"):
            return images.read(path, options)
    with tifffile.TiffFile(path) as tiff:
        lead, size = _leading_axes(tiff), (tiff.pages.first.imagelength, tiff.pages.first.imagewidth)
    count = lead.pop(0)[1] if lead and (options.alone or options.sample_axis == 0) else None
    sizes = tuple(size for _, size in lead)
    check_pixels(sizes + size, options.max_pixels)
    notes: list[str] = []
    frames = _frames(path, options, notes)
    parts = (picture_part([next(frames) for _ in range(math.prod(sizes))], notes) for _ in range(count or 1))
    first = next(parts)
    frame_shape = first.shape[1:] if lead else first.shape
    modes = [*({"name": name} for name, _ in lead), *PLANE]
    if len(frame_shape) == 3:
        modes.append((first.modes or [])[-1] if frame_shape[2] == 3 else {"name": "band"})
    shape = sizes + frame_shape

    def blocks() -> Iterator[Array]:
        for index, part in enumerate(chain([first], parts)):
            if part.shape != first.shape:
                raise ValueError(f"page {index} has shape {part.shape} and page 0 has {first.shape}; pass --resize")
            yield from (block.reshape(1, *shape) for block in part.blocks)

    if count is None:
        return replace(first, shape=shape, blocks=list(blocks()), modes=modes)
    return Part(shape, blocks(), modes, range(count), count, notes=notes)


def _pages(tiff: Any) -> list[Any]:
    """Return the pages without thumbnails and the levels of a pyramid."""
    return [page for page in tiff.pages if not page.keyframe.is_reduced] or [tiff.pages.first]


def _planes(page: Any) -> int:
    """Count the grey planes that a page holds one after another, as tifffile writes a stack of three or four."""
    # It marks them as RGB unless told otherwise, so of its own files only three 8-bit planes count as colour.
    from_array = page.is_shaped and (page.samplesperpixel, page.bitspersample) != (3, 8)
    stacked = page.axes.startswith("S") and (page.photometric == BLACK_IS_ZERO or from_array)
    return page.samplesperpixel if stacked else 1


def _leading_axes(tiff: Any) -> list[tuple[str, int]]:
    """Name and size the axes in front of a frame's rows."""
    count = sum(_planes(page.keyframe) for page in _pages(tiff))
    series = tiff.series[0]
    before_rows = series.axes.partition("Y")[0]
    axes = [(AXIS_NAMES.get(a, "page"), size) for a, size in zip(before_rows, series.shape, strict=False) if size > 1]
    if series.is_truncated:
        raise ValueError("it lists only the first of its pages, as ImageJ does past 4 GB; save it as BigTIFF")
    if math.prod(size for _, size in axes) == count:
        return axes
    return [("page", count)] if count > 1 else []


def _frames(path: str, options: ReadOptions, notes: list[str]) -> Iterator[Array]:
    with tifffile.TiffFile(path) as tiff, ExitStack() as stack:
        image = None
        for page in _pages(tiff):
            check_pixels((page.keyframe.imagelength, page.keyframe.imagewidth), options.max_pixels)
            if (frames := _decode(page, options, notes)) is None:
                image = image or stack.enter_context(images.open_image(path, options.max_pixels))
                frames = [images.decode_frame(image, page.index, path, options, notes)]
            for frame in frames:
                if options.gray and frame.shape[2:] not in ((), (3,)):
                    raise ValueError(f"it has {frame.shape[2]} bands and no colours; leave out --gray")
                yield adjust(frame, options)


def _decode(page: Any, options: ReadOptions, notes: list[str]) -> list[Array] | None:
    """Return a page's frames, or None to leave it to Pillow: palettes, CMYK, and codecs such as LZW."""
    key = page.keyframe
    if key.photometric not in (WHITE_IS_ZERO, BLACK_IS_ZERO, RGB) or key.bitspersample < 8:
        return None
    try:
        picture = page.asarray(maxworkers=1)
    except (ValueError, ImportError, NotImplementedError) as error:
        if "imagecodecs" not in str(error):
            raise
        if key.samplesperpixel > 1 and (key.axes.startswith("S") or key.photometric != RGB) and key.bitspersample > 8:
            raise ValueError("its compression needs another package: pip install imagecodecs") from error
        return None
    orientation = key.tags.valueof("Orientation", 1)
    if _planes(key) > 1:
        return [upright(plane, orientation) for plane in picture]
    if key.axes.startswith("S"):
        picture = np.moveaxis(picture, 0, -1)
    if key.photometric == WHITE_IS_ZERO and picture.dtype.kind == "u":
        picture = (2**key.bitspersample - 1) - picture
    if key.extrasamples in ((PREMULTIPLIED_ALPHA,), (STRAIGHT_ALPHA,)):
        premultiplied = key.extrasamples[0] == PREMULTIPLIED_ALPHA
        picture = flatten(picture, options.background, notes, premultiplied=premultiplied)
    return [upright(picture, orientation)]
