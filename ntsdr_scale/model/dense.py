"""The paper's exact mode: dense kernel matrices of all the training vectors, with no landmarks."""

from dataclasses import replace

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.basis import Basis
from ntsdr_scale.features.feature_map import FeatureMap
from ntsdr_scale.model.readout import Readout
from ntsdr_scale.model.recipe import Recipe, sign_flips
from ntsdr_scale.model.statistics import KeptSamples
from ntsdr_scale.solvers.directions import Directions


def dense_grams(recipe: Recipe, samples: KeptSamples) -> tuple[list[Array], Array]:
    """Return each mode's (rn, rn) kernel matrix and the response's (n, n). Samples repeat as in ``slot_features``."""
    modes, gains = _training_vectors(recipe.feature_map, samples)
    grams = []
    for basis, vectors in zip(recipe.feature_map.bases, modes, strict=True):
        (gram,) = replace(basis.kernel, symmetric=False).reference_blocks(vectors, vectors)
        gram *= gains
        gram *= gains[:, None]
        grams.append(gram)
    y = np.concatenate([samples.y] * len(sign_flips(recipe.feature_map)))
    if recipe.response_map is None:
        return grams, (y[:, None] == y).astype(np.float64)
    y = recipe.response_map.standardise(y)
    return grams, recipe.response_map.basis.kernel.reference_blocks(y, y)[0]


def dense_readout(
    feature_map: FeatureMap, samples: KeptSamples, directions: Directions, slot_means: list[Array]
) -> Readout:
    """Return the readout whose functions are sums of the kernel over all the training vectors."""
    modes, gains = _training_vectors(feature_map, samples)
    bases = tuple(
        Basis(basis.kernel, vectors, (gains[:, None] * factor,) * len(basis.maps))
        for basis, vectors, factor in zip(feature_map.bases, modes, directions.factors, strict=True)
    )
    return Readout.of(replace(feature_map, bases=bases), directions, slot_means)


def _training_vectors(feature_map: FeatureMap, samples: KeptSamples) -> tuple[list[Array], Array]:
    vectors, gains = samples.components.mode_vectors("first", feature_map.scaling)
    flips = sign_flips(feature_map)
    modes = [
        np.concatenate([sign * each.reshape(-1, each.shape[2]) for sign in signs], dtype=np.float64)
        for each, signs in zip(vectors, zip(*flips, strict=True), strict=True)
    ]
    return modes, np.ones(len(modes[0])) if gains is None else np.tile(gains.ravel(), len(flips))
