"""Reading a run of files into compressed pieces of samples, in any process, and joining what the runs found."""

import copy
import hashlib
import threading
from array import array
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from ntsdr_scale._runtime.progress import Advance
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.files import File, FileList, batched, fetched
from ntsdr_scale.ingestion.geometry import Resizing, SampleGeometry, merge_settled
from ntsdr_scale.ingestion.readers.images import SMALL_PNG_BYTES, decode_small_pngs
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.pixels import image_part
from ntsdr_scale.ingestion.summary import IngestSummary, some
from ntsdr_scale.ingestion.writer import TEXT, ChunkCutter, Piece, encode_chunk, stop_if_abandoned
from ntsdr_scale.storage.locations import Location, StorageError
from ntsdr_scale.storage.output import is_disk_full, is_reachable

BATCH_FILES = 256
# A worker that cannot see the store sends its pieces to the client, unless they come from more input than this.
MAX_RETURNED_BYTES = 256 << 20
# scipy's MATLAB reader changes the warning filters, and the netCDF library has no locks.
SERIAL_READERS = {"arrays.matlab", "arrays.netcdf"}

_SERIAL_LOCK = threading.Lock()


@dataclass(frozen=True)
class ReadPlan:
    """All that decides which samples a file gives."""

    source: str  # for messages
    options: ReadOptions
    resizing: Resizing
    geometry: SampleGeometry | None  # None lets the first readable file decide
    fill_nan: float | None
    finish: Callable[[Array, IngestSummary], Array] | None  # the last step for images that are read like others
    skip_bad: bool = field(repr=False)  # files without faults are read the same either way


@dataclass
class ReadResult:
    """What a run of files gave, as plain values and arrays. It is saved beside the pieces, and marks them as whole."""

    pieces: list[tuple[str, tuple[int, ...], str, int]] = field(default_factory=list)  # name, shape, dtype, bytes
    counts: Any = field(default_factory=list)  # of each file: the samples written
    totals: Any = field(default_factory=list)  # of each file: its samples, chosen or not
    rows: Any = field(default_factory=list)  # of each sample: its number in its file, or -1 if it is the whole file
    digests: Any = field(default_factory=list)  # of each sample's values
    rejected: list[int] = field(default_factory=list)  # samples that were written, but are to be left out
    columns: dict[str, list[tuple[int, Any]]] = field(default_factory=dict)  # role -> (first sample, values)
    facts: dict[str, Any] = field(default_factory=dict)  # label_source, label_names and epoch_duration
    settled: dict[str, Any] = field(default_factory=dict)
    absent: list[tuple[str, str]] | None = None  # what fits nothing in any of the files
    dtypes: dict[str, str] = field(default_factory=dict)  # -> the first file that has it
    geometry: dict[str, Any] | None = None
    fitting: int = 0  # the number of files with that geometry
    others: list[tuple[dict[str, Any], int]] = field(default_factory=list)  # other geometries, with their numbers
    report: dict[str, Any] = field(default_factory=dict)  # the notes, doubts, skipped and lost of a summary


@dataclass
class ReadOutcome:
    """What a task returns. Its error is a value, so that the one of the earliest file is raised on any scheduler."""

    result: ReadResult | None = None
    error: Exception | None = None
    unsaved: dict[str, bytes] = field(default_factory=dict)  # the files that the client must write

    @property
    def nbytes(self) -> int:
        return sum(map(len, self.unsaved.values()))


@dataclass
class ReadTask:
    """Reads consecutive files, and writes their pieces and then their result into ``folder``."""

    plan: ReadPlan
    files: FileList
    key: str  # changes with the plan and with any of the files
    folder: Location
    first_row: int  # a guess at the first sample's row in the store: if it is right, pieces are the store's chunks
    opened: dict[str, Part] = field(default_factory=dict)  # by name: what planning has read already
    advance: Advance | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"opened": {}, "advance": None}

    @property
    def result_name(self) -> str:
        return f"{self.key}.result"

    def on_worker(self) -> ReadOutcome | None:
        """Run on a machine that may not share the client's disk. Return None if the client must do it."""
        saves = is_reachable(self.folder)
        if not self.files[0].is_reachable() or not (saves or self.files.total_sizes().sum() <= MAX_RETURNED_BYTES):
            return None
        return self(saves=saves)

    def __call__(self, saves: bool = True) -> ReadOutcome:
        from ntsdr_scale.storage.format.records import to_bytes

        outcome = ReadOutcome()

        def save(name: str, data: bytes) -> None:
            stop_if_abandoned()
            if not saves:
                outcome.unsaved[name] = data
            elif is_reachable(self.folder):  # or the run has failed elsewhere, and a write would bring the folder back
                (self.folder / name).write(data)

        try:
            with serial_lock(self.files):
                outcome.result = _FileReader(self, save).run()
        except (ValueError, ImportError) as error:
            return ReadOutcome(error=error)
        save(self.result_name, to_bytes(vars(outcome.result)))
        return outcome


@dataclass
class SurveyTask:
    """Finds the different shapes among consecutive files, for a size that depends on all of them."""

    options: ReadOptions
    files: FileList

    def on_worker(self) -> list[tuple[str, Part]] | None:
        return self() if self.files[0].is_reachable() else None

    def __call__(self) -> list[tuple[str, Part]]:
        found: dict[str, tuple[str, Part]] = {}
        with serial_lock(self.files):
            for file, part in read_parts(self.files, self.options, {}):
                if isinstance(part, Part):
                    found.setdefault(repr((part.shape, part.modes)), (file.name, Part(part.shape, [], part.modes)))
        return list(found.values())


def serial_lock(files: FileList) -> AbstractContextManager[object]:
    return _SERIAL_LOCK if SERIAL_READERS.intersection(files.readers()) else nullcontext()


def read_part(file: File, options: ReadOptions) -> Part | Exception:
    """Return a file's samples, or the error that says why it has none."""
    try:
        return file.read(options)
    except StorageError:
        raise
    except Exception as error:  # each library has its own ways to fail on a damaged file
        return error


def read_parts(
    files: FileList, options: ReadOptions, opened: dict[str, Part]
) -> Iterator[tuple[File, Part | Exception]]:
    """Read the files in order. Small PNG files are decoded many at a time."""
    for batch in map(fetched, batched(files, BATCH_FILES)):
        is_small = (file.size <= SMALL_PNG_BYTES and file.name[-4:].lower() == ".png" for file in batch)
        starts = [file.head(SMALL_PNG_BYTES) if small else b"" for file, small in zip(batch, is_small, strict=True)]
        for file, image in zip(batch, decode_small_pngs(starts, options.max_pixels), strict=True):
            if image is not None:
                yield file, image_part(image, options, [])
            else:
                stop_if_abandoned()
                yield file, opened.pop(file.name) if file.name in opened else read_part(file, options)


class _NotFinite(ValueError):
    """The fault of one sample, not of its file."""


class _FileReader:
    """One run of a ``ReadTask``. A bad file or sample stops it, or is listed if ``skip_bad``."""

    def __init__(self, task: ReadTask, save: Callable[[str, bytes], None]) -> None:
        self.task = task
        self.plan = task.plan
        self.save = save
        self.geometry = copy.deepcopy(task.plan.geometry)  # gray may become color
        self.summary = IngestSummary("", "")
        self.result = ReadResult(rows=array("q"), digests=bytearray())
        self.others = _GeometryCounter()
        self.dtypes: dict[np.dtype, str] = {}

    def run(self) -> ReadResult:
        result = self.result
        cutter = ChunkCutter(self._save_piece, self.task.first_row)
        for file, part in read_parts(self.task.files, self.plan.options, self.task.opened):
            first = len(result.rows)
            for block in self._blocks(file, part):
                cutter.add(block)  # outside the generator, so that a failure to write is never skipped
                if self.task.advance:
                    self.task.advance(len(block))
            result.counts.append(len(result.rows) - first)
            result.totals.append(part.total if isinstance(part, Part) else 1)
        cutter.flush()
        result.counts = np.array(result.counts, np.int64)
        result.totals = np.array(result.totals, np.int64)
        result.rows = np.array(result.rows, np.int64)
        result.digests = np.frombuffer(bytes(result.digests), "<u8")
        result.columns = {role: _joined_runs(runs) for role, runs in result.columns.items()}
        result.dtypes = {dtype.name: name for dtype, name in reversed(self.dtypes.items())}
        result.geometry = vars(self.geometry) if self.geometry else None
        result.others = [(vars(geometry), count) for geometry, count in self.others.items()]
        result.report = {name: getattr(self.summary, name) for name in ("notes", "doubts", "skipped", "lost")}
        return result

    def _save_piece(self, samples: Array) -> None:
        name = f"{self.task.key}.{len(self.result.pieces)}"
        self.save(name, data := encode_chunk(samples))
        self.result.pieces.append((name, samples.shape, samples.dtype.name, len(data)))
        self.result.digests += b"".join(
            [hashlib.sha1(sample, usedforsecurity=False).digest()[:8] for sample in samples]
        )

    def _blocks(self, file: File, part: Part | Exception) -> Iterator[Array]:
        """Yield a file's samples in the common geometry."""
        written = self.result.rows
        name = file.name.rstrip("/")
        first = len(written)
        try:
            if isinstance(part, Exception):
                raise part
            conform = self._converter(part, name)
            for block in part.blocks:
                done = len(written) - first
                rows = [-1] if part.rows is None else part.rows[done : done + len(block)]
                block = conform(self._finite(block, name, rows) if block.dtype.kind == "f" else block)
                if self.plan.finish:
                    block = self.plan.finish(block, self.summary)
                self.dtypes.setdefault(block.dtype, name)
                written.extend(rows)
                yield block
        except (ImportError, StorageError, _NotFinite):
            raise
        except Exception as error:  # each library has its own ways to fail on a damaged file
            if is_disk_full(error):  # while the file was copied from an archive or a server
                raise
            reason = str(error).rstrip(".") or type(error).__name__
            if not self.plan.skip_bad:
                remedy = "" if file.path == self.plan.source else " To go on without such files, pass --skip-bad."
                raise ValueError(f"Cannot use {file.path}: {reason}.{remedy}") from error
            self.summary.skipped[name] = reason
            self.result.rejected += range(first, len(written))
            return
        self._keep_facts(part, first)

    def _converter(self, part: Part, name: str) -> Callable[[Array], Array]:
        resizing = self.plan.resizing
        self.geometry = self.geometry or SampleGeometry.of(part, name, resizing=resizing)
        try:
            conform = self.geometry.converter(part, resizing, self.summary)
        except ValueError:
            self.others.add(SampleGeometry.of(part, name, resizing=resizing), 1)
            raise
        self.result.fitting += 1
        return conform

    def _keep_facts(self, part: Part, first: int) -> None:
        """Keep what a file that was read whole says beside its samples."""
        result = self.result
        for role, values in part.columns.items():
            result.columns.setdefault(role, []).append((first, values))
        if part.onsets is not None:
            result.columns.setdefault("onsets", []).append((first, np.asarray(part.onsets, np.float64)))
            result.facts["epoch_duration"] = part.epoch_duration
        if "y" in part.columns:
            result.facts |= {"label_source": part.label_source, "label_names": list(part.label_names)}
        if part.settled:
            result.settled = merge_settled(result.settled, part.settled)
        result.absent = _common(result.absent, part.absent)
        for (name, reason), count in part.lost.items() if part.lost else ():
            self.summary.count_lost(name, reason, count)
        for note in part.notes:
            self.summary.note(note)
        for doubt in part.doubts:
            self.summary.doubt(doubt)

    def _finite(self, block: Array, name: str, rows: Sequence[int]) -> Array:
        finite = np.isfinite(block)
        if finite.all():
            return block
        if self.plan.fill_nan is not None:
            self.summary.note(f"Missing and infinite values were replaced by {self.plan.fill_nan:g}.")
            return np.where(finite, block, self.plan.fill_nan)
        for index in np.flatnonzero(~finite.reshape(len(block), -1).all(axis=1)).tolist():
            sample = name if rows[index] < 0 else f"{name}#{rows[index]}"
            if not self.plan.skip_bad:
                raise _NotFinite(
                    f"Sample {sample} holds NaN, infinity or a missing value. Leave such samples out with "
                    "--skip-bad, or replace those values, as with --fill-nan 0."
                )
            self.summary.skipped[sample] = "it holds NaN, infinity or a missing value"
            self.result.rejected.append(len(self.result.rows) + index)
        return block


def _common(first: list[Any] | None, second: Sequence[Any] | None) -> list[Any] | None:
    """Intersect two lists, where None stands for everything."""
    if first is None or second is None:
        return first if second is None else list(second)
    return first and [each for each in first if each in second]


def _joined_runs(runs: list[tuple[int, Array]]) -> list[tuple[int, Any]]:
    """Join the columns of consecutive files where they are alike. Text becomes lists, which can be saved."""
    runs = [(first, each if each.dtype.kind in "biuf" else each.astype(TEXT)) for first, each in runs if len(each)]
    breaks = [
        index
        for index, ((first, earlier), (following, later)) in enumerate(pairwise(runs), 1)
        if (first + len(earlier), earlier.dtype, earlier.shape[1:]) != (following, later.dtype, later.shape[1:])
    ]
    spans = pairwise([0, *breaks, len(runs)]) if runs else ()
    joined = [(runs[start][0], np.concatenate([each for _, each in runs[start:stop]])) for start, stop in spans]
    return [(first, values.tolist() if values.dtype.kind == "T" else values) for first, values in joined]


class _GeometryCounter:
    """Counts files by their geometry, and keeps the first of each."""

    def __init__(self) -> None:
        self._first: dict[Hashable, SampleGeometry] = {}
        self._counts = Counter[Hashable]()

    def add(self, geometry: SampleGeometry, count: int) -> None:
        self._first.setdefault(signature := geometry.signature(), geometry)
        self._counts[signature] += count

    def items(self) -> list[tuple[SampleGeometry, int]]:
        return [(geometry, self._counts[signature]) for signature, geometry in self._first.items()]


@dataclass
class Samples:
    """Where each written sample came from."""

    ids: Array  # text
    files: Array  # the index of each sample's file
    positions: Array  # among all samples of the source, left out or not
    total: int
    one_per_file: bool  # each file is one sample
    rejected: Array  # the indices of samples that were written, but are to be left out
    columns: dict[str, dict[int, Array]]  # role -> first sample of a run -> values
    label_source: str
    label_names: Sequence[str]


class Collector:
    """Joins the results of the tasks, in the order of the files."""

    def __init__(self, files: FileList, folder: Location) -> None:
        self.files = files
        self.folder = folder
        self.pieces: list[Piece] = []
        self.geometry: SampleGeometry | None = None
        self.settled: dict[str, Any] = {}
        self.facts: dict[str, Any] = {}
        self.digests = array("Q")
        self.report = IngestSummary("", "")
        self._columns: dict[str, dict[int, Array]] = {}
        self._counts = array("q")
        self._totals = array("q")
        self._rows: list[Array] = []
        self._rejected: list[int] = []
        self._absent: list[tuple[str, str]] | None = None
        self._dtypes: dict[str, str] = {}
        self._fitting = 0
        self._others = _GeometryCounter()

    def add(self, result: ReadResult) -> None:
        first = len(self.digests)
        self.pieces += [Piece(self.folder / name, shape, np.dtype(dtype)) for name, shape, dtype, _ in result.pieces]
        self.digests.frombytes(result.digests.astype(np.uint64).tobytes())
        self._counts.frombytes(result.counts.astype(np.int64).tobytes())
        self._totals.frombytes(result.totals.astype(np.int64).tobytes())
        self._rows.append(result.rows if (result.rows >= 0).any() else np.broadcast_to(-1, len(result.rows)))
        self._rejected += [first + row for row in result.rejected]
        for role, runs in result.columns.items():
            for start, values in runs:
                values = np.array(values, TEXT) if isinstance(values, list) else values
                self._columns.setdefault(role, {})[first + start] = values
        self.facts |= result.facts
        if result.settled:
            self.settled = merge_settled(self.settled, result.settled)
        self._absent = _common(self._absent, result.absent)
        self._dtypes = result.dtypes | self._dtypes
        if result.geometry and (self.geometry is None or result.geometry["color"]):
            self.geometry = SampleGeometry(**result.geometry)
        self._fitting += result.fitting
        for fields, count in result.others:
            self._others.add(SampleGeometry(**fields), count)
        self.report.merge(IngestSummary("", "", **result.report))

    def majority_geometry(self) -> SampleGeometry | None:
        """Return the geometry of the most files, if they were skipped because the first file had another."""
        if self.geometry is None or self.geometry.fixed or not (others := self._others.items()):
            return None
        geometry, count = max(others, key=lambda pair: pair[1])
        return geometry if count > self._fitting else None

    def conclude(self, summary: IngestSummary, earlier_dtypes: Mapping[str, str]) -> None:
        """Add what the readers noted to the ``summary``, and raise if no sample was read."""
        summary.merge(self.report)
        if len(self.digests) == len(set(self._rejected)):
            reasons = [f"{name} ({reason})" for name, reason in summary.skipped.items()]
            if summary.lost:
                reasons.insert(0, f"every epoch was left out: {some(summary.lost_texts())}")
            raise ValueError(f"No sample could be read from {summary.source}: {some(reasons, 3)}.")
        dtypes = self._dtypes | dict(earlier_dtypes)
        if len(set(dtypes.values())) > 1:
            kinds = some(f"{dtype} ({name})" for dtype, name in sorted(dtypes.items()))
            summary.note(f"Bit depths are mixed: {kinds}. Values were kept as they are, not rescaled.")
        for flag, name in sorted(self._absent or ()):
            summary.note(f"Nothing in any file is named {name} ({flag}).")

    def onsets(self) -> Array | None:
        """Return each sample's onset in its recording, if all that are kept have one."""
        if not (runs := self._columns.get("onsets")) or self.facts.get("epoch_duration") is None:
            return None
        onsets = np.full(len(self.digests), np.nan)
        for first, values in runs.items():
            onsets[first : first + len(values)] = values
        return None if np.isnan(np.delete(onsets, self._rejected)).any() else onsets

    def samples(self) -> Samples:
        """Describe the samples. This may be called once, as it frees what it no longer needs."""
        counts, totals = (np.frombuffer(each, np.int64) for each in (self._counts, self._totals))
        self._counts, self._totals = array("q"), array("q")
        names = self.files.names
        if np.strings.endswith(names, "/").any():
            names = np.strings.rstrip(names, "/")
        files = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        ids = names if (counts == 1).all() else names[files]
        one_per_file = all((rows < 0).all() for rows in self._rows)
        positions = files
        if not one_per_file or (totals != 1).any():
            rows = np.concatenate(self._rows)
            positions = (np.cumsum(totals) - totals)[files] + np.maximum(rows, 0)
            ids = np.strings.add(ids, np.where(rows < 0, "", np.strings.add("#", rows.astype(TEXT))))
        self._rows = []
        return Samples(
            ids=ids,
            files=files,
            positions=positions,
            total=int(totals.sum()),
            one_per_file=one_per_file,
            rejected=np.unique(np.array(self._rejected, np.int64)),
            columns={role: runs for role, runs in self._columns.items() if role != "onsets"},
            label_source=self.facts.get("label_source", ""),
            label_names=self.facts.get("label_names", ()),
        )
