"""``NTSDRClassifier()`` with no settings on EEG, beside the tangent space, CSP and a recentered filter bank.

Run ``python -m benchmarks.eeg DATA [PART ...]``. Each figure is the mean over the splits of the AUC, or for the SSVEP
of the accuracy, with the mean fit time. The tangent space is pyRiemann's, with logistic regression, and on the P300 it
has xDAWN covariances. CSP is MNE's, with LDA. The steady-state collection is synthetic.

The part "subjects" scores unseen subjects with and without ``center_groups``. Its peer is the tangent space in each
band of a filter bank that suits the task, after each subject's covariances are recentered on their own Riemannian
mean (Zanini, Congedo, Jutten, Said and Berthoumieu, 2018). Both use the test subjects' samples, but not their labels.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline

from benchmarks.common import parser, print_table, timed
from ntsdr_scale import NTSDRClassifier, StretchedNTSDR
from ntsdr_scale.arrays import Array

Split = tuple[Array, Array]  # the masks of the training and the test rows


@dataclass(frozen=True)
class Task:
    name: str
    target: str
    X: Array
    y: Array
    splits: list[Split]
    groups: Array | None = None
    covariances: str = "covariances"
    center_groups: bool = False


def folds(numbers: Array, count: int) -> list[Split]:
    return [(numbers % count != fold, numbers % count == fold) for fold in range(count)]


def motor_within(folder: Path) -> Task:
    data = dict(np.load(folder / "eeg_motor.npz"))
    subjects = [data["groups"] == subject for subject in np.unique(data["groups"])]
    splits = [(train & own, test & own) for own in subjects for train, test in folds((data["run"] - 3) // 4, 3)]
    return Task("motor imagery, within a subject", "0.73", data["X"], data["y"], splits)


def motor_unseen(folder: Path) -> Task:
    data = dict(np.load(folder / "eeg_motor.npz"))
    splits = folds(data["groups"], 4)
    return Task("motor imagery, unseen subjects", "the tangent space's", data["X"], data["y"], splits, data["groups"])


def steady_state(folder: Path, n: int = 400, rate: int = 256) -> Task:
    """One second of four mixed channels of pink noise, and a weak sine of 12 or 13 Hz at a random phase."""
    random, y = np.random.default_rng(0), np.arange(n) % 2
    spectra = np.fft.rfft(random.normal(size=(n, 4, 4 * rate))) / np.sqrt(1 + np.arange(2 * rate + 1))
    noise = (np.eye(4) + 0.3 * random.normal(size=(4, 4))) @ np.fft.irfft(spectra)[..., :rate]
    sines = np.sin(2 * np.pi * ((12 + y)[:, None] * np.arange(rate) / rate + random.random((n, 1))))
    X = noise / noise.std() + 0.3 * np.array([1, 0.7, 0.4, 0.1])[:, None] * sines[:, None]
    return Task("steady state, synthetic", "0.95", X, y, folds(np.arange(n) // 2, 4))


def alcoholism(folder: Path) -> Task:
    data = dict(np.load(folder / "eeg_alcohol.npz"))
    return Task("alcoholism", "0.77", data["X"], data["y"], folds(data["groups"], 5), data["groups"])


def condition(folder: Path) -> Task:
    data = dict(np.load(folder / "eeg_alcohol.npz"))
    y = data["condition"] == "S1 obj"
    return Task("condition", "0.872", data["X"], y, folds(data["groups"], 5), data["groups"])


def p300(folder: Path) -> Task:
    data = dict(np.load(folder / "eeg_p300.npz"))
    return Task("P300", "0.598", data["X"], data["y"], folds(data["run"], 5), covariances="xdawn")


def arithmetic(folder: Path) -> Task:
    data = dict(np.load(folder / "eeg_arithmetic.npz"))
    return Task(
        "mental arithmetic, unseen subjects", "0.78", data["X"], data["y"], folds(data["groups"], 4), data["groups"]
    )


def ssvep(folder: Path) -> Task:
    data = dict(np.load(folder / "eeg_ssvep.npz"))
    return Task(
        "SSVEP, unseen subjects, accuracy", "0.76", data["X"], data["y"], folds(data["groups"], 4), data["groups"]
    )


TASKS = {
    each.__name__: each
    for each in (motor_within, motor_unseen, arithmetic, ssvep, steady_state, alcoholism, condition, p300)
}


FILTER_BANKS = {  # the sampling rate, and the peer's bands in Hz
    "arithmetic": (125, [(1, 4), (4, 8), (8, 13), (13, 30), (30, 45)]),
    "ssvep": (128, [(12, 14), (16, 18), (20, 22)]),
    "motor_unseen": (160, [(8, 13), (13, 30)]),
}


def tangent_space(kind: str) -> Any:
    from pyriemann.estimation import Covariances, XdawnCovariances
    from pyriemann.tangentspace import TangentSpace

    covariances = XdawnCovariances(2, estimator="oas") if kind == "xdawn" else Covariances("oas")
    return make_pipeline(covariances, TangentSpace(), LogisticRegression(max_iter=1000))


def csp() -> Any:
    import mne

    mne.set_log_level("ERROR")
    return make_pipeline(mne.decoding.CSP(6, reg="oas"), LinearDiscriminantAnalysis())


def recentered_features(task: Task, rate: float, bands: list[tuple[int, int]]) -> Array:
    """Return each band's tangent vectors at the subject's own mean covariance, side by side."""
    from pyriemann.estimation import Covariances
    from pyriemann.tangentspace import TangentSpace
    from scipy.signal import butter, sosfiltfilt

    parts = []
    for band in bands:
        filtered = sosfiltfilt(butter(4, band, "bandpass", fs=rate, output="sos"), task.X.astype(float))
        covariances = Covariances("oas").transform(filtered)
        vectors = np.empty((len(task.X), math.comb(task.X.shape[1] + 1, 2)))
        for subject in np.unique(task.groups):
            vectors[task.groups == subject] = TangentSpace().fit_transform(covariances[task.groups == subject])
        parts.append(vectors)
    return np.hstack(parts)


def test_score(model: Any, X: Array, y: Array, **groups: Array) -> float:
    if len(model.classes_) > 2:
        return float(np.mean(model.predict(X, **groups) == y))
    return float(roc_auc_score(y, model.decision_function(X, **groups)))


def scored(task: Task, X: Array, make: Callable[[], Any], grouped: bool = False) -> tuple[str, float, list[Any]]:
    """Return the table's cell, the mean seconds of a fit, and the models' decompositions where they have one."""
    scores, times, chosen = [], [], []
    for train, test in task.splits:
        extra = {"groups": task.groups[train]} if grouped and task.groups is not None else {}
        seconds, model = timed(partial(make().fit, X[train], task.y[train], **extra))
        extra = {"groups": task.groups[test]} if task.center_groups and task.groups is not None else {}
        scores.append(test_score(model, X[test], task.y[test], **extra))
        times.append(seconds)
        chosen.append(getattr(model, "params_", {}).get("decomposition"))
    return f"{np.mean(scores):.3f} ({np.mean(times):.2f} s)", float(np.mean(times)), chosen


def subject_row(name: str, folder: Path, seed: int, peers: bool) -> list[str]:
    task = TASKS[name](folder)
    row = [task.name]
    for center in (False, True):
        make = partial(NTSDRClassifier, center_groups=center, random_state=seed)
        row.append(scored(replace(task, center_groups=center), task.X, make, grouped=True)[0])
    if not peers:
        return [*row, ""]
    seconds, features = timed(partial(recentered_features, task, *FILTER_BANKS[name]))
    cell, fit_seconds, _ = scored(task, features, partial(LogisticRegression, max_iter=1000))
    training_share = np.mean([train.mean() for train, _ in task.splits])
    return [*row, f"{cell.split()[0]} ({training_share * seconds + fit_seconds:.2f} s)"]


def task_row(task: Task, seed: int, peers: bool) -> list[str]:
    ours, seconds, chosen = scored(task, task.X, partial(NTSDRClassifier, random_state=seed), grouped=True)
    row = [task.name, task.target, ours, ", ".join(f"{name} {count}" for name, count in Counter(chosen).most_common())]
    if not peers:
        return [*row, "", "", ""]
    floats = task.X.astype(float)
    tangent, tangent_seconds, _ = scored(task, floats, partial(tangent_space, task.covariances))
    return [*row, tangent, scored(task, floats, csp)[0], f"{seconds / tangent_seconds:.2f}"]


def speed_rows(folder: Path, epochs: int, seed: int) -> Iterator[list[str]]:
    data = np.load(folder / "eeg_motor.npz")
    rows = np.arange(epochs) % len(data["y"])
    X, y = data["X"][rows], data["y"][rows]
    model = NTSDRClassifier(StretchedNTSDR(decomposition="bands", tuning=None), random_state=seed)
    ours, _ = timed(partial(model.fit, X, y))
    theirs, _ = timed(partial(tangent_space("covariances").fit, X.astype(float), y))
    yield [f"motor imagery repeated to {epochs:,}", f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.3f}", "0.3"]


def warm_up(seed: int) -> None:
    """Leave imports and compiling out of the times."""
    X, y = np.random.default_rng(0).normal(0, 50, (40, 4, 64)), np.arange(40) % 2
    for dtype in ("float32", "float64"):
        for samples in (X, X.astype(np.int16)):
            NTSDRClassifier(StretchedNTSDR(decomposition="auto", dtype=dtype), random_state=seed).fit(samples, y)
    for peer in (tangent_space("covariances"), csp()):
        peer.fit(X, y)


def main() -> None:
    command = parser(__doc__)
    command.add_argument("data", type=Path, help="the folder with the files eeg_*.npz")
    command.add_argument("parts", nargs="*", help=f"any of {', '.join(TASKS)}, subjects and speed; by default all")
    command.add_argument("--epochs", type=int, default=20_000, help="of the part speed")
    command.add_argument("--no-peers", action="store_true", help="leave the tangent space and CSP out of the scores")
    command.add_argument("--seed", type=int, default=0)
    arguments = command.parse_args()
    parts = arguments.parts or [*TASKS, "subjects", "speed"]
    if unknown := set(parts) - {*TASKS, "subjects", "speed"}:
        command.error(f"there is no part {unknown.pop()!r}")
    warm_up(arguments.seed)
    if names := [part for part in parts if part in TASKS]:
        rows = (task_row(TASKS[name](arguments.data), arguments.seed, not arguments.no_peers) for name in names)
        print_table(["data", "target", "ntsdr_scale", "it chose", "tangent space", "CSP", "time over tangent's"], rows)
    if "subjects" in parts:
        rows = (subject_row(name, arguments.data, arguments.seed, not arguments.no_peers) for name in FILTER_BANKS)
        print_table(["data", "no settings", "center_groups=True", "recentered filter bank"], rows)
    if "speed" in parts:
        header = ["fit with tuning=None", "bands", "tangent space", "ratio", "target"]
        print_table(header, speed_rows(arguments.data, arguments.epochs, arguments.seed))


if __name__ == "__main__":
    main()
