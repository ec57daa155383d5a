"""Real collections, beside scikit-learn's Nystroem and a ridge on the flattened samples.

Run ``python -m benchmarks.accuracy DATA``. On the small collections the peer's ridge is chosen by its own leave-one-out
search. Fashion-MNIST takes the SVD here; ``benchmarks.images`` has the default.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score

from benchmarks.common import fashion, flattened, parser, peer, print_table, timed
from ntsdr_scale import NTSDRClassifier, StretchedNTSDR
from ntsdr_scale.arrays import Array

LARGER = {"core_shape": 64, "n_landmarks": 512, "rho": 3.0, "tuning": None}
FLIPS = {"decomposition": "cubes", "symmetry": "flips", "tuning": None}
PARTS = "fashion", "eeg", "vessels"


@dataclass(frozen=True)
class Task:
    name: str
    X: Array
    y: Array
    tests: list[Array]  # a mask for each split
    groups: Array | None = None
    settings: dict[str, Any] = field(default_factory=dict)  # of the reducer; without any, the classifier has none


def eeg_tasks(folder: Path) -> Iterator[Task]:
    eeg = dict(np.load(folder / "eeg_alcohol.npz"))
    tests = [eeg["groups"] % 5 == fold for fold in range(5)]
    yield Task("EEG alcoholism, AUC", eeg["X"], eeg["y"], tests, eeg["groups"])
    yield Task("EEG condition, AUC", eeg["X"], eeg["condition"] == "S1 obj", tests, eeg["groups"])
    p300 = dict(np.load(folder / "eeg_p300.npz"))
    yield Task("EEG P300, AUC", p300["X"], p300["y"], [p300["run"] % 5 == fold for fold in range(5)])


def vessel_tasks(folder: Path) -> Iterator[Task]:
    vessels = dict(np.load(folder / "vessel3d.npz"))
    X, y, test = vessels["X"], vessels["y"], vessels["split"] == "test"
    for name, settings in (("no settings", {}), ("the SVD", {"decomposition": "svd"}), ("cubes with flips", FLIPS)):
        yield Task(f"vessels, AUC, {name}", X, y, [test], settings=settings)


def mean_auc(task: Task, X: Array, fit: Callable[[Array, Array, Array], Any]) -> str:
    scores, times = [], []
    for test in task.tests:
        seconds, model = timed(lambda test=test: fit(X[~test], task.y[~test], ~test))
        scores.append(roc_auc_score(task.y[test], model.decision_function(X[test])))
        times.append(seconds)
    return f"{np.mean(scores):.3f} ({np.mean(times):.1f} s)"


def task_row(task: Task, seed: int) -> list[str]:
    def ours(X: Array, y: Array, rows: Array) -> Any:
        model = NTSDRClassifier(StretchedNTSDR(**task.settings) if task.settings else None, random_state=seed)
        return model.fit(X, y, groups=None if task.groups is None else task.groups[rows])

    def theirs(X: Array, y: Array, rows: Array) -> Any:
        return peer(X, tuned=True).fit(X, y)

    return [task.name, mean_auc(task, task.X, ours), mean_auc(task, flattened(task.X), theirs)]


def fashion_rows(folder: Path, seed: int) -> Iterator[list[str]]:
    (X, y), (X_test, y_test) = fashion("train", folder), fashion("t10k", folder)
    flat = flattened(X)
    for name, reducer, components in (
        ("Fashion-MNIST, accuracy, the SVD", StretchedNTSDR(), 1024),
        ("the same, larger setting; peer with 4096 components", StretchedNTSDR(**LARGER), 4096),
    ):
        seconds, ours = timed(lambda reducer=reducer: NTSDRClassifier(reducer, random_state=seed).fit(X, y))
        peer_seconds, theirs = timed(lambda components=components: peer(flat, components).fit(flat, y))
        scores = ours.score(X_test, y_test), theirs.score(flattened(X_test), y_test)
        yield [name, f"{scores[0]:.4f} ({seconds:.1f} s)", f"{scores[1]:.4f} ({peer_seconds:.1f} s)"]


def main() -> None:
    command = parser(__doc__, collections=True)
    command.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    command.add_argument("--seed", type=int, default=0)
    arguments = command.parse_args()

    def rows() -> Iterator[list[str]]:
        if "fashion" in arguments.parts:
            yield from fashion_rows(arguments.fashion, arguments.seed)
        for part, tasks in (("eeg", eeg_tasks), ("vessels", vessel_tasks)):
            if part in arguments.parts:
                yield from (task_row(task, arguments.seed) for task in tasks(arguments.data))

    print_table(["data", "ntsdr_scale (fit time)", "Nystroem and ridge"], rows())


if __name__ == "__main__":
    main()
