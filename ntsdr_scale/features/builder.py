"""Building feature maps from the pilot's samples."""

from dataclasses import dataclass, replace

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.basis import ROUND_OFF, Basis, nystrom_basis, principal_basis
from ntsdr_scale.features.components import Components
from ntsdr_scale.features.feature_map import FeatureMap, find_components
from ntsdr_scale.features.kernels import fit_kernel
from ntsdr_scale.features.landmarks import choose_landmarks
from ntsdr_scale.features.preparation import Preparation, fit_preparation, mean_and_spread, root_mean_square

POOL_PER_LANDMARK = 48  # a mode's principal axes are estimated from about this many vectors a landmark


@dataclass(frozen=True)
class MapSettings:
    """Everything that shapes a feature map. Tuples have one entry a mode."""

    center: bool
    whiten: tuple[bool, ...]
    project: tuple[int, ...]  # the sample's shape after projection
    rank: int
    sign: str
    scaling: str
    kernel: str
    rho: tuple[float, ...]
    landmarks: str  # a method, or "given"
    n_landmarks: tuple[int, ...]
    core_shape: tuple[int, ...] | None  # None keeps every Nystrom feature, as the paper solver does


class MapBuilder:
    """Builds the map of any settings. Settings that differ little share decompositions and bases."""

    def __init__(self, samples: Array, dtype: str, seed: int, given_landmarks: tuple[Array, ...] | None = None):
        self.samples, self.dtype, self.seed, self.given_landmarks = samples, dtype, seed, given_landmarks
        self.mean, self.spread = mean_and_spread(samples)
        self.offset = root_mean_square(self.mean) / self.spread if self.spread else 0.0
        self._decomposed: dict[tuple, tuple[Preparation, Components]] = {}
        self._bases: dict[tuple, Basis] = {}

    def build(self, settings: MapSettings, *, kernels_only: bool = False) -> tuple[FeatureMap, Components]:
        """Return the feature map and the pilot's components under it. The paper's exact mode needs only the kernels."""
        preparation, components = self.decomposed(settings)
        bases = []
        for mode in range(len(settings.rho)):
            key = mode, settings.core_shape is None, replace(settings, core_shape=None)
            if key not in self._bases:
                self._bases[key] = self._basis(settings, components, mode, kernels_only)
            basis = self._bases[key]
            bases.append(basis if settings.core_shape is None else basis.leading(settings.core_shape[mode]))
        feature_map = FeatureMap(preparation, settings.rank, settings.sign, settings.scaling, self.dtype, tuple(bases))
        return feature_map, components

    def decomposed(self, settings: MapSettings) -> tuple[Preparation, Components]:
        """Return the preparation and the pilot's components. Only the latest two decompositions are kept."""
        key = settings.center, settings.whiten, settings.project
        found = self._decomposed.pop(key, None)
        if found is None or found[1].strengths.shape[1] < settings.rank:
            self._decomposed = dict(list(self._decomposed.items())[-1:])
            steps = {"center": settings.center, "whiten": settings.whiten, "project": settings.project}
            preparation = found[0] if found else fit_preparation(self.samples, self.mean, self.spread, **steps)  # type: ignore[arg-type]
            found = preparation, find_components(self.samples, preparation, settings.rank, self.dtype)
        self._decomposed[key] = found
        return found[0], found[1].take(slice(None), settings.rank)

    def _basis(self, settings: MapSettings, components: Components, mode: int, kernel_only: bool) -> Basis:
        count = settings.n_landmarks[mode]
        wanted = POOL_PER_LANDMARK * max(settings.n_landmarks) // settings.rank + 1
        if settings.core_shape is not None and wanted < len(components):
            components = components.take(np.random.default_rng(self.seed).permutation(len(components))[:wanted])
        vectors, gains = components.mode_vectors("first", settings.scaling)
        pool = vectors[mode].reshape(-1, vectors[mode].shape[-1])
        kernel = fit_kernel(settings.kernel, pool, settings.rho[mode], symmetric=settings.sign == "symmetric")
        if kernel_only:
            return Basis(kernel, pool[:0], (np.empty((0, 0)),) * (1 + kernel.symmetric))
        if self.given_landmarks is None or settings.landmarks != "given":
            landmarks = choose_landmarks(pool, count, settings.landmarks, kernel, self.seed + mode)
        else:
            landmarks = self.given_landmarks[mode]
        if settings.core_shape is None:
            return nystrom_basis(kernel, landmarks, ROUND_OFF[self.dtype])
        # One cut for both dtypes, so that they give one model.
        basis = nystrom_basis(kernel, landmarks, ROUND_OFF["float32"])
        return principal_basis(basis, pool, None if gains is None else gains.ravel())
