"""A recording's epochs as samples of channels x times, in SI units. Several threads may read at once."""

from collections import Counter
from collections.abc import Iterator

import mne
import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.containers import FLAGS
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.recordings import bids
from ntsdr_scale.ingestion.readers.recordings.channels import select_channels
from ntsdr_scale.ingestion.readers.recordings.cutting import Cut, cut_epochs, cut_recording
from ntsdr_scale.ingestion.readers.recordings.formats import open_recording
from ntsdr_scale.ingestion.summary import some
from ntsdr_scale.ingestion.writer import Mode, rows_per_read


def read(path: str, options: ReadOptions) -> Part:
    """Open, preprocess and cut one file, and count the epochs that it loses."""
    recording = open_recording(path)
    bids.apply_sidecars(recording, path)
    selection, source = select_channels(recording, options), recording.source
    if isinstance(source, mne.BaseEpochs):
        cut = cut_epochs(recording, selection, options)
        step = rows_per_read((len(source.ch_names), len(source.times)), 8)
    else:
        cut = cut_recording(recording, selection, options)
        step = rows_per_read((len(selection.labels), len(cut.times)), 8)

    def blocks(rows: Array) -> Iterator[Array]:
        return (cut.read(rows[start : start + step]) for start in range(0, len(rows), step))

    rows, lost = cut.chosen, Counter[tuple[str, str]]()
    classes = np.full(cut.total, "") if cut.classes is None else cut.classes
    for reason, faulty in cut.faults.items():
        lost.update((name, reason) for name in classes[rows[faulty[rows]]].tolist())
        rows = rows[~faulty[rows]]
    if options.reject and rows.size:
        sizes = np.concatenate([np.ptp(block, axis=2)[:, selection.judged] for block in blocks(rows)])
        too_large = (sizes > options.reject).any(axis=1)
        lost.update((name, "over --reject") for name in classes[rows[too_large]].tolist())
        rows = rows[~too_large]

    modes: list[Mode] = [
        {"name": "channel", "labels": selection.labels},
        {"name": "time", "values": cut.times.tolist(), "unit": "s"},
    ]
    part = Part((len(selection.labels), len(cut.times)), blocks(rows), modes, rows.tolist(), cut.total)
    part.label_source, part.lost, part.settled = "events", lost, cut.settled
    part.notes, part.doubts = recording.notes, recording.doubts
    part.absent = [("--events", word) for word in cut.absent] + [("--drop-channels", word) for word in selection.absent]
    if options.wants_labels and cut.classes is not None:
        part.columns["y"] = cut.classes[rows]
    for role, asked in options.columns.items():
        part.columns[role] = _column(cut, path, asked, FLAGS[role])[rows]
        if role == "y":
            part.label_source, part.label_names = f"the metadata column {some(asked)}", asked
    return part


def _column(cut: Cut, path: str, asked: list[str], flag: str) -> Array:
    """Return columns of the epochs' metadata or events.tsv, or else what BIDS says of the whole recording."""
    table = {name: np.full(cut.total, cell) for name, cell in bids.facts(path).items()}
    table |= {name.casefold(): cells for name, cells in cut.columns.items()}
    if missing := [name for name in asked if name.casefold() not in table]:
        raise ValueError(f"it has no metadata column {missing[0]} ({flag}); it has {some(table, 30) or 'none'}")
    columns = [table[name.casefold()] for name in asked]
    return columns[0] if len(columns) == 1 else np.column_stack(columns)
