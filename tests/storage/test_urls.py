"""Outputs in a bucket: finished only once the marker is there, with no secret in them, and patient with the server."""

import itertools
import logging
import os
import pickle
import traceback
from pathlib import Path

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

from ntsdr_scale import load, open_store, write_samples
from ntsdr_scale.storage import locations
from ntsdr_scale.storage.locations import Location, RemoteLocation, StorageError
from ntsdr_scale.storage.output import check_target, staged, staged_array, store_kind
from tests.engine.server import serving
from tests.estimators.cases import files, fitted, samples
from tests.s3 import SECRET, s3_server

X, y = samples("tucker")


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(locations, "RETRY_PAUSES", (0.001,))


@pytest.fixture
def s3(monkeypatch):
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    return s3_server()


@pytest.fixture
def memory(tmp_path):
    yield (url := f"memory://{tmp_path.name}")
    Location.of(url).remove()


def write_array(url, values, **how):
    layout = {
        "shape": values.shape,
        "chunk_rows": 25,
        "dtype": values.dtype,
        "dimension_names": ["sample", "predictor"],
    }
    with staged_array(url, kind="predictors", version=1, **layout, **how) as writer:
        pickle.loads(pickle.dumps(writer)).write(0, values)


def test_a_store_in_a_bucket_has_the_bytes_of_a_local_one(s3, tmp_path):
    url = write_samples(f"{s3.bucket()}/a b/é.zarr", X, y, storage_options=s3.options)
    assert s3.files(url) == files(write_samples(tmp_path / "local", X, y))
    assert_array_equal(open_store(url, s3.options).X.read(0, len(X)), X)


def test_a_model_and_a_file_go_to_a_bucket_without_the_secret(s3):
    bucket = s3.bucket()
    fitted("tucker").save(f"{bucket}/model", storage_options=s3.options)
    with staged(f"{bucket}/out.csv", kind=None, overwrite=False, storage_options=s3.options) as draft:
        draft.write_text("id\n")
        assert not s3.fs.exists(f"{bucket}/out.csv")
    model = load(f"{bucket}/model", storage_options=s3.options)
    assert_array_equal(model.transform(X), fitted("tucker").transform(X))
    stored = s3.files(bucket)
    assert stored["out.csv"] == b"id\n"
    assert not any(SECRET.encode() in content for content in stored.values())


def test_a_missing_bucket_is_named_and_not_created(s3):
    with pytest.raises(FileNotFoundError, match="no bucket s3://mistyped"):
        write_samples("s3://mistyped/out", X, y, storage_options=s3.options)
    assert not s3.fs.exists("mistyped")


def test_only_an_output_of_the_same_kind_is_replaced_and_only_when_asked(memory):
    write_samples(f"{memory}/samples", X, y)
    write_samples(f"{memory}/annotated", X, y)
    Location.of(f"{memory}/annotated/notes.txt").write(b"mine")
    before = sorted(Location.of(memory).list_files())
    for path, kind, overwrite, message in [
        ("/samples", "samples", False, "overwrite=True"),
        ("/samples", "model", True, "never replaced"),
        ("/samples", None, True, "never replaced"),
        ("", "samples", True, "never replaced"),
        ("/annotated", "samples", True, "also holds notes.txt"),
        ("/annotated/notes.txt", "samples", True, "never replaced"),
        ("/annotated/notes.txt", None, False, "overwrite=True"),
    ]:
        with pytest.raises(FileExistsError, match=message):
            check_target(memory + path, kind=kind, overwrite=overwrite)
    for path in ("/samples", "/samples/inside", ""):
        with pytest.raises(FileExistsError, match="overlaps"):
            check_target(memory + path, kind="samples", overwrite=True, inputs=[f"{memory}/samples"])
    assert sorted(Location.of(memory).list_files()) == before


class Killed(StorageError):
    """No clean-up runs after this error, as after a kill."""


@pytest.mark.parametrize("earlier", [None, np.ones((80, 2))])
def test_a_kill_at_any_request_leaves_the_earlier_output_or_a_clear_unfinished(memory, monkeypatch, earlier):
    new = np.arange(120.0).reshape(60, 2)
    request, seen = RemoteLocation._request, set()

    def state(url):
        try:
            return open_store(url).X
        except (ValueError, FileNotFoundError) as error:
            return "unfinished" if "is unfinished" in str(error) else "absent"

    for allowed in itertools.count():
        url, changes = f"{memory}/{allowed}", itertools.count()
        if earlier is not None:
            write_array(url, earlier, overwrite=False)

        def mortal(self, verb, call, changes=changes, allowed=allowed):
            if verb in ("write", "delete in") and next(changes) >= allowed:
                raise Killed
            return request(self, verb, call)

        with monkeypatch.context() as patch:
            patch.setattr(RemoteLocation, "_request", mortal)
            try:
                write_array(url, new, overwrite=True)
                break
            except Killed:
                pass
        if not isinstance(found := state(url), str):
            values = found.read(0, len(found))
            assert np.array_equal(values, new) or np.array_equal(values, earlier)
            found = "new" if np.array_equal(values, new) else "earlier"
        seen.add(found)
        if found == "unfinished" and earlier is not None:  # the replacement was complete, so nothing is lost
            check_target(url, kind="predictors", overwrite=True)
            assert_array_equal(zarr.open_array(url, mode="r")[:], new)
        write_array(url, new, overwrite=found in ("new", "earlier") or earlier is not None)
        assert sorted(Location.of(url).list_files()) == ["c/0/0", "c/1/0", "c/2/0", "zarr.json"]
    assert seen == ({"absent", "unfinished"} if earlier is None else {"earlier", "unfinished", "new"})


def test_a_failed_write_leaves_nothing_and_a_lost_chunk_is_noticed(memory):
    layout = {"shape": (4, 2), "chunk_rows": 2, "dtype": float, "dimension_names": ["sample", "predictor"]}
    with (
        pytest.raises(OSError, match="did not arrive"),
        staged_array(memory, kind="predictors", version=1, overwrite=False, **layout) as writer,
    ):
        writer.write(0, np.ones((2, 2)))
    assert Location.of(memory).list_files() == []


def test_a_run_that_was_overtaken_does_not_replace_the_other(memory):
    layout = {"shape": (4, 2), "chunk_rows": 2, "dtype": float, "dimension_names": ["sample", "predictor"]}
    with (
        pytest.raises(FileExistsError, match="Another run"),
        staged_array(memory, kind="predictors", version=1, overwrite=False, **layout),
    ):
        write_array(memory, np.ones((50, 2)), overwrite=False)
    assert_array_equal(zarr.open_array(memory, mode="r")[:], np.ones((50, 2)))


def test_a_bucket_that_is_away_is_waited_for_in_writing_and_in_reading(s3, monkeypatch, caplog):
    url = f"{s3.bucket()}/out"
    assert store_kind(url, s3.options) is None
    pauses = locations.RetryPolicy.pauses
    failures = itertools.count(1)

    def counting(policy, place):
        next_pause = pauses(policy, place)

        def after(error):
            if next(failures) % 3 == 0:  # past the short retries
                s3.start()
            return next_pause(error)

        return after

    monkeypatch.setattr(locations.RetryPolicy, "pauses", counting)
    s3.stop()
    with caplog.at_level(logging.WARNING, "ntsdr_scale"):
        write_samples(url, X, y, storage_options=s3.options)
    assert "Waiting up to 300 seconds" in caplog.text
    data = pickle.loads(pickle.dumps(open_store(url, s3.options)))
    s3.stop()
    assert_array_equal(data.X.read(0, len(X)), X)
    assert next(failures) == 7


def test_the_wait_can_be_set_and_the_error_names_the_option(tmp_path, monkeypatch):
    write_samples(tmp_path / "store", X, y)
    with serving(tmp_path) as server:
        server.faults["X/c/0/0/0"] = iter([503] * 20)
        assert_array_equal(open_store(f"{server.url}/store").X.read(0, len(X)), X)
        server.faults["X/c/0/0/0"] = itertools.repeat(503)
        with pytest.raises(OSError, match="longer than 0 seconds.*retry_seconds"):
            open_store(f"{server.url}/store", {"retry_seconds": 0}).X.read(0, 1)
        monkeypatch.setenv("NTSDR_RETRY_SECONDS", "soon")
        with pytest.raises(ValueError, match="NTSDR_RETRY_SECONDS.*soon"):
            open_store(f"{server.url}/store")


def test_a_server_that_never_answered_is_not_waited_for(tmp_path):
    with serving(tmp_path) as server:
        url = f"{server.url}/store".replace("//", "//me:hunter2@") + "?sig=hunter2"
    locations._POLICIES.clear()  # an earlier server may have had this port
    for attempt in (open_store, lambda url: Location.of(url).entry()):
        with pytest.raises(StorageError, match="Check the connection") as caught:
            attempt(url)
        assert "hunter2" not in "".join(traceback.format_exception(caught.value))


def test_a_refused_write_names_the_place(s3):
    url = f"{s3.bucket()}/out"
    with (
        s3.intercepting(lambda method, path: 403 if method == "PUT" else None),
        pytest.raises(PermissionError, match=f"refuses to write {url}"),
    ):
        write_samples(url, X, y, storage_options=s3.options)


def test_options_reach_only_their_own_kind_of_server(s3, tmp_path):
    (tmp_path / "file").write_text("content")
    with serving(tmp_path, token="sesame") as server:
        web = {"headers": {"X-Token": "sesame"}}
        for options in (s3.options | web, {"s3": s3.options, "http": web}):
            location = Location.of(f"{server.url}/file", options)
            assert location.read() == b"content"
            assert SECRET not in str(location.file_system.storage_options)
            assert Location.of(s3.bucket(), options).entry().is_folder


def test_a_url_that_went_through_path_makes_no_local_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="as text"):
        write_samples(Path("s3://bucket/out"), X, y)
    assert not os.listdir()
    assert write_samples((tmp_path / "a b").as_uri().replace("%20", " "), X, y) == tmp_path / "a b"
