"""Numbers as people type them: with either decimal mark, thousands, units and words for a gap."""

import re
import unicodedata
from collections.abc import Callable, Collection
from functools import lru_cache

import numpy as np

from ntsdr_scale.arrays import Array

GAP_WORDS = {"na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "missing", "-", "--", "–", "?", ".", "inf", "-inf"}

_DECORATION = re.compile(r"^[$€£¥]\s*|(?<=^-)[$€£¥]|\s*[%$€£¥]$|(?<=\d)[\s'’](?=\d{3}(?!\d))")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}})(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def bare(text: str) -> str:
    """Return a number without its currency, per cent sign and spaces."""
    return _DECORATION.sub("", unicodedata.normalize("NFKC", text).replace("−", "-"))


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(bare(text)) for pattern in _NUMBER.values())


def is_gap(text: str) -> bool:
    return not text or text.casefold() in GAP_WORDS


@lru_cache(maxsize=64)
def zero_or_one(text: str) -> float:
    """Return what a cell of a one-hot column marks, or NaN if it is neither."""
    try:
        value = float({"true": "1", "false": "0"}.get(text.casefold(), text).replace(",", "."))
    except ValueError:
        return np.nan
    return value if value in (0, 1) else np.nan


def parse_numbers(
    texts: list[str], decimal: str | None, delimiter: str, place: Callable[[int], str], remedy: str = ""
) -> Array:
    """Return floats, with NaN for a gap. ``place`` names an entry in a message."""
    numbers = {text: bare(text) for text in dict.fromkeys(texts) if not is_gap(text)}
    mark = decimal or _decimal_mark(numbers.values(), delimiter)
    if mark is None:
        text = next(text for text in numbers if re.search("[.,]", text))
        raise ValueError(
            f"The mark in {text} ({place(texts.index(text))}) may be for decimals or for thousands. "
            "Give the decimal mark: --decimal , or --decimal ."
        )
    parsed = {}
    for text, number in numbers.items():
        if not _NUMBER[mark].fullmatch(number):
            raise ValueError(
                f"'{text}' ({place(texts.index(text))}) is not a number with the decimal mark '{mark}'. "
                f"Correct it, or give --decimal.{remedy}"
            )
        parsed[text] = float(number.replace("," if mark == "." else ".", "").replace(",", "."))
    return np.array([parsed.get(text, np.nan) for text in texts])


def _decimal_mark(numbers: Collection[str], delimiter: str) -> str | None:
    """Return the mark that most of a column needs. If every value is like 1,234 the delimiter decides, or nothing."""
    fits = {mark: sum(bool(pattern.fullmatch(each)) for each in numbers) for mark, pattern in _NUMBER.items()}
    if fits["."] != fits[","]:
        return max(fits, key=lambda mark: fits[mark])
    marked = [each for each in numbers if re.search("[.,]", each) and is_number(each)]
    if not all(pattern.fullmatch(each) for each in marked for pattern in _NUMBER.values()):
        return "."  # both kinds are there, and the other one will be named
    if any("," in each for each in marked):
        return "," if delimiter == ";" and len(marked) == len(numbers) else None
    return None if marked and delimiter == ";" and len(marked) < len(numbers) else "."
