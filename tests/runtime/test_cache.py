import os

import pytest
from distributed import Client, LocalCluster

from ntsdr_scale._runtime import cache
from tests.engine.rigs import forked_workers


def test_a_cache_beyond_its_memory_returns_every_entry_and_leaves_no_file(monkeypatch):
    monkeypatch.setattr(cache, "MEMORY_KIB", 64)
    entries = {str(number).encode(): os.urandom(8000) for number in range(200)}
    with cache.open_cache() as opened:
        opened.put(entries)
        assert opened.get([*entries, b"other"]) == entries
        assert opened._database.execute("PRAGMA database_list").fetchone()[2] == ""
    opened.put(entries)
    assert opened.get([b"0"]) == {}


def test_a_full_disk_gives_misses_and_keeps_what_was_stored():
    with cache.open_cache() as opened:
        opened.put({b"first": b"kept"})
        opened._database.execute("PRAGMA max_page_count = 8")
        opened.put({b"large": bytes(10**6)})
        assert opened.get([b"first", b"large"]) == {b"first": b"kept"}


@pytest.fixture
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with forked_workers(), LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def test_workers_share_a_cache_and_losing_its_worker_gives_misses(client, monkeypatch):
    def read(timeout):
        from ntsdr_scale._runtime import cache

        cache.TIMEOUT_SECONDS = timeout
        return [each.get([b"key"]) for each in cache.on_this_worker.values()]

    def read_on(worker):
        return client.submit(read, cache.TIMEOUT_SECONDS, workers=[worker], pure=False).result(timeout=60)

    with cache.open_cache() as opened, cache.shared_with_workers(client, opened):
        holds = client.run(lambda dask_worker: bool(dask_worker.state.actors))
        other, holder = sorted(holds, key=holds.get)
        opened.put({b"key": b"value"})
        assert read_on(other) == read_on(holder) == [{b"key": b"value"}]
        monkeypatch.setattr(cache, "TIMEOUT_SECONDS", 2)
        client.restart_workers([holder])
        assert opened.get([b"key"]) == {} and read_on(other) == [{}]
    assert read_on(other) == []
