"""The fit's one pass: map blocks of rows to statistics, and merge those in a tree."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from uuid import uuid4

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.allocator import reuse_freed_memory
from ntsdr_scale.engine.scheduling import Scheduler, Wave
from ntsdr_scale.engine.stopping import stop_if_abandoned
from ntsdr_scale.engine.watching import RangeWatch
from ntsdr_scale.model.recipe import Recipe
from ntsdr_scale.model.statistics import Statistics
from ntsdr_scale.planning.layout import Layout
from ntsdr_scale.progress import progress_bar
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.values import check_in_range, real_numbers, responses, sample_weights
from ntsdr_scale.threads import one_blas_thread

CHECKPOINT_SECONDS = 3.0  # of work under way, which a kill would lose


@dataclass(frozen=True, eq=False)
class Summariser:
    """All that a task needs. The graph holds it once."""

    recipe: Recipe
    classes: Array | None
    batch_rows: int
    rows_before: int  # seen by earlier calls of partial_fit
    watch: RangeWatch

    def __call__(self, start: int, X: Array, y: Array, weights: Array | None = None) -> Statistics:
        total = None
        with one_blas_thread():
            for first in range(0, len(X), self.batch_rows):
                stop_if_abandoned()
                reuse_freed_memory()
                batch = slice(first, first + self.batch_rows)
                rows = range(start, start + len(X))[batch]
                samples = real_numbers(X[batch], rows, self.watch.name)
                check_in_range(samples, rows, self.watch.name, self.recipe.feature_map)
                self.watch.check(samples, rows)
                part = self.recipe.summarise(
                    samples,
                    responses(y[batch], rows, "y", self.classes is not None),
                    None if weights is None else sample_weights(weights[batch], rows, "sample_weight"),
                    self.rows_before + np.arange(rows.start, rows.stop),
                    self.classes,
                )
                total = part if total is None else total.merge(part)
        assert total is not None
        return total


def sum_collection(
    data: Collection,
    summariser: Summariser,
    layout: Layout,
    scheduler: Scheduler,
    *,
    verbose: bool,
    total: Statistics | None = None,
    save: Callable[[Statistics], None] | None = None,
) -> Statistics:
    """Return the statistics of all the rows. ``total`` covers the first rows, and ``save`` gets it as it grows."""
    done = 0 if total is None else total.n_rows
    n, pace = len(data), _Pace(done, CHECKPOINT_SECONDS / (1 if scheduler.client is None else 2))

    def waves() -> Iterator[Wave]:
        start = done
        while start < n:
            present, stop = layout.now(scheduler), n
            if save is not None:
                # A wave much shorter than a chunk would spend its time decoding the chunk again.
                rows, step = max(pace.rows, data.X.chunk_rows), present.batch_rows * present.threads
                stop = min(n, start + max(1, rows // step) * step)
            edges = present.edges(start, stop)
            yield _wave(data, summariser, edges, scheduler.client is not None)
            start = edges[-1]

    with (
        progress_bar("Fitting", n, shown=verbose, done=done) as advance,
        closing(scheduler.run(waves(), advance)) as outputs,
    ):
        for wave_outputs in outputs:
            total = wave_outputs.pop() if total is None else total.merge(wave_outputs.pop())
            if save is not None:
                save(total)
                pace.note(total.n_rows)
    assert total is not None
    return total


class _Pace:
    """How many ``rows`` take so many seconds, going by the last few waves."""

    def __init__(self, done: int, seconds: float):
        self.rows, self._seconds = 0, seconds
        self._marks = deque([(time.monotonic(), done)], maxlen=4)

    def note(self, done: int) -> None:
        now, (then, before) = time.monotonic(), self._marks[0]
        self.rows = int(self._seconds * (done - before) / max(now - then, 1e-3))
        self._marks.append((now, done))


def _wave(data: Collection, summariser: Summariser, edges: list[int], sent: bool) -> Wave:
    token = uuid4().hex
    model = f"model-{token}"
    graph: dict = {model: DataNode(model, summariser)}
    columns = []
    for source in (data.X, data.y, data.weights):
        if source is not None:
            reading, blocks = source.blocks(edges, edges[-1] - edges[0], sent)
            graph.update(reading)
            columns.append(blocks)
    rows = {(f"summarise-{token}", index): count for index, count in enumerate(np.diff(edges).tolist())}
    for key, start, *blocks in zip(rows, edges, *columns, strict=False):
        graph[key] = Task(key, Summariser.__call__, TaskRef(model), start, *blocks)
    keys: list = list(rows)
    while len(keys) > 1:
        pairs, keys = list(zip(keys[::2], keys[1::2], strict=False)), keys[len(keys) // 2 * 2 :]
        merged = [(f"merge-{token}", len(graph) + index) for index in range(len(pairs))]
        graph.update(
            {key: Task(key, Statistics.merge, *map(TaskRef, pair)) for key, pair in zip(merged, pairs, strict=True)}
        )
        keys = merged + keys
    return Wave(graph, keys, rows)
