"""The flags that commands share or take from docstrings, and the Python values that they become."""

import inspect
import json
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from ntsdr_scale._runtime.allocator import importing
from ntsdr_scale.report.docstrings import (
    DECOMPOSITION_CLASSES,
    ParameterDoc,
    decomposition_parameters,
    documented_parameters,
    estimator_parameters,
)

if TYPE_CHECKING:
    from ntsdr_scale.arrays import Array
    from ntsdr_scale.estimators.reducers import Reducer

Value = str | float | bool | None

WORDS: dict[str, Value] = {"auto": "auto", "none": None, "yes": True, "true": True, "no": False, "false": False}
# Each command declares these itself, under the command line's own conventions.
NOT_DERIVED = "source", "store", "overwrite", "verbose", "storage_options", "random_state", "reducer"
# The flags of a pretrained network, with the parameter of ``Network`` that each stands for.
NETWORK_PARAMS = {"network": "model", "network_size": "size", "network_layers": "layers", "network_device": "device"}
FORMS = {"stretched": "StretchedNTSDR", "tucker": "TuckerNTSDR", "cp": "CPNTSDR"}
HEAD_PARAMS = "class_weight", "extrapolate"  # of the classifier or the regressor, not of its reducer
ALIASES = {"n_components": ("--components",)}
# How a value is written, where its type does not say.
METAVARS = {
    "LOW-HIGH,...|all": "bands",
    "METHOD|FILE.npz": "landmarks",
    "NAME[+NAME]": "decomposition",
    "balanced|CLASS=X,...": "class_weight",
    "yes|no|even|yes,no": "whiten",
    "N|NxN": "n_components n_landmarks core_shape project",
    "X|X,X": "rho eta epsilon",
    "HxW": "resize sample_shape",
    "X,X,X": "spacing",
    "SIZE": "memory_limit max_inflated",
    "MODEL_OR_STORE": "like",
    "NAME|FOLDER": "network",
    "N,N,...": "network_layers",
    "TABLE": "labels",
    "REGEX": "label_pattern group_pattern",
    "GLOB": "pattern annotations",
    "NAME": "label_column id_column group_column event_column sheet encoding variable unmarked",
    "NAMES": "split session task events channels drop_channels channel_names covariate_columns",
    "average|NAMES": "reference",
    "SECONDS": "tmin tmax epoch_length",
    "HZ": "notch resample sampling_rate",
    "VOLTS": "reject",
    "LOW,HIGH": "bandpass",
    "START,END": "baseline",
}

# What several commands share.
StoreArgument = Annotated[str, Argument(metavar="STORE", help="A sample store or a zarr array: a path or a URL.")]
SamplesArgument = Annotated[
    str,
    Argument(metavar="SAMPLES", help="A store; or a file, a folder or an archive, read as the training files were."),
]
ModelArgument = Annotated[str, Argument(metavar="MODEL", help="A model saved by `ntsdr fit`.")]
OverwriteOption = Annotated[bool, Option("--overwrite", help="Replace the output, if it exists.")]
JsonOption = Annotated[bool, Option("--json", help="Print the result as JSON, and nothing else on standard output.")]
VerboseOption = Annotated[bool, Option("--verbose/--quiet", help="Show or hide progress on standard error.")]
SchedulerOption = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this dask scheduler, as in tcp://HOST:8786.")
]
StorageOption = Annotated[
    list[str] | None,
    Option("--storage-option", metavar="KEY=VALUE", help="An fsspec option for URLs. May be repeated."),
]
FormOption = Annotated[
    str | None,
    Option(metavar="|".join(FORMS), help="By default stretched, or tucker if --components has one size per mode."),
]
SeedOption = Annotated[
    int,
    Option("--seed", "--random-state", metavar="N", min=0, max=2**32 - 1, help="Random seed; results are repeatable."),
]
GroupsOption = Annotated[bool, Option("--groups/--no-groups", help="Hold out whole groups, or single samples.")]
CovariatesOption = Annotated[
    str | None, Option(metavar="NAMES", help="Covariates of the store to adjust for, as in age,site.")
]
PlotOption = Annotated[str | None, Option(metavar="FILE", help="Also plot the table: .png, .svg or .pdf.")]


def parse_values(text: str, choices: Collection[str] = ()) -> Value | tuple[Value, ...]:
    """Parse a number, "auto", "none", "yes", "no" or one of ``choices``, or several of them as in 8x8 and 0.5,2."""
    if text.lower() in choices:
        return text.lower()
    values = tuple(_parse_value(part.strip(), choices) for part in re.split("[x×,]", text.lower()))
    return values if len(values) > 1 else values[0]


def parse_list(text: str) -> list[Value]:
    """Parse one value or several, as ``parse_values`` does."""
    values = parse_values(text)
    return list(values) if isinstance(values, tuple) else [values]


def _parse_value(text: str, choices: Collection[str]) -> Value:
    if text in choices or text in WORDS:
        return text if text in choices else WORDS[text]
    try:
        return int(text)
    except ValueError:
        return float(text)


def _parse_word(text: str, choices: Collection[str]) -> str | None:
    """The estimator checks the word itself, and names the choices."""
    return None if text.lower() == "none" and "none" not in choices else text


def _parse_bands(text: str) -> str | list[tuple[float, float]]:
    if text.lower() in ("all", "auto"):
        return text.lower()
    return [(float(low), float(high)) for low, high in (band.split("-") for band in text.split(","))]


def _parse_landmarks(text: str) -> "str | tuple[Array, ...]":
    """Parse a method's name, or load the arrays of an .npz file in their order."""
    if not text.lower().endswith(".npz"):
        return text
    import zipfile

    import numpy as np

    with open(text, "rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError(text)
    with np.load(text) as arrays:
        return tuple(arrays.values())


def _parse_class_weight(text: str) -> str | dict[str, float] | None:
    if "=" not in text:
        return _parse_word(text, ())
    return {label: float(weight) for label, weight in (pair.rsplit("=", 1) for pair in text.split(","))}


PARSERS: dict[str, Callable[[str], object]] = {
    "bands": _parse_bands,
    "landmarks": _parse_landmarks,
    "class_weight": _parse_class_weight,
}


def parse_storage_options(pairs: list[str] | None) -> dict[str, Any] | None:
    """Parse KEY=VALUE pairs. A value that is JSON, such as true or {"a": 1}, is taken as that."""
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
    """The flag of a Python parameter. One that is left out is not passed on, so the default stays Python's own."""

    names: tuple[str, ...]
    metavar: str | None
    help: str
    type: type = str
    parser: Callable[[str], object] | None = None

    def parse(self, given: object) -> object:
        """Return the Python value of what the user gave."""
        try:
            return given if self.parser is None else self.parser(str(given))
        except ValueError:
            raise typer.BadParameter(f"{given!r} is not of the form {self.metavar}", param_hint=self.names[0]) from None


@cache
def ingest_flags() -> dict[str, Flag]:
    """Return the flags of ``ingest``, which parses text such as 64x48 itself."""
    return _derive_flags(documented_parameters("ingestion", "ingest"), parse_text=False)


@cache
def estimator_flags() -> dict[str, Flag]:
    """Return the flags of the reducers, of their heads, and of a pretrained network."""
    parameters = estimator_parameters()
    names = ", ".join(DECOMPOSITION_CLASSES)
    summary = f"{parameters['decomposition'].summary} One of {names}; several joined by +; or auto (the default)."
    parameters["decomposition"] = replace(parameters["decomposition"], summary=summary, default=None)
    network = decomposition_parameters("network")
    return _derive_flags(parameters | {flag: network[name] for flag, name in NETWORK_PARAMS.items()}, parse_text=True)


def memory_flag() -> dict[str, Flag]:
    """Return the one estimator flag that also applies to a fitted model."""
    doc = documented_parameters("estimators.reducers", "Reducer")["memory_limit"]
    return _derive_flags({"memory_limit": doc}, parse_text=True)


def _derive_flags(parameters: Mapping[str, ParameterDoc], parse_text: bool) -> dict[str, Flag]:
    flags = {}
    for name, doc in parameters.items():
        if name in NOT_DERIVED:
            continue
        flag = "--" + name.replace("_", "-")
        names = (*ALIASES.get(name, ()), flag)
        types = doc.type_words - {"None"}
        help = _help_text(doc, parameters)
        if types == {"bool"} and not doc.choices:
            flags[name] = Flag((f"{flag}/--no-{flag[2:]}",) if doc.default == "True" else names, None, help, bool)
        elif parse_text:
            is_word = "str" in types or not types & {"int", "float", "bool", "tuple"}
            parser = PARSERS.get(name, partial(_parse_word if is_word else parse_values, choices=doc.choices))
            flags[name] = Flag(names, _metavar(name, doc), help, str, parser)
        else:
            number = {"int": int, "float": float}.get(" ".join(types)) if not doc.choices else None
            flags[name] = Flag(names, _metavar(name, doc), help, number or str)
    return flags


def _metavar(name: str, doc: ParameterDoc) -> str:
    for metavar, names in METAVARS.items():
        if name in names.split():
            return metavar
    for word, metavar in (("float", "X"), ("int", "N"), ("bool", "yes|no"), ("str", "TEXT")):
        if word in doc.type_words:
            return metavar
    return "|".join([*doc.choices, "none"] if "None" in doc.type_words else doc.choices) or "TEXT"


def _help_text(doc: ParameterDoc, parameters: Collection[str]) -> str:
    def literal(match: re.Match[str]) -> str:
        return "--" + match[1].replace("_", "-") if match[1] in parameters else match[1]

    default = (doc.default or "").strip('"')
    shown = "" if default in ("", "None", "auto", "True", "False") else f"  [default: {default}]"
    return re.sub("``([^`]*)``", literal, doc.summary) + shown


def with_flags(command: Callable[..., None], flags: Mapping[str, Flag]) -> Callable[..., None]:
    """Return ``command`` with these flags after its own options. The given ones reach its ``**params``, parsed."""
    own = [each for each in inspect.signature(command).parameters.values() if each.kind != each.VAR_KEYWORD]
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=typer.Option(None, *flag.names, metavar=flag.metavar, help=flag.help, show_default=False),
            annotation=flag.type | None,
        )
        for name, flag in flags.items()
    ]

    def call(**given: object) -> None:
        values = {name: given.pop(name) for name in flags}
        command(**given, **{name: flags[name].parse(value) for name, value in values.items() if value is not None})

    call.__doc__ = command.__doc__
    call.__annotations__ = {each.name: each.annotation for each in (*own, *added)}
    vars(call)["__signature__"] = inspect.Signature([*own, *added])
    return call


def pop_head_params(params: dict[str, Any]) -> dict[str, Any]:
    """Remove and return the parameters that belong to the classifier or the regressor."""
    return {name: params.pop(name) for name in HEAD_PARAMS if name in params}


def make_reducer(
    form: str | None,
    params: dict[str, Any],
    seed: int,
    storage: list[str] | None,
    verbose: bool,
    default_decomposition: str = "auto",
) -> "Reducer":
    """Return the reducer that the flags ask for. By default, a form, components or a solver imply the SVD."""
    with importing():
        from ntsdr_scale.estimators import reducers

    params = _with_network(params)
    per_mode = isinstance(params.get("n_components"), tuple)
    if form is None and not {"n_components", "solver"} & set(params):
        params = {"decomposition": default_decomposition} | params
    form = (form or ("tucker" if per_mode else "stretched")).lower()
    if form not in FORMS:
        raise ValueError(f"--form {form} is not known. Choose one of: {', '.join(FORMS)}.")
    if per_mode and form != "tucker":
        raise ValueError(f"--form {form} takes one number as --components. Give one, or use --form tucker.")
    reducer_class = getattr(reducers, FORMS[form])
    return reducer_class(**params, random_state=seed, storage_options=parse_storage_options(storage), verbose=verbose)


def _with_network(params: dict[str, Any]) -> dict[str, Any]:
    """Turn --network and its own flags into a ``Network``: the decomposition, or the part of it that has that name."""
    from ntsdr_scale.decompositions import Network, decomposition_parts

    given = {NETWORK_PARAMS[name]: value for name, value in params.items() if name in NETWORK_PARAMS}
    params = {name: value for name, value in params.items() if name not in NETWORK_PARAMS}
    parts = decomposition_parts(params.get("decomposition") or (Network.name if given else "auto"))
    if not given and Network.name not in parts:
        return params
    if "model" not in given:
        raise ValueError("No network is named. Give one, as in --network facebook/dinov2-small.")
    if Network.name not in parts:
        text = "+".join(parts)
        joined = "" if "auto" in parts else f", or give --decomposition {Network.name}+{text}"
        raise ValueError(f"--decomposition {text} does not use --network. Leave out one of them{joined}.")
    parts = [Network(**given) if part == Network.name else part for part in parts]
    return params | {"decomposition": parts if len(parts) > 1 else parts[0]}
