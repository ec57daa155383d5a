"""From labels as they were written to classes or numbers, with the reason."""

import re
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.io.ingest.writer import TEXT

FEW_CLASSES = 20
MOSTLY = 0.75
GAP_WORDS = {"na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "missing", "-", "--", "–", "?", ".", "inf", "-inf"}

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_DECORATION = re.compile(r"^[$€£¥]\s*|(?<=^-)[$€£¥]|\s*[%$€£¥]$|(?<=\d)[\s'’](?=\d{3}(?!\d))")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}})(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class RawLabels:
    """Labels of shape (n,) or (n, k): numbers with a dtype of their own, or text."""

    values: Array
    source: str
    place: Callable[[int], str]  # names a row in a message
    named_as_classes: bool = False  # folders, events, or a column called "class"
    delimiter: str = ""


@dataclass(frozen=True)
class Response:
    y: Array
    missing: Array  # (n,), True where a sample has no label
    reason: str


def as_keys(values: Array) -> Array:
    """Return text as integers if that loses nothing: 7 becomes a number, and 007 stays as typed."""
    if values.dtype.kind not in "UT":
        return values
    texts = values.tolist()
    if all(_INTEGER.fullmatch(text) for text in set(texts)):
        return np.array([int(text) for text in texts], dtype=np.int64)
    return values.astype(TEXT)


def interpret(labels: RawLabels, response: str, decimal: str | None) -> Response:
    """Return classes (integers, text or booleans) or numbers (floats), as ``response`` asks or the values suggest."""
    values = labels.values
    if values.ndim == 2:
        if response == "classes":
            raise ValueError(f"Classes need one column, and {labels.source} has several. Pick one: --label-column.")
        response, reason = "continuous", "there are several columns"
    elif response == "auto":
        response, reason = _choose(labels)
        reason += f" (--response {'classes' if response == 'continuous' else 'continuous'} overrides this)"
    else:
        reason = f"--response {response} was given"
    is_text = values.dtype.kind in "UT"
    if response == "continuous":
        columns = values.reshape(len(values), -1).T
        y = np.column_stack([_numbers(each.tolist(), labels, decimal) if is_text else each for each in columns])
        return Response(y.astype(np.float64).reshape(values.shape), ~np.isfinite(y).all(axis=1), reason)
    if is_text:
        return Response(values.astype(TEXT), values == "", reason)
    missing = ~np.isfinite(values)
    if values.dtype.kind == "f":
        values = np.where(missing, 0, values)
        values = values.astype(np.int64) if (values == np.rint(values)).all() else values.astype(str).astype(TEXT)
    return Response(values if values.dtype.kind in "bT" else values.astype(np.int64), missing, reason)


def _plain(text: str) -> str:
    return _DECORATION.sub("", unicodedata.normalize("NFKC", text).replace("−", "-"))


def _is_number(text: str) -> bool:
    return any(pattern.fullmatch(_plain(text)) for pattern in _NUMBER.values())


def _choose(labels: RawLabels) -> tuple[str, str]:
    kind = labels.values.dtype.kind
    if kind == "f":
        return "continuous", "the values are floats"
    if kind not in "UT":
        return "classes", "the values are booleans" if kind == "b" else "the values are integers"
    texts = [text for text in labels.values.tolist() if text and text.casefold() not in GAP_WORDS]
    distinct = set(texts)
    numbers = {text for text in distinct if _is_number(text)}
    if not numbers or len(numbers) < MOSTLY * len(distinct):
        return "classes", "the values are text"
    if any(re.fullmatch(r"0\d+", text) for text in numbers):
        return "classes", "the values are codes with leading zeros"
    if labels.source in ("sub-folders", "events"):
        return "classes", "the values are names"
    if not all(re.fullmatch(r"[-+]?\d+", _plain(text)) for text in numbers):
        return "continuous", "the values have decimals"
    count, whole = len(distinct), sorted(int(_plain(text)) for text in numbers)
    repeats = len(texts) >= 2 * count
    from_start = whole[0] in (0, 1) and whole[-1] - whole[0] < len(whole)
    few = count <= FEW_CLASSES
    if count <= 2 or (few and repeats) or ((few or repeats) and (from_start or labels.named_as_classes)):
        return "classes", f"the values are {count} different whole numbers"
    return "continuous", f"the values are whole numbers, {count:,} different ones in {len(texts):,} samples"


def _numbers(texts: list[str], labels: RawLabels, decimal: str | None) -> Array:
    plain = {text: _plain(text) for text in dict.fromkeys(texts) if text and text.casefold() not in GAP_WORDS}
    mark = decimal or _decimal_mark(plain.values(), labels.delimiter)
    if mark is None:
        text = next(text for text in plain if re.search("[.,]", text))
        raise ValueError(
            f"The mark in {text} ({labels.place(texts.index(text))}) may be for decimals or for thousands. "
            "Give the decimal mark: --decimal , or --decimal ."
        )
    parsed = {}
    for text, number in plain.items():
        if not _NUMBER[mark].fullmatch(number):
            raise ValueError(
                f"The label '{text}' ({labels.place(texts.index(text))}) is not a number with the decimal mark "
                f"'{mark}'. Correct it, give --decimal, or take the labels as they are with --response classes."
            )
        parsed[text] = float(number.replace("," if mark == "." else ".", "").replace(",", "."))
    return np.array([parsed.get(text, np.nan) for text in texts])


def _decimal_mark(numbers: Collection[str], delimiter: str) -> str | None:
    """Return the mark that most of a column needs. If every value is like 1,234 the delimiter decides, or nothing."""
    fits = {mark: sum(bool(pattern.fullmatch(each)) for each in numbers) for mark, pattern in _NUMBER.items()}
    if fits["."] != fits[","]:
        return max(fits, key=lambda mark: fits[mark])
    marked = [each for each in numbers if re.search("[.,]", each) and _is_number(each)]
    if not all(pattern.fullmatch(each) for each in marked for pattern in _NUMBER.values()):
        return "."  # both kinds are there, and the other one will be named
    if any("," in each for each in marked):
        return "," if delimiter == ";" and len(marked) == len(numbers) else None
    return None if marked and delimiter == ";" and len(marked) < len(numbers) else "."
