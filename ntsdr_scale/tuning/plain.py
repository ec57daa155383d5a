"""The plain value of every "auto": rules in the number of samples and their shape."""

import math
from dataclasses import replace

import numpy as np

from ntsdr_scale.features.builder import MapSettings
from ntsdr_scale.tuning.options import Options

PROJECT_ABOVE, PROJECT_TO = 50_000, 16_384  # values a sample
CORE_SIZE, LARGEST_CORE_SIZE = 1152, 3456
SHORT_MODE, LONG_MODE = 12, 48
MANY_SAMPLES = 10_000  # from here on a narrower kernel pays
N_LANDMARKS_Y = 64
PAPER_TENSOR_ENTRIES = 2**16  # the product of the paper solver's landmark counts
PAPER_RIDGE = 0.1
LANDMARK_METHOD = "kmeans"
OFFSET_TO_CENTER = 10.0  # a mean sample so many times the spread would take the first component and the bandwidth


def plain_dtype(options: Options, n: int) -> str:
    small = n <= 4096 and n * math.prod(options.sample_shape) <= 2**22
    return options.dtype or ("float64" if small or options.solver == "paper" or options.exact else "float32")


def plain_settings(options: Options, n: int, offset: float = 0.0) -> MapSettings:
    """Return the user's values, and plain ones for the rest. ``offset`` is the mean sample's size over the spread."""
    paper, order = options.solver == "paper", len(options.sample_shape)
    shape = options.project or _projected_shape(options.sample_shape)
    given = options.landmarks if isinstance(options.landmarks, tuple) else None
    method = options.landmarks if isinstance(options.landmarks, str) else LANDMARK_METHOD
    settings = MapSettings(
        center=not paper and offset > OFFSET_TO_CENTER if options.center is None else options.center,
        whiten=options.whiten or (False,) * order,
        project=shape,
        rank=min(options.rank or _rank(shape, paper), most_rank(shape)),
        sign=options.sign or ("first" if paper else "symmetric"),
        scaling=options.scaling
        or ("tapered" if _is_volume(shape) and not paper and options.kernel != "linear" else "root"),
        kernel=options.kernel,
        rho=options.rho or (2.0 if n >= MANY_SAMPLES and not paper else 1.0,) * order,
        landmarks=method if given is None or options.exact else "given",
        n_landmarks=(),
        core_shape=None,
    )
    settings = with_core(settings, options, n)
    if given is not None and tuple(each.shape[1] for each in given) != shape:
        raise ValueError(
            f"The landmarks have {tuple(each.shape[1] for each in given)} entries, but the mode vectors have {shape}. "
            "Give arrays of shape (n_landmarks, n_entries)."
        )
    check_components(options.n_components, options.form, largest_widths(settings, options, n))
    return settings


def with_core(
    settings: MapSettings, options: Options, n: int, leaning: tuple[float, ...] | None = None, size: float = 1.0
) -> MapSettings:
    """Set the core's shape and the landmark counts that go with it. ``leaning`` and ``size`` vary the plain core."""
    shape, order = settings.project, len(settings.project)
    count = 256 if min(shape) > LONG_MODE else 128
    core = None
    if options.solver == "paper":
        counts = (min(count, round(PAPER_TENSOR_ENTRIES ** (1 / order))),) * order
    else:
        core = options.core_shape or _core_shape(settings, options, leaning or (1.0,) * order, size)
        counts = tuple(max(count, min(count * math.ceil(4 * side / count), max(512, 2 * side))) for side in core)
    if options.exact:
        counts = (n * settings.rank,) * order
    elif isinstance(options.landmarks, tuple):
        counts = tuple(map(len, options.landmarks))
    else:
        counts = options.n_landmarks or counts
    return replace(settings, core_shape=core, n_landmarks=counts)


def most_rank(shape: tuple[int, ...]) -> int:
    """A matrix has no more components than its shorter side; a tensor no more than its fibres."""
    return math.prod(shape) // max(shape)


def largest_widths(settings: MapSettings, options: Options, n: int) -> tuple[int, ...]:
    """Return the most features that each mode can have in a block."""
    counts = [min(count, n * settings.rank) for count in settings.n_landmarks]
    if options.solver == "paper":
        return tuple(count * (2 if settings.sign == "symmetric" else 1) for count in counts)
    return tuple(map(min, counts, settings.core_shape or counts))


def check_components(sizes: int | tuple[int, ...] | None, form: str, widths: tuple[int, ...]) -> None:
    if sizes is None:
        return
    most = widths if form == "tucker" else math.prod(widths)
    if np.any(np.greater(sizes, most)):
        raise ValueError(
            f"n_components={sizes} is impossible: the modes have {widths} features, which allow at most {most}. "
            "Lower n_components, or give more samples, n_landmarks or core_shape."
        )


def _projected_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Cut the longest modes to one length, so that about ``PROJECT_TO`` values are left."""
    if math.prod(shape) <= PROJECT_ABOVE:
        return shape
    longest = 1
    while longest < 1024 and math.prod(min(side, longest + 1) for side in shape) <= PROJECT_TO:
        longest += 1
    return tuple(min(side, longest) for side in shape)


def _is_volume(shape: tuple[int, ...]) -> bool:
    """A volume's later greedy components add more noise than signal. A colour image is nearer to a matrix."""
    return sum(side > 4 for side in shape) > 2


def _rank(shape: tuple[int, ...], paper: bool) -> int:
    """Return the plain rank, which the caller cuts to what the shape allows."""
    if paper:
        return min(shape) if len(shape) == 2 else 8
    if _is_volume(shape):
        return 4
    second = sorted(shape)[-2]
    return 16 if second > LONG_MODE else 8 if second > SHORT_MODE else SHORT_MODE


def _core_shape(settings: MapSettings, options: Options, leaning: tuple[float, ...], size: float) -> tuple[int, ...]:
    """Share the core among the modes, with fewer features for a short one."""
    shape, symmetric = settings.project, settings.sign == "symmetric"
    real = [mode for mode, side in enumerate(shape) if side > 1] or [0]
    total = CORE_SIZE if len(real) < 3 else np.clip(math.prod(shape) / 6, CORE_SIZE, LARGEST_CORE_SIZE)
    # A mode of length 1 holds a strength and a sign alone.
    sides = [1 if symmetric and len(real) > 1 else 2] * len(shape)
    weights = np.array([math.sqrt(min(shape[mode], 32)) * leaning[mode] for mode in real])
    share = size * total / (2 if symmetric else 1) / sides[0] ** (len(shape) - len(real))
    for mode, weight in zip(real, weights * (share / weights.prod()) ** (1 / len(real)), strict=True):
        sides[mode] = int(np.clip(round(weight), 2, 256))
    if isinstance(options.n_components, tuple):
        sides = [max(side, min(wanted, 64)) for side, wanted in zip(sides, options.n_components, strict=True)]
    return tuple(sides)
