"""Labels and groups from the names of sub-folders."""

import re
from collections.abc import Sequence

from ntsdr_scale.io.ingest.summary import IngestSummary, some

_SPLIT = re.compile(r"(\w+_)?(train(ing)?|test(ing)?|val|valid(ation)?|dev)([-_ ]?(set|data|images))?", re.IGNORECASE)


def at_level(names: Sequence[str], level: int) -> list[str]:
    """Return each file's folder at this depth, from 1, or "" where it has none."""
    return [parts[level - 1] if len(parts := name.split("/")) > level else "" for name in names]


def folder_labels(names: Sequence[str], summary: IngestSummary) -> list[str] | None:
    """Return each file's class folder, or "" where it has none. None means that the folders hold no classes."""
    paths = {folder: folder.split("/") if folder else [] for folder in {name.rpartition("/")[0] for name in names}}
    levels = [{parts[at] for parts in paths.values() if len(parts) > at} for at in range(max(map(len, paths.values())))]
    usable = [at for at, level in enumerate(levels) if not all(map(_SPLIT.fullmatch, level))]
    if splits := next((level for at, level in enumerate(levels) if at not in usable and len(level) > 1), None):
        summary.note(
            f"The folders {some(sorted(splits))} were taken as splits and put in one store. "
            "To keep them apart, ingest each into its own."
        )
    if not usable:
        return None
    # Stray folders inside a class must not win, so a level needs a name for as many folders as the first has.
    varying = [at for at in usable if len(levels[at]) > 1] or usable[-1:]
    complete = [at for at in varying if all(len(parts) > at for parts in paths.values() if len(parts) > varying[0])]
    chosen = min(complete, key=lambda at: len(levels[at]))
    if len(varying) > 1:
        summary.note(f"Folders are nested: those at depth {chosen + 1} gave the labels (--label-level, --group-level).")
    return at_level(names, chosen + 1)
