"""A temporary cache of bytes by key, in bounded memory: in this process, or on one worker for a whole cluster.

A cache never raises. What it cannot store or reach is a miss, which the caller computes again.
"""

import pickle
import sqlite3
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from typing import TYPE_CHECKING, Any, Protocol
from uuid import uuid4

from ntsdr_scale._runtime.cluster import active_client, wait_for

if TYPE_CHECKING:
    from distributed import Client

MEMORY_KIB = 32 * 1024
TIMEOUT_SECONDS = 30  # of one call to the worker that holds the cache


class Cache(Protocol):
    def get(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        """Return the entries that there are for these keys."""

    def put(self, entries: Mapping[bytes, bytes]) -> None:
        """Store entries, as far as there is room."""


class DiskCache:
    """Beyond ``MEMORY_KIB`` it spills to a file that SQLite unlinks at once, so that even a kill leaves nothing."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._database = sqlite3.connect("", check_same_thread=False, isolation_level=None)
        self._database.execute(f"PRAGMA cache_size = -{MEMORY_KIB}")
        self._database.execute("CREATE TABLE entries (key BLOB PRIMARY KEY, value BLOB)")

    def get(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        query = "SELECT key, value FROM entries WHERE key = ?"
        with self._lock, suppress(sqlite3.Error):  # it may be closed
            return dict(row for key in keys for row in self._database.execute(query, (key,)))
        return {}

    def put(self, entries: Mapping[bytes, bytes]) -> None:
        with self._lock, suppress(sqlite3.Error):  # or the disk may be full
            self._database.executemany("INSERT OR IGNORE INTO entries VALUES (?, ?)", entries.items())

    def close(self) -> None:
        with self._lock:
            self._database.close()

    __del__ = close  # dask ends an actor by dropping it


class ClusterCache:
    """A ``DiskCache`` in a dask actor. Once its worker is lost, every key is a miss."""

    def __init__(self, actor: object):
        self._pickled: bytes | None = pickle.dumps(actor)  # unpickling needs a client, so a task's thread has to do it
        self._actor: Any = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_actor": None}

    def get(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        return self._call("get", list(keys)) or {}

    def put(self, entries: Mapping[bytes, bytes]) -> None:
        self._call("put", dict(entries))

    def close(self) -> None:
        self._pickled = self._actor = None

    def _call(self, method: str, argument: object) -> Any:
        if (pickled := self._pickled) is None:
            return None
        try:
            actor = self._actor = self._actor or pickle.loads(pickled)
            return getattr(actor, method)(argument).result(timeout=TIMEOUT_SECONDS)
        except (OSError, RuntimeError, KeyError, ValueError):  # dask's ways of saying that the actor is gone
            self.close()
            return None


@contextmanager
def open_cache() -> Iterator[Cache]:
    """Yield an empty cache, on the active cluster if there is one, and delete it afterwards."""
    if (client := active_client()) is None:
        with closing(DiskCache()) as local:
            yield local
        return
    future = client.submit(DiskCache, actor=True, key=f"ntsdr-cache-{uuid4().hex}")
    try:
        wait_for(client, [future])
        with closing(ClusterCache(future.result())) as remote:
            yield remote
    finally:
        with suppress(OSError, RuntimeError):  # the scheduler may be gone
            future.cancel()


on_this_worker: dict[str, Any] = {}


@contextmanager
def shared_with_workers(client: "Client", value: object) -> Iterator[None]:
    """Keep ``value`` in ``on_this_worker`` of every worker, also of one that joins later."""
    from distributed import WorkerPlugin

    class Holder(WorkerPlugin):
        name = f"ntsdr-cache-{uuid4().hex}"

        def setup(self, worker: object) -> None:
            _hold(self.name, value)

        def teardown(self, worker: object) -> None:
            _release(self.name)

    client.register_plugin(Holder())
    try:
        yield
    finally:
        with suppress(OSError, RuntimeError, ValueError):
            client.unregister_worker_plugin(Holder.name)


def _hold(name: str, value: object) -> None:
    """The plugin's class is pickled by value, with a copy of every global that it names. A function is not copied."""
    on_this_worker[name] = value


def _release(name: str) -> None:
    on_this_worker.pop(name, None)
