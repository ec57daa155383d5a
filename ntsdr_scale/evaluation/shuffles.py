"""The response and its permutations, as a column of the collection that is made as it is read."""

from dataclasses import dataclass

import numpy as np

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.evaluation.labels import Groups

MAX_LISTED = 2**15  # samples or groups whose permutations are written out
SHIFTS = 1024


class Shuffler:
    """Where the response belongs to the group, whole groups swap theirs. Otherwise it moves within each group.

    ``y`` is (n,) class numbers or (n, n_targets).
    """

    def __init__(self, y: Array, groups: Groups | None, random: np.random.Generator):
        self._random, self._units, self._values = random, None, y
        strata = np.zeros(len(y), np.uint8) if groups is None else groups.codes
        if groups is not None:
            by_group = np.empty((len(groups), *y.shape[1:]), y.dtype)
            by_group[groups.codes] = y
            if np.array_equal(by_group[groups.codes], y):
                self._units, self._values, strata = groups.codes, by_group, np.zeros(len(groups), np.uint8)
        self._strata, self._sizes, self._n = strata, np.bincount(strata), len(y)
        self._members = self._new_order()
        self._places = np.empty_like(self._members)
        self._places[self._members] = np.arange(len(strata), dtype=self._members.dtype)

    def draw(self, count: int, *, observed_first: bool) -> "Shuffles":
        """Return so many permutations. The first may be none at all."""
        listed = shifts = None
        if len(self._strata) <= MAX_LISTED:
            listed = np.stack([self._new_order()[self._places] for _ in range(count)], axis=1)
            listed[:, :observed_first] = np.arange(len(listed))[:, None]
        else:
            shifts = self._random.integers(2**62, size=(count, SHIFTS)).T.copy()
            shifts[:, :observed_first] = 0
        return Shuffles(self, listed, shifts, (self._n, count, *self._values.shape[1:]), self._values.dtype)

    def responses(self, rows: range, listed: Array | None, shifts: Array | None) -> Array:
        """Many units each move on along one random circle a group. Such turns are a subgroup, which is as valid."""
        units = np.arange(rows.start, rows.stop) if self._units is None else self._units[rows.start : rows.stop]
        if listed is not None:
            return self._values[listed[units]]
        assert shifts is not None
        strata = self._strata[units].astype(int)
        starts, sizes = (np.cumsum(self._sizes) - self._sizes)[strata, None], self._sizes[strata, None]
        turned = (self._places[units, None] - starts + shifts[strata % SHIFTS]) % sizes
        return self._values[self._members[starts + turned]]

    def _new_order(self) -> Array:
        """Return the units group by group, each group in a random order."""
        order = np.arange(len(self._strata), dtype=np.min_scalar_type(-len(self._strata) - 1))
        self._random.shuffle(order)
        return order if len(self._sizes) == 1 else order[np.argsort(self._strata[order], kind="stable")]


@dataclass(frozen=True, eq=False)
class Shuffles:
    """Slices like an array (n, n_permutations) of class numbers, or (n, n_permutations, n_targets)."""

    shuffler: Shuffler
    listed: Array | None  # (n_units, n_permutations): whose response each unit takes
    shifts: Array | None
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, rows: slice) -> Array:
        wanted = range(self.shape[0])[rows]
        steps = (wanted[step] for step in row_slices(len(wanted), self.shape[1]))
        return np.concatenate([self.shuffler.responses(step, self.listed, self.shifts) for step in steps])
