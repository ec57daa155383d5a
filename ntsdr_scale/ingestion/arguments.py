"""Checking the arguments of ``ingest``, and spelling each in one way: as plain JSON, which a store can record."""

import math
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from functools import partial
from typing import Any

from ntsdr_scale.ingestion.formats import IMAGES
from ntsdr_scale.ingestion.readers.part import ReadOptions
from ntsdr_scale.ingestion.summary import PREPROCESSING, some

Settings = dict[str, Any]  # JSON, by the names of the arguments; those that were not given are absent

FOR_RECORDINGS = (
    *("tmin", "tmax", "events", "epoch_length", "channels", "drop_channels"),
    *("sampling_rate", "channel_names", "event_column", "annotations", "unmarked"),
    *PREPROCESSING,
)
NOT_APPLICABLE = {
    IMAGES: (*FOR_RECORDINGS, "variable", "sample_shape"),
    "arrays": (*FOR_RECORDINGS, "full_decoding"),
    "recordings": ("resize", "spacing", "gray", "full_decoding", "sample_shape"),
}
COLUMN_ROLES = {"y": "label_column", "ids": "id_column", "groups": "group_column"}
LABEL_SOURCES = ("labels", "label_from", "label_level", "label_pattern")


class _Default(str):
    """A default that yields to ``like``, which the same word given by the user does not."""


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def checked_settings(arguments: Mapping[str, object]) -> Settings:
    """Return the arguments that were given, or raise on one that is wrong or contradicts another."""
    settings: Settings = {}
    for name, value in arguments.items():
        if value is None or value is False or isinstance(value, _Default):
            continue
        if name in ("response", "label_from") and value == "auto":
            continue
        try:
            settings[name] = _PARSERS[name][0](value) if name in _PARSERS else value
        except (ValueError, TypeError, re.error):
            raise ValueError(f"{flag(name)} is {value}. Give {_PARSERS[name][1]}.") from None
    settings = {name: value for name, value in settings.items() if value is not False and value not in ([], {}, "")}
    for first, others, reason in _CONFLICTS:
        if first in settings and (given := [flag(name) for name in others if name in settings]):
            raise ValueError(f"{flag(first)} {reason}. Leave out {' and '.join(given)}.")
    return settings


def check_family(settings: Settings, family: str, *, has_like: bool) -> None:
    """Refuse an option that these files would silently ignore."""
    if ignored := [name for name in NOT_APPLICABLE[family] if name in settings]:
        remedy = "Leave it out"
        if family == "arrays" and ignored[0] in FOR_RECORDINGS:
            remedy += ", or give --sampling-rate if these arrays are continuous signals"
        raise ValueError(f"{flag(ignored[0])} does not apply to {family}. {remedy}.")
    if "unmarked" in settings and "epoch_length" not in settings and not has_like:
        raise ValueError("--unmarked names the class of consecutive epochs. Give their length: --epoch-length.")
    if family == IMAGES and "labels" not in settings and asked_columns(settings):
        raise ValueError(
            "--label-column, --id-column, --group-column and --covariate-columns name columns of a table. "
            "Give it: --labels."
        )


def asked_columns(settings: Settings) -> dict[str, list[str]]:
    """Return the columns that the user named for "y", "ids", "groups" and each "covariates/NAME"."""
    asked = {role: settings[name] for role, name in COLUMN_ROLES.items() if name in settings}
    if asked.get("groups") == ["none"]:
        del asked["groups"]
    return asked | {f"covariates/{name}": [name] for name in settings.get("covariate_columns", ())}


def read_options(settings: Settings) -> ReadOptions:
    """Return what the readers need of the ``settings``."""
    known = {field.name: settings[field.name] for field in fields(ReadOptions) if field.name in settings}
    tuples = {"resize", "sample_shape", "array_shape", "bandpass", "baseline", "spacing"}
    known |= {name: tuple(known[name]) for name in tuples & known.keys()}
    if len(known.get("resize", ())) == 3:  # a volume is resized only once it has been turned
        del known["resize"]
    events = known.pop("events", {})
    asked = asked_columns(settings)
    from_files = (
        settings.get("label_from", "files") == "files" and not {"label_level", "label_pattern"} & settings.keys()
    )
    return ReadOptions(
        **known,
        events=list(events),
        event_names={name: new for name, new in events.items() if new != name},
        columns={} if "labels" in settings else {role: _listed(names) for role, names in asked.items()},
        wants_labels=from_files,
    )


def _items(value: object) -> list[object]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _listed(names: object) -> list[str]:
    given = _items(names)
    pieces = str(given[0]).split(",") if len(given) == 1 else map(str, given)
    return [piece.strip() for piece in pieces if piece.strip()]


def _columns(names: object) -> list[str]:
    """A comma may be part of a column's name, which only its table can tell."""
    return [str(name) for name in _items(names) if name != ""]


def _events(events: object) -> dict[str, str]:
    if isinstance(events, Mapping):
        return {str(name): str(new) for name, new in events.items()}
    pairs = (word.partition("=") for word in _listed(events))
    return {name.strip(): new.strip() or name.strip() for name, _, new in pairs}


def _number(value: object, above: float = -math.inf) -> float:
    if not above < (number := float(str(value))) < math.inf:
        raise ValueError(value)
    return number


def _count(value: object) -> int:
    return int(_number(value, 0))


def _span(value: object, minimum: float = -math.inf) -> list[float | None]:
    ends = value.split(",") if isinstance(value, str) else _items(value)
    low, high = (None if str(end).strip().lower() in ("", "none") else _number(end) for end in ends)
    if any(end is not None and end < minimum for end in (low, high)) or (
        low is not None and high is not None and low > high
    ):
        raise ValueError(value)
    return [low, high]


def _band(value: object) -> list[float | None]:
    low, high = _span(value, 0)
    if high == 0 or (low or None) == high:
        raise ValueError(value)
    return [low or None, high]


def _shape(value: object) -> list[int]:
    sizes = [int(piece) for piece in re.split("[xX×,]", "x".join(map(str, _items(value))))]
    if min(sizes) < 1:
        raise ValueError(value)
    return sizes


def _new_size(value: object) -> list[int]:
    if len(sizes := _shape(value)) > 3:
        raise ValueError(value)
    return sizes * 2 if len(sizes) == 1 else sizes


def _spacing(value: object) -> list[float]:
    sizes = [_number(piece, 0) for piece in re.split("[xX×,]", ",".join(map(str, _items(value))))]
    if len(sizes) > 3:
        raise ValueError(value)
    return sizes


def _pattern(value: object) -> str:
    text = value.pattern if isinstance(value, re.Pattern) else str(value)
    if isinstance(value, re.Pattern) and value.flags & re.IGNORECASE:
        text = f"(?i){text}"
    if re.compile(text).groups != 1:
        raise ValueError(value)
    return text


def _bytes(value: object) -> int:
    from dask.utils import parse_bytes

    return _count(parse_bytes(str(value)))


def _one_of(*choices: str) -> tuple[Callable[[object], object], str]:
    return lambda value: choices[choices.index(str(value))], f"one of {some(map(repr, choices))}"


# Each argument's parser, and the form that it expects in words.
_PARSERS: dict[str, tuple[Callable[[object], object], str]] = {
    "response": _one_of("auto", "classes", "continuous"),
    "label_from": _one_of("auto", "files", "folders", "none"),
    "background": _one_of("white", "black", "none"),
    "resize_mode": _one_of("stretch", "crop", "pad"),
    "spacing": (_spacing, "voxel sizes in mm, as in 1,1,2"),
    "decimal": _one_of(".", ","),
    "resize": (_new_size, "height x width in pixels, as in 64x48, or three sizes for volumes"),
    "sample_shape": (_shape, "sizes such as 28x28 or 32x32x3"),
    "bandpass": (_band, "a lower and a higher frequency in Hz, as in 8,30 or 1,none"),
    "baseline": (_span, "a start and an end in seconds, as in -0.2,0"),
    "notch": (lambda value: [_number(each, 0) for each in _listed(value)], "frequencies in Hz, as in 50 or 50,100"),
    "events": (_events, "names, as in T1,T2 or T1=left,T2=right"),
    "max_inflated": (_bytes, "a size such as 2GB"),
    "max_pixels": (lambda value: _count(min(float(str(value)), sys.maxsize)), "a number above 0"),
    "sample_axis": (lambda value: int(str(value)), "a whole number"),
    **dict.fromkeys(("gray", "full_decoding", "append", "overwrite", "skip_bad", "verbose"), (bool, "True or False")),
    **dict.fromkeys(COLUMN_ROLES.values(), (_columns, "a name")),
    **dict.fromkeys(("channels", "drop_channels", "reference", "split", "session", "task"), (_listed, "names")),
    **dict.fromkeys(("channel_names", "covariate_columns"), (_listed, "names")),
    **dict.fromkeys(("event_column", "annotations", "unmarked", "pattern", "id_prefix"), (str, "text")),
    **dict.fromkeys(("label_pattern", "group_pattern"), (_pattern, "a regular expression with one group: '_([a-z]+)'")),
    **dict.fromkeys(("label_level", "group_level"), (_count, "a number above 0")),
    **dict.fromkeys(
        ("epoch_length", "resample", "reject", "sampling_rate"), (partial(_number, above=0), "a number above 0")
    ),
    **dict.fromkeys(("tmin", "tmax", "fill_nan"), (_number, "a finite number")),
}
_CONFLICTS = (
    ("append", ("overwrite",), "keeps the store and --overwrite replaces it"),
    ("labels", ("label_from", "label_level"), "already says where labels come from"),
    ("label_pattern", ("label_column", "label_from", "label_level"), "already says where labels come from"),
    ("group_pattern", ("group_column", "group_level"), "already says where groups come from"),
    ("epoch_length", ("tmin", "tmax"), "cuts consecutive epochs"),
)
