"""Names of files, folders and variables: their order, splits and BIDS entities, and matching them to a table."""

import re
import sys
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.formats import READERS, TABLE_EXTENSIONS, extension

SPLIT_COLUMNS = ("split", "splits", "subset", "partition", "usage", "set", "fold")
MAX_SPLIT_FILES = 10
MAX_MATCHES = 5  # samples kept for an ambiguous name, to list in the error
NUMBERED_NAME = re.compile(r"0*([0-9]+)(?:\.0)?")  # a spreadsheet turns 007 into 7 or 7.0

_MNE_ENDING = re.compile(r"[-_](epo|raw|eeg|meg|psg)$", re.IGNORECASE)
_DIGITS = re.compile(r"([0-9]+)")
_SPLITS = r"(?:(?P<train>train(?:ing)?)|(?P<val>val(?:id(?:ation)?)?|dev)|(?P<test>test(?:ing)?|t10k))"
_SPLIT_NAME = re.compile(rf"(?:\w+_|public|private)?{_SPLITS}(?:[-_ ]?(?:set|data|images|\d{{4}}))?", re.IGNORECASE)
_SPLIT_WORD = re.compile(rf"(?<![a-z]){_SPLITS}(?![a-z])", re.IGNORECASE)

Lookup = dict[str, tuple[int, ...]]


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sort 2 before 10, whatever the letter case."""
    pieces = _DIGITS.split(name.casefold())
    pieces[1::2] = map(int, pieces[1::2])
    return pieces, name


def at_level(names: Iterable[str], level: int) -> list[str]:
    """Return each file's folder at this depth, from 1, or "" where it has none."""
    return [sys.intern(parts[level - 1]) if len(parts := name.split("/")) > level else "" for name in names]


def captured(names: Iterable[str], pattern: str) -> list[str]:
    """Return what the one group of a regular expression finds in each name, or "" where it finds nothing."""
    return [sys.intern(found[1] or "") if found else "" for found in map(re.compile(pattern).search, names)]


def folder_levels(names: Iterable[str]) -> list[set[str]]:
    """Return the names of the folders at each depth."""
    paths = [folder.split("/") for folder in {name.rpartition("/")[0] for name in names} if folder]
    return [{parts[at] for parts in paths if len(parts) > at} for at in range(max(map(len, paths), default=0))]


def entity(name: str, key: str) -> str:
    """Return a BIDS entity of a path, such as "sub-01" for the key "sub", or "" if it has none."""
    found = re.findall(rf"(?<![^/_]){key}-[a-zA-Z0-9+]+", name)
    return found[-1] if found else ""


def split_named(name: str) -> str | None:
    """Return "train", "val" or "test" for a name such as "Training" or "seg_test"."""
    return (
        found.lastgroup if (found := _SPLIT_NAME.fullmatch(unicodedata.normalize("NFKC", name).rstrip("."))) else None
    )


def split_within(name: str) -> str:
    """Return the split of a name such as "x_train" or "t10k-images", or "" if it has none."""
    return found.lastgroup or "" if (found := _SPLIT_WORD.search(name)) else ""


def are_splits(names: Collection[str]) -> bool:
    """Tell whether these different names are splits. Beside two of them there may be others, such as "unlabelled"."""
    splits = [split for split in map(split_named, names) if split]
    return len(splits) == len(names) or (len(set(splits)) > 1 and 2 * len(splits) >= len(names))


def path_splits(names: Collection[str]) -> list[str] | None:
    """Return each file's split, if the folders of one depth or else the names of all files mark them."""
    levels = [(len(level) == 1, at) for at, level in enumerate(folder_levels(names), 1) if are_splits(level)]
    if levels:
        return at_level(names, min(levels)[1])
    splits = list(takewhile(bool, (split_within(name.rpartition("/")[2]) for name in names)))
    if len(splits) == len(names):
        return splits
    if len(names) > MAX_SPLIT_FILES:
        return None
    splits = [split_named(name.rpartition("/")[2].partition(".")[0]) or "" for name in names]
    return splits if len(set(splits) - {""}) > 1 else None  # train.csv and test.csv, among others


def is_chosen(split: str, asked: Sequence[str]) -> bool:
    """Tell whether a split is asked for: by its own name, or as "train", "val" or "test"."""
    return any(word.casefold() in (split.casefold(), split_named(split)) for word in asked)


class NameMatch(NamedTuple):
    """The samples that a name in a table refers to."""

    samples: tuple[int, ...]
    exact: bool  # letter case and leading zeros included
    shared: int | None  # if the name starts above the source: how many of those folders are the source's own


class NameIndex:
    """Finds samples by name: with or without folders and extension, with either slash, in any case, and by number."""

    def __init__(self, names: Sequence[str] | Array, folder: Path) -> None:
        self.names = names
        self._above = [part.casefold() for part in reversed(folder.parts)]
        self._exact = self._index(str)

    @cached_property
    def _folded(self) -> tuple[Lookup, Lookup]:
        return self._exact if all(name == name.casefold() for name in self.names) else self._index(str.casefold)

    @cached_property
    def _numbered(self) -> Lookup:
        found: Lookup = {}
        for key, samples in (*self._exact[0].items(), *self._exact[1].items()):
            if key.isdecimal() and (number := NUMBERED_NAME.fullmatch(key)):
                found[number[1]] = (found.get(number[1], ()) + samples)[:MAX_MATCHES]
        return found

    def find(self, name: str) -> NameMatch | None:
        if found := self._exact[0].get(name):
            return NameMatch(found, True, None)
        if "/" not in name and "\\" not in name:  # most cells that name nothing end here
            if found := self._exact[1].get(name):
                return NameMatch(found, True, None)
            found = self._folded[0].get(key := name.casefold()) or self._folded[1].get(key)
            if not found and (number := NUMBERED_NAME.fullmatch(name)):
                found = self._numbered.get(number[1])
            return NameMatch(found, False, None) if found else None
        parts = [part for part in name.replace("\\", "/").split("/") if part not in ("", ".")]
        for exact in (True, False):
            whole, tails = self._exact if exact else self._folded
            spelled = parts if exact else [part.casefold() for part in parts]
            if found := whole.get(key := "/".join(spelled)) or tails.get(key):
                return NameMatch(found, exact, None)
            for cut in range(1, len(parts)):
                if found := whole.get("/".join(spelled[cut:])):
                    pairs = zip(reversed(parts[:cut]), self._above, strict=False)
                    return NameMatch(found, exact, len(list(takewhile(lambda two: two[0].casefold() == two[1], pairs))))
        return None

    def first(self, name: str) -> int | None:
        match = self.find(name)
        return match.samples[0] if match else None

    def _index(self, spell: Callable[[str], str]) -> tuple[Lookup, Lookup]:
        whole: Lookup = {}
        tails: Lookup = {}
        for sample, name in enumerate(self.names):
            own = (sample,)  # shared by all its keys: a list for each would keep the garbage collector busy
            for key in _aliases(spell(name)):
                whole[key] = (whole[key] + own)[:MAX_MATCHES] if key in whole else own
                while "/" in key:
                    key = key.partition("/")[2]
                    tails[key] = (tails[key] + own)[:MAX_MATCHES] if key in tails else own
        return whole, tails


def _aliases(name: str) -> Iterator[str]:
    yield name
    if (ending := extension(name)) in READERS or ending in TABLE_EXTENSIONS:
        stem = name[: -len(ending)]
        yield stem
        if stem.endswith(".ome"):
            yield stem.removesuffix(".ome")
        if READERS.get(ending) == "recordings" and (short := _MNE_ENDING.sub("", stem)) != stem:
            yield short
