"""DICOM files that are the slices of one volume."""

from collections import Counter, defaultdict
from collections.abc import Hashable
from pathlib import Path
from typing import Any

from ntsdr_scale.ingestion.files import File, clean_name
from ntsdr_scale.ingestion.settings.like import Like
from ntsdr_scale.ingestion.summary import IngestSummary


def select_scans(
    files: list[File], source: Path, settings: dict[str, Any], like: Like | None, summary: IngestSummary
) -> list[File]:
    """Return the files to read, with one for each DICOM series."""
    if "sample_axis" in settings or (like and len(like.geometry(files[0].family).shape) == 2):
        return files
    return join_series(files, source, summary)


def join_series(files: list[File], source: Path, summary: IngestSummary) -> list[File]:
    """Make one file of each series. It is named by its folder if every folder holds one, else by its first slice."""
    if not any(file.reader == "pictures.dicom" for file in files):
        return files
    from ntsdr_scale.ingestion.readers.dicom import slice_place

    stacks: dict[Hashable, list[File]] = defaultdict(list)
    positions: dict[Hashable, set[float]] = defaultdict(set)
    for file in files:
        place = slice_place(file.open) if file.reader == "pictures.dicom" else None
        key: Hashable = (file.name.rpartition("/")[0], place.stack) if place else file.name
        stacks[key].append(file)
        positions[key].add(place.depth if place else 0)
    joined = []
    for key, slices in stacks.items():
        joined += [slices[0]._replace(companions=tuple(slices))] if len(positions[key]) > 1 else slices
    if len(joined) == len(files):
        return files
    summary.note("The slices of each DICOM series were stacked into a volume. For single slices: --sample-axis 0.")
    folders = [file.name[: file.name.rfind("/") + 1] for file in joined]
    if max(Counter(folders).values()) > 1:
        return joined
    return [
        file._replace(name=folder or clean_name(source.name), path=str(Path(file.path).parent))
        for file, folder in zip(joined, folders, strict=True)
    ]
