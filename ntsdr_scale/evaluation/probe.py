"""The permutation test's statistic: a cross-validated ridge regression, fitted for many labellings at once."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from ntsdr_scale.arrays import Array, descending_eigh, row_slices, spread_slice
from ntsdr_scale.engine.passes import Parts, merge_results
from ntsdr_scale.engine.splits import trains_on
from ntsdr_scale.evaluation import metrics
from ntsdr_scale.evaluation.ranks import RankedClasses, RankedNumbers, RankSampler
from ntsdr_scale.features.protocol import FeatureMap, Terms
from ntsdr_scale.model.batch import Batch
from ntsdr_scale.solvers.nuisance import Adjustment, NuisanceSums
from ntsdr_scale.solvers.ridge import ETA_GRID, MAX_DEGREES_OF_FREEDOM

MAX_AXES = 384
AXES_ROWS = 768
MIN_SPARSE_CLASSES = 32  # from here on, sparse indicators are quicker than a dense product
STEP_VALUES = 2**19  # predictions that are scored at a time
MIN_PROBABILITY = 1e-3  # of an equal share: a fitted indicator can be negative


@dataclass(frozen=True, eq=False)
class Probe:
    """A feature map's leading principal axes, after a constant. Nothing in it comes from a label.

    Its batches have the labellings in ``extra["labellings"]``: (n, P) class codes, or (n, P, n_targets).
    """

    feature_map: FeatureMap[Any]
    axes: Array  # (core_size, n_axes)
    center: Array  # (n_axes,)
    n_classes: int | None
    adjustment: Adjustment | None = None
    nuisance: NuisanceSums | None = None  # of the features
    slopes: Array | None = None  # (n_covariate_columns, n_axes)

    @staticmethod
    def of(feature_map: FeatureMap[Any], terms: Terms, n_classes: int | None) -> "Probe":
        core = feature_map.core(terms.take(spread_slice(len(terms), AXES_ROWS))).astype(np.float64)
        mean = core.mean(axis=0)
        core -= mean
        dual = len(core) < core.shape[1]
        values, vectors = descending_eigh(core @ core.T if dual else core.T @ core)
        kept = int(np.clip(np.sum(values > 1e-9 * values[0]), 1, MAX_AXES))
        axes = core.T @ vectors[:, :kept] / np.sqrt(np.maximum(values[:kept], 1e-300)) if dual else vectors[:, :kept]
        axes = axes.astype(feature_map.dtype)
        return Probe(feature_map, axes, (mean @ axes).astype(axes.dtype), n_classes)

    def nuisance_sums(self, adjustment: Adjustment, batch: Batch) -> NuisanceSums:
        """Return the sums from which ``adjusted`` learns what to remove."""
        nuisance = adjustment.nuisance(len(batch), batch.groups, batch.covariates)
        weights = None if batch.weights is None else 1.0 * (batch.weights > 0)
        return NuisanceSums.of(self.features(batch)[:, 1:], np.empty((len(batch), 0)), weights, nuisance)

    def adjusted(self, adjustment: Adjustment, sums: NuisanceSums) -> "Probe":
        """Return the probe whose features are free of the groups' means and of the covariates."""
        size, by_group = len(self.center), sums.by_group
        within = sums.cross - by_group.sums[:, size:].T @ by_group.means(by_group.groups)
        scales = np.sqrt(np.maximum(np.diag(sums.cross[:, size:]), 1e-300))[:, None]
        slopes = np.linalg.pinv(within[:, size:] / scales / scales.T, 1e-10) @ (within[:, :size] / scales) / scales
        return replace(self, adjustment=adjustment, nuisance=sums, slopes=slopes)

    def features(self, batch: Batch) -> Array:
        """Return (n, 1 + n_axes)."""
        found = self.feature_map.project(self.feature_map.terms(batch.X), self.axes) - self.center
        if self.adjustment is not None and self.nuisance is not None:
            own = self.adjustment.nuisance(len(batch), batch.groups, batch.covariates)
            means, covariate_means = np.split(self.nuisance.by_group.means(own.groups), [len(self.center)], axis=1)
            covariates = -covariate_means
            covariates[:, np.searchsorted(self.nuisance.columns, own.columns)] += own.covariates
            found = (found - means - covariates @ self.slopes).astype(found.dtype)
        return np.column_stack([np.ones(len(found), found.dtype), found])

    def sums(self, purged: dict[int, Array], batch: Batch) -> Parts:
        """Return ``F^T F``, ``F^T Y`` and the squares of Y: for each fold, and for the rows purged from it."""
        batch = weighted_rows(batch)
        if not len(batch):
            return {}
        assert batch.folds is not None
        features, labellings = self.features(batch), batch.extra["labellings"]
        chosen = {("fold", fold): batch.folds == fold for fold in np.unique(batch.folds).tolist()}
        for fold in purged:
            chosen["purged", fold] = ~trains_on(purged, fold, batch.rows, batch.folds) & (batch.folds != fold)
        return {key: self._sums(features[rows], labellings[rows]) for key, rows in chosen.items() if rows.any()}

    def solve(self, parts: Parts) -> dict[int, Array]:
        """Return each fold's coefficients (1 + n_axes, P, n_columns) from the others' sums, and empty ``parts``."""
        folds = [key[1] for key in parts if isinstance(key, tuple) and key[0] == "fold"]
        names = "ff", "fy", "yy"
        totals = [sum(parts["fold", fold][name].astype(np.float64) for fold in folds) for name in names]
        fits = {}
        for fold in folds:
            left_out = [parts.pop((kind, fold)) for kind in ("fold", "purged") if (kind, fold) in parts]
            sums: list[Any] = [
                total - sum(each[name] for each in left_out) for name, total in zip(names, totals, strict=True)
            ]
            has_samples = sums[0][0, 0] > 0.5
            fits[fold] = (fit_ridges(*sums) if has_samples else np.zeros_like(sums[1])).astype(self.axes.dtype)
        return fits

    def fitted(self, fits: dict[int, Array], batch: Batch) -> Array:
        """Return the out-of-fold predictions, (n, P, n_columns)."""
        assert batch.folds is not None
        features, some = self.features(batch), next(iter(fits.values()))
        fitted = np.empty((len(batch), *some.shape[1:]), some.dtype)
        for fold in np.unique(batch.folds).tolist():
            rows = batch.folds == fold
            fitted[rows] = (features[rows] @ fits[fold].reshape(len(some), -1)).reshape(-1, *some.shape[1:])
        return fitted

    def _sums(self, features: Array, y: Array) -> dict[str, Array]:
        n, count = y.shape[:2]
        if self.n_classes is None:
            cross = features.T @ y.astype(features.dtype).reshape(n, -1)
        elif self.n_classes < MIN_SPARSE_CLASSES:
            cross = features.T @ np.eye(self.n_classes, dtype=features.dtype).take(y, axis=0).reshape(n, -1)
        else:
            entries = np.ones(y.size, features.dtype), _cells(y, self.n_classes).ravel(), np.arange(n + 1) * count
            cross = (csc_array(entries, shape=(count * self.n_classes, n)) @ features).T
        return {
            "ff": (features.T @ features).astype(np.float64),
            "fy": cross.reshape(len(cross), count, -1),
            "yy": np.sum(y**2, axis=(0, 2)) if self.n_classes is None else np.full(count, float(n)),
        }


def weighted_rows(batch: Batch) -> Batch:
    """Leave out the rows of zero weight. The probe takes all others alike, since a weight may depend on the label."""
    return batch if batch.weights is None else batch.take(np.flatnonzero(batch.weights))


def fit_ridges(ff: Array, fy: Array, yy: Array) -> Array:
    """Return what ``fit_ridge`` gives for each of many responses, each at the ridge that its own GCV chooses.

    The arguments are sums over n samples of features whose first is 1: ``ff`` (1 + D, 1 + D), ``fy`` (1 + D, P, c) and
    the squares ``yy`` (P,). With ``Sigma_FF = V diag(w) V^T`` and ``r = V^T Sigma_FY``, the error at the penalty a is
    ``tr Sigma_YY - sum_i |r_i|^2 (w_i + 2 a) / (w_i + a)^2``. The result has the shape of ``fy``, intercepts first.
    """
    n, shape = ff[0, 0], fy[1:].shape
    feature_mean, response_mean = ff[0, 1:] / n, fy[0] / n
    values, vectors = np.linalg.eigh(ff[1:, 1:] / n - np.outer(feature_mean, feature_mean))
    cross = fy[1:].reshape(len(values), -1) / n - np.outer(feature_mean, response_mean)
    rotated, variances = (vectors.T @ cross).reshape(shape), yy / n - np.sum(response_mean**2, axis=1)
    penalties = np.maximum(ETA_GRID * (values[-1] if values[-1] > 0 else 1.0), -4 * values[0])[:, None]
    freedoms = np.sum(np.maximum(values, 0) / (np.maximum(values, 0) + penalties), axis=1)
    errors = variances - (values + 2 * penalties) / (values + penalties) ** 2 @ np.sum(rotated**2, axis=2)
    criteria = np.maximum(errors, 1e-12 * variances) / np.maximum(1 - (freedoms[:, None] + 1) / n, 1e-6) ** 2
    allowed = max(1, np.count_nonzero(freedoms + 1 <= MAX_DEGREES_OF_FREEDOM * n))
    rotated /= (values[:, None] + penalties[criteria[:allowed].argmin(axis=0), 0])[..., None]
    slopes = (vectors @ rotated.reshape(len(values), -1)).reshape(shape)
    return np.concatenate([(response_mean - np.tensordot(feature_mean, slopes, 1))[None], slopes])


@dataclass(frozen=True, eq=False)
class LabellingScorer:
    """Scores the probe's predictions for each of P labellings."""

    sampler: RankSampler
    scales: Array  # of the numeric targets
    within_groups: bool

    def sums(self, rows: Array, y: Array, fitted: Array, groups: Array | None) -> Parts:
        """Return sums that merge, for ``fitted`` (n, P, n_columns) and the labellings ``y``."""
        groups = np.zeros(len(rows), int) if groups is None else groups
        steps = row_slices(len(rows), fitted[0].size, values=STEP_VALUES)
        return reduce(merge_results, (self._sums(rows[at], y[at], fitted[at], groups[at]) for at in steps))

    def _sums(self, rows: Array, y: Array, fitted: Array, groups: Array) -> Parts:
        ones = np.ones(len(rows))
        if y.ndim == 3:
            terms = metrics.regression_terms(y, fitted).sum(axis=0)
            return {"terms": terms, "ranked": [self.sampler.numbers(rows, y, fitted, groups, ones)]}
        count, n_classes = fitted.shape[1:]
        true, predicted = _cells(y, n_classes), _cells(fitted.argmax(axis=2), n_classes)
        own = np.take_along_axis(fitted.reshape(len(rows), -1), true, axis=1)
        cells = (true.ravel(), true[true == predicted], predicted.ravel())
        means = {"log_loss": -np.log(np.clip(own, MIN_PROBABILITY / n_classes, 1)).sum(axis=0, dtype=np.float64)}
        if n_classes >= metrics.MIN_CLASSES_FOR_TOP_K:
            n_above = np.einsum("npk->np", (fitted > own[..., None]).view(np.uint8), dtype=np.uint16)
            means["top5_accuracy"] = np.count_nonzero(n_above < metrics.TOP_K, axis=0)
        counts = np.array([np.bincount(each, minlength=count * n_classes) for each in cells])
        return {
            "counts": counts.reshape(3, count, n_classes),
            "means": means,
            "n": len(rows),
            "ranked": [self.sampler.classes(rows, y, fitted, fitted, groups, ones)],
        }

    def scores(self, sums: Parts) -> dict[str, Array]:
        """Return each metric, (P,)."""
        entries = np.concatenate(sums["ranked"])
        if "terms" in sums:
            varying = metrics.varying_targets(sums["terms"][0])
            ranked = RankedNumbers(entries, varying, self.within_groups, len(sums["terms"]))
            return metrics.regression_scores(sums["terms"], self.scales) | ranked.scores()
        _, count, n_classes = sums["counts"].shape
        true, right, predicted = sums["counts"].reshape(3, -1).astype(float)
        found = metrics.class_scores(np.repeat(np.arange(count), n_classes), true, right, predicted, count)
        found |= {name: total / sums["n"] for name, total in sums["means"].items()}
        return found | RankedClasses(entries, n_classes, count).scores(self.within_groups)


def _cells(classes: Array, n_classes: int) -> Array:
    """Number the pairs of a labelling and a class, for ``classes`` (n, P)."""
    return np.arange(classes.shape[1]) * n_classes + classes
