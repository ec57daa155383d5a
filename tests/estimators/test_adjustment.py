"""Centring by group and adjusting for covariates. All the data is synthetic."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.metrics import log_loss, roc_auc_score

from ntsdr_scale import NTSDRClassifier, load, write_samples
from ntsdr_scale.decompositions import Bands
from ntsdr_scale.exceptions import DataMismatchWarning
from tests.estimators.cases import assert_same, every_kind, output, small


def subjects(n_subjects=8, size=30, seed=0):
    """Each subject shifts the entry that carries the signal by much more than the classes do."""
    random = np.random.default_rng(seed)
    groups = np.repeat([f"s{each}" for each in range(n_subjects)], size)
    y = np.arange(len(groups)) % 2
    X = random.normal(size=(len(y), 3, 3)) + np.repeat(4 * random.normal(size=(n_subjects, 3, 3)), size, axis=0)
    X[:, 0, 0] += 3 * y
    return X, y, groups


def linear(kind, **changes):
    return small(kind, kernel="linear", rank=3, core_shape=3, **changes)


def response(kind, y):
    return y * 1.0 if kind in ("cp", "regressor") else y


def test_the_direction_is_that_of_a_regression_with_the_groups_and_covariates_in_it():
    X, y, groups = subjects()
    random = np.random.default_rng(1)
    table = pd.DataFrame({"born": 2e9 + y + random.normal(size=len(y)), "site": random.choice(["a", "b", "c"], len(y))})
    weights = random.uniform(0.5, 2, len(y))
    model = linear("stretched", n_components=1, center_groups=True, eta=1e-12)
    model.fit(X, y, groups=groups, covariates=table, sample_weight=weights)

    nuisance = pd.get_dummies(table.assign(born=table["born"] - 2e9, subject=groups)).to_numpy(float)
    flat = X.reshape(len(X), -1)
    slopes = LinearRegression().fit(np.hstack([flat, nuisance]), y, sample_weight=weights).coef_[:9]
    expected = pd.Series(flat @ slopes).groupby(groups).transform(lambda values: values - values.mean())
    assert abs(np.corrcoef(model.transform(X, groups=groups)[:, 0], expected)[0, 1]) == pytest.approx(1, abs=1e-9)
    assert model.covariate_names_ == ["born", "site"]


def test_centring_carries_a_model_over_to_new_subjects():
    X, y, groups = subjects()
    new, truth, new_groups = subjects(20, seed=1)
    assert linear("classifier").fit(X, y, groups=groups).score(new, truth) < 0.75
    centered = linear("classifier", center_groups=True).fit(X, y, groups=groups)
    assert centered.score(new, truth, groups=new_groups) > 0.9
    assert log_loss(truth, centered.predict_proba(new, groups=new_groups)) < 0.25
    regressor = linear("regressor", center_groups=True).fit(X, 1.0 * y, groups=groups)
    assert regressor.score(new, truth, groups=new_groups) > 0.65


def test_a_confounder_is_not_taken_for_signal():
    random = np.random.default_rng(0)
    y = np.arange(600) % 2
    age = 2 * y + random.normal(size=600)
    X = random.normal(size=(600, 3, 3))
    X[:, 0, 0] += 3 * age
    X[:, 1, 1] += y
    unrelated = random.normal(size=(600, 3, 3))
    unrelated[:, 0, 0] += 3 * random.permutation(age)
    unrelated[:, 1, 1] += y
    plain, adjusted = (linear("classifier").fit(X, y, covariates=each) for each in (None, age[:, None]))
    assert roc_auc_score(y, plain.decision_function(unrelated)) < 0.68
    assert roc_auc_score(y, adjusted.decision_function(unrelated)) > 0.72


@every_kind
def test_parts_merge_though_they_split_groups_and_lack_categories(kind, tmp_path):
    X, y, groups = subjects()
    y = response(kind, y)
    table = pd.DataFrame({"site": np.arange(len(y)) // 70, "age": np.cos(np.arange(len(y)))}).astype({"site": str})
    size = {} if kind in ("classifier", "regressor") else {"n_components": 1}
    whole = small(kind, center_groups=True, **size).fit(X, y, groups=groups, covariates=table)
    first, second = (
        whole.blank().partial_fit(X[rows], y[rows], groups=groups[rows], covariates=table[rows])
        for rows in (slice(100), slice(100, None))
    )
    second.merge(first).save(tmp_path / "model")
    assert_same(load(tmp_path / "model").transform(X, groups=groups), whole.transform(X, groups=groups), 1e-6)


def test_every_way_of_applying_subtracts_the_same_means(tmp_path):
    X, y, groups = subjects()
    model = small("classifier", center_groups=True).fit(X, y, groups=groups)
    Z = model.transform(X, groups=groups)
    np.testing.assert_allclose(pd.DataFrame(Z).groupby(groups).mean(), 0, atol=1e-12)
    assert_same(model.transform(da.from_array(X, chunks=(7, 3, 3)), groups=groups).compute(), Z)
    assert_same(model.explain(X, groups=groups).sum(axis=2), Z)
    store = write_samples(tmp_path / "store", X, y, groups=groups)
    assert_same(output(model, store), model.predict_proba(X, groups=groups))
    assert_same(model.blank().fit_transform(X, y, groups=groups), Z)


def test_what_cannot_be_centred_is_said():
    X, y, groups = subjects()
    model = small("classifier", center_groups=True)
    with pytest.raises(ValueError, match="no groups"):
        model.fit(X, y)
    with pytest.raises(ValueError, match="belongs to the group"):
        model.fit(X, np.arange(len(y)) // 30 % 2, groups=groups)
    with pytest.raises(ValueError, match="covariates determine"):
        small("classifier").fit(X, y, covariates=y[:, None])
    with pytest.raises(ValueError, match="solver='refined'"):
        small("classifier", "paper", center_groups=True).fit(X, y, groups=groups)
    model.fit(X, y, groups=groups)
    with pytest.raises(ValueError, match="Pass groups="):
        model.predict(X)
    with pytest.warns(DataMismatchWarning, match="group 's1' has 2"):
        model.predict(X[:32], groups=groups[:32])
    with pytest.raises(ValueError, match="same covariates"):
        model.partial_fit(X, y, groups=groups, covariates=y[:, None])


def test_a_response_that_belongs_to_the_group_is_found_beyond_the_pilot():
    X, _, groups = subjects(20, 250)
    with pytest.raises(ValueError, match="belongs to the group"):
        small("classifier", center_groups=True).fit(X, np.arange(len(X)) // 250 % 2, groups=groups)


@pytest.mark.parametrize("tuning", [None, "auto"])
def test_probabilities_are_calibrated_for_new_subjects(tuning):
    """The diagnosis belongs to the subject, whose own mixing of the channels is far stronger than it."""
    random = np.random.default_rng(3)
    groups = np.arange(960) // 12
    y = groups % 2
    X = (np.eye(6) + 0.25 * random.normal(size=(80, 6, 6)))[groups] @ random.normal(size=(960, 6, 96))
    X[:, 1] *= 1 + 0.25 * y[:, None]
    model = NTSDRClassifier(decomposition=Bands()).set_params(reducer__tuning=tuning)
    assert log_loss(y[240:], model.fit(X[:240], y[:240]).predict_proba(X[240:])) > 1.2
    assert log_loss(y[240:], model.fit(X[:240], y[:240], groups=groups[:240]).predict_proba(X[240:])) < 0.8


@pytest.mark.parametrize(("signal", "least_score"), [(0, -0.1), (3, 0.6)])
def test_estimates_are_calibrated_for_new_subjects(signal, least_score):
    """The target belongs to the subject, whose offset gives it away for other rows of a training subject."""
    random = np.random.default_rng(0)
    groups = np.arange(1500) // 10
    y = random.normal(size=150)[groups]
    X = 0.5 * random.normal(size=(1500, 6, 6)) + random.normal(size=(150, 6, 6))[groups]
    X[:, 0, 0] += signal * y
    model = small("regressor", kernel="linear", rank=6, core_shape=6, n_components=1)
    assert model.fit(X[:300], y[:300], groups=groups[:300]).score(X[300:], y[300:]) > least_score
