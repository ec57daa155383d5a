"""From a sample to its mode vectors: linear preprocessing, rank-one components, sign rules and scalings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ntsdr_scale.arrays import Array, descending_eigh, leading_signs, mode_product, root_mean_square, row_slices

MAX_FIBRES = 16_384  # a mode's covariance is estimated from about this many fibres
MAX_COVARIANCE_SIDE = 2048  # a longer mode is handled through this many fibres instead
WHITENING_FLOOR = 1e-4  # relative to the mean variance; flat channels are not blown up
EVEN = "even"  # diagonal whitening: each entry of the mode gets the same root mean square
SIZED_ROWS, SIZED_VALUES = 256, 2**20
Whitening = tuple[bool | str, ...]  # per mode: False, True or EVEN
TAPER = 2
NEGLIGIBLE_ENTRY = {"float32": 1e-3, "float64": 1e-7}  # relative to the vector's largest entry


@dataclass(frozen=True, eq=False)
class Components:
    """Sample a is about ``sum_i strengths[a, i] * outer(directions[0][a, i], directions[1][a, i], ...)``."""

    strengths: Array  # (n, rank)
    directions: tuple[Array, ...]  # per mode: (n, rank, n_entries), of unit length or zero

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
        """Return the vectors that enter the kernel, one (n, rank, n_entries) per mode, and their gains (n, rank).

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


@dataclass(frozen=True, eq=False)
class Preparation:
    """The map ``x -> ((x - mean) / scale) x_1 mode_maps[0] x_2 mode_maps[1] ...``."""

    sample_shape: tuple[int, ...]
    mean: Array | None  # of sample_shape
    scale: float
    mode_maps: tuple[Array | None, ...]  # per mode: (n_entries, n_kept)

    def apply(self, samples: Array, dtype: str) -> Array:
        """Return the prepared samples, (n, ...) in ``dtype``. They are shifted and scaled in float64."""
        samples = samples.reshape(len(samples), *self.sample_shape)
        prepared = np.empty(samples.shape, dtype)
        shifted = samples if self.mean is None else np.subtract(samples, self.mean, dtype=np.float64)
        np.multiply(shifted, 1 / self.scale, out=prepared, dtype=np.float64, casting="same_kind")
        for axis, mode_map in enumerate(self.mode_maps, start=1):
            if mode_map is not None:
                prepared = mode_product(prepared, mode_map.astype(dtype, copy=False), axis)
        return prepared


def mean_and_spread(samples: Array) -> tuple[Array, float]:
    """Return the mean sample and the root mean square of the entries around it, for data in any unit."""
    blocks = row_slices(len(samples), samples[0].size)
    first = samples[0].astype(np.float64)  # around it, an entry that never varies has an exact mean
    mean = first + sum((samples[rows] - first).sum(axis=0) for rows in blocks) / len(samples)
    spreads = [root_mean_square(samples[rows] - mean) * np.sqrt(rows.stop - rows.start) for rows in blocks]
    return np.asarray(mean), root_mean_square(np.array(spreads)) * float(np.sqrt(len(blocks) / len(samples)))


def fit_preparation(
    samples: Array, mean: Array, spread: float, *, center: bool, whiten: Whitening, project: tuple[int, ...]
) -> Preparation:
    """Estimate the steps from pilot ``samples`` (n, p_1, ..., p_M) and their ``mean_and_spread``.

    Mode j keeps its ``project[j]`` leading principal axes, and with ``whiten[j]`` each axis gets the same variance.
    """
    shape = samples.shape[1:]
    scale = (spread if center else float(np.hypot(spread, root_mean_square(mean)))) or 1.0
    scaled = Preparation(shape, mean if center else None, scale, (None,) * len(shape))
    for mode in (mode for mode, how in enumerate(whiten) if how == EVEN):
        sizes = entry_sizes(scaled, samples)[mode]
        diagonal = np.diag(np.divide(1, sizes, out=np.ones_like(sizes), where=sizes > 0))
        scaled = replace(scaled, mode_maps=(*scaled.mode_maps[:mode], diagonal, *scaled.mode_maps[mode + 1 :]))
    mode_maps = list(scaled.mode_maps)
    for mode, (length, how, kept) in enumerate(zip(shape, whiten, project, strict=True)):
        whitened = how is True
        if not whitened and kept == length:
            continue
        variances, axes = _principal_axes(scaled, samples, mode, kept)
        gains = np.ones(kept)
        if whitened and variances.any():
            gains = (variances / variances.mean() + WHITENING_FLOOR) ** -0.5
        # At full length, rotating back keeps each entry tied to its own channel.
        mode_map = axes * gains @ axes.T if kept == length else axes * gains
        before = mode_maps[mode]
        mode_maps[mode] = mode_map if before is None else before @ mode_map
    return replace(scaled, mode_maps=tuple(mode_maps))


def entry_sizes(preparation: Preparation, samples: Array) -> list[Array]:
    """Return for each mode the root mean square of each of its entries, such as a channel, in the prepared samples.

    It is the median over the samples in which the entry is not zero, and 0 for an entry that always is.
    """
    count = min(len(samples), SIZED_ROWS, max(8, SIZED_VALUES // samples[0].size))
    squares = preparation.apply(samples[np.arange(count) * len(samples) // count], "float64") ** 2
    sizes = []
    for axis in range(1, squares.ndim):
        powers = np.sort(squares.mean(axis=tuple(set(range(1, squares.ndim)) - {axis})), axis=0)
        middles = count - 1 - np.count_nonzero(powers, axis=0) // 2
        sizes.append(np.sqrt(powers[middles, np.arange(powers.shape[1])]))
    return sizes


def _principal_axes(scaled: Preparation, samples: Array, mode: int, kept: int) -> tuple[Array, Array]:
    """Return the ``kept`` leading variances and axes (length, kept) of a mode's fibres; zeros past their rank."""
    length = samples.shape[mode + 1]
    wanted = MAX_FIBRES if length <= MAX_COVARIANCE_SIDE else MAX_COVARIANCE_SIDE
    chosen = samples[:: max(1, len(samples) // wanted)]
    per_sample = samples[0].size // length
    share = min(per_sample, -(-wanted // len(chosen)))
    random = np.random.default_rng(0)
    parts = []
    for rows in row_slices(len(chosen), samples[0].size):
        block = np.moveaxis(scaled.apply(chosen[rows], "float64"), mode + 1, -1).reshape(-1, length)
        parts.append(block[random.choice(len(block), share * (rows.stop - rows.start), replace=False)])
    fibres = np.concatenate(parts)
    if length <= len(fibres):
        values, vectors = descending_eigh(fibres.T @ fibres)
    else:
        values, dual = descending_eigh(fibres @ fibres.T)
        vectors = fibres.T @ dual[:, :kept] / np.sqrt(np.maximum(values[:kept], np.finfo(float).tiny))
    found = min(kept, int(np.sum(values > 1e-12 * values[0])))
    variances, axes = np.zeros(kept), np.zeros((length, kept))
    variances[:found], axes[:, :found] = values[:found], vectors[:, :found]
    return variances, axes * leading_signs(axes)
