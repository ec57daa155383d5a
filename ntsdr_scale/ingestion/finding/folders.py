"""The visible files under a folder, in natural order."""

import json
import os
import stat
from collections.abc import Iterator
from pathlib import Path

from ntsdr_scale.ingestion.finding.file import File, clean_name, is_hidden
from ntsdr_scale.ingestion.formats import reader_of
from ntsdr_scale.ingestion.names import natural_key

ZARR_FILES = ("zarr.json", ".zgroup", ".zarray")
OME_COLLECTIONS = {"plate", "well", "bioformats2raw.layout"}


def walk(folder: str, prefix: str = "", above: frozenset[str] = frozenset()) -> Iterator[File]:
    """Yield the files. Links are followed, but not in a circle. Of zarr stores, only OME-Zarr images count."""
    if (real := os.path.realpath(folder)) in above:
        return
    if (keys := zarr_keys(folder)) is not None and not keys & OME_COLLECTIONS:
        if "multiscales" in keys:
            yield File(prefix.rstrip("/") or clean_name(os.path.basename(folder)), folder, "pictures.ome")
        return
    with os.scandir(folder) as scan:
        entries = [(clean_name(entry.name), entry) for entry in scan if not _is_hidden(entry)]
    for name, entry in sorted(entries, key=lambda pair: natural_key(pair[0])):
        if entry.is_dir():
            yield from walk(entry.path, f"{prefix}{name}/", above | {real})
        elif keys is None:
            yield File(prefix + name, entry.path, reader_of(name))


def zarr_keys(folder: str) -> set[str] | None:
    """Return the names of a zarr folder's attributes, or None for any other folder."""
    if not any(os.path.exists(os.path.join(folder, name)) for name in ZARR_FILES):
        return None
    for name in ("zarr.json", ".zattrs"):
        try:
            metadata = json.loads(Path(folder, name).read_bytes())
            attributes = metadata.get("attributes", metadata)
            return set(attributes.get("ome", attributes))
        except (OSError, ValueError, AttributeError, TypeError):
            continue
    return set()


def _is_hidden(entry: os.DirEntry[str]) -> bool:
    if os.name == "nt" and getattr(entry.stat(), "st_file_attributes", 0) & stat.FILE_ATTRIBUTE_HIDDEN:
        return True
    return is_hidden(entry.name)
