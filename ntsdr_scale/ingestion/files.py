"""A file to read, wherever it lies, and a compact list of millions of them."""

import hashlib
import io
import os
import re
import shutil
import tempfile
import unicodedata
import weakref
from abc import ABC, abstractmethod
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, pairwise, repeat
from pathlib import Path
from typing import IO, NamedTuple, TypeVar, overload

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.formats import DICOM_READER, OME_READER, PILLOW_READER, reader_module
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.writer import TEXT
from ntsdr_scale.storage.locations import LocalLocation, Location, RemoteLocation, StorageError
from ntsdr_scale.storage.output import is_reachable

Item = TypeVar("Item")

MAX_BYTES_IN_MEMORY = 32 << 20  # of one file; a larger one is copied to the disk
LISTING_BATCH = 4096
SYSTEM_NAMES = {
    "__macosx",
    "__pycache__",
    "thumbs.db",
    "ehthumbs.db",
    "desktop.ini",
    "@eadir",
    "$recycle.bin",
    "system volume information",
    "lost+found",
    "icon\r",
}

_STREAM_READERS = (PILLOW_READER, DICOM_READER)
_FORBIDDEN_ON_WINDOWS = re.compile(r'[<>:"|?*\x00-\x1f]')  # a colon could also name another drive


class Container(ABC):
    """Holds files that have no local path: an archive, or a folder at a URL. It can be sent to workers."""

    scratch: Path | None  # for local copies; None is the system's temporary folder

    @abstractmethod
    def copy(self, file: "File", target: IO[bytes]) -> None:
        """Write the content of one of its files to ``target``."""

    @abstractmethod
    def fetch(self, files: Sequence["File"]) -> list[bytes | None]:
        """Return the contents of small files with few or concurrent requests, and None for each that fails."""

    @abstractmethod
    def is_reachable(self) -> bool:
        """Tell whether this process can read the files."""

    def local_copy(self, file: "File", folder: Path) -> Path:
        """Copy a file into ``folder``. It keeps its relative path, by which a reader finds the files beside it."""
        path = folder / _FORBIDDEN_ON_WINDOWS.sub("_", visible_name(file.name))
        path.parent.mkdir(parents=True, exist_ok=True)
        if file.content is None:
            self.download(file, path)
        else:
            path.write_bytes(file.content)
        return path

    def download(self, file: "File", path: Path) -> None:
        """Write the content of one of its files to a local path."""
        with path.open("wb") as target:
            self.copy(file, target)

    def scratch_folder(self) -> Path | None:
        return self.scratch if self.scratch and self.scratch.is_dir() else None  # a worker may not see the client's


@dataclass(eq=False)
class RemoteFolder(Container):
    """The files below a URL."""

    location: RemoteLocation
    scratch: Path | None

    def copy(self, file: "File", target: IO[bytes]) -> None:
        if file.size <= MAX_BYTES_IN_MEMORY or self.location.is_web:
            target.write(self._locate(file).read())
            return
        with self._locate(file).open() as stream:
            shutil.copyfileobj(stream, target, MAX_BYTES_IN_MEMORY)

    def fetch(self, files: Sequence["File"]) -> list[bytes | None]:
        def read(file: File) -> bytes | None:
            try:
                return self._locate(file).read()
            except FileNotFoundError:
                return None

        return self.location.each(read, files)

    def is_reachable(self) -> bool:
        return is_reachable(self.location)

    def download(self, file: "File", path: Path) -> None:
        source = self._locate(file)
        if file.reader != OME_READER:
            source.download(path)
            return

        def download_key(key: str) -> None:
            if ".." not in re.split(r"[/\\]", key):
                LocalLocation(str(path / key.lstrip("/"))).write((source / key).read())

        source.each(download_key, source.list_files())

    def _locate(self, file: "File") -> RemoteLocation:
        return self.location / file.path.removeprefix(str(self.location)).lstrip("/")


class File(NamedTuple):
    """A file on a disk, at a URL or in an archive, or a series of DICOM slices."""

    name: str  # relative to the source, with forward slashes; a series that is a whole folder ends in one
    path: str  # a local path only if there is no container
    reader: str
    container: Container | None = None
    size: int = 0
    stamp: int = 0  # changes when the file does
    address: tuple[int, ...] = ()  # where an archive holds it
    companions: tuple["File", ...] = ()  # the slices of a DICOM series
    neighbors: tuple["File", ...] = ()  # what its reader may look for beside it, such as .eeg data or IDX labels
    sidecars: tuple[tuple[str, bytes], ...] = ()  # the names and contents of a recording's annotation files
    content: bytes | None = None  # once it has been fetched

    @property
    def family(self) -> str:
        return self.reader.partition(".")[0]

    @property
    def total_size(self) -> int:
        """Return the number of bytes that reading it goes through."""
        return sum(each.size for each in (*(self.companions or [self]), *self.neighbors))

    def fingerprint(self) -> tuple[object, ...]:
        """Return values that change when the file does, or any that is read with it."""
        others = [each.fingerprint() for each in self.companions + self.neighbors]
        return self.name, self.path, self.reader, self.size, self.stamp, self.sidecars, others

    def is_reachable(self) -> bool:
        """Tell whether this process sees the file that the client listed, and not merely one of that name."""
        file = self.companions[0] if self.companions else self
        if file.container:
            return file.container.is_reachable()
        entry = LocalLocation(file.path).entry()
        return entry is not None and (entry.is_folder or (entry.size, entry.stamp) == (file.size, file.stamp))

    def open(self) -> IO[bytes]:
        if self.content is not None:
            return io.BytesIO(self.content)
        if self.container is None:
            return open(self.path, "rb")
        stream: IO[bytes] = io.BytesIO()
        if self.size > MAX_BYTES_IN_MEMORY:
            stream = tempfile.TemporaryFile(dir=self.container.scratch_folder())  # noqa: SIM115
        self.container.copy(self, stream)
        stream.seek(0)
        return stream

    def head(self, count: int) -> bytes:
        """Return the first bytes, or none if they cannot be read: then ``read`` will tell why."""
        try:
            with self.open() if self.container else open(self.path, "rb", buffering=0) as stream:
                return stream.read(count)
        except StorageError:
            raise
        except Exception:  # each decompressor has its own error types
            return b""

    def read(self, options: ReadOptions) -> Part:
        module = reader_module(self.reader)
        if self.sidecars:
            options = replace(options, sidecars=self.sidecars)
        if self.companions:
            return module.read_series([each.open for each in self.companions], options)
        if self.reader in _STREAM_READERS:
            with self.open() as stream:
                return module.read(stream, options)
        if self.container is None:
            return module.read(self.path, options)
        copies = PrivateFolder(self.container.scratch_folder())
        paths = [each.local_copy(copies.folder) for each in (self, *self.neighbors)]
        part = module.read(paths[0], options)
        part.blocks = copies.kept_alive_by(part.blocks)
        part.doubts = [text.replace(paths[0], self.path) for text in part.doubts]  # name the file, not its copy
        return part

    def local_copy(self, folder: Path) -> str:
        """Return a path for a library that takes no stream."""
        return self.path if self.container is None else str(self.container.local_copy(self, folder))


def fetched(files: list[File]) -> list[File]:
    """Return the files of one container with the contents of the small ones, and of their slices, in memory."""
    if not files or (container := files[0].container) is None:
        return files
    small = (file for file in files if file.total_size <= MAX_BYTES_IN_MEMORY and file.reader != OME_READER)
    wanted = [each for file in small for each in file.companions or [file]]
    contents = dict(zip((each.path for each in wanted), container.fetch(wanted), strict=True))

    def filled(file: File) -> File:
        return file._replace(content=contents.get(file.path), companions=tuple(map(filled, file.companions)))

    return [filled(file) for file in files]


@dataclass(eq=False)
class FileList(Sequence[File]):
    """Files as columns of arrays: about 35 bytes for each beside its name, where a ``File`` takes 400."""

    prefix: str  # of each path, before the name
    container: Container | None
    names: Array
    reader_names: list[str]
    reader_codes: Array
    numbers: Array  # (n, 2 or more): size, stamp and address
    irregular: dict[str, File]  # by name: those that the columns cannot describe

    @classmethod
    def of(cls, files: Iterable[File]) -> "FileList":
        """Collect files with distinct names, all of one container or of none."""
        if isinstance(files, FileList):
            return files
        prefix, container = None, None
        columns = ColumnBuilder()
        readers: dict[str, int] = {}
        codes = bytearray()
        irregular = {}
        for batch in batched(files, LISTING_BATCH):
            if prefix is None:
                prefix = Counter(file.path.removesuffix(file.name) for file in batch).most_common(1)[0][0]
                container = batch[0].container
            for file in batch:
                if file.path != prefix + file.name or file.companions or file.neighbors or file.sidecars:
                    irregular[file.name] = file
            columns.add([file.name for file in batch], [(file.size, file.stamp, *file.address) for file in batch])
            codes.extend(readers.setdefault(file.reader, len(readers)) for file in batch)
        names, numbers = columns.build()
        return cls(prefix or "", container, names, list(readers), np.frombuffer(codes, np.uint8), numbers, irregular)

    def __len__(self) -> int:
        return len(self.names)

    @overload
    def __getitem__(self, index: int) -> File: ...

    @overload
    def __getitem__(self, index: slice | Array) -> "FileList": ...

    def __getitem__(self, index: int | slice | Array) -> "File | FileList":
        if not isinstance(index, slice | np.ndarray):
            return self._files(np.array([index]))[0]
        names = self.names[index]
        irregular = {name: self.irregular[name] for name in names if name in self.irregular} if self.irregular else {}
        codes, numbers = self.reader_codes[index], self.numbers[index]
        return replace(self, names=names, reader_codes=codes, numbers=numbers, irregular=irregular)

    def __iter__(self) -> Iterator[File]:
        for start in range(0, len(self), LISTING_BATCH):
            yield from self._files(slice(start, start + LISTING_BATCH))

    def fingerprint(self) -> bytes:
        """Return a digest that changes when any of the files does."""
        irregular = [file.fingerprint() for file in self.irregular.values()]
        digest = hashlib.sha256(repr((self.prefix, self.names.tolist(), self.readers(), irregular)).encode())
        digest.update(self.numbers.astype("<i8").tobytes())
        return digest.digest()

    def where(self, mask: Array) -> "FileList":
        """Return the files for which ``mask`` is true, with no copy if those are all."""
        return self if mask.all() else self[mask]

    def name_mask(self, test: Callable[[str], object]) -> Array:
        return np.fromiter(map(bool, map(test, self.names)), bool, len(self))

    def reader_mask(self, test: Callable[[str], object]) -> Array:
        return np.array([bool(test(reader)) for reader in self.reader_names], bool)[self.reader_codes]

    def readers(self) -> list[str]:
        """Return the readers that some file has."""
        return sorted(reader for code, reader in enumerate(self.reader_names) if (self.reader_codes == code).any())

    def total_sizes(self) -> Array:
        if self.irregular:
            return np.fromiter((file.total_size for file in self), np.int64, len(self))
        return self.numbers[:, 0]

    def forget_details(self) -> None:
        """Free the sizes, stamps and addresses of files that have been read. Labeling needs only their names."""
        self.numbers = np.broadcast_to(np.int64(0), self.numbers.shape)

    def set_reader(self, index: int, reader: str) -> None:
        if reader not in self.reader_names:
            self.reader_names.append(reader)
        self.reader_codes[index] = self.reader_names.index(reader)
        if (name := self.names[index]) in self.irregular:
            self.irregular[name] = self.irregular[name]._replace(reader=reader)

    def _files(self, rows: slice | Array) -> list[File]:
        names = self.names[rows].tolist()
        readers = map(self.reader_names.__getitem__, self.reader_codes[rows].tolist())
        sizes, stamps, *address = self.numbers[rows].T.tolist()
        addresses = zip(*address, strict=True) if address else repeat(())
        paths = map(self.prefix.__add__, names)
        files = map(File, names, paths, readers, repeat(self.container), sizes, stamps, addresses)
        return [self.irregular.get(file.name, file) for file in files] if self.irregular else list(files)


def batched(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    iterator = iter(items)
    while batch := list(islice(iterator, size)):
        yield batch


class ColumnBuilder:
    """Collects names with rows of integers. Its buffers grow in place, where joining blocks would double the memory."""

    def __init__(self) -> None:
        self._text = bytearray()
        self._ends = [0]  # of each batch in the text
        self._numbers = array("q")
        self._count = 0

    def add(self, names: list[str], rows: Iterable[Sequence[int]]) -> None:
        if names:
            self._text += "\0".join(names).encode()
            self._ends.append(len(self._text))
            self._numbers.extend(chain.from_iterable(rows))
            self._count += len(names)

    def build(self) -> tuple[Array, Array]:
        """Return the names of shape (n,) and the integers of shape (n, k)."""
        names = np.empty(self._count, TEXT)
        filled = 0
        for start, stop in pairwise(self._ends):
            batch = self._text[start:stop].decode().split("\0")
            names[filled : filled + len(batch)] = batch
            filled += len(batch)
        self._text.clear()
        return names, np.frombuffer(self._numbers, np.int64).reshape((filled, -1) if filled else (0, 3))


class PrivateFolder:
    """A folder that only its user can open, and that is deleted with this object. A copy of it deletes nothing."""

    def __init__(self, parent: Path | None = None) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="ntsdr-", dir=parent))
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    def kept_alive_by(self, blocks: Iterable[Array]) -> Iterator[Array]:
        """Keep the folder for as long as the blocks may be read from it."""
        yield from blocks


def container_at(folder: Location, scratch: Path | None) -> RemoteFolder | None:
    """Return the container of the files below ``folder``. Local files need none."""
    return RemoteFolder(folder, scratch) if isinstance(folder, RemoteLocation) else None


def clean_name(name: str) -> str:
    """Spell a file name the same on every system, and with no byte that text cannot hold."""
    if name.isascii():
        return name
    return unicodedata.normalize("NFC", os.fsencode(name).decode("utf-8", "backslashreplace"))


def is_hidden(name: str) -> bool:
    """Tell whether a file or a folder of this name is the system's, not the user's."""
    return name.startswith((".", "~$")) or name.lower() in SYSTEM_NAMES


def visible_name(written: str) -> str:
    """Return a name from an archive or a server as a relative path that cannot lead upwards, or "" if it is hidden."""
    parts = [
        part
        for part in clean_name(written).partition("\0")[0].replace("\\", "/").split("/")
        if part not in ("", ".", "..")
    ]
    return "" if any(map(is_hidden, parts)) else "/".join(parts)
