"""Control of glibc's heap and of Python's garbage collector. Without glibc the former does nothing."""

import ctypes
import gc
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

LARGEST_KEPT_BLOCK = 2**25  # left alone, glibc keeps a freed block up to this size for the thread that used it
IDLE_SECONDS = 5.0
_TRIM_THRESHOLD = -1  # the parameters of mallopt, from malloc.h
_MMAP_THRESHOLD = -3
_DEFAULT_MMAP_THRESHOLD = 2**17

_reusing = threading.Lock()
_last_batch = 0.0


def release_freed_memory() -> None:
    """Return freed memory to the system now, so that one phase's peak does not add to the next one's."""
    if glibc := _glibc():
        glibc.malloc_trim(0)


def reuse_freed_memory() -> None:
    """Keep freed memory for the next batch, until no batch has come for a while.

    dask starts its workers with ``MALLOC_TRIM_THRESHOLD_``, under which every working array is mapped afresh.
    The page faults then take longer than the arithmetic.
    """
    global _last_batch
    _last_batch = time.monotonic()
    if _trim_threshold() is not None and _reusing.acquire(blocking=False):
        _set_thresholds(2 * LARGEST_KEPT_BLOCK, LARGEST_KEPT_BLOCK)
        threading.Thread(target=_restore_when_idle, name="allocator", daemon=True).start()


def _restore_when_idle() -> None:
    while (left := _last_batch + IDLE_SECONDS - time.monotonic()) > 0:
        time.sleep(left)
    _set_thresholds(_trim_threshold() or 0, _DEFAULT_MMAP_THRESHOLD)
    release_freed_memory()
    _reusing.release()


def _set_thresholds(trim: int, mmap: int) -> None:
    if glibc := _glibc():
        glibc.mallopt(_TRIM_THRESHOLD, trim)
        glibc.mallopt(_MMAP_THRESHOLD, mmap)


@cache
def _trim_threshold() -> int | None:
    """Return the trim threshold that this process started with; None if the user has also set the mmap threshold."""
    try:
        entries = dict(entry.partition(b"=")[::2] for entry in Path("/proc/self/environ").read_bytes().split(b"\0"))
        if not _glibc() or b"MALLOC_MMAP_THRESHOLD_" in entries:
            return None
        return int(entries[b"MALLOC_TRIM_THRESHOLD_"])
    except (OSError, KeyError, ValueError):
        return None


@cache
def _glibc() -> ctypes.CDLL | None:
    library = ctypes.CDLL(None) if sys.platform == "linux" else None
    return library if hasattr(library, "malloc_trim") else None


@contextmanager
def collection_paused() -> Iterator[None]:
    """Pause the garbage collector. It takes a tenth of the time of importing or compiling, whose objects all stay."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def importing() -> Iterator[None]:
    """Wrap a command's heavy imports: the garbage collector never visits what they create, not even at exit."""
    n_modules = len(sys.modules)
    with collection_paused():
        yield
        if len(sys.modules) > n_modules:
            gc.freeze()
