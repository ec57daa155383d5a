"""A mode's Nystrom basis: from vectors to kernel features."""

from dataclasses import dataclass, replace

import numpy as np

from ntsdr_scale.arrays import Array, descending_eigh, row_slices
from ntsdr_scale.features.kernels import Kernel

# Eigenvalues of the landmarks' kernel matrix below this share of the largest are round-off in each dtype.
ROUND_OFF = {"float32": 1e-6, "float64": 1e-14}


@dataclass(frozen=True, eq=False)
class Basis:
    """The features ``kernel(u, landmarks) @ maps[b]``, for each block b of the kernel."""

    kernel: Kernel
    landmarks: Array  # (n_landmarks, n_entries)
    maps: tuple[Array, ...]  # one per block: (n_landmarks, n_features); an empty block has no columns

    @property
    def widths(self) -> tuple[int, ...]:
        """The number of features of each block."""
        return tuple(each.shape[1] for each in self.maps)

    def features(self, vectors: Array) -> list[Array]:
        """Return one (..., n_features) array per block for ``vectors`` (..., n_entries), in their dtype."""
        blocks = self.kernel.blocks(vectors.reshape(-1, vectors.shape[-1]), self.landmarks)
        return [
            (block @ each.astype(vectors.dtype, copy=False)).reshape(*vectors.shape[:-1], each.shape[1])
            for block, each in zip(blocks, self.maps, strict=True)
        ]

    def leading(self, width: int) -> "Basis":
        """Return the basis of each block's first ``width`` features."""
        return replace(self, maps=tuple(np.ascontiguousarray(each[:, :width]) for each in self.maps))

    def combined(self, factor: Array) -> "Basis":
        """Return the basis of ``features @ factor``, where the rows of ``factor`` stack the blocks."""
        parts = np.split(factor, np.cumsum(self.widths)[:-1])
        return replace(self, maps=tuple(each @ part for each, part in zip(self.maps, parts, strict=True)))


def nystrom_basis(kernel: Kernel, landmarks: Array, round_off: float) -> Basis:
    """Return ``phi(u) = K^(-1/2) kernel(landmarks, u)`` in the eigenbasis of K, the landmarks' kernel matrix."""
    if kernel.is_constant:
        landmarks = landmarks[:1]
    spectra = [descending_eigh(block) for block in kernel.reference_blocks(landmarks, landmarks)]
    floor = round_off * max(values[0] for values, _ in spectra)
    maps = tuple(vectors[:, values > floor] / np.sqrt(values[values > floor]) for values, vectors in spectra)
    return Basis(kernel, landmarks, maps)


def principal_basis(basis: Basis, pool: Array, gains: Array | None) -> Basis:
    """Rotate each block to the principal axes of its uncentered features on ``pool`` (n_vectors, n_entries)."""
    moments = [np.zeros((width, width)) for width in basis.widths]
    for rows in row_slices(len(pool), 1, values=2048):
        for moment, features in zip(moments, basis.features(pool[rows]), strict=True):
            weighted = features if gains is None else features * gains[rows, None]
            moment += weighted.T @ weighted
    maps = (each @ descending_eigh(moment)[1] for each, moment in zip(basis.maps, moments, strict=True))
    return replace(basis, maps=tuple(maps))
