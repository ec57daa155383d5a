"""Cutting an ingest into tasks, and running those in this thread, on dask's threads or on its cluster."""

import hashlib
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from itertools import pairwise
from operator import call, methodcaller
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np

from ntsdr_scale._runtime.cluster import active_client, release
from ntsdr_scale._runtime.progress import progress_bar
from ntsdr_scale.ingestion.collect import SERIAL_READERS, Collector, ReadPlan, ReadResult, ReadTask
from ntsdr_scale.ingestion.files import FileList
from ntsdr_scale.ingestion.readers.part import Part
from ntsdr_scale.storage.locations import Location

if TYPE_CHECKING:
    from ntsdr_scale.engine.scheduling import Scheduler, Wave

# The files are cut into about so many tasks, within limits on a task's bytes. Opening a file counts as FILE_BYTES.
TARGET_TASKS = 64
MIN_TASK_FILES = 8  # which share a task's fixed cost, unless that leaves fewer than MIN_TASKS
MIN_TASKS = 16
MIN_TASK_BYTES = 128 << 10
MAX_TASK_BYTES = 16 << 20
FILE_BYTES = 4 << 10
# Decoders release the interpreter's lock. Below this file size, threads spend longer passing it round than decoding.
MIN_THREADED_FILE_BYTES = 16 << 10
MAX_OPEN_BYTES = 512 << 20  # of files that threads read at once; a recording takes about four times its file in memory
MAX_THREADS = 8
MAX_WAVE_TASKS_PER_THREAD = 16


def cut_files(files: FileList) -> list[FileList]:
    """Cut the files into runs of similar size, whatever the scheduler.

    Sizes are rounded to powers of two, so that mending a file rarely moves the cuts and a resumed run keeps its work.
    """
    costs = np.exp2(np.round(np.log2(files.total_sizes() + FILE_BYTES, dtype=np.float32)))
    n_tasks = np.clip(len(files) / MIN_TASK_FILES, MIN_TASKS, TARGET_TASKS)
    task_bytes = np.clip(2 ** np.floor(np.log2(costs.sum() / n_tasks)), MIN_TASK_BYTES, MAX_TASK_BYTES)
    ends = np.cumsum(np.minimum(costs, task_bytes), dtype=np.float64)
    cuts = np.searchsorted(ends, np.arange(task_bytes, ends[-1], task_bytes), side="right")
    return [files[start:stop] for start, stop in pairwise([0, *cuts.tolist(), len(files)]) if stop > start]


def useful_threads(files: FileList) -> int:
    """Return the number of local threads beyond which these files are read no faster, or take too much memory."""
    sizes = files.total_sizes()
    if sizes.mean() <= MIN_THREADED_FILE_BYTES or SERIAL_READERS.intersection(files.readers()):
        return 1
    return int(np.clip(MAX_OPEN_BYTES // sizes.max(), 1, MAX_THREADS))


class TaskRunner:
    """Runs tasks on the active cluster, or here if there is none or its workers cannot see the files.

    A task is called without arguments. On a cluster its method ``on_worker`` is called, and None means that it could
    not run there.
    """

    def __init__(self) -> None:
        self.has_cluster = active_client() is not None
        self.fell_back = False

    def map(self, tasks: Sequence[Any], max_threads: int) -> Generator[Any, None, None]:
        """Yield the tasks' results in order. Closing the generator stops those under way."""
        done = 0
        self.fell_back = False
        if self.has_cluster and tasks:
            with closing(self._scheduled(_scheduler(), tasks, methodcaller("on_worker"))) as results:
                for result in results:
                    if result is None:
                        self.fell_back = True
                        break
                    done += 1
                    yield result
        tasks = tasks[done:]
        if min(len(tasks), max_threads) <= 1:  # not worth importing dask
            yield from map(call, tasks)
            return
        scheduler = _scheduler(local=self.has_cluster)
        scheduler.limit_threads(max_threads)
        yield from self._scheduled(scheduler, tasks, call)

    def _scheduled(
        self, scheduler: "Scheduler", tasks: Sequence[Any], run: Callable[[Any], Any]
    ) -> Generator[Any, None, None]:
        from dask.task_spec import Task

        from ntsdr_scale.engine.scheduling import Wave

        result_bytes = np.inf  # of the largest result so far; until one is known, few tasks are queued

        def waves() -> "Iterator[Wave]":
            name = f"ingest-{uuid4().hex}"
            start = 0
            while start < len(tasks):
                # Each wave has a fixed cost, so waves grow once an early error or a large result is unlikely.
                threads = scheduler.threads_now()
                size = int(np.clip(start, threads, MAX_WAVE_TASKS_PER_THREAD * threads))
                if scheduler.is_cluster and result_bytes:
                    size = min(size, 2 * threads)
                indices = range(start, min(start + size, len(tasks)))
                graph: dict[Any, Any] = {(name, index): Task((name, index), run, tasks[index]) for index in indices}
                yield Wave(graph, list(graph), dict.fromkeys(graph, 1), result_bytes * len(graph))
                start = indices.stop

        with closing(scheduler.run(waves(), lambda _: None)) as outputs:
            for results in outputs:
                largest = max(getattr(result, "nbytes", 0) for result in results)
                result_bytes = largest if result_bytes == np.inf else max(result_bytes, largest)
                yield from results


def _scheduler(local: bool = False) -> "Scheduler":
    import dask

    from ntsdr_scale.engine.scheduling import Scheduler

    with dask.config.set({"scheduler": "threads"} if local else {}):
        return Scheduler()


def read_files_in_tasks(
    runner: TaskRunner,
    plan: ReadPlan,
    files: FileList,
    folder: Location,
    *,
    first_row: int,
    opened: dict[str, Part],
    verbose: bool,
) -> tuple[Collector, int]:
    """Read all files into pieces in ``folder``. Return what they gave, and how many an earlier run had read."""
    description = repr((release(), plan)).encode()
    tasks = []
    for run in cut_files(files):
        key = hashlib.sha256(description + run.fingerprint()).hexdigest()
        tasks.append(ReadTask(plan, run, key[:24], folder, first_row, opened))
        first_row += len(run)
    saved = _saved_files(folder)
    finished = {task.key for task in tasks if _saved_result(task, saved)}
    pending = [task for task in tasks if task.key not in finished]
    resumed = len(files) - sum(len(task.files) for task in pending)
    if verbose and any(name.endswith(".result") for name in saved) and not finished:
        print("The files or the options differ from those of the interrupted run: starting anew.", file=sys.stderr)

    collector = Collector(files, folder)
    alone = len(files) == 1 and not runner.has_cluster
    total, unit = (None, "samples") if alone else (len(files), "files")
    with (
        progress_bar("Reading", total, shown=verbose, done=0 if alone else resumed, unit=unit) as advance,
        closing(runner.map(pending, useful_threads(files))) as outcomes,
    ):
        if alone:
            tasks[0].advance = advance
        for task in tasks:
            if task.key in finished:
                result = _saved_result(task, saved)
            else:
                outcome = next(outcomes)
                if outcome.error:
                    raise outcome.error
                for name, data in outcome.unsaved.items():  # the result comes last
                    (folder / name).write(data)
                result = outcome.result
                advance(0 if alone else len(task.files))
            assert result is not None
            collector.add(result)
    return collector, resumed


def _saved_files(folder: Location) -> dict[str, int]:
    try:
        return {entry.name: entry.size for entry in folder.children()}
    except FileNotFoundError:
        return {}


def _saved_result(task: ReadTask, saved: dict[str, int]) -> ReadResult | None:
    """Return the result that an earlier run left for this task, if it and its pieces are whole."""
    if task.result_name not in saved:
        return None
    from ntsdr_scale.storage.format.records import from_bytes

    try:
        result = ReadResult(**from_bytes((task.folder / task.result_name).read()))
    except (ValueError, TypeError, LookupError, EOFError):  # cut short by a power failure
        return None
    is_whole = all(saved.get(name) == size for name, _, _, size in result.pieces)
    return result if is_whole and (task.plan.skip_bad or not result.report["skipped"]) else None
