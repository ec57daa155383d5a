"""PNG, JPEG, BMP, WebP and their kin, through Pillow."""

import re
from typing import IO, TYPE_CHECKING

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.pictures.frames import picture_part, stack_part
from ntsdr_scale.ingestion.readers.pixels import check_pixels, flatten, upright

if TYPE_CHECKING:
    from PIL import Image
else:
    Image = require("PIL.Image", "files")

# Named, so that a file's content can never start one of the external programs that other plugins call.
FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "WEBP", "TIFF")
ORIENTATION, BITS_PER_SAMPLE = 0x0112, 0x0102

# Pillow keeps only the high byte of colour that has 16 bits. These headers say that a file has such colour.
_DEEP_PNG = re.compile(rb"\x89PNG.{20}\x10[\x02\x04\x06]", re.DOTALL)
_PPM_TOP_LEVEL = re.compile(rb"P[36](?:(?:\s|#[^\r\n]*+)++(\d++)){3}")


def read(stream: IO[bytes], options: ReadOptions) -> Part:
    """Read one image as one sample: upright, in its real colours and at its full depth."""
    notes: list[str] = []
    start = stream.read(1024)
    if (ppm := _PPM_TOP_LEVEL.match(start)) and int(ppm[1]) > 255:
        raise ValueError("colour deeper than 8 bits cannot be read from PPM in full; save it as PNG or TIFF")
    with open_image(stream, options.max_pixels) as image:
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)  # a camera's later frames are previews
        deep = stream if _DEEP_PNG.match(start) else None
        frames = (decode_frame(image, index, options, notes, deep) for index in range(count))
        if count == 1:
            return picture_part(next(frames), options, notes)
        part = stack_part([("page", count)], (image.height, image.width), frames, options, notes, many=False)
        part.blocks = list(part.blocks)
        return part


def open_image(source: str | IO[bytes], max_pixels: int) -> Image.Image:
    """Open an image without decoding it, if it is within the pixel limit."""
    try:
        image = Image.open(source, formats=FORMATS)
    except Image.DecompressionBombError as error:
        limit = min(max_pixels, 2 * (Image.MAX_IMAGE_PIXELS or max_pixels))
        raise ValueError(f"it has more pixels than the limit of {limit:,} (--max-pixels); shrink it") from error
    except Image.UnidentifiedImageError as error:
        raise ValueError("it is not an image, or is damaged") from error
    try:
        check_pixels((image.height, image.width), max_pixels)
    except ValueError:
        image.close()
        raise
    return image


def decode_frame(
    image: Image.Image, index: int, options: ReadOptions, notes: list[str], deep_png: IO[bytes] | None = None
) -> Array:
    """Return one frame with shape (rows, columns) or (rows, columns, channels)."""
    image.seek(index)
    if image.format == "TIFF" and len(image.getbands()) > 1 and np.max(image.getexif().get(BITS_PER_SAMPLE, 1)) > 8:
        raise ValueError("its colour is deeper than 8 bits, which is read in full only from an RGB file named .tif")
    image.load()  # Pillow turns a TIFF as it loads, and then drops the tag
    if deep_png:
        codecs = require("imagecodecs", "files")
        deep_png.seek(0)
        data = deep_png.read()
        picture = codecs.apng_decode(data, index) if getattr(image, "is_animated", False) else codecs.png_decode(data)
    else:
        picture = np.asarray(_in_real_colours(image))
    if picture.ndim == 3 and picture.shape[2] != 3:
        picture = flatten(picture, options.background, notes)
    return upright(picture, image.getexif().get(ORIENTATION, 1))


def _in_real_colours(image: Image.Image) -> Image.Image:
    if image.mode.startswith(("I", "F")) or image.mode in ("LA", "RGBA"):
        return image
    grey = image.mode in ("1", "L")
    if image.mode in ("P", "PA") and not getattr(image, "is_animated", False):
        palette = image.getpalette() or []
        grey = palette[0::3] == palette[1::3] == palette[2::3]
    mode = ("L" if grey else "RGB") + ("A" if image.has_transparency_data else "")
    return image if image.mode == mode else image.convert(mode)
