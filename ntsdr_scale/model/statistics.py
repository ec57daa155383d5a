"""The recipe that the pilot fixes, and the mergeable statistics that it makes of each batch."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ntsdr_scale._runtime.threads import one_blas_thread
from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import FeatureMap, Terms
from ntsdr_scale.features.response import ResponseMap, response_features
from ntsdr_scale.model.batch import Batch
from ntsdr_scale.robust.duplicates import DistinctCountSketch, sketch_samples
from ntsdr_scale.robust.stage import RobustFilter, Screened
from ntsdr_scale.solvers.nuisance import Adjustment, Nuisance, join_labels
from ntsdr_scale.solvers.protocol import Accumulator, Sums
from ntsdr_scale.solvers.reservoir import Reservoir


@dataclass(frozen=True, eq=False)
class Statistics:
    """What a pass keeps of the samples. Its size does not depend on their number."""

    n_rows: int
    classes: Array | None  # sorted, one a response column; None for a continuous response
    sums: Sums | None  # None for a solver that keeps every sample
    reservoir: Reservoir | None
    distinct: DistinctCountSketch | None = None  # without one, every row counts as a sample of its own
    n_outliers: int = 0

    def merge(self, other: "Statistics") -> "Statistics":
        if self.classes is not None and other.classes is not None and not np.array_equal(self.classes, other.classes):
            classes = join_labels(self.classes, other.classes)
            return self.with_classes(classes).merge(other.with_classes(classes))
        return Statistics(
            n_rows=self.n_rows + other.n_rows,
            classes=self.classes,
            sums=self.sums.merge(other.sums) if self.sums and other.sums else None,
            reservoir=self.reservoir.merge(other.reservoir) if self.reservoir and other.reservoir else None,
            distinct=self.distinct.merge(other.distinct) if self.distinct and other.distinct else None,
            n_outliers=self.n_outliers + other.n_outliers,
        )

    def with_classes(self, classes: Array) -> "Statistics":
        """Return the statistics with a response column for each of ``classes``, which include the present ones."""
        assert self.sums is not None and self.classes is not None
        sums = self.sums.with_response_columns(np.searchsorted(classes, self.classes), len(classes))
        return replace(self, classes=classes, sums=sums)

    @cached_property
    def n_distinct(self) -> float | None:
        """The effective number of distinct samples; None where duplicates were not looked for."""
        with one_blas_thread():
            return self.distinct.count() if self.distinct else None

    @property
    def priors(self) -> Array:
        """Each class's share of the weight, (n_classes,)."""
        if self.sums is not None:
            return self.sums.response_sum / self.sums.count
        assert self.reservoir is not None and self.classes is not None
        codes = np.searchsorted(self.classes, self.reservoir.y)
        return np.bincount(codes, minlength=len(self.classes)) / len(codes)


@dataclass(frozen=True, eq=False)
class Recipe:
    """How samples become statistics."""

    feature_map: FeatureMap[Any]
    response_map: ResponseMap | None  # None for classes
    accumulator: Accumulator
    reservoir_size: int  # how many samples the statistics keep for a head
    robust_filter: RobustFilter | None = None  # None with robust=False
    adjustment: Adjustment | None = None
    first_format: bool = False  # a model of format version 1 counts weights as repeats, and its LDA has no shrinkage

    @property
    def centers_groups(self) -> bool:
        return self.adjustment is not None and self.adjustment.center_groups

    def n_responses(self, classes: Array | None) -> int:
        if self.response_map is not None:
            return self.response_map.basis.widths[0]
        assert classes is not None
        return len(classes)

    def screened(self, batch: Batch) -> Screened:
        """Return the batch's weights after the robust stage."""
        assert batch.y is not None
        if self.robust_filter is None:
            return Screened(batch.weights)
        return self.robust_filter.screen(sketch_samples(batch.X), batch.y, batch.weights)

    def nuisance(self, batch: Batch) -> Nuisance | None:
        """Return the batch's groups and covariates, if this recipe removes any."""
        if self.adjustment is None and not batch.covariates:
            return None
        return (self.adjustment or Adjustment(False, {})).nuisance(len(batch), batch.groups, batch.covariates)

    def summarise(self, batch: Batch, classes: Array | None) -> Statistics:
        """Return the statistics of one batch."""
        assert batch.y is not None
        screened = self.screened(batch)
        terms = self.feature_map.terms(batch.X)
        sums = self.sum(batch, terms, response_features(self.response_map, batch.y, classes), screened.weights)
        return self.statistics(batch, terms, classes, screened, sums)

    def sum(self, batch: Batch, terms: Terms, response: Array, weights: Array | None) -> Sums:
        """Return the solver's sums of a batch. Folds share these, and nothing else of the statistics."""
        return self.accumulator.sum(self.feature_map, terms, response, weights, self.nuisance(batch))

    def sum_reservoir(self, samples: Reservoir, classes: Array | None) -> Sums:
        """Return the solver's sums of samples that were kept."""
        response = response_features(self.response_map, samples.y, classes)
        return self.accumulator.sum(self.feature_map, samples.terms, response, samples.weights, samples.nuisance)

    def statistics(
        self, batch: Batch, terms: Terms, classes: Array | None, screened: Screened, sums: Sums | None
    ) -> Statistics:
        """Return a batch's statistics around these ``sums``."""
        assert batch.y is not None
        kept = None
        if self.reservoir_size:
            groups = batch.groups if self.centers_groups else None
            kept = Reservoir.of(
                terms, batch.y, screened.weights, batch.rows, self.reservoir_size, screened.sketches, groups
            )
        return Statistics(len(batch), classes, sums, kept, screened.distinct_count(batch.y), screened.n_outliers)


KeptSamples = Reservoir  # pickles of release 0.1.0 use this name
