"""Accuracy against time over capacities on CIFAR-10, and what the ladder costs beside the largest fit."""

import argparse
from functools import partial
from pathlib import Path

from benchmarks.common import print_table, timed
from ntsdr_scale import NTSDRClassifier, convergence, ingest, open_store
from ntsdr_scale.decompositions import Patches


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with cifar10.tar.gz")
    parser.add_argument("work", type=Path, help="a folder for the stores, which are kept for the next run")
    parser.add_argument("--capacities", type=float, nargs="+", default=[0.25, 0.5, 1, 2, 4])
    parser.add_argument(
        "--fits", type=float, nargs="*", default=[4], help="capacities to fit and score on the test set"
    )
    parser.add_argument("--plot", type=Path, help="an image file to write")
    given = parser.parse_args()
    given.work.mkdir(parents=True, exist_ok=True)
    stores = {split: given.work / f"cifar10-{split}.zarr" for split in ("train", "test")}
    for split, store in stores.items():
        if not store.exists():
            ingest(given.data / "cifar10.tar.gz", store, split=split)
    train = open_store(stores["train"])
    classifier = partial(NTSDRClassifier, decomposition=Patches())
    assert train.y is not None
    classifier().fit(train.X.read(0, len(train))[::250], train.y.read(0, len(train))[::250])  # loads the compiled code

    seconds, table = timed(partial(convergence, classifier(), train, capacities=given.capacities))
    print_table(list(table), table.round(4).itertuples(index=False))
    print(f"\n{table.attrs['note']} {table.attrs['params']}\n{table.attrs['advice']}\nThe ladder took {seconds:.1f} s.")

    def row(capacity: float) -> list[str]:
        fit_seconds, model = timed(partial(classifier(capacity=capacity).fit, train))
        scores = f"{model.score(stores['test']):.4f}", f"{fit_seconds:.1f}", f"{seconds / fit_seconds:.2f}"
        return [f"{capacity:g}", str(model.feature_map_.core_size), *scores]

    print_table(("capacity", "features", "test accuracy", "seconds", "the ladder over this fit"), map(row, given.fits))
    if given.plot:
        from ntsdr_scale.analysis import plot_convergence

        plot_convergence(table).figure.savefig(given.plot, bbox_inches="tight")


if __name__ == "__main__":
    main()
