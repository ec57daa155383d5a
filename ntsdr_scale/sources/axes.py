"""The names of a sample's axes, and bringing new samples into the order of the training ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import AxisNames
from ntsdr_scale.sample_spec import SECONDS, Axis, is_time
from ntsdr_scale.sources.base import Blocks, Source
from ntsdr_scale.sources.electrodes import match_names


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
    names, dims = [axis.get("name") for axis in wanted or ()], getattr(X, "dims", None)
    if names and isinstance(dims, tuple) and len(set(dims) - set(names)) == 1 == len(dims) - len(names):
        return X.transpose(..., *names)
    return X


def _axis_of(X: Any, dim: str) -> Axis:
    axis: Axis = {"name": str(dim)}
    if dim not in X.coords:
        return axis
    values, unit = np.asarray(X[dim]), X[dim].attrs.get("units")
    if values.dtype.kind in "mM":  # of dates, only the steps say something about a sample
        values, unit = (values if values.dtype.kind == "m" else values - values.min()) / np.timedelta64(1, "s"), "s"
    if values.dtype.kind not in "iuf":
        return axis | {"labels": list(map(str, values.tolist()))}
    return axis | {"values": values.tolist()} | ({"unit": unit} if isinstance(unit, str) else {})


def in_order(X: Source, found: AxisNames, wanted: AxisNames) -> Source:
    """Return X with its axes, and the entries of each, as ``wanted``. Refuse what cannot be made to match."""
    names, present = ([axis.get("name") for axis in axes] for axes in (wanted, found))
    order = list(range(len(found)))
    if len(set(map(str, names))) == len(names) and sorted(map(str, names)) == sorted(map(str, present)):
        order = [present.index(name) for name in names]
    picks = [_entries(found[at], axis, X.shape[1 + at], X.name) for at, axis in zip(order, wanted, strict=True)]
    picks = [None if each == list(range(X.shape[1 + at])) else each for at, each in zip(order, picks, strict=True)]
    if order == sorted(order) and not any(picks):
        return X
    rearrange = Rearrangement(tuple(order), tuple(picks))
    return Source(rearrange(X.array), X.name) if X.in_memory else RearrangedSource(X, rearrange)


def _entries(found: Axis, wanted: Axis, length: int, source: str) -> list[int] | None:
    """Return where the ``wanted`` entries stand on an axis, if the two say enough to tell."""
    backwards = list(range(length))[::-1]
    if wanted.get("labels") and found.get("labels"):
        return _labelled_entries(found["labels"], wanted, source)
    if wanted.get("towards") and found.get("towards"):
        return None if wanted["towards"] == found["towards"] else backwards
    ours, theirs = (np.asarray(axis.get("values") or ()) for axis in (wanted, found))
    if not (ours.size and theirs.size and {ours.dtype.kind, theirs.dtype.kind} <= set("iuf")):
        return None
    if is_time(wanted) and is_time(found):
        ours, theirs = (each * SECONDS.get(axis.get("unit", ""), 1) for each, axis in ((ours, wanted), (theirs, found)))
        _check_times(np.sort(theirs), np.sort(ours), source, "s" if wanted.get("unit") in SECONDS else "")
    elif ours.shape != theirs.shape or not np.allclose(np.sort(ours), np.sort(theirs), rtol=1e-6, atol=0):
        # Other coordinates, as of another tile of a map, tell only which way the axis runs.
        return backwards if _direction(ours) * _direction(theirs) < 0 else None
    return [int(at) for at in np.argsort(theirs, kind="stable")[np.argsort(np.argsort(ours, kind="stable"))]]


def _labelled_entries(present: Sequence[str], wanted: Axis, source: str) -> list[int]:
    if list(present) == list(wanted["labels"]):
        return list(range(len(present)))
    places = match_names(wanted["labels"], present)
    if None in places:
        raise ValueError(
            f"{source} lacks the {wanted.get('name', 'entry')} {wanted['labels'][places.index(None)]!r}, which the "
            f"model was fitted on. It has {', '.join(map(str, present[:8]))}. Ingest it with the model's names."
        )
    return [place for place in places if place is not None]


def _direction(values: Array) -> int:
    steps = np.diff(values.astype(np.float64))
    return int((steps > 0).all()) - int((steps < 0).all())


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


@dataclass(frozen=True)
class Rearrangement:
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
        self.chunk_rows, self.chunk_bytes, self.on_workers = source.chunk_rows, source.chunk_bytes, source.on_workers
        self.read_in_pieces, self._rearrange = source.read_in_pieces, rearrange

    def read(self, start: int, stop: int) -> Array:
        return self._rearrange(self.array.read(start, stop))

    def take(self, rows: Array) -> Array:
        return self._rearrange(self.array.take(rows))

    def blocks(self, edges: Sequence[int], read_rows: int, sent: bool = False) -> Blocks:
        from dask.task_spec import Task

        graph, arguments = self.array.blocks(edges, read_rows, sent)
        return graph, [Task(None, self._rearrange, each) for each in arguments]
