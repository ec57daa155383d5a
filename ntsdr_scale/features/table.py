"""The decompositions that there are. The first is the reducers' default, and "auto" tries them in this order."""

from typing import Any

from ntsdr_scale.decompositions import BUILT_IN
from ntsdr_scale.features.bands import BandDecomposition
from ntsdr_scale.features.custom import RECORD_PREFIX, CustomAdapter, custom_records
from ntsdr_scale.features.joined import JoinedDecomposition
from ntsdr_scale.features.network import NetworkDecomposition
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
    NetworkDecomposition,
]


def decomposition_records() -> list[Stored]:
    """Return the record types of the decompositions: their parameter objects, settings and feature maps."""
    objects = [Stored(f"{each.name}_parameters", each, " ".join(each.parameter_defaults())) for each in BUILT_IN]
    kinds: list[type[Decomposition[Any]]] = [*DECOMPOSITIONS, JoinedDecomposition, CustomAdapter]
    return [*objects, *(record for kind in kinds for record in kind.stored), *custom_records()]


def unknown_record(name: str) -> Exception:
    """Return the error for a record type that no decomposition has."""
    if name.startswith(RECORD_PREFIX):
        return ImportError(
            f"This model uses the custom decomposition {name.removeprefix(RECORD_PREFIX)!r}, and a saved model holds "
            "no code. Define or import its class, then load the model again."
        )
    return KeyError(name)
