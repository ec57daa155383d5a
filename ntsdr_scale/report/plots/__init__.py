"""Pictures of a fitted model. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from ntsdr_scale.report.plots.modes import plot_mode
from ntsdr_scale.report.plots.predictors import plot_predictors, plot_spectrum
from ntsdr_scale.report.plots.samples import plot_along_predictors, plot_evidence, plot_mistakes, plot_typical
from ntsdr_scale.report.plots.scores import (
    plot_calibration,
    plot_class_scores,
    plot_group_scores,
    plot_residuals,
    plot_roc,
)
from ntsdr_scale.report.plots.signals import plot_class_averages, plot_patterns, plot_power_spectra
from ntsdr_scale.report.plots.tuning import plot_comparison, plot_tuning

__all__ = [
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
]
