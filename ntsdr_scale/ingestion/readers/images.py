"""PNG, JPEG, BMP, WebP and their kin, through Pillow."""

import math
import re
import struct
import zlib
from collections import defaultdict
from collections.abc import Sequence
from typing import IO, TYPE_CHECKING

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.pixels import check_pixels, flatten, image_part, plane_zooms, stack_part, upright

if TYPE_CHECKING:
    from PIL import Image

# Named, so that a file's content can never start one of the external programs that other plugins call.
FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "WEBP", "TIFF")
ORIENTATION, BITS_PER_SAMPLE = 0x0112, 0x0102

# Pillow keeps only the high byte of color that has 16 bits. These headers say that a file has such color.
_DEEP_PNG = re.compile(rb"\x89PNG.{20}\x10[\x02\x04\x06]", re.DOTALL)
_PPM_TOP_LEVEL = re.compile(rb"P[36](?:(?:\s|#[^\r\n]*+)++(\d++)){3}")


def read(stream: IO[bytes], options: ReadOptions) -> Part:
    """Read one image as one sample: upright, in its real colors and at its full depth."""
    notes: list[str] = []
    start = stream.read(1024)
    if (ppm := _PPM_TOP_LEVEL.match(start)) and int(ppm[1]) > 255:
        raise ValueError("color deeper than 8 bits cannot be read from PPM in full; save it as PNG or TIFF")
    with open_image(stream, options.max_pixels) as image:
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)  # a camera's later frames are previews
        deep = stream if _DEEP_PNG.match(start) else None
        frames = (decode_frame(image, index, options, notes, deep) for index in range(count))
        if count == 1:
            size = _request_draft(image, options)
            return image_part(next(frames), options, notes, size)
        part = stack_part([("page", count)], (image.height, image.width), frames, options, notes, {})
        part.blocks = list(part.blocks)
        return part


def _request_draft(image: "Image.Image", options: ReadOptions) -> tuple[int, ...]:
    """Let a JPEG decode at 1/2, 1/4 or 1/8 of its size, if that covers ``resize``. Return its full upright size."""
    if (
        image.format not in ("JPEG", "MPO")
        or not options.resize
        or options.full_decoding
        or options.reading_version < 2
    ):
        return ()
    step = -1 if image.getexif().get(ORIENTATION, 1) in (5, 6, 7, 8) else 1
    size = (image.height, image.width)[::step]
    needed = [math.ceil(round(length * zoom, 6)) for length, zoom in zip(size, plane_zooms(size, options), strict=True)]
    height, width = needed[::step]
    image.draft(None, (width, height))
    return size


def open_image(source: str | IO[bytes], max_pixels: int) -> "Image.Image":
    """Open an image without decoding it, if it is within the pixel limit."""
    pillow = require("PIL.Image", "files")
    try:
        image = pillow.open(source, formats=FORMATS)
    except pillow.DecompressionBombError as error:
        limit = min(max_pixels, 2 * (pillow.MAX_IMAGE_PIXELS or max_pixels))
        raise ValueError(f"it has more pixels than the limit of {limit:,} (--max-pixels); shrink it") from error
    except pillow.UnidentifiedImageError as error:
        raise ValueError("it is not an image, or is damaged") from error
    try:
        check_pixels((image.height, image.width), max_pixels)
    except ValueError:
        image.close()
        raise
    return image


def decode_frame(
    image: "Image.Image", index: int, options: ReadOptions, notes: list[str], deep_png: IO[bytes] | None = None
) -> Array:
    """Return one frame with shape (rows, columns) or (rows, columns, channels)."""
    image.seek(index)
    if image.format == "TIFF" and len(image.getbands()) > 1 and np.max(image.getexif().get(BITS_PER_SAMPLE, 1)) > 8:
        raise ValueError("its color is deeper than 8 bits, which is read in full only from an RGB file named .tif")
    image.load()  # Pillow turns a TIFF as it loads, and then drops the tag
    if deep_png:
        codecs = require("imagecodecs", "files")
        deep_png.seek(0)
        data = deep_png.read()
        pixels = codecs.apng_decode(data, index) if getattr(image, "is_animated", False) else codecs.png_decode(data)
    else:
        pixels = np.asarray(_in_real_colors(image))
    if pixels.ndim == 3 and pixels.shape[2] != 3:
        pixels = flatten(pixels, options.background, notes)
    return upright(pixels, image.getexif().get(ORIENTATION, 1))


def _in_real_colors(image: "Image.Image") -> "Image.Image":
    if image.mode.startswith(("I", "F")) or image.mode in ("LA", "RGBA"):
        return image
    gray = image.mode in ("1", "L")
    if image.mode in ("P", "PA") and not getattr(image, "is_animated", False):
        palette = image.getpalette() or []
        gray = palette[0::3] == palette[1::3] == palette[2::3]
    mode = ("L" if gray else "RGB") + ("A" if image.has_transparency_data else "")
    return image if image.mode == mode else image.convert(mode)


# A fast path for many small, plain PNG files, on which Pillow spends most of its time outside its decoder.
#
# Their rows are stacked into one tall image, which Pillow decodes in one call. A row of zeros goes above each
# file's rows, since that is what PNG's filters assume there.

SMALL_PNG_BYTES = 1 << 15
SMALL_PNG_PIXELS = 1 << 14

_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_CHANNELS = {b"\x08\0\0\0\0": 1, b"\x08\x02\0\0\0": 3}  # 8-bit gray or RGB, not interlaced
_HARMLESS_CHUNKS = (b"IHDR", b"IEND", b"pHYs", b"gAMA", b"sRGB", b"cHRM", b"tIME")

PngShape = tuple[int, int, int]


def decode_small_pngs(starts: Sequence[bytes], max_pixels: int) -> list[Array | None]:
    """Decode files from their first ``SMALL_PNG_BYTES``. One that is longer, damaged or not plain gives None."""
    by_shape: dict[PngShape, dict[int, bytes]] = defaultdict(dict)
    for index, data in enumerate(starts):
        if found := _filtered_rows(data, min(SMALL_PNG_PIXELS, max_pixels)):
            by_shape[found[0]][index] = found[1]
    images: dict[int, Array] = {}
    for (height, width, channels), rows in by_shape.items():
        mode = "L" if channels == 1 else "RGB"
        zeros = bytes(1 + width * channels)
        stream = zlib.compress(zeros + zeros.join(rows.values()), 0)
        try:
            tall = require("PIL.Image", "files").frombytes(mode, (width, (height + 1) * len(rows)), stream, "zip", mode)
        except (ValueError, OSError):  # damaged rows, or a Pillow without this decoder: each file is read alone
            continue
        levels = np.asarray(tall)
        images.update(zip(rows, levels.reshape(len(rows), height + 1, *levels.shape[1:])[:, 1:], strict=True))
    return [images.get(index) for index in range(len(starts))]


def _filtered_rows(data: bytes, max_pixels: int) -> tuple[PngShape, bytes] | None:
    if not data.startswith(_START) or not (channels := _CHANNELS.get(data[24:29])):
        return None
    width, height = struct.unpack_from(">II", data, 16)
    if not 0 < width * height <= max_pixels:
        return None
    at = 8
    packed = kind = b""
    while kind != b"IEND":
        end = at + 8 + int.from_bytes(data[at : at + 4])
        kind = data[at + 4 : at + 8]
        if zlib.crc32(data[at + 4 : end]).to_bytes(4) != data[end : end + 4]:
            return None
        if kind == b"IDAT":
            packed += data[at + 8 : end]
        elif kind not in _HARMLESS_CHUNKS:
            return None
        at = end + 4
    size = height * (1 + width * channels)
    try:
        rows = zlib.decompressobj().decompress(packed, size + 1)
    except zlib.error:
        return None
    return ((height, width, channels), rows) if len(rows) == size else None
