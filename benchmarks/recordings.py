"""Ingest of synthetic EDF recordings, against a plain MNE loop that does the same steps and stores nothing."""

import argparse
import os
import tempfile
from functools import partial
from pathlib import Path

import mne
import numpy as np
import zarr

from benchmarks.common import print_table
from benchmarks.ingest import best_times
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion import ingest

CHANNELS, RATE, SECONDS = 64, 160, 120  # as in PhysioNet's recordings of motor imagery
DISTINCT_FILES = 5
EVENTS, TMIN, TMAX = {"T1": 1, "T2": 2}, 0.5, 3.5
CASES = {
    "band-pass": {"bandpass": (8, 30)},
    "all": {"bandpass": (1, 40), "notch": 60, "resample": 128, "reference": "average", "reject": 150e-6},
    "none": {},
}


def write_recordings(folder: Path, count: int) -> list[Path]:
    paths, onsets = [folder / f"run{number:04}.edf" for number in range(count)], np.arange(0, SECONDS - 4, 4)
    for number, path in enumerate(paths):
        if number >= DISTINCT_FILES:
            os.link(paths[number % DISTINCT_FILES], path)
            continue
        signal = np.random.default_rng(number).normal(0, 1e-5, (CHANNELS, RATE * SECONDS))
        raw = mne.io.RawArray(signal, mne.create_info([f"E{at}" for at in range(CHANNELS)], RATE, "eeg"))
        raw.set_annotations(mne.Annotations(onsets, 4, np.resize(["T0", "T1", "T0", "T2"], len(onsets)))).export(path)
    return paths


def mne_loop(paths: list[Path], steps: dict) -> Array:
    """Return the epochs of the last file."""
    for path in paths:
        raw = mne.io.read_raw_edf(path, preload=True)
        if "bandpass" in steps:
            raw.filter(*steps["bandpass"])
        if "notch" in steps:
            raw.notch_filter(steps["notch"])
        if "resample" in steps:
            raw.resample(steps["resample"])
        if "reference" in steps:
            raw.set_eeg_reference(steps["reference"])
        reject = {"eeg": steps["reject"]} if "reject" in steps else None
        events = mne.events_from_annotations(raw, EVENTS)
        epochs = mne.Epochs(raw, *events, TMIN, TMAX, baseline=None, reject=reject).get_data()
    return epochs


def compare(paths: list[Path], store: Path, case: str, repeats: int) -> list[str]:
    steps = CASES[case]
    ours = partial(ingest, store=store, events=list(EVENTS), tmin=TMIN, tmax=TMAX, overwrite=True, **steps)
    expected = mne_loop(paths[-1:], steps)  # this and the next line also pay for the imports
    ours(paths[0])
    times = best_times([partial(ours, paths[0].parent), partial(mne_loop, paths, steps)], repeats)
    np.testing.assert_allclose(zarr.open_array(store / "X", mode="r")[-len(expected) :], expected, rtol=0, atol=1e-15)
    return [case, *(f"{figure:.2f}" for figure in (*times[:, 0], *times[0] / times[1]))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=int, default=100)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=["band-pass", "none"], help="all is slowest")
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as work, mne.use_log_level("error"):
        (folder := Path(work, "recordings")).mkdir()
        paths = write_recordings(folder, options.recordings)
        print(f"{len(paths)} recordings of {CHANNELS} channels, {SECONDS} s at {RATE} Hz. Target: at most 0.75.")
        print_table(
            ["steps", "ingest, s", "MNE loop, s", "ratio", "ratio of CPU time"],
            (compare(paths, Path(work, "epochs.zarr"), case, options.repeats) for case in options.cases),
        )


if __name__ == "__main__":
    main()
