"""What each pixel or time adds to some linear functions of the core."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from ntsdr_scale.arrays import Array, row_products, row_slices
from ntsdr_scale.features.patches.level import Level, cut_patches, turned, unturned
from ntsdr_scale.features.patches.preparation import ImageLayout, along_lengths


class Evidence:
    """A term adds ``phi(u)^T W psi(v)``. That is shared out among the entries from which its patch was made.

    ``weights`` holds W for each last level, (n_features, *grid, k).
    """

    def __init__(
        self, layout: ImageLayout, first: Level | None, lasts: Sequence[Level], weights: Sequence[Array], n_copies: int
    ):
        self._first, self._lasts, self._weights, self._n_copies = first, lasts, weights, n_copies
        self._windows = [cut.windows().astype(weights[0].dtype) for cut in lasts[0].cuts]
        self._shares = [[cut.footprints().T for cut in level.cuts] for level in lasts]
        if first:
            beneath = [cut.footprints().T @ csr_array(cut.windows()) for cut in first.cuts]
            self._shares = [[below @ above for below, above in zip(beneath, self._shares[0], strict=True)]]
        self._blocks = [each.T for each in layout.blocks()]

    def __call__(self, picture: Array) -> Array:
        """Return (*full_lengths, k) for one prepared picture."""
        parts = []
        for turn in range(self._n_copies):
            copy = self._first.pooled(turned(picture, turn)) if self._first else turned(picture, turn)
            for level, weights, shares in zip(self._lasts, self._weights, self._shares, strict=True):
                parts.append(unturned(along_lengths(self._of_terms(level, copy, weights), shares), turn))
        return along_lengths(np.sum(parts, axis=0) / self._n_copies, self._blocks)

    def _of_terms(self, level: Level, picture: Array, weights: Array) -> Array:
        """Return (*n_places, k)."""
        patches, k = cut_patches(picture, level.cuts), weights.shape[-1]
        flat, weights = patches.reshape(-1, patches.shape[-1]), weights.reshape(level.width, -1)
        values = np.empty((len(flat), k))
        for rows in row_slices(len(flat), max(weights.shape)):
            places = np.unravel_index(np.arange(rows.start, rows.stop), patches.shape[:-1])
            psi = row_products([windows[place] for windows, place in zip(self._windows, places, strict=True)])
            by_cell = (level.features(level.whitened(flat[rows])) @ weights).reshape(len(psi), -1, k)
            values[rows] = (psi[:, None] @ by_cell)[:, 0]
        return values.reshape(*patches.shape[:-1], k)
