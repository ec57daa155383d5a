"""The paper's exact mode: dense kernel matrices of all the training vectors, with no landmarks."""

from dataclasses import replace

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.basis import Basis
from ntsdr_scale.features.response import ResponseMap
from ntsdr_scale.features.svd.components import Components
from ntsdr_scale.features.svd.feature_map import ProductMap, SvdMap
from ntsdr_scale.solvers.paper.slots import sign_flips
from ntsdr_scale.solvers.solution import Directions


def dense_grams(
    feature_map: SvdMap, components: Components, response_map: ResponseMap | None, y: Array
) -> tuple[list[Array], Array]:
    """Return each mode's (rn, rn) kernel matrix and the response's (n, n). Samples repeat as in ``slot_features``."""
    modes, gains = _training_vectors(feature_map, components)
    grams = []
    for basis, vectors in zip(feature_map.bases, modes, strict=True):
        (gram,) = replace(basis.kernel, symmetric=False).reference_blocks(vectors, vectors)
        gram *= gains
        gram *= gains[:, None]
        grams.append(gram)
    y = np.concatenate([y] * len(sign_flips(feature_map)))
    if response_map is None:
        return grams, (y[:, None] == y).astype(np.float64)
    y = response_map.standardise(y)
    return grams, response_map.basis.kernel.reference_blocks(y, y)[0]


def dense_products(
    feature_map: SvdMap, components: Components, directions: Directions, slot_means: list[Array]
) -> ProductMap:
    """Return the map whose functions are sums of the kernel over all the training vectors."""
    modes, gains = _training_vectors(feature_map, components)
    bases = tuple(
        Basis(basis.kernel, vectors, (gains[:, None] * factor,) * len(basis.maps))
        for basis, vectors, factor in zip(feature_map.bases, modes, directions.factors, strict=True)
    )
    return feature_map.products_of(bases, directions.paired, list(map(np.matmul, slot_means, directions.factors)))


def _training_vectors(feature_map: SvdMap, components: Components) -> tuple[list[Array], Array]:
    vectors, gains = components.mode_vectors("first", feature_map.scaling)
    flips = sign_flips(feature_map)
    modes = [
        np.concatenate([sign * each.reshape(-1, each.shape[2]) for sign in signs], dtype=np.float64)
        for each, signs in zip(vectors, zip(*flips, strict=True), strict=True)
    ]
    return modes, np.ones(len(modes[0])) if gains is None else np.tile(gains.ravel(), len(flips))
