"""From EDF recordings and their hypnograms to Cohen's kappa on sleepers that the model has never seen.

    python examples/sleep_staging.py                     synthetic nights, named like those of Sleep-EDF
    python examples/sleep_staging.py sleep-cassette/     Sleep-EDF itself: *-PSG.edf beside *-Hypnogram.edf

Writing the synthetic files needs the package edfio.
"""

import argparse
import tempfile
from itertools import groupby
from pathlib import Path

import numpy as np

from ntsdr_scale import NTSDRClassifier, evaluate, ingest

RATE = 100
PAGE_SECONDS = 30
CHANNELS = ["EEG Fpz-Cz", "EEG Pz-Oz"]
EVENTS = {"W": "W", "1": "N1", "2": "N2", "3": "N3", "4": "N3", "R": "REM"}  # stages 3 and 4 are now scored as one
BANDS = [(0.5, 2), (4, 7), (8, 11), (12, 15), (18, 30)]  # delta, theta, alpha, spindles and beta, in Hz
GAINS = {  # of each band over a 1/f background
    "W": [1.0, 1.0, 2.2, 1.0, 1.8],
    "1": [1.1, 1.6, 1.3, 1.0, 1.2],
    "2": [1.5, 1.4, 1.0, 2.0, 0.9],
    "3": [2.6, 1.4, 0.9, 1.4, 0.7],
    "4": [3.2, 1.4, 0.9, 1.2, 0.7],
    "R": [1.0, 1.8, 1.1, 0.8, 1.4],
}
CYCLE = ["W", "1", "2", "3", "4", "2", "R"]


def synthetic_night(random, n_pages):
    """Return the signals (channels, times) in microvolts, and the stage of each page."""
    stages = np.repeat(np.tile(CYCLE, n_pages), random.integers(1, 6, n_pages * len(CYCLE)))[:n_pages]
    frequencies = np.fft.rfftfreq(PAGE_SECONDS * RATE, 1 / RATE)
    spectra = np.fft.rfft(random.normal(size=(len(CHANNELS), n_pages, PAGE_SECONDS * RATE))) / np.sqrt(1 + frequencies)
    gains = np.array([GAINS[stage] for stage in stages]) * random.lognormal(0, 0.15, (n_pages, len(BANDS)))
    gains *= random.lognormal(0, 0.1, len(BANDS))  # sleepers differ
    for (low, high), gain in zip(BANDS, gains.T, strict=True):
        spectra[..., (frequencies >= low) & (frequencies <= high)] *= gain[:, None]
    return 40 * np.fft.irfft(spectra).reshape(len(CHANNELS), -1), stages


def write_synthetic_nights(folder, n_subjects, n_pages):
    import edfio

    random = np.random.default_rng(0)
    folder.mkdir()
    for subject in range(n_subjects):
        signals, stages = synthetic_night(random, n_pages)
        channels = [
            edfio.EdfSignal(row, RATE, label=name, physical_dimension="uV")
            for row, name in zip(signals, CHANNELS, strict=True)
        ]
        edfio.Edf(channels).write(folder / f"SC4{subject:02}1E0-PSG.edf")
        hypnogram = []
        onset = 0
        for stage, pages in groupby(stages):
            duration = PAGE_SECONDS * len(list(pages))
            hypnogram.append(edfio.EdfAnnotation(onset, duration, f"Sleep stage {stage}"))
            onset += duration
        edfio.Edf([], annotations=hypnogram).write(folder / f"SC4{subject:02}1EC-Hypnogram.edf")
    return folder


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recordings", nargs="?", type=Path, help="a folder of recordings and hypnograms")
    parser.add_argument("--group-pattern", default=r"(S[CT]\d{3})", help="finds the subject in a file's name")
    parser.add_argument("--subjects", type=int, default=8, help="synthetic subjects")
    parser.add_argument("--pages", type=int, default=120, help="pages of 30 s in each synthetic night")
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as name:
        source = options.recordings or write_synthetic_nights(Path(name, "raw"), options.subjects, options.pages)
        store = Path(name, "pages.zarr")
        print(ingest(source, store, epoch_length=PAGE_SECONDS, events=EVENTS, group_pattern=options.group_pattern))
        # A stage shows in the power of rhythms, so only bands are searched. The folds hold out whole subjects.
        result = evaluate(NTSDRClassifier(decomposition="bands"), store, permutations=0, random_state=0)
    print(f"\nOn {options.recordings or 'synthetic nights'}:\n{result}\n")
    print(result.by_class.round(2).to_string())
    print(f"\nCohen's kappa: {result.scores.at['kappa', 'value']:.2f}")
    return result


if __name__ == "__main__":
    main()
