"""Matching the names in a table to the names of samples, in time linear in both."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from ntsdr_scale.ingestion.formats import READERS, extension
from ntsdr_scale.ingestion.summary import some
from ntsdr_scale.ingestion.tables.table import ID_NAME, Table, fold

SAMPLED_ROWS = 500
LISTED_NAMESAKES = 5

_MNE_ENDING = re.compile(r"[-_](epo|raw|eeg|meg)$")
_NUMBER = re.compile(r"0*([0-9]+)(?:\.0)?")  # as a spreadsheet leaves 007

Lookup = dict[str, tuple[int, ...]]


class Match(NamedTuple):
    samples: tuple[int, ...]
    exact: bool  # letter case and leading zeros included
    shared: int | None  # if the name starts above the source: how many of those folders are the source's own


@dataclass(frozen=True)
class Join:
    rows: list[int]  # each sample's row of the table, or -1
    unmatched: list[str]
    repeated: list[str]


class NameIndex:
    """Finds samples by name: with or without folders and extension, with either slash, in any case, and by number."""

    def __init__(self, names: Sequence[str], folder: Path) -> None:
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
            if key.isdecimal() and (number := _NUMBER.fullmatch(key)):
                found[number[1]] = (found.get(number[1], ()) + samples)[:LISTED_NAMESAKES]
        return found

    def find(self, name: str) -> Match | None:
        if found := self._exact[0].get(name):
            return Match(found, True, None)
        if "/" not in name and "\\" not in name:  # most cells that name nothing end here
            if found := self._exact[1].get(name):
                return Match(found, True, None)
            found = self._folded[0].get(key := name.casefold()) or self._folded[1].get(key)
            if not found and (number := _NUMBER.fullmatch(name)):
                found = self._numbered.get(number[1])
            return Match(found, False, None) if found else None
        parts = [part for part in name.replace("\\", "/").split("/") if part not in ("", ".")]
        for exact in (True, False):
            whole, tails = self._exact if exact else self._folded
            spelt = parts if exact else [part.casefold() for part in parts]
            if found := whole.get(key := "/".join(spelt)) or tails.get(key):
                return Match(found, exact, None)
            for cut in range(1, len(parts)):
                if found := whole.get("/".join(spelt[cut:])):
                    pairs = zip(reversed(parts[:cut]), self._above, strict=False)
                    return Match(found, exact, len(list(takewhile(lambda two: two[0].casefold() == two[1], pairs))))
        return None

    def first(self, name: str) -> int | None:
        match = self.find(name)
        return match.samples[0] if match else None

    def _index(self, spell: Callable[[str], str]) -> tuple[Lookup, Lookup]:
        whole: Lookup = {}
        tails: Lookup = {}
        for sample, name in enumerate(self.names):
            own = (sample,)  # shared by all its keys: a list for each would keep the garbage collector busy
            for key in _spellings(spell(name)):
                whole[key] = (whole[key] + own)[:LISTED_NAMESAKES] if key in whole else own
                while "/" in key:
                    key = key.partition("/")[2]
                    tails[key] = (tails[key] + own)[:LISTED_NAMESAKES] if key in tails else own
        return whole, tails


def _spellings(name: str) -> Iterator[str]:
    yield name
    if (ending := extension(name)) in READERS:
        stem = name[: -len(ending)]
        yield stem
        if stem.endswith(".ome"):
            yield stem.removesuffix(".ome")
        if READERS[ending] == "recordings" and (short := _MNE_ENDING.sub("", stem)) != stem:
            yield short


def find_id_column(table: Table, index: NameIndex, candidates: Sequence[int]) -> int | None:
    """Return the column that names the most samples, or None if none names any."""
    rows = table.rows[:: max(1, len(table.rows) // SAMPLED_ROWS)]
    for tried in (rows, table.rows):  # a long table may name these samples in a few of its rows
        scores = {}
        for column in candidates:
            matched = {cell: match for cell in {cells[column] for _, cells in tried} if (match := index.find(cell))}
            if matched:  # a counter or a class may equal a file's number by chance, so a telling name comes first
                name = fold(table.header[column])
                has_words = not all(map(_NUMBER.fullmatch, matched))
                named = bool(ID_NAME.fullmatch(name)) and name not in ("index", "row")
                if not (has_words or named or len(candidates) == 1 or any(each.exact for each in matched.values())):
                    continue  # a counter or an age fits 007 only by chance
                scores[column] = (len(matched) * (4 if has_words else 2 if named else 1), named)
        best = [column for column in scores if scores[column] == max(scores.values())]
        if len({tuple(index.first(cells[column]) for _, cells in tried) for column in best}) > 1:
            names = some(table.header[column] for column in best)
            raise ValueError(f"Which column of {table.path} names the samples: {names}? Name it with --id-column.")
        if best:
            return best[0]
    return None


def join(table: Table, id_column: int, used: Sequence[int], index: NameIndex) -> Join:
    """Give each sample its row. Rows that repeat a sample must agree in the ``used`` columns."""
    names = table.column(id_column)
    found, shared, inexact, unmatched = {}, {}, set(), []
    for row, match in enumerate(map(index.find, names)):
        if match is None:
            unmatched.append(row)
            continue
        found[row] = match.samples
        if match.shared is not None:
            shared[row] = match.shared
        if not match.exact:
            inexact.add(row)
    claimed = {samples for row, samples in found.items() if row not in inexact} if inexact else set()
    # With the source .../train, the rows for train/1.png are meant and those for test/1.png are not.
    closest = max(shared.values(), default=0)
    rows = [-1] * len(index.names)
    repeats: dict[int, list[int]] = {}
    for row, samples in found.items():
        if shared.get(row, closest) != closest or (row in inexact and samples in claimed):
            unmatched.append(row)
            continue
        if len(samples) > 1:
            raise ValueError(
                f"{names[row]} on line {table.rows[row][0]} of {table.path} fits several samples: "
                f"{some(index.names[sample] for sample in samples)}. Write its folder and extension in the table."
            )
        sample = samples[0]
        if rows[sample] < 0:
            rows[sample] = row
        else:
            repeats.setdefault(sample, [rows[sample]]).append(row)
    clashes = [
        f"{index.names[sample]} (lines {some(table.rows[row][0] for row in each)})"
        for sample, each in repeats.items()
        if len({tuple(table.rows[row][1][column] for column in used) for row in each}) > 1
    ]
    if clashes:
        raise ValueError(f"{table.path} repeats names with different values: {some(clashes)}. Keep one row for each.")
    lost = [names[row] or f"(no name on line {table.rows[row][0]})" for row in sorted(unmatched)]
    return Join(rows, lost, [index.names[sample] for sample in repeats])
