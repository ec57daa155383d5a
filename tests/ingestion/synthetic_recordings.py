"""Small synthetic recordings, and a short way to ingest them."""

import struct
from pathlib import Path

import edfio
import mne
import numpy as np
import pytest
import zarr

from ntsdr_scale import ingest

RATE, SECONDS, NAMES = 100, 10, ["Fp1", "Cz", "Oz"]
SIGNAL = np.random.default_rng(0).normal(size=(3, RATE * SECONDS)) * 1e-5
MARKS = {1: "a", 3: "b", 5.5: "a", 8: "b"}
COUNTS = np.rint(SIGNAL * 1e8).astype("<i2")  # of 0.01 uV
RESOLUTION = 1e-8


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    with mne.use_log_level("error"):
        yield


def run(source="in", store="out.zarr", **options):
    """Return the summary, and the store's arrays and attributes."""
    summary = ingest(source, store, overwrite="append" not in options, **options)
    group = zarr.open_group(store, mode="r")
    arrays = {name: node[:] for name, node in group.members(max_depth=1) if isinstance(node, zarr.Array)}
    return summary, arrays | group.attrs.asdict()


def windows(signal=SIGNAL, seconds=MARKS):
    """Return -0.2 s to 0.5 s around each time."""
    return np.array([signal[:, round(at * RATE) - 20 : round(at * RATE) + 51] for at in seconds])


def make_raw(signal=SIGNAL, names=NAMES, marks=MARKS, rate=RATE, kinds="eeg", first_samp=0):
    raw = mne.io.RawArray(np.array(signal), mne.create_info(names, rate, kinds), first_samp=first_samp)
    return raw.set_annotations(mne.Annotations(list(marks), 0, list(marks.values())))


def edf_signal(values, name, unit="uV", scale=1e6):
    return edfio.EdfSignal(np.asarray(values) * scale, len(values) // SECONDS, label=name, physical_dimension=unit)


def write_edf(path, *others, names=NAMES, marks=MARKS, **unit):
    signals = [edf_signal(row, name, **unit) for row, name in zip(SIGNAL, names, strict=False)]
    annotations = [edfio.EdfAnnotation(at, None, name) for at, name in marks.items()]
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    edfio.Edf([*signals, *others], annotations=annotations).write(path)


def write_gdf(path, version, unit, per_count):
    """Write COUNTS as one record, with the events 769 at 2 s and 770 at 4 s. Version 2 gives its unit as a code."""
    header = bytearray(f"GDF {version}".encode().ljust(1024, b"\0"))
    old = version < 2
    struct.pack_into("<q", header, 184, 1024 if old else 4)
    struct.pack_into("<q3I", header, 236, 1, SECONDS, 1, 3)
    for at, name in enumerate(["EEG-Fp1", "EEG-Cz", "EOG-left"]):
        struct.pack_into("16s", header, 256 + 16 * at, name.encode())
        if old:
            struct.pack_into("8s", header, 256 + 96 * 3 + 8 * at, unit.encode())
        else:
            struct.pack_into("<H", header, 256 + 102 * 3 + 2 * at, unit)
    if old:
        header[168:184] = b"2021030409300000"
    ranges = np.repeat([-1e4 * per_count, 1e4 * per_count], 3).tolist() + [-10000] * 3 + [10000] * 3
    struct.pack_into("<6d6q" if old else "<12d", header, 256 + 104 * 3, *ranges)
    struct.pack_into("<6i", header, 256 + 216 * 3, *[RATE * SECONDS] * 3, 3, 3, 3)
    table = struct.pack("<BHxI", 1, RATE, 2) if old else struct.pack("<BHxf", 1, 2, RATE)
    Path(path).write_bytes(header + COUNTS.tobytes() + table + struct.pack("<2I2H", 201, 401, 769, 770))


def write_cnt(path, dtype, stated_samples, trailer=b""):
    """Write COUNTS as Neuroscan does, with the events 7 at 2 s and 9 at 4 s."""
    header, data = bytearray(b"Version 3.0".ljust(1125, b"\0")), COUNTS.T.astype(dtype).tobytes() + trailer
    struct.pack_into("<H4xH", header, 370, 3, RATE)
    struct.pack_into("<i", header, 864, stated_samples)
    struct.pack_into("<i", header, 886, len(header) + len(data))
    for at, name in enumerate(["Fp1", "Cz", "VEOG"]):
        struct.pack_into("10s", header, 900 + 75 * at, name.encode())
        struct.pack_into("<2f", header, 919 + 75 * at, at, (at - 1) ** 2)
        struct.pack_into("<f8xf", header, 959 + 75 * at, 2.048, 1)
    offsets = [len(header) + (sample + 1) * 3 * np.dtype(dtype).itemsize for sample in (200, 400)]
    events = b"".join(struct.pack("<H2xi", code, offset) for code, offset in zip((7, 9), offsets, strict=True))
    Path(path).write_bytes(header + data + struct.pack("<Bii", 1, len(events), 0) + events)
