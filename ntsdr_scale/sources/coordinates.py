"""Comparing the descriptions of two samples' axes: their names, directions, extents, stains and voxel sizes."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.sample_spec import Axis
from ntsdr_scale.sources.electrodes import match_names

TOLERANCE = 0.05  # voxel sizes, or aspect ratios, that differ by less than this share count as equal
WIDE_ASPECT_RANGE = 1.5  # the greatest aspect ratio over the least
BODY_AXES = {code: name for codes, name in {"LR": "x", "PA": "y", "IS": "z"}.items() for code in codes}
OPPOSITES = [{"L", "R"}, {"P", "A"}, {"I", "S"}, {"lower", "higher"}]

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
    return coordinate_axis(_name(axis), np.asarray(axis["values"]), {"units": axis.get("unit")})


def _direction(values: Array) -> int:
    steps = np.diff(values)
    return int((steps > 0).all()) - int((steps < 0).all())


# Matching axes and their entries


def match_axes(wanted: Sequence[Axis], found: Sequence[Axis]) -> list[int]:
    """Return the place of each ``wanted`` axis among those ``found``.

    They are matched as axes of a body, or else by name, or else as axes of a map, or else left as they are.
    """
    order = list(range(len(found)))
    if len(wanted) != len(found):
        return order
    for name_of in (_name_in_body, _name):
        ours, theirs = (list(map(name_of, axes)) for axes in (wanted, found))
        if len(set(ours)) == len(ours) and set(ours) == set(theirs):
            return [theirs.index(name) for name in ours]
    ours, theirs = (list(map(_map_letter, axes)) for axes in (wanted, found))
    if not all(letters.count(letter) == 1 for letters in (ours, theirs) for letter in "XY"):
        return order
    others = (at for at, letter in enumerate(theirs) if not letter)
    return [theirs.index(letter) if letter else next(others) for letter in ours]


def _name(axis: Axis) -> str:
    return str(axis.get("name"))


def _name_in_body(axis: Axis) -> str:
    return BODY_AXES.get(axis.get("towards", ""), _name(axis))


def _map_letter(axis: Axis) -> str:
    words = [_name(axis), str(axis.get("unit"))]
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


def aspects_differ(found: Sequence[float], wanted: Sequence[float]) -> bool:
    """Compare two ranges of aspect ratios. Against a wide one, as of photographs, only the middle is held."""
    if wanted[1] > WIDE_ASPECT_RANGE * wanted[0]:
        found = [math.sqrt(found[0] * found[1])] * 2
    return not is_within(found, wanted)


def range_text(ends: Sequence[Any]) -> str:
    """Write a range as "1 to 2.5" or "1x1x2 to 1x1x5", and as one value if its ends agree."""
    return " to ".join(dict.fromkeys("x".join(f"{value:.4g}" for value in np.ravel(end)) for end in ends))


def spacing_text(ends: Sequence[Any]) -> str:
    """Write a range of voxel sizes in the unit that suits it."""
    largest = np.max(ends)
    unit, size = ("µm", 1e-3) if largest < 0.05 else ("mm", 1) if largest < 100 else ("m", 1e3)
    return f"{range_text(np.divide(ends, size).tolist())} {unit}"
