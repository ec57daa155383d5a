"""TIFF images and stacks, through tifffile, which keeps every depth."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers import images
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.pixels import (
    AXIS_NAMES,
    BAND,
    Axes,
    check_pixels,
    flatten,
    stack_part,
    upright,
    white,
)

if TYPE_CHECKING:
    import tifffile
else:
    tifffile = require("tifffile", "files")

WHITE_IS_ZERO, BLACK_IS_ZERO, RGB = 0, 1, 2
PREMULTIPLIED_ALPHA, STRAIGHT_ALPHA = (1,), (2,)
MAX_SATURATED = 0.001  # the share of a band of data that may be at the top level

Page = tifffile.TiffPage | tifffile.TiffFrame


def read(path: str, options: ReadOptions) -> Part:
    """Read a stack as one sample. If it is the whole source, or ``sample_axis`` is 0, its first axis counts samples."""
    with open(path, "rb") as file:
        if file.read(2) not in (b"II", b"MM"):
            file.seek(0)
            return images.read(file, options)
    with tifffile.TiffFile(path) as tiff:
        lead, size = _leading_axes(tiff), (tiff.pages.first.imagelength, tiff.pages.first.imagewidth)
    notes: list[str] = []
    return stack_part(lead, size, _frames(path, options, notes), options, notes, many=options.alone)


def _pages(tiff: tifffile.TiffFile) -> list[Page]:
    """Return the pages without thumbnails and the levels of a pyramid."""
    return [page for page in tiff.pages if not _tags(page).is_reduced] or [tiff.pages.first]


def _tags(page: Page) -> tifffile.TiffPage:
    return page.keyframe or page.aspage()


def _planes(page: tifffile.TiffPage) -> int:
    """Count the gray planes that a page holds one after another."""
    # tifffile marks an array of four planes as RGB with alpha, unless it is told otherwise.
    from_array = page.parent.is_shaped and page.samplesperpixel != 3
    stacked = page.axes.startswith("S") and (page.photometric == BLACK_IS_ZERO or from_array)
    return page.samplesperpixel if stacked else 1


def _leading_axes(tiff: tifffile.TiffFile) -> Axes:
    count = sum(_planes(_tags(page)) for page in _pages(tiff))
    series = tiff.series[0]
    if series.is_truncated:
        raise ValueError("it lists only the first of its pages, as ImageJ does past 4 GB; save it as BigTIFF")
    before_rows = series.axes.partition("Y")[0]
    axes = [(AXIS_NAMES.get(a, "page"), size) for a, size in zip(before_rows, series.shape, strict=False) if size > 1]
    for lead in (axes, axes[:-1]):  # the last may be the planes of a color image
        if math.prod(size for _, size in lead) == count:
            return lead
    return [("page", count)] if count > 1 else []


def _frames(path: str, options: ReadOptions, notes: list[str]) -> Iterator[Array]:
    with tifffile.TiffFile(path) as tiff, ExitStack() as stack:
        image = None
        for page in _pages(tiff):
            tags = _tags(page)
            check_pixels((tags.imagelength, tags.imagewidth), options.max_pixels)
            if (pixels := _decode(page, tags)) is None:
                image = image or stack.enter_context(images.open_image(path, options.max_pixels))
                yield images.decode_frame(image, page.index, options, notes)
                continue
            frames = pixels if _planes(tags) > 1 else [_in_real_colors(pixels, tags, options, notes)]
            yield from (upright(frame, tags.tags.valueof("Orientation", 1)) for frame in frames)


def _decode(page: Page, tags: tifffile.TiffPage) -> Array | None:
    """Return a page's values, or None to leave it to Pillow: palettes, CMYK, and LZW without imagecodecs."""
    if tags.photometric not in (WHITE_IS_ZERO, BLACK_IS_ZERO, RGB) or tags.bitspersample < 8:
        return None
    try:
        return page.asarray(maxworkers=1)
    except (ValueError, ImportError, NotImplementedError) as error:
        if not isinstance(error, ImportError) and "imagecodecs" not in str(error):
            raise
        if _pillow_reads_in_full(tags):
            return None
        raise ValueError("its compression needs another package: pip install imagecodecs") from error


def _pillow_reads_in_full(tags: tifffile.TiffPage) -> bool:
    if tags.compression not in (tifffile.COMPRESSION.LZW, tifffile.COMPRESSION.JPEG):
        return False
    if tags.samplesperpixel == 1:
        return tags.dtype in (np.uint8, np.uint16, np.float32)
    usual_channels = tags.extrasamples in ((), PREMULTIPLIED_ALPHA, STRAIGHT_ALPHA)
    return tags.photometric == RGB and tags.dtype == np.uint8 and usual_channels and _planes(tags) == 1


def _in_real_colors(pixels: Array, tags: tifffile.TiffPage, options: ReadOptions, notes: list[str]) -> Array:
    if tags.axes.startswith("S"):
        pixels = np.moveaxis(pixels, 0, -1)
    if tags.photometric == WHITE_IS_ZERO and pixels.dtype.kind == "u":
        pixels = (2**tags.bitspersample - 1) - pixels
    if tags.extrasamples not in (PREMULTIPLIED_ALPHA, STRAIGHT_ALPHA):
        return pixels
    # Many programs mark any fourth band as alpha. Real alpha is opaque somewhere, or the same everywhere.
    alpha = pixels[..., -1]
    is_band = alpha.min() < alpha.max() and np.mean(alpha == white(alpha.dtype)) < MAX_SATURATED
    if options.like_modes:
        is_band = options.like_modes[-1] == BAND
    if is_band and not options.gray:
        notes.append("A channel marked as alpha is hardly anywhere opaque, so it was kept as a band of data.")
        return pixels
    return flatten(pixels, options.background, notes, premultiplied=tags.extrasamples == PREMULTIPLIED_ALPHA)
