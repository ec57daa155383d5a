"""The one pass over a collection: a function of each ``Batch``, whose results are merged or returned row by row.

A pass owns the graph, the memory layout, the checks of the values, progress and the pacing of checkpoints. Fits,
transforms, folds and permutations are short functions on it.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from contextlib import closing
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Generic, TypeVar
from uuid import uuid4

import numpy as np

from ntsdr_scale._runtime.allocator import release_freed_memory, reuse_freed_memory
from ntsdr_scale._runtime.cluster import active_client, release, require_same_release, running_task
from ntsdr_scale._runtime.progress import progress_bar
from ntsdr_scale._runtime.threads import one_blas_thread, stop_if_abandoned
from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.scheduling import Scheduler, Wave
from ntsdr_scale.features.protocol import FeatureMap
from ntsdr_scale.model.batch import Batch
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.model.metadata import ValueRange
from ntsdr_scale.sources.base import Graph, Source
from ntsdr_scale.sources.collection import COVARIATE_PREFIX, Collection
from ntsdr_scale.sources.values import (
    RangeCheck,
    check_in_range,
    class_labels,
    covariate_values,
    real_numbers,
    responses,
    sample_weights,
)
from ntsdr_scale.storage.locations import StorageOptions, StrPath
from ntsdr_scale.storage.output import ArrayWriter, staged_array
from ntsdr_scale.tuning.memory import SMALL_CHUNK_BYTES, TaskLayout, Workload, choose_layout

if TYPE_CHECKING:
    import dask.array as da

CHECKPOINT_SECONDS = 3.0  # of work under way, which a kill would lose
CLUSTER_MERGE_WIDTH = 4  # results in one merge: more would spare the scheduler little, and fill a worker's memory
MAX_CHAINED_THREADS = 8  # up to here, merging one result at a time keeps up with the threads
DIRECT_VALUES = 2**19  # fewer values than this, in memory, are not worth a graph
PREDICTORS_VERSION = 1

T = TypeVar("T")
Parts = dict[Hashable, Any]  # arrays, which add, and statistics, which merge


def merge_results(first: Any, second: Any) -> Any:
    """Add arrays and numbers, merge dicts key by key, and call ``merge`` on anything else."""
    if isinstance(first, dict):
        return first | second | {key: merge_results(first[key], second[key]) for key in first if key in second}
    return first.merge(second) if hasattr(first, "merge") else first + second


def concatenate(parts: list[Any]) -> Any:
    """Join the results of consecutive batches: arrays along their rows, and text or bytes end to end."""
    if len(parts) == 1:
        return parts[0]
    return parts[0][:0].join(parts) if isinstance(parts[0], str | bytes) else np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class Pass:
    """One read of some samples, on the active ``distributed.Client`` or else on threads.

    A function of a pass may run more than once for a batch, and in another process, so it must have no side effects.
    It is sent to each worker once.

    Parameters
    ----------
    title : str
        Names the pass in progress bars and on dask's dashboard.
    job : Workload
        The samples, the columns to read beside them, and the sizes that decide the layout. The columns "y",
        "weights", "groups", "folds" and "covariates/NAME" become those fields of a batch, and any other goes
        unchecked into ``Batch.extra``.
    feature_maps : sequence of FeatureMap
        Those that the samples will go through. Values that would overflow them are refused.
    memory_limit : int, default=None
        Bytes for each process.
    verbose : bool, default=False
        Whether to show progress.
    classes : bool, default=True
        Whether "y" holds labels. If not, a batch has it as float64 of shape (n, n_targets).
    value_range : ValueRange, default=None
        That of the training samples. Samples far outside it get one warning.
    scheduler : Scheduler, default=None
        Where to run. By default, wherever dask would at that moment.
    """

    title: str
    job: Workload
    feature_maps: Sequence[FeatureMap[Any]]
    memory_limit: int | None = None
    verbose: bool = False
    classes: bool = True
    value_range: ValueRange | None = None
    scheduler: Scheduler | None = None

    @staticmethod
    def of_model(
        model: Model,
        data: Collection,
        columns: Sequence[str] = (),
        memory_limit: int | None = None,
        verbose: bool = False,
        title: str = "Applying",
    ) -> "Pass":
        """Return the pass of a solved model over new samples, with the named ``columns``, such as "groups"."""
        feature_map = model.solution.readout.feature_map
        job = Workload(data.X, model.cost, feature_map.dtype, columns=data.columns(*columns))
        classes = model.recipe.response_map is None
        return Pass(title, job, [feature_map], memory_limit, verbose, classes, model.metadata.value_range)

    def reduce(
        self,
        function: Callable[[Batch], T],
        merge: Callable[[T, T], T] = merge_results,
        *,
        start: int = 0,
        initial: T | None = None,
        save: Callable[[T], None] | None = None,
    ) -> T:
        """Merge the results of all batches, in the order of the rows.

        Parameters
        ----------
        function : callable
            Takes a ``Batch``. The size of its result is ``job.sums.bytes``.
        merge : callable, default=merge_results
            Takes two results, and returns a new one. It must be associative.
        start : int, default=0
            The first row to read.
        initial : object, default=None
            The result of the rows before ``start``.
        save : callable, default=None
            Gets the result of the rows so far, every few seconds and at the end.
        """
        scheduler, layout = self._begin()
        task = self._task(function, partial(_merge_all, merge), layout)
        pace = None if save is None else _CheckpointPace(start, scheduler.is_cluster)
        ends: deque[int] = deque()

        def waves() -> Iterator[Wave]:
            for edges, current_layout in self._cut(scheduler, layout, start, pace):
                ends.append(edges[-1])
                wave = self._wave(task, edges, current_layout, scheduler.is_cluster)
                if scheduler.is_cluster:
                    yield wave.merged(merge, CLUSTER_MERGE_WIDTH)
                else:
                    yield wave.chained(merge) if scheduler.threads <= MAX_CHAINED_THREADS else wave.merged(merge)

        total = initial
        with closing(self._run(scheduler, waves(), start)) as results:
            for result in results:
                total = result if total is None else merge(total, result)
                del result  # it may be large, and the next wave is about to run
                done = ends.popleft()
                if save and pace and (pace.is_due(done) or done == len(self.job.X)):
                    save(total)
        assert total is not None
        return total

    def map(
        self, function: Callable[[Batch], T], template: Array | None = None, join: Callable[[list[T]], T] = concatenate
    ) -> "MappedRows[T]":
        """Return a result for each row. Nothing is read until the result is asked for.

        Parameters
        ----------
        function : callable
            Takes a ``Batch``, and returns an array with a row for each of its samples. For ``stream`` alone it may
            return anything that ``join`` takes, such as lines of a CSV file.
        template : ndarray, default=None
            A result of any length, which gives the dtype and the shape of a row. Without it only ``stream`` works,
            and ``job.output_bytes`` must give the size of a row.
        join : callable, default=concatenate
            Joins the list of results of a task's consecutive batches.
        """
        if template is None:
            return MappedRows(self, function, join, None)
        row_bytes = max(8, math.prod(template.shape[1:]) * template.itemsize)
        return MappedRows(replace(self, job=replace(self.job, output_bytes=row_bytes)), function, join, template[:0])

    def _begin(self) -> tuple[Scheduler, TaskLayout]:
        scheduler = Scheduler() if self.scheduler is None else copy(self.scheduler)
        scheduler.refresh()
        layout = choose_layout(self.job, scheduler, self.memory_limit)
        scheduler.limit_threads(layout.threads)
        return scheduler, layout

    def _task(
        self, function: Callable[[Batch], T], join: Callable[[Any], T], layout: TaskLayout | None
    ) -> "_BatchRunner[T]":
        """Without a ``layout`` the task is for this process, and reads all its rows itself."""
        X = self.job.X
        own_sources = {
            name: source
            for name, source in self._sources.items()
            if layout is None or _is_read_by_tasks(source, layout, 0 if source is X else SMALL_CHUNK_BYTES)
        }
        range_check = RangeCheck(self.value_range, X.name)
        return _BatchRunner(
            function, join, self.feature_maps, self.job.batch_rows, self.classes, range_check, own_sources
        )

    @property
    def _sources(self) -> dict[str, Source]:
        return {"X": self.job.X, **self.job.columns}

    def _cut(
        self, scheduler: Scheduler, layout: TaskLayout, start: int = 0, pace: "_CheckpointPace | None" = None
    ) -> Iterator[tuple[list[int], TaskLayout]]:
        """Yield the edges of each wave's tasks, laid out for the workers that a cluster has at that moment."""
        n = len(self.job.X)
        while start < n:
            if scheduler.refresh():
                layout = choose_layout(self.job, scheduler, self.memory_limit)
            stop = n if pace is None else min(n, start + pace.wave_rows(layout, self.job.X))
            edges = layout.edges(start, stop)
            yield edges, layout
            start = edges[-1]

    def _wave(self, task: "_BatchRunner[Any]", edges: list[int], layout: TaskLayout, sent: bool) -> Wave:
        """Return a task for each range between ``edges``. ``sent`` says that the graph goes to a cluster now."""
        from dask.task_spec import DataNode, Task, TaskRef

        model = f"model-{task.token}"
        graph: Graph = {model: DataNode(model, task)}
        blocks = {}
        row_bytes = 0 if task.writer else self.job.output_bytes
        for name, source in self._sources.items():
            if name not in task.sources:
                reading, blocks[name] = source.blocks(edges, layout.wave_rows, sent)
                graph.update(reading)
                row_bytes += 0 if source.on_workers else source.row_bytes
        # All tasks of a pass have one name and one dependency, so that dask queues them on the scheduler.
        prefix = f"{self.title.lower().replace(' ', '-')}-{task.token}"
        rows = {}
        for index, (start, stop) in enumerate(pairwise(edges)):
            key = prefix, start
            given: dict[str, Any] = {name: each[index] for name, each in blocks.items()}
            graph[key] = Task(
                key, _BatchRunner.__call__, TaskRef(model), start, stop, layout.read_rows, Task(None, dict, **given)
            )
            rows[key] = stop - start
        return Wave(graph, list(rows), rows, queued_bytes=(edges[-1] - edges[0]) * row_bytes)

    def _run(self, scheduler: Scheduler, waves: Iterator[Wave], done: int = 0) -> Generator[Any, None, None]:
        """Yield the waves' outputs one by one, and hold none that has been yielded."""
        with (
            progress_bar(self.title, len(self.job.X), shown=self.verbose, done=done) as advance,
            closing(scheduler.run(waves, advance)) as outputs,
        ):
            for results in outputs:
                while results:
                    yield results.pop(0)
                # Holes in the heap would add up from wave to wave. Many small jobs in memory are faster without this.
                if self.memory_limit or not self.job.X.in_memory:
                    release_freed_memory()


def _is_read_by_tasks(source: Source, layout: TaskLayout, small_chunk_bytes: int) -> bool:
    """A chunk that is longer than a task is decoded once and shared, unless it is too small for that to matter."""
    is_cheap = source.chunk_rows <= layout.task_rows or source.chunk_bytes <= small_chunk_bytes
    return source.is_read_by_tasks and is_cheap


@dataclass(frozen=True, eq=False)
class MappedRows(Generic[T]):
    """The results of ``Pass.map``, to be had in memory, as a stream, as a dask array or in a store."""

    source: Pass
    function: Callable[[Batch], T]
    join: Callable[[list[T]], T]
    template: Array | None

    @property
    def X(self) -> Source:
        """The samples."""
        return self.source.job.X

    def compute(self) -> Array:
        """Return all results as one array."""
        n = len(self.X)
        if self.X.in_memory and self.X.array.size <= DIRECT_VALUES:
            return np.asarray(self._task(None).run(0, n, n, {}))
        assert self.template is not None
        result = np.empty((n, *self.template.shape[1:]), self.template.dtype)
        for rows, block in self.stream():
            result[rows] = block
        return result

    def stream(self) -> Iterator[tuple[slice, T]]:
        """Yield the rows in order, a block at a time, with their results. The memory is bounded."""
        source = self.source
        n = len(self.X)
        if n <= source.job.batch_rows and source.memory_limit is None and active_client() is None:
            with progress_bar(source.title, n, shown=source.verbose) as advance:  # one task is not worth importing dask
                with one_blas_thread():
                    result = self._task(None).run(0, n, n, {})
                advance(n)
            yield slice(0, n), result
            return
        scheduler, layout = source._begin()
        task = self._task(layout)
        spans: deque[slice] = deque()

        def waves() -> Iterator[Wave]:
            for edges, current_layout in source._cut(scheduler, layout):
                spans.extend(slice(*pair) for pair in pairwise(edges))
                yield source._wave(task, edges, current_layout, scheduler.is_cluster)

        with closing(source._run(scheduler, waves())) as results:
            for result in results:
                yield spans.popleft(), result

    def lazy(self) -> "da.Array":
        """Return all results as a dask array."""
        import dask.array as da
        from dask.task_spec import Alias

        assert self.template is not None
        _, layout = self.source._begin()
        n = len(self.X)
        wave = self.source._wave(self._task(layout), [*range(0, n, _even_rows(layout, n)), n], layout, sent=False)
        name = f"ntsdr-{uuid4().hex}"
        keys: list[Any] = [(name, index, *[0] * (self.template.ndim - 1)) for index in range(len(wave.outputs))]
        graph = wave.graph | {key: Alias(key, output) for key, output in zip(keys, wave.outputs, strict=True)}
        chunks = tuple(wave.rows.values()), *((side,) for side in self.template.shape[1:])
        return da.Array(graph, name, chunks, meta=self.template)

    def write(
        self, path: StrPath, *, overwrite: bool, inputs: list[str], storage_options: StorageOptions | None = None
    ) -> None:
        """Write a zarr array at a path or a URL, one chunk a task. It counts as written only when it is whole."""
        assert self.template is not None
        source = replace(self.source, title="Writing")
        scheduler, layout = source._begin()
        n = len(self.X)
        chunk_rows = _even_rows(layout, n)

        def waves(task: _BatchRunner[T]) -> Iterator[Wave]:
            stop = 0
            while (start := stop) < n:
                stop = min(n, start + chunk_rows * scheduler.threads_now() * layout.tasks_per_thread)
                yield source._wave(task, [*range(start, stop, chunk_rows), stop], layout, scheduler.is_cluster)

        with staged_array(
            path,
            kind="predictors",
            version=PREDICTORS_VERSION,
            shape=(n, *self.template.shape[1:]),
            chunk_rows=chunk_rows,
            dtype=self.template.dtype,
            dimension_names=("sample", "predictor"),
            overwrite=overwrite,
            inputs=inputs,
            storage_options=storage_options,
        ) as writer:
            task = replace(self._task(layout), writer=writer if writer.shared else None)
            with closing(source._run(scheduler, waves(task))) as blocks:
                for index, block in enumerate(blocks):
                    if not writer.shared:
                        writer.write(index * chunk_rows, block)

    def _task(self, layout: TaskLayout | None) -> "_BatchRunner[T]":
        return self.source._task(self.function, partial(_join_all, self.join), layout)


def _merge_all(merge: Callable[[T, T], T], parts: Iterator[T]) -> T:
    """``functools.reduce`` would hold both operands of the last merge while the next part is made."""
    total = next(parts)
    for part in parts:
        total = merge(total, part)
        del part
    return total


def _join_all(join: Callable[[list[T]], T], parts: Iterator[T]) -> T:
    return join(list(parts))


def _even_rows(layout: TaskLayout, n: int) -> int:
    """Return one length for all tasks: whole batches, and short enough to give every thread a task."""
    lengths = np.diff(layout.edges(0, n)).tolist()
    return int(max(lengths[:-1] or lengths))  # the last task may end within a batch


@dataclass(frozen=True, eq=False)
class _BatchRunner(Generic[T]):
    """All that a task needs. The graph holds it once."""

    function: Callable[[Batch], T]
    join: Callable[[Iterator[T]], T]
    feature_maps: Sequence[FeatureMap[Any]]
    batch_rows: int
    classes: bool
    range_check: RangeCheck
    sources: dict[str, Source]  # that a task reads itself; the graph gives it the rows of the others
    writer: ArrayWriter | None = None  # with one, a task stores its result and returns nothing
    token: str = field(default_factory=lambda: uuid4().hex)
    client_release: str = field(default_factory=release)

    def __call__(self, start: int, stop: int, read_rows: int, blocks: dict[str, Array]) -> T | None:
        if running := running_task():  # this worker may have joined after the task was sent
            require_same_release(running[0].address, release(), self.client_release)
        with one_blas_thread():
            result = self.run(start, stop, read_rows, blocks)
        if self.writer is None:
            return result
        stop_if_abandoned()  # the draft is being removed, and a write would bring it back
        self.writer.write(start, np.asarray(result))
        return None

    def run(self, start: int, stop: int, read_rows: int, blocks: dict[str, Array]) -> T:
        """Return the joined results of the rows, of which ``read_rows`` are read at a time."""
        return self.join(self._results(start, stop, read_rows, blocks))

    def _results(self, start: int, stop: int, read_rows: int, blocks: dict[str, Array]) -> Iterator[T]:
        for first in range(start, stop, read_rows):
            rows = range(first, min(first + read_rows, stop))
            piece = {name: block[first - start : rows.stop - start] for name, block in blocks.items()}
            piece |= {name: source.read(first, rows.stop) for name, source in self.sources.items()}
            for offset in range(0, len(rows), self.batch_rows):
                stop_if_abandoned()
                reuse_freed_memory()
                part = slice(offset, offset + self.batch_rows)
                yield self.function(self._batch(rows[part], {name: block[part] for name, block in piece.items()}))

    def _batch(self, rows: range, columns: dict[str, Array]) -> Batch:
        name = self.range_check.name
        X = real_numbers(columns.pop("X"), rows, name)
        weights = sample_weights(columns.pop("weights"), rows, "sample_weight") if "weights" in columns else None
        if weights is not None and not weights.all():  # a row without weight may hold any fill value
            X = X.copy()
            X[weights == 0] = 0
        for feature_map in self.feature_maps:
            check_in_range(X, rows, name, feature_map)
        self.range_check.check(X, rows)
        covariates = [key.removeprefix(COVARIATE_PREFIX) for key in columns if key.startswith(COVARIATE_PREFIX)]
        return Batch(
            rows=np.arange(rows.start, rows.stop),
            X=X,
            y=responses(columns.pop("y"), rows, "y", self.classes) if "y" in columns else None,
            weights=weights,
            groups=class_labels(columns.pop("groups"), rows, "groups") if "groups" in columns else None,
            covariates={key: covariate_values(columns.pop(COVARIATE_PREFIX + key), rows, key) for key in covariates},
            folds=columns.pop("folds", None),
            extra=columns,
        )


class _CheckpointPace:
    """How long the waves of a checkpointed pass are, and after which of them it is saved."""

    def __init__(self, done: int, on_cluster: bool):
        self._on_cluster = on_cluster
        self._seconds = CHECKPOINT_SECONDS / (2 if on_cluster else 1)  # on a cluster the next wave has begun too
        self._rows = 0  # that take so many seconds, going by the last few saves
        self._saves = deque([(time.monotonic(), done)], maxlen=4)

    def wave_rows(self, layout: TaskLayout, X: Source) -> int:
        """Return whole rounds of batches. A wave much shorter than a chunk would decode the chunk again and again."""
        # A cluster's waves are queued before any has been timed, so each has at least one round of plain tasks.
        shortest = layout.read_rows * layout.threads if self._on_cluster else 0
        step = layout.batch_rows * layout.threads
        return max(1, max(self._rows, shortest, X.chunk_rows) // step) * step

    def is_due(self, done: int) -> bool:
        """Note that so many rows are done, and say whether to save them."""
        now = time.monotonic()
        # Waves that were cut for the first workers pass quickly once more have come.
        if self._on_cluster and now - self._saves[-1][0] < self._seconds / 2:
            return False
        then, before = self._saves[0]
        self._rows = int(self._seconds * (done - before) / max(now - then, 1e-3))
        self._saves.append((now, done))
        return True
