"""The settings of a map of tokens: its blocks, their shares of the variance, and what they cost."""

import math
from dataclasses import dataclass
from typing import Any

from ntsdr_scale.decompositions import Network
from ntsdr_scale.features.network.feature_map import BATCH_PIXELS, BlockKind
from ntsdr_scale.features.network.weights import Weights
from ntsdr_scale.features.protocol import Cost, Shape

LIBRARY_BYTES = 260 * 10**6  # PyTorch and transformers, imported
SCRATCH_BYTES_PER_PIXEL = 700  # of a forward pass
MIN_FEATURES = 4  # of a block


@dataclass(frozen=True)
class BlockPlan:
    """What a block of the core is to be, before the pilot is seen."""

    layer: int
    kind: BlockKind
    budget: int  # of principal axes, in proportion to the capacity
    n_values: int  # of a term, before the principal axes
    share: float  # of the variance, relative to the other blocks

    @property
    def n_features(self) -> int:
        return min(self.budget, self.n_values)


@dataclass(frozen=True)
class NetworkSettings:
    """The parameters with every "auto" filled in, and the sizes that planning needs of the network."""

    weights: Weights
    device: str
    size: int
    layers: tuple[int, ...]
    widths: tuple[int, ...]  # of those layers' tokens
    n_landmarks: int
    grid: int
    capacity: float
    channel_axis: int | None
    work: float  # of the network, for one image
    token_values: int  # the room for one image's tokens
    weight_bytes: int

    def blocks(self, has_class_token: bool = True) -> list[BlockPlan]:
        """The last layer's class token, or else its mean token, is what a linear probe takes, so it is kept widest."""
        plans = []
        for layer, width in zip(self.layers, self.widths, strict=True):
            sizes: dict[BlockKind, tuple[float, float]] = {"class": (96, 1), "mean": (64, 1)}
            if layer == self.layers[-1]:
                sizes = {"class": (768, 4), "mean": (192, 1) if has_class_token else (768, 4)}
            if not has_class_token:
                del sizes["class"]
            for kind, (count, share) in sizes.items():
                plans.append(BlockPlan(layer, kind, self._kept(count * self.capacity, kind), width, share))
            plans.append(BlockPlan(layer, "kernel", self._kept(self.n_landmarks / 2, "kernel"), self.n_landmarks, 2))
        return plans

    def grid_of(self, kind: BlockKind) -> int:
        return 1 if kind == "class" else self.grid

    def params(self) -> dict[str, Any]:
        network = Network(
            self.weights.pinned_name,
            size=self.size,
            layers=self.layers,
            n_landmarks=self.n_landmarks,
            grid=self.grid,
            device=self.device,
        )
        side = None if self.channel_axis is None else "last" if self.channel_axis else "first"
        return {"decomposition": network, "channel_axis": side}

    def cost(self, sample_shape: Shape) -> Cost:
        """Whether there is a class token shows only when the network runs, so this is the larger of both cases."""
        cases = [
            [(plan.n_features, self.grid_of(plan.kind) ** 2) for plan in self.blocks(has_class_token)]
            for has_class_token in (True, False)
        ]
        shapes = max(cases, key=lambda case: sum(map(math.prod, case)))
        core_size = sum(map(math.prod, shapes))
        return Cost(
            mode_widths=(max(width for width, _ in shapes), sum(cells for _, cells in cases[1])),
            core_size=core_size,
            decomposing_work=self.work + 200 * math.prod(sample_shape),
            core_work=0.0,
            term_values=core_size,
            remedy="Lower capacity, or the network's size, layers or grid",
            scratch_bytes=SCRATCH_BYTES_PER_PIXEL * max(BATCH_PIXELS, self.size**2) + 24 * math.prod(sample_shape),
            process_bytes=LIBRARY_BYTES + self.weight_bytes,
        )

    def _kept(self, count: float, kind: BlockKind) -> int:
        """A finer grid keeps fewer axes, so that the core grows with its side and not with its area."""
        return max(MIN_FEATURES, round(count / self.grid_of(kind)))
