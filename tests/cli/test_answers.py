"""The commands that answer in a study's own terms: scores, groups, onsets, novelty and hints. Synthetic samples."""

import json
import os
import shlex

import numpy as np
import pandas as pd
import pytest
import zarr
from sklearn import metrics

from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, evaluate, load, write_samples
from ntsdr_scale.analysis import plot_convergence
from ntsdr_scale.cli.flags import estimator_flags, make_reducer
from ntsdr_scale.decompositions import Network
from ntsdr_scale.evaluation.convergence import convergence
from ntsdr_scale.report.docstrings import ParameterDoc, parse_parameters
from ntsdr_scale.report.drawing import new_axes
from tests.s3 import SECRET, s3_server


def test_score_gives_scikit_learns_figures_and_counts_copies(ntsdr, data):
    X = data.X + 4 * np.random.default_rng(1).normal(size=data.X.shape)
    X[:6] = data.X[:6]
    write_samples("test.zarr", X, data.y, groups=np.arange(90) // 30)
    found = ntsdr("score DATA/m.zarr test.zarr --json")
    predicted = load(data.folder / "m.zarr").predict(X)
    assert found["scores"]["kappa"] == pytest.approx(metrics.cohen_kappa_score(data.y, predicted))
    assert [row["recall"] for row in found["by_class"]] == pytest.approx(
        metrics.recall_score(data.y, predicted, average=None)
    )
    assert [row["accuracy"] for row in found["by_group"]] == pytest.approx((predicted == data.y).reshape(3, 30).mean(1))
    assert found["n_duplicates"] == 6 and not found["fitted_on_these"]
    shown = ntsdr("score DATA/m.zarr DATA/s.zarr").out
    assert "Not held out" in shown and "95% interval" in shown and '\n[bold]a,"b"  ' in shown
    assert "no labels" in ntsdr("score DATA/m.zarr DATA/unlabelled.zarr", status=2).err


def test_top_lists_the_likeliest_classes_in_order(ntsdr, data):
    ntsdr("predict DATA/m.zarr DATA/unlabelled.zarr out.csv --top 2 --novelty")
    table, model = pd.read_csv("out.csv", dtype={"top_1": str, "top_2": str}), load(data.folder / "m.zarr")
    assert list(table) == ["id", "prediction", "top_1", "top_1_probability", "top_2", "top_2_probability", "novelty"]
    probabilities = model.predict_proba(data.X)
    np.testing.assert_allclose(table.filter(like="_probability"), np.sort(probabilities)[:, :0:-1], atol=1e-9)
    assert table["top_2"].str.lstrip("'").tolist() == model.classes_[probabilities.argsort()[:, 1]].tolist()
    np.testing.assert_allclose(table["novelty"], model.novelty(data.X))


@pytest.mark.parametrize(("max_rows", "n_checked"), [(2000, 90), (60, 60)])
def test_predict_counts_the_unusual_samples(ntsdr, data, monkeypatch, max_rows, n_checked):
    monkeypatch.setattr("ntsdr_scale.workflows.export.MAX_NOVELTY_ROWS", max_rows)
    write_samples("odd.zarr", 3 * np.random.default_rng(5).normal(size=data.X.shape))
    found = ntsdr("predict DATA/m.zarr odd.zarr out.csv --json")
    assert found["n_checked"] == n_checked and found["n_unusual"] > 0.8 * n_checked
    assert "novelty" not in found["columns"]
    assert "may be wrong" in ntsdr("predict DATA/m.zarr odd.zarr 2.csv").out
    assert "may be wrong" not in ntsdr("predict DATA/m.zarr DATA/s.zarr 3.csv").out
    assert "Unusual" not in ntsdr("predict DATA/m.zarr odd.zarr 4.csv --no-novelty").out


def test_by_group_pools_a_groups_samples_and_gives_a_truth_that_they_share(ntsdr, data):
    groups = np.where(np.arange(90) < 60, np.char.add("patient ", (np.arange(90) % 6).astype(str)), "mixed")
    write_samples("s.zarr", data.X, data.y, groups=groups)
    assert "in 7 groups" in ntsdr("predict DATA/m.zarr s.zarr out.csv --by-group --truth").out
    table = pd.read_csv("out.csv", index_col="group", keep_default_na=False)
    expected = load(data.folder / "m.zarr").predict_groups(data.X, groups)
    assert list(table) == [*expected, "truth"] and table["n_samples"].tolist() == [30, *[10] * 6]
    np.testing.assert_allclose(table.filter(like="probability"), expected.filter(like="probability"), atol=1e-9)
    assert table["truth"].tolist() == ["", *table["prediction"][1:]]


def test_a_missing_truth_is_written_and_not_refused(ntsdr, data):
    ntsdr("fit DATA/numbers.zarr m.zarr QUICK --no-score")
    write_samples("s.zarr", data.X, data.X[:, 0, :2])
    zarr.open_array("s.zarr/y", mode="r+")[3, 1] = np.nan
    ntsdr("predict m.zarr s.zarr out.csv --truth")
    assert pd.read_csv("out.csv")["truth_2"].isna().tolist() == [row == 3 for row in range(90)]


def test_onsets_name_each_epochs_recording_and_time(ntsdr):
    random = np.random.default_rng(0)
    for name, scale in (("calm", 1), ("loud", 5)):
        os.makedirs(f"nights/{name}")
        np.save(f"nights/{name}/{name}.npy", scale * random.normal(size=(2, 16 * 30)))
    ntsdr("ingest nights s.zarr --sampling-rate 16 --epoch-length 2")
    assert "bands=1-4,4-7.5 " in ntsdr("fit s.zarr m.zarr --bands 1-4,4-7.5 --tuning none --no-score").out
    ntsdr("predict m.zarr nights out.csv --onsets")
    table = pd.read_csv("out.csv")
    assert list(table)[:4] == ["id", "recording", "onset", "prediction"]
    assert table["onset"].tolist() == 2 * list(range(0, 30, 2))
    assert all(predicted in name for predicted, name in zip(table["prediction"], table["recording"], strict=True))


def test_a_rare_class_gets_a_hint_and_its_weight_reaches_integer_labels(ntsdr):
    y = (np.arange(300) % 10 == 0).astype(int)
    write_samples("s.zarr", np.random.default_rng(0).normal(size=(300, 3, 3)) + 0.2 * y[:, None, None], y)
    assert "--class-weight balanced" in ntsdr("fit s.zarr m.zarr QUICK --json")["hints"][0]
    ntsdr("fit s.zarr weighted.zarr QUICK --class-weight 1=9 --no-score")
    odds = [load(name).decision_function("s.zarr") for name in ("m.zarr", "weighted.zarr")]
    np.testing.assert_allclose(odds[1] - odds[0], np.log(9), rtol=0.01)


def test_only_photographs_get_the_hint_of_a_network(ntsdr):
    random = np.random.default_rng(0)
    write_samples("s.zarr", random.integers(0, 255, (20, 32, 32, 3), np.uint8), np.arange(20) % 2)
    line = "m.zarr --n-landmarks 4 --tuning none --no-score --overwrite"
    assert "--network" in ntsdr(f"fit s.zarr {line} --decomposition patches --depth 1").out
    assert "--network" not in ntsdr(f"fit DATA/s.zarr {line}").out


def test_evaluate_takes_folds_and_covariates_from_columns_and_works_within_groups(ntsdr, data):
    columns = {"session": np.arange(90) // 3 % 2, "age": np.arange(90.0) % 7}
    write_samples("s.zarr", data.X + 3 * np.random.default_rng(2).normal(size=data.X.shape), data.y,
                  groups=np.arange(90) // 45, covariates=columns)  # fmt: skip
    flags = "--folds session --within-groups --covariates age --permutations 0"
    found = ntsdr(f"evaluate s.zarr QUICK {flags} --predictions out.csv --json")
    model = NTSDRClassifier(StretchedNTSDR(tuning=None, core_shape=4, n_landmarks=16, rank=2, random_state=0))
    expected = evaluate(model, "s.zarr", folds="session", within_groups=True, covariates=["age"], permutations=0)
    assert found["scores"] == expected.summary()["scores"] and len(found["fold_params"]) == 4
    assert pd.read_csv("out.csv")["fold"].tolist() == columns["session"].tolist()
    assert "Adjusted for: age" in ntsdr("fit s.zarr m.zarr QUICK --covariates age --center-groups --no-score").out
    assert load("m.zarr").centers_groups_


def test_network_flags_become_the_object():
    network = Network("a/b", size=112)
    given = {"network": "a/b", "network_size": estimator_flags()["network_size"].parse("112")}
    for more, expected in (({}, network), ({"decomposition": "network+patches"}, [network, "patches"])):
        assert make_reducer(None, given | more, 0, None, False).decomposition == expected


def test_a_docstring_gives_types_defaults_and_first_sentences():
    docstring = """Do it.

    Parameters
    ----------
    a, b : int or "auto", default="auto"
        Size, e.g. 0.5 of
        the side. More text.

        Another paragraph : not an entry
    c : {"x", "y"}

    Returns
    -------
    d : int
        No parameter.
    """
    size = ParameterDoc('int or "auto"', '"auto"', "Size, e.g. 0.5 of the side.")
    assert parse_parameters(docstring) == {"a": size, "b": size, "c": ParameterDoc('{"x", "y"}', None, "")}
    assert (size.choices, size.type_words) == (["auto"], {"int"})


def test_inputs_and_outputs_may_be_in_a_bucket(ntsdr, data):
    server = s3_server()
    bucket = server.bucket()
    pairs = (f"{key}={json.dumps(value)}" for key, value in server.options.items())
    options = " ".join(f"--storage-option {shlex.quote(pair)}" for pair in pairs)
    np.savez("s.npz", X=data.X, y=data.y)
    printed = ""
    for line in (
        "ingest s.npz B/s.zarr",
        "fit B/s.zarr B/m.zarr QUICK --no-score",
        "predict B/m.zarr B/s.zarr B/out.csv",
        "transform DATA/m.zarr DATA/s.zarr B/z.npy",
        "evaluate DATA/s.zarr QUICK --folds 2 --permutations 0 --predictions B/folds.csv",
    ):
        shown = ntsdr(f"{line.replace('B/', bucket + '/')} {options}")
        printed += shown.out + shown.err
    assert f"Wrote {bucket}/out.csv" in printed and SECRET not in printed and os.listdir() == ["s.npz"]
    with server.fs.open(f"{bucket}/out.csv") as table, server.fs.open(f"{bucket}/z.npy") as array:
        model = load(data.folder / "m.zarr")
        np.testing.assert_allclose(
            pd.read_csv(table).filter(like="probability"), model.predict_proba(data.X), atol=1e-6
        )
        np.testing.assert_allclose(np.load(array), model.transform(data.X), atol=1e-9)
    assert "--overwrite" in ntsdr(f"predict DATA/m.zarr DATA/s.zarr {bucket}/out.csv {options}", status=2).err


def test_convergence_prints_and_plots_the_python_table(ntsdr, data):
    line = "convergence DATA/s.zarr --tuning none --rank 2 --decomposition svd --capacities 0.1,0.2"
    reducer = StretchedNTSDR(tuning=None, rank=2, random_state=0)
    expected = convergence(reducer, data.folder / "s.zarr", capacities=(0.1, 0.2))
    rows = ntsdr(f"{line} --plot c.svg").out.splitlines()
    assert [row.split()[:3] for row in rows[1:3]] == [
        [f"{row.capacity:g}", f"{row.n_features:,}", f"{row.score:.3f}"] for row in expected.itertuples()
    ]
    assert rows[-1] == "Wrote c.svg" and os.path.getsize("c.svg")
    np.testing.assert_array_equal(plot_convergence(expected, ax=new_axes(4, 3)).lines[1].get_ydata(), expected["score"])
