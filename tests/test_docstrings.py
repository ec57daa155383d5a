"""Everything public has a numpydoc docstring that matches its signature, and the examples in them run."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import ntsdr_scale
from ntsdr_scale import analysis, decompositions, exceptions
from ntsdr_scale.estimators.reducers import Reducer

PUBLIC = {
    name: getattr(module, name)
    for module in (ntsdr_scale, analysis, decompositions, exceptions)
    for name in module.__all__
}
MAIN = [
    "TuckerNTSDR",
    "CPNTSDR",
    "StretchedNTSDR",
    "NTSDRClassifier",
    "NTSDRRegressor",
    "SVD",
    "Patches",
    "evaluate",
    "Network",
]


def is_ours(value):
    return getattr(value, "__module__", "").startswith("ntsdr_scale")


def members():
    """Return each public function, class, method and property once, by its qualified name."""
    found = dict(PUBLIC)
    for owner in {base for each in PUBLIC.values() if inspect.isclass(each) for base in each.__mro__ if is_ours(base)}:
        for name, member in vars(owner).items():
            function = getattr(member, "fget", None) or getattr(member, "__func__", member)
            if not name.startswith("_") and inspect.isfunction(function) and is_ours(function):
                found[f"{owner.__name__}.{name}"] = inspect.unwrap(function)
    return dict(sorted(found.items()))


def documented_parameters(text):
    """Return the line of each name in the sections on parameters."""
    sections = re.findall(r"^(?:Other )?Parameters\n-+\n(.*?)(?=^\S[^\n]*\n-{3,}\n|\Z)", text, re.S | re.M)
    lines = re.findall(r"^([\w*][\w*, ]*?)((?: : .*)?)$", "".join(sections), re.M)
    return {name.strip("* "): kind for names, kind in lines for name in names.split(",")}


@pytest.mark.parametrize("name", members())
def test_a_docstring_lists_the_parameters_with_their_defaults(name):
    member = members()[name]
    assert member.__doc__, "no docstring"
    if inspect.isclass(member) and ("Parameters\n" not in member.__doc__ and not hasattr(member, "get_params")):
        assert issubclass(member, Warning) or "Attributes\n" in member.__doc__  # a result, which users do not make
        return
    parameters = {key: each for key, each in inspect.signature(member).parameters.items() if key not in ("self", "cls")}
    documented = documented_parameters(inspect.cleandoc(member.__doc__))
    assert set(documented) == set(parameters)
    # A line without a type refers to another method's.
    lacking = [
        key
        for key, each in parameters.items()
        if each.default is not each.empty and documented[key] and not re.search("default|optional", documented[key])
    ]
    assert lacking == []


@pytest.mark.parametrize("name", MAIN)
def test_the_main_names_have_an_example_and_a_reference(name):
    assert re.search(r"Examples\n +-+\n", PUBLIC[name].__doc__) and re.search(
        r"References\n +-+\n", PUBLIC[name].__doc__
    )


@pytest.mark.parametrize("name", [name for name, member in members().items() if ">>>" in (member.__doc__ or "")])
def test_an_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    example = doctest.DocTestParser().get_doctest(members()[name].__doc__, {}, name, None, None)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert result.attempted and not result.failed


def test_the_manual_names_all_that_is_public():
    manual = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
    estimators = ntsdr_scale.NTSDRClassifier, ntsdr_scale.NTSDRRegressor, Reducer
    owners = {base.__name__ for each in estimators for base in each.__mro__}
    names = [name.rpartition(".")[2] for name in members() if name.rpartition(".")[0] in ("", *owners)]
    assert [name for name in names if not re.search(rf"`{name}[`(]", manual)] == []
