"""What numba has no public way to do: compile only once, and notice that cached machine code is stale or damaged."""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING
from uuid import uuid4

import numba

from ntsdr_scale._runtime.allocator import collection_paused

if TYPE_CHECKING:
    from numba.core.codegen import Codegen
    from numba.core.compiler import CompileResult
    from numba.core.cpu import CPUContext
    from numba.core.dispatcher import Dispatcher as Dispatcher

Signature = tuple[numba.types.Type, ...]


def quick_options(*, inner: bool) -> dict[str, object]:
    """Return options of ``njit`` that only shorten the compiling, or none if numba has changed.

    numba optimises every function twice, and an ``inner`` one, which only compiled code calls, again in each caller.
    It also makes machine code for that one, and ways in from Python and C, which nothing uses.
    """
    try:
        compiler = _quick_compiler(inner)
    except (ImportError, AttributeError):
        return {}
    return {"pipeline_class": compiler, "no_cfunc_wrapper": True, "no_cpython_wrapper": inner}


@cache
def _quick_compiler(inner: bool) -> type:
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler
    from numba.core.cpu import CPUContext, CPUTargetOptions

    attrgetter("no_cfunc_wrapper", "no_cpython_wrapper")(CPUTargetOptions)  # each raises if a name has gone
    attrgetter("_optimize_functions", "_optimize_final_module", "_finalize_final_module", "_finalized")(JITCodeLibrary)
    attrgetter("get_executable", "target_data")(CPUContext)

    class QuickCompiler(Compiler):
        def compile_extra(self, function: Callable[..., object]) -> "CompileResult":
            context = self.state.targetctx  # this function's own copy
            library = self.state.library = context.codegen().create_library(function.__qualname__)
            library.enable_object_caching()
            library._optimize_functions = lambda module: setattr(module, "data_layout", str(context.target_data))
            if inner:
                library._optimize_final_module = lambda: None
                library._finalize_final_module = lambda: setattr(library, "_finalized", True)
                context.get_executable = lambda *_: object().__dir__  # numba wants a distinct built-in as its key
            with collection_paused():
                return super().compile_extra(function)

    return QuickCompiler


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
