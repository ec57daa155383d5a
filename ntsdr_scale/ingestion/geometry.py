"""The shape and axes that all samples of a store share, and how a file's samples are brought to them."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.readers.part import Part
from ntsdr_scale.ingestion.readers.pixels import COLOR, MAX_COLORS, is_scan, resize_block
from ntsdr_scale.ingestion.summary import IngestSummary, size_text, some
from ntsdr_scale.ingestion.writer import Mode, describe_modes
from ntsdr_scale.sources.electrodes import electrode_key, match_names

ONE_WINDOW = "give all one rate and window with --resample, --tmin and --tmax"


@dataclass(frozen=True)
class Resizing:
    """The arguments of ``ingest`` that change a sample's size once it has been oriented."""

    volume: tuple[int, ...] = ()
    needs_all_sizes: bool = False

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Resizing":
        size = tuple(settings.get("resize", ()))
        return cls(size if len(size) == 3 else ())


def merge_settled(first: dict[str, Any] | None, second: dict[str, Any] | None) -> dict[str, Any]:
    """Combine what the readers settled for earlier files and for later ones."""
    return first or second or {}


@dataclass
class SampleGeometry:
    """The shape leaves out the color axis, since gray images can join colored ones."""

    shape: tuple[int, ...]
    modes: list[Mode]
    color: bool
    origin: str  # the file, store or model that set it
    fixed: bool = False  # earlier samples keep their shape

    @classmethod
    def of(
        cls, part: Part, origin: str, *, fixed: bool = False, resizing: Resizing | None = None, volume: Any = ()
    ) -> "SampleGeometry":
        """Return the form of ``part``, with its three spatial axes resized to ``volume`` if that is given."""
        resizing = resizing or Resizing(tuple(volume))  # TEMPORARY
        modes = describe_modes(part.modes, part.shape)
        color = modes[-1] == COLOR
        shape, modes = (part.shape[:-1], modes[:-1]) if color else (part.shape, modes)
        return cls(_with_volume(shape, modes, resizing.volume if resizing else ()), modes, color, origin, fixed)

    @classmethod
    def spanning(cls, parts: Iterable[tuple[str, Part | Exception]], resizing: Resizing) -> "SampleGeometry | None":
        """Return the geometry of the first readable file."""
        return next((cls.of(part, name, resizing=resizing) for name, part in parts if isinstance(part, Part)), None)

    def describe(self, settled: Mapping[str, Any], settings: Mapping[str, Any], summary: IngestSummary) -> list[Mode]:
        """Return the modes to store."""
        return self.all_modes()

    def all_modes(self) -> list[Mode]:
        return [*self.modes, COLOR] if self.color else self.modes

    def signature(self) -> Hashable:
        """Return what two files must share to go into one store."""
        sizes = sorted((mode["name"], size) for mode, size in zip(self.modes, self.shape, strict=True))
        return tuple(sizes), frozenset(electrode_key(name) for mode in self.modes for name in mode.get("labels", ()))

    outline = signature  # TEMPORARY

    def converter(self, part: Part, resizing: Resizing, summary: IngestSummary) -> Callable[[Array], Array]:
        """Return the function that brings a block of ``part`` to this form, or raise if none can."""
        resizing = resizing if isinstance(resizing, Resizing) else Resizing(tuple(resizing))  # TEMPORARY
        if part.shape == self.shape + (3,) * self.color and part.modes in (None, self.all_modes()):
            return np.asarray
        theirs = SampleGeometry.of(part, "")
        if part.modes is not None and not self.color and part.shape == self.shape and theirs.color:
            return np.asarray  # a store of arrays, whose last axis was not known to be color
        axes, picks = self._arrangement(theirs, summary)
        shape = _with_volume(tuple(theirs.shape[axis] for axis in axes), theirs.modes, resizing.volume)
        if shape != self.shape:
            raise ValueError(
                f"its size is {size_text(shape)}, but that of {self.origin} is {size_text(self.shape)}; "
                + self._size_remedy(shape)
            )
        self._check_values(theirs)
        if theirs.color != self.color:
            if theirs.color and self.fixed:
                raise ValueError(f"it is in color, but {self.origin} is gray; pass --gray")
            summary.note("Gray and color images are mixed, so all are stored as RGB (--gray makes all gray).")
            self.color = True

        def convert(block: Array) -> Array:
            block = block.transpose(0, *(axis + 1 for axis in axes), *range(len(axes) + 1, block.ndim))
            for axis, order in picks.items():
                block = block.take(order, axis + 1)
            block = resize_block(block, shape)
            return np.repeat(block[..., None], 3, axis=-1) if self.color and not theirs.color else block

        return convert

    def _size_remedy(self, shape: tuple[int, ...]) -> str:
        if any("values" in mode for mode in self.modes):
            return ONE_WINDOW
        if len(shape) != len(self.shape) or len(shape) not in (2, 3):
            return "check --sample-axis, --sample-shape and --gray"
        return f"to give all one size, pass --resize {size_text(self._resizable())}"

    def _resizable(self) -> tuple[int, ...]:
        """Return the sizes of an image without its channels, or of a volume."""
        if len(self.shape) == 2 or is_scan(self.modes) or min(self.shape[::2]) > MAX_COLORS:
            return self.shape
        return self.shape[:2] if self.shape[2] <= MAX_COLORS else self.shape[1:]

    def _arrangement(self, theirs: "SampleGeometry", summary: IngestSummary) -> tuple[list[int], dict[int, list[int]]]:
        """Return the order of their axes, and of the entries along some, that matches ours."""
        axes, picks = list(range(len(theirs.shape))), {}
        if len(axes) != len(self.shape):
            return axes, {}
        ours, names = ([mode["name"] for mode in form.modes] for form in (self, theirs))
        if set(ours) == set(names) and len(set(names)) == len(names):
            axes = [names.index(name) for name in ours]
        elif is_scan(theirs.modes) and self.fixed:
            summary.doubt(f"The orientation of {self.origin} is not known, so the files were read as they lie.")
        for axis, mode in enumerate(self.modes):
            other = theirs.modes[axes[axis]]
            if "labels" in mode and "labels" in other and mode["labels"] != other["labels"]:
                picks[axis] = self._by_name(mode["labels"], other["labels"])
                summary.note("Channels in another order or spelling were matched by name.")
            elif (
                "towards" in mode
                and other["name"] == mode["name"]
                and other.get("towards") not in (None, mode["towards"])
            ):
                picks[axis] = list(reversed(range(theirs.shape[axes[axis]])))
            if ("towards" in mode and axis in picks) or axes[axis] != axis:
                summary.note(f"Samples in another orientation were turned to match {self.origin}.")
        return axes, picks

    def _by_name(self, ours: list[str], theirs: list[str]) -> list[int]:
        places = match_names(ours, theirs)
        lacks = [name for name, at in zip(ours, places, strict=True) if at is None]
        adds = [name for at, name in enumerate(theirs) if at not in places]
        if lacks or adds:
            differences = [f"{verb} {some(names)}" for verb, names in (("lacks", lacks), ("adds", adds)) if names]
            raise ValueError(
                f"its channels differ from those of {self.origin}: it {' and '.join(differences)}; "
                "keep the shared ones with --channels or --drop-channels"
            )
        return [at for at in places if at is not None]

    def _check_values(self, theirs: "SampleGeometry") -> None:
        for mode, other in zip(self.modes, theirs.modes, strict=True):
            if "values" in mode and "values" in other:
                ours, given = mode["values"], other["values"]
                if not np.allclose(ours, given, rtol=0, atol=0.01 * np.ptp(ours) / len(ours)):
                    raise ValueError(
                        f"its times run from {given[0]:g} to {given[-1]:g}, but those of {self.origin} from "
                        f"{ours[0]:g} to {ours[-1]:g}; {ONE_WINDOW}"
                    )


def _with_volume(shape: tuple[int, ...], modes: list[Mode], volume: Sequence[int]) -> tuple[int, ...]:
    """Put ``volume`` in the place of the spatial axes. Of four axes, a scan's come first, and else the longer end."""
    if not volume:
        return shape
    if len(shape) < 3:
        raise ValueError(f"its samples are {size_text(shape)}, but --resize {size_text(volume)} needs volumes")
    first = is_scan(modes) or (shape[0] > shape[-1] and modes[-1]["name"] != "column")
    return (*volume, *shape[3:]) if first else (*shape[:-3], *volume)
