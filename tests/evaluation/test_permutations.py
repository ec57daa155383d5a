import numpy as np
import pytest

from ntsdr_scale import StretchedNTSDR, evaluate
from ntsdr_scale.evaluation.folds import Groups
from ntsdr_scale.evaluation.permutations import PermutationTest, Shuffler, fit_ridges, p_value
from ntsdr_scale.solvers.moments import Moments
from ntsdr_scale.solvers.ridge import fit_ridge

CODES = np.random.default_rng(0).permutation(np.repeat(np.arange(6), [5, 9, 20, 7, 11, 8]))
GROUPS = Groups(np.arange(6), CODES)


@pytest.fixture(params=[2**15, 0], ids=["listed", "turned"])
def shuffled(request, monkeypatch):
    monkeypatch.setattr("ntsdr_scale.evaluation.permutations.MAX_LISTED", request.param)
    return lambda y, groups: Shuffler(y, groups, np.random.default_rng(0)).draw(50, observed_first=True)[:]


def test_labels_that_vary_in_a_group_stay_in_it(shuffled):
    found = shuffled(np.arange(60), GROUPS)
    assert (found[:, 0] == np.arange(60)).all() and len(np.unique(found, axis=1).T) == 50
    assert (CODES[found] == CODES[:, None]).all() and (np.sort(found, axis=0) == np.arange(60)[:, None]).all()


def test_a_label_of_the_group_moves_as_a_whole(shuffled):
    found = shuffled(10.0 * CODES[:, None], GROUPS)[..., 0]
    by_group = found[np.unique(CODES, return_index=True)[1]]
    assert (found == by_group[CODES]).all() and (np.sort(by_group, axis=0) == 10 * np.arange(6)[:, None]).all()
    assert len(np.unique(by_group[0])) == 6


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
    for name, scores in nulls[0].items():
        np.testing.assert_allclose(nulls[1][name][:, 0], scores[:, 2])


def test_a_poor_model_gets_no_credit_for_what_the_probe_found():
    scores = np.array([[0.9, 0.4, 0.5, 0.6]])
    assert [p_value("auc", value, scores) for value in (0.95, 0.55, 0.3)] == [1 / 4, 2 / 4, 1]
    assert p_value("auc", 0.95, scores[:, ::-1]) == 2 / 4 and p_value("rmse", 0.1, 1 - scores) == 1 / 4
