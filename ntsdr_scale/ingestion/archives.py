"""The members of a zip or tar archive. No name or link in it can lead out of a temporary folder.

Each member is a range of bytes that any process can read without listing the archive again. A compressed tar file
has no such ranges, so it is inflated once, and the members that are wanted are kept in one scratch file.
"""

import bz2
import gzip
import io
import lzma
import shutil
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

from ntsdr_scale.ingestion.files import MAX_BYTES_IN_MEMORY, Container, File, FileList, clean_name, visible_name
from ntsdr_scale.ingestion.formats import reader_of
from ntsdr_scale.ingestion.names import natural_key
from ntsdr_scale.ingestion.summary import some
from ntsdr_scale.storage.locations import LocalLocation, Location, RemoteLocation, StorageError
from ntsdr_scale.storage.output import is_reachable

# A member may inflate to MIN_LIMIT_BYTES or LIMIT_RATIO times the archive, and all to TOTAL_LIMIT_RATIO times that.
MIN_LIMIT_BYTES = 256_000_000
LIMIT_RATIO = 100
TOTAL_LIMIT_RATIO = 16
COPY_BYTES = 1 << 20

# A member's address is (offset, stored length, method). The method is one of zip's, or one of these.
RAW = -1  # the bytes at that offset in the archive
INFLATED = -2  # the bytes at that offset in the scratch file
_UNREADABLE = (-1, 0, RAW)

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, EOFError, zlib.error, lzma.LZMAError, OSError)
_ZIP_UTF8, _ZIP_ENCRYPTED = 0x800, 0x1  # flags
_ZIP_UNICODE_PATH = 0x7075
_ZIP_DEFLATE64 = 9  # the method that Windows uses for large files, which Python cannot read
_ZIP_HEADER = struct.Struct("<4s22xHH")  # signature, and the lengths of the name and of the extra fields

ReadRange = Callable[[int, int], bytes]


@dataclass(eq=False)
class Archive(Container):
    """Reads the members of an archive by their addresses, in any thread or process."""

    location: Location
    inflated: Location
    scratch: Path | None

    def copy(self, file: File, target: IO[bytes]) -> None:
        _extract(file, self._holder(file).read, target)

    def fetch(self, files: Sequence[File]) -> list[bytes | None]:
        if not files:
            return []
        holder = self._holder(files[0])
        start = min(file.address[0] for file in files)
        stop = max(file.address[0] + file.address[1] for file in files) + 4096  # a zip member has a header
        is_dense = stop - start <= min(4 * sum(file.address[1] + 1024 for file in files), 2 * MAX_BYTES_IN_MEMORY)
        block = holder.read(start, stop) if is_dense else b""

        def read_range(first: int, last: int) -> bytes:
            return block[first - start : last - start] if last - start <= len(block) else holder.read(first, last)

        def content(file: File) -> bytes | None:
            try:
                _extract(file, read_range, stream := io.BytesIO())
            except StorageError:
                raise
            except Exception:  # reading the file will raise it again
                return None
            return stream.getvalue()

        same_holder = [file for file in files if self._holder(file) is holder]
        contents = dict(zip((file.path for file in same_holder), holder.each(content, same_holder), strict=True))
        return [contents.get(file.path) for file in files]

    def is_reachable(self) -> bool:
        return is_reachable(self.location) and is_reachable(self.inflated)

    def share(self, folder: RemoteLocation) -> None:
        """Upload the members that had to be inflated here, for workers that cannot see this machine's disk."""
        if self.scratch and self.inflated == LocalLocation(str(self.scratch / "inflated")):
            (copy := folder / "inflated").upload(Path(self.inflated.path))
            self.location = copy if self.location == self.inflated else self.location
            self.inflated = copy

    def _holder(self, file: File) -> Location:
        return self.inflated if file.address[2] == INFLATED else self.location


def _extract(file: File, read_range: ReadRange, target: IO[bytes]) -> None:
    offset, length, method = file.address
    if method in (RAW, INFLATED):
        shutil.copyfileobj(_Range(read_range, offset, offset + length), target, COPY_BYTES)
        return
    signature, *header_lengths = _ZIP_HEADER.unpack(read_range(offset, offset + _ZIP_HEADER.size))
    if signature != b"PK\x03\x04":
        raise zipfile.BadZipFile("its header in the archive is damaged")
    start = offset + _ZIP_HEADER.size + sum(header_lengths)
    info = zipfile.ZipInfo(file.name)
    info.compress_type = method
    info.compress_size = length
    info.file_size = file.size
    info.CRC = file.stamp
    # It stops at the declared size, and checks the sum.
    with zipfile.ZipExtFile(cast(IO[bytes], _Range(read_range, start, start + length)), "r", info) as member:
        shutil.copyfileobj(member, target, COPY_BYTES)


class _Range:
    """A range of bytes as a stream, which is read in large blocks since each may be a request."""

    def __init__(self, read_range: ReadRange, start: int, stop: int) -> None:
        self._read_range = read_range
        self._next = start
        self._stop = stop
        self._block = io.BytesIO()

    def read(self, size: int = -1) -> bytes:
        if not (data := self._block.read(size)) and self._next < self._stop:
            start, self._next = self._next, min(self._stop, self._next + 8 * COPY_BYTES)
            self._block = io.BytesIO(block := self._read_range(start, self._next))
            if len(block) < self._next - start:
                raise EOFError("the archive ends before this member does")
            data = self._block.read(size)
        return data

    def seekable(self) -> bool:
        return False


class ArchiveScanner:
    """Lists an archive once, within the limits on inflating it. Only members that are ``wanted`` can be read later."""

    def __init__(
        self, source: Location, wanted: Callable[[str], bool], limit: int | None, encoding: str | None, scratch: Path
    ) -> None:
        self.shown = str(source)
        self.wanted = wanted
        self.encoding = encoding
        self.inflated_path = scratch / "inflated"
        entry = source.entry()
        assert entry is not None
        self.stamp = entry.stamp
        if isinstance(source, RemoteLocation) and source.is_web:  # a web server need not serve ranges
            source.download(scratch / "archive")
            source = LocalLocation(str(scratch / "archive"))
            entry = source.entry() or entry
        self.archive = Archive(source, source, scratch)
        default_limit = max(MIN_LIMIT_BYTES, LIMIT_RATIO * entry.size)
        self.limit = limit or default_limit
        self.total_limit = TOTAL_LIMIT_RATIO * max(self.limit, default_limit)
        self._inflated_bytes = 0
        self._guessed_names: list[str] = []

    def files(self, notes: list[str]) -> FileList:
        """Return the visible members in the order of a folder."""
        found: dict[str, File] = {}
        repeated = []
        try:
            with self.archive.location.open() as stream:
                for file in self._members(stream):
                    if file.name in found:
                        repeated.append(file.name)
                    found[file.name] = file
        except _DAMAGE as error:
            # The disk's or the server's fault. gzip and bz2 give their OSError no number.
            if isinstance(error, StorageError) or getattr(error, "errno", None):
                raise
            raise ValueError(f"The archive {self.shown} is damaged or cut short ({error}). Copy it again.") from error
        if repeated:
            notes.append(f"The archive holds these names more than once, and the last was read: {some(repeated)}.")
        if self._guessed_names:
            notes.append(
                f"The archive does not say how its names are encoded, so code page 437 was assumed: "
                f"{some(self._guessed_names, 3)}. If those are garbled, give --encoding, as in cp866 or shift_jis."
            )
        order = sorted(found, key=lambda name: [natural_key(part) for part in name.split("/")])
        return FileList.of(found[name] for name in order)

    def _members(self, stream: IO[bytes]) -> Iterator[File]:
        """Tell the format by content. A plain tar file begins with a name, which may look like any signature."""
        start = stream.read(tarfile.BLOCKSIZE)
        stream.seek(0)
        with suppress(tarfile.HeaderError):
            tarfile.TarInfo.frombuf(start, "utf-8", "surrogateescape")
            return self._tar_members(stream, None)
        decompress = next((opener for mark, opener in _DECOMPRESSORS.items() if start.startswith(mark)), None)
        if decompress is None and (start.startswith(b"PK") or zipfile.is_zipfile(stream)):
            return self._zip_members(stream)
        stream.seek(0)
        return self._tar_members(stream, decompress)

    def _file(self, name: str, size: int = 0, stamp: int = 0, address: tuple[int, ...] = _UNREADABLE) -> File:
        reader = "" if address == _UNREADABLE else reader_of(name)
        return File(name, f"{self.shown}/{name}", reader, self.archive, size, stamp, address)

    def _zip_members(self, stream: IO[bytes]) -> Iterator[File]:
        with zipfile.ZipFile(stream) as archive:
            members = archive.infolist()
        for info in members:
            written = self._zip_name(info)
            if written.endswith(("/", "\\")) or not (name := visible_name(written)):
                continue
            if not self.wanted(name):
                yield self._file(name)
                continue
            if info.flag_bits & _ZIP_ENCRYPTED:
                raise ValueError(f"{name} in {self.shown} is locked by a password. Unpack the archive first.")
            if info.compress_type == _ZIP_DEFLATE64:
                raise ValueError(f"{name} in {self.shown} is compressed with Deflate64. Unpack the archive first.")
            self._count(name, info.file_size)
            yield self._file(
                name, info.file_size, info.CRC, (info.header_offset, info.compress_size, info.compress_type)
            )

    def _zip_name(self, info: zipfile.ZipInfo) -> str:
        """Decode a name by the UTF-8 flag, by Info-ZIP's Unicode field, as UTF-8, or else by a code page."""
        if info.flag_bits & _ZIP_UTF8:
            return info.filename
        stored = info.orig_filename.encode("cp437")
        extra = info.extra
        while len(extra) >= 4:
            tag, length = struct.unpack_from("<HH", extra)
            field, extra = extra[4 : 4 + length], extra[4 + length :]
            # The checksum shows that no later program has renamed the member.
            if tag == _ZIP_UNICODE_PATH and field[:5] == struct.pack("<BI", 1, zlib.crc32(stored)) and field[5:]:
                return field[5:].decode("utf-8", "replace")
        for encoding in filter(None, ("utf-8", self.encoding)):  # many programs write UTF-8 without saying so
            with suppress(UnicodeError, LookupError):
                return stored.decode(encoding)
        self._guessed_names.append(info.filename)
        return info.filename

    def _tar_members(
        self, file: IO[bytes], decompress: Callable[[IO[bytes]], io.BufferedIOBase] | None
    ) -> Iterator[File]:
        with ExitStack() as stack:
            stream = cast(IO[bytes], stack.enter_context(decompress(file))) if decompress else file
            inflated = stack.enter_context(self.inflated_path.open("wb"))
            archive = stack.enter_context(tarfile.open(fileobj=cast(IO[bytes], _BoundedReads(stream)), mode="r:"))
            addresses: dict[str, tuple[int, ...]] = {}
            for info in archive:
                self._count(info.name, info.size)  # an unwanted member is inflated too, on the way past it
                if info.isdir() or not (name := visible_name(info.name)):
                    continue
                if info.islnk() and self.wanted(name):
                    addresses[name] = addresses.get(visible_name(info.linkname), _UNREADABLE)
                elif not (info.isfile() and self.wanted(name)):
                    addresses[name] = _UNREADABLE
                elif decompress or info.issparse():
                    addresses[name] = inflated.tell(), info.size, INFLATED
                    shutil.copyfileobj(cast(IO[bytes], archive.extractfile(info)), inflated, COPY_BYTES)
                    self.archive.inflated = LocalLocation(str(self.inflated_path))
                else:
                    addresses[name] = info.offset_data, info.size, RAW
                yield self._file(name, addresses[name][1], self.stamp, addresses[name])
            # tarfile takes a damaged header for the end. After the true end comes a block of zeros.
            if any(after := stream.read(tarfile.BLOCKSIZE)) or not (after or decompress):
                raise tarfile.ReadError("it has no proper end")
            while decompress and (rest := stream.read(COPY_BYTES)):  # the checksum is at the very end
                self._count("its padding", len(rest))
        if decompress:
            self.archive.location = self.archive.inflated  # the original is not needed again

    def _count(self, name: str, size: int) -> None:
        """Refuse a member by the size that it declares, before any of it is inflated."""
        self._inflated_bytes += size
        if size > self.limit:
            cause = f"{clean_name(name)} in {self.shown} inflates to {size:,} bytes, past the limit of {self.limit:,}"
        elif self._inflated_bytes > self.total_limit:
            cause = f"{self.shown} inflates past the limit of {self.total_limit:,} bytes in all"
        else:
            return
        raise ValueError(f"{cause}. If you trust the archive, raise --max-inflated.")


def has_content(file: File) -> bool:
    """Tell a file from a member that was not wanted, or that is a link or a device."""
    return file.address != _UNREADABLE


class _BoundedReads(io.RawIOBase):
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
