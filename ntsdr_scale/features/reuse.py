"""Learning an expensive feature map once, and computing each sample's values once, for all the steps of a job.

A feature map uses no response, so one map and its values serve the search, the pass, every fold and the permutations.
Values are found by a digest of the sample, so it does not matter by which route or in which order a sample comes.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ntsdr_scale._runtime.cache import Cache, on_this_worker, open_cache, shared_with_workers
from ntsdr_scale._runtime.cluster import active_client
from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import FeatureMap


class ExpensiveFunction(Protocol):
    """A function from samples (n, ...) to (n, size) values in float32."""

    @property
    def digest(self) -> bytes:
        """It tells this function from others in the cache."""

    @property
    def size(self) -> int: ...

    def __call__(self, samples: Array) -> Array: ...


@dataclass(frozen=True)
class FeatureCache:
    """Values in float32, by function and sample."""

    entries: Cache
    revisited: frozenset[bytes] | None  # the samples that are asked for again, beside the pilot's; None for all

    def keeps(self, key: bytes) -> bool:
        return self.revisited is None or key in self.revisited

    def get(self, digest: bytes, keys: list[bytes]) -> dict[bytes, Array]:
        found = self.entries.get([digest + key for key in keys])
        return {key.removeprefix(digest): np.frombuffer(value, np.float32) for key, value in found.items()}

    def put(self, digest: bytes, keys: list[bytes], values: Array) -> None:
        self.entries.put({digest + key: row.tobytes() for key, row in zip(keys, values, strict=True)})


@dataclass
class Scope:
    """What one job shares. Its cache is opened on first use, so other decompositions pay nothing."""

    pilot_only: bool
    also: Callable[[], Array] | None
    stack: ExitStack
    maps: dict[Hashable, Any] = field(default_factory=dict)  # by their settings
    cache: FeatureCache | None = None

    def open(self) -> FeatureCache:
        """Return the cache. Call this from the job's own thread, before any task needs it."""
        if self.cache is None:
            revisited = frozenset(sample_keys(self.also()) if self.also else ()) if self.pilot_only else None
            self.cache = FeatureCache(self.stack.enter_context(open_cache()), revisited)
            if (client := active_client()) is not None:
                self.stack.enter_context(shared_with_workers(client, self.cache))
        return self.cache


_scope: ContextVar[Scope | None] = ContextVar("ntsdr_reuse", default=None)


@contextmanager
def reusing_features(
    feature_map: FeatureMap[Any] | None = None, *, pilot_only: bool = False, also: Callable[[], Array] | None = None
) -> Iterator[Scope]:
    """Within this block, build an expensive map once for given settings, and compute each sample's values once.

    Every fit in the block must be on the same collection, or on a part of it. Blocks nest, and the outermost decides.

    Parameters
    ----------
    feature_map : FeatureMap, default=None
        A fitted model's map, if the block is going to apply it to the same samples several times.
    pilot_only : bool, default=False
        Store only the values of the pilot. That is enough for a job with one pass.
    also : callable, default=None
        With ``pilot_only``, it returns further samples that the job comes back to. It is called only for such a map.
    """
    with ExitStack() as stack:
        if (scope := _scope.get()) is None:
            scope = Scope(pilot_only, also, stack)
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


def cached_values(
    wanted: ExpensiveFunction, stored: ExpensiveFunction, samples: Array, *, is_pilot: bool = False
) -> Array:
    """Return ``wanted(samples)``, computing only what the cache lacks.

    The values of ``stored`` begin with those of ``wanted``. A sample that the job comes back to gets all of them, since
    another fold may want more.
    """
    scope = _scope.get()
    caches: list[FeatureCache] = [scope.cache] if scope and scope.cache else list(on_this_worker.values())
    if not caches or not len(samples):
        return wanted(samples)
    keys = sample_keys(samples)
    found: dict[bytes, Array] = {}
    for cache in caches:  # a worker may be serving several jobs
        found |= cache.get(stored.digest, keys)
    missing = {key: row for row, key in enumerate(keys) if key not in found}
    if kept := [key for key in missing if is_pilot or any(cache.keeps(key) for cache in caches)]:
        values = stored(samples[[missing.pop(key) for key in kept]])
        found |= zip(kept, values, strict=True)
        for cache in caches:
            cache.put(stored.digest, kept, values)
    if missing:
        found |= zip(missing, wanted(samples[list(missing.values())]), strict=True)
    return np.stack([found[key][: wanted.size] for key in keys])
