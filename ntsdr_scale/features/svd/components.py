"""A sample's rank-one components, and the sign rules and scalings that turn them into mode vectors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ntsdr_scale.arrays import Array

TAPER = 2
NEGLIGIBLE_ENTRY = {"float32": 1e-3, "float64": 1e-7}  # beside the vector's largest


@dataclass(frozen=True, eq=False)
class Components:
    """Sample a is about ``sum_i strengths[a, i] * outer(directions[0][a, i], directions[1][a, i], ...)``."""

    strengths: Array  # (n, rank)
    directions: tuple[Array, ...]  # a mode each: (n, rank, n_entries), of unit length or zero

    def __len__(self) -> int:
        return len(self.strengths)

    def take(self, rows: Array | slice, rank: int | None = None) -> "Components":
        """Return some samples, with their leading ``rank`` components."""
        return Components(self.strengths[rows, :rank], tuple(each[rows, :rank] for each in self.directions))

    @classmethod
    def join(cls, parts: Sequence["Components"]) -> "Components":
        """Return the samples of all ``parts``, in order."""
        modes = zip(*(part.directions for part in parts), strict=True)
        return Components(np.concatenate([part.strengths for part in parts]), tuple(map(np.concatenate, modes)))

    def mode_vectors(self, sign: str, scaling: str) -> tuple[list[Array], Array | None]:
        """Return the vectors that enter the kernel, one (n, rank, n_entries) a mode, and their gains (n, rank).

        With M modes, ``strength ** (1 / M)`` multiplies each vector under "root" scaling, and there are no gains.
        Under "unit" scaling it is the gain, which multiplies each vector's kernel features. "tapered" is "root"
        with gains that weight a component's term by ``(strength / first strength) ** TAPER``.
        """
        roots = self.strengths ** (1 / len(self.directions))
        vectors = list(self.directions)
        if sign == "first":
            signs = [_first_signs(each) for each in vectors[:-1]]
            signs.append(np.prod(signs, axis=0))
            vectors = [each * flip[..., None] for each, flip in zip(vectors, signs, strict=True)]
        if scaling == "unit":
            return vectors, roots
        vectors = [each * roots[..., None] for each in vectors]
        if scaling == "root":
            return vectors, None
        first = roots[:, :1]
        return vectors, (roots / np.where(first > 0, first, 1)) ** TAPER


def _first_signs(vectors: Array) -> Array:
    """Return the sign of each vector's first entry that is not negligible: black borders give zeros there."""
    size = np.abs(vectors)
    first = np.argmax(size > NEGLIGIBLE_ENTRY[vectors.dtype.name] * size.max(axis=-1, keepdims=True), axis=-1)
    return np.where(np.take_along_axis(vectors, first[..., None], axis=-1)[..., 0] < 0, -1, 1).astype(vectors.dtype)
