"""The events of a recording, from its annotations or its trigger channels, and the class of each."""

import re
from dataclasses import dataclass, field

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import ReadOptions
from ntsdr_scale.ingestion.readers.recordings.recording import Annotations, Recording
from ntsdr_scale.ingestion.summary import some

SUMMED_TRIGGERS = ("STI101", "STI 014")  # Neuromag's sums of its single lines
RESTING_SHARE = 2 / 3

_EVENT = re.compile(r"(?i)(?!bad|edge|new segment|syncstatus|boundary$).")


@dataclass(frozen=True)
class Events:
    """The events of one source: a table, the annotations or the trigger channels."""

    ticks: Array  # their times among the samples, in units of 1 / tick_rate seconds
    tick_rate: float
    names: Array
    in_pause: Array
    columns: dict[str, Array] = field(default_factory=dict)

    def samples(self, rate: float) -> Array:
        return np.round(self.ticks * (rate / self.tick_rate)).astype(int)

    def take(self, rows: Array) -> "Events":
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        return Events(self.ticks[rows], self.tick_rate, self.names[rows], self.in_pause[rows], columns)


def find_events(recording: Recording, asked: list[str]) -> Events | None:
    """Return the first of events.tsv, the annotations and the triggers that has the events asked for, or any."""
    found = [
        events
        for annotations in recording.annotations
        if (events := _from_annotations(recording, annotations)).names.size
    ]
    named = [events for events in found if np.isin(events.names, asked).any()]
    wants_codes = asked and not named and all(word.isdigit() for word in asked)
    if (wants_codes or not found) and (triggers := _from_triggers(recording)):
        found.insert(0, triggers)
    tagged = [events for events in found if any(_matching_names(set(events.names.tolist()), word) for word in asked)]
    return next(iter(named + tagged + found), None)


def classify(names: Array, options: ReadOptions) -> tuple[Array, list[str]]:
    """Return each event's class, "" if it was not asked for, and the entries of ``events`` that fit none."""
    distinct = set(names.tolist())
    classes = {} if options.events else {name: _without_decimal(name) for name in distinct}
    fitting = {word: _matching_names(distinct, word) for word in options.events}
    for word in sorted(fitting, key=lambda word: -len(fitting[word])):  # the most specific entry wins
        classes |= {name: options.event_names.get(word, _without_decimal(name)) for name in fitting[word]}
    if not classes:
        known = some(sorted(distinct), 30) or "none"
        raise ValueError(f"it has no event {some(options.events)} (--events); it has {known}")
    absent = [word for word, found in fitting.items() if not found]
    return np.array([classes.get(name, "") for name in names.tolist()], str), absent


def distinct_rows(events: Events, classes: Array, rate: float, first: int) -> Array:
    """Return the rows of the events that have a class, in order of time, and of one that is marked twice only once."""
    samples = events.samples(rate)
    rows = np.flatnonzero(classes != "")
    rows = rows[np.argsort(samples[rows], kind="stable")]
    together = (np.diff(samples[rows]) == 0) & ~events.in_pause[rows[1:]] & ~events.in_pause[rows[:-1]]
    for at in np.flatnonzero(together & (classes[rows[1:]] != classes[rows[:-1]])):
        both = some(sorted(events.names[rows[at : at + 2]]))
        seconds = (samples[rows[at]] - first) / rate
        raise ValueError(f"the events {both} fall together at {seconds:g} s; choose among them with --events")
    return rows[np.append(True, ~together)]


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


def _from_annotations(recording: Recording, annotations: Annotations) -> Events:
    seconds, in_pause = recording.timeline.locate(annotations.onsets)
    rows = np.flatnonzero([bool(_EVENT.match(name)) for name in annotations.names.tolist()])
    return Events(seconds, 1.0, annotations.names, in_pause, annotations.columns).take(rows)


def _from_triggers(recording: Recording) -> Events | None:
    picks = [at for at, kind in enumerate(recording.types) if kind == "stim"]
    summed = [recording.names.index(name) for name in SUMMED_TRIGGERS if name in recording.names]
    if not (picks := summed[:1] or picks):
        return None
    signals = recording.reader(picks, as_codes=True)
    ticks = []
    codes = []
    lines = np.rint(np.nan_to_num(signals.read(0, signals.length))).astype(np.int64) & recording.trigger_bits
    for at, line in zip(picks, np.abs(lines), strict=True):
        steps, rest = trigger_steps(line)
        ticks += (steps + signals.first).tolist()
        codes += line[steps].tolist()
        if rest and steps.size:
            recording.notes.append(f"The trigger line {recording.names[at]} rests at {rest}, so that is not an event.")
    return Events(np.array(ticks), signals.rate, np.array(codes, str), np.zeros(len(ticks), bool)) if ticks else None


def _matching_names(names: set[str], word: str) -> set[str]:
    """Return the events of this name, or else of this tag: "Stimulus/S  1" answers to "S1" and to "stimulus"."""
    if word in names:
        return {word}
    return {name for name in names if _normalized(word) in (_normalized(name), *map(_normalized, name.split("/")))}


def _normalized(name: str) -> str:
    return _without_decimal(re.sub(r"\s", "", name).casefold())


def _without_decimal(name: str) -> str:
    """Spell a code as a whole number: MATLAB keeps 7 as 7.0."""
    return re.sub(r"^(\d+)\.0$", r"\1", name)
