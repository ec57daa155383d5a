"""Arithmetic on images of any depth: orientation, transparency, gray and size."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.summary import size_text
from ntsdr_scale.ingestion.writer import Mode

PLANE: list[Mode] = [{"name": "row"}, {"name": "column"}]
COLOR: Mode = {"name": "colour", "labels": ["red", "green", "blue"]}
BAND: Mode = {"name": "band"}
LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601
MAX_COLORS = 4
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


def upright(image: Array, orientation: int) -> Array:
    """Undo an EXIF orientation (1 to 8) of an image of shape (rows, columns, ...)."""
    if orientation in (5, 6, 7, 8):
        image = image.swapaxes(0, 1)
    return image[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def flatten(image: Array, background: str, notes: list[str], *, premultiplied: bool = False) -> Array:
    """Lay an image of shape (rows, columns, 2 or 4), whose last channel is opacity, on a plain background."""
    if background == "none":
        return image
    color, alpha, top = image[..., :-1], image[..., -1:], white(image.dtype)
    if alpha.min() < top:
        notes.append(
            f"Transparent pixels were laid on {background}. If that channel is a band of data: --background none."
        )
        opacity = alpha / np.float32(top)
        behind = (1 - opacity) * (top if background == "white" else 0)
        color = as_levels((color if premultiplied else color * opacity) + behind, image.dtype)
    return color[..., 0] if color.shape[-1] == 1 else color


def adjust(image: Array, options: ReadOptions) -> Array:
    """Apply ``gray`` and ``resize`` to an image of shape (rows, columns) or (rows, columns, channels)."""
    if options.gray and image.ndim == 3:
        if image.shape[2] not in (1, 3):
            raise ValueError(f"it has {image.shape[2]} bands and no colors; leave out --gray")
        image = as_levels(image @ LUMA, image.dtype) if image.shape[2] == 3 else image[..., 0]
    if options.resize is None or image.shape[:2] == options.resize:
        return image
    if image.ndim == 3:
        return np.stack([_resize_plane(plane, options.resize) for plane in np.moveaxis(image, 2, 0)], axis=2)
    return _resize_plane(image, options.resize)


def adjust_part(part: Part, options: ReadOptions) -> Part:
    """Apply ``gray`` and ``resize`` to samples that came from an array. Their channels stay where they are."""
    if not (options.gray or options.resize):
        return part
    if len(part.shape) not in (2, 3):
        raise ValueError(
            f"its samples are {size_text(part.shape)}, but --gray and --resize HxW need images: HxW, HxWxC or CxHxW"
        )
    channel_axis = 0 if _has_channels_first(part) else 2
    plane = [axis for axis in range(3) if axis != channel_axis]
    sizes = dict(enumerate(part.shape)) | dict(zip(plane, options.resize or (), strict=False))
    axes = plane if options.gray else range(len(part.shape))
    if len(part.shape) == 3 and part.shape[channel_axis] > MAX_COLORS:
        part.notes.append(f"Axis {channel_axis} of a sample, from 0, kept its size. For volumes: --resize HxWxD.")

    def adjusted(sample: Array) -> Array:
        image = adjust(sample if channel_axis else np.moveaxis(sample, 0, 2), options)
        return image if channel_axis or options.gray else np.moveaxis(image, 2, 0)

    blocks = (np.stack([adjusted(sample) for sample in block]) for block in part.blocks)
    modes = part.modes and [part.modes[axis] for axis in axes]
    return replace(part, shape=tuple(sizes[axis] for axis in axes), blocks=blocks, modes=modes)


def resize_block(block: Array, shape: tuple[int, ...]) -> Array:
    """Resize samples (k, ...) to (k, *shape), one axis after another, as an image is resized."""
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
    if last <= MAX_COLORS:
        return first in (1, 3) and last not in (1, 3) and middle <= MAX_COLORS
    return first <= MAX_COLORS < middle or first < min(middle, last) / 2 or first != middle == last


def _resize_plane(plane: Array, size: tuple[int, int]) -> Array:
    """Bilinear, which averages when it shrinks and never overshoots the levels that were there."""
    pillow = require("PIL.Image", "files")
    image = pillow.fromarray(plane if plane.dtype == np.uint8 else plane.astype(np.float32))
    return _in_dtype(np.asarray(image.resize(size[::-1], pillow.Resampling.BILINEAR)), plane.dtype)


def _in_dtype(resized: Array, dtype: np.dtype) -> Array:
    return resized if dtype in (resized.dtype, np.bool_) else as_levels(resized, dtype)


AXIS_NAMES = {"T": "time", "Z": "depth", "C": "channel"}

Axes = list[tuple[str, int]]  # the names and sizes of the axes in front of a frame's rows


def image_part(image: Array, options: ReadOptions, notes: list[str]) -> Part:
    """Make one sample of an image of shape (rows, columns) or (rows, columns, channels)."""
    image = adjust(image, options)
    return Part(image.shape, [image[None]], _frame_modes(image), notes=notes)


def stack_part(
    lead: Axes, size: tuple[int, int], frames: Iterator[Array], options: ReadOptions, notes: list[str], *, many: bool
) -> Part:
    """Make one sample of frames of this ``size``. If ``many``, or the options say so, the first axis counts samples."""
    if options.sample_axis not in (None, 0):
        raise ValueError("the samples of a stack can only lie on its first axis; use --sample-axis 0")
    if options.like_modes and PLANE[0] in options.like_modes:
        many = len(lead) > options.like_modes.index(PLANE[0])
    count = lead[0][1] if lead and (many or options.sample_axis == 0) else None
    lead = lead[1:] if count else lead
    sizes = tuple(size for _, size in lead)
    check_pixels(sizes + size, options.max_pixels)
    adjusted = (adjust(frame, options) for frame in frames)
    first = next(adjusted)
    pages, shape = enumerate(chain([first], adjusted)), sizes + first.shape

    def next_frame() -> Array:
        index, frame = next(pages)
        if frame.shape != first.shape:
            raise ValueError(
                f"page {index} is {size_text(frame.shape)} and page 0 is {size_text(first.shape)} (--resize, --gray)"
            )
        return frame

    def sample() -> Array:
        return np.stack([next_frame() for _ in range(math.prod(sizes))]).reshape(1, *shape)

    modes = [*({"name": name} for name, _ in lead), *_frame_modes(first)]
    if count is None:
        return Part(shape, [sample()], modes, notes=notes)
    return Part(shape, (sample() for _ in range(count)), modes, range(count), count, notes=notes)


def _frame_modes(frame: Array) -> list[Mode]:
    return PLANE if frame.ndim == 2 else [*PLANE, COLOR if frame.shape[2] == 3 else BAND]
