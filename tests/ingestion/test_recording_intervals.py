"""Consecutive epochs labeled by intervals: sleep stages and seizures, on synthetic recordings."""

import datetime
import shutil
from pathlib import Path

import edfio
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ntsdr_scale.ingestion.readers.recordings.intervals import cover
from tests.ingestion.synthetic_recordings import folder, make_raw, run  # noqa: F401

RATE = 10
STAGES = ["W", "W", "N1", "N2", "N2", "N2", "N3", "R"]
RUNS = [(0, 60, "W"), (60, 30, "N1"), (90, 90, "N2"), (180, 30, "N3"), (210, 30, "R")]
NIGHT = np.random.default_rng(0).normal(size=(2, 240 * RATE)) * 1e-5
PAGES = np.array(np.split(NIGHT, 8, axis=1))
START = datetime.datetime(2020, 3, 1, 23, 58, tzinfo=datetime.UTC)


def write_night(path="in/night_raw.fif", runs=(), first_samp=0):
    raw = make_raw(NIGHT, ["Fpz", "Cz"], {}, RATE, first_samp=first_samp)
    if runs:
        raw.set_annotations(mne.Annotations(*zip(*runs, strict=True)))
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    raw.set_meas_date(START).save(path, fmt="double")


def write_edf(path, signals=(), runs=(), delay=0):
    start = START + datetime.timedelta(seconds=delay)
    edfio.Edf(
        [edfio.EdfSignal(row * 1e6, RATE, label=name, physical_dimension="uV") for name, row in signals],
        annotations=[edfio.EdfAnnotation(*each) for each in runs] or None,
        recording=edfio.Recording(startdate=start.date()),
        starttime=start.time(),
    ).write(path)


def table(header, line, runs=RUNS):
    rows = (line.format(start=start, end=start + length, length=length, name=name) for start, length, name in runs)
    return "\n".join([*filter(None, [header]), *rows]) + "\n"


def test_coverage_equals_a_count_of_samples():
    random = np.random.default_rng(0)
    for _ in range(50):
        begins = random.integers(0, 40, 8)
        spans = 3 * np.column_stack([begins, begins + random.integers(1, 12, 8)])
        classes = random.choice(["a", "b", ""], 8)
        marked = {name: np.zeros(200, bool) for name in ("a", "b", "")}
        for (start, stop), name in zip(spans, classes, strict=True):
            marked[name][start:stop] = True
        starts = np.arange(0, 150, 9)
        rows, covering, touched = cover(starts, starts + 9, spans, classes)
        for at, start in enumerate(starts):
            whole = [name for name in "ab" if marked[name][start : start + 9].all()]
            assert covering[at] == len(whole)
            assert touched[at] == (marked["a"] | marked["b"])[start : start + 9].any()
            assert len(whole) != 1 or classes[rows[at]] == whole[0]


@pytest.mark.parametrize("first_samp", [0, 123])
def test_annotations_label_every_page_that_they_cover(first_samp):
    write_night(runs=RUNS, first_samp=first_samp)
    summary, store = run(epoch_length=30)
    assert_array_equal(store["X"], PAGES)
    assert store["y"].tolist() == STAGES and not summary.lost
    assert store["onsets"].tolist() == list(range(0, 240, 30))
    assert "last longer than an epoch" in str(run(tmin=0, tmax=29.9)[0])


def test_sleep_edf_files_find_their_hypnograms_also_alone_and_in_an_archive():
    for name, shift in (("SC4001E", 0), ("SC4002E", 1)):
        write_edf(f"in/{name}0-PSG.edf", [("EEG Fpz-Cz", NIGHT[0]), ("Body position", NIGHT[1])])
        runs = [(0, 60 + 30 * shift, "Sleep stage W"), (60 + 30 * shift, 120 - 30 * shift, "Sleep stage 3")]
        write_edf(f"in/{name}C-Hypnogram.edf", runs=[*runs, (180, 30, "Sleep stage 4"), (210, 900, "Sleep stage ?")])
    summary, store = run(epoch_length=30)
    assert summary.class_counts == {"Sleep stage 3": 7, "Sleep stage 4": 2, "Sleep stage W": 5}
    assert summary.lost == {"": {"unscored": 2}} and store["modes"][0]["labels"] == ["EEG Fpz-Cz"]
    assert_allclose(store["X"][:7], PAGES[:7, :1], atol=1e-8)
    merged = {"epoch_length": 30, "events": "W,3=deep,4=deep"}
    assert run("in/SC4002E0-PSG.edf", **merged)[1]["y"].tolist() == ["W"] * 3 + ["deep"] * 4
    assert run(shutil.make_archive("all", "gztar", "in"), **merged)[0].class_counts == {"deep": 9, "W": 5}
    assert run(pattern="*1E0-PSG.edf", annotations="*-Hypnogram.edf", **merged)[0].count == 7
    summary = run(epoch_length=30, annotations="none")[0]
    assert (summary.count, summary.response) == (16, None)
    with pytest.raises(ValueError, match="no signals in SC4001EC-Hypnogram.edf"):
        run("in/SC4001EC-Hypnogram.edf", epoch_length=30)


def test_pages_follow_a_hypnogram_that_starts_later():
    write_edf("in/a.edf", [("Cz", NIGHT[0])])
    write_edf("in/a_sleepscoring.edf", runs=RUNS, delay=12)
    summary, store = run(epoch_length=30)
    assert_allclose(store["X"][:, 0], NIGHT[0, 120:2220].reshape(7, -1), atol=1e-8)
    assert store["y"].tolist() == STAGES[:7]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("night.txt", "\n".join(STAGES)),
        ("night_hypnogram.txt", "Stage\r\n" + "\r\n".join(STAGES)),
        ("Hypnogram_night.txt", "[HypnogramAASM]\n" + "\n".join(np.repeat(STAGES, 6))),
        ("hypnogram.txt", "# scored in pages\n" + "\n\n".join(STAGES)),
        ("night-stages.csv", "Epoch,Stage\n" + "\n".join(f"{at},{each}" for at, each in enumerate(STAGES, 1))),
        ("night.hyp", "\n".join(f"{at} {each}" for at, each in enumerate(STAGES))),
        ("night_events.tsv", table("onset\tduration\ttrial_type", "{start}\t{length}\t{name}")),
        ("night.csv", table("Stage;Start (s);End (s)", "{name};{start},0;{end},0")),
        ("night_annotations.csv", table("start_sample,stop_sample,label", "{start}0,{end}0,{name}")),
        ("night_annotations.csv", table("onset_ms,duration,label", "{start}000,{length}000,{name}")),
        ("night_annotations.csv", table("onset_ms,duration_s,label", "{start}000,{length},{name}")),
        ("night_annotations.csv", table("sample,duration,label", "{start}0,{length}0,{name}")),
        ("night_stages.txt", table("", "{start} {end} {name}")),
        ("night_stages.tsv", table("", "{start}\t{length}\t{name}")),
        ("night_stages.csv", table("onset,stage", "{start},{name}")),
        ("night_stages.csv", "time,stage\n23:58:00,W\n23:59:00,N1\n23:59:30,N2\n00:01:00,N3\n00:01:30,R"),
        ("night_stages.csv", "time,stage\n00:00:00,W\n00:01:00,N1\n00:01:30,N2\n00:03:00,N3\n00:03:30,R"),
    ],
    ids=lambda value: value[:22],
)
def test_stages_written_any_way_give_the_same_labels(name, text):
    write_night()
    Path("in", name).write_text(text)
    summary, store = run(epoch_length=30)
    assert store["y"].tolist() == STAGES and not summary.lost
    assert name in str(summary) and "Not read" not in str(summary)


@pytest.mark.parametrize("name", ["night-annot.fif", "night_annotations.csv", "night_annotations.txt"])
def test_annotations_that_mne_saved_are_read(name):
    write_night("whole_raw.fif", RUNS, first_samp=50)
    mne.io.read_raw("whole_raw.fif").annotations.save(f"in/{name}")
    write_night(first_samp=50)
    assert run(epoch_length=30)[1]["y"].tolist() == STAGES


def test_a_list_of_stages_that_does_not_fit_its_recording_is_pointed_out_or_refused():
    write_night()
    Path("in/night.txt").write_text("0\n1\n2\n2\n5\n5\n")
    summary, store = run(epoch_length=30)
    assert store["y"].tolist() == [0, 1, 2, 2, 5, 5] and summary.lost == {"": {"in no interval": 2}}
    assert "6 stages" in summary.doubts[0]
    Path("in/night.txt").write_text("0\n1\n" * 16)
    with pytest.raises(ValueError, match="lasts 240 s, but night.txt has 32 stages"):
        run(epoch_length=30)


def test_other_text_beside_a_recording_is_left_alone():
    write_night()
    Path("in/night.txt").write_text("Slept badly.\nThe electrode Cz came off at 3.\n")
    Path("in/night_2_stages.txt").write_text("\n".join(STAGES))
    Path("in/labels.csv").write_text("file,label\nnight,ill\n")
    summary = run(epoch_length=30)[0]
    assert (summary.count, summary.response) == (8, None)


def test_a_pattern_chooses_among_scorers_and_must_fit():
    for name in ("1", "2"):
        write_night(f"in/edfs/{name}_raw.fif")
        Path("in/scores").mkdir(exist_ok=True)
        Path(f"in/scores/{name}_first.txt").write_text(f"{name}\n" * 8)
        Path(f"in/scores/{name}_second.txt").write_text("W\n" * 8)
    assert run(epoch_length=30, annotations="*_first.txt")[1]["y"].tolist() == [1] * 8 + [2] * 8
    with pytest.raises(ValueError, match=r"No annotation file fits --annotations \*_third.txt"):
        run(epoch_length=30, annotations="*_third.txt")


SEIZURES = "file,patient,start,end,label\na_raw.fif,p1,60,120,seizure\nb,p2,45,90,seizure\nb,p2,210,240,seizure\n"


@pytest.mark.parametrize("argument", ["labels", "annotations"])
def test_a_table_of_seizures_labels_all_recordings(argument):
    for name in "abc":
        write_night(f"in/{name}_raw.fif")
    Path("seizures.csv").write_text(SEIZURES)
    summary, store = run(epoch_length=30, unmarked="background", **{argument: "seizures.csv"})
    seizures = store["y"] == "seizure"
    assert store["ids"][seizures].tolist() == ["a_raw.fif#2", "a_raw.fif#3", "b_raw.fif#2", "b_raw.fif#7"]
    assert summary.class_counts == {"background": 19, "seizure": 4}
    assert summary.lost == {"": {"across the edge of an interval": 1}} and "--unmarked" not in str(summary)
    assert store["groups"].tolist() == ["p1"] * 8 + ["p2"] * 7 + ["c_raw.fif"] * 8
    summary = run(epoch_length=30, **{argument: "seizures.csv"})[0]
    assert summary.count == 4
    assert (summary.lost[""]["in no interval"], summary.lost[""]["in recordings without intervals"]) == (11, 8)


def test_times_in_another_unit_are_refused():
    write_night()
    Path("in/night_events.csv").write_text("start,end,label\n600,1200,seizure\n")
    with pytest.raises(ValueError, match="lasts 240 s.*starts at 600 s"):
        run(epoch_length=30, unmarked="background")


def test_a_duration_in_seconds_is_not_taken_for_samples():
    write_night()
    Path("in/night_events.csv").write_text("start_sample,duration_s,label\n600,60,seizure\n")
    with pytest.raises(ValueError, match="mixes samples and seconds"):
        run(epoch_length=30, unmarked="background")


def test_an_array_of_stages_may_have_negative_codes_and_gaps():
    write_night()
    np.save("in/night_stages.npy", [0, 0, -1, np.nan, 2, 2, 3, 4])
    assert run(epoch_length=30, events="0,-1=moved,2")[1]["y"].tolist() == ["0", "0", "moved", "2", "2"]
    assert run(epoch_length=30)[1]["y"].tolist() == [0, 0, -1, 2, 2, 3, 4]


def test_a_table_of_subjects_with_an_onset_and_a_duration_labels_whole_files():
    write_night("in/a_raw.fif")
    write_night("in/b_raw.fif")
    Path("t.csv").write_text("file,onset,duration,label\na,12,30,focal\nb,40,2,general\n")
    assert run(epoch_length=30, labels="t.csv")[0].class_counts == {"focal": 8, "general": 8}


def test_overlapping_classes_and_recordings_without_intervals_are_counted():
    write_night("in/a_raw.fif", [*RUNS, (85, 40, "apnea"), (5, 3, "arousal"), (200, 1, "BAD_move")])
    write_night("in/b_raw.fif")
    summary = run(epoch_length=30)[0]
    assert summary.class_counts == {"N1": 1, "N2": 2, "R": 1, "W": 2}
    assert summary.lost == {
        "": {"in intervals of several classes": 1, "in recordings without intervals": 8},
        "N3": {"in a bad span": 1},
    }
    assert run(epoch_length=30, events="N2")[0].class_counts == {"N2": 3}


def test_markers_without_durations_never_become_background():
    write_night(runs=[(70, 0, "seizure")])
    with pytest.raises(ValueError, match="seizure have no durations"):
        run(epoch_length=30, events="seizure", unmarked="background")


def test_class_folders_come_before_annotations_unless_those_are_asked_for():
    write_night("in/ill/a_raw.fif", RUNS[:2])
    write_night("in/well/b_raw.fif", RUNS[:2])
    summary = run(epoch_length=30)[0]
    assert summary.class_counts == {"ill": 8, "well": 8} and "intervals were not used" in str(summary)
    assert run(epoch_length=30, label_from="files")[0].class_counts == {"N1": 2, "W": 4}
    assert run(epoch_length=30, label_from="folders", events="W")[0].class_counts == {"ill": 2, "well": 2}


def test_a_new_night_is_cut_whole_without_a_hypnogram_and_labeled_with_one():
    write_night()
    Path("in/night.txt").write_text("\n".join(STAGES))
    run(store="train.zarr", epoch_length=30, events="W=wake,N2=sleep")
    write_night("new/other_raw.fif", [(0, 60, "W")])
    summary, store = run("new", like="train.zarr")
    assert_array_equal(store["X"], PAGES)
    assert "y" not in store and "--events" not in str(summary)
    Path("new/other.txt").write_text("N2\n" * 7 + "W\n")
    assert run("new", like="train.zarr")[1]["y"].tolist() == ["sleep"] * 7 + ["wake"]


def test_a_new_recording_is_not_all_labeled_as_background():
    write_night(runs=[(60, 60, "seizure")])
    run(store="train.zarr", epoch_length=30, unmarked="background")
    write_night("new_raw.fif")
    store = run("new_raw.fif", like="train.zarr")[1]
    assert len(store["X"]) == 8 and "y" not in store


def test_a_model_of_events_slides_over_intervals():
    write_night(runs=RUNS)
    run(store="train.zarr", events="W,N1", tmin=0, tmax=29.9)
    assert_array_equal(run(like="train.zarr", epoch_length=30)[1]["X"], PAGES)


@pytest.mark.parametrize("name", ["night_raw-eve.fif", "night-eve.fif", "night.eve"])
def test_the_event_files_of_mne_are_found(name):
    write_night(first_samp=70)
    events = np.array([[170, 0, 1], [900, 0, 2], [2000, 0, 1]])
    mne.write_events(f"in/{name}", events)
    expected = mne.Epochs(mne.io.read_raw("in/night_raw.fif"), events, baseline=None).get_data()
    store = run()[1]
    assert_array_equal(store["X"], expected)
    assert store["y"].tolist() == [1, 2, 1] and store["onsets"].tolist() == [10, 83, 193]


@pytest.mark.parametrize("row", [",90,seizure", "60,,seizure", "60,90,"])
def test_an_incomplete_row_never_becomes_background(row):
    write_night()
    Path("in/night_events.csv").write_text(f"start,end,label\n0,30,seizure\n{row}\n")
    with pytest.raises(ValueError, match="1 of its rows in night_events.csv lack"):
        run(epoch_length=30, unmarked="background")


def test_a_row_without_an_end_is_counted():
    write_night()
    Path("in/night_events.csv").write_text("start,end,label\n0,210,W\n210,,R\n")
    assert run(epoch_length=30)[0].lost == {"": {"rows without an end": 1, "in no interval": 1}}


def test_a_table_whose_times_have_unknown_names_is_no_list_of_stages():
    write_night()
    Path("in/night_stages.csv").write_text("a,b,label\n0,30,W\n30,90,N1\n90,100,W\n100,240,N2\n")
    with pytest.raises(ValueError, match="no column start or onset. It has: a, b, label"):
        run(epoch_length=30)


def test_stages_of_unknown_names_keep_their_lines():
    write_night()
    Path("in/night_stages.txt").write_text("quiet\nactive\nW\nquiet\n" * 2)
    assert run(epoch_length=30)[1]["y"].tolist() == ["quiet", "active", "W", "quiet"] * 2


def test_stages_stay_with_the_recording_of_their_own_folder():
    for name in ("a/1", "b/1", "b/2"):
        write_night(f"in/{name}_raw.fif")
    for name, stage in (("a/1", "W"), ("b/1", "R"), ("a/2", "N1")):
        Path(f"in/{name}.txt").write_text(f"{stage}\n" * 8)
    assert run(epoch_length=30)[1]["y"].tolist() == ["W"] * 8 + ["R"] * 8
