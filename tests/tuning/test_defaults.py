import math

import numpy as np
import pytest

from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, TuckerNTSDR
from ntsdr_scale.tuning.options import parse_options


def defaults(shape, estimator=None, n=1000):
    estimator = estimator or StretchedNTSDR()
    return parse_options(estimator.reducer_params(), estimator.form, (n, *shape)).decompositions[0].defaults()


@pytest.mark.parametrize(
    "shape", [(28, 28), (4, 232), (64, 2000), (512, 512), (32, 32, 3), (28, 28, 1), (96,) * 3, (4,) * 5]
)
def test_every_shape_gets_a_bounded_sample_and_core(shape):
    settings = defaults(shape)
    assert math.prod(settings.project) <= 50_000
    assert 400 <= settings.cost(shape).core_size <= 3500
    assert all(side <= count for side, count in zip(settings.core_shape, settings.n_landmarks, strict=True))


def test_the_paper_solver_has_the_printed_values():
    settings = defaults((5, 9), StretchedNTSDR(solver="paper"), n=10**6)
    assert (settings.rank, settings.scaling, settings.sign, settings.rho) == (5, "root", "first", (1.0, 1.0))


def test_the_core_grows_to_hold_the_functions_that_are_asked_for():
    assert defaults((28, 28), TuckerNTSDR((30, 2))).core_shape == (30, 24)


@pytest.mark.parametrize("shape", [(512, 512), (64, 2000)])
def test_large_samples_are_projected_and_still_told_apart(shape):
    random = np.random.default_rng(0)
    y = np.arange(60) % 2
    waves = np.sin(np.linspace(0, 9, shape[0]) * (1 + y[:, None]))[:, :, None] * np.cos(np.linspace(0, 40, shape[1]))
    X = (128 + 30 * waves + random.integers(-60, 60, waves.shape)).astype(np.uint8)
    model = NTSDRClassifier(StretchedNTSDR(tuning=None, random_state=0)).fit(X[:40], y[:40])
    assert math.prod(model.params_["project"]) <= 16_384
    assert model.score(X[40:], y[40:]) == 1
