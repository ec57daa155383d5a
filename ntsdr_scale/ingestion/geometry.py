"""The geometry that all samples of a store share, and how a file's samples are brought to it.

A sample is first oriented like the others, then resampled to their voxel size, and last cropped, padded or stretched.
What differs between files is kept as ranges in ``Part.settled``, and reported once, by ``SampleGeometry.describe``.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import MAX_PIXELS, READING_VERSION, Part
from ntsdr_scale.ingestion.readers.pixels import COLOR, axis_named, check_pixels, is_scan, resized_mode
from ntsdr_scale.ingestion.readers.resampling import CUTTING_MODES, resample, series_axis, zoom_factors
from ntsdr_scale.ingestion.summary import IngestSummary, size_text, some
from ntsdr_scale.ingestion.writer import Mode, describe_modes
from ntsdr_scale.sample_spec import SampleSpec, is_time
from ntsdr_scale.sources.coordinates import (
    aspects_differ,
    is_image,
    is_within,
    match_axes,
    match_stains,
    oriented_entries,
    other_region,
    range_text,
    spacing_range,
    spacing_text,
)
from ntsdr_scale.sources.electrodes import electrode_key, match_names

ONE_WINDOW = "give all one rate and window with --resample, --tmin and --tmax"
CROP_OR_PAD = "--resize-mode crop cuts all to the smallest size, and --resize-mode pad fills all up to the largest"
PARTICIPLES = {"stretch": "stretched", "crop": "cropped", "pad": "padded"}

Ranges = dict[str, list[Any]]  # the name of a measure -> its least and its greatest value, each a number or a list


@dataclass(frozen=True)
class Resizing:
    """The arguments of ``ingest`` that change a sample's size once it has been oriented."""

    size: tuple[int, ...] = ()  # readers apply two sizes themselves, except to series and to what is resampled
    mode: str | None = None
    spacing: tuple[float, ...] = ()
    match_spacing: bool = False  # resample to the voxel size of the earlier samples
    max_pixels: int = MAX_PIXELS
    reading_version: int = READING_VERSION

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Resizing":
        """Take the arguments from the checked settings of an ingest."""
        return cls(
            tuple(settings.get("resize", ())),
            settings.get("resize_mode"),
            tuple(settings.get("spacing", ())),
            settings.get("match_spacing", False),
            settings.get("max_pixels", MAX_PIXELS),
            settings.get("reading_version", READING_VERSION),
        )

    @property
    def needs_all_sizes(self) -> bool:
        """Whether the common size is the smallest or the largest of all files."""
        return self.mode in CUTTING_MODES and not self.size


def merge_settled(first: dict[str, Any] | None, second: dict[str, Any] | None) -> dict[str, Any]:
    """Combine ``Part.settled`` of earlier files with that of later ones. The first choice stays, and ranges widen."""
    if not first or not second or first == second:
        return first or second or {}
    ranges: Ranges = dict(first.get("ranges", {}))
    for name, (low, high) in second.get("ranges", {}).items():
        earlier_low, earlier_high = ranges.get(name, (low, high))
        ranges[name] = [np.minimum(low, earlier_low).tolist(), np.maximum(high, earlier_high).tolist()]
    return second | first | ({"ranges": ranges} if ranges else {})


@dataclass
class SampleGeometry:
    """The shape and the axes of a sample, without its color axis, since gray images can join colored ones."""

    shape: tuple[int, ...]
    modes: list[Mode]
    color: bool
    origin: str  # the file, store or model that set it
    fixed: bool = False  # it is that of earlier samples

    def __post_init__(self) -> None:
        self.shape = tuple(self.shape)

    @classmethod
    def of(cls, part: Part, origin: str, *, fixed: bool = False, resizing: Resizing | None = None) -> "SampleGeometry":
        """Return the geometry of ``part``, as it is or after ``resizing``."""
        modes = describe_modes(part.modes, part.shape)
        color = modes[-1] == COLOR
        order = len(modes) - color
        geometry = cls(part.shape[:order], modes[:order], color, origin, fixed)
        if resizing is None:
            return geometry
        zooms, shape = geometry._resized(geometry, part, resizing)
        return replace(geometry, shape=shape, modes=list(map(resized_mode, modes, zooms, part.shape, shape)))

    @classmethod
    def spanning(cls, parts: Iterable[tuple[str, Part | Exception]], resizing: Resizing) -> "SampleGeometry | None":
        """Return the geometry with the smallest size of these named files ("crop"), or with the largest ("pad")."""
        common = None
        choose = min if resizing.mode == "crop" else max
        for name, part in parts:
            if isinstance(part, Exception):
                continue
            try:
                common = common or cls.of(part, name, resizing=resizing)
                own = cls.of(part, name)
                own = own._transposed(match_axes(common.modes, own.modes))
                _, shape = common._resized(own, part, resizing)
            except ValueError:  # the file is named when it is read
                continue
            if common._can_cut(shape, part):
                common.shape = tuple(map(choose, common.shape, shape))
                common.modes = [
                    other if "values" in other and len(other["values"]) == size else mode
                    for mode, other, size in zip(common.modes, own.modes, common.shape, strict=True)
                ]
        return common

    def all_modes(self) -> list[Mode]:
        """Return the modes with that of color."""
        return [*self.modes, COLOR] if self.color else self.modes

    def signature(self) -> Hashable:
        """Return what two files must share to go into one store."""
        sizes = sorted((mode["name"], size) for mode, size in zip(self.modes, self.shape, strict=True))
        return tuple(sizes), frozenset(electrode_key(name) for mode in self.modes for name in mode.get("labels", ()))

    def converter(self, part: Part, resizing: Resizing, summary: IngestSummary) -> Callable[[Array], Array]:
        """Return the function that brings a block of ``part`` to this geometry, or raise if none can.

        What was measured of the file is added to ``part.settled``.
        """
        has_shape = part.shape == self.shape + (3,) * self.color
        if has_shape and not resizing.spacing and (part.modes or self._unnamed()) == self.all_modes():
            return np.asarray
        theirs = SampleGeometry.of(part, "")
        if theirs.color and not self.color and part.shape == self.shape:
            return np.asarray  # a store of arrays, whose last axis was not known to be color
        if self.color and part.modes is None and part.shape == (*self.shape, 3):
            theirs = SampleGeometry(self.shape, theirs.modes[:-1], True, "")
        order = match_axes(self.modes, theirs.modes) if part.modes else list(range(len(theirs.shape)))
        theirs = theirs._transposed(order)
        picks, ranges = self._entries(theirs, order, summary)
        theirs.shape = tuple(len(picks[axis]) if axis in picks else size for axis, size in enumerate(theirs.shape))
        zooms, shape = self._resized(theirs, part, resizing)
        resampled = self._spacing_zooms(theirs, resizing)
        may_cut = bool(resampled) or resizing.needs_all_sizes
        if shape != self.shape and not (may_cut and self._can_cut(shape, part)):
            raise ValueError(
                f"its size is {size_text(shape)}, but that of {self.origin} is {size_text(self.shape)}; "
                + self._size_remedy(theirs, part)
            )
        self._check_times(theirs)
        self._match_color(theirs, summary)
        ranges |= self._measures(theirs, zooms, resampled, resizing, summary)
        if ranges:
            part.settled = merge_settled(part.settled, {"ranges": ranges})
        time_axes = self._time_axes(theirs.shape, part)
        target = self.shape
        needs_color = self.color and not theirs.color

        def convert(block: Array) -> Array:
            block = block.transpose(0, *(axis + 1 for axis in order), *range(len(order) + 1, block.ndim))
            for axis, entries in picks.items():
                block = block.take(entries, axis + 1)
            block = resample(block, zooms, target, time_axes)
            return np.repeat(block[..., None], 3, axis=-1) if needs_color else block

        return convert

    def describe(self, settled: Mapping[str, Any], settings: Mapping[str, Any], summary: IngestSummary) -> list[Mode]:
        """Note how the files differed from one another or from the earlier samples, and return the modes to store."""
        ranges: Ranges = settled.get("ranges", {})
        modes = [dict(mode) for mode in self.modes]
        self._describe_spacing(ranges, modes, settings, summary)
        self._describe_proportions(ranges, settings, summary)
        if sizes := ranges.get("size"):
            found = " to ".join(dict.fromkeys(map(size_text, sizes)))
            summary.note(f"Samples of {found} were cropped or padded to {size_text(self.shape)}.")
        for axis, mode in enumerate(modes):
            if region := ranges.get(f"region {axis}"):
                (summary.doubt if self.fixed else summary.note)(
                    f"The {mode['name']} of {self.origin} runs from {range_text(sorted(mode['range']))}, but some "
                    f"files lie elsewhere, between {region[0]:g} and {region[1]:g}. They were not shifted."
                )
                del mode["range"]
        return [*modes, COLOR] if self.color else modes

    # Orientation and names

    def _unnamed(self) -> list[Mode]:
        """Return the modes that a file without any is taken to have: these, but for a voxel size."""
        return [{key: fact for key, fact in mode.items() if "spacing" not in key} for mode in self.all_modes()]

    def _transposed(self, order: list[int]) -> "SampleGeometry":
        shape = tuple(self.shape[axis] for axis in order)
        return replace(self, shape=shape, modes=[self.modes[axis] for axis in order])

    def _entries(
        self, theirs: "SampleGeometry", order: list[int], summary: IngestSummary
    ) -> tuple[dict[int, list[int]], Ranges]:
        """Return the order of their entries along the axes where it is not ours, and the regions that differ."""
        picks: dict[int, list[int]] = {}
        regions: Ranges = {}
        if len(theirs.shape) != len(self.shape):
            return picks, regions
        if is_scan(theirs.modes) and not is_scan(self.modes) and self.fixed:
            summary.doubt(f"The orientation of {self.origin} is not known, so the files were read as they lie.")
        is_turned = order != sorted(order)
        for axis, (mode, other) in enumerate(zip(self.modes, theirs.modes, strict=True)):
            if "labels" in mode and "labels" in other and mode["labels"] != other["labels"]:
                picks[axis] = self._by_name(mode["labels"], other["labels"], summary)
            elif entries := oriented_entries(other, mode, theirs.shape[axis]):
                picks[axis] = entries
                is_turned = True
            if "range" in mode and (region := other_region(other, mode, theirs.shape[axis])):
                regions[f"region {axis}"] = region
        if is_turned:
            summary.note(f"Samples in another orientation were turned to match {self.origin}.")
        return picks, regions

    def _by_name(self, ours: list[str], theirs: list[str], summary: IngestSummary) -> list[int]:
        places = match_names(ours, theirs)
        lacks = [name for name, at in zip(ours, places, strict=True) if at is None]
        adds = [name for at, name in enumerate(theirs) if at not in places]
        if not (lacks or adds):
            summary.note("Channels in another order or spelling were matched by name.")
            return [at for at in places if at is not None]
        if is_image(self.modes) and (entries := match_stains(ours, theirs)):
            taken = some(theirs[at] for at in entries)
            summary.doubt(f"Of the channels {some(theirs)}, {taken} were taken for {some(ours)} of {self.origin}.")
            return entries
        differences = [f"{verb} {some(names)}" for verb, names in (("lacks", lacks), ("adds", adds)) if names]
        remedy = "" if is_image(self.modes) else "; keep the shared ones with --channels or --drop-channels"
        raise ValueError(f"its channels differ from those of {self.origin}: it {' and '.join(differences)}{remedy}")

    def _check_times(self, theirs: "SampleGeometry") -> None:
        """Series that are cropped or padded must agree in the times that both have."""
        for mode, other in zip(self.modes, theirs.modes, strict=True):
            if "values" in mode and "values" in other:
                ours, given = mode["values"], other["values"]
                shared = min(len(ours), len(given))
                if not np.allclose(ours[:shared], given[:shared], rtol=0, atol=0.01 * np.ptp(ours) / len(ours)):
                    raise ValueError(
                        f"its times run from {given[0]:g} to {given[-1]:g}, but those of {self.origin} from "
                        f"{ours[0]:g} to {ours[-1]:g}; {ONE_WINDOW}"
                    )

    def _match_color(self, theirs: "SampleGeometry", summary: IngestSummary) -> None:
        if theirs.color != self.color:
            if theirs.color and self.fixed:
                raise ValueError(f"it is in color, but {self.origin} is gray; pass --gray")
            summary.note("Gray and color images are mixed, so all are stored as RGB (--gray makes all gray).")
            self.color = True

    # Size

    def _spacing_zooms(self, theirs: "SampleGeometry", resizing: Resizing) -> dict[int, float]:
        """Return the zoom of each axis that is brought to a voxel size."""
        steps = {axis: mode["spacing"] for axis, mode in enumerate(theirs.modes) if "spacing" in mode}
        if resizing.spacing:
            wanted = resizing.spacing * len(steps) if len(resizing.spacing) == 1 else resizing.spacing
            if steps and len(wanted) == len(steps):
                return {axis: round(steps[axis] / new, 5) for axis, new in zip(steps, wanted, strict=True)}
            if self.fixed:
                return {}
            if not steps:
                raise ValueError("it does not say its voxel size; leave out --spacing, or use --resize")
            raise ValueError(f"it gives a voxel size on {len(steps)} axes, and --spacing has {len(wanted)}")
        if not resizing.match_spacing or len(theirs.shape) != len(self.shape):
            return {}
        zooms = {
            axis: step / self.modes[axis]["spacing"] for axis, step in steps.items() if "spacing" in self.modes[axis]
        }
        return {axis: 1 if is_within([zoom] * 2, [1, 1]) else zoom for axis, zoom in zooms.items()}

    def _resized(self, theirs: "SampleGeometry", part: Part, resizing: Resizing) -> tuple[list[float], tuple[int, ...]]:
        """Return the zoom of each of their axes, and the shape that ``spacing`` and ``resize`` give them."""
        zooms = self._spacing_zooms(theirs, resizing)
        shape = [max(1, round(size * zooms.get(axis, 1))) for axis, size in enumerate(theirs.shape)]
        axes = theirs._resized_axes(resizing)
        if axes:
            sizes = resizing.size[-len(axes) :]
            is_cut = resizing.mode in CUTTING_MODES and series_axis(part.modes, theirs.shape, sizes) is not None
            if not is_cut and not zooms.keys() & axes:
                old = [theirs.shape[axis] for axis in axes]
                zooms |= zip(axes, zoom_factors(old, sizes, resizing.mode), strict=True)
            for axis, size in zip(axes, sizes, strict=True):
                shape[axis] = size
        elif resizing.size and zooms and not self.fixed:
            raise ValueError("it is a volume, so with --spacing, --resize needs three sizes")
        if zooms and not self.fixed:
            check_pixels(tuple(shape), max(resizing.max_pixels, int(np.prod(theirs.shape))))
        return [zooms.get(axis, 1) for axis in range(len(shape))], tuple(shape)

    def _resized_axes(self, resizing: Resizing) -> list[int]:
        """Return the axes that ``resize`` means, or none where only a reader knows them."""
        order = len(self.shape)
        if not resizing.size:
            return []
        named = [axis_named(name, self.modes) for name in ("depth", "row", "column")[-len(resizing.size) :]]
        if None not in named and (resizing.reading_version > 1 or len(named) == 2):
            return [axis for axis in named if axis is not None]
        if len(resizing.size) == 2:
            return list(range(order)) if order <= 2 else []
        if order < 3:
            raise ValueError(
                f"its samples are {size_text(self.shape)}, but --resize {size_text(resizing.size)} needs volumes"
            )
        # Of four axes, a scan's spatial ones come first, and otherwise they are at the longer end.
        come_first = is_scan(self.modes) or (self.shape[0] > self.shape[-1] and self.modes[-1]["name"] != "column")
        return [0, 1, 2] if come_first else list(range(order - 3, order))

    def _time_axes(self, shape: tuple[int, ...], part: Part) -> list[int]:
        """Return the axes along which a sample keeps its start."""
        time = series_axis(part.modes, shape, self.shape)
        if time is not None:
            return [time]
        return [axis for axis, mode in enumerate(self.modes) if is_time(mode) or mode["name"] in ("page", "volume")]

    def _can_cut(self, shape: tuple[int, ...], part: Part) -> bool:
        """Return whether ``shape`` differs from ours only in space and time, and not in its channels."""
        if len(shape) != len(self.shape):
            return False
        differing = {axis for axis, size in enumerate(shape) if size != self.shape[axis]}
        if (time := series_axis(part.modes, shape, self.shape)) is not None:
            return differing <= {time}
        if part.modes is None:
            return differing <= set(SampleSpec.infer(self.shape).place_axes)
        return not any(self.modes[axis]["name"] in ("channel", "band") for axis in differing)

    def _size_remedy(self, theirs: "SampleGeometry", part: Part) -> str:
        """Advise only what keeps the meaning of the samples."""
        shape = theirs.shape
        if any("values" in mode for mode in self.modes):
            return ONE_WINDOW
        if len(shape) != len(self.shape):
            return "check --sample-axis, --sample-shape and --gray"
        if not self._can_cut(shape, part):
            if part.modes is None and len(shape) == 2:
                return f"series need the same channels; if these are images, pass --resize {size_text(self.shape)}"
            return "they differ in their number of channels or bands, so keep the files of one kind (--pattern)"
        is_matrix = part.modes is None and len(shape) == 2
        continuous = "if they are continuous recordings, give --sampling-rate and --epoch-length; "
        cut = "--resize-mode crop cuts or pads it" if self.fixed else CROP_OR_PAD
        if series_axis(part.modes, shape, self.shape) is not None:
            return ("" if self.fixed else continuous) + f"for series of unequal length, {cut}"
        if len(shape) > 3 and not is_scan(self.modes):
            return cut
        remedy = f"to give all one size, pass --resize {size_text(self._spatial_shape())}"
        if is_matrix and not self.fixed and np.equal(shape, self.shape).any():
            return f"{continuous}for series of unequal length, {cut}; for images, {remedy}"
        steps = [mode["spacing"] for mode in self.modes if "spacing" in mode]
        if len(steps) == 3 and len(_known_steps(theirs.modes)) == 3:
            return f"to give all one voxel size, pass --spacing {','.join(f'{step:g}' for step in steps)}; {remedy}"
        return cut if len(shape) > 3 else remedy

    def _spatial_shape(self) -> tuple[int, ...]:
        """Return the sizes of an image without its channels, or of a volume."""
        if len(self.shape) == 2 or is_scan(self.modes):
            return self.shape[:3]
        axes = SampleSpec.infer(self.shape, self.modes).place_axes
        return tuple(self.shape[axis] for axis in axes if self.modes[axis]["name"] != "band")

    # What is reported

    def _measures(
        self,
        theirs: "SampleGeometry",
        zooms: list[float],
        resampled: dict[int, float],
        resizing: Resizing,
        summary: IngestSummary,
    ) -> Ranges:
        """Return a file's voxel size as stored, that before resampling, and its size if it is cropped or padded."""
        ranges: Ranges = {}
        scaled = [max(1, round(size * zoom)) for size, zoom in zip(theirs.shape, zooms, strict=True)]
        if tuple(scaled) != self.shape and (resampled or resizing.needs_all_sizes or set(zooms) == {1}):
            ranges["size"] = [scaled, scaled]
        axes = _known_steps(self.modes)
        if not set(axes) <= set(_known_steps(theirs.modes)):
            if self.fixed:
                summary.doubt(
                    f"Some files do not say their voxel size. That of {self.origin} is "
                    f"{spacing_text(spacing_range(self.modes))}."
                )
        elif axes:
            ranges["spacing"] = [[theirs.modes[axis]["spacing"] / zooms[axis] for axis in axes]] * 2
            if any(zoom != 1 for zoom in resampled.values()):
                ranges["original spacing"] = [[theirs.modes[axis]["spacing"] for axis in axes]] * 2
        return ranges

    def _describe_spacing(
        self, ranges: Ranges, modes: list[Mode], settings: Mapping[str, Any], summary: IngestSummary
    ) -> None:
        """Where voxel sizes differ, the ``modes`` get their range in the place of one."""
        ours = spacing_range(self.modes)
        if original := ranges.get("original spacing"):
            text = f"Voxels of {spacing_text(original)} were resampled to {spacing_text(ours)}"
            if settings.get("match_spacing"):
                summary.doubt(f"{text}, as in {self.origin}. To leave them as they are: --resize-mode stretch.")
            elif not self.fixed:
                summary.note(f"{text}.")
        if not (found := ranges.get("spacing")):
            return
        if self.fixed:
            if not is_within(found, ours):
                summary.doubt(
                    f"The stored voxels measure {spacing_text(found)}, but those of {self.origin} "
                    f"{spacing_text(ours)}, so the same object has another size or shape. To resample them: "
                    f"--spacing {','.join(f'{step:g}' for step in np.mean(ours, axis=0))}."
                )
            return
        lows, highs = np.minimum(found[0], ours[0]), np.maximum(found[1], ours[1])
        if not is_within([highs, highs], [lows, lows]):
            summary.doubt(
                f"The stored voxels differ in size between files, from {spacing_text([lows, highs])}. "
                "To resample all to one size: --spacing."
            )
            for axis, low, high in zip(_known_steps(modes), lows.tolist(), highs.tolist(), strict=True):
                del modes[axis]["spacing"]
                modes[axis]["spacing_range"] = [float(f"{step:.6g}") for step in (low, high)]

    def _describe_proportions(self, ranges: Ranges, settings: Mapping[str, Any], summary: IngestSummary) -> None:
        mode = settings.get("resize_mode", "stretch")
        found, earlier = ranges.get("aspect ratio"), settings.get("aspect_ratios")
        lengths = ranges.get("series length")
        if lengths and lengths[0] < lengths[1] and mode == "stretch":
            summary.doubt(
                f"Series of {lengths[0]:,} to {lengths[1]:,} time points were stretched to one length, which shifts "
                "their frequencies. --resize-mode crop or pad keeps those."
            )
        elif found and earlier and aspects_differ(found, earlier):
            others = " or ".join(other for other in PARTICIPLES if other != mode)
            summary.doubt(
                f"The aspect ratio (width over height) of the samples is {range_text(found)}, and that of "
                f"{self.origin} {range_text(earlier)}. They were {PARTICIPLES[mode]}; --resize-mode can be {others}."
            )
        elif found and not self.fixed and "resize_mode" not in settings and not is_within(found, found[:1] * 2):
            summary.note(
                f"Images with aspect ratios (width over height) from {range_text(found)} were stretched to one size. "
                "--resize-mode crop or pad keeps their proportions."
            )


def _known_steps(modes: Sequence[Mode]) -> list[int]:
    """Return the axes whose voxel size is known."""
    return [axis for axis, mode in enumerate(modes) if "spacing" in mode or "spacing_range" in mode]
