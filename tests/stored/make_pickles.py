"""Write joblib pickles of fitted estimators, with what they give and go on to give, as ``pickles-<version>.zip``.

Run ``python -m tests.stored.make_pickles`` for each release. It uses public names alone, so it runs on any release.
All the data is synthetic.
"""

import json
import shutil
import tempfile
from pathlib import Path

import joblib
import numpy as np

import ntsdr_scale
from ntsdr_scale import CPNTSDR, NTSDRClassifier, NTSDRRegressor, TuckerNTSDR, ingest
from tests.stored.make import FEW, SMALL, collection, models, outputs


def more_models():
    X, labels, numbers = collection(FEW)
    symmetric = SMALL | {"sign": "symmetric"}
    return {
        "default": NTSDRClassifier().fit(X.reshape(FEW, -1), labels),
        "cp": NTSDRRegressor(CPNTSDR(2, core_shape=3, **SMALL)).fit(X.reshape(-1, 2, 2, 3), numbers),
        "paper-head": NTSDRClassifier(TuckerNTSDR(2, solver="paper", **symmetric)).fit(X, labels),
    }


def continued(name, model):
    """Return the outputs of the model itself, and after each way to go on with it."""
    X, labels, numbers = collection(2 * FEW)
    X = X.reshape(-1, *{"cp": (2, 2, 3), "default": (12,)}.get(name, (4, 3)))
    y = labels if hasattr(model, "classes_") else numbers
    found = {"itself": outputs(model, X[:FEW]), "refit": outputs(model.refit(1), X[:FEW])}
    vectors = model.mode_vectors(X[:2])[0]
    found["functions"] = {"values": model.mode_functions(1, vectors[1]).tolist()}
    if name != "exact":
        found["merge"] = outputs(model.merge(model.blank().partial_fit(X[FEW:], y[FEW:])), X[:FEW])
        found["partial_fit"] = outputs(model.partial_fit(X[FEW:], y[FEW:]), X[:FEW])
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
        for key, model in (models(store) | more_models()).items():
            joblib.dump(model, folder / f"{key}.joblib")
            model.save(folder / key)
            expected[key] = continued(key, model)
        joblib.dump(NTSDRClassifier(TuckerNTSDR((2, 1), **SMALL)), folder / "unfitted.joblib")
        (folder / "expected.json").write_text(json.dumps(expected))
        shutil.make_archive(str(Path(__file__).with_name(f"pickles-{ntsdr_scale.__version__}")), "zip", folder)


if __name__ == "__main__":
    main()
