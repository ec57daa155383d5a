import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from sklearn.linear_model import Ridge
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from tensorly.tenalg import khatri_rao, kronecker

from ntsdr_scale.solvers.held_out import held_out_losses
from ntsdr_scale.solvers.moments import Moments
from ntsdr_scale.solvers.refined.factors import FactorProblem
from ntsdr_scale.solvers.refined.forms import solve_form
from ntsdr_scale.solvers.ridge import ETA_GRID, fit_ridge

CORES = {"one block": [(5, 4)], "two blocks": [(4, 3), (3, 4)], "order 3": [(3, 3, 2), (2, 3, 3)]}


def regression(n, size, responses=3, noise=1.0):
    random = np.random.default_rng(0)
    features = random.normal(size=(n, size)) @ random.normal(size=(size, size)) * np.logspace(0, -1, size) + 1
    return features, features @ random.normal(size=(size, responses)) / size + noise * random.normal(
        size=(n, responses)
    )


def fitted(features, response, eta=None):
    found = Moments.of(features, response).covariances()
    return found, fit_ridge(found.ff, found.fy, np.trace(found.yy), found.n, eta)


def product(factors, shapes, paired):
    """K by TensorLy's products."""
    parts = [
        np.split(factor, np.cumsum(widths)[:-1])
        for factor, widths in zip(factors, zip(*shapes, strict=True), strict=True)
    ]
    return np.vstack([(khatri_rao if paired else kronecker)(list(block)) for block in zip(*parts, strict=True)])


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-12), ("float32", 1e-5)])
def test_merged_moments_give_numpys_weighted_covariances(dtype, tolerance):
    features, response = regression(90, 7)
    weights = np.random.default_rng(1).uniform(0, 3, 90)
    first, second = (
        Moments.of(features[rows].astype(dtype), response[rows], weights[rows]) for rows in np.split(np.arange(90), [1])
    )
    found = first.merge(second).covariances()
    expected = np.cov(np.hstack([features, response]).T, aweights=weights, bias=True)
    np.testing.assert_allclose(np.block([[found.ff, found.fy], [found.fy.T, found.yy]]), expected, atol=tolerance)


@pytest.mark.parametrize(("n", "size"), [(200, 12), (15, 40), (30, 1)])
def test_the_ridge_path_equals_scikit_learns_ridge_and_the_hat_matrix(n, size):
    features, response = regression(n, size)
    found, ridge = fitted(features, response)
    centred, targets = features - features.mean(axis=0), response - response.mean(axis=0)
    for eta, score in ridge.path[::4]:
        penalty = n * eta * np.linalg.eigvalsh(found.ff)[-1]
        hat = centred @ np.linalg.solve(centred.T @ centred + penalty * np.eye(size), centred.T)
        assert score == pytest.approx(np.sum((targets - hat @ targets) ** 2) / n / (1 - (np.trace(hat) + 1) / n) ** 2)
    assert ridge.eta == ridge.path[ridge.path[:, 1].argmin(), 0]
    assert ridge.degrees_of_freedom <= 0.9 * n
    expected = Ridge(alpha=n * ridge.penalty).fit(features, response).coef_.T
    np.testing.assert_allclose(ridge.coefficients, expected, atol=1e-9)


def test_a_float32_path_gives_the_same_ridge_on_features_of_very_unequal_spread():
    features, response = regression(3000, 150)
    found, plain = fitted(features * np.logspace(0, -2, 150), response)
    rough = fit_ridge(found.ff, found.fy, np.trace(found.yy), found.n, None, rough_path=True)
    assert rough.eta == plain.eta
    np.testing.assert_allclose(rough.path[:30], plain.path[:30], rtol=1e-4)
    np.testing.assert_allclose(rough.coefficients, plain.coefficients, atol=1e-4 * np.abs(plain.coefficients).max())


def test_a_floor_holds_eta_only_where_the_degrees_of_freedom_are_many():
    for n, held in ((40, True), (4000, False)):
        found = Moments.of(*regression(n, 20, noise=0.01)).covariances()
        eta = fit_ridge(found.ff, found.fy, np.trace(found.yy), n, None, least_eta=ETA_GRID[12]).eta
        assert (eta == ETA_GRID[12]) if held else (eta < ETA_GRID[16])


@pytest.mark.parametrize(("n", "size"), [(40, 8), (25, 60)], ids=["primal", "dual"])
def test_held_out_losses_equal_refitting_without_each_row(n, size):
    features, response = regression(n, size)
    ridge = Ridge(alpha=n * fitted(features, response, 0.01)[1].penalty)
    errors = response - cross_val_predict(ridge, features, response, cv=LeaveOneOut())
    losses = held_out_losses(features, response, np.ones(n), None, 0.01).losses
    np.testing.assert_allclose(losses, np.sum(errors**2, axis=1) / response.var(axis=0).sum(), rtol=1e-7)


@pytest.mark.parametrize(("n", "size"), [(40, 8), (25, 60)], ids=["primal", "dual"])
def test_held_out_losses_equal_refitting_without_each_fold(n, size):
    features, response = regression(n, size)
    folds = np.arange(n) % 3
    ridge = Ridge(alpha=n * fitted(features, response, 0.01)[1].penalty)
    errors = response - response.mean(axis=0)
    for out in (folds == fold for fold in range(3)):
        errors[out] -= ridge.fit(features[~out], response[~out]).predict(features[out]) - response[~out].mean(axis=0)
    losses = held_out_losses(features, response, np.ones(n), folds, 0.01).losses
    np.testing.assert_allclose(losses, np.sum(errors**2, axis=1) / response.var(axis=0).sum(), rtol=1e-7)


def test_a_rare_class_that_is_fitted_row_by_row_is_not_taken_for_signal():
    labels = (np.arange(100) < 10).astype(float)[:, None]
    features = np.eye(100)[:, :10]  # each rare row has a feature of its own, which says nothing about a new row
    assert fitted(features, labels)[1].path[:, 1].min() < 0.01 * labels.var()
    held_out = held_out_losses(features, labels, np.ones(100), None, None)
    assert held_out.losses.mean() > 0.95


def test_stretched_directions_solve_the_generalised_eigenproblem():
    found, ridge = fitted(*regression(200, 12, 4))
    fit = solve_form(found, ridge, [(4, 3)], "stretched", 3, max_iter=1, tol=0)
    values, vectors = scipy.linalg.eigh(found.fy @ found.fy.T, found.ff + ridge.penalty * np.eye(12))
    for ours, theirs in zip(fit.design.T, vectors.T[::-1], strict=False):
        assert abs(ours @ theirs) == pytest.approx(np.linalg.norm(ours) * np.linalg.norm(theirs))
    np.testing.assert_allclose(fit.directions.spectrum, values[::-1][:3] / values.sum())


@pytest.mark.parametrize("shapes", CORES.values(), ids=CORES)
@pytest.mark.parametrize("form", ["tucker", "cp"])
def test_a_general_optimiser_cannot_improve_the_factors(shapes, form):
    found, ridge = fitted(*regression(300, sum(map(np.prod, shapes))))
    sizes = 2 if form == "cp" else (2, 1, 2)[: len(shapes[0])]
    fit = solve_form(found, ridge, shapes, form, sizes, max_iter=500, tol=1e-12)
    factors, sigma = fit.directions.factors, found.ff + ridge.penalty * np.eye(len(found.ff))
    np.testing.assert_allclose(fit.design, product(factors, shapes, form == "cp"), atol=1e-12)

    def criterion(flat):
        parts = np.split(flat, np.cumsum([factor.size for factor in factors])[:-1])
        design = product([part.reshape(f.shape) for part, f in zip(parts, factors, strict=True)], shapes, form == "cp")
        error = ridge.coefficients - design @ np.linalg.solve(design.T @ sigma @ design, design.T @ found.fy)
        return np.trace(error.T @ sigma @ error)

    start = np.concatenate([factor.ravel() for factor in factors])
    assert scipy.optimize.minimize(criterion, start, options={"maxiter": 20}).fun > criterion(start) * (1 - 1e-4)


@pytest.mark.parametrize("shapes", CORES.values(), ids=CORES)
@pytest.mark.parametrize("form", ["tucker", "cp"])
def test_a_planted_operator_is_recovered(shapes, form):
    random = np.random.default_rng(3)
    planted = product(
        [random.normal(size=(sum(widths), 2)) for widths in zip(*shapes, strict=True)], shapes, form == "cp"
    )
    planted = np.linalg.qr(planted)[0]
    features = random.normal(size=(2000, len(planted)))
    found, ridge = fitted(features, features @ planted, 1e-8)
    fit = solve_form(found, ridge, shapes, form, 2, max_iter=300, tol=1e-12)
    assert scipy.linalg.subspace_angles(fit.design, planted).max() < 1e-3
    automatic = solve_form(found, ridge, shapes, form, None, max_iter=15, tol=1e-4).directions
    assert automatic.spectrum.sum() > 0.95
    assert max(factor.shape[1] for factor in automatic.factors) <= 3


def test_putting_factors_in_order_keeps_the_fit_and_sorts_it():
    shapes = CORES["two blocks"]
    found, ridge = fitted(*regression(300, 24))
    for paired in (False, True):
        problem = FactorProblem(found.ff, found.fy, shapes, paired=paired)
        factors, _ = problem.improve(problem.start(ridge.coefficients, (3, 3)), 10, 0)
        ordered = problem.in_order([-factor[:, ::-1] for factor in factors])
        assert problem.coefficients(ordered)[1] == pytest.approx(problem.coefficients(factors)[1])
        for one, other in zip(ordered, problem.in_order(factors), strict=True):
            np.testing.assert_allclose(one, other, atol=1e-5)
        shares = problem.explained_by_each(problem.design(ordered))
        for totals in [shares] if paired else [shares.reshape(3, 3).sum(axis=axis) for axis in (0, 1)]:
            assert np.all(np.diff(totals) < 0)
        assert problem.explained_by_each(problem.design(ordered)).sum() == pytest.approx(
            problem.coefficients(ordered)[1]
        )
