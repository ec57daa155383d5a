"""What the work on files begins with: opening a model and a store, checking an output, and drawing a bounded sample."""

import copy
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.estimators.saving import load
from ntsdr_scale.io.output import StrPath, check_target
from ntsdr_scale.sources.collection import Collection, as_collection
from ntsdr_scale.tuning.options import parse_memory

FEWEST_ROWS = 50
PLACES = 256


@dataclass(frozen=True, eq=False)
class Inputs:
    model: Any
    data: Collection
    paths: list[StrPath]  # no output may overlap these


def open_inputs(
    model: Any, X: Any, storage_options: dict[str, Any] | None, memory_limit: int | str | None, verbose: bool
) -> Inputs:
    """Open ``model``, a fitted estimator or its path, and X. The caller's estimator is left as it is."""
    saved = isinstance(model, str | os.PathLike)
    paths = [model] if saved else []
    changes = {"verbose": verbose} | ({} if parse_memory(memory_limit) is None else {"memory_limit": memory_limit})
    model = with_settings(load(model, storage_options) if saved else model, **changes)
    data = as_collection(X, storage_options=storage_options)
    model._checked(data, data)
    return Inputs(model, data, [*paths, data.location] if data.location else paths)


def with_settings(model: Any, **settings: Any) -> Any:
    """Return a copy, still fitted, with other values for parameters of its reducer."""
    if isinstance(model, Predictor):
        return copy.copy(model).set_params(reducer=with_settings(model._reducer(), **settings))
    return copy.copy(model).set_params(**settings)


def check_output(path: StrPath, *, kind: str | None, overwrite: bool, inputs: Iterable[StrPath] = ()) -> Path:
    """Return the absolute path, or refuse now what would fail only after the long work."""
    target = check_target(path, kind=kind, overwrite=overwrite, inputs=inputs)
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir():
        raise NotADirectoryError(f"Cannot write {path}: {folder} is a file, not a folder. Choose another path.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(f"Cannot write {path}: you may not write in {folder}. Choose another path.")
    return target


def check_suffix(path: StrPath, *suffixes: str) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        raise ValueError(f"The output {path} has the wrong ending. Give a name that ends in {' or '.join(suffixes)}.")
    return suffix


def spread_rows(data: Collection, most_rows: int, most_bytes: int, seed: int, places: int = PLACES) -> Array:
    """Return sorted rows from all over ``data``. In a store of many chunks they come in runs, at so many ``places``."""
    n = len(data)
    size = min(n, most_rows, max(FEWEST_ROWS, most_bytes // data.X.row_bytes))
    random = np.random.default_rng(seed)
    if size <= places or n <= places * data.X.chunk_rows or data.X.in_memory:
        return np.sort(random.choice(n, size, replace=False))
    length, edges = size // places, np.arange(places + 1) * n // places
    return (random.integers(edges[:-1], edges[1:] - length + 1)[:, None] + np.arange(length)).ravel()


def take_rows(data: Collection, rows: Array) -> Collection:
    """Read the sorted ``rows`` into memory, with their responses, groups and mode names."""
    X, y, groups = (None if each is None else each.take(rows) for each in (data.X, data.y, data.groups))
    part = as_collection(X, y, groups)
    return Collection(part.X, part.y, part.groups, modes=data.modes)
