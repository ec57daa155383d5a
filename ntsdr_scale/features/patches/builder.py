"""What patches, windows and cubes share: the rules for their settings, and learning a map from the pilot."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.sparse import csc_array

from ntsdr_scale._runtime.threads import local_threads
from ntsdr_scale.arrays import Array, descending_eigh, row_slices
from ntsdr_scale.features.patches.feature_map import (
    PatchMap,
    bundle_size,
    empty_bundles,
    from_bundles,
    pooler,
    to_bundles,
)
from ntsdr_scale.features.patches.level import PANEL, Level, PatchAxis, directions, kernel_basis, triangular
from ntsdr_scale.features.patches.settings import (
    KMEANS_ROUNDS,
    MAX_AXES,
    ImageLayout,
    ImagePreparation,
    LevelSettings,
    PatchSettings,
    fit_image_preparation,
)
from ntsdr_scale.features.protocol import Builder, Cores, Decomposition, FeatureMap, PilotCost, Request, Stage
from ntsdr_scale.features.streaming import Samples, StreamedSamples, core_growth, subsample_rows
from ntsdr_scale.parameters import COUNT

KEPT_BYTES = 2**25  # of the last levels' sums, which candidates share
MAX_IMAGE_BYTES = 3 * 2**26  # of the pilot's prepared images; more are prepared again for each candidate
BLOCK_VALUES = 2**22  # of the images that are prepared at once then
LEARNING_ROWS = 128  # of a streamed pilot, from which the first level learns
MAX_THREADS = 4
MIN_SIDE = 3  # side of an image, or length of a series
MAX_ODD = 72
MAX_SEARCHED_CORE_SIZE = 4608  # where the user's n_landmarks sets the size
CORE_SIZE, PROXY_CORE_SIZE = 1152, 576
WEAK_AXIS = 0.1  # an axis with less than this share of the whitening's ridge is dropped
ROUND_OFF = 1e-11  # a variance, where the images have about 1
MIN_MEDIAN_SQUARE = 1e-6  # a median patch below this share of the mean's squared length is not scaled up further
JITTER = 1e-3  # parts equal patches, and keeps a landmark that wins none
STANDARD_BUNDLES = 4  # the features' mean and spread come from so many

Chain = tuple[LevelSettings, ...]  # levels, each on the sums of the one before


class LocalDecomposition(Decomposition[PatchSettings]):
    """A decomposition into local pieces: its default settings, the candidates for the search, and its costs."""

    streams_pilot = True
    map_type: ClassVar[type[PatchMap]]
    grids: ClassVar[tuple[int, ...]]  # that the search tries
    default_grid: ClassVar[int]
    choices: ClassVar[dict[str, tuple[str, ...]]] = {}  # of the parameters that are words; the others are counts

    def __init__(self, request: Request):
        self.request = request
        read = request.parameters
        self.values: dict[str, Any] = {  # None stands for "auto"
            name: read.choice(name, self.choices[name]) if name in self.choices else read.one(name, COUNT)
            for name in self.parameters
        }

    @abstractmethod
    def settings(self, **chosen: Any) -> PatchSettings:
        """Return the settings with these parameters. The user's come first, and the defaults give the rest."""

    @abstractmethod
    def stages(self) -> Sequence[Stage[PatchSettings]]: ...

    @property
    def default_core_size(self) -> int:
        return CORE_SIZE

    @property
    def core_size(self) -> int:
        """The size of the core that the grid and the landmarks share."""
        return round(self.default_core_size * (1 if self.values["n_landmarks"] else self.request.capacity))

    def given(self) -> dict[str, object]:
        return dict(self.values)

    def builder(self, samples: Samples, dtype: str, seed: int) -> "PatchBuilder":
        return PatchBuilder(self, samples, dtype, seed)

    def pilot_cost(self, rows: int, dtype: str) -> PilotCost:
        settings = self.defaults()
        layout = settings.layout
        item = np.dtype(dtype).itemsize
        scored = self.proxy_settings(settings, rows)
        cost = settings.cost(layout.sample_shape)
        images = rows * layout.size if self.keeps_images(layout, rows, dtype) else BLOCK_VALUES
        sums = 2 * rows * (sum(level.size for level in settings.levels) + settings.core_size)
        held = item * (images + sums) + max(level.learning_bytes for level in settings.levels) + cost.scratch_bytes
        work, candidate = (sum(work_in_parts(each, rows).values()) for each in (settings, scored))
        searching = held + min(KEPT_BYTES, 16 * rows * item * scored.core_size)
        return PilotCost(
            work,
            held,
            cost.remedy,
            searching,
            proxy_settings=scored.cost(layout.sample_shape),
            candidate_work=candidate,
        )

    def keeps_images(self, layout: ImageLayout, rows: int, dtype: str) -> bool:
        """Say whether there is room for the pilot's prepared images. It changes the speed, not the result."""
        room = min(MAX_IMAGE_BYTES, (self.request.memory_limit or math.inf) / 8)
        return rows * layout.size * np.dtype(dtype).itemsize <= room

    def defaults(self) -> PatchSettings:
        """Take the default grid, or the nearest that is possible."""
        nearest = sorted(self.grids, key=lambda grid: abs(grid - self.default_grid))
        finer = range(self.grids[-1] + 1, max(self.request.tucker_sizes or (0,)) + 1)
        options = [self.settings(grid=grid) for grid in (*nearest, *finer)]
        return next((each for each in options if self.allows(each)), min(options, key=self._violations))

    def initial_candidates(self) -> list[PatchSettings]:
        """Objects that move about are best seen with a grid of 1, which ignores the place."""
        defaults = self.defaults()
        anywhere = self.settings(grid=1)
        return [defaults, anywhere] if anywhere != defaults and self.allows(anywhere) else [defaults]

    def allows(self, settings: PatchSettings) -> bool:
        return self._violations(settings) == (0, 0) and settings.params()["patch_size"] <= min(settings.layout.lengths)

    def line(self, best: PatchSettings, *changes: dict[str, Any]) -> list[PatchSettings]:
        """Return ``best`` with each of these changes, where that is something new. None restores a value's default."""
        kept = best.params() | {"n_landmarks": None}
        candidates = dict.fromkeys(self.settings(**kept | change) for change in changes)
        return [each for each in candidates if each != best and self.allows(each)]

    def other_grids(self, best: PatchSettings) -> Iterator[list[PatchSettings]]:
        present = best.params()["grid"]
        yield self.line(best, *({"grid": grid} for grid in self.grids[::-1] if grid < present))
        yield self.line(best, *({"grid": grid} for grid in self.grids if grid > present))

    def larger_cores(self, best: PatchSettings) -> Iterator[list[PatchSettings]]:
        """Very many samples can support more landmarks than the default."""
        if self.values["n_landmarks"] is None:
            params = best.params()
            counts = (factor * params["n_landmarks"] for factor in core_growth(self.request.n))
            larger = (self.settings(**params | {"n_landmarks": count}) for count in counts)
            yield [each for each in larger if each.core_size <= MAX_SEARCHED_CORE_SIZE]

    def proxy_settings(self, settings: PatchSettings, rows: int) -> PatchSettings:
        """Score with fewer features where the pilot is a part of the data, or the user has made the core large."""
        size = self.core_size
        if self.values["n_landmarks"]:  # every candidate is cut by the same share
            others = (self.settings(grid=grid) for grid in self.grids)
            size = max(each.core_size for each in (self.defaults(), *filter(self.allows, others)))
        share = (PROXY_CORE_SIZE if rows < self.request.n else 2 * PROXY_CORE_SIZE) / size
        if share >= 1 or self.request.exact:
            return settings
        count, odd = (math.ceil(share * each) for each in (settings.lasts[0].n_landmarks, settings.lasts[0].n_odd))
        return replace(settings, lasts=tuple(replace(level, n_landmarks=count, n_odd=odd) for level in settings.lasts))

    def chosen(self, chosen: dict[str, Any]) -> dict[str, Any]:
        return {name: self.values[name] or chosen.get(name) for name in self.parameters}

    def last_levels(
        self,
        cuts: Sequence[tuple[PatchAxis, ...]],
        n_channels: int,
        count: int | None,
        max_landmarks: int,
        alpha: float,
        ridge: float,
    ) -> tuple[LevelSettings, ...]:
        """Return a level for each of ``cuts``, with ``count`` landmarks or as many as the core has room for."""
        request = self.request
        if request.exact:
            count = request.n * math.prod(cut.n_places for cut in cuts[0])
            return tuple(LevelSettings(each, n_channels, count, count, alpha, ridge, True) for each in cuts)
        width = self.core_size / len(cuts) / math.prod(cut.cells for cut in cuts[0])
        room = min(max_landmarks * request.capacity, max(width / 2, width - MAX_ODD))
        count = count or PANEL * max(1, round(room / PANEL))
        return tuple(LevelSettings(each, n_channels, count, min(count, MAX_ODD), alpha, ridge) for each in cuts)

    @property
    def _max_core_size(self) -> int:
        if self.values["n_landmarks"]:
            return min(4 * self.core_size, MAX_SEARCHED_CORE_SIZE)
        return 3 * max(self.core_size, PROXY_CORE_SIZE) // 2

    def _violations(self, settings: PatchSettings) -> tuple[int, int]:
        """Return by how much the modes are too narrow for the Tucker form, and by how much the core is too large."""
        widths = settings.cost(self.request.sample_shape).mode_widths
        lacking = np.maximum(np.subtract(self.request.tucker_sizes or 0, widths), 0)
        return int(lacking.sum()), 0 if self.values["grid"] else max(0, settings.core_size - self._max_core_size)


@dataclass(frozen=True, eq=False)
class StreamedBundles:
    """The result of ``to_bundles``, computed a slice at a time."""

    preparation: ImagePreparation
    samples: Samples
    dtype: str

    def __len__(self) -> int:
        return math.ceil(len(self.samples) / bundle_size(self.dtype))

    def __getitem__(self, bundles: slice) -> Array:
        lanes = bundle_size(self.dtype)
        return to_bundles(self.preparation, self.samples[bundles.start * lanes : bundles.stop * lanes], self.dtype)


def _in_blocks(bundles: Array | StreamedBundles) -> Iterator[tuple[slice, Array]]:
    """Yield the bundles with their positions: all at once if they are in memory."""
    if not isinstance(bundles, StreamedBundles):
        yield slice(0, len(bundles)), bundles
        return
    values = bundle_size(bundles.dtype) * bundles.preparation.layout.size
    for block in row_slices(len(bundles), values, values=BLOCK_VALUES):
        yield block, bundles[block]


class PatchBuilder(Builder[PatchSettings]):
    """Candidates share the prepared images, the first level, and each copy's sums."""

    def __init__(self, decomposition: LocalDecomposition, samples: Samples, dtype: str, seed: int):
        self.decomposition = decomposition
        self.samples = samples
        self.dtype = dtype
        self.seed = seed
        self._preparations: dict[ImageLayout, ImagePreparation] = {}
        self._levels: dict[tuple[ImageLayout, Chain], Level] = {}
        self._inputs: dict[tuple[ImageLayout, Chain], Array] = {}
        self._results: dict[tuple[ImageLayout, Chain, int], Array] = {}

    @property
    def defaults(self) -> PatchSettings:
        return self.decomposition.defaults()

    def initial_candidates(self) -> Sequence[PatchSettings]:
        return self.decomposition.initial_candidates()

    def stages(self) -> Sequence[Stage[PatchSettings]]:
        return [] if self.decomposition.request.exact else self.decomposition.stages()

    def proxy_settings(self, settings: PatchSettings) -> PatchSettings:
        return self.decomposition.proxy_settings(settings, len(self.samples))

    def shared_work(self, settings: PatchSettings) -> dict[Hashable, float]:
        return work_in_parts(settings, len(self.samples))

    def build(self, settings: PatchSettings) -> tuple[FeatureMap[Cores], Cores]:
        layout = settings.layout
        beneath = (settings.first,) if settings.first else ()
        chains = [(*beneath, last) for last in settings.lasts]
        first = self._level(layout, beneath) if beneath else None
        lasts = tuple(self._level(layout, chain) for chain in chains)
        feature_map = self.decomposition.map_type(self._preparation(layout), len(settings.orientations), first, lasts)
        copies = ([self._sums(layout, chain, orientation) for chain in chains] for orientation in settings.orientations)
        return feature_map, Cores(feature_map.joined(copies, len(self.samples)))

    def _preparation(self, layout: ImageLayout) -> ImagePreparation:
        if layout not in self._preparations:
            self._preparations[layout] = fit_image_preparation(layout, self.samples)
        return self._preparations[layout]

    def _level(self, layout: ImageLayout, chain: Chain) -> Level:
        if (layout, chain) not in self._levels:
            if len(chain) == 1 and isinstance(self.samples, StreamedSamples):
                rows = subsample_rows(len(self.samples), LEARNING_ROWS, self.seed)
                images = StreamedBundles(self._preparation(layout), self.samples.take(rows), self.dtype)
                level = learn_level(chain[0], images, len(rows), self.seed)
            else:
                level = learn_level(chain[-1], self._images(layout, chain[:-1]), len(self.samples), self.seed)
            self._levels[layout, chain] = level
        return self._levels[layout, chain]

    def _images(self, layout: ImageLayout, chain: Chain) -> Array | StreamedBundles:
        """Return the pilot's bundles after these levels. They are large, so only the latest of each depth are kept."""
        if not chain and not self.decomposition.keeps_images(layout, len(self.samples), self.dtype):
            return StreamedBundles(self._preparation(layout), self.samples, self.dtype)
        if (layout, chain) not in self._inputs:
            self._inputs = {key: kept for key, kept in self._inputs.items() if len(key[1]) != len(chain)}
            self._inputs[layout, chain] = (
                self._pooled(layout, chain, 0)
                if chain
                else to_bundles(self._preparation(layout), self.samples, self.dtype)
            )
        return self._inputs[layout, chain]

    def _pooled(self, layout: ImageLayout, chain: Chain, orientation: int) -> Array:
        """Return the sums of the chain's last level, for one orientation of the images."""
        below = chain[:-1]
        pool = pooler(self._level(layout, chain), 0 if below else orientation, min(local_threads(), MAX_THREADS))
        images = self._pooled(layout, below, orientation) if orientation and below else self._images(layout, below)
        parts = [pool(bundles) for _, bundles in _in_blocks(images)]
        if len(parts) == 1:
            return parts[0]
        return np.concatenate(parts, out=empty_bundles((len(images), *parts[0].shape[1:]), self.dtype))

    def _sums(self, layout: ImageLayout, chain: Chain, orientation: int) -> Array:
        key = layout, chain, orientation
        sums = self._results[key] = self._results.pop(key) if key in self._results else self._pooled(*key)
        while sum(each.nbytes for each in self._results.values()) > KEPT_BYTES:
            del self._results[next(iter(self._results))]  # the longest unused
        return sums


def work_in_parts(settings: PatchSettings, rows: int) -> dict[Hashable, float]:
    """Return the work of a build, by the things that a builder keeps."""
    parts: dict[Hashable, float] = {settings.layout: rows * settings.preparing_work}
    for level in settings.levels:
        key = settings.layout, settings.first, level
        parts[key] = level.learning_work
        parts |= {(key, orientation): rows * level.work for orientation in settings.orientations}
    return parts


def learn_level(settings: LevelSettings, bundles: Array | StreamedBundles, n: int, seed: int) -> Level:
    """``bundles`` holds ``n`` images. On those the level's sums have about mean 0 and, all together, variance 1."""
    rng = np.random.default_rng(seed)
    dtype = np.dtype(bundles.dtype)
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
    return _standardized(level, bundles, n)


def fit_whitener(patches: Array, ridge: float) -> Array:
    """Return ``(C + ridge mean(w) I)^(-1/2)`` on its strong axes, (n_entries, n_axes), for centred (n, n_entries).

    It is scaled so that whitened patches have a mean squared length of 1.
    """
    values, axes = descending_eigh((patches.T @ patches).astype(np.float64) / len(patches))
    if values[0] < ROUND_OFF:
        return np.eye(len(values), 1)
    floor = ridge * values.mean()
    values = values[values > WEAK_AXIS * floor][:MAX_AXES]
    return triangular(axes[:, : len(values)] / np.sqrt((values + floor) * np.sum(values / (values + floor))))


def fit_shape_whitener(patches: Array, settings: LevelSettings) -> Array:
    """Return a whitener that ignores each channel's mean in a patch, and gives the median patch a length of 1.

    Beside a few steps or spikes, the mean length would leave all other patches flat.
    """
    size = settings.n_entries // settings.n_channels
    centering = np.kron(np.eye(size) - 1 / size, np.eye(settings.n_channels))
    whitener = centering @ fit_whitener(patches @ centering, settings.ridge)
    squares = np.sum((patches @ whitener) ** 2, axis=1)
    return whitener / np.sqrt(max(float(np.median(squares)), MIN_MEDIAN_SQUARE))


def spherical_means(whitened: Array, jitter: Array, rng: np.random.Generator) -> Array:
    """Return unit vectors, shaped like ``jitter``, from k-means up to sign on the directions of (n, n_axes)."""
    units = directions(whitened)[0]
    # The first landmarks are drawn in proportion to their squared length: few are spent on an empty background.
    order = np.argsort(-np.einsum("ij,ij->i", whitened, whitened) / rng.exponential(size=len(units)), kind="stable")
    landmarks = _unit(units[np.resize(order, len(jitter))] + jitter)
    for _ in range(KMEANS_ROUNDS):
        sums, columns = JITTER * landmarks, landmarks.T.astype(units.dtype)
        for rows in row_slices(len(units), len(landmarks)):
            cosines = units[rows] @ columns
            nearest, starts = np.abs(cosines).argmax(axis=1), np.arange(len(cosines) + 1)
            sums += csc_array((cosines[starts[:-1], nearest], nearest, starts), cosines.T.shape) @ units[rows]
        landmarks = _unit(sums)
    return landmarks


def _draw_patches(settings: LevelSettings, bundles: Array | StreamedBundles, n: int, rng: np.random.Generator) -> Array:
    """Return a random sample of the images' patches, (at most pool_size, n_entries)."""
    lanes = bundle_size(np.dtype(bundles.dtype).name)
    total = n * settings.n_places
    drawn = np.sort(rng.choice(total, min(total, settings.pool_size), replace=False))
    rows, *places = np.unravel_index(drawn, (n, *(cut.n_places for cut in settings.cuts)))
    pixels = rows[:, None] // lanes
    for cut, place in zip(settings.cuts, places, strict=True):
        pixels = (pixels[:, :, None] * cut.length + cut.taps()[place, None, :]).reshape(len(drawn), -1)
    pixels_per_image = math.prod(cut.length for cut in settings.cuts)
    parts = []
    for block, images in _in_blocks(bundles):
        own = slice(*np.searchsorted(rows, [block.start * lanes, block.stop * lanes]))
        flat = images.reshape(-1, settings.n_channels, lanes)
        parts.append(flat[pixels[own] - block.start * pixels_per_image, :, rows[own, None] % lanes])
    return np.concatenate(parts).reshape(len(drawn), -1)


def _standardized(level: Level, bundles: Array | StreamedBundles, n: int) -> Level:
    """Center the features, so that an ordinary patch is no evidence, and scale them, so that levels count alike."""
    fused = pooler(level)
    lanes = bundle_size(np.dtype(bundles.dtype).name)
    starts = range(0, len(bundles), math.ceil(len(bundles) / STANDARD_BUNDLES))
    sums = np.concatenate([from_bundles(fused(bundles[at : at + 1]), n - at * lanes) for at in starts])
    variance = float(sums.var(axis=0, dtype=np.float64).mean()) * level.width
    gain = variance**-0.5 if variance > ROUND_OFF else 1.0
    offset = sums.reshape(-1, level.width).mean(axis=0, dtype=np.float64)
    return replace(level, basis=level.basis * gain, offset=(offset * gain).astype(bundles.dtype))


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def patch_axis(length: int, size: int, stride: int, cells: int, dilation: int = 1, padded: bool = True) -> PatchAxis:
    """Return an axis with no more cells than places."""
    whole = PatchAxis(length, size, stride, cells, dilation, padded)
    return replace(whole, cells=min(cells, whole.n_places))
