"""Continuous recordings in arrays and tables, which state no sampling rate: their channels, times and events."""

import io
import math
import re
from collections.abc import Mapping
from itertools import islice
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.formats import TABLE_EXTENSIONS, extension
from ntsdr_scale.ingestion.readers import array_files
from ntsdr_scale.ingestion.readers.containers import Variable, base_name, find_variable, inventory
from ntsdr_scale.ingestion.readers.part import ReadOptions
from ntsdr_scale.ingestion.readers.recordings.events import annotations_from_line, annotations_from_list
from ntsdr_scale.ingestion.readers.recordings.recording import (
    Recording,
    Timeline,
    mark_sensors,
    quiet_mne,
    type_by_name,
)
from ntsdr_scale.ingestion.summary import size_text, some
from ntsdr_scale.ingestion.tables import (
    LABEL_NAMES,
    PARQUET_MARK,
    SNIFFED_LINES,
    SUBJECT_NAME,
    counts_up,
    find_encoding,
    fold,
    is_missing,
    is_number,
    parse_numbers,
    split_lines,
    tidy,
)

MAX_SNIFFED_LINE = 20_000  # characters; a longer line is a whole channel
RATE_TOLERANCE = 0.02
MIN_GAP_WITH_JITTER = 0.5  # seconds; stamps that a computer sets on arrival come in bursts

_COMMENT = re.compile(r"%|#(?![A-Z/0]+[!?]|N/A)")  # but no spreadsheet's #DIV/0!
_TIME = re.compile(
    r"(unix|lsl|elapsed)?(t|times?|timestamps?|datetime)(in)?(s|secs?|seconds|ms|us|formatted|\d+hz)?|seconds"
)
_BOOKKEEPING = re.compile(
    r"(sample|row|packet|frame)?(index|idx|number|counter|id)|samples?|unnamed\d+|trial|epoch|run|session"
)
_EVENTS = re.compile("|".join(("states?|stages?|condition|annotations?|eyedetection", *LABEL_NAMES)))
_UNIT = re.compile(r"[mnuµμ]?V|[mu]?s|sec(onds)?|(hh:)?mm:ss\S*|samples?|%|-")
_RATE = re.compile(r"fs|sr|srate|sfreq|fsample|rate|freq|samp(le|ling)?(rate|freq|frequency)")
_CHANNEL_NAMES = re.compile(r"(ch|chan|channel|electrode)s?(names?|labels?)?|labels?|clab")

Column = tuple[str, Array]  # a name, or "" if the file gives none, and a value for each time point


def open_continuous(path: str, options: ReadOptions) -> Recording:
    """Open a .mat, .npy, .npz, HDF5, text or Parquet file as a recording at ``options.sampling_rate``."""
    if not (rate := options.sampling_rate):
        raise ValueError("it does not state its sampling rate; give --sampling-rate")
    notes: list[str] = []
    extras: list[Column] = []  # vectors beside the signals
    others: dict[str, Array] = {}  # small variables beside the signals
    if extension(path) in TABLE_EXTENSIONS:
        columns = _table_columns(Path(path), options, notes)
    else:
        columns, extras, others = _array_columns(array_files.variables(path), options, notes)
    if len(options.channel_names) == len(columns) and not _selects(options.channel_names, columns):
        columns = [(name, values) for name, (_, values) in zip(options.channel_names, columns, strict=True)]
    width = len(columns)
    columns += extras

    asked = {name: _find_column(name, columns, width) for names in options.columns.values() for name in names}
    event_column = _event_column(columns, width, others, asked, options, notes)
    taken = {event_column, *asked.values()}
    clocks = _time_columns(columns, taken)
    subjects = [at for at, (name, _) in enumerate(columns) if SUBJECT_NAME.fullmatch(fold(name))]
    free = [at for at in range(width) if at not in taken and at not in clocks]
    signals = [at for at in free if _is_signal(*columns[at]) and at not in subjects]
    if _selects(options.channel_names, columns):
        signals = [[name for name, _ in columns].index(name) for name in options.channel_names]
    if left := [columns[at][0] or f"column {at + 1}" for at in sorted({*free, *clocks}.difference(signals))]:
        notes.append(f"Time stamps and other columns that are no signals were left out: {some(left)}.")
    if not signals:
        raise ValueError("it has no column of numbers that could be a signal; a label table goes after --labels")

    doubts: list[str] = []
    names = _channel_names([columns[at][0] for at in signals], width, others, options, doubts)
    with quiet_mne():
        data = np.array([columns[at][1] for at in signals], np.float64)
        raw = mne.io.RawArray(data, mne.create_info(names, rate, "eeg"))
    recording = Recording(raw, list(map(type_by_name, raw.ch_names)), [], notes=notes, doubts=doubts)
    mark_sensors(recording)
    for at, name, kind in zip(signals, raw.ch_names, recording.types, strict=True):
        if kind == "eeg" and event_column is None and _has_codes(columns[at][1]) and np.ptp(columns[at][1]) > 0:
            doubts.append(f"The channel {name} holds codes rather than a signal. If they are events: --event-column.")
    if stamps := [columns[at][1] for at in clocks if not _BOOKKEEPING.fullmatch(fold(columns[at][0]))]:
        recording.timeline = _timeline(stamps[0], rate, doubts)
    for name, values in others.items():
        if values.size == 1:
            recording.metadata[base_name(name).casefold()] = _as_text(values.item())
            if _RATE.fullmatch(fold(base_name(name))) and values.dtype.kind in "iuf":
                _check_rate(float(values.item()), rate, f"The variable {name}", doubts)
    recording.series = {name.casefold(): columns[at][1] for name, at in asked.items() if at is not None}
    recording.series |= {columns[at][0].casefold(): columns[at][1] for at in subjects if at not in taken}
    if event_column is not None:
        recording.annotations = [annotations_from_line(columns[event_column][1], recording, options)]
    elif options.event_column and (listed := _find_other(options.event_column, others)) is not None:
        recording.annotations = [annotations_from_list(listed, recording, options.event_column)]
    return recording


def _selects(names: list[str], columns: list[Column]) -> bool:
    """Tell whether ``channel_names`` picks columns of the header, rather than renaming them."""
    return bool(names) and set(names) <= {name for name, _ in columns}


def _find_column(wanted: str, columns: list[Column], width: int) -> int | None:
    """Return the column of this name, or of this number from 1. A negative number counts from the last."""
    for spell in (str, fold, lambda name: fold(base_name(name))):
        if found := [at for at, (name, _) in enumerate(columns) if name and spell(name) == spell(wanted)]:
            return found[0]
    if re.fullmatch(r"-?[1-9]\d*", wanted) and abs(number := int(wanted)) <= width:
        return number - 1 if number > 0 else width + number
    return None


def _find_other(wanted: str, others: Mapping[str, Array]) -> Array | None:
    return next(
        (values for name, values in others.items() if fold(wanted) in (fold(name), fold(base_name(name)))), None
    )


def _as_text(value: object) -> str:
    return value.decode() if isinstance(value, bytes) else str(value).removesuffix(".0")


def _event_column(
    columns: list[Column],
    width: int,
    others: Mapping[str, Array],
    asked: Mapping[str, int | None],
    options: ReadOptions,
    notes: list[str],
) -> int | None:
    """Return the column that was named for events or for classes, or else one with a usual name."""
    if options.event_column:
        found = _find_column(options.event_column, columns, width)
        if options.like_modes and found is not None and not _has_codes(columns[found][1]):
            return None  # new files need not have events, and the number may now be that of a channel
        if found is None and _find_other(options.event_column, others) is None and not options.like_modes:
            known = some([*filter(None, (name for name, _ in columns)), *others], 30) or f"{width} unnamed columns"
            raise ValueError(f"it has no column or variable {options.event_column} (--event-column); it has {known}")
        if found is not None and not _has_codes(columns[found][1]):
            raise ValueError(f"its column {options.event_column} holds a signal, not event codes (--event-column)")
        return found
    labels = [at for name in options.columns.get("y", ()) if (at := asked[name]) is not None]
    has_triggers = any(type_by_name(base_name(name)) == "stim" for name, _ in columns)
    if labels and (options.epoch_length or not has_triggers):
        return labels[0] if len(labels) == 1 and _has_codes(columns[labels[0]][1]) else None
    for at, (name, values) in enumerate(columns):
        is_marker = type_by_name(base_name(name)) == "stim" and (at >= width or values.dtype.kind == "U")
        is_usual = is_marker or _EVENTS.fullmatch(fold(base_name(name)))
        if is_usual and at not in asked.values() and _has_codes(values):
            notes.append(f"Events come from the column {name} (--event-column).")
            return at
    return None


def _has_codes(values: Array) -> bool:
    """Tell whether a column is text, or whole numbers that mostly repeat the one before."""
    if values.dtype.kind == "U":
        return True
    numbers = np.nan_to_num(values.astype(np.float64))
    return 2 * int(np.count_nonzero(np.diff(numbers))) < len(numbers) and not (numbers % 1).any()


def _is_signal(name: str, values: Array) -> bool:
    is_other = _BOOKKEEPING.fullmatch(fold(name)) or (_EVENTS.fullmatch(fold(name)) and _has_codes(values))
    return values.dtype.kind != "U" and not is_other and not np.isnan(values).all()


def _time_columns(columns: list[Column], taken: set[int | None]) -> list[int]:
    """Return the columns that are named as times, and unnamed ones at either end that never decrease."""

    def rises(values: Array) -> bool:
        if values.dtype.kind == "U" or not values[0] < values[-1]:
            return False
        return bool((values[1:] >= values[:-1]).all()) and len(np.unique(values[:1000])) > 2

    named = [at for at, (name, _) in enumerate(columns) if _TIME.fullmatch(fold(base_name(name)))]
    rising = [at for at, (_, values) in enumerate(columns) if at not in taken and rises(values)]
    if len(rising) == len(set(range(len(columns))) - taken):
        rising = []
    unnamed = [at for at in rising if (at < 2 or at >= len(columns) - 2) and not (named and columns[at][0])]
    return [at for at in dict.fromkeys(named + unnamed) if at not in taken]


def _channel_names(
    own: list[str], width: int, others: Mapping[str, Array], options: ReadOptions, doubts: list[str]
) -> list[str]:
    """Return the names given, or else the file's, or else those of the earlier samples, or else numbers."""
    if given := options.channel_names:
        if set(own) <= set(given) or (options.like_modes and all(own) and len(given) != len(own)):
            return own
        if len(given) != len(own):
            raise ValueError(
                f"it has {len(own)} channels in {width} columns, but --channel-names has {len(given)} names"
            )
        return given
    if all(own):
        return own
    for name, values in others.items():
        if _CHANNEL_NAMES.fullmatch(fold(base_name(name))) and values.dtype.kind in "US" and values.size == len(own):
            return [_as_text(each).strip() for each in values.ravel().tolist()]
    numbers = [name or str(at + 1) for at, name in enumerate(own)]
    earlier = options.like_modes[0].get("labels", []) if options.like_modes else []
    if len(earlier) == len(own) and not set(earlier) <= set(numbers):
        doubts.append(f"A file names no channels, so they were taken to be {some(earlier)} (--channel-names).")
        return list(earlier)
    return numbers


def _check_rate(stated: float, rate: float, source: str, doubts: list[str]) -> None:
    if not math.isclose(stated, rate, rel_tol=RATE_TOLERANCE):
        doubts.append(f"{source} of a file gives {stated:.4g} Hz, but it was read at {rate:g} Hz (--sampling-rate).")


def _timeline(stamps: Array, rate: float, doubts: list[str]) -> Timeline:
    """Return the unbroken segments that time stamps show, and check the rate against them."""
    if stamps.dtype.kind == "U":
        with quiet_mne():  # pandas warns of a format that it must guess
            layout = "ISO8601" if re.match(r"\d{4}-\d\d-", stamps[0]) else None  # whole seconds may lack a fraction
            dates = pd.to_datetime(pd.Series(stamps), errors="coerce", utc=True, format=layout)
        stamps = (dates - dates[0]).dt.total_seconds().to_numpy()
    steps = np.diff(stamps.astype(np.float64))
    if not steps.size or not np.isfinite(steps).all() or steps.max() <= 0:
        return Timeline()
    usual = float(np.median(steps)) or float(steps.mean())
    if usual <= 0:
        return Timeline()
    units = (1 / rate,) if usual == 1 and rate != 1 else (1, 1e-3, 1e-6, 1e-9)  # a step of 1 counts samples
    steps = steps * min(units, key=lambda unit: abs(math.log(usual * unit * rate)))
    largest = float(np.quantile(steps, 0.99, method="lower"))
    limit = 1.5 * largest if largest < 1.5 * np.median(steps) else max(1.5 * largest, MIN_GAP_WITH_JITTER)
    tick = float(np.median(steps[steps > 0]))  # a coarse clock repeats each stamp many times
    limit = max(limit, 1.5 * tick)
    is_gap = (steps > limit) | (steps < -limit)
    elapsed = steps[~is_gap].sum()
    count = np.count_nonzero(~is_gap)
    if elapsed > 0 and abs(elapsed - count / rate) > tick * (1 + is_gap.sum()):  # each segment may be off by a tick
        _check_rate(count / elapsed, rate, "The time column", doubts)
    in_samples = np.append(0, np.flatnonzero(is_gap) + 1) / rate
    return Timeline(in_samples + np.append(0, np.cumsum((steps[is_gap] - 1 / rate).clip(0))), in_samples)


def _array_columns(
    variables: Mapping[str, Variable], options: ReadOptions, notes: list[str]
) -> tuple[list[Column], list[Column], dict[str, Array]]:
    """Return the columns of the largest array, other vectors of its length, and the smaller variables."""
    sizes = {name: math.prod(each.shape) for name, each in variables.items() if each.dtype.kind in "biuf"}
    largest = [name for name in sizes if sizes[name] == max(sizes.values()) > 1]
    if options.variable and not (options.like_modes and len(largest) == 1 and options.variable not in variables):
        largest = [find_variable(options.variable, variables, "--variable")]
    shapes = [tuple(size for size in variables[name].shape if size > 1) for name in largest]
    if not (largest and shapes[0]) or (len(largest) > 1 and any(len(shape) > 1 for shape in shapes)):
        raise ValueError(f"it holds {inventory(variables)}; name the signals with --variable")
    if len(shapes[0]) > 2:
        raise ValueError(
            f"{largest[0]} is {size_text(shapes[0])}, but a continuous recording has two axes; "
            "for epochs that are cut already, leave out --sampling-rate"
        )
    if len(shapes[0]) == 1:  # one channel, or a variable for each
        columns = [(base_name(name) if largest[1:] else "", variables[name].load().ravel()) for name in largest]
    else:
        data = variables[largest[0]].load().squeeze()
        time_axis = int(data.shape[1] >= data.shape[0]) if options.sample_axis is None else options.sample_axis % 2
        columns = [("", row) for row in (data if time_axis else data.T)]
    if len(variables) > len(largest) and not options.variable:
        notes.append("The signals are the largest array of each file (--variable).")
    length = len(columns[0][1])
    extras, others = [], {}
    for name, variable in variables.items():
        size = math.prod(variable.shape)
        if name in largest or variable.dtype.kind not in "biufUS" or not 0 < size <= 3 * length:
            continue
        values = variable.load().squeeze()
        values = values.astype(str) if values.dtype.kind == "S" else values
        if values.shape == (length,):
            extras.append((name, values))
        elif size == 1 and (fold(base_name(name)) in LABEL_NAMES or SUBJECT_NAME.fullmatch(fold(name))):
            extras.append((name, np.full(length, values.item())))
        else:
            others[name] = values
    return columns, extras, others


def _table_columns(path: Path, options: ReadOptions, notes: list[str]) -> list[Column]:
    """Return the columns of a table with a row for each time point, or the rows of one with a row for each channel."""
    with array_files.open_unzipped(path) as file:
        data = file.read()
    if data.startswith(PARQUET_MARK):
        frame = require("pyarrow.parquet", "files").read_table(path).to_pandas(ignore_metadata=True)
        return [(str(name), _typed(frame[name], ".", "", f"column {name}")) for name in frame]
    text = data.decode(find_encoding(data, path, options.encoding, notes)).lstrip("\ufeff").rstrip("\x1a\0")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    head = [line[0] for line in islice(re.finditer(r".*\n|.+", text), SNIFFED_LINES)]
    rows, delimiter = _head_rows(head, path)
    if not rows:
        raise ValueError("it is empty")
    has_commas = delimiter != "," and any(re.search(r"\d,\d", head[line - 1]) for line, _ in rows[len(rows) // 2 :])
    decimal = options.decimal or ("," if has_commas else ".")
    is_wide = len(rows[-1][1]) > text.count("\n") + 1 if options.sample_axis is None else options.sample_axis % 2
    if is_wide:
        lines = [line for line in text.splitlines()[rows[0][0] - 1 :] if not _COMMENT.match(line)]
        return _channel_rows([_split(line, delimiter) for line in lines], decimal, delimiter)

    first_line, header = _header(rows, head, delimiter)
    width = max(len(cells) for line, cells in rows if line >= first_line)
    if len(header) == width - 1 and rows[-1][1][-1]:
        header = ["", *header]  # R leaves its row names unnamed
    header += [""] * (width - len(header))
    body = text[sum(map(len, head[: first_line - 1])) :].encode()
    try:
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=range(len(header)),
            decimal=decimal,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        found = re.search(r"line (\d+), saw (\d+)", str(error))
        cause = f"line {int(found[1]) + first_line - 1} has {found[2]} cells, not {width}" if found else error
        raise ValueError(f"it is not a regular table ({cause})") from error
    frame = frame.loc[: frame.last_valid_index()]
    return [
        (name, _typed(frame[at], decimal, delimiter, f"column {name or at + 1}"))
        for at, name in enumerate(header)
        if name or frame[at].notna().any()
    ]


def _split(line: str, delimiter: str) -> list[str]:
    return [tidy(cell).strip('"') for cell in line.split(None if delimiter == " " else delimiter)]


def _head_rows(head: list[str], path: Path) -> tuple[list[tuple[int, list[str]]], str]:
    """Return the line numbers and cells of the first rows that are neither empty nor comments, and the delimiter."""
    lines = ["\n" if _COMMENT.match(line) else line for line in head]
    last = next((line.strip() for line in reversed(lines) if line.strip()), "")
    words = last.split(" ", 100)[:100]
    is_spaced = len(words) > 1 and all(is_number(word) for word in words if word)
    if is_spaced or len(last) > MAX_SNIFFED_LINE:
        delimiter = " " if is_spaced else next((each for each in "\t;," if each in last), " ")
        rows = [(number, _split(line, delimiter)) for number, line in enumerate(lines, 1)]
    else:
        found, delimiter = split_lines(iter(lines), path)
        delimiter = delimiter if len(delimiter) == 1 else " "
        rows = [(number, list(map(tidy, cells))) for number, cells in found]
    return [row for row in rows if any(row[1])], delimiter


def _header(rows: list[tuple[int, list[str]]], head: list[str], delimiter: str) -> tuple[int, list[str]]:
    """Return the first line of data, and the names above it, if there are any."""
    numeric = sorted({at for _, cells in rows[len(rows) // 2 :] for at, cell in enumerate(cells) if is_number(cell)})
    if not numeric:
        raise ValueError("it has no column of numbers")

    def is_data(cells: list[str]) -> bool:
        """A typing error must not turn a row into a title, and names such as 1, 2, 3 are no data."""
        values = [cells[at] for at in numeric if at < len(cells) and not is_missing(cells[at])]
        numbers = list(filter(is_number, values))
        if len(numbers) == len(values):
            return bool(numbers) and len(cells) >= len(numeric) and not (counts_up(numbers) and len(numbers) > 1)
        return not counts_up(numbers) and 2 * len(numbers) >= len(values) == len(numeric)

    first_line, first = next((row for row in rows if is_data(row[1])), rows[len(rows) // 2])
    for line in reversed(head[: first_line - 1]):  # numpy writes its header as a comment; units may follow the names
        cells = _split(line.lstrip("#% "), delimiter)
        names = list(filter(None, cells))
        if len(first) >= len(set(names)) == len(names) >= max(len(numeric) - 1, 1) and not _are_units(names):
            is_header = len(numeric) > 1 or not _COMMENT.match(line)
            return first_line, cells if is_header and not all(map(str.isdecimal, names)) else []
    return first_line, []


def _are_units(cells: list[str]) -> bool:
    """Tell whether a row has only units, and one of them a voltage. A channel may well be called V."""
    units = [cell.strip("'[]() ") for cell in cells]
    return all(map(_UNIT.fullmatch, units)) and any(unit.endswith("V") and unit != "V" for unit in units)


def _channel_rows(rows: list[list[str]], decimal: str, delimiter: str) -> list[Column]:
    """Return the rows of a wide table. Each may begin with its name."""
    width = max(map(len, rows))
    rows = [cells for cells in rows if 2 * len(cells) > width and any(cells)]
    width = max(at + 1 for cells in rows for at in range(max(len(cells) - 8, 0), len(cells)) if cells[at] or at == 0)
    if odd := [cells for cells in rows if len(cells) < width]:
        raise ValueError(f"its rows have {width:,} values, but one has {len(odd[0]):,}")
    firsts = [cells[0] for cells in rows]
    has_names = any(not is_number(cell) and not is_missing(cell) for cell in firsts)
    has_index = firsts[0] == "" and rows[0][1:3] == ["0", "1"]  # as pandas writes it
    return [
        (
            cells[0] * has_names,
            _typed(pd.Series(cells[has_names or has_index : width]), decimal, delimiter, f"row {at}"),
        )
        for at, cells in enumerate(rows, 1)
    ]


def _typed(cells: "pd.Series", decimal: str, delimiter: str, place: str) -> Array:
    """Return a column as numbers, or as text if it mostly is."""
    if cells.dtype.kind in "biuf":
        return cells.to_numpy(np.float64, na_value=np.nan)
    texts = [tidy(str(cell)) for cell in cells.to_numpy(object, na_value="")]
    sample = {text for text in texts[:: max(1, len(texts) // 1000)] if not is_missing(text)}
    if sum(map(is_number, sample)) <= len(sample) / 2:
        return np.array(texts, str)
    try:
        return np.array([text.replace(decimal, ".") for text in texts], np.float64)
    except ValueError:
        return parse_numbers(texts, decimal, delimiter, lambda at: f"value {at + 1:,} of {place}")
