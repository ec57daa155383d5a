"""Learning a map of tokens from the pilot, with each image going through the network once."""

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csc_array

from ntsdr_scale._runtime.allocator import release_freed_memory
from ntsdr_scale._runtime.threads import StoppablePool, local_threads
from ntsdr_scale.arrays import Array, descending_eigh, row_slices
from ntsdr_scale.features.network.backbone import Tokens
from ntsdr_scale.features.network.feature_map import (
    NetworkMap,
    TokenBlock,
    TokenKernel,
    TokenSource,
    TokenTerms,
    unit_rows,
)
from ntsdr_scale.features.network.settings import BlockPlan, NetworkSettings
from ntsdr_scale.features.protocol import Builder, Cores, Stage
from ntsdr_scale.features.reuse import CoreCache, cached_cores, reusing_features, sample_keys
from ntsdr_scale.features.streaming import Samples, max_held_rows, subsample_rows

T = TypeVar("T")

MAX_FITTED_IMAGES = 1024  # that the principal axes come from
MAX_LANDMARK_IMAGES, HELD_TOKEN_BYTES = 192, 10**8  # whose tokens are held until the landmarks are known
POOL_PER_LANDMARK = 32
KERNEL_AXES = 128  # a token's leading principal axes: more cost time and gained nothing
ALPHA = 4.0
WHITENING_RIDGE, NYSTROM_RIDGE = 0.1, 1e-3  # as shares of the mean eigenvalue
KMEANS_ROUNDS = 4
ROUND_OFF = 1e-5  # of float32 tokens, relative to their size
WHITE_LEVELS = 1, 2**8 - 1, 2**10 - 1, 2**12 - 1, 2**14 - 1, 2**16 - 1
DARKEST = 1 / 8  # images that stay below this share of a white level are not on that scale
TASK_BATCHES = 2  # forward passes of one thread's task
MAX_THREADS = 16  # each holds a forward pass in memory


class NetworkBuilder(Builder[NetworkSettings]):
    """The network is nearly all of the cost, so there is one candidate and no search."""

    def __init__(self, settings: NetworkSettings, samples: Samples, dtype: str, seed: int):
        self._settings = settings
        self._samples = samples
        self._dtype = dtype
        self._seed = seed
        self._built: tuple[NetworkMap, Cores] | None = None

    @property
    def defaults(self) -> NetworkSettings:
        return self._settings

    def stages(self) -> Sequence[Stage[NetworkSettings]]:
        return []

    def shared_work(self, settings: NetworkSettings) -> dict[Hashable, float]:
        return {}  # the pass gets these cores from the cache, so the search is not charged for them

    def build(self, settings: NetworkSettings) -> tuple[NetworkMap, Cores]:
        if self._built is None or settings != self._settings:
            with reusing_features(pilot_only=True) as scope:
                cache, key = scope.open(), (settings, self._samples.shape[1:])
                if key not in scope.maps:
                    scope.maps[key] = self._fit(settings, cache)
                    release_freed_memory()  # the tokens lay in the heaps of threads that have ended
                feature_map = replace(scope.maps[key], dtype=self._dtype)
                compute = partial(cached_cores, feature_map.digest, compute=feature_map.compute_cores, is_pilot=True)
                blocks = self._blocks(np.arange(len(self._samples)), feature_map.source)
                cores = np.concatenate(list(_on_threads(compute, blocks)), dtype=self._dtype)
            self._settings, self._built = settings, (feature_map, Cores(cores))
        return self._built

    def _fit(self, settings: NetworkSettings, cache: CoreCache) -> NetworkMap:
        """Learn the kernels from a few images' tokens, and the principal axes from more images' pooled values.

        Those images' cores go into the cache.
        """
        shape, random = self._samples.shape[1:], np.random.default_rng(self._seed)
        rows = subsample_rows(len(self._samples), MAX_FITTED_IMAGES, self._seed)
        first = np.sort(random.permutation(rows)[: min(n_landmark_images(settings), max_held_rows(shape))])
        images = self._samples[first]
        arguments = settings.weights, settings.device, settings.size, settings.layers, shape, settings.channel_axis
        source = TokenSource(*arguments, find_value_range(images))

        pieces = [images[part] for part in row_slices(len(images), 1, values=TASK_BATCHES * source.batch_rows)]
        held = [batch for task in _on_threads(lambda piece: list(source.batches(piece)), pieces) for batch in task]
        plans = settings.blocks(has_class_token=held[0][settings.layers[0]].class_token is not None)
        terms = list(_on_threads(partial(self._fit_terms, settings, held), plans))

        def pool(batches: Iterable[dict[int, Tokens]]) -> list[list[Array]]:
            return [[each.pooled(layers) for each in terms] for layers in batches]

        digests = sample_keys(images)
        pooled = [batch for task in _on_threads(lambda layers: pool([layers]), held) for batch in task]
        del held, images, pieces
        others = self._blocks(np.setdiff1d(rows, first), source)
        for keys, batches in _on_threads(lambda block: (sample_keys(block), pool(source.batches(block))), others):
            digests += keys
            pooled += batches
        values = [np.concatenate(each) for each in zip(*pooled, strict=True)]
        del pooled

        total = sum(plan.share for plan in plans)
        jobs = [
            (each, own, plan.budget, plan.share / total) for each, own, plan in zip(terms, values, plans, strict=True)
        ]
        feature_map = NetworkMap(source, tuple(_on_threads(lambda job: fit_block(*job), jobs)), self._dtype)
        cache.put(feature_map.digest, digests, feature_map.cores_of(values))
        return feature_map

    def _fit_terms(self, settings: NetworkSettings, held: list[dict[int, Tokens]], plan: BlockPlan) -> TokenTerms:
        terms = TokenTerms(plan.layer, plan.kind, settings.grid_of(plan.kind))
        if plan.kind != "kernel":
            return terms
        random = np.random.default_rng([self._seed, plan.layer])
        per_batch = math.ceil(POOL_PER_LANDMARK * settings.n_landmarks / len(held))
        grids = (layers[plan.layer].grid for layers in held)
        tokens = (grid.reshape(-1, grid.shape[-1]) for grid in grids)
        pool = np.concatenate([each[random.permutation(len(each))[:per_batch]] for each in tokens])
        return replace(terms, kernel=fit_token_kernel(random.permutation(pool), settings.n_landmarks))

    def _blocks(self, rows: Array, source: TokenSource) -> Iterator[Array]:
        """Read the pilot's samples at these sorted rows, and yield them in pieces for the threads."""
        shape = self._samples.shape[1:]
        for part in row_slices(len(rows), 1, values=max(1, max_held_rows(shape) // 4)):
            block = self._samples[rows[part]]
            yield from (block[piece] for piece in row_slices(len(block), 1, values=TASK_BATCHES * source.batch_rows))


def n_landmark_images(settings: NetworkSettings) -> int:
    """Return how many images' tokens can be held at once."""
    return int(np.clip(HELD_TOKEN_BYTES // (4 * settings.token_values), 2, MAX_LANDMARK_IMAGES))


def find_value_range(images: Array) -> tuple[float, float]:
    """Return the values that stand for black and white.

    Those are 0 and the usual white level that fits: 1, or that of 8 to 16 bits. For other scales, such as Hounsfield
    units or standardized values, they are the ends of the values that occur. Only values count, and not the dtype.
    """
    flat = images.reshape(-1)
    values = flat[np.random.default_rng(0).integers(len(flat), size=2**18)].astype(np.float64)
    low, high = np.quantile(values, [1e-4, 1 - 1e-4], method="nearest").tolist()
    if high == low:
        low, high = float(flat.min()), float(flat.max())
    for white in WHITE_LEVELS:
        if low >= 0 and DARKEST * white < high <= white:
            return 0.0, float(white)
    return (low, high) if high > low else (low, low + (abs(low) or 1.0))


def fit_token_kernel(pool: Array, n_landmarks: int) -> TokenKernel:
    r"""Fit the kernel on ``pool`` (n_tokens, width), which is in random order.

    The whitener is :math:`(C + 0.1 \bar w I)^{-1/4}` on the leading axes of the tokens' covariance C, whose mean
    eigenvalue is :math:`\bar w`. The landmarks come from spherical k-means.
    """
    mean = pool.mean(axis=0, dtype=np.float64).astype(np.float32)
    centered = pool - mean
    variances, axes = descending_eigh((centered.T @ centered).astype(np.float64) / len(pool))
    floor = WHITENING_RIDGE * variances.mean() + (ROUND_OFF * float(np.abs(pool).max())) ** 2 or 1.0
    whitener = (axes * (np.maximum(variances, 0) + floor) ** -0.25)[:, :KERNEL_AXES].astype(np.float32, order="C")
    directions = unit_rows(centered @ whitener)
    landmarks, columns = directions[:n_landmarks], np.arange(len(pool) + 1)
    for _ in range(KMEANS_ROUNDS):
        nearest = (directions @ landmarks.T).argmax(axis=1)
        members = csc_array((np.ones(len(pool), np.float32), nearest, columns), shape=(len(landmarks), len(pool)))
        landmarks = unit_rows(members @ directions + np.float32(1e-3) * landmarks)  # an empty cluster stays in place
    return TokenKernel(mean, whitener, landmarks, ALPHA)


def fit_block(terms: TokenTerms, pooled: Array, budget: int, share: float) -> TokenBlock:
    """Keep the leading principal axes of ``pooled`` (n, n_cells, n_values), scaled to a total variance of ``share``.

    Kernel values first become Nystrom features, by the inverse root of the landmarks' kernel matrix.
    """
    n, _, n_values = pooled.shape
    cell_means = pooled.mean(axis=0, dtype=np.float64)
    centered = (pooled - cell_means).reshape(-1, n_values)
    if (kernel := terms.kernel) is not None:
        landmarks = kernel.landmarks.astype(np.float64)
        values, vectors = descending_eigh(np.exp(kernel.alpha * (landmarks @ landmarks.T - 1)))
        nystrom = vectors / np.sqrt(np.maximum(values, 0) + NYSTROM_RIDGE * values.mean())
        centered = centered @ nystrom
    variances, principal = descending_eigh(centered.T @ centered / n)
    axes = principal[:, :budget] if kernel is None else nystrom @ principal[:, :budget]
    variance = float(variances[:budget].sum())
    varies = variance > ROUND_OFF**2 * float(np.vdot(cell_means, cell_means))
    gain = math.sqrt(share / variance) if varies else 0.0
    mean = cell_means.mean(axis=0).astype(np.float32)
    return TokenBlock(terms, mean, (gain * axes).astype(np.float32, order="C"), budget)


def _on_threads(function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """Yield the results in order. Items are drawn only a little ahead, so that reading overlaps the network."""
    threads = min(local_threads(), MAX_THREADS)
    with StoppablePool(threads) as pool:
        waiting: deque[Future[T]] = deque()
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
