"""The shape and axes that all samples of a store share, and how a file's samples are brought to them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.io.ingest.readers.part import Part
from ntsdr_scale.io.ingest.readers.pixels import COLOUR
from ntsdr_scale.io.ingest.summary import IngestSummary, size_text, some
from ntsdr_scale.io.ingest.writer import Mode, describe_modes


@dataclass
class Form:
    """The shape leaves out the colour axis, since grey pictures can join coloured ones."""

    shape: tuple[int, ...]
    modes: list[Mode]
    colour: bool
    origin: str  # the file or the store that set it
    fixed: bool = False  # a store's earlier samples keep their shape

    @classmethod
    def of(cls, part: Part, origin: str, *, fixed: bool = False) -> "Form":
        modes = describe_modes(part.modes, part.shape)
        if modes[-1] == COLOUR:
            return cls(part.shape[:-1], modes[:-1], True, origin, fixed)
        return cls(part.shape, modes, False, origin, fixed)

    def all_modes(self) -> list[Mode]:
        return [*self.modes, COLOUR] if self.colour else self.modes

    def outline(self) -> Hashable:
        """Return what two files must share to go into one store."""
        return self.shape, frozenset(str(name).casefold() for mode in self.modes for name in mode.get("labels", ()))

    def converter(self, part: Part, summary: IngestSummary) -> Callable[[Array], Array]:
        """Return the function that brings a block of ``part`` to this form, or raise if none can."""
        if part.shape == self.shape + (3,) * self.colour and part.modes in (None, self.all_modes()):
            return np.asarray
        theirs = Form.of(part, "")
        if part.modes is not None and not self.colour and part.shape == self.shape and theirs.colour:
            return np.asarray  # a store of arrays, whose last axis was not known to be colour
        axes, picks = self._arrangement(theirs, summary)
        shape = tuple(theirs.shape[axis] for axis in axes)
        if shape != self.shape:
            timed = any("values" in mode for mode in self.modes)
            remedy = "give all one sampling rate, --tmin and --tmax" if timed else "pictures can take --resize HxW"
            raise ValueError(
                f"its size is {size_text(shape)}, but that of {self.origin} is {size_text(self.shape)}; {remedy}"
            )
        self._check_values(theirs)
        if theirs.colour != self.colour:
            if theirs.colour and self.fixed:
                raise ValueError(f"it is in colour, but {self.origin} is grey; pass --gray")
            summary.note("Grey and colour images are mixed, so all are stored as RGB (--gray makes all grey).")
            self.colour = True

        def convert(block: Array) -> Array:
            block = block.transpose(0, *(axis + 1 for axis in axes), *range(len(axes) + 1, block.ndim))
            for axis, order in picks.items():
                block = block.take(order, axis + 1)
            return np.repeat(block[..., None], 3, axis=-1) if self.colour and not theirs.colour else block

        return convert

    def _arrangement(self, theirs: "Form", summary: IngestSummary) -> tuple[list[int], dict[int, list[int]]]:
        """Return the order of their axes, and of the entries along some, that matches ours."""
        axes, picks = list(range(len(theirs.shape))), {}
        if len(axes) != len(self.shape):
            return axes, {}
        if all("towards" in form.modes[0] for form in (self, theirs)):
            names = [mode["name"] for mode in theirs.modes]
            axes[:3] = [names.index(mode["name"]) for mode in self.modes[:3]]
        for axis, mode in enumerate(self.modes):
            other = theirs.modes[axes[axis]]
            if "labels" in mode and "labels" in other and mode["labels"] != other["labels"]:
                picks[axis] = self._by_name(mode["labels"], other["labels"])
                summary.note("Channels in another order were matched by name.")
            elif "towards" in mode and other.get("towards", mode["towards"]) != mode["towards"]:
                picks[axis] = list(reversed(range(theirs.shape[axes[axis]])))
            if "towards" in mode and (axis in picks or axes[axis] != axis):
                summary.note(f"Volumes in another orientation were turned to match {self.origin}.")
        return axes, picks

    def _by_name(self, ours: list[str], theirs: list[str]) -> list[int]:
        spell = str if set(ours) == set(theirs) else lambda name: str(name).casefold()
        places, wanted = {spell(name): at for at, name in enumerate(theirs)}, set(map(spell, ours))
        lacks = [name for name in ours if spell(name) not in places]
        adds = [name for name in theirs if spell(name) not in wanted]
        if lacks or adds:
            differences = [f"{verb} {some(names)}" for verb, names in (("lacks", lacks), ("adds", adds)) if names]
            raise ValueError(
                f"its channels differ from those of {self.origin}: it {' and '.join(differences)}; "
                "keep the shared ones with --channels or --drop-channels"
            )
        return [places[spell(name)] for name in ours]

    def _check_values(self, theirs: "Form") -> None:
        for mode, other in zip(self.modes, theirs.modes, strict=True):
            if "values" in mode and "values" in other:
                ours, given = mode["values"], other["values"]
                if not np.allclose(ours, given, rtol=0, atol=0.01 * np.ptp(ours) / len(ours)):
                    raise ValueError(
                        f"its times run from {given[0]:g} to {given[-1]:g}, but those of {self.origin} from "
                        f"{ours[0]:g} to {ours[-1]:g}; give all one sampling rate, --tmin and --tmax"
                    )
