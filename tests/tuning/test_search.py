import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from sklearn.datasets import load_digits
from sklearn.metrics import log_loss, roc_auc_score

from ntsdr_scale import NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, TuckerNTSDR
from ntsdr_scale.decompositions import SVD, Patches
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


def test_a_linear_index_gets_the_linear_kernel_unless_the_kernel_is_pinned():
    random = np.random.default_rng(0)
    X = random.normal(size=(1500, 3, 3))
    y = X[:, 0, 0] + 0.5 * random.normal(size=1500)
    model = TuckerNTSDR((1, 1), core_shape=10, random_state=0).fit(X[:1000], y[:1000])
    assert model.params_["kernel"] == "linear"
    assert np.corrcoef(model.transform(X[1000:])[:, 0], X[1000:, 0, 0])[0, 1] ** 2 > 0.995
    pinned = StretchedNTSDR(1, decomposition=SVD(kernel="rbf", core_shape=4), random_state=0).fit(X[:60], y[:60])
    assert set(pinned.candidates_["kernel"]) == {"rbf"}


def test_fine_detail_in_large_images_is_found_at_their_own_resolution():
    """Every block of 2 x 2 has one mean, so averaging down leaves nothing of the stripes."""
    random = np.random.default_rng(0)
    y = np.arange(60) % 2
    stripes = np.stack([np.outer((-1) ** np.arange(128), np.ones(128)), np.outer(np.ones(128), (-1) ** np.arange(128))])
    X = random.normal(size=(60, 128, 128)) + 0.3 * stripes[y] * random.choice([-1, 1], (60, 1, 1))
    model = NTSDRClassifier(decomposition=Patches(grid=1, n_landmarks=12, symmetry="none", depth=1), random_state=0)
    assert model.fit(X[:40], y[:40]).params_["shrink"] == 1
    assert model.score(X[40:], y[40:]) > 0.9


def test_samples_too_large_for_a_held_pilot_still_get_a_search(monkeypatch):
    monkeypatch.setattr("ntsdr_scale.features.streaming.MAX_HELD_VALUES", 16 * 20 * 20)
    random = np.random.default_rng(0)
    y = np.arange(80) % 2
    X = np.stack([gaussian_filter(random.normal(size=(20, 20)), 0.5 + 0.5 * label) for label in y])
    X /= X.std(axis=(1, 2), keepdims=True)
    model = NTSDRClassifier(random_state=0).fit(X[:60], y[:60])
    assert model.params_["decomposition"] == "patches"
    assert model.score(X[60:], y[60:]) == 1
