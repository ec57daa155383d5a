"""The one way in which this package compiles a function."""

import hashlib
import re
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, ParamSpec, TypeVar, cast

import numba

from ntsdr_scale._runtime.numba_internals import keep_on_disk, quick_options

if TYPE_CHECKING:
    from ntsdr_scale._runtime.numba_internals import Dispatcher

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rf"^ *(?:from|import) {_PACKAGE.name}((?:\.\w+)*)(?: import (\([^)]*|.*))?", re.MULTILINE)


def compiled(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Compile serial code that frees the GIL: dask supplies the threads.

    Multiply-adds may fuse, but sums keep their order, so a sample's result does not depend on its place in a batch.
    The machine code is kept on disk until the function's module changes, or any of ours that it imports.
    """
    if compiler_is_off():
        return function
    dispatcher = _njit(function, nogil=True, **quick_options(inner=False))
    if (file := Path(function.__code__.co_filename)).is_file():
        keep_on_disk(dispatcher, _source_stamp(file), _announce)
    return cast(Callable[Parameters, Result], dispatcher)


def compiled_inner(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Compile a function that only compiled code calls. It is cached with its caller and needs no Python entry."""
    return cast(Callable[Parameters, Result], _njit(function, **quick_options(inner=True)))


def compiler_is_off() -> bool:
    """Return whether NUMBA_DISABLE_JIT is set, under which a compiled function runs as Python."""
    return bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]


def _njit(function: Callable[..., object], **options: object) -> "Dispatcher":
    return numba.njit(error_model="numpy", fastmath={"contract"}, **options)(function)  # type: ignore[call-overload]


@cache
def _source_stamp(file: Path) -> bytes:
    """Return a digest of a source file and of all of ours that it imports, directly or not."""
    texts: dict[Path, bytes] = {}
    waiting = [file]
    while waiting:
        if (file := waiting.pop()) not in texts:
            texts[file] = file.read_bytes()
            waiting.extend(_imported_files(texts[file].decode()))
    return hashlib.sha256(b"".join(texts.values())).digest()


def _imported_files(source: str) -> Iterator[Path]:
    for module, names in _IMPORT.findall(source):
        place = _PACKAGE.joinpath(*module.split("."))
        for each in (place, *(place / name for name in re.findall(r"\w+", names) if place.is_dir())):
            yield from filter(Path.is_file, (each.with_suffix(".py"), each / "__init__.py"))


@cache  # once a process
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("Compiling for this processor. It takes some seconds, and later runs skip it.", file=sys.stderr)
