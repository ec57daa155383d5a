"""The paper solver's input: the features of each component by itself."""

from itertools import product

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.svd.components import Components
from ntsdr_scale.features.svd.feature_map import SvdMap


def slot_features(feature_map: SvdMap, components: Components) -> list[Array]:
    """Return one (n, rank, m) array a mode.

    With symmetric signs, all n samples stand once for each of ``sign_flips``, even and odd features side by side.
    """
    steps = [blocks for _, blocks in feature_map.in_steps(components)]
    even, *odd = ([np.concatenate(mode) for mode in zip(*block, strict=True)] for block in zip(*steps, strict=True))
    if not odd:
        return even
    return [
        np.concatenate([np.concatenate([even[mode], sign * odd[0][mode]], axis=2) for sign in signs])
        for mode, signs in enumerate(zip(*sign_flips(feature_map), strict=True))
    ]


def sign_flips(feature_map: SvdMap) -> list[tuple[int, ...]]:
    """Return the signs, one a mode, that the sign rule leaves open: those that keep the component itself."""
    choices = (1, -1) if feature_map.sign == "symmetric" else (1,)
    return [signs for signs in product(choices, repeat=len(feature_map.bases)) if np.prod(signs) == 1]


def slot_gains(feature_map: SvdMap, components: Components) -> Array:
    """Return the gain (n, rank) that each of ``slot_features`` carries, with the samples repeated as they are there."""
    gains = components.mode_vectors("symmetric", feature_map.scaling)[1]
    return np.tile(np.ones(components.strengths.shape) if gains is None else gains, (len(sign_flips(feature_map)), 1))
