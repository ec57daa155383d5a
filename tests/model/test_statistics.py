from functools import reduce

import numpy as np
import pytest

from ntsdr_scale.features.svd.components import Components
from ntsdr_scale.solvers.nuisance import join_labels
from ntsdr_scale.solvers.reservoir import Reservoir

ROWS = np.arange(1000)


def kept(rows, y, weights=None):
    components = Components(rows[:, None].astype(float), (np.ones((len(rows), 1, 2)),) * 2)
    return Reservoir.of(components, y[rows], None if weights is None else weights[rows], rows, 60)


def kept_rows(samples):
    return samples.terms.strengths[:, 0].astype(int)


@pytest.mark.parametrize("y", [ROWS // 400, ROWS[:, None] / 7], ids=["classes", "numbers"])
def test_the_kept_samples_do_not_depend_on_how_the_rows_were_split(y):
    merged = reduce(Reservoir.merge, [kept(rows, y) for rows in np.split(ROWS, [1, 90, 500])[::-1]])
    np.testing.assert_array_equal(kept_rows(merged), kept_rows(kept(ROWS, y)))
    np.testing.assert_array_equal(merged.y, y[kept_rows(merged)])
    assert len(merged.y) == 60
    assert np.histogram(kept_rows(merged), 3, (0, 1000))[0].min() > 10


def test_a_rare_class_is_kept_whole_and_a_weightless_row_never():
    y, weights = (ROWS % 100 == 0).astype(int), (ROWS % 2 == 0).astype(float)
    rows = kept_rows(kept(ROWS, y, weights))
    assert y[rows].sum() == 10
    assert weights[rows].all()


def test_numbers_are_not_quietly_turned_into_text():
    with pytest.raises(ValueError, match="mix text and numbers"):
        join_labels(np.array([1, 2]), np.array(["1"]))
