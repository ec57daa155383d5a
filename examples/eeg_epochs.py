"""Decode the condition of EEG epochs in subjects that the model has never seen.

    python examples/eeg_epochs.py                        synthetic epochs
    python examples/eeg_epochs.py study-epo.fif          one file whose metadata has a column "subject"
    python examples/eeg_epochs.py s1-epo.fif s2-epo.fif  one file a subject

An epoch is a matrix of channels x times. Its singular vectors are scalp patterns and time courses, and NTSDR learns
functions of both. Epochs of one subject resemble each other, so folds that mix subjects would flatter any model.
"""

import argparse

import mne
import numpy as np
import pandas as pd
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import GroupKFold

from ntsdr_scale import NTSDRClassifier, StretchedNTSDR

CHANNELS = ["F3", "Fz", "F4", "FC3", "FCz", "FC4", "C3", "Cz", "C4", "CP3", "CPz", "CP4", "P3", "Pz", "P4"]


def synthetic_epochs(n_subjects, n_trials):
    """Imagined movement of a hand weakens the 10 Hz rhythm on the opposite side. Its phase is random."""
    random, times = np.random.default_rng(0), np.arange(64) / 128
    subjects, hands = np.repeat(np.arange(n_subjects), n_trials), np.tile(np.arange(n_trials) % 2, n_subjects)
    data = random.normal(size=(len(hands), len(CHANNELS), len(times)))
    for hand, side in enumerate("43"):  # even numbers lie over the right hemisphere
        pattern = np.array([name.endswith(side) for name in CHANNELS]) + random.normal(
            0, 0.3, (n_subjects, len(CHANNELS))
        )
        amplitude = np.where(hands == hand, 0.5, 1.0) * random.lognormal(0, 0.3, len(hands))
        rhythm = amplitude[:, None] * np.sin(2 * np.pi * (10 * times + random.random((len(hands), 1))))
        data += pattern[subjects, :, None] * rhythm[:, None, :]
    return mne.EpochsArray(
        1e-5 * data,  # volts; the unit does not matter to the model
        mne.create_info(CHANNELS, 128, "eeg"),
        np.column_stack([np.arange(len(hands)) * len(times), np.zeros_like(hands), hands + 1]),
        event_id={"left hand": 1, "right hand": 2},
        metadata=pd.DataFrame({"subject": subjects}),
        verbose=False,
    )


def as_arrays(recordings, subject_column):
    """Return the epochs (n, channels, times) on the good EEG channels that all share, their conditions and subjects."""
    recordings = mne.equalize_channels([each.pick("eeg", exclude="bads") for each in recordings], verbose=False)
    X, conditions, subjects = [], [], []
    for number, epochs in enumerate(recordings):
        names = {code: name for name, code in epochs.event_id.items()}
        X.append(epochs.get_data())
        conditions += [names[code] for code in epochs.events[:, 2]]
        named = epochs.metadata is not None and subject_column in epochs.metadata
        subjects += list(epochs.metadata[subject_column]) if named else [f"file {number + 1}"] * len(epochs)
    return np.concatenate(X), np.array(conditions), np.array(subjects, dtype=str)


def score_by_subject(X, y, subjects):
    """Return each subject's balanced accuracy, under a model fitted on other subjects."""
    scores = {}
    for train, test in GroupKFold(min(5, len(set(subjects)))).split(X, y, subjects):
        model = NTSDRClassifier(StretchedNTSDR(random_state=0))
        # With `groups`, the model also chooses its own settings by how well they carry over to new subjects.
        model.fit(X[train], y[train], groups=subjects[train])
        for subject in np.unique(subjects[test]):
            rows = subjects == subject
            scores[subject] = balanced_accuracy_score(y[rows], model.predict(X[rows]))
    return pd.Series(scores).sort_index()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", help="MNE epochs files")
    parser.add_argument("--subject-column", default="subject", help="of the epochs' metadata")
    parser.add_argument("--subjects", type=int, default=10, help="synthetic subjects")
    parser.add_argument("--trials", type=int, default=60, help="for each synthetic subject")
    options = parser.parse_args(arguments)
    recordings = [mne.read_epochs(path, verbose=False) for path in options.files]
    X, y, subjects = as_arrays(
        recordings or [synthetic_epochs(options.subjects, options.trials)], options.subject_column
    )
    if len(set(subjects)) < 2:
        parser.error("Found only one subject. Give one file a subject, or name the metadata's --subject-column.")
    scores = score_by_subject(X, y, subjects)
    print(f"Balanced accuracy by subject, on {len(X)} {'' if recordings else 'synthetic '}epochs:")
    print(scores.round(3).to_string())
    print(f"Mean {scores.mean():.3f}, where chance is {1 / len(set(y)):.3f}.")
    return scores


if __name__ == "__main__":
    main()
