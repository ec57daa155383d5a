"""Computing an expensive feature map once, and each sample's core once, for all the steps of a job.

A feature map uses no response, so one map and its cores serve the search, the pass, every fold and the permutations.
Cores are found by a digest of the sample, so it does not matter by which route or in which order a sample comes.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ntsdr_scale._runtime.cache import Cache, on_this_worker, open_cache, shared_with_workers
from ntsdr_scale._runtime.cluster import active_client
from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import FeatureMap


@dataclass(frozen=True)
class CoreCache:
    """Cores in float32, by feature map and sample."""

    entries: Cache
    pilot_only: bool  # if so, the cores of other samples are not stored, since nothing will ask for them again

    def get(self, map_digest: bytes, keys: list[bytes]) -> dict[bytes, Array]:
        found = self.entries.get([map_digest + key for key in keys])
        return {key.removeprefix(map_digest): np.frombuffer(value, np.float32) for key, value in found.items()}

    def put(self, map_digest: bytes, keys: list[bytes], cores: Array) -> None:
        self.entries.put({map_digest + key: core.tobytes() for key, core in zip(keys, cores, strict=True)})


@dataclass
class Scope:
    """What one job shares. Its cache is opened on first use, so other decompositions pay nothing."""

    pilot_only: bool
    stack: ExitStack
    maps: dict[Hashable, Any] = field(default_factory=dict)  # by their settings
    cache: CoreCache | None = None

    def open(self) -> CoreCache:
        """Return the cache. Call this from the job's own thread, before any task needs it."""
        if self.cache is None:
            self.cache = CoreCache(self.stack.enter_context(open_cache()), self.pilot_only)
            if (client := active_client()) is not None:
                self.stack.enter_context(shared_with_workers(client, self.cache))
        return self.cache


_scope: ContextVar[Scope | None] = ContextVar("ntsdr_reuse", default=None)


@contextmanager
def reusing_features(feature_map: FeatureMap[Any] | None = None, *, pilot_only: bool = False) -> Iterator[Scope]:
    """Within this block, build an expensive map once for given settings, and compute each sample's core once.

    Every fit in the block must be on the same collection, or on a part of it. Blocks nest, and the outermost decides.

    Parameters
    ----------
    feature_map : FeatureMap, default=None
        A fitted model's map, if the block is going to apply it to the same samples several times.
    pilot_only : bool, default=False
        Store only the cores of the pilot. That is enough for a job with one pass.
    """
    with ExitStack() as stack:
        if (scope := _scope.get()) is None:
            scope = Scope(pilot_only, stack)
            stack.callback(_scope.reset, _scope.set(scope))
        if feature_map is not None and feature_map.expensive:
            scope.open()
        yield scope


def sample_keys(samples: Array) -> list[bytes]:
    """Return a digest of each sample."""
    keys = []
    for sample in samples:
        digest = hashlib.sha256(sample.dtype.str.encode())
        digest.update(np.ascontiguousarray(sample).data)
        keys.append(digest.digest()[:16])
    return keys


def cached_cores(
    map_digest: bytes, samples: Array, compute: Callable[[Array], Array], *, is_pilot: bool = False
) -> Array:
    """Return ``compute(samples)``, (n, core_size) in float32, calling it only for samples that are not in the cache."""
    scope = _scope.get()
    caches: list[CoreCache] = [scope.cache] if scope and scope.cache else list(on_this_worker.values())
    if not caches or not len(samples):
        return compute(samples)
    keys = sample_keys(samples)
    found: dict[bytes, Array] = {}
    for cache in caches:  # a worker may be serving several jobs
        found |= cache.get(map_digest, keys)
    if missing := {key: row for row, key in enumerate(keys) if key not in found}:
        cores = compute(samples if len(missing) == len(keys) else samples[list(missing.values())])
        found |= zip(missing, cores, strict=True)
        for cache in caches:
            if is_pilot or not cache.pilot_only:
                cache.put(map_digest, list(missing), cores)
    return np.stack([found[key] for key in keys])
