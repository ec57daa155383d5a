import numpy as np
import pytest

from ntsdr_scale import StretchedNTSDR, evaluate
from ntsdr_scale.engine.splits import Splitter, Targets, Timeline
from ntsdr_scale.evaluation.permutations import Exchangeability, PermutationTest, Shuffler, p_value
from ntsdr_scale.evaluation.probe import LabellingScorer, fit_ridges
from ntsdr_scale.evaluation.ranks import RankSampler
from ntsdr_scale.solvers.moments import Moments
from ntsdr_scale.solvers.ridge import fit_ridge
from ntsdr_scale.sources.collection import as_collection
from tests.evaluation.test_scores import class_metrics

CODES = np.random.default_rng(0).permutation(np.repeat(np.arange(6), [5, 9, 20, 7, 11, 8]))


@pytest.fixture(params=[2**15, 0], ids=["listed", "rotated"])
def shuffled(request, monkeypatch):
    monkeypatch.setattr("ntsdr_scale.evaluation.permutations.MAX_LISTED", request.param)

    def shuffle(y, groups=None, used=None, **dependence):
        targets = Targets.read(as_collection(np.zeros((len(y), 1)), y, groups), y.ndim == 1)
        units = Exchangeability.of(Splitter(targets, **dependence), used)
        return Shuffler(y, units, np.random.default_rng(0)).draw(50, observed_first=True)[:]

    return shuffle


def timeline(n):
    return Timeline(np.arange(n), np.zeros(n, int), np.arange(n, dtype=float), 1.0)


def test_labels_that_vary_in_a_group_stay_in_it(shuffled):
    found = shuffled(np.arange(60), CODES)
    assert (found[:, 0] == np.arange(60)).all() and len(np.unique(found, axis=1).T) == 50
    assert (CODES[found] == CODES[:, None]).all() and (np.sort(found, axis=0) == np.arange(60)[:, None]).all()


def test_a_label_of_the_group_moves_as_a_whole(shuffled):
    found = shuffled(10.0 * CODES[:, None], CODES)[..., 0]
    by_group = found[np.unique(CODES, return_index=True)[1]]
    assert (found == by_group[CODES]).all() and (np.sort(by_group, axis=0) == 10 * np.arange(6)[:, None]).all()
    assert len(np.unique(by_group[0])) == 6


def test_one_mixed_group_does_not_stop_the_others_from_swapping(shuffled):
    y = np.where(CODES == 2, 100 + np.arange(60), CODES)
    found = shuffled(y, CODES)
    assert set(found[CODES == 0].ravel()) == {0, 1, 3, 4, 5} and (found[CODES == 2] >= 100).all()


def test_copies_keep_one_label(shuffled):
    found = shuffled(np.arange(60) // 2, duplicates=np.arange(60) // 2)
    assert (found[::2] == found[1::2]).all() and len(np.unique(found[0])) > 15


def test_rows_without_weight_keep_their_labels_to_themselves(shuffled):
    found = shuffled(np.arange(60), used=np.arange(60) < 40)
    assert (found[:40] < 40).all() and len(np.unique(found[0])) > 15


def test_runs_in_time_move_as_wholes_and_alternating_labels_do_not(shuffled):
    runs = shuffled(np.arange(120) // 10 % 3, timeline=timeline(120)).reshape(12, 10, 50)
    assert (runs == runs[:, :1]).all() and len(np.unique(runs[0])) == 3
    single = shuffled(np.arange(120) % 2, timeline=timeline(120))
    assert (single[::2] != single[1::2]).mean() < 0.7


def test_a_slow_number_is_shifted_in_time(shuffled):
    found = shuffled(np.arange(60.0)[:, None], timeline=timeline(60))[..., 0]
    assert (np.diff(found, axis=0) % 60 == 1).all() and len(np.unique(found[0])) > 20


def test_each_labelling_gets_scikit_learns_scores():
    random = np.random.default_rng(0)
    y, fitted = random.integers(12, size=(300, 3)), random.dirichlet(np.full(12, 5), size=(300, 3))
    scorer = LabellingScorer(RankSampler.of(10**6, 300, 12, np.ones(12)), np.ones(1), False)
    found = scorer.scores(scorer.sums(np.arange(300), y, fitted, None))
    truth, last = y[:, 2], fitted[:, 2]
    assert {name: scores[2] for name, scores in found.items()} == pytest.approx(class_metrics(truth, last))


def test_each_response_gets_the_ridge_that_it_would_get_alone():
    random = np.random.default_rng(0)
    features = random.normal(size=(50, 12)) * np.logspace(0, -2, 12) + 1
    y = random.normal(size=(50, 4, 2)) + features[:, None, :2] * np.array([0, 0.5, 3, 30])[:, None]
    rows = np.column_stack([np.ones(50), features])
    found = fit_ridges(rows.T @ rows, np.tensordot(rows.T, y, 1), np.sum(y**2, axis=(0, 2)))
    etas = set()
    for index in range(4):
        sums = Moments.of(features, y[:, index]).covariances()
        alone = fit_ridge(sums.ff, sums.fy, np.trace(sums.yy), 50, None)
        np.testing.assert_allclose(found[1:, index], alone.coefficients, atol=1e-8)
        np.testing.assert_allclose(found[0, index], sums.response_mean - sums.feature_mean @ alone.coefficients)
        etas.add(alone.eta)
    assert len(etas) > 2


def test_a_permutation_scores_what_it_would_as_the_true_labels(monkeypatch):
    random, draws, nulls = np.random.default_rng(0), [], []
    X, y = random.normal(size=(60, 5, 4)), np.arange(60) % 2
    draw, null_scores = Shuffler.draw, PermutationTest.null_scores
    monkeypatch.setattr(Shuffler, "draw", lambda *given, **how: draws.append(draw(*given, **how)) or draws[-1])
    monkeypatch.setattr(PermutationTest, "null_scores", lambda *given: nulls.append(null_scores(*given)) or nulls[-1])
    model = StretchedNTSDR(n_landmarks=12, rank=2, core_shape=3)
    evaluate(model, X, y, groups=CODES, folds=2, permutations=3)
    evaluate(model, X, draws[0][:][:, 2], groups=CODES, folds=2, permutations=1)
    for name, scores in nulls[0].samples.items():
        np.testing.assert_allclose(nulls[1].samples[name][:, 0], scores[:, 2])


def test_a_poor_model_gets_no_credit_for_what_the_probe_found():
    scores = np.array([[0.9, 0.4, 0.5, 0.6]])
    assert [p_value("auc", value, scores) for value in (0.95, 0.55, 0.3)] == [1 / 4, 2 / 4, 1]
    assert p_value("auc", 0.95, scores[:, ::-1]) == 2 / 4 and p_value("rmse", 0.1, 1 - scores) == 1 / 4
