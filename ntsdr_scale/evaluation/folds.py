"""Each sample's fold. No label has a say in it."""

import numpy as np
from numpy.typing import ArrayLike

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.evaluation.labels import Groups
from ntsdr_scale.sources.values import class_labels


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
