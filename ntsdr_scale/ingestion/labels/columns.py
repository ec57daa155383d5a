"""The labels, groups and ids of a store: which source gives each, and which samples lack one."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.arguments import Settings
from ntsdr_scale.ingestion.collect import Samples
from ntsdr_scale.ingestion.files import FileList
from ntsdr_scale.ingestion.formats import IMAGES
from ntsdr_scale.ingestion.labels.label_files import LabelArray, LabelTable
from ntsdr_scale.ingestion.labels.response import (
    MAX_AUTO_CLASSES,
    RawLabels,
    SampleMetadata,
    as_covariate,
    as_keys,
    interpret,
)
from ntsdr_scale.ingestion.names import are_splits, at_level, captured, entity, folder_levels, natural_key, path_splits
from ntsdr_scale.ingestion.readers.recordings import INTERVALS, WITHOUT_INTERVALS
from ntsdr_scale.ingestion.summary import IngestSummary, some
from ntsdr_scale.ingestion.tables import is_missing
from ntsdr_scale.ingestion.writer import TEXT

_BIDS_FOLDER = re.compile(r"(sub|ses)-[a-zA-Z0-9+]+|eeg|meg|ieeg|anat|func|dwi|pet")


@dataclass(frozen=True)
class LabelOptions:
    """The arguments of ``ingest`` that say where labels come from and what they mean."""

    label_from: str = "auto"
    label_level: int | None = None
    label_pattern: str | None = None
    group_level: int | None = None
    group_pattern: str | None = None
    group_column: Sequence[str] = ()
    unmarked: str | None = None
    id_prefix: str = ""
    response: str = "auto"
    decimal: str | None = None
    skip_bad: bool = False
    split: Sequence[str] = ()
    earlier_response: str | None = None  # the kind that the samples of a store or a model have
    earlier_names: Sequence[str] = ()  # of the columns of their response
    earlier_groups: bool | None = None  # whether the store that is extended has groups
    optional: bool = False  # labels that some samples lack are left out, and not the samples


@dataclass
class Columns:
    """The per-sample arrays of a store, and which of the written samples are kept."""

    ids: Array  # (n written,) text, without the prefix
    kept: Array  # (n written,) booleans
    arrays: dict[str, Array] = field(default_factory=dict)  # "ids", "y", "groups" and "covariates/NAME" of those kept
    splits: Array | None = None  # of those kept, if several splits were joined
    files_are_groups: bool = False
    response_names: Sequence[str] = ()
    labels_from_files: bool = False

    def require(
        self, word: str, missing: Array, place: Callable[[int], str], skip: bool, summary: IngestSummary
    ) -> None:
        """Leave out the samples whose label or group is ``missing``, or raise unless ``skip`` is set."""
        rows = np.flatnonzero(missing & self.kept).tolist()
        if rows and not skip:
            names = (name if (name := self.ids[row]) == place(row) else f"{name} ({place(row)})" for row in rows)
            total = int(self.kept.sum())
            remedy = "Give each one, or leave them out with --skip-bad."
            if 2 * len(rows) > total:
                remedy = f"Only {total - len(rows):,} of {total:,} have one. Give each, even if it repeats the last."
            raise ValueError(f"No {word} for {some(names)}. {remedy}{summary.split_hint()}")
        summary.skipped |= {self.ids[row]: f"no {word}" for row in rows}
        self.kept[rows] = False


def files_give_labels(files: FileList, label_file: LabelTable | LabelArray | None, settings: Settings) -> bool:
    """Tell whether the readers are to label the samples, as no other source comes first.

    Consecutive epochs take their class from sub-folders before annotations, unless the arguments or files of
    annotations show that those are meant.
    """
    if isinstance(label_file, LabelArray) or (label_file and label_file.may_give_labels()):
        return False
    asking = {"label_from", "label_column", "events", "event_column", "annotations", "unmarked"}
    if "epoch_length" not in settings or settings.keys() & asking or any(file.sidecars for file in files):
        return True
    return not any(len(level) > 1 for level in class_levels(files.names, may_be_bids=True).values())


def make_columns(
    samples: Samples,
    files: FileList,
    label_file: LabelTable | LabelArray | None,
    options: LabelOptions,
    summary: IngestSummary,
) -> Columns:
    """Label the samples. A label file comes first, then the data files, then their folders."""
    ids = np.asarray(samples.ids, TEXT)
    inner = _from_files(samples, ids)
    ids = ids if inner.ids is None else inner.ids.astype(TEXT)
    outer = label_file.assign(samples, ids) if label_file else SampleMetadata()
    columns = Columns(ids if outer.ids is None else outer.ids.astype(TEXT), np.ones(len(ids), bool))
    columns.kept[samples.rejected] = False
    names = files.names
    splits = _choose_split(columns, inner.splits if outer.splits is None else outer.splits, names, options, summary)
    try:
        if labels := outer.labels or _default_labels(inner.labels, files, samples, options, summary):
            _add_labels(columns, labels, options, summary)
            from_table = isinstance(label_file, LabelTable) and label_file.has_intervals
            columns.labels_from_files = labels is inner.labels and not from_table
    except ValueError as error:
        if not options.optional:
            raise
        summary.note(f"No labels were stored. {error}")

    groups = inner.groups if outer.groups is None else outer.groups
    if options.group_pattern:
        groups = np.array(captured(names, options.group_pattern), TEXT)[samples.files]
    elif options.group_level:
        groups = np.array(at_level(names, options.group_level), TEXT)[samples.files]
    if list(options.group_column) != ["none"]:
        if groups is None:
            groups = _default_groups(columns, outer.subjects or inner.subjects, files, samples, options, summary)
        if groups is not None and not (options.optional and _missing_entries(groups).any()):
            columns.require("group", _missing_entries(groups), columns.ids.__getitem__, options.skip_bad, summary)
            columns.arrays["groups"] = groups

    if not columns.kept.any():
        reasons = [f"{name} ({reason})" for name, reason in summary.skipped.items()] + summary.lost_texts()
        raise ValueError(f"No sample is left: {some(reasons, 3)}.")
    kept = slice(None) if columns.kept.all() else columns.kept
    columns.arrays = {name: as_keys(values[kept]) for name, values in columns.arrays.items()}
    for role, column in (inner.covariates | outer.covariates).items():
        columns.arrays[role] = as_covariate(column, options.decimal)[kept]
    ids = _checked_ids(columns.ids[kept])
    columns.arrays["ids"] = np.strings.add(options.id_prefix, ids) if options.id_prefix else ids
    if splits is None and len(set(by_file := path_splits(names) or ())) > 1:
        splits = np.array(by_file, TEXT)[samples.files]
    if splits is not None and len(set(splits[kept])) > 1:
        columns.splits = splits[kept]
    return columns


def _missing_entries(values: Array) -> Array:
    return values == "" if values.dtype.kind in "UT" else ~np.isfinite(values)


def _checked_ids(ids: Array) -> Array:
    """Raise if ids repeat. Their hashes are compared first, as a set of a million texts takes 100 MB."""
    hashes = np.fromiter(map(hash, ids), np.int64, len(ids))
    hashes.sort()
    if (hashes[1:] == hashes[:-1]).any() and (repeated := [name for name, count in Counter(ids).items() if count > 1]):
        raise ValueError(f"Several samples share the ids {some(repeated)}. Make them unique, or check --id-column.")
    return ids


def _choose_split(
    columns: Columns, splits: Array | None, names: Collection[str], options: LabelOptions, summary: IngestSummary
) -> Array | None:
    """Keep the samples of the split that a column or a variable marks, and return those marks as text."""
    if splits is None:
        if options.split:
            summary.chosen_splits(path_splits(names) or (), options.split)  # all are of one, if of any
        return None
    splits = splits.astype(TEXT, copy=False)
    chosen = summary.chosen_splits(splits, options.split)
    columns.kept &= np.fromiter(map(chosen.__contains__, splits), bool, len(splits))
    return splits


def _add_labels(columns: Columns, labels: RawLabels, options: LabelOptions, summary: IngestSummary) -> None:
    labels = labels.in_order_of(options.earlier_names)
    inherited = options.earlier_response if options.response == "auto" else None
    kind = "continuous" if inherited == "continuous" else options.response
    tags = options.earlier_names if len(options.earlier_names) > 1 else ()
    response = interpret(labels, kind, options.decimal, tags)
    if inherited == "classes" and _may_be_classes(response.y):
        response = interpret(labels, "classes", options.decimal)
    elif inherited == "classes":
        inherited = None
    if labels.source == INTERVALS and options.optional and set(labels.values) == {options.unmarked}:
        raise ValueError("No interval is marked in these recordings.")
    if labels.source == INTERVALS and not options.optional:  # whole recordings without any
        if count := int((response.missing & columns.kept).sum()):
            summary.count_lost("", WITHOUT_INTERVALS, count)
        columns.kept &= ~response.missing
    columns.require("label", response.missing, labels.place, options.skip_bad and not options.optional, summary)
    columns.arrays["y"] = response.y
    summary.label_source = labels.source
    columns.response_names = response.names or (labels.names if len(labels.names) == response.y[:1].size else ())
    summary.response_reason = "the earlier labels are of that kind" if inherited else response.reason
    if response.note:
        summary.note(response.note)


def _may_be_classes(y: Array) -> bool:
    return y.ndim == 1 and y.dtype.kind == "f" and bool((np.nan_to_num(y) % 1 == 0).all())


def _default_labels(
    inner: RawLabels | None, files: FileList, samples: Samples, options: LabelOptions, summary: IngestSummary
) -> RawLabels | None:
    names = files.names
    origin = "folders" if options.label_level else options.label_from
    if options.label_pattern:
        values = np.array(captured(names, options.label_pattern), TEXT)[samples.files]
        return RawLabels(values, "the names of the files", lambda row: "by --label-pattern")
    if origin == "none":
        return None
    if inner is None and origin == "files":
        raise ValueError("The files hold no labels (--label-from files). Name a variable with --label-column.")
    levels = class_levels(names, may_be_bids=(origin == "auto" or options.optional) and files[0].family != IMAGES)
    one_event = inner and inner.source == "events" and len(set(inner.values)) == 1
    if inner and not (one_event and origin == "auto" and levels):
        if origin == "auto" and any(len(level) > 1 for level in levels.values()):
            summary.note(f"Labels come from {inner.source}. To use the sub-folders instead: --label-from folders.")
        return inner
    if not (levels or options.label_level):
        if origin == "folders":
            raise ValueError("The source has no class folders (--label-from folders). Give --labels instead.")
        return None
    folders = at_level(names, options.label_level) if options.label_level else folder_labels(names, levels, summary)
    return RawLabels(np.array(folders, TEXT)[samples.files], "sub-folders", lambda row: "in no class folder")


def describe_columns(arrays: dict[str, Array], summary: IngestSummary) -> None:
    """Count the classes and groups, and point out labels that look like a mistake."""
    if "groups" in arrays:
        summary.group_count = len(set(arrays["groups"]))
    _describe_covariates(arrays, summary)
    if (y := arrays.get("y")) is None:
        return
    summary.response = "continuous" if y.dtype.kind == "f" else "classes"
    if summary.response == "continuous":
        return
    counts = Counter(map(str, y))
    summary.class_counts = {name: counts[name] for name in sorted(counts, key=natural_key)}
    plain = {name: unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in counts}
    spellings = Counter(plain.values())
    if alike := [name for name in summary.class_counts if spellings[plain[name]] > 1]:
        summary.note(f"These classes differ only in letter case or form, and were kept apart: {some(alike)}.")
    if len(counts) == 1:
        summary.note("All samples are of one class. A fit needs at least two.")
    elif len(counts) > max(MAX_AUTO_CLASSES, len(y) / 2):
        summary.note("Most classes have one sample. Check --label-column and --response.")


def _describe_covariates(arrays: dict[str, Array], summary: IngestSummary) -> None:
    kinds = []
    for role, values in arrays.items():
        if name := role.partition("covariates/")[2]:
            kinds.append(
                f"{name} (number)" if values.dtype.kind == "f" else f"{name} ({len(set(values) - {''})} levels)"
            )
            if count := int(_missing_entries(values).sum()):
                summary.note(f"The covariate {name} is missing for {count:,} samples. A fit with it needs every value.")
    if kinds:
        summary.note(f"Covariates: {some(kinds, 30)}.")


def class_levels(names: Collection[str], *, may_be_bids: bool) -> dict[int, set[str]]:
    """Return the folders at each depth, from 1, that could name classes: not splits, nor the folders of BIDS."""
    levels = dict(enumerate(folder_levels(names), 1))
    if may_be_bids and any(all(name.startswith("sub-") for name in level) for level in levels.values()):
        levels = {at: level for at, level in levels.items() if not all(map(_BIDS_FOLDER.fullmatch, level))}
    return {at: level for at, level in levels.items() if not are_splits(level)}


def folder_labels(names: Collection[str], levels: dict[int, set[str]], summary: IngestSummary) -> list[str]:
    """Return each file's class folder, at one of these ``levels``, or "" where it has none."""
    varying = [at for at, level in levels.items() if len(level) > 1] or [max(levels)]
    # Stray folders inside a class must not win, so a level needs a name for as many files as the first has.
    shallowest = min(depth for name in names if (depth := name.count("/")) >= varying[0])
    chosen = min((at for at in varying if at <= shallowest), key=lambda at: len(levels[at]))
    if others := [at for at in varying if at != chosen]:
        shown = {at: f"depth {at} ({some(sorted(levels[at], key=natural_key), 5)})" for at in varying}
        summary.note(
            f"Folders are nested: those at {shown[chosen]} gave the labels, and not those at "
            f"{' or '.join(shown[at] for at in others)}. Choose with --label-level, and groups with --group-level."
        )
    return at_level(names, chosen)


def _default_groups(
    columns: Columns,
    subjects: RawLabels | None,
    files: FileList,
    samples: Samples,
    options: LabelOptions,
    summary: IngestSummary,
) -> Array | None:
    """Return the default groups: a column of subjects, or else the file of each recording or BIDS scan."""
    names = files.names
    are_recordings = files[0].family == "recordings"

    def own_files() -> Array:
        return np.strings.add(options.id_prefix, names)[samples.files]

    if subjects:
        groups = subjects.values.astype(TEXT)
        unknown = np.fromiter(map(is_missing, groups), bool, len(groups))
        known = groups[columns.kept & ~unknown]
        count = len(set(known))
        # Groups of one sample each, or one group of all, would change no split.
        is_useful = count > 1 and (are_recordings or count < len(known))
        if is_useful and options.earlier_groups is False and not are_recordings:
            summary.note(
                f"The store has no groups, so {subjects.source} was not used. A held-out score may be too high."
            )
        elif is_useful or (options.earlier_groups and not are_recordings):
            summary.note(f"Groups are {subjects.source} (--group-column none stores no groups).")
            if missing := int((unknown & columns.kept).sum()):
                unit = "recording" if are_recordings else "sample"
                summary.note(f"It names no subject for {missing:,} samples. There each {unit} is a group of its own.")
            own = own_files() if are_recordings else np.strings.add(options.id_prefix, columns.ids)
            return np.where(unknown, own, groups) if unknown.any() else groups
    columns.files_are_groups = are_recordings or all(entity(name, "sub") for name in names)
    return own_files() if columns.files_are_groups else None


def subjects_or_files(files: Array, family: str, summary: IngestSummary) -> Array | None:
    """Return the groups of a whole store from its samples' ``files``, or None if none could be held out."""
    subject_of = {name: entity(name, "sub") for name in set(map(str, files))}
    subjects = set(subject_of.values())
    if "" not in subjects and 1 < len(subjects) < len(files):
        summary.note("Groups are the subjects in the BIDS names.")
        return np.array([subject_of[str(name)] for name in files], TEXT)
    if family != "recordings" or len(subject_of) == 1:
        return None
    if len(subjects) == 1 and "" not in subjects:
        summary.note("There is one subject, so each file is a group. A held-out score says nothing of other people.")
    else:
        summary.note(
            "No subjects are known, so each file is a group. If a subject has several files, a held-out score is "
            "earned on people whom the fit has seen, and is too high. Name the subjects with --group-pattern, as in "
            "'(S[0-9]+)', with --group-level, or with --group-column."
        )
    return files


def _from_files(samples: Samples, ids: Array) -> SampleMetadata:
    """Gather the labels, groups, ids and splits that the data files themselves hold."""
    count = len(ids)
    columns = {}
    for role, pieces in samples.columns.items():
        if len({values.shape[1:] for values in pieces.values()}) > 1:
            raise ValueError("The files hold different numbers of label columns. Name one with --label-column.")
        whole = sum(map(len, pieces.values())) == count and all(v.dtype.kind in "biuf" for v in pieces.values())
        dtype = np.result_type(*{values.dtype for values in pieces.values()}) if whole else TEXT
        columns[role] = np.zeros((count, *next(iter(pieces.values())).shape[1:]), dtype)
        for first, values in pieces.items():
            columns[role][first : first + len(values)] = values
    return SampleMetadata.of(columns, samples.label_source, samples.label_names, ids)
