"""Supervised nonlinear dimension reduction of matrices and tensors, at scale."""

from typing import TYPE_CHECKING

from ntsdr_scale._runtime.imports import lazy_names
from ntsdr_scale._runtime.moved import keep_moved_modules

if TYPE_CHECKING:
    from ntsdr_scale.estimators.loading import load
    from ntsdr_scale.estimators.predictors import NTSDRClassifier, NTSDRRegressor
    from ntsdr_scale.estimators.reducers import CPNTSDR, StretchedNTSDR, TuckerNTSDR
    from ntsdr_scale.evaluation.convergence import convergence
    from ntsdr_scale.evaluation.held_out import score_model
    from ntsdr_scale.evaluation.stability import stability
    from ntsdr_scale.evaluation.validation import evaluate
    from ntsdr_scale.ingestion import ingest, write_samples
    from ntsdr_scale.sources.collection import open_store
    from ntsdr_scale.study.comparison import compare

keep_moved_modules()

__version__ = "0.3.0"
__all__ = [
    "CPNTSDR",
    "NTSDRClassifier",
    "NTSDRRegressor",
    "StretchedNTSDR",
    "TuckerNTSDR",
    "compare",
    "convergence",
    "evaluate",
    "ingest",
    "load",
    "open_store",
    "score_model",
    "stability",
    "write_samples",
]
__getattr__ = lazy_names(
    __name__,
    {
        "evaluation.validation": ("evaluate",),
        "evaluation.held_out": ("score_model",),
        "evaluation.convergence": ("convergence",),
        "evaluation.stability": ("stability",),
        "study.comparison": ("compare",),
        "sources.collection": ("open_store",),
        "estimators.predictors": ("NTSDRClassifier", "NTSDRRegressor"),
        "estimators.reducers": ("CPNTSDR", "StretchedNTSDR", "TuckerNTSDR"),
        "estimators.loading": ("load",),
        "ingestion": ("ingest", "write_samples"),
    },
)


def __dir__() -> list[str]:
    return __all__
