"""The fast decompositions against LAPACK, the plain reference and TensorLy."""

import os
import subprocess
import sys
import tracemalloc
from functools import reduce

import numpy as np
import pytest
from skimage import data
from tensorly.decomposition import parafac

from ntsdr_scale.features.batched_svd import decompose, decompose_reference, matrices

TOLERANCE = {np.float32: 1e-4, np.float64: 1e-11}
MATRIX_SHAPES = [(1, 1), (1, 7), (7, 1), (2, 2), (5, 5), (28, 28), (4, 232), (33, 17), (64, 256), (3, 30_000)]
TENSOR_SHAPES = [(1, 1, 1), (5, 1, 4), (1, 9, 1), (32, 32, 3), (3, 17, 40), (300, 2, 2), (4, 5, 6, 3), (2, 3, 2, 3, 2)]
SPECTRA = {
    "rank-deficient": [1, 0.5, 0.1],
    "tied": np.ones(20),
    "tied pairs": np.repeat(0.7 ** np.arange(10), 2),
    "tied within float32": 1 - 1e-7 * np.arange(20),
    "tied within float64": 1 - 1e-15 * np.arange(20),
    "small and nearly tied": np.r_[1, 0.01 + 1e-6 * np.arange(19)],
    "fast decay": 0.07 ** np.arange(20),
}


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    return request.param


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def with_spectrum(spectrum, shape, count=40):
    """Return samples that are sums of orthogonal terms with these strengths."""
    rng = np.random.default_rng(0)
    factors = [np.linalg.qr(rng.standard_normal((count, side, len(spectrum))))[0].mT for side in shape]
    return rebuild(np.tile(spectrum, (count, 1)), factors)


def terms(strengths, vectors):
    """Return each component as a whole array (n, rank, size), in which signs cancel."""
    result = strengths.astype(float)[..., None]
    for mode in vectors:
        result = (result[..., None] * mode[:, :, None]).reshape(*strengths.shape, -1)
    return result


def rebuild(strengths, vectors):
    return terms(strengths, vectors).sum(axis=1).reshape(-1, *(mode.shape[2] for mode in vectors))


def assert_matches_reference(samples, rank, tolerance):
    found, expected = decompose(samples, rank), decompose_reference(samples, rank)
    errors = np.linalg.norm(terms(*found) - terms(*expected), axis=2)
    assert (errors <= tolerance * expected[0][:, :1]).all()


def assert_is_leading_svd(samples, rank):
    """Hold the defining equations, which also apply where ties leave the vectors open."""
    tolerance = TOLERANCE[samples.dtype.type]
    strengths, (left, right) = decompose(samples, rank)
    exact = samples.astype(float)
    expected = np.linalg.svd(exact, compute_uv=False)[:, :rank]
    limit = tolerance * expected[:, :1]
    assert (np.abs(strengths - expected) <= np.where(strengths > 0, limit, 10 * limit)).all()
    assert (np.diff(strengths) <= 0).all()
    for matrix, source, target in ((exact, left, right), (exact.mT, right, left)):
        assert (np.abs(source @ matrix - strengths[..., None] * target).max(axis=2) <= limit).all()
    shorter = min(left, right, key=lambda mode: mode.shape[2])
    assert np.abs(shorter @ shorter.mT - np.eye(rank) * (strengths > 0)[:, None]).max() <= tolerance


def patches():
    return data.astronaut().reshape(16, 32, 16, 32, 3).swapaxes(1, 2).reshape(-1, 32, 32, 3)[::13] / 255


def awkward_batch(shape, dtype):
    """Return samples of which each takes another route, mixed with ordinary ones."""
    samples = normal(37, *shape)
    samples[3], samples[11] = 0, 1
    samples[17] += 1e5
    samples[20] *= 1e12
    samples[21] *= 1e-12
    samples[33, 1:] = 0
    return samples.astype(dtype)


@pytest.mark.parametrize("shape", MATRIX_SHAPES, ids=str)
def test_matrices_of_every_shape_get_their_leading_svd(shape, dtype):
    for rank in {1, min(*shape, 8), min(shape)}:
        assert_is_leading_svd(normal(19, *shape).astype(dtype), rank)


@pytest.mark.parametrize("shape", [(224, 224), (513, 520)], ids=str)
def test_large_matrices_get_their_leading_svd(shape, dtype):
    assert_is_leading_svd(normal(1, *shape).astype(dtype), 24)


@pytest.mark.parametrize("name", SPECTRA)
def test_hard_spectra_get_their_leading_svd(name, dtype):
    assert_is_leading_svd(with_spectrum(SPECTRA[name], (20, 24)).astype(dtype), 12)


@pytest.mark.parametrize("side", [2, 3, 20])
def test_sparse_matrices_with_exact_ties_get_their_leading_svd(side, dtype):
    samples = np.round(0.4 * normal(500, side, side) * (3 / side) ** 0.2)
    samples[0] = np.eye(side)
    assert_is_leading_svd(samples.astype(dtype), min(side, 12))


def test_real_images_match_the_reference(dtype):
    assert_matches_reference(patches()[..., 0].astype(dtype), 8, TOLERANCE[dtype])


@pytest.mark.parametrize(
    "samples",
    [
        pytest.param(1e4 + normal(20, 12, 16), id="large offset"),
        pytest.param(normal(20, 12, 16) * 0.1 ** np.arange(12)[:, None], id="badly scaled rows"),
        pytest.param(with_spectrum(0.1 ** np.arange(8), (12, 16)), id="fast decay"),
    ],
)
def test_components_that_a_gram_matrix_would_drown_keep_their_digits(samples, dtype):
    samples = samples.astype(dtype)
    (strengths, vectors), (expected, directions) = decompose(samples, 5), decompose_reference(samples, 5)
    np.testing.assert_allclose(strengths, expected, rtol=TOLERANCE[dtype])
    for found, true in zip(vectors, directions, strict=True):
        aligned = found * np.sign(np.sum(found * true, axis=2, keepdims=True))
        np.testing.assert_allclose(aligned, true, atol=TOLERANCE[dtype])


def test_ordinary_and_rank_deficient_matrices_do_not_need_lapack(dtype, monkeypatch):
    redone = []

    def counting(samples, rank):
        redone.extend(samples)
        return decompose_reference(samples, rank)

    monkeypatch.setattr(matrices, "decompose_reference", counting)
    bordered = np.pad(with_spectrum([1, 0.5, 0.1], (20, 20)), ((0, 0), (4, 4), (4, 4)))
    decompose(np.concatenate([normal(40, 28, 28), bordered, np.zeros((3, 28, 28))]).astype(dtype), 8)
    assert not redone


@pytest.mark.parametrize("shape", [(20, 24), (9, 10, 11), (60, 70, 3)], ids=str)
@pytest.mark.parametrize("spectrum", [[1], [1, 0.3, 0.1]], ids=len)
def test_rounding_noise_gives_no_components(shape, spectrum, dtype):
    strengths, vectors = decompose(with_spectrum(spectrum, shape).astype(dtype), 6)
    np.testing.assert_allclose(strengths, np.tile(np.pad(spectrum, (0, 6 - len(spectrum))), (40, 1)), rtol=1e-4)
    assert not any(mode[:, len(spectrum) :].any() for mode in vectors)


@pytest.mark.parametrize("shape", [(8, 9), (8, 9, 4)], ids=str)
def test_float64_keeps_faint_components(shape):
    strengths, _ = decompose(with_spectrum([1, 1e-4, 1e-9], shape), 4)
    np.testing.assert_allclose(strengths, np.tile([1, 1e-4, 1e-9, 0], (40, 1)), rtol=1e-5)


@pytest.mark.parametrize("shape", TENSOR_SHAPES, ids=str)
def test_tensors_of_every_shape_match_the_reference(shape, dtype):
    # Power steps on pure noise amplify rounding, since no term stands out.
    assert_matches_reference(normal(3, *shape).astype(dtype), 4, 10 * TOLERANCE[dtype])


def test_colour_patches_match_the_reference(dtype):
    assert_matches_reference(patches()[:8].astype(dtype), 8, 10 * TOLERANCE[dtype])


def test_tensors_under_a_large_offset_keep_their_later_terms(dtype):
    samples = (1e3 + with_spectrum([3, 2, 1], (6, 7, 8), count=5)).astype(dtype)
    assert_matches_reference(samples, 3, 1e-3 * TOLERANCE[dtype])


def test_exactly_tied_tensor_terms_are_all_found_and_in_the_same_order_in_both_dtypes():
    diagonal = np.zeros((1, 5, 5, 5))
    diagonal[0, range(5), range(5), range(5)] = 1
    double, single = decompose(diagonal, 6), decompose(diagonal.astype(np.float32), 6)
    np.testing.assert_allclose(rebuild(*double), diagonal, atol=1e-12)
    np.testing.assert_allclose(terms(*single), terms(*double), atol=1e-5)


def test_first_term_is_tensorlys_best_rank_one_fit(dtype):
    samples = patches()[:6]
    for sample, found in zip(samples, rebuild(*decompose(samples.astype(dtype), 1)), strict=True):
        weights, factors = parafac(sample, 1, tol=1e-14)
        expected = weights[0] * reduce(np.multiply.outer, [factor[:, 0] for factor in factors])
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_lower_rank_of_a_tensor_is_a_prefix(dtype):
    samples = awkward_batch((6, 7, 3), dtype)
    (strengths, vectors), (fewer, shorter) = decompose(samples, 7), decompose(samples, 3)
    for long, short in zip([strengths, *vectors], [fewer, *shorter], strict=True):
        np.testing.assert_array_equal(long[:, :3], short)


@pytest.mark.parametrize("shape", [(1, 9), (9, 1), (13, 11), (64, 130), (6, 7, 3), (30, 20, 19), (3, 4, 2, 5)], ids=str)
def test_result_is_bit_for_bit_independent_of_the_batch(shape, dtype):
    samples, rank = awkward_batch(shape, dtype), min(*shape, 5)
    strengths, vectors = decompose(samples, rank)
    for rows in [np.arange(37)[::-1], np.arange(5, 23), *np.arange(37)[:, None]]:
        part, modes = decompose(samples[rows], rank)
        for whole, alone in zip([strengths, *vectors], [part, *modes], strict=True):
            np.testing.assert_array_equal(whole[rows], alone)


@pytest.mark.parametrize("shape", [(9, 12), (5, 6, 4)], ids=str)
def test_unit_of_a_sample_does_not_matter(shape, dtype):
    samples = with_spectrum([1, 0.5, 0.2], shape, count=4).astype(dtype)
    expected = terms(*decompose(samples, 3))
    for unit in [1e-30, 1e-20, 1e-12, 1e12, 1e20, 1e30] + [1e-300, 1e-155, 1e155, 1e300] * (dtype is np.float64):
        strengths, vectors = decompose(samples * dtype(unit), 3)
        np.testing.assert_allclose(terms(strengths / unit, vectors), expected, atol=TOLERANCE[dtype])


@pytest.mark.parametrize("function", [decompose, decompose_reference])
@pytest.mark.parametrize("shape", [(7, 4), (4, 7, 3)], ids=str)
@pytest.mark.parametrize("count", [0, 1, 21])
def test_results_are_contiguous_unit_or_zero_vectors_from_read_only_input(function, shape, count, dtype):
    samples = awkward_batch(shape, dtype)[:count]
    samples.flags.writeable = False
    strengths, vectors = function(samples, 3)
    assert [array.shape for array in (strengths, *vectors)] == [(count, 3), *((count, 3, side) for side in shape)]
    assert all(array.dtype == dtype and array.flags.c_contiguous for array in (strengths, *vectors))
    assert not strengths[3:4].any()
    for mode in vectors:
        np.testing.assert_allclose(np.linalg.norm(mode, axis=2), strengths > 0, atol=1e-6)


@pytest.mark.parametrize("shape", [(28, 28), (16, 16, 3)], ids=str)
def test_working_memory_does_not_grow_with_the_batch(shape):
    samples = normal(8000, *shape).astype(np.float32)
    samples[::2] += 1e4
    decompose(samples[:2], 1)
    peaks = []
    for count in (2000, 8000):
        tracemalloc.start()
        decompose(samples[:count], 1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < samples[2000:].nbytes / 4  # only the results grow


@pytest.mark.parametrize("shape", [(3, 3), (3, 3, 3)], ids=str)
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_non_finite_sample_is_named(shape, value, dtype):
    samples = normal(5, *shape).astype(dtype)
    samples[2, 1, 1] = value
    with pytest.raises(ValueError, match="Sample 2 "):
        decompose(samples, 2)


@pytest.mark.parametrize(("shape", "rank"), [((3, 4), 4), ((3, 4, 5), 0), ((3,), 1), ((3, 0, 2), 1)])
def test_impossible_shape_or_rank_is_refused(shape, rank):
    with pytest.raises(ValueError, match="Samples of shape"):
        decompose(np.ones((2, *shape)), rank)


def test_integers_are_refused():
    with pytest.raises(TypeError, match="uint8"):
        decompose(np.ones((2, 3, 3), np.uint8), 1)


def test_threads_agree_on_the_workqueue_layer():
    script = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np
from ntsdr_scale.features.batched_svd import decompose

for shape in [(500, 28, 28), (100, 12, 12, 3)]:
    samples = np.random.default_rng(0).standard_normal(shape, np.float32)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: decompose(samples, 8), range(12)))
    strengths, vectors = decompose(samples, 8)
    assert all(np.array_equal(s, strengths) and all(map(np.array_equal, v, vectors)) for s, v in results)
"""
    environment = {**os.environ, "NUMBA_THREADING_LAYER": "workqueue"}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
