"""Opening each format with MNE, and noticing a file that is cut short."""

import os
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import mne
import numpy as np

from ntsdr_scale.ingestion.readers.recordings.channels import kind_by_name
from ntsdr_scale.ingestion.readers.recordings.edf import EdfHeader, gdf_units, volts
from ntsdr_scale.ingestion.readers.recordings.recording import Annotations, Recording, explained, quiet_mne

BIOSEMI_TRIGGER_BITS = 0xFFFF  # the bits above them tell of the amplifier
CNT_HEADER_BYTES, CNT_CHANNEL_BYTES = 900, 75

_CUT_SHORT = re.compile("does not match the file size|Invalid tag|tag directory missing")
_EVENTS_OUTSIDE = re.compile(r"Omitted (\d+) annotation")


def open_recording(path: str) -> Recording:
    """Open a continuous recording or a file of epochs. Samples are read later, where the format allows it."""
    opener = _OPENERS[Path(path.lower().removesuffix(".gz")).suffix]
    with quiet_mne() as caught, explained():
        recording = opener(path)
        warned = " ".join(str(each.message) for each in caught)
        if _CUT_SHORT.search(warned) and isinstance(recording.source, mne.io.BaseRaw):
            _note_cut_short(recording, path)
    if (outside := _EVENTS_OUTSIDE.search(warned)) and len(recording.timeline.on_clock) == 1:
        recording.doubts.append(f"{path} may be cut short: {outside[1]} of its events lie outside its samples.")
    if any(not projector["active"] for projector in recording.source.info["projs"]):
        recording.notes.append("Projectors that a file holds but has not applied were left unapplied.")
    return recording


def _described(source: mne.io.BaseRaw | mne.BaseEpochs, *, typed: bool = False) -> Recording:
    """Take MNE's word for a file. Unless it is ``typed``, MNE calls every channel EEG, and names tell more."""
    kinds = source.get_channel_types()
    if not typed:
        kinds = [kind_by_name(name) if kinds[at] == "eeg" else kinds[at] for at, name in enumerate(source.ch_names)]
    recording = Recording(source, kinds, list(source.info["bads"]))
    if isinstance(source, mne.io.BaseRaw):
        marks = source.annotations
        recording.marks = [
            Annotations(marks.onset, np.nan_to_num(marks.duration), np.array(marks.description.tolist(), str))
        ]
    else:
        names = {code: name for name, code in source.event_id.items()}
        recording.epoch_events = [names[code] for code in source.events[:, 2]]
    return recording


def _note_cut_short(recording: Recording, path: str) -> None:
    seconds = len(recording.source) / recording.source.info["sfreq"]
    recording.doubts.append(f"{path} is cut short, or was not closed. Its first {seconds:g} s were read.")


def _set_units(recording: Recording, units: Sequence[tuple[str, float]]) -> None:
    has_voltages = any(volts(unit) for unit, _ in units)
    for at, (name, (unit, assumed)) in enumerate(zip(recording.names, units, strict=True)):
        if recording.source.info["chs"][at]["kind"] == mne.io.constants.FIFF.FIFFV_STIM_CH:
            continue  # MNE leaves these unscaled
        if true := volts(unit):
            recording.units[name] = true, assumed
        elif recording.kinds[at] == "eeg" and has_voltages and unit.strip("\0?-").lower() not in ("", "n/a"):
            recording.kinds[at] = "misc"
        else:
            recording.unitless.append(name)


def _open_fif(path: str) -> Recording:
    try:
        raw = mne.io.read_raw_fif(path)
    except ValueError as error:
        if "No raw data" not in str(error):  # the name does not always say which it is
            raise
        return _described(mne.read_epochs(path, proj=False, preload=False), typed=True)
    try:
        raw.get_data(start=raw.n_times - 1)
    except ValueError:  # the file ends inside its last buffer
        raw.crop(tmax=raw.times[-1] - raw.buffer_size_sec)
    return _described(raw, typed=True)


def _open_edf(path: str) -> Recording:
    header = EdfHeader.read(path)
    # Of an EDF's trigger, MNE would round 2.9999 down to 2. BioSemi's is a field of bits, which it reads as such.
    read = mne.io.read_raw_bdf if header.sample_bytes == 3 else partial(mne.io.read_raw_edf, stim_channel=None)
    read = partial(read, path, exclude_after_unique=True)
    try:
        raw = read()
    except Exception as error:
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
        read = partial(read, encoding="latin1")
        raw = read()
    recording = _described(raw)
    _set_units(recording, header.channel_units())

    def without(names: list[str]) -> mne.io.BaseRaw:
        with quiet_mne(), explained():
            return read(exclude=names, preload=True)  # a slower channel must be resampled whole

    if len({header.samples[at] for at in header.channels}) > 1:
        recording.without = without
    if header.has_pauses:
        marks, recording.timeline = header.annotations()
        recording.marks = [marks]
    if header.sample_bytes == 3:
        recording.trigger_bits = BIOSEMI_TRIGGER_BITS
    return recording


def _open_gdf(path: str) -> Recording:
    recording = _described(mne.io.read_raw_gdf(path, preload=True))  # its rates may differ too
    _set_units(recording, gdf_units(path, len(recording.names)))
    return recording


def _open_brainvision(path: str) -> Recording:
    raw, header = mne.io.read_raw_brainvision(path), Path(path).read_text("latin-1")
    recording = _described(raw)
    if re.search(r"(?im)^DataFormat\s*=\s*ASCII", header):
        return recording
    promised = re.search(r"(?im)^DataPoints\s*=\s*(\d+)", header)
    frame_bytes = len(raw.ch_names) * (2 if raw.orig_format == "short" else 4)
    if os.path.getsize(str(raw.filenames[0])) % frame_bytes or (promised and int(promised[1]) > raw.n_times):
        if re.search(r"(?im)^DataOrientation\s*=\s*VECTORIZED", header):
            raise ValueError("its data file holds one channel after another, and ends too soon")
        _note_cut_short(recording, path)
    return recording


def _open_eeglab(path: str) -> Recording:
    try:
        return _described(mne.io.read_raw_eeglab(path, preload=not Path(path).with_suffix(".fdt").exists()))
    except TypeError as error:
        if "number of trials" not in str(error):
            raise
    epochs, marks = mne.read_epochs_eeglab(path), mne.read_annotations(path)
    recording = _described(epochs)
    # MNE joins the names of all events within an epoch, where its class is the event at time 0.
    rows, samples = np.divmod(np.round(marks.onset * epochs.info["sfreq"]).astype(int), len(epochs.times))
    at_zero = np.abs(epochs.times[samples]) < 0.5 / epochs.info["sfreq"]
    for row in np.intersect1d(rows[at_zero], np.arange(len(epochs))):
        recording.epoch_events[row] = "/".join(dict.fromkeys(marks.description[at_zero & (rows == row)].tolist()))
    return recording


def _open_cnt(path: str) -> Recording:
    with open(path, "rb") as file:
        start = file.read(1 << 20)
    if start.startswith((b"RIFF", b"RF64")):  # ANT Neuro's format has the same extension
        return _described(mne.io.read_raw_ant(path, preload=True))
    count, events_at = int.from_bytes(start[370:372], "little"), int.from_bytes(start[886:890], "little")
    if events_at > os.path.getsize(path):
        raise ValueError("it ends before its table of events")
    try:
        return _described(mne.io.read_raw_cnt(path))
    except RuntimeError:  # many headers count the samples wrongly, and none says how wide they are
        data = start[CNT_HEADER_BYTES + CNT_CHANNEL_BYTES * count : events_at]
        halves = np.frombuffer(data, "<i2", len(data) // (4 * count) * 2 * count).reshape(-1, count, 2)
        lower, upper = (np.diff(halves, axis=0) != 0).mean(axis=(0, 1))
        width = "int32" if upper < 0.6 * lower else "int16"  # the upper half of a wide sample changes less often
        return _described(mne.io.read_raw_cnt(path, data_format=width, recompute_n_samples=True))


_OPENERS: dict[str, Callable[[str], Recording]] = {
    ".fif": _open_fif,
    ".edf": _open_edf,
    ".bdf": _open_edf,
    ".gdf": _open_gdf,
    ".vhdr": _open_brainvision,
    ".set": _open_eeglab,
    ".cnt": _open_cnt,
}
