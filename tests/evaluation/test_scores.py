from functools import partial

import numpy as np
import pytest
from scipy.special import log_softmax
from scipy.stats import binomtest, pearsonr, spearmanr
from scipy.stats import t as student
from sklearn import metrics

from ntsdr_scale.evaluation.scores import metric_accumulator
from ntsdr_scale.sources.collection import as_collection


def tallied(y, block, groups=None, classes=None, weights=None):
    tally = metric_accumulator(as_collection(np.zeros((len(y), 1)), y, groups, weights), classes)
    for rows in np.array_split(np.arange(len(y)), 3):
        tally.add_block(slice(rows[0], rows[-1] + 1), block[rows])
    return tally


def guesses(random, n, n_classes, strength=1.0):
    y = np.minimum(random.integers(0, n_classes + 1, n), n_classes - 1)
    return y, log_softmax(strength * np.eye(n_classes)[y] + random.normal(size=(n, n_classes)), axis=1)


def class_metrics(y, probabilities, weights=None):
    """Every metric by scikit-learn."""
    said, n_classes = probabilities.argmax(axis=1), probabilities.shape[1]
    ranked = (y, probabilities[:, 1]) if n_classes == 2 else (np.eye(n_classes)[y], probabilities)
    functions = {
        "accuracy": partial(metrics.accuracy_score, y, said),
        "balanced_accuracy": partial(metrics.balanced_accuracy_score, y, said),
        "auc": partial(metrics.roc_auc_score, *ranked),
        "average_precision": partial(metrics.average_precision_score, *ranked),
        "macro_f1": partial(metrics.f1_score, y, said, average="macro"),
        "kappa": partial(metrics.cohen_kappa_score, y, said),
        "log_loss": partial(metrics.log_loss, y, probabilities),
    }
    if n_classes >= 10:
        functions["top5_accuracy"] = partial(metrics.top_k_accuracy_score, y, probabilities, k=5)
    return {name: function(sample_weight=weights) for name, function in functions.items()}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("n_classes", [2, 4, 12])
def test_class_scores_equal_scikit_learns_overall_by_group_and_by_class(n_classes, weighted):
    random = np.random.default_rng(0)
    y, block = guesses(random, 600, n_classes)
    block[300:400] = block[:100]  # ties
    weights = random.integers(0, 4, 600) / 3 if weighted else np.ones(600)
    groups, said = np.array(list("cab"))[np.arange(600) % 3], block.argmax(axis=1)
    tally = tallied(y, block, groups, np.arange(n_classes), weights if weighted else None)
    table, by_class = tally.table(), tally.by_class()
    assert table["value"].drop("auc_within_groups").to_dict() == pytest.approx(class_metrics(y, np.exp(block), weights))
    assert ((table["low"] < table["value"]) & (table["value"] < table["high"])).all()
    for group, scores in tally.by_group().iterrows():
        rows = groups == group
        expected = class_metrics(y[rows], np.exp(block[rows]), weights[rows])
        for name in ("accuracy", "balanced_accuracy", "auc", "macro_f1", "kappa"):
            assert scores[name] == pytest.approx(expected[name])
    expected = metrics.precision_recall_fscore_support(y, said, sample_weight=weights)[:3]
    np.testing.assert_allclose(by_class[["precision", "recall", "f1"]].T, expected)
    for name, function in (("auc", metrics.roc_auc_score), ("average_precision", metrics.average_precision_score)):
        expected = function(np.eye(n_classes)[y], block, average=None, sample_weight=weights)
        np.testing.assert_allclose(by_class[name], expected)
    np.testing.assert_allclose(table["chance"][:2], [np.bincount(y, weights).max() / weights.sum(), 1 / n_classes])
    assert (tally.confusion[:-1] == metrics.confusion_matrix(y[weights > 0], said[weights > 0])).all()


def test_scores_within_groups_ignore_each_groups_offset():
    random, groups = np.random.default_rng(0), np.arange(300) // 100
    y = 1 * (random.random(300) < np.array([0.2, 0.5, 0.8])[groups])
    odds = y + random.normal(size=300) - 5 * groups
    tally = tallied(y, log_softmax(np.column_stack([0 * odds, odds]), axis=1), groups, np.arange(2))
    areas = [metrics.roc_auc_score(y[groups == each], odds[groups == each]) for each in range(3)]
    expected = np.average(areas, weights=y.reshape(3, 100).var(axis=1))
    assert tally.table().at["auc_within_groups", "value"] == pytest.approx(expected)
    assert tally.summary()["better_than_chance"] and "not comparable between groups" in tally.summary()["verdict"]
    centered = [(each.reshape(3, 100) - each.reshape(3, 100).mean(axis=1)[:, None]).ravel() for each in (y, odds)]
    numbers = tallied(1.0 * y, odds[:, None], groups).table()
    assert numbers.at["pearson_within_groups", "value"] == pytest.approx(pearsonr(*centered)[0])


def test_telling_unseen_groups_apart_is_better_than_chance():
    random, groups = np.random.default_rng(0), np.arange(200) // 5
    ages = random.uniform(20, 80, 40)[groups]
    summary = tallied(ages + np.arange(200) % 5, ages[:, None] + random.normal(size=(200, 1)), groups).summary()
    assert summary["better_than_chance"] and "not shown within" in summary["verdict"]


@pytest.mark.parametrize(
    ("shares", "more"),
    [([1, 1], []), ([9, 1], ["average_precision"]), ([5, 1, 1], ["macro_f1", "kappa"]), ([1] * 20, ["top5_accuracy"])],
)
def test_the_scores_that_suit_the_task_are_shown(shares, more):
    y = np.repeat(np.arange(len(shares)), 10 * np.array(shares))
    block = log_softmax(np.random.default_rng(0).normal(size=(len(y), len(shares))), axis=1)
    assert tallied(y, block, classes=np.unique(y)).summary()["shown"] == ["accuracy", "balanced_accuracy", "auc", *more]


@pytest.mark.parametrize("classes", [np.arange(2), np.arange(10), None], ids=["two", "ten", "numbers"])
def test_each_intervals_width_is_the_jackknifes(classes):
    """The influences are derivatives by hand. Leaving out each group in turn needs none."""
    random, groups = np.random.default_rng(0), np.arange(1200) // 60
    y, block = guesses(random, 1200, 2 if classes is None else len(classes), 0.4 + random.random(20)[groups, None])
    if classes is None:
        y, block = y + random.normal(size=1200), block[:, 1:] + 1
    table = tallied(y, block, groups, classes).table()
    without = [tallied(y, block, groups, classes, 1.0 * (groups != each)).table()["value"] for each in range(20)]
    expected = student.ppf(0.975, 19) * np.sqrt(19 * np.var(without, axis=0))
    found = (table["high"] - table["low"]) / 2
    is_share = found.index.isin(["accuracy", "balanced_accuracy", "macro_f1", "kappa", "top5_accuracy"])
    is_share |= found.index.str.startswith(("auc", "average"))
    assert (found > 0.88 * expected).all()  # a share's is never narrower than that of independent samples
    assert (found < np.where(is_share, 1.6, 1.12) * expected).all()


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
    for name, correlation in (("pearson", pearsonr), ("spearman", spearmanr)):
        assert table.at[name, "value"] == pytest.approx(
            np.mean([correlation(*pair)[0] for pair in zip(y.T, estimates.T, strict=True)])
        )
    assert (table["low"] < table["value"]).all() and (table["value"] < table["high"]).all()


@pytest.mark.parametrize("constant", [0, 0.1])
def test_a_constant_target_leaves_the_other_targets_scores(constant):
    random, groups = np.random.default_rng(0), np.arange(60) // 10
    y = np.column_stack([random.normal(size=60), np.full(60, constant)])
    estimates = y + random.normal(size=y.shape)
    both, alone = (tallied(y[:, :k], estimates[:, :k], groups).table().drop(["rmse", "mae"]) for k in (2, 1))
    assert list(both.index) == ["r2", "pearson", "spearman", "pearson_within_groups"]
    np.testing.assert_allclose(both, alone)


@pytest.mark.parametrize("n_classes", [2, 30])
def test_a_sample_of_many_predictions_gives_nearly_the_same_ranks(n_classes, monkeypatch):
    monkeypatch.setattr("ntsdr_scale.evaluation.scores.MAX_RANKED", 600 * n_classes**0.5 * 6)
    y, block = guesses(np.random.default_rng(0), 20_000, n_classes, 1.5)
    tally, expected = tallied(y, block, classes=np.arange(n_classes)), class_metrics(y, np.exp(block))
    assert len(tally._ranked_entries()) < 0.3 * len(y) * (n_classes - 1)
    for name, (value, low, high, _) in tally.table().loc[["auc", "average_precision"]].iterrows():
        assert 1e-6 < abs(value - expected[name]) < 0.02 and low - 0.005 < expected[name] < high + 0.005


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
        block = log_softmax(np.column_stack([0 * odds, odds]), axis=1) if classes is not None else odds[:, None]
        return tallied(y if classes is not None else 2.0 * y - 1, block, groups if known else None, classes).table()

    truth = study(3000, False)["value"]
    for known in (True, False):
        tables = [study(40, known).loc[truth.index] for _ in range(40)]
        covered = np.mean([truth.between(each["low"], each["high"]) for each in tables], axis=0)
        assert covered.min() >= 0.85 if known else covered.max() < 0.7


def test_a_few_subjects_that_are_all_right_leave_doubt():
    groups = np.arange(400) // 100
    summary = tallied(groups % 2, log_softmax(np.eye(2)[groups % 2], axis=1), groups, np.arange(2)).summary()
    assert summary["scores"]["accuracy"] == 1 and summary["intervals"]["accuracy"][0] < 0.6
