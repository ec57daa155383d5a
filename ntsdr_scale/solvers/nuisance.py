r"""Removing what is not of interest: each group's mean, and the linear effect of covariates.

With C the covariates, categories as indicators, the solve uses the partial covariances within groups,

.. math:: \Sigma_{AB \cdot C} = \Sigma_{AB} - \Sigma_{AC} \Sigma_{CC}^{+} \Sigma_{CB},

for A and B among the features F and the response features Y. Without centring, all rows form one group.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse

from ntsdr_scale.arrays import Array

MAX_CATEGORIES = 1024  # of all covariates together
MIN_RESPONSE_SHARE = 0.02  # of its variance, after the adjustment
COLLINEAR = 1e-10  # covariates whose correlation matrix has a smaller eigenvalue repeat each other


@dataclass(frozen=True, eq=False)
class Nuisance:
    """The groups and covariates of some rows."""

    groups: Array  # (n,) labels; all the same without centring
    columns: Array  # (k,) sorted names: a numeric covariate's, or "name=category"
    covariates: Array  # (n, k)

    def take(self, rows: Array | slice) -> "Nuisance":
        return Nuisance(self.groups[rows], self.columns, self.covariates[rows])

    def residuals(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """Regress ``values`` (n, d) on the groups and covariates by weighted least squares.

        Returns the residuals (n, d) in the dtype of ``values``, and each row's leverage (n,) in that regression.
        """
        _, codes, totals = sum_by_group(self.groups, weights[:, None])
        shares = weights / totals[codes, 0]

        def center(matrix: Array) -> Array:
            return matrix - sum_by_group(codes, matrix, shares)[2].astype(matrix.dtype)[codes]

        residuals = center(values)
        covariates = center(self.covariates)
        whitened = covariates @ _whitener((covariates.T * weights) @ covariates, weights @ self.covariates**2)
        slopes = (whitened.T * weights).astype(values.dtype) @ residuals
        residuals -= whitened.astype(values.dtype) @ slopes
        return residuals, shares + weights * np.sum(whitened**2, axis=1)


@dataclass(frozen=True, eq=False)
class Adjustment:
    """What a model removes before it solves. The pilot fixes it."""

    center_groups: bool
    offsets: dict[str, float | None]  # per covariate: a typical value, to keep the sums' digits; None for categories

    @staticmethod
    def of(center_groups: bool, covariates: Mapping[str, Array]) -> "Adjustment | None":
        """Return None if there is nothing to remove. Numbers are taken as numbers, and anything else as categories."""
        if not center_groups and not covariates:
            return None
        offsets = {
            name: float(np.median(column)) if column.dtype.kind in "iuf" else None
            for name, column in covariates.items()
        }
        return Adjustment(center_groups, offsets)

    def nuisance(self, n: int, groups: Array | None, covariates: Mapping[str, Array]) -> Nuisance:
        """Return the design of ``n`` rows."""
        if self.center_groups and groups is None:
            raise ValueError(
                "center_groups=True removes each group's mean, but these samples have no groups. "
                "Pass groups=, or ingest the files with a group column, level or pattern."
            )
        if set(covariates) != set(self.offsets):
            raise ValueError(
                f"This model adjusts for the covariates {sorted(self.offsets)}, but these samples have "
                f"{sorted(covariates)}. Give every batch the same covariates."
            )
        design: dict[str, Array] = {}
        for name, offset in self.offsets.items():
            column = covariates[name]
            if offset is None:
                categories, codes = np.unique(column.astype(str), return_inverse=True)
                _check_categories(len(categories))
                design |= {f"{name}={category}": codes == code for code, category in enumerate(categories)}
            elif column.dtype.kind in "biuf":
                design[name] = column.astype(np.float64) - offset
            else:
                raise ValueError(
                    f"The covariate {name!r} held numbers in the first samples, but here holds {column[0]!r}. "
                    "Give it one type throughout."
                )
        columns = np.array(sorted(design), dtype=str)
        values = np.array([design[name] for name in columns], np.float64).reshape(len(columns), n).T
        return Nuisance(groups if self.center_groups and groups is not None else np.zeros(n, int), columns, values)


@dataclass(frozen=True, eq=False)
class GroupSums:
    """Weighted sums of some columns, a row a group. They merge."""

    groups: Array  # (n_groups,) sorted labels
    weights: Array  # (n_groups,)
    sums: Array  # (n_groups, d)

    @staticmethod
    def of(values: Array, groups: Array, weights: Array | None = None) -> "GroupSums":
        """Sum ``values`` (n, d) by ``groups`` (n,)."""
        labels, codes, sums = sum_by_group(groups, values, weights)
        return GroupSums(labels, np.bincount(codes, weights).astype(np.float64), sums)

    def merge(self, other: "GroupSums") -> "GroupSums":
        groups = join_labels(self.groups, other.groups, "groups")
        weights = np.zeros(len(groups))
        sums = np.zeros((len(groups), self.sums.shape[1]))
        for part in (self, other):
            rows = np.searchsorted(groups, part.groups)
            weights[rows] += part.weights
            sums[rows] += part.sums
        return GroupSums(groups, weights, sums)

    def means(self, groups: Array) -> Array:
        """Return the mean (n, d) of each row's group, or the overall mean for a group that was not summed."""
        rows = np.minimum(np.searchsorted(self.groups, groups), len(self.groups) - 1)
        known = (self.groups[rows] == groups) & (self.weights[rows] > 0)
        means = self.sums[rows] / np.where(known, self.weights[rows], 1)[:, None]
        if not known.all():
            means[~known] = self.sums.sum(axis=0) / self.weights.sum()
        return means

    def between(self) -> Array:
        """Return B (n_groups, d), for which ``B.T @ B`` is the scatter between the groups."""
        deviations = self.sums - np.outer(self.weights, self.sums.sum(axis=0) / self.weights.sum())
        return deviations / np.sqrt(np.where(self.weights > 0, self.weights, 1))[:, None]


@dataclass(frozen=True, eq=False)
class NuisanceSums:
    """The sums that the adjustment needs beside ``Moments``, over the columns V = (F, Y, C)."""

    by_group: GroupSums  # of V
    columns: Array  # (k,) the names of C
    cross: Array  # (k, n_features + n_responses + k): the sum of C V^T

    @staticmethod
    def of(features: Array, response: Array, weights: Array | None, nuisance: Nuisance) -> "NuisanceSums":
        values = np.hstack([features, response, nuisance.covariates], dtype=np.float64)
        weighted = nuisance.covariates.T if weights is None else nuisance.covariates.T * weights
        return NuisanceSums(GroupSums.of(values, nuisance.groups, weights), nuisance.columns, weighted @ values)

    def merge(self, other: "NuisanceSums") -> "NuisanceSums":
        columns = np.union1d(self.columns, other.columns)
        _check_categories(len(columns))
        first = self._with_columns(columns)
        second = other._with_columns(columns)
        return NuisanceSums(first.by_group.merge(second.by_group), columns, first.cross + second.cross)

    def map_responses(self, n_features: int, mapping: scipy.sparse.csr_array) -> "NuisanceSums":
        """Return the sums for the response features ``Y @ mapping``."""

        def mapped(sums: Array) -> Array:
            features, response, covariates = np.split(sums, [n_features, n_features + mapping.shape[0]], axis=1)
            return np.hstack([features, response @ mapping, covariates])

        return NuisanceSums(replace(self.by_group, sums=mapped(self.by_group.sums)), self.columns, mapped(self.cross))

    def explained(self) -> tuple[Array, Array]:
        """Return two factors E over the columns (F, Y), with ``E.T @ E`` the scatter that each step removes.

        The first, (n_groups, D + c), is that of the groups' means. The second, (rank, D + c), is that of the covariates
        within the groups.
        """
        width = self.cross.shape[1] - len(self.columns)
        between = self.by_group.between()
        totals = self.by_group.sums.sum(axis=0)
        within = self.cross - np.outer(totals[width:], totals) / self.by_group.weights.sum()
        within -= between[:, width:].T @ between
        whitener = _whitener(within[:, width:], np.diag(self.cross[:, width:]))
        return between[:, :width], whitener.T @ within[:, :width]

    def _with_columns(self, columns: Array) -> "NuisanceSums":
        if len(columns) == len(self.columns):
            return self
        width = self.cross.shape[1] - len(self.columns)
        placement = np.eye(len(columns))[np.searchsorted(columns, self.columns)]

        def widened(sums: Array) -> Array:
            return np.hstack([sums[:, :width], sums[:, width:] @ placement])

        by_group = replace(self.by_group, sums=widened(self.by_group.sums))
        return NuisanceSums(by_group, columns, placement.T @ widened(self.cross))


def check_response_remains(share: float, centered: bool) -> None:
    """Refuse an adjustment that leaves only this ``share`` of the response's variance."""
    if share >= MIN_RESPONSE_SHARE:
        return
    if centered:
        raise ValueError(
            "The response belongs to the group, or to the covariates: it hardly varies within a group, so "
            "center_groups=True would remove it. Leave out center_groups; groups= alone keeps each group together."
        )
    raise ValueError("The covariates determine the response, so nothing is left to explain. Leave that one out.")


def center_by_group(values: Array, groups: Array) -> Array:
    """Return ``values`` (n, d) less the mean of each row's group."""
    return values - GroupSums.of(values, groups).means(groups)


def sum_by_group(groups: Array, values: Array, weights: Array | None = None) -> tuple[Array, Array, Array]:
    """Return the sorted labels, each row's index among them, and the weighted sums (n_groups, d) of ``values``."""
    labels, codes = np.unique(groups, return_inverse=True)
    weights = np.ones(len(codes)) if weights is None else weights
    membership = scipy.sparse.csr_array((weights, (codes, np.arange(len(codes)))), (len(labels), len(codes)))
    return labels, codes, membership @ values


def join_labels(first: Array, second: Array, name: str = "labels") -> Array:
    """Return the sorted union. numpy would quietly turn numbers into text, so labels of two kinds are refused."""
    if len(first) and len(second) and isinstance(first[0], str | bytes) != isinstance(second[0], str | bytes):
        raise ValueError(
            f"The {name} mix text and numbers, such as {first.tolist()[0]!r} and {second.tolist()[0]!r}. "
            f"Give every batch {name} of one type."
        )
    return np.union1d(first, second)


def _whitener(scatter: Array, raw_squares: Array) -> Array:
    """Return W (k, rank) with ``W.T @ scatter @ W = I``, leaving out what is constant or collinear.

    ``raw_squares`` (k,) are the sums of squares before centring, against which round-off is judged.
    """
    if not len(scatter):
        return np.empty((0, 0))
    scales = np.sqrt(np.where(raw_squares > 0, raw_squares, 1))
    values, vectors = scipy.linalg.eigh(scatter / np.outer(scales, scales))
    kept = values > COLLINEAR
    return vectors[:, kept] / np.sqrt(values[kept]) / scales[:, None]


def _check_categories(count: int) -> None:
    if count > MAX_CATEGORIES:
        raise ValueError(
            f"The covariates have more than {MAX_CATEGORIES} categories. Store a measurement as numbers; "
            "for subjects, pass groups= with center_groups=True."
        )
