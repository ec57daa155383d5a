"""The paper's estimators as printed: in a landmark basis from mergeable sums, and on the dense Gram matrices."""

from ntsdr_scale.solvers.paper.exact import exact_bytes, solve_exact
from ntsdr_scale.solvers.paper.landmark import solve_paper
from ntsdr_scale.solvers.paper.sums import SlotSums
from ntsdr_scale.solvers.paper.tuning import PaperTuning, tune_exact, tune_paper

__all__ = ["PaperTuning", "SlotSums", "exact_bytes", "solve_exact", "solve_paper", "tune_exact", "tune_paper"]
