"""Each step against MNE's own, on synthetic recordings."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ntsdr_scale.ingestion.readers.recordings import epoching, preprocessing
from tests.ingestion.synthetic_recordings import MARKS, NAMES, SIGNAL, folder, make_raw, run, windows  # noqa: F401

CAP = ["C3", "Cz", "C4", "M1", "M2", "EOG"]
STEPS = {
    "bandpass": lambda signal, band: signal.filter(*band),
    "notch": lambda signal, lines: signal.notch_filter(lines),
    "resample": lambda signal, rate: signal.resample(rate),
    "reference": lambda signal, channels: signal.set_eeg_reference(channels),
}


def session(rate=250, first_samp=0, seconds=20):
    """Return a recording with offsets, a bad channel, and events between samples and near both ends."""
    random = np.random.default_rng(1)
    signal = random.normal(size=(6, seconds * rate)) * 1e-5 + random.normal(size=(6, 1)) * 1e-4
    marks = {at: "ab"[row % 2] for row, at in enumerate(np.linspace(0.213, seconds - 0.519, 12))}
    raw = make_raw(signal, CAP, marks, rate, ["eeg"] * 5 + ["eog"], first_samp)
    raw.info["bads"] = ["Cz"]
    return raw


def saved(signal, name="in/a_raw.fif"):
    signal.save(name, fmt="double")
    return mne.read_epochs(name) if "epo" in name else mne.io.read_raw(name, preload=True)


def run_saved(raw, **options):
    raw.save("in/a_raw.fif", fmt="double")
    return run(**options)[1]["X"]


def by_mne(signal, baseline=None, **steps):
    for name, value in steps.items():
        STEPS[name](signal, value)
    if isinstance(signal, mne.io.BaseRaw):
        signal = mne.Epochs(signal, *mne.events_from_annotations(signal), baseline=None, preload=True)
    return signal.apply_baseline(baseline).get_data([name for name in CAP[:5] if name in signal.ch_names])


@pytest.mark.parametrize(
    "steps",
    [
        {"bandpass": (8, 30)},
        {"bandpass": (0.1, None)},
        {"bandpass": (None, 40)},
        {"notch": [50, 100]},
        {"resample": 128},
        {"resample": 300},
        {"reference": "average"},
        {"reference": ["M1", "M2"]},
        {"baseline": (None, 0)},
        {"bandpass": (1, 40), "notch": 50, "resample": 100, "reference": "average", "baseline": (-0.1, 0.05)},
    ],
    ids=str,
)
def test_steps_on_a_recording_equal_those_of_mne(steps):
    expected = by_mne(saved(session(first_samp=1237)), **steps)
    assert_allclose(run(**steps)[1]["X"], expected, rtol=0, atol=1e-15)


def test_steps_on_a_file_of_epochs_equal_those_of_mne():
    raw = session()
    epochs = saved(mne.Epochs(raw, *mne.events_from_annotations(raw), baseline=None), "in/a-epo.fif")
    steps = {"bandpass": (1, 40), "resample": 100, "reference": "average", "baseline": (None, 0)}
    summary, store = run(tmin=0.1, **steps)
    assert_allclose(store["X"], by_mne(epochs, **steps)[..., 30:], rtol=0, atol=1e-15)
    assert "A filter spans 3.3 s" in str(summary)


@pytest.mark.parametrize("length", [3, 16, 255, 1001])
@pytest.mark.parametrize(("ours", "theirs"), [("reflect", "reflect_limited"), ("edge", "edge")])
def test_signals_of_any_length_are_filtered_and_resampled_as_by_mne(length, ours, theirs, monkeypatch):
    monkeypatch.setattr(preprocessing, "BATCH_VALUES", 1)
    data = np.random.default_rng(0).normal(size=(9, length)) + 3
    for ratio in (0.37, 0.5, 2.56):
        expected = mne.filter.resample(data, ratio, npad="auto", pad=theirs)
        assert_allclose(preprocessing.resample(data, ratio, ours), expected, atol=1e-12)
    expected = mne.filter.filter_data(data, 100, 4, 20, pad=theirs)
    preprocessing.convolve(data, preprocessing.bandpass_taps(100, 4, 20), ours)
    assert_allclose(data, expected, atol=1e-12)


def test_joined_recordings_are_filtered_apart_as_by_mne():
    raw = mne.concatenate_raws([session(), session().apply_function(np.negative)])
    raw.annotations.append([4, 30], [1, 2], ["BAD_ACQ_SKIP", "bad blink"])
    assert_allclose(run_saved(raw, bandpass=(1, 40)), by_mne(raw, bandpass=(1, 40)), rtol=0, atol=1e-15)


def test_triggers_follow_a_resampled_recording_as_in_mne():
    line = np.zeros(1000)
    line[[101, 303, 504]] = 1, 2, 1
    raw = make_raw([*SIGNAL, line], [*NAMES, "STI 014"], {}, kinds=["eeg"] * 3 + ["stim"], first_samp=33)
    found = run_saved(raw, resample=50)
    raw, events = raw.resample(50, events=mne.find_events(raw))
    assert_allclose(found, mne.Epochs(raw, events, baseline=None).get_data("eeg"), rtol=0, atol=1e-15)


def test_the_average_is_of_the_whole_cap_but_for_dropped_channels():
    expected = by_mne(saved(session()).drop_channels("M2"), reference="average")
    found = run(reference="average", channels="C4,C3", drop_channels="M2")[1]["X"]
    assert_allclose(found, expected[:, [2, 0]], rtol=0, atol=1e-15)


def test_a_long_recording_is_read_an_epoch_at_a_time_with_the_same_result(monkeypatch):
    steps = {"reference": ["M1", "M2"], "baseline": (None, 0)}
    expected = by_mne(saved(session()), **steps)
    monkeypatch.setattr(epoching, "MAX_LOADED_VALUES", 0)
    assert_allclose(run(drop_channels="M1,M2", **steps)[1]["X"], expected[:, :3], rtol=0, atol=1e-15)


def test_reject_leaves_out_what_mne_does():
    raw = saved(session())
    epochs = mne.Epochs(raw, *mne.events_from_annotations(raw), baseline=None, reject={"eeg": 6e-5}, preload=True)
    store = run(reject=6e-5)[1]
    assert 2 < len(epochs) < 10
    assert_array_equal(store["X"], epochs.get_data(CAP[:5]))
    assert store["ids"].tolist() == [f"a_raw.fif#{row}" for row in epochs.selection]


def test_missing_values_do_not_spread_through_a_filter():
    signal = SIGNAL.copy()
    signal[1, 310:400] = np.nan
    found = run_saved(make_raw(signal), bandpass=(2, 30))
    before, after = (mne.filter.filter_data(part, 100, 2, 30) for part in (SIGNAL[:, :310], SIGNAL[:, 400:]))
    assert_allclose(found, [*windows(before, [1]), *windows(after, [1.5, 4])], rtol=0, atol=1e-15)


def test_events_are_renamed_and_merged_by_name_or_tag():
    marks = {1: "Stimulus/S  1", 3: "Stimulus/S  2", 5: "Stimulus/S  3", 7: "Response/R  1", 8: "rest"}
    make_raw(marks=marks).save("in/a_raw.fif")
    events = {"S3": "target", "stimulus": "standard", "rest": "rest"}
    assert run(events=events)[1]["y"].tolist() == ["standard", "standard", "target", "rest"]


def test_events_at_one_onset_are_merged_as_by_mne_or_counted_if_asked_for():
    raw = make_raw(marks=MARKS | {3.001: "c"})
    raw.save("in/a_raw.fif", fmt="double")
    epochs = mne.Epochs(raw, *mne.events_from_annotations(raw), baseline=None, event_repeated="merge")
    names = {code: name for name, code in epochs.event_id.items()}
    store = run()[1]
    assert_array_equal(store["X"], epochs.get_data())
    assert store["y"].tolist() == [names[code] for code in epochs.events[:, 2]] == ["a", "b/c", "a", "b"]
    assert run(events={"b": "x", "c": "x"})[1]["y"].tolist() == ["x", "x"]
    assert run(events="b,c")[0].lost == {"b/c": {"at one onset": 1}}


@pytest.mark.parametrize("name", ["bad", "badge", "edge", "Edge_left", "BADGE"])
def test_an_event_may_begin_like_a_mark_of_bad_data(name):
    make_raw(marks={1: "a", 1.1: name, 4: name}).save("in/a_raw.fif")
    assert run()[1]["y"].tolist() == ["a", name, name]


def test_a_bad_span_is_pointed_out_and_is_an_event_if_asked_for():
    raw = make_raw(marks={1: "good", 3: "good"})
    raw.annotations.append([3.1, 6], 0.5, "bad")
    raw.save("in/a_raw.fif")
    summary = run()[0]
    assert summary.class_counts == {"good": 1} and "'bad' was taken to mark bad data" in str(summary)
    assert run(events="good,bad")[0].class_counts == {"bad": 2, "good": 2}


def test_a_no_break_space_in_an_event_is_a_space():
    make_raw(marks={1: "left hand", 3: "left\xa0hand", 5: "left hand\xa0"}).save("in/a_raw.fif")
    assert run()[0].class_counts == {"left hand": 3}


def test_joined_recordings_are_resampled_apart_as_by_mne():
    raw = mne.concatenate_raws([session(), session().apply_function(lambda row: row + 0.02)])
    assert_allclose(run_saved(raw, resample=100), by_mne(raw, resample=100), rtol=0, atol=1e-15)


def test_missing_values_do_not_ring_through_resampling():
    signal = np.full((3, 1000), 0.02)
    signal[1, 361:403] = np.nan
    assert_allclose(run_saved(make_raw(signal), resample=64), np.full((4, 3, 46), 0.02), atol=1e-8)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bandpass": (8, 50)}, "--bandpass must stay clear below 50 Hz"),
        ({"notch": 50}, "--notch must stay clear below 50 Hz"),
        ({"baseline": (-0.2, 0), "tmin": 0}, "keep --baseline within"),
        ({"reference": "M1"}, r"no channel M1 \(--reference\)"),
        ({"reference": "average", "drop_channels": "Cz,Oz"}, "one good EEG channel"),
        ({"tmin": 1}, "--tmin below --tmax"),
    ],
    ids=str,
)
def test_a_step_that_cannot_be_done_is_explained(options, cause):
    make_raw().save("in/a_raw.fif")
    with pytest.raises(ValueError, match=f"a_raw.fif.*{cause}"):
        run(**options)
