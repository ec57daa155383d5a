"""``partial_fit``, ``blank`` and ``merge`` against one fit on the same feature map."""

import numpy as np
import pytest

from ntsdr_scale import CPNTSDR, NTSDRClassifier, StretchedNTSDR, TuckerNTSDR
from tests.engine.rigs import N, X, assert_same, small, write_store, y

pytestmark = pytest.mark.usefixtures("short_tasks")
PARTS = np.split(np.arange(N), [1, 700, 701, 2048])
WEIGHTS = np.random.default_rng(1).integers(0, 4, N).astype(float)


@pytest.mark.parametrize("solver", ["refined", "paper"])
@pytest.mark.parametrize(("reducer", "target"), [(StretchedNTSDR, y), (TuckerNTSDR, y), (CPNTSDR, X[:, 0, 0])])
def test_batches_and_merged_parts_equal_one_fit(reducer, target, solver):
    whole = small(reducer, solver=solver).fit(X, target, sample_weight=WEIGHTS)
    stepwise, merged = whole.blank(), whole.blank()
    for rows in PARTS:
        stepwise.partial_fit(X[rows], target[rows], sample_weight=WEIGHTS[rows])
        merged = whole.blank().partial_fit(X[rows], target[rows], sample_weight=WEIGHTS[rows]).merge(merged)
    reference = whole.transform(X)
    for model in (stepwise, merged):
        assert model.n_samples_seen_ == N
        assert_same(model.transform(X) / reference.std(), reference / reference.std(), 1e-6)


def test_classes_may_come_one_at_a_time_and_from_stores(tmp_path):
    labels = np.array(["pear", "fig", "watermelon"])[y]
    whole = NTSDRClassifier(small()).fit(X, labels)
    stepwise, merged = whole.blank(), whole.blank()
    for code in range(3):
        path = write_store(tmp_path / str(code), X[y == code], y[y == code])
        own = labels[y == code].tolist()
        stepwise.partial_fit(path, own)
        merged = merged.merge(whole.blank().partial_fit(path, own))
    for model in (stepwise, merged):
        assert model.classes_.tolist() == ["fig", "pear", "watermelon"]
        assert_same(model.predict_proba(X), whole.predict_proba(X))


def test_a_first_batch_of_one_class_fixes_the_map():
    model = small().partial_fit(X[y == 1], y[y == 1])
    with pytest.raises(ValueError, match="only one class"):
        model.transform(X)
    model.partial_fit(X[y != 1], y[y != 1])
    assert_same(model.transform(X), model.blank().partial_fit(X, y).transform(X))


def test_other_feature_maps_do_not_merge(fitted):
    with pytest.raises(ValueError, match="different feature maps"):
        fitted.merge(small(random_state=1).fit(X, y))
