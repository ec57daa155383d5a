"""The warnings about what a fit did by its own judgement, and about results that are unlikely to be meant."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.exceptions import DataMismatchWarning, DuplicateWarning, FitWarning, OutlierWarning
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.model.statistics import Statistics

MIN_DISTINCT_SHARE = 0.97
MIN_GROUP_SIZE = 10  # the mean of fewer samples holds much of their own signal
MIN_COUNT_VALUES = 12
MIN_COUNT_TAIL = 0.2  # of the values are less than half as frequent as the average one
MIN_COUNT_SMOOTHNESS = 0.5  # the correlation between the frequencies of neighboring values


def warn_about_fit(model: Model, params: Mapping[str, Any], *, weighted: bool) -> None:
    """Give the warnings for a solved model."""
    statistics = model.statistics
    assert statistics is not None
    warn_about_outliers(statistics.n_outliers, statistics.n_rows)
    distinct = statistics.n_distinct
    if distinct and not weighted and distinct < MIN_DISTINCT_SHARE * (statistics.n_rows - statistics.n_outliers):
        warnings.warn(
            f"The {statistics.n_rows:,} training samples include exact or near duplicates. They count as "
            f"{distinct:,.0f} when the ridge is chosen (n_effective_). To count every row, use robust=False.",
            DuplicateWarning,
            stacklevel=3,
        )
    if params["response"] in ("auto", None) and _look_like_counts(statistics):
        assert statistics.classes is not None
        warnings.warn(
            f"y holds integers, so its {len(statistics.classes)} values were taken as unordered classes, but they look "
            "like counts or scores. If so, use response='continuous'; if not, response='classes'.",
            FitWarning,
            stacklevel=3,
        )
    if not model.solution.has_signal:
        warnings.warn(
            "On held-out samples no predictor does clearly better than none (dimensions_), so one was kept, and it may "
            "be noise. Try more samples or another decomposition, or give n_components.",
            FitWarning,
            stacklevel=3,
        )
    spectrum = model.solution.spectrum
    constant = np.flatnonzero((spectrum <= 0) | (model.solution.readout.gain == 0))
    is_known = statistics.classes is not None and model.solve_settings.form == "stretched"  # it has its own warning
    if 0 < len(constant) < len(spectrum) and not is_known:
        warnings.warn(
            f"{len(constant)} of the {len(spectrum)} predictors (columns {', '.join(map(str, constant[:8]))}) are "
            "constant: the data supports fewer than n_components asks for. Lower n_components.",
            FitWarning,
            stacklevel=3,
        )


def warn_about_outliers(n_outliers: int, n_rows: int) -> None:
    if n_outliers:
        warnings.warn(
            f"{n_outliers:,} of {n_rows:,} training samples are far larger than the others, and were down-weighted as "
            "outliers (n_outliers_). To give them their full weight, use robust=False.",
            OutlierWarning,
            stacklevel=4,
        )


def warn_about_small_groups(groups: Array, sizes: Array) -> None:
    small = np.flatnonzero(sizes < MIN_GROUP_SIZE)
    if len(small):
        smallest = small[sizes[small].argmin()]
        warnings.warn(
            f"{len(small):,} of {len(groups):,} groups have fewer than {MIN_GROUP_SIZE} samples, too few to center: "
            f"group {groups.tolist()[smallest]!r} has {sizes[smallest]:.0f}. Centering removes much of their "
            "signal, and all of it for a single sample. Give each group's samples together, with a mix of responses.",
            DataMismatchWarning,
            stacklevel=4,
        )


def _look_like_counts(statistics: Statistics) -> bool:
    """Say whether the labels are many integers whose frequencies rise and fall smoothly, with thin tails."""
    classes = statistics.classes
    if classes is None or classes.dtype.kind not in "iu" or len(classes) < MIN_COUNT_VALUES:
        return False
    shares = statistics.priors
    is_flat = not (np.ptp(shares[1:]) and np.ptp(shares[:-1]))  # as beside one large background class
    if is_flat or np.mean(shares < 0.5 / len(shares)) < MIN_COUNT_TAIL:
        return False
    return bool(np.corrcoef(shares[1:], shares[:-1])[0, 1] > MIN_COUNT_SMOOTHNESS)
