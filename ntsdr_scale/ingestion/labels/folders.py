"""Labels from the names of sub-folders."""

import re
from collections.abc import Sequence

from ntsdr_scale.ingestion.names import are_splits, at_level, folder_levels, natural_key
from ntsdr_scale.ingestion.summary import IngestSummary, some

_BIDS_FOLDER = re.compile(r"(sub|ses)-[a-zA-Z0-9+]+|eeg|meg|ieeg|anat|func|dwi|pet")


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
