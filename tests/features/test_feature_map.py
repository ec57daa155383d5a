from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from sklearn.decomposition import PCA

from ntsdr_scale.features.protocol import Request
from ntsdr_scale.features.svd import SvdDecomposition, SvdSettings
from ntsdr_scale.features.svd.components import Components, fit_preparation, mean_and_spread
from ntsdr_scale.parameters import Parameters


def settings_for(shape, **changes):
    order = len(shape)
    plain = SvdSettings(
        False,
        (False,) * order,
        shape,
        2,
        "symmetric",
        "root",
        "rbf",
        (1.0,) * order,
        "kmeans",
        (20,) * order,
        (4,) * order,
    )
    return replace(plain, **changes)


def builder(samples):
    request = Request(len(samples), samples.shape[1:], Parameters({}, samples.ndim - 1))
    return SvdDecomposition(request).builder(samples, "float64", 0)


def samples_of(shape, n=60):
    return np.random.default_rng(0).normal(size=(n, *shape))


def prepared(samples, **steps):
    shape = samples.shape[1:]
    steps = {"center": False, "whiten": (False,) * len(shape), "project": shape} | steps
    return fit_preparation(samples, *mean_and_spread(samples), **steps).apply(samples, "float64")


@pytest.mark.parametrize("shape", [(5, 7), (4, 3, 5), (3, 3, 2, 4)])
@pytest.mark.parametrize("sign", ["first", "symmetric"])
@pytest.mark.parametrize("scaling", ["root", "unit", "tapered"])
def test_the_core_is_the_sum_of_outer_products_of_kernel_features(shape, sign, scaling):
    feature_map, components = builder(samples_of(shape)).build(settings_for(shape, sign=sign, scaling=scaling))
    strengths, directions = components.strengths[3], [each[3] for each in components.directions]
    expected = 0
    for i, strength in enumerate(strengths):
        signs = [np.sign(each[i, 0]) for each in directions[:-1]]
        length, weight = (strength ** (1 / len(shape)), 1) if scaling != "unit" else (1, strength)
        weight *= (strength / strengths[0]) ** 2 if scaling == "tapered" else 1
        modes = []
        for basis, each, flip in zip(feature_map.bases, directions, [*signs, np.prod(signs)], strict=True):
            kernels = basis.kernel.reference_blocks(length * flip * each[[i]], basis.landmarks)
            modes.append([(kernel @ matrix)[0] for kernel, matrix in zip(kernels, basis.maps, strict=True)])
        expected += weight * np.concatenate([reduce(np.kron, block) for block in zip(*modes, strict=True)])
    np.testing.assert_allclose(feature_map.core(components)[3], expected, atol=1e-10)


@pytest.mark.parametrize("shape", [(5, 7), (4, 3, 5)])
@pytest.mark.parametrize("sign", ["first", "symmetric"])
def test_features_do_not_depend_on_the_signs_that_the_decomposition_chose(shape, sign):
    feature_map, components = builder(samples_of(shape)).build(settings_for(shape, sign=sign))
    first, *middle, last = components.directions
    flipped = Components(components.strengths, (-first, *middle, -last))
    np.testing.assert_allclose(feature_map.core(flipped), feature_map.core(components), atol=1e-12)


def test_the_sign_rule_passes_over_a_black_border():
    u = np.array([[[1e-12, -0.6, 0.8]]])
    (rows, columns), _ = Components(np.ones((1, 1)), (u, np.ones((1, 1, 1)))).mode_vectors("first", "unit")
    assert (rows[0, 0, 1], columns.item()) == (0.6, -1)


@pytest.mark.parametrize("shape", [(28, 28), (4, 60), (6, 5, 3)])
def test_float32_features_follow_float64_ones(shape):
    samples = samples_of(shape, 200) * np.logspace(0, -1, shape[-1])
    feature_map, components = builder(samples).build(settings_for(shape))
    fast = replace(feature_map, dtype="float32")
    plain = feature_map.core(components)
    assert np.abs(fast.core(fast.terms(samples)) - plain).max() < 2e-3 * plain.std()


def test_whitening_gives_the_channels_equal_variance_and_no_correlation():
    samples = np.random.default_rng(1).normal(size=(4, 4)) @ samples_of((4, 50), 200)
    fibres = np.moveaxis(prepared(samples, whiten=(True, False)), 1, -1).reshape(-1, 4)
    np.testing.assert_allclose(fibres.T @ fibres / len(fibres), np.eye(4), atol=0.06)


@pytest.mark.parametrize("length", [12, 3000])
def test_projection_keeps_the_leading_principal_axes(length):
    random = np.random.default_rng(2)
    samples = samples_of((5, 3)) * [9, 5, 3] @ random.normal(size=(3, length)) + 0.01 * samples_of((5, length))
    scores = prepared(samples, center=True, project=(5, 3)).reshape(-1, 3)
    expected = PCA(3, random_state=0).fit_transform((samples - samples.mean(axis=0)).reshape(-1, length))
    assert all(abs(np.corrcoef(ours, theirs)[0, 1]) > 0.9999 for ours, theirs in zip(scores.T, expected.T, strict=True))


@pytest.mark.parametrize("unit", [1e-200, 1e-13, 1e200])
def test_the_unit_of_the_data_drops_out(unit):
    samples = samples_of((3, 4)) + 1
    np.testing.assert_allclose(prepared(samples * unit), prepared(samples), rtol=1e-12)
