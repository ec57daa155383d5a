"""What a pass keeps of the samples. Its size does not depend on their number, and it merges."""

from dataclasses import dataclass, replace

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.solvers.kept import KeptSamples
from ntsdr_scale.solvers.protocol import Sums
from ntsdr_scale.solvers.twins import Census


@dataclass(frozen=True, eq=False)
class Statistics:
    n_rows: int
    classes: Array | None  # sorted, one a response column; None for a continuous response
    sums: Sums | None  # None for a solver that keeps every sample
    kept: KeptSamples | None
    census: Census | None = None  # without one, every row counts as a sample of its own

    def merge(self, other: "Statistics") -> "Statistics":
        if self.classes is not None and other.classes is not None and not np.array_equal(self.classes, other.classes):
            classes = join_classes(self.classes, other.classes)
            return self.with_classes(classes).merge(other.with_classes(classes))
        assert self.sums is not None and other.sums is not None
        kept = self.kept.merge(other.kept) if self.kept and other.kept else None
        census = self.census.merge(other.census) if self.census and other.census else None
        return Statistics(self.n_rows + other.n_rows, self.classes, self.sums.merge(other.sums), kept, census)

    def with_classes(self, classes: Array) -> "Statistics":
        """Return the statistics with a response column for each of ``classes``, which include the present ones."""
        assert self.sums is not None and self.classes is not None
        sums = self.sums.with_response_columns(np.searchsorted(classes, self.classes), len(classes))
        return replace(self, classes=classes, sums=sums)


def join_classes(first: Array, second: Array) -> Array:
    """Return the sorted union. numpy would quietly turn numbers into text, so labels of two kinds are refused."""
    if len(first) and len(second) and isinstance(first[0], str | bytes) != isinstance(second[0], str | bytes):
        raise ValueError(
            f"The labels mix text and numbers, such as {first.tolist()[0]!r} and {second.tolist()[0]!r}. "
            "Give every batch labels of one type."
        )
    return np.union1d(first, second)
