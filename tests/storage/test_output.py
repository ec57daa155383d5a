"""An output replaces only an earlier output of its kind, only when asked, and only when it is whole."""

import errno
import os
import signal
import stat
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import zarr

from ntsdr_scale import load, write_samples
from ntsdr_scale.storage import drafts, output
from ntsdr_scale.storage.output import staged
from tests.estimators.cases import files, fitted, samples

X, y = samples("tucker")
WRITERS = {
    "model": lambda path, **how: fitted("tucker").save(path, **how),
    "predictors": lambda path, **how: fitted("tucker").transform_to(X, path, **how),
    "samples": lambda path, **how: write_samples(path, X, y, groups=y, ids=np.arange(60), **how),
}
every_writer = pytest.mark.parametrize("kind", WRITERS)
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals, links and limits")


def assert_refused(write, path, folder, message, **how):
    before = files(folder)
    with pytest.raises(FileExistsError, match=message):
        write(path, **how)
    assert files(folder) == before


@every_writer
def test_an_earlier_output_is_replaced_only_when_asked(kind, tmp_path):
    WRITERS[kind](tmp_path / "out")
    (tmp_path / "out" / ".DS_Store").write_text("a file manager was here")
    assert_refused(WRITERS[kind], tmp_path / "out", tmp_path, "overwrite=True")
    WRITERS[kind](tmp_path / "out", overwrite=True)
    assert os.listdir(tmp_path) == ["out"] and not (tmp_path / "out" / ".DS_Store").exists()


@every_writer
def test_what_is_not_that_kind_of_output_is_never_replaced(kind, tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "thesis.tex").write_text("years of work")
    (tmp_path / "file").write_text("notes")
    zarr.save_array(tmp_path / "array", X)
    zarr.save_group(tmp_path / "group", X=X, y=y)
    for other in WRITERS.keys() - {kind}:
        WRITERS[other](tmp_path / other)
    for path in [*tmp_path.iterdir(), tmp_path]:
        assert_refused(WRITERS[kind], path, tmp_path, "never replaced", overwrite=True)


@every_writer
@pytest.mark.parametrize("stranger", ["notes", "deep notes", "array"])
def test_an_output_that_someone_added_to_is_never_replaced(stranger, kind, tmp_path):
    store = tmp_path / "out"
    WRITERS[kind](store)
    if stranger == "array":
        zarr.save_array(store / "mine", y)
    else:
        ((store if stranger == "notes" else next(store.rglob("c"))) / "mine").write_text("notes")
    assert_refused(WRITERS[kind], store, tmp_path, "also holds .*mine", overwrite=True)


@posix_only
def test_the_input_is_never_replaced_or_written_into(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    WRITERS["samples"]("data/samples")
    WRITERS["predictors"]("predictors")
    os.symlink("data/samples", "link")
    for path in ("data/samples", "link", "data/../data/samples/", "data/samples/X", "link/new", "data"):
        assert_refused(
            lambda path: fitted("tucker").transform_to("data/samples", path, overwrite=True), path, tmp_path, "overlaps"
        )
    second = type(fitted("tucker"))(1, tuning=None, core_shape=3, n_landmarks=5).fit("predictors", y)
    for source in ("predictors", zarr.open_array("predictors", mode="r")):
        assert_refused(
            lambda path, X=source: second.transform_to(X, path, overwrite=True), "predictors", tmp_path, "overlaps"
        )


@every_writer
@pytest.mark.parametrize("name", ["empty", "new/folders/out", "é" * 125, "a b [1] #2?"])
def test_an_empty_folder_or_any_new_name_is_written_to(name, kind, tmp_path):
    (tmp_path / "empty").mkdir()
    WRITERS[kind](tmp_path / name)
    assert output.store_kind(tmp_path / name) == kind


@posix_only
def test_a_link_to_an_earlier_output_stays_a_link(tmp_path):
    fitted("cp").save(tmp_path / "real")
    (tmp_path / "latest").symlink_to("real")
    fitted("tucker").save(tmp_path / "latest", overwrite=True)
    assert (tmp_path / "latest").is_symlink() and type(load(tmp_path / "real")) is type(fitted("tucker"))


@every_writer
def test_a_web_address_is_refused_and_no_folder_is_made_of_it(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="Cannot write to http://127.0.0.1:1/out"):
        WRITERS[kind]("http://127.0.0.1:1/out")
    assert not os.listdir()


@every_writer
def test_a_path_through_a_file_is_refused(kind, tmp_path):
    (tmp_path / "notes").write_text("kept")
    with pytest.raises(NotADirectoryError, match="notes is a file"):
        WRITERS[kind](tmp_path / "notes" / "results" / "out")


def test_a_folder_without_write_access_is_refused_at_once_unless_the_output_is_a_folder_with_it(tmp_path, monkeypatch):
    (volume := tmp_path.resolve() / "volume").mkdir()
    monkeypatch.setattr(os, "access", lambda path, _: path == volume)  # as root has access everywhere
    with pytest.raises(PermissionError, match="you may not write in"):
        output.check_target(tmp_path / "new" / "model", kind="model", overwrite=False)
    WRITERS["model"](volume)
    assert output.store_kind(volume) == "model"


def test_a_file_that_appears_during_the_work_is_kept(tmp_path):
    with pytest.raises(FileExistsError), staged(tmp_path / "out.csv", kind=None, overwrite=False) as draft:
        draft.write_text("ours")
        (tmp_path / "out.csv").write_text("theirs")
    assert files(tmp_path) == {"out.csv": b"theirs"}


def test_an_interrupt_leaves_the_earlier_file(tmp_path):
    (tmp_path / "out.csv").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), staged(tmp_path / "out.csv", kind=None, overwrite=True) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert files(tmp_path) == {"out.csv": b"earlier"}


def test_a_store_is_replaced_where_folders_cannot_be_swapped(tmp_path, monkeypatch):
    monkeypatch.setattr(drafts, "_exchange", lambda *_: False)
    fitted("cp").save(tmp_path / "model")
    fitted("tucker").save(tmp_path / "model", overwrite=True)
    assert os.listdir(tmp_path) == ["model"] and type(load(tmp_path / "model")) is type(fitted("tucker"))


@posix_only
def test_every_file_is_on_the_disk_before_it_replaces_the_earlier_model(tmp_path, monkeypatch):
    fitted("cp").save(tmp_path / "model")
    earlier, flushed = (tmp_path / "model").stat().st_ino, set()

    def fsync(descriptor):
        assert (tmp_path / "model").stat().st_ino == earlier
        flushed.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", fsync)
    fitted("tucker").save(tmp_path / "model", overwrite=True)
    assert flushed == {path.stat().st_ino for path in tmp_path.rglob("*")}


SAVER = """
import itertools, resource, sys
from ntsdr_scale import load
models, target = [load(path) for path in sys.argv[1:3]], sys.argv[3]
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[4]), limits[1]))
try:
    models[1].save(target, overwrite=True)
except OSError as error:
    print(error, flush=True)
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
input()
for model in itertools.cycle(models):
    model.save(target, overwrite=True)
    print("saved", flush=True)
"""


@posix_only
def test_a_full_disk_or_a_kill_during_a_save_leaves_a_whole_model(tmp_path):
    models, target = [fitted("tucker"), fitted("tucker", "paper")], tmp_path / "out" / "model"
    paths = [tmp_path / "first", tmp_path / "second", target]
    for model, path in zip([*models, models[0]], paths, strict=True):
        model.save(path)
    before, expected = files(target.parent), [model.transform(X) for model in models]
    # The system's limit on a file's size stands for the full disk.
    limit = str(max(map(len, files(paths[1]).values())) - 1)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SAVER, *paths, limit], **pipes) as saver:
        try:
            assert f"no room to write {target}" in saver.stdout.readline()
            assert files(target.parent) == before and os.listdir(target.parent) == ["model"]
            print(file=saver.stdin, flush=True)
            assert saver.stdout.readline() == "saved\n"
            # A stopped process leaves on the disk what a killed one would, so many moments can be tried.
            for stop in [signal.SIGSTOP] * 12 + [signal.SIGKILL]:
                saver.send_signal(signal.SIGCONT)
                load(paths[0])  # lets it run on for a moment
                saver.send_signal(stop)
                os.waitpid(saver.pid, os.WUNTRACED)
                assert any(np.array_equal(load(target).transform(X), each) for each in expected)
        finally:
            saver.kill()
    models[1].save(target, overwrite=True)
    np.testing.assert_array_equal(load(target).transform(X), expected[1])
    assert os.listdir(target.parent) == ["model"]


@posix_only
def test_the_draft_of_a_killed_writer_is_cleared_and_that_of_a_live_one_is_not(tmp_path):
    script = """if True:
        import sys
        from ntsdr_scale.storage.output import staged
        with staged(sys.argv[1], kind=None, overwrite=True) as draft:
            print(draft.write_text("half"), flush=True)
            input()
    """

    def write():
        with staged(tmp_path / "out[1].csv", kind=None, overwrite=True) as draft:
            draft.write_text("whole")

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path / "out[1].csv"], **pipes) as writer:
        writer.stdout.readline()
        write()
        writer.kill()
    assert b"half" in files(tmp_path).values()
    write()
    assert files(tmp_path) == {"out[1].csv": b"whole"}


@posix_only
@every_writer
@pytest.mark.parametrize("private", ["the folder", "its files"])
def test_a_private_output_stays_private(private, kind, tmp_path):
    WRITERS[kind](tmp_path / "out")
    hidden = tmp_path / "out" if private == "the folder" else tmp_path / "out" / "zarr.json"
    hidden.chmod(mode := 0o700 if hidden.is_dir() else 0o600)
    WRITERS[kind](tmp_path / "out", overwrite=True)
    assert stat.S_IMODE(hidden.stat().st_mode) == mode


@posix_only
def test_a_private_file_is_private_while_it_is_written(tmp_path):
    (tmp_path / "out.csv").touch(0o600)
    with staged(tmp_path / "out.csv", kind=None, overwrite=True) as draft:
        draft.write_text("diagnoses")
        assert not draft.stat().st_mode & 0o077
    assert stat.S_IMODE((tmp_path / "out.csv").stat().st_mode) == 0o600


@every_writer
def test_no_hard_links_are_needed(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "link", Mock(side_effect=PermissionError))
    WRITERS[kind](tmp_path / "out")
    assert output.store_kind(tmp_path / "out") == kind


@pytest.fixture(params=["seen", "unseen", "a disk"])
def volume(request, tmp_path, monkeypatch):
    """A mount point, which no rename moves or crosses. A bind mount may look like a plain folder."""
    volume, rename = tmp_path.resolve() / "volume", os.rename
    (volume / "lost+found" if request.param == "a disk" else volume).mkdir(parents=True)

    def guarded(*paths):
        if len({volume in Path(path).parents for path in paths}) > 1 or volume in map(Path, paths):
            raise OSError(errno.EBUSY, "Device or resource busy")
        rename(*paths)

    monkeypatch.setattr(os, "rename", guarded)
    monkeypatch.setattr(drafts, "_exchange", lambda *_: False)
    monkeypatch.setattr(os.path, "ismount", lambda path: path == volume and request.param == "seen")
    return volume


@every_writer
def test_a_mount_point_is_written_to_and_overwritten(kind, volume, tmp_path):
    own = os.listdir(volume)
    WRITERS[kind](volume)
    WRITERS[kind](volume, overwrite=True)
    WRITERS[kind](tmp_path / "plain")
    assert files(volume) == files(tmp_path / "plain")
    assert set(os.listdir(volume)) == {*own, *os.listdir(tmp_path / "plain")}


def test_an_interrupt_while_moving_into_a_mount_point_leaves_the_earlier_store(volume, monkeypatch):
    fitted("cp").save(volume)
    before, rename = files(volume), os.rename

    def interrupted(source, target):
        if Path(source).parent.suffix == ".partial" and Path(target) == volume / "zarr.json":
            raise KeyboardInterrupt
        rename(source, target)

    monkeypatch.setattr(os, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fitted("tucker").save(volume, overwrite=True)
    assert files(volume) == before
