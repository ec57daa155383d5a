"""Files and folders on a local disk or at an fsspec URL, behind one small interface.

Requests to a server are retried, and a server that goes away during a run is waited for.
"""

import errno
import io
import logging
import os
import posixpath
import re
import shutil
import time
import uuid
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple, Self, TypeVar
from urllib.parse import quote, unquote, urlsplit

from ntsdr_scale._runtime.imports import require
from ntsdr_scale._runtime.redaction import hide_secrets

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

StrPath = str | os.PathLike[str]
StorageOptions = Mapping[str, object]
Item = TypeVar("Item")
Result = TypeVar("Result")

RETRY_PAUSES = (0.1, 0.3, 1.0, 2.0)  # seconds, after any failure
DEFAULT_RETRY_SECONDS = 300.0  # for a server that is away
CONCURRENT_REQUESTS = 8
READ_BUFFER_BYTES = 4 << 20

_S3_OPTIONS = {"key", "secret", "token", "anon", "profile", "endpoint_url", "config_kwargs"}
_OUTAGE_STATUSES = (429, 502, 503, 504)
_LOGGER = logging.getLogger("ntsdr_scale")


class StorageError(OSError):
    """A server could not be reached, or kept failing. The file that was asked for may be sound."""


class AccessError(StorageError, PermissionError):
    """A server refused a request."""


def is_url(path: StrPath) -> bool:
    """Tell whether ``path`` names something that is not on a local disk."""
    text = os.fspath(path)  # a Path made of a URL has lost one slash
    return bool(re.search(r"://|^(https?|s?ftp|s3|gs|gcs|az|abfs):[/\\]", text)) and not text.startswith("file://")


def is_web_url(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def absolute_path(path: StrPath) -> Path:
    """Return the absolute form of a path or a file:// URL. Links keep their names, which may tell the format."""
    text = os.fspath(path)
    plain = text.removeprefix("file://")
    if plain != text and not os.path.exists(plain):
        from urllib.request import url2pathname

        plain = url2pathname(urlsplit(text).path)
    return Path(os.path.abspath(os.path.expanduser(plain)))


@dataclass
class RetryPolicy:
    """How long one server is waited for. It travels to the workers with whatever they read or write."""

    seconds: float
    waits: bool  # False until the server has answered once, so that a mistyped address fails quickly
    _logged_at: float = field(default=-1e9, repr=False)

    @classmethod
    def of(cls, url: str, storage_options: StorageOptions | None = None) -> "RetryPolicy":
        """Return the policy that this process shares for the server of ``url``."""
        options = _scoped_options(url, storage_options)
        given = options.get("retry_seconds", os.environ.get("NTSDR_RETRY_SECONDS"))
        try:
            seconds = DEFAULT_RETRY_SECONDS if given is None else float(given)
        except (TypeError, ValueError):
            seconds = -1.0
        if not seconds >= 0:
            raise ValueError(f"retry_seconds (NTSDR_RETRY_SECONDS) is {given!r}. Give a number of seconds, 0 or more.")
        server = hide_secrets(url).split("/")[:3], options.get("endpoint_url"), options.get("client_kwargs"), given
        return _POLICIES.setdefault(hash(repr(server)), cls(seconds, waits=given is not None))

    def pauses(self, place: object) -> Callable[[Exception | None], float | None]:
        """Return a function from each failure of one request to the pause before the next try, or None to give up."""
        short_pauses = iter(RETRY_PAUSES)
        started = time.monotonic()
        away = False

        def after(error: Exception | None) -> float | None:
            nonlocal away
            away = away or is_outage(error)  # a server that is starting up fails in other ways too
            pause = next(short_pauses, None)
            now = time.monotonic()
            if pause is not None or error is None or not (away and self.waits) or now - started >= self.seconds:
                return pause
            if now - self._logged_at > 60:
                self._logged_at = now
                _LOGGER.warning("%s does not answer. Waiting up to %g seconds for it.", place, self.seconds)
            return RETRY_PAUSES[-1]

        return after

    def failure(self, action: str, error: Exception) -> StorageError:
        """Return the error for a request that was given up, such as the action "read X"."""
        cause = hide_secrets(error).rstrip(".") or type(error).__name__
        remedy = "Check the connection and your access, then run again."
        if is_outage(error) and self.waits:
            remedy += f" To wait longer than {self.seconds:g} seconds, set the storage option retry_seconds."
        return StorageError(f"Could not {action}: {cause}. {remedy}")


_POLICIES: dict[int, RetryPolicy] = {}


def is_outage(error: BaseException | None) -> bool:
    """Tell whether an error means that the server is away or overloaded, as aiohttp, s3fs and gcsfs raise it."""
    while error is not None:
        name = type(error).__name__
        if re.search("SSL|Certificate", name):
            return False
        if isinstance(error, ConnectionError | TimeoutError) or re.search("[Cc]onnect|Timeout", name):
            return True
        if (getattr(error, "status", None) or getattr(error, "code", None)) in _OUTAGE_STATUSES:
            return True
        response = getattr(error, "response", None)
        s3_status = response.get("ResponseMetadata", {}).get("HTTPStatusCode") if isinstance(response, dict) else None
        if s3_status in (500, *_OUTAGE_STATUSES):  # S3 documents its internal error as transient
            return True
        error = error.__cause__
    return False


def is_refusal(error: BaseException | None) -> bool:
    """Tell whether an error is status 401 or 403, or missing credentials."""
    return (
        getattr(error, "status", None) in (401, 403)
        or isinstance(error, PermissionError)
        or str(error).startswith("Forbidden")
        or type(error).__name__ == "NoCredentialsError"
    )


def _scoped_options(url: str, storage_options: StorageOptions | None) -> dict[str, Any]:
    """Resolve options that are nested by protocol, as in ``{"s3": {...}, "https": {...}}``."""
    from fsspec import available_protocols

    options: dict[str, Any] = dict(storage_options or {})
    if "::" in url.partition("://")[0]:  # fsspec resolves those of a chained URL itself
        return options
    protocols = available_protocols()
    nested = {name: options.pop(name) for name in list(options) if name in protocols}
    if is_web_url(url) and options.keys() & _S3_OPTIONS:  # a bucket's keys must never reach a web server
        options = {name: options[name] for name in ("headers", "retry_seconds") if name in options}
    elif not is_web_url(url):
        options.pop("headers", None)
    return options | nested.get(url.partition("://")[0].lower(), {})


def open_file_system(
    url: str, storage_options: StorageOptions | None, **more: object
) -> "tuple[AbstractFileSystem, str]":
    """Return the file system of ``url``, and the path in it."""
    import fsspec

    if "://" not in url:
        raise ValueError(f"The URL {hide_secrets(url)} has lost a slash. Pass a URL as text, not as a Path.")
    options = _scoped_options(url, storage_options) | more
    options.pop("retry_seconds", None)
    protocol = url.partition("://")[0].lower()
    query = ""
    if is_web_url(url):
        require("aiohttp", "http")
        url, _, query = url.partition("#")[0].partition("?")
    elif protocol in ("s3", "s3a"):
        require("s3fs", "s3")
    try:
        if query:
            from ntsdr_scale.storage.signed import SignedFileSystem

            return SignedFileSystem(quote(query, safe="%!$&'()*+,/:;=?@[]"), **options), url.rstrip("/")
        if "::" not in protocol and fsspec.get_filesystem_class(protocol).async_impl:
            options.setdefault("use_listings_cache", False)  # other processes write there too
        else:
            options.pop("asynchronous", None)
        file_system, path = fsspec.url_to_fs(url, **options)
    except ImportError:
        raise
    except Exception as error:  # each file system has its own error types
        kind = OSError if isinstance(error, OSError) else ValueError
        raise kind(hide_secrets(f"Cannot open {url} ({error}). Check the URL and storage_options.")) from None
    return file_system, path.rstrip("/")


class Entry(NamedTuple):
    """What a listing says of a file or a folder."""

    name: str
    is_folder: bool
    size: int = 0
    stamp: int = 0  # changes when the file does: its time of modification, or a checksum of its ETag


class Location(ABC):
    """A file or a folder that need not exist yet. It can be sent to a worker, and ``str`` shows no secret."""

    path: str

    @staticmethod
    def of(path: StrPath, storage_options: StorageOptions | None = None) -> "Location":
        """Return the location of a path or a URL."""
        if not is_url(path):
            return LocalLocation(str(absolute_path(path)))
        url = os.fspath(path)
        return RemoteLocation(*open_file_system(url, storage_options), RetryPolicy.of(url, storage_options))

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def parent(self) -> Self: ...

    @abstractmethod
    def __truediv__(self, name: str) -> Self: ...

    @abstractmethod
    def entry(self) -> Entry | None:
        """Describe what is here, or return None if there is nothing."""

    @abstractmethod
    def children(self) -> Iterator[Entry]:
        """Yield the files and folders in this folder, in no particular order."""

    @abstractmethod
    def list_files(self) -> list[str]:
        """Return the relative paths of all files below this folder."""

    @abstractmethod
    def read(self, start: int = 0, stop: int | None = None) -> bytes: ...

    @abstractmethod
    def open(self) -> IO[bytes]:
        """Open for reading, with seeking."""

    @abstractmethod
    def write(self, data: bytes) -> None:
        """Create or replace this file in one step."""

    @abstractmethod
    def copy_to(self, target: Self) -> None:
        """Copy this file within its file system, without moving its bytes through this process if possible."""

    @abstractmethod
    def remove(self, keys: Iterable[str] | None = None) -> None:
        """Delete these files below this folder, or else the whole folder."""

    def each(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Apply a function that makes requests here to all items, several at a time if there is latency to hide."""
        return [function(item) for item in items]

    def relative_to(self, folder: "Location") -> str | None:
        """Return the path from ``folder`` down to here: "" for the same place, and None if this is not below it."""
        ours, theirs = (str(each).replace(os.sep, "/").rstrip("/") + "/" for each in (self, folder))
        return ours[len(theirs) : -1] if ours.startswith(theirs) else None


@dataclass(frozen=True)
class LocalLocation(Location):
    """An absolute path on a local or mounted disk."""

    path: str

    def __str__(self) -> str:
        return self.path

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    @property
    def parent(self) -> Self:
        return type(self)(os.path.dirname(self.path))

    def __truediv__(self, name: str) -> Self:
        return type(self)(os.path.join(self.path, name))

    def entry(self) -> Entry | None:
        try:
            status = os.stat(self.path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return Entry(self.name, os.path.isdir(self.path), status.st_size, status.st_mtime_ns)

    def children(self) -> Iterator[Entry]:
        with os.scandir(self.path) as scan:
            for each in scan:
                try:
                    status = each.stat()
                except OSError:  # a broken link: reading it will say so
                    yield Entry(each.name, False)
                    continue
                if not getattr(status, "st_file_attributes", 0) & 2:  # hidden, on Windows
                    yield Entry(each.name, each.is_dir(), status.st_size, status.st_mtime_ns)

    def list_files(self) -> list[str]:
        return [path.relative_to(self.path).as_posix() for path in Path(self.path).rglob("*") if path.is_file()]

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        with open(self.path, "rb") as file:
            file.seek(start)
            return file.read(-1 if stop is None else stop - start)

    def open(self) -> IO[bytes]:
        return open(self.path, "rb")

    def write(self, data: bytes) -> None:
        self._create(lambda temporary: Path(temporary).write_bytes(data))

    def copy_to(self, target: Self) -> None:
        def link(temporary: str) -> None:
            try:
                os.link(self.path, temporary)
            except OSError:  # FAT and some network file systems have no hard links
                shutil.copyfile(self.path, temporary)

        target._create(link)

    def remove(self, keys: Iterable[str] | None = None) -> None:
        if keys is None:
            shutil.rmtree(self.path, ignore_errors=True)
        for key in keys or ():
            Path(self.path, key).unlink(missing_ok=True)

    def _create(self, fill: Callable[[str], object]) -> None:
        os.makedirs(os.path.dirname(self.path), exist_ok=True)
        temporary = f"{self.path}.{uuid.uuid4().hex[:8]}.partial"
        fill(temporary)
        os.replace(temporary, self.path)


@dataclass(frozen=True, repr=False)
class RemoteLocation(Location):
    """A path in an fsspec file system."""

    file_system: "AbstractFileSystem"
    path: str
    policy: RetryPolicy

    def __str__(self) -> str:
        if self.is_web:
            return unquote(hide_secrets(self.path))
        return self.file_system.unstrip_protocol(self.path.lstrip("/") if self.is_private else self.path)

    __repr__ = __str__

    @property
    def is_web(self) -> bool:
        return is_web_url(self.path)

    @property
    def is_private(self) -> bool:
        """Tell whether only this process can see the file system."""
        return self.file_system.protocol == "memory"

    @property
    def name(self) -> str:
        name = posixpath.basename(self.path)
        return unquote(name) if self.is_web else name

    @property
    def parent(self) -> Self:
        return replace(self, path=posixpath.dirname(self.path))

    def __truediv__(self, name: str) -> Self:
        return replace(self, path=f"{self.path}/{quote(name) if self.is_web else name}")

    def entry(self) -> Entry | None:
        try:
            return self._entry(self._request("reach", lambda: self.file_system.info(self.path)))
        except FileNotFoundError:
            return None

    def children(self) -> Iterator[Entry]:
        listing = self._request("list", lambda: self.file_system.ls(self.path, detail=True))
        # A bucket may hold a marker for the folder itself, and a web page links to anything.
        below = (each for each in listing if posixpath.dirname(each["name"].rstrip("/")) == self.path)
        if not self.is_web:
            return map(self._entry, below)
        links = {each["name"].rstrip("/") for each in below if not re.search(r"[?#]|/\.\.?/?$", each["name"])}
        return filter(None, self.each(lambda link: replace(self, path=link).entry(), links))

    def list_files(self) -> list[str]:
        if self.is_web:
            entries = list(self.children())
            nested = {each.name: (self / each.name).list_files() for each in entries if each.is_folder}
            own = [each.name for each in entries if not each.is_folder]
            return own + [f"{folder}/{key}" for folder, keys in nested.items() for key in keys]
        try:
            paths = self._request("list", lambda: self.file_system.find(self.path))
        except FileNotFoundError:
            return []
        prefix = f"{self.path}/"
        return [path.removeprefix(prefix) for path in paths if path.startswith(prefix) and not path.endswith("/")]

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        if stop == start:
            return b""
        options: dict[str, int | None] = {"start": start, "end": stop} if start or stop else {}
        if "s3" in self.file_system.protocol:
            options["max_concurrency"] = 1  # or s3fs asks for the size first, which doubles the requests
        data: bytes = self._request("read", lambda: self.file_system.cat_file(self.path, **options))
        return data[start:stop] if stop and len(data) > stop - start else data  # a plain web server ignores ranges

    def open(self) -> IO[bytes]:
        if (entry := self.entry()) is None:
            raise FileNotFoundError(errno.ENOENT, "No such file", str(self))
        return io.BufferedReader(_RangeReader(self, entry.size), READ_BUFFER_BYTES)

    def write(self, data: bytes) -> None:
        self._create(lambda: self.file_system.pipe_file(self.path, data))

    def upload(self, file: Path) -> None:
        """Create or replace this file from a local one of any size."""
        self._create(lambda: self.file_system.put_file(str(file), self.path))

    def download(self, file: Path) -> None:
        self._request("read", lambda: self.file_system.get_file(self.path, str(file)))

    def copy_to(self, target: Self) -> None:
        def copy() -> None:
            try:
                self.file_system.cp_file(self.path, target.path)
            except NotImplementedError:
                self.file_system.pipe_file(target.path, self.read())

        target._create(copy)

    def remove(self, keys: Iterable[str] | None = None) -> None:
        def remove_one(key: str) -> None:
            try:
                self._request("delete in", lambda: self.file_system.rm_file((self / key).path))
            except FileNotFoundError:
                return

        self.each(remove_one, self.list_files() if keys is None else keys)

    def each(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        if not self.file_system.async_impl:  # the others hold one connection, or have no latency
            return super().each(function, items)
        pool = ThreadPoolExecutor(CONCURRENT_REQUESTS)
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _entry(self, info: Mapping[str, Any]) -> Entry:
        name = replace(self, path=info["name"].rstrip("/")).name
        is_folder = info["type"] == "directory" or (self.is_web and info.get("mimetype") == "text/html")
        keys = ("ETag", "etag", "md5Hash", "Last-Modified", "LastModified", "mtime", "created")
        version = next((str(info[key]) for key in keys if info.get(key)), "")
        return Entry(name, is_folder, info.get("size") or 0, zlib.crc32(version.encode()))

    def _create(self, put: Callable[[], object]) -> None:
        if not (self.file_system.async_impl or self.is_private):  # object stores have no folders
            self._request("write", lambda: self.file_system.makedirs(self.parent.path, exist_ok=True))
        self._request("write", put)

    def _request(self, verb: str, call: Callable[[], Result]) -> Result:
        """Make a request, with retries. No library's own error gets out, since it may quote a signed URL."""
        next_pause = self.policy.pauses(self)
        while True:
            try:
                result = call()
            except MemoryError:
                raise
            except Exception as error:  # each file system has its own error types
                if is_refusal(error) or is_refusal(error.__cause__):
                    cause = hide_secrets(error.__cause__ or error).rstrip(".")
                    raise AccessError(f"The server refuses to {verb} {self}: {cause}. Check your access.") from None
                if isinstance(error, FileNotFoundError) and not is_outage(error):
                    self.policy.waits = True
                    raise FileNotFoundError(errno.ENOENT, "No such file or bucket", str(self)) from None
                if (pause := next_pause(error)) is None:
                    raise self.policy.failure(f"{verb} {self}", error) from None
                time.sleep(pause)
            else:
                self.policy.waits = True
                return result


class _RangeReader(io.RawIOBase):
    """A remote file whose every read is one retried request."""

    def __init__(self, location: RemoteLocation, size: int) -> None:
        self._location = location
        self._size = size
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        start = min(self._position, self._size)
        data = self._location.read(start, min(start + len(buffer), self._size))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def readall(self) -> bytes:
        return self.read(max(0, self._size - self._position)) or b""
