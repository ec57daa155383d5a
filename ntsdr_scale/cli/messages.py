"""Errors and warnings as one line that speaks of flags."""

import errno
import re

import typer

from ntsdr_scale._runtime.redaction import hide_secrets
from ntsdr_scale.cli.flags import ESTIMATOR_FLAGS

# Newer releases of typer bring their own click, so its base class of usage errors is found by descent.
UsageError: type[Exception] = next(each for each in typer.BadParameter.__mro__ if each.__name__ == "ClickException")
MISTAKES = UsageError, ValueError, TypeError, OSError, ImportError, MemoryError

_FLAGS = {name: flag.names[0] for name, flag in ESTIMATOR_FLAGS.items()} | {
    "random_state": "--seed",
    "score_folds": "--score-folds",
    "n_seeds": "--n-seeds",
    "max_samples": "--max-samples",
    "test_size": "--test-size",
}
_PHRASES = {
    "overwrite=True (--overwrite)": "--overwrite",
    "Use exact=False for": "Leave out --exact for",
    "use exact=False": "leave out --exact",
    "groups=False": "--no-groups",
    "truth=True": "--truth",
    "exact=True": "--exact",
    " or NTSDRRegressor": "",
    "Use NTSDRRegressor": "Use --response continuous",
    "True or False": "yes or no",
    "the Tucker or CP form": "--form tucker or --form cp",
    "or rank": "or --rank",
    "a lower rank": "a lower --rank",
    " For a single sample, pass X[None].": "",
    "Call partial_fit or merge first": "Make one with `ntsdr fit`",
}
# A name inside a path or inside quotes is the user's own text.
_BEFORE, _AFTER = r"""(?<![\w/\\.'"-])""", r"""(?![\w/\\'"-]|\.\w)"""
_ASSIGNED = re.compile(rf"{_BEFORE}({'|'.join(_FLAGS)})=(?:'([^']*)'|[(\[]([^)\]]*)[)\]]|)")
_NAMED = re.compile(
    rf"{_BEFORE}({'|'.join(name for name in _FLAGS if '_' in name)}){_AFTER}"
    rf"|^({'|'.join(_FLAGS)})(?= cannot | belongs | must )"
)


def explain(error: BaseException | str, command: str) -> str:
    if isinstance(error, UsageError):
        context, text = getattr(error, "ctx", None), error.format_message()  # type: ignore[attr-defined]
        stop = "" if text.endswith((".", "?", "?)")) else "."
        text = f"{text}{stop} See `{context.command_path if context else 'ntsdr'} --help`."
    elif isinstance(error, OSError) and error.strerror:
        text = _system_error(error)
    elif type(error).__name__ in ("MemoryError", "_ArrayMemoryError"):
        text = f"The memory ran out ({error or 'no detail'}). Use smaller samples, or give a lower --memory-limit."
    else:
        text = str(error) if command == "ingest" and "(--overwrite)" not in str(error) else _in_flags(str(error))
    return printable(re.sub(r"\s*\n\s*", " ", hide_secrets(text).strip()))


def printable(text: str) -> str:
    """Show control characters as escapes, so that a label cannot steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def _system_error(error: OSError) -> str:
    if str(error.strerror).endswith("."):  # one of ours, with its remedy
        return str(error.strerror)
    place = f": {error.filename}" if error.filename else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"The output could not be written ({error.strerror}{place}). Free some space, or choose another disk."
    return f"{error.strerror}{place}. Check the path and your access to it."


def _in_flags(text: str) -> str:
    for phrase, replacement in _PHRASES.items():
        text = text.replace(phrase, replacement)
    text = _ASSIGNED.sub(lambda found: f"{_FLAGS[found[1]]} {found[2] or (found[3] or '').replace(' ', '')}", text)
    return _NAMED.sub(lambda found: _FLAGS[found[1] or found[2]], text)
