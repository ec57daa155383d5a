"""The decompositions that there are. The first is the reducers' default, and "auto" tries them in this order."""

from typing import Any

from ntsdr_scale.features.bands import BandDecomposition
from ntsdr_scale.features.patches import CubeDecomposition, PatchDecomposition, WindowDecomposition
from ntsdr_scale.features.protocol import Decomposition
from ntsdr_scale.features.svd import SvdDecomposition

DECOMPOSITIONS: list[type[Decomposition[Any]]] = [
    SvdDecomposition,
    BandDecomposition,
    PatchDecomposition,
    WindowDecomposition,
    CubeDecomposition,
]
