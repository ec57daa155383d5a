import numpy as np
import pytest
from scipy.special import log_softmax
from scipy.stats import binomtest
from sklearn import metrics

from ntsdr_scale.evaluation.scores import metric_accumulator
from ntsdr_scale.sources.collection import as_collection


def tallied(y, block, groups=None, classes=None):
    tally = metric_accumulator(as_collection(np.zeros((len(y), 1)), y, groups), classes)
    for rows in np.array_split(np.arange(len(y)), 3):
        tally.add_block(slice(rows[0], rows[-1] + 1), block[rows])
    return tally


def guesses(random, n, n_classes, strength=1.0):
    y = np.minimum(random.integers(0, n_classes + 1, n), n_classes - 1)
    return y, log_softmax(np.round(strength * np.eye(n_classes)[y] + random.normal(size=(n, n_classes)), 1), axis=1)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_class_scores_equal_scikit_learns_overall_by_group_and_by_class(n_classes):
    y, block = guesses(np.random.default_rng(0), 600, n_classes)
    groups, said = np.array(list("cab"))[np.arange(600) % 3], block.argmax(axis=1)
    tally = tallied(y, block, groups, np.arange(n_classes))
    found = {None: tally.table()["value"], **dict(tally.by_group().iterrows())}
    for group, scores in found.items():
        rows = slice(None) if group is None else groups == group
        assert scores["accuracy"] == pytest.approx(metrics.accuracy_score(y[rows], said[rows]))
        assert scores["balanced_accuracy"] == pytest.approx(metrics.balanced_accuracy_score(y[rows], said[rows]))
        if n_classes == 2:
            assert scores["auc"] == pytest.approx(metrics.roc_auc_score(y[rows], np.diff(block[rows]).ravel()))
    np.testing.assert_allclose(tally.by_class()["recall"], metrics.recall_score(y, said, average=None))
    np.testing.assert_allclose(tally.by_class()["precision"], metrics.precision_score(y, said, average=None))
    assert tally.table()["chance"].tolist()[:2] == [np.bincount(y).max() / 600, 1 / n_classes]


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e200, 0), (1e-200, 0), (1, 1e9)])
def test_number_scores_equal_scikit_learns_in_any_unit(unit, offset):
    random = np.random.default_rng(0)
    y = random.normal(size=(300, 2)) * [1, 10]
    estimates, mean = y + random.normal(size=y.shape), np.broadcast_to(y.mean(axis=0), y.shape)
    table = tallied(y * unit + offset, estimates * unit + offset).table()
    assert table.at["r2", "value"] == pytest.approx(metrics.r2_score(y, estimates))
    for name, error in (("rmse", metrics.root_mean_squared_error), ("mae", metrics.mean_absolute_error)):
        assert table.loc[name, ["value", "chance"]].to_numpy() / unit == pytest.approx(
            [error(y, estimates), error(y, mean)]
        )
    assert (table["low"] < table["value"]).all() and (table["value"] < table["high"]).all()


def test_the_auc_of_many_samples_is_rounded_only_a_little(monkeypatch):
    monkeypatch.setattr("ntsdr_scale.evaluation.scores.EXACT_ODDS", 100)
    random = np.random.default_rng(0)
    y, odds = np.arange(3000) % 2, random.normal(size=3000)
    found = tallied(y, np.column_stack([0 * odds, odds + y]), classes=np.arange(2)).table().at["auc", "value"]
    assert found == pytest.approx(metrics.roc_auc_score(y, odds + y), abs=1e-4)


def test_independent_samples_get_wilsons_interval():
    y, block = guesses(np.random.default_rng(1), 200, 3)
    expected = binomtest(int(np.sum(y == block.argmax(axis=1))), 200).proportion_ci(method="wilson")
    found = tallied(y, block, classes=np.arange(3)).table().loc["accuracy", ["low", "high"]]
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("classes", [np.arange(2), None], ids=["classes", "numbers"])
def test_intervals_cover_the_truth_only_if_they_know_the_groups(classes):
    random = np.random.default_rng(0)

    def study(n_groups, known):
        groups = np.arange(20 * n_groups) // 20
        y = random.integers(0, 2, len(groups))
        odds = (2 * y - 1) * (0.7 + random.normal(size=n_groups)[groups]) + 0.5 * random.normal(size=len(y))
        block = np.column_stack([0 * odds, odds]) if classes is not None else odds[:, None]
        return tallied(y if classes is not None else 2.0 * y - 1, block, groups if known else None, classes).table()

    truth = study(3000, False)["value"]
    for known in (True, False):
        covered = np.mean([truth.between(each["low"], each["high"]) for each in map(study, [40] * 40, [known] * 40)], 0)
        assert covered.min() >= 0.85 if known else covered.max() < 0.7


def test_a_few_subjects_that_are_all_right_leave_doubt():
    groups = np.arange(400) // 100
    summary = tallied(groups % 2, np.eye(2)[groups % 2], groups, np.arange(2)).summary()
    assert summary["scores"]["accuracy"] == 1 and summary["intervals"]["accuracy"][0] < 0.6
