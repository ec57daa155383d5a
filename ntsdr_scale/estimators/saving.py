"""Estimators to and from model stores."""

from typing import Any

import numpy as np

from ntsdr_scale.estimators.base import StreamingEstimator
from ntsdr_scale.estimators.predictors import NTSDRClassifier, NTSDRRegressor
from ntsdr_scale.estimators.reducers import CPNTSDR, StretchedNTSDR, TuckerNTSDR
from ntsdr_scale.io.models import MODEL_TYPES, SavedEstimator
from ntsdr_scale.io.output import StrPath
from ntsdr_scale.io.records import read_record, write_record

CLASSES = {each.__name__: each for each in (TuckerNTSDR, CPNTSDR, StretchedNTSDR, NTSDRClassifier, NTSDRRegressor)}


def save(estimator: StreamingEstimator, path: StrPath, overwrite: bool) -> None:
    record = _describe(estimator, estimator._fitted)
    write_record(path, record, kind="model", overwrite=overwrite)


def load(path: StrPath, storage_options: dict[str, Any] | None = None) -> Any:
    """Return the estimator that was saved at a path or fsspec URL. Loading runs no code from the store."""
    record = read_record(path, kind="model", types=MODEL_TYPES, storage_options=storage_options)
    try:
        return _build(record)
    except (LookupError, TypeError, AttributeError) as error:
        raise ValueError(
            f"The model at {path} is damaged or was altered ({error!r}). Restore it from a copy."
        ) from None


def _describe(estimator: StreamingEstimator, model: Any = None) -> SavedEstimator:
    """A subclass is saved as the class of ours that it extends."""
    ours = next(each for each in type(estimator).__mro__ if each in CLASSES.values())
    name, params = ours.__name__, {}
    for key in ours().get_params(deep=False):
        value = getattr(estimator, key)
        if isinstance(value, StreamingEstimator):
            value = _describe(value)
        elif isinstance(value, np.dtype | type):
            value = np.dtype(value).name
        elif key == "storage_options" or isinstance(value, np.random.RandomState | np.random.Generator):
            value = None  # secrets and a generator's state stay out of the store
        params[key] = value
    output = getattr(estimator, "_sklearn_output_config", {})
    if model is None:
        return SavedEstimator(name, params, None, None, None, output)
    return SavedEstimator(
        name, params, model, estimator._input_shape, getattr(estimator, "feature_names_in_", None), output
    )


def _build(record: SavedEstimator) -> Any:
    params = {
        key: _build(value) if isinstance(value, SavedEstimator) else value for key, value in record.params.items()
    }
    estimator = CLASSES[record.name](**params)
    if record.model is not None and record.input_shape is not None:
        estimator._adopt(record.model, record.input_shape, record.feature_names)
    return estimator.set_output(**record.output)
