"""Pilots of large collections. Samples that are too large to hold are read on demand, and only their terms kept."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.features.protocol import Builder, Decomposition, FeatureMap, Settings, Shape, Stage, Terms

MAX_HELD_VALUES = 2**25  # of the samples that are in memory together
MIN_HELD_ROWS = 16
BLOCK_VALUES = 2**23  # read at once
GROWTH_SAMPLES = 25_000  # the core may grow as the root of the number of samples over this


class StreamedSamples:
    """Some rows of a collection, which are read whenever they are indexed.

    Parameters
    ----------
    read : callable
        Returns the checked samples for sorted row numbers.
    rows : ndarray of shape (n,)
        Sorted row numbers.
    sample_shape : tuple of int
    min_block_rows : int, default=1
        A slice is read with the rows that follow it, so that consecutive slices decode each chunk about once.
    """

    def __init__(self, read: Callable[[Array], Array], rows: Array, sample_shape: Shape, min_block_rows: int = 1):
        self.read = read
        self.rows = rows
        self.shape = (len(rows), *sample_shape)
        self.block_rows = max(min_block_rows, BLOCK_VALUES // math.prod(sample_shape))
        self._start = 0
        self._block = np.empty((0, *sample_shape))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int | slice | Array) -> Array:
        if isinstance(index, int):
            return self[np.array([index])][0]
        if not isinstance(index, slice) or index.step not in (None, 1):
            rows, order = np.unique(self.rows[index], return_inverse=True)
            samples = self._read(rows)
            return samples if np.array_equal(order, np.arange(len(rows))) else samples[order]
        start, stop, _ = index.indices(len(self))
        if start < self._start or stop > self._start + len(self._block):
            self._block = self._block[:0].copy()  # free the last block first
            self._start = start
            self._block = self._read(self.rows[start : max(stop, start + self.block_rows)])
        samples = self._block[start - self._start : stop - self._start]
        if stop == len(self):
            self._block = self._block[:0].copy()
        return samples

    def reshape(self, _: int, *sample_shape: int) -> "StreamedSamples":
        """Return the same rows, with each sample in another shape."""
        return StreamedSamples(self.read, self.rows, sample_shape, self.block_rows)

    def take(self, index: Array) -> "StreamedSamples":
        """Return the samples at these sorted positions, without reading them."""
        return StreamedSamples(self.read, self.rows[index], self.shape[1:], self.block_rows)

    def _read(self, rows: Array) -> Array:
        return self.read(rows).reshape(len(rows), *self.shape[1:])


Samples: TypeAlias = Array | StreamedSamples


def max_held_rows(sample_shape: Shape) -> int:
    """Return how many samples of this shape a pilot may hold in memory."""
    return max(MIN_HELD_ROWS, MAX_HELD_VALUES // math.prod(sample_shape))


def core_growth(n: int) -> list[int]:
    """Return the factors by which a search on ``n`` samples may enlarge the default core."""
    return [factor for factor in (2, 4) if n >= GROWTH_SAMPLES * factor**2]


def subsample_rows(n: int, size: int, seed: int) -> Array:
    """Return at most ``size`` sorted rows of ``n``. They are random, since every k-th row may be of one class."""
    return np.sort(np.random.default_rng(seed).permutation(n)[:size])


def stream_terms(feature_map: FeatureMap[Any], samples: Samples) -> Terms:
    """Return ``feature_map.terms(samples)``, reading streamed samples a block at a time."""
    if not isinstance(samples, StreamedSamples):
        return feature_map.terms(samples)
    parts = [feature_map.terms(samples[rows]) for rows in row_slices(len(samples), 1, values=samples.block_rows)]
    return type(parts[0]).join(parts)


def make_builder(decomposition: Decomposition[Any], samples: Samples, dtype: str, seed: int) -> Builder[Any]:
    """Return a decomposition's builder for a pilot, whether that is held or streamed."""
    if isinstance(samples, StreamedSamples) and not decomposition.streams_pilot:
        return SubsampleBuilder(decomposition, samples, dtype, seed)
    return decomposition.builder(samples, dtype, seed)  # type: ignore[arg-type]


class SubsampleBuilder(Builder[Settings]):
    """Learns each map from as many rows as can be held, and streams the other rows through it."""

    def __init__(self, decomposition: Decomposition[Any], samples: StreamedSamples, dtype: str, seed: int):
        held = subsample_rows(len(samples), max_held_rows(samples.shape[1:]), seed)
        others = np.setdiff1d(np.arange(len(samples)), held)
        self._builder = decomposition.builder(samples[held], dtype, seed)
        self._others = samples.take(others)
        self._order = np.argsort(np.concatenate([held, others]))
        self._last: tuple[Settings, FeatureMap[Any], Terms] | None = None
        self.shown = self._builder.shown  # type: ignore[misc]

    @property
    def defaults(self) -> Settings:
        return self._builder.defaults

    def initial_candidates(self) -> Sequence[Settings]:
        return self._builder.initial_candidates()

    def stages(self) -> Sequence[Stage[Settings]]:
        return self._builder.stages()

    def cheaper(self, settings: Settings) -> Settings | None:
        return self._builder.cheaper(settings)

    def proxy_settings(self, settings: Settings) -> Settings:
        return self._builder.proxy_settings(settings)

    def shared_work(self, settings: Settings) -> dict[Hashable, float]:
        streaming = len(self._others) * settings.cost(self._others.shape[1:]).decomposing_work
        return self._builder.shared_work(settings) | {("streaming", settings): streaming}

    def build(self, settings: Settings) -> tuple[FeatureMap[Any], Terms]:
        if self._last is None or self._last[0] != settings:
            self._last = None
            feature_map, terms = self._builder.build(settings)
            if len(self._others):
                terms = type(terms).join([terms, stream_terms(feature_map, self._others)]).take(self._order)
            self._last = settings, feature_map, terms
        return self._last[1:]
