"""The cells of a CSV, TSV or xlsx file, as the text that its author typed."""

import codecs
import csv
import datetime
import io
import re
import unicodedata
import warnings
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

from ntsdr_scale.extras import require
from ntsdr_scale.io.ingest.summary import some

Row = tuple[int, tuple[str, ...]]  # the line number and the cells

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
DELIMITERS = "\t;,|"
SNIFFED_LINES = 200

_END = "\uffff"
_PADDING = " \t\r\n\xa0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\u2060\ufeff\x1a\0"
# Another code page, read as Western European, shows runs of accents, or symbols and stray capitals inside words.
_GARBLED = re.compile(
    r"[À-ÿ]{4}|\b[À-ÿ]{3}\b|[^\W\d][¡-©«-¯±¶-¸¹»-¿×÷†‡ˆ‰‹›ƒ˜]+[^\W\d]|[a-z][À-ÞŠŒŽŸ]|[^\0-\x7f]{5}|[ƒ¤¦¨¬¯¸ˆ˜\ufffd]|Ã[\x80-¿]"
)


def read_cells(path: Path, sheet: str | None, encoding: str | None, notes: list[str]) -> tuple[list[Row], str]:
    """Return the rows that are not empty, and the delimiter, which is "" for a workbook."""
    data = path.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old .xls or a locked workbook. Save it as .xlsx or CSV, with no password.")
    if data.startswith(b"PK\x03\x04"):
        return _workbook_rows(data, path, sheet, notes), ""
    text = _decode(data, path, encoding, notes).lstrip("\ufeff")
    if "\0" in text.rstrip("\0"):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"Line {line} of {path} holds a zero byte, which is not text. Save the table again as CSV.")
    declared = re.match(r'"?sep=(.)"?[,;\t ]*(?=[\r\n])', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    try:
        delimiter = declared[1] if declared else _sniff(text, path)
        reader = _reader(f"{text}\n{_END}", delimiter)
        rows, line = [], 1
        for cells in reader:
            rows.append((line, tuple(map(_tidy, cells))))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path} is not a table ({error}). Look for an unclosed quote, or save it as CSV.") from error
    if rows[-1][1] != (_END,):
        raise ValueError(f"Line {rows[-1][0]} of {path} opens a quote that is never closed. Close or remove it.")
    return [row for row in rows[:-1] if any(row[1])], delimiter


def _tidy(cell: str) -> str:
    cell = cell.strip(_PADDING)
    if cell.startswith('="') and cell.endswith('"'):  # how exports shield 007 from Excel
        cell = cell[2:-1]
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell)


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _sniff(text: str, path: Path) -> str:
    """Return the delimiter that cuts the most lines into equally many cells."""
    head = "".join(islice(io.StringIO(text, newline=""), SNIFFED_LINES))
    if re.fullmatch(r"\s*[^\W\d][^,;\t\r\n]*(\s*[\r\n][-+]?\d+(,\d+)?)+\s*", head):
        return ";"  # one column, with decimal commas

    def agreeing(delimiter: str) -> int:
        widths = [len(cells) for cells in _reader(head, delimiter) if any(cells)]
        most = max(Counter(width for width in widths if width > 1).values(), default=0)
        return most if most > widths.count(1) / 2 else 0

    best = max(DELIMITERS, key=agreeing)
    if (
        not agreeing(best)
        and path.suffix.lower() == ".txt"
        and re.fullmatch(r"(\s*\S+\.\w+ +\S+ *(\r|\n|$))+\s*", head)
    ):
        return " "
    return best if agreeing(best) else "\t"


def _decode(data: bytes, path: Path, encoding: str | None, notes: list[str]) -> str:
    known = next((name for mark, name in MARKS.items() if data.startswith(mark)), encoding)
    if not known and data.count(0) > len(data) / 8:
        known = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not an encoding. Try utf-8, cp1252 or cp1251.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    if known:
        raise ValueError(f"Line {line} of {path} is not {known} text. Save it as CSV UTF-8, or give its --encoding.")
    text = data.decode("cp1252", "replace")
    example = text.split("\n")[line - 1].strip()[:60]
    if not _GARBLED.search(text):
        notes.append(f"{path.name} was read as Windows-1252, as in '{example}'. If that is wrong, give --encoding.")
        return text
    guess = require("charset_normalizer", "files").from_bytes(data).best()
    raise ValueError(
        f"Line {line} of {path} is not UTF-8, and the file does not say which code page it uses. "
        f"Save it as CSV UTF-8, or name the code page, as in --encoding {guess.encoding if guess else 'cp1251'}."
    )


def _workbook_rows(data: bytes, path: Path, sheet: str | None, notes: list[str]) -> list[Row]:
    openpyxl = require("openpyxl", "files")
    filled: dict[str, list[Row]] = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no labels
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for page in book.worksheets:
                if page.title.casefold() == str(sheet).casefold() if sheet else page.sheet_state == "visible":
                    page.reset_dimensions()  # some programs state a wrong size
                    rows = ((line, tuple(map(_cell_text, row))) for line, row in enumerate(page.rows, 1))
                    if kept := [row for row in rows if any(row[1])]:
                        filled[page.title] = kept
    except Exception as error:
        raise ValueError(f"Cannot read {path} as a workbook ({error}). Save it again as .xlsx or CSV.") from error
    if not filled:
        which = f"sheet {sheet}" if sheet else "sheet"
        raise ValueError(f"{path} has no {which} with cells in it. Give --sheet one of: {some(book.sheetnames)}.")
    title = max(filled, key=lambda name: len(filled[name]))
    if len(filled) > 1:
        notes.append(f"Read the sheet {title}, the longest of {some(filled)} (--sheet).")
    return filled[title]


def _cell_text(cell: Any) -> str:
    value = cell.value
    if value is None or cell.data_type == "e":
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float) and value == int(value):
        padded = re.fullmatch("0+", cell.number_format or "")
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return _tidy(str(value))
