import pickle

import numpy as np
import pytest

from ntsdr_scale.study.simulation import simulate
from tests import literal


def log(x):
    return np.sign(x) * np.log(1 + abs(x))


def printed_terms(setting, variant, u, v):
    f, g = [u[0] ** 3, np.exp(1 + u[1])], [v[0] ** 5, np.exp(1 + v[1])]
    return {
        "I": [f[0] * g[0]],
        "II": [np.prod(f + g) if variant == "text" else sum(f) * sum(g)],
        "III": [f[0] * g[0], f[0] * g[1], f[1] * g[0], f[1] * g[1]],
        "IV": [f[0] * g[0], f[1] * g[1], log(u[0]) * log(v[0]), (u[0] + u[1]) * (v[0] + v[1])],
    }[setting]


@pytest.mark.parametrize("variant", ["text", "tables"])
@pytest.mark.parametrize(("setting", "size"), [("I", 1), ("II", 1), ("III", 2), ("IV", 4)])
def test_the_truth_follows_the_formulas(setting, size, variant):
    data = simulate(setting, "B", 6, (4, 3), variant=variant, random_state=0)
    U, V = literal.mode_vectors(data.X)
    expected = []
    for a, i in np.ndindex(6, 3):
        length = 1 if variant == "text" else np.linalg.norm(U[i, a])
        expected.append(length**2 * np.array(printed_terms(setting, variant, U[i, a] / length, V[i, a] / length)))
    np.testing.assert_allclose(data.terms, expected)
    np.testing.assert_allclose(data.predictors, np.reshape(expected, (6, 3, -1)).sum(axis=1))
    np.testing.assert_allclose(data.signal, log(data.predictors.sum(axis=1)))
    np.testing.assert_allclose((data.weights * data.f[-1](data.u) * data.g[-1](data.v)).ravel(), data.terms[:, -1])
    assert data.sizes == (size, size)


@pytest.mark.parametrize(
    ("design", "variant", "variance", "covariance"),
    [("A", "text", 1, 0), ("B", "text", 3, 1), ("B", "tables", 1, 0), ("C", "tables", 1, 0.2)],
)
def test_designs_have_their_moments(design, variant, variance, covariance):
    X, _ = simulate("II", design, 20_000, (2, 2), variant=variant, random_state=0)
    np.testing.assert_allclose(X.mean(axis=0), 5 * np.eye(2), atol=0.05)
    expected = covariance + (variance - covariance) * np.eye(4)
    np.testing.assert_allclose(np.cov(X.reshape(-1, 4).T), expected, atol=0.04 * variance)


@pytest.mark.parametrize(
    ("setting", "variant", "ratio"), [("I", "text", 2), ("IV", "text", 0), ("I", "tables", 0.5), ("IV", "tables", 0.5)]
)
def test_noise_is_scaled_to_the_signal(setting, variant, ratio):
    data = simulate(setting, n_samples=4000, variant=variant, random_state=0)
    assert (data.y - data.signal).std() / data.signal.std() == pytest.approx(ratio, rel=0.05)


def test_classes_are_balanced_and_follow_the_signal():
    data = simulate("classification", n_samples=400, random_state=0)
    assert np.bincount(data.y).tolist() == [200, 200]
    assert np.mean(data.y == (data.signal > np.median(data.signal))) > 0.7


def test_a_seed_repeats_and_the_result_pickles():
    first, again = simulate("II", random_state=3), pickle.loads(pickle.dumps(simulate("II", random_state=3)))
    np.testing.assert_array_equal(first.y, again.y)
    assert not np.array_equal(first.y, simulate("II", random_state=np.random.RandomState(4)).y)


@pytest.mark.parametrize(
    "bad", [{"setting": "V"}, {"design": "a"}, {"variant": "x"}, {"shape": (5, 1)}, {"shape": 5}, {"n_samples": 0}]
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))}="):
        simulate(**bad)
