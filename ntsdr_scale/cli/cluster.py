"""The connection behind ``--scheduler``."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Run the block on the dask scheduler at ``address``, or on local threads for None."""
    if address is None:
        yield
        return
    logging.disable()  # distributed logs tracebacks of what it also raises
    try:
        with _client(address):
            yield
    finally:
        logging.disable(logging.NOTSET)


@contextmanager
def _client(address: str) -> Iterator[None]:
    import dask
    from distributed import Client, KilledWorker
    from distributed.client import FutureCancelledError

    try:
        client = Client(address, timeout=dask.config.get("distributed.comm.timeouts.connect"))
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise OSError(
            f"No dask scheduler answers at --scheduler {address} ({error}). "
            "Check the address, which looks like tcp://HOST:8786, or leave it out to work on this machine."
        ) from None
    with client:
        if not client.nthreads():
            warnings.warn(f"The scheduler at {address} has no workers yet. The work waits for one.", stacklevel=1)
        try:
            yield
        except (KilledWorker, FutureCancelledError) as error:
            raise OSError(
                f"The cluster at {address} lost the work ({type(error).__name__}). "
                "Check its logs and its workers' memory, then run again."
            ) from None
