"""The four ways to choose landmarks, by held-out error against fit time.

Run ``python -m benchmarks.landmarks DATA``. Each way is fitted at several landmark counts, and its error is then read
off that curve at one common time. Only training data is used: Fashion-MNIST's last 10,000 training images, and a
fifth of the EEG trials, are held out. The given landmarks are what a user without a pilot would pass: Gaussian vectors
at the scale of the mode vectors.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.common import fashion, parser, print_table, timed
from ntsdr_scale import NTSDRClassifier, StretchedNTSDR
from ntsdr_scale.arrays import Array

WAYS = ("kmeans", "rpcholesky", "uniform", "given")
COUNTS = (64, 128, 256, 512)
SEEDS = range(3)


def brier_score(model: NTSDRClassifier, X: Array, y: Array) -> float:
    return float(np.mean(np.sum((model.predict_proba(X) - (y[:, None] == model.classes_)) ** 2, axis=1)))


def curve(way: str, X: Array, y: Array, held_out: Array) -> Iterator[tuple[float, float]]:
    """Yield the median fit time and the mean error over the seeds, for each count."""
    train, labels = X[~held_out], y[~held_out]
    vectors, _ = StretchedNTSDR(tuning=None, random_state=0).fit(train, labels).mode_vectors(train[:500])
    for count in COUNTS:
        times, errors = [], []
        for seed in SEEDS:
            random = np.random.default_rng(seed)
            given = [random.normal(0, each.std(), (count, each.shape[2])) for each in vectors]
            landmarks = given if way == "given" else way
            model = NTSDRClassifier(
                StretchedNTSDR(landmarks=landmarks, n_landmarks=count, tuning=None), random_state=seed
            )
            times.append(timed(lambda model=model: model.fit(train, labels))[0])
            errors.append(brier_score(model, X[held_out], y[held_out]))
        yield float(np.median(times)), float(np.mean(errors))


def rows(name: str, X: Array, y: Array, held_out: Array) -> Iterator[list[Any]]:
    curves = {way: np.array(list(curve(way, X, y, held_out))) for way in WAYS}
    common = max(points[1, 0] for points in curves.values())  # what the slowest way takes at 128 landmarks
    for way, points in curves.items():
        at_common = np.interp(common, np.maximum.accumulate(points[:, 0]), points[:, 1])
        cells = [f"{error:.4f} ({seconds:.2f} s)" for seconds, error in points]
        yield [name, way, *cells, f"{at_common:.4f} ({common:.2f} s)"]


def main() -> None:
    arguments = parser(__doc__, collections=True).parse_args()
    eeg = dict(np.load(arguments.data / "eeg_alcohol.npz"))

    def table() -> Iterator[list[Any]]:
        X, y = fashion("train", arguments.fashion)
        yield from rows("Fashion-MNIST", X, y, np.arange(len(y)) >= 50_000)
        yield from rows("EEG condition", eeg["X"], eeg["condition"] == "S1 obj", np.arange(len(eeg["y"])) % 5 == 0)

    print_table(["data", "landmarks", *(f"Brier score at {count}" for count in COUNTS), "at equal time"], table())


if __name__ == "__main__":
    main()
