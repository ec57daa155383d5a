import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn import metrics
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from ntsdr_scale import CPNTSDR, NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, TuckerNTSDR, evaluate, write_samples
from ntsdr_scale.engine.passes import Pass
from ntsdr_scale.exceptions import EvaluationWarning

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
    assert result.fold_params["decomposition"].tolist() == ["svd"] * 5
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
    assert "misses them: rare" in repr(result)


@pytest.mark.parametrize("y", [LABELS, NUMBERS], ids=["classes", "numbers"])
@pytest.mark.parametrize("option", ["sample_weight", "covariates", "center_groups", "robust", "class_weight"])
def test_an_option_acts_in_each_fold_as_it_does_in_a_fit(y, option, monkeypatch):
    random, folds = np.random.default_rng(0), GROUPS % 2
    kind = NTSDRClassifier if y is LABELS else NTSDRRegressor
    params = {"center_groups": True, "robust": False, "class_weight": {"low": 4} if y is LABELS else None}
    model = kind(
        StretchedNTSDR(**QUICK | {"tuning": "auto"}),
        **({option: params[option]} if params.get(option) is not None else {}),
    )
    columns = {
        "sample_weight": random.uniform(0.5, 2, 120),
        "covariates": NUMBERS[:, None] + random.normal(size=(120, 1)),
    }
    columns = {option: columns[option]} if option in columns else {}
    monkeypatch.setattr("ntsdr_scale.features.svd.SvdBuilder.stages", lambda self: [])  # a search of one candidate
    result = evaluate(model, X, y, groups=GROUPS, folds=folds, permutations=19, **columns)
    train, test = folds == 1, folds == 0
    model.fit(X[train], y[train], groups=GROUPS[train], **{name: each[train] for name, each in columns.items()})
    predict = model.predict_proba if y is LABELS else model.predict
    expected = predict(X[test], groups=GROUPS[test]).reshape(60, -1)
    np.testing.assert_allclose(predicted(result)[test], expected, atol=1e-6)
    assert result.summary()["better_than_chance"]


def test_rows_without_weight_are_neither_learned_from_nor_scored():
    weights, spoilt = 1.0 * (np.arange(120) % 4 > 0), np.where(np.arange(120) % 4, NUMBERS, -9999)
    model, options = StretchedNTSDR(**QUICK), {"sample_weight": weights, "permutations": 5}
    result = evaluate(model, X * weights[:, None, None], spoilt, **options)
    pd.testing.assert_frame_equal(result.scores, evaluate(model, X, NUMBERS, **options).scores)
    assert result.n_samples == 90 and result.predictions["prediction"].isna().sum() == 30


@pytest.mark.parametrize("kind", [int, float])
def test_fill_values_without_weight_do_not_hide_that_the_response_belongs_to_the_group(kind):
    used, y = (np.arange(120) % 10 > 0) & (GROUPS != 3), (GROUPS % 2).astype(kind)
    samples, filled = study(strength=0)[0] + 2 * y[:, None, None], np.where(used, y, 9)
    result = evaluate(StretchedNTSDR(**QUICK), samples, filled, groups=GROUPS, sample_weight=used, permutations=19)
    assert result.summary()["better_than_chance"] and len(result.group_scores) and not result.notes


def test_the_p_value_is_for_what_the_samples_say_beyond_the_covariates():
    random = np.random.default_rng(0)
    y, model = NUMBERS + 0.2 * random.normal(size=120), StretchedNTSDR(**QUICK)
    plain, adjusted = (evaluate(model, X, y, covariates=each, permutations=39) for each in (None, NUMBERS[:, None]))
    assert plain.scores.at["r2", "p_value"] == 1 / 40 and adjusted.scores.at["pearson", "p_value"] > 0.1


@pytest.mark.parametrize("classes", [True, False])
def test_group_scores_pool_each_groups_predictions(classes):
    random, groups = np.random.default_rng(0), np.arange(120) // 5
    y = (np.arange(24) % 2 if classes else random.random(24))[groups]
    samples = random.normal(size=(120, 5, 4)) + y[:, None, None]
    result = evaluate(StretchedNTSDR(**QUICK), samples, y, groups=groups, permutations=39)
    if classes:
        odds = np.log(predicted(result)).groupby(groups).mean().diff(axis=1).iloc[:, 1]
        name, expected = "log_loss", metrics.log_loss(y[::5], expit(odds))
    else:
        name, expected = "r2", metrics.r2_score(y[::5], predicted(result).groupby(groups).mean())
    assert result.group_scores.at[name, "value"] == pytest.approx(expected)
    assert list(result.group_scores) == list(result.scores) and result.group_scores.at[name, "p_value"] == 1 / 40
    assert "by group:" in repr(result)


def test_within_groups_each_group_has_its_own_models():
    random, subjects, y = np.random.default_rng(0), np.arange(120) // 40, np.arange(120) % 2
    samples = random.normal(size=(120, 5, 4)) + (2 * y - 1)[:, None, None] * random.normal(size=(3, 5, 4))[subjects]
    y[subjects == 2] = 0
    model = StretchedNTSDR(**QUICK)
    with pytest.warns(EvaluationWarning, match="left out: 2. y has only one class"):
        result = evaluate(model, samples, y, groups=subjects, folds=2, permutations=19, within_groups=True)
    alone = evaluate(model, samples[40:80], y[40:80], folds=2, permutations=0)
    np.testing.assert_allclose(predicted(result)[40:80], predicted(alone))
    assert list(result.by_group.index) == [0, 1] and result.fold_params.index.names == ["group", "fold"]
    assert result.scores.at["auc_within_groups", "p_value"] == 1 / 20 and result.n_folds == 2


def test_folds_can_be_a_column_of_the_store(tmp_path):
    runs = np.array(["b", "a", "c"])[np.arange(120) % 3]
    write_samples(tmp_path / "s.zarr", X, LABELS, covariates={"run": runs})
    result = evaluate(StretchedNTSDR(**QUICK), tmp_path / "s.zarr", folds="run", permutations=0)
    assert result.predictions["fold"].tolist() == [1, 0, 2] * 40


def test_a_model_that_ranks_rare_classes_is_better_than_chance():
    random = np.random.default_rng(0)
    y = np.minimum(np.arange(600) % 16, 2)
    samples = random.normal(size=(600, 5, 4)) + 0.25 * random.normal(size=(3, 5, 4))[y]
    summary = evaluate(StretchedNTSDR(**QUICK), samples, y, permutations=19).summary()
    assert summary["scores"]["balanced_accuracy"] < 0.4 and "better than chance: its AUC" in summary["verdict"]


def test_many_classes_take_one_round_of_permutations(monkeypatch):
    passes, reduce, y = [], Pass.reduce, np.arange(240) % 60
    monkeypatch.setattr(Pass, "reduce", lambda *given: passes.append(given[0].title) or reduce(*given))
    samples = np.random.default_rng(0).normal(size=(60, 5, 4))[y] + 0.5 * np.vstack([X, study(seed=1)[0]])
    result = evaluate(StretchedNTSDR(**QUICK), samples, y, permutations=19)
    assert passes.count("Permuting") == 1 and result.scores.at["top5_accuracy", "p_value"] == 1 / 20


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"folds": 1}, "folds cannot be 1"),
        ({"folds": [0, 1]}, "each of the 120 samples"),
        ({"folds": np.zeros(120, int)}, "at least two folds"),
        ({"folds": LABELS}, "outside fold 0 cannot be fitted alone"),
        ({"folds": "run"}, "names no column"),
        ({"within_groups": True}, "needs groups"),
        ({"within_groups": True, "groups": LABELS}, "belongs to the group"),
        ({"sample_weight": np.zeros(120)}, "weights are zero"),
        ({"permutations": -1}, "permutations cannot be -1"),
        ({"groups": np.zeros(120, int)}, "groups=False"),
        ({"y": np.zeros(120, int)}, "only one class"),
        ({"y": None}, "requires y"),
    ],
)
def test_a_mistake_is_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        evaluate(StretchedNTSDR(**QUICK), X, **{"y": LABELS} | arguments)
