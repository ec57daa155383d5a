"""Supervised nonlinear dimension reduction of matrices and tensors, at scale."""

from typing import TYPE_CHECKING

from ntsdr_scale.lazy_names import lazy_names
from ntsdr_scale.moved import keep_moved_modules

if TYPE_CHECKING:
    from ntsdr_scale.analysis.evaluation.validation import evaluate
    from ntsdr_scale.analysis.study.comparison import compare
    from ntsdr_scale.estimators.loading import load
    from ntsdr_scale.estimators.predictors import NTSDRClassifier, NTSDRRegressor
    from ntsdr_scale.estimators.reducers import CPNTSDR, StretchedNTSDR, TuckerNTSDR
    from ntsdr_scale.io.ingest import ingest, write_samples
    from ntsdr_scale.sources.collection import open_store

keep_moved_modules()

__version__ = "0.2.0"
__all__ = [
    "CPNTSDR",
    "NTSDRClassifier",
    "NTSDRRegressor",
    "StretchedNTSDR",
    "TuckerNTSDR",
    "compare",
    "evaluate",
    "ingest",
    "load",
    "open_store",
    "write_samples",
]
__getattr__ = lazy_names(
    __name__,
    {
        "analysis.evaluation.validation": ("evaluate",),
        "analysis.study.comparison": ("compare",),
        "sources.collection": ("open_store",),
        "estimators.predictors": ("NTSDRClassifier", "NTSDRRegressor"),
        "estimators.reducers": ("CPNTSDR", "StretchedNTSDR", "TuckerNTSDR"),
        "estimators.loading": ("load",),
        "io.ingest": ("ingest", "write_samples"),
    },
)


def __dir__() -> list[str]:
    return __all__
