"""Class weights, novelty, embedding and predictions for groups. The data is synthetic, or scikit-learn's digits."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn import config_context
from sklearn.datasets import load_digits
from sklearn.metrics import balanced_accuracy_score, r2_score, roc_auc_score
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier

from ntsdr_scale import CPNTSDR, NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, TuckerNTSDR, load, write_samples
from ntsdr_scale.decompositions import SVD, Bands, Patches, Windows
from ntsdr_scale.model.novelty import held_out_distances
from ntsdr_scale.model.prediction import class_weights
from tests.estimators.cases import assert_same, fitted, samples, small


def rare(n, seed):
    X = np.random.default_rng(seed).normal(size=(n, 3, 3))
    y = np.where(np.arange(n) % 10 == 0, "target", "other")
    X[:, 0, 0] += 1.2 * (y == "target")
    return X, y


def test_class_weights_change_the_priors_with_no_new_fit(tmp_path):
    new, truth = rare(2000, 1)
    model = small("classifier").fit(*rare(1500, 0))
    odds = model.decision_function(new)
    plain = balanced_accuracy_score(truth, model.predict(new))
    model.set_params(class_weight="balanced")
    assert balanced_accuracy_score(truth, model.predict(new)) > max(0.68, plain + 0.1)
    np.testing.assert_allclose(model.decision_function(new) - odds, np.log(9), rtol=0.1)
    balanced = model.predict_proba(new)
    model.set_params(class_weight={"target": 9}).save(tmp_path / "model")
    assert_same(load(tmp_path / "model").predict_proba(new), balanced)


def test_class_weights_by_number_are_saved(tmp_path):
    small("classifier").set_params(class_weight={0: 2.0}).fit(*samples("classifier")).save(tmp_path / "model")
    assert load(tmp_path / "model").class_weight == {0: 2.0}


@pytest.mark.parametrize("key", [True, 1, np.True_, "True"])
def test_a_class_weight_finds_a_boolean_class_as_scikit_learn_does(key):
    classes, priors = np.array([False, True]), np.array([0.9, 0.1])
    assert class_weights({key: 5}, classes, priors).tolist() == [1, 5]


@pytest.mark.parametrize(
    ("value", "cause"),
    [("even", "'balanced'"), ({7: 1}, "no class"), ({0: -1}, "at least 0"), ({0: 0, 1: 0, 2: 0}, "zero for every")],
)
def test_unusable_class_weights_are_refused(value, cause):
    with pytest.raises(ValueError, match=cause):
        small("classifier").set_params(class_weight=value).fit(*samples("classifier"))


@pytest.mark.parametrize("groups", [None, np.arange(20) // 5], ids=["rows", "groups"])
def test_reference_distances_are_those_of_leaving_the_samples_out(groups):
    rows = np.random.default_rng(0).normal(size=(20, 30))
    centered = rows - rows.mean(axis=0)
    whitened = centered @ np.linalg.cholesky(np.linalg.inv(centered.T @ centered / 20 + 0.1 * np.eye(30)))
    units = np.arange(20) if groups is None else groups
    expected = []
    for row, unit in zip(rows, units, strict=True):
        others = rows[units != unit]
        scatter = (others - others.mean(axis=0)).T @ (others - others.mean(axis=0))
        offset = row - others.mean(axis=0)
        expected.append(offset @ np.linalg.solve(scatter / 20 + 0.1 * np.eye(30), offset))
    np.testing.assert_allclose(held_out_distances(whitened, np.full(20, 1 / 20), groups), expected, rtol=0.01)


@pytest.mark.parametrize(
    ("decomposition", "shape"),
    [
        ("svd", (5, 4)),
        (Patches(n_landmarks=16, grid=2), (10, 10)),
        (Bands(), (4, 64)),
        (Windows(n_landmarks=8), (2, 40)),
    ],
    ids=["svd", "patches", "bands", "windows"],
)
def test_novelty_is_spread_out_for_ordinary_samples_and_high_for_others(decomposition, shape):
    X, y = samples("classifier", 2500, shape)
    core = {"core_shape": 8} if decomposition == "svd" else {}
    model = StretchedNTSDR(decomposition=decomposition, tuning=None, random_state=0, **core).fit(X[:500], y[:500])
    ordinary = model.novelty(X[500:])
    assert np.mean(ordinary > 0.99) < 0.035 and 0.015 < np.mean(ordinary > 0.9) < 0.15 and 0.3 < ordinary.mean() < 0.55
    smooth = np.cumsum(X[:100], axis=2)
    smooth = 2.5 * smooth / smooth.std()
    assert roc_auc_score(np.arange(2100) >= 2000, np.r_[ordinary, model.novelty(smooth)]) > 0.9
    np.testing.assert_allclose(model.novelty(X[500:], lazy=True).compute(), ordinary, atol=1e-6)
    np.testing.assert_allclose(model.blank().partial_fit(X[:500], y[:500]).novelty(X[500:]), ordinary, atol=1e-5)


def test_novelty_comes_with_the_predictions_and_needs_the_refined_solver():
    X, _ = samples("classifier", seed=1)
    model = fitted("classifier")
    ((_, block),) = model.predict_blocks(X, novelty=True)
    assert_same(block, np.column_stack([model.predict_log_proba(X), model.novelty(X)]))
    assert not fitted("classifier", "paper").can_score_novelty_
    with pytest.raises(ValueError, match="solver='refined'"):
        fitted("classifier", "paper").novelty(X)


@pytest.mark.parametrize("decomposition", [SVD(core_shape=4), Patches(n_landmarks=8, grid=2)], ids=["svd", "patches"])
def test_a_tucker_model_gives_the_same_novelty_beside_its_predictions(decomposition):
    X, y = samples("classifier", shape=(8, 8))
    model = NTSDRClassifier(TuckerNTSDR(2, decomposition=decomposition, tuning=None, random_state=0)).fit(X, y)
    ((_, block),) = model.predict_blocks(X, novelty=True)
    assert_same(block[:, -1], model.novelty(X))


def test_two_coordinates_keep_the_classes_apart_better_than_two_predictors():
    digits = load_digits()
    X, y = digits.images, digits.target
    model = StretchedNTSDR(core_shape=10, tuning=None, random_state=0).fit(X[:1200:2], y[:1200:2])

    def accuracy(coordinates):
        return KNeighborsClassifier(10).fit(coordinates[1::2], y[1::2]).score(coordinates[1200::2], y[1200::2])

    assert accuracy(model.embed(X)) > accuracy(model.transform(X)[:, :2]) + 0.08


def test_one_predictor_is_filled_up_to_a_map():
    X, y = rare(300, 0)
    model = small("classifier").fit(X, y)
    coordinates = model.embed(X, 3)
    assert_same(coordinates[:, :1], model.transform(X))
    np.testing.assert_allclose(np.cov(coordinates.T, bias=True), np.eye(3), atol=1e-3)


def test_a_group_gets_the_mean_of_its_samples_log_probabilities_or_estimates(tmp_path):
    X, y = samples("classifier")
    groups = np.array(list("cab"))[np.arange(60) % 7 % 3]
    table = fitted("classifier").predict_groups(write_samples(tmp_path / "store", X, groups=groups))
    expected = softmax(pd.DataFrame(fitted("classifier").predict_log_proba(X)).groupby(groups).mean(), axis=1)
    assert table.columns.tolist() == ["n_samples", "prediction", "probability_0", "probability_1", "probability_2"]
    assert table["n_samples"].to_dict() == {"a": 17, "b": 17, "c": 26}
    np.testing.assert_allclose(table.filter(like="probability"), expected)
    np.testing.assert_array_equal(table["prediction"], expected.argmax(axis=1))
    estimates = pd.Series(fitted("regressor").predict(X)).groupby(groups).mean()
    np.testing.assert_allclose(fitted("regressor").predict_groups(X, groups)["prediction"], estimates)
    with pytest.raises(ValueError, match="no groups"):
        fitted("regressor").predict_groups(X)


def test_the_streamed_r_squared_is_scikit_learns():
    X, y = samples("regressor", 5000)
    y = np.column_stack([y + 1e6, X[:, 1, 1]])
    model = small("regressor").fit(X[:200], y[:200])
    weights = np.arange(5000) % 3
    assert model.score(X, y, weights) == pytest.approx(r2_score(y, model.predict(X), sample_weight=weights))


def test_stored_labels_that_all_look_like_numbers_match_classes_of_text(tmp_path):
    X, y = samples("classifier")
    model = small("classifier").fit(X, np.array(["0", "1", "other"])[y])
    store = write_samples(tmp_path / "store", X[y < 2], y[y < 2])
    assert model.score(store) == model.score(X[y < 2], y[y < 2].astype(str))


@pytest.mark.parametrize("head", [NTSDRClassifier, NTSDRRegressor])
def test_an_option_of_the_head_replaces_the_reducers_and_leaves_auto_alone(head):
    assert head(memory_limit="2GB", capacity=2).reducer_params()["decomposition"] == "auto"
    params = head(StretchedNTSDR(robust=False, verbose=True), robust=True, decomposition="bands").reducer_params()
    assert (params["robust"], params["verbose"], params["decomposition"]) == (True, True, "bands")


@pytest.mark.parametrize("center", [False, True])
def test_groups_are_routed_to_the_score_only_where_it_needs_them(center):
    X, y = rare(200, 0)
    with config_context(enable_metadata_routing=True):
        model = small("classifier", center_groups=center).set_fit_request(groups=True)
        scores = cross_val_score(model, X, y, cv=GroupKFold(2), params={"groups": np.arange(200) // 50})
    assert scores.min() > 0.8


@pytest.mark.parametrize("reducer", [TuckerNTSDR((1, 2)), CPNTSDR(1)], ids=["tucker", "cp"])
def test_few_samples_of_unequal_classes_do_not_all_go_to_the_larger(reducer):
    def draw(n, seed):
        y = np.arange(n) % 8 < 5
        X = np.random.default_rng(seed).normal(size=(n, 12, 12))
        X[:, 0] += 0.9 * y[:, None]
        return X, y

    new, truth = draw(400, 0)
    model = NTSDRClassifier(reducer.set_params(core_shape=10, n_landmarks=40, tuning=None, random_state=0))
    for seed in (1, 2):
        odds = model.fit(*draw(60, seed)).decision_function(new)
        best = max(np.mean((odds > threshold) == truth) for threshold in odds)
        assert np.mean((odds > 0) == truth) > best - 0.06 > 0.66
