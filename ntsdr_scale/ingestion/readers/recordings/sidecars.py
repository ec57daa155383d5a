"""What the files beside a recording say of it: the tables of BIDS, hypnograms, and lists of events or intervals."""

import csv
import os
import re
import tempfile
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import mne
import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.formats import BINARY_ANNOTATION_EXTENSIONS, extension
from ntsdr_scale.ingestion.readers import array_files
from ntsdr_scale.ingestion.readers.part import ReadOptions
from ntsdr_scale.ingestion.readers.recordings.events import annotations_from_line, annotations_from_list
from ntsdr_scale.ingestion.readers.recordings.interval_tables import (
    DAY,
    ROWS_SUFFIX,
    IntervalRows,
    parse_intervals,
    read_annotation_table,
)
from ntsdr_scale.ingestion.readers.recordings.recording import Annotations, Recording, quiet_mne
from ntsdr_scale.ingestion.summary import some
from ntsdr_scale.sources.electrodes import match_names

NAME_COLUMNS = ("trial_type", "stim_type", "value")
ENTITIES = {"sub": "subject", "ses": "session", "task": "task", "acq": "acquisition", "run": "run"}
MNE_TYPES = ("eeg", "ecog", "seeg", "dbs", "eog", "ecg", "emg", "resp", "gsr")
CHANNEL_TYPES = {kind: kind for kind in MNE_TYPES} | {"heog": "eog", "veog": "eog", "ekg": "ecg", "trig": "stim"}
PAGE_SECONDS = (30, 20, 60, 15, 10, 5, 4, 2, 1)  # in which sleep is scored, the most usual first
PAGE_SLACK = 0.1  # the share of a recording by which its list of stages may be shorter or longer

_RECORDING_NAME = re.compile(r"(.+)_(eeg|ieeg|meg)\.[\w.]+")


def apply_sidecars(recording: Recording, path: str, options: ReadOptions) -> None:
    """Apply the tables of BIDS and the annotation files, which take precedence over what the file itself says."""
    recording.metadata |= _bids_metadata(path)
    if table := _sidecar(path, "channels.tsv"):
        _apply_channels(recording, _read_table(table))
    if not isinstance(raw := recording.source, mne.io.BaseRaw):
        return
    if table := _sidecar(path, "events.tsv"):
        recording.annotations[:0] = _read_events(table, raw.first_time)
    has_events = "stim" in recording.types or any(each.names.size for each in recording.annotations)
    if options.reading_version == 1 and has_events and not options.annotations:
        return  # earlier releases knew no annotation files
    recording.annotations[:0] = [_read_annotation_file(*each, recording, options) for each in options.sidecars]


def _read_annotation_file(name: str, data: bytes, recording: Recording, options: ReadOptions) -> Annotations:
    ending = extension(name)
    if name.endswith(ROWS_SUFFIX):
        name = name.removesuffix(ROWS_SUFFIX)
        annotations = _from_rows(IntervalRows.from_bytes(data), name, recording, options)
    elif ending in (".npy", ".mat"):
        annotations = _from_array(data, name, recording, options)
    elif ending in BINARY_ANNOTATION_EXTENSIONS or data.startswith(b"# MNE-Annotations"):
        annotations = _read_by_mne(data, name, recording)
    else:
        notes: list[str] = []
        table = read_annotation_table(data, Path(name), options.encoding, notes)
        annotations = _from_rows(parse_intervals(table, options.decimal), name, recording, options)
        annotations = replace(annotations, notes=(*notes, *annotations.notes))
    return replace(annotations, sidecar=name)


def _read_by_mne(data: bytes, name: str, recording: Recording) -> Annotations:
    """Read an EDF+ file of annotations, or one of MNE's files of events or annotations."""
    raw = recording.source
    ending = extension(name)
    is_events = ending == ".eve" or name.lower().endswith("eve" + ending)
    with tempfile.TemporaryDirectory() as folder, quiet_mne():
        path = Path(folder, ("file-eve" if is_events else "file-annot") + ending)
        path.write_bytes(data)
        try:
            found = mne.read_events(path) if is_events else mne.read_annotations(path)
        except Exception as error:
            raise ValueError(f"its annotations in {name} are damaged or of another format ({error})") from error
    if is_events:  # their samples are counted like the recording's first_samp
        return Annotations(found[:, 0] / raw.info["sfreq"], np.zeros(len(found)), found[:, 2].astype(str))
    start = raw.info["meas_date"]
    offset = (found.orig_time - start).total_seconds() if found.orig_time and start else raw.first_time
    if not found.orig_time and b"# orig_time" in data[:100]:  # MNE cannot read one that falls on a whole second
        offset = 0
    notes = []
    own = _edf_start(data) if ending in (".edf", ".bdf") else None
    delay = (own - start).total_seconds() if own and start else 0
    if 0 < abs(delay) < raw.duration:  # if it is longer, the dates were anonymized apart
        offset = delay
        notes.append("An annotation file starts at another time than its recording, and was shifted to match.")
    return Annotations(
        found.onset + offset, found.duration, np.array(found.description.tolist(), str), notes=tuple(notes)
    )


def _edf_start(header: bytes) -> datetime | None:
    """Return the start that an EDF header states, unless it is the placeholder for an unknown one."""
    try:
        start = datetime.strptime(header[168:184].decode(), "%d.%m.%y%H.%M.%S").replace(tzinfo=UTC)
    except ValueError:
        return None
    return None if start == datetime(1985, 1, 1, tzinfo=UTC) else start


def _from_array(data: bytes, name: str, recording: Recording, options: ReadOptions) -> Annotations:
    """Read a vector with a code for each time point or page, or a list of samples and codes."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "file" + extension(name))).write_bytes(data)
        variables = array_files.variables(str(path))
        if len(variables) != 1:
            raise ValueError(f"{name} must hold one array of events or stages, but has {some(variables) or 'none'}")
        values = next(iter(variables.values())).load().squeeze()
    if values.ndim != 1:
        return annotations_from_list(values, recording, name)
    names = ["" if name == "nan" else name for name in values.astype(str).tolist()]
    stages = IntervalRows(list(range(len(values))), [], names, "pages")
    return _from_rows(stages, name, recording, options)


def _from_rows(rows: IntervalRows, name: str, recording: Recording, options: ReadOptions) -> Annotations:
    """Put the rows of a table on the recording's clock."""
    raw = recording.source
    rate = raw.info["sfreq"]
    length = float(recording.timeline.clock(np.array(raw.n_times / rate)))
    onsets = np.array(rows.onsets, float)
    durations = np.array(rows.durations, float)
    names = np.array(rows.names, str)
    start = raw.info["meas_date"]
    notes = []
    if rows.base == "pages" and len(names) == raw.n_times:
        return annotations_from_line(names, recording, options)
    if rows.base == "pages" and len(names):
        onsets, page = _pages(onsets, length, options.epoch_length, name, recording.doubts)
        durations = np.full(len(onsets), page)
        notes.append(f"Each line of a list of stages was taken to last {page:g} s.")
    elif rows.base == "samples":
        onsets = onsets / rate
        durations = durations / rate
    elif rows.base == "date":
        onsets = onsets - (start.timestamp() if start else 0) - raw.first_time
    elif rows.base == "clock" and start:
        midnight = start.replace(hour=0, minute=0, second=0, microsecond=0)
        since_start = (onsets - (start - midnight).total_seconds() - raw.first_time + 60) % DAY - 60
        if (since_start < length).sum() >= (onsets < length).sum() + (onsets[:1] == 0).all():
            onsets = since_start
            notes.append("Times such as 23:15:00 were taken as times of day, and counted from each recording's start.")
    timed = np.isfinite(onsets)
    if timed.any() and not ((onsets < length) & (onsets + np.nan_to_num(durations) >= 0))[timed].any():
        raise ValueError(
            f"it lasts {length:g} s, but the first row for it in {name} starts at {onsets[timed].min():g} s; "
            "give times in seconds from the start of the recording"
        )
    has_ends = not np.isnan(durations[timed]).all()
    is_partial = np.where(timed, (names == "") | (has_ends & np.isnan(durations)), names != "")
    if options.unmarked and rows.base != "pages" and is_partial.any():
        raise ValueError(
            f"{is_partial.sum():,} of its rows in {name} lack a start, an end or a label, so their time would count "
            f"as {options.unmarked}; complete or remove them"
        )
    if options.epoch_length and timed.any() and not has_ends:
        following = np.append(np.unique(onsets[timed]), max(length, onsets[timed].max()))
        durations[timed] = following[np.searchsorted(following[:-1], onsets[timed], side="right")] - onsets[timed]
        notes.append("A table of annotations has no ends or durations, so each row was taken to last until the next.")
    columns = {column: np.array(cells, str)[timed] for column, cells in rows.columns.items()}
    unusable = {"rows without a start": int((~timed & (names != "")).sum())}
    if options.epoch_length:
        unusable["rows without an end"] = int((timed & (names != "") & np.isnan(durations)).sum())
    return Annotations(
        onsets[timed] + raw.first_time,
        np.nan_to_num(durations[timed]),
        names[timed],
        columns,
        name,
        unusable,
        tuple(notes),
    )


def _pages(
    lines: Array, length: float, epoch_length: float | None, name: str, doubts: list[str]
) -> tuple[Array, float]:
    """Return the onsets of a list of stages on these ``lines``, and the seconds that each lasts.

    That is the usual length with which the list spans the recording. An empty line counts as a page if only that fits.
    """
    numberings = (np.arange(len(lines)), lines - lines[0])
    for slack in (0, PAGE_SLACK):
        for page in filter(None, (epoch_length, *PAGE_SECONDS)):
            for numbers in numberings:
                if abs((numbers[-1] + 1) * page - length) < max(page, slack * length):
                    return numbers * page, page
    page = epoch_length if epoch_length in PAGE_SECONDS[:2] else PAGE_SECONDS[0]
    mismatch = f"{name} has {len(lines):,} stages, which at {page:g} s each last {len(lines) * page:g} s"
    if not 0.5 < len(lines) * page / length < 1.5:
        raise ValueError(f"it lasts {length:g} s, but {mismatch}; give a table with the columns start, end and label")
    doubts.append(f"{mismatch}, but its recording lasts {length:g} s. Both were taken to start together.")
    return numberings[0] * page, page


def _bids_metadata(path: str) -> dict[str, str]:
    """Return what holds for a whole recording: its row of participants.tsv, and its subject, session and task."""
    entities = dict(piece.split("-", 1) for piece in _pieces(path) if "-" in piece)
    found = {word: entities[key] for key, word in ENTITIES.items() if key in entities}
    if "sub" in entities and (participants := _folders(path)[-1] / "participants.tsv").exists():
        table = _read_table(participants)
        subjects = [name.removeprefix("sub-") for name in table.get("participant_id", np.array([])).tolist()]
        row = subjects.index(entities["sub"]) if entities["sub"] in subjects else None
        found = {name: "" if row is None else str(cells[row]) for name, cells in table.items()} | found
    return found


def _pieces(path: str) -> list[str]:
    found = _RECORDING_NAME.fullmatch(os.path.basename(path))
    return found[1].split("_") if found else []


def _folders(path: str) -> list[Path]:
    """Return the recording's folder and those above it, up to the root of its data set."""
    folders = list(Path(path).parents[:4])  # eeg, ses-*, sub-* and the root
    for at, folder in enumerate(folders):
        if (folder / "dataset_description.json").exists() or (at and folders[at - 1].name.startswith("sub-")):
            return folders[: at + 1]
    return folders[:1]


def _sidecar(path: str, suffix: str) -> Path | None:
    """Return the nearest table whose name has no entity that the recording's lacks: BIDS's rule of inheritance."""
    if not (pieces := _pieces(path)):
        return None
    for folder in _folders(path):
        tables = [name for name in sorted(os.listdir(folder)) if name.endswith(suffix)]
        if fitting := [name for name in tables if set(name.split("_")) <= {*pieces, suffix}]:
            return folder / max(fitting, key=lambda name: name.count("_"))
    return None


def _read_table(path: Path) -> dict[str, Array]:
    """Return the columns as text, with "" for n/a."""
    data = path.read_bytes()
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    rows = [[cell.strip() for cell in row] for row in csv.reader(text.splitlines(), delimiter="\t")]
    header, *rows = [row for row in rows if any(row)] or [[]]
    return {
        name.lower(): np.array([row[at] if at < len(row) and row[at] != "n/a" else "" for row in rows], str)
        for at, name in enumerate(header)
    }


def _apply_channels(recording: Recording, table: dict[str, Array]) -> None:
    listed = table.get("name", np.array([])).tolist()
    types, states = ([cell.lower() for cell in table.get(name, [""] * len(listed))] for name in ("type", "status"))
    for kind, state, at in zip(types, states, match_names(listed, recording.names), strict=True):
        if at is None:
            continue
        if kind and not kind.startswith("meg"):  # the file knows its sensors better
            recording.types[at] = CHANNEL_TYPES.get(kind, "misc")
        if state:
            name = recording.names[at]
            recording.bads = [each for each in recording.bads if each != name] + [name] * (state == "bad")


def _read_events(path: Path, first_time: float) -> list[Annotations]:
    """Return the events once for each column that names them."""
    if not (table := _read_table(path)):
        return []
    if "onset" not in table:
        raise ValueError(f"{path.name} has no column onset; its cells must be set apart by tabs")
    try:
        onsets = np.array([float(cell or "nan") for cell in table["onset"].tolist()])
        durations = np.array([float(cell or 0) for cell in table.get("duration", np.zeros(len(onsets))).tolist()])
    except ValueError as error:
        raise ValueError(f"{path.name} has an onset or a duration that is not in seconds ({error})") from error
    timed = np.isfinite(onsets)
    table = {name: cells[timed] for name, cells in table.items()}
    naming = [column for column in NAME_COLUMNS if column in table and any(table[column])]
    found = []
    for at, column in enumerate(naming or [""]):
        names = table[column] if column else np.full(timed.sum(), "event")
        notes = []
        for other in naming[at + 1 :]:
            if 2 * np.count_nonzero(names == "") > len(names):
                names = np.where(names == "", table[other], names)
                notes.append(f"Most rows of an events.tsv have no {column}, so they were named by {other}.")
        unusable = {"rows without an onset": int((~timed).sum())}
        found.append(
            Annotations(
                onsets[timed] + first_time, np.nan_to_num(durations[timed]), names, table, "", unusable, tuple(notes)
            )
        )
    return found
