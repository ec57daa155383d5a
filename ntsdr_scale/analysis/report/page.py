"""The pieces of a self-contained HTML page. Each takes plain text and escapes it."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from ntsdr_scale.arrays import Array
from ntsdr_scale.extras import require

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a202c; background: #fff; max-width: 960px; margin: 2em auto;
       padding: 0 1em; }
h1 { font-size: 1.6em; margin-bottom: .2em; }
h2 { font-size: 1.2em; margin: 1.8em 0 .4em; padding-top: .8em; border-top: 1px solid #e2e8f0; }
p { color: #4a5568; margin: .4em 0; }
h1, p { overflow-wrap: anywhere; }
img { max-width: 100%; display: block; margin: .6em 0; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; margin: .6em 0; font-variant-numeric: tabular-nums; }
th, td { padding: .2em .8em; text-align: left; border-bottom: 1px solid #edf2f7; max-width: 30em;
         overflow-wrap: break-word; }
th { font-weight: 600; }
.matrix { font-size: .88em; }
.matrix td, .matrix thead th { text-align: center; padding: .3em .55em; }
.matrix th { max-width: 12em; }
.cards { display: flex; flex-wrap: wrap; gap: 1em; margin: .8em 0; }
.cards div { background: #f1f5f9; border-radius: 6px; padding: .6em 1.2em; color: #4a5568; }
.cards b { display: block; font-size: 1.7em; color: #1a202c; }
"""


def page(title: str, parts: Iterable[str]) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{STYLE}</style>\n</head>\n<body>\n<h1>{escape(title)}</h1>\n"
        + "\n".join(parts)
        + "\n</body>\n</html>\n"
    )


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def cards(values: dict[str, str]) -> str:
    boxes = (f"<div><b>{escape(value)}</b>{escape(name)}</div>" for name, value in values.items())
    return f'<div class="cards">{"".join(boxes)}</div>'


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return _table("plain", header, (_cells("td", row) for row in rows))


def matrix(corner: str, row_names: Sequence[str], column_names: Sequence[str], counts: Array) -> str:
    """Return a table of counts, each shaded by its share of the row."""
    rows = []
    for name, row in zip(row_names, counts, strict=True):
        shaded = (
            f'<td style="background: rgba(66, 153, 225, {0.8 * (count / max(1, row.sum())) ** 0.6:.2f})">{count:,}</td>'
            for count in row
        )
        rows.append(_cells("th", [name]) + "".join(shaded))
    return _table("matrix", [corner, *column_names], rows)


def picture(ax: Any, description: str) -> str:
    """Embed the figure as SVG. Its text stays text, so the browser finds a font for every script."""
    content = io.BytesIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": "ntsdr", "svg.image_inline": True}
    with require("matplotlib", "plot").rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        ax.figure.savefig(content, format="svg", dpi=160, metadata={"Date": None})
    encoded = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{encoded}">'


def _cells(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _table(kind: str, header: Sequence[str], rows: Iterable[str]) -> str:
    head, body = _cells("th", header), "\n".join(f"<tr>{row}</tr>" for row in rows)
    return f'<div class="scroll"><table class="{kind}"><thead><tr>{head}</tr></thead>\n{body}</table></div>'
