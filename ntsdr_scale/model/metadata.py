"""What a model knows of its training data, beside the statistics."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array, row_slices, spread_slice
from ntsdr_scale.features.protocol import AxisNames, Shape
from ntsdr_scale.features.streaming import Samples

MAX_SPREAD_RATIO = 3.0  # to the largest usual spread, or of the smallest
MEASURED_ROWS = 1024  # of the pilot
MEASURED_VALUES = 2**20
CHECKED_ROWS = 32  # of each new batch
CHECKED_VALUES = 2**16
FINGERPRINT_ROWS = 8
LIKELY_CAUSES = {
    16: "another bit depth, such as 8 bits against 12",
    256: "another bit depth, or 0 to 1 against 0 to 255",
    65536: "16 bits against 0 to 1",
    1e3: "another unit, such as volts against millivolts",
    1e6: "another unit, such as volts against microvolts",
}


@dataclass(frozen=True)
class ValueRange:
    """The usual size of the training values. The rarest samples at either end are left out, as outliers would be."""

    typical: tuple[float, float]  # a sample's lowest and highest value
    levels: tuple[float, float]  # the least and the greatest mean of a sample
    spreads: tuple[float, float]  # and standard deviation within one
    typical_spread: float

    @staticmethod
    def of(samples: Samples) -> "ValueRange | None":
        """Return None for samples that are all blank."""
        lows, highs, levels, spreads = _measures(samples, MEASURED_ROWS, MEASURED_VALUES)
        if not len(levels):
            return None
        rarest = math.ceil(len(levels) / 200) if len(levels) >= 20 else 0
        low, high = np.sort(levels)[[rarest, -1 - rarest]].tolist()
        least, most = np.sort(spreads)[[rarest, -1 - rarest]].tolist()
        return ValueRange((_median(lows), _median(highs)), (low, high), (least, most), _median(spreads))

    def mismatch(self, samples: Array) -> str | None:
        """Say how most of ``samples`` lie far from the training values, with the likely cause; None if they do not."""
        lows, highs, levels, spreads = _measures(samples, CHECKED_ROWS, CHECKED_VALUES)
        if not len(levels):
            return None
        level = _median(levels)
        spread = _median(spreads)
        margin = max(self.spreads[1], self.levels[1] - self.levels[0])
        if (
            not self.spreads[0] / MAX_SPREAD_RATIO <= spread <= self.spreads[1] * MAX_SPREAD_RATIO
            and spread
            and self.typical_spread
        ):
            ratio = max(spread / self.typical_spread, self.typical_spread / spread)
            nearest = min(LIKELY_CAUSES, key=lambda factor: abs(math.log(ratio / factor)))
            cause = LIKELY_CAUSES[nearest] if 0.5 < ratio / nearest < 2 else "another unit or scale"
            size = f"They are about {ratio:.3g} times {'larger' if spread > self.typical_spread else 'smaller'}. "
        elif not self.levels[0] - margin <= level <= self.levels[1] + margin:
            size = ""
            cause = "another offset, baseline or normalisation"
        else:
            return None
        return (
            f"typically run from {_median(lows):.3g} to {_median(highs):.3g}, far from the training range of "
            f"{self.typical[0]:.3g} to {self.typical[1]:.3g}. {size}The likely cause is {cause}, and the results are "
            "then wrong. Scale them as the training samples were."
        )


@dataclass(frozen=True)
class DataFingerprint:
    """The digests of a few training samples, by which their collection is recognised."""

    rows: tuple[int, ...]
    digests: tuple[str, ...]

    @staticmethod
    def of(samples: Samples, rows: Array) -> "DataFingerprint":
        chosen = np.unique(np.linspace(0, len(rows) - 1, FINGERPRINT_ROWS).astype(int))
        return DataFingerprint(tuple(rows[chosen].tolist()), tuple(map(_digest, samples[chosen])))

    def match(self, samples: Array) -> bool:
        """Say whether these, the samples at ``rows`` of some collection, are the training ones."""
        return tuple(map(_digest, samples)) == self.digests


@dataclass(frozen=True, eq=False)
class TrainingMetadata:
    """A model of format version 1 knows the first two alone."""

    response_shape: Shape  # of one sample's y
    axes: AxisNames | None = None
    reading: dict[str, Any] | None = None  # how ``ingest`` read the files
    value_range: ValueRange | None = None
    fingerprint: DataFingerprint | None = None
    held_out: dict[str, Any] | None = None  # the score on samples that such a model had not seen, in JSON values


def _measures(samples: Samples, max_rows: int, max_values: int) -> Array:
    """Return the lowest value, the highest, the mean and the spread (4, k) of some samples that are not blank."""
    size = math.prod(samples.shape[1:])
    some = samples[spread_slice(len(samples), min(max_rows, max(5, max_values // size)))]
    parts = []
    for rows in row_slices(len(some), size):
        values = some[rows].reshape(-1, size).astype(np.float64)
        values = values[values.any(axis=1)]
        lows = values.min(axis=1)
        highs = values.max(axis=1)
        peaks = np.maximum(highs, -lows)  # divided by these, no square overflows
        values /= peaks[:, None]
        parts.append([lows, highs, values.mean(axis=1) * peaks, values.std(axis=1) * peaks])
    return np.concatenate(parts, axis=1)


def _median(values: Array) -> float:
    return float(np.median(values))


def _digest(sample: Array) -> str:
    return hashlib.sha256(np.ascontiguousarray(sample, np.float64).data).hexdigest()[:16]
