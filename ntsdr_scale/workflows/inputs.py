"""What the work on files begins with: opening a model and a store, and checking an output."""

import copy
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ntsdr_scale.estimators.loading import load
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.io.output import StrPath, check_target
from ntsdr_scale.sources.collection import Collection, as_collection
from ntsdr_scale.tuning.options import parse_memory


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
    model.new_samples(data)
    return Inputs(model, data, [*paths, data.location] if data.location else paths)


def with_settings(model: Any, **settings: Any) -> Any:
    """Return a copy, still fitted, with other values for parameters of its reducer."""
    if isinstance(model, Predictor):
        return copy.copy(model).set_params(reducer=with_settings(model.given_reducer(), **settings))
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
