"""Tables of events, of intervals and of sleep stages, as times and names. Nothing here needs MNE."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.formats import reader_of
from ntsdr_scale.ingestion.names import NameIndex, are_splits
from ntsdr_scale.ingestion.summary import some
from ntsdr_scale.ingestion.tables import (
    HEADER_DEPTH,
    ID_NAME,
    LABEL_NAMES,
    SUBJECT_NAME,
    Row,
    Table,
    counts_up,
    fold,
    is_missing,
    is_number,
    parse_numbers,
    table_rows,
)

ROWS_SUFFIX = "#rows"  # ends the name of a sidecar that holds one recording's rows of a shared table, as JSON
DAY = 86_400
STAGE_COLUMNS = ("stage", "sleepstage", "stages", "hypnogram")
NAME_COLUMNS = (
    *("trialtype", *STAGE_COLUMNS, *LABEL_NAMES, "description", "annotation"),
    *("event", "eventtype", "eventname", "type", "state", "condition", "marker", "code", "value"),
)

_PREFIX = "(?:seizure|sz|event|stage|interval|segment|epoch|recording|annotation|time|t)?"
_UNIT = "(?:time)?(?:in)?(?P<unit>s|secs?|seconds?|ms|msec|milliseconds?|min|minutes?|samples?|index|idx|hhmmss)?"
_START = re.compile(f"{_PREFIX}(?:start|onset|begin|from){_UNIT}")
_END = re.compile(f"{_PREFIX}(?:end|stop|offset|to){_UNIT}")
_DURATION = re.compile(f"{_PREFIX}(?:duration|dur|length){_UNIT}")
_MOMENT = re.compile(f"(?:timestamp)?{_UNIT}(?<!^)(?<!index)(?<!idx)")  # "time" or "sample", where nothing is a start
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)|(\d\d)\.(\d\d)\.(\d\d)")
_STAGE = re.compile(
    r"(?i)(sleep)?[-_ ]*(stage)?[-_ ]*(-?\d(\.0*)?|[wrm?u]|[ns][0-4]|mt|n?rem\d?|(a?wake|move|unsc|art).*)"
)

# How times are counted: from the recording's start in seconds or in samples, as hh:mm:ss, or in seconds since 1970.
TimeBase = Literal["seconds", "samples", "clock", "date", "pages"]


@dataclass(frozen=True)
class IntervalRows:
    """The rows of a table. A list of stages has the base "pages": its onsets are then line numbers."""

    onsets: list[float]
    durations: list[float]  # in samples for that base, else in seconds; NaN if the table gives none
    names: list[str]
    base: TimeBase
    columns: dict[str, list[str]] = field(default_factory=dict)  # all cells, by their names in lower case

    def take(self, rows: Sequence[int]) -> "IntervalRows":
        return IntervalRows(
            [self.onsets[row] for row in rows],
            [self.durations[row] for row in rows],
            [self.names[row] for row in rows],
            self.base,
            {name: [cells[row] for row in rows] for name, cells in self.columns.items()},
        )

    def to_bytes(self) -> bytes:
        return json.dumps(asdict(self)).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> "IntervalRows":
        return cls(**json.loads(data))


@dataclass(frozen=True)
class TimeColumns:
    """Where a table keeps its times."""

    start: int
    end: int | None = None
    duration: int | None = None

    @classmethod
    def of(cls, header: Sequence[str]) -> "TimeColumns | None":
        """Find the columns by their names, such as "onset", "Seizure start (s)" and "end_sample"."""

        def find(pattern: re.Pattern[str]) -> int | None:
            return next((at for at, name in enumerate(header) if pattern.fullmatch(fold(name))), None)

        start = find(_MOMENT) if find(_START) is None else find(_START)
        return None if start is None else cls(start, find(_END), find(_DURATION))

    def __contains__(self, column: int) -> bool:
        return column in (self.start, self.end, self.duration)


def read_annotation_table(data: bytes, path: Path, encoding: str | None, notes: list[str]) -> Table:
    """Read a table of events, intervals or stages. Columns without a header are named by what they hold."""
    rows, delimiter = table_rows(data, path, None, encoding, notes)
    for at, (line, header) in enumerate(rows[:HEADER_DEPTH]):
        if _is_header(header, rows[-1][1]):
            body = [row for row in rows[at + 1 :] if row[1] != header]
            return Table(path, header, _padded(body, len(header), path), delimiter, line)
    rows = [row for row in rows if not row[1][0].startswith(("#", "%", "[", "*"))]  # comments
    if delimiter == " " and not any(_is_time(cell) for _, cells in rows for cell in cells[:-1]):
        rows = [(line, (" ".join(cells),)) for line, cells in rows]  # one name of several words
    is_data = [any(_is_time(cell) or _STAGE.fullmatch(cell) for cell in cells) for _, cells in rows]
    if is_data == sorted(is_data) and any(is_data):
        rows = rows[is_data.index(True) :]  # below a title, or a header of unknown names
    width = max((at + 1 for _, cells in rows for at, cell in enumerate(cells) if cell), default=1)
    table = Table(path, ("",) * width, _padded(rows, width, path), delimiter, 0)
    header = _guessed_header(table)
    if (
        "start" in header
        and (note := f"The columns of a table with no header were taken as: {some(header)}.") not in notes
    ):
        notes.append(note)
    return replace(table, header=header)


def is_interval_table(table: Table) -> bool:
    """Tell whether a table names its starts, and its ends or durations."""
    times = TimeColumns.of(table.header)
    if times is None or (times.end is None and times.duration is None):
        return False
    cells = [cell for cell in table.column(times.start) if not is_missing(cell)]
    return 2 * sum(map(_is_time, cells)) >= len(cells)


def is_event_table(table: Table) -> bool:
    """Tell a table of times and codes from a table of signals, which may have a column of times too."""
    if (times := TimeColumns.of(table.header)) is None:
        return False
    if table.header_line and _START.fullmatch(fold(table.header[times.start])):
        return True
    column = _name_column(table, times)
    codes = [] if column is None else table.column(column)
    return len(table.header) <= 4 and not any(re.fullmatch(r"-.*\d|\d*[.,]\d*[1-9].*", code) for code in codes)


def is_stage_list(table: Table) -> bool:
    """Tell whether a table has no times, and names a sleep stage in each row."""
    column = _name_column(table, ())
    if TimeColumns.of(table.header) or column is None or len(table.rows) < 2:
        return False
    return all(map(_STAGE.fullmatch, set(table.column(column))))


def parse_intervals(table: Table, decimal: str | None, name_column: int | None = None) -> IntervalRows:
    """Return the times and names of a table's rows. A row with no start has the onset NaN."""
    times = TimeColumns.of(table.header)
    if name_column is None:
        name_column = _name_column(table, times or ())
    names = ["event"] * len(table.rows) if name_column is None else table.column(name_column)
    names = ["" if name == "n/a" else name for name in names]
    columns = {name.casefold(): table.column(at) for at, name in enumerate(table.header)}
    if times is None:
        others = [table.column(at) for at in range(len(table.header)) if at != name_column]
        is_hypnogram = name_column is not None and fold(table.header[name_column]) in STAGE_COLUMNS
        if name_column is None or not (is_hypnogram or all(counts_up(cells) or not any(cells) for cells in others)):
            raise ValueError(f"{table.path.name} has no column start or onset. It has: {some(table.header)}.")
        return IntervalRows([line for line, _ in table.rows], [1] * len(names), names, "pages", columns)
    onsets, base = _times(table, times.start, decimal)
    durations = np.full(len(onsets), np.nan)
    if (column := times.duration if times.end is None else times.end) is not None:
        values, other = _times(table, column, decimal, _unit(table.header[times.start]))
        if (base == "samples") != (other == "samples"):
            raise ValueError(f"{table.path.name} mixes samples and seconds. Give all its times in seconds.")
        durations = values if times.end is None else values - onsets
        if base == "clock":
            durations = np.where(durations < -DAY / 2, durations + DAY, durations)  # past midnight
        if (durations < 0).any():
            line = table.rows[np.argmax(durations < 0)][0]
            raise ValueError(f"Line {line} of {table.path.name} ends before it starts. Correct it.")
    return IntervalRows(onsets.tolist(), durations.tolist(), names, base, columns)


def rows_by_recording(
    table: Table, index: NameIndex, id_column: int | None
) -> tuple[dict[int, list[int]], list[str]] | None:
    """Return the rows of each recording in a table that names them, and the names that fit none."""
    times = TimeColumns.of(table.header) or ()
    free = [at for at in range(len(table.header)) if at not in times and fold(table.header[at]) not in NAME_COLUMNS]
    free = free if id_column is None else [id_column]
    named = [at for at in free if at == id_column or names_files(table.header[at])]
    counts = {at: sum(bool(index.find(cell)) for cell in set(table.column(at))) for at in free}
    fitting = [at for at in free if counts[at] and (at in named or not all(map(is_number, table.column(at))))]
    if not (fitting or named):
        return None
    column = max(fitting or named, key=lambda at: (at in named, counts[at]))
    rows = defaultdict(list)
    unmatched = []
    for row, name in enumerate(table.column(column)):
        if not (match := index.find(name)):
            unmatched.append(name or f"(no name on line {table.rows[row][0]})")
        elif len(match.samples) > 1:
            raise ValueError(
                f"{name} on line {table.rows[row][0]} of {table.path} fits several recordings: "
                f"{some(index.names[at] for at in match.samples)}. Write its folder and extension in the table."
            )
        else:
            rows[match.samples[0]].append(row)
    return dict(rows), list(dict.fromkeys(unmatched))


def names_files(column: str) -> bool:
    """Tell whether a column of this name lists recordings."""
    return bool(re.fullmatch(r"(edf|eeg|psg)?(file|recording|record)(name|path|id)?|fname|path|edf", fold(column)))


def _padded(rows: list[Row], width: int, path: Path) -> list[Row]:
    for line, cells in rows:
        if any(cells[width:]):
            raise ValueError(
                f"Line {line} of {path.name} has more cells than the {width} of its header: {some(cells)}."
            )
    return [(line, (cells + ("",) * width)[:width]) for line, cells in rows]


def _is_header(cells: tuple[str, ...], last_row: tuple[str, ...]) -> bool:
    """Tell a row of column names from a title above it, and from a row of data."""
    filled = sum(map(bool, cells))
    if any(map(_is_time, cells)) or _STAGE.fullmatch(" ".join(cells)) or filled == 1 < sum(map(bool, last_row)):
        return False
    return (filled > 1 and TimeColumns.of(cells) is not None) or any(fold(cell) in NAME_COLUMNS for cell in cells)


def _guessed_header(table: Table) -> tuple[str, ...]:
    """Name the columns of a stage, of a page number and a stage, or of [file] start [end or duration] label."""
    width = len(table.header)
    if width == 1:
        return ("stage",)
    if width == 2 and counts_up(table.column(0)):
        return "page", "stage"
    header = [f"column {at + 1}" for at in range(width)]
    if not (timed := [at for at in range(width) if all(map(_is_time, table.column(at)))]):
        return tuple(header)
    start = last = timed[0]
    header[start] = "start"
    if start + 1 in timed:
        is_end = (_times(table, start + 1, None)[0] > _times(table, start, None)[0]).all()
        if is_end or width > 2:  # else the second of two columns holds codes
            last = start + 1
            header[last] = "end" if is_end else "duration"
    if last + 1 < width:
        header[last + 1] = "label"
    if start:
        header[0] = "file" if "label" in header or reader_of(table.column(0)[0]) else "label"
    return tuple(header)


def _name_column(table: Table, times: TimeColumns | tuple[()]) -> int | None:
    """Return the column with a usual name for classes, or else the first that is left, words before numbers."""
    folded = list(map(fold, table.header))
    for name in NAME_COLUMNS:
        if name in folded:
            return folded.index(name)
    left = [
        at
        for at, name in enumerate(folded)
        if name and at not in times and not names_files(name) and not _MOMENT.fullmatch(name)
        if name == "name" or not (ID_NAME.fullmatch(name) or SUBJECT_NAME.fullmatch(name))
        if any(table.column(at)) and not are_splits(set(table.column(at)))
    ]
    worded = [at for at in left if not all(map(_is_time, table.column(at)))]
    return next(iter(worded or left[-1:]), None)


def _is_time(cell: str) -> bool:
    return is_number(cell) or bool(_CLOCK.fullmatch(cell)) or _date(cell) is not None


def _date(cell: str) -> float | None:
    """Return the seconds since 1970 of an ISO date with a time. Like MNE, take a local time as UTC."""
    try:
        moment = datetime.fromisoformat(cell) if re.match(r"\d{4}-\d\d-\d\d", cell) else None
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() if moment else None


def _unit(name: str) -> str:
    """Return the unit in the name of a column of times, such as "ms" for "Onset (ms)", or ""."""
    matches = (pattern.fullmatch(fold(name)) for pattern in (_START, _END, _DURATION, _MOMENT))
    return next((found["unit"] or "" for found in matches if found), "")


def _times(table: Table, column: int, decimal: str | None, default_unit: str = "") -> tuple[Array, TimeBase]:
    cells = table.column(column)
    given = [cell for cell in cells if not is_missing(cell)]
    if given and all(_date(cell) is not None for cell in given):
        return np.array(list(map(_date, cells)), float), "date"
    if given and all(map(_CLOCK.fullmatch, given)):
        return np.array([np.nan if is_missing(cell) else _clock_seconds(cell) for cell in cells]), "clock"

    def place(row: int) -> str:
        return f"line {table.rows[row][0]} of {table.path.name}"

    texts = [re.sub(r"(?<=\d)\s*(s|sec|seconds)$", "", cell) for cell in cells]
    values = parse_numbers(texts, decimal, table.delimiter, place, " Times are seconds or hh:mm:ss.")
    unit = _unit(table.header[column]) or (default_unit if texts == cells else "")  # a cell such as "30 s" has its own
    if unit.startswith(("sample", "i")):
        return values, "samples"
    return values * (1e-3 if unit.startswith(("ms", "mil")) else 60 if unit.startswith("min") else 1), "seconds"


def _clock_seconds(cell: str) -> float:
    parts = cell.replace(",", ".").split(":" if ":" in cell else ".")
    return sum(float(part) * 60**power for power, part in enumerate(reversed(parts)))
