"""What is asked of a solve, and what it gives."""

from dataclasses import dataclass

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.readout import ModeFunctions, Readout
from ntsdr_scale.solvers.directions import Directions, Form
from ntsdr_scale.solvers.heads import Discriminant, Link
from ntsdr_scale.solvers.regression.moments import Covariances


@dataclass(frozen=True)
class SolveSettings:
    """They can change with no data read."""

    form: Form
    n_components: int | tuple[int, ...] | None
    eta: tuple[float, ...] | None  # a mode each; None leaves it to GCV
    epsilon: tuple[float, ...] | None
    max_iter: int
    tol: float
    least_penalty: float = 0.0  # the search's floor under GCV's eta, times the number of samples


@dataclass(frozen=True, eq=False)
class Solution:
    readout: Readout
    functions: ModeFunctions
    n_components: int | tuple[int, ...]
    spectrum: Array
    rounds: int
    ridge_path: Array | None = None  # (n_tried, 2): eta and its GCV
    head: Discriminant | Link | None = None

    @staticmethod
    def of(
        readout: Readout, functions: ModeFunctions, form: Form, directions: Directions, ridge_path: Array | None = None
    ) -> "Solution":
        sizes = tuple(each.shape[1] for each in directions.factors) if form == "tucker" else len(readout.offset)
        return Solution(readout, functions, sizes, directions.spectrum, directions.rounds, ridge_path)


@dataclass(frozen=True, eq=False)
class Regression:
    """The response features regressed on the predictors."""

    covariances: Covariances
    coefficients: Array
    leverage: float
