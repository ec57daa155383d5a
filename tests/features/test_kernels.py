import numpy as np
import pytest
from scipy.spatial.distance import pdist
from sklearn.metrics.pairwise import euclidean_distances, linear_kernel, rbf_kernel

from ntsdr_scale.features.basis import nystrom_basis, principal_basis
from ntsdr_scale.features.kernels import Kernel, fit_kernel
from ntsdr_scale.features.landmarks import LANDMARK_METHODS, choose_landmarks

POOL = np.random.default_rng(0).normal(size=(300, 6))
HARD_POOLS = {
    "ordinary": POOL,
    "tiny": POOL * 1e-6,
    "badly scaled": POOL * np.logspace(-3, 1, 6),
    "with outliers": POOL * np.where(np.arange(300) % 50 == 49, 1e5, 1)[:, None],
    "with zeros": POOL * (np.arange(300) % 3 > 0)[:, None],
    "one entry": POOL[:, :1],
}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("rbf", lambda a, b: rbf_kernel(a, b, gamma=0.3)),
        ("laplacian", lambda a, b: np.exp(-0.3 * euclidean_distances(a, b))),
        ("linear", linear_kernel),
    ],
)
def test_even_and_odd_blocks_add_up_to_scikit_learns_kernel(name, expected):
    vectors, landmarks = POOL[:40], POOL[40:60]
    even, odd = Kernel(name, 0.3, symmetric=True).blocks(vectors, landmarks)
    np.testing.assert_allclose(even + odd, expected(vectors, landmarks), atol=1e-12)
    np.testing.assert_allclose(even - odd, expected(-vectors, landmarks), atol=1e-12)
    np.testing.assert_allclose(Kernel(name, 0.3).blocks(vectors, landmarks)[0], even + odd, atol=1e-12)


@pytest.mark.parametrize("pool", HARD_POOLS.values(), ids=HARD_POOLS)
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-5), ("float64", 1e-13)])
def test_the_fast_gaussian_kernel_equals_its_definition(pool, symmetric, dtype, tolerance):
    pool = pool.astype(dtype)
    kernel = fit_kernel("rbf", pool[:45], 5.0, symmetric=symmetric)
    for fast, plain in zip(kernel.blocks(pool, pool[:37]), kernel.reference_blocks(pool, pool[:37]), strict=True):
        assert fast.dtype == dtype
        np.testing.assert_allclose(fast, plain, atol=tolerance)


def test_a_large_offset_costs_the_float32_kernel_no_digits():
    pool = (POOL + 1e3).astype(np.float32)
    kernel = fit_kernel("rbf", pool, 1.0)
    np.testing.assert_allclose(kernel.blocks(pool, pool[:30]), kernel.reference_blocks(pool, pool[:30]), atol=1e-5)


@pytest.mark.parametrize("symmetric", [False, True])
def test_the_bandwidth_is_the_mean_squared_distance_between_pairs(symmetric):
    pool = POOL + 2
    sigma_squared = pdist(np.vstack([pool, -pool]) if symmetric else pool, "sqeuclidean").mean()
    assert fit_kernel("rbf", pool, 3.0, symmetric=symmetric).gamma == pytest.approx(3 / (2 * sigma_squared))
    assert fit_kernel("laplacian", pool, 3.0, symmetric=symmetric).gamma == pytest.approx(3 / sigma_squared**0.5)


def test_a_mode_that_does_not_vary_has_the_single_feature_one():
    pool = np.full((20, 3), 0.7)
    (features,) = nystrom_basis(fit_kernel("linear", pool, 1.0), pool, 1e-12).features(POOL[:5, :3])
    np.testing.assert_allclose(features, np.ones((5, 1)))


def test_features_reproduce_the_kernel_at_the_landmarks():
    basis = nystrom_basis(Kernel("rbf", 0.1), POOL[:50], 1e-14)
    (features,) = basis.features(POOL)
    np.testing.assert_allclose(features @ features[:50].T, rbf_kernel(POOL, POOL[:50], gamma=0.1), atol=1e-9)


def test_the_principal_basis_has_uncorrelated_features_in_descending_order():
    basis = principal_basis(nystrom_basis(Kernel("rbf", 0.1, True), POOL[:30], 1e-12), POOL, None)
    for features in basis.features(POOL):
        moments = features.T @ features
        np.testing.assert_allclose(moments, np.diag(np.sort(np.diag(moments))[::-1]), atol=1e-9)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("method", ["kmeans", "rpcholesky"])
def test_careful_landmarks_leave_less_of_the_kernel_unexplained_than_uniform_ones(method, symmetric):
    pool = np.random.default_rng(1).standard_t(5, size=(900, 3))
    kernel = fit_kernel("rbf", pool, 2.0, symmetric=symmetric)

    def unexplained(method, seed):
        basis = nystrom_basis(kernel, choose_landmarks(pool, 40, method, kernel, seed), 1e-12)
        return 1 - sum(np.sum(block**2) for block in basis.features(pool)) / len(pool)

    assert sum(unexplained(method, seed) for seed in range(3)) < sum(unexplained("uniform", seed) for seed in range(3))


@pytest.mark.parametrize("method", LANDMARK_METHODS)
def test_zero_vectors_do_not_use_up_the_landmarks(method):
    pool = POOL * (np.arange(300) % 5 == 0)[:, None]
    landmarks = choose_landmarks(pool, 20, method, fit_kernel("rbf", pool, 1.0), 0)
    assert len(np.unique(landmarks, axis=0)) == 20
