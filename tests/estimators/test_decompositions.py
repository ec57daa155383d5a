"""Every decomposition in the table is a full citizen. The samples are synthetic."""

import pickle
from functools import cache

import dask.array as da
import numpy as np
import pytest
from PIL import Image

from ntsdr_scale import (
    NTSDRClassifier,
    NTSDRRegressor,
    StretchedNTSDR,
    TuckerNTSDR,
    compare,
    ingest,
    load,
    write_samples,
)
from ntsdr_scale.engine.checkpoint import Checkpoint
from ntsdr_scale.features.table import DECOMPOSITIONS
from ntsdr_scale.tuning.memory import TooLargeError
from tests.estimators.cases import REDUCERS, assert_same

N = 90
CASES = {
    "svd": ((8, 9), {"core_shape": 4, "n_landmarks": 12}, ("component",)),
    "patches": ((10, 9, 3), {"n_landmarks": 8, "grid": 2, "patch_size": 3}, ("row", "column")),
    "windows": ((2, 40), {"n_landmarks": 36, "grid": 2}, ("time",)),
    "cubes": ((6, 5, 7), {"n_landmarks": 8, "grid": 2}, ("slice", "row", "column")),
    "bands": ((4, 48), {"bands": [(0.02, 0.2), (0.2, 0.45)]}, ("channel", "band")),
}
every_decomposition = pytest.mark.parametrize("name", CASES)
every_form = pytest.mark.parametrize("form", REDUCERS)


def samples(name, n=N, seed=0):
    """The first half of a sample's first axis is stronger in each class than in the last."""
    shape, y = CASES[name][0], np.arange(n) % 3
    X = np.random.default_rng(seed).normal(size=(n, *shape))
    X[:, : shape[0] // 2] *= (2.0**y).reshape(-1, *[1] * len(shape))
    return X, y


def reducer(name, form="stretched", **changes):
    settings = {"decomposition": name, "tuning": None, "random_state": 0, **CASES[name][1], **changes}
    return REDUCERS[form](**{"n_components": 2} | settings)


@cache
def fitted(name, form="stretched"):
    return NTSDRClassifier(reducer(name, form)).fit(*samples(name))


@every_decomposition
@every_form
def test_it_classifies_and_comes_back_from_a_store_a_pickle_and_its_parameters(name, form, tmp_path):
    model, (X, y) = fitted(name, form), samples(name, seed=1)
    assert model.score(X, y) > 0.75
    model.save(tmp_path / "model")
    again = REDUCERS[form](**model.params_, random_state=0).fit(*samples(name))
    for other in (load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), again, model.refit(2)):
        assert_same(other.transform(X), model.transform(X), 1e-6)
    assert load(tmp_path / "model").params_ == model.params_


def test_every_decomposition_has_a_case_here_but_the_network_which_has_its_own_tests():
    assert {each.name for each in DECOMPOSITIONS} == {*CASES, "network"}


@every_decomposition
def test_it_regresses(name):
    (X, y), (new, truth) = samples(name), samples(name, seed=1)
    assert NTSDRRegressor(reducer(name)).fit(X, 1.0 * y).score(new, 1.0 * truth) > 0.7


@every_decomposition
@every_form
def test_the_evidence_sums_to_the_predictors(name, form):
    model, X = fitted(name, form), samples(name, 12, seed=1)[0]
    evidence, predictors = model.explain(X), model.transform(X)
    assert model.feature_map_.evidence_axes == CASES[name][2] and evidence.ndim == 2 + len(CASES[name][2])
    sums = evidence.reshape(*predictors.shape, -1).sum(axis=2)
    assert_same(sums - sums[0], predictors - predictors[0], 1e-6)
    lazy = model.explain(da.from_array(X, chunks=5))
    assert isinstance(lazy, da.Array)
    assert_same(lazy.compute(), evidence, 1e-6)
    scores = model.decision_function(X) - model.decision_function(X).mean(axis=1, keepdims=True)
    sums = model.explain_scores(X).reshape(*scores.shape, -1).sum(axis=2)
    assert_same(sums - sums[0], scores - scores[0], 1e-6)


@every_form
@pytest.mark.parametrize("exact", [False, True])
def test_the_paper_solvers_evidence_sums_to_its_predictors(form, exact):
    X, y = samples("svd", 15)
    model = reducer("svd", form, solver="paper", core_shape="auto", rank=3, exact=exact).fit(X, y)
    assert_same(model.explain(X).sum(axis=2), model.transform(X), 1e-6)


@every_decomposition
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_chunks_batches_and_merging_change_nothing(name, dtype, tmp_path):
    (X, y), tolerance = samples(name), {"float32": 2e-3, "float64": 1e-7}[dtype]
    model = reducer(name, dtype=dtype, eta=1e-3).fit(X, y)
    expected, store = model.transform(X), write_samples(tmp_path / "samples", X, y)
    assert_same(model.blank().fit(da.from_array(X, chunks=7), y).transform(store).compute(), expected, tolerance)
    halves = [model.blank().partial_fit(X[rows], y[rows]) for rows in (slice(31), slice(31, None))]
    assert_same(halves[0].merge(halves[1]).transform(X), expected, tolerance)
    assert_same(np.vstack([model.transform(X[[row]]) for row in range(9)]), expected[:9], tolerance)


@every_decomposition
def test_a_killed_fit_goes_on_from_its_checkpoint(name, tmp_path, monkeypatch):
    (X, y), save = samples(name), Checkpoint.save

    def save_and_stop(checkpoint):
        save(checkpoint)
        if checkpoint.state.model is not None:
            raise InterruptedError

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(Checkpoint, "save", save_and_stop)
        reducer(name).fit(X, y, checkpoint=tmp_path / "checkpoint")
    assert_same(reducer(name).fit(X, y, checkpoint=tmp_path / "checkpoint").transform(X), fitted(name).transform(X))


@every_decomposition
def test_it_is_planned_and_refused_where_it_cannot_fit(name):
    plan = reducer(name).plan(*samples(name))
    assert plan.seconds > 0 and plan.memory < 10**9
    with pytest.raises(TooLargeError, match="memory_limit"):
        reducer(name, memory_limit=plan.memory * 9 // 10).fit(*samples(name))


@every_decomposition
def test_it_has_a_mode_for_each_axis_whose_functions_rebuild_the_predictors(name):
    model, X = fitted(name, "cp"), samples(name, 6, seed=1)[0]
    vectors, weights = model.mode_vectors(X)
    assert len(vectors) == len(model.feature_map_.modes) == X.ndim - 1
    signs = (1, -1) if model.params_["sign"] == "symmetric" else (1,)
    terms = sum(
        np.prod([model.mode_functions(mode, sign * each) for mode, each in enumerate(vectors)], axis=0)
        for sign in signs
    )
    rebuilt, predictors = np.einsum("ni,nik->nk", weights, terms), model.transform(X)
    assert all(np.corrcoef(pair)[0, 1] > 1 - 1e-6 for pair in zip(rebuilt.T, predictors.T, strict=True))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"decomposition": "patches", "rank": 2}, "rank belongs to the svd decomposition"),
        ({"decomposition": "svd", "grid": 2}, "grid belongs to the patches decomposition"),
        ({"decomposition": "auto", "rank": 2, "bands": "all"}, "belongs to the"),
        ({"decomposition": "bands", "solver": "paper"}, "does not work with decomposition='bands'"),
        ({"decomposition": "wavelets"}, "is not known. Choose one of: 'auto', 'svd'"),
    ],
)
def test_a_setting_that_does_not_apply_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        StretchedNTSDR(**settings).fit(*samples("svd"))


@pytest.mark.parametrize(
    ("settings", "chosen"),
    [({"rank": 2}, "svd"), ({"n_landmarks": 8}, "svd"), ({"solver": "paper"}, "svd"), ({"bands": "all"}, "bands")],
)
def test_a_setting_beside_auto_names_its_decomposition(settings, chosen):
    model = TuckerNTSDR(1, decomposition="auto", tuning=None, random_state=0, **settings).fit(*samples("bands", 30))
    assert model.params_["decomposition"] == chosen


def test_a_sampling_rate_leaves_auto_its_choice():
    model = TuckerNTSDR(1, decomposition="auto", sampling_rate=100, tuning=None).fit(*samples("bands", 30))
    assert {"svd", "bands"} <= set(model.candidates_["decomposition"])


def test_auto_finds_a_mark_that_moves_about_and_shows_what_lost():
    random, y = np.random.default_rng(0), np.arange(160) % 2
    X = 0.3 * random.normal(size=(160, 20, 20))
    for image, label, (row, column) in zip(X, y, random.integers(0, 17, (160, 2)), strict=True):
        image[row : row + 4, column : column + 4] += np.eye(4)[:: 1 - 2 * label] * 3
    model = NTSDRClassifier().fit(X[:100], y[:100])
    assert model.params_["decomposition"] == "patches" and model.params_["rank"] is None
    assert model.score(X[100:], y[100:]) > 0.9
    scores = model.candidates_.groupby("decomposition")["score"].min()
    assert scores["patches"] < scores["svd"]


def test_compare_says_what_stood_in_for_exact_mode():
    table = compare(reducer("patches"), *samples("patches"), n_landmarks=[4, 8], n_seeds=1)
    assert not table.attrs["is_exact"] and "another fit with 32 landmarks" in table.attrs["note"]
    X, y = samples("patches", 24)
    assert compare(reducer("patches", grid=1), X[:, 3:7, :4], y, n_landmarks=[8], n_seeds=1).attrs["is_exact"]
    with pytest.raises(ValueError, match="has no landmarks"):
        compare(reducer("bands"), *samples("bands"))


def test_the_methods_read_new_files_as_the_training_files_were_read(tmp_path):
    X, y = samples("patches", 30)
    for row, image in enumerate(np.clip(128 + 20 * X, 0, 255).astype(np.uint8)):
        (tmp_path / f"train/c{y[row]}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(tmp_path / f"train/c{y[row]}/{row}.png")
    ingest(tmp_path / "train", tmp_path / "store", resize="8x8", gray=True)
    model = NTSDRClassifier(reducer("patches")).fit(tmp_path / "store")
    expected = model.transform(tmp_path / "store").compute()
    assert_same(model.transform(tmp_path / "train").compute(), expected)
    np.testing.assert_allclose(model.transform(tmp_path / "train/c0/0.png", lazy=False), expected[:1])
    assert model.score(tmp_path / "train") == model.score(tmp_path / "store")
    assert model.was_fitted_on(tmp_path / "train")
