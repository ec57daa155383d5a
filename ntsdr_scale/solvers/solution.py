"""What is asked of a solve, and what it gives."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.readout import ModeFunctions, Readout
from ntsdr_scale.solvers.heads import KernelRidgeHead, LDAHead
from ntsdr_scale.solvers.moments import Covariances
from ntsdr_scale.solvers.nuisance import GroupSums

Form = Literal["tucker", "cp", "stretched"]
Sizes = int | tuple[int, ...]  # a count of predictors, or for Tucker of functions per mode

SIZES_TRIED = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
KEPT_SHARE = 0.95  # of the in-sample fit, which bounds an automatic size
SHIFT_ROWS = 256  # of the pilot: a rough mean is enough to keep the sums' digits
MAX_LEVERAGE = 0.9


@dataclass(frozen=True, eq=False)
class Directions:
    """Functions of each mode, and the way their products become predictors.

    Mode j has the functions ``features_j @ factors[j]``. A term is a product of one function from each mode, summed
    over a sample's components. The predictors are ``terms @ mixing``.
    """

    factors: tuple[Array, ...]  # a mode each: (n_mode_features, n_functions)
    paired: bool  # True: term k takes function k of each mode. False: every combination, the last mode fastest.
    mixing: Array | None  # (n_terms, n_predictors); None where the terms are the predictors
    spectrum: Array  # (n_predictors,) the share of the whole signal that each predictor explains
    rounds: int = 1  # of the alternating updates


def fewest_keeping(shares: Array) -> int:
    """Return how many leading entries of ``shares`` (k,) hold ``KEPT_SHARE`` of their sum; at least 1."""
    return int(np.searchsorted(np.cumsum(shares), KEPT_SHARE * shares.sum())) + 1


@dataclass(frozen=True)
class SolveSettings:
    """The settings of a solve. They can change with no data read."""

    form: Form
    n_components: int | tuple[int, ...] | None
    eta: tuple[float, ...] | None  # a mode each; None leaves it to GCV
    epsilon: tuple[float, ...] | None
    max_iter: int
    tol: float
    least_penalty: float = 0.0  # the search's floor under GCV's eta, times the number of samples
    group_penalty: float = 0.0  # the floor that held-out groups ask for, times the root of the number of samples


@dataclass(frozen=True, eq=False)
class Solution:
    readout: Readout
    functions: ModeFunctions
    n_components: int | tuple[int, ...]
    spectrum: Array
    rounds: int
    ridge_path: Array | None = None  # (n_tried, 2): eta and its GCV
    head: LDAHead | KernelRidgeHead | None = None
    dimensions: list[dict[str, Any]] | None = None  # the sizes that held-out samples compared
    has_signal: bool = True  # False if they found none better than no predictor

    @property
    def eta(self) -> float | None:
        """The ridge that GCV chose; None for a solver that has no ridge path."""
        return None if self.ridge_path is None else float(self.ridge_path[self.ridge_path[:, 1].argmin(), 0])

    @staticmethod
    def of(
        readout: Readout, functions: ModeFunctions, form: Form, directions: Directions, ridge_path: Array | None = None
    ) -> "Solution":
        sizes = tuple(each.shape[1] for each in directions.factors) if form == "tucker" else len(readout.offset)
        return Solution(readout, functions, sizes, directions.spectrum, directions.rounds, ridge_path)


@dataclass(frozen=True, eq=False)
class Regression:
    """The response features regressed on the predictors."""

    covariances: Covariances  # of the predictors as a head gets them: less their group's mean, if that is removed
    coefficients: Array
    leverage: float
    adjusted: Covariances | None = None  # also less the covariates' effects: what the coefficients were fitted on
    group_sums: GroupSums | None = None  # of the training predictors

    def center(self, predictors: Array, groups: Array | None) -> Array:
        """Return the ``predictors`` of training samples as a head gets them."""
        return predictors if self.group_sums is None or groups is None else predictors - self.group_sums.means(groups)
