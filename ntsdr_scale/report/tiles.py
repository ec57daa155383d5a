"""A sample, and its evidence laid over it, as small RGB pictures of floats from 0 to 1."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates, uniform_filter

from ntsdr_scale.arrays import Array, spread_slice
from ntsdr_scale.report.findings.appearance import Kind, resized
from ntsdr_scale.report.findings.examples import Example

TRACE_SHAPE, MAX_TRACES = (72, 216), 6
FOR, AGAINST = np.array([0.93, 0.2, 0.1]), np.array([0.1, 0.42, 0.95])
GAP = 1


@dataclass(frozen=True)
class Painter:
    """Paints all samples on one scale of values, so that they can be compared."""

    kind: Kind
    low: float
    high: float

    @staticmethod
    def suiting(kind: Kind, samples: Array) -> "Painter":
        values = samples[spread_slice(len(samples), 200)].reshape(-1)
        values = values[:: len(values) // 2**20 | 1].astype(np.float64)
        low, high = np.quantile(values, [0.001, 0.999])
        low, high = (low, high) if high > low else (values.min(), values.max())
        return Painter(kind, float(low), float(high if high > low else low + max(1, abs(low))))

    def tiles(self, examples: list[Example]) -> list[Array]:
        """Return a tile an example. They share one scale of evidence."""
        peaks = [np.quantile(np.abs(each.evidence), 0.995) for each in examples if each.evidence is not None]
        strong = float(np.mean(peaks)) if any(peaks) else 1.0
        return [self.tile(each.sample, None if each.evidence is None else each.evidence / strong) for each in examples]

    def tile(self, sample: Array, evidence: Array | None = None) -> Array:
        """``sample`` is (*places, channels). A picture stands above its grey copy, which has the evidence in colour."""
        values = (sample.astype(np.float64) - self.low) / (self.high - self.low)
        if self.kind == "series":
            return _traces(values, evidence)
        values = np.clip(values[..., :3] if values.shape[-1] in (3, 4) else values.mean(-1, keepdims=True), 0, 1)
        if self.kind == "volume":
            centre = _telling_place(values.mean(axis=-1), evidence)
            values, evidence = _slices(values, centre, 1), None if evidence is None else _slices(evidence, centre, 0)
        plain = np.broadcast_to(values, (*values.shape[:2], 3))
        if evidence is None:
            return plain
        gap = np.ones((max(1, len(plain) // 32), *plain.shape[1:]))
        return np.concatenate([plain, gap, _tinted(0.3 + 0.65 * values.mean(axis=2, keepdims=True), evidence)])


def _tinted(grey: Array, evidence: Array) -> Array:
    """The colour keeps some of the grey's light and shade, so that the picture shows through."""
    cover = 0.85 * np.minimum(np.abs(evidence), 1)[..., None] ** 1.3
    colour = np.clip(np.where(evidence[..., None] > 0, FOR, AGAINST) + 0.6 * (grey - 0.65), 0, 1)
    return (1 - cover) * grey + cover * colour


def _telling_place(volume: Array, evidence: Array | None) -> tuple[int, ...]:
    """Return where there is most evidence on something that stands out, or else the middle."""
    if evidence is not None and (interest := np.abs(evidence) * np.abs(volume - np.median(volume))).any():
        return tuple(map(int, np.unravel_index(uniform_filter(interest, 3).argmax(), volume.shape)))
    return tuple(side // 2 for side in volume.shape)


def _slices(volume: Array, centre: tuple[int, ...], blank: float) -> Array:
    """Return the three planes through ``centre``, side by side."""
    planes, height = [volume.take(at, axis) for axis, at in enumerate(centre)], max(volume.shape[:2])
    rest = [(0, 0)] * (volume.ndim - 3)
    padded = [np.pad(each, [(0, height - len(each)), (0, GAP), *rest], constant_values=blank) for each in planes]
    return np.concatenate(padded, axis=1)[:, :-GAP]


def _traces(series: Array, evidence: Array | None) -> Array:
    """Draw some channels of (times, channels) as lines, one below another, over the evidence."""
    (height, width), count = TRACE_SHAPE, min(series.shape[1], MAX_TRACES)
    series = series[:, np.linspace(0, series.shape[1] - 1, count).astype(int)]
    steps = np.linspace(0, len(series) - 1, max(16 * width, len(series)))
    ink = np.zeros(TRACE_SHAPE)
    for index, channel in enumerate(series.T):
        levels = np.clip(map_coordinates(channel, [steps], order=1), 0, 1)
        rows = 2 + (index + 1 - levels) / count * (height - 5)
        ink[rows.round().astype(int), np.linspace(0, width - 1, len(steps)).round().astype(int)] = 1
    ink = np.minimum(1.6 * gaussian_filter(ink, 0.6), 1)[..., None]
    paper = np.full((*TRACE_SHAPE, 3), 0.96)
    return (1 - 0.9 * ink) * (paper if evidence is None else _tinted(paper, 0.7 * resized(evidence, (width,))[None]))
