"""Fitted models that are solved again on parts of their samples. All data here is synthetic."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from ntsdr_scale import CPNTSDR, NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, TuckerNTSDR, write_samples
from ntsdr_scale.evaluation.stability import stability
from ntsdr_scale.evaluation.validation import cross_fit
from tests.evaluation.test_evaluate import GROUPS, LABELS, NUMBERS, QUICK, SMALL, X

KINDS = {
    "tucker": (TuckerNTSDR((1, 1), **QUICK), LABELS),
    "cp": (CPNTSDR(1, **QUICK), NUMBERS),
    "centred": (NTSDRRegressor(StretchedNTSDR(1, **QUICK), center_groups=True), NUMBERS),
    "paper": (StretchedNTSDR(1, solver="paper", tuning=None, **SMALL), NUMBERS),
    "paper exact": (
        StretchedNTSDR(solver="paper", exact=True, tuning=None, rank=1, sign="symmetric", center=True),
        LABELS,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_strong_predictor_is_found_again_in_the_models_own_axes(kind):
    model, y = KINDS[kind]
    model.fit(X, y, groups=GROUPS)
    crossed, own = cross_fit(model, model.new_samples(X, y, groups=GROUPS), 3), model.transform(X, groups=GROUPS)
    assert np.std(crossed.transform() - own) < 0.45 * np.std(own)
    np.testing.assert_allclose(crossed.transform(np.arange(5, 50)), crossed.transform()[5:50], atol=1e-9)
    table = stability(model, X, y, groups=GROUPS, n_splits=3)
    assert 0.6 < table.at[0, "low"] <= table.at[0, "agreement"] <= table.at[0, "high"] < 1
    assert {each["mode"] for each in table.attrs["mode_functions"]} == {0, 1} and table.attrs["n_splits"] == 3


def test_random_labels_are_not_separated_out_of_fold():
    random = np.random.default_rng(0)
    noise, y = random.normal(size=(200, 6, 6)), random.permutation(200) % 2
    model = NTSDRClassifier(StretchedNTSDR(eta=1e-3, core_shape=10, tuning=None, random_state=0)).fit(noise, y)
    crossed = cross_fit(model, model.new_samples(noise, y))
    areas = [roc_auc_score(y, each[:, -1]) for each in (model.transform(noise), crossed.transform(), crossed.predict())]
    assert abs(areas[0] - 0.5) > 0.4 and abs(areas[1] - 0.5) < 0.12 and abs(areas[2] - 0.5) < 0.12
    assert stability(model, noise, y).at[0, "agreement"] < 0.3


def test_a_folds_predictions_are_those_of_a_blank_model_given_the_other_folds():
    model, folds = NTSDRClassifier(StretchedNTSDR(**QUICK), class_weight="balanced").fit(X, LABELS), GROUPS % 2
    expected = model.blank().partial_fit(X[folds == 1], LABELS[folds == 1]).predict_log_proba(X[folds == 0])
    found = np.concatenate(
        [block for _, block in cross_fit(model, model.new_samples(X, LABELS), folds).predict_blocks()]
    )
    np.testing.assert_allclose(found[folds == 0], expected, atol=1e-8)


def test_only_the_predictor_with_a_signal_is_stable():
    random, y = np.random.default_rng(0), np.arange(600) % 4
    samples = random.normal(size=(600, 5, 4)) + (y % 2)[:, None, None]  # classes 2 and 3 repeat 0 and 1
    table = stability(StretchedNTSDR(**QUICK | {"core_shape": 8}).fit(samples, y), samples, y)
    assert list(table) == ["agreement", "low", "high"] and table.at[0, "low"] > 0.9 > 0.6 > table["agreement"][1:].max()


def test_a_store_of_one_subject_is_split_once_its_groups_are_ignored(tmp_path):
    store = write_samples(tmp_path / "one.zarr", X, LABELS, groups=np.zeros(120, int))
    model = StretchedNTSDR(**QUICK).fit(X, LABELS)
    with pytest.raises(ValueError, match="groups=False"):
        model.cross_transform(store)
    np.testing.assert_allclose(model.cross_transform(store, groups=False), model.cross_transform(X, LABELS), atol=1e-9)
    np.testing.assert_allclose(stability(model, store, groups=False), stability(model, X, LABELS), atol=1e-9)


def test_mistakes_are_named():
    model = StretchedNTSDR(**QUICK).fit(X, LABELS)
    with pytest.raises(ValueError, match="needs the training responses"):
        stability(model, X)
    with pytest.raises(ValueError, match=r"Each response has shape \(2,\) here"):
        StretchedNTSDR(**QUICK).fit(X, NUMBERS).cross_transform(X, np.column_stack([NUMBERS, NUMBERS]))
    with pytest.raises(ValueError, match="class 'other'"):
        stability(model, X, np.where(GROUPS, LABELS, "other"))
    with pytest.raises(ValueError, match="Half of these samples cannot be fitted alone"):
        stability(model, X, LABELS, groups=LABELS)
