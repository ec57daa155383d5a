"""Pausing Python's garbage collector."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collection_paused() -> Iterator[None]:
    """Importing and compiling make many objects that stay. Searching them for garbage takes a tenth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def importing() -> Iterator[None]:
    """For a command's heavy imports: what they make is never searched, not even when the process ends."""
    n_modules = len(sys.modules)
    with collection_paused():
        yield
        if len(sys.modules) > n_modules:
            gc.freeze()
