"""The whole way from a store to a plot, on scikit-learn's digits."""

import importlib.util
from typing import Any

import numpy as np
from sklearn.datasets import load_digits

from ntsdr_scale.estimators.predictors import NTSDRClassifier
from ntsdr_scale.estimators.reducers import StretchedNTSDR
from ntsdr_scale.ingestion import write_samples
from ntsdr_scale.report.drawing import new_axes
from ntsdr_scale.report.sample_plots import plot_predictors
from ntsdr_scale.storage.output import StrPath, local_path
from ntsdr_scale.study.metrics import canonical_correlations
from ntsdr_scale.workflows.inputs import Output, with_settings
from ntsdr_scale.workflows.reporting import write_explorer

OUTPUTS = {
    "digits-train.zarr": "samples",
    "digits-test.zarr": "samples",
    "digits-model.zarr": "model",
    "digits-predictors.png": None,
    "digits-explorer.html": None,
}
MARKER = ".ntsdr-demo"  # in a folder that has it, those names are the demo's own
EXACT_ROWS = 150


def run_demo(folder: StrPath = "ntsdr-demo", *, overwrite: bool = False, verbose: bool = False) -> dict[str, Any]:
    """Write the digits to stores, fit from one, score on the other, and check landmarks against exact mode.

    With the extra ``plot``, it also plots the predictors and writes the page of ``explore``.

    Parameters
    ----------
    folder : str or path, default="ntsdr-demo"
        A local folder for the outputs. An earlier demo in it is replaced.
    overwrite : bool, default=False
        Replace other files that have the outputs' names.
    verbose : bool, default=False
        Show progress on standard error.

    Returns
    -------
    result : dict
        The held-out "accuracy", the "canonical_correlation" with exact mode, the sizes and the paths.
    """
    root = local_path(folder)
    overwrite = overwrite or (root / MARKER).is_file()
    outputs = [Output.checked(root / name, kind=kind, overwrite=overwrite) for name, kind in OUTPUTS.items()]
    train, test, saved, plot, explorer = (output.location for output in outputs)
    root.mkdir(parents=True, exist_ok=True)
    (root / MARKER).touch()

    digits = load_digits()
    shuffled = np.random.default_rng(0).permutation(len(digits.target))
    test_rows, train_rows = np.split(shuffled, [len(shuffled) // 4])
    for store, rows in ((train, train_rows), (test, test_rows)):
        write_samples(store, digits.images[rows], digits.target[rows], modes=["row", "column"], overwrite=True)
    model = with_settings(NTSDRClassifier(StretchedNTSDR(random_state=0, verbose=verbose)).fit(train), verbose=False)
    model.save(saved, overwrite=True)

    few = train_rows[:EXACT_ROWS]
    reducer = StretchedNTSDR(**model.params_, tuning=None, random_state=0)
    exact, approximate = (
        reducer.set_params(exact=exact).fit(digits.images[few], digits.target[few]).transform(test, lazy=False)
        for exact in (True, False)
    )
    can_plot = importlib.util.find_spec("matplotlib") is not None
    if can_plot:
        ax = plot_predictors(model, test, ax=new_axes(7, 5))
        ax.set_title("Held-out digits")
        outputs[3].save_figure(ax)
    can_explore = can_plot and importlib.util.find_spec("plotly") is not None
    if can_explore:
        write_explorer(saved, test, explorer, overwrite=True)
    return {
        "n_train": len(train_rows),
        "n_test": len(test_rows),
        "n_predictors": len(model.spectrum_),
        "accuracy": model.score(test),
        "n_exact": EXACT_ROWS,
        "canonical_correlation": float(canonical_correlations(exact, approximate).min()),
        "model": str(saved),
        "test_store": str(test),
        "picture": str(plot) if can_plot else None,
        "explorer": str(explorer) if can_explore else None,
    }
