"""Labels, groups, splits and ids from a table."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.finding.file import File, names_of
from ntsdr_scale.ingestion.gathering.collect import Samples
from ntsdr_scale.ingestion.labels.assigning import Assigned
from ntsdr_scale.ingestion.labels.join import NameIndex, find_id_column, join
from ntsdr_scale.ingestion.labels.response import RawLabels
from ntsdr_scale.ingestion.names import are_splits, captured, entity
from ntsdr_scale.ingestion.settings.arguments import Settings, asked_columns
from ntsdr_scale.ingestion.summary import IngestSummary, some
from ntsdr_scale.ingestion.tables.table import ID_NAME, LABEL_NAMES, SUBJECT_NAME, Table, fold
from ntsdr_scale.ingestion.writer import TEXT


class LabelTable:
    """A table whose rows name files, subjects, folders or samples, or follow the samples of an array in order."""

    def __init__(self, table: Table, settings: Settings, family: str, summary: IngestSummary) -> None:
        asked = asked_columns(settings)
        self.table, self.settings, self.family, self.asked, self.summary = table, settings, family, asked, summary
        self.counts = (len(table.rows) + self._header_is_data(),)
        self.group_column = table.find(asked["groups"][0], "--group-column") if "groups" in asked else None
        self.id_column = table.find(asked["ids"][0], "--id-column") if "ids" in asked else None
        self.label_columns = table.label_columns(asked["y"], ()) if "y" in asked else []
        split = table.split_column((self.group_column, self.id_column, *self.label_columns))
        is_meant = split is not None and ("split" in settings or are_splits(set(table.column(split)) - {""}))
        self.split_column = split if is_meant else None
        self._file_rows: list[int] | None = None

    def choose_files(self, files: list[File], passed_over: list[str], folder: Path) -> list[File]:
        """If the table names files, join now, so that a mistake shows before any is read."""
        names = [name.rstrip("/") for name in names_of(files)]
        rows = self._join(NameIndex(names, folder)) or self._join_owners(names_of(files), folder)
        if rows is None:
            if all(file.reader == "pictures.images" for file in files):
                raise self._no_names(names)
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
        if self.split_column is not None and (asked := self.settings.get("split")):
            splits = self.table.column(self.split_column)
            chosen = self.summary.chosen_splits((splits[row] for row in rows if row >= 0), asked)
            rows = [row if splits[row] in chosen else -1 for row in rows]
        self._file_rows = [row for row in rows if row >= 0]
        return [file for file, row in zip(files, rows, strict=True) if row >= 0]

    def may_give_labels(self) -> bool:
        """Tell whether labels are to come from here, or only groups and splits."""
        if self._file_rows is not None or self.label_columns:
            return bool(self.label_columns)
        return self.group_column is None and (self.split_column is None or len(self.table.header) > 2)

    def assign(self, samples: Samples, ids: Sequence[str]) -> Assigned:
        new_ids = False
        if self._file_rows is not None:
            rows = [self._file_rows[file] for file in samples.files]
        elif (named := self._join(NameIndex(ids, Path()))) is not None:
            rows = named
        elif samples.one_a_file or ("ids" in samples.columns and self._usual_id_column() is not None):
            raise self._no_names(ids)
        else:
            order, new_ids = self._by_position(samples.total)
            rows = [order[position] for position in samples.positions]
        table = self.table

        def cells(column: int) -> Array:
            texts = [text.replace("\xa0", " ") for text in table.column(column)] + [""]  # the last is for row -1
            if table.path.name == "participants.tsv":  # where BIDS gives it that meaning
                texts = ["" if text == "n/a" else text for text in texts]
            return np.array([texts[row] for row in rows], TEXT)

        def place(sample: int) -> str:
            return f"line {table.rows[rows[sample]][0]} of {table.path.name}" if rows[sample] >= 0 else "no row"

        labels = None
        if names := [table.header[column] for column in self.label_columns]:
            columns = [cells(column) for column in self.label_columns]
            values = columns[0] if len(columns) == 1 else np.column_stack(columns)
            source = f"the column {some(names)} of {table.path.name}"
            labels = RawLabels(values, source, place, names, table.delimiter, found_one_hot="y" not in self.asked)
        others = (self.group_column, self.id_column if new_ids else None, self.split_column)
        return Assigned(labels, *(None if column is None else cells(column) for column in others))

    def _free_columns(self) -> list[int]:
        return [at for at in range(len(self.table.header)) if at not in self.label_columns]

    def _usual_id_column(self) -> int | None:
        usual = (at for at in self._free_columns() if ID_NAME.fullmatch(fold(self.table.header[at])))
        return next(usual, None) if self.id_column is None else self.id_column

    def _settle_columns(self, owners: int | None = None) -> None:
        """Choose the label columns, and for recordings the subjects: a column so named, or else that of ``owners``."""
        others = (self.group_column, self.split_column)
        if "label_pattern" not in self.settings:
            self.label_columns = self.label_columns or self.table.label_columns([], (self.id_column, *others))
        if self.family == "recordings" and not self.settings.keys() & {"group_column", "group_pattern", "group_level"}:
            named = (at for at in self._free_columns() if SUBJECT_NAME.fullmatch(fold(self.table.header[at])))
            subjects = next(named, owners)
            if subjects is not None and len(set(self.table.column(subjects))) > 1:
                self.group_column = subjects
                self.summary.note(f"Groups are the column {self.table.header[subjects]} of {self.table.path.name}.")
        if not self.label_columns and (self.group_column, self.split_column) == (None, None):
            raise ValueError(f"{self.table.path} has no labels beside its names. Add a column, or omit --labels.")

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
        self._settle_columns(None if owner_columns is None else column)
        used = self.label_columns + [at for at in (self.group_column, self.split_column) if at is not None]
        joined = join(self.table, column, used, index)
        self.summary.unmatched, self.summary.repeated = joined.unmatched, joined.repeated
        return joined.rows

    def _join_owners(self, names: list[str], folder: Path) -> list[int] | None:
        """Let a row that names a subject or a folder label all of its files."""

        def names_owners(column: int) -> bool:
            """Numbered class folders would fit a counter, and any class folder a column of classes."""
            cells = self.table.column(column)
            telling = SUBJECT_NAME.fullmatch(fold(self.table.header[column])) or column == self.id_column
            return bool(telling) or (len(set(cells)) == len(cells) and not all(map(str.isdecimal, cells)))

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
        self._settle_columns()
        names = [] if self.id_column is None else self.table.column(self.id_column)
        for start in (0, 1):
            if set(names) == {str(number) for number in range(start, start + total)}:
                self.summary.note(f"The ids in {self.table.path.name} were taken as sample numbers from {start}.")
                return sorted(range(total), key=lambda row: int(names[row])), True
        self.summary.note(f"The rows of {self.table.path.name} were paired with the samples by position.")
        return list(range(total)), bool(names)

    def _no_names(self, names: Sequence[str]) -> ValueError:
        column = self._usual_id_column() or 0
        return ValueError(
            f"No name in {self.table.path} fits a sample. Its column {self.table.header[column]} has "
            f"{some(self.table.column(column), 3)}, and the samples are {some(names, 3)}. Check --id-column."
        )


def _owners(names: list[str], group_pattern: str | None) -> Iterator[list[str]]:
    """Yield each way to tell whose each file is: by the pattern, by its BIDS subject, or by its folder at one depth."""
    if group_pattern:
        yield captured(names, group_pattern)
    subjects = [entity(name, "sub") for name in names]
    yield subjects
    yield [subject.removeprefix("sub-") for subject in subjects]
    paths = [name.split("/")[:-1] for name in names]
    for depth in range(max(map(len, paths)), 0, -1):
        yield ["/".join(parts[:depth]) if len(parts) >= depth else "" for parts in paths]
