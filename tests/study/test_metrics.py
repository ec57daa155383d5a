import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy.linalg import subspace_angles

from ntsdr_scale.study.metrics import canonical_correlations, distance_correlation

both = pytest.mark.parametrize("metric", [distance_correlation, canonical_correlations])


def related(n, p, q):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(n, p))
    return a, a[:, :1] ** 2 + a[:, -1:] + rng.normal(size=(n, q))


def test_distance_correlation_equals_dcor():
    pairs = [related(*sizes) for sizes in [(2, 1, 1), (700, 1, 1), (3, 2, 2), (513, 3, 1), (1100, 2, 4)]]
    pairs += [(np.round(2 * a), np.round(2 * b)) for a, b in pairs]  # with ties
    # Importing dcor compiles a great deal that its naive method does not use, so it runs where compiling is off.
    script = (
        "import numba, pickle, sys\n"
        "numba.guvectorize = lambda *args, **options: lambda function: function\n"
        "import dcor\n"
        "for pair in pickle.load(sys.stdin.buffer): print(dcor.distance_correlation(*pair, method='naive'))"
    )
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(pairs), env=environment)
    expected = [float(line) for line in printed.split()]
    np.testing.assert_allclose([distance_correlation(*pair) for pair in pairs], expected, rtol=1e-10)


def test_many_gaussian_rows_reach_the_population_value():
    x, noise = np.random.default_rng(0).normal(size=(2, 200_000))
    r = 0.6
    covariance = r * np.arcsin(r) + np.sqrt(1 - r**2) - r * np.arcsin(r / 2) - np.sqrt(4 - r**2) + 1
    expected = np.sqrt(covariance / (1 + np.pi / 3 - np.sqrt(3)))
    assert distance_correlation(x, r * x + 0.8 * noise) == pytest.approx(expected, abs=0.005)


def test_canonical_correlations_are_the_cosines_of_the_angles():
    a, b = related(50, 4, 3)
    expected = np.cos(subspace_angles(a - a.mean(axis=0), b - b.mean(axis=0)))[::-1]
    np.testing.assert_allclose(canonical_correlations(a * [1e-20, 1, 1, 1], b), expected)
    np.testing.assert_allclose(canonical_correlations(a, np.column_stack([b, b[:, 0], np.full(50, 0.1)])), expected)


@both
@pytest.mark.parametrize("p", [1, 2])
def test_unit_and_offset_do_not_matter(metric, p):
    a, b = related(50, p, 1)
    np.testing.assert_allclose(metric((a + 1e6) * 1e-200, b[:, 0] * 1e200), metric(a, b), atol=1e-8)


@both
def test_a_constant_is_related_to_nothing(metric):
    assert metric(np.full(30, 0.1), np.arange(30)) == 0


@both
@pytest.mark.parametrize(
    ("b", "message"), [([1, 2], "3 rows and b has 2"), ([1, np.inf, 2], "Row 1 of b"), ([], "b has shape")]
)
def test_bad_input_is_named(metric, b, message):
    with pytest.raises(ValueError, match=message):
        metric([1, 2, 3], b)
