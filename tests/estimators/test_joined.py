"""Decompositions as objects, alone and joined. The samples are synthetic."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from ntsdr_scale import NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, TuckerNTSDR, evaluate, load
from ntsdr_scale.decompositions import BUILT_IN, SVD, Bands, Network, Patches, Windows, plain_params
from ntsdr_scale.features.table import DECOMPOSITIONS
from tests.estimators.cases import REDUCERS, assert_same
from tests.estimators.test_decompositions import CASES, fitted, reducer, samples

RHYTHM_AND_WAVE = Bands([(0.2, 0.3)]), SVD(rank=1, core_shape=4, n_landmarks=16)


def recordings(n=240, seed=0):
    """One bit of the class is a rhythm of random phase, and the other the sign of a slow evoked wave."""
    random, y, times = np.random.default_rng(seed), np.arange(n) % 4, np.arange(64)
    X = random.normal(size=(n, 4, 64))
    X[:, 0] += 1.5 * (y % 2)[:, None] * np.sin(np.pi / 2 * times + random.uniform(0, 7, (n, 1)))
    X[:, 1:] += 3 * np.where(y < 2, 1, -1)[:, None, None] * np.sin(np.pi * times / 64)
    return X, y


def plain(decomposition, form="stretched", n_components="auto", **settings):
    return REDUCERS[form](n_components, decomposition=decomposition, tuning=None, random_state=0, **settings)


@pytest.fixture(scope="module")
def joined():
    return NTSDRClassifier(plain(list(RHYTHM_AND_WAVE))).fit(*recordings())


@pytest.mark.parametrize("kind", [each for each in BUILT_IN if each is not Network])
def test_an_object_gives_the_model_of_the_flat_parameters_and_is_saved(kind, tmp_path):
    decomposition, (X, y) = kind(**CASES[kind.name][1]), samples(kind.name)
    model = NTSDRClassifier(plain(decomposition, n_components=2)).fit(X, y)
    assert_same(model.transform(X), fitted(kind.name).transform(X))
    assert set(kind.parameter_defaults()) == set(next(d for d in DECOMPOSITIONS if d.name == kind.name).parameters)
    model.save(tmp_path / "model")
    assert load(tmp_path / "model").reducer.decomposition == decomposition


def test_objects_compare_by_class_and_values():
    landmarks = [np.eye(2), np.eye(3)]
    assert SVD(landmarks=landmarks, rho=(1, 2)) == clone(SVD(landmarks=landmarks, rho=[1, 2]))
    assert SVD(landmarks=landmarks) != SVD(landmarks=[np.eye(2), 2 * np.eye(3)]) != SVD()
    assert Patches() != Windows() and len({Patches(grid=2), Patches(grid=2), Patches()}) == 2
    with pytest.raises(ValueError, match="Patches has no parameter 'rank'"):
        Patches().set_params(rank=2)


def test_a_grid_search_reaches_an_objects_parameters():
    model = NTSDRClassifier(plain(Patches(n_landmarks=8)))
    search = GridSearchCV(model, {"reducer__decomposition__grid": [2, 4]}, cv=2).fit(*samples("patches"))
    assert search.best_estimator_.params_["grid"] == search.best_params_["reducer__decomposition__grid"]
    assert model.reducer.decomposition == Patches(n_landmarks=8)


def test_a_flat_parameter_fills_what_an_object_leaves_open():
    params = plain(Patches(grid=2), grid=2, n_landmarks=8).fit(*samples("patches")).params_
    assert (params["grid"], params["n_landmarks"]) == (2, 8)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"decomposition": Patches(grid=2), "grid": 3}, r"grid is given twice: as grid=3, and in Patches\(grid=2\)"),
        ({"decomposition": Patches(), "rank": 3}, "rank belongs to the svd decomposition"),
        ({"decomposition": "bands+svd", "grid": 3}, r"does not apply to decomposition='bands\+svd'"),
        ({"decomposition": Patches(grid=0)}, "grid cannot be 0"),
        ({"decomposition": Patches}, "Give an instance"),
        ({"decomposition": []}, "empty list"),
        ({"decomposition": ["svd", "auto"]}, "cannot be joined"),
        ({"decomposition": ["svd", 3]}, "decomposition=3 is not known"),
        ({"decomposition": ["svd", "svd"], "solver": "paper"}, "does not work with"),
    ],
)
def test_a_conflict_is_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        StretchedNTSDR(**settings).fit(*samples("svd"))


def test_a_join_finds_what_neither_part_finds_alone(joined):
    alone = [NTSDRClassifier(plain(part)).fit(*recordings()).score(*recordings(seed=1)) for part in RHYTHM_AND_WAVE]
    assert max(alone) < 0.8 and joined.score(*recordings(seed=1)) > 0.95


def test_a_joins_core_is_its_parts_cores_with_equal_variance(joined):
    X, y = recordings()
    core = joined.feature_map_.terms(X).values
    for part, (_, columns) in zip(RHYTHM_AND_WAVE, joined.feature_map_.parts.values(), strict=True):
        own_map = plain(part).fit(X, y).feature_map_
        own = own_map.core(own_map.terms(X))
        assert_same(core[:, columns], own / np.sqrt(2 * own.var(axis=0).sum()))


def test_a_join_comes_back_from_a_store_a_pickle_and_its_parameters(joined, tmp_path):
    (X, y), new = recordings(), recordings(20, seed=1)[0]
    joined.save(tmp_path / "model")
    again = StretchedNTSDR(**joined.params_, random_state=0).fit(X, y)
    halves = [joined.blank().partial_fit(X[rows], y[rows]) for rows in (slice(90), slice(90, None))]
    for other in (load(tmp_path / "model"), pickle.loads(pickle.dumps(joined)), again, halves[0].merge(halves[1])):
        assert_same(other.transform(new), joined.transform(new), 1e-6)
    assert load(tmp_path / "model").reducer.decomposition == list(RHYTHM_AND_WAVE)
    assert plain_params(joined.params_)["svd__rank"] == 1


def test_unlike_evidence_is_given_as_each_parts_total(joined):
    X = recordings(12, seed=1)[0]
    evidence, predictors = joined.explain(X), joined.transform(X)
    assert joined.feature_map_.evidence_axes == ("decomposition",) and evidence.shape == (12, 3, 2)
    assert_same(evidence.sum(axis=2) - evidence[0].sum(axis=1), predictors - predictors[0], 1e-6)


def test_evidence_at_the_same_places_is_one_map():
    X, y = samples("patches")
    model = plain([Patches(grid=1, n_landmarks=8), Patches(grid=2, n_landmarks=8, patch_size=5)]).fit(X, y)
    evidence, predictors = model.explain(X[:6]), model.transform(X[:6])
    assert list(model.feature_map_.parts) == ["patches1", "patches2"] and evidence.shape == (6, 2, 10, 9)
    assert_same(evidence.sum(axis=(2, 3)) - evidence[0].sum(axis=(1, 2)), predictors - predictors[0], 1e-6)


def test_the_mode_functions_of_a_join_rebuild_its_predictors():
    X, y = recordings()
    model = plain(list(RHYTHM_AND_WAVE), "cp", 3).fit(X, y)
    vectors, weights = model.mode_vectors(X[:9])
    terms = np.prod([model.mode_functions(mode, each) for mode, each in enumerate(vectors)], axis=0)
    rebuilt, predictors = np.einsum("ni,nik->nk", weights, terms), model.transform(X[:9])
    assert all(np.corrcoef(pair)[0, 1] > 1 - 1e-6 for pair in zip(rebuilt.T, predictors.T, strict=True))


def test_a_join_takes_the_tucker_form_a_regression_and_an_evaluation():
    (X, y), (new, truth) = recordings(), recordings(seed=1)
    tucker = NTSDRClassifier(TuckerNTSDR((3, 2), decomposition=RHYTHM_AND_WAVE, tuning=None, random_state=0))
    assert tucker.fit(X, y).score(new, truth) > 0.95
    assert NTSDRRegressor(plain(RHYTHM_AND_WAVE)).fit(X, 1.0 * y).score(new, 1.0 * truth) > 0.9
    assert evaluate(tucker, X, y, folds=2).scores.loc["accuracy", "value"] > 0.9


def test_the_search_varies_each_part_of_a_join():
    model = reducer("svd", decomposition="bands+svd", tuning="auto").fit(*recordings(80))
    tried = model.candidates_
    assert set(tried["decomposition"]) == {"bands+svd"} and set(tried["svd__core_shape"]) == {(4, 4)}
    assert tried["bands__bands"].astype(str).nunique() > 1 and tried["svd__rho"].nunique() > 1
