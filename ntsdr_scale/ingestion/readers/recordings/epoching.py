"""Epoching: from a continuous recording, or a file of epochs, to samples of channels x times in SI units.

Several threads may read at once.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import mne
import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.containers import FLAGS
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.recordings import bids
from ntsdr_scale.ingestion.readers.recordings.events import classify, distinct_rows, find_events
from ntsdr_scale.ingestion.readers.recordings.formats import open_recording
from ntsdr_scale.ingestion.readers.recordings.preprocessing import (
    Filtering,
    baseline_span,
    earlier_times,
    subtract_baseline,
)
from ntsdr_scale.ingestion.readers.recordings.recording import (
    ChannelSelection,
    Recording,
    SignalReader,
    quiet_mne,
    reader_errors,
    select_channels,
)
from ntsdr_scale.ingestion.summary import some
from ntsdr_scale.ingestion.writer import Mode, rows_per_read

DEFAULT_TMIN = -0.2
DEFAULT_TMAX = 0.5
MAX_LOADED_VALUES = 8 << 20  # a larger recording that needs no filter is read an epoch at a time

_BAD = re.compile("(?i)bad")
_SKIPPED = re.compile("(?i)edge|bad_acq_skip")  # MNE filters around these
_JOIN = re.compile("(?i)edge|new segment|boundary$")


@dataclass
class EpochSet:
    """Every epoch of a file, chosen or not."""

    times: Array
    read: Callable[[Array], Array]  # rows -> (rows, channels, times)
    chosen: Array  # rows
    total: int
    classes: Array | None
    columns: dict[str, Array]  # what the file, or its table of events, says of each epoch
    absent: list[str]  # the entries of ``events`` that fit nothing
    drop_reasons: dict[str, Array] = field(default_factory=dict)  # reason -> which epochs cannot be used
    settled: dict[str, object] = field(default_factory=dict)


def read_epochs(path: str, options: ReadOptions) -> Part:
    """Open, preprocess and cut one file, and count the epochs that it loses."""
    recording = open_recording(path)
    bids.apply_sidecars(recording, path)
    selection = select_channels(recording, options)
    source = recording.source
    if isinstance(source, mne.BaseEpochs):
        cut = cut_epochs(recording, selection, options)
        step = rows_per_read((len(source.ch_names), len(source.times)), 8)
    else:
        cut = cut_recording(recording, selection, options)
        step = rows_per_read((len(selection.labels), len(cut.times)), 8)

    def blocks(rows: Array) -> Iterator[Array]:
        return (cut.read(rows[start : start + step]) for start in range(0, len(rows), step))

    rows = cut.chosen
    lost = Counter[tuple[str, str]]()
    classes = np.full(cut.total, "") if cut.classes is None else cut.classes
    for reason, faulty in cut.drop_reasons.items():
        lost.update((name, reason) for name in classes[rows[faulty[rows]]].tolist())
        rows = rows[~faulty[rows]]
    if options.reject and rows.size:
        sizes = np.concatenate([np.ptp(block, axis=2)[:, selection.checked] for block in blocks(rows)])
        too_large = (sizes > options.reject).any(axis=1)
        lost.update((name, "over --reject") for name in classes[rows[too_large]].tolist())
        rows = rows[~too_large]

    modes: list[Mode] = [
        {"name": "channel", "labels": selection.labels},
        {"name": "time", "values": cut.times.tolist(), "unit": "s"},
    ]
    part = Part((len(selection.labels), len(cut.times)), blocks(rows), modes, rows.tolist(), cut.total)
    part.label_source = "events"
    part.lost = lost
    part.settled = cut.settled
    part.notes = recording.notes
    part.doubts = recording.doubts
    part.absent = [("--events", word) for word in cut.absent] + [("--drop-channels", word) for word in selection.absent]
    if options.wants_labels and cut.classes is not None:
        part.columns["y"] = cut.classes[rows]
    for role, asked in options.columns.items():
        part.columns[role] = _column(cut, path, asked, FLAGS[role])[rows]
        if role == "y":
            part.label_source = f"the metadata column {some(asked)}"
            part.label_names = asked
    return part


def cut_recording(recording: Recording, selection: ChannelSelection, options: ReadOptions) -> EpochSet:
    """Cut around the events, or into equal pieces."""
    signals = recording.reader(selection.picks)
    filtering = Filtering.plan(options, signals.rate, "reflect", recording.doubts)
    rate = filtering.rate
    first = round(signals.first * filtering.ratio)
    length = filtering.length(signals.length)
    events = None if options.epoch_length else find_events(recording, options.events)
    offsets, settled = _window(recording, options, rate, has_events=events is not None)
    if events:
        classes, absent = classify(events.names, options)
        rows = distinct_rows(events, classes, signals.rate, signals.first)
        events = events.take(rows)
        classes = classes[rows]
        starts = events.samples(rate) - first + offsets[0]
        columns = events.columns
        in_pause = events.in_pause
    else:
        step = _samples_in(options.epoch_length, rate) if options.epoch_length else len(offsets)
        if not (starts := np.arange(0, length - len(offsets) + 1, step)).size:
            raise ValueError(f"it lasts {length / rate:g} s, less than --epoch-length or one epoch")
        classes = None
        absent = []
        columns = {}
        in_pause = np.zeros(len(starts), bool)
    baseline = baseline_span(offsets / rate, rate, options)
    joins = _joins(recording, signals)
    signal, missing = _preprocess(recording, signals, selection, filtering, joins)

    def overlapping(spans: Array) -> Array:
        return _overlapping(starts / rate, (starts + len(offsets)) / rate, spans)

    def read(rows: Array) -> Array:
        return subtract_baseline(np.stack([signal(start, start + len(offsets)) for start in starts[rows]]), baseline)

    drop_reasons = {
        "past an end": (starts < 0) | (starts + len(offsets) > length),
        "in a bad span": overlapping(_spans(recording, _BAD) - signals.first / signals.rate),
        "at a gap": in_pause | overlapping(np.column_stack([joins, joins]) / signals.rate),
        "with missing values": overlapping(missing / signals.rate),
    }
    return EpochSet(
        offsets / rate, read, np.arange(len(starts)), len(starts), classes, columns, absent, drop_reasons, settled
    )


def cut_epochs(recording: Recording, selection: ChannelSelection, options: ReadOptions) -> EpochSet:
    """Choose among epochs that are cut already. Each is filtered whole, and then cropped."""
    epochs = recording.source
    assert isinstance(epochs, mne.BaseEpochs)
    classes, absent = classify(np.array(recording.epoch_events, str), options)
    filtering = Filtering.plan(options, epochs.info["sfreq"], "edge", recording.doubts)
    recording.notes += filtering.length_notes(len(epochs.times))
    times = epochs.times
    if filtering.ratio != 1:
        times = times[0] + np.arange(filtering.length(len(times))) / filtering.rate
    baseline = baseline_span(times, filtering.rate, options)
    window = _crop(times, filtering.rate, options)

    def read(rows: Array) -> Array:
        with quiet_mne(), reader_errors():
            data = epochs.get_data(item=rows)
        data = selection.stored(data[:, selection.picks])
        data = filtering.apply(data.reshape(-1, data.shape[2])).reshape(len(rows), -1, len(times))
        return subtract_baseline(data, baseline)[..., window]

    columns = {
        str(name): each.to_numpy() if each.dtype.kind in "biuf" else each.to_numpy(object, na_value="").astype(str)
        for name, each in ({} if epochs.metadata is None else epochs.metadata).items()
    }
    return EpochSet(times[window], read, np.flatnonzero(classes != ""), len(classes), classes, columns, absent)


def _samples_in(seconds: float, rate: float) -> int:
    return max(1, round(seconds * rate))


def _limits(options: ReadOptions, tmin: float, tmax: float) -> tuple[float, float]:
    """Return the window asked for, or else that of the earlier samples, or else this one."""
    if (times := earlier_times(options)) is not None:
        tmin, tmax = times[[0, -1]].tolist()
    return tmin if options.tmin is None else options.tmin, tmax if options.tmax is None else options.tmax


def _window(
    recording: Recording, options: ReadOptions, rate: float, has_events: bool
) -> tuple[Array, dict[str, object]]:
    """Return an epoch's samples, counted from its event, and the arguments that say so."""
    if not has_events and earlier_times(options) is None:
        if not options.epoch_length:
            raise ValueError("it has no events; cut it into equal pieces with --epoch-length SECONDS")
        return np.arange(_samples_in(options.epoch_length, rate)), {}
    tmin, tmax = _limits(options, DEFAULT_TMIN, DEFAULT_TMAX)
    if tmin > tmax:
        raise ValueError(f"its epochs would start at {tmin:g} s and end at {tmax:g} s; give --tmin below --tmax")
    offsets = np.arange(round(tmin * rate), round(tmax * rate) + 1)
    if has_events:
        recording.notes.append(f"Recordings were cut from {tmin:g} s to {tmax:g} s around each event (--tmin, --tmax).")
    elif not options.epoch_length:
        recording.doubts.append(f"A recording with no events was cut into pieces of {len(offsets) / rate:g} s.")
    return offsets, {"tmin": tmin, "tmax": tmax} if has_events else {}


def _crop(times: Array, rate: float, options: ReadOptions) -> slice:
    start, last = (round((limit - times[0]) * rate) for limit in _limits(options, times[0], times[-1]))
    if not 0 <= start <= last < len(times):
        raise ValueError(f"its epochs run from {times[0]:g} s to {times[-1]:g} s; keep --tmin and --tmax within that")
    return slice(start, last + 1)


def _spans(recording: Recording, pattern: re.Pattern[str]) -> Array:
    """Return the start and end, in seconds among the samples, of each mark with such a name."""
    spans = [
        (onset, onset + duration)
        for annotations in recording.annotations
        for onset, duration, name in zip(
            annotations.onsets, annotations.durations, annotations.names.tolist(), strict=True
        )
        if pattern.match(name)
    ]
    return recording.timeline.locate(np.reshape(spans, (-1, 2)))[0]


def _joins(recording: Recording, signals: SignalReader) -> Array:
    """Return the samples that do not follow on from the one before."""
    seconds = np.append(_spans(recording, _JOIN)[:, 0], recording.timeline.in_samples[1:])
    return np.floor(seconds * signals.rate + 0.75).astype(int) - signals.first  # EEGLAB puts them between two samples


def _overlapping(starts: Array, stops: Array, spans: Array) -> Array:
    """Tell which of the intervals overlap one of the ``spans`` (n, 2)."""
    begun = np.searchsorted(np.sort(spans[:, 0]), stops, side="left")
    return begun > np.searchsorted(np.sort(spans[:, 1]), starts, side="right")


def _runs(flags: Array) -> Array:
    """Return the start and stop (n, 2) of each run of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _preprocess(
    recording: Recording, signals: SignalReader, selection: ChannelSelection, filtering: Filtering, joins: Array
) -> tuple[Callable[[int, int], Array], Array]:
    """Return the reader of the preprocessed channels, and the runs of samples that no filter could pass."""
    missing = np.empty((0, 2), int)
    if not filtering.is_needed and signals.length * len(selection.picks) > MAX_LOADED_VALUES:
        return lambda start, stop: selection.stored(signals.read(start, stop)), missing
    data = selection.stored(signals.read(0, signals.length))
    if filtering.is_needed:
        recording.notes += filtering.length_notes(signals.length)
        skipped = ~np.isfinite(data.sum(axis=0))
        missing = _runs(skipped)
        data[:, skipped] = 0
        for start, stop in np.round(_spans(recording, _SKIPPED) * signals.rate - signals.first).clip(0).astype(int):
            skipped[start:stop] = True
        edges = np.unique(np.concatenate([[0, signals.length], joins, _runs(skipped).ravel()]).clip(0, signals.length))
        data = filtering.apply(data, [slice(*edges[at : at + 2]) for at in np.flatnonzero(~skipped[edges[:-1]])])
    return lambda start, stop: data[:, start:stop], missing


def _column(cut: EpochSet, path: str, asked: list[str], flag: str) -> Array:
    """Return columns of the epochs' metadata or events.tsv, or else what BIDS says of the whole recording."""
    table = {name: np.full(cut.total, cell) for name, cell in bids.metadata(path).items()}
    table |= {name.casefold(): cells for name, cells in cut.columns.items()}
    if missing := [name for name in asked if name.casefold() not in table]:
        raise ValueError(f"it has no metadata column {missing[0]} ({flag}); it has {some(table, 30) or 'none'}")
    columns = [table[name.casefold()] for name in asked]
    return columns[0] if len(columns) == 1 else np.column_stack(columns)
