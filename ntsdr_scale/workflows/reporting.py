"""The two HTML pages: the report and the explorer."""

import os
from contextlib import ExitStack
from numbers import Integral
from pathlib import Path
from typing import Any

from ntsdr_scale._runtime.imports import require
from ntsdr_scale._runtime.redaction import hide_secrets
from ntsdr_scale.estimators.base import Column, Samples, StreamingEstimator
from ntsdr_scale.estimators.loading import load
from ntsdr_scale.evaluation.wording import shown_scores
from ntsdr_scale.features.reuse import reusing_features
from ntsdr_scale.report.data import ReportData
from ntsdr_scale.report.explorer import MAX_DOTS, ExplorerPage, explorer_page
from ntsdr_scale.report.score_section import ScoreValidity
from ntsdr_scale.report.sections import mistake_table, report_page
from ntsdr_scale.storage.opening import StorageOptions
from ntsdr_scale.storage.output import StrPath
from ntsdr_scale.workflows.export import csv_line
from ntsdr_scale.workflows.inputs import open_model, output_for, paths_among, with_settings

PAGE_SUFFIXES = ".html", ".htm"


def write_report(
    model: StreamingEstimator | StrPath,
    X: Samples,
    path: StrPath,
    *,
    comparison: bool = False,
    wrong_labels: StrPath | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
    memory_limit: int | str | None = None,
    verbose: bool = False,
) -> dict[str, Any]:
    """Write a self-contained HTML page on how good a model is and what it uses.

    The scores and the mistakes cover all of X, streamed. The rest shows a bounded subset.

    Parameters
    ----------
    model : fitted estimator, str or path
        The model, or the path or URL where it is saved.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    path : str or path
        The page to write: a path or a URL that ends in .html.
    comparison : bool, default=False
        Compare landmarks with exact mode, in small fits on some of X.
    wrong_labels : str or path, default=None
        A CSV file for the samples whose labels are most likely wrong.
    overwrite : bool, default=False
        Replace existing outputs.
    storage_options : dict, default=None
        Passed to fsspec for every URL.
    memory_limit : int or str, default=None
        Memory per process, as in "2GB". By default the model's own.
    verbose : bool, default=False
        Show progress on standard error.

    Returns
    -------
    result : dict
        "path" and "wrong_labels"; "n_samples", their "scores" and the names of those "shown"; whether the model was
        "fitted_on_these"; and the model's own "held_out" score.
    """
    require("matplotlib", "plot")
    fitted = open_model(model, storage_options, memory_limit, verbose)
    options: dict[str, Any] = {"overwrite": overwrite, "inputs": (model, X)}
    page = output_for(fitted, path, PAGE_SUFFIXES, **options)
    table = None if wrong_labels is None else output_for(fitted, wrong_labels, (".csv",), **options)
    data = ReportData(with_settings(fitted, verbose=False), fitted.new_samples(X), fitted)
    if table and not data.is_scored:
        raise ValueError(
            "Wrong labels can be found only with labelled samples and a model that predicts. "
            "Give those, or do not ask for the table."
        )
    with reusing_features(fitted.feature_map_):
        validity = ScoreValidity.of(data)
        title = _title("NTSDR report", model, X)
        text = report_page(data, validity, title, comparison)
    with ExitStack() as drafts:  # neither file appears unless both are whole
        drafts.enter_context(page.staged()).write_text(text, encoding="utf-8", errors="replace")
        if table:
            drafts.enter_context(table.staged()).write_bytes(b"".join(map(csv_line, mistake_table(data))))
    return {
        "path": str(page),
        "n_samples": len(data.collection),
        "scores": validity.here["scores"] if validity.here else {},
        "shown": shown_scores(validity.here) if validity.here else [],
        "fitted_on_these": validity.is_training_data,
        "held_out": fitted.held_out_,
        "wrong_labels": table and str(table),
    }


def explore(
    model: StreamingEstimator | StrPath,
    X: Samples,
    y: Column = None,
    *,
    groups: Column = None,
    max_dots: int = MAX_DOTS,
    title: str = "NTSDR explorer",
) -> ExplorerPage:
    """Make an interactive map of the samples, as one self-contained page that works offline.

    The dots are placed by ``embed`` or by any two predictors, training samples out of fold. Pointing at a dot shows
    its sample, and clicking it shows its evidence and its nearest neighbors. The page stays under 25 MB, and says what
    it leaves out.

    Parameters
    ----------
    model : fitted estimator, str or path
        A reducer, a classifier or a regressor, or the path or URL where it is saved.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
        The responses. A store brings its own.
    groups : array-like of shape (n_samples,), default=None
        Each sample's group. A store brings its own.
    max_dots : int, default=50000
        Maximum number of samples on the map, at most 50,000.
    title : str, default="NTSDR explorer"
        The page's heading.

    Returns
    -------
    page : ExplorerPage
        A notebook shows it as the value of a cell. Its ``html`` is the text of the page.

    See Also
    --------
    write_explorer : The same page, written to a file.
    """
    if not isinstance(max_dots, Integral) or not 1 <= max_dots <= MAX_DOTS:
        raise ValueError(f"max_dots={max_dots!r} is impossible. Give a number from 1 to {MAX_DOTS:,}.")
    fitted = load(model) if isinstance(model, str | os.PathLike) else model
    data = ReportData(with_settings(fitted, verbose=False), fitted.new_samples(X, y, groups=groups), fitted)
    with reusing_features(fitted.feature_map_):
        return explorer_page(data, title, max_dots)


def write_explorer(
    model: StreamingEstimator | StrPath,
    X: Samples,
    path: StrPath,
    *,
    max_dots: int = MAX_DOTS,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
    memory_limit: int | str | None = None,
    verbose: bool = False,
) -> dict[str, Any]:
    """Write the page of ``explore`` to a file.

    Parameters
    ----------
    model : fitted estimator, str or path
        The model, or the path or URL where it is saved.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    path : str or path
        The page to write: a path or a URL that ends in .html.
    max_dots : int, default=50000
        Maximum number of samples on the map, at most 50,000.
    overwrite : bool, default=False
        Replace existing outputs.
    storage_options : dict, default=None
        Passed to fsspec for every URL.
    memory_limit : int or str, default=None
        Memory per process, as in "2GB". By default the model's own.
    verbose : bool, default=False
        Show progress on standard error.

    Returns
    -------
    result : dict
        "path", "n_samples", "n_dots", and the "notes" on what the page leaves out.
    """
    require("plotly", "plot")
    fitted = open_model(model, storage_options, memory_limit, verbose)
    output = output_for(fitted, path, PAGE_SUFFIXES, overwrite=overwrite, inputs=(model, X))
    page = explore(fitted, X, max_dots=max_dots, title=_title("NTSDR explorer", model, X))
    with output.staged() as draft:
        draft.write_text(page.html, encoding="utf-8", errors="replace")
    return {"path": str(output), "n_samples": page.n_samples, "n_dots": page.n_dots, "notes": page.notes}


def _title(name: str, *inputs: object) -> str:
    files = " on ".join(Path(hide_secrets(each)).name for each in paths_among(inputs))
    return f"{name}: {files}" if files else name
