"""Errors and warnings as one line, with flags in place of Python's parameter names."""

import errno
import os
import re
from collections.abc import Callable, Mapping, Sequence

import typer

from ntsdr_scale._runtime.redaction import hide_secrets

# Newer releases of typer bring their own click, so its base class of usage errors is found by descent.
UsageError: type[Exception] = next(each for each in typer.BadParameter.__mro__ if each.__name__ == "ClickException")
USER_ERRORS = UsageError, ValueError, TypeError, OSError, ImportError, MemoryError

# Advice for Python, and what it becomes in a command that has the parameter named first.
_PHRASES = (
    ("overwrite", "overwrite=True (--overwrite)", "--overwrite"),
    ("exact", "Use exact=False for", "Leave out --exact for"),
    ("exact", "use exact=False", "leave out --exact"),
    ("groups", "groups=False", "--no-groups"),
    ("robust", "robust=False", "--no-robust"),
    ("prevent_leaks", "prevent_leaks=False", "--no-prevent-leaks"),
    ("response", " or NTSDRRegressor", ""),
    ("response", "Use NTSDRRegressor", "Use --response continuous"),
    ("whiten", "True or False", "yes or no"),
    ("form", "the Tucker or CP form", "--form tucker or --form cp"),
    ("rank", "or rank", "or --rank"),
    ("rank", "a lower rank", "a lower --rank"),
    ("samples", " For a single sample, pass X[None].", ""),
    ("samples", "Call partial_fit or merge first", "Make one with `ntsdr fit`"),
)
# A name that is part of a longer word, of a path or of a file name is not a parameter.
_BEFORE = r"(?<![\w/\\.-])"
_AFTER = r"(?![\w/\\-]|\.\w)"
_VALUE = r"""(?:(?P<switch>True)\b|'(?P<word>[^']*)'|"(?P<text>[^"]*)"|[(\[](?P<list>[^)\]]*)[)\]]|)"""
_QUOTED = re.compile(r"""(?<!\w)(?:'[^']*'|"[^"]*"|“[^”]*”)(?!\w)""")


def explain(error: BaseException | str, flags: Mapping[str, str], arguments: Sequence[str]) -> str:
    """Return an error or a warning as one line without secrets.

    Parameters
    ----------
    error : exception or str
        What was raised or warned.
    flags : mapping of str to str
        The command's flag for each Python parameter.
    arguments : sequence of str
        The command line. What the user typed there is never rewritten.
    """
    if isinstance(error, UsageError):
        context = getattr(error, "ctx", None)
        text = error.format_message()  # type: ignore[attr-defined]
        stop = "" if text.endswith((".", "?", "?)")) else "."
        text = f"{text}{stop} See `{context.command_path if context else 'ntsdr'} --help`."
    elif isinstance(error, OSError) and error.strerror:
        text = _system_error(error)
    elif type(error).__name__ in ("MemoryError", "_ArrayMemoryError"):
        text = f"Out of memory ({error or 'no detail'}). Use smaller samples, or give a lower --memory-limit."
    else:
        text = _with_flags(str(error), flags, _typed_names(arguments))
    return printable(re.sub(r"\s*\n\s*", " ", hide_secrets(text).strip()))


def printable(text: str) -> str:
    """Show control characters as escapes, so that a label cannot control the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def _system_error(error: OSError) -> str:
    if str(error.strerror).endswith("."):  # one of ours, with its remedy
        return str(error.strerror)
    place = f": {error.filename}" if error.filename else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"The output could not be written ({error.strerror}{place}). Free some space, or choose another disk."
    return f"{error.strerror}{place}. Check the path and your access to it."


def _typed_names(arguments: Sequence[str]) -> set[str]:
    """Return the user's arguments, with every folder name that their absolute paths could show."""
    values = [argument.partition("=")[2] if argument.startswith("--") else argument for argument in arguments[1:]]
    paths = [spell(value) for value in values for spell in (str, os.path.abspath, os.path.realpath)]
    return {name for path in paths for name in re.split(r"[/\\]", path) if name}


def _with_flags(text: str, flags: Mapping[str, str], typed: set[str]) -> str:
    """Rewrite parameter names as flags, except inside quotes and inside the names that the user ``typed``."""

    def substitute(pattern: str, replacement: Callable[[re.Match[str]], str], text: str) -> str:
        protected = [match.span() for match in _QUOTED.finditer(text)]
        protected += [match.span() for name in typed for match in re.finditer(re.escape(name), text)]

        def rewrite(match: re.Match[str]) -> str:
            start, end = match.span("name")
            return match[0] if any(low <= start and end <= high for low, high in protected) else replacement(match)

        return re.sub(pattern, rewrite, text)

    def assignment(match: re.Match[str]) -> str:
        if match["switch"]:
            return flags[match["name"]] + (" yes" if match["name"] in ("center", "whiten") else "")
        value = match["word"] or match["text"] or (match["list"] or "").replace(" ", "")
        return f"{flags[match['name']]} {value}"

    phrases = {phrase: new for name, phrase, new in _PHRASES if name in flags}
    if phrases:
        alternatives = "|".join(rf"{'' if each[0] == ' ' else _BEFORE}{re.escape(each)}" for each in phrases)
        text = substitute(rf"(?P<name>{alternatives}){_AFTER}", lambda match: phrases[match[0]], text)
    names = [name for name, flag in flags.items() if flag.startswith("--")]
    if not names:
        return text
    # Many messages give both spellings, as in like=MODEL (--like MODEL).
    text = substitute(rf"{_BEFORE}(?P<name>{'|'.join(names)})=\S+ \((?P<flag>--[^)]*)\)", lambda m: m["flag"], text)
    text = substitute(rf"{_BEFORE}(?P<name>{'|'.join(names)})={_VALUE}", assignment, text)
    # A bare name is a parameter if it has an underscore, or if it is the subject of the message.
    bare = "|".join(name if "_" in name else rf"^{name}(?= cannot | belongs | must )" for name in names)
    return substitute(rf"{_BEFORE}(?P<name>{bare}){_AFTER}", lambda match: flags[match[0]], text)
