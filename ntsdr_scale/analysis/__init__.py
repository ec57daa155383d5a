"""Baselines, simulated data, metrics, plots, reports, and the work behind each command."""

from typing import TYPE_CHECKING

from ntsdr_scale.lazy_names import lazy_names

if TYPE_CHECKING:
    from ntsdr_scale.analysis.baselines import GSIR, KSIR
    from ntsdr_scale.analysis.comparison import compare
    from ntsdr_scale.analysis.demo import run_demo
    from ntsdr_scale.analysis.description import describe_store
    from ntsdr_scale.analysis.export import write_predictions, write_predictors
    from ntsdr_scale.analysis.metrics import canonical_correlations, distance_correlation
    from ntsdr_scale.analysis.plots import (
        plot_comparison,
        plot_mode,
        plot_predictors,
        plot_residuals,
        plot_spectrum,
        plot_tuning,
    )
    from ntsdr_scale.analysis.report import write_report
    from ntsdr_scale.analysis.simulation import simulate
    from ntsdr_scale.analysis.training import compare_store, fit_store

__all__ = [
    "GSIR",
    "KSIR",
    "canonical_correlations",
    "compare",
    "compare_store",
    "describe_store",
    "distance_correlation",
    "fit_store",
    "plot_comparison",
    "plot_mode",
    "plot_predictors",
    "plot_residuals",
    "plot_spectrum",
    "plot_tuning",
    "run_demo",
    "simulate",
    "write_predictions",
    "write_predictors",
    "write_report",
]
__getattr__ = lazy_names(
    __name__,
    {
        "baselines": ("GSIR", "KSIR"),
        "comparison": ("compare",),
        "demo": ("run_demo",),
        "description": ("describe_store",),
        "export": ("write_predictions", "write_predictors"),
        "metrics": ("canonical_correlations", "distance_correlation"),
        "plots": ("plot_comparison", "plot_mode", "plot_predictors", "plot_residuals", "plot_spectrum", "plot_tuning"),
        "report": ("write_report",),
        "simulation": ("simulate",),
        "training": ("compare_store", "fit_store"),
    },
)


def __dir__() -> list[str]:
    return __all__
