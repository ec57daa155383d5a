import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import dask
import pytest

from ntsdr_scale import load
from ntsdr_scale.cli.commands import parameter_flags
from ntsdr_scale.cli.messages import explain


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fitt", "No such command"),
        ("fit DATA/s.zarr", "Missing argument"),
        ("fit DATA/s.zarr m --rnak 2", "--rank"),
        ("fit DATA/s.zarr m --components many", "--components"),
        ("fit DATA/s.zarr m --components 2x2x2", "--components 2,2,2 has 3 entries"),
        ("fit DATA/s.zarr m --components 50", "Lower --components"),
        ("fit DATA/s.zarr m --form cp --components 2x2", "--form tucker"),
        ("fit DATA/s.zarr m --form [red]", "[red]"),
        ("fit DATA/s.zarr m --rank 0", "--rank cannot be 0"),
        ("fit DATA/s.zarr m --epsilon 1", "use --solver paper"),
        ("fit DATA/s.zarr m --response clases", "--response clases"),
        ("fit DATA/s.zarr m --memory-limit 1MB", "--memory-limit is 1"),
        ("fit DATA/s.zarr m --storage-option anon", "KEY=VALUE"),
        ("fit DATA/s.zarr m --checkpoint m", "overlaps"),
        ("fit DATA/s.zarr DATA/m.zarr", "or pass --overwrite."),
        ("fit DATA/s.zarr DATA/other.zarr --overwrite", "never replaced"),
        ("fit DATA/unlabelled.zarr m", "--labels"),
        ("fit n_landmarks/max_iter.zarr m", "n_landmarks/max_iter.zarr"),
        ("ingest nowhere s.zarr", "does not exist"),
        ("ingest . s.zarr --tmin soon", "--tmin"),
        ("predict DATA/s.zarr DATA/m.zarr out.csv", "argument order"),
        ("predict DATA/m.zarr DATA/other.zarr out.csv", "shape (3, 4)"),
        ("predict DATA/m.zarr DATA/s.zarr DATA/m.zarr/out.csv", "overlaps"),
        ("transform DATA/m.zarr DATA/s.zarr out.txt", ".npy"),
        ("report DATA/m.zarr DATA/numbers.zarr out.html", "2 values per sample"),
        ("compare DATA/s.zarr --plot out.doc", ".png"),
        ("evaluate DATA/s.zarr --folds 1", "--folds"),
        ("evaluate DATA/s.zarr --folds site", "--folds site names no column"),
        ("fit DATA/s.zarr m --covariates age", "age"),
        ("fit DATA/numbers.zarr m --class-weight balanced", "--class-weight does not apply"),
        ("fit DATA/s.zarr m --decomposition network+svd", "--network"),
        ("fit DATA/s.zarr m --network a/b --decomposition svd", "network+svd"),
        ("predict DATA/m.zarr DATA/s.zarr out.csv --onsets", "leave out --onsets"),
        ("predict DATA/m.zarr DATA/unlabelled.zarr out.csv --by-group", "no groups"),
        ("predict DATA/m.zarr DATA/s.zarr out.csv --by-group --novelty", "leave out --by-group"),
        ("explore DATA/m.zarr DATA/s.zarr out.html --max-dots 0", "--max-dots 0"),
        ("evaluate DATA/s.zarr --predictions out.txt", ".csv"),
    ],
)
def test_a_mistake_is_one_line_before_any_work(ntsdr, line, words):
    shown = ntsdr(line, status=2)
    (message,) = (each for each in shown.err.splitlines() if not each.startswith("Plan"))
    assert words in message and not shown.out and not os.listdir()


def test_only_overwrite_replaces_a_file(ntsdr):
    Path("out.csv").write_text("mine")
    Path("digits-predictors.png").write_text("mine")
    ntsdr("demo .", status=2)
    ntsdr("predict DATA/m.zarr DATA/s.zarr out.csv", status=2)
    assert "is a file" in ntsdr("fit DATA/s.zarr out.csv/m.zarr", status=2).err
    assert {path.read_text() for path in Path().iterdir()} == {"mine"}
    ntsdr("predict DATA/m.zarr DATA/s.zarr out.csv --overwrite")
    assert Path("out.csv").read_text().startswith("id,prediction")


def test_a_reducer_cannot_predict(ntsdr, data):
    load(data.folder / "m.zarr").reducer_.save("reducer.zarr")
    assert "ntsdr fit" in ntsdr("predict reducer.zarr DATA/s.zarr out.csv", status=2).err


def test_a_missing_extra_is_named(ntsdr, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "'plot' extra" in ntsdr("report DATA/m.zarr DATA/s.zarr out.html", status=2).err


def test_a_warning_is_one_line(ntsdr):
    (line,) = ntsdr("fit DATA/s.zarr m QUICK --components 3 --quiet").err.splitlines()
    assert line.startswith("Warning: ") and "Use --components 2" in line


def test_an_unreachable_scheduler_is_one_line(ntsdr):
    import distributed  # noqa: F401  (imported inside the block, its settings would end with it)

    with socket.socket() as held, dask.config.set({"distributed.comm.timeouts.connect": "300ms"}):
        held.bind(("127.0.0.1", 0))  # ours, and not listening
        shown = ntsdr(f"fit DATA/s.zarr m --scheduler tcp://127.0.0.1:{held.getsockname()[1]}", status=2)
    assert shown.err.count("\n") == 1 and "--scheduler" in shown.err


def test_a_failed_write_leaves_the_earlier_file(ntsdr):
    resource = pytest.importorskip("resource")
    Path("out.csv").write_text("mine")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        shown = ntsdr("predict DATA/m.zarr DATA/s.zarr out.csv --overwrite --quiet", status=2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "out.csv" in shown.err and shown.err.lower().count("free ") == 1
    assert os.listdir() == ["out.csv"] and Path("out.csv").read_text() == "mine"


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_an_interrupt_ends_quietly(data, tmp_path):
    command = [sys.executable, "-m", "ntsdr_scale", "fit", data.folder / "s.zarr", tmp_path / "m"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        assert process.stderr.readline().startswith("Plan")
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert process.returncode == 130 and not rest.strip() and not os.listdir(tmp_path)


def test_a_password_in_an_address_is_not_printed(ntsdr):
    shown = ntsdr("predict DATA/m.zarr DATA/s.zarr https://me:secret@127.0.0.1/out.txt?token=secret", status=2).err
    assert "127.0.0.1/out.txt" in shown and "secret" not in shown


@pytest.mark.parametrize("name", ["senior rank", "a lower rank", "True or False x", "use exact=False", "my rho=2 set"])
def test_a_path_that_reads_like_advice_is_printed_as_typed(ntsdr, name):
    os.mkdir(name)
    assert f"{name}/s.zarr" in ntsdr(f"fit '{name}/s.zarr' m", status=2).err
    assert f"{name}/m.zarr" in ntsdr(f"predict '{name}/m.zarr' DATA/s.zarr out.csv", status=2).err


def test_only_parameters_become_flags():
    flags = parameter_flags("fit")
    text = "Class 'senior rank' and 'max_iter' of x/max_iter.zarr: lower n_landmarks or rank, or use sign='first'."
    assert explain(text, flags, ["fit"]) == (
        "Class 'senior rank' and 'max_iter' of x/max_iter.zarr: lower --n-landmarks or --rank, or use --sign first."
    )
    assert explain("A junior rank is minor rank.", flags, ["fit"]) == "A junior rank is minor rank."
    assert explain("Cannot read new/this or rank.", parameter_flags("predict"), ["predict"]).endswith("or rank.")
