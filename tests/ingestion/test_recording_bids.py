"""The tables beside the recordings of a synthetic BIDS data set."""

from pathlib import Path

import mne
import mne_bids
import pytest
from numpy.testing import assert_allclose

from tests.ingestion.synthetic_recordings import (
    RESOLUTION,
    SIGNAL,
    folder,  # noqa: F401
    make_raw,
    run,
    windows,
    write_edf,
)

EVENTS = "onset\tduration\ttrial_type\tvalue\tresponse_time\n"


def write_run(subject="01", session="1", task="move", events=None):
    stem = f"in/sub-{subject}/ses-{session}/eeg/sub-{subject}_ses-{session}_task-{task}"
    write_edf(f"{stem}_eeg.edf")
    Path("in/dataset_description.json").write_text("{}")
    if events is not None:
        Path(f"{stem}_events.tsv").write_text(EVENTS + events, encoding="utf-8-sig")
    return stem


def test_a_data_set_is_read_as_mne_bids_reads_it():
    raw = make_raw(kinds=["eog", "eeg", "eeg"])
    raw.annotations.append(5.6, 0.1, "BAD_blink")
    raw.info["bads"] = ["Oz"]
    path = mne_bids.BIDSPath("01", "1", "move", root="in", datatype="eeg")
    mne_bids.write_raw_bids(raw, path, format="BrainVision", allow_preload=True)
    raw = mne_bids.read_raw_bids(path)
    expected = mne.Epochs(raw, *mne.events_from_annotations(raw), baseline=None).get_data(["Cz", "Oz"])
    summary, store = run()
    assert_allclose(store["X"], expected)
    assert store["y"].tolist() == ["a", "b", "b"] and "Oz is marked bad" in str(summary)


def test_events_tsv_comes_before_the_annotations_and_any_of_its_columns_can_label():
    write_run(events="4\tn/a\tright\t2\t0.75\r\n2\t0\tleft\t1\t0.5\nn/a\t0\tleft\t1\t1\n6\t0\tn/a\t9\tn/a\n\n")
    store = run()[1]
    assert_allclose(store["X"], windows(seconds=[2, 4]), atol=RESOLUTION)
    assert store["y"].tolist() == ["left", "right"]
    assert run(label_column="response_time")[1]["y"].tolist() == [0.5, 0.75]
    assert run(events={"1": "x", "9": "y"})[1]["y"].tolist() == ["x", "y"]


def test_tables_are_inherited_from_above_and_the_nearest_wins():
    write_run("01")
    write_run("02", events="4\t0\town\t1\t1\n")
    write_run("03", task="rest")
    Path("in/task-move_events.tsv").write_text("onset\tvalue\n2\tshared\n")
    Path("in/channels.tsv").write_text("name\ttype\nOZ\tMISC\nCz\tEEG\nFp1\tVEOG\n")
    store = run()[1]
    assert store["y"].tolist() == ["shared", "own", "a", "b", "a", "b"]
    assert_allclose(store["X"][:2], windows(SIGNAL[1:2], [2, 4]), atol=RESOLUTION)


def test_labels_and_groups_can_come_from_participants_tsv_and_from_the_names():
    write_run("01", "1", "move")
    write_run("02", "2", "rest")
    Path("in/participants.tsv").write_text("participant_id\tGroup\nsub-02\twell\nsub-01\till\n")
    store = run(epoch_length=5, label_column="group", group_column="session")[1]
    assert (store["y"].tolist(), store["groups"].tolist()) == (["ill", "ill", "well", "well"], [1, 1, 2, 2])
    assert run(epoch_length=10, label_column="task")[1]["y"].tolist() == ["move", "rest"]


@pytest.mark.parametrize(("text", "cause"), [("onset,value\n1,a\n", "no column onset"), ("onset\n1,5\n", "seconds")])
def test_a_faulty_events_tsv_is_named(text, cause):
    Path(f"{write_run()}_events.tsv").write_text(text)
    with pytest.raises(ValueError, match=f"task-move_events.tsv.*{cause}"):
        run()


def test_rows_that_are_no_events_are_counted_and_values_name_them_if_most_have_no_type():
    write_run(events="2\t0\tleft\t1\t1\n4\t0\tright\t2\t1\nn/a\t0\tleft\t1\t1\n6\t0\tn/a\t9\t1\n")
    assert run()[0].lost == {"": {"rows without an onset": 1, "rows without a name": 1}}
    write_run(events="1\t0\tstart\t1\t1\n3\t0\tn/a\t11\t1\n5\t0\tn/a\t12\t1\n")
    assert run()[1]["y"].tolist() == ["start", "11", "12"]


def test_rows_with_one_onset_give_one_epoch_with_the_cells_of_both():
    write_run(events="2\t0\tblock\tn/a\tn/a\n2\t0\tleft\t1\t0.5\n4\t0\tright\t2\t0.75\n")
    assert run()[1]["y"].tolist() == ["block/left", "right"]
    assert run(label_column="response_time")[1]["y"].tolist() == [0.5, 0.75]


def test_durations_label_consecutive_epochs_by_any_column():
    write_run(events="0\t4\trest\t1\t1\n4\t2\ttask\t2\t1\n6\t4\ttask\t3\t1\n")
    assert run(epoch_length=2)[1]["y"].tolist() == ["rest", "rest", "task", "task", "task"]
    assert run(epoch_length=2, label_column="value")[1]["y"].tolist() == [1, 1, 2, 3, 3]


def test_the_files_that_belong_to_a_recording_are_neither_read_as_one_nor_listed_as_unread():
    stem = write_run(events="2\t0\tleft\t1\t1\n4\t0\tright\t1\t1\n")
    mne.io.write_info(f"{stem}_acq-crosstalk_meg.fif", make_raw().info)
    summary = run("in/sub-01")[0]
    assert summary.class_counts == {"left": 1, "right": 1} and "Not read" not in str(summary)


def test_covariates_come_from_participants_tsv_and_events_tsv():
    write_run("01", events="2\t0\tleft\t1\t0.5\n")
    write_run("02", events="2\t0\tright\t1\tn/a\n")
    Path("in/participants.tsv").write_text("participant_id\tAge\tsite\nsub-02\t89+\t02\nsub-01\t31\t01\n")
    summary, store = run(covariate_columns="age,site,response_time")
    assert store["covariates/age"].tolist() == [31, 89] and store["covariates/site"].tolist() == ["01", "02"]
    assert_allclose(store["covariates/response_time"], [0.5, float("nan")])
    assert "response_time is missing for 1" in str(summary)
