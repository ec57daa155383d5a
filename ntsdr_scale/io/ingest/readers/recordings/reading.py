"""MNE epochs, and continuous EDF, BDF, FIF or BrainVision recordings cut at their events, through MNE."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.extras import require
from ntsdr_scale.io.ingest.readers.containers import FLAGS
from ntsdr_scale.io.ingest.readers.part import Part, ReadOptions
from ntsdr_scale.io.ingest.summary import some
from ntsdr_scale.io.ingest.writer import Mode, rows_per_read

mne = require("mne", "files")

DEFAULT_TMIN, DEFAULT_TMAX = -0.2, 0.5
NOT_EVENTS = r"(?i)^(?!bad|edge|new segment|syncstatus|boundary$).+"
BIOSEMI_TRIGGER_BITS = 0xFFFF  # the bits above them tell of the amplifier


def read(path: str, options: ReadOptions) -> Part:
    """Read epochs as samples of channels x times, in SI units, with no filter and no baseline correction."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        recording = _open(path)
    notes += [f"MNE: {each.message}" for each in caught if "does not match the file size" in str(each.message)]
    with mne.use_log_level("error"):
        picks = _picks(recording, options, notes)
        continuous = isinstance(recording, mne.io.BaseRaw)
        epochs = _cut(recording, path, options, notes) if continuous else recording
    names = {code: name for name, code in epochs.event_id.items()}
    labels = np.array([names[code] for code in epochs.events[:, 2]], dtype=str)
    chosen = np.arange(len(labels)) if continuous else np.flatnonzero(_wanted(labels.tolist(), options.events))
    window = slice(None) if continuous else _window(epochs.times, epochs.info["sfreq"], options)
    shape = (len(picks), len(epochs.times[window]))

    def blocks() -> Iterator[Array]:
        step = rows_per_read((len(epochs.ch_names), len(epochs.times)), 8)
        for start in range(0, len(chosen), step):
            yield epochs.get_data(item=chosen[start : start + step], verbose="error")[:, picks, window]

    modes: list[Mode] = [
        {"name": "channel", "labels": [epochs.ch_names[pick] for pick in picks]},
        {"name": "time", "values": epochs.times[window].tolist(), "unit": "s"},
    ]
    rows, total = (epochs.selection, len(epochs.drop_log)) if continuous else (chosen, len(labels))
    part = Part(shape, blocks(), modes, rows.tolist(), total, label_source="events", notes=notes)
    if options.wants_labels and not (continuous and options.epoch_length):
        part.columns["y"] = labels[chosen]
    for role, asked in options.columns.items():
        part.columns[role] = _metadata(epochs, asked, FLAGS[role])[chosen]
        part.label_source = f"the metadata column {some(asked)}" if role == "y" else part.label_source
    return part


def _open(path: str) -> Any:
    if ".fif" not in path.lower()[-7:]:
        return mne.io.read_raw(path)
    try:
        return mne.io.read_raw_fif(path)
    except ValueError:  # the name does not always say which it is
        return mne.read_epochs(path, preload=False)


def _picks(recording: Any, options: ReadOptions, notes: list[str]) -> list[int]:
    """Return the channels asked for by name or type, or else those that measure the brain."""
    names, kinds = recording.ch_names, recording.get_channel_types()

    def matching(word: str) -> list[int]:
        if word in names:
            return [names.index(word)]
        by_name = [at for at, name in enumerate(names) if name.casefold() == word.casefold()]
        wanted = ("mag", "grad") if word.lower() == "meg" else (word.lower(),)
        return by_name or [at for at, kind in enumerate(kinds) if kind in wanted]

    if missing := [word for word in options.channels if not matching(word)]:
        raise ValueError(f"it has no channel {some(missing)} (--channels); it has {some(names, 70)}")
    picks = list(dict.fromkeys(at for word in options.channels for at in matching(word)))
    if not picks:
        try:
            measured = set(recording.get_channel_types(only_data_chs=True))
        except ValueError:
            measured = set()
        picks = [at for at, kind in enumerate(kinds) if kind in (measured or set(kinds) - {"stim"})]
        if others := [name for at, name in enumerate(names) if at not in picks]:
            notes.append(f"Trigger and auxiliary channels were left out (--channels): {some(others)}.")
    dropped = {at for word in options.drop_channels for at in matching(word)}
    if not (picks := [at for at in picks if at not in dropped]):
        raise ValueError("no channel is left; check --channels and --drop-channels")
    bad = [names[at] for at in picks if names[at] in recording.info["bads"]]
    notes += [f"Channel {name} is marked bad in a file, and was kept (--drop-channels)." for name in bad]
    if len(types := sorted({kinds[at] for at in picks})) > 1:
        notes.append(f"Channels of types {some(types)} may differ widely in scale. To keep one: --channels {types[0]}.")
    return picks


def _wanted(names: list[str], asked: list[str]) -> list[bool]:
    """Mark the events asked for, by a whole name or a tag: "Stimulus/S  1" answers to "S1" and to "stimulus"."""

    def squeezed(text: str) -> str:
        return re.sub(r"\s", "", text).casefold()

    exact, loose = set(asked) & set(names), {squeezed(word) for word in set(asked) - set(names)}
    marks = [not asked or name in exact or bool(loose & {squeezed(name), *squeezed(name).split("/")}) for name in names]
    if not any(marks):
        raise ValueError(f"it has no event {some(asked)} (--events); it has {some(sorted(set(names)), 30) or 'none'}")
    return marks


def _events(raw: Any, path: str, asked: list[str]) -> tuple[Array, dict[str, int]]:
    """Return the events of the annotations, or else of the trigger channel, and the code of each name."""
    events, codes = np.empty((0, 3), int), dict[str, int]()
    if any(re.match(NOT_EVENTS, text) for text in raw.annotations.description):
        events, codes = mne.events_from_annotations(raw, event_id=None, regexp=NOT_EVENTS)
    asks_for_triggers = bool(asked) and all(word.isdigit() and word not in codes for word in asked)
    if (not codes or asks_for_triggers) and "stim" in raw.get_channel_types():
        mask = BIOSEMI_TRIGGER_BITS if path.lower().endswith(".bdf") else None
        events = mne.find_events(raw, shortest_event=1, initial_event=True, mask=mask)
        codes = {str(code): int(code) for code in np.unique(events[:, 2])}
    if not codes:
        raise ValueError("it has no events; cut it into equal pieces with --epoch-length SECONDS")
    codes = {str(name): codes[name] for name, mark in zip(codes, _wanted(list(codes), asked), strict=True) if mark}
    events = np.unique(events[np.isin(events[:, 2], list(codes.values()))] * [1, 0, 1], axis=0)
    if (clashes := np.flatnonzero(np.diff(events[:, 0]) == 0)).size:
        both = [name for name, code in codes.items() if code in events[clashes[0] : clashes[0] + 2, 2]]
        seconds = (events[clashes[0], 0] - raw.first_samp) / raw.info["sfreq"]
        raise ValueError(f"the events {some(both)} fall together at {seconds:g} s; choose among them with --events")
    return events, codes


def _cut(raw: Any, path: str, options: ReadOptions, notes: list[str]) -> Any:
    if options.epoch_length:
        length = max(1, round(options.epoch_length * raw.info["sfreq"]))
        starts = raw.first_samp + np.arange(raw.n_times // length) * length
        if not starts.size:
            raise ValueError(f"it lasts {raw.times[-1]:g} s, less than --epoch-length")
        events, codes = np.column_stack([starts, 0 * starts, 0 * starts + 1]), {"piece": 1}
        tmin, tmax = 0.0, (length - 1) / raw.info["sfreq"]
    else:
        events, codes = _events(raw, path, options.events)
        tmin = DEFAULT_TMIN if options.tmin is None else options.tmin
        tmax = DEFAULT_TMAX if options.tmax is None else options.tmax
        notes.append(f"Recordings were cut from {tmin:g} s to {tmax:g} s around each event (--tmin, --tmax).")
    epochs = mne.Epochs(raw, events, codes, tmin, tmax, baseline=None).drop_bad()
    if not len(epochs):
        raise ValueError("every epoch passes an end of the recording or overlaps a bad span; check --tmin and --tmax")
    if lost := len(events) - len(epochs):
        notes.append(f"{path}: {lost} of {len(events)} epochs pass an end or overlap a bad span, and were left out.")
    return epochs


def _window(times: Array, rate: float, options: ReadOptions) -> slice:
    start = 0 if options.tmin is None else round((options.tmin - times[0]) * rate)
    stop = len(times) if options.tmax is None else round((options.tmax - times[0]) * rate) + 1
    if not 0 <= start < stop <= len(times):
        raise ValueError(f"its epochs run from {times[0]:g} s to {times[-1]:g} s; keep --tmin and --tmax within that")
    return slice(start, stop)


def _metadata(epochs: Any, asked: list[str], flag: str) -> Array:
    table = {} if epochs.metadata is None else {str(name).casefold(): each for name, each in epochs.metadata.items()}
    if missing := [name for name in asked if name.casefold() not in table]:
        raise ValueError(f"it has no metadata column {missing[0]} ({flag}); it has {some(table) or 'none'}")
    series = [table[name.casefold()] for name in asked]
    columns = [each.to_numpy() if each.dtype.kind in "biuf" else each.to_numpy(object, na_value="") for each in series]
    columns = [each.astype(str) if each.dtype.kind == "O" else each for each in columns]
    return columns[0] if len(columns) == 1 else np.column_stack(columns)
