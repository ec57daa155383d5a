"""Baselines, simulated data, metrics, plots, reports, and the work behind each command."""

from typing import TYPE_CHECKING

from ntsdr_scale._runtime.imports import lazy_names

if TYPE_CHECKING:
    from ntsdr_scale.evaluation.result import Evaluation, ScoreReport
    from ntsdr_scale.evaluation.validation import evaluate
    from ntsdr_scale.report.explorer import ExplorerPage
    from ntsdr_scale.report.model_plots import plot_comparison, plot_convergence, plot_mode, plot_spectrum, plot_tuning
    from ntsdr_scale.report.sample_plots import (
        plot_along_predictors,
        plot_evidence,
        plot_mistakes,
        plot_predictors,
        plot_typical,
    )
    from ntsdr_scale.report.score_plots import (
        plot_along_recording,
        plot_calibration,
        plot_class_scores,
        plot_group_scores,
        plot_precision_recall,
        plot_predictions,
        plot_residuals,
        plot_roc,
    )
    from ntsdr_scale.report.signal_plots import plot_class_averages, plot_patterns, plot_power_spectra
    from ntsdr_scale.study.baselines import GSIR, KSIR
    from ntsdr_scale.study.comparison import compare
    from ntsdr_scale.study.metrics import canonical_correlations, distance_correlation
    from ntsdr_scale.study.simulation import simulate
    from ntsdr_scale.workflows.demo import run_demo
    from ntsdr_scale.workflows.description import describe_store
    from ntsdr_scale.workflows.export import write_predictions, write_predictors
    from ntsdr_scale.workflows.reporting import explore, write_explorer, write_report
    from ntsdr_scale.workflows.training import compare_store, convergence_store, evaluate_store, fit_store, score_store

__all__ = [
    "Evaluation",
    "ExplorerPage",
    "GSIR",
    "KSIR",
    "ScoreReport",
    "canonical_correlations",
    "compare",
    "compare_store",
    "convergence_store",
    "describe_store",
    "distance_correlation",
    "evaluate",
    "evaluate_store",
    "explore",
    "fit_store",
    "plot_along_predictors",
    "plot_along_recording",
    "plot_calibration",
    "plot_class_averages",
    "plot_class_scores",
    "plot_comparison",
    "plot_convergence",
    "plot_evidence",
    "plot_group_scores",
    "plot_mistakes",
    "plot_mode",
    "plot_patterns",
    "plot_power_spectra",
    "plot_precision_recall",
    "plot_predictions",
    "plot_predictors",
    "plot_residuals",
    "plot_roc",
    "plot_spectrum",
    "plot_tuning",
    "plot_typical",
    "run_demo",
    "score_store",
    "simulate",
    "write_explorer",
    "write_predictions",
    "write_predictors",
    "write_report",
]
__path__: list[str] = []  # this was a package, and its modules are still imported: see _runtime/moved.py
__getattr__ = lazy_names(
    __name__,
    {
        "evaluation.result": ("Evaluation", "ScoreReport"),
        "evaluation.validation": ("evaluate",),
        "report.explorer": ("ExplorerPage",),
        "report.model_plots": ("plot_comparison", "plot_convergence", "plot_mode", "plot_spectrum", "plot_tuning"),
        "report.sample_plots": (
            "plot_along_predictors",
            "plot_evidence",
            "plot_mistakes",
            "plot_predictors",
            "plot_typical",
        ),
        "report.score_plots": (
            "plot_along_recording",
            "plot_calibration",
            "plot_class_scores",
            "plot_group_scores",
            "plot_precision_recall",
            "plot_predictions",
            "plot_residuals",
            "plot_roc",
        ),
        "report.signal_plots": ("plot_class_averages", "plot_patterns", "plot_power_spectra"),
        "study.baselines": ("GSIR", "KSIR"),
        "study.comparison": ("compare",),
        "study.metrics": ("canonical_correlations", "distance_correlation"),
        "study.simulation": ("simulate",),
        "workflows.demo": ("run_demo",),
        "workflows.description": ("describe_store",),
        "workflows.export": ("write_predictions", "write_predictors"),
        "workflows.reporting": ("explore", "write_explorer", "write_report"),
        "workflows.training": ("compare_store", "convergence_store", "evaluate_store", "fit_store", "score_store"),
    },
)


def __dir__() -> list[str]:
    return __all__
