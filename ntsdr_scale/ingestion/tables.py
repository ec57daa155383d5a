"""Reading tables as people save them: delimited text, xlsx workbooks and Parquet files. Every cell stays text."""

import codecs
import csv
import datetime
import gzip
import io
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.formats import READERS, extension, reader_of
from ntsdr_scale.ingestion.names import SPLIT_COLUMNS, are_splits
from ntsdr_scale.ingestion.summary import some

if TYPE_CHECKING:
    import pyarrow
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet.worksheet import Worksheet


Row = tuple[int, tuple[str, ...]]  # the line number and the cells

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
DELIMITERS = "\t;,|"
# Delimiters that csv lacks: two spaces or more, as in aligned columns, and the first space, after a file's name.
SPACES = r"\s\s+|\t"
FIRST_SPACE = r"(?<=\S)\s+"
SNIFFED_LINES = 200
MAX_TITLES = 3
MAX_INFLATED_BYTES = 256_000_000  # of a table in a .gz file

_NO_BREAK_SPACES = str.maketrans("\xa0\u2007\u2009\u202f", "    ")
_SENTINEL = "\uffff"
_PADDING = " \t\r\n\xa0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\u2060\ufeff\x1a\0"
# Another code page, read as Western European, shows runs of accents, or symbols and stray capitals inside words.
_MOJIBAKE = re.compile(
    r"[À-ÿ]{4}|\b[À-ÿ]{3}\b|[^\W\d][¡-©«-¯±¶-¸¹»-¿×÷†‡ˆ‰‹›ƒ˜]+[^\W\d]|[a-z][À-ÞŠŒŽŸ]|[^\0-\x7f]{5}|[ƒ¤¦¨¬¯¸ˆ˜\ufffd]|Ã[\x80-¿]"
)

MISSING_WORDS = {"na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "missing", "-", "--", "–", "?", ".", "inf", "-inf"}
_DECORATION = re.compile(r"^[$€£¥]\s*|(?<=^-)[$€£¥]|\s*[%$€£¥]$|(?<=\d)[\s'’](?=\d{3}(?!\d))")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}})(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
PARQUET_MARK = b"PAR1"
ID_NAME = re.compile(r"(file|image|img|sample|recording|photo|picture)?(id|name|path|file)?s?(?<=..)|fname|index|row")
LABEL_NAMES = ("label", "labels", "class", "classes", "target", "y", "category", "response", "diagnosis")
SUBJECT_NAME = re.compile(
    r"(id)?(subject|subj|sub|participant|patient|volunteer|donor)(id|uid|name|code|number|num|no|nr)?"
    r"|(pat|pt|person|animal|mouse|case|lesion|slide)(id|number|no)|mrn"
)
HEADER_DEPTH = 30
SAMPLED_ROWS = 200


def text_rows(data: bytes, path: Path, encoding: str | None, notes: list[str]) -> tuple[list[Row], str]:
    """Return the rows that are not empty, and the delimiter."""
    text = data.decode(find_encoding(data, path, encoding, notes))
    if "\0" in text.rstrip("\0"):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"Line {line} of {path} holds a zero byte, which is not text. Save the table again as CSV.")
    rows, delimiter = split_lines(io.StringIO(text, newline=""), path)
    return [row for line, cells in rows if any((row := (line, tuple(map(tidy, cells))))[1])], delimiter


def split_lines(lines: Iterator[str], path: Path) -> tuple[Iterator[tuple[int, list[str]]], str]:
    """Return each row's line number and untidied cells, read as they are asked for, and the delimiter."""
    head = [next(lines, "").lstrip("\ufeff"), *islice(lines, SNIFFED_LINES - 1)]
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t ]*[\r\n]+', head[0], re.IGNORECASE)
    head[0] = "\n" if declared else head[0]

    def rows() -> Iterator[tuple[int, list[str]]]:
        pending = None
        for row in _cells(chain(head, lines, ["\n", _SENTINEL]), delimiter, path):
            if pending:
                yield pending
            pending = row
        if pending and pending[1] != [_SENTINEL]:
            raise ValueError(f"Line {pending[0]} of {path} opens a quote that is never closed. Close or remove it.")

    delimiter = declared[1] if declared else _sniff(head, path)
    return rows(), delimiter


def tidy(cell: str) -> str:
    cell = cell.strip(_PADDING)
    if cell.startswith('="') and cell.endswith('"'):  # how exports shield 007 from Excel
        cell = cell[2:-1]
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell)


def plain_spaces(text: str) -> str:
    """Replace no-break and thin spaces, which look like any other, by ordinary ones."""
    return text if text.isascii() else text.translate(_NO_BREAK_SPACES)


def _cells(lines: Iterable[str], delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    if delimiter in (SPACES, FIRST_SPACE):
        yield from enumerate(
            (re.split(delimiter, line.strip(), maxsplit=delimiter == FIRST_SPACE) for line in lines), 1
        )
        return
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path} is not a table ({error}). Look for an unclosed quote, or save it as CSV.") from error


def _sniff(head: list[str], path: Path) -> str:
    """Return the delimiter that cuts the most lines into equally many cells."""
    if re.fullmatch(r"\s*[^\W\d][^,;\t\r\n]*(\s*[\r\n][-+]?\d+(,\d+)?)+\s*", "".join(head)):
        return ";"  # one column, with decimal commas

    def rows_by(delimiter: str) -> list[list[str]]:
        try:
            return [cells for _, cells in _cells(head, delimiter, path) if any(map(tidy, cells))]
        except ValueError:  # with the wrong delimiter, a wide row is one cell past the size limit
            return []

    def agreeing(delimiter: str) -> int:
        widths = list(map(len, rows_by(delimiter)))
        most = max(Counter(width for width in widths if width > 1).values(), default=0)
        return most if most > widths.count(1) / 2 else 0

    counts = {delimiter: agreeing(delimiter) for delimiter in DELIMITERS}
    best = max(counts, key=counts.__getitem__)
    only_decimals = best == "," and not re.search(r"(?<!\d),|,(?!\d)", "".join(head)) and "," not in head[0]
    if not counts[best] or only_decimals:
        for delimiter in (" ", SPACES):
            if _are_columns(rows_by(delimiter), extension(path.name) not in (".csv", ".csv.gz")):
                return delimiter
        if all(len(cells) == 2 and reader_of(cells[0]) for cells in rows_by(FIRST_SPACE)[1:] or [[]]):
            return FIRST_SPACE
    return best if counts[best] else "\t"


def _are_columns(rows: list[list[str]], may_have_titles: bool) -> bool:
    """Tell words in columns from one column of labels such as "left hand", of which neither word names its row."""
    width = len(rows[-1]) if rows else 0
    start = next((at + 1 for at in reversed(range(len(rows))) if len(rows[at]) != width), 0)
    body = rows[start:]
    if start and len(rows[start - 1]) == width - 1 > 1 and len({cells[0] for cells in body}) == len(body):
        return start <= MAX_TITLES  # the header has no name for the column of names
    if width < 2 or start > MAX_TITLES * may_have_titles or (start and (len(rows[0]) == 1 or len(body) <= start)):
        return False
    return width > MAX_TITLES or any(len(set(column)) == len(body) for column in zip(*body, strict=True))


def find_encoding(data: bytes, path: Path, encoding: str | None, notes: list[str], *, whole: bool = True) -> str:
    """Return the encoding of a file's ``data``, which unless ``whole`` may end in the middle of a letter."""
    known = next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), encoding)
    if not known and data.count(0) > len(data) / 8:
        known = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder(known or "utf-8")().decode(data, whole)
        return known or "utf-8"
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not an encoding. Try utf-8, cp1252 or cp1251.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    if known:
        raise ValueError(f"Line {line} of {path} is not {known} text. Save it as CSV UTF-8, or give its --encoding.")
    text = data.decode("cp1252", "replace")
    example = text.split("\n")[line - 1].strip()[:60]
    if not _MOJIBAKE.search(text):
        notes.append(f"{path.name} was read as Windows-1252, as in '{example}'. If that is wrong, give --encoding.")
        return "cp1252"
    guess = require("charset_normalizer", "files").from_bytes(data).best()
    raise ValueError(
        f"Line {line} of {path} is not UTF-8, and the file does not say which code page it uses. "
        f"Save it as CSV UTF-8, or name the code page, as in --encoding {guess.encoding if guess else 'cp1251'}."
    )


def strip_formatting(text: str) -> str:
    """Return a number without its currency, per cent sign and spaces."""
    return _DECORATION.sub("", unicodedata.normalize("NFKC", text).replace("−", "-"))


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(strip_formatting(text)) for pattern in _NUMBER.values())


def is_missing(text: str) -> bool:
    return not text or text.casefold() in MISSING_WORDS


def counts_up(cells: list[str]) -> bool:
    """Tell whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(cells == [str(first + at) for at in range(len(cells))] for first in (0, 1))


@lru_cache(maxsize=64)
def zero_or_one(text: str) -> float:
    """Return what a cell of a one-hot column marks, or NaN if it is neither."""
    try:
        value = float({"true": "1", "false": "0"}.get(text.casefold(), text).replace(",", "."))
    except ValueError:
        return np.nan
    return value if value in (0, 1) else np.nan


def parse_numbers(
    texts: list[str], decimal: str | None, delimiter: str, place: Callable[[int], str], remedy: str = ""
) -> Array:
    """Return floats, with NaN for a gap. ``place`` names an entry in a message."""
    numbers = {text: strip_formatting(text) for text in dict.fromkeys(texts) if not is_missing(text)}
    mark = decimal or _decimal_mark(numbers.values(), delimiter)
    if mark is None:
        text = next(text for text in numbers if re.search("[.,]", text))
        raise ValueError(
            f"The mark in {text} ({place(texts.index(text))}) may be for decimals or for thousands. "
            "Give the decimal mark: --decimal , or --decimal ."
        )
    parsed = {}
    for text, number in numbers.items():
        if not _NUMBER[mark].fullmatch(number):
            cause = f"'{text}' ({place(texts.index(text))}) is not a number"
            if is_number(text):
                raise ValueError(f"{cause} with the decimal mark '{mark}'. Correct it, or give --decimal.{remedy}")
            raise ValueError(f"{cause}. Correct it.{remedy}")
        parsed[text] = float(number.replace("," if mark == "." else ".", "").replace(",", "."))
    return np.array([parsed.get(text, np.nan) for text in texts])


def _decimal_mark(numbers: Collection[str], delimiter: str) -> str | None:
    """Return the mark that most of a column needs. If every value is like 1,234 the delimiter decides, or nothing."""
    fits = {mark: sum(bool(pattern.fullmatch(each)) for each in numbers) for mark, pattern in _NUMBER.items()}
    if fits["."] != fits[","]:
        return max(fits, key=lambda mark: fits[mark])
    marked = [each for each in numbers if re.search("[.,]", each) and is_number(each)]
    if not all(pattern.fullmatch(each) for each in marked for pattern in _NUMBER.values()):
        return "."  # both kinds are there, and the other one will be named
    if any("," in each for each in marked):
        return "," if delimiter == ";" and len(marked) == len(numbers) else None
    return None if marked and delimiter == ";" and len(marked) < len(numbers) else "."


def workbook_rows(data: bytes, path: Path, sheet: str | None, notes: list[str]) -> list[Row]:
    """Return the rows that are not empty, of the sheet that is named or else of the longest."""
    openpyxl = require("openpyxl", "files")
    filled: dict[str, list[Row]] = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no labels
            # The read-only mode is faster, but does not know which cells are merged.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=not _has_merged_cells(data), data_only=True)
            for page in book.worksheets:
                is_wanted = page.title.casefold() == str(sheet).casefold() if sheet else page.sheet_state == "visible"
                if is_wanted and (rows := _sheet_rows(page, book.read_only)):
                    filled[page.title] = rows
    except Exception as error:
        raise ValueError(f"Cannot read {path} as a workbook ({error}). Save it again as .xlsx or CSV.") from error
    if not filled:
        which = f"sheet {sheet}" if sheet else "sheet"
        raise ValueError(f"{path} has no {which} with cells in it. Give --sheet one of: {some(book.sheetnames)}.")
    title = max(filled, key=lambda name: len(filled[name]))
    if len(filled) > 1:
        notes.append(f"Read the sheet {title}, the longest of {some(filled)} (--sheet).")
    return filled[title]


def _has_merged_cells(workbook: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(workbook)) as archive:
        return any(b"mergeCell " in archive.read(name) for name in archive.namelist() if "worksheets/" in name)


def _sheet_rows(page: "Worksheet", read_only: bool) -> list[Row]:
    """Return the rows that are not empty. A cell that is merged over several rows gives its value to each."""
    if read_only:
        page.reset_dimensions()  # some programs state a wrong size
    rows = {line: cells for line, row in enumerate(page.rows, 1) if any(cells := list(map(_cell_text, row)))}
    for merged in () if read_only else page.merged_cells.ranges:
        if merged.min_row in rows:
            for line in filter(rows.__contains__, range(merged.min_row + 1, merged.max_row + 1)):
                rows[line][merged.min_col - 1] = rows[merged.min_row][merged.min_col - 1]
    return [(line, tuple(cells)) for line, cells in rows.items()]


def parquet_rows(data: bytes, path: Path) -> list[Row]:
    """Return the names of the columns, and then the rows."""
    parquet = require("pyarrow.parquet", "files")
    try:
        return arrow_rows(parquet.ParquetFile(io.BytesIO(data)).read())
    except Exception as error:
        raise ValueError(f"Cannot read {path} as Parquet ({error}). Save it again.") from error


def arrow_rows(table: "pyarrow.Table | pyarrow.RecordBatch") -> list[Row]:
    """Return the names of the columns, and then the rows. pandas' unnamed index stays unnamed."""
    header = tuple("" if name.startswith("__index_level_") else tidy(name) for name in table.schema.names)
    columns = [map(value_text, column.to_pylist()) for column in table.columns]
    return list(enumerate([header, *zip(*columns, strict=True)], 1))


def value_text(value: object) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, list):
        return " ".join(map(value_text, value))
    return tidy(value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value))


def _cell_text(cell: "ReadOnlyCell") -> str:
    value = None if cell.data_type == "e" else cell.value
    if isinstance(value, int | float) and not isinstance(value, bool) and value == int(value):
        padded = re.fullmatch("0+", cell.number_format or "")
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    return value_text(value)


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
        named = [index for index in named if not SUBJECT_NAME.fullmatch(fold(self.header[index]))] or named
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

    def subject_column(self, taken: Collection[int | None]) -> int | None:
        """Return the column that names subjects or patients. Of several, that with the fewest distinct values."""
        named = [at for at, name in enumerate(self.header) if at not in taken and SUBJECT_NAME.fullmatch(fold(name))]
        counts = {at: len(set(self.column(at)) - {""}) for at in named}
        return min((at for at in named if counts[at] > 1), key=counts.__getitem__, default=next(iter(named), None))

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
    rows, delimiter = table_rows(data, path, sheet, encoding, notes)
    if data.startswith(PARQUET_MARK):
        return Table(path, rows[0][1], rows[1:], delimiter, 1)
    return _below_titles(rows, delimiter, path, asked)


def table_rows(
    data: bytes, path: Path, sheet: str | None, encoding: str | None, notes: list[str]
) -> tuple[list[Row], str]:
    """Return all rows of a table in any format that are not empty, and the delimiter, which only text has."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old .xls or a locked workbook. Save it as .xlsx or CSV, with no password.")
    if data.startswith(b"\x1f\x8b"):
        data = _gunzipped(data, path)
    if data.startswith(PARQUET_MARK):
        return parquet_rows(data, path), ""
    if data.startswith(b"PK\x03\x04"):
        return workbook_rows(data, path, sheet, notes), ""
    return text_rows(data, path, encoding, notes)


def _gunzipped(data: bytes, path: Path) -> bytes:
    try:
        with gzip.open(io.BytesIO(data)) as stream:
            data = stream.read(MAX_INFLATED_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is damaged or cut short ({error}). Copy it again.") from error
    if len(data) > MAX_INFLATED_BYTES:
        raise ValueError(f"{path} inflates to more than {MAX_INFLATED_BYTES:,} bytes. Unpack it first.")
    return data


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
    (header_line, header) = rows[at]
    body = rows[at + 1 :]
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
