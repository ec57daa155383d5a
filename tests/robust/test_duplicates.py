"""Duplicates, and the effective number of samples. All the data is synthetic."""

from functools import reduce

import numpy as np
import pytest

from ntsdr_scale.robust.duplicates import MAX_COUNTED, DistinctCountSketch, distinct_rows, sketch_samples
from ntsdr_scale.robust.weights import effective_count, own_leverages


def cloud(n, seed=0, size=40):
    return np.random.default_rng(seed).normal(size=(n, size))


def sets_of(X, y):
    sketches = sketch_samples(X)
    return distinct_rows(sketches - np.median(sketches, axis=0), y)[1]


@pytest.mark.parametrize("size", [1, 15, 16, 50, 3000])
def test_a_sketch_is_linear_and_the_same_to_the_last_bit_in_any_batch(size):
    X = cloud(70, size=size)
    sketches = sketch_samples(X)
    np.testing.assert_allclose(sketches, X @ sketch_samples(np.eye(size)), atol=1e-10)
    np.testing.assert_array_equal(np.vstack([sketch_samples(part) for part in np.split(X, [1, 4, 37])]), sketches)
    np.testing.assert_array_equal(sketch_samples(np.asfortranarray(X)), sketches)


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-2])
@pytest.mark.parametrize("y", [np.arange(80) % 3, cloud(80, 1, 2)], ids=["classes", "numbers"])
def test_copies_are_found_whatever_their_share(y, noise):
    for rows in np.r_[:80, :5], np.r_[:80, np.random.default_rng(0).integers(80, size=700)]:
        np.testing.assert_array_equal(sets_of(cloud(80)[rows] + noise * cloud(len(rows), 2), y[rows]), rows)


ROWS = np.arange(300)
NO_COPIES = {
    "a cloud": (cloud(300), ROWS % 2),
    "weak samples beside strong ones": (cloud(300) * np.where(ROWS % 10, 1, 1e3)[:, None], ROWS % 10 == 0),
    "a few weak samples beside strong ones": (cloud(300) * np.where(ROWS % 10, 1e3, 1)[:, None], ROWS % 10 == 0),
    "subjects with large offsets": (cloud(300) + 1e3 * cloud(30, 1)[ROWS // 10], ROWS % 2),
    "tight classes": (1e-3 * cloud(300) + cloud(30, 1)[ROWS // 10], ROWS // 10),
}


@pytest.mark.parametrize("name", NO_COPIES)
def test_samples_that_are_close_for_other_reasons_stay_distinct(name):
    np.testing.assert_array_equal(sets_of(*NO_COPIES[name]), ROWS)


@pytest.mark.parametrize(
    ("n", "copies", "noise"), [(500, 1, 0), (9000, 1, 0), (300, 60, 0), (6000, 3, 0), (600, 30, 1e-3)]
)
def test_the_sketch_counts_distinct_samples_however_the_rows_are_split(n, copies, noise):
    rows = np.random.default_rng(0).permutation(n * copies) % n
    sketches, y = sketch_samples(cloud(n)[rows] + noise * cloud(len(rows), 1)), rows % 2
    parts = (
        DistinctCountSketch.of(sketches[part], y[part], None) for part in np.array_split(np.arange(len(rows)), 7)[::-1]
    )
    merged, whole = reduce(DistinctCountSketch.merge, parts), DistinctCountSketch.of(sketches, y, None)
    assert len(merged.y) <= MAX_COUNTED
    np.testing.assert_array_equal(merged.sketches, whole.sketches)
    np.testing.assert_array_equal(merged.weights, whole.weights)
    assert merged.count() == pytest.approx(n, rel=0.05 if noise else 1e-12)


@pytest.mark.parametrize(
    ("weights", "count"), [([7.0] * 90, 90), ([1.0, 0, 1e-9] * 30, 30), ([1e6] + [1.0] * 299, 300), ([1.0, 2] * 50, 97)]
)
def test_the_effective_count_ignores_the_weights_unit_the_weightless_and_one_heavy_sample(weights, count):
    assert effective_count(np.array(weights)) == pytest.approx(count, rel=0.01)


def test_leverages_follow_the_weights_as_in_a_real_ridge():
    weights = np.repeat([1.0, 5.0], 150)
    rows = cloud(300, size=400) * np.sqrt(weights)[:, None]
    real = np.diag(rows @ np.linalg.solve(rows.T @ rows + 500 * np.eye(400), rows.T))
    np.testing.assert_allclose(own_leverages(weights, real.sum()), real, atol=0.06)
