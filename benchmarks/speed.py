"""Our time over the peer's, and where the time goes.

Run ``python -m benchmarks.speed DATA`` with nothing else running. We read uint8 or int16 samples from a zarr store with
``tuning=None``. The peer, scikit-learn's Nystroem and RidgeClassifier, gets flattened float32 samples in memory.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import decomposition, stages
from benchmarks.common import fashion, flattened, in_new_process, medians, parser, peer, print_table
from ntsdr_scale import CPNTSDR, NTSDRClassifier, StretchedNTSDR, TuckerNTSDR, write_samples

# The peer's components, our settings, and the most that our time may be of the peer's.
FITS = {1024: ({}, 0.3), 2048: ({"core_shape": 32}, 0.5), 4096: ({"core_shape": 52}, 0.5)}
PARTS = ("fit", "predict", "eeg", "forms", "stages", "latencies", "decomposition")
PLAIN: dict[str, Any] = {"tuning": None, "random_state": 0}


def ratio_row(work: str, ours: float, theirs: float, most: float, accuracy: str = "") -> list[Any]:
    return [work, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}", most, accuracy]


def fit_ratios(store: Path, folder: Path, repeats: int, peers: list[int]) -> Iterator[list[Any]]:
    (X, y), (X_test, y_test) = fashion("train", folder), fashion("t10k", folder)
    flat = flattened(X)
    for components in peers:
        settings, most = FITS[components]
        ours, theirs = NTSDRClassifier(StretchedNTSDR(**settings, **PLAIN)), peer(flat, components)
        works = [lambda ours=ours: ours.fit(store), lambda theirs=theirs: theirs.fit(flat, y)]
        (our_time, _), (their_time, _) = medians(works, repeats if components < 4096 else min(repeats, 3))
        accuracy = f"{ours.score(X_test, y_test):.4f} / {theirs.score(flattened(X_test), y_test):.4f}"
        name = ", ".join(f"{key}={value}" for key, value in settings.items()) or "plain settings"
        yield ratio_row(f"Fashion-MNIST fit, {name}, against {components}", our_time, their_time, most, accuracy)


def predict_ratios(store: Path, folder: Path, repeats: int) -> Iterator[list[Any]]:
    X, y = fashion("train", folder)
    flat = flattened(X)
    theirs = peer(flat).fit(flat, y)
    for name, reducer in (("Tucker 8 x 8", TuckerNTSDR((8, 8), **PLAIN)), ("stretched 9", StretchedNTSDR(9, **PLAIN))):
        ours = NTSDRClassifier(reducer).fit(store)
        times = medians([lambda ours=ours: ours.predict(store), lambda: theirs.predict(flat)], repeats)
        yield ratio_row(f"predicting 60,000 images, {name}, against 1024", times[0][0], times[1][0], 1.0)


def eeg_ratio(data: Path, scratch: Path, repeats: int) -> list[Any]:
    eeg = np.load(data / "eeg_alcohol.npz")
    rows = np.arange(20_000) % len(eeg["y"])
    X, y = eeg["X"][rows], eeg["y"][rows]
    write_samples(scratch / "eeg.zarr", X, y)
    flat, ours = flattened(X), NTSDRClassifier(StretchedNTSDR(**PLAIN))
    times = medians([lambda: ours.fit(scratch / "eeg.zarr"), lambda: peer(flat).fit(flat, y)], repeats)
    return ratio_row("EEG 64 x 256 repeated to 20,000, fit, against 1024", times[0][0], times[1][0], 1.0)


def forms(store: Path, folder: Path, repeats: int) -> Iterator[list[Any]]:
    """Each form from the store, scored by scikit-learn's own LDA on its predictors."""
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    (X, y), (X_test, y_test) = fashion("train", folder), fashion("t10k", folder)
    flat = flattened(X)
    reducers = {
        "StretchedNTSDR(9, tuning=None)": StretchedNTSDR(9, **PLAIN),
        "TuckerNTSDR((8, 8), tuning=None)": TuckerNTSDR((8, 8), **PLAIN),
        "CPNTSDR(16, tuning=None)": CPNTSDR(16, **PLAIN),
        "StretchedNTSDR(9)": StretchedNTSDR(9, random_state=0),
        "TuckerNTSDR((8, 8), solver='paper', dtype='float32', rank=8, tuning=None)": TuckerNTSDR(
            (8, 8), solver="paper", dtype="float32", rank=8, **PLAIN
        ),
    }
    works = [lambda reducer=reducer: reducer.fit(store) for reducer in reducers.values()]
    *times, (peer_time, _) = medians([*works, lambda: peer(flat).fit(flat, y)], repeats)
    for code, (seconds, reducer) in zip(reducers, times, strict=True):
        head = LinearDiscriminantAnalysis().fit(reducer.transform(store, lazy=False), y)
        peak = in_new_process(f"from ntsdr_scale import *\n{code}.fit({str(store)!r})")["peak"]
        accuracy = head.score(reducer.transform(X_test), y_test)
        yield [f"`{code}`", f"{accuracy:.4f}", f"{seconds:.2f}", f"{seconds / peer_time:.2f}", f"{peak / 1e6:.0f}"]


def latencies(store: Path, folder: Path) -> Iterator[list[Any]]:
    X, y = fashion("t10k", folder)
    model = NTSDRClassifier(StretchedNTSDR(**PLAIN)).fit(store)
    yield ["predicting one 28 x 28 image", f"{1e3 * medians([lambda: model.predict(X[:1])], 500)[0][0]:.2f} ms"]
    for form, size in ((TuckerNTSDR, (8, 8)), (CPNTSDR, 16)):
        paper = form(size, solver="paper", dtype="float32", n_landmarks=256, rank=8, **PLAIN).fit(store)
        seconds = medians([lambda paper=paper, size=size: paper.refit(size)], 3)[0][0]
        yield [f"the paper solver's solve at 256 landmarks, {form.__name__}({size})", f"{seconds:.2f} s"]
    random = np.random.default_rng(0)
    small = random.normal(size=(100, 5, 5))
    for estimator in (NTSDRClassifier(), TuckerNTSDR(), CPNTSDR()):
        seconds = medians([lambda estimator=estimator: estimator.fit(small, small[:, 0, 0] > 0)], 3)[0][0]
        yield [f"`{estimator}.fit` on 100 synthetic samples of 5 x 5", f"{seconds:.2f} s"]
    for name, code in (
        ("`import ntsdr_scale`", "import ntsdr_scale"),
        ("`from ntsdr_scale import TuckerNTSDR`", "from ntsdr_scale import TuckerNTSDR"),
    ):
        yield [name, f"{np.median([in_new_process(code)['process_seconds'] for _ in range(3)]):.2f} s"]
    yield ["`ntsdr --help`", f"{medians([help_text], 3)[0][0]:.2f} s"]


def help_text() -> None:
    import subprocess

    subprocess.run([sys.executable, "-m", "ntsdr_scale", "--help"], check=True, capture_output=True)


def main() -> None:
    command = parser(__doc__, collections=True)
    command.add_argument("--repeats", type=int, default=3)
    command.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    command.add_argument("--peers", nargs="+", type=int, choices=FITS, default=list(FITS), help="of the part fit")
    arguments = command.parse_args()
    folder, repeats, parts = arguments.fashion, arguments.repeats, arguments.parts
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        store = scratch / "fashion.zarr"
        write_samples(store, *fashion("train", folder))
        NTSDRClassifier(StretchedNTSDR(**PLAIN)).fit(store)  # loads the compiled code

        def ratios() -> Iterator[list[Any]]:
            if "fit" in parts:
                yield from fit_ratios(store, folder, repeats, arguments.peers)
            if "predict" in parts:
                yield from predict_ratios(store, folder, repeats)
            if "eeg" in parts:
                yield eeg_ratio(arguments.data, scratch, repeats)

        if {"fit", "predict", "eeg"} & set(parts):
            print_table(["work", "ours, s", "peer, s", "ratio", "at most", "accuracy, ours / peer"], ratios())
        if "forms" in parts:
            header = ["model", "LDA accuracy", "fit, s", "over the peer's", "peak MB"]
            print_table(header, forms(store, folder, repeats))
        if "stages" in parts:
            stages.print_stages(store)
        if "latencies" in parts:
            print_table(["work", "time"], latencies(store, folder))
    if "decomposition" in parts:
        print()
        decomposition.main(fashion=folder, eeg=arguments.data / "eeg_alcohol.npz")


if __name__ == "__main__":
    main()
