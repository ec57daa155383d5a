import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.metrics import log_loss, roc_auc_score

from ntsdr_scale import NTSDRClassifier, NTSDRRegressor, StretchedNTSDR
from ntsdr_scale.study.simulation import simulate


def subjects(n_subjects, seed):
    """Each subject has a pattern of its own and one label, which the patterns say nothing about."""
    random = np.random.default_rng(seed)
    groups = np.repeat(np.arange(n_subjects), 8)
    X = random.normal(size=(n_subjects, 5, 6))[groups] + 0.3 * random.normal(size=(len(groups), 5, 6))
    return X, groups % 2, groups


def test_the_search_finds_the_sign_rule_and_scaling_behind_the_papers_simulations():
    X, y = simulate("III", n_samples=600, random_state=0)
    tuned, plain = (
        NTSDRRegressor(StretchedNTSDR(tuning=how), random_state=0).fit(X[:150], y[:150]) for how in ("auto", None)
    )
    assert (tuned.params_["sign"], tuned.params_["scaling"]) == ("first", "unit")
    assert tuned.score(X[150:], y[150:]) > plain.score(X[150:], y[150:]) + 0.1
    (chosen,) = tuned.candidates_.query("chosen").to_dict("records")
    assert chosen["gain"] > 2 * chosen["standard_error"]
    assert all(chosen[name] == tuned.params_[name] for name in ("sign", "scaling", "rank", "core_shape", "rho"))


def test_a_low_rank_is_found_where_only_the_first_component_matters():
    random = np.random.default_rng(0)
    u, v = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in random.normal(size=(2, 1200, 10)))
    X = 9 * u[:, :, None] * v[:, None, :] + random.normal(size=(1200, 10, 10)) * 0.6
    y = (u[:, 0] ** 2 + u[:, 1] ** 2 > 0.16).astype(int)
    tuned, plain = (
        NTSDRClassifier(StretchedNTSDR(tuning=how), random_state=0).fit(X[:400], y[:400]) for how in ("auto", None)
    )
    assert tuned.params_["rank"] <= 2
    assert tuned.score(X[400:], y[400:]) > plain.score(X[400:], y[400:]) + 0.1


@pytest.mark.parametrize("seed", range(3))
def test_noise_leaves_the_plain_settings(seed):
    random = np.random.default_rng(seed)
    model = StretchedNTSDR(random_state=0).fit(random.normal(size=(80, 5, 5)), random.integers(2, size=80))
    assert len(model.candidates_) > 8
    assert model.candidates_["chosen"].tolist().index(True) == 0


def test_a_value_that_the_user_gives_is_never_searched():
    X, y = simulate("III", n_samples=80, random_state=0)
    given = {"sign": "symmetric", "rank": 4, "core_shape": (6, 5), "center": False}
    table = StretchedNTSDR(random_state=0, **given).fit(X, y).candidates_
    assert {name: set(table[name]) for name in given} == {name: {value} for name, value in given.items()}
    assert table["rho"].nunique() > 1


def test_groups_keep_a_subjects_pattern_from_passing_for_signal():
    (X, y, groups), (X_new, y_new, _) = subjects(20, 0), subjects(100, 1)
    blind, aware = NTSDRClassifier().fit(X, y), NTSDRClassifier().fit(X, y, groups=groups)
    assert blind.candidates_["score"].min() < 0.3 < 0.7 < aware.candidates_["score"].min()
    assert log_loss(y_new, aware.predict_proba(X_new)) < 0.8 < log_loss(y_new, blind.predict_proba(X_new))


def test_defaults_rank_and_calibrate_a_rare_class_of_real_digits():
    digits = load_digits()
    X, y = digits.images, digits.target == 8
    model = NTSDRClassifier().fit(X[:1200:2], y[:1200:2])
    probabilities = model.predict_proba(X[1::2])[:, 1]
    assert roc_auc_score(y[1::2], probabilities) > 0.98
    assert probabilities.mean() == pytest.approx(y[1::2].mean(), abs=0.02)
    assert log_loss(y[1::2], probabilities) < 0.1
