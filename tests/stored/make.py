"""Write a very small store of each format, with the outputs to expect, as ``release-<version>.zip``.

Run ``python -m tests.stored.make`` for each release. An archive of an earlier release is never written again: every
later release must open it. All the data is synthetic.
"""

import json
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import dask
import numpy as np

import ntsdr_scale
from ntsdr_scale import CPNTSDR, NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, TuckerNTSDR, write_samples
from ntsdr_scale.engine.checkpoint import Checkpoint

FEW, MANY = 24, 4500
SMALL = {"n_landmarks": 5, "n_landmarks_y": 4, "rank": 2, "tuning": None, "random_state": 0}
METHODS = "transform", "predict", "predict_proba"


def collection(n):
    """Return X, labels and numbers from whole-number arithmetic, so that every machine gets the same bits."""
    places = np.arange(1, 12 * n + 1).reshape(n, 4, 3)
    X = ((places**2 % 10_007) ** 2 % 251).astype(np.uint8)
    return X, np.array(["low", "middle", "é"])[X[:, 0, 0] // 84], (X[:, 0, 0] / 4 - X[:, 1, 2]) / 8


def interrupted_fits():
    """Return each checkpoint's estimator, and its number of samples."""
    return {
        "pass": (StretchedNTSDR(core_shape=3, dtype="float64", **SMALL), MANY),
        "search": (StretchedNTSDR(core_shape=3, **SMALL | {"tuning": "auto"}), FEW),
    }


def outputs(model, X):
    return {name: getattr(model, name)(X).tolist() for name in METHODS if hasattr(model, name)}


def models(store):
    X, labels, numbers = collection(FEW)
    prepared = {"center": True, "whiten": True, "project": (3, 2), "dtype": "float32"}
    return {
        "classifier": NTSDRClassifier(TuckerNTSDR((2, 1), core_shape=3, **prepared, **SMALL)).fit(store),
        "regressor": NTSDRRegressor(StretchedNTSDR(2, core_shape=3, kernel="laplacian", **SMALL)).fit(X, numbers),
        "paper": CPNTSDR(2, solver="paper", scaling="unit", **SMALL).fit(X, labels),
        "exact": TuckerNTSDR(1, solver="paper", exact=True, **SMALL).fit(X[:10], numbers[:10]),
        "unsolved": StretchedNTSDR(core_shape=2, sign="first", **SMALL).partial_fit(X, labels),
    }


def write_checkpoint(path, model, X, y, half_done):
    """Fit until a save finds the state ``half_done``, then stop as a kill would."""
    save = Checkpoint.save

    def save_and_stop(checkpoint):
        save(checkpoint)
        if half_done(checkpoint.state):
            raise InterruptedError

    with patch.object(Checkpoint, "save", save_and_stop), dask.config.set(scheduler="synchronous"):
        with suppress(InterruptedError):
            model.fit(X, y, checkpoint=path)
        assert not hasattr(model, "spectrum_"), f"The fit for {path.name} was never half done."


def write_stores(folder):
    X, labels, _ = collection(FEW)
    modes = [{"name": "channel", "labels": list("abcd")}, {"name": "time", "values": [0, 0.5, 1], "unit": "s"}]
    ids = [f"trial {row}" for row in range(FEW)]
    store = write_samples(folder / "samples", X, labels, groups=np.arange(FEW) // 4, ids=ids, modes=modes)
    expected = {"models": {}}
    for name, model in models(store).items():
        model.save(folder / name)
        expected["models"][name] = outputs(model, X)
        if name == "classifier":
            model.transform_to(store, folder / "predictors")
    half_done = {
        "pass": lambda state: state.model and state.model.statistics and state.model.statistics.n_rows < MANY,
        "search": lambda state: len(state.scores) == 2,
    }
    for name, (model, n) in interrupted_fits().items():
        write_checkpoint(folder / name, model, *collection(n)[:2], half_done[name])
    expected["pass"] = outputs(interrupted_fits()["pass"][0].fit(*collection(MANY)[:2]), X)
    (folder / "expected.json").write_text(json.dumps(expected))


def main():
    target = Path(__file__).with_name(f"release-{ntsdr_scale.__version__}.zip")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_stores(folder)
        with zipfile.ZipFile(target, "w") as archive:
            for path in sorted(filter(Path.is_file, folder.rglob("*"))):
                entry = zipfile.ZipInfo(
                    path.relative_to(folder).as_posix()
                )  # undated, so equal stores give equal bytes
                archive.writestr(entry, path.read_bytes(), zipfile.ZIP_DEFLATED)
    print(f"{target.name}: {target.stat().st_size:,} bytes")


if __name__ == "__main__":
    main()
