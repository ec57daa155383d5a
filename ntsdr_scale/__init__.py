"""Supervised nonlinear dimension reduction of matrices and tensors, at scale."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ntsdr_scale.engine.collection import open_store
    from ntsdr_scale.estimators.predictors import NTSDRClassifier, NTSDRRegressor
    from ntsdr_scale.estimators.reducers import CPNTSDR, StretchedNTSDR, TuckerNTSDR
    from ntsdr_scale.estimators.saving import load
    from ntsdr_scale.io.ingest import ingest, write_samples

__version__ = "0.1.0"
__all__ = [
    "CPNTSDR",
    "NTSDRClassifier",
    "NTSDRRegressor",
    "StretchedNTSDR",
    "TuckerNTSDR",
    "ingest",
    "load",
    "open_store",
    "write_samples",
]

# scikit-learn, dask and numba take seconds to import, so each name is loaded when it is first used.
_HOMES = {
    "CPNTSDR": "estimators.reducers",
    "NTSDRClassifier": "estimators.predictors",
    "NTSDRRegressor": "estimators.predictors",
    "StretchedNTSDR": "estimators.reducers",
    "TuckerNTSDR": "estimators.reducers",
    "ingest": "io.ingest",
    "load": "estimators.saving",
    "open_store": "engine.collection",
    "write_samples": "io.ingest",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
