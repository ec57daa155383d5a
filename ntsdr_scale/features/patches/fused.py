"""``Level.pooled`` as one compiled loop, from pixels to sums, whose values never leave the cache.

Each SIMD lane holds another image. So the code is that of one image, no shape wastes a lane, and an image's result
does not depend on its neighbours. A cosine lies in [-1, 1], where a short polynomial gives cosh and sinh to round-off.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.batched_svd.lanes import (
    Pointer,
    aligned_zeros,
    filled,
    lanes_of,
    numbers_of,
    root,
)
from ntsdr_scale.features.compiled import compiled, compiled_inner
from ntsdr_scale.features.patches.level import FLAT, PANEL, TILE, Level, cut_patches, oriented

DEGREES = {"float32": 11, "float64": 21}  # enough for alpha up to 4


class FusedLevel:
    """A level laid out for the compiled loop. It reads each image as ``oriented`` would show it."""

    def __init__(self, level: Level, orientation: int, threads: int):
        self._threads = threads
        self._shape, dtype = (*level.grid, level.width), level.mean.dtype.name
        n_landmarks, n_axes = level.landmarks.shape
        halves = level.basis.reshape(2, n_landmarks, -1)
        basis = np.pad(halves, [(0, 0), (0, -n_landmarks % PANEL), (0, 0)]).reshape(-1, level.width)
        self._arguments: tuple[Any, ...] = (
            *_geometry(level, orientation, dtype),
            level.mean,
            *_panels(level.whitener),
            _panels(level.landmarks.T)[0],
            *_panels(basis),
            level.offset,
            *_polynomials(level.alpha, dtype),
        )
        sums = math.prod(level.grid) * len(basis)
        self._scratch_sizes = len(level.mean), TILE * (n_axes + PANEL), TILE * 2 * PANEL, sums, PANEL

    def __call__(self, bundles: Array) -> Array:
        """Return (n_bundles, *grid, n_features, n_lanes) for images from ``to_bundles`` or from another level."""
        count, lanes = len(bundles), bundles.shape[-1]
        pooled = aligned_zeros((count, *self._shape, lanes), bundles.dtype)

        def run(images: Array, out: Array) -> None:
            scratch = [aligned_zeros((size, lanes), bundles.dtype) for size in self._scratch_sizes]
            _pool(images.reshape(len(out), -1, lanes), out.reshape(len(out), -1, lanes), *self._arguments, *scratch)

        if (threads := min(self._threads, count)) > 1:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(run, np.array_split(bundles, threads), np.array_split(pooled, threads)))
        else:
            run(bundles, pooled)
        return pooled


def _geometry(level: Level, orientation: int, dtype: str) -> tuple[Array, ...]:
    """Return where a patch's lines start, its entries within a line, and the windows across and along the lines."""
    *across, along = level.cuts
    lengths = [cut.length for cut in level.cuts]
    channels = len(level.mean) // math.prod(cut.size for cut in level.cuts)
    starts = channels * oriented(np.arange(math.prod(lengths)).reshape(*lengths, 1), orientation).reshape(
        -1, along.length
    )
    line_taps = cut_patches(starts[:, 0].reshape(lengths[:-1]), across) if across else starts[:, :1]
    taps = (starts[0] - starts[0, 0])[along.taps()][:, :, None] + np.arange(channels)
    line_windows: Array = np.ones((1, 1))
    for cut in across:
        line_windows = np.kron(line_windows, cut.windows())
    return (
        np.ascontiguousarray(line_taps.reshape(-1, line_taps.shape[-1])),
        taps.reshape(along.n_places, -1),
        np.ascontiguousarray(line_windows, dtype),
        np.ascontiguousarray(along.windows().T, dtype),
        _spans(along.windows().T),
    )


def _spans(rows: Array) -> Array:
    """Return (n_rows, 2): the start and stop of the part of each row that is not zero."""
    used = rows != 0
    return np.column_stack([used.argmax(axis=1), rows.shape[1] - used[:, ::-1].argmax(axis=1)])


def _panels(matrix: Array) -> tuple[Array, Array]:
    """Return the columns in panels, (n_panels, n_rows, PANEL), and their spans: triangles and blocks cost half."""
    padded = np.pad(matrix, [(0, 0), (0, -matrix.shape[1] % PANEL)])
    panels = np.ascontiguousarray(padded.reshape(len(matrix), -1, PANEL).swapaxes(0, 1))
    return panels, _spans(np.abs(panels) @ np.ones(PANEL, matrix.dtype))


@cache
def _polynomials(alpha: float, dtype: str) -> tuple[tuple[np.floating, ...], ...]:
    """Return P and Q, highest power first, with ``exp(alpha (t - 1)) = P(t^2) + t Q(t^2)`` on [-1, 1]."""
    series = Chebyshev.interpolate(lambda t: np.exp(alpha * (t - 1)), DEGREES[dtype])
    powers = series.convert(kind=Polynomial).coef.astype(dtype)
    return tuple(powers[::2][::-1]), tuple(powers[1::2][::-1])


@compiled_inner
def _multiply(panels: Pointer, base: int, vector: Pointer, start: int, stop: int, out: Pointer) -> None:
    """``out[:PANEL] = vector[start:stop] @ panel[start:stop]``, for the panel that begins in row ``base``."""
    a = b = c = d = e = f = filled(vector, 0)
    for row in range(start, stop):
        x, at = vector[row], (base + row) * PANEL
        a, b, c = a + x * panels[at], b + x * panels[at + 1], c + x * panels[at + 2]
        d, e, f = d + x * panels[at + 3], e + x * panels[at + 4], f + x * panels[at + 5]
    out[0], out[1], out[2], out[3], out[4], out[5] = a, b, c, d, e, f


@compiled_inner
def _weigh(windows: Pointer, base: int, values: Pointer, start: int, stop: int, out: Pointer) -> None:
    """``out[:PANEL] = window[start:stop] @ values[start:stop]``, for the window that begins at ``base``."""
    a = b = c = d = e = f = filled(values, 0)
    for place in range(start, stop):
        weight, x = windows[base + place], values + place * PANEL
        a, b, c = a + x[0] * weight, b + x[1] * weight, c + x[2] * weight
        d, e, f = d + x[3] * weight, e + x[4] * weight, f + x[5] * weight
    out[0], out[1], out[2], out[3], out[4], out[5] = a, b, c, d, e, f


@compiled_inner
def _normalise(vector: Pointer, n_axes: int) -> None:
    """Turn a whitened patch into its direction, and put its gain after it."""
    squares = filled(vector, 0)
    for axis in range(n_axes):
        squares += vector[axis] * vector[axis]
    shrink = 1 / root(squares + FLAT)
    for axis in range(n_axes):
        vector[axis] *= shrink
    vector[n_axes] = root(squares) * shrink


@compiled_inner
def _kernel(evens: Pointer, odds: Pointer, gain: Pointer, even: tuple, odd: tuple) -> None:
    """Replace the PANEL cosines in ``odds`` by the kernel's odd part, and put its even part in ``evens``."""
    for column in range(PANEL):
        cosine = odds[column]
        square = cosine * cosine
        p, q = square * even[0] + even[1], square * odd[0] + odd[1]
        for power in range(2, len(even)):
            p, q = p * square + even[power], q * square + odd[power]
        evens[column], odds[column] = p * gain[0], q * (cosine * gain[0])


@compiled
def _pool(
    bundles: Array,
    pooled: Array,
    line_taps: Array,
    taps: Array,
    line_windows: Array,
    windows: Array,
    window_spans: Array,
    mean: Array,
    whitener: Array,
    whitener_spans: Array,
    landmarks: Array,
    basis: Array,
    basis_spans: Array,
    offset: Array,
    even: tuple,
    odd: tuple,
    patch_memory: Array,
    unit_memory: Array,
    value_memory: Array,
    sum_memory: Array,
    part_memory: Array,
) -> None:
    patch, units, values = lanes_of(patch_memory), lanes_of(unit_memory), lanes_of(value_memory)
    sums, part, odds = lanes_of(sum_memory), lanes_of(part_memory), values + TILE * PANEL
    entries, center = numbers_of(taps), numbers_of(mean)
    (n_lines, n_line_cells), (n_cells, n_places) = line_windows.shape, windows.shape
    n_axes, n_taps, n_values, width = landmarks.shape[1], taps.shape[1], basis.shape[1], len(offset)
    step = n_axes + PANEL
    for bundle in range(len(bundles)):
        image, out = lanes_of(bundles) + bundle * bundles.shape[1], lanes_of(pooled) + bundle * pooled.shape[1]
        for index in range(len(sum_memory)):
            sums[index] = filled(sums, 0)
        for line in range(n_lines):
            for first in range(0, n_places, TILE):
                count = min(TILE, n_places - first)
                for place in range(count):
                    for tap in range(line_taps.shape[1]):
                        source, target = image + line_taps[line, tap], patch + tap * n_taps
                        for entry in range(n_taps):
                            target[entry] = (
                                source[entries[(first + place) * n_taps + entry]] - center[tap * n_taps + entry]
                            )
                    for panel in range(len(whitener)):
                        start, stop = whitener_spans[panel, 0], whitener_spans[panel, 1]
                        target = units + (place * step + panel * PANEL)
                        _multiply(numbers_of(whitener), panel * len(mean), patch, start, stop, target)
                for place in range(count):
                    _normalise(units + place * step, n_axes)
                for panel in range(len(landmarks)):
                    for place in range(count):
                        source, target = units + place * step, odds + place * PANEL
                        _multiply(numbers_of(landmarks), panel * n_axes, source, 0, n_axes, target)
                    for place in range(count):
                        gain = units + (place * step + n_axes)
                        _kernel(values + place * PANEL, odds + place * PANEL, gain, even, odd)
                    for cell in range(n_cells):
                        start, stop = max(window_spans[cell, 0] - first, 0), min(window_spans[cell, 1] - first, count)
                        for half in range(2 if start < stop else 0):
                            source = values + half * TILE * PANEL
                            _weigh(numbers_of(windows), cell * n_places + first, source, start, stop, part)
                            for line_cell in range(n_line_cells):
                                weight = line_windows[line, line_cell]
                                if weight != 0:
                                    row = (line_cell * n_cells + cell) * n_values
                                    target = sums + (row + half * (n_values // 2) + panel * PANEL)
                                    for column in range(PANEL):
                                        target[column] += part[column] * weight
        for cell in range(n_line_cells * n_cells):
            for panel in range(len(basis)):
                start, stop = basis_spans[panel, 0], basis_spans[panel, 1]
                _multiply(numbers_of(basis), panel * n_values, sums + cell * n_values, start, stop, part)
                for column in range(panel * PANEL, min(width, (panel + 1) * PANEL)):
                    out[cell * width + column] = part[column - panel * PANEL] - offset[column]
