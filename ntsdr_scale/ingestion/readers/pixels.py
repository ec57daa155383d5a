"""From decoded pixels to samples: orientation, transparency, missing values, gray, size, and stacks of frames."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.resampling import (
    CUTTING_MODES,
    as_levels,
    resample_image,
    series_axis,
    zoom_factors,
)
from ntsdr_scale.ingestion.summary import size_text
from ntsdr_scale.ingestion.writer import Mode
from ntsdr_scale.sample_spec import MAX_COLOR_CHANNELS, SampleSpec
from ntsdr_scale.sources.coordinates import BODY_AXES

PLANE: list[Mode] = [{"name": "row"}, {"name": "column"}]
COLOR: Mode = {"name": "colour", "labels": ["red", "green", "blue"]}  # the spelling that stores have
BAND: Mode = {"name": "band"}
AXIS_NAMES = {"T": "time", "Z": "depth", "C": "channel"}
LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601
MILLIMETERS = {
    unit: size
    for units, size in {
        "å angstrom": 1e-7,
        "nm nanometer": 1e-6,
        "um µm μm \\u00b5m micron microns micrometer": 1e-3,  # ImageJ escapes the µ
        "mm millimeter": 1.0,
        "cm centimeter": 10.0,
        "m meter": 1e3,
    }.items()
    for unit in units.split()
}

LeadingAxes = list[tuple[str, int]]  # the names and sizes of the axes in front of a frame's rows
AxisFacts = Mapping[str, Mapping[str, Any]]  # by an axis's name: its "spacing", "towards" or "labels"


def oriented_modes(codes: Iterable[str]) -> list[Mode]:
    """Describe a scan's axes by where each runs: left, right, posterior, anterior, inferior or superior."""
    return [{"name": BODY_AXES[code], "towards": code} for code in codes]


def is_scan(modes: list[Mode] | None) -> bool:
    """Return whether the first axes are those of a body, and not the rows and columns of an image."""
    return modes is not None and modes[0].get("towards") in BODY_AXES and modes[0]["name"] != "row"


def axis_named(name: str, modes: list[Mode] | None) -> int | None:
    """Return the number of the axis with this name, if there is one."""
    return next((axis for axis, mode in enumerate(modes or ()) if mode["name"] == name), None)


def spacing_fact(step: Any, unit: object = "mm") -> dict[str, float]:
    """Return a mode's "spacing" in mm, or nothing if a header gives no positive length."""
    try:
        length = float(step) * MILLIMETERS[str(unit).lower()]
    except (KeyError, TypeError, ValueError):
        return {}
    return {"spacing": float(f"{length:.6g}")} if 0 < length < math.inf else {}


def labels_fact(names: Sequence[object]) -> dict[str, list[str]]:
    """Return a mode's "labels", or nothing unless the names tell all its entries apart."""
    labels = [str(name or "").strip() for name in names]
    return {"labels": labels} if labels and all(labels) and len(set(labels)) == len(labels) else {}


def resized_mode(mode: Mode, zoom: float, size: int, new_size: int) -> Mode:
    """Return the description of an axis that has been scaled by ``zoom``, and cropped or padded around its center."""
    if "spacing" in mode:
        return mode | spacing_fact(mode["spacing"] / zoom)
    if "range" in mode and (zoom != 1 or new_size != size):
        first, last = mode["range"]
        half = (last - first) / (size - 1) / zoom * (new_size - 1) / 2
        return mode | {"range": [(first + last) / 2 - half, (first + last) / 2 + half]}
    return mode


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
    row_step = -1 if orientation in (3, 4, 7, 8) else 1
    column_step = -1 if orientation in (2, 3, 6, 7) else 1
    return image[::row_step, ::column_step]


def flatten(image: Array, background: str, notes: list[str], *, premultiplied: bool = False) -> Array:
    """Composite an image of shape (rows, columns, 2 or 4), whose last channel is alpha, on a plain background."""
    if background == "none":
        return image
    color, alpha = image[..., :-1], image[..., -1:]
    top = white(image.dtype)
    if alpha.min() < top:
        notes.append(
            f"Transparent pixels were laid on {background}. If that channel is a band of data: --background none."
        )
        opacity = alpha / np.float32(top)
        behind = (1 - opacity) * (top if background == "white" else 0)
        color = as_levels((color if premultiplied else color * opacity) + behind, image.dtype)
    return color[..., 0] if color.shape[-1] == 1 else color


def filled(image: Array, where: Array, value: float) -> Array:
    """Return a copy with ``value`` at the pixels ``where``. The dtype widens only if it cannot hold the value."""
    with np.errstate(invalid="ignore"):
        fits = image.dtype.kind == "f" or np.float64(value).astype(image.dtype) == value
    result = image.astype(image.dtype if fits else np.promote_types(image.dtype, np.float32))
    result[where] = value
    return result


def mark_missing(image: Array, missing: Array, options: ReadOptions, notes: list[str]) -> Array:
    """Set the ``missing`` pixels to NaN, or to ``fill_nan`` at once, so that resizing does not spread them."""
    if not missing.any():
        return image
    if options.fill_nan is None:
        return filled(image, missing, np.nan)
    notes.append(f"Missing and infinite values were replaced by {options.fill_nan:g}.")
    return filled(image, missing, options.fill_nan)


def plane_zooms(size: Sequence[int], options: ReadOptions) -> list[float]:
    """Return the factors by which ``resize`` scales the rows and the columns of an image of this size."""
    return zoom_factors(size, options.resize or size, options.resize_mode, options.aspect_ratios)


def adjust(image: Array, options: ReadOptions) -> Array:
    """Apply ``gray`` and ``resize`` to an image of shape (rows, columns) or (rows, columns, channels)."""
    if options.gray and image.ndim == 3:
        if image.shape[2] not in (1, 3):
            raise ValueError(f"it has {image.shape[2]} bands and no colors; leave out --gray")
        image = as_levels(image @ LUMA, image.dtype) if image.shape[2] == 3 else image[..., 0]
    if options.resize is None:
        return image
    zooms = plane_zooms(image.shape[:2], options)
    is_unchanged = image.shape[:2] == options.resize and zooms == [1, 1]
    return image if is_unchanged else resample_image(image, zooms, options.resize)


def image_part(image: Array, options: ReadOptions, notes: list[str], size: Sequence[int] = ()) -> Part:
    """Make one sample of an image. ``size`` is that in its file, if it was decoded at a smaller one."""
    settled = _aspect_ratio(size or image.shape, options)
    image = adjust(image, options)
    return Part(image.shape, [image[None]], _frame_modes(image), notes=notes, settled=settled)


def frames_are_samples(lead: LeadingAxes, options: ReadOptions, *, default: bool = False) -> bool:
    """Return whether the first axis of a stack counts samples: by the options, the earlier samples or ``default``."""
    if options.sample_axis not in (None, 0):
        raise ValueError("the samples of a stack can only lie on its first axis; use --sample-axis 0")
    if (row_axis := axis_named("row", options.like_modes)) is not None:
        default = len(lead) > row_axis
    return bool(lead) and (default or options.sample_axis == 0)


def stack_part(
    lead: LeadingAxes,
    size: tuple[int, int],
    frames: Iterator[Array],
    options: ReadOptions,
    notes: list[str],
    facts: AxisFacts,
    *,
    many: bool = False,
) -> Part:
    """Make one sample of frames of this ``size``, or one for each entry of the first axis (default: ``many``)."""
    count = lead[0][1] if frames_are_samples(lead, options, default=many) else None
    lead = lead[1:] if count else lead
    sizes = tuple(length for _, length in lead)
    check_pixels(sizes + size, options.max_pixels)
    if _is_resampled_later(facts.values(), options):
        options = replace(options, resize=None)
    original = next(frames)
    first = adjust(original, options)
    pages = enumerate(chain([first], (adjust(frame, options) for frame in frames)))
    shape = sizes + first.shape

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
    for axis, mode in enumerate(modes):
        fact = facts.get(mode["name"], {})
        if "labels" not in fact or len(fact["labels"]) == shape[axis]:
            modes[axis] = {**mode, **fact}
    for axis, zoom in enumerate(plane_zooms(original.shape[:2], options), len(lead)):
        modes[axis] = resized_mode(modes[axis], zoom, original.shape[axis - len(lead)], shape[axis])
    settled = _aspect_ratio(original.shape, options)
    if count is None:
        return Part(shape, [sample()], modes, notes=notes, settled=settled)
    return Part(shape, (sample() for _ in range(count)), modes, range(count), count, notes=notes, settled=settled)


def adjust_part(part: Part, options: ReadOptions) -> Part:
    """Apply ``gray`` and ``resize`` to samples that came from an array. Their channels stay where they are."""
    if options.resize and (_is_resampled_later(part.modes or (), options) or _is_cut_later(part, options)):
        options = replace(options, resize=None)
    if not (options.gray or options.resize):
        return part
    if len(part.shape) not in (2, 3):
        raise ValueError(
            f"its samples are {size_text(part.shape)}, but --gray and --resize HxW need images: HxW, HxWxC or CxHxW"
        )
    channel_axis = 0 if _has_channels_first(part, options) else 2
    plane = [axis for axis in range(3) if axis != channel_axis]
    size = [part.shape[axis] for axis in plane]
    sizes = dict(enumerate(part.shape)) | dict(zip(plane, options.resize or size, strict=True))
    zooms = dict(zip(plane, plane_zooms(size, options), strict=True))
    axes = plane if options.gray else range(len(part.shape))
    if len(part.shape) == 3 and part.shape[channel_axis] > MAX_COLOR_CHANNELS and not options.like_modes:
        part.notes.append(f"Axis {channel_axis} of a sample, from 0, kept its size. For volumes: --resize HxWxD.")
    settled = _aspect_ratio(size, options)
    if settled and (time := series_axis(part.modes, part.shape)) is not None:
        settled["ranges"]["series length"] = [part.shape[time]] * 2

    def adjusted(sample: Array) -> Array:
        image = adjust(sample if channel_axis else np.moveaxis(sample, 0, 2), options)
        return image if channel_axis or options.gray else np.moveaxis(image, 2, 0)

    return replace(
        part,
        shape=tuple(sizes[axis] for axis in axes),
        blocks=(np.stack([adjusted(sample) for sample in block]) for block in part.blocks),
        modes=part.modes
        and [resized_mode(part.modes[axis], zooms.get(axis, 1), part.shape[axis], sizes[axis]) for axis in axes],
        settled=(part.settled or {}) | (settled or {}),
    )


def _is_resampled_later(modes: Iterable[Mapping[str, Any]], options: ReadOptions) -> bool:
    """A sample is brought to a voxel size only once it has the orientation of the others."""
    return bool(options.spacing or options.match_spacing) and any("spacing" in mode for mode in modes)


def _is_cut_later(part: Part, options: ReadOptions) -> bool:
    """Series are cropped or padded in time, and are not scaled like images."""
    if options.resize_mode not in CUTTING_MODES or options.resize is None or len(part.shape) > 2:
        return False
    if len(part.shape) == 1:
        return True
    time = series_axis(part.modes, part.shape, options.resize)
    if time is None or part.shape[1 - time] == options.resize[1 - time]:
        return time is not None
    part.doubts = [
        *part.doubts,
        f"The samples look like series of {part.shape[1 - time]} channels, but were resized as images. "
        "To cut them in time only, give that number of channels as one of the two sizes of --resize.",
    ]
    return False


def _aspect_ratio(size: Sequence[int], options: ReadOptions) -> dict[str, Any] | None:
    """Return what ``Part.settled`` says of an image that is resized."""
    return {"ranges": {"aspect ratio": [size[1] / size[0]] * 2}} if options.resize else None


def _has_channels_first(part: Part, options: ReadOptions) -> bool:
    if len(part.shape) != 3 or is_scan(part.modes):
        return False
    if options.reading_version > 1:
        return SampleSpec.infer(part.shape, part.modes).channel_axis == 0
    first, middle, last = part.shape
    if last <= MAX_COLOR_CHANNELS:
        return first in (1, 3) and last not in (1, 3) and middle <= MAX_COLOR_CHANNELS
    return first <= MAX_COLOR_CHANNELS < middle or first < min(middle, last) / 2 or first != middle == last


def _frame_modes(frame: Array) -> list[Mode]:
    return PLANE if frame.ndim == 2 else [*PLANE, COLOR if frame.shape[2] == 3 else BAND]
