import dask
import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from sklearn.base import clone
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from ntsdr_scale import CPNTSDR, NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, TuckerNTSDR, evaluate, write_samples
from ntsdr_scale.engine.passes import Pass

SMALL = {"n_landmarks": 12, "rank": 2, "random_state": 0}
QUICK = SMALL | {"tuning": None, "core_shape": 4}
GROUPS = np.arange(120) // 10


def study(shape=(5, 4), strength=2.0, seed=0):
    """Synthetic samples, with labels and numbers that both follow one pattern's size."""
    random = np.random.default_rng(seed)
    numbers = random.uniform(0, 1, 120)
    pattern = np.einsum("i,j->ij", *(random.normal(size=side) for side in shape))
    X = random.normal(size=(120, *shape)) + strength * numbers[:, None, None] * pattern
    return X, np.where(numbers > 0.45, "high", "low"), numbers


X, LABELS, NUMBERS = study()


def predicted(result):
    return result.predictions.filter(regex="^(probability|prediction_)" if len(result.by_class) else "^prediction")


def test_a_classifiers_scores_are_scikit_learns_of_its_predictions():
    result = evaluate(NTSDRClassifier(StretchedNTSDR(**QUICK)), X, LABELS, groups=GROUPS, permutations=39)
    table = result.predictions
    assert list(result.scores) == ["value", "low", "high", "chance", "p_value"]
    assert list(table) == ["id", "group", "fold", "truth", "prediction", "probability_high", "probability_low"]
    assert result.scores["value"].drop("auc_within_groups").to_dict() == pytest.approx(
        {
            "accuracy": metrics.accuracy_score(LABELS, table["prediction"]),
            "balanced_accuracy": metrics.balanced_accuracy_score(LABELS, table["prediction"]),
            "auc": metrics.roc_auc_score(LABELS == "low", table["probability_low"]),
            "average_precision": metrics.average_precision_score(LABELS == "low", table["probability_low"]),
            "macro_f1": metrics.f1_score(LABELS, table["prediction"], average="macro"),
            "kappa": metrics.cohen_kappa_score(LABELS, table["prediction"]),
            "log_loss": metrics.log_loss(LABELS, predicted(result)),
        }
    )
    assert (result.scores["p_value"] == 1 / 40).all() and result.summary()["better_than_chance"]
    assert (table.groupby("group")["fold"].nunique() == 1).all() and table["fold"].nunique() == 5
    right = (table["truth"] == table["prediction"]).groupby(table["group"]).mean()
    np.testing.assert_allclose(result.by_group["accuracy"], right)


def test_a_regressors_scores_are_scikit_learns_of_its_predictions():
    y = np.column_stack([NUMBERS, 100 - 5 * NUMBERS**2])
    result = evaluate(StretchedNTSDR(**QUICK), X, y, permutations=19)
    functions = metrics.r2_score, metrics.root_mean_squared_error, metrics.mean_absolute_error
    assert result.scores["value"].tolist()[:3] == pytest.approx([each(y, predicted(result)) for each in functions])
    assert (result.scores["p_value"] == 1 / 20).all() and result.by_group.empty


@pytest.mark.parametrize(
    ("model", "y", "method"),
    [
        (NTSDRClassifier(StretchedNTSDR(core_shape=4, **SMALL)), LABELS, "predict_proba"),
        (NTSDRRegressor(StretchedNTSDR(core_shape=4, **SMALL)), NUMBERS, "predict"),
    ],
)
def test_with_a_search_each_fold_is_a_plain_fit_on_the_others(model, y, method):
    folds = np.arange(120) % 2
    expected = cross_val_predict(model, X, y, cv=PredefinedSplit(folds), method=method)
    found = predicted(evaluate(model, X, y, folds=folds, permutations=0))
    np.testing.assert_allclose(found, expected.reshape(120, -1), atol=1e-6)


@pytest.mark.parametrize("y", [LABELS, NUMBERS], ids=["classes", "numbers"])
def test_folds_share_one_pass_and_get_what_a_pass_each_gives(y, monkeypatch):
    passes, total, spoilt = [], Pass.reduce, X.copy()
    spoilt[7] *= 1e3  # an outlier, which each fold weights by itself
    monkeypatch.setattr(Pass, "reduce", lambda *arguments: passes.append(arguments[0].title) or total(*arguments))
    shared = predicted(evaluate(StretchedNTSDR(**QUICK), spoilt, y, permutations=0))
    assert passes.count("Fitting") == 1
    monkeypatch.setattr("ntsdr_scale.engine.folds.MAX_SHARED_FOLDS", 2)
    np.testing.assert_allclose(
        predicted(evaluate(StretchedNTSDR(**QUICK), spoilt, y, permutations=0)), shared, atol=1e-6
    )
    assert passes.count("Fitting") == 1 + 3


@pytest.mark.parametrize("y", [LABELS, NUMBERS], ids=["classes", "numbers"])
@pytest.mark.parametrize("tuning", [None, "auto"])
def test_a_folds_own_labels_do_not_move_its_predictions(y, tuning, monkeypatch):
    monkeypatch.setattr("ntsdr_scale.tuning.pilot.PILOT_ROWS", 80)  # as in a large store, where maps are shared
    model = StretchedNTSDR(**QUICK | {"tuning": tuning})
    before = evaluate(model, X, y, groups=GROUPS, folds=2, permutations=0)
    own, changed = (before.predictions["fold"] == 0).to_numpy(), y.copy()
    changed[own] = y[own][::-1] if y is LABELS else 50 * y[own][::-1] ** 3
    after = evaluate(model, X, changed, groups=GROUPS, folds=2, permutations=0)
    np.testing.assert_allclose(predicted(after)[own], predicted(before)[own], atol=1e-7)
    assert not np.allclose(predicted(after)[~own], predicted(before)[~own], atol=1e-3)


@pytest.mark.parametrize(
    ("reducer", "y"),
    [
        (TuckerNTSDR((2, 2), **QUICK), LABELS),
        (CPNTSDR(2, **QUICK), NUMBERS),
        (TuckerNTSDR((2, 2), solver="paper", sign="symmetric", tuning=None, **SMALL), LABELS),
        (StretchedNTSDR(solver="paper", tuning=None, **SMALL), NUMBERS),
        (StretchedNTSDR(solver="paper", exact=True, tuning=None, rank=1), LABELS),
        (StretchedNTSDR(exact=True, tuning=None, rank=1, core_shape=4), LABELS),
        (StretchedNTSDR(decomposition="patches", patch_size=3, n_landmarks=8, grid=2, tuning=None), LABELS),
        (StretchedNTSDR(decomposition="windows", n_landmarks=8, tuning=None), NUMBERS),
        (StretchedNTSDR(decomposition="bands", bands="all", tuning=None), LABELS),
    ],
    ids=["tucker", "cp", "paper", "paper numbers", "paper exact", "exact", "patches", "windows", "bands"],
)
def test_every_kind_of_reducer_finds_a_strong_signal(reducer, y):
    result = evaluate(reducer, study((8, 24), strength=3)[0], y, folds=2, permutations=19)
    assert result.summary()["better_than_chance"] and not hasattr(reducer, "n_features_in_")


def test_knowing_the_subject_earns_nothing():
    random, model = np.random.default_rng(1), StretchedNTSDR(**QUICK)
    samples = random.normal(size=(12, 5, 4))[GROUPS] + 0.3 * random.normal(size=(120, 5, 4))
    grouped, mixed = (evaluate(model, samples, GROUPS % 2, groups=each, permutations=39) for each in (GROUPS, None))
    assert "no better than chance" in repr(grouped) and mixed.scores.at["accuracy", "value"] > 0.9
    assert grouped.null_scores["auc"].std() > 1.5 * mixed.null_scores["auc"].std()


def test_a_class_that_only_one_fold_has_is_missed_there():
    labels = np.where(GROUPS == 3, "rare", LABELS)
    result = evaluate(StretchedNTSDR(**QUICK), X, labels, groups=GROUPS, permutations=5)
    assert result.by_class.at["rare", "recall"] == 0 and np.isfinite(result.scores.to_numpy()).all()


def test_a_store_in_small_batches_on_a_cluster_gives_the_same(tmp_path, monkeypatch):
    from distributed import Client

    model = NTSDRClassifier(StretchedNTSDR(**QUICK))
    expected = evaluate(model, X, LABELS, groups=GROUPS, permutations=19)
    write_samples(tmp_path / "s.zarr", X, LABELS, groups=GROUPS)
    monkeypatch.setattr("ntsdr_scale.tuning.memory.BATCH_ROWS", 16)
    monkeypatch.setattr("ntsdr_scale.tuning.memory.TASK_BYTES", 1)
    monkeypatch.setattr("ntsdr_scale.evaluation.validation.KEPT_VALUES", 0)
    monkeypatch.setattr("ntsdr_scale.evaluation.permutations.MAX_IN_A_ROUND", 8)
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None),
    ):
        found = evaluate(clone(model), tmp_path / "s.zarr", permutations=19)
    np.testing.assert_allclose(predicted(found), predicted(expected), atol=1e-7)
    pd.testing.assert_frame_equal(found.scores, expected.scores)
    pd.testing.assert_frame_equal(found.null_scores, expected.null_scores)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"folds": 1}, "folds cannot be 1"),
        ({"folds": [0, 1]}, "each of the 120 samples"),
        ({"folds": np.zeros(120, int)}, "at least two folds"),
        ({"folds": LABELS}, "outside fold 0 cannot be fitted alone"),
        ({"permutations": -1}, "permutations cannot be -1"),
        ({"groups": np.zeros(120, int)}, "groups=False"),
        ({"y": np.zeros(120, int)}, "only one class"),
        ({"y": None}, "requires y"),
    ],
)
def test_a_mistake_is_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        evaluate(StretchedNTSDR(**QUICK), X, **{"y": LABELS} | arguments)
