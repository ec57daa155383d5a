"""Which channels are stored, and which make the reference."""

import re
from dataclasses import dataclass

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import ReadOptions
from ntsdr_scale.ingestion.readers.recordings.recording import Recording
from ntsdr_scale.ingestion.summary import some
from ntsdr_scale.sources.electrodes import electrode_key, match_names

ELECTRODES = ("eeg", "ecog", "seeg", "dbs")  # MNE references the first of these that a recording has
NEAR_INFRARED = ("hbo", "hbr", "fnirs_cw_amplitude", "fnirs_fd_ac_amplitude", "fnirs_fd_phase", "fnirs_od")
BRAIN = (*ELECTRODES, "mag", "grad", "csd", *NEAR_INFRARED)

_KINDS_BY_NAME = {
    "eog": r".*eog.*|(left|right)?eye.*|[lr]oc([-:].*)?|e[12][-:][am][12]",
    "ecg": r".*e[ck]g.*|heart.*",
    "emg": r".*emg.*|chin.*",
    "stim": r"(sti|stim|trig|triggers?|status|markers?|events?|eventmarker)[-_]?\d*",
    "resp": r"(resp|airflow|thorax|abdo|snore).*",
    "misc": r"(s[ap]o2|pleth|pulse|ppg|gsr|eda|photic|accel|gyro|aux|misc|temp(?!oral)).*|acc_?[xyz]|ibi|bursts|suppr",
}


def kind_by_name(name: str) -> str:
    """Return the type that a name such as "EOG left" or "EEG EKG1-REF" gives away, or else "eeg"."""
    key = electrode_key(name)
    return next((kind for kind, pattern in _KINDS_BY_NAME.items() if re.fullmatch(pattern, key)), "eeg")


@dataclass(frozen=True)
class Selection:
    """The channels to read: first those that are stored, then any that only the reference needs."""

    picks: list[int]
    labels: list[str]  # of those stored
    reference: list[int]  # this and the next two are places in ``picks``
    referenced: list[int]
    judged: list[int]  # by ``reject``
    absent: list[str]  # the entries of ``drop_channels`` that fit nothing

    def stored(self, data: Array) -> Array:
        """Return the stored channels of ``data`` (..., picks, times), which is re-referenced in place."""
        if self.reference:
            mean = sum(data[..., at, :] for at in self.reference) / len(self.reference)
            for at in self.referenced:
                data[..., at, :] -= mean
        return data[..., : len(self.labels), :]


def select_channels(recording: Recording, options: ReadOptions) -> Selection:
    """Choose the channels of the samples to match, or those asked for, or else those that measure the brain."""
    names, kinds = recording.names, recording.kinds
    dropped = {word: _matching(recording, word) for word in options.drop_channels}
    usable = [at for at in range(len(names)) if not any(at in each for each in dropped.values())]
    labels: list[str] = options.like_modes[0].get("labels", []) if options.like_modes else []
    if labels:
        places = match_names(labels, names)
        if missing := [label for label, at in zip(labels, places, strict=True) if at is None]:
            raise ValueError(f"it lacks the channels {some(missing)} of the earlier samples; it has {some(names, 70)}")
        picks, absent = [at for at in places if at is not None], []
        if all(word.lower() in BRAIN for word in options.channels):
            usable = picks  # the earlier average was of these, whatever else this cap has
    else:
        picks = _asked(recording, options.channels, "--channels") or _measuring(recording)
        if not (picks := [at for at in picks if at in usable]):
            raise ValueError("no channel is left; check --channels and --drop-channels")
        labels, absent = [names[at] for at in picks], [word for word, found in dropped.items() if not found]
    _note_oddities(recording, picks)
    good = [at for at in range(len(names)) if names[at] not in recording.bads]
    reference, referenced = _reference(recording, options.reference, [at for at in usable if at in good])
    voltages = [at for at in picks if kinds[at] in ELECTRODES] or [at for at in picks if kinds[at] not in BRAIN]
    if options.reject and not voltages:
        raise ValueError("none of its chosen channels is in volts, as --reject is; leave that out")
    read = list(dict.fromkeys(picks + reference))
    return Selection(
        read,
        labels,
        reference=[read.index(at) for at in reference],
        referenced=[row for row, at in enumerate(picks) if at in referenced],
        judged=[row for row, at in enumerate(picks) if at in voltages and at in good],
        absent=absent,
    )


def _matching(recording: Recording, word: str) -> list[int]:
    """Return the channel of this name, or else all of this type."""
    wanted = ("mag", "grad") if word.lower() == "meg" else (word.lower(),)
    of_kind = [at for at, kind in enumerate(recording.kinds) if kind in wanted]
    (named,) = match_names([word], recording.names)
    return of_kind if named is None or (of_kind and word not in recording.names) else [named]


def _asked(recording: Recording, words: list[str], flag: str) -> list[int]:
    found = {word: _matching(recording, word) for word in words}
    if missing := [word for word in words if not found[word]]:
        raise ValueError(f"it has no channel {some(missing)} ({flag}); it has {some(recording.names, 70)}")
    return list(dict.fromkeys(at for each in found.values() for at in each))


def _measuring(recording: Recording) -> list[int]:
    kinds = set(BRAIN).intersection(recording.kinds) or set(recording.kinds) - {"stim"}
    if others := [name for name, kind in zip(recording.names, recording.kinds, strict=True) if kind not in kinds]:
        recording.notes.append(f"Trigger and auxiliary channels were left out (--channels): {some(others)}.")
    return [at for at, kind in enumerate(recording.kinds) if kind in kinds]


def _reference(recording: Recording, words: list[str], good: list[int]) -> tuple[list[int], list[int]]:
    """Return the channels whose mean is the reference, and those that it is taken from."""
    if not words:
        return [], []
    by_kind = ([at for at in good if recording.kinds[at] == kind] for kind in ELECTRODES)
    if not (electrodes := next(filter(None, by_kind), None)):
        raise ValueError("it has no good EEG channel to re-reference; leave out --reference")
    if [word.lower() for word in words] != ["average"]:
        return _asked(recording, words, "--reference"), electrodes
    if len(electrodes) == 1:
        raise ValueError("it has one good EEG channel, which its own average would wipe out; leave out --reference")
    return electrodes, electrodes


def _note_oddities(recording: Recording, picks: list[int]) -> None:
    names, notes = [recording.names[at] for at in picks], recording.notes
    bad = [name for name in names if name in recording.bads]
    notes += [f"Channel {name} is marked bad in a file, and was kept (--drop-channels)." for name in bad]
    if len(types := sorted({recording.kinds[at] for at in picks})) > 1:
        notes.append(f"Channels of types {some(types)} may differ widely in scale. To keep one: --channels {types[0]}.")
    if unitless := [name for name in names if name in recording.unitless]:
        recording.doubts.append(f"A file gives no unit of voltage for {some(unitless)}, so their numbers were kept.")
