"""The axes of new samples: putting them in the order of the training samples, and warning where they differ."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.exceptions import DataMismatchWarning
from ntsdr_scale.features.protocol import AxisNames
from ntsdr_scale.sample_spec import SECONDS, Axis, is_time
from ntsdr_scale.sources.base import Blocks, Source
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
from ntsdr_scale.sources.electrodes import match_names

LIKE_MODEL = "Ingest it with like=MODEL (--like MODEL)."


def with_axis_names(X: Any) -> tuple[Any, AxisNames | None]:
    """Return the samples of ``mne.Epochs`` or a DataArray with their axes' names, and anything else as it is."""
    module = type(X).__module__.partition(".")[0]
    if module == "mne" and hasattr(X, "drop_log"):
        times = {"name": "time", "values": X.times.tolist(), "unit": "s"}
        return X.get_data(copy=False, verbose="error"), [{"name": "channel", "labels": list(X.ch_names)}, times]
    if module == "xarray" and hasattr(X, "variable") and any(not str(dim).startswith("dim_") for dim in X.dims[1:]):
        return X, [_axis_of(X, dim) for dim in X.dims[1:]]
    return X, None


def samples_first(X: Any, wanted: AxisNames | None) -> Any:
    """Transpose a DataArray that has all the ``wanted`` axes, so that the one other counts the samples."""
    names = [axis.get("name") for axis in wanted or ()]
    dims = getattr(X, "dims", None)
    if names and isinstance(dims, tuple) and len(set(dims) - set(names)) == 1 == len(dims) - len(names):
        return X.transpose(..., *names)
    return X


def _axis_of(X: Any, dim: str) -> Axis:
    axis: Axis = {"name": str(dim)}
    if dim not in X.coords:
        return axis
    values = np.asarray(X[dim])
    unit = X[dim].attrs.get("units")
    if values.dtype.kind in "mM":  # of dates, only the steps say something about a sample
        values = (values if values.dtype.kind == "m" else values - values.min()) / np.timedelta64(1, "s")
        unit = "s"
    if values.dtype.kind not in "iuf":
        return axis | {"labels": list(map(str, values.tolist()))}
    return axis | {"values": values.tolist()} | ({"unit": unit} if isinstance(unit, str) else {})


def in_order(X: Source, found: AxisNames, wanted: AxisNames) -> Source:
    """Return X with its axes, and the entries of each, as ``wanted``.

    Other channels or times are an error. Another voxel size, other stains or another region are a warning.
    """
    order = match_axes(wanted, found)
    found = [found[at] for at in order]
    lengths = [X.shape[1 + at] for at in order]
    picks: list[list[int] | None] = []
    for theirs, ours, length in zip(found, wanted, lengths, strict=True):
        entries = _entries(theirs, ours, length, X.name, is_image(wanted))
        picks.append(None if entries == list(range(length)) else entries)
    _warn_of_spacing(found, wanted, X.name)
    if order == sorted(order) and not any(picks):
        return X
    rearrange = Rearrangement(tuple(order), tuple(picks))
    return Source(rearrange(X.array), X.name) if X.in_memory else RearrangedSource(X, rearrange)


def _entries(found: Axis, wanted: Axis, length: int, source: str, of_image: bool) -> list[int] | None:
    """Return where the ``wanted`` entries stand on an axis, if the two say enough to tell."""
    if wanted.get("labels") and found.get("labels"):
        ours, theirs = wanted["labels"], found["labels"]
        if of_image and None in match_names(ours, theirs) and (entries := match_stains(ours, theirs)):
            _warn(f"{source} has the channels {', '.join(theirs)}, but the model was fitted on {', '.join(ours)}.")
            return entries
        return _labeled_entries(theirs, wanted, source)
    if "range" in wanted and (region := other_region(found, wanted, length)):
        _warn(
            f"The {found.get('name')} of {source} runs from {range_text(region)}, but that of the training samples "
            f"from {range_text(sorted(wanted['range']))}."
        )
    ours, theirs = (np.asarray(axis.get("values") or ()) for axis in (wanted, found))
    if not (ours.size and theirs.size and {ours.dtype.kind, theirs.dtype.kind} <= set("iuf")):
        return oriented_entries(found, wanted, length)
    if is_time(wanted) and is_time(found):
        ours, theirs = (each * SECONDS.get(axis.get("unit", ""), 1) for each, axis in ((ours, wanted), (theirs, found)))
        _check_times(np.sort(theirs), np.sort(ours), source, "s" if wanted.get("unit") in SECONDS else "")
    elif ours.shape != theirs.shape or not np.allclose(np.sort(ours), np.sort(theirs), rtol=1e-6, atol=0):
        # Other coordinates, as of another tile of a map, tell only which way the axis runs.
        return oriented_entries(found, wanted, length)
    return [int(at) for at in np.argsort(theirs, kind="stable")[np.argsort(np.argsort(ours, kind="stable"))]]


def _labeled_entries(present: Sequence[str], wanted: Axis, source: str) -> list[int]:
    if list(present) == list(wanted["labels"]):
        return list(range(len(present)))
    places = match_names(wanted["labels"], present)
    if None in places:
        raise ValueError(
            f"{source} lacks the {wanted.get('name', 'entry')} {wanted['labels'][places.index(None)]!r}, which the "
            f"model was fitted on. It has {', '.join(map(str, present[:8]))}. Ingest it with the model's names."
        )
    return [place for place in places if place is not None]


def _check_times(found: Array, wanted: Array, source: str, unit: str) -> None:
    """Times may differ by half a step, as where a window was rounded to the nearest sample."""
    step = np.ptp(wanted) / max(1, len(wanted) - 1)
    if found.shape == wanted.shape and np.abs(found - wanted).max() <= 0.51 * step:
        return

    def described(times: Array) -> str:
        rate = f" at {(len(times) - 1) / np.ptp(times):.6g} Hz" if unit and np.ptp(times) else ""
        return f"{len(times)} times from {times[0]:.6g} to {times[-1]:.6g} {unit}".rstrip() + rate

    raise ValueError(
        f"The samples of {source} have {described(found)}, but the model was fitted on {described(wanted)}. "
        "Cut them with the same window and sampling rate: ingest does that with like=MODEL (--like MODEL)."
    )


# Warnings of another geometry


def warn_of_proportions(found: Mapping[str, Any], wanted: Mapping[str, Any], source: str) -> None:
    """Warn if the images of a store were resized with another distortion than the training images."""
    size = found.get("resize") or wanted.get("resize") or []
    if len(size) != 2:
        return
    modes = [reading.get("resize_mode", "stretch") if "resize" in reading else None for reading in (found, wanted)]
    undistorted = [size[1] / size[0]] * 2
    theirs, ours = (
        reading.get("aspect_ratios") if mode == "stretch" else undistorted
        for reading, mode in zip((found, wanted), modes, strict=True)
    )
    if theirs and ours and aspects_differ(theirs, ours):
        _warn(
            f"The images of {source} were resized from an aspect ratio (width over height) of {range_text(theirs)}, "
            f"but the training images from {range_text(ours)}, so shapes are distorted. {LIKE_MODEL}"
        )
    elif None not in modes and "pad" in modes and modes[0] != modes[1]:
        _warn(
            f"{source} was ingested with resize_mode={modes[0]}, but the training samples with {modes[1]}. {LIKE_MODEL}"
        )


def _warn_of_spacing(found: Sequence[Axis], wanted: Sequence[Axis], source: str) -> None:
    shared = [at for at, pair in enumerate(zip(found, wanted, strict=True)) if len(spacing_range(pair)[0]) == 2]
    theirs, ours = (spacing_range([axes[at] for at in shared]) for axes in (found, wanted))
    if shared and not is_within(theirs, ours):
        _warn(
            f"The voxels of {source} measure {spacing_text(theirs)}, but those of the training samples "
            f"{spacing_text(ours)}, so the results may be wrong. {LIKE_MODEL}"
        )


def _warn(message: str) -> None:
    warnings.warn(message, DataMismatchWarning, stacklevel=4)


# Reading samples in another order


@dataclass(frozen=True)
class Rearrangement:
    """Transposes a block of samples, and then picks entries along its axes."""

    order: tuple[int, ...]  # of the samples' axes
    picks: tuple[list[int] | None, ...]  # for each axis of the result, its entries; None keeps them

    def __call__(self, block: Array) -> Array:
        block = block.transpose(0, *(1 + axis for axis in self.order))
        for axis, picks in enumerate(self.picks, start=1):
            block = block if picks is None else np.take(block, picks, axis=axis)
        return block


class RearrangedSource(Source):
    """Another source with its axes, or their entries, in a new order."""

    def __init__(self, source: Source, rearrange: Rearrangement):
        super().__init__(source, source.name)
        self.shape = (len(source), *rearrange(np.empty((0, *source.shape[1:]), bool)).shape[1:])
        self.chunk_rows = source.chunk_rows
        self.chunk_bytes = source.chunk_bytes
        self.on_workers = source.on_workers
        self.read_in_pieces = source.read_in_pieces
        self._rearrange = rearrange

    def read(self, start: int, stop: int) -> Array:
        return self._rearrange(self.array.read(start, stop))

    def take(self, rows: Array) -> Array:
        return self._rearrange(self.array.take(rows))

    def blocks(self, edges: Sequence[int], read_rows: int, sent: bool = False) -> Blocks:
        from dask.task_spec import Task

        graph, arguments = self.array.blocks(edges, read_rows, sent)
        return graph, [Task(None, self._rearrange, each) for each in arguments]
