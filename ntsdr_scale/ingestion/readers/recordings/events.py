"""The events and intervals of a recording, from its annotations or its trigger channels, and the class of each."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import ReadOptions
from ntsdr_scale.ingestion.readers.recordings.recording import Annotations, Recording, SignalReader
from ntsdr_scale.ingestion.summary import size_text, some
from ntsdr_scale.ingestion.tables import is_missing, plain_spaces
from ntsdr_scale.sources.electrodes import match_names

SUMMED_TRIGGERS = ("STI101", "STI 014")  # Neuromag's sums of its single lines
RESTING_SHARE = 2 / 3

_MARKER = re.compile(
    r"(?i:new segment|syncstatus|boundary$|bad_|bad interval|(bad|edge)[ _]boundary)|(BAD|EDGE)(?![A-Z])"
)
_STAGE_PREFIX = re.compile(r"(?i)^sleep[ _]?stage[ _]?")
_UNSCORED = re.compile(r"(?i)((sleep)?[ _]?stage[ _]?)?(\?|unscored|not scored)")


@dataclass(frozen=True)
class Events:
    """The events of one source: a table, the annotations or the trigger channels."""

    ticks: Array  # their times among the samples, in units of 1 / tick_rate seconds
    tick_rate: float
    names: Array
    in_pause: Array
    durations: Array  # seconds among the samples
    columns: dict[str, Array] = field(default_factory=dict)
    origin: Annotations | None = None  # None for triggers

    @property
    def sidecar(self) -> str:
        """The name of the annotation file that they come from, or ""."""
        return self.origin.sidecar if self.origin else ""

    def samples(self, rate: float) -> Array:
        return np.round(self.ticks * (rate / self.tick_rate)).astype(int)

    def take(self, rows: Array) -> "Events":
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        return Events(
            self.ticks[rows],
            self.tick_rate,
            self.names[rows],
            self.in_pause[rows],
            self.durations[rows],
            columns,
            self.origin,
        )


def find_events(recording: Recording, options: ReadOptions) -> Events | None:
    """Return the first of the annotation files, annotations and triggers that has the events asked for, or any."""
    asked = options.events
    found = [
        events for each in recording.annotations if (events := from_annotations(recording, each, options)).names.size
    ]
    named = [events for events in found if np.isin(events.names, asked).any()]
    wants_codes = asked and not named and all(word.isdigit() for word in asked)
    if (wants_codes or not found) and (triggers := _from_triggers(recording)):
        found.insert(sum(bool(events.sidecar) for events in found), triggers)
    tagged = [events for events in found if any(_matching_names(set(events.names.tolist()), word) for word in asked)]
    return next(iter(named + tagged + found), None)


def from_annotations(recording: Recording, annotations: Annotations, options: ReadOptions) -> Events:
    """Return the annotations that are events, with their times among the samples."""
    seconds, in_pause = recording.timeline.locate(annotations.onsets)
    durations = recording.timeline.locate(annotations.onsets + annotations.durations)[0] - seconds
    names = annotations.names
    if options.reading_version > 1:
        names = np.array([plain_spaces(name).strip() for name in names.tolist()], str)
    events = Events(seconds, 1.0, names, in_pause, durations, annotations.columns, annotations)
    return events.take(np.flatnonzero(~is_marker(annotations, options) & (names != "")))


def is_marker(annotations: Annotations, options: ReadOptions) -> Array:
    """Tell which annotations mark bad spans and gaps, rather than events.

    These are the names that MNE and recorders write, and as in MNE any name that begins with "bad" and has a
    duration. A name that is asked for is always an event.
    """
    names, inverse = np.unique(annotations.names, return_inverse=True)
    asked = {name for word in options.events for name in _matching_names(set(names.tolist()), word)}
    always = np.array([name not in asked and bool(_MARKER.match(name)) for name in names.tolist()], bool)
    lasting = np.array([name not in asked and name.lower().startswith("bad") for name in names.tolist()], bool)
    return always[inverse] | (lasting[inverse] & (annotations.durations > 0))


def is_unscored(names: Array) -> Array:
    """Tell which names say that a page of sleep has no stage."""
    return np.array([bool(_UNSCORED.fullmatch(name)) for name in names.tolist()], bool)


def note_source(recording: Recording, events: Events, lost: Counter[tuple[str, str]]) -> None:
    """Pass on what was assumed of the table that these events come from, and count its rows that are no events."""
    if origin := events.origin:
        recording.notes += origin.notes
        unusable = origin.unusable | {"rows without a name": int((origin.names == "").sum())}
        lost.update({("", reason): count for reason, count in unusable.items() if count})


def use_event_channel(recording: Recording, options: ReadOptions) -> None:
    """Take the events from the channel that ``event_column`` names, in a format that names its channels."""
    (channel,) = match_names([str(options.event_column)], recording.names)
    if channel is None:
        if options.like_modes:
            return
        raise ValueError(
            f"it has no channel {options.event_column} (--event-column); it has {some(recording.names, 70)}"
        )
    recording.types[channel] = "stim"
    signals = recording.reader([channel], as_codes=True)
    (line,) = _codes(recording, signals)
    if not options.epoch_length:  # with it, the level that holds longest is a class like any other
        rest = trigger_steps(line)[1]
        if rest and str(rest) not in options.events:
            _note_rest(recording, channel, rest)
            line = np.where(line == rest, 0, line)
    recording.annotations.insert(0, annotations_from_line(line, recording, options, signals.rate))


def annotations_from_line(
    line: Array, recording: Recording, options: ReadOptions, rate: float | None = None
) -> Annotations:
    """Return each run of one code, in a ``line`` of numbers or text with a value for each time point.

    0 and gaps mean no event. But where the line holds states that outlast ``epoch_length``, 0 is one of them.
    """
    rate = rate or recording.source.info["sfreq"]
    keys = np.nan_to_num(line, nan=np.inf, posinf=np.inf) if line.dtype.kind == "f" else line
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    stops = np.append(starts[1:], len(line))
    codes = line[starts].astype(int) if line.dtype.kind == "b" else line[starts]
    names = np.array([_without_decimal(str(code)) for code in codes.tolist()], str)
    is_event = np.array([name != "0" and not is_missing(name) for name in names.tolist()])
    lasts = options.epoch_length and (stops - starts)[is_event].max(initial=0) >= options.epoch_length * rate - 1
    holds_states = options.epoch_length and not options.unmarked and (lasts or len(starts) == 1)
    if holds_states or "0" in options.events:
        is_event |= names == "0"
    first_time = recording.source.first_time
    onsets = recording.timeline.clock(starts[is_event] / rate + first_time)
    ends = recording.timeline.clock((stops[is_event] - 1) / rate + first_time) + 1 / rate
    return Annotations(onsets, ends - onsets, names[is_event])


def annotations_from_list(values: Array, recording: Recording, name: str) -> Annotations:
    """Return the events of an array with a row of (sample, code) or, as in MNE, of (sample, 0, code) for each."""
    values = values[:, None] if values.ndim < 2 else values
    if values.ndim == 2 and values.shape[1] > 3:
        values = values.T
    if values.ndim != 2 or values.shape[1] > 3 or values.dtype.kind not in "iuf" or (values[:, 0] % 1).any():
        raise ValueError(
            f"{name} is {size_text(values.shape)}; give a code for each time point, or rows of sample and code"
        )
    if values.shape[1] == 1 and (np.diff(values[:, 0]) <= 0).any():
        raise ValueError(
            f"{name} has {len(values):,} codes for {recording.source.n_times:,} time points; give one for each"
        )
    raw = recording.source
    names = (
        [_without_decimal(str(code)) for code in values[:, -1].tolist()]
        if values.shape[1] > 1
        else ["event"] * len(values)
    )
    onsets = recording.timeline.clock(values[:, 0] / raw.info["sfreq"] + raw.first_time)
    note = "The first column of a list of events was taken as sample numbers from 0."
    return Annotations(onsets, np.zeros(len(values)), np.array(names, str), notes=(note,))


def classify(names: Array, options: ReadOptions) -> tuple[Array, list[str]]:
    """Return each event's class, "" if it was not asked for, and the entries of ``events`` that fit none."""
    distinct = set(names.tolist())
    classes = {} if options.events else {name: _without_decimal(name) for name in distinct}
    fitting = {word: _matching_names(distinct, word) for word in options.events}
    for word in sorted(fitting, key=lambda word: -len(fitting[word])):  # the most specific entry wins
        classes |= {name: options.event_names.get(word, _class_name(name, word)) for name in fitting[word]}
    absent = [word for word, found in fitting.items() if not found]
    return np.array([classes.get(name, "") for name in names.tolist()], str), absent


def no_such_event(names: Array, options: ReadOptions) -> ValueError:
    """Return the error for a file that has none of the events asked for."""
    known = some(sorted(set(names.tolist())), 30) or "none"
    return ValueError(f"it has no event {some(options.events)} (--events); it has {known}")


def merge_simultaneous(events: Events, classes: Array, rate: float) -> tuple[Events, Array, Array]:
    """Keep the events that have a class, in order of time, and one for each onset.

    Returns them, their classes, and which of them stand for several classes. Those are named as by MNE, "a/b", and
    so are their cells of a table where these differ.
    """
    samples = events.samples(rate)
    rows = np.flatnonzero(classes != "")
    rows = rows[np.argsort(samples[rows], kind="stable")]
    together = (np.diff(samples[rows]) == 0) & ~events.in_pause[rows[1:]] & ~events.in_pause[rows[:-1]]
    firsts = np.flatnonzero(np.append(True, ~together))
    merged = events.take(rows[firsts])
    mixed = np.zeros(len(firsts), bool)
    mixed[np.cumsum(~together)[together & (classes[rows[1:]] != classes[rows[:-1]])]] = True
    groups = np.split(rows, firsts[1:]) if mixed.any() else []

    def joined(cells: Array) -> Array:
        texts = cells[rows[firsts]].tolist()
        for at in np.flatnonzero(mixed):
            texts[at] = "/".join(sorted(set(cells[groups[at]].tolist()) - {""}))
        return np.array(texts, str)

    columns = {name: joined(cells) for name, cells in events.columns.items()}
    return replace(merged, columns=columns), joined(classes), mixed


def trigger_steps(line: Array) -> tuple[Array, int]:
    """Return the samples at which a line of whole numbers takes on a code, and the level at which it rests.

    That level is the one to which it returns most often. Unless it is 0, it must have all its bits high or hold for
    most of the time: some lines never rest, but keep each code until the next.
    """
    starts = np.flatnonzero(np.diff(line, prepend=line[0] - 1))
    codes = line[starts]
    lengths = np.diff(starts, append=len(line))
    levels, level_of, visits = np.unique(codes, return_inverse=True, return_counts=True)
    shares = np.bincount(level_of, lengths) / len(line)
    usual = np.argmax(visits + shares / 2)
    rest = int(levels[usual])
    pulled_up = rest >= 15 and rest & (rest + 1) == 0
    holds = shares[usual] > RESTING_SHARE and (visits[usual] > 1 or codes[0] == rest)
    rest = rest if pulled_up or holds else 0
    is_event = codes != rest
    is_event[0] &= codes[0] != 0
    # The bits of a code do not all switch at once, so some of them can show for one sample just before or after it.
    bits = np.pad(codes ^ rest, 1)
    held = np.pad(lengths > 1, 1)
    for beside in (slice(None, -2), slice(2, None)):
        is_event &= ~((lengths == 1) & held[beside] & (bits[1:-1] & ~bits[beside] == 0))
    return starts[is_event], rest


def _from_triggers(recording: Recording) -> Events | None:
    picks = [at for at, kind in enumerate(recording.types) if kind == "stim"]
    summed = [recording.names.index(name) for name in SUMMED_TRIGGERS if name in recording.names]
    if not (picks := summed[:1] or picks):
        return None
    signals = recording.reader(picks, as_codes=True)
    ticks = []
    codes = []
    for at, line in zip(picks, np.abs(_codes(recording, signals)), strict=True):
        steps, rest = trigger_steps(line)
        ticks += (steps + signals.first).tolist()
        codes += line[steps].tolist()
        if rest and steps.size:
            _note_rest(recording, at, rest)
    if not ticks:
        return None
    return Events(np.array(ticks), signals.rate, np.array(codes, str), np.zeros(len(ticks), bool), np.zeros(len(ticks)))


def _codes(recording: Recording, signals: SignalReader) -> Array:
    """Read trigger channels as whole numbers, of shape (channels, times)."""
    return np.rint(np.nan_to_num(signals.read(0, signals.length))).astype(np.int64) & recording.trigger_bits


def _note_rest(recording: Recording, channel: int, level: int) -> None:
    recording.notes.append(f"The trigger line {recording.names[channel]} rests at {level}, so that is not an event.")


def _matching_names(names: set[str], word: str) -> set[str]:
    """Return the events of this name, or else of this tag: "Stimulus/S  1" fits "S1", and "Sleep stage W" fits "W"."""
    if word in names:
        return {word}
    return {name for name in names if _normalized(word) in _tags(name)}


def _tags(name: str) -> set[str]:
    return set(map(_normalized, (name, _STAGE_PREFIX.sub("", name), *name.split("/"))))


def _class_name(name: str, asked: str) -> str:
    """Return an event's own name, but a sleep stage as short as it was asked for."""
    return asked if _STAGE_PREFIX.match(name) and not _STAGE_PREFIX.match(asked) else _without_decimal(name)


def _normalized(name: str) -> str:
    return _without_decimal(re.sub(r"\s", "", name).casefold())


def _without_decimal(name: str) -> str:
    """Spell a code as a whole number: MATLAB keeps 7 as 7.0."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", name)
