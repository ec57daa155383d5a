"""Labels, groups and ids that the data files hold, or a file of arrays beside them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.finding.file import File, reader_module
from ntsdr_scale.ingestion.gathering.collect import Samples
from ntsdr_scale.ingestion.labels.response import RawLabels
from ntsdr_scale.ingestion.readers.containers import FLAGS, USUAL_NAMES, column_of, find_variable
from ntsdr_scale.ingestion.summary import IngestSummary, some
from ntsdr_scale.ingestion.writer import TEXT


@dataclass(frozen=True)
class Assigned:
    """What one source says of each sample. Empty text means that it says nothing."""

    labels: RawLabels | None = None
    groups: Array | None = None
    ids: Array | None = None
    splits: Array | None = None


class LabelArray:
    """Labels in a .npy, .npz, IDX, HDF5 or MATLAB file of their own. They pair with samples by position."""

    def __init__(self, file: File, asked: dict[str, list[str]], scratch: Path, summary: IngestSummary) -> None:
        self.path, self.summary = Path(file.path), summary
        try:
            found = reader_module(file.reader).variables(file.local_copy(scratch))
            usual = list(found) if len(found) == 1 else [name for name in found if name.lower() in USUAL_NAMES["y"]]
            names = {role: [find_variable(name, found, FLAGS[role]) for name in asked[role]] for role in asked}
            if "y" not in names and len(usual) != 1:
                raise ValueError(f"it holds {some(found)}; name one with --label-column")
            names.setdefault("y", usual)
            self.counts = tuple(size for size in found[names["y"][0]].shape if size > 1) or (1,)
            self.variables = {role: [found[name] for name in each] for role, each in names.items()}
        except ImportError:
            raise
        except Exception as error:
            raise ValueError(f"Cannot read labels from {self.path}: {error}.") from error

    def assign(self, samples: Samples, ids: Sequence[str]) -> Assigned:
        columns = {}
        for role, variables in self.variables.items():
            try:
                found = [column_of(each, "the array", samples.total, self.summary.notes) for each in variables]
            except ValueError as error:
                raise ValueError(f"Cannot take labels from {self.path}: {error}.") from error
            columns[role] = (found[0] if len(found) == 1 else np.column_stack(found))[samples.positions]
        labels = RawLabels(columns["y"], f"{self.path.name}, by position", lambda row: ids[row])
        return Assigned(labels, columns.get("groups"), columns.get("ids"))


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
    assigned = Assigned(None, columns.get("groups"), columns.get("ids"), columns.get("split"))
    if "y" not in columns:
        return assigned
    labels = RawLabels(columns["y"], samples.label_source, lambda row: samples.ids[row], samples.label_names)
    return replace(assigned, labels=labels)
