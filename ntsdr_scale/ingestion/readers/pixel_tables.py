"""CSV, TSV and Parquet tables with a row of numbers for each sample, read a block of rows at a time."""

import io
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.names import natural_key
from ntsdr_scale.ingestion.readers.array_files import open_unzipped
from ntsdr_scale.ingestion.readers.containers import role_flag
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.pixels import adjust_part
from ntsdr_scale.ingestion.summary import size_text, some
from ntsdr_scale.ingestion.tables import (
    ID_NAME,
    PARQUET_MARK,
    Row,
    Table,
    arrow_rows,
    counts_up,
    find_encoding,
    fold,
    is_missing,
    is_number,
    is_usual,
    parse_numbers,
    split_lines,
    tidy,
    value_text,
)

HEAD_BYTES = 1 << 20
HEAD_ROWS = 100
BLOCK_CELLS = 1 << 18
TOTALS = "total", "totals", "grand total", "sum"


def read(path: str, options: ReadOptions) -> Part:
    """Read each row as a sample. Its numbers fill the last axis first, and lie in one column each or all in one."""
    if not (shape := options.sample_shape):
        raise ValueError("a table of pixels needs --sample-shape, as in 28x28; a label table goes after --labels")
    with open(path, "rb") as file:
        is_parquet = file.read(4) == PARQUET_MARK
    notes: list[str] = []
    source = _ParquetTable(path) if is_parquet else _TextTable(path, options, notes)
    table = source.head
    named = {role: [table.find(name, role_flag(role)) for name in names] for role, names in options.columns.items()}
    pixels = _pixel_columns(table, shape, {at for each in named.values() for at in each}, notes)
    named = _usual_columns(table, sorted(set(range(len(table.header))).difference(pixels)), named, options)
    count, texts = source.texts(sorted({at for each in named.values() for at in each}))
    blocks = (_narrowed(each).reshape(-1, *shape) for each in source.numbers(pixels, math.prod(shape)))
    part = Part(shape, blocks, None, range(count), count, notes=notes)
    for role, columns in named.items():
        values = np.array([texts[at] for at in columns], str).T
        part.columns[role] = values[:, 0] if len(columns) == 1 else values
    part.label_names = [table.header[at] for at in named.get("y", ())]
    part.label_source = f"the column {some(part.label_names)}"
    return adjust_part(part, options)


class _TextTable:
    """A CSV or TSV file, of which only the first rows are held, as ``head``."""

    def __init__(self, path: str, options: ReadOptions, notes: list[str]) -> None:
        self.path = Path(path)
        self.decimal = options.decimal
        self.notes = notes
        with open_unzipped(path) as file:
            self.encoding = find_encoding(file.read(HEAD_BYTES), self.path, options.encoding, notes, whole=False)
        with self._rows() as (rows, delimiter):
            first = [(line, tuple(map(tidy, cells))) for line, cells in islice(rows, HEAD_ROWS)]
        self.head = _head_table(self.path, first, delimiter, options)
        start = self.head.header_line or self.head.rows[0][0]
        if titles := sum(line < start for line, _ in first):
            notes.append(f"Rows above line {start} have too few cells, and were left out as titles: {titles}.")
        if _starts_with_units(self.head):
            notes.append(f"Line {self.head.rows[0][0]} holds no number, and was left out as a row of units.")
            self.head = replace(self.head, rows=self.head.rows[1:])

    def texts(self, columns: list[int]) -> tuple[int, dict[int, list[str]]]:
        rows = [[tidy(cells[at]) for at in columns] for _, cells in self._body()]
        return len(rows), {at: [row[place] for row in rows] for place, at in enumerate(columns)}

    def numbers(self, columns: list[int], size: int) -> Iterator[Array]:
        body = self._body()
        while rows := list(islice(body, max(1, BLOCK_CELLS // size))):
            lines = [line for line, _ in rows]
            cells = [
                [row[at] for at in columns] if len(columns) == size else _words(row[columns[0]]) for _, row in rows
            ]
            yield _parsed(cells, lines, size, self.decimal, self.head.delimiter)

    @contextmanager
    def _rows(self) -> Iterator[tuple[Iterator[tuple[int, list[str]]], str]]:
        with io.TextIOWrapper(open_unzipped(self.path), self.encoding, newline="") as lines:
            rows, delimiter = split_lines(lines, self.path)
            yield (row for row in rows if any(map(tidy, row[1]))), delimiter

    def _body(self) -> Iterator[tuple[int, list[str]]]:
        """Leave out a spreadsheet's last row of totals. A word that begins other rows too is a label."""
        last = None
        totals = 0
        for row in self._rows_below_header():
            if last is not None:
                yield last
            last = row
            totals += _is_total(row[1])
        if last is None:
            return
        if totals != 1 or not _is_total(last[1]):
            yield last
        elif (note := f"Line {last[0]} holds totals, and was left out.") not in self.notes:
            self.notes.append(note)

    def _rows_below_header(self) -> Iterator[tuple[int, list[str]]]:
        header = self.head.header
        start = self.head.rows[0][0]
        width = max(at + 1 for at in range(len(header)) if any(self.head.column(at)))
        with self._rows() as (rows, _):
            for line, cells in rows:
                if line < start or all(tidy(cell) == name for cell, name in zip(cells, header, strict=False)):
                    continue
                if len(cells) < width or any(map(tidy, cells[len(header) :])):
                    raise ValueError(f"line {line} has {len(cells):,} cells, and the others have {width:,}")
                yield line, cells + [""] * (len(header) - len(cells))


class _ParquetTable:
    """A Parquet file, with the methods of ``_TextTable``."""

    def __init__(self, path: str) -> None:
        self.file = require("pyarrow.parquet", "files").ParquetFile(path)
        if not self.file.metadata.num_rows:
            raise ValueError("it has no rows")
        (_, header), *rows = arrow_rows(next(self.file.iter_batches(HEAD_ROWS)))
        self.head = Table(Path(path), header, rows, "", 1)

    def texts(self, columns: list[int]) -> tuple[int, dict[int, list[str]]]:
        found = self.file.read([self.file.schema_arrow.names[at] for at in columns]).columns
        texts = {at: list(map(value_text, each.to_pylist())) for at, each in zip(columns, found, strict=True)}
        return self.file.metadata.num_rows, texts

    def numbers(self, columns: list[int], size: int) -> Iterator[Array]:
        done = 0
        for batch in self.file.iter_batches(max(1, 8 * BLOCK_CELLS // size)):
            if len(columns) == size:
                yield np.column_stack([batch.column(at).to_numpy(zero_copy_only=False) for at in columns])
            else:
                cells = [_words(value_text(each)) for each in batch.column(columns[0]).to_pylist()]
                yield _parsed(cells, list(range(done + 2, done + 2 + len(cells))), size, ".", "")
            done += len(batch)


def _head_table(path: Path, rows: list[Row], delimiter: str, options: ReadOptions) -> Table:
    """Skip any titles. The first wide row is the header, unless it holds numbers that do not count the columns."""
    filled = [sum(map(bool, cells)) for _, cells in rows]
    if (start := next((at for at, count in enumerate(filled) if count > 0.6 * max(filled)), None)) is None:
        raise ValueError("it is empty")
    width = max(len(cells) for _, cells in rows[start:])
    (line, header), *body = [(line, cells + ("",) * (width - len(cells))) for line, cells in rows[start:]]
    table = Table(path, header, body, delimiter, line)
    asked = {fold(name) for names in options.columns.values() for name in names if not name.isdecimal()}
    numbers = [word for name in header for word in _words(name) if is_number(word)]
    is_numbering = len(numbers) > 2 and counts_up(numbers)
    named = any(is_usual(name) or fold(name) in asked for name in header if name != "y")
    if len(numbers) > filled[start] / 2 and not (is_numbering or named):
        return table.without_header()
    if not body:
        raise ValueError("it has a header and no rows")
    return table


def _starts_with_units(table: Table) -> bool:
    """Tell a row of units below the header from a sample, which has a number, a label of other rows, or only gaps."""
    first, *others = (cells for _, cells in table.rows)
    if not others or any(is_number(word) for cell in first for word in _words(cell)[:1]):
        return False
    has_units = False
    for cell, below in zip(first, zip(*others, strict=True), strict=True):
        if is_number("".join(_words(below[0])[:1])):
            has_units |= cell == "-" or not is_missing(cell)
        elif not is_missing(cell) and cell in below:
            return False
    return has_units


def _is_total(cells: list[str]) -> bool:
    return tidy(cells[0]).lower() in TOTALS


def _words(cell: str) -> list[str]:
    """Split a cell such as "70 80 82" or "[70, 80, 82]"."""
    return re.sub(r"[\[\]]|,\s", " ", cell).split()


def _parsed(cells: list[list[str]], lines: list[int], size: int, decimal: str | None, delimiter: str) -> Array:
    if odd := [row for row, each in enumerate(cells) if len(each) != size]:
        raise ValueError(f"line {lines[odd[0]]} has {len(cells[odd[0]]):,} numbers, and a sample needs {size:,}")
    if decimal != ",":
        with suppress(ValueError):
            return np.array(cells, float)
    texts = [tidy(cell) for row in cells for cell in row]
    return parse_numbers(texts, decimal, delimiter, lambda at: f"line {lines[at // size]}").reshape(-1, size)


def _narrowed(values: Array) -> Array:
    """Return the numbers in the smallest usual dtype that holds them exactly."""
    for dtype in (np.uint8, np.float32):
        with np.errstate(invalid="ignore", over="ignore"):
            if np.array_equal(narrow := values.astype(dtype), values, equal_nan=True):
                return narrow
    return values


def _pixel_columns(table: Table, shape: tuple[int, ...], taken: set[int], notes: list[str]) -> list[int]:
    """Find the columns of the samples: one that holds them whole, a family such as pixel0, pixel1, or the rest."""
    size = math.prod(shape)
    free = [at for at, name in enumerate(table.header) if at not in taken and name and any(table.column(at))]
    families = defaultdict(list)
    for at in free:
        families[re.sub(r"[-\d.]+", "#", table.header[at])].append(at)
    whole = [[at] for at in free if len(_words(table.rows[0][1][at])) == size > 1]
    if len(whole) == 1:
        return whole[0]
    for columns in families.values():
        if len(columns) == size:
            return _in_numbered_order(table, columns)
    numeric = [at for at in free if _mostly_numbers([cell for cell in table.column(at) if cell])]
    unusual = [at for at in numeric if not is_usual(table.header[at])]
    if len(unusual) == size:
        return _in_numbered_order(table, unusual)
    if not table.header_line and len(unusual) == size + 1:
        varying = [at for at in (unusual[0], unusual[-1]) if len(set(table.column(at))) > 1]
        if len(varying) == 1:  # the corner of an image is background
            notes.append(f"The table has no header, and {table.header[varying[0]]} is not a pixel (--label-column).")
            return [at for at in unusual if at not in varying]
    raise ValueError(
        f"it has {len(unusual):,} columns of numbers, and a sample of {size_text(shape)} needs {size:,}; check "
        "--sample-shape, or name the others with --label-column, --id-column and --group-column, as in --label-column 1"
    )


def _in_numbered_order(table: Table, columns: list[int]) -> list[int]:
    """In a file, pixel10 may precede pixel2. Columns that are not numbered alike stay as they are."""
    numbered = [re.fullmatch(r"(\D*)(\d+)", table.header[at]) for at in columns]
    if len(stems := {each and each[1] for each in numbered}) == 1 and all(stems):
        return sorted(columns, key=lambda at: natural_key(table.header[at]))
    return columns


def _mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(map(is_number, cells)) >= len(cells)


def _usual_columns(
    table: Table, others: list[int], named: dict[str, list[int]], options: ReadOptions
) -> dict[str, list[int]]:
    """Add the columns of splits, labels, subjects and ids that the user did not name."""
    named = dict(named)

    def taken() -> set[int]:
        return set(range(len(table.header))).difference(others).union(*named.values())

    if (split := table.split_column(taken())) is not None:
        named["split"] = [split]
    ids = [at for at in others if at not in taken() and ID_NAME.fullmatch(fold(table.header[at]))]
    if options.wants_labels and "y" not in named:
        unnamed = [at for at in others if not table.header[at]]
        if labels := table.label_columns([], taken().union(ids, unnamed)):
            named["y"] = labels
    if "groups" not in named and (subjects := table.subject_column(taken())) is not None:
        named["subjects"] = [subjects]
    if options.alone and ids and len(set(table.column(ids[0]))) == len(table.rows):
        named.setdefault("ids", ids[:1])
    return named
