"""What a store already holds, and whether new samples can join it."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.geometry import SampleGeometry
from ntsdr_scale.ingestion.readers.part import Part
from ntsdr_scale.ingestion.summary import some
from ntsdr_scale.ingestion.writer import COVARIATES, TEXT, ChunkGrid, Mode, Piece
from ntsdr_scale.storage.locations import Location, StorageOptions, StrPath
from ntsdr_scale.storage.output import ALL_CHUNKS_WRITTEN
from ntsdr_scale.storage.uploads import METADATA


class EarlierStore:
    """A sample store that is about to be replaced by a longer one. It is only ever read."""

    def __init__(self, store: StrPath, storage_options: StorageOptions | None) -> None:
        from ntsdr_scale.storage.opening import checked, open_node, sample_arrays

        self.path = path = Location.of(store, storage_options)
        self._stamp = (path / "X" / METADATA).entry()
        node = open_node(store, storage_options)
        self.attributes = dict[str, Any](node.attrs.asdict())
        arrays = sample_arrays(node)
        members = {
            entry.name for entry in path.children() if entry.is_folder and (path / entry.name / METADATA).entry()
        }
        if others := sorted(name for name in members - {role.partition("/")[0] for role in arrays} if name[0] != "."):
            raise ValueError(f"{path} also holds {some(others)}, which --append cannot extend. Use a new store.")
        for name, array in arrays.items():
            if array.shape[0] != arrays["X"].shape[0]:
                raise ValueError(f"{path} is damaged: {name} has the wrong length. Ingest it again.")
            if array.attrs.get(ALL_CHUNKS_WRITTEN) and array.nchunks_initialized < array.nchunks:
                raise ValueError(f"{path} has lost a chunk of {name}. Restore it from a copy, or ingest it again.")
        self.X = checked(arrays.pop("X"))
        self.columns: dict[str, Array] = {name: np.asarray(checked(array)[:]) for name, array in arrays.items()}
        modes: list[Mode] | None = self.attributes.get("modes")
        part = Part(self.X.shape[1:], [], modes if isinstance(modes, list) else None)
        self.geometry = SampleGeometry.of(part, f"the store {path.name}", fixed=True)

    def reusable_chunks(self, grid: ChunkGrid) -> int:
        """Return how many of the first chunks of X can stay as they are: the full ones, if the encoding is ours."""
        import zarr

        ours = grid.create_array(zarr.create_group({}, zarr_format=3), 1).metadata.to_dict()
        theirs = self.X.metadata.to_dict()
        is_same = all(
            ours[key] == theirs.get(key) for key in ("data_type", "chunk_grid", "chunk_key_encoding", "codecs")
        )
        return self.X.shape[0] // grid.rows if is_same else 0

    def pieces(self, start: int, rows: int) -> list[Piece]:
        """Return the samples from row ``start`` on, in pieces of so many ``rows``."""
        n, *shape = self.X.shape
        return [Piece(self.X, (min(rows, n - first), *shape), self.X.dtype, first) for first in range(start, n, rows)]

    @property
    def response(self) -> str | None:
        return None if "y" not in self.columns else "continuous" if self.columns["y"].dtype.kind == "f" else "classes"

    def check_filters(self, reading: Mapping[str, object]) -> None:
        """Refuse recordings that would be preprocessed otherwise than the store's."""
        from ntsdr_scale.sources.collection import differing_filters

        earlier = self.attributes.get("reading")
        if earlier and (differing := differing_filters(earlier, reading)):
            name = differing[0]
            raise ValueError(
                f"{self.path} was read with --{name} {earlier.get(name)}, and these files would be with "
                f"{reading.get(name)}. Read them the same way: --like {self.path}."
            )

    def extended(self, new: dict[str, Array], *, files_are_groups: bool) -> dict[str, Array]:
        """Return the earlier columns followed by the ``new`` ones."""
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
        covariates = [sorted(name for name in each if name.startswith(COVARIATES)) for each in (old, new)]
        if covariates[0] != covariates[1]:
            had, given = (",".join(name.removeprefix(COVARIATES) for name in each) or "none" for each in covariates)
            raise ValueError(
                f"The covariates of {self.path} are {had}, and those of the new samples {given} "
                "(--covariate-columns). Both must agree."
            )
        if repeated := [name for name, count in Counter(ids + new["ids"].tolist()).items() if count > 1]:
            raise ValueError(
                f"{self.path} already has samples named {some(repeated)}. If these are other samples, "
                "set them apart with --id-prefix."
            )
        if "y" in old:
            self._check_labels(old["y"], new["y"])
        # Onsets are kept only if all samples have them.
        return {name: concatenate([old[name], new[name]]) for name in new if name in old}

    def check_unchanged(self) -> None:
        """Refuse to drop what another run has added meanwhile."""
        if (self.path / "X" / METADATA).entry() != self._stamp:
            raise FileExistsError(f"{self.path} changed while samples were being added. Run the command again.")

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
        columns = list(map(_as_text, columns))
    return np.concatenate(columns)


def _as_text(column: Array) -> Array:
    """Write numbers as a table would, so that 7.0 joins the category "7". NaN is a missing value."""
    if column.dtype.kind != "f":
        return column.astype(TEXT)
    return np.array(["" if value == "nan" else value.removesuffix(".0") for value in column.astype(TEXT)], TEXT)
