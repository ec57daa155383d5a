"""What the work on files begins with: opening a model and its samples, and checking an output."""

import copy
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from ntsdr_scale.estimators.base import Samples, StreamingEstimator
from ntsdr_scale.estimators.loading import load
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.storage.opening import StorageOptions
from ntsdr_scale.storage.output import StrPath, check_target
from ntsdr_scale.tuning.options import parse_memory

Estimator = TypeVar("Estimator", bound=StreamingEstimator)


@dataclass(frozen=True, eq=False)
class Inputs:
    model: StreamingEstimator
    data: Collection
    paths: list[StrPath]  # no output may overlap these


def open_inputs(
    model: StreamingEstimator | StrPath,
    X: Samples,
    storage_options: StorageOptions | None,
    memory_limit: int | str | None,
    verbose: bool,
) -> Inputs:
    """Open ``model``, a fitted estimator or its path, and X, which may be files. The caller's is left as it is."""
    fitted = load(model, storage_options) if isinstance(model, str | os.PathLike) else model
    changes = {"memory_limit": parse_memory(memory_limit) and memory_limit, "storage_options": storage_options}
    fitted = with_settings(fitted, verbose=verbose, **{name: value for name, value in changes.items() if value})
    data = fitted.new_samples(X)
    return Inputs(fitted, data, paths_among(model, data.location))


def paths_among(*values: object) -> list[StrPath]:
    return [each for each in values if isinstance(each, str | os.PathLike)]


def with_settings(model: Estimator, **settings: object) -> Estimator:
    """Return a copy, still fitted, with other values for parameters of its reducer."""
    if isinstance(model, Predictor):
        return copy.copy(model).set_params(reducer=with_settings(model.given_reducer(), **settings))
    return copy.copy(model).set_params(**settings)


def check_output(path: StrPath, *, kind: str | None, overwrite: bool, inputs: Iterable[StrPath] = ()) -> Path:
    """Return the absolute path, or refuse now what would fail only after the long work."""
    target = check_target(path, kind=kind, overwrite=overwrite, inputs=inputs)
    folder = next(parent for parent in target.parents if parent.exists())
    if not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(f"Cannot write {path}: you may not write in {folder}. Choose another path.")
    return target


def check_suffix(path: StrPath, *suffixes: str) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        raise ValueError(f"The output {path} has the wrong ending. Give a name that ends in {' or '.join(suffixes)}.")
    return suffix
