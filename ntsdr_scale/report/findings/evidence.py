"""What each place of a sample adds to the model's scores, beyond what that place adds on average."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ntsdr_scale.arrays import Array, row_products, row_slices
from ntsdr_scale.estimators.base import StreamingEstimator
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.report.findings.appearance import Appearance
from ntsdr_scale.report.findings.modes import random_rows

MIN_ROWS, MAX_ROWS, MAX_VALUES = 24, 1000, 2**22  # of the samples over which evidence is averaged
BATCH_VALUES = 2**21


class Evidence:
    """``explain`` or ``explain_scores``, less its mean over ``samples``, so that zero means "as usual".

    A map has the shape of the sample's places, or (channels, bands). It sums to the distance of the score from its
    mean. Where the parts are components, each one's evidence is spread over the places by its own squared entries.
    """

    def __init__(self, model: StreamingEstimator, appearance: Appearance, samples: Array, of_scores: bool):
        self._model, self._appearance = model, appearance
        self._explain = model.explain_scores if of_scores and isinstance(model, Predictor) else model.explain
        self.by_component = model.feature_map_.evidence_axes == ("component",)
        self.by_band = "band" in model.feature_map_.evidence_axes
        first = self._parts(samples[:1])
        self.n_scores, self._size = first.shape[1], first.size + math.prod(appearance.shape) // 8
        count = int(np.clip(MAX_VALUES // self._size, MIN_ROWS, MAX_ROWS))
        self._usual_samples = random_rows(samples, count)

    def maps(self, samples: Array, weights: Array) -> Iterator[Array]:
        """Yield each sample's map for its own mix of the scores, ``weights`` (n, n_scores)."""
        for rows in self._batches(samples):
            parts = np.einsum("nk...,nk->n...", self._parts(samples[rows]) - self._usual[0], weights[rows])
            yield from self._spread(samples[rows], parts) if self.by_component else parts

    @cached_property
    def shares(self) -> Array:
        r"""Each place's share of the scores' variance: :math:`\sum_k cov(e_k, z_k) / \sum_k var(z_k)`."""
        scores = self._usual[1]
        return np.asarray(sum(self.maps(self._usual_samples, scores))) / (np.sum(scores**2) or 1)

    @cached_property
    def _usual(self) -> tuple[Array, Array]:
        """The mean parts, and each sample's centred scores."""
        total, scores = np.zeros(()), []
        for rows in self._batches(self._usual_samples):
            parts = self._parts(self._usual_samples[rows])
            total = total + parts.sum(axis=0)
            scores.append(parts.reshape(*parts.shape[:2], -1).sum(axis=2))
        joined = np.concatenate(scores)
        return total / len(joined), joined - joined.mean(axis=0)

    def _batches(self, samples: Array) -> list[slice]:
        return row_slices(len(samples), self._size, values=BATCH_VALUES)

    def _parts(self, samples: Array) -> Array:
        return np.asarray(self._explain(samples, lazy=False), np.float64)

    def _spread(self, samples: Array, parts: Array) -> Iterator[Array]:
        feature_map, (vectors, _) = self._model.feature_map_, self._model.mode_vectors(samples)
        for row, evidence in enumerate(parts):
            squares = [feature_map.as_patterns(axis, vectors[axis][row]) ** 2 for axis in self._appearance.place_axes]
            *others, last = (_summing_to_one(each) for each in squares)
            leading = row_products([evidence[:, None], *others])
            yield (leading.T @ last).reshape(self._appearance.place_shape)


def _summing_to_one(squares: Array) -> Array:
    """A component of no strength has no place, so its evidence is spread evenly."""
    squares = np.where(squares.any(axis=1, keepdims=True), squares.astype(np.float64), 1)
    return squares / squares.sum(axis=1, keepdims=True)
