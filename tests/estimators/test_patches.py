"""What is special to patches and windows, through the estimators. All the data is synthetic."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from ntsdr_scale import NTSDRClassifier, StretchedNTSDR

CROSS = np.maximum(np.eye(5), np.eye(5)[::-1])


def marked(n, side=20, seed=0):
    """Noise, with a cross somewhere in every other image. Return the images, the labels and the centres."""
    rng = np.random.default_rng(seed)
    X, y, centres = rng.normal(0, 0.2, (n, side, side)), np.arange(n) % 2, rng.integers(2, side - 2, (n, 2))
    for image, (row, column) in zip(X[1::2], centres[1::2], strict=True):
        image[row - 2 : row + 3, column - 2 : column + 3] += 2 * CROSS
    return X, y, centres


def classifier(decomposition="patches", **settings):
    return NTSDRClassifier(StretchedNTSDR(decomposition=decomposition, random_state=0, **settings))


@pytest.mark.parametrize(("depth", "reach"), [(1, 3), (2, 4)])
def test_the_evidence_peaks_on_a_mark_that_moves_about(depth, reach):
    model = classifier(depth=depth).fit(*marked(240)[:2])
    X, y, centres = marked(60, seed=1)
    evidence = np.abs(model.explain(X[y == 1])[:, 0])
    peaks = np.column_stack(np.unravel_index(evidence.reshape(30, -1).argmax(axis=1), X.shape[1:]))
    assert model.score(X, y) > 0.95
    assert np.mean(np.abs(peaks - centres[y == 1]).max(axis=1) <= reach) >= 0.9


def test_auto_takes_windows_for_a_burst_at_any_time_on_any_drift():
    rng, y = np.random.default_rng(0), np.arange(120) % 2
    X, starts = rng.normal(0, 0.1, (120, 80)).cumsum(axis=1) + rng.normal(0, 5, (120, 1)), rng.integers(68, size=120)
    X[np.arange(120)[:, None], starts[:, None] + np.arange(12)] += y[:, None] * np.sin(1.5 * np.arange(12))
    model = NTSDRClassifier().fit(X[:60], y[:60])
    assert model.reducer_.params_["decomposition"] == "windows"
    assert model.score(X[60:], y[60:]) > 0.95
    peaks = np.abs(model.explain(X[61::2])[:, 0]).argmax(axis=1)
    assert np.mean(np.abs(peaks - starts[61::2] - 6) <= 8) >= 0.9


def test_the_search_keeps_the_place_and_the_side_where_they_matter():
    X, _, centres = marked(240, side=12)
    X, left = X[1::2], centres[1::2, 1] < 6
    params = classifier().fit(X, left).reducer_.params_
    assert params["grid"] > 1 and params["symmetry"] == "none"


def test_the_search_finds_a_grain_that_averaging_would_remove():
    rng, y = np.random.default_rng(0), np.arange(40) % 2
    stripes = (-1.0) ** np.arange(128)
    X = rng.normal(size=(40, 128, 128)) + np.where(y[:, None, None], stripes[:, None], stripes)
    model = classifier(grid=1, depth=1, symmetry="none", n_landmarks=6).fit(X, y)
    assert model.reducer_.params_["shrink"] == 1
    assert model.reducer_.candidates_.query("shrink == 2").score.item() > 0.8


def test_large_images_are_never_all_converted_at_once():
    X, y = np.random.default_rng(0).integers(256, size=(24, 512, 512), dtype=np.uint8), np.arange(24) % 2
    model = classifier(tuning=None, n_landmarks=6, dtype="float64").fit(X, y)
    tracemalloc.start()
    model.predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * X.size


def test_exact_mode_takes_every_patch_or_says_that_it_cannot():
    X, y, _ = marked(10, side=5)
    assert classifier(exact=True).fit(X, y).reducer_.params_["n_landmarks"] == X.size
    with pytest.raises(ValueError, match="exact=False"):
        classifier(exact=True).fit(*marked(2000)[:2])


def test_without_the_compiler_the_plain_code_gives_the_same(tmp_path):
    X, y, _ = marked(20, side=8)
    model = classifier(depth=2, symmetry="mirror", tuning=None).fit(X, y)
    model.save(tmp_path / "model")
    np.save(tmp_path / "X.npy", X)
    code = "import numpy as np, ntsdr_scale; np.save('Z', ntsdr_scale.load('model').transform(np.load('X.npy')))"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "Z.npy"), model.transform(X), atol=1e-6)
