"""From a continuous recording, or a file of epochs, to the epochs that may be stored."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import mne
import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import ReadOptions
from ntsdr_scale.ingestion.readers.recordings.channels import Selection
from ntsdr_scale.ingestion.readers.recordings.events import classify, distinct_rows, find_events
from ntsdr_scale.ingestion.readers.recordings.preprocessing import (
    Filtering,
    baseline_span,
    earlier_times,
    subtract_baseline,
)
from ntsdr_scale.ingestion.readers.recordings.recording import Recording, Track, explained, quiet_mne

DEFAULT_TMIN, DEFAULT_TMAX = -0.2, 0.5
LOADED_VALUES = 8 << 20  # a larger recording that needs no filter is read an epoch at a time

_BAD = re.compile("(?i)bad")
_SKIPPED = re.compile("(?i)edge|bad_acq_skip")  # MNE filters around these
_JOIN = re.compile("(?i)edge|new segment|boundary$")


@dataclass
class Cut:
    """Every epoch of a file, chosen or not."""

    times: Array
    read: Callable[[Array], Array]  # rows -> (rows, channels, times)
    chosen: Array  # rows
    total: int
    classes: Array | None
    columns: dict[str, Array]  # what the file, or its table of events, says of each epoch
    absent: list[str]  # the entries of ``events`` that fit nothing
    faults: dict[str, Array] = field(default_factory=dict)  # reason -> which epochs cannot be used
    settled: dict[str, object] = field(default_factory=dict)


def cut_recording(recording: Recording, selection: Selection, options: ReadOptions) -> Cut:
    """Cut around the events, or into equal pieces."""
    track = recording.track(selection.picks)
    filtering = Filtering.plan(options, track.rate, "reflect", recording.doubts)
    rate, first, length = filtering.rate, round(track.first * filtering.ratio), filtering.length(track.length)
    events = None if options.epoch_length else find_events(recording, options.events)
    offsets, settled = _window(recording, options, rate, has_events=events is not None)
    if events:
        classes, absent = classify(events.names, options)
        rows = distinct_rows(events, classes, track.rate, track.first)
        events, classes = events.take(rows), classes[rows]
        starts, columns, in_pause = events.samples(rate) - first + offsets[0], events.columns, events.in_pause
    else:
        step = _samples_in(options.epoch_length, rate) if options.epoch_length else len(offsets)
        if not (starts := np.arange(0, length - len(offsets) + 1, step)).size:
            raise ValueError(f"it lasts {length / rate:g} s, less than --epoch-length or one epoch")
        classes, absent, columns, in_pause = None, [], {}, np.zeros(len(starts), bool)
    baseline = baseline_span(offsets / rate, rate, options)
    joins = _joins(recording, track)
    signal, missing = _signal(recording, track, selection, filtering, joins)

    def overlapping(spans: Array) -> Array:
        return _overlapping(starts / rate, (starts + len(offsets)) / rate, spans)

    def read(rows: Array) -> Array:
        return subtract_baseline(np.stack([signal(start, start + len(offsets)) for start in starts[rows]]), baseline)

    faults = {
        "past an end": (starts < 0) | (starts + len(offsets) > length),
        "in a bad span": overlapping(_spans(recording, _BAD) - track.first / track.rate),
        "at a gap": in_pause | overlapping(np.column_stack([joins, joins]) / track.rate),
        "with missing values": overlapping(missing / track.rate),
    }
    return Cut(offsets / rate, read, np.arange(len(starts)), len(starts), classes, columns, absent, faults, settled)


def cut_epochs(recording: Recording, selection: Selection, options: ReadOptions) -> Cut:
    """Choose among epochs that are cut already. Each is filtered whole, and then cropped."""
    epochs = recording.source
    assert isinstance(epochs, mne.BaseEpochs)
    classes, absent = classify(np.array(recording.epoch_events, str), options)
    filtering = Filtering.plan(options, epochs.info["sfreq"], "edge", recording.doubts)
    recording.notes += filtering.length_notes(len(epochs.times))
    times = epochs.times
    if filtering.ratio != 1:
        times = times[0] + np.arange(filtering.length(len(times))) / filtering.rate
    baseline, window = baseline_span(times, filtering.rate, options), _crop(times, filtering.rate, options)

    def read(rows: Array) -> Array:
        with quiet_mne(), explained():
            data = epochs.get_data(item=rows)
        data = selection.stored(data[:, selection.picks])
        data = filtering.apply(data.reshape(-1, data.shape[2])).reshape(len(rows), -1, len(times))
        return subtract_baseline(data, baseline)[..., window]

    columns = {
        str(name): each.to_numpy() if each.dtype.kind in "biuf" else each.to_numpy(object, na_value="").astype(str)
        for name, each in ({} if epochs.metadata is None else epochs.metadata).items()
    }
    return Cut(times[window], read, np.flatnonzero(classes != ""), len(classes), classes, columns, absent)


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
        for marks in recording.marks
        for onset, duration, name in zip(marks.onsets, marks.durations, marks.names.tolist(), strict=True)
        if pattern.match(name)
    ]
    return recording.timeline.locate(np.reshape(spans, (-1, 2)))[0]


def _joins(recording: Recording, track: Track) -> Array:
    """Return the samples that do not follow on from the one before."""
    seconds = np.append(_spans(recording, _JOIN)[:, 0], recording.timeline.in_samples[1:])
    return np.floor(seconds * track.rate + 0.75).astype(int) - track.first  # EEGLAB puts them between two samples


def _overlapping(starts: Array, stops: Array, spans: Array) -> Array:
    """Tell which of the intervals overlap one of the ``spans`` (n, 2)."""
    begun = np.searchsorted(np.sort(spans[:, 0]), stops, side="left")
    return begun > np.searchsorted(np.sort(spans[:, 1]), starts, side="right")


def _runs(flags: Array) -> Array:
    """Return the start and stop (n, 2) of each run of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _signal(
    recording: Recording, track: Track, selection: Selection, filtering: Filtering, joins: Array
) -> tuple[Callable[[int, int], Array], Array]:
    """Return the reader of the preprocessed channels, and the runs of samples that no filter could pass."""
    missing = np.empty((0, 2), int)
    if not filtering.is_needed and track.length * len(selection.picks) > LOADED_VALUES:
        return lambda start, stop: selection.stored(track.read(start, stop)), missing
    data = selection.stored(track.read(0, track.length))
    if filtering.is_needed:
        recording.notes += filtering.length_notes(track.length)
        skipped = ~np.isfinite(data.sum(axis=0))
        missing, data[:, skipped] = _runs(skipped), 0
        for start, stop in np.round(_spans(recording, _SKIPPED) * track.rate - track.first).clip(0).astype(int):
            skipped[start:stop] = True
        edges = np.unique(np.concatenate([[0, track.length], joins, _runs(skipped).ravel()]).clip(0, track.length))
        data = filtering.apply(data, [slice(*edges[at : at + 2]) for at in np.flatnonzero(~skipped[edges[:-1]])])
    return lambda start, stop: data[:, start:stop], missing
