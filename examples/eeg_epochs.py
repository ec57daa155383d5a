"""From EEG recordings to a score on subjects that the model has never seen.

    python examples/eeg_epochs.py                                        synthetic recordings
    python examples/eeg_epochs.py recordings/ --group-pattern '(S\\d+)R'  your own, with the events T1 and T2

Epochs of one subject resemble each other, so folds that mix subjects would flatter any model.
"""

import argparse
import tempfile
from pathlib import Path

import mne
import numpy as np

from ntsdr_scale import NTSDRClassifier, evaluate, ingest

CHANNELS = ["F3", "Fz", "F4", "C3", "Cz", "C4", "P3", "Pz", "P4"]
RATE, TRIAL_SECONDS = 100, 3


def write_synthetic_recordings(folder, n_subjects, n_trials):
    """Imagined movement of a hand weakens the 10 Hz rhythm on the opposite side. Its phase is random."""
    random, times = np.random.default_rng(0), np.arange(TRIAL_SECONDS * RATE) / RATE
    folder.mkdir()
    for subject in range(1, n_subjects + 1):
        hands = random.permutation(n_trials) % 2
        trials = random.normal(size=(n_trials, len(CHANNELS), len(times)))
        for hand, side in enumerate("43"):  # even numbers lie over the right hemisphere
            pattern = np.array([name.endswith(side) for name in CHANNELS]) + random.normal(0, 0.3, len(CHANNELS))
            amplitude = np.where(hands == hand, 0.5, 1.0) * random.lognormal(0, 0.3, n_trials)
            rhythm = amplitude[:, None] * np.sin(2 * np.pi * (10 * times + random.random((n_trials, 1))))
            trials += pattern[:, None] * rhythm[:, None, :]
        raw = mne.io.RawArray(1e-5 * np.hstack(trials), mne.create_info(CHANNELS, RATE, "eeg"), verbose=False)
        raw.set_annotations(mne.Annotations(TRIAL_SECONDS * np.arange(n_trials), 0, np.array(["T1", "T2"])[hands]))
        raw.save(folder / f"sub-{subject:02}_raw.fif", verbose=False)  # a name like this gives the subject
    return folder


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recordings", nargs="?", type=Path, help="a folder of recordings, or a BIDS data set")
    parser.add_argument("--events", nargs="+", default=["T1", "T2"], help="the classes")
    parser.add_argument("--group-pattern", help="finds the subject in a file's name")
    parser.add_argument("--subjects", type=int, default=10, help="synthetic subjects")
    parser.add_argument("--trials", type=int, default=60, help="for each synthetic subject")
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as name:
        source = options.recordings or write_synthetic_recordings(Path(name, "raw"), options.subjects, options.trials)
        store = Path(name, "epochs.zarr")
        steps = {"bandpass": (1, 40), "reference": "average", "tmin": 0.5, "tmax": 2.5}
        print(ingest(source, store, events=options.events, group_pattern=options.group_pattern, **steps))
        # The store brings the classes and the subjects. In each fold the model chooses its decomposition anew.
        result = evaluate(NTSDRClassifier(), store, random_state=0)
    print(f"\nOn {options.recordings or 'synthetic recordings'}:\n{result}\n")
    print(result.by_group[["n_samples", "accuracy", "low", "high"]].round(2).to_string())
    print("Chosen in the folds:", ", ".join(result.fold_params["decomposition"]))
    return result


if __name__ == "__main__":
    main()
