"""Reduce samples with three modes: short synthetic clips, of rows x columns x frames, in which a spot flickers.

    python examples/order_three.py

The response is the rate of the flicker. Place and phase are random, so no single pixel tells it. But a clip is close to
one outer product, of a row profile, a column profile and a time course, and a function of the last gives the rate.
"""

import argparse

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import train_test_split

from ntsdr_scale import CPNTSDR, NTSDRRegressor, TuckerNTSDR


def flickering_spots(n_samples):
    """Return clips (n_samples, 10, 10, 16), and the cycles of the flicker in each."""
    random = np.random.default_rng(0)
    cycles = random.uniform(1, 4, n_samples)
    rows, columns = np.exp(-((np.arange(10) - random.uniform(2, 7, (2, n_samples, 1))) ** 2) / 6)
    courses = np.sin(2 * np.pi * (cycles[:, None] * np.arange(16) / 16 + random.random((n_samples, 1))))
    clips = np.einsum("ai,aj,at->aijt", rows, columns, courses)
    return clips + random.normal(0, 0.2, clips.shape), cycles


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=int, default=2000)
    X, X_test, y, y_test = train_test_split(*flickering_spots(parser.parse_args(arguments).samples), random_state=0)

    # Tucker takes a size for each mode: here one function of each profile, and three of the time course.
    tucker = NTSDRRegressor(TuckerNTSDR((1, 1, 3), random_state=0)).fit(X, y)
    print(f"Clips {X_test.shape} became predictors {tucker.transform(X_test).shape}.")

    # CP takes a count of products f(u) g(v) h(w). Reusing the settings that were found saves a second search.
    settings = tucker.params_ | {"n_components": 3, "tuning": None}
    cp = NTSDRRegressor(CPNTSDR(**settings, random_state=0)).fit(X, y)

    ridge = RidgeCV(np.logspace(0, 6, 7)).fit(X.reshape(len(X), -1), y)
    scores = {
        "Tucker": tucker.score(X_test, y_test),
        "CP": cp.score(X_test, y_test),
        "ridge on pixels": ridge.score(X_test.reshape(len(X_test), -1), y_test),
    }
    print("Held-out R squared, on synthetic data:")
    for name, score in scores.items():
        print(f"  {name:16}{score:6.3f}")
    return scores


if __name__ == "__main__":
    main()
