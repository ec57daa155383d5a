"""The SVD: a sample's terms are its singular pairs, or a tensor's greedy rank-one components."""

import math
import warnings
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array, root_mean_square
from ntsdr_scale.exceptions import FitWarning
from ntsdr_scale.features.basis import ROUND_OFF, Basis, nystrom_basis, principal_basis
from ntsdr_scale.features.kernels import fit_kernel
from ntsdr_scale.features.landmarks import choose_landmarks
from ntsdr_scale.features.protocol import Builder, Decomposition, PilotCost, Request, Stage
from ntsdr_scale.features.streaming import core_growth
from ntsdr_scale.features.svd.components import (
    EVEN,
    Components,
    Preparation,
    Whitening,
    entry_sizes,
    fit_preparation,
    mean_and_spread,
)
from ntsdr_scale.features.svd.feature_map import ProductMap, SvdMap, find_components
from ntsdr_scale.features.svd.settings import (
    FEWER_LANDMARKS,
    POOL_PER_LANDMARK,
    SvdDefaults,
    SvdParameters,
    SvdSettings,
    max_rank,
    max_searched_rank,
)
from ntsdr_scale.stored import Stored

UNEVEN_RATIO = 50.0  # where a mode's entries differ so much in size, whiten="even" is tried
OTHER_UNIT_RATIO = 1000 / 3  # such a gap between their sizes suggests two units
MAX_EVENED_LENGTH = 1024
SWEEPS = 2
Lines = Iterator[list[SvdSettings]]


class SvdBuilder(Builder[SvdSettings]):
    """Builds feature maps from the pilot. Similar settings share cached components and bases."""

    shown = "sign", "scaling", "rank", "core_shape", "rho", "whiten", "center", "kernel"

    def __init__(self, rules: SvdDefaults, samples: Array, dtype: str, seed: int):
        self.rules = rules
        self.samples = samples
        self.dtype = dtype
        self.seed = seed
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
        """Faint channels may hold the signal or mere noise, so rescaling them is a candidate, not a default."""
        uneven = [mode for mode, sizes in self._sizes.items() if sizes[-1] > UNEVEN_RATIO * sizes[0]]
        return [self.defaults, *(replace(self.defaults, whiten=self._even_whitening(mode)) for mode in uneven)]

    def stages(self) -> Sequence[Stage[SvdSettings]]:
        return SvdCandidates(self.rules, self.defaults, len(self.samples)).stages()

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
            mode: np.sort(sizes[sizes > 0]) for mode, sizes in found if sizes.any() and len(sizes) <= MAX_EVENED_LENGTH
        }

    def _even_whitening(self, mode: int) -> Whitening:
        return tuple(EVEN if each == mode else False for each in range(len(self.defaults.whiten)))

    def _warn_of_units(self) -> None:
        for mode, sizes in self._sizes.items():
            gaps = (sizes[1:] / sizes[:-1])[len(sizes) // 4 :]  # a few faint ones are dead channels or a blank border
            if (gap := gaps.max(initial=1)) > OTHER_UNIT_RATIO:
                warnings.warn(
                    f"Some channels of mode {mode} are {gap:.3g} times larger than the others, which the SVD will "
                    f"hardly see. If they are in another unit, give whiten={self._even_whitening(mode)}; "
                    "else whiten=False.",
                    FitWarning,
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


@dataclass(frozen=True, eq=False)
class SvdCandidates:
    """The settings that the search tries."""

    rules: SvdDefaults
    defaults: SvdSettings
    rows: int  # of the pilot

    def stages(self) -> Sequence[Stage[SvdSettings]]:
        """What matters most comes first, since a large pilot may leave room for a few candidates only."""
        sweep = self._ranks, self._cores, self._preparations, self._signs, self._widths
        return self._unit_scaling, self._linear_kernel, self._larger_cores, *sweep * SWEEPS

    def _unit_scaling(self, best: SvdSettings) -> Lines:
        given = self.rules.given
        yield [self._changed(best, sign=given.sign or "first", scaling=given.scaling or "unit")]
        yield [self._changed(best, scaling=given.scaling or "unit")]

    def _linear_kernel(self, best: SvdSettings) -> Lines:
        """With every component, the core is then the sample itself, which suits a linear index."""
        given = self.rules.given
        shape = best.project
        free = given.kernel is None and given.rho is None and best.given_landmarks is None
        wide_enough = not np.greater(self.rules.request.tucker_sizes or 0, shape).any()
        if free and wide_enough and max_rank(shape) <= max_searched_rank(self.defaults):
            changes = {"scaling": given.scaling or "root", "rank": min(given.rank or math.inf, max_rank(shape))}
            yield [self._changed(self.defaults, kernel="linear", whiten=best.whiten, **changes)]

    def _larger_cores(self, best: SvdSettings) -> Lines:
        if self.rules.given.core_shape is None and best.kernel != "linear":
            factors = core_growth(self.rules.request.n)
            yield [self._changed(best, core_share=best.core_share * factor) for factor in factors]

    def _signs(self, best: SvdSettings) -> Lines:
        given = self.rules.given
        for sign in [given.sign] if given.sign else ["symmetric", "first"]:
            for scaling in [given.scaling] if given.scaling else ["root", "unit", self.defaults.scaling]:
                yield [self._changed(best, sign=sign, scaling=scaling)]

    def _ranks(self, best: SvdSettings) -> Lines:
        if self.rules.given.rank is None:
            rank, most = best.rank, max_searched_rank(best)
            # Rank 1 is a line of its own, since a middle rank can lose to both ends.
            yield [self._changed(best, rank=lower) for lower in (rank // 2, rank // 4) if lower > 1]
            yield [self._changed(best, rank=1)]
            yield [self._changed(best, rank=min(most, factor * rank)) for factor in (2, 4)]

    def _cores(self, best: SvdSettings) -> Lines:
        if self.rules.given.core_shape is None and best.kernel != "linear":
            order = len(best.project)
            real = [mode for mode, side in enumerate(best.project) if side > 1]
            for mode in real if len(real) > 1 else []:
                tilts = [np.where(np.arange(order) == mode, by, 1) * (best.core_tilt or 1.0) for by in (4, 16, 64)]
                yield [self._changed(best, core_tilt=tuple(each.tolist())) for each in tilts]
            if self.rows == self.rules.request.n:
                yield [self._changed(best, core_share=best.core_share / by) for by in (4, 16)]

    def _widths(self, best: SvdSettings) -> Lines:
        if self.rules.given.rho is None and best.kernel != "linear":
            for factors in ((0.4, 0.15), (2.5, 6.0)):
                rhos = [tuple(round(rho * factor, 4) for rho in best.rho) for factor in factors]
                yield [self._changed(best, rho=rho) for rho in rhos if 0.05 <= rho[0] <= 16]

    def _preparations(self, best: SvdSettings) -> Lines:
        if best.given_landmarks is not None:  # they live in the space of the defaults
            return
        if self.rules.given.whiten is None:
            yield [self._changed(best, whiten=(best.whiten[0] is not True, *best.whiten[1:]))]
        if self.rules.given.center is None and not self.defaults.center:
            yield [self._changed(best, center=not best.center)]

    def _changed(self, settings: SvdSettings, **changes: Any) -> SvdSettings:
        return self.rules.completed(replace(settings, **changes), self.rows)


class SvdDecomposition(Decomposition[SvdSettings]):
    name = "svd"
    parameters = tuple(field.name for field in fields(SvdParameters))
    stored = (
        Stored(
            "svd_settings",
            SvdSettings,
            "center whiten project rank sign scaling kernel rho landmarks n_landmarks core_shape given_landmarks",
        ),
        Stored("svd_preparation", Preparation, "sample_shape mean scale mode_maps"),
        Stored("svd_components", Components, "strengths directions"),
        Stored("svd_map", SvdMap, "preparation rank sign scaling dtype bases"),
        Stored("svd_products", ProductMap, "preparation rank sign scaling dtype bases paired slot_means"),
    )

    def __init__(self, request: Request) -> None:
        self.request = request
        self.rules = SvdDefaults(request, SvdParameters.read(request.parameters, request.sample_shape))

    @classmethod
    def suits(cls, request: Request) -> bool:
        return True

    def given(self) -> dict[str, object]:
        return vars(self.rules.given) | {"kernel": self.rules.given.kernel or "rbf"}  # as released checkpoints have it

    def defaults(self) -> SvdSettings:
        return self.rules.defaults()

    def builder(self, samples: Array, dtype: str, seed: int) -> SvdBuilder:
        return SvdBuilder(self.rules, samples, dtype, seed)

    def pilot_cost(self, rows: int, dtype: str) -> PilotCost:
        request, settings, item = self.request, self.defaults(), np.dtype(dtype).itemsize
        shape, cost = request.sample_shape, settings.cost(request.sample_shape)
        values, most = rows * math.prod(shape), min(max(settings.n_landmarks), rows * settings.rank)
        preparing = 16 * min(2**21, values)
        if settings.project != shape or any(settings.whiten):
            preparing += 16 * min(2**14 * min(max(shape), 2048), values)
        # The mean, the spread and the principal axes are found in float64.
        work = rows * cost.decomposing_work * item / 4 + 1000 * values
        if not request.exact:
            bases = 8 * most * (settings.blocks * 6 * most + 3 * min(rows * settings.rank, 24 * most))
            work, held, remedy = work + settings.basis_work(rows), max(bases, preparing), FEWER_LANDMARKS
        else:
            remedy = f"Exact mode works on {most:,} x {most:,} matrices. Use exact=False, fewer samples or a lower rank"
            held = preparing + request.forms_core * 8 * most**2 * (4 + settings.blocks * (2 + len(shape)))
            work += request.forms_core * settings.basis_work(rows) / 2  # no landmarks are chosen
        held += 3 * rows * item * cost.term_values + request.searched * preparing // 2
        # The search keeps two decompositions while it makes a third.
        searching = rows * item * 4 * (self.rules.given.rank or max_searched_rank(settings)) * sum(settings.project)
        scored = self.rules.proxy_settings(settings, rows)
        candidate = scored.basis_work(rows) + rows * cost.decomposing_work / 4
        return PilotCost(work, held, remedy, searching, proxy_settings=scored.cost(shape), candidate_work=candidate)
