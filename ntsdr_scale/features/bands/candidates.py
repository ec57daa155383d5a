"""The sets of bands that are worth trying, as Fourier frequencies. ``span`` is the range that they may cover."""

import math
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from ntsdr_scale.features.bands.signals import Bins

RHYTHM_EDGES = (4, 8, 13, 30, 45)  # in Hz, between delta, theta, alpha, beta, gamma and the rest
MOTOR_BAND = (8, 30)
NARROW_EDGES = range(2, 47, 2)
MAX_OCTAVES, MAX_NARROW_BANDS = 7, 32

Span = tuple[int, int]


def usual_bands(span: Span, duration: float | None) -> Bins:
    """Return the rhythms of the EEG for samples of ``duration`` seconds; without one, about an octave each."""
    if duration is not None:
        return _cut(span, (edge * duration for edge in RHYTHM_EDGES))
    start, stop = span
    lowest = max(start, 2, stop / 2**MAX_OCTAVES)
    count = max(2, round(math.log2(stop / lowest)))
    return _cut(span, np.geomspace(lowest, stop, count + 1)[1:-1])


def narrow_bands(span: Span, duration: float | None) -> Bins:
    """Return bands of 2 Hz up to 46 Hz, and one of the rest; without a ``duration``, equal bands."""
    if duration is not None:
        return _cut(span, (edge * duration for edge in NARROW_EDGES))
    return equal_bands(span, min(MAX_NARROW_BANDS, (span[1] - span[0]) // 2))


def motor_band(span: Span, duration: float | None) -> Bins:
    """Return the mu and beta rhythms as one band, or none."""
    if duration is None:
        return ()
    start, stop = (math.ceil(edge * duration - 1e-3) for edge in MOTOR_BAND)
    return ((start, stop),) if span[0] < start and stop < span[1] else ()


def equal_bands(span: Span, count: int) -> Bins:
    """Return so many bands, or one a frequency if that is fewer."""
    return tuple(pairwise(np.unique(np.linspace(*span, max(count, 1) + 1).round().astype(int)).tolist()))


def halved(bins: Bins) -> Bins:
    return tuple(half for band in bins for half in equal_bands(band, 2))


def _cut(span: Span, places: Iterable[float]) -> Bins:
    """Cut ``span`` at ``places``. A cut that would leave a sliver at either end is not made."""
    start, stop = span
    cuts = {math.ceil(place - 1e-3) for place in places}
    return tuple(pairwise([start, *sorted(cut for cut in cuts if 1.15 * start < cut < stop / 1.15), stop]))
