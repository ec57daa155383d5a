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


def searched_core_sizes(shape, n, **parameters):
    """Return the size of the default core, and of the largest that the search may try from there."""
    estimator = StretchedNTSDR(**parameters)
    (decomposition,) = parse_options(estimator.reducer_params(), "stretched", (n, *shape)).decompositions
    builder = decomposition.builder(np.random.default_rng(0).normal(size=(200, *shape)), "float64", 0)
    lines = [line for stage in builder.stages() for line in stage(builder.defaults)]
    sizes = [settings.cost(shape).core_size for line in [[builder.defaults], *lines] for settings in line]
    return sizes[0], max(sizes)


@pytest.mark.parametrize("capacity", [0.5, 2])
@pytest.mark.parametrize(
    ("name", "shape"),
    [("svd", (16, 16)), ("bands", (12, 128)), ("patches", (16, 16)), ("windows", (2, 64)), ("cubes", (8, 8, 8))],
)
def test_capacity_multiplies_the_default_number_of_features(name, shape, capacity):
    default, scaled = (searched_core_sizes(shape, 2000, decomposition=name, capacity=by)[0] for by in (1, capacity))
    assert scaled / default == pytest.approx(capacity, rel=0.2)


@pytest.mark.parametrize("given", [{"core_shape": 5}, {"decomposition": "patches", "n_landmarks": 12}])
def test_a_given_size_wins_over_capacity(given):
    assert searched_core_sizes((16, 16), 2000, capacity=4, **given) == searched_core_sizes((16, 16), 2000, **given)


@pytest.mark.parametrize("name", ["svd", "patches"])
def test_a_search_on_very_many_samples_tries_a_larger_core(name):
    default, largest = searched_core_sizes((16, 16), 20_000, decomposition=name)
    assert largest <= 1.5 * default < searched_core_sizes((16, 16), 400_000, decomposition=name)[1]
