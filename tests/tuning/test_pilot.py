"""Pilots that are streamed, and pilots that grow with the collection."""

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from ntsdr_scale import StretchedNTSDR
from ntsdr_scale.features import streaming
from ntsdr_scale.features.patches import builder as patch_builder
from ntsdr_scale.features.streaming import StreamedSamples, make_builder
from ntsdr_scale.sources.collection import as_collection
from ntsdr_scale.sources.scan import scan_response
from ntsdr_scale.tuning.options import parse_options
from ntsdr_scale.tuning.pilot import drop_outliers_and_duplicates, read_pilot, search_pilot_size

X = np.random.default_rng(0).normal(size=(70, 12, 32)).cumsum(axis=1)


def options_for(shape, **parameters):
    return parse_options(StretchedNTSDR(**parameters).reducer_params(), "stretched", shape)


def streamed(reads=None):
    def read(rows):
        if reads is not None:
            reads.append(len(rows))
        return X[rows]

    return StreamedSamples(read, np.arange(len(X)), X.shape[1:])


@pytest.fixture
def small_memory(monkeypatch):
    """A pilot holds 20 of these samples, and reads 9 at a time."""
    monkeypatch.setattr(streaming, "MAX_HELD_VALUES", 20 * X[0].size)
    monkeypatch.setattr(streaming, "BLOCK_VALUES", 9 * X[0].size)
    monkeypatch.setattr(patch_builder, "BLOCK_VALUES", 16 * X[0].size)


@pytest.mark.parametrize("index", [3, -1, slice(5, 31), slice(60, 99), slice(None, None, 7), np.array([9, 2, 2, 40])])
def test_streamed_samples_index_like_an_array(index, small_memory):
    assert_array_equal(streamed()[index], X[index])


def test_consecutive_slices_read_each_row_once(small_memory):
    reads = []
    samples = streamed(reads)
    assert_array_equal(np.concatenate([samples[row : row + 1] for row in range(len(X))]), X)
    assert reads == [9] * 7 + [7]


@pytest.mark.parametrize(
    "parameters",
    [
        {"decomposition": "svd", "core_shape": 4, "n_landmarks": 8},
        {"decomposition": "bands"},
        {"decomposition": "patches", "n_landmarks": 6, "depth": 2, "grid": 2, "symmetry": "mirror"},
        {"decomposition": "windows", "n_landmarks": 6},
    ],
    ids=lambda parameters: parameters["decomposition"],
)
def test_a_streamed_pilot_gives_the_terms_of_all_its_rows_in_order(parameters, small_memory):
    (decomposition,) = options_for(X.shape, **parameters).decompositions
    builder = make_builder(decomposition, streamed(), "float64", 0)
    feature_map, terms = builder.build(builder.defaults)
    assert_allclose(feature_map.core(terms), feature_map.core(feature_map.terms(X)), atol=1e-9)


def test_keeping_the_prepared_images_saves_reads_and_changes_nothing(small_memory, monkeypatch):
    def cores_and_reads():
        reads = []
        (decomposition,) = options_for(X.shape, decomposition="patches", n_landmarks=6).decompositions
        builder = make_builder(decomposition, streamed(reads), "float64", 0)
        return [builder.build(settings)[1].values for settings in builder.initial_candidates()], sum(reads)

    kept, few = cores_and_reads()
    monkeypatch.setattr(patch_builder, "MAX_IMAGE_BYTES", 0)
    again, many = cores_and_reads()
    assert few < many
    assert_array_equal(np.hstack(kept), np.hstack(again))


def test_a_streamed_pilot_drops_the_same_outliers_and_duplicates(small_memory, tmp_path):
    samples = np.concatenate([X, X[:5], 1000 * X[:1]])
    data = as_collection(zarr.create_array(tmp_path / "X", data=samples, chunks=(8, 12, 32)), np.arange(76) % 70 % 2)
    pilots = [read_pilot(data, scan_response(data, True), 76, 0, stream=stream) for stream in (False, True)]
    held, lazy = (drop_outliers_and_duplicates(pilot)[0] for pilot in pilots)
    assert isinstance(lazy.samples, StreamedSamples)
    assert lazy.rows.tolist() == held.rows.tolist() == list(range(70))
    assert_array_equal(lazy.samples[:], X)


@pytest.mark.parametrize(
    ("shape", "parameters", "rows"),
    [
        ((5000, 224, 224, 3), {}, 1024),
        ((5000, 224, 224, 3), {"tuning": None}, 222),
        ((40, 768, 768, 3), {}, 40),
        ((5000, 128, 128, 128), {}, 512),
        ((10_000, 5, 5), {}, 10_000),
        ((20_000, 28, 28), {}, 4096),
        ((100_000, 28, 28), {}, 12_500),
        ((10**9, 5, 5), {}, 16_384),
        ((10**9, 5, 5), {"tuning": None}, 4096),
        ((10**9, 5, 5), {"memory_limit": "500MB"}, 4096),
    ],
)
def test_the_pilot_of_a_search_grows_within_the_memory_limit(shape, parameters, rows):
    assert search_pilot_size(options_for(shape, **parameters)) == rows
