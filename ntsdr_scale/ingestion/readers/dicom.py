"""DICOM images, series, enhanced multi-frame files and Siemens mosaics, through pydicom."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.pixels import (
    AxisFacts,
    check_pixels,
    filled,
    frames_are_samples,
    is_scan,
    mark_missing,
    oriented_modes,
    spacing_fact,
    stack_part,
)
from ntsdr_scale.ingestion.readers.resampling import as_levels

if TYPE_CHECKING:
    import pydicom
else:
    pydicom = require("pydicom", "files")

AXIAL = (1, 0, 0, 0, 1, 0)
TOWARDS = ("RL", "AP", "IS")  # where each of DICOM's coordinates falls, and where it rises
COSINE_TOLERANCE = 0.01  # slices whose direction cosines differ by less are parallel
POSITION_TOLERANCE = 0.002  # mm; slices that are closer lie at one position
MAX_GAP_RATIO = 1.5  # of the widest gap between evenly spaced slices to the narrowest
AIR, DARKEST_AIR = -1000, -1024  # Hounsfield units
MAX_PADDING = -1500  # Hounsfield units; a corner this far below air is padding
IMAGES_IN_MOSAIC = 0x0019100A  # a private element of Siemens

FileOpener = Callable[[], IO[bytes]]


class SlicePlane(NamedTuple):
    """Where a frame lies in the patient."""

    directions: Array  # (3, 3): those in which the index of the slice, of the row and of the column rises
    position: Array  # (3,), in mm

    def is_parallel(self, other: "SlicePlane") -> bool:
        return bool(np.abs(self.directions - other.directions).max() <= COSINE_TOLERANCE)


def read(stream: IO[bytes], options: ReadOptions) -> Part:
    """Read a file as one sample, in the units of its modality.

    Frames at several positions, or the tiles of a mosaic, make a volume. Other frames keep the order of the file.
    """
    image = _dataset(stream)
    count = _frame_count(image)
    lead = [("page", count)] if count > 1 else []
    notes: list[str] = []
    if options.reading_version > 1 or is_scan(options.like_modes):
        if _is_mosaic(image):
            return _mosaic_part(image, options)
        planes = [plane for index in range(count) if (plane := _plane(image, index))]
        if len(planes) == count > 1 and not frames_are_samples(lead, options):
            if not all(map(planes[0].is_parallel, planes)):
                notes.append("Frames that are not parallel were stacked in the order of their file.")
            elif position_numbers(planes).any():
                return _volume_part([(image, index) for index in range(count)], planes, options)
    frames = (_frame(image, index, options, notes) for index in range(count))
    return stack_part(lead, (image.Rows, image.Columns), frames, options, notes, _plane_facts(image))


def read_series(slices: Sequence[FileOpener], options: ReadOptions) -> Part:
    """Read parallel slices as one volume of shape (slices, rows, columns), in the order of their positions."""
    images = []
    for opener in slices:
        with opener() as stream:
            images.append(_dataset(stream))
    planes = [plane for image in images if (plane := _plane(image, 0))]
    if position_numbers(planes).max() + 1 < len(images):
        raise ValueError(
            "its series has several slices at one position; keep the files of one echo or time (--pattern), "
            "or make each slice a sample with --sample-axis 0"
        )
    return _volume_part([(image, 0) for image in images], planes, options)


def find_slice(opener: FileOpener) -> tuple[str, SlicePlane] | None:
    """Return a file's series and its plane, or None if it is no slice. A damaged file is named when it is read."""
    try:
        with opener() as stream:
            image = pydicom.dcmread(stream, stop_before_pixels=True, force=True)
        plane = _plane(image, 0) if _frame_count(image) == 1 and not _is_mosaic(image) else None
        return (str(image.SeriesInstanceUID), plane) if plane else None
    except Exception:
        return None


def position_numbers(planes: Sequence[SlicePlane]) -> Array:
    """Number the distinct positions of parallel planes from 0, along their normal."""
    depths = _depths(planes)
    order = np.argsort(depths, kind="stable")
    numbers = np.zeros(len(planes), int)
    numbers[order[1:]] = np.cumsum(np.diff(depths[order]) > POSITION_TOLERANCE)
    return numbers


# Geometry


def _dataset(stream: IO[bytes]) -> pydicom.Dataset:
    image = pydicom.dcmread(stream, force=True)  # older scanners write no preamble, and no transfer syntax
    if not any(name in image for name in ("PixelData", "FloatPixelData", "DoubleFloatPixelData")):
        raise ValueError("it is not a DICOM image, or is cut short")
    if "TransferSyntaxUID" not in image.file_meta:
        image.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    return image


def _frame_count(image: pydicom.Dataset) -> int:
    return int(image.get("NumberOfFrames") or 1)


def _functional_group(image: pydicom.Dataset, index: int, name: str) -> pydicom.Dataset:
    """An enhanced file keeps elements with each frame, or with what the frames share, and a classic file at the top."""
    for sequence, at in (("PerFrameFunctionalGroupsSequence", index), ("SharedFunctionalGroupsSequence", 0)):
        groups = image.get(sequence) or ()
        if at < len(groups) and (items := groups[at].get(name)):
            return items[0]
    return image


def _cosines(image: pydicom.Dataset, index: int) -> Sequence[float] | None:
    return _functional_group(image, index, "PlaneOrientationSequence").get("ImageOrientationPatient")


def _directions(image: pydicom.Dataset, index: int) -> Array:
    across, down = np.array(_cosines(image, index) or AXIAL, float).reshape(2, 3)
    return np.array([np.cross(across, down), down, across])


def _towards(directions: Array) -> list[str]:
    """Return the side of the body that each direction points to most, or nothing if two lie along one axis."""
    nearest = np.abs(directions).argmax(axis=1).tolist()
    if len(set(nearest)) < len(nearest):
        return []
    return [TOWARDS[axis][int(direction[axis] > 0)] for direction, axis in zip(directions, nearest, strict=True)]


def _plane(image: pydicom.Dataset, index: int) -> SlicePlane | None:
    """Return None if the file does not say where the frame lies."""
    with suppress(AttributeError, IndexError, TypeError, ValueError):
        directions = _directions(image, index)
        if _frame_count(image) > 1 and "GridFrameOffsetVector" in image:  # a dose map
            return SlicePlane(directions, directions[0] * float(image.GridFrameOffsetVector[index]))
        if position := _functional_group(image, index, "PlanePositionSequence").get("ImagePositionPatient"):
            return SlicePlane(directions, np.array(position, float).reshape(3))
        return SlicePlane(directions, directions[0] * float(image.SliceLocation))
    return None


def _depths(planes: Sequence[SlicePlane]) -> Array:
    return np.array([plane.position for plane in planes]) @ planes[0].directions[0]


def _pixel_spacing(image: pydicom.Dataset) -> AxisFacts:
    steps = _functional_group(image, 0, "PixelMeasuresSequence").get("PixelSpacing") or image.get("ImagerPixelSpacing")
    return dict(zip(("row", "column"), map(spacing_fact, np.ravel(steps)), strict=False)) if np.size(steps) == 2 else {}


def _plane_facts(image: pydicom.Dataset) -> AxisFacts:
    """Return the pixel sizes, and where the rows and the columns run if the file says the same of all its frames."""
    facts = {name: dict(_pixel_spacing(image).get(name, {})) for name in ("row", "column")}
    with suppress(TypeError, ValueError):  # the cosines are malformed
        sides = {tuple(_towards(_directions(image, index)[1:])) for index in range(_frame_count(image))}
        if _cosines(image, 0) and len(sides) == 1:
            for fact, side in zip(facts.values(), sides.pop(), strict=False):
                fact["towards"] = side
    return facts


def _volume_part(slices: list[tuple[pydicom.Dataset, int]], planes: list[SlicePlane], options: ReadOptions) -> Part:
    """Stack frames by position. Several at each, as of times or echoes, make a last axis, as they do in NIfTI."""
    numbers = position_numbers(planes)
    counts = np.bincount(numbers)
    if counts.min() < counts.max():
        raise ValueError(
            f"it has from {counts.min()} to {counts.max()} frames at a position, so they make no whole volumes; "
            "make each frame a sample with --sample-axis 0"
        )
    order = sorted(range(len(slices)), key=lambda at: (numbers[at], _dimension_indices(*slices[at])))
    n_volumes = int(counts[0])
    depths = _depths(planes)[order[::n_volumes]]
    gaps = np.diff(depths)
    image = slices[order[0]][0]
    notes: list[str] = []
    lead = [("depth", len(depths)), ("volume", n_volumes)][: 1 + (n_volumes > 1)]
    facts = {"depth": spacing_fact(gaps.mean()), **_pixel_spacing(image)}
    frames = (_frame(*slices[at], options, notes) for at in order)
    part = stack_part(lead, (image.Rows, image.Columns), frames, options, notes, facts)
    if part.rows is not None or part.modes is None:
        return part
    (volume,) = part.blocks
    if gaps.max() > MAX_GAP_RATIO * gaps.min():
        n_even = round(np.ptp(depths) / gaps.min()) + 1
        doubt = (
            f"The {len(depths)} slices of series {image.get('SeriesInstanceUID')} are unevenly spaced, by "
            f"{gaps.min():.3g} to {gaps.max():.3g} mm. About {n_even - len(depths)} may be missing."
        )
        if options.spacing or options.match_spacing:
            check_pixels((n_even, *volume.shape[2:]), options.max_pixels)
            volume = _evenly_spaced(volume, depths, n_even)
            part.modes[0] |= spacing_fact(np.ptp(depths) / (n_even - 1))
            doubt += " They were interpolated."
        part.doubts = [doubt]
    if n_volumes > 1:
        volume = np.moveaxis(volume, 2, 4)
        part.modes.insert(3, part.modes.pop(1))
    part.blocks, part.shape = [volume], volume.shape[1:]
    return _oriented(part, planes[0].directions)


def _dimension_indices(image: pydicom.Dataset, index: int) -> list[int]:
    """Return what orders the frames at one position, if the file says it."""
    content = _functional_group(image, index, "FrameContentSequence")
    return np.ravel(content.get("DimensionIndexValues") or content.get("TemporalPositionIndex") or 0).tolist()


def _evenly_spaced(volume: Array, depths: Array, count: int) -> Array:
    """Interpolate a volume (1, slices, ...) whose slices lie at ``depths`` linearly to ``count`` slices."""
    places = np.interp(np.linspace(depths[0], depths[-1], count), depths, np.arange(len(depths)))
    even = np.empty((1, count, *volume.shape[2:]), volume.dtype)
    for at, place in enumerate(places):
        below = min(int(place), len(depths) - 2)
        weight = place - below
        even[:, at] = as_levels((1 - weight) * volume[:, below] + weight * volume[:, below + 1], volume.dtype)
    return even


def _oriented(part: Part, directions: Array) -> Part:
    """Name the first three axes after the nearest axes of the body."""
    if part.modes and part.rows is None and (codes := _towards(directions)):
        part.modes[:3] = [mode | body for mode, body in zip(part.modes, oriented_modes(codes), strict=False)]
    return part


# Siemens mosaics: the slices of a volume as the tiles of one image


def _is_mosaic(image: pydicom.Dataset) -> bool:
    return "MOSAIC" in (image.get("ImageType") or ())


@cache
def _csa_reader() -> ModuleType:
    with warnings.catch_warnings(action="ignore"):  # its package warns of other readers, which are experimental
        return require("nibabel.nicom.csareader", "files")


def _mosaic_part(image: pydicom.Dataset, options: ReadOptions) -> Part:
    csa = _csa_reader()
    count = normal = None
    with suppress(csa.CSAError, KeyError, ValueError):
        if header := csa.get_csa_header(image):
            count = csa.get_n_mosaic(header)
            normal = csa.get_slice_normal(header)
    if not count and IMAGES_IN_MOSAIC in image:
        value = image[IMAGES_IN_MOSAIC].value
        count = int.from_bytes(value, "little") if isinstance(value, bytes) else int(value or 0)
    side = math.ceil(math.sqrt(count or 0))
    if not count or image.Rows % side or image.Columns % side:
        raise ValueError(
            "it is a Siemens mosaic whose number of slices is lost or wrong, as after anonymizing; convert the "
            "original files to NIfTI, with dcm2niix for example"
        )
    directions = _directions(image, 0)
    if normal is not None and directions[0] @ normal < 0:
        directions[0] *= -1
    notes = ["Siemens mosaics were cut into their slices."]
    rows, columns = image.Rows // side, image.Columns // side

    def tiles() -> Iterator[Array]:
        mosaic = _frame(image, 0, options, notes).reshape(side, rows, side, columns)
        yield from mosaic.swapaxes(1, 2).reshape(-1, rows, columns)[:count]

    depth = spacing_fact(image.get("SpacingBetweenSlices") or image.get("SliceThickness"))
    facts = {"depth": depth, **_pixel_spacing(image)}
    return _oriented(stack_part([("depth", count)], (rows, columns), tiles(), options, notes, facts), directions)


# Values


def _frame(image: pydicom.Dataset, index: int, options: ReadOptions, notes: list[str]) -> Array:
    """Decode one frame into the units of its modality, with bright as high."""
    levels = stored = pydicom.pixels.pixel_array(image, index=index)
    if image.PhotometricInterpretation == "PALETTE COLOR":
        return pydicom.pixels.apply_color_lut(stored, image)
    if image.PhotometricInterpretation == "MONOCHROME1" and stored.dtype.kind in "iu":
        notes.append("MONOCHROME1 images were inverted, so that bright is high in all.")
        levels = (-1 if image.PixelRepresentation else 2**image.BitsStored - 1) - stored
    scale = _functional_group(image, index, "PixelValueTransformationSequence")
    values = pydicom.pixels.apply_modality_lut(levels, scale)
    if options.reading_version > 1 and stored.ndim == 2:
        if gray_per_level := image.get("DoseGridScaling"):
            values = values * float(gray_per_level)
        values = _without_padding(values, stored, image, options, notes)
    return values.astype(np.float32) if values.dtype.kind == "f" and stored.itemsize <= 2 else values


def _without_padding(
    values: Array, stored: Array, image: pydicom.Dataset, options: ReadOptions, notes: list[str]
) -> Array:
    """Replace the padding outside the field of view by ``fill_nan``, or else by air in CT and by 0 elsewhere."""
    is_ct = image.get("Modality") == "CT" or image.get("SOPClassUID") == pydicom.uid.CTImageStorage
    limits = [image.get(name) for name in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    padding = np.zeros(stored.shape, bool)
    if levels := [level for level in limits if isinstance(level, int)]:
        marks = np.array(levels).astype(stored.dtype)  # some scanners write a negative mark as unsigned
        padding = (stored >= marks.min()) & (stored <= marks.max())
    if is_ct and values[0, 0] <= MAX_PADDING:  # the mark may be absent, or blurred by lossy compression
        padding |= values <= MAX_PADDING
    if options.fill_nan is not None:
        return mark_missing(values, padding, options, notes)
    darkest, background = (DARKEST_AIR, AIR) if is_ct else (0, 0)
    padding &= (values < darkest) | (values > background)
    if not padding.any():
        return values
    notes.append(f"Padding outside the field of view was set to {background}. For another value: --fill-nan.")
    return filled(values, padding, background)
