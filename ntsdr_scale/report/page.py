"""The pieces of a self-contained HTML page. Each takes plain text and escapes it; ``Html`` is already escaped."""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from importlib.resources import files
from typing import TYPE_CHECKING, Literal, NewType

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.report.drawing import figure_of, new_axes, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ntsdr_scale.report.data import ReportData

Html = NewType("Html", str)
Tone = Literal["plain", "good", "warning"]
HALF_WIDTH = 4.9  # inches
FULL_WIDTH = 10.2
MAX_CELL_LENGTH = 200
MAX_CAPTION_LENGTH = 80
MAX_PNG_PIXELS = 5000  # a larger tile is a JPEG


def resource(name: str) -> str:
    """Return the text of a style sheet, a script or a template in this folder."""
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def page(title: str, parts: Iterable[Html], head: Html | None = None) -> str:
    style = resource("page.css")
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>\n{style}</style>\n{head or ''}</head>\n"
        f"<body>\n<h1>{escape(title)}</h1>\n" + "\n".join(parts) + "\n</body>\n</html>\n"
    )


def heading(text: str) -> Html:
    return _tag("h2", escape(text))


def subheading(text: str, tag: str = "") -> Html:
    return _tag("h3", escape(text) + (" " + _tag("span", escape(tag), "tag") if tag else ""))


def paragraph(text: str) -> Html:
    return _tag("p", _with_code(text))


def notice(text: str, tone: Tone) -> Html:
    return _tag("p", _with_code(text), f"notice {tone}")


def color_key(red: str, blue: str) -> Html:
    return _tag("p", f'<span><i></i>{escape(red)}</span> <span><i class="against"></i>{escape(blue)}</span>', "key")


def collapsed(title: str, parts: Iterable[Html]) -> Html:
    return _tag("details", _tag("summary", escape(title)) + "\n".join(parts))


def cards(contents: Iterable[Sequence[str]], faint: bool = False) -> Html:
    """Each card has a name, a value, and lines of small print."""
    boxes = (
        _tag("div", escape(name) + _tag("b", escape(value)) + _cells("small", notes))
        for name, value, *notes in contents
    )
    return _tag("div", "".join(boxes), "cards faint" if faint else "cards")


def panel(title: str, text: str, content: Html, tag: str = "", wide: bool = False) -> Html:
    return _tag(
        "section", subheading(title, tag) + paragraph(text) + _tag("div", content, "scroll"), "wide" if wide else ""
    )


def plot_panel(
    title: str,
    text: str,
    plot: Callable[..., Axes],
    data: ReportData,
    *,
    height: float = 3.0,
    tag: str = "",
    wide: bool = False,
    **options: object,
) -> Html:
    """Return a panel with what a ``plot_`` function draws of ``data``."""
    ax = plot(data.model, data, ax=new_axes(FULL_WIDTH if wide else HALF_WIDTH, height), **options)
    return panel(title, text, figure(ax, title), tag, wide)


def panels(contents: Iterable[Html]) -> Html:
    """Lay out panels in two columns, or in one on a narrow screen."""
    return _tag("div", "\n".join(contents), "panels")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    return _table("plain", header, (_cells("td", row) for row in rows))


def matrix(corner: str, row_names: Sequence[str], column_names: Sequence[str], counts: Array) -> Html:
    """Return a table of counts, each shaded by its share of the row."""
    rows = []
    for name, row in zip(row_names, counts, strict=True):
        shaded = (
            f'<td style="background: rgba(66, 153, 225, {0.8 * (count / max(1, row.sum())) ** 0.6:.2f})">{count:,}</td>'
            for count in row
        )
        rows.append(_cells("th", [name]) + "".join(shaded))
    return _table("matrix upright" if sum(map(len, column_names)) > 40 else "matrix", [corner, *column_names], rows)


def figure(ax: Axes, description: str) -> Html:
    """Embed the figure as SVG. Its text stays text, so the browser finds a font for every script."""
    content = io.BytesIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": "ntsdr", "svg.image_inline": True}
    with require("matplotlib", "plot").rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure_of(ax).savefig(content, format="svg", dpi=140, metadata={"Date": None})
    return _image(_data_uri(content, "svg+xml"), description, "plot")


def tile(pixels: Array, caption: Sequence[str], smooth: bool) -> Html:
    """Embed RGB values from 0 to 1, above lines of text."""
    lines = [shortened(line, MAX_CAPTION_LENGTH) for line in caption]
    image = _image(_pixels_uri(pixels), ", ".join(lines), "smooth" if smooth else "")
    return _tag("figure", image + _tag("figcaption", _cells("span", lines)))


def gallery(strips: Iterable[tuple[str, Iterable[Html]]], across: int, halves: bool = False) -> Html:
    """Return titled strips of tiles, ``across`` per half of the page. With ``halves``, strips are in two columns."""
    opening = f'<div class="tiles" style="--across: {across}">'
    rows = (_tag("div", f"{_cells('b', [title])}{opening}{''.join(tiles)}</div>", "strip") for title, tiles in strips)
    return _tag("div", "\n".join(rows), "gallery halves" if halves else "gallery")


def _tag(name: str, inner: str, classes: str = "") -> Html:
    opening = f'{name} class="{classes}"' if classes else name
    return Html(f"<{opening}>{inner}</{name}>")


def _with_code(text: str) -> str:
    return re.sub("`([^`]+)`", r"<code>\1</code>", escape(text))


def _pixels_uri(pixels: Array) -> str:
    """Return RGB values from 0 to 1 as a data URI."""
    image = require("PIL.Image", "plot").fromarray(np.round(255 * pixels).astype(np.uint8))
    kind = "png" if image.width * image.height <= MAX_PNG_PIXELS else "jpeg"
    content = io.BytesIO()
    image.save(content, kind, quality=85, optimize=True)
    return _data_uri(content, kind)


def _data_uri(content: io.BytesIO, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content.getvalue()).decode()}"


def _image(uri: str, description: str, classes: str) -> Html:
    return Html(f'<img class="{classes}" alt="{escape(description)}" src="{uri}">')


def _cells(name: str, texts: Iterable[str]) -> str:
    return "".join(_tag(name, escape(shortened(text, MAX_CELL_LENGTH))) for text in texts)


def _table(classes: str, header: Sequence[str], rows: Iterable[str]) -> Html:
    head = _tag("thead", _tag("tr", _cells("th", header)))
    body = "\n".join(_tag("tr", row) for row in rows)
    return _tag("div", _tag("table", f"{head}\n{body}", classes), "scroll")
