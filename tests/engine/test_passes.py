"""The one pass: what a batch holds, and the ways to get its results."""

import tracemalloc
import weakref
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr

from ntsdr_scale import NTSDRRegressor
from ntsdr_scale.engine.passes import Pass
from ntsdr_scale.sources.collection import as_collection, take_rows
from ntsdr_scale.sources.scan import scan_response
from tests.engine.rigs import BATCH, N, X, small, y

pytestmark = pytest.mark.usefixtures("short_tasks")
GROUPS = np.array(["ann", "bo", "cy"])[np.arange(N) * 3 // N]
TABLE = pd.DataFrame({"age": np.arange(N) / 7, "site": pd.Categorical(np.arange(N) % 4)})


def sums_by_group(batch):
    return {name: batch.X[batch.groups == name].sum(axis=0) for name in np.unique(batch.groups).tolist()}


@pytest.mark.parametrize("threads", [1, 3, 12])
def test_a_reduction_sees_each_row_once_with_its_group(fitted, store, threads):
    data = as_collection(store, groups=da.from_array(GROUPS, chunks=700))
    with dask.config.set(num_workers=threads):
        found = Pass.of_model(fitted._fitted, data, ["groups"]).reduce(sums_by_group)
    assert list(found) == ["ann", "bo", "cy"]
    for name, total in found.items():
        np.testing.assert_allclose(total, X[name == GROUPS].sum(axis=0))


def describe_rows(batch):
    known = batch.rows, batch.X[:, 0, 0], batch.y, batch.weights, batch.groups == "bo", batch.covariates["age"]
    return np.column_stack([*known, batch.covariates["site"] == "2"])


@pytest.mark.parametrize("way", ["compute", "stream", "lazy", "path", "memory://passes/rows.zarr"])
def test_every_form_of_a_map_pairs_the_columns_with_their_rows(fitted, store, tmp_path, way):
    weights = 1 + np.arange(N) % 5
    data = as_collection(store, groups=GROUPS, weights=weights, covariates=TABLE)
    one_pass = Pass.of_model(fitted._fitted, data, ["y", "weights", "groups", "covariates"])
    rows = one_pass.map(describe_rows, np.zeros((1, 7)))
    if way == "stream":
        found = np.full((N, 7), np.nan)
        for place, block in rows.stream():
            found[place] = block
    elif way in ("compute", "lazy"):
        found = np.asarray(getattr(rows, way)())
    else:
        path = tmp_path / "rows.zarr" if way == "path" else way
        rows.write(path, overwrite=True, inputs=[])
        found = zarr.open_array(path, mode="r")[:]
    known = np.arange(N), X[:, 0, 0], y, weights, GROUPS == "bo", TABLE.age, TABLE.site == 2
    np.testing.assert_array_equal(found, np.column_stack(known))


def test_batches_start_at_fixed_rows_in_a_lazy_or_a_written_result(fitted, tmp_path, monkeypatch):
    monkeypatch.setattr("ntsdr_scale.tuning.memory.TASK_BYTES", 2**25)
    n = 3 * BATCH - 7
    one_pass = Pass.of_model(fitted._fitted, as_collection(X[:n]))
    starts = one_pass.map(lambda batch: np.full((len(batch), 1), batch.rows[0]), np.zeros((1, 1), int))
    with dask.config.set(num_workers=2):
        starts.write(tmp_path / "starts.zarr", overwrite=False, inputs=[])
        for found in (starts.lazy().compute(), zarr.open_array(tmp_path / "starts.zarr", mode="r")[:]):
            np.testing.assert_array_equal(found[:, 0], np.arange(n) // BATCH * BATCH)


def test_a_stream_can_carry_text(fitted, store):
    lines = Pass.of_model(fitted._fitted, as_collection(store), ["y"]).map(lambda batch: "".join(map(str, batch.y)))
    assert "".join(text for _, text in lines.stream()) == "".join(map(str, y))


def test_a_task_holds_one_total_while_it_works_on_a_batch(fitted, monkeypatch):
    class Count:
        def __init__(self):
            alive.add(self)

        def merge(self, other):
            return Count()

    monkeypatch.setattr("ntsdr_scale.tuning.memory.TASK_BYTES", 2**25)
    alive, held = weakref.WeakSet(), []
    with dask.config.set(scheduler="sync"):
        Pass.of_model(fitted._fitted, as_collection(X)).reduce(lambda batch: held.append(len(alive)) or Count())
    assert len(held) == -(-N // BATCH) and max(held) == 1


@pytest.mark.parametrize(
    ("given", "names"),
    [
        (TABLE, ["age", "site"]),
        (TABLE.age, ["age"]),
        (TABLE.to_dict("list"), ["age", "site"]),
        (TABLE.to_records(index=False), ["age", "site"]),
        (TABLE.to_numpy(float), ["x0", "x1"]),
        (da.from_array(TABLE.to_numpy(float)), ["x0", "x1"]),
        ([[age, "text"] for age in TABLE.age], ["x0", "x1"]),
        (TABLE.age.tolist(), ["x0"]),
    ],
)
def test_covariates_come_as_any_kind_of_table(given, names):
    data = as_collection(X, y, covariates=given)
    assert list(data.covariates) == names
    assert take_rows(data, np.array([7, 14])).covariates[names[0]].read(0, 2).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["age"], "has no covariate 'age'. Its covariates are: none"),
        (TABLE[:-1], "X has 3000 and the covariate 'age' has 2999"),
        (TABLE[["age", "age"]], "repeat a name"),
        (X, r"covariates has shape \(3000, 6, 5\)"),
    ],
)
def test_unusable_covariates_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        as_collection(X, y, covariates=given)


@pytest.mark.parametrize("holder", [pd.Series, pd.Categorical, pd.CategoricalIndex])
def test_numbered_categories_stay_categories(holder):
    data = as_collection(X, y, covariates={"site": holder(TABLE.site)})
    assert data.covariates["site"].read(2, 5).tolist() == ["2", "3", "0"]


@pytest.mark.parametrize("kind", [str, Path])
def test_weights_may_be_a_stored_array(tmp_path, kind):
    zarr.create_array(tmp_path, data=np.arange(N) / 2)
    assert as_collection(X, y, weights=kind(tmp_path)).weights.read(2, 4).tolist() == [1, 1.5]


@pytest.mark.parametrize("column", TABLE)
def test_a_missing_covariate_is_named_with_its_sample(fitted, column):
    table = TABLE.copy()
    table.loc[1234, column] = np.nan
    one_pass = Pass.of_model(fitted._fitted, as_collection(X, covariates=table), ["covariates"])
    with pytest.raises(ValueError, match=f"Sample 1234 of the covariate '{column}'"):
        one_pass.reduce(len)


def test_many_targets_are_scanned_in_small_blocks_and_counted_by_the_plan():
    n = 20_000
    samples, targets = np.zeros((n, 6, 5), "u1"), np.random.default_rng(0).random((n, 200), "f4")
    tracemalloc.start()
    try:
        scan_response(as_collection(samples, targets), classes=False)
        assert tracemalloc.get_traced_memory()[1] < targets.nbytes / 2
    finally:
        tracemalloc.stop()
    one, many = (NTSDRRegressor(small()).plan(samples, each).memory for each in (targets[:, 0], targets))
    assert many > one + 10**7


def test_the_plan_counts_classes_that_come_late():
    n = 200_000
    samples, labels = np.zeros((n, 6, 5), "u1"), np.arange(n) * 2000 // n
    assert small().plan(samples, labels) == small().plan(samples, np.arange(n) % 2000)
