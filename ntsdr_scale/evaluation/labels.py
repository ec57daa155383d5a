"""A collection's groups and responses in the forms that scoring needs."""

from dataclasses import dataclass

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.model.statistics import join_classes
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.values import class_labels, responses


@dataclass(frozen=True, eq=False)
class Groups:
    names: Array  # (n_groups,) sorted
    codes: Array  # (n,) each sample's place in ``names``

    def __len__(self) -> int:
        return len(self.names)


def read_groups(data: Collection) -> Groups | None:
    source = data.groups
    if source is None:
        return None
    names = None
    for rows, block in data.scan(source):
        found = np.unique(class_labels(block, rows, source.name))
        names = found if names is None else join_classes(names, found)
    assert names is not None
    codes = np.empty(len(data), np.min_scalar_type(len(names)))
    for rows, block in data.scan(source):
        codes[rows.start : rows.stop] = np.searchsorted(names, class_labels(block, rows, source.name))
    return Groups(names, codes)


def centres_and_units(data: Collection) -> tuple[Array, Array]:
    """Return each target's mean, and a power of two near its size. In these terms squares keep their digits."""
    assert data.y is not None
    centres, largest = np.zeros(1), np.zeros(1)
    for rows, block in data.scan(data.y):
        y = responses(block, rows, data.y.name, False)
        centres, largest = centres + np.sum(y / len(data), axis=0), np.maximum(largest, np.abs(y).max(axis=0))
    return centres, np.ldexp(1.0, np.frexp(largest)[1] - 1)
