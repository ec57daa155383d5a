"""Arrays and tables as continuous recordings, against the same synthetic signals in a FIF file."""

from pathlib import Path

import hdf5storage
import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from tests.ingestion.synthetic_recordings import NAMES, RATE, SIGNAL, folder, make_raw, run, windows  # noqa: F401

VALUES = np.round(SIGNAL * 1e6, 3)
TIMES = np.arange(VALUES.shape[1]) / RATE
PIECES = np.split(VALUES, 5, axis=1)
FRAME = pd.DataFrame(VALUES.T, columns=NAMES)
LINE = np.zeros(len(TIMES), int)
LINE[100:105], LINE[300:305], LINE[550], LINE[800:850] = 7, 9, 7, 9
CUT = {"sampling_rate": RATE, "epoch_length": 2}

WRITERS = {
    "rows.npy": lambda path: np.save(path, VALUES),
    "columns.npy": lambda path: np.save(path, VALUES.T),
    "stamped.npy": lambda path: np.save(path, np.vstack([TIMES, VALUES]).T),
    "old.mat": lambda path: scipy.io.savemat(path, {"eeg": {"data": VALUES, "fs": RATE, "t": TIMES}}),
    "new.mat": lambda path: hdf5storage.savemat(path, {"signals": VALUES.T}),
    "vectors.npz": lambda path: np.savez(path, time=TIMES, **FRAME),
    "header.csv": lambda path: FRAME.to_csv(path, index=False),
    "index.csv": lambda path: FRAME.to_csv(path),
    "numbered.csv": lambda path: pd.DataFrame(VALUES.T).to_csv(path),
    "european.csv": lambda path: FRAME.assign(Zeit=TIMES * 1e3).to_csv(path, sep=";", decimal=",", index=False),
    "dates.csv.gz": lambda path: FRAME.set_index(pd.to_datetime(TIMES, unit="s").rename("timestamp")).to_csv(path),
    "wide.csv": lambda path: FRAME.T.to_csv(path, header=False),
    "wide_numbered.csv": lambda path: pd.DataFrame(VALUES).to_csv(path),
    "wide.txt": lambda path: np.savetxt(path, VALUES),
    "plain.txt": lambda path: np.savetxt(path, VALUES.T),
    "commented.txt": lambda path: np.savetxt(path, np.vstack([TIMES, VALUES]).T, header="A study\ntime Fp1 Cz Oz"),
    "titled.tsv": lambda path: Path(path).write_text("Exported\n\n" + FRAME.to_csv(sep="\t", index=False)),
    "table.parquet": lambda path: FRAME.to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_signals_saved_any_way_give_the_same_epochs(name):
    WRITERS[name](f"in/{name}")
    summary, store = run(channel_names=NAMES, **CUT)
    assert_allclose(store["X"], PIECES, atol=1e-12)
    assert store["modes"][0]["labels"] == NAMES and not summary.doubts


def test_channels_are_named_by_the_header_or_a_variable_or_else_numbered():
    FRAME.assign(ECG=VALUES[0], trial=1, comment="fine").to_csv("a.csv", index=False)
    scipy.io.savemat("a.mat", {"data": VALUES, "channels": np.array(NAMES, object)})
    np.savetxt("a.txt", VALUES[0])
    for name, labels in (("a.csv", NAMES), ("a.mat", NAMES), ("a.txt", ["1"])):
        assert run(name, **CUT)[1]["modes"][0]["labels"] == labels
    assert_array_equal(run("a.csv", channel_names="Oz,Fp1", **CUT)[1]["X"], np.array(PIECES)[:, [2, 0]])
    with pytest.raises(ValueError, match="3 channels.*--channel-names has 2"):
        run("a.mat", channel_names="C3,C4", **CUT)


def test_steps_equal_those_on_a_fif_file():
    make_raw(VALUES).save("a_raw.fif", fmt="double")
    np.save("a.npy", VALUES)
    steps = {"bandpass": (2, 30), "resample": 80, "reference": "average", "epoch_length": 2}
    assert_array_equal(run("a.npy", sampling_rate=RATE, **steps)[1]["X"], run("a_raw.fif", **steps)[1]["X"])


@pytest.mark.parametrize(
    ("name", "write", "column"),
    [
        ("a.csv", lambda path: FRAME.assign(code=LINE).to_csv(path, index=False), "Code"),
        ("a.csv", lambda path: FRAME.assign(Marker=LINE).to_csv(path, index=False), None),
        ("a.csv", lambda path: FRAME.assign(code=np.where(LINE, LINE, np.nan)).to_csv(path, index=False), "code"),
        ("a.npy", lambda path: np.save(path, np.vstack([VALUES, LINE])), "4"),
        ("a.npy", lambda path: np.save(path, np.vstack([TIMES, VALUES, LINE]).T), "-1"),
        ("a.mat", lambda path: scipy.io.savemat(path, {"y": VALUES.T, "trig": LINE}), "trig"),
        ("a.npz", lambda path: np.savez(path, X=VALUES, cues=[[100, 7], [300, 9], [550, 7], [800, 9]]), "cues"),
    ],
)
def test_a_column_or_a_variable_gives_the_events(name, write, column):
    write(name)
    store = run(name, sampling_rate=RATE, event_column=column)[1]
    assert_allclose(store["X"], windows(VALUES), atol=1e-12)
    assert store["y"].tolist() == [7, 9, 7, 9] and store["onsets"].tolist() == [1, 3, 5.5, 8]


@pytest.mark.parametrize("states", [(0, 1), (-1, 1), ("open", "closed")])
def test_a_column_of_states_labels_consecutive_epochs(states):
    FRAME.assign(label=np.array(states)[1 * (TIMES >= 5)]).to_csv("a.csv", index=False)
    summary, store = run("a.csv", **CUT)
    assert store["y"].tolist() == [states[0]] * 2 + [states[1]] * 2
    assert store["X"].shape[1] == 3 and summary.lost == {"": {"across the edge of an interval": 1}}


def test_recordings_of_any_lengths_get_labels_and_subjects_and_are_read_alike_later():
    for name, seconds in (("ill/s1_a.csv", 4), ("ill/s1_b.csv", 7), ("well/s2_a.csv", 10)):
        Path("in", name).parent.mkdir(exist_ok=True)
        FRAME[: seconds * RATE].to_csv(f"in/{name}", index=False)
    Path("in/README.txt").write_text("Synthetic.")
    earlier = run(store="train.zarr", group_pattern=r"(s\d)", bandpass=(2, 30), **CUT)[1]
    assert earlier["y"].tolist() == ["ill"] * 5 + ["well"] * 5
    assert earlier["groups"].tolist() == ["s1"] * 5 + ["s2"] * 5
    FRAME[NAMES[::-1]].to_csv("new.csv", index=False)
    np.save("new.npy", VALUES.T)
    make_raw(VALUES).save("new_raw.fif", fmt="double")
    for name in ("new.csv", "new.npy", "new_raw.fif"):
        assert_allclose(run(name, like="train.zarr")[1]["X"], earlier["X"][5:], atol=1e-9)


@pytest.mark.parametrize("name", ["s1_stages.txt", "s1.txt"])
def test_a_table_of_stages_beside_a_table_of_signals_is_no_recording(name):
    FRAME.to_csv("in/s1.csv", index=False)
    Path("in", name).write_text("W\nW\nN1\nN2\nN2\n")
    assert run(**CUT)[1]["y"].tolist() == ["W", "W", "N1", "N2", "N2"]


def test_columns_give_subjects_and_covariates():
    for number in (1, 2):
        FRAME.assign(Subject=number, age=20.5 * number).to_csv(f"in/{number}.csv", index=False)
    store = run(covariate_columns="age", **CUT)[1]
    assert store["X"].shape[1] == 3 and store["groups"].tolist() == [1] * 5 + [2] * 5
    assert store["covariates/age"].tolist() == [20.5] * 5 + [41] * 5


def test_no_epoch_crosses_a_jump_in_the_time_stamps():
    FRAME.assign(time=1.7e9 + TIMES + 60 * (TIMES >= 5)).to_csv("a.csv", index=False)
    summary, store = run("a.csv", **CUT)
    assert store["onsets"] == pytest.approx([0, 2, 66, 68], abs=1e-4) and summary.lost == {"": {"at a gap": 1}}


def test_stamps_in_whole_seconds_show_only_the_real_gap():
    pd.DataFrame({"time": TIMES // 1 + 60 * (TIMES >= 5)} | dict(FRAME)).to_csv("a.csv", index=False)
    summary, store = run("a.csv", **CUT)
    assert_allclose(store["X"], np.array(PIECES)[[0, 1, 3, 4]], atol=1e-12)
    assert summary.lost == {"": {"at a gap": 1}} and not summary.doubts


def test_dates_show_a_gap_though_whole_seconds_have_no_fraction():
    dates = pd.to_datetime(1_700_000_000_000 + 10 * np.arange(len(TIMES)) + 60_000 * (TIMES >= 5), unit="ms")
    FRAME.assign(time=list(map(str, dates))).to_csv("a.csv", index=False)
    assert run("a.csv", **CUT)[1]["onsets"] == pytest.approx([0, 2, 66, 68], abs=1e-4)


def test_a_row_of_units_does_not_name_the_channels():
    rows = pd.DataFrame(np.vstack([TIMES, VALUES[:2]]).T).to_csv(index=False, header=False)
    Path("a.csv").write_text("time,Cz,ECG\n[s],[uV],[mV]\n" + rows)
    store = run("a.csv", **CUT)[1]
    assert_allclose(store["X"], np.array(PIECES)[:, :1], atol=1e-12)
    assert store["modes"][0]["labels"] == ["Cz"]


def test_a_rate_that_the_file_contradicts_is_pointed_out():
    FRAME.assign(time=TIMES).to_csv("a.csv", index=False)
    scipy.io.savemat("a.mat", {"data": VALUES, "srate": RATE})
    for name in ("a.csv", "a.mat"):
        assert "gives 100 Hz, but it was read at 128 Hz" in run(name, sampling_rate=128, epoch_length=2)[0].doubts[0]


@pytest.mark.parametrize("ending", ["npy", "csv"])
@pytest.mark.parametrize("options", [{}, {"epoch_length": 2}])
def test_without_a_rate_the_error_asks_for_one(ending, options):
    for length in (700, 1000):
        np.save(f"in/{length}.npy", VALUES[:, :length]) if ending == "npy" else FRAME[:length].to_csv(
            f"in/{length}.csv"
        )
    with pytest.raises(ValueError, match="--sampling-rate"):
        run(**options)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (
            FRAME.to_csv(index=False).replace("\n", "x\n", 500).replace("x\n", "\n", 499),
            {},
            "x' .value 499 of column Oz",
        ),
        (FRAME.to_csv(index=False) + "1,2,3,4,5\n", {}, "line 1002 has 5 cells"),
        (FRAME.to_csv(index=False), {"event_column": "Cz"}, "Cz holds a signal"),
        (FRAME.to_csv(index=False), {"event_column": "cue"}, "no column or variable cue.*Fp1, Cz, Oz"),
        (FRAME.to_csv(index=False).replace("Oz\n", "Oz\n#DIV/0!,1.5,2.5\n"), {}, "#DIV/0!' .value 1 of column Fp1"),
        ("file,label\na,b\n", {}, "no column of numbers"),
    ],
    ids=["typo", "ragged", "signal", "absent", "first row", "labels"],
)
def test_a_faulty_table_names_its_fault(text, options, cause):
    Path("a.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        run("a.csv", **CUT, **options)


def test_an_unnamed_column_of_codes_is_pointed_out():
    np.save("a.npy", np.vstack([VALUES, LINE]))
    assert "channel 4 holds codes" in run("a.npy", **CUT)[0].doubts[0]
