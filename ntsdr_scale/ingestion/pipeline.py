"""The three steps of an ingest: plan which files to read and how, read them in parts, and commit the store."""

import tempfile
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, fields, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from ntsdr_scale._runtime.progress import progress_bar
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.append import EarlierStore
from ntsdr_scale.ingestion.archives import Archive
from ntsdr_scale.ingestion.arguments import LABEL_SOURCES, Settings, asked_columns, check_family, read_options
from ntsdr_scale.ingestion.collect import Collector, ReadPlan, SurveyTask, read_part
from ntsdr_scale.ingestion.files import File, FileList, batched
from ntsdr_scale.ingestion.formats import IMAGES, LABEL_READERS, is_archive
from ntsdr_scale.ingestion.geometry import Resizing, SampleGeometry
from ntsdr_scale.ingestion.labels.columns import (
    Columns,
    LabelOptions,
    describe_columns,
    files_give_labels,
    make_columns,
    subjects_or_files,
)
from ntsdr_scale.ingestion.labels.label_files import LabelArray, LabelTable
from ntsdr_scale.ingestion.like import Like, inherited_settings, record
from ntsdr_scale.ingestion.listing import Selection, chosen_entities, chosen_split, list_files
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.scans import select_scans
from ntsdr_scale.ingestion.summary import IngestSummary, some
from ntsdr_scale.ingestion.tables import read_table
from ntsdr_scale.ingestion.tasks import MAX_THREADS, TaskRunner, cut_files, read_files_in_tasks, useful_threads
from ntsdr_scale.ingestion.writer import (
    ChunkGrid,
    CommitTask,
    Piece,
    as_column,
    chunk_sources,
    finish_store,
    stored_dtype,
)
from ntsdr_scale.storage.locations import LocalLocation, Location, RemoteLocation
from ntsdr_scale.storage.uploads import Draft

CHUNKS_PER_TASK = 32

LabelFile = LabelTable | LabelArray | None


@dataclass
class Ingestion:
    """One ingest. ``read`` and then ``commit`` do the work, and fill in the summary."""

    source: Location
    is_folder: bool
    labels: Location | None
    given: Settings  # the arguments that the user gave, without those that are inherited
    like: Like | None
    earlier: EarlierStore | None
    summary: IngestSummary
    runner: TaskRunner = field(default_factory=TaskRunner)

    def read(self, work: Location) -> "StoreContents":
        """Read the files into pieces in the folder ``work``, and label their samples."""
        summary = self.summary
        with ExitStack() as stack:
            scratch = _scratch_folder(work, stack)
            files, label_file, settings = self._list(scratch)
            if self.earlier:
                self.earlier.check_filters(settings)
            if self.runner.has_cluster and isinstance(files.container, Archive) and isinstance(work, RemoteLocation):
                files.container.share(work)
            collector = self._read_files(files, self._options(files, label_file, settings), settings, work)
            assert collector.geometry is not None
            with summary.noting_files():
                collector.conclude(summary, {self.earlier.X.dtype.name: "the store"} if self.earlier else {})
                modes = collector.geometry.describe(collector.settled, settings, summary)
            files.forget_details()
            samples = collector.samples()
            columns = make_columns(samples, files, label_file, self._label_options(settings), summary)
        family = files[0].family
        if (onsets := collector.onsets()) is not None:
            columns.arrays["onsets"] = onsets[columns.kept]
            recordings = np.strings.add(settings.get("id_prefix", ""), files.names)
            columns.arrays["recordings"] = recordings[samples.files[columns.kept]]
        del samples, files

        grid = self._grid(collector.pieces)
        arrays = self._all_columns(columns, family)
        summary.added = int(columns.kept.sum())
        summary.count = len(arrays["ids"])
        summary.sample_shape = grid.sample_shape
        summary.dtype = str(grid.dtype)
        describe_columns(arrays, summary)
        added = {name: values[-summary.added :] for name, values in arrays.items()}
        digests = np.frombuffer(collector.digests, np.uint64)
        count_duplicates(digests if columns.kept.all() else digests[columns.kept], added, columns.splits, summary)
        attributes = self._attributes(record(collector.settled | settings, family), columns)
        if "onsets" in arrays:
            attributes["epoch_duration"] = collector.facts["epoch_duration"]
        modes = self.like.modes if self.like and not self.earlier else modes
        return StoreContents(grid, collector.pieces, columns.kept, arrays, modes, attributes)

    def commit(self, contents: "StoreContents", draft: Draft) -> None:
        """Put the pieces together into the chunks of X, and write the rest of the store."""
        grid, pieces, kept = contents.grid, contents.pieces, contents.kept
        reused = 0
        if self.earlier:
            reused = self.earlier.reusable_chunks(grid)
            draft.kept = [grid.key(index) for index in range(reused)]
            pieces = self.earlier.pieces(reused * grid.rows, grid.rows) + pieces
            kept = np.concatenate([np.ones(self.earlier.X.shape[0] - reused * grid.rows, bool), kept])
        chunks = enumerate(chunk_sources(pieces, kept, grid.rows), reused)
        tasks = [CommitTask(draft.location, grid, batch) for batch in batched(chunks, CHUNKS_PER_TASK)]
        total = sum(len(task.chunks) for task in tasks)
        shown = "verbose" in self.given and len(tasks) > 1
        with (
            progress_bar("Writing", total, shown=shown, unit="chunks") as advance,
            closing(self.runner.map(tasks, min(MAX_THREADS, len(tasks) // 4))) as counts,
        ):
            for count in counts:
                advance(count)
        n = self.summary.count
        columns = {name: as_column(values, name, n) for name, values in contents.columns.items()}
        finish_store(draft, n, grid, columns, contents.modes, contents.attributes)
        if self.earlier:
            self.earlier.check_unchanged()

    def _list(self, scratch: Path) -> tuple[FileList, LabelFile, Settings]:
        """Return the files to read, their label file, and the settings with those that are inherited."""
        given, like, summary = self.given, self.like, self.summary
        known = (like.reading if like else {}) | given
        selection = Selection(
            pattern=given.get("pattern"),
            takes_tables="sample_shape" in known,
            continuous="sampling_rate" in known,
            annotations=known.get("annotations"),
            annotations_required="annotations" in given,
            encoding=given.get("encoding"),
            decimal=given.get("decimal"),
            max_inflated=given.get("max_inflated"),
        )
        with summary.noting_files():
            found, labels = list_files(self.source, self.is_folder, self.labels, selection, scratch, summary.notes)
        found = chosen_entities(found, given.get("session", ()), given.get("task", ()), summary)
        family = found[0].family
        check_family(given, family, has_like=like is not None)
        settings = like.settings(given, found, summary) if like else dict(given)
        if self.earlier and not like:
            settings = inherited_settings(self.earlier.attributes.get("reading")) | settings
        with summary.noting_files():
            found = FileList.of(select_scans(found, Path(self.source.name), settings, like, summary))

        label_file = self._open_labels(labels, settings, family, scratch) if labels else None
        table = label_file if isinstance(label_file, LabelTable) else None
        files = found
        in_table = table is not None and table.split_column is not None
        if not in_table and (chosen := chosen_split(found, settings.get("split", ()), summary)) is not None:
            files = chosen
            settings.pop("split", None)
        if table:
            passed_over = list(set(found.names).difference(files.names)) if len(files) < len(found) else []
            folder = self.source if self.is_folder else self.source.parent
            files = table.choose_files(files, passed_over, Path(str(folder)))
        return files, label_file, settings

    def _open_labels(self, file: File, settings: Settings, family: str, scratch: Path) -> LabelFile:
        asked = asked_columns(settings)
        if file.reader in LABEL_READERS:
            return LabelArray(file, asked, scratch, self.summary)
        if file.reader or Path(file.path).is_dir():
            raise ValueError(f"{file.path} is not a label file. Give --labels a CSV, TSV, xlsx, Parquet or .npy file.")
        names = [name for each in asked.values() for name in each if not name.isdecimal()]
        with file.open() as stream:
            sheet, encoding = settings.get("sheet"), settings.get("encoding")
            table = read_table(stream.read(), Path(file.path), names, sheet, encoding, self.summary.notes)
        return LabelTable(table, settings, family, self.summary)

    def _options(self, files: FileList, label_file: LabelFile, settings: Settings) -> ReadOptions:
        options = read_options(settings)
        is_the_file = not self.is_folder and not is_archive(self.source.name)
        holds_many = not self.is_folder or isinstance(label_file, LabelArray)  # X.npy in a zip, or beside y.npy
        options = replace(
            options,
            alone=is_the_file or (holds_many and len(files) == 1 and files[0].family == "arrays"),
            label_counts=label_file.counts if label_file else (),
            wants_labels=options.wants_labels and files_give_labels(files, label_file, settings),
            like_modes=self.like.modes if self.like else None,
        )
        inherited = [role for role in options.columns if role not in asked_columns(self.given)]
        for role in inherited:  # new files need not have them
            if isinstance(read_part(files[0], replace(options, columns={role: options.columns[role]})), Exception):
                columns = {other: names for other, names in options.columns.items() if other != role}
                options = replace(options, columns=columns, wants_labels=options.wants_labels and role != "y")
        return options

    def _read_files(self, files: FileList, options: ReadOptions, settings: Settings, work: Location) -> Collector:
        """Read all files. If a rare size came first and the common one was skipped for it, begin again."""
        like, earlier, summary = self.like, self.earlier, self.summary
        if like and earlier and like.shape != earlier.X.shape[1:]:
            raise ValueError(f"The samples of {like.name} and of {summary.store} differ in shape. Use a new store.")
        plan = ReadPlan(
            source=summary.source,
            options=options,
            resizing=Resizing.of(settings),
            geometry=earlier.geometry if earlier else like.geometry(files[0].family) if like else None,
            fill_nan=settings.get("fill_nan"),
            finish=like.finish if like and files[0].family == IMAGES else None,
            skip_bad="skip_bad" in settings,
        )
        opened: dict[str, Part] = {}

        def read(geometry: SampleGeometry | None) -> Collector:
            collector, summary.resumed = read_files_in_tasks(
                self.runner,
                replace(plan, geometry=geometry),
                files,
                work,
                first_row=earlier.X.shape[0] if earlier else 0,
                opened=opened,
                verbose="verbose" in settings,
            )
            return collector

        collector = read(plan.geometry or self._common_geometry(files, plan, opened))
        if majority := collector.majority_geometry():
            collector = read(majority)
        if self.runner.fell_back:
            summary.note("The cluster's workers cannot see the files, so this machine read them.")
        if collector.geometry is None:
            collector.conclude(summary, {})  # raises, with the reason for each file
        return collector

    def _common_geometry(self, files: FileList, plan: ReadPlan, opened: dict[str, Part]) -> SampleGeometry | None:
        """Settle the geometry before the tasks start: by the first readable file, unless it depends on all."""
        if plan.resizing.needs_all_sizes:
            tasks = [SurveyTask(plan.options, run) for run in cut_files(files)]
            shapes = self.runner.map(tasks, useful_threads(files))
            return SampleGeometry.spanning([each for found in shapes for each in found], plan.resizing)
        for file in files if len(files) > 1 else ():
            if isinstance(part := read_part(file, plan.options), Part):
                with suppress(ValueError):  # the task will give the reason
                    geometry = SampleGeometry.of(part, file.name.rstrip("/"), resizing=plan.resizing)
                    opened[file.name] = part
                    return geometry
            if not plan.skip_bad:
                break
        return None

    def _grid(self, pieces: list[Piece]) -> ChunkGrid:
        """Return the chunks for the widest dtype, and in color if any image is."""
        kinds = [(piece.shape[1:], piece.dtype) for piece in pieces]
        if self.earlier:
            kinds.insert(0, (self.earlier.X.shape[1:], stored_dtype(self.earlier.X.dtype)))
        shapes, dtypes = zip(*kinds, strict=True)
        return ChunkGrid.of(max(shapes, key=len), reduce(np.promote_types, dtypes))

    def _label_options(self, settings: Settings) -> LabelOptions:
        known = {each.name: settings[each.name] for each in fields(LabelOptions) if each.name in settings}
        if self.earlier:
            return LabelOptions(
                **known,
                earlier_response=self.earlier.response,
                earlier_names=self.earlier.attributes.get("reading", {}).get("response_names", ()),
                earlier_groups="groups" in self.earlier.columns,
            )
        if self.like:
            return LabelOptions(
                **known,
                earlier_response=self.like.reading.get("response"),
                earlier_names=self.like.reading.get("response_names", ()),
                optional=not self.given.keys() & {*LABEL_SOURCES, "label_column", "group_level", "group_pattern"},
            )
        return LabelOptions(**known)

    def _all_columns(self, columns: Columns, family: str) -> dict[str, Array]:
        """Return the per-sample arrays for all samples of the store, the earlier ones too."""
        arrays, earlier = columns.arrays, self.earlier
        if earlier:
            arrays = earlier.extended(arrays, files_are_groups=columns.files_are_groups)
        if columns.files_are_groups and "groups" in arrays:
            if (groups := subjects_or_files(arrays["groups"], family, self.summary)) is not None:
                arrays["groups"] = groups
            elif not (earlier and "groups" in earlier.columns):
                del arrays["groups"]
        return arrays

    def _attributes(self, reading: Settings, columns: Columns) -> Settings:
        """Return the root's attributes. A store's first record stays, and an older store stays without one."""
        if self.earlier:
            self.summary.reading = self.earlier.attributes.get("reading", {})
            return {name: value for name, value in self.earlier.attributes.items() if name != "epoch_duration"}
        if "y" in columns.arrays and reading["family"] == "recordings" and not reading.keys() & {*LABEL_SOURCES}:
            reading["label_from"] = "files" if columns.labels_from_files else "folders"
        response = {"response": self.summary.response, "response_names": list(columns.response_names)}
        self.summary.reading = reading | {"dtype": self.summary.dtype} | {k: v for k, v in response.items() if v}
        return {"reading": self.summary.reading}


@dataclass
class StoreContents:
    """All that was read, ready to be committed."""

    grid: ChunkGrid
    pieces: list[Piece]
    kept: Array  # a boolean for each sample of the pieces
    columns: dict[str, Array]
    modes: list[dict[str, Any]]
    attributes: Settings


def _scratch_folder(work: Location, stack: ExitStack) -> Path:
    """Return a folder for local copies: on the store's disk, which has room for the data, if that is a local one."""
    if not isinstance(work, LocalLocation):
        return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ntsdr-", ignore_cleanup_errors=True)))
    scratch = work / "scratch"
    scratch.remove()  # of a run that was killed
    Path(scratch.path).mkdir()
    stack.callback(scratch.remove)
    return Path(scratch.path)


def count_duplicates(digests: Array, columns: dict[str, Array], splits: Array | None, summary: IngestSummary) -> None:
    """Count the samples with equal digests, and point out copies in different classes, groups or splits."""
    order = np.argsort(digests, kind="stable")
    ordered = digests[order]
    repeats = np.flatnonzero(ordered[1:] == ordered[:-1])
    summary.duplicates = len(repeats)
    if not len(repeats):
        return
    earlier, later = order[repeats], order[repeats + 1]
    ids = columns["ids"]

    def examples(pairs: Array) -> str:
        return some(f"{ids[later[pair]]} = {ids[earlier[pair]]}" for pair in pairs[np.argsort(later[pairs])[:3]])

    notes = [
        f"{len(repeats):,} of {len(digests):,} samples are exact copies of others, such as "
        f"{examples(np.arange(len(repeats)))}. All were kept."
    ]
    classes = columns.get("y") if summary.response == "classes" else None
    for name, values, consequence in (
        ("classes", classes, "Some of their labels must be wrong."),
        ("groups", columns.get("groups"), "Check whether one subject has two names."),
        ("splits", splits, "A test score on such a split is too high."),
    ):
        if values is None:
            continue
        differing = np.flatnonzero((values[earlier] != values[later]).reshape(len(repeats), -1).any(axis=1))
        if count := len(np.unique(ordered[repeats[differing]])):
            summary.duplicates_across[name] = count
            sets = "1 set of copies lies" if count == 1 else f"{count:,} sets of copies lie"
            notes.append(f"{sets} in different {name}, such as {examples(differing)}. {consequence}")
    summary.notes[:0] = notes
