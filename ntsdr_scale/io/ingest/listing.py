"""Finding the data files under a folder, in natural order, and the reader of each."""

import fnmatch
import importlib
import os
import re
import stat
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ntsdr_scale.io.ingest.readers.part import Part, ReadOptions
from ntsdr_scale.io.ingest.summary import IngestSummary, some

# The module of this package that reads each extension.
READERS = {
    extension: module
    for module, extensions in {
        "images": ".png .jpg .jpeg .jpe .jfif .bmp .webp .gif .pgm .ppm .pbm .pnm",
        "tiff": ".tif .tiff",
        "binary": ".npy .npz .idx .idx.gz",
        "hdf5": ".h5 .hdf5 .hdf",
        "matlab": ".mat",
        "nifti": ".nii .nii.gz",
        "recordings": ".fif .fif.gz .edf .bdf .vhdr .set .gdf .cnt",
    }.items()
    for extension in extensions.split()
}
FAMILIES = {"images": "images", "tiff": "images", "recordings": "recordings"}  # the rest are "arrays"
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
CLEAR_MAJORITY = 0.75

_IDX_NAME = re.compile(r"[-._](idx\d(-\w+)?|ubyte)(\.gz)?$", re.IGNORECASE)
_COMPANION = re.compile(r"\.(eeg|vmrk|fdt)$|labels[-.]idx1|(^|[-_])eve\.fif", re.IGNORECASE)
_LATER_SPLIT = re.compile(r"(?<=raw|epo|meg|eeg|sss)-\d+(?=\.fif)|(?<=_split-)(?!01)\d\d(?=_\w+\.fif)")
_DIGITS = re.compile(r"([0-9]+)")


class File(NamedTuple):
    name: str  # relative to the source, with forward slashes: the sample's id
    path: str
    reader: str

    @property
    def family(self) -> str:
        return FAMILIES.get(self.reader, "arrays")

    def read(self, options: ReadOptions) -> Part:
        return _read_function(self.reader)(self.path, options)


@cache
def _read_function(module: str) -> Callable[[str, ReadOptions], Part]:
    return importlib.import_module(f"{__package__}.readers.{module}").read


def extension(name: str) -> str:
    """Return the extension in lower case, with the one before a final .gz."""
    lower = name.lower()
    dot = lower.rfind(".", 0, -3 if lower.endswith(".gz") else None)
    return lower[dot:] if dot > lower.rfind("/") else ""


def reader_of(name: str) -> str | None:
    """Name the module that reads this file, if any does."""
    return READERS.get(extension(name)) or ("binary" if _IDX_NAME.search(name) else None)


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sort 2 before 10, whatever the letter case."""
    pieces = _DIGITS.split(name.casefold())
    pieces[1::2] = map(int, pieces[1::2])
    return pieces, name


def clean_name(name: str) -> str:
    """Spell a file name the same on every system, and with no byte that text cannot hold."""
    if name.isascii():
        return name
    return unicodedata.normalize("NFC", os.fsencode(name).decode("utf-8", "backslashreplace"))


def list_files(source: Path, pattern: str | None, label_file: Path | None, summary: IngestSummary) -> list[File]:
    """Return the files to read, all of one family, and note which others were passed over."""
    known = f"ingest reads {' '.join(READERS)} and IDX files"
    if not source.is_dir():
        if not (reader := reader_of(source.name)):
            raise ValueError(f"Cannot tell the format of {source}: {known}. A label table goes after --labels.")
        return [File(clean_name(source.name), str(source), reader)]
    families, others = defaultdict(list), []
    label_name = label_file.name if label_file else None
    for name, entry in _walk(str(source), "", frozenset()):
        if pattern and not any(fnmatch.fnmatchcase(each.lower(), pattern.lower()) for each in (name, entry.name)):
            continue
        if (entry.name == label_name and os.path.samefile(entry, str(label_file))) or _is_companion(entry):
            continue
        if reader := reader_of(entry.name):
            file = File(name, entry.path, reader)
            families[file.family].append(file)
        else:
            others.append(name)
    if not families:
        found = f" It holds {some(others, 3)}." if others else ""
        raise ValueError(f"No data files in {source}{f' fit --pattern {pattern}' if pattern else ''}: {known}.{found}")
    files, *fewer = sorted(families.values(), key=len, reverse=True)
    if len(files) < CLEAR_MAJORITY * sum(map(len, families.values())):
        kinds = " and ".join(f"{family} ({some((f.name for f in each), 2)})" for family, each in families.items())
        raise ValueError(f"{source} mixes {kinds}. Choose with --pattern, as in '*{extension(files[0].name)}'.")
    if others := others + [file.name for each in fewer for file in each]:
        summary.note(f"Not read, as they are not {files[0].family} of a known format: {some(others)}.")
    return files


def _is_companion(entry: os.DirEntry[str]) -> bool:
    """Tell whether this file is read through another one."""
    if ".fif" in entry.name and (split := _LATER_SPLIT.search(entry.name)):
        first = entry.name[: split.start()] + ("" if split[0].startswith("-") else "01") + entry.name[split.end() :]
        return Path(entry.path).with_name(first).exists()
    return bool(_COMPANION.search(entry.name))


def _walk(folder: str, prefix: str, above: frozenset[str]) -> Iterator[tuple[str, os.DirEntry[str]]]:
    """Yield the visible files. Links are followed, but not in a circle, and zarr stores are not entered."""
    real = os.path.realpath(folder)
    if real in above or any(os.path.exists(os.path.join(folder, name)) for name in ("zarr.json", ".zgroup", ".zarray")):
        return
    with os.scandir(folder) as scan:
        entries = {entry.name: entry for entry in scan if not _is_hidden(entry)}
    for raw in sorted(entries, key=lambda name: natural_key(clean_name(name))):
        entry, name = entries[raw], prefix + clean_name(raw)
        if entry.is_dir():
            yield from _walk(entry.path, name + "/", above | {real})
        else:
            yield name, entry


def _is_hidden(entry: os.DirEntry[str]) -> bool:
    if os.name == "nt" and getattr(entry.stat(), "st_file_attributes", 0) & stat.FILE_ATTRIBUTE_HIDDEN:
        return True
    return entry.name.startswith((".", "~$")) or entry.name.lower() in SYSTEM_NAMES
