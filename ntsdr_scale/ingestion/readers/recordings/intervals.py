"""Consecutive epochs, each labeled by the annotated interval that covers it, as sleep stages and seizures are."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import ReadOptions
from ntsdr_scale.ingestion.readers.recordings import WITHOUT_INTERVALS
from ntsdr_scale.ingestion.readers.recordings.events import (
    Events,
    classify,
    from_annotations,
    is_unscored,
    no_such_event,
    note_source,
)
from ntsdr_scale.ingestion.readers.recordings.recording import Recording
from ntsdr_scale.ingestion.summary import some

# Where the intervals came from. A store records it, and new recordings are labeled from the same kind of source.
FROM_SIDECARS = "annotation files"
FROM_RECORDINGS = "recordings"
MIN_PAGED_SHARE = 0.9  # of the intervals that must last whole epochs, for the epochs to follow them


@dataclass
class EpochPlan:
    """Where the epochs of a file lie, what is known of each, and which cannot be used."""

    starts: Array  # samples
    classes: Array | None = None
    columns: dict[str, Array] = field(default_factory=dict)  # what the file, or its table of events, says of each
    absent: list[str] = field(default_factory=list)  # the entries of ``events`` that fit nothing
    drop_reasons: dict[str, Array] = field(default_factory=dict)  # reason -> which epochs are left out
    lost: Counter[tuple[str, str]] = field(default_factory=Counter)  # (class, reason) -> count
    settled: dict[str, object] = field(default_factory=dict)  # for the store's record


def plan_consecutive(
    recording: Recording, options: ReadOptions, rate: float, first: int, length: int, size: int
) -> EpochPlan:
    """Return epochs of ``size`` samples, one every ``epoch_length``, with classes if intervals give them.

    The recording has ``length`` samples at this ``rate``, and its clock reads ``first`` at the first.
    """
    step = max(1, round(options.epoch_length * rate)) if options.epoch_length else size
    plan = EpochPlan(np.arange(0, length - size + 1, step))
    if not plan.starts.size:
        raise ValueError(f"it lasts {length / rate:g} s, less than --epoch-length or one epoch")
    if not options.epoch_length or not _wants_intervals(recording, options):
        return plan
    intervals, classes, absent = _find_intervals(recording, options, rate)
    is_asked = bool(options.events or options.annotations or intervals.sidecar)
    if not any(classes) and not options.unmarked and (options.like_modes or not is_asked):
        return plan

    spans = np.round(np.column_stack([intervals.ticks, intervals.ticks + intervals.durations]) * rate) - first
    unscored = is_unscored(intervals.names) & ((classes == "") | (not options.events))
    classes = np.where(unscored, "", classes)
    starts = plan.starts
    if step == size and not options.unmarked:
        starts = _paged_starts(spans, options.epoch_length * rate, size, length, default=starts)
    rows, covering, touched = cover(starts, starts + size, spans, classes)
    if not (is_asked or options.unmarked or covering.any()):
        return plan

    plan.starts = starts
    plan.absent = absent if intervals.names.size or not options.like_modes else []
    plan.classes = np.where(covering == 1, np.append(classes, "")[rows], "")
    for name, cells in intervals.columns.items():  # what all rows share, such as the patient, holds between them too
        plan.columns[name] = np.append(cells, cells[0] if len(set(cells.tolist())) == 1 else "")[rows]
    plan.drop_reasons = {
        "unscored": overlapping(starts + 1, starts + size - 1, spans[unscored]) & (covering == 0),
        "in intervals of several classes": covering > 1,
        "across the edge of an interval": touched & (covering == 0),
    }
    if options.unmarked:
        is_unmarked = ~touched & ~plan.drop_reasons["unscored"]
        plan.classes = np.where(is_unmarked, options.unmarked, plan.classes)
        for name in options.columns.get("y", ()):
            if name.casefold() in plan.columns:
                plan.columns[name.casefold()] = np.where(is_unmarked, options.unmarked, plan.columns[name.casefold()])
    else:
        reason = "in no interval of --events" if options.events else "in no interval"
        plan.drop_reasons[reason if spans.size else WITHOUT_INTERVALS] = ~touched
    outside = np.diff(spans)[:, 0] - np.diff(spans.clip(0, length))[:, 0]
    for name, count in zip(classes.tolist(), (outside // step).astype(int).tolist(), strict=True):
        if name and count:
            plan.lost[name, "past an end"] += count
    note_source(recording, intervals, plan.lost)
    _note_outcome(recording, plan, set(classes.tolist()), options)
    plan.settled["intervals"] = FROM_SIDECARS if intervals.sidecar else FROM_RECORDINGS
    return plan


def cover(starts: Array, stops: Array, spans: Array, classes: Array) -> tuple[Array, Array, Array]:
    """Find the intervals that cover each epoch. Adjoining intervals of one class count as one.

    Times are in samples, and may be off by one, as rounded durations are.

    Parameters
    ----------
    starts, stops : ndarray of shape (n_epochs,)
    spans : ndarray of shape (n_intervals, 2)
        The start and stop of each interval.
    classes : ndarray of shape (n_intervals,)
        Intervals of the class "" are ignored.

    Returns
    -------
    rows : ndarray of shape (n_epochs,)
        A covering interval, or -1.
    covering : ndarray of shape (n_epochs,)
        The number of classes that cover the epoch.
    touched : ndarray of shape (n_epochs,)
        Whether any interval overlaps the epoch.
    """
    slack = 1 * (stops - starts > 2)
    inner_starts = starts + slack
    inner_stops = stops - slack
    rows = np.full(len(starts), -1)
    covering = np.zeros(len(starts), int)
    for name in set(classes.tolist()) - {""}:
        members = np.flatnonzero(classes == name)
        members = members[np.argsort(spans[members, 0], kind="stable")]
        begins = spans[members, 0]
        reach = np.maximum.accumulate(spans[members, 1])
        is_last = np.append(begins[1:] > reach[:-1] + 1, True)  # of a run of adjoining intervals
        run_ends = reach[is_last][np.cumsum(is_last) - is_last]
        latest = np.searchsorted(begins, inner_starts, side="right") - 1
        covered = (latest >= 0) & (run_ends[latest] >= inner_stops)
        covering += covered
        rows[covered] = members[np.searchsorted(reach, (starts + stops)[covered] / 2).clip(max=len(members) - 1)]
    return rows, covering, overlapping(inner_starts, inner_stops, spans[classes != ""])


def overlapping(starts: Array, stops: Array, spans: Array) -> Array:
    """Tell which of the intervals from ``starts`` to ``stops`` overlap one of the ``spans`` (n, 2)."""
    begun = np.searchsorted(np.sort(spans[:, 0]), stops, side="left")
    return begun > np.searchsorted(np.sort(spans[:, 1]), starts, side="right")


def _wants_intervals(recording: Recording, options: ReadOptions) -> bool:
    """Tell whether intervals are to label or to select the epochs."""
    if options.like_modes and not (options.intervals or options.unmarked or options.annotations):
        return bool(options.sidecars) and options.wants_labels
    columns = {name for each in recording.annotations for name in each.columns}.union(recording.series)
    by_columns = [name.casefold() in columns for name in options.columns.get("y", ())]
    if options.events or (options.wants_labels and all(by_columns)):
        return True
    sources = (from_annotations(recording, each, options) for each in recording.annotations)
    if not options.like_modes and any((each.durations >= options.epoch_length).any() for each in sources):
        recording.notes.append(
            "Annotated intervals were not used. To keep only the epochs within some: --events. "
            "To take them as the labels: --label-from files."
        )
    return False


def _find_intervals(recording: Recording, options: ReadOptions, rate: float) -> tuple[Events, Array, list[str]]:
    """Return the first source with intervals that were asked for, their classes, and the entries that fit none."""
    annotations = recording.annotations
    if options.annotations or options.intervals == FROM_SIDECARS or (options.sidecars and options.unmarked):
        annotations = [each for each in annotations if each.sidecar]
    sources = [_as_intervals(from_annotations(recording, each, options), options) for each in annotations]
    lasting = [each.take(np.flatnonzero(each.durations > 1.5 / rate)) for each in sources]
    for intervals in lasting:
        classes, absent = classify(intervals.names, options)
        if any(classes):
            return intervals, classes, absent
    if not options.like_modes and any(each.names.size for each in sources):
        _explain_no_intervals(recording, np.concatenate([each.names for each in sources]), options)
    # An annotation file without rows says that there are no intervals, unlike one with events of no duration.
    usable = (each for each in lasting if each.names.size or (each.origin and not each.origin.names.size))
    intervals = next(usable, Events(np.empty(0), 1.0, np.empty(0, str), np.empty(0, bool), np.empty(0)))
    return intervals, np.full(len(intervals.names), ""), list(options.events)


def _explain_no_intervals(recording: Recording, names: Array, options: ReadOptions) -> None:
    """Raise or warn if a recording has events of these ``names``, but they cannot label its epochs as was asked."""
    if not options.events:
        if options.unmarked or options.sidecars or options.event_column:
            recording.doubts.append("Events without durations label no epoch. To cut around them: --tmin and --tmax.")
    elif asked := set(names[classify(names, options)[0] != ""].tolist()):
        raise ValueError(
            f"its events {some(sorted(asked))} have no durations; cut around them with --tmin and --tmax in place of "
            "--epoch-length, or give a table of start, end and label as --annotations"
        )
    elif not options.unmarked:
        raise no_such_event(names, options)


def _as_intervals(events: Events, options: ReadOptions) -> Events:
    """Name the rows of a table by its label column, and give markers of single pages their length."""
    column = [name.casefold() for name in options.columns.get("y", ())]
    if len(column) == 1 and column[0] in events.columns and not options.events:
        events = replace(events, names=events.columns[column[0]])
    is_asked = options.events or events.sidecar
    if not is_asked or len(events.names) < 3 or events.durations.any():
        return events
    if np.isclose(np.median(np.diff(np.sort(events.ticks))), options.epoch_length or 0, rtol=1e-3):
        return replace(events, durations=np.full(len(events.names), options.epoch_length))
    return events


def _paged_starts(spans: Array, step: float, size: int, length: int, default: Array) -> Array:
    """Return epochs that start anew with each interval, if those adjoin and last whole epochs, as in a hypnogram."""
    spans = spans[np.argsort(spans[:, 0])]
    spans = spans[spans[:, 1] - spans[:, 0] >= step - 1]
    counts = (spans[:, 1] - spans[:, 0]) / step
    is_whole = np.abs(counts - np.round(counts)) * step <= 1
    adjoin = np.abs(spans[1:, 0] - spans[:-1, 1]) <= 1
    if not adjoin.any() or is_whole[:-1].mean() < MIN_PAGED_SHARE:
        return default
    anchors = spans[is_whole, 0]
    anchors = np.unique(np.append(anchors[anchors < length], anchors.min() % step))
    stops = np.append(anchors[1:] + 1, length)
    starts = np.round(
        np.concatenate([np.arange(*each, step) for each in zip(anchors, stops - size + 0.5, strict=True)])
    )
    return starts[(starts >= 0) & (starts + size <= length)].astype(int)


def _note_outcome(recording: Recording, plan: EpochPlan, classes: set[str], options: ReadOptions) -> None:
    assert plan.classes is not None
    for name in sorted(classes - set(plan.classes.tolist()) - {""}):
        recording.notes.append(
            f"In some recordings no whole epoch lies within {name} alone (--epoch-length, --events)."
        )
    is_chosen = options.events or options.unmarked or options.like_modes
    if not is_chosen and any(each.any() for each in plan.drop_reasons.values()):
        recording.notes.append(
            "Only epochs within one interval were kept. --events chooses the intervals, --unmarked names a class for "
            "the time between them, and --label-from none keeps all epochs."
        )
