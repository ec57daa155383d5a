"""What a model responds to, as arrays: the evidence of each part of a sample, and each mode's fitted functions."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ntsdr_scale.arrays import Array, row_products, row_slices
from ntsdr_scale.estimators.base import StreamingEstimator
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.report.appearance import Appearance
from ntsdr_scale.sources.collection import Collection

if TYPE_CHECKING:
    import dask.array as da

BATCH_VALUES = 2**21
# The samples over which evidence is averaged.
MIN_BASELINE_ROWS = 24
MAX_BASELINE_ROWS = 1000
MAX_EXPENSIVE_ROWS = 100
MAX_BASELINE_VALUES = 2**22
# The terms at which a mode's functions are evaluated.
MAX_TERM_SAMPLES = 1000
MAX_TERMS = 20_000
MAX_COMPUTED_VALUES = 2**23
MAX_KEPT_VALUES = 2**21
MAX_GRID_SIDE = 64


class Evidence:
    """``explain`` or ``explain_scores`` minus its mean over ``samples``, so that zero means "as usual".

    A map sums to the distance of the score from its mean. If ``on_sample``, it has the shape of the sample's places;
    a rank-one component's evidence is spread over them by its own squared entries. Otherwise it is the feature map's
    own table, such as (n_channels, n_bands). If the model centers groups, so is the evidence centered in each group.

    ``samples`` are the ``rows`` of ``collection``.
    """

    def __init__(
        self,
        model: StreamingEstimator,
        appearance: Appearance,
        collection: Collection,
        rows: Array,
        samples: Array,
        of_scores: bool,
    ):
        self._model = model
        self._appearance = appearance
        self._collection = collection
        self._explain = model.explain_scores if of_scores and isinstance(model, Predictor) else model.explain
        self.layout = model.feature_map_.evidence_layout
        try:
            self._row_values = self._explain(samples[:1], lazy=False).size + samples[0].size // 8
            self.is_available = True
        except NotImplementedError:  # a user's decomposition need not explain itself
            self._row_values = samples[0].size
            self.is_available = False
        self.on_sample = self.is_available and self.layout.kind != "table"
        n_rows = int(np.clip(MAX_BASELINE_VALUES // self._row_values, MIN_BASELINE_ROWS, MAX_BASELINE_ROWS))
        if model.feature_map_.expensive:  # its evidence cannot be had from stored features
            n_rows = min(n_rows, MAX_EXPENSIVE_ROWS)
        self._baseline_rows = random_rows(rows, n_rows)
        self._baseline_samples = random_rows(samples, n_rows)

    def maps(self, rows: Array, samples: Array, weights: Array) -> Iterator[Array]:
        """Yield a map for each of the ``samples`` at ``rows``, for its own ``weights`` (n, n_scores) of the scores."""
        mean_parts, _ = self._baseline
        for batch, parts in self._parts(rows, samples):
            combined = np.einsum("nk...,nk->n...", parts - mean_parts, weights[batch])
            yield from self._spread(samples[batch], combined) if self.layout.kind == "components" else combined

    @cached_property
    def shares(self) -> Array:
        r"""Each place's share of the scores' variance: :math:`\sum_k cov(e_k, z_k) / \sum_k var(z_k)`."""
        _, scores = self._baseline
        maps = self.maps(self._baseline_rows, self._baseline_samples, scores)
        return np.asarray(sum(maps)) / (np.sum(scores**2) or 1)

    @cached_property
    def _baseline(self) -> tuple[Array, Array]:
        """The mean of the parts, and each sample's centered scores."""
        total = np.zeros(())
        blocks = []
        for _, parts in self._parts(self._baseline_rows, self._baseline_samples):
            total = total + parts.sum(axis=0)
            blocks.append(parts.reshape(*parts.shape[:2], -1).sum(axis=2))
        scores = np.concatenate(blocks)
        return total / len(scores), scores - scores.mean(axis=0)

    @cached_property
    def _group_centered_parts(self) -> "Array | da.Array":
        """The lazy parts of the whole collection, since a group's mean takes all of its samples."""
        return self._explain(self._collection, lazy=True)

    def _parts(self, rows: Array, samples: Array) -> Iterator[tuple[slice, Array]]:
        for batch in row_slices(len(rows), self._row_values, values=BATCH_VALUES):
            if self._model.centers_groups_ and self._collection.groups is not None:
                parts = self._group_centered_parts[rows[batch]]
            else:
                parts = self._explain(samples[batch], lazy=False)
            yield batch, np.asarray(parts, np.float64)

    def _spread(self, samples: Array, parts: Array) -> Iterator[Array]:
        feature_map = self._model.feature_map_
        vectors, _ = self._model.mode_vectors(samples)
        place_axes = self._appearance.spec.place_axes
        for row, evidence in enumerate(parts):
            squares = [feature_map.as_patterns(axis, vectors[axis][row]) ** 2 for axis in place_axes]
            *others, last = map(_normalized_rows, squares)
            yield (row_products([evidence[:, None], *others]).T @ last).reshape(self._appearance.place_shape)


def _normalized_rows(squares: Array) -> Array:
    """A component of zero strength has no place, so its evidence is spread evenly."""
    squares = np.where(squares.any(axis=1, keepdims=True), squares.astype(np.float64), 1)
    return squares / squares.sum(axis=1, keepdims=True)


def mode_patterns(model: StreamingEstimator, samples: Array, mode: int, n_functions: int) -> tuple[Array, list[str]]:
    """Return correlations (n_functions, n_entries), and for each function whether they are with "value" or "size".

    Over the samples' terms, each weighted by its strength, a function is correlated with every entry of the term's
    unit vector, and with that entry's absolute value. An even function shows in the sizes alone and an odd one in the
    values alone, so the stronger of the two is returned.
    """
    vectors, weights = _sampled_terms(model, samples, mode)
    if model.params_.get("sign") == "symmetric":
        vectors = np.concatenate([vectors, -vectors])
        weights = np.tile(weights, 2)
    values = model.mode_functions(mode, vectors)[:, :n_functions]
    vectors = model.feature_map_.as_patterns(mode, vectors)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    vectors = vectors / np.where(lengths > 0, lengths, 1)
    weights = weights / (weights.sum() or 1)
    functions = _standardized(values, weights, 1e-9 * np.abs(values).max(axis=0))
    by_value = functions.T @ _standardized(vectors, weights, 1e-5)
    by_size = functions.T @ _standardized(np.abs(vectors), weights, 1e-5)
    is_even = (by_size**2).sum(axis=1) > (by_value**2).sum(axis=1)
    return np.where(is_even[:, None], by_size, by_value), ["size" if even else "value" for even in is_even]


def extreme_terms(model: StreamingEstimator, samples: Array, mode: int, n_functions: int, count: int) -> Array:
    """Return the terms at which each function is lowest and highest: (n_functions, 2 * count, *the mode's shape)."""
    feature_map = model.feature_map_
    vectors, _ = _sampled_terms(model, samples, mode)
    order = np.argsort(model.mode_functions(mode, vectors)[:, :n_functions], axis=0).T
    ranks = np.linspace(0, 0.01 * (len(vectors) - 1), count).astype(int)  # not neighbors, which look alike
    picked = order[:, np.concatenate([ranks, -1 - ranks[::-1]])]
    return feature_map.as_patterns(mode, vectors[picked.ravel()]).reshape(*picked.shape, *feature_map.modes[mode].shape)


def values_at_coordinates(model: StreamingEstimator, mode: int, n_functions: int) -> Array:
    """Return the functions of a mode whose vectors are coordinates: (n_functions, *sides), each at most 1 in size."""
    shape = model.feature_map_.modes[mode].shape
    lines = [np.linspace(0, side - 1, min(side, MAX_GRID_SIDE) if len(shape) > 1 else side) for side in shape]
    grid = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    return _max_abs_scaled(np.moveaxis(model.mode_functions(mode, grid)[..., :n_functions], -1, 0))


def values_at_indicators(model: StreamingEstimator, mode: int, n_functions: int) -> Array:
    """Return the functions of a mode whose vectors are one-hot: (n_functions, n_entries), each at most 1 in size."""
    return _max_abs_scaled(model.mode_functions(mode, np.eye(model.feature_map_.n_entries(mode))).T[:n_functions])


def random_rows(samples: Array, count: int) -> Array:
    """Return at most ``count`` rows. Every k-th would not do, since classes often alternate."""
    if len(samples) <= count:
        return samples
    return samples[np.sort(np.random.default_rng(0).choice(len(samples), count, replace=False))]


def _max_abs_scaled(values: Array) -> Array:
    peaks = np.abs(values).max(axis=tuple(range(1, values.ndim)), keepdims=True)
    return values / np.where(peaks > 0, peaks, 1)


def _sampled_terms(model: StreamingEstimator, samples: Array, mode: int) -> tuple[Array, Array]:
    """Return a bounded number of a mode's vectors, (k, n_entries), with the strengths of their terms."""
    first, _ = model.mode_vectors(samples[:1])
    row_values = sum(each.size for each in first)
    _, n_terms, n_entries = first[mode].shape
    samples = random_rows(samples, int(np.clip(MAX_COMPUTED_VALUES // row_values, 4, MAX_TERM_SAMPLES)))
    width = max(n_entries, math.prod(model.feature_map_.modes[mode].shape))
    fraction = min(MAX_TERMS, max(1000, MAX_KEPT_VALUES // width)) / (len(samples) * n_terms)
    random = np.random.default_rng(0)
    vectors = []
    strengths = []
    for rows in row_slices(len(samples), row_values, values=BATCH_VALUES):
        modes, weights = model.mode_vectors(samples[rows])
        picked = random.random(weights.shape) < fraction
        norms = [np.linalg.norm(each[picked], axis=1) for each in modes]
        vectors.append(modes[mode][picked].astype(np.float64))
        strengths.append(np.abs(weights[picked]) * np.prod(norms, axis=0))
    return np.concatenate(vectors), np.concatenate(strengths)


def _standardized(columns: Array, weights: Array, round_off: Array | float) -> Array:
    """Return weighted columns whose inner products are correlations. One that varies by round-off becomes zero."""
    centered = (columns - weights @ columns) * np.sqrt(weights)[:, None]
    norms = np.linalg.norm(centered, axis=0)
    return centered / np.where(norms > round_off, norms, np.inf)
