"""What every solver returns."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ntsdr_scale.arrays import Array

Form = Literal["tucker", "cp", "stretched"]
KEPT_SHARE = 0.95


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
