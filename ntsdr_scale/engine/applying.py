"""A fitted model on many samples: as a lazy array, as a stream of blocks, or written to a store by the workers."""

import math
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np
import zarr

from ntsdr_scale._runtime.allocator import reuse_freed_memory
from ntsdr_scale._runtime.cluster import active_client, running_task
from ntsdr_scale._runtime.progress import Advance, progress_bar
from ntsdr_scale._runtime.threads import one_blas_thread, stop_if_abandoned
from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.scheduling import Outputs, Scheduler, Wave
from ntsdr_scale.features.protocol import Cost, FeatureMap
from ntsdr_scale.model.metadata import ValueRange
from ntsdr_scale.sources.base import Graph, Source
from ntsdr_scale.sources.values import check_in_range, real_numbers
from ntsdr_scale.storage.output import ALL_CHUNKS_WRITTEN, MARK, StrPath, staged
from ntsdr_scale.tuning.memory import BATCH_ROWS, TaskLayout, Workload, choose_layout

if TYPE_CHECKING:
    import dask.array as da


DIRECT_VALUES = 2**19  # fewer values than this, in memory, are not worth a graph
PREDICTORS_VERSION = 1


_claiming = threading.Lock()


@dataclass(eq=False)
class RangeWatch:
    usual: ValueRange | None
    name: str
    warned: bool = False
    token: str = field(default_factory=lambda: uuid4().hex)

    def check(self, samples: Array, rows: range) -> None:
        if self.warned or self.usual is None or (mismatch := self.usual.mismatch(samples)) is None:
            return
        with _claiming:
            first, self.warned = not self.warned, True
        which = f"sample {rows[0]}" if len(rows) == 1 else f"samples {rows[0]} to {rows[-1]}"
        message = f"The values of {which} of {self.name} {mismatch}"
        if first and running_task() is None:
            warnings.warn(message, stacklevel=2)
        elif first:  # each worker has its own copy of this watch, and its own warnings reach only its log
            import distributed

            if distributed.Lock(f"ntsdr-warning-{self.token}").acquire(timeout=0.05):
                distributed.warn(message)


@dataclass(frozen=True, eq=False)
class Mapper:
    """All that a task needs. The graph holds it once."""

    function: Callable[[Array], Array]  # of a batch of samples, with a row of the result for each
    template: Array  # a result with no rows
    feature_map: FeatureMap[Any]
    watch: RangeWatch

    @property
    def output_bytes(self) -> int:
        """For one sample."""
        return max(8, math.prod(self.template.shape[1:]) * self.template.itemsize)

    def __call__(self, start: int, X: Array) -> Array:
        parts, name = [], self.watch.name
        for first in range(0, len(X), BATCH_ROWS):
            stop_if_abandoned()
            reuse_freed_memory()
            rows = range(start, start + len(X))[first : first + BATCH_ROWS]
            samples = real_numbers(X[first : first + BATCH_ROWS], rows, name)
            check_in_range(samples, rows, name, self.feature_map)
            self.watch.check(samples, rows)
            parts.append(self.function(samples))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def in_task(self, start: int, X: Array) -> Array:
        with one_blas_thread():
            return self(start, X)


@dataclass(frozen=True, eq=False)
class Application:
    """A mapper and the samples to apply it to."""

    mapper: Mapper
    X: Source
    cost: Cost
    memory_limit: int | None
    verbose: bool

    def compute(self) -> Array:
        if self.X.in_memory and self.X.array.size <= DIRECT_VALUES:
            return self.mapper(0, self.X.array)
        template = self.mapper.template
        result = np.empty((len(self.X), *template.shape[1:]), template.dtype)
        for rows, block in self.stream():
            result[rows] = block
        return result

    def stream(self) -> Iterator[tuple[slice, Array]]:
        """Yield the rows in order, with their results, in bounded memory."""
        start = 0
        with (
            progress_bar("Applying", len(self.X), shown=self.verbose) as advance,
            closing(self._blocks_by_wave(advance)) as outputs,
        ):
            for blocks in outputs:
                while blocks:
                    block = blocks.pop(0)
                    yield slice(start, start + len(block)), block
                    start += len(block)

    def lazy(self) -> "da.Array":
        import dask.array as da

        n, template, layout = len(self.X), self.mapper.template, self._layout(Scheduler())
        edges = [*range(0, n, self._even_rows(layout)), n]
        wave = self._wave(edges, layout, (0,) * (template.ndim - 1))
        chunks = tuple(wave.rows.values()), *((side,) for side in template.shape[1:])
        return da.Array(wave.graph, next(iter(wave.rows))[0], chunks, meta=template)

    def write(self, path: StrPath, *, overwrite: bool, inputs: list[str]) -> None:
        """Write a zarr array with one chunk a task. It appears at ``path`` only when it is whole."""
        scheduler, template, n = Scheduler(), self.mapper.template, len(self.X)
        layout = self._layout(scheduler)
        rows = self._even_rows(layout)

        def waves(draft: Path) -> Iterator[Wave]:
            stop = 0
            while (start := stop) < n:
                stop = min(n, start + rows * scheduler.threads_now() * layout.tasks_per_thread)
                yield self._wave(
                    [*range(start, stop, rows), stop], layout, store=str(draft), sent=scheduler.client is not None
                )

        with (
            staged(path, kind="predictors", overwrite=overwrite, inputs=inputs) as draft,
            progress_bar("Writing", n, shown=self.verbose) as advance,
        ):
            target = zarr.create_array(
                draft,
                shape=(n, *template.shape[1:]),
                chunks=(min(rows, n), *template.shape[1:]),
                dtype=template.dtype,
                fill_value=np.nan,
                dimension_names=("sample", "predictor"),
                compressors=None,
                attributes={MARK: {"kind": "predictors", "version": PREDICTORS_VERSION}, ALL_CHUNKS_WRITTEN: True},
            )
            with closing(scheduler.run(waves(draft), advance)) as outputs:
                for _ in outputs:
                    pass
            for index in range(target.nchunks):
                chunk = draft / target.metadata.encode_chunk_key((index, 0))
                if not chunk.is_file():
                    raise OSError(
                        f"Some chunks of {path} did not arrive. Write to a file system that all workers share."
                    )
                for leftover in chunk.parent.glob("*.partial"):  # of a worker that was killed while it wrote
                    leftover.unlink(missing_ok=True)

    def _blocks_by_wave(self, advance: Advance) -> Outputs:
        n = len(self.X)
        if n <= self._job.batch_rows and self.memory_limit is None and active_client() is None:
            blocks = [self.mapper.in_task(0, self.X.read(0, n))]  # one task is not worth importing dask
            advance(n)
            yield blocks
            return
        scheduler = Scheduler()
        layout = self._layout(scheduler)

        def waves() -> Iterator[Wave]:
            edges = [0]
            while edges[-1] < n:
                edges = layout.now(scheduler).edges(edges[-1], n)
                yield self._wave(edges, layout, sent=scheduler.client is not None)

        yield from scheduler.run(waves(), advance)

    @property
    def _job(self) -> Workload:
        return Workload(self.X, self.cost, self.mapper.feature_map.dtype, output_bytes=self.mapper.output_bytes)

    def _layout(self, scheduler: Scheduler) -> TaskLayout:
        layout = choose_layout(self._job, scheduler, self.memory_limit)
        scheduler.limit_threads(layout.threads)
        return layout

    def _even_rows(self, layout: TaskLayout) -> int:
        """Return one length for all tasks, short enough to give every thread one."""
        return int(np.diff(layout.edges(0, len(self.X))).max())

    def _wave(
        self,
        edges: list[int],
        layout: TaskLayout,
        more_axes: tuple[int, ...] = (),
        store: str | None = None,
        sent: bool = False,
    ) -> Wave:
        from dask.task_spec import DataNode, Task, TaskRef

        token = uuid4().hex
        model = f"model-{token}"
        reading, blocks = self.X.blocks(edges, layout.wave_rows, sent)
        graph: Graph = {model: DataNode(model, self.mapper), **reading}
        rows: dict[tuple, int] = {}
        for index, ((start, stop), block) in enumerate(zip(pairwise(edges), blocks, strict=True)):
            key: tuple = f"ntsdr-{token}", index, *more_axes
            rows[key] = stop - start
            if store is None:
                graph[key] = Task(key, Mapper.in_task, TaskRef(model), start, block)
            else:
                graph[key] = Task(key, _write_block, TaskRef(model), start, block, store)
        return Wave(graph, list(rows), rows)


def _write_block(mapper: Mapper, start: int, X: Array, store: str) -> None:
    predictors = mapper.in_task(start, X)
    stop_if_abandoned()  # the draft is being removed, and a write would bring it back
    try:
        target = zarr.open_array(Path(store), mode="r+")  # as text, a "#" or "?" would be read as in a URL
    except FileNotFoundError:
        raise FileNotFoundError(
            f"A worker cannot see {store}. Write to a file system that all workers share."
        ) from None
    target.with_config({"write_empty_chunks": True})[start : start + len(X)] = predictors
