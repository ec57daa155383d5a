"""Fitting and scoring on a sample store, with results as JSON values."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ntsdr_scale.arrays import Array
from ntsdr_scale.estimators.base import Samples, StreamingEstimator
from ntsdr_scale.estimators.predictors import NTSDRClassifier, NTSDRRegressor, Predictor
from ntsdr_scale.estimators.reducers import Reducer
from ntsdr_scale.evaluation.convergence import convergence
from ntsdr_scale.evaluation.held_out import FOLDS, held_out_score, score_model, scored_rows
from ntsdr_scale.evaluation.result import ScoreReport
from ntsdr_scale.evaluation.validation import evaluate
from ntsdr_scale.evaluation.wording import counted, json_values, label_text
from ntsdr_scale.features.reuse import reusing_features
from ntsdr_scale.model.prediction import ClassWeight
from ntsdr_scale.report.drawing import new_axes
from ntsdr_scale.report.model_plots import plot_comparison, plot_convergence
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.scan import has_classes
from ntsdr_scale.sources.values import real_numbers
from ntsdr_scale.storage.opening import StorageOptions
from ntsdr_scale.storage.output import StrPath
from ntsdr_scale.study.comparison import compare
from ntsdr_scale.workflows.description import describe_model
from ntsdr_scale.workflows.export import csv_lines, write_csv
from ntsdr_scale.workflows.inputs import FIGURE_SUFFIXES, open_model, output_for, require_predictor, with_settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MIN_PHOTO_SIDE = 32  # of a color image; a gray one this small is more likely a digit or a spectrogram


def fit_store(
    reducer: Reducer,
    store: Samples,
    path: StrPath,
    *,
    score_folds: int | None = None,
    checkpoint: StrPath | None = None,
    covariates: str | Sequence[str] | None = None,
    class_weight: ClassWeight = None,
    extrapolate: bool = True,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Fit a classifier or a regressor on a store, save it, and give it a held-out score.

    A verbose reducer prints the plan and the progress on standard error.

    Parameters
    ----------
    reducer : TuckerNTSDR, CPNTSDR or StretchedNTSDR
        It holds the settings, the seed and the storage options. The response decides between classifier and regressor.
    store : str, path or Collection
        A sample store with labels.
    path : str or path
        Where to save the model: a path or a URL.
    score_folds : int, default=None
        Number of cross-validation folds (of five) used for the held-out score, on a bounded part of the store. 0 gives
        no score, and None as many folds as a stable score needs.
    checkpoint : str or path, default=None
        A folder from which the same call resumes after an interruption.
    covariates : str or list of str, default=None
        Names of the store's covariates to adjust for.
    class_weight : "balanced" or dict, default=None
        Passed to ``NTSDRClassifier``.
    extrapolate : bool, default=True
        Passed to ``NTSDRRegressor``.
    overwrite : bool, default=False
        Replace existing outputs.

    Returns
    -------
    result : dict
        JSON values: those of ``describe_store`` for the model, with its "held_out" score, the "plan", the "seconds"
        and any "hints".
    """
    if score_folds is not None and not 0 <= score_folds <= FOLDS:
        raise ValueError(f"score_folds={score_folds} is impossible. Give a number from 0 to {FOLDS}.")
    data = _labeled_samples(reducer, store, covariates)
    output = output_for(reducer, path, kind="model", overwrite=overwrite, inputs=(data, checkpoint))
    if checkpoint is not None:
        output_for(reducer, checkpoint, kind="checkpoint", overwrite=True)
    model = _with_head(reducer, data, class_weight, extrapolate)
    plan = model.plan(data)
    if reducer.verbose:
        print(f"Plan: {plan}", file=sys.stderr, flush=True)
    scored = scored_rows(model, data)

    def scored_samples() -> Array:
        return real_numbers(data.X.take(scored), scored, data.X.name)

    with reusing_features(pilot_only=True, also=None if score_folds == 0 else scored_samples):
        started = time.perf_counter()
        fitted = with_settings(model.fit(data, checkpoint=checkpoint), verbose=False)
        seconds = time.perf_counter() - started
        fitted.save(output.location, overwrite=overwrite)  # now, so that a stop during the scoring loses only the score
        if score_folds != 0:
            fitted = fitted.with_held_out(held_out_score(model, data, scored, score_folds))
            fitted.save(output.location, overwrite=True)
    result = {"path": str(output), **describe_model(fitted), "plan": vars(plan), "seconds": seconds}
    return json_values(result | {"hints": list(_hints(fitted))})


def _hints(model: Predictor) -> Iterator[str]:
    """Yield advice on flags that may give a better model."""
    if rare := (model.held_out_ or {}).get("rarely_predicted"):
        name, (true_share, predicted_share) = max(rare.items(), key=lambda item: item[1][0])
        hint = (
            f"Class '{name}' is {true_share:.1%} of the held-out samples, but {predicted_share:.1%} of the predictions"
        )
        hint += f" ({counted(len(rare) - 1, 'more class')} fared alike)." if len(rare) > 1 else "."
        if getattr(model, "class_weight", None) is None:
            hint += " To give every class the same prior, use --class-weight balanced."
        yield hint
    spec = model.sample_spec_
    if spec.kind == "image" and not model.feature_map_.expensive:
        is_color = len(spec.shape) == 3
        if min(spec.shape[axis] for axis in spec.place_axes) >= MIN_PHOTO_SIDE * (1 if is_color else 3):
            yield (
                "On photographs a pretrained network often does much better: try --network facebook/dinov2-small. "
                "It needs the extra 'network', and downloads the weights."
            )


def evaluate_store(
    reducer: Reducer,
    store: Samples,
    *,
    folds: int | str = FOLDS,
    permutations: int = 200,
    groups: bool = True,
    within_groups: bool = False,
    prevent_leaks: bool = True,
    predictions: StrPath | None = None,
    covariates: str | Sequence[str] | None = None,
    class_weight: ClassWeight = None,
    extrapolate: bool = True,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Cross-validate a classifier or a regressor on a store, with the reducer's seed.

    Parameters
    ----------
    reducer : TuckerNTSDR, CPNTSDR or StretchedNTSDR
        It holds the settings, the seed and the storage options. The response decides between classifier and regressor.
    store : str, path or Collection
        A sample store with labels.
    folds : int or str, default=5
        Number of folds, or the name of the store's column that holds each sample's fold.
    permutations : int, default=200
        Number of label permutations behind the p-values.
    groups : bool, default=True
        Hold out whole groups, where the store has them.
    within_groups : bool, default=False
        Cross-validate within each group, with models of its own.
    prevent_leaks : bool, default=True
        Keep copies and overlapping epochs in one fold.
    predictions : str or path, default=None
        A CSV file for the out-of-fold predictions.
    covariates : str or list of str, default=None
        Names of the store's covariates to adjust for.
    class_weight : "balanced" or dict, default=None
        Passed to ``NTSDRClassifier``.
    extrapolate : bool, default=True
        Passed to ``NTSDRRegressor``.
    overwrite : bool, default=False
        Replace existing outputs.

    Returns
    -------
    result : dict
        JSON values: ``Evaluation.summary()``, with the tables "by_group", "by_class" and "fold_params".
    """
    data = _labeled_samples(reducer, store, covariates)
    output = None
    if predictions is not None:
        output = output_for(reducer, predictions, (".csv",), overwrite=overwrite, inputs=[data])
    result = evaluate(
        _with_head(reducer, data, class_weight, extrapolate),
        data,
        groups=None if groups else False,
        folds=folds,
        within_groups=within_groups,
        prevent_leaks=prevent_leaks,
        permutations=permutations,
        random_state=reducer.random_state,
    )
    if output:
        tables = result.out_of_fold.tables()
        first = next(tables)
        blocks = ([column.to_numpy() for _, column in table.items()] for table in chain([first], tables))
        write_csv(output, first.columns, map(csv_lines, blocks))
    details: dict[str, Any] = {"folds": result.n_folds, "permutations": permutations, "within_groups": within_groups}
    details |= {"predictions": output and str(output), "fold_params": _records(result.fold_params)}
    return json_values(_score_values(result) | details)


def score_store(
    model: StreamingEstimator | StrPath,
    X: Samples,
    *,
    groups: bool = True,
    storage_options: StorageOptions | None = None,
    memory_limit: int | str | None = None,
    verbose: bool = False,
) -> dict[str, Any]:
    """Score a fitted model on labeled test samples, with intervals, by class and by group.

    Parameters
    ----------
    model : fitted estimator, str or path
        The model, or the path or URL where it is saved.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    groups : bool, default=True
        Take groups, where there are any, as the independent units of the intervals.
    storage_options : dict, default=None
        Passed to fsspec for every URL.
    memory_limit : int or str, default=None
        Memory per process, as in "2GB". By default the model's own.
    verbose : bool, default=False
        Show progress on standard error.

    Returns
    -------
    result : dict
        JSON values: ``ScoreReport.summary()``, the tables "by_group" and "by_class", "n_duplicates", and whether the
        model was "fitted_on_these".
    """
    fitted = require_predictor(open_model(model, storage_options, memory_limit, verbose))
    data = fitted.new_samples(X)
    if data.y is None:
        raise ValueError(
            f"{data.location or 'X'} has no labels to score against. Give a folder with one sub-folder per class, or "
            "ingest the files with --like MODEL and --labels, and give that store."
        )
    result = score_model(fitted, data, groups=None if groups else False)
    return json_values(_score_values(result) | {"fitted_on_these": fitted.was_fitted_on(data)})


def compare_store(
    reducer: Reducer, store: Samples, *, plot: StrPath | None = None, overwrite: bool = False, **options: Any
) -> dict[str, Any]:
    """Compare landmarks with exact mode on a store.

    Parameters
    ----------
    reducer : TuckerNTSDR, CPNTSDR or StretchedNTSDR
        It holds the settings, the seed and the storage options. The response decides between classifier and regressor.
    store : str, path or Collection
        A sample store with labels.
    plot : str or path, default=None
        A .png, .svg or .pdf file for a plot of the table.
    overwrite : bool, default=False
        Replace existing outputs.
    **options : dict
        Passed to ``compare``.

    Returns
    -------
    result : dict
        The "rows" of the table that ``compare`` returns, and its attributes.
    """
    data = _labeled_samples(reducer, store)
    return _tabulate(partial(compare, reducer, data, **options), plot_comparison, reducer, data, plot, overwrite)


def convergence_store(
    reducer: Reducer,
    store: Samples,
    *,
    covariates: str | Sequence[str] | None = None,
    plot: StrPath | None = None,
    overwrite: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Score several capacities on a store, to see whether a larger model would do better.

    Parameters
    ----------
    reducer : TuckerNTSDR, CPNTSDR or StretchedNTSDR
        It holds the settings, the seed and the storage options. The response decides between classifier and regressor.
    store : str, path or Collection
        A sample store with labels.
    covariates : str or list of str, default=None
        Names of the store's covariates to adjust for.
    plot : str or path, default=None
        A .png, .svg or .pdf file for a plot of the table.
    overwrite : bool, default=False
        Replace existing outputs.
    **options : dict
        Passed to ``convergence``.

    Returns
    -------
    result : dict
        The "rows" of the table that ``convergence`` returns, and its attributes, such as the "advice".
    """
    data = _labeled_samples(reducer, store, covariates)
    return _tabulate(partial(convergence, reducer, data, **options), plot_convergence, reducer, data, plot, overwrite)


def _tabulate(
    compute: Callable[[], pd.DataFrame],
    draw: Callable[..., "Axes"],
    reducer: Reducer,
    data: Collection,
    plot: StrPath | None,
    overwrite: bool,
) -> dict[str, Any]:
    """Compute a table, and draw it to the file ``plot`` if there is one."""
    if plot is None:
        table = compute()
        return {"rows": table.to_dict("records"), **table.attrs, "plot": None}
    output = output_for(reducer, plot, FIGURE_SUFFIXES, overwrite=overwrite, inputs=[data])
    ax = new_axes(9, 4)  # before the work, since matplotlib may be missing
    table = compute()
    output.save_figure(draw(table, ax=ax))
    return {"rows": table.to_dict("records"), **table.attrs, "plot": str(output)}


def _score_values(result: ScoreReport) -> dict[str, Any]:
    return {
        "n_samples": result.n_samples,
        "n_groups": len(result.by_group) or None,
        "n_duplicates": result.n_duplicates,
        **result.summary(),
        "by_group": _records(result.by_group),
        "by_class": _records(result.by_class),
    }


def _records(table: pd.DataFrame) -> list[dict]:
    return table.reset_index().to_dict("records")


def _labeled_samples(reducer: Reducer, store: Samples, covariates: str | Sequence[str] | None = None) -> Collection:
    names = [name.strip() for name in covariates.split(",")] if isinstance(covariates, str) else covariates
    data = reducer.training_samples(store, covariates=names)
    if data.y is None:
        raise ValueError(
            f"{data.location or 'X'} has no labels (no array y), so there is nothing to learn. "
            "Ingest it with --labels, or with one sub-folder per class."
        )
    return data


def _with_head(reducer: Reducer, data: Collection, class_weight: ClassWeight, extrapolate: bool) -> Predictor:
    reducer.plan(data)  # the head would override a misspelled response
    if has_classes(data, None if reducer.response == "auto" else reducer.response):
        return NTSDRClassifier(reducer, class_weight=_with_typed_labels(class_weight, data))
    if class_weight is not None:
        raise ValueError(
            "The response is continuous, so class_weight does not apply. Leave it out, or give response='classes'."
        )
    return NTSDRRegressor(reducer, extrapolate=extrapolate)


def _with_typed_labels(class_weight: ClassWeight, data: Collection) -> ClassWeight:
    """On the command line every label is text, though the store's may be numbers."""
    if not isinstance(class_weight, Mapping):
        return class_weight
    assert data.y is not None
    labels = {label_text(label): label for _, block in data.scan(data.y) for label in np.unique(block).tolist()}
    return {labels.get(label_text(label), label): weight for label, weight in class_weight.items()}
