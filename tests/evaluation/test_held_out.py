"""All data here is synthetic."""

import numpy as np
import pytest
from sklearn import metrics

from ntsdr_scale import NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, write_samples
from ntsdr_scale.evaluation.held_out import score_model
from tests.evaluation.test_evaluate import GROUPS, LABELS, NUMBERS, QUICK, X

TRAIN, TEST = slice(70), slice(70, None)


@pytest.fixture(scope="module")
def classifier():
    return NTSDRClassifier(StretchedNTSDR(**QUICK), class_weight={"low": 3}).fit(X[TRAIN], LABELS[TRAIN])


def test_a_store_gets_the_scores_of_the_models_own_predictions(classifier, tmp_path):
    write_samples(tmp_path / "test.zarr", X[TEST], LABELS[TEST], groups=GROUPS[TEST])
    report = score_model(classifier, tmp_path / "test.zarr")
    expected = metrics.log_loss(LABELS[TEST], classifier.predict_proba(X[TEST]))
    assert report.scores.at["log_loss", "value"] == pytest.approx(expected)
    assert list(report.by_group.index) == [7, 8, 9, 10, 11] and list(report.by_class.index) == ["high", "low"]
    assert (report.n_samples, report.n_duplicates, report.notes) == (50, 0, [])


def test_a_regressor_that_centres_groups_is_scored_with_weights():
    model = NTSDRRegressor(StretchedNTSDR(**QUICK), center_groups=True).fit(
        X[TRAIN], NUMBERS[TRAIN], groups=GROUPS[TRAIN]
    )
    weights = np.arange(50) % 3 + 1
    report = score_model(model, X[TEST], NUMBERS[TEST], groups=GROUPS[TEST], sample_weight=weights)
    expected = metrics.r2_score(NUMBERS[TEST], model.predict(X[TEST], groups=GROUPS[TEST]), sample_weight=weights)
    assert report.scores.at["r2", "value"] == pytest.approx(expected)


def test_copies_of_training_samples_are_counted_and_the_rest_scored(classifier):
    samples = X[58:].astype(np.float32)
    samples[:5] += 0.002 * np.random.default_rng(0).normal(size=(5, 5, 4))
    report = score_model(classifier, samples, LABELS[58:])
    assert report.n_duplicates == 12 and report.notes[0].startswith("12 of these 62 samples are copies")
    assert f"accuracy is {classifier.score(X[TEST], LABELS[TEST]):.3f}" in report.notes[0]


def test_copies_are_estimated_where_the_model_remembers_only_some_samples(monkeypatch):
    monkeypatch.setattr("ntsdr_scale.robust.duplicates.MAX_COUNTED", 400)
    samples, y = np.random.default_rng(0).normal(size=(2400, 5, 4)), np.arange(2400) % 2
    report = score_model(NTSDRClassifier(StretchedNTSDR(**QUICK)).fit(samples[:1600], y[:1600]), samples[800:], y[800:])
    assert 680 < report.n_duplicates < 920 and report.notes[0].startswith("About")


def test_a_label_that_the_model_lacks_counts_as_wrong(classifier):
    labels = np.where(np.arange(50) < 10, "other", LABELS[TEST])
    report = score_model(classifier, X[TEST], labels)
    assert report.scores.at["accuracy", "value"] == pytest.approx(np.mean(classifier.predict(X[TEST]) == labels))
    assert "in 10 samples: other" in repr(report)


@pytest.mark.parametrize(("y", "words"), [(None, "no labels"), (np.arange(50) % 2, r"None of these labels \(0, 1\)")])
def test_samples_that_cannot_be_scored_are_refused(classifier, y, words):
    with pytest.raises(ValueError, match=words):
        score_model(classifier, X[TEST], y)
