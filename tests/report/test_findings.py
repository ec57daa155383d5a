"""What the plots show, on synthetic samples in which the answer is planted."""

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from sklearn.calibration import calibration_curve

from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, write_samples
from ntsdr_scale.report.findings import outcomes, signals
from ntsdr_scale.report.findings.examples import typical_rows
from ntsdr_scale.report.findings.survey import ReportData
from ntsdr_scale.report.scalp import find_scalp

Y = np.arange(120) % 2
SETTINGS = {"svd": {"n_landmarks": 8, "rank": 2}, "bands": {"bands": "all"}, "patches": {"grid": 1}}


def noise(*shape):
    return np.random.default_rng(0).normal(size=(len(Y), *shape))


def surveyed(X, decomposition="svd"):
    settings = SETTINGS[decomposition]
    model = NTSDRClassifier(StretchedNTSDR(decomposition=decomposition, tuning=None, random_state=0, **settings))
    return ReportData.of(model.fit(X, Y), X, Y)


@pytest.mark.parametrize(
    ("shape", "kind", "places"),
    [
        ((6, 5), "picture", (6, 5)),
        ((3, 6, 5), "picture", (6, 5)),
        ((6, 5, 3), "picture", (6, 5)),
        ((5, 6, 7), "volume", (5, 6, 7)),
        ((3, 20), "series", (20,)),
        ((7,), "series", (7,)),
    ],
)
def test_evidence_lies_on_the_planted_entry_and_sums_to_the_log_odds(shape, kind, places):
    X = noise(*shape)
    X[(slice(None), *[2] * len(shape))] += 8 * Y
    survey = surveyed(X)
    assert (survey.appearance.kind, survey.appearance.place_shape) == (kind, places)
    shares, odds = survey.evidence.shares, survey.model.decision_function(X)
    assert shares.sum() == pytest.approx(1) and np.unravel_index(shares.argmax(), places) == (2,) * len(places)
    maps = survey.evidence.maps(X[:5], np.tile([-1, 1], (5, 1)))
    np.testing.assert_allclose([each.sum() for each in maps], odds[:5] - odds.mean(), atol=1e-4 * odds.std())


def test_a_typical_picture_has_its_evidence_on_a_mark_that_moves():
    X, corners = 0.3 * noise(14, 14), np.random.default_rng(1).integers(1, 10, (len(Y), 2))
    for index in np.flatnonzero(Y):
        X[index, corners[index, 0] : corners[index, 0] + 3, corners[index, 1] : corners[index, 1] + 3] += 3
    survey = surveyed(X, "patches")
    for example in typical_rows(survey, 2, 3)[1].examples:
        peak = np.unravel_index(example.evidence.argmax(), (14, 14))
        assert np.abs(peak - (corners[int(example.id)] + 1)).max() <= 1 + survey.model.params_["patch_size"] // 2


@pytest.mark.parametrize("decomposition", ["svd", "bands"])
def test_a_pattern_is_the_source_and_not_the_filter(decomposition):
    """Channel 1 has the noise of channel 0 and none of its signal. A filter needs it, and a pattern must not."""
    X, shared = 0.1 * noise(4, 64), np.random.default_rng(1).normal(size=(len(Y), 1, 64))
    phases = np.random.default_rng(2).uniform(0, 7, (len(Y), 1)) * (decomposition == "bands")
    X[:, :2] += shared
    X[:, 0] += 3 * Y[:, None] * np.sin(np.arange(64) + phases)
    patterns = signals.spatial_patterns(surveyed(X, decomposition), 0, 2)
    sizes = np.abs(patterns[-1].values)
    assert sizes[1:].max() < 0.4 * sizes[0] and patterns[-1].rising in (True, None)


def test_the_spectrum_peaks_at_the_planted_frequency_and_channel(tmp_path):
    X, times = noise(3, 128), np.arange(128) / 64
    X[:, 1] += 2 * Y[:, None] * np.sin(2 * np.pi * 12 * times)
    modes = ["channel", {"name": "time", "values": 1000 * times, "unit": "ms"}]
    survey = surveyed(write_samples(tmp_path / "s", X, modes=modes))
    frequencies, power = signals.decibels(survey.appearance.arranged(X), signals.sampling_rate(survey))
    assert signals.telling_channels(power, Y)[0] == 1
    assert frequencies[power[Y == 1, :, 1].mean(axis=0).argmax()] == pytest.approx(12)


def test_electrodes_are_placed_by_any_spelling_and_other_channels_are_left_out():
    scalp = find_scalp(["EOG", "C3..", "EEG C4-REF", "T3", "fz"])
    across = dict(zip(scalp.channels, (channel["loc"][0] for channel in scalp.info["chs"]), strict=True))
    assert sorted(across, key=across.get) == [3, 1, 4, 2]  # from left to right
    assert find_scalp(["a", "b", "Cz", "d", "e"]) is None


def test_streamed_curves_equal_scikit_learns():
    random = np.random.default_rng(0)
    second = random.uniform(size=3000)
    truth, curves = (random.uniform(size=3000) < second**2).astype(int), outcomes.Curves(2)
    for rows in (slice(0, 7), slice(7, None)):
        curves.add(truth[rows], np.column_stack([1 - second, second])[rows])
    false, true = curves.roc(1)
    assert np.trapezoid(true, false) == pytest.approx(metrics.roc_auc_score(truth, second), abs=2e-4)
    np.testing.assert_allclose(curves.calibration()[:0:-1], calibration_curve(truth, second, n_bins=10))


def test_only_the_worst_mistakes_are_kept(monkeypatch):
    monkeypatch.setattr(outcomes, "MAX_MISTAKES", 5)
    doubts, mistakes = np.random.default_rng(0).normal(size=200), outcomes.Mistakes()
    for rows in np.array_split(np.arange(200), 30):
        mistakes.add(pd.DataFrame({"row": rows, "doubt": doubts[rows]}))
    assert mistakes.count == 200 and mistakes.worst()["row"].tolist() == np.argsort(-doubts)[:5].tolist()
