"""The map of patches and windows, against its formulas and against its own plain twin."""

import itertools
from functools import cache

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ntsdr_scale.arrays import row_products
from ntsdr_scale.features.patches import CubeDecomposition, PatchDecomposition, WindowDecomposition
from ntsdr_scale.features.patches.builder import fit_whitener, spherical_means
from ntsdr_scale.features.patches.level import kernel_basis, kernel_values, oriented
from ntsdr_scale.features.protocol import Request
from ntsdr_scale.parameters import Parameters

CASES = {
    "grey": (PatchDecomposition, (9, 40), {"patch_size": 4, "grid": 3}),
    "colour last": (PatchDecomposition, (11, 9, 3), {"stride": 2, "grid": 2, "symmetry": "flips"}),
    "colour first": (PatchDecomposition, (2, 18, 18), {"depth": 2, "grid": 2, "symmetry": "square"}),
    "averaged bands": (PatchDecomposition, (13, 14, 40), {"shrink": 3, "grid": 2}),
    "series": (WindowDecomposition, (3, 70), {"grid": 4}),
    "volume": (CubeDecomposition, (7, 10, 12), {"patch_size": 3, "shrink": 2, "grid": 2, "symmetry": "flips"}),
    "vector": (WindowDecomposition, (21, 1), {"patch_size": 4, "stride": 3}),
}
each_case = pytest.mark.parametrize("case", CASES)


def decomposition(kind, shape, n=19, request=None, **given):
    return kind(Request(n, shape, Parameters(given, len(shape)), **request or {}))


def build(kind, X, dtype="float64", request=None, **given):
    builder = decomposition(kind, X.shape[1:], len(X), request, **given).builder(X, dtype, 0)
    return builder.build(builder.defaults)


def samples(shape, n=19):
    return np.random.default_rng(0).normal(size=(n, *shape)).cumsum(axis=1).round(1)


@cache
def built(case, dtype="float64"):
    kind, shape, given = CASES[case]
    feature_map, terms = build(kind, samples(shape), dtype, n_landmarks=7, **given)
    return samples(shape), feature_map, terms.values


def test_the_core_is_the_formula_written_out():
    X, feature_map, cores = built("grey")
    (level,), image = feature_map.lasts, (X[0] - X.mean()) / X.std()
    padded, both = np.pad(image, (1, 2), mode="edge"), np.vstack([level.landmarks, -level.landmarks])

    def window(length, cell):
        distance = (np.arange(length) + 0.5 - (cell + 0.5) * length / 3) / (0.45 * length / 3)
        bell = np.exp(-(distance**2) / 2) * (abs(distance) < 3)
        return bell / bell.sum()

    sums = np.zeros((14, 3, 3))
    for row, column, up, along in itertools.product(range(9), range(40), range(3), range(3)):
        u = (padded[row : row + 4, column : column + 4].ravel() - level.mean) @ level.whitener
        s = np.sqrt(u @ u + 0.05)
        kernel = np.linalg.norm(u) / s * np.exp(2 * (both @ u / s - 1))
        sums[:, up, along] += kernel * window(9, up)[row] * window(40, along)[column]
    parts = np.vstack([sums[:7] + sums[7:], sums[:7] - sums[7:]]).reshape(14, 9) / 2
    assert_allclose(cores[0], (level.basis.T @ parts - level.offset[:, None]).ravel(), atol=1e-10)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 2e-4)])
@each_case
def test_the_fused_core_is_the_sum_over_the_plain_terms(case, dtype, tolerance):
    X, feature_map, cores = built(case, dtype)
    vectors, weights = feature_map.mode_vectors(X[-2:])
    assert [each.shape[2] for each in vectors] == list(map(feature_map.n_entries, range(X.ndim - 1)))
    for row in range(2):
        features = [feature_map.mode_features(mode, each[row]) for mode, each in enumerate(vectors)]
        assert [tuple(each.shape[1] for each in features)] == feature_map.block_shapes
        assert_allclose(cores[row - 2], weights[row] @ row_products(features), atol=tolerance * abs(cores).max())


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@each_case
def test_a_core_does_not_depend_on_its_batch(case, dtype):
    X, feature_map, cores = built(case, dtype)
    assert cores.dtype == dtype
    assert_array_equal(feature_map.terms(X[::-1]).values, cores[::-1])
    assert_array_equal(feature_map.terms(X[5:6].reshape(1, -1)).values, cores[5:6])


@each_case
def test_evidence_sums_to_the_projection(case):
    X, feature_map, cores = built(case)
    weights = np.random.default_rng(1).normal(size=(cores.shape[1], 3))
    evidence = feature_map.evidence(X[:2], weights)
    assert evidence.shape == (2, 3, *feature_map.preparation.layout.full_lengths)
    assert evidence.ndim == 2 + len(feature_map.evidence_axes)
    assert_allclose(evidence.reshape(2, 3, -1).sum(axis=2), cores[:2] @ weights, atol=1e-9)


@each_case
def test_patterns_have_the_shape_of_their_mode(case):
    X, feature_map, _ = built(case)
    for index, (mode, vectors) in enumerate(zip(feature_map.modes, feature_map.mode_vectors(X[:1])[0], strict=True)):
        assert feature_map.as_patterns(index, vectors[0, :2]).shape == (2, np.prod(mode.shape))


def test_a_pattern_is_the_patch_in_the_samples_own_values():
    X = samples((2, 8, 9)) * [[[1e3]], [[1]]] + 5
    feature_map, _ = build(PatchDecomposition, X, patch_size=3)
    patches, rows, columns = (each[0, 12:13] for each in feature_map.mode_vectors(X[:1])[0])
    assert [mode.name for mode in feature_map.modes] == ["patch", "row", "column"]
    assert (rows.item(), columns.item()) == (1, 3)
    assert_allclose(feature_map.as_patterns(0, patches)[0], X[0, :, 0:3, 2:5].ravel())
    assert feature_map.as_patterns(2, columns).argmax() == 3


@pytest.mark.parametrize("turn", range(8))
def test_a_symmetry_leaves_the_core_and_turns_the_evidence(turn):
    X, feature_map, cores = built("colour first")
    copy, weights = np.moveaxis(oriented(np.moveaxis(X[0], 0, -1), turn), -1, 0)[None], cores[:1].T
    assert_allclose(feature_map.terms(copy).values, cores[:1], atol=1e-12)
    expected = oriented(feature_map.evidence(X[:1], weights)[0, 0], turn)
    assert_allclose(feature_map.evidence(copy, weights)[0, 0], expected, atol=1e-12)


@pytest.mark.parametrize("axes", [(0,), (1,), (2,), (0, 1, 2)])
def test_flips_leave_a_volumes_core_and_turn_its_evidence(axes):
    X = samples((5, 6, 7))
    feature_map, terms = build(CubeDecomposition, X, n_landmarks=7, symmetry="flips")
    copy, weights = np.flip(X[0], axes)[None], terms.values[:1].T
    assert_allclose(feature_map.terms(copy).values, terms.values[:1], atol=1e-12)
    expected = np.flip(feature_map.evidence(X[:1], weights)[0, 0], axes)
    assert_allclose(feature_map.evidence(copy, weights)[0, 0], expected, atol=1e-12)


def test_a_cube_is_the_volumes_own_voxels():
    X = samples((5, 6, 7))
    feature_map, _ = build(CubeDecomposition, X, n_landmarks=7, patch_size=3)
    cubes, slices, places = (each[0, 2 * 42 + 3 * 7 + 4][None] for each in feature_map.mode_vectors(X[:1])[0])
    assert [*slices[0], *places[0]] == [2, 3, 4]
    assert_allclose(feature_map.as_patterns(0, cubes)[0], X[0, 1:4, 2:5, 3:6].ravel())


def test_channels_may_stand_first_or_last():
    X = samples((10, 10, 10))
    last, first = (
        build(PatchDecomposition, each, grid=2, channel_axis=side)[1].values
        for each, side in ((X, "last"), (np.moveaxis(X, -1, 1), "first"))
    )
    assert_allclose(first.reshape(19, -1, 4), last.reshape(19, 4, -1).swapaxes(1, 2), atol=1e-9)


@pytest.mark.parametrize(
    "change",
    [
        lambda X: X * 1e-200,
        lambda X: X * [1e-13, 1, 1e10],
        lambda X: X.astype(np.uint8),
        lambda X: X.astype(np.float16),
        lambda X: (X + 1e6).astype(np.float32),
    ],
)
def test_neither_unit_nor_offset_nor_dtype_matters(change):
    X = np.random.default_rng(0).integers(200, 256, (19, 8, 8, 3)).astype(float)
    expected, found = (build(PatchDecomposition, each)[1].values for each in (X, change(X)))
    assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("level", [0.0, 0.1, np.arange(19.0)[:, None, None]])
def test_flat_images_give_finite_cores(level, dtype):
    feature_map, terms = build(PatchDecomposition, np.zeros((19, 16, 16)) + level, dtype, depth=2)
    assert len(np.unique(terms.values, axis=0)) == np.size(level)
    assert np.isfinite(terms.values).all()
    assert np.isfinite(feature_map.terms(1e13 * samples((16, 16), 2)).values).all()


def test_the_whitener_is_the_inverse_root_of_the_ridged_covariance():
    patches = samples((6,), 500)
    covariance, whitener = patches.T @ patches / 500, fit_whitener(patches, 0.05)
    precision = np.linalg.inv(covariance + 0.05 * np.trace(covariance) / 6 * np.eye(6))
    assert_allclose(whitener @ whitener.T, precision / np.trace(precision @ covariance), atol=1e-12)


def test_the_landmarks_find_directions_whatever_their_sign():
    rng = np.random.default_rng(0)
    vectors = np.eye(8)[rng.integers(2, size=400)] * rng.choice([-1, 1], (400, 1)) + rng.normal(0, 0.1, (400, 8))
    landmarks = spherical_means(vectors, rng.normal(0, 1e-3, (2, 8)), rng)
    assert abs(landmarks[:, :2]).max(axis=0).min() > 0.99


def test_the_features_of_landmarks_reproduce_the_kernel():
    landmarks = samples((9,), 10) / np.linalg.norm(samples((9,), 10), axis=1, keepdims=True)
    features = kernel_values(1e6 * landmarks, landmarks, 2.0) @ kernel_basis(landmarks, 2.0, 10)
    assert_allclose(features @ features.T, np.exp(2 * (landmarks @ landmarks.T - 1)), atol=2e-3)


def test_exact_mode_takes_every_patch():
    X = samples((4, 5), 3)
    feature_map, _ = build(PatchDecomposition, X, request={"exact": True})
    (level,) = feature_map.lasts
    whitened = level.whitened(feature_map.mode_vectors(X)[0][0].reshape(60, 9))
    assert_allclose(level.landmarks, whitened / np.linalg.norm(whitened, axis=1, keepdims=True), atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "shape", "n"),
    [
        (PatchDecomposition, (8, 8), 300),
        (PatchDecomposition, (3, 5, 1), 10),
        (PatchDecomposition, (32, 32, 3), 50_000),
        (PatchDecomposition, (3, 500, 333), 2000),
        (CubeDecomposition, (28, 28, 28), 1500),
        (CubeDecomposition, (40, 128, 100), 60),
        (CubeDecomposition, (3, 4, 9), 60),
        (WindowDecomposition, (1, 3), 10),
        (WindowDecomposition, (6, 100_000), 300),
    ],
)
def test_every_candidate_is_what_its_parameters_ask_for(kind, shape, n):
    rules = decomposition(kind, shape, n)
    lines = [line for stage in rules.stages() for best in rules.initial_candidates() for line in stage(best)]
    for settings in itertools.chain(rules.initial_candidates(), *lines):
        assert decomposition(kind, shape, n, **settings.params()).defaults() == settings


def test_no_candidate_changes_what_the_user_gave_or_is_too_narrow_for_tucker():
    given = {"n_landmarks": 20, "patch_size": 4, "symmetry": "none"}
    rules = decomposition(PatchDecomposition, (32, 32, 3), 2000, {"tucker_sizes": (2, 3, 4)}, **given)
    candidates = [
        *rules.initial_candidates(),
        *(s for stage in rules.stages() for line in stage(rules.defaults()) for s in line),
    ]
    assert {each.params()["grid"] for each in candidates} == {3, 4, 6}
    assert all(given.items() <= each.params().items() for each in candidates)


@pytest.mark.parametrize(
    ("shape", "names", "suited"),
    [
        ((28, 28), None, "patches"),
        ((3, 64, 48), None, "patches"),
        ((1, 150), None, "windows"),
        ((150, 1), None, "windows"),
        ((64, 256), None, None),
        ((64, 64), ["channel", "time"], None),
        ((5, 5), None, None),
        ((9, 9, 9, 9), None, None),
        ((28, 20, 24), None, "patches cubes"),
        ((28, 20, 24), ["row", "column", "channel"], "patches"),
    ],
)
def test_what_suits_which_samples(shape, names, suited):
    request = Request(100, shape, Parameters({}, len(shape)), names and [{"name": name} for name in names])
    kinds = PatchDecomposition, WindowDecomposition, CubeDecomposition
    assert [kind.name for kind in kinds if kind.suits(request)] == (suited or "").split()


@pytest.mark.parametrize(
    ("shape", "axis"), [((32, 32, 200), 2), ((200, 32, 32), 0), ((3, 5, 40), 0), ((40, 30, 7), 2), ((9, 9, 9), 2)]
)
def test_the_channels_are_found_from_the_shape(shape, axis):
    assert decomposition(PatchDecomposition, shape).defaults().layout.channel_axis == axis


@pytest.mark.parametrize(
    ("kind", "shape", "given", "message"),
    [
        (PatchDecomposition, (6, 20), {"patch_size": 7}, "smaller than a patch"),
        (PatchDecomposition, (20, 1), {}, "smaller than a patch"),
        (PatchDecomposition, (20, 20), {"shrink": 8}, "Lower shrink"),
        (PatchDecomposition, (20, 20), {"depth": 3}, "1 or 2"),
        (PatchDecomposition, (20, 20), {"grid": 0}, "grid cannot be 0"),
        (PatchDecomposition, (20, 20), {"channel_axis": "last"}, "Leave channel_axis out"),
        (PatchDecomposition, (20, 21), {"symmetry": "square"}, "square images"),
        (PatchDecomposition, (5, 5, 5, 5), {}, "rows, columns"),
        (WindowDecomposition, (2, 8), {"patch_size": 9}, "shorter than a window"),
        (WindowDecomposition, (2, 8, 8), {}, "channels, times"),
        (CubeDecomposition, (8, 8), {}, "three axes"),
        (CubeDecomposition, (8, 8, 4), {"patch_size": 5}, "smaller than a cube"),
        (CubeDecomposition, (8, 8, 8), {"symmetry": "square"}, "flips"),
    ],
)
def test_what_cannot_work_is_refused(kind, shape, given, message):
    with pytest.raises(ValueError, match=message):
        decomposition(kind, shape, **given)


@pytest.mark.parametrize("config", [{"num_workers": 1}, {"scheduler": "synchronous"}])
def test_the_builder_starts_no_threads_that_dask_does_not_allow(config, monkeypatch):
    X, _, cores = built("grey")
    monkeypatch.setattr("ntsdr_scale.features.patches.fused.ThreadPoolExecutor", None)
    with dask.config.set(config):
        _, terms = build(PatchDecomposition, X, n_landmarks=7, **CASES["grey"][2])
    assert_array_equal(terms.values, cores)
