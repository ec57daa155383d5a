"""The estimators compute what the paper defines."""

import numpy as np
import pytest
from scipy.linalg import subspace_angles
from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from ntsdr_scale import CPNTSDR, NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, TuckerNTSDR
from tests import literal
from tests.estimators.cases import REDUCERS, assert_same, both_solvers, samples

PRINTED = {"solver": "paper", "tuning": None, "tol": 1e-13, "max_iter": 20_000, "random_state": 0}
both_responses = pytest.mark.parametrize("response", ["classifier", "regressor"])


def assert_same_up_to_signs(found, expected):
    assert_same(found * np.sign((found * expected).sum(axis=0)), expected)


@both_responses
def test_exact_tucker_equals_the_literal_formulas(response):
    (X, y), (new, _) = samples(response, 15, (4, 3)), samples(response, 20, (4, 3), seed=1)
    settings = {"eta": (0.05, 0.2), "epsilon": (0.3, 0.02), "rho": 0.7, "rho_y": 1.5}
    found = TuckerNTSDR((2, 3), exact=True, **settings, **PRINTED).fit(X, y).transform(new)
    assert np.linalg.matrix_rank(found) == 6
    assert subspace_angles(found, literal.tucker(X, y, new, (2, 3), **settings)).max() < 1e-8


@both_responses
@pytest.mark.parametrize("epsilon", [np.inf, 0.1])
def test_exact_cp_equals_the_literal_formulas(response, epsilon):
    (X, y), (new, _) = samples(response, 15, (4, 3)), samples(response, 20, (4, 3), seed=1)
    settings = {"eta": 0.05, "epsilon": epsilon, "rank": 2}
    found = CPNTSDR(3, exact=True, **settings, **PRINTED).fit(X, y).transform(new)
    assert_same_up_to_signs(found, literal.cp(X, y, new, 3, **settings))


def test_exact_mode_equals_the_literal_formulas_at_order_three():
    # One strong component, on which any start of the power steps settles.
    rng = np.random.default_rng(0)
    X = np.einsum("ai,aj,ak->aijk", *(rng.normal(size=(34, side)) for side in (4, 3, 2)))
    X, new = np.split(X + 1e-3 * rng.normal(size=X.shape), [14])
    y, settings = X[:, 0, 0, 0], {"eta": 0.1, "epsilon": 0.1, "rank": 1}
    found = TuckerNTSDR((2, 2, 1), exact=True, **settings, **PRINTED).fit(X, y).transform(new)
    assert subspace_angles(found, literal.tucker(X, y, new, (2, 2, 1), **settings)).max() < 1e-8
    found = CPNTSDR(2, exact=True, **settings, **PRINTED).fit(X, y).transform(new)
    assert_same_up_to_signs(found, literal.cp(X, y, new, 2, **settings))


@both_responses
@pytest.mark.parametrize("sign", ["first", "symmetric"])
@pytest.mark.parametrize("scaling", ["root", "unit"])
@pytest.mark.parametrize("form", REDUCERS)
def test_every_vector_a_landmark_equals_exact_mode(form, scaling, sign, response):
    (X, y), (new, _) = samples(response, 12, (4, 3)), samples(response, 20, (4, 3), seed=1)
    model = REDUCERS[form](2, sign=sign, scaling=scaling, n_landmarks=1000, n_landmarks_y=1000, **PRINTED)
    found = model.fit(X, y).transform(new)
    exact = model.set_params(exact=True, n_landmarks="auto", n_landmarks_y="auto").fit(X, y).transform(new)
    if form == "tucker":
        assert subspace_angles(found, exact).max() < 1e-8
    else:
        assert_same_up_to_signs(found, exact)


@both_responses
def test_the_refined_exact_mode_takes_every_vector_as_a_landmark(response):
    X, y = samples(response, 30)
    model = StretchedNTSDR(2, core_shape=5, rank=2, tuning=None, n_landmarks=60, random_state=0)
    expected = model.fit(X, y).transform(X)
    assert_same(model.set_params(exact=True, n_landmarks=3).fit(X, y).transform(X), expected)


@both_solvers
@pytest.mark.parametrize("form", REDUCERS)
def test_the_linear_kernel_recovers_a_planted_bilinear_form(form, solver):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3300, 5, 4))
    planted = np.einsum("i,aij,j->a", [1.0, -2, 0, 1, 0.5], X, [0.5, 1, -1, 0])
    y = np.tanh(planted / 4) + 0.05 * rng.normal(size=len(X))
    settings = {"kernel": "linear", "sign": "symmetric", "scaling": "root", "rank": 4, "n_landmarks": 12}
    model = REDUCERS[form](1, solver=solver, tuning=None, random_state=0, **settings).fit(X[:3000], y[:3000])
    assert abs(np.corrcoef(model.transform(X[3000:])[:, 0], planted[3000:])[0, 1]) > 0.99


@both_responses
@pytest.mark.parametrize("exact", [False, True])
def test_tucker_one_by_one_equals_cp_one(exact, response):
    X, y = samples(response, 25)
    settings = {"eta": 0.1, "epsilon": 0.05, "exact": exact, "n_landmarks": 20, **PRINTED}
    assert_same(TuckerNTSDR((1, 1), **settings).fit_transform(X, y), CPNTSDR(1, **settings).fit_transform(X, y))


def test_the_default_classifier_beats_a_linear_one_on_digits():
    digits = load_digits()
    train, test = slice(0, 1000, 2), slice(1, 1000, 2)
    linear = LinearDiscriminantAnalysis().fit(digits.data[train], digits.target[train])
    model = NTSDRClassifier().fit(digits.images[train], digits.target[train])
    assert model.score(digits.images[test], digits.target[test]) > linear.score(digits.data[test], digits.target[test])
    assert model.transform(digits.images[test]).shape == (500, 9)


def test_the_default_regressor_finds_a_link_that_is_not_monotone():
    X = np.random.default_rng(0).normal(size=(600, 3, 3))
    y = (X[:, 0, 0] + X[:, 0, 1]) ** 2
    assert NTSDRRegressor().fit(X[:400], y[:400]).score(X[400:], y[400:]) > 0.5
