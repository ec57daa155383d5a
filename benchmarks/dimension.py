"""How often ``n_components="auto"`` finds the true size, on synthetic 5 x 5 matrices, and what that adds to a fit.

python -m benchmarks.dimension [--studies 50] [--sizes 300 2000] [--search]
"""

import argparse
import time
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np

from benchmarks.common import print_table
from ntsdr_scale import TuckerNTSDR
from ntsdr_scale.analysis import simulate
from ntsdr_scale.exceptions import FitWarning

TRUE_SIZES = {"noise": (0, 0), "one index": (1, 1), "two targets": (2, 2), "setting I": (1, 1)}


def study(kind: str, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    if kind == "setting I":
        X, y = simulate("I", n_samples=n, random_state=seed)
        return X, y
    random = np.random.default_rng(seed)
    X = random.normal(size=(n, 5, 5))
    noise = random.normal(size=(n, 2))
    if kind == "two targets":
        return X, X[:, [0, 1], [0, 1]] + 0.5 * noise
    return X, noise[:, 0] if kind == "noise" else X[:, 0, 0] + 0.5 * noise[:, 0]


def seconds_to_solve(model: TuckerNTSDR, **changes: object) -> float:
    unsolved = replace(model._model, solved=None, **changes)  # type: ignore[arg-type]
    started = time.process_time()
    _ = unsolved.solution
    return time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--sizes", type=int, nargs="+", default=[300, 2000])
    parser.add_argument("--search", action="store_true", help="tuning='auto' in place of None")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", category=FitWarning)
    TuckerNTSDR(tuning=None).fit(*study("one index", 100, 0))  # loads the compiled code
    rows = []
    for n in arguments.sizes:
        for kind, truth in TRUE_SIZES.items():
            found: Counter[object] = Counter()
            ratios = []
            for seed in range(arguments.first_seed, arguments.first_seed + arguments.studies):
                started = time.process_time()
                model = TuckerNTSDR(tuning="auto" if arguments.search else None, random_state=seed).fit(
                    *study(kind, n, seed)
                )
                seconds = time.process_time() - started
                found[model.n_components_ if model._model.solution.has_signal else (0, 0)] += 1
                if len(ratios) < 3:  # beside the same fit with the size that keeps 95% in sample
                    ratios.append(
                        seconds / (seconds - seconds_to_solve(model) + seconds_to_solve(model, reference=None))
                    )
            others = ", ".join(f"{size} x {count}" for size, count in found.most_common() if size != truth)
            rows.append([n, kind, f"{found[truth] / arguments.studies:.2f}", f"{np.median(ratios):.2f}", others])
    print_table(["n", "response", "true size found", "CPU time, over the in-sample rule's", "other sizes"], rows)


if __name__ == "__main__":
    main()
