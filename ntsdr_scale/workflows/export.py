"""Predictors and predictions written to files, a block at a time."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ntsdr_scale.analysis.wording import label_texts
from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.estimators.predictors import NTSDRClassifier, Predictor
from ntsdr_scale.io.output import StrPath, staged
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.workflows.inputs import check_output, check_suffix, open_inputs

Blocks = Iterable[tuple[slice, Array]]
_FORMULA = re.compile(r"[\t\r]|\s*[-=+@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def write_predictors(
    model: Any,
    X: Any,
    path: StrPath,
    *,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
    memory_limit: int | str | None = None,
    verbose: bool = False,
) -> dict[str, Any]:
    """Stream the predictors of X to a .zarr, .npy or .csv file. ``model`` is a fitted estimator or its path."""
    suffix = check_suffix(path, ".zarr", ".npy", ".csv")
    inputs = open_inputs(model, X, storage_options, memory_limit, verbose)
    model, data = inputs.model, inputs.data
    kind = "predictors" if suffix == ".zarr" else None
    target = check_output(path, kind=kind, overwrite=overwrite, inputs=inputs.paths)
    width = len(model.spectrum_)
    if kind:
        model.transform_to(data, target, overwrite=overwrite)
    else:
        with staged(target, kind=None, overwrite=overwrite) as draft:
            if suffix == ".npy":
                _write_npy(draft, (len(data), width), model.transform_blocks(data))
            else:
                header = [f"predictor_{index + 1}" for index in range(width)]
                _write_csv(draft, header, _lines(data, model.transform_blocks(data)))
    return {"path": str(target), "n_samples": len(data), "n_predictors": width}


def write_predictions(
    model: Any,
    X: Any,
    path: StrPath,
    *,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
    memory_limit: int | str | None = None,
    verbose: bool = False,
) -> dict[str, Any]:
    """Stream a CSV of id, prediction and one probability a class. ``model`` is a fitted estimator or its path."""
    check_suffix(path, ".csv")
    inputs = open_inputs(model, X, storage_options, memory_limit, verbose)
    model, data = inputs.model, inputs.data
    if not isinstance(model, Predictor):
        raise TypeError(
            f"The model is a {type(model).__name__}, which transforms but does not predict. Make one with `ntsdr fit`."
        )
    target = check_output(path, kind=None, overwrite=overwrite, inputs=inputs.paths)
    blocks = model.predict_blocks(data)
    if isinstance(model, NTSDRClassifier):
        names = label_texts(model.classes_)
        header = ["prediction", *(f"probability_{name}" for name in names)]
        lines = _lines(data, ((rows, np.exp(block)) for rows, block in blocks), list(map(csv_cell, names)))
    else:
        width = int(np.prod(model.response_shape_))
        header = ["prediction"] if width == 1 else [f"prediction_{index + 1}" for index in range(width)]
        lines = _lines(data, blocks)
    with staged(target, kind=None, overwrite=overwrite) as draft:
        _write_csv(draft, header, lines)
    return {"path": str(target), "n_samples": len(data), "columns": ["id", *header]}


def csv_cell(text: str) -> str:
    """Return a CSV field that a spreadsheet shows and does not run: an apostrophe goes before a would-be formula."""
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _lines(data: Collection, blocks: Blocks, classes: list[str] | None = None) -> Iterator[str]:
    """Yield a line a sample: its id, or else its row number; with ``classes`` the likeliest; and its values."""
    for rows, block in blocks:
        ids = np.arange(rows.start, rows.stop) if data.ids is None else data.ids.read(rows.start, rows.stop)
        for part in row_slices(*block.shape):
            starts = list(map(csv_cell, label_texts(ids[part])))
            if classes is not None:
                starts = [f"{id_},{classes[best]}" for id_, best in zip(starts, block[part].argmax(1), strict=True)]
            for start, values in zip(starts, block[part].tolist(), strict=True):
                yield f"{start},{','.join(map(repr, values))}\n"


def _write_csv(path: Path, header: list[str], lines: Iterable[str]) -> None:
    with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.write(",".join(map(csv_cell, ["id", *header])) + "\n")
        file.writelines(lines)


def _write_npy(path: Path, shape: tuple[int, int], blocks: Blocks) -> None:
    """Append to the file: a memory map would end the process with a signal on a full disk."""
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
        for _, block in blocks:
            file.write(np.ascontiguousarray(block, "<f8").data)
