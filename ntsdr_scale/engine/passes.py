"""A pass of any function over the samples and some columns beside them: streamed in order, or summed in a tree."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Generic, TypeVar
from uuid import uuid4

import numpy as np

from ntsdr_scale._runtime.allocator import release_freed_memory, reuse_freed_memory
from ntsdr_scale._runtime.progress import progress_bar
from ntsdr_scale._runtime.threads import one_blas_thread, stop_if_abandoned
from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.scheduling import Scheduler, Wave
from ntsdr_scale.features.protocol import FeatureMap
from ntsdr_scale.sources.base import Graph
from ntsdr_scale.sources.values import check_in_range, real_numbers
from ntsdr_scale.tuning.memory import Workload, choose_layout

Parts = dict[Hashable, Any]  # arrays, which add, and statistics, which merge
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Pass:
    """A function gets each batch as its rows, its checked samples, and its part of each of ``job.columns``."""

    title: str
    job: Workload
    feature_maps: list[FeatureMap[Any]]  # that the samples will go through
    memory_limit: int | None
    verbose: bool

    def total(self, function: Callable[..., Parts]) -> Parts:
        """Return the batches' results, merged key by key."""
        total = reduce(merged, self._run(function, merged, in_tree=True))
        release_freed_memory()
        return total

    def stream(self, function: Callable[..., Array]) -> Iterator[tuple[slice, Array]]:
        """Yield the rows in order, with their results."""
        start = 0
        for block in self._run(function, _stacked, in_tree=False):
            yield slice(start, start + len(block)), block
            start += len(block)

    def _run(self, function: Callable[..., T], join: Callable[[T, T], T], *, in_tree: bool) -> Iterator[T]:
        scheduler, n = Scheduler(), len(self.job.X)
        layout = choose_layout(self.job, scheduler, self.memory_limit)
        layout = replace(layout, task_rows=layout.read_rows, pieces=1)  # a task here reads its rows at once
        scheduler.limit_threads(layout.threads)
        task = _Task(function, join, self.feature_maps, layout.batch_rows, self.job.X.name)

        def waves() -> Iterator[Wave]:
            edges = [0]
            while edges[-1] < n:
                edges = layout.now(scheduler).edges(edges[-1], n)
                yield self._wave(task, edges, scheduler.is_cluster, in_tree)

        with (
            progress_bar(self.title, n, shown=self.verbose) as advance,
            closing(scheduler.run(waves(), advance)) as outputs,
        ):
            for results in outputs:
                while results:
                    yield results.pop(0)

    def _wave(self, task: "_Task[T]", edges: list[int], sent: bool, in_tree: bool) -> Wave:
        from dask.task_spec import DataNode, Task, TaskRef

        name = f"fold-{uuid4().hex}"
        graph: Graph = {name: DataNode(name, task)}
        readings = [each.blocks(edges, edges[-1] - edges[0], sent) for each in (self.job.X, *self.job.columns)]
        rows = {(name, index): count for index, count in enumerate(np.diff(edges).tolist())}
        for key, start, *blocks in zip(rows, edges, *(blocks for _, blocks in readings), strict=False):
            graph[key] = Task(key, _Task.__call__, TaskRef(name), start, *blocks)
        for reading, _ in readings:
            graph.update(reading)
        wave = Wave(graph, list(rows), rows)
        return wave.merged(task.join) if in_tree else wave


@dataclass(frozen=True, eq=False)
class _Task(Generic[T]):
    function: Callable[..., T]
    join: Callable[[T, T], T]
    feature_maps: list[FeatureMap[Any]]
    batch_rows: int
    name: str

    def __call__(self, start: int, X: Array, *columns: Array) -> T:
        with one_blas_thread():
            return reduce(self.join, (self._batch(start, at, X, columns) for at in range(0, len(X), self.batch_rows)))

    def _batch(self, start: int, first: int, X: Array, columns: tuple[Array, ...]) -> T:
        stop_if_abandoned()
        reuse_freed_memory()
        batch = slice(first, first + self.batch_rows)
        rows = range(start, start + len(X))[batch]
        samples = real_numbers(X[batch], rows, self.name)
        for feature_map in self.feature_maps:
            check_in_range(samples, rows, self.name, feature_map)
        return self.function(rows, samples, *(column[batch] for column in columns))


def merged(first: Parts, second: Parts) -> Parts:
    both = {key: (first[key], second[key]) for key in first if key in second}
    return first | second | {key: a + b if isinstance(a, np.ndarray) else a.merge(b) for key, (a, b) in both.items()}


def _stacked(first: Array, second: Array) -> Array:
    return np.concatenate([first, second])
