"""Building maps of rank-one components from the pilot's samples."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ntsdr_scale.arrays import Array, root_mean_square
from ntsdr_scale.features.basis import ROUND_OFF, Basis, nystrom_basis, principal_basis
from ntsdr_scale.features.kernels import fit_kernel
from ntsdr_scale.features.landmarks import choose_landmarks
from ntsdr_scale.features.protocol import Builder, Stage
from ntsdr_scale.features.svd.candidates import Candidates
from ntsdr_scale.features.svd.components import Components
from ntsdr_scale.features.svd.defaults import Rules
from ntsdr_scale.features.svd.feature_map import SvdMap, find_components
from ntsdr_scale.features.svd.preparation import (
    EVEN,
    Preparation,
    Whitening,
    entry_sizes,
    fit_preparation,
    mean_and_spread,
)
from ntsdr_scale.features.svd.settings import POOL_PER_LANDMARK, SvdSettings

UNEVEN = 50.0  # where a mode's entries differ so much in size, evening them out is tried
OTHER_UNIT = 1000 / 3  # such a gap between their sizes suggests two units
LONGEST_EVENED = 1024


class SvdBuilder(Builder[SvdSettings]):
    """Settings that differ little share decompositions and bases."""

    shown = "sign", "scaling", "rank", "core_shape", "rho", "whiten", "center"

    def __init__(self, rules: Rules, samples: Array, dtype: str, seed: int):
        self.rules, self.samples, self.dtype, self.seed = rules, samples, dtype, seed
        self.mean, self.spread = mean_and_spread(samples)
        offset = root_mean_square(self.mean) / self.spread if self.spread else 0.0
        self._defaults = rules.completed(rules.defaults(offset), len(samples))
        self._decomposed: dict[Hashable, tuple[Preparation, Components]] = {}
        self._bases: dict[Hashable, Basis] = {}
        self._sizes = self._entry_sizes()
        if not rules.request.searched:
            self._warn_of_units()

    @property
    def defaults(self) -> SvdSettings:
        return self._defaults

    def initial_candidates(self) -> Sequence[SvdSettings]:
        """Faint channels may hold the signal or mere noise, so evening them out is a candidate and no default."""
        uneven = [mode for mode, sizes in self._sizes.items() if sizes[-1] > UNEVEN * sizes[0]]
        return [self.defaults, *(replace(self.defaults, whiten=self._evening(mode)) for mode in uneven)]

    def stages(self) -> Sequence[Stage[SvdSettings]]:
        return Candidates(self.rules, self.defaults, len(self.samples)).stages()

    def proxy_settings(self, settings: SvdSettings) -> SvdSettings:
        return self.rules.proxy_settings(settings, len(self.samples))

    def shared_work(self, settings: SvdSettings) -> dict[Hashable, float]:
        rows, cost = len(self.samples), settings.cost(self.samples.shape[1:])
        return {
            (settings.center, settings.whiten, max(settings.rank, self.defaults.rank)): rows * cost.decomposing_work,
            replace(settings, core_shape=None): settings.basis_work(rows),
        }

    def build(self, settings: SvdSettings) -> tuple[SvdMap, Components]:
        preparation, components = self._components(settings)
        pooled = min(len(components), POOL_PER_LANDMARK * max(settings.n_landmarks) // settings.rank + 1)
        bases = []
        for mode in range(len(settings.rho)):
            count = min(settings.n_landmarks[mode], len(components) * settings.rank)
            key = mode, pooled, settings.core_shape is None, replace(settings, core_shape=None, n_landmarks=(count,))
            if key not in self._bases:
                self._bases[key] = self._basis(settings, components, mode, pooled)
            basis = self._bases[key]
            bases.append(basis if settings.core_shape is None else basis.leading(settings.core_shape[mode]))
        return SvdMap(preparation, settings.rank, settings.sign, settings.scaling, self.dtype, tuple(bases)), components

    def _entry_sizes(self) -> dict[int, Array]:
        """Return the positive sizes of the entries, sorted, for each mode that may be evened out."""
        settings, shape = self.defaults, self.samples.shape[1:]
        if self.rules.given.whiten is not None or settings.given_landmarks is not None or not self.spread:
            return {}
        unwhitened = Preparation(shape, self.mean if settings.center else None, self.spread, (None,) * len(shape))
        found = enumerate(entry_sizes(unwhitened, self.samples))
        return {
            mode: np.sort(sizes[sizes > 0]) for mode, sizes in found if sizes.any() and len(sizes) <= LONGEST_EVENED
        }

    def _evening(self, mode: int) -> Whitening:
        return tuple(EVEN if each == mode else False for each in range(len(self.defaults.whiten)))

    def _warn_of_units(self) -> None:
        for mode, sizes in self._sizes.items():
            gaps = (sizes[1:] / sizes[:-1])[len(sizes) // 4 :]  # a few faint ones are dead channels or a blank border
            if (gap := gaps.max(initial=1)) > OTHER_UNIT:
                warnings.warn(
                    f"Some channels of mode {mode} are {gap:.3g} times larger than the others, which the SVD will "
                    f"hardly see. If they are in another unit, give whiten={self._evening(mode)}; else whiten=False.",
                    stacklevel=2,
                )

    def _components(self, settings: SvdSettings) -> tuple[Preparation, Components]:
        """Return the preparation and the pilot's components. Only the latest two decompositions are kept."""
        center, whiten, project = key = settings.center, settings.whiten, settings.project
        found = self._decomposed.pop(key, None)
        if found is None or found[1].strengths.shape[1] < settings.rank:
            self._decomposed = dict(list(self._decomposed.items())[-1:])
            preparation = (
                found[0]
                if found
                else fit_preparation(
                    self.samples, self.mean, self.spread, center=center, whiten=whiten, project=project
                )
            )
            found = preparation, find_components(self.samples, preparation, settings.rank, self.dtype)
        self._decomposed[key] = found
        return found[0], found[1].take(slice(None), settings.rank)

    def _basis(self, settings: SvdSettings, components: Components, mode: int, pooled: int) -> Basis:
        if settings.core_shape is not None and pooled < len(components):
            components = components.take(np.random.default_rng(self.seed).permutation(len(components))[:pooled])
        vectors, gains = components.mode_vectors("first", settings.scaling)
        pool = vectors[mode].reshape(-1, vectors[mode].shape[-1])
        kernel = fit_kernel(settings.kernel, pool, settings.rho[mode], symmetric=settings.sign == "symmetric")
        if self.rules.request.exact and settings.core_shape is None:  # such a solver makes its own kernel matrices
            return Basis(kernel, pool[:0], (np.empty((0, 0)),) * settings.blocks)
        if settings.given_landmarks is None:
            landmarks = choose_landmarks(pool, settings.n_landmarks[mode], settings.landmarks, kernel, self.seed + mode)
        else:
            landmarks = settings.given_landmarks[mode]
        if settings.core_shape is None:
            return nystrom_basis(kernel, landmarks, ROUND_OFF[self.dtype])
        # One cut for both dtypes, so that they give one model.
        basis = nystrom_basis(kernel, landmarks, ROUND_OFF["float32"])
        return principal_basis(basis, pool, None if gains is None else gains.ravel())
