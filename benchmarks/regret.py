"""The regret of the search: how much test score its choice loses against the best candidate that was scored.

    python -m benchmarks.regret DATA WORK [--collections p300 flowers] [--splits 2] [--shifts -1 0 1]

Each candidate is scored once on the pilot and on the test samples, and WORK keeps both. So after a change to a margin
or a prior, a second run replays the search in seconds. ``--shifts`` adds so many standard errors to every margin.

The test score is that of ridge regression on the pilot with the candidate's proxy settings: AUC for two classes,
accuracy for more, and R² for a number. It ranks candidates, and is lower than that of a whole fit. The best of many
candidates is partly lucky, so even a perfect rule has some regret.
"""

import pickle
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import r2_score, roc_auc_score

from benchmarks import eeg
from benchmarks.common import fashion, parser, print_table
from benchmarks.sizes import photographs
from ntsdr_scale import StretchedNTSDR
from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import Builder, Settings
from ntsdr_scale.solvers.held_out import HeldOut
from ntsdr_scale.solvers.nuisance import Adjustment
from ntsdr_scale.solvers.ridge import fit_ridge
from ntsdr_scale.sources.collection import as_collection
from ntsdr_scale.sources.scan import scan_response
from ntsdr_scale.study.simulation import simulate
from ntsdr_scale.tuning.options import parse_options
from ntsdr_scale.tuning.pilot import read_search_pilot
from ntsdr_scale.tuning.scoring import CandidateScorer, Trial, pilot_response
from ntsdr_scale.tuning.search import search

MAX_TEST_ROWS = 2000
SERIES = "ACSF1 ArrowHead BasicMotions GunPoint ItalyPowerDemand JapaneseVowels OSULeaf PickupGestureWiimoteZ UnitTest"


@dataclass
class Record:
    """What is known of one split's candidates, by their proxy settings."""

    held_out: dict[str, HeldOut] = field(default_factory=dict)
    test_scores: dict[str, float] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)  # of CPU time, for building and scoring on the pilot


class Case(CandidateScorer):
    """One split of a task. It is a scorer that also tests each new candidate."""

    def __init__(self, task: eeg.Task, split: eeg.Split, record: Record):
        train, test = split
        test = np.random.default_rng(0).permutation(np.flatnonzero(test))[:MAX_TEST_ROWS]
        data = as_collection(task.X[train], task.y[train], None if task.groups is None else task.groups[train])
        scan = scan_response(data, task.y.dtype.kind != "f")
        reducer = StretchedNTSDR(decomposition="auto", kernel="auto")
        self.options = parse_options(reducer.reducer_params(), "stretched", data.shape)
        self.pilot = read_search_pilot(data, scan, self.options, 0)
        self.classes = scan.classes
        self.test = task.X[test], task.y[test]
        self.record = record
        self.shift = 0.0
        response_map = self.options.solver.response_map(self.pilot.y, 64, 1.0, 0) if scan.classes is None else None
        response = pilot_response(response_map, self.pilot.y, scan.classes)
        nuisance = self.test_nuisance = None
        if task.center_groups and task.groups is not None:
            centering = Adjustment(True, {})
            nuisance = centering.nuisance(len(response), self.pilot.group_labels, {})
            self.test_nuisance = centering.nuisance(len(test), task.groups[test], {})
        super().__init__(self.pilot, response, None, record.held_out, lambda: None, nuisance)

    def beats(self, challenger: Trial, incumbent: Trial, margin: float, prior: float = 0.0) -> bool:
        return super().beats(challenger, incumbent, margin + self.shift, prior)

    def held_out(self, builder: Builder[Any], settings: Settings) -> HeldOut:
        started = time.process_time()
        feature_map, terms = builder.build(settings)
        core = feature_map.core(terms)
        held_out = self.score_core(core)
        self.record.seconds[repr(settings)] = time.process_time() - started
        test_core = feature_map.core(feature_map.terms(self.test[0]))
        self.record.test_scores[repr(settings)] = self._test_score(core, test_core, held_out)
        return held_out

    def replay(self, shift: float, run: Callable[..., Any] = search) -> tuple[str, float, float]:
        """Return the decomposition that the search chooses, its test score, and the CPU seconds of its candidates."""
        self.shift = shift
        self.trials = {}
        found = run(self.pilot.samples.reshape(-1, *self.options.sample_shape), self, self.options, 0)
        score = self.record.test_scores[repr(found.builder.proxy_settings(found.settings))]
        return found.decomposition, score, sum(self.record.seconds[repr(proxy)] for proxy in self.trials)

    def _test_score(self, core: Array, test_core: Array, held_out: HeldOut) -> float:
        if self.nuisance is not None and self.test_nuisance is not None:
            core = self.nuisance.residuals(core, self.weights)[0]
            test_core = self.test_nuisance.residuals(test_core, np.ones(len(test_core)))[0]
        targets = self.pilot.y if self.classes is None else self.response
        targets = targets - targets.mean(axis=0)
        features = core - core.mean(axis=0)
        dual = len(core) < core.shape[1]
        gram = (features @ features.T if dual else features.T @ features).astype(np.float64)
        right = targets if dual else features.T @ targets
        ridge = fit_ridge(gram, right, float(np.sum(targets**2)), len(core), None, dual=dual)
        penalty = ridge.penalty / ridge.eta * max(ridge.eta, held_out.least_eta, held_out.group_eta)
        slopes = np.linalg.solve(gram + penalty * np.eye(len(gram)), right)
        fitted = (test_core - core.mean(axis=0)) @ (features.T @ slopes if dual else slopes)
        y = self.test[1]
        if self.classes is None:
            return float(r2_score(y, fitted[:, 0] + self.pilot.y.mean()))
        if len(self.classes) == 2:
            return float(roc_auc_score(y, fitted[:, 1]))
        return float(np.mean(self.classes[(fitted + self.response.mean(axis=0)).argmax(axis=1)] == y))


def own_split(name: str, train: tuple[Array, Array], test: tuple[Array, Array]) -> eeg.Task:
    X, y = map(np.concatenate, zip(train, test, strict=True))
    is_train = np.arange(len(y)) < len(train[1])
    return eeg.Task(name, "", X, y, [(is_train, ~is_train)])


def images(name: str, side: int, folder: Path) -> eeg.Task:
    return own_split(name, *photographs(folder / f"{name}.tar.gz", side))


def vessels(folder: Path) -> eeg.Task:
    data = dict(np.load(folder / "vessel3d.npz"))
    return eeg.Task("vessels", "", data["X"], data["y"], [(data["split"] != "test", data["split"] == "test")])


def centered(name: str, folder: Path) -> eeg.Task:
    return replace(eeg.TASKS[name](folder), center_groups=True)


def series(name: str, folder: Path) -> eeg.Task:
    from benchmarks.series import load

    return own_split(name, load(name, "TRAIN"), load(name, "TEST"))


def simulated(setting: str, folder: Path) -> eeg.Task:
    X, y = simulate(setting, n_samples=1200, random_state=0)
    rows = np.arange(len(y))
    return eeg.Task(f"setting {setting}", "", X, y, [(rows // 100 == part, rows >= 600) for part in range(6)])


COLLECTIONS: dict[str, Callable[[Path], eeg.Task]] = {
    **eeg.TASKS,
    **{f"{name}_centered": partial(centered, name) for name in ("arithmetic", "ssvep", "motor_unseen")},
    **{name: partial(series, name) for name in SERIES.split()},
    **{setting: partial(simulated, setting) for setting in ("I", "II", "III", "IV")},
    **{name: partial(images, name, side) for name, side in (("cifar10", 32), ("scenes", 64), ("flowers", 112))},
    "fashion": lambda folder: own_split("fashion", fashion("train"), fashion("t10k")),
    "vessels": vessels,
}


def cases(name: str, data: Path, work: Path, n_splits: int) -> Iterator[Case]:
    """Yield a collection's cases, and save what was scored in each. Small splits are noisy, so more of them count."""
    task = COLLECTIONS[name](data)
    count = n_splits * (6 if task.splits[0][0].sum() <= 100 else 1)
    for index in range(0, len(task.splits), max(1, len(task.splits) // count))[:count]:
        path = work / f"{name}-{index}.pickle"
        case = Case(task, task.splits[index], Record(**pickle.loads(path.read_bytes())) if path.exists() else Record())
        yield case
        path.write_bytes(pickle.dumps(vars(case.record)))


def main() -> None:
    command = parser(__doc__, collections=True)
    command.add_argument("work", type=Path, help="a folder for the scores")
    command.add_argument("--collections", nargs="+", choices=COLLECTIONS, default=list(COLLECTIONS))
    command.add_argument("--splits", type=int, default=2, help="of each collection")
    command.add_argument("--shifts", nargs="+", type=float, default=[0.0])
    arguments = command.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)

    def rows() -> Iterator[list[str]]:
        means = []
        for name in arguments.collections:
            regrets, best, chosen = [], [], Counter[str]()
            for case in cases(name, arguments.data, arguments.work, arguments.splits):
                results = [case.replay(shift) for shift in arguments.shifts]
                best.append(max(case.record.test_scores.values()))
                regrets.append([best[-1] - score for _, score, _ in results])
                chosen[case.replay(0.0)[0]] += 1
            means.append(np.mean(regrets, axis=0))
            choices = ", ".join(f"{each} {count}" for each, count in chosen.most_common())
            yield [name, choices, f"{np.mean(best):.3f}", *(f"{each:.3f}" for each in means[-1])]
        yield ["mean", "", "", *(f"{each:.3f}" for each in np.mean(means, axis=0))]

    regrets = [f"regret, margins {shift:+g}" if shift else "regret" for shift in arguments.shifts]
    print_table(["collection", "it chose", "best test score", *regrets], rows())


if __name__ == "__main__":
    main()
