"""Seeded searches over shapes, orders, dtypes, chunkings, settings and degenerate samples."""

import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

from ntsdr_scale import load
from tests.estimators.cases import HEADS, KINDS, REDUCERS, SOLVERS, TOLERANCE, output, small

DTYPES = ["?", "u1", "i1", ">i2", "i8", "f2", "f4", ">f4", "f8"]
DAMAGE = {
    "zero": lambda X: 0 * X[0],
    "constant": lambda X: 1 + 0 * X[0],
    "repeat": lambda X: X[0],
    "centred": lambda X: X[1] - X[1].mean(axis=0),
    "faint": lambda X: X[1] * 1e-6,
}


@st.composite
def problems(draw, fewest=2, generic=False):
    """An estimator with its X and y. ``generic`` samples have no ties, which rounding could settle either way."""
    rng, pick = np.random.default_rng(draw(st.integers(0, 99))), lambda *options: draw(st.sampled_from(options))
    n, shape = draw(st.integers(fewest, 30)), draw(st.lists(st.integers(1, 4), min_size=1, max_size=4))
    X = rng.normal(size=(n, *shape))
    if not generic:
        for row, damage in draw(st.dictionaries(st.integers(0, n - 1), st.sampled_from(list(DAMAGE)))).items():
            X[row] = DAMAGE[damage](X)
        dtype = np.dtype(pick(*DTYPES))
        X = (X > 0 if dtype.kind == "b" else np.clip(20 * X, -128 * (dtype.kind != "u"), 127)).astype(dtype)
    kind, solver = pick(*KINDS), pick(*SOLVERS)
    numbers = kind == "regressor" or (kind != "classifier" and draw(st.booleans()))
    y = rng.normal(size=pick((n,), (n, 2))) if numbers else np.array(["b", "a", "c"])[np.arange(n) % pick(2, 3)]
    chosen = {
        "n_components": 1 if generic else pick(1, "auto"),
        "n_landmarks": 4,
        "rank": pick(1, 2),
        "eta": 0.01 if generic else "auto",
        "landmarks": pick("kmeans", "uniform", "rpcholesky"),
        "kernel": pick("rbf", "laplacian", "linear"),
        "sign": pick("symmetric", "first"),
        "scaling": pick("root", "unit"),
        "center": draw(st.booleans()),
        "whiten": draw(st.booleans()),
        "dtype": "float64" if generic else pick(*TOLERANCE),
        "core_shape": 3 if solver == "refined" else "auto",
    }
    model = small(kind, solver, **chosen)
    return HEADS[kind](REDUCERS[pick(*REDUCERS)](**model.reducer.get_params())) if kind in HEADS else model, X, y


def cuts(length):
    """Sizes that add up to ``length``."""
    places = st.lists(st.integers(0, length), max_size=3)
    return places.map(lambda inner: tuple(np.diff(sorted({0, length, *inner})).tolist()))


@settings(max_examples=40)
@given(problems(), st.data())
def test_output_is_finite_and_independent_of_layout(problem, data):
    model, X, y = problem
    lazy_X, lazy_y = (
        da.from_array(np.asfortranarray(each), tuple(data.draw(cuts(side)) for side in each.shape)) for each in (X, y)
    )
    plain = X.astype(np.float64)
    expected = output(model.fit(plain, y), plain)
    assert len(expected) == len(X) and expected.size and np.isfinite(expected).all()
    np.testing.assert_allclose(output(model.fit(lazy_X, lazy_y), lazy_X), expected, atol=1e-8 * np.abs(expected).max())


@settings(max_examples=20)
@given(problems(fewest=12, generic=True), st.data())
def test_merging_is_associative_and_equals_one_fit(problem, data):
    model, X, y = problem
    whole = clone(model).fit(X, y)
    edges = sorted(data.draw(st.sets(st.integers(1, len(X) - 1), min_size=2, max_size=2)))
    a, b, c = (whole.blank().partial_fit(*part) for part in zip(np.split(X, edges), np.split(y, edges), strict=True))
    expected = whole.transform(X)
    for merged in (a.merge(b).merge(c), a.merge(b.merge(c)), c.merge(a).merge(b)):
        assert merged.n_samples_seen_ == len(X)
        np.testing.assert_allclose(merged.transform(X), expected, atol=1e-6 * np.abs(expected).max())


@settings(max_examples=15)
@given(problems())
def test_saving_and_loading_change_nothing(problem):
    model, X, y = problem
    with tempfile.TemporaryDirectory() as folder:
        model.fit(X, y).save(Path(folder) / "model")
        loaded = load(Path(folder) / "model")
    assert repr(loaded) == repr(model) and loaded.params_ == model.params_
    np.testing.assert_array_equal(output(loaded, X), output(model, X))
    np.testing.assert_array_equal(output(loaded.partial_fit(X, y), X), output(model.partial_fit(X, y), X))
