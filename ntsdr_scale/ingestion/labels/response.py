"""From labels as they were written to classes or numbers, with the reason."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.names import natural_key
from ntsdr_scale.ingestion.readers.containers import is_one_hot
from ntsdr_scale.ingestion.readers.recordings import INTERVALS
from ntsdr_scale.ingestion.summary import some
from ntsdr_scale.ingestion.tables import fold, is_missing, is_number, parse_numbers, strip_formatting, zero_or_one
from ntsdr_scale.ingestion.writer import TEXT

MAX_AUTO_CLASSES = 20
MIN_NUMERIC_SHARE = 0.75
CLASS_NAMES = ("label", "labels", "class", "classes", "category", "diagnosis")
NAMING_SOURCES = ("sub-folders", "events", INTERVALS)
TAG_SEPARATORS = "|;, "

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


@dataclass(frozen=True)
class RawLabels:
    """Labels of shape (n,) or (n, k): numbers with a dtype of their own, or text."""

    values: Array
    source: str
    place: Callable[[int], str]  # names a row in a message
    names: Sequence[str] = ()  # of the columns or variables
    delimiter: str = ""
    found_one_hot: bool = False  # the columns were chosen because they are one-hot

    @property
    def named_as_classes(self) -> bool:
        return not self.names or fold(self.names[0]) in CLASS_NAMES

    def in_order_of(self, names: Sequence[str]) -> Self:
        """Put the columns in the order of ``names``, if they are the same ones."""
        ours, theirs = [fold(name) for name in self.names], [fold(name) for name in names]
        if ours == theirs or sorted(ours) != sorted(set(theirs)) or self.values.shape[1:] != (len(theirs),):
            return self
        order = [ours.index(name) for name in theirs]
        return replace(self, values=self.values[:, order], names=[self.names[at] for at in order])


@dataclass(frozen=True)
class ParsedLabels:
    """The response of each sample, and why it was taken as classes or as numbers."""

    y: Array
    missing: Array  # (n,), True where a sample has no label
    reason: str
    note: str = ""  # why the other kind of response may be meant
    names: Sequence[str] = ()  # of the columns of y, if they are not those of the source


@dataclass(frozen=True)
class SampleMetadata:
    """What one source, such as a table or the data files, gives each sample. Empty text is a missing value."""

    labels: RawLabels | None = None
    groups: Array | None = None
    ids: Array | None = None
    splits: Array | None = None
    subjects: RawLabels | None = None  # a column that is named so, which gives the default groups
    covariates: dict[str, RawLabels] = field(default_factory=dict)  # by their names in the store: "covariates/age"

    @classmethod
    def of(cls, columns: dict[str, Array], label_source: str, label_names: Sequence[str], ids: Array) -> Self:
        """Collect arrays by their roles: "y", "groups", "ids", "split", "subjects" and "covariates/NAME"."""

        def raw(role: str, source: str, names: Sequence[str] = ()) -> RawLabels:
            return RawLabels(columns[role], source, ids.__getitem__, names)

        covariates = {role: role.partition("/")[2] for role in columns if role.startswith("covariates/")}
        return cls(
            labels=raw("y", label_source, label_names) if "y" in columns else None,
            groups=columns.get("groups"),
            ids=columns.get("ids"),
            splits=columns.get("split"),
            subjects=raw("subjects", "the subjects that the files name") if "subjects" in columns else None,
            covariates={role: raw(role, f"the column {name}", [name]) for role, name in covariates.items()},
        )


def as_keys(values: Array) -> Array:
    """Return text as integers if that loses nothing: 7 becomes a number, and 007 stays as typed."""
    if values.dtype.kind not in "UT":
        return values
    if all(map(_INTEGER.fullmatch, set(values))):
        return np.fromiter(map(int, values), np.int64, len(values))
    return values.astype(TEXT, copy=False)


def interpret(labels: RawLabels, response: str, decimal: str | None, tags: Sequence[str] = ()) -> ParsedLabels:
    """Return classes (integers, text or booleans) or numbers (floats), as ``response`` asks or the values suggest.

    Cells with several tags become numbers as one column of 0 and 1 for each tag, in the order of ``tags`` if given.
    """
    values = labels.values
    automatic = response == "auto"
    is_text = values.ndim == 1 and values.dtype.kind in "UT"
    if response == "continuous" and is_text and (separator := _tag_separator(set(values), tags)):
        return _tag_columns(values, separator, tags)
    if values.ndim == 2:
        if response == "classes" or (automatic and labels.found_one_hot):
            return _one_hot_classes(labels)
        response = "continuous"
        reason = "there are several columns"
    elif automatic:
        response, reason = _infer_kind(labels)
        reason += f" (--response {'classes' if response == 'continuous' else 'continuous'} overrides this)"
    else:
        reason = f"--response {response} was given"
    y, missing = _numbers(labels, decimal) if response == "continuous" else _classes(labels)
    return ParsedLabels(
        y, missing, reason, _ambiguity_note(y[~missing] if missing.any() else y, labels) if automatic else ""
    )


def as_covariate(column: RawLabels, decimal: str | None) -> Array:
    """Return floats with NaN where a value is missing, or else categories as text with "" there."""
    values = column.values
    if values.ndim > 1:
        raise ValueError(f"{column.source} has several values for each sample. Leave it out of --covariate-columns.")
    if values.dtype.kind not in "UT":
        return values.astype(np.float64)
    if [fold(name) for name in column.names] == ["age"]:
        values = np.strings.rstrip(values, "+")  # anonymized tables write 89+
    present = {text for text in set(values) if not is_missing(text)}
    numbers = set(filter(is_number, present))
    if len(numbers) < MIN_NUMERIC_SHARE * len(present) or any(map(_has_leading_zero, numbers)):
        return np.where(values == "n/a", "", values).astype(TEXT)
    return parse_numbers(values.tolist(), decimal, column.delimiter, column.place)


def _numbers(labels: RawLabels, decimal: str | None) -> tuple[Array, Array]:
    columns = list(labels.values.reshape(len(labels.values), -1).T)
    if labels.values.dtype.kind in "UT":
        remedy = " To take the labels as they are: --response classes."
        columns = [parse_numbers(each.tolist(), decimal, labels.delimiter, labels.place, remedy) for each in columns]
    y: Array = np.column_stack(columns).astype(np.float64)
    return y.reshape(labels.values.shape), np.asarray(~np.isfinite(y).all(axis=1))


def _classes(labels: RawLabels) -> tuple[Array, Array]:
    values = labels.values
    if values.dtype.kind in "UT":
        distinct = set(values)
        # Among words or codes NA is a class, and None is one among grades.
        missing_words = {text for text in distinct if is_missing(text) and text.casefold() != "none"}
        others = distinct - missing_words
        numbered = all(is_number(text) and not _has_leading_zero(text) for text in others)
        missing_words = missing_words if others and numbered and labels.source not in NAMING_SOURCES else {""}
        return values.astype(TEXT, copy=False), np.fromiter(map(missing_words.__contains__, values), bool, len(values))
    missing = ~np.isfinite(values)
    if values.dtype.kind == "f":
        values = np.where(missing, 0, values)
        values = values.astype(np.int64) if (values == np.rint(values)).all() else values.astype(str).astype(TEXT)
    return values if values.dtype.kind in "bT" else values.astype(np.int64), missing


def _one_hot_classes(labels: RawLabels) -> ParsedLabels:
    cells = labels.values.astype(TEXT).tolist()
    missing = np.array([not any(row) for row in cells])
    marks = np.array([list(map(zero_or_one, row)) for row in cells])
    if odd := np.flatnonzero(~missing & (marks.sum(axis=1) != 1)).tolist():
        raise ValueError(
            f"Classes need one column, or one-hot columns, and {labels.source} has {some(cells[odd[0]])} for "
            f"{labels.place(odd[0])}. Pick one: --label-column."
        )
    names = labels.names if len(labels.names) == marks.shape[1] else range(marks.shape[1])
    return ParsedLabels(np.array(list(map(str, names)), TEXT)[marks.argmax(axis=1)], missing, "the columns are one-hot")


def _split_tags(cell: str, separator: str) -> frozenset[str]:
    return frozenset(filter(None, map(str.strip, cell.split(separator))))


def _tag_separator(cells: Collection[str], known: Collection[str] = ()) -> str:
    """Return what separates several tags in a cell, as in "rust|scab", or "" if each cell is one value.

    Names such as "left hand" contain separators too, so two tags of one cell must also occur alone or be ``known``.
    Only "|" needs no such evidence.
    """
    for separator in TAG_SEPARATORS:
        tags = {cell: _split_tags(cell, separator) for cell in cells if separator in cell}
        if separator in ", " and all(map(is_number, tags)):  # 1,5 or 1 000
            continue
        alone = {*cells, *known}
        if any(len(each) > 1 and (separator == "|" or len(each & alone) > 1) for each in tags.values()):
            return separator
    return "|" if len(known) > 1 and set(cells) <= {*known, ""} else ""


def _tag_columns(values: Array, separator: str, names: Sequence[str]) -> ParsedLabels:
    tags = {cell: _split_tags(cell, separator) for cell in set(values)}
    found = set[str]().union(*tags.values())
    if names and (new := sorted(found.difference(names))):
        raise ValueError(f"The tags {some(new)} are not among the earlier ones: {some(names, 30)}. Correct the table.")
    names = names or sorted(found, key=natural_key)
    rows = {cell: [name in each for name in names] for cell, each in tags.items()}
    y = np.array([rows[cell] for cell in values], np.float64)
    return ParsedLabels(y, values == "", f"each of the tags {some(names)} is a column of 0 and 1", names=names)


def _tags_note(classes: Collection[str], separator: str) -> str:
    combinations = {cell: tags for cell in sorted(classes) if len(tags := _split_tags(cell, separator)) > 1}
    counts = Counter(combinations.values())
    reordered = [cell for cell, tags in combinations.items() if counts[tags] > 1]
    return (
        f"Some labels hold several tags, such as '{next(iter(combinations))}', and each combination is a class."
        + (f" These differ only in order: {some(map(repr, reordered), 4)}." if reordered else "")
        + " For one column of 0 and 1 for each tag: --response continuous."
    )


def _has_leading_zero(text: str) -> bool:
    return bool(re.fullmatch(r"0\d+", text))


def _infer_kind(labels: RawLabels) -> tuple[str, str]:
    kind = labels.values.dtype.kind
    if kind == "f":
        return "continuous", "the values are floats"
    if kind not in "UT":
        return "classes", "the values are booleans" if kind == "b" else "the values are integers"
    counts = Counter(labels.values)
    distinct = {text for text in counts if not is_missing(text)}
    total = sum(counts[text] for text in distinct)
    numbers = set(filter(is_number, distinct))
    if not numbers or len(numbers) < MIN_NUMERIC_SHARE * len(distinct):
        return "classes", "the values are text"
    if any(map(_has_leading_zero, numbers)):
        return "classes", "the values are codes with leading zeros"
    if labels.source in NAMING_SOURCES:
        return "classes", "the values are names"
    if not all(re.fullmatch(r"[-+]?\d+", strip_formatting(text)) for text in numbers):
        return "continuous", "the values have decimals"
    count = len(distinct)
    whole = sorted(int(strip_formatting(text)) for text in numbers)
    repeats = total >= 2 * count
    from_start = whole[0] in (0, 1) and whole[-1] - whole[0] < len(whole)
    few = count <= MAX_AUTO_CLASSES
    if count > 2 and not from_start and [fold(name) for name in labels.names] == ["age"]:
        return "continuous", "the values are ages"
    if count <= 2 or (few and repeats) or ((few or repeats) and (from_start or labels.named_as_classes)):
        return "classes", f"the values are {count} different whole numbers"
    return "continuous", f"the values are whole numbers, {count:,} different ones in {total:,} samples"


def _ambiguity_note(y: Array, labels: RawLabels) -> str:
    """Return a note if the labels could as well be of the other kind."""
    if y.ndim == 2:
        return "The label columns are one-hot. To take them as classes: --response classes." if is_one_hot(y) else ""
    if y.dtype.kind == "T":
        classes = set(y)
        if labels.source not in NAMING_SOURCES and (separator := _tag_separator(classes)):
            return _tags_note(classes, separator)
        distinct = np.unique(as_keys(np.array(list(classes), TEXT)))
    else:
        distinct = np.unique(y)
    if not 0 < len(distinct) <= min(MAX_AUTO_CLASSES, len(y) / 2):
        return ""
    listed = f"The labels take only the values {some(distinct.tolist())}"
    if y.dtype.kind == "f" and (distinct % 1 == 0).all():
        return f"{listed}. If they are classes: --response classes."
    if (
        distinct.dtype.kind == "i"
        and len(distinct) > 2
        and np.ptp(distinct) >= len(distinct)
        and not labels.named_as_classes
    ):
        return f"{listed}. If they are measurements: --response continuous."
    return ""
