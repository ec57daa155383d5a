"""CSV files that are written a block at a time, and in which a user's text stays text."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.evaluation.wording import label_texts

_FORMULA = re.compile(r"[\t\r]|\s*[-=+@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def write_csv(path: Path, header: Iterable[str], blocks: Iterable[Sequence[Array]]) -> None:
    """Each block is the columns of some rows. Objects and text are written as labels, so that 3.0 reads 3."""
    with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.write(",".join(map(csv_cell, header)) + "\n")
        for columns in blocks:
            for rows in row_slices(len(columns[0]), len(columns), values=2**16):
                cells = (_cells(column[rows]) for column in columns)
                file.writelines(",".join(line) + "\n" for line in zip(*cells, strict=True))


def csv_cell(text: str) -> str:
    """Return a CSV field that a spreadsheet shows and does not run: an apostrophe goes before a would-be formula."""
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _cells(column: Array) -> Iterable[str]:
    return map(repr, column.tolist()) if column.dtype.kind in "fiu" else map(csv_cell, label_texts(column))
