"""From a path or a URL to the zarr store behind it, and the path inside that store."""

import os
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from urllib.parse import quote, urlsplit
from zipfile import BadZipFile, ZipFile

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, ZipStore

from ntsdr_scale.extras import require
from ntsdr_scale.internals.zarr import run_on_zarr_loop
from ntsdr_scale.io.output import StrPath
from ntsdr_scale.redaction import hide_secrets

StorageOptions = Mapping[str, object]
NODE_FILES = ("zarr.json", ".zarray", ".zgroup")


def locate(location: StrPath, storage_options: StorageOptions | None = None) -> tuple[Store, str]:
    """Return a read-only store, and the path in it that ``location`` names."""
    text = os.fspath(location)
    if _is_remote(text):
        return _remote_store(text, dict(storage_options or {})), ""
    path = _local(text)
    if archive := _archive_around(path):
        inner = _path_in_archive(archive, PurePosixPath(*path.relative_to(archive).parts))
        return open_zip(archive), "/".join(inner.parts)
    if not path.exists():
        raise FileNotFoundError(f"There is no store at {hide_secrets(path)}. Check the path.")
    if path.is_file():
        raise ValueError(f"{path} is a file, not a zarr store. Make a store of it with `ntsdr ingest`.")
    return LocalStore(path, read_only=True), ""


def is_store(location: StrPath) -> bool:
    """Say whether ``location`` is a URL, a zarr group or array on disk, or a zip file of one."""
    if _is_remote(text := os.fspath(location)):
        return True
    if archive := _archive_around(path := _local(text)):
        return bool(_nodes_in(archive))
    return any((path / name).is_file() for name in NODE_FILES)


def open_zip(archive: Path) -> ZipStore:
    return run_on_zarr_loop(ZipStore.open(archive, mode="r"))


def _is_remote(text: str) -> bool:
    return "://" in text and not text.startswith("file://")


def _local(text: str) -> Path:
    path = Path(text.removeprefix("file://")).expanduser().resolve()
    if text.startswith("file://") and not path.exists():
        from urllib.request import url2pathname

        return Path(url2pathname(urlsplit(text).path)).resolve()
    return path


def _remote_store(url: str, options: dict[str, object]) -> FsspecStore:
    is_web = url.lower().startswith(("http://", "https://"))
    base, _, query = url.partition("#")[0].partition("?") if is_web else (url, "", "")
    if is_web:
        require("aiohttp", "http")
    try:
        if not query:
            return FsspecStore.from_url(base, storage_options=options, read_only=True)
        from ntsdr_scale.io.signed import SignedFileSystem

        signed = SignedFileSystem(quote(query, safe="%!$&'()*+,/:;=?@[]"), **{"asynchronous": True} | options)
        return FsspecStore(signed, read_only=True, path=base.rstrip("/"))
    except ImportError:
        raise
    except Exception as error:  # each file system has its own error types
        kind = OSError if isinstance(error, OSError) else ValueError
        raise kind(hide_secrets(f"Cannot open {url} ({error}). Check the URL and storage_options.")) from None


def _archive_around(path: Path) -> Path | None:
    return next((each for each in (path, *path.parents) if each.suffix.lower() == ".zip" and each.is_file()), None)


def _nodes_in(archive: Path) -> set[PurePosixPath]:
    """Return the folders of a zip file that are zarr groups or arrays."""
    try:
        with ZipFile(archive) as file:
            return {PurePosixPath(name).parent for name in file.namelist() if name.rpartition("/")[2] in NODE_FILES}
    except BadZipFile as error:
        raise ValueError(f"The zip file {archive} is damaged ({error}). Restore it from a copy.") from None


def _path_in_archive(archive: Path, named: PurePosixPath) -> PurePosixPath:
    """Find the node that was ``named``. A zip file of a store's folder has that folder around everything."""
    nodes = _nodes_in(archive)
    if named in nodes or not nodes:
        return named
    tops = sorted(node for node in nodes if nodes.isdisjoint(node.parents))
    if len(tops) == 1 and tops[0] / named in nodes:
        return tops[0] / named
    listing = ", ".join(sorted(str(node) for node in nodes if node.parts)) or "one array"
    raise FileNotFoundError(
        f"There is no single store at {archive / named}. The zip file holds: {listing}. Name one, as in {archive}/NAME."
    )
