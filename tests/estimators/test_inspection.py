"""What a fitted model says about itself is true."""

import numpy as np
import pytest
from scipy.special import softmax
from sklearn.base import clone

from ntsdr_scale import NTSDRClassifier, TuckerNTSDR
from tests import literal
from tests.estimators.cases import REDUCERS, assert_same, both_solvers, every_kind, fitted, output, samples, small


def given_back(model):
    """Return an unfitted copy whose parameters are the model's ``params_``."""
    twin = clone(model)
    getattr(twin, "reducer", twin).set_params(**model.params_)
    return twin


@every_kind
@both_solvers
@pytest.mark.parametrize("tuning", [None, "auto"])
def test_params_given_back_reproduce_the_model(tuning, solver, kind):
    X, y = samples(kind, shape=(4, 3))
    model = small(kind, solver, n_components="auto", n_landmarks=8, rho="auto", tuning=tuning).fit(X, y)
    assert not any(isinstance(value, str) and value == "auto" for value in model.params_.values())
    assert_same(output(given_back(model).fit(X, y), X), output(model, X))


def test_params_of_a_default_fit_reproduce_it_with_no_search():
    X, y = samples("tucker", 100, (5, 5))
    model = TuckerNTSDR(random_state=0).fit(X, y)
    assert model.candidates_["chosen"].sum() == 1
    assert_same(TuckerNTSDR(**model.params_, tuning=None, random_state=0).fit_transform(X, y), model.transform(X))


def test_given_landmarks_are_given_back():
    X, y = samples("tucker")
    model = small("tucker", landmarks=[X[:9, :, 0], X[:7, 0]]).fit(X, y)
    np.testing.assert_array_equal(model.params_["landmarks"][1], X[:7, 0])
    assert_same(given_back(model).fit_transform(X, y), model.transform(X))


@every_kind
@both_solvers
def test_refit_equals_a_fresh_fit_and_leaves_the_model(solver, kind):
    model, (X, y) = fitted(kind, solver), samples(kind)
    before = output(model, X)
    for size in ((3, 1) if kind == "tucker" else 1, "auto"):
        fresh = small(kind, solver, dtype="float64", n_components=size).fit(X, y)
        again = model.refit(size)
        assert repr(again) == repr(fresh)
        assert_same(output(again, X), output(fresh, X))
    np.testing.assert_array_equal(output(model, X), before)


@pytest.mark.parametrize("form", ["tucker", "cp"])
@pytest.mark.parametrize("sign", ["first", "symmetric"])
@pytest.mark.parametrize("scaling", ["root", "unit"])
@pytest.mark.parametrize("shape", [(5, 4), (4, 3, 3)])
def test_mode_functions_at_the_mode_vectors_rebuild_the_predictors(shape, scaling, sign, form):
    X, y = samples(form, shape=shape)
    model = small(form, sign=sign, scaling=scaling, rank=3).fit(X, y)
    vectors, weights = model.mode_vectors(X)
    flips = [(1,) * len(shape)] if sign == "first" else literal_flips(len(shape))
    rebuilt = 0
    for flip in flips:
        values = [model.mode_functions(mode, flip[mode] * each) for mode, each in enumerate(vectors)]
        terms = (
            np.prod(values, axis=0)
            if form == "cp"
            else [list(map(literal.kron, zip(*x, strict=True))) for x in zip(*values, strict=True)]
        )
        rebuilt = rebuilt + np.einsum("ai,aik->ak", weights, terms)
    assert_same((rebuilt - rebuilt.mean(axis=0)) / rebuilt.std(axis=0), model.transform(X))


def literal_flips(order):
    """The signs of a component's vectors that leave the component as it is."""
    return [signs for signs in 1 - 2 * np.array(list(np.ndindex((2,) * order))) if np.prod(signs) == 1]


@pytest.mark.parametrize("exact", [False, True])
def test_the_paper_solvers_functions_rebuild_its_predictors_once_each_slot_is_centred(exact):
    X, y = samples("tucker", 25)
    model = small("tucker", "paper", n_components=(2, 3), exact=exact).fit(X, y)
    f, g = (model.mode_functions(mode, each) for mode, each in enumerate(model.mode_vectors(X)[0]))
    rebuilt = np.einsum("aik,ail->akl", f - f.mean(axis=0), g - g.mean(axis=0))
    assert_same(rebuilt.reshape(25, 6), model.transform(X))


@pytest.mark.parametrize("scaling", ["root", "unit"])
def test_mode_vectors_rebuild_the_samples_up_to_one_scale(scaling):
    X, y = samples("tucker")
    (u, v), weights = small("tucker", scaling=scaling, rank=4, center=False).fit(X, y).mode_vectors(X)
    rebuilt = np.einsum("ai,aip,aiq->apq", weights, u, v)
    assert_same(rebuilt / rebuilt.std(), X / X.std())


@pytest.mark.parametrize("form", REDUCERS)
def test_refined_predictors_are_standardised_and_the_first_matters_most(form):
    model, (X, _) = fitted(form), samples(form)
    predictors = model.transform(X)
    np.testing.assert_allclose([predictors.mean(axis=0) + 1, predictors.std(axis=0)], 1)
    assert model.spectrum_.shape == predictors.shape[1:] == (np.prod(model.n_components_),)
    assert 0 < model.spectrum_[0] == model.spectrum_.max() <= 1


@both_solvers
@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_classifiers_outputs_agree(n_classes, solver):
    X, y = samples("classifier")
    model = small("classifier", solver).fit(X, y % n_classes)
    scores, probabilities = model.decision_function(X), model.predict_proba(X)
    assert_same(softmax(np.column_stack([0 * scores, scores]) if n_classes == 2 else scores, axis=1), probabilities)
    assert_same(np.exp(model.predict_log_proba(X)), probabilities)
    np.testing.assert_array_equal(model.predict(X), probabilities.argmax(axis=1))


def test_the_classifiers_reducer_is_the_reducer_fitted_alone():
    X, y = samples("tucker")
    model = NTSDRClassifier(small("tucker", random_state=5), random_state=0).fit(X, y)
    assert isinstance(model.reducer_, TuckerNTSDR) and model.reducer.random_state == 5
    assert_same(model.reducer_.transform(X), fitted("tucker").transform(X))
