import csv
import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import typer
import zarr
from PIL import Image
from sklearn.datasets import load_digits

from ntsdr_scale import NTSDRClassifier, TuckerNTSDR, evaluate, ingest, load, write_samples
from ntsdr_scale.cli.commands import make_app
from ntsdr_scale.cli.flags import parse_storage_options

COMMANDS = typer.main.get_command(make_app()).commands


def flags_of(command):
    return {flag for parameter in COMMANDS[command].params for flag in parameter.opts}


def test_every_parameter_has_a_flag():
    arguments = set(inspect.signature(ingest).parameters) - {"source", "store"}
    for command, names in (("fit", TuckerNTSDR().get_params()), ("ingest", arguments)):
        wanted = {"--" + name.replace("_", "-").replace("options", "option") for name in names}
        assert wanted <= flags_of(command)


def test_help_has_an_example_and_imports_nothing_heavy():
    script = f"""
import sys
from ntsdr_scale.cli import run
for command in {list(COMMANDS)}:
    assert run([command, "--help"]) == 0
assert not {{"numpy", "sklearn", "dask", "zarr", "pandas", "matplotlib"}} & set(sys.modules)
"""
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert shown.count("Example") == len(COMMANDS) > 0


def test_the_manual_names_every_flag():
    manual = (Path(__file__).parents[2] / "docs" / "cli.md").read_text()
    assert not [flag for command in COMMANDS for flag in flags_of(command) if flag[0] == "-" and flag not in manual]


def test_every_flag_that_the_manual_or_a_message_names_exists():
    root = Path(__file__).parents[2]
    pages = [page for page in (root / "README.md", *root.glob("docs/*.md")) if page.name != "benchmarks.md"]
    text = "".join(path.read_text(encoding="utf-8") for path in (*pages, *root.glob("ntsdr_scale/**/*.py")))
    known = {flag for each in COMMANDS.values() for one in each.params for flag in (*one.opts, *one.secondary_opts)}
    others = {"--help", "--version", "--no", "--parts", "--across"}  # the last are a benchmark's and a style sheet's
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]*[a-z]", text)) - others <= known


def test_the_report_saves_the_labels_that_it_doubts(ntsdr, data):
    write_samples("swapped.zarr", data.X, np.concatenate([data.y[[1, 0]], data.y[2:]]))
    assert "Wrote wrong.csv" in ntsdr("report DATA/m.zarr swapped.zarr out.html --wrong-labels wrong.csv").out
    assert {0, 1} <= set(pd.read_csv("wrong.csv")["id"][:4])


def test_images_and_a_table_become_predictions(ntsdr):
    random = np.random.default_rng(0)
    Path("photos").mkdir()
    for row in range(30):
        Image.fromarray(random.integers(0, 60, (6, 6), np.uint8) + 150 * (row % 2)).save(f"photos/{row}.png")
    names = ["dark", "light"] * 15
    Path("labels.csv").write_text("file;label\n" + "".join(f"{row};{name}\n" for row, name in enumerate(names)))
    assert ntsdr("ingest photos s.zarr --labels labels.csv --resize 5x4 --json")["sample_shape"] == [5, 4]
    shown = ntsdr("fit s.zarr m.zarr QUICK")
    assert shown.err.startswith("Plan: 30 samples") and "Held-out score: accuracy 1.000" in shown.out
    ntsdr("predict m.zarr s.zarr out.csv")
    assert pd.read_csv("out.csv")["prediction"].tolist() == names
    assert ntsdr("report m.zarr s.zarr out.html --no-compare --json")["scores"]["auc"] == 1


@pytest.mark.parametrize(("flag", "seed"), [("--score-folds 1", 0), ("--seed 7 --no-score", 7)])
def test_the_saved_model_equals_the_python_fit(ntsdr, data, flag, seed):
    ntsdr(f"fit DATA/s.zarr m.zarr --components 2x3 --n-landmarks 16 --rho 0.5,2 --whiten yes --tuning none {flag}")
    reducer = TuckerNTSDR((2, 3), n_landmarks=16, rho=(0.5, 2), whiten=True, tuning=None, random_state=seed)
    saved, expected = load("m.zarr"), NTSDRClassifier(reducer).fit(data.folder / "s.zarr")
    assert saved.reducer.get_params() == reducer.get_params()
    np.testing.assert_array_equal(saved.predict_proba(data.X), expected.predict_proba(data.X))


def test_the_held_out_score_does_not_reward_knowing_the_subject(ntsdr):
    random, groups = np.random.default_rng(0), np.arange(200) // 10
    X = random.normal(size=(20, 5, 4))[groups] + 0.3 * random.normal(size=(200, 5, 4))
    write_samples("grouped.zarr", X, groups % 2, groups=groups)
    write_samples("mixed.zarr", X, groups % 2)
    grouped, mixed = (
        ntsdr(f"fit {name}.zarr {name}-model QUICK --score-folds 5 --json")["held_out"] for name in ("grouped", "mixed")
    )
    assert grouped["scores"]["accuracy"] < 0.75 < 0.95 < mixed["scores"]["accuracy"]
    assert (grouped["n_test"], grouped["n_test_groups"]) == (200, 20)


@pytest.mark.parametrize(
    ("y", "groups", "scored"),
    [
        ([0] * 10 + [1] * 9 + [2], None, True),
        ([0, 1] * 10, [0] * 10 + [1] * 10, True),
        ([0] * 10 + [1] * 10, [0] * 10 + [1] * 10, False),
        ([0, 1] * 10, [0] * 20, False),
        ([0, 1], None, False),
        ([0.5, 1.5, 4.0], None, True),
    ],
    ids=["rare class", "two groups", "a group a class", "one group", "two samples", "three numbers"],
)
def test_odd_data_is_saved_with_a_score_or_a_reason(ntsdr, data, y, groups, scored):
    write_samples("s.zarr", data.X[: len(y)], np.array(y), groups=groups)
    held_out = ntsdr("fit s.zarr m.zarr QUICK --json")["held_out"]
    assert bool(held_out["scores"]) == scored and held_out["note"]
    assert load("m.zarr").n_samples_seen_ == len(y)


def test_every_output_format_holds_the_predictors(ntsdr, data, monkeypatch):
    monkeypatch.setattr("ntsdr_scale.tuning.memory.BATCH_ROWS", 16)  # several blocks
    monkeypatch.setattr("ntsdr_scale.tuning.memory.TASK_BYTES", 1)
    for suffix in ("zarr", "npy", "csv"):
        ntsdr(f"transform DATA/m.zarr DATA/unlabelled.zarr z.{suffix}")
    table = pd.read_csv("z.csv", index_col="id")
    assert table.index.tolist() == list(range(90))
    for found in (zarr.open_array("z.zarr")[:], np.load("z.npy"), table):
        np.testing.assert_allclose(found, load(data.folder / "m.zarr").transform(data.X), atol=1e-9)


def test_text_never_becomes_a_formula_and_numbers_stay_numbers(ntsdr, data):
    ntsdr("predict DATA/m.zarr DATA/s.zarr out.csv")
    with open("out.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["id", "prediction", "probability_-2", "probability_=1+1", 'probability_[bold]a,"b"']
    assert [row[:2] for row in rows[:3]] == [["'@SUM(A1)", "'=1+1"], ["-1.5", "-2"], ["two\nlines", '[bold]a,"b"']]
    expected = load(data.folder / "m.zarr").predict_proba(data.X)
    np.testing.assert_allclose(np.array([row[2:] for row in rows], float), expected, atol=1e-9)


def test_a_regressor_writes_a_column_a_target(ntsdr, data):
    assert ntsdr("fit DATA/numbers.zarr m.zarr QUICK --score-folds 2 --json")["held_out"]["scores"]["r2"] > 0.3
    ntsdr("predict m.zarr DATA/numbers.zarr out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv", index_col="id"), load("m.zarr").predict(data.X))


def test_info_knows_every_kind_of_store(ntsdr):
    ntsdr("fit DATA/s.zarr m.zarr --solver paper --form cp --n-landmarks 8 --tuning none --checkpoint state --no-score")
    ntsdr("transform m.zarr DATA/s.zarr z.zarr")
    expected = {
        "DATA/s.zarr": ("n_groups", 10, '[bold]a,"b" (30)'),
        "DATA/numbers.zarr": ("n_targets", 2, "continuous"),
        "DATA/unlabelled.zarr": ("response", None, "No labels"),
        "DATA/s.zarr/X": ("sample_shape", [5, 4], "bare array"),
        "m.zarr": ("form", "cp", "epsilon=inf,inf"),
        "z.zarr": ("kind", "predictors", "90 samples"),
        "state": ("n_samples_done", 90, "checkpoint"),
    }
    for path, (key, value, text) in expected.items():
        assert ntsdr(f"info {path} --json")[key] == value
        assert text in ntsdr(f"info {path}").out


def test_compare_reaches_exact_mode_with_every_landmark(ntsdr):
    line = "compare DATA/s.zarr --n-landmarks 4,500 --n-seeds 1 --rank 2 --core-shape 4 --tuning none"
    few, many = ntsdr(f"{line} --json --plot c.png")["rows"]
    assert few["canonical_correlation"] < 0.9999 < many["canonical_correlation"]
    assert Image.open("c.png").format == "PNG"
    assert ntsdr(line).out.splitlines()[3].split()[0] == "exact"


def test_a_cluster_gives_the_same_model(ntsdr, data):
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        ntsdr(f"fit DATA/s.zarr m.zarr QUICK --no-score --scheduler {cluster.scheduler_address}")
        assert (n_tasks := cluster.scheduler.n_tasks)
        ntsdr(f"predict m.zarr DATA/s.zarr remote.csv --truth --scheduler {cluster.scheduler_address}")
        assert cluster.scheduler.n_tasks > n_tasks
    ntsdr("predict m.zarr DATA/s.zarr local.csv --truth")
    pd.testing.assert_frame_equal(pd.read_csv("remote.csv"), pd.read_csv("local.csv"))
    np.testing.assert_allclose(*(load(at).transform(data.X) for at in ("m.zarr", data.folder / "m.zarr")), atol=1e-6)


def test_storage_options_are_typed():
    found = parse_storage_options(["anon=True", "key=a=b", 'client_kwargs={"x": 1}'])
    assert found == {"anon": True, "key": "a=b", "client_kwargs": {"x": 1}}


def test_the_demo_runs_again_and_needs_no_matplotlib(ntsdr, monkeypatch):
    first = ntsdr("demo --json")
    assert first["accuracy"] > 0.97 and first["canonical_correlation"] > 0.95
    assert Image.open("ntsdr-demo/digits-predictors.png").format == "PNG"
    assert "449 dots" in Path(first["explorer"]).read_text(encoding="utf-8")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    digits = load_digits()
    few = SimpleNamespace(images=digits.images[:80], target=digits.target[:80])
    monkeypatch.setattr("ntsdr_scale.workflows.demo.load_digits", lambda: few)
    shown = ntsdr("demo").out
    accuracy = load("ntsdr-demo/digits-model.zarr").score("ntsdr-demo/digits-test.zarr")
    assert f"{accuracy:.3f} on 20 other digits" in shown and "plot extra" in shown


def test_evaluate_gives_the_python_result_and_safe_predictions(ntsdr, data):
    line = "evaluate DATA/s.zarr QUICK --folds 2 --permutations 19"
    found = ntsdr(f"{line} --json --predictions out.csv")
    expected = evaluate(load(data.folder / "m.zarr"), data.folder / "s.zarr", folds=2, permutations=19)
    assert found["scores"] == expected.scores["value"].to_dict() and len(found["by_group"]) == 10
    table = pd.read_csv("out.csv")
    assert table.loc[0, ["id", "truth"]].tolist() == ["'@SUM(A1)", "'=1+1"]
    np.testing.assert_allclose(table.filter(like="probability"), expected.predictions.filter(like="probability"))
    shown = ntsdr(f"{line} --no-groups").out
    assert "90 samples in 2 folds, 19 permutations" in shown and "chance 0.333; p = 0.05" in shown


def test_a_model_of_noise_says_so_and_keeps_its_score(ntsdr):
    random = np.random.default_rng(0)
    write_samples("s.zarr", random.normal(size=(60, 5, 4)), np.arange(60) % 2)
    for line in ("fit s.zarr m.zarr QUICK", "info m.zarr"):
        shown = ntsdr(line).out
        assert "95% interval" in shown and "chance 0.500" in shown and "no better than chance" in shown
        assert "svd decomposition" in shown and "grid" not in shown
    assert load("m.zarr").held_out_["n_test"] == 60


def test_new_images_are_predicted_from_a_file_a_folder_and_an_archive(ntsdr):
    random = np.random.default_rng(0)
    for row in range(28):
        folder, side = (Path("photos", "ab"[row % 2]), 6) if row < 24 else (Path("new"), 12)
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(random.integers(0, 60, (side, side), np.uint8) + 150 * (row % 2)).save(folder / f"{row}.png")
    shutil.make_archive("new", "zip", "new")
    ntsdr("ingest photos s.zarr --resize 5x4")
    ntsdr("fit s.zarr m.zarr QUICK --no-score")
    for samples, expected in (("new", "abab"), ("new.zip", "abab"), ("new/25.png", "b")):
        ntsdr(f"predict m.zarr {samples} new/out.csv --overwrite")
        assert "".join(pd.read_csv("new/out.csv")["prediction"]) == expected
    assert ntsdr("transform m.zarr new.zip z.npy --json")["n_samples"] == len(np.load("z.npy")) == 4
    assert "Leave out --truth" in ntsdr("predict m.zarr new out.csv --truth", status=2).err
    ntsdr("predict m.zarr photos out.csv --truth")
    assert "".join(pd.read_csv("out.csv")["truth"]) == "a" * 12 + "b" * 12


def test_the_truth_goes_by_the_targets_names(ntsdr, data):
    np.save("X.npy", data.X)
    targets = pd.DataFrame({"age": data.X[:, 0, 0], "prediction_1": data.X[:, 0, 1]})
    targets.to_csv("labels.csv", index=False)
    ntsdr("ingest X.npy s.zarr --labels labels.csv --label-column age,prediction_1")
    ntsdr("fit s.zarr m.zarr QUICK --no-score")
    assert "prediction_1 is age" in ntsdr("predict m.zarr s.zarr out.csv --truth").out
    table = pd.read_csv("out.csv")
    assert list(table) == ["id", "prediction_1", "prediction_2", "age", "true_prediction_1"]
    np.testing.assert_allclose(table.iloc[:, 3:], targets)
