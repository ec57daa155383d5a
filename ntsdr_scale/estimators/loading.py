"""Estimators from model stores."""

from typing import Any

from ntsdr_scale._runtime.redaction import hide_secrets
from ntsdr_scale.estimators.predictors import NTSDRClassifier, NTSDRRegressor
from ntsdr_scale.estimators.reducers import CPNTSDR, StretchedNTSDR, TuckerNTSDR
from ntsdr_scale.model.fitted import SavedEstimator
from ntsdr_scale.storage.format import read_estimator
from ntsdr_scale.storage.opening import StorageOptions
from ntsdr_scale.storage.output import StrPath

CLASSES = {each._stored_name: each for each in (TuckerNTSDR, CPNTSDR, StretchedNTSDR, NTSDRClassifier, NTSDRRegressor)}


def load(path: StrPath, storage_options: StorageOptions | None = None) -> Any:
    """Return the estimator that was saved at a path or fsspec URL. Loading runs no code from the store."""
    record = read_estimator(path, storage_options)
    try:
        return _build(record)
    except (LookupError, TypeError, AttributeError) as error:
        raise ValueError(
            f"The model at {hide_secrets(path)} is damaged or was altered ({error!r}). Restore it from a copy."
        ) from None


def _build(record: SavedEstimator) -> Any:
    params = {
        key: _build(value) if isinstance(value, SavedEstimator) else value for key, value in record.params.items()
    }
    estimator = CLASSES[record.name](**params)
    if record.model is not None and record.input_shape is not None:
        estimator._adopt(record.model, record.input_shape, record.feature_names)
    return estimator.set_output(**record.output)
