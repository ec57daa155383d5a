import gc
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import mne
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal

from ntsdr_scale import StretchedNTSDR
from ntsdr_scale.ingestion import is_user_files, read_files, write_samples
from tests.ingestion.files import Stored, noise, placed, save_images


@pytest.fixture(autouse=True)
def in_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def without_record(shape, modes=None):
    return SimpleNamespace(reading_=None, modes_=modes, sample_shape_=shape)


def save_recording(name, events=("T1", "T2", "T1"), rate=100):
    signal = np.random.default_rng(0).normal(size=(3, 12 * rate)) * 1e-5
    raw = mne.io.RawArray(signal, mne.create_info(["C3", "Cz", "C4"], rate, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(2 + 3 * np.arange(len(events)), 0, events)).save(placed(name), verbose="error")


def test_a_store_an_estimator_and_a_saved_model_read_new_images_alike():
    save_images([f"in/{n % 2}/{n}.png" for n in range(12)], noise(12, 9, 8, 4))
    save_images(["new/1.png"], noise(1, 20, 20, 4))
    options = {"resize": (6, 5), "gray": True, "background": "black"}
    Stored("in", "s.zarr", **options)
    model = StretchedNTSDR(core_shape=2, n_landmarks=4, tuning=None, random_state=0).fit("s.zarr")
    model.save("m.zarr")
    expected = Stored("new", **options).X
    for like in ("s.zarr", model, Path("m.zarr")):
        assert_array_equal(Stored("new", like=like).X, expected, strict=True)
    with pytest.raises(ValueError, match="fitted model"):
        Stored("new", like=StretchedNTSDR())


def test_images_take_the_color_size_and_depth_of_the_earlier_ones():
    gray = save_images(["gray.png"])
    save_images(["color.png"], color := gray[..., None].repeat(3, axis=-1))
    save_images(["deep.png"], gray.astype(np.uint16) * 257)
    save_images(["large.png"], noise(1, 12, 10))
    for like, expected in (("gray", gray), ("color", color)):
        Stored(f"{like}.png", "s.zarr")
        for new in ("gray.png", "color.png", "deep.png"):
            assert_array_equal((found := Stored(new, like="s.zarr")).X, expected, strict=True)
        assert found.summary.doubts and Stored("large.png", like="s.zarr").X.shape == expected.shape


@pytest.mark.parametrize("shape", [(6, 5), (6, 5, 1), (6, 5, 3), (3, 6, 5), (1, 6, 5)])
def test_a_model_without_a_record_takes_images_of_its_size_or_says_what_to_give(shape):
    gray = save_images(["a.png"])[0]
    expected = np.broadcast_to(gray[..., None] if shape[0] == 6 and len(shape) == 3 else gray, shape)
    assert_array_equal(Stored("a.png", like=without_record(shape)).X, [expected])
    save_images(["b.png"], noise(1, 9, 9, 3))
    with pytest.raises(ValueError, match="--resize 6x5.*--like"):
        read_files("b.png", without_record(shape))


def test_one_array_is_one_sample_or_many_as_the_earlier_shape_says():
    X = noise(5, 5, 4)
    np.savez("train.npz", images=np.moveaxis(X, 0, -1), other=X)
    Stored("train.npz", "s.zarr", variable="images", sample_axis=-1)
    np.save("one.npy", X[0])
    np.save(placed("in/many.npy"), X[:3])
    for source, expected in (("one.npy", X[:1]), ("in", X[:3]), ("train.npz", X)):
        assert_array_equal(Stored(source, like="s.zarr").X, expected)


def test_one_stack_is_one_sample_if_the_earlier_ones_were():
    tifffile.imwrite(placed("in/a.tif"), stack := noise(5, 6, 7), photometric="minisblack")
    Stored("in", "s.zarr")
    assert_array_equal(Stored("in/a.tif", like="s.zarr").X, [stack])


def test_volumes_take_the_earlier_orientation_and_size():
    image = nibabel.Nifti1Image(noise(4, 5, 6, dtype=np.float32), np.eye(4))
    image.to_filename("a.nii")
    image.as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename("b.nii")
    expected = Stored("a.nii", "s.zarr", resize=(3, 4, 5)).X
    np.testing.assert_allclose(Stored("b.nii", like="s.zarr").X, expected, rtol=1e-5)
    with pytest.warns(UserWarning, match="orientation"):
        read_files("a.nii", without_record((4, 5, 6)))


def test_recordings_take_the_earlier_window_channels_and_filters():
    save_recording("a_raw.fif")
    save_recording("new/b_raw.fif", ["T2"])
    options = {"tmin": 0, "tmax": 1, "channels": "C4,C3", "bandpass": (8, 30), "events": "T1=left,T2=right"}
    earlier = Stored("a_raw.fif", "s.zarr", **options)
    assert "bandpass 8,30" in earlier.told
    found = Stored(".", like="s.zarr", pattern="b_*")
    assert_array_equal(found.X, earlier.X[:1])
    assert found.y == ["right"]
    with pytest.raises(ValueError, match="--bandpass.*--like"):
        Stored("new", "s.zarr", append=True, tmin=0, tmax=1, channels="C4,C3")
    assert len(Stored("new", "s.zarr", append=True, like="s.zarr").X) == 4
    with pytest.raises(ValueError, match="--channels, --tmin and --tmax"):
        Stored("new", like=without_record((3, 71)))
    save_images(["a.png"])
    with pytest.raises(ValueError, match="images.*recordings"):
        Stored("a.png", like="s.zarr")


def test_new_files_need_no_labels_and_give_those_that_they_have():
    save_images(["in/1_cat.png", "in/2_dog.png", "named/3_dog.png", "mixed/4.png", "mixed/cat/5.png"])
    Stored("in", "s.zarr", label_pattern=r"_(\w+)\.", group_pattern=r"(\d)_")
    assert Stored("named", like="s.zarr").y == ["dog"]
    found = Stored("mixed", like="s.zarr")
    assert (found.ids, found.y, found.groups) == (["4.png", "cat/5.png"], None, None)
    np.savez("a.npz", X=noise(2, 6, 5), age=[30.5, 41], y=[0, 1])
    np.savez("b.npz", X=noise(2, 6, 5), y=[0, 1])
    assert Stored("a.npz", "s.zarr", label_column="age").summary.reading["response_names"] == ["age"]
    assert (Stored("a.npz", like="s.zarr").y, Stored("b.npz", like="s.zarr").y) == ([30.5, 41], None)


def test_files_are_told_from_stores_and_their_store_goes_with_its_object():
    X = save_images(["in/a.png"])
    store = write_samples("stores/s.zarr", X)
    os.mkdir("empty")
    assert all(map(is_user_files, ["in", Path("in/a.png"), shutil.make_archive("photos", "zip", "in")]))
    others = [store, store / "X", shutil.make_archive("s", "zip", store), "stores", "empty", "gone.png", "memory://in"]
    assert not any(map(is_user_files, others))
    with pytest.warns(UserWarning, match="not known"):
        read = read_files("in", store)
    assert_array_equal(zarr.open_array((path := read.path) / "X", mode="r")[:], X)
    del read
    gc.collect()
    assert not path.parent.exists()


def test_groups_of_recordings_are_subjects_or_else_files_with_a_warning():
    for name in ("S1_a", "S1_b", "S2_a"):
        save_recording(f"in/{name}_raw.fif", ["T1"])
    assert len(set((found := Stored("in")).groups)) == 3 and "too high" in found.told
    Path("t.csv").write_text("file,subject,label\nS1_a,ann,x\nS1_b,ann,x\nS2_a,bob,y")
    assert Stored("in", labels="t.csv").groups == ["ann", "ann", "bob"]
    Path("t.csv").write_text("who,label\nS2,y\nS1,x")
    found = Stored("in", labels="t.csv", group_pattern=r"(S\d)")
    assert (found.groups, found.y) == (["S1", "S1", "S2"], ["x", "x", "y"]) and "too high" not in found.told


def test_a_bids_data_set_is_narrowed_and_labelled_by_subject():
    for subject, task in (("01", "move"), ("01", "rest"), ("02", "move"), ("03", "move")):
        save_recording(f"in/sub-{subject}/ses-a/eeg/sub-{subject}_ses-a_task-{task}_eeg.fif", ["T1", "T1"])
    save_recording("in/derivatives/clean/sub-01_task-move_eeg.fif")
    save_images(["in/stimuli/face.png"])
    Path("in/dataset_description.json").write_text("{}")
    Path("in/participants.tsv").write_text("participant_id\tgroup\nsub-02\twell\nsub-01\till\nsub-03\tn/a\n")
    found = Stored("in", labels="in/participants.tsv", task="move", session="ses-a", skip_bad=True)
    assert (found.y, found.groups) == (["ill", "ill", "well", "well"], ["sub-01", "sub-01", "sub-02", "sub-02"])
    found = Stored("in")
    assert set(found.y) == {"T1"} and "--task move" in found.told and "Not read" not in found.told
    assert len(set(Stored("in", pattern="sub-01*").groups)) == 2
    assert Stored("in", pattern="sub-02*", append=True).groups == ["sub-01"] * 4 + ["sub-02"] * 2
    with pytest.raises(ValueError, match="task-sleep.*move, rest"):
        Stored("in", task="sleep")


def test_the_summary_counts_lost_epochs_and_names_what_fits_nothing():
    save_recording("in/a_raw.fif", ["T1", "T1", "T2", "T2"])
    save_recording("in/b_raw.fif", ["T1", "T3", "T1", "T2"])
    found = Stored("in", tmin=0, tmax=2, events="T1,T2,T3,T9")
    assert found.summary.lost == {"T2": {"past an end": 2}}
    assert "2 of T2" in found.told and "named T9" in found.told and "named T3" not in found.told
    with pytest.raises(ValueError, match="every epoch was left out.*--reject"):
        Stored("in", reject=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"bandpass": "30,8"},
        {"bandpass": 8},
        {"notch": 0},
        {"baseline": "a,b"},
        {"resize": "0x4"},
        {"label_pattern": "a"},
    ],
)
def test_a_wrong_argument_is_named_before_any_file_is_read(options):
    with pytest.raises(ValueError, match=f"--{next(iter(options)).replace('_', '-')} is .* Give"):
        Stored(".", **options)
