"""Files of named arrays: which is the data, which axis counts samples, and which are labels."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.names import SPLIT_COLUMNS, is_chosen, split_within
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.pixels import adjust_part
from ntsdr_scale.ingestion.summary import size_text, some
from ntsdr_scale.ingestion.tables import SUBJECT_NAME, fold
from ntsdr_scale.ingestion.writer import Mode, rows_per_read, stored_dtype
from ntsdr_scale.storage.packing import Packing

DATA_NAMES = ("x", "data", "images", "samples")
USUAL_NAMES = {
    "y": ("y", "labels", "label", "target", "targets", "classes", "class"),
    "groups": ("groups",),
    "ids": ("ids",),
    "split": SPLIT_COLUMNS,
}
FLAGS = {"y": "--label-column", "groups": "--group-column", "ids": "--id-column"}


@dataclass(frozen=True)
class Variable:
    """An array in a file, with its axes as its author saw them."""

    shape: tuple[int, ...]
    dtype: np.dtype
    along: Callable[[int], Iterator[Array]]  # axis -> consecutive slabs, cut across that axis
    untyped: bool = False  # MATLAB keeps whole numbers as doubles, so a float may be a class
    modes: list[Mode] | None = None  # one for each axis, where the file names them
    is_coordinate: bool = False  # it gives the places along an axis of another variable
    whole: Callable[[], Array] | None = None  # a quicker way than by slabs

    def load(self) -> Array:
        if self.whole:
            return self.whole()
        slabs = list(self.along(0))
        return slabs[0] if len(slabs) == 1 else np.concatenate(slabs)


def slabs(shape: tuple[int, ...], itemsize: int, axis: int, chunk: int = 1) -> Iterator[tuple[slice, ...]]:
    """Yield the indices that cut an array across ``axis`` into slabs of bounded size."""
    step = rows_per_read(shape[:axis] + shape[axis + 1 :], itemsize, chunk)
    for start in range(0, shape[axis], step):
        yield (slice(None),) * axis + (slice(start, min(start + step, shape[axis])),)


def in_memory(values: Array, *, untyped: bool = False) -> Variable:
    """Wrap an array that is loaded already."""
    array = np.atleast_1d(values)
    return Variable(
        array.shape, array.dtype, lambda axis: (array[at] for at in slabs(array.shape, array.itemsize, axis)), untyped
    )


def unpacked(stored: Array, packing: Packing | None) -> Array:
    """Return the values that a file means, with NaN for those that it marks as missing."""
    values = stored if packing is None else packing.unpack(stored)
    if np.ma.is_masked(values):
        return np.ma.filled(values.astype(np.promote_types(values.dtype, np.float32)), np.nan)
    return np.asarray(values)


def container_part(variables: Mapping[str, Variable], options: ReadOptions, usual_axis: int | None = 0) -> Part:
    """Make samples of a file's arrays. A ``usual_axis`` of None makes the file one sample unless labels disagree."""
    variables = {name: variable for name, variable in variables.items() if 0 not in variable.shape}
    name = _data_name(variables, options)
    data = variables[name]
    stored_dtype(data.dtype)
    named = {role: _column_names(role, variables, name, options) for role in USUAL_NAMES | options.columns}
    notes = [f"The samples are the variable {name} (--variable)."] if len(variables) > 1 else []
    # Only MATLAB has no habit about the sample axis. Elsewhere a label file of another length is a mistake.
    lengths = options.label_counts if options.alone and data.untyped else ()
    if first := next((names[0] for names in named.values() if names), None):
        lengths = tuple(size for size in variables[first].shape if size > 1) or (1,)
    axis = _sample_axis(data.shape, lengths, usual_axis, options, notes)
    part = _cut(data, name, axis, notes)
    for role, names in named.items():
        if names and not (role == "split" and math.prod(variables[names[0]].shape) != part.total):
            columns = [column_of(variables[each], each, part.total, notes) for each in names]
            part.columns[role] = columns[0] if len(columns) == 1 else np.column_stack(columns)
    if not named["groups"] and (subjects := _subject_name(variables, {name, *named["y"]}, part.total)):
        part.columns["subjects"] = column_of(variables[subjects], subjects, part.total, notes)
    if options.split and "split" not in part.columns and split_within(name):
        part.columns["split"] = np.full(part.total, split_within(name))
    part.label_names = named["y"]
    part.label_source = f"the variable {some(part.label_names)}"
    return adjust_part(_reshaped(part, options.sample_shape), options)


def role_flag(role: str) -> str:
    """Return the flag that names the column of this role."""
    return FLAGS.get(role, "--covariate-columns")


def _subject_name(variables: Mapping[str, Variable], taken: set[str], count: int) -> str | None:
    """Find a variable such as ``patient_id`` with an entry for each of ``count`` samples."""
    for name, variable in variables.items():
        fits = math.prod(variable.shape) == max(variable.shape) == count
        if fits and name not in taken and SUBJECT_NAME.fullmatch(fold(_last_part(name))):
            return name
    return None


def _cut(data: Variable, name: str, axis: int | None, notes: list[str]) -> Part:
    """Cut an array into samples across ``axis``, or take it as one."""
    if axis is None:
        part = Part(data.shape, [data.load()[None]], data.modes, notes=notes)
    elif len(data.shape) == 1:
        raise ValueError(f"{name} is one vector of {data.shape[0]} numbers, not a set of samples")
    else:
        blocks = (np.moveaxis(slab, axis, 0) for slab in data.along(axis))
        count = data.shape[axis]
        modes = data.modes and data.modes[:axis] + data.modes[axis + 1 :]
        part = Part(_without(data.shape, axis), blocks, modes, range(count), count, notes=notes)
    part.settled = {"array_shape": list(part.shape), "array_axis": axis}
    return part


def _without(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return shape[:axis] + shape[axis + 1 :]


def _reshaped(part: Part, shape: tuple[int, ...] | None) -> Part:
    if shape is None or shape == part.shape:
        return part
    if math.prod(shape) != math.prod(part.shape) or sum(size > 1 for size in part.shape) > 1:
        raise ValueError(
            f"its samples are {size_text(part.shape)}, but --sample-shape {size_text(shape)} needs "
            f"rows of {math.prod(shape):,} numbers"
        )
    return replace(part, shape=shape, blocks=(block.reshape(-1, *shape) for block in part.blocks), modes=None)


def column_of(variable: Variable, name: str, count: int, notes: list[str]) -> Array:
    """Return a variable with one row for each of ``count`` samples."""
    values = np.atleast_1d(variable.load().squeeze())
    if count == 1 and values.size > 1:
        values = values[None]
    if values.ndim == 2 and len(values) != count:
        values = values.T
    if values.ndim > 2 or len(values) != count:
        raise ValueError(
            f"{name} has shape {size_text(variable.shape)}, but there are {count:,} samples; "
            "check --sample-axis and --label-column"
        )
    if values.ndim == 2 and values.dtype.kind in "biuf" and is_one_hot(values):
        notes.append(f"{name} is one-hot: each label is the number of its column, from 0.")
        return values.argmax(axis=1)
    if values.dtype.kind in "SO":
        texts = [each.decode() if isinstance(each, bytes) else str(each) for each in values.flat]
        return np.array(texts).reshape(values.shape)
    may_be_classes = variable.untyped or variable.dtype.kind in "iu"
    if values.dtype.kind == "f" and may_be_classes:  # as text, like the cells of a table
        return np.array([repr(each).removesuffix(".0") for each in values.ravel().tolist()]).reshape(values.shape)
    return values


def is_one_hot(values: Array) -> bool:
    """Tell whether each row of ``values`` (n, k) is all zeros but for a single one."""
    return bool(np.isin(values, (0, 1)).all() and (values.sum(axis=1) == 1).all())


def find_variable(wanted: str, variables: Mapping[str, Variable], flag: str) -> str:
    """Return the variable that the user means by a full name or by its last part, in any letter case."""
    wanted = wanted.strip("/")
    for spell in (str, str.casefold, _last_part):
        if len(found := [name for name in variables if spell(name) in (wanted, wanted.casefold())]) == 1:
            return found[0]
    if wanted in variables:
        return wanted
    raise ValueError(f"it has no single variable {wanted} ({flag}); it holds {inventory(variables)}")


def base_name(name: str) -> str:
    """Return a variable's name without its groups or structs: "data" for "study/data" and "eeg.data"."""
    return re.split(r"[/.]", name)[-1]


def _last_part(name: str) -> str:
    return base_name(name).casefold()


def inventory(variables: Mapping[str, Variable]) -> str:
    """List the variables with their sizes, for a message."""
    return some((f"{name} ({size_text(each.shape)})" for name, each in variables.items()), 20) or "no arrays"


def _data_name(variables: Mapping[str, Variable], options: ReadOptions) -> str:
    if options.variable and not (options.array_shape and len(variables) == 1):
        return find_variable(options.variable, variables, "--variable")
    if len(variables) == 1:
        return next(iter(variables))
    of_split = {name: each for name, each in variables.items() if is_chosen(split_within(name), options.split)}
    taken = {name.casefold() for names in options.columns.values() for name in names} | set(USUAL_NAMES["y"])
    orders = {
        name: sum(size > 1 for size in each.shape)
        for name, each in (of_split or variables).items()
        if each.dtype.kind in "biufc" and _last_part(name) not in taken and not each.is_coordinate
    }
    highest = [name for name, order in orders.items() if order == max(orders.values())]
    for found in (highest, [name for name in highest if _last_part(name) in DATA_NAMES]):
        if len(found) == 1:
            return found[0]
    or_split = ", or one split with --split" if all(map(split_within, highest)) else ""
    raise ValueError(f"it holds {inventory(variables)}; name the samples with --variable{or_split}")


def _column_names(role: str, variables: Mapping[str, Variable], data: str, options: ReadOptions) -> list[str]:
    """Name the variables of one role: those asked for, or a usual one beside the data, as y_train is to x_train."""
    if asked := options.columns.get(role):
        return [find_variable(name, variables, role_flag(role)) for name in asked]
    if role == "y" and not options.wants_labels:
        return []
    places = {name for name, each in variables.items() if _last_part(name) == "y" and _is_place(each, variables[data])}
    folded = {name.casefold(): name for name in variables.keys() - places - {data}}
    sizes = {1, *variables[data].shape}
    for usual in USUAL_NAMES[role]:
        counterpart = re.sub(rf"(?<![a-z])({'|'.join(DATA_NAMES)})(?![a-z])(?!.*[/.])", usual, data.casefold())
        sibling = re.sub(r"[^/.]*$", usual, data.casefold(), count=1)
        for name in (folded[each] for each in (counterpart, sibling, usual) if each in folded):
            shape = variables[name].shape
            if sum(size > 1 for size in shape) <= 2 and (options.alone or math.prod(shape) in sizes):
                return [name]
    return []


def _is_place(variable: Variable, data: Variable) -> bool:
    """Tell a map's coordinate y from labels that xarray keeps as a coordinate along the samples."""
    own, first = (each.modes[0]["name"] if each.modes else "y" for each in (variable, data))
    return variable.is_coordinate and not own == first != "y"


def _sample_axis(
    shape: tuple[int, ...], lengths: tuple[int, ...], usual: int | None, options: ReadOptions, notes: list[str]
) -> int | None:
    """Return the axis that counts samples, or None if the array is one sample."""
    if options.sample_axis is not None:
        if not -len(shape) <= options.sample_axis < len(shape):
            raise ValueError(f"its array of {size_text(shape)} has no axis {options.sample_axis} (--sample-axis)")
        return options.sample_axis % len(shape)
    order = [(usual or 0) % len(shape), 0, len(shape) - 1, *range(len(shape))]
    if options.sample_shape:
        size = math.prod(options.sample_shape)
        if math.prod(shape) == size and lengths in ((), (1,)):
            return None
        if fitting := [axis for axis in order if math.prod(_without(shape, axis)) == size]:
            return fitting[0]
    if (known := options.array_shape) and len(shape) - len(known) in (0, 1):
        order = order if options.array_axis is None else [options.array_axis, *order]
        fitting = [axis for axis in order if _without(shape, axis) == known]
        return None if len(shape) == len(known) else (fitting or order)[0]
    if lengths == (1,) and not (options.alone and shape[0] == 1):
        return None
    fitting = list(dict.fromkeys(axis for length in lengths for axis in order if shape[axis] == length))
    if not fitting and (usual is None or not options.alone):
        return None
    axis = fitting[0] if fitting else order[0]
    if axis != 0 or len(fitting) != 1:
        notes.append(f"Axis {axis} of the array, counted from 0, was taken to count the samples (--sample-axis).")
    return axis
