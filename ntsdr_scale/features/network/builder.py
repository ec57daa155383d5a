"""Learning a map of tokens from the pilot, with each image going through the network once."""

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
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
    TokenPooling,
    TokenSource,
    TokenTerms,
    unit_rows,
)
from ntsdr_scale.features.network.settings import BlockPlan, NetworkSettings
from ntsdr_scale.features.protocol import Builder, Cores, Stage
from ntsdr_scale.features.reuse import FeatureCache, cached_values, reusing_features, sample_keys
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
MAX_THREADS = 16  # each holds a forward pass in memory


class NetworkBuilder(Builder[NetworkSettings]):
    """Builds the maps of ``candidates``: the default settings, and then the same with ever fewer layers.

    The pilot goes through all the layers once. Any other change of the settings would run the network again.
    """

    def __init__(self, candidates: tuple[NetworkSettings, ...], samples: Samples, dtype: str, seed: int):
        self._candidates = candidates
        self._samples = samples
        self._dtype = dtype
        self._seed = seed
        self._latest: dict[NetworkSettings, tuple[NetworkMap, Cores]] = {}

    @property
    def defaults(self) -> NetworkSettings:
        return self._candidates[0]

    def stages(self) -> Sequence[Stage[NetworkSettings]]:
        return []

    def cheaper(self, settings: NetworkSettings) -> NetworkSettings | None:
        return dict(pairwise(self._candidates)).get(settings)

    def shared_work(self, settings: NetworkSettings) -> dict[Hashable, float]:
        return {}  # the pass finds the pilot in the cache, so the search is not charged for it

    def build(self, settings: NetworkSettings) -> tuple[NetworkMap, Cores]:
        if settings not in self._latest:
            self._latest.clear()
            with reusing_features(pilot_only=True) as scope:
                cache = scope.open()
                key = self._candidates, self._samples.shape[1:]
                if key not in scope.maps:
                    scope.maps[key] = self._fit_maps(*self._pool_pilot(cache))
                    release_freed_memory()  # the tokens lay in the heaps of threads that have ended
                feature_map = replace(scope.maps[key][settings], dtype=self._dtype)
                blocks = self._blocks(np.arange(len(self._samples)), feature_map.source)
                cores = Cores.join(list(_on_threads(partial(feature_map.terms, is_pilot=True), blocks)))
            self._latest[settings] = feature_map, cores
        return self._latest[settings]

    def _pool_pilot(self, cache: FeatureCache) -> tuple[TokenPooling, Array]:
        """Learn the kernels from a few images' tokens. Return the pooled values of more images, and cache them."""
        settings = self.defaults
        shape = self._samples.shape[1:]
        rows = subsample_rows(len(self._samples), MAX_FITTED_IMAGES, self._seed)
        n_held = min(n_landmark_images(settings), max_held_rows(shape))
        first = np.sort(np.random.default_rng(self._seed).permutation(rows)[:n_held])
        images = self._samples[first]
        arguments = settings.weights, settings.device, settings.size, settings.layers, shape, settings.channel_axis
        source = TokenSource(*arguments, find_value_range(images))

        pieces = [images[part] for part in row_slices(len(images), 1, values=source.batch_rows)]
        held = [batch for task in _on_threads(lambda piece: list(source.batches(piece)), pieces) for batch in task]
        plans = settings.blocks(has_class_token=held[0][settings.layers[0]].class_token is not None)
        terms = tuple(_on_threads(partial(self._fit_terms, settings, held), plans))
        pooling = TokenPooling(source, terms, tuple(each.pooled(held[0]).shape[-1] for each in terms))
        values = np.concatenate(list(_on_threads(pooling.of_tokens, held)))
        cache.put(pooling.digest, sample_keys(images), values)
        del held, images, pieces

        others = self._blocks(np.setdiff1d(rows, first), source)
        pooled = _on_threads(partial(cached_values, pooling, pooling, is_pilot=True), others)
        return pooling, np.concatenate([values, *pooled])

    def _fit_maps(self, pooling: TokenPooling, values: Array) -> dict[NetworkSettings, NetworkMap]:
        """Return each candidate's map. They share the principal axes, and differ in how many they keep of each term."""
        pairs = zip(pooling.terms, pooling.split(values), strict=True)
        axes = list(_on_threads(lambda pair: PrincipalAxes.fit(*pair), pairs))
        maps = {}
        for settings in self._candidates:
            plans = settings.blocks(has_class_token=pooling.terms[0].kind == "class")
            total = sum(plan.share for plan in plans)
            blocks = (each.block(plan.budget, plan.share / total) for plan, each in zip(plans, axes, strict=False))
            source = replace(pooling.source, layers=settings.layers)
            maps[settings] = NetworkMap(source, tuple(blocks), self._dtype, pooling)
        return maps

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
            yield from (block[piece] for piece in row_slices(len(block), 1, values=source.batch_rows))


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


@dataclass(frozen=True, eq=False)
class PrincipalAxes:
    """The principal axes of one kind of term's pooled values."""

    terms: TokenTerms
    mean: Array  # (n_values,)
    axes: Array  # (n_values, n_values)
    variances: Array  # (n_values,), descending
    round_off: float  # a total variance below this is none

    @staticmethod
    def fit(terms: TokenTerms, pooled: Array) -> "PrincipalAxes":
        """Fit them on ``pooled`` (n, n_cells, n_values).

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
        axes = principal if kernel is None else nystrom @ principal
        round_off = ROUND_OFF**2 * float(np.vdot(cell_means, cell_means))
        return PrincipalAxes(terms, cell_means.mean(axis=0).astype(np.float32), axes, variances, round_off)

    def block(self, budget: int, share: float) -> TokenBlock:
        """Keep the ``budget`` leading axes, scaled to a total variance of ``share``."""
        variance = float(self.variances[:budget].sum())
        gain = math.sqrt(share / variance) if variance > self.round_off else 0.0
        return TokenBlock(self.terms, self.mean, (gain * self.axes[:, :budget]).astype(np.float32, order="C"), budget)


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
