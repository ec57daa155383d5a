"""Many synthetic recordings in one store, and new ones read like them."""

import logging
import warnings

import mne
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from tests.ingestion.synthetic_recordings import (
    MARKS,
    NAMES,
    SIGNAL,
    folder,  # noqa: F401
    make_raw,
    run,
    windows,
    write_edf,
)

STEPS = {"bandpass": (4, 30), "reference": "average", "tmin": 0, "tmax": 0.6, "events": {"a": "left", "b": "right"}}


def trained(**options):
    make_raw().save("in/a_raw.fif", fmt="double")
    return run(store="train.zarr", **options)[1]


def test_files_read_at_once_keep_their_order_and_leave_no_trace(capsys):
    for number in range(12):
        make_raw(SIGNAL * (number + 1)).save(f"in/s{number}_raw.fif", fmt="double")
    with mne.use_log_level("info"), warnings.catch_warnings():
        warnings.simplefilter("error")
        store = run(bandpass=(4, 30))[1]
        assert logging.getLogger("mne").level == logging.INFO
    assert capsys.readouterr().out == ""
    one = windows(mne.filter.filter_data(SIGNAL, 100, 4, 30))
    assert_allclose(store["X"], np.concatenate([one * (number + 1) for number in range(12)]), rtol=0, atol=1e-15)


def test_each_class_is_told_what_it_lost_even_where_a_file_loses_all():
    raw = make_raw(marks=MARKS | {9.9: "b"})
    raw.annotations.append(1.1, 0.1, "BAD_blink")
    raw.save("in/1_raw.fif")
    make_raw(SIGNAL * 10).save("in/2_raw.fif")
    summary, store = run(reject=1e-4, events={"a": "left", "b": "right"})
    assert store["y"].tolist() == ["right", "left", "right"]
    assert summary.lost == {
        "left": {"in a bad span": 1, "over --reject": 2},
        "right": {"past an end": 1, "over --reject": 2},
    }


def test_only_names_that_fit_in_no_file_are_pointed_out():
    write_edf("in/1.edf", marks={1: "a", 2: "rare"})
    write_edf("in/2.edf", names=NAMES[:2])
    told = " ".join(run(events="a,rare,typo", drop_channels="Oz,Qz")[0].notes)
    assert "typo" in told and "Qz" in told and "rare" not in told and "Oz" not in told


def test_like_takes_the_same_electrodes_from_another_cap():
    earlier = trained(**STEPS)
    make_raw([SIGNAL[0] * 9, *SIGNAL[::-1]], ["Pz", "EEG OZ-REF", "Cz..", "FP1"]).save("new_raw.fif", fmt="double")
    store = run("new_raw.fif", like="train.zarr")[1]
    assert_allclose(store["X"], earlier["X"], rtol=0, atol=1e-18)
    assert (store["y"].tolist(), store["modes"]) == (earlier["y"].tolist(), earlier["modes"])


def test_like_keeps_an_average_of_more_channels_than_are_stored():
    earlier = trained(channels="Oz,Cz", **STEPS)
    summary, store = run(like="train.zarr")
    assert_array_equal(store["X"], earlier["X"])
    assert "--tmin" not in str(summary)


def test_like_brings_another_rate_to_the_earlier_one():
    earlier = trained()
    faster = make_raw().resample(256)
    faster.save("new_raw.fif", fmt="double")
    summary, store = run("new_raw.fif", like="train.zarr")
    assert_allclose(store["X"], windows(faster.resample(100).get_data()), rtol=0, atol=1e-15)
    assert store["modes"] == earlier["modes"] and "256 Hz was resampled" in summary.doubts[0]


def test_like_cuts_a_recording_with_no_events_into_pieces_of_the_earlier_length():
    trained(tmin=0.5, tmax=2.49)
    make_raw(marks={}).save("new_raw.fif", fmt="double")
    summary, store = run("new_raw.fif", like="train.zarr")
    assert_array_equal(store["X"], np.split(SIGNAL, 5, axis=1))
    assert "y" not in store and "no events" in summary.doubts[0]
    sliding = run("new_raw.fif", like="train.zarr", epoch_length=1)[1]
    assert_array_equal(sliding["X"], [SIGNAL[:, start : start + 200] for start in range(0, 900, 100)])


def test_like_takes_other_events_and_crops_a_file_of_epochs():
    earlier = trained(tmin=0, tmax=0.3, events="a,b")
    raw = make_raw(marks=dict.fromkeys(MARKS, "cue"))
    mne.Epochs(raw, *mne.events_from_annotations(raw), baseline=None).save("new-epo.fif", fmt="double")
    assert_array_equal(run("new-epo.fif", like="train.zarr", events="cue")[1]["X"], earlier["X"])


def test_like_names_the_channels_that_a_recording_lacks():
    trained()
    write_edf("new.edf", names=NAMES[:2])
    with pytest.raises(ValueError, match="new.edf.*lacks the channels Oz"):
        run("new.edf", like="train.zarr")


def test_a_record_of_an_earlier_release_keeps_body_position_in_the_average():
    make_raw(names=["Fp1", "Cz", "Position"]).save("in/a_raw.fif", fmt="double")
    earlier = run(store="train.zarr", channels="Cz", reference="average")[1]
    assert_allclose(earlier["X"], windows(SIGNAL[1:2] - SIGNAL[:2].mean(axis=0)), rtol=0, atol=1e-18)
    released = {name: earlier["reading"][name] for name in ("family", "channels", "reference", "tmin", "tmax")}
    zarr.open_group("train.zarr", mode="r+").attrs["reading"] = released
    assert_allclose(run(like="train.zarr")[1]["X"], windows(SIGNAL[1:2] - SIGNAL.mean(axis=0)), rtol=0, atol=1e-18)


def test_epochs_of_a_file_keep_their_onsets_and_their_subjects_after_decimation():
    raw = make_raw()
    metadata = pd.DataFrame({"Subject": ["s1", "s1", "s2", "s2"]})
    epochs = mne.Epochs(raw, *mne.events_from_annotations(raw), baseline=None, decim=2, metadata=metadata)
    epochs.save("in/a-epo.fif")
    store = run()[1]
    assert store["onsets"].tolist() == list(MARKS) and store["groups"].tolist() == ["s1", "s1", "s2", "s2"]
