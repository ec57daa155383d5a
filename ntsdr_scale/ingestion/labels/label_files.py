"""Label files: a table that is joined to the samples by name or by position, or an array of labels."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.arguments import Settings, asked_columns
from ntsdr_scale.ingestion.collect import Samples
from ntsdr_scale.ingestion.files import File, FileList
from ntsdr_scale.ingestion.formats import PILLOW_READER, reader_module
from ntsdr_scale.ingestion.labels.response import RawLabels, SampleMetadata
from ntsdr_scale.ingestion.names import NUMBERED_NAME, NameIndex, are_splits, captured, entity
from ntsdr_scale.ingestion.pairing import split_table
from ntsdr_scale.ingestion.readers.containers import FLAGS, USUAL_NAMES, column_of, find_variable
from ntsdr_scale.ingestion.readers.recordings.interval_tables import (
    ROWS_SUFFIX,
    TimeColumns,
    is_interval_table,
    parse_intervals,
)
from ntsdr_scale.ingestion.summary import IngestSummary, some
from ntsdr_scale.ingestion.tables import ID_NAME, LABEL_NAMES, SUBJECT_NAME, Table, fold, is_number, plain_spaces
from ntsdr_scale.ingestion.writer import TEXT

SAMPLED_ROWS = 500


@dataclass(frozen=True)
class JoinResult:
    """The outcome of joining a table to the samples by name."""

    rows: list[int]  # each sample's row of the table, or -1
    unmatched: list[str]
    repeated: list[str]


def find_id_column(table: Table, index: NameIndex, candidates: Sequence[int]) -> int | None:
    """Return the column that names the most samples, or None if none names any."""
    rows = table.rows[:: max(1, len(table.rows) // SAMPLED_ROWS)]
    for tried in (rows, table.rows):  # a long table may name these samples in a few of its rows
        scores = {}
        for column in candidates:
            matched = {cell: match for cell in {cells[column] for _, cells in tried} if (match := index.find(cell))}
            if matched:  # a counter or a class may equal a file's number by chance, so a column named like an id wins
                name = fold(table.header[column])
                has_words = not all(map(NUMBERED_NAME.fullmatch, matched))
                named = bool(ID_NAME.fullmatch(name)) and name not in ("index", "row")
                if not (has_words or named or len(candidates) == 1 or any(each.exact for each in matched.values())):
                    continue  # a counter or an age fits 007 only by chance
                scores[column] = (len(matched) * (4 if has_words else 2 if named else 1), named)
        best = [column for column in scores if scores[column] == max(scores.values())]
        if len({tuple(index.first(cells[column]) for _, cells in tried) for column in best}) > 1:
            names = some(table.header[column] for column in best)
            raise ValueError(f"Which column of {table.path} names the samples: {names}? Name it with --id-column.")
        if best:
            return best[0]
    return None


def join(table: Table, id_column: int, used: Sequence[int], index: NameIndex) -> JoinResult:
    """Give each sample its row. Rows that repeat a sample must agree in the ``used`` columns."""
    names = table.column(id_column)
    found, shared, inexact, unmatched = {}, {}, set(), []
    for row, match in enumerate(map(index.find, names)):
        if match is None:
            unmatched.append(row)
            continue
        found[row] = match.samples
        if match.shared is not None:
            shared[row] = match.shared
        if not match.exact:
            inexact.add(row)
    claimed = {samples for row, samples in found.items() if row not in inexact} if inexact else set()
    # With the source .../train, the rows for train/1.png are meant and those for test/1.png are not.
    closest = max(shared.values(), default=0)
    rows = [-1] * len(index.names)
    repeats: dict[int, list[int]] = {}
    for row, samples in found.items():
        if shared.get(row, closest) != closest or (row in inexact and samples in claimed):
            unmatched.append(row)
            continue
        if len(samples) > 1:
            raise ValueError(
                f"{names[row]} on line {table.rows[row][0]} of {table.path} fits several samples: "
                f"{some(index.names[sample] for sample in samples)}. Write its folder and extension in the table."
            )
        sample = samples[0]
        if rows[sample] < 0:
            rows[sample] = row
        else:
            repeats.setdefault(sample, [rows[sample]]).append(row)
    clashes = [
        f"{index.names[sample]} (lines {some(table.rows[row][0] for row in each)})"
        for sample, each in repeats.items()
        if len({tuple(table.rows[row][1][column] for column in used) for row in each}) > 1
    ]
    if clashes:
        raise ValueError(f"{table.path} repeats names with different values: {some(clashes)}. Keep one row for each.")
    lost = [names[row] or f"(no name on line {table.rows[row][0]})" for row in sorted(unmatched)]
    return JoinResult(rows, lost, [index.names[sample] for sample in repeats])


class LabelTable:
    """A table whose rows name files, subjects, folders or samples, or follow the samples of an array in order."""

    def __init__(self, table: Table, settings: Settings, family: str, summary: IngestSummary) -> None:
        asked = asked_columns(settings)
        self.table = table
        self.settings = settings
        self.family = family
        self.asked = asked
        self.summary = summary
        self.counts = (len(table.rows) + self._header_is_data(),)
        self.group_column = table.find(asked["groups"][0], "--group-column") if "groups" in asked else None
        self.id_column = table.find(asked["ids"][0], "--id-column") if "ids" in asked else None
        self.label_columns = table.label_columns(asked["y"], ()) if "y" in asked else []
        self.covariate_columns = {
            role: table.find(names[0], "--covariate-columns") for role, names in asked.items() if "/" in role
        }
        self.subject_column: int | None = None
        self.has_intervals = False  # its rows are spans of time, which the reader of recordings turns into labels
        split = table.split_column((self.group_column, self.id_column, *self.label_columns))
        is_meant = split is not None and ("split" in settings or are_splits(set(table.column(split)) - {""}))
        self.split_column = split if is_meant else None
        self._file_rows: list[int] | None = None

    def choose_files(self, files: FileList, passed_over: Sequence[str], folder: Path) -> FileList:
        """Return the files to read. A table that names files is joined now, so that a mistake shows early.

        ``passed_over`` names the files of other splits, and ``folder`` is the source, which names may begin with.
        """
        names = [name.rstrip("/") for name in files.names]
        if "epoch_length" in self.settings and (annotated := self._attach_intervals(files, names)) is not None:
            return FileList.of(annotated)
        rows = self._join(NameIndex(names, folder)) or self._join_owners(files.names, folder)
        if rows is None:
            if files.readers() == [PILLOW_READER]:
                raise self._no_match_error(names)
            return files
        if passed_over:
            others = NameIndex(passed_over, folder)
            self.summary.unmatched = [name for name in self.summary.unmatched if not others.find(name)]
        if lost := [name for name, row in zip(names, rows, strict=True) if row < 0]:
            if not self.settings.get("skip_bad") or len(lost) == len(names):
                spare = f" Its names with no file: {some(self.summary.unmatched)}." if self.summary.unmatched else ""
                raise ValueError(
                    f"{self.table.path} has no row for {some(lost)}.{spare} "
                    f"Correct the table, or leave those files out with --skip-bad.{self.summary.split_hint()}"
                )
            self.summary.skipped |= dict.fromkeys(lost, f"no row in {self.table.path.name}")
        rows = [row if keep else -1 for row, keep in zip(rows, self._rows_of_split(rows), strict=True)]
        self._file_rows = [row for row in rows if row >= 0]
        return files.where(np.array(rows) >= 0)

    def may_give_labels(self) -> bool:
        """Tell whether labels are to come from here, or only groups and splits."""
        if self._file_rows is not None or self.label_columns:
            return bool(self.label_columns)
        others = self._metadata_columns()
        return self.group_column is None and (not others or len(self.table.header) > len(others) + 1)

    def assign(self, samples: Samples, ids: Array) -> SampleMetadata:
        """Return the cells of each sample's row."""
        new_ids = False
        if self._file_rows is not None:
            rows = np.array(self._file_rows)[samples.files]
        elif (named := self._join(NameIndex(ids, Path()))) is not None:
            rows = np.array(named)
        elif samples.one_per_file or ("ids" in samples.columns and self._usual_id_column() is not None):
            raise self._no_match_error(ids)
        else:
            order, new_ids = self._by_position(samples.total)
            rows = np.array(order)[samples.positions]
        table = self.table

        def cells(column: int) -> Array:
            texts = [*map(plain_spaces, table.column(column)), ""]  # the last is for row -1
            if table.path.name == "participants.tsv":  # where BIDS gives it that meaning
                texts = ["" if text == "n/a" else text for text in texts]
            return np.array(texts, TEXT)[rows]

        def place(sample: int) -> str:
            return f"line {table.rows[rows[sample]][0]} of {table.path.name}" if rows[sample] >= 0 else "no row"

        def raw(columns: list[int]) -> RawLabels:
            names = [table.header[column] for column in columns]
            values = cells(columns[0]) if len(columns) == 1 else np.column_stack(list(map(cells, columns)))
            source = f"the column {some(names)} of {table.path.name}"
            return RawLabels(values, source, place, names, table.delimiter, found_one_hot="y" not in self.asked)

        subjects = None if self.subject_column is None else raw([self.subject_column])
        return SampleMetadata(
            labels=raw(self.label_columns) if self.label_columns else None,
            groups=None if self.group_column is None else cells(self.group_column),
            ids=cells(self.id_column) if new_ids and self.id_column is not None else None,
            splits=None if self.split_column is None else cells(self.split_column),
            subjects=subjects,
            covariates={role: raw([column]) for role, column in self.covariate_columns.items()},
        )

    def _attach_intervals(self, files: FileList, names: list[str]) -> list[File] | None:
        """Give each recording its rows, if this is a table of file, start, end and label."""
        table = self.table
        times = TimeColumns.of(table.header)
        if times is None or len(self.label_columns) > 1 or not is_interval_table(table):
            return None
        decimal = self.settings.get("decimal")
        label_column = next(iter(self.label_columns), None)
        divided = split_table(table, names, decimal, label_column, self.id_column)
        if divided is None and len(files) == 1:
            divided = (
                [(table.path.name + ROWS_SUFFIX, parse_intervals(table, decimal, label_column).to_bytes())],
                [0],
                [],
            )
        if divided is None or max(divided[1]) < 0:
            return None
        sidecars, rows, unmatched = divided
        # A table of subjects may give the onset and duration of an illness, or the dates of a recording.
        is_one_per_file = min(rows) >= 0 and len(table.rows) == len(rows) + len(unmatched)
        has_ends = times.end is not None and all(map(is_number, table.column(times.end)))
        if is_one_per_file and not has_ends and "unmarked" not in self.settings:
            self.summary.note(f"{table.path.name} labels whole files. If it lists intervals, give it as --annotations.")
            return None
        self.has_intervals = True
        self.label_columns = []
        self._choose_subjects()
        self.summary.unmatched = unmatched
        self.summary.note(f"Each row of {table.path.name} is an interval, from {table.header[times.start]} on.")
        kept = self._rows_of_split(rows)
        for name, row, keep in zip(names, rows, kept, strict=True):
            if row < 0 and not keep:
                self.summary.skipped[name] = f"no split in {table.path.name}"
        self._file_rows = list(compress(rows, kept))
        return [file._replace(sidecars=(each,)) for file, each in compress(zip(files, sidecars, strict=True), kept)]

    def _rows_of_split(self, rows: list[int]) -> list[bool]:
        """Tell which of these rows are of the split that was asked for. Row -1 is of none."""
        if self.split_column is None or not (asked := self.settings.get("split")):
            return [True] * len(rows)
        splits = self.table.column(self.split_column)
        chosen = self.summary.chosen_splits((splits[row] for row in rows if row >= 0), asked)
        return [row >= 0 and splits[row] in chosen for row in rows]

    def _free_columns(self) -> list[int]:
        return [at for at in range(len(self.table.header)) if at not in self.label_columns]

    def _usual_id_column(self) -> int | None:
        usual = (at for at in self._free_columns() if ID_NAME.fullmatch(fold(self.table.header[at])))
        return next(usual, None) if self.id_column is None else self.id_column

    def _choose_columns(self, owners: int | None = None) -> None:
        """Choose the label columns and the subjects: a column so named, or for recordings that of ``owners``."""
        if "label_pattern" not in self.settings and not self.label_columns:
            self.label_columns = self.table.label_columns([], (self.id_column, *self._metadata_columns()))
            if names := [
                name for at in self.label_columns if SUBJECT_NAME.fullmatch(fold(name := self.table.header[at]))
            ]:
                self.summary.note(f"The only column left for labels is {names[0]}. If it names groups: --group-column.")
        self._choose_subjects(owners if self.family == "recordings" else None)
        if not self.label_columns and not self._metadata_columns():
            raise ValueError(f"{self.table.path} has no labels beside its names. Add a column, or omit --labels.")

    def _choose_subjects(self, default: int | None = None) -> None:
        if not self.settings.keys() & {"group_column", "group_pattern", "group_level"}:
            named = self.table.subject_column(self.label_columns)
            self.subject_column = default if named is None else named

    def _metadata_columns(self) -> list[int]:
        """Return the columns of groups, splits and covariates."""
        columns = (self.group_column, self.subject_column, self.split_column, *self.covariate_columns.values())
        return [at for at in columns if at is not None]

    def _id_candidates(self) -> list[int]:
        if self.id_column is not None:
            return [self.id_column]
        free = [at for at in self._free_columns() if at != self.split_column]
        return [at for at in free if fold(self.table.header[at]) not in LABEL_NAMES]

    def _join(self, index: NameIndex, owner_columns: list[int] | None = None) -> list[int] | None:
        column = find_id_column(self.table, index, self._id_candidates() if owner_columns is None else owner_columns)
        if column is None:
            return None
        if self.table.header_line and not self._has_named_columns() and index.find(self.table.header[column]):
            self.table = self.table.without_header()
        self.id_column = column
        self._choose_columns(None if owner_columns is None else column)
        used = self.label_columns + [at for at in self._metadata_columns() if at != column]
        joined = join(self.table, column, used, index)
        self.summary.unmatched = joined.unmatched
        self.summary.repeated = joined.repeated
        return joined.rows

    def _join_owners(self, names: Collection[str], folder: Path) -> list[int] | None:
        """Let a row that names a subject or a folder label all of its files."""

        def names_owners(column: int) -> bool:
            """Numbered class folders would fit a counter, and any class folder a column of classes."""
            cells = self.table.column(column)
            is_named = SUBJECT_NAME.fullmatch(fold(self.table.header[column])) or column == self.id_column
            return bool(is_named) or (len(set(cells)) == len(cells) and not all(map(str.isdecimal, cells)))

        columns = list(filter(names_owners, self._id_candidates()))
        for owners in _owners(names, self.settings.get("group_pattern")) if columns else ():
            distinct = [owner for owner in dict.fromkeys(owners) if owner]
            if distinct and (rows := self._join(NameIndex(distinct, folder), columns)):
                self.summary.note(f"Each row of {self.table.path.name} labels all files of a subject or a folder.")
                row_of = dict(zip(distinct, rows, strict=True))
                return [row_of.get(owner, -1) for owner in owners]
        return None

    def _has_named_columns(self) -> bool:
        known = {*LABEL_NAMES, *(fold(name) for names in self.asked.values() for name in names if not name.isdecimal())}
        return bool(known & set(map(fold, self.table.header)))

    def _header_is_data(self) -> bool:
        table = self.table
        if not table.header_line or self._has_named_columns():
            return False
        return any(
            re.fullmatch(r"[-+]?\d[-+.,\deE]*", name) or (name and name in table.column(at))
            for at, name in enumerate(table.header)
        )

    def _by_position(self, total: int) -> tuple[list[int], bool]:
        """Return each sample's row, and whether the table brings names for the samples."""
        if self._header_is_data() and len(self.table.rows) != total:
            self.table = self.table.without_header()
        if len(self.table.rows) != total:
            raise ValueError(
                f"{self.table.path} has {len(self.table.rows):,} rows for {total:,} samples, and names none of them. "
                "Give one row a sample, in order, or check --id-column and --sample-axis."
            )
        self.id_column = self._usual_id_column() if len(self.table.header) > 1 else None
        self._choose_columns()
        names = [] if self.id_column is None else self.table.column(self.id_column)
        for start in (0, 1):
            if set(names) == {str(number) for number in range(start, start + total)}:
                self.summary.note(f"The ids in {self.table.path.name} were taken as sample numbers from {start}.")
                return sorted(range(total), key=lambda row: int(names[row])), True
        self.summary.note(f"The rows of {self.table.path.name} were paired with the samples by position.")
        return list(range(total)), bool(names)

    def _no_match_error(self, names: Iterable[str]) -> ValueError:
        column = self._usual_id_column() or 0
        return ValueError(
            f"No name in {self.table.path} fits a sample. Its column {self.table.header[column]} has "
            f"{some(self.table.column(column), 3)}, and the samples are {some(names, 3)}. Check --id-column."
        )


def _owners(names: Collection[str], group_pattern: str | None) -> Iterator[list[str]]:
    """Yield candidate subjects of the files: by the pattern, by their BIDS names, and by each level of folders."""
    if group_pattern:
        yield captured(names, group_pattern)
    subjects = [entity(name, "sub") for name in names]
    yield subjects
    yield [subject.removeprefix("sub-") for subject in subjects]
    paths = [name.split("/")[:-1] for name in names]
    for depth in range(max(map(len, paths)), 0, -1):
        yield ["/".join(parts[:depth]) if len(parts) >= depth else "" for parts in paths]


class LabelArray:
    """Labels in a .npy, .npz, IDX, HDF5 or MATLAB file of their own. They pair with samples by position."""

    def __init__(self, file: File, asked: dict[str, list[str]], scratch: Path, summary: IngestSummary) -> None:
        self.path = Path(file.path)
        self.summary = summary
        try:
            found = reader_module(file.reader).variables(file.local_copy(scratch / "labels"))
            usual = list(found) if len(found) == 1 else [name for name in found if name.lower() in USUAL_NAMES["y"]]
            names = {
                role: [find_variable(name, found, FLAGS.get(role, "--covariate-columns")) for name in asked[role]]
                for role in asked
            }
            if "y" not in names and len(usual) != 1:
                raise ValueError(f"it holds {some(found)}; name one with --label-column")
            names.setdefault("y", usual)
            self.counts = tuple(size for size in found[names["y"][0]].shape if size > 1) or (1,)
            for name in found.keys() - set(names["y"]):
                if SUBJECT_NAME.fullmatch(fold(name)) and math.prod(found[name].shape) in self.counts:
                    names["subjects"] = [name]
            self.variables = {role: [found[name] for name in each] for role, each in names.items()}
        except ImportError:
            raise
        except Exception as error:
            raise ValueError(f"Cannot read labels from {self.path}: {error}.") from error

    def assign(self, samples: Samples, ids: Array) -> SampleMetadata:
        columns = {}
        for role, variables in self.variables.items():
            try:
                found = [column_of(each, "the array", samples.total, self.summary.notes) for each in variables]
            except ValueError as error:
                raise ValueError(f"Cannot take labels from {self.path}: {error}.") from error
            columns[role] = (found[0] if len(found) == 1 else np.column_stack(found))[samples.positions]
        return SampleMetadata.of(columns, f"{self.path.name}, by position", (), ids)
