"""An interactive, self-contained page for exploring a collection: a map of its samples, with filters and galleries.

This module gathers the data, a column per quantity and a row per dot, and the samples' tiles as JPEG sprite sheets.
``explorer.js`` draws them with Plotly, which the page embeds.
"""

import base64
import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.splits import duplicate_sets
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.evaluation.wording import UNUSUAL_NOVELTY, counted, label_texts
from ntsdr_scale.report import page
from ntsdr_scale.report.data import ReportData
from ntsdr_scale.report.drawing import colors, shortened
from ntsdr_scale.report.evidence import random_rows
from ntsdr_scale.report.outcomes import class_columns
from ntsdr_scale.robust.duplicates import sketch_samples
from ntsdr_scale.robust.stage import fit_robust_filter
from ntsdr_scale.sources.collection import Collection, spread_rows, take_rows

MAX_DOTS = 50_000
MAX_PAGE_BYTES = 24_000_000
MIN_TILE_BYTES = 800_000
MAX_ID_BYTES = 5_000_000
MAX_NAME_LENGTH = 60  # of a class or a group
MAX_PREDICTORS = 16
LARGEST_ERRORS = 0.05  # the share of a regressor's samples that count as its mistakes
TILE_SIDES = 96, 64, 48  # the largest is taken at which every sample has room
N_TRIAL_TILES = 64
SHEET_SIDE = 1024
JPEG_BLOCK = 16  # tiles start at its multiples, so that they do not bleed into each other
# Evidence takes longer than a prediction, and a pretrained network must run again for it.
MAX_EVIDENCE = 3000
MAX_EXPENSIVE_EVIDENCE = 300
EVIDENCE_BYTES_SHARE = 0.4
N_LISTED_PARTS = 6
# The browser fetches nothing. Plotly's WebGL code needs eval.
CONTENT_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data:"
)


@dataclass(frozen=True, eq=False, repr=False)
class ExplorerPage:
    """The page that ``explore`` returns. A notebook shows it as the value of a cell.

    Attributes
    ----------
    html : str
        The whole page.
    n_samples : int
        The number of samples in the collection.
    n_dots : int
        How many of them are on the map.
    notes : list of str
        What the page leaves out, as it says there too.
    """

    html: str
    n_samples: int
    n_dots: int
    notes: list[str]

    def __repr__(self) -> str:
        return f"ExplorerPage(n_samples={self.n_samples}, n_dots={self.n_dots})"

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 900px; border: 0"
        return f'<iframe srcdoc="{escape(self.html)}" sandbox="allow-scripts allow-downloads" style="{style}"></iframe>'


def explorer_page(data: ReportData, title: str, max_dots: int = MAX_DOTS) -> ExplorerPage:
    """Return the page for up to ``max_dots`` samples from all over the collection."""
    plotly = require("plotly.offline", "plot").get_plotlyjs()
    dots = _Dots(data, max_dots)
    content = dots.content()
    script = _resource("explorer.js")
    # The rest of the page is small, and each dot has yet to get its two places in the sprite sheets.
    room = MAX_PAGE_BYTES - len(plotly) - len(_script_json(content).encode()) - 12 * len(dots.rows) - 100_000
    tiles = _Tiles(dots, max(room, MIN_TILE_BYTES))
    content = tiles.added_to(content)
    notes = [*dots.notes, *tiles.notes]

    summary = f"{counted(len(dots.rows), 'dot')}, one per sample."
    if data.cross_fitted:
        summary += " The model was fitted on these samples, so each is placed and predicted out of fold."
    parts = [page.paragraph(" ".join([summary, *notes]))]
    if data.is_training_data and not data.cross_fitted:
        text = "The model was fitted on these samples and they are not drawn out of fold, so the map flatters it."
        parts.append(page.notice(text, "warning"))
    parts += [
        page.Html(_resource("explorer.html")),
        page.Html(f'<script id="data" type="application/json">{_script_json(content)}</script>'),
        page.Html(f"<script>{plotly}</script>\n<script>{script}</script>"),
    ]
    head = f'<meta http-equiv="Content-Security-Policy" content="{CONTENT_POLICY}">\n'
    head += f"<style>\n{_resource('explorer.css')}</style>\n"
    return ExplorerPage(page.page(title, parts, page.Html(head)), len(data.collection), len(dots.rows), notes)


class _Dots:
    """The samples on the map, with a column for each thing that is known of them."""

    def __init__(self, data: ReportData, max_dots: int):
        self.data = data
        self.notes: list[str] = []
        self.columns: dict[str, Array] = {}
        self.classes = list(data.class_names)
        self.groups: list[str] = []
        self.rows, self.ids = self._choose_rows(max_dots)
        if len(self.rows) < len(data.collection):
            self.notes.append(
                f"The map has {len(self.rows):,} of the {len(data.collection):,} samples, drawn at random."
            )
        self.axes = self._coordinates()
        self._add_responses()
        self._add_novelty_and_copies()
        if data.collection.groups is not None:
            self.columns["group"], names = pd.factorize(data.collection.groups.take(self.rows).ravel(), sort=True)
            self.groups = label_texts(names)
        if len(self.axes) == 1:
            self.columns["spread"] = np.random.default_rng(0).random(len(self.rows), np.float32)
        # The page lists the dots in this order, so that no class covers another and a gallery is a fair sample.
        self.order = np.random.default_rng(0).permutation(len(self.rows))

    def content(self) -> dict[str, Any]:
        """Return what the script needs, but for the tiles."""
        to_hex = require("matplotlib.colors", "plot").to_hex
        shown = self.data.predictor_order[:MAX_PREDICTORS]
        return {
            "ids": [self.ids[dot] for dot in self.order],
            "columns": {name: _encoded(column[self.order]) for name, column in self.columns.items()},
            "axes": [_quantized(axis[self.order]) for axis in self.axes],
            "has_embedding": len(self.axes) > len(shown),
            "predictor_names": [f"predictor {index + 1}" for index in shown],
            "classes": [shortened(name, MAX_NAME_LENGTH) for name in self.classes] or None,
            "n_model_classes": len(self.data.class_names),
            "groups": [shortened(name, MAX_NAME_LENGTH) for name in self.groups],
            "palette": list(map(to_hex, colors(20))),
            "ramp": list(map(to_hex, require("matplotlib", "plot").colormaps["viridis"](np.linspace(0, 1, 9)))),
        }

    def by_interest(self) -> Array:
        """Return the dots with the unusual ones, the copies and the mistakes first, and otherwise at random."""
        interest = (self.columns["copy_of"] >= 0) + 2 * self.columns.get("unusual", 0) + self.columns.get("mistake", 0)
        return self.order[np.argsort(-interest[self.order], kind="stable")]

    def _choose_rows(self, max_dots: int) -> tuple[Array, list[str]]:
        collection = self.data.collection
        rows = spread_rows(collection, max_dots, max_dots * collection.X.row_bytes, seed=0)
        ids = self.data.ids_at(rows)
        n_bytes = len(_script_json(ids).encode())
        if n_bytes > MAX_ID_BYTES:  # ids are saved, so they cannot be shortened
            rows = random_rows(rows, max(1, len(rows) * MAX_ID_BYTES // n_bytes))
            ids = self.data.ids_at(rows)
        return rows, ids

    def _coordinates(self) -> Array:
        """Return (n_axes, n_dots): the two of ``embed``, where the model has them, and then the leading predictors."""
        data = self.data
        n_predictors = len(data.predictor_order)
        leading = np.eye(n_predictors)[:, data.predictor_order[:MAX_PREDICTORS]]
        if n_predictors > MAX_PREDICTORS:
            self.notes.append(f"Of {n_predictors:,} predictors, the {MAX_PREDICTORS} that explain most are kept.")
        try:
            projection = data.model.embedding(2).projection
        except ValueError as error:
            self.notes.append(f"There is no embedding. {error}")
            return data.predictors_at(self.rows, lambda block: block @ leading).T
        axes = data.predictors_at(self.rows, lambda block: block @ np.hstack([projection, leading]))
        if projection.shape[1] == 1:  # the second coordinate uses no labels, so it need not be out of fold

            def embedded(part: Collection) -> list[tuple[slice, Array]]:
                return [(slice(0, len(part)), np.asarray(data.model.embed(part, lazy=False)))]

            axes = np.insert(axes, 1, data.applied(embedded, self.rows)[:, 1], axis=1)
        return axes.T

    def _add_responses(self) -> None:
        data = self.data
        columns = self.columns
        y = data.y_at(self.rows)
        if y is not None and data.has_classes:
            self.classes += sorted(set(label_texts(y)) - set(self.classes))
            columns["truth"] = class_columns(y, self.classes)
        elif y is not None:
            columns["truth"] = y[:, 0]
        if not data.has_classes and math.prod(data.model.response_shape_) > 1:
            self.notes.append("Of the responses, the first is shown.")
        if not isinstance(data.model, Predictor):
            return
        if data.has_classes:
            best = data.predictions_at(self.rows, lambda block: np.column_stack([block.argmax(1), block.max(1)]))
            columns["prediction"] = best[:, 0].astype(int)
            columns["confidence"] = np.exp(best[:, 1]).astype(np.float32)
            if y is not None:
                columns["mistake"] = columns["prediction"] != columns["truth"]
        else:
            columns["prediction"] = data.predictions_at(self.rows, lambda block: block[:, 0])
            if y is not None:
                errors = np.abs(columns["prediction"] - columns["truth"])
                columns["mistake"] = errors > np.quantile(errors, 1 - LARGEST_ERRORS)

    def _add_novelty_and_copies(self) -> None:
        data = self.data
        novelties = []
        parts = []
        for rows in data.batches(self.rows):
            part = take_rows(data.collection, rows)
            parts.append(sketch_samples(part.X.array))
            if data.model.can_score_novelty_:
                novelties.append(data.model.novelty(part))
        if novelties:
            self.columns["novelty"] = np.concatenate(novelties).astype(np.float32)
            self.columns["unusual"] = self.columns["novelty"] > UNUSUAL_NOVELTY

        sketches = np.concatenate(parts)
        has_labels = data.has_classes and "truth" in self.columns
        keys = self.columns["truth"] if has_labels else np.zeros(len(sketches), int)
        exact = np.unique(sketches, axis=0, return_inverse=True)[1].ravel()
        standardized = fit_robust_filter(random_rows(sketches, 4000), np.zeros(min(len(keys), 4000), int)).standardise
        sets = duplicate_sets(exact, standardized(sketches), keys, classes=True)
        sets = np.arange(len(keys)) if sets is None else sets.astype(int)
        self.columns["copy_of"] = np.where(np.bincount(sets)[sets] > 1, sets, -1)


class _Tiles:
    """The dots' thumbnails and evidence, for as many as fit into ``room`` bytes."""

    def __init__(self, dots: _Dots, room: int):
        self._dots = dots
        self._data = data = dots.data
        self._sprites: dict[str, dict[str, Any]] = {}
        self._places: dict[str, Array] = {}
        self._parts: dict[int, list[tuple[str, str]]] = {}
        n_dots = len(dots.rows)
        n_explained = min(n_dots, MAX_EXPENSIVE_EVIDENCE if data.model.feature_map_.expensive else MAX_EVIDENCE)
        n_explained *= data.evidence.is_available
        n_tiles = n_dots + n_explained * data.evidence.on_sample
        trial = np.sort(dots.order[:N_TRIAL_TILES])
        for self._side in TILE_SIDES:
            sprites, _ = _sprite_sheets(self._thumbnails(trial), math.inf)
            tile_bytes = 1.1 * sum(map(len, sprites["sheets"])) / len(trial)
            if n_tiles * tile_bytes <= room:
                break

        ranked = dots.by_interest()
        if data.evidence.on_sample:
            evidence_room = max(EVIDENCE_BYTES_SHARE * room, room - n_dots * tile_bytes)
            explained = np.sort(ranked[: min(n_explained, int(evidence_room / tile_bytes))])
            n_explained, n_bytes = self._add("evidence", explained, self._evidence_tiles(explained), evidence_room)
            room -= n_bytes
        elif n_explained:
            self._parts = dict(self._strongest_parts(np.sort(ranked[:n_explained])))
            room -= len(_script_json(self._parts).encode())
        shown = np.sort(ranked[: max(1, int(room / tile_bytes))])
        n_shown, _ = self._add("tile", shown, self._thumbnails(shown), room)

        counts = {"a thumbnail": n_shown, "evidence": n_explained}
        lacking = [f"{count:,} have {what}" for what, count in counts.items() if count < n_dots]
        first = "; unusual samples, copies and mistakes come first." if max(counts.values()) else "."
        self.notes = [f"Only {' and '.join(lacking)}{first}"] if lacking else []

    def added_to(self, content: dict[str, Any]) -> dict[str, Any]:
        order = self._dots.order
        listed_at = np.argsort(order)
        if not isinstance(self._data.model, Predictor):
            aim = "raises the leading predictor", "lowers it"
        elif self._data.has_classes:
            aim = "speaks for the predicted class", "against it"
        else:
            aim = "raises the prediction", "lowers it"
        signs = ("Red", "blue") if self._data.evidence.on_sample else ("A positive part", "a negative one")
        return content | {
            "columns": content["columns"] | {kind: _encoded(at[order]) for kind, at in self._places.items()},
            "sprites": self._sprites,
            "parts": {int(listed_at[dot]): parts for dot, parts in self._parts.items()},
            "evidence_text": f"{signs[0]} {aim[0]}, and {signs[1]} {aim[1]}.",
        }

    def _add(self, kind: str, dots: Array, tiles: Iterable[Array], room: float) -> tuple[int, int]:
        """Keep the tiles that fit, and return their number and their bytes."""
        sprites, count = _sprite_sheets(tiles, room)
        self._sprites[kind] = sprites | {"smooth": self._data.appearance.kind == "series" or sprites["height"] >= 40}
        self._places[kind] = np.full(len(self._dots.rows), -1)
        self._places[kind][dots[:count]] = np.arange(count)
        return count, sum(map(len, sprites["sheets"]))

    def _read(self, dots: Array) -> Iterator[tuple[Array, Array]]:
        for some in self._data.batches(dots):
            yield some, self._data.samples_at(self._dots.rows[some])

    def _downsampled(self, values: Array) -> Array:
        appearance = self._data.appearance
        side = {"image": self._side, "volume": self._side // 2, "series": None}[appearance.kind]
        return appearance.downsampled(values, side)

    def _thumbnails(self, dots: Array) -> Iterator[Array]:
        for _, samples in self._read(dots):
            for sample in self._data.appearance.channels_last(samples):
                yield self._data.renderer.tile(self._downsampled(sample))

    def _maps(self, dots: Array, samples: Array) -> Iterator[Array]:
        """Yield the evidence for the predicted class, the first response or the leading predictor."""
        data = self._data
        if not isinstance(data.model, Predictor):
            weights = np.tile(np.arange(len(data.predictor_order)) == data.predictor_order[0], (len(dots), 1))
        else:
            columns = self._dots.columns["prediction"][dots] if data.has_classes else np.zeros(len(dots), int)
            weights = columns[:, None] == np.arange(len(data.class_names) or math.prod(data.model.response_shape_))
        return data.evidence.maps(samples, weights)

    def _evidence_tiles(self, dots: Array) -> Iterator[Array]:
        for some, samples in self._read(dots):
            arranged = self._data.appearance.channels_last(samples)
            for sample, evidence in zip(arranged, map(self._downsampled, self._maps(some, samples)), strict=True):
                scale = np.quantile(np.abs(evidence), 0.995) or 1
                yield self._data.renderer.tile(self._downsampled(sample), evidence / scale, overlay_only=True)

    def _strongest_parts(self, dots: Array) -> Iterator[tuple[int, list[tuple[str, str]]]]:
        for some, samples in self._read(dots):
            for dot, evidence in zip(some.tolist(), self._maps(some, samples), strict=True):
                first, second = self._data.table_axes(evidence)
                parts = []
                for index in np.argsort(-np.abs(evidence), axis=None)[:N_LISTED_PARTS].tolist():
                    row, column = divmod(index, second.length)
                    name = first.label(row) + (f", {second.label(column)}" if second.length > 1 else "")
                    parts.append((shortened(name, MAX_NAME_LENGTH), f"{evidence.flat[index]:+.3g}"))
                yield dot, parts


def _sprite_sheets(tiles: Iterable[Array], max_bytes: float) -> tuple[dict[str, Any], int]:
    """Pack equal RGB tiles into JPEG sheets, until they take ``max_bytes``. Return those, and the number of tiles."""
    tiles = iter(tiles)
    pending = list(islice(tiles, 1))
    height, width = pending[0].shape[:2]
    cell = [-(-side // JPEG_BLOCK) * JPEG_BLOCK for side in (height, width)]
    down, across = (max(1, SHEET_SIDE // side) for side in cell)
    padding = (0, cell[0] - height), (0, cell[1] - width), (0, 0)
    sheets = []
    count = 0
    while pending := pending + list(islice(tiles, down * across - len(pending))):
        sheet = np.ones((-(-len(pending) // across) * cell[0], across * cell[1], 3), np.float32)
        for index, tile in enumerate(pending):
            top, left = np.multiply(divmod(index, across), cell)
            sheet[top : top + cell[0], left : left + cell[1]] = np.pad(tile, padding, "edge")
        uri = page.image_uri(sheet)
        max_bytes -= len(uri)
        if max_bytes < 0:
            break
        sheets.append(uri)
        count += len(pending)
        pending = []
    layout = {"height": height, "width": width, "cell": cell, "across": across, "per_sheet": down * across}
    return layout | {"sheets": sheets}, count


def _encoded(values: Array) -> dict[str, Any]:
    """Return a column as the script decodes it."""
    if values.dtype.kind == "f":
        code = f"f{values.dtype.itemsize}"
    else:
        code = "i2" if values.max() <= np.iinfo(np.int16).max else "i4"
    return {"type": code, "bytes": base64.b64encode(values.astype("<" + code).tobytes()).decode()}


def _quantized(values: Array) -> dict[str, Any]:
    """Return a coordinate in 16 bits, which no screen can tell from all of them."""
    scale = float(np.abs(values).max()) / np.iinfo(np.int16).max or 1.0
    return _encoded(np.round(values / scale).astype(np.int16)) | {"scale": scale}


def _script_json(value: object) -> str:
    """Return JSON in which no text can end its script element."""
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return text.encode(errors="backslashreplace").decode()  # a file name may hold lone surrogates


def _resource(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")
