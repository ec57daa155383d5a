"""Which files of a source are recordings, and which belong to one: its annotations, or its later parts."""

import fnmatch
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from posixpath import dirname, splitext

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.ingestion.files import File
from ntsdr_scale.ingestion.formats import (
    BINARY_ANNOTATION_EXTENSIONS,
    LABEL_READERS,
    READERS,
    TABLE_EXTENSIONS,
    extension,
)
from ntsdr_scale.ingestion.names import NameIndex
from ntsdr_scale.ingestion.readers.recordings.interval_tables import (
    ROWS_SUFFIX,
    is_event_table,
    is_interval_table,
    is_stage_list,
    names_files,
    parse_intervals,
    read_annotation_table,
    rows_by_recording,
)
from ntsdr_scale.ingestion.summary import some
from ntsdr_scale.ingestion.tables import Table

TEXT_EXTENSIONS = (".txt", ".csv", ".tsv", ".xlsx", ".hyp", ".tse", ".csv_bi")
PROBED_BYTES = 1 << 16
MAX_ANNOTATION_BYTES = 1 << 20  # a larger EDF file is not even opened to see whether it has signals
SIGNAL_WORDS = ("psg", "raw", "eeg", "meg", "ieeg", "data", "signal", "signals")

_ANNOTATION_WORD = re.compile(
    r"hypno(gram\w*)?|(sleep)?(stages?|staging|scoring)|annot(ations?)?|events?|eve|seizures|labels"
)
_MNE_ANNOTATIONS = re.compile(r"(?i)(^|[-_/])(eve|annot)\.fif(\.gz)?$|\.eve$")
_DOCUMENT = re.compile(r"(?i)(^|/)(read_?me|licen[cs]e|changes|changelog|notes|records|(sha\d+|md5)sums?)[^/]*$")
_BIDS_RECORDING = re.compile(r"(^|/)sub-[^/]+_(eeg|ieeg|meg)\.[\w.]+$")
_BIDS_TABLE = re.compile(r"(^|[/_])(events|channels|participants)\.tsv$")
_CALIBRATION = re.compile(r"(?i)_acq-(crosstalk|calibration)_meg\.\w+$|(^|/)ct_sparse[^/]*\.fif$")
_NUMBERED_PART = re.compile(r"-(\d+)(?=\.fif(\.gz)?$)|(?<=_split)-(\d+)(?=_\w+\.fif)")

Sidecars = dict[str, list[tuple[str, bytes]]]  # recording -> the name and content of each annotation file


def may_be_annotations(name: str, pattern: str | None) -> bool:
    """Tell by its name whether a file could hold the events or intervals of a recording."""
    return _fits(name, pattern) or extension(name) in TEXT_EXTENSIONS or bool(_MNE_ANNOTATIONS.search(name))


def pair_files(
    found: Sequence[File],
    *,
    is_chosen: Callable[[str], bool],
    annotations: str | None,
    required: bool,
    continuous: bool,
    encoding: str | None,
    notes: list[str],
    decimal: str | None = None,
) -> list[File]:
    """Return the chosen files, without those that belong to a recording. Recordings get their ``sidecars``.

    Parameters
    ----------
    found : sequence of File
        All files of the source.
    is_chosen : callable
        Tells whether the file of this name is to be read. Annotation files need not be chosen.
    annotations : str or None
        A pattern for the annotation files, the path of one, or "none". By default, usual names are looked for.
    required : bool
        Whether it is an error if ``annotations`` fits no file.
    continuous : bool
        Whether arrays and tables are recordings.
    encoding, decimal : str or None
        Of the tables.
    notes : list of str
        Receives what was assumed.
    """
    bare = {file.name for file in found if _holds_only_annotations(file)}
    possible = [file for file in found if file.reader != "recordings" or file.name in bare]
    named = _named_files(possible, annotations, required, found)
    consumed = bare | {file.name for file in named} | {file.name for file in found if _CALIBRATION.search(file.name)}
    if any(_BIDS_RECORDING.search(file.name) for file in found):  # the reader finds these by the rules of BIDS
        tables = {file.name for file in found if _BIDS_TABLE.search(file.name)}
        possible = [file for file in possible if file.name not in tables]
        consumed |= tables
    recordings = _recordings([file for file in found if file.name not in consumed], continuous, is_chosen)
    consumed |= _later_parts([file for file in recordings if ".fif" in file.name], is_chosen, notes)
    recordings = [file for file in recordings if file.name not in consumed]

    names = [file.name for file in recordings]
    if named:
        sidecars, used = _pair_named(named, names, is_chosen, encoding, decimal, notes)
    else:
        sidecars, used = _pair_usual(possible, bare, names, is_chosen, encoding)
    if required and named and not sidecars:
        chosen = [name for name in names if is_chosen(name)]
        raise ValueError(
            f"No file of --annotations {annotations} is named after a recording, or has a column that names one: "
            f"{some((file.name for file in named), 3)}. The recordings are {some(chosen, 3)}."
        )
    unused = [file.name for file in named or found if (named or file.name in bare) and file.name not in used]
    if annotations == "none":
        sidecars = {}
    else:
        _note_sidecars(sidecars, list(filter(is_chosen, unused)), notes)
    paired = {file.name: file._replace(sidecars=tuple(sidecars.get(file.name, ()))) for file in recordings}
    consumed |= used
    files = [paired.get(each.name, each) for each in found if each.name not in consumed and is_chosen(each.name)]
    if not files and (chosen := sorted(filter(is_chosen, consumed))):
        raise ValueError(f"There are no signals in {some(chosen, 3)}. Give the recording that it belongs to.")
    return files


def _pair_usual(
    files: list[File], bare: set[str], recordings: list[str], is_chosen: Callable[[str], bool], encoding: str | None
) -> tuple[Sidecars, set[str]]:
    """Return the sidecars that are found by their names and contents, and the names of all that have a recording."""
    usual = bare | {file.name for file in files if _has_usual_name(file.name)}
    # With a sampling rate, s1_events.csv and s1.txt are recordings themselves, unless they annotate s1.npy.
    stems = Counter(splitext(name)[0] for name in recordings)
    plain = [name for name in recordings if name not in usual and not (name.endswith(".txt") and stems[name[:-4]] > 1)]
    index = _RecordingIndex(plain)
    others = {file.name for file in files if extension(file.name) in TEXT_EXTENSIONS}.difference(plain)
    pairs = []
    used = set()
    for file in files:
        owners, distance = (
            index.owners(file.name, strict=True) if file.name in usual or file.name in others else ([], 0)
        )
        if any(map(is_chosen, owners)):
            if _holds_annotations(file, file.name in usual, encoding):
                pairs.append((distance, file, owners))
                used.add(file.name)
        elif owners and file.name in usual:
            used.add(file.name)
    return _read_sidecars(pairs, is_chosen), used


def _pair_named(
    files: list[File],
    recordings: list[str],
    is_chosen: Callable[[str], bool],
    encoding: str | None,
    decimal: str | None,
    notes: list[str],
) -> tuple[Sidecars, set[str]]:
    """Pair each file with the recording that it is named after, those that it lists, or the only one near it."""
    index = _RecordingIndex(recordings)
    pairs = []
    shared: Sidecars = {}
    used = set()
    for file in files:
        owners, distance = index.owners(file.name, strict=False)
        if not owners and extension(file.name) not in BINARY_ANNOTATION_EXTENSIONS:
            table = read_annotation_table(_content(file), Path(file.name), encoding, notes)
            if divided := split_table(table, recordings, decimal):
                pieces, first_rows, unmatched = divided
                if unmatched:
                    notes.append(f"{file.name} names recordings that are not there: {some(unmatched)}.")
                if max(first_rows, default=-1) >= 0:
                    used.add(file.name)
                    for name, piece, row in zip(recordings, pieces, first_rows, strict=True):
                        if is_chosen(name) and (row >= 0 or name not in shared):
                            shared.setdefault(name, []).insert(0, piece)
                continue
        if owners := owners or index.only_one_beside(file.name) or recordings * (len(recordings) == len(files) == 1):
            pairs.append((distance, file, owners))
            used.add(file.name)
    return shared | _read_sidecars(pairs, is_chosen), used


def _read_sidecars(pairs: list[tuple[int, File, list[str]]], is_chosen: Callable[[str], bool]) -> Sidecars:
    """Read the files of the chosen recordings. The closest name comes first, and a binary file before its export."""
    sidecars: Sidecars = {}
    for _, file, owners in sorted(
        pairs, key=lambda pair: (pair[0], extension(pair[1].name) not in BINARY_ANNOTATION_EXTENSIONS)
    ):
        for owner in filter(is_chosen, owners):
            sidecars.setdefault(owner, []).append((file.name, _content(file)))
    return sidecars


def split_table(
    table: Table,
    names: Sequence[str],
    decimal: str | None,
    name_column: int | None = None,
    id_column: int | None = None,
) -> tuple[list[tuple[str, bytes]], list[int], list[str]] | None:
    """Divide a table of file, start, end and label among the recordings of these ``names``.

    Returns each recording's sidecar, its first row or -1, and the names in the table that fit none.
    Returns None if no column names recordings.
    """
    if (joined := rows_by_recording(table, NameIndex(names, Path()), id_column)) is None:
        return None
    rows, unmatched = joined
    intervals = parse_intervals(table, decimal, name_column)
    sidecars = [
        (table.path.name + ROWS_SUFFIX, intervals.take(rows.get(at, [])).to_bytes()) for at in range(len(names))
    ]
    return sidecars, [rows.get(at, [-1])[0] for at in range(len(names))], unmatched


class _RecordingIndex:
    """Finds the recording that an annotation file is named after."""

    def __init__(self, names: Sequence[str]) -> None:
        self._by_key: dict[tuple[str, ...], dict[str, list[str]]] = defaultdict(dict)  # words -> folder -> names
        self._by_folder: dict[str, list[str]] = defaultdict(list)
        for name in names:
            words = _words(name)
            keys = {words}
            if words[-1:] == ("psg",) and len(words) == 2:  # Sleep-EDF: SC4001E0-PSG and SC4001EC-Hypnogram
                keys.add((words[0][:-1] + "?",))
            while len(words) > 1 and words[-1] in SIGNAL_WORDS:
                keys.add(words := words[:-1])
            for key in keys:
                self._by_key[key].setdefault(dirname(name), []).append(name)
            self._by_folder[dirname(name)].append(name)

    def owners(self, name: str, *, strict: bool) -> tuple[list[str], int]:
        """Return the recordings whose name is the longest part of this one, and how many words are left over.

        They are in the file's own folder if that has recordings, and else in the folder with the most similar path.
        If ``strict``, the words left over may have no digit: s1_night2_stages.txt is not of s1.edf.
        """
        words = _words(name)
        folder = dirname(name)
        for key, rest in _word_runs(words):
            if key not in self._by_key or (strict and re.search(r"\d", "".join(rest))):
                continue
            candidates = self._by_key[key]
            closest = [folder] if folder in self._by_folder else _most_similar(folder, candidates)
            owners = candidates.get(closest[0], []) if len(closest) == 1 else []
            if len(owners) == 1 or (owners and "?" not in key[0]):  # a.edf and a.fif share their annotations
                return owners, len(rest)
        is_generic = all(word == "sleep" or _ANNOTATION_WORD.fullmatch(word) for word in words)  # hypnogram.txt
        return (self.only_one_beside(name) if is_generic and strict else []), len(words)

    def only_one_beside(self, name: str) -> list[str]:
        """Return the recording in this file's folder, unless there are several."""
        beside = self._by_folder.get(dirname(name), [])
        return beside if len(beside) == 1 else []


def _words(name: str) -> tuple[str, ...]:
    stem = name.rpartition("/")[2]
    stem = stem[: len(stem) - len(extension(stem))]
    if extension(stem) in READERS:  # night.edf.txt
        stem = stem[: -len(extension(stem))]
    return tuple(re.findall(r"[^\W_]+", stem.casefold()))


def _word_runs(words: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], tuple[str, ...]]]:
    """Yield each run of consecutive words, the longest first, with the words around it."""
    for length in range(len(words), 0, -1):
        for start in range(len(words) - length + 1):
            yield words[start : start + length], words[:start] + words[start + length :]
    if len(words) == 2 and re.fullmatch(r".*\d[a-z][a-z0-9]", words[0]):
        yield (words[0][:-1] + "?",), words[1:]


def _most_similar(folder: str, others: Iterable[str]) -> list[str]:
    shared = {other: len(set(folder.split("/")).intersection(other.split("/"))) for other in others}
    most = max(shared.values())
    return [other for other in shared if shared[other] == most]


def _fits(name: str, pattern: str | None) -> bool:
    spellings = (name.lower(), name.lower().rpartition("/")[2])
    return bool(pattern) and any(fnmatch.fnmatchcase(each, str(pattern).lower()) for each in spellings)


def _named_files(possible: list[File], pattern: str | None, required: bool, found: Sequence[File]) -> list[File]:
    """Return the files that ``annotations`` names, by a pattern or by a path."""
    if pattern is None or pattern == "none":
        return []
    if (named := [file for file in possible if _fits(file.name, pattern)]) or not required:
        return named
    if not os.path.isfile(path := os.path.abspath(os.path.expanduser(pattern))):
        others = some((file.name for file in possible), 5) or "none"
        raise ValueError(f"No annotation file fits --annotations {pattern}. The other files are: {others}.")
    return [file for file in found if file.path == path] or [File(os.path.basename(path), path, "")]


def _has_usual_name(name: str) -> bool:
    words = _words(name)
    has_word = any(map(_ANNOTATION_WORD.fullmatch, words[-1:])) or "".join(words[:1]).startswith("hypnogram")
    return extension(name) == ".hyp" or (has_word and extension(name) in (*TEXT_EXTENSIONS, ".npy"))


def _holds_only_annotations(file: File) -> bool:
    """Tell MNE's files of events, and an EDF+ file without signals, such as a hypnogram, from a recording."""
    if _MNE_ANNOTATIONS.search(file.name):
        return True
    if extension(file.name) not in (".edf", ".bdf") or file.size > MAX_ANNOTATION_BYTES:
        return False
    head = file.head(272)
    return head[252:256].strip() == b"1" and head[257:271] == b"DF Annotations"


def _holds_annotations(file: File, has_usual_name: bool, encoding: str | None) -> bool:
    """Look into a file that nobody named: it may as well hold notes, labels of files, or another recording."""
    if extension(file.name) in BINARY_ANNOTATION_EXTENSIONS:
        return True
    data = _content(file) if extension(file.name) == ".xlsx" else file.head(PROBED_BYTES)
    if len(data) == PROBED_BYTES and not data.startswith((b"\xff\xfe", b"\xfe\xff")):
        data = data.rpartition(b"\n")[0]
    is_hypnogram = has_usual_name and bool(re.search("(?i)hyp|stag|scoring", file.name.rpartition("/")[2]))
    try:
        table = read_annotation_table(data, Path(file.name), encoding, [])
    except ValueError:
        return is_hypnogram  # the reader will name the fault
    if any(map(names_files, table.header)) and not _words(file.name)[1:] and has_usual_name:
        return False  # it lists recordings, and is used only if asked for
    if has_usual_name:
        return is_hypnogram or is_stage_list(table) or is_event_table(table)
    return is_stage_list(table) or (bool(table.header_line) and is_interval_table(table))


def _content(file: File) -> bytes:
    with file.open() as stream:
        return stream.read()


def _recordings(files: list[File], continuous: bool, is_chosen: Callable[[str], bool]) -> list[File]:
    """Return the files of recording formats, or if none is chosen, the arrays and tables that are continuous."""
    native = [file for file in files if file.reader == "recordings"]
    if not continuous or any(is_chosen(file.name) for file in native):
        return native
    return [
        file._replace(reader="recordings")
        for file in files
        if file.reader in LABEL_READERS
        or (extension(file.name) in TABLE_EXTENSIONS and not _DOCUMENT.search(file.name))
    ]


def _later_parts(files: list[File], is_chosen: Callable[[str], bool], notes: list[str]) -> set[str]:
    """Return the FIF files that are read through an earlier one. MNE decides for files on a disk."""
    by_name = {file.name: file for file in files}
    later: set[str] = set()
    for file in files:
        if not (found := _NUMBERED_PART.search(file.name)):
            continue
        number = found[1] or found[3]
        endings = [f"-{int(number) - 1:0{len(number)}}", f"-{int(number) - 1}"] + [""] * (int(number) == 1)
        names = (file.name[: found.start()] + ending + file.name[found.end() :] for ending in endings)
        if not (previous := next((by_name[name] for name in names if name in by_name), None)):
            continue
        if not (previous.name in later or is_chosen(previous.name)):
            continue
        if os.path.isfile(file.path):
            require("mne", "files")
            from ntsdr_scale.ingestion.readers.recordings.formats import fif_continues

            is_part = fif_continues(previous.path, file.path)
        else:
            is_part = "_split-" in file.name or previous.name in later or not _NUMBERED_PART.search(previous.name)
            if is_part and not later:
                notes.append(f"Files named like {file.name} were taken as later parts of those like {previous.name}.")
        if is_part:
            later.add(file.name)
    return later


def _note_sidecars(sidecars: Sidecars, unpaired: list[str], notes: list[str]) -> None:
    names = {owner: [name.removesuffix(ROWS_SUFFIX) for name, _ in each] for owner, each in sidecars.items()}
    if used := list(dict.fromkeys(name for each in names.values() for name in each)):
        notes.append(f"Annotation files: {some(used, 3)} (--annotations none ignores them).")
    for owner, each in names.items():
        if len(each) > 1 and not any(name.endswith(ROWS_SUFFIX) for name, _ in sidecars[owner]):
            notes.append(f"Several files annotate {owner}: {some(each)}. The first that fits is used (--annotations).")
            break
    if unpaired:
        notes.append(f"These annotation files are named after no recording, and were not used: {some(unpaired)}.")
