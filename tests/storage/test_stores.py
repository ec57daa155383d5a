"""Any valid zarr store gives the result of the arrays in memory. A broken one gives an error, never zeros."""

import json
import shutil

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

from ntsdr_scale import open_store, write_samples
from tests.estimators.cases import assert_same, entry_points, files, fitted, output, samples, small

X, y = samples("classifier")
pytestmark = pytest.mark.filterwarnings("ignore:.*(specification|Consolidated)")


def group(path, zarr_format=3, name="X", **layout):
    root = zarr.open_group(path, mode="a", zarr_format=zarr_format)
    root.create_array(name, data=layout.pop("data", X), **layout)
    root.create_array("y", data=y, chunks=(11,))
    return path


def zipped(path):
    return shutil.make_archive(path, "zip", group(path, chunks=(25, 5, 4)))


def zipped_folder(path):
    return shutil.make_archive(path, "zip", group(path).parent, path.name)


def inside_a_zip(path):
    nested(path)
    return f"{shutil.make_archive(path, 'zip', path.parent, path.name)}/study/train"


def grown(path, zarr_format=3, name="X"):
    root = zarr.open_group(path, mode="w-", zarr_format=zarr_format)
    arrays = root.create_array(name, data=X[:40], chunks=(20, 5, 4)), root.create_array("y", data=y[:40])
    zarr.consolidate_metadata(path)
    for array, values in zip(arrays, (X, y), strict=True):
        array.append(values[40:])
    return path


def nested(path):
    zarr.open_group(path, mode="w-").create_group("study").create_array("other", data=X[:3])
    return group(path / "study" / "train")


def from_xarray(path):
    xr.Dataset({"X": (("trial", "channel", "time"), X), "y": ("trial", y)}).chunk(trial=7).to_zarr(path, zarr_format=2)
    return path


STORES = {
    "ours": lambda path: write_samples(path, X, y),
    "format 2": lambda path: group(path, 2, chunks=(7, 5, 4)),
    "format 2, Fortran order, big-endian": lambda path: group(path, 2, data=X.astype(">f8"), order="F"),
    "a last chunk of one": lambda path: group(path, chunks=(59, 5, 4), compressors=None),
    "a chunk longer than the array": lambda path: group(path, chunks=(1000, 8, 8)),
    "chunks through samples": lambda path: group(path, chunks=(40, 2, 3)),
    "sharded": lambda path: group(path, chunks=(8, 5, 2), shards=(24, 5, 4)),
    "zip": zipped,
    "a zip of the folder": zipped_folder,
    "a group in a zip": inside_a_zip,
    "grown since consolidation": grown,
    "grown, format 2, by another name": lambda path: grown(path, 2, "images"),
    "grown, and opened by the user": lambda path: zarr.open_group(grown(path), mode="r"),
    "nested groups": nested,
    "one array by another name": lambda path: group(path, name="images"),
    "written by xarray": from_xarray,
    "a file URL": lambda path: group(path).as_uri(),
    "an open group": lambda path: zarr.open_group(group(path), mode="r"),
    "open_store": lambda path: open_store(group(path)),
}


@pytest.mark.parametrize("name", STORES)
def test_any_store_gives_the_same_result_and_is_only_read(name, tmp_path):
    store, expected = STORES[name](tmp_path / "my data.zarr"), fitted("classifier")
    before = files(tmp_path)
    model = small("classifier").fit(store)
    assert_same(model.predict_proba(store), expected.predict_proba(X))
    assert_same(model.transform(store).compute(), expected.transform(X))
    assert model.score(store) == expected.score(X, y)
    assert files(tmp_path) == before


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("dtype", ["U3", "S3", np.dtypes.StringDType(), ">i2", bool])
def test_labels_of_any_stored_type_come_back(dtype, zarr_format, tmp_path):
    labels = (y % 2 * 17).astype(dtype)
    root = zarr.open_group(tmp_path / "s", mode="w-", zarr_format=zarr_format)
    root.create_array("X", data=X)
    root.create_array("y", data=labels, chunks=(7,))
    expected = small("classifier").fit(X, y % 2).predict(X)
    found = small("classifier").fit(tmp_path / "s").predict(X)
    assert found.tolist() == (expected * 17).astype(dtype).tolist()


def test_what_the_user_passes_takes_the_place_of_the_stored_y(tmp_path):
    numbers, store = samples("regressor")[1], group(tmp_path / "s")
    zarr.save_array(store / "age", numbers)
    for samples_, response in ((store, numbers), (store / "X", store / "age"), (X, str(store / "age"))):
        assert_same(small("regressor").fit(samples_, response).predict(X), fitted("regressor").predict(X))


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "i2", "scale_factor": 0.01, "add_offset": 2.0, "_FillValue": -9999},
        {"dtype": "f4", "_FillValue": -1e30},
        {"dtype": "f4", "missing_value": -99.9},
    ],
)
def test_packed_and_missing_values_are_read_as_xarray_reads_them(encoding, zarr_format, tmp_path):
    gappy = np.where(np.arange(X.size).reshape(X.shape) == 17 * 20 + 3, np.nan, X)
    maps = xr.Dataset({"rain": (("time", "y", "x"), gappy)}, {"y": np.linspace(40, 50, 5)})
    maps.to_zarr(tmp_path / "s", zarr_format=zarr_format, encoding={"rain": encoding})
    store = open_store(tmp_path / "s")
    assert store.y is None  # the latitudes
    np.testing.assert_allclose(np.ma.filled(store.X.read(0, 60), np.nan), xr.open_zarr(tmp_path / "s")["rain"], 1e-6)
    with pytest.raises(ValueError, match="Sample 17 of"):
        fitted("classifier").predict(store)


def test_a_stores_groups_are_used(tmp_path):
    model, groups = small("tucker", "paper", tuning="auto", epsilon=0.1, n_landmarks=6), np.repeat(list("abcdef"), 10)
    found = model.fit(write_samples(tmp_path / "s", X, y, groups=groups)).candidates_
    assert found.equals(model.fit(X, y, groups=groups).candidates_) and not found.equals(model.fit(X, y).candidates_)


def test_an_unclear_group_lists_its_arrays_and_one_can_be_named(tmp_path):
    store = group(tmp_path / "s", name="train")
    zarr.open_group(store).create_array("more/test", data=X[:9])
    with pytest.raises(ValueError, match=r"more/test \(9, 5, 4\), train \(60, 5, 4\), y \(60,\)"):
        small("classifier").fit(store)
    assert_same(output(small("classifier").fit(store / "train", y), X), output(fitted("classifier"), X))


@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {}, {"shards": (20, 5, 4)}])
@pytest.mark.parametrize("fill", [0.0, 1.5, np.nan])
def test_unwritten_chunks_of_a_foreign_store_are_its_fill_value(fill, layout, tmp_path):
    filled = np.where(np.arange(60)[:, None, None] // 20 == 1, fill, X)
    stored = zarr.create_array(tmp_path / "s", data=filled, chunks=(10, 5, 4), fill_value=fill, **layout)
    assert stored.nchunks_initialized < stored.nchunks
    if np.isnan(fill):
        with pytest.raises(ValueError, match="Sample 20 of .*/s holds NaN"):
            small("classifier").fit(tmp_path / "s", y)
    else:
        assert_same(
            output(small("classifier").fit(tmp_path / "s", y), X), output(small("classifier").fit(filled, y), X)
        )


def test_a_store_of_ours_with_only_zeros_is_whole(tmp_path):
    store = write_samples(tmp_path / "s", 0 * X, 0 * y)
    assert fitted("classifier").score(store) == fitted("classifier").score(0 * X, 0 * y)


@pytest.mark.parametrize("damage", ["lost", "cut short"])
@pytest.mark.parametrize("opened", [False, True])
def test_a_lost_or_cut_chunk_is_named_at_every_entry_point(opened, damage, tmp_path):
    store = write_samples(tmp_path / "s", X, y)
    chunk = store / "X" / "c" / "0" / "0" / "0"
    chunk.unlink() if damage == "lost" else chunk.write_bytes(chunk.read_bytes()[:100])
    for call in entry_points(fitted("classifier"), y, tmp_path).values():
        with pytest.raises(
            ValueError, match="c/0/0/0 of .*/s.* is missing" if damage == "lost" else "s/X.* is damaged"
        ):
            call(zarr.open_array(store / "X", mode="r") if opened else store)
    assert [path.name for path in tmp_path.iterdir()] == ["s"]


def test_a_lost_chunk_of_labels_or_of_predictors_is_named(tmp_path):
    store = write_samples(tmp_path / "s", X, y)
    fitted("tucker").transform_to(store, tmp_path / "predictors")
    (store / "y" / "c" / "0").unlink()
    (tmp_path / "predictors" / "c" / "0" / "0").unlink()
    with pytest.raises(OSError, match="y/c/0 .*is missing"):
        small("classifier").fit(store)
    with pytest.raises(OSError, match="c/0/0 .*is missing"):
        small("classifier").fit(tmp_path / "predictors", y)


def test_a_newer_or_mistaken_store_is_refused(tmp_path):
    store = write_samples(tmp_path / "s", X, y)
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"]["ntsdr"]["version"] += 1
    (store / "zarr.json").write_text(json.dumps(metadata))
    fitted("tucker").save(tmp_path / "model")
    for name, message in (
        ("s", "newer"),
        ("model", "a model store"),
        ("typo", "no store at"),
        ("", "not a zarr store"),
    ):
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            small("classifier").fit(tmp_path / name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model", "s"]


def test_a_lazy_result_outlives_a_change_of_directory(tmp_path, monkeypatch):
    group(tmp_path / "s")
    monkeypatch.chdir(tmp_path)
    results = [fitted("tucker").transform(each) for each in ("s", zarr.open_array("s/X", mode="r"))]
    monkeypatch.chdir(tmp_path / "s")
    for result in results:
        assert_same(result.compute(), fitted("tucker").transform(X))


@pytest.mark.parametrize("workers", [1, 4])
def test_stored_predictors_equal_those_in_memory_whatever_the_blocks(workers, tmp_path):
    many, _ = samples("tucker", 9001)
    zarr.create_array(tmp_path / "s", data=many, chunks=(700, 5, 2), shards=(2800, 5, 4))
    with dask.config.set(num_workers=workers):
        for source in (tmp_path / "s", da.from_array(many, chunks=((1, 6000, 3000), 5, 4))):
            fitted("tucker").transform_to(source, tmp_path / "out", overwrite=True)
            assert_same(zarr.open_array(tmp_path / "out", mode="r")[:], fitted("tucker").transform(many))
