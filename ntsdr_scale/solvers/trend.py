"""What a regressor says beyond its training range.

Kernel features fade or swing there, so the predictors themselves turn back. The samples' signatures do not.
"""

from dataclasses import dataclass

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.robust.weights import effective_count
from ntsdr_scale.solvers.held_out import held_out_losses
from ntsdr_scale.solvers.moments import Moments
from ntsdr_scale.solvers.ridge import fit_ridge

MIN_SAMPLES = 20
MAX_LOSS = 0.3  # of a target's variance; a looser index does not tell which samples lie beyond
END_SHARE = 0.2  # of the samples give the line at each end
HANDOVER = 0.1  # of the index's range: so far beyond it, the line has taken over


@dataclass(frozen=True, eq=False)
class Trend:
    """A rough linear index of one target, and the line that the target follows at each end of the index's range."""

    target: int
    coefficients: Array  # on a signature and its length
    ends: Array  # (2,): the lowest and the highest index in training
    levels: Array  # (2,): the target there
    slopes: Array  # (2,)

    def continued(self, estimates: Array, signatures: Array) -> Array:
        """Return the target's ``estimates`` (n,), which within the training range stay as they are."""
        index = _features(signatures) @ self.coefficients
        beyond = index - np.clip(index, *self.ends)
        side, share = (beyond > 0).astype(int), np.minimum(np.abs(beyond) / (HANDOVER * np.ptp(self.ends)), 1)
        return estimates + share * (self.levels[side] + self.slopes[side] * beyond - estimates)


def fit_trends(signatures: Array, y: Array, weights: Array) -> tuple[Trend, ...]:
    """Return a trend for each column of ``y`` (n, n_targets) that a linear index predicts well."""
    count = effective_count(weights)
    if count < MIN_SAMPLES:
        return ()
    features, trends = _features(signatures), []
    for target, values in enumerate(y.T):
        column = values[:, None]
        if not np.ptp(values) or held_out_losses(features, column, weights, None, None, count).losses.mean() > MAX_LOSS:
            continue
        found = Moments.of(features, column, weights).covariances(count)
        coefficients = fit_ridge(found.ff, found.fy, float(found.yy[0, 0]), count, None).coefficients[:, 0]
        index = features @ coefficients
        order, size = np.argsort(index, kind="stable"), int(END_SHARE * len(y))
        lines = [_end_line(index[rows], values[rows]) for rows in (order[:size], order[::-1][:size])]
        trends.append(Trend(target, coefficients, index[order[[0, -1]]], *np.array(lines).T))
    return tuple(trends)


def _features(signatures: Array) -> Array:
    return np.column_stack([signatures, np.linalg.norm(signatures, axis=1)])


def _end_line(index: Array, values: Array) -> tuple[float, float]:
    """Return the level at ``index[0]``, and the slope, of the least-squares line that does not fall."""
    centred = index - index.mean()
    slope = max(float(centred @ values / (centred @ centred or 1)), 0.0)
    return float(values.mean() + slope * centred[0]), slope
