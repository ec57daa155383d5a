"""The labels, groups and ids of a store: which source gives each, and which samples lack one."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.finding.file import File, names_of
from ntsdr_scale.ingestion.gathering.collect import Samples
from ntsdr_scale.ingestion.labels.label_files import LabelArray, LabelTable
from ntsdr_scale.ingestion.labels.response import MAX_AUTO_CLASSES, RawLabels, SampleMetadata, as_keys, interpret
from ntsdr_scale.ingestion.names import are_splits, at_level, captured, entity, folder_levels, natural_key, path_splits
from ntsdr_scale.ingestion.summary import IngestSummary, some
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
    id_prefix: str = ""
    response: str = "auto"
    decimal: str | None = None
    skip_bad: bool = False
    split: Sequence[str] = ()
    earlier_response: str | None = None  # the kind that the samples of a store or a model have
    optional: bool = False  # labels that some samples lack are left out, and not the samples


@dataclass
class Columns:
    """The per-sample arrays of a store, and which of the written samples are kept."""

    ids: list[str]
    kept: Array  # (n written,) booleans
    arrays: dict[str, Array] = field(default_factory=dict)
    files_are_groups: bool = False
    response_names: Sequence[str] = ()
    labels_from_files: bool = False

    def require(self, word: str, missing: Array, lost: list[str], skip: bool, summary: IngestSummary) -> None:
        """Leave out the samples whose label or group is ``missing``, or raise unless ``skip`` is set."""
        if lost and not skip:
            raise ValueError(
                f"No {word} for {some(lost)}. Give each one, or leave them out with --skip-bad." + summary.split_hint()
            )
        summary.skipped |= {self.ids[row]: f"no {word}" for row in np.flatnonzero(missing & self.kept)}
        self.kept[missing] = False


def make_columns(
    samples: Samples,
    files: Sequence[File],
    label_file: LabelTable | LabelArray | None,
    options: LabelOptions,
    summary: IngestSummary,
) -> Columns:
    """Label the samples. A label file comes first, then the data files, then their folders."""
    inner = _from_files(samples)
    names = names_of(files)
    ids = samples.ids if inner.ids is None else [str(name) for name in inner.ids.tolist()]
    outer = label_file.assign(samples, ids) if label_file else SampleMetadata()
    ids = ids if outer.ids is None else [str(name) for name in outer.ids.tolist()]
    columns = Columns(ids, np.ones(len(ids), bool), {"ids": np.array([options.id_prefix + name for name in ids], TEXT)})
    columns.kept[samples.spoilt] = False
    _choose_split(columns, inner.splits if outer.splits is None else outer.splits, names, options, summary)
    try:
        if labels := outer.labels or _default_labels(inner.labels, files, samples, options, summary):
            _add_labels(columns, labels, options, summary)
            columns.labels_from_files = labels is inner.labels
    except ValueError as error:
        if not options.optional:
            raise
        summary.note(f"No labels were stored. {error}")
    groups = inner.groups if outer.groups is None else outer.groups
    if options.group_pattern or options.group_level:
        by_file = (
            captured(names, options.group_pattern)
            if options.group_pattern
            else at_level(names, options.group_level or 1)
        )
        groups = np.array(by_file, TEXT)[samples.files]
    if groups is None:
        groups = files_as_groups(samples, names, files[0].family, options.id_prefix)
        columns.files_are_groups = groups is not None
    if groups is not None:
        missing = groups == "" if groups.dtype.kind in "UT" else ~np.isfinite(groups)
        if not (options.optional and missing.any()):
            lost = [ids[row] for row in np.flatnonzero(missing & columns.kept)]
            columns.require("group", missing, lost, options.skip_bad, summary)
            columns.arrays["groups"] = groups
    if not (kept := columns.kept).any():
        raise ValueError(f"No sample is left: {some((f'{k} ({why})' for k, why in summary.skipped.items()), 3)}.")
    columns.arrays = {
        name: each[kept] if name == "ids" else as_keys(each[kept]) for name, each in columns.arrays.items()
    }
    if repeated := [name for name, count in Counter(columns.arrays["ids"].tolist()).items() if count > 1]:
        raise ValueError(f"Several samples share the ids {some(repeated)}. Make them unique, or check --id-column.")
    return columns


def _choose_split(
    columns: Columns, splits: Array | None, names: list[str], options: LabelOptions, summary: IngestSummary
) -> None:
    """Keep the samples of the split that a column or a variable marks."""
    if splits is not None:
        marks = list(map(str, splits.tolist()))
        chosen = summary.chosen_splits(marks, options.split)
        columns.kept &= [mark in chosen for mark in marks]
    elif options.split:
        summary.chosen_splits(path_splits(names) or (), options.split)  # all are of one, if of any


def _add_labels(columns: Columns, labels: RawLabels, options: LabelOptions, summary: IngestSummary) -> None:
    inherited = options.earlier_response if options.response == "auto" else None
    response = interpret(labels, "continuous" if inherited == "continuous" else options.response, options.decimal)
    if inherited == "classes" and _may_be_classes(response.y):
        response = interpret(labels, "classes", options.decimal)
    elif inherited == "classes":
        inherited = None
    places = ((columns.ids[row], labels.place(row)) for row in np.flatnonzero(response.missing & columns.kept).tolist())
    lost = [name if name == place else f"{name} ({place})" for name, place in places]
    columns.require("label", response.missing, lost, options.skip_bad and not options.optional, summary)
    columns.arrays["y"] = response.y
    summary.label_source = labels.source
    columns.response_names = labels.names if len(labels.names) == response.y[:1].size else ()
    summary.response_reason = "the earlier labels are of that kind" if inherited else response.reason
    if response.note:
        summary.note(response.note)


def _may_be_classes(y: Array) -> bool:
    return y.ndim == 1 and y.dtype.kind == "f" and bool((np.nan_to_num(y) % 1 == 0).all())


def _default_labels(
    inner: RawLabels | None, files: Sequence[File], samples: Samples, options: LabelOptions, summary: IngestSummary
) -> RawLabels | None:
    names = names_of(files)
    origin = "folders" if options.label_level else options.label_from
    if options.label_pattern:
        values = np.array(captured(names, options.label_pattern), TEXT)[samples.files]
        return RawLabels(values, "the names of the files", lambda row: "by --label-pattern")
    if origin == "none":
        return None
    if inner is None and origin == "files":
        raise ValueError("The files hold no labels (--label-from files). Name a variable with --label-column.")
    levels = class_levels(names, may_be_bids=(origin == "auto" or options.optional) and files[0].family != "pictures")
    one_event = inner and inner.source == "events" and len(set(inner.values.tolist())) == 1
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
        summary.group_count = len(set(arrays["groups"].tolist()))
    if (y := arrays.get("y")) is None:
        return
    summary.response = "continuous" if y.dtype.kind == "f" else "classes"
    if summary.response == "continuous":
        return
    counts = Counter(map(str, y.tolist()))
    summary.class_counts = {name: counts[name] for name in sorted(counts, key=natural_key)}
    spellings = Counter(name.casefold() for name in counts)
    if alike := [name for name in summary.class_counts if spellings[name.casefold()] > 1]:
        summary.note(f"These classes differ only in letter case, and were kept apart: {some(alike)}.")
    if len(counts) == 1:
        summary.note("All samples are of one class. A fit needs at least two.")
    elif len(counts) > max(MAX_AUTO_CLASSES, len(y) / 2):
        summary.note("Most classes have one sample. Check --label-column and --response.")


def class_levels(names: Sequence[str], *, may_be_bids: bool) -> dict[int, set[str]]:
    """Return the folders at each depth, from 1, that could name classes: not splits, nor the folders of BIDS."""
    levels = dict(enumerate(folder_levels(names), 1))
    if may_be_bids and any(all(name.startswith("sub-") for name in level) for level in levels.values()):
        levels = {at: level for at, level in levels.items() if not all(map(_BIDS_FOLDER.fullmatch, level))}
    return {at: level for at, level in levels.items() if not are_splits(level)}


def folder_labels(names: Sequence[str], levels: dict[int, set[str]], summary: IngestSummary) -> list[str]:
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


def files_as_groups(samples: Samples, names: list[str], family: str, id_prefix: str) -> Array | None:
    """Return each sample's file, where a file is likely to be of one person."""
    if family == "recordings" or all(entity(name, "sub") for name in names):
        return np.array([id_prefix + name for name in names], TEXT)[samples.files]
    return None


def subjects_or_files(files: Array, family: str, summary: IngestSummary) -> Array | None:
    """Return the groups of a whole store from its samples' ``files``, or None if none could be held out."""
    subject_of = {name: entity(name, "sub") for name in set(map(str, files.tolist()))}
    subjects = set(subject_of.values())
    if "" not in subjects and 1 < len(subjects) < len(files):
        summary.note("Groups are the subjects in the BIDS names.")
        return np.array([subject_of[str(name)] for name in files.tolist()], TEXT)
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


def _from_files(samples: Samples) -> SampleMetadata:
    """Gather the labels, groups, ids and splits that the data files themselves hold."""
    count = len(samples.ids)
    columns = {}
    for role, pieces in samples.columns.items():
        if len({values.shape[1:] for values in pieces.values()}) > 1:
            raise ValueError("The files hold different numbers of label columns. Name one with --label-column.")
        whole = sum(map(len, pieces.values())) == count and all(v.dtype.kind in "biuf" for v in pieces.values())
        dtype = np.result_type(*{values.dtype for values in pieces.values()}) if whole else TEXT
        columns[role] = np.zeros((count, *next(iter(pieces.values())).shape[1:]), dtype)
        for first, values in pieces.items():
            columns[role][first : first + len(values)] = values
    assigned = SampleMetadata(None, columns.get("groups"), columns.get("ids"), columns.get("split"))
    if "y" not in columns:
        return assigned
    labels = RawLabels(columns["y"], samples.label_source, lambda row: samples.ids[row], samples.label_names)
    return replace(assigned, labels=labels)
