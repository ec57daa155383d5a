"""An interactive, self-contained page for exploring a collection: a map of its samples, with filters and galleries.

This module gathers the data, a column per quantity and a row per dot. ``explorer.js`` draws them with Plotly, which
the page embeds.
"""

import base64
import json
import math
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.splits import duplicate_sets
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.evaluation.wording import UNUSUAL_NOVELTY, counted, label_texts
from ntsdr_scale.report import page
from ntsdr_scale.report.appearance import traced_channels
from ntsdr_scale.report.data import ReportData
from ntsdr_scale.report.drawing import shortened
from ntsdr_scale.report.evidence import random_rows
from ntsdr_scale.report.explorer_tiles import Tiles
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
MAX_SCALING_SKETCHES = 4000
LARGEST_ERRORS = 0.05  # the share of a regressor's samples that count as its mistakes
# The browser fetches nothing.
CONTENT_POLICY = "default-src 'none'; script-src 'unsafe-inline' blob:; style-src 'unsafe-inline'; img-src data:"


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
    # The rest of the page is small, and each dot has yet to get the indices of its two tiles.
    room = MAX_PAGE_BYTES - len(plotly) - len(_script_json(content).encode()) - 12 * len(dots.rows) - 100_000
    tiles = Tiles(data, dots.rows, dots.by_interest(), dots.explained_scores(), max(room, MIN_TILE_BYTES))
    content["columns"] |= {kind: _encoded(indices[dots.order]) for kind, indices in tiles.indices.items()}
    listed_at = np.argsort(dots.order).tolist()
    content["parts"] = {listed_at[dot]: parts for dot, parts in tiles.parts.items()}
    notes = [*dots.notes, *tiles.notes]

    parts = [page.paragraph(" ".join([dots.summary(), *notes]))]
    if data.is_training_data and not data.cross_fitted:
        text = "The model was fitted on these samples and they are not drawn out of fold, so the map is optimistic."
        parts.append(page.notice(text, "warning"))
    parts += [
        page.Html(page.resource("explorer.html")),
        page.Html(f'<script id="plotly-source" type="text/plain">{plotly}</script>'),
        page.Html(f"<script>{page.resource('explorer_loader.js')}</script>"),
        page.Html(f'<script id="data" type="application/json">{_script_json(content)}</script>'),
        page.Html(f"<script>{page.resource('explorer.js')}</script>"),
        page.Html(f'<script id="sprites" type="application/json">{_script_json(tiles.sprites)}</script>'),
    ]
    head = f'<meta http-equiv="Content-Security-Policy" content="{CONTENT_POLICY}">\n'
    head += f"<style>\n{page.resource('explorer.css')}</style>\n"
    return ExplorerPage(page.page(title, parts, page.Html(head)), len(data.collection), len(dots.rows), notes)


class _Dots:
    """The samples on the map, with a column for each thing that is known of them."""

    def __init__(self, data: ReportData, max_dots: int):
        self.data = data
        self.notes: list[str] = []
        self.columns: dict[str, Array] = {}
        self.classes = list(data.class_names)
        self.groups: list[str] = []
        self.embedding_titles: list[str] = []  # empty if the model has no embedding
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
        # The page lists the dots in this order, so that no class covers another and a gallery is a fair sample.
        self.order = np.random.default_rng(0).permutation(len(self.rows))

    def summary(self) -> str:
        """Return the page's first sentences."""
        text = f"{counted(len(self.rows), 'dot')}, one per sample."
        if self.data.cross_fitted:
            text += " The model was fitted on these samples, so each is placed and predicted out of fold."
        if "mistake" in self.columns and self.data.has_classes:
            text += f" Accuracy: {1 - self.columns['mistake'].mean():.1%}."
        elif "mistake" in self.columns:
            errors = self.columns["prediction"] - self.columns["truth"]
            text += f" Root mean squared error: {np.sqrt(np.mean(errors**2)):.3g}."
        return text

    def content(self) -> dict[str, Any]:
        """Return what the script needs, but for the tiles."""
        data = self.data
        traces = None
        if data.appearance.kind == "series":
            channels = data.appearance.channels
            traces = [shortened(channels.label(index), 12) for index in traced_channels(channels.length)]
        return {
            "ids": [self.ids[dot] for dot in self.order],
            "has_ids": data.collection.ids is not None,
            "columns": {name: _encoded(column[self.order]) for name, column in self.columns.items()},
            "axes": [_quantized(axis[self.order]) for axis in self.axes],
            "embedding_titles": self.embedding_titles,
            "predictor_names": [f"predictor {index + 1}" for index in data.predictor_order[:MAX_PREDICTORS]],
            "classes": [shortened(name, MAX_NAME_LENGTH) for name in self.classes] or None,
            "n_model_classes": len(data.class_names),
            "groups": [shortened(name, MAX_NAME_LENGTH) for name in self.groups],
            "traces": traces,
        }

    def by_interest(self) -> Array:
        """Return the dots with the unusual ones, the copies and the mistakes first, and otherwise at random."""
        interest = (self.columns["copy_of"] >= 0) + 2 * self.columns.get("unusual", 0)
        interest = interest + self.columns.get("mistake", 0)
        return self.order[np.argsort(-interest[self.order], kind="stable")]

    def explained_scores(self) -> Array:
        """Return whose evidence each dot shows: the predicted class, the first response or the leading predictor."""
        if not isinstance(self.data.model, Predictor):
            return np.full(len(self.rows), self.data.predictor_order[0])
        return self.columns["prediction"] if self.data.has_classes else np.zeros(len(self.rows), int)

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
        self.embedding_titles = ["embedding 1", "embedding 2"]
        if projection.shape[1] == 1:  # the second coordinate uses no labels, so it need not be out of fold
            self.embedding_titles = ["predictor 1", "principal component of the other features"]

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
            novelty = np.concatenate(novelties)
            if data.is_training_data:
                # The model finds its own samples familiar. Held out, each would be about as unusual as it ranks.
                novelty = np.maximum(novelty, (rankdata(novelty, "min") - 1) / len(novelty))
            self.columns["novelty"] = novelty.astype(np.float32)
            self.columns["unusual"] = novelty > UNUSUAL_NOVELTY

        sketches = np.concatenate(parts)
        has_labels = data.has_classes and "truth" in self.columns
        keys = self.columns["truth"] if has_labels else np.zeros(len(sketches), int)
        exact = np.unique(sketches, axis=0, return_inverse=True)[1].ravel()
        some = random_rows(sketches, MAX_SCALING_SKETCHES)
        standardized = fit_robust_filter(some, np.zeros(len(some), int)).standardise(sketches)
        sets = duplicate_sets(exact, standardized, keys, classes=True)
        sets = np.arange(len(keys)) if sets is None else sets.astype(int)
        self.columns["copy_of"] = np.where(np.bincount(sets)[sets] > 1, sets, -1)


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
