"""Tables whose cells have types, as the text that they show: xlsx workbooks and Parquet files."""

import datetime
import io
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.ingestion.summary import some
from ntsdr_scale.ingestion.tables.cells import Row, tidy

if TYPE_CHECKING:
    import pyarrow
    from openpyxl.cell.read_only import ReadOnlyCell

PARQUET_MARK = b"PAR1"


def workbook_rows(data: bytes, path: Path, sheet: str | None, notes: list[str]) -> list[Row]:
    """Return the rows that are not empty, of the sheet that is named or else of the longest."""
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
