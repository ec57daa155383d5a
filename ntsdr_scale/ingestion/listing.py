"""The visible files under a folder, in natural order."""

import fnmatch
import json
import os
import re
import stat
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from ntsdr_scale.ingestion.archives import Archive
from ntsdr_scale.ingestion.files import File, clean_name, is_hidden, names_of
from ntsdr_scale.ingestion.formats import KNOWN, TABLE_EXTENSIONS, extension, idx_labels_name, is_archive, reader_of
from ntsdr_scale.ingestion.names import entity, natural_key, path_splits
from ntsdr_scale.ingestion.summary import IngestSummary, some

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


CLEAR_MAJORITY = 0.75
BIDS_MARK = "dataset_description.json"
BIDS_EXTRAS = ("derivatives/", "sourcedata/", "code/", "stimuli/", "phenotype/")

_COMPANION = re.compile(r"\.(eeg|vmrk|fdt)$|labels[-.]idx1|(^|[-_/])eve\.fif|(^|/)dicomdir$", re.IGNORECASE)
_BIDS_SIDECAR = re.compile(r"\.(json|tsv|tsv\.gz|bval|bvec|md|cff)$|(^|/)(README|CHANGES|LICENSE)")
_LATER_SPLIT = re.compile(r"(?<=raw|epo|meg|eeg|sss)-\d+(?=\.fif)|(?<=_split-)(?!01)\d\d(?=_\w+\.fif)")
_NAMED_PARTS = re.compile(r"\.(vhdr|fdt)$|_(events|channels)\.tsv$|-1\.fif$|_split-\d\d_\w+\.fif$", re.IGNORECASE)


@dataclass(frozen=True)
class Selection:
    """The arguments of ``ingest`` that narrow a source."""

    pattern: str | None
    entities: dict[str, list[str]]  # the BIDS keys "ses" and "task" -> the values to keep
    takes_tables: bool  # the shape of a row of pixels is known
    max_inflated: int | None

    def fits(self, name: str) -> bool:
        spellings = (name.lower(), name.lower().rpartition("/")[2])
        return not self.pattern or any(fnmatch.fnmatchcase(each, self.pattern.lower()) for each in spellings)


def list_files(
    source: Path, labels: Path | None, selection: Selection, scratch: Path, stack: ExitStack, summary: IngestSummary
) -> tuple[list[File], File | None]:
    """Return the files to read, all of one family, and the label file. Note which others were passed over."""
    label_file = File(labels.name, str(labels), reader_of(labels.name)) if labels else None
    if source.is_dir():
        found = list(walk(str(source)))
        if labels:
            twins = [file for file in found if file.path.endswith(labels.name) and os.path.samefile(file.path, labels)]
            found = [file for file in found if file not in twins] if twins else found
    elif is_archive(source.name):
        inner = labels.relative_to(source).as_posix() if labels and labels.is_relative_to(source) else None

        def wanted(name: str) -> bool:
            is_table = selection.takes_tables and extension(name) in TABLE_EXTENSIONS
            return name == inner or (
                selection.fits(name) and (bool(reader_of(name)) or is_table or _may_be_dicom(name))
            )

        found = Archive(source, selection.max_inflated, scratch, stack).files(wanted, summary.notes)
        if inner and not (label_file := next((file for file in found if file.name == inner), None)):
            tables = some(name for name in names_of(found) if extension(name) in (*TABLE_EXTENSIONS, ".xlsx"))
            raise FileNotFoundError(f"{source} holds no {inner} (--labels). Its tables are: {tables or 'none'}.")
        found = _with_idx_labels([file for file in found if file.name != inner])
    else:
        return [_lone_file(source)], label_file
    files = _chosen_entities(_data_files(found, source, selection, summary), selection, summary)
    if (
        files[0].member
        and files[0].family == "recordings"
        and (linked := list(filter(_NAMED_PARTS.search, names_of(found))))
    ):
        raise ValueError(f"{source} holds files that find one another by name, such as {linked[0]}. Unpack it first.")
    return files, label_file


def chosen_split(files: list[File], asked: Sequence[str], summary: IngestSummary) -> list[File] | None:
    """Return the files of the splits ``asked`` for, by their paths. None means that the files may mark their own."""
    splits = path_splits(names_of(files)) or [""] * len(files)
    if len(set(splits)) == 1 and files[0].family == "arrays":
        return None
    chosen = summary.chosen_splits(splits, asked)
    return [file for file, split in zip(files, splits, strict=True) if split in chosen]


def holds_samples(path: Path) -> bool:
    """Tell whether a file, or some file of a folder, is of a format that is read."""
    files = walk(str(path)) if path.is_dir() else [File(path.name, str(path), reader_of(path.name))]
    return any(_with_reader(file, takes_tables=True).reader for file in files)


def _lone_file(source: Path) -> File:
    file = _with_reader(File(clean_name(source.name), str(source), reader_of(source.name)), takes_tables=True)
    if not file.reader:
        raise ValueError(f"Cannot tell the format of {source}: {KNOWN}. A label table goes after --labels.")
    return file


def _may_be_dicom(name: str) -> bool:
    """Scanners give their files no extension, or a name of numbers and dots."""
    return not extension(name).strip(".0123456789")


def _with_reader(file: File, takes_tables: bool) -> File:
    if file.reader:
        return file
    if takes_tables and extension(file.name) in TABLE_EXTENSIONS:
        return file._replace(reader="arrays.pixel_tables")
    is_dicom = (
        _may_be_dicom(file.name) and (file.member or os.path.isfile(file.path)) and file.head(132)[128:] == b"DICM"
    )
    return file._replace(reader="pictures.dicom") if is_dicom else file


def _with_idx_labels(members: list[File]) -> list[File]:
    labels = {each.name: (each,) for each in members if "idx1" in each.name}
    return (
        [each._replace(companions=labels.get(idx_labels_name(each.name), ())) for each in members]
        if labels
        else members
    )


def _data_files(found: list[File], source: Path, selection: Selection, summary: IngestSummary) -> list[File]:
    names = set(names_of(found))
    roots = tuple(name.removesuffix(BIDS_MARK) for name in names if name.endswith(BIDS_MARK))
    if roots:
        extras = tuple(root + folder for root in roots for folder in BIDS_EXTRAS)
        found = [file for file in found if not (file.name.startswith(extras) or _BIDS_SIDECAR.search(file.name))]
    found = [file for file in found if selection.fits(file.name) and not _is_companion(file.name, names)]
    found = [_with_reader(file, takes_tables=False) for file in found]
    if selection.takes_tables and not any(file.reader for file in found):
        found = [_with_reader(file, takes_tables=True) for file in found]
    families = defaultdict(list)
    for file in found:
        families[file.family].append(file)
    others = names_of(families.pop("", []))
    if not families:
        fitting = f" fit --pattern {selection.pattern}" if selection.pattern else ""
        held = f" It holds {some(others, 3)}." if others else ""
        tables = " A table of pixels needs --sample-shape." if set(map(extension, others)) & {*TABLE_EXTENSIONS} else ""
        raise ValueError(f"No data files in {source}{fitting}: {KNOWN}.{held}{tables}")
    files, *fewer = sorted(families.values(), key=len, reverse=True)
    if roots and "recordings" in families:  # scans and photos describe the recordings
        files, fewer = families.pop("recordings"), list(families.values())
    elif len(files) < CLEAR_MAJORITY * sum(map(len, families.values())):
        kinds = " and ".join(f"{family} ({some(names_of(each), 2)})" for family, each in families.items())
        raise ValueError(f"{source} mixes {kinds}. Choose with --pattern, as in '*{extension(files[0].name)}'.")
    if others := others + [file.name for each in fewer for file in each]:
        summary.note(f"Not read, as they are not {files[0].family} of a known format: {some(others)}.")
    return files


def _is_companion(name: str, names: set[str]) -> bool:
    """Tell whether this file is read through another one."""
    if ".fif" in name and (split := _LATER_SPLIT.search(name)):
        return name[: split.start()] + ("" if split[0].startswith("-") else "01") + name[split.end() :] in names
    return bool(_COMPANION.search(name))


def _chosen_entities(files: list[File], selection: Selection, summary: IngestSummary) -> list[File]:
    for key, flag in (("ses", "--session"), ("task", "--task")):
        asked = [word.removeprefix(f"{key}-") for word in selection.entities[key]]
        values = [entity(file.name, key).removeprefix(f"{key}-") if f"{key}-" in file.name else "" for file in files]
        present = sorted(set(values) - {""})
        if missing := [word for word in asked if word not in present]:
            raise ValueError(f"No file is named {key}-{missing[0]} ({flag}). There are: {some(present) or 'none'}.")
        if asked:
            files = [file for file, value in zip(files, values, strict=True) if value in asked]
        elif key == "task" and len(present) > 1:
            summary.note(f"The tasks {some(present)} were put in one store. To take one: --task {present[0]}.")
    return files
