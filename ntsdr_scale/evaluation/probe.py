"""The permutation test's statistic: a cross-validated ridge regression, fitted for many responses at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array, descending_eigh, row_slices, spread_slice
from ntsdr_scale.engine.passes import Parts
from ntsdr_scale.evaluation.metrics import area_under_curve, class_scores, error_terms, number_scores
from ntsdr_scale.features.protocol import FeatureMap, Terms
from ntsdr_scale.solvers.ridge import ETA_GRID, MAX_DEGREES_OF_FREEDOM

MAX_AXES = 384
AXES_ROWS = 1024
RANKS, FINEST_MARGIN, WIDEST_MARGIN = 1024, 1e-3, 8.0  # the last on the scale arcsinh(margin / finest)


@dataclass(frozen=True, eq=False)
class Probe:
    """A feature map's leading principal axes, after a constant. Nothing in it comes from a label."""

    feature_map: FeatureMap[Any]
    axes: Array  # (core_size, n_axes)
    centre: Array  # (n_axes,)
    n_classes: int | None

    @staticmethod
    def of(feature_map: FeatureMap[Any], terms: Terms, n_classes: int | None) -> "Probe":
        core = feature_map.core(terms.take(spread_slice(len(terms), AXES_ROWS * 3 // 4))).astype(np.float64)
        mean = core.mean(axis=0)
        core -= mean
        dual = len(core) < core.shape[1]
        values, vectors = descending_eigh(core @ core.T if dual else core.T @ core)
        kept = int(np.clip(np.sum(values > 1e-9 * values[0]), 1, MAX_AXES))
        axes = core.T @ vectors[:, :kept] / np.sqrt(np.maximum(values[:kept], 1e-300)) if dual else vectors[:, :kept]
        axes = axes.astype(feature_map.dtype)
        return Probe(feature_map, axes, (mean @ axes).astype(axes.dtype), n_classes)

    def features(self, samples: Array) -> Array:
        found = self.feature_map.project(self.feature_map.terms(samples), self.axes) - self.centre
        return np.column_stack([np.ones(len(found), found.dtype), found])

    def sums(self, rows: range, samples: Array, shuffles: Array, folds: Array) -> Parts:
        """Return for each fold ``F^T F``, ``F^T Y`` and the squares of Y, with every permutation's columns in Y."""
        features, parts = self.features(samples), Parts()
        for fold in np.unique(folds).tolist():
            own, y = features[folds == fold], shuffles[folds == fold]
            if self.n_classes is None:
                columns, squares = y.astype(own.dtype), np.sum(y**2, axis=(0, 2))
            else:
                columns, squares = np.eye(self.n_classes, dtype=own.dtype)[y], np.full(y.shape[1], float(len(y)))
            parts["ff", fold] = (own.T @ own).astype(np.float64)
            parts["fy", fold] = (own.T @ columns.reshape(len(y), -1)).reshape(-1, *columns.shape[1:])
            parts["yy", fold] = squares
        return parts

    def solve(self, parts: Parts, folds: list[int]) -> dict[int, Array]:
        """Return each fold's coefficients, (1 + n_axes, n_permutations, n_columns), from the other folds' sums."""
        totals = {name: sum(parts[name, fold].astype(np.float64) for fold in folds) for name in ("ff", "fy", "yy")}
        trained = ((total - parts[name, fold] for name, total in totals.items()) for fold in folds)
        return {fold: fit_ridges(*sums).astype(self.axes.dtype) for fold, sums in zip(folds, trained, strict=True)}

    def tallies(self, fits: dict[int, Array], rows: range, samples: Array, shuffles: Array, folds: Array) -> Parts:
        """Return the sums from which each permutation's scores follow."""
        features, some = self.features(samples), next(iter(fits.values()))
        fitted = np.empty((len(rows), *some.shape[1:]), some.dtype)
        for fold in np.unique(folds).tolist():
            found = features[folds == fold] @ fits[fold].reshape(len(some), -1)
            fitted[folds == fold] = found.reshape(-1, *some.shape[1:])
        if self.n_classes is None:
            steps = row_slices(len(rows), fitted[0].size)
            return {"errors": sum(error_terms(shuffles[step], fitted[step]).sum(axis=0) for step in steps)}
        cells, shape = np.arange(fitted.shape[1]) * self.n_classes + shuffles, fitted.shape[1:]
        parts: Parts = {
            "counts": _counted(cells, shape),
            "right": _counted(cells[fitted.argmax(axis=2) == shuffles], shape),
        }
        if self.n_classes == 2:
            # A strong ridge leaves all margins close to the intercept, so the ranks are finest there
            fitted -= np.mean([each[0] for each in fits.values()], axis=0)
            scaled = np.arcsinh((fitted[..., 1] - fitted[..., 0]) / FINEST_MARGIN) / WIDEST_MARGIN
            ranks = np.clip((scaled + 1) / 2 * RANKS, 0, RANKS - 1).astype(int)
            parts["ranks"] = _counted(cells * RANKS + ranks, (*shape, RANKS))
        return parts


def tallied_scores(parts: Parts, units: Array) -> dict[str, Array]:
    """Return each metric's (n_permutations,) scores from the sum of ``Probe.tallies``."""
    if "errors" in parts:
        return number_scores(parts["errors"], units)
    areas = {"auc": area_under_curve(parts["ranks"][:, 0], parts["ranks"][:, 1])} if "ranks" in parts else {}
    return class_scores(parts["right"], parts["counts"]) | areas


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


def _counted(cells: Array, shape: tuple[int, ...]) -> Array:
    return np.bincount(cells.ravel(), minlength=int(np.prod(shape))).reshape(shape)
