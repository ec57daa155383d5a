"""The short ways for a mode of many features, and for few samples, against the plain ones."""

import numpy as np
import pytest

from ntsdr_scale.solvers.moments import Moments
from ntsdr_scale.solvers.refined import factors
from ntsdr_scale.solvers.refined.forms import solve_form
from ntsdr_scale.solvers.ridge import fit_ridge


def covariances(n, size, dtype="float64", decay=1, repeats=1):
    rng = np.random.default_rng(0)
    features = (rng.normal(size=(n, size)) * np.logspace(0, -decay, size)) @ rng.normal(size=(size, size))
    response = features @ rng.normal(size=(size, 3)) / size + 0.1 * rng.normal(size=(n, 3))
    return Moments.of(*(np.tile(each, (repeats, 1)) for each in (features.astype(dtype), response))).covariances()


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 1e-3)])
@pytest.mark.parametrize(("decay", "repeats"), [(1, 1), (1, 2), (30, 1)], ids=["plain", "repeated rows", "faint axes"])
def test_a_ridge_within_the_span_of_few_samples_equals_the_whole_one(dtype, tolerance, decay, repeats):
    found = covariances(20, 100, dtype, decay, repeats)
    problem = found.ff, found.fy, np.trace(found.yy), found.n, None
    short, plain = fit_ridge(*problem, summed_in=dtype), fit_ridge(*problem)
    assert short.eta == plain.eta
    assert short.degrees_of_freedom == pytest.approx(plain.degrees_of_freedom, rel=tolerance)
    assert np.linalg.norm(short.coefficients - plain.coefficients) <= tolerance * np.linalg.norm(plain.coefficients)


@pytest.mark.parametrize("shape", [(40, 3), (3, 40), (40, 1), (2, 40, 2)], ids=str)
@pytest.mark.parametrize(("form", "size"), [("tucker", 1), ("tucker", None), ("cp", 2), ("cp", 5), ("stretched", 2)])
def test_a_wide_mode_reaches_the_fit_of_the_direct_updates(monkeypatch, shape, form, size):
    found = covariances(200, int(np.prod(shape)))
    ridge = fit_ridge(found.ff, found.fy, np.trace(found.yy), found.n, 0.01)
    sizes = (size,) * len(shape) if size and form == "tucker" else size
    direct = solve_form(found, ridge, [shape], form, sizes, max_iter=15, tol=1e-6)
    monkeypatch.setattr(factors, "WIDE_MODE", 10)
    wide = solve_form(found, ridge, [shape], form, sizes, max_iter=15, tol=1e-6)
    assert wide.design.shape == direct.design.shape
    assert wide.directions.spectrum.sum() == pytest.approx(direct.directions.spectrum.sum(), abs=2e-3)
    if size == 1 or form == "stretched":
        for found_factor, expected in zip(wide.directions.factors, direct.directions.factors, strict=True):
            np.testing.assert_allclose(found_factor[:, 0], expected[:, 0], atol=1e-3)


BLOCKS = [(12, 1), (9, 1), (14, 2), (6, 1)]


@pytest.mark.parametrize(("form", "sizes"), [("tucker", (1, 2)), ("tucker", (2, 3)), ("cp", 2)])
def test_many_blocks_reach_the_fit_of_the_direct_updates_and_use_every_function(monkeypatch, form, sizes):
    found = covariances(200, sum(map(np.prod, BLOCKS)))
    ridge = fit_ridge(found.ff, found.fy, np.trace(found.yy), found.n, 0.01)
    direct = solve_form(found, ridge, BLOCKS, form, sizes, max_iter=25, tol=1e-6)
    monkeypatch.setattr(factors, "WIDE_MODE", 10)
    wide = solve_form(found, ridge, BLOCKS, form, sizes, max_iter=25, tol=1e-6)
    assert wide.directions.spectrum.sum() == pytest.approx(direct.directions.spectrum.sum(), abs=5e-3)
    assert np.linalg.matrix_rank(wide.design, rtol=1e-4) == np.prod(sizes)


@pytest.mark.parametrize(("form", "sizes"), [("tucker", (2, 1)), ("cp", 2)])
def test_blocks_of_one_place_give_the_stretched_fit_in_one_round(form, sizes):
    shapes = [(10, 1), (20, 1), (5, 1)]
    found = covariances(200, 35)
    ridge = fit_ridge(found.ff, found.fy, np.trace(found.yy), found.n, 0.01)
    stretched = solve_form(found, ridge, shapes, "stretched", 2, max_iter=1, tol=0)
    factored = solve_form(found, ridge, shapes, form, sizes, max_iter=1, tol=0)
    assert factored.directions.spectrum.sum() == pytest.approx(stretched.directions.spectrum.sum(), rel=0.01)
