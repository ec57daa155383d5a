"""What the plots show, on synthetic samples in which the answer is planted."""

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from sklearn.calibration import calibration_curve

from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, write_samples
from ntsdr_scale.report import outcomes, signal_plots
from ntsdr_scale.report.data import ReportData, typical_rows
from ntsdr_scale.report.drawing import find_scalp

Y = np.arange(120) % 2
SETTINGS = {"svd": {"n_landmarks": 8, "rank": 2}, "bands": {"bands": "all"}, "patches": {"grid": 1}}


def noise(*shape):
    return np.random.default_rng(0).normal(size=(len(Y), *shape))


def report_data(X, decomposition="svd"):
    settings = SETTINGS[decomposition]
    model = NTSDRClassifier(StretchedNTSDR(decomposition=decomposition, tuning=None, random_state=0, **settings))
    return ReportData.of(model.fit(X, Y), X, Y)


@pytest.mark.parametrize(
    ("shape", "kind", "places"),
    [
        ((6, 5), "image", (6, 5)),
        ((3, 6, 5), "image", (6, 5)),
        ((6, 5, 3), "image", (6, 5)),
        ((5, 6, 7), "volume", (5, 6, 7)),
        ((3, 20), "series", (20,)),
        ((7,), "series", (7,)),
    ],
)
def test_evidence_lies_on_the_planted_entry_and_sums_to_the_log_odds(shape, kind, places):
    X = noise(*shape)
    X[(slice(None), *[2] * len(shape))] += 8 * Y
    data = report_data(X)
    assert (data.appearance.kind, data.appearance.place_shape) == (kind, places)
    shares, odds = data.evidence.shares, data.model.decision_function(X)
    assert shares.sum() == pytest.approx(1) and np.unravel_index(shares.argmax(), places) == (2,) * len(places)
    maps = data.evidence.maps(np.arange(5), X[:5], np.tile([-1, 1], (5, 1)))
    np.testing.assert_allclose([each.sum() for each in maps], odds[:5] - odds.mean(), atol=1e-4 * odds.std())


def test_a_typical_image_has_its_evidence_on_a_mark_that_moves():
    X, corners = 0.3 * noise(14, 14), np.random.default_rng(1).integers(1, 10, (len(Y), 2))
    for index in np.flatnonzero(Y):
        X[index, corners[index, 0] : corners[index, 0] + 3, corners[index, 1] : corners[index, 1] + 3] += 3
    data = report_data(X, "patches")
    for example in typical_rows(data, 2, 3)[1].examples:
        peak = np.unravel_index(example.evidence.argmax(), (14, 14))
        assert np.abs(peak - (corners[int(example.id)] + 1)).max() <= 1 + data.model.params_["patch_size"] // 2


@pytest.mark.parametrize("decomposition", ["svd", "bands"])
def test_a_pattern_is_the_source_and_not_the_filter(decomposition):
    """Channel 1 has the noise of channel 0 and none of its signal. A filter needs it, and a pattern must not."""
    X, shared = 0.1 * noise(4, 64), np.random.default_rng(1).normal(size=(len(Y), 1, 64))
    phases = np.random.default_rng(2).uniform(0, 7, (len(Y), 1)) * (decomposition == "bands")
    X[:, :2] += shared
    X[:, 0] += 3 * Y[:, None] * np.sin(np.arange(64) + phases)
    patterns = signal_plots.spatial_patterns(report_data(X, decomposition), 0, 2)
    sizes = np.abs(patterns[-1].values)
    assert sizes[1:].max() < 0.4 * sizes[0] and patterns[-1].rising in (True, None)


def test_the_spectrum_peaks_at_the_planted_frequency_and_channel(tmp_path):
    X, times = noise(3, 128), np.arange(128) / 64
    X[:, 1] += 2 * Y[:, None] * np.sin(2 * np.pi * 12 * times)
    modes = ["channel", {"name": "time", "values": 1000 * times, "unit": "ms"}]
    data = report_data(write_samples(tmp_path / "s", X, modes=modes))
    frequencies, power = signal_plots.power_spectra(
        data.appearance.channels_last(X), data.appearance.spec.sampling_rate
    )
    assert signal_plots.most_discriminative_channel(power, Y) == 1
    assert frequencies[power[Y == 1, :, 1].mean(axis=0).argmax()] == pytest.approx(12)


def test_electrodes_are_placed_by_any_spelling_and_other_channels_are_left_out():
    scalp = find_scalp(["EOG", "C3..", "EEG C4-REF", "T3", "fz"])
    across = dict(zip(scalp.channels, (channel["loc"][0] for channel in scalp.info["chs"]), strict=True))
    assert sorted(across, key=across.get) == [3, 1, 4, 2]  # from left to right
    assert find_scalp(["a", "b", "Cz", "d", "e"]) is None


def test_streamed_curves_equal_scikit_learns():
    random = np.random.default_rng(0)
    second = random.uniform(size=3000)
    truth, curves = (random.uniform(size=3000) < second**2).astype(int), outcomes.ProbabilityHistograms(2)
    for rows in (slice(0, 7), slice(7, None)):
        curves.add(truth[rows], np.column_stack([1 - second, second])[rows])
    false, true = curves.roc(1)
    assert np.trapezoid(true, false) == pytest.approx(metrics.roc_auc_score(truth, second), abs=2e-4)
    recall, precision = curves.precision_recall(1)
    assert np.diff(recall) @ precision[1:] == pytest.approx(metrics.average_precision_score(truth, second), abs=2e-3)
    np.testing.assert_allclose(curves.calibration()[:0:-1], calibration_curve(truth, second, n_bins=10))


def test_only_the_worst_mistakes_are_kept(monkeypatch):
    monkeypatch.setattr(outcomes, "MAX_MISTAKES", 5)
    doubts, mistakes = np.random.default_rng(0).normal(size=200), outcomes.WorstMistakes()
    for rows in np.array_split(np.arange(200), 30):
        mistakes.add(pd.DataFrame({"row": rows, "severity": doubts[rows]}))
    assert mistakes.count == 200 and mistakes.table()["row"].tolist() == np.argsort(-doubts)[:5].tolist()


def test_training_samples_are_shown_out_of_fold():
    X = noise(8, 8)
    model = NTSDRClassifier(StretchedNTSDR(tuning=None, eta=1e-5, random_state=0)).fit(X, Y)
    data = ReportData.of(model, X, Y)

    def separation(values):
        return abs(metrics.roc_auc_score(Y, values) - 0.5)

    assert separation(model.transform(X)[:, 0]) > 0.45 and separation(data.predictors[:, 0]) < 0.2
    assert separation(data.scores[0][:, 0]) < 0.2 and data.outcomes.mistakes.count > 36


def test_wrong_labels_that_the_model_has_learned_are_found():
    X, y = noise(8, 8) + 0.8 * Y[:, None, None], Y.copy()
    y[:4] = 1 - y[:4]
    model = NTSDRClassifier(StretchedNTSDR(tuning=None, eta=1e-4, random_state=0)).fit(X, y)
    assert np.abs(model.transform(X)[:4, 0] - model.transform(X)[4:8, 0]).min() > 1  # in-sample they look right
    assert len({0, 1, 2, 3} & set(ReportData.of(model, X, y).outcomes.mistakes.table()["row"][:6])) >= 3


def test_typical_samples_are_right_and_not_unusual():
    X = noise(4, 3) + 1.2 * Y[:, None, None]
    model = report_data(X).model
    new = np.random.default_rng(3).normal(size=X.shape) + 1.2 * Y[:, None, None]
    data = ReportData.of(model, new, Y)
    for label, row in enumerate(typical_rows(data, 2, 4)):
        picked = [int(example.id) for example in row.examples]
        confidence, novelty = model.predict_proba(new)[:, label], model.novelty(new)
        assert confidence[picked].min() > np.median(confidence[label == Y])
        assert novelty[picked].max() <= np.quantile(novelty[label == Y], 0.75)
