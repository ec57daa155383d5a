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
    """Load a saved estimator. Loading runs no code from the store.

    Parameters
    ----------
    path : str or path
        The model: a folder, a zip file or a URL. Models of every earlier release open.
    storage_options : dict, default=None
        Options for fsspec, for a URL.

    Returns
    -------
    estimator : TuckerNTSDR, CPNTSDR, StretchedNTSDR, NTSDRClassifier or NTSDRRegressor
        The fitted estimator.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from ntsdr_scale import StretchedNTSDR, load
    >>> digits = load_digits()
    >>> StretchedNTSDR(core_shape=4, tuning=None).fit(digits.images[:100], digits.target[:100]).save("model.zarr")
    >>> load("model.zarr").n_samples_seen_
    100
    """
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
    if isinstance(params.get("class_weight"), list):
        params["class_weight"] = dict(params["class_weight"])
    estimator = CLASSES[record.name](**params)
    if record.model is not None and record.input_shape is not None:
        estimator._adopt(record.model, record.input_shape, record.feature_names)
    return estimator.set_output(**record.output)
