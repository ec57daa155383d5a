"""Fits on a sample store: to a saved model with a held-out score, or against exact mode."""

import sys
import time
import warnings
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, KFold, StratifiedGroupKFold

from ntsdr_scale.analysis.evaluation.scoring import tally_for
from ntsdr_scale.analysis.report.drawing import PICTURE_SUFFIXES, new_axes, save_picture
from ntsdr_scale.analysis.report.plots import plot_comparison
from ntsdr_scale.analysis.study.comparison import compare
from ntsdr_scale.analysis.wording import counted, json_values
from ntsdr_scale.arrays import Array
from ntsdr_scale.estimators.predictors import NTSDRClassifier, NTSDRRegressor
from ntsdr_scale.estimators.reducers import Reducer
from ntsdr_scale.io.output import StrPath
from ntsdr_scale.progress import progress_bar
from ntsdr_scale.solvers.protocol import FOLDS
from ntsdr_scale.sources.collection import Collection, as_collection
from ntsdr_scale.sources.sampling import PLACES, spread_rows, take_rows
from ntsdr_scale.sources.scan import has_classes
from ntsdr_scale.sources.values import class_labels
from ntsdr_scale.tuning.options import parse_memory, parse_options
from ntsdr_scale.workflows.description import describe_model
from ntsdr_scale.workflows.inputs import check_output, check_suffix, with_settings

SCORED_ROWS, SCORED_BYTES = 12_500, 2**27
MANY_GROUPS = 200  # scikit-learn's stratified split loops over the groups, and so many balance themselves
FEW_GROUPS, FEW_SAMPLES = 10, 100


def fit_store(
    reducer: Reducer,
    store: Any,
    path: StrPath,
    *,
    score_folds: int = 1,
    checkpoint: StrPath | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Fit a classifier or a regressor on all of ``store``, save it at ``path``, and describe it in JSON values.

    The entry "held_out" scores further fits on a bounded part of the store, for ``score_folds`` of its five folds
    (0 for none). A verbose reducer prints the plan and the progress on standard error.
    """
    if not 0 <= score_folds <= FOLDS:
        raise ValueError(f"score_folds={score_folds} is impossible. Give a number from 0 to {FOLDS}.")
    data = _labelled(store, reducer.storage_options)
    inputs = [each for each in (data.location, checkpoint) if each]
    target = check_output(path, kind="model", overwrite=overwrite, inputs=inputs)
    if checkpoint is not None:
        check_output(checkpoint, kind="checkpoint", overwrite=True)
    response = None if reducer.response == "auto" else reducer.response
    model = (NTSDRClassifier if has_classes(data, response) else NTSDRRegressor)(reducer)
    parse_options(reducer.reducer_params(), reducer.form, data.shape)  # the head would override a misspelt response
    plan = model.plan(data)
    if reducer.verbose:
        print(f"Plan: {plan}", file=sys.stderr, flush=True)
    started = time.perf_counter()
    model = with_settings(model.fit(data, checkpoint=checkpoint), verbose=False)
    seconds = time.perf_counter() - started
    model.save(target, overwrite=overwrite)
    held_out = held_out_score(model, data, score_folds, verbose=reducer.verbose) if score_folds else None
    run = {"plan": vars(plan), "seconds": seconds, "held_out": held_out}
    return json_values({"path": str(target), **describe_model(model), **run})


def compare_store(
    reducer: Reducer, store: Any, *, plot: StrPath | None = None, overwrite: bool = False, **options: Any
) -> dict[str, Any]:
    """Run ``compare`` on a store with these ``options``, draw it to ``plot``, and return its "rows" and attributes."""
    data = _labelled(store, reducer.storage_options)
    if plot is not None:
        check_suffix(plot, *PICTURE_SUFFIXES)
        check_output(plot, kind=None, overwrite=overwrite, inputs=[data.location] if data.location else [])
        ax = new_axes(9, 4)
    table = compare(reducer, data, **options)
    if plot is not None:
        save_picture(plot_comparison(table, ax=ax), plot, overwrite=overwrite)
    return {"rows": table.to_dict("records"), **table.attrs}


def _labelled(store: Any, storage_options: dict[str, Any] | None) -> Collection:
    data = as_collection(store, storage_options=storage_options)
    if data.y is None:
        raise ValueError(
            f"{data.location or 'X'} has no labels (no array y), so there is nothing to learn. "
            "Ingest it with --labels, or with one sub-folder a class."
        )
    return data


def held_out_score(model: Any, data: Collection, folds: int, *, verbose: bool) -> dict[str, Any]:
    """Score fresh fits with the model's parameters. Each searches anew, so held-out samples decide nothing."""
    params, classes = model.reducer_params(), getattr(model, "classes_", None)
    seed = params["random_state"] if isinstance(params["random_state"], int) else 0
    limit = parse_memory(params["memory_limit"])
    # A store may be sorted by class, and a part that lacked most classes would be too easy.
    places = max(PLACES, 0 if classes is None else 4 * len(classes))
    rows = spread_rows(data, SCORED_ROWS, min(SCORED_BYTES, limit // 16) if limit else SCORED_BYTES, seed, places)
    part, tally = take_rows(data, rows), tally_for(model)
    assert part.y is not None
    groups = None if part.groups is None else class_labels(part.groups.array, rows, "groups")
    if groups is not None and len(np.unique(groups)) < 2:
        return {"scores": {}, "note": "All samples are of one group, so no group can be held out."}
    labels = None if classes is None else class_labels(part.y.array, rows, "y")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the first fit has given them all
        tests = _test_rows(len(rows), labels, groups, seed)[:folds]
        try:
            with progress_bar("Scoring", len(tests), shown=verbose, unit="folds") as advance:
                for test in tests:
                    train = np.setdiff1d(np.arange(len(rows)), test)
                    tally.add(clone(model).fit(take_rows(part, train)), take_rows(part, test))
                    advance(1)
        except ValueError as error:
            return {"scores": {}, "note": f"The samples that are not held out cannot be fitted alone: {error}"}
    tested = np.concatenate(tests)
    found = {
        "scores": tally.scores(),
        "folds": len(tests),
        "n_train": len(rows) - len(tested) // len(tests),
        "n_test": len(tested),
        "n_test_groups": None if groups is None else len(np.unique(groups[tested])),
    }
    return found | {"note": _note(found, len(data))}


def _test_rows(n: int, labels: Array | None, groups: Array | None, seed: int) -> list[Array]:
    """Return each fold's rows: whole groups where there are groups, and the classes in proportion where possible."""
    count = n if groups is None else len(np.unique(groups))
    n_splits, rows = min(FOLDS, count), np.arange(n)
    if labels is not None and groups is None:
        shuffled = np.random.default_rng(seed).permutation(n)
        by_class = shuffled[np.argsort(labels[shuffled], kind="stable")]
        return [np.sort(by_class[fold::n_splits]) for fold in range(n_splits)]
    splitter = KFold if groups is None else GroupKFold
    if labels is not None and count <= MANY_GROUPS and np.unique(labels, return_counts=True)[1].max() >= n_splits:
        splitter, labels = StratifiedGroupKFold, np.unique(labels, return_inverse=True)[1]
    splits = splitter(n_splits, shuffle=True, random_state=seed).split(rows, labels, groups)
    return [test for _, test in splits if len(test)]


def _note(found: dict[str, Any], n: int) -> str:
    folds, groups = found["folds"], found["n_test_groups"]
    fits = "a second fit" if folds == 1 else f"{folds} more fits"
    unseen = counted(found["n_test"], "sample") + ("" if groups is None else f" in {counted(groups, 'whole group')}")
    note = (
        f"From {fits} with the same options on {found['n_train']:,} samples, scored on {unseen} "
        f"that {'it' if folds == 1 else 'the scoring fit'} never saw. The saved model has seen all {n:,}."
    )
    rough = found["n_test"] < FEW_SAMPLES or (groups is not None and groups < FEW_GROUPS)
    return note + (f" So few give a rough score; --score-folds {FOLDS} steadies it." if rough and folds == 1 else "")
