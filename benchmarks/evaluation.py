"""What a cross-validation costs beside one fit, and whether its p-values and verdicts are calibrated."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d

from benchmarks.common import fashion, medians, parser, print_table
from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, evaluate
from ntsdr_scale.arrays import Array
from ntsdr_scale.sources.base import Source
from ntsdr_scale.sources.collection import Collection, as_collection

SUBJECTS, TRIALS = 16, 8
SHAPE = 6, 5
SUBJECT_EFFECT = 3.0
SMALL: dict[str, Any] = {"n_landmarks": 16, "rank": 2, "core_shape": 4}
STUDIES = {
    "subjects": "a class per subject",
    "rare": "a class per subject, one of them in three subjects",
    "trials": "a class per trial, more of one in some subjects",
    "mixed": "a class per subject, but for two with both",
    "numbers": "a number per subject",
    "copies": "each sample four times, nearly alike",
    "runs": "one drifting recording, overlapping epochs, classes in runs",
    "slow": "one drifting recording, overlapping epochs, a slow number",
    "searched": "a class per subject, with the search in each fold",
}


def time_rows(X: Array, y: Array, repeats: int) -> Iterator[list[str]]:
    model = NTSDRClassifier(StretchedNTSDR(tuning=None, random_state=0))
    evaluate(model, X[:5000], y[:5000], folds=2, permutations=1)  # loads the compiled code
    works = [partial(evaluate, model, X, y, folds=5, permutations=count) for count in (0, 200)]
    (fit, _), *others = medians([partial(model.fit, X, y), *works], repeats)
    yield ["one fit", f"{fit:.2f}", "1", "", ""]
    names = ("five folds", 2.5), ("five folds and 200 permutations", 6)
    for (name, most), (seconds, result) in zip(names, others, strict=True):
        accuracy = "{value:.4f} ({low:.4f} to {high:.4f})".format(**result.scores.loc["accuracy"])
        yield [name, f"{seconds:.2f}", f"{seconds / fit:.2f}", str(most), accuracy]


def subject_study(kind: str, random: np.random.Generator) -> tuple[Array, Array, Array | None]:
    """Subjects differ far more than trials do."""
    groups = np.repeat(np.arange(SUBJECTS), TRIALS)
    y = (random.permutation(SUBJECTS) % 2)[groups]
    if kind == "trials":
        y = (random.random(len(groups)) < random.uniform(0.2, 0.8, SUBJECTS)[groups]).astype(int)
    elif kind == "numbers":
        y = random.normal(size=SUBJECTS)[groups]
    elif kind == "rare":
        y = np.where(np.isin(groups, random.choice(SUBJECTS, 3, replace=False)), 2, y)
    elif kind == "mixed":
        y[:: TRIALS * SUBJECTS // 2] ^= 1
    X = SUBJECT_EFFECT * random.normal(size=(SUBJECTS, *SHAPE))[groups] + random.normal(size=(len(groups), *SHAPE))
    return X, y, groups


def recording_study(kind: str, random: np.random.Generator) -> tuple[Array, Array, None]:
    """Each epoch overlaps four neighbours on either side, and the channels drift."""
    n = 200
    drift = gaussian_filter1d(random.normal(size=(SHAPE[0], n + SHAPE[1] - 1)), 10, axis=1)
    X = sliding_window_view(drift / drift.std() + random.normal(size=drift.shape), SHAPE[1], axis=1).swapaxes(0, 1)
    if kind == "slow":
        y = gaussian_filter1d(random.normal(size=n), 5)
        return X, y / y.std(), None
    return X, np.cumsum(random.random(n) < 0.1) % 2, None


def synthetic_study(kind: str, seed: int, effect: float) -> Collection:
    """Without an ``effect``, a response says nothing about its sample."""
    random = np.random.default_rng(seed)
    if kind == "copies":
        X = random.normal(size=(32, *SHAPE)).repeat(4, axis=0) + 0.01 * random.normal(size=(128, *SHAPE))
        y, groups = (random.permutation(32) % 2).repeat(4), None
    else:
        X, y, groups = (recording_study if kind in ("runs", "slow") else subject_study)(kind, random)
    data = as_collection(X + effect * y[:, None, None], y, groups)
    if kind in ("runs", "slow"):
        return replace(data, onsets=Source(np.arange(len(y), dtype=float), "onsets"), epoch_duration=SHAPE[1])
    return data


def calibration_row(kind: str, count: int, effect: float) -> list[str]:
    model = StretchedNTSDR(**SMALL, tuning="auto" if kind == "searched" else None)
    p_values, verdicts = [], []
    for seed in range(count):
        result = evaluate(model, synthetic_study(kind, seed, effect), permutations=99, random_state=seed)
        p_values.append(pd.concat([result.scores["p_value"], result.group_scores["p_value"].add_suffix(" by group")]))
        verdicts.append(bool(result.summary()["better_than_chance"]))
    shares = (pd.DataFrame(p_values) <= 0.05).mean()
    spread = f"{shares.min():.1%} to {shares.max():.1%} ({shares.idxmax()})"
    return [STUDIES[kind], str(count), f"{effect:g}", spread, f"{np.mean(verdicts):.1%}"]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", help=f"any of: time, {', '.join(STUDIES)}; all by default")
    arguments.add_argument("--repeats", type=int, default=3)
    arguments.add_argument("--studies", type=int, default=200)
    arguments.add_argument("--effect", type=float, default=0.0, help="a true effect, to measure the power")
    given = arguments.parse_args()
    parts = given.parts or ["time", *STUDIES]
    if unknown := set(parts) - {"time", *STUDIES}:
        arguments.error(f"there is no part {unknown.pop()}")
    if "time" in parts:
        header = "Fashion-MNIST, tuning=None", "seconds", "over one fit", "target", "accuracy (95% interval)"
        print_table(header, time_rows(*fashion("train", given.fashion), given.repeats))
    if kinds := [each for each in parts if each in STUDIES]:
        print_table(
            ("synthetic studies", "count", "true effect", "p <= 0.05, over the metrics", "better than chance"),
            (calibration_row(kind, given.studies, given.effect) for kind in kinds),
        )


if __name__ == "__main__":
    main()
