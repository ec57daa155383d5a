"""A file to read: on the disk, in an archive, or a series of DICOM slices."""

import importlib
import io
import os
import re
import shutil
import tempfile
import unicodedata
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import IO, NamedTuple

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.formats import extension
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions

MEMBER_BYTES_IN_MEMORY = 32 << 20
SYSTEM_NAMES = {
    "__macosx",
    "__pycache__",
    "thumbs.db",
    "ehthumbs.db",
    "desktop.ini",
    "@eadir",
    "$recycle.bin",
    "icon\r",
}

_TAKE_STREAMS = ("pictures.images", "pictures.dicom")
_RECORDING_DATA = (".eeg", ".fdt")  # beside a small header


class Member(NamedTuple):
    """The bytes of a file in an archive."""

    size: int
    copy_to: Callable[[IO[bytes]], object]
    scratch: Path


class File(NamedTuple):
    name: str  # relative to the source, with forward slashes; a series that is a whole folder ends in one
    path: str  # of a member: only for messages
    reader: str
    member: Member | None = None
    companions: tuple["File", ...] = ()  # the slices of a DICOM series, or the labels of an archive's IDX file
    sidecars: tuple[tuple[str, bytes], ...] = ()  # the names and contents of a recording's annotation files

    @property
    def family(self) -> str:
        return self.reader.partition(".")[0]

    @property
    def size(self) -> int:
        """Return the bytes that reading it goes through, or 0 if it is gone."""
        if self.companions:
            return sum(each.size for each in self.companions)
        if self.member:
            return self.member.size
        beside = [os.path.splitext(self.path)[0] + ending for ending in _RECORDING_DATA]
        return sum(os.path.getsize(path) for path in (self.path, *beside) if os.path.exists(path))

    def open(self) -> IO[bytes]:
        if self.member is None:
            return open(self.path, "rb")
        small = self.member.size <= MEMBER_BYTES_IN_MEMORY
        stream: IO[bytes] = io.BytesIO() if small else tempfile.TemporaryFile(dir=self.member.scratch)  # noqa: SIM115
        self.member.copy_to(stream)
        stream.seek(0)
        return stream

    def head(self, count: int) -> bytes:
        """Return the first bytes, or none if they cannot be read: then ``read`` will tell why."""
        try:
            with self.open() if self.member else open(self.path, "rb", buffering=0) as stream:
                return stream.read(count)
        except Exception:  # each decompressor has its own error types
            return b""

    def read(self, options: ReadOptions) -> Part:
        read = reader_module(self.reader).read
        if self.reader == "pictures.dicom" and self.companions:
            return reader_module(self.reader).read_series([each.open for each in self.companions], options)
        if self.reader in _TAKE_STREAMS:
            with self.open() as stream:
                return read(stream, options)
        if self.member is None:
            return read(self.path, options)
        copies = PrivateFolder(self.member.scratch)
        paths = [each.local_copy(copies.folder) for each in (self, *self.companions)]
        part = read(paths[0], options)
        part.blocks = copies.outlasting(part.blocks)
        return part

    def local_copy(self, folder: Path) -> str:
        """Return a path for a library that takes no stream. A member's copy is named by its format alone."""
        if self.member is None:
            return self.path
        idx = re.search(r"(images|labels)[-.]idx(\d)", self.name)
        path = folder / (f"{idx[1]}-idx{idx[2]}" if idx else "member" + re.sub(r"[^a-z0-9.]", "", extension(self.name)))
        with path.open("xb") as copy:
            self.member.copy_to(copy)
        return str(path)


class PrivateFolder:
    """A folder that only its user can open, and that is deleted with this object. A copy of it deletes nothing."""

    def __init__(self, parent: Path | None = None) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="ntsdr-", dir=parent))
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    def outlasting(self, blocks: Iterable[Array]) -> Iterator[Array]:
        """Keep the folder for as long as the blocks may be read from it."""
        yield from blocks


@cache
def reader_module(name: str) -> ModuleType:
    """Import a reader, and so its library, only when a file needs it."""
    return importlib.import_module(f"ntsdr_scale.ingestion.readers.{name}")


def clean_name(name: str) -> str:
    """Spell a file name the same on every system, and with no byte that text cannot hold."""
    if name.isascii():
        return name
    return unicodedata.normalize("NFC", os.fsencode(name).decode("utf-8", "backslashreplace"))


def is_hidden(name: str) -> bool:
    """Tell whether a file or a folder of this name is the system's, not the user's."""
    return name.startswith((".", "~$")) or name.lower() in SYSTEM_NAMES


def names_of(files: Sequence[File]) -> list[str]:
    return [file.name for file in files]
