"""The whole way from a store to a picture, on scikit-learn's digits."""

import importlib.util
from typing import Any

import numpy as np
from sklearn.datasets import load_digits

from ntsdr_scale.estimators.predictors import NTSDRClassifier
from ntsdr_scale.estimators.reducers import StretchedNTSDR
from ntsdr_scale.ingestion import write_samples
from ntsdr_scale.report.drawing import new_axes, save_picture
from ntsdr_scale.report.plots import plot_predictors
from ntsdr_scale.storage.output import StrPath, local_path
from ntsdr_scale.study.metrics import canonical_correlations
from ntsdr_scale.workflows.inputs import check_output, with_settings

OUTPUTS = {
    "digits-train.zarr": "samples",
    "digits-test.zarr": "samples",
    "digits-model.zarr": "model",
    "digits-predictors.png": None,
}
MARKER = ".ntsdr-demo"  # in a folder that has it, those four names are the demo's own
EXACT_ROWS = 150


def run_demo(folder: StrPath = "ntsdr-demo", *, overwrite: bool = False, verbose: bool = False) -> dict[str, Any]:
    """Write the digits to stores, fit from one, score on the other, and check landmarks against exact mode.

    An earlier demo in ``folder`` is replaced. The predictors are drawn if matplotlib is installed.
    """
    root = local_path(folder)
    overwrite = overwrite or (root / MARKER).is_file()
    train, test, saved, picture = (
        check_output(root / name, kind=kind, overwrite=overwrite) for name, kind in OUTPUTS.items()
    )
    root.mkdir(parents=True, exist_ok=True)
    (root / MARKER).touch()
    digits = load_digits()
    held_out, learned = np.split(np.random.default_rng(0).permutation(len(digits.target)), [len(digits.target) // 4])
    for store, rows in ((train, learned), (test, held_out)):
        write_samples(store, digits.images[rows], digits.target[rows], modes=["row", "column"], overwrite=True)

    model = with_settings(NTSDRClassifier(StretchedNTSDR(random_state=0, verbose=verbose)).fit(train), verbose=False)
    model.save(saved, overwrite=True)
    few, alike = learned[:EXACT_ROWS], StretchedNTSDR(**model.params_, tuning=None, random_state=0)
    exact, approximate = (
        alike.set_params(exact=exact).fit(digits.images[few], digits.target[few]).transform(test, lazy=False)
        for exact in (True, False)
    )
    drawn = importlib.util.find_spec("matplotlib") is not None
    if drawn:
        ax = plot_predictors(model, test, ax=new_axes(7, 5))
        ax.set_title("Held-out digits")
        save_picture(ax, picture, overwrite=True)
    return {
        "n_train": len(learned),
        "n_test": len(held_out),
        "n_predictors": len(model.spectrum_),
        "accuracy": model.score(test),
        "n_exact": EXACT_ROWS,
        "canonical_correlation": float(canonical_correlations(exact, approximate).min()),
        "model": str(saved),
        "test_store": str(test),
        "picture": str(picture) if drawn else None,
    }
