"""The fit's one pass: map blocks of rows to statistics, and merge those in a tree."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import reduce
from uuid import uuid4

import numpy as np

from ntsdr_scale._runtime.allocator import reuse_freed_memory
from ntsdr_scale._runtime.progress import progress_bar
from ntsdr_scale._runtime.threads import one_blas_thread, stop_if_abandoned
from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.applying import RangeWatch
from ntsdr_scale.engine.scheduling import Scheduler, Wave
from ntsdr_scale.model.statistics import Recipe, Statistics
from ntsdr_scale.sources.base import Graph, Span
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.values import check_in_range, real_numbers, responses, sample_weights
from ntsdr_scale.tuning.memory import TaskLayout

CHECKPOINT_SECONDS = 3.0  # of work under way, which a kill would lose
MERGED_ON_A_CLUSTER = 4  # statistics in one task: more would spare the scheduler little, and fill a worker's memory


@dataclass(frozen=True, eq=False)
class Summariser:
    """All that a task needs. The graph holds it once."""

    recipe: Recipe
    classes: Array | None
    batch_rows: int
    read_rows: int  # a multiple of batch_rows
    rows_before: int  # seen by earlier calls of partial_fit
    watch: RangeWatch

    def __call__(self, start: int, X: Array | Span, y: Array, weights: Array | None = None) -> Statistics:
        with one_blas_thread():
            return reduce(Statistics.merge, self._batches(start, X, y, weights))

    def _batches(self, start: int, X: Array | Span, y: Array, weights: Array | None) -> Iterator[Statistics]:
        for first in range(0, len(y), self.batch_rows):
            stop_if_abandoned()
            reuse_freed_memory()
            if not (offset := first % self.read_rows):
                piece = samples = np.empty(0)  # frees the last piece before the next is read
                piece = X[first : first + self.read_rows]
            batch = slice(first, first + self.batch_rows)
            rows = range(start, start + len(y))[batch]
            samples = real_numbers(piece[offset : offset + self.batch_rows], rows, self.watch.name)
            counts = None if weights is None else sample_weights(weights[batch], rows, "sample_weight")
            if counts is not None and not counts.all():  # a row without weight may hold any fill value
                samples = samples.copy()
                samples[counts == 0] = 0
            check_in_range(samples, rows, self.watch.name, self.recipe.feature_map)
            self.watch.check(samples, rows)
            yield self.recipe.summarise(
                samples,
                responses(y[batch], rows, "y", self.classes is not None),
                counts,
                self.rows_before + np.arange(rows.start, rows.stop),
                self.classes,
            )


def sum_collection(
    data: Collection,
    summariser: Summariser,
    layout: TaskLayout,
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
    from dask.task_spec import DataNode, Task, TaskRef

    token, counts = uuid4().hex, np.diff(edges).tolist()
    model = f"model-{token}"
    graph: Graph = {model: DataNode(model, summariser)}
    columns = []
    for source in (data.X, *data.summed_columns):
        long = source is data.X and max(counts) > summariser.read_rows
        reading, blocks = source.spans(edges) if long else source.blocks(edges, edges[-1] - edges[0], sent)
        graph.update(reading)
        columns.append(blocks)
    rows = {(f"summarise-{token}", index): count for index, count in enumerate(counts)}
    for key, start, *blocks in zip(rows, edges, *columns, strict=False):
        graph[key] = Task(key, Summariser.__call__, TaskRef(model), start, *blocks)
    return Wave(graph, list(rows), rows).merged(Statistics.merge, MERGED_ON_A_CLUSTER if sent else 2)
