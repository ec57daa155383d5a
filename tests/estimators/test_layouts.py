"""One seed gives one result, however X and y are held, cut and scheduled."""

from functools import cache
from unittest.mock import Mock

import dask
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from tests.estimators.cases import (
    TOLERANCE,
    assert_same,
    both_dtypes,
    both_solvers,
    every_kind,
    fitted,
    output,
    samples,
    small,
)

MANY = 4500  # more than a pilot, and several batches


def read_only(values, folder):
    values = values.copy()
    values.flags.writeable = False
    return values


def memory_map(values, folder):
    np.save(folder / f"{values.ndim}.npy", values)
    return np.load(folder / f"{values.ndim}.npy", mmap_mode="r")


def hdf5(values, folder):
    with h5py.File(folder / f"{values.ndim}.h5", "w") as file:
        file.create_dataset(
            "values", data=values.astype(values.dtype.newbyteorder(">")), chunks=True, compression="gzip"
        )
    return h5py.File(folder / f"{values.ndim}.h5")["values"]


def unknown_chunks(values, folder):
    return da.from_array(np.repeat(values, 2, axis=0), chunks=23)[da.arange(2 * len(values), chunks=23) % 2 == 0]


def unaligned(values, folder):
    return np.frombuffer(b"." + values.tobytes(), values.dtype, offset=1).reshape(values.shape)


HOLDERS = {
    "Fortran order": lambda values, _: np.asfortranarray(values),
    "negative strides": lambda values, _: np.flip(np.flip(values).copy()),
    "a strided view": lambda values, _: np.repeat(values, 2, axis=-1)[..., ::2],
    "big-endian": lambda values, _: values.astype(values.dtype.newbyteorder(">")),
    "unaligned": unaligned,
    "read-only": read_only,
    "nothing masked": lambda values, _: np.ma.masked_invalid(values),
    "objects": lambda values, _: values.astype(object),
    "nested lists": lambda values, _: values.tolist(),
    "a tuple of arrays": lambda values, _: tuple(values),
    "a series": lambda values, _: pd.Series(list(values), index=np.arange(len(values))[::-1]),
    "a memory map": memory_map,
    "h5py": hdf5,
    "zarr in memory": lambda values, _: zarr.array(values, chunks=(17, *values.shape[1:])),
    "xarray": lambda values, _: xr.DataArray(values, dims=("sample", "rows", "columns")[: values.ndim]),
    "chunked xarray": lambda values, _: xr.DataArray(values).chunk(13),
    "a last chunk of one": lambda values, _: da.from_array(values, chunks={0: 59}),
    "empty chunks": lambda values, _: da.from_array(values, chunks=((0, 9, 0, 1, 50, 0), *values.shape[1:])),
    "chunks through samples": lambda values, _: da.from_array(values, chunks=(31, 2, 3)[: values.ndim]),
    "unknown chunk sizes": unknown_chunks,
}


@pytest.mark.parametrize(
    ("kind", "solver", "dtype"),
    [("classifier", "refined", "float32"), ("regressor", "paper", "float64")],
)
@pytest.mark.parametrize("holder", HOLDERS)
def test_the_holder_of_x_and_y_does_not_matter(holder, kind, solver, dtype, tmp_path):
    X, y = samples(kind)
    expected = output(fitted(kind, solver, dtype), X)
    held_X, held_y = (HOLDERS[holder](values, tmp_path) for values in (X, y))
    model = small(kind, solver, dtype=dtype).fit(held_X, held_y)
    assert_same(output(model, held_X), expected)
    assert_same(output(model.blank().partial_fit(held_X, held_y), X), expected)
    np.testing.assert_array_equal(model.mode_vectors(held_X)[0][1], model.mode_vectors(X)[0][1])


@pytest.mark.parametrize("holder", HOLDERS)
def test_the_holder_of_weights_and_groups_does_not_matter(holder, tmp_path):
    (X, y), weights = samples("classifier"), np.arange(60) % 5
    held = HOLDERS[holder](weights, tmp_path)
    expected = small("classifier").fit(X, y, sample_weight=weights, groups=weights)
    model = small("classifier").fit(X, y, sample_weight=held, groups=held)
    assert_same(output(model, X), output(expected, X))
    assert model.score(X, y, held) == pytest.approx(np.average(model.predict(X) == y, weights=weights))


@cache
def large_fit(kind, solver, dtype):
    X, y = samples(kind, MANY, (4, 3))
    return X, y, output(small(kind, solver, dtype=dtype).fit(X, y), X)


@pytest.mark.parametrize(
    ("kind", "solver", "dtype"),
    [
        ("classifier", "refined", "float32"),
        ("regressor", "refined", "float64"),
        ("cp", "paper", "float32"),
        ("cp", "paper", "float64"),
    ],
)
@pytest.mark.parametrize(
    ("chunks", "y_chunks", "config"),
    [
        (((1, 2999, 1499, 1), 4, 3), None, {"scheduler": "synchronous"}),
        (None, 777, {"scheduler": "threads", "num_workers": 5}),
        ((1700, 3, 2), 1001, {"scheduler": "threads", "num_workers": 2}),
    ],
)
def test_chunks_and_scheduler_do_not_matter(chunks, y_chunks, config, kind, solver, dtype):
    X, y, expected = large_fit(kind, solver, dtype)
    X, y = (each if cut is None else da.from_array(each, chunks=cut) for each, cut in ((X, chunks), (y, y_chunks)))
    with dask.config.set(config):
        model = small(kind, solver, dtype=dtype).fit(X, y)
        assert_same(output(model, X), expected, TOLERANCE[dtype])
    assert model.n_samples_seen_ == MANY


@every_kind
@both_solvers
def test_float32_stays_near_float64(kind, solver):
    X, _ = samples(kind)
    assert_same(output(fitted(kind, solver, "float32"), X), output(fitted(kind, solver), X), TOLERANCE["float32"])


@both_solvers
@both_dtypes
@pytest.mark.parametrize("shape", [(7,), (5, 4), (4, 3, 3), (3, 2, 2, 2)])
def test_predictors_do_not_depend_on_the_batch(shape, dtype, solver):
    X, y = samples("stretched", 40, shape)
    model = small("stretched", solver, dtype=dtype, n_landmarks=6, rank=2).fit(X, y)
    expected = model.transform(X)
    assert_same(np.concatenate([model.transform(x[None]) for x in X]), expected, TOLERANCE[dtype])
    among_strangers = model.transform(np.concatenate([1e6 * X[:3], 0 * X[:2], X[::-1]]))
    assert_same(among_strangers[:4:-1], expected, TOLERANCE[dtype])


@every_kind
def test_every_way_to_transform_agrees(kind, tmp_path):
    model, (X, _) = fitted(kind), samples(kind, MANY)
    expected = np.concatenate([model.transform(part) for part in np.split(X, 9)])
    lazy = da.from_array(X, chunks=(1234, 2, 4))
    model.transform_to(lazy, tmp_path / "out.zarr")
    streamed = np.full_like(expected, np.nan)
    for rows, block in model.transform_blocks(lazy):
        streamed[rows] = block
    for found in (model.transform(X), model.transform(lazy).compute(), streamed, zarr.load(tmp_path / "out.zarr")):
        assert_same(found, expected)


def test_transform_of_a_lazy_array_reads_nothing_until_computed():
    X, _ = samples("tucker")
    scheduler = Mock(wraps=dask.get)
    with dask.config.set(scheduler=scheduler):
        predictors = fitted("tucker").transform(da.from_array(X, chunks=7))
        assert (predictors.shape, predictors.dtype, scheduler.call_count) == ((60, 4), np.float64, 0)
        assert_same(predictors[5:50:3, 1:].compute(), fitted("tucker").transform(X)[5:50:3, 1:])


def test_only_transform_is_lazy_unless_asked():
    model, (X, y) = fitted("classifier"), samples("classifier")
    lazy = da.from_array(X, chunks=25)
    for call in (model.predict, model.predict_proba, model.decision_function, model.transform):
        assert isinstance(call(lazy), da.Array if call == model.transform else np.ndarray)
        assert isinstance(call(X), np.ndarray) and isinstance(call(lazy, lazy=False), np.ndarray)
        np.testing.assert_allclose(call(X, lazy=True).compute(), call(X), atol=1e-9)
    assert isinstance(small("tucker").fit_transform(lazy, y), np.ndarray)
    assert isinstance(small("tucker").fit_transform(lazy, y, lazy=True), da.Array)


@both_solvers
def test_flat_rows_with_a_sample_shape_equal_the_samples(solver):
    X, y = samples("tucker")
    table = pd.DataFrame(X.reshape(60, 20)).add_prefix("pixel").convert_dtypes()
    expected = fitted("tucker", solver).transform(X)
    for training in (table, X):
        model = small("tucker", solver, sample_shape=(5, 4)).fit(training, y)
        assert_same(model.transform(table), expected)
        assert_same(model.transform(X), expected)


@both_solvers
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_table_is_samples_of_one_column(solver):
    X, y = samples("classifier", shape=(6,))
    expected = output(small("classifier", solver).fit(X[..., None], y), X[..., None])
    for table in (X, np.matrix(X), pd.DataFrame(X, index=np.zeros(60))):
        assert_same(output(small("classifier", solver).fit(table, y), table), expected)


def test_pandas_rows_pair_by_position_and_not_by_index():
    X, y = samples("regressor", shape=(6,))
    table, shuffled = pd.DataFrame(X), pd.Series(y, index=np.random.default_rng(0).permutation(60))
    assert_same(small("regressor").fit(table, shuffled).predict(table), small("regressor").fit(X, y).predict(X))
