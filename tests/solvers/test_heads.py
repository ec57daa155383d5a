import numpy as np
import pytest
from scipy.special import softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import log_loss, r2_score

from ntsdr_scale.solvers.heads import Calibration, find_scores, fit_kernel_ridge, fit_lda
from ntsdr_scale.solvers.moments import Moments


def least_squares_scores(Z, response, leverage):
    found = Moments.of(Z, response).covariances()
    return found, find_scores(found, np.linalg.solve(found.ff, found.fy), leverage)


def discriminant(Z, y, leverage, calibrated=True):
    columns = np.eye(y.max() + 1)[y]
    found, scores = least_squares_scores(Z, columns, leverage)
    held_out = scores.left_out(Z - found.feature_mean, columns - found.response_mean)
    return fit_lda(
        found, scores, Calibration(held_out, columns.argmax(axis=1), np.full(len(y), float(calibrated))), (1.0, 1.0)
    )


def classes(n, size, gap, seed, priors=(0.7, 0.2, 0.1)):
    random = np.random.default_rng(seed)
    y = random.choice(len(priors), n, p=priors)
    return random.normal(size=(n, size)) + gap * np.eye(size)[y] + 3, y


def test_without_leverage_the_discriminant_is_scikit_learns_lda():
    Z, y = classes(600, 5, 2, 0)
    expected = LinearDiscriminantAnalysis(solver="lsqr").fit(Z, y).predict_proba(Z)
    np.testing.assert_allclose(softmax(discriminant(Z, y, 0, calibrated=False)(Z), axis=1), expected, atol=1e-5)


def test_predictors_that_overfit_noise_give_the_priors_back():
    (Z, y), (Z_new, y_new) = classes(100, 60, 0, 1), classes(3000, 60, 0, 2)
    prior_loss = log_loss(y_new, np.tile(np.bincount(y) / 100, (3000, 1)))
    assert log_loss(y_new, LinearDiscriminantAnalysis().fit(Z, y).predict_proba(Z_new)) > 2 * prior_loss
    assert log_loss(y_new, softmax(discriminant(Z, y, 0.6)(Z_new), axis=1)) < 1.15 * prior_loss


def test_the_temperature_softens_heavy_tails_and_keeps_the_labels():
    Z, y = classes(3000, 4, 6, 3)
    y = np.where(np.arange(3000) % 25 == 0, (y + 1) % 3, y)
    soft, hard = (softmax(discriminant(Z, y, 0, calibrated)(Z), axis=1) for calibrated in (True, False))
    assert log_loss(y, soft) < 0.8 * log_loss(y, hard)
    np.testing.assert_array_equal(soft.argmax(axis=1), hard.argmax(axis=1))


@pytest.mark.parametrize("link", [np.exp, np.tanh, lambda t: t**3], ids=["exp", "tanh", "cube"])
def test_the_link_undoes_a_nonlinear_response(link):
    Z = np.random.default_rng(4).uniform(-2, 2, size=(800, 2))
    index = Z @ [[1.0], [0.5]]
    found, scores = least_squares_scores(Z[:400], index[:400], 0)
    head = fit_kernel_ridge(found, scores, Z[:400], index[:400], link(index[:400]), np.ones(400))
    assert r2_score(link(index[400:]), head(Z[400:])) > 0.995


def test_an_outlying_sample_gets_a_bounded_prediction():
    Z = np.random.default_rng(5).standard_t(2, size=(200, 1))
    found, scores = least_squares_scores(Z, Z, 0)
    head = fit_kernel_ridge(found, scores, Z, Z, Z**2, np.ones(200))
    assert np.abs(head(np.linspace(-1e3, 1e3, 9999)[:, None])).max() <= 2 * np.max(Z**2)
