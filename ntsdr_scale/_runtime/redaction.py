"""Keeping passwords and tokens out of messages, reprs, reports and saved files."""

import re
from collections.abc import Mapping

HIDDEN = "<hidden>"

# A Path made of a URL has lost one slash, and a drive letter is no scheme.
_SCHEME = r"(?P<scheme>\b(?:[a-z][a-z0-9+.-]+://|(?:https?|s?ftp|smb|webdav):[/\\]))"
# A password may hold any sign, so it runs to the last @. A port before a path is no password.
_PASSWORD = re.compile(rf"{_SCHEME}[^/\\\s:\[]*:(?!\d*/)(?:(?!://)\S)*@", re.IGNORECASE)
_TOKEN_AS_USER = re.compile(r"(?P<scheme>\bhttps?:[/\\]{1,2})[^/\\\s?]*@", re.IGNORECASE)
_QUERY = re.compile(rf"(?P<address>{_SCHEME}[^\s?]*)\?\S*?(?=['\")>\]]*[.,:;]?(?:\s|$))", re.IGNORECASE)


def hide_secrets(text: object) -> str:
    """Return a path, a URL, an error or a whole message as text, without the credentials and query of any URL in it."""
    shown = _QUERY.sub(r"\g<address>", _PASSWORD.sub(r"\g<scheme>", str(text)))
    return _TOKEN_AS_USER.sub(r"\g<scheme>", shown)


def hide_options(storage_options: Mapping[str, object]) -> dict[str, str]:
    """Return the options' names without their values, any of which may be a secret."""
    return dict.fromkeys(storage_options, HIDDEN)
