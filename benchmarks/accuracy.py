"""Default settings on real collections, beside the tools that a user would otherwise pick.

Run ``python -m benchmarks.accuracy DATA``. The ridge of the Nystroem peer is chosen by its own leave-one-out search
on the small collections.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline

from benchmarks.common import fashion, flattened, parser, peer, print_table, timed
from ntsdr_scale import NTSDRClassifier, StretchedNTSDR
from ntsdr_scale.arrays import Array

LARGER = {"core_shape": 64, "n_landmarks": 512, "rho": 3.0, "tuning": None}


@dataclass(frozen=True)
class Task:
    name: str
    target: float
    X: Array
    y: Array
    tests: list[Array]  # a mask for each split
    groups: Array | None = None
    riemann: str | None = None


def tasks(folder: Path) -> Iterator[Task]:
    eeg = dict(np.load(folder / "eeg_alcohol.npz"))
    tests = [eeg["groups"] % 5 == fold for fold in range(5)]
    yield Task("EEG alcoholism, AUC", 0.75, eeg["X"], eeg["y"], tests, eeg["groups"], "covariances")
    yield Task("EEG condition, AUC", 0.875, eeg["X"], eeg["condition"] == "S1 obj", tests, eeg["groups"], "covariances")
    p300 = dict(np.load(folder / "eeg_p300.npz"))
    yield Task("EEG P300, AUC", 0.60, p300["X"], p300["y"], [p300["run"] % 5 == k for k in range(5)], None, "xdawn")
    vessels = dict(np.load(folder / "vessel3d.npz"))
    yield Task("vessels, order 3, AUC", 0.86, vessels["X"], vessels["y"], [vessels["split"] == "test"])


def tangent_space(kind: str) -> Any:
    from pyriemann.estimation import Covariances, XdawnCovariances
    from pyriemann.tangentspace import TangentSpace

    covariances = XdawnCovariances(2, estimator="oas") if kind == "xdawn" else Covariances("oas")
    return make_pipeline(covariances, TangentSpace(), LogisticRegression(max_iter=1000))


def mean_auc(task: Task, X: Array, fit: Callable[[Array, Array, Array], Any]) -> str:
    scores, times = [], []
    for test in task.tests:
        seconds, model = timed(lambda test=test: fit(X[~test], task.y[~test], ~test))
        scores.append(roc_auc_score(task.y[test], model.decision_function(X[test])))
        times.append(seconds)
    return f"{np.mean(scores):.3f} ({np.mean(times):.1f} s)"


def task_row(task: Task, seed: int) -> list[Any]:
    def ours(X: Array, y: Array, rows: Array) -> Any:
        return NTSDRClassifier(random_state=seed).fit(X, y, groups=None if task.groups is None else task.groups[rows])

    row = [task.name, task.target, mean_auc(task, task.X, ours)]
    row.append(mean_auc(task, flattened(task.X), lambda X, y, _: peer(X, tuned=True).fit(X, y)))
    if kind := task.riemann:
        return [*row, mean_auc(task, task.X.astype(float), lambda X, y, _: tangent_space(kind).fit(X, y))]
    return [*row, ""]


def fashion_rows(folder: Path, seed: int) -> Iterator[list[Any]]:
    (X, y), (X_test, y_test) = fashion("train", folder), fashion("t10k", folder)
    flat = flattened(X)
    for name, target, reducer, components in (
        ("Fashion-MNIST, accuracy", 0.865, None, 1024),
        ("the same, larger setting; peer with 4096 components", 0.885, StretchedNTSDR(**LARGER), 4096),
    ):
        seconds, ours = timed(lambda reducer=reducer: NTSDRClassifier(reducer, random_state=seed).fit(X, y))
        peer_seconds, theirs = timed(lambda components=components: peer(flat, components).fit(flat, y))
        scores = ours.score(X_test, y_test), theirs.score(flattened(X_test), y_test)
        yield [name, target, f"{scores[0]:.4f} ({seconds:.1f} s)", f"{scores[1]:.4f} ({peer_seconds:.1f} s)", ""]


def main() -> None:
    command = parser(__doc__, collections=True)
    command.add_argument("--seed", type=int, default=0)
    arguments = command.parse_args()

    def rows() -> Iterator[list[Any]]:
        yield from fashion_rows(arguments.fashion, arguments.seed)
        yield from (task_row(task, arguments.seed) for task in tasks(arguments.data))

    print_table(["data", "target", "ntsdr_scale (fit time)", "Nystroem and ridge", "pyRiemann tangent space"], rows())


if __name__ == "__main__":
    main()
