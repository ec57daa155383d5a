"""Repeats, weights, artefacts and mixed units in the training set, and samples beyond its range."""

from functools import cache

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier

from ntsdr_scale import CPNTSDR, NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, TuckerNTSDR, load
from tests.estimators.cases import assert_same, both_solvers, output, samples, small

N = 150
SMALL = {"core_shape": 10, "n_landmarks": 32, "rank": 4, "random_state": 0}
MODELS = {
    "classifier": lambda: NTSDRClassifier(StretchedNTSDR(tuning=None, **SMALL)),
    "searched": lambda: NTSDRClassifier(StretchedNTSDR(rho=1.0, sign="symmetric", **SMALL)),
    "tucker": lambda: NTSDRClassifier(TuckerNTSDR((5, 5), tuning=None, **SMALL)),
    "regressor": lambda: NTSDRRegressor(CPNTSDR(8, tuning=None, **SMALL)),
}


@cache
def digits():
    data, order = load_digits(), np.random.default_rng(0).permutation(1797)
    return data.images[order], data.target[order]


def score(name, X, y, weights=None):
    """The regressor estimates whether a digit is above 4."""
    new, truth = (each[1000:] for each in digits())
    if name == "regressor":
        y, truth = 1.0 * (y > 4), 1.0 * (truth > 4)
    return MODELS[name]().fit(X, y, sample_weight=weights).score(new, truth)


@cache
def clean_score(name):
    return score(name, *(each[:N] for each in digits()))


def repeated(X, y, random, noise=0.0):
    rows = np.r_[:N, random.choice(random.integers(20, N), random.integers(20, 4 * N))]
    return X[rows] + noise * random.normal(size=(len(rows), 8, 8)), y[rows]


def with_weightless(X, y, random):
    extra = random.integers(N, 3 * N)
    junk, weight = random.normal(size=(extra, 8, 8)) * 50, random.choice([0, 1e-9])
    return np.r_[junk, X], np.r_[random.integers(10, size=extra), y], np.r_[np.full(extra, weight), np.ones(N)]


def with_artefacts(X, y, random):
    rows = random.choice(N, random.integers(1, 4))
    return np.r_[X, X[rows] * 10 ** random.uniform(2, 6)], np.r_[y, y[rows]]


CHANGES = {
    "repeats": repeated,
    "near repeats": lambda X, y, random: repeated(X, y, random, 10 ** random.uniform(-8, -1.5)),
    "one sample many times": lambda X, y, random: (X[np.r_[:N, [9] * 500]], y[np.r_[:N, [9] * 500]]),
    "large weights": lambda X, y, random: (X, y, random.uniform(50, 150, N)),
    "weightless rows": with_weightless,
    "artefacts": with_artefacts,
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", MODELS)
def test_no_such_change_to_the_training_set_costs_more_than_a_few_points(name, change):
    random = np.random.default_rng([list(MODELS).index(name), list(CHANGES).index(change)])
    changed = CHANGES[change](*(each[:N] for each in digits()), random)
    assert clean_score(name) > (0.5 if name == "regressor" else 0.85)
    assert score(name, *changed) > clean_score(name) - 0.05


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_large_collection_of_repeats_is_worth_its_distinct_samples(noise):
    random, (X, y) = np.random.default_rng(0), digits()
    rows = random.permutation(60 * N) % N
    assert score("classifier", X[rows] + noise * random.normal(size=(len(rows), 8, 8)), y[rows]) > (
        clean_score("classifier") - 0.03
    )


@both_solvers
@pytest.mark.parametrize("kind", ["classifier", "regressor"])
def test_repeating_every_sample_changes_nothing(kind, solver):
    X, y = samples(kind)
    once, thrice = (small(kind, solver).fit(X.repeat(times, axis=0), y.repeat(times)) for times in (1, 3))
    assert_same(output(thrice, X), output(once, X), 1e-5 if kind == "classifier" else 0.2)


@pytest.mark.parametrize("n", [100, 9000])
def test_rows_without_weight_play_no_part_whatever_they_hold(n):
    X, y = samples("classifier", n)
    kept = (np.arange(n) >= 20) & (np.arange(n) < 80)
    filled = np.where(kept[:, None, None], X, 1e37)
    weighted = small("classifier", dtype="float32").fit(filled, y, sample_weight=kept)
    assert_same(output(weighted, X), output(small("classifier", dtype="float32").fit(X[kept], y[kept]), X), 1e-2)


@both_solvers
@pytest.mark.filterwarnings("ignore:The values of sample 0")
@pytest.mark.parametrize("scaling", ["root", "unit"])
def test_an_artefact_that_the_pilot_never_saw_does_not_rule_the_sums(scaling, solver):
    X, y = samples("classifier", 200)
    model = small("classifier", solver, scaling=scaling, kernel="linear", eta=0.01).fit(X, y)
    before = model.predict(X)
    assert np.mean(model.partial_fit(1e5 * X[:1], y[:1]).predict(X) == before) > 0.95


def test_rare_strong_samples_are_no_artefacts_where_they_are_the_signal():
    X, events = samples("regressor", 400)[0], np.arange(400) % 16 == 0
    X[events] *= 100
    assert small("regressor").fit(X[:200], 1.0 * events[:200]).score(X[200:], 1.0 * events[200:]) > 0.9


def test_two_samples_a_class_come_close_to_the_nearest_neighbour():
    X, y = digits()
    rows = np.concatenate([np.flatnonzero(y == label)[:2] for label in range(10)])
    neighbour = KNeighborsClassifier(1).fit(X[rows].reshape(-1, 64), y[rows]).score(X[1000:].reshape(-1, 64), y[1000:])
    assert score("classifier", X[rows], y[rows]) > neighbour - 0.08


def mixed_units(axis):
    """Synthetic trials whose signal is in the three channels of the smaller unit."""
    X, y = np.random.default_rng(0).normal(size=(400, 6, 10)), np.arange(400) % 2
    X[:, :3] += (2 * y - 1)[:, None, None] * 0.7 * np.outer([1, -1, 1], np.sin(np.arange(10)))
    X[:, 3:] *= 1e6
    return np.moveaxis(X, 1, axis), y


@pytest.mark.parametrize(("axis", "whiten"), [(1, ("even", False)), (2, (False, "even"))])
def test_the_search_evens_out_channels_and_its_parameters_reproduce_that(axis, whiten):
    X, y = mixed_units(axis)
    model = NTSDRClassifier(StretchedNTSDR(rho=1.0, **SMALL)).fit(X[:150], y[:150])
    assert model.params_["whiten"] == whiten and model.score(X[150:], y[150:]) > 0.9
    again = StretchedNTSDR(tuning=None, random_state=0, **model.params_).fit(X[:150], y[:150])
    assert_same(again.transform(X), model.transform(X))


def test_without_a_search_mixed_units_get_advice_that_works():
    X, y = mixed_units(1)
    with pytest.warns(UserWarning, match=r"another unit, give whiten=\('even', False\)"):
        MODELS["classifier"]().fit(X[:150], y[:150])
    model = MODELS["classifier"]().set_params(reducer__whiten="even", reducer__project=(5, 10))
    assert model.fit(X[:150], y[:150]).score(X[150:], y[150:]) > 0.85


@both_solvers
@pytest.mark.parametrize("link", [lambda dose: dose, lambda dose: -np.exp(2 * dose)], ids=["line", "falling curve"])
def test_the_regressor_does_not_turn_back_beyond_its_training_range(link, solver, tmp_path):
    random = np.random.default_rng(0)
    start, direction = random.normal(size=(2, 6, 5))
    doses, beyond = random.uniform(0, 1, 150), np.array([-1, -0.6, -0.25, 0.2, 0.8, 1.25, 1.6, 2])
    X = start + doses[:, None, None] * direction + 0.05 * random.normal(size=(150, 6, 5))
    small("regressor", solver).fit(X, link(doses)).save(tmp_path / "model")
    estimates = load(tmp_path / "model").predict(start + beyond[:, None, None] * direction)
    assert (np.diff(estimates) * np.diff(link(beyond)) >= 0).all()
    assert np.ptp(estimates[[2, 5]]) > np.ptp(link(doses))
