"""The record of how a store's files were read, and reading new files like those of a store or a model."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ntsdr_scale._runtime.redaction import hide_secrets
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.arguments import FOR_RECORDINGS, LABEL_SOURCES, Settings
from ntsdr_scale.ingestion.files import FileList
from ntsdr_scale.ingestion.formats import IMAGES
from ntsdr_scale.ingestion.geometry import SampleGeometry
from ntsdr_scale.ingestion.names import at_level, captured
from ntsdr_scale.ingestion.readers.part import READING_VERSION, Part
from ntsdr_scale.ingestion.readers.pixels import COLOR, PLANE, axis_named, is_scan
from ntsdr_scale.ingestion.readers.resampling import CUTTING_MODES, as_levels
from ntsdr_scale.ingestion.summary import IngestSummary, size_text
from ntsdr_scale.ingestion.writer import Mode, describe_modes
from ntsdr_scale.sources.coordinates import is_image
from ntsdr_scale.storage.output import MARK, StrPath

# What decides a sample's values, and what its label and group. Neither holds a path.
VALUE_SETTINGS = (
    *("resize", "gray", "background", "variable", "sample_shape", "array_shape", "array_axis", "fill_nan"),
    *("resize_mode", "spacing", "aspect_ratios", "full_decoding", "bids_suffix", "mixed_suffixes", "intervals"),
    *FOR_RECORDINGS,
)
LABEL_SETTINGS = ("label_from", "label_level", "label_pattern", "label_column")
GROUP_SETTINGS = ("group_level", "group_pattern", "group_column")
RECORDED_IMAGES = "pictures"  # what a store's record calls the family of images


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
    version = settings.get("reading_version", READING_VERSION)
    reading = {"family": RECORDED_IMAGES if family == IMAGES else family, "reading_version": version}
    reading |= {name: settings[name] for name in names if name in settings and name not in of_table}
    if os.path.isabs(reading.get("annotations", "")):
        reading["annotations"] = os.path.basename(reading["annotations"])
    if family == IMAGES and "resize" in settings:
        reading["jpeg_draft"] = version > 1 and "full_decoding" not in settings
    found = settings.get("ranges", {}).get("aspect ratio")
    if found and settings.get("resize_mode") not in CUTTING_MODES:
        reading.setdefault("aspect_ratios", found)  # a store that is read like another has its geometry
    return reading


@dataclass(frozen=True)
class Like:
    """The samples that new ones must match."""

    name: str
    reading: Settings  # empty if the samples came from arrays, or from a release that kept no record
    modes: list[Mode]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, like: Fitted | StrPath, storage_options: Mapping[str, object] | None = None) -> "Like":
        """Take what is known of the samples of a fitted model, or of the model or store at a path."""
        if isinstance(like, str | os.PathLike):
            name = hide_secrets(like)
            found = _stored_description(like, storage_options)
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

    @property
    def family(self) -> str | None:
        """The family of the files that the samples came from, if that is known."""
        recorded = self.reading.get("family")
        return IMAGES if recorded == RECORDED_IMAGES else recorded

    def settings(self, typed: Settings, files: FileList, summary: IngestSummary) -> Settings:
        """Return the remembered settings that suit these files. What is ``typed`` now wins."""
        earlier = self.family
        family = files[0].family
        if {earlier, family} == {IMAGES, "recordings"}:
            raise ValueError(f"{summary.source} holds {family}, but {self.name} is of {earlier}. Check the paths.")
        kept: Sequence[str] = VALUE_SETTINGS if earlier == family else ("fill_nan",)
        if earlier != family and is_scan(self.modes) and self.reading.get("reading_version", 1) > 1:
            kept = (*kept, "resize", "resize_mode", "spacing")  # DICOM for NIfTI, or the reverse
        remembered = {name: self.reading[name] for name in kept if name in self.reading}
        remembered |= {"reading_version": self.reading.get("reading_version", 1)}
        if self._matches_spacing(typed):
            remembered["match_spacing"] = True
        if typed.keys() & {"tmin", "tmax"} or ("events" in typed and "intervals" not in remembered):
            remembered.pop("epoch_length", None)
        if "split" in typed:
            remembered.pop("variable", None)
        if family == IMAGES:
            remembered = self._for_images(typed, summary) | remembered
        elif family == "arrays":
            remembered.setdefault("array_shape", list(self.shape))
            if files[0].reader == "arrays.pixel_tables":
                remembered.setdefault("sample_shape", remembered["array_shape"])
        elif earlier != family:
            self._check_recordings(typed, summary)
        return remembered | self._for_labels(typed, family, files.names) | typed

    def geometry(self, family: str) -> SampleGeometry:
        """Return the geometry that the new samples are brought to, before ``finish``."""
        shape = self.shape
        modes = self.modes
        if family == IMAGES and (axis := self._unnamed_channel_axis()) is not None:
            plane = shape[:axis] + shape[axis + 1 :]
            shape, modes = ((*plane, 3), [*PLANE, COLOR]) if shape[axis] == 3 else (plane, PLANE)
        return SampleGeometry.of(Part(shape, [], modes), self.name, fixed=True)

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
        if len(self.shape) != 3 or is_image(self.modes) or is_scan(self.modes):
            return None
        return next((axis for axis in (2, 0) if self.shape[axis] in (1, 3)), None)

    def _matches_spacing(self, typed: Settings) -> bool:
        """New files are resampled if the earlier ones had one voxel size, and were stored at it."""
        is_sized = {"resize", "spacing"} & (typed.keys() | self.reading.keys())
        is_stretched = typed.get("resize_mode") == "stretch"
        return any("spacing" in mode for mode in self.modes) and not (is_sized or is_stretched)

    def _for_images(self, typed: Settings, summary: IngestSummary) -> Settings:
        geometry = self.geometry(IMAGES)
        settings: Settings = {}
        if not geometry.color and (len(geometry.shape) == 2 or geometry.modes[-1]["name"] == "column"):
            settings["gray"] = True
        if self.family == IMAGES and (row := axis_named("row", self.modes)) is not None:
            rows, columns = self.shape[row : row + 2]
            was_resized = "resize" in self.reading
            if was_resized or self.reading.get("resize_mode") not in CUTTING_MODES:
                settings["resize"] = [rows, columns]
            if not self.reading.keys() & {"resize", "resize_mode", "spacing"}:  # the earlier images were undistorted
                settings["aspect_ratios"] = [columns / rows] * 2
                if self.reading.get("reading_version", 1) > 1 and "resize" not in typed:
                    settings["resize_mode"] = "crop"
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

    def _for_labels(self, typed: Settings, family: str, names: Array) -> Settings:
        """Return the earlier ways to labels and groups that these files allow."""
        kept = [] if typed.keys() & {*LABEL_SOURCES, "label_column"} else list(LABEL_SETTINGS)
        kept += [] if typed.keys() & {*GROUP_SETTINGS} else GROUP_SETTINGS
        found = {name: self.reading[name] for name in kept if name in self.reading}

        def allowed(name: str, value: Any) -> bool:
            if name.endswith("_pattern"):
                return all(captured(names, value))
            if name.endswith("_level"):
                return all(at_level(names, value))
            return family == self.family and "labels" not in typed

        settings = {name: value for name, value in found.items() if allowed(name, value)}
        if (found.keys() - settings.keys()) & {"label_pattern", "label_level"} and family == "recordings":
            settings["label_from"] = "folders"  # events are not what the model predicts
        return settings


def inherited_settings(reading: Settings | None) -> Settings:
    """Return the settings that keep new samples comparable with those of a store with this record."""
    reading = reading or {}
    kept = ("full_decoding", "aspect_ratios", "bids_suffix", "mixed_suffixes")
    return {"reading_version": reading.get("reading_version", 1)} | {
        name: reading[name] for name in kept if name in reading
    }


def _stored_description(path: StrPath, storage_options: Mapping[str, object] | None) -> dict[str, Any]:
    from ntsdr_scale.storage.opening import open_node, sample_arrays

    node = open_node(path, storage_options)
    if isinstance(mark := node.attrs.get(MARK), dict) and mark.get("kind") == "model":
        from ntsdr_scale.storage.format import sample_description

        return sample_description(path, storage_options)
    shape = sample_arrays(node)["X"].shape[1:]
    return {"reading": node.attrs.get("reading"), "modes": node.attrs.get("modes"), "sample_shape": shape}
