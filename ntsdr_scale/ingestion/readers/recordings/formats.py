"""Opening each format with MNE, and reading what MNE ignores: most units of voltage, pauses and truncation."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import mne
import numpy as np

from ntsdr_scale.ingestion.readers.part import ReadOptions
from ntsdr_scale.ingestion.readers.recordings.recording import (
    Annotations,
    Recording,
    Timeline,
    quiet_mne,
    reader_errors,
    type_by_name,
)

FIXED_BYTES = 256  # of the header, and as many again for each channel
ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")
PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9}
GDF_UNIT_CODES = {4256: "V", 4274: "mV", 4275: "uV", 4276: "nV"}

# Micro in Latin-1, in UTF-8 as a sign and as a letter, in Shift JIS and in code page 437, all decoded as Latin-1.
_MICRO = re.compile("^(\xb5|\xc2\xb5|\xce\xbc|\x83\xca|\xe6)")
_TIME_STAMPED = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)")

BIOSEMI_TRIGGER_BITS = 0xFFFF  # the bits above them tell of the amplifier
MAX_ELECTRODE_VOLTS = 1.0
CNT_HEADER_BYTES = 900
CNT_CHANNEL_BYTES = 75
_TRUNCATED = re.compile("does not match the file size|Invalid tag|tag directory missing")
_EVENTS_OUTSIDE = re.compile(r"Omitted (\d+) annotation")


def volts(unit: str) -> float | None:
    """Return the volts in one ``unit``, or None if it is not a voltage."""
    found = re.fullmatch(r"(\w*?) ?v(olts?)?", _MICRO.sub("u", unit).strip("\0 ").lower())
    return PREFIXES.get(found[1]) if found else None


@dataclass(frozen=True)
class EdfHeader:
    """The header of an EDF or BDF file. The lists have an entry a signal, annotations included."""

    path: str
    labels: list[str]
    units: list[str]
    samples: list[int]  # in a record
    limits: list[tuple[str, str]]  # the physical minimum and maximum
    sample_bytes: int
    record_seconds: float
    has_pauses: bool

    @classmethod
    def read(cls, path: str) -> "EdfHeader":
        with open(path, "rb") as file:
            fixed = file.read(FIXED_BYTES).replace(b"\0", b" ")
            count = int(fixed[252:])
            signals = file.read(FIXED_BYTES * count)
        labels = _texts(signals, count, 0, 16)
        units = _texts(signals, count, 96, 8)
        samples = [int(text.strip("\0")) for text in _texts(signals, count, 216, 8)]
        sample_bytes = 3 if path.lower().endswith(".bdf") else 2
        limits = list(zip(_texts(signals, count, 104, 8), _texts(signals, count, 112, 8), strict=True))
        return cls(path, labels, units, samples, limits, sample_bytes, float(fixed[244:252]), fixed[195:197] == b"+D")

    @property
    def channels(self) -> list[int]:
        return [at for at, label in enumerate(self.labels) if label not in ANNOTATION_LABELS]

    def channel_units(self) -> list[tuple[str, float]]:
        """Return each channel's unit, and the volts that MNE takes it for."""
        known = {"uV": 1e-6, "\xb5V": 1e-6, "\x83\xcaV": 1e-6, "mV": 1e-3}
        return [(self.units[at], known.get(self.units[at], 1.0)) for at in self.channels]

    def offscale_channels(self) -> list[int]:
        """Return the channels whose whole range lies volts away from zero, if it includes zero for most others."""

        def offset(signal: int) -> float:
            low, high = sorted(float(text.strip("\0").replace(",", ".")) for text in self.limits[signal])
            return max(low, -high, 0) * (volts(self.units[signal]) or 0)

        far = [at for at, signal in enumerate(self.channels) if offset(signal) > MAX_ELECTRODE_VOLTS]
        return far if 2 * len(far) < len(self.channels) else []

    def annotations(self) -> tuple[Annotations, Timeline]:
        """Return every annotation, and the pauses between records. MNE joins records end to end."""
        edges = np.cumsum([0, *self.samples]) * self.sample_bytes
        offset = FIXED_BYTES * (1 + len(self.labels))
        count = (os.path.getsize(self.path) - offset) // edges[-1]
        records = np.memmap(self.path, np.uint8, "r", offset, (count, edges[-1]))
        signals = [slice(*edges[at : at + 2]) for at, label in enumerate(self.labels) if label in ANNOTATION_LABELS]
        stamps, onsets, durations, names = [], [], [], []
        for number, record in enumerate(records):
            lists = _TIME_STAMPED.findall(b"\0".join(record[signal].tobytes() for signal in signals))
            if not lists:
                raise ValueError(f"record {number + 1} has no time stamp")
            stamps.append(float(lists[0][0]))
            for onset, duration, texts in lists:
                for text in filter(None, texts.split(b"\x14")):
                    onsets.append(float(onset) - stamps[0])
                    durations.append(float(duration or 0))
                    names.append(_decoded(text).partition("@@")[0])  # MNE writes a channel's name after @@
        starts = np.array(stamps) - stamps[0]
        pauses = np.diff(starts, prepend=-np.inf) - self.record_seconds
        after_pause = np.flatnonzero(pauses > 0.5 * self.record_seconds / max(self.samples[at] for at in self.channels))
        annotations = Annotations(np.array(onsets), np.array(durations), np.array(names, str))
        return annotations, Timeline(starts[after_pause], after_pause * self.record_seconds)


def gdf_units(path: str, count: int) -> list[tuple[str, float]]:
    """Return the unit of each of ``count`` channels, and the volts that MNE takes it for."""
    with open(path, "rb") as file:
        version = float(file.read(FIXED_BYTES)[4:8])
        signals = file.read(FIXED_BYTES * count)
    if version < 1.9:
        return [(unit, 1e-6 if unit.startswith("uV") else 1.0) for unit in _texts(signals, count, 96, 8)]
    codes = np.frombuffer(signals, "<u2", count, 102 * count).tolist()
    return [
        (GDF_UNIT_CODES.get(code, text), {4274: 1e-3, 4275: 1e-6}.get(code, 1.0))
        for code, text in zip(codes, _texts(signals, count, 96, 6), strict=True)
    ]


def _texts(signals: bytes, count: int, offset: int, width: int) -> list[str]:
    """Return one field of all signals. ``offset`` is the sum of the widths of the fields before it."""
    starts = range(offset * count, (offset + width) * count, width)
    return [signals[start : start + width].strip().decode("latin-1") for start in starts]


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def open_recording(path: str, options: ReadOptions) -> Recording:
    """Open a continuous recording or a file of epochs. Samples are read later, where the format allows it."""
    if not (opener := _OPENERS.get(Path(path.lower().removesuffix(".gz")).suffix)):
        from ntsdr_scale.ingestion.readers.recordings.continuous import open_continuous  # which imports pandas

        return open_continuous(path, options)
    with quiet_mne() as caught, reader_errors():
        recording = opener(path)
        warned = " ".join(str(each.message) for each in caught)
        if _TRUNCATED.search(warned) and isinstance(recording.source, mne.io.BaseRaw):
            _note_truncated(recording, path)
    if (outside := _EVENTS_OUTSIDE.search(warned)) and len(recording.timeline.on_clock) == 1:
        recording.doubts.append(f"{path} may be cut short: {outside[1]} of its events lie outside its samples.")
    if any(not projector["active"] for projector in recording.source.info["projs"]):
        recording.notes.append("Projectors that a file holds but has not applied were left unapplied.")
    if not options.like_modes:  # a model's record may stem from files of another format
        if options.channel_names:
            raise ValueError("it names its own channels; leave out --channel-names, or choose with --channels")
        if (rate := recording.source.info["sfreq"]) != (options.sampling_rate or rate):
            recording.doubts.append(f"A file states {rate:g} Hz, and was read so. To change that: --resample.")
    return recording


def fif_continues(first: str, second: str) -> bool:
    """Tell whether MNE reads the FIF file ``second`` as a later part of ``first``."""
    with quiet_mne():
        try:
            parts = _open_fif(first).source
            if isinstance(parts, mne.io.BaseRaw):
                return any(os.path.samefile(str(each), second) for each in parts.filenames[1:])
            events = mne.read_epochs(second, preload=False).events
        except Exception:  # reading the file will name its fault
            return False
    return len(parts.events) > len(events) and np.array_equal(parts.events[-len(events) :], events)


def _from_mne(source: mne.io.BaseRaw | mne.BaseEpochs, *, typed: bool = False) -> Recording:
    """Wrap an MNE object. Unless the format is ``typed``, MNE calls every channel EEG, so types come from names."""
    types = source.get_channel_types()
    if not typed:
        types = [type_by_name(name) if types[at] == "eeg" else types[at] for at, name in enumerate(source.ch_names)]
    recording = Recording(source, types, list(source.info["bads"]))
    if isinstance(source, mne.io.BaseRaw):
        annotations = source.annotations
        recording.annotations = [
            Annotations(
                annotations.onset, np.nan_to_num(annotations.duration), np.array(annotations.description.tolist(), str)
            )
        ]
    else:
        names = {code: name for name, code in source.event_id.items()}
        recording.epoch_events = [names[code] for code in source.events[:, 2]]
    return recording


def _note_truncated(recording: Recording, path: str) -> None:
    seconds = len(recording.source) / recording.source.info["sfreq"]
    recording.doubts.append(f"{path} is cut short, or was not closed. Its first {seconds:g} s were read.")


def _set_units(recording: Recording, units: Sequence[tuple[str, float]]) -> None:
    has_voltages = any(volts(unit) for unit, _ in units)
    for at, (name, (unit, assumed)) in enumerate(zip(recording.names, units, strict=True)):
        if recording.source.info["chs"][at]["kind"] == mne.io.constants.FIFF.FIFFV_STIM_CH:
            continue  # MNE leaves these unscaled
        if true := volts(unit):
            recording.units[name] = true, assumed
        elif recording.types[at] == "eeg" and has_voltages and unit.strip("\0?-").lower() not in ("", "n/a"):
            recording.types[at] = "misc"
        else:
            recording.unitless.append(name)


def _open_fif(path: str) -> Recording:
    try:
        raw = mne.io.read_raw_fif(path)
    except ValueError as error:
        if "No raw data" not in str(error):  # the name does not always say which it is
            raise
        epochs = mne.read_epochs(path, proj=False, preload=False)
        recording = _from_mne(epochs, typed=True)
        # Events count samples at the rate before any decimation. Epochs made from an array are merely numbered.
        if len(epochs) > 1 and np.median(np.diff(epochs.events[:, 0])) > 1:
            recording.epoch_onsets = epochs.events[:, 0] / float(
                np.squeeze(getattr(epochs, "_raw_sfreq", epochs.info["sfreq"]))
            )
        return recording
    try:
        raw.get_data(start=raw.n_times - 1)
    except ValueError:  # the file ends inside its last buffer
        raw.crop(tmax=raw.times[-1] - raw.buffer_size_sec)
    return _from_mne(raw, typed=True)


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
    recording = _from_mne(raw)
    _set_units(recording, header.channel_units())
    recording.offscale = header.offscale_channels()

    def without(names: list[str]) -> mne.io.BaseRaw:
        with quiet_mne(), reader_errors():
            return read(exclude=names, preload=True)  # a slower channel must be resampled whole

    if len({header.samples[at] for at in header.channels}) > 1:
        recording.without = without
    if header.has_pauses:
        annotations, recording.timeline = header.annotations()
        recording.annotations = [annotations]
    if header.sample_bytes == 3:
        recording.trigger_bits = BIOSEMI_TRIGGER_BITS
    return recording


def _open_gdf(path: str) -> Recording:
    recording = _from_mne(mne.io.read_raw_gdf(path, preload=True))  # its rates may differ too
    _set_units(recording, gdf_units(path, len(recording.names)))
    return recording


def _open_brainvision(path: str) -> Recording:
    raw = mne.io.read_raw_brainvision(path)
    header = Path(path).read_text("latin-1")
    recording = _from_mne(raw)
    if re.search(r"(?im)^DataFormat\s*=\s*ASCII", header):
        return recording
    promised = re.search(r"(?im)^DataPoints\s*=\s*(\d+)", header)
    frame_bytes = len(raw.ch_names) * (2 if raw.orig_format == "short" else 4)
    if os.path.getsize(str(raw.filenames[0])) % frame_bytes or (promised and int(promised[1]) > raw.n_times):
        if re.search(r"(?im)^DataOrientation\s*=\s*VECTORIZED", header):
            raise ValueError("its data file holds one channel after another, and ends too soon")
        _note_truncated(recording, path)
    return recording


def _open_eeglab(path: str) -> Recording:
    try:
        return _from_mne(mne.io.read_raw_eeglab(path, preload=not Path(path).with_suffix(".fdt").exists()))
    except TypeError as error:
        if "number of trials" not in str(error):
            raise
    epochs = mne.read_epochs_eeglab(path)
    annotations = mne.read_annotations(path)
    recording = _from_mne(epochs)
    # MNE joins the names of all events within an epoch, where its class is the event at time 0.
    rows, samples = np.divmod(np.round(annotations.onset * epochs.info["sfreq"]).astype(int), len(epochs.times))
    at_zero = np.abs(epochs.times[samples]) < 0.5 / epochs.info["sfreq"]
    for row in np.intersect1d(rows[at_zero], np.arange(len(epochs))):
        recording.epoch_events[row] = "/".join(dict.fromkeys(annotations.description[at_zero & (rows == row)].tolist()))
    return recording


def _open_cnt(path: str) -> Recording:
    with open(path, "rb") as file:
        start = file.read(1 << 20)
    if start.startswith((b"RIFF", b"RF64")):  # ANT Neuro's format has the same extension
        return _from_mne(mne.io.read_raw_ant(path, preload=True))
    channels = int.from_bytes(start[370:372], "little")
    stated = int.from_bytes(start[864:868], "little", signed=True)
    events_at = int.from_bytes(start[886:890], "little")
    if events_at > os.path.getsize(path):
        raise ValueError("it ends before its table of events")
    try:
        return _from_mne(mne.io.read_raw_cnt(path))
    except RuntimeError:  # the header's count of samples does not fill the space before the events at either width
        data_at = CNT_HEADER_BYTES + CNT_CHANNEL_BYTES * channels
    narrow_room = (events_at - data_at) // (2 * channels)
    probed = stated if narrow_room / 8 < stated < narrow_room else narrow_room
    width = _cnt_sample_bytes(start[data_at : data_at + 2 * channels * probed], channels)
    room = 2 * narrow_room // width
    read = partial(mne.io.read_raw_cnt, path, data_format=f"int{8 * width}")
    raw = read(recompute_n_samples=True)
    # Some programs put other data after the samples, and others count them wrongly. Events show which it is.
    rate = raw.info["sfreq"]
    if not (room / 4 < stated < room and (raw.annotations.onset * rate <= stated).all()):
        return _from_mne(raw)
    recording = _from_mne(read(recompute_n_samples=False))
    recording.notes.append(
        "A Neuroscan file holds other data after the samples that its header counts. It was not read."
    )
    return recording


def _cnt_sample_bytes(data: bytes, channels: int) -> int:
    """Return 2 or 4, which no header states. The upper half of a wide sample changes less often than the lower."""
    halves = np.frombuffer(data, "<i2", len(data) // (4 * channels) * 2 * channels).reshape(-1, channels, 2)
    lower, upper = (np.diff(halves, axis=0) != 0).mean(axis=(0, 1))
    return 4 if upper < 0.6 * lower else 2


_OPENERS: dict[str, Callable[[str], Recording]] = {
    ".fif": _open_fif,
    ".edf": _open_edf,
    ".bdf": _open_edf,
    ".gdf": _open_gdf,
    ".vhdr": _open_brainvision,
    ".set": _open_eeglab,
    ".cnt": _open_cnt,
}
