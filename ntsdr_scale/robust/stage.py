"""The stage that ``robust`` switches: outliers are down-weighted, and duplicates count once.

The pilot fits a ``RobustFilter`` and loses its outliers and duplicates (``select_distinct_inliers``). In the pass the
filter sets each batch's weights (``RobustFilter.screen``).
"""

from dataclasses import dataclass

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.robust.duplicates import DistinctCountSketch, distinct_rows, embed_response
from ntsdr_scale.robust.weights import clip_weights

TYPICAL_QUANTILE = 0.9  # of the samples' norms
OUTLIER_RATIO = 8.0  # an outlier's norm is at least so many times that quantile
OUTLIER_GAP = 3.0  # and so many times the largest other norm: a heavy tail holds no outliers
MIN_SAMPLES = 10
MIN_SIGNAL_SAMPLES = 3
SIGNAL_ERRORS = 3.0
MAX_SKETCH = 1e100  # so that squares stay finite


@dataclass(frozen=True, eq=False)
class Screened:
    """A batch after the stage. With ``robust=False`` it has its own weights and nothing else."""

    weights: Array | None  # (n,); None if all are 1
    sketches: Array | None = None  # (n, 16), standardised
    outliers: Array | None = None  # (n,) bool

    @property
    def n_outliers(self) -> int:
        return 0 if self.outliers is None else int(self.outliers.sum())

    def distinct_count(self, y: Array) -> DistinctCountSketch | None:
        return None if self.sketches is None else DistinctCountSketch.of(self.sketches, y, self.weights)


@dataclass(frozen=True, eq=False)
class RobustFilter:
    """A sample's norm is the distance of its sketch from ``center``, in units of ``scale``."""

    center: Array
    scale: float
    limit: float  # the largest norm that is no outlier
    classes: Array | None  # that the pilot held; nothing is known of the norms of any other

    def standardise(self, sketches: Array) -> Array:
        return _standardise(sketches, self.center, self.scale)

    def screen(self, sketches: Array, y: Array, weights: Array | None = None) -> Screened:
        """Divide each outlier's weight by its squared norm, so that it adds no more to the sums than other rows."""
        sketches = self.standardise(sketches)
        squares = np.einsum("ij,ij->i", sketches, sketches)
        outliers = squares > self.limit**2
        if weights is not None:
            outliers &= weights > 0
        if self.classes is not None and outliers.any():
            outliers &= np.isin(y, self.classes)
        if outliers.any():
            factors = 1 / np.where(outliers, squares, 1)
            weights = factors if weights is None else factors * weights
        return Screened(weights, sketches, outliers)


def select_distinct_inliers(
    sketches: Array, y: Array, weights: Array | None, *, robust: bool = True
) -> tuple[Array, Array | None, RobustFilter | None]:
    """Choose the pilot's rows: none without weight, no outlier, and one of each set of duplicates.

    Leaving out one of the remaining rows, or a fold, then leaves out all that is known of those samples.

    Returns
    -------
    rows : ndarray of shape (n_kept,)
    weights : ndarray of shape (n_kept,) or None
        The mean weight of each row's set, clipped. None if none were given.
    robust_filter : RobustFilter or None
        None unless ``robust``; then only the rows without weight are dropped.
    """
    given = np.ones(len(y)) if weights is None or not weights.any() else weights
    rows = np.flatnonzero(clip_weights(given))
    if not robust:
        return rows, None if weights is None else clip_weights(given[rows]), None
    robust_filter = fit_robust_filter(sketches[rows], y[rows])
    screened = robust_filter.screen(sketches[rows], y[rows])
    assert screened.outliers is not None and screened.sketches is not None
    rows = rows[~screened.outliers]
    firsts, sets = distinct_rows(screened.sketches[~screened.outliers], y[rows])
    if weights is not None:
        weights = clip_weights(np.bincount(sets, given[rows]) / np.bincount(sets))
    return rows[firsts], weights, robust_filter


def fit_robust_filter(sketches: Array, y: Array) -> RobustFilter:
    """Fit the filter on the pilot. The norm may be the signal, so what is typical of any class is typical."""
    rows = np.unique(sketches.sum(axis=1), return_index=True)[1]  # many blank samples do not make the others outliers
    sketches = sketches[rows]
    y = y[rows]
    center = np.median(sketches, axis=0)
    unit = float(np.median(np.abs(sketches - center).max(axis=1))) or float(np.abs(center).max()) or 1.0
    norms = np.linalg.norm(_standardise(sketches, center, unit), axis=1)
    classes = np.unique(y) if y.ndim == 1 else None
    if len(rows) < MIN_SAMPLES:
        return RobustFilter(center, unit, np.inf, classes)

    ascending = np.sort(norms)
    typical = ascending[int(TYPICAL_QUANTILE * (len(rows) - 1))]
    for label in () if classes is None else classes:
        own = np.sort(norms[y == label])
        typical = max(typical, own[(len(own) - 1) // 2])
    response = embed_response(y)
    limit = _outlier_limit(ascending, typical)
    while _differ_in_response(response[norms > limit]):
        typical = np.median(norms[norms > limit])
        limit = _outlier_limit(ascending, typical)
    return RobustFilter(center, float(unit * typical), float(limit / typical), classes)


def _outlier_limit(ascending_norms: Array, typical: float) -> float:
    limit = OUTLIER_RATIO * typical
    for norm in ascending_norms[ascending_norms > typical]:
        if norm <= limit:
            limit = max(limit, OUTLIER_GAP * norm)
    return limit


def _differ_in_response(response: Array) -> bool:
    """Say whether the mean of these rows of ``embed_response`` is significantly different from zero."""
    if len(response) < MIN_SIGNAL_SAMPLES:
        return False
    return bool(np.sum(response.sum(axis=0) ** 2) > SIGNAL_ERRORS**2 * len(response))


def _standardise(sketches: Array, center: Array, scale: float) -> Array:
    with np.errstate(over="ignore"):
        return np.clip((sketches - center) / scale, -MAX_SKETCH, MAX_SKETCH)
