import tracemalloc

import numpy as np
import pytest
from scipy.linalg import eigh
from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from ntsdr_scale.study.baselines import GSIR, KSIR
from tests import literal

rng = np.random.default_rng(0)
X, NEW = np.split(rng.normal(size=(80, 3, 2)), [60])
Y = X[:, 0, 0] + X[:, 1, 1] ** 2 + 0.3 * rng.normal(size=60)
RESPONSES = {
    "continuous": Y,
    "classes": np.array(["low", "mid", "top"])[np.digitize(Y, [0, 2])],
    "columns": np.column_stack([Y, X[:, 2, 0]]),
}
Q = np.eye(60) - 1 / 60
K = literal.gaussian(X.reshape(60, -1), X.reshape(60, -1), 2.0)
G = Q @ K @ Q
both = pytest.mark.parametrize("method", [GSIR, KSIR])


def assert_has_coefficients(model, y, coefficients):
    centred = literal.gaussian(NEW.reshape(20, -1), X.reshape(60, -1), 2.0) - K.mean(axis=0)
    expected = centred @ Q @ coefficients / (G @ coefficients).std(axis=0)
    ours = model.fit(X, y).transform(NEW)
    np.testing.assert_allclose(ours * np.sign((ours * expected).sum(axis=0)), expected, atol=1e-7)


@pytest.mark.parametrize("name", RESPONSES)
def test_gsir_equals_its_formula(name):
    inverse = np.linalg.inv(literal.tychonoff(G, 0.01))
    G_Y = Q @ literal.response_kernel(RESPONSES[name], 0.5) @ Q
    vectors = eigh(inverse @ G @ G_Y @ G @ inverse)[1][:, :-3:-1]
    assert_has_coefficients(GSIR(2, exact=True, rho=2.0, rho_y=0.5, eta=0.01), RESPONSES[name], inverse @ vectors)


@pytest.mark.parametrize("name", ["continuous", "classes"])
def test_ksir_equals_its_formula(name):
    slices = RESPONSES[name] if name == "classes" else np.argsort(np.argsort(Y)) // 12
    same = literal.response_kernel(slices)
    # The constants are in the null space of both sides; adding them on the right makes it definite.
    vectors = eigh(G @ (same / same.sum(axis=0)) @ G, G @ literal.tychonoff(G, 0.01) + 1 / 60)[1][:, :-3:-1]
    assert_has_coefficients(KSIR(2, exact=True, rho=2.0, n_slices=5, eta=0.01), RESPONSES[name], vectors)


@pytest.mark.parametrize("y", [Y, Y + 2 * rng.normal(size=60)])
def test_the_automatic_ridge_minimises_gcv_short_of_interpolating(y):
    def score(eta):
        residual = Q - G @ np.linalg.inv(literal.tychonoff(G, eta))
        error, spare = np.trace(residual @ literal.response_kernel(y) @ residual), np.trace(residual)
        return error / spare**2 if spare >= 0.1 * 60 else np.inf

    assert GSIR(rho=2.0).fit(X, y).eta_ == min(np.logspace(-8, 1, 37), key=score)


@both
@pytest.mark.parametrize("name", RESPONSES)
def test_every_sample_as_a_landmark_equals_exact(method, name):
    ours, exact = (
        method(n_landmarks=60, exact=exact, random_state=0).fit(X, RESPONSES[name]) for exact in (False, True)
    )
    assert ours.eta_ == exact.eta_
    np.testing.assert_allclose(ours.transform(NEW), exact.transform(NEW), atol=1e-6)


@both
@pytest.mark.parametrize("exact", [False, True])
def test_scikit_learn_checks_pass(method, exact):
    assert len(check_estimator(method(exact=exact), on_skip=None)) >= 45


@both
def test_digits_are_separated_with_few_landmarks(method):
    digits = load_digits()
    images = digits.images.astype(np.uint8) * 15
    model = make_pipeline(method(n_landmarks=200, random_state=0), LinearDiscriminantAnalysis())
    assert model.fit(images[::2], digits.target[::2]).score(images[1::2], digits.target[1::2]) > 0.95


@both
@pytest.mark.parametrize("unit", [1e-13, 1e10])
def test_unit_and_offset_do_not_matter(method, unit):
    expected = method(2).fit_transform(X, Y)
    np.testing.assert_allclose(method(2).fit_transform((X + 1e4) * unit, Y * unit), expected, atol=1e-6)


@both
@pytest.mark.parametrize("exact", [False, True])
def test_identical_samples_give_zeros(method, exact):
    np.testing.assert_allclose(method(2, exact=exact).fit_transform(np.full((60, 4), 0.1), Y), 0, atol=1e-9)


def test_landmarks_work_in_row_blocks():
    samples = np.random.default_rng(0).normal(size=(120_000, 8))
    tracemalloc.start()
    scores = KSIR(1, n_landmarks=128, random_state=0).fit_transform(samples, samples[:, 0] > 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 120_000 * 128 * 8
    np.testing.assert_allclose([scores.mean(), scores.std()], [0, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (GSIR(3), RESPONSES["classes"], "at most 2"),
        (KSIR(4, n_slices=4), Y, "at most 3"),
        (GSIR(), np.ones(60), "only one class or value"),
        (KSIR(), np.arange(120).reshape(60, 2), "several columns"),
        (GSIR(rho=0), Y, "rho=0 must be a positive"),
        (KSIR(n_slices=1), Y, "at least 2"),
        (KSIR(response="labels"), Y, "response='labels'"),
    ],
)
def test_impossible_requests_are_refused(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)


def test_transposed_samples_are_refused():
    with pytest.raises(ValueError, match=r"shape \(2, 3\).*\(3, 2\)"):
        GSIR().fit(X, Y).transform(NEW.swapaxes(1, 2))


def test_exact_refuses_what_cannot_fit_in_memory():
    values = np.arange(2e6)
    with pytest.raises(ValueError, match="GB.*exact=False"):
        GSIR(exact=True).fit(values[:, None], values)
