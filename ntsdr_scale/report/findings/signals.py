"""Averages, spectra and spatial patterns of series. Arrays of series are (n, times, channels)."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import welch

from ntsdr_scale.arrays import Array, descending_eigh, leading_signs, row_slices
from ntsdr_scale.report.findings.appearance import Axis
from ntsdr_scale.report.findings.survey import ReportData
from ntsdr_scale.sample_spec import SECONDS

LONGEST_SEGMENT = 512
WEAKEST_SOURCE = 0.25  # of the strongest; below that a source is mostly noise
FAINTEST = 1e-12  # of the strongest power


@dataclass(frozen=True, eq=False)
class Pattern:
    values: Array  # (channels,)
    title: str
    rising: bool | None = None  # whether the source's power rises with the score


def sampling_rate(survey: ReportData) -> float | None:
    """Return the rate in Hz, where it is known."""
    time, given = survey.appearance.time, survey.model.params_.get("sampling_rate")
    if time.values is not None and time.length > 1 and time.unit in SECONDS:
        return float((time.length - 1) / np.ptp(time.values) / SECONDS[time.unit])
    return None if given in (None, 1) else float(given)


def band_axis(survey: ReportData) -> Axis:
    bands, unit = survey.model.params_["bands"], " Hz" if sampling_rate(survey) else ""
    names = ["all frequencies"] if isinstance(bands, str) else [f"{low:g}-{high:g}{unit}" for low, high in bands]
    return Axis(len(names), "band", names)


def decibels(series: Array, rate: float | None) -> tuple[Array, Array]:
    """Return the frequencies and Welch's power spectra, (n, frequencies, channels). Segments last up to a second."""
    segment = min(series.shape[1], int(np.clip(rate or 128, 32, LONGEST_SEGMENT)))
    parts = []
    for rows in row_slices(len(series), series[0].size):
        frequencies, power = welch(series[rows].astype(np.float64), rate or 1, nperseg=segment, axis=1)
        parts.append((10 * np.log10(np.maximum(power, FAINTEST * power.max() or 1))).astype(np.float32))
    return frequencies, np.concatenate(parts)


def mean_and_error(values: Array) -> tuple[Array, Array]:
    """Return the mean over the first axis and its standard error, with no copy of all the values."""
    mean = values.mean(axis=0, dtype=np.float64)
    squares = sum(np.sum((values[rows] - mean) ** 2, axis=0) for rows in row_slices(len(values), mean.size))
    return mean, np.sqrt(squares / max(1, len(values) - 1) / len(values))


def telling_channels(values: Array, codes: Array) -> Array:
    """Return the channels of ``values`` (n, places, channels), first the one whose strata lie furthest apart."""
    mean, error = mean_and_error(values)
    shifts = (values[codes == code].mean(axis=0, dtype=np.float64) - mean for code in np.unique(codes))
    between = sum(np.sum(codes == code) * shift**2 for code, shift in zip(np.unique(codes), shifts, strict=True))
    return np.argsort(-(between / np.where(error > 0, error, np.inf) ** 2).sum(axis=0), kind="stable")


def spatial_patterns(survey: ReportData, score: int, count: int) -> list[Pattern]:
    """Return how what drives a score shows on the channels: its covariance with the data (Haufe and others, 2014).

    The model's weights would not do. They are filters, and are large too on a channel that only cancels noise.
    """
    centred = survey.scores[0][:, score] - survey.scores[0][:, score].mean()
    if "band" in survey.model.feature_map_.evidence_axes:
        return _source_patterns(survey, centred, count)
    series, time = survey.appearance.arranged(survey.samples), survey.appearance.time
    covariance = sum(np.tensordot(centred[rows], series[rows], 1) for rows in row_slices(len(series), series[0].size))
    covariance = np.asarray(covariance) / (np.abs(covariance).max() or 1)
    strength = np.sum(covariance**2, axis=1)
    moments: list[int] = []
    while len(moments) < count and strength.max() > 0:
        moments.append(int(strength.argmax()))
        strength[np.abs(np.arange(time.length) - moments[-1]) <= time.length // (3 * count)] = 0
    unit = time.unit or ""
    return [Pattern(covariance[moment], f"at {time.places[moment]:.3g} {unit}") for moment in sorted(moments)]


def _source_patterns(survey: ReportData, score: Array, count: int) -> list[Pattern]:
    r"""The leading eigenvectors of each band's :math:`\sum_a z_a \sum_i w_{ai} u_{ai} u_{ai}^\top`, unwhitened."""
    feature_map, bands = survey.model.feature_map_, band_axis(survey)
    kept = feature_map.n_entries(0)
    change = np.zeros((bands.length, kept, kept))
    for rows in row_slices(len(score), bands.length * kept * (kept + bands.length), values=2**20):
        (vectors, indicators), weights = survey.model.mode_vectors(survey.samples[rows])
        for band in range(bands.length):
            own = indicators[..., band] > 0
            change[band] += vectors[own].T * (weights * score[rows, None])[own] @ vectors[own]
    sources = []
    for band, (values, columns) in enumerate(map(descending_eigh, change)):
        sources += [(value, band, column) for value, column in zip(values, columns.T, strict=True)]
    sources.sort(key=lambda source: source[0])
    least = WEAKEST_SOURCE * max(-sources[0][0], sources[-1][0])
    falling = [source for source in sources[: count // 2] if source[0] < -least]
    rising = [source for source in sources[::-1][: count - len(falling)] if source[0] > least]
    patterns = []
    for value, band, column in falling + rising:
        values = feature_map.as_patterns(0, column[None])[0]
        values = values * leading_signs(values[:, None]) / np.abs(values).max()
        patterns.append(Pattern(values, bands.label(band) if bands.length > 1 else "", bool(value > 0)))
    return patterns
