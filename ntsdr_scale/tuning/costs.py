"""Counts of work. The unit is one floating-point operation at the rate of a large float32 matrix product.

Steps that run below that rate count for more, by factors fitted to ``benchmarks.speed``. Nothing here reads a clock,
so a budget in these units gives one result on every machine.
"""

import math

from ntsdr_scale.features.builder import POOL_PER_LANDMARK, MapSettings

WORK_PER_BYTE_READ = 200
WORK_PER_EXPONENTIAL = 60


def core_size(settings: MapSettings) -> int:
    """Return D for the refined solver, and the entries of one T_k for the paper solver."""
    blocks = 2 if settings.sign == "symmetric" else 1
    if settings.core_shape is None:
        return math.prod(blocks * count for count in settings.n_landmarks)
    return blocks * math.prod(map(min, settings.core_shape, settings.n_landmarks))


def decomposition_work(settings: MapSettings, sample_shape: tuple[int, ...]) -> float:
    """For one sample, with its preparation."""
    shape, size = settings.project, math.prod(settings.project)
    mapped = [
        kept for kept, side, flag in zip(shape, sample_shape, settings.whiten, strict=True) if flag or kept < side
    ]
    preparation = math.prod(sample_shape) * (100 + 2 * sum(mapped))
    if len(shape) > 2:
        return preparation + size * (30 * max(shape) + 300 * settings.rank) + 2e5
    short = min(shape)
    return preparation + size * (4 * short + 12 * settings.rank) + 12 * short**3 + 1500 * short * settings.rank


def feature_work(settings: MapSettings) -> float:
    """For one sample: its kernel values, their projection and the core."""
    blocks = 2 if settings.sign == "symmetric" else 1
    widths = settings.core_shape or settings.n_landmarks
    kernels = sum(
        count * (3 * length + blocks * (WORK_PER_EXPONENTIAL + 3 * width))
        for count, length, width in zip(settings.n_landmarks, settings.project, widths, strict=True)
    )
    return settings.rank * kernels + (0 if settings.core_shape is None else 100 * core_size(settings))


def update_work(settings: MapSettings, n_responses: int, classes: bool) -> float:
    """For one sample: adding its features to the sums."""
    size = core_size(settings)
    if settings.core_shape is not None:
        return size * (1.3 * size + 4 * n_responses)
    copies = 2 ** (len(settings.project) - 1) if settings.sign == "symmetric" else 1
    squares = sum(count**2 for count in settings.n_landmarks)
    return copies * 4 * (settings.rank * (size + squares) + (0 if classes else n_responses * size))


def basis_work(settings: MapSettings, n_pilot: int) -> float:
    """For choosing the landmarks and finding every mode's basis."""
    blocks, work = 2 if settings.sign == "symmetric" else 1, 0.0
    for count, length in zip(settings.n_landmarks, settings.project, strict=True):
        count = min(count, n_pilot * settings.rank)
        pool = min(n_pilot * settings.rank, POOL_PER_LANDMARK * count)
        work += blocks * (count**3 * 40 + count**2 * 2e4) + pool * count * (20 * length + 8 * blocks * count + 1000)
    return work


def ridge_work(size: int) -> float:
    """For the path of a system with ``size`` unknowns."""
    return 8.0 * size**3 + 3e3 * size**2 + 2e8
