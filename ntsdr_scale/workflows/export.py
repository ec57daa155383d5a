"""Predictors and predictions written to files, a block at a time."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.estimators.base import Samples, StreamingEstimator
from ntsdr_scale.estimators.predictors import NTSDRClassifier, NTSDRRegressor
from ntsdr_scale.evaluation.wording import label_texts, numbered
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.storage.opening import StorageOptions
from ntsdr_scale.storage.output import StrPath, staged
from ntsdr_scale.workflows.inputs import check_output, check_suffix, open_inputs, paths_among
from ntsdr_scale.workflows.tables import csv_cell as csv_cell
from ntsdr_scale.workflows.tables import write_csv

Blocks = Iterable[tuple[slice, Array]]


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
    """Stream the predictors of X to a .zarr, .npy or .csv file. ``model`` is a fitted estimator or its path."""
    suffix = check_suffix(path, ".zarr", ".npy", ".csv")
    kind = "predictors" if suffix == ".zarr" else None
    target = check_output(path, kind=kind, overwrite=overwrite, inputs=paths_among(model, X))
    inputs = open_inputs(model, X, storage_options, memory_limit, verbose)
    model, data = inputs.model, inputs.data
    width = len(model.spectrum_)
    if kind:
        model.transform_to(data, target, overwrite=overwrite)
    else:
        with staged(target, kind=None, overwrite=overwrite, inputs=inputs.paths) as draft:
            if suffix == ".npy":
                _write_npy(draft, (len(data), width), model.transform_blocks(data))
            else:
                header = ["id", *(f"predictor_{index + 1}" for index in range(width))]
                write_csv(draft, header, _columns(data, model.transform_blocks(data)))
    return {"path": str(target), "n_samples": len(data), "n_predictors": width}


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
    """Stream a CSV of id, prediction and one probability a class, and with ``truth`` the true response after them.

    ``model`` is a fitted estimator or its path. The entry "targets" says what a regressor's columns stand for.
    """
    check_suffix(path, ".csv")
    target = check_output(path, kind=None, overwrite=overwrite, inputs=paths_among(model, X))
    inputs = open_inputs(model, X, storage_options, memory_limit, verbose)
    model, data, classes, targets = inputs.model, inputs.data, None, {}
    if isinstance(model, NTSDRClassifier):
        classes = model.classes_
        header = ["id", "prediction", *(f"probability_{name}" for name in label_texts(classes))]
        blocks: Blocks = ((rows, np.exp(block)) for rows, block in model.predict_blocks(data))
    elif isinstance(model, NTSDRRegressor):
        width = math.prod(model.response_shape_)
        header, blocks = ["id", *numbered("prediction", width)], model.predict_blocks(data)
        targets = dict(zip(header[1:], _response_names(model.reading_, width), strict=False))
    else:
        raise TypeError(
            f"The model is a {type(model).__name__}, which transforms but does not predict. Make one with `ntsdr fit`."
        )
    if truth:
        header += _truth_header(model, data, header)
    with staged(target, kind=None, overwrite=overwrite, inputs=inputs.paths) as draft:
        write_csv(draft, header, _columns(data, blocks, classes, truth))
    return {"path": str(target), "n_samples": len(data), "columns": header, "targets": targets}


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
