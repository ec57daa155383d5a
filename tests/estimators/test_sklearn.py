"""The scikit-learn contract."""

import copy
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import accuracy_score, make_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, StratifiedKFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from ntsdr_scale import write_samples
from tests.estimators.cases import HEADS, assert_same, both_solvers, every_kind, fitted, output, samples, small

WEIGHTS_AS_REPEATS = "check_sample_weight_equivalence_on_dense_data"


@every_kind
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_check_estimator_passes_in_full(kind):
    results = estimator_checks.check_estimator(
        small(kind, n_components="auto", core_shape=(12, 3), n_landmarks=24),
        expected_failed_checks={WEIGHTS_AS_REPEATS: "repeated rows change the pilot, and so the feature map"},
    )
    passed = [result["check_name"] for result in results if result["status"] == "passed"]
    assert {result["check_name"] for result in results} - set(passed) <= {WEIGHTS_AS_REPEATS, "check_array_api_input"}
    assert len(passed) >= (60 if kind in HEADS else 50)
    assert {"check_transformer_general", f"check_{kind}s_train" if kind in HEADS else "check_fit1d"} <= set(passed)


@every_kind
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_get_feature_names_out_error,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_global_output_transform_pandas,
    ],
)
def test_the_checks_that_check_estimator_leaves_out_pass_too(check, kind):
    model = small(kind, n_components="auto")
    check(type(model).__name__, model)


@every_kind
@both_solvers
def test_a_clone_is_unfitted_and_a_pickle_is_the_same_model(solver, kind):
    model, (X, y) = fitted(kind, solver), samples(kind)
    assert not hasattr(clone(model), "spectrum_")
    for twin in (clone(model).fit(X, y), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert_same(output(twin, X), output(model, X), 1e-12)


@pytest.mark.filterwarnings("ignore:The `numpy.may_share_memory` function")  # a later step meets the lazy predictors
@pytest.mark.parametrize("hold", ["numpy", "dask", "store"])
def test_a_pipeline_equals_its_steps(hold, tmp_path):
    X, y = samples("tucker")
    predictors = StandardScaler().fit_transform(fitted("tucker").transform(X))
    expected = LogisticRegression().fit(predictors, y).predict_proba(predictors)
    held = write_samples(tmp_path / "s.zarr", X) if hold == "store" else da.from_array(X, 25) if hold == "dask" else X
    pipeline = make_pipeline(small("tucker"), StandardScaler(), LogisticRegression()).fit(held, y)
    assert_same(pipeline.predict_proba(held), expected, 1e-6)
    assert pipeline[:-1].get_feature_names_out().tolist() == [f"tuckerntsdr{index}" for index in range(4)]


@pytest.mark.parametrize("lazy", [False, True])
def test_cross_val_score_and_grid_search_equal_a_loop_over_the_folds(lazy):
    X, y = samples("classifier", 90)
    folds = list(StratifiedKFold(3).split(X, y))
    expected = [
        [small("classifier", rank=rank).fit(X[train], y[train]).score(X[test], y[test]) for train, test in folds]
        for rank in (1, 4)
    ]
    held = da.from_array(X, chunks=40) if lazy else X
    np.testing.assert_allclose(cross_val_score(small("classifier", rank=1), held, y, cv=3), expected[0])
    search = GridSearchCV(small("classifier"), {"reducer__rank": [1, 4]}, cv=3).fit(held, y)
    np.testing.assert_allclose(search.cv_results_["mean_test_score"], np.mean(expected, axis=1))
    assert search.best_estimator_.params_["rank"] == search.best_params_["reducer__rank"]


def test_groups_and_weights_are_routed_through_a_pipeline():
    (X, y), groups, weights = samples("tucker"), np.arange(60) // 6, np.linspace(0.5, 2, 60)
    reducer = small("tucker", "paper", tuning="auto", epsilon=0.1, n_landmarks=6)
    with sklearn.config_context(enable_metadata_routing=True):
        last = LogisticRegression().set_fit_request(sample_weight=False).set_score_request(sample_weight=False)
        pipeline = make_pipeline(clone(reducer).set_fit_request(groups=True, sample_weight=True), last)
        params = {"groups": groups, "sample_weight": weights}
        kept = {"return_estimator": True, "return_indices": True, "error_score": "raise"}
        scoring = make_scorer(accuracy_score).set_score_request(sample_weight=False)
        result = cross_validate(pipeline, X, y, cv=GroupKFold(2), params=params, scoring=scoring, **kept)
    train, found = result["indices"]["train"][0], result["estimator"][0][0].candidates_
    assert found.equals(reducer.fit(X[train], y[train], groups=groups[train], sample_weight=weights[train]).candidates_)
    assert not found.equals(reducer.fit(X[train], y[train], sample_weight=weights[train]).candidates_)


@pytest.mark.parametrize("kind", ["tucker", "classifier"])
def test_set_output_gives_a_data_frame_for_lazy_input_too(kind, tmp_path):
    X, y = samples(kind)
    expected, lazy = fitted(kind).transform(X), da.from_array(X, chunks=25)
    model = small(kind).set_output(transform="pandas")
    frames = [model.fit_transform(lazy, y), model.transform(lazy), model.transform(lazy, lazy=True)]
    frames.append(model.transform(write_samples(tmp_path / "s.zarr", X)))
    with sklearn.config_context(transform_output="pandas"):
        frames.append(fitted(kind).transform(lazy))
    for frame in frames:
        assert frame.columns.tolist() == model.get_feature_names_out().tolist()
        assert_same(frame.to_numpy(), expected)


@pytest.mark.parametrize("derive", [lambda m: m.blank(), lambda m: m.merge(m), lambda m: m.refit(1)])
def test_changing_a_derived_model_leaves_the_original(derive):
    X, y = samples("classifier")
    model = small("classifier").set_output(transform="default").fit(X, y)
    derive(model).set_output(transform="pandas").set_params(reducer__rank=1).partial_fit(X, y + 5)
    assert model.reducer.rank == model.reducer.n_components == "auto" and model.classes_.tolist() == [0, 1, 2]
    np.testing.assert_array_equal(model.transform(X), fitted("classifier").transform(X))
    assert not isinstance(model.transform(X), pd.DataFrame)


@every_kind
def test_looking_at_an_estimator_neither_raises_nor_solves(kind, monkeypatch):
    X, y = samples(kind)
    waiting = [small(kind), fitted(kind).blank(), small(kind).partial_fit(X, y), small(kind).partial_fit(X, y * 0)]
    monkeypatch.setattr("ntsdr_scale.model.fitted.solve", lambda *_: pytest.fail("a solve was started"))
    for model in (*waiting, fitted(kind)):
        assert all(type(model).__name__ in text for text in (repr(model), *model._repr_mimebundle_().values()))
        listed = {name: getattr(model, name) for name in dir(model)}
        assert ("spectrum_" in listed) == (model is fitted(kind))
        assert ("n_samples_seen_" in listed) == (model is not waiting[0])


@pytest.mark.parametrize("name", ["params_", "spectrum_", "n_components_", "n_iter_", "ridge_path_"])
def test_a_model_that_cannot_be_solved_yet_lacks_its_results_and_says_why(name):
    X, y = samples("classifier")
    model = small("classifier").partial_fit(X, y * 0)
    assert not any(hasattr(each, name) for each in (small("classifier"), model, model.blank()))
    with pytest.raises(NotFittedError, match="only one class"):
        getattr(model, name)
    assert hasattr(model.partial_fit(X, y), name)
