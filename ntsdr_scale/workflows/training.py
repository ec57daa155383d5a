"""Fits on a sample store: to a saved model with a held-out score, in a cross-validation, or against exact mode."""

import sys
import time
from itertools import chain
from typing import Any

from ntsdr_scale.estimators.base import Samples
from ntsdr_scale.estimators.predictors import NTSDRClassifier, NTSDRRegressor, Predictor
from ntsdr_scale.estimators.reducers import Reducer
from ntsdr_scale.evaluation.held_out import FOLDS, held_out_score
from ntsdr_scale.evaluation.validation import evaluate
from ntsdr_scale.evaluation.wording import json_values
from ntsdr_scale.report.drawing import PICTURE_SUFFIXES, new_axes, save_picture
from ntsdr_scale.report.plots import plot_comparison
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.scan import has_classes
from ntsdr_scale.storage.output import StrPath, staged
from ntsdr_scale.study.comparison import compare
from ntsdr_scale.workflows.description import describe_model
from ntsdr_scale.workflows.inputs import check_output, check_suffix, paths_among, with_settings
from ntsdr_scale.workflows.tables import write_csv


def fit_store(
    reducer: Reducer,
    store: Samples,
    path: StrPath,
    *,
    score_folds: int | None = None,
    checkpoint: StrPath | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Fit a classifier or a regressor on all of ``store``, save it at ``path``, and describe it in JSON values.

    The entry "held_out" scores further fits on a bounded part of the store, for ``score_folds`` of its five folds
    (0 for none, None for as many as a steady score needs). The model keeps it. A verbose reducer prints
    the plan and the progress on standard error.
    """
    if score_folds is not None and not 0 <= score_folds <= FOLDS:
        raise ValueError(f"score_folds={score_folds} is impossible. Give a number from 0 to {FOLDS}.")
    data = _labelled(reducer, store)
    target = check_output(path, kind="model", overwrite=overwrite, inputs=paths_among(data.location, checkpoint))
    if checkpoint is not None:
        check_output(checkpoint, kind="checkpoint", overwrite=True)
    model = _with_head(reducer, data)
    plan = model.plan(data)
    if reducer.verbose:
        print(f"Plan: {plan}", file=sys.stderr, flush=True)
    started = time.perf_counter()
    fitted = with_settings(model.fit(data, checkpoint=checkpoint), verbose=False)
    seconds = time.perf_counter() - started
    fitted.save(target, overwrite=overwrite)  # now, so that a stop during the scoring loses only the score
    if score_folds != 0:
        fitted = fitted.with_held_out(held_out_score(model, data, score_folds))
        fitted.save(target, overwrite=True)
    return json_values({"path": str(target), **describe_model(fitted), "plan": vars(plan), "seconds": seconds})


def evaluate_store(
    reducer: Reducer,
    store: Samples,
    *,
    folds: int = FOLDS,
    permutations: int = 200,
    groups: bool = True,
    predictions: StrPath | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Run ``evaluate`` on a store with the reducer's seed, and return its summary and tables in JSON values.

    The out-of-fold ``predictions`` are streamed to a CSV file.
    """
    data = _labelled(reducer, store)
    if predictions is not None:
        check_suffix(predictions, ".csv")
        predictions = check_output(predictions, kind=None, overwrite=overwrite, inputs=paths_among(data.location))
    model, seed = _with_head(reducer, data), reducer.random_state
    result = evaluate(
        model, data, groups=None if groups else False, folds=folds, permutations=permutations, random_state=seed
    )
    if predictions is not None:
        first = next(tables := result.out_of_fold.tables())
        blocks = ([column.to_numpy() for _, column in table.items()] for table in chain([first], tables))
        with staged(predictions, kind=None, overwrite=overwrite) as draft:
            write_csv(draft, first.columns, blocks)
    found: dict[str, object] = {
        "n_samples": len(data),
        "n_groups": len(result.by_group) or None,
        "folds": len(result.fold_params),
    }
    found |= {"permutations": permutations, **result.summary(), "predictions": predictions and str(predictions)}
    listed = {"by_group": result.by_group, "by_class": result.by_class, "fold_params": result.fold_params}
    return json_values(found | {name: table.reset_index().to_dict("records") for name, table in listed.items()})


def compare_store(
    reducer: Reducer, store: Samples, *, plot: StrPath | None = None, overwrite: bool = False, **options: Any
) -> dict[str, Any]:
    """Run ``compare`` on a store with these ``options``, draw it to ``plot``, and return its "rows" and attributes."""
    data = _labelled(reducer, store)
    if plot is not None:
        check_suffix(plot, *PICTURE_SUFFIXES)
        check_output(plot, kind=None, overwrite=overwrite, inputs=paths_among(data.location))
        ax = new_axes(9, 4)
    table = compare(reducer, data, **options)
    if plot is not None:
        save_picture(plot_comparison(table, ax=ax), plot, overwrite=overwrite)
    return {"rows": table.to_dict("records"), **table.attrs}


def _labelled(reducer: Reducer, store: Samples) -> Collection:
    data = reducer.training_samples(store)
    if data.y is None:
        raise ValueError(
            f"{data.location or 'X'} has no labels (no array y), so there is nothing to learn. "
            "Ingest it with --labels, or with one sub-folder a class."
        )
    return data


def _with_head(reducer: Reducer, data: Collection) -> Predictor:
    reducer.plan(data)  # the head would override a misspelt response
    response = None if reducer.response == "auto" else reducer.response
    return (NTSDRClassifier if has_classes(data, response) else NTSDRRegressor)(reducer)
