"""What the names of files, folders and variables tell: their order, their split and their BIDS entities."""

import re
import unicodedata
from collections.abc import Collection, Sequence

SPLIT_COLUMNS = ("split", "splits", "subset", "partition", "usage", "set", "fold")
FEW_FILES = 10

_DIGITS = re.compile(r"([0-9]+)")
_SPLITS = r"(?:(?P<train>train(?:ing)?)|(?P<val>val(?:id(?:ation)?)?|dev)|(?P<test>test(?:ing)?|t10k))"
_SPLIT_NAME = re.compile(rf"(?:\w+_|public|private)?{_SPLITS}(?:[-_ ]?(?:set|data|images|\d{{4}}))?", re.IGNORECASE)
_SPLIT_WORD = re.compile(rf"(?<![a-z]){_SPLITS}(?![a-z])", re.IGNORECASE)


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sort 2 before 10, whatever the letter case."""
    pieces = _DIGITS.split(name.casefold())
    pieces[1::2] = map(int, pieces[1::2])
    return pieces, name


def at_level(names: Sequence[str], level: int) -> list[str]:
    """Return each file's folder at this depth, from 1, or "" where it has none."""
    return [parts[level - 1] if len(parts := name.split("/")) > level else "" for name in names]


def captured(names: Sequence[str], pattern: str) -> list[str]:
    """Return what the one group of a regular expression finds in each name, or "" where it finds nothing."""
    return [found[1] or "" if found else "" for found in map(re.compile(pattern).search, names)]


def folder_levels(names: Sequence[str]) -> list[set[str]]:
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


def path_splits(names: Sequence[str]) -> list[str] | None:
    """Return each file's split, if the folders of one depth or else the names of all files mark them."""
    levels = [(len(level) == 1, at) for at, level in enumerate(folder_levels(names), 1) if are_splits(level)]
    if levels:
        return at_level(names, min(levels)[1])
    bases = [name.rpartition("/")[2] for name in names]
    if all(map(split_within, bases)):
        return list(map(split_within, bases))
    if (
        len(bases) <= FEW_FILES
        and len(set(splits := [split_named(base.partition(".")[0]) or "" for base in bases]) - {""}) > 1
    ):
        return splits  # train.csv and test.csv, among others
    return None


def is_chosen(split: str, asked: Sequence[str]) -> bool:
    """Tell whether a split is asked for: by its own name, or as "train", "val" or "test"."""
    return any(word.casefold() in (split.casefold(), split_named(split)) for word in asked)
