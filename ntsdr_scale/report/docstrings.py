"""Parameter descriptions, read from numpydoc docstrings.

A parameter is described once, in the docstring of the class or function that takes it. Its command-line flag and its
line in the report come from there. The source is parsed and not imported, so that ``--help`` loads no heavy library.
"""

import ast
import inspect
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
# The class of each built-in decomposition. The estimators also take the parameters of all but the network.
DECOMPOSITION_CLASSES = {name.lower(): name for name in ("SVD", "Bands", "Patches", "Windows", "Cubes", "Network")}

_SECTION = re.compile(r"^Parameters\n-+\n((?:.*\n)*?)(?=\S.*\n-{3,}$|\Z)", re.MULTILINE)
_ENTRY = re.compile(r"^(\w[\w, ]*?) : (.*)\n((?:(?: .*)?\n)*)", re.MULTILINE)  # names, type, indented description
_SENTENCE_END = re.compile(r"(?<!e\.g\.)(?<!i\.e\.)(?<=\.)\s+(?=[A-Z\"`\d])")


@dataclass(frozen=True)
class ParameterDoc:
    """One entry of a docstring's Parameters section."""

    type: str  # such as 'int or "auto"'
    default: str | None  # as it is written
    summary: str  # the first sentence of the description

    @property
    def choices(self) -> list[str]:
        """The quoted words that the type allows."""
        return re.findall(r'"([^"]*)"', self.type)

    @property
    def type_words(self) -> set[str]:
        """The other words of the type, such as "int", "tuple" and "None"."""
        return set(re.findall(r"[A-Za-z]\w*", re.sub(r'"[^"]*"', "", self.type))) - {"or", "of", "optional"}


def parse_parameters(docstring: str | None) -> dict[str, ParameterDoc]:
    """Return the entries of a docstring's Parameters section, by name."""
    section = _SECTION.search(inspect.cleandoc((docstring or "").replace("\\\n", " ")) + "\n")
    parameters = {}
    for names, header, description in _ENTRY.findall(section[1] if section else ""):
        type_, *default = re.split(r",\s*default\s*=\s*", header, maxsplit=1)
        summary = _SENTENCE_END.split(" ".join(description.split()))[0]
        summary = re.sub(r":\w+:`~?(?:[\w.]*\.)?([^`]*)`", r"\1", summary)  # Sphinx roles
        for name in names.split(","):
            parameters[name.strip()] = ParameterDoc(type_.strip(), default[0].strip() if default else None, summary)
    return parameters


def documented_parameters(module: str, name: str) -> dict[str, ParameterDoc]:
    """Return the parameters of a class or a function of this package, without importing it.

    Parameters
    ----------
    module : str
        The module or folder that defines it, named from the top of the package, as in "estimators.reducers".
    name : str
        Its name.
    """
    path = PACKAGE.joinpath(*module.split("."))
    for source in sorted(path.glob("*.py")) if path.is_dir() else [path.with_suffix(".py")]:
        if re.search(rf"^(class|def) {name}\b", source.read_text(encoding="utf-8"), re.MULTILINE):
            return parse_parameters(_docstrings(source)[name])
    raise LookupError(f"ntsdr_scale.{module} does not define {name}.")


def estimator_parameters() -> dict[str, ParameterDoc]:
    """Return the parameters of the reducers, of their decompositions and of their heads. The first description wins."""
    owners = [("estimators.reducers", "Reducer")]
    owners += [("decompositions", each) for each in DECOMPOSITION_CLASSES.values() if each != "Network"]
    owners += [("estimators.predictors", name) for name in ("NTSDRClassifier", "NTSDRRegressor")]
    parameters: dict[str, ParameterDoc] = {}
    for owner in owners:
        for name, doc in documented_parameters(*owner).items():
            parameters.setdefault(name, doc)
    return parameters


def decomposition_parameters(decomposition: object) -> dict[str, ParameterDoc]:
    """Return the parameters of one decomposition, given as an object or by its name."""
    if not isinstance(decomposition, str):
        return parse_parameters(type(decomposition).__doc__)
    if decomposition not in DECOMPOSITION_CLASSES:
        return {}
    return documented_parameters("decompositions", DECOMPOSITION_CLASSES[decomposition])


@cache
def _docstrings(source: Path) -> dict[str, str | None]:
    nodes = ast.parse(source.read_text(encoding="utf-8")).body
    return {
        node.name: ast.get_docstring(node, clean=False)
        for node in nodes
        if isinstance(node, ast.ClassDef | ast.FunctionDef)
    }
