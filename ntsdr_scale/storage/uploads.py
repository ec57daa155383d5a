"""Writing a store at a URL, where nothing can be renamed.

The root ``zarr.json`` is the marker. It says "unfinished" while anything below it is incomplete, and gets its real
content last. A new store is written in place. One that replaces another is first written to a hidden draft, so
that the earlier store stays whole until the new one is complete. If the replacement is then interrupted, the next
writer finishes it.
"""

import json
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from ntsdr_scale.storage.locations import Location, RemoteLocation, StorageError

# Every store of ours has the root attribute {MARK: {"kind": ..., "version": ...}}.
MARK = "ntsdr"
UNFINISHED = "unfinished"
METADATA = "zarr.json"
DRAFT, PARTS = ".draft", ".parts"  # hidden folders in the store
_KEPT = ".kept"  # in a draft: the list of the earlier store's files that stay


@dataclass
class Draft:
    """A store that is being written."""

    location: Location  # where its chunks go, from any process
    metadata: dict[str, bytes] = field(default_factory=dict)  # each zarr.json by its key; these are written last
    kept: list[str] = field(default_factory=list)  # files of the store that it replaces, which stay as they are

    def take_metadata(self, files: Mapping[str, Any]) -> None:
        """Take the metadata from the contents of a zarr ``MemoryStore`` in which the nodes were created."""
        self.metadata = {key: value.to_bytes() for key, value in files.items() if key.endswith(METADATA)}


def read_mark(store: Location) -> dict[str, Any]:
    """Return the mark of a store of ours, and an empty dict for anything else."""
    try:
        return dict(json.loads((store / METADATA).read())["attributes"][MARK])
    except StorageError:
        raise
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def visible_files(store: Location) -> list[str]:
    return [key for key in store.list_files() if key.partition("/")[0] not in (DRAFT, PARTS)]


def mark_unfinished(store: Location, kind: str, *, replacing: bool = False) -> dict[str, Any]:
    """Write the marker that no reader takes for a finished store, and return it."""
    mark = {"kind": UNFINISHED, "version": 1, "of": kind, "replacing": replacing, "writer": uuid.uuid4().hex}
    root = {"zarr_format": 3, "node_type": "group", "attributes": {MARK: mark}}
    (store / METADATA).write(json.dumps(root).encode())
    return mark


def write_metadata(draft: Draft) -> None:
    """Write the metadata of the arrays, and then the root's."""
    nested = [key for key in draft.metadata if key != METADATA]
    draft.location.each(lambda key: (draft.location / key).write(draft.metadata[key]), nested)
    (draft.location / METADATA).write(draft.metadata[METADATA])


@contextmanager
def remote_draft(target: RemoteLocation, kind: str) -> Iterator[Draft]:
    """Yield a draft that becomes the store at ``target`` if the block succeeds. ``target`` must have been checked."""
    replacing = read_mark(target).get("kind") == kind
    draft = Draft(target / DRAFT if replacing else target)
    if not replacing:
        mark_unfinished(target, kind)
    before = _root(target)

    def clear() -> None:
        (target / DRAFT).remove()
        if not replacing:
            target.remove(set(visible_files(target)) - {METADATA})

    clear()
    try:
        yield draft
    except BaseException as error:
        if not isinstance(error, StorageError):  # or cleaning up would wait for the server all over again
            with suppress(OSError):
                if _root(target) == before:
                    clear()
                    remove_marker_if_alone(target)
        raise
    if _root(target) != before:
        raise FileExistsError(f"Another run wrote to {target} meanwhile. Let it end, then check the output.")
    write_metadata(draft)
    if replacing:
        (draft.location / _KEPT).write(json.dumps(draft.kept).encode())
        mark_unfinished(target, kind, replacing=True)
        finish_replacement(target)


def finish_replacement(target: Location) -> None:
    """Copy a complete draft over the store around it, on the server. This may be interrupted and repeated."""
    draft = target / DRAFT
    new = set(draft.list_files()) - {METADATA, _KEPT}
    old = set(visible_files(target)) - {METADATA, *json.loads((draft / _KEPT).read())}
    old_metadata, new_metadata = ({key for key in keys if key.endswith(METADATA)} for keys in (old, new))
    target.remove(old_metadata)  # first, so that no array can be opened while its chunks are mixed
    target.remove(old - old_metadata - new)
    for keys in (new - new_metadata, new_metadata, {METADATA}):
        target.each(lambda key: (draft / key).copy_to(target / key), keys)
    draft.remove()


def remove_marker_if_alone(target: Location) -> None:
    """Leave nothing of a failed run that has nothing to resume from."""
    if target.list_files() == [METADATA] and read_mark(target).get("kind") == UNFINISHED:
        target.remove([METADATA])


def _root(store: Location) -> bytes:
    try:
        return (store / METADATA).read()
    except FileNotFoundError:
        return b""
