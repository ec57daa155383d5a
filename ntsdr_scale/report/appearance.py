"""How a sample is shown: its named axes, and small RGB tiles of it with its evidence on top."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates, uniform_filter

from ntsdr_scale.arrays import Array, spread_slice
from ntsdr_scale.estimators.base import StreamingEstimator
from ntsdr_scale.evaluation.wording import label_texts
from ntsdr_scale.features.protocol import Shape
from ntsdr_scale.sample_spec import SampleSpec

TileKind = Literal["image", "volume", "series"]

MAX_TILE_SIDE = {"image": 112, "volume": 56, "series": 4096}
TRACE_SHAPE = (72, 216)  # pixels
MAX_TRACES = 6
POSITIVE_RGB = np.array([0.93, 0.2, 0.1])
NEGATIVE_RGB = np.array([0.1, 0.42, 0.95])


@dataclass(frozen=True, eq=False)
class LabeledAxis:
    """An axis as it is drawn: with a label or an increasing value for each entry, where those are known."""

    length: int
    name: str
    labels: list[str] | None = None
    values: Array | None = None
    unit: str | None = None

    @property
    def positions(self) -> Array:
        return np.arange(self.length) if self.values is None else self.values

    def label(self, index: int) -> str:
        return self.labels[index] if self.labels else f"{self.name} {index}"


@dataclass(frozen=True, eq=False)
class Appearance:
    """What a model's samples are, with the labels of their axes."""

    spec: SampleSpec
    axes: tuple[LabeledAxis, ...]

    @staticmethod
    def of(model: StreamingEstimator, dtype: np.dtype) -> "Appearance":
        spec = model.sample_spec_
        shape = spec.shape
        modes = model.modes_ if model.modes_ and shape[: len(model.modes_)] == tuple(model.sample_shape_) else []
        modes = [*modes, *[{}] * (len(shape) - len(modes))]
        if dtype == np.uint8:  # the model does not keep the dtype, which tells a wide image from a series
            spec = model.feature_map_.interpret(
                SampleSpec.infer(shape, modes, dtype=dtype, sampling_rate=spec.sampling_rate)
            )
        names = ("row", "column") if len(shape) == 2 else [f"entry of mode {mode}" for mode in range(len(shape))]
        axes = list(map(_labeled_axis, shape, names, modes))
        if spec.kind == "series" and [axis.name for axis in axes] == ["row", "column"]:
            names = ("channel", "time") if spec.place_axes == (1,) else ("entry", "channel")
            axes = [replace(axis, name=name) for axis, name in zip(axes, names, strict=True)]
        return Appearance(spec, tuple(axes))

    @property
    def kind(self) -> TileKind:
        """A plain tensor is drawn as a volume."""
        return "volume" if self.spec.kind == "tensor" else self.spec.kind

    @property
    def place_shape(self) -> Shape:
        return tuple(self.spec.shape[axis] for axis in self.spec.place_axes)

    @property
    def time(self) -> LabeledAxis:
        return self.axes[self.spec.place_axes[-1]]

    @property
    def channels(self) -> LabeledAxis:
        others = [axis for index, axis in enumerate(self.axes) if index not in self.spec.place_axes]
        return others[0] if len(others) == 1 else LabeledAxis(math.prod(axis.length for axis in others), "channel")

    def channels_last(self, samples: Array, shape: Shape | None = None) -> Array:
        """Return samples, or pieces of this ``shape`` with the same axes, as (n, *places, n_channels)."""
        places = np.add(self.spec.place_axes, 1)
        samples = samples.reshape(len(samples), *(shape or self.spec.shape))
        samples = np.moveaxis(samples, places, np.arange(len(places)) + 1)
        return samples.reshape(*samples.shape[: len(places) + 1], -1)

    def downsampled(self, values: Array, max_side: int | None = None) -> Array:
        """Average (*place_shape, ...) down to the size of a tile."""
        factor = (max_side or MAX_TILE_SIDE[self.kind]) / max(self.place_shape)
        if factor >= 1:
            return values.astype(np.float64)
        return resized(values, tuple(max(1, round(side * factor)) for side in self.place_shape))


def _labeled_axis(length: int, default_name: str, mode: dict) -> LabeledAxis:
    labels = mode.get("labels")
    values = mode.get("values")
    if values is not None and not (np.asarray(values).dtype.kind in "iuf" and (np.diff(values) > 0).all()):
        labels = labels or values
        values = None
    return LabeledAxis(
        length,
        str(mode.get("name", default_name)),
        label_texts(labels) if labels else None,
        None if values is None else np.asarray(values, float),
        mode.get("unit"),
    )


def resized(values: Array, shape: Shape) -> Array:
    """Average the first axes down to ``shape``, or repeat their entries."""
    for axis, side in enumerate(shape):
        starts = np.arange(side) * values.shape[axis] // side
        counts = np.maximum(1, np.diff(starts, append=values.shape[axis]))
        sums = np.add.reduceat(values, starts, axis, dtype=np.float64)
        values = sums / counts.reshape(-1, *[1] * (values.ndim - axis - 1))
    return values


@dataclass(frozen=True, eq=False)
class Example:
    """A sample that is shown in a gallery."""

    id: str
    caption: list[str]  # lines
    sample: Array  # (*places, n_channels), downsampled
    evidence: Array | None  # (*places); None where the evidence has no place in the sample


@dataclass(frozen=True)
class TileRenderer:
    """Renders samples as RGB floats from 0 to 1, all on one scale of values so that they can be compared."""

    kind: TileKind
    low: float
    high: float

    @staticmethod
    def fit(kind: TileKind, samples: Array) -> "TileRenderer":
        values = samples[spread_slice(len(samples), 200)].reshape(-1)
        values = values[:: len(values) // 2**20 | 1].astype(np.float64)
        low, high = np.quantile(values, [0.001, 0.999])
        if high <= low:
            low, high = values.min(), values.max()
        return TileRenderer(kind, float(low), float(high if high > low else low + max(1, abs(low))))

    def scaled(self, values: Array) -> Array:
        """Map the usual range of the samples' values to 0 to 1."""
        return (values.astype(np.float64) - self.low) / (self.high - self.low)

    def tiles(self, examples: list[Example]) -> list[Array]:
        """Return a tile per example. They share one scale of evidence."""
        peaks = [np.quantile(np.abs(each.evidence), 0.995) for each in examples if each.evidence is not None]
        scale = float(np.mean(peaks)) if any(peaks) else 1.0
        return [self.tile(each.sample, None if each.evidence is None else each.evidence / scale) for each in examples]

    def tile(self, sample: Array, evidence: Array | None = None, overlay_only: bool = False) -> Array:
        """Render (*places, n_channels). With evidence, an image stands above a gray copy that has it in color."""
        values = self.scaled(sample)
        if self.kind == "series":
            return _traces(values, evidence)
        values = np.clip(values[..., :3] if values.shape[-1] in (3, 4) else values.mean(-1, keepdims=True), 0, 1)
        if self.kind == "volume":
            center = _most_informative_voxel(values.mean(axis=-1), evidence)
            values = _slices(values, center, background=1)
            evidence = None if evidence is None else _slices(evidence, center, background=0)
        plain = np.broadcast_to(values, (*values.shape[:2], 3))
        if evidence is None:
            return plain
        overlay = _tinted(0.3 + 0.65 * values.mean(axis=2, keepdims=True), evidence)
        gap = np.ones((max(1, len(plain) // 32), *plain.shape[1:]))
        return overlay if overlay_only else np.concatenate([plain, gap, overlay])


def _tinted(gray: Array, evidence: Array) -> Array:
    """The color keeps some of the gray's contrast, so that the image shows through."""
    opacity = 0.85 * np.minimum(np.abs(evidence), 1)[..., None] ** 1.3
    color = np.clip(np.where(evidence[..., None] > 0, POSITIVE_RGB, NEGATIVE_RGB) + 0.6 * (gray - 0.65), 0, 1)
    return (1 - opacity) * gray + opacity * color


def _most_informative_voxel(volume: Array, evidence: Array | None) -> tuple[int, ...]:
    """Return where strong evidence meets a value that stands out, or else the middle."""
    if evidence is not None:
        interest = np.abs(evidence) * np.abs(volume - np.median(volume))
        if interest.any():
            return tuple(map(int, np.unravel_index(uniform_filter(interest, 3).argmax(), volume.shape)))
    return tuple(side // 2 for side in volume.shape)


def _slices(volume: Array, center: tuple[int, ...], background: float) -> Array:
    """Return the three planes through ``center``, side by side."""
    return side_by_side([volume.take(index, axis) for axis, index in enumerate(center)], background)


def side_by_side(planes: list[Array], background: float) -> Array:
    """Join images of different heights, with a gap of one pixel."""
    height = max(map(len, planes))
    channels = [(0, 0)] * (planes[0].ndim - 2)
    padded = [np.pad(each, [(0, height - len(each)), (0, 1), *channels], constant_values=background) for each in planes]
    return np.concatenate(padded, axis=1)[:, :-1]


def traced_channels(n_channels: int) -> Array:
    """Return the evenly spaced channels that a tile of a series shows."""
    return np.linspace(0, n_channels - 1, min(n_channels, MAX_TRACES)).astype(int)


def _traces(series: Array, evidence: Array | None) -> Array:
    """Draw some channels of (n_times, n_channels) as lines, one below another, over the evidence."""
    height, width = TRACE_SHAPE
    series = series[:, traced_channels(series.shape[1])]
    n_traces = series.shape[1]
    steps = np.linspace(0, len(series) - 1, max(16 * width, len(series)))
    ink = np.zeros(TRACE_SHAPE)
    for index, channel in enumerate(series.T):
        levels = np.clip(map_coordinates(channel, [steps], order=1), 0, 1)
        rows = 2 + (index + 1 - levels) / n_traces * (height - 5)
        ink[rows.round().astype(int), np.linspace(0, width - 1, len(steps)).round().astype(int)] = 1
    ink = np.minimum(1.6 * gaussian_filter(ink, 0.6), 1)[..., None]
    paper = np.full((*TRACE_SHAPE, 3), 0.96)
    return (1 - 0.9 * ink) * (paper if evidence is None else _tinted(paper, 0.7 * resized(evidence, (width,))[None]))
