"""What MNE passes over in EDF, BDF and GDF files: most units of voltage, each channel's rate, and pauses."""

import os
import re
from dataclasses import dataclass

import numpy as np

from ntsdr_scale.ingestion.readers.recordings.recording import Annotations, Timeline

FIXED_BYTES = 256  # of the header, and as many again for each channel
ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")
PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9}
GDF_UNIT_CODES = {4256: "V", 4274: "mV", 4275: "uV", 4276: "nV"}

# Micro in Latin-1, in UTF-8 as a sign and as a letter, in Shift JIS and in code page 437, all decoded as Latin-1.
_MICRO = re.compile("^(\xb5|\xc2\xb5|\xce\xbc|\x83\xca|\xe6)")
_TIME_STAMPED = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)")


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
    sample_bytes: int
    record_seconds: float
    has_pauses: bool

    @classmethod
    def read(cls, path: str) -> "EdfHeader":
        with open(path, "rb") as file:
            fixed = file.read(FIXED_BYTES).replace(b"\0", b" ")
            count = int(fixed[252:])
            signals = file.read(FIXED_BYTES * count)
        labels, units = _texts(signals, count, 0, 16), _texts(signals, count, 96, 8)
        samples = [int(text.strip("\0")) for text in _texts(signals, count, 216, 8)]
        sample_bytes = 3 if path.lower().endswith(".bdf") else 2
        return cls(path, labels, units, samples, sample_bytes, float(fixed[244:252]), fixed[195:197] == b"+D")

    @property
    def channels(self) -> list[int]:
        return [at for at, label in enumerate(self.labels) if label not in ANNOTATION_LABELS]

    def channel_units(self) -> list[tuple[str, float]]:
        """Return each channel's unit, and the volts that MNE takes it for."""
        known = {"uV": 1e-6, "\xb5V": 1e-6, "\x83\xcaV": 1e-6, "mV": 1e-3}
        return [(self.units[at], known.get(self.units[at], 1.0)) for at in self.channels]

    def annotations(self) -> tuple[Annotations, Timeline]:
        """Return every annotation, and the pauses between records. MNE joins records end to end."""
        edges, offset = np.cumsum([0, *self.samples]) * self.sample_bytes, FIXED_BYTES * (1 + len(self.labels))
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
        marks = Annotations(np.array(onsets), np.array(durations), np.array(names, str))
        return marks, Timeline(starts[after_pause], after_pause * self.record_seconds)


def gdf_units(path: str, count: int) -> list[tuple[str, float]]:
    """Return the unit of each of ``count`` channels, and the volts that MNE takes it for."""
    with open(path, "rb") as file:
        version, signals = float(file.read(FIXED_BYTES)[4:8]), file.read(FIXED_BYTES * count)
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
