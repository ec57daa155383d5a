"""Baselines, simulated data, metrics, plots, reports, and the work behind each command."""

from typing import TYPE_CHECKING

from ntsdr_scale.lazy_names import lazy_names

if TYPE_CHECKING:
    from ntsdr_scale.analysis.evaluation.result import Evaluation
    from ntsdr_scale.analysis.evaluation.validation import evaluate
    from ntsdr_scale.analysis.report.plots import (
        plot_along_predictors,
        plot_calibration,
        plot_class_averages,
        plot_class_scores,
        plot_comparison,
        plot_evidence,
        plot_group_scores,
        plot_mistakes,
        plot_mode,
        plot_patterns,
        plot_power_spectra,
        plot_predictors,
        plot_residuals,
        plot_roc,
        plot_spectrum,
        plot_tuning,
        plot_typical,
    )
    from ntsdr_scale.analysis.study.baselines import GSIR, KSIR
    from ntsdr_scale.analysis.study.comparison import compare
    from ntsdr_scale.analysis.study.metrics import canonical_correlations, distance_correlation
    from ntsdr_scale.analysis.study.simulation import simulate
    from ntsdr_scale.workflows.demo import run_demo
    from ntsdr_scale.workflows.description import describe_store
    from ntsdr_scale.workflows.export import write_predictions, write_predictors
    from ntsdr_scale.workflows.reporting import write_report
    from ntsdr_scale.workflows.training import compare_store, evaluate_store, fit_store

__all__ = [
    "GSIR",
    "KSIR",
    "Evaluation",
    "canonical_correlations",
    "compare",
    "compare_store",
    "describe_store",
    "distance_correlation",
    "evaluate",
    "evaluate_store",
    "fit_store",
    "plot_along_predictors",
    "plot_calibration",
    "plot_class_averages",
    "plot_class_scores",
    "plot_comparison",
    "plot_evidence",
    "plot_group_scores",
    "plot_mistakes",
    "plot_mode",
    "plot_patterns",
    "plot_power_spectra",
    "plot_predictors",
    "plot_residuals",
    "plot_roc",
    "plot_spectrum",
    "plot_tuning",
    "plot_typical",
    "run_demo",
    "simulate",
    "write_predictions",
    "write_predictors",
    "write_report",
]
__getattr__ = lazy_names(
    __name__,
    {
        "analysis.evaluation.result": ("Evaluation",),
        "analysis.evaluation.validation": ("evaluate",),
        "analysis.study.baselines": ("GSIR", "KSIR"),
        "analysis.study.comparison": ("compare",),
        "workflows.demo": ("run_demo",),
        "workflows.description": ("describe_store",),
        "workflows.export": ("write_predictions", "write_predictors"),
        "analysis.study.metrics": ("canonical_correlations", "distance_correlation"),
        "analysis.report.plots": (
            "plot_along_predictors",
            "plot_calibration",
            "plot_class_averages",
            "plot_class_scores",
            "plot_comparison",
            "plot_evidence",
            "plot_group_scores",
            "plot_mistakes",
            "plot_mode",
            "plot_patterns",
            "plot_power_spectra",
            "plot_predictors",
            "plot_residuals",
            "plot_roc",
            "plot_spectrum",
            "plot_tuning",
            "plot_typical",
        ),
        "workflows.reporting": ("write_report",),
        "analysis.study.simulation": ("simulate",),
        "workflows.training": ("compare_store", "evaluate_store", "fit_store"),
    },
)


def __dir__() -> list[str]:
    return __all__
