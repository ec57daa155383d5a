"""The flags that stand for the parameters of the estimators, and how any flag is read."""

import inspect
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import typer

if TYPE_CHECKING:
    from ntsdr_scale.arrays import Array

Value = str | float | bool | None
Command = TypeVar("Command", bound=Callable[..., None])

WORDS: dict[str, Value] = {
    "auto": "auto",
    "even": "even",
    "none": None,
    "yes": True,
    "true": True,
    "no": False,
    "false": False,
}


def values(text: str) -> Value | tuple[Value, ...]:
    """Read "auto", "none", "yes", "no" or a number, or several of them as in 8x8 and 0.5,2."""
    found = tuple(map(_value, re.split("[x×,]", text.lower())))
    return found if len(found) > 1 else found[0]


def _value(text: str) -> Value:
    converters: tuple[Callable[[str], Value], ...] = WORDS.__getitem__, int, float
    for convert in converters:
        try:
            return convert(text.strip())
        except (KeyError, ValueError):
            continue
    raise ValueError(text)


def tuning(text: str) -> str | None:
    return None if text.lower() == "none" else text


def bands(text: str) -> str | list[tuple[float, float]]:
    if text.lower() in ("all", "auto"):
        return text.lower()
    return [(float(low), float(high)) for low, high in (band.split("-") for band in text.split(","))]


def landmarks(text: str) -> "str | tuple[Array, ...]":
    """Read a method's name, or the arrays of an .npz file in their order."""
    if not text.lower().endswith(".npz"):
        return text
    import zipfile

    import numpy as np

    with open(text, "rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError(text)
    with np.load(text) as arrays:
        return tuple(arrays.values())


def storage_options(pairs: list[str] | None) -> dict[str, Any] | None:
    """Read KEY=VALUE pairs. A value that is JSON, such as true or {"a": 1}, is taken as that."""
    options = {}
    for pair in pairs or ():
        key, equals, text = pair.partition("=")
        if not key or not equals:  # the text may be a secret, so it is not repeated
            raise ValueError("A --storage-option lacks its name or its '='. Write it as KEY=VALUE, as in anon=true.")
        try:
            options[key] = json.loads(text.lower() if text in ("True", "False") else text)
        except ValueError:
            options[key] = text
    return options or None


@dataclass(frozen=True)
class Flag:
    """A flag that is left out is not passed on, so the default stays the Python function's own."""

    names: tuple[str, ...]
    metavar: str | None
    help: str
    kind: type = str
    read: Callable[[str], object] | None = None

    def value(self, given: object) -> object:
        try:
            return given if self.read is None else self.read(str(given))
        except ValueError:
            raise typer.BadParameter(f"{given!r} is not of the form {self.metavar}", param_hint=self.names[0]) from None


def flag_table(*rows: tuple[Any, ...]) -> dict[str, Flag]:
    """A row has the flag with its placeholder (none for a switch), the help, and a type or a reader."""
    table = {}
    for usage, help, *how in rows:
        spellings, _, metavar = usage.partition(" ")
        names, convert = tuple(spellings.split("/")), how[0] if how else str if metavar else bool
        kind, read = (convert, None) if isinstance(convert, type) else (str, convert)
        table[names[-1][2:].replace("-", "_")] = Flag(names, metavar or None, help, kind, read)
    return table


ESTIMATOR_FLAGS = flag_table(
    ("--components/--n-components N|NxN", "Number of predictors; for Tucker one size a mode, as in 8x8.", values),
    (
        "--decomposition svd|patches|windows|cubes|bands|auto",
        "How a sample is cut into terms; auto tries those that suit it.",
    ),
    ("--solver refined|paper", "refined (the default) predicts better; paper runs the printed updates."),
    ("--centering factors|whole", "The paper solver's: as the paper prints it, or as its authors ran it."),
    ("--exact", "Use every mode vector in place of landmarks. For some hundreds of samples."),
    ("--response classes|continuous", "By default floats are continuous, and all else is classes."),
    ("--tuning auto|none|gcv", "auto searches the settings that you leave out; none gives them plain values.", tuning),
    ("--memory-limit SIZE", "Memory for each process, as in 2GB."),
    ("--n-landmarks N|NxN", "Landmarks for every mode, or one count a mode.", values),
    ("--n-landmarks-y N", "Landmarks for a continuous response.", values),
    ("--landmarks METHOD|FILE.npz", "kmeans, rpcholesky or uniform, or a file with one array a mode.", landmarks),
    ("--rank N", "Components kept from each sample.", values),
    ("--kernel rbf|laplacian|linear", "Kernel of the mode vectors; rbf by default."),
    ("--rho X|X,X", "Larger values give narrower kernels.", values),
    ("--rho-y X", "The same for a continuous response.", values),
    ("--eta X|X,X", "Ridge of the regression, relative to the largest eigenvalue.", values),
    ("--epsilon X|X,X", "Ridge of the paper solver's updates; may be inf.", values),
    ("--sign symmetric|first", "Average over a component's two signs, or make its first entry positive."),
    ("--scaling root|unit|tapered", "A component's strength scales its vectors, weights its term, or both."),
    ("--core-shape N|NxN", "Kernel features that the refined solver keeps for each mode.", values),
    ("--center yes|no", "Subtract the mean sample.", values),
    (
        "--whiten yes|no|even|yes,no",
        "Whiten the first mode, or even out its entries; or give one answer a mode.",
        values,
    ),
    ("--project N|NxN|no", "Principal axes kept of each mode before the decomposition.", values),
    ("--patch-size N", "Side of a patch or a cube, or length of a window.", values),
    ("--stride N", "Step between patches, windows or cubes.", values),
    ("--grid N", "Cells of each side over which patches, windows or cubes are pooled.", values),
    ("--depth 1|2", "Levels of patches.", values),
    ("--symmetry none|mirror|flips|square", "Mirrored or turned copies of a picture or a volume that count as one."),
    ("--shrink N", "Average so many pixels a side into one, before patches are cut.", values),
    ("--channel-axis first|last", "Where a picture's channels stand, if its shape does not tell."),
    ("--bands LOW-HIGH,...|all", "Frequency bands in Hz, as in 8-13,13-30.", bands),
    ("--sampling-rate HZ", "For --bands, where the store has no times.", values),
    ("--dtype float32|float64", "Precision of the features."),
    ("--sample-shape NxN", "Reshape flat rows to this shape.", values),
    ("--max-iter N", "Most rounds of the alternating updates.", values),
    ("--tol X", "Tolerance of the alternating updates.", values),
)


def with_flags(table: dict[str, Flag], but: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Give a command these flags, after its own options. They arrive in its ``**flags``: see ``given``."""

    def decorate(command: Command) -> Command:
        own = [each for each in inspect.signature(command).parameters.values() if each.kind != each.VAR_KEYWORD]
        added = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=typer.Option(None, *flag.names, metavar=flag.metavar, help=flag.help, show_default=False),
                annotation=flag.kind | None,
            )
            for name, flag in table.items()
            if name not in but
        ]
        vars(command)["__signature__"] = inspect.Signature([*own, *added])
        command.__annotations__ = {each.name: each.annotation for each in (*own, *added)}
        return command

    return decorate


def given(table: dict[str, Flag], flags: dict[str, object]) -> dict[str, Any]:
    """Return the Python arguments for the flags that the user gave."""
    return {name: table[name].value(value) for name, value in flags.items() if value is not None}
