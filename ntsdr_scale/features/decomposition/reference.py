"""The decomposition in plain numpy, which the fast paths are tested against."""

import numpy as np

from ntsdr_scale.arrays import Array

NEGLIGIBLE = 1e-6
POWER_STEPS = 6


def decompose_reference(samples: Array, rank: int) -> tuple[Array, list[Array]]:
    """Return strengths (n, rank) and unit vectors (n, rank, p_j), one array a mode."""
    exact = samples.astype(np.float64)
    if samples.ndim == 3:
        left, strengths, right = np.linalg.svd(exact, full_matrices=False)
        strengths, vectors = strengths[:, :rank], [left.mT[:, :rank], right[:, :rank]]
    else:
        strengths = np.zeros((len(samples), rank))
        vectors = [np.zeros((len(samples), rank, side)) for side in samples.shape[1:]]
        for index, residual in enumerate(exact):
            for component in range(rank):
                unfoldings = [np.moveaxis(residual, mode, 0).reshape(side, -1) for mode, side in enumerate(residual.shape)]
                found = [np.linalg.eigh(unfolding @ unfolding.T)[1][:, -1] for unfolding in unfoldings]
                for _ in range(POWER_STEPS):
                    for mode in range(residual.ndim):
                        image = np.moveaxis(residual, mode, 0)
                        for vector in reversed(found[:mode] + found[mode + 1 :]):
                            image = image @ vector
                        strength = np.linalg.norm(image)
                        found[mode] = image / (strength or 1.0)
                term = strength
                for mode, vector in enumerate(found):
                    vectors[mode][index, component] = vector
                    term = np.multiply.outer(term, vector)
                strengths[index, component] = strength
                residual -= term
    kept = strengths > NEGLIGIBLE * strengths[:, :1]
    return (strengths * kept).astype(samples.dtype), [(v * kept[..., None]).astype(samples.dtype, order="C") for v in vectors]
