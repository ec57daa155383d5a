"""The way from the trees of version 2 of the model and checkpoint formats to those of version 3. Never change it.

Every other field that version 3 adds has a default that means what version 2 did.
"""

from typing import Any

from ntsdr_scale.storage.format.records import TYPE
from ntsdr_scale.storage.format.schema import mapped


def upgraded(node: object) -> Any:
    """Return a tree of version 2 as one of version 3."""
    node = mapped(upgraded, node)
    if not isinstance(node, dict):
        return node
    if node.get(TYPE) == "recipe":
        node["first_format"] = node.get("screen") is None
    elif node.get(TYPE) == "model" and ((node.get("solution") or {}).get("head") or {}).get("trends"):
        node["solution"] = None  # its trends were of raw values; the statistics give the same model with sound ones
    return node
