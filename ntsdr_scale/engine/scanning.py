"""A scan of a long column, such as y, by a cluster's workers."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import reduce
from itertools import chain, pairwise
from uuid import uuid4

from ntsdr_scale.arrays import Array
from ntsdr_scale.cluster import active_client
from ntsdr_scale.engine.scheduling import Scheduler, Wave
from ntsdr_scale.planning.layout import TASK_BYTES
from ntsdr_scale.sources.base import Source
from ntsdr_scale.sources.scan import Finding, fold_here

FEWEST_TASK_ROWS = 2**19  # the client scans fewer than these in the time that a task takes to come back


def fold_on_workers(
    column: Source, examine: Callable[[range, Array], Finding], merge: Callable[[Finding, Finding], Finding]
) -> Finding:
    """Return what ``fold_here`` does, from one task for each of the cluster's threads."""
    n = len(column)
    if n <= FEWEST_TASK_ROWS or not column.on_workers or active_client() is None:
        return fold_here(column, examine, merge)
    from dask.task_spec import Task

    scheduler = Scheduler()
    step = scanned_rows(column, scheduler.threads)

    def waves() -> Iterator[Wave]:
        for first in range(0, n, wave_rows := step * scheduler.threads):
            last, name = min(n, first + wave_rows), f"scan-{uuid4().hex}"
            edges = [*range(first, last, step), last]
            graph, blocks = column.blocks(edges, wave_rows)
            for start, block in zip(edges, blocks, strict=False):
                graph[name, start] = Task((name, start), _fold_block, block, start, examine, merge)
            counts = {(name, start): stop - start for start, stop in pairwise(edges)}
            yield Wave(graph, list(counts), counts)

    with closing(scheduler.run(waves(), lambda _: None)) as outputs:
        return reduce(merge, chain.from_iterable(outputs))


def scanned_rows(column: Source, threads: int) -> int:
    """Return the length of a task: whole chunks, and a thread's share of the column if that is not too much to hold."""
    rows = min(max(FEWEST_TASK_ROWS, len(column) / threads), TASK_BYTES / column.row_bytes)
    return math.ceil(rows / column.chunk_rows) * column.chunk_rows


def _fold_block(
    block: Array, start: int, examine: Callable[[range, Array], Finding], merge: Callable[[Finding, Finding], Finding]
) -> Finding:
    return fold_here(Source(block, ""), examine, merge, start)
