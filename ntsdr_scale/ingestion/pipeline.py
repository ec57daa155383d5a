"""The steps of one ingest: list the files, read them into a draft store, label the samples, and describe the store."""

import copy
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.append import EarlierStore
from ntsdr_scale.ingestion.arguments import LABEL_SOURCES, Settings, asked_columns, check_family, read_options
from ntsdr_scale.ingestion.collect import Collector, Samples, read_part, read_parts
from ntsdr_scale.ingestion.files import File, names_of
from ntsdr_scale.ingestion.finding.series import join_series
from ntsdr_scale.ingestion.formats import LABEL_READERS, is_archive
from ntsdr_scale.ingestion.gathering.form import Form
from ntsdr_scale.ingestion.labels.assigning import LabelArray
from ntsdr_scale.ingestion.labels.columns import Columns, LabelOptions, describe_columns, make_columns
from ntsdr_scale.ingestion.labels.from_table import LabelTable
from ntsdr_scale.ingestion.labels.groups import subjects_or_files
from ntsdr_scale.ingestion.listing import Selection, chosen_split, list_files
from ntsdr_scale.ingestion.readers.part import ReadOptions
from ntsdr_scale.ingestion.settings.like import Like, record
from ntsdr_scale.ingestion.summary import IngestSummary
from ntsdr_scale.ingestion.tables.table import read_table
from ntsdr_scale.ingestion.writer import Mode, SampleWriter, as_column

LabelFile = LabelTable | LabelArray | None


@dataclass
class Ingestion:
    """A source, with all that is known before its files are listed."""

    source: Path
    labels: Path | None
    typed: Settings
    like: Like | None
    earlier: EarlierStore | None
    summary: IngestSummary

    def write(self, draft: Path) -> None:
        """Write the whole store at ``draft``, and fill in the summary."""
        writer = SampleWriter(draft)
        with ExitStack() as stack:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=draft)))
            files, label_file, settings = self._list(scratch, stack)
            family = files[0].family
            if self.earlier:
                self.earlier.check_filters(settings)
                writer.adopt(self.earlier.X, self.earlier.path / "X")
            samples, modes = self._read(writer, files, self._options(files, label_file, settings), settings)
            columns = make_columns(samples, files, label_file, self._labelling(settings), self.summary)
        if not columns.kept.all():
            writer.keep_only(np.concatenate([np.ones(writer.count - len(columns.kept), bool), columns.kept]))
        arrays = self._whole_columns(columns, family)
        summary = self.summary
        summary.count, summary.added = writer.count, int(columns.kept.sum())
        summary.sample_shape, summary.dtype = writer.sample_shape, str(writer.dtype)
        describe_columns(arrays, summary)
        attributes = self._attributes(record(samples.settled | settings, family), columns)
        writer.finish({name: as_column(each, name, writer.count) for name, each in arrays.items()}, modes, attributes)
        if self.earlier:
            self.earlier.check_unchanged()

    def _list(self, scratch: Path, stack: ExitStack) -> tuple[list[File], LabelFile, Settings]:
        """Return the files to read, their label file, and the settings with those that ``like`` adds."""
        typed, like, summary = self.typed, self.like, self.summary
        entities = {"ses": typed.get("session", []), "task": typed.get("task", [])}
        takes_tables = "sample_shape" in typed or bool(like and "sample_shape" in like.reading)
        selection = Selection(typed.get("pattern"), entities, takes_tables, typed.get("max_inflated"))
        found, labels = list_files(self.source, self.labels, selection, scratch, stack, summary)
        check_family(typed, family := found[0].family, has_like=like is not None)
        settings = like.settings(typed, found, summary) if like else dict(typed)
        if "sample_axis" not in settings and not (like and len(like.form(family).shape) == 2):
            found = join_series(found, self.source, summary)
        label_file = self._open_labels(labels, settings, family, scratch) if labels else None
        table, files = label_file if isinstance(label_file, LabelTable) else None, found
        in_table = table is not None and table.split_column is not None
        if not in_table and (chosen := chosen_split(found, settings.get("split", ()), summary)) is not None:
            files = chosen
            settings.pop("split", None)
        if table:
            passed_over = list(set(names_of(found)).difference(names_of(files))) if len(files) < len(found) else []
            files = table.choose_files(files, passed_over, self.source if self.source.is_dir() else self.source.parent)
        return files, label_file, settings

    def _open_labels(self, file: File, settings: Settings, family: str, scratch: Path) -> LabelFile:
        asked = asked_columns(settings)
        if file.reader in LABEL_READERS:
            return LabelArray(file, asked, scratch, self.summary)
        if file.reader or Path(file.path).is_dir():
            raise ValueError(f"{file.path} is not a label file. Give --labels a CSV, TSV, xlsx, Parquet or .npy file.")
        names = [name for each in asked.values() for name in each if not name.isdecimal()]
        with file.open() as stream:
            how = settings.get("sheet"), settings.get("encoding")
            table = read_table(stream.read(), Path(file.path), names, *how, self.summary.notes)
        return LabelTable(table, settings, family, self.summary)

    def _options(self, files: list[File], label_file: LabelFile, settings: Settings) -> ReadOptions:
        options = read_options(settings)
        gives_labels = isinstance(label_file, LabelArray) or bool(label_file and label_file.may_give_labels())
        is_the_file = self.source.is_file() and not is_archive(self.source.name)
        holds_many = self.source.is_file() or isinstance(label_file, LabelArray)  # X.npy in a zip, or beside y.npy
        options = replace(
            options,
            alone=is_the_file or (holds_many and len(files) == 1 and files[0].family == "arrays"),
            label_counts=label_file.counts if label_file else (),
            wants_labels=options.wants_labels and not gives_labels,
            like_modes=self.like.modes if self.like else None,
        )
        remembered = [role for role in options.columns if role not in asked_columns(self.typed)]
        for role in remembered:  # new files need not have them
            if isinstance(read_part(files[0], replace(options, columns={role: options.columns[role]})), Exception):
                columns = {other: names for other, names in options.columns.items() if other != role}
                options = replace(options, columns=columns, wants_labels=options.wants_labels and role != "y")
        return options

    def _read(
        self, writer: SampleWriter, files: list[File], options: ReadOptions, settings: Settings
    ) -> tuple[Samples, list[Mode]]:
        """Write the samples. If a rare size came first and the common one was skipped for it, begin again."""
        like, summary, family = self.like, self.summary, files[0].family
        volume = settings["resize"] if len(settings.get("resize", ())) == 3 else ()
        finish: Callable[[Array], Array] = np.asarray
        if like and family == "pictures":
            finish = partial(like.finish, summary=summary)

        def collect(form: Form | None) -> tuple[Collector, Form]:
            collector = Collector(
                writer, form, summary, "skip_bad" in settings, settings.get("fill_nan"), volume, finish
            )
            with closing(read_parts(files, options)) as parts:
                return collector, collector.collect(files, parts, "verbose" in settings)

        before = copy.deepcopy(vars(summary))
        if like and self.earlier and like.shape != writer.sample_shape:
            raise ValueError(f"The samples of {like.name} and of {summary.store} differ in shape. Use a new store.")
        collector, form = collect(self.earlier.form if self.earlier else like.form(family) if like else None)
        if commoner := collector.commoner_form():
            writer.clear()
            vars(summary).update(before)
            collector, form = collect(commoner)
        return collector.samples, like.modes if like and not self.earlier else form.all_modes()

    def _labelling(self, settings: Settings) -> LabelOptions:
        known = {field.name: settings[field.name] for field in fields(LabelOptions) if field.name in settings}
        if self.earlier:
            return LabelOptions(**known, earlier_response=self.earlier.response)
        if self.like:
            optional = not self.typed.keys() & {*LABEL_SOURCES, "label_column", "group_level", "group_pattern"}
            return LabelOptions(**known, earlier_response=self.like.reading.get("response"), optional=optional)
        return LabelOptions(**known)

    def _whole_columns(self, columns: Columns, family: str) -> dict[str, Array]:
        """Return y, groups and ids for all samples of the store, the earlier ones too."""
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
            return self.earlier.attributes
        if "y" in columns.arrays and reading["family"] == "recordings" and not reading.keys() & {*LABEL_SOURCES}:
            reading["label_from"] = "files" if columns.labels_from_files else "folders"
        response = {"response": self.summary.response, "response_names": list(columns.response_names)}
        self.summary.reading = reading | {"dtype": self.summary.dtype} | {k: v for k, v in response.items() if v}
        return {"reading": self.summary.reading}
