"""The settings of the SVD: the user's parameters, the default of every "auto", and the costs."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.kernels import KERNELS
from ntsdr_scale.features.landmarks import LANDMARK_METHODS
from ntsdr_scale.features.protocol import Cost, Request, Shape
from ntsdr_scale.features.svd.components import EVEN, Whitening
from ntsdr_scale.parameters import COUNT, FLAG, POSITIVE, Domain, Parameters

POOL_PER_LANDMARK = 48  # a mode's principal axes are estimated from about this many vectors per landmark
WORK_PER_EXPONENTIAL = 60
FEWER_LANDMARKS = "Lower n_landmarks or rank"
WHITEN: Domain[bool | str] = Domain(
    f"True or False, or {EVEN!r}",
    lambda value: EVEN if isinstance(value, str) and value == EVEN else FLAG.convert(value),
)
PROJECT_ABOVE, PROJECT_TO = 50_000, 16_384  # values per sample
CORE_SIZE, MAX_CORE_SIZE = 1152, 3456
SHORT_MODE, LONG_MODE = 12, 48
TINY_MODE, LANDMARKS_PER_ENTRY = 7, 6  # vectors so short need few landmarks to rank the candidates
MANY_SAMPLES = 10_000  # from here on a narrower kernel pays
WHOLE_TENSOR_ENTRIES = 2**16  # the product of the landmark counts, where no core is formed
LANDMARK_METHOD = "kmeans"
OFFSET_TO_CENTER = 10.0  # a mean sample so many times the spread would take the first component and the bandwidth
PROXY_CORE_SHARE = 0.5  # of the core, with which all but small collections are scored


@dataclass(frozen=True)
class SvdSettings:
    """Tuples have one entry per mode. The factors in the counts of work are fitted to ``benchmarks.speed``."""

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
        work = self._decomposing_work(sample_shape)
        values = self.rank * sum(self.project)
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


def max_rank(shape: Shape) -> int:
    """A matrix has no more components than its shorter side; a tensor no more than its fibres."""
    return math.prod(shape) // max(shape)


def max_searched_rank(settings: SvdSettings) -> int:
    return min(32, 4 * settings.rank, max_rank(settings.project))


@dataclass(frozen=True, eq=False)
class SvdParameters:
    """The user's values, checked. None stands for "auto"."""

    n_landmarks: Shape | None
    landmarks: str | tuple[Array, ...] | None
    rank: int | None
    kernel: str | None
    rho: tuple[float, ...] | None
    sign: str | None
    scaling: str | None
    core_shape: Shape | None
    center: bool | None
    whiten: Whitening | None
    project: Shape | None

    @staticmethod
    def read(read: Parameters, shape: Shape) -> "SvdParameters":
        return SvdParameters(
            n_landmarks=read.each("n_landmarks", COUNT),
            landmarks=_landmarks(read),
            rank=read.one("rank", COUNT),
            kernel=_kernel(read),
            rho=read.each("rho", POSITIVE),
            sign=read.choice("sign", ("symmetric", "first")),
            scaling=read.choice("scaling", ("root", "unit", "tapered")),
            core_shape=read.each("core_shape", COUNT),
            center=read.one("center", FLAG),
            whiten=_whiten(read),
            project=_project(read, shape),
        )


def _kernel(read: Parameters) -> str | None:
    """The estimators' own default is "rbf", so only ``SVD(kernel="rbf")`` keeps the search from trying another."""
    kernel = read.choice("kernel", KERNELS)
    pinned = getattr(read.given.get("decomposition"), "kernel", None) == "rbf"
    return None if kernel == "rbf" and not pinned else kernel


def _whiten(read: Parameters) -> Whitening | None:
    """A single value is for the first mode alone: the channels of a recording."""
    if single := WHITEN.convert(read.given.get("whiten")):
        return (single, *[False] * (read.order - 1))
    return read.each("whiten", WHITEN)


def _project(read: Parameters, shape: Shape) -> Shape | None:
    value = read.given.get("project", "auto")
    if value is None or FLAG.convert(value) is False:
        return shape
    sizes = read.each("project", COUNT)
    if sizes and np.iterable(value) and any(np.greater(sizes, shape)):
        raise ValueError(f"project={value} is larger than the samples, which are {shape}. Give smaller sizes.")
    return None if sizes is None else tuple(map(min, sizes, shape))


def _landmarks(read: Parameters) -> str | tuple[Array, ...] | None:
    value = read.given.get("landmarks")
    if isinstance(value, str) or not np.iterable(value):
        return read.choice("landmarks", LANDMARK_METHODS)
    try:
        arrays = tuple(np.array(each, dtype=np.float64, order="C") for each in value)
    except (ValueError, TypeError):
        arrays = ()
    if len(arrays) != read.order or not all(
        each.ndim == 2 and each.size and np.isfinite(each).all() for each in arrays
    ):
        raise ValueError(
            f"landmarks must hold one finite (n_landmarks, n_entries) array for each of the {read.order} modes."
        )
    return arrays


@dataclass(frozen=True, eq=False)
class SvdDefaults:
    """The default settings, as rules in the number of samples and their shape."""

    request: Request
    given: SvdParameters

    def defaults(self, offset: float = 0.0) -> SvdSettings:
        """Return the user's values, and defaults for the rest. ``offset`` is the mean sample's size over the spread."""
        request, given = self.request, self.given
        order = len(request.sample_shape)
        from_solver = SvdParameters.read(Parameters(request.defaults, order), request.sample_shape)
        shape = given.project or _projected_shape(request.sample_shape)
        arrays = given.landmarks if isinstance(given.landmarks, tuple) else None
        if arrays is not None and tuple(each.shape[1] for each in arrays) != shape:
            raise ValueError(
                f"The landmarks have {tuple(each.shape[1] for each in arrays)} entries, but the mode vectors have "
                f"{shape}. Give arrays of shape (n_landmarks, n_entries)."
            )
        arrays = None if request.exact else arrays
        tapered = _is_volume(shape) and given.kernel != "linear"
        settings = SvdSettings(
            center=next(
                each for each in (given.center, from_solver.center, offset > OFFSET_TO_CENTER) if each is not None
            ),
            whiten=given.whiten or (False,) * order,
            project=shape,
            rank=min(given.rank or from_solver.rank or _rank(shape), max_rank(shape)),
            sign=given.sign or from_solver.sign or "symmetric",
            scaling=given.scaling or from_solver.scaling or ("tapered" if tapered else "root"),
            kernel=given.kernel or "rbf",
            rho=given.rho or from_solver.rho or (2.0 if request.n >= MANY_SAMPLES else 1.0,) * order,
            landmarks="given" if arrays else given.landmarks if isinstance(given.landmarks, str) else LANDMARK_METHOD,
            n_landmarks=(),
            core_shape=None,
            given_landmarks=arrays,
            core_share=request.capacity,
        )
        return self.completed(settings)

    def completed(self, settings: SvdSettings, rows: int | None = None) -> SvdSettings:
        """Set the core's shape and the landmark counts that go with the rest, for a pilot of so many ``rows``."""
        most = (rows or self.request.n) * settings.rank
        settings = self._with_core(settings)
        counts = (most,) * len(settings.project) if self.request.exact else settings.n_landmarks
        return replace(settings, n_landmarks=tuple(min(count, most) for count in counts))

    def proxy_settings(self, settings: SvdSettings, rows: int) -> SvdSettings:
        """Return cheaper settings that rank alike: fewer, random landmarks, and for many rows a smaller core.

        Exact mode too is scored with landmarks, and so takes the settings that they would choose.
        """
        is_small = rows == self.request.n and rows <= PROXY_CORE_SHARE * CORE_SIZE
        share = (1.0 if is_small else PROXY_CORE_SHARE) / max(1, self.request.capacity)
        scored = self._with_core(replace(settings, core_share=settings.core_share * share))
        chosen = self.given.n_landmarks or self.given.core_shape or settings.given_landmarks
        if chosen or scored.core_shape is None:
            return scored
        if max(scored.project) <= TINY_MODE:
            counts = tuple(min(count, LANDMARKS_PER_ENTRY * max(scored.project)) for count in scored.n_landmarks)
        else:
            pairs = zip(scored.n_landmarks, scored.core_shape, strict=True)
            counts = tuple(min(count, max(count // 2, 2 * side)) for count, side in pairs)
        core = tuple(map(min, scored.core_shape, counts))
        method = scored.landmarks if self.given.landmarks else "uniform"
        return replace(scored, landmarks=method, n_landmarks=counts, core_shape=core)

    def _with_core(self, settings: SvdSettings) -> SvdSettings:
        shape, order = settings.project, len(settings.project)
        count = 256 if min(shape) > LONG_MODE else 128
        core = None
        if self.request.forms_core:
            core = self.given.core_shape or _core_shape(settings, self.request.tucker_sizes)
            counts = tuple(max(count, min(count * math.ceil(4 * side / count), max(512, 2 * side))) for side in core)
        else:
            count = min(count, round(WHOLE_TENSOR_ENTRIES ** (1 / order)))
            counts = (max(2, round(count * settings.core_share ** (1 / order))),) * order
        if settings.given_landmarks is not None:
            return replace(settings, core_shape=core, n_landmarks=tuple(map(len, settings.given_landmarks)))
        return replace(settings, core_shape=core, n_landmarks=self.given.n_landmarks or counts)


def _projected_shape(shape: Shape) -> Shape:
    """Cut the longest modes to one length, so that about ``PROJECT_TO`` values are left."""
    if math.prod(shape) <= PROJECT_ABOVE:
        return shape
    longest = 1
    while longest < 1024 and math.prod(min(side, longest + 1) for side in shape) <= PROJECT_TO:
        longest += 1
    return tuple(min(side, longest) for side in shape)


def _is_volume(shape: Shape) -> bool:
    """A volume's later greedy components add more noise than signal. A colour image is nearer to a matrix."""
    return sum(side > 4 for side in shape) > 2


def _rank(shape: Shape) -> int:
    """Return the default rank, which the caller cuts to what the shape allows."""
    if _is_volume(shape):
        return 4
    second = sorted(shape)[-2]
    return 16 if second > LONG_MODE else 8 if second > SHORT_MODE else SHORT_MODE


def _core_shape(settings: SvdSettings, tucker_sizes: Shape | None) -> Shape:
    """Share the core among the modes, with fewer features for a short one."""
    shape = settings.project
    tilt = settings.core_tilt or (1.0,) * len(shape)
    real = [mode for mode, side in enumerate(shape) if side > 1] or [0]
    total = CORE_SIZE if len(real) < 3 else np.clip(math.prod(shape) / 6, CORE_SIZE, MAX_CORE_SIZE)
    # A mode of length 1 holds a strength and a sign alone.
    sides = [1 if settings.blocks == 2 and len(real) > 1 else 2] * len(shape)
    weights = np.array([math.sqrt(min(shape[mode], 32)) * tilt[mode] for mode in real])
    share = settings.core_share * total / settings.blocks / sides[0] ** (len(shape) - len(real))
    for mode, weight in zip(real, weights * (share / weights.prod()) ** (1 / len(real)), strict=True):
        sides[mode] = min(max(round(weight), 2), 256)
    if tucker_sizes is not None:
        sides = [max(side, min(wanted, 64)) for side, wanted in zip(sides, tucker_sizes, strict=True)]
    return tuple(sides)
