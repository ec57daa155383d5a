"""Predictors and predictions written to files a block at a time, and CSV in which a user's text stays text."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.estimators.base import Samples, StreamingEstimator
from ntsdr_scale.estimators.predictors import NTSDRClassifier
from ntsdr_scale.evaluation.wording import label_texts, numbered
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.storage.opening import StorageOptions
from ntsdr_scale.storage.output import StrPath
from ntsdr_scale.workflows.inputs import Output, open_model, require_predictor, storage_options_of, suffix_of

Blocks = Iterable[tuple[slice, Array]]

_FORMULA = re.compile(r"[\t\r]|\s*[-=+@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def write_predictors(
    model: StreamingEstimator | StrPath,
    X: Samples,
    path: StrPath,
    *,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
    memory_limit: int | str | None = None,
    verbose: bool = False,
) -> dict[str, Any]:
    """Stream the predictors of X to a file.

    Parameters
    ----------
    model : fitted estimator, str or path
        The model, or the path or URL where it is saved.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    path : str or path
        The output: a path or a URL that ends in .zarr, .npy or .csv. Only a CSV file has the samples' ids.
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
        "path", "n_samples" and "n_predictors".
    """
    fitted = open_model(model, storage_options, memory_limit, verbose)
    suffix = suffix_of(path)
    output = Output.checked(
        path,
        (".zarr", ".npy", ".csv"),
        kind="predictors" if suffix == ".zarr" else None,
        overwrite=overwrite,
        inputs=(model, getattr(X, "location", X)),
        storage_options=storage_options_of(fitted),
    )
    data = fitted.new_samples(X)
    width = len(fitted.spectrum_)
    if suffix == ".zarr":
        fitted.transform_to(data, output.location, overwrite=overwrite)
    elif suffix == ".npy":
        with output.staged() as draft:
            _write_npy(draft, (len(data), width), fitted.transform_blocks(data))
    else:
        header = ["id", *(f"predictor_{index + 1}" for index in range(width))]
        write_csv(output, header, _columns(data, fitted.transform_blocks(data)))
    return {"path": str(output), "n_samples": len(data), "n_predictors": width}


def write_predictions(
    model: StreamingEstimator | StrPath,
    X: Samples,
    path: StrPath,
    *,
    truth: bool = False,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
    memory_limit: int | str | None = None,
    verbose: bool = False,
) -> dict[str, Any]:
    """Stream a CSV file with each sample's id, its prediction and, for a classifier, one probability per class.

    Parameters
    ----------
    model : fitted estimator, str or path
        The model, or the path or URL where it is saved.
    X : array-like of shape (n_samples, ...), Collection or path
        The samples: arrays, a store, or files.
    path : str or path
        The output: a path or a URL that ends in .csv.
    truth : bool, default=False
        Add the true response.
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
        "path", "n_samples", the "columns", and which of a regressor's "targets" each column stands for.
    """
    fitted = require_predictor(open_model(model, storage_options, memory_limit, verbose))
    inputs = model, getattr(X, "location", X)
    output = Output.checked(
        path, (".csv",), overwrite=overwrite, inputs=inputs, storage_options=storage_options_of(fitted)
    )
    data, classes, targets = fitted.new_samples(X), None, {}
    if isinstance(fitted, NTSDRClassifier):
        classes = fitted.classes_
        header = ["id", "prediction", *(f"probability_{name}" for name in label_texts(classes))]
        blocks: Blocks = ((rows, np.exp(block)) for rows, block in fitted.predict_blocks(data))
    else:
        width = math.prod(fitted.response_shape_)
        header, blocks = ["id", *numbered("prediction", width)], fitted.predict_blocks(data)
        targets = dict(zip(header[1:], _response_names(fitted.reading_, width), strict=False))
    if truth:
        header += _truth_header(fitted, data, header)
    write_csv(output, header, _columns(data, blocks, classes, truth))
    return {"path": str(output), "n_samples": len(data), "columns": header, "targets": targets}


def _response_names(reading: dict[str, Any] | None, width: int) -> list[str]:
    names = (reading or {}).get("response_names") or []
    return names if len(names) == width else []


def _truth_header(model: StreamingEstimator, data: Collection, taken: list[str]) -> list[str]:
    if data.y is None:
        raise ValueError(
            f"{data.location or 'X'} has no labels, so there is no truth to add. Leave out truth=True, or ingest the "
            "files with --like MODEL and --labels, and give that store."
        )
    width = math.prod(data.y.shape[1:])
    names = _response_names(data.reading, width) or _response_names(model.reading_, width) or numbered("truth", width)
    return [f"true_{name}" if name in taken else name for name in names]


def _columns(
    data: Collection, blocks: Blocks, classes: Array | None = None, truth: bool = False
) -> Iterator[list[Array]]:
    """Yield for some rows at a time: the ids, or else row numbers; the likeliest class; the values; and the truth."""
    for rows, block in blocks:
        labels = [np.arange(rows.start, rows.stop) if data.ids is None else data.ids.read(rows.start, rows.stop)]
        labels += [] if classes is None else [classes[block.argmax(axis=1)]]
        columns = [*(each.astype(object) for each in labels), *block.T]
        if truth and data.y is not None:
            y = data.y.read(rows.start, rows.stop).reshape(len(block), -1)
            columns += list(y.T if classes is None else y.T.astype(object))
        yield columns


def _write_npy(path: Path, shape: tuple[int, int], blocks: Blocks) -> None:
    """Append to the file: a memory map would end the process with a signal on a full disk."""
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
        for _, block in blocks:
            file.write(np.ascontiguousarray(block, "<f8").data)


# CSV


def write_csv(output: Output, header: Iterable[str], blocks: Iterable[Sequence[Array]]) -> None:
    """Write a table, of which each block holds the columns of some rows."""
    with output.staged() as draft:
        write_lines(draft, chain([csv_line(header)], map(csv_lines, blocks)))


def write_lines(path: Path, lines: Iterable[str]) -> None:
    """Write text as UTF-8, with its line ends as they are."""
    with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.writelines(lines)


def csv_lines(columns: Sequence[Array]) -> str:
    """Return some rows as CSV. Objects and text are written as labels, so that 3.0 reads 3."""
    parts = []
    for rows in row_slices(len(columns[0]), len(columns), values=2**16):
        cells = (_cells(column[rows]) for column in columns)
        parts.append("".join(",".join(line) + "\n" for line in zip(*cells, strict=True)))
    return "".join(parts)


def csv_line(texts: Iterable[str]) -> str:
    """Return one row of text as CSV."""
    return ",".join(map(csv_cell, texts)) + "\n"


def csv_cell(text: str) -> str:
    """Return a CSV field that a spreadsheet shows and does not run: an apostrophe goes before a would-be formula."""
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _cells(column: Array) -> Iterable[str]:
    return map(repr, column.tolist()) if column.dtype.kind in "fiu" else map(csv_cell, label_texts(column))
