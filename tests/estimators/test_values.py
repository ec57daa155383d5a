"""Ordinary and degenerate values of X, in any unit and dtype."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest

from ntsdr_scale import NTSDRClassifier, TuckerNTSDR
from tests.estimators.cases import (
    KINDS,
    TOLERANCE,
    assert_same,
    both_dtypes,
    both_solvers,
    entry_points,
    every_kind,
    files,
    fitted,
    output,
    samples,
    small,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize(
    ("value", "kind"),
    [*((np.nan, kind) for kind in KINDS), (np.inf, "classifier"), (-np.inf, "regressor"), (np.ma.masked, "classifier")],
)
def test_a_missing_value_is_refused_by_its_sample_at_every_entry_point(value, kind, tmp_path):
    X, y = samples(kind)
    X = np.ma.array(X) if value is np.ma.masked else X
    X[41, 2, 3] = value
    for call in entry_points(fitted(kind), y, tmp_path).values():
        with pytest.raises(ValueError, match="Sample 41 of X (holds NaN or infinity|has masked entries)"):
            call(X)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("row", "solver"), [(0, "refined"), (2048, "paper"), (8999, "refined")])
def test_nan_is_named_by_its_place_in_the_whole_collection(row, solver):
    X, y = samples("tucker", 9000)
    X[row, 0, 0] = np.nan
    lazy = da.from_array(X.astype(np.float16), chunks=(3100, 3, 4))
    with pytest.raises(ValueError, match=f"Sample {row} of X"):
        small("tucker", solver).fit(lazy, y)
    with pytest.raises(ValueError, match=f"Sample {row} of X"):
        fitted("tucker", solver).transform(lazy).compute()


def test_gaps_in_lists_and_tables_are_refused_by_their_sample():
    X, y = samples("tucker", shape=(6,))
    nullable, lists, masked = pd.DataFrame(X).convert_dtypes(), X.tolist(), list(np.ma.array(X))
    nullable.iloc[7, 2], lists[7][2], masked[7][2] = pd.NA, None, np.ma.masked
    for gappy in (nullable, lists, masked):
        with pytest.raises(ValueError, match="Sample 7 of X"):
            small("tucker").fit(gappy, y)


@pytest.mark.parametrize("value", [np.float32(3e38), np.iinfo(np.int64).min, np.iinfo(np.uint64).max])
def test_a_fill_value_that_would_overflow_is_refused_by_its_sample(value, tmp_path):
    X, y = samples("tucker")
    X = np.abs(X).astype(np.array(value).dtype)
    X[41, 2, 3] = value
    for name, call in entry_points(fitted("tucker", dtype="float32"), y, tmp_path).items():
        if not name.startswith("fit"):  # a new fit takes its scale from these samples
            with pytest.raises(ValueError, match="Sample 41 of X has values above .* fill value"):
                call(X)


def test_a_fill_value_that_would_drown_the_other_training_samples_is_named():
    X, y = samples("classifier")
    X[41, 2, 3] = 9.97e36
    with pytest.warns(UserWarning, match="Sample 41 of X has values up to 9.97e.36.*fill value"):
        small("classifier").fit(X, y)


def zero_sample(X):
    X[[0, 7]] = 0
    return X


def flat_channels(X):
    X[:, 0], X[:, 2] = 0, 3.0
    return X


DEGENERATE = {
    "re-referenced": lambda X: X - X.mean(axis=1, keepdims=True),
    "flat channels": flat_channels,
    "zero samples": zero_sample,
    "rank one": lambda X: X[:, :, :1] * X[:, :1, :],
    "multiples of one sample": lambda X: X[:, :1, :1] * X[0],
    "three samples repeated": lambda X: X[np.arange(len(X)) % 3],
    "tied singular values": lambda X: np.round(X[:, :1, :1]) * np.eye(5, 4),
    "one entry": lambda X: X * (np.arange(20).reshape(5, 4) == 0),
}


@both_solvers
@both_dtypes
@pytest.mark.parametrize("kind", ["tucker", "classifier", "regressor"])
@pytest.mark.parametrize("damage", DEGENERATE)
def test_degenerate_samples_give_finite_and_repeatable_output(damage, kind, dtype, solver):
    healthy, y = samples(kind)
    X = DEGENERATE[damage](healthy.copy())
    settings = {"dtype": dtype, "whiten": kind == "classifier"}
    first = small(kind, solver, n_components="auto", **settings).fit(X, y)
    second = small(kind, solver, n_components=first.n_components_, **settings).fit(X, y)
    found = output(first, np.concatenate([X, healthy]))
    assert np.isfinite(found).all() and found[:60].std(axis=0).max() > 0
    np.testing.assert_array_equal(output(second, np.concatenate([X, healthy])), found)


@both_solvers
@both_dtypes
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("value", [0.0, 0.1, -3e10])
def test_constant_samples_predict_the_priors_and_the_mean(value, center, dtype, solver):
    X, labels, numbers = np.full((30, 5, 4), value), np.arange(30) % 3 // 2, np.arange(30.0) ** 2
    new = np.concatenate([X[:1], samples("tucker", 5)[0]])
    classifier = small("classifier", solver, dtype=dtype, center=center).fit(X, labels)
    np.testing.assert_allclose(classifier.predict_proba(new), [[2 / 3, 1 / 3]] * 6, atol=1e-6)
    regressor = small("regressor", solver, dtype=dtype, center=center).fit(X, numbers)
    np.testing.assert_allclose(regressor.predict(new), numbers.mean(), rtol=1e-6)


@both_solvers
@pytest.mark.parametrize("shape", [(1,), (3,), (1, 1), (1, 4), (4, 1), (3, 2), (1, 3, 2), (3, 1, 1), (2, 2, 1, 2)])
def test_two_samples_of_any_shape_are_enough(shape, solver):
    X, _ = samples("classifier", 2, shape)
    # The paper solver multiplies centred functions, and those are the same for two samples but for their signs.
    model = small("classifier", solver).fit(X, ["b", "a"])
    assert np.isfinite(model.predict_proba(X)).all() and (solver == "paper" or model.predict(X).tolist() == ["b", "a"])
    for form in ("tucker", "cp"):
        predictors = small(form, solver, n_components=1).fit_transform(X, [0.5, 2.5])
        assert np.isfinite(predictors).all() and (solver == "paper" or predictors[0, 0] != predictors[1, 0])


@every_kind
@both_solvers
@both_dtypes
def test_the_unit_does_not_matter(dtype, solver, kind):
    X, y = samples(kind)
    expected = output(fitted(kind, solver, dtype), X)
    for unit in (1e-200, 1e-13, 1e200):
        assert_same(output(small(kind, solver, dtype=dtype).fit(X * unit, y), X * unit), expected, TOLERANCE[dtype])


@pytest.mark.parametrize("settings", [{"kernel": "laplacian"}, {"kernel": "linear"}, {"whiten": True, "project": 3}])
@pytest.mark.parametrize("scaling", ["root", "unit"])
def test_the_unit_does_not_matter_under_other_settings(scaling, settings):
    X, y = samples("tucker")
    model = small("tucker", scaling=scaling, **settings)
    assert_same(model.fit_transform(X * 1e-13, y), model.fit_transform(X, y), 1e-6)


def test_the_search_chooses_the_same_in_any_unit():
    X, y = samples("classifier", 80, (4, 3))
    in_tesla, plain = (NTSDRClassifier().fit(X * unit, y) for unit in (1e-13, 1))
    assert in_tesla.candidates_["chosen"].tolist() == plain.candidates_["chosen"].tolist()
    assert_same(in_tesla.predict_proba(X * 1e-13), plain.predict_proba(X), 1e-3)


def spanning(dtype, low, high):
    return lambda X: (low + (high - low) * (0.5 + 0.499 * np.tanh(X))).astype(dtype)


STORED = {
    "bool": lambda X: X > 0,
    "uint8 near its top": spanning(np.uint8, 200, 256),
    "int8 over its range": spanning(np.int8, -129, 128),
    "big-endian int16": spanning(">i2", -(2**15), 2**15),
    "uint32 near its top": spanning(np.uint32, 2**32 - 1000, 2**32),
    "int64 extremes": lambda X: np.where(X > 0, np.iinfo(np.int64).max, np.iinfo(np.int64).min),
    "uint64 over its range": spanning(np.uint64, 0.0, 2.0**64),
    "float16 near its top": spanning(np.float16, 30_000, 65_000),
    "float32 with an offset": lambda X: (X + 1e5).astype(np.float32),
    "float32 near its top": lambda X: (X * 5e37).astype(np.float32),
    "float32 in tesla": lambda X: (X * 1e-13).astype(np.float32),
    "long double": lambda X: X.astype(np.longdouble),
}


@pytest.mark.parametrize(("solver", "dtype"), [("refined", "float64"), ("refined", "float32"), ("paper", "float64")])
@pytest.mark.parametrize("stored", STORED)
def test_the_stored_dtype_does_not_matter(stored, solver, dtype):
    X, y = samples("classifier")
    X = STORED[stored](X)
    plain, model = X.astype(np.float64), small("classifier", solver, dtype=dtype)
    assert_same(output(model.fit(X, y), X), output(model.fit(plain, y), plain))


@pytest.mark.parametrize("shape", [(5, 4), (4, 3, 3)])
def test_the_float32_path_keeps_its_digits_beside_a_large_offset(shape):
    X, y = samples("stretched", shape=shape)
    X = (X + 1e5).astype(np.float32)
    found, expected = (small("stretched", dtype=dtype, rank=2).fit_transform(X, y) for dtype in ("float32", "float64"))
    assert_same(found, expected, TOLERANCE["float32"])


@every_kind
@both_solvers
def test_one_seed_gives_one_output_and_another_seed_another(solver, kind):
    X, y = samples(kind)
    expected = output(fitted(kind, solver), X)
    np.testing.assert_array_equal(output(small(kind, solver, dtype="float64").fit(X, y), X), expected)
    assert_same(output(small(kind, solver).partial_fit(X, y), X), expected)
    assert not np.allclose(output(small(kind, solver, random_state=1).fit(X, y), X), expected)


@pytest.mark.parametrize("generator", [np.random.RandomState, np.random.default_rng, np.int64])
def test_equal_generators_give_equal_models(generator):
    X, y = samples("tucker")
    first, second, other = (small("tucker", random_state=generator(seed)).fit_transform(X, y) for seed in (3, 3, 4))
    assert np.array_equal(first, second) and not np.allclose(first, other)


@every_kind
@both_solvers
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_callers_arrays_are_neither_written_nor_kept(dtype, solver, kind, tmp_path):
    X, y = samples(kind)
    arrays = X, y, weights = X.astype(dtype), y, np.linspace(1, 2, 60)
    before = [each.copy() for each in arrays]
    model = small(kind, solver, dtype=dtype, center=True).partial_fit(X, y, sample_weight=weights)
    twin = small(kind, solver, dtype=dtype, center=True).fit(X, y, sample_weight=weights)
    for call in entry_points(twin, y, tmp_path).values():
        call(X)
    for each, original in zip(arrays, before, strict=True):
        np.testing.assert_array_equal(each, original)
        each[:] = 0
    np.testing.assert_array_equal(output(model, before[0]), output(twin, before[0]))


def test_exact_mode_and_given_landmarks_keep_their_own_copies():
    X, y = samples("regressor", 20)
    landmarks = [X[:8, :, 0].copy(), X[:8, 0].copy()]
    models = (
        TuckerNTSDR(2, solver="paper", exact=True, tuning=None).fit(X, y),
        small("cp", landmarks=landmarks).fit(X, y),
    )
    expected = [model.transform(X) for model in models]
    y[:] = landmarks[0][:] = models[1].params_["landmarks"][1][:] = 0
    for model, predictors in zip(models, expected, strict=True):
        np.testing.assert_array_equal(model.refit(2).transform(X), predictors)


def test_a_memory_map_open_for_writing_is_left_as_it_was(tmp_path):
    X, y = samples("tucker")
    np.save(tmp_path / "X.npy", X)
    before, mapped = files(tmp_path), np.load(tmp_path / "X.npy", mmap_mode="r+")
    small("tucker", center=True, whiten=True).fit_transform(mapped, y)
    mapped.flush()
    assert files(tmp_path) == before
