"""A new process: ``ntsdr predict`` on 500 small pictures beside a bare import, and the first run after installing.

Run ``python -m benchmarks.startup``. The package runs from a scratch copy with its bytecode made, as pip leaves it.
``--against FOLDER`` names another checkout, such as a release, whose first run is timed too.
"""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from PIL import Image

import ntsdr_scale
from benchmarks.common import fashion, medians, parser, print_table
from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, ingest, write_samples

BARE = "import sklearn.discriminant_analysis, zarr"
MOST = 1.3
DECOMPOSITIONS = ("svd", "patches", "windows", "bands")


def installed(checkout: Path, site: Path) -> Callable[..., object]:
    """Return a function that runs Python with these arguments on a fresh copy of the checkout's package."""
    shutil.copytree(checkout / "ntsdr_scale", site / "ntsdr_scale", ignore=shutil.ignore_patterns("__pycache__"))
    compileall.compile_dir(site, quiet=1)

    def python(*arguments: object, cache: str = "cache") -> None:
        environment = os.environ | {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(site / cache)}
        command = [sys.executable, *map(str, arguments)]
        subprocess.run(command, cwd=site, env=environment, check=True, stdout=subprocess.DEVNULL)

    return python


def predicting(python: Callable[..., object], scratch: Path, folder: Path, names: list[str], repeats: int) -> None:
    X, y = fashion("t10k", folder)
    for index in range(500):
        (scratch / "pictures" / str(y[index])).mkdir(parents=True, exist_ok=True)
        Image.fromarray(X[index]).save(scratch / "pictures" / str(y[index]) / f"{index}.png")
    ingest(scratch / "pictures", store := scratch / "pictures.zarr")
    works = {f"`{BARE}`": partial(python, "-c", BARE)}
    for name in names:
        model = scratch / f"{name}.model"
        NTSDRClassifier(StretchedNTSDR(decomposition=name, tuning=None, random_state=0)).fit(store).save(model)
        for source in (store, scratch / "pictures")[: 1 + (name == names[0])]:
            command = "-m", "ntsdr_scale", "predict", model, source, scratch / "out.csv", "--overwrite"
            python(*command)  # compiles
            works[f"`ntsdr predict`, {name}, {'a store' if source == store else 'PNG files'}"] = partial(
                python, *command
            )
    seconds = [each for each, _ in medians(list(works.values()), repeats)]
    rows = ([name, f"{each:.2f}", f"{each / seconds[0]:.2f}"] for name, each in zip(works, seconds, strict=True))
    print_table(["500 pictures of 28 x 28", "seconds", f"over the import (at most {MOST})"], rows)


def first_run(name: str, python: Callable[..., object], store: Path) -> list[str]:
    fit = partial(
        python, "-c", f"from ntsdr_scale import *\nStretchedNTSDR(tuning=None).fit({str(store)!r})", cache="new"
    )
    (first, _), (later, _) = *medians([fit], 1), *medians([fit], 2)
    return [name, f"{first:.1f}", f"{later:.1f}", f"{first - later:.1f}"]


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--parts", nargs="+", choices=("predict", "compile"), default=("predict", "compile"))
    command.add_argument("--decompositions", nargs="+", choices=DECOMPOSITIONS, default=DECOMPOSITIONS)
    command.add_argument("--repeats", type=int, default=3)
    command.add_argument("--against", type=Path)
    arguments = command.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        sites = {"this checkout": installed(Path(ntsdr_scale.__file__).parents[1], scratch / "ours")}
        if "predict" in arguments.parts:
            predicting(sites["this checkout"], scratch, arguments.fashion, arguments.decompositions, arguments.repeats)
        if "compile" in arguments.parts:
            if arguments.against:
                sites[arguments.against.name] = installed(arguments.against, scratch / "other")
            store = write_samples(scratch / "fashion.zarr", *fashion("t10k", arguments.fashion))
            rows = (first_run(*site, store) for site in sites.items())
            print_table(["a plain fit of 10,000 images", "first run, s", "a later run, s", "compiling, s"], rows)


if __name__ == "__main__":
    main()
