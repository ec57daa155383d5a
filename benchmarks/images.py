"""NTSDRClassifier on images, beside a small convolutional network in the same run and on all cores.

    python -m benchmarks.images DATA WORK [--sets fashion cifar10 scenes] [--parts default larger ...]

DATA holds cifar10.tar.gz and scenes.tar.gz, each of split/class/file. WORK keeps the decoded images and the results.

    default   no settings, and the network for the epochs that it is measured against
    larger    the larger setting            longer    the network for longer
    smaller   a smaller setting             plot      accuracy against time, from all results in WORK
    stages    each stage's share of the machine's matrix-multiply rate
    scale     time and memory on stores of up to ten times CIFAR-10

The network needs the extra "peers". Fashion-MNIST is by Xiao, Rasul and Vollgraf (2017), CIFAR-10 by Krizhevsky (2009),
and the scenes are RSSCN7 by Zou, Ni, Zhang and Wang (2015).
"""

import argparse
import json
import tarfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import common
from benchmarks.common import in_new_process, medians, print_table, timed
from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, write_samples
from ntsdr_scale.arrays import Array
from ntsdr_scale.features.patches.feature_map import pooler, to_bundles
from ntsdr_scale.features.patches.level import Level
from ntsdr_scale.solvers.moments import Moments

EPOCHS = {"fashion": (1, 3), "cifar10": (1, 3), "scenes": (5, 20)}  # for "default" and for "longer"
SETTINGS: dict[str, dict[str, Any] | None] = {
    "smaller": {"depth": 1, "stride": 2, "n_landmarks": 48, "tuning": None},
    "default": None,
    "larger": {"n_landmarks": 384},
}
PARTS = ("default", "smaller", "larger", "longer", "plot", "stages", "scale")
STAGE_ROWS = 2048

Split = tuple[Array, Array]


def load(name: str, options: argparse.Namespace) -> tuple[Split, Split]:
    """Return the training and the test images, each with its labels."""
    if name == "fashion":
        return common.fashion("train", options.fashion), common.fashion("t10k", options.fashion)
    decoded = options.work / f"{name}.npz"
    if not decoded.exists():
        np.savez(decoded, **decode(options.data / f"{name}.tar.gz"))
    with np.load(decoded) as arrays:
        return (arrays["train_X"], arrays["train_y"]), (arrays["test_X"], arrays["test_y"])


def decode(archive: Path) -> dict[str, Any]:
    from PIL import Image

    with tarfile.open(archive) as files:
        images = {Path(each.name): np.asarray(Image.open(files.extractfile(each))) for each in files if each.isfile()}
    arrays = {}
    for split in ("train", "test"):
        paths = sorted(path for path in images if path.parts[-3] == split)
        arrays[f"{split}_X"] = np.stack([images[path] for path in paths])
        arrays[f"{split}_y"] = np.array([path.parent.name for path in paths])
    return arrays


def ours(settings: dict[str, Any] | None) -> NTSDRClassifier:
    return NTSDRClassifier(settings and StretchedNTSDR(decomposition="patches", random_state=0, **settings))


def race(name: str, train: Split, test: Split, parts: Sequence[str], work: Path) -> Iterator[list[str]]:
    """Fit each entrant, after a small fit that compiles or loads its code, and note the result for the plot."""
    entrants: list[tuple[str, str, Any, Any]] = []
    for part in parts:
        if part in SETTINGS:
            small = NTSDRClassifier(StretchedNTSDR(decomposition="auto", dtype="float32", tuning=None))
            entrants.append(("NTSDR", part, ours(SETTINGS[part]), small))
        if part in ("default", "longer"):
            from benchmarks.network import Network

            epochs = EPOCHS[name][part == "longer"]
            entrants.append(("network", f"{epochs} epoch{'s' * (epochs > 1)}", Network(epochs), Network(1)))
    for method, label, model, small in entrants:
        small.fit(*(each[:: len(each) // (1024 if method == "NTSDR" else 128)] for each in train))
        seconds, _ = timed(lambda: model.fit(*train))  # noqa: B023
        scoring, accuracy = timed(lambda: model.score(*test))  # noqa: B023
        result = {"set": name, "method": method, "label": label, "seconds": seconds, "accuracy": accuracy}
        (work / f"{name} {method} {label}.json").write_text(json.dumps(result))
        chosen = model.reducer_.params_ if method == "NTSDR" else {}
        shown = ", ".join(f"{key} {chosen[key]}" for key in ("depth", "grid", "n_landmarks", "symmetry") if chosen)
        yield [name, f"{method}, {label}", f"{accuracy:.3f}", f"{seconds:.1f} s", f"{scoring:.2f} s", shown]


def plot(work: Path) -> None:
    import pandas as pd
    from matplotlib.figure import Figure

    results = pd.DataFrame(json.loads(path.read_text()) for path in work.glob("*.json")).sort_values("seconds")
    figure = Figure(figsize=(4 * results["set"].nunique(), 3.4), layout="constrained")
    panels = figure.subplots(1, results["set"].nunique(), squeeze=False)[0]
    for axes, (name, of_set) in zip(panels, results.groupby("set"), strict=True):
        for method, line in of_set.groupby("method"):
            axes.plot(line.seconds, line.accuracy, "o-", label=method)
            for point in line.itertuples():
                axes.annotate(point.label, (point.seconds, point.accuracy), (4, -10), textcoords="offset points")
        axes.margins(0.15)
        axes.set(title=name, xlabel="seconds to fit, with the search", ylabel="test accuracy", xlim=(0, None))
        axes.legend(loc="lower right")
    figure.savefig(work / "images.png", dpi=100)
    print(f"\nThe plot is {work / 'images.png'}.")


def operations(level: Level) -> int:
    """Count a level's work on one image: its products without their zeros, its polynomials and its windows."""
    n_places = int(np.prod([cut.n_places for cut in level.cuts]))
    *across, along = (cut.windows() for cut in level.cuts)
    each_patch = 2 * np.count_nonzero(level.whitener) + 2 * level.landmarks.size + 24 * len(level.landmarks)
    sums = len(across[0]) * np.count_nonzero(along) + np.count_nonzero(across[0]) * level.grid[-1]
    basis = int(np.prod(level.grid)) * np.count_nonzero(level.basis)
    return int(n_places * each_patch + 2 * len(level.basis) * sums + 2 * basis)


def stages(name: str, train: Split) -> Iterator[list[str]]:
    """Time the pass of the default's map on one thread, for one copy of each image."""
    X, y = train
    feature_map = ours({"tuning": None}).fit(X, y)._fitted.recipe.feature_map
    X, square = X[:STAGE_ROWS], np.ones((2048, 2048), np.float32)
    bundles, cores = to_bundles(feature_map.preparation, X, "float32"), feature_map.terms(X).values
    first, last = pooler(feature_map.first), pooler(feature_map.lasts[0])
    between = first(bundles)
    steps = {
        "prepare": (lambda: to_bundles(feature_map.preparation, X, "float32"), 2 * X[0].size),
        "first level": (lambda: first(bundles), operations(feature_map.first)),
        "second level": (lambda: last(between), operations(feature_map.lasts[0])),
        "sums": (lambda: Moments.of(cores, np.ones((len(X), 1))), cores.shape[1] ** 2),
    }
    with threadpool_limits(1):
        *times, (product, _) = medians([*(step for step, _ in steps.values()), lambda: square @ square], 5)
    rate = 2 * len(square) ** 3 / product
    for (stage, (_, count)), (seconds, _) in zip(steps.items(), times, strict=True):
        share = f"{count * len(X) / seconds / rate:.0%} of {rate / 1e9:.0f} GFLOP/s"
        yield [name, stage, f"{seconds / len(X) * 1e6:.0f} µs", f"{count / 1e6:.2f}", share]


def scale(train: Split, copies: Sequence[int], work: Path) -> Iterator[list[str]]:
    """Fit stores that repeat the images, each in a new process."""
    X, y = train
    for count in copies:
        store = work / f"cifar10-times-{count}.zarr"
        if not store.exists():
            write_samples(
                store, da.concatenate([da.from_array(X, chunks=(2000, -1, -1, -1))] * count), np.tile(y, count)
            )
        run = in_new_process(
            "import time\nfrom ntsdr_scale import NTSDRClassifier\nstarted = time.perf_counter()\n"
            f"NTSDRClassifier().fit({str(store)!r})\nresult['seconds'] = time.perf_counter() - started"
        )
        n, seconds = count * len(X), run["seconds"]
        yield [f"{n:,}", f"{seconds:.1f} s", f"{seconds / n * 1e6:.0f} µs", f"{run['peak'] / 1e6:.0f} MB"]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--sets", nargs="+", choices=EPOCHS, default=list(EPOCHS))
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--copies", nargs="+", type=int, default=[1, 3, 10], help='of CIFAR-10, for "scale"')
    options = parser.parse_args(arguments)
    options.work.mkdir(parents=True, exist_ok=True)
    if {*SETTINGS, "longer"} & set(options.parts):
        rows = (row for name in options.sets for row in race(name, *load(name, options), options.parts, options.work))
        print_table(["images", "method", "accuracy", "fit", "test", "chosen"], rows)
    if "plot" in options.parts:
        plot(options.work)
    if "stages" in options.parts:
        rows = (row for name in options.sets for row in stages(name, load(name, options)[0]))
        print_table(["images", "stage", "an image", "million operations", "rate"], rows)
    if "scale" in options.parts:
        rows = scale(load("cifar10", options)[0], options.copies, options.work)
        print_table(["images", "fit", "an image", "peak memory"], rows)


if __name__ == "__main__":
    main()
