import gzip
import os
import signal
import struct
import subprocess
import sys

import dask.array as da
import h5py
import hdf5storage
import nibabel
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray
import zarr
from numpy.testing import assert_array_equal

from ntsdr_scale.ingestion import ingest, write_samples, writer
from ntsdr_scale.storage.output import ALL_CHUNKS_WRITTEN

X = np.random.default_rng(0).normal(size=(12, 5, 4)).astype(np.float32)
Y = np.arange(12) % 3


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch, tmp_path):
    monkeypatch.setattr(writer, "CHUNK_BYTES", 400)
    monkeypatch.setattr(writer, "READ_BYTES", 600)
    monkeypatch.chdir(tmp_path)


def stored(path="out.zarr"):
    return {name: array[:] for name, array in zarr.open_group(path, mode="r").arrays()}


def run(source, **options):
    ingest(source, "out.zarr", overwrite=True, **options)
    return stored()


@pytest.mark.parametrize(
    "wrap",
    [np.asarray, lambda x: x.astype(">f4"), lambda x: (d := da.from_array(x, (5, 2, 4)))[d[:, 0, 0] < np.inf]],
)
def test_write_samples_stores_any_array_with_every_chunk(wrap):
    blank = np.concatenate([X, 0 * X])
    write_samples("out.zarr", wrap(blank), ["NA", "007"] * 12, groups=np.zeros(24, int), modes=["a", "b"])
    group = zarr.open_group("out.zarr", mode="r")
    assert_array_equal(group["X"][:], blank, strict=True)
    assert group["y"][:].tolist() == ["NA", "007"] * 12
    assert group.attrs.asdict() == {"ntsdr": {"kind": "samples", "version": 2}, "modes": [{"name": "a"}, {"name": "b"}]}
    assert all(a.nchunks_initialized == a.nchunks and a.attrs[ALL_CHUNKS_WRITTEN] for _, a in group.arrays())


@pytest.mark.parametrize("wrap", [pd.Series, pd.Index, pd.Categorical, xarray.DataArray, tuple])
def test_write_samples_takes_any_column(wrap):
    write_samples("out.zarr", xarray.DataArray(X), wrap(["a", "b"] * 6), groups=wrap(Y))
    assert (stored()["y"].tolist(), stored()["groups"].tolist()) == (["a", "b"] * 6, Y.tolist())


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_numpy_files_are_read_along_any_axis(order, axis):
    saved = np.asarray(np.moveaxis(X, 0, axis), order=order)
    np.save("x.npy", saved)
    np.save("y.npy", Y)
    np.savez_compressed("both.npz", images=saved, labels=Y)
    for store in (run("x.npy", labels="y.npy", sample_axis=axis), run("both.npz"), run("both.npz", sample_axis=axis)):
        assert_array_equal(store["X"], X, strict=True)
        assert_array_equal(store["y"], Y)


def test_a_label_file_of_another_length_is_refused():
    np.save("x.npy", X)
    np.save("y.npy", Y[:5])
    with pytest.raises(ValueError, match="shape 5.*12 samples"):
        run("x.npy", labels="y.npy")


def test_an_unclear_variable_is_asked_for_and_finds_its_own_labels():
    np.savez("a.npz", x_train=X, y_train=np.eye(3)[Y], x_test=X[:3], y_test=Y[:3])
    with pytest.raises(ValueError, match=r"x_train \(12x5x4\).*--variable"):
        run("a.npz")
    assert_array_equal(run("a.npz", variable="x_train")["y"], Y, strict=True)


@pytest.mark.parametrize(("values", "cause"), [(X.astype(object), "object"), (X * 1j, "real")])
def test_objects_and_complex_numbers_are_refused(values, cause):
    np.save("a.npy", values)
    with pytest.raises(ValueError, match=f"a.npy.*{cause}"):
        run("a.npy")


def test_gzipped_idx_finds_its_labels(tmp_path):
    images = (X * 100).astype(">i2")
    (tmp_path / "a-images-idx3-ubyte.gz").write_bytes(
        gzip.compress(struct.pack(">4I", 0x0B03, *X.shape) + images.tobytes())
    )
    (tmp_path / "a-labels-idx1-ubyte.gz").write_bytes(gzip.compress(struct.pack(">2I", 0x801, 12) + bytes(Y.tolist())))
    for store in (run("a-images-idx3-ubyte.gz"), run("a-images-idx3-ubyte.gz", labels="a-labels-idx1-ubyte.gz")):
        assert_array_equal(store["X"], images)
        assert_array_equal(store["y"], Y)


def test_hdf5_gives_nested_datasets_text_labels_and_groups():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("study/eeg", data=X, chunks=(5, 2, 2), compression="gzip")
        file["study/label"], file["study/subject"], file["rate"] = ["né", "b"] * 6, Y, 256
    store = run("a.h5", group_column="subject")
    assert_array_equal(store["X"], X)
    assert (store["y"].tolist(), store["groups"].tolist()) == (["né", "b"] * 6, Y.tolist())


@pytest.mark.parametrize(
    ("contents", "labels"),
    [
        ({"X": X}, None),
        ({"X": X, "y": Y[:, None] * 1.0}, Y),
        ({"eeg": np.moveaxis(X, 0, -1), "labels": Y[None] + 0.5, "rate": 256.0}, Y + 0.5),
        ({"s": {"data": np.moveaxis(X, 0, -1), "label": np.array(["left", "é"] * 6, object)}}, ["left", "é"] * 6),
    ],
)
def test_matlab_versions_give_the_axes_that_the_author_saw(contents, labels):
    scipy.io.savemat("old.mat", contents)
    hdf5storage.savemat("new.mat", contents, store_python_metadata=False)
    old, new = run("old.mat"), run("new.mat")
    for store in (old, new):
        assert_array_equal(store["X"], X, strict=True)
        assert_array_equal(store.get("y"), labels)
    assert_array_equal(old.get("y"), new.get("y"), strict=True)


def test_nifti_volumes_are_scaled_and_turned_to_one_orientation():
    os.mkdir("in")
    image = nibabel.Nifti1Image(X, np.eye(4))
    image.to_filename("in/1.nii.gz")
    image.as_reoriented([[1, -1], [2, 1], [0, -1]]).to_filename("in/2.nii")
    image.to_filename("in/3.nii", dtype=np.int16)
    np.testing.assert_allclose(run("in")["X"], [X, X, X], atol=1e-4)


def test_a_lone_four_dimensional_nifti_is_a_series():
    series = np.stack([X, X + 1, X + 2], axis=-1)
    nibabel.Nifti1Image(series, np.eye(4)).to_filename("a.nii.gz")
    assert_array_equal(run("a.nii.gz")["X"], [X, X + 1, X + 2], strict=True)


def test_a_folder_of_arrays_holds_single_samples_or_labelled_batches():
    os.mkdir("one"), os.mkdir("many")
    for row, sample in enumerate(X):
        np.save(f"one/{row}.npy", sample)
    np.save("one/labels.npy", Y)
    np.savez("many/1.npz", X=X[:7], y=Y[:7])
    np.savez("many/2.npz", X=X[7:], y=Y[7:])
    for store in (run("one", labels="one/labels.npy"), run("many")):
        assert_array_equal(store["X"], X)
        assert_array_equal(store["y"], Y)


def test_a_nan_sample_is_named_skipped_or_filled():
    holed = X.copy()
    holed[8, 1, 1] = np.nan
    np.savez("a.npz", X=holed, y=Y)
    with pytest.raises(ValueError, match="a.npz#8.*--skip-bad"):
        run("a.npz")
    store = run("a.npz", skip_bad=True)
    assert_array_equal(store["X"], np.delete(X, 8, axis=0))
    assert_array_equal(store["y"], np.delete(Y, 8))
    assert_array_equal(run("a.npz", fill_nan=0)["X"], np.nan_to_num(holed), strict=True)


def test_a_file_that_ends_early_leaves_none_of_its_samples():
    os.mkdir("in")
    for name in "abc":
        np.save(f"in/{name}.npy", X + ord(name))
    os.truncate("in/b.npy", os.path.getsize("in/b.npy") - 9)
    with pytest.raises(ValueError, match="b.npy.*cut short"):
        run("in", sample_axis=0)
    assert_array_equal(run("in", sample_axis=0, skip_bad=True)["X"], [*X + ord("a"), *X + ord("c")])


@pytest.fixture
def first_batch():
    np.savez("a.npz", X=X, y=Y)
    np.savez("b.npz", X=X + 1, y=Y)
    return run("a.npz")


@pytest.mark.parametrize("dtype", ["f4", "f8", "i1"])
def test_append_adds_samples_and_shares_full_chunks(first_batch, dtype):
    more = (X.astype("f8") * 10 / 3).astype(dtype)
    np.savez("b.npz", X=more, y=Y + 1)
    inode = os.stat("out.zarr/X/c/0/0/0").st_ino
    summary = ingest("b.npz", "out.zarr", append=True)
    assert (summary.count, summary.added) == (24, 12)
    assert_array_equal(stored()["X"], np.concatenate([X, more]), strict=True)
    assert_array_equal(stored()["y"], [*Y, *Y + 1])
    assert (os.stat("out.zarr/X/c/0/0/0").st_ino == inode) == (dtype != "f8")


@pytest.mark.parametrize(
    ("name", "contents", "cause"),
    [
        ("b", {"X": X[:, :3], "y": Y}, "3x4.*5x4"),
        ("b", {"X": X, "y": Y + 0.5}, "another kind"),
        ("b", {"X": X, "y": ["a", "b"] * 6}, "another kind"),
        ("b", {"X": X}, "has labels"),
        ("b", {"X": X, "y": Y, "groups": Y}, "has no groups"),
        ("a", {"X": X + 1, "y": Y}, "a.npz#0.*--id-prefix"),
    ],
)
def test_a_refused_append_changes_nothing(first_batch, name, contents, cause):
    np.savez(name, **contents)
    with pytest.raises(ValueError, match=cause):
        ingest(f"{name}.npz", "out.zarr", append=True)
    np.testing.assert_equal(stored(), first_batch)
    assert sorted(os.listdir()) == ["a.npz", "b.npz", "out.zarr"]


def test_append_refuses_a_damaged_or_newer_store(first_batch):
    os.remove("out.zarr/X/c/1/0/0")
    with pytest.raises(ValueError, match="lost a chunk"):
        ingest("b.npz", "out.zarr", append=True)
    run("a.npz")
    zarr.open_group("out.zarr", mode="r+").attrs["ntsdr"] = {"kind": "samples", "version": 99}
    with pytest.raises(ValueError, match="version 99"):
        ingest("b.npz", "out.zarr", append=True)


def test_a_killed_append_leaves_the_earlier_store(first_batch):
    code = (
        "import os; from ntsdr_scale.storage import output; from ntsdr_scale.ingestion import ingest, writer;"
        "writer.CHUNK_BYTES = 400; output.put_in_place = lambda *paths: os.kill(os.getpid(), 9);"
        "ingest('b.npz', 'out.zarr', append=True)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    np.testing.assert_equal(stored(), first_batch)


def test_an_existing_store_is_not_replaced_unasked(first_batch):
    with pytest.raises(FileExistsError, match="--overwrite"):
        ingest("b.npz", "out.zarr")
    np.testing.assert_equal(stored(), first_batch)


@pytest.mark.parametrize("open_array", [lambda path: zarr.open_array(path, mode="r"), da.from_zarr])
@pytest.mark.parametrize("lost", ["X/c/1/0/0", "y/c/0"])
def test_a_lost_chunk_is_not_copied_as_zeros(first_batch, open_array, lost, monkeypatch):
    monkeypatch.setattr("ntsdr_scale.storage.locations.RETRY_PAUSES", (0.001,))
    os.remove(f"out.zarr/{lost}")
    with pytest.raises(OSError, match=lost[2:]):
        write_samples("copy.zarr", open_array("out.zarr/X"), open_array("out.zarr/y"))
    assert not os.path.exists("copy.zarr")


@pytest.mark.parametrize("wrap", [lambda masked: masked, list, da.from_array])
@pytest.mark.parametrize("name", ["X", "y"])
def test_a_masked_entry_is_not_copied_as_data(wrap, name):
    arrays = {"X": np.ma.array(X), "y": np.ma.array(Y)}
    arrays[name][(9, 1, 1)[: arrays[name].ndim]] = np.ma.masked
    with pytest.raises(ValueError, match=f" 9 of {name}"):
        write_samples("out.zarr", wrap(arrays["X"]), wrap(arrays["y"]))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_xarray_opens_a_store_that_grew_after_it_was_consolidated():
    write_samples("out.zarr", X, Y, modes=["y", "y"])
    zarr.consolidate_metadata("out.zarr")
    np.savez("b.npz", X=X, y=Y)
    ingest("b.npz", "out.zarr", append=True)
    found = xarray.open_zarr("out.zarr", consolidated=False)
    assert (found["X"].dims, found["y"].dims) == (("sample", "y_axis", "y_axis_axis"), ("sample",))
    assert_array_equal(stored()["X"], [*X, *X])
