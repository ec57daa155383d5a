"""The feature map on a network's tokens: linear and kernel features of each layer, pooled over the places."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.features.network.backbone import Tokens, load_backbone, one_torch_thread
from ntsdr_scale.features.network.weights import Weights
from ntsdr_scale.features.protocol import Cores, EvidenceLayout, FeatureMap, Mode, Shape
from ntsdr_scale.features.reuse import cached_values

BlockKind = Literal["class", "mean", "kernel"]
BATCH_PIXELS = 8 * 112**2  # of one forward pass: enough rows for fast products, and few enough to stay in the cache


@dataclass(frozen=True, eq=False)
class TokenSource:
    """Which network makes the tokens, and how a sample becomes its input."""

    weights: Weights
    device: str
    size: int
    layers: tuple[int, ...]
    sample_shape: Shape
    channel_axis: int | None
    value_range: tuple[float, float]  # the values that become 0 and 1

    @property
    def place_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.sample_shape)) if axis != self.channel_axis)

    @property
    def batch_rows(self) -> int:
        return max(1, BATCH_PIXELS // self.size**2)

    def batches(self, samples: Array) -> Iterator[dict[int, Tokens]]:
        """Yield each layer's tokens, a few images at a time."""
        backbone = load_backbone(self.weights, self.device)
        with one_torch_thread():
            for rows in row_slices(len(samples), 1, values=self.batch_rows):
                tokens = backbone.tokens(map(self._image, samples[rows]), self.size, self.layers)
                yield dict(zip(self.layers, tokens, strict=True))

    def _image(self, sample: Array) -> Array:
        """Return (1 or 3, rows, columns), without any alpha channel. Clipping keeps a hot pixel from swamping it."""
        image = sample.reshape(self.sample_shape)
        image = image[None] if self.channel_axis is None else np.moveaxis(image, self.channel_axis, 0)[:3]
        low, high = self.value_range
        return np.clip((image - np.float64(low)) / (high - low), -1, 2).astype(np.float32, order="C")


@dataclass(frozen=True, eq=False)
class TokenKernel:
    r"""The kernel :math:`\exp(\alpha (u^\top l - 1))` between half-whitened tokens of unit length and the landmarks."""

    mean: Array  # (width,)
    whitener: Array  # (width, n_axes)
    landmarks: Array  # (n_landmarks, n_axes), of unit length
    alpha: float

    def directions(self, tokens: Array) -> Array:
        """Return u, (k, n_axes), for ``tokens`` (k, width)."""
        return unit_rows((tokens - self.mean) @ self.whitener)

    def __call__(self, tokens: Array) -> Array:
        """Return (k, n_landmarks)."""
        values = self.directions(tokens) @ (self.alpha * self.landmarks.T)
        values -= self.alpha
        return np.exp(values, out=values)


@dataclass(frozen=True, eq=False)
class TokenTerms:
    """One kind of term of one layer: its class token, its other tokens, or their kernel values."""

    layer: int
    kind: BlockKind
    grid: int  # cells per side
    kernel: TokenKernel | None = None

    def tokens(self, layers: dict[int, Tokens]) -> Array:
        """Return (n, side, side, width). The class token is one token that covers the whole image."""
        own = layers[self.layer]
        return own.class_token[:, None, None] if self.kind == "class" and own.class_token is not None else own.grid

    def values(self, tokens: Array) -> Array:
        """Return (..., n_values) for ``tokens`` (..., width)."""
        if self.kernel is None:
            return tokens
        return self.kernel(tokens.reshape(-1, tokens.shape[-1])).reshape(*tokens.shape[:-1], -1)

    def cell_weights(self, side: int) -> Array:
        """Return each token's weight in the mean of each cell, (side², grid²)."""
        along_side = overlaps(side, self.grid) * self.grid / side
        return np.kron(along_side, along_side).astype(np.float32)

    def pooled(self, layers: dict[int, Tokens]) -> Array:
        """Return the mean values in each cell, (n, grid², n_values)."""
        values = self.values(self.tokens(layers))
        n, side, _, n_values = values.shape
        return self.cell_weights(side).T @ values.reshape(n, side**2, n_values)


@dataclass(frozen=True, eq=False)
class TokenPooling:
    """The expensive step: from images to the ``pooled`` values of several terms, flattened and side by side.

    The terms come in the order of their layers, so the values of fewer layers are a prefix of those of more.
    """

    source: TokenSource
    terms: tuple[TokenTerms, ...]
    widths: tuple[int, ...]  # the n_values of each

    @property
    def size(self) -> int:
        return sum(each.grid**2 * width for each, width in zip(self.terms, self.widths, strict=True))

    @cached_property
    def digest(self) -> bytes:
        digest = hashlib.sha256(repr(self.source).encode())
        for each in self.terms:
            digest.update(f"{each.kind} {each.grid}".encode())
            if each.kernel is not None:
                digest.update(each.kernel.whitener.tobytes() + each.kernel.landmarks.tobytes())
        return digest.digest()[:8]

    def __call__(self, samples: Array) -> Array:
        """Run the network, and return (n, size) in float32."""
        batches = map(self.of_tokens, self.source.batches(samples))
        return np.concatenate([np.empty((0, self.size), np.float32), *batches])

    def of_tokens(self, layers: dict[int, Tokens]) -> Array:
        """Return (n, size) for tokens that the network has given."""
        pooled = (each.pooled(layers) for each in self.terms)
        return np.hstack([values.reshape(len(values), -1) for values in pooled])

    def split(self, values: Array) -> list[Array]:
        """Cut (n, size) into one (n, grid², n_values) for each of the terms."""
        shapes = [(each.grid**2, width) for each, width in zip(self.terms, self.widths, strict=True)]
        parts = np.split(values, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=1)
        return [part.reshape(len(values), *shape) for part, shape in zip(parts, shapes, strict=True)]


@dataclass(frozen=True, eq=False)
class TokenBlock:
    """A block of the core: ``phi(u) = (values(u) - mean) @ axes``, averaged in each cell."""

    terms: TokenTerms
    mean: Array  # (n_values,)
    axes: Array  # (n_values, n_features), scaled to the block's share of the variance
    budget: int  # how many axes the capacity allowed, which may be more than there are

    @property
    def shape(self) -> Shape:
        return self.axes.shape[1], self.terms.grid**2

    def features(self, values: Array) -> Array:
        """Return (..., n_features) for ``values`` (..., n_values)."""
        flat = (values - self.mean).reshape(-1, len(self.mean)) @ self.axes
        return flat.reshape(*values.shape[:-1], self.axes.shape[1])


@dataclass(frozen=True, eq=False)
class NetworkMap(FeatureMap[Cores]):
    """``F(X) = sum_i phi(u_i) x psi(v_i)``, where u_i is a token, and v_i its layer and its place.

    In ``mode_vectors`` a token is a term of each block that uses it. Its vectors are (block, the token padded with
    zeros) and (block, tokens per side, row, column).
    """

    source: TokenSource
    blocks: tuple[TokenBlock, ...]
    dtype: str
    # Of all the layers that the search chose from. A job's cache holds its values. It is not saved.
    searched: TokenPooling | None = field(default=None, compare=False)

    evidence_axes: ClassVar[tuple[str, ...]] = ("row", "column")
    expensive: ClassVar[bool] = True

    @property
    def weights(self) -> Weights:
        """The network's name, revision and checksum."""
        return self.source.weights

    @property
    def sample_shape(self) -> Shape:
        return self.source.sample_shape

    @property
    def scale(self) -> float:
        return self.source.value_range[1] - self.source.value_range[0]

    @property
    def centre(self) -> float:
        return abs(self.source.value_range[0])

    @property
    def modes(self) -> tuple[Mode, ...]:
        width = max(map(_token_width, self.blocks))
        return Mode("token", (1 + width,), kind="opaque"), Mode("place", (4,), kind="opaque")

    @property
    def block_shapes(self) -> list[Shape]:
        return [block.shape for block in self.blocks]

    @property
    def evidence_layout(self) -> EvidenceLayout:
        return EvidenceLayout("places", "what a pretrained network sees in each image", self.source.place_axes)

    @cached_property
    def pooling(self) -> TokenPooling:
        terms = tuple(block.terms for block in self.blocks)
        return TokenPooling(self.source, terms, tuple(len(block.mean) for block in self.blocks))

    def terms(self, samples: Array, *, is_pilot: bool = False) -> Cores:
        values = cached_values(self.pooling, self.searched or self.pooling, samples, is_pilot=is_pilot)
        cores = [
            block.features(pooled).swapaxes(1, 2).reshape(len(samples), math.prod(block.shape))
            for block, pooled in zip(self.blocks, self.pooling.split(values), strict=True)
        ]
        return Cores(np.hstack(cores, dtype=self.dtype))

    def core(self, terms: Cores) -> Array:
        return terms.values

    def nested_cores(self, samples: Array, shares: Sequence[float]) -> list[tuple[Array, float]]:
        """A smaller core has each block's leading axes. Its Nystrom error would need the network again, and is NaN."""
        starts = np.cumsum([0, *map(math.prod, self.block_shapes)])
        nested = []
        for share in shares:
            counts = [min(each.shape[0], math.ceil(share * each.budget)) * each.shape[1] for each in self.blocks]
            positions = [start + np.arange(count) for start, count in zip(starts, counts, strict=False)]
            nested.append((np.concatenate(positions), math.nan))
        return nested

    def evidence(self, samples: Array, weights: Array) -> Array:
        """Spread each token's evidence evenly over its pixels, and so the class token's over the whole image."""
        height, width = (self.sample_shape[axis] for axis in self.source.place_axes)
        by_block = np.split(weights, np.cumsum([math.prod(shape) for shape in self.block_shapes])[:-1])
        evidence, start = np.zeros((len(samples), weights.shape[1], height, width)), 0
        for layers in self.source.batches(samples):
            by_side: dict[int, Array] = {}
            for block, own_weights in zip(self.blocks, by_block, strict=True):
                features = block.features(block.terms.values(block.terms.tokens(layers)))
                n, side, _, n_features = features.shape
                in_cells = features.reshape(-1, n_features) @ own_weights.reshape(n_features, -1)
                in_cells = in_cells.reshape(n, side**2, block.shape[1], -1)
                tokens = np.einsum("ntck,tc->nkt", in_cells, block.terms.cell_weights(side))
                by_side[side] = by_side.get(side, 0) + tokens.reshape(n, -1, side, side)
            for side, tokens in by_side.items():
                evidence[start : start + n] += overlaps(side, height).T @ tokens @ overlaps(side, width)
            start += n
        return evidence

    def mode_vectors(self, samples: Array) -> tuple[list[Array], Array]:
        batches = [self._vectors(layers) for layers in self.source.batches(samples)]
        vectors = [np.concatenate(each) for each in zip(*batches, strict=True)]
        return vectors, np.ones(vectors[0].shape[:2])

    def mode_features(self, mode: int, vectors: Array) -> Array:
        by_block = []
        for index, block in enumerate(self.blocks):
            features, own = np.zeros((len(vectors), block.shape[mode])), vectors[:, 0] == index
            if mode == 0 and own.any():
                features[own] = block.features(block.terms.values(vectors[own, 1 : 1 + _token_width(block)]))
            elif mode == 1:
                side, row, column = vectors[:, 1:].T.astype(int)
                for each in np.unique(side[own]).tolist():
                    chosen = own & (side == each)
                    features[chosen] = block.terms.cell_weights(each)[row[chosen] * each + column[chosen]]
            by_block.append(features)
        return np.hstack(by_block)

    def _vectors(self, layers: dict[int, Tokens]) -> tuple[Array, Array]:
        tokens, places = [], []
        for index, block in enumerate(self.blocks):
            own = block.terms.tokens(layers)
            n, side, _, width = own.shape
            padded = np.zeros((n, side**2, self.n_entries(0)), np.float32)
            padded[..., 0] = index
            padded[..., 1 : 1 + width] = own.reshape(n, -1, width)
            tokens.append(padded)
            places.append(np.tile([(index, side, *place) for place in np.ndindex(side, side)], (n, 1, 1)))
        return np.concatenate(tokens, axis=1), np.concatenate(places, axis=1).astype(np.float32)


def _token_width(block: TokenBlock) -> int:
    return len(block.mean if block.terms.kernel is None else block.terms.kernel.mean)


def overlaps(n_from: int, n_to: int) -> Array:
    """Cut a line into ``n_from`` and ``n_to`` equal pieces. Return the share (n_from, n_to) of each in each."""
    first, second = np.linspace(0, 1, n_from + 1), np.linspace(0, 1, n_to + 1)
    lengths = np.minimum.outer(first[1:], second[1:]) - np.maximum.outer(first[:-1], second[:-1])
    return np.maximum(lengths, 0) * n_from


def unit_rows(vectors: Array) -> Array:
    """Return each row divided by its length. A zero row stays zero."""
    lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None]
    return vectors / np.where(lengths > 0, lengths, 1)
