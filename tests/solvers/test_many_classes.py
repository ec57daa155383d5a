"""The sparse sums and the low-rank solve of many classes, against the plain ones."""

import numpy as np
import pytest

from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, load
from ntsdr_scale.solvers import moments

N_CLASSES = 300
RANDOM = np.random.default_rng(0)
y = RANDOM.permutation(1500) % N_CLASSES
X = RANDOM.normal(size=(len(y), 5, 4)) + 2 * RANDOM.normal(size=(N_CLASSES, 5, 4))[y]


def classifier():
    return NTSDRClassifier(StretchedNTSDR(core_shape=4, n_landmarks=12, tuning=None, random_state=0))


@pytest.mark.parametrize("more", [{}, {"sample_weight": RANDOM.random(len(y)) + 0.1}, {"covariates": X[:, 0, 0]}])
def test_the_probabilities_equal_those_of_the_plain_solve(more, monkeypatch):
    model = classifier().fit(X, y, **more)
    monkeypatch.setattr(moments, "MANY_RESPONSES", 10**6)
    plain = classifier().fit(X, y, **more)
    assert model._fitted.statistics.sums.yy.ndim == 1 and plain._fitted.statistics.sums.yy.ndim == 2
    assert model.score(X, y) > 20 / N_CLASSES
    np.testing.assert_allclose(model.transform(X), plain.transform(X), atol=1e-6)
    np.testing.assert_allclose(model.predict_proba(X), plain.predict_proba(X), atol=1e-5)


def test_the_sums_of_many_classes_are_subtracted_from_merged_ones():
    features, columns = X[:, 0], np.eye(N_CLASSES)[y]
    few = moments.Moments.of(features[y < 10], columns[y < 10, :10]).with_response_columns(np.arange(10), N_CLASSES)
    many = moments.Moments.of(features[y >= 10], columns[y >= 10])
    np.testing.assert_allclose(few.merge(many).without(many).yy, few.yy, atol=1e-9)


def test_parts_with_few_and_with_many_classes_merge_and_are_saved(tmp_path):
    whole = classifier().fit(X, y)
    few, many = (whole.blank().partial_fit(X[rows], y[rows]) for rows in (y < 10, y >= 10))
    many.save(tmp_path / "model")
    merged = few.merge(load(tmp_path / "model"))
    np.testing.assert_allclose(merged.predict_proba(X), whole.predict_proba(X), atol=1e-5)
