"""Learning a level from the pilot's pictures: the whitening, the landmarks and the basis."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, qr
from scipy.sparse import csc_array

from ntsdr_scale.arrays import Array, descending_eigh, row_slices
from ntsdr_scale.features.patches.bundles import from_bundles, pooler
from ntsdr_scale.features.patches.level import Level, directions
from ntsdr_scale.features.patches.settings import MAX_AXES, ROUNDS, LevelSettings

WEAK = 0.1  # an axis with less than this share of the whitening's ridge is dropped
ROUND_OFF = 1e-11  # a variance, where the pictures have about 1
FAINTEST = 1e-6  # a median patch below this share of the mean's squared length is not scaled up further
KERNEL_RIDGE = 5e-4  # of the mean eigenvalue 1, in each of the kernel's two parts
JITTER = 1e-3  # parts equal patches, and keeps a landmark that wins none
STANDARD_BUNDLES = 4  # the features' mean and spread come from so many


def learn_level(settings: LevelSettings, bundles: Array, n: int, seed: int) -> Level:
    """``bundles`` holds ``n`` pictures. On those the level's sums have about mean 0 and, all together, variance 1."""
    rng, dtype = np.random.default_rng(seed), bundles.dtype
    patches = _draw_patches(settings, bundles, n, rng)
    if settings.shape_only:
        mean, whitener = np.zeros(settings.n_entries, dtype), fit_shape_whitener(patches, settings)
    else:
        mean = patches.mean(axis=0, dtype=np.float64).astype(dtype)
        patches -= mean
        whitener = fit_whitener(patches, settings.ridge)
    whitened = patches @ whitener.astype(dtype)
    # The jitter is drawn for the patches' own entries, so that it does not depend on the whitener's rotation.
    jitter = JITTER * _unit(rng.normal(size=(settings.n_landmarks, len(mean))) @ whitener)
    landmarks = _unit(whitened + 1e-9 * jitter) if settings.every_patch else spherical_means(whitened, jitter, rng)
    basis = kernel_basis(landmarks, settings.alpha, settings.n_odd)
    whitener, landmarks, basis = (each.astype(dtype) for each in (whitener, landmarks, basis))
    level = Level(settings.cuts, mean, whitener, landmarks, settings.alpha, basis, np.zeros(settings.width, dtype))
    return _standardised(level, bundles, n)


def fit_whitener(patches: Array, ridge: float) -> Array:
    """Return ``(C + ridge mean(w) I)^(-1/2)`` on its strong axes, (n_entries, n_axes), for centred (n, n_entries).

    It is scaled so that whitened patches have a mean squared length of 1.
    """
    values, axes = descending_eigh((patches.T @ patches).astype(np.float64) / len(patches))
    if values[0] < ROUND_OFF:
        return np.eye(len(values), 1)
    floor = ridge * values.mean()
    values = values[values > WEAK * floor][:MAX_AXES]
    return _triangular(axes[:, : len(values)] / np.sqrt((values + floor) * np.sum(values / (values + floor))))


def fit_shape_whitener(patches: Array, settings: LevelSettings) -> Array:
    """Return a whitener that ignores each channel's mean in a patch, and gives the median patch a length of 1.

    Beside a few steps or spikes, the mean length would leave all other patches flat.
    """
    size = settings.n_entries // settings.n_channels
    centring = np.kron(np.eye(size) - 1 / size, np.eye(settings.n_channels))
    whitener = centring @ fit_whitener(patches @ centring, settings.ridge)
    squares = np.sum((patches @ whitener) ** 2, axis=1)
    return whitener / np.sqrt(max(float(np.median(squares)), FAINTEST))


def spherical_means(whitened: Array, jitter: Array, rng: np.random.Generator) -> Array:
    """Return unit vectors, shaped like ``jitter``, from k-means up to sign on the directions of (n, n_axes)."""
    units = directions(whitened)[0]
    # The first landmarks are drawn in proportion to their squared length: few are spent on an empty background.
    order = np.argsort(-np.einsum("ij,ij->i", whitened, whitened) / rng.exponential(size=len(units)), kind="stable")
    landmarks = _unit(units[np.resize(order, len(jitter))] + jitter)
    for _ in range(ROUNDS):
        sums, columns = JITTER * landmarks, landmarks.T.astype(units.dtype)
        for rows in row_slices(len(units), len(landmarks)):
            cosines = units[rows] @ columns
            nearest, starts = np.abs(cosines).argmax(axis=1), np.arange(len(cosines) + 1)
            sums += csc_array((cosines[starts[:-1], nearest], nearest, starts), cosines.T.shape) @ units[rows]
        landmarks = _unit(sums)
    return landmarks


def kernel_basis(landmarks: Array, alpha: float, n_odd: int) -> Array:
    """Return ``K^(-1/2)``, (2 m, m + n_odd), for the even and the odd part, the latter on its leading axes."""
    cosines, roots = alpha * landmarks @ landmarks.T, []
    for part, kept in ((np.cosh, len(landmarks)), (np.sinh, n_odd)):
        values, axes = descending_eigh(part(cosines) / np.exp(alpha))
        roots.append(_triangular(axes[:, :kept] / np.sqrt(np.maximum(values[:kept], 0) + KERNEL_RIDGE)))
    return block_diag(*roots)


def _draw_patches(settings: LevelSettings, bundles: Array, n: int, rng: np.random.Generator) -> Array:
    """Return (at most pool_size, n_entries)."""
    cuts, lanes, total = settings.cuts, bundles.shape[-1], n * settings.n_places
    drawn = np.sort(rng.choice(total, min(total, settings.pool_size), replace=False))
    rows, *places = np.unravel_index(drawn, (n, *(cut.n_places for cut in cuts)))
    pixels = rows[:, None] // lanes
    for cut, place in zip(cuts, places, strict=True):
        pixels = (pixels[:, :, None] * cut.length + cut.taps()[place, None, :]).reshape(len(drawn), -1)
    return bundles.reshape(-1, settings.n_channels, lanes)[pixels, :, rows[:, None] % lanes].reshape(len(drawn), -1)


def _standardised(level: Level, bundles: Array, n: int) -> Level:
    """With the mean taken off, an ordinary patch is no evidence. With one spread, the dilations count alike."""
    fused, lanes = pooler(level), bundles.shape[-1]
    starts = range(0, len(bundles), math.ceil(len(bundles) / STANDARD_BUNDLES))
    sums = np.concatenate([from_bundles(fused(bundles[at : at + 1]), n - at * lanes) for at in starts])
    variance = float(sums.var(axis=0, dtype=np.float64).mean()) * level.width
    gain = variance**-0.5 if variance > ROUND_OFF else 1.0
    offset = sums.reshape(-1, level.width).mean(axis=0, dtype=np.float64)
    return replace(level, basis=level.basis * gain, offset=(offset * gain).astype(bundles.dtype))


def _triangular(matrix: Array) -> Array:
    """Rotate the columns so that all above the diagonal is zero. No length changes, and the product costs less."""
    upper = qr(matrix.T, mode="r")[0]
    return upper.T * np.where(np.diag(upper) < 0, -1, 1)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
