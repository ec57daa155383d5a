"""One read of all of y and the weights, before any long work starts."""

import math
import operator
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Protocol, TypeVar

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.solvers.nuisance import join_labels
from ntsdr_scale.sources.base import Source
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.values import MAX_WEIGHT, class_labels, holds_floats, real_numbers, responses, sample_weights

ROWS_OF_EACH_CLASS = 4
MAX_CLASSES = 4096
BLOCK_ROWS = 2**17
COUNTED_BLOCKS = 64  # of labels, for a plan

Result = TypeVar("Result")


class ColumnReducer(Protocol):
    """Examines each block of a column, with its row numbers, and merges the results in the order of the rows."""

    def __call__(
        self,
        column: Source,
        examine: Callable[[range, Array], Result],
        merge: Callable[[Result, Result], Result],
        /,
    ) -> Result: ...


@dataclass(frozen=True, eq=False)
class ResponseScan:
    """What one read of y and the weights finds."""

    classes: Array | None  # None for a continuous response
    first_rows: dict[Hashable, list[int]]  # a few rows of each class; or for each target, rows that differ from row 0
    digest: int  # a sum over the rows, so it is the same however they are cut


def reduce_locally(
    column: Source,
    examine: Callable[[range, Array], Result],
    merge: Callable[[Result, Result], Result],
    first_row: int = 0,
) -> Result:
    """The ``ColumnReducer`` that reads in this thread."""
    blocks = column.scan(BLOCK_ROWS)
    return reduce(merge, (examine(range(first_row + at.start, first_row + at.stop), block) for at, block in blocks))


def has_classes(data: Collection, response: str | None) -> bool:
    """Say whether y holds class labels, going by the parameter ``response`` or else by its type."""
    if data.y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. Pass y, or use a store with an array y."
        )
    classes = response == "classes" if response else not holds_floats(data.y.read(0, min(len(data), 1024)))
    if classes and math.prod(data.y.shape[1:]) > 1:
        raise ValueError(
            f"{data.y.name} has shape {data.y.shape}, but class labels are one a sample. "
            "Give one column, or for several numeric targets use floats or response='continuous'."
        )
    return classes


def has_fractions(data: Collection, reduce_column: ColumnReducer = reduce_locally) -> bool:
    """Say whether y holds numbers that are not whole, and so are hardly meant as labels."""
    if data.y is None or data.y.dtype.kind not in "fO":
        return False
    examine = partial(_holds_fractions, data.y.name)
    rows = range(min(len(data), 1024))
    return examine(rows, data.y.read(0, len(rows))) or reduce_column(data.y, examine, operator.or_)


def count_classes(data: Collection) -> int:
    """Count the labels in y: in all of it up to some millions of rows, and beyond that in blocks spread over it."""
    import pandas as pd

    assert data.y is not None
    found: set[Hashable] = set()
    for labels in _spread_labels(data.y):
        found.update(pd.unique(labels).tolist())
        _check_count(len(found), data.y.name)
    return len(found)


def count_groups(data: Collection) -> int:
    """Count the groups. Beyond some millions of rows this is an estimate, from those seen in only one block."""
    import pandas as pd

    if data.groups is None:
        return 0
    blocks = [(len(labels), pd.unique(labels)) for labels in _spread_labels(data.groups)]
    appearances = np.bincount(pd.factorize(np.concatenate([distinct for _, distinct in blocks]))[0])
    unread_share = len(data) / sum(length for length, _ in blocks) - 1
    return len(appearances) + round(unread_share * np.count_nonzero(appearances == 1))


def _spread_labels(column: Source) -> Iterator[Array]:
    n = len(column)
    for start in range(0, n, max(BLOCK_ROWS, math.ceil(n / COUNTED_BLOCKS))):
        rows = range(start, min(n, start + BLOCK_ROWS))
        yield class_labels(column.read(start, rows.stop), rows, column.name)


def scan_response(data: Collection, classes: bool, reduce_column: ColumnReducer = reduce_locally) -> ResponseScan:
    """Check all of y and the weights, in blocks, before any long work starts."""
    assert data.y is not None
    name = data.y.name
    first = None if classes else responses(data.y.read(0, 1), range(1), name, False)[0]
    scan = reduce_column(data.y, partial(_scan_block, name, first), partial(_merge_scans, name))
    if data.weights is None:
        return scan
    max_weight, digest = reduce_column(data.weights, partial(_scan_weights, data.weights.name), _merge_weights)
    if 0 < max_weight < 1 / MAX_WEIGHT:
        raise ValueError(f"The largest sample_weight is only {max_weight:.3g}. Divide the weights by their mean.")
    return replace(scan, digest=scan.digest << 64 | digest)


def column_digest(column: Source, reduce_column: ColumnReducer = reduce_locally) -> int:
    """Return a hash of all the values of a column, which does not depend on its chunks."""
    return reduce_column(column, _digest_block, operator.add) % 2**64


def _digest_block(rows: range, block: Array) -> int:
    return _digest(block if block.dtype.kind in "biuf" else block.astype(object), rows)


def _holds_fractions(name: str, rows: range, block: Array) -> bool:
    return holds_floats(block) and bool((real_numbers(block, rows, name) % 1).any())


def _scan_block(name: str, first: Array | None, rows: range, block: Array) -> ResponseScan:
    """``first`` is row 0 of a continuous response."""
    import pandas as pd

    values = responses(block, rows, name, first is None)
    if first is not None:
        differing = [rows.start + np.flatnonzero(each)[:ROWS_OF_EACH_CLASS] for each in (values != first).T]
        return ResponseScan(None, dict(enumerate(each.tolist() for each in differing)), _digest(values, rows))
    counts = np.bincount(codes := pd.factorize(values)[0])
    _check_count(len(counts), name)
    by_class = np.split(np.argsort(codes.astype(np.int16), kind="stable"), np.cumsum(counts)[:-1])
    labels = values[[each[0] for each in by_class]]
    firsts = ((rows.start + each[:ROWS_OF_EACH_CLASS]).tolist() for each in by_class)
    return ResponseScan(np.unique(labels), dict(zip(labels.tolist(), firsts, strict=True)), _digest(values, rows))


def _merge_scans(name: str, earlier: ResponseScan, later: ResponseScan) -> ResponseScan:
    classes = None
    if earlier.classes is not None and later.classes is not None:
        classes = join_labels(earlier.classes, later.classes)
        _check_count(len(classes), name)
    more = {
        key: (earlier.first_rows.get(key, []) + rows)[:ROWS_OF_EACH_CLASS] for key, rows in later.first_rows.items()
    }
    return ResponseScan(classes, earlier.first_rows | more, (earlier.digest + later.digest) % 2**64)


def _scan_weights(name: str, rows: range, block: Array) -> tuple[float, int]:
    weights = sample_weights(block, rows, name)
    return float(weights.max()), _digest(weights, rows)


def _merge_weights(earlier: tuple[float, int], later: tuple[float, int]) -> tuple[float, int]:
    return max(earlier[0], later[0]), (earlier[1] + later[1]) % 2**64


def _check_count(n_classes: int, name: str) -> None:
    if n_classes > MAX_CLASSES:
        raise ValueError(
            f"{name} has more than {MAX_CLASSES} different labels. If they are scores and not classes, "
            "use response='continuous' or NTSDRRegressor."
        )


def _digest(values: Array, rows: range) -> int:
    """Hash each value together with its place, and add the hashes up."""
    from pandas.util import hash_array

    places = np.arange(values.size, dtype=np.uint64) + rows.start * (values.size // len(rows))
    return int(hash_array(hash_array(values.ravel()) + places).sum())
