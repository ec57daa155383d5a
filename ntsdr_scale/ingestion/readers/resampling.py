"""Changing the size of samples: stretching, cropping, padding and resampling.

Each is one operation. Along an axis the sample is scaled by a zoom factor, and then cropped or padded to the new size.
Interpolation is Pillow's bilinear filter, which averages when it shrinks and never overshoots.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.writer import Mode
from ntsdr_scale.sample_spec import SampleSpec

CUTTING_MODES = ("crop", "pad")  # the values of ``resize_mode`` that keep proportions


class _Window(NamedTuple):
    """The interval of an axis that is kept, in its own pixels, and the number of new pixels that it becomes."""

    start: float
    stop: float
    length: int

    @classmethod
    def centered(cls, size: int, zoom: float, new_size: int) -> "_Window":
        count = max(1, round(size * zoom))
        if count <= new_size:
            return cls(0, size, count)
        extent = new_size / zoom
        start = (size - extent) // 2 if zoom == 1 else (size - extent) / 2
        return cls(start, start + extent, new_size)


def zoom_factors(
    shape: Sequence[int], new_shape: Sequence[int], mode: str | None, aspect_ratios: Sequence[float] = ()
) -> list[float]:
    """Return the zoom of each axis that fills ``new_shape`` ("stretch"), covers it ("crop") or fits inside it ("pad").

    An image is cropped or padded to the aspect ratio (width over height) of ``new_shape``. If a range of
    ``aspect_ratios`` is given, it gets the nearest of those, and is then stretched.
    """
    zooms = [new / size for size, new in zip(shape, new_shape, strict=True)]
    if mode not in CUTTING_MODES:
        return zooms
    stretches = [1.0] * len(shape)
    if aspect_ratios and len(shape) == 2:
        nearest = min(max(shape[1] / shape[0], aspect_ratios[0]), aspect_ratios[1])
        stretches[1] = new_shape[1] / new_shape[0] / nearest
    common = (max if mode == "crop" else min)(zoom / stretch for zoom, stretch in zip(zooms, stretches, strict=True))
    return [common * stretch for stretch in stretches]


def resample_image(image: Array, zooms: Sequence[float], size: Sequence[int]) -> Array:
    """Resample an image of shape (rows, columns) or (rows, columns, channels) to ``size`` (rows, columns)."""
    rows, columns = map(_Window.centered, image.shape[:2], zooms, size)
    if image.ndim == 2 or (image.shape[2] == 3 and image.dtype == np.uint8):
        resized = _interpolate(image, rows, columns)
    else:
        resized = np.stack([_interpolate(plane, rows, columns) for plane in np.moveaxis(image, 2, 0)], axis=2)
    return _padded(_in_dtype(resized, image.dtype)[None], (*size, *image.shape[2:]))[0]


def resample(block: Array, zooms: Sequence[float], shape: Sequence[int], time_axes: Collection[int] = ()) -> Array:
    """Resample samples (k, ...) to (k, *shape), one axis after another. Axes beyond ``shape`` stay as they are.

    A sample keeps its center, but along ``time_axes`` it keeps its start.
    """
    values = block
    for axis, (zoom, new_size) in enumerate(zip(zooms, shape, strict=True)):
        size = values.shape[axis + 1]
        window = _Window.centered(size, zoom, new_size)
        if window.stop - window.start == window.length and window.start % 1 == 0:
            start = 0 if axis in time_axes else int(window.start)
            values = values[(slice(None),) * (axis + 1) + (slice(start, start + window.length),)]
            continue
        lines = np.moveaxis(values, axis + 1, -1).astype(np.float32)
        n_lines = lines.size // size
        resized = _interpolate(lines.reshape(n_lines, size), _Window(0, n_lines, n_lines), window)
        values = np.moveaxis(resized.reshape(*lines.shape[:-1], window.length), -1, axis + 1)
    return _padded(_in_dtype(values, block.dtype), (*shape, *block.shape[len(shape) + 1 :]), time_axes)


def series_axis(modes: list[Mode] | None, *shapes: Sequence[int]) -> int | None:
    """Return the time axis if samples of any of these shapes are series, as (channels, times) or (times, channels)."""
    if len(shapes[0]) > 2 or any(mode["name"] == "row" for mode in modes or ()):
        return None
    for shape in shapes:
        if (spec := SampleSpec.infer(shape, modes)).kind == "series":
            return spec.place_axes[0]
        if not modes and len(shape) == 2 and SampleSpec.infer(shape[::-1]).kind == "series":
            return 0
    return None


def as_levels(values: Array, dtype: np.dtype) -> Array:
    """Round and clip ``values`` to what ``dtype`` holds."""
    if dtype.kind in "iu":
        values = np.rint(values, dtype=np.float64).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)


def _interpolate(plane: Array, rows: _Window, columns: _Window) -> Array:
    pillow = require("PIL.Image", "files")
    image = pillow.fromarray(plane if plane.dtype == np.uint8 else plane.astype(np.float32, copy=False))
    box = (columns.start, rows.start, columns.stop, rows.stop)
    return np.asarray(image.resize((columns.length, rows.length), pillow.Resampling.BILINEAR, box))


def _in_dtype(values: Array, dtype: np.dtype) -> Array:
    """An interpolated mask stays fractional."""
    return values if dtype in (values.dtype, np.bool_) else as_levels(values, dtype)


def _padded(block: Array, shape: tuple[int, ...], time_axes: Collection[int] = ()) -> Array:
    """Pad series with zeros, and images with their background: zero, or a lower level such as air in CT."""
    if block.shape[1:] == shape:
        return block
    padded = np.zeros((len(block), *shape), block.dtype)
    if not time_axes and block.dtype.kind in "if":
        padded[...] = np.fmin.reduce(block, axis=tuple(range(1, block.ndim)), keepdims=True, initial=0)
    region = []
    for axis, (size, new_size) in enumerate(zip(block.shape[1:], shape, strict=True)):
        start = 0 if axis in time_axes else (new_size - size) // 2
        region.append(slice(start, start + size))
    padded[:, *region] = block
    return padded
