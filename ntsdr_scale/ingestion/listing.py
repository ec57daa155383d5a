"""Listing a folder, a URL or an archive, and choosing the files that hold the samples."""

import fnmatch
import json
import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.archives import ArchiveScanner, has_content
from ntsdr_scale.ingestion.files import (
    LISTING_BATCH,
    ColumnBuilder,
    Container,
    File,
    FileList,
    batched,
    clean_name,
    container_at,
    is_hidden,
)
from ntsdr_scale.ingestion.formats import (
    DICOM_READER,
    KNOWN,
    OME_READER,
    TABLE_EXTENSIONS,
    extension,
    idx_labels_name,
    is_archive,
    reader_of,
)
from ntsdr_scale.ingestion.names import entity, path_splits
from ntsdr_scale.ingestion.pairing import may_be_annotations, pair_files
from ntsdr_scale.ingestion.summary import IngestSummary, some
from ntsdr_scale.ingestion.writer import TEXT
from ntsdr_scale.storage.locations import CONCURRENT_REQUESTS, Entry, LocalLocation, Location
from ntsdr_scale.storage.output import NODE_FILES

CLEAR_MAJORITY = 0.75
BIDS_MARK = "dataset_description.json"
BIDS_EXTRAS = ("derivatives/", "sourcedata/", "code/", "stimuli/", "phenotype/")
OME_COLLECTIONS = {"plate", "well", "bioformats2raw.layout"}

_DIGITS = re.compile(r"0*([0-9]+)")
_COMPANION = re.compile(r"\.(eeg|vmrk|fdt)$|labels[-.]idx1|(^|/)dicomdir$", re.IGNORECASE)
_BIDS_SIDECAR = re.compile(r"\.(json|tsv|tsv\.gz|bval|bvec|md|cff)$|(^|/)(README|CHANGES|LICENSE)")
_FIF_PART = re.compile(r"(-\d+|_split-\d+)(?=(_[a-zA-Z]+)?\.fif)")
_RECORDING_PARTS = (".eeg", ".vmrk", ".fdt", ".dat")  # of BrainVision and EEGLAB


class FolderListing:
    """The visible entries of one folder, in natural order, and what zarr says of the folder."""

    def __init__(self, folder: Location) -> None:
        self.folder = folder
        self.spellings: dict[str, str] = {}  # the names as stored, where cleaning changed them
        markers: set[str] = set()
        columns = ColumnBuilder()
        for batch in batched(folder.children(), LISTING_BATCH):
            markers.update(entry.name for entry in batch if entry.name in NODE_FILES)
            batch = [entry for entry in batch if not is_hidden(entry.name)]
            cleaned = [clean_name(entry.name) for entry in batch]
            self.spellings |= {new: old.name for new, old in zip(cleaned, batch, strict=True) if new != old.name}
            columns.add(cleaned, (entry[1:] for entry in batch))
        self._names, self._numbers = columns.build()
        self._order = natural_order(self._names)
        self.zarr_keys = zarr_keys(folder) if markers else None

    def __iter__(self) -> Iterator[Entry]:
        for start in range(0, len(self._order), LISTING_BATCH):
            rows = self._order[start : start + LISTING_BATCH]
            yield from map(Entry, self._names[rows].tolist(), *self._numbers[rows].T.tolist())

    def child(self, name: str) -> Location:
        return self.folder / self.spellings.get(name, name)


def natural_order(names: Array) -> Array:
    """Return the indices that sort names as ``names.natural_key`` does, with a fifth of the memory of those keys."""

    def key(name: str) -> str:
        return _DIGITS.sub(lambda digits: f"\x01{chr(32 + len(digits[1]))}{digits[1]}", name.casefold())

    by_name = np.argsort(names).astype(np.int32)  # which breaks ties
    keys = np.empty(len(names), TEXT)
    for start in range(0, len(names), LISTING_BATCH):
        rows = slice(start, start + LISTING_BATCH)
        keys[rows] = [key(name) for name in names[by_name[rows]].tolist()]
    return by_name[np.argsort(keys, kind="stable")]


def walk(folder: Location, container: Container | None = None) -> Iterator[File]:
    """Yield the files below a folder in natural order. Of zarr stores, only OME-Zarr images count.

    Links are followed, but not in a circle.
    """

    def visit(listing: FolderListing, prefix: str, above: frozenset[str], in_collection: bool) -> Iterator[File]:
        here, keys = listing.folder, listing.zarr_keys
        real = os.path.realpath(here.path) if isinstance(here, LocalLocation) else here.path
        if real in above:
            return
        if keys is not None and "multiscales" in keys:
            name = prefix.rstrip("/") or clean_name(here.name)
            yield File(name, str(here), OME_READER, container, *_size_and_stamp(here))
            return
        in_collection = in_collection or bool(keys and keys & OME_COLLECTIONS)
        if keys is not None and (not in_collection or "@array" in keys):
            return
        path = str(here).rstrip("/") + ("/" if container else os.sep)
        for entries in batched(listing, CONCURRENT_REQUESTS if container else 1):
            folders = [each.name for each in entries if each.is_folder and not (in_collection and each.name == "OME")]
            listings = here.each(FolderListing, map(listing.child, folders)) if folders else []
            for name, is_folder, size, stamp in entries:
                if name in folders:
                    yield from visit(listings.pop(0), f"{prefix}{name}/", above | {real}, in_collection)
                elif keys is None and not is_folder:
                    stored_name = listing.spellings.get(name, name)
                    yield File(prefix + name, path + stored_name, reader_of(name), container, size, stamp)

    return visit(FolderListing(folder), "", frozenset(), False)


def zarr_keys(folder: Location) -> set[str] | None:
    """Return the names of a zarr group's attributes, {"@array"} for an array, and None for any other folder."""
    for name in NODE_FILES:
        try:
            metadata = json.loads((folder / name).read())
            if name == ".zarray" or metadata.get("node_type") == "array":
                return {"@array"}
        except (FileNotFoundError, NotADirectoryError):
            continue
        except (ValueError, AttributeError):
            return set()
        try:
            attributes = metadata["attributes"] if name == "zarr.json" else json.loads((folder / ".zattrs").read())
            return set(attributes.get("ome", attributes))
        except (FileNotFoundError, ValueError, LookupError, AttributeError, TypeError):
            return set()
    return None


def _size_and_stamp(folder: Location) -> tuple[int, int]:
    size = stamp = 0
    for entry in folder.children():
        inner = _size_and_stamp(folder / entry.name) if entry.is_folder else (entry.size, entry.stamp)
        size += inner[0]
        stamp = (stamp + inner[1]) % 2**62
    return size, stamp


def holds_samples(source: Location, entry: Entry) -> bool:
    """Tell whether a file, or some file of a folder, is of a format that is read."""
    files = walk(source, container_at(source, None)) if entry.is_folder else [single_file(source, None)]
    return any(file.reader or extension(file.name) in TABLE_EXTENSIONS or _is_dicom(file) for file in files)


def single_file(location: Location, scratch: Path | None) -> File:
    """Return the file at a location that exists."""
    entry = location.entry()
    assert entry is not None
    name = clean_name(location.name)
    return File(name, str(location), reader_of(name), container_at(location.parent, scratch), entry.size, entry.stamp)


@dataclass(frozen=True)
class Selection:
    """The arguments of ``ingest`` that narrow a source."""

    pattern: str | None
    takes_tables: bool  # the shape of a row of pixels is known
    continuous: bool  # a sampling rate is known, so arrays and tables are recordings
    annotations: str | None
    annotations_required: bool
    encoding: str | None
    decimal: str | None
    max_inflated: int | None

    def matches(self, name: str) -> bool:
        spellings = (name.lower(), name.lower().rpartition("/")[2])
        return not self.pattern or any(fnmatch.fnmatchcase(each, self.pattern.lower()) for each in spellings)

    def may_be_read(self, name: str) -> bool:
        """Tell whether a member of an archive may be needed.

        Whatever may belong to a recording counts even if it does not match the pattern, as a hypnogram need not.
        """
        reader, ending = reader_of(name), extension(name)
        is_table = (self.takes_tables or self.continuous) and ending in TABLE_EXTENSIONS
        is_data = self.matches(name) and (bool(reader) or is_table or _may_be_dicom(name))
        is_signal = reader == "recordings" or ending in _RECORDING_PARTS or (self.continuous and bool(reader))
        return is_data or is_signal or may_be_annotations(name, self.annotations)


def list_files(
    source: Location, is_folder: bool, labels: Location | None, selection: Selection, scratch: Path, notes: list[str]
) -> tuple[FileList, File | None]:
    """Return the files to read, all of one family, and the label file. Note which others were passed over."""
    inner = labels.relative_to(source) if labels else None
    in_archive = not is_folder and is_archive(source.name)
    label_file = single_file(labels, scratch) if labels and not (in_archive and inner) else None
    if in_archive:

        def wanted(name: str) -> bool:
            return name == inner or selection.may_be_read(name)

        found = ArchiveScanner(source, wanted, selection.max_inflated, selection.encoding, scratch).files(notes)
        if inner and not (label_file := next(filter(has_content, found[found.names == inner]), None)):
            tables = some(name for name in found.names if extension(name) in (*TABLE_EXTENSIONS, ".xlsx"))
            raise FileNotFoundError(f"{source} holds no {inner} (--labels). Its tables are: {tables or 'none'}.")
    elif is_folder:
        found = FileList.of(walk(source, container_at(source, scratch)))
        if not len(found) and zarr_keys(source) is not None:
            raise ValueError(f"{source} is a zarr store already. Give it to fit or predict as it is.")
    else:
        return _lone_file(source, label_file, selection, scratch, notes), label_file
    files = _data_files(_without(found, label_file), str(source), selection, notes)
    return _with_neighbors(files, found), label_file


def _without(files: FileList, label_file: File | None) -> FileList:
    """Drop the label file, by whatever link it was named."""
    if label_file is None:
        return files
    kept = np.ones(len(files), bool)
    for index in np.flatnonzero(np.strings.endswith(files.names, label_file.name)).tolist():
        paths = files[index].path, label_file.path
        kept[index] = paths[0] != paths[1] and not (all(map(os.path.exists, paths)) and os.path.samefile(*paths))
    return files.where(kept)


def _lone_file(
    source: Location, label_file: File | None, selection: Selection, scratch: Path, notes: list[str]
) -> FileList:
    file = single_file(source, scratch)
    if not file.reader and extension(file.name) in TABLE_EXTENSIONS:
        file = file._replace(reader="arrays.pixel_tables")
    elif not file.reader and _is_dicom(file):
        file = file._replace(reader=DICOM_READER)
    elif not file.reader:
        raise ValueError(f"Cannot tell the format of {source}: {KNOWN}. A label table goes after --labels.")
    files = FileList.of([file])
    is_recording = file.family == "recordings" or (selection.continuous and file.family == "arrays")
    if not is_recording and idx_labels_name(file.name) == file.name:
        return files
    beside = FileList.of([file, *(each for each in _files_in(source.parent, file.container) if each.name != file.name)])
    if is_recording:
        files = _paired(_without(beside, label_file), file.name.__eq__, selection, notes) or files
    return _with_neighbors(files, beside)


def _files_in(folder: Location, container: Container | None) -> list[File]:
    """List a folder without its sub-folders, if it may be listed at all."""
    try:
        entries = [entry for entry in folder.children() if not (entry.is_folder or is_hidden(entry.name))]
    except (FileNotFoundError, PermissionError):
        return []
    return [
        File(clean_name(name), str(folder / name), reader_of(name), container, size, stamp)
        for name, _, size, stamp in entries
    ]


def _paired(found: FileList, is_chosen: Callable[[str], bool], selection: Selection, notes: list[str]) -> FileList:
    files = pair_files(
        [file for file in found if has_content(file) or not may_be_annotations(file.name, selection.annotations)],
        is_chosen=is_chosen,
        annotations=selection.annotations,
        required=selection.annotations_required,
        continuous=selection.continuous,
        encoding=selection.encoding,
        decimal=selection.decimal,
        notes=notes,
    )
    return FileList.of(files)


def _may_be_dicom(name: str) -> bool:
    """Scanners give their files no extension, or a name of numbers and dots."""
    return not extension(name).strip(".0123456789")


def _is_dicom(file: File) -> bool:
    is_readable = has_content(file) if file.container else os.path.isfile(file.path)
    return _may_be_dicom(file.name) and is_readable and file.head(132)[128:] == b"DICM"


def _data_files(found: FileList, source: str, selection: Selection, notes: list[str]) -> FileList:
    """Return the files that hold samples, with their readers."""
    roots = [name.removesuffix(BIDS_MARK) for name in found.names[np.strings.endswith(found.names, BIDS_MARK)]]
    if roots:
        extras = tuple(root + folder for root in roots for folder in BIDS_EXTRAS)
        found = found.where(found.name_mask(lambda name: not name.startswith(extras)))
    if selection.continuous or "recordings" in found.readers():
        found = _paired(found, selection.matches, selection, notes)
    elif selection.pattern:
        found = found.where(found.name_mask(selection.matches))
    is_described = found.name_mask(_COMPANION.search)
    if roots:
        is_described |= found.name_mask(_BIDS_SIDECAR.search) & ~found.reader_mask(bool)
    found = found.where(~is_described)

    unknown = np.flatnonzero(~found.reader_mask(bool)).tolist()
    for index in unknown:
        if _is_dicom(found[index]):
            found.set_reader(index, DICOM_READER)
    if selection.takes_tables and not any(found.readers()):
        for index in unknown:
            if extension(found.names[index]) in TABLE_EXTENSIONS and has_content(found[index]):
                found.set_reader(index, "arrays.pixel_tables")

    if not any(found.readers()):
        raise _no_data_files(source, found.names, selection)
    return _main_family(found, source, notes, is_bids=bool(roots))


def _main_family(found: FileList, source: str, notes: list[str], *, is_bids: bool) -> FileList:
    """Return the files of the family that a clear majority belong to, and note the others."""
    family_of_reader = np.array([reader.partition(".")[0] for reader in found.reader_names])
    present = dict.fromkeys(reader.partition(".")[0] for reader in found.readers() if reader)
    families = {family: (family_of_reader == family)[found.reader_codes] for family in present}
    counts = {family: int(mask.sum()) for family, mask in families.items()}
    family = max(counts, key=counts.__getitem__)
    if is_bids and "recordings" in families:  # scans and photos describe the recordings
        family = "recordings"
    elif counts[family] < CLEAR_MAJORITY * sum(counts.values()):
        kinds = " and ".join(f"{each} ({some(found.names[mask], 2)})" for each, mask in families.items())
        example = extension(found.names[families[family].argmax()])
        raise ValueError(f"{source} mixes {kinds}. Choose with --pattern, as in '*{example}'.")
    if len(others := found.names[~families[family]]):
        notes.append(f"Not read, as they are not {family} of a known format: {some(others)}.")
    return found.where(families[family])


def _no_data_files(source: str, others: Array, selection: Selection) -> ValueError:
    matching = f" match --pattern {selection.pattern}" if selection.pattern else ""
    held = f" It holds {some(others, 3)}." if len(others) else ""
    if set(map(extension, others)) & {*TABLE_EXTENSIONS}:
        held += " A table of pixels needs --sample-shape, and a table of signals --sampling-rate."
    return ValueError(f"No data files in {source}{matching}: {KNOWN}.{held}")


def _with_neighbors(files: FileList, found: FileList) -> FileList:
    """Attach the files that a reader looks for by name. They are copied with a file, and their changes are noticed."""
    if files[0].family == "arrays" and (is_labels := np.strings.find(found.names, "idx1") >= 0).any():
        labels = {each.name: (each,) for each in found[is_labels] if has_content(each)}
        return FileList.of(file._replace(neighbors=labels.get(idx_labels_name(file.name), ())) for file in files)
    if files[0].family != "recordings":
        return files
    headers = {os.path.splitext(name)[0] for name in found.names if extension(name) in (".vhdr", ".set")}
    by_stem: dict[str, list[File]] = defaultdict(list)
    orphans: dict[str, list[File]] = defaultdict(list)  # by folder: data whose header has another name
    tables: dict[tuple[str, str], list[File]] = defaultdict(list)  # by folder and first BIDS entity
    for file in filter(has_content, found):
        stem, ending = os.path.splitext(file.name)
        folder = posixpath.dirname(file.name)
        if ending.lower() in _RECORDING_PARTS:
            (by_stem[stem] if stem in headers else orphans[folder]).append(file)
        elif _FIF_PART.search(file.name):
            by_stem[_FIF_PART.sub("", file.name)].append(file)
        elif ending == ".tsv":
            tables[folder, "".join(_entities(file.name)[:1])].append(file)

    def neighbors(file: File) -> tuple[File, ...]:
        stem = os.path.splitext(file.name)[0]
        own = by_stem.get(stem, []) + by_stem.get(_FIF_PART.sub("", file.name) if "_split-" in stem else file.name, [])
        if stem in headers and not own:
            own = orphans[posixpath.dirname(file.name)]
        words = set(posixpath.basename(stem).split("_"))
        parts = file.name.split("/")
        folders = ["/".join(parts[:depth]) for depth in range(len(parts))]
        candidates = (each for folder in folders for word in ("", *sorted(words)) for each in tables[folder, word])
        own = own + [each for each in candidates if words.issuperset(_entities(each.name))]
        return tuple(each for each in own if each.name != file.name)

    return FileList.of(file._replace(neighbors=neighbors(file)) for file in files)


def _entities(name: str) -> list[str]:
    """Return what comes before the suffix of a BIDS name: a sidecar applies to the files that have all of these."""
    return posixpath.basename(name).split("_")[:-1]


def chosen_split(files: FileList, asked: Sequence[str], summary: IngestSummary) -> FileList | None:
    """Return the files of the splits ``asked`` for, by their paths. None means that the files may mark their own."""
    splits = path_splits(files.names) or [""]
    if len(set(splits)) == 1 and files[0].family == "arrays":
        return None
    chosen = summary.chosen_splits(splits, asked)
    return files.where(np.fromiter(map(chosen.__contains__, splits), bool))


def chosen_entities(files: FileList, sessions: Sequence[str], tasks: Sequence[str], summary: IngestSummary) -> FileList:
    """Return the files of the BIDS sessions and tasks that were asked for."""
    for key, flag, words in (("ses", "--session", sessions), ("task", "--task", tasks)):
        asked = [word.removeprefix(f"{key}-") for word in words]
        marked = files.names[np.strings.find(files.names, f"{key}-") >= 0]
        values = {name: entity(name, key).removeprefix(f"{key}-") for name in marked}
        present = sorted(set(values.values()) - {""})
        if missing := [word for word in asked if word not in present]:
            raise ValueError(f"No file is named {key}-{missing[0]} ({flag}). There are: {some(present) or 'none'}.")
        if asked:
            files = files.where(np.array([values.get(name) in asked for name in files.names]))
        elif key == "task" and len(present) > 1:
            summary.note(f"The tasks {some(present)} were put in one store. To take one: --task {present[0]}.")
    return files
