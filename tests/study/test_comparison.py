import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from ntsdr_scale import CPNTSDR, NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, TuckerNTSDR, write_samples
from ntsdr_scale.decompositions import SVD
from ntsdr_scale.study import comparison
from ntsdr_scale.study.comparison import compare
from ntsdr_scale.study.simulation import simulate

REPEATABLE = ["n_landmarks", "canonical_correlation", "distance_correlation", "score"]
SMALL = {"core_shape": 6, "sign": "first", "scaling": "unit", "tuning": None}


@pytest.fixture
def fits(monkeypatch):
    """Record the settings and the samples of every real fit."""
    seen = []
    for kind in (NTSDRClassifier, NTSDRRegressor):

        def fit(self, data, real=kind.fit):
            seen.append((self.reducer.get_params(), data))
            return real(self, data)

        monkeypatch.setattr(kind, "fit", fit)
    return seen


def test_100_landmarks_agree_with_the_papers_exact_mode_at_n_200():
    X, y = simulate("III", n_samples=300, random_state=0)
    table = compare(TuckerNTSDR((2, 2), solver="paper"), X, y, [5, 100], n_seeds=2, test_size=100)
    few, many = table.itertuples()
    assert many.canonical_correlation > 0.99 > few.canonical_correlation
    assert many.distance_correlation > few.distance_correlation
    assert few.canonical_correlation_std > many.canonical_correlation_std > 0
    assert many.score == pytest.approx(table.attrs["exact"]["score"], abs=0.02)
    assert table.attrs["exact"]["memory"] > 2 * 8 * 1000**2 > few.memory > 0
    assert table.attrs["note"] == "Fitted on 200 samples and compared on 100 held-out samples."
    assert not tracemalloc.is_tracing()


@pytest.mark.parametrize(
    ("estimator", "setting"),
    [
        (NTSDRClassifier(StretchedNTSDR(**SMALL)), "classification"),
        (NTSDRRegressor(CPNTSDR(2, solver="paper", tuning=None)), "III"),
        (TuckerNTSDR((2, 2), landmarks=[np.eye(5)] * 2, **SMALL), "III"),
    ],
)
def test_every_vector_as_a_landmark_is_exact_mode(estimator, setting):
    X, y = simulate(setting, n_samples=48, random_state=1)
    table = compare(estimator, X, y, [(180, 1000)], n_seeds=1)
    assert table.canonical_correlation[0] == pytest.approx(1, abs=1e-4)
    assert table.score[0] == pytest.approx(table.attrs["exact"]["score"], abs=1e-3)
    assert not hasattr(estimator, "params_")


def test_it_tunes_once_and_then_varies_only_the_landmarks(fits):
    compare(CPNTSDR(2, core_shape=6), *simulate("III", n_samples=60, random_state=0), [10, 20], n_seeds=1)
    (first, tuned_on), *rest = fits
    held = [params | {"n_landmarks": None, "exact": None} for params, _ in rest]
    assert first["tuning"] == "auto" and held[0]["tuning"] is None and isinstance(held[0]["eta"], float)
    assert all(each == held[0] for each in held)
    assert {params["n_landmarks"] for params, _ in rest if not params["exact"]} == {10, 20}
    assert all(np.array_equal(data.X.array, tuned_on.X.array) and len(data) == 45 for _, data in rest)


@pytest.mark.parametrize("on_the_head", [False, True])
def test_the_settings_of_a_decomposition_object_and_of_the_head_are_kept(on_the_head, fits):
    given = {"decomposition": SVD(kernel="laplacian", rank=2, n_landmarks=9, core_shape=3), "robust": False}
    reducer = StretchedNTSDR(1, tuning=None, **{} if on_the_head else given)
    estimator = NTSDRRegressor(reducer, **given) if on_the_head else reducer
    compare(estimator, *simulate(n_samples=24, random_state=0), [6], n_seeds=1)
    assert {(each["kernel"], each["rank"], each["robust"]) for each, _ in fits} == {("laplacian", 2, False)}
    assert [each["n_landmarks"] for each, _ in fits[:2]] == [9, 6]


def test_a_join_is_not_called_exact():
    with pytest.raises(ValueError, match=r"'svd\+patches' has no exact mode.*use convergence"):
        compare(StretchedNTSDR(decomposition="svd+patches"), *simulate(n_samples=24, shape=(8, 8), random_state=0))


def test_a_store_and_a_dask_array_give_the_table_of_the_arrays(tmp_path):
    X, y = simulate("classification", n_samples=60, random_state=0)
    labels, groups, reducer = np.array(["no", "yes"])[y], np.arange(60) // 6, StretchedNTSDR(**SMALL)
    store = write_samples(tmp_path / "s.zarr", X, labels, groups=groups)
    expected = compare(reducer, X, labels, [12], groups=groups, n_seeds=1)
    for table in (
        compare(reducer, store, n_landmarks=[12], n_seeds=1),
        compare(reducer, da.from_array(X, chunks=(7, 2, 5)), labels, 12, groups=groups, n_seeds=1),
    ):
        pd.testing.assert_frame_equal(table[REPEATABLE], expected[REPEATABLE])


def test_groups_are_held_out_whole(fits):
    random, groups = np.random.default_rng(0), np.arange(96) // 8
    X = random.normal(size=(12, 4, 4))[groups] + 0.25 * random.normal(size=(96, 4, 4))
    y = random.normal(size=12)[groups]  # known only by recognising the group
    leaked = compare(StretchedNTSDR(**SMALL), X, y, [20], n_seeds=1)
    table = compare(StretchedNTSDR(**SMALL), X, y, [20], groups=groups, n_seeds=1)
    assert leaked.score[0] > 0.5 and table.score[0] < 0.1
    assert pd.Series(fits[-1][1].groups.array).value_counts().tolist() == [8] * 9
    assert "other groups" in table.attrs["note"]


def test_a_large_collection_is_subsampled_with_every_class_and_says_so(fits, monkeypatch):
    monkeypatch.setattr(comparison, "EXACT_WORK", 4 * 200**3)
    y = np.repeat([0, 1, 2], [15_000, 4_997, 3])
    X = np.random.default_rng(0).normal(size=(20_000, 4, 4)) + y[:, None, None]
    with pytest.warns(UserWarning, match="subsample of the 20,000 samples") as caught:
        table = compare(StretchedNTSDR(**SMALL), X, y, [20], n_seeds=1)
    assert str(caught[0].message) in table.attrs["note"]
    assert 45 <= table.attrs["n_train"] == len(fits[-1][1]) <= 50
    assert set(fits[-1][1].y.array) == {0, 1, 2}


def test_the_subsample_shrinks_to_the_memory_limit():
    reducer = CPNTSDR(1, solver="paper", tuning=None, memory_limit="360MB")
    with pytest.warns(UserWarning, match="subsample"):
        table = compare(reducer, *simulate(n_samples=600, random_state=0), [10], n_seeds=1)
    assert table.attrs["exact"]["memory"] < 50e6 and 50 < table.attrs["n_train"] < 450


def test_too_few_held_out_samples_do_not_pass_for_agreement():
    with pytest.warns(UserWarning, match="no canonical correlation for 9 predictors"):
        table = compare(TuckerNTSDR((3, 3), **SMALL), *simulate(n_samples=32, random_state=0), [6], n_seeds=1)
    assert np.isnan(table.canonical_correlation[0])


def test_a_missing_direction_counts_as_no_agreement():
    exact = np.random.default_rng(0).normal(size=(50, 3))
    assert comparison._agreement(exact * [1, 1, 0], exact)["canonical_correlation"] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_landmarks": []}, "at least one count"),
        ({"n_landmarks": [10, 0]}, "n_landmarks cannot be 0"),
        ({"n_landmarks": [2]}, "n_components=.* is impossible"),
        ({"n_seeds": 0}, "n_seeds=0"),
        ({"test_size": 1.5}, "test_size=1.5"),
        ({"test_size": 39}, "fewer than 2"),
        ({"max_samples": "all"}, "max_samples='all'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        compare(TuckerNTSDR((3, 3), **SMALL), *simulate(n_samples=40, random_state=0), **arguments)


def test_bad_data_is_named_by_its_row_in_the_collection():
    X, y = simulate(n_samples=40, random_state=0)
    with pytest.raises(TypeError, match="NTSDR reducer"):
        compare(Ridge(), X, y)
    X[31, 0, 0] = np.nan
    with pytest.raises(ValueError, match="Sample 31 of X"):
        compare(CPNTSDR(1), X, y)
