"""Predictors and predictions written to files a block at a time, and CSV in which a user's text stays text.

The lines of a CSV file are formatted where the samples are read, so that a cluster's client only writes bytes.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.estimators.base import Samples, StreamingEstimator
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.evaluation.wording import UNUSUAL_NOVELTY, label_texts, numbered
from ntsdr_scale.model.batch import Batch
from ntsdr_scale.sources.base import Source
from ntsdr_scale.sources.collection import Collection, spread_rows, take_rows
from ntsdr_scale.sources.values import class_labels
from ntsdr_scale.storage.opening import StorageOptions
from ntsdr_scale.storage.output import StrPath
from ntsdr_scale.workflows.inputs import Output, open_model, output_for, require_predictor, suffix_of, with_settings

CELL_BYTES = 24  # of a number with all its digits
# Novelty can cost more than the prediction, so the unusual samples of a larger collection are counted on a part of it.
MAX_NOVELTY_ROWS = 2000
MAX_NOVELTY_BYTES = 2**25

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
    kind = "predictors" if suffix == ".zarr" else None
    output = output_for(fitted, path, (".zarr", ".npy", ".csv"), kind=kind, overwrite=overwrite, inputs=(model, X))
    data = fitted.new_samples(X)
    width = len(fitted.spectrum_)
    if suffix == ".zarr":
        fitted.transform_to(data, output.location, overwrite=overwrite)
    elif suffix == ".npy":
        with output.staged() as draft:
            _write_npy(draft, (len(data), width), fitted.transform_blocks(data))
    else:
        header = ["id", *(f"predictor_{index + 1}" for index in range(width))]
        blocks = fitted.map_blocks(data, _predictor_lines, columns=["ids"], row_bytes=CELL_BYTES * len(header))
        write_csv(output, header, (lines for _, lines in blocks))
    return {"path": str(output), "n_samples": len(data), "n_predictors": width}


def write_predictions(
    model: StreamingEstimator | StrPath,
    X: Samples,
    path: StrPath,
    *,
    truth: bool = False,
    by_group: bool = False,
    novelty: bool | None = None,
    top: int | None = None,
    onsets: bool = False,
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
    by_group : bool, default=False
        Write one pooled prediction per group, as ``predict_groups`` returns it.
    novelty : bool, default=None
        True adds each sample's ``novelty``. None only counts the unusual samples, and False skips that too.
    top : int, default=None
        List this many of the likeliest classes, in place of every class's probability.
    onsets : bool, default=False
        Add each epoch's recording, and its onset in seconds.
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
        "n_unusual" of the "n_checked" samples have a novelty above 0.99. With ``by_group`` there is "n_groups".
    """
    fitted = require_predictor(open_model(model, storage_options, memory_limit, verbose))
    output = output_for(fitted, path, (".csv",), overwrite=overwrite, inputs=(model, X))
    classes = getattr(fitted, "classes_", None)
    if top is not None and (classes is None or not isinstance(top, Integral) or top < 1):
        raise ValueError(f"top={top!r} is impossible. It takes a classifier, and a number of classes from 1.")
    if by_group and (novelty or onsets):
        raise ValueError("Novelty and onsets belong to single samples. Leave them out, or leave out by_group=True.")
    data = fitted.new_samples(X)
    if onsets and data.onsets is None:
        raise ValueError(
            f"{data.location or 'X'} has no onsets. They are stored when `ntsdr ingest` cuts recordings into epochs: "
            "ingest the recordings again, or leave out onsets=True."
        )

    width = math.prod(fitted.response_shape_)
    is_counted = novelty is None and fitted.can_score_novelty_
    is_cheap = len(data) <= MAX_NOVELTY_ROWS or fitted.feature_map_.expensive  # beside the features themselves
    table = _PredictionTable(classes, top, bool(novelty or (is_counted and is_cheap and not by_group)), bool(novelty))
    header = ["group", "n_samples"] if by_group else ["id", *(("recording", "onset") if onsets else ())]
    header += table.header(width)
    if truth:
        header += _truth_header(fitted, data, header)
    result = {"path": str(output), "n_samples": len(data), "columns": header, "targets": {}}
    if classes is None:
        result["targets"] = dict(
            zip(numbered("prediction", width), _response_names(fitted.reading_, width), strict=False)
        )

    if by_group:
        columns = _group_columns(fitted, data, table, truth)
        write_csv(output, header, [csv_lines(columns)])
        result["n_groups"] = len(columns[0])
    else:
        n_unusual = _write_sample_predictions(fitted, data, table, output, header, truth, onsets)
        if table.has_novelty:
            result |= {"n_unusual": n_unusual, "n_checked": len(data)}
    if is_counted and not table.has_novelty:
        part = take_rows(data, spread_rows(data, MAX_NOVELTY_ROWS, MAX_NOVELTY_BYTES, seed=0))
        scores = with_settings(fitted, verbose=False).novelty(part)
        result |= {"n_unusual": int(np.sum(scores > UNUSUAL_NOVELTY)), "n_checked": len(part)}
    return result


@dataclass(frozen=True, eq=False)
class _WithTruth(Collection):
    """A pass checks "y", and refuses a missing value. As "truth" it is copied as it is."""

    truth: Source | None = None


class _Lines(NamedTuple):
    text: bytes
    n_unusual: int

    @staticmethod
    def join(parts: list["_Lines"]) -> "_Lines":
        return _Lines(b"".join(part.text for part in parts), sum(part.n_unusual for part in parts))


@dataclass(frozen=True, eq=False)
class _PredictionTable:
    """The columns of a file of predictions."""

    classes: Array | None
    top: int | None
    has_novelty: bool  # whether it is the last column of a block
    shows_novelty: bool

    def header(self, n_targets: int) -> list[str]:
        if self.classes is None:
            names = numbered("prediction", n_targets)
        elif self.top is None:
            names = ["prediction", *(f"probability_{name}" for name in label_texts(self.classes))]
        else:
            ranks = range(1, min(self.top, len(self.classes)) + 1)
            names = ["prediction", *(f"top_{rank}{suffix}" for rank in ranks for suffix in ("", "_probability"))]
        return [*names, "novelty"] if self.shows_novelty else names

    def columns(self, values: Array) -> list[Array]:
        """Return the columns for probabilities (n, n_classes), or for estimates (n, n_targets)."""
        if self.classes is None:
            return list(values.T)
        labels = self.classes.astype(object)
        columns = [labels[values.argmax(axis=1)]]
        if self.top is None:
            return columns + list(values.T)
        for ranked in np.argsort(-values, axis=1, kind="stable")[:, : self.top].T:
            columns += [labels[ranked], values[np.arange(len(values)), ranked]]
        return columns

    def truth_columns(self, y: Array) -> list[Array]:
        columns = y.reshape(len(y), -1).T
        return list(columns if self.classes is None else columns.astype(object))

    def __call__(self, batch: Batch, block: Array) -> _Lines:
        """Format a block of ``predict_blocks``, with whichever further columns the batch has."""
        columns = [_ids(batch)]
        if "onsets" in batch.extra:
            columns += [batch.extra.get("recordings", np.full(len(batch), "")).astype(object), batch.extra["onsets"]]
        values = block[:, :-1] if self.has_novelty else block
        columns += self.columns(values if self.classes is None else np.exp(values))
        if self.shows_novelty:
            columns.append(block[:, -1])
        if "truth" in batch.extra:
            columns += self.truth_columns(batch.extra["truth"])
        return _Lines(csv_lines(columns), int(np.sum(block[:, -1] > UNUSUAL_NOVELTY)) if self.has_novelty else 0)


def _write_sample_predictions(
    model: Predictor,
    data: Collection,
    table: _PredictionTable,
    output: Output,
    header: list[str],
    truth: bool,
    onsets: bool,
) -> int:
    """Return the number of unusual samples."""
    blocks = model.map_blocks(
        _WithTruth(
            **{field.name: getattr(data, field.name) for field in fields(data)}, truth=data.y if truth else None
        ),
        table,
        predict=True,
        novelty=table.has_novelty,
        columns=["ids", "truth", *(("recordings", "onsets") if onsets else ())],
        row_bytes=CELL_BYTES * len(header),
        join=_Lines.join,
    )
    n_unusual = 0

    def texts() -> Iterator[bytes]:
        nonlocal n_unusual
        for _, lines in blocks:
            n_unusual += lines.n_unusual
            yield lines.text

    write_csv(output, header, texts())
    return n_unusual


def _group_columns(model: Predictor, data: Collection, table: _PredictionTable, truth: bool) -> list[Array]:
    if data.groups is None:
        raise ValueError(
            f"{data.location or 'X'} has no groups. Ingest the files with --like MODEL and --group-column, "
            "--group-level or --group-pattern, and give that store."
        )
    pooled = model.predict_groups(data)
    values = pooled.iloc[:, 1 if table.classes is None else 2 :].to_numpy()
    columns = [pooled.index.to_numpy(object), pooled["n_samples"].to_numpy(), *table.columns(values)]
    if truth:
        assert data.y is not None
        # A group whose samples differ in their response has none of its own.
        shared: dict[object, tuple] = {}
        for rows, y in data.scan(data.y):
            groups = class_labels(data.groups.read(rows.start, rows.stop), rows, data.groups.name)
            for group, *response in set(zip(groups.tolist(), *y.reshape(len(y), -1).T.tolist(), strict=True)):
                if shared.setdefault(group, tuple(response)) != tuple(response):
                    shared[group] = ("",) * len(response)
        columns += list(np.array([shared[group] for group in pooled.index], object).T)
    return columns


def _predictor_lines(batch: Batch, predictors: Array) -> bytes:
    return csv_lines([_ids(batch), *predictors.T])


def _ids(batch: Batch) -> Array:
    return batch.extra["ids"].astype(object) if "ids" in batch.extra else batch.rows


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


def _write_npy(path: Path, shape: tuple[int, int], blocks: Iterable[tuple[slice, Array]]) -> None:
    """Append to the file: a memory map would end the process with a signal on a full disk."""
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
        for _, block in blocks:
            file.write(np.ascontiguousarray(block, "<f8").data)


# CSV


def write_csv(output: Output, header: Iterable[str], lines: Iterable[bytes]) -> None:
    """Write a header, and then blocks of ``csv_lines``."""
    with output.staged() as draft, open(draft, "wb") as file:
        file.write(csv_line(header))
        file.writelines(lines)


def csv_lines(columns: Sequence[Array]) -> bytes:
    """Return some rows as CSV. Objects and text are written as labels, so that 3.0 reads 3."""
    parts = []
    for rows in row_slices(len(columns[0]), len(columns), values=2**16):
        cells = (_cells(column[rows]) for column in columns)
        parts.append(_encoded("".join(",".join(line) + "\n" for line in zip(*cells, strict=True))))
    return b"".join(parts)


def csv_line(texts: Iterable[str]) -> bytes:
    """Return one row of text as CSV."""
    return _encoded(",".join(map(csv_cell, texts)) + "\n")


def csv_cell(text: str) -> str:
    """Return a CSV field that a spreadsheet shows and does not run: an apostrophe goes before a would-be formula."""
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _cells(column: Array) -> Iterable[str]:
    return map(repr, column.tolist()) if column.dtype.kind in "fiu" else map(csv_cell, label_texts(column))


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "backslashreplace")
