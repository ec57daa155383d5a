"""The fit's one pass: map blocks of rows to statistics, and merge those in a tree."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from uuid import uuid4

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.collection import Collection
from ntsdr_scale.engine.plan import Layout
from ntsdr_scale.engine.scheduling import Scheduler, Wave
from ntsdr_scale.engine.threads import one_blas_thread
from ntsdr_scale.engine.values import check_in_range, real_numbers, responses, sample_weights
from ntsdr_scale.model.recipe import Recipe
from ntsdr_scale.model.statistics import Statistics
from ntsdr_scale.progress import progress_bar

CHECKPOINT_SECONDS = 1.5  # of one wave; a cluster has two under way


@dataclass(frozen=True, eq=False)
class Summariser:
    """All that a task needs. The graph holds it once."""

    recipe: Recipe
    classes: Array | None
    batch_rows: int
    rows_before: int  # seen by earlier calls of partial_fit
    name: str

    def __call__(self, start: int, X: Array, y: Array, weights: Array | None = None) -> Statistics:
        total = None
        with one_blas_thread():
            for first in range(0, len(X), self.batch_rows):
                batch = slice(first, first + self.batch_rows)
                rows = range(start, start + len(X))[batch]
                samples = real_numbers(X[batch], rows, self.name)
                check_in_range(samples, rows, self.name, self.recipe.feature_map)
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
    tasks_per_thread = layout.tasks_per_thread if save is None else 1

    def waves() -> Iterator[Wave]:
        start = done
        while start < len(data):
            edges = layout.edges(start, len(data), tasks_per_thread)
            yield _wave(data, summariser, edges)
            start = edges[-1]

    with progress_bar("Fitting", len(data), shown=verbose, done=done) as advance:
        started = time.monotonic()
        for (part,) in scheduler.run(waves(), advance):
            total = part if total is None else total.merge(part)
            del part
            if save is not None:
                save(total)
                rate = (total.n_rows - done) / (time.monotonic() - started)
                affordable = int(rate * CHECKPOINT_SECONDS / layout.task_rows / layout.threads)
                tasks_per_thread = max(1, min(affordable, layout.tasks_per_thread))
    assert total is not None
    return total


def _wave(data: Collection, summariser: Summariser, edges: list[int]) -> Wave:
    token = uuid4().hex
    model = f"model-{token}"
    graph: dict = {model: DataNode(model, summariser)}
    columns = []
    for source in (data.X, data.y, data.weights):
        if source is not None:
            reading, blocks = source.blocks(edges)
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
