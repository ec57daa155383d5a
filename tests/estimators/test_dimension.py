"""``n_components="auto"``, and responses and results that need care. All the data is synthetic."""

from dataclasses import replace

import numpy as np
import pytest

from ntsdr_scale import TuckerNTSDR, load
from ntsdr_scale.exceptions import FitWarning
from ntsdr_scale.model.dimension import link_losses
from tests.estimators.cases import REDUCERS, both_solvers, small

every_form = pytest.mark.parametrize("form", REDUCERS)


def gaussian(n, seed=0):
    random = np.random.default_rng(seed)
    return random.normal(size=(n, 3, 3)), random.normal(size=n)


def auto(form, solver="refined", **changes):
    linear = {"kernel": "linear", "rank": 3} | ({"core_shape": 3} if solver == "refined" else {})
    return small(form, solver, n_components="auto", **linear | changes)


def explained(predictors, truth):
    design = np.c_[np.ones(len(truth)), predictors]
    return 1 - np.var(truth - design @ np.linalg.lstsq(design, truth)[0]) / np.var(truth)


@every_form
@pytest.mark.parametrize("settings", [{}, {"solver": "paper"}, {"solver": "paper", "exact": True}], ids=str)
def test_noise_gets_one_predictor_and_a_warning(form, settings):
    with pytest.warns(FitWarning, match="no predictor does clearly better"):
        model = small(form, n_components="auto", **settings).fit(*gaussian(90))
    assert np.prod(model.n_components_) == 1
    assert model.dimensions_.query("chosen")["n_components"].tolist() == [model.n_components_]


@pytest.mark.parametrize("n", [400, 3000, 7000], ids=["the kept samples", "and the others", "in one fold"])
def test_the_true_size_is_found(n):
    X, noise = gaussian(n)
    assert auto("tucker").fit(X, np.exp(X[:, 0, 0]) + 0.2 * noise).n_components_ == (1, 1)
    assert auto("tucker").fit(X, X[:, 0, :2] + 0.5 * noise[:, None]).n_components_ == (1, 2)
    assert auto("cp").fit(X, X[:, [0, 1, 2], [0, 1, 2]] + 0.5 * noise[:, None]).n_components_ == 3
    assert auto("stretched").fit(X, X[:, [0, 1], [0, 1]] + 0.5 * noise[:, None]).n_components_ == 2


@both_solvers
def test_it_never_keeps_more_than_explains_95_percent_in_sample(solver):
    X, _ = gaussian(300)
    model = small("tucker", solver, n_components="auto").fit(X, X[:, :2, :2].reshape(-1, 4))
    in_sample = replace(model._model, reference=None, solved=None).solution.n_components
    assert np.all(np.less_equal(model.n_components_, in_sample))


def test_whole_groups_are_held_out():
    """Each subject has its own offset and its own random score, which single rows would give away."""
    X, _ = gaussian(600)
    offsets, scores = gaussian(30, 1)
    groups = np.arange(600) // 20
    X, y = 0.4 * X + offsets[groups], scores[groups]
    assert small("stretched", n_components="auto").fit(X, y).dimensions_["loss"].min() < 0.8
    with pytest.warns(FitWarning, match="no predictor"):
        small("stretched", n_components="auto").fit(X, y, groups=groups)


def test_the_size_is_estimated_again_after_merging_and_is_saved(tmp_path):
    X, noise = gaussian(800)
    y = X[:, 0, :2] + 0.5 * noise[:, None]
    first = auto("tucker").fit(X[:400], y[:400])
    merged = first.merge(first.blank().partial_fit(X[400:], y[400:]))
    assert merged.n_components_ == (1, 2)
    assert not merged.dimensions_.equals(first.dimensions_)
    merged.save(tmp_path / "model")
    assert load(tmp_path / "model").dimensions_.equals(merged.dimensions_)
    assert merged.refit((2, 2)).dimensions_.empty


@pytest.mark.parametrize("groups", [None, np.arange(24) // 4], ids=["rows", "groups"])
def test_the_link_with_no_predictor_is_the_mean_of_the_others(groups):
    targets = np.random.default_rng(0).normal(size=(24, 2))
    units = np.arange(24) if groups is None else groups
    expected = [
        np.sum((row - targets[units != unit].mean(axis=0)) ** 2) for row, unit in zip(targets, units, strict=True)
    ]
    np.testing.assert_allclose(link_losses(np.empty((24, 0)), targets, np.ones(24), groups), expected, rtol=1e-6)


def test_a_heavily_skewed_response_is_ranked_unless_that_is_switched_off():
    X, noise = gaussian(1500)
    y = np.exp(4 * (X[:, 0, 0] + 0.5 * noise))
    ranked, raw = (small("tucker", n_components=1, response_transform=each).fit(X, y) for each in ("auto", "none"))
    assert (ranked.params_["response_transform"], raw.params_["response_transform"]) == ("ranks", "none")
    plain = small("tucker", n_components=1).fit(X, np.log(y))
    assert plain.params_["response_transform"] == "none"
    scores = [explained(each.transform(X), X[:, 0, 0]) for each in (ranked, plain, raw)]
    assert scores[0] > scores[1] - 0.01 > scores[2]


def test_counts_taken_for_classes_are_pointed_out(recwarn):
    X, noise = gaussian(400)
    small("stretched").fit(X, np.arange(400) % 40)
    small("stretched", response="classes").fit(X, (20 + 4 * noise).astype(int))
    assert not [each for each in recwarn if "counts" in str(each.message)]
    with pytest.warns(FitWarning, match="look like counts.*response='continuous'"):
        small("stretched").fit(X, (20 + 4 * noise).astype(int))


@pytest.mark.filterwarnings("error")
def test_a_background_class_beside_many_equal_ones_gets_no_warning():
    y = np.r_[np.zeros(224, int), np.arange(32) // 2 + 1]
    assert len(small("stretched").fit(gaussian(256)[0], y).classes_) == 17


def test_a_constant_predictor_is_pointed_out():
    """Two classes give the paper solver a signal of one matrix, whose (1, 2) approximation has rank 1."""
    X, noise = gaussian(80)
    with pytest.warns(FitWarning, match=r"columns 1\) are constant"):
        model = TuckerNTSDR((1, 2), solver="paper", centering="whole", tuning=None).fit(X, X[:, 0, 0] > noise)
    assert model.transform(X).std(axis=0)[1] == 0
