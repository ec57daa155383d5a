"""The arrays y, groups and ids of a store: which source gives each, and which samples lack one."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.io.ingest.collect import Samples
from ntsdr_scale.io.ingest.labels.assigning import Assigned, LabelArray, LabelTable, from_files
from ntsdr_scale.io.ingest.labels.folders import at_level, folder_labels
from ntsdr_scale.io.ingest.labels.response import FEW_CLASSES, RawLabels, as_keys, interpret
from ntsdr_scale.io.ingest.listing import File, natural_key
from ntsdr_scale.io.ingest.summary import IngestSummary, some
from ntsdr_scale.io.ingest.writer import TEXT


@dataclass(frozen=True)
class LabelOptions:
    """The arguments of ``ingest`` that say where labels come from and what they mean."""

    label_from: str
    label_level: int | None
    group_level: int | None
    id_prefix: str
    response: str
    decimal: str | None
    skip_bad: bool


@dataclass(frozen=True)
class Columns:
    arrays: dict[str, Array]  # for the samples that stay
    kept: Array  # (n written,) booleans
    files_are_groups: bool


def make_columns(
    samples: Samples,
    files: Sequence[File],
    label_file: LabelTable | LabelArray | None,
    options: LabelOptions,
    stored_response: str | None,
    summary: IngestSummary,
) -> Columns:
    """Label the samples. A label file comes first, then the data files, then their folders."""
    inner = from_files(samples)
    ids = samples.ids if inner.ids is None else [str(name) for name in inner.ids.tolist()]
    outer = label_file.assign(samples, ids) if label_file else Assigned()
    ids = ids if outer.ids is None else [str(name) for name in outer.ids.tolist()]
    names = [file.name for file in files]
    kept = np.ones(len(ids), bool)
    kept[samples.spoilt] = False

    def require(word: str, missing: Array, lost: list[str]) -> None:
        if lost and not options.skip_bad:
            raise ValueError(f"No {word} for {some(lost)}. Give each one, or leave them out with --skip-bad.")
        summary.skipped |= {ids[row]: f"no {word}" for row in np.flatnonzero(missing & kept)}
        kept[missing] = False

    arrays = {"ids": np.array([options.id_prefix + name for name in ids], TEXT)}
    if labels := outer.labels or _default_labels(inner.labels, names, samples, options, summary):
        inherited = options.response == "auto" and stored_response == "continuous"
        response = interpret(labels, "continuous" if inherited else options.response, options.decimal)
        if options.response == "auto" and stored_response == "classes" and _all_whole(response.y):
            response, inherited = interpret(labels, "classes", options.decimal), True
        lost = np.flatnonzero(response.missing & kept).tolist()
        require("label", response.missing, [f"{ids[row]} ({labels.place(row)})" for row in lost])
        arrays["y"], summary.label_source = response.y, labels.source
        summary.response_reason = "the store's earlier labels are of that kind" if inherited else response.reason
    groups = inner.groups if outer.groups is None else outer.groups
    if options.group_level:
        groups = np.array(at_level(names, options.group_level), TEXT)[samples.files]
    files_are_groups = groups is None and files[0].family == "recordings"
    if files_are_groups:
        groups = np.array([options.id_prefix + name for name in names], TEXT)[samples.files]
    if groups is not None:
        missing = groups == "" if groups.dtype.kind in "UT" else ~np.isfinite(groups)
        require("group", missing, [ids[row] for row in np.flatnonzero(missing & kept)])
        arrays["groups"] = groups
    if not kept.any():
        raise ValueError(f"No sample is left: {some((f'{k} ({why})' for k, why in summary.skipped.items()), 3)}.")
    arrays = {name: values[kept] if name == "ids" else as_keys(values[kept]) for name, values in arrays.items()}
    if repeated := [name for name, count in Counter(arrays["ids"].tolist()).items() if count > 1]:
        raise ValueError(f"Several samples share the ids {some(repeated)}. Make them unique, or check --id-column.")
    return Columns(arrays, kept, files_are_groups)


def _all_whole(y: Array) -> bool:
    return y.ndim == 1 and y.dtype.kind == "f" and bool((np.nan_to_num(y) % 1 == 0).all())


def _default_labels(
    inner: RawLabels | None, names: list[str], samples: Samples, options: LabelOptions, summary: IngestSummary
) -> RawLabels | None:
    if options.label_from == "none":
        return None
    if inner is None and options.label_from == "files":
        raise ValueError("The files hold no labels (--label-from files). Name a variable with --label-column.")
    one_event = inner and inner.source == "events" and len(set(inner.values.tolist())) == 1
    if inner and not (one_event and options.label_from == "auto"):
        if options.label_from == "auto" and len({name.rpartition("/")[0] for name in names}) > 1:
            summary.note(f"Labels come from {inner.source}. To use the sub-folders instead: --label-from folders.")
        return inner
    folders = at_level(names, options.label_level) if options.label_level else folder_labels(names, summary)
    if folders is None:
        if options.label_from == "folders":
            raise ValueError("The source has no class folders (--label-from folders). Give --labels instead.")
        return inner
    return RawLabels(np.array(folders, TEXT)[samples.files], "sub-folders", lambda row: "in no class folder", True)


def describe_columns(arrays: dict[str, Array], summary: IngestSummary) -> None:
    """Count the classes and groups, and point out labels that look like a slip."""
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
    elif len(counts) > max(FEW_CLASSES, len(y) / 2):
        summary.note("Most classes have one sample. Check --label-column and --response.")
