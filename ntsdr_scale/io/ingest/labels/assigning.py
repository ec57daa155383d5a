"""Labels, groups and ids for the samples: from a table, a label file, the data files or their folders."""

import importlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.io.ingest.collect import Samples
from ntsdr_scale.io.ingest.labels.join import NameIndex, find_id_column, join
from ntsdr_scale.io.ingest.labels.response import RawLabels
from ntsdr_scale.io.ingest.labels.table import ID_NAME, LABEL_NAMES, Table, fold
from ntsdr_scale.io.ingest.listing import File
from ntsdr_scale.io.ingest.readers.containers import USUAL_NAMES, column_of, find_variable
from ntsdr_scale.io.ingest.summary import IngestSummary, some
from ntsdr_scale.io.ingest.writer import TEXT

CLASS_NAMES = ("label", "labels", "class", "classes", "category", "diagnosis")


@dataclass(frozen=True)
class Assigned:
    """What one source says of each sample. Empty text means that it says nothing."""

    labels: RawLabels | None = None
    groups: Array | None = None
    ids: Array | None = None


class LabelArray:
    """Labels in a .npy, .npz, IDX, HDF5 or MATLAB file of their own. They pair with samples by position."""

    def __init__(self, path: Path, reader: str, asked: dict[str, list[str]], summary: IngestSummary) -> None:
        self.path, self.summary = path, summary
        try:
            found = importlib.import_module(f"ntsdr_scale.io.ingest.readers.{reader}").variables(str(path))
            usual = list(found) if len(found) == 1 else [name for name in found if name.lower() in USUAL_NAMES["y"]]
            names = {role: [find_variable(name, found, "--label-column") for name in asked[role]] for role in asked}
            if "y" not in names and len(usual) != 1:
                raise ValueError(f"it holds {some(found)}; name one with --label-column")
            names.setdefault("y", usual)
            self.counts = tuple(size for size in found[names["y"][0]].shape if size > 1) or (1,)
            self.variables = {role: [found[name] for name in each] for role, each in names.items()}
        except ImportError:
            raise
        except Exception as error:
            raise ValueError(f"Cannot read labels from {path}: {error}.") from error

    def choose_files(self, files: list[File], folder: Path, skip_bad: bool) -> list[File]:
        return files

    def assign(self, samples: Samples, ids: Sequence[str]) -> Assigned:
        columns = {}
        for role, variables in self.variables.items():
            try:
                found = [column_of(each, "the array", samples.total, self.summary.notes) for each in variables]
            except ValueError as error:
                raise ValueError(f"Cannot take labels from {self.path}: {error}.") from error
            columns[role] = (found[0] if len(found) == 1 else np.column_stack(found))[samples.positions]
        labels = RawLabels(columns["y"], f"{self.path.name}, by position", lambda row: ids[row], True)
        return Assigned(labels, columns.get("groups"), columns.get("ids"))


class LabelTable:
    """A table whose rows name files, or name samples, or follow the samples of an array in order."""

    def __init__(self, table: Table, asked: dict[str, list[str]], summary: IngestSummary) -> None:
        self.table, self.asked, self.summary = table, asked, summary
        self.counts = (len(table.rows) + self._header_is_data(),)
        self.group_column = table.find(asked["groups"][0], "--group-column") if "groups" in asked else None
        self.id_column = table.find(asked["ids"][0], "--id-column") if "ids" in asked else None
        self.label_columns = table.label_columns(asked["y"], ()) if "y" in asked else []
        self._file_rows: list[int] | None = None

    def choose_files(self, files: list[File], folder: Path, skip_bad: bool) -> list[File]:
        """If the table names files, join now, so that a mistake shows before any is read."""
        rows = self._join(NameIndex([file.name for file in files], folder))
        if rows is None:
            if all(file.reader == "images" for file in files):
                raise self._no_names([file.name for file in files])
            return files
        if lost := [file.name for file, row in zip(files, rows, strict=True) if row < 0]:
            if not skip_bad:
                spare = f" Its names with no file: {some(self.summary.unmatched)}." if self.summary.unmatched else ""
                raise ValueError(
                    f"{self.table.path} has no row for {some(lost)}.{spare} "
                    "Correct the table, or leave those files out with --skip-bad."
                )
            self.summary.skipped |= dict.fromkeys(lost, f"no row in {self.table.path.name}")
        self._file_rows = [row for row in rows if row >= 0]
        return [file for file, row in zip(files, rows, strict=True) if row >= 0]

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
            return np.array([texts[row] for row in rows], TEXT)

        def place(sample: int) -> str:
            return f"line {table.rows[rows[sample]][0]} of {table.path.name}" if rows[sample] >= 0 else "no row"

        labels = None
        if names := [table.header[column] for column in self.label_columns]:
            columns = [cells(column) for column in self.label_columns]
            values = columns[0] if len(columns) == 1 else np.column_stack(columns)
            source = f"the column {some(names)} of {table.path.name}"
            labels = RawLabels(values, source, place, fold(names[0]) in CLASS_NAMES, table.delimiter)
        groups = None if self.group_column is None else cells(self.group_column)
        return Assigned(labels, groups, cells(self.id_column) if new_ids and self.id_column is not None else None)

    def _free_columns(self) -> list[int]:
        return [at for at in range(len(self.table.header)) if at not in self.label_columns]

    def _usual_id_column(self) -> int | None:
        usual = (at for at in self._free_columns() if ID_NAME.fullmatch(fold(self.table.header[at])))
        return next(usual, None) if self.id_column is None else self.id_column

    def _settle_columns(self) -> None:
        taken = (self.id_column, self.group_column)
        self.label_columns = self.label_columns or self.table.label_columns([], taken)
        if not self.label_columns and self.group_column is None:
            raise ValueError(f"{self.table.path} has no labels beside its names. Add a column, or omit --labels.")

    def _join(self, index: NameIndex) -> list[int] | None:
        unlabelled = [at for at in self._free_columns() if fold(self.table.header[at]) not in LABEL_NAMES]
        column = find_id_column(self.table, index, unlabelled if self.id_column is None else [self.id_column])
        if column is None:
            return None
        if self.table.header_line and not self._has_named_columns() and index.find(self.table.header[column]):
            self.table = self.table.without_header()
        self.id_column = column
        self._settle_columns()
        used = self.label_columns + ([] if self.group_column is None else [self.group_column])
        joined = join(self.table, column, used, index)
        self.summary.unmatched, self.summary.repeated = joined.unmatched, joined.repeated
        return joined.rows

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


def from_files(samples: Samples) -> Assigned:
    """Gather what the data files themselves hold."""
    count, columns = len(samples.ids), {}
    for role, pieces in samples.columns.items():
        if len({values.shape[1:] for values in pieces.values()}) > 1:
            raise ValueError("The files hold different numbers of label columns. Name one with --label-column.")
        whole = sum(map(len, pieces.values())) == count and all(v.dtype.kind in "biuf" for v in pieces.values())
        dtype = np.result_type(*{values.dtype for values in pieces.values()}) if whole else TEXT
        columns[role] = np.zeros((count, *next(iter(pieces.values())).shape[1:]), dtype)
        for first, values in pieces.items():
            columns[role][first : first + len(values)] = values
    assigned = Assigned(None, columns.get("groups"), columns.get("ids"))
    if "y" not in columns:
        return assigned
    named_as_classes = samples.label_source.split()[-1].lower() in CLASS_NAMES
    labels = RawLabels(columns["y"], samples.label_source, lambda row: samples.ids[row], named_as_classes)
    return replace(assigned, labels=labels)
