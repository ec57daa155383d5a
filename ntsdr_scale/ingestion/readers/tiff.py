"""TIFF images and stacks, through tifffile, which keeps every depth. GeoTIFF, OME-TIFF and ImageJ are among them."""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers import images
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.pixels import (
    AXIS_NAMES,
    AxisFacts,
    LeadingAxes,
    axis_named,
    check_pixels,
    flatten,
    labels_fact,
    mark_missing,
    spacing_fact,
    stack_part,
    upright,
    white,
)

if TYPE_CHECKING:
    import tifffile
else:
    tifffile = require("tifffile", "files")

WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, MASK = 0, 1, 2, 4  # photometric interpretations
PREMULTIPLIED_ALPHA, STRAIGHT_ALPHA = (1,), (2,)
MAX_SATURATED = 0.001  # the share of a band of data that may be at the top level
PROJECTED, METER = 1, 9001  # values of GeoTIFF keys

_BAND_NAME = re.compile(r'<Item name="DESCRIPTION" sample="\d+" role="description">([^<]*)')

TiffPage = tifffile.TiffPage | tifffile.TiffFrame


def read(path: str, options: ReadOptions) -> Part:
    """Read a stack as one sample. If it is the whole source, or ``sample_axis`` is 0, its first axis counts samples."""
    with open(path, "rb") as file:
        if file.read(2) not in (b"II", b"MM"):
            file.seek(0)
            return images.read(file, options)
    with tifffile.TiffFile(path) as tiff:
        lead = _leading_axes(tiff, options)
        size = tiff.pages.first.imagelength, tiff.pages.first.imagewidth
        facts = _axis_facts(tiff)
    notes: list[str] = []
    return stack_part(lead, size, _frames(path, options, notes), options, notes, facts, many=options.alone)


def _pages(tiff: tifffile.TiffFile) -> list[tuple[TiffPage, TiffPage | None]]:
    """Return the pages without thumbnails and the levels of a pyramid, each with the mask that follows it."""
    pages: list[tuple[TiffPage, TiffPage | None]] = []
    for page in tiff.pages:
        tags = _tags(page)
        if tags.is_reduced:
            continue
        if pages and (tags.is_mask or tags.photometric == MASK):
            pages[-1] = pages[-1][0], page
        else:
            pages.append((page, None))
    return pages or [(tiff.pages.first, None)]


def _tags(page: TiffPage) -> tifffile.TiffPage:
    return page.keyframe or page.aspage()


def _planes(page: tifffile.TiffPage, options: ReadOptions) -> int:
    """Count the gray frames in a page. Planes are otherwise the bands of one frame, however they are interleaved."""
    # tifffile marks an array of four planes as RGB with alpha, unless it is told otherwise.
    stacked = page.parent.is_shaped and page.photometric == RGB and page.samplesperpixel != 3
    if options.reading_version == 1:
        stacked = stacked or page.photometric == BLACK_IS_ZERO
    return page.samplesperpixel if stacked and page.axes.startswith("S") else 1


def _leading_axes(tiff: tifffile.TiffFile, options: ReadOptions) -> LeadingAxes:
    count = sum(_planes(_tags(page), options) for page, _ in _pages(tiff))
    series = tiff.series[0]
    if series.is_truncated:
        raise ValueError("it lists only the first of its pages, as ImageJ does past 4 GB; save it as BigTIFF")
    before_rows = series.axes.partition("Y")[0]
    axes = [(AXIS_NAMES.get(a, "page"), size) for a, size in zip(before_rows, series.shape, strict=False) if size > 1]
    for lead in (axes, axes[:-1]):  # the last may be the bands of one frame
        if math.prod(size for _, size in lead) == count:
            return lead
    return [("page", count)] if count > 1 else []


def _axis_facts(tiff: tifffile.TiffFile) -> AxisFacts:
    """Return the pixel sizes and the names of channels that OME, ImageJ or GeoTIFF metadata give.

    A plain resolution in dots per inch is meant for printing, and says nothing about the object.
    """
    page = tiff.pages.first
    facts: dict[str, Any] = {"band": labels_fact(_BAND_NAME.findall(page.tags.valueof("GDAL_METADATA", "")))}
    with suppress(ElementTree.ParseError, ArithmeticError, LookupError, TypeError, ValueError):  # all are optional
        if tiff.is_ome and (pixels := ElementTree.fromstring(page.description).find(".//{*}Pixels")) is not None:
            facts["channel"] = labels_fact([channel.get("Name") for channel in pixels.iterfind("{*}Channel")])
            for name, letter in (("depth", "Z"), ("row", "Y"), ("column", "X")):
                key = f"PhysicalSize{letter}"
                facts[name] = spacing_fact(pixels.get(key), pixels.get(f"{key}Unit", "µm"))
        elif metadata := tiff.imagej_metadata:
            unit = metadata.get("unit")
            facts["depth"] = spacing_fact(metadata.get("spacing"), metadata.get("zunit", unit))
            facts["column"], facts["row"] = (spacing_fact(1 / per_unit, unit) for per_unit in page.resolution)
        elif (keys := tiff.geotiff_metadata) and keys["GTModelTypeGeoKey"] == PROJECTED:
            unit = "m" if keys.get("ProjLinearUnitsGeoKey", METER) == METER else None
            facts["column"], facts["row"] = (spacing_fact(step, unit) for step in keys["ModelPixelScale"][:2])
    if page.tags.valueof("Orientation", 1) > 4:  # the image is transposed
        facts["row"], facts["column"] = facts.get("column", {}), facts.get("row", {})
    return facts


def _frames(path: str, options: ReadOptions, notes: list[str]) -> Iterator[Array]:
    with tifffile.TiffFile(path) as tiff, ExitStack() as stack:
        image = None
        for page, mask in _pages(tiff):
            tags = _tags(page)
            orientation = tags.tags.valueof("Orientation", 1)
            check_pixels((tags.imagelength, tags.imagewidth), options.max_pixels)
            if (pixels := _decode(page, tags, options)) is None:
                image = image or stack.enter_context(images.open_image(path, options.max_pixels))
                frames = [images.decode_frame(image, page.index, options, notes)]
            elif _planes(tags, options) > 1:
                frames = [upright(plane, orientation) for plane in pixels]
            else:
                frames = [upright(_in_real_colors(pixels, tags, options, notes), orientation)]
            for frame in frames:
                frame = _without_nodata(frame, tags, options, notes)
                if mask is not None and _tags(mask).shape == (tags.imagelength, tags.imagewidth):
                    frame = _masked(frame, upright(mask.asarray(maxworkers=1), orientation) == 0, options, notes)
                yield frame


def _without_nodata(frame: Array, tags: tifffile.TiffPage, options: ReadOptions, notes: list[str]) -> Array:
    """Mark as missing what GDAL's tag says is. A color is missing only if all three of its levels are."""
    text = tags.tags.valueof("GDAL_NODATA")
    if text is None or options.reading_version == 1 or tags.photometric not in (BLACK_IS_ZERO, RGB):
        return frame
    try:
        nodata = float(str(text).replace(",", "."))
    except ValueError:
        raise ValueError(f"its mark for missing values (GDAL_NODATA) is {text!r}, and not a number") from None
    if math.isnan(nodata):
        missing = np.isnan(frame)
    elif frame.dtype.kind == "f" and abs(nodata) > 1e30:  # the limit of the dtype, often written with too few digits
        missing = frame * math.copysign(1, nodata) >= min(abs(nodata), float(np.finfo(frame.dtype).max)) * (1 - 1e-5)
    else:
        missing = frame == nodata
    if tags.photometric == RGB and frame.ndim == 3:
        missing = np.asarray(missing.all(axis=2))
    return mark_missing(frame, missing, options, notes)


def _masked(frame: Array, outside: Array, options: ReadOptions, notes: list[str]) -> Array:
    if options.fill_nan is not None:
        return mark_missing(frame, outside, options, notes)
    if outside.any():
        notes.append("Pixels outside the mask of a TIFF file kept their values. To replace them: --fill-nan.")
    return frame


def _decode(page: TiffPage, tags: tifffile.TiffPage, options: ReadOptions) -> Array | None:
    """Return a page's values, or None to leave it to Pillow: palettes, CMYK, and LZW without imagecodecs."""
    if tags.photometric not in (WHITE_IS_ZERO, BLACK_IS_ZERO, RGB) or tags.bitspersample < 8:
        return None
    try:
        return page.asarray(maxworkers=1)
    except (ValueError, ImportError, NotImplementedError) as error:
        if not isinstance(error, ImportError) and "imagecodecs" not in str(error):
            raise
        if _pillow_reads_in_full(tags) and _planes(tags, options) == 1:
            return None
        raise ValueError("its compression needs another package: pip install imagecodecs") from error


def _pillow_reads_in_full(tags: tifffile.TiffPage) -> bool:
    if tags.compression not in (tifffile.COMPRESSION.LZW, tifffile.COMPRESSION.JPEG):
        return False
    if tags.samplesperpixel == 1:
        return tags.dtype in (np.uint8, np.uint16, np.float32)
    usual_channels = tags.extrasamples in ((), PREMULTIPLIED_ALPHA, STRAIGHT_ALPHA)
    return tags.photometric == RGB and tags.dtype == np.uint8 and usual_channels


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
        is_band = axis_named("band", options.like_modes) is not None
    if is_band and not options.gray:
        notes.append("A channel marked as alpha is hardly anywhere opaque, so it was kept as a band of data.")
        return pixels
    return flatten(pixels, options.background, notes, premultiplied=tags.extrasamples == PREMULTIPLIED_ALPHA)
