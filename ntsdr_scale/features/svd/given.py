"""The user's values for the settings of the SVD, checked. None stands for "auto"."""

from dataclasses import dataclass

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.kernels import KERNELS
from ntsdr_scale.features.landmarks import LANDMARK_METHODS
from ntsdr_scale.features.protocol import Shape
from ntsdr_scale.features.svd.preparation import EVEN, Whitening
from ntsdr_scale.parameters import COUNT, FLAG, POSITIVE, Domain, Parameters

WHITEN: Domain[bool | str] = Domain(
    f"True or False, or {EVEN!r}",
    lambda value: EVEN if isinstance(value, str) and value == EVEN else FLAG.convert(value),
)


@dataclass(frozen=True, eq=False)
class Given:
    n_landmarks: Shape | None
    landmarks: str | tuple[Array, ...] | None
    rank: int | None
    kernel: str
    rho: tuple[float, ...] | None
    sign: str | None
    scaling: str | None
    core_shape: Shape | None
    center: bool | None
    whiten: Whitening | None
    project: Shape | None

    @staticmethod
    def read(read: Parameters, shape: Shape) -> "Given":
        return Given(
            n_landmarks=read.each("n_landmarks", COUNT),
            landmarks=_landmarks(read),
            rank=read.one("rank", COUNT),
            kernel=read.choice("kernel", KERNELS) or "rbf",
            rho=read.each("rho", POSITIVE),
            sign=read.choice("sign", ("symmetric", "first")),
            scaling=read.choice("scaling", ("root", "unit", "tapered")),
            core_shape=read.each("core_shape", COUNT),
            center=read.one("center", FLAG),
            whiten=_whiten(read),
            project=_project(read, shape),
        )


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
