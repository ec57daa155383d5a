"""The settings of a map of rank-one components, and what they cost."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import Cost, Shape
from ntsdr_scale.features.svd.preparation import Whitening

POOL_PER_LANDMARK = 48  # a mode's principal axes are estimated from about this many vectors a landmark
WORK_PER_EXPONENTIAL = 60
FEWER_LANDMARKS = "Lower n_landmarks or rank"


@dataclass(frozen=True)
class SvdSettings:
    """Tuples have one entry a mode. The factors in the counts of work are fitted to ``benchmarks.speed``."""

    center: bool
    whiten: Whitening
    project: Shape  # the sample's shape after projection
    rank: int
    sign: str
    scaling: str
    kernel: str
    rho: tuple[float, ...]
    landmarks: str  # a method, or "given"
    n_landmarks: Shape
    core_shape: Shape | None  # None keeps every Nystrom feature, for a solver that forms no core
    given_landmarks: tuple[Array, ...] | None = field(default=None, compare=False, repr=False)
    # How the search came to ``core_shape``: each mode's weight in sharing the core, and its size beside the default.
    core_tilt: tuple[float, ...] | None = field(default=None, compare=False, repr=False)
    core_share: float = field(default=1.0, compare=False, repr=False)

    @property
    def blocks(self) -> int:
        return 2 if self.sign == "symmetric" else 1

    def params(self) -> dict[str, Any]:
        params = {each.name: getattr(self, each.name) for each in fields(self) if each.compare}
        if self.given_landmarks is not None:
            params["landmarks"] = tuple(each.copy() for each in self.given_landmarks)
        return params

    def cost(self, sample_shape: Shape) -> Cost:
        kernels = sum(
            count * (3 * length + self.blocks * (WORK_PER_EXPONENTIAL + 3 * width))
            for count, length, width in zip(
                self.n_landmarks, self.project, self.core_shape or self.n_landmarks, strict=True
            )
        )
        work, values = self._decomposing_work(sample_shape), self.rank * sum(self.project)
        if self.core_shape is None:
            widths = tuple(self.blocks * count for count in self.n_landmarks)
            return Cost(widths, math.prod(widths), work, self.rank * kernels, values, FEWER_LANDMARKS)
        widths = tuple(map(min, self.core_shape, self.n_landmarks))
        size = self.blocks * math.prod(widths)
        return Cost(widths, size, work, self.rank * kernels + 100 * size, values, "Lower core_shape")

    def basis_work(self, n_pilot: int) -> float:
        """For choosing the landmarks and finding every mode's basis."""
        work = 0.0
        for count, length in zip(self.n_landmarks, self.project, strict=True):
            count = min(count, n_pilot * self.rank)
            pool = min(n_pilot * self.rank, POOL_PER_LANDMARK * count)
            work += self.blocks * (count**3 * 40 + count**2 * 2e4)
            work += pool * count * (20 * length + 8 * self.blocks * count + 1000)
        return work

    def _decomposing_work(self, sample_shape: Shape) -> float:
        shape, size = self.project, math.prod(self.project)
        mapped = [
            kept for kept, side, flag in zip(shape, sample_shape, self.whiten, strict=True) if flag or kept < side
        ]
        preparation = math.prod(sample_shape) * (100 + 2 * sum(mapped))
        if len(shape) > 2:
            return preparation + size * (30 * max(shape) + 300 * self.rank) + 2e5
        short = min(shape)
        return preparation + size * (4 * short + 12 * self.rank) + 12 * short**3 + 1500 * short * self.rank


def most_rank(shape: Shape) -> int:
    """A matrix has no more components than its shorter side; a tensor no more than its fibres."""
    return math.prod(shape) // max(shape)


def most_searched_rank(settings: SvdSettings) -> int:
    return min(32, 4 * settings.rank, most_rank(settings.project))
