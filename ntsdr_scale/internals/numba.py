"""numba's cache of machine code, which has no public way to learn what a function depends on or to notice damage."""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING
from uuid import uuid4

import numba

if TYPE_CHECKING:
    from numba.core.codegen import Codegen
    from numba.core.compiler import CompileResult
    from numba.core.cpu import CPUContext
    from numba.core.dispatcher import Dispatcher as Dispatcher

Signature = tuple[numba.types.Type, ...]


def without_entries(*entries: str) -> dict[str, bool]:
    """Return the options of ``njit`` that leave out the ways in from "cpython" or from a "cfunc", to save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {option: True for entry in entries if hasattr(CPUTargetOptions, option := f"no_{entry}_wrapper")}


def keep_on_disk(dispatcher: "Dispatcher", stamp: bytes, on_miss: Callable[[], None]) -> None:
    """Keep the machine code for as long as ``stamp`` stays the same. ``on_miss`` is called before compiling.

    With no writable folder, or a numba that has changed, each process compiles for itself.
    """
    with suppress(ImportError, AttributeError, TypeError, RuntimeError):
        from numba.core.caching import FunctionCache
        from numba.core.runtime import rtsys

        class CheckedCache(FunctionCache):
            """One file a signature: a digest of the stamp and the code, then the code."""

            def load_overload(self, signature: Signature, context: "CPUContext") -> "CompileResult | None":
                with suppress(Exception):  # whatever went wrong, compiling is the remedy
                    content = self.file(signature, context.codegen()).read_bytes()
                    if content[:32] == hashlib.sha256(stamp + content[32:]).digest():
                        rtsys.initialize(context)  # numba would load its whole compiler, for half a second
                        return self._impl.rebuild(context, pickle.loads(content[32:]))
                on_miss()
                return None

            def save_overload(self, signature: Signature, result: "CompileResult") -> None:
                with suppress(Exception):  # such as a full disk
                    if self._impl.check_cachable(result):
                        from numba.core.serialize import dumps

                        code = dumps(self._impl.reduce(result))
                        file = self.file(signature, result.codegen)
                        _replace(file, hashlib.sha256(stamp + code).digest() + code)

            def file(self, signature: Signature, codegen: "Codegen") -> Path:
                key = self._index_key(signature, codegen), numba.__version__, sys.implementation.cache_tag
                name = f"{dispatcher.py_func.__name__}.{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.nbc"
                return Path(self.cache_path, name)

        dispatcher._cache = CheckedCache(dispatcher.py_func)  # type: ignore[attr-defined]


def _replace(file: Path, content: bytes) -> None:
    draft = file.with_suffix(f".{uuid4().hex}")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(content)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
