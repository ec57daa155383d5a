"""Baselines, simulated data, metrics, plots, reports, and the work behind each command."""

from typing import TYPE_CHECKING

from ntsdr_scale.lazy_names import lazy_names

if TYPE_CHECKING:
    from ntsdr_scale.analysis.baselines import GSIR, KSIR
    from ntsdr_scale.analysis.comparison import compare
    from ntsdr_scale.analysis.metrics import canonical_correlations, distance_correlation
    from ntsdr_scale.analysis.simulation import simulate

__all__ = ["GSIR", "KSIR", "canonical_correlations", "compare", "distance_correlation", "simulate"]
__getattr__ = lazy_names(
    __name__,
    {
        "baselines": ("GSIR", "KSIR"),
        "comparison": ("compare",),
        "metrics": ("canonical_correlations", "distance_correlation"),
        "simulation": ("simulate",),
    },
)


def __dir__() -> list[str]:
    return __all__
