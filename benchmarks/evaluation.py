"""What a cross-validation costs beside one fit, and whether its p-values and intervals are calibrated."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.common import fashion, medians, parser, print_table
from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, evaluate
from ntsdr_scale.arrays import Array

SUBJECTS, TRIALS, SHAPE, SUBJECT_EFFECT = 16, 8, (6, 5), 3.0
SMALL: dict[str, Any] = {"n_landmarks": 16, "rank": 2, "core_shape": 4}
STUDIES = {  # the response, and the reducer's parameters
    "subjects": ("a class a subject", SMALL | {"tuning": None}),
    "trials": ("a class a trial, more of one in some subjects", SMALL | {"tuning": None}),
    "numbers": ("a number a subject", SMALL | {"tuning": None}),
    "searched": ("a class a subject, with the search in each fold", SMALL),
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


def synthetic_study(kind: str, seed: int, effect: float) -> tuple[Array, Array, Array]:
    """Subjects differ far more than trials do. Without an ``effect``, a response says nothing about its sample."""
    random, groups = np.random.default_rng(seed), np.repeat(np.arange(SUBJECTS), TRIALS)
    if kind == "trials":
        y = (random.random(len(groups)) < random.uniform(0.2, 0.8, SUBJECTS)[groups]).astype(int)
    else:
        y = (random.normal(size=SUBJECTS) if kind == "numbers" else random.permutation(SUBJECTS) % 2)[groups]
    X = SUBJECT_EFFECT * random.normal(size=(SUBJECTS, *SHAPE))[groups] + random.normal(size=(len(groups), *SHAPE))
    return X + effect * y[:, None, None], y, groups


def calibration_row(kind: str, count: int, effect: float) -> list[str]:
    words, params = STUDIES[kind]
    tables = []
    for seed in range(count):
        X, y, groups = synthetic_study(kind, seed, effect)
        tables.append(
            evaluate(StretchedNTSDR(**params), X, y, groups=groups, permutations=99, random_state=seed).scores
        )
    significant = np.mean([table["p_value"] <= 0.05 for table in tables], axis=0)
    judged = [table.loc["r2" if kind == "numbers" else "auc"] for table in tables]
    above = np.mean([each["low"] > each["chance"] for each in judged])
    shares = ", ".join(f"{name} {share:.1%}" for name, share in zip(tables[0].index, significant, strict=True))
    return [words, str(count), f"{effect:g}", shares, f"{above:.1%}"]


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
            ("synthetic studies", "count", "true effect", "p <= 0.05", "interval of AUC or R² above chance"),
            (calibration_row(kind, given.studies, given.effect) for kind in kinds),
        )


if __name__ == "__main__":
    main()
