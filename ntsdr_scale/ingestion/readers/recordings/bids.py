"""The tables that BIDS keeps beside a recording: events.tsv, channels.tsv and participants.tsv."""

import csv
import os
import re
from pathlib import Path

import mne
import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.recordings.recording import Annotations, Recording
from ntsdr_scale.sources.electrodes import match_names

NAME_COLUMNS = ("trial_type", "stim_type", "value")
ENTITIES = {"sub": "subject", "ses": "session", "task": "task", "acq": "acquisition", "run": "run"}
MNE_TYPES = ("eeg", "ecog", "seeg", "dbs", "eog", "ecg", "emg", "resp", "gsr")
CHANNEL_TYPES = {kind: kind for kind in MNE_TYPES} | {"heog": "eog", "veog": "eog", "ekg": "ecg", "trig": "stim"}

_RECORDING_NAME = re.compile(r"(.+)_(eeg|ieeg|meg)\.[\w.]+")


def apply_sidecars(recording: Recording, path: str) -> None:
    """Apply channels.tsv and events.tsv, which take precedence over the file's own header and annotations."""
    if table := _sidecar(path, "channels.tsv"):
        _apply_channels(recording, _read_table(table))
    if isinstance(raw := recording.source, mne.io.BaseRaw) and (table := _sidecar(path, "events.tsv")):
        recording.annotations[:0] = _read_events(table, raw.first_time)


def metadata(path: str) -> dict[str, str]:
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
    namings = [table[name] for name in NAME_COLUMNS if name in table and any(table[name])]
    return [
        Annotations(onsets[timed] + first_time, np.nan_to_num(durations[timed]), names, table)
        for names in namings or [np.full(timed.sum(), "event")]
    ]
