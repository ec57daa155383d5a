import os

import mne
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose

from ntsdr_scale.ingestion import ingest

NAMES = ["Fp1", "Cz", "Oz"]
SIGNAL = np.random.default_rng(0).normal(size=(3, 1000)) * 1e-5
TRIALS = SIGNAL[:, :80].reshape(3, 4, 20).swapaxes(0, 1)


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    os.mkdir("in")
    with mne.use_log_level("error"):
        yield


def run(source, **options):
    summary = ingest(source, "out.zarr", overwrite="append" not in options, **options)
    return summary, zarr.open_group("out.zarr", mode="r")


def save_epochs(path, order=(0, 1, 2), codes=(1, 2, 1, 2), tmin=-0.05):
    info = mne.create_info([NAMES[at] for at in order] + ["STI"], 100, ["eeg"] * len(order) + ["stim"])
    info["bads"] = ["Cz"]
    data = np.concatenate([TRIALS[:, order], np.zeros((4, 1, 20))], axis=1)
    events = np.column_stack([np.arange(4) * 50, np.zeros(4, int), codes])
    event_id = {name: code for name, code in {"left": 1, "right": 2}.items() if code in codes}
    metadata = pd.DataFrame({"RT": [0.5, 0.6, 0.7, 0.8]})
    mne.EpochsArray(data, info, events, tmin, event_id, metadata=metadata).save(path, fmt="double")


def make_raw():
    raw = mne.io.RawArray(SIGNAL, mne.create_info(NAMES, 100, "eeg"))
    return raw.set_annotations(mne.Annotations([1, 3, 5, 5.1, 9.9], [0, 0, 0, 0.1, 0], ["a", "b", "a", "BAD_x", "b"]))


def test_epochs_files_match_channels_by_name_and_group_by_file():
    save_epochs("in/s1-epo.fif")
    save_epochs("in/s2.fif", order=(2, 0, 1))
    summary, store = run("in")
    assert_allclose(store["X"][:], [*TRIALS, *TRIALS])
    assert store["y"][:].tolist() == ["left", "right"] * 4
    assert store["groups"][:].tolist() == ["s1-epo.fif"] * 4 + ["s2.fif"] * 4
    channel, time = store.attrs["modes"]
    assert channel == {"name": "channel", "labels": NAMES}
    assert_allclose(time["values"], np.arange(-5, 15) / 100)
    assert "STI" in str(summary) and "Cz is marked bad" in str(summary)


def test_a_table_row_labels_all_epochs_of_its_file(tmp_path):
    save_epochs("in/s1-epo.fif")
    save_epochs("in/s2-epo.fif")
    (tmp_path / "t.csv").write_text("subject;group\ns2;control\ns1-epo.fif;patient\n")
    assert run("in", labels="t.csv")[1]["y"][:].tolist() == ["patient"] * 4 + ["control"] * 4


def test_folders_label_epochs_that_have_one_event():
    for name in ("ill", "well"):
        os.mkdir(f"in/{name}")
        save_epochs(f"in/{name}/s-epo.fif", codes=(1, 1, 1, 1))
    assert run("in")[1]["y"][:].tolist() == ["ill"] * 4 + ["well"] * 4


def test_events_times_channels_and_metadata_can_be_chosen():
    save_epochs("a-epo.fif")
    store = run("a-epo.fif", events="right", tmin=0, tmax=0.1, channels="oz,Fp1", label_column="rt")[1]
    assert_allclose(store["X"][:], TRIALS[1::2][:, [2, 0], 5:16])
    assert store["y"][:].tolist() == [0.6, 0.8]


@pytest.mark.parametrize(("change", "cause"), [({"order": (0, 1)}, "lacks Oz"), ({"tmin": 0}, "times run from 0 to")])
def test_other_channels_or_times_are_named(change, cause):
    save_epochs("in/1-epo.fif")
    save_epochs("in/2-epo.fif", **change)
    with pytest.raises(ValueError, match=f"2-epo.fif.*{cause}"):
        run("in")


def test_append_matches_channels_and_makes_each_file_a_group():
    save_epochs("a-epo.fif")
    save_epochs("b-epo.fif", order=(1, 2, 0))
    assert "groups" not in run("a-epo.fif")[1]
    summary, store = run("b-epo.fif", append=True)
    assert_allclose(store["X"][:], [*TRIALS, *TRIALS])
    assert summary.group_count == 2


@pytest.mark.parametrize("name", ["a_raw.fif", "a.edf", "a.bdf", "a.vhdr"])
def test_continuous_recordings_are_cut_at_their_events(name):
    raw = make_raw()
    if name.endswith("vhdr"):  # which has no bad spans
        raw.annotations.delete([2, 3])
    raw.save(f"in/{name}") if name.endswith("fif") else raw.export(f"in/{name}")
    store = run("in", tmin=-0.1, tmax=0.3)[1]
    assert_allclose(store["X"][:], [SIGNAL[:, 90:131], SIGNAL[:, 290:331]], atol=2e-9)
    assert [label[-1] for label in store["y"][:]] == ["a", "b"]
    assert store["ids"][:].tolist() == [f"{name}#0", f"{name}#1"]


def test_a_trigger_channel_gives_events_and_is_not_stored():
    trigger = np.zeros((1, 1000))
    trigger[0, [100, 300, 500]] = 7, 12, 3
    info = mne.create_info([*NAMES, "STI 014"], 100, ["eeg"] * 3 + ["stim"])
    mne.io.RawArray(np.vstack([SIGNAL, trigger]), info, first_samp=250).save("a_raw.fif", fmt="double")
    store = run("a_raw.fif", tmin=0, tmax=0.1, events=["7", "12"])[1]
    assert_allclose(store["X"][:], [SIGNAL[:, 100:111], SIGNAL[:, 300:311]])
    assert store["y"][:].tolist() == [7, 12]


def test_a_recording_without_events_is_cut_into_equal_pieces():
    make_raw().set_annotations(None).save("a_raw.fif", fmt="double")
    with pytest.raises(ValueError, match="no events.*--epoch-length"):
        run("a_raw.fif")
    assert_allclose(run("a_raw.fif", epoch_length=3)[1]["X"][:], np.split(SIGNAL[:, :900], 3, axis=1))
