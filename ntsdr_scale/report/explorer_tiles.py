"""The explorer's thumbnails and evidence, at the best quality that fits into a number of bytes.

Tiles are stacked in strips, which the browser decodes when one is first shown. A strip of images or volumes is a WebP
image. A strip of series holds their values in 8 bits, and the browser draws the lines.
"""

import base64
import io
import json
import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale._runtime.progress import progress_bar
from ntsdr_scale.arrays import Array
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.report.appearance import resized, traced_channels
from ntsdr_scale.report.data import ReportData
from ntsdr_scale.report.drawing import shortened
from ntsdr_scale.report.evidence import random_rows


class Quality(NamedTuple):
    side: int  # maximum pixels a side of an image; a volume's slices have half as many
    webp: int
    n_points: int  # maximum length of a trace


# The first is taken at which every sample has room.
QUALITIES = (
    Quality(96, 85, 512),
    Quality(64, 80, 384),
    Quality(48, 70, 256),
    Quality(32, 65, 192),
    Quality(32, 40, 128),
    Quality(24, 40, 128),
)
MAX_LOSSLESS_PIXELS = 400  # at the best quality; lossy coding blurs the colors of neighboring pixels
N_TRIAL_TILES = 128
STRIP_TILES = 32
WEBP_BLOCK = 8  # tiles start at its multiples, so that they do not bleed into each other
# A sample's evidence takes far longer than its prediction. Large samples, and a pretrained network, get the least.
MIN_EVIDENCE = 300
MAX_EVIDENCE = 3000
MAX_EVIDENCE_VALUES = 2**24
EVIDENCE_BYTES_SHARE = 0.4
N_LISTED_PARTS = 6
MAX_PART_NAME_LENGTH = 60


class Tiles:
    """The dots' thumbnails and evidence, for as many as fit into ``room`` bytes.

    Parameters
    ----------
    data : ReportData
    rows : ndarray of shape (n_dots,)
        Each dot's row in the collection, ascending.
    priority : ndarray of shape (n_dots,)
        The dots, in the order in which they get a tile.
    scores : ndarray of shape (n_dots,)
        For each dot, the column of the model's scores whose evidence is shown.
    room : int
        Maximum number of bytes.

    Attributes
    ----------
    sprites : dict
        For "tile" and "evidence", the strips and their layout.
    indices : dict of ndarray of shape (n_dots,)
        Likewise, each dot's index among those tiles, or -1.
    parts : dict
        Where the evidence is a table, some dots' strongest parts as (name, value).
    notes : list of str
        What is left out.
    """

    def __init__(self, data: ReportData, rows: Array, priority: Array, scores: Array, room: int):
        self._data = data
        self._rows = rows
        self._scores = scores
        self.sprites: dict[str, dict[str, Any]] = {}
        self.indices: dict[str, Array] = {}
        self.parts: dict[int, list[tuple[str, float]]] = {}

        n_dots = len(rows)
        affordable = 0 if data.model.feature_map_.expensive else MAX_EVIDENCE_VALUES // data.samples[0].size
        limit = int(np.clip(affordable, MIN_EVIDENCE, MAX_EVIDENCE))
        n_explained = min(n_dots, limit) if data.evidence.is_available else 0
        if n_explained and not data.evidence.on_sample:
            self.parts = dict(self._strongest_parts(np.sort(priority[:n_explained])))
            room -= len(json.dumps(self.parts))
        self._quality, tile_bytes = self._best_quality(room / (n_dots + n_explained * data.evidence.on_sample))
        if data.evidence.on_sample:
            evidence_room = max(EVIDENCE_BYTES_SHARE * room, room - n_dots * tile_bytes)
            explained = np.sort(priority[: min(n_explained, max(1, int(evidence_room / tile_bytes)))])
            n_explained = self._add("evidence", explained, self._evidence_tiles(explained), evidence_room)
            room -= sum(map(len, self.sprites["evidence"]["strips"]))
        shown = np.sort(priority[: max(1, int(room / tile_bytes))])
        thumbnails = (self._tile(sample, self._quality) for sample in self._samples(shown))
        n_shown = self._add("tile", shown, thumbnails, room)

        counts = {"a thumbnail": n_shown} | ({"evidence": n_explained} if data.evidence.is_available else {})
        lacking = " and ".join(f"{count:,} have {what}" for what, count in counts.items() if count < n_dots)
        self.notes = [f"Only {lacking}; unusual samples, copies and mistakes come first."] if lacking else []
        if not data.evidence.is_available:
            self.notes.append("This model's decomposition gives no evidence.")

    def _best_quality(self, max_bytes: float) -> tuple[Quality, float]:
        """Return the first quality whose tiles take at most ``max_bytes`` each, or else the last, and their bytes."""
        trial = self._data.appearance.channels_last(random_rows(self._data.samples, N_TRIAL_TILES))
        for quality in QUALITIES:
            strip = np.stack([self._tile(sample, quality) for sample in trial])
            n_bytes = sum(len(self._encoded(part, quality)) for part in _strips(strip))
            tile_bytes = 1.1 * n_bytes / len(trial)  # the other samples may take a little more
            if tile_bytes <= max_bytes:
                break
        return quality, tile_bytes

    def _add(self, kind: str, dots: Array, tiles: Iterable[Array], room: float) -> int:
        """Keep the tiles that fit, and return their number."""
        strips = []
        count = 0
        for strip in _strips(tiles):
            height, width = strip.shape[1:3]
            text = self._encoded(strip, self._quality)
            room -= len(text)
            if room < 0:
                break
            strips.append(text)
            count += len(strip)
        layout = {"height": height, "width": width, "step": height + -height % WEBP_BLOCK, "per_strip": STRIP_TILES}
        self.sprites[kind] = layout | {"strips": strips}
        self.indices[kind] = np.full(len(self._rows), -1)
        self.indices[kind][dots[:count]] = np.arange(count)
        return count

    def _tile(self, sample: Array, quality: Quality, evidence: Array | None = None) -> Array:
        """Return uint8: an image (height, width, 3), traces (n_traces, n_points), or their evidence (1, n_points)."""
        appearance = self._data.appearance
        renderer = self._data.renderer
        if appearance.kind != "series":
            side = quality.side if appearance.kind == "image" else quality.side // 2
            scaled = None if evidence is None else _unit_scaled(appearance.downsampled(evidence, side))
            values = renderer.tile(appearance.downsampled(sample, side), scaled, overlay_only=True)
        elif evidence is None:
            values = renderer.scaled(_decimated(sample[:, traced_channels(sample.shape[1])], quality.n_points)).T
        else:
            values = (1 + _unit_scaled(resized(evidence, (min(len(evidence), quality.n_points),)))[None]) / 2
        return np.round(255 * np.clip(values, 0, 1)).astype(np.uint8)

    def _encoded(self, strip: Array, quality: Quality) -> str:
        """Return a stack of tiles in base64."""
        if self._data.appearance.kind == "series":
            return base64.b64encode(strip.tobytes()).decode()
        height, width = strip.shape[1:3]
        padded = np.pad(strip, [(0, 0), (0, -height % WEBP_BLOCK), (0, 0), (0, 0)], "edge")
        is_lossless = quality == QUALITIES[0] and height * width <= MAX_LOSSLESS_PIXELS
        content = io.BytesIO()
        image = require("PIL.Image", "plot").fromarray(np.concatenate(padded))
        image.save(content, "webp", quality=quality.webp, lossless=is_lossless, method=3)
        return base64.b64encode(content.getvalue()).decode()

    def _samples(self, dots: Array) -> Iterator[Array]:
        with progress_bar("Thumbnails", len(dots), shown=self._data.verbose) as advance:
            for rows in self._data.batches(self._rows[dots]):
                advance(len(rows))
                yield from self._data.appearance.channels_last(self._data.samples_at(rows))

    def _explained(self, dots: Array) -> Iterator[tuple[Array, Array]]:
        """Yield each dot's sample and its evidence."""
        data = self._data
        n_scores = len(data.predictor_order)
        if isinstance(data.model, Predictor):
            n_scores = len(data.class_names) or math.prod(data.model.response_shape_)
        with progress_bar("Evidence", len(dots), shown=data.verbose) as advance:
            for some in data.batches(dots):
                samples = data.samples_at(self._rows[some])
                maps = data.evidence.maps(self._rows[some], samples, self._scores[some, None] == np.arange(n_scores))
                for pair in zip(data.appearance.channels_last(samples), maps, strict=True):
                    advance(1)
                    yield pair

    def _evidence_tiles(self, dots: Array) -> Iterator[Array]:
        return (self._tile(sample, self._quality, evidence) for sample, evidence in self._explained(dots))

    def _strongest_parts(self, dots: Array) -> Iterator[tuple[int, list[tuple[str, float]]]]:
        for dot, (_, evidence) in zip(dots.tolist(), self._explained(dots), strict=True):
            first, second = self._data.table_axes(evidence)
            parts = []
            for index in np.argsort(-np.abs(evidence), axis=None)[:N_LISTED_PARTS].tolist():
                row, column = divmod(index, second.length)
                name = first.label(row) + (f", {second.label(column)}" if second.length > 1 else "")
                parts.append((shortened(name, MAX_PART_NAME_LENGTH), float(f"{evidence.flat[index]:.3g}")))
            yield dot, parts


def _strips(tiles: Iterable[Array]) -> Iterator[Array]:
    remaining = iter(tiles)
    while strip := list(islice(remaining, STRIP_TILES)):
        yield np.stack(strip)


def _unit_scaled(evidence: Array) -> Array:
    """Scale one sample's evidence so that nearly all of it lies between -1 and 1."""
    return evidence / (np.quantile(np.abs(evidence), 0.995) or 1)


def _decimated(series: Array, n_points: int) -> Array:
    """Shorten (n_times, n_channels) to each stretch's minimum and maximum. An average would erase spikes."""
    if len(series) <= n_points:
        return series
    starts = np.arange(n_points // 2) * len(series) // (n_points // 2)
    ends = np.append(starts[1:], len(series)) - 1
    extremes = np.stack([np.minimum.reduceat(series, starts), np.maximum.reduceat(series, starts)], axis=1)
    is_falling = (series[starts] > series[ends])[:, None]
    return np.where(is_falling, extremes[:, ::-1], extremes).reshape(n_points, -1)
