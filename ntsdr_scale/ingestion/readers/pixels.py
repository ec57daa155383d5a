"""Arithmetic on pictures of any depth: orientation, transparency, grey and size."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.summary import size_text
from ntsdr_scale.ingestion.writer import Mode

PLANE: list[Mode] = [{"name": "row"}, {"name": "column"}]
COLOUR: Mode = {"name": "colour", "labels": ["red", "green", "blue"]}
BAND: Mode = {"name": "band"}
LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601
MAX_COLOURS = 4
BODY_AXES = {code: name for codes, name in {"LR": "x", "PA": "y", "IS": "z"}.items() for code in codes}


def oriented_modes(codes: Iterable[str]) -> list[Mode]:
    """Describe a scan's axes by where each runs: left, right, posterior, anterior, inferior or superior."""
    return [{"name": BODY_AXES[code], "towards": code} for code in codes]


def is_scan(modes: list[Mode] | None) -> bool:
    """Tell whether the first axes are those of a body."""
    return modes is not None and modes[0].get("towards") in BODY_AXES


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
    if background == "none":
        return picture
    colour, alpha, top = picture[..., :-1], picture[..., -1:], white(picture.dtype)
    if alpha.min() < top:
        notes.append(
            f"Transparent pixels were laid on {background}. If that channel is a band of data: --background none."
        )
        opacity = alpha / np.float32(top)
        behind = (1 - opacity) * (top if background == "white" else 0)
        colour = as_levels((colour if premultiplied else colour * opacity) + behind, picture.dtype)
    return colour[..., 0] if colour.shape[-1] == 1 else colour


def adjust(picture: Array, options: ReadOptions) -> Array:
    """Apply ``gray`` and ``resize`` to a picture of shape (rows, columns) or (rows, columns, channels)."""
    if options.gray and picture.ndim == 3:
        if picture.shape[2] not in (1, 3):
            raise ValueError(f"it has {picture.shape[2]} bands and no colours; leave out --gray")
        picture = as_levels(picture @ LUMA, picture.dtype) if picture.shape[2] == 3 else picture[..., 0]
    if options.resize is None or picture.shape[:2] == options.resize:
        return picture
    if picture.ndim == 3:
        return np.stack([_resize_plane(plane, options.resize) for plane in np.moveaxis(picture, 2, 0)], axis=2)
    return _resize_plane(picture, options.resize)


def adjust_part(part: Part, options: ReadOptions) -> Part:
    """Apply ``gray`` and ``resize`` to samples that came from an array. Their channels stay where they are."""
    if not (options.gray or options.resize):
        return part
    if len(part.shape) not in (2, 3):
        raise ValueError(
            f"its samples are {size_text(part.shape)}, but --gray and --resize HxW need pictures: HxW, HxWxC or CxHxW"
        )
    channel_axis = 0 if _has_channels_first(part) else 2
    plane = [axis for axis in range(3) if axis != channel_axis]
    sizes = dict(enumerate(part.shape)) | dict(zip(plane, options.resize or (), strict=False))
    axes = plane if options.gray else range(len(part.shape))
    if len(part.shape) == 3 and part.shape[channel_axis] > MAX_COLOURS:
        part.notes.append(f"Axis {channel_axis} of a sample, from 0, kept its size. For volumes: --resize HxWxD.")

    def adjusted(sample: Array) -> Array:
        picture = adjust(sample if channel_axis else np.moveaxis(sample, 0, 2), options)
        return picture if channel_axis or options.gray else np.moveaxis(picture, 2, 0)

    blocks = (np.stack([adjusted(sample) for sample in block]) for block in part.blocks)
    modes = part.modes and [part.modes[axis] for axis in axes]
    return replace(part, shape=tuple(sizes[axis] for axis in axes), blocks=blocks, modes=modes)


def resize_block(block: Array, shape: tuple[int, ...]) -> Array:
    """Resize samples (k, ...) to (k, *shape), one axis after another, as a picture is resized."""
    values = block
    for axis, size in enumerate(shape, 1):
        if values.shape[axis] != size:
            lines = np.moveaxis(values, axis, -1).astype(np.float32)
            resized = _resize_plane(lines.reshape(-1, lines.shape[-1]), (lines.size // lines.shape[-1], size))
            values = np.moveaxis(resized.reshape(*lines.shape[:-1], size), -1, axis)
    return block if values is block else _in_dtype(values, block.dtype)


def as_levels(values: Array, dtype: np.dtype) -> Array:
    """Round and clip to what ``dtype`` holds."""
    if dtype.kind in "iu":
        values = np.rint(values, dtype=np.float64).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)


def _has_channels_first(part: Part) -> bool:
    if len(part.shape) != 3 or is_scan(part.modes):
        return False
    first, middle, last = part.shape
    if last <= MAX_COLOURS:
        return first in (1, 3) and last not in (1, 3) and middle <= MAX_COLOURS
    return first <= MAX_COLOURS < middle or first < min(middle, last) / 2 or first != middle == last


def _resize_plane(plane: Array, size: tuple[int, int]) -> Array:
    """Bilinear, which averages when it shrinks and never overshoots the levels that were there."""
    pillow = require("PIL.Image", "files")
    image = pillow.fromarray(plane if plane.dtype == np.uint8 else plane.astype(np.float32))
    return _in_dtype(np.asarray(image.resize(size[::-1], pillow.Resampling.BILINEAR)), plane.dtype)


def _in_dtype(resized: Array, dtype: np.dtype) -> Array:
    return resized if dtype in (resized.dtype, np.bool_) else as_levels(resized, dtype)
