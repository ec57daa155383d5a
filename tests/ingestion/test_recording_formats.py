"""Each format's values, channels and events, on synthetic files."""

import re
from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ntsdr_scale.ingestion.readers.recordings.events import trigger_steps
from tests.ingestion.synthetic_recordings import (
    COUNTS,
    MARKS,
    NAMES,
    RATE,
    RESOLUTION,
    SIGNAL,
    edf_signal,
    folder,  # noqa: F401
    make_raw,
    run,
    windows,
    write_cnt,
    write_edf,
    write_gdf,
)

TIMES = np.arange(SIGNAL.shape[1]) / RATE


def test_eeglab_is_read_and_no_epoch_crosses_a_boundary():
    make_raw(marks=MARKS | {3.205: "boundary"}).export("in/a.set")
    store = run()[1]
    assert_allclose(store["X"], windows(seconds=[1, 5.5, 8]), atol=1e-11)
    assert store["y"].tolist() == ["a", "a", "b"]


def test_eeglab_epochs_are_of_the_class_of_their_event_at_time_zero():
    raw = make_raw()
    mne.Epochs(raw, *mne.events_from_annotations(raw), baseline=None, preload=True).export("in/a.set")
    assert "b/a" in mne.read_epochs_eeglab("in/a.set").event_id
    store = run(events={"b": "second"})[1]
    assert_allclose(store["X"], windows(seconds=[3, 8]), atol=1e-11)
    assert store["y"].tolist() == ["second"] * 2


@pytest.mark.parametrize(
    ("version", "unit", "per_count"), [(1.25, "uV", 0.01), (1.25, "mV", 1e-5), (2.11, 4275, 0.01), (2.11, 4276, 10)]
)
def test_gdf_is_read_in_volts(version, unit, per_count):
    write_gdf("in/a.gdf", version, unit, per_count)
    store = run()[1]
    assert_allclose(store["X"], windows(COUNTS[:2] * 1e-8, [2, 4]), atol=1e-12)
    assert store["y"].tolist() == [769, 770]


@pytest.mark.parametrize("stated_samples", [1000, 0, 77], ids=["counted", "uncounted", "miscounted"])
@pytest.mark.parametrize("dtype", ["<i2", "<i4"])
def test_neuroscan_is_read_at_either_width(dtype, stated_samples):
    write_cnt("in/a.cnt", dtype, stated_samples)
    store = run()[1]
    assert_allclose(store["X"], windows(COUNTS[:2] * 1e-8, [2, 4]), atol=1e-11)
    assert store["y"].tolist() == [7, 9]


@pytest.mark.parametrize(
    ("unit", "scale"),
    [(b"uv", 1e6), (b"UV", 1e6), ("µV".encode(), 1e6), (b"\xb5V", 1e6), (b"nV", 1e9), (b"mV", 1e3), (b"mv", 1e3)],
)
def test_units_of_an_edf_become_volts(unit, scale):
    write_edf("in/a.edf", unit="unit....", scale=scale)
    Path("in/a.edf").write_bytes(Path("in/a.edf").read_bytes().replace(b"unit....", unit.ljust(8)))
    assert_allclose(run()[1]["X"], windows(), atol=RESOLUTION)


def test_channels_with_no_unit_are_kept_as_they_are_and_named():
    write_edf("in/a.edf", unit="")
    summary, store = run()
    assert_allclose(store["X"], windows() * 1e6, atol=0.01)
    assert "no unit of voltage for Fp1, Cz, Oz" in str(summary)


def test_names_and_units_tell_auxiliary_channels_which_can_still_be_asked_for():
    others = ["HEOG", "EEG EKG1-REF", "Chin1", "LOC-A2", "Resp nasal", "EEG ROC-REF"]
    signals = [edf_signal(SIGNAL[0], name) for name in others] + [edf_signal(SIGNAL[0], "Oxygen", unit="%")]
    write_edf("in/a.edf", *signals, names=["E1", "Fp1-F7", "EEG T3-LE"])
    assert run()[1]["modes"][0]["labels"] == ["E1", "Fp1-F7", "EEG T3-LE"]
    assert run(channels="T7,eog", drop_channels="roc")[1]["modes"][0]["labels"] == ["EEG T3-LE", "HEOG", "LOC-A2"]


def test_the_stored_channels_of_an_edf_set_its_rate_and_slower_ones_keep_their_waveform():
    wave, line = 4e-5 * np.cos(2 * np.pi * 3 * TIMES), np.zeros(4000)
    line[[800, 1600, 2400]] = 7, 3, 5  # shorter than a sample of the EEG, and not whole on the file's scale
    others = edf_signal(wave[::5], "Pz"), edf_signal(np.tile(wave, 2), "ECG"), edf_signal(line, "Trigger", scale=1)
    write_edf("in/a.edf", *others, marks={})
    store = run()[1]
    assert_allclose(store["X"], windows(np.vstack([SIGNAL, wave]), [2, 4, 6]), atol=RESOLUTION)
    assert store["y"].tolist() == [7, 3, 5]


def test_pauses_of_an_edf_move_its_events_and_break_its_epochs_and_filters():
    write_edf("whole.edf", marks={1: "a", 3.8: "across", 4.5: "paused", 5.5: "a", 8: "b"})
    data = Path("whole.edf").read_bytes().replace(b"EDF+C", b"EDF+D")
    records = np.frombuffer(data, np.uint8, offset=256 * 5).reshape(10, -1)
    with open("in/a.edf", "wb") as file:  # without the fifth second
        file.write(data[:236] + b"9".ljust(8) + data[244 : 256 * 5] + np.delete(records, 4, axis=0).tobytes())
    store = run()[1]
    assert_allclose(store["X"], windows(seconds=[1, 5.5, 8]), atol=RESOLUTION)
    assert store["y"].tolist() == ["a", "a", "b"]
    later = mne.filter.filter_data(SIGNAL[:, 500:], RATE, 2, 30)
    assert_allclose(run(bandpass=(2, 30))[1]["X"][1:], windows(later, [0.5, 3]), atol=RESOLUTION)
    assert_allclose(run(epoch_length=3)[1]["X"], [SIGNAL[:, :300], SIGNAL[:, 700:]], atol=RESOLUTION)


def test_annotations_in_latin_1_are_read():
    write_edf("in/a.edf", marks={2: "ferm?"})
    Path("in/a.edf").write_bytes(Path("in/a.edf").read_bytes().replace(b"ferm?", "fermé".encode("latin-1")))
    assert run()[1]["y"].tolist() == ["fermé"]


@pytest.mark.parametrize("name", ["a_raw.fif", "a-epo.fif"])
def test_a_projector_is_left_unapplied_and_pointed_out(name):
    raw = make_raw().set_eeg_reference(projection=True)
    epochs = mne.Epochs(raw, *mne.events_from_annotations(raw), baseline=None, proj=False)
    (raw if "raw" in name else epochs).save(f"in/{name}")
    summary, store = run()
    assert_allclose(store["X"], windows(), atol=1e-11)
    assert "Projectors" in str(summary)


@pytest.mark.parametrize(
    ("name", "lost"),
    [("a.edf", 1500), ("a.bdf", 2000), ("a.vhdr", 3600), ("a.vhdr", 5), ("a_raw.fif", 3704), ("a_raw.fif", 3000)],
)
def test_a_file_that_is_cut_short_is_read_so_far_and_named(name, lost):
    make_raw().save(f"in/{name}") if name.endswith("fif") else make_raw().export(f"in/{name}")
    data = Path("in", name.replace("vhdr", "eeg"))
    data.write_bytes(data.read_bytes()[:-lost])
    summary, store = run()
    assert_allclose(store["X"][:3], windows()[:3], atol=RESOLUTION)
    assert re.search(f"{name} (is|may be) cut short", summary.doubts[0])


@pytest.mark.parametrize("name", ["a.gdf", "a.cnt", "a.set", "a-epo.fif"])
def test_a_file_that_cannot_be_read_without_its_end_is_refused(name):
    raw, path = make_raw(), Path("in", name)
    {
        "a.gdf": lambda: write_gdf(path, 2.11, 4275, 0.01),
        "a.cnt": lambda: write_cnt(path, "<i2", 1000),
        "a.set": lambda: raw.export(path),
        "a-epo.fif": lambda: mne.Epochs(raw, *mne.events_from_annotations(raw)).save(path),
    }[name]()
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(ValueError, match=f"{name}.*cut short"):
        run()


@pytest.mark.parametrize(
    ("levels", "lengths", "codes"),
    [
        ([0, 8, 3, 0, 3, 8, 0], [9, 4, 4, 9, 4, 4, 9], [8, 3, 3, 8]),
        ([255, 254, 255, 0, 255], [5, 5, 5, 5, 5], [254, 0]),
        ([65280, 65281, 65280, 65282, 65280], [9, 2, 9, 2, 9], [65281, 65282]),
        ([0, 255, 1, 255, 2, 255], [2, 9, 2, 9, 2, 9], [1, 2]),
        ([0, 255, 0, 255, 0], [2, 9, 2, 9, 2], [255, 255]),
        ([1, 2, 1, 2, 1], [9, 9, 9, 9, 9], [1, 2, 1, 2, 1]),
        ([0, 5], [2, 20], [5]),
        ([0, 2, 3, 1, 0, 1, 0], [9, 1, 4, 1, 9, 1, 9], [3, 1]),
        ([64], [9], []),
    ],
    ids=["steps", "high", "offset", "late", "long pulses", "no rest", "one block", "settling bits", "constant"],
)
def test_a_trigger_line_gives_each_code_where_it_begins(levels, lengths, codes):
    line = np.repeat(levels, lengths)
    steps, _ = trigger_steps(line)
    assert line[steps].tolist() == codes and set(steps) <= set(np.cumsum([0, *lengths]))


def test_a_trigger_line_that_rests_high_is_pointed_out():
    line = np.full(len(TIMES), 255)
    line[200:230], line[600:630] = 251, 247
    make_raw([*SIGNAL, line], [*NAMES, "STI 014"], {}, kinds=["eeg"] * 3 + ["stim"]).save("in/a_raw.fif")
    summary, store = run()
    assert_allclose(store["X"], windows(seconds=[2, 6]), atol=1e-11)
    assert store["y"].tolist() == [251, 247] and "rests at 255" in str(summary)


def test_a_channel_that_is_named_as_the_trigger_line_may_rest_high():
    line = np.full(len(TIMES), 255)
    line[200:230], line[600:630] = 251, 247
    make_raw([*SIGNAL, line], [*NAMES, "Port"], {}).save("in/a_raw.fif")
    summary, store = run(event_column="Port")
    assert store["y"].tolist() == [251, 247] and "Port rests at 255" in str(summary)
    assert run(event_column="Port", events="255")[1]["onsets"].tolist() == [2.3, 6.3]


@pytest.mark.parametrize("dtype", ["<i2", "<i4"])
def test_what_follows_the_counted_samples_of_neuroscan_is_not_read(dtype):
    write_cnt("in/a.cnt", dtype, 1000, trailer=np.random.default_rng(0).bytes(4001))
    assert_allclose(run(epoch_length=1)[1]["X"], np.split(COUNTS[:2] * 1e-8, 10, axis=1), atol=1e-11)


def test_status_lines_and_body_position_stay_out_of_the_average():
    status = -12000 + 500 * (TIMES % 3 < 0.4)
    others = [edf_signal(status, name, "mV", 1) for name in ("POL $A1", "Line 7")]
    others += [edf_signal(SIGNAL[0], name) for name in ("POL DC03", "POL SpO2", "POL E", "Position", "BodyPos")]
    write_edf("in/a.edf", *others, names=["EEG Fp1-Ref", "POL T1", "POz"])
    assert_allclose(run(reference="average")[1]["X"], windows(SIGNAL - SIGNAL.mean(axis=0)), atol=RESOLUTION)


def test_any_channel_can_be_named_as_the_trigger():
    line = np.zeros(1000)
    line[[200, 600]] = 4, 5
    write_edf("in/a.edf", edf_signal(line, "Photodiode", scale=1))
    store = run(event_column="photodiode")[1]
    assert_allclose(store["X"], windows(seconds=[2, 6]), atol=RESOLUTION)
    assert store["y"].tolist() == [4, 5]


@pytest.mark.parametrize("name", ["anna.fif", "anna-7.fif", "anna-epo.fif"])
def test_the_parts_of_a_split_fif_are_read_once_and_other_numbered_files_too(name):
    raw = make_raw(np.tile(SIGNAL, 120), marks={})
    whole = mne.make_fixed_length_epochs(raw, 10, preload=True) if "epo" in name else raw
    assert len(whole.save(f"in/{name}", split_size="2MB")) > 1
    for other in ("bert_raw.fif", "bert_raw-1.fif"):
        make_raw(marks={}).save(f"in/{other}")
    assert run(epoch_length=10, label_from="none")[0].count == 122
