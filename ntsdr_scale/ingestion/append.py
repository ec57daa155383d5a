"""What a store already holds, and whether new samples can join it."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.gathering.form import Form
from ntsdr_scale.ingestion.readers.part import Part
from ntsdr_scale.ingestion.summary import some
from ntsdr_scale.ingestion.writer import TEXT, Mode
from ntsdr_scale.sources.collection import differing_filters
from ntsdr_scale.storage.output import ALL_CHUNKS_WRITTEN, MARK


class EarlierStore:
    """A sample store that is about to be replaced by a longer one. It is only ever read."""

    def __init__(self, path: Path) -> None:
        import zarr

        from ntsdr_scale.storage.opening import SAMPLES_VERSION, check_mark

        self.path, self._stamp = path, _stamp(path)
        group = zarr.open_group(path, mode="r", use_consolidated=False)
        self.attributes = dict[str, Any](group.attrs.asdict())
        check_mark(self.attributes[MARK], "samples", SAMPLES_VERSION, str(path))
        arrays = dict(group.arrays())
        if others := sorted(set(group) - {"X", "y", "groups", "ids"}):
            raise ValueError(f"{path} also holds {some(others)}, which --append cannot extend. Use a new store.")
        for name in ("X", *arrays):
            array = arrays.get(name)
            if array is None or array.shape[0] != arrays["X"].shape[0]:
                raise ValueError(f"{path} is damaged: {name} is missing or has the wrong length. Ingest it again.")
            if array.attrs.get(ALL_CHUNKS_WRITTEN) and array.nchunks_initialized < array.nchunks:
                raise ValueError(f"{path} has lost a chunk of {name}. Restore it from a copy, or ingest it again.")
        self.X = arrays.pop("X")
        self.columns: dict[str, Array] = {name: np.asarray(array[:]) for name, array in arrays.items()}
        modes: list[Mode] | None = self.attributes.get("modes")
        part = Part(self.X.shape[1:], [], modes if isinstance(modes, list) else None)
        self.form = Form.of(part, f"the store {path.name}", fixed=True)

    @property
    def response(self) -> str | None:
        return None if "y" not in self.columns else "continuous" if self.columns["y"].dtype.kind == "f" else "classes"

    def check_filters(self, reading: Mapping[str, object]) -> None:
        """Refuse recordings that would be preprocessed otherwise than the store's."""
        earlier = self.attributes.get("reading")
        if earlier and (differing := differing_filters(earlier, reading)):
            name = differing[0]
            raise ValueError(
                f"{self.path} was read with --{name} {earlier.get(name)}, and these files would be with "
                f"{reading.get(name)}. Read them the same way: --like {self.path}."
            )

    def extended(self, new: dict[str, Array], *, files_are_groups: bool) -> dict[str, Array]:
        """Return the earlier labels, groups and ids followed by the ``new`` ones."""
        old = {"ids": np.arange(self.X.shape[0])} | self.columns
        ids = old["ids"].astype(TEXT).tolist()
        if files_are_groups and "groups" not in old:
            if "ids" in self.columns:
                old["groups"] = np.array([each.rpartition("#")[0] or each for each in ids], TEXT)
            else:
                new = {name: values for name, values in new.items() if name != "groups"}
        for name, word, flag in (("y", "labels", "--labels, --label-from"), ("groups", "groups", "--group-column")):
            if (name in old) != (name in new):
                has, lack = ("has", "have none") if name in old else ("has no", "have")
                raise ValueError(f"{self.path} {has} {word}, but the new samples {lack} ({flag}). Both must agree.")
        if repeated := [name for name, count in Counter(ids + new["ids"].tolist()).items() if count > 1]:
            raise ValueError(
                f"{self.path} already has samples named {some(repeated)}. If these are other samples, "
                "set them apart with --id-prefix."
            )
        if "y" in old:
            self._check_labels(old["y"], new["y"])
        return {name: concatenate([old[name], new[name]]) for name in new}

    def check_unchanged(self) -> None:
        """Refuse to drop what another run has added meanwhile."""
        if _stamp(self.path) != self._stamp:
            raise OSError(f"{self.path} changed while samples were being added. Run the command again.")

    def _check_labels(self, old: Array, new: Array) -> None:
        numbered = [each.dtype.kind != "T" for each in (old, new)]
        words = old if numbered[1] else new
        if (
            old.shape[1:] != new.shape[1:]
            or (old.dtype.kind == "f") != (new.dtype.kind == "f")
            or (numbered[0] != numbered[1] and not any(map(str.isdecimal, set(words.tolist()))))
        ):
            raise ValueError(
                f"The labels of {self.path} are {self.response} like {some(old[:3].tolist())}, and the new ones are "
                f"of another kind: {some(new[:3].tolist())}. Check --label-column and --response."
            )


def concatenate(columns: list[Array]) -> Array:
    """Join columns end to end, as text if any of them is."""
    if any(column.dtype.kind in "UT" for column in columns):
        columns = [column.astype(TEXT) for column in columns]
    return np.concatenate(columns)


def _stamp(store: Path) -> tuple[int, int]:
    status = (store / "zarr.json").stat()
    return status.st_ino, status.st_mtime_ns
