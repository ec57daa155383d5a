"""Write joblib pickles of fitted estimators, with what they give and go on to give, as ``pickles-<version>.zip``.

Run ``python -m tests.stored.make_pickles`` for each release. All the data is synthetic.
"""

import json
import math
import shutil
import tempfile
from functools import partial
from pathlib import Path

import joblib
import numpy as np

import ntsdr_scale
from ntsdr_scale import CPNTSDR, NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, TuckerNTSDR, ingest
from ntsdr_scale.decompositions import SVD, Bands, Cubes, Network, Patches, Windows
from tests.stored.make import FEW, SMALL, collection, models, outputs

SHAPES = {
    "cp": (2, 2, 3),
    "default": (12,),
    "patches": (12, 12),
    "windows": (2, 18),
    "cubes": (4, 3, 5),
    "bands": (3, 32),
    "joined": (12, 12),
}


def more_models():
    X, labels, numbers = collection(FEW)
    symmetric = SMALL | {"sign": "symmetric"}
    return {
        "default": NTSDRClassifier().fit(X.reshape(FEW, -1), labels),
        "cp": NTSDRRegressor(CPNTSDR(2, core_shape=3, **SMALL)).fit(X.reshape(-1, 2, 2, 3), numbers),
        "paper-head": NTSDRClassifier(TuckerNTSDR(2, solver="paper", **symmetric)).fit(X, labels),
    }


def later_models():
    """Return the models that the first release could not fit."""
    _, labels, numbers = collection(FEW)
    small = {"n_landmarks": 4, "grid": 2, "dtype": "float64", "tuning": None, "random_state": 0}
    models = {
        "patches": NTSDRClassifier(TuckerNTSDR(2, decomposition="patches", depth=2, symmetry="mirror", **small)),
        "windows": NTSDRRegressor(CPNTSDR(2, decomposition="windows", n_landmarks_y=4, **small)),
        "cubes": NTSDRClassifier(StretchedNTSDR(decomposition="cubes", **small)),
        "bands": NTSDRClassifier(StretchedNTSDR(decomposition="bands", bands=[(0.1, 0.2), (0.2, 0.4)], tuning=None)),
        "whole": TuckerNTSDR(2, solver="paper", centering="whole", **SMALL),
        "whole-exact": CPNTSDR(2, solver="paper", centering="whole", exact=True, **SMALL),
    }
    return {key: each.fit(samples(key)[:FEW], numbers if key == "windows" else labels) for key, each in models.items()}


def newest_models():
    """Return the models that the first two releases could not fit."""
    X, labels, numbers = collection(FEW)
    joined = [SVD(rank=2, n_landmarks=5, core_shape=3), Patches(n_landmarks=4, grid=2, depth=1)]
    plain = {"dtype": "float64", "tuning": None, "random_state": 0}
    groups = np.arange(FEW) // 6
    unused = [Bands(), Windows(), Cubes(), Network("some/name", size=8)]  # stored as parameters alone
    small = partial(StretchedNTSDR, 2, core_shape=3, **SMALL)
    many, _, _ = collection(4 * FEW)
    return {
        "joined": NTSDRClassifier(StretchedNTSDR(decomposition=joined, **plain)).fit(samples("joined")[:FEW], labels),
        "grouped": NTSDRClassifier(small(decomposition=unused), decomposition="svd", class_weight={"low": 2}).fit(
            X, labels, groups=groups
        ),
        "adjusted": NTSDRRegressor(small()).fit(X, numbers, covariates=covariates(range(FEW))),
        "ranked": NTSDRRegressor(small())
        .set_params(reducer__response_transform="ranks")
        .fit(many, many[:, 0, 0] / 4.0),
    }


def covariates(rows):
    return {"site": np.array(list("abc"))[np.array(rows) % 3], "age": np.array(rows) ** 2 % 17}


def samples(name):
    shape = SHAPES.get(name, (4, 3))
    return collection(2 * FEW * math.prod(shape) // 12)[0].reshape(-1, *shape)


def continued(name, model):
    """Return the outputs of the model itself, and after each way to go on with it."""
    X, (_, labels, numbers) = samples(name), collection(2 * FEW)
    y = labels if hasattr(model, "classes_") or name == "whole" else numbers
    found = {"itself": outputs(model, X[:FEW]), "refit": outputs(model.refit(1), X[:FEW])}
    vectors = model.mode_vectors(X[:2])[0]
    found["functions"] = {"values": model.mode_functions(1, vectors[1]).tolist()}
    more = {"covariates": covariates(range(FEW, 2 * FEW))} if name == "adjusted" else {}
    if not name.endswith("exact"):
        found["merge"] = outputs(model.merge(model.blank().partial_fit(X[FEW:], y[FEW:], **more)), X[:FEW])
        found["partial_fit"] = outputs(model.partial_fit(X[FEW:], y[FEW:], **more), X[:FEW])
    return found


def write_arrays(folder, rows):
    """Write samples as files in one folder a class, for ``ingest``."""
    X, labels, _ = collection(2 * FEW)
    for row in rows:
        (folder / labels[row]).mkdir(parents=True, exist_ok=True)
        np.save(folder / labels[row] / f"{row}.npy", X[row])
    return folder


def main():
    with tempfile.TemporaryDirectory() as name, tempfile.TemporaryDirectory() as scratch:
        folder, expected = Path(name), {}
        ingest(write_arrays(Path(scratch, "files"), range(FEW)), folder / "ingested")
        X, labels, _ = collection(FEW)
        store = ntsdr_scale.write_samples(Path(scratch, "samples"), X, labels)
        for key, model in (models(store) | more_models() | later_models() | newest_models()).items():
            joblib.dump(model, folder / f"{key}.joblib")
            model.save(folder / key)
            expected[key] = continued(key, model)
        joblib.dump(NTSDRClassifier(TuckerNTSDR((2, 1), **SMALL)), folder / "unfitted.joblib")
        (folder / "expected.json").write_text(json.dumps(expected))
        shutil.make_archive(str(Path(__file__).with_name(f"pickles-{ntsdr_scale.__version__}")), "zip", folder)


if __name__ == "__main__":
    main()
