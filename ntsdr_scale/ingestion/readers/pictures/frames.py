"""From the frames of a file to its samples."""

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.pixels import BAND, COLOUR, PLANE, adjust, check_pixels
from ntsdr_scale.ingestion.summary import size_text
from ntsdr_scale.ingestion.writer import Mode

AXIS_NAMES = {"T": "time", "Z": "depth", "C": "channel"}

Axes = list[tuple[str, int]]  # the names and sizes of the axes in front of a frame's rows


def picture_part(picture: Array, options: ReadOptions, notes: list[str]) -> Part:
    """Make one sample of a picture of shape (rows, columns) or (rows, columns, channels)."""
    picture = adjust(picture, options)
    return Part(picture.shape, [picture[None]], _frame_modes(picture), notes=notes)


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
    return PLANE if frame.ndim == 2 else [*PLANE, COLOUR if frame.shape[2] == 3 else BAND]
