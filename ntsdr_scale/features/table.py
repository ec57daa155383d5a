"""The decompositions that there are. The first is the reducers' default, and "auto" tries them in this order."""

from typing import Any

from ntsdr_scale.decompositions import BUILT_IN
from ntsdr_scale.features.bands import BandDecomposition
from ntsdr_scale.features.patches import CubeDecomposition, PatchDecomposition, WindowDecomposition
from ntsdr_scale.features.protocol import Decomposition
from ntsdr_scale.features.svd import SvdDecomposition
from ntsdr_scale.stored import Stored

DECOMPOSITIONS: list[type[Decomposition[Any]]] = [
    SvdDecomposition,
    BandDecomposition,
    PatchDecomposition,
    WindowDecomposition,
    CubeDecomposition,
]


def decomposition_records() -> list[Stored]:
    """Return the record types of the decompositions: their parameter objects, settings and feature maps."""
    objects = [Stored(f"{each.name}_parameters", each, " ".join(each.parameter_defaults())) for each in BUILT_IN]
    return [*objects, *(record for each in DECOMPOSITIONS for record in each.stored)]


def unknown_record(name: str) -> Exception:
    """Return the error for a record type that no decomposition has."""
    return KeyError(name)
