"""Synthetic samples, and estimators with every setting pinned small, for the tests of the public interface."""

from functools import cache

import numpy as np
import pytest

from ntsdr_scale import CPNTSDR, NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, TuckerNTSDR

REDUCERS = {"tucker": TuckerNTSDR, "cp": CPNTSDR, "stretched": StretchedNTSDR}
HEADS = {"classifier": NTSDRClassifier, "regressor": NTSDRRegressor}
KINDS = [*REDUCERS, *HEADS]
SOLVERS = ["refined", "paper"]
TOLERANCE = {"float64": 1e-8, "float32": 1e-3}  # as a share of the output's spread

every_kind = pytest.mark.parametrize("kind", KINDS)
both_solvers = pytest.mark.parametrize("solver", SOLVERS)
both_dtypes = pytest.mark.parametrize("dtype", list(TOLERANCE))


def small(kind, solver="refined", **changes):
    settings = {"n_landmarks": 12, "n_landmarks_y": 8, "landmarks": "kmeans", "rho": 1.0, "tuning": None}
    settings |= {"solver": solver, "random_state": 0} | ({"core_shape": 4} if solver == "refined" else {})
    if kind in HEADS:
        return HEADS[kind](StretchedNTSDR(**settings | changes))
    return REDUCERS[kind](**{"n_components": 2} | settings | changes)


def samples(kind, n=60, shape=(5, 4), seed=0):
    """Return X and a y that depends on it: numbers for CP and the regressor, else three classes."""
    X = np.random.default_rng(seed).normal(size=(n, *shape))
    flat = X.reshape(n, -1)
    y = flat[:, 0] + flat[:, -1] ** 2
    return X, y if kind in ("cp", "regressor") else np.argsort(np.argsort(y)) * 3 // n


@cache
def fitted(kind, solver="refined", dtype="float64"):
    """Return the model of ``samples(kind)``. Tests share it, so they must not change it."""
    return small(kind, solver, dtype=dtype).fit(*samples(kind))


def output(model, X):
    """Return the numbers that a user takes from a model: probabilities, estimates or predictors."""
    method = next(name for name in ("predict_proba", "predict", "transform") if hasattr(model, name))
    return np.asarray(getattr(model, method)(X))


def assert_same(found, expected, tolerance=1e-8):
    assert found.shape == expected.shape
    assert expected.std(axis=0).max() > 0, "a constant would prove nothing"
    assert np.abs(found - expected).max() <= tolerance * expected.std(axis=0).max()


def entry_points(model, y, folder):
    """Return, by name, a function of X for each way in which samples enter ``model``. None changes the model."""
    calls = {
        "fit": lambda X: model.blank().fit(X, y),
        "fit_transform": lambda X: model.blank().fit_transform(X, y),
        "partial_fit": lambda X: model.blank().partial_fit(X, y),
        "transform": lambda X: np.asarray(model.transform(X)),
        "lazy transform": lambda X: model.transform(X, lazy=True).compute(),
        "transform_blocks": lambda X: list(model.transform_blocks(X)),
        "transform_to": lambda X: model.transform_to(X, folder / "predictors.zarr"),
        "mode_vectors": model.mode_vectors,
    }
    if hasattr(model, "score"):
        calls["score"] = lambda X: model.score(X, y)
    names = "predict", "predict_proba", "predict_log_proba", "decision_function"
    return calls | {name: getattr(model, name) for name in names if hasattr(model, name)}


def files(folder):
    """Return the content of every file below ``folder``."""
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
