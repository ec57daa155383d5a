"""A mistake gets an error that names its cause, and leaves the model as it was."""

import copy

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from sklearn.exceptions import NotFittedError

from ntsdr_scale import NTSDRClassifier, TuckerNTSDR
from tests.estimators.cases import both_solvers, entry_points, every_kind, fitted, output, samples, small

X, y = samples("classifier")


@every_kind
@pytest.mark.parametrize(
    ("samples", "labels", "message"),
    [
        (X[:, 0, 0], y, r"X has shape \(60,\).*Reshape"),
        (None, y, r"X has shape \(\)"),
        (X[:0], y[:0], "0 samples"),
        (X[:1], y[:1], "only 1 sample"),
        (X[:, :0], y, "0 feature"),
        ([*X[:59], X[59, :4]], y, r"sample 0 is \(5, 4\) and sample 59 is \(4, 4\)"),
        (pd.Series([*X[:59], X[59, :4]]), y, r"sample 0 is \(5, 4\) and sample 59 is \(4, 4\)"),
        (X + 1j, y, "Complex data"),
        (np.full(X.shape, "text"), y, "must hold real numbers"),
        (X.astype("datetime64[s]"), y, "not real numbers"),
        (X, None, "requires y"),
        (X, y[:59], "X has 60 and y has 59"),
        (da.from_array(X[:59], chunks=7), da.from_array(y, chunks=7), "X has 59 and y has 60"),
        (X, 3, r"y has shape \(\)"),
        (X, X, r"y has shape \(60, 5, 4\)"),
        (X, y + 1j, "Complex data"),
        (X, np.zeros(60, "i4,i4"), "holds records|not real numbers"),
        (X, np.where(np.arange(60) == 9, np.finfo(float).min, y), "Sample 9 of y has values above"),
        (np.concatenate([X[:59], np.full((1, 5, 4), 1.7e308)]), y, "Sample 59 of X has values above"),
    ],
)
def test_unusable_data_is_refused_and_the_earlier_fit_stays(samples, labels, message, kind):
    model = copy.deepcopy(fitted(kind))
    with pytest.raises(ValueError, match=message):
        model.fit(samples, labels)
    np.testing.assert_array_equal(output(model, X), output(fitted(kind), X))


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (scipy.sparse.csr_array(X[:, 0]), "Sparse.*toarray"),
        (xr.Dataset({"eeg": xr.DataArray(X)}), r"Dataset with the entries eeg.*X\[NAME\]"),
        ({"X": X, "y": y}, "dict with the entries X, y"),
    ],
)
def test_a_container_that_is_no_dense_array_is_refused(samples, message):
    with pytest.raises(TypeError, match=message):
        small("tucker").fit(samples, y)


@both_solvers
@pytest.mark.parametrize("kind", ["tucker", "stretched", "classifier"])
@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["cat"] * 60, "only one class, 'cat'"),
        (["a", 1] * 30, "cannot be sorted: their types are int, str"),
        (["a", b"a"] * 30, "cannot be sorted: their types are bytes, str"),
        ([object() for _ in y], "cannot be sorted"),
        (np.eye(3, dtype=int)[y], "class labels are one a sample"),
    ],
)
def test_unusable_classes_are_refused(labels, message, kind, solver):
    with pytest.raises(ValueError, match=message):
        small(kind, solver).fit(X, labels)


@pytest.mark.parametrize("dtype", [float, object])
def test_the_classifier_refuses_a_continuous_y(dtype):
    with pytest.raises(ValueError, match="continuous.*NTSDRRegressor"):
        small("classifier").fit(X, (y + 0.5).astype(dtype))


def test_scores_that_look_like_classes_are_refused():
    with pytest.raises(ValueError, match="different labels.*response='continuous'"):
        small("tucker").fit(np.zeros((5000, 2, 2)), np.arange(5000))


@pytest.mark.parametrize(("training", "scoring"), [(int, str), (bytes, str), (str, int)])
def test_score_refuses_labels_of_another_type(training, scoring):
    with pytest.raises(ValueError, match="y has labels such as .*, but the classes are like"):
        small("classifier").fit(X, y.astype(training)).score(X, y.astype(scoring))


def test_numbers_are_not_taken_as_more_classes_unless_asked():
    with pytest.raises(ValueError, match="first batch was taken as classes"):
        fitted("tucker").blank().partial_fit(X, y + 0.5)
    assert len(small("tucker", response="classes").partial_fit(X, y).partial_fit(X, y + 0.5).classes_) == 6


@both_solvers
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sample_weight": np.ones(59)}, "X has 60 and sample_weight has 59"),
        ({"sample_weight": np.ones((60, 2))}, r"sample_weight has shape \(60, 2\)"),
        ({"sample_weight": np.arange(60.0)[::-1] - 1}, "Sample 59 of sample_weight has a negative weight"),
        ({"sample_weight": np.where(np.arange(60) == 9, np.nan, 1)}, "Sample 9 of sample_weight holds NaN"),
        ({"sample_weight": np.zeros(60)}, "weights are zero"),
        ({"sample_weight": y == 2}, "only one class, 2"),
        ({"sample_weight": 1e200}, "Divide the weights by their mean"),
        ({"sample_weight": 1e-200}, "Divide the weights by their mean"),
        ({"groups": y[1:]}, "X has 60 and groups has 59"),
        ({"groups": ["a"] * 59 + [None]}, "Sample 59 of groups"),
    ],
)
def test_unusable_weights_and_groups_are_refused(arguments, message, solver):
    with pytest.raises(ValueError, match=message):
        small("classifier", solver).fit(X, y, **arguments)


@every_kind
@pytest.mark.parametrize("other", [X.transpose(0, 2, 1), X[:, :4], X[..., None], X.reshape(60, 20)])
def test_samples_of_another_shape_are_refused_at_every_entry_point(other, kind, tmp_path):
    for name, call in entry_points(fitted(kind), y, tmp_path).items():
        if not name.startswith("fit"):
            with pytest.raises(ValueError, match=r"was fitted on shape \(5, 4\)"):
                call(other)


def test_a_lone_sample_is_told_to_add_an_axis():
    with pytest.raises(ValueError, match=r"pass X\[None\]"):
        fitted("classifier").predict(X[0])


def test_columns_in_another_order_are_refused_at_every_entry_point(tmp_path):
    table = pd.DataFrame(X[:, 0], columns=list("abcd"))
    for name, call in entry_points(small("classifier").fit(table, y), y, tmp_path).items():
        if not name.startswith("fit"):
            with pytest.raises(ValueError, match="same order"):
                call(table[list("bacd")])


@every_kind
def test_an_unfitted_estimator_says_so_at_every_entry_point(kind, tmp_path):
    model = small(kind)
    calls = [call for name, call in entry_points(model, y, tmp_path).items() if "fit" not in name]
    calls += [lambda _: model.save(tmp_path / "model"), lambda _: model.refit(1), lambda _: model.merge(fitted(kind))]
    for call in [*calls, lambda _: model.get_feature_names_out(), lambda X: model.mode_functions(0, X)]:
        with pytest.raises(NotFittedError):
            call(X)


@pytest.mark.parametrize(
    "setting",
    [
        *({"n_components": value} for value in (0, -1, 2.5, True, "two", (2, 2, 2), ())),
        *({"n_landmarks": value} for value in (0, 1.5, (4,))),
        *({"landmarks": value} for value in ("best", 3, [np.ones((3, 5))], [[[1], [1, 2]], []], [np.ones((3, 9))] * 2)),
        *({"rho": value} for value in (0, -1, np.nan, np.inf, "wide")),
        *({"sample_shape": value} for value in ((4, 5), (20,), (5, -1), "5x4", ())),
        *({"tuning": value} for value in ("cv", "gcv", True, np.ones(2))),
        *({"random_state": value} for value in (-1, 2**32, 0.5, "seed")),
        *({"dtype": value} for value in ("float16", int)),
        *({"memory_limit": value} for value in ("lots", -1, 0)),
        *({"project": value} for value in (0, True, (9, 9))),
        *({"solver": value} for value in ("fast", None)),
        *({name: "other"} for name in ("kernel", "sign", "scaling", "response", "exact", "center", "whiten", "tol")),
        *({name: 0} for name in ("rank", "eta", "core_shape", "max_iter", "rho_y", "n_landmarks_y")),
        {"eta": (0.1, 0.2)},
        {"epsilon": 0.1},
    ],
    ids=str,
)
def test_an_unusable_setting_is_refused_by_name(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        small("tucker").set_params(**setting).fit(X, y)


@both_solvers
@pytest.mark.parametrize(("kind", "size"), [("tucker", (2, 40)), ("cp", 1000), ("stretched", 4)])
def test_an_impossible_size_is_refused_by_fit_and_refit(kind, size, solver):
    with pytest.raises(ValueError, match="n_components=.* is impossible"):
        small(kind, solver, n_components=size).fit(X, y)
    with pytest.raises(ValueError, match="n_components=.* is impossible"):
        fitted(kind, solver).refit(size)


@both_solvers
def test_exact_mode_refuses_a_large_collection_before_it_reads_a_sample(solver):
    def unreadable(block):
        raise AssertionError("a sample was read")

    lazy = da.zeros((100_000, 28, 28), chunks=10_000).map_blocks(unreadable, meta=np.empty((0, 0, 0)))
    with pytest.raises(ValueError, match=r"[GTP]i?B.*exact=False"):
        TuckerNTSDR(2, solver=solver, exact=True).fit(lazy, np.arange(100_000) % 2)


@pytest.mark.parametrize("kind", ["classifier", "regressor"])
def test_a_blank_model_has_no_scores_to_explain(kind):
    with pytest.raises(NotFittedError, match="has seen no samples"):
        fitted(kind).blank().explain_scores(X)


def test_the_reducer_must_be_one_of_ours():
    with pytest.raises(TypeError, match="reducer must be a TuckerNTSDR"):
        NTSDRClassifier(TuckerNTSDR).fit(X, y)


def test_mode_functions_names_a_wrong_mode_or_length():
    with pytest.raises(ValueError, match="modes 0 to 1"):
        fitted("tucker").mode_functions(2, X[:, 0])
    with pytest.raises(ValueError, match=r"mode 0 takes \(\.\.\., 5\)"):
        fitted("tucker").mode_functions(0, X[:, 0])
