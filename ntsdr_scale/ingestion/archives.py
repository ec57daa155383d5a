"""The members of a zip or tar archive. Their names become ids, and never a path on the disk.

A zip file and a plain tar file are read in place. A compressed tar file cannot go back, so it is read once from
start to end, and the members that are wanted are kept in one nameless scratch file.
"""

import bz2
import gzip
import io
import lzma
import shutil
import tarfile
import tempfile
import threading
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import IO, cast

from ntsdr_scale.ingestion.files import File, Member, clean_name, is_hidden
from ntsdr_scale.ingestion.formats import reader_of
from ntsdr_scale.ingestion.names import natural_key
from ntsdr_scale.ingestion.summary import some

# A member may inflate to the larger of these, and all together to so many times that.
LEAST_LIMIT_BYTES, LIMIT_TIMES_ARCHIVE, LIMITS_IN_ALL = 256_000_000, 100, 16
COPY_BYTES = 1 << 20

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, EOFError, zlib.error, lzma.LZMAError, OSError)
_ZIP_UTF8, _ZIP_ENCRYPTED = 0x800, 0x1


class Archive:
    """An open archive. Its members can be read, from any thread, until ``stack`` is closed."""

    def __init__(self, path: Path, limit: int | None, scratch: Path, stack: ExitStack) -> None:
        self.path, self.scratch, self._stack = path, scratch, stack
        usual = max(LEAST_LIMIT_BYTES, LIMIT_TIMES_ARCHIVE * path.stat().st_size)
        self.limit = limit or usual
        self.total_limit = LIMITS_IN_ALL * max(self.limit, usual)
        self._inflated = 0
        self._lock = threading.Lock()

    def files(self, wanted: Callable[[str], bool], notes: list[str]) -> list[File]:
        """Return the visible members in the order of a folder. Only those that are ``wanted`` can be read."""
        file = self._stack.enter_context(self.path.open("rb"))
        start = file.read(8)
        file.seek(0)
        members = self._zip_members(file, wanted) if start.startswith(b"PK") else self._tar_members(file, start, wanted)
        found: dict[str, File] = {}
        repeated = []
        try:
            for name, member in members:
                repeated += [name] if name in found else []
                found[name] = File(name, f"{self.path}/{name}", reader_of(name) if member else "", member)
        except _DAMAGE as error:
            if getattr(error, "errno", None):  # the disk's fault; gzip and bz2 give their OSError no number
                raise
            raise ValueError(f"The archive {self.path} is damaged or cut short ({error}). Copy it again.") from error
        if repeated:
            notes.append(f"The archive holds these names more than once, and the last was read: {some(repeated)}.")
        return sorted(found.values(), key=lambda each: [natural_key(part) for part in each.name.split("/")])

    def _zip_members(self, file: IO[bytes], wanted: Callable[[str], bool]) -> Iterator[tuple[str, Member | None]]:
        archive = self._stack.enter_context(zipfile.ZipFile(file))

        def copy(info: zipfile.ZipInfo, target: IO[bytes]) -> None:
            with self._lock, archive.open(info) as member:  # it stops at the declared size, and checks the sum
                shutil.copyfileobj(member, target, COPY_BYTES)

        for info in archive.infolist():
            written = info.filename
            if not info.flag_bits & _ZIP_UTF8:
                with suppress(UnicodeError):  # many programs write UTF-8 without saying so
                    written = written.encode("cp437").decode()
            if written.endswith(("/", "\\")) or not (name := _visible_name(written)):
                continue
            if not wanted(name):
                yield name, None
                continue
            if info.flag_bits & _ZIP_ENCRYPTED:
                raise ValueError(f"{name} in {self.path} is locked by a password. Unpack the archive first.")
            self._count(name, info.file_size)
            yield name, Member(info.file_size, partial(copy, info), self.scratch)

    def _tar_members(
        self, file: IO[bytes], start: bytes, wanted: Callable[[str], bool]
    ) -> Iterator[tuple[str, Member | None]]:
        decompress = next((opener for mark, opener in _DECOMPRESSORS.items() if start.startswith(mark)), None)
        stream = cast(IO[bytes], self._stack.enter_context(decompress(file))) if decompress else file
        kept = self._stack.enter_context(tempfile.TemporaryFile(dir=self.scratch))  # noqa: SIM115
        earlier: dict[str, Member] = {}
        with tarfile.open(fileobj=cast(IO[bytes], _SmallReads(stream)), mode="r:") as archive:
            for info in archive:
                self._count(info.name, info.size)  # an unwanted member is inflated too, on the way past it
                if info.isdir() or not (name := _visible_name(info.name)):
                    continue
                if not (info.isfile() and wanted(name)):
                    yield name, earlier.get(_visible_name(info.linkname)) if info.islnk() and wanted(name) else None
                    continue
                holder, offset = file, info.offset_data
                if decompress or info.issparse():
                    holder, offset = kept, kept.tell()
                    shutil.copyfileobj(cast(IO[bytes], archive.extractfile(info)), kept, COPY_BYTES)
                earlier[name] = Member(info.size, partial(self._copy_range, holder, offset, info.size), self.scratch)
                yield name, earlier[name]
        # tarfile takes a damaged header for the end. After the true end comes a block of zeros.
        if any(after := stream.read(tarfile.BLOCKSIZE)) or not (after or decompress):
            raise tarfile.ReadError("it has no proper end")
        while decompress and (rest := stream.read(COPY_BYTES)):  # the checksum is at the very end
            self._count("its padding", len(rest))

    def _copy_range(self, holder: IO[bytes], offset: int, size: int, target: IO[bytes]) -> None:
        with self._lock:
            holder.seek(offset)
            for done in range(0, size, COPY_BYTES):
                target.write(holder.read(min(COPY_BYTES, size - done)))

    def _count(self, name: str, size: int) -> None:
        """Refuse a member by the size that it declares, before any of it is inflated."""
        self._inflated += size
        if size > self.limit:
            cause = f"{clean_name(name)} in {self.path} inflates to {size:,} bytes, past the limit of {self.limit:,}"
        elif self._inflated > self.total_limit:
            cause = f"{self.path} inflates past the limit of {self.total_limit:,} bytes in all"
        else:
            return
        raise ValueError(f"{cause}. If you trust the archive, raise --max-inflated.")


class _SmallReads(io.RawIOBase):
    """tarfile reads a long name or an extended header whole, whatever size it declares."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def read(self, size: int = -1) -> bytes:
        if not 0 <= size <= 16 * COPY_BYTES:
            raise tarfile.ReadError(f"a header inflates to {size:,} bytes")
        return self._stream.read(size)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._stream.seek(offset, whence)

    def tell(self) -> int:
        return self._stream.tell()

    def seekable(self) -> bool:
        return True


def _visible_name(written: str) -> str:
    """Return a member's name as a relative path, or "" if it is hidden."""
    parts = [part for part in clean_name(written).replace("\\", "/").split("/") if part not in ("", ".", "..")]
    return "" if any(map(is_hidden, parts)) else "/".join(parts)
