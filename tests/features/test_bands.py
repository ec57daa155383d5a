import numpy as np
import pytest
import scipy.signal

from ntsdr_scale.features.bands import BandDecomposition
from ntsdr_scale.features.bands.settings import MAX_CORE_SIZE, BandSettings
from ntsdr_scale.features.bands.signals import logarithms_by_eigenvalues, shifted_logarithms
from ntsdr_scale.features.protocol import Request
from ntsdr_scale.parameters import Parameters
from tests.rhythms import RATE, background, covariances, literal_features, reference_covariance, rhythms

TWO = [(8, 13), (13, 30)]
ERRORS = {"float32": 3e-4, "float64": 1e-9}
both_dtypes = pytest.mark.parametrize("dtype", ERRORS)
both_bands = pytest.mark.parametrize("bands", ["all", TWO], ids=["one", "two"])


def request(shape, n=100, axes=None, tucker_sizes=None, **given):
    return Request(n, shape, Parameters(given, len(shape)), axes, tucker_sizes=tucker_sizes)


def builder_of(X, dtype="float64", **given):
    return BandDecomposition(request(X.shape[1:], len(X), **{"sampling_rate": RATE} | given)).builder(X, dtype, 0)


def built(X, bands, dtype="float64"):
    builder = builder_of(X, dtype, bands=bands)
    feature_map, terms = builder.build(builder.defaults)
    return feature_map, feature_map.core(terms)


def time_axes(values, unit="s"):
    return [{"name": "channel"}, {"name": "time", "values": list(values), "unit": unit}]


@pytest.mark.parametrize("size", [1, 2, 5, 64, 90])
def test_the_series_equals_the_logarithm_by_eigenvalues_over_its_whole_range(size):
    rng = np.random.default_rng(size)
    factors = [rng.normal(size=(size, rank)) for rank in (1, 2, size, 10 * size)]
    matrices = np.array([each @ each.T * size / np.sum(each**2) for each in factors] + [np.zeros((size, size))])
    found = shifted_logarithms(matrices.astype(np.float32))
    np.testing.assert_allclose(found, logarithms_by_eigenvalues(matrices), atol=1e-4)


@both_dtypes
@both_bands
@pytest.mark.parametrize("shape", [(6, 128), (1, 51), (40, 31)])
def test_the_core_equals_its_definition(shape, bands, dtype):
    X = rhythms(9, *shape)[0] + np.linspace(3, 20, shape[1])
    core = built(X, bands, dtype)[1]
    expected = literal_features(X, [None] if bands == "all" else bands)
    assert core.dtype == dtype
    np.testing.assert_allclose(core, expected.reshape(len(X), -1), atol=ERRORS[dtype])


def test_one_band_is_the_tangent_space_of_shrunk_covariances():
    from pyriemann.tangentspace import TangentSpace

    X = rhythms(30)[0]
    found = covariances(X, None)
    reference = reference_covariance(found)
    levels = np.trace(np.linalg.solve(reference, found), axis1=1, axis2=2) / X.shape[1]
    expected = TangentSpace().fit(reference[None]).transform(found + 0.1 * levels[:, None, None] * reference)
    np.testing.assert_allclose(built(X, "all")[1], expected, atol=1e-7)


@both_dtypes
@both_bands
def test_a_sample_does_not_depend_on_its_batch(bands, dtype):
    X = rhythms(50, 24, 250)[0]
    X[3] *= 1e12
    feature_map, core = built(X, bands, dtype)
    for rows in (slice(4, 5), slice(1, 50, 7)):
        np.testing.assert_array_equal(feature_map.terms(X[rows].reshape(-1, 24 * 250)).values, core[rows])


@both_dtypes
@both_bands
@pytest.mark.parametrize("unit", [1e-200, 1e-13, 1e10, 1e200])
def test_the_unit_and_an_offset_do_not_matter(unit, bands, dtype):
    X = rhythms(20)[0]
    np.testing.assert_allclose(built((X + 1e5) * unit, bands, dtype)[1], built(X, bands)[1], atol=ERRORS[dtype])


@pytest.mark.parametrize("stored", ["uint8", "int16", ">i4", "float32"])
def test_the_stored_dtype_does_not_matter(stored):
    X = np.random.default_rng(0).integers(0, 256, (10, 3, 40))
    np.testing.assert_allclose(built(X.astype(stored), TWO)[1], built(X.astype(float), TWO)[1], atol=1e-12)


@both_dtypes
def test_channels_in_another_unit_are_not_lost(dtype):
    X = rhythms(40)[0]
    mixed = built(X * np.array([1e-13] * 3 + [1e-5] * 3)[:, None], "all", dtype)[1]
    assert min(np.corrcoef(pair)[0, 1] for pair in zip(mixed.T, built(X, "all")[1].T, strict=True)) > 0.85


@both_dtypes
@both_bands
def test_one_huge_artefact_hardly_changes_how_the_other_samples_differ(bands, dtype):
    X = rhythms(200)[0]
    clean = built(X, bands, dtype)[1]
    X[0, 2, 60] = 1e13
    core = built(X, bands, dtype)[1]
    assert np.isfinite(core).all()
    assert ((core - clean)[1:].std(axis=0) < 0.1 * clean.std(axis=0)).all()


@both_dtypes
@both_bands
def test_flat_channels_and_an_average_reference_equal_the_definition(bands, dtype):
    X = rhythms(15)[0]
    X[:, :4] -= X[:, :4].mean(axis=1, keepdims=True)
    X[:, 4], X[:, 5] = 0.1, np.linspace(0.1, 0.7, 128)
    expected = literal_features(X, [None] if bands == "all" else bands)
    np.testing.assert_allclose(built(X, bands, dtype)[1], expected.reshape(len(X), -1), atol=ERRORS[dtype])


@both_dtypes
@both_bands
def test_a_silent_sample_has_no_terms_and_no_say_in_the_map(bands, dtype):
    X = rhythms(15)[0]
    silent = np.ones((3, 6, 1)) * np.array([np.zeros(128), np.full(128, 0.3), np.linspace(0, 1, 128)])[:, None]
    core = built(np.concatenate([silent, X]), bands, dtype)[1]
    assert not core[:3].any()
    np.testing.assert_allclose(core[3:], built(X, bands, dtype)[1], atol=ERRORS[dtype])
    builder = builder_of(silent[:2], dtype)
    assert not any(builder.build(settings)[1].values.any() for settings in builder.initial_candidates())


def test_hundreds_of_channels_are_projected_and_keep_their_strong_source():
    X, y, pattern = rhythms(24, 256, 64)
    feature_map, core = built(X, "all", "float32")
    assert feature_map.core_size <= MAX_CORE_SIZE
    weights = core[y == 1].mean(axis=0) - core[y == 0].mean(axis=0)
    evidence = feature_map.evidence(X, weights[:, None])[:, 0, :, 0]
    assert np.corrcoef(evidence[y == 1].mean(axis=0) - evidence[y == 0].mean(axis=0), pattern**2)[0, 1] > 0.7


@pytest.mark.parametrize("channels", [5, 70])
def test_the_terms_and_the_evidence_sum_to_the_core(channels):
    X = rhythms(6, channels)[0]
    X[1] = 0
    feature_map, core = built(X, TWO)
    (patterns, bands), weights = feature_map.mode_vectors(X)
    for sample in range(len(X)):
        first, second = feature_map.mode_features(0, patterns[sample]), feature_map.mode_features(1, bands[sample])
        np.testing.assert_allclose((first.T * weights[sample] @ second).ravel(), core[sample], atol=1e-9)
    directions = np.random.default_rng(0).normal(size=(core.shape[1], 3))
    evidence = feature_map.evidence(X, directions)
    assert evidence.shape == (6, 3, channels, 2)
    np.testing.assert_allclose(evidence.sum(axis=(2, 3)), core @ directions, atol=1e-9)


def test_a_pattern_is_how_the_source_shows_and_not_the_filter_that_finds_it():
    X, y, pattern = rhythms(60, amplitudes=(0, 3))
    X += 3 * np.random.default_rng(1).normal(size=(60, 1, 128)) * np.linspace(1, 0, 6)[:, None]
    feature_map = built(X, "all")[0]
    (vectors, _), weights = feature_map.mode_vectors(X)
    contrast = np.einsum("n,nt,nti,ntj->ij", y - 0.5, weights, vectors, vectors)
    found = feature_map.as_patterns(0, np.linalg.eigh(contrast)[1][:, -1:].T)[0]
    assert abs(found @ pattern) > 0.97 * np.linalg.norm(found) * np.linalg.norm(pattern)


@pytest.mark.parametrize("rate", [1.0, 128.0, 173.61, 5000.0])
@pytest.mark.parametrize("times", [7, 232, 1001])
def test_edges_give_their_frequencies_back(rate, times):
    bins = tuple((start, start + 1) for start in range(1, (times + 1) // 2))
    assert BandSettings.of_bins(bins, times, rate).bins(times) == bins


@pytest.mark.parametrize("times", [3, 4, 9, 128])
@pytest.mark.parametrize("rate", [None, RATE])
def test_every_candidate_is_rebuilt_from_its_params(times, rate):
    X = rhythms(40, 3, times, frequencies=(10, 12))[0]
    builder = builder_of(X, sampling_rate=rate)
    lines = [line for stage in builder.stages() for best in builder.initial_candidates() for line in stage(best)]
    for settings in {settings for line in [builder.initial_candidates(), *lines] for settings in line}:
        again = builder_of(X, **settings.params())
        assert again.initial_candidates() == [settings] and not again.stages()
        np.testing.assert_array_equal(again.build(again.defaults)[1].values, builder.build(settings)[1].values)


def test_each_steady_state_frequency_gets_its_own_band():
    X = rhythms(200, 4, 256, frequencies=(12, 12.5), amplitudes=(0.3, 0.3))[0]
    builder = builder_of(X)
    assert BandSettings(((12, 12.5), (12.5, 13)), RATE) in builder.initial_candidates()
    assert {(12, 12.5), (12.5, 13), (8, 13)} <= set(builder.defaults.bands)


def test_the_default_is_one_band_for_filtered_data_or_few_samples():
    X = background(np.random.default_rng(0), 100, 6, 128)
    filtered = scipy.signal.sosfiltfilt(scipy.signal.butter(4, (8, 30), "bandpass", fs=RATE, output="sos"), X)
    assert builder_of(X).defaults.bands == ((1, 4), (4, 8), (8, 13), (13, 30), (30, 45), (45, 64))
    assert builder_of(filtered).defaults.bands is None
    assert builder_of(X[:30]).defaults.bands is None


def test_every_candidate_has_the_bands_that_tucker_needs():
    builder = builder_of(rhythms(20)[0], tucker_sizes=(2, 3))
    lines = [line for stage in builder.stages() for line in stage(builder.defaults)]
    assert min(settings.n_bands for line in [builder.initial_candidates(), *lines] for settings in line) >= 3


@pytest.mark.parametrize(
    ("axes", "given", "rate"),
    [
        (None, "auto", 1),
        (time_axes(np.arange(320) / 160 - 0.2), "auto", 160),
        (time_axes(np.arange(320) * 4, "ms"), "auto", 250),
        (time_axes(np.arange(320) / 160), 100, 100),
        (time_axes(np.arange(320) ** 2), "auto", 1),
        (time_axes(map(str, range(320))), "auto", 1),
    ],
)
def test_the_sampling_rate_is_given_or_read_from_the_times(axes, given, rate):
    assert BandDecomposition(request((4, 320), axes=axes, sampling_rate=given)).defaults().sampling_rate == rate


@pytest.mark.parametrize(
    ("shape", "given", "message"),
    [
        ((4, 64), {"bands": TWO}, "needs the sampling rate"),
        ((4, 64), {"bands": [(30, 70)], "sampling_rate": 128}, "above 64 Hz"),
        ((4, 64), {"bands": [(10.2, 11)], "sampling_rate": 128}, "one every 2 Hz"),
        ((4, 64), {"sampling_rate": 0}, "sampling_rate cannot be 0"),
        *(
            ((4, 64), {"bands": bad}, "bands cannot be")
            for bad in ([], "alpha", 3, [(13, 8)], [(1, 2, 3)], [(1, 2), 3])
        ),
        ((4, 64), {"bands": "all", "tucker_sizes": (2, 2)}, "give more bands"),
        ((4, 8, 8), {}, r"\(channels, times\)"),
        ((64, 1), {}, r"sample_shape=\(1, 64\)"),
        ((64, 4), {"axes": time_axes(range(64))[::-1]}, "times first"),
    ],
)
def test_mistakes_are_named(shape, given, message):
    with pytest.raises(ValueError, match=message):
        BandDecomposition(request(shape, **given))


@pytest.mark.parametrize(
    ("shape", "given", "suits"),
    [
        ((4, 232), {}, True),
        ((256, 100), {}, True),
        ((64, 64), {"axes": time_axes(range(64))}, True),
        ((64, 64), {"sampling_rate": 128}, True),
        ((64, 64), {}, False),
        ((48, 64), {"axes": [{"name": "row"}, {"name": "column"}]}, False),
        ((1, 100), {"tucker_sizes": (2, 2)}, False),
        ((5, 8), {}, False),
        ((3, 32, 48), {}, False),
    ],
)
def test_auto_tries_it_on_what_may_be_series(shape, given, suits):
    assert BandDecomposition.suits(request(shape, **given)) == suits


def test_no_peak_is_taken_from_a_stop_band():
    """The ripples of a low-pass filter rise far more above their surroundings than a weak flicker does."""
    random = np.random.default_rng(0)
    frequencies = np.fft.rfftfreq(1000, 1 / 100)
    gains = np.where(frequencies < 24, 1 / np.sqrt(1 + frequencies), 1e-3 * (1 + 3 * (np.arange(501) % 9 == 0)))
    gains[frequencies == 12] *= 1.5
    X = np.fft.irfft(np.fft.rfft(random.normal(size=(200, 2, 1000))) * gains)
    request = Request(200, (2, 1000), Parameters({"sampling_rate": 100}, 2))
    bands = BandDecomposition(request).builder(X, "float64", 0).defaults.bands
    peaks = [low for low, high in bands if high - low < 0.2]
    assert 12 in peaks and max(peaks) < 24


def test_bands_that_are_part_of_an_earlier_candidate_get_the_same_features():
    X = np.random.default_rng(0).normal(size=(60, 3, 128))
    builder = BandDecomposition(Request(60, (3, 128), Parameters({"sampling_rate": 128}, 2))).builder(X, "float64", 0)
    builder.build(builder.defaults)
    feature_map, terms = builder.build(BandSettings(builder.defaults.bands[1::2], 128))
    np.testing.assert_allclose(terms.values, feature_map.terms(X).values, atol=1e-12)
