"""The paper solver's input: the features of each singular component, and their mergeable sums."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ntsdr_scale.arrays import Array, row_products
from ntsdr_scale.features.svd.components import Components
from ntsdr_scale.features.svd.feature_map import SvdMap

_BLOCK_VALUES = 2**22  # of the operands of one matrix product


@dataclass(frozen=True, eq=False)
class SlotSums:
    """Weighted float64 sums over samples. Slot i holds each sample's i-th component.

    ``products[subset]`` sums (1, χ) ⊗ φ_j ⊗ ... over the modes j whose bit is set in ``subset``, slot by slot: its
    shape is (1 + c, r, m_j, ...). Centring each slot needs them all. The last, of every mode, is summed over the slots
    too, so its second axis has length 1.
    """

    products: tuple[Array, ...]
    squares: tuple[Array, ...]  # a mode each: Σ φφᵀ over samples and slots, (m_j, m_j)
    response_squares: Array  # Σ χχᵀ, (c, c)
    centred: tuple[bool, ...]  # False for a mode whose features are used as they are
    resolution: float  # the machine epsilon of the products

    @classmethod
    def of(
        cls,
        features: Sequence[Array],
        response: Array,
        weights: Array | None = None,
        *,
        centred: Sequence[bool] | None = None,
        gains: Array | None = None,
    ) -> "SlotSums":
        """Sum a batch: ``features`` (n, r, m_j) a mode, ``response`` (n, c), and ``weights`` (n,) that count rows.

        The ``gains`` (n, r) that the features carry are taken out of their squares.
        """
        dtype = np.result_type(np.float32, *features)
        features = [np.asarray(block, dtype=dtype) for block in features]
        response = np.asarray(response, dtype=np.float64)
        counts = np.ones(len(response)) if weights is None else np.asarray(weights, dtype=np.float64)
        one_hot = ((response == 0) | (response == 1)).all() and (response.sum(axis=1) == 1).all()
        products = (_class_products if one_hot else _response_products)(features, response, counts)
        totals = np.append(counts.sum(), counts @ response)
        squares = []
        for block in features:
            if gains is not None:
                block = block / np.where(gains > 0, gains, 1).astype(dtype)[..., None]
            if weights is not None:
                block = block * np.sqrt(counts).astype(dtype)[:, None, None]
            rows = block.reshape(-1, block.shape[2])
            squares.append((rows.T @ rows).astype(np.float64))
        return cls(
            products=(np.repeat(totals[:, None], features[0].shape[1], axis=1), *products),
            squares=tuple(squares),
            response_squares=(response.T * counts) @ response,
            centred=(True,) * len(features) if centred is None else tuple(map(bool, centred)),
            resolution=float(np.finfo(dtype).eps),
        )

    @property
    def count(self) -> float:
        """The sum of the weights."""
        return float(self.products[0][0, 0])

    @property
    def response_sum(self) -> Array:
        """Σ χ, (c,)."""
        return self.products[0][1:, 0]

    @property
    def rank(self) -> int:
        """The number of slots."""
        return self.products[0].shape[1]

    def merge(self, other: "SlotSums") -> "SlotSums":
        """Return the sums of both sets of samples."""
        if self.centred != other.centred or any(
            ours.shape != theirs.shape for ours, theirs in zip(self.products, other.products, strict=True)
        ):
            raise ValueError("These sums come from different feature maps or response columns and cannot be merged.")
        return replace(
            self,
            products=tuple(map(np.add, self.products, other.products)),
            squares=tuple(map(np.add, self.squares, other.squares)),
            response_squares=self.response_squares + other.response_squares,
            resolution=max(self.resolution, other.resolution),
        )

    def with_response_columns(self, positions: Sequence[int] | Array, width: int) -> "SlotSums":
        """Return the sums with the response columns placed at ``positions`` among ``width``; the others are zero."""
        positions = np.asarray(positions, dtype=np.intp)
        products = tuple(np.zeros((1 + width, *product.shape[1:])) for product in self.products)
        for wide, product in zip(products, self.products, strict=True):
            wide[np.append(0, 1 + positions)] = product
        response_squares = np.zeros((width, width))
        response_squares[np.ix_(positions, positions)] = self.response_squares
        return replace(self, products=products, response_squares=response_squares)

    def slot_means(self) -> list[Array]:
        """Return the mean features of each slot, (r, m_j) a mode: zero for a mode that is not centred."""
        return [
            self.products[1 << mode][0] * (centred / (self.count or 1)) for mode, centred in enumerate(self.centred)
        ]

    def mode_scatters(self) -> list[Array]:
        """Return C_j = Σ_a P_aᵀ P_a, (m_j, m_j) a mode, where P_a holds sample a's slot-centred features."""
        return [
            squares - self.count * means.T @ means
            for squares, means in zip(self.squares, self.slot_means(), strict=True)
        ]

    def response_scatter(self) -> Array:
        """Return C_Y = Σ_a χ_a χ_aᵀ, (c, c), for the centred χ."""
        return self.response_squares - np.outer(self.response_sum, self.response_sum) / self.count

    def cross_scatter(self) -> Array:
        """Return Σ_a χ_a ⊗ Σ_i ⊗_j P_aj[i], (c, m_1, ..., m_M), for the centred χ and slot-centred features."""
        order = len(self.centred)
        means = self.slot_means()
        *partial, whole = (
            product[1:] - np.multiply.outer(self.response_sum / self.count, product[0]) for product in self.products
        )
        total = whole[:, 0]
        for subset in range(1, len(partial)):  # the empty subset's term vanishes, since χ is centred
            inside = _modes(subset, order)
            outside = [mode for mode in range(order) if mode not in inside]
            term = np.tensordot(partial[subset], row_products([-means[mode] for mode in outside]), (1, 0))
            term = term.reshape(*term.shape[:-1], *(means[mode].shape[1] for mode in outside))
            total += term.transpose(0, *(1 + np.argsort(inside + outside)))
        return total


def _modes(subset: int, order: int) -> list[int]:
    return [mode for mode in range(order) if subset >> mode & 1]


def _empty_products(features: Sequence[Array], width: int) -> list[Array]:
    order = len(features)
    rank = features[0].shape[1]
    subsets = [_modes(subset, order) for subset in range(1, 2**order)]
    return [
        np.zeros((width, rank if len(modes) < order else 1, *(features[mode].shape[2] for mode in modes)))
        for modes in subsets
    ]


def _class_products(features: Sequence[Array], indicators: Array, counts: Array) -> list[Array]:
    """Each row belongs to one column, so it enters one product in place of 1 + c."""
    products = _empty_products(features, 1 + indicators.shape[1])
    for column in np.flatnonzero(indicators.any(axis=0)):
        rows = np.flatnonzero(indicators[:, column])
        targets = [product[1 + column : 2 + column] for product in products]
        _add_products(targets, [block[rows] for block in features], counts[rows, None])
    for product in products:
        product[1:].sum(axis=0, out=product[0])
    return products


def _response_products(features: Sequence[Array], response: Array, counts: Array) -> list[Array]:
    products = _empty_products(features, 1 + response.shape[1])
    shift = response.mean(axis=0)  # so that an offset in χ costs no float32 digits
    _add_products(products, features, np.column_stack([counts, counts[:, None] * (response - shift)]))
    for product in products:
        for column, offset in enumerate(shift, start=1):
            product[column] += offset * product[0]
    return products


def _add_products(targets: Sequence[Array], features: Sequence[Array], loadings: Array) -> None:
    """Add Σ_a loadings_a ⊗ φ_j ⊗ ... to the target of each non-empty subset of the modes."""
    order = len(features)
    n, rank, _ = features[0].shape
    loadings = loadings.astype(features[0].dtype)
    for subset, target in enumerate(targets, start=1):
        blocks = [features[mode] for mode in _modes(subset, order)]
        if len(blocks) == order:
            blocks = [np.repeat(loadings, rank, axis=0)[None], *(block.reshape(1, n * rank, -1) for block in blocks)]
        else:
            blocks = [loadings[None], *(block.transpose(1, 0, 2) for block in blocks)]
        widths = [block.shape[2] for block in blocks]
        # Both operands are row-wise Kronecker products: split the blocks where they are smallest together.
        width, cut = min((prod(widths[:cut]) + prod(widths[cut:]), cut) for cut in range(1, len(blocks)))
        slots = target.shape[1]
        step = max(64, _BLOCK_VALUES // (slots * width))
        for first in range(0, blocks[0].shape[1], step):
            rows = [block[:, first : first + step] for block in blocks]
            product = row_products(rows[:cut]).transpose(0, 2, 1) @ row_products(rows[cut:])
            target += product.reshape(slots, *widths).swapaxes(0, 1)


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
    return [signs for signs in itertools.product(choices, repeat=len(feature_map.bases)) if np.prod(signs) == 1]


def slot_gains(feature_map: SvdMap, components: Components) -> Array:
    """Return the gain (n, rank) that each of ``slot_features`` carries, with the samples repeated as they are there."""
    gains = components.mode_vectors("symmetric", feature_map.scaling)[1]
    return np.tile(np.ones(components.strengths.shape) if gains is None else gains, (len(sign_flips(feature_map)), 1))
