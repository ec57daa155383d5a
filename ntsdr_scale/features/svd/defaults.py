"""The default of every "auto" of the SVD: rules in the number of samples and their shape."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ntsdr_scale.features.protocol import Request, Shape
from ntsdr_scale.features.svd.given import Given
from ntsdr_scale.features.svd.settings import SvdSettings, most_rank
from ntsdr_scale.parameters import Parameters

PROJECT_ABOVE, PROJECT_TO = 50_000, 16_384  # values a sample
CORE_SIZE, LARGEST_CORE_SIZE = 1152, 3456
SHORT_MODE, LONG_MODE = 12, 48
TINY_MODE, LANDMARKS_AN_ENTRY = 7, 6  # vectors so short need few landmarks to rank the candidates
MANY_SAMPLES = 10_000  # from here on a narrower kernel pays
WHOLE_TENSOR_ENTRIES = 2**16  # the product of the landmark counts, where no core is formed
LANDMARK_METHOD = "kmeans"
OFFSET_TO_CENTER = 10.0  # a mean sample so many times the spread would take the first component and the bandwidth
PILOT_CORE_SHARE = 0.5  # a pilot that is a part of the data is scored with a core this much smaller


@dataclass(frozen=True, eq=False)
class Rules:
    request: Request
    given: Given

    def defaults(self, offset: float = 0.0) -> SvdSettings:
        """Return the user's values, and defaults for the rest. ``offset`` is the mean sample's size over the spread."""
        request, given, order = self.request, self.given, len(self.request.sample_shape)
        solvers = Given.read(Parameters(request.defaults, order), request.sample_shape)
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
            center=next(each for each in (given.center, solvers.center, offset > OFFSET_TO_CENTER) if each is not None),
            whiten=given.whiten or (False,) * order,
            project=shape,
            rank=min(given.rank or solvers.rank or _rank(shape), most_rank(shape)),
            sign=given.sign or solvers.sign or "symmetric",
            scaling=given.scaling or solvers.scaling or ("tapered" if tapered else "root"),
            kernel=given.kernel,
            rho=given.rho or solvers.rho or (2.0 if request.n >= MANY_SAMPLES else 1.0,) * order,
            landmarks="given" if arrays else given.landmarks if isinstance(given.landmarks, str) else LANDMARK_METHOD,
            n_landmarks=(),
            core_shape=None,
            given_landmarks=arrays,
        )
        return self.completed(settings)

    def completed(self, settings: SvdSettings, rows: int | None = None) -> SvdSettings:
        """Set the core's shape and the landmark counts that go with the rest, for a pilot of so many ``rows``."""
        most = (rows or self.request.n) * settings.rank
        settings = self._with_core(settings)
        counts = (most,) * len(settings.project) if self.request.exact else settings.n_landmarks
        return replace(settings, n_landmarks=tuple(min(count, most) for count in counts))

    def proxy_settings(self, settings: SvdSettings, rows: int) -> SvdSettings:
        """Exact mode too is scored with landmarks, and so takes the settings that they would choose."""
        share = 1.0 if rows == self.request.n else PILOT_CORE_SHARE
        scored = self._with_core(replace(settings, core_share=settings.core_share * share))
        chosen = self.given.n_landmarks or self.given.core_shape or settings.given_landmarks
        if chosen or scored.core_shape is None or max(scored.project) > TINY_MODE:
            return scored
        counts = tuple(min(count, LANDMARKS_AN_ENTRY * max(scored.project)) for count in scored.n_landmarks)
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
            counts = (min(count, round(WHOLE_TENSOR_ENTRIES ** (1 / order))),) * order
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
    shape, tilt = settings.project, settings.core_tilt or (1.0,) * len(settings.project)
    real = [mode for mode, side in enumerate(shape) if side > 1] or [0]
    total = CORE_SIZE if len(real) < 3 else np.clip(math.prod(shape) / 6, CORE_SIZE, LARGEST_CORE_SIZE)
    # A mode of length 1 holds a strength and a sign alone.
    sides = [1 if settings.blocks == 2 and len(real) > 1 else 2] * len(shape)
    weights = np.array([math.sqrt(min(shape[mode], 32)) * tilt[mode] for mode in real])
    share = settings.core_share * total / settings.blocks / sides[0] ** (len(shape) - len(real))
    for mode, weight in zip(real, weights * (share / weights.prod()) ** (1 / len(real)), strict=True):
        sides[mode] = min(max(round(weight), 2), 256)
    if tucker_sizes is not None:
        sides = [max(side, min(wanted, 64)) for side, wanted in zip(sides, tucker_sizes, strict=True)]
    return tuple(sides)
