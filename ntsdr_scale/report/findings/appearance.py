"""Whether samples are best shown as pictures, volumes or series, and what their axes are called."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.estimators.base import StreamingEstimator
from ntsdr_scale.evaluation.wording import label_texts
from ntsdr_scale.features.protocol import FeatureMap, Shape, Terms

Kind = Literal["picture", "volume", "series"]
MAX_COLOURS = 4
LONGEST_SIDES = {"picture": 112, "volume": 56, "series": 4096}  # as they are shown
SERIES_ASPECT = 3  # an unnamed matrix this much longer than high is taken as (channels, times)


@dataclass(frozen=True, eq=False)
class Axis:
    length: int
    name: str
    labels: list[str] | None = None
    values: Array | None = None  # rising
    unit: str | None = None

    @property
    def places(self) -> Array:
        return np.arange(self.length) if self.values is None else self.values

    def label(self, index: int) -> str:
        return self.labels[index] if self.labels else f"{self.name} {index}"


@dataclass(frozen=True, eq=False)
class Appearance:
    kind: Kind
    axes: tuple[Axis, ...]  # of a sample
    place_axes: tuple[int, ...]  # those that are drawn; the others count as channels

    @property
    def shape(self) -> Shape:
        return tuple(axis.length for axis in self.axes)

    @property
    def place_shape(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.place_axes)

    @property
    def time(self) -> Axis:
        return self.axes[self.place_axes[-1]]

    @property
    def channels(self) -> Axis:
        others = [axis for index, axis in enumerate(self.axes) if index not in self.place_axes]
        return others[0] if len(others) == 1 else Axis(math.prod(axis.length for axis in others), "channel")

    def arranged(self, samples: Array) -> Array:
        """Return (n, *place_shape, n_channels)."""
        whole, places = samples.reshape(len(samples), *self.shape), np.add(self.place_axes, 1)
        return np.moveaxis(whole, places, np.arange(len(places)) + 1).reshape(len(samples), *self.place_shape, -1)

    def shrunk(self, values: Array) -> Array:
        """Average (*place_shape, ...) down to the size at which it is shown."""
        factor = min(1, LONGEST_SIDES[self.kind] / max(self.place_shape))
        return resized(values, tuple(max(1, round(side * factor)) for side in self.place_shape))


def resized(values: Array, shape: Shape) -> Array:
    """Average the first axes down to ``shape``, or repeat their entries."""
    for axis, side in enumerate(shape):
        starts = np.arange(side) * values.shape[axis] // side
        counts = np.maximum(1, np.diff(starts, append=values.shape[axis]))
        sums = np.add.reduceat(values, starts, axis, dtype=np.float64)
        values = sums / counts.reshape(-1, *[1] * (values.ndim - axis - 1))
    return values


def sample_axes(model: StreamingEstimator) -> tuple[Axis, ...]:
    """Return each axis of a sample, with the name and the labels or values that the training store had."""
    shape, stored = model.feature_map_.sample_shape, model.modes_ or []
    stored = stored if shape[: len(stored)] == tuple(model.sample_shape_) else []
    names = ("row", "column") if len(shape) == 2 else [f"entry of mode {mode}" for mode in range(len(shape))]
    axes = []
    for index, length in enumerate(shape):
        about = stored[index] if index < len(stored) else {}
        labels, values = about.get("labels"), about.get("values")
        if values is not None and not (np.asarray(values).dtype.kind in "iuf" and (np.diff(values) > 0).all()):
            labels, values = labels or values, None
        texts, numbers = label_texts(labels) if labels else None, None if values is None else np.asarray(values, float)
        axes.append(Axis(length, str(about.get("name", names[index])), texts, numbers, about.get("unit")))
    return tuple(axes)


def appearance_of(model: StreamingEstimator, dtype: np.dtype) -> Appearance:
    """Go by what the feature map takes the samples for; if it does not say, by their axes' names and lengths."""
    axes = sample_axes(model)
    kind, places = _as_mapped(model.feature_map_) or _as_named(axes) or _as_shaped([a.length for a in axes], dtype)
    if kind == "series" and len(axes) == 2 and [axis.name for axis in axes] == ["row", "column"]:
        names = ("channel", "time") if places == (1,) else ("entry", "channel")
        axes = tuple(Axis(a.length, name, a.labels, a.values, a.unit) for a, name in zip(axes, names, strict=True))
    return Appearance(kind, axes, places)


def _as_mapped(feature_map: FeatureMap[Terms]) -> tuple[Kind, Shape] | None:
    parts, order = feature_map.evidence_axes, len(feature_map.sample_shape)
    along = {mode.name: mode.axis for mode in feature_map.modes if mode.axis is not None}
    if parts == ("row", "column"):
        return "picture", (along.get("row", 0), along.get("column", 1))
    if "slice" in parts:
        return "volume", (0, 1, 2)
    if "time" in parts or "band" in parts:
        return "series", (along.get("time", order - 1),)
    return None


def _as_named(axes: tuple[Axis, ...]) -> tuple[Kind, Shape] | None:
    for index, axis in enumerate(axes):
        if axis.name.casefold() in ("time", "times") and len(axes) <= 3 and axis.length > 1:
            pictured = {"row", "column"} <= {each.name for each in axes}
            return None if pictured else ("series", (index,))
    if len(axes) == 2 and axes[0].labels and not axes[1].labels and axes[1].length > 1:
        return "series", (1,)
    return None


def _as_shaped(shape: list[int], dtype: np.dtype) -> tuple[Kind, Shape]:
    if len(shape) == 2:
        if shape[1] == 1:
            return "series", (0,)
        long = shape[0] == 1 or (shape[1] >= SERIES_ASPECT * shape[0] and dtype != np.uint8)
        return ("series", (1,)) if long else ("picture", (0, 1))
    first = int(shape[0] <= MAX_COLOURS < shape[-1])
    if len(shape) == 3 and (first or shape[2] <= MAX_COLOURS):
        return "picture", (first, first + 1)
    return "volume", (first, first + 1, first + 2)
