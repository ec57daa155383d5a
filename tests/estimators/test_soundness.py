"""Repeats, weights, outliers and mixed units in the training set, and samples beyond its range."""

from functools import cache

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier

from ntsdr_scale import CPNTSDR, NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, TuckerNTSDR, load
from ntsdr_scale.exceptions import DuplicateWarning, OutlierWarning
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


def with_outliers(X, y, random):
    rows = random.choice(N, random.integers(1, 4))
    return np.r_[X, X[rows] * 10 ** random.uniform(2, 6)], np.r_[y, y[rows]]


CHANGES = {
    "repeats": repeated,
    "near repeats": lambda X, y, random: repeated(X, y, random, 10 ** random.uniform(-8, -1.5)),
    "one sample many times": lambda X, y, random: (X[np.r_[:N, [9] * 500]], y[np.r_[:N, [9] * 500]]),
    "large weights": lambda X, y, random: (X, y, random.uniform(50, 150, N)),
    "weightless rows": with_weightless,
    "outliers": with_outliers,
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
def test_an_outlier_that_the_pilot_never_saw_does_not_rule_the_sums(scaling, solver):
    X, y = samples("classifier", 200)
    model = small("classifier", solver, scaling=scaling, kernel="linear", eta=0.01).fit(X, y)
    before = model.predict(X)
    assert np.mean(model.partial_fit(1e5 * X[:1], y[:1]).predict(X) == before) > 0.95


def test_rare_strong_samples_are_no_outliers_where_they_are_the_signal():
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
    model = small("regressor", solver).set_params(extrapolate=False).fit(X, link(doses))
    assert load(tmp_path / "model").extrapolated_targets_ == [0] and not model.extrapolated_targets_
    assert np.ptp(model.predict(start + beyond[[0, -1], None, None] * direction)) < np.ptp(estimates)


@pytest.mark.parametrize("settings", [{"project": (2, 4)}, {"decomposition": "patches", "symmetry": "mirror"}], ids=str)
def test_an_estimate_moves_only_if_the_features_do(settings):
    random = np.random.default_rng(1)
    start, direction = np.zeros((2, 10, 10))
    start[:2], direction[:2] = random.normal(size=(2, 2, 10))
    doses = random.uniform(0, 1, 150)
    X = start + doses[:, None, None] * direction
    X[:, :2] += 0.03 * random.normal(size=(150, 2, 10))
    model = NTSDRRegressor(StretchedNTSDR(1, n_landmarks=12, tuning=None, random_state=0, **settings)).fit(X, doses)
    changed = X[:, :, ::-1] if "symmetry" in settings else X + (np.arange(10) == 7)[:, None]
    assert model.score(X, doses) > 0.9
    assert_same(model.predict(changed), model.predict(X), 1e-3)


@pytest.mark.parametrize("settings", [{}, {"solver": "paper"}, {"solver": "paper", "exact": True}], ids=str)
def test_outliers_are_counted_and_warned_of_unless_switched_off(settings, recwarn):
    X, y = samples("classifier", 80)
    X[:3] *= 1e3
    y[:3] = 0, 1, 2
    plain = small("classifier", robust=False, **settings).fit(X, y)
    assert (plain.n_outliers_, plain.n_effective_) == (0, 80) and not recwarn
    with pytest.warns(OutlierWarning, match="3 of 80.*robust=False"):
        model = small("classifier", **settings).fit(X, y)
    assert model.n_outliers_ == 3 and model.n_effective_ == pytest.approx(77, abs=0.5)


def test_duplicates_are_counted_and_warned_of_unless_switched_off(recwarn):
    X, y = (each.repeat(3, axis=0) for each in samples("tucker"))
    assert small("tucker", robust=False).fit(X, y).n_effective_ == 180 and not recwarn
    assert small("tucker", robust=False).fit(X, y, sample_weight=50).n_effective_ == pytest.approx(180)
    with pytest.warns(DuplicateWarning, match="count as 60.*robust=False"):
        assert small("tucker").fit(X, y).n_effective_ == pytest.approx(60)
