"""The rule by which one candidate replaces another, and the losses that it compares."""

import numpy as np
import pytest
from sklearn.linear_model import RidgeCV

from ntsdr_scale import NTSDRRegressor, StretchedNTSDR
from ntsdr_scale.features.response import fit_response_map, indicators
from ntsdr_scale.solvers.held_out import HeldOut
from ntsdr_scale.tuning.pilot import Pilot
from ntsdr_scale.tuning.scoring import MAX_SCORED_RESPONSES, CandidateScorer, Trial, pilot_response
from ntsdr_scale.tuning.search import DECOMPOSITION_ERRORS, SETTINGS_ERRORS


def scorer_for(y, response, groups=None):
    n = len(y)
    return CandidateScorer(Pilot(np.arange(n), np.zeros((n, 1)), y, None, groups, n), response, None, {}, lambda: None)


def two_classes(n, groups=None):
    y = np.arange(n) % 2
    return scorer_for(y, np.eye(2)[y], groups)


def trial(losses):
    return Trial("", None, {}, HeldOut(losses, 0, (1, 1)))


@pytest.mark.parametrize(
    ("n", "incumbent", "challenger", "group_spread", "wins"),
    [
        (60, 1.03, 1.04, 0, True),  # few trials show no signal, so the prior decides
        (4000, 0.988, 1.0, 0, False),  # it fades with many
        (60, 0.1, 0.13, 0, False),  # and with the loss
        (800, 0.87, 0.59, 0.4, True),  # a large gain counts, though the groups differ much
        (800, 0.71, 0.67, 0.4, False),  # a small one does not
    ],
)
def test_a_prior_decides_only_where_the_pilot_cannot(n, incumbent, challenger, group_spread, wins):
    groups = np.arange(n) * 10 // n
    losses = challenger + group_spread * (-1) ** groups
    scorer = two_classes(n, groups if group_spread else None)
    assert scorer.beats(trial(losses), trial(np.full(n, incumbent)), DECOMPOSITION_ERRORS, prior=3) == wins


@pytest.mark.parametrize(("spread", "wins"), [(0.5, True), (4, False)])
def test_groups_that_agree_are_enough_only_where_their_rows_agree(spread, wins):
    rows = np.arange(120)
    gains = 0.4 + spread * (-1) ** rows
    assert two_classes(120, rows // 40).beats(trial(1 - gains), trial(np.ones(120)), SETTINGS_ERRORS) == wins


@pytest.mark.parametrize(
    ("n", "incumbent", "challenger", "as_good"),
    [
        (4000, 0.3, 0.303, True),
        (4000, 0.3, 0.32, False),
        (100, 0.3, 0.3, False),  # too few rows to tell
        (4000, 0.95, 0.96, False),  # a fifth of a weak signal is lost
    ],
)
def test_cheaper_settings_must_prove_as_good(n, incumbent, challenger, as_good):
    losses = challenger + 0.1 * (-1) ** np.arange(n)
    assert two_classes(n).is_as_good(trial(losses), trial(np.full(n, incumbent))) == as_good


def test_very_many_classes_are_scored_on_a_sketch_that_keeps_the_loss():
    random = np.random.default_rng(0)
    classes = np.arange(300)
    y = np.arange(1500) % 300
    core = random.normal(size=(300, 100))[y] + 0.5 * random.normal(size=(1500, 100))
    sketch = pilot_response(None, y, classes)
    sketched, exact = scorer_for(y, sketch), scorer_for(y, sketch)
    exact.response = indicators(y, classes)
    assert sketch.shape == (1500, MAX_SCORED_RESPONSES)
    assert sketched.score_core(core).losses.mean() == pytest.approx(exact.score_core(core).losses.mean(), abs=0.01)


@pytest.fixture(scope="module")
def single_index():
    random = np.random.default_rng(0)
    x = random.normal(size=(1000, 3))
    y = x[:, :1] + 0.5 * random.normal(size=(1000, 1))
    response = fit_response_map(y, 16, 1.0, each_column=True, round_off=1e-6, seed=0).features(y)
    return x, scorer_for(y, response)


def test_the_index_itself_beats_a_blurred_one_that_imitates_the_link(single_index):
    x, scorer = single_index
    blurred = x[:, :1] + 0.3 * x[:, 1:2]
    cores = x[:, :1], np.hstack([np.tanh(blurred), np.cos(blurred), np.sin(2 * blurred)])
    exact, imitating = (scorer.score_core(core).losses.mean() for core in cores)
    assert exact < imitating < scorer.group_fit(cores[0]).losses.mean()  # the last is without the link


def test_the_link_finds_no_signal_in_noise(single_index):
    _, scorer = single_index
    for seed in range(5):
        assert scorer.score_core(np.random.default_rng(seed).normal(size=(1000, 20))).losses.mean() > 0.99


def test_a_regressor_keeps_up_with_ridge_on_a_response_that_is_linear_in_many_features():
    random = np.random.default_rng(0)
    X = random.normal(size=(1600, 20, 15))
    flat = X.reshape(len(X), -1)
    y = flat.sum(axis=1) + 2 * random.normal(size=len(X))
    reducer = StretchedNTSDR(1, kernel="linear", rank=15, core_shape=(20, 15), sign="first", random_state=0)
    model = NTSDRRegressor(reducer).fit(X[:600], y[:600])
    assert model.params_["rho_y"] == 0.1
    assert model.score(X[600:], y[600:]) > RidgeCV().fit(flat[:600], y[:600]).score(flat[600:], y[600:]) - 0.01
    assert NTSDRRegressor(reducer.set_params(rho_y=1.0)).fit(X[:600], y[:600]).params_["rho_y"] == 1.0
