"""Arithmetic on pictures of any depth: orientation, transparency, grey and size."""

import math
from dataclasses import replace

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.extras import require
from ntsdr_scale.io.ingest.readers.part import Part, ReadOptions
from ntsdr_scale.io.ingest.summary import size_text
from ntsdr_scale.io.ingest.writer import Mode

PLANE: list[Mode] = [{"name": "row"}, {"name": "column"}]
COLOUR: Mode = {"name": "colour", "labels": ["red", "green", "blue"]}
LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601


def check_pixels(shape: tuple[int, ...], limit: int) -> None:
    """Refuse an image by the size in its header, before any of it is decoded."""
    if math.prod(shape) > limit:
        raise ValueError(f"its {size_text(shape)} pixels pass the limit of {limit:,}; shrink it or raise --max-pixels")


def white(dtype: np.dtype) -> float:
    """Return the level of full brightness."""
    return np.iinfo(dtype).max if dtype.kind in "iu" else 1.0


def upright(picture: Array, orientation: int) -> Array:
    """Undo an EXIF orientation (1 to 8) of a picture of shape (rows, columns, ...)."""
    if orientation in (5, 6, 7, 8):
        picture = picture.swapaxes(0, 1)
    return picture[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def flatten(picture: Array, background: str, notes: list[str], *, premultiplied: bool = False) -> Array:
    """Lay a picture of shape (rows, columns, 2 or 4), whose last channel is opacity, on a plain background."""
    colour, alpha, top = picture[..., :-1], picture[..., -1:], white(picture.dtype)
    if alpha.min() < top:
        notes.append(f"Transparent pixels were laid on {background} (--background).")
        opacity = alpha / np.float32(top)
        behind = (1 - opacity) * (top if background == "white" else 0)
        colour = _as_levels((colour if premultiplied else colour * opacity) + behind, picture.dtype)
    return colour[..., 0] if colour.shape[-1] == 1 else colour


def adjust(picture: Array, options: ReadOptions) -> Array:
    """Apply ``gray`` and ``resize`` to a picture of shape (rows, columns) or (rows, columns, channels)."""
    if options.gray and picture.ndim == 3:
        picture = _as_levels(picture @ LUMA, picture.dtype) if picture.shape[2] == 3 else picture[..., 0]
    if options.resize is None or picture.shape[:2] == options.resize:
        return picture
    if picture.ndim == 3:
        return np.stack([_resize(plane, options.resize) for plane in np.moveaxis(picture, 2, 0)], axis=2)
    return _resize(picture, options.resize)


def adjust_part(part: Part, options: ReadOptions) -> Part:
    """Apply ``gray`` and ``resize`` to samples that came from an array."""
    if not (options.gray or options.resize):
        return part
    if len(part.shape) not in (2, 3) or (options.gray and part.shape[2:] not in ((), (1,), (3,))):
        raise ValueError(
            f"its samples are {size_text(part.shape)}, but --resize and --gray need pictures: HxW or HxWx3"
        )
    shape = (options.resize or part.shape[:2]) + (() if options.gray else part.shape[2:])
    blocks = (np.stack([adjust(sample, options) for sample in block]) for block in part.blocks)
    return replace(part, shape=shape, blocks=blocks, modes=part.modes and part.modes[: len(shape)])


def picture_part(frames: list[Array], notes: list[str]) -> Part:
    """Make one sample of a file's adjusted frames."""
    modes = PLANE if frames[0].ndim == 2 else [*PLANE, COLOUR]
    if len(frames) == 1:
        return Part(frames[0].shape, [frames[0][None]], modes, notes=notes)
    if odd := [frame.shape for frame in frames if frame.shape != frames[0].shape]:
        raise ValueError(f"its pages differ: {size_text(frames[0].shape)} and {size_text(odd[0])} (--resize, --gray)")
    return Part((len(frames), *frames[0].shape), [np.stack(frames)[None]], [{"name": "page"}, *modes], notes=notes)


def _resize(plane: Array, size: tuple[int, int]) -> Array:
    """Bilinear, which averages when it shrinks and never overshoots the levels that were there."""
    pillow = require("PIL.Image", "files")
    image = pillow.fromarray(plane if plane.dtype == np.uint8 else plane.astype(np.float32))
    resized = np.asarray(image.resize(size[::-1], pillow.Resampling.BILINEAR))
    return resized if plane.dtype in (np.uint8, np.bool_) else _as_levels(resized, plane.dtype)


def _as_levels(values: Array, dtype: np.dtype) -> Array:
    if dtype.kind in "iu":
        values = np.rint(values, dtype=np.float64).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)
