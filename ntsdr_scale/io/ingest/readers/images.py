"""PNG, JPEG, BMP, WebP and their kin, through Pillow."""

import sys
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.extras import require
from ntsdr_scale.io.ingest.readers.part import Part, ReadOptions
from ntsdr_scale.io.ingest.readers.pixels import adjust, check_pixels, flatten, picture_part, upright

Image = require("PIL.Image", "files")

# Named, so that a file's content can never start one of the external programs that other plugins call.
FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "WEBP", "TIFF")
ORIENTATION = 0x0112


def read(path: str, options: ReadOptions) -> Part:
    """Read one image as one sample: upright, in its real colours and at its full depth."""
    notes: list[str] = []
    with open_image(path, options.max_pixels) as image:
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)  # a camera's later frames are previews
        if count > 1:
            check_pixels((count, image.height, image.width), options.max_pixels)
        frames = [adjust(decode_frame(image, index, path, options, notes), options) for index in range(count)]
    return picture_part(frames, notes)


def open_image(path: str, max_pixels: int) -> Any:
    """Open an image without decoding it, if it is within the pixel limit."""
    try:
        image = Image.open(path, formats=FORMATS)
    except Image.DecompressionBombError as error:
        limit = min(max_pixels, 2 * Image.MAX_IMAGE_PIXELS)
        raise ValueError(f"it has more pixels than the limit of {limit:,} (--max-pixels); shrink it") from error
    except Image.UnidentifiedImageError as error:
        raise ValueError("it is not an image, or is damaged") from error
    try:
        check_pixels((image.height, image.width), max_pixels)
    except ValueError:
        image.close()
        raise
    return image


def decode_frame(image: Any, index: int, path: str, options: ReadOptions, notes: list[str]) -> Array:
    """Return one frame with shape (rows, columns) or (rows, columns, 3)."""
    image.seek(index)
    packing = _packing(image)
    if packing == "LA;16B":
        picture = _unpack_as("RGBA", path, index).view(">u2").astype(np.uint16)
    elif ";16" in packing and packing[-1] in "BLN" and image.mode in ("RGB", "RGBA"):
        # Pillow keeps only the high byte of 16-bit colour. Read in the other byte order, that is the low byte.
        order = packing[-1].replace("N", sys.byteorder[0].upper())
        low = _unpack_as(packing[:-1] + ("L" if order == "B" else "B"), path, index)
        picture = np.asarray(image).astype(np.uint16) << 8 | low
    elif image.format == "PPM" and image.mode == "RGB" and image.tile[0][0] != "raw" and image.tile[0][3][-1] > 255:
        raise ValueError("colour deeper than 8 bits cannot be read from PPM in full; save it as PNG or TIFF")
    else:
        picture = np.asarray(_in_real_colours(image))
    if picture.ndim == 3 and picture.shape[2] != 3:
        picture = flatten(picture, options.background, notes)
    image.load()  # Pillow turns a TIFF as it loads, and then drops the tag
    return upright(picture, image.getexif().get(ORIENTATION, 1))


def _packing(image: Any) -> str:
    """Return Pillow's name for the layout of the pixels in the file."""
    if image.format not in ("PNG", "TIFF") or not image.tile:
        return ""
    arguments = image.tile[0][3]
    return arguments if isinstance(arguments, str) else arguments[0]


def _unpack_as(packing: str, path: str, index: int) -> Array:
    with Image.open(path, formats=FORMATS) as image:
        image.seek(index)
        image.tile = [
            tile._replace(args=packing if isinstance(tile.args, str) else (packing, *tile.args[1:]))
            for tile in image.tile
        ]
        return np.asarray(image)


def _in_real_colours(image: Any) -> Any:
    if image.mode.startswith(("I", "F")) or image.mode in ("LA", "RGBA"):
        return image
    grey = image.mode in ("1", "L")
    if image.mode in ("P", "PA") and not getattr(image, "is_animated", False):
        palette = image.getpalette() or []
        grey = palette[0::3] == palette[1::3] == palette[2::3]
    mode = ("L" if grey else "RGB") + ("A" if image.has_transparency_data else "")
    return image if image.mode == mode else image.convert(mode)
