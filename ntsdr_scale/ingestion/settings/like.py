"""The record of how a store's files were read, and reading new files like those of a store or a model."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ntsdr_scale._runtime.redaction import hide_secrets
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.arguments import FOR_RECORDINGS, LABEL_SOURCES, Settings
from ntsdr_scale.ingestion.files import File, names_of
from ntsdr_scale.ingestion.geometry import SampleGeometry
from ntsdr_scale.ingestion.names import at_level, captured
from ntsdr_scale.ingestion.readers.part import Part
from ntsdr_scale.ingestion.readers.pixels import COLOR, PLANE, as_levels, is_scan
from ntsdr_scale.ingestion.summary import IngestSummary, size_text
from ntsdr_scale.ingestion.writer import Mode, describe_modes
from ntsdr_scale.storage.output import MARK, StrPath

# What decides a sample's values, and what its label and group. Neither holds a path.
VALUE_SETTINGS = (
    *("resize", "gray", "background", "variable", "sample_shape", "array_shape", "array_axis", "fill_nan"),
    *FOR_RECORDINGS,
)
LABEL_SETTINGS = ("label_from", "label_level", "label_pattern", "label_column")
GROUP_SETTINGS = ("group_level", "group_pattern", "group_column")


class Fitted(Protocol):
    """What ``like`` needs of an estimator."""

    @property
    def reading_(self) -> Settings | None: ...

    @property
    def modes_(self) -> list[Mode] | None: ...

    @property
    def sample_shape_(self) -> tuple[int, ...]: ...


def record(settings: Settings, family: str) -> Settings:
    """Return what a store remembers of the ``settings``. The columns of a label table are not those of the files."""
    names = (*VALUE_SETTINGS, *LABEL_SETTINGS, *GROUP_SETTINGS)
    of_table = ("label_column", "group_column") if "labels" in settings else ()
    return {"family": family} | {name: settings[name] for name in names if name in settings and name not in of_table}


@dataclass(frozen=True)
class Like:
    """The samples that new ones must match."""

    name: str
    reading: Settings  # empty if the samples came from arrays, or from a release that kept no record
    modes: list[Mode]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, like: Fitted | StrPath) -> "Like":
        if isinstance(like, str | os.PathLike):
            name, found = hide_secrets(like), _stored_description(like)
        elif hasattr(like, "sample_shape_"):
            name = "the model"
            found = {key: getattr(like, f"{key}_", None) for key in ("reading", "modes", "sample_shape")}
        else:
            raise ValueError(
                f"like is a {type(like).__name__}. Give a fitted model, or the path of a model or a store."
            )
        shape = tuple(found["sample_shape"])
        modes = found["modes"] if len(found["modes"] or ()) == len(shape) else None
        return cls(name, found["reading"] or {}, describe_modes(modes, shape), shape)

    def settings(self, typed: Settings, files: Sequence[File], summary: IngestSummary) -> Settings:
        """Return the remembered settings that suit these files. What is ``typed`` now wins."""
        earlier, family = self.reading.get("family"), files[0].family
        if {earlier, family} == {"pictures", "recordings"}:
            raise ValueError(f"{summary.source} holds {family}, but {self.name} is of {earlier}. Check the paths.")
        kept = VALUE_SETTINGS if earlier == family else ("fill_nan",)
        remembered = {name: self.reading[name] for name in kept if name in self.reading}
        if typed.keys() & {"events", "tmin", "tmax"}:
            remembered.pop("epoch_length", None)
        if "split" in typed:
            remembered.pop("variable", None)
        if family == "pictures":
            remembered = self._for_images(summary) | remembered
        elif family == "arrays":
            remembered.setdefault("array_shape", list(self.shape))
            if files[0].reader == "arrays.pixel_tables":
                remembered.setdefault("sample_shape", remembered["array_shape"])
        elif earlier != family:
            self._check_recordings(typed, summary)
        return remembered | self._for_labels(typed, family, names_of(files)) | typed

    def geometry(self, family: str) -> SampleGeometry:
        """Return the form that the new samples are brought to, before ``finish``."""
        shape, modes = self.shape, self.modes
        if family == "pictures" and (axis := self._unnamed_channel_axis()) is not None:
            plane = shape[:axis] + shape[axis + 1 :]
            shape, modes = ((*plane, 3), [*PLANE, COLOR]) if shape[axis] == 3 else (plane, PLANE)
        return SampleGeometry.of(Part(shape, [], modes), self.name, fixed=True)

    form = geometry  # TEMPORARY

    def finish(self, block: Array, summary: IngestSummary) -> Array:
        """Give a block of images the depth and the place of channels that the earlier samples had."""
        depths = self.reading.get("dtype"), block.dtype.name
        if depths == ("uint8", "uint16") and block.max() > 255:
            summary.doubt(f"Images of 16 bits were scaled to the 8 bits of {self.name}.")
            block = as_levels(block / 257, np.dtype(np.uint8))
        elif depths[0] and depths[0] != depths[1] and "uint8" in depths:
            summary.doubt(f"Some images are {depths[1]}, and those of {self.name} {depths[0]}. Check their scale.")
        if self._unnamed_channel_axis() == 0 and block.ndim == 4:
            block = np.moveaxis(block, -1, 1)
        return block.reshape(len(block), *self.shape)

    def _unnamed_channel_axis(self) -> int | None:
        """Find the colors of images that came as arrays."""
        if len(self.shape) != 3 or PLANE[0] in self.modes or is_scan(self.modes):
            return None
        return next((axis for axis in (2, 0) if self.shape[axis] in (1, 3)), None)

    def _for_images(self, summary: IngestSummary) -> Settings:
        form = self.geometry("pictures")
        settings: Settings = {}
        if not form.color and (len(form.shape) == 2 or form.modes[-1] == PLANE[1]):
            settings["gray"] = True
        if self.reading.get("family") == "pictures" and PLANE[0] in self.modes:
            settings["resize"] = list(self.shape[self.modes.index(PLANE[0]) :][:2])
        elif not self.reading:
            summary.doubt(
                f"It is not known how the samples of {self.name} were read. Pixels were kept at their levels."
            )
        return settings

    def _check_recordings(self, typed: Settings, summary: IngestSummary) -> None:
        named = len(self.shape) == 2 and "labels" in self.modes[0] and "values" in self.modes[1]
        if not named and not typed.keys() & {"tmin", "tmax", "epoch_length"}:
            raise ValueError(
                f"It is not known which channels and times make the {size_text(self.shape)} samples of {self.name}. "
                "Give --channels, --tmin and --tmax, and any --resample and filters, as they were for its samples."
            )
        if not typed.keys() & set(FOR_RECORDINGS):
            summary.doubt(
                f"It is not known which events and filters made the samples of {self.name}. All events were taken, "
                "unfiltered: give --events and --bandpass if that is wrong."
            )

    def _for_labels(self, typed: Settings, family: str, names: Sequence[str]) -> Settings:
        """Return the earlier ways to labels and groups that these files allow."""
        kept = [] if typed.keys() & {*LABEL_SOURCES, "label_column"} else list(LABEL_SETTINGS)
        kept += [] if typed.keys() & {*GROUP_SETTINGS} else GROUP_SETTINGS
        found = {name: self.reading[name] for name in kept if name in self.reading}

        def allowed(name: str, value: Any) -> bool:
            if name.endswith("_pattern"):
                return all(captured(names, value))
            if name.endswith("_level"):
                return all(at_level(names, value))
            return family == self.reading["family"] and "labels" not in typed

        settings = {name: value for name, value in found.items() if allowed(name, value)}
        if (found.keys() - settings.keys()) & {"label_pattern", "label_level"} and family == "recordings":
            settings["label_from"] = "folders"  # events are not what the model predicts
        return settings


def inherited_settings(reading: Settings | None) -> Settings:
    """Return the settings that keep new samples comparable with those of a store or a model with this record."""
    return {"reading_version": (reading or {}).get("reading_version", 1)}


def _stored_description(path: StrPath) -> dict[str, Any]:
    from ntsdr_scale.storage.opening import open_node, sample_arrays

    node = open_node(path)
    if isinstance(mark := node.attrs.get(MARK), dict) and mark.get("kind") == "model":
        from ntsdr_scale.storage.format import sample_description

        return sample_description(path)
    shape = sample_arrays(node)["X"].shape[1:]
    return {"reading": node.attrs.get("reading"), "modes": node.attrs.get("modes"), "sample_shape": shape}
