"""Go from the paper's exact estimator on a few hundred samples to what the approximation costs on all of them.

    python examples/exact_and_landmarks.py --plot comparison.png

Exact mode builds a kernel matrix over every singular vector of every sample, so it can fit only a few hundred.
`compare` shows how many landmarks reproduce it there. On a large collection the approximation that matters is the size
of the core, and `convergence` measures that on all the samples. The data is synthetic: setting III of the paper's
simulations. For your own, pass a store's path as X.
"""

import argparse

from ntsdr_scale import TuckerNTSDR, compare, convergence
from ntsdr_scale.analysis import simulate


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=int, default=600, help="for exact mode; a quarter of them are held out")
    parser.add_argument("--all-samples", type=int, help="for the ladder; by default 30 times --samples")
    parser.add_argument("--landmarks", type=int, nargs="+", default=[5, 10, 25, 50, 100])
    parser.add_argument("--capacities", type=float, nargs="+", default=[0.02, 0.1, 0.25, 1])
    parser.add_argument("--plot", help="an image file for the comparison with exact mode")
    options = parser.parse_args(arguments)
    X, y = simulate("III", n_samples=options.all_samples or 30 * options.samples, random_state=0)

    few = slice(options.samples)
    table = compare(TuckerNTSDR((2, 2), solver="paper"), X[few], y[few], n_landmarks=options.landmarks)
    print("Synthetic data.", table.attrs["note"])
    print(table.loc[:, :"memory"].round(4).astype({"memory": int}).to_string(index=False))
    print("Exact mode: score {score:.4f}, {seconds:.2f} seconds, {memory:,} bytes.".format(**table.attrs["exact"]))

    # The smallest canonical correlation is the strict measure: it is near 1 only if every predictor is reproduced.
    enough = table.n_landmarks[table.canonical_correlation > 0.99]
    print(f"{enough.min()} landmarks reach 0.99." if len(enough) else "No count reaches 0.99. Try more landmarks.")

    ladder = convergence(TuckerNTSDR((2, 2), tuning=None), X, y, capacities=options.capacities)
    print(f"\nAll {len(X):,} samples.", ladder.attrs["note"])
    print(ladder.loc[:, :"megabytes"].round(3).to_string(index=False))
    print(ladder.attrs["advice"])

    if options.plot:
        from ntsdr_scale.analysis import plot_comparison

        plot_comparison(table).figure.savefig(options.plot, bbox_inches="tight")
    return table


if __name__ == "__main__":
    main()
