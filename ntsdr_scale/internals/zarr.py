"""zarr's event loop, which has no public name. A remote store's connections belong to it."""

import asyncio
from collections.abc import Coroutine
from typing import TypeVar

Result = TypeVar("Result")


def run_on_zarr_loop(work: Coroutine[object, object, Result]) -> Result:
    """Wait for one of a store's asynchronous methods."""
    try:
        from zarr.core.sync import sync
    except ImportError:
        return asyncio.run_coroutine_threadsafe(work, _observed_loop()).result()
    return sync(work)


def _observed_loop() -> asyncio.AbstractEventLoop:
    """See on which loop zarr calls a store."""
    import zarr
    from zarr.abc.buffer import Buffer

    loops = []

    class Observer(zarr.storage.MemoryStore):
        async def set(self, key: str, value: Buffer, byte_range: tuple[int, int] | None = None) -> None:
            loops.append(asyncio.get_running_loop())

    zarr.create_group(Observer())
    return loops[0]
