"""Voxel sizes, aspect ratios and lengths: in one store, in new files, and between a store and a model."""

import warnings

import nibabel
import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from ntsdr_scale import StretchedNTSDR
from ntsdr_scale.exceptions import DataMismatchWarning
from ntsdr_scale.ingestion.geometry import merge_settled
from tests.ingestion.files import Stored, as_first_version, noise, placed, save_images

BILINEAR = Image.Resampling.BILINEAR


@pytest.fixture(autouse=True)
def in_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def fitted(store):
    return StretchedNTSDR(core_shape=2, n_landmarks=4, tuning=None, random_state=0).fit(store)


def slope(shape, spacing):
    """A linear function of the position in mm from the center, which interpolation reproduces."""
    x, y, z = np.meshgrid(
        *((np.arange(n) - (n - 1) / 2) * s for n, s in zip(shape, spacing, strict=True)), indexing="ij"
    )
    return (500 + x + 2 * y + 3 * z).astype(np.float32)


def save_volume(name, shape, spacing, values=None, unit=1):
    image = nibabel.Nifti1Image(slope(shape, spacing) if values is None else values, np.diag([*spacing, unit]) / unit)
    image.header.set_xyzt_units("mm" if unit == 1 else "meter")
    image.to_filename(placed(name))
    return image


# Volumes


def test_spacing_resamples_as_scipy_does():
    values = noise(6, 5, 4, dtype=np.float32)
    save_volume("a.nii", values.shape, (2, 1, 3), values, unit=1000)
    found = Stored("a.nii", spacing="1,1,1.5")
    assert_allclose(found.X[0], scipy.ndimage.zoom(values, (2, 1, 2), order=1, grid_mode=True, mode="nearest"), 1e-5)
    assert [mode["spacing"] for mode in found.modes] == [1, 1, 1.5]
    assert "2x1x3 mm were resampled to 1x1x1.5 mm" in found.told


def test_with_spacing_resize_crops_and_pads_around_the_center():
    save_volume("in/1.nii", (12, 12, 8), (1, 1, 4))
    turned = save_volume("other.nii", (16, 6, 16), (1, 2, 1)).as_reoriented([[2, -1], [0, 1], [1, 1]])
    turned.to_filename("in/2.nii")
    found = Stored("in", spacing=2, resize=(4, 8, 6))
    assert_allclose(found.X[:, :, 2:6], [slope((4, 4, 6), (2, 2, 2))] * 2, 1e-5)
    assert not found.X[:, :, [0, 7]].any() and found.X[:, :, 1:7].all()
    assert Stored("in", spacing=2, resize_mode="pad").X.shape == (2, 8, 6, 16)
    assert Stored("in", spacing=2, resize_mode="crop").X.shape == (2, 6, 6, 8)


def test_ct_is_padded_with_air():
    save_volume("a.nii", (4, 4, 4), (1, 1, 1), np.where(noise(4, 4, 4) > 100, 40, -1000).astype(np.int16))
    assert (Stored("a.nii", spacing=1, resize=(6, 4, 4)).X[0, [0, 5]] == -1000).all()


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        ("a.npy", {"spacing": 1}, "does not say its voxel size"),
        ("a.nii", {"spacing": (1, 1)}, "3 axes.*has 2"),
        ("a.nii", {"spacing": 1, "resize": 4}, "three sizes"),
        ("a.nii", {"spacing": 0.001}, "--max-pixels"),
    ],
)
def test_a_spacing_that_cannot_apply_is_refused(source, options, cause):
    save_volume("a.nii", (4, 4, 4), (1, 1, 2))
    np.save("a.npy", noise(2, 4, 4, 4))
    with pytest.raises(ValueError, match=cause):
        Stored(source, **options)


def test_new_volumes_are_resampled_to_the_earlier_voxels_unless_told_not_to():
    save_volume("old.nii", (6, 6, 6), (2, 2, 2))
    new = save_volume("new.nii", (6, 6, 6), (2, 2, 5)).get_fdata()
    expected = Stored("old.nii", "s.zarr").X
    found = Stored("new.nii", like="s.zarr")
    assert_allclose(found.X, expected, 1e-5)
    assert "2x2x5 mm were resampled to 2x2x2 mm" in found.summary.doubts[0]
    for options in ({"like": "s.zarr", "resize_mode": "stretch"}, {"store": "s.zarr", "append": True}):
        found = Stored("new.nii", **options)
        assert_array_equal(found.X[-1], new)
        assert "2x2x5 mm" in found.summary.doubts[0] and "2x2x2 mm" in found.summary.doubts[0]
    as_first_version("s.zarr")
    found = Stored("new.nii", like="s.zarr")
    assert_array_equal(found.X, [new])
    assert not found.summary.doubts


def test_voxels_that_nearly_agree_are_not_interpolated():
    values = noise(6, 6, 6)
    save_volume("old.nii", values.shape, (2, 2, 2), values)
    save_volume("new.nii", values.shape, (2.02, 2, 1.97), values)
    Stored("old.nii", "s.zarr")
    found = Stored("new.nii", like="s.zarr")
    assert_array_equal(found.X, [values])
    assert not found.summary.notes


def test_mixed_voxel_sizes_are_kept_as_a_range_that_new_files_are_held_against():
    for name, thickness in {"in/1.nii": 3, "in/2.nii": 1, "in/3.nii": 2, "mid.nii": 2.5, "far.nii": 6}.items():
        save_volume(name, (4, 4, 4), (1, 1, thickness))
    found = Stored("in", "s.zarr")
    assert found.modes[2]["spacing_range"] == [1, 3] and "1x1x1 to 1x1x3 mm" in found.told
    assert not Stored("mid.nii", like="s.zarr").summary.doubts
    assert "1x1x6 mm" in Stored("far.nii", like="s.zarr").summary.doubts[0]


def test_a_model_warns_of_a_store_with_other_voxels():
    for n in range(12):
        save_volume(f"in/{n % 2}/{n}.nii", (5, 5, 5), (1, 1, 1), noise(5, 5, 5, seed=n))
    save_volume("new.nii", (5, 5, 5), (1, 1, 3), noise(5, 5, 5))
    Stored("in", "s.zarr"), Stored("new.nii", "own.zarr")
    model = fitted("s.zarr")
    with pytest.warns(DataMismatchWarning, match="1x1x3 mm.*1x1x1 mm"):
        model.transform("own.zarr")
    Stored("new.nii", "like.zarr", like=model)
    with warnings.catch_warnings(action="error"):
        model.transform("like.zarr")


def test_the_kinds_of_scan_in_bids_are_not_mixed_unasked():
    for subject in ("01", "02"):
        for suffix in ("T1w", "T2w", "desc-brain_mask"):
            save_volume(f"in/sub-{subject}/anat/sub-{subject}_{suffix}.nii.gz", (3, 3, 3), (1, 1, 1))
    with pytest.raises(ValueError, match=r"T1w \(2\), T2w \(2\).*--pattern '\*_\w+\.nii\*'"):
        Stored("in")
    assert "several kinds" in Stored("in", pattern="*").told
    expected = Stored("in", "s.zarr", pattern="*_T2w.nii*").ids
    assert Stored("in", like="s.zarr").ids == expected and len(expected) == 2
    assert "earlier ones were T2w" in Stored("in", like="s.zarr", pattern="*T1w*").summary.doubts[0]
    for name in ("sub-01_patient", "sub-02_control"):
        save_volume(f"named/{name}.nii", (3, 3, 3), (1, 1, 1))
    assert len(Stored("named").X) == 2


# Images


@pytest.mark.parametrize("shape", [(20, 36, 3), (36, 20)])
@pytest.mark.parametrize(("mode", "reference"), [("crop", ImageOps.fit), ("pad", ImageOps.pad)])
def test_crop_and_pad_are_those_of_pillow_and_are_remembered(shape, mode, reference):
    (image,) = save_images(["a.png"], noise(1, *shape))
    expected = [reference(Image.fromarray(image), (10, 10), BILINEAR)]
    assert_array_equal(Stored("a.png", "s.zarr", resize=10, resize_mode=mode).X, expected)
    found = Stored("a.png", like="s.zarr")
    assert_array_equal(found.X, expected)
    assert not found.summary.notes
    np.save("a.npy", image[None])
    assert_array_equal(Stored("a.npy", resize=10, resize_mode=mode).X, expected)


def test_without_resize_images_are_cut_and_not_scaled():
    images = [noise(6, 10), noise(8, 4)]
    save_images(["in/1.png", "in/2.png"], images)
    assert_array_equal(Stored("in", "s.zarr", resize_mode="crop").X, cut := [images[0][:, 3:7], images[1][1:7]])
    assert_array_equal(Stored("in", like="s.zarr").X, cut)
    assert_array_equal(
        Stored("in", resize_mode="pad").X, [np.pad(images[0], [(1, 1), (0, 0)]), np.pad(images[1], [(0, 0), (3, 3)])]
    )


def test_a_new_image_is_cropped_if_the_earlier_ones_were_undistorted():
    save_images(["old.png"], noise(1, 8, 8))
    (tall,) = save_images(["new.png"], noise(1, 16, 8))
    Stored("old.png", "s.zarr")
    found = Stored("new.png", like="s.zarr")
    assert_array_equal(found.X, [tall[4:12]])
    assert "is 0.5, and that of s.zarr 1. They were cropped" in found.summary.doubts[0]
    stretched = [Image.fromarray(tall).resize((8, 8), BILINEAR)]
    assert_array_equal(Stored("new.png", like="s.zarr", resize_mode="stretch").X, stretched)
    as_first_version("s.zarr")
    assert_array_equal(Stored("new.png", like="s.zarr").X, stretched)


def test_a_new_image_is_stretched_like_the_earlier_ones_and_held_against_their_range():
    sizes = {"in/1.png": (8, 12), "in/2.png": (8, 16), "mid.png": (8, 14), "far.png": (8, 32)}
    images = save_images(sizes, [noise(*size) for size in sizes.values()])
    assert "1.5 to 2 were stretched" in Stored("in", "s.zarr", resize=8).told
    assert not Stored("mid.png", like="s.zarr").summary.notes
    assert "is 4, and that of s.zarr 1.5 to 2" in Stored("far.png", like="s.zarr").summary.doubts[0]
    widest = Image.fromarray(images[3]).resize((8, 8), BILINEAR, (8, 0, 24, 8))
    assert_array_equal(Stored("far.png", like="s.zarr", resize_mode="crop").X, [widest])


def test_a_model_warns_of_a_store_of_distorted_images():
    save_images([f"in/{n % 2}/{n}.png" for n in range(12)], noise(12, 8, 8))
    save_images(["new.png"], noise(1, 8, 12))
    Stored("in", "s.zarr"), Stored("new.png", "stretched.zarr", resize=8)
    model = fitted("s.zarr")
    with pytest.warns(DataMismatchWarning, match=r"aspect ratio .* 1\.5, .* from 1,"):
        model.transform("stretched.zarr")
    Stored("new.png", "cropped.zarr", resize=8, resize_mode="crop")
    with warnings.catch_warnings(action="error"):
        model.transform("cropped.zarr")


def test_one_panorama_among_photographs_of_all_shapes_is_no_mismatch():
    sizes = {"in/1.png": (16, 8), "in/2.png": (8, 16), "new/1.png": (12, 8), "new/2.png": (8, 24)}
    save_images(sizes, [noise(*size) for size in sizes.values()])
    Stored("in", "s.zarr", resize=8)
    assert not Stored("new", like="s.zarr").summary.notes
    assert Stored("new/2.png", like="s.zarr").summary.doubts


@pytest.mark.parametrize("orientation", [1, 6])
def test_a_jpeg_is_decoded_at_reduced_size_except_for_an_earlier_store(orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(noise(64, 128, 3)).save("a.jpg", exif=exif)
    size = (32, 16) if orientation == 1 else (16, 32)  # width and height, upright

    def by_pillow(draft):
        with Image.open("a.jpg") as image:
            image.draft(None, draft)
            return [np.asarray(ImageOps.exif_transpose(image).resize(size, BILINEAR))]

    reduced, full = by_pillow((32, 16)), by_pillow(None)
    assert not np.array_equal(reduced, full)
    for options, expected in (({"full_decoding": True}, full), ({}, reduced)):
        found = Stored("a.jpg", "s.zarr", resize=size[::-1], **options)
        assert found.summary.reading["jpeg_draft"] == (not options)
        assert_array_equal([found.X, Stored("a.jpg", like="s.zarr").X], [expected, expected])
    as_first_version("s.zarr")
    assert_array_equal(Stored("a.jpg", like="s.zarr").X, full)


# Series


@pytest.mark.parametrize("layout", [np.asarray, np.transpose, lambda values: values[0]])
def test_series_are_cropped_or_padded_in_time_from_their_start(layout):
    series = [noise(2, length, dtype=np.float32, seed=length) - 100 for length in (30, 20, 44)]
    for number, values in enumerate(series):
        np.save(placed(f"in/{number}.npy"), layout(values))

    def of_length(length):
        return [layout(np.pad(values, [(0, 0), (0, 50)])[:, :length]) for values in series]

    with pytest.raises(ValueError, match="--resize-mode crop") as caught:
        Stored("in")
    assert "--resize " not in str(caught.value)
    assert_array_equal(Stored("in", resize_mode="pad").X, of_length(44))
    assert_array_equal(Stored("in", resize=of_length(25)[0].shape, resize_mode="crop").X, of_length(25))
    found = Stored("in", "s.zarr", resize_mode="crop")
    assert_array_equal(found.X, of_length(20))
    assert "44" in found.told and "cropped" in found.told
    assert_array_equal(Stored("in/2.npy", like="s.zarr").X, found.X[2:])


def test_stretched_series_get_a_warning_and_channels_are_never_padded():
    for number, shape in enumerate([(2, 20), (2, 30)]):
        np.save(placed(f"in/{number}.npy"), noise(*shape, dtype=np.float32))
    assert "shifts their frequencies" in Stored("in", resize=(2, 20)).summary.doubts[0]
    np.save("in/2.npy", noise(3, 20, dtype=np.float32))
    with pytest.raises(ValueError, match=r"2\.npy.*same channels"):
        Stored("in", resize_mode="pad")


def test_ranges_merge_alike_in_any_grouping():
    a, b, c = ({"axis": n, "ranges": {"size": [[n, -n]] * 2}} for n in (2, 1, 3))
    expected = {"axis": 2, "ranges": {"size": [[1, -3], [3, -1]]}}
    assert merge_settled(merge_settled(a, b), c) == merge_settled(a, merge_settled(b, c)) == expected
