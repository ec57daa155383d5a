"""What a sample is: an image, a series, a volume or a plain tensor, and which axis is which.

Ingest, the decompositions and the report all take this from ``SampleSpec.infer``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike

Axis = dict[str, Any]  # an entry of a store's attribute "modes": "name", and "labels", "values", "unit" or "spacing"
SampleKind = Literal["image", "series", "volume", "tensor"]

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}
MAX_COLOR_CHANNELS = 4
MIN_SERIES_ASPECT = 3  # an unnamed matrix that is this much wider than high is taken as (channels, times)


def is_time(axis: Axis) -> bool:
    """Return whether an axis is time, by its name or its unit."""
    return str(axis.get("name")).lower() in ("time", "times") or axis.get("unit") in SECONDS


@dataclass(frozen=True)
class SampleSpec:
    """What one sample of a collection is.

    ``kind`` is the most likely reading. A shape alone often allows several, so ``decomposition="auto"`` scores every
    reading that ``may_be`` leaves open.

    Attributes
    ----------
    shape : tuple of int
        The shape of one sample.
    kind : {"image", "series", "volume", "tensor"}
        What the sample most likely is.
    place_axes : tuple of int
        The rows and columns of an image, the time of a series, or the three axes of a volume or a tensor. The other
        axes count as channels.
    names : tuple of (str or None)
        Each axis's name in lower case, with "time" and "channel" for all their spellings. None where it has no name.
    channel_axis : int or None
        Where the channels are if a sample of three axes is taken as an image. None for other shapes.
    sampling_rate : float or None
        In Hz, where it is known.
    spacing : tuple of float or None
        The step in mm along each of ``place_axes``, where it is known.

    Examples
    --------
    >>> from ntsdr_scale.sample_spec import SampleSpec
    >>> spec = SampleSpec.infer((3, 32, 32))
    >>> spec.kind, spec.place_axes, spec.channel_axis
    ('image', (1, 2), 0)
    """

    shape: tuple[int, ...]
    kind: SampleKind
    place_axes: tuple[int, ...]
    names: tuple[str | None, ...]
    channel_axis: int | None = None
    sampling_rate: float | None = None
    spacing: tuple[float, ...] | None = None

    @staticmethod
    def infer(
        shape: Sequence[int],
        axes: Sequence[Axis] | None = None,
        *,
        channel_axis: str | None = None,
        sampling_rate: float | None = None,
        dtype: DTypeLike | None = None,
    ) -> "SampleSpec":
        """Decide what a sample is: from what the user says, then from its axes' names, then from its shape.

        Parameters
        ----------
        shape : sequence of int
            The shape of one sample.
        axes : sequence of dict, default=None
            Each axis's description, as in a store's attribute "modes". Ignored unless there is one per axis.
        channel_axis : {"first", "last"}, default=None
            The end at which an image has its channels.
        sampling_rate : float, default=None
            In Hz. It takes the place of the rate of the axis's own times.
        dtype : dtype, default=None
            A wide matrix of uint8 is taken as an image, not as a series.

        Returns
        -------
        spec : SampleSpec
        """
        shape = tuple(shape)
        axes = list(axes) if axes and len(axes) == len(shape) else [{} for _ in shape]
        names = list(map(_standard_name, axes))
        if len(shape) == 3 and channel_axis in ("first", "last"):
            names = ["channel", "row", "column"] if channel_axis == "first" else ["row", "column", "channel"]
        channels = _channel_axis(shape, names)
        kind, places = _kind_by_names(shape, axes, names, channels) or _kind_by_shape(shape, dtype)
        time = max((axis for axis, name in enumerate(names) if name == "time"), default=len(shape) - 1)
        rate = sampling_rate or _rate_of_times(axes[time], shape[time])
        steps = [float(axes[axis].get("spacing") or 0) for axis in places]
        return SampleSpec(shape, kind, places, tuple(names), channels, rate, tuple(steps) if all(steps) else None)

    @property
    def time_axis(self) -> int | None:
        """The axis that is known to be time, by its name or unit. Of several it is the last."""
        return max((axis for axis, name in enumerate(self.names) if name == "time"), default=None)

    def may_be(self, kind: SampleKind) -> bool:
        """Return whether the number of axes and their names allow the sample to be of this ``kind``."""
        order, names = len(self.shape), set(self.names)
        if kind == "image":
            return order in (2, 3) and "time" not in names
        if kind == "series":
            return order == 2 and ("time" in names or not names & {"row", "column"})
        if kind == "volume":
            return order == 3 and not names & {"time", "channel"}
        return True

    def with_place_axes(self, place_axes: tuple[int, ...]) -> "SampleSpec":
        """Return the description of the same samples as a series, an image or a volume along these axes."""
        if place_axes == self.place_axes and self.kind != "tensor":
            return self
        kinds: dict[int, SampleKind] = {1: "series", 2: "image", 3: "volume"}
        others = [axis for axis in range(len(self.shape)) if axis not in place_axes]
        channels = others[0] if len(place_axes) == 2 and len(others) == 1 else self.channel_axis
        kind = kinds.get(len(place_axes), "tensor")
        return replace(self, kind=kind, place_axes=place_axes, channel_axis=channels, spacing=None)


def _standard_name(axis: Axis) -> str | None:
    if is_time(axis):
        return "time"
    name = str(axis["name"]).lower() if "name" in axis else None
    return "channel" if name == "channels" else name


def _channel_axis(shape: tuple[int, ...], names: list[str | None]) -> int | None:
    """Go by the names, then by an end with few entries, then by the end that is least like the middle."""
    if len(shape) != 3:
        return None
    if names[1] in ("row", "column"):
        return 2 if names[1] == "column" else 0
    if "channel" in (names[0], names[2]):
        return 0 if names[0] == "channel" else 2
    first, middle, last = shape
    if min(first, last) <= MAX_COLOR_CHANNELS:
        return 0 if first < last else 2
    return 0 if abs(math.log(first / middle)) > abs(math.log(last / middle)) else 2


def _kind_by_names(
    shape: tuple[int, ...], axes: list[Axis], names: list[str | None], channel_axis: int | None
) -> tuple[SampleKind, tuple[int, ...]] | None:
    """A store names the axes of any matrix "row" and "column" by default, so those two alone decide nothing."""
    is_video = {"row", "column"} <= set(names)
    if "time" in names and len(shape) <= 3 and not is_video and shape[names.index("time")] > 1:
        return "series", (names.index("time"),)
    if len(shape) == 2 and axes[0].get("labels") and not axes[1].get("labels") and shape[1] > 1:
        return "series", (1,)
    if channel_axis is not None and names[channel_axis] == "channel":
        return "image", tuple(axis for axis in range(3) if axis != channel_axis)
    return None


def _kind_by_shape(shape: tuple[int, ...], dtype: DTypeLike | None) -> tuple[SampleKind, tuple[int, ...]]:
    if len(shape) == 1 or shape[1:] == (1,):
        return "series", (0,)
    if len(shape) == 2:
        is_wide = shape[1] >= MIN_SERIES_ASPECT * shape[0] and (dtype is None or np.dtype(dtype) != np.uint8)
        return ("series", (1,)) if is_wide or shape[0] == 1 else ("image", (0, 1))
    start = int(shape[0] <= MAX_COLOR_CHANNELS < shape[-1])  # 1 where the channels come first
    if len(shape) == 3 and (start or shape[2] <= MAX_COLOR_CHANNELS):
        return "image", (start, start + 1)
    return "volume" if len(shape) <= 4 else "tensor", (start, start + 1, start + 2)


def _rate_of_times(axis: Axis, length: int) -> float | None:
    """Return the rate of an axis's values, if they are evenly spaced times. Values without a unit are seconds."""
    times = np.asarray(axis.get("values", ()))
    unit = SECONDS.get(axis.get("unit") or "s")
    if times.shape != (length,) or length < 2 or times.dtype.kind not in "iuf" or unit is None:
        return None
    step = (float(times[-1]) - float(times[0])) / (length - 1)
    if not (step > 0 and np.allclose(np.diff(times), step, rtol=0.5, atol=0)):  # the times may have been rounded
        return None
    return float(f"{1 / (step * unit):.6g}")
