"""Fits and writes that are killed with SIGKILL."""

import os
import signal
from itertools import count
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import zarr

from ntsdr_scale import NTSDRRegressor, StretchedNTSDR, TuckerNTSDR, load
from ntsdr_scale.engine import checkpoint, passes
from ntsdr_scale.storage import drafts, output
from ntsdr_scale.storage.format import read_checkpoint, write_checkpoint
from ntsdr_scale.tuning import scoring as judging
from tests.engine import rigs
from tests.engine.rigs import N, X, assert_same, in_child, small, watched, y

pytestmark = pytest.mark.usefixtures("short_tasks")
KILLED = -signal.SIGKILL


def fit_until_killed(model, store, labels, path, victim, calls):
    """Die at a later call of a function: in the pass, in the search, or in the middle of a save."""
    rigs.shorten_tasks()
    owner, name = {
        "pass": (passes, "real_numbers"),
        "search": (judging, "held_out_losses"),
        "save": (output, "put_in_place"),
        "swap": (output.Path, "rename"),
    }[victim]
    plain, counter = getattr(owner, name), count()
    setattr(owner, name, lambda *given, **more: rigs.die() if next(counter) == calls else plain(*given, **more))
    if victim == "swap":  # as on a file system that cannot exchange two folders
        drafts._exchange = lambda *_: False
    with dask.config.set(num_workers=2):
        model.fit(watched(store), labels, checkpoint=path)


def counted(monkeypatch, owner, name):
    calls, plain = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **more: calls.append(given) or plain(*given, **more))
    return calls


@pytest.mark.parametrize(("victim", "calls"), [("pass", 40), ("save", 4), ("swap", 10)])
def test_a_killed_fit_goes_on_to_the_same_model(store, expected, tmp_path, monkeypatch, victim, calls):
    path = tmp_path / "check[point]"
    assert in_child(fit_until_killed, small(), store, y, path, victim, calls) == KILLED
    batches = counted(monkeypatch, passes, "real_numbers")
    model = small(memory_limit="4GB").fit(watched(store), y, checkpoint=path)
    assert 0 < len(batches) <= 47 - (24 if victim == "pass" else 2) and model.n_samples_seen_ == N
    assert_same(model.transform(X), expected)
    assert os.listdir(tmp_path) == [path.name]


def test_a_fit_killed_in_the_search_keeps_its_scores(tmp_path, monkeypatch):
    store, labels = rigs.write_store(tmp_path / "samples", X[:200], y[:200]), y[:200]
    scored = counted(monkeypatch, judging, "held_out_losses")
    whole, n_candidates = small(tuning="auto").fit(store), len(scored)
    assert in_child(fit_until_killed, small(tuning="auto"), store, labels, tmp_path / "c", "search", 2) == KILLED
    resumed = small(tuning="auto").fit(watched(store), labels, checkpoint=tmp_path / "c")
    assert len(scored) == 2 * n_candidates - 2
    assert resumed.candidates_.equals(whole.candidates_)
    assert_same(resumed.transform(X), whole.transform(X))


def test_an_unseeded_regressor_with_the_paper_solver_resumes(store, tmp_path):
    model, target = NTSDRRegressor(small(TuckerNTSDR, solver="paper", random_state=None)), X[:, 0, 0]
    assert in_child(fit_until_killed, model, store, target, tmp_path / "c", "pass", 30) == KILLED
    model.fit(watched(store), target, checkpoint=tmp_path / "c")
    assert_same(model.predict(X), model.blank().partial_fit(X, target).predict(X), 1e-5)


def test_a_finished_checkpoint_needs_no_pass_and_is_no_model(store, expected, tmp_path, monkeypatch):
    small().fit(store, checkpoint=tmp_path / "c")
    batches = counted(monkeypatch, passes, "real_numbers")
    model = small().fit(store, checkpoint=tmp_path / "c")
    assert not batches
    assert_same(model.transform(X), expected)
    with pytest.raises(ValueError, match="a checkpoint store"):
        load(tmp_path / "c")


def test_a_checkpoint_at_a_url_goes_on(store, expected, monkeypatch):
    url, plain = "memory://checkpoints/fit", passes.real_numbers

    def fail_late(block, rows, name):
        if rows[0] > 2000:
            raise InterruptedError
        return plain(block, rows, name)

    with monkeypatch.context() as patch, pytest.raises(InterruptedError), dask.config.set(num_workers=2):
        patch.setattr(passes, "real_numbers", fail_late)
        small().fit(store, checkpoint=url)
    batches = counted(monkeypatch, passes, "real_numbers")
    model = small().fit(store, checkpoint=url)
    assert 0 < len(batches) < 47
    assert_same(model.transform(X), expected)


def test_the_work_between_saves_follows_the_clock(store, tmp_path, monkeypatch):
    """On a clock by which a batch takes half a second, no more than five seconds' worth goes unsaved."""
    batches, saves = counted(monkeypatch, passes, "real_numbers"), []
    monkeypatch.setattr(passes, "time", type("Clock", (), {"monotonic": lambda: len(batches) / 2}))
    monkeypatch.setattr(checkpoint.Checkpoint, "save", lambda self: saves.append(len(batches) / 2))
    with dask.config.set(num_workers=2):
        small().fit(store, checkpoint=tmp_path / "c")
    assert 2 <= np.diff(saves).max() <= 5


@pytest.mark.parametrize("seconds_a_candidate", [1, 10])
def test_a_search_spends_a_tenth_of_its_time_on_saves_to_a_url(monkeypatch, seconds_a_candidate):
    """On this clock a save takes one second."""
    scored, saved_after = counted(monkeypatch, judging, "held_out_losses"), []
    clock = SimpleNamespace(monotonic=lambda: seconds_a_candidate * len(scored) + len(saved_after))
    monkeypatch.setattr(checkpoint, "time", clock)
    monkeypatch.setattr(checkpoint, "write_checkpoint", lambda *_: saved_after.append(len(scored)))
    small(tuning="auto").fit(X[:60], y[:60], checkpoint="memory://checkpoints/search")
    steps = np.diff(sorted(set(saved_after)))
    assert len(scored) > 10 and set(steps[:-1]) == {9 if seconds_a_candidate == 1 else 1}


def test_other_settings_are_refused_by_name(tmp_path):
    values, target = X[:60], X[:60, 0, 0]
    small().fit(values, target, checkpoint=tmp_path / "c")
    before = (tmp_path / "c/zarr.json").read_bytes()
    for name, value in {"rho": 3.0, "random_state": 1, "n_landmarks": 13, "response_transform": "ranks"}.items():
        with pytest.raises(ValueError, match=rf"other settings \({name}\)"):
            small(**{name: value}).fit(values, target, checkpoint=tmp_path / "c")
    assert (tmp_path / "c/zarr.json").read_bytes() == before


def test_every_parameter_that_bears_on_the_model_is_recorded(tmp_path):
    model = small(TuckerNTSDR, n_components=1, solver="paper").fit(X[:60], y[:60], checkpoint=tmp_path / "c")
    unrecorded = model.get_params().keys() - read_checkpoint(tmp_path / "c").settings.keys()
    of_other_decompositions = "patch_size stride grid depth symmetry shrink channel_axis bands sampling_rate"
    assert unrecorded == {"memory_limit", "storage_options", "verbose", *of_other_decompositions.split()}


@pytest.mark.parametrize("recorded", [True, False], ids=["this release", "release 0.2.0"])
def test_a_checkpoint_of_one_decomposition_is_not_taken_for_auto(tmp_path, recorded):
    images, labels = rigs.samples(40, (16, 16))
    StretchedNTSDR(decomposition="svd", tuning=None, random_state=0).fit(images, labels, checkpoint=tmp_path / "c")
    if not recorded:
        state = read_checkpoint(tmp_path / "c")
        del state.settings["decomposition"]
        write_checkpoint(tmp_path / "c", state)
    with pytest.raises(ValueError, match=r"other settings \(decomposition\)"):
        StretchedNTSDR(decomposition="auto", tuning=None, random_state=0).fit(images, labels, checkpoint=tmp_path / "c")


@pytest.mark.parametrize("kind", ["memory", "memory map", "uncompressed store"])
def test_one_changed_value_is_other_data(tmp_path, kind):
    def fit(name, X, y, sample_weight):
        if kind == "memory map":
            np.save(tmp_path / name, X)
            X = np.load(tmp_path / f"{name}.npy", mmap_mode="r")
        elif kind == "uncompressed store":
            X = rigs.write_store(tmp_path / name, X, y, chunks=(500, 6, 5), compressors=None)
        small().fit(X, y, sample_weight=sample_weight, checkpoint=tmp_path / "c")

    data = {"X": X[:900], "y": y[:900], "sample_weight": np.ones(900)}
    fit("first", **data)
    fit("copy", **data)
    for name, values in data.items():
        edited = values.copy()
        edited.flat[-1] = (edited.flat[-1] + 1) % 3
        with pytest.raises(ValueError, match="other data"):
            fit(f"edited-{name}", **data | {name: edited})
    with pytest.raises(ValueError, match="other data"):
        fit("shorter", **{name: values[:-1] for name, values in data.items()})


def test_a_folder_of_other_files_is_no_checkpoint(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="never replaced"):
        small().fit(X, y, checkpoint=tmp_path)
    assert os.listdir(tmp_path) == ["notes.txt"]


def write_until_killed(model, store, path):
    rigs.shorten_tasks()
    model.transform_to(watched(store, lambda chunk: chunk == 40 and rigs.die()), path, overwrite=True)


@pytest.mark.parametrize("earlier", [False, True])
def test_a_killed_write_cannot_pass_for_a_whole_one(fitted, store, expected, tmp_path, earlier):
    if earlier:
        fitted.transform_to(X[:100], tmp_path / "out.zarr")
    assert in_child(write_until_killed, fitted, store, tmp_path / "out.zarr") == KILLED
    if earlier:
        assert_same(zarr.open_array(tmp_path / "out.zarr", mode="r")[:], expected[:100])
    assert (tmp_path / "out.zarr").exists() == earlier
    (draft,) = tmp_path.glob(".*.partial")
    assert any(draft.rglob("0")) and not (draft / "zarr.json").exists()
