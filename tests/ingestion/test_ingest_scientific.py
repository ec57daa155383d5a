import gzip
import os
import shutil
from pathlib import Path

import h5py
import netCDF4
import nibabel
import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from ntsdr_scale.ingestion import writer
from tests.ingestion.files import Stored, noise, placed


@pytest.fixture(autouse=True)
def in_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_ome_zarr_keeps_the_axes_that_vary(zarr_format):
    image = noise(1, 2, 5, 8, 6, dtype=np.uint16)
    pyramid = {"multiscales": [{"axes": [{"name": n} for n in "tczyx"], "datasets": [{"path": "s0"}, {"path": "s1"}]}]}
    group = zarr.create_group("in/a.zarr", zarr_format=zarr_format)
    group.attrs.update({"ome": pyramid} if zarr_format == 3 else pyramid)
    group.create_array("s0", data=image, chunks=(1, 1, 2, 4, 4))
    group.create_array("s1", data=image[..., ::2, ::2])
    for source in ("in", "in/a.zarr"):
        found = Stored(source)
        assert_array_equal(found.X, image)
        assert found.ids == ["a.zarr"]
    assert [mode["name"] for mode in found.modes] == ["channel", "depth", "row", "column"]
    assert Stored("in", resize=(3, 4, 2)).X.shape == (1, 2, 3, 4, 2)


def save_netcdf(name, values, axes=("time", "y", "x"), latitudes=None, kind="NETCDF4", **attributes):
    with netCDF4.Dataset(placed(name), "w", format=kind) as file:
        for axis, size in zip(axes, values.shape, strict=True):
            file.createDimension(axis, size)
        file.createVariable("y", "f8", "y")[:] = np.arange(values.shape[axes.index("y")]) * (latitudes or 1)
        rain = file.createVariable("rain", values.dtype, axes, fill_value=attributes.pop("fill", None))
        rain[:] = values
        rain.setncatts(attributes)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "HDF5"])
def test_packed_and_missing_values_are_what_they_mean(kind):
    (packed := noise(6, 6, 5, dtype=np.int16))[2, 1, 1] = -99
    save_netcdf("a.nc", packed, kind=kind.replace("HDF5", "NETCDF4"), fill=-99, scale_factor=0.5, add_offset=10.0)
    source = shutil.copy("a.nc", "a.h5") if kind == "HDF5" else "a.nc"
    with pytest.raises(ValueError, match="#2 holds.*missing"):
        Stored(source)
    found = Stored(source, fill_nan=0)
    assert_array_equal(found.X, np.where(packed == -99, 0, packed / 2 + 10))
    assert found.y is None  # the latitudes are no labels


def test_a_missing_label_in_hdf5_is_no_class():
    with h5py.File("a.h5", "w") as file:
        file["X"] = noise(4, 6, 5)
        file.create_dataset("y", data=[0, 1, -1, 1]).attrs["_FillValue"] = -1
    assert Stored("a.h5", skip_bad=True).y == [0, 1, 1]


def test_netcdf_grids_are_turned_to_one_orientation_and_keep_their_top_level():
    (grid := noise(6, 5))[0, 0] = 255
    save_netcdf("in/1.nc", grid, ("y", "x"))
    save_netcdf("in/2.nc", grid[::-1].T, ("x", "y"), latitudes=-1)
    assert_array_equal(Stored("in").X, [grid, grid], strict=True)


def test_netcdf_text_gives_labels_and_a_cut_file_is_refused():
    save_netcdf("a.nc", noise(3, 6, 5, dtype=np.float32), kind="NETCDF3_CLASSIC")
    with netCDF4.Dataset("a.nc", "a") as file:
        file.createDimension("letters", 3)
        file.createVariable("label", "S1", ("time", "letters"))[:] = (
            np.array([b"dry", b"wet", b"ok"]).view("S1").reshape(3, 3)
        )
    assert Stored("a.nc").y == ["dry", "wet", "ok"]
    os.truncate("a.nc", os.path.getsize("a.nc") - 40)
    with pytest.raises(ValueError, match="a.nc.*cut short"):
        Stored("a.nc")


@pytest.mark.parametrize("shape", [(12, 12, 12), (6, 6, 6, 8)])
def test_a_nifti_file_is_read_to_its_checksum(shape):
    data = bytearray(gzip.compress(nibabel.Nifti1Image(noise(*shape), np.eye(4)).to_bytes(), 0))
    data[1000] ^= 1
    Path("a.nii.gz").write_bytes(data)
    with pytest.raises(ValueError, match=r"a\.nii\.gz.*CRC"):
        Stored("a.nii.gz")


def test_a_compressed_series_is_inflated_once(monkeypatch):
    series = noise(16, 16, 16, 40)
    nibabel.Nifti1Image(series, np.eye(4)).to_filename("a.nii.gz")
    monkeypatch.setattr(writer, "READ_BYTES", 1)
    jumps, seek = [], gzip.GzipFile.seek
    monkeypatch.setattr(
        gzip.GzipFile,
        "seek",
        lambda file, *to: jumps.append(abs(seek(file, 0, 1) - seek(file, *to))) or seek(file, 0, 1),
    )
    assert_array_equal(Stored("a.nii.gz").X, np.moveaxis(series, -1, 0))
    assert jumps and sum(jumps) < series.size


def test_volumes_are_turned_and_then_resized():
    volume = noise(4, 5, 6, dtype=np.float32)
    image = nibabel.Nifti1Image(volume, np.eye(4))
    image.to_filename(placed("in/1.nii"))
    image.as_reoriented([[1, -1], [2, 1], [0, -1]]).to_filename("in/2.nii")
    expected = scipy.ndimage.zoom(volume, (2, 3, 2), order=1, grid_mode=True, mode="nearest")
    assert_allclose(Stored("in", resize="8x15x12").X, [expected, expected], rtol=1e-5)


@pytest.mark.parametrize("channels", [1, 3, 7])
@pytest.mark.parametrize("axis", [1, 3])
def test_resizing_leaves_the_channels_where_they_are(channels, axis):
    X = noise(2, channels, 20, 16)
    np.save("x.npy", np.moveaxis(X, 1, axis))
    expected = [[Image.fromarray(plane).resize((6, 8), Image.Resampling.BILINEAR) for plane in each] for each in X]
    assert_array_equal(np.moveaxis(Stored("x.npy", resize=(8, 6)).X, axis, 1), expected)
    assert channels == 7 or Stored("x.npy", gray=True).X.shape == (2, 20, 16)


@pytest.mark.parametrize("shape", [(3, 8, 6), (4, 3, 8, 6)])
def test_planar_color_is_color(shape):
    planes = noise(*shape, dtype=np.uint16)
    tifffile.imwrite("a.tif", planes, photometric="rgb", planarconfig="separate", compression="zstd")
    assert_array_equal(Stored("a.tif").X, np.moveaxis(planes, -3, -1).reshape(-1, 8, 6, 3))


def test_a_fourth_band_is_kept_though_marked_as_alpha():
    bands = noise(2, 8, 6, 4)
    bands[1, ..., 3] = np.where(bands[1, ..., 3] > 99, 255, 0)
    for name, image in zip(("infrared.tif", "cutout.tif"), bands, strict=True):
        tifffile.imwrite(name, image, photometric="rgb", extrasamples=["unassalpha"])
    assert_array_equal(Stored("infrared.tif").X, bands[:1])
    assert Stored("cutout.tif").X.shape == (1, 8, 6, 3)
    assert_array_equal(Stored("cutout.tif", background="none").X, bands[1:])


def test_color_that_pillow_would_cut_to_eight_bits_is_refused():
    Path("a.ppm").write_bytes(b"P6\n# deep\n2 1\n65535\n" + bytes(12))
    tifffile.imwrite("b.png", noise(4, 4, 3, dtype=np.uint16), photometric="rgb")
    for name in ("a.ppm", "b.png"):
        with pytest.raises(ValueError, match="deeper than 8 bits"):
            Stored(name)


PIXELS, KINDS = noise(4, 3, 2), ["a", "NA", "a", "b"]
FRAME = pd.DataFrame(PIXELS.reshape(4, 6)).add_prefix("p").assign(label=KINDS)
WORDS = pd.DataFrame(
    {"emotion": KINDS, "pixels": [" ".join(map(str, each.flat)) for each in PIXELS], "Usage": "Training"}
)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.csv", FRAME.to_csv),
        ("a.csv", FRAME.iloc[:, ::-1].to_csv),
        ("a.csv.gz", lambda name: FRAME.to_csv(name, index=False)),
        ("a.csv", lambda name: FRAME.to_csv(name, index=False, header=False)),
        ("a.csv", lambda name: FRAME.to_csv(name, index=False, header=[*range(6), "label"])),
        ("a.txt", lambda name: FRAME.to_csv(name, index=False, sep=" ")),
        ("a.tsv", lambda name: FRAME.to_csv(name, index=False, sep="\t", encoding="utf-16")),
        ("a.csv", lambda name: FRAME.astype({"p0": float}).to_csv(name, index=False, sep=";", decimal=",")),
        ("a.csv", lambda name: WORDS.to_csv(name, index=False)),
        ("a.parquet", FRAME.to_parquet),
        ("a.parquet", WORDS.assign(pixels=list(PIXELS.reshape(4, 6))).to_parquet),
        ("a.npz", lambda name: np.savez(name, X=PIXELS.reshape(4, 6), y=KINDS)),
    ],
)
def test_flat_rows_become_images(name, save):
    save(name)
    found = Stored(name, sample_shape="3x2")
    assert_array_equal(found.X, PIXELS, strict=True)
    assert found.y == KINDS


@pytest.mark.parametrize(
    ("last", "shape", "cause"),
    [
        ("1,2,3,4,5,6,a", None, "--sample-shape"),
        ("1,2,3,4,5,6,a", "2x2", "6 columns.*needs 4"),
        ("1,2,3", "3x2", "line 6 has 3 cells"),
        ("1,2,x,4,5,6,a", "3x2", "'x' .line 6"),
        ("1,2,,4,5,6,a", "3x2", "#4 holds NaN"),
    ],
)
def test_a_table_of_pixels_names_its_fault(last, shape, cause):
    Path("a.csv").write_text(FRAME.to_csv(index=False) + last)
    with pytest.raises(ValueError, match=cause):
        Stored("a.csv", sample_shape=shape)


def test_a_label_among_unnamed_numbers_is_found_beside_a_blank_corner_or_asked_for():
    rows = np.column_stack([[7, 2, 7, 2], PIXELS.reshape(4, 6)])
    np.savetxt("a.csv", rows, "%d", ",")
    with pytest.raises(ValueError, match="--label-column 1"):
        Stored("a.csv", sample_shape=(3, 2))
    assert Stored("a.csv", sample_shape=(3, 2), label_column="1").y == [7, 2, 7, 2]
    np.savetxt("a.csv", rows * [1, 1, 1, 1, 1, 1, 0], "%d", ",")
    assert Stored("a.csv", sample_shape=(3, 2)).y == [7, 2, 7, 2]


@pytest.mark.parametrize(("labels", "kept"), [(["a", "b", "Total"], 2), (["total", "b", "total"], 3)])
def test_a_last_row_of_totals_is_no_sample_unless_that_is_a_label(labels, kept):
    Path("a.csv").write_text("label,left,right\n" + "".join(f"{each},{at},9\n" for at, each in enumerate(labels)))
    found = Stored("a.csv", sample_shape=(1, 2))
    assert found.y == labels[:kept] and found.X[:, 0, 0].tolist() == list(range(kept))
    assert any("Line 4 holds totals" in note for note in found.summary.notes) == (kept == 2)


def test_a_missing_pixel_in_the_first_row_is_missing_and_its_column_stays():
    Path("a.csv").write_text("label,left,right\na,NA,1\nb,2,3\na,4,5\n")
    assert Stored("a.csv", sample_shape=(1, 2), fill_nan=0).X.ravel().tolist() == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("units", [",-,-", ",mm,(mm)", "name,[1/s],"])
def test_a_row_of_units_is_left_out_with_a_note(units):
    Path("a.csv").write_text(f"label,left,right\n{units}\na,0,1\nb,2,3\n")
    found = Stored("a.csv", sample_shape=(1, 2), fill_nan=9)
    assert (found.X.ravel().tolist(), found.y) == ([0, 1, 2, 3], ["a", "b"])
    assert "Line 2 holds no number" in found.told


@pytest.mark.parametrize("row", ["a,-,-", "c,NA,NA"])
def test_a_first_sample_without_values_is_no_row_of_units(row):
    Path("a.csv").write_text(f"label,left,right\n{row}\na,0,1\nb,2,3\n")
    assert Stored("a.csv", sample_shape=(1, 2), fill_nan=9).X.ravel().tolist() == [9, 9, 0, 1, 2, 3]


def test_rows_that_are_taken_for_titles_are_counted():
    Path("a.csv").write_text("Scans of March\nSecond try\n" + FRAME.to_csv(index=False))
    found = Stored("a.csv", sample_shape=(3, 2))
    assert len(found.X) == 4 and "left out as titles: 2" in found.told


def test_an_array_file_or_a_table_gives_covariates_and_subjects():
    columns = {"patient_id": ["p", "p", "q", "r"], "age": [30, 30, 41, 52]}
    np.savez("a.npz", X=PIXELS.reshape(4, 6), label=KINDS, **columns)
    FRAME.assign(**columns).to_csv("a.csv", index=False)
    for source in ("a.npz", "a.csv"):
        found = Stored(source, sample_shape=(3, 2), covariate_columns="age")
        assert (found.y, found.groups) == (KINDS, columns["patient_id"])
        assert zarr.open_array("out.zarr/covariates/age")[:].tolist() == columns["age"]
        with pytest.raises(ValueError, match="--covariate-columns"):
            Stored(source, sample_shape=(3, 2), covariate_columns="height")
