"""A collection's groups and responses in the forms that scoring needs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ntsdr_scale.arrays import Array, row_slices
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


def deal_folds(n: int, count: int, groups: Groups | None, seed: int) -> Array:
    """Deal each run of ``count`` neighbours, samples or whole groups, to the folds in a random order.

    Collections tend to be sorted by class, and every fold then has its share of each.
    """
    units = n if groups is None else len(groups)
    count, random = min(count, units), np.random.default_rng(seed)
    hands = np.tile(np.arange(count, dtype=np.min_scalar_type(count)), (-(-units // count), 1))
    folds = random.permuted(hands, axis=1, out=hands).ravel()[:units]
    if groups is None:
        return folds
    first_rows = np.full(units, n)
    for rows in row_slices(n, 1):
        np.minimum.at(first_rows, groups.codes[rows], np.arange(rows.start, rows.stop))
    return folds[np.argsort(np.argsort(first_rows))][groups.codes]


def given_folds(folds: ArrayLike, n: int) -> Array:
    """Number the user's own folds from 0."""
    if np.shape(folds) != (n,):
        raise ValueError(
            f"folds cannot be {'of shape ' + str(np.shape(folds)) if np.ndim(folds) else repr(folds)}. "
            f"Give a whole number of at least 2, or the fold of each of the {n:,} samples."
        )
    names, codes = np.unique(class_labels(np.asarray(folds), range(n), "folds"), return_inverse=True)
    if len(names) < 2:
        raise ValueError("All samples are in one fold, so none is left to learn from. Give at least two folds.")
    return codes.astype(np.min_scalar_type(len(names)))
