"""Models and checkpoints in their stored format, with a reader for each released version."""

from collections.abc import Callable
from typing import Any, TypeVar

from ntsdr_scale.model.fitted import FitState, Model, SavedEstimator
from ntsdr_scale.storage.format import version1, version2
from ntsdr_scale.storage.format.records import read_record, write_record
from ntsdr_scale.storage.format.schema import VERSION, from_tree, to_tree
from ntsdr_scale.storage.locations import StorageOptions, StrPath

T = TypeVar("T")
UPGRADES: dict[int, Callable[[object], Any]] = {1: version1.upgraded, 2: version2.upgraded}  # each to the next version


def write_estimator(
    path: StrPath, estimator: SavedEstimator, *, overwrite: bool, storage_options: StorageOptions | None = None
) -> None:
    write_record(
        path, to_tree(estimator), kind="model", version=VERSION, overwrite=overwrite, storage_options=storage_options
    )


def read_estimator(path: StrPath, storage_options: StorageOptions | None = None) -> SavedEstimator:
    return _read(path, "model", SavedEstimator, storage_options)


def write_checkpoint(path: StrPath, state: FitState, storage_options: StorageOptions | None = None) -> None:
    write_record(
        path, to_tree(state), kind="checkpoint", version=VERSION, overwrite=True, storage_options=storage_options
    )


def read_checkpoint(path: StrPath, storage_options: StorageOptions | None = None) -> FitState:
    return _read(path, "checkpoint", FitState, storage_options)


def sample_description(path: StrPath, storage_options: StorageOptions | None = None) -> dict[str, Any]:
    """Return the "reading", "modes" and "sample_shape" of a saved model's training samples."""
    saved = read_estimator(path, storage_options)
    assert saved.model is not None
    return {
        "reading": saved.model.metadata.reading,
        "modes": saved.model.metadata.axes,
        "sample_shape": saved.input_shape,
    }


def packed(model: Model) -> dict[str, Any]:
    """Return a model for a pickle: as plain values and arrays, which name no class of ours."""
    return {"version": VERSION, "tree": to_tree(model)}


def unpacked(pickled: object) -> Model:
    """Return the model of ``packed``, or of the objects that version 1 pickled as they were."""
    if not isinstance(pickled, dict):
        return _built(version1.tree_of_pickled(pickled), 1, Model)
    if pickled["version"] > VERSION:
        raise ValueError(
            f"This pickle has model format version {pickled['version']}, which is newer than version {VERSION} that "
            "this release reads. Upgrade ntsdr_scale."
        )
    return _built(pickled["tree"], pickled["version"], Model)


def _read(path: StrPath, kind: str, expected: type[T], storage_options: StorageOptions | None) -> T:
    def build(tree: object, version: int) -> T:
        return _built(tree, version, expected)

    return read_record(path, build, kind=kind, newest=VERSION, storage_options=storage_options)


def _built(tree: object, version: int, expected: type[T]) -> T:
    for each in range(version, VERSION):
        tree = UPGRADES[each](tree)
    if not isinstance(found := from_tree(tree), expected):
        raise TypeError("it holds something else")
    return found
