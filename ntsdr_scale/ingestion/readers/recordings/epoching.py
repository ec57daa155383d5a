"""Epoching: from a continuous recording, or a file of epochs, to samples of channels x times in SI units.

Several threads may read at once.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import mne
import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.formats import reader_of
from ntsdr_scale.ingestion.readers.containers import role_flag
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.recordings import INTERVALS
from ntsdr_scale.ingestion.readers.recordings.events import (
    Events,
    classify,
    find_events,
    is_marker,
    merge_simultaneous,
    no_such_event,
    note_source,
    use_event_channel,
)
from ntsdr_scale.ingestion.readers.recordings.formats import open_recording
from ntsdr_scale.ingestion.readers.recordings.intervals import EpochPlan, overlapping, plan_consecutive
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
    mark_sensors,
    quiet_mne,
    reader_errors,
    select_channels,
)
from ntsdr_scale.ingestion.readers.recordings.sidecars import apply_sidecars
from ntsdr_scale.ingestion.summary import some
from ntsdr_scale.ingestion.tables import SUBJECT_NAME, fold, plain_spaces
from ntsdr_scale.ingestion.writer import Mode, rows_per_read

DEFAULT_TMIN = -0.2
DEFAULT_TMAX = 0.5
MAX_LOADED_VALUES = 8 << 20  # a larger recording that needs no filter is read an epoch at a time

_BAD = re.compile("(?i)bad")
_SKIPPED = re.compile("(?i)edge|bad_acq_skip")  # MNE filters around these
_JOIN = re.compile("(?i)edge|new segment|boundary$")
_AMBIGUOUS = re.compile("(?i)bad(?!_acq_skip| boundary| interval)|edge(?! boundary)")  # no recorder writes these


@dataclass
class EpochSet:
    """Every epoch of a file, chosen or not."""

    plan: EpochPlan
    times: Array
    rate: float
    read: Callable[[Array], Array]  # rows -> (rows, channels, times)
    chosen: Array  # rows
    onsets: Array | None  # seconds from the start of the recording to each epoch's event, or else to its start


def read_epochs(path: str, options: ReadOptions) -> Part:
    """Open, preprocess and cut one file, and count the epochs that it loses."""
    if options.annotations == "none":
        options = replace(options, annotations=None)
    recording = open_recording(path, options)
    if options.reading_version > 1:
        mark_sensors(recording)
    apply_sidecars(recording, path, options)
    source = recording.source
    if options.event_column and reader_of(path) == "recordings" and isinstance(source, mne.io.BaseRaw):
        use_event_channel(recording, options)
    selection = select_channels(recording, options)
    if isinstance(source, mne.BaseEpochs):
        epochs = cut_epochs(recording, selection, options)
        step = rows_per_read((len(source.ch_names), len(source.times)), 8)
    else:
        epochs = cut_recording(recording, selection, options)
        step = rows_per_read((len(selection.labels), len(epochs.times)), 8)

    def blocks(rows: Array) -> Iterator[Array]:
        return (epochs.read(rows[start : start + step]) for start in range(0, len(rows), step))

    plan = epochs.plan
    rows = epochs.chosen
    classes = np.full(len(plan.starts), "") if plan.classes is None else plan.classes
    for reason, dropped in plan.drop_reasons.items():
        plan.lost.update((name, reason) for name in classes[rows[dropped[rows]]].tolist())
        rows = rows[~dropped[rows]]
    if options.reject and rows.size:
        sizes = np.concatenate([np.ptp(block, axis=2)[:, selection.checked] for block in blocks(rows)])
        too_large = (sizes > options.reject).any(axis=1)
        plan.lost.update((name, "over --reject") for name in classes[rows[too_large]].tolist())
        rows = rows[~too_large]

    modes: list[Mode] = [
        {"name": "channel", "labels": selection.labels},
        {"name": "time", "values": epochs.times.tolist(), "unit": "s"},
    ]
    part = Part(
        (len(selection.labels), len(epochs.times)),
        blocks(rows),
        modes,
        rows.tolist(),
        len(plan.starts),
        onsets=None if epochs.onsets is None else epochs.onsets[rows],
        epoch_duration=len(epochs.times) / epochs.rate,
        label_source=INTERVALS if "intervals" in plan.settled else "events",
        notes=recording.notes,
        doubts=recording.doubts,
        lost=plan.lost,
        settled=plan.settled,
        absent=[("--events", word) for word in plan.absent] + [("--drop-channels", word) for word in selection.absent],
    )
    if options.wants_labels and plan.classes is not None:
        part.columns["y"] = plan.classes[rows]
    _add_columns(part, recording, plan, rows, options)
    return part


def cut_recording(recording: Recording, selection: ChannelSelection, options: ReadOptions) -> EpochSet:
    """Cut around the events, or into consecutive epochs."""
    signals = recording.reader(selection.picks)
    filtering = Filtering.plan(options, signals.rate, "reflect", recording.doubts)
    rate = filtering.rate
    first = round(signals.first * filtering.ratio)
    length = filtering.length(signals.length)
    events = None if options.epoch_length else find_events(recording, options)
    offsets, settled = _window(recording, options, rate, has_events=events is not None)
    if events:
        plan = _plan_events(recording, events, options, signals.rate, rate)
        plan.starts += offsets[0] - first
        _note_long_events(recording, events, len(offsets) / rate, options)
    else:
        plan = plan_consecutive(recording, options, rate, first, length, len(offsets))
    plan.settled |= settled
    starts = plan.starts
    baseline = baseline_span(offsets / rate, rate, options)
    joins = _joins(recording, signals, options)
    signal, missing = _preprocess(recording, signals, selection, filtering, joins, options)

    def overlaps(spans: Array) -> Array:
        return overlapping(starts / rate, (starts + len(offsets)) / rate, spans)

    def read(rows: Array) -> Array:
        return subtract_baseline(np.stack([signal(start, start + len(offsets)) for start in starts[rows]]), baseline)

    plan.drop_reasons |= {
        "past an end": (starts < 0) | (starts + len(offsets) > length),
        "in a bad span": overlaps(_spans(recording, _BAD, options) - signals.first / signals.rate),
        "at a gap": plan.drop_reasons.pop("at a gap", False) | overlaps(np.column_stack([joins, joins]) / signals.rate),
        "with missing values": overlaps(missing / signals.rate),
    }
    _note_bad_names(recording, options)
    middles = np.minimum((starts + len(offsets) // 2).clip(0) / filtering.ratio, signals.length - 1).astype(int)
    plan.columns |= {name: values[middles] for name, values in recording.series.items()}
    zeros = starts - (offsets[0] if events else 0)
    onsets = recording.timeline.clock((zeros + first) / rate) - first / rate
    return EpochSet(plan, offsets / rate, rate, read, np.arange(len(starts)), onsets.round(9))


def _plan_events(
    recording: Recording, events: Events, options: ReadOptions, file_rate: float, rate: float
) -> EpochPlan:
    """Return one epoch for each onset of the events asked for. It starts at that sample of the recording's clock."""
    classes, absent = classify(events.names, options)
    if not any(classes):
        raise no_such_event(events.names, options)
    count = np.count_nonzero(classes != "")
    events, classes, mixed = merge_simultaneous(events, classes, file_rate)
    plan = EpochPlan(events.samples(rate), classes, events.columns, absent, {"at a gap": events.in_pause})
    note_source(recording, events, plan.lost)
    if options.events:
        plan.drop_reasons["at one onset"] = mixed
    elif mixed.any():
        recording.notes.append(
            "Events at one onset give one epoch, of a class such as a/b. To choose among them: --events."
        )
    if count > len(classes) and not mixed.any():
        recording.notes.append("Events of one class at one onset give one epoch.")
    return plan


def _note_long_events(recording: Recording, events: Events, seconds: float, options: ReadOptions) -> None:
    durations = events.durations[classify(events.names, options)[0] != ""]
    window_is_chosen = options.tmin is not None or options.tmax is not None
    if durations.mean() >= (1.5 if window_is_chosen else 2) * seconds and not options.like_modes:
        recording.notes.append(
            "Events last longer than an epoch, and each gave only one. To use their whole durations, give "
            "--epoch-length in place of --tmin and --tmax."
        )


def _note_bad_names(recording: Recording, options: ReadOptions) -> None:
    """Point out names that were taken as marks of bad spans, but could be those of events."""
    names = {name for each in recording.annotations for name in each.names[is_marker(each, options)].tolist()}
    for name in sorted(names):
        if _AMBIGUOUS.match(name) and not name.startswith("BAD_"):
            recording.notes.append(f"'{name}' was taken to mark bad data. If it is an event, name it in --events.")


def cut_epochs(recording: Recording, selection: ChannelSelection, options: ReadOptions) -> EpochSet:
    """Choose among epochs that are cut already. Each is filtered whole, and then cropped."""
    epochs = recording.source
    assert isinstance(epochs, mne.BaseEpochs)
    names = np.array(recording.epoch_events, str)
    if options.reading_version > 1:
        names = np.array(list(map(plain_spaces, names)), str)
    classes, absent = classify(names, options)
    if not any(classes):
        raise no_such_event(names, options)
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
    plan = EpochPlan(epochs.events[:, 0], classes, columns, absent)
    return EpochSet(plan, times[window], filtering.rate, read, np.flatnonzero(classes != ""), recording.epoch_onsets)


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
        return np.arange(max(1, round(options.epoch_length * rate))), {}
    tmin, tmax = _limits(options, DEFAULT_TMIN, DEFAULT_TMAX)
    if tmin > tmax:
        raise ValueError(f"its epochs would start at {tmin:g} s and end at {tmax:g} s; give --tmin below --tmax")
    offsets = np.arange(round(tmin * rate), round(tmax * rate) + 1)
    if has_events and earlier_times(options) is None:  # else the window is known, and a note would be a warning
        recording.notes.append(f"Recordings were cut from {tmin:g} s to {tmax:g} s around each event (--tmin, --tmax).")
    elif not has_events and not options.epoch_length:
        recording.doubts.append(f"A recording with no events was cut into pieces of {len(offsets) / rate:g} s.")
    return offsets, {"tmin": tmin, "tmax": tmax} if has_events else {}


def _crop(times: Array, rate: float, options: ReadOptions) -> slice:
    start, last = (round((limit - times[0]) * rate) for limit in _limits(options, times[0], times[-1]))
    if not 0 <= start <= last < len(times):
        raise ValueError(f"its epochs run from {times[0]:g} s to {times[-1]:g} s; keep --tmin and --tmax within that")
    return slice(start, last + 1)


def _spans(recording: Recording, pattern: re.Pattern[str], options: ReadOptions) -> Array:
    """Return the start and end (n, 2), in seconds among the samples, of each marker with such a name."""
    spans = [
        (each.onsets[row], each.onsets[row] + each.durations[row])
        for each in recording.annotations
        for row in np.flatnonzero(is_marker(each, options))
        if pattern.match(each.names[row])
    ]
    return recording.timeline.locate(np.reshape(spans, (-1, 2)))[0]


def _joins(recording: Recording, signals: SignalReader, options: ReadOptions) -> Array:
    """Return the samples that do not follow on from the one before."""
    seconds = np.append(_spans(recording, _JOIN, options)[:, 0], recording.timeline.in_samples[1:])
    return np.floor(seconds * signals.rate + 0.75).astype(int) - signals.first  # EEGLAB puts them between two samples


def _runs(flags: Array) -> Array:
    """Return the start and stop (n, 2) of each run of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _preprocess(
    recording: Recording,
    signals: SignalReader,
    selection: ChannelSelection,
    filtering: Filtering,
    joins: Array,
    options: ReadOptions,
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
        marked = _spans(recording, _SKIPPED, options) * signals.rate - signals.first
        for start, stop in np.round(marked).clip(0).astype(int):
            skipped[start:stop] = True
        starts = np.unique(np.concatenate([[0], joins, _runs(skipped).ravel()]))  # of the segments
        starts = starts[(starts >= 0) & (starts < signals.length)]
        data = filtering.apply(data, starts[1:].tolist(), set(starts[skipped[starts]].tolist()))
    return lambda start, stop: data[:, start:stop], missing


def _add_columns(part: Part, recording: Recording, plan: EpochPlan, rows: Array, options: ReadOptions) -> None:
    """Add the columns asked for, and any subjects: from the epochs' metadata or table, or of the whole recording."""
    table = {name: np.full(len(plan.starts), cell) for name, cell in recording.metadata.items()}
    own = {name.casefold(): cells for name, cells in plan.columns.items()}
    table |= own
    for role, asked in options.columns.items():
        if missing := [name for name in asked if name.casefold() not in table]:
            known = some(table, 30) or "none"
            raise ValueError(f"it has no metadata column {missing[0]} ({role_flag(role)}); it has {known}")
        columns = [_whole_numbers(table[name.casefold()][rows], name.casefold() in recording.series) for name in asked]
        part.columns[role] = columns[0] if len(columns) == 1 else np.column_stack(columns)
    if asked := options.columns.get("y", []):
        part.label_source = f"the metadata column {some(asked)}"
        part.label_names = asked
    for name in sorted(own.keys() - {name.casefold() for name in asked}):
        if SUBJECT_NAME.fullmatch(fold(name)):
            part.columns["subjects"] = _whole_numbers(table[name][rows], True)


def _whole_numbers(values: Array, untyped: bool) -> Array:
    """Return whole floats as integers, if they come from a table or an array that keeps all numbers so."""
    return values.astype(np.int64) if untyped and values.dtype.kind == "f" and (values % 1 == 0).all() else values
