"""DICOM images and series, through pydicom."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.pixels import oriented_modes, stack_part

if TYPE_CHECKING:
    import pydicom
else:
    pydicom = require("pydicom", "files")

AXIAL = (1, 0, 0, 0, 1, 0)
TOWARDS = ("RL", "AP", "IS")  # where each of DICOM's coordinates falls, and where it rises
UNEVEN = 1.5  # the widest gap between slices, over the narrowest

Opener = Callable[[], IO[bytes]]


class Place(NamedTuple):
    stack: Hashable  # shared by the parallel slices of one series
    depth: float  # in mm, at right angles to the slice


def read(stream: IO[bytes], options: ReadOptions) -> Part:
    """Read a file as one sample, in the units of its modality. Several frames make a stack."""
    image, notes = _dataset(stream), list[str]()
    count = _frame_count(image)
    lead = [("page", count)] if count > 1 else []
    return stack_part(lead, (image.Rows, image.Columns), _frames(image, notes), options, notes, many=False)


def read_series(slices: Sequence[Opener], options: ReadOptions) -> Part:
    """Read parallel slices as one volume of shape (slices, rows, columns), in the order of their places."""
    images, notes = [], list[str]()
    for opener in slices:
        with opener() as stream:
            images.append(_dataset(stream))
    images.sort(key=_depth)
    gaps = np.diff([_depth(image) for image in images])
    if gaps.min() == 0:
        raise ValueError("its series has several slices at one place; keep one echo or time, or pass --sample-axis 0")
    if gaps.max() > UNEVEN * gaps.min():
        notes.append(f"The slices of series {images[0].SeriesInstanceUID} are unevenly spaced. Some may be missing.")
    frames = (frame for image in images for frame in _frames(image, notes))
    part = stack_part([("depth", len(images))], (images[0].Rows, images[0].Columns), frames, options, notes, many=False)
    directions = _directions(images[0])
    nearest = np.abs(directions).argmax(axis=1).tolist()
    if part.modes and len(set(nearest)) == 3:
        codes = [TOWARDS[axis][int(direction[axis] > 0)] for direction, axis in zip(directions, nearest, strict=True)]
        part.modes = oriented_modes(codes) + part.modes[3:]
    return part


def slice_place(opener: Opener) -> Place | None:
    """Return where a file lies in its series, or None if it is no slice. A damaged one is named when it is read."""
    try:
        with opener() as stream:
            image = pydicom.dcmread(stream, stop_before_pixels=True, force=True)
        stack = image.SeriesInstanceUID, tuple(_directions(image).round(2).flat)
        return Place(stack, _depth(image)) if _frame_count(image) == 1 else None
    except Exception:
        return None


def _dataset(stream: IO[bytes]) -> pydicom.Dataset:
    image = pydicom.dcmread(stream, force=True)  # older scanners write no preamble, and no transfer syntax
    if not any(name in image for name in ("PixelData", "FloatPixelData", "DoubleFloatPixelData")):
        raise ValueError("it is not a DICOM image, or is cut short")
    if "TransferSyntaxUID" not in image.file_meta:
        image.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    return image


def _frame_count(image: pydicom.Dataset) -> int:
    return int(image.get("NumberOfFrames") or 1)


def _directions(image: pydicom.Dataset) -> Array:
    """Return the directions (3, 3) in which the index of the slice, of the row and of the column rises."""
    across, down = np.array(image.get("ImageOrientationPatient") or AXIAL, float).reshape(2, 3)
    return np.array([np.cross(across, down), down, across])


def _depth(image: pydicom.Dataset) -> float:
    if "ImagePositionPatient" not in image:
        return float(image.SliceLocation)
    return round(float(_directions(image)[0] @ np.array(image.ImagePositionPatient, float)), 3)


def _frames(image: pydicom.Dataset, notes: list[str]) -> Iterator[Array]:
    for index, frame in enumerate(pydicom.pixels.iter_pixels(image)):
        if image.PhotometricInterpretation == "PALETTE COLOR":
            yield pydicom.pixels.apply_color_lut(frame, image)
            continue
        if image.PhotometricInterpretation == "MONOCHROME1" and frame.dtype.kind in "iu":
            notes.append("MONOCHROME1 images were inverted, so that bright is high in all.")
            frame = (-1 if image.PixelRepresentation else 2**image.BitsStored - 1) - frame
        values = pydicom.pixels.apply_modality_lut(frame, _scale_of(image, index))
        yield values.astype(np.float32) if values.dtype.kind == "f" and frame.itemsize <= 2 else values


def _scale_of(image: pydicom.Dataset, index: int) -> pydicom.Dataset:
    """An enhanced file keeps its slope and intercept with each frame, or with what the frames share."""
    for name, at in (("PerFrameFunctionalGroupsSequence", index), ("SharedFunctionalGroupsSequence", 0)):
        if (groups := image.get(name)) and (scales := groups[at].get("PixelValueTransformationSequence")):
            return scales[0]
    return image
