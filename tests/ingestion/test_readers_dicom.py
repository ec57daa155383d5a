"""DICOM against its standard. The files are synthetic, but for those that nibabel and pydicom ship as examples."""

import gzip
import os
import shutil
import warnings
from pathlib import Path

import fsspec
import nibabel
import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.ingestion.files import Stored, as_first_version, noise, placed

SCAN = noise(4, 6, 5, dtype=np.uint16)
AXIAL = (1, 0, 0, 0, 1, 0)


@pytest.fixture(autouse=True)
def in_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def sequence(**tags):
    dataset = pydicom.Dataset()
    dataset.update(tags)
    return [dataset]


def save_dicom(name, pixels, photometric="MONOCHROME2", series=None, **tags):
    (image,) = sequence(SOPClassUID=pydicom.uid.CTImageStorage, SeriesInstanceUID=series or pydicom.uid.generate_uid())
    image.set_pixel_data(np.ascontiguousarray(pixels), photometric, 8 if pixels.itemsize == 1 else 12)
    image.update(tags)
    image.save_as(placed(name), enforce_file_format=True)


def save_series(folder, volume, order, along=AXIAL, step=2.5, **tags):
    for number, at in enumerate(order):
        place = {"ImagePositionPatient": [0, 0, at * step], "ImageOrientationPatient": list(along)}
        save_dicom(f"{folder}/IM{number}", volume[at], series="1.2.3", **place, **tags)


def save_enhanced(name, frames, levels, times=None):
    per_frame = []
    for level, time in zip(levels, times or [1] * len(levels), strict=True):
        per_frame += sequence(
            PlanePositionSequence=sequence(ImagePositionPatient=[0, 0, 2.5 * level]),
            FrameContentSequence=sequence(TemporalPositionIndex=time),
        )
    shared = sequence(
        PlaneOrientationSequence=sequence(ImageOrientationPatient=list(AXIAL)),
        PixelMeasuresSequence=sequence(PixelSpacing=[0.5, 0.8]),
    )
    save_dicom(name, frames, PerFrameFunctionalGroupsSequence=per_frame, SharedFunctionalGroupsSequence=shared)


def test_images_mean_the_same_in_every_encoding():
    pixels = SCAN[0]
    scale = {"RescaleSlope": 0.5, "RescaleIntercept": -100}
    save_dicom("in/1.dcm", pixels, **scale)
    save_dicom("in/2.DCM", 4095 - pixels, "MONOCHROME1", **scale)
    shared = sequence(PixelValueTransformationSequence=sequence(**scale))
    save_dicom("in/1.2.840.3", pixels, SharedFunctionalGroupsSequence=shared)
    packed = pydicom.dcmread("in/1.dcm")
    packed.compress(pydicom.uid.RLELossless)
    packed.save_as("in/4.dcm")
    assert_array_equal(Stored("in").X, [pixels / 2 - 100] * 4)
    os.truncate("in/1.dcm", os.path.getsize("in/1.dcm") - 9)
    with pytest.raises(ValueError, match=r"1\.dcm"):
        Stored("in")


def test_color_and_frames_keep_their_axes():
    save_dicom("a.dcm", frames := noise(4, 6, 5, 3), "RGB")
    assert_array_equal(Stored("a.dcm").X, [frames])
    assert_array_equal(Stored("a.dcm", sample_axis=0).X, frames)


def test_a_series_is_one_volume_in_the_order_and_orientation_of_the_body():
    save_series("in/ill/ann", SCAN, [2, 0, 3, 1])
    save_series("in/well/bob", SCAN[:, :, ::-1], [3, 2, 1, 0], along=(-1, 0, 0, 0, 1, 0))
    for source in ("in", shutil.make_archive("scans", "gztar", "in")):
        found = Stored(source)
        assert_array_equal(found.X, [SCAN, SCAN])
        assert (found.ids, found.y) == (["ill/ann", "well/bob"], ["ill", "well"])
    assert [mode["towards"] for mode in found.modes] == ["S", "P", "L"]
    Path("t.csv").write_text("scan,age\nbob,61.5\nann,40")
    assert Stored("in", labels="t.csv").y == [40, 61.5]
    assert Stored("in", sample_axis=0).X.shape == (8, 6, 5)
    assert "stacked" in Stored("in", "s.zarr").told and "stacked" not in Stored("in", like="s.zarr").told


def test_single_images_are_turned_like_the_first_and_keep_their_rows_and_columns():
    image = SCAN[0]
    save_dicom("in/1.dcm", image, ImageOrientationPatient=list(AXIAL))
    save_dicom("in/2.dcm", image[::-1, ::-1], ImageOrientationPatient=[-1, 0, 0, 0, -1, 0])
    save_dicom("in/3.dcm", image[::-1].T, ImageOrientationPatient=[0, -1, 0, 1, 0, 0])
    save_dicom("in/4.dcm", image)
    found = Stored("in", "s.zarr")
    assert_array_equal(found.X, [image] * 4)
    assert found.modes == [{"name": "row", "towards": "P"}, {"name": "column", "towards": "L"}]
    assert "turned" in found.told
    assert_array_equal(Stored("in/2.dcm", like="s.zarr").X, [image])
    assert_array_equal(Stored("in/2.dcm").X, [image[::-1, ::-1]])
    as_first_version("s.zarr", [{"name": "row"}, {"name": "column"}])
    assert_array_equal(Stored("in/2.dcm", like="s.zarr").X, [image[::-1, ::-1]])


def test_slices_are_parallel_up_to_rounding_and_a_localizer_is_not():
    for at, cosine in enumerate([0.1449, 0.1451, 0.1449, 0.1451]):
        along = [1, 0, 0, 0, round((1 - cosine**2) ** 0.5, 6), cosine]
        save_dicom(f"in/{at}", SCAN[at], series="1.2", ImagePositionPatient=[0, 0, at], ImageOrientationPatient=along)
    save_dicom(
        "in/9", SCAN[0], series="1.2", ImagePositionPatient=[0, 0, 0], ImageOrientationPatient=[0, 1, 0, 0, 0, 1]
    )
    with pytest.raises(ValueError, match="its size is 6x5, but .* 4x6x5"):
        Stored("in")
    os.remove("in/9")
    assert_array_equal(Stored("in").X, [SCAN])


def test_missing_slices_are_counted_and_interpolated_when_resampling():
    ramp = np.arange(0, 60, 10, dtype=np.uint16)[:, None, None] + SCAN[0]
    save_series("whole", ramp, range(6), PixelSpacing=[1, 1])
    save_series("gaps", ramp, [0, 1, 4, 5], PixelSpacing=[1, 1])
    assert "About 2 may be missing" in Stored("gaps").summary.doubts[0]
    Stored("whole", "s.zarr")
    found = Stored("gaps", like="s.zarr")
    assert_array_equal(found.X, [ramp])
    assert "interpolated" in found.summary.doubts[0]


def test_enhanced_frames_make_the_volume_that_their_slices_would():
    order = [2, 0, 3, 1]
    save_series("in/a", SCAN, range(4), PixelSpacing=[0.5, 0.8])
    save_enhanced("in/b/all.dcm", SCAN[order], order)
    found = Stored("in")
    assert_array_equal(found.X, [SCAN, SCAN])
    assert found.y == ["a", "b"] and not found.summary.doubts
    assert [mode["spacing"] for mode in Stored("in/b").modes] == [2.5, 0.5, 0.8]
    assert_array_equal(Stored("in/b", sample_axis=0).X, SCAN[order])


def test_enhanced_frames_at_one_position_are_ordered_by_time():
    levels, times = [1, 0, 0, 1], [2, 2, 1, 1]
    save_enhanced("a.dcm", SCAN, levels, times)
    assert_array_equal(Stored("a.dcm").X[0], np.moveaxis(SCAN[[[2, 1], [3, 0]]], 1, -1))
    save_enhanced("cine.dcm", SCAN, [0] * 4)
    assert_array_equal(Stored("cine.dcm").X, [SCAN])
    save_enhanced("odd.dcm", SCAN, [0, 1, 1, 2])
    with pytest.raises(ValueError, match="1 to 2 frames at a position"):
        Stored("odd.dcm")


def test_a_dose_map_is_a_volume_in_gray():
    path = Path(pydicom.__file__).parent / "data/test_files/rtdose.dcm"
    dose = pydicom.dcmread(path)
    found = Stored(path)
    assert_allclose(found.X[0], dose.pixel_array * float(dose.DoseGridScaling))
    assert [mode["spacing"] for mode in found.modes] == [5, 10, 10]


def test_a_jpeg_2000_stream_of_the_wrong_sign_is_read_as_pydicom_reads_it():
    path = Path(pydicom.__file__).parent / "data/test_files/J2K_pixelrep_mismatch.dcm"
    image = pydicom.dcmread(path)
    expected = pydicom.pixels.apply_modality_lut(image.pixel_array, image)
    assert_array_equal(Stored(path).X, [np.where(expected < -1500, -1000, expected)])


def test_a_siemens_mosaic_is_the_volume_that_nibabel_makes_of_it():
    packed = Path(nibabel.__file__).parent / "nicom/tests/data/siemens_dwi_0.dcm.gz"
    Path("a.dcm").write_bytes(gzip.decompress(packed.read_bytes()))
    image = pydicom.dcmread("a.dcm")
    image.PixelData = noise(image.Rows, image.Columns, dtype=np.uint16).tobytes()  # the example is blank
    image.save_as("a.dcm")
    with warnings.catch_warnings(action="ignore"):
        from nibabel.nicom.dicomwrappers import wrapper_from_data
    wrapper = wrapper_from_data(image)
    nibabel.Nifti1Image(wrapper.get_data().astype("u2"), np.diag([-1, -1, 1, 1]) @ wrapper.affine).to_filename("a.nii")
    expected = Stored("a.nii", "s.zarr").X
    found = Stored("a.dcm", like="s.zarr")
    assert_array_equal(found.X, expected)
    assert not found.summary.doubts
    image.remove_private_tags()
    image.save_as("a.dcm")
    with pytest.raises(ValueError, match="mosaic.*dcm2niix"):
        Stored("a.dcm")


@pytest.mark.parametrize(
    "marks", [{"PixelPaddingValue": -2000}, {"PixelPaddingValue": -1990, "PixelPaddingRangeLimit": -2010}, {}]
)
def test_the_padding_of_ct_is_air_or_the_value_asked_for(marks):
    pixels = SCAN[0].astype(np.int16)
    pixels[0] = -2000
    save_dicom("a.dcm", pixels, RescaleSlope=1, RescaleIntercept=-1024, **marks)
    found = Stored("a.dcm")
    assert_array_equal(found.X[0], np.where(pixels == -2000, -1000, pixels - 1024))
    assert "Padding" in found.told
    assert_array_equal(Stored("a.dcm", fill_nan=-3024).X[0], pixels - 1024)


def test_an_earlier_store_gets_the_values_that_its_own_files_had():
    pixels = SCAN.astype(np.int16)
    pixels[:, 0, 0] = -2000
    save_enhanced("a.dcm", pixels, [3, 2, 1, 0])
    Stored("a.dcm", "s.zarr")
    as_first_version("s.zarr", [{"name": "page"}, {"name": "row"}, {"name": "column"}])
    assert_array_equal(Stored("a.dcm", like="s.zarr").X, [pixels])
    assert_array_equal(Stored("a.dcm", "s.zarr", append=True, id_prefix="new").X[1], pixels)


def test_scans_at_a_url_are_read_as_on_the_disk(tmp_path):
    save_series("dicom/a", SCAN, [1, 0, 3, 2], PixelSpacing=[0.5, 0.8])
    save_enhanced("dicom/b/all.dcm", SCAN[::-1], [3, 2, 1, 0])
    nibabel.Nifti1Image(SCAN, np.diag([2, 1, 1, 1])).to_filename(placed("nifti/a.nii.gz"))
    memory = fsspec.filesystem("memory")
    for folder in ("dicom", "nifti"):
        memory.put(folder, remote := f"/{tmp_path.name}/{folder}", recursive=True)
        expected, found = (Stored(source, spacing=1) for source in (folder, f"memory://{remote}"))
        memory.rm(remote, recursive=True)
        assert_array_equal(found.X, expected.X)
        assert (found.ids, found.modes) == (expected.ids, expected.modes)
