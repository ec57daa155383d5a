"""Plot time, memory and agreement against n, for exact mode and for landmarks, on synthetic 5 x 5 matrices.

Run ``python -m benchmarks.exact``. The data is setting III, design A, and the model Tucker (2, 2) with its regression
head. At each n the settings are tuned once and then held, so no time includes the search.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from benchmarks.paper_tables import print_table
from ntsdr_scale import TuckerNTSDR
from ntsdr_scale.study.comparison import compare
from ntsdr_scale.study.simulation import simulate

SOLVERS, LANDMARKS, N_TEST = ("paper", "refined"), (25, 50, 100, 200), 500
PANELS = {"seconds": "seconds to fit", "megabytes": "peak MB of arrays", "gap": "1 − smallest canonical correlation"}


def measure(solver: str, n: int, n_seeds: int) -> pd.DataFrame:
    """Return a row for each landmark count, and one for exact mode."""
    X, y = simulate("III", "A", n + N_TEST, random_state=0)
    table = compare(
        TuckerNTSDR((2, 2), solver=solver),
        X,
        y,
        LANDMARKS,
        n_seeds=n_seeds,
        test_size=N_TEST,
        max_samples=n,
        verbose=True,
    )
    exact = table.attrs["exact"]
    rows = pd.DataFrame([*table.to_dict("records"), exact | {"n_landmarks": "exact"}])
    return rows.assign(
        solver=solver,
        n=n,
        speedup=exact["seconds"] / rows.seconds,
        megabytes=rows.memory / 1e6,
        gap=1 - rows.canonical_correlation,
    )


def plot(results: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(12, 7), layout="constrained")
    for solver, axes in zip(SOLVERS, figure.subplots(len(SOLVERS), len(PANELS)), strict=True):
        for ax, (column, label) in zip(axes, PANELS.items(), strict=True):
            for count, rows in results[results.solver == solver].groupby("n_landmarks", sort=False):
                style, name = ("ks--", "exact mode") if count == "exact" else ("o-", f"{count} landmarks")
                ax.loglog(rows.n, rows[column].clip(lower=1e-9), style, label=name)
            ax.set(xlabel="training samples, n", ylabel=label, title=f"{solver} solver")
            ax.set_xticks(results.n.unique(), map(str, results.n.unique()))
            ax.set_xticks([], minor=True)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle("Exact mode and landmarks on synthetic 5 x 5 matrices (setting III)")
    figure.savefig(path, dpi=120)


def print_results(results: pd.DataFrame) -> None:
    formats = {
        "solver": "",
        "n": "",
        "n_landmarks": "",
        "canonical_correlation": ".4f",
        "distance_correlation": ".4f",
        "score": ".3f",
        "seconds": ".3f",
        "speedup": ".1f",
        "megabytes": ".1f",
    }
    print("\nExact mode and landmarks (synthetic data, one BLAS thread)")
    print_table(
        [name.replace("_", " ") for name in formats],
        (
            ["" if pd.isna(row[name]) else format(row[name], spec) for name, spec in formats.items()]
            for row in results.to_dict("records")
        ),
    )
    print()
    for row in results[results.n_landmarks == 100].itertuples():
        if row.n == 200:
            smallest = row.canonical_correlation
            print(
                f"- {row.solver} solver, n = 200, 100 landmarks: the smallest canonical correlation is "
                f"{smallest:.4f} (above 0.99: {'met' if smallest > 0.99 else 'MISSED'})."
            )
        if row.n == 1000:
            print(
                f"- {row.solver} solver, n = 1000, 100 landmarks: {row.speedup:.0f} times as fast as exact mode "
                f"(at least 50: {'met' if row.speedup >= 50 else 'MISSED'})."
            )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 200, 500, 1000], help="training samples")
    parser.add_argument("--seeds", type=int, default=3, help="draws of the landmarks")
    parser.add_argument("--plot", type=Path, default=Path(__file__).parent / "results" / "exact.png")
    options = parser.parse_args(arguments)
    options.plot.parent.mkdir(parents=True, exist_ok=True)
    with threadpool_limits(1):
        results = pd.concat([measure(solver, n, options.seeds) for solver in SOLVERS for n in options.sizes])
    print_results(results)
    plot(results, options.plot)
    print(f"\nThe plot is {options.plot}.")


if __name__ == "__main__":
    main()
