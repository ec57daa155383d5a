"""Pictures in bundles, (n_bundles, *lengths, n_channels, n_lanes), in which each SIMD lane holds another picture.

numba is slow to import, so that waits until a bundle is made.
"""

import math
from collections.abc import Callable

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.patches.level import Level, turned
from ntsdr_scale.features.patches.preparation import Preparation
from ntsdr_scale.features.patches.settings import BUNDLE_BYTES

Pooler = Callable[[Array], Array]


def bundle_size(dtype: str) -> int:
    return BUNDLE_BYTES // np.dtype(dtype).itemsize


def to_bundles(preparation: Preparation, samples: Array, dtype: str) -> Array:
    """Prepare ``samples``. Zeros fill up the last bundle."""
    from ntsdr_scale.features.batched_svd.lanes import aligned_zeros
    from ntsdr_scale.features.compiled import compiler_is_off

    layout, lanes = preparation.layout, bundle_size(dtype)
    shape = math.ceil(len(samples) / lanes), *layout.lengths, layout.n_channels, lanes
    bundles = np.zeros(shape, dtype) if compiler_is_off() else aligned_zeros(shape, np.dtype(dtype))
    for row, picture in enumerate(preparation.pictures(samples, dtype)):
        bundles[row // lanes, ..., row % lanes] = picture
    return bundles


def from_bundles(bundles: Array, n: int) -> Array:
    """Return the first ``n`` pictures, (n, ...)."""
    return np.moveaxis(bundles, -1, 1).reshape(-1, *bundles.shape[1:-1])[:n]


def pooler(level: Level, turn: int = 0, threads: int = 1) -> Pooler:
    """Return ``level.pooled(turned(picture, turn))`` as a function from bundles to bundles."""
    from ntsdr_scale.features.compiled import compiler_is_off
    from ntsdr_scale.features.patches.fused import FusedLevel

    def plain(bundle: Array) -> Array:
        return np.stack([level.pooled(turned(picture, turn)) for picture in np.moveaxis(bundle, -1, 0)], axis=-1)

    if compiler_is_off():
        return lambda bundles: np.stack([plain(bundle) for bundle in bundles])
    return FusedLevel(level, turn, threads)
