"""A new process: ``ntsdr predict`` on 500 small images beside a bare import, and the first run after installing.

Run ``python -m benchmarks.startup``. The package runs from a scratch copy with its bytecode made, as pip leaves it.
``--against FOLDER`` names another checkout, such as a release, whose first run and whose small fit are timed too.
"""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

import ntsdr_scale
from benchmarks.common import fashion, medians, parser, print_table, timed
from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, ingest, write_samples

BARE = "import sklearn.discriminant_analysis, zarr"
MOST = 1.3
DECOMPOSITIONS = ("svd", "patches", "windows", "cubes", "bands")
PARTS = ("predict", "compile", "small")
SMALL_FITS = """
import time
from ntsdr_scale import TuckerNTSDR
from ntsdr_scale.analysis import simulate
for setting in ["I", "II", "III", "IV"] * 3:
    X, y = simulate(setting, n_samples=100, random_state=0)
    started = time.perf_counter()
    TuckerNTSDR((2, 2), random_state=0).fit(X, y)
    print(time.perf_counter() - started)
"""
Python = Callable[..., str]


def installed(checkout: Path, site: Path) -> Python:
    """Return a function that runs Python with these arguments on a copy of the package, and returns its output."""
    shutil.copytree(checkout / "ntsdr_scale", site / "ntsdr_scale", ignore=shutil.ignore_patterns("__pycache__"))
    compileall.compile_dir(site, quiet=1)

    def python(*arguments: object, cache: str = "cache") -> str:
        environment = os.environ | {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(site / cache)}
        command = [sys.executable, *map(str, arguments)]
        return subprocess.run(command, cwd=site, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout

    return python


def predicting(python: Python, scratch: Path, folder: Path, names: list[str], repeats: int) -> None:
    X, y = fashion("t10k", folder)
    for index in range(500):
        (scratch / "images" / str(y[index])).mkdir(parents=True, exist_ok=True)
        Image.fromarray(X[index]).save(scratch / "images" / str(y[index]) / f"{index}.png")
    ingest(scratch / "images", images := scratch / "images.zarr")
    volumes = write_samples(scratch / "volumes.zarr", X[:500].reshape(-1, 7, 8, 14), y[:500])  # the same pixels
    works = {f"`{BARE}`": partial(python, "-c", BARE)}
    for name in names:
        model, store = scratch / f"{name}.model", volumes if name == "cubes" else images
        NTSDRClassifier(StretchedNTSDR(decomposition=name, tuning=None, random_state=0)).fit(store).save(model)
        for source in (store, scratch / "images")[: 1 + (name == names[0])]:
            command = "-m", "ntsdr_scale", "predict", model, source, scratch / "out.csv", "--overwrite", "--quiet"
            python(*command)  # compiles
            works[f"`ntsdr predict`, {name}, {'a store' if source == store else 'PNG files'}"] = partial(
                python, *command
            )
    seconds = [each for each, _ in medians(list(works.values()), repeats)]
    rows = ([name, f"{each:.2f}", f"{each / seconds[0]:.2f}"] for name, each in zip(works, seconds, strict=True))
    print_table(["500 images of 28 x 28", "seconds", f"over the import (at most {MOST})"], rows)


def first_runs(sites: dict[str, Python], store: Path, repeats: int) -> Iterator[list[str]]:
    code = f"from ntsdr_scale import *\nStretchedNTSDR(tuning=None).fit({str(store)!r})"
    rounds = [
        [[timed(partial(python, "-c", code, cache=f"new-{turn}"))[0] for _ in range(2)] for python in sites.values()]
        for turn in range(repeats)
    ]
    for name, (first, later) in zip(sites, np.median(rounds, axis=0), strict=True):
        yield [name, f"{first:.1f}", f"{later:.1f}", f"{first - later:.1f}"]


def small_fits(sites: dict[str, Python], repeats: int) -> Iterator[list[str]]:
    """The median leaves out each process's first fit, which loads the compiled code."""
    rounds = [[python("-c", SMALL_FITS).split() for python in sites.values()] for _ in range(repeats)]
    seconds = np.median(np.array(rounds, float), axis=(0, 2))
    return ([name, f"{each:.3f}", f"{each / seconds[-1]:.2f}"] for name, each in zip(sites, seconds, strict=True))


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    command.add_argument("--decompositions", nargs="+", choices=DECOMPOSITIONS, default=DECOMPOSITIONS)
    command.add_argument("--repeats", type=int, default=3)
    command.add_argument("--against", type=Path)
    arguments = command.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        sites = {"this checkout": installed(Path(ntsdr_scale.__file__).parents[1], scratch / "ours")}
        if "predict" in arguments.parts:
            predicting(sites["this checkout"], scratch, arguments.fashion, arguments.decompositions, arguments.repeats)
        if arguments.against:
            sites[arguments.against.name] = installed(arguments.against, scratch / "other")
        if "compile" in arguments.parts:
            store = write_samples(scratch / "fashion.zarr", *fashion("t10k", arguments.fashion))
            rows = first_runs(sites, store, arguments.repeats)
            print_table(["a plain fit of 10,000 images", "first run, s", "a later run, s", "compiling, s"], rows)
        if "small" in arguments.parts:
            header = ["TuckerNTSDR((2, 2)) on 100 samples of 5 x 5", "seconds", "over the last row"]
            print_table(header, small_fits(sites, arguments.repeats))


if __name__ == "__main__":
    main()
