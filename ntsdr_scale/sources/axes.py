"""The geometry of a sample's axes: matching new samples to the training ones, and warning where they differ."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.exceptions import DataMismatchWarning
from ntsdr_scale.features.protocol import AxisNames
from ntsdr_scale.sample_spec import SECONDS, Axis, is_time
from ntsdr_scale.sources.base import Blocks, Source
from ntsdr_scale.sources.electrodes import match_names

TOLERANCE = 0.05  # voxel sizes, or aspect ratios, that differ by less than this share count as equal
OPPOSITES = [{"L", "R"}, {"P", "A"}, {"I", "S"}, {"lower", "higher"}]
LIKE_MODEL = "Ingest it with like=MODEL (--like MODEL)."

# The names, standard names and units by which the CF conventions and common practice mark the axes of a map.
_DEGREES = {
    "X": re.compile(r"lon|long|longitude|degrees?_?e(ast)?", re.IGNORECASE),
    "Y": re.compile(r"lat|latitude|degrees?_?n(orth)?", re.IGNORECASE),
}
_PROJECTED = {
    "X": re.compile(r"x|rlon|grid_longitude|projection_x_coordinate|easting", re.IGNORECASE),
    "Y": re.compile(r"y|rlat|grid_latitude|projection_y_coordinate|northing", re.IGNORECASE),
}


# Describing axes


def with_axis_names(X: Any) -> tuple[Any, AxisNames | None]:
    """Return the samples of ``mne.Epochs`` or a DataArray with their axes' names, and anything else as it is."""
    module = type(X).__module__.partition(".")[0]
    if module == "mne" and hasattr(X, "drop_log"):
        times = {"name": "time", "values": X.times.tolist(), "unit": "s"}
        return X.get_data(copy=False, verbose="error"), [{"name": "channel", "labels": list(X.ch_names)}, times]
    if module == "xarray" and hasattr(X, "variable") and any(not str(dim).startswith("dim_") for dim in X.dims[1:]):
        return X, [_axis_of(X, dim) for dim in X.dims[1:]]
    return X, None


def samples_first(X: Any, wanted: AxisNames | None) -> Any:
    """Transpose a DataArray that has all the ``wanted`` axes, so that the one other counts the samples."""
    names = [axis.get("name") for axis in wanted or ()]
    dims = getattr(X, "dims", None)
    if names and isinstance(dims, tuple) and len(set(dims) - set(names)) == 1 == len(dims) - len(names):
        return X.transpose(..., *names)
    return X


def _axis_of(X: Any, dim: str) -> Axis:
    axis: Axis = {"name": str(dim)}
    if dim not in X.coords:
        return axis
    values = np.asarray(X[dim])
    unit = X[dim].attrs.get("units")
    if values.dtype.kind in "mM":  # of dates, only the steps say something about a sample
        values = (values if values.dtype.kind == "m" else values - values.min()) / np.timedelta64(1, "s")
        unit = "s"
    if values.dtype.kind not in "iuf":
        return axis | {"labels": list(map(str, values.tolist()))}
    return axis | {"values": values.tolist()} | ({"unit": unit} if isinstance(unit, str) else {})


def coordinate_axis(name: str, values: Array, attributes: Mapping[str, object]) -> Axis:
    """Describe an axis by its coordinates and their CF attributes.

    The result says where the axis runs "towards". That of a map says which "axis" it is, "X" or "Y", and for
    latitudes and longitudes also their "range": the first and the last, in degrees.
    """
    axis: Axis = {"name": name}
    if values.ndim != 1 or values.dtype.kind not in "iuf" or len(values) < 2:
        return axis
    words = [name, *(str(attributes.get(key)) for key in ("standard_name", "units", "axis"))]
    geographic = _map_axis(words, _DEGREES)
    if letter := geographic or _map_axis(words[::-1], _PROJECTED):
        axis["axis"] = letter
    values = values.astype(np.float64)
    if geographic == "X" and not _direction(values):
        values = np.unwrap(values, period=360)
    if direction := _direction(values):
        axis["towards"] = "higher" if direction > 0 else "lower"
        if geographic:
            axis["range"] = values[[0, -1]].round(6).tolist()
    return axis


def is_image(axes: Sequence[Axis]) -> bool:
    """Return whether the axes are named as those of an image file with channels or pages."""
    return len(axes) > 2 and any(axis.get("name") == "row" for axis in axes)


def _map_axis(words: Sequence[str], patterns: Mapping[str, re.Pattern[str]]) -> str | None:
    return next((letter for word in words for letter, pattern in patterns.items() if pattern.fullmatch(word)), None)


def _with_direction(axis: Axis) -> Axis:
    """Give an axis that lists its values the description that a file's axis has."""
    if "values" not in axis or "towards" in axis:
        return axis
    return coordinate_axis(str(axis.get("name")), np.asarray(axis["values"]), {"units": axis.get("unit")})


def _direction(values: Array) -> int:
    steps = np.diff(values)
    return int((steps > 0).all()) - int((steps < 0).all())


# Matching axes and their entries


def match_axes(wanted: Sequence[Axis], found: Sequence[Axis]) -> list[int]:
    """Return the place of each ``wanted`` axis among those ``found``: by name, as an axis of a map, or as they are."""
    order = list(range(len(found)))
    ours, theirs = ([str(axis.get("name")) for axis in axes] for axes in (wanted, found))
    if len(ours) != len(theirs):
        return order
    if len(set(ours)) == len(ours) and set(ours) == set(theirs):
        return [theirs.index(name) for name in ours]
    ours, theirs = (list(map(_map_letter, axes)) for axes in (wanted, found))
    if not all(letters.count(letter) == 1 for letters in (ours, theirs) for letter in "XY"):
        return order
    others = (at for at, letter in enumerate(theirs) if not letter)
    return [theirs.index(letter) if letter else next(others) for letter in ours]


def _map_letter(axis: Axis) -> str:
    words = [str(axis.get("name")), str(axis.get("unit"))]
    return axis.get("axis") or _map_axis(words, _DEGREES) or _map_axis(words, _PROJECTED) or ""


def oriented_entries(found: Axis, wanted: Axis, length: int) -> list[int] | None:
    """Return the order of entries that makes an axis run as ``wanted``, or None if it does.

    Longitudes around the whole globe are also rolled, so that they start at the same meridian.
    """
    found, wanted = _with_direction(found), _with_direction(wanted)
    entries = np.arange(length)
    is_reversed = {found.get("towards"), wanted.get("towards")} in OPPOSITES
    if period := _global_period(found, wanted, length):
        step = (found["range"][1] - found["range"][0]) / (length - 1)
        start = round((wanted["range"][0] - found["range"][0]) / step)
        if start % period != (length - 1 if is_reversed else 0) % period:
            return ((start - entries if is_reversed else start + entries) % period).tolist()
    return entries[::-1].tolist() if is_reversed else None


def _global_period(found: Axis, wanted: Axis, length: int) -> int:
    """Count the distinct longitudes if both axes go round the globe, and else return 0. The last may be the first."""
    if length > 1 and all(axis.get("axis") == "X" and "range" in axis for axis in (found, wanted)):
        spans = [np.ptp(axis["range"]) for axis in (found, wanted)]
        step = spans[0] / (length - 1)
        for period in (length, length - 1):
            if abs(period * step - 360) < step / 4 and abs(spans[0] - spans[1]) < step / 4:
                return period
    return 0


def other_region(found: Axis, wanted: Axis, length: int) -> list[float] | None:
    """Return the least and the greatest latitude or longitude of an axis, if they are not those ``wanted``."""
    found, wanted = _with_direction(found), _with_direction(wanted)
    if "range" not in found or "range" not in wanted or _global_period(found, wanted, length):
        return None
    offsets = (np.sort(found["range"]) - np.sort(wanted["range"]) + 180) % 360 - 180
    return sorted(found["range"]) if np.abs(offsets).max() > np.ptp(wanted["range"]) / length / 2 else None


def match_stains(wanted: Sequence[str], found: Sequence[str]) -> list[int] | None:
    """Return a channel of an image for each one ``wanted``: by name, and the rest in order. None if that is unclear."""
    places = match_names(wanted, found)
    if None in places and len(wanted) != len(found):
        return None
    others = (at for at in range(len(found)) if at not in places)
    return [next(others) if place is None else place for place in places]


def in_order(X: Source, found: AxisNames, wanted: AxisNames) -> Source:
    """Return X with its axes, and the entries of each, as ``wanted``.

    Other channels or times are an error. Another voxel size, other stains or another region are a warning.
    """
    order = match_axes(wanted, found)
    found = [found[at] for at in order]
    lengths = [X.shape[1 + at] for at in order]
    picks: list[list[int] | None] = []
    for theirs, ours, length in zip(found, wanted, lengths, strict=True):
        entries = _entries(theirs, ours, length, X.name, is_image(wanted))
        picks.append(None if entries == list(range(length)) else entries)
    _warn_of_spacing(found, wanted, X.name)
    if order == sorted(order) and not any(picks):
        return X
    rearrange = Rearrangement(tuple(order), tuple(picks))
    return Source(rearrange(X.array), X.name) if X.in_memory else RearrangedSource(X, rearrange)


def _entries(found: Axis, wanted: Axis, length: int, source: str, of_image: bool) -> list[int] | None:
    """Return where the ``wanted`` entries stand on an axis, if the two say enough to tell."""
    if wanted.get("labels") and found.get("labels"):
        ours, theirs = wanted["labels"], found["labels"]
        if of_image and None in match_names(ours, theirs) and (entries := match_stains(ours, theirs)):
            _warn(f"{source} has the channels {', '.join(theirs)}, but the model was fitted on {', '.join(ours)}.")
            return entries
        return _labeled_entries(theirs, wanted, source)
    if "range" in wanted and (region := other_region(found, wanted, length)):
        _warn(
            f"The {found.get('name')} of {source} runs from {range_text(region)}, but that of the training samples "
            f"from {range_text(sorted(wanted['range']))}."
        )
    ours, theirs = (np.asarray(axis.get("values") or ()) for axis in (wanted, found))
    if not (ours.size and theirs.size and {ours.dtype.kind, theirs.dtype.kind} <= set("iuf")):
        return oriented_entries(found, wanted, length)
    if is_time(wanted) and is_time(found):
        ours, theirs = (each * SECONDS.get(axis.get("unit", ""), 1) for each, axis in ((ours, wanted), (theirs, found)))
        _check_times(np.sort(theirs), np.sort(ours), source, "s" if wanted.get("unit") in SECONDS else "")
    elif ours.shape != theirs.shape or not np.allclose(np.sort(ours), np.sort(theirs), rtol=1e-6, atol=0):
        # Other coordinates, as of another tile of a map, tell only which way the axis runs.
        return oriented_entries(found, wanted, length)
    return [int(at) for at in np.argsort(theirs, kind="stable")[np.argsort(np.argsort(ours, kind="stable"))]]


def _labeled_entries(present: Sequence[str], wanted: Axis, source: str) -> list[int]:
    if list(present) == list(wanted["labels"]):
        return list(range(len(present)))
    places = match_names(wanted["labels"], present)
    if None in places:
        raise ValueError(
            f"{source} lacks the {wanted.get('name', 'entry')} {wanted['labels'][places.index(None)]!r}, which the "
            f"model was fitted on. It has {', '.join(map(str, present[:8]))}. Ingest it with the model's names."
        )
    return [place for place in places if place is not None]


def _check_times(found: Array, wanted: Array, source: str, unit: str) -> None:
    """Times may differ by half a step, as where a window was rounded to the nearest sample."""
    step = np.ptp(wanted) / max(1, len(wanted) - 1)
    if found.shape == wanted.shape and np.abs(found - wanted).max() <= 0.51 * step:
        return

    def described(times: Array) -> str:
        rate = f" at {(len(times) - 1) / np.ptp(times):.6g} Hz" if unit and np.ptp(times) else ""
        return f"{len(times)} times from {times[0]:.6g} to {times[-1]:.6g} {unit}".rstrip() + rate

    raise ValueError(
        f"The samples of {source} have {described(found)}, but the model was fitted on {described(wanted)}. "
        "Cut them with the same window and sampling rate: ingest does that with like=MODEL (--like MODEL)."
    )


# Voxel sizes and aspect ratios. A range is [least, greatest], of numbers or of lists with a number for each axis.


def spacing_range(axes: Sequence[Axis]) -> list[list[float]]:
    """Return the range of the voxel sizes, in mm, on those axes that have one."""
    ranges = [axis.get("spacing_range") or [axis.get("spacing")] * 2 for axis in axes]
    return [[each[end] for each in ranges if each[0]] for end in (0, 1)]


def is_within(found: Sequence[Any], wanted: Sequence[Any]) -> bool:
    """Return whether one range of positive values lies inside another, up to ``TOLERANCE``."""
    above = np.multiply(found[0], 1 + TOLERANCE) >= wanted[0]
    below = np.divide(found[1], 1 + TOLERANCE) <= wanted[1]
    return bool(np.all(above & below))


def range_text(ends: Sequence[Any]) -> str:
    """Write a range as "1 to 2.5" or "1x1x2 to 1x1x5", and as one value if its ends agree."""
    return " to ".join(dict.fromkeys("x".join(f"{value:.4g}" for value in np.ravel(end)) for end in ends))


def spacing_text(ends: Sequence[Any]) -> str:
    """Write a range of voxel sizes in the unit that suits it."""
    largest = np.max(ends)
    unit, size = ("µm", 1e-3) if largest < 0.05 else ("mm", 1) if largest < 100 else ("m", 1e3)
    return f"{range_text(np.divide(ends, size).tolist())} {unit}"


def warn_of_proportions(found: Mapping[str, Any], wanted: Mapping[str, Any], source: str) -> None:
    """Warn if the images of a store were distorted otherwise than the training ones, by how each were read."""
    size = found.get("resize") or wanted.get("resize") or []
    if len(size) != 2:
        return
    modes = [reading.get("resize_mode", "stretch") if "resize" in reading else None for reading in (found, wanted)]
    undistorted = [size[1] / size[0]] * 2
    theirs, ours = (
        reading.get("aspect_ratios") if mode == "stretch" else undistorted
        for reading, mode in zip((found, wanted), modes, strict=True)
    )
    if theirs and ours and not is_within(theirs, ours):
        _warn(
            f"The images of {source} were resized from an aspect ratio (width over height) of {range_text(theirs)}, "
            f"but the training images from {range_text(ours)}, so shapes are distorted. {LIKE_MODEL}"
        )
    elif None not in modes and "pad" in modes and modes[0] != modes[1]:
        _warn(
            f"{source} was ingested with resize_mode={modes[0]}, but the training samples with {modes[1]}. {LIKE_MODEL}"
        )


def _warn_of_spacing(found: Sequence[Axis], wanted: Sequence[Axis], source: str) -> None:
    shared = [at for at, pair in enumerate(zip(found, wanted, strict=True)) if len(spacing_range(pair)[0]) == 2]
    theirs, ours = (spacing_range([axes[at] for at in shared]) for axes in (found, wanted))
    if shared and not is_within(theirs, ours):
        _warn(
            f"The voxels of {source} measure {spacing_text(theirs)}, but those of the training samples "
            f"{spacing_text(ours)}, so the results may be wrong. {LIKE_MODEL}"
        )


def _warn(message: str) -> None:
    warnings.warn(message, DataMismatchWarning, stacklevel=4)


# Reading samples in another order


@dataclass(frozen=True)
class Rearrangement:
    """Transposes a block of samples, and then picks entries along its axes."""

    order: tuple[int, ...]  # of the samples' axes
    picks: tuple[list[int] | None, ...]  # for each axis of the result, its entries; None keeps them

    def __call__(self, block: Array) -> Array:
        block = block.transpose(0, *(1 + axis for axis in self.order))
        for axis, picks in enumerate(self.picks, start=1):
            block = block if picks is None else np.take(block, picks, axis=axis)
        return block


class RearrangedSource(Source):
    """Another source with its axes, or their entries, in a new order."""

    def __init__(self, source: Source, rearrange: Rearrangement):
        super().__init__(source, source.name)
        self.shape = (len(source), *rearrange(np.empty((0, *source.shape[1:]), bool)).shape[1:])
        self.chunk_rows, self.chunk_bytes, self.on_workers = source.chunk_rows, source.chunk_bytes, source.on_workers
        self.read_in_pieces, self._rearrange = source.read_in_pieces, rearrange

    def read(self, start: int, stop: int) -> Array:
        return self._rearrange(self.array.read(start, stop))

    def take(self, rows: Array) -> Array:
        return self._rearrange(self.array.take(rows))

    def blocks(self, edges: Sequence[int], read_rows: int, sent: bool = False) -> Blocks:
        from dask.task_spec import Task

        graph, arguments = self.array.blocks(edges, read_rows, sent)
        return graph, [Task(None, self._rearrange, each) for each in arguments]
