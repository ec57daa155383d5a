"""The paper solver with centering="whole", against a literal transcription of its formulas."""

from functools import reduce

import numpy as np
import pytest
from scipy.linalg import sqrtm, subspace_angles

from ntsdr_scale import NTSDRRegressor, TuckerNTSDR, load
from ntsdr_scale.analysis import simulate
from tests import literal
from tests.estimators.cases import REDUCERS, samples

WHOLE = {"solver": "paper", "centering": "whole", "tol": 1e-13, "max_iter": 20_000, "random_state": 0}
EVERY_VECTOR = {"n_landmarks": 1000, "n_landmarks_y": 1000}


def transcription(X, y, new, form, size, epsilon, rank):
    """Form F_a, C, T_k and S_k entry by entry, with every unit vector as a landmark, and alternate on S."""
    n, order = len(X), X.ndim - 1
    roots = [np.swapaxes(each, 0, 1) for each in literal.mode_vectors(np.concatenate([X, new]), rank)]
    strengths = np.linalg.norm(roots[0], axis=2) ** order
    features = []
    for vectors in (each / np.linalg.norm(each, axis=2, keepdims=True) for each in roots):
        flat, landmarks = vectors.reshape(-1, vectors.shape[2]), vectors[:n].reshape(-1, vectors.shape[2])
        w, V = np.linalg.eigh(literal.gaussian(landmarks, landmarks))
        phi = literal.gaussian(flat, landmarks) @ V[:, w > 1e-13 * w[-1]] / np.sqrt(w[w > 1e-13 * w[-1]])
        w, V = np.linalg.eigh(phi[: n * rank].T @ phi[: n * rank])
        features.append((phi @ V * (w + epsilon * w[-1]) ** -0.5).reshape(len(vectors), rank, -1))
    F = np.array(
        [
            sum(strengths[a, i] * reduce(np.multiply.outer, [each[a, i] for each in features]) for i in range(rank))
            for a in range(len(strengths))
        ]
    )
    w, V = np.linalg.eigh(literal.response_kernel(y))
    chi = V * np.sqrt(np.maximum(w, 0))
    chi -= chi.mean(axis=0)
    S = np.tensordot((chi @ sqrtm(chi.T @ chi + 1e-30 * np.eye(n)).real).T, F[:n], 1)
    if form == "stretched":
        return F[n:].reshape(len(new), -1) @ np.linalg.svd(S.reshape(n, -1), full_matrices=False)[2][:size].T
    if form == "tucker":
        return literal.apply(alternated(S, size), F[n:]).reshape(len(new), -1)
    columns = []
    for _ in range(size):
        vectors = alternated(S, 1)
        columns.append(literal.apply(vectors, F[n:]).ravel())
        S = literal.apply([np.eye(each.shape[1]) - each.T @ each for each in vectors], S)
    return np.column_stack(columns)


def alternated(S, size):
    def leading(tensor, mode):
        return np.linalg.svd(literal.unfolding(tensor, mode + 1), full_matrices=False)[0][:, :size].T

    factors = [leading(S, mode) for mode in range(S.ndim - 1)]
    for _ in range(150):
        for mode in range(len(factors)):
            factors[mode] = leading(literal.apply(literal.all_but(factors, mode), S), mode)
    return factors


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("form", REDUCERS)
@pytest.mark.parametrize("order", [2, 3])
def test_the_predictors_are_those_of_the_formulas(order, form, exact):
    rng = np.random.default_rng(0)
    X, rank = rng.normal(size=(24, 4, 3)), 3
    if order == 3:  # one strong component, on which any start of the power steps settles
        X, rank = np.einsum("ai,aj,ak->aijk", *(rng.normal(size=(24, side)) for side in (4, 3, 3))), 1
    X, new = np.split(X, [12])
    y = X.reshape(12, -1)[:, 0]
    model = REDUCERS[form](2, epsilon=0.05, rank=rank, **({"exact": True} if exact else EVERY_VECTOR), **WHOLE)
    found, expected = model.fit(X, y).transform(new), transcription(X, y, new, form, 2, 0.05, rank)
    assert np.linalg.matrix_rank(found) == expected.shape[1]
    assert subspace_angles(found, expected).max() < 1e-5


@pytest.mark.parametrize("form", REDUCERS)
def test_landmarks_and_exact_mode_choose_the_same_ridge(form):
    X, y = samples("classifier", 20, (4, 3))
    model = REDUCERS[form](1, sign="symmetric", **EVERY_VECTOR, **WHOLE)
    scores = model.fit(X, y).candidates_["score"]
    np.testing.assert_allclose(model.set_params(exact=True).fit(X, y).candidates_["score"], scores, rtol=1e-2)
    assert set(model.candidates_["stage"]) == {"epsilon"}


def test_it_finds_the_effects_of_one_mode_that_centred_factors_lose(tmp_path):
    X, y = simulate("I", n_samples=400, random_state=0)
    whole, factors = (
        NTSDRRegressor(TuckerNTSDR(1, solver="paper", centering=how, n_landmarks=40, random_state=0)).fit(
            X[:100], y[:100]
        )
        for how in ("whole", "factors")
    )
    assert whole.score(X[100:], y[100:]) > factors.score(X[100:], y[100:]) + 0.3
    assert (whole.params_["scaling"], whole.params_["eta"]) == ("unit", None)
    again = TuckerNTSDR(**whole.params_, solver="paper", random_state=0).fit(X[:100], y[:100])
    whole.save(tmp_path / "model")
    np.testing.assert_allclose(load(tmp_path / "model").refit(1).transform(X), again.transform(X), atol=1e-8)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"solver": "refined"}, "belongs to the paper solver"),
        ({"eta": 0.1}, "has no eta"),
        ({"tuning": "gcv"}, "no crit"),
    ],
)
def test_what_does_not_apply_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        TuckerNTSDR(**WHOLE | settings).fit(*samples("classifier"))
