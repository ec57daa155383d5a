"""An opened recording, whatever its format, and the choice of its channels."""

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import mne
import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import ReadOptions
from ntsdr_scale.ingestion.summary import some
from ntsdr_scale.sources.electrodes import electrode_key, match_names

_MNE_LOCK = threading.RLock()

ELECTRODE_TYPES = ("eeg", "ecog", "seeg", "dbs")  # MNE references the first of these that a recording has
NEAR_INFRARED = ("hbo", "hbr", "fnirs_cw_amplitude", "fnirs_fd_ac_amplitude", "fnirs_fd_phase", "fnirs_od")
BRAIN_TYPES = (*ELECTRODE_TYPES, "mag", "grad", "csd", *NEAR_INFRARED)
_TYPES_BY_NAME = {
    "eog": r".*eog.*|(left|right)?eye.*|[lr]oc([-:].*)?|e[12][-:][am][12]",
    "ecg": r".*e[ck]g.*|heart.*",
    "emg": r".*emg.*|chin.*",
    "stim": r"(sti|stim|trig|triggers?|status|markers?|events?|eventmarker)[-_]?\d*",
    "resp": r"(resp|airflow|thorax|abdo|snore).*",
    "misc": r"(s[ap]o2|pleth|pulse|ppg|gsr|eda|photic|accel|gyro|aux|misc|temp(?!oral)).*|acc_?[xyz]|ibi|bursts|suppr",
}
# The sensors of sleep studies and headsets, and Nihon Kohden's status lines. Reading version 1 took these for EEG.
_SENSORS_BY_NAME = {
    "emg": r"(left|right|[lr])?leg.*",
    "resp": r"(thora|snor|chest|can?nula|nasal|thermist|[cp]?flow|cpap).*|thor(res)?|abd",
    "misc": (
        r".*(position|posture).*|(body|b)?[-_]?pos\d?|body|lage|light|sound|mic(rophone)?|(et)?co2.*|oxstat.*|h\.r"
        r"|(right|left)aux|battery|other|analog.*|interpolated|cq_.*|pol(\$.*|e|dc\d+)"
    ),
}


@contextmanager
def quiet_mne() -> Iterator[list[warnings.WarningMessage]]:
    """Silence MNE and collect its warnings. Log levels and warning filters are global, so threads take turns."""
    with _MNE_LOCK, warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        yield caught


@contextmanager
def reader_errors() -> Iterator[None]:
    """Say what a failure deep inside a reader usually means."""
    try:
        yield
    except (ImportError, MemoryError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise ValueError(f"it is damaged, cut short or of another format ({cause})") from error


@dataclass(frozen=True)
class Annotations:
    """Named times and intervals: events, bad spans and joins. Times are seconds on the recording's clock."""

    onsets: Array
    durations: Array
    names: Array
    columns: dict[str, Array] = field(default_factory=dict)  # what a table says of each
    sidecar: str = ""  # the name of their annotation file, if they have one of their own
    unusable: dict[str, int] = field(default_factory=dict)  # reason -> rows of their table that were left out
    notes: tuple[str, ...] = ()  # for the summary, if they are used


@dataclass(frozen=True)
class Timeline:
    """Where each unbroken segment begins, in seconds: on the clock, and among the samples, which skip the pauses."""

    on_clock: Array = field(default_factory=lambda: np.zeros(1))
    in_samples: Array = field(default_factory=lambda: np.zeros(1))

    def clock(self, seconds: Array) -> Array:
        """Return the time on the clock of each time among the samples."""
        segment = np.maximum(np.searchsorted(self.in_samples, seconds, side="right") - 1, 0)
        return self.on_clock[segment] + (seconds - self.in_samples[segment])

    def locate(self, seconds: Array) -> tuple[Array, Array]:
        """Return the time among the samples of each time on the clock, and whether it falls in a pause."""
        segment = np.maximum(np.searchsorted(self.on_clock, seconds, side="right") - 1, 0)
        since = seconds - self.on_clock[segment]
        lengths = np.diff(self.in_samples, append=np.inf)[segment]
        return self.in_samples[segment] + np.minimum(since, lengths), since >= lengths


@dataclass(frozen=True)
class SignalReader:
    """Some channels of a continuous recording, at one rate."""

    rate: float
    first: int  # the clock's count at the first sample
    length: int
    read: Callable[[int, int], Array]  # start, stop -> a (channels, stop - start) array


@dataclass
class Recording:
    """An MNE object, with corrections to its channel types, units and annotations."""

    source: mne.io.BaseRaw | mne.BaseEpochs
    types: list[str]  # MNE's channel types
    bads: list[str]
    annotations: list[Annotations] = field(default_factory=list)  # the most trusted first
    timeline: Timeline = field(default_factory=Timeline)
    epoch_events: list[str] = field(default_factory=list)  # in a file of epochs, the event that each was cut around
    epoch_onsets: Array | None = None  # and its time in seconds, if the file knows it
    metadata: dict[str, str] = field(default_factory=dict)  # what holds for the whole recording, such as its subject
    series: dict[str, Array] = field(default_factory=dict)  # columns that are no channels, with a value a time point
    units: dict[str, tuple[float, float]] = field(default_factory=dict)  # channel -> volts in its unit: true, MNE's
    offscale: list[int] = field(default_factory=list)  # channels whose range no electrode could have
    unitless: list[str] = field(default_factory=list)
    without: Callable[[list[str]], mne.io.BaseRaw] | None = None  # loads all but these channels, if rates differ
    trigger_bits: int = -1
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # notes that may mean wrong predictions

    @property
    def names(self) -> list[str]:
        return self.source.ch_names

    def reader(self, picks: list[int], *, as_codes: bool = False) -> SignalReader:
        """Return these channels at the rate of the fastest of them, in volts or as the numbers in the file."""
        raw = self.source
        names = [self.names[at] for at in picks]
        assert isinstance(raw, mne.io.BaseRaw)
        if self.without:
            raw = self.without([name for name in self.names if name not in names])
            picks = [raw.ch_names.index(name) for name in names]
        volts, assumed = np.array([self.units.get(name, (1.0, 1.0)) for name in names]).T
        gains = (1 if as_codes else volts) / assumed

        def read(start: int, stop: int) -> Array:
            with reader_errors():
                data = np.asarray(raw.get_data(np.array(picks), start, stop))
            if (gains != 1).any():
                data *= gains[:, None]
            return data

        return SignalReader(raw.info["sfreq"], int(raw.first_samp), int(raw.n_times), read)


def type_by_name(name: str, patterns: dict[str, str] = _TYPES_BY_NAME) -> str:
    """Return the type that a name such as "EOG left" or "EEG EKG1-REF" implies, or else "eeg"."""
    key = electrode_key(name)
    return next((kind for kind, pattern in patterns.items() if re.fullmatch(pattern, key)), "eeg")


def mark_sensors(recording: Recording) -> None:
    """Give their types to the channels that pass for EEG, but are status lines or sensors such as body position."""
    for at, name in enumerate(recording.names):
        types = [recording.types[at], type_by_name(name, _SENSORS_BY_NAME)]
        if name.upper().startswith("POL "):  # Nihon Kohden's prefix for its extra inputs, which may be electrodes
            types += [type_by_name(name[4:], patterns) for patterns in (_TYPES_BY_NAME, _SENSORS_BY_NAME)]
        recording.types[at] = next(
            (kind for kind in types if kind != "eeg"), "misc" if at in recording.offscale else "eeg"
        )


@dataclass(frozen=True)
class ChannelSelection:
    """The channels to read: first those that are stored, then any that only the reference needs."""

    picks: list[int]
    labels: list[str]  # of those stored
    reference: list[int]  # this and the next two are places in ``picks``
    referenced: list[int]
    checked: list[int]  # by ``reject``
    absent: list[str]  # the entries of ``drop_channels`` that fit nothing

    def stored(self, data: Array) -> Array:
        """Return the stored channels of ``data`` (..., picks, times), which is re-referenced in place."""
        if self.reference:
            mean = sum(data[..., at, :] for at in self.reference) / len(self.reference)
            for at in self.referenced:
                data[..., at, :] -= mean
        return data[..., : len(self.labels), :]


def select_channels(recording: Recording, options: ReadOptions) -> ChannelSelection:
    """Choose the channels of the samples to match, or those asked for, or else those that measure the brain."""
    names = recording.names
    types = recording.types
    dropped = {word: _matching(recording, word) for word in options.drop_channels}
    usable = [at for at in range(len(names)) if not any(at in each for each in dropped.values())]
    labels: list[str] = options.like_modes[0].get("labels", []) if options.like_modes else []
    if labels:
        places = match_names(labels, names)
        if missing := [label for label, at in zip(labels, places, strict=True) if at is None]:
            raise ValueError(f"it lacks the channels {some(missing)} of the earlier samples; it has {some(names, 70)}")
        picks = [at for at in places if at is not None]
        absent = []
        if all(word.lower() in BRAIN_TYPES for word in options.channels):
            usable = picks  # the earlier average was of these, whatever else this cap has
    else:
        picks = _asked(recording, options.channels, "--channels") or _brain_channels(recording)
        if not (picks := [at for at in picks if at in usable]):
            raise ValueError("no channel is left; check --channels and --drop-channels")
        labels = [names[at] for at in picks]
        absent = [word for word, found in dropped.items() if not found]
    _note_channels(recording, picks)
    good = [at for at in range(len(names)) if names[at] not in recording.bads]
    reference, referenced = _reference(recording, options.reference, [at for at in usable if at in good])
    voltages = [at for at in picks if types[at] in ELECTRODE_TYPES] or [
        at for at in picks if types[at] not in BRAIN_TYPES
    ]
    if options.reject and not voltages:
        raise ValueError("none of its chosen channels is in volts, as --reject is; leave that out")
    read = list(dict.fromkeys(picks + reference))
    return ChannelSelection(
        read,
        labels,
        reference=[read.index(at) for at in reference],
        referenced=[row for row, at in enumerate(picks) if at in referenced],
        checked=[row for row, at in enumerate(picks) if at in voltages and at in good],
        absent=absent,
    )


def _matching(recording: Recording, word: str) -> list[int]:
    """Return the channel of this name, or else all of this type."""
    wanted = ("mag", "grad") if word.lower() == "meg" else (word.lower(),)
    of_kind = [at for at, kind in enumerate(recording.types) if kind in wanted]
    (named,) = match_names([word], recording.names)
    return of_kind if named is None or (of_kind and word not in recording.names) else [named]


def _asked(recording: Recording, words: list[str], flag: str) -> list[int]:
    found = {word: _matching(recording, word) for word in words}
    if missing := [word for word in words if not found[word]]:
        raise ValueError(f"it has no channel {some(missing)} ({flag}); it has {some(recording.names, 70)}")
    return list(dict.fromkeys(at for each in found.values() for at in each))


def _brain_channels(recording: Recording) -> list[int]:
    types = set(BRAIN_TYPES).intersection(recording.types) or set(recording.types) - {"stim"}
    if others := [name for name, kind in zip(recording.names, recording.types, strict=True) if kind not in types]:
        recording.notes.append(f"Trigger and auxiliary channels were left out (--channels): {some(others)}.")
    return [at for at, kind in enumerate(recording.types) if kind in types]


def _reference(recording: Recording, words: list[str], good: list[int]) -> tuple[list[int], list[int]]:
    """Return the channels whose mean is the reference, and those that it is taken from."""
    if not words:
        return [], []
    by_kind = ([at for at in good if recording.types[at] == kind] for kind in ELECTRODE_TYPES)
    if not (electrodes := next(filter(None, by_kind), None)):
        raise ValueError("it has no good EEG channel to re-reference; leave out --reference")
    if [word.lower() for word in words] != ["average"]:
        return _asked(recording, words, "--reference"), electrodes
    if len(electrodes) == 1:
        raise ValueError("it has one good EEG channel, which its own average would wipe out; leave out --reference")
    return electrodes, electrodes


def _note_channels(recording: Recording, picks: list[int]) -> None:
    names = [recording.names[at] for at in picks]
    notes = recording.notes
    bad = [name for name in names if name in recording.bads]
    notes += [f"Channel {name} is marked bad in a file, and was kept (--drop-channels)." for name in bad]
    if len(types := sorted({recording.types[at] for at in picks})) > 1:
        notes.append(f"Channels of types {some(types)} may differ widely in scale. To keep one: --channels {types[0]}.")
    if unitless := [name for name in names if name in recording.unitless]:
        recording.doubts.append(f"A file gives no unit of voltage for {some(unitless)}, so their numbers were kept.")
