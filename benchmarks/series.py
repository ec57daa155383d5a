"""NTSDRClassifier() beside MiniRocket, on the sets of series that the package aeon ships, with their own splits.

    python -m benchmarks.series [--sets GunPoint OSULeaf]

It needs the extra "peers". The sets are from the UCR and UEA archives (Dau and others, 2019; Bagnall and others, 2018).
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import aeon
import numpy as np
from aeon.datasets import load_from_ts_file
from aeon.transformations.collection.convolution_based import MiniRocket
from sklearn.linear_model import RidgeClassifierCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.common import print_table, timed
from ntsdr_scale import NTSDRClassifier
from ntsdr_scale.arrays import Array

SETS = (
    "ACSF1",
    "ArrowHead",
    "BasicMotions",
    "GunPoint",
    "ItalyPowerDemand",
    "JapaneseVowels",
    "OSULeaf",
    "PickupGestureWiimoteZ",
    "UnitTest",
)


def load(name: str, split: str) -> tuple[Array, Array]:
    """Return (n, channels, times) and the labels. Of a set with unequal lengths, take aeon's copy with equal ones."""
    folder = Path(aeon.__file__).parent / "datasets" / "data" / name
    equal = folder / f"{name}_eq_{split}.ts"
    return load_from_ts_file(str(equal if equal.exists() else folder / f"{name}_{split}.ts"))


def mini_rocket() -> Pipeline:
    """Return what aeon's MiniRocketClassifier is made of, on both cores."""
    ridge = RidgeClassifierCV(np.logspace(-3, 3, 10))
    return make_pipeline(MiniRocket(random_state=0, n_jobs=2), StandardScaler(with_mean=False), ridge)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    rows, figures = [], []
    for name in parser.parse_args(arguments).sets:
        train, test, models = load(name, "TRAIN"), load(name, "TEST"), (NTSDRClassifier(), mini_rocket())
        found = []
        for model in models:
            model.fit(train[0][::2, :, :24], train[1][::2])  # compiles
            found += [timed(lambda: model.fit(*train))[0], model.score(*test)]  # noqa: B023
        figures.append(found)
        choice = models[0].reducer_.params_["decomposition"]
        rows.append([name, " x ".join(map(str, train[0].shape)), choice, *_cells(found)])
    rows.append(["mean", "", "", *_cells(np.mean(figures, axis=0))])
    print_table(["set", "training series", "our choice", "ours", "fit", "MiniRocket", "fit"], rows)


def _cells(figures: Sequence[float]) -> list[str]:
    return [f"{figures[1]:.3f}", f"{figures[0]:.1f} s", f"{figures[3]:.3f}", f"{figures[2]:.1f} s"]


if __name__ == "__main__":
    main()
