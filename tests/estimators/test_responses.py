"""Labels of any type, numbers in any unit, and weights."""

import datetime

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import DataConversionWarning
from sklearn.metrics import r2_score

from ntsdr_scale import NTSDRRegressor, StretchedNTSDR, load
from ntsdr_scale.analysis import simulate
from tests.estimators.cases import assert_same, both_solvers, every_kind, fitted, output, samples, small

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
WORDS = ["NA", "nan", "é 猫"]

# Each is three labels in sorted order, and a way to hold a column of them.
LABELS = {
    "integers with gaps": ([-7, 0, 1000], np.array),
    "int64 extremes": ([-(2**63), 2**63 - 2, 2**63 - 1], np.array),
    "uint64 extremes": ([0, 2**64 - 2, 2**64 - 1], lambda y: np.array(y, np.uint64)),
    "a list of large integers": ([-1, 2**64 - 2, 2**64 - 1], list),
    "uint8": ([0, 254, 255], lambda y: np.array(y, np.uint8)),
    "whole floats": ([-1.0, 0.0, 3.0], np.array),
    "whole float16": ([-1.0, 0.0, 3.0], lambda y: np.array(y, np.float16)),
    "text": (WORDS, np.array),
    "text that looks like numbers": (["007", "10", "7"], list),
    "empty and padded text": (["", " a", "a "], list),
    "text objects": (WORDS, lambda y: np.array(y, object)),
    "variable-width text": (WORDS, lambda y: np.array(y, np.dtypes.StringDType())),
    "big-endian text": (WORDS, lambda y: np.array(y, ">U5")),
    "bytes": ([b"a", b"bb", b"\xff"], np.array),
    "days": ([datetime.date(2020, 1, day) for day in (1, 2, 3)], lambda y: np.array(y, "datetime64[D]")),
    "pandas text": (WORDS, lambda y: pd.Series(y, dtype="string")),
    "categories in another order": (WORDS, lambda y: pd.Categorical(y, ["unused", *WORDS[::-1]], ordered=True)),
    "a categorical series": ([1, 5, 9], lambda y: pd.Series(y, index=np.zeros(60), dtype="category")),
    "nullable integers": ([1, 5, 9], lambda y: pd.Series(y, dtype="Int64")),
    "an index": (WORDS, pd.Index),
    "lazy text": (WORDS, lambda y: da.from_array(np.array(y, object), chunks=7)),
}


@pytest.mark.parametrize(
    ("name", "solver"), [*((name, "refined") for name in LABELS), ("text", "paper"), ("integers with gaps", "paper")]
)
def test_predict_returns_the_callers_labels(name, solver, tmp_path):
    (X, codes), (labels, hold), reference = samples("classifier"), LABELS[name], fitted("classifier", solver)
    y = hold([labels[code] for code in codes])
    model = small("classifier", solver).fit(X, y)
    if solver == "refined":
        model.save(tmp_path / "model")
        model = load(tmp_path / "model")
    assert model.classes_.tolist() == labels
    assert model.predict(X).tolist() == [labels[code] for code in reference.predict(X)]
    assert model.predict(X, lazy=True).compute().tolist() == model.predict(X).tolist()
    assert model.score(X, y) == np.mean(reference.predict(X) == codes)
    assert_same(
        model.blank().partial_fit(X, y, classes=labels if name != "days" else y).predict_proba(X),
        reference.predict_proba(X),
    )


@pytest.mark.parametrize("hold", [np.array, list, lambda y: pd.Series(y, dtype="boolean")])
def test_booleans_are_classes(hold):
    X, codes = samples("classifier")
    model = small("classifier").fit(X, hold((codes > 0).tolist()))
    assert model.predict(X).dtype == bool
    np.testing.assert_array_equal(model.predict(X), model.decision_function(X) > 0)


@pytest.mark.parametrize("dtype", ["S5", h5py.string_dtype()])
def test_hdf5_labels_come_back_as_h5py_gives_them(dtype, tmp_path):
    X, codes = samples("classifier")
    expected = fitted("classifier").predict(X)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        y = file.create_dataset("y", data=[[b"cat", b"dog", b"zebra"][code] for code in codes], dtype=dtype)
        for labels, names in ((y, [b"cat", b"dog", b"zebra"]), (y.asstr(), ["cat", "dog", "zebra"])):
            model = small("classifier").fit(X, labels)
            assert model.predict(X).tolist() == [names[code] for code in expected]
            assert model.score(X, labels) == np.mean(expected == codes)


def test_other_objects_that_sort_are_classes_but_cannot_be_saved(tmp_path):
    X, numbers = samples("regressor")
    bins = pd.qcut(numbers, 3)
    model = small("classifier").fit(X, bins)
    assert model.predict(X).tolist() == bins.categories[fitted("classifier").predict(X)].tolist()
    with pytest.raises(TypeError, match="Cannot store Interval.*Use text or numbers"):
        model.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_a_column_of_labels_is_taken_with_a_warning():
    X, y = samples("classifier")
    with pytest.warns(DataConversionWarning):
        model = small("classifier").fit(X, pd.DataFrame({"label": y}))
    assert_same(output(model, X), output(fitted("classifier"), X))


@pytest.mark.parametrize(
    ("y", "response"),
    [
        (np.arange(60) % 3, "classes"),
        (np.arange(60) % 3 == 0, "classes"),
        (pd.Series(np.arange(60) % 3, dtype="Int8"), "classes"),
        (np.arange(60) % 3.0, "continuous"),
        (pd.Series(np.arange(60) / 7, dtype="Float32"), "continuous"),
        ([1, *np.arange(59) / 7], "continuous"),
        (np.array([*range(59), 0.5], object), "continuous"),
    ],
)
def test_the_type_of_y_decides_the_response(y, response):
    model = small("tucker").fit(samples("tucker")[0], y)
    assert model.params_["response"] == response
    assert hasattr(model, "classes_") == (response == "classes")


@pytest.mark.parametrize("kind", ["tucker", "classifier", "regressor"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda y: np.where(np.arange(60) == 41, np.nan, y),
        lambda y: np.where(np.arange(60) == 41, np.inf, y),
        lambda y: [*y[:41], None, *y[42:]],
        lambda y: [*map(str, y[:41]), np.nan, *map(str, y[42:])],
        lambda y: np.ma.array(y, mask=np.arange(60) == 41),
        lambda y: pd.Series(y, dtype="Int64").mask(np.arange(60) == 41),
        lambda y: pd.Series(y).astype("string").mask(np.arange(60) == 41),
        lambda y: pd.Categorical.from_codes(np.where(np.arange(60) == 41, -1, y), ["0", "1", "2"]),
    ],
)
def test_a_missing_response_is_refused_by_its_sample(spoil, kind):
    X, y = samples("classifier")
    model = fitted(kind)
    for call in (small(kind).fit, model.blank().partial_fit, getattr(model, "score", small(kind).fit_transform)):
        with pytest.raises(ValueError, match="Sample 41 of y"):
            call(X, spoil(y))


@both_solvers
@pytest.mark.parametrize(("unit", "offset"), [(1e-200, 0), (1e-13, 0), (1e10, 0), (1e200, 0), (1, 1e7), (1e-6, -3)])
def test_the_unit_and_offset_of_y_do_not_matter(unit, offset, solver):
    X, y = samples("regressor")
    model, expected = small("regressor", solver).fit(X, y * unit + offset), fitted("regressor", solver)
    assert_same(model.transform(X), expected.transform(X), 1e-6)
    assert_same((model.predict(X) - offset) / unit, expected.predict(X), 1e-6)
    assert model.score(X, y * unit + offset) == pytest.approx(r2_score(y, expected.predict(X)))


@pytest.mark.parametrize("dtype", [bool, np.uint8, ">i2", np.int64, np.float16, ">f4", np.longdouble])
def test_the_dtype_of_a_numeric_y_does_not_matter(dtype):
    X, y = samples("regressor")
    top = np.iinfo(dtype).max if np.dtype(dtype).kind in "iu" else 60_000
    y = y > 1 if dtype is bool else (top * (0.75 + 0.249 * np.tanh(y))).astype(dtype)
    assert_same(small("regressor").fit(X, y).predict(X), small("regressor").fit(X, y.astype(float)).predict(X))


def test_each_target_has_its_own_unit():
    X, y = samples("regressor")
    targets, units = np.column_stack([y, X[:, 1, 1], np.full(60, 0.1)]), np.array([1e-9, 1e9, 1])
    expected = small("regressor").fit(X, targets).predict(X)
    assert_same(small("regressor").fit(X, pd.DataFrame(targets * units)).predict(X) / units, expected, 1e-6)
    np.testing.assert_allclose(expected[:, 2], 0.1)


def test_a_column_of_numbers_is_predicted_as_a_column():
    X, y = samples("regressor")
    assert_same(small("regressor").fit(X, y[:, None]).predict(X), fitted("regressor").predict(X)[:, None])


@both_solvers
@pytest.mark.parametrize("tuning", [None, "auto"])
@pytest.mark.parametrize("value", [0.0, 0.1, -7e12])
def test_a_constant_y_is_predicted(value, tuning, solver):
    X, _ = samples("regressor")
    model = small("regressor", solver, tuning=tuning).fit(X, np.full(60, value))
    np.testing.assert_allclose(model.predict(X), value, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("kind", ["classifier", "stretched"])
def test_a_rare_response_outside_the_pilots_runs_is_learned(kind):
    X = np.random.default_rng(0).normal(size=(40_000, 2, 2))
    rare = np.arange(len(X)) // 3 == 5000
    X[rare] += 30
    if kind == "classifier":
        np.testing.assert_array_equal(small(kind).fit(X, rare).predict(X[14_990:15_010]), rare[14_990:15_010])
    else:
        predictors = np.abs(small(kind, n_components=1).fit(X, rare * 2.5).transform(X[14_990:15_010])[:, 0])
        assert predictors[10:13].min() > predictors[~rare[14_990:15_010]].max()


@every_kind
@both_solvers
def test_weights_equal_repeated_rows_on_a_fixed_feature_map(solver, kind):
    X, y = samples(kind)
    counts, blank = np.random.default_rng(0).integers(0, 4, 60), fitted(kind, solver).blank
    weighted = blank().partial_fit(X, y, sample_weight=counts)
    repeated = blank().partial_fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_same(weighted.transform(X), repeated.transform(X))
    assert not np.allclose(weighted.transform(X)[:, 0], fitted(kind, solver).transform(X)[:, 0], atol=1e-3)
    if kind == "classifier":
        assert_same(weighted.predict_proba(X), repeated.predict_proba(X), 1e-8 if solver == "refined" else 1e-3)


@pytest.mark.parametrize("weight", [1, 1e-3, 1e-15])
@pytest.mark.parametrize("kind", ["classifier", "regressor"])
def test_equal_weights_of_at_most_one_change_nothing(kind, weight):
    X, y = samples(kind)
    assert_same(output(small(kind).fit(X, y, sample_weight=weight), X), output(fitted(kind), X), 1e-7)


def test_the_labels_of_rows_with_no_weight_do_not_matter():
    X, y = samples("classifier")
    weights = np.arange(60) % 4 > 0
    first, second = (small("classifier").fit(X, each, sample_weight=weights) for each in (y, np.where(weights, y, 0)))
    assert_same(first.predict_proba(X), second.predict_proba(X))


@both_solvers
def test_a_class_with_no_weight_is_never_predicted(solver):
    X, y = samples("classifier")
    model = small("classifier", solver).fit(X, y, sample_weight=y != 1)
    assert model.classes_.tolist() == [0, 1, 2] and set(model.predict(X)) == {0, 2}
    assert np.isfinite(model.predict_log_proba(X)).all()


def test_integer_targets_stay_numbers_for_the_regressor():
    X, y = samples("classifier")
    reducer = small("tucker", response="classes")
    assert NTSDRRegressor(reducer).fit(X, y).params_["response"] == "continuous"
    assert reducer.response == "classes" and not hasattr(reducer, "n_features_in_")


def test_a_regressor_follows_the_trend_where_new_predictors_lie_beyond_the_training_range():
    """Setting I's predictor has a long tail, in which the head's kernel part would swing to the far side of y."""
    X, y = simulate("I", n_samples=3000, random_state=0)
    model = NTSDRRegressor(StretchedNTSDR(1, rank=1, tuning=None, random_state=0)).fit(X[:1000], y[:1000])
    predictors = model.transform(X)[:, 0] * np.sign(np.corrcoef(model.transform(X)[:, 0], y)[0, 1])
    beyond = predictors < predictors[:1000].min()
    assert beyond.sum() > 5 and model.predict(X[beyond]).max() < np.quantile(y, 0.25)
