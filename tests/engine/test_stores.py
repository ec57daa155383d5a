"""Stores at URLs, and stores that have come to harm: a failed read is never zeros."""

import pickle
import subprocess
import sys
import traceback
from itertools import repeat

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

from ntsdr_scale import load, open_store, write_samples
from ntsdr_scale.storage import locations
from tests.engine.rigs import X, assert_same, small, write_store, y
from tests.engine.server import serving

SIGNATURE = "se=2030-01-01T00%3A00Z&sig=hunter2%2B%2F%3D"
SHARDED = {"shards": (640, 6, 5)}


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(locations, "RETRY_PAUSES", (0.001,) * len(locations.RETRY_PAUSES))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    write_store(folder / "plain")
    write_store(folder / "sharded", **SHARDED)
    write_store(folder / "foreign", whole=False)
    write_store(folder / "foreign-sharded", whole=False, **SHARDED)
    write_store(folder / "format-2", zarr_format=2)
    return folder


@pytest.mark.parametrize(("name", "ranges"), [("plain", 1), ("sharded", 1), ("sharded", 0), ("format-2", 1)])
def test_a_url_gives_the_same_model(folder, expected, name, ranges):
    with serving(folder, token="sesame", ranges=ranges) as server:
        model = small(storage_options={"headers": {"X-Token": "sesame"}}).fit(f"{server.url}/{name}")
    assert_same(model.transform(X), expected)


def test_refused_access_is_reported_without_the_password(folder):
    with serving(folder, token="sesame") as server, pytest.raises(OSError, match="403.*your access") as caught:
        small().fit(f"{server.url}/plain".replace("//", "//reader:hunter2@"))
    assert f"{server.url}/plain" in str(caught.value) and "hunter2" not in str(caught.value)


@pytest.mark.parametrize("name", ["plain", "sharded", "format-2"])
def test_a_signed_url_on_a_server_that_refuses_missing_keys_gives_the_same_model(folder, fitted, expected, name):
    with serving(folder, query=SIGNATURE, missing=403) as server:
        source = pickle.loads(pickle.dumps(open_store(f"{server.url}/{name}?{SIGNATURE}")))
        assert_same(fitted.transform(source, lazy=False), expected)
    assert source.location == f"{server.url}/{name}"


@pytest.mark.parametrize("missing", [403, 404])
@pytest.mark.parametrize("name", ["plain", "foreign"])
def test_a_refused_chunk_is_never_a_fill_value_and_the_signature_is_not_shown(folder, fitted, name, missing):
    with serving(folder, query=SIGNATURE, missing=missing) as server, pytest.raises(OSError, match="c/3/0/0") as caught:
        server.faults["X/c/3/0/0"] = repeat(403)
        fitted.transform(f"{server.url}/{name}?{SIGNATURE}", lazy=False)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


def test_refused_labels_are_not_taken_for_absent_ones(folder):
    with serving(folder) as server, pytest.raises(PermissionError, match="y/zarr.json"):
        server.faults["y/zarr.json"] = repeat(403)
        open_store(f"{server.url}/plain")


def test_a_url_with_no_store_is_named(folder):
    with serving(folder) as server, pytest.raises(FileNotFoundError, match="nothing is not a zarr store"):
        small().fit(f"{server.url}/nothing")


@pytest.mark.parametrize(
    ("name", "faults"),
    [
        ("plain", [500, "cut", 404]),
        ("sharded", [503, 503, 404]),
        ("foreign", [500, 429]),
        ("foreign-sharded", [500] * 4),
    ],
)
def test_a_passing_error_is_retried(folder, fitted, expected, name, faults):
    with serving(folder) as server:
        server.faults["X/c/3/0/0"] = iter(faults)
        assert_same(fitted.transform(f"{server.url}/{name}", lazy=False), expected)
    assert server.failed == len(faults)


@pytest.mark.parametrize(
    ("name", "fault"),
    [(name, fault) for name in ("plain", "sharded") for fault in (404, 500)]
    + [("foreign", 500), ("foreign", "cut"), ("foreign-sharded", 500)],
)
def test_a_lasting_error_names_the_chunk(folder, fitted, name, fault):
    with serving(folder) as server, pytest.raises(OSError, match=f"X/c/3/0/0 of {server.url}/{name}"):
        server.faults["X/c/3/0/0"] = repeat(fault)
        fitted.blank().partial_fit(f"{server.url}/{name}")


def test_a_model_loads_by_url(fitted, expected, tmp_path):
    fitted.save(tmp_path / "model.zarr")
    with serving(tmp_path, token="sesame") as server:
        server.faults["0/c/0"] = iter([500])
        model = load(f"{server.url}/model.zarr", storage_options={"headers": {"X-Token": "sesame"}})
    assert_same(model.transform(X), expected)


def test_reading_a_url_leaves_nothing_to_complain_of_at_exit(folder):
    code = "import sys; from ntsdr_scale.storage.opening import open_node; print(open_node(sys.argv[1])['X'][:].shape)"
    with serving(folder) as server:
        done = subprocess.run([sys.executable, "-c", code, f"{server.url}/plain"], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("(3000, 6, 5)\n", "")


ROUTES = {
    "path": lambda path: path,
    "zarr": lambda path: zarr.open_array(path / "X", mode="r"),
    "dask": lambda path: da.from_zarr(str(path / "X")),
    "computed dask": lambda path: da.from_zarr(str(path / "X"))[::-1] + 1,
    "inlined dask": lambda path: da.from_zarr(str(path / "X"), inline_array=True) + 1,
    "optimised dask": lambda path: dask.optimize(da.from_zarr(str(path / "X"), inline_array=True) + 1)[0],
    "xarray": lambda path: xr.open_zarr(path, consolidated=False, chunks=None)["X"],
    "chunked xarray": lambda path: xr.open_zarr(path, consolidated=False)["X"],
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_lost_chunk_of_our_store_is_named(fitted, tmp_path, route):
    path = write_samples(tmp_path / "ours", X, y)
    (path / "X/c/0/0/0").unlink()
    with pytest.raises(OSError, match="chunk .*c/0/0/0 of .*ours.* is missing"):
        small().fit(ROUTES[route](path), y)
    with pytest.raises(OSError, match="c/0/0/0"):
        fitted.transform(ROUTES[route](path)).compute()


@pytest.mark.parametrize("kept", [0, 0.5])
@pytest.mark.parametrize(
    "layout", [{}, {"compressors": None}, SHARDED, {"shards": {"shape": (640, 6, 5), "index_location": "start"}}]
)
def test_a_chunk_that_is_cut_short_is_an_error(fitted, tmp_path, layout, kept):
    chunk = write_store(tmp_path / "cut", X[:1280], y[:1280], whole=False, **layout) / "X/c/1/0/0"
    chunk.write_bytes(chunk.read_bytes()[: int(kept * chunk.stat().st_size)])
    with pytest.raises(ValueError, match="chunk .*cut.* is damaged"):
        fitted.transform_to(tmp_path / "cut", tmp_path / "out.zarr")
    assert [each.name for each in tmp_path.iterdir()] == ["cut"]


@pytest.mark.parametrize("layout", [{}, SHARDED])
def test_a_chunk_that_another_writer_left_out_is_its_fill_value(fitted, tmp_path, layout):
    sparse = np.where((np.arange(1920) // 640 == 1)[:, None, None], 0, X[:1920])
    path = write_store(tmp_path / "sparse", sparse, y[:1920], whole=False, **layout)
    assert not (path / f"X/c/{1 if layout else 10}/0/0").exists()
    with serving(tmp_path) as server:
        for place in (path, f"{server.url}/sparse"):
            assert_same(fitted.transform(place, lazy=False), fitted.transform(sparse))
