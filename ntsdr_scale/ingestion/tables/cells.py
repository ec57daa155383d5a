"""The cells of a table in plain text, as its author typed them."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.ingestion.formats import reader_of

Row = tuple[int, tuple[str, ...]]  # the line number and the cells

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
DELIMITERS = "\t;,|"
# Delimiters that csv lacks: two spaces or more, as in aligned columns, and the first space, after a file's name.
SPACES, FIRST_SPACE = r"\s\s+|\t", r"(?<=\S)\s+"
SNIFFED_LINES, MAX_TITLES = 200, 3

_END = "\uffff"
_PADDING = " \t\r\n\xa0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\u2060\ufeff\x1a\0"
# Another code page, read as Western European, shows runs of accents, or symbols and stray capitals inside words.
_GARBLED = re.compile(
    r"[À-ÿ]{4}|\b[À-ÿ]{3}\b|[^\W\d][¡-©«-¯±¶-¸¹»-¿×÷†‡ˆ‰‹›ƒ˜]+[^\W\d]|[a-z][À-ÞŠŒŽŸ]|[^\0-\x7f]{5}|[ƒ¤¦¨¬¯¸ˆ˜\ufffd]|Ã[\x80-¿]"
)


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
        for row in _cells(chain(head, lines, ["\n", _END]), delimiter, path):
            if pending:
                yield pending
            pending = row
        if pending and pending[1] != [_END]:
            raise ValueError(f"Line {pending[0]} of {path} opens a quote that is never closed. Close or remove it.")

    delimiter = declared[1] if declared else _sniff(head, path)
    return rows(), delimiter


def tidy(cell: str) -> str:
    cell = cell.strip(_PADDING)
    if cell.startswith('="') and cell.endswith('"'):  # how exports shield 007 from Excel
        cell = cell[2:-1]
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell)


def _cells(lines: Iterable[str], delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    if delimiter in (SPACES, FIRST_SPACE):
        yield from enumerate(
            (re.split(delimiter, line.strip(), maxsplit=delimiter == FIRST_SPACE) for line in lines), 1
        )
        return
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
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
            if _are_columns(rows_by(delimiter), path.suffix.lower() != ".csv"):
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
    known = next((name for mark, name in MARKS.items() if data.startswith(mark)), encoding)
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
    if not _GARBLED.search(text):
        notes.append(f"{path.name} was read as Windows-1252, as in '{example}'. If that is wrong, give --encoding.")
        return "cp1252"
    guess = require("charset_normalizer", "files").from_bytes(data).best()
    raise ValueError(
        f"Line {line} of {path} is not UTF-8, and the file does not say which code page it uses. "
        f"Save it as CSV UTF-8, or name the code page, as in --encoding {guess.encoding if guess else 'cp1251'}."
    )
