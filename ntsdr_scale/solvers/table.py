"""The solvers that there are."""

from ntsdr_scale.solvers.paper.solver import PaperSolver
from ntsdr_scale.solvers.protocol import Solver
from ntsdr_scale.solvers.refined.solver import RefinedSolver

SOLVERS: list[type[Solver]] = [
    RefinedSolver,
    PaperSolver,
]
