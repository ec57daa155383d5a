"""Which medical files make one sample: the slices of a DICOM series, and one kind of scan of a BIDS data set."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import PurePath
from typing import TYPE_CHECKING

from ntsdr_scale.ingestion.arguments import Settings
from ntsdr_scale.ingestion.files import File, FileList, clean_name
from ntsdr_scale.ingestion.formats import DICOM_READER, IMAGES
from ntsdr_scale.ingestion.like import Like
from ntsdr_scale.ingestion.summary import IngestSummary, some

if TYPE_CHECKING:
    from ntsdr_scale.ingestion.readers.dicom import SlicePlane

SliceStack = tuple[list[File], list["SlicePlane"]]

_BIDS_NAME = re.compile(r"(?:^|/)(sub-[^_/]+)(?:_[a-z]+-[^_/]+)*_([a-zA-Z0-9]+)\.nii(?:\.gz)?$")
_BIDS_SUFFIX = re.compile(r"(T1|T2|T2star|PD)(w|map)|FLAIR|angio|bold|sbref|dwi|asl|pet|ct|\w*mask|dseg|probseg")


def select_scans(
    files: FileList, source: PurePath, settings: Settings, like: Like | None, summary: IngestSummary
) -> Sequence[File]:
    """Return the files to read, with one for each DICOM series. The kind of a BIDS scan is added to ``settings``."""
    readers = files.readers()
    if "arrays.nifti" in readers:
        return _of_one_suffix(files, settings, summary)
    wants_slices = "sample_axis" in settings or (like and len(like.geometry(IMAGES).shape) == 2)
    if DICOM_READER not in readers or wants_slices:
        return files
    joined = _joined_series(files, source)
    if joined is not files and not like:
        summary.note("The slices of each DICOM series were stacked into a volume. For single slices: --sample-axis 0.")
    return joined


def _joined_series(files: Sequence[File], source: PurePath) -> Sequence[File]:
    """Make one file of each series. It is named by its folder if every folder holds one, else by its first slice."""
    from ntsdr_scale.ingestion.readers.dicom import find_slice, position_numbers

    stacks: list[SliceStack] = []
    by_series: dict[tuple[str, str], list[SliceStack]] = defaultdict(list)  # a stack for each orientation
    for file in files:
        if not (found := find_slice(file.open) if file.reader == DICOM_READER else None):
            stacks.append(([file], []))
            continue
        series, plane = found
        candidates = by_series[_folder(file), series]
        stack = next((each for each in candidates if plane.is_parallel(each[1][0])), None)
        if stack is None:
            stacks.append(([file], [plane]))
            candidates.append(stacks[-1])
        else:
            stack[0].append(file)
            stack[1].append(plane)
    joined = []
    for slices, planes in stacks:
        is_volume = len(planes) > 1 and position_numbers(planes).any()
        joined += [slices[0]._replace(companions=tuple(slices))] if is_volume else slices
    if len(joined) == len(files):
        return files
    if len(set(map(_folder, joined))) < len(joined):
        return joined
    return [
        file._replace(
            name=_folder(file) or clean_name(source.name),
            path=re.sub(r"[/\\][^/\\]*$", "", file.path) if file.companions else file.path,
        )
        for file in joined
    ]


def _folder(file: File) -> str:
    return file.name[: file.name.rfind("/") + 1]


def _of_one_suffix(files: Sequence[File], settings: Settings, summary: IngestSummary) -> Sequence[File]:
    """T1 and T2 images and masks measure different things, so they share a store only if the user says so."""
    names = [_BIDS_NAME.search(file.name) for file in files]
    counts = Counter(name[2] for name in names if name)
    pairs = {name.groups() for name in names if name}
    several_a_subject = len({subject for subject, _ in pairs}) < len(pairs)
    if not counts or not (several_a_subject or all(map(_BIDS_SUFFIX.fullmatch, counts))):
        return files  # the last word of such names may be a class
    earlier = settings.pop("bids_suffix", None)
    kinds = some(f"{suffix} ({count:,})" for suffix, count in counts.items())
    if earlier in counts and len(counts) > 1 and "pattern" not in settings:
        summary.note(f"Of the scans {kinds}, only {earlier} were read, like the earlier ones.")
        settings["bids_suffix"] = earlier
        return [file for file, name in zip(files, names, strict=True) if not name or name[2] == earlier]
    if earlier and set(counts) != {earlier}:
        summary.doubt(f"The scans are {kinds}, but the earlier ones were {earlier}.")
    if len(counts) == 1:
        settings["bids_suffix"] = next(iter(counts))
    elif settings.keys() & {"pattern", "label_pattern", "mixed_suffixes"} or settings.get("reading_version") == 1:
        summary.note(f"Scans of several kinds were put in one store: {kinds}.")
        settings["mixed_suffixes"] = True
    else:
        raise ValueError(
            f"{summary.source} holds scans of several kinds: {kinds}. Choose one, as with --pattern "
            f"'*_{counts.most_common(1)[0][0]}.nii*'. To store them together: --pattern '*'."
        )
    return files
