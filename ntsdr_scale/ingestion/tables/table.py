"""A label table: where its header is, and which column is which."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

from ntsdr_scale.ingestion.formats import READERS, extension
from ntsdr_scale.ingestion.names import SPLIT_COLUMNS, are_splits
from ntsdr_scale.ingestion.summary import some
from ntsdr_scale.ingestion.tables.cells import Row, text_rows
from ntsdr_scale.ingestion.tables.numbers import zero_or_one
from ntsdr_scale.ingestion.tables.typed import PARQUET_MARK, parquet_rows, workbook_rows

ID_NAME = re.compile(r"(file|image|img|sample|recording|photo|picture)?(id|name|path|file)?s?(?<=..)|fname|index|row")
LABEL_NAMES = ("label", "labels", "class", "classes", "target", "y", "category", "response", "diagnosis")
SUBJECT_NAME = re.compile(r"(subject|subj|sub|participant|patient)(id|name|code|number)?")
HEADER_DEPTH, SAMPLED_ROWS = 30, 200


def fold(name: str) -> str:
    """Spell a column name without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold()) or name


@dataclass(frozen=True)
class Table:
    """Cells as typed. Every row is as wide as the header."""

    path: Path
    header: tuple[str, ...]
    rows: list[Row]
    delimiter: str
    header_line: int  # 0 if the names were made up

    def column(self, index: int) -> list[str]:
        return [cells[index] for _, cells in self.rows]

    def find(self, name: str, flag: str) -> int:
        """Return the column of this name, in any letter case, or of this number from 1."""
        for spell in (str.strip, fold):
            found = [index for index, each in enumerate(self.header) if spell(each) == spell(name)]
            if len(found) > 1 and len({tuple(self.column(index)) for index in found}) > 1:
                numbers = " or ".join(str(index + 1) for index in found)
                raise ValueError(f"{self.path} has several columns {name}. Give {flag} a number: {numbers}.")
            if found:
                return found[0]
        if name.isdecimal() and 1 <= int(name) <= len(self.header):
            return int(name) - 1
        raise ValueError(f"{self.path} has no column {name} ({flag}). Its columns are: {some(self.header, 30)}.")

    def label_columns(self, asked: list[str], taken: Iterable[int | None]) -> list[int]:
        """Return the columns asked for, or else one with a usual name, or else the only one left."""
        if len(asked) == 1 and fold(asked[0]) not in map(fold, self.header):
            asked = asked[0].split(",")
        if asked:
            return [self.find(name, "--label-column") for name in asked]
        left = [index for index in range(len(self.header)) if index not in taken]
        filled = [index for index in left if any(cells[index] for _, cells in self.rows)]
        named = [index for index in filled if self.header[index]] or filled
        usual = [index for index in left if fold(self.header[index]) in LABEL_NAMES]
        if len(found := usual or named) > 1 and not self.is_one_hot(found):
            raise ValueError(
                f"Which column of {self.path} holds the label: {some((self.header[at] for at in found), 30)}? "
                "Name it with --label-column, or name all one-hot columns and add --response classes."
            )
        return found

    def is_one_hot(self, columns: list[int]) -> bool:
        """Tell whether each row marks one of these columns with a 1, and the others with a 0."""
        marks = ([zero_or_one(cells[at]) for at in columns] for _, cells in self.rows)
        return len(columns) > 1 and all(sum(row) == 1 for row in marks)

    def split_column(self, taken: Iterable[int | None]) -> int | None:
        """Return the column that marks splits, by its cells or else by its name."""
        left = [at for at in range(len(self.header)) if at not in taken and fold(self.header[at]) not in LABEL_NAMES]
        cells = {at: set(self.column(at)) - {""} for at in left}
        worded = (at for at in left if 0 < len(cells[at]) < 10 and are_splits(cells[at]))
        named = (at for name in SPLIT_COLUMNS for at in left if fold(self.header[at]) == name)
        return next(chain(worded, named), None)

    def without_header(self) -> "Table":
        """Take the first row as data."""
        names = tuple(f"column {index + 1}" for index in range(len(self.header)))
        return replace(self, header=names, rows=[(self.header_line, self.header), *self.rows], header_line=0)


def read_table(
    data: bytes, path: Path, asked: list[str], sheet: str | None, encoding: str | None, notes: list[str]
) -> Table:
    """Read the bytes of the table at ``path``, whose header should hold the names in ``asked``."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old .xls or a locked workbook. Save it as .xlsx or CSV, with no password.")
    if data.startswith(b"\x1f\x8b"):
        raise ValueError(f"{path} is compressed. Unpack it first.")
    if data.startswith(PARQUET_MARK):
        (_, header), *body = parquet_rows(data, path)
        return Table(path, header, body, "", 1)
    if data.startswith(b"PK\x03\x04"):
        return _below_titles(workbook_rows(data, path, sheet, notes), "", path, asked)
    return _below_titles(*text_rows(data, path, encoding, notes), path, asked)


def _below_titles(rows: list[Row], delimiter: str, path: Path, asked: list[str]) -> Table:
    """Make a table of rows, without the titles above it. The ``delimiter`` of a workbook is ""."""
    if not rows:
        raise ValueError(f"{path} is empty. It needs a header, and a row for each sample.")
    if delimiter == " ":  # R and others leave the first column of such a table unnamed
        width = len(rows[-1][1])
        short = [at for at, (_, cells) in enumerate(rows) if len(cells) != width]
        if short and short[-1] < HEADER_DEPTH and len(header := rows[short[-1]][1]) == width - 1 > 1:
            rows = [(rows[short[-1]][0], ("", *header)), *rows[short[-1] + 1 :]]
    at = _header_row([cells for _, cells in rows[:SAMPLED_ROWS]], {fold(name) for name in asked})
    (header_line, header), body = rows[at], rows[at + 1 :]
    width = len(header) if delimiter else max(len(cells) for _, cells in rows[at:])
    for row, (line, cells) in enumerate(body):
        if len(cells) != width:
            if any(cells[width:]):
                raise ValueError(
                    f"Line {line} of {path} has more cells than the {width} of its header: {some(cells)}. "
                    f"Put a value that contains {delimiter!r} in quotes."
                )
            body[row] = line, (cells + ("",) * width)[:width]
    header = header + ("",) * (width - len(header))
    table = Table(path, header, body, delimiter, header_line)
    if any(extension(cell) in READERS for cell in header):
        return table.without_header()
    if not body:
        raise ValueError(f"{path} has one row only: {some(header)}. It needs a header, and a row for each sample.")
    if any(is_usual(cell) or fold(cell) in map(fold, asked) for cell in header):
        return replace(table, rows=[row for row in body if row[1] != header])  # files joined end to end repeat it
    return table


def is_usual(cell: str) -> bool:
    return fold(cell) in LABEL_NAMES or bool(ID_NAME.fullmatch(fold(cell)))


def _header_row(rows: list[tuple[str, ...]], asked: set[str]) -> int:
    """Skip the titles: the header has the names asked for, or usual names, or is the first row of full width."""
    filled = [sum(map(bool, cells)) for cells in rows]
    width = max(Counter(filled).items(), key=lambda item: item[::-1])[0]
    top = rows[:HEADER_DEPTH]
    wide = [at for at in range(len(top)) if filled[at] >= min(width, 2)]
    for at in wide:
        if asked and asked <= set(map(fold, top[at])):
            return at
    known = [sum(map(is_usual, top[at])) for at in range(len(top))]
    first = next((at for at in wide if filled[at] >= width), 0)
    best = max(wide, key=lambda at: known[at], default=0)
    if known[best] >= 2 or (known[best] and best <= first + 1 and sum(map(bool, known)) == 1):
        return best
    unnamed_index = first > 0 and filled[first - 1] == width - 1 and not top[first - 1][0] and known[first - 1]
    return first - 1 if unnamed_index else first
